"""The origin and the unit of a variable change nothing where the model is the same."""

import pickle

import numpy as np
import pandas as pd
import pytest
from crossings import in_turn
from estimation_cases import fit, panel
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from sm_singular import (
    ARMA,
    Exchangeable,
    Grouped,
    InvalidCovarianceError,
    SingularGLS,
    Variances,
    glm_singular,
)

import ordinary_problems as ordinary
from shared_data import r_data

NEGATIVE = ordinary.study("negative AR(1)", 0)
AR1 = ARMA(1, time="t", groups="g")


# The seed picks the clock. benchmarks/bench_slips.py runs many seeds of each form.
EVERY_CLOCK = ("negative AR(1)", "random slopes")
STUDIES = {*in_turn(ordinary.FORMS, range(len(ordinary.CLOCKS))), ("random quadratics", 5)}
STUDIES |= {(name, seed) for name in EVERY_CLOCK for seed in range(1, len(ordinary.CLOCKS))}


@pytest.mark.parametrize(("name", "seed"), sorted(STUDIES))
def test_other_units_order_and_labels(name, seed):
    assert ordinary.invariance_outcome(name, seed) == "same"


@pytest.mark.parametrize(("origin", "day"), [(2003, 1 / 365), (45_000, 1), (1.7e9, 86_400)])
def test_sleepstudy_on_raw_dates(origin, day):
    data = r_data("lme4", "sleepstudy")
    data["date"] = origin + day * data.Days
    res = fit(data, Grouped("Subject", "1 + date"), "Reaction ~ Days")
    # Belenky and others' data, as lmerTest fits them on days counted from 0 (lme4_metafor.R).
    assert_allclose([res.llf, *res.bse], [-871.8141, 6.8246, 1.5458], rtol=5e-5)
    assert_allclose(res.df_coef, 17, rtol=1e-3)
    first, second, between, _ = res.V_params
    to_days = np.array([[1, origin], [0, day]])
    cov = to_days @ [[first, between], [between, second]] @ to_days.T
    assert_allclose(cov, [[612.10, 9.604], [9.604, 35.072]], rtol=1e-3)
    effects = to_days @ res.random_effects["Subject"].loc[308]
    assert_allclose(effects, [2.2586, 9.1990], rtol=1e-3)


def test_updates_of_a_polynomial_on_raw_dates():
    data, V = ordinary.study("random quadratics", 1), Grouped("g", "1 + t + I(t ** 2)")
    found = []
    for rows in (data, data.assign(t=data.t + 45_000)):
        res = pickle.loads(pickle.dumps(fit(rows[20:], V))).add_obs(rows[:15])
        ahead = res.get_prediction(rows[15:20])
        found.append([*res.bse, *ahead.predicted_mean, *ahead.se_obs, res.refit().llf])
    assert_allclose(*found, rtol=1e-5)


@pytest.mark.parametrize(("step", "per_unit"), [(5, True), (7, True), (2, False), (1 / 12, False)])
def test_a_negative_coefficient_is_per_unit_where_that_exists(step, per_unit):
    want, res = fit(NEGATIVE, AR1), fit(NEGATIVE.assign(t=1990 + step * NEGATIVE.t), AR1)
    assert res.llf == pytest.approx(want.llf, abs=1e-6)
    assert_allclose(res.V_params ** (step if per_unit else 1), want.V_params, rtol=1e-5)
    assert ("count time in steps of" in str(res.summary())) != per_unit


@pytest.mark.parametrize("step", [2, 7, 0.25, 86_400])
def test_a_positive_coefficient_is_per_unit(step):
    data = panel().assign(t=lambda d: step * d.t)
    res = fit(data, AR1)
    given = ARMA(ar=res.V_params.to_numpy(), time="t", groups="g")
    assert_allclose(fit(data, given).bse, res.bse, rtol=1e-9)


def test_rows_between_the_steps():
    weekly = NEGATIVE.assign(t=7 * NEGATIVE.t)
    late = weekly[:1].assign(t=lambda d: d.t + 1).set_axis([-1])
    res, whole = fit(weekly[1:], AR1), pd.concat([weekly[1:], late])
    given = ARMA(ar=res.V_params.to_numpy(), time="t", groups="g")
    assert_allclose(res.add_obs(late).bse, fit(whole, given).bse, rtol=1e-9)
    assert_allclose(res.add_obs(late, V=given).bse, fit(whole, given).bse, rtol=1e-9)
    # One visit that is a day late does not hide the sign.
    for again in (res.add_obs(late).refit(), fit(whole, AR1)):
        assert again.V_params["ar1"] == pytest.approx(res.V_params["ar1"], abs=0.02)
    with pytest.raises(InvalidCovarianceError, match="between the model's steps of 7"):
        fit(weekly[1:], ARMA(2, time="t", groups="g")).add_obs(late)


def test_rows_that_are_left_out_still_set_the_step_of_a_longer_process():
    data = ordinary.study("ARMA(1, 1)", 0)
    res = fit(data.assign(y=data.y.where(data.t % 2 == 0)), ARMA(2, time="t"))
    assert np.isfinite(res.get_prediction(data[data.t % 2 == 1]).se_obs).all()


def test_a_long_series_in_twelfths_goes_on():
    y = np.diff(np.random.default_rng(0).normal(size=301)) + np.sin(np.arange(300))
    found = []
    for time in (np.arange(300), 1990 + np.arange(300) / 12):
        res = SingularGLS(y[:290], np.ones(290), ARMA(2, time=time[:290])).fit()
        found.append(res.add_obs(y[290:], np.ones((10, 1)), V=ARMA(2, time=time[290:])).bse)
    assert_allclose(*found, rtol=1e-8)


def far_apart(ratio, size):
    data = panel(12, size)
    return data.assign(y=data.y + ratio * np.random.default_rng(7).normal(size=12)[data.g])[3:]


@pytest.mark.parametrize("size", [5, 40])
@pytest.mark.parametrize("ratio", [1e3, 1e5])
def test_groups_that_differ_far_more_than_their_rows(ratio, size):
    data = far_apart(ratio, size)
    res, want = fit(data, Exchangeable("g")), fit(data, Grouped("g"))
    assert_allclose([res.llf, *res.bse], [want.llf, *want.bse], rtol=1e-5)
    assert_allclose(res.df_coef, want.df_coef, rtol=1e-2)
    within = glm_singular("y ~ x", data, absorb="g").fit()
    assert res.bse["x"] == pytest.approx(within.bse["x"], rel=1e-4)
    assert fit(data, Variances("arm") * Exchangeable("g")).llf > res.llf


@pytest.mark.parametrize(("V", "ratio"), [(AR1, 1e5), (Exchangeable("g"), 1e8)])
def test_a_search_that_a_bound_cuts_short_says_so(V, ratio):
    with pytest.warns(ConvergenceWarning, match="still rises steeply"):
        assert fit(far_apart(ratio, 5), V).converged is False


@pytest.mark.parametrize("step", [5, 7])
def test_the_interval_of_ar1_is_that_of_a_step_in_another_unit(step):
    data = pd.DataFrame({"y": np.random.default_rng(3).normal(size=100), "t": np.arange(100)})
    V = ARMA(1, time="t")
    one, many = (glm_singular("y ~ 1", data.assign(t=k * data.t), V=V).fit() for k in (1, step))
    low, high = one.V_params_conf_int().iloc[0]
    assert low < 0 < high
    assert_allclose(many.V_params_conf_int() ** step, [[low, high]], rtol=1e-6)


@pytest.mark.parametrize(
    "months",
    [
        *((2000 + np.arange(120) / 12).round(decimals) for decimals in (2, 3, 6)),
        np.arange("2000-01", "2010-01", dtype="M8[M]").astype("M8[D]").astype(int) + 25_569,
    ],
)
def test_a_negative_correlation_on_nearly_regular_months_is_not_lost_in_silence(months):
    noise, V = np.random.default_rng(0).normal(size=121), ARMA(1, time="t")
    data = pd.DataFrame({"t": months})
    glm_singular("y ~ 1", data.assign(y=noise[1:] + noise[:-1]), V=V).fit()
    with pytest.warns(ValueWarning, match="cannot be negative"):
        glm_singular("y ~ 1", data.assign(y=noise[1:] - noise[:-1]), V=V).fit()


@pytest.mark.parametrize("origin", [0, 2000, 45_000])
def test_arbitrary_standard_errors_are_named_at_any_origin(origin):
    g, t = np.divmod(np.arange(120), 10)
    data = pd.DataFrame({"g": g, "t": t + origin, "y": np.sin(g) * t + np.sin(np.arange(120) ** 3)})
    with pytest.warns(ConvergenceWarning, match="so are the standard errors"):
        glm_singular("y ~ C(g) + t", data, V=Grouped("g", "1 + t")).fit()


@pytest.mark.parametrize("seed", range(8))
def test_white_noise_on_irregular_times_in_any_unit(seed):
    rng = np.random.default_rng(seed)
    hours = np.cumsum(rng.exponential(240, 80).round() + 1)
    data = pd.DataFrame({"x": rng.normal(size=80), "y": rng.normal(size=80)})
    units = hours, hours / 24, 2000 + hours / 8766, (1.7e9 + 3600.001 * hours).round() * 1e9 + hours
    first, *others = (
        glm_singular("y ~ x", data.assign(t=t), V=ARMA(1, time="t")).fit() for t in units
    )
    for res in others:
        assert_allclose([res.llf, *res.bse], [first.llf, *first.bse], rtol=1e-4)


def test_a_higher_order_on_months_in_excel_days_warns():
    days = np.arange("2000-01", "2005-01", dtype="M8[M]").astype("M8[D]").astype(int) + 25_569
    with pytest.warns(ValueWarning, match="28 steps apart"):
        glm_singular("y ~ 1", {"y": np.sin(days), "t": days}, V=ARMA(2, time="t"))
