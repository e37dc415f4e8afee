"""The factor of uncorrelated rows."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from ..core import reduced as kinds
from ..core.augmented import EXOG
from ..core.reduced import Key, by_tier, common_tier, own_tiers, relative_noise, tiers_of
from ..linalg.arrays import (
    Flags,
    Floats,
    Ints,
    Matrix,
    extent,
)
from .correlated import batched_form
from .factor import Factor
from .form import Form


class Diagonal(Factor):
    """Uncorrelated rows, whose variances may be zero or infinite."""

    order = 1

    def __init__(self, variances: Floats) -> None:
        self.variances = variances
        self._low, self._high = extent(variances)
        self._all_noisy = self._low > 0 and self._high < np.inf
        self._tier = common_tier(self._low**0.5, self._high**0.5) if self._all_noisy else None

    @cached_property
    def exact(self) -> Flags:  # type: ignore[override]
        return self.variances == 0

    @cached_property
    def noisy(self) -> Flags:  # type: ignore[override]
        return ~self.exact & (self.variances < np.inf)

    @property
    def singular(self) -> bool:  # type: ignore[override]
        return self._low == 0

    @property
    def rank(self) -> int:
        return len(self.variances) if self._all_noisy else super().rank

    @property
    def logpdet(self) -> float:  # type: ignore[override]
        if self._all_noisy and self._low == self._high:
            return len(self.variances) * math.log(self._low)
        return float(
            np.log(self.variances if self._all_noisy else self.variances[self.noisy]).sum()
        )

    def _weights(self) -> Floats:
        return 1.0 / np.sqrt(
            self.variances if self._low else np.where(self.exact, 1.0, self.variances)
        )

    def transform(self, a: Floats) -> Floats:
        weights = (
            1.0 / math.sqrt(self._low) if self._low == self._high > 0 else self._weights()[:, None]
        )
        return a * weights

    adjoint = transform

    @property
    def form(self) -> Form:  # type: ignore[override]
        return batched_form(self.variances[:, None, None], len(self.variances))

    def noisy_deviations(self) -> Floats:
        return np.sqrt(self.variances[self.noisy])

    def components(self) -> Ints:
        return np.arange(len(self.variances))

    def is_triangular(self, times: Ints) -> bool:
        return True

    def whiten_sparse(self, a: sparse.csr_matrix) -> Matrix:
        return (sparse.diags(self._weights()) @ a)[self.noisy]

    def select(self, kept: Flags) -> Factor:
        return Diagonal(self.variances[kept])

    def exact_noise(self, data: Floats, transformed: Floats) -> Floats:
        return np.abs(data[self.exact]) * relative_noise(data.shape[1])

    def stacks(self, data: Floats, transformed: Floats) -> Iterator[tuple[Key, Floats]]:
        if self._tier is not None:
            yield (kinds.WEIGHTED, self._tier), transformed
            return
        noisy = transformed.compress(self.noisy, axis=0)
        yield from by_tier(kinds.WEIGHTED, noisy, tiers_of(self.noisy_deviations()))
        if self.exact.any():
            fixed = data[self.exact]
            yield from by_tier(kinds.FIXED, fixed, own_tiers(fixed[:, EXOG]))

    def stacks_as_mapped(self, data: Floats) -> Iterator[tuple[Key, Floats]] | None:
        if self._tier is None:
            return None
        # A QR works by columns.
        if self._low == self._high == 1:
            rows = data.copy("F")
        else:
            rows = np.multiply(data, self._weights()[:, None], order="F")
        return iter([((kinds.WEIGHTED, self._tier), rows)])

    def join(self, other: Factor) -> Factor | None:
        if isinstance(other, Diagonal):
            return Diagonal(np.concatenate([self.variances, other.variances]))
        return None
