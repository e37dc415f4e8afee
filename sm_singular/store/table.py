"""The numbers of a model, ``(y, X, V)``, with V factored and the four updates.

Rows carry serial numbers that never change and ascend in the user's order. A dropped
column stays in the leaves, hidden, until new columns make it worth a pass over them.
"""

import weakref
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice, starmap
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..core.augmented import AFTER_EXOG, ENDOG, EXOG, ONES
from ..core.reduced import Reduced
from ..covariance.checks import renumbering
from ..covariance.dense.blockwise import form_of
from ..covariance.dense.factoring import PIECE
from ..covariance.direct_sum import direct_sum, pieces_of
from ..covariance.factor import Factor
from ..covariance.form import Form
from ..covariance.rounding.accuracy import Accuracy, Rounding
from ..covariance.rounding.spectrum import Findings, RankDecision
from ..covariance.sparse.entries import bordered
from ..immutable import immutable
from ..limits import check_order
from ..linalg.arrays import STRIP_ROWS, Flags, Floats, Ints, Matrix, sharing_a_code, slices
from .leaf import Leaf, is_wide
from .series import grown
from .tree import Node, grow

#: The ascending serial numbers of the old rows that new ones are correlated with, and
#: those covariances, new rows by such old rows, as an array or a CSR matrix.
Cross = tuple[Ints, Matrix]

# A solution moves row by row, so more rows than this are sooner reduced and merged.
_FEW_ROWS = 64

# Rows in a slab, which is freed when the last of its leaves has gone.
_SLAB = 32 * PIECE


class LeafRows(NamedTuple):
    """Uncorrelated rows: their positions in the table, ``[X 1 y]`` and their factor."""

    positions: Ints
    data: Floats
    factor: Factor


class Exchange(NamedTuple):
    """The whole components, as data and factor, by which a table differs from the tree `before`."""

    before: "weakref.ref[Node[Leaf]]"
    added: list[tuple[Floats, Factor]]
    removed: list[tuple[Floats, Factor]]


@immutable
class Table:
    """An immutable ``(y, X, V)``. Methods that change it return a new table."""

    root: Node[Leaf]
    #: Which stored column each column of X is.
    columns: Ints
    #: The number of rows, those of infinite variance included.
    n: int
    #: The serial number of the next row.
    next_id: int
    accuracy: Accuracy
    #: The ranks that the step which made this table had to judge.
    doubt: RankDecision | None = None
    #: The last change of rows, if it was by a few small components.
    exchange: Exchange | None = None

    @classmethod
    def of(
        cls,
        exog: Floats,
        endog: Floats,
        form: Form,
        tol: float | None = None,
        rounding: Rounding | None = None,
    ) -> "Table":
        """Copy the data, factor V and reduce the rows; `rounding` is what V showed earlier."""
        accuracy = Accuracy(tol, form.eps, rounding or Rounding())
        findings = Findings()
        n, p = exog.shape
        slabs = _Slabs(n, p + AFTER_EXOG)
        leaves = [
            Leaf.of(rows, _augmented(exog, endog, rows, slabs.take(factor)), factor)
            for rows, factor in form.factor(accuracy, findings)
        ]
        accuracy = accuracy.with_rounding(findings.rounding)
        return cls(grow(None, leaves), np.arange(p), n, n, accuracy, findings.doubt)

    @cached_property
    def reduced(self) -> Reduced:
        """The reduced model of all the rows."""
        return self.root.reduced if self.is_plain else self.root.reduced.select(self.columns)

    @property
    def is_plain(self) -> bool:
        """Whether the columns of X are the stored ones, in their order."""
        return self.columns.tolist() == list(range(self.width))

    @property
    def width(self) -> int:
        """The number of stored columns."""
        return self.root.last_leaf().width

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

    def pieces(self) -> Iterator[LeafRows]:
        """Yield the uncorrelated pieces, whose data must not be written to."""
        at = slice(None) if self.is_plain else np.append(self.columns, [ONES, ENDOG])
        for leaf in self.root.leaves():
            yield LeafRows(self.positions(leaf.ids), leaf.data[:, at], leaf.factor)

    def outputs(self, piece: LeafRows) -> Ints:
        """Return where the rows of a piece's map stand in `transform`."""
        extra = len(piece.factor.noisy) - len(piece.positions)
        if extra == 0:
            return piece.positions
        return np.append(piece.positions, self._extra[0][piece.positions[0]] + np.arange(extra))

    @cached_property
    def _extra(self) -> tuple[dict[int, int], int]:
        """Where each tall map's further rows start, by its first position, and the last end."""
        starts, end = {}, self.n
        for leaf in self.root.leaves():
            if extra := len(leaf.factor.noisy) - len(leaf.ids):
                starts[int(self.positions(leaf.ids[:1])[0])], end = end, end + extra
        return starts, end

    def collect(
        self, each: Callable[[LeafRows], NDArray[Any]], mapped: bool = False
    ) -> NDArray[Any]:
        """Gather what `each` returns for the rows of a piece, or for those of its map."""
        whole = None
        for piece in self.pieces():
            part = each(piece)
            if whole is None:
                height = self._extra[1] if mapped else self.n
                whole = np.empty((height, *part.shape[1:]), part.dtype)
            whole[self.outputs(piece) if mapped else piece.positions] = part
        assert whole is not None
        return whole

    def exog(self) -> Floats:
        return self.collect(lambda piece: piece.data[:, EXOG])

    def endog(self) -> Floats:
        return self.collect(lambda piece: piece.data[:, ENDOG])

    def variances(self) -> Floats:
        """Return the diagonal of V, or what stands in for it where V's inverse was given."""
        return self.collect(lambda piece: piece.factor.variances)

    def true_variances(self) -> Floats:
        """Return the diagonal of V, whatever that costs."""
        return self.collect(lambda piece: piece.factor.true_variances())

    def noisy(self) -> Flags:
        """Return which rows of `transform` have unit variance."""
        return self.collect(lambda piece: piece.factor.noisy, mapped=True)

    def exact(self) -> Flags:
        """Return which rows of `transform` have no error."""
        return self.collect(lambda piece: piece.factor.exact, mapped=True)

    def transform(self, a: Floats) -> Floats:
        """Map a vector or matrix with n rows to n or more noisy and exact rows."""
        return self.collect(lambda p: _by_columns(p.factor.transform, a[p.positions]), mapped=True)

    def adjoint(self, a: Floats) -> Floats:
        """Apply the transpose of `transform`."""
        return self.collect(lambda p: _by_columns(p.factor.adjoint, a[self.outputs(p)]))

    def whiten(self, a: Floats) -> Floats:
        """Return the noisy rows of `a`, with zeros in place of the others."""
        return self.collect(lambda p: _by_columns(p.factor.whiten, a[p.positions]))

    def colour(self, a: Floats) -> Floats:
        """Undo the whitening of the noisy rows N of `transform`: return ``V N' a``.

        ``N'N`` is a g-inverse of V, so white noise comes out with the covariance V, and with no
        part in the free directions.
        """

        def each(piece: LeafRows) -> Floats:
            factor = piece.factor
            noisy = a[self.outputs(piece)] * factor.noisy[:, None]
            if (errors := factor.colour(noisy)) is None:
                errors = form_of(factor).multiply(factor.adjoint(noisy))
            # V's entries still have the eigenvalues that were judged to be rounding.
            return errors - factor.exact_rows.outside(errors) if factor.singular else errors

        return self.collect(each)

    def correction(self, params: Floats) -> Floats:
        """Return what must come off y for ``X @ params`` to meet the exact rows."""

        def each(piece: LeafRows) -> Floats:
            _, data, factor = piece
            if not factor.singular:
                return np.zeros(len(data))
            residuals = data[:, ENDOG:] - data[:, EXOG] @ params[:, None]
            return factor.exact_rows.outside(residuals)[:, 0]

        return self.collect(each)

    def check_square(self, what: str = "The matrix that was asked for") -> None:
        """Refuse to build an n by n matrix, past the limit."""
        check_order(self.n, what, "The estimates and tests do not need it. Do without it", 4)

    def form(self) -> Form:
        """Return V, whose arrays must not be written to."""
        parts = ((self.positions(leaf.ids), form_of(leaf.factor)) for leaf in self.root.leaves())
        return direct_sum(parts, self.accuracy.eps)

    @property
    def is_diagonal(self) -> bool:
        return all(leaf.factor.is_diagonal() for leaf in self.root.leaves())

    # The four updates.

    def select(self, columns: Ints) -> "Table":
        """Return the table with only these columns of X, in this order."""
        return replace(self, columns=self.columns[columns], doubt=None)

    def with_columns(self, new: Floats) -> "Table":
        """Return the table with more columns at the end of X."""
        live = np.sort(self.columns)
        slabs = _Slabs(self.n, len(live) + new.shape[1] + AFTER_EXOG)
        leaves = [
            leaf.with_columns(live, new[self.positions(leaf.ids)], slabs.take(leaf.factor))
            for leaf in self.root.leaves()
        ]
        added = len(live) + np.arange(new.shape[1])
        columns = np.concatenate([np.searchsorted(live, self.columns), added])
        return replace(self, root=grow(None, leaves), columns=columns, doubt=None)

    def with_endog(self, endog: Floats) -> "Table":
        """Return the table with another y, under the same factors."""
        leaves, slabs = [], _Slabs(self.n, len(self.columns) + AFTER_EXOG)
        for leaf, piece in zip(self.root.leaves(), self.pieces(), strict=True):
            data = slabs.take(leaf.factor)
            data[:], data[:, ENDOG] = piece.data, endog[piece.positions]
            leaves.append(Leaf.of(leaf.ids, data, leaf.factor))
        columns = np.arange(len(self.columns))
        return replace(self, root=grow(None, leaves), columns=columns, doubt=None)

    def without(self, ids: Ints) -> "Table":
        """Return the table less the rows with these ascending serial numbers."""
        edit = _Edit(self.accuracy)
        for leaf, gone in self.root.find(ids):
            factor = leaf.factor.without(gone, self.accuracy)
            if factor is not None:
                edit.changes[leaf] = Leaf.of(leaf.ids[~gone], leaf.rows(~gone), factor)
            else:
                edit.take_out(leaf, gone)
        return edit.applied(self, -len(ids))

    def with_rows(
        self,
        exog: Floats,
        endog: Floats,
        form: Form,
        cross: Cross | None = None,
        joint: Ints | None = None,
    ) -> "Table":
        """Return the table with more rows at the end.

        In place of `cross`, `form` may cover the old rows `joint` too, ahead of the new ones.
        Those serial numbers ascend, and no other old row is correlated with any of `form`.
        """
        ids, data = self._new_rows(exog, endog)
        accuracy = self.accuracy
        edit = _Edit(accuracy._replace(eps=form.eps) if form.eps > accuracy.eps else accuracy)
        if joint is not None:
            edit.join(self.root, np.append(joint, ids), form, data)
        elif cross is None or len(cross[0]) == 0:
            edit.factor(ids, form, data)
        else:
            edit.link(self.root, ids, form, data, *cross)
        return edit.applied(self, len(ids))

    def continued(self, exog: Floats, endog: Floats, form: Form, last: Ints) -> "Table | None":
        """Return the table with rows at the end of its one series, if that can be done quickly.

        `form` covers the `last` old rows and then the new.
        """
        leaf, *others = islice(self.root.leaves(), 2)
        if others:
            return None
        edit = _Edit(self.accuracy)
        edit.changes[leaf] = grown(leaf, last, *self._new_rows(exog, endog), form)
        return None if edit.changes[leaf] is None else edit.applied(self, len(endog))

    def _new_rows(self, exog: Floats, endog: Floats) -> tuple[Ints, Floats]:
        data = np.zeros((len(endog), self.width + AFTER_EXOG))
        data[:, EXOG if self.is_plain else self.columns] = exog
        data[:, ONES], data[:, ENDOG] = 1.0, endog
        return np.arange(self.next_id, self.next_id + len(endog)), data


class _Slabs:
    """Room for the data of many leaves, cut from a few large arrays.

    NumPy asks for huge pages only for large arrays, and small pages cost a quarter of a fit.
    A leaf of one long component is stored by columns, along which its factor works.
    """

    def __init__(self, rows: int, width: int) -> None:
        self._left, self._slab = rows, np.empty((0, width))

    def take(self, factor: Factor) -> Floats:
        rows, width = len(factor.variances), self._slab.shape[1]
        if len(self._slab) < rows:
            self._slab = np.empty((max(rows, min(self._left, _SLAB)), width))
        room = self._slab[:rows]
        self._slab = self._slab[rows:]
        self._left = self._left - rows
        return room.reshape(width, rows).T if factor.order > PIECE else room


class _Edit:
    """The leaves that one change of rows exchanges and adds."""

    def __init__(self, accuracy: Accuracy) -> None:
        self.accuracy = accuracy
        self.changes: dict[Leaf, Leaf | None] = {}
        self.added: list[tuple[Ints, Floats, Factor]] = []
        self.removed: list[tuple[Floats, Factor]] = []
        self.findings = Findings()

    def release(self, leaf: Leaf, marked: Flags) -> Flags:
        """Take the components that hold `marked` rows out of a leaf, and say which rows went."""
        self.changes[leaf], went = leaf.release(marked)
        if is_wide(leaf.width) and np.count_nonzero(went) <= _FEW_ROWS:
            factor = leaf.factor if went.all() else leaf.factor.select(went)
            self.removed += [] if factor is None else [(leaf.rows(went), factor)]
        return went

    def take_out(self, leaf: Leaf, marked: Flags) -> None:
        """Take the `marked` rows out of a leaf, and factor what is left of their components."""
        left = self.release(leaf, marked) & ~marked
        if left.any():
            self.factor(leaf.ids[left], form_of(leaf.factor).take(left), leaf.rows(left))

    def applied(self, table: Table, change: int) -> Table:
        # Each leaf that has changed must have done so by a `release` that was noted.
        is_known, exchange = len(self.removed) == len(self.changes), None
        if is_known and is_wide(len(table.columns)) and self.findings.doubt is None:
            added = [(data, factor) for _, data, factor in self.added]
            if sum(len(data) for data, _ in added + self.removed) <= _FEW_ROWS:
                exchange = Exchange(weakref.ref(table.root), added, self.removed)
        root = self._changed_tree(table.root)
        next_id = table.next_id + max(change, 0)
        accuracy = self.accuracy.with_rounding(self.findings.rounding)
        known = table.accuracy.rounding
        if known.digits and accuracy.rounding.negative and not known.negative:
            # The printed V has turned out singular, which bears on its older blocks too.
            again = _Edit(accuracy)
            parts = [(leaf.ids, form_of(leaf.factor), leaf.data) for leaf in root.leaves()]
            again.factor(*_in_order(parts))
            root, self.findings = grow(None, list(starmap(Leaf.of, again.added))), again.findings
            exchange = None
        n, doubt = table.n + change, self.findings.doubt
        return Table(root, table.columns, n, next_id, accuracy, doubt, exchange)

    def _changed_tree(self, root: Node[Leaf]) -> Node[Leaf]:
        """Return the tree after the change. Few new rows join a leaf that has room."""
        leaves = []
        for ids, data, factor in self.added:
            for old in root.open_leaves(len(ids)):
                host = self.changes.get(old, old)
                if host is not None and (joined := host.join(ids, data, factor)):
                    self.changes[old] = joined
                    break
            else:
                leaves.append(Leaf.lazily(ids, data, factor))
        return grow(root.replaced(self.changes), leaves)

    def factor(self, ids: Ints, form: Form, data: Floats) -> None:
        """Add leaves for rows with these serial numbers, this covariance and these data."""
        for at, factor in pieces_of((ids, form), self.accuracy, self.findings):
            self.added.append((ids[at], data.take(at, axis=0), factor))

    def join(self, root: Node[Leaf], ids: Ints, form: Form, data: Floats) -> None:
        """Add the last of the rows `ids`, given the covariance of them all and those rows' data."""
        first, components = len(ids) - len(data), form.components()
        pending = sharing_a_code(components, slice(first, None))
        whole = np.empty((len(ids), data.shape[1]))
        old = ids[:first][pending[:first]]
        whole[first:] = data
        for leaf, marked in root.find(old) if len(old) else ():
            at = np.searchsorted(ids, leaf.ids[marked])
            if leaf.factor.costly and marked.all():
                own = sharing_a_code(components, at)
                if np.count_nonzero(own[:first]) == len(at):
                    new = own & (np.arange(len(ids)) >= first)
                    cross = form.rows(np.flatnonzero(new))[:, at]
                    if self._border(leaf, ids[new], form.take(new), whole[new], cross):
                        pending &= ~own
                        continue
            whole[at] = leaf.rows(marked)
            self.take_out(leaf, marked)
        if pending.all():
            self.factor(ids, form, whole)
        elif pending.any():
            self.factor(ids[pending], form.take(pending), whole[pending])

    def _border(self, leaf: Leaf, ids: Ints, form: Form, data: Floats, cross: Matrix) -> bool:
        """Extend a leaf by new rows, if its factor can be extended."""
        with renumbering(ids):
            factor = leaf.factor.appended(cross, form, self.accuracy)
        if factor is not None:
            self.changes[leaf] = leaf.appended(ids, data, factor)
        return factor is not None

    def link(
        self, root: Node[Leaf], ids: Ints, form: Form, data: Floats, old: Ints, cross: Matrix
    ) -> None:
        """Add new rows, joined to the old components that they are correlated with."""
        has_entries = cross.any(axis=1) if isinstance(cross, np.ndarray) else abs(cross).sum(1).A1
        tied = sharing_a_code(form.components(), np.flatnonzero(has_entries))
        if not tied.all():
            self.factor(ids[~tied], form.take(~tied), data[~tied])
            ids, form, data, cross = ids[tied], form.take(tied), data[tied], cross[tied]

        found = list(root.find(old))
        if len(found) == 1:
            leaf, marked = found[0]
            at = np.flatnonzero(marked)[np.argsort(leaf.ids[marked], kind="stable")]
            if self._border(leaf, ids, form, data, _placed(cross, at, len(marked))):
                return
        parts = []
        for leaf, marked in found:
            own = self.release(leaf, marked)
            parts.append((leaf.ids[own], form_of(leaf.factor).take(own), leaf.rows(own)))
        before, gathered, rows = _in_order(parts)
        whole = bordered(gathered, _placed(cross, np.searchsorted(before, old), len(before)), form)
        self.factor(np.append(before, ids), whole, np.vstack([rows, data]))


def _in_order(parts: list[tuple[Ints, Form, Floats]]) -> tuple[Ints, Form, Floats]:
    """Join the serial numbers, covariances and data of uncorrelated rows, in ascending order."""
    ids = np.concatenate([own for own, _, _ in parts])
    order = np.argsort(ids, kind="stable")
    ids = ids[order]
    form = direct_sum((np.searchsorted(ids, own), part) for own, part, _ in parts)
    return ids, form, np.vstack([data for _, _, data in parts])[order]


def _placed(columns: Matrix, at: Ints, width: int) -> Matrix:
    """Return the matrix of this width that has `columns` at `at`, and zeros elsewhere."""
    if isinstance(columns, np.ndarray) and 2 * len(at) > width:
        whole = np.zeros((len(columns), width))
        whole[:, at] = columns
        return whole
    i, j, values = sparse.find(columns)
    return sparse.csr_matrix((values, (i, at[j])), shape=(columns.shape[0], width))


def _by_columns(apply: Callable[[Floats], Floats], a: Floats) -> Floats:
    return apply(a[:, None])[:, 0] if a.ndim == 1 else apply(a)


def _augmented(exog: Floats, endog: Floats, rows: Ints, data: Floats) -> Floats:
    """Fill `data` with some rows of ``[X 1 y]``."""
    adjacent = rows[-1] - rows[0] == len(rows) - 1 and (rows[1:] > rows[:-1]).all()
    at = slice(rows[0], rows[-1] + 1) if adjacent else rows
    data[:, ONES], data[:, ENDOG] = 1.0, endog[at]
    # A strip stays in the cache while it is turned from rows to columns.
    for part in slices(len(rows), STRIP_ROWS):
        data[part, EXOG] = exog[at][part] if adjacent else exog[rows[part]]
    return data
