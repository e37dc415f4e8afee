"""The factors of ``absorb=``: reading their levels, and keeping their effects eliminated.

The levels stay with the rows, as tags. One factor whose levels V leaves uncorrelated is
eliminated group by group, so that a change of rows touches only their groups. Anything else is
swept out of all the rows at once.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..absorb.dummies import Dummies
from ..absorb.factors import sweep
from ..absorb.groups import AbsorbedGroups, Members, TiedGroups
from ..absorb.swept import Swept
from ..aliases import Variable
from ..conversion import from_polars, is_polars
from ..core.arrays import Flags, Floats, Ints, any_in_rows
from ..covariance.blockwise import Blockwise
from ..errors import InvalidCovarianceError, MissingValueError, warn
from ..messages import listing
from ..store.table import Table
from .arrays import Observations
from .groups import GroupIndex, read_groups
from .labels import parsed_like
from .row_index import RowIndex
from .rows import Rows


class RowLevels(NamedTuple):
    """The factors' names, whether these name columns of the data, and each row's levels."""

    names: tuple[Hashable, ...]
    named: bool
    columns: Sequence[pd.Index]

    @classmethod
    def of(cls, rows: Rows, absorb: Variable) -> "RowLevels":
        """Read the argument `absorb` for the kept rows."""
        parts = factor_list(from_polars(absorb) if is_polars(absorb) else absorb, rows)
        given = [part if isinstance(part, str) else getattr(part, "name", None) for part in parts]
        names = tuple(f"factor{j + 1}" if name is None else name for j, name in enumerate(given))
        if not parts or len(set(names)) < len(names):
            raise ValueError(f"absorb is {list(names)}. Give one or more factors, each once.")
        named = all(
            isinstance(part, str)
            or (isinstance(part, pd.Series) and part.equals(rows.find(part.name)))
            for part in parts
        )
        return cls(names, named, [read_groups(rows, part, "absorb") for part in parts])

    @property
    def absent(self) -> Flags:
        """Which rows lack a level."""
        return np.logical_or.reduce([column.isna() for column in self.columns])

    def complete(self, data: Observations, missing: str) -> tuple[Observations, "RowLevels"]:
        """Leave out the rows that lack a level, if `missing` allows it."""
        rows, lost = data.rows, self.absent
        if not lost.any():
            return data, self
        names = [name for name, own in zip(self.names, self.columns, strict=True) if own.hasnans]
        if missing != "drop":
            raise MissingValueError(
                f"absorb has NaN at {rows.name(np.flatnonzero(lost))}, in {listing(names)}. Give "
                "each row a level, or pass missing='drop' to leave those rows out."
            )
        rows = replace(rows, kept=rows.positions[~lost])
        levels = self._replace(columns=[column[~lost] for column in self.columns])
        return Observations(data.endog[~lost], data.exog[~lost], rows), levels

    def tags(self) -> dict[str, pd.Index]:
        """Return the levels as the rows carry them."""
        return {_tag(j): column for j, column in enumerate(self.columns)}


def factor_list(absorb: Variable, rows: Rows | None = None) -> list[Variable]:
    """Return the factors of `absorb`, each as a name or as a label for each row."""
    if isinstance(absorb, Mapping):
        absorb = pd.DataFrame(absorb)
    if isinstance(absorb, pd.DataFrame):
        return [column for _, column in absorb.items()]
    if isinstance(absorb, pd.MultiIndex):
        return [absorb.get_level_values(j) for j in range(absorb.nlevels)]
    if getattr(absorb, "ndim", 1) == 2:
        return list(absorb.T)
    if not isinstance(absorb, (list, tuple)):
        return [absorb]
    if rows is not None and len(absorb) in (rows.given, rows.n) and len(absorb):
        # A list as long as the data has an entry for each row, unless it names their columns.
        if np.ndim(absorb[0]) == 1 and len(absorb[0]) not in (rows.given, rows.n):
            return [list(column) for column in zip(*absorb, strict=True)]
        if not all(rows.find(a) is not None if isinstance(a, str) else np.ndim(a) for a in absorb):
            return [list(absorb)]
    several = all(isinstance(each, str) or np.ndim(each) for each in absorb)
    return list(absorb) if several else [list(absorb)]


def _tag(number: int) -> str:
    return f"absorb:{number}"


@dataclass(frozen=True, eq=False)
class AbsorbedFactors:
    """A model's absorbed factors.

    Attributes
    ----------
    names, named
        As in `RowLevels`.
    rows : RowIndex or None
        The rows that carry the levels.
    index : GroupIndex or None
        The levels of a factor that is eliminated group by group.
    eliminated : AbsorbedGroups, Swept or None
    summary : Table or None
        In place of the data, a row for each level: its mean, with the variance of that.
    """

    names: tuple[Hashable, ...]
    named: bool
    rows: RowIndex | None = None
    index: GroupIndex | None = None
    eliminated: AbsorbedGroups | Swept | None = None
    summary: Table | None = None

    @classmethod
    def of_means(
        cls, labels: pd.Index, exog: Floats, endog: Floats, variances: Floats
    ) -> "AbsorbedFactors":
        """Return one factor, named as its `labels` are, that has only a `summary`."""
        rows = RowIndex.of(np.arange(len(labels)), {_tag(0): labels}, None, ())
        summary = Table.of(exog, endog, Blockwise.of_variances(variances))
        return cls((labels.name,), True, rows, summary=summary)

    def without_rows(self) -> "AbsorbedFactors":
        """Return the factors less all that has an entry for each row."""
        return self if self.summary is not None else AbsorbedFactors(self.names, self.named)

    def read_new(self, rows: Rows, absorb: Variable) -> RowLevels:
        """Read the levels of new rows, from `absorb` or else from their columns."""
        if absorb is None and not self.named:
            raise ValueError(
                f"The model absorbs {listing(self.names)}, and the new rows need their levels. "
                "Pass them as absorb=."
            )
        if rows.given == 1 and absorb is not None:
            # One row may have a bare level for each factor.
            bare = list(absorb) if isinstance(absorb, (list, tuple)) else [absorb]
            if all(pd.api.types.is_scalar(each) and rows.find(each) is None for each in bare):
                absorb = [[each] for each in bare]
        new = RowLevels.of(rows, list(self.names) if absorb is None else absorb)
        if len(new.names) != len(self.names):
            raise ValueError(
                f"absorb has {len(new.names)} factors for the new rows, and the model absorbs "
                f"{listing(self.names)}. Give each of them."
            )
        order = [new.names.index(n) for n in self.names] if {*new.names} == {*self.names} else None
        columns = new.columns if order is None else [new.columns[j] for j in order]
        if self.rows is not None:
            old = self.rows.pages[-1].tags
            columns = [_like(own, old[_tag(j)], self.names[j]) for j, own in enumerate(columns)]
        return RowLevels(self.names, self.named, columns)

    @property
    def columns(self) -> list[pd.Index]:
        """For each factor, the level of each row."""
        assert self.rows is not None
        return [self.rows.tag(_tag(j)) for j in range(len(self.names))]

    @cached_property
    def _coded(self) -> list[tuple[Ints, pd.Index]]:
        return [_factorized(column) for column in self.columns]

    @property
    def labels(self) -> list[pd.Index]:
        """The levels of each factor, sorted where they compare."""
        return [labels for _, labels in self._coded]

    @cached_property
    def dummies(self) -> Dummies:
        """The dummies of the rows."""
        return Dummies([codes for codes, _ in self._coded], [len(each) for each in self.labels])

    def dummies_of(self, columns: Sequence[pd.Index]) -> tuple[Dummies, Flags]:
        """Return the dummies of other rows, and which of those have only known levels."""
        codes = np.array([a.get_indexer(b) for a, b in zip(self.labels, columns, strict=True)])
        return Dummies(list(np.maximum(codes, 0)), self.dummies.sizes), ~any_in_rows(codes.T < 0)

    def swept(self, table: Table) -> Swept:
        """Sweep the factors out of a table with these rows."""
        return sweep(table, self.dummies)

    def of_rows(
        self, table: Table, rows: RowIndex, old: Table | None = None, gone: Ints | None = None
    ) -> "AbsorbedFactors":
        """Eliminate the factors from a table, which the `old` one may have led to."""
        if old is not None and table.root is old.root:
            return replace(self, rows=rows)
        if any(leaf.factor.improper for leaf in table.root.leaves()):
            raise InvalidCovarianceError(
                "absorb cannot be combined with a singular Precision, whose free directions may "
                "overlap the effects. Put the factors' dummies among the regressors."
            )
        fresh = AbsorbedFactors(self.names, self.named, rows)
        if len(self.names) == 1:
            try:
                index, groups = self._by_groups(table, rows, old, gone)
                return replace(fresh, index=index, eliminated=groups)
            except TiedGroups:
                pass
        swept = fresh.swept(table)
        if not swept.converged:
            warn(
                f"The effects of {listing(self.names)} have not converged, so the results may be "
                "inaccurate. The levels are too weakly connected, or the weights too uneven; "
                "raising sm_singular.options.max_memory lets a direct solver take over.",
                ConvergenceWarning,
            )
        return replace(fresh, eliminated=swept)

    def _by_groups(
        self, table: Table, rows: RowIndex, old: Table | None, gone: Ints | None
    ) -> tuple[GroupIndex, AbsorbedGroups]:
        index, groups = self.index, self.eliminated
        if index is not None and isinstance(groups, AbsorbedGroups) and old is not None:
            if gone is not None:
                groups, emptied = groups.without(table, gone)
                return index.without(emptied), groups
            if table.n > old.n:
                ids = np.arange(old.next_id, table.next_id)
                index, numbers = index.extended(ids, rows.only(ids).tag(_tag(0)))
                return index, groups.with_rows(table, Members(ids, numbers, np.ones((len(ids), 1))))
        index, numbers = GroupIndex.of(table.ids, rows.tag(_tag(0)))
        return index, AbsorbedGroups.of(table, Members(table.ids, numbers, np.ones((table.n, 1))))


def _factorized(column: pd.Index) -> tuple[Ints, pd.Index]:
    try:
        return column.factorize(sort=True)
    except TypeError:
        return column.factorize()


def _like(new: pd.Index, old: pd.Index, name: Hashable) -> pd.Index:
    """Return new levels in the type of the `old`, where one level could otherwise become two."""
    new = parsed_like(new, old) if isinstance(old, pd.DatetimeIndex) and old.tz is None else new
    kinds = [pd.Index(np.asarray(each[:64].dropna())).inferred_type for each in (new, old)]
    others = {"integer", "floating", "datetime64", "datetime", "date"}
    if "string" in kinds and others & {*kinds} and new.notna().any():
        raise ValueError(
            f"The levels of {name!r} are {listing(old[:3])} in the model and {listing(new[:3])} in "
            "the new rows: text is never equal to a number or a date. Give both the same type."
        )
    return new
