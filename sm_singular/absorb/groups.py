"""Columns with a coefficient for each group of rows, and what they leave of X.

y, X and V stay in an ordinary `Table`. The groups stand beside it in a tree of their own,
whose leaves hold whole groups, so a change eliminates again only the leaves that it
touches. A group's number is the serial number that its first row had.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..core.augmented import AFTER_EXOG, ENDOG, EXOG, ONES
from ..core.reduced import CANCELLED, SCALED, WHITENED, Reduced, merge, relative_noise, tiers_of
from ..core.rounding.residue import settle
from ..core.solution import Solution
from ..core.structure import Cause, Doubt
from ..linalg.arrays import Flags, Floats, Ints, block_diagonal
from ..linalg.triangles import column_norms, triangle
from ..store.leaf import Leaf
from ..store.table import Table
from ..store.tree import Node, grow
from ..tolerances import QR_RESIDUE, RESIDUE_MARGIN, TIER_BITS
from . import recovery
from .elimination import Eliminated, Ranks, eliminate_groups
from .regression import Regression
from .swept import Swept, stored_rows, swept_table
from .whitening import TiedRows, whiten_groups

# Rows in a leaf, unless one group has more. A change to a group eliminates this many again.
_LEAF = 8192

# The last leaf takes in new groups until it has this many rows, so that they do not pile up.
_OPEN_LEAF = 512


class TiedGroups(Exception):
    """V correlates different groups. The argument holds pairs of their numbers."""


class Members(NamedTuple):
    """Some rows: their serial numbers, their groups' numbers, and their absorbed columns."""

    rows: Ints
    groups: Ints
    columns: Floats

    @classmethod
    def joined(cls, parts: Sequence["Members"]) -> "Members":
        """Return the rows of all the parts, in the order of their serial numbers."""
        whole = cls(*(np.concatenate(column) for column in zip(*parts, strict=True)))
        in_order = (np.diff(whole.rows) > 0).all()
        return whole if in_order else whole.take(np.argsort(whole.rows, kind="stable"))

    def take(self, which: Ints | Flags) -> "Members":
        return Members(self.rows[which], self.groups[which], self.columns[which])


class GroupEffects(NamedTuple):
    """The groups' ascending numbers, their coefficients, and the variances without the scale."""

    numbers: Ints
    values: Floats
    variances: Floats


@dataclass(frozen=True, eq=False)
class GroupLeaf:
    """Whole groups, with the reduced model that they leave for the coefficients of X."""

    members: Members
    reduced: Reduced
    ranks: Ranks
    low: int
    high: int

    @cached_property
    def ids(self) -> Ints:
        """What the tree finds the leaf by: the numbers of its rows, and of its groups."""
        return np.concatenate([self.members.rows, self.members.groups])


@dataclass(frozen=True, eq=False)
class AbsorbedGroups:
    """Eliminated groups, whose reduced model has the table's stored columns.

    The methods that make one raise `TiedGroups` if V correlates two of them. `inside` lists
    the absorbed columns that lie in V's column space but for rounding.
    """

    root: Node[GroupLeaf]
    ranks: Ranks
    inside: tuple[int, ...] = ()

    @classmethod
    def of(cls, table: Table, members: Members, inside: tuple[int, ...] = ()) -> "AbsorbedGroups":
        """Eliminate the groups of all the table's rows."""
        leaves = list(_leaves(table, members, None, inside))
        return cls(grow(None, leaves), Ranks().plus(*(leaf.ranks for leaf in leaves)), inside)

    @property
    def reduced(self) -> Reduced:
        """What the groups leave for the coefficients of the table's stored columns."""
        return self.root.reduced

    def settled(
        self, table: Table, relation_tol: float | None
    ) -> tuple["AbsorbedGroups", tuple[Doubt, ...]]:
        """Return the groups in which rounding fixes no coefficient, and the doubts about that.

        One group has too few rows to tell, so each column is judged on all of them.
        """
        if not ((self.ranks.exact or self.inside) and table.reduced.keys((CANCELLED,))):
            return self, ()
        members, inside = self.members(), np.arange(0)
        doubts: tuple[Doubt, ...] = ()
        if (members.columns != np.rint(members.columns)).any():
            pooled = table.select(np.arange(0)).with_columns(members.columns).reduced
            structure = settle(replace(pooled, relation_tol=relation_tol))
            # The groups share no coefficient, so what y says of common ones means nothing.
            if structure.cleared and all(d.cause is not Cause.REJECTED for d in structure.doubts):
                inside = np.flatnonzero(~structure.restrictions()[0].any(axis=0))
                doubts = tuple(d for d in structure.doubts if d.cause is not Cause.ZERO)
        found = tuple(inside.tolist())
        return self if found == self.inside else AbsorbedGroups.of(table, members, found), doubts

    def with_rows(self, table: Table, new: Members) -> "AbsorbedGroups":
        """Return the groups with the `new` rows of `table`, in new groups or in old ones."""
        touched = self._holding(np.unique(new.groups[new.groups < new.rows[0]]))
        members = Members.joined([*(leaf.members for leaf in touched), new])
        return self._changed(table, touched, members)

    def without(self, table: Table, ids: Ints) -> tuple["AbsorbedGroups", Ints]:
        """Return the groups less the rows that `table` has lost, and those left with none."""
        touched = self._holding(ids)
        members = Members.joined([leaf.members for leaf in touched])
        left = members.take(~np.isin(members.rows, ids))
        return self._changed(table, touched, left), np.setdiff1d(members.groups, left.groups)

    def _holding(self, ids: Ints) -> list[GroupLeaf]:
        return [leaf for leaf, _ in self.root.find(ids)] if len(ids) else []

    def _changed(self, table: Table, gone: list[GroupLeaf], members: Members) -> "AbsorbedGroups":
        """Return the groups with leaves of `members` in place of those that are `gone`."""
        leaves = list(_leaves(table, members, self, self.inside)) if len(members.rows) else []
        lost = Ranks().plus(*(leaf.ranks for leaf in gone))
        ranks = self.ranks.plus(*(leaf.ranks for leaf in leaves), Ranks(-lost.design, -lost.exact))
        changes: dict[GroupLeaf, GroupLeaf | None] = dict.fromkeys(gone)
        last = self.root.last_leaf()
        if gone and leaves:
            changes[gone[0]] = leaves.pop(0)
        elif leaves and len(last.members.rows) + len(members.rows) <= _OPEN_LEAF:
            new = leaves.pop(0)
            both = Members.joined([last.members, new.members])
            changes[last] = _leaf(both, [last.reduced, new.reduced], last.ranks.plus(new.ranks))
        return AbsorbedGroups(grow(self.root.replaced(changes), leaves), ranks, self.inside)

    def means(
        self, table: Table, solution: Solution, groups: Ints, columns: Floats, exog: Floats
    ) -> tuple[Floats, Floats]:
        """Return the estimated mean of rows in these `groups`, and its variance; or NaN."""
        values, variances = np.empty((2, len(groups), 1))
        if len(groups) == 0:
            return values[:, 0], variances[:, 0]
        order = np.argsort(groups, kind="stable")
        ascending = groups[order]
        members = Members.joined([leaf.members for leaf in self._holding(np.unique(groups))])
        members = members.take(np.isin(members.groups, groups))
        for numbers, batch in _batches(table, members, self.inside):
            near = order[slice(*np.searchsorted(ascending, [numbers[0], numbers[-1] + 1]))]
            at = np.searchsorted(numbers, groups[near])
            rows, at = near[numbers[at] == groups[near]], at[numbers[at] == groups[near]]
            values[rows], variances[rows] = recovery.estimates(
                batch, table.columns, solution, at, columns[rows, None], exog[rows, None]
            )
        return np.where(np.isnan(variances), np.nan, values)[:, 0], variances[:, 0]

    # Each of the rest takes a pass over all the rows.

    def members(self) -> Members:
        """Return all the rows, in the user's order."""
        return Members.joined([leaf.members for leaf in self.root.leaves()])

    def effects(self, table: Table, solution: Solution) -> GroupEffects:
        """Return each group's own coefficients, given the `solution` for those of X."""
        members = self.members()
        every, q = np.unique(members.groups), members.columns.shape[1]
        values, variances = np.empty((2, len(every), q))
        for numbers, batch in _batches(table, members, self.inside):
            at, count = np.searchsorted(every, numbers), len(numbers)
            own = np.broadcast_to(np.eye(q), (count, q, q))
            shared = np.zeros((count, q, len(table.columns)))
            values[at], variances[at] = recovery.estimates(
                batch, table.columns, solution, np.arange(count), own, shared
            )
        return GroupEffects(every, values, variances)

    def swept(self, table: Table) -> Swept:
        """Return the regression on the absorbed columns, which stand group after group."""
        members, left = self.members(), stored_rows(table)
        every, codes = np.unique(members.groups, return_inverse=True)
        q, count = members.columns.shape[1], len(every)
        coefficients = np.empty((count, q, left.shape[1]))
        roots, nulls = np.empty((2, count, q, q))
        for numbers, batch in _batches(table, members, self.inside):
            at = np.searchsorted(every, numbers)
            rows = left[batch.at]
            design = batch.design
            own, found = members.columns[batch.at], -batch.noisy.substitution[:, :, q:]
            rows[:, :, ENDOG] -= batch.offset
            terms = np.abs(rows) + np.abs(own) @ np.abs(found)
            rows -= own @ found
            # The weight of a precise row would magnify its rounding.
            rows *= np.abs(rows) > QR_RESIDUE * terms
            for each in (rows, found):
                each[:, :, ENDOG] += batch.offset * each[:, :, ONES]
            left[batch.at], coefficients[at], roots[at] = rows, found, batch.noisy.root
            null = design.substitution[:, :, :q]
            nulls[at] = null * (np.abs(null) > design.error()[:, :, :q])
        basis = _block_columns(roots)
        # The roots have made the free combinations orthonormal.
        free = Regression(sparse.identity(basis.shape[1], format="csr"), basis.shape[1])
        within = swept_table(table, left)
        dummies = by_group(codes, members.columns, count)
        slopes = coefficients.reshape(count * q, -1)
        return Swept(within, dummies, _block_columns(nulls), slopes, basis, free, self.ranks)

    def terms(self, effects: GroupEffects) -> Floats:
        """Return what each absorbed column adds to the mean of each row."""
        members = self.members()
        return members.columns * effects.values[np.searchsorted(effects.numbers, members.groups)]

    def fitted(self, table: Table, solution: Solution, effects: GroupEffects) -> Floats:
        """Return the mean of each row; NaN for one of weight zero that is not estimable."""
        values = table.collect(lambda piece: piece.data[:, EXOG] @ solution.params)
        values += self.terms(effects).sum(axis=1)
        if table.reduced.nobs < table.n:
            out = table.variances() == np.inf
            _, groups, columns = self.members().take(out)
            values[out] = self.means(table, solution, groups, columns, table.exog()[out])[0]
        return values


def by_group(codes: Ints, columns: Floats, count: int) -> sparse.csr_matrix:
    """Return rows that have their `columns` in the place of their group, among `count` groups."""
    n, q = columns.shape
    at = (codes[:, None] * q + np.arange(q)).ravel()
    return sparse.csr_matrix((columns.flatten(), at, np.arange(n + 1) * q), (n, count * q))


def _block_columns(blocks: Floats) -> sparse.csr_matrix:
    """Return the block diagonal matrix of square `blocks`, less its columns of zeros."""
    return block_diagonal(blocks)[:, np.flatnonzero(blocks.any(axis=1))]


def _by_number(groups: Ints) -> tuple[Ints, Ints, list[slice]]:
    """Return the rows group after group, where each group starts and the last ends, and runs.

    A run holds about a leaf's worth of whole groups.
    """
    n, low = len(groups), groups.min()
    order: Ints
    if groups.max() - low <= n:
        # Transposing a sparse matrix sorts by counting, several times faster than comparing.
        sort = sparse.csr_matrix((np.ones(n, bool), groups - low, np.arange(n + 1))).tocsc()
        order, starts = sort.indices, np.append(sort.indptr[:-1][np.diff(sort.indptr) > 0], n)
    else:
        order = np.argsort(groups, kind="stable")
        starts = np.append(np.flatnonzero(np.diff(groups[order], prepend=-1)), n)
    cuts = np.unique(np.searchsorted(starts, np.arange(0, n, _LEAF), side="right") - 1)
    runs = [slice(*ends) for ends in pairwise([*cuts, len(starts) - 1])]
    return order.astype(np.intp), starts, runs


def _demeaned(table: Table, members: Members) -> list[GroupLeaf] | None:
    """Return the leaves of groups that have just a mean, in uncorrelated rows of like weight.

    This is the commonest case by far, and needs no batches. Any other gives None.
    """
    if members.columns.shape[1] != 1 or (members.columns != 1).any():
        return None
    n, width = len(members.rows), table.root.reduced.p + AFTER_EXOG
    every = ((leaf, slice(None)) for leaf in table.root.leaves())
    found: list[tuple[Leaf, Flags | slice]]
    found = list(every if n == table.n else table.root.find(members.rows))
    if any(leaf.factor.order > 1 or not leaf.factor.noisy[marked].all() for leaf, marked in found):
        return None
    deviations = [leaf.factor.deviations[marked] for leaf, marked in found]
    ends = np.array([min(map(np.min, deviations)), max(map(np.max, deviations))])
    if ends[1] > ends[0] * 2.0**TIER_BITS:
        return None
    order, starts, runs = _by_number(members.groups)
    data, scales, place = np.empty((n, width)), np.ones(n), np.empty(n, np.intp)
    place[order], equal = np.arange(n), ends[0] == ends[1]
    for (leaf, marked), sizes in zip(found, deviations, strict=True):
        ids = leaf.ids[marked]
        places = place[ids if n == table.next_id else np.searchsorted(members.rows, ids)]
        _as_records(data)[places] = _as_records(np.ascontiguousarray(leaf.data[marked]))
        if not equal:
            scales[places] = ends[0] / sizes
    leaves, tier = [], int(tiers_of(ends)[0])
    for run in runs:
        at = slice(starts[run.start], starts[run.stop])
        edges = starts[run.start : run.stop + 1]
        rows = data[at]
        first = edges[:-1] - at.start
        sizes = np.diff(edges)
        own = order[at]
        lengths = column_norms(rows if equal else rows * scales[at, None]) / ends[0]
        # Less its first row, a group has no offset, and a constant column is exactly zero.
        rows -= rows[first].repeat(sizes, axis=0)
        weights = np.square(scales[at])
        summing = weights, np.arange(len(own)), edges - at.start
        sums = sparse.csr_matrix(summing, (len(first), len(own))) @ rows
        rows -= (sums / np.add.reduceat(weights, first)[:, None]).repeat(sizes, axis=0)
        top = triangle(rows if equal else rows * scales[at, None]) / ends[0]
        triangles = {(SCALED, tier): top, (WHITENED, tier): top}
        noise = {(SCALED, tier): lengths * relative_noise(width)}
        reduced = Reduced(width - AFTER_EXOG, triangles, noise, len(own) - len(first))
        ids = own if n == table.next_id else members.rows[own]
        whole = Members(ids, members.groups[own[first]].repeat(sizes), np.ones((len(own), 1)))
        leaves.append(_leaf(whole, [reduced], Ranks(len(first))))
    return leaves


def _as_records(rows: Floats) -> np.ndarray:
    """View each row as one item, which NumPy scatters several times faster."""
    return rows.view(f"V{rows.itemsize * rows.shape[1]}")[:, 0]


def _runs(
    table: Table, members: Members, inside: tuple[int, ...]
) -> Iterator[tuple[Ints, list[Eliminated]]]:
    """Yield the positions of about a leaf's worth of whole groups, and their elimination."""
    order, starts, cuts = _by_number(members.groups)
    runs = [order[starts[run.start] : starts[run.stop]] for run in cuts]
    rows = whiten_groups(table, *members, runs)
    if inside:
        cells = np.ix_(rows.exact & (rows.deviations > 0), np.array(inside))
        rows.exact_noise[cells] += RESIDUE_MARGIN * np.abs(rows.mapped[cells])
        # These columns are in no relation, so the rows of variance zero are blank in them.
        cells = np.ix_(rows.exact & (rows.deviations == 0), inside)
        rows.scaled[cells] = rows.mapped[cells] = 0.0
    for at in runs:
        yield at, list(eliminate_groups(rows, at, members.groups[at], members.columns.shape[1]))


def _batches(
    table: Table, members: Members, inside: tuple[int, ...]
) -> Iterator[tuple[Ints, Eliminated]]:
    for _, batches in _runs(table, members, inside):
        yield from ((members.groups[batch.at[:, 0]], batch) for batch in batches)


def _leaves(
    table: Table, members: Members, old: AbsorbedGroups | None, inside: tuple[int, ...]
) -> Iterator[GroupLeaf]:
    if plain := _demeaned(table, members):
        yield from plain
        return
    try:
        for at, batches in _runs(table, members, inside):
            ranks = Ranks().plus(*(batch.ranks for batch in batches))
            yield _leaf(members.take(at), [batch.reduced() for batch in batches], ranks)
    except TiedRows as tie:
        every = members if old is None else Members.joined([old.members(), members])
        raise TiedGroups(every.groups[np.searchsorted(every.rows, tie.args[0])]) from None


def _leaf(members: Members, parts: list[Reduced], ranks: Ranks) -> GroupLeaf:
    low, high = int(members.groups.min()), int(members.rows.max())
    return GroupLeaf(members, merge(parts), ranks, low, high)
