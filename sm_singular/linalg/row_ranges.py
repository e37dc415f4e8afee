"""The triangles of many overlapping ranges of rows, at once and without subtraction.

A range is some whole pairs of rows, and at most one more row at each end. The ranges of pairs
are the same problem at half the size, and neighbours among them coincide. So a sliding window
costs a few small QRs whatever its length, and no row touches a range that does not hold it.

The last axis of every array runs over the matrices, since LAPACK's cost per call would be
several times that of the arithmetic. Squares of the entries must neither overflow nor underflow.
"""

import numpy as np

from .arrays import Floats, Ints
from .triangles import positive


def range_triangles(rows: Floats, starts: Ints, ends: Ints) -> Floats:
    """Return R of ``rows[start:end] = QR`` for each range, in the shape (q, q, ranges)."""
    first = starts.min()
    items = np.ascontiguousarray(rows[first : ends.max()].T)[None]
    return _over(items, starts - first, ends - first)


def _over(items: Floats, starts: Ints, ends: Ints) -> Floats:
    """Return the triangles of ranges of `items`, which are matrices of a few rows each."""
    height, q, count = items.shape
    filled = starts < ends
    if not filled.any():
        return np.zeros((q, q, len(starts)))
    pairs = np.concatenate([items[..., : count - 1 : 2], items[..., 1::2]])
    low, high = (starts + 1) // 2 * filled, ends // 2 * filled
    new = (np.diff(low, prepend=-1) != 0) | (np.diff(high, prepend=-1) != 0)
    inner = _over(triangulated(pairs) if 2 * height > q else pairs, low[new], high[new])
    edges = [
        items.take(at, axis=2, mode="clip") * (filled & (bound % 2 == 1))
        for at, bound in ((starts, starts), (ends - 1, ends))
    ]
    return take_in(inner.take(np.cumsum(new) - 1, axis=2), np.concatenate(edges))


def triangulated(rows: Floats) -> Floats:
    """Return a square triangle for each matrix of `rows`, which is overwritten."""
    return take_in(np.zeros((rows.shape[1], *rows.shape[1:])), rows)


def take_in(r: Floats, rows: Floats) -> Floats:
    """Reflect more `rows` into the square triangles `r`. Both are overwritten."""
    for j in range(len(r)):
        top, column, rest = r[j, j], rows[:, j], rows[:, j + 1 :]
        length = np.copysign(np.sqrt(top * top + np.einsum("ib,ib->b", column, column)), top)
        head = top + length
        step = head * r[j, j + 1 :] + np.einsum("ib,ikb->kb", column, rest)
        step /= positive(head * length)
        r[j, j + 1 :] -= head * step
        for row, entry in zip(rest, column, strict=True):
            row -= entry * step
        r[j, j] = -length
    return r


def inverted(r: Floats) -> Floats:
    """Return the inverse of each upper triangle."""
    inverse = np.zeros(r.shape)
    for j in reversed(range(len(r))):
        later = slice(j + 1, None)
        inverse[j, j] = 1.0 / r[j, j]
        inverse[j, later] = np.einsum("ib,ikb->kb", r[j, later], inverse[later, later]) / -r[j, j]
    return inverse


def lengths(a: Floats) -> Floats:
    """Return the length of each column of each matrix."""
    return np.sqrt(np.einsum("ijb,ijb->jb", a, a))
