"""A HAC covariance keeps statsmodels' lags, and warns where they are not steps of time."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from inference_cases import same
from statsmodels.tools.sm_exceptions import ValueWarning

from sm_singular import glm_singular

STEPS = np.arange(24)
MONTHS = pd.date_range("2000-11-01", periods=24, freq="MS")
CALENDARS = {
    "years": 2000 + STEPS,
    "negative": STEPS - 5,
    "floats": 1.0 * STEPS,
    "every five years": 1900 + 5 * STEPS,
    "decimal months": (2000 + STEPS / 12).round(3),
    "months": MONTHS,
    "month ends": MONTHS - pd.Timedelta(days=1),
    "zoned": MONTHS.tz_localize("Europe/Paris"),
    "periods": MONTHS.to_period("M"),
    "text": MONTHS.strftime("%Y-%m-%d"),
    "yyyymm": MONTHS.strftime("%Y%m").astype(int),
    "yyyymmdd": MONTHS.strftime("%Y%m%d").astype(int),
    "Unix months": MONTHS.as_unit("s").astype("int64"),
    "weekdays": pd.bdate_range("2021-03-01", periods=24),
    "hours": pd.date_range("2021-03-01", periods=24, freq="60min"),
}
BOTH = pytest.mark.parametrize("cov_type", ["hac-panel", "hac-groupsum"])


def panel(times, absent=()):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat(range(6), 24), "step": np.tile(STEPS, 6)})
    data["t"], data["x"] = pd.Index(times)[data.step], rng.normal(size=144).cumsum()
    data["y"] = rng.normal(size=144).cumsum()
    return data[~data.step.isin(absent)]


def error(data, cov_type, maxlags=2, **model):
    keywords = {"time": "t", "maxlags": maxlags, "use_correction": False}
    keywords |= {"groups": "g"} if cov_type == "hac-panel" else {}
    return glm_singular("y ~ x", data, **model).fit(cov_type=cov_type, cov_kwds=keywords).bse["x"]


def by_definition(data, cov_type, lags=2):
    x, y = (data[name].to_numpy() - data[name].mean() for name in "xy")
    scores, step, g = x * (y - x * (x @ y) / (x @ x)), data.step.to_numpy(), data.g.to_numpy()
    weights = np.maximum(1 - np.abs(step[:, None] - step) / (lags + 1), 0)
    weights *= (g[:, None] == g) | (cov_type == "hac-groupsum")
    return np.sqrt(scores @ weights @ scores) / (x @ x)


@BOTH
@pytest.mark.parametrize("calendar", CALENDARS)
def test_regular_times_are_quiet_and_gaps_warn(cov_type, calendar):
    data = panel(CALENDARS[calendar])
    same(error(data.sample(frac=1, random_state=0), cov_type), by_definition(data, cov_type))
    data = panel(CALENDARS[calendar], absent=[9])
    with pytest.warns(ValueWarning, match="equal steps") as caught:
        found = error(data, cov_type)
    assert len(caught) == 1
    keywords = {"time": pd.factorize(data.t)[0], "maxlags": 2, "use_correction": False}
    same(found, smf.ols("y ~ x", data).fit(cov_type=cov_type, cov_kwds=keywords).bse["x"])
    same(error(data, cov_type, 0), by_definition(data, cov_type, 0))


def test_periods_counted_from_zero_keep_their_gaps():
    data = panel(STEPS, absent=[3, 4, 9])
    same(error(data, "hac-groupsum"), by_definition(data, "hac-groupsum"))


def test_the_origin_of_small_whole_numbers_does_not_matter_in_silence():
    with pytest.warns(ValueWarning, match="5 or more lags apart"):
        error(panel(5 * STEPS), "hac-groupsum")
    with pytest.warns(ValueWarning, match="maxlags=None"):
        error(panel(100 + STEPS), "hac-groupsum", None)
    same(*(error(panel(origin + STEPS), "hac-groupsum", None) for origin in (1, 2000)))


def test_a_gap_in_one_panel_is_named_and_its_cure_works():
    data = panel(CALENDARS["years"])
    present = (data.g != 2) | (data.step != 9)
    with pytest.warns(ValueWarning, match="'2008 to 2010'.*weight 0"):
        error(data[present], "hac-panel")
    same(error(data, "hac-panel", weights=1.0 * present), by_definition(data[present], "hac-panel"))
    same(error(data[present], "hac-groupsum"), by_definition(data[present], "hac-groupsum"))
    with pytest.warns(ValueWarning, match="'2008 to 2008'"):
        error(data.assign(t=data.t.where(present, 2008)), "hac-panel")


def test_panels_need_not_start_together_or_be_in_step():
    data = panel(2000 + 2 * STEPS).query("step >= g").assign(t=lambda d: d.t + d.g % 2)
    same(error(data, "hac-panel"), by_definition(data, "hac-panel"))


def test_labels_count_as_consecutive():
    data = panel([f"wave {letter}" for letter in "abcdefghijklmnopqrstuvwx"])
    same(error(data, "hac-panel"), by_definition(data, "hac-panel"))
    with pytest.warns(ValueWarning, match="wave a to wave c"):
        error(data.drop(1), "hac-panel")
