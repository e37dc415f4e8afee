"""`last_update` against Theorems 2.6, 2.12, 3.2 and 3.11 of Jammalamadaka and Sengupta (1999).

Each linear function of y is written out as a matrix, from the paper's equation (1), in
rational arithmetic. Parts (i) to (v) then link the package's two fits through its own
`lzf` and `lzf_cov`.
"""

import numpy as np
import pytest
import statsmodels.api as sm
from crossings import METHODS, ROUTES, pairwise
from numpy.testing import assert_allclose
from scipy import stats

from sm_singular import SingularGLS

import oracle
from problems import assert_close


def setting(seed):
    """Return y, X, V: X has full rank, lies in V's column space, and V may be singular."""
    rng = np.random.default_rng(seed)
    F = rng.integers(-2, 3, (9, [11, 8, 7][seed % 3]))
    X = F @ rng.integers(-2, 3, (F.shape[1], 4))
    if seed % 2:
        X[:, 0] = 1  # outside it, which brings an exact relation
    return X @ rng.integers(-2, 3, 4) + F @ rng.integers(-3, 4, F.shape[1]), X, F @ F.T


each_setting = pytest.mark.parametrize(
    ("seed", "method", "route"), pairwise(range(9), METHODS, ROUTES), indirect=["route"]
)


def annihilator(X):
    return oracle.eye(len(X)) - oracle.row_projector(X.T)


def estimator(X, V):
    """Return B with params = B y, by equation (1)."""
    X, V, M = oracle.exact(X), oracle.exact(V), annihilator(X)
    return (
        oracle.ginverse(X.T @ X)
        @ X.T
        @ (oracle.eye(len(X)) - V @ M @ oracle.ginverse(M @ V @ M) @ M)
    )


def inverse(matrix):
    return np.linalg.pinv(matrix, 1e-10, hermitian=True)


def rank(matrix):
    return np.linalg.matrix_rank(matrix, 1e-9)


def check_theorem(loose, tight, record, to_loose, to_lzf, y, V):
    """`tight` has more zero functions than `loose`; they share the leading coefficients."""
    p = min(len(loose.params), len(tight.params))
    lzf, cov = record.lzf, record.lzf_cov
    assert_close(lzf, (to_lzf @ y).astype(float))
    assert_close(cov, (to_lzf @ V @ to_lzf.T).astype(float))
    link = (to_loose[:p] @ V @ to_lzf.T).astype(float)
    gain = link @ inverse(cov)
    assert_close(tight.params[:p], loose.params[:p] - gain @ lzf)  # (i)
    before = loose.normalized_cov_params[:p, :p]
    assert_close(tight.normalized_cov_params[:p, :p], before - gain @ link.T)  # (ii)
    rise = lzf @ inverse(cov) @ lzf
    assert_close(tight.ssr, loose.ssr + rise)  # (iii)

    value = loose.params[1] + 1.0
    restricted = [res.restricted_ssr((np.eye(len(res.params))[1], value)) for res in (loose, tight)]
    starred = lzf + link[1] / before[1, 1]
    starred_cov = cov - np.outer(link[1], link[1]) / before[1, 1]
    assert_close(
        restricted[1][0], restricted[0][0] + starred @ inverse(starred_cov) @ starred
    )  # (iv)
    assert tight.df_resid - loose.df_resid == rank(cov) == abs(record.df_change) > 0  # (v)
    assert restricted[1][1] - restricted[0][1] == rank(starred_cov)

    assert_close(abs(record.ssr_change), rise)
    assert np.sign(record.ssr_change) == np.sign(record.df_change)
    assert_allclose(record.fvalue, rise / rank(cov) / loose.scale)
    assert_allclose(record.pvalue, stats.f.sf(record.fvalue, rank(cov), loose.df_resid))


@each_setting
def test_rows(seed, method, route):
    y, X, V = setting(seed)
    m = 6
    small, large = (
        SingularGLS(y[:m], X[:m], V[:m, :m]).fit(method),
        SingularGLS(y, X, V).fit(method),
    )
    to_small = np.hstack([estimator(X[:m], V[:m, :m]), np.zeros((4, 3), int)])
    d = np.hstack([-V[m:, :m] @ oracle.ginverse(V[:m, :m]), oracle.eye(3)])

    added = small.add_obs(y[m:], X[m:], V[m:, m:], V[m:, :m])
    check_theorem(small, added, added.last_update, to_small, d - d @ X @ to_small, y, V)
    dropped = large.drop_obs([6, 7, 8])
    record, r = dropped.last_update, d - d @ X @ estimator(X, V)
    released = len(large.natural_restrictions[0]) - len(small.natural_restrictions[0])
    if released:
        # Lemma 2.11 fails here: r is blind to an exact relation that goes with the rows.
        assert_close(record.lzf_cov, (r @ V @ r.T).astype(float))
        assert rank(record.lzf_cov) == -record.df_change - released
        assert_allclose(record.fvalue, added.last_update.fvalue)
    else:
        check_theorem(dropped, large, record, to_small, r, y, V)


@each_setting
def test_regressors(seed, method, route):
    y, X, V = setting(seed)
    small, large = SingularGLS(y, X[:, :2], V).fit(method), SingularGLS(y, X, V).fit(method)
    to_large, M = estimator(X, V), annihilator(X[:, :2])

    dropped = large.drop_regressors([2, 3])
    check_theorem(large, dropped, dropped.last_update, to_large, M @ X[:, 2:] @ to_large[2:], y, V)
    added = small.add_regressors(X[:, 2:])
    t = X[:, 2:].T @ M @ oracle.ginverse(M @ V @ M) @ M
    check_theorem(added, small, added.last_update, to_large, t, y, V)


def test_the_tests_of_the_steps_are_the_classical_ones():
    data = sm.datasets.stackloss.load_pandas()
    y, X = data.endog, sm.add_constant(data.exog)
    ols, res = sm.OLS(y, X).fit(), SingularGLS(y, X).fit()
    assert res.last_update is None
    outlier = res.drop_obs(20).last_update
    assert_allclose(outlier.pvalue, ols.outlier_test().loc[20, "unadj_p"])
    assert outlier.lzf.to_dict() == pytest.approx({20: ols.resid[20]})
    assert_allclose(res.drop_obs(20).add_obs(y[20:], X[20:]).last_update.fvalue, outlier.fvalue)
    without = res.drop_regressors("ACIDCONC")
    assert_allclose(without.last_update.pvalue, ols.pvalues["ACIDCONC"])
    assert_allclose(
        without.add_regressors(X["ACIDCONC"]).last_update.pvalue, ols.pvalues["ACIDCONC"]
    )


def test_a_row_that_raises_the_rank_has_no_zero_function():
    X = np.array([[1.0, 0], [1, 0], [1, 0]])
    record = SingularGLS([1, 2, 6], X).fit().add_obs([5, 9], [[1, 0], [1, 1]]).last_update
    assert_allclose(record.lzf, [2, np.nan])
    assert_allclose(record.lzf_cov, [[4 / 3, np.nan], [np.nan, np.nan]])
    assert (record.df_change, record.ssr_change) == (1, pytest.approx(3))
