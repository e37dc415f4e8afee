"""Inference, updates and saving, where V was estimated."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from estimation_cases import FORMS, assert_same, fit, panel, written_llf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

from sm_singular import ARMA, Exchangeable, Variances, anova_lm, glm_singular

DATA = panel()
AR1, RHO = FORMS["ar1"], FORMS["exchangeable"]


def test_a_split_plot_has_its_exact_tests():
    data = DATA.assign(dose=DATA.g % 3)
    res = fit(data, RHO, "y ~ C(dose) + C(t)")
    between = smf.ols("y ~ C(dose)", data.groupby("g").mean()).fit()
    within = smf.ols("y ~ C(g) + C(t)", data).fit()
    exact = [between.f_pvalue, within.wald_test_terms(scalar=True).table.pvalue["C(t)"]]
    assert_allclose(res.df_coef[1:], [21, 21, 69, 69, 69], rtol=1e-4)
    assert_allclose(res.pvalues[1:3], between.pvalues[1:], rtol=1e-4)
    assert_allclose(res.conf_int()[1:3], between.conf_int()[1:], rtol=1e-4)
    assert_allclose(res.t_test(np.eye(6)).conf_int(), res.conf_int())
    assert_allclose(res.wald_test_terms().table.pvalue[1:], exact, rtol=1e-4)
    assert_allclose(res.drop1().pvalue[1:], exact, rtol=1e-4)
    for typ in (1, 2):
        assert_allclose(anova_lm(res, typ=typ)["PR(>F)"][:2], exact, rtol=1e-4)
    assert res.f_test(np.eye(6)[1:3]).df_denom == pytest.approx(21, rel=1e-4)
    assert res.compare_f_test(res.drop_regressors("C(dose)"))[1] == pytest.approx(exact[0], 1e-4)
    assert fit(data, RHO, "y ~ C(t)").add1("C(dose)").pvalue.iloc[1] == pytest.approx(
        exact[0], 1e-4
    )
    assert (fit(data, RHO, "y ~ C(dose) + C(t)", ddf="residual").df_coef == 90).all()


def test_two_variances_give_welchs_test():
    data = DATA[:31].assign(y=DATA.y * (1 + 3 * DATA.arm))
    res, arms = fit(data, Variances("arm"), "y ~ arm"), [y for _, y in data.groupby("arm").y]
    assert res.pvalues["arm"] == pytest.approx(stats.ttest_ind(*arms, equal_var=False)[1], 1e-5)
    reach = stats.norm.isf(0.05) * np.sqrt(2 / (len(arms[0]) - 1)) * np.array([-1, 1])
    assert_allclose(res.V_params_conf_int(0.1).iloc[0], arms[0].var() * np.exp(reach), rtol=1e-4)


def test_a_known_V_has_no_parameters():
    res = fit(DATA, Exchangeable("g", 0.3))
    assert res.V_params.empty
    assert res.V_params_conf_int().shape == (0, 2)
    assert (res.on_boundary, res.converged, set(res.df_coef)) == ([], None, {93})
    assert_allclose(res.refit().bse, res.bse)


def test_a_fixed_scale_is_not_profiled():
    options = {"cov_type": "fixed scale", "cov_kwds": {"scale": 1.0}}
    assert_allclose(fit(DATA, Variances("t"), **options).bse, fit(DATA, Variances("t")).bse)
    assert fit(DATA.assign(y=DATA.y / 3), AR1, **options).V_params["ar1"] > 0.9


@pytest.mark.parametrize("reml", [True, False])
def test_likelihood_ratios_of_nested_forms(reml):
    small, large = (fit(DATA, V, reml=reml) for V in (RHO, FORMS["unstructured"]))
    statistic = 2 * (large.llf - small.llf)
    assert_allclose(large.compare_lr_test(small), [statistic, stats.chi2.sf(statistic, 8), 8])
    ols = smf.ols("y ~ x + arm", DATA).fit()
    plain = written_llf(ols.model.endog, ols.model.exog, np.eye(96), reml)
    assert_allclose(small.compare_lr_test(ols)[::2], [2 * (small.llf - plain), 1])
    with pytest.raises(ValueError, match="Swap"):
        small.compare_lr_test(large)
    with pytest.raises(ValueError, match="same reml"):
        large.compare_lr_test(fit(DATA, RHO, reml=not reml))
    with pytest.raises(ValueError, match="no special case"):
        fit(DATA, ARMA(2, groups="g"), reml=reml).compare_lr_test(small)
    with pytest.raises(ValueError, match="different responses"):
        large.compare_lr_test(fit(DATA.assign(y=DATA.y * 2), RHO, reml=reml))


def test_reml_compares_no_designs():
    res = fit(DATA, AR1)
    for other in (fit(DATA, AR1, "y ~ x"), fit(DATA.assign(x=2 * DATA.x), None)):
        with pytest.raises(ValueError, match=r"REML.*reml=False"):
            res.compare_lr_test(other)
    with pytest.raises(ValueError, match=r"REML.*reml=False"):
        res.stepwise()
    with pytest.raises(ValueError, match="reml=False"):
        anova_lm(fit(DATA, AR1, "y ~ x"), res)
    assert res.drop1()[["aic", "bic"]].isna().all(axis=None)


def test_ml_estimates_V_for_each_design():
    res, best = (fit(DATA, AR1, formula, reml=False) for formula in ("y ~ x + z", "y ~ x"))
    assert_allclose(res.compare_lr_test(best)[::2], [2 * (res.llf - best.llf), 1])
    assert res.drop1().aic["z"] == pytest.approx(best.aic)
    assert_same(res.stepwise(criterion="bic"), best)


@pytest.mark.parametrize(
    ("step", "rows", "formula"),
    [
        (lambda res: res.add_obs(DATA[78:]), DATA, "y ~ x + arm"),
        (lambda res: res.drop_obs([3, 9]), DATA[:78].drop([3, 9]), "y ~ x + arm"),
        (lambda res: res.add_regressors("z"), DATA[:78], "y ~ x + arm + z"),
        (lambda res: res.drop_regressors("arm"), DATA[:78], "y ~ x"),
    ],
)
def test_updates_hold_the_estimate(step, rows, formula):
    res = fit(DATA[:78], AR1)
    new = step(res)
    fresh = fit(rows, ARMA(ar=res.V_params.to_numpy(), time="t", groups="g"), formula)
    pd.testing.assert_series_equal(new.V_params, res.V_params)
    for name in ("params", "bse", "pvalues", "df_coef"):
        assert_allclose(getattr(new, name), getattr(fresh, name), rtol=1e-9)
    with pytest.raises(ValueError, match="refit"):
        new.V_params_conf_int()
    for summary in (new.summary(), new.summary2()):
        assert "before an update" in str(summary)
        assert "ML, V held" in str(summary)
    for name in ("llf", "aic", "bic"):
        with pytest.warns(ValueWarning, match=r"refit\(\)"):
            assert_allclose(getattr(new, name), getattr(fresh, name), rtol=1e-9)
    assert_same(new.refit(), fit(rows, AR1, formula))


@pytest.mark.parametrize("V", FORMS.values(), ids=FORMS)
@pytest.mark.usefixtures("no_survey")
def test_saved_results_keep_the_estimate(V):
    res = fit(DATA[:80], V, reml=False)
    loaded = pickle.loads(pickle.dumps(res))
    assert_same(loaded.drop_obs([5]).add_obs(DATA[80:]).refit(), fit(DATA.drop(5), V, reml=False))
    assert loaded.refit().iterations <= 2
    loaded.remove_data()
    for twin in (pickle.loads(pickle.dumps(loaded)), copy.deepcopy(res)):
        assert_allclose([twin.llf, twin.bic, *twin.pvalues], [res.llf, res.bic, *res.pvalues])
        pd.testing.assert_frame_equal(twin.V_params_conf_int(), res.V_params_conf_int())


def test_variances_around_a_known_matrix():
    matrix, described = np.kron(np.eye(24), 0.5 + 0.5 * np.eye(4)), Exchangeable("g", 0.5)
    res = fit(DATA, Variances("t") * matrix)
    assert_same(res, fit(DATA, Variances("t") * described))
    matrix[:] = 0.0
    fewer = pickle.loads(pickle.dumps(res.drop_obs([1, 5])))
    assert_same(fewer.refit(), fit(DATA.drop([1, 5]), Variances("t") * described))
    with pytest.raises(ValueError, match="V is missing"):
        fewer.add_obs(DATA.loc[[1]])


def test_refit_forgets_a_level_that_has_gone():
    V = FORMS["unstructured"]
    assert_same(fit(DATA, V).drop_obs(DATA.t == 1).refit(), fit(DATA[DATA.t != 1], V))


def test_refit_refuses_rows_with_their_own_V():
    with pytest.raises(ValueError, match="of their own"):
        fit(DATA[:80], AR1).add_obs(DATA[80:], V=2.0).refit()


def test_the_model_keeps_its_parameters_free():
    model = glm_singular("y ~ x", DATA, V=AR1)
    first = model.fit()
    assert model.fit(reml=False).V_params["ar1"] != first.V_params["ar1"]
    assert first.model.sigma[0, 1] == pytest.approx(first.V_params["ar1"])
    assert_same(pickle.loads(pickle.dumps(model)).fit(), first)
    for call in (lambda: model.sigma, lambda: model.wendog, lambda: model.loglike([0, 0])):
        with pytest.raises(ValueError, match="ar=None"):
            call()


def test_the_rest_works_at_the_estimate():
    res = fit(DATA[:90], RHO)
    fixed = fit(DATA[:90], Exchangeable("g", res.V_params["rho"]))
    for call in (
        lambda r: r.get_prediction(DATA[90:]).summary_frame(),
        lambda r: r.get_influence().cooks_distance[0],
        lambda r: r.get_robustcov_results("cluster", groups="g").pvalues,
    ):
        assert_allclose(call(res), call(fixed))
    for summary in (res.summary(), res.summary2()):
        for text in (summary.as_text(), summary.as_html(), summary.as_latex()):
            assert all(word in text for word in ("rho", "REML", "Satterthwaite"))
