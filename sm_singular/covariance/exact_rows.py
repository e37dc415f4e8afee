"""The rows of a factor's map that have no error: how far to trust them, and how to meet them.

Together they span V's null space. Each is scaled by a typical standard deviation of its component,
its `unit`, so that what y leaves in it is in y's own units.
"""

from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr

from ..core.reduced import CANCELLED, Key, by_tier, tiers_of
from ..linalg.arrays import Floats, Ints
from ..linalg.triangles import along_last, column_norms
from ..tolerances import COLUMN_NOISE, EPS, PRINTED_MISFIT

if TYPE_CHECKING:
    from .factor import Factor

F = TypeVar("F", bound="Factor", covariant=True)
T = TypeVar("T", bound=np.generic)


class ExactMap(Generic[F]):
    """The exact rows of a factor's map. A singular factor overrides `noise` and `in_range`.

    The defaults serve rows that have the length `unit` and are orthogonal, once V is scaled to
    a unit diagonal. The three numbers hold for all the rows, or have an entry for each component.
    The `error` is that in V on that diagonal, and `range_error` is the angle by which V's column
    space may be off.
    """

    #: Whether the rows are orthogonal, and `Factor.indicators` gives their true lengths.
    orthogonal = False

    def __init__(
        self,
        factor: F,
        unit: Floats | float = 1.0,
        error: Floats | float = EPS,
        range_error: Floats | float = 0.0,
    ) -> None:
        self.factor = factor
        self.unit, self.error, self.range_error = unit, error, range_error

    def _by_row(self, values: NDArray[T]) -> NDArray[T]:
        """Give each of the n rows the value of its component, or the only value."""
        if len(values) == 1:
            return values.repeat(len(self.factor.variances))
        return values[self.factor.components()]

    def _by_exact_row(self, values: NDArray[T]) -> NDArray[T]:
        exact = self.factor.exact
        if len(values) == 1:
            return values.repeat(np.count_nonzero(exact))
        return values[self.factor.components()[exact.nonzero()[0]]]

    @property
    def lengths(self) -> Floats:
        """The length of each, on V scaled to a unit diagonal."""
        return self._by_exact_row(np.atleast_1d(self.unit))

    def tiers(self) -> Ints:
        """Return a tier for each, which tells both its unit and its noise."""
        return self._by_exact_row(noise_tiers(self.unit, self.error))

    def null_error(self) -> Floats:
        """Return, for all n rows, the size up to which an entry of a unit null vector is zero."""
        error = np.minimum(self.range_error, PRINTED_MISFIT) + COLUMN_NOISE
        return self._by_row(np.atleast_1d(error))

    def noise(self, data: Floats, transformed: Floats) -> Floats:
        """Bound the error of each entry in the exact rows of ``transform([X 1 y])``."""
        return data[:0]

    def noise_by_tier(self, data: Floats, transformed: Floats) -> dict[Key, Floats]:
        """Return the length of each column of `noise`, in each tier."""
        bounds = by_tier(CANCELLED, self.noise(data, transformed), self.tiers())
        return {key: column_norms(bound) for key, bound in bounds}

    def correction(self, residuals: Floats) -> Floats:
        """Return the least change in each column of y that clears its exact rows.

        `residuals` are the transformed columns, with zeros in all but the exact rows.
        """
        scales = self.factor.deviations / self._by_row(np.atleast_1d(self.unit))
        return self.factor.adjoint(residuals) * scales[:, None] ** 2

    def outside(self, a: Floats) -> Floats:
        """Return the `correction` of some columns: their part outside V's column space."""
        if not self.factor.singular:
            return np.zeros(a.shape)
        return self.correction(self.factor.transform(a) * self.factor.exact[:, None])

    def in_range(self, a: Floats) -> Floats:
        """Project the columns of `a` on V's column space, in the user's units."""
        return a

    def repeats(self) -> Ints | None:
        """Number the rows so that equal numbers have one error, if there is no other relation."""
        return None


def noise_tiers(units: Floats | float, noise: Floats | float) -> Ints:
    """Return tiers that keep exact rows apart if they differ in unit or in noise."""
    return 1024 * tiers_of(np.atleast_1d(units)) + tiers_of(np.atleast_1d(noise))


def null_space_terms(exact_rows: Floats) -> tuple[Floats, Floats]:
    """Return an orthonormal basis of some stacked row spaces, and ``log det(K K')``."""
    if exact_rows.shape[1] == 1:
        lengths = np.sqrt(along_last(np.add, exact_rows**2))
        return (exact_rows / lengths[:, :, None]).transpose(0, 2, 1), 2 * np.log(lengths[:, 0])
    columns = exact_rows.transpose(0, 2, 1)
    heavy_first = np.argsort(-np.abs(columns).max(axis=2, initial=0.0), axis=1)[:, :, None]
    ordered = np.take_along_axis(columns, heavy_first, axis=1)
    if len(ordered) == 1 and ordered.size:
        # One large matrix goes through SciPy, for the reason that `product` gives.
        q, r = (part[None] for part in qr(ordered[0], mode="economic", check_finite=False))
    else:
        q, r = np.linalg.qr(ordered)
    basis = np.empty_like(q)
    np.put_along_axis(basis, heavy_first, q, axis=1)
    return basis, 2 * np.log(np.abs(r.diagonal(axis1=1, axis2=2))).sum(axis=1)
