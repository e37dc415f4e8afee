"""One correlation between all the rows of a group, in time linear in its size.

A group of m rows has the eigenvalue ``1 + (m - 1) rho`` on its mean, and ``1 - rho`` on all
contrasts. So the rank is known, and where either is zero those directions are exact.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...core.reduced import relative_noise
from ...limits import check_order
from ...linalg.arrays import Flags, Floats, Ints, Matrix, group_sums, rows_by_size, slices
from ...tolerances import STIFF
from ..checks import CovarianceFault
from ..dense.batch import Batch
from ..dense.factoring import PIECE, factor_batches
from ..dense.pairwise import Grouping, Pairwise
from ..exact_rows import ExactMap
from ..factor import Factor, Indicators, Piece
from ..form import Form
from ..rounding.accuracy import Accuracy
from ..rounding.spectrum import Findings

# Up to this order, one product with a shared matrix is quicker than running sums.
_WRITTEN_ORDER = 32


@dataclass(frozen=True, eq=False)
class Equicorrelated(Form):
    """Unit variances, and the correlation `rho` within `groups`, numbered from 0 without gaps.

    A `rho` within `slack` of a value that makes a group singular stands for that value.
    """

    kind = "equicorrelated"
    saved = ("groups", "rho", "slack")
    groups: Ints
    rho: float
    slack: float = 0.0

    @property
    def n(self) -> int:  # type: ignore[override]
        return len(self.groups)

    @property
    def _pairwise(self) -> Pairwise:
        return Pairwise(Grouping(self.groups, self.groups), lambda i, j: np.full(1, self.rho), 1.0)

    @property
    def _is_stiff(self) -> bool:
        """Whether the contrasts' variance would lose its digits in a matrix that is written out."""
        return 0 < (1 - self.rho) * STIFF**1.5 < 1

    def diagonal(self) -> Floats:
        return np.ones(self.n)

    def multiply(self, a: Floats) -> Floats:
        return (1 - self.rho) * a + self.rho * group_sums(a, self.groups)[self.groups]

    def take(self, kept: Flags) -> Form:
        return replace(self, groups=self._pairwise.grouping.take(kept).groups)

    def components(self) -> Ints:
        return self.groups if self.rho else np.arange(self.n)

    def rows(self, at: Ints) -> Matrix:
        return self._pairwise.rows(at)

    def submatrices(self, at: Ints) -> Floats:
        return self._pairwise.submatrices(at)

    def pairs(self, i: Ints, j: Ints) -> Floats:
        return self._pairwise.pairs(i, j)

    def check(self) -> None:
        for rows in rows_by_size(self.groups):
            self._rho_for(rows, Accuracy())

    def _rho_for(self, rows: Ints, accuracy: Accuracy) -> float:
        """Return the correlation in groups of one size, set to a limit that it stands for."""
        others, zero = rows.shape[1] - 1, accuracy.zero(2)
        if others == 0:
            return 0.0
        inside = self.slack if accuracy.tol is None else 0.0
        if 1 - self.rho <= max(zero, inside):
            return 1.0
        on_mean = 1 + others * self.rho
        if on_mean > max(zero, others * inside):
            return self.rho
        if on_mean < -max(zero, others * self.slack):
            raise CovarianceFault(
                f"rho is {self.rho!r}, and a group of {others + 1:,} rows ({{rows}}) allows none "
                f"below -1/{others:,} = {-1 / others:.9g}: V would be indefinite. Raise rho.",
                rows[0],
            )
        return -1 / others

    def factor(self, accuracy: Accuracy, findings: Findings) -> Iterator[Piece]:
        batches = []
        for rows in rows_by_size(self.components()):
            order, rho = rows.shape[1], self._rho_for(rows, accuracy)
            if order <= _WRITTEN_ORDER and not self._is_stiff:
                batches.append(Batch(rows, np.where(np.eye(order), 1.0, rho)[None]))
                continue
            for part in slices(len(rows), PIECE // order):
                yield rows[part].ravel(), EquicorrelatedFactor(len(rows[part]), order, rho)
        yield from factor_batches(batches, accuracy, findings)


class EquicorrelatedFactor(Factor):
    """`count` adjacent groups of one order.

    With c a group's deviations from its mean, row k of the map is
    ``scales[k] * (c[k] - weights[k] * sum(c[:k])) + on_mean[k] * mean``. For a definite group
    that is the inverse Cholesky factor, in a form in which a large mean cancels nowhere.
    A singular group's noisy rows are orthogonal to its exact ones, unless it is to be `triangular`.
    """

    def __init__(self, count: int, order: int, rho: float, triangular: bool = False) -> None:
        self.count, self.order, self.rho = count, order, rho
        k, lowest = np.arange(order + 1.0), rho == -1 / (order - 1)
        self._eigenvalues = 1 - rho, 0.0 if lowest else 1 + (order - 1) * rho
        weights, on_mean, exact = np.zeros(order), np.zeros(order), np.zeros(order, bool)
        if rho == 1:
            # Helmert's contrasts, which are orthonormal.
            scales = np.sqrt(k[:-1] / k[1:])
            weights[1:], on_mean[0], exact[1:] = 1 / k[1:-1], 1.0, True
            scales[0] = float(triangular)
        else:
            # The eigenvalue on the mean of the first k rows.
            leading = (order - k) / (order - 1) if lowest else 1 + (k - 1) * rho
            exact[-1], weights[1:] = lowest, rho / leading[1:-1]
            innovations = (1 - rho) * leading[1:] / leading[:-1]
            scales = np.where(exact, np.inf, innovations) ** -0.5
            if triangular or not lowest:
                on_mean = scales * (1 - rho) / leading[:-1]
            if lowest:
                on_mean[-1] = order**0.5
        self._scales, self._weights, self._on_mean = (
            a[:, None] for a in (scales, weights, on_mean)
        )
        self.variances, self.exact = np.ones(count * order), np.tile(exact, count)
        self.noisy = ~self.exact
        contrasts, mean = (np.log(value or 1.0) for value in self._eigenvalues)
        self.logpdet = count * float((order - 1) * contrasts + mean)

    @property
    def form(self) -> Form:  # type: ignore[override]
        return Equicorrelated(self.components(), self.rho)

    def components(self) -> Ints:
        return np.arange(self.count).repeat(self.order)

    def select(self, kept: Flags) -> Factor:
        return EquicorrelatedFactor(int(np.count_nonzero(kept)) // self.order, self.order, self.rho)

    def is_diagonal(self) -> bool:
        return False

    def triangular(self, times: Ints) -> Factor | None:
        if not (np.diff(times.reshape(-1, self.order)) > 0).all():
            return None
        return EquicorrelatedFactor(self.count, self.order, self.rho, triangular=True)

    def _relations(self) -> ExactMap["EquicorrelatedFactor"]:
        return _MeanOrContrasts(self)

    def _blocked(self, a: Floats) -> Floats:
        return a.reshape(self.count, self.order, a.shape[1])

    def _centred(self, a: Floats) -> tuple[Floats, Floats]:
        """Return the deviations and the means; a second pass wins back a long sum's rounding."""
        mean = self._blocked(a).mean(axis=1, keepdims=True)
        deviations = self._blocked(a) - mean
        rest = deviations.mean(axis=1, keepdims=True)
        deviations -= rest
        return deviations, mean + rest

    def transform(self, a: Floats) -> Floats:
        mapped, mean = self._centred(a)
        work = np.cumsum(mapped, axis=1)
        work[:, :-1] *= self._weights[1:]
        mapped[:, 1:] -= work[:, :-1]
        mapped *= self._scales
        mapped += np.multiply(self._on_mean, mean, out=work)
        return mapped.reshape(a.shape)

    def adjoint(self, a: Floats) -> Floats:
        mapped = self._blocked(a) * self._scales
        mapped[:, :-1] -= np.cumsum((mapped * self._weights)[:, :0:-1], axis=1)[:, ::-1]
        mapped = self._centred(mapped.reshape(a.shape))[0]
        mapped += self._on_mean.T @ self._blocked(a) / self.order
        return mapped.reshape(a.shape)

    def noisy_deviations(self) -> Floats:
        if self.rho == 1:
            return np.ones(self.count)
        return np.tile(1 / self._scales[self.noisy[: self.order], 0], self.count)

    def _root(self, size: int, contrasts: float, mean: float) -> Floats:
        """Return the root of a corner of the matrix that has these two eigenvalues."""
        share = size / self.order
        on_mean = (contrasts * (1 - share) + mean * share) ** 0.5
        return (contrasts**0.5 * (np.eye(size) - 1 / size) + on_mean / size)[None]

    def indicators(self, cells: Ints) -> Iterator[Indicators]:
        noisy = (1 / value if value else 0.0 for value in self._eigenvalues)
        exact = (float(value == 0) for value in self._eigenvalues)
        check_order(cells.shape[1], "The block of rows deleted together", "Delete fewer at once")
        yield Indicators(cells, *(self._root(cells.shape[1], *own) for own in (noisy, exact)))


class _MeanOrContrasts(ExactMap[EquicorrelatedFactor]):
    orthogonal = True

    def in_range(self, a: Floats) -> Floats:
        deviations, mean = self.factor._centred(a)
        if self.factor.rho == 1:
            deviations[:] = mean
        return deviations.reshape(a.shape)

    def repeats(self) -> Ints | None:
        return self.factor.components() if self.factor.rho == 1 else None

    def noise(self, data: Floats, transformed: Floats) -> Floats:
        nullity = int(np.count_nonzero(self.factor.exact)) // self.factor.count
        blocks = self.factor._blocked(data)
        sizes = np.sqrt(np.einsum("ijk,ijk->ik", blocks, blocks) / nullity)
        return np.repeat(sizes * relative_noise(data.shape[1]), nullity, axis=0)
