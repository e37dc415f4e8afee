"""The array types that the package passes around, and small tools for them."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.signedinteger[Any]]
Flags: TypeAlias = NDArray[np.bool_]
Matrix: TypeAlias = Floats | sparse.csr_matrix

#: Builtins and NumPy arrays under fixed keys, as they are written into saved results.
State: TypeAlias = dict[str, Any]

# The numbers that are worked on at a time, where all at once would take too much memory.
_STRIP = 2_000_000

#: The rows that are worked on at a time, few enough to stay in the cache. It is not 4,096, at
#: which length NumPy's buffered arithmetic in place is much slower.
STRIP_ROWS = 16 * 257


def any_in_rows(a: NDArray[Any]) -> Flags:
    """Say for each row of a matrix whether any entry is nonzero."""
    return np.asarray(a.any(axis=1))


def extent(a: NDArray[Any]) -> tuple[float, float]:
    """Return the least and the greatest entry, or NaN; on few, far faster than min and max."""
    return a.item(a.argmin()), a.item(a.argmax())


def as_array(matrix: Matrix) -> Floats:
    """Return an array as it is, and a sparse matrix as an array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def slices(count: int, step: int) -> Iterator[slice]:
    """Cut `count` items into runs of `step`, or of one if that is less."""
    step = max(step, 1)
    return (slice(start, start + step) for start in range(0, count, step))


def strips(count: int, size: int) -> Iterator[slice]:
    """Cut `count` items, of `size` numbers each, into runs that take little memory."""
    return slices(count, _STRIP // max(size, 1))


def by_columns(a: Floats) -> Floats:
    """Return a copy that is stored by columns; a strip stays in the cache while it is turned."""
    copy = np.empty(a.shape, order="F")
    for at in slices(len(a), STRIP_ROWS):
        copy[at] = a[at]
    return copy


def unit_vectors(n: int, at: Ints) -> Floats:
    """Return the columns `at` of the identity of order n."""
    columns = np.zeros((n, len(at)))
    columns[at, np.arange(len(at))] = 1.0
    return columns


def unit_columns(n: int, at: Ints) -> sparse.csr_matrix:
    """Return the columns `at` of the sparse identity of order n."""
    return sparse.csr_matrix((np.ones(len(at)), (at, np.arange(len(at)))), (n, len(at)))


def block_diagonal(blocks: Floats) -> sparse.csr_matrix:
    """Return the matrix that has a stack of blocks on its diagonal, without their zeros."""
    count, height, width = blocks.shape
    columns = np.arange(count * width).reshape(count, 1, width).repeat(height, axis=1)
    entries = blocks.flatten(), columns.ravel(), np.arange(count * height + 1) * width
    matrix = sparse.csr_matrix(entries, (count * height, count * width))
    matrix.eliminate_zeros()
    return matrix


def generic_weights(n: int) -> Floats:
    """Return positive weights in no simple ratio, which have a part in every direction."""
    return np.cos(np.arange(n) ** 2.0) + 2.0


def group_sums(a: Floats, codes: Ints) -> Floats:
    """Return the sum of the rows that have each code."""
    n = len(codes)
    return np.asarray(sparse.csc_matrix((np.ones(n), codes, np.arange(n + 1))) @ a)


def sharing_a_code(codes: Ints, some: Flags | Ints | slice) -> Flags:
    """Say which rows have the same code as one of `some` rows."""
    found = np.zeros(codes.max(initial=0) + 1, bool)
    found[codes[some]] = True
    return found[codes]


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
