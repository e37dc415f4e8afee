"""The cure that a message on times offers gives the fit on consecutive steps."""

import re

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

from sm_singular import ARMA, glm_singular

K = np.arange(48)
DATA = pd.DataFrame({"y": np.sin(K**3), "x": np.cos(K**2)})
MONTHS = pd.Series(pd.date_range("2010", periods=48, freq="MS"))


def fit(t):
    return glm_singular("y ~ x", DATA.assign(t=t), V=ARMA(ar=[0.6], time="t")).fit()


def day_codes(start):
    return pd.date_range(start, periods=48).strftime("%y%m%d").astype(int)


@pytest.mark.parametrize(
    "codes",
    [
        200001 + K // 4 * 100 + K % 4,
        19901 + K // 2 * 10 + K % 2,
        2000.1 + K // 4 + K % 4 / 10,
        2010.01 + K // 12 + K % 12 / 100,
        day_codes("2019-01-20"),
        day_codes("2024-12-01"),
    ],
)
def test_numbers_that_spell_periods(codes):
    with pytest.warns(ValueWarning, match="false gap") as caught:
        fit(codes)
    cure = re.search(r"column t with (.*?)(, if a year|; or)", str(caught[0].message))[1]
    assert fit(eval(cure, {"pd": pd, "t": pd.Series(codes)})).llf == pytest.approx(fit(K).llf)


@pytest.mark.parametrize("years", [2000 + K / 10, 2000 + K / 4, (2000 + K / 12).round(2)])
def test_decimal_years_are_quiet(years):
    assert fit(years).nobs == 48


@pytest.mark.parametrize("form", ["%Y%m", "%Y%m%d"])
def test_digits_as_text(form):
    with pytest.raises(ValueError, match=f"pd.to_datetime and format={form!r}"):
        fit(MONTHS.dt.strftime(form))


@pytest.mark.parametrize(
    "labels",
    [MONTHS.dt.strftime("%d/%m/%Y"), MONTHS.dt.strftime("%b %Y"), [f"day {k}" for k in K]],
)
def test_categories_that_the_alphabet_has_ordered(labels):
    assert fit(pd.Categorical(labels, labels, ordered=True)).llf == pytest.approx(fit(K).llf)
    ols, t = glm_singular("y ~ x", DATA).fit(), pd.Series(pd.Categorical(labels, ordered=True))
    for call in (
        lambda: fit(t),
        lambda: ols.test_serial_correlation(time=t),
        lambda: ols.get_robustcov_results("hac-groupsum", time=t, maxlags=1),
    ):
        with pytest.warns(ValueWarning, match="order of the alphabet"):
            call()


@pytest.mark.parametrize(
    "labels", [[f"day {k:02}" for k in K], [f"{2000 + k // 4}Q{k % 4 + 1}" for k in K]]
)
def test_an_alphabet_that_agrees_with_time_is_quiet(labels):
    assert fit(pd.Categorical(labels, ordered=True)).llf == pytest.approx(fit(K).llf)


def test_a_span_of_hours_is_elapsed_time_across_summer_time():
    index = pd.date_range("2021-03-27 20:00", periods=48, freq="30min", tz="Europe/Paris")
    res = glm_singular("y ~ x", DATA.set_axis(index)).fit()
    assert (res.get_rolling(pd.DateOffset(hours=3)).nobs[6:] == 6).all()
