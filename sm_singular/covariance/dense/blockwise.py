"""V as dense blocks, batched by order.

Variances are blocks of order one and a dense V is a single block, so this form holds any V,
and the others fall back on it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from ...immutable import immutable
from ...limits import check_order
from ...linalg.arrays import Flags, Floats, Ints, Matrix, State, rows_by_size
from ...tolerances import EPS
from ..checks import checked
from ..factor import Factor, Piece
from ..form import Form
from ..rounding.accuracy import Accuracy
from ..rounding.spectrum import Findings
from .batch import Batch, check_written_out
from .factoring import factor_batches, uncorrelated

_FEW_ROWS = 64


@immutable
class Blockwise(Form):
    """A block diagonal covariance, whose blocks may interleave."""

    kind = "blocks"
    n: int
    batches: Sequence[Batch]
    eps: float = EPS

    @classmethod
    def of_variances(cls, variances: Floats) -> "Blockwise":
        n = len(variances)
        return cls(n, [Batch(np.arange(n)[:, None], variances.reshape(n, 1, 1))] if n else [])

    @classmethod
    def of_dense(cls, matrix: Floats, eps: float = EPS, copies: int = 1) -> "Blockwise":
        """Return a dense V without copying it, or several such blocks one after another."""
        return cls(copies * len(matrix), [Batch.adjacent(matrix[None], copies)], eps)

    @classmethod
    def of_groups(
        cls, groups: Ints, matrices: Floats | list[Floats], which: Ints, eps: float
    ) -> "Blockwise":
        """Return the V in which group g, with its rows in order, has ``matrices[which[g]]``."""
        batches = []
        for rows in rows_by_size(groups):
            own = which[groups[rows[:, 0]]]
            if isinstance(matrices, list):
                batches.append(Batch(rows, np.array([matrices[i] for i in own])))
            elif len(matrices) == 1 or np.array_equal(own, np.arange(len(matrices))):
                batches.append(Batch(rows, matrices))
            else:
                batches.append(Batch(rows, matrices[own]))
        return cls(len(groups), batches, eps)

    @classmethod
    def of_parts(cls, parts: Sequence[tuple[Ints, "Blockwise"]], eps: float) -> "Blockwise":
        """Return several sets of blocks as one, given where the rows of each stand."""
        batches = [b for rows, form in parts for own in form.batches for b in own.renumbered(rows)]
        return cls(sum(form.n for _, form in parts), batches, eps)

    @classmethod
    def of_form(cls, form: Form, what: str = "A connected block of V") -> "Blockwise":
        """Write out the components of any form, if the limits on size allow it."""
        if isinstance(form, Blockwise):
            return form
        codes = form.components()
        check_written_out(np.bincount(codes), what)
        batches = [Batch(rows, form.submatrices(rows)) for rows in rows_by_size(codes)]
        return cls(form.n, batches, form.eps)

    def take(self, kept: Flags) -> "Blockwise":
        if kept.all():
            return self
        number = np.cumsum(kept) - 1
        parts = [part for batch in self.batches for part in batch.keep(kept[batch.rows])]
        batches = [Batch(number[part.rows], part.matrices) for part in parts]
        return replace(self, n=int(kept.sum()), batches=batches)

    def diagonal(self) -> Floats:
        variances = np.empty(self.n)
        for batch in self.batches:
            variances[batch.rows] = batch.diagonals()
        return variances

    def multiply(self, a: Floats) -> Floats:
        product = np.empty(a.shape)
        for rows, matrices in self.batches:
            if np.isinf(matrices.diagonal(axis1=1, axis2=2)).any():
                matrices = np.where(np.isinf(matrices), 0.0, matrices)
            product[rows] = matrices @ a[rows]
        return product

    def factor(self, accuracy: Accuracy, findings: Findings) -> Iterator[Piece]:
        if self._uncorrelated is None:
            return iter(factor_batches(self.batches, accuracy, findings))
        findings.add(None, accuracy.rounding)
        return iter(self._uncorrelated)

    @cached_property
    def _uncorrelated(self) -> list[Piece] | None:
        """The pieces of a diagonal V, on which no tolerance has a bearing."""
        diagonal = len(self.batches) == 1 and self.batches[0].rows.shape[1] == 1
        return uncorrelated(self.batches[0]) if diagonal else None

    def check(self) -> None:
        accuracy = Accuracy(None, self.eps).with_evidence(self.batches)
        for batch in self.batches:
            list(checked(batch, accuracy))

    def components(self) -> Ints:
        codes, count = np.empty(self.n, np.intp), 0
        for rows, _ in self.batches:
            codes[rows] = np.arange(count, count + len(rows))[:, None]
            count += len(rows)
        return codes

    def rows(self, at: Ints) -> Matrix:
        place = np.full(self.n, -1)
        place[at] = np.arange(len(at))
        parts: list[tuple[Floats, Ints, Ints]] = [(np.empty(0), np.arange(0), np.arange(0))]
        for rows, matrices in self.batches:
            block, slot = np.nonzero(place[rows] >= 0)
            values = matrices[block % len(matrices), slot]
            i = np.repeat(place[rows[block, slot]], rows.shape[1])
            parts.append((values.ravel(), i, rows[block].ravel()))
        values, i, j = (np.concatenate(part) for part in zip(*parts, strict=True))
        matrix = sparse.csr_matrix((values, (i, j)), shape=(len(at), self.n))
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def _places(self) -> Ints:
        """Each row's batch, its block in that batch, and its place in that block."""
        places = np.empty((3, self.n), np.intp)
        for number, (rows, _) in enumerate(self.batches):
            places[0, rows], places[1:, rows] = number, np.indices(rows.shape)
        return places

    def submatrices(self, at: Ints) -> Floats:
        batch, block, slot = self._places[:, at]
        if (batch != batch[:, :1]).any() or (block != block[:, :1]).any():
            return super().submatrices(at)
        # Where each lies in one block, no pass over all the rows of V is needed.
        found = np.empty((*at.shape, at.shape[1]))
        for number in np.unique(batch[:, :1]):
            own, matrices = batch[:, 0] == number, self.batches[number].matrices
            which, slots = block[own, :1, None] % len(matrices), slot[own]
            found[own] = matrices[which, slots[:, :, None], slots[:, None]]
        return found

    def dense(self) -> Floats:
        check_order(self.n, "V as one dense matrix", "Work with its blocks")
        if [batch.rows.shape for batch in self.batches] == [(1, self.n)]:
            return self.batches[0].matrices[0].copy()
        matrix = np.zeros((self.n, self.n))
        for rows, matrices in self.batches:
            matrix[rows[:, :, None], rows[:, None, :]] = matrices
        return matrix

    def to_state(self) -> State:
        batches = [(rows, matrices) for rows, matrices in self.batches]
        return {"kind": self.kind, "n": self.n, "eps": self.eps, "batches": batches}

    @classmethod
    def from_state(cls, state: State) -> "Blockwise":
        return cls(state["n"], [Batch(*batch) for batch in state["batches"]], state["eps"])


def form_of(factor: Factor) -> Form:
    """Return the covariance of a factor's rows, whose arrays must not be written to."""
    own = factor.form
    return Blockwise(own.rows.size, [own]) if isinstance(own, Batch) else own


def multiple_of_identity(variance: float, n: int) -> Blockwise:
    """Return that V. For few rows it is kept, with its factor, since updates ask for it again."""
    return (_kept_multiple if n <= _FEW_ROWS else _multiple)(variance, n)


def _multiple(variance: float, n: int) -> Blockwise:
    return Blockwise.of_variances(np.full(n, variance, float))


_kept_multiple = lru_cache(maxsize=16)(_multiple)
