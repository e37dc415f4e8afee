"""Large square matrices that gain and lose rows without being copied each time.

Each is a head, which old and new results share, and a narrow tail of added columns.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import blas, lapack

from ..core.arrays import Flags, Floats, Ints, slices
from ..core.linalg import solve_upper

# The tail joins the head when it has this share of the columns, which keeps the cost of
# copying either below that of one triangular solve a step.
_TAIL_SHARE = 1 / 16

# With this many rows for each that goes, plane rotations are faster than LAPACK's reflections.
_ROTATED_ORDER = 400

# Rows that are copied at a time, so that the rotations find them in the cache.
_STRIP = 16


def _widened(tail: Floats, border: Floats, corner: Floats) -> Floats:
    below = np.zeros((len(corner), tail.shape[1]))
    return np.block([[tail, border], [below, corner]])


def _assembled(head: Floats, tail: Floats) -> Floats:
    if tail.shape[1] == 0:
        return head
    whole = np.zeros((len(tail),) * 2)
    whole[: len(head), : len(head)], whole[:, len(head) :] = head, tail
    return whole


def _diagonal(head: Floats, tail: Floats) -> Floats:
    if tail.size == 0:
        return head.diagonal()
    return np.concatenate([head.diagonal(), tail[len(head) :].diagonal()])


def _rotated(whole: Floats, kept: Ints, lost: Ints, extra: Floats) -> Floats:
    """Return the `kept` rows and columns of a triangle, with the rows `extra` rotated in."""
    order = len(kept)
    result, edges = np.empty((order, order)), [-1, *lost.tolist(), len(whole)]
    for strip in slices(order, _STRIP):
        at = kept[strip].tolist()
        # Slices copy several times faster than an index does.
        rows = slice(at[0], at[-1] + 1) if at[-1] - at[0] < len(at) else at
        for before, (edge, end) in enumerate(pairwise(edges)):
            if (start := max(edge + 1, at[0])) < end:
                result[strip, start - before : end - before] = whole[rows, start:end]
        for other in extra:
            for j, row in enumerate(result[strip], strip.start):
                if b := other.item(j):
                    length = math.hypot(a := row.item(j), b)
                    blas.drot(row, other, a / length, b / length, order - j, j, 1, j, 1, 1, 1)
    return result


@dataclass(frozen=True)
class Upper:
    """An upper triangular matrix; what lies below its diagonal is never read."""

    head: Floats
    tail: Floats

    @classmethod
    def of(cls, matrix: Floats) -> "Upper":
        """Take over a square array."""
        head = matrix if matrix.flags.f_contiguous else np.ascontiguousarray(matrix)
        return cls(head, np.empty((len(matrix), 0)))

    def diagonal(self) -> Floats:
        """Return the diagonal."""
        return _diagonal(self.head, self.tail)

    def last_columns(self, count: int) -> Floats:
        """Return the columns that the last `bordered` added."""
        return (self.tail if self.tail.size else self.head)[:, -count:]

    def forward(self, b: Floats) -> Floats:
        """Solve ``U' x = b``."""
        h = len(self.head)
        top = solve_upper(self.head, b[:h], transpose=True)
        if len(b) == h:
            return top
        rest = solve_upper(self.tail[h:], b[h:] - self.tail[:h].T @ top, transpose=True)
        return np.concatenate([top, rest])

    def backward(self, b: Floats) -> Floats:
        """Solve ``U x = b``."""
        h = len(self.head)
        if len(b) == h:
            return solve_upper(self.head, b)
        rest = solve_upper(self.tail[h:], b[h:])
        return np.concatenate([solve_upper(self.head, b[:h] - self.tail[:h] @ rest), rest])

    def bordered(self, border: Floats, corner: Floats) -> "Upper":
        """Return ``[[U, border], [0, corner]]``."""
        tail = _widened(self.tail, border, corner)
        if tail.shape[1] > _TAIL_SHARE * len(tail):
            return Upper.of(_assembled(self.head, tail))
        return Upper(self.head, tail)

    def without(self, gone: Flags) -> "Upper":
        """Return the factor of ``U'U`` less some rows and columns, by rotations."""
        whole, kept = _assembled(self.head, self.tail), np.flatnonzero(~gone)
        lost = np.flatnonzero(gone)
        extra = np.where(kept > lost[:, None], whole[np.ix_(lost, kept)], 0.0)
        if len(kept) >= _ROTATED_ORDER * len(lost):
            return Upper.of(_rotated(whole, kept, lost, np.ascontiguousarray(extra)))
        result = whole.T[kept].take(kept, axis=1).T
        if extra.any():
            result = lapack.dtpqrt(0, min(32, len(kept)), result, extra, overwrite_a=1)[0]
        return Upper.of(result)


@dataclass(frozen=True)
class Symmetric:
    """A symmetric matrix; `index` lists the stored rows that are still in it."""

    head: Floats
    tail: Floats
    index: Ints

    @classmethod
    def of(cls, matrix: Floats) -> "Symmetric":
        """Take over a symmetric array."""
        return cls(matrix, np.empty((len(matrix), 0)), np.arange(len(matrix)))

    def block(self, rows: Ints, columns: Ints) -> Floats:
        """Return a submatrix."""
        i, j, h = self.index[rows], self.index[columns], len(self.head)
        if len(self.tail) == h:
            return self.head[np.ix_(i, j)]
        block = np.empty((len(i), len(j)))
        block[np.ix_(i < h, j < h)] = self.head[np.ix_(i[i < h], j[j < h])]
        block[:, j >= h] = self.tail[np.ix_(i, j[j >= h] - h)]
        block[i >= h] = self.tail[np.ix_(j, i[i >= h] - h)].T
        return block

    def diagonal(self) -> Floats:
        """Return the diagonal."""
        return _diagonal(self.head, self.tail)[self.index]

    def dense(self) -> Floats:
        """Return the whole matrix, which must not be written to."""
        if len(self.index) == len(self.head) == len(self.tail):
            return self.head
        every = np.arange(len(self.index))
        return self.block(every, every)

    def bordered(self, border: Floats, corner: Floats) -> "Symmetric":
        """Return ``[[S, border], [border', corner]]``."""
        stored, h = len(self.tail), len(self.head)
        columns = np.zeros((stored, len(corner)))
        columns[self.index] = border
        tail = _widened(self.tail, columns, corner)
        tail[stored:, : stored - h] = columns[h:].T
        index = np.concatenate([self.index, stored + np.arange(len(corner))])
        return Symmetric(self.head, tail, index)._tidied()

    def without(self, gone: Flags) -> "Symmetric":
        """Return the matrix less some rows and columns."""
        return Symmetric(self.head, self.tail, self.index[~gone])._tidied()

    def _tidied(self) -> "Symmetric":
        spare = self.tail.shape[1] + len(self.tail) - len(self.index)
        return Symmetric.of(self.dense()) if spare > _TAIL_SHARE * len(self.index) else self
