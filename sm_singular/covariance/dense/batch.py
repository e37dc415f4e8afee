"""Dense blocks of one order, which are checked and factored side by side."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...limits import check_entries, check_order
from ...linalg.arrays import Flags, Floats, Ints, any_in_rows, rows_by_size

#: The working copies of a dense block: the factor, the stored V and a margin.
DENSE_COPIES = 3
USE_STRUCTURE = "Give V as variances, as a BlockDiagonal, or as a sparse matrix with smaller blocks"


def check_total(orders: Ints) -> None:
    """Refuse blocks of these orders if together they cannot be held as dense matrices."""
    what = f"V has {len(orders):,} blocks of order up to {orders.max(initial=0):,}"
    instead = "Use smaller blocks, or join a list of sparse ones with scipy.sparse.block_diag"
    check_entries(DENSE_COPIES * int(np.square(orders, dtype=float).sum()), what, instead)


def check_written_out(orders: Ints, what: str, instead: str = USE_STRUCTURE) -> None:
    """Refuse blocks of these orders if the largest, or all together, cannot be made dense."""
    check_order(int(orders.max(initial=0)), what, instead, DENSE_COPIES)
    check_total(orders)


def check_linked(order: int) -> None:
    """Refuse a dense block of this order that adding rows would make."""
    instead = "Correlate the new rows with fewer old ones"
    check_order(order, "The block that V_cross ties together", instead, DENSE_COPIES)


class Batch(NamedTuple):
    """Blocks of one order."""

    #: Shape (blocks, order): the rows of each block, ascending.
    rows: Ints
    #: Shape (blocks, order, order), or (1, order, order) where all share one.
    matrices: Floats

    @classmethod
    def adjacent(cls, matrices: Floats, count: int) -> "Batch":
        """Return `count` blocks, one after another, which have a matrix each or one for all."""
        return cls(np.arange(count * matrices.shape[1]).reshape(count, -1), matrices)

    def components(self) -> Ints:
        """Return the block of each row, in the order of `rows`."""
        return np.arange(len(self.rows)).repeat(self.rows.shape[1])

    def is_diagonal(self) -> bool:
        return np.count_nonzero(self.matrices) == np.count_nonzero(self.matrices.diagonal(0, 1, 2))

    @property
    def shared(self) -> bool:
        """Whether several blocks share one matrix."""
        return len(self.matrices) < len(self.rows)

    def diagonals(self) -> Floats:
        """Return the variances, shaped like `rows`."""
        own = self.matrices.diagonal(0, 1, 2)
        return np.broadcast_to(own, self.rows.shape) if self.shared else own

    def pick(self, blocks: Ints | Flags | slice) -> "Batch":
        return Batch(self.rows[blocks], self.matrices if self.shared else self.matrices[blocks])

    def keep(self, kept: Flags) -> Iterator["Batch"]:
        """Yield what is left of the blocks when only the `kept` rows remain."""
        counts, order = kept.sum(axis=1), self.rows.shape[1]
        for size in np.unique(counts[counts > 0]):
            blocks = np.flatnonzero(counts == size)
            if size == order:
                yield self if len(blocks) == len(counts) else self.pick(blocks)
                continue
            at = np.nonzero(kept[blocks])[1].reshape(-1, size)
            rows = np.take_along_axis(self.rows[blocks], at, axis=1)
            if self.shared:
                blocks = np.zeros(1, np.intp)
                at = at[:1] if (at == at[0]).all() else at
            yield Batch(rows, self.matrices[blocks[:, None, None], at[:, :, None], at[:, None, :]])

    def renumbered(self, numbers: Ints) -> Iterator["Batch"]:
        """Yield the blocks with other numbers for their rows, which are put in order again."""
        rows = numbers[self.rows]
        ordered = ~any_in_rows(rows[:, 1:] < rows[:, :-1])
        if ordered.all():
            yield Batch(rows, self.matrices)
            return
        if ordered.any():
            yield Batch(rows, self.matrices).pick(ordered)
        rest = Batch(rows, self.matrices).pick(~ordered)
        at, blocks = np.argsort(rest.rows, axis=1), np.arange(len(rest.matrices))
        rows = np.take_along_axis(rest.rows, at, axis=1)
        at = at[:1] if rest.shared and (at == at[0]).all() else at
        yield Batch(rows, rest.matrices[blocks[:, None, None], at[:, :, None], at[:, None, :]])


def connected_blocks(batch: Batch) -> list[Batch]:
    """Split the one matrix of `batch` into its connected blocks."""
    matrix = batch.matrices[0]
    if matrix[0].all():
        return [batch]
    linked = matrix != 0
    linked |= linked.T
    codes = np.where(linked.sum(axis=1) > linked.diagonal(), -1, np.arange(len(matrix)))
    while codes.min() < 0:
        wave = np.argmin(codes, keepdims=True)
        code = wave[0]
        while len(wave):
            codes[wave] = code
            wave = np.flatnonzero(linked[wave].any(axis=0) & (codes < 0))
    if (codes == codes[0]).all():
        return [batch]
    parts = []
    for at in rows_by_size(codes):
        matrices = matrix[at[:, :, None], at[:, None, :]]
        if len(at) > 1:
            matrices = np.tile(matrices, (len(batch.rows), 1, 1))
        parts.append(Batch(batch.rows[:, at].reshape(-1, at.shape[1]), matrices))
    return parts
