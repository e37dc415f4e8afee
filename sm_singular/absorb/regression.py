"""Least squares on a sparse matrix of full column rank, whose first columns share no row.

Those are eliminated by a division. The Schur complement of the others is solved by conjugate
gradients, which are quick just where a factor would fill in, and is factored if they are slow.
The caller refines the solution, and judges whether it has converged.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from ..limits import MatrixTooLargeError, check_order
from ..linalg.arrays import Floats, Ints, slices, strips
from ..linalg.cholesky import (
    Cholesky,
    FullCholesky,
    band_order,
    cholesky,
    cholesky_in_order,
    row_numbers,
)
from ..linalg.triangles import graded_qr, positive, solve_upper
from ..tolerances import EPS

# Cross products with fewer than one entry in this many are sparse.
_SPARSE = 16

# A Schur complement up to this order is factored at once, if they are sparse and if they are not.
_SMALL = (64, 256)

# Iterations before the Schur complement is factored, and then if it is too large for that.
_ITERATIONS = (300, 5000)

# Rows of very different weight go to a QR, if it has no more entries than this.
_DENSE = 30_000_000


class Regression:
    """The regression on `matrix`, whose first `lead` columns share no row.

    It is `stiff` if the rows differ so much in weight that cross products lose the light ones.
    """

    def __init__(self, matrix: sparse.csr_matrix, lead: int, stiff: bool = False) -> None:
        self.matrix, self.lead = matrix, lead
        first, rest = matrix[:, :lead], matrix[:, lead:]
        self._squares = np.bincount(first.indices, first.data**2, lead).astype(float)
        self._cross, self._own = _products(first, rest), _products(rest, rest)
        self.slopes = self._cross.copy()
        self.slopes.data /= self._squares[row_numbers(self.slopes)]
        self._is_dense = stiff and 0 < rest.shape[0] * rest.shape[1] <= _DENSE
        self._is_full = lead * rest.shape[1] <= _SPARSE * self._cross.nnz
        self._is_direct = rest.shape[1] <= _SMALL[self._is_full]

    def remainder(self) -> sparse.csr_matrix:
        """Return what the first columns leave of the others."""
        return self.matrix[:, self.lead :] - self.matrix[:, : self.lead] @ self.slopes

    def solve(self, a: Floats, floor: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """Return the coefficients for each column of `a`, and the length of its fit.

        Iterations stop where what is left to fit is shorter than `floor`.
        """
        pulls = self.matrix.T @ a
        first = pulls[: self.lead] / self._squares[:, None]
        if self._is_dense:
            q, r, order = self._qr
            left = a - self.matrix[:, : self.lead] @ first
            rest = solve_upper(r, q.T @ left)[np.argsort(order)]
        else:
            rest = self._solve_schur(pulls[self.lead :] - self._cross.T @ first, floor)
        found = np.vstack([first - self.slopes @ rest, rest])
        return found, np.sqrt(np.abs(np.einsum("ij,ij->j", found, pulls)))

    def inverse(self, b: Floats) -> Floats:
        """Multiply by the inverse of the cross products."""
        first = b[: self.lead] / self._squares[:, None]
        rest = b[self.lead :] - self._cross.T @ first
        if len(rest):
            rest = self._factor.solve(rest)
        return np.vstack([first - self.slopes @ rest, rest])

    def _solve_schur(self, b: Floats, floor: Floats | float) -> Floats:
        if not self._is_direct:
            found, settled = self._iterate(b, _ITERATIONS[0], floor)
            if settled:
                return found
            try:
                found = self._factor.solve(b)
            except MatrixTooLargeError:
                # Where it is this slow, a short residual may hide a long error.
                return self._iterate(b, _ITERATIONS[1], 0.0)[0]
            self._is_direct = True
            return found
        return self._factor.solve(b) if len(b) else b

    def _iterate(self, b: Floats, limit: int, floor: Floats | float) -> tuple[Floats, bool]:
        """Run conjugate gradients to the last digits, and say whether they got there."""
        diagonal = self._diagonal
        found, left, direction = np.zeros(b.shape), b.copy(), b / diagonal
        size = np.einsum("ij,ij->j", left, direction)
        goal = np.maximum(size * EPS**2, np.square(floor))
        for _ in range(limit):
            going = size > goal
            if not going.any():
                return found, True
            moved = self._own @ direction - self._cross.T @ (self.slopes @ direction)
            step = going * size / positive(np.einsum("ij,ij->j", direction, moved))
            found += step * direction
            left -= step * moved
            before, size = size, np.einsum("ij,ij->j", left, left / diagonal)
            direction = left / diagonal + size / positive(before) * direction
        return found, False

    @cached_property
    def _diagonal(self) -> Floats:
        explained = self._cross.data * self.slopes.data
        sums = np.bincount(self._cross.indices, explained, self._own.shape[0])
        return positive(self._own.diagonal() - sums)[:, None]

    @cached_property
    def _qr(self) -> tuple[Floats, Floats, Ints]:
        return graded_qr(self.remainder().toarray())

    @cached_property
    def _factor(self) -> Cholesky:
        if self._is_dense:
            _, r, order = self._qr
            return FullCholesky(order, r)
        if self._is_full and self._is_direct:
            parts = (
                self.slopes[at].toarray() * np.sqrt(self._squares[at, None])
                for at in slices(self.lead, 2048)
            )
            schur = sparse.csr_matrix(self._own.toarray() - sum(part.T @ part for part in parts))
        else:
            schur = sparse.csr_matrix(self._own - self._cross.T @ self.slopes)
        factor = None
        if (schur.diagonal() > 0).all():
            factor = cholesky_in_order(schur, band_order(schur)) or cholesky(schur)
        if factor is None:
            raise np.linalg.LinAlgError(
                "The rows differ too much in weight for several factors to be absorbed in double "
                "precision; give the most precise rows a variance of zero"
            )
        return factor

    @property
    def logdet(self) -> float:
        """The logarithm of the determinant of the cross products."""
        logdet = float(np.log(self._squares).sum())
        return logdet + (self._factor.logdet if self._own.shape[0] else 0.0)

    def loadings(self, functions: sparse.csr_matrix) -> tuple[sparse.csr_matrix, Floats]:
        """Return a sparse and a dense part of R, with ``R R'`` the `functions`' covariance."""
        first = functions[:, : self.lead]
        rest = functions[:, self.lead :] - first @ self.slopes
        first.data /= np.sqrt(self._squares[first.indices])
        if rest.shape[1] == 0:
            return first, np.empty(rest.shape)
        return first, self._factor.forward(rest.toarray().T).T

    def covariances(self, functions: sparse.csr_matrix, size: int = 1) -> Floats:
        """Return the covariance of each run of `size` functions of the coefficients."""
        check_order(size, "The leverage of the absorbed effects on one group", "Use smaller groups")
        count, width = functions.shape[0] // size, self.matrix.shape[1]
        found = np.empty((count, size, size))
        for part in strips(count, size * max(self._own.shape[0], size)):
            first, rest = self.loadings(functions[part.start * size : part.stop * size])
            rest = rest.reshape(len(rest) // size, size, rest.shape[1])
            own = rest @ rest.transpose(0, 2, 1)
            # With columns of its own for each run, one product gives all the blocks.
            keys = row_numbers(first).astype(np.int64) // size * width + first.indices
            keys, columns = np.unique(keys, return_inverse=True)
            entries = first.data, columns, first.indptr
            apart = sparse.csr_matrix(entries, (first.shape[0], len(keys)))
            blocks = (apart @ apart.T).tocoo()
            own[blocks.row // size, blocks.row % size, blocks.col % size] += blocks.data
            found[part] = own
        return found

    def paired(self, first: sparse.csr_matrix, second: sparse.csr_matrix) -> Floats:
        """Return the covariance of each function in `first` with the same row of `second`."""
        found = np.empty(first.shape[0])
        for part in strips(len(found), self._own.shape[0]):
            a, c = self.loadings(first[part])
            b, d = self.loadings(second[part])
            found[part] = np.asarray(a.multiply(b).sum(axis=1))[:, 0] + np.einsum("ij,ij->i", c, d)
        return found


def _products(a: sparse.csr_matrix, b: sparse.csr_matrix) -> sparse.csr_matrix:
    """Return ``a' b``. Where no row of `a` has two entries, that is only a matter of sorting."""
    if a.nnz == 0 or np.diff(a.indptr).max() > 1:
        return sparse.csr_matrix(a.T) @ b
    shape = a.shape[1], b.shape[1]
    if a is b:
        return sparse.diags(np.bincount(a.indices, a.data**2, shape[0]), format="csr")
    if a.nnz < a.shape[0]:
        b = b[np.diff(a.indptr) > 0]
    counts = np.diff(b.indptr)
    entries = a.data.repeat(counts) * b.data, (a.indices.repeat(counts), b.indices)
    return sparse.csr_matrix(entries, shape)
