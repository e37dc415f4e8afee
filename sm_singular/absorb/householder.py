"""Householder elimination of the leading columns of many small matrices at once.

Each matrix holds rows ``[A R]`` of one group. A reflection moves a column of A into one
row, which then serves only to find that coefficient, and retires. The rows that stay
live say what the group knows of R's coefficients alone.

Ranks follow the rule of `linalg.echelon`: what is left of a column counts only if it
exceeds the noise of the terms that cancelled in it. Groups of different rank share a
batch, since a group with no pivot left takes the identity for its reflection.

Arrays have the shape (groups, rows, columns), and A has q columns.
"""

from dataclasses import dataclass

import numpy as np

from ..core.augmented import ENDOG
from ..linalg.arrays import Flags, Floats, Ints
from ..linalg.triangles import positive

# Sums of squares within this factor of one have neither overflowed nor lost digits.
_SAFE_SQUARES = 1e280


@dataclass(frozen=True)
class Stage:
    """Rows from which some columns of A have been eliminated."""

    #: What is left; retired rows are zero.
    rows: Floats
    live: Flags
    #: A bound on the error in `rows`: for each entry, or for each column's length.
    noise: Floats
    #: Shape (groups, q): the columns that were eliminated.
    pivots: Flags
    #: Shape (groups, q, columns): the combination of A that was added to each column. It is zero
    #: for a pivot, and a null vector of A for a column that vanished.
    substitution: Floats
    #: Shape (groups, q, q): how the coefficients move with the retired rows.
    root: Floats
    #: Shape (groups, q, columns): the noise of those rows, before the substitution.
    retired_noise: Floats

    @property
    def rank(self) -> Ints:
        return self.pivots.sum(axis=1)

    def error(self) -> Floats:
        """Return a bound on the error of each entry of `substitution`."""
        return np.abs(self.root) @ substituted(self.retired_noise, np.abs(self.substitution))


def lengths(a: Floats) -> Floats:
    """Return the length of each column of each group, as one row a group."""
    with np.errstate(over="ignore", under="ignore"):
        squares = np.einsum("gij,gij->gj", a, a)
    result = np.sqrt(squares)
    group, column = np.nonzero((squares > _SAFE_SQUARES) | (squares < 1 / _SAFE_SQUARES))
    if len(group) and (doubtful := a[group, :, column]).any():
        result[group, column] = np.hypot.reduce(doubtful, axis=1, initial=0.0)
    return result[:, None, :]


def substituted(rows: Floats, substitution: Floats) -> Floats:
    """Apply a substitution to rows or, with absolute values, to their noise."""
    q = substitution.shape[1]
    result = rows[:, :, :q] @ substitution
    result[:, :, q:] += rows[:, :, q:]
    return result


def eliminate(
    rows: Floats,
    live: Flags,
    noise: Floats,
    by_row: bool,
    wanted: Flags,
    units: Floats,
    at_least: Ints | int = 0,
    start: Floats | None = None,
    rounding: Floats | None = None,
) -> Stage:
    """Eliminate those of the `wanted` columns that stand clear of their noise.

    `wanted` and `units` have the shape (groups, q); the pivots are ordered by those sizes of A's
    columns. `rows` are zero where not `live`. `at_least` is a rank that each group is known to
    reach, and `start` the substitution of an earlier stage, to go on from.

    With `by_row` the rows differ in size, so the rounding error of a heavy one must be cleared away
    before it swamps a light one. `noise` then bounds each entry, and otherwise each column's
    length. `rounding` is, for each column, the most that may be set to zero as noise. More than
    this is the work of an error in V, which has done the same to y.
    """
    count, size, width = rows.shape
    q = wanted.shape[1]
    substitution: Floats
    if start is None:
        substitution, rows = np.tile(np.eye(q, width), (count, 1, 1)), rows.copy()
    else:
        substitution, rows = start.copy(), substituted(rows, start)
    live, pivots = live.copy(), np.zeros((count, q), bool)
    root = np.zeros((count, q, q))
    retired = np.zeros((count, q, width)) if by_row else np.broadcast_to(noise, (count, q, width))
    each = np.arange(count)
    for k in range(min(q, size)):
        terms = np.abs(substitution)
        bound = noise[:, :, :q] @ terms[:, :, :q]
        column, j = _pivot(rows[:, :, :q], bound, by_row, wanted & ~pivots, units, at_least > k)
        most: Floats | float = np.inf
        if rounding is not None:
            most = substituted(rounding, terms)
            whole = rows[each, :, j][:, :, None] * column.any(axis=1, keepdims=True)
            column = np.where(np.abs(whole) > most[each, :, j][:, :, None], whole, column)
        v, i, length = _reflection(column)
        going = length != 0
        if not going.any():
            break
        rows -= v * (v.transpose(0, 2, 1) @ rows)
        row = rows[each, i]
        if by_row:
            noise = _reflected_noise(noise, v)
            retired[:, k] = noise[each, i]
            limit = np.minimum(substituted(retired[:, k : k + 1], terms), most)[:, 0, :ENDOG]
            row[:, :ENDOG][np.abs(row[:, :ENDOG]) <= limit] = 0.0
        row[each, j] = length
        divisor = np.where(going, length, np.inf)[:, None]
        direction = substitution[each, :, j]
        root[:, :, k] = direction / divisor
        substitution -= direction[:, :, None] * (row / divisor)[:, None, :]
        at, i, j = each[going], i[going], j[going]
        rows[at, i] = rows[at, :, j] = 0.0
        live[at, i], pivots[at, j] = False, True
    noise = substituted(noise, np.abs(substitution))
    return Stage(rows, live, noise, pivots, substitution, root, retired)


def _pivot(
    a: Floats, bound: Floats, by_row: bool, wanted: Flags, units: Floats, owed: Flags | bool
) -> tuple[Floats, Ints]:
    """Return each group's next pivot column, or zeros if it has none, and its position."""
    clear = np.where((np.abs(a) if by_row else lengths(a)) > bound, a, 0.0) * wanted[:, None, :]
    forced = owed & ~clear.any(axis=(1, 2))
    if forced.any():
        clear[forced] = a[forced] * wanted[forced, None, :]
        if not clear[forced].any(axis=(1, 2)).all():
            raise np.linalg.LinAlgError(
                "A step's varying columns are too close to collinear, under this V, to be fitted "
                "in double precision; centre them or drop one"
            )
    j = np.argmax(lengths(clear)[:, 0] / units, axis=1)
    return clear[np.arange(len(a)), :, j][:, :, None], j


def _reflection(column: Floats) -> tuple[Floats, Ints, Floats]:
    """Return v, and the row and the value to which ``I - v v'`` takes the column.

    That row is the heaviest, so that no other takes on more than its own size.
    """
    each, i = np.arange(len(column)), np.argmax(np.abs(column[:, :, 0]), axis=1)
    length = lengths(column)
    v = column / positive(length)
    top = v[each, i, 0]
    v[each, i, 0] += np.sign(top)
    v /= np.sqrt(1.0 + np.abs(top))[:, None, None]
    return v, i, -np.sign(top) * length[:, 0, 0]


def _reflected_noise(noise: Floats, v: Floats) -> Floats:
    """Add the errors in squares, which a run of reflections cannot inflate."""
    kept = noise * np.sqrt(np.abs(1.0 - 2.0 * v * v))
    return np.hypot(kept, np.abs(v) * lengths(v * noise))
