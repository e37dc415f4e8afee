"""The factor of a V that is given by its precision ``Q = L L'``: the map is ``L'``."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ...limits import MatrixTooLargeError, check_entries
from ...linalg.arrays import Floats, Ints, strips
from ...linalg.cholesky import cholesky_in_order, connected, in_column_strips, submatrix
from ...tolerances import COLUMN_NOISE
from ..factor import Factor, Indicators
from ..form import Form
from ..rounding.sparse_rank import SparseFactorization
from ..structured.sequential import last_independent
from .semidefinite import NullSpace, Semidefinite


class InverseFactor(Factor):
    """A map with a row for each row of Q: first those `shown`, and then the hidden ones.

    `inner` factors Q on the hidden rows. The `variances` only scale the rows: each is that of
    a row given all the others of Q.
    """

    form: Form

    def __init__(
        self, form: Form, factored: SparseFactorization, shown: Ints, inner: Semidefinite
    ) -> None:
        self.form, self.factored, self._parts, self._inner = form, factored, factored.parts, inner
        self._shown, self._hidden = shown, np.delete(np.arange(factored.parts.n), shown)
        self.order, self.deviations = len(shown), 1.0 / factored.deviations[shown]
        self.variances = self.deviations**2
        self.improper = factored.parts.nullity > 0
        self.free_error = factored.zero**0.5 if self.improper else 0.0
        self._ties = self._parts.matrix[self._hidden][:, shown]
        self.noisy, self.exact = np.zeros((2, self._parts.n), bool)
        self._slots = self._places()[self._parts.pivots]
        self.noisy[self._slots] = True

    def _places(self) -> Ints:
        """Return for each row of Q its row of the map, which is among the first n if it is free."""
        parts, place = self._parts, np.argsort(np.append(self._shown, self._hidden))
        late = parts.dependents[place[parts.dependents] >= self.order]
        if len(late):
            codes = connected(parts.matrix)
            early = self._shown[parts.pivots[self._shown]]
            late, early = (at[np.argsort(codes[at], kind="stable")] for at in (late, early))
            turns = np.arange(len(late)) - np.searchsorted(codes[late], codes[late])
            early = early[np.searchsorted(codes[early], codes[late]) + turns]
            place[late], place[early] = place[early], place[late]
        return place

    def true_variances(self) -> Floats:
        return self.form.diagonal()

    @cached_property
    def _free(self) -> tuple[NullSpace, float]:
        """The free directions of the rows shown, in the user's units over a typical one."""
        scale = np.zeros(self._parts.n)
        unit = float(np.exp(np.log(self.deviations).mean()))
        scale[self._shown] = self.deviations / unit
        return self._parts.null_space(scale), unit

    @cached_property
    def logpdet(self) -> float:  # type: ignore[override]
        logdet = self._parts.cholesky.logdet - self._inner.cholesky.logdet
        if self.improper:
            logdet += self._free[0].logdet + 2 * self._parts.nullity * np.log(self._free[1])
        return float(np.log(self.variances).sum() - logdet)

    def _embedded(self, a: Floats) -> Floats:
        rows = np.zeros((self._parts.n, a.shape[1]))
        rows[self._shown] = a
        return rows

    def _filled(self, a: Floats) -> Floats:
        """Return the scaled rows of `a`, and in the hidden rows what they predict."""
        scaled = a / self.deviations[:, None]
        rows = self._embedded(scaled)
        rows[self._hidden] = -self._inner.solve(self._ties @ scaled)
        return rows

    def transform(self, a: Floats) -> Floats:
        def apply(columns: Floats) -> Floats:
            mapped = np.zeros((self._parts.n, columns.shape[1]))
            mapped[self._slots] = self._parts.root_times(self._filled(columns))
            return mapped[: len(self.noisy)]

        return in_column_strips(apply, a, len(self.noisy))

    def adjoint(self, a: Floats) -> Floats:
        def apply(columns: Floats) -> Floats:
            columns = np.pad(columns, ((0, self._parts.n - len(columns)), (0, 0)))
            rows = self._parts.root_times(columns[self._slots], transpose=True)
            scaled = rows[self._shown] - self._ties.T @ self._inner.solve(rows[self._hidden])
            return scaled / self.deviations[:, None]

        return in_column_strips(apply, a, self.order)

    def covariances(self, a: Floats) -> Floats:
        """Multiply by the Moore-Penrose inverse of the precision of the rows that are shown."""

        def within(b: Floats) -> Floats:
            return b - self._free[0].project(self._embedded(b))[self._shown] if self.improper else b

        scale = self.deviations[:, None]
        return within(self._parts.solve(self._embedded(within(a) * scale))[self._shown] * scale)

    def noisy_deviations(self) -> Floats:
        parts, found = self._parts, np.empty(self._parts.n)
        found[self._slots] = 1.0 / (parts.cholesky.pivots * self.factored.deviations[parts.pivots])
        return found[np.flatnonzero(self.noisy)]

    # A projection off the free directions would leave an error of V's times Q's condition.
    # Q itself has the same null space, and leaves only V's.

    def less_free(self, a: Floats) -> Floats:
        def apply(columns: Floats) -> Floats:
            rows = self._parts.matrix @ self._filled(columns)
            return rows[self._shown] * self.deviations[:, None]

        return in_column_strips(apply, a, self.order) if self.improper else a

    def free_noise(self, a: Floats, relative: Floats | float) -> Floats:
        error = self.factored.error * max(self._inner.lowest**-0.5, 1.0)
        sizes = abs(self._parts.matrix) @ np.abs(self._filled(a))
        return sizes[self._shown] * np.maximum(relative, error)

    def informative(self, data: Floats, transformed: Floats) -> Floats:
        """Return rows that tell in turn what is estimable, for a map that is `triangular`."""
        # The error in a null vector shows in the map over the root of the lowest eigenvalue.
        error = COLUMN_NOISE + self.factored.error / self._parts.lowest**0.5
        sizes = np.abs(data / self.deviations[:, None]).max(axis=0)
        return transformed * (np.abs(transformed) > error * sizes)

    def indicators(self, cells: Ints) -> Iterator[Indicators]:
        if cells.shape[1] > 1:
            return
        squares = np.ones(len(cells))
        ties = self._ties.tocsc()[:, cells[:, 0]]
        tied = np.flatnonzero(np.diff(ties.indptr))
        for part in strips(len(tied), len(self._hidden)):
            explained = self._inner.cholesky.forward(ties[:, tied[part]].toarray())
            squares[tied[part]] -= np.einsum("ij,ij->j", explained, explained)
        yield Indicators.of_squares(cells, np.maximum(squares, 0.0)[:, None], 0.0)

    def triangular(self, times: Ints) -> Factor | None:
        """Eliminate the hidden rows, and then the others from the last to the first."""
        parts, rows = self._parts, self._shown[np.argsort(times)]
        pivots = np.ones(parts.n, bool)
        if self.improper:
            # The first rows that reach each free direction are spent on it.
            what = f"Rows in order need all {parts.nullity:,} null vectors of the precision"
            check_entries(4 * parts.n * parts.nullity, what, "Fit its blocks one at a time")
            basis = np.linalg.qr(parts.null_vectors(np.eye(parts.nullity))[rows[::-1]])[0]
            error = np.array([COLUMN_NOISE + self.factored.error / parts.lowest])
            pivots[rows[::-1][last_independent(basis.T[None], error)[0]]] = False
        inner = self._inner.cholesky.order
        order = np.append(self._hidden if inner is None else self._hidden[inner], rows[::-1])
        matrix = submatrix(parts.matrix, np.flatnonzero(pivots))
        order = order[pivots[order]]
        if factor := cholesky_in_order(matrix, np.cumsum(pivots)[order] - 1):
            factored = self.factored._replace(parts=Semidefinite(parts.matrix, pivots, factor))
            square = InverseFactor(self.form, factored, self._shown, self._inner)
            # The hidden rows came first, so their rows of the map are zero and are left out.
            square.noisy, square.exact = square.noisy[: self.order], square.exact[: self.order]
            return square
        if self.improper:
            raise MatrixTooLargeError(
                f"In the order of its {self.order:,} rows, the factor of this singular Precision "
                "would fill in. Sort the rows so that neighbours are near each other, or raise "
                "sm_singular.options.max_dense_order."
            )
        return None

    @cached_property
    def _whitener(self) -> Factor | None:
        square = self.improper and len(self.noisy) == self.order
        return None if square else self.triangular(np.arange(self.order))

    def whiten(self, a: Floats) -> Floats:
        if self._whitener is None:
            return super().whiten(a)
        whitened = np.zeros(a.shape)
        whitened[self.noisy[: self.order]] = self._whitener.transform(a)[self._whitener.noisy]
        return whitened
