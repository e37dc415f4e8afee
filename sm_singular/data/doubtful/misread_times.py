"""Times that are not what they seem: 202101 for a month, or a day that was taken for the month."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...errors import warn
from ...linalg.arrays import Floats, Ints
from ...messages import listing
from ...tolerances import ON_STEP
from ..dates import are_values, as_dates
from ..row_variables import RowVariables
from ..times import Clock

# The years with which a number may begin to be a date. Excel's serials since 1960 lie beyond.
_YEARS = 1700, 2200

# Fewer irregular numbers than this may all end in a quarter, a month or a week by chance.
_SEVERAL = 6

# Swapping day and month may mend fewer breaks than this by chance.
_MENDED = 3

# Gaps that differ by less than this share, as those of months do, leave nothing to mend.
_EVEN = 0.125

# Regular dates, some of them missing, fill this share of their span; spells of days do not.
_FILLED = 0.75

SWAPPED = (
    "has dates whose day and month seem swapped, which gives them false gaps or a false order. "
    "Parse the text again with pd.to_datetime and a format such as '%d/%m/%Y'; or, if the dates "
    "are right, give them as a count of days."
)


class _Code(NamedTuple):
    """Dates as numbers `t`. `padded`, which messages show as `text`, gives them in `format`."""

    digits: int
    meaning: str
    format: str
    text: str = "t"
    padded: Callable[[Ints], Ints] = np.asarray
    #: The limits of the first four digits.
    years: tuple[int, int] = _YEARS


_CODES = (
    _Code(5, "quarters", "%Y%m", "(10 * t - t % 10 * 7)", lambda t: 10 * t - t % 10 * 7),
    _Code(6, "months", "%Y%m"),
    _Code(6, "months and days", "%Y%m%d", "(t + 2e7)", lambda t: t + 2 * 10**7, (1000, 4000)),
    _Code(6, "weeks", "%G%V%u", "(10 * t + 1)", lambda t: 10 * t + 1),
    _Code(6, "weeks", "%Y%W%w", "(10 * t + 1)", lambda t: 10 * t + 1),
    _Code(7, "days", "%Y%j"),
    _Code(8, "months and days", "%Y%m%d"),
    _Code(10, "hours", "%Y%m%d%H"),
    _Code(12, "minutes", "%Y%m%d%H%M"),
    _Code(14, "seconds", "%Y%m%d%H%M%S"),
)


def steps_of(times: pd.Index) -> Floats:
    """Return the times of one series in steps of their calendar."""
    variables = RowVariables(len(times), {"time": (times,)}, listing)
    return Clock.of(variables).steps(variables)


def written_dates(times: pd.Index) -> tuple[_Code, pd.DatetimeIndex] | None:
    """Return the dates that sorted, distinct numbers spell, if as numbers they have false gaps."""
    if (found := _decoded(times)) is None:
        return None
    numbers: Ints = times.to_numpy(np.int64)
    given, meant = np.diff(numbers), np.diff(steps_of(found[1]))
    # Equal steps are regular as they stand, though they may happen to read as dates.
    if len(set(given)) < 2 or len(set(meant / given)) < 2:
        return None
    return found if len(times) >= _SEVERAL or found[0].digits == 8 or np.ptp(meant) == 0 else None


def _decoded(times: pd.Index) -> tuple[_Code, pd.DatetimeIndex] | None:
    if times.dtype.kind not in "iuf":
        return None
    ends = times.min(), times.max()
    for code in _CODES:
        first, last = code.years
        if all(first <= end / 10 ** (code.digits - 4) < last for end in map(float, ends)):
            # Most numbers that are no dates show it among the first few.
            for some in (times[:100], times):
                text = code.padded(some.to_numpy(np.int64)).astype(str)
                dates = pd.to_datetime(text, format=code.format, errors="coerce")
                if dates.hasnans or (some.to_numpy(float) % 1).any():
                    break
            else:
                return code, dates
    return None


def are_swapped(times: pd.Index) -> bool:
    """Say whether distinct dates, in the order of the rows, have their day for their month.

    A parser swaps the two where the day is at most 12. Undoing that then leaves far fewer uneven
    gaps, or far fewer dates out of order, which is all that shows in whole years of days.
    """
    if not isinstance(times, pd.DatetimeIndex) or len(times) < _MENDED:
        return False
    days = pd.unique(times.tz_localize(None).to_numpy().astype("M8[D]"))
    apart = np.diff(days).astype(int)
    if len(days) < _MENDED or np.ptp(apart) < _EVEN * apart.min():
        return False
    years, months = days.astype("M8[Y]").astype("M8[M]"), days.astype("M8[M]")
    day, month = (days - months).astype(int), (months - years).astype(int)
    mended = np.where(day < 12, (years + day).astype("M8[D]") + month, days)
    given, meant = (np.diff(steps_of(pd.DatetimeIndex(np.sort(each)))) for each in (days, mended))
    before, after = (np.sum(gaps != _usual(gaps)) for gaps in (given, meant))
    if _far_fewer(_turns(mended), _turns(days)):
        return not _far_fewer(before, after)
    if _in_one_month(times):
        # The gaps within a year are the same either way, so one New Year that closes is enough.
        return after < min(before, len(meant) / 2) and len(np.unique(years)) < len(days)
    return _far_fewer(after, before) and _usual(meant) * len(meant) >= _FILLED * meant.sum()


def _in_one_month(times: pd.Index) -> bool:
    """Say whether these may be monthly dates that were swapped, all of them."""
    return (
        isinstance(times, pd.DatetimeIndex) and times.month.nunique() == 1 and times.day.max() <= 12
    )


def _usual(gaps: Floats) -> float:
    return float(np.quantile(gaps, 0.5, method="lower"))


def _turns(days: np.ndarray) -> int:
    """Count the dates that go against the order of most."""
    return int(min(np.sum(days[1:] < days[:-1]), np.sum(days[1:] > days[:-1])))


def _far_fewer(after: int, before: int) -> bool:
    return bool(2 * after <= before and before - after >= _MENDED)


def distinct_times(times: pd.Index) -> pd.Index:
    """Return the distinct times as numbers or dates, in the order of the rows."""
    return as_dates(times.unique().dropna())


def titled(argument: str, column: object) -> str:
    """Name an argument together with its column, if that has a name."""
    return argument if column is None else f"{argument}={column!r}"


def may_be_misread(times: pd.Index) -> bool:
    """Say whether further rows may show that distinct times are misread, as 202201 after 202112."""
    return _in_one_month(times) or _decoded(_without_point(times)[0]) is not None


def warn_of_misreading(times: pd.Index, dtype: object, title: str) -> bool:
    """Warn of false gaps in the distinct times of a column, and say whether there are any."""
    if times.dtype.kind in "iuf":
        fault = _as_numbers(times.sort_values()) or _as_categories(dtype)
    else:
        fault = SWAPPED if are_swapped(times) else _as_categories(dtype)
    if fault:
        warn(f"{title} {fault}")
    return bool(fault)


def _without_point(times: pd.Index) -> tuple[pd.Index, str]:
    """Return 2021.1 or 2021.01 as a whole number, with the code that makes it one."""
    if times.dtype.kind == "f" and _YEARS[0] <= times.min() and times.max() < _YEARS[1]:
        for scale in (10, 100):
            whole = np.rint(scale * times)
            if np.allclose(whole, scale * times, 0, ON_STEP):
                return whole, f"({scale} * t).round()"
    return times, "t"


def _as_numbers(given: pd.Index) -> str | None:
    """Describe the false gaps of sorted numbers that spell dates."""
    times, whole = _without_point(given)
    if (found := written_dates(times)) is None:
        return None
    code, dates = found
    numbers = times.to_numpy(np.int64)
    meaning = code.meaning
    gaps = np.diff(steps_of(dates))
    cure = f"pd.to_datetime({code.text}.astype('int64').astype(str), format={code.format!r})"
    base = 10 ** (code.digits - 4)
    count = (numbers % base).max()
    if count <= {5: 3, 6: 4}.get(code.digits, 0):
        # Half years are not the first two quarters, nor are quarters the first four months.
        meaning = "periods"
        cure = f"{count} * (t // {base}) + t % {base}, if a year has {count} of them"
    at = int(np.argmax(np.diff(numbers) / gaps.clip(1)))
    cure = re.sub(r"\bt\b", whole, cure)
    return (
        f"seems to hold years with their {meaning}, but counts as numbers, with a false gap from "
        f"{given[at]:.15g} to {given[at + 1]:.15g}. Convert such a column t with {cure}; or, if "
        "the gaps are meant, subtract its least value."
    )


def _as_categories(dtype: object) -> str | None:
    """Describe the gaps of ordered categories that count by their values."""
    if not isinstance(dtype, pd.CategoricalDtype) or not dtype.ordered:
        return None
    values = as_dates(dtype.categories)
    if not are_values(values) or (np.diff(steps_of(values)) == 1).all():
        return None
    return (
        "has ordered categories that are numbers or dates, so their values count, and these are "
        "not consecutive steps. Give its .cat.codes to make them so; or, if the gaps are meant, "
        "give the plain values."
    )
