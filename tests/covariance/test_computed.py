"""V as users compute and print it, against the oracle on the V that they intended."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from covariance_recipes import RECIPES, RESIDUAL_MAKERS, problem
from scipy import linalg, sparse

from sm_singular import BlockDiagonal, InvalidCovarianceError, RankWarning, SingularGLS, fit_chunks

import oracle
from problems import assert_close

FORMS = {
    "as computed": lambda V: V,
    "rescaled": lambda V: 3.7e5 * V,
    "float32": lambda V: V.astype(np.float32),
    "once float32": lambda V: V.astype(np.float32).astype(float),
    "sparse": sparse.csr_matrix,
}


def assert_is(res, truth, tol):
    assert (res.rank_V, res.df_resid) == (truth.rank_V, truth.df_resid)
    assert_close(res.params, truth.params, tol)


def suggested_tol(message):
    return float(re.search(r"tol=([-+.\de]+\d)", str(message))[1])


@pytest.mark.parametrize("name", RECIPES)
def test_a_computed_V_has_the_intended_rank(name, route):
    rng = np.random.default_rng(list(RECIPES).index(name))
    for outside in (False, True):
        V, intended = RECIPES[name](rng, 7)
        y, X = problem(intended, rng, outside)
        truth = oracle.fit(y, X, intended)
        # Where a row of X should be zero, it holds rounding error too.
        X = X.astype(float) + 1e-16 * rng.standard_normal(X.shape) * V.any(axis=1)[:, None]
        for form in FORMS.values() if route == "as shipped" else [FORMS["as computed"]]:
            assert_is(SingularGLS(y.astype(float), X, form(V)).fit(), truth, 1e-4)


def residualized(rng, n, how="inv", degree=1):
    """Return ``M y``, ``M X`` and M for years and a dummy for one row, and OLS on all of them."""
    years = 2000.0 + rng.permutation(n) % 25
    Z = np.column_stack([np.vander(years, degree + 1), np.eye(n)[rng.integers(n)]])
    X, y, M = rng.standard_normal((n, 2)), rng.standard_normal(n), RESIDUAL_MAKERS[how](Z)
    Z[:, :-1] = np.vander(years - 2012, degree + 1)
    return (M @ y, M @ X, M), sm.OLS(y, np.column_stack([X, Z])).fit()


def assert_is_ols(res, peer, tol=1e-6):
    assert res.df_resid == peer.df_resid
    assert_close(res.params, peer.params[:2], tol)
    assert_close(res.bse, peer.bse[:2], tol)


@pytest.mark.parametrize("how", RESIDUAL_MAKERS)
@pytest.mark.parametrize("n", [12, 60, 530])
def test_a_residual_maker_gives_the_full_regression(how, n):
    data, peer = residualized(np.random.default_rng(n), n, how)
    assert_is_ols(SingularGLS(*data).fit(), peer)


def test_a_residual_maker_at_the_edge_of_collinearity():
    for seed in range(6):
        data, peer = residualized(np.random.default_rng(seed), 50, degree=2)
        assert np.abs(data[2] - data[2].T).max() > 1e-8
        with pytest.warns(RankWarning, match="rank 46 of 50"):
            assert_is_ols(SingularGLS(*data).fit(), peer, 1e-2)


@pytest.mark.parametrize("how", ["inv", "symmetrized", "qr", "null space"])
def test_blocks_of_residual_makers(how):
    rng = np.random.default_rng(1)
    y, X, V = zip(*(residualized(rng, 6, how)[0] for _ in range(200)), strict=True)
    y, X = np.concatenate(y), np.vstack(X)
    whole = linalg.block_diag(*V) if how == "inv" else sparse.block_diag(V)
    for form in BlockDiagonal(V), whole:
        res = SingularGLS(y, X, form).fit()
        assert (res.rank_V, res.df_resid) == (600, 598)
        assert_close(res.params, np.linalg.lstsq(X, y, rcond=None)[0], 1e-6)


@pytest.mark.parametrize("how", ["inv", "symmetrized", "qr", "null space"])
@pytest.mark.parametrize("n", [10, 50])
def test_the_rank_survives_updates_and_saving(how, n):
    for seed in range(2):
        (y, X, M), peer = residualized(np.random.default_rng(seed), n, how)
        last = np.argsort(M.diagonal() < 1e-6 if seed % 2 else np.zeros(n), kind="stable")
        y, X, M = y[last], X[last], M[np.ix_(last, last)]
        whole = SingularGLS(y, X, M).fit()
        # One row of a singular block tells nothing that the others do not.
        for part in (whole.drop_obs([n - 1]), whole.drop_obs([np.argmax(M.diagonal())])):
            assert_is_ols(part, peer)
            loaded = pickle.loads(pickle.dumps(part))
            assert_is_ols(loaded.add_regressors(np.zeros(n - 1)).drop_regressors(2), peer)
        again = whole.drop_obs([n - 1]).add_obs(y[-1:], X[-1:], M[-1:, -1:], V_cross=M[-1:, :-1])
        assert_is_ols(again, peer)
        k = n - 6
        with warnings.catch_warnings():
            # A corner of M does not show that it is a projector.
            warnings.simplefilter("ignore", RankWarning)
            first = SingularGLS(y[:k], X[:k], M[:k, :k])
        assert_is_ols(first.fit().add_obs(y[k:], X[k:], M[k:, k:], V_cross=M[k:, :k]), peer)


@pytest.mark.parametrize("unit", [1e-7, 1e-9, 1e-13, 1e-16, 1e-30])
@pytest.mark.parametrize("n", [7, 40])
def test_rows_in_tiny_units_are_not_rounding(unit, n):
    rng = np.random.default_rng(n)
    lags = np.abs(np.subtract.outer(range(n), range(n)))
    y, X = rng.standard_normal(n), rng.standard_normal((n, 2))
    cases = [0.5**lags, (lags == 0) + 0.4 * (lags == 1)] + [np.eye(n) - 1 / n] * (unit > 1e-14)
    for V in cases:
        truth = SingularGLS(y, X, V).fit()
        for powers in (np.eye(n)[3], np.arange(n) > 3, np.linspace(0, 1, n)):
            units = unit**powers
            res = SingularGLS(y * units, X * units[:, None], V * np.outer(units, units)).fit()
            assert_is(res, truth, 1e-8)


def trials(count, decimals, seed=0):
    """Return three contrasts from each three-armed trial, with V printed and as intended."""
    rng = np.random.default_rng(seed)
    L = np.array([[-1, 1, 0], [-1, 0, 1], [0, -1, 1.0]])
    arms = rng.uniform(0.02, 0.2, (count, 3))
    blocks = L * arms[:, None, :] @ L.T
    y = (([0, 0.3, 0.7] + np.sqrt(arms) * rng.standard_normal((count, 3))) @ L.T).ravel()
    X = np.tile(L[:, 1:], (count, 1))
    return y, X, blocks.round(decimals), SingularGLS(y, X, BlockDiagonal(blocks)).fit()


@pytest.mark.parametrize("decimals", [3, 4])
def test_one_printed_block_never_passes_in_silence(decimals):
    signs = set()
    for seed in range(30):
        y, X, V, truth = trials(1, decimals, seed)
        if abs(lowest := np.linalg.eigvalsh(V[0])[0]) > 1e-12:
            signs.add(np.sign(lowest))
            with pytest.warns(RankWarning, match="tol=") as caught:
                assert SingularGLS(y, X, V[0]).fit().rank_V == (3 if lowest > 0 else 2)
            assert_is(
                SingularGLS(y, X, V[0], tol=suggested_tol(caught[0].message)).fit(), truth, 0.01
            )
    assert signs == {-1, 1}


@pytest.mark.parametrize("decimals", [3, 4])
@pytest.mark.parametrize("count", [20, 2000])
def test_printed_blocks_are_decided_together(decimals, count):
    y, X, V, truth = trials(count, decimals)
    # The definite blocks come first, and fill pieces of their own.
    at = np.argsort(-np.linalg.eigvalsh(V)[:, 0])
    y, V = y.reshape(-1, 3)[at].ravel(), V[at]
    with pytest.warns(RankWarning, match="rank 2 of 3") as caught:
        res = SingularGLS(y, X, BlockDiagonal(V)).fit()
    assert_is(res, truth, 0.01)
    assert_is(
        SingularGLS(y, X, BlockDiagonal(V), tol=suggested_tol(caught[0].message)).fit(), truth, 0.01
    )
    with pytest.warns(RankWarning, match="rank 3 of 3"):
        first = SingularGLS(y[:6], X[:6], BlockDiagonal(V[:2])).fit()
    with pytest.warns(RankWarning, match="rank 2 of 3"):
        assert_is(first.add_obs(y[6:], X[6:], BlockDiagonal(V[2:])), truth, 0.01)
    # What is left looks definite, but was seen not to be.
    loaded = pickle.loads(pickle.dumps(res.drop_obs(range(6, len(y)))))
    assert loaded.add_regressors(np.zeros(6)).rank_V == 4


def test_a_computed_block_in_chunks():
    rng = np.random.default_rng(0)
    M = residualized(rng, 8)[0][2]
    data = (M @ rng.standard_normal((20, 8, 2))).reshape(-1, 2)
    chunks = [pd.DataFrame(part, columns=["y", "x"]) for part in np.split(data, 5)]
    res = fit_chunks("y ~ 0 + x", chunks, V=BlockDiagonal(M))
    assert (res.rank_V, res.df_resid) == (100, 99)
    assert_close(res.params, sm.OLS(*data.T).fit().params, 1e-6)


def test_the_tol_of_a_refusal_serves_all_blocks():
    y, X, V, truth = trials(3000, 4)
    at = np.argsort(-V[:, 0, 0])
    y, V = y.reshape(-1, 3)[at].ravel(), V[at] * np.pi
    with pytest.raises(InvalidCovarianceError, match="indefinite") as caught:
        SingularGLS(y, X, BlockDiagonal(V))
    res = SingularGLS(y, X, BlockDiagonal(V), tol=suggested_tol(caught.value)).fit()
    assert_is(res, truth, 0.01)


@pytest.mark.parametrize("n", [4, 30, 200])
def test_a_truly_indefinite_V_is_refused(n):
    rng = np.random.default_rng(n)
    R = np.corrcoef(rng.standard_normal((n, n + 1)))
    R = (R - (np.linalg.eigvalsh(R)[0] + 0.04) * np.eye(n)) / 0.96
    for V in (R, R.round(3), R.round(4), R.round(6), R.astype(np.float32), np.eye(n) - 1.2 / n):
        with pytest.raises(InvalidCovarianceError, match="indefinite"):
            SingularGLS(np.ones(n), np.ones(n), V)


@pytest.mark.parametrize("n", [2, 5, 40, 300])
def test_typed_matrices_get_no_warning(n):
    lags, one = np.abs(np.subtract.outer(range(n), range(n))), np.eye(n)
    groups = np.equal.outer(np.arange(n) // 5, np.arange(n) // 5)
    matrices = [np.where(lags, rho, 1) for rho in (0.5, 0.125, 0.875, 0.95, 0.99)]
    matrices += [(rho**lags).round(d) * s for rho in (0.5, 0.9) for d in (3, 4) for s in (1, 10)]
    matrices += [999 + one, 1 + 0.001 * one, 1e6 * groups + 0.5**lags, one - 1 / n + 1e-8 * one]
    for V in matrices:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert SingularGLS(np.arange(n), np.ones(n), V).fit().rank_V == n


@pytest.mark.parametrize("share", [1e-10, 1e-12, 1e-14, 1e-17])
def test_a_tiny_share_of_a_multinomial_is_not_rounding(share):
    p = np.array([0.2, 0.3, 0.5 - share, share])
    assert SingularGLS(np.arange(4), np.ones(4), np.diag(p) - np.outer(p, p)).fit().rank_V == 3


@pytest.mark.parametrize(("small", "rank"), [(3e-12, 4), (6e-9, 5)])
def test_a_small_eigenvalue_below_a_very_wide_gap(small, rank):
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6)))[0]
    V = Q * [0, small, 1, 2, 3, 4] @ Q.T
    with pytest.warns(RankWarning, match=f"rank {rank} of 6"):
        assert SingularGLS(Q[:, 2:].sum(axis=1), Q[:, 2], V).fit().rank_V == rank


def test_one_singular_block_among_many_definite_ones():
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(100, 3, 5))
    # Cholesky's factor of this block exists, by the luck of its rounding.
    roots[70, 2] = roots[70, 0] + roots[70, 1] + 1e-7 * rng.normal(size=5)
    y, X = (roots @ rng.normal(size=(100, 5, 1))).ravel(), np.zeros((300, 1))
    X[:3] = 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert (
            SingularGLS(y, X, BlockDiagonal(list(roots @ roots.swapaxes(1, 2)))).fit().rank_V == 299
        )
