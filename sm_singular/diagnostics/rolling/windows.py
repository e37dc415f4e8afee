"""The fit in a window that slides along the rows."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import timedelta
from numbers import Integral
from typing import TypeAlias, TypeGuard, cast

import numpy as np
import pandas as pd
from scipy import stats

from ...aliases import Labelled, Selection
from ...data.dates import as_dates
from ...display import Displayed, Overview
from ...errors import RankWarning, warn
from ...inference.fit import Fit
from ...inference.hypotheses.wald import require_level
from ...linalg.arrays import Floats, Ints
from ...messages import listing, name_rows
from ...sample.row_lookup import RowLookup
from ..fitted_rows import columns_of
from ..plots.axes import Axes, Figure
from ..plots.paths import plot_paths
from .window_fits import WindowFits
from .window_rows import count

Span: TypeAlias = int | str | timedelta | np.timedelta64 | pd.offsets.BaseOffset

# Months, as a frequency and in ISO 8601, which pd.Timedelta takes for milliseconds and minutes.
_MONTHS = re.compile(r"M[Ss]\b|^P[^T]*M")
_ELAPSED = {"hours", "minutes", "seconds", "milliseconds", "microseconds", "nanoseconds"}
_CURE = "Give months as pd.DateOffset(months=3), minutes as '3min' and milliseconds as '3ms'."


class Rolling(Displayed):
    """The fit of the window that ends at each row, with NaN where there is none.

    Attributes
    ----------
    labels : Index
        Of the rows as given, the missing ones included.
    params, bse : DataFrame or ndarray
        As in a fit: the solution of least norm, and NaN for the standard error of a
        coefficient that the window cannot estimate.
    ssr, df_resid : Series or ndarray
    nobs : Series or ndarray
        The observations in each window, whether or not it was fitted.

    Notes
    -----
    A span leaves out a date exactly one span earlier. Text, a Timedelta and an offset of hours are
    elapsed time, while a DateOffset of days or more follows the local calendar and clock.

    A y that misses a window's exact relations is projected on them, with no further warning. A
    window with too few clusters for its `cov_type` has no `bse`. After an update, the missing rows
    count towards a window only if the data have sorted labels.
    """

    def __init__(
        self, fit: Fit, window: Span, min_nobs: int | None, places: tuple[pd.Index, Ints]
    ) -> None:
        if min_nobs is not None and not _is_count(min_nobs):
            raise ValueError(f"min_nobs is {min_nobs!r}. Give a whole number from 1 up, or None.")
        self._fit = fit
        self.window = window
        self.labels, place = places
        firsts = _first_rows(self.labels, window)
        starts, ends = (np.searchsorted(place, at) for at in (firsts, np.arange(len(firsts)) + 1))
        nobs = count(fit.sample.table.variances() < np.inf, starts, ends)
        fitted = nobs >= (min_nobs or 1)
        if min_nobs is None:
            fitted &= firsts >= 0
        if not fitted.any():
            raise ValueError(
                f"No window can be fitted: window is {window!r} and min_nobs is {min_nobs!r}, with "
                f"{len(firsts):,} rows and at most {nobs.max():,} observations in a window. Give "
                "a smaller min_nobs, which also admits the windows that are not yet full."
            )
        fits = WindowFits(fit, starts[fitted], ends[fitted])
        if fits.doubtful.any():
            where = name_rows(self.labels, np.flatnonzero(fitted)[fits.doubtful])
            warn(
                f"A rank was a matter of judgement in the windows that end at {where}. Fit one of "
                "them alone to see the cause, and set tol or relation_tol to settle it.",
                RankWarning,
            )

        def by_row(values: Floats) -> Labelled:
            whole = np.full((len(fitted), *values.shape[1:]), np.nan)
            whole[fitted] = values
            return fit.with_labels(whole, self.labels, "params")

        self.params, self.bse = by_row(fits.params), by_row(fits.bse)
        self.ssr, self.df_resid = by_row(fits.ssr), by_row(fits.df_resid)
        self.nobs = fit.with_labels(nobs.astype(float), self.labels)

    def _overview(self) -> Overview:
        fitted = int(np.isfinite(self.ssr).sum())
        values = {"window": str(self.window), "windows fitted": fitted}
        return Overview(f"Rolling fit of {len(self.labels):,} rows", values)

    def plot(
        self,
        params: Selection = None,
        alpha: float | None = 0.05,
        ax: Axes | Sequence[Axes] | None = None,
    ) -> Figure:
        """Plot each coefficient against the window's end, with gaps where it is not estimable.

        Parameters
        ----------
        params : str, int or list, optional
            Names, formula terms or positions. By default all.
        alpha : float or None
            One less the coverage of the pointwise intervals. None draws none.
        ax : Axes or list of Axes, optional
            One for all the coefficients, or one for each. By default each has a new panel.

        Returns
        -------
        Figure
        """
        fit = self._fit
        at = list(range(len(fit.names))) if params is None else columns_of(fit.sample, params)
        values, bse = np.asarray(self.params)[:, at], np.asarray(self.bse)[:, at]
        values, margins = np.where(np.isnan(bse), np.nan, values), None
        if alpha is not None:
            require_level(alpha)
            df = np.asarray(self.df_resid)[:, None] if fit.use_t else np.inf
            margins = bse * stats.t.isf(alpha / 2, df)
        names = [fit.names[j] for j in at]
        whole = np.where(fit.solution.structure.estimable, fit.params, np.nan)[at]
        return plot_paths(self.labels, values, names, ax, whole, margins)


def given_rows(sample: RowLookup) -> tuple[pd.Index, Ints]:
    """Return the labels of the rows as given, and the place among them of each row in the fit."""
    n, origin, labels = sample.n, sample.origin, sample.row_index.labels
    if origin is not None and origin.kept is not None:
        chosen = origin.chosen_positions
        labels = pd.RangeIndex(origin.given) if origin.labels is None else origin.labels
        return labels[chosen], np.flatnonzero(np.isin(chosen, origin.kept))
    if labels is None:
        return pd.RangeIndex(n), np.arange(n)
    lost = labels[:0] if sample.left_out is None else sample.left_out[~sample.left_out.isin(labels)]
    if not len(lost):
        return labels, np.arange(n)
    # An update keeps only the labels of the missing rows.
    if labels.is_monotonic_increasing and lost.dtype.kind == labels.dtype.kind:
        order = np.argsort(pd.factorize(labels.append(lost), sort=True)[0], kind="stable")
        return labels.append(lost)[order], np.flatnonzero(order < n)
    warn(
        f"The labels are not sorted, so after an update the places of the missing rows "
        f"{listing(lost)} are unknown, and no window counts them. Fit afresh to count them."
    )
    return labels, np.arange(n)


def _is_count(value: object) -> TypeGuard[int]:
    if isinstance(value, (bool, np.timedelta64)):
        return False
    return isinstance(value, Integral) and int(value) >= 1


def _as_span(window: Span) -> pd.Timedelta | pd.offsets.BaseOffset | None:
    """Return the window as a fixed length or a step of the calendar; None if it is neither."""
    if isinstance(window, str) and _MONTHS.search(window):
        raise ValueError(f"window is {window!r}, and months have no fixed length. {_CURE}")
    if isinstance(window, (str, timedelta, np.timedelta64, pd.offsets.Tick)):
        with suppress(ValueError):
            length = pd.NaT if str(window).isdigit() else pd.Timedelta(window)
            return length if isinstance(length, pd.Timedelta) else None
    if type(window) is pd.DateOffset and window.kwds and window.kwds.keys() <= _ELAPSED:
        return window.n * pd.Timedelta(**window.kwds)
    return window if isinstance(window, pd.offsets.BaseOffset) else None


def _first_rows(labels: pd.Index, window: Span) -> Ints:
    """Return the first row of the window that ends at each; negative if it is not yet full."""
    if _is_count(window):
        return np.arange(len(labels)) + 1 - int(window)
    span = _as_span(window)
    if span is not None:
        times = _times(labels, window)
        ends: np.ndarray
        if isinstance(span, pd.Timedelta):
            # In whole ticks of the index, which may be coarser than the span's.
            ends, length = times.asi8, -(-span // pd.Timedelta(1, times.unit))
            starts = np.maximum(ends, np.iinfo(np.int64).min + abs(length)) - length
        else:
            # On the wall clock, since summer time may skip or repeat the start.
            wall = times.tz_localize(None) if isinstance(times, pd.DatetimeIndex) else times
            # The stubs let no offset be taken from durations, and pandas does some.
            ends, starts = wall.to_numpy(), (wall - span).to_numpy()  # type: ignore[operator]
        if (starts < ends).all():
            firsts = np.maximum.accumulate(ends).searchsorted(starts, side="right")
            if re.fullmatch(r"\d+ ?m", str(window)) and (ends[firsts] == ends).all():
                warn(f"window={window!r} means minutes, less than any gap. {_CURE}")
            return firsts
    raise ValueError(
        f"window is {window!r}. Give a whole number of rows from 1 up, or a positive span such "
        "as '90D' or pd.DateOffset(months=3)."
    )


def _times(labels: pd.Index, window: Span) -> pd.DatetimeIndex | pd.TimedeltaIndex:
    """Return the index, or its one level of dates, which must not fall."""
    levels = [labels.get_level_values(i) for i in range(labels.nlevels)]
    levels = [each.to_timestamp() if isinstance(each, pd.PeriodIndex) else each for each in levels]
    levels = [as_dates(each) for each in levels if each.dtype.kind in "Mm"]
    if len(levels) != 1:
        raise ValueError(
            f"window={window!r} needs an index of dates, or one with a single level of dates, and "
            f"the rows have the labels {listing(labels)}. Set such an index, or count rows."
        )
    if not levels[0].is_monotonic_increasing:
        raise ValueError(
            f"window={window!r} needs the rows in the order of their dates, with none missing "
            "(NaT). Sort the data by date, and fit again."
        )
    return cast(pd.DatetimeIndex | pd.TimedeltaIndex, levels[0])
