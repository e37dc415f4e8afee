"""A sample whose rows come in steps, with the names of what each step has to itself."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..absorb.absorbed import Absorbed
from ..absorb.elimination import Ranks
from ..absorb.groups import AbsorbedGroups, Members
from ..compat.base_model import BaseModel
from ..core.reduced import Reduced
from ..data import plain
from ..data.doubtful.spellings import warn_of_spellings
from ..formulas import Design
from ..inference.doubts import report_rounding
from ..inference.options import FitOptions
from ..linalg.arrays import Floats, State
from ..messages import listing
from ..sample.row_groups import GroupIndex
from ..sample.sample import Sample
from ..saving.persistence import FORMAT, current, model_state, restore_model

INTERCEPT = "Intercept"


class VaryingColumns(NamedTuple):
    """The varying columns' names and formula, and the column that holds the groups."""

    names: Sequence[Hashable]
    design: Design | None = None
    groups: str | None = None

    def under(self, design: Design | None) -> "VaryingColumns":
        """Return the columns of another design, or the same ones if there is no formula."""
        return self if design is None else VaryingColumns(design.column_names, design, self.groups)


@dataclass(frozen=True, eq=False)
class Steps:
    """All that a partially variant model knows."""

    #: The response, the constant columns and V, with the varying columns absorbed.
    whole: Sample
    columns: VaryingColumns
    #: The number of steps.
    count: int
    #: The steps' labels. Read them through `index`, which explains their absence.
    stored: GroupIndex | None

    @classmethod
    def of(
        cls, sample: Sample, columns: VaryingColumns, labels: pd.Index, varying: Floats
    ) -> "Steps":
        """Eliminate the `varying` columns of all the rows, whose steps have these `labels`."""
        ids = sample.table.ids
        index, numbers = GroupIndex.of(ids, labels)
        title = "groups" if columns.groups is None else repr(columns.groups)
        warn_of_spellings(index.labels, title)
        with index.naming_ties():
            groups = AbsorbedGroups.of(sample.table, Members(ids, numbers, varying))
        return cls.of_eliminated(sample, columns, index, groups)

    @classmethod
    def of_eliminated(
        cls, sample: Sample, columns: VaryingColumns, index: GroupIndex, groups: AbsorbedGroups
    ) -> "Steps":
        """Join a sample with the `groups` that were eliminated from its rows."""
        groups, doubts = groups.settled(sample.table, sample.settings.relation_tol)
        report_rounding(doubts, columns.names)
        return cls(sample.absorbing(groups), columns, len(index), index)

    @cached_property
    def shown(self) -> list[int]:
        """The columns of `whole`, less an intercept whose place a varying one takes."""
        hidden = _intercept(self.whole.design) if _intercept(self.columns.design) else []
        return [j for j in range(len(self.whole.names)) if j not in hidden]

    @cached_property
    def sample(self) -> Sample:
        """The sample that is fitted.

        Updates act on `whole`, so that factors are always coded as beside an intercept.
        """
        whole, at = self.whole, np.array(self.shown, np.intp)
        if whole.design is None or len(at) == len(whole.names):
            return whole
        design = whole.design.without(whole.design.terms[INTERCEPT])
        stored = whole.stored and (whole.table.select(at), whole.row_index)
        reduced = whole.reduced.select(at)
        return replace(
            whole, summary=reduced, names=design.column_names, design=design, stored=stored
        )

    @property
    def index(self) -> GroupIndex:
        """The steps' labels."""
        self.whole._stored()
        assert self.stored is not None
        return self.stored

    def labels_of(self, members: Members) -> pd.Index:
        """Return the label of each row's step."""
        return self.index.labels[self.index.codes(members.groups)]

    def to_state(self) -> State:
        """Return the steps as plain data."""
        names, design, groups = self.columns
        absorbed = self.whole.absorbed
        assert absorbed is not None
        rows = None
        if self.stored is not None:
            _, numbers, varying = self.whole.groups.members()
            labels = plain.index_state(self.index.labels)
            rows = {"varying": varying, "codes": self.index.codes(numbers), "labels": labels}
        return {
            "format": FORMAT,
            "constant": model_state(BaseModel._of(self.whole)),
            "names": list(names),
            "design": None if design is None else design.to_state(),
            "groups": groups,
            "baseline": absorbed.baseline.to_state(),
            "count": self.count,
            "ranks": {"design": absorbed.ranks.design, "exact": absorbed.ranks.exact},
            "rows": rows,
        }

    @classmethod
    def from_state(cls, state: State) -> "Steps":
        """Rebuild the steps from `to_state`. The estimates come from the saved reduced model."""
        state = current(state)
        constant = BaseModel.__new__(BaseModel)
        restore_model(constant, state["constant"])
        sample = constant._sample
        rows = state["rows"]
        design = None if state["design"] is None else Design.from_state(state["design"])
        columns = VaryingColumns(state["names"], design, state["groups"])
        index = groups = None
        if rows is not None:
            labels = plain.index_from(rows["labels"])[rows["codes"]]
            again = cls.of(sample, columns, labels, rows["varying"])
            index, groups = again.index, again.whole.groups
        absorbed = Absorbed(Ranks(**state["ranks"]), Reduced.from_state(state["baseline"]), groups)
        return cls(replace(sample, absorbed=absorbed), columns, state["count"], index)


def _intercept(design: Design | None) -> list[int]:
    return [] if design is None else design.terms.get(INTERCEPT, [])


def matched_by_name(options: FitOptions, old: Sample, new: Sample) -> FitOptions:
    """Return the `old` sample's options for the columns of the `new` one."""
    if old.names == new.names:
        return options
    places: dict[Hashable, list[int]] = {}
    for j, name in enumerate(old.names):
        places.setdefault(name, []).append(j)
    sources = [places[name].pop(0) if places.get(name) else None for name in new.names]
    unclear = [name for name in new.names if places.get(name)]
    if unclear and options.constraints is not None:
        raise ValueError(
            f"Several columns are named {listing(unclear[:1])}, so the constraints cannot follow "
            "those that stay. Give each column a name of its own."
        )
    return options.with_columns(sources)
