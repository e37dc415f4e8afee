"""Choosing the form for a V that is given by its entries."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..core.arrays import Ints, Matrix, as_array, rows_by_size
from ..core.limits import check_order
from ..core.tolerances import EPS
from .banded import Banded
from .batch import DENSE_COPIES, USE_STRUCTURE, Batch, check_linked, check_total
from .blockwise import Blockwise
from .direct_sum import Part, direct_sum
from .interface import Form

# A matrix is handled as sparse if it has at most this share of the entries of a dense one.
_SPARSE_SHARE = 1 / 16

# Below this order a dense block is as fast as a band, and its updates are faster.
_BANDED_ORDER = 500


def _check_connected(order: int) -> None:
    check_order(order, "A connected block of the sparse V", USE_STRUCTURE, DENSE_COPIES)


def of_sparse(
    matrix: Matrix, eps: float = EPS, check: Callable[[int], None] = _check_connected
) -> Form:
    """Split a sparse V into its connected blocks. Those that go dense must pass `check`."""
    matrix = sparse.csr_matrix(matrix, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    codes = connected_components(matrix != 0, directed=False)[1]
    parts, rest = list[Part](), np.ones(len(codes), bool)
    for code in np.flatnonzero(np.bincount(codes) >= _BANDED_ORDER):
        rows = np.flatnonzero(codes == code)
        block = matrix[rows][:, rows]
        i, j = block.nonzero()
        if np.abs(i - j).max() <= _SPARSE_SHARE * len(rows) and (band := Banded.of(block, eps)):
            parts.append((rows, band))
            rest[rows] = False
    if not parts:
        return _blocks(matrix, codes, eps, check)
    blocks = _blocks(matrix[rest][:, rest], codes[rest], eps, check)
    return direct_sum([*parts, (np.flatnonzero(rest), blocks)])


def _blocks(
    matrix: sparse.csr_matrix, codes: Ints, eps: float, check: Callable[[int], None]
) -> Blockwise:
    orders, entries, batches = np.bincount(codes), matrix.tocoo(), []
    check(int(orders.max(initial=0)))
    check_total(orders)
    for rows in rows_by_size(codes):
        count, order = rows.shape
        place = np.full(len(codes), -1)
        place[rows.ravel()] = np.arange(rows.size)
        inside = place[entries.row] >= 0
        matrices = np.zeros((rows.size, order))
        i, j = place[entries.row[inside]], place[entries.col[inside]] % order
        matrices[i, j] = entries.data[inside]
        batches.append(Batch(rows, matrices.reshape(count, order, order)))
    return Blockwise(len(codes), batches, eps)


def bordered(old: Form, cross: Matrix, new: Form) -> Form:
    """Return ``[[old, cross'], [cross, new]]``."""
    n, eps = old.n + new.n, max(old.eps, new.eps)
    entries = 2 * (np.count_nonzero(cross) if isinstance(cross, np.ndarray) else cross.nnz)
    for form in (old, new):
        entries += form.entries()
    if entries > _SPARSE_SHARE * n**2:
        check_linked(n)
        cross = as_array(cross)
        return Blockwise.of_dense(np.block([[old.dense(), cross.T], [cross, new.dense()]]), eps)
    old_rows, new_rows, ties = (
        sparse.csr_matrix(part)
        for part in (old.rows(np.arange(old.n)), new.rows(np.arange(new.n)), cross)
    )
    return of_sparse(sparse.bmat([[old_rows, ties.T], [ties, new_rows]]), eps, check_linked)
