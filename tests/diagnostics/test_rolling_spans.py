"""A span of time takes the rows that a count by hand does, in any type of index."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import ValueWarning

from sm_singular import SingularGLS

N = 80
Y = np.random.default_rng(0).normal(size=N)
DAYS = pd.date_range("2020", periods=N)


def rolling(index, span):
    return SingularGLS(pd.Series(Y, index), np.ones(N)).fit().get_rolling(span)


def check(index, span, ends, starts):
    firsts = [next(j for j, end in enumerate(ends) if end > start) for start in starts]
    means = [Y[first : i + 1].mean() for i, first in enumerate(firsts)]
    assert_allclose(rolling(index, span).params.iloc[:, 0], means)


@pytest.mark.parametrize("span", ["3MS", "MS", "3 MS", "P3M"])
def test_months_are_not_taken_for_less_than_an_hour(span):
    with pytest.raises(ValueError, match=r"pd.DateOffset\(months=3\)"):
        rolling(DAYS, span)


def test_days_of_a_duration():
    assert rolling(DAYS - DAYS[0], pd.offsets.Day(5)).nobs.max() == 5


def test_m_warns_only_where_minutes_make_no_sense():
    with pytest.warns(ValueWarning, match="means minutes"):
        rolling(DAYS, "3m")
    assert rolling(pd.date_range("2020", periods=N, freq="min"), "3m").nobs.max() == 3


@pytest.mark.parametrize("start", ["2020-03-28 23:00", "2020-10-24 23:00"])
def test_a_day_across_summer_time(start):
    index = pd.date_range(start, periods=N, freq="25min", tz="Europe/Paris")
    wall, day = index.tz_localize(None), pd.Timedelta(days=1)
    check(index, pd.DateOffset(days=1), wall, wall - day)
    check(index, pd.offsets.Hour(24), index, index - day)


@pytest.mark.parametrize("kind", ["date32", "timestamp[us]", "timestamp[s, tz=Asia/Tokyo]"])
@pytest.mark.parametrize(
    "span", [pd.Timedelta(days=9), pd.DateOffset(months=1), pd.offsets.BDay(7)]
)
def test_arrow_dates(kind, span):
    pytest.importorskip("pyarrow")
    values = (
        DAYS.date if kind == "date32" else DAYS.tz_localize("Asia/Tokyo" * ("tz" in kind) or None)
    )
    check(pd.Index(values, dtype=f"{kind}[pyarrow]"), span, DAYS, [day - span for day in DAYS])


@pytest.mark.parametrize("start", ["2020", "1500"])
@pytest.mark.parametrize(("span", "count"), [("5500ms", 6), ("5000ms", 5), ("1ms", 1)])
def test_a_span_finer_than_the_index(start, span, count):
    index = pd.DatetimeIndex(np.datetime64(start, "s") + np.arange(N))
    assert_array_equal(rolling(index, span).nobs, np.minimum(np.arange(N) + 1, count))
