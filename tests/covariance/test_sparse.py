"""A sparse V, definite or singular, against the same V written out and against the oracle."""

import numpy as np
import pytest
import statsmodels.api as sm
from every_call import case, check, pairs
from numpy.testing import assert_allclose
from scipy import sparse
from sparse_cases import banded_root, differences, gram, lattice_root, shrink

from sm_singular import (
    InconsistencyWarning,
    InvalidCovarianceError,
    MatrixTooLargeError,
    RankWarning,
    SingularGLS,
    options,
)
from sm_singular.covariance.dense.blockwise import Blockwise
from sm_singular.linalg.fill import count_fill

import oracle
from problems import assert_close, assert_matches

rng = np.random.default_rng(5)
UNITS = sparse.diags(np.cos(np.arange(72)) + 2)
LATTICE = sparse.hstack([lattice_root(8, 9), 0.5 * sparse.eye(72)]).tocsr()
# A row's last entry dominates, or else the first rows would be singular within rounding error.
BAND = banded_root(72, 26, np.random.default_rng(0))
BAND.data[2::3] += 5
BAND = BAND[:, 2:]
ROOTS = {
    "lattice": UNITS @ LATTICE,
    "shuffled band": (UNITS @ differences(73))[rng.permutation(72)],
    "laplacian": UNITS @ sparse.block_diag([lattice_root(7, 9), differences(10)]),
    "banded product": BAND,
    "repeated rows": LATTICE[np.sort(rng.integers(0, 60, 72))],
}


def as_case(root):
    matrix = gram(root).toarray()
    found = case(matrix, lambda rows: sparse.csr_array(matrix[: len(rows), : len(rows)]))
    if np.linalg.matrix_rank(matrix) < 70:
        # Regressors outside so small a column space would be known exactly.
        data, inside = found.data, root @ rng.standard_normal((root.shape[1], 3))
        data["y"] += (inside[:, :2] - data[["x", "z"]].to_numpy()) @ [2, -1]
        data[["x", "z", "w"]] = inside
    return found


CASES = {name: as_case(root) for name, root in ROOTS.items()}


def draw(root, seed=0, constant=True):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((root.shape[0], 3))
    X[:, 0] = 1.0 if constant else X[:, 0]
    return X @ [1, 2, -1] + root @ rng.standard_normal(root.shape[1]), X


def numbers(res):
    return [*res.params, *res.bse, res.rank_V, res.df_resid, res.ssr, res.llf, res.rsquared]


@pytest.fixture
def never_dense(monkeypatch):
    monkeypatch.setattr(options, "max_dense_order", 10)


@pytest.mark.parametrize(("form", "call"), pairs(CASES))
def test_every_call(form, call, monkeypatch):
    shrink(monkeypatch, written=form != "repeated rows")
    check(CASES[form], call, "uls" if len(form + call) % 2 else "ipm")


@pytest.mark.parametrize("written", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_against_the_oracle(seed, written, monkeypatch, never_dense, method):
    shrink(monkeypatch, written)
    rng = np.random.default_rng(seed)
    root = np.ceil(banded_root(16, 17 - seed, rng).toarray() ** 2 * 2)[rng.permutation(16)]
    X = rng.integers(-3, 4, (16, 4)).astype(float)
    y, V = X @ [1, 2, 0, -1] + root @ rng.integers(-3, 4, 17 - seed), root @ root.T
    assert_matches(SingularGLS(y, X, sparse.csr_array(V)).fit(method), oracle.fit(y, X, V))


@pytest.mark.parametrize("rank", [300, 540, 594])
def test_localised_null_vectors(rank, monkeypatch):
    root = banded_root(600, rank, np.random.default_rng(rank), width=5)
    y, X = draw(root)
    X[:, 1:] = root @ np.random.default_rng(1).standard_normal((rank, 2))
    y = X @ [1, 2, -1] + root @ np.random.default_rng(2).standard_normal(rank)
    expected = numbers(SingularGLS(y, X, gram(root).toarray()).fit())
    shrink(monkeypatch, written=False)
    monkeypatch.setattr(Blockwise, "factor", None)
    assert_allclose(numbers(SingularGLS(y, X, gram(root)).fit()), expected, rtol=1e-6, atol=1e-9)


def test_a_long_chain_has_one_null_vector():
    n = 100_000
    y, X = draw(root := differences(n).T)
    res = SingularGLS(y, X, gram(root)).fit()
    # The running sums of the errors are independent, and the last is zero.
    sums = np.cumsum(np.column_stack([X[:, 1:], y]) - np.append(X.mean(0)[1:], y.mean()), axis=0)
    peer = sm.OLS(sums[:-1, 2], sums[:-1, :2]).fit()
    assert (res.rank_V, res.df_resid) == (n - 1, n - 3)
    assert_allclose([*res.params[1:], res.ssr], [*peer.params, peer.ssr], rtol=1e-5)
    assert_allclose(res.llf, peer.llf - np.log(n) / 2, rtol=1e-5)
    assert "Durbin-Watson" in str(res.summary())


@pytest.mark.parametrize("form", ["lattice", "shuffled band"])
@pytest.mark.parametrize("affordable", [0, 500, 10**6])
def test_whitening_follows_the_rows_own_order(form, affordable, monkeypatch):
    shrink(monkeypatch)
    monkeypatch.setattr("sm_singular.linalg.cholesky._AFFORDABLE", affordable)
    (y, X), V = draw(ROOTS[form]), gram(ROOTS[form])
    res, peer = SingularGLS(y, X, V).fit(), sm.GLS(y, X, V.toarray()).fit()
    assert_close(res.wresid, peer.wresid)
    assert_close(res.model.whiten(X), peer.model.wexog)
    monkeypatch.setattr(options, "max_dense_order", 10)
    res = SingularGLS(y, X, V).fit()
    assert_allclose(np.sum(res.wresid**2), peer.ssr)
    assert np.allclose(res.wresid, peer.wresid) == (affordable >= count_fill(V))


def test_units_far_apart(monkeypatch, never_dense):
    shrink(monkeypatch)
    root = differences(25).toarray()
    root[[3, 11]] *= 2.0**-40
    y, X = draw(root)
    res = SingularGLS(y, X, sparse.csr_array(root @ root.T)).fit()
    truth = oracle.fit(y, X, root @ root.T)
    assert_allclose([*res.params, res.ssr], [*truth.params, truth.ssr], rtol=1e-9)


def test_exact_rows_and_rows_of_no_weight_beside_a_band(monkeypatch):
    shrink(monkeypatch)
    V = sparse.block_diag([gram(differences(31)), np.diag([0, np.inf, 2])])
    y, X = draw(np.eye(33))
    assert_close(numbers(SingularGLS(y, X, V).fit()), numbers(SingularGLS(y, X, V.toarray()).fit()))


@pytest.mark.parametrize("form", ["laplacian", "repeated rows"])
def test_printed_data_are_projected_as_under_a_dense_v(form, monkeypatch):
    shrink(monkeypatch, written=False)
    root = ROOTS[form][:63]
    X = root @ np.random.default_rng(1).standard_normal((root.shape[1], 2))
    y, found = (X[:, 0] + root @ np.cos(np.arange(root.shape[1]))) + 1e-4 * np.sin(range(63)), []
    for V in gram(root), gram(root).toarray():
        with pytest.warns(InconsistencyWarning):
            found.append(numbers(SingularGLS(y, X, V).fit()))
    assert_close(*found)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("way", ["float32", "printed", "tol"])
def test_a_rounded_laplacian_keeps_its_rank(way, seed, never_dense):
    root = lattice_root(20, 20)
    root = root @ sparse.diags(np.random.default_rng(seed).uniform(0.5, 2, root.shape[1]))
    (y, X), V = draw(root), gram(root)
    expected = numbers(SingularGLS(y, X, V).fit())
    if way == "float32":
        res = SingularGLS(y, X, V.astype(np.float32)).fit()
    elif way == "tol":
        res = SingularGLS(y, X, V + 1e-8 * sparse.eye(400), tol=1e-6).fit()
    else:
        V.data = V.data.round(6)
        with pytest.warns(RankWarning, match="rank 399 of 400"):
            res = SingularGLS(y, X, V).fit()
    assert_allclose(numbers(res), expected, rtol=1e-3, atol=1e-6)


def test_second_differences_are_right_or_warn(never_dense):
    root = differences(502, 2)
    y, X = draw(root)
    whitened = np.linalg.lstsq(root.toarray(), np.column_stack([X, y]), rcond=None)[0]
    peer = sm.OLS(whitened[:, 3], whitened[:, :3]).fit()
    assert_allclose(SingularGLS(y, X, gram(root)).fit().params, peer.params, rtol=1e-6)
    y, X = draw(root := differences(6002, 2))
    with pytest.warns(RankWarning, match="close to singular"):
        SingularGLS(y, X, gram(root))


@pytest.mark.parametrize(
    ("place", "value", "text"),
    [
        ((7, 7), 0.1, "indefinite.*eigenvalue near -"),
        ((7, 8), 0.5, "not symmetric: between rows 7, 8"),
        ((7, 8), np.nan, "NaN at rows 7, 8"),
        ((7, 8), np.inf, "infinite covariance"),
        ((7, 7), np.nan, "NaN at row 7"),
        ((7, 7), -1.0, "negative variance .* row 7"),
        ((7, 7), 0.0, "zero variance with a nonzero covariance"),
        ((7, 7), np.inf, "infinite variance with a nonzero covariance"),
    ],
)
def test_what_is_no_covariance(place, value, text, never_dense):
    V = gram(lattice_root(30, 30)).tolil()
    V[place] = value
    with pytest.raises(InvalidCovarianceError, match=text):
        SingularGLS(*draw(sparse.eye(900)), V)


def test_a_factor_that_would_not_fit(monkeypatch):
    n, rng = 3000, np.random.default_rng(0)
    ties = sparse.csr_matrix((np.ones(3 * n), (np.arange(3 * n) // 3, rng.integers(0, n, 3 * n))))
    monkeypatch.setattr(options, "max_memory", 5e6)
    with pytest.raises(MatrixTooLargeError, match=r"factor of .* order 3,000.*max_memory"):
        SingularGLS(*draw(sparse.eye(n)), ties + ties.T + 20 * sparse.eye(n))
    # The band of a lattice would not fit either, but its factor does.
    y, X = draw(root := lattice_root(55, 55))
    assert SingularGLS(y, X, gram(root)).fit().rank_V == 55**2 - 1


@pytest.mark.parametrize("seed", range(5))
def test_the_fill_is_counted_exactly(seed):
    ties = sparse.random(80, 80, 0.015, random_state=seed)
    matrix = (ties + ties.T + 9 * sparse.eye(80)).tocsr()
    assert count_fill(matrix) == np.count_nonzero(np.linalg.cholesky(matrix.toarray()))


def test_a_row_that_is_tied_to_all_others():
    n = 20_000
    y, X = draw(sparse.eye(n + 1))
    cross = sparse.csr_array(np.full((1, n), 1e-3))
    res = SingularGLS(y[:n], X[:n]).fit().add_obs(y[n:], X[n:], V=1.0, V_cross=cross)
    data = np.column_stack([X, y])
    data[n] = (data[n] - 1e-3 * data[:n].sum(axis=0)) / (1 - n * 1e-6) ** 0.5
    peer = sm.OLS(data[:, 3], data[:, :3]).fit()
    assert_allclose([*res.params, res.ssr], [*peer.params, peer.ssr])
