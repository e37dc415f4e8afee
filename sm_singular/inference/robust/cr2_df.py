"""The degrees of freedom of CR2: Satterthwaite's, and those of Tipton and Pustejovsky's HTZ test.

Take s functions whose estimated covariance has the mean I under the working V, and let ``P[c, d]``
be the covariance of their scores in clusters c and d. The variances of that estimate's entries
sum to ``trace(P[c, d])**2 + trace(P[c, d] @ P[c, d])`` over all pairs. Those of a Wishart matrix
sum to ``s (s + 1) / df``. Between two clusters P is ``-f[c] @ f[d].T``, where f is what the fit
takes of a cluster's score, so the sum needs no matrix of all the pairs.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...linalg.arrays import Floats, strips

# Up to this size of ``f @ f.T``, taking its square off a sum over all pairs leaves twelve digits.
_HEAVY = 100.0


def transposed(stack: Floats) -> Floats:
    """Return the transpose of each matrix."""
    return np.swapaxes(stack, -1, -2)


def gram(stack: Floats) -> Floats:
    """Return each matrix times its transpose. Without the copy, small ones take twice as long."""
    return stack @ transposed(stack).copy()


class Clusters(NamedTuple):
    """P within some clusters, and f, for the columns of the root of C4.

    Where they have fewer rows than it has columns, P is ``own @ own.T`` and f is ``own @ taken``.
    """

    own: Floats
    taken: Floats

    @classmethod
    def of(cls, root: Floats, taken: Floats) -> "Clusters":
        """Keep those two factors or their products, whichever have fewer numbers."""
        k, size = root.shape[1:]
        return cls(root, taken) if size < k else cls(gram(root), root @ taken)


class ClusterDf:
    """The degrees of freedom of functions, given their rows of ``L @ root``."""

    def __init__(self, parts: list[Clusters]) -> None:
        self.parts = parts
        self._count = sum(len(part.own) for part in parts)
        self._width = parts[0].taken.shape[2]

    def each(self, loadings: Floats) -> Floats:
        """Return Satterthwaite's degrees of freedom for each row, of unit length."""
        count, k = loadings.shape
        # Many functions of few coefficients share one pass over the clusters.
        forms = self._forms if min(count, self._count) > k * self._width else None
        df = np.empty(count)
        for at in strips(count, self._count * self._width if forms is None else k * k):
            rows = loadings[at]
            if forms is None:
                within, f = self._moments(rows[:, None])
                df[at] = 2 * within.sum(axis=(1, 2, 3)) ** 2 / _over_pairs(within, f)
            else:
                products = (rows[:, :, None] * rows[:, None]).reshape(len(rows), -1)
                df[at] = (products @ forms[0]) ** 2 / np.sum(products @ forms[1] * products, axis=1)
        return df

    def joint(self, axes: Floats) -> float:
        """Return the degrees of freedom of the Wishart matrix, for orthonormal rows."""
        within, f = self._moments(axes[None])
        turn = np.linalg.inv(np.linalg.cholesky(within[0].sum(axis=0)))
        return len(axes) * (len(axes) + 1) / float(_over_pairs(turn @ within @ turn.T, turn @ f)[0])

    def _moments(self, sets: Floats) -> tuple[Floats, Floats]:
        """Return ``P[c, c]`` and ``f[c]`` for some sets of functions, by set and by cluster."""
        count, size, k = sets.shape
        within = np.empty((self._count, count, size, size))
        f, start = np.empty((self._count, count * size, self._width)), 0
        for own, taken in self.parts:
            at, shape = slice(start, start + len(own)), (-1, count, size, own.shape[2])
            left = sets.reshape(-1, k) @ own
            right = left if own.shape[2] < k else sets.reshape(1, -1, k)
            within[at] = _products(left.reshape(shape), right.reshape(shape))
            np.matmul(right, taken, out=f[at])
            start = at.stop
        return within.swapaxes(0, 1), f.reshape(self._count, count, size, -1).swapaxes(0, 1)

    @cached_property
    def _forms(self) -> tuple[Floats, Floats] | None:
        """The sums of one function's ``P[c, c]`` and ``P[c, d]**2``, in its loadings' products."""
        k, width = self.parts[0].own.shape[1], self._width
        within, f = (each[0] for each in self._moments(np.eye(k)[None]))
        within, taken, f = (each.reshape(len(f), -1) for each in (within, gram(f), f))
        if taken.max() > _HEAVY:
            return None
        across = (f.T @ f).reshape(k, width, k, width).transpose(1, 3, 0, 2).reshape(-1, k * k)
        return within.sum(axis=0), within.T @ within + across.T @ across - taken.T @ taken


def _products(a: Floats, b: Floats) -> Floats:
    """Return ``a @ b.T`` for each matrix. For single rows `einsum` is the quicker."""
    return np.einsum("...si,...ti", a, b) if a.shape[-2] == 1 else a @ transposed(b)


def _terms(blocks: Floats) -> Floats:
    """Return what each matrix P adds to the sum."""
    return np.einsum("...ii", blocks) ** 2 + np.einsum("...ij,...ji", blocks, blocks)


def _over_pairs(within: Floats, f: Floats) -> Floats:
    """Return the sum for each set of functions."""
    count, clusters, size, width = f.shape
    total = _terms(within).sum(axis=1)
    taken = _products(f, f)
    # The pairs of a heavy cluster are summed one by one, and so are all if they are few.
    direct = (np.einsum("qcss->qc", taken).max(axis=0) > _HEAVY) | (clusters <= width)
    rows = f.reshape(count, clusters * size, width)
    for c in np.flatnonzero(direct):
        terms = _terms((rows @ transposed(f[:, c])).reshape(count, clusters, size, size))
        terms[:, c] = 0.0
        total += terms @ (2.0 - direct)
    if direct.all():
        return total
    f = f[:, ~direct] if direct.any() else f
    rows = f.reshape(count, -1, size * width)
    for at in strips(width, count * size * size * width):
        some = f[..., at].reshape(*rows.shape[:2], -1)
        sums = (transposed(some) @ rows).reshape(count, size, -1, size, width)
        total += np.einsum("qsatb,qsatb->q", sums, sums + sums.swapaxes(1, 3))
    return total - _terms(taken) @ ~direct
