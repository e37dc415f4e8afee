"""Components of several strips, which are stored by columns and reduced as they are mapped."""

import pickle
import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import cholesky_banded, solve_banded, solve_triangular, toeplitz

from sm_singular import ARMA, Kronecker, LowRank, SingularGLS
from sm_singular.linalg.arrays import STRIP_ROWS
from sm_singular.linalg.reflector import Reflector

N = 2 * STRIP_ROWS + 76


def series(rng, times=None):
    steps = 0.8 ** np.diff(np.arange(N) if times is None else times)[:, None]
    deviations = np.sqrt(np.append(1.0, 1 - steps**2))[:, None]

    def whiten(a):
        return np.vstack([a[:1], a[1:] - steps * a[:-1]]) / deviations

    return ARMA(ar=[0.8], time=times), whiten, 2 * np.log(deviations).sum()


def close_times(rng):
    """Some innovations are so precise that they have a tier of their own."""
    return series(rng, np.cumsum(rng.choice([1.0, 2.5, 2.0**-19], N)))


def band(rng, width=3, spread=1.0):
    scales = np.exp(rng.uniform(-spread, spread, N))
    lags = [np.ones(N), *(rng.uniform(-0.4, 0.4, N - k) / width for k in range(1, width + 1))]
    lags = [lag * scales[k:] * scales[: N - k] for k, lag in enumerate(lags)]
    V = sparse.diags([*lags[:0:-1], *lags], range(-width, width + 1))
    lower = cholesky_banded([np.pad(lag, (0, k)) for k, lag in enumerate(lags)], lower=True)
    return V, lambda a: solve_banded((width, 0), lower, a), 2 * np.log(lower[0]).sum()


def factors(rng):
    """The rows that lead the reflections lie in different strips."""
    F, roots = rng.standard_normal((N, 3)), np.exp(rng.uniform(-1, 1, (N, 1)))
    F[[5, STRIP_ROWS, N - 1]] *= 30
    basis, values, _ = np.linalg.svd(F / roots, full_matrices=False)

    def whiten(a):
        return a / roots - basis * (1 - (1 + values**2) ** -0.5) @ (basis.T @ (a / roots))

    return LowRank(F, roots[:, 0] ** 2), whiten, np.log1p(values**2).sum() + 2 * np.log(roots).sum()


def grid(rng):
    A, B = toeplitz(0.9 ** np.arange(N // 100)) * 3, np.cov(rng.standard_normal((100, 300)))
    down, across = (
        solve_triangular(np.linalg.cholesky(m), np.eye(len(m)), lower=True) for m in (A, B)
    )

    def whiten(a):
        return (down @ a.T.reshape(-1, len(A), len(B)) @ across.T).reshape(-1, N).T

    logdet = len(B) * np.linalg.slogdet(A)[1] + len(A) * np.linalg.slogdet(B)[1]
    return Kronecker(A, B), whiten, logdet


FORMS = {
    "series": series,
    "close times": close_times,
    "tridiagonal": lambda rng: band(rng, 1),
    "band": band,
    "band in tiers": lambda rng: band(rng, 2, 3.5),
    "factors": factors,
    "grid": grid,
}


def assert_is_whitened_fit(res, y, X, whiten, logdet, level):
    white = whiten(np.column_stack([X, y]))
    truth = sm.OLS(white[:, -1], white[:, :-1]).fit()
    assert_allclose(res.params[1:], truth.params[1:], rtol=1e-9)
    assert_allclose(res.params[0], truth.params[0] + level, rtol=1e-9)
    assert_allclose(res.bse, truth.bse, rtol=1e-9)
    assert_allclose(res.llf, truth.llf - logdet / 2, rtol=1e-9)
    assert_allclose(res.centered_tss, sm.OLS(white[:, -1], white[:, 0]).fit().ssr, rtol=1e-9)


@pytest.mark.parametrize("level", [0.0, 2.0**30])
@pytest.mark.parametrize("name", FORMS)
def test_the_fit_is_that_of_the_whitened_rows(name, level):
    rng = np.random.default_rng(1)
    V, whiten, logdet = FORMS[name](rng)
    X = sm.add_constant(rng.normal([0, 5, 100], 1, (N, 3)))
    # Rounded, so that the level leaves it exact.
    y = np.rint((X @ [1, 2, -1, 0.5] + rng.standard_normal(N)) * 2**20) / 2**20
    given = y + level, X[:, :3].copy()
    res = SingularGLS(*given, V).fit()
    assert_is_whitened_fit(res, y, X[:, :3], whiten, logdet, level)
    assert (res.model.endog == y + level).all()
    assert (res.model.exog == X[:, :3]).all()
    wider = res.add_regressors(X[:, 3])
    assert_is_whitened_fit(wider, y, X, whiten, logdet, level)
    assert_is_whitened_fit(pickle.loads(pickle.dumps(wider)), y, X, whiten, logdet, level)


@pytest.mark.parametrize("name", ["series", "band", "factors"])
def test_the_rank_of_x_is_that_of_uncorrelated_rows(name):
    rng = np.random.default_rng(3)
    V, z, noise = FORMS[name](rng)[0], rng.normal(5, 1, (N, 2)), rng.standard_normal(N)
    ones, late, shares = np.ones(N), np.arange(N) > N - 9, rng.dirichlet([3, 2, 4], N)
    for columns, rank, constant in [
        ([*z.T, ones], 3, 1),
        ([*z.T], 2, 0),
        ([1 - late, *z.T], 3, 0),
        ([1 - late, late, *z.T], 4, 1),
        ([ones, ones, *z.T], 3, 1),
        ([ones, *z.T, z @ [3, 0.1] + 0.7], 3, 1),
        ([ones, *z.T, z @ [3, 0.1] + 1e-9 * noise], 4, 1),
        ([ones, *z.T * 1e-170], 3, 1),
        ([ones, *shares.astype(np.float32).T], 3, 1),
    ]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            res = SingularGLS(rng.standard_normal(N), np.column_stack(columns), V).fit()
        assert (res.rank_exog, res.k_constant) == (rank, constant)


def test_the_heavy_rows_lead_the_reflections_from_any_strip():
    rng, heavy = np.random.default_rng(2), [N - 1, 1, STRIP_ROWS + 7]
    matrix = rng.standard_normal((N, 3))
    matrix[heavy] *= [[1e30], [1e20], [1e10]]
    reflector = Reflector.of(matrix)
    assert reflector.pivots.tolist() == heavy
    back = reflector.spanned(reflector.upper) - matrix[:, reflector.order]
    assert (np.abs(back).max(axis=1) < 1e-13 * np.abs(matrix).max(axis=1)).all()


@pytest.mark.parametrize("rank", [5, 6])
def test_a_grid_reads_its_exact_rows_before_they_are_overwritten(rank):
    rng = np.random.default_rng(4)
    F, (y, a, b) = rng.standard_normal((6, rank)), rng.standard_normal((3, 600, 1))
    V = Kronecker(F @ F.T, toeplitz(0.8 ** np.arange(100)))
    res = SingularGLS((F @ y.reshape(6, -1)[:rank]).ravel(), np.ones(600), V).fit()
    factor = next(res._sample.table.pieces()).factor
    assert np.count_nonzero(factor.exact) == 100 * (6 - rank)
    assert_allclose(b.T @ factor.transform(a), factor.adjoint(b).T @ a, rtol=1e-11)
