"""`Kronecker`: singular and rounded factors, empty cells, labels, errors and sizes."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import sparse
from structured_cases import psd
from test_low_rank import assert_same

from sm_singular import (
    InconsistencyWarning,
    InvalidCovarianceError,
    Kronecker,
    MatrixTooLargeError,
    RankWarning,
    SingularGLS,
    options,
)
from sm_singular.covariance.structured import grid

import oracle

rng = np.random.default_rng(8)


def draw(A, B, outside=1):
    """Return y and X, whose first two columns lie in V's column space."""
    V = np.kron(A, B)
    X = np.column_stack([V @ rng.standard_normal((len(V), 2)), rng.random((len(V), outside))])
    return X.sum(axis=1) + V @ rng.standard_normal(len(V)), X


@pytest.mark.parametrize("seed", range(24))
def test_against_rational_arithmetic(seed):
    rng = np.random.default_rng(seed)
    roots = rng.integers(-2, 3, (3, 2 + seed % 2)), rng.integers(-2, 3, (4, 2 + seed % 3))
    root, X = np.kron(*roots), rng.integers(-3, 4, (12, 2))
    y = (X @ [1, 2] + root @ rng.integers(-3, 4, len(root.T))).astype(float)
    y[rng.permutation(12)[: seed // 4]] = np.nan
    kept = np.isfinite(y)
    res = SingularGLS(y, X, Kronecker(*(a @ a.T for a in roots)), missing="drop").fit()
    V = root[kept] @ root[kept].T
    truth = oracle.fit(y[kept], X[kept], V)
    assert (res.rank_V, res.df_resid) == (truth.rank_V, truth.df_resid)
    assert_allclose([*res.params, res.ssr], [*truth.params, truth.ssr], 1e-9, 1e-9)
    assert_allclose(res.normalized_cov_params, truth.cov, 1e-9, 1e-9)
    if res.df_resid:
        assert_allclose(res.llf, SingularGLS(y[kept], X[kept], V).fit().llf)


@pytest.mark.parametrize("gaps", [[], [3, 17, 18]])
@pytest.mark.parametrize("rounding", ["float32", "printed", "none"])
def test_each_factor_has_its_own_rank(rounding, gaps):
    A, B = psd(5, 4), psd(40, 40)
    y, X = draw(A, B)
    y[gaps] = np.nan
    expected = SingularGLS(y, X, np.kron(A, B), missing="drop").fit()
    if rounding == "printed":
        with pytest.warns(RankWarning, match="rank 4 of 5"):
            res = SingularGLS(y, X, Kronecker(A.round(6), B), missing="drop").fit()
    else:
        given = A.astype(np.float32) if rounding == "float32" else A
        res = SingularGLS(y, X, Kronecker(given, B), missing="drop").fit()
    assert res.rank_V == 160
    assert_same(res, expected, 1e-8 if rounding == "none" else 1e-3)


@pytest.mark.parametrize("rank", [4, 5])
def test_factors_in_very_different_units(rank):
    scales = np.array([1e3, 1, 1e-3, 1, 10])
    A, B = psd(5, rank), psd(6, 6)
    y, X = draw(A, B)
    y[[4, 13, 19]], rows = np.nan, scales.repeat(6)
    V = Kronecker(A * np.outer(scales, scales), B)
    res = SingularGLS(y * rows, X * rows[:, None], V, missing="drop").fit()
    plain = SingularGLS(y, X, np.kron(A, B), missing="drop").fit()
    assert_allclose([*res.params, *res.bse], [*plain.params, *plain.bse], 1e-9, 1e-12)


def test_dropping_a_row_releases_an_exact_relation():
    A, B = np.eye(3) - 1 / 3, psd(4, 4)
    y, X = draw(A, B, outside=0)
    X = np.column_stack([X, np.arange(12) % 4 == 1])
    res = SingularGLS(y, X, Kronecker(A, B)).fit()
    assert res.bse[2] == 0 < res.drop_obs(5).bse[2]
    assert_same(res.drop_obs(5), SingularGLS(y, X, np.kron(A, B)).fit().drop_obs(5))


@pytest.mark.parametrize("rank", [5, 6])
def test_a_large_grid_with_gaps_is_whitened_without_a_dense_matrix(rank, monkeypatch):
    A, B = psd(6, rank), psd(7, 7)
    y, X = draw(A, B)
    y[[0, 7, 9, 30]] = np.nan
    V = np.kron(A, B)[np.isfinite(y)][:, np.isfinite(y)]
    monkeypatch.setattr(grid, "_CHOLESKY_ORDER", 0)
    monkeypatch.setattr(options, "max_dense_order", 10)
    res = SingularGLS(y, X, Kronecker(A, B), missing="drop").fit()
    whitened = res.model.whiten(res.model.whiten(V).T)
    assert_allclose(whitened, np.diag(np.arange(38) >= 38 - res.rank_V), atol=1e-9)
    assert "Durbin-Watson" in str(res.summary())
    with pytest.raises(MatrixTooLargeError):
        res.get_recursive()
    with pytest.raises(MatrixTooLargeError, match="empty cells"):
        res.drop_obs(np.arange(1, 38, 3))


@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.parametrize("diagonal", [np.eye(30), sparse.eye(30), np.arange(30.0)])
def test_a_diagonal_factor_makes_blocks(diagonal, flip):
    matrix = np.diag(diagonal) if diagonal.ndim == 1 else np.eye(30)
    order = slice(None, None, -1 if flip else 1)
    y, X = draw(*(matrix, psd(3, 2))[order])
    res = SingularGLS(y, X, Kronecker(*(diagonal, psd(3, 2))[order])).fit()
    assert max(piece.factor.order for piece in res._sample.table.pieces()) == 3
    assert_same(res, SingularGLS(y, X, np.kron(*(matrix, psd(3, 2))[order])).fit())


FIRMS, YEARS = pd.Index(list("dbca")), pd.Index(range(2001, 2007))
A, B = pd.DataFrame(psd(4, 4), FIRMS, FIRMS), pd.DataFrame(psd(6, 6), YEARS, YEARS)
INDEX = pd.MultiIndex.from_product([FIRMS, YEARS], names=["firm", "year"])
PANEL = pd.DataFrame(rng.standard_normal((24, 2)), INDEX, ["y", "x"])
DENSE = pd.DataFrame(np.kron(A, B), INDEX, INDEX)


def fit(frame, V):
    return smf.glm_singular("y ~ x", frame, V=V).fit()


def test_labels_place_the_rows():
    some = PANEL.sample(20, random_state=0)
    expected = fit(some, DENSE)
    named = Kronecker(A.rename_axis("firm"), B.rename_axis("year"))
    assert_same(fit(some, Kronecker(A, B.rename(columns=str))), expected)
    assert_same(fit(some.swaplevel(), named), expected)
    assert_same(fit(some.reset_index(), named), expected)
    by_year = PANEL.sort_index(level="year")
    assert_same(fit(by_year, Kronecker(A, B.to_numpy())), fit(PANEL, DENSE))
    assert repr(named) == "Kronecker(A=4 by 4, B=6 by 6)"


def test_labels_that_position_contradicts():
    flat, expected = PANEL.reset_index(), fit(PANEL, DENSE)
    assert_same(fit(flat, Kronecker(A, B)), expected)
    by_year = flat.sort_values("year", kind="stable")
    with pytest.warns(UserWarning, match=r"by position.*rename_axis\('(firm|year)'\)"):
        fit(by_year, Kronecker(A, B))
    with pytest.warns(UserWarning, match=r"B.rename_axis\('year'\)"):
        fit(flat[::-1], Kronecker(A.rename_axis("firm"), B))
    named = Kronecker(A.rename_axis(columns="firm"), B.rename_axis(columns="year"))
    assert_same(fit(flat, named), expected)
    assert_allclose(fit(by_year, named).params, expected.params)


def test_new_rows_keep_the_structure(monkeypatch):
    by_year, expected = PANEL.sort_index(level="year"), fit(PANEL, DENSE)
    gaps = PANEL.assign(y=PANEL["y"].mask(np.arange(24) == 2))
    without = fit(gaps, DENSE)
    monkeypatch.setattr(options, "max_dense_order", 6)
    res = fit(by_year[:20], Kronecker(A, B.iloc[:5, :5])).add_obs(by_year[20:], V=Kronecker(A, B))
    assert_same(res, expected)
    assert_allclose(np.nansum(res.get_recursive().resid_recursive ** 2), res.ssr)
    small, whole = Kronecker(A.values[:3, :3], B.values), Kronecker(A.values, B.values)
    assert_same(fit(gaps[:18], small).add_obs(PANEL[18:], V=whole), without)
    res = fit(PANEL[:18], small).drop_obs(positions=[2])
    assert_same(res.add_obs(PANEL[18:], V=whole), without)


@pytest.mark.parametrize(
    ("frame", "factors", "text"),
    [
        (PANEL, (A.iloc[1:, 1:], B), "labels of A do not match.*lacks 'd'"),
        (PANEL, (A.values, B.values[1:, 1:]), "is for 20 rows, and the data have 24"),
        (PANEL[1:], (A, B.values), "label 'd' of A has 5 rows"),
        (PANEL.iloc[[0, 1, 2, 1]], (A, B), r"\('d', 2002\).* repeat"),
        (PANEL, (A, B - 0.9 * np.diag(np.diag(B))), "factor B: .*indefinite"),
        (PANEL, (np.triu(A), B), "A: V is not symmetric"),
        (PANEL, (A, B.mask(np.eye(6) > 0)), "B: V has NaN at rows 2001"),
        (PANEL, (A, np.ones((6, 5))), "B has the wrong shape"),
        (PANEL, ([1, 1, np.inf, 1], B), "A has an infinite variance at row 2"),
    ],
)
def test_bad_input(frame, factors, text):
    with pytest.raises(InvalidCovarianceError, match=text):
        fit(frame, Kronecker(*factors))


def test_results_do_not_share_the_factors():
    first = A.to_numpy(copy=True)
    res = fit(PANEL, Kronecker(first, B.values))
    first *= 2
    assert_same(res.drop_obs(INDEX[3:4]), fit(PANEL.drop(INDEX[3]), DENSE))


@pytest.mark.parametrize(
    ("rho", "gaps"),
    [(1 - 2.0**-10, [0, 1, 4, 5]), (1 - 2.0**-20, [0, 1, 4, 5]), (0.5, range(1, 8))],
)
def test_gaps_that_are_ill_conditioned_or_many(rho, gaps):
    A, B = (np.where(np.eye(order), 1.0, rho) for order in (3, 4))
    X = np.column_stack([np.ones(12), rng.integers(-9, 9, 12)])
    y = X @ [1e3, 2] + np.kron(*map(np.linalg.cholesky, (A, B))) @ rng.standard_normal(12)
    kept = ~np.isin(np.arange(12), gaps)
    res = SingularGLS(np.where(kept, y, np.nan), X, Kronecker(A, B), missing="drop").fit()
    truth = oracle.fit(y[kept], X[kept], np.kron(A, B)[kept][:, kept])
    assert_allclose([*res.params, res.ssr], [*truth.params, truth.ssr], 1e-8)
    assert_allclose(res.normalized_cov_params.diagonal(), truth.cov.diagonal(), 1e-8)


def test_printed_data_are_projected_as_under_the_dense_matrix():
    A, B = psd(4, 3), psd(5, 4)
    y, X = draw(A, B)
    y[6] = np.nan
    with pytest.warns(InconsistencyWarning):
        fits = [
            SingularGLS(y.round(2), X, V, missing="drop").fit()
            for V in (Kronecker(A, B), np.kron(A, B))
        ]
    assert_same(*fits)


def test_a_relation_that_barely_reaches_an_empty_cell():
    def fitted(entry, **keywords):
        root = np.array([[1.0, 0], [1, entry], [0, 1]])
        y, X = draw(root @ root.T, psd(2, 2), outside=0)
        y[4] = np.nan
        return SingularGLS(
            y, X, Kronecker(root @ root.T, psd(2, 2)), missing="drop", **keywords
        ).fit()

    assert (fitted(1e-3).rank_V, fitted(1e-8).rank_V) == (4, 3)
    assert fitted(1e-8).bse.all()
    with pytest.warns(RankWarning, match="rank 4 of 5"):
        fitted(1e-6)
    assert fitted(1e-6, tol=1e-10).rank_V == 3


def test_influence_maps_no_row_whose_relation_was_released(monkeypatch):
    A, B = np.eye(6) - 1 / 6, psd(5, 5)
    y, X = draw(A, B, outside=0)
    y[[0, 5, 7, 23]] = np.nan
    monkeypatch.delattr("sm_singular.diagnostics.deletion.indicators.mapped_indicators")
    found, expected = (
        SingularGLS(y, X, V, missing="drop").fit().get_influence().summary_frame()
        for V in (Kronecker(A, B), np.kron(A, B))
    )
    pd.testing.assert_frame_equal(found, expected, rtol=1e-8, atol=1e-10)
