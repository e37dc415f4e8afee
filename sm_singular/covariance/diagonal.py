"""The factor of uncorrelated rows."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from ..core.reduced import relative_noise
from ..linalg.arrays import Flags, Floats, Ints, Matrix, extent
from .dense.batch import Batch
from .exact_rows import ExactMap
from .factor import Factor


class Diagonal(Factor):
    """Uncorrelated rows, whose variances may be zero or infinite."""

    order = 1
    mixes_rows = False

    def __init__(self, variances: Floats) -> None:
        self.variances = variances
        self.variance_range = extent(variances)
        self._low, self._high = self.variance_range
        self._all_noisy = self._low > 0 and self._high < np.inf

    @cached_property
    def exact(self) -> Flags:  # type: ignore[override]
        return self.variances == 0

    @cached_property
    def noisy(self) -> Flags:  # type: ignore[override]
        return ~self.exact & (self.variances < np.inf)

    @property
    def singular(self) -> bool:
        return self._low == 0

    @property
    def rank(self) -> int:
        return len(self.variances) if self._all_noisy else super().rank

    @property
    def logpdet(self) -> float:  # type: ignore[override]
        if self._all_noisy and self._low == self._high:
            return len(self.variances) * math.log(self._low)
        variances = self.variances if self._all_noisy else self.variances[self.noisy]
        return float(np.log(variances).sum())

    def _weights(self) -> Floats:
        variances = np.where(self.exact, 1.0, self.variances) if self.singular else self.variances
        return 1.0 / np.sqrt(variances)

    def transform(self, a: Floats) -> Floats:
        if self._low == self._high > 0:
            return a * (1.0 / math.sqrt(self._low))
        return a * self._weights()[:, None]

    adjoint = transform

    def strips(self, a: Floats) -> Iterator[Floats] | None:
        if not self._all_noisy:
            return None
        # One strip, stored by columns, along which a QR works.
        if self._low == self._high == 1:
            return iter([a.copy("F")])
        return iter([np.multiply(a, self._weights()[:, None], order="F")])

    @property
    def form(self) -> Batch:  # type: ignore[override]
        return Batch.adjacent(self.variances[:, None, None], len(self.variances))

    def _relations(self) -> "_ZeroVariances":
        return _ZeroVariances(self)

    def noisy_deviations(self) -> Floats:
        return np.sqrt(self.variances[self.noisy])

    def components(self) -> Ints:
        return np.arange(len(self.variances))

    def triangular(self, times: Ints) -> Factor:
        return self

    def whiten_sparse(self, a: sparse.csr_matrix) -> Matrix:
        return (sparse.diags(self._weights()) @ a)[self.noisy]

    def select(self, kept: Flags) -> Factor:
        return Diagonal(self.variances[kept])

    def join(self, other: Factor) -> Factor | None:
        if isinstance(other, Diagonal):
            return Diagonal(np.concatenate([self.variances, other.variances]))
        return None


class _ZeroVariances(ExactMap[Diagonal]):
    def noise(self, data: Floats, transformed: Floats) -> Floats:
        return np.abs(data[self.factor.exact]) * relative_noise(data.shape[1])

    def correction(self, residuals: Floats) -> Floats:
        return residuals
