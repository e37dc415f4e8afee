"""A sparse V, whose large connected blocks are factored without being written out."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ...core.reduced import relative_noise
from ...limits import MatrixTooLargeError, options
from ...linalg.arrays import Flags, Floats, Ints, Matrix, State, as_array, rows_by_size, strips
from ...linalg.cholesky import (
    cholesky_in_order,
    column_strips,
    connected,
    in_column_strips,
    row_numbers,
    submatrix,
)
from ...linalg.triangles import column_norms
from ...tolerances import DOUBT, EPS, STIFF, STRAY_EIGENVALUE
from ..checks import CovarianceFault, renumbering
from ..dense.batch import Batch, check_linked, check_written_out
from ..dense.blockwise import Blockwise
from ..dense.factoring import PIECE
from ..direct_sum import factor_part
from ..exact_rows import ExactMap
from ..factor import Factor, Indicators, Piece
from ..form import Form
from ..rounding.accuracy import Accuracy
from ..rounding.sparse_rank import (
    SparseFactorization,
    evened,
    is_symmetric,
    judge_sparse,
    pairs_at,
    spread,
)
from ..rounding.spectrum import Findings
from .semidefinite import NullSpace, Semidefinite

# Below this order a dense block is as fast as a sparse factor, and its updates are faster.
_SPARSE_ORDER = 500

# Blocks from this order on are factored side by side, if together they reach the above.
_PACKED_ORDER = 64

# A block with more than this share of the entries of a dense one is better written out.
_SPARSE_SHARE = 1 / 8

# The same for all the rows that new covariances tie together.
_BORDERED_SHARE = 1 / 16

_WRITTEN_OUT = "A connected block of the sparse V that is singular, with variances very far apart,"


def of_sparse(matrix: Matrix, eps: float = EPS) -> Form:
    """Return the form of a sparse V: dense blocks if all its connected blocks are small.

    It takes over `matrix`.
    """
    matrix = sparse.csr_matrix(matrix, dtype=np.float64)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    form = Sparse(matrix, eps)
    return form if form.stays_sparse.any() else form.blocks(np.ones(form.n, bool))


def bordered(old: Form, cross: Matrix, new: Form) -> Form:
    """Return ``[[old, cross'], [cross, new]]``."""
    n, eps = old.n + new.n, max(old.eps, new.eps)
    entries = 2 * (np.count_nonzero(cross) if isinstance(cross, np.ndarray) else cross.nnz)
    for form in (old, new):
        entries += form.entries()
    if entries > _BORDERED_SHARE * n**2:
        check_linked(n)
        cross = as_array(cross)
        return Blockwise.of_dense(np.block([[old.dense(), cross.T], [cross, new.dense()]]), eps)
    old_rows, new_rows = (sparse.csr_matrix(form.rows(np.arange(form.n))) for form in (old, new))
    ties = sparse.csr_matrix(cross)
    return of_sparse(sparse.bmat([[old_rows, ties.T.tocsr()], [ties, new_rows]]), eps)


def matrix_state(matrix: sparse.csr_matrix) -> State:
    """Return a square matrix as plain data."""
    return {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr}


def matrix_from(state: State) -> sparse.csr_matrix:
    """Rebuild it from `matrix_state`."""
    n = len(state["indptr"]) - 1
    return sparse.csr_matrix((state["data"], state["indices"], state["indptr"]), (n, n))


@dataclass(frozen=True, eq=False)
class Sparse(Form):
    """A CSR matrix with no stored zeros. Make one with `of_sparse`."""

    kind = "sparse"
    matrix: sparse.csr_matrix
    eps: float = EPS

    @property
    def n(self) -> int:  # type: ignore[override]
        return self.matrix.shape[0]

    def diagonal(self) -> Floats:
        return self.matrix.diagonal()

    def multiply(self, a: Floats) -> Floats:
        matrix = self.matrix
        if np.isinf(matrix.data).any():
            matrix = matrix.copy()
            matrix.data[np.isinf(matrix.data)] = 0.0
        return matrix @ a

    def entries(self) -> int:
        return self.matrix.nnz

    def rows(self, at: Ints) -> Matrix:
        return self.matrix[at]

    def take(self, kept: Flags) -> "Sparse":
        if kept.all():
            return self
        return Sparse(submatrix(self.matrix, np.flatnonzero(kept)), self.eps)

    def components(self) -> Ints:
        return self._codes

    @cached_property
    def _codes(self) -> Ints:
        return connected(self.matrix)

    @cached_property
    def stays_sparse(self) -> Flags:
        """For each component, whether a sparse factor suits it."""
        orders = np.bincount(self._codes)
        thin = np.bincount(self._codes, np.diff(self.matrix.indptr)) <= _SPARSE_SHARE * orders**2
        thin &= orders >= _PACKED_ORDER
        return thin & (orders[thin].sum() >= _SPARSE_ORDER) | (orders > options.max_dense_order)

    def blocks(self, kept: Flags) -> Blockwise:
        """Write out the whole components that are `kept`, if the limits on size allow it."""
        return Blockwise.of_form(self.take(kept), _WRITTEN_OUT)

    def check(self) -> None:
        """Find the most doubtful pair of rows, and check it as a dense block."""
        matrix, variances = self.matrix, self.diagonal()
        i, j = row_numbers(matrix), matrix.indices
        odd = ~((variances > 0) & (variances < np.inf))
        alone = np.flatnonzero(odd & (np.bincount(self._codes)[self._codes] == 1))
        batches = [Batch(alone[:, None], variances[alone, None, None])] if len(alone) else []
        wrong = np.flatnonzero((i != j) & (~np.isfinite(matrix.data) | odd[i] | odd[j]))
        if len(wrong):
            sizes = np.abs(matrix.data[wrong])
            batches.append(pairs_at(matrix, wrong[[np.argmax(sizes)]]))
        elif len(rows := evened(self.take(~odd).matrix)[2]):
            rows = np.flatnonzero(~odd)[rows]
            batches.append(Batch(rows[None], submatrix(matrix, rows).toarray()[None]))
        Blockwise(self.n, batches, self.eps).check()

    def factor(self, accuracy: Accuracy, findings: Findings) -> Iterator[Piece]:
        orders, dense = np.bincount(self._codes), ~self.stays_sparse[self._codes]
        try:
            check_written_out(orders, _WRITTEN_OUT)
            room = True
        except MatrixTooLargeError:
            room = False
        pending = self._packs(orders)
        while pending:
            rows = pending.pop()
            form = self if len(rows) == self.n else Sparse(submatrix(self.matrix, rows), self.eps)
            several = len(rows) > orders[self._codes[rows[0]]]
            with renumbering(rows):
                factored = form._factored(accuracy, room or several)
            if several and (factored is None or factored.parts.nullity):
                # Exact rows must each belong to one component.
                for members in rows_by_size(self._codes[rows]):
                    if members.shape[1] < min(_SPARSE_ORDER, options.max_dense_order):
                        dense[rows[members]] = True
                    else:
                        pending += list(rows[members])
            elif factored is None:
                dense[rows] = True
            else:
                doubt = factored.doubt
                findings.add(doubt and doubt._replace(rows=rows), factored.rounding)
                yield rows, SparseFactor(form, factored)
        if dense.any():
            yield from factor_part((np.flatnonzero(dense), self.blocks(dense)), accuracy, findings)

    def _packs(self, orders: Ints) -> list[Ints]:
        """Return the rows of each large component, and of small ones a piece at a time."""
        small = self.stays_sparse & (orders < PIECE)
        shared = len(orders) + np.cumsum(orders * small) // PIECE
        packs = np.where(small, shared, np.arange(len(orders)))
        rows = np.flatnonzero(self.stays_sparse[self._codes])
        if len(orders) == 1 or len(rows) == 0:
            return [rows] if len(rows) else []
        rows = rows[np.argsort(packs[self._codes[rows]], kind="stable")]
        return np.split(rows, np.flatnonzero(np.diff(packs[self._codes[rows]])) + 1)

    def _factored(self, accuracy: Accuracy, room: bool) -> SparseFactorization | None:
        """Factor the matrix, or leave it to the dense route, which there may be `room` for."""
        matrix, variances = self.matrix, self.diagonal()
        usual = is_symmetric(matrix) and np.isfinite(matrix.data).all() and variances.min() > 0
        if not usual:
            self.check()
            if variances.min() <= 0:
                return None
        ratio = spread(variances) ** 0.5
        try:
            factored = judge_sparse(self.matrix, accuracy, symmetric=bool(usual))
        except CovarianceFault:
            # A row of mere rounding errors may have any correlations.
            if room and ratio > STIFF:
                return None
            raise
        # Projecting on the null space mixes the rows, which costs the light ones this ratio.
        if factored.parts.nullity and ratio > (STIFF if room else STIFF**2):
            return None
        plain = DOUBT * accuracy.zero(self.n)
        plain = plain if accuracy.tol is not None else max(plain, STRAY_EIGENVALUE)
        rough = accuracy.needs_eigenvalues(self.n, factored.parts.dropped)
        doubtful = factored.doubt or rough or factored.parts.lowest <= plain
        return None if room and doubtful else factored

    def to_state(self) -> State:
        return {"kind": self.kind, "eps": self.eps, **matrix_state(self.matrix)}

    @classmethod
    def from_state(cls, state: State) -> "Sparse":
        return cls(matrix_from(state), state["eps"])


class SparseFactor(Factor):
    """The pivots give the noisy rows, which are blind to the null space, as in `Dense`."""

    form: Sparse

    def __init__(self, form: Sparse, factored: SparseFactorization) -> None:
        self.form, self.order = form, form.n
        self._factored, self._parts = factored, factored.parts
        self.variances, self.deviations = form.diagonal(), factored.deviations
        self.noisy, self.exact = self._parts.pivots, ~self._parts.pivots
        self.costly = self.singular or self._parts.cholesky.order is not None
        logs = np.log(self.variances)
        # The typical standard deviation, which puts the exact rows in y's units.
        self._unit = float(np.exp(logs.mean() / 2))
        self.logpdet = self._parts.cholesky.logdet + float(logs.sum())
        if self.singular:
            self.logpdet += self._null.logdet - 2 * self._parts.nullity * np.log(self._unit)

    @cached_property
    def _null(self) -> NullSpace:
        """V's null space, in the user's units."""
        if spread(self.deviations) == 1:
            return self._parts.null
        return self._parts.null_space(self._unit / self.deviations)

    def components(self) -> Ints:
        return np.zeros(self.order, np.intp) if self.singular else super().components()

    def transform(self, a: Floats) -> Floats:
        parts = self._parts
        if not self.singular:
            return parts.cholesky.whiten(a, self.deviations)

        def apply(columns: Floats) -> Floats:
            scaled = np.divide(columns, self.deviations[:, None], order="F")
            noisy = parts.cholesky.forward(parts.on_pivots(parts.in_range(scaled)))
            return parts.placed(noisy, parts.null.products(scaled) * self._unit)

        return in_column_strips(apply, a, self.order)

    def strips(self, a: Floats) -> Iterator[Floats] | None:
        return None if self.singular else self._parts.cholesky.strips(a, self.deviations)

    def _gathered(self, a: Floats) -> Floats:
        """Apply the transpose of the noisy rows, on a unit diagonal."""
        parts = self._parts
        return parts.in_range(parts.placed(parts.cholesky.backward(parts.on_pivots(a))))

    def adjoint(self, a: Floats) -> Floats:
        def apply(columns: Floats) -> Floats:
            scaled = self._gathered(columns)
            if self.singular:
                scaled += self._parts.null.combine(columns[self.exact] * self._unit)
            return scaled / self.deviations[:, None]

        return in_column_strips(apply, a, self.order)

    def noisy_deviations(self) -> Floats:
        return self._parts.cholesky.pivots * self.deviations[self.noisy]

    def triangular(self, times: Ints) -> Factor | None:
        if self.singular:
            return None
        if self._parts.cholesky.order is None and (np.diff(times) > 0).all():
            return self
        factor = cholesky_in_order(self._parts.matrix, np.argsort(times))
        if factor is None:
            return None
        parts = Semidefinite(self._parts.matrix, self.noisy, factor)
        return SparseFactor(self.form, self._factored._replace(parts=parts))

    @cached_property
    def _whitener(self) -> Factor | None:
        is_in_order = self._parts.cholesky.order is None
        return None if is_in_order else self.triangular(np.arange(self.order))

    def whiten(self, a: Floats) -> Floats:
        # statsmodels whitens in the rows' own order, which is followed where it can be afforded.
        return self._whitener.transform(a) if self._whitener else super().whiten(a)

    def whiten_sparse(self, a: sparse.csr_matrix) -> Matrix:
        found = []
        for part in strips(a.shape[1], self.order):
            noisy = self.transform(a[:, part].toarray())[self.noisy]
            # What a covariance leaves in distant rows has mostly died away.
            found.append(sparse.csc_matrix(noisy * (np.abs(noisy) > EPS**2 * column_norms(noisy))))
        return sparse.hstack(found, format="csr")

    def _relations(self) -> ExactMap["SparseFactor"]:
        error = self._factored.error
        return _SparseRelations(self, self._unit, error, error / self._parts.lowest)

    def indicators(self, cells: Ints) -> Iterator[Indicators]:
        if cells.shape[1] == 1:
            # Where a row has no exact part, any g-inverse gives the noisy one.
            exact = self._parts.reach[cells] ** 2
            yield Indicators.of_squares(cells, self._parts.inverse_diagonal[cells], exact)


class _SparseRelations(ExactMap[SparseFactor]):
    def in_range(self, a: Floats) -> Floats:
        return a - self.factor._null.project(a)

    def noise(self, data: Floats, transformed: Floats) -> Floats:
        factor = self.factor
        bound = np.empty(data.shape[1])
        for part in column_strips(len(bound), factor.order):
            own = column_norms(data[:, part] / factor.deviations[:, None])
            # An error E in V turns its null space, which moves an exact row by E pinv(V) x.
            turned = self.error * column_norms(factor._gathered(transformed[:, part]))
            bound[part] = relative_noise(len(bound))[part] * own + turned
        # Those errors are shared by the exact rows, whose number may be that of all rows.
        count = factor._parts.nullity
        return np.tile(bound * self.unit / count**0.5, (count, 1))

    def correction(self, residuals: Floats) -> Floats:
        shortest = self.factor._parts.null.having(residuals[self.factor.exact] / self.unit)
        return self.factor.deviations[:, None] * shortest
