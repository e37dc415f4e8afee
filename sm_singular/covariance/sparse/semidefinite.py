"""A sparse semidefinite matrix A on a unit diagonal, split into pivots and dependent rows.

The pivots P have a definite submatrix. The null vectors are the columns of Z, which is the
identity on the dependent rows D and ``-inv(A_PP) A_PD`` on the pivots. Z is dense, so it is
written out only if it has few columns.

Small pivots do not show the dependent rows, since a null vector may have died away where
the elimination reaches its end. Inverse iteration finds the vectors themselves.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, qr

from ...limits import check_entries
from ...linalg.arrays import Flags, Floats, Ints
from ...linalg.cholesky import Cholesky, band_order, cholesky, submatrix
from ...linalg.superlu import SparseLU
from ...linalg.triangles import pivoted_triangle
from ...tolerances import COARSE_EIGENVALUE
from ..exact_rows import null_space_terms

# The vectors of inverse iteration, at first and at most, and its steps.
_BLOCK = (4, 256)
_STEPS = 3

# Many null vectors are sought in this many windows, down to those that are searched as dense.
_WINDOWS = 8
_DENSE_WINDOW = 400

# Z is written out if it has no more columns than the first, or entries than the second.
_WRITTEN = (16, 1_000_000)

# Enough random vectors to tell a length within about a third.
_PROBES = 16


def probes(n: int, count: int = _PROBES) -> Floats:
    """Return the same random columns each time, whose rows have about unit length."""
    return np.random.default_rng(n).standard_normal((n, count)) / count**0.5


def shifted(matrix: sparse.csr_matrix, shift: float) -> Cholesky | None:
    """Factor the matrix with `shift` added to its diagonal."""
    return cholesky(matrix + shift * sparse.eye(matrix.shape[0], format="csr"))


class Semidefinite:
    """The `matrix`, with the factor of its `pivots`."""

    def __init__(self, matrix: sparse.csr_matrix, pivots: Flags, factor: Cholesky) -> None:
        self.matrix, self.pivots, self.cholesky, self.n = matrix, pivots, factor, len(pivots)
        self.dependents = np.flatnonzero(~pivots)
        self.nullity = len(self.dependents)

    @classmethod
    def of(
        cls, matrix: sparse.csr_matrix, zero: float, negative: float, tiers: Ints | None = None
    ) -> "Semidefinite | None":
        """Count eigenvalues up to `zero` as zero; None if one lies below ``-negative``.

        If the matrix is definite, rows of higher `tiers` are eliminated first.
        """
        pivots = np.ones(matrix.shape[0], bool)
        factor = cholesky(matrix, tiers)
        found = None if factor is None else cls(matrix, pivots, factor)
        if found and found.lowest > zero:
            return found
        # That factor may be large, and the search makes others.
        del found, factor
        if (dependents := _dependents(matrix, zero, negative)) is None:
            return None
        pivots[dependents] = False
        while True:
            at = np.flatnonzero(pivots)
            rest = submatrix(matrix, at)
            if factor := cholesky(rest):
                return cls(matrix, pivots, factor)
            # With no gap in the spectrum, the rows that are left may still be singular.
            zero = 2 * zero
            more = _dependents(rest, zero, negative)
            if more is None:
                return None
            pivots[at[more]] = False

    @cached_property
    def _coupling(self) -> sparse.csr_matrix:
        return self.matrix[self.dependents][:, self.pivots]

    def on_pivots(self, a: Floats) -> Floats:
        """Return the pivots' rows of `a`."""
        return a.compress(self.pivots, axis=0) if self.nullity else a

    def placed(self, on_pivots: Floats, on_dependents: Floats | float = 0.0) -> Floats:
        """Return n rows, given those of both kinds."""
        if not self.nullity:
            return on_pivots
        rows = np.empty((self.n, on_pivots.shape[1]))
        rows[self.pivots], rows[self.dependents] = on_pivots, on_dependents
        return rows

    def solve(self, a: Floats) -> Floats:
        """Apply the g-inverse that is zero on the dependent rows."""
        return self.placed(self.cholesky.solve(self.on_pivots(a)))

    @cached_property
    def inverse_diagonal(self) -> Floats:
        """The diagonal of that g-inverse."""
        return self.placed(self.cholesky.inverse_diagonal()[:, None])[:, 0]

    def root_times(self, a: Floats, transpose: bool = False) -> Floats:
        """Multiply by R, which has a row for each pivot and ``R'R = A``, or by its transpose."""
        factor = self.cholesky
        if transpose:
            rest = self._coupling @ factor.backward(a) if self.nullity else 0.0
            return self.placed(factor.multiply(a), rest)
        product = factor.multiply(self.on_pivots(a), transpose=True)
        if self.nullity:
            product += factor.forward(self._coupling.T @ a[self.dependents])
        return product

    def null_vectors(self, weights: Floats) -> Floats:
        """Return ``Z @ weights``."""
        return self.placed(-self.cholesky.solve(self._coupling.T @ weights), weights)

    def null_products(self, a: Floats) -> Floats:
        """Return ``Z' a``."""
        return a[self.dependents] - self._coupling @ self.cholesky.solve(self.on_pivots(a))

    @cached_property
    def written(self) -> Floats | None:
        """Z, if it is small."""
        small = self.nullity <= max(_WRITTEN[0], max(_WRITTEN[1], self.matrix.nnz) // self.n)
        return self.null_vectors(np.eye(self.nullity)) if small else None

    def null_space(self, scale: Floats) -> "NullSpace":
        """Return the span of Z with its rows times `scale`, which must keep its rank."""
        if self.written is None:
            return _Implicit(self, scale)
        return _Written(self.written * scale[:, None])

    @cached_property
    def null(self) -> "NullSpace":
        return self.null_space(np.ones(self.n))

    def in_range(self, a: Floats) -> Floats:
        """Return `a` less its part in the null space."""
        return a - self.null.project(a) if self.nullity else a

    @cached_property
    def reach(self) -> Floats:
        """About the largest entry that a unit null vector has in each row."""
        if not self.nullity:
            return np.zeros(self.n)
        return np.linalg.norm(self.null.project(probes(self.n)), axis=1)

    @cached_property
    def lowest_of_pivots(self) -> float:
        """About the least eigenvalue of the pivots' submatrix."""
        if not self.pivots.any():
            return np.inf
        # Gershgorin's bound serves where it is beyond all suspicion.
        entries = np.abs(self.matrix.data), self.matrix.indices, self.matrix.indptr
        bound = 2.0 - (sparse.csr_matrix(entries, self.matrix.shape) @ np.ones(self.n)).max()
        return bound if bound > COARSE_EIGENVALUE[0] else 1.0 / _norm(self.solve, self.n)

    @cached_property
    def lowest(self) -> float:
        """About the least eigenvalue that is not zero."""
        if self.nullity in (0, self.n):
            return self.lowest_of_pivots
        return 1.0 / _norm(lambda x: self.in_range(self.solve(self.in_range(x))), self.n)

    @cached_property
    def dropped(self) -> float:
        """About the largest size of an eigenvalue that counts as zero."""
        if not self.nullity:
            return 0.0
        project = self.null.project
        return _norm(lambda x: project(self.matrix @ project(x)), self.n)


class _Written:
    """The span of some columns Z, with ``logdet = log det(Z'Z)``."""

    def __init__(self, columns: Floats) -> None:
        basis, logdets = null_space_terms(columns.T[None])
        self._basis, self.logdet = basis[0], float(logdets[0])

    def project(self, a: Floats) -> Floats:
        return self.combine(self.products(a))

    def products(self, a: Floats) -> Floats:
        """Return ``K a``, where the rows of K are a basis of about unit lengths."""
        return self._basis.T @ a

    def combine(self, weights: Floats) -> Floats:
        """Return ``K' weights``."""
        return self._basis @ weights

    def having(self, products: Floats) -> Floats:
        """Return the shortest columns with these `products`."""
        return self.combine(products)


class _Implicit:
    """The same without Z. It projects by least squares under ``A_P z = 0``, with a sparse LU."""

    def __init__(self, parts: Semidefinite, scale: Floats) -> None:
        self._parts = parts
        self._scale = scale[:, None]
        rows = parts.matrix[parts.pivots]
        # Weights as small as the constraints' least singular value keep their condition unsquared.
        self._weight = parts.lowest_of_pivots / np.median(scale[scale > 0]) ** 2
        weights = sparse.csr_matrix(sparse.diags(self._weight * scale**2))
        blocks: list[list[sparse.csr_matrix | None]] = [[weights, rows.T.tocsr()], [rows, None]]
        self._lu = SparseLU(sparse.bmat(blocks).tocsc())
        self.logdet = float(np.log(np.abs(self._lu.factor.U.diagonal())).sum())
        self.logdet -= 2 * parts.cholesky.logdet + parts.nullity * np.log(self._weight)

    @cached_property
    def _lengths(self) -> Floats:
        sketch = self._parts.null_products(self._scale * probes(self._parts.n))
        return np.linalg.norm(sketch, axis=1, keepdims=True)

    def project(self, a: Floats) -> Floats:
        right = np.zeros((self._lu.factor.shape[0], a.shape[1]), order="F")
        right[: len(a)] = self._weight * self._scale * a
        return self._scale * self._lu.factor.solve(right)[: len(a)]

    def products(self, a: Floats) -> Floats:
        return self._parts.null_products(self._scale * a) / self._lengths

    def combine(self, weights: Floats) -> Floats:
        return self._scale * self._parts.null_vectors(weights / self._lengths)

    def having(self, products: Floats) -> Floats:
        some = np.zeros((self._parts.n, products.shape[1]))
        some[self._parts.dependents] = products * self._lengths
        return self.project(some / self._scale)


NullSpace = _Written | _Implicit


def _norm(operator: Callable[[Floats], Floats], n: int) -> float:
    """Estimate the norm of a symmetric operator by the power method."""
    vector, size = probes(n, 1), 1.0
    for _ in range(_STEPS):
        vector = operator(vector / size)
        with np.errstate(over="ignore"):
            size = float(np.linalg.norm(vector))
        if not 0 < size < np.inf:
            return size and np.inf
    return size


def _dependents(matrix: sparse.csr_matrix, zero: float, negative: float) -> Ints | None:
    """Return a row for each eigenvalue up to `zero`, without which the rest is well conditioned.

    Returns None if an eigenvalue lies below ``-negative``.
    """
    n = matrix.shape[0]
    count, most = _BLOCK
    split = False
    kept = np.ones(n, bool)
    while True:
        at = np.flatnonzero(kept)
        rest = submatrix(matrix, None if kept.all() else at)
        if (factor := shifted(rest, negative)) is None:
            return None
        if len(at) <= _DENSE_WINDOW or 2 * rest.nnz > len(at) ** 2:
            values, vectors = lapack.dsyevd(rest.toarray().T, overwrite_a=1)[:2]
            kept[at[_strongest_rows(vectors[:, values <= zero])]] = False
            break
        null = _null_vectors(rest, factor, zero, count)
        if null.shape[1] == count and not split:
            # A null vector of a window is one of the whole, and windows share no rows.
            split, count = True, 4 * count
            for window in np.array_split(band_order(rest), min(_WINDOWS, n // _DENSE_WINDOW + 1)):
                if (found := _dependents(submatrix(rest, window), zero, negative)) is not None:
                    kept[window[found]] = False
            continue
        while null.shape[1] == count < most:
            count = 4 * count
            null = _null_vectors(rest, factor, zero, count)
        kept[at[_strongest_rows(null)]] = False
        if null.shape[1] < count:
            break
    return np.flatnonzero(~kept)


def _strongest_rows(null: Floats) -> Ints:
    return pivoted_triangle(null.T)[1][: null.shape[1]]


def _null_vectors(matrix: sparse.csr_matrix, factor: Cholesky, zero: float, count: int) -> Floats:
    """Return up to `count` orthonormal vectors whose Rayleigh quotients are at most `zero`."""
    n = matrix.shape[0]
    what = f"The sparse matrix of order {n:,} has too many null vectors that span many rows"
    check_entries(4 * n * count, what, "Give it in smaller blocks")
    vectors = probes(n, count)
    for _ in range(_STEPS):
        vectors = qr(factor.solve(vectors), mode="economic", check_finite=False)[0]
    values, rotation = np.linalg.eigh(vectors.T @ (matrix @ vectors))
    return vectors @ rotation[:, values <= zero]
