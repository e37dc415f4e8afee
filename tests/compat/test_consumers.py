"""statsmodels' functions that take results, and what docs/from-gls.md says to use instead."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.graphics import regressionplots as plots
from statsmodels.iolib.summary2 import summary_col
from statsmodels.stats import diagnostic, outliers_influence, sandwich_covariance

from sm_singular import SingularGLS, glm_singular

pyplot = pytest.importorskip("matplotlib.pyplot")

# statsmodels announces changes to its own return values.
pytestmark = pytest.mark.filterwarnings("ignore:.* currently returns a:FutureWarning")

N = 24
CORRELATED = 0.6 ** np.abs(np.subtract.outer(range(N), range(N)))
# The first row is exact, and the others are correlated.
SINGULAR = CORRELATED - np.outer(CORRELATED[0], CORRELATED[0])
SINGULAR[0] = SINGULAR[:, 0] = 0
DATA = pd.DataFrame(np.random.default_rng(3).normal(size=(N, 4)), columns=list("abcy"))
DATA["y"] += 1 + 2 * DATA["a"]
X = sm.add_constant(DATA[["a", "b"]]).to_numpy()
Y = DATA["y"].to_numpy()

either_V = pytest.mark.parametrize("V", [CORRELATED, SINGULAR], ids=["correlated", "singular"])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def fit(V, formula="y ~ a + b"):
    return glm_singular(formula, DATA, V=V).fit()


def reference(V, X=X, rows=slice(None)):
    """Fit by inverting Rao's bordered matrix, which is regular here."""
    y, X, V = Y[rows], X[rows], V[rows][:, rows]
    n, p = X.shape
    inverse = np.linalg.inv(np.block([[V, X], [X.T, np.zeros((p, p))]]))
    ssr, df, to_params = y @ inverse[:n, :n] @ y, n - p, inverse[n:, :n]
    return SimpleNamespace(
        params=to_params @ y,
        fitted=X @ to_params @ y,
        leverage=np.diag(X @ to_params),
        cov=-inverse[n:, n:] * ssr / max(df, 1),
        ssr=ssr,
        df=df,
    )


def added_f(V, X, added):
    small, large = reference(V, X), reference(V, np.column_stack([X, added]))
    return (small.ssr - large.ssr) / (small.df - large.df) / (large.ssr / large.df)


def rounding_below_zero():
    """statsmodels takes the root of an exact row's variance, which is rounding of either sign."""
    return np.errstate(invalid="ignore")


def slope(line):
    x, y = np.asarray(line.get_data())
    return np.ptp(y) / np.ptp(x) * np.sign((y[-1] - y[0]) * (x[-1] - x[0]))


# Right as they are.


@either_V
def test_summary_col(V):
    table = summary_col([fit(V), fit(V, "y ~ a + I(2 * a)")], float_format="%.6f").tables[0]
    truth = reference(V)
    pairs = zip(truth.params, truth.cov.diagonal() ** 0.5, strict=True)
    expected = [text for value, error in pairs for text in (f"{value:.6f}", f"({error:.6f})")]
    assert table.iloc[:6, 0].tolist() == expected
    assert table.iloc[3, 1] == "(nan)"


@either_V
def test_plot_fit(V):
    truth, order = reference(V), np.argsort(X[:, 1])
    variances = truth.ssr / truth.df * V.diagonal() + np.sum(X @ truth.cov * X, axis=1)
    half = stats.t.isf(0.025, truth.df) * np.sqrt(np.abs(variances))
    with rounding_below_zero():
        axes = plots.plot_fit(fit(V), "a").axes[0]
    assert_allclose(axes.lines[1].get_ydata(), truth.fitted[order])
    for row, bar in zip(order, axes.collections[0].get_segments(), strict=True):
        if V[row, row]:
            assert_allclose(bar[:, 1], truth.fitted[row] + half[row] * np.array([-1, 1]))
        else:
            assert bar.size == 0 or np.ptp(bar[:, 1]) < 1e-6


@either_V
def test_component_and_residual_plots(V):
    res, truth = fit(V), reference(V)
    with rounding_below_zero():
        panels = plots.plot_regress_exog(res, "a").axes
    assert_allclose(panels[0].lines[1].get_ydata(), truth.fitted)
    assert_allclose(panels[1].lines[0].get_ydata(), Y - truth.fitted, atol=1e-12)

    points = Y - truth.fitted + truth.params[1] * X[:, 1]
    for axes in (panels[3], plots.plot_ccpr(res, "a").axes[0], plots.plot_ccpr_grid(res).axes[0]):
        assert_allclose(axes.lines[0].get_ydata(), points)
        assert_allclose(slope(axes.lines[1]), truth.params[1])
    partial = plots.plot_partial_residuals(SingularGLS(Y, X, V).fit(), 1)
    assert_allclose(partial.axes[0].lines[0].get_ydata(), points)


@either_V
def test_abline_plot(V):
    line = plots.abline_plot(model_results=fit(V, "y ~ a")).axes[0].lines[0]
    intercept, gradient = reference(V, X[:, :2]).params
    assert_allclose(line.get_ydata(), intercept + gradient * np.array(line.get_xdata()))


@either_V
def test_influence_plots_and_outlier_test(V):
    res = fit(V)
    # The square of a studentized residual is the F statistic of a dummy for its row.
    squares = [added_f(V, X, dummy) for dummy in np.eye(N)]
    leverage = np.asarray(res.get_influence().hat_matrix_diag)
    assert_allclose(leverage.sum(), 3)

    # Rows of infinite influence are a series of their own.
    axes = plots.influence_plot(res).axes[0]
    points = np.vstack([series.get_offsets() for series in axes.collections])
    points, order = points[np.argsort(points[:, 0])], np.argsort(leverage)
    assert_allclose(points[:, 0], leverage[order])
    assert_allclose(points[:, 1] ** 2, np.array(squares)[order])
    assert_allclose(plots.plot_leverage_resid2(res).axes[0].lines[0].get_ydata(), leverage)
    table = outliers_influence.outlier_test(res)
    assert_allclose(table["unadj_p"], stats.f.sf(squares, 1, N - 4))


# Refusals.


@pytest.mark.parametrize(
    "function",
    [
        lambda res: outliers_influence.OLSInfluence(res).cooks_distance,
        outliers_influence.summary_table,
        sandwich_covariance.cov_hc0,
        sandwich_covariance.cov_hc3,
    ],
)
@pytest.mark.parametrize("V", [SINGULAR, SINGULAR + np.eye(N), np.arange(1.0, N + 1)])
def test_what_would_mix_raw_and_whitened_data_refuses(function, V):
    with pytest.raises(NotImplementedError, match="pinv_wexog"):
        function(SingularGLS(Y, X, V).fit())


@either_V
@pytest.mark.parametrize("plot", [plots.plot_added_variable, plots.plot_ceres_residuals])
def test_plots_that_statsmodels_refuses(V, plot):
    with pytest.raises(ValueError, match="SingularGLS"):
        plot(fit(V), "a")


# Out of reach: the page warns of these, and names what to use.

WITH_ONE_FIT = {
    "reset_ramsey": lambda res: outliers_influence.reset_ramsey(res, 3).fvalue,
    "recursive_olsresiduals": lambda res: diagnostic.recursive_olsresiduals(res)[0][-1],
    "linear_harvey_collier": lambda res: diagnostic.linear_harvey_collier(res, skip=3)[0],
    "linear_rainbow": lambda res: diagnostic.linear_rainbow(res)[0],
    "acorr_breusch_godfrey": lambda res: diagnostic.acorr_breusch_godfrey(res, 2)[0],
    "breaks_hansen": lambda res: diagnostic.breaks_hansen(res)[0],
    "cov_cluster": lambda res: sandwich_covariance.cov_cluster(res, np.arange(N) // 3),
    "cov_hac": sandwich_covariance.cov_hac,
    "cov_hc3": sandwich_covariance.cov_hc3,
    "OLSInfluence": lambda res: outliers_influence.OLSInfluence(res).dffits[0],
}


@pytest.mark.parametrize("name", WITH_ONE_FIT)
def test_all_are_right_for_the_identity(name):
    function = WITH_ONE_FIT[name]
    assert_allclose(function(SingularGLS(Y, X).fit()), function(sm.OLS(Y, X).fit()))


@either_V
def test_the_twin_is_the_same_fit(V):
    twin, truth = fit(V).as_ols(), reference(V)
    assert (twin.nobs, twin.df_resid) == (np.linalg.matrix_rank(V), truth.df)
    assert_allclose(twin.ssr, truth.ssr)


@pytest.mark.parametrize(
    "name", ["linear_harvey_collier", "linear_rainbow", "acorr_breusch_godfrey", "breaks_hansen"]
)
@either_V
def test_diagnostics_of_the_twin(V, name):
    y, design, noise = Y, X, V
    if V is SINGULAR:
        # The exact first row fixes the intercept, given the slopes.
        y, design, noise = Y[1:] - Y[0], X[1:, 1:] - X[0, 1:], V[1:, 1:]
    whiten = np.linalg.inv(np.linalg.cholesky(noise))
    expected = WITH_ONE_FIT[name](sm.OLS(whiten @ y, whiten @ design).fit())
    assert_allclose(WITH_ONE_FIT[name](fit(V).as_ols()), expected)


def test_plots_and_cox_test_of_the_twin():
    twin, other = fit(CORRELATED).as_ols(), fit(CORRELATED, "y ~ a + c").as_ols()
    coefficient = reference(CORRELATED).params[1]
    assert_allclose(slope(plots.plot_partregress_grid(twin).axes[1].lines[1]), coefficient)
    assert_allclose(slope(plots.plot_regress_exog(twin, 1).axes[2].lines[1]), coefficient)
    # This one indexes params by position, which fails for any OLS fit of pandas data.
    twin = SingularGLS(Y, X, CORRELATED).fit().as_ols()
    x, y = plots.plot_added_variable(twin, 1).axes[0].lines[0].get_data()
    assert_allclose(x @ y / (x @ x), coefficient)
    assert len(plots.plot_ceres_residuals(twin, 1).axes[0].lines[0].get_ydata()) == N

    whiten = np.linalg.inv(np.linalg.cholesky(CORRELATED))
    Z = sm.add_constant(DATA[["a", "c"]]).to_numpy()
    stock = [sm.OLS(whiten @ Y, whiten @ design).fit() for design in (X, Z)]
    assert_allclose(diagnostic.compare_cox(twin, other), diagnostic.compare_cox(*stock))


@either_V
def test_specification_tests_as_updates(V):
    res, other, fitted = fit(V), fit(V, "y ~ a + c"), reference(V).fitted
    assert_allclose(res.test_reset().statistic, added_f(V, X, fitted[:, None] ** [2, 3]))
    j_test = other.add_regressors(res.fittedvalues).last_update
    assert_allclose(j_test.fvalue, added_f(V, other.model.exog, fitted))
    assert_allclose(res.add_regressors("c").last_update.fvalue, added_f(V, X, DATA["c"]))


def test_the_updates_are_statsmodels_tests_for_the_identity():
    res, other = fit(None), fit(None, "y ~ a + c")
    assert_allclose(
        res.test_reset().pvalue, diagnostic.linear_reset(sm.OLS(Y, X).fit(), use_f=True).pvalue
    )
    j_test = other.add_regressors(res.fittedvalues).last_update
    assert_allclose(j_test.pvalue, diagnostic.compare_j(res, other)[1])
    encompassing = diagnostic.compare_encompassing(res, other).loc["x", "pvalue"]
    assert_allclose(res.add_regressors("c").last_update.pvalue, encompassing)


@either_V
def test_recursive_residuals_follow_V(V):
    growth = np.diff([reference(V, rows=slice(n)).ssr for n in range(3, N + 1)])
    assert_allclose(np.asarray(fit(V).get_recursive().resid_recursive)[3:] ** 2, growth)


@pytest.mark.parametrize(
    ("cov_type", "keywords"),
    [("HC0", {}), ("cluster", {"groups": np.arange(N) // 3}), ("HAC", {"maxlags": 2})],
)
def test_robust_covariances_follow_V(cov_type, keywords):
    variances = np.linspace(1, 4, N)
    options = {"cov_type": cov_type, "cov_kwds": keywords}
    expected = sm.WLS(Y, X, 1 / variances).fit(**options).bse
    assert_allclose(SingularGLS(Y, X, variances).fit(**options).bse, expected)
