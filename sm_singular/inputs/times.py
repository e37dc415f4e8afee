"""Reading numbers and dates as a count of steps."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Flags, Floats, Ints
from ..errors import InvalidCovarianceError
from .row_variables import RowVariables

_NANOSECONDS = {"day": 86_400 * 10**9, "hour": 3_600 * 10**9, "minute": 60 * 10**9, "second": 10**9}

# Dates are regular, with gaps, if most of them lie within this many steps of the one before.
_TYPICAL_GAP = 10

# Fewer dates than this may avoid the weekends by chance.
_MANY_DATES = 10


class Clock(NamedTuple):
    """How times become steps: as ``(ticks - origin) / size``. The fields are saved.

    The `unit` of the ticks is "number", "period", "month", "weekday", "day" (on the local
    calendar) or "nanosecond". `day` is the day of the month of monthly dates, with 31 for the last.
    """

    unit: str
    size: int = 1
    origin: int = 0
    day: int = 0

    @classmethod
    def of(cls, variables: RowVariables) -> "Clock":
        """Find the step of the variable "time"."""
        times = _converted(variables)
        if times.dtype.kind in "iuf":
            return cls("number", 1, int(times.min()) if times.dtype.kind != "f" else 0)
        unit, day = _unit(times)
        ticks = cls(unit, day=day)._ticks(times)[0]
        groups = variables.codes("groups")
        order = np.lexsort((ticks, groups))
        gaps = np.diff(ticks[order])[np.diff(groups[order]) == 0]
        gaps = gaps[gaps > 0]
        size = int(np.gcd.reduce(gaps)) if len(gaps) and unit != "period" else 1
        if len(gaps) and (typical := np.median(gaps)) > _TYPICAL_GAP * size:
            sizes = _NANOSECONDS.values() if unit == "nanosecond" else ()
            size = next((each for each in sizes if each <= typical), size)
        return cls(unit, size, int(ticks.min()), day)

    def steps(self, variables: RowVariables) -> Floats:
        """Return the variable "time" in steps."""
        times = _converted(variables)
        if (times.dtype.kind in "iuf") != (self.unit == "number"):
            raise InvalidCovarianceError(f"time mixes numbers and dates. Give it in {self}.")
        ticks, fits = self._ticks(times)
        if not np.all(fits):
            at = np.flatnonzero(~fits)
            raise InvalidCovarianceError(
                f"time is {variables.label('time', at[0])} at {variables.name(at[:1])}, off the "
                f"model's calendar, which goes in {self}. Correct it, or give time as numbers."
            )
        return (ticks - self.origin) / self.size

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
            fits = times.day == np.minimum(self.day, times.days_in_month)
            return days.astype("M8[M]").view(np.int64), np.asarray(fits)
        if self.unit == "weekday":
            return np.busday_count(np.datetime64("1970-01-01"), days), np.is_busday(days)
        return days.view(np.int64), every

    def __str__(self) -> str:
        if self.unit == "nanosecond":
            return f"steps of {pd.Timedelta(self.size)}"
        plain = self.unit == "number" or self.size == 1
        return f"{self.unit}s" if plain else f"steps of {self.size} {self.unit}s"


def _converted(variables: RowVariables) -> pd.Index:
    """Return the variable "time" as NumPy's numbers, or as pandas' dates, periods or durations."""
    times = variables.column("time")
    if isinstance(times, pd.CategoricalIndex):
        times = times.categories[times.codes]
    if isinstance(times, (pd.DatetimeIndex, pd.PeriodIndex, pd.TimedeltaIndex)):
        return times
    if times.dtype.kind in "iu":
        return pd.Index(times.to_numpy(np.int64))
    if times.dtype.kind != "f":
        listed = pd.Index(times.tolist())
        if isinstance(listed, (pd.DatetimeIndex, pd.PeriodIndex, pd.TimedeltaIndex)):
            return listed
        dashed = listed.inferred_type == "string" and "-" in listed[0][1:]
        if dashed or listed.inferred_type == "date":
            with suppress(ValueError):
                return pd.to_datetime(listed, format="ISO8601")
    return pd.Index(variables.numbers("time")[:, 0])


def _unit(times: pd.Index) -> tuple[str, int]:
    """Return the coarsest unit of the calendar on which all the times lie, and `Clock.day`."""
    if not isinstance(times, pd.DatetimeIndex):
        return "period" if isinstance(times, pd.PeriodIndex) else "nanosecond", 0
    distinct = times.unique().tz_localize(None)
    if (distinct - distinct.normalize()).nunique() > 1:
        return "nanosecond", 0
    day = 31 if distinct.is_month_end.all() else int(distinct.day.max())
    if len(distinct) > 1 and (distinct.day == np.minimum(day, distinct.days_in_month)).all():
        return "month", day
    days = distinct.to_numpy().astype("M8[D]")
    weekdays = np.busday_count(days.min(), days.max()) + 1
    if np.is_busday(days).all() and len(days) >= max(_MANY_DATES, weekdays / 2):
        return "weekday", 0
    return "day", 0
