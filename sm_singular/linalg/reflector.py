"""An orthogonal map of many rows, held as a few Householder vectors."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .arrays import Floats, Ints
from .triangles import pivoted_triangle, product, triangle


class Reflector(NamedTuple):
    """``H = I - vectors @ weights @ vectors.T``, which gathers a matrix into its `pivots` rows.

    ``H' matrix[:, order]`` has `upper` in those rows, and zeros in the others.
    """

    vectors: Floats
    weights: Floats
    pivots: Ints
    upper: Floats
    order: Ints

    @classmethod
    def of(cls, matrix: Floats) -> "Reflector":
        """Factor a matrix that is no wider than it is tall.

        Pivoting both ways keeps each row's error in proportion to its own size (Powell and
        Reid), so that heavy rows do not swamp light ones.
        """
        k = matrix.shape[1]
        if k == 0:
            return cls(matrix, np.empty((0, 0)), np.arange(0), np.empty((0, 0)), np.arange(0))
        order = pivoted_triangle(triangle(matrix))[1]
        work = matrix.T[order].T
        pivots = _pivot_rows(work)
        # The pivots come to the top, and the other rows that stood there take their places.
        source = np.append(pivots, np.setdiff1d(np.arange(k), pivots))
        target = np.append(np.arange(k), pivots[pivots >= k])
        work[target] = work[source]
        vectors, weights, _ = lapack.dgeqrt(k, work, overwrite_a=1)
        upper = np.triu(vectors[:k])
        vectors[:k] = np.tril(vectors[:k], -1) + np.eye(k)
        vectors[source] = vectors[target]
        return cls(vectors, np.triu(weights), pivots, upper, order)

    def among(self, rows: Ints, n: int) -> "Reflector":
        """Return the map of n rows that acts on these ascending `rows` alone."""
        if len(rows) == n:
            return self
        vectors = np.zeros((n, len(self.pivots)))
        vectors[rows] = self.vectors
        return self._replace(vectors=vectors, pivots=rows[self.pivots])

    def forward(self, a: Floats) -> Floats:
        """Overwrite `a` with ``H' a``, and return it."""
        return subtract_product(a, self.vectors, self.weights.T @ product(self.vectors.T, a))

    def backward(self, a: Floats) -> Floats:
        """Overwrite `a` with ``H a``, and return it."""
        return subtract_product(a, self.vectors, self.weights @ product(self.vectors.T, a))

    def spanned(self, top: Floats) -> Floats:
        """Return H times the matrix that has `top` in the `pivots` rows and zeros elsewhere."""
        a = np.zeros((len(self.vectors), top.shape[1]))
        a[self.pivots] = top
        return self.backward(a)

    def lengths(self, scales: Floats) -> Floats:
        """Return the length of each column of H, with its rows times `scales`."""
        moves, weighted = self.vectors @ self.weights.T, self.vectors * scales[:, None]
        own = 1 - 2 * np.einsum("ij,ij->i", moves, self.vectors)
        return np.sqrt(scales**2 * own + np.sum((moves @ triangle(weighted).T) ** 2, axis=1))

    @property
    def logdet(self) -> float:
        """The logarithm of the determinant of the matrix's cross products."""
        return log_squares(self.upper.diagonal())


def _pivot_rows(a: Floats) -> Ints:
    """Return the rows that Gaussian elimination picks."""
    rows, swaps = np.arange(len(a)), lapack.dgetrf(a)[1].tolist()
    for i, j in enumerate(swaps):
        rows[i], rows[j] = rows[j], rows[i]
    return rows[: len(swaps)]


def log_squares(values: Floats) -> float:
    """Return the logarithm of the squared product of `values`."""
    sizes = np.abs(values)
    return 2 * float(np.log(sizes, out=sizes).sum())


def subtract_product(a: Floats, tall: Floats, small: Floats) -> Floats:
    """Take ``tall @ small`` from `a` in place, with no temporary of that size, and return it."""
    less = product(tall, small, a, -1.0)
    if less is not a and not np.may_share_memory(less, a):
        a[:] = less
    return a
