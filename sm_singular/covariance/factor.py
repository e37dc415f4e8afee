"""The interface of a factored piece of V, and its diagonal case."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..core import reduced as kinds
from ..core.arrays import Flags, Floats, Ints
from ..core.linalg import along_last, column_norms
from ..core.reduced import Key, by_tier, own_tiers, relative_noise, tiers_of
from ..core.tolerances import COLUMN_NOISE, PRINTED_MISFIT
from .layout import Batch


class Factor(ABC):
    """A square map that turns correlated rows into noisy rows and exact rows.

    Row i of the result is noisy (unit variance, independent of the rest), exact (no
    error), or, for an infinite variance, neither. The rows of a block are adjacent, and
    all blocks have the same `order`.

    Attributes
    ----------
    order : int
    variances : ndarray
    noisy, exact : ndarray of bool
    logpdet : float
    """

    order: int
    variances: Floats
    noisy: Flags
    exact: Flags
    logpdet: float

    @abstractmethod
    def transform(self, a: Floats) -> Floats:
        """Apply the map to the columns of `a`."""

    @abstractmethod
    def adjoint(self, a: Floats) -> Floats:
        """Apply the map's transpose to the columns of `a`."""

    @abstractmethod
    def maps(self) -> Floats:
        """Return each block's map: shape (blocks, order, order), or one for all."""

    @abstractmethod
    def batch(self) -> Batch:
        """Return the covariance that was factored."""

    @abstractmethod
    def exact_noise(self, data: Floats, transformed: Floats) -> Floats:
        """Bound the error of each entry in the exact rows of ``transform([X 1 y])``."""

    @abstractmethod
    def correction(self, residuals: Floats) -> Floats:
        """Return the least change in y that clears the exact rows' `residuals`.

        Both have one entry for each row; noisy rows' residuals must be zero.
        """

    @abstractmethod
    def stacks(self, data: Floats, transformed: Floats) -> Iterator[tuple[Key, Floats]]:
        """Yield the rows that the reduced model compresses, by kind and tier."""

    def noise(self, data: Floats, transformed: Floats) -> dict[Key, Floats]:
        """Return the noise of the stacks whose own size does not tell it."""
        return {}

    def whiten(self, a: Floats) -> Floats:
        """Return the noisy rows of `transform`, with zeros in place of the others."""
        return self.transform(a) * self.noisy[:, None]

    def join(self, other: "Factor") -> "Factor | None":
        """Return one factor for both sets of rows, or None if their kinds differ."""
        return None


class Diagonal(Factor):
    """Uncorrelated rows, whose variances may be zero or infinite."""

    order = 1

    def __init__(self, variances: Floats) -> None:
        self.variances = variances
        self.exact = variances == 0
        self.noisy = ~self.exact & (variances < np.inf)
        self.logpdet = float(np.log(variances[self.noisy]).sum())

    def _weights(self) -> Floats:
        return 1.0 / np.sqrt(np.where(self.exact, 1.0, self.variances))

    def transform(self, a: Floats) -> Floats:
        return a * self._weights()[:, None]

    adjoint = transform

    def maps(self) -> Floats:
        return self._weights()[:, None, None]

    def batch(self) -> Batch:
        return Batch(np.arange(len(self.variances))[:, None], self.variances[:, None, None])

    def exact_noise(self, data: Floats, transformed: Floats) -> Floats:
        return np.abs(data[self.exact]) * relative_noise(data.shape[1])

    def correction(self, residuals: Floats) -> Floats:
        return residuals

    def stacks(self, data: Floats, transformed: Floats) -> Iterator[tuple[Key, Floats]]:
        noisy = slice(None) if self.noisy.all() else self.noisy
        tiers = tiers_of(np.sqrt(self.variances[noisy]))
        yield from by_tier(kinds.WEIGHTED, transformed[noisy], tiers)
        if self.exact.any():
            fixed = data[self.exact]
            yield from by_tier(kinds.FIXED, fixed, own_tiers(fixed[:, :-2]))

    def join(self, other: Factor) -> Factor | None:
        if isinstance(other, Diagonal):
            return Diagonal(np.concatenate([self.variances, other.variances]))
        return None


class Correlated(Factor):
    """Blocks with positive variances; the base of the batched and the dense factor."""

    @abstractmethod
    def spreads(self) -> Floats:
        """Return, for each noisy row, the standard deviation that was divided out."""

    @abstractmethod
    def exact_tiers(self) -> Ints:
        """Return a tier for each exact row, which tells both its unit and its noise."""

    @abstractmethod
    def in_range(self, a: Floats) -> Floats:
        """Project the columns of `a` on V's column space, in the user's units."""

    @abstractmethod
    def range_error(self) -> Floats | float:
        """Return the angle by which each block's column space may be off."""

    @cached_property
    def singular(self) -> bool:
        """Whether any row is exact."""
        return bool(self.exact.any())

    def stacks(self, data: Floats, transformed: Floats) -> Iterator[tuple[Key, Floats]]:
        deviations = np.sqrt(self.variances)
        yield from by_tier(kinds.SCALED, data / deviations[:, None], tiers_of(deviations))
        whitened, totals = transformed, transformed[:, -2:]
        if self.singular:
            yield from by_tier(
                kinds.CANCELLED, transformed.compress(self.exact, axis=0), self.exact_tiers()
            )
            whitened = transformed.compress(self.noisy, axis=0)
            inside = self.in_range(data[:, -2:])
            # The constant often lies in the null space, and then only rounding is left.
            left = along_last(np.maximum, np.abs(inside[:, 0]).reshape(-1, self.order))
            error = np.minimum(self.range_error(), PRINTED_MISFIT) + COLUMN_NOISE
            inside[np.repeat(left <= error, self.order), 0] = 0.0
            totals = self.transform(inside).compress(self.noisy, axis=0)
        yield from by_tier(kinds.WHITENED, whitened, tiers_of(self.spreads()))
        yield (kinds.TOTAL, 0), totals

    def noise(self, data: Floats, transformed: Floats) -> dict[Key, Floats]:
        if not self.singular:
            return {}
        bounds = by_tier(kinds.CANCELLED, self.exact_noise(data, transformed), self.exact_tiers())
        return {key: column_norms(bound) for key, bound in bounds}


def noise_tiers(units: Floats, noise: Floats) -> Ints:
    """Return tiers that keep exact rows apart if they differ in unit or in noise."""
    return 1024 * tiers_of(units) + tiers_of(noise)


def null_space_terms(exact_rows: Floats) -> tuple[Floats, Floats]:
    """Return an orthonormal basis of some stacked row spaces, and ``log det(K K')``."""
    if exact_rows.shape[1] == 1:
        lengths = np.sqrt(along_last(np.add, exact_rows**2))
        return (exact_rows / lengths[:, :, None]).transpose(0, 2, 1), 2 * np.log(lengths[:, 0])
    columns = exact_rows.transpose(0, 2, 1)
    heavy_first = np.argsort(-np.abs(columns).max(axis=2, initial=0.0), axis=1)[:, :, None]
    q, r = np.linalg.qr(np.take_along_axis(columns, heavy_first, axis=1))
    basis = np.empty_like(q)
    np.put_along_axis(basis, heavy_first, q, axis=1)
    return basis, 2 * np.log(np.abs(r.diagonal(axis1=1, axis2=2))).sum(axis=1)
