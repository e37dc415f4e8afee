"""The triangular factor of a dense V, as rows go and come, against a fresh Cholesky factor."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sm_singular import SingularGLS
from sm_singular.linalg import growing
from sm_singular.linalg.growing import Upper

pytestmark = pytest.mark.usefixtures("any_order")


@pytest.fixture
def any_order(monkeypatch):
    monkeypatch.setattr(growing, "_ROTATED_ORDER", 2)


def assert_is_factor(upper, V, rng):
    whole, b = np.triu(upper.whole()), rng.standard_normal((len(V), 2))
    signs = np.sign(whole.diagonal())[:, None]
    assert_allclose(whole * signs, np.linalg.cholesky(V).T, atol=1e-13)
    assert_allclose(upper.diagonal(), whole.diagonal(), rtol=1e-13)
    assert_allclose(whole.T @ upper.forward(b), b, atol=1e-12)
    assert_allclose(whole @ upper.backward(b), b, atol=1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_any_walk_of_deletions_and_additions(seed):
    rng = np.random.default_rng(seed)
    V, rows = np.corrcoef(rng.standard_normal((100, 250))), np.arange(70)
    start = np.linalg.cholesky(V[:70, :70]).T * rng.choice([-1, 1], (70, 1))
    upper, seen = Upper.of(start + np.tril(np.full((70, 70), np.nan), -1)), set()
    for new in range(70, 100):
        if rng.random() < 0.3:
            border = upper.forward(V[rows, new, None])
            upper = upper.bordered(border, np.sqrt(1 - border.T @ border))
            rows = np.append(rows, new)
        else:
            gone = np.isin(rows, rng.choice([rows[0], rows[-1], *rows[::9]], rng.choice([1, 1, 2])))
            upper, rows = upper.without(gone), rows[~gone]
        seen.add((len(upper.gaps) > 0, upper.tail.size > 0))
        assert_is_factor(upper, V[np.ix_(rows, rows)], rng)
    assert {(True, False), (False, False)} <= seen


def test_a_row_that_its_neighbours_all_but_determine_is_rotated_out():
    times = np.arange(60.0)
    V = np.exp(-(((times - times[:, None]) / 3) ** 2))
    assert Upper.of(np.linalg.cholesky(V).T).without(times == 30).gaps == ()


def test_an_outlier_that_is_passed_over_leaves_no_trace():
    rng = np.random.default_rng(0)
    V, X = np.cov(rng.standard_normal((60, 200))), rng.standard_normal((60, 3))
    y, kept = X.sum(axis=1) + rng.standard_normal(60), np.arange(60) != 20
    y[20], X[20, 1] = 1e15, 1e9
    res = SingularGLS(y, X, V).fit().drop_obs(20)
    fresh = SingularGLS(y[kept], X[kept], V[np.ix_(kept, kept)]).fit()
    assert len(next(res._sample.table.pieces()).factor.state.upper.gaps) == 1
    for name in ("params", "bse", "llf", "wresid"):
        assert_allclose(getattr(res, name), getattr(fresh, name), rtol=1e-11, atol=1e-13)
