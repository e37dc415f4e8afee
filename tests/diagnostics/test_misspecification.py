"""`as_ols`, the three tests of a model and the two plots of its residuals."""

import pickle
import sys
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from misspecified import MODELS, pvalues
from numpy.testing import assert_allclose
from scipy import sparse, stats
from statsmodels.stats import diagnostic

from sm_singular import (
    ARMA,
    Exchangeable,
    Kronecker,
    LowRank,
    NotEstimableError,
    Precision,
    RowsUnavailableError,
    SingularGLS,
    SingularSUR,
    Spatial,
    Unstructured,
    options,
)

from problems import problem

matplotlib.use("Agg")
import matplotlib.pyplot as plt

sys.path.insert(0, str(Path(__file__).parents[1] / "covariance"))
import described_cases
import structured_cases

N = 60
rng = np.random.default_rng(18)
DATA = pd.DataFrame(rng.standard_normal((N, 4)), columns=["x", "z", "w", "e"])
DATA = DATA.assign(y=1 + DATA.x + 0.3 * DATA.x**2 - DATA.z + DATA.e, t=np.arange(N) % 15)
DATA = DATA.assign(g=np.arange(N) // 15).set_axis([f"r{i}" for i in range(N)])
LAGS = 0.6 ** np.abs(np.subtract.outer(np.arange(N), np.arange(N)))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def fit(V=None, data=DATA, formula="y ~ x + z"):
    return smf.glm_singular(formula, data, V=V).fit()


def outcomes(res):
    tests = res.test_reset(), res.test_serial_correlation(2), res.test_heteroskedasticity()
    return [(test.statistic, test.pvalue, test.df) for test in tests]


def godfrey(res, lags):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        return diagnostic.acorr_breusch_godfrey(res, lags)[2:4]


def points(figure):
    return np.array(figure.axes[0].lines[0].get_data())


@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ 0 + x + z", "y ~ x + C(g)"])
def test_the_identity_gives_the_tests_of_statsmodels(formula):
    res, stock = fit(formula=formula), smf.ols(formula, DATA).fit()
    plain = sm.OLS(stock.model.endog, stock.model.exog).fit()
    reset, exog = diagnostic.linear_reset(plain, use_f=True), sm.add_constant(stock.model.exog)
    expected = [
        (reset.statistic, reset.pvalue, 2),
        (*godfrey(stock, 2), 2),
        (*diagnostic.het_breuschpagan(stock.resid, exog)[:2], exog.shape[1] - 1),
    ]
    assert_allclose(outcomes(res), expected, rtol=1e-8)
    pd.testing.assert_series_equal(res.as_ols().params, stock.params)
    pd.testing.assert_series_equal(res.as_ols().resid, stock.resid)


def test_a_regular_V_gives_the_tests_of_the_whitened_data():
    res, stock = fit(LAGS), smf.gls("y ~ x + z", DATA, sigma=LAGS).fit()
    twin, resid = res.as_ols(), np.asarray(stock.wresid)
    assert_allclose(twin.model.exog, stock.model.wexog, atol=1e-12)
    assert_allclose(twin.bse, stock.bse)
    step = res.add_regressors(np.column_stack([res.fittedvalues**k for k in (2, 3)])).last_update
    lagged = sm.OLS(resid, np.column_stack([stock.model.wexog, np.append(0, resid[:-1])])).fit()
    assert_allclose(res.test_reset().pvalue, step.pvalue)
    assert_allclose(res.test_serial_correlation().pvalue, lagged.pvalues[-1])
    expected = diagnostic.het_breuschpagan(resid, stock.model.exog)[1]
    assert_allclose(res.test_heteroskedasticity().pvalue, expected)


@pytest.mark.parametrize("seed", range(30))
def test_the_twin_has_the_ssr_and_df_of_any_fit(seed):
    res = SingularGLS(*problem(seed, n=9)).fit("uls" if seed % 7 == 0 else "ipm")
    if res.rank_V == 0:
        with pytest.raises(ValueError, match="Every row is exact"):
            res.as_ols()
        return
    twin = res.as_ols()
    assert (twin.nobs, twin.df_resid) == (res.rank_V, res.df_resid)
    assert np.linalg.matrix_rank(twin.model.exog) == res.rank_V - res.df_resid
    assert_allclose(twin.ssr, res.ssr, atol=1e-9)
    for test in res.test_reset(), res.test_heteroskedasticity():
        assert 0 <= test.pvalue <= 1 or 0 in (test.df, test.df_denom) or res.ssr < 1e-20


@pytest.mark.parametrize("constraint", [None, "x + z = 0.1"])
@pytest.mark.parametrize("exact", [[], [3]])
def test_reset_is_the_update_where_the_exact_rows_allow_that(exact, constraint):
    V = LAGS.copy()
    V[exact] = V[:, exact] = 0
    model = smf.glm_singular("y ~ x + z + I(x - z)" if not constraint else "y ~ x + z", DATA, V=V)
    res = model.fit_constrained(constraint) if constraint else model.fit()
    step = res.add_regressors(np.column_stack([res.fittedvalues**k for k in (2, 3)])).last_update
    found = res.test_reset()
    assert_allclose([found.statistic, found.df, found.df_denom], [step.fvalue, 2, step.df_denom])
    assert_allclose([res.as_ols().ssr, res.as_ols().df_resid], [res.ssr, res.df_resid])


def test_reset_under_a_centring_matrix_is_that_of_a_model_with_an_intercept():
    res = fit(np.eye(N) - 1 / N, DATA - DATA.mean(), "y ~ 0 + x + z")
    assert_allclose(outcomes(res)[0], outcomes(fit())[0])


def test_rows_of_weight_zero_are_as_good_as_gone():
    gone = np.arange(N) % 7 == 2
    wild = DATA.assign(x=np.where(gone, 1e200, DATA.x))
    assert_allclose(outcomes(fit(np.where(gone, np.inf, 1), wild)), outcomes(fit(data=DATA[~gone])))


def test_units_and_offsets_do_not_matter():
    res = fit(LAGS, DATA.assign(y=DATA.y + 1e6, x=DATA.x * 1e-17))
    assert_allclose(outcomes(res), outcomes(fit(LAGS)), rtol=1e-6)
    assert_allclose([res.as_ols().ssr, res.as_ols().df_resid], [res.ssr, res.df_resid], rtol=1e-7)


def test_a_nearly_exact_row_acts_as_an_exact_one():
    near, exact = (fit(np.where(np.arange(N) == 0, v, 1)) for v in (1e-22, 0))
    assert_allclose(outcomes(near)[:2], outcomes(exact)[:2], rtol=1e-6)


@pytest.mark.parametrize(
    "V",
    [
        ARMA(ar=[0.5], ma=[0.3], time="t", groups="g"),
        Unstructured("t", "g", LAGS[:15, :15] - np.outer(LAGS[0, :15], LAGS[0, :15]) * 0.9),
    ],
    ids=["time", "levels"],
)
def test_the_order_of_described_rows_does_not_matter(V):
    shuffled = DATA.sample(frac=1, random_state=1)
    assert_allclose(outcomes(fit(V, shuffled)), outcomes(fit(V)))
    resid = fit(V, shuffled).as_ols().resid
    assert_allclose(resid[DATA.index], fit(V).as_ols().resid, atol=1e-10)
    assert (np.diff(DATA.t[resid.index].to_numpy().reshape(4, 15)) == 1).all()


def test_lags_stay_within_their_groups():
    stock = smf.ols("y ~ x + z", DATA).fit()
    lagged = DATA.assign(r=stock.resid, before=stock.resid.groupby(DATA.g).shift(fill_value=0))
    expected = smf.ols("r ~ x + z + before", lagged).fit().pvalues["before"]
    shuffled = DATA.sample(frac=1, random_state=2)
    res, dates = fit(data=shuffled), pd.to_datetime(shuffled.t, unit="D")
    for time in "t", dates.sort_values(), list(dates):
        assert_allclose(res.test_serial_correlation(time=time, groups="g").pvalue, expected)
    assert_allclose(fit(Exchangeable("g", 0.0)).test_serial_correlation().pvalue, expected)


CASES = {**structured_cases.CASES, **described_cases.CASES}


@pytest.mark.parametrize("name", CASES)
def test_a_form_gives_what_its_dense_matrix_does(name):
    case = CASES[name]
    res, dense = (fit(V, case.data) for V in (case.given(case.data), case.dense))
    twin = res.as_ols()
    assert_allclose([twin.ssr, twin.df_resid], [dense.ssr, dense.df_resid])
    assert_allclose(outcomes(res)[0], outcomes(dense)[0], rtol=1e-6)
    if (time := getattr(case.given(case.data), "time", None)) is not None:
        # A V that has times whitens in their order.
        order = np.argsort(case.data[time].to_numpy(), kind="stable")
        ordered = fit(case.dense[np.ix_(order, order)], case.data.iloc[order]).as_ols().resid
        assert_allclose(twin.resid, ordered[twin.resid.index], atol=1e-7)
    elif name != "unstructured":
        assert_allclose(twin.resid, dense.as_ols().resid, atol=1e-7)


def large_forms(n=900):
    step = sparse.diags([-1.0, 1.0], [0, 1], shape=(n - 1, n))
    own = 1.0 * (np.arange(n) > 4)
    loadings = np.random.default_rng(0).standard_normal((n, 2))
    centre = np.eye(30) - 1 / 30
    walk = rng.standard_normal(n)
    return {
        "sparse": ((step.T @ step).tocsr(), step.T @ walk[1:]),
        "precision": (Precision(step.T @ step), np.cumsum(walk)),
        "low rank": (LowRank(loadings, own), loadings @ [1, -1] + own * walk),
        "kronecker": (Kronecker(centre, LAGS[:30, :30]), np.kron(centre, np.eye(30)) @ walk),
        "exchangeable": (Exchangeable(np.zeros(n), -1 / (n - 1)), walk - walk.mean()),
    }


@pytest.mark.parametrize("name", large_forms())
def test_singular_forms_are_not_made_dense(name, monkeypatch):
    monkeypatch.setattr(options, "max_dense_order", 300)
    V, errors = large_forms()[name]
    x = np.random.default_rng(1).standard_normal((len(errors), 5))
    res = SingularGLS(x.sum(axis=1) + errors, x, V).fit()
    twin = res.as_ols()
    assert_allclose([twin.ssr, twin.df_resid, twin.nobs], [res.ssr, res.df_resid, res.rank_V])
    assert np.isfinite(outcomes(res)).all()


@pytest.mark.parametrize("model", MODELS)
def test_level_and_power_under_a_singular_V(model):
    for values in pvalues(model, 50, wrong=False).values():
        assert stats.kstest(values, "uniform").pvalue > 0.005
        assert (values < 0.05).mean() <= 0.12
    for values in pvalues(model, 10, wrong=True).values():
        assert (values < 0.05).mean() >= 0.7


def test_variances_may_depend_on_columns_or_labels():
    data = DATA.assign(kind=DATA.g.astype(str), y=DATA.y.mask(DATA.t == 3))
    res, stock = fit(data=data), smf.ols("y ~ x + z", data).fit()
    kept = data.dropna()
    expected = diagnostic.het_breuschpagan(stock.resid, sm.add_constant(kept.w))[1]
    for exog in "w", ["w"], data.w[::-1], data[["w", "w"]], data.w.to_numpy(), list(kept.w):
        assert_allclose(res.test_heteroskedasticity(exog).pvalue, expected)
    expected = diagnostic.het_breuschpagan(
        stock.resid, smf.ols("y ~ kind + x", kept).fit().model.exog
    )
    assert_allclose(res.test_heteroskedasticity(["kind", "x"]).pvalue, expected[1])


def test_nothing_to_test_gives_nan():
    assert np.isnan([test[:2] for test in outcomes(fit(data=DATA.assign(y=DATA.x)))]).all()
    level = fit(formula="y ~ 1")
    for test in level.test_reset(), level.test_heteroskedasticity():
        assert test.df == 0 and np.isnan(test.pvalue)
    assert fit(formula="y ~ C(g)").test_reset().df == 0


def test_bad_arguments_are_named():
    res = fit()
    for call, message in [
        (lambda: res.test_reset(1), "power is 1"),
        (lambda: res.test_serial_correlation(0), "lags is 0"),
        (lambda: res.test_serial_correlation(N), "fewer lags"),
        (
            lambda: res.test_serial_correlation(time=DATA.t.mask(DATA.t == 2)),
            "missing at rows 'r2'",
        ),
        (lambda: res.test_heteroskedasticity(DATA.w.mask(DATA.t == 2)), "rows 'r2'"),
        (lambda: fit(formula="y ~ C(g)").plot_partregress("C(g)"), "3 columns"),
        (lambda: res.model.fit_constrained("x = 1").plot_partregress("x"), "fix the coefficient"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(NotEstimableError):
        fit(formula="y ~ x + I(2 * x)").plot_partregress("x")
    assert outcomes(pickle.loads(pickle.dumps(res))) == outcomes(res)
    res.remove_data()
    with pytest.raises(RowsUnavailableError):
        res.as_ols()


def test_the_partial_regression_plot():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        stock = sm.graphics.plot_partregress("y", "x", ["z"], data=DATA, obs_labels=False)
    assert_allclose(points(fit().plot_partregress("x")), points(stock), atol=1e-10)
    res = fit(np.where(np.arange(N) == 4, 0, 1 + DATA.t), formula="y ~ x + z + w + I(z + w)")
    x, y = points(res.plot_partregress(1))
    line = sm.OLS(y, x).fit()
    expected = [res.params["x"], res.ssr, res.normalized_cov_params.loc["x", "x"]]
    assert_allclose([line.params[0], line.ssr, 1 / (x @ x)], expected)


def test_the_panels_of_the_diagnostic_plot():
    res = fit(ARMA(ar=[0.5], time="t", groups="g"), DATA.sample(frac=1, random_state=3))
    first, second, third, last = res.plot_diagnostics().axes
    resid = res.as_ols().resid / res.scale**0.5
    assert_allclose(first.lines[0].get_data(), [res.fittedvalues[resid.index], resid])
    assert_allclose(second.lines[0].get_ydata(), np.sort(resid))
    assert third.get_title() == "Influence Plot"
    products = resid * resid.groupby(DATA.g).shift(2)
    assert_allclose(last.lines[0].get_ydata()[1], products.sum() / (resid @ resid))

    last = fit(Spatial(["x", "w"], range=0.01)).plot_diagnostics().axes[3]
    assert "Variogram" in last.get_title()
    assert_allclose(np.mean(last.lines[0].get_ydata()), 1, atol=0.25)
    assert fit().plot_diagnostics().axes[3].get_title() == "Scale-location"


def test_the_influence_panel_by_groups():
    res = fit()
    circles = res.plot_diagnostics(groups="g").axes[2].collections[0].get_offsets()
    leverages = smf.ols(res.model.formula, DATA).fit().get_influence().hat_matrix_diag
    assert_allclose(circles[:, 0], np.bincount(DATA.g, leverages))


@pytest.mark.parametrize("V", [LAGS, 1.0 * (np.arange(N) != 7)], ids=["regular", "singular"])
def test_absorbed_effects_act_as_their_dummies(V):
    res = smf.glm_singular("y ~ x + z", DATA, V=V, absorb="g").fit()
    whole = fit(V, formula="y ~ x + z + C(g)")
    assert_allclose(outcomes(res)[:2], outcomes(whole)[:2])
    assert_allclose(*(r.test_heteroskedasticity("w").pvalue for r in (res, whole)))
    assert_allclose([res.as_ols().ssr, res.as_ols().df_resid], [res.ssr, res.df_resid])
    assert_allclose(*(points(r.plot_partregress("x")) for r in (res, whole)), atol=1e-9)
    assert_allclose(*(points(r.plot_diagnostics()) for r in (res, whole)), atol=1e-9)


def test_a_dummy_for_each_short_series_gets_a_warning():
    with pytest.warns(UserWarning, match="rejects too often"):
        fit(data=DATA.assign(g=np.arange(N) // 3), formula="y ~ C(g)").test_serial_correlation()


def test_the_lags_of_a_system_stay_within_its_equations():
    data = DATA.assign(rest=1 - DATA.y - DATA.w)
    res = SingularSUR.from_formula({k: f"{k} ~ x" for k in ("y", "w", "rest")}, data).fit()
    stacked = SingularGLS(res.model.endog, res.model.exog, np.kron(np.eye(N), res.block)).fit()
    expected = stacked.test_serial_correlation(groups=np.arange(3 * N) % 3)
    assert_allclose(res.test_serial_correlation().pvalue, expected.pvalue)
    assert len(res.plot_diagnostics().axes) == 4
