"""Reducing one chunk, and merging the parts of adjacent chunks.

Both are pure functions of small objects, so that a loop or a scheduler can run them alike.
"""

from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Floats, Ints
from ..core.tolerances import EPS, EPS32
from ..formulas import as_frame
from ..formulas.cells import Cell, check_cells
from ..formulas.layout import term_name
from ..formulas.survey import Cells, Outline, Survey, survey_chunk
from ..inputs.arrays import surviving
from ..inputs.block_diagonal import BlockDiagonal
from ..inputs.covariance import Covariance
from ..inputs.numbers import precision_of
from ..inputs.rows import MismatchError, Rows
from ..inputs.sample import Settings
from .groups import Members, refuse_returning, remembered, split
from .places import naming_chunk, places
from .tally import Tally


@dataclass(frozen=True)
class Plan:
    """What every chunk is told. `rule` is V, and `noun` is what messages call a chunk."""

    outline: Outline
    rule: Covariance
    settings: Settings
    noun: str

    @property
    def order(self) -> int:
        """The order of the shared block."""
        return len(self.rule.value.blocks)


@dataclass(frozen=True, eq=False)
class Part:
    """What is left of some adjacent chunks; by default, of none.

    Attributes
    ----------
    given : int
        The number of rows, missing ones included.
    survey : Survey
    cells : list
        The columns of `tally` and `held`.
    tally : Tally or None
        None if the data must be read again before they can be reduced.
    held : Members or None
        The rows of the groups that are incomplete so far.
    endog_eps : float
        The finest precision in which y arrived.
    """

    given: int = 0
    survey: Survey = field(default_factory=Survey)
    cells: list[Cell] = field(default_factory=list)
    tally: Tally | None = field(default_factory=partial(Tally.none, 0))
    held: Members | None = None
    endog_eps: float = EPS32

    def widened(self, cells: list[Cell]) -> tuple[Tally, Members | None]:
        """Return `tally` and `held` in other cells, which include the part's own."""
        assert self.tally is not None
        if cells == self.cells:
            return self.tally, self.held
        place = {cell: j for j, cell in enumerate(cells)}
        coding = np.zeros((len(self.cells) + 1, len(cells)))
        coding[np.arange(len(self.cells)), [place[cell] for cell in self.cells]] = 1.0
        held = self.held and self.held._replace(exog=self.held.exog @ coding[:-1])
        return self.tally.recoded(coding), held


def reduce_chunk(chunk: Any, plan: Plan, number: int, start: int) -> Part:
    """Reduce the chunk of this number, which `start` rows precede."""
    with naming_chunk(plan.noun, number):
        frame = as_frame(chunk)
        if len(frame) == 0:
            return Part()

        def name(at: Ints) -> list[str]:
            return places(frame.index[at], [f"{plan.noun} {number}"] * len(at))

        survey, encoded = survey_chunk(plan.outline, frame, name)
        if encoded is None:
            return Part(len(frame), survey, tally=None)
        cells, exog, endog, response = encoded
        eps = precision_of(frame[response]) if response in frame else EPS
        part = Part(len(frame), survey, cells, endog_eps=eps)
        titles, terms = (f"The response {response}", "The design"), [term_name(t) for t, _ in cells]
        rows = Rows(len(frame), frame.index, frame)
        y, x, rows = surviving(
            endog, exog, rows, titles, terms or list(plan.outline.factors), plan.settings.missing
        )
        if plan.rule.is_shared:
            members = _members(encoded, rows, plan, number, start)
            tally, held = _complete(members, plan)
            return replace(part, tally=tally, held=held)
        kept = np.arange(len(frame)) if rows.kept is None else rows.kept
        layout, tol = plan.rule.layout(rows), plan.settings.tol
        tally = Tally.of(x, y, layout, plan.rule.name, tol, lambda at: name(kept[at]))
        return replace(part, tally=tally)


def merge_parts(plan: Plan, *parts: Part) -> Part:
    """Merge the parts of adjacent chunks, given in their order."""
    return reduce(partial(_merge, plan), parts, Part())


def _merge(plan: Plan, earlier: Part, later: Part) -> Part:
    if not (earlier.given and later.given):
        return earlier if earlier.given else later
    given, survey = earlier.given + later.given, earlier.survey.merged(later.survey)
    if earlier.tally is None or later.tally is None or survey.schema.misread:
        return Part(given, survey, tally=None)
    cells = list(dict.fromkeys([*earlier.cells, *later.cells]))
    check_cells(cells)
    (tally, before), (rest, after) = earlier.widened(cells), later.widened(cells)
    refuse_returning(tally.closed, None if after is None else after.groups)
    refuse_returning(rest.closed, None if before is None else before.groups)
    held = before or after
    if before and after:
        between, held = _complete(before.joined(after), plan)
        tally = tally.merged(between)
    eps = min(earlier.endog_eps, later.endog_eps)
    return Part(given, survey, cells, tally.merged(rest), held, eps)


def _members(encoded: Cells, rows: Rows, plan: Plan, number: int, start: int) -> Members:
    """Return all the rows of a chunk with their groups, since a missing row holds its slot."""
    assert rows.labels is not None
    exog: Floats = encoded.exog
    endog, column = encoded.endog, plan.rule.group_column
    lost = np.zeros(rows.given, bool)
    if rows.kept is not None:
        lost[:] = True
        lost[rows.kept] = False
        exog, endog = np.where(lost[:, None], 0.0, exog), np.where(lost, np.nan, endog)
    if column is None:
        groups = pd.Index((start + np.arange(rows.given)) // plan.order)
    else:
        groups = pd.Index(rows.column(column, "groups"))
        groups = pd.Index(np.asarray(groups)) if groups.dtype == "category" else groups
    members = Members(exog, endog, groups, rows.labels, np.full(rows.given, number))
    if not groups.hasnans:
        return members
    absent = np.asarray(groups.isna())
    if (absent & ~lost).any():
        at = Rows(rows.given, rows.labels).name(np.flatnonzero(absent & ~lost))
        raise MismatchError(f"groups has NaN at {at}. Give each row a group.")
    return members.take(np.flatnonzero(~absent))


def _complete(members: Members, plan: Plan) -> tuple[Tally, Members | None]:
    """Reduce the groups that have all their rows, and return the other rows."""
    whole, held = split(members, plan.order, plan.noun)
    n, exog, endog = len(whole.endog), whole.exog, whole.endog
    if n == 0:
        return Tally.none(exog.shape[1]), held
    kept = np.flatnonzero(~np.isnan(endog))
    if len(kept) < n:
        exog, endog = exog[kept], endog[kept]
    rule = replace(plan.rule, value=BlockDiagonal(plan.rule.value.blocks))
    layout = rule.layout(Rows(n, kept=kept if len(kept) < n else None))
    tally = Tally.of(
        exog,
        endog,
        layout,
        rule.name,
        plan.settings.tol,
        lambda at: whole.names(kept[at], plan.noun),
    )
    if plan.rule.group_column is not None:
        tally = replace(tally, closed=remembered(None, whole.groups[:: plan.order]))
    return tally, held
