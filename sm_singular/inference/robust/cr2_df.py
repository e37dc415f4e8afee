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
    """Clusters of one size. With ``g = loadings @ left``, P is ``g @ own @ g.T`` within each."""

    left: Floats
    own: Floats
    #: f is ``g @ taken``.
    taken: Floats

    @classmethod
    def of(cls, adjusted: Floats, columns: Floats) -> "Clusters":
        """Keep the fewer numbers, given Y and Z: by rows, or by coefficients."""
        size, k = adjusted.shape[1:]
        left = transposed(adjusted)
        if size < k:
            return cls(left, np.eye(size) - gram(columns), columns.copy())
        taken = left @ columns
        return cls(np.eye(k)[None], left @ adjusted - gram(taken), taken)


class ClusterDf:
    """The degrees of freedom of functions, given their rows of ``L @ root``."""

    def __init__(self, parts: list[Clusters]) -> None:
        self.parts = parts
        self._count = sum(len(part.own) for part in parts)
        self._width = parts[0].taken.shape[2]

    @cached_property
    def _mean(self) -> Floats:
        """The mean of the sandwich's middle. It is I, unless a cluster fits a direction alone."""
        sums = []
        for left, own, _ in self.parts:
            own = own.sum(axis=0)[None] if len(left) == 1 else own
            sums.append(np.tensordot(left @ own, left, ([0, 2], [0, 2])))
        return np.asarray(np.sum(sums, axis=0))

    def each(self, loadings: Floats) -> Floats:
        """Return Satterthwaite's degrees of freedom for each row."""
        count, k = loadings.shape
        loadings = loadings / np.sqrt(np.sum(loadings @ self._mean * loadings, axis=1))[:, None]
        # Many functions of few coefficients share one pass over the clusters.
        form = self._quartic if min(count, self._count) > k * self._width > 0 else None
        sums = np.empty(count)
        for at in strips(count, self._count * self._width if form is None else k * k):
            rows = loadings[at]
            if form is None:
                sums[at] = _over_pairs(*self._moments(rows[:, None])) / 2
            else:
                squares = (rows[:, :, None] * rows[:, None]).reshape(len(rows), -1)
                sums[at] = np.einsum("ij,ij->i", squares @ form, squares)
        return 1 / sums

    def joint(self, axes: Floats) -> float:
        """Return the degrees of freedom of the Wishart matrix, for orthonormal rows."""
        axes = np.linalg.solve(np.linalg.cholesky(axes @ self._mean @ axes.T), axes)
        return len(axes) * (len(axes) + 1) / float(_over_pairs(*self._moments(axes[None]))[0])

    def _moments(self, sets: Floats) -> tuple[Floats, Floats]:
        """Return ``P[c, c]`` and ``f[c]`` for some sets of functions, by set and by cluster."""
        count, size, k = sets.shape
        within = np.empty((count, self._count, size, size))
        f, start = np.empty((count, self._count, size, self._width)), 0
        for left, own, taken in self.parts:
            at, shape = slice(start, start + len(own)), (count, size, left.shape[2])
            g = sets.reshape(-1, k) @ left
            pulled = (g @ own).reshape(len(own), *shape)
            found = np.einsum(
                "cqsi,cqti->qcst", pulled, g.reshape(len(g), *shape), optimize=size > 1
            )
            within[:, at] = found
            f[:, at] = (g @ taken).reshape(len(own), count, size, -1).swapaxes(0, 1)
            start = at.stop
        return within, f

    @cached_property
    def _quartic(self) -> Floats | None:
        """The sum of the squares of one function's P, as a form in the products of its loadings."""
        k, width = len(self._mean), self._width
        within, f = (each[0] for each in self._moments(np.eye(k)[None]))
        within, taken, f = (each.reshape(len(f), -1) for each in (within, gram(f), f))
        if taken.max() > _HEAVY:
            return None
        across = (f.T @ f).reshape(k, width, k, width).transpose(1, 3, 0, 2).reshape(-1, k * k)
        return np.asarray(within.T @ within + across.T @ across - taken.T @ taken)


def _terms(blocks: Floats) -> Floats:
    """Return what each matrix P adds to the sum."""
    return np.einsum("...ii", blocks) ** 2 + np.einsum("...ij,...ji", blocks, blocks)


def _over_pairs(within: Floats, f: Floats) -> Floats:
    """Return the sum for each set of functions."""
    count, clusters, size, width = f.shape
    total = _terms(within).sum(axis=1)
    taken = np.einsum("qcsi,qcti->qcst", f, f, optimize=size > 1)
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
