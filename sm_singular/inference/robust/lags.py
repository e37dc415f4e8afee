"""Warnings for a HAC covariance whose lags, counted as in statsmodels, are not steps of time.

Each check returns its causes for doubt, and keeps quiet about those that an earlier fit has `told`.
"""

from collections.abc import Set
from contextlib import suppress

import numpy as np
import pandas as pd

from ...data.doubtful.misread_times import (
    SWAPPED,
    are_swapped,
    distinct_times,
    steps_of,
    written_dates,
)
from ...errors import warn
from ...formulas.date_text import advice_on_dates
from ...linalg.arrays import Floats, Ints
from ...messages import listing

# A step may be this many times the shortest and be no gap, as months are in days or decimal years.
_UNEVEN = 1.25


def warn_of_order(time: np.ndarray, title: str, told: Set[str]) -> set[str]:
    """Warn of dates that do not sort as time goes."""
    times = distinct_times(pd.Index(time))
    fault = SWAPPED if are_swapped(times) else None
    if times.inferred_type == "string" and not times.str.match(r"\d{4}").all():
        advice = advice_on_dates(times)
        fault = f"is text, and so is sorted by the alphabet. {advice}" if advice else None
    if fault and "order" not in told:
        warn(f"{title} {fault}")
    return {"order"} if fault else set()


def warn_of_gaps(
    name: str, times: np.ndarray, earlier: Ints, later: Ints, told: Set[str]
) -> set[str]:
    """Warn unless the pairs that count as one lag apart are all one step apart.

    They are given by their positions among the sorted, distinct `times`.
    """
    steps = _steps(times)
    apart = steps[later] - steps[earlier]
    shortest = apart[apart > 0].min(initial=np.inf)
    wrong = np.flatnonzero((apart <= 0) | (apart > _UNEVEN * shortest))
    if not len(wrong):
        return set()
    labels = pd.Index(times).astype(str)
    places = dict.fromkeys(f"{labels[earlier[i]]} to {labels[later[i]]}" for i in wrong)
    cure = "number the periods from 0 and leave the gaps in that count"
    if name == "hac-panel":
        cure = "give each panel one row for each time, of weight 0 where it has no data"
    if new := [place for place in places if place not in told]:
        warn(
            f"cov_kwds['time'] does not go in equal steps, and cov_type={name!r} counts one lag "
            f"from {listing(new)}, as statsmodels does. For lags in time, {cure}."
        )
    return set(places)


def warn_of_units(name: str, times: Ints, lags: int, due: int, told: Set[str]) -> set[str]:
    """Warn where whole numbers, taken as periods from 0, give other lags than at another origin.

    `lags` is the greatest lag, and `due` what it would be if they started at 0.
    """
    step = int(np.diff(times).min()) if len(times) > 1 else 1
    if step == 1 and lags == due:
        return set()
    if "units" not in told:
        fault = f"those are {step} or more lags apart" if step > 1 else "maxlags=None counts from 0"
        warn(
            f"cov_kwds['time'] is {listing(times)}. As in statsmodels, cov_type={name!r} "
            f"takes such small whole numbers for a count of periods, so {fault}. Number the "
            "periods 0, 1, 2 and so on."
        )
    return {"units"}


def _steps(times: np.ndarray) -> Floats:
    """Return sorted times in steps of their calendar. Other labels count as consecutive."""
    index = pd.Index(times)
    written = written_dates(index)
    with suppress(TypeError, ValueError):
        return steps_of(index if written is None else written[1])
    return np.arange(len(times), dtype=float)
