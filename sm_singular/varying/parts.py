"""What a model knows of its varying part, beside the `Sample` of its constant part."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..core.reduced import Reduced
from ..formulas import Design
from ..inputs.sample import Sample
from .elimination import Ranks
from .steps import Steps

INTERCEPT = "Intercept"


class Columns(NamedTuple):
    """The varying columns' names and formula, and the column that holds the groups."""

    names: list[Any]
    design: Design | None = None
    groups: str | None = None


@dataclass(frozen=True, eq=False)
class Parts:
    """All that a partially variant model knows.

    Attributes
    ----------
    whole : Sample
        The response, the constant columns and V. Its reduced model is the one that is
        left once the steps' own coefficients are eliminated.
    columns : Columns
    baseline : Reduced
        The response and V with no columns, for the likelihood and the totals.
    count : int
        The number of steps.
    ranks : Ranks
    stored : Steps or None
        Read them through `steps`, which explains their absence.
    """

    whole: Sample
    columns: Columns
    baseline: Reduced
    count: int
    ranks: Ranks
    stored: Steps | None

    @classmethod
    def of(cls, sample: Sample, columns: Columns, steps: Steps) -> "Parts":
        """Join a sample with the steps of its rows."""
        table = sample.table
        baseline = table.reduced.select(np.arange(0))
        reduced = replace(steps.root.reduced.select(table.columns), moments=baseline.moments)
        whole = replace(sample, reduced=reduced)
        return cls(whole, columns, baseline, steps.count, steps.ranks, steps)

    @cached_property
    def shown(self) -> list[int]:
        """The columns of `whole`, less an intercept whose place a varying one takes."""
        designs = self.whole.design, self.columns.design
        intercepts = [design.terms.get(INTERCEPT, []) if design else [] for design in designs]
        hidden = intercepts[0] if intercepts[1] else []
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
        reduced, names = whole.reduced.select(at), design.column_names
        return replace(whole, reduced=reduced, names=names, design=design, stored=stored)

    @property
    def steps(self) -> Steps:
        """The steps."""
        self.whole.table  # noqa: B018
        assert self.stored is not None
        return self.stored
