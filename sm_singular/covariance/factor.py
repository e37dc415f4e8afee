"""What a `Form` of V is factored into.

Factoring cuts the rows into uncorrelated pieces and gives each a map T. For
``V = [[1, 1], [1, 1]]`` one such map is ``T = [[1/2, 1/2], [1, -1]]``: the first row of ``T y``
is noisy, with unit variance, and the second is exact, with none.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from ..core.reduced import Key
from ..limits import check_order
from ..linalg.arrays import Flags, Floats, Ints, Matrix
from ..linalg.triangles import triangle
from .form import Form
from .rounding.accuracy import Accuracy


class Factor(ABC):
    """A map T that turns n correlated rows into noisy rows and exact rows.

    The exact rows have no error. The noisy rows N whiten the rest: ``N'N`` is a g-inverse of V.
    A row that is neither is a free direction, one of infinite variance, and is ignored.

    T may be taller than it is wide. Its first n rows each belong to the component of the
    row of the same number. Any further ones are noisy, and then there are more noisy rows
    than `rank`: their covariance is a projector, which least squares cannot tell from I.

    Attributes
    ----------
    form : Form
        The covariance that was factored, whose arrays must not be written to.
    variances : ndarray
        Of the n rows. One of infinite variance is no part of the fit.
    noisy, exact : ndarray of bool
        A flag for each row of T.
    logpdet : float
        The logarithm of the product of V's finite, nonzero eigenvalues.
    order : int
        The number of rows in the largest component.
    costly : bool
        Whether `transform` takes so long that its result is worth keeping.
    improper : bool
        Whether rows of finite `variances` share free directions, and so have no covariances.
    """

    form: Form
    variances: Floats
    noisy: Flags
    exact: Flags
    logpdet: float
    order: int
    costly = False
    improper = False

    @abstractmethod
    def transform(self, a: Floats) -> Floats:
        """Apply T to the columns of `a`."""

    @abstractmethod
    def adjoint(self, a: Floats) -> Floats:
        """Apply the transpose of T to the columns of `a`."""

    @abstractmethod
    def noisy_deviations(self) -> Floats:
        """Return, for each noisy row, the standard deviation that was divided out."""

    @abstractmethod
    def stacks(self, data: Floats, transformed: Floats) -> Iterator[tuple[Key, Floats]]:
        """Yield the rows that the reduced model compresses, by kind and tier."""

    def stacks_as_mapped(self, data: Floats) -> Iterator[tuple[Key, Floats]] | None:
        """Yield the `stacks`, as new arrays, if they are all that `transform` is needed for."""
        return None

    @cached_property
    def deviations(self) -> Floats:
        """What scales the rows: the roots of `variances`, but see `scaling_variances`."""
        return np.sqrt(self.variances)

    @property
    def rank(self) -> int:
        """The number of noisy directions."""
        n = len(self.variances)
        return int(np.count_nonzero(self.noisy[:n]))

    @cached_property
    def singular(self) -> bool:
        """Whether any row is exact."""
        return bool(self.exact.any())

    def true_variances(self) -> Floats:
        """Return V's diagonal, where `variances` only stand in for it."""
        return self.variances

    def components(self) -> Ints:
        """Number the rows from 0, so that those with different numbers are uncorrelated."""
        return self.form.components()

    def is_diagonal(self) -> bool:
        """Say whether no two rows are correlated."""
        return self.order == 1 or next(self.form.ties(np.arange(len(self.variances))), None) is None

    def is_triangular(self, times: Ints) -> bool:
        """Say whether row i of T has a positive weight on row i, and none on later `times`."""
        return False

    def reordered(self, times: Ints) -> "Factor | None":
        """Return a square factor of the same rows that `is_triangular`, if one comes cheaply."""
        return None

    def informative(self, data: Floats, transformed: Floats) -> Floats:
        """Return rows that tell in turn what is estimable, for a map that `is_triangular`."""
        return data

    def whiten(self, a: Floats) -> Floats:
        """Return n rows with the cross products of the noisy rows of `transform`.

        For a definite V, statsmodels uses the inverse Cholesky factor in the rows' own order.
        """
        n = len(self.variances)
        if len(self.noisy) == n:
            return self.transform(a) * self.noisy[:, None]
        check_order(n, "The square whitening matrix of this V", "Use the raw residuals")
        lower = triangle((self.transform(np.eye(n)) * self.noisy[:, None])[:, ::-1])[::-1, ::-1]
        return np.where(lower.diagonal() < 0, -1.0, 1.0)[:, None] * (lower @ a)

    def whiten_sparse(self, a: sparse.csr_matrix) -> Matrix:
        """Return the noisy rows of `transform` alone, sparse where they can stay so."""
        return self.transform(a.toarray())[self.noisy]

    def noise(self, data: Floats, transformed: Floats) -> dict[Key, Floats]:
        """Return the noise of the stacks whose own size does not tell it."""
        return {}

    # Only a singular factor needs the next four.

    def exact_noise(self, data: Floats, transformed: Floats) -> Floats:
        """Bound the error of each entry in the exact rows of ``transform([X 1 y])``."""
        return np.empty((0, data.shape[1]))

    def exact_tiers(self) -> Ints:
        """Return a tier for each exact row, which tells both its unit and its noise."""
        return np.arange(0)

    def range_error(self) -> Floats | float:
        """Return the angle by which V's column space may be off, in all or each component."""
        return 0.0

    def correction(self, residuals: Floats) -> Floats:
        """Return the least change in each column of y that clears its exact rows.

        `residuals` are the transformed columns, with zeros in all but the exact rows.
        """
        return residuals[: len(self.variances)]

    def outside(self, a: Floats) -> Floats:
        """Return the `correction` of some columns: their part outside V's column space."""
        return self.correction(self.transform(a) * self.exact[:, None])

    # Short cuts for updates. Without them, the rows concerned are factored again.

    def select(self, kept: Flags) -> "Factor | None":
        """Return the factor of some whole components."""
        return None

    def join(self, other: "Factor") -> "Factor | None":
        """Return one factor for these rows and then other, uncorrelated ones."""
        return None

    def without(self, gone: Flags, accuracy: Accuracy) -> "Factor | None":
        """Return the factor less some rows."""
        return None

    def appended(self, cross: Matrix, form: Form, accuracy: Accuracy) -> "Factor | None":
        """Return the factor with new rows, given their covariances with the old and their own."""
        return None

    def continued(self, transformed: Floats, rows: Floats) -> Floats | None:
        """Extend `transform` of the rows before `appended` to the new `rows`."""
        return None


#: The positions of some uncorrelated rows, and their factor.
Piece = tuple[Ints, Factor]
