"""Reading numbers and dates as a count of steps."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Flags, Floats, Ints
from ..core.tolerances import ON_STEP
from ..errors import InvalidCovarianceError
from .row_variables import RowVariables

_NANOSECONDS = {"day": 86_400 * 10**9, "hour": 3_600 * 10**9, "minute": 60 * 10**9, "second": 10**9}

# Dates are regular, with gaps, if most of them lie within this many steps of the one before.
_TYPICAL_GAP = 10

# Fractional times are regular if at least this share of their gaps are one step.
_SINGLE_STEPS = 0.25

# Fewer dates than this may avoid the weekends by chance.
_MANY_DATES = 10

# Fewer dates than this may fall in the same week of their months by chance.
_SEVERAL_DATES = 4

# Weekly dates that holidays move still fall on one weekday at least this often.
_USUAL_WEEKDAY = 0.75

# The days of the month of twice-monthly dates, with 31 for the last.
_HALF_MONTHS = ({1, 15}, {1, 16}, {15, 31})


class Clock(NamedTuple):
    """How times become steps: as ``(ticks - origin) / size``. The fields are saved.

    The `unit` of the ticks is "number", "period", "nanosecond", or one of the local calendar:
    "month", "half month", "week", "weekday" or "day". `day` is the day of the month of monthly
    dates, with 31 for the last and 0 if it varies, or the last day of a month's first half.
    """

    unit: str
    size: float = 1
    origin: float = 0
    day: int = 0

    @classmethod
    def of(cls, variables: RowVariables) -> "Clock":
        """Find the step of the variable "time"."""
        times = _converted(variables)
        if times.dtype.kind in "iuf":
            return cls("number", 1, int(times.min()) if times.dtype.kind != "f" else 0)
        clock, groups = _calendar(times), variables.codes("groups")
        ticks = clock._ticks(times)[0]
        gaps = _gaps(ticks, groups)
        if clock.unit == "day" and len(gaps) and gaps.min() > np.gcd.reduce(gaps):
            for coarser in _loose_calendars(times, groups):
                own = coarser._ticks(times)[0]
                if len(apart := _gaps(own, groups)) == len(gaps):
                    clock, ticks, gaps = coarser, own, apart
                    break
        size = int(np.gcd.reduce(gaps)) if len(gaps) else 1
        if isinstance(times, pd.PeriodIndex):
            size = int(np.gcd(size, times.freq.n))
        elif len(gaps) and (typical := np.median(gaps)) > _TYPICAL_GAP * size:
            sizes = _NANOSECONDS.values() if clock.unit == "nanosecond" else ()
            size = next((each for each in sizes if each <= typical), size)
        return clock._replace(size=size, origin=int(ticks.min()))

    def in_common_steps(self, variables: RowVariables) -> "Clock":
        """Return the clock of numbers in the longest step that they share, if they have one."""
        times = self._ticks(_converted(variables))[0]
        if not len(gaps := _gaps(times, variables.codes("groups"))):
            return self
        if times.dtype.kind != "f":
            return self._replace(size=int(np.gcd.reduce(gaps)), origin=int(times.min()))
        counts = np.rint(gaps / gaps.min())
        sizes = [gaps.sum() / counts.sum()] if np.mean(counts == 1) >= _SINGLE_STEPS else []
        if gaps.min() + ON_STEP >= 1 and gaps.max() < 2**53:
            sizes.insert(0, np.gcd.reduce(np.rint(gaps).astype(np.int64)))
        for size in sizes:
            clock = self._replace(size=float(size), origin=float(times.min()))
            if not (clock.steps(variables) % 1).any():
                return clock
        return self._replace(size=1, origin=0)

    def steps(self, variables: RowVariables) -> Floats:
        """Return the variable "time" in steps."""
        times = _converted(variables)
        if (times.dtype.kind in "iuf") != (self.unit == "number"):
            raise InvalidCovarianceError(f"time mixes numbers and dates. Give it in {self}.")
        (ticks, fits), groups = self._ticks(times), variables.codes("groups")
        if self.unit not in ("number", "period", "nanosecond"):
            # Two different times must not pass for one, and so for one error.
            firsts = pd.Series(times.asi8).groupby([groups, ticks], sort=False).transform("first")
            fits = fits & (firsts.to_numpy() == times.asi8)
        if not np.all(fits):
            at = np.flatnonzero(~fits)
            raise InvalidCovarianceError(
                f"time is {variables.label('time', at[0])} at {variables.name(at[:1])}, off the "
                f"model's calendar, which goes in {self}. Correct it, or give time as numbers."
            )
        since = ticks - self.origin
        inexact = isinstance(self.size, float)
        if (inexact or self.size > 1) and "groups" in variables.columns:
            # Groups need not be in step with one another, as fiscal years are not.
            since = since - (since[np.unique(groups, return_index=True)[1]] % self.size)[groups]
        steps = since / self.size
        if inexact:
            whole = np.rint(steps)
            steps = np.where(np.abs(steps - whole) <= ON_STEP, whole, steps)
        return steps

    def _ticks(self, times: pd.Index) -> tuple[Ints, Flags]:
        """Return whole ticks, or the numbers themselves, and which times lie on a tick."""
        every = np.ones(len(times), bool)
        if self.unit == "number":
            return times.to_numpy(np.float64 if times.dtype.kind == "f" else np.int64), every
        if self.unit == "period":
            return np.asarray(times.astype(np.int64)), every
        if self.unit == "nanosecond":
            naive = times.tz_convert(None) if getattr(times, "tz", None) else times
            return naive.as_unit("ns").to_numpy().view(np.int64), every
        days = times.tz_localize(None).to_numpy().astype("M8[D]")
        if self.unit == "month":
            fits = times.day == np.minimum(self.day, times.days_in_month) if self.day else every
            return days.astype("M8[M]").view(np.int64), np.asarray(fits)
        if self.unit == "half month":
            return 2 * days.astype("M8[M]").view(np.int64) + (times.day > self.day), every
        if self.unit == "week":
            return (days - np.datetime64("1970-01-05")).view(np.int64) // 7, every
        if self.unit == "weekday":
            return np.busday_count(np.datetime64("1970-01-01"), days), np.is_busday(days)
        return days.view(np.int64), every

    def __str__(self) -> str:
        if self.unit == "nanosecond":
            return f"steps of {pd.Timedelta(self.size)}"
        if self.size == 1:
            return f"{self.unit}s"
        return f"steps of {self.size:.10g}" + f" {self.unit}s" * (self.unit != "number")


def _converted(variables: RowVariables) -> pd.Index:
    """Return the variable "time" as NumPy's numbers, or as pandas' dates, periods or durations."""
    times = variables.column("time")
    if isinstance(times, pd.CategoricalIndex):
        times = times.categories[times.codes]
    if isinstance(times, (pd.DatetimeIndex, pd.PeriodIndex, pd.TimedeltaIndex)):
        return times
    if times.dtype.kind in "iu":
        return pd.Index(times.to_numpy(np.int64), copy=False)
    if times.dtype.kind != "f":
        listed = pd.Index(times.tolist())
        if isinstance(listed, (pd.DatetimeIndex, pd.PeriodIndex, pd.TimedeltaIndex)):
            return listed
        dashed = listed.inferred_type == "string" and "-" in listed[0][1:]
        if dashed or listed.inferred_type == "date":
            with suppress(ValueError):
                return pd.to_datetime(listed, format="ISO8601")
    return pd.Index(variables.numbers("time")[:, 0])


def _gaps(ticks: Ints, groups: Ints) -> Ints:
    """Return the gaps between the distinct ticks of each group."""
    order = np.lexsort((ticks, groups))
    gaps = np.diff(ticks[order])[np.diff(groups[order]) == 0]
    return gaps[gaps > 0]


def _calendar(times: pd.Index) -> Clock:
    """Return the coarsest unit of the calendar on which all the times lie."""
    if not isinstance(times, pd.DatetimeIndex):
        return Clock("period" if isinstance(times, pd.PeriodIndex) else "nanosecond")
    distinct = times.unique().tz_localize(None)
    if (distinct - distinct.normalize()).nunique() > 1:
        return Clock("nanosecond")
    day = 31 if distinct.is_month_end.all() else int(distinct.day.max())
    if len(distinct) > 1 and (distinct.day == np.minimum(day, distinct.days_in_month)).all():
        return Clock("month", day=day)
    days = distinct.to_numpy().astype("M8[D]")
    weekdays = np.busday_count(days.min(), days.max()) + 1
    if np.is_busday(days).all() and len(days) >= max(_MANY_DATES, weekdays / 2):
        return Clock("weekday")
    return Clock("day")


def _loose_calendars(times: pd.DatetimeIndex, groups: Ints) -> Iterator[Clock]:
    """Yield the calendars that may have given dates which lie on none exactly.

    Such are the last trading days of months or weeks, and each group's own day of the month.
    """
    days, count = pd.Series(np.where(times.is_month_end, 31, times.day)), times.nunique()
    if count < _SEVERAL_DATES:
        return
    by_group, working = days.groupby(groups), (times.day_of_week < 5).all()
    first, last = by_group.min(), by_group.max()
    if ((first == last) | (first >= 28) | (working & (last - first < 7))).all():
        yield Clock("month")
    if set(days) in _HALF_MONTHS:
        yield Clock("half month", day=int(days.min()))
    usual = np.bincount(times.day_of_week).max() >= _USUAL_WEEKDAY * len(times)
    if working and usual and count >= _MANY_DATES:
        yield Clock("week")
