"""Reducing one chunk, and merging the parts of adjacent chunks.

Both are pure functions of small objects, so that a loop or a scheduler can run them alike.
"""

from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..aliases import Data
from ..data.doubtful.total_row import LastRow
from ..data.numbers import epsilon_of
from ..data.observations import Observations, surviving
from ..data.rows import Rows
from ..families.binding import Covariance
from ..families.correlations.shared_block import SharedBlock
from ..formulas import as_frame
from ..formulas.matrix import term_name
from ..linalg.arrays import Ints
from ..sample.absorbed_levels import Columns, RowLevels
from ..sample.sample import Settings
from ..tolerances import EPS, EPS32
from .block_groups import BlockGroups, refuse_returning, remembered
from .design.cells import Cell, check_cells
from .design.learning import DesignSummary, ParsedFormula, summarise_chunk
from .design.schema import Schema
from .open_groups import OpenGroups
from .places import naming_chunk, places
from .reduced_rows import ReducedRows

_FEW_CELLS, _ROWS_PER_CELL = 64, 32

HeldRows: TypeAlias = BlockGroups | OpenGroups


@dataclass(frozen=True)
class Plan:
    """The settings that all chunks share. `rule` is V, and `noun` is what messages call a chunk."""

    parsed: ParsedFormula
    rule: Covariance
    settings: Settings
    noun: str
    #: The columns of a factor to absorb.
    absorb: Columns | None = None

    @property
    def shared(self) -> SharedBlock | None:
        """V, if its groups have one size, and so are known to be complete wherever they lie."""
        return self.rule.family if isinstance(self.rule.family, SharedBlock) else None


class RawChunk(NamedTuple):
    """A chunk as it was read, with the types known by then, its number and its first row's."""

    frame: pd.DataFrame
    schema: Schema
    number: int
    start: int


@dataclass(frozen=True, eq=False)
class Part:
    """Some adjacent chunks, reduced; by default, none."""

    #: The number of rows, missing ones included.
    given: int = 0
    summary: DesignSummary = field(default_factory=DesignSummary)
    #: The columns of `totals` and `held`.
    cells: list[Cell] = field(default_factory=list)
    #: None if the data must be read again before they can be reduced.
    totals: ReducedRows | None = field(default_factory=partial(ReducedRows.none, 0))
    #: The rows of the groups that are incomplete so far.
    held: HeldRows | None = None
    #: The finest precision in which y arrived.
    endog_eps: float = EPS32
    last_row: LastRow = field(default_factory=LastRow)
    #: If not empty, the chunks and parts that are still to be reduced and merged, in order.
    postponed: tuple["Part | RawChunk", ...] = ()

    def widened(self, cells: list[Cell]) -> tuple[ReducedRows, HeldRows | None]:
        """Return `totals` and `held` in other cells, which include the part's own."""
        assert self.totals is not None
        if cells == self.cells:
            return self.totals, self.held
        place = {cell: j for j, cell in enumerate(cells)}
        coding = np.zeros((len(self.cells) + 1, len(cells)))
        coding[np.arange(len(self.cells)), [place[cell] for cell in self.cells]] = 1.0
        # A missing row may hold an infinite value.
        with np.errstate(invalid="ignore"):
            held = self.held and self.held._replace(exog=self.held.exog @ coding[:-1])
        return self.totals.recoded(coding), held


def reduce_chunk(chunk: Data, plan: Plan, number: int, start: int, may_wait: bool = True) -> Part:
    """Reduce the chunk of this number, which `start` rows precede."""
    with naming_chunk(plan.noun, number):
        frame, family = as_frame(chunk), plan.rule.family
        if plan.absorb is not None and plan.settings.missing == "drop" and family is None:
            absent = RowLevels.in_columns(Rows.of(frame), [plan.absorb]).absent
            frame = frame[~absent] if absent.any() else frame
        if len(frame) == 0:
            return Part()

        def name(at: Ints) -> list[str]:
            return places(frame.index[at], [f"{plan.noun} {number}"] * len(at))

        summary, encoded = summarise_chunk(plan.parsed, frame, name)
        if encoded is None:
            return Part(len(frame), summary, totals=None)
        cells, make_exog, endog, response = encoded
        if may_wait and _is_growing(len(frame), len(cells)):
            raw = RawChunk(frame.copy(), plan.parsed.schema, number, start)
            return Part(len(frame), summary, cells, postponed=(raw,))
        exog = make_exog()
        eps = epsilon_of(frame[response]) if response in frame else EPS
        part = Part(len(frame), summary, cells, endog_eps=eps)
        titles, terms = (f"The response {response}", "The design"), [term_name(t) for t, _ in cells]
        terms = terms or list(plan.parsed.factors)
        y, x, rows = surviving(endog, exog, Rows.of(frame), titles, terms, plan.settings.missing)
        if isinstance(family, SharedBlock):
            totals, held = closing(plan, BlockGroups.of(exog, endog, rows, family, number, start))
            return replace(part, totals=totals, held=held)
        if family is not None:
            totals, held = closing(plan, OpenGroups.of(exog, endog, rows, family, number))
            return replace(part, totals=totals, held=held)
        kept = rows.positions
        form, tol = plan.rule.bind(rows), plan.settings.tol
        levels = None
        if plan.absorb is not None:
            found = RowLevels.in_columns(rows, [plan.absorb])
            found.complete(Observations(y, x, rows), "raise")
            levels = found.columns[0].rename(plan.absorb)
        totals = ReducedRows.of(x, y, form, plan.rule.name, tol, lambda at: name(kept[at]), levels)
        last_row = LastRow.of(rows, summary.schema.kinds).described(rows)
        if rows.n and not 0 < form.diagonal()[-1] < np.inf:
            last_row = replace(last_row, columns={})
        return replace(part, totals=totals, last_row=last_row)


def merge_parts(plan: Plan, *parts: Part) -> Part:
    """Merge the parts of adjacent chunks, given in their order."""
    return reduce(partial(_merge, plan), parts, Part())


def finished(plan: Plan, part: Part) -> Part:
    """Return the part with its postponed chunks reduced."""

    def merged(steps: tuple[Part | RawChunk, ...]) -> Part:
        if len(steps) > 1:
            return _merge(plan, merged(steps[: len(steps) // 2]), merged(steps[len(steps) // 2 :]))
        if isinstance(step := steps[0], Part):
            return step
        own = replace(plan, parsed=replace(plan.parsed, schema=step.schema))
        return reduce_chunk(step.frame, own, step.number, step.start, may_wait=False)

    return merged(part.postponed) if part.postponed else part


def closing(plan: Plan, held: HeldRows, last: bool = False) -> tuple[ReducedRows, HeldRows | None]:
    """Reduce the groups that have ended, as all must have in the `last` rows; return the rest."""
    title, tol, shared = plan.rule.name, plan.settings.tol, plan.shared
    if isinstance(held, OpenGroups):
        return held.reduced(title, tol, plan.noun, last, plan.absorb)
    assert shared is not None
    whole, rest = held.split(shared.group_size, plan.noun, last)
    if len(whole.endog) == 0:
        return ReducedRows.none(held.exog.shape[1]), rest
    kept = np.flatnonzero(~np.isnan(whole.endog))
    own = whole if len(kept) == len(whole.endog) else whole.take(kept)
    levels = None if plan.absorb is None else own.groups.rename(plan.absorb)
    name = partial(own.names, noun=plan.noun)
    totals = ReducedRows.of(own.exog, own.endog, shared.form(kept), title, tol, name, levels)
    if shared.column is not None:
        totals = replace(totals, closed=remembered(None, whole.groups[:: shared.group_size]))
    return totals, rest


def _is_growing(rows: int, cells: int) -> bool:
    """Whether there are so many levels, with so few rows each, that more are likely to come.

    Such rows take less room than their triangle, and are kept as they are. So a factor with too
    many levels is refused as soon as these are read, and not after ever larger triangles.
    """
    return cells > _FEW_CELLS and rows < _ROWS_PER_CELL * cells


def _merge(plan: Plan, earlier: Part, later: Part) -> Part:
    if not (earlier.given and later.given):
        return earlier if earlier.given else later
    given, summary = earlier.given + later.given, earlier.summary.merged(later.summary)
    if earlier.totals is None or later.totals is None or summary.schema.misread:
        return Part(given, summary, totals=None)
    cells = list(dict.fromkeys([*earlier.cells, *later.cells]))
    if cells:
        check_cells(len(cells), cells[-1][0])
    if earlier.postponed or later.postponed:
        steps = (*(earlier.postponed or [earlier]), *(later.postponed or [later]))
        both = Part(given, summary, cells, postponed=steps)
        return both if _is_growing(given, len(cells)) else finished(plan, both)
    (totals, before), (rest, after) = earlier.widened(cells), later.widened(cells)
    for done, waiting in ((totals, after), (rest, before)):
        if isinstance(waiting, BlockGroups):
            refuse_returning(done.closed, waiting.groups)
    held = before or after
    if isinstance(before, OpenGroups) and isinstance(after, OpenGroups):
        between, held = closing(plan, before.followed_by(after))
        totals = totals.merged(between)
    elif isinstance(before, BlockGroups) and isinstance(after, BlockGroups):
        between, held = closing(plan, before.joined(after))
        totals = totals.merged(between)
    eps = min(earlier.endog_eps, later.endog_eps)
    last_row = earlier.last_row.followed_by(later.last_row)
    return Part(given, summary, cells, totals.merged(rest), held, eps, last_row)
