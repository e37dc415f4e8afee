"""What a `Form` of V is factored into.

Factoring cuts the rows into uncorrelated pieces and gives each a map T. For
``V = [[1, 1], [1, 1]]`` one such map is ``T = [[1/2, 1/2], [1, -1]]``: the first row of ``T y``
is noisy, with unit variance, and the second is exact, with none.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..limits import check_order
from ..linalg.arrays import Flags, Floats, Ints, Matrix, extent
from ..linalg.triangles import triangle
from .dense.batch import Batch
from .exact_rows import ExactMap
from .form import Form
from .rounding.accuracy import Accuracy


class Indicators(NamedTuple):
    """What a map makes of the indicator columns of some cells of rows.

    A cell's rows lie in one component. Each indicator is times its row's standard deviation.
    The first axis runs over the cells; in all but `rows` it may have length one, if the
    cells are alike.
    """

    #: Shape (cells, size).
    rows: Ints
    #: These two: shape (cells, size, any): the parts in the noisy rows, and in the exact ones taken
    #: at unit length. Only the inner products within a cell matter.
    noisy: Floats
    exact: Floats

    @classmethod
    def of_squares(cls, rows: Ints, noisy: Floats | float, exact: Floats | float) -> "Indicators":
        """Return those of single rows, given the squared lengths of both parts.

        The noisy part matters only where there is no exact one.
        """
        lengths = (np.broadcast_to(np.sqrt(part), rows.shape) for part in (noisy, exact))
        return cls(rows, *(part[:, :, None] for part in lengths))


class Continuation(NamedTuple):
    """Rows that come at the end of a series."""

    #: Of the last old rows, which count as left out, and of the new ones given all before.
    factor: "Factor"
    #: Those of the new rows.
    times: Floats
    #: Returns the factor of the series and more rows, given the times of those.
    whole: Callable[[Floats], "Factor"]


class Factor(ABC):
    """A map T that turns n correlated rows into noisy rows and exact rows.

    The exact rows have no error. The noisy rows N whiten the rest: ``N'N`` is a g-inverse of V.
    A row that is neither is a free direction, one of infinite variance, and is ignored.

    T may be taller than it is wide. Its first n rows each belong to the component of the
    row of the same number. Any further ones are noisy, and then there are more noisy rows
    than `rank`: their covariance is a projector, which least squares cannot tell from I.
    """

    #: The covariance that was factored, whose arrays must not be written to. The factors that
    #: `Blockwise` is built on give their bare blocks; `form_of` returns a form for either.
    form: Form | Batch
    #: Of the n rows. One of infinite variance is no part of the fit.
    variances: Floats
    #: These two: a flag for each row of T.
    noisy: Flags
    exact: Flags
    #: The logarithm of the product of V's finite, nonzero eigenvalues.
    logpdet: float
    #: The number of rows in the largest component.
    order: int
    #: False if T only divides each noisy row by its standard deviation.
    mixes_rows = True
    #: Whether `transform` takes so long that its result is worth keeping.
    costly = False
    #: Whether rows of finite `variances` share free directions, and so have no covariances.
    improper = False
    #: If `improper`, the length up to which the noisy part of a unit vector is zero.
    free_error = 0.0

    @abstractmethod
    def transform(self, a: Floats) -> Floats:
        """Apply T to the columns of `a`."""

    @abstractmethod
    def adjoint(self, a: Floats) -> Floats:
        """Apply the transpose of T to the columns of `a`."""

    @abstractmethod
    def noisy_deviations(self) -> Floats:
        """Return, for each noisy row, the standard deviation that was divided out."""

    def strips(self, a: Floats) -> Iterator[Floats] | None:
        """Yield `transform` some rows at a time, as new arrays, if all are noisy and it can."""
        return None

    @cached_property
    def deviations(self) -> Floats:
        """What scales the rows: the roots of `variances`, but see `scaling_variances`."""
        return np.sqrt(self.variances)

    @cached_property
    def variance_range(self) -> tuple[float, float]:
        return extent(self.variances)

    @property
    def rank(self) -> int:
        """The number of noisy directions."""
        n = len(self.variances)
        return int(np.count_nonzero(self.noisy[:n]))

    @cached_property
    def singular(self) -> bool:
        """Whether any row is exact."""
        return bool(self.exact.any())

    @property
    def exact_rows(self) -> ExactMap["Factor"]:
        return self._relations() if self.singular else ExactMap(self)

    def _relations(self) -> ExactMap["Factor"]:
        """Return `exact_rows` where there are some. A factor that can be singular must have it."""
        raise NotImplementedError

    def true_variances(self) -> Floats:
        """Return V's diagonal, where `variances` only stand in for it."""
        return self.variances

    def components(self) -> Ints:
        """Number the rows from 0, so that those with different numbers are uncorrelated."""
        return self.form.components()

    def is_diagonal(self) -> bool:
        """Say whether no two rows are correlated."""
        return self.order == 1 or self.form.is_diagonal()

    def triangular(self, times: Ints) -> "Factor | None":
        """Return a square factor in the order of `times`, if this is one or one comes cheaply.

        Row i of its map has a positive weight on row i, and none on the later rows.
        """
        return None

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

    def colour(self, a: Floats) -> Floats | None:
        """Undo `transform`, if no row is exact and that needs no product with V."""
        return None

    def whiten_sparse(self, a: sparse.csr_matrix) -> Matrix:
        """Return the noisy rows of `transform` alone, sparse where they can stay so."""
        return self.transform(a.toarray())[self.noisy]

    def indicators(self, cells: Ints) -> Iterator[Indicators]:
        """Yield the indicators of those `cells` for which there is a quicker way than T."""
        return iter(())

    def less_free(self, a: Floats) -> Floats:
        """Return `a` less its part in the free directions; `a` itself if there are none."""
        return a

    def free_noise(self, a: Floats, relative: Floats | float) -> Floats:
        """Bound what `less_free` leaves of free columns, in each row's standard deviation."""
        return a / self.deviations[:, None] * relative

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

    def transform_appended(self, transformed: Floats, rows: Floats) -> Floats | None:
        """Extend `transform` of the rows before `appended` to the new `rows`."""
        return None

    def continuation(self, form: Form, count: int) -> Continuation | None:
        """Continue one series, given the `form` of its last `count` rows and then of new ones."""
        return None


#: The positions of some uncorrelated rows, and their factor.
Piece = tuple[Ints, Factor]
