"""The derivatives of each evaluator, against differences of the likelihood written out."""

import numpy as np
import pandas as pd
import pytest
from estimation_cases import assert_same, fit, panel, written_deviance, written_llf
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

from sm_singular import (
    ARMA,
    Components,
    Exchangeable,
    Grouped,
    Parameter,
    Parametric,
    Spatial,
    Stratified,
    Unstructured,
    Variances,
    glm_singular,
)
from sm_singular.estimation import likelihood, problem
from sm_singular.estimation.evaluation import choice, patterns, sums
from sm_singular.estimation.optimize import hessian
from sm_singular.estimation.problem import Order
from sm_singular.estimation.search import Search
from sm_singular.inference.options import FitOptions


def uneven():
    """Return groups of 1 to 4 rows in no order, in districts, and crossed with raters."""
    rng = np.random.default_rng(5)
    data = panel(30, 4, seed=2).sample(frac=0.8, random_state=0).reset_index(drop=True)
    data = data.assign(district=data.g // 4, rater=rng.integers(5, size=len(data)))
    effects = rng.normal(size=(4, 30))
    data["y"] += effects[0, data.g] + effects[1, data.g] * data.z + 2 * effects[2, data.district]
    return data.assign(y=data.y + effects[3, data.rater], when=rng.permutation(len(data)))


DATA = uneven()
NEAR = np.exp(-np.abs(DATA.z.to_numpy()[:, None] - DATA.z.to_numpy()))
RELATED = 0.5 ** np.abs(np.subtract.outer(*2 * [np.arange(DATA.g.nunique())]))
AR1 = ARMA(1, time="t", groups="g")


def seasonal(a):
    return ARMA(ar=[a, -(a**2)], time="t", groups="g")


# V, and the number of coordinates that are left to differences of the whole likelihood.
CASES = {
    "ar1": (AR1, 0),
    "ar2": (ARMA(2, time="t", groups="g"), 0),
    "one series": (ARMA(2, time="when"), 0),
    "exchangeable": (Exchangeable("g"), 0),
    "spatial": (Spatial("u", nugget=None, groups="g"), 0),
    "unstructured": (Unstructured("t", "g"), 0),
    "variances": (Variances("t"), 0),
    "product": (Variances("t") * AR1, 0),
    "around a series": (Variances("rater") * ARMA(1, time="when"), 1),
    "around a matrix": (Variances("rater") * (NEAR + np.eye(len(NEAR))), 0),
    "power": (Variances("rater", power_of="w"), 5),
    "parametric": (Parametric(seasonal, a=Parameter(0.2, -0.9, 0.9)), 0),
    "strata": (Stratified(AR1, "arm"), 0),
    "strata of blocks": (Stratified(Unstructured("t", "g"), "arm"), 0),
    "strata of variances": (Stratified(Variances("t"), "arm"), 0),
    "intercepts": (Grouped("g"), 0),
    "slopes": (Grouped("g", "1 + z"), 0),
    "nested": (Components(Grouped("district"), Grouped("g", "1 + z")), 0),
    "crossed": (Components(Grouped("g"), Grouped("rater")), 0),
    "related": (Grouped("g", V=RELATED), 0),
    "one matrix": (Components(NEAR), 0),
    "matrix and groups": (Components(NEAR, Grouped("g")), 0),
    "known": (Components(Grouped("g"), known=DATA.w.to_numpy() / 20), 0),
    "over AR(1)": (Components(Grouped("g"), residual=AR1), 0),
    "over variances": (Components(Grouped("district"), residual=Variances("t")), 0),
    "with a field": (Components(Grouped("rater"), Spatial("u", groups="g")), 0),
    "given": (Components(Grouped("g"), Grouped("district", cov=2.0), residual=1.5), 0),
}


def searched(V, reml, absorb=None):
    """Return the maximum, and the deviance and the coefficients' covariance by dense algebra."""
    model = glm_singular("y ~ x + arm", DATA, V=V, absorb=absorb)
    maximum = Search(model._sample, FitOptions(reml=reml)).run()
    X = DATA[["x", "arm"]].join(pd.get_dummies(DATA[absorb]) if absorb else DATA.x.pow(0).rename(1))
    X, y, known = X.to_numpy(float), DATA.y.to_numpy(), maximum.likelihood.known

    def deviance(point):
        V = maximum.likelihood.form(point).dense()
        return written_deviance(y, X, known * V, reml) if known else -2 * written_llf(y, X, V, reml)

    def log_variance(point):
        inverse = np.linalg.inv(maximum.likelihood.form(point).dense())
        cov = np.linalg.inv(X.T @ inverse @ X)
        resid = y - X @ cov @ X.T @ inverse @ y
        return np.log(cov[0, 0] * (known or resid @ inverse @ resid))

    return maximum, deviance, log_variance


def assert_derivatives(V, differenced, reml, absorb=None):
    maximum, deviance, log_variance = searched(V, reml, absorb)
    own, point = maximum.likelihood, maximum.point
    assert own.evaluate(point).n_partials == len(point) - differenced
    away = np.clip(point + 0.2 * np.cos(np.arange(len(point))), own.low + 0.01, own.high - 0.01)
    expected = approx_fprime(away, deviance, 1e-5, centered=True).ravel()
    assert_allclose(own.gradient(away), expected, atol=1e-5)
    if maximum.estimate.on_boundary or len(point) > 8:
        point = away
    if len(point) > 8:
        # A slice is enough, and it shows the curvature only at a maximum.
        turn = np.cos(np.outer(np.arange(len(point)), [1, 2, 3]))
        expected = approx_hess3(np.zeros(3), lambda a: deviance(maximum.point + turn @ a), 2e-4)
        found = own.derivatives(maximum.point, np.full(len(point), 1e-4), Order.EXACT)
        assert_allclose(turn.T @ found.hessian.others @ turn, expected, rtol=1e-4)
        return
    expected = approx_hess3(point, deviance, 5e-4)
    found = own.derivatives(point, np.full(len(point), 2e-4), Order.EXACT)
    assert_allclose(found.hessian.others, expected, atol=1e-5 * np.abs(expected).max())
    if not maximum.estimate.on_boundary:
        slope = approx_fprime(point, log_variance, 1e-5, centered=True).ravel()
        variance = 2 * slope @ np.linalg.solve(expected, slope) + (not own.known) * 2 / own.size
        x = np.eye(len(own.problem.sample.names))[[own.problem.sample.names.index("x")]]
        assert_allclose(maximum.estimate.sensitivity.df(x), 2 / variance, rtol=1e-3)


# ML leaves out a term of REML, so one case of each evaluator is enough for it.
BY_ML = [
    "ar2",
    "unstructured",
    "product",
    "strata",
    "crossed",
    "one matrix",
    "known",
    "over AR(1)",
]


@pytest.mark.parametrize(
    ("name", "reml"), [(name, True) for name in CASES] + [(name, False) for name in BY_ML]
)
def test_slope_hessian_and_df(name, reml):
    assert_derivatives(*CASES[name], reml)


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("name", ["ar1", "unstructured", "variances", "slopes", "one matrix"])
def test_a_few_absorbed_effects_keep_the_partials(name, reml):
    assert_derivatives(*CASES[name], reml, "rater")


@pytest.mark.usefixtures("no_survey")
def test_many_absorbed_effects_are_differenced(monkeypatch):
    monkeypatch.setattr(problem, "_FEW_ABSORBED", 0)
    assert_derivatives(Variances("t") * ARMA(2, time="t", groups="g"), 5, True, "rater")


@pytest.mark.parametrize("name", ["ar1", "unstructured", "slopes", "nested", "known"])
def test_shared_blocks_and_no_padding(name, monkeypatch):
    monkeypatch.setattr(patterns, "_OVERHEAD", 0)
    assert_derivatives(*CASES[name], True)


@pytest.mark.parametrize("by", ["t", "district"], ids=["tied", "apart"])
def test_many_variances_around_a_correlation(by, monkeypatch):
    monkeypatch.setattr(choice, "_MANY_LEVELS", 0)
    assert_derivatives(Variances(by) * AR1, 1, True)


def test_a_large_matrix_is_made_tridiagonal(monkeypatch):
    monkeypatch.setattr(sums, "_LARGE_ORDER", 0)
    assert_derivatives(*CASES["one matrix"], True)


def test_large_crossed_effects_are_differenced(monkeypatch):
    monkeypatch.setattr(choice, "_LEAST_WORK", 0)
    assert_derivatives(CASES["crossed"][0], 2, True)


@pytest.mark.usefixtures("no_survey")
@pytest.mark.parametrize("absorb", [None, "rater"])
def test_the_average_information_by_products_with_V(absorb, monkeypatch):
    V = Variances("t") * ARMA(2, time="t", groups="g")
    maximum = searched(V, True, absorb)[0]
    steps = np.full(len(maximum.point), 1e-6)
    by_blocks = maximum.likelihood.derivatives(maximum.point, steps, Order.ROUGH)
    monkeypatch.setattr(problem.Problem, "has_all_columns", False)
    by_form = searched(V, True, absorb)[0].likelihood.derivatives(maximum.point, steps, Order.ROUGH)
    assert len(steps) >= likelihood._SEVERAL
    assert by_form.changes is None
    assert_allclose(by_form.hessian.others, by_blocks.hessian.others, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("V", [Variances("g"), Variances("g") * AR1], ids=["alone", "with AR(1)"])
@pytest.mark.parametrize("options", [{"reml": False}, {"ddf": "kenward-roger"}], ids=["ML", "REML"])
def test_a_hessian_of_low_rank_gives_what_the_full_one_does(V, options, monkeypatch):
    data = panel(80, 8, seed=3)
    data["y"] += np.random.default_rng(0).normal(size=len(data)) * (1 + data.g % 3)
    maximum = Search(glm_singular("y ~ x + arm", data, V=V)._sample, FitOptions()).run()
    steps = np.full(len(maximum.point), 1e-4)
    assert len(maximum.likelihood.derivatives(maximum.point, steps, Order.EXACT).hessian.own) == 79
    res = fit(data, V, **options)
    monkeypatch.setattr(hessian, "_FEW", 99)
    assert_same(res, full := fit(data, V, **options))
    assert_allclose(res.V_params_conf_int(), full.V_params_conf_int(), rtol=1e-4)
    assert_allclose(res.df_coef, full.df_coef, rtol=1e-4)
    assert_allclose(res.bse, full.bse, rtol=1e-6)


def test_groups_with_one_pattern_are_reduced():
    data = panel(400, 3, seed=1)
    for V in Grouped("g", "1 + t"), Unstructured("t", "g"), Variances("t"):
        res = fit(data, V)
        matrix = res.model.sigma if res.model.sigma.ndim == 2 else np.diag(res.model.sigma)
        assert res.llf == pytest.approx(written_llf(res.model.endog, res.model.exog, matrix, True))
