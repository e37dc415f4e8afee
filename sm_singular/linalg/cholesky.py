"""The Cholesky factor of a sparse definite matrix: as a band, in full, or from SuperLU."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

from ..limits import MatrixTooLargeError, check_entries, options
from .arrays import Flags, Floats, Ints, Matrix, slices
from .fill import count_fill, inverse_diagonal, is_well_mixed, postorder
from .reflector import log_squares
from .superlu import SYMMETRIC, Ordering, SparseLU
from .triangles import solve_upper

# A band is used if it holds at most this many numbers for each entry of the matrix, or is small.
_BAND_WASTE = 8
_SMALL_BAND = 100_000

# SuperLU holds both triangles, and copies of them with indices. It counts them in 32 bits.
_FILL_COPIES = 5
_MOST_FILL = 2**30

# Minimum degree seldom leaves this many times less fill than the best of the quicker orders.
_BETTER_ORDER = 3

# The same for a graph without small separators, in which the order matters little.
_BETTER_IF_MIXED = 1.25

# The entries of a factor in a prescribed order that is cheap enough to make on request.
_AFFORDABLE = 30_000_000

# The numbers that are solved for at a time.
_STRIP = 100_000

_INSTEAD = "Give a matrix with fewer ties between distant rows, or fewer crossed levels"


class Cholesky(ABC):
    """``A = L L'``, where L is triangular once its rows and columns are put in `order`."""

    def __init__(self, order: Ints | None, pivots: Floats) -> None:
        #: The rows in the order of elimination; None for their own.
        self.order = order
        self._place = None if order is None else np.argsort(order)
        #: The diagonal of L.
        self.pivots = self._restored(pivots)

    def _sorted(self, a: Floats) -> Floats:
        return a if self.order is None else a.take(self.order, axis=0)

    def _restored(self, a: Floats) -> Floats:
        return a if self._place is None else a.take(self._place, axis=0)

    @property
    def logdet(self) -> float:
        return log_squares(self.pivots)

    def forward(self, a: Floats) -> Floats:
        """Solve ``L x = a``."""
        return self._restored(self._forward(self._sorted(a))) if a.size else a.copy()

    def whiten(self, a: Floats, deviations: Floats) -> Floats:
        """Solve ``L x = a / deviations``, with no further copy of a large `a`."""
        return in_column_strips(lambda b: self.forward(b / deviations[:, None]), a, len(a))

    def strips(self, a: Floats, deviations: Floats) -> Iterator[Floats] | None:
        """Yield the rows of `whiten` some at a time, if they come in their own order."""
        return None

    def backward(self, a: Floats) -> Floats:
        """Solve ``L' x = a``."""
        return self._restored(self._backward(self._sorted(a))) if a.size else a.copy()

    def solve(self, a: Floats) -> Floats:
        """Solve ``A x = a``."""
        return self._restored(self._solve(self._sorted(a))) if a.size else a.copy()

    def multiply(self, a: Floats, transpose: bool = False) -> Floats:
        """Return ``L a``, or ``L' a``."""
        return self._restored((self._lower.T if transpose else self._lower) @ self._sorted(a))

    def inverse_diagonal(self) -> Floats:
        return self._restored(self._inverse_diagonal()) if len(self.pivots) else self.pivots

    def _solve(self, a: Floats) -> Floats:
        return self._backward(self._forward(a))

    @property
    @abstractmethod
    def _lower(self) -> Matrix:
        """L, in the order of elimination."""

    @abstractmethod
    def _forward(self, a: Floats) -> Floats: ...

    @abstractmethod
    def _backward(self, a: Floats) -> Floats: ...

    @abstractmethod
    def _inverse_diagonal(self) -> Floats: ...


class _Band(Cholesky):
    """`bands` is L' on a unit diagonal, as an upper band: with that LAPACK solves for L fastest."""

    def __init__(self, order: Ints | None, pivots: Floats, bands: Floats) -> None:
        super().__init__(order, pivots)
        self._pivots, self._bands = pivots[:, None], bands

    def _forward(self, a: Floats) -> Floats:
        return lapack.dtbtrs(self._bands, a, trans="T", diag="U")[0] / self._pivots

    def _backward(self, a: Floats) -> Floats:
        return lapack.dtbtrs(self._bands, a / self._pivots, diag="U")[0]

    def whiten(self, a: Floats, deviations: Floats) -> Floats:
        solved = np.empty_like(a, float)
        for at, rows in self._solved(a, deviations):
            solved[at] = rows
        return solved

    def strips(self, a: Floats, deviations: Floats) -> Iterator[Floats] | None:
        return (rows for _, rows in self._solved(a, deviations)) if self.order is None else None

    def _solved(self, a: Floats, deviations: Floats) -> Iterator[tuple[slice | Ints, Floats]]:
        """Solve for a strip of rows at a time, headed by the solved rows that it depends on."""
        known, width = a[:0], len(self._bands)
        for part in slices(len(a) if a.size else 0, max(_STRIP // max(a.shape[1], 1), 8 * width)):
            at, head = part if self.order is None else self.order[part], len(known)
            bands = self._bands[:, part.start - head : part.stop].copy("F")
            bands[:, :head] = 0.0
            rows = np.empty((bands.shape[1], a.shape[1]), order="F")
            rows[:head] = known
            np.divide(a[at], deviations[at, None], out=rows[head:])
            rows = lapack.dtbtrs(bands, rows, trans="T", diag="U", overwrite_b=1)[0]
            known = rows[-width:]
            yield at, rows[head:] / self._pivots[part]

    @cached_property
    def _lower(self) -> Matrix:
        width, n = self._bands.shape
        unit = sparse.dia_matrix((self._bands, np.arange(width)[::-1]), (n, n))
        return (unit.T @ sparse.diags(self._pivots[:, 0])).tocsr()

    def _inverse_diagonal(self) -> Floats:
        return inverse_diagonal(sparse.csc_matrix(self._lower))


class FullCholesky(Cholesky):
    """`upper` is L', whose rows may have either sign, as those of a QR do."""

    def __init__(self, order: Ints | None, upper: Floats) -> None:
        super().__init__(order, upper.diagonal())
        self._upper = upper

    @property
    def _lower(self) -> Matrix:
        return self._upper.T

    def _forward(self, a: Floats) -> Floats:
        return solve_upper(self._upper, a, transpose=True)

    def _backward(self, a: Floats) -> Floats:
        return solve_upper(self._upper, a)

    def whiten(self, a: Floats, deviations: Floats) -> Floats:
        return self.forward(a / deviations[:, None])

    def _inverse_diagonal(self) -> Floats:
        inverse = lapack.dtrtri(self._upper)[0]
        return np.einsum("ij,ij->i", inverse, inverse)


class _Scattered(Cholesky):
    """SuperLU solves only with both triangles, so one is undone by a product."""

    def __init__(self, order: Ints | None, lu: SparseLU, matrix: sparse.csr_matrix) -> None:
        self._lu, self._matrix = lu, matrix
        self._inner = np.argsort(lu.factor.perm_c)
        self._upper = sparse.csc_matrix(lu.factor.U)
        pivots = np.sqrt(self._upper.diagonal())
        self._upper.data /= pivots[self._upper.indices]
        super().__init__(self._inner if order is None else order[self._inner], pivots)

    @property
    def _lower(self) -> sparse.csr_matrix:
        return self._upper.T

    def _solve(self, a: Floats) -> Floats:
        lu = self._lu.factor
        return lu.solve(a.take(lu.perm_c, axis=0))[self._inner]

    def _forward(self, a: Floats) -> Floats:
        return self._upper @ self._solve(a)

    def _backward(self, a: Floats) -> Floats:
        return self._solve(self._lower @ a)

    def _inverse_diagonal(self) -> Floats:
        place = postorder(submatrix(self._matrix, self._inner))[0]
        return inverse_diagonal(submatrix(self._lower, np.argsort(place)).tocsc())[place]


class _Graded(_Scattered):
    """A factor in a chosen order, whose rows must not take on the rounding of later ones."""

    @cached_property
    def _triangle(self) -> SparseLU:
        return SparseLU(sparse.csc_matrix(self._lower), "NATURAL", definite=True)

    def _forward(self, a: Floats) -> Floats:
        return self._triangle.factor.solve(a)

    def _backward(self, a: Floats) -> Floats:
        return self._triangle.factor.solve(a, "T")  # type: ignore[call-overload]


def submatrix(matrix: sparse.csr_matrix, at: Ints | None) -> sparse.csr_matrix:
    """Return the rows and columns `at`, or all for None."""
    return matrix if at is None else matrix[at][:, at]


def connected(matrix: sparse.csr_matrix) -> Ints:
    """Number the connected blocks of a matrix."""
    if matrix.shape[0] > 1 and matrix.diagonal(1).all():
        return np.zeros(matrix.shape[0], np.intp)
    return connected_components(matrix, directed=False)[1].astype(np.intp)


def column_strips(count: int, height: int) -> Iterator[slice]:
    """Cut `count` columns into runs so narrow that the copies on the way are small."""
    return slices(count, max(_STRIP // height, 2))


def in_column_strips(apply: Callable[[Floats], Floats], a: Floats, height: int) -> Floats:
    """Map a few columns at a time to `height` rows."""
    mapped = np.empty((height, a.shape[1]), order="F")
    for part in column_strips(a.shape[1], height):
        mapped[:, part] = apply(a[:, part])
    return mapped


def row_numbers(matrix: sparse.csr_matrix) -> Ints:
    """Return the row of each stored entry."""
    rows = np.arange(matrix.shape[0], dtype=matrix.indices.dtype)
    return np.repeat(rows, np.diff(matrix.indptr))


def band_order(matrix: sparse.csr_matrix) -> Ints:
    """Return an order of the rows that brings the entries near the diagonal."""
    return reverse_cuthill_mckee(matrix, symmetric_mode=True).astype(np.intp)


def cholesky(matrix: sparse.csr_matrix, tiers: Ints | None = None) -> Cholesky | None:
    """Factor a symmetric matrix in an order that keeps it sparse; None unless it is definite.

    Rows of a higher tier are eliminated first. A factor past the limit on memory is refused.
    """
    n = matrix.shape[0]
    if tiers is not None:
        order = _least_degree(matrix)
        return _counted(matrix, order[np.argsort(-tiers[order], kind="stable")])
    if _is_narrow(matrix):
        return _within_band(matrix, None)
    order = band_order(matrix)
    near = submatrix(matrix, order)
    if _is_narrow(near):
        return _within_band(near, order)
    # The envelope of the band bounds its fill, and the order of least degree does better.
    firsts = np.minimum.reduceat(near.indices, near.indptr[:-1])
    envelope = int((np.arange(1, n + 1) - firsts).sum())
    try:
        _check_fill(n, envelope)
    except MatrixTooLargeError:
        # Minimum degree takes minutes on a graph that fills in, so quicker orders are tried first.
        by_degree = submatrix(matrix, np.argsort(np.diff(matrix.indptr), kind="stable"))
        fill = count_fill(by_degree)
        if is_well_mixed(by_degree):
            _check_fill(n, int(fill / _BETTER_IF_MIXED))
        else:
            fill = min(fill, count_fill(submatrix(matrix, _least_degree(matrix, "COLAMD"))))
            _check_fill(n, fill // _BETTER_ORDER)
        return _counted(matrix, _least_degree(matrix))
    if _hubs(matrix).any():
        return _counted(matrix, _least_degree(matrix))
    return _superlu(matrix, None, "MMD_AT_PLUS_A")


def cholesky_in_order(matrix: sparse.csr_matrix, order: Ints) -> Cholesky | None:
    """Factor a definite matrix in a prescribed order; None if that cannot be afforded."""
    n, ordered = len(order), submatrix(matrix, order)
    if _is_narrow(ordered) or n * _width(ordered) <= _AFFORDABLE:
        return _within_band(ordered, order)
    small = n <= options.max_dense_order
    # SuperLU is many times slower than LAPACK on a factor that has filled in.
    if count_fill(ordered) <= min(_AFFORDABLE, n**2 / 32 if small else np.inf):
        return _superlu(ordered, order, "NATURAL")
    return _within_band(ordered, order) if small else None


def _width(matrix: sparse.csr_matrix) -> int:
    return int((row_numbers(matrix) - matrix.indices).max(initial=0)) + 1


def _is_narrow(matrix: sparse.csr_matrix) -> bool:
    return matrix.shape[0] * _width(matrix) <= max(_BAND_WASTE * matrix.nnz, _SMALL_BAND)


def _check_fill(n: int, entries: int) -> None:
    what = f"The factor of the sparse matrix of order {n:,} has about {entries:,} entries"
    check_entries(_FILL_COPIES * entries, what, _INSTEAD)
    if entries > _MOST_FILL:
        raise MatrixTooLargeError(f"{what}, more than SuperLU can index. {_INSTEAD}.")


def _within_band(ordered: sparse.csr_matrix, order: Ints | None) -> Cholesky | None:
    n, width = ordered.shape[0], _width(ordered)
    check_entries(n * width, f"The band of the sparse matrix is {n:,} by {width:,}", _INSTEAD)
    if 0 < n < 3 * width:
        upper, info = lapack.dpotrf(ordered.toarray().T, overwrite_a=1)
        return None if info else FullCholesky(order, upper)
    if width == 2:
        # LAPACK's routine for one subdiagonal is four times as fast as that for any band.
        squares, slopes, info = lapack.dpttrf(ordered.diagonal(), ordered.diagonal(-1), 1, 1)
        bands = np.ones((2, n), order="F")
        bands[0, 1:] = slopes
        return None if info or np.isnan(squares).any() else _Band(order, np.sqrt(squares), bands)
    # A symmetric matrix's rows, from the diagonal on, are the columns of its lower band.
    rows, flat = row_numbers(ordered), np.zeros(n * width + 1)
    place = np.multiply(rows, width - 1, dtype=np.intp)
    place += ordered.indices
    np.putmask(place, ordered.indices < rows, n * width)
    flat[place] = ordered.data
    bands = flat[:-1].reshape(n, width).T
    bands, info = lapack.dpbtrf(bands, lower=1, overwrite_ab=1) if n else (bands, 0)
    pivots = bands[0].copy()
    if info or np.isnan(pivots).any():
        return None
    for lag in range((width + 1) // 2):
        near, far = bands[lag] / pivots, bands[width - 1 - lag] / pivots
        bands[width - 1 - lag], bands[lag] = np.roll(near, lag), np.roll(far, width - 1 - lag)
    return _Band(order, pivots, bands)


def _hubs(matrix: sparse.csr_matrix) -> Flags:
    """Flag the rows that are tied to so many that ordering them would take quadratic time."""
    return np.diff(matrix.indptr) > 10 * matrix.shape[0] ** 0.5


def _least_degree(matrix: sparse.csr_matrix, ordering: Ordering = "MMD_AT_PLUS_A") -> Ints:
    """Return SuperLU's order of minimum degree, with the hubs last."""
    hubs = _hubs(matrix)
    rest = np.flatnonzero(~hubs)
    if len(rest):
        # An incomplete factor that keeps nothing costs just the ordering.
        pattern = abs(submatrix(matrix, rest)) + len(rest) * sparse.eye(len(rest))
        empty = spilu(
            pattern.T, 1.0, 1.0, permc_spec=ordering, diag_pivot_thresh=0, options=SYMMETRIC
        )
        rest = rest[np.argsort(empty.perm_c)]
    return np.append(rest, np.flatnonzero(hubs))


def _counted(matrix: sparse.csr_matrix, order: Ints) -> Cholesky | None:
    ordered = submatrix(matrix, order)
    if _is_narrow(ordered):
        return _within_band(ordered, order)
    _check_fill(len(order), count_fill(ordered))
    return _superlu(ordered, order, "NATURAL")


def _superlu(ordered: sparse.csr_matrix, order: Ints | None, ordering: Ordering) -> Cholesky | None:
    try:
        # Narrow panels suit the small supernodes of a graph.
        lu = SparseLU(ordered.tocsc(), ordering, relax=1, panel_size=4, definite=True)
    except RuntimeError as error:
        if "singular" in str(error):
            return None
        raise
    # With no pivoting, the LU of a symmetric matrix is its LDL'.
    unpivoted = np.array_equal(lu.factor.perm_r, lu.factor.perm_c)
    definite = unpivoted and (lu.factor.U.diagonal() > 0).all()
    return (_Scattered if order is None else _Graded)(order, lu, ordered) if definite else None
