"""Rows that repeat one error, as at equal times: their mean is noisy, and their contrasts exact."""

from collections.abc import Iterator

import numpy as np

from ...core.reduced import relative_noise
from ...linalg.arrays import Flags, Floats, Ints
from ..exact_rows import ExactMap
from ..factor import Factor, Indicators
from ..form import Form


class Repeated(Factor):
    """The factor of `form`, in which each row that is not `first` has the error of the one before.

    `inner` is the factor of the first rows, which have unit variances. With `by_mean` the
    exact rows are orthonormal, and a y that misses them is projected by least squares.
    Without it each repeat is compared with its first row, which makes the map triangular.
    """

    form: Form

    def __init__(self, form: Form, inner: Factor, first: Flags, by_mean: bool = True) -> None:
        self.form, self.inner, self.by_mean = form, inner, by_mean
        self.variances, self.noisy, self.exact = np.ones(form.n), first, ~first
        self._starts, self._sites = np.flatnonzero(first), np.cumsum(first) - 1
        self._counts = np.diff(self._starts, append=form.n)[:, None]
        self.order = int(np.bincount(self.components()).max())
        self.logpdet = inner.logpdet + float(np.log(self._counts).sum())

    def components(self) -> Ints:
        return self.inner.components()[self._sites]

    def _relations(self) -> "_Repeats":
        return _Repeats(self)

    def _means(self, a: Floats) -> Floats:
        return np.add.reduceat(a, self._starts) / self._counts

    def transform(self, a: Floats) -> Floats:
        centres = a[self._starts]
        mapped = a - centres[self._sites]
        if self.by_mean:
            # These are the rows of the reflection that takes the first row to the mean.
            means, roots = self._means(mapped), np.sqrt(self._counts)
            mapped -= (means * roots / (1 + roots))[self._sites]
            centres += means
        mapped[self._starts] = self.inner.transform(centres)
        return mapped

    def adjoint(self, a: Floats) -> Floats:
        result = a * self.exact[:, None]
        centres = self.inner.adjoint(a[self._starts])
        sums, roots = np.add.reduceat(result, self._starts), np.sqrt(self._counts)
        if not self.by_mean:
            result[self._starts] = centres - sums
            return result
        result -= (sums / (roots * (1 + roots)))[self._sites]
        result[self._starts] = -sums / roots
        return result + (centres / self._counts)[self._sites]

    def noisy_deviations(self) -> Floats:
        return self.inner.noisy_deviations()

    def indicators(self, cells: Ints) -> Iterator[Indicators]:
        if cells.shape[1] > 1:
            return
        sites = self._sites[cells]
        squares = np.full(len(self._starts), np.nan)
        for rows, noisy, _ in self.inner.indicators(np.unique(sites)[:, None]):
            squares[rows[:, 0]] = np.einsum("ijk,ijk->i", noisy, noisy)
        counts = self._counts[sites, 0]
        yield Indicators.of_squares(cells, squares[sites] / counts**2, 1 - 1 / counts)

    def triangular(self, times: Ints) -> Factor | None:
        in_turn = (np.diff(times) > 0) | (np.diff(self.components()) > 0)
        return Repeated(self.form, self.inner, self.noisy, by_mean=False) if in_turn.all() else None


class _Repeats(ExactMap[Repeated]):
    orthogonal = True

    def in_range(self, a: Floats) -> Floats:
        return self.factor._means(a)[self.repeats()]

    def repeats(self) -> Ints:
        return self.factor._sites

    def noise(self, data: Floats, transformed: Floats) -> Floats:
        sizes = np.maximum.reduceat(np.abs(data), self.factor._starts)
        return sizes[self.repeats()[self.factor.exact]] * relative_noise(data.shape[1])
