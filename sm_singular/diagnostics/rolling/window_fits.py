"""The fits of many windows of rows.

The core solves one window afresh, and so decides its ranks and exact relations. The windows after
it that have the same exact rows, and plainly the same ranks, differ from it only by a least
squares step along its free directions. Those steps are taken together, from the windows'
triangles. The first window that is left over is solved afresh in its turn.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...core.augmented import ENDOG, EXOG, ONES
from ...covariance.form import Form
from ...inference.consistency import solve_quietly
from ...inference.fit import Fit
from ...inference.robust.row_keywords import ROW_KEYWORDS
from ...inference.uncertainty import standard_errors
from ...linalg.arrays import Flags, Floats, Ints, slices
from ...linalg.row_ranges import inverted, lengths, range_triangles, take_in, triangulated
from ...sample.row_index import RowIndex
from ...store.table import Table
from ...tolerances import COLUMN_NOISE, RESUME_CONDITION, SMALL_RESIDUAL
from ..fitted_rows import with_residual
from .window_rows import WindowRows, count

# The triangles of one batch of windows hold about this many numbers.
_ENTRIES = 200_000

# A fresh fit is tried on this many windows, and on more after one that served many.
_TRIED, _GROWTH = 64, 64


class WindowFits:
    """The fit of the rows ``start:end`` for each window, under a fit's V and options."""

    def __init__(self, fit: Fit, starts: Ints, ends: Ints) -> None:
        self._fit, self._starts, self._ends = fit, starts, ends
        table, p = fit.sample.table, len(fit.params)
        self._exog, self._endog = table.exog(), table.endog()
        self.params, self.bse = np.full((2, len(starts), p), np.nan)
        self.ssr, self.df_resid = np.full((2, len(starts)), np.nan)
        #: Whether a rank was a matter of judgement.
        self.doubtful = np.zeros(len(starts), bool)
        self._rows = rows = WindowRows(table)
        self._middles, self._batched = rows.split(starts, ends)
        # A robust covariance and absorbed effects need each window's own rows.
        self._needs_rows = fit.sandwich is not None or fit.sample.factors is not None
        self._batched &= not self._needs_rows
        self._nobs = count(table.variances() < np.inf, starts, ends)
        before = np.append(0, np.cumsum(table.variances() == 0))
        # Two windows have the same exact rows just if they have the same number here.
        has_exact = before[ends] > before[starts]
        self._exact = (before[starts] * (table.n + 1) + before[ends]) * has_exact
        self._tried, form = _TRIED, table.form()
        for part in slices(len(starts), max(_ENTRIES // (p + 2) ** 2, _TRIED)):
            self._solve(np.arange(len(starts))[part], form)

    def _solve(self, windows: Ints, form: Form) -> None:
        """Solve a batch of windows."""
        starts, middles, ends = self._starts[windows], self._middles[windows], self._ends[windows]
        first, waiting = starts.min(), self._batched[windows]
        form = _between(form, first, ends.max())
        if waiting.any():
            triangles = range_triangles(self._rows.innovations, middles, ends)
            if (middles > starts).any():
                take_in(triangles, range_triangles(self._rows.heads, starts, middles))
        left = np.ones(len(windows), bool)
        for i, window in enumerate(windows.tolist()):
            if not left[i]:
                continue
            fit = self._afresh(window, _between(form, starts[i] - first, ends[i] - first))
            structure, near = fit.solution.structure, slice(i + 1, i + 1 + self._tried)
            if not waiting[i] or self.doubtful[window] or structure.design.single:
                continue
            alike = left[near] & waiting[near] & (self._exact[windows[near]] == self._exact[window])
            at = i + 1 + np.flatnonzero(alike)
            if len(at):
                served = self._step_from(fit, window, windows[at], triangles.take(at, axis=2))
                left[at[served]] = False
                self._tried = _TRIED + _GROWTH * int(served.sum())

    def _afresh(self, window: int, form: Form) -> Fit:
        """Fit one window, whose covariance is `form`."""
        sample, options = self._fit.sample, self._fit.options
        rows, accuracy = slice(self._starts[window], self._ends[window]), sample.table.accuracy
        table = Table.of(self._exog[rows], self._endog[rows], form, accuracy.tol, accuracy.rounding)
        keywords = {
            key: value[rows] if key in ROW_KEYWORDS and value is not None else value
            for key, value in options.cov_kwds.items()
        }
        options = replace(options, method="ipm", U=None, cov_kwds=keywords)
        row_index = sample.row_index
        if self._needs_rows:
            own = row_index.only(sample.table.ids[rows])
            row_index = RowIndex.of(table.ids, own.tags(), None)
            sample = replace(sample, factors=sample.factors and replace(sample.factors, index=None))
        sample = sample.changed(table, row_index)
        solution = solve_quietly(sample, options)
        fit = replace(self._fit, solution=solution)
        # A window may have too few clusters for a robust covariance, and then has no `bse`.
        with suppress(*[ValueError] * (fit.sandwich is not None)):
            self.bse[window] = standard_errors(Fit.of(sample, options, solution))
        self.params[window] = solution.params
        self.ssr[window], self.df_resid[window] = solution.ssr, solution.df_resid
        self.doubtful[window] = bool(table.doubt or solution.structure.doubts)
        return fit

    @np.errstate(all="ignore")
    def _step_from(self, fit: Fit, solved: int, windows: Ints, triangles: Floats) -> Flags:
        """Fill in the `windows` that plainly have the ranks of the `solved` one, and say which."""
        solution, sizes = fit.solution, lengths(triangles)
        structure, root = solution.structure, solution.root
        # The combinations of columns that vanish in the solved window must do so in the others.
        null = with_residual(structure.design.null, -solution.constant)
        null[ENDOG, -1], null[ONES, -1] = 0.0, -float(bool(solution.offset))
        missed = lengths(null.T @ triangles)
        served = (missed <= COLUMN_NOISE * np.abs(null.T) @ sizes).all(axis=0)

        columns = with_residual(root, solution.centred)
        columns[ONES, -1] = self._rows.offset - solution.offset
        r, terms = triangulated(columns.T @ triangles), np.abs(columns.T) @ sizes
        inverse, residual = inverted(r[:-1, :-1]), np.abs(r[-1, -1])
        step = np.einsum("ikb,kb->ib", inverse, r[:-1, -1])
        condition = np.sqrt(np.square(lengths(inverse * terms[:-1, None])).sum(axis=0))
        served &= condition < RESUME_CONDITION
        served &= residual > SMALL_RESIDUAL * (terms[-1] + (terms[:-1] * np.abs(step)).sum(axis=0))

        df = solution.df_resid + self._nobs[windows] - self._nobs[solved]
        scale = fit.scale if fit.scale_is_known else residual**2 / df
        bse = lengths(columns[EXOG, :-1] @ inverse.transpose(1, 0, 2)) * np.sqrt(scale)
        bse[structure.known], bse[~structure.estimable] = 0.0, np.nan
        at = windows[served]
        self.params[at] = (root @ step).T[served] + solution.params
        self.bse[at] = bse.T[served]
        self.ssr[at], self.df_resid[at] = residual[served] ** 2, df[served]
        return np.asarray(served)


def _between(form: Form, start: int, end: int) -> Form:
    kept = np.zeros(form.n, bool)
    kept[start:end] = True
    return form.take(kept)
