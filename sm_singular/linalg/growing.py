"""Large square matrices that gain and lose rows without being copied each time.

Each is a head, which old and new results share, and a narrow tail of added columns. The first
few rows that go stay in the head, and are passed over.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from ..immutable import immutable
from ..tolerances import GAP_GROWTH
from .arrays import Flags, Floats, Ints, slices
from .triangles import product, solve_upper

# The tail joins the head when it has this share of the columns, which keeps the cost of
# copying either below that of one triangular solve a step.
_TAIL_SHARE = 1 / 16

# With this many rows for each that goes, plane rotations are faster than LAPACK's reflections.
_ROTATED_ORDER = 400

# The most rows that a triangle passes over; each adds some passes over the data to a solve.
_MOST_GAPS = 8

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


def _diagonal(leading: Floats, tail: Floats) -> Floats:
    return np.concatenate([leading, tail[len(leading) :].diagonal()]) if tail.size else leading


def _rotated(whole: Floats, kept: Ints, lost: Ints, extra: Floats) -> Floats:
    """Return the `kept` rows and columns of a triangle, with the rows `extra` rotated in."""
    order = len(kept)
    result = np.empty((order, order))
    edges = [-1, *lost.tolist(), len(whole)]
    for strip in slices(order, _STRIP):
        at = kept[strip].tolist()
        # Slices copy several times faster than an index does.
        rows = slice(at[0], at[-1] + 1) if at[-1] - at[0] < len(at) else at
        for before, (edge, end) in enumerate(pairwise(edges)):
            start = max(edge + 1, at[0])
            if start < end:
                result[strip, start - before : end - before] = whole[rows, start:end]
        for other in extra:
            for j, row in enumerate(result[strip], strip.start):
                if b := other.item(j):
                    a = row.item(j)
                    length = math.hypot(a, b)
                    blas.drot(row, other, a / length, b / length, order - j, j, 1, j, 1, 1, 1)
    return result


def _less(whole: Floats, gone: Flags) -> Floats:
    """Return the triangle of ``whole' whole`` less some rows and columns, by rotations."""
    kept, lost = np.flatnonzero(~gone), np.flatnonzero(gone)
    extra = np.where(kept > lost[:, None], whole[np.ix_(lost, kept)], 0.0)
    if len(kept) >= _ROTATED_ORDER * len(lost):
        return _rotated(whole, kept, lost, np.ascontiguousarray(extra))
    result = whole.T[kept].take(kept, axis=1).T
    if extra.any():
        result = lapack.dtpqrt(0, min(32, len(kept)), result, extra, overwrite_a=1)[0]
    return result


class Gap(NamedTuple):
    """A row that has gone from ``U'U`` and not from U.

    Its value is a free direction, whose image under ``inv(U')`` is `column` from the row `at` on.
    Recursive residuals on that column are what the smaller factor would give.
    """

    at: int
    column: Floats
    squares: Floats

    @property
    def growth(self) -> Floats:
        """How much the diagonal of each later row grows."""
        return np.sqrt(self.squares[1:] / self.squares[:-1])

    def closed(self, x: Floats) -> Floats:
        """Take the gap out of a solution of the larger system."""
        later, column = x[self.at :], self.column
        slopes = np.cumsum(column[:-1] * later[:-1], axis=0) / self.squares[:-1]
        return np.concatenate([x[: self.at], (later[1:] - column[1:] * slopes) / self.growth])

    def opened(self, b: Floats) -> Floats:
        """Apply the transpose of `closed`."""
        whole, column = np.insert(b, self.at, 0.0, axis=0), self.column
        later = whole[self.at :]
        later[1:] /= self.growth
        slopes = np.cumsum((column[1:] * later[1:] / self.squares[:-1])[::-1], axis=0)[::-1]
        later[:-1] -= column[:-1] * slopes
        return whole


@immutable
class Upper:
    """An upper triangular matrix; what lies below its diagonal is never read.

    Its leading part is `head` less the `gaps`, each numbered as the earlier ones left the rows.
    """

    head: Floats
    tail: Floats
    gaps: tuple[Gap, ...] = ()

    @classmethod
    def of(cls, matrix: Floats) -> "Upper":
        """Take over a square array."""
        head = matrix if matrix.flags.f_contiguous else np.ascontiguousarray(matrix)
        return cls(head, np.empty((len(matrix), 0)))

    def diagonal(self) -> Floats:
        leading = self.head.diagonal()
        for gap in self.gaps:
            leading = np.append(leading[: gap.at], leading[gap.at + 1 :] * gap.growth[:, 0])
        return _diagonal(leading, self.tail)

    def whole(self) -> Floats:
        """Return the matrix, which must not be written to."""
        if not self.gaps:
            return _assembled(self.head, self.tail)
        head = _less(self.head, self._absent())
        # Rotations choose signs of their own, and the tail was solved for under these.
        for i in np.flatnonzero(head.diagonal() * self.diagonal()[: len(head)] < 0):
            head[i, i:] *= -1.0
        return _assembled(head, self.tail)

    def _absent(self) -> Flags:
        absent = np.zeros(len(self.head), bool)
        for gap in self.gaps:
            absent[np.flatnonzero(~absent)[gap.at]] = True
        return absent

    def last_columns(self, count: int) -> Floats:
        """Return the columns that the last `bordered` added."""
        return (self.tail if self.tail.size else self.head)[:, -count:]

    def forward(self, b: Floats) -> Floats:
        """Solve ``U' x = b`` for a matrix b."""
        h = len(self.head) - len(self.gaps)
        top = b[:h]
        for gap in reversed(self.gaps):
            top = np.insert(top, gap.at, 0.0, axis=0)
        top = solve_upper(self.head, top, transpose=True)
        for gap in self.gaps:
            top = gap.closed(top)
        if len(b) == h:
            return top
        rest = b[h:] - product(self.tail[:h].T, top)
        return np.concatenate([top, solve_upper(self.tail[h:], rest, transpose=True)])

    def backward(self, b: Floats) -> Floats:
        """Solve ``U x = b`` for a matrix b."""
        h, rest = len(self.head) - len(self.gaps), None
        if len(b) > h:
            rest = solve_upper(self.tail[h:], b[h:])
            b = b[:h] - product(self.tail[:h], rest)
        for gap in reversed(self.gaps):
            b = gap.opened(b)
        top = solve_upper(self.head, b)
        top = top[~self._absent()] if self.gaps else top
        return top if rest is None else np.concatenate([top, rest])

    def bordered(self, border: Floats, corner: Floats) -> "Upper":
        """Return ``[[U, border], [0, corner]]``."""
        larger = Upper(self.head, _widened(self.tail, border, corner), self.gaps)
        wide = larger.tail.shape[1] > _TAIL_SHARE * len(larger.tail)
        return Upper.of(larger.whole()) if wide else larger

    def without(self, gone: Flags) -> "Upper":
        """Return the factor of ``U'U`` less some rows and columns."""
        if self.tail.size:
            return Upper.of(_less(self.whole(), gone))
        lost = np.flatnonzero(gone)
        if len(lost) == 1 and len(gone) > _ROTATED_ORDER and len(self.gaps) < _MOST_GAPS:
            column = self.forward(gone[:, None] * 1.0)[lost[0] :]
            gaps = *self.gaps, Gap(int(lost[0]), column, np.cumsum(column**2, axis=0))
            if math.prod(gap.squares.item(-1) for gap in gaps) <= GAP_GROWTH**2:
                return Upper(self.head, self.tail[1:], gaps)
        absent = self._absent()
        absent[np.flatnonzero(~absent)[lost]] = True
        return Upper.of(_less(self.head, absent))


@immutable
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
        i, j, h = self.index[rows], self.index[columns], len(self.head)
        if len(self.tail) == h:
            return self.head[np.ix_(i, j)]
        block = np.empty((len(i), len(j)))
        block[np.ix_(i < h, j < h)] = self.head[np.ix_(i[i < h], j[j < h])]
        block[:, j >= h] = self.tail[np.ix_(i, j[j >= h] - h)]
        block[i >= h] = self.tail[np.ix_(j, i[i >= h] - h)].T
        return block

    def diagonal(self) -> Floats:
        return _diagonal(self.head.diagonal(), self.tail)[self.index]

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
