"""Reading numbers and dates as a count of steps."""

from collections.abc import Iterator
from typing import Literal, NamedTuple, cast

import numpy as np
import pandas as pd

from ..errors import InvalidCovarianceError
from ..formulas.date_text import advice_on_dates
from ..linalg.arrays import Flags, Floats, Ints
from ..messages import listing
from ..tolerances import ON_STEP
from .dates import DATED, as_dates, step_names
from .row_variables import RowVariables

_DAY, _HOUR = 86_400, 3_600

# The ticks of clock time in a second.
_PER_SECOND = {"nanosecond": 10**9, "microsecond": 10**6}

# The units of the local calendar, from the coarsest.
_CALENDAR = ("month", "half month", "week", "weekday", "day")

# Summer time moves the hour at most this often in a year: twice, and twice more around Ramadan.
_CLOCK_CHANGES = 4

# The hour of UTC at which the next day begins in the most eastern zone.
_FIRST_MIDNIGHT = 10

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

    The `unit` of the ticks is "number", "period", "nanosecond", "microsecond", or one of the local
    calendar: "month", "half month", "week", "weekday" or "day". `day` is the day of the month of
    monthly dates, with 31 for the last and 0 if it varies, or the last day of a month's first half.
    A time falls on its date once `shift` seconds are added.
    """

    unit: str
    size: float = 1
    origin: float = 0
    day: int = 0
    shift: int = 0
    #: What tells the frequency of periods in any version of pandas; 0 if it is not known.
    period: int = 0

    @classmethod
    def of(cls, variables: RowVariables) -> "Clock":
        """Find the step of the variable "time"."""
        times = _converted(variables)
        if times.dtype.kind in "iuf":
            return cls("number", 1, int(times.min()) if times.dtype.kind != "f" else 0)
        groups = variables.codes("groups")
        readings = []
        if isinstance(times, pd.DatetimeIndex):
            readings = [_on_calendar(times, groups, shift) for shift in _shifts(times)]
        if readings:
            clock, ticks, gaps = min(readings, key=lambda each: _CALENDAR.index(each[0].unit))
        else:
            times = _converted(variables, local=False)
            period = _tenth_period(times)
            clock = cls("period" if period else "nanosecond", period=period)
            clock = clock._without_overflow(times)
            ticks = clock._ticks(times)[0]
            gaps = _gaps(ticks, groups)
        size = int(np.gcd.reduce(gaps)) if len(gaps) else 1
        if isinstance(times, pd.PeriodIndex):
            size = int(np.gcd(size, cast(pd.offsets.BaseOffset, times.freq).n))
        elif len(gaps) and (typical := np.median(gaps)) > _TYPICAL_GAP * size:
            sizes = [seconds * _PER_SECOND.get(clock.unit, 0) for seconds in (_DAY, _HOUR, 60, 1)]
            size = next((each for each in sizes if 0 < each <= typical), size)
        return clock._replace(size=size, origin=int(ticks.min()))

    def in_common_steps(self, variables: RowVariables) -> "Clock":
        """Return the clock of numbers in the longest step that they share, if they have one."""
        times = self._ticks(_converted(variables))[0]
        gaps = _gaps(times, variables.codes("groups"))
        if not len(gaps):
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
        times = _converted(variables, local=self.unit in _CALENDAR)
        if (times.dtype.kind in "iuf") != (self.unit == "number"):
            raise InvalidCovarianceError(f"time mixes numbers and dates. Give it in {self}.")
        is_undated = times.dtype.kind == "m" and self.unit in _CALENDAR
        if is_undated or isinstance(times, pd.PeriodIndex) != (self.unit == "period"):
            raise InvalidCovarianceError(
                f"time has values such as {listing(times[:1])}, and the model counts in {self}. "
                "Give it as the model's rows had it: as dates, as periods or as durations."
            )
        if self.period not in (0, _tenth_period(times)):
            raise InvalidCovarianceError(
                f"time has periods such as {listing(times[:1])}, and the model's rows had another "
                "frequency. Convert them by asfreq."
            )
        coarser = self._without_overflow(times)
        if coarser != self:
            return coarser.steps(variables)
        ticks, fits = self._ticks(times)
        groups = variables.codes("groups")
        if self.unit in _CALENDAR:
            # Two different times must not pass for one, and so for one error.
            instants = cast(pd.DatetimeIndex, times).asi8
            firsts = pd.Series(instants).groupby([groups, ticks], sort=False).transform("first")
            fits = fits & (firsts.to_numpy() == instants)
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

    def _without_overflow(self, times: pd.Index) -> "Clock":
        """Return the clock in microseconds where nanoseconds overflow, after 292 years."""
        if self.unit != "nanosecond" or not len(times):
            return self
        times = cast(pd.DatetimeIndex, times)
        tick = pd.Timedelta(1, times.unit).value
        ends = 0, self.origin, int(times.asi8.min()) * tick, int(times.asi8.max()) * tick
        if max(ends) - min(ends) < 2**63:
            return self
        size = self.size // 1000 if self.size % 1000 == 0 else self.size / 1000
        return Clock("microsecond", size, self.origin // 1000)

    def _ticks(self, times: pd.Index) -> tuple[Ints, Flags]:
        """Return whole ticks, or the numbers themselves, and which times lie on a tick."""
        every = np.ones(len(times), bool)
        if self.unit == "number":
            return times.to_numpy(np.float64 if times.dtype.kind == "f" else np.int64), every
        if self.unit == "period":
            return np.asarray(times.astype(np.int64)), every
        times = cast(pd.DatetimeIndex, times)
        if self.unit in _PER_SECOND:
            return times.as_unit("ns" if self.unit == "nanosecond" else "us").asi8, every
        times = _shifted(times, self.shift)
        days = times.to_numpy().astype("M8[D]")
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
        if self.unit in _PER_SECOND:
            tick: Literal["ns", "us"] = "ns" if self.unit == "nanosecond" else "us"
            return f"steps of {pd.Timedelta(self.size, tick)}"
        if self.size == 1:
            return f"{self.unit}s"
        return f"steps of {self.size:.10g}" + f" {self.unit}s" * (self.unit != "number")


def _tenth_period(times: pd.Index) -> int:
    """Return the nanosecond at which the tenth period since 1970 starts, or 0 for other times."""
    if not isinstance(times, pd.PeriodIndex):
        return 0
    tenth = pd.arrays.PeriodArray(np.array([10]), dtype=cast(pd.PeriodDtype, times.dtype))
    return int(pd.PeriodIndex(tenth).start_time[0].value)


def _converted(variables: RowVariables, local: bool = True) -> pd.Index:
    """Return the variable "time" as NumPy's numbers, or as pandas' dates, periods or durations."""
    given = variables.column("time")
    times = pd.Index(pd.Categorical(given).codes) if step_names(given) else as_dates(given, local)
    if isinstance(times, DATED):
        return times
    if times.dtype.kind in "iu":
        return pd.Index(times.to_numpy(np.int64), copy=False)
    if times.inferred_type == "string":
        distinct = cast("pd.Index[str]", times.unique())
        advice = advice_on_dates(distinct)
        if distinct.str.fullmatch(r"(?:19|20)\d\d[01]\d(?:[0-3]\d)?").all():
            form = "%Y%m%d"[: len(distinct[0]) - 2]
            advice = f"These are dates: parse them with pd.to_datetime and format={form!r}."
        numbers = pd.to_numeric(distinct.to_series().str.replace(",", "."), "coerce")
        if advice or numbers.isna().all():
            raise InvalidCovarianceError(
                f"time holds text: {listing(distinct)}. {advice or 'Give it numbers or dates.'} "
                "Or give an ordered pd.Categorical, with its categories= in the order of time."
            )
    return pd.Index(variables.numbers("time")[:, 0])


def _gaps(ticks: Ints, groups: Ints) -> Ints:
    """Return the gaps between the distinct ticks of each group."""
    order = np.lexsort((ticks, groups))
    gaps = np.diff(ticks[order])[np.diff(groups[order]) == 0]
    return gaps[gaps > 0]


def _shifts(times: pd.DatetimeIndex) -> list[int]:
    """Return the seconds that may bring the times onto their dates; none for clock times.

    Dates have one time of day, except that summer time may move it by an hour: in UTC, or where
    it skips midnight. The date at home may then also be the next one.
    """
    distinct, in_utc = times.unique().sort_values(), str(times.tz) == "UTC"
    wall = distinct.tz_localize(None)
    of_day = wall - wall.normalize()
    hours = of_day[0] / pd.Timedelta(hours=1)
    moves = (((of_day - of_day[0]) / pd.Timedelta(hours=1)).to_numpy() + 12) % 24 - 12
    if not (moves.any() or in_utc):
        return [0]
    by_summer_time = (
        np.isin(np.abs(moves), [0, 0.5, 1]).all()
        and np.ptp(moves) <= 1
        and np.count_nonzero(np.diff(moves)) <= _CLOCK_CHANGES * wall.year.nunique()
        and (np.diff(distinct.as_unit("s").asi8) >= _DAY - _HOUR).all()
    )
    if not by_summer_time:
        return []
    # An hour's move, also that of a later row, must not cross midnight.
    shift = _HOUR if hours < 1 else -_HOUR if hours >= 23 else 0
    return [shift, shift + _DAY] if hours >= _FIRST_MIDNIGHT else [shift]


def _shifted(times: pd.DatetimeIndex, shift: int) -> pd.DatetimeIndex:
    return times.tz_localize(None) + np.timedelta64(shift, "s")


def _on_calendar(times: pd.DatetimeIndex, groups: Ints, shift: int) -> tuple[Clock, Ints, Ints]:
    """Return the coarsest calendar of some dates, their ticks on it, and the gaps."""
    dates = _shifted(times, shift)
    clock = _calendar(dates.unique())
    ticks = clock._ticks(dates)[0]
    gaps = _gaps(ticks, groups)
    if clock.unit == "day" and len(gaps) and gaps.min() > np.gcd.reduce(gaps):
        for coarser in _loose_calendars(dates, groups):
            own = coarser._ticks(dates)[0]
            apart = _gaps(own, groups)
            if len(apart) == len(gaps):
                return coarser._replace(shift=shift), own, apart
    return clock._replace(shift=shift), ticks, gaps


def _calendar(distinct: pd.DatetimeIndex) -> Clock:
    """Return the coarsest unit of the calendar on which all the dates lie."""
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
    days = pd.Series(np.where(times.is_month_end, 31, times.day))
    count = times.nunique()
    if count < _SEVERAL_DATES:
        return
    by_group = days.groupby(groups)
    working = bool((times.day_of_week < 5).all())
    first, last = by_group.min(), by_group.max()
    if ((first == last) | (first >= 28) | ((last - first < 7) & working)).all():
        yield Clock("month")
    if set(days) in _HALF_MONTHS:
        yield Clock("half month", day=int(days.min()))
    usual = np.bincount(times.day_of_week).max() >= _USUAL_WEEKDAY * len(times)
    if working and usual and count >= _MANY_DATES:
        yield Clock("week")
