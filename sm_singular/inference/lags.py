"""Warnings for a HAC covariance whose lags, counted as in statsmodels, are not steps of time."""

from contextlib import suppress

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from ..core.arrays import Floats, Ints
from ..errors import warn
from ..inputs.row_variables import RowVariables
from ..inputs.times import Clock
from ..messages import listing

# A step may be this many times the shortest and be no gap, as months are in days or decimal years.
_UNEVEN = 1.25

# Dates that are written as whole numbers, by their count of digits.
_DATE_FORMATS = {6: "%Y%m", 8: "%Y%m%d"}


def warn_of_gaps(name: str, times: np.ndarray, earlier: Ints, later: Ints) -> None:
    """Warn unless the pairs that count as one lag apart are all one step apart.

    They are given by their positions among the sorted, distinct `times`.
    """
    steps = _steps(times)
    apart = steps[later] - steps[earlier]
    shortest = apart[apart > 0].min(initial=np.inf)
    wrong = np.flatnonzero((apart <= 0) | (apart > _UNEVEN * shortest))
    if not len(wrong):
        return
    labels = pd.Index(times).astype(str)
    places = dict.fromkeys(f"{labels[earlier[i]]} to {labels[later[i]]}" for i in wrong)
    cure = "number the periods from 0 and leave the gaps in that count"
    if name == "hac-panel":
        cure = "give each panel one row for each time, of weight 0 where it has no data"
    warn(
        f"cov_kwds['time'] does not go in equal steps, and cov_type={name!r} counts one lag from "
        f"{listing(places)}, as statsmodels does. For lags in time, {cure}.",
        ValueWarning,
    )


def warn_of_units(times: Ints, lags: int, due: int) -> None:
    """Warn where whole numbers, taken as periods from 0, give other lags than at another origin.

    `lags` is the greatest lag, and `due` what it would be if they started at 0.
    """
    step = int(np.diff(times).min()) if len(times) > 1 else 1
    if step > 1 or lags != due:
        fault = f"those are {step} or more lags apart" if step > 1 else "maxlags=None counts from 0"
        warn(
            f"cov_kwds['time'] is {listing(times)}. As in statsmodels, cov_type='hac-groupsum' "
            f"takes such small whole numbers for a count of periods, so {fault}. Number the "
            "periods 0, 1, 2 and so on.",
            ValueWarning,
        )


def _steps(times: np.ndarray) -> Floats:
    """Return sorted times in steps of their calendar. Other labels count as consecutive."""
    index = pd.Index(times)
    if index.dtype.kind in "iu" and (written := _DATE_FORMATS.get(len(str(index[0])))):
        dates = pd.to_datetime(index.astype(str), format=written, errors="coerce")
        # Equal steps are regular as they stand, though they may happen to read as dates.
        index = index if dates.hasnans or len(set(np.diff(times))) == 1 else dates
    with suppress(TypeError, ValueError):
        variables = RowVariables(len(index), {"time": (index,)}, listing)
        return Clock.of(variables).steps(variables)
    return np.arange(len(times), dtype=float)
