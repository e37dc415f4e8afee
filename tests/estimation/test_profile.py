"""Profile intervals, against lme4 1.1-31 (profile.R) and the likelihood written out."""

import pickle

import numpy as np
import pytest
from estimation_cases import WRITTEN, fit, gappy, panel, written_deviance
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sm_singular import (
    ARMA,
    Components,
    Exchangeable,
    Grouped,
    RowsUnavailableError,
    SingularGLS,
    SingularSUR,
    Unstructured,
    Variances,
    glm_singular,
)
from sm_singular.estimation import profile

from shared_data import r_data

pytestmark = pytest.mark.usefixtures("no_survey")

QUANTILE = stats.chi2.isf(0.05, 1)


def ends(res, alpha=0.05):
    return res.V_params_conf_int(alpha, method="profile")


IN_LME4 = {
    "sleepstudy": (
        "Reaction ~ Days",
        Grouped("Subject", "Days"),
        [[206.8242, 1422.500], [14.44897, 76.62174], [-105.3542, 107.0347], [524.3302, 832.7841]],
    ),
    "Penicillin": (
        "diameter ~ 1",
        Components(Grouped("plate"), Grouped("sample")),
        [[0.4014049, 1.397368], [1.200847, 12.64743], [0.2360459, 0.3962116]],
    ),
    "Pastes": (
        "strength ~ 1",
        Components(Grouped("batch"), Grouped(["batch", "cask"])),
        [[0, 8.682434], [4.656666, 16.43330], [0.4251339, 1.178196]],
    ),
    "Dyestuff2": ("Yield ~ 1", Grouped("Batch"), [[0, 4.343256], [8.368552, 23.19222]]),
}


@pytest.mark.parametrize("name", IN_LME4)
def test_lme4(name):
    formula, V, expected = IN_LME4[name]
    assert_allclose(ends(fit(r_data("lme4", name), V, formula, reml=False)), expected, rtol=2e-5)


def rise(deviance, at, bounds, j, value):
    """Return how much the least deviance rises if one parameter is given a value."""
    others, bounds = np.delete(at, j), np.delete(bounds, j, axis=0)
    if not len(others):
        return deviance([value]) - deviance(at)
    found = optimize.minimize(
        lambda rest: deviance(np.insert(rest, j, value)), others, bounds=bounds
    )
    return found.fun - deviance(at)


POSITIVE = 1e-3, 1e4
BOUNDS = {
    "ar1": [(0, 0.99), POSITIVE],
    "exchangeable": [(-0.3, 0.99), POSITIVE],
    "spatial": [POSITIVE, (0, 1), POSITIVE],
    "product": [POSITIVE, POSITIVE, (-5, 5), (-0.3, 0.99)],
    "crossed": [(0, 100), (0, 100), POSITIVE],
    "precision": [(-0.6, 0.6), POSITIVE],
}
# The ends that these data leave open.
OPEN = {("spatial", 0, 1): np.inf, ("spatial", 1, 0): 0, ("crossed", 1, 0): 0}


@pytest.mark.parametrize(("name", "reml"), [(name, name != "product") for name in BOUNDS])
def test_each_end_is_where_the_written_likelihood_has_fallen(name, reml):
    data, (V, written, has_scale) = gappy(), WRITTEN[name]
    res = fit(data, V, reml=reml)
    at = np.append(res.V_params, [res.scale] * has_scale)

    def deviance(values):
        return written_deviance(res.model.endog, res.model.exog, written(data, *values), reml)

    for (j, side), end in np.ndenumerate(ends(res)):
        assert (end > at[j]) == side
        found = rise(deviance, at, BOUNDS[name], j, min(end, 1e6))
        if (name, j, side) in OPEN:
            assert end == OPEN[name, j, side] and found < QUANTILE
        else:
            assert_allclose(found, QUANTILE, atol=1e-3)


def test_a_variance_of_complete_groups_has_the_interval_of_its_own_column():
    data = panel(10, 3)
    found = ends(fit(data, Unstructured("t", "g"), "y ~ C(t)"), 0.1)[:3]
    ratios = data.groupby("t").y.var().to_numpy()[:, None] / found
    assert_allclose(9 * (ratios - 1 - np.log(ratios)), stats.chi2.isf(0.1, 1), rtol=1e-5)


def test_a_known_scale_is_not_profiled():
    rng = np.random.default_rng(0)
    vi, y, X = rng.uniform(0.05, 0.5, 15), rng.normal(size=15), np.ones((15, 1))
    res = SingularGLS(y, X, Components(known=vi)).fit()
    least, *both = (
        written_deviance(y, X, np.diag(vi + t)) for t in [*res.V_params, *ends(res).iloc[0]]
    )
    assert_allclose(np.subtract(both, least), QUANTILE, rtol=1e-5)

    data, (V, written, _) = gappy(), WRITTEN["ar1"]
    res = fit(data, V, cov_type="fixed scale", cov_kwds={"scale": 2.0})
    y, X, values = res.model.endog, res.model.exog, [*res.V_params, *ends(res).iloc[0]]
    least, *both = (written_deviance(y, X, written(data, ar, 2.0)) for ar in values)
    assert_allclose(np.subtract(both, least), QUANTILE, rtol=1e-5)


def test_an_ar1_is_given_per_unit_of_time():
    data = panel()
    per_step = ends(fit(data, ARMA(1, time="t", groups="g")))
    per_day = ends(fit(data.assign(t=7 * data.t), ARMA(1, time="t", groups="g")))
    assert_allclose(per_day**7, per_step, rtol=1e-5)


def test_a_covariance_between_two_variances_of_zero_has_both_ends():
    data = panel(8, 4, seed=3).sample(frac=0.9, random_state=3)
    res = fit(data.assign(y=np.random.default_rng(3).normal(size=len(data))), Grouped("g", "1 + u"))
    assert (res.V_params[:3] == 0).all()
    found = ends(res).to_numpy()
    assert (found[:2, 0] == 0).all() and (found[:2, 1] > 0.4).all()
    assert found[2, 0] < -1 and 0.02 < found[2, 1] < 0.1


def test_a_first_step_that_leaves_the_region_is_shortened():
    data = panel(12, 4, seed=10).sample(frac=0.9, random_state=10)
    res = fit(data, WRITTEN["arma"][0], reml=False)
    low, high = ends(res).loc["ma1"]

    def deviance(values):
        return written_deviance(
            res.model.endog, res.model.exog, WRITTEN["arma"][1](data, *values), False
        )

    at = np.append(res.V_params, res.ssr / res.nobs)
    assert_allclose(
        rise(deviance, at, [(-0.6, 0.6), (-1, 1), POSITIVE], 1, low), QUANTILE, atol=1e-3
    )
    assert high == 1


@pytest.mark.filterwarnings("ignore:The search")
def test_an_estimate_on_the_bound_of_the_search_has_the_limit_for_an_end():
    data = gappy()
    data["y"] = np.cos(data.g**2) + np.random.default_rng(3).normal(size=len(data)) / 2
    res = fit(data, WRITTEN["spatial"][0])
    low, high = ends(res).loc["range"]
    assert res.on_boundary == ["range"] and 0 < low < 100 and high == np.inf


def test_a_parameter_that_is_not_identified_has_its_whole_range():
    with pytest.warns(ConvergenceWarning, match="cannot identify"):
        res = fit(panel(8), Exchangeable("g"), "y ~ x + C(g)")
    assert_allclose(ends(res), [[-1 / 3, 1]])


def test_a_variance_that_an_exact_relation_makes_zero_stays_zero():
    data = panel(12, 3)
    data["y"] = np.where(data.t == 0, 1 + data.x, data.y)
    with pytest.warns(Warning, match="singular"):
        res = fit(data, Variances("t"), "y ~ x")
    found = ends(res).to_numpy()
    ratios = ((data.y - 1 - data.x) ** 2).groupby(data.t).mean().to_numpy()[1:, None] / found[1:]
    assert (found[0] == 0).all()
    assert_allclose(12 * (ratios - 1 - np.log(ratios)), QUANTILE, rtol=1e-5)


def test_singular_absorbed_and_constrained_models_equal_the_regular_ones():
    data, V = panel(12, 3), Unstructured("t", "g")
    shares = data.assign(**{c: data[c] - data.groupby("g")[c].transform("mean") for c in "yx"})
    reduced = ends(fit(shares[shares.t < 2], V, "y ~ 0 + x"))
    assert_allclose(ends(fit(shares, V, "y ~ 0 + x")).loc[reduced.index], reduced, rtol=1e-5)
    V = ARMA(1, time="t", groups="g")
    absorbed = glm_singular("y ~ x", data, V=V, absorb="t").fit()
    assert_allclose(ends(absorbed), ends(fit(data, V, "y ~ x + C(t)")), rtol=1e-5)
    constrained = glm_singular("y ~ x + z", data, V=V).fit_constrained("x = 1")
    assert_allclose(ends(constrained), ends(fit(data, V, "I(y - x) ~ z")), rtol=1e-5)


def test_an_end_that_is_not_found_is_nan(monkeypatch):
    res = fit(gappy(), WRITTEN["product"][0])
    monkeypatch.setattr(profile, "MAXITER", 1)
    with pytest.warns(ConvergenceWarning, match="has not settled"):
        assert ends(res).isna().any(axis=None)


def test_what_has_no_profile_is_refused():
    data = panel()
    res = fit(data, Grouped("g"))
    assert_allclose(ends(pickle.loads(pickle.dumps(res))), ends(res))
    assert ends(fit(data, Exchangeable("g", 0.3))).empty
    with pytest.raises(ValueError, match="Use 'wald' or 'profile'"):
        res.V_params_conf_int(method="boot")
    with pytest.raises(ValueError, match="between 0 and 1"):
        ends(res, 0)
    with pytest.raises(ValueError, match="before an update"):
        ends(res.drop_obs(0))
    with pytest.raises(ValueError, match="not the maximum"):
        ends(fit(data, Exchangeable("g")).get_robustcov_results("fixed scale", scale=9.0))
    with pytest.warns(ConvergenceWarning, match="has not settled"):
        early = fit(data, WRITTEN["product"][0], maxiter=1)
    with pytest.raises(ValueError, match="Call refit"):
        ends(early)
    with pytest.raises(ValueError, match="was iterated"):
        ends(SingularSUR.from_formula({"a": "y ~ x", "b": "z ~ w"}, data).fit())
    res.remove_data()
    with pytest.raises(RowsUnavailableError):
        ends(res)
