"""V given by its inverse Q, whose null vectors are free directions.

The covariance of some rows is not the inverse of a submatrix of Q, but of a Schur complement,
which fills in and cancels. So Q stays whole, and the rows that are not shown are hidden: they
take the values that the others predict for them, which leaves just that Schur complement.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ...limits import check_order
from ...linalg.arrays import Flags, Floats, Ints, Matrix, State, strips
from ...linalg.cholesky import connected, submatrix
from ...tolerances import COLUMN_NOISE, EPS, PLAIN_ANGLE
from ..checks import CovarianceFault
from ..dense.blockwise import Blockwise
from ..direct_sum import DirectSum, Part, direct_sum
from ..factor import Piece
from ..form import Form
from ..rounding.accuracy import Accuracy
from ..rounding.sparse_rank import SparseFactorization, judge_sparse
from ..rounding.spectrum import Findings
from .entries import matrix_from, matrix_state
from .inverse_factor import InverseFactor
from .semidefinite import Semidefinite

NO_COVARIANCE = (
    "A singular Precision has directions of infinite variance, so its rows have no covariances."
)


def of_precision(matrix: sparse.csr_matrix, shown: Ints, eps: float) -> Form:
    """Return the covariance of the rows `shown` of a checked precision matrix."""
    codes, weights = connected(matrix), matrix.diagonal()
    tied = np.bincount(codes)[codes] > 1
    # A row on its own just has a weight, and a component with no row shown plays no part.
    own, used = tied[shown], tied & np.isin(codes, codes[shown])
    with np.errstate(divide="ignore"):
        alone = Blockwise.of_variances(1.0 / np.abs(weights[shown[~own]]))
    rest = submatrix(matrix, None if used.all() else np.flatnonzero(used))
    form = Inverse(rest, (np.cumsum(used) - 1)[shown[own]], eps)
    if own.all():
        return form
    return direct_sum([(np.flatnonzero(own), form), (np.flatnonzero(~own), alone)], eps)


@dataclass(frozen=True, eq=False)
class Inverse(Form):
    """The covariance of the rows `shown` of the precision `matrix`. Make one with `of_precision`.

    Where it is singular, `multiply` applies the Moore-Penrose inverse of those rows' precision.
    """

    kind = "precision"
    matrix: sparse.csr_matrix
    shown: Ints
    eps: float = EPS
    tol: float | None = None
    # Hiding rows leaves the matrix as it is, so all such forms share its factor.
    _known: dict[float | None, SparseFactorization] = field(default_factory=dict)

    @property
    def n(self) -> int:  # type: ignore[override]
        return len(self.shown)

    def _factored(self, tol: float | None) -> SparseFactorization:
        if tol not in self._known:
            try:
                found = judge_sparse(self.matrix, Accuracy(tol, self.eps), "The precision matrix")
            except CovarianceFault as fault:
                raise CovarianceFault(fault.text, np.arange(self.n)) from None
            self._known[tol] = found
        return self._known[tol]

    def diagonal(self) -> Floats:
        return Unknowns(self, np.ones(self.n, bool)).variances()

    def multiply(self, a: Floats) -> Floats:
        return self._factor.covariances(a)

    def rows(self, at: Ints) -> Matrix:
        instead = "Work with the precision matrix itself"
        if self._factor.improper:
            raise ValueError(f"{NO_COVARIANCE} {instead}.")
        check_order(len(at), "The inverse of this Precision", instead)
        return super().rows(at)

    def take(self, kept: Flags) -> "Inverse":
        return self if kept.all() else replace(self, shown=self.shown[kept])

    @cached_property
    def _codes(self) -> Ints:
        return np.unique(connected(self.matrix)[self.shown], return_inverse=True)[1]

    def components(self) -> Ints:
        return self._codes

    def ties(self, groups: Ints) -> Iterator[Ints]:
        first = np.unique(self._codes, return_index=True)[1][self._codes]
        others = np.flatnonzero(groups != groups[first])
        if len(others):
            yield np.column_stack([first[others], others])

    def check(self) -> None:
        self._factored(self.tol)

    @cached_property
    def _factor(self) -> InverseFactor:
        factored = self._factored(self.tol)
        hidden = np.ones(self.matrix.shape[0], bool)
        hidden[self.shown] = False
        inner = _principal(factored, np.flatnonzero(hidden))
        if inner.nullity == 0:
            return InverseFactor(self, factored, self.shown, inner)
        # A free direction that moves no row that is shown can be held at zero.
        kept = np.ones(len(hidden), bool)
        kept[np.flatnonzero(hidden)[inner.dependents]] = False
        matrix = submatrix(self.matrix, np.flatnonzero(kept))
        shown = np.cumsum(kept)[self.shown] - 1
        return Inverse(matrix, shown, self.eps, self.tol)._factor

    def factor(self, accuracy: Accuracy, findings: Findings) -> Iterator[Piece]:
        factor, rows = replace(self, tol=accuracy.tol)._factor, np.arange(self.n)
        if doubt := factor.factored.doubt:
            findings.doubt = findings.doubt or doubt._replace(rows=rows, rank=factor.rank)
        yield rows, factor

    def to_state(self) -> State:
        own = {"kind": self.kind, "eps": self.eps, "shown": self.shown}
        return {**own, **matrix_state(self.matrix)}

    @classmethod
    def from_state(cls, state: State) -> "Inverse":
        return cls(matrix_from(state), state["shown"], state["eps"])


def _principal(factored: SparseFactorization, at: Ints) -> Semidefinite:
    """Factor the rows and columns `at`, in ascending order, with the rank rule of the whole."""
    whole = factored.parts
    if len(at) == whole.n:
        return whole
    # No eigenvalue of a principal submatrix lies below the lowest of the whole.
    zero = factored.zero if whole.nullity else 0.0
    parts = Semidefinite.of(submatrix(whole.matrix, at), zero, 2 * factored.zero)
    assert parts is not None
    return parts


class Unknowns:
    """The errors of the `unknown` rows, given those of the other rows that are shown."""

    def __init__(self, form: Form, unknown: Flags) -> None:
        assert isinstance(form, Inverse)
        factored = form._factored(form.tol)
        self._unknown, self._known = unknown, form.shown[~unknown]
        at = np.delete(np.arange(factored.parts.n), self._known)
        self._parts = _principal(factored, at)
        self._at = np.searchsorted(at, form.shown[unknown])
        self._ties = factored.parts.matrix[at][:, self._known]
        self._deviations = factored.deviations[form.shown, None]
        self._own = self._deviations[unknown]
        error = COLUMN_NOISE + factored.error / self._parts.lowest
        self._error = min(error, PLAIN_ANGLE / len(at) ** 0.5)
        #: For each unknown row, whether its variance stays infinite.
        self.free = self._parts.reach[self._at] > self._error

    def left(self, a: Floats) -> Floats:
        """Return the unknown rows of `a` less their best prediction, or less nothing if `free`.

        A column in the free directions leaves exact zeros, so that its coefficient cancels.
        """
        scaled = a * self._deviations
        predicted = -self._parts.solve(self._ties @ scaled[~self._unknown])[self._at]
        left = (scaled[self._unknown] - predicted * ~self.free[:, None]) / self._own
        rounding = self._error * np.abs(a).max(axis=0)
        return left * ((np.abs(left[~self.free]) > rounding).any(axis=0) | self.free[:, None])

    def variances(self) -> Floats:
        """Return the variances of what is `left` of the errors."""
        variances = self._parts.inverse_diagonal[self._at] / self._own[:, 0] ** 2
        return np.where(self.free, np.inf, variances)

    def covariance(self) -> sparse.csr_matrix:
        """Return their covariance, which has no meaning in the rows that are `free`."""
        codes, count = connected(self._parts.matrix)[self._at], len(self._at)
        order = np.argsort(codes, kind="stable")
        first = np.searchsorted(codes[order], codes)
        sizes = np.bincount(codes)[codes]
        turns = np.argsort(order) - first
        deviations = self._own[:, 0]
        covariance: sparse.csr_matrix = sparse.csr_matrix((count, count))
        # One solve serves a row of every component.
        for part in strips(int(sizes.max()), self._parts.n):
            own = np.arange(sizes.max())[part]
            units = np.zeros((self._parts.n, len(own)))
            units[self._at] = turns[:, None] == own
            i, k = np.nonzero(own < sizes[:, None])
            j = order[first[i] + own[k]]
            values = self._parts.solve(units)[self._at[i], k] / deviations[i] / deviations[j]
            covariance = covariance + sparse.csr_matrix((values, (i, j)), shape=(count, count))
        return covariance


def conditionals(form: Form, unknown: Flags) -> tuple[Form, list[tuple[Ints, Unknowns]]]:
    """Condition the `unknown` rows in each part of `form` that is given by its precision.

    Returns the form with zeros for those parts, and the rows of each with its `Unknowns`.
    """
    parts = form.parts if isinstance(form, DirectSum) else [(np.arange(form.n), form)]
    others, found = list[Part](), []
    for rows, part in parts:
        if isinstance(part, Inverse):
            if unknown[rows].any():
                found.append((rows, Unknowns(part, unknown[rows])))
            part = Blockwise.of_variances(np.zeros(part.n))
        others.append((rows, part))
    return direct_sum(others, form.eps), found
