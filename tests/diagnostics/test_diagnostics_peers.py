"""statsmodels where V = I, Bingham's identities, and published figures."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.linalg import inv
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.stats import outliers_influence
from statsmodels.stats.diagnostic import recursive_olsresiduals

from sm_singular import NotEstimableError, RowsUnavailableError, SingularGLS
from sm_singular.diagnostics.bands import cusum_constant, squares_margin

from shared_data import r_data

N = 24
MEMBERS = [
    "cooks_distance", "cov_ratio", "det_cov_params_not_obsi", "dfbeta", "dfbetas", "dffits",
    "dffits_internal", "endog", "ess_press", "exog", "hat_diag_factor", "hat_matrix_diag",
    "influence", "k_vars", "nobs", "params_not_obsi", "resid", "resid_press", "resid_std",
    "resid_studentized", "resid_studentized_external", "resid_studentized_internal", "resid_var",
    "scale", "sigma2_not_obsi",
]  # fmt: skip


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((N, 3)), range(2000, 2000 + N), ["y", "x", "z"])
    frame.loc[2007, "y"] += 6
    return frame.assign(g=list("bac") * (N // 3))


@pytest.fixture(scope="module")
def pair(data):
    return smf.glm_singular("y ~ x + z", data).fit(), smf.ols("y ~ x + z", data).fit()


@pytest.fixture(scope="module")
def influences(pair):
    return [res.get_influence() for res in pair]


@pytest.mark.parametrize("name", MEMBERS)
def test_members_equal_those_of_ols(influences, name):
    ours, theirs = (getattr(found, name) for found in influences)
    assert isinstance(ours, tuple) == isinstance(theirs, tuple)
    for one, other in (
        zip(ours, theirs, strict=True) if isinstance(ours, tuple) else [(ours, theirs)]
    ):
        assert_allclose(one, other, rtol=1e-9)


def test_tables_equal_those_of_ols(influences):
    ours, theirs = influences
    assert_frame_equal(ours.summary_frame(), theirs.summary_frame(), rtol=1e-9)
    assert ours.summary_frame().attrs == {}
    assert ours.summary_table().as_text().count("\n") > N
    theirs.summary_table()
    assert_allclose(ours.table_data, theirs.table_data)
    assert_allclose(ours.leverage, theirs.hat_matrix_diag)


@pytest.mark.parametrize(
    "options", [{}, {"method": "fdr_bh"}, {"method": "sidak", "order": True}, {"cutoff": 0.5}]
)
def test_outlier_test_equals_that_of_ols(pair, options):
    ours, theirs = pair
    expected = theirs.outlier_test(**options)
    assert_frame_equal(ours.outlier_test(**options), expected, check_index_type=False)
    assert_frame_equal(outliers_influence.outlier_test(ours, **options), expected)


def test_arrays_give_arrays(pair):
    y, X = pair[1].model.endog, pair[1].model.exog
    res = SingularGLS(y, X).fit()
    assert_allclose(res.outlier_test(), sm.OLS(y, X).fit().outlier_test())
    found = (res.outlier_test(), res.get_recursive().params, res.deletion_diagnostics(3).params)
    assert all(type(each) is np.ndarray for each in found)


def test_recursive_residuals_equal_those_of_statsmodels(pair):
    found, expected = pair[0].get_recursive(), recursive_olsresiduals(pair[1])
    assert_allclose(found.resid_recursive.iloc[3:], expected[4][3:])
    assert_allclose(found.params.iloc[2:], expected[1][2:])
    filtered = sm.RecursiveLS(pair[1].model.endog, pair[1].model.exog).fit()
    assert_allclose(found.cusum.dropna(), filtered.cusum, atol=1e-7)
    assert_allclose(found.cusum_squares.dropna(), filtered.cusum_squares, atol=1e-7)
    points = np.arange(4, N + 1)
    lines = filtered._cusum_significance_bounds(0.05, points=points)
    assert_allclose(np.array(found.cusum_bounds())[:, 3:], lines, rtol=2e-4)
    assert found.params.index.equals(pair[0].resid.index)


def test_the_band_of_squares_meets_the_approximation_of_statsmodels_in_a_long_series():
    y, X = np.random.default_rng(0).standard_normal((2, 300))
    lines = sm.RecursiveLS(y, X).fit()._cusum_squares_significance_bounds(0.05, np.arange(2, 301))
    found = SingularGLS(y, X).fit().get_recursive().cusum_squares_bounds()
    assert_allclose(np.array(found)[:, 1:], lines, atol=2e-5)


def test_the_bands_have_their_level():
    assert_allclose([cusum_constant(a) for a in (0.1, 0.05, 0.01)], [0.85, 0.948, 1.143], atol=5e-4)
    squares = np.random.default_rng(0).standard_normal((40_000, 12)) ** 2
    paths = (squares.cumsum(axis=1) / squares.sum(axis=1, keepdims=True))[:, 1::2]
    above = (paths - np.arange(1, 7) / 6 > squares_margin(12, 0.2)).any(axis=1)
    assert abs(above.mean() - 0.1) < 0.005
    assert np.isnan(squares_margin(3, 0.05))


def test_steps_by_group_are_chows_tests(data):
    V = 0.6 ** np.abs(np.subtract.outer(np.arange(N), np.arange(N)))
    res = smf.glm_singular("y ~ x", data, V=V).fit()
    table = res.get_recursive("g").summary_frame()
    assert list(table.index) == ["b", "a", "c"]
    assert_allclose(table.pvalue["c"], res.drop_obs(data.g == "c").last_update.pvalue)
    ordered = pd.Categorical(data.g, list("cba"), ordered=True)
    assert_allclose(res.get_recursive(ordered).params.iloc[0], res.drop_obs(data.g != "c").params)


def test_correlated_measures_follow_their_definitions(data):
    V = 0.6 ** np.abs(np.subtract.outer(np.arange(N), np.arange(N)))
    y, X = data.y.to_numpy(), sm.add_constant(data[["x", "z"]].to_numpy())
    full, found = sm.GLS(y, X, V).fit(), SingularGLS(y, X, V).fit().get_influence()
    C4 = full.normalized_cov_params
    assert_allclose(found.hat_matrix_diag, np.diag(X @ C4 @ X.T @ inv(V)))
    assert_allclose(found.resid_var, full.scale * np.diag(V - X @ C4 @ X.T))
    for i in (0, 7, 15):
        kept = np.arange(N) != i
        small = sm.GLS(y[kept], X[kept], V[np.ix_(kept, kept)]).fit()
        change = full.params - small.params
        assert_allclose(found.dfbetas[i], change / np.sqrt(small.scale * np.diag(C4)))
        assert_allclose(found.dffits[0][i], X[i] @ change / np.sqrt(small.scale * X[i] @ C4 @ X[i]))
        growth = np.linalg.det(small.cov_params()) / np.linalg.det(full.cov_params())
        assert_allclose(found.cov_ratio[i], growth)
        shifted = sm.GLS(y, np.column_stack([X, ~kept]), V).fit()
        assert_allclose(found.resid_studentized_external[i], shifted.tvalues[-1])


def test_binghams_identities(pair, data):
    res, rows = pair[0], [2003, 2007, 2020]
    two, X, y = data.index.isin(rows), res.model.exog, res.model.endog
    found = res.deletion_diagnostics(rows)
    X1, X2, r, predicted = X[~two], X[two], res.resid.to_numpy(), found.predicted_resid.to_numpy()
    S, S1, eye = X.T @ X, X1.T @ X1, np.eye(3)
    U, D, r1 = X2 @ inv(S1) @ X2.T, X2 @ inv(S) @ X2.T, y[~two] - X1 @ found.params
    # Proposition 2.
    assert_allclose(r[two], (eye - D) @ predicted)
    assert_allclose(predicted, (eye + U) @ r[two])
    assert_allclose(r[~two], r1 - X1 @ inv(S1) @ X2.T @ r[two])
    assert_allclose(r1, r[~two] + X1 @ inv(S) @ X2.T @ predicted)
    # Proposition 3.
    assert_allclose(res.params, found.params + inv(S1) @ X2.T @ r[two])
    assert_allclose(found.params, res.params - inv(S) @ X2.T @ predicted)
    # Proposition 4.
    assert_allclose(res.ssr, found.ssr + predicted @ inv(eye + U) @ predicted)
    assert_allclose(res.ssr, r1 @ r1 + r[two] @ (eye + U) @ r[two])
    # (2.33), (2.34), (2.26), (2.27) and (4.7).
    assert_allclose(found.tsquared, r[two] @ inv(eye - D) @ r[two] / 3 / res.scale)
    assert_allclose(found.fvalue, (N - 6) * found.tsquared / (N - 3 - 3 * found.tsquared))
    assert_allclose(found.cooks_distance, predicted @ D @ predicted / (3 * res.scale))
    assert_allclose(found.cooks_distance_deleted, r[two] @ U @ r[two] / (3 * res.scale))
    D1 = X2[:, :1] @ X2[:, :1].T / N
    for params in (["x", "z"], [1, -1], [False, True, True]):
        some = res.deletion_diagnostics(rows, params).cooks_distance
        assert_allclose(some, predicted @ (D - D1) @ predicted / (2 * res.scale))
    assert list(found.predicted_resid.index) == rows
    assert "2003, 2007, 2020" in repr(found)


def test_a_group_that_takes_its_own_dummy_along(data):
    res = smf.glm_singular("y ~ 0 + g + x", data).fit()
    gone = data.g == "a"
    whole, slope = (res.deletion_diagnostics(gone, params) for params in (None, "x"))
    assert whole.lowers_rank
    assert np.isnan(whole.cooks_distance)
    assert whole.predicted_resid.isna().all()
    change = res.params.x - smf.ols("y ~ g + x", data[~gone]).fit().params.x
    assert_allclose(slope.cooks_distance, (change / res.bse.x) ** 2)
    table = res.outlier_test(groups="g", method="holm")
    assert_allclose(table.unadj_p["a"], res.drop_obs(gone).last_update.pvalue)


def test_rows_without_a_test_do_not_spoil_the_correction(data):
    res = smf.glm_singular("y ~ x + own", data.assign(own=1.0 * (data.index == 2001))).fit()
    table = res.outlier_test("fdr_bh", order=True)
    assert table.index[-1] == 2001
    assert table.iloc[-1].isna().all()
    expected = smf.ols("y ~ x", data.drop(2001)).fit().outlier_test("fdr_bh", order=True)
    assert_frame_equal(table.iloc[:-1], expected)
    row = res.get_influence().summary_frame().loc[2001]
    assert (row.hat_diag, row.dfb_x, row.dfb_Intercept) == (1, 0, 0)
    assert row[["dfb_own", "cooks_d", "student_resid", "dffits"]].isna().all()
    assert_allclose(outliers_influence.outlier_test(res).unadj_p, table.unadj_p.sort_index())


def test_stack_loss_without_four_days():
    """Brownlee's (1965) data, and the reweighted fit in the stored tests of R's robustbase."""
    plant = sm.datasets.stackloss.load_pandas().data.set_axis(range(1, 22))
    res = SingularGLS(plant.pop("STACKLOSS"), sm.add_constant(plant)).fit()
    found = res.deletion_diagnostics([1, 3, 4, 21])
    assert_allclose(found.params, [-37.6525, 0.7977, 0.5773, -0.0671], atol=5e-5)
    assert_allclose(found.scale**0.5, 1.25, atol=5e-3)
    assert found.df_denom == 13


def test_gesell_scores_without_child_19():
    """Linde's data in Mickey, Dunn and Clark (1967), and the fit as course exercises quote it."""
    children = r_data("Stat2Data", "ChildSpeaks")
    influence = smf.glm_singular("Gesell ~ Age", children).fit().get_influence()
    assert_allclose(influence.params_not_obsi[18], [109.3047, -1.193311], rtol=5e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.deletion_diagnostics([1999]), "No row of the model has the label 1999"),
        (lambda res: res.deletion_diagnostics([]), "is empty"),
        (lambda res: res.deletion_diagnostics(slice(None)), "every row"),
        (lambda res: res.deletion_diagnostics(positions=[N]), "no position"),
        (lambda res: res.deletion_diagnostics(2001, "w"), "no column 'w'"),
        (lambda res: res.deletion_diagnostics(2001, []), "params is empty"),
        (lambda res: res.get_influence([1, 2]), "groups has the wrong size"),
        (lambda res: res.get_recursive([1, 2]), "groups has the wrong size"),
        (lambda res: res.get_influence([0] * N), "There is one group"),
        (lambda res: res.get_influence("h"), "which the data lack"),
        (lambda res: res.get_influence(np.ones((N, 2))), "one label for each row"),
        (lambda res: res.get_influence([None, *"a" * (N - 1)]), "missing at row 2000"),
        (lambda res: res.get_influence([np.nan, *"a" * (N - 1)]), "missing at row 2000"),
        (lambda res: res.outlier_test(labels=["a"]), "labels has 1 entries"),
        (lambda res: res.get_recursive().cusum_bounds(5), "between 0 and 1"),
    ],
)
def test_bad_input_is_named(pair, call, message):
    with pytest.raises(ValueError, match=message):
        call(pair[0])


def test_a_coefficient_that_is_not_estimable_has_no_distance(data):
    res = smf.glm_singular("y ~ x + I(2 * x) + z", data).fit()
    with pytest.raises(NotEstimableError, match="'x'"):
        res.deletion_diagnostics(2007, "x")
    expected = smf.glm_singular("y ~ x + z", data).fit().deletion_diagnostics(2007, "x")
    assert_allclose(res.deletion_diagnostics(2007, [1, 2]).cooks_distance, expected.cooks_distance)


def test_results_without_rows_say_so(data):
    res = smf.glm_singular("y ~ x + z", data).fit()
    expected = res.drop1()
    res.remove_data()
    for call in (res.get_influence, res.get_recursive, lambda: res.deletion_diagnostics(2001)):
        with pytest.raises(RowsUnavailableError):
            call()
    assert_frame_equal(res.drop1(), expected)


def test_masks_and_slices_choose_the_coefficients_that_they_name(pair):
    res = next(each for each in pair if hasattr(each, "get_recursive"))
    names = res.params.index
    mask = pd.Series(names == names[-1], names)
    for params in (mask, mask[::-1], list(mask), slice(-1, None), slice(names[-1], None)):
        found = res.deletion_diagnostics(positions=[0, 1], params=params)
        change = (res.params - found.params).iloc[-1]
        assert_allclose(found.cooks_distance, (change / res.bse.iloc[-1]) ** 2)


def test_groups_of_two_keys_and_reprs():
    res = SingularGLS([1.0, 2, 4, 3, 8, 6], np.ones(6), [0, 1, 1, 1, 1, 1]).fit()
    keys = pd.MultiIndex.from_arrays([list("aabbbb"), [1, 1, 1, 1, 2, 2]])
    for groups in (keys, iter(keys)):
        assert_allclose(res.get_recursive(groups).ssr, [1, 14, 88])
    assert repr(res.get_recursive(keys)).startswith(
        "<Recursive fit of 3 groups, df_resid=5, ssr=88"
    )
    assert repr(res.get_influence()).startswith("<Influence of 6 rows, 1 releases_exact;")
