"""The groups of a described V, whose sizes are unknown and whose rows may lie in several chunks.

The first and the last group of some adjacent chunks may go on beyond them, so their rows are
held. The others are reduced, and their labels kept, so that one which returns is refused.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data.levels import TooFewLevelsError
from ..data.row_variables import Labels, among, group_codes, joined, of_one_type
from ..data.rows import Rows
from ..errors import InvalidCovarianceError
from ..families.base import AnyFamily
from ..linalg.arrays import Flags, Floats, Ints
from ..messages import listing
from ..sample.absorbed_levels import Columns, RowLevels
from ..sample.row_groups import first_rows
from ..sample.row_index import join_frames
from .places import places
from .reduced_rows import ReducedRows

# Fewer rows wait for more: they would say too little of V's levels and steps in time.
_LEAST_ROWS = 1024


class OpenGroups(NamedTuple):
    """Encoded rows that are not yet reduced, the missing ones (NaN in `endog`) among them."""

    exog: Floats
    endog: Floats
    #: The columns that the family reads, under the rows' labels.
    frame: pd.DataFrame
    #: The number of each row's chunk.
    chunks: Ints
    family: AnyFamily
    #: The groups that are reduced, if any.
    closed: Labels = ()
    #: The family as the rows that are reduced have settled it.
    learnt: AnyFamily | None = None

    @classmethod
    def of(
        cls, exog: Floats, endog: Floats, rows: Rows, family: AnyFamily, number: int
    ) -> "OpenGroups":
        """Take all the rows of a chunk, since a missing one may leave a gap in time."""
        names = family.column_names()
        frame = pd.DataFrame({name: rows.column(name, "V").array for name in names}, rows.labels)
        # This names the rows whose variables are missing, while their chunk is known.
        family.read(rows)
        found = cls(exog, endog, frame, np.full(rows.given, number), family)
        absent = np.any([column.isna() for column in found.groups], axis=0)
        return found.take(~absent) if absent.any() else found

    def take(self, kept: Flags) -> "OpenGroups":
        exog, endog, chunks = self.exog[kept], self.endog[kept], self.chunks[kept]
        return self._replace(exog=exog, endog=endog, frame=self.frame[kept], chunks=chunks)

    @property
    def groups(self) -> Labels:
        names = self.family.group_sources or ()
        return tuple(pd.Index(self.frame[name]) for name in names if isinstance(name, str))

    def rows(self) -> Rows:
        """Return the rows, of which those that are not missing are kept."""
        kept = np.flatnonzero(~np.isnan(self.endog))
        whole = len(kept) == len(self.endog)
        return Rows(len(self.endog), self.frame.index, self.frame, None, None if whole else kept)

    def followed_by(self, later: "OpenGroups") -> "OpenGroups":
        """Return these rows and then later ones, in the same columns."""
        ours, theirs = self.groups, later.groups
        of_one_type(ours, theirs)
        for closed, groups in ((self.closed, joined(later.closed, theirs)), (later.closed, ours)):
            again = np.flatnonzero(among(groups, closed))
            if len(again):
                label = tuple(column[again[:1]].tolist()[0] for column in groups)
                raise InvalidCovarianceError(
                    f"Group {listing([label if len(label) > 1 else label[0]])} comes back after "
                    "other groups, when its earlier rows have been fitted without the later ones. "
                    "Sort the data so that each group's rows are adjacent, or fit them in memory."
                )
        if self.learnt and later.learnt and not self.learnt.agrees_with(later.learnt):
            raise InvalidCovarianceError(
                f"The chunks differ in their levels or steps in time, so {self.family!r} "
                "would not mean the same in all. Label its parameters by level, and give time as "
                "whole numbers."
            )
        frames = [frame for frame in (self.frame, later.frame) if len(frame)] or [self.frame]
        return OpenGroups(
            np.vstack([self.exog, later.exog]),
            np.concatenate([self.endog, later.endog]),
            join_frames(frames).set_axis(frames[0].index.append([f.index for f in frames[1:]])),
            np.concatenate([self.chunks, later.chunks]),
            self.family,
            joined(self.closed, later.closed),
            self.learnt or later.learnt,
        )

    def reduced(
        self, title: str, tol: float | None, noun: str, last: bool, absorb: Columns | None
    ) -> tuple[ReducedRows, "OpenGroups"]:
        """Reduce the groups that cannot go on, or all if these are the `last`; return the rest."""
        nothing, n = ReducedRows.none(self.exog.shape[1]), len(self.endog)
        if n < _LEAST_ROWS and not last:
            return nothing, self
        groups, waiting = self.groups, np.zeros(n, bool)
        codes = group_codes(groups, n)
        if groups and not last:
            waiting = (codes == codes[0]) | (codes == codes[-1])
        if waiting.all():
            return nothing, self
        whole, learnt = self.take(~waiting), self.learnt
        rows, totals = whole.rows(), nothing
        if rows.n:
            try:
                learnt = learnt or self.family.applied_to(self.rows())[0]
            except TooFewLevelsError:
                if last:
                    raise
                return nothing, self
            kept = rows.positions

            def name(at: Ints) -> list[str]:
                origins = [f"{noun} {number}" for number in whole.chunks[kept[at]]]
                return places(whole.frame.index[kept[at]], origins)

            form = learnt.covariance(learnt.read(rows))
            levels = None
            if absorb is not None:
                levels = RowLevels.in_columns(rows, [absorb]).columns[0].rename(absorb)
            data = whole.exog[kept], whole.endog[kept]
            totals = ReducedRows.of(*data, form, title, tol, name, levels)
        first = first_rows(codes)
        closed = joined(self.closed, tuple(column[first[~waiting[first]]] for column in groups))
        return totals, self.take(waiting)._replace(closed=closed, learnt=learnt)
