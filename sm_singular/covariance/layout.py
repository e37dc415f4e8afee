"""V before it is factored: independent blocks, batched by size.

Variances are blocks of order one and a dense V is a single block, so one description
serves every form.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..core.arrays import Flags, Floats, Ints
from ..core.limits import check_entries, check_order
from ..core.tolerances import EPS

#: The working copies of a dense block: the factor, the stored V and a margin.
DENSE_COPIES = 3
USE_STRUCTURE = "Give V as variances, as a BlockDiagonal, or as a sparse matrix with smaller blocks"


def _check_connected(order: int) -> None:
    check_order(order, "A connected block of the sparse V", USE_STRUCTURE, DENSE_COPIES)


def check_total(orders: Ints) -> None:
    """Refuse blocks of these orders if together they cannot be held as dense matrices."""
    what = f"V has {len(orders):,} blocks of order up to {orders.max(initial=0):,}"
    check_entries(DENSE_COPIES * int(np.square(orders, dtype=float).sum()), what, USE_STRUCTURE)


class Batch(NamedTuple):
    """Blocks of one order.

    Attributes
    ----------
    rows : ndarray
        Shape (blocks, order): the rows of each block, ascending.
    matrices : ndarray
        Shape (blocks, order, order), or (1, order, order) where all share one.
    """

    rows: Ints
    matrices: Floats

    @property
    def shared(self) -> bool:
        """Whether several blocks share one matrix."""
        return len(self.matrices) < len(self.rows)

    def diagonals(self) -> Floats:
        """Return the variances, shaped like `rows`."""
        return np.broadcast_to(self.matrices.diagonal(axis1=1, axis2=2), self.rows.shape)

    def pick(self, blocks: Ints | Flags | slice) -> "Batch":
        """Return some of the blocks."""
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


@dataclass(frozen=True)
class Layout:
    """A block diagonal covariance of rows 0 to ``n - 1``, in any interleaving.

    `eps` is the precision in which the entries arrived.
    """

    n: int
    batches: Sequence[Batch]
    eps: float = EPS

    @classmethod
    def of_variances(cls, variances: Floats) -> "Layout":
        """Return the layout of a diagonal V."""
        n = len(variances)
        return cls(n, [Batch(np.arange(n)[:, None], variances.reshape(n, 1, 1))] if n else [])

    @classmethod
    def of_dense(cls, matrix: Floats, eps: float = EPS) -> "Layout":
        """Return the layout of a dense V, without copying it."""
        return cls(len(matrix), [Batch(np.arange(len(matrix))[None], matrix[None])], eps)

    @classmethod
    def of_sparse(
        cls, matrix: Any, eps: float = EPS, check: Callable[[int], None] = _check_connected
    ) -> "Layout":
        """Return the layout of a sparse V: its connected blocks, whose orders pass `check`."""
        entries = sparse.coo_matrix(sparse.csr_matrix(matrix, dtype=np.float64))
        used = entries.data != 0
        i, j, values = entries.row[used], entries.col[used], entries.data[used]
        n = matrix.shape[0]
        links = sparse.csr_matrix((np.ones(len(i), bool), (i, j)), shape=(n, n))
        codes = connected_components(links, directed=False)[1]
        orders = np.bincount(codes)
        check(orders.max(initial=0))
        check_total(orders)
        batches = []
        for rows in rows_by_size(codes):
            count, order = rows.shape
            place = np.full(n, -1)
            place[rows.ravel()] = np.arange(rows.size)
            inside = place[i] >= 0
            matrices = np.zeros((rows.size, order))
            np.add.at(matrices, (place[i[inside]], place[j[inside]] % order), values[inside])
            batches.append(Batch(rows, matrices.reshape(count, order, order)))
        return cls(n, batches, eps)

    def take(self, kept: Flags) -> "Layout":
        """Return the covariance of the `kept` rows, renumbered."""
        if kept.all():
            return self
        number = np.cumsum(kept) - 1
        parts = [part for batch in self.batches for part in batch.keep(kept[batch.rows])]
        batches = [Batch(number[part.rows], part.matrices) for part in parts]
        return replace(self, n=int(kept.sum()), batches=batches)

    def diagonal(self) -> Floats:
        """Return the variances."""
        variances = np.empty(self.n)
        for batch in self.batches:
            variances[batch.rows] = batch.diagonals()
        return variances

    def multiply(self, a: Floats) -> Floats:
        """Return ``V @ a`` for a matrix `a`, reading an infinite variance as zero."""
        product = np.empty(a.shape)
        for rows, matrices in self.batches:
            if np.isinf(matrices.diagonal(axis1=1, axis2=2)).any():
                matrices = np.where(np.isinf(matrices), 0.0, matrices)
            product[rows] = matrices @ a[rows]
        return product

    def sparse_rows(self, wanted: Flags | None = None) -> Any:
        """Return V, or the `wanted` rows of it, as a sparse matrix."""
        wanted = np.ones(self.n, bool) if wanted is None else wanted
        number = np.cumsum(wanted) - 1
        parts: list[tuple[Floats, Ints, Ints]]
        parts = [(np.empty(0), np.empty(0, np.intp), np.empty(0, np.intp))]
        for rows, matrices in self.batches:
            block, at = np.nonzero(wanted[rows])
            values = matrices[block % len(matrices), at]
            i = np.repeat(number[rows[block, at]], rows.shape[1])
            parts.append((values.ravel(), i, rows[block].ravel()))
        values, i, j = (np.concatenate(part) for part in zip(*parts, strict=True))
        matrix = sparse.csr_matrix((values, (i, j)), shape=(int(wanted.sum()), self.n))
        matrix.eliminate_zeros()
        return matrix

    def dense(self) -> Floats:
        """Return V as an n by n array."""
        check_order(self.n, "V as one dense matrix", "Work with its blocks")
        matrix = np.zeros((self.n, self.n))
        for rows, matrices in self.batches:
            matrix[rows[:, :, None], rows[:, None, :]] = matrices
        return matrix


def as_array(matrix: Any) -> Floats:
    """Return an array as it is, and a sparse matrix as an array."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def rows_by_size(codes: Ints) -> Iterator[Ints]:
    """Yield, for each size of group, the rows of such groups as (groups, size)."""
    sizes = np.bincount(codes)
    order = np.argsort(codes, kind="stable")
    if len(sizes) and (sizes == sizes[0]).all():
        yield order.reshape(len(sizes), -1)
        return
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[sizes > 0]):
        yield order[starts[sizes == size, None] + np.arange(size)]


def components(batch: Batch) -> list[Batch]:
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
