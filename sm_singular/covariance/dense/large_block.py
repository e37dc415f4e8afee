"""One large block, kept as a triangular factor that updates border and rotate."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import lapack

from ...core.reduced import relative_noise, tiers_of
from ...linalg.arrays import (
    Flags,
    Floats,
    Ints,
    Matrix,
    as_array,
    extent,
    slices,
    strips,
    unit_vectors,
)
from ...linalg.growing import Symmetric, Upper
from ...linalg.semidefinite_cholesky import Elimination, Entries, eliminate, norm_of
from ...linalg.triangles import column_norms, product, solve_upper
from ...tolerances import NULL_SPACE_LIMIT, STIFF, WIDE_GAP
from ..checks import checked
from ..exact_rows import ExactMap, noise_tiers, null_space_terms
from ..factor import Factor, Indicators
from ..form import Form
from ..rounding.accuracy import Accuracy
from ..rounding.spectrum import plain_above
from ..rounding.zero_rows import rounding_share
from .batch import Batch, check_linked

# Numbers scaled at a time, so that the second pass finds them in the cache.
_STRIP = 32_768


class Dense(Factor):
    """The map of an `Elimination`.

    The exact rows are made orthonormal, and the noisy ones blind to the null space,
    so that data which miss an exact relation are projected just as `Blocks` would
    project them. That mixes all rows, so it is left out where their weights are stiff.
    """

    costly = True

    def __init__(
        self, matrix: Symmetric, variances: Floats, state: Elimination, accuracy: Accuracy
    ) -> None:
        self.matrix, self._scaling_variances, self.accuracy = matrix, variances, accuracy
        own = matrix.diagonal()
        self.variances = np.where(own == variances, own, 0.0) if len(state.dependents) else own
        self.order, self.singular = len(variances), len(state.dependents) > 0
        self.deviations = np.sqrt(variances)
        self.stiff = _is_stiff(self.deviations)
        self.exact = np.zeros(self.order, bool)
        self.exact[state.dependents] = True
        self.noisy = ~self.exact
        if self.stiff and self.singular:
            # A slope that is only rounding would bring in a heavy row.
            residue = np.abs(state.slopes) <= self._error(state) * state.inverse_norm
            state = replace(state, slopes=np.where(residue, 0.0, state.slopes))
        self.state = state
        # Rotations leave signs on the diagonal that Cholesky would not.
        self._signs = np.sign(state.upper.diagonal())[:, None]

    def _error(self, state: Elimination) -> float:
        return float(self.accuracy.noise(self.order, state.discarded))

    @cached_property
    def _gram(self) -> Floats | None:
        """The triangle that makes the null vectors orthonormal, where that is done."""
        if self.stiff or not self.singular:
            return None
        gram = product(self.state.slopes, self.state.slopes.T)
        gram[np.diag_indices_from(gram)] += 1.0
        return lapack.dpotrf(gram.T, overwrite_a=1, clean=0)[0]

    @cached_property
    def _units(self) -> Floats:
        """For each exact row, the factor that puts it in y's units."""
        if self._gram is None:
            return self.deviations[self.state.dependents, None]
        return np.full((len(self._gram), 1), np.exp(np.log(self.deviations).mean()))

    def _split(self, scaled: Floats) -> tuple[Floats, Floats]:
        state, gram = self.state, self._gram
        on_pivots = scaled[state.pivots]
        exact: Floats = scaled[state.dependents] - product(state.slopes, on_pivots)
        if gram is not None:
            exact = solve_upper(gram, exact, transpose=True)
            on_pivots += product(state.slopes.T, solve_upper(gram, exact))
        return state.upper.forward(on_pivots) * self._signs, exact

    def _gather(self, noisy: Floats, exact: Floats | float) -> Floats:
        state, gram = self.state, self._gram
        on_pivots = state.upper.backward(noisy * self._signs)
        on_rest: Floats = np.zeros((len(state.dependents), noisy.shape[1])) + exact
        if gram is not None:
            on_rest += solve_upper(gram, product(state.slopes, on_pivots), transpose=True)
            on_rest = solve_upper(gram, on_rest)
        return self._placed(on_pivots - product(state.slopes.T, on_rest), on_rest)

    def _placed(self, on_pivots: Floats, on_rest: Floats) -> Floats:
        rows = np.empty((self.order, on_pivots.shape[1]))
        rows[self.state.pivots], rows[self.state.dependents] = on_pivots, on_rest
        return rows

    def transform(self, a: Floats) -> Floats:
        scaled = a / self.deviations[:, None]
        if self.in_order:
            return np.multiply(self.state.upper.forward(scaled), self._signs, order="C")
        noisy, exact = self._split(scaled)
        return self._placed(noisy, exact * self._units)

    def adjoint(self, a: Floats) -> Floats:
        scaled = self._gather(a[self.state.pivots], a[self.state.dependents] * self._units)
        return scaled / self.deviations[:, None]

    def whiten(self, a: Floats) -> Floats:
        if self.singular or self.in_order:
            return super().whiten(a)
        # statsmodels whitens in the rows' own order, which the elimination has left.
        work = _scaled_copy(self.matrix.dense(), self._scaling_variances)
        upper = lapack.dpotrf(work.T, lower=1, overwrite_a=1, clean=0)[0].T
        return solve_upper(upper, a / self.deviations[:, None], transpose=True)

    @cached_property
    def in_order(self) -> bool:
        """Whether the map is the inverse of the unpivoted Cholesky factor."""
        pivots = self.state.pivots
        return len(pivots) == self.order and not np.count_nonzero(pivots[1:] < pivots[:-1])

    def triangular(self, times: Ints) -> Factor | None:
        return self if self.in_order and (np.diff(times) > 0).all() else None

    def indicators(self, cells: Ints) -> Iterator[Indicators]:
        if cells.shape[1] > 1:
            return
        if self.in_order:
            inverse = self.maps()[0]
            squares = np.einsum("ij,ij->j", inverse, inverse) * self.variances
            yield Indicators.of_squares(cells, squares[cells], 0.0)
        elif self.singular:
            squares = np.zeros(self.order)
            exact = np.flatnonzero(self.exact)
            for part in strips(len(exact), self.order):
                null = self.adjoint(unit_vectors(self.order, exact[part]))
                null = null * self.deviations[:, None]
                squares += np.sum(null**2 / np.sum(null**2, axis=0), axis=1)
            cells = cells[(np.sqrt(squares) > self.exact_rows.null_error())[cells[:, 0]]]
            yield Indicators.of_squares(cells, 0.0, squares[cells])

    def maps(self) -> Floats:
        """Return the map, as a stack of one."""
        if self.in_order:
            inverse = np.tril(lapack.dtrtri(self.state.upper.whole().T, lower=1)[0])
            inverse *= self._signs
            inverse /= self.deviations
            return inverse[None]
        return self.transform(np.eye(self.order))[None]

    @property
    def form(self) -> Batch:  # type: ignore[override]
        return Batch.adjacent(self.matrix.dense()[None], 1)

    def _relations(self) -> ExactMap["Dense"]:
        error = self._error(self.state)
        kind = _StiffRelations if self.stiff else _DenseRelations
        return kind(self, float(self._units[0, 0]), error, error * self.state.inverse_norm)

    def components(self) -> Ints:
        return np.zeros(self.order, np.intp)

    def noisy_deviations(self) -> Floats:
        pivots = self.state.pivots
        return (np.abs(self.state.upper.diagonal()) * self.deviations[pivots])[pivots.argsort()]

    @cached_property
    def _range(self) -> tuple[Floats, bool, float]:
        """A basis of the null space (True) or of the range, and its log determinant."""
        slopes, deviations = self.state.slopes, self.deviations[:, None]
        nullity, rank = slopes.shape
        rows: Floats
        if nullity <= rank:
            rows = self._placed(-slopes.T, np.eye(nullity)) / deviations
        else:
            rows = self._placed(np.eye(rank), slopes) * deviations
        basis, logdets = null_space_terms(rows.T[None])
        return basis[0], nullity <= rank, float(logdets[0])

    @cached_property
    def logpdet(self) -> float:  # type: ignore[override]
        pivots = 2 * float(np.log(np.abs(self.state.upper.diagonal())).sum())
        _, of_null, logdet = self._range if self.singular else (None, True, 0.0)
        return pivots + logdet + (float(np.log(self._scaling_variances).sum()) if of_null else 0.0)

    def transform_appended(self, transformed: Floats, rows: Floats) -> Floats | None:
        if not self.in_order:
            return None
        known = len(transformed)
        columns = self.state.upper.last_columns(len(rows))
        left = rows / self.deviations[known:, None]
        left -= columns[:known].T @ (transformed * self._signs[:known])
        new = solve_upper(columns[known:], left, transpose=True) * self._signs[known:]
        return np.vstack([transformed, new])

    def appended(self, cross: Matrix, form: Form, accuracy: Accuracy) -> "Dense | None":
        check_linked(self.order + form.n)
        batch = Batch(np.arange(form.n)[None], form.dense()[None])
        variances = np.concatenate([self._scaling_variances, form.diagonal()])
        # A variance that may be rounding is judged with the whole block.
        if not (form.diagonal() > rounding_share(accuracy) * variances.max()).all():
            return None
        corner = next(checked(batch, accuracy))[0].matrices[0]
        if np.sqrt(corner.diagonal().max()) > STIFF * self.deviations.min():
            return None
        matrix = self.matrix.bordered(as_array(cross).T, corner)
        new = np.arange(self.order, len(variances))
        zero = accuracy.zero(len(variances))
        state = self.state.bordered(new, _entries(matrix, variances), zero)
        # The whole block may show an error that explains a new, very small eigenvalue.
        if state and state.inverse_norm > WIDE_GAP**0.5 * max(self.state.inverse_norm, 1.0):
            return None
        return _settled(matrix, variances, state, accuracy)

    def without(self, gone: Flags, accuracy: Accuracy) -> "Dense | None":
        if np.count_nonzero(~gone) < 2:
            return None
        matrix, variances = self.matrix.without(gone), self._scaling_variances[~gone]
        zero = accuracy.zero(len(variances))
        state = self.state.without(gone, _entries(matrix, variances), zero)
        return _settled(matrix, variances, state, accuracy)


class _DenseRelations(ExactMap[Dense]):
    def in_range(self, a: Floats) -> Floats:
        basis, of_null, _ = self.factor._range
        part = product(basis, product(basis.T, a))
        return a - part if of_null else part

    def noise(self, data: Floats, transformed: Floats) -> Floats:
        dense = self.factor
        own = relative_noise(data.shape[1]) * column_norms(data / dense.deviations[:, None])
        # An error E in V turns its null space, which moves an exact row by E pinv(V) x.
        turned = self.error * column_norms(dense._gather(transformed[dense.state.pivots], 0.0))
        return (own + turned) * dense._units


class _StiffRelations(_DenseRelations):
    """Each dependent row less its slopes on the pivots, in a unit of its own."""

    @property
    def lengths(self) -> Floats:
        state = self.factor.state
        lengths = self.factor._units[:, 0] * np.hypot(1.0, column_norms(state.slopes.T))
        return lengths[np.argsort(state.dependents)]

    def tiers(self) -> Ints:
        return noise_tiers(self.factor.deviations[self.factor.exact], self.error)

    def noise(self, data: Floats, transformed: Floats) -> Floats:
        dense, state = self.factor, self.factor.state
        scaled = np.abs(data) / dense.deviations[:, None]
        sizes = scaled[state.dependents] + (state.slopes != 0) @ scaled[state.pivots]
        bound = sizes * (relative_noise(data.shape[1]) + self.range_error)
        return (bound * dense._units)[np.argsort(state.dependents)]

    def correction(self, residuals: Floats) -> Floats:
        return residuals


def dense_factor(
    matrix: Floats, variances: Floats, accuracy: Accuracy, definite: bool = False
) -> Dense | None:
    """Factor a checked block, or return None where its rank is not plain.

    With `definite`, the eigenvalues have shown the block to have full rank.
    """
    variances = variances.copy()
    entries = _entries(Symmetric.of(matrix), variances)
    zero = 0.0 if definite else accuracy.zero(len(matrix))
    state = eliminate(partial(_scaled_copy, matrix, variances), entries, zero)
    if state is None:
        return None
    if _is_stiff(np.sqrt(variances)):
        graded = _by_tier(entries, tiers_of(np.sqrt(variances)), zero)
        if graded is not None and len(graded.pivots) == len(state.pivots):
            state = graded
    stored = Symmetric.of(matrix.copy())
    if definite:
        return Dense(stored, variances, state, accuracy)
    return _settled(stored, variances, state, accuracy)


def _by_tier(entries: Entries, tiers: Ints, zero: float) -> Elimination | None:
    """Eliminate the precise rows last, so that their large weights reach no other."""
    none = np.arange(0)
    state: Elimination | None
    state = Elimination(Upper.of(np.empty((0, 0))), none, none, np.empty((0, 0)), 0.0)
    for tier in np.unique(tiers)[::-1]:
        if state is not None:
            state = state.bordered(np.flatnonzero(tiers == tier), entries, zero)
    return state


def _settled(
    matrix: Symmetric, variances: Floats, state: Elimination | None, accuracy: Accuracy
) -> Dense | None:
    """Return the factor if its smallest eigenvalue is clearly not zero."""
    if state is None or accuracy.needs_eigenvalues(len(variances), state.discarded):
        return None
    factor = Dense(matrix, variances, state, accuracy)
    limit = 1.0 / plain_above(variances, accuracy)
    if factor.stiff and factor.singular:
        limit = min(limit, NULL_SPACE_LIMIT / factor._error(state))
    if state.inverse_norm < limit:
        return factor
    norm = norm_of(lambda x: factor._gather(factor._split(x)[0], 0.0), factor.order)
    if not norm < limit:
        return None
    if factor.singular:
        return factor
    return Dense(matrix, variances, replace(state, inverse_norm=norm), accuracy)


def _is_stiff(deviations: Floats) -> bool:
    low, high = extent(deviations)
    return high > STIFF * low


def _entries(matrix: Symmetric, variances: Floats) -> Entries:
    scale = 1.0 / np.sqrt(variances)

    def entries(rows: Ints, columns: Ints) -> Floats:
        block = matrix.block(rows, columns)
        block *= scale[rows, None]
        block *= scale[columns]
        return block

    return entries


def _scaled_copy(matrix: Floats, variances: Floats, work: Floats | None = None) -> Floats:
    """Return the upper triangle of a symmetric matrix on a unit diagonal, in `work` if given."""
    scale = 1.0 / np.sqrt(variances)
    source = matrix.T if matrix.flags.f_contiguous else matrix
    rows = np.empty(matrix.shape) if work is None else work
    for strip in slices(len(matrix), _STRIP // len(matrix) + 1):
        part = np.multiply(source[strip, strip.start :], scale[strip, None])
        np.multiply(part, scale[strip.start :], out=rows[strip, strip.start :])
    return rows
