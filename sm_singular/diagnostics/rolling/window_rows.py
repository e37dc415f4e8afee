"""Rows that are whitened once, and serve every window.

A row's innovation, its error of prediction from the earlier rows, is the same wherever a window
ends. Only the rows that are tied to rows before the window's start need another form, their
*head*. In a block, that is the innovation given the later rows. In an AR(1) series, it is the row
over its standard deviation.
"""

import numpy as np

from ...core.augmented import AFTER_EXOG, ENDOG
from ...covariance.dense.blockwise import form_of
from ...covariance.factor import Factor
from ...covariance.form import Form
from ...linalg.arrays import Flags, Floats, Ints, rows_by_size
from ...store.table import Table
from ...tolerances import OFFSET_SPREAD, SMALL_RESIDUAL

# Larger blocks are not written out.
_ORDER = 256

# Within this factor of one, neither an entry nor its rounding has a square out of range.
_RANGE = 1e100


class WindowRows:
    """The whitened ``[X 1 y]`` of a table, with `offset` taken from y."""

    def __init__(self, table: Table) -> None:
        n, endog = table.n, table.endog()
        middle = float(np.median(endog))
        self.offset = middle * (np.median(np.abs(endog - middle)) < OFFSET_SPREAD * abs(middle))
        #: Both are zero for a row that is exact or has weight zero.
        self.innovations, self.heads = np.zeros((2, n, len(table.columns) + AFTER_EXOG))
        self._ready = np.zeros(n, bool)
        # For each row, the last of its block and the next of its series.
        self._last, self._next = np.full((2, n), -1)
        for at, data, factor in table.pieces():
            data = data.copy()
            data[:, ENDOG] -= self.offset
            if factor.improper:
                continue
            if factor.order == 1:
                self.innovations[at] = self.heads[at] = factor.whiten(data)
                self._ready[at] = True
            elif not self._series(at, data, form_of(factor)):
                self._blocks(at, data, factor)
        for rows in (self.innovations, self.heads):
            sizes = np.abs(rows)
            extreme = ((sizes > _RANGE) | ((sizes < 1 / _RANGE) & (sizes > 0))).any(axis=1)
            rows[extreme], self._ready[extreme] = 0.0, False

    def _series(self, at: Ints, data: Floats, form: Form) -> bool:
        """Whiten AR(1) series whose rows run with time or against it; False for any other V."""
        chain = form.markov_chain(at)
        if chain is None:
            return False
        earlier, later, rho = chain
        share = (1 - rho) * (1 + rho)
        if (share < SMALL_RESIDUAL).any():
            return False
        heads = data / np.sqrt(form.diagonal())[:, None]
        self.innovations[at] = self.heads[at] = heads
        left = heads[later] - rho[:, None] * heads[earlier]
        self.innovations[at[later]] = left / np.sqrt(share)[:, None]
        self._next[at[earlier]] = at[later]
        self._ready[at] = True
        return True

    def _blocks(self, at: Ints, data: Floats, factor: Factor) -> None:
        """Whiten the small blocks that are plainly regular, from either end."""
        for rows in rows_by_size(factor.components()):
            rows = rows[~(factor.exact[rows] | np.isinf(factor.variances[rows])).any(axis=1)]
            if not len(rows) or rows.shape[1] > _ORDER:
                continue
            rows = np.take_along_axis(rows, np.argsort(at[rows], axis=1), axis=1)
            blocks = form_of(factor).submatrices(rows)
            deviations = np.sqrt(blocks.diagonal(axis1=1, axis2=2))[:, :, None]
            blocks = blocks / deviations / deviations.transpose(0, 2, 1)
            plain = np.linalg.eigvalsh(blocks)[:, 0] > SMALL_RESIDUAL
            blocks, scaled, own = blocks[plain], (data[rows] / deviations)[plain], at[rows[plain]]
            for target, way in ((self.innovations, 1), (self.heads, -1)):
                lower = np.linalg.cholesky(blocks[:, ::way, ::way])
                target[own[:, ::way]] = np.linalg.solve(lower, scaled[:, ::way])
            self._last[own], self._ready[own] = own[:, -1:], True

    def split(self, starts: Ints, ends: Ints) -> tuple[Ints, Flags]:
        """Return where each window's heads end, and whether these rows serve the window."""
        n = len(self._ready)
        last, following = (
            np.append(-1, np.maximum.accumulate(each)) for each in (self._last, self._next)
        )
        middles = np.clip(np.maximum(last, following)[starts] + 1, starts, ends)
        # No head may be tied to a row beyond the heads by a block, or to another by a series.
        links = np.append(np.where(self._next < 0, n, self._next), n)
        apart = np.minimum.accumulate(links[::-1])[::-1][starts] >= middles
        return middles, (last[middles] < middles) & apart & (count(~self._ready, starts, ends) == 0)


def count(flags: Flags, starts: Ints, ends: Ints) -> Ints:
    """Return how many rows of each window are flagged."""
    before = np.append(0, np.cumsum(flags))
    return before[ends] - before[starts]
