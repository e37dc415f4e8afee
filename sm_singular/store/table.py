"""The numbers of a model, ``(y, X, V)``, with V factored and the four updates.

Rows carry serial numbers that never change and ascend in the user's order. A dropped
column stays in the leaves, hidden, until new columns make it worth a pass over them.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..core.arrays import Flags, Floats, Ints, any_in_rows
from ..core.limits import check_order
from ..core.reduced import Reduced
from ..covariance.checks import check_variances, symmetric
from ..covariance.dense import Dense
from ..covariance.factor import Factor
from ..covariance.factoring import PIECE, factor_batches
from ..covariance.layout import DENSE_COPIES, Batch, Layout, as_array
from ..covariance.spectrum import Precision, RankDecision
from .leaf import Leaf
from .tree import Node, among, grow

#: The ascending serial numbers of the old rows that new ones are correlated with, and
#: those covariances, new rows by such old rows, as an array or a CSR matrix.
Cross = tuple[Ints, Any]

# Blocks that V_cross ties are put together as a sparse matrix if that has at most this
# share of the entries of a dense one.
_SPARSE_SHARE = 1 / 16

# Rows in a slab, which is freed when the last of its leaves has gone.
_SLAB = 32 * PIECE


class Piece(NamedTuple):
    """Uncorrelated rows: their positions in the table, ``[X 1 y]`` and their factor."""

    positions: Ints
    data: Floats
    factor: Factor


@dataclass(frozen=True, eq=False)
class Table:
    """An immutable ``(y, X, V)``. Methods that change it return a new table.

    Attributes
    ----------
    root : Node
    columns : ndarray
        Which stored column each column of X is.
    n : int
        The number of rows, those of infinite variance included.
    next_id : int
        The serial number of the next row.
    precision : Precision
    doubts : tuple of RankDecision
        The ranks that the step which made this table had to judge.
    """

    root: Node
    columns: Ints
    n: int
    next_id: int
    precision: Precision
    doubts: tuple[RankDecision, ...] = ()

    @classmethod
    def of(cls, exog: Floats, endog: Floats, layout: Layout, tol: float | None = None) -> "Table":
        """Copy the data, factor V and reduce the rows."""
        precision = Precision(tol, layout.eps)
        doubts: list[RankDecision] = []
        n, p = exog.shape
        slabs = _Slabs(n, p + 2)
        leaves = [
            Leaf.of(rows, _augmented(exog, endog, rows, slabs.take(len(rows))), factor)
            for rows, factor in factor_batches(layout.batches, precision, doubts)
        ]
        return cls(grow(None, leaves), np.arange(p), n, n, precision, tuple(doubts))

    @cached_property
    def reduced(self) -> Reduced:
        """The reduced model of all the rows."""
        return self.root.reduced if self._plain else self.root.reduced.select(self.columns)

    @property
    def _plain(self) -> bool:
        return self.columns.tolist() == list(range(self.root.reduced.p))

    # Views with a row for each observation, in the user's order. Each takes a pass.

    @cached_property
    def ids(self) -> Ints:
        """The rows' serial numbers."""
        if self.n == self.next_id:
            return np.arange(self.n)
        return np.sort(np.concatenate([leaf.ids for leaf in self.root.leaves()]), kind="stable")

    def positions(self, ids: Ints) -> Ints:
        """Return where the rows with these serial numbers stand."""
        return ids if self.n == self.next_id else np.searchsorted(self.ids, ids)

    def pieces(self) -> Iterator[Piece]:
        """Yield the uncorrelated pieces, whose data must not be written to."""
        at = slice(None) if self._plain else np.append(self.columns, [-2, -1])
        for leaf in self.root.leaves():
            yield Piece(self.positions(leaf.ids), leaf.data[:, at], leaf.factor)

    def collect(self, each: Callable[[Piece], Any]) -> Any:
        """Gather, in the user's order, what `each` returns for the rows of a piece."""
        whole = None
        for piece in self.pieces():
            part = each(piece)
            if whole is None:
                whole = np.empty((self.n, *part.shape[1:]), part.dtype)
            whole[piece.positions] = part
        return whole

    def exog(self) -> Floats:
        """Return X."""
        return self.collect(lambda piece: piece.data[:, :-2])

    def endog(self) -> Floats:
        """Return y."""
        return self.collect(lambda piece: piece.data[:, -1])

    def variances(self) -> Floats:
        """Return the diagonal of V."""
        return self.collect(lambda piece: piece.factor.variances)

    def noisy(self) -> Flags:
        """Return which rows of `transform` have unit variance."""
        return self.collect(lambda piece: piece.factor.noisy)

    def exact(self) -> Flags:
        """Return which rows of `transform` have no error."""
        return self.collect(lambda piece: piece.factor.exact)

    def transform(self, a: Floats) -> Floats:
        """Map a vector or matrix with n rows to noisy and exact rows."""
        return self._apply(lambda factor: factor.transform, a)

    def adjoint(self, a: Floats) -> Floats:
        """Apply the transpose of `transform`."""
        return self._apply(lambda factor: factor.adjoint, a)

    def whiten(self, a: Floats) -> Floats:
        """Return the noisy rows of `a`, with zeros in place of the others."""
        return self._apply(lambda factor: factor.whiten, a)

    def _apply(self, method: Callable[[Factor], Callable[[Floats], Floats]], a: Floats) -> Floats:
        columns = a[:, None] if a.ndim == 1 else a
        result = self.collect(lambda piece: method(piece.factor)(columns[piece.positions]))
        return result.reshape(a.shape)

    def correction(self, params: Floats) -> Floats:
        """Return what must come off y for `params` to meet the exact rows."""

        def each(piece: Piece) -> Floats:
            if not piece.factor.exact.any():
                return np.zeros(len(piece.data))
            residuals = piece.data[:, -1:] - piece.data[:, :-2] @ params[:, None]
            exact = piece.factor.transform(residuals)[:, 0] * piece.factor.exact
            return piece.factor.correction(exact)

        return self.collect(each)

    def identity(self, what: str = "The matrix that was asked for") -> Floats:
        """Return the n by n identity, from which a square matrix is to be built."""
        check_order(self.n, what, "The estimates and tests do not need it. Do without it", 4)
        return np.eye(self.n)

    def layout(self) -> Layout:
        """Return V, whose matrices must not be written to."""
        batches = [leaf.batch() for leaf in self.root.leaves()]
        batches = [Batch(self.positions(rows), matrices) for rows, matrices in batches]
        return Layout(self.n, batches, self.precision.eps)

    @property
    def is_diagonal(self) -> bool:
        """Whether no two rows are correlated."""
        blocks = (leaf.batch().matrices for leaf in self.root.leaves() if leaf.factor.order > 1)
        return all(np.count_nonzero(m) == m.shape[0] * m.shape[1] for m in blocks)

    # The four updates.

    def select(self, columns: Ints) -> "Table":
        """Return the table with only these columns of X, in this order."""
        return replace(self, columns=self.columns[columns], doubts=())

    def with_columns(self, new: Floats) -> "Table":
        """Return the table with more columns at the end of X."""
        live = np.sort(self.columns)
        slabs = _Slabs(self.n, len(live) + new.shape[1] + 2)
        leaves = [
            leaf.with_columns(live, new[self.positions(leaf.ids)], slabs.take(len(leaf.ids)))
            for leaf in self.root.leaves()
        ]
        added = len(live) + np.arange(new.shape[1])
        columns = np.concatenate([np.searchsorted(live, self.columns), added])
        return replace(self, root=grow(None, leaves), columns=columns, doubts=())

    def without(self, ids: Ints) -> "Table":
        """Return the table less the rows with these ascending serial numbers."""
        edit = _Edit(self.precision)
        for leaf, gone in self.root.find(ids):
            if isinstance(leaf.factor, Dense) and (~gone).sum() > 1:
                factor = leaf.factor.without(gone, self.precision)
                if factor is not None:
                    edit.changes[leaf] = Leaf.of(leaf.ids[~gone], leaf.data[~gone], factor)
                    continue
            edit.changes[leaf], batch, data = leaf.release(gone)
            edit.factor(batch.keep(~among(batch.rows, ids)), batch.rows.ravel(), data)
        return edit.applied(self, -len(ids))

    def with_rows(
        self, exog: Floats, endog: Floats, layout: Layout, cross: Cross | None = None
    ) -> "Table":
        """Return the table with more rows at the end."""
        ids = self.next_id + np.arange(len(endog))
        data = np.zeros((len(ids), self.root.reduced.p + 2))
        data[:, self.columns], data[:, -2], data[:, -1] = exog, 1.0, endog
        batches = [Batch(ids[rows], matrices) for rows, matrices in layout.batches]
        edit = _Edit(Precision(self.precision.tol, max(self.precision.eps, layout.eps)))
        if cross is None or len(cross[0]) == 0:
            edit.factor(batches, ids, data)
        else:
            edit.link(self.root, batches, ids, data, *cross)
        return edit.applied(self, len(ids))


class _Slabs:
    """Room for the data of many leaves, cut from a few large arrays.

    NumPy asks for huge pages only for large arrays, and small pages cost a quarter of a fit.
    """

    def __init__(self, rows: int, width: int) -> None:
        self._left, self._slab = rows, np.empty((0, width))

    def take(self, rows: int) -> Floats:
        if len(self._slab) < rows:
            self._slab = np.empty((max(rows, min(self._left, _SLAB)), self._slab.shape[1]))
        room, self._slab, self._left = self._slab[:rows], self._slab[rows:], self._left - rows
        return room


class _Edit:
    """The leaves that one change of rows exchanges and adds."""

    def __init__(self, precision: Precision) -> None:
        self.precision = precision
        self.changes: dict[Leaf, Leaf | None] = {}
        self.added: list[Leaf] = []
        self.doubts: list[RankDecision] = []

    def applied(self, table: Table, change: int) -> Table:
        root = grow(table.root.replaced(self.changes), self.added)
        next_id = table.next_id + max(change, 0)
        doubts = tuple(self.doubts)
        return Table(root, table.columns, table.n + change, next_id, self.precision, doubts)

    def factor(self, batches: Iterable[Batch], ids: Ints, data: Floats) -> None:
        """Add leaves for `batches`, whose rows are among the `ids` of `data`."""
        order = np.argsort(ids, kind="stable")
        for rows, factor in factor_batches(batches, self.precision, self.doubts):
            at = order[np.searchsorted(ids, rows, sorter=order)]
            self.added.append(Leaf.of(rows, data[at], factor))

    def link(
        self, root: Node, new: list[Batch], ids: Ints, data: Floats, old: Ints, cross: Any
    ) -> None:
        """Add new rows, joined to the old blocks that they are correlated with."""
        tied = (cross != 0).getnnz(axis=1) > 0 if sparse.issparse(cross) else any_in_rows(cross)
        joining, apart = [], []
        for batch in new:
            touched = tied[batch.rows - ids[0]].any(axis=1)
            joining += [batch.pick(touched)] if touched.any() else []
            apart += [] if touched.all() else [batch.pick(~touched)]
        self.factor(apart, ids, data)

        found = sorted(root.find(old), key=lambda pair: pair[0].factor.order)
        base = found.pop()[0] if isinstance(found[-1][0].factor, Dense) else None
        sources = [(ids, data)]
        for leaf, marked in found:
            self.changes[leaf], batch, rows = leaf.release(marked)
            joining.append(batch)
            sources.append((batch.rows.ravel(), rows))
        if base is not None:
            self.changes[base] = None
            if not found and self._border(base, joining, ids, data, old, cross):
                return
            joining.append(base.batch())
            sources.append((base.ids, base.data))
        linked = _linked(joining, ids[tied], old, cross[tied])
        self.factor(linked, *(np.concatenate(part) for part in zip(*sources, strict=True)))

    def _border(
        self, base: Leaf, joining: list[Batch], ids: Ints, data: Floats, old: Ints, cross: Any
    ) -> bool:
        """Border the factor of `base`; say whether that could be done."""
        before, corner = base.factor, _one_block(joining)
        assert isinstance(before, Dense)
        assert base.transformed is not None
        _check_linked(before.order + corner.rows.size)
        if not check_variances(corner).all():
            return False
        corner = symmetric(corner, self.precision.eps)
        at = corner.rows[0] - ids[0]
        border = np.zeros((len(at), before.order))
        border[:, np.searchsorted(base.ids, old)] = as_array(cross[at])
        factor = before.appended(border, corner.matrices[0], self.precision)
        if factor is None:
            return False
        transformed = factor.continued(base.transformed, data[at]) if factor.in_order else None
        rows = np.concatenate([base.ids, ids[at]])
        self.changes[base] = Leaf.of(rows, np.vstack([base.data, data[at]]), factor, transformed)
        return True


def _linked(batches: Sequence[Batch], new: Ints, old: Ints, cross: Any) -> list[Batch]:
    """Return the blocks that result when the `new` rows of `batches` are tied to the `old`."""
    ids, layout = _gathered(batches)
    at, of_old = np.searchsorted(ids, new), np.searchsorted(ids, old)
    entries = 2 * (cross.nnz if sparse.issparse(cross) else np.count_nonzero(cross))
    entries += sum(rows.size * rows.shape[1] for rows, _ in batches)
    if entries > _SPARSE_SHARE * len(ids) ** 2:
        whole = _one_block(batches)
        whole.matrices[0][np.ix_(at, of_old)] = cross = as_array(cross)
        whole.matrices[0][np.ix_(of_old, at)] = cross.T
        return [whole]
    i, j, values = sparse.find(cross)
    ties = sparse.csr_matrix((values, (at[i], of_old[j])), shape=(len(ids),) * 2)
    layout = Layout.of_sparse(layout.sparse_rows() + ties + ties.T, check=_check_linked)
    return [Batch(ids[rows], matrices) for rows, matrices in layout.batches]


def _gathered(batches: Sequence[Batch]) -> tuple[Ints, Layout]:
    """Return the ascending rows of several batches, and their covariance."""
    ids = np.sort(np.concatenate([batch.rows.ravel() for batch in batches]))
    parts = [Batch(np.searchsorted(ids, rows), matrices) for rows, matrices in batches]
    return ids, Layout(len(ids), parts)


def _one_block(batches: Sequence[Batch]) -> Batch:
    """Return the blocks of several batches as one matrix, in the order of their rows."""
    ids, layout = _gathered(batches)
    _check_linked(len(ids))
    return Batch(ids[None], layout.dense()[None])


def _check_linked(order: int) -> None:
    instead = "Correlate the new rows with fewer old ones"
    check_order(order, "The block that V_cross ties together", instead, DENSE_COPIES)


def _augmented(exog: Floats, endog: Floats, rows: Ints, data: Floats) -> Floats:
    """Fill `data` with some rows of ``[X 1 y]``."""
    adjacent = rows[-1] - rows[0] == len(rows) - 1 and (rows[1:] > rows[:-1]).all()
    at = slice(rows[0], rows[-1] + 1) if adjacent else rows
    data[:, :-2], data[:, -2], data[:, -1] = exog[at], 1.0, endog[at]
    return data
