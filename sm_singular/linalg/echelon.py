"""The rank and null space of a matrix whose entries carry known noise.

Every rank of the package but V's is decided here. The matrix comes with a bound on
the error of each entry. Rows and columns are scaled until each column's noise has
length one, and the rank is the number of singular values above one. So units cannot
matter, and a column that is all rounding error counts for nothing however it
compares with itself.

The null space is kept in echelon form. For ``[[1, 1, 0], [0, 0, 5]]`` the pivots are
columns 0 and 2, column 1 is free, and the null vector is ``(-1, 1, 0)``. Its zero is
exact, which is what lets a coefficient be called estimable or known.
"""

from collections.abc import Sequence

import numpy as np

from ..immutable import immutable
from ..tolerances import CLEAR, FUNCTION_NOISE, PIVOT_GROWTH, WELL_SCALED
from .arrays import Flags, Floats, Ints, any_in_rows
from .triangles import column_norms, invert_upper, pivoted_triangle, positive, solve_upper, triangle


@immutable
class Echelon:
    """Independent columns of a matrix, and how the others depend on them."""

    #: These two: the independent columns, and the rest.
    pivots: Ints
    free: Ints
    #: A basis of the null space, with ``null[free]`` the identity.
    null: Floats
    #: A bound on the error of each entry of `null`.
    error: Floats
    #: The factor that balanced each tier of rows.
    weights: Floats
    #: The length of each column's noise after that.
    units: Floats
    #: What was taken from each entry of `null` to make exact zeros of noise.
    removed: Floats | float = 0.0
    #: At most the least singular value that counts, in units of the noise.
    weakest: float = np.inf
    #: Whether the rank was lowered for columns in single precision.
    single: bool = False

    @property
    def rank(self) -> int:
        return len(self.pivots)

    def apply(self, functions: Floats) -> tuple[Floats, Floats]:
        """Return ``functions @ null``, with rounding set to zero, and its noise."""
        product = functions @ self.null
        noise = np.abs(functions) @ (self.error + FUNCTION_NOISE * np.abs(self.null))
        return np.where(np.abs(product) <= noise, 0.0, product), noise

    def spans(self, functions: Floats) -> Flags:
        """Say for each row of `functions` whether it lies in the matrix's row space."""
        return ~any_in_rows(self.apply(functions)[0])

    def row_basis(self) -> Floats:
        """Return the rows of the reduced echelon form."""
        rows = np.zeros((self.rank, len(self.null)))
        rows[np.arange(self.rank), self.pivots] = 1.0
        rows[:, self.free] = 0.0 - self.null[self.pivots]
        return rows


def echelon(
    tiers: Sequence[Floats], noise: Floats, prefer: Floats | None = None, at_least: int = 0
) -> Echelon:
    """Decide the rank of a stack of rows, and find its null space.

    The rows come in `tiers`, each scaled as one, and `noise` bounds the length of the error in each
    tier and column. `at_least` is a rank that the caller knows the matrix to reach.

    `prefer` says what one unit of each coefficient is worth to the caller. The pivots are then
    chosen so that the null vectors have modest entries by that measure.
    """
    p = noise.shape[1]
    if len(tiers) == 0 or p == 0:
        ones = np.ones(len(tiers))
        return Echelon(np.arange(0), np.arange(p), np.eye(p), np.zeros((p, p)), ones, np.ones(p))
    best = _Scaled(tiers, noise, _level_by_overlap(noise) if len(tiers) > 1 else np.ones(1))
    if len(tiers) > 1 and not best.settled:
        other = _Scaled(tiers, noise, _level_by_norm(noise))
        # Norms can look well conditioned and still bury light rows, so they must win clearly.
        clearer = other.weakest > CLEAR * best.weakest and best.weakest < WELL_SCALED
        if other.rank > best.rank or (other.rank == best.rank and clearer):
            best = other
    r, units = best.r, best.units
    rank = max(best.rank, at_least)
    weakest = best.weakest if best.rank else np.inf
    if rank == p:
        none = np.empty((p, 0))
        return Echelon(np.arange(p), np.arange(0), none, none, best.weights, units, 0.0, weakest)

    order = pivoted_triangle(r)[1]
    slopes, error, removed = _dependence(r, order, rank)
    if prefer is not None and _exchange(order, slopes.copy(), error, units / prefer):
        slopes, error, removed = _dependence(r, order, rank)
    pivots, free = order[:rank], order[rank:]
    null, bound, taken = np.zeros((3, p, p - rank))
    rescale = units[free] / units[pivots, None]
    null[pivots], bound[pivots] = 0.0 - slopes * rescale, error * rescale
    null[free, np.arange(p - rank)] = 1.0
    taken[pivots] = -removed * rescale
    return Echelon(pivots, free, null, bound, best.weights, units, taken, weakest)


def row_echelon(matrix: Floats, noise: Floats) -> Echelon:
    """Return `echelon` of a matrix that has a noise bound for each entry."""
    used = matrix.any(axis=1)
    return echelon(list(matrix[used, None, :]), noise[used])


class _Scaled:
    """The triangle of the rows under one choice of weights, in units of its noise."""

    def __init__(self, tiers: Sequence[Floats], noise: Floats, weights: Floats) -> None:
        self.weights = weights
        self.units = positive(column_norms(noise * weights[:, None]))
        rows = np.concatenate([tier * weight for tier, weight in zip(tiers, weights, strict=True)])
        self.r = r = triangle(rows / self.units)
        self.rank, self.weakest = len(r), 0.0
        if len(r) == r.shape[1]:
            # A lower bound on the last singular value, which mostly spares the SVD.
            self.weakest = 1.0 / float(column_norms(invert_upper(r).ravel()))
        if not self.weakest > 1:
            values = np.linalg.svd(r, compute_uv=False)
            self.rank = int(np.sum(values > 1))
            self.weakest = float(values[self.rank - 1]) if self.rank else 0.0

    @property
    def settled(self) -> bool:
        return self.rank == len(self.r) and self.weakest > WELL_SCALED


def _level_by_norm(noise: Floats) -> Floats:
    """Return weights that give each tier a largest entry of one, on unit columns.

    This is the second choice, for when a tiny entry has misled `_level_by_overlap`.
    """
    return 1.0 / positive((noise / positive(noise.max(axis=0))).max(axis=1))


def _level_by_overlap(noise: Floats) -> Floats:
    """Return weights that level each tier against those it shares a column with.

    Norms miss a heavy tier when the light ones have a column to themselves. This walk
    gives the same balance however rows and columns were scaled.
    """
    weights, units = np.ones(len(noise)), np.zeros(noise.shape[1])
    if noise.item(noise.argmin()) > 0:
        # All the tiers have all the columns, so the walk has one step.
        return 1.0 / np.maximum.reduce(noise / noise[0], axis=1)
    filled = np.count_nonzero(noise, axis=1)
    waiting = filled > 0
    while waiting.any():
        wave = np.array([np.argmax(filled * waiting)])
        while len(wave):
            waiting[wave] = False
            sizes = (noise[wave] * weights[wave, None]).max(axis=0)
            new = (units == 0) & (sizes > 0)
            units[new] = sizes[new]
            overlap = (noise[:, new] / units[new]).max(axis=1, initial=0.0)
            wave = np.flatnonzero(waiting & (overlap > 0))
            weights[wave] = 1.0 / overlap[wave]
    return weights


def _dependence(r: Floats, order: Ints, rank: int) -> tuple[Floats, Floats, Floats]:
    """Regress the free columns on the pivots, with exact zeros where noise would be.

    Returns the slopes, a bound on their error, and what the zeros took from them.
    """
    r = triangle(r[:, order])
    top, rest = r[:rank, :rank], r[:rank, rank:]
    slopes = solve_upper(top, rest)
    allowed = 1.0 + column_norms(slopes)
    error = np.outer(column_norms(invert_upper(top).T), allowed)
    clean = np.where(np.abs(slopes) <= error, 0.0, slopes)
    # With ill-conditioned pivots the errors offset each other, and cannot go singly.
    for j in np.flatnonzero(column_norms(top @ clean - rest) * CLEAR > allowed):
        for cut in (1.0, 1.0 / CLEAR, 0.0):
            used = np.abs(slopes[:, j]) > cut * error[:, j]
            k = int(used.sum())
            fit = triangle(np.column_stack([top[:, used], rest[:, j]]))
            if column_norms(fit[k:, k]) <= allowed[j]:
                break
        clean[:, j] = 0.0
        clean[used, j] = solve_upper(fit[:k, :k], fit[:k, k])
    return clean, np.where(clean == 0, 0.0, error), slopes - clean


def _exchange(order: Ints, slopes: Floats, error: Floats, sizes: Floats) -> bool:
    """Swap pivots in `order` until no multiplier is large; say whether any moved."""
    rank, error = len(slopes), error.copy()
    moved = False
    # Each swap multiplies the pivots' volume by PIVOT_GROWTH, so the loop ends.
    while slopes.size:
        growth = np.abs(slopes) * sizes[order[rank:]] / sizes[order[:rank], None]
        growth[np.abs(slopes) <= CLEAR * error] = 0.0
        i, j = np.unravel_index(np.argmax(growth), growth.shape)
        if not growth[i, j] > PIVOT_GROWTH:
            break
        pivot, column = slopes[i, j], slopes[:, j].copy()
        row, row_error = slopes[i] / pivot, error[i] / abs(pivot)
        row[j], row_error[j] = 1.0 / pivot, error[i, j] / pivot**2
        slopes[:, j] = 0.0
        slopes -= np.outer(column, row)
        error += np.outer(np.abs(column), row_error) + np.outer(error[:, j], np.abs(row))
        slopes[i], error[i] = row, row_error
        order[i], order[rank + j] = order[rank + j], order[i]
        moved = True
    return moved
