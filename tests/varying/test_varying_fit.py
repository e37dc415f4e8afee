"""The fit against the rational oracle, the stacked design and other estimators."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from crossings import half
from numpy.testing import assert_allclose, assert_array_equal
from varying_cases import (
    assert_equals_stacked,
    assert_same_fit,
    fit,
    fit_stacked,
    joined,
    part,
    random_steps,
    stacked_design,
    stepped,
)

from sm_singular import BlockDiagonal, NotEstimableError, PartiallyVariantGLS, SingularGLS

import oracle
from problems import any_form, assert_close, forms


def assert_equals_oracle(res, truth, tol=1e-8):
    ranks = (res.rank_exog, res.rank_V, res.rank_joint, res.df_resid)
    assert ranks == (truth.rank_exog, truth.rank_V, truth.rank_joint, truth.df_resid)
    assert_array_equal(joined(res, "estimable"), truth.estimable)
    assert_close(joined(res, "params")[truth.estimable], truth.params[truth.estimable], tol)
    assert_close(res.fittedvalues, truth.fitted, tol)
    assert_close(res.ssr, truth.ssr, tol)
    errors = joined(res.get_robustcov_results("fixed scale"), "bse")
    variances = np.where(truth.estimable, truth.cov.diagonal(), np.nan)
    assert_close(errors**2, variances, tol)
    assert_array_equal(errors == 0, variances == 0)


def solved_exactly(case):
    return oracle.fit(case.y, stacked_design(case.B, case.A, case.groups), case.V)


@pytest.mark.parametrize("seed", range(24))
def test_equals_the_oracle(seed):
    case = stepped(seed, steps=2 + seed % 2, most=5)
    truth = solved_exactly(case)
    for method in ("ipm", "uls"):
        assert_equals_oracle(fit(case, method=method), truth)


def test_equals_the_stacked_fit(route, leaves):
    for seed in half(range(100, 140), route):
        case = stepped(seed, most=9)
        res = fit(case, any_form(case.V, np.random.default_rng(seed)), ["ipm", "uls"][seed % 2])
        assert_equals_stacked(res, fit_stacked(case))


def test_every_form_of_V_gives_one_fit():
    case = stepped(7, steps=4)
    blocks = [case.V[np.ix_(case.groups == g, case.groups == g)] for g in range(4)]
    for V in [*forms(case.V).values(), BlockDiagonal(blocks, case.groups)]:
        assert_same_fit(fit(case, V), fit(case))


def test_blocks_that_span_steps_with_zeros():
    rng = np.random.default_rng(0)
    case = random_steps(steps=6, size=4)
    for at in np.arange(24).reshape(6, 4):
        # Equal blocks have equal eigenvalues, so the eigenvectors of a pair mix the two.
        case.V[np.ix_(at, at)] = np.eye(4) - 0.25
    case.y = case.V @ rng.normal(size=24) + case.B.sum(axis=1) + case.A.sum(axis=1)
    pairs = np.array([case.V[i : i + 8, i : i + 8] for i in (0, 8, 16)])
    assert_equals_stacked(fit(case, BlockDiagonal(pairs)), fit_stacked(case))


def test_large_steps_with_small_blocks_stay_small():
    rng = np.random.default_rng(1)
    n, block = 40_000, np.array([[2.0, 1.0], [1.0, 1.0]])
    y, B, groups = rng.normal(size=n), rng.normal(size=(n, 2)), np.repeat([0, 1], n // 2)
    res = PartiallyVariantGLS(y, B, np.ones(n), groups, BlockDiagonal(block)).fit()
    design = stacked_design(B, np.ones((n, 1)), groups)
    assert_equals_stacked(res, SingularGLS(y, design, BlockDiagonal(block)).fit())


def test_a_large_dense_singular_step():
    case = random_steps(steps=2, size=40)
    F = np.random.default_rng(2).normal(size=(80, 74)) * (case.groups[:, None] == np.arange(74) % 2)
    case.V, case.y = F @ F.T, F.sum(axis=1) + case.B.sum(axis=1) + case.A[:, 0] * case.groups
    assert_equals_stacked(fit(case), fit_stacked(case))


def test_equals_statsmodels_gls_with_dummies():
    case = random_steps()
    case.A[:, 0] = 1
    whole = sm.GLS(case.y, stacked_design(case.B, case.A, case.groups), case.V).fit()
    res = fit(case)
    for name in ("params", "bse"):
        assert_allclose(joined(res, name), getattr(whole, name), 1e-9)
    for name in ("llf", "aic", "bic", "df_model", "fvalue", "f_pvalue", "rsquared", "wresid"):
        assert_allclose(getattr(res, name), getattr(whole, name), 1e-9, err_msg=name)


@pytest.mark.parametrize("seed", range(200, 216))
def test_units_do_not_matter(seed):
    case, rng = stepped(seed, most=7), np.random.default_rng(seed)
    base = fit(case)
    rows = 2.0 ** rng.integers(-10, 11, len(case.y))
    constant, varying = (2.0 ** rng.integers(-40, 41, a.shape[1]) for a in (case.B, case.A))
    case.y, case.V = case.y * rows, case.V * np.outer(rows, rows)
    case.B, case.A = case.B * rows[:, None] * constant, case.A * rows[:, None] * varying
    res, estimable = fit(case), joined(base, "estimable")
    assert (res.rank_exog, res.df_resid) == (base.rank_exog, base.df_resid)
    assert_array_equal(joined(res, "estimable"), estimable)
    units = np.append(constant, np.tile(varying, len(base.group_labels)))
    assert_close((joined(res, "params") * units)[estimable], joined(base, "params")[estimable])
    assert_close(res.ssr, base.ssr)


@pytest.mark.parametrize("size", [1e-150, 1e150])
def test_extreme_units(size):
    case = random_steps()
    base = fit(case)
    case.A, case.B = case.A * size, case.B * size
    assert_allclose(joined(fit(case), "params") * size, joined(base, "params"), 1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_tiny_variances_tend_to_exact_rows(seed):
    case, rng = stepped(300 + seed, steps=3, most=8), np.random.default_rng(seed)
    variances = (rng.random(len(case.y)) < 0.6) * 1.0
    case.y = case.A.sum(axis=1) * case.groups + case.B.sum(axis=1)
    case.y += variances * rng.integers(-3, 4, len(case.y))
    limit, res = fit(case, variances), fit(case, np.maximum(variances, 1e-24))
    estimable = joined(limit, "estimable")
    assert_array_equal(joined(res, "estimable"), estimable)
    assert_close(joined(res, "params")[estimable], joined(limit, "params")[estimable])
    assert_close([res.ssr, np.sum(res.wresid**2)], [limit.ssr] * 2)


def test_an_absorbed_column_is_judged_against_what_cancelled():
    case = random_steps(steps=50, size=4)
    levels = np.random.default_rng(3).normal(size=(50, 2))[case.groups]
    case.A[:, 1] += 1e6 * case.A[:, 0]
    # A small column that is the difference of large ones, and a small one that is real.
    case.B[:, 0] = (case.A[:, 1] - 1e6 * case.A[:, 0]) * levels[:, 0]
    case.B[:, 1] *= 1e-30
    res = fit(case)
    assert res.estimable.tolist() == [False, True, True]
    assert res.params[0] == 0
    assert np.isnan(res.bse[0])
    assert not res.varying_estimable.any()
    assert_allclose(res.bse[1:], res.drop_regressors(0).bse, 1e-9)
    with pytest.raises(NotEstimableError):
        res.t_test([1, 0, 0])


def test_a_large_level_does_not_hide_the_variation_within_steps():
    case = random_steps()
    case.A[:, 0] = 1
    base = fit(case)
    case.B = case.B + 1e8 * (1 + case.groups[:, None])
    assert_allclose(fit(case).params, base.params, 1e-6)


def test_steps_that_cannot_determine_their_own_coefficients():
    case = part(random_steps(steps=5), np.r_[0, 5:25])
    case.A[1:6, 1] = 0
    res = fit(case)
    assert res.varying_estimable.tolist() == [[False] * 2, [True, False], *[[True] * 2] * 3]
    assert_array_equal(np.isnan(res.varying_bse), ~res.varying_estimable)
    shortest = np.linalg.pinv(case.A[:1]) @ (case.y[:1] - case.B[:1] @ res.params)
    assert_allclose(res.varying_params[0], shortest)
    assert res.varying_params[1, 1] == 0


def test_rows_of_weight_zero():
    case = random_steps()
    weights = np.r_[0, 0, 0, 0, 1, 0, 1, 2, 1, 1, np.zeros(5), np.ones(15)]
    res = PartiallyVariantGLS(case.y, case.B, case.A, case.groups, weights=weights).fit()
    whole = SingularGLS(case.y, stacked_design(case.B, case.A, case.groups), weights=weights).fit()
    assert_equals_stacked(res, whole)
    assert np.flatnonzero(np.isnan(res.fittedvalues)).tolist() == [0, 1, 2, 3, *range(10, 15)]


def test_no_columns_of_one_kind():
    case = random_steps()
    for B, A in ((case.B, case.A[:, :0]), (case.B[:, :0], case.A)):
        res = PartiallyVariantGLS(case.y, B, A, case.groups, case.V).fit()
        whole = SingularGLS(case.y, stacked_design(B, A, case.groups), case.V).fit()
        assert_equals_stacked(res, whole)
        assert "No. Groups" in str(res.summary())


@pytest.mark.parametrize("seed", range(400, 425))
def test_tests_equal_those_of_the_stacked_fit(seed):
    case = stepped(seed, steps=4, most=8)
    res, whole = fit(case), fit_stacked(case)
    p = len(res.params)
    L = np.random.default_rng(seed).integers(-2, 3, (6, p)).astype(float)
    padded = np.pad(L, ((0, 0), (0, len(whole.params) - p)))
    good = res.is_estimable(L)
    assert_array_equal(good, whole.is_estimable(padded))
    assert_close(res.conf_int(), whole.conf_int()[:p])
    if good.any() and whole.ssr > 1e-12:
        ours, theirs = res.f_test(L[good]), whole.f_test(padded[good])
        assert (ours.df_num, ours.df_denom) == (theirs.df_num, theirs.df_denom)
        assert_allclose([ours.fvalue, ours.pvalue], [theirs.fvalue, theirs.pvalue], 1e-7, 1e-10)
        assert_close(res.t_test(L[good]).pvalue, whole.t_test(padded[good]).pvalue)
        assert_allclose(res.restricted_ssr(L[good]), whole.restricted_ssr(padded[good]), 1e-7)


def test_a_known_scale():
    case = random_steps()
    options = {"cov_type": "fixed scale", "cov_kwds": {"scale": 4.0}}
    res = PartiallyVariantGLS(case.y, case.B, case.A, case.groups, case.V).fit(**options)
    whole = SingularGLS(case.y, stacked_design(case.B, case.A, case.groups), case.V).fit(**options)
    assert_equals_stacked(res, whole)
    assert res.drop_obs(0).scale == 4


def test_labels_and_the_order_of_steps():
    case = random_steps(steps=3)
    index = pd.Index([f"r{i}" for i in range(15)])
    y, B = pd.Series(case.y, index, name="angle"), pd.DataFrame(case.B, index, ["a", "b", "c"])
    A = pd.DataFrame(case.A, index, ["u", "v"])
    groups = pd.Series(np.array(["z", "x", "y"])[case.groups], index, name="site")
    V = pd.DataFrame(case.V, index, index)
    res = PartiallyVariantGLS(y, B, A[::-1], groups[::-1], V.iloc[::-1, ::-1]).fit()
    plain = fit(case)
    for name in ("varying_params", "varying_bse"):
        labels = pd.Index(["x", "y", "z"], name="site")
        expected = pd.DataFrame(getattr(plain, name)[[1, 2, 0]], labels, ["u", "v"])
        pd.testing.assert_frame_equal(getattr(res, name), expected)
    pd.testing.assert_series_equal(res.resid, pd.Series(plain.resid, index))
    assert list(res.bse.index) == list(res.cov_params()) == ["a", "b", "c"]
    assert_array_equal(res.model.groups, groups)
    assert_array_equal(res.model.exog_varying, case.A)


@pytest.mark.parametrize(
    ("labels", "order"),
    [
        (pd.Categorical(["b", "c", "a"], ["c", "b", "a", "unused"]), [1, 0, 2]),
        (pd.to_datetime(["2020-03-01", "2020-01-01", "2020-02-01"]), [1, 2, 0]),
        (pd.Index([2, "a", 1.5]), [0, 1, 2]),
        (pd.MultiIndex.from_tuples([(2, "a"), (1, "b"), (1, "a")]), [2, 1, 0]),
    ],
)
def test_kinds_of_label(labels, order):
    case = random_steps(steps=3)
    res = PartiallyVariantGLS(case.y, case.B, case.A, labels[case.groups], case.V).fit()
    assert list(res.group_labels) == list(labels[order])
    assert_allclose(res.varying_params, fit(case).varying_params[order])


def test_missing_rows_leave_both_axes_of_V():
    case = random_steps()
    expected = fit(part(case, np.setdiff1d(np.arange(30), [1, 7, 12, 29])))
    case.groups = case.groups.astype(float)
    case.y[1] = case.B[7, 0] = case.A[12, 1] = case.groups[29] = np.nan
    assert_same_fit(fit(case, missing="drop"), expected)
    assert_same_fit(fit(case, expected.model.V, missing="drop"), expected)


def test_the_callers_arrays_are_not_shared():
    case = random_steps()
    res, expected = fit(case), fit(random_steps())
    for array in (case.y, case.B, case.A, case.groups, case.V):
        array[...] = 0
    assert_same_fit(res, expected)


def test_predict():
    case = random_steps()
    case.A[:5, 1] = 0
    res, whole = fit(case), fit_stacked(case)
    new = random_steps(1)
    order = np.random.default_rng(0).permutation(np.arange(5, 30))
    expected = stacked_design(new.B, new.A, new.groups) @ whole.params
    assert_allclose(res.predict(new.B[order], new.A[order], new.groups[order]), expected[order])
    assert_array_equal(res.predict(), res.fittedvalues)
    with pytest.warns(UserWarning, match="rows 0, 2 is not estimable"):
        values = res.predict(new.B[:3], [[1, 1], [1, 0], [1, 0]], [0, 0, 99])
    assert np.isnan(values).tolist() == [True, False, True]


@pytest.mark.filterwarnings("ignore:The mean of")
def test_get_prediction_equals_the_stacked_one():
    for seed in range(15):
        case = stepped(seed, steps=4)
        res, whole, rng = fit(case), fit_stacked(case), np.random.default_rng(seed)
        B, A = (a + (rng.random((len(a), 1)) < 0.5) for a in (case.B, case.A))
        V = rng.integers(0, 3, len(A))
        B[0, 0] = np.nan
        for ours, theirs in (
            (res.get_prediction(), whole.get_prediction()),
            (
                res.get_prediction(B, A, case.groups, V),
                whole.get_prediction(stacked_design(B, A, case.groups), V=V),
            ),
        ):
            assert_allclose(ours.summary_frame(), theirs.summary_frame(), 1e-7, 1e-7)
