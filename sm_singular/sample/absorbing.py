"""The factors of ``absorb=``, whose effects are kept eliminated as the rows change.

The levels stay with the rows, as tags. One factor whose levels V leaves uncorrelated is
eliminated group by group, so that a change of rows touches only their groups. Anything else is
swept out of all the rows at once.
"""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..absorb.dummies import Dummies
from ..absorb.groups import AbsorbedGroups, Members, TiedGroups
from ..absorb.sweeping import sweep
from ..absorb.swept import Swept
from ..aliases import Variable
from ..covariance.dense.blockwise import Blockwise
from ..data.rows import Rows
from ..errors import InvalidCovarianceError, warn
from ..linalg.arrays import Flags, Floats, Ints, any_in_rows
from ..messages import listing
from ..store.table import Table
from .absorbed_levels import Columns, Interaction, RowLevels, in_type_of, name_of, tag_of
from .row_groups import GroupIndex
from .row_index import RowIndex


@dataclass(frozen=True, eq=False)
class AbsorbedFactors:
    """A model's absorbed factors."""

    #: These two: as in `RowLevels`.
    names: tuple[Hashable, ...]
    sources: tuple[Columns, ...] | None
    #: The rows that carry the levels.
    rows: RowIndex | None = None
    #: The levels of a factor that is eliminated group by group.
    index: GroupIndex | None = None
    eliminated: AbsorbedGroups | Swept | None = None
    #: In place of the data, a row for each level: its mean, with the variance of that.
    summary: Table | None = None

    @classmethod
    def of_means(
        cls, labels: pd.Index, exog: Floats, endog: Floats, variances: Floats
    ) -> "AbsorbedFactors":
        """Return one factor that has only a `summary`. Its columns are the name of `labels`."""
        rows = RowIndex.of(np.arange(len(labels)), {tag_of(0): labels}, None)
        summary = Table.of(exog, endog, Blockwise.of_variances(variances))
        columns = labels.name
        assert isinstance(columns, tuple)
        return cls((name_of(columns),), (columns,), rows, summary=summary)

    def without_rows(self) -> "AbsorbedFactors":
        """Return the factors less all that has an entry for each row."""
        return self if self.summary is not None else AbsorbedFactors(self.names, self.sources)

    def read_new(self, rows: Rows, absorb: Variable) -> RowLevels:
        """Read the levels of new rows, from `absorb` or else from their columns."""
        if absorb is None and self.sources is None:
            raise ValueError(
                f"The model absorbs {listing(self.names)}, and the new rows need their levels. "
                "Pass them as absorb=."
            )
        if rows.given == 1 and absorb is not None:
            absorb = self._as_one_row(rows, absorb)
        if absorb is None:
            new = RowLevels.in_columns(rows, self.sources or ())
        else:
            new = RowLevels.of(rows, absorb)
        if len(new.names) != len(self.names):
            raise ValueError(
                f"absorb has {len(new.names)} factors for the new rows, and the model absorbs "
                f"{listing(self.names)}. Give each of them."
            )
        own = {frozenset(str(name).split(":")): name for name in self.names}
        for name in set(new.names).difference(self.names):
            fitted = own.get(frozenset(str(name).split(":")))
            if fitted and ":" in str(name):
                raise ValueError(f"absorb has {name!r} for the model's {fitted!r}. Keep its order.")
        columns = new.columns
        if set(new.names) == set(self.names):
            columns = [columns[new.names.index(name)] for name in self.names]
        if self.rows is not None:
            old = self.rows.pages[-1].tags
            columns = [
                in_type_of(own, old[tag_of(j)], self.names[j]) for j, own in enumerate(columns)
            ]
        return RowLevels(self.names, self.sources, columns)

    def _as_one_row(self, rows: Rows, absorb: Variable) -> Variable:
        """Return `absorb` with a list for each bare level, which a single row may have."""
        bare = list(absorb) if isinstance(absorb, (list, tuple)) else [absorb]
        parts = [each if isinstance(each, (list, tuple)) else [each] for each in bare]
        flat = [part for own in parts for part in own]
        are_levels = all(pd.api.types.is_scalar(p) and rows.find(p) is None for p in flat)
        if are_levels and len(parts) in (len(flat), len(self.names)):
            return [Interaction([part] for part in own) for own in parts]
        return absorb

    def titles(self) -> dict[str, str]:
        """Return what messages call each factor, by its tag."""
        named = self.sources is not None
        return {tag_of(j): repr(name) if named else "absorb" for j, name in enumerate(self.names)}

    @property
    def columns(self) -> list[pd.Index]:
        """For each factor, the level of each row."""
        assert self.rows is not None
        return [self.rows.tag(tag_of(j)) for j in range(len(self.names))]

    @cached_property
    def _coded(self) -> list[tuple[Ints, pd.Index]]:
        return [_factorized(column) for column in self.columns]

    @property
    def labels(self) -> list[pd.Index]:
        """The levels of each factor, sorted where they compare."""
        return [labels for _, labels in self._coded]

    def shown_labels(self, number: int) -> pd.Index:
        """Return the `labels` of one factor under its name, or under those of its columns."""
        labels = self.labels[number]
        columns = self.sources[number] if self.sources else ()
        if len(columns) > 1:
            return pd.MultiIndex.from_tuples(labels, names=columns)
        return labels.rename(self.names[number])

    @cached_property
    def dummies(self) -> Dummies:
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
        fresh = AbsorbedFactors(self.names, self.sources, rows)
        if len(self.names) == 1:
            with suppress(TiedGroups):
                index, groups = self._by_groups(table, rows, old, gone)
                return replace(fresh, index=index, eliminated=groups)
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
                index, numbers = index.extended(ids, rows.only(ids).tag(tag_of(0)))
                return index, groups.with_rows(table, Members(ids, numbers, np.ones((len(ids), 1))))
        index, numbers = GroupIndex.of(table.ids, rows.tag(tag_of(0)))
        return index, AbsorbedGroups.of(table, Members(table.ids, numbers, np.ones((table.n, 1))))


def _factorized(column: pd.Index) -> tuple[Ints, pd.Index]:
    try:
        return pd.factorize(column, sort=True)
    except TypeError:
        return pd.factorize(column)
