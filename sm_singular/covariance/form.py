"""V, stored in whatever way suits its structure."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from ..limits import check_order
from ..linalg.arrays import Flags, Floats, Ints, Matrix, State, as_array, strips, unit_vectors
from ..tolerances import EPS
from .rounding.accuracy import Accuracy
from .rounding.spectrum import Findings

if TYPE_CHECKING:
    # A form yields factors, and each of those gives back the form of its own rows.
    from .factor import Piece


class Form(ABC):
    """An immutable covariance of the rows 0 to ``n - 1``.

    Attributes
    ----------
    kind : str
        The key of the form in saved files.
    n : int
    eps : float
        The machine epsilon of the type in which the entries arrived.
    """

    kind: ClassVar[str]
    n: int
    eps: float = EPS
    _kinds: ClassVar[dict[str, type["Form"]]] = {}

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            Form._kinds[cls.kind] = cls

    @abstractmethod
    def diagonal(self) -> Floats:
        """Return the variances."""

    @abstractmethod
    def multiply(self, a: Floats) -> Floats:
        """Return ``V @ a`` for a matrix `a`, reading an infinite variance as zero."""

    @abstractmethod
    def take(self, kept: Flags) -> "Form":
        """Return the covariance of the `kept` rows, renumbered."""

    @abstractmethod
    def factor(self, accuracy: Accuracy, findings: Findings) -> Iterator["Piece"]:
        """Yield the rows and the factor of each uncorrelated piece.

        A rank that is numerically ambiguous is added to `findings`, and a matrix that is no
        covariance raises `CovarianceFault`.
        """

    @abstractmethod
    def to_state(self) -> State:
        """Return the form as plain data, with its `kind` under that key."""

    @classmethod
    def from_state(cls, state: State) -> "Form":
        """Rebuild a form from `to_state`. Each form overrides this for its own kind."""
        return Form._kinds[state["kind"]].from_state(state)

    @property
    def is_dense(self) -> bool:
        """Whether each component is factored as a dense matrix, however large it is."""
        return False

    @property
    def is_stiff(self) -> bool:
        """Whether `submatrices` would lose digits that `factor` keeps."""
        return False

    def check(self) -> None:  # noqa: B027
        """Raise the faults that show without factoring, such as NaN and asymmetry."""

    def components(self) -> Ints:
        """Number the rows so that those with different numbers are uncorrelated."""
        return np.zeros(self.n, np.intp)

    def entries(self) -> int:
        """Return a bound on the number of entries that are not zero."""
        return int(np.square(np.bincount(self.components())).sum())

    def rows(self, at: Ints) -> Matrix:
        """Return some distinct rows of V, as an array or in CSR format."""
        parts = (
            self.multiply(unit_vectors(self.n, at[part])).T for part in strips(len(at), self.n)
        )
        return np.vstack([np.empty((0, self.n)), *parts])

    def submatrices(self, at: Ints) -> Floats:
        """Return the covariance of the rows in each row of `at`."""
        rows, size = self.rows(at.ravel()), at.shape[1]
        if isinstance(rows, np.ndarray):
            return np.take_along_axis(rows.reshape(*at.shape, -1), at[:, None, :], axis=2)
        entries, place = rows.tocoo(), np.full(self.n, -size)
        place[at.ravel()] = np.arange(at.size)
        i, (block, j) = entries.row, np.divmod(place[entries.col], size)
        inside, matrices = block == i // size, np.zeros((at.size, size))
        matrices[i[inside], j[inside]] = entries.data[inside]
        return matrices.reshape(*at.shape, size)

    def dense(self) -> Floats:
        """Return V as an n by n array."""
        check_order(self.n, "V as one dense matrix", "Work with it in the form that it was given")
        return as_array(self.rows(np.arange(self.n)))

    def ties(self, groups: Ints) -> Iterator[Ints]:
        """Yield, some at a time, the pairs of correlated rows that are in different `groups`."""
        components = self.components()
        some_group = np.empty(components.max(initial=0) + 1, groups.dtype)
        some_group[components] = groups
        mixed = np.flatnonzero(np.isin(components, components[groups != some_group[components]]))
        for part in strips(len(mixed), self.entries() // max(self.n, 1)):
            i, j = self.rows(mixed[part]).nonzero()
            pairs = np.column_stack([mixed[part][i], j])
            pairs = pairs[(groups[pairs[:, 0]] != groups[j]) & (pairs[:, 0] < j)]
            if len(pairs):
                yield pairs
