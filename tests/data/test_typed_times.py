"""Times as people store them are counted rightly, or else there is a warning with a cure."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from crossings import in_turn
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from sm_singular import (
    ARMA,
    InvalidCovarianceError,
    SingularGLS,
    Variances,
    fit_chunks,
    glm_singular,
)

rng = np.random.default_rng(0)
N = 60
STEPS = np.arange(N)
GAPPED = np.delete(np.arange(N + 5), [3, 17, 18, 40, 51])
MONTHS = pd.date_range("2010", periods=N + 5, freq="MS")
QUARTERS = pd.date_range("2010", periods=N + 5, freq="QS")
WEEKS = pd.date_range("2020-06-01", periods=N + 5, freq="7D")
DAYS = pd.date_range("2020-12-01", periods=N + 5)
HOURS = pd.date_range("2020-12-30", periods=N + 5, freq="60min")
AR = ARMA(ar=[0.7], time="t")


def frame(times):
    y, x = np.random.default_rng(1).normal(size=(2, len(times)))
    return pd.DataFrame({"y": y, "x": x, "t": times})


def fit(data, V=AR):
    return glm_singular("y ~ x", data, V=V).fit()


def by_hand(steps, rho=0.7):
    steps = np.asarray(steps, float)
    return fit(frame(steps), rho ** np.abs(steps[:, None] - steps))


def same(found, wanted):
    assert_allclose([*found.params, *found.bse], [*wanted.params, *wanted.bse], rtol=1e-7)


def only_warning(call, text):
    with pytest.warns(ValueWarning, match=text) as caught:
        result = call()
    assert len(caught) == 1
    return result, str(caught[0].message)


def reloaded(results):
    return pickle.loads(pickle.dumps(results))


def written(dates, format):
    return dates.strftime(format).astype("int64")


def swapped(dates):
    return pd.DatetimeIndex(
        [d.replace(month=d.day, day=d.month) if d.day < 13 else d for d in dates]
    )


# Numbers that spell dates.

CODES = {
    "months": written(MONTHS, "%Y%m"),
    "floats": written(MONTHS, "%Y%m").astype(float),
    "quarters": 10 * QUARTERS.year + QUARTERS.quarter,
    "ISO weeks": written(WEEKS, "%G%V"),
    "days": written(DAYS, "%Y%m%d"),
    "days of the year": written(DAYS, "%Y%j"),
    "month ends": written(MONTHS - pd.Timedelta(days=1), "%Y%m%d"),
    "hours": written(HOURS, "%Y%m%d%H"),
    "minutes": written(HOURS, "%Y%m%d%H%M"),
}


@pytest.mark.parametrize("code", CODES)
def test_numbers_that_spell_dates_warn_and_the_cure_works(code):
    data = frame(CODES[code][GAPPED])
    found, text = only_warning(lambda: fit(data), "time='t' seems to hold")
    same(found, by_hand(data.t))
    cured = eval(re.search(r"pd\.to_datetime.*\)(?=;)", text)[0], {"pd": pd, "t": data.t})
    same(fit(data.assign(t=cured)), by_hand(GAPPED))
    same(fit(data.assign(t=data.t - data.t.min())), found)


@pytest.mark.parametrize(
    "times", [written(WEEKS, "%Y%U"), [20203, 20204, 20211, 20212], pd.Categorical(CODES["months"])]
)
def test_other_codes_warn(times):
    only_warning(lambda: fit(frame(times)), "false gap")


def test_a_model_warns_once():
    data = frame(CODES["months"])
    results = reloaded(only_warning(lambda: fit(data[:30], ARMA(1, time="t")), "months")[0])
    results.get_prediction(data[30:])
    results.add_obs(data[30:]).drop_obs([4]).refit().test_serial_correlation()


def test_chunks_warn_too():
    data = frame(np.tile(CODES["months"], 40)).assign(g=lambda d: d.index // len(MONTHS))
    with pytest.warns(ValueWarning, match="false gap from 201012 to 201101"):
        fit_chunks("y ~ x", [data[:1300], data[1300:]], V=ARMA(ar=[0.7], time="t", groups="g"))


@pytest.mark.parametrize("times", [CODES["months"], swapped(MONTHS)])
@pytest.mark.parametrize("V", [AR, Variances("k", variances=[1, 2]) * AR])
def test_the_update_that_brings_the_first_false_gap_warns(times, V):
    data = frame(times).assign(k=lambda d: d.index % 2)
    results = reloaded(fit(data[:11], V).add_obs(data[11:12]))
    only_warning(lambda: results.get_prediction(data[12:13]), "false gap")
    results = only_warning(lambda: results.add_obs(data[12:13]), "false gap")[0]
    results.add_obs(data[13:])


# Day and month.

YEARS_OF_DAYS = pd.date_range("2019", "2020-12-31")


@pytest.mark.parametrize(
    "dates",
    [
        swapped(MONTHS[GAPPED]),
        swapped(QUARTERS[:6]),
        swapped(MONTHS + pd.Timedelta(days=4))[rng.permutation(N)],
        swapped(WEEKS).sort_values(),
        swapped(DAYS[GAPPED]),
        swapped(YEARS_OF_DAYS),
        swapped(pd.bdate_range("2019", "2020-12-31")).sort_values(),
        swapped(YEARS_OF_DAYS[np.sort(rng.permutation(700)[:N])]),
        swapped(pd.date_range("2020", periods=400, freq="720min")),
    ],
)
def test_swapped_days_and_months_warn(dates):
    data = frame(dates)
    only_warning(lambda: fit(data), "time='t' has dates whose day and month.*pd.to_datetime")
    only_warning(lambda: fit(data, None).test_serial_correlation(time="t"), "time='t' has dates")
    fit(frame(swapped(dates)))


def days_where(chosen):
    days = pd.date_range("2010", "2019-12-31")
    return days[chosen(days)]


CLEAN = {
    "years": 1950 + GAPPED,
    "Excel serials": 44_200 + GAPPED,
    "early serials": 20_200 + GAPPED,
    "Unix times": MONTHS.as_unit("s").asi8,
    "visits": 100 * (STEPS // 4) + STEPS % 4,
    "a counter": 200_001 + GAPPED,
    "one year's months": [202101, 202102, 202105, 202112],
    "year ends": 10_000 * (1950 + GAPPED) + 1231,
    "few by chance": [20_011, 20_052, 20_174, 20_301],
    "New Year": days_where(lambda d: d.day_of_year == 1),
    "early January": days_where(lambda d: d.day_of_year <= 10),
    "January": days_where(lambda d: d.month == 1),
    "the 2nd or 3rd": days_where(lambda d: d.day_of_year == 2 + (d.year == 2014)),
    "first Sundays": days_where(lambda d: (d.day_of_year <= 7) & (d.day_of_week == 6)),
    "a month's first days": days_where(lambda d: d.day <= 3),
    "the 1st and 10th": days_where(lambda d: d.day.isin([1, 10])),
    "shuffled": YEARS_OF_DAYS[rng.permutation(700)[:300]],
    "ordered years": pd.Categorical(1950 + GAPPED, range(1950, 2020), ordered=True),
}


@pytest.mark.parametrize("name", CLEAN)
def test_clean_times_are_quiet(name):
    data = frame(CLEAN[name])
    same(fit(data[:-1]).add_obs(data[-1:]), fit(data))


# Summer time and long spans.


CALENDARS = [
    MONTHS,
    MONTHS - pd.Timedelta(days=1),
    QUARTERS,
    WEEKS,
    pd.date_range("2010", periods=N + 5, freq=pd.offsets.BMonthEnd()),
    pd.bdate_range("2021-02-15", periods=N + 5),
    pd.date_range("2021-09-15", periods=N + 5),
]


# Only London's midnight changes its date in UTC with the season.
@pytest.mark.parametrize(
    ("dates", "zone"),
    in_turn(CALENDARS, ["Australia/Sydney", "Asia/Tokyo", "Europe/Paris"])
    + [(dates, "Europe/London") for dates in CALENDARS],
)
def test_local_midnights_in_utc(dates, zone):
    data = frame(dates[GAPPED].tz_localize(zone).tz_convert("UTC"))
    wanted = by_hand(GAPPED)
    same(fit(data), wanted)
    same(reloaded(fit(data[:20])).add_obs(data[20:]), wanted)
    if zone != "Asia/Tokyo":
        same(fit(data.assign(t=data.t.dt.tz_localize(None))), wanted)


def test_a_skipped_midnight():
    days = pd.date_range("2018-10-20", periods=N)
    same(
        fit(frame(days.tz_localize("America/Sao_Paulo", nonexistent="shift_forward"))),
        by_hand(STEPS),
    )


def test_clock_times_an_hour_apart_stay_so():
    for hours in (24 * STEPS + rng.integers(9, 11, N), np.r_[9, 10, 24 * STEPS[1:] + 10]):
        same(fit(frame(np.datetime64("2020", "s") + 3600 * hours)), by_hand(hours / 24))


@pytest.mark.parametrize(("start", "unit"), [("1700", "ns"), ("1700", "s"), ("1300", "s")])
def test_long_spans(start, unit):
    seconds = np.sort(rng.integers(0, 400 * 365 * 86_400, N))
    data = frame((np.datetime64(start, "s") + seconds).astype(f"M8[{unit}]"))
    V, wanted = ARMA(ar=[0.9999], time="t"), by_hand(seconds / 86_400, 0.9999)
    same(fit(data, V), wanted)
    same(reloaded(fit(data[:20], V)).add_obs(data[20:]), wanted)


@pytest.mark.parametrize("kind", ["M8[s]", str])
def test_hours_before_1677(kind):
    same(fit(frame((np.datetime64("1500", "s") + 3600 * GAPPED).astype(kind))), by_hand(GAPPED))


# Text and categories.


@pytest.mark.parametrize("freq", ["MS", "D", "60min"])
def test_times_with_two_offsets(freq):
    times = pd.date_range("2021-10-30 12:00", periods=N, freq=freq, tz="Europe/Paris")
    data = frame(times.astype(str))
    same(fit(frame(pd.Index(map(pd.Timestamp, data.t), object))), by_hand(STEPS))
    same(fit(data), by_hand(STEPS))
    same(fit(data[:4]).add_obs(data[4:]), by_hand(STEPS))


@pytest.mark.parametrize(
    ("texts", "advice"),
    [
        (DAYS.strftime("%d.%m.%Y"), r"pd.to_datetime and format='%d.%m.%Y'\. [OT]"),
        (DAYS.strftime("%m/%d/%y"), r"pd.to_datetime and format='%m/%d/%y'\. [OT]"),
        (MONTHS.strftime("%d/%m/%Y"), "'%d/%m/%Y' or format='%m/%d/%Y'. Day and month are ambig"),
        (MONTHS.strftime("%b %Y"), "pd.to_datetime"),
        (DAYS.strftime("%Y/%m/%d"), "pd.to_datetime"),
        (QUARTERS.to_period("Q").astype(str), "pd.to_datetime"),
    ],
)
def test_dates_as_text_are_sent_to_to_datetime(texts, advice):
    data = frame(texts)
    for call in (lambda: fit(data), lambda: SingularGLS(data.y, data[["x", "t"]])):
        with pytest.raises(ValueError, match=advice):
            call()


@pytest.mark.parametrize("formula", ["y ~ t", "t ~ x"])
def test_dates_that_look_like_numbers_in_a_formula(formula):
    with pytest.raises(ValueError, match=r"pd\.to_datetime"):
        glm_singular(formula, frame(DAYS.strftime("%Y.%m.%d")))


def test_other_text_is_not():
    with pytest.raises(ValueError, match=r"numbers or dates\. Or give an ordered pd\.Categorical"):
        fit(frame(["pre", "mid", "post"]))
    with pytest.raises(ValueError, match=r"pd\.to_numeric"):
        fit(frame(["1,5", "2,5", "3"]))


NAMES = MONTHS.strftime("%b %y")


def ordered(steps, count=None):
    return pd.Categorical(NAMES[steps], NAMES[:count], ordered=True)


@pytest.mark.usefixtures("no_survey")
def test_ordered_categories_are_steps():
    data, wanted = frame(ordered(GAPPED)), by_hand(GAPPED)
    same(fit(data), wanted)
    same(fit(data, ARMA(1, 1, time="t")), fit(frame(GAPPED), ARMA(1, 1, time="t")))
    results, new = reloaded(fit(data[:50])), data[50:].astype({"t": str})
    same(results.add_obs(new), wanted)
    predicted = fit(frame(GAPPED)[:50]).get_prediction(frame(GAPPED)[50:]).summary_frame()
    assert_allclose(results.get_prediction(new).summary_frame(), predicted)
    found = fit(data.sample(frac=1, random_state=0), None).test_serial_correlation(time="t")
    assert found.pvalue == pytest.approx(fit(data, None).test_serial_correlation().pvalue)


def test_new_rows_may_bring_further_categories():
    data = frame(NAMES[:N])
    results = fit(data[:20].assign(t=ordered(STEPS[:20], 20)))
    for unknown in (data[20:22], data[20:22].astype({"t": pd.CategoricalDtype(ordered=True)})):
        with pytest.raises(ValueError, match="ordered categorical that begins with"):
            results.add_obs(unknown)
    results = reloaded(results.add_obs(data[20:30].assign(t=ordered(STEPS[20:30]))))
    same(results.add_obs(data[30:]), by_hand(STEPS))


def test_ordered_numbers_keep_their_values():
    weeks = [0, 1, 2, 4, 8, 12]
    data = frame(pd.Categorical(weeks, ordered=True))
    same(only_warning(lambda: fit(data), r"\.cat\.codes")[0], by_hand(weeks))


# HAC covariances.


def hac(data, cov_type="hac-groupsum"):
    keywords = {"time": "t", "maxlags": 3} | ({"groups": "g"} if cov_type == "hac-panel" else {})
    return glm_singular("y ~ x", data.assign(g=0)).fit(cov_type=cov_type, cov_kwds=keywords)


@pytest.mark.parametrize("code", CODES)
def test_hac_reads_numbers_that_spell_dates(code):
    same(hac(frame(CODES[code][:N])), hac(frame(STEPS)))
    only_warning(lambda: hac(frame(CODES[code][GAPPED])), "equal steps")


@pytest.mark.parametrize(
    ("times", "text"),
    [
        (swapped(WEEKS), "'t' has dates whose day and month"),
        (WEEKS.strftime("%d/%m/%Y"), "'t' is text.*format='%d/%m/%Y'"),
        (1950 + GAPPED[:40], "equal steps"),
    ],
)
def test_hac_updates_repeat_no_warning(times, text):
    data = frame(times)
    results = only_warning(lambda: hac(data[:30]), text)[0]
    results.add_obs(data[30:33]).add_obs(data[33:36])


def test_a_hac_update_names_just_its_own_gap():
    data = frame(1950 + GAPPED)
    results = only_warning(lambda: hac(data[:10]), "from '1952 to 1954',")[0]
    only_warning(lambda: results.add_obs(data[10:20]), "from '1966 to 1969',")


def test_hac_counts_ordered_categories():
    data, wanted = frame(ordered(GAPPED)), hac(frame(GAPPED))
    same(hac(data.sample(frac=1, random_state=0)), wanted)
    same(reloaded(hac(data[:50])).add_obs(data[50:].astype({"t": str})), wanted)
    results = hac(data[:20].assign(t=ordered(GAPPED[:20], 30))).add_obs(data[20:40])
    same(results.add_obs(data[40:].astype({"t": str})), wanted)
    keywords = {"time": ordered(GAPPED), "maxlags": 3}
    same(fit(data, None).get_robustcov_results("hac-groupsum", **keywords), wanted)
    same(hac(frame(ordered(STEPS)), "hac-panel"), hac(frame(STEPS), "hac-panel"))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (MONTHS, MONTHS.to_period("M")),
        (HOURS, MONTHS.to_period("M")),
        (MONTHS, HOURS - HOURS[0]),
        (MONTHS.to_period("M"), MONTHS),
    ],
)
def test_results_without_rows_refuse_another_kind_of_time(old, new):
    V = ARMA(ar=[0.7], time="t", groups="g")
    results = fit_chunks("y ~ x", [frame(old).assign(g=0)], V=V)
    with pytest.raises(InvalidCovarianceError, match="as dates, as periods or as durations"):
        results.add_obs(frame(new).assign(g=1))
