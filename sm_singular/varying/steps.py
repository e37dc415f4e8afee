"""The steps of a model: their labels, their varying columns, and what they leave of B.

The response, the constant columns and V stay in an ordinary `Table`. The steps stand
beside it in a tree of their own, whose leaves hold whole steps, so a change eliminates
again only the leaves that it touches. A step goes by the serial number that its first
row had.
"""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Flags, Floats, Ints
from ..core.reduced import Reduced, merge
from ..core.solution import Solution
from ..errors import InvalidCovarianceError
from ..inputs.row_index import LABEL, RowIndex
from ..messages import listing
from ..store.table import Table
from ..store.tree import Node, grow
from . import recovery
from .elimination import Eliminated, Ranks, eliminate_steps
from .whitening import TiedRows, whiten_steps

# Rows in a leaf, unless one step has more. A change to a step eliminates this many again.
_LEAF = 8192

# The last leaf takes in new steps until it has this many rows, so that they do not pile up.
_OPEN_LEAF = 512

# pandas builds an index's hash table on first use, and not safely across threads.
_LOOKUP = threading.Lock()


class Members(NamedTuple):
    """Some rows: their serial numbers, their steps, and their varying columns."""

    rows: Ints
    steps: Ints
    varying: Floats

    @classmethod
    def joined(cls, parts: Sequence["Members"]) -> "Members":
        """Return the rows of all the parts, in the order of their serial numbers."""
        whole = cls(*(np.concatenate(column) for column in zip(*parts, strict=True)))
        in_order = (np.diff(whole.rows) > 0).all()
        return whole if in_order else whole.take(np.argsort(whole.rows, kind="stable"))

    def take(self, which: Ints | Flags) -> "Members":
        """Return a copy of some of the rows."""
        return Members(self.rows[which], self.steps[which], self.varying[which])

    def runs(self) -> Iterator[Ints]:
        """Yield the positions of about a leaf's worth of whole steps, step by step."""
        order = np.argsort(self.steps, kind="stable")
        steps = self.steps[order]
        cuts = np.unique(np.searchsorted(steps, steps[::_LEAF]))
        return (order[start:stop] for start, stop in pairwise([*cuts, len(order)]))


@dataclass(frozen=True, eq=False)
class StepLeaf:
    """Whole steps, with the reduced model that they leave for the constant coefficients."""

    members: Members
    reduced: Reduced
    ranks: Ranks

    @cached_property
    def ids(self) -> Ints:
        """What the tree finds the leaf by: the numbers of its rows, and of its steps."""
        return np.concatenate([self.members.rows, self.members.steps])

    @cached_property
    def low(self) -> int:
        """The least of `ids`."""
        return int(self.members.steps.min())

    @cached_property
    def high(self) -> int:
        """The greatest of `ids`."""
        return int(self.members.rows.max())

    def join(self, other: "StepLeaf") -> "StepLeaf":
        """Return one leaf for both."""
        members = Members.joined([self.members, other.members])
        return StepLeaf(members, merge([self.reduced, other.reduced]), self.ranks.plus(other.ranks))


@dataclass(frozen=True, eq=False)
class Steps:
    """An immutable set of steps. Methods that change it return a new one.

    Attributes
    ----------
    root : Node
        Its reduced model has the table's stored columns.
    row_index : RowIndex
        The steps' numbers and labels.
    ranks : Ranks
    """

    root: Node
    row_index: RowIndex
    ranks: Ranks

    @classmethod
    def of(cls, table: Table, groups: pd.Index, varying: Floats) -> "Steps":
        """Eliminate the steps of all the table's rows."""
        codes, labels = groups.factorize()
        numbers = table.ids[_first_rows(codes)]
        row_index = RowIndex.of(numbers, {LABEL: labels.set_names(groups.names)}, None, [LABEL])
        return _changed(None, table, row_index, [], Members(table.ids, numbers[codes], varying))

    def with_rows(self, table: Table, ids: Ints, groups: pd.Index, varying: Floats) -> "Steps":
        """Return the steps with the new rows of `table`, in new steps or in old ones."""
        row_index, new, old = self._enrolled(ids, groups, varying)
        touched = self._holding(old)
        members = Members.joined([*(leaf.members for leaf in touched), new])
        return _changed(self, table, row_index, touched, members)

    def without(self, table: Table, ids: Ints) -> "Steps":
        """Return the steps less the rows that `table` has lost; a step goes with its last."""
        touched = self._holding(ids)
        members = Members.joined([leaf.members for leaf in touched])
        left = members.take(~np.isin(members.rows, ids))
        emptied = np.setdiff1d(members.steps, left.steps)
        row_index = self.row_index.without(emptied) if len(emptied) else self.row_index
        return _changed(self, table, row_index, touched, left)

    def _enrolled(
        self, ids: Ints, groups: pd.Index, varying: Floats
    ) -> tuple[RowIndex, Members, Ints]:
        codes, labels = groups.factorize()
        numbers, row_index = self.find(labels), self.row_index
        fresh, old = numbers < 0, np.sort(numbers[numbers >= 0])
        if fresh.any():
            numbers[fresh] = ids[_first_rows(codes)][fresh]
            labels = labels[fresh].set_names(row_index.pages[0].tags[LABEL].names)
            row_index = row_index.extended(
                RowIndex.of(numbers[fresh], {LABEL: labels}, None, [LABEL])
            )
        return row_index, Members(ids, numbers[codes], varying), old

    def _holding(self, ids: Ints) -> list[Any]:
        return [leaf for leaf, _ in self.root.find(ids)] if len(ids) else []

    def find(self, labels: pd.Index) -> Ints:
        """Return the number of the step with each label, or -1."""
        numbers = np.full(len(labels), -1)
        with _LOOKUP:
            for page in self.row_index.pages:
                at = page.tags[LABEL].get_indexer(labels)
                numbers[at >= 0] = page.ids[at[at >= 0]]
        return numbers

    @property
    def count(self) -> int:
        """The number of steps."""
        return sum(len(page.ids) for page in self.row_index.pages)

    # Each of the rest takes a pass.

    def members(self) -> Members:
        """Return all the rows, in the user's order."""
        leaves: Any = self.root.leaves()
        return Members.joined([leaf.members for leaf in leaves])

    @cached_property
    def numbers(self) -> Ints:
        """The steps' numbers, which ascend as `row_index` lists them."""
        return np.concatenate([page.ids for page in self.row_index.pages])

    def codes(self, members: Members) -> Ints:
        """Return where each row's step stands in `row_index`."""
        return np.searchsorted(self.numbers, members.steps)

    def groups(self, members: Members) -> pd.Index:
        """Return the label of each row's step."""
        return self.row_index.labels[self.codes(members)]

    def estimates(self, table: Table, solution: Solution) -> tuple[Floats, Floats]:
        """Return each step's coefficients and their variances, in the order of `row_index`."""
        members = self.members()
        q = members.varying.shape[1]
        values, variances = np.empty((2, self.count, q))
        for numbers, batch in _batches(table, members):
            at, count = np.searchsorted(self.numbers, numbers), len(numbers)
            own = np.broadcast_to(np.eye(q), (count, q, q))
            shared = np.zeros((count, q, len(table.columns)))
            values[at] = recovery.coefficients(batch, table.columns, solution)
            variances[at] = recovery.variances(
                batch, table.columns, solution, np.arange(count), own, shared
            )
        return values, variances

    def rows_of(self, steps: Ints) -> Members:
        """Return the rows of the steps with these numbers."""
        members = Members.joined([leaf.members for leaf in self._holding(np.unique(steps))])
        return members.take(np.isin(members.steps, steps))

    def means(
        self, table: Table, solution: Solution, steps: Ints, varying: Floats, exog: Floats
    ) -> tuple[Floats, Floats]:
        """Return the estimated mean of rows in these steps, and its variance; or NaN."""
        values, variances = np.empty((2, len(steps)))
        order = np.argsort(steps, kind="stable")
        ascending = steps[order]
        for numbers, batch in _batches(table, self.rows_of(steps)) if len(steps) else ():
            near = order[slice(*np.searchsorted(ascending, [numbers[0], numbers[-1] + 1]))]
            at = np.searchsorted(numbers, steps[near])
            rows, at = near[numbers[at] == steps[near]], at[numbers[at] == steps[near]]
            own = recovery.coefficients(batch, table.columns, solution)[at]
            values[rows] = np.sum(varying[rows] * own, axis=1) + exog[rows] @ solution.params
            variances[rows] = recovery.variances(
                batch, table.columns, solution, at, varying[rows, None], exog[rows, None]
            )[:, 0]
        return np.where(np.isnan(variances), np.nan, values), variances


def _first_rows(codes: Ints) -> Ints:
    """Return where each code first appears, for codes numbered in that order."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def _batches(table: Table, members: Members) -> Iterator[tuple[Ints, Eliminated]]:
    runs = list(members.runs())
    rows = whiten_steps(table, *members, runs)
    for at in runs:
        for batch in eliminate_steps(rows, at, members.steps[at], members.varying.shape[1]):
            yield members.steps[batch.at[:, 0]], batch


def _leaves(table: Table, members: Members) -> Iterator[StepLeaf]:
    runs = list(members.runs())
    rows = whiten_steps(table, *members, runs)
    for at in runs:
        parts, ranks = [], Ranks()
        for batch in eliminate_steps(rows, at, members.steps[at], members.varying.shape[1]):
            parts.append(batch.reduced(rows))
            ranks = ranks.plus(batch.ranks)
        yield StepLeaf(members.take(at), merge(parts), ranks)


def _changed(
    old: Steps | None, table: Table, row_index: RowIndex, gone: list[Any], members: Members
) -> Steps:
    """Return the `old` steps with leaves of `members` in place of those that are `gone`."""
    try:
        leaves: list[Any] = list(_leaves(table, members)) if len(members.rows) else []
    except TiedRows as tie:
        every = members if old is None else Members.joined([old.members(), members])
        raise _tie_error(every.steps[np.searchsorted(every.rows, tie.pairs)], row_index) from None
    ranks = Ranks() if old is None else old.ranks
    for sign, changed in ((1, leaves), (-1, gone)):
        for leaf in changed:
            ranks = ranks.plus(leaf.ranks, sign)
    if old is None:
        return Steps(grow(None, leaves), row_index, ranks)
    changes: dict[Any, Any] = dict.fromkeys(gone)
    last: Any = old.root
    while isinstance(last, Node):
        last = last.children[-1]
    if gone and leaves:
        changes[gone[0]] = leaves.pop(0)
    elif leaves and len(last.members.rows) + len(members.rows) <= _OPEN_LEAF:
        changes[last] = last.join(leaves.pop(0))
    return Steps(grow(old.root.replaced(changes), leaves), row_index, ranks)


def _tie_error(pairs: Ints, row_index: RowIndex) -> InvalidCovarianceError:
    first, every = (row_index.only(np.unique(steps)).labels for steps in (pairs[0], pairs))
    more = f" (among the tied steps are {listing(every)})" if len(every) > 2 else ""
    return InvalidCovarianceError(
        f"V ties different steps together: it correlates step {listing(first[:1])} with step "
        f"{listing(first[1:])}{more}. The errors of different groups must be uncorrelated. Set "
        "those covariances to 0, give a BlockDiagonal the model's groups, or fit the stacked "
        "design with SingularGLS."
    )
