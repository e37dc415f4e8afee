"""Dates and ordered categories as times, in whatever type they come."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from ..errors import InvalidCovarianceError, warn
from ..formulas.date_text import advice_on_dates
from ..messages import listing

DATED = (pd.DatetimeIndex, pd.PeriodIndex, pd.TimedeltaIndex)

# A time of day in ISO 8601, and its offset from UTC.
_OFFSET = r"(\d[T ][\d:.]+) ?(?:Z|[-+]\d\d(?::?\d\d)?)$"


def are_values(times: pd.Index) -> bool:
    """Say whether the times are numbers, or are in pandas' own types for times."""
    return times.dtype.kind in "iuf" or isinstance(times, DATED)


def as_dates(times: pd.Index, local: bool = True) -> pd.Index:
    """Return dates, periods or durations in pandas' own types, and other values as they are.

    Texts with offsets from UTC need not share a zone. They are read on their own wall clocks if
    `local`, and otherwise in UTC.
    """
    if isinstance(times, pd.CategoricalIndex):
        used = times.remove_unused_categories()
        return as_dates(used.categories, local)[used.codes]
    if isinstance(times.dtype, pd.ArrowDtype) and times.dtype.kind in "Mm":
        import pyarrow as pa

        return pd.Index(pa.array(times.array).to_pandas(date_as_object=False))
    if are_values(times) or not len(times):
        return times
    listed = times if times.inferred_type == "string" else pd.Index(times.tolist())
    dashed = listed.inferred_type == "string" and "-" in listed[0][1:]
    if dashed or listed.inferred_type in ("date", "datetime"):
        codes, distinct = listed.factorize()
        with suppress(ValueError):
            return _parsed(pd.Index(distinct).astype(str), local)[codes]
    return listed


def _parsed(texts: pd.Index, local: bool) -> pd.DatetimeIndex:
    if re.search(_OFFSET, texts[0]):
        wall = texts.str.replace(_OFFSET, r"\1", regex=True)
        if (wall == texts).any():
            raise ValueError("Only some of the times have an offset.")
        return pd.to_datetime(wall if local else texts, format="ISO8601", utc=not local)
    try:
        return pd.DatetimeIndex(pd.to_datetime(texts, format="ISO8601"))
    except pd.errors.OutOfBoundsDatetime:
        # pandas 2 parses to nanoseconds, which reach back only to 1677.
        return pd.DatetimeIndex(np.array(texts, "M8[us]"))


def step_names(times: pd.Index, known: Sequence[str] = ()) -> list[str]:
    """Return the ordered categories that count as steps, which may go on from `known` ones.

    Categories that are numbers or dates stand for their values, and so give none.
    """
    if not (isinstance(times, pd.CategoricalIndex) and times.ordered):
        return list(known)
    if not known and are_values(as_dates(times.categories)):
        return []
    names = times.categories.astype(str).tolist()
    return names if names[: len(known)] == list(known) else list(known)


def warn_of_alphabet(names: Sequence[str], title: str) -> None:
    """Warn of steps that are in the order of the alphabet, though they spell another."""
    if list(names) != sorted(names):
        return
    padded = [re.sub(r"\d+", lambda number: number[0].zfill(20), name) for name in names]
    orders: Sequence[pd.Index] = [pd.Index(padded)]
    texts = [f"{name} 2000" if name.isalpha() else name for name in names]
    if advice_on_dates(texts) and not re.match(r"\d{4}.?[\dQ]", texts[0]):
        read = (pd.to_datetime(texts, "coerce", first, format="mixed") for first in (False, True))
        orders = [dates for dates in read if not dates.hasnans] or orders
    if not any(order.is_monotonic_increasing for order in orders):
        warn(
            f"{title} has its ordered categories in the order of the alphabet ({listing(names)}), "
            "and counts them so. Give pd.Categorical its categories= in the order of time."
        )


def in_steps(times: pd.Index, names: Sequence[str], title: str = "time") -> pd.Index:
    """Return the place of each time among the `names` of the steps; NaN for a missing one."""
    codes, distinct = times.factorize()
    places = pd.Index(names).get_indexer(pd.Index(distinct).astype(object).astype(str))
    if (places < 0).any():
        raise InvalidCovarianceError(
            f"{title} has {listing(distinct[places < 0])}, and the model's ordered categories are "
            f"{listing(names)}. Give it an ordered categorical that begins with all of those."
        )
    return pd.Index(places[codes]).where(codes >= 0)
