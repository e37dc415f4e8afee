"""The family that a `BlockDiagonal` with one block is: each group's rows meet it in their order.

Unlike the groups of other families, these are complete, if their missing rows are counted. So the
variable "place" is derived from the order of the rows, and new rows only fill what is vacant.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ...aliases import Variable
from ...conversion import native
from ...covariance.dense.blockwise import Blockwise
from ...covariance.direct_sum import rearranged
from ...covariance.form import Form
from ...data.doubtful.spellings import Spellings, described
from ...data.labels import parsed_like
from ...data.row_variables import Key, RowVariables
from ...data.rows import MismatchError, Rows
from ...display import Overview
from ...errors import InvalidCovarianceError
from ...immutable import changed
from ...linalg.arrays import Floats, Ints
from ...messages import listing
from ...tolerances import EPS
from ..base import V_IS_MISSING, Family


@dataclass(eq=False, repr=False, kw_only=True)
class SharedBlock(Family[Ints]):
    """One `block` for all groups. Without a column of groups, they take consecutive rows."""

    kind = "shared block"
    block: Floats
    _eps: float = EPS
    #: The labels of a block that came as a frame, and groups that came as values. Both are for
    #: the first rows alone.
    _labels: pd.Index | None = field(default=None, compare=False)
    _groups: Variable = field(default=None, compare=False)
    #: Whether those groups were not adjacent, so that the groups of new rows cannot be told.
    _scattered: bool = field(default=False, compare=False)
    #: The number of rows so far, from which groups without labels are numbered on.
    _count: int = field(default=0, compare=False)

    @property
    def correlates(self) -> bool:
        return False

    @property
    def group_size(self) -> int:
        return len(self.block)

    @property
    def column(self) -> str | None:
        """The column that holds the groups, if there is one."""
        return next(iter(self.column_names()), None)

    @property
    def is_named(self) -> bool:
        return self._groups is None

    def titles(self) -> dict[Key, list[str]]:
        # A misspelt group has the wrong size, which is an error.
        return {}

    def with_block(self, block: Floats, eps: float = EPS) -> "SharedBlock":
        """Return the family with another block, whose accuracy is `eps`."""
        return changed(self, block=block.copy(), _eps=eps)

    def applied_to(self, rows: Rows) -> tuple["SharedBlock", RowVariables]:
        groups, places = self._complete_groups(rows)
        variables = self._variables(self.read(rows), groups, places)
        return self.learn_more(rows), variables

    def learn_more(self, rows: Rows) -> "SharedBlock":
        return changed(self, _count=self._count + rows.given)

    def without_columns(self) -> "SharedBlock":
        scattered = self._scattered
        if self._groups is not None:
            codes = pd.factorize(native(np.asarray(self._groups)))[0]
            scattered = bool((np.diff(codes) < 0).any())
        block = self.block.copy()
        return changed(self, block=block, _labels=None, _groups=None, _scattered=scattered)

    def _variables(self, read: RowVariables, groups: Ints, places: Ints) -> RowVariables:
        columns = {"groups": (pd.Index(self._count + groups, copy=False),), **read.columns}
        return RowVariables(
            read.n, {**columns, "place": (pd.Index(places, copy=False),)}, read.name
        )

    def place_new(self, old: RowVariables, new: RowVariables, rows: Rows) -> RowVariables:
        if self._scattered and rows.given != self.group_size:
            raise InvalidCovarianceError(V_IS_MISSING)
        if not old.n:
            return self._variables(new, *self._complete_groups(rows))
        labels = old.column("groups")
        given = pd.Index(group_labels(self.column, replace(rows, kept=None)))
        given = parsed_like(given, labels) if labels.dtype.kind == "M" else given
        codes, names = pd.factorize(labels.append(given))
        before, after = np.split(codes, [old.n])
        present, coming = (np.bincount(own, minlength=len(names)) for own in (before, after))
        if (wrong := present + coming != self.group_size).any():
            at = wrong.argmax()
            raise InvalidCovarianceError(
                f"Group {listing([names[at]])} has {present[at]} rows in the model and "
                f"{coming[at]} new ones, and its block has order {self.group_size}. Add just the "
                "rows that complete it, or pass V and V_cross."
            )
        vacant = np.ones((len(names), self.group_size), bool)
        vacant[before, old.column("place")] = False
        places = np.empty(rows.given, np.intp)
        places[np.argsort(after, kind="stable")] = np.nonzero(vacant)[1]
        new = new.with_role("groups", given[rows.indexer])
        return new.with_role("place", pd.Index(places[rows.indexer]))

    def _complete_groups(self, rows: Rows) -> tuple[Ints, Ints]:
        """Return the kept rows' groups and places, by the most rows that make complete groups."""
        problems = []
        for stage, at in rows.stages():
            view = Rows(rows.given, rows.labels, rows.frame, rows.chosen, stage)
            try:
                groups, places = self._in_order(view)
            except MismatchError as problem:
                problems.append(problem)
                continue
            self._require_order(groups, places, view)
            return (groups, places) if at is None else (groups[at], places[at])
        raise problems[0]

    def _in_order(self, view: Rows) -> tuple[Ints, Ints]:
        given, order = self._groups if self.column is None else self.column, self.group_size
        if given is None:
            if view.n % order:
                raise MismatchError(
                    f"V has the wrong size: its shared block has order {order:,}, and the data "
                    f"have {view.n:,} rows. Make the blocks cover the rows exactly."
                )
            return np.divmod(np.arange(view.n), order)
        codes, names = pd.factorize(group_labels(given, view))
        require_sizes(pd.Index(names), np.bincount(codes), np.full(len(names), order))
        places = np.empty(view.n, np.intp)
        places[np.argsort(codes, kind="stable")] = np.arange(view.n) % order
        return codes, places

    def _require_order(self, groups: Ints, places: Ints, view: Rows) -> None:
        """Refuse a block whose labels say another order than each group's rows have."""
        own, labels = self._labels, None if self._labels is None else view.kept_labels
        if own is None or labels is None or own.nlevels != labels.nlevels:
            return
        found = own.get_indexer(labels)
        wrong = found != places
        if wrong.any() and found.min() >= 0 and pd.Index(groups * len(own) + found).is_unique:
            raise InvalidCovarianceError(
                f"V's shared block has the labels {listing(own)}, and a group has "
                f"{view.name(np.flatnonzero(groups == groups[wrong].min()))}, in that order. Sort "
                "each group's rows like the block, or pass the block as a plain array to match it "
                "by position."
            )

    def arrange(self, variables: RowVariables) -> Ints:
        """Return where each row stands among the complete groups, one after another."""
        numbers = variables.codes("groups") if self._sources else variables.column("groups").values
        first = numbers.min() if variables.n else 0
        return (numbers - first) * self.group_size + variables.column("place").values

    def form(self, arranged: Ints) -> Form:
        copies = int(arranged.max(initial=0)) // self.group_size + 1
        whole = Blockwise.of_dense(self.block, self._eps, copies)
        is_whole = whole.n == len(arranged) and (arranged[1:] > arranged[:-1]).all()
        return whole if is_whole else rearranged(whole, arranged)

    def variances_of(self, rows: Rows) -> Floats:
        diagonal = self.block.diagonal()
        if (diagonal == diagonal[0]).all():
            return np.full(rows.n, diagonal[0])
        try:
            is_told = not self._scattered or rows.given == self.group_size
            return super().variances_of(rows) if is_told else np.full(rows.n, np.nan)
        except MismatchError:
            # Rows that do not fill the block have no known place in it.
            return np.full(rows.n, np.nan)

    def _overview(self) -> Overview:
        values = {
            "blocks": f"one shared of order {self.group_size}",
            "groups": repr(self.column) if self._groups is None else "...",
        }
        return Overview("BlockDiagonal", values, pd.DataFrame(self.block))


def group_labels(groups: Variable, rows: Rows) -> Variable:
    """Return the group of each kept row."""
    labels = rows.align(groups, "groups")
    if labels.ndim != 1:
        raise InvalidCovarianceError("groups must have one label for each row, in one column.")
    if len(absent := np.flatnonzero(pd.isna(labels))):
        raise MismatchError(f"groups has NaN at {rows.name(absent)}. Give each row a group.")
    return labels


def require_sizes(names: pd.Index, counts: Ints, orders: Ints) -> None:
    """Refuse groups whose numbers of rows are not the orders of their blocks."""
    if len(wrong := np.flatnonzero(counts != orders)):
        alike = Spellings.of(names).alike()
        raise MismatchError(
            f"V has the wrong size for group {listing(names[wrong[:1]])}: the group has "
            f"{counts[wrong[0]]} rows, and its block has order {orders[wrong[0]]}. Keep absent "
            "rows in the data as NaN, with missing='drop', or give each group its own block."
            + (f" Also, groups {described(alike)}." if alike else "")
        )
