"""Recursive residuals of independent rows, a run of them at a time.

At most 2p rows raise the rank of X, or bring a new exact relation. Between those
rows, the fit so far gives ``A = W root`` and ``r = z - W params`` for a run of rows,
and their recursive residuals are ``inv(L) r`` with ``L L' = I + A A'``. A run ends before
A grows large, so that matrix is well conditioned. The next run starts from a fresh solve
of the compressed rows, so neither an early outlier nor any run's rounding is carried on.
"""

from dataclasses import replace

import numpy as np

from ...core import reduced as kinds
from ...core.augmented import AFTER_EXOG, ENDOG, EXOG, ONES
from ...core.ipm import solve_ipm
from ...core.reduced import Reduced, by_tier, compress, merge, tiers_of
from ...core.structure import analyse
from ...linalg.arrays import Flags, Floats, Ints, any_in_rows
from ...linalg.echelon import echelon
from ...linalg.triangles import (
    clean_product,
    column_norms,
    invert_upper,
    positive,
    precise_rows,
    solve_upper,
    triangle,
)
from ...tolerances import COLUMN_NOISE, QR_RESIDUE, RUN_GROWTH
from ..fitted_rows import FittedRows, with_residual
from .arrivals import Innovations

# The rows in one Cholesky factor, and the most numbers in one run.
_CHUNK = 32
_RUN = 200_000


def recurse(fitted: FittedRows, rows: Innovations) -> tuple[Floats, Floats, Flags]:
    """Return each row's recursive residual, and after it the solution and what is estimable."""
    n, p = rows.exog.shape
    resid, params, estimable = np.full(n, np.nan), np.empty((n, p)), np.empty((n, p), bool)
    state, start, reach = _RunningFit(fitted, rows), 0, _CHUNK
    precise = precise_rows(np.where(rows.noisy, rows.noisy_deviations, np.inf))
    while start < n:
        span = slice(start, min(start + reach, n))
        new_column, new_relation = state.new_columns(span), state.new_relations(span)
        noisy, own = rows.noisy[span], rows.rows[span][:, np.append(state.pivots, [ONES, ENDOG])]
        product = clean_product(own, with_residual(state.root, state.params), precise[span])
        a, r = product[:, :-1], product[:, -1]
        squares = np.einsum("ij,ij->i", a, a)
        stop = any_in_rows(new_column) | new_relation | (np.cumsum(squares * noisy) > RUN_GROWTH)
        length = int(np.argmax(np.append(stop, True)))
        run = slice(start, start + max(length, 1))
        if length:
            noisy = noisy[:length]
            found, steps = _run(a[:length] * noisy[:, None], r[:length] * noisy)
            resid[run] = np.where(noisy, found, np.nan)
            params[run] = state.estimate() + steps @ state.shortest(state.root).T
            estimable[run] = state.estimable
        elif new_column[0].any():
            state.add_column(new_column[0], bool(rows.exact[start]))
        else:
            resid[start] = r[0] / np.sqrt(squares[0] + noisy[0])
            state.relations += int(new_relation[0])
        state.add_rows(run, exact=not length)
        start, reach = run.stop, min(4 * length, _RUN // (p + 1)) + _CHUNK
        params[start - 1] = state.estimate()
        estimable[start - 1] = state.estimable
    return resid, params, estimable


def _run(a: Floats, r: Floats) -> tuple[Floats, Floats]:
    """Return the recursive residuals and estimates of ``r = a t + e`` under ``t ~ (0, I)``."""
    n, q = a.shape
    size = min(max(_CHUNK, q), n)
    count = -(-n // size)
    chunks = np.zeros((count * size, q + 1))
    chunks[:n, :q], chunks[:n, q] = a, r
    chunks = chunks.reshape(count, size, q + 1)
    before = np.zeros((count, q, q + 1))
    np.cumsum(chunks[:-1, :, :q].transpose(0, 2, 1) @ chunks[:-1], axis=0, out=before[1:])
    whiten = np.linalg.inv(np.linalg.cholesky(before[:, :, :q] + np.eye(q)))
    starts = whiten.transpose(0, 2, 1) @ (whiten @ before[:, :, q:])
    chunks[:, :, q:] -= chunks[:, :, :q] @ starts
    chunks[:, :, :q] = own = chunks[:, :, :q] @ whiten.transpose(0, 2, 1)
    lower = np.linalg.cholesky(own @ own.transpose(0, 2, 1) + np.eye(size))
    # Plain substitution: a solver that pivots would leak later rows into earlier ones.
    for i in range(size):
        chunks[:, i] -= (lower[:, i : i + 1, :i] @ chunks[:, :i])[:, 0]
        chunks[:, i] /= lower[:, i, i, None]
    steps = np.cumsum(chunks[:, :, :q] * chunks[:, :, q:], axis=1) @ whiten
    steps += starts.transpose(0, 2, 1)
    return chunks[:, :, q].ravel()[:n], steps.reshape(count * size, q)[:n]


class _RunningFit:
    """The fit of the rows so far, on the `pivots`: the columns that they tell apart.

    Ranks rise at single rows and never fall, so that each row's share of `ssr` is settled.
    """

    def __init__(self, fitted: FittedRows, rows: Innovations) -> None:
        self.fitted, self.rows, self.whole = fitted, rows, fitted.solution.structure
        p = rows.exog.shape[1]
        self.units = self.whole.design.units / COLUMN_NOISE
        # The user's coefficients are ``offset + directions @ b``, for those b of `rows`.
        change = np.eye(p + AFTER_EXOG) if rows.change is None else rows.change
        self.directions, self.offset = change[EXOG, EXOG], -change[EXOG, ENDOG]
        self.tiers = np.zeros(len(rows.noisy), np.intp)
        self.tiers[rows.noisy] = tiers_of(rows.noisy_deviations[rows.noisy])
        self.exact_before = np.concatenate([[0], np.cumsum(rows.exact)])
        self.pivots: Ints = np.arange(0)
        self.relations = 0
        self.reduced = Reduced(p)
        self.design: Floats = np.empty((0, p))
        self.add_rows(slice(0, 0), exact=False)

    def _levelled(self, span: slice) -> Floats:
        """Return rows of X with unit size, and zeros for rows of weight zero."""
        exog = self.rows.exog[span] / self.units
        counted = self.rows.noisy[span] | self.rows.exact[span]
        return exog * (counted / positive(np.abs(exog).max(axis=1, initial=0.0)))[:, None]

    def _exact(self, span: slice) -> tuple[Floats, Floats]:
        """Return the exact rows among `span`, levelled, and their noise."""
        noise = self.rows.noise[self.exact_before[span.start] : self.exact_before[span.stop]]
        weights = self.fitted.exact_weights(noise)[:, None]
        return self.rows.rows[span][self.rows.exact[span]] * weights, noise * weights

    def new_columns(self, span: slice) -> Floats:
        """Return how far each row leaves the span of those so far, in each open column."""
        if len(self.open) == 0:
            return np.empty((span.stop - span.start, 0))
        exog, slopes = self._levelled(span), self.slopes[:, self.open]
        known, sizes = exog[:, self.pivots], column_norms(self.design)
        gaps = np.abs(exog[:, self.open] - known @ slopes)
        own = np.abs(exog[:, self.open]) + np.abs(known) @ np.abs(slopes)
        # The slopes' error grows with the distance from the rows that they came from.
        distance = np.linalg.norm(known @ self.inverse, axis=1)
        carried = np.outer(distance, sizes[self.open] + sizes[self.pivots] @ np.abs(slopes))
        return np.where(gaps > COLUMN_NOISE * (own + carried), gaps, 0.0)

    def new_relations(self, span: slice) -> Flags:
        """Say which rows are exact, and fix a function that is still free."""
        new = np.zeros(span.stop - span.start, bool)
        if self.relations < self.whole.exact.rank:
            rows, noise = (part[:, self.pivots] for part in self._exact(span))
            allowed = noise @ np.abs(self.free.null) + np.abs(rows) @ self.free.error
            new[self.rows.exact[span]] = any_in_rows(np.abs(rows @ self.free.null) > allowed)
        return new

    def add_column(self, gaps: Floats, exact: bool) -> None:
        """Make a pivot of the open column in which the next row departs the most."""
        j = self.open[np.argmax(gaps)]
        # Rows that have no residuals yet stay as the fit had them.
        if len(self.reduced.rows(kinds.NOISY)) + self.relations > len(self.pivots):
            self._make_dependent(j)
        self.pivots = np.append(self.pivots, j)
        self.relations = self.relations + exact

    def _make_dependent(self, j: int) -> None:
        """Make a column depend exactly on the pivots, as the residuals so far took it to."""
        # A slope that is only rounding could bring in a column that is huge once whitened.
        terms = np.abs(self.slopes[:, j]) * column_norms(self.design)[self.pivots]
        slopes = self.slopes[:, j] * (terms > QR_RESIDUE * terms.sum())
        slopes *= self.units[j] / self.units[self.pivots]
        triangles = dict(self.reduced.triangles)
        for key in self.reduced.keys(kinds.NOISY):
            triangles[key] = rows = triangles[key].copy()
            rows[:, j] = rows[:, self.pivots] @ slopes
        self.reduced = replace(self.reduced, triangles=triangles)

    def add_rows(self, span: slice, exact: bool) -> None:
        """Take in more rows, and solve anew. Exact rows count only if they tell something new."""
        noisy, p = self.rows.noisy[span], self.reduced.p
        whitened = by_tier(kinds.WHITENED, self.rows.rows[span][noisy], self.tiers[span][noisy])
        triangles, noise = compress(whitened), {}
        if exact and self.whole.exact.rank and self.rows.exact[span].any():
            rows, bound = self._exact(span)
            triangles[kinds.CANCELLED, 0] = triangle(rows)
            noise[kinds.CANCELLED, 0] = column_norms(bound)
        self.reduced = merge([self.reduced, Reduced(p, triangles, noise)])
        if len(self.design) == 0 or len(self.open) or len(self.pivots) < p:
            self.design = triangle(np.vstack([self.design, self._levelled(span)]))
            self._relate_columns()
        self._solve()

    def _relate_columns(self) -> None:
        """Regress the other columns of X on the pivots, and find the null space."""
        p, rank = self.reduced.p, len(self.pivots)
        others = np.setdiff1d(np.arange(p), self.pivots)
        self.open = np.intersect1d(others, self.whole.basis)
        order = np.append(self.pivots, others)
        top = triangle(self.design[:, order])[:rank]
        rows = top[:, np.argsort(order)]
        self.slopes = solve_upper(top[:, :rank], rows)
        self.inverse = invert_upper(top[:, :rank])
        noise = COLUMN_NOISE * column_norms(self.design) * self.units
        rows = rows * self.units
        if self.rows.change is not None:
            back = np.linalg.inv(self.directions)
            rows, noise = rows @ back, noise @ np.abs(back)
        self.null = echelon([rows] * (rank > 0), noise[None], np.ones(p), rank).null
        self.null_upper = triangle(self.null)
        self.estimable = ~any_in_rows(self.null)

    def _solve(self) -> None:
        # The ranks are already decided, so the solver is given a design that has them.
        rank, model = len(self.pivots), self.reduced.select(self.pivots)
        design = np.eye(rank, rank + AFTER_EXOG) * self.units[self.pivots, None]
        triangles = {**model.triangles, (kinds.SCALED, 0): design}
        structure = analyse(replace(model, triangles=triangles, rank_V=rank - self.relations))
        self.params, self.root, _ = solve_ipm(structure)
        self.free, self.relations = structure.exact, structure.exact.rank

    def estimate(self) -> Floats:
        """Return the solution of least norm."""
        return self.shortest(self.params, self.offset)

    def shortest(self, on_pivots: Floats, offset: Floats | float = 0.0) -> Floats:
        """Map coefficients of the pivots to the user's shortest ones with the same fit."""
        full, upper = offset + self.directions[:, self.pivots] @ on_pivots, self.null_upper
        return full - self.null @ solve_upper(upper, solve_upper(upper, self.null.T @ full, True))
