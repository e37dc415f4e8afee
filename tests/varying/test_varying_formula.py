"""Models from formulas."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.stats.anova import anova_lm
from varying_cases import assert_same_fit

from sm_singular import BlockDiagonal, PartiallyVariantGLS, glm_singular


@pytest.fixture
def panel():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(48, 4)), np.arange(100, 148), ["y", "x", "z", "t"])
    return frame.assign(
        firm=np.repeat(list("fbcdea"), 8),
        g=np.tile(list("pqr"), 16),
        h=np.tile(list("mmnn"), 12),
        v=rng.uniform(1, 2, 48),
    )


def fit(frame, formula="y ~ x + g", varying="t", **options):
    options = {"groups": "firm", "V": "v", **options}
    return PartiallyVariantGLS.from_formula(formula, frame, varying=varying, **options).fit()


def test_the_varying_intercept_replaces_the_constant_one(panel):
    res = fit(panel)
    whole = smf.wls("y ~ 0 + firm + g + x + firm:t", panel, weights=1 / panel.v).fit()
    assert list(res.params.index) == ["g[T.q]", "g[T.r]", "x"]
    assert list(res.varying_params) == ["Intercept", "t"]
    assert res.varying_params.index.name == "firm"
    for name in ("params", "bse"):
        expected, own = getattr(whole, name), getattr(res, f"varying_{name}")
        assert_allclose(getattr(res, name), expected[res.params.index])
        assert_allclose(own.Intercept, expected[[f"firm[{f}]" for f in own.index]])
        assert_allclose(own.t, expected[[f"firm[{f}]:t" for f in own.index]])
    for name in ("rsquared", "fvalue", "df_model", "fittedvalues"):
        assert_allclose(getattr(res, name), getattr(whole, name))
    ours, theirs = (r.wald_test_terms(scalar=True).table.loc["g"] for r in (res, whole))
    assert_allclose(ours.astype(float), theirs.astype(float))
    ours, theirs = (r.t_test_pairwise("g").result_frame for r in (res, whole))
    assert_allclose(ours["pvalue-hs"], theirs["pvalue-hs"])


@pytest.mark.parametrize("varying", ["0 + t", "t - 1", "~ 0 + t"])
def test_without_a_varying_intercept_the_constant_one_stays(panel, varying):
    res = fit(panel, "y ~ x", varying)
    whole = smf.wls("y ~ x + firm:t", panel, weights=1 / panel.v).fit()
    assert list(res.varying_params) == ["t"]
    assert_allclose(res.bse, whole.bse[["Intercept", "x"]])


def test_the_default_is_a_level_for_each_group(panel):
    res = PartiallyVariantGLS.from_formula("y ~ 1", panel, groups="firm").fit()
    assert len(res.params) == 0
    assert_allclose(res.varying_params.Intercept, panel.groupby("firm").y.mean())


def test_names_from_the_scope_the_index_and_a_subset(panel):
    outside = panel.t.to_numpy()  # noqa: F841
    data = panel.drop(columns="t").set_index("firm", append=True)
    res = PartiallyVariantGLS.from_formula(
        "y ~ x + g", data, varying="outside", groups="firm", V="v", subset=data.z > -1
    ).fit()
    assert_allclose(res.varying_bse, fit(panel[panel.z > -1]).varying_bse)


def test_a_row_that_one_part_lacks_takes_its_levels_from_the_other(panel):
    panel.loc[100, ["t", "g"]] = np.nan, "a"
    panel.loc[101, ["x", "h"]] = np.nan, "a"
    panel.loc[102, ["firm", "g", "h"]] = None, "b", "b"
    expected = fit(panel[3:], varying="t + h")
    assert_same_fit(fit(panel, varying="t + h"), expected)
    later = fit(panel[3:40], varying="t + h").add_obs(pd.concat([panel[:3], panel[40:]]))
    assert_same_fit(later, expected)


def test_rows_come_and_go_with_their_levels(panel, leaves):
    panel.loc[145:, "g"], panel.loc[146:, "h"] = "a", "a"
    res = fit(panel[:20], varying="t + h")
    for stop in (30, 46, 48):
        res = res.add_obs(panel[int(res.nobs) : stop])
        assert_same_fit(res, fit(panel[:stop], varying="t + h"))
    for stop in (46, 45, 33):
        res = res.drop_obs(panel.index[stop : int(res.nobs)])
        assert_same_fit(res, fit(panel[:stop], varying="t + h"))
    assert res.resid.index.equals(panel.index[:33])


def test_rows_complete_a_step_of_a_shared_block(panel):
    V = BlockDiagonal(np.eye(8) + 0.5, "firm")
    res = fit(panel[:40], V=V).drop_obs([138, 139]).add_obs(panel[38:])
    assert_same_fit(res, fit(panel, V=V))


def test_terms_come_and_go(panel):
    res = fit(panel, "y ~ x")
    assert_same_fit(res.add_regressors("g"), fit(panel))
    assert_same_fit(fit(panel).drop_regressors("g"), res)
    wider = res.add_regressors("z", varying=True)
    assert_same_fit(wider, fit(panel, "y ~ x", "t + z"))
    assert_same_fit(wider.drop_regressors("z"), res)
    assert_same_fit(fit(panel, "y ~ x*g").drop_regressors("x"), fit(panel, "y ~ g + x:g"))
    more = fit(panel[:40].drop(columns="z"), "y ~ x").add_regressors(panel.z, varying=True)
    assert_same_fit(more.add_obs(panel[40:]), wider)


def test_dropping_the_varying_intercept_tests_the_groups_levels(panel):
    res = fit(panel, varying="1")
    pooled = res.drop_regressors("Intercept")
    full, restricted = (
        smf.wls(formula, panel, weights=1 / panel.v).fit()
        for formula in ("y ~ x + g + firm", "y ~ x + g")
    )
    pd.testing.assert_series_equal(pooled.params, restricted.params)
    assert_allclose(pooled.last_update.fvalue, full.compare_f_test(restricted)[0])
    assert_same_fit(pooled.add_regressors("1", varying=True), res)


def test_the_outlier_test_takes_all_its_arguments(panel):
    whole = glm_singular("y ~ x + g + firm * t", panel, V="v").fit()
    ours, theirs = (res.outlier_test(order=True, cutoff=2.0) for res in (fit(panel), whole))
    pd.testing.assert_frame_equal(ours, theirs)


def test_a_mask_with_labels_is_matched_by_them(panel):
    mask = pd.Series({"x": True, "t": False, "z": False})
    res = fit(panel, "y ~ z + t + x", varying="1").drop_regressors(mask)
    assert list(res.params.index) == ["z", "t"]


@pytest.mark.parametrize("which", ["x", 2, -1, [False, False, True]])
def test_positions_are_those_of_params(panel, which):
    assert_same_fit(fit(panel).drop_regressors(which), fit(panel, "y ~ g"))


def test_U_follows_the_columns(panel):
    model = PartiallyVariantGLS.from_formula("y ~ x + z", panel, "t", "firm", "v")
    res = model.fit("uls", U=np.diag([1.0, 2.0])).add_regressors("g").drop_regressors("z")
    assert_same_fit(res, fit(panel))


def test_a_new_regressor_cannot_replace_a_variable_of_the_other_part(panel):
    with pytest.raises(ValueError, match="other values under the name 't'"):
        fit(panel).add_regressors("t", data=panel[["t"]] + 1)


def test_groups_that_are_no_column(panel):
    res = fit(panel[:40], groups=panel.firm.to_numpy()[:40])
    with pytest.raises(ValueError, match="groups is missing"):
        res.add_obs(panel[40:])
    for groups in ("firm", ["a"] * 8):
        assert_same_fit(res.add_obs(panel[40:], groups=groups), fit(panel))
    with pytest.raises(ValueError, match="Did you mean 'firm'"):
        res.add_obs(panel[40:], groups="frim")


@pytest.mark.parametrize(
    "labels", [pd.Categorical(list("fbcdea")), pd.period_range("2020", periods=6, freq="M")]
)
def test_new_rows_find_their_step_by_any_label(panel, labels):
    panel["firm"] = labels.repeat(8)
    new = panel[36:].assign(firm=list(panel.firm[36:]))
    res = fit(panel[:36]).add_obs(new[:6]).add_obs(panel[42:])
    assert_same_fit(res, fit(panel))


def test_anova_lm_is_right_or_refuses(panel):
    res, whole = fit(panel, V=None), smf.ols("y ~ x + g + firm*t", panel).fit()
    table = anova_lm(res, typ=2)
    assert_allclose(table, anova_lm(whole, typ=2).loc[table.index])
    with pytest.raises(NotImplementedError, match="wald_test_terms"):
        anova_lm(res)


def test_predict_from_a_frame(panel):
    res = fit(panel)
    pd.testing.assert_series_equal(res.predict(panel[::-3]), res.fittedvalues[::-3])
    assert_allclose(res.predict(panel.iloc[4]), res.fittedvalues.iloc[4])


def test_get_prediction_takes_variances_from_the_models_column(panel):
    res = PartiallyVariantGLS.from_formula("y ~ x", panel, "t", "firm", "v").fit()
    wls = smf.wls("y ~ x + firm * t", panel, weights=1 / panel.v).fit()
    new = panel[::5].assign(x=2.0, t=-1.0, v=3.0)
    expected = wls.get_prediction(new, weights=1 / new.v.to_numpy()).summary_frame()
    found = res.get_prediction(new).summary_frame()
    assert_allclose(found, expected)
    assert found.index.equals(new.index)


def test_a_date_given_as_text_is_the_same_step(panel):
    panel["day"] = pd.date_range("2020-01-01", periods=6).repeat(8)
    start, whole = (
        PartiallyVariantGLS.from_formula("y ~ x", rows, groups="day").fit()
        for rows in (panel[:40], panel)
    )
    assert_same_fit(start.add_obs(panel[40:44].assign(day="2020-01-06")).add_obs(panel[44:]), whole)
