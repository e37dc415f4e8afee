"""V, stored in whatever way suits its structure."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from scipy import sparse

from ..limits import check_order
from ..linalg.arrays import (
    Flags,
    Floats,
    Ints,
    Matrix,
    State,
    as_array,
    sharing_a_code,
    strips,
    unit_vectors,
)
from ..tolerances import EPS
from .rounding.accuracy import Accuracy
from .rounding.spectrum import Findings

if TYPE_CHECKING:
    # A form yields factors, and each of those gives back the form of its own rows.
    from .factor import Piece


class Form(ABC):
    """An immutable covariance of the rows 0 to ``n - 1``."""

    #: The key of the form in saved files.
    kind: ClassVar[str]
    #: The constructor's arguments, which are saved under these names unless `to_state` differs.
    saved: ClassVar[tuple[str, ...]]
    n: int
    #: The machine epsilon of the type in which the entries arrived.
    eps: float = EPS
    #: Whether each component is factored as a dense matrix, however large it is.
    is_dense: bool = False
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

    def to_state(self) -> State:
        """Return the form as plain data, with its `kind` under that key."""
        state: State = {"kind": self.kind}
        for key in self.saved:
            value = getattr(self, key)
            state[key] = value.to_state() if isinstance(value, Form) else value
        return state

    @classmethod
    def from_state(cls, state: State) -> "Form":
        """Rebuild a form of any kind from `to_state`."""
        if cls is Form:
            return Form._kinds[state["kind"]].from_state(state)
        values = (state[key] for key in cls.saved)
        return cls(*(Form.from_state(each) if isinstance(each, dict) else each for each in values))

    def check(self) -> None:  # noqa: B027
        """Raise the faults that show without factoring, such as NaN and asymmetry."""

    def components(self) -> Ints:
        """Number the rows so that those with different numbers are uncorrelated."""
        return np.zeros(self.n, np.intp)

    def is_diagonal(self) -> bool:
        """Say whether no two rows are correlated."""
        return next(self.ties(np.arange(self.n)), None) is None

    def entries(self) -> int:
        """Return a bound on the number of entries that are not zero."""
        return int(np.square(np.bincount(self.components())).sum())

    def rows(self, at: Ints) -> Matrix:
        """Return some distinct rows of V, as an array or in CSR format."""
        units = (unit_vectors(self.n, at[part]) for part in strips(len(at), self.n))
        return np.vstack([np.empty((0, self.n)), *(self.multiply(each).T for each in units)])

    def submatrices(self, at: Ints) -> Floats:
        """Return the covariance of the rows in each row of `at`."""
        rows = self.rows(at.ravel())
        size = at.shape[1]
        if isinstance(rows, np.ndarray):
            return np.take_along_axis(rows.reshape(*at.shape, -1), at[:, None, :], axis=2)
        entries = rows.tocoo()
        place = np.full(self.n, -size)
        place[at.ravel()] = np.arange(at.size)
        block, column = np.divmod(place[entries.col], size)
        inside = block == entries.row // size
        matrices = np.zeros((at.size, size))
        matrices[entries.row[inside], column[inside]] = entries.data[inside]
        return matrices.reshape(*at.shape, size)

    def pairs(self, i: Ints, j: Ints) -> Floats:
        """Return ``V[i, j]`` for rows of one component, which broadcast and may repeat."""
        distinct = np.unique(i)
        i, j = np.broadcast_arrays(np.searchsorted(distinct, i), j)
        return np.asarray(self.rows(distinct)[i.ravel(), j.ravel()]).reshape(i.shape)

    def dense(self) -> Floats:
        """Return V as an n by n array."""
        check_order(self.n, "V as one dense matrix", "Work with it in the form that it was given")
        return as_array(self.rows(np.arange(self.n)))

    def ties(self, groups: Ints) -> Iterator[Ints]:
        """Yield, some at a time, the pairs of correlated rows that are in different `groups`."""
        components = self.components()
        some_group = np.empty(components.max(initial=0) + 1, groups.dtype)
        some_group[components] = groups
        mixed = np.flatnonzero(sharing_a_code(components, groups != some_group[components]))
        for part in strips(len(mixed), self.entries() // max(self.n, 1)):
            at, others = self.rows(mixed[part]).nonzero()
            i, j = mixed[part][at], np.asarray(others, np.intp)
            pairs = np.column_stack([i, j])[(groups[i] != groups[j]) & (i < j)]
            if len(pairs):
                yield pairs

    # Short cuts that only some structures allow.

    def markov_chain(self, times: Ints) -> tuple[Ints, Ints, Floats] | None:
        """Return the pairs of successive rows in each component, and their correlations.

        Returns None unless, in the order of `times`, each error depends on the one before alone.
        """
        return None

    def predictor(self, known: int, accuracy: Accuracy) -> "Predictor | None":
        """Condition the later rows on the first `known`, if only shared effects tie the two."""
        return None


class Predictor(ABC):
    """What the errors of known rows say of those of new rows, whose covariance is `new`."""

    new: Form

    @abstractmethod
    def predict(self, pieces: Iterable["Piece"], a: Floats) -> tuple[Floats, Floats]:
        """Return ``C pinv(V) a``, and the variances that the new errors have left.

        V is the known rows' covariance, of which `pieces` are the factors, and C that of the
        new rows with the known.
        """

    def covariances(self, a: sparse.csr_matrix) -> sparse.csr_matrix | None:
        """Return ``C a``, if that is affordable."""
        return None
