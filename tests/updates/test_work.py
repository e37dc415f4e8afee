"""An update does a small part of a refit's work, which is counted in rows and not timed."""

from collections import Counter

import numpy as np
import pytest

from sm_singular import BlockDiagonal, SingularGLS
from sm_singular.core.moving import MovedSolution
from sm_singular.core.solution import Solution
from sm_singular.covariance.dense import factoring
from sm_singular.covariance.dense.blockwise import Blockwise
from sm_singular.inference import consistency
from sm_singular.store import tree
from sm_singular.store.leaf import Leaf

PIECE, N = 40, 1200
rng = np.random.default_rng(0)
Y, X = rng.standard_normal(N + 4), rng.standard_normal((N + 4, 3))
ROOTS = rng.standard_normal((N // 4, 4, 3))
LAGS = np.abs(np.subtract.outer(np.arange(301), np.arange(301)))
FORMS = {
    "variances": rng.uniform(1, 2, N),
    "shared block": BlockDiagonal(np.eye(4) + 1),
    "blocks": BlockDiagonal(ROOTS @ ROOTS.transpose(0, 2, 1) + np.eye(4)),
}


@pytest.fixture
def work(monkeypatch):
    """Count the rows whose V is factored, the rows that are reduced, and the merged parts."""
    counts = Counter()

    def count(owner, name, key, size):
        original = getattr(owner, name)

        def counted(*args, **kwargs):
            counts[key] += size(*args)
            return original(*args, **kwargs)

        monkeypatch.setattr(owner, name, counted)

    monkeypatch.setattr(factoring, "PIECE", PIECE)
    monkeypatch.setattr(tree, "_FAN", 4)
    count(Blockwise, "factor", "factored", lambda form, *_: form.n)
    count(Leaf, "of", "reduced", lambda ids, *_: len(ids))
    count(tree, "merge", "merged", len)
    return counts


def spent(work, update):
    work.clear()
    assert np.isfinite(update().bse).all()
    return work["factored"], work["reduced"], work["merged"]


@pytest.mark.parametrize("form", FORMS)
def test_updates_of_uncorrelated_pieces(form, work):
    res = SingularGLS(Y[:N], X[:N], FORMS[form]).fit()
    assert (work["factored"], work["reduced"]) == (N, N)
    factored, reduced, merged = spent(work, lambda: res.add_obs(Y[N:], X[N:], V=1.0))
    # Uncorrelated rows join the last leaf, which has room for them.
    assert (factored, reduced) == (4, PIECE + 4 if form == "variances" else 4)
    assert merged <= 12 < N // PIECE
    factored, reduced, merged = spent(work, lambda: res.drop_obs(501))
    assert (factored, reduced) == (0 if form == "variances" else 3, PIECE - 1)
    assert merged <= 24
    tie = 0.1 * np.eye(1, N, 501)
    factored, reduced, _ = spent(work, lambda: res.add_obs(Y[-1:], X[-1:], V=1.0, V_cross=tie))
    assert (factored, reduced) == (2 if form == "variances" else 5, PIECE + 1)
    assert spent(work, lambda: res.add_regressors(Y[:N] ** 2))[:2] == (0, 0)
    assert spent(work, lambda: res.drop_regressors([0])) == (0, 0, 0)


def test_updates_of_a_dense_V_factor_nothing(work):
    V = 0.5**LAGS
    res = SingularGLS(Y[:300], X[:300], V[:300, :300]).fit()
    for update in (
        lambda: res.add_obs(Y[300:301], X[300:301], V=1.0, V_cross=V[300:, :300]),
        lambda: res.drop_obs([7, 150]),
        lambda: res.add_regressors(Y[:300] ** 2),
        lambda: res.drop_regressors([0]),
    ):
        assert spent(work, update)[0] == 0


def test_the_three_updates_that_factor_a_block_again(work):
    """These are the ones that the manual lists."""
    V = 0.5 ** LAGS[:100, :100]
    res, tie = SingularGLS(Y[:100], X[:100], V).fit(), np.full((1, 100), 0.01)
    assert spent(work, lambda: res.add_obs(Y[-1:], X[-1:], V=1e8, V_cross=tie))[0] == 101
    shared = SingularGLS(Y[:300], X[:300], BlockDiagonal(V)).fit()
    assert spent(work, lambda: shared.drop_obs(0))[0] == 99
    res = SingularGLS(Y[:150], X[:150], BlockDiagonal([V, V[:50, :50]])).fit()
    tie = np.full((1, 150), 0.01)
    assert spent(work, lambda: res.add_obs(Y[-1:], X[-1:], V=1.0, V_cross=tie))[0] == 151


@pytest.mark.parametrize("V", [None, 1.0 * (np.arange(N) > 2), FORMS["shared block"]])
def test_updates_of_a_wide_design_factor_and_multiply_no_square_matrix(V, work, monkeypatch):
    def refuse(*_):
        raise AssertionError("This takes the cube of the number of columns.")

    wide = rng.standard_normal((N + 4, 40))
    res = SingularGLS(Y[:N], wide[:N], V).fit()
    monkeypatch.setattr(consistency, "solve", refuse)
    for kind in (Solution, MovedSolution):
        monkeypatch.setattr(kind, "cov", property(refuse))
    for update in (
        lambda res: res.add_obs(Y[N:], wide[N:], V=1.0),
        lambda res: res.drop_obs(501),
        lambda res: res.add_regressors(rng.standard_normal(N + 3)),
        lambda res: res.drop_regressors([7]),
    ):
        work.clear()
        res = update(res)
        assert np.isfinite(res.bse).all()
        assert (work["reduced"], work["merged"]) == (0, 0)
