"""Which columns a list of terms has, in what order, and what each is a product of.

Dropping a single column takes a design outside what a formula can say. In ``1 + g + g:h`` without
``g[T.b]``, the term ``g`` is incomplete; and were it left out, ``g:h`` would be coded in full and
bring the column back. Such terms are *pinned*: their coding is fixed from then on, and a formula
writes them out column by column. The other terms are coded as if the pinned ones were absent,
which is just what a fresh fit of that formula does.
"""

import itertools
import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..limits import check_columns, check_entries
from ..linalg.arrays import Flags, Floats, Ints
from ..messages import listing
from .engines.base import Computed, Engine, Subterm, Term
from .factors import Numbers, TermFactor, plain_columns
from .levels import FEWER_COLUMNS, Labels, Levels

INTERCEPT = "Intercept"

#: The fixed coding of some terms.
Pinned: TypeAlias = Mapping[Term, list[Subterm]]
#: The names of the columns that each pinned term has lost.
Dropped: TypeAlias = Mapping[Term, frozenset[str]]


class SubtermColumns(NamedTuple):
    """The adjacent columns of one subterm; ``picks[i][j]`` is what factor i gives to column j."""

    subterm: Subterm
    start: int
    names: list[str]
    picks: list[list[int]]
    is_whole: bool

    def parts(self, column: int) -> list[tuple[str, bool, int]]:
        """The code, coding and own column of each factor in one of the block's columns."""
        pairs = zip(self.subterm, self.picks, strict=True)
        return [(code, reduced, picks[column]) for (code, reduced), picks in pairs]


def term_name(term: Term) -> str:
    return ":".join(term) or INTERCEPT


@dataclass(frozen=True, eq=False)
class ColumnLayout:
    """The right-hand side of a design."""

    engine: Engine
    #: In the order written, which decides the order of the columns but is not that order.
    terms: tuple[Term, ...]
    factors: Mapping[str, TermFactor]
    pinned: Pinned = field(default_factory=dict)
    dropped: Dropped = field(default_factory=dict)
    #: Whether absorbed effects stand for the intercept, so that terms are coded as beside one.
    absorbing: bool = False

    def __post_init__(self) -> None:
        for names in (self.names, [term_name(term) for term in self.terms]):
            if len(set(names)) < len(names):
                repeated = [name for name, count in Counter(names).items() if count > 1]
                raise ValueError(
                    f"The name {listing(repeated)} would occur twice in the design. Rename the "
                    "variable or the level."
                )

    @cached_property
    def blocks(self) -> dict[Term, list[SubtermColumns]]:
        """The blocks of each term, in the order of the columns."""
        # To code a term, the engines list all the subsets of its categorical factors.
        for term in self.terms:
            if len(term) > 1 and term not in self.pinned:
                factors = [self.factors[code] for code in term]
                count = math.prod(max(f.width(False), 1 + f.spans_intercept) for f in factors)
                check_columns(
                    count, f"The term {term_name(term)} spans {count:,} columns", FEWER_COLUMNS
                )
        codings = {**self._code(self.pinned), **self.pinned}
        subterms = (subterm for coding in codings.values() for subterm in coding)
        count = sum(math.prod(self.factors[c].width(r) for c, r in each) for each in subterms)
        check_columns(count, f"The design has {count:,} columns", FEWER_COLUMNS)
        blocks: dict[Term, list[SubtermColumns]] = {}
        start = 0
        # Without pinned terms, the codings have the order already.
        for term in self._order(self.terms) if self.pinned else codings:
            blocks[term] = []
            for subterm in codings[term]:
                block = self._block(subterm, start, self.dropped.get(term, ()))
                blocks[term].append(block)
                start += len(block.names)
        return blocks

    @cached_property
    def all_blocks(self) -> list[SubtermColumns]:
        return [block for blocks in self.blocks.values() for block in blocks]

    @cached_property
    def names(self) -> list[str]:
        return [name for block in self.all_blocks for name in block.names]

    @cached_property
    def positions(self) -> dict[Term, list[int]]:
        """The positions of each term's columns."""
        return {
            term: [block.start + j for block in blocks for j in range(len(block.names))]
            for term, blocks in self.blocks.items()
        }

    @cached_property
    def levelled(self) -> dict[str, Levels]:
        """The `Levels` of each categorical factor."""
        return {code: f.levels for code, f in self.factors.items() if f.levels is not None}

    def is_pinned(self, code: str) -> bool:
        """Whether a factor is part of a pinned term."""
        return any(code in term for term in self.pinned)

    def with_levels(self, levels: Mapping[str, Levels]) -> "ColumnLayout":
        """The layout with other `Levels` for some factors; `self` if they are the same."""
        changed = {
            code: replace(self.factors[code], levels=new)
            for code, new in levels.items()
            if new is not self.levelled[code]
        }
        return replace(self, factors={**self.factors, **changed}) if changed else self

    def without_levels(
        self, code: str, emptied: Sequence[object], keep: Collection[str]
    ) -> "ColumnLayout":
        """The layout less those `emptied` levels of a factor that the columns `keep` can spare."""
        if not emptied:
            return self
        fewer = self.with_levels({code: self.levelled[code].without(emptied, self.is_pinned(code))})
        if not keep or set(keep) <= set(fewer.names):
            return fewer
        if len(emptied) == 1:
            return self
        half = len(emptied) // 2
        fewer = self.without_levels(code, emptied[half:], keep)
        return fewer.without_levels(code, emptied[:half], keep)

    def with_terms(
        self, terms: Iterable[Term], factors: Mapping[str, TermFactor]
    ) -> "ColumnLayout":
        """Append terms, with those of their factors that are new."""
        # A formula's implicit intercept comes first.
        joined = sorted([*self.terms, *terms], key=bool)
        return replace(self, terms=tuple(joined), factors={**self.factors, **factors})

    def without_terms(self, gone: Collection[Term]) -> "ColumnLayout":
        """Remove whole terms, and recode those that are not pinned."""
        return self._keeping(gone, self.pinned, self.dropped)

    def without_columns(self, positions: Collection[int]) -> "ColumnLayout":
        """Remove single columns, leaving all the others as they are."""
        current = {term: [b.subterm for b in blocks] for term, blocks in self.blocks.items()}
        dropped = dict(self.dropped)
        emptied = set()
        for term, own in self.positions.items():
            lost = [self.names[j] for j in own if j in positions]
            if lost:
                dropped[term] = dropped.get(term, frozenset()).union(lost)
                if len(lost) == len(own):
                    emptied.add(term)
        fixed = {*self.pinned, *dropped}
        while recoded := [t for t, coding in self._code(fixed).items() if coding != current[t]]:
            fixed.update(recoded)
        return self._keeping(emptied, {t: current[t] for t in current if t in fixed}, dropped)

    def select(self, positions: Sequence[int]) -> list[SubtermColumns]:
        """Blocks that give just these columns, in this order."""
        width = len(self.names)
        wrong = [j for j in positions if not 0 <= j < width]
        if wrong:
            raise ValueError(f"There is no column {listing(wrong)}; the design has {width}.")
        owners = [block for block in self.all_blocks for _ in block.names]
        chosen: list[SubtermColumns] = []
        start = 0
        for first, run in itertools.groupby(positions, lambda j: owners[j].start):
            block, own = owners[first], [j - first for j in run]
            picks = [[each[j] for j in own] for each in block.picks]
            names = [block.names[j] for j in own]
            chosen.append(SubtermColumns(block.subterm, start, names, picks, False))
            start += len(own)
        return chosen

    def needed_by(self, blocks: Iterable[SubtermColumns]) -> dict[str, TermFactor]:
        """The factors that some blocks are made of."""
        return {code: self.factors[code] for block in blocks for code, _ in block.subterm}

    def evaluate(self, positions: Sequence[int], frame: pd.DataFrame) -> pd.DataFrame:
        """Some columns on the rows of `frame`, labelled as they are."""
        blocks = self.select(positions)
        rows = evaluate_factors(self.needed_by(blocks), None, frame)
        return pd.DataFrame(assemble(blocks, self.levelled, rows)[0].exog, frame.index)

    def _keeping(self, gone: Collection[Term], pinned: Pinned, dropped: Dropped) -> "ColumnLayout":
        terms = tuple(term for term in self.terms if term not in gone)
        factors = {code: self.factors[code] for term in terms for code in term}
        pinned = {term: coding for term, coding in pinned.items() if term not in gone}
        dropped = {term: names for term, names in dropped.items() if term not in gone}
        return replace(self, terms=terms, factors=factors, pinned=pinned, dropped=dropped)

    def _order(self, terms: Sequence[Term]) -> list[Term]:
        return self.engine.order(terms, self.levelled.keys())

    def _code(self, excluded: Collection[Term]) -> dict[Term, list[Subterm]]:
        """How a fresh fit would code the terms that are not `excluded`."""
        terms = self._order([term for term in self.terms if term not in excluded])
        spanning = {code for code, factor in self.factors.items() if factor.spans_intercept}
        if not spanning:
            return {term: [tuple((code, False) for code in term)] for term in terms}
        implied: list[Term] = [()] if self.absorbing and () not in terms else []
        codings = list(self.engine.subterms(implied + terms, spanning))
        return dict(zip(terms, codings[len(implied) :], strict=True))

    def _block(self, subterm: Subterm, start: int, dropped: Collection[str]) -> SubtermColumns:
        if len(subterm) == 1 and not dropped:
            columns = self.factors[subterm[0][0]].columns(subterm[0][1])
            own_names, places = [name for _, name in columns], [j for j, _ in columns]
            return SubtermColumns(subterm, start, own_names, [places], True)
        # Both engines let the first factor vary fastest.
        choices = [self.factors[code].columns(reduced) for code, reduced in reversed(subterm)]
        names: list[str] = []
        picks: list[list[int]] = [[] for _ in subterm]
        is_whole = True
        for backwards in itertools.product(*choices):
            name = ":".join([name for _, name in reversed(backwards)]) or INTERCEPT
            if name in dropped:
                is_whole = False
                continue
            names.append(name)
            for own, (position, _) in zip(picks, reversed(backwards), strict=True):
                own.append(position)
        return SubtermColumns(subterm, start, names, picks, is_whole)


class Encoded(NamedTuple):
    """Every row of a frame, in order, as numbers."""

    #: The response, if it was asked for.
    endog: Floats | None
    #: The regressors, in column-major order.
    exog: Floats
    #: The rows that lack a value. They hold NaN throughout.
    missing: Flags


class Evaluated(NamedTuple):
    """The `Numbers` or `Labels` of each factor, and of any response, on the same rows."""

    values: Mapping[str, Computed]
    response: Computed
    missing: Flags
    labels: pd.Index


def collect(
    values: Mapping[str, Numbers | Labels], response: Numbers | Labels | None, labels: pd.Index
) -> Evaluated:
    """Put evaluated factors together; a row is missing if it is in any of them."""
    missing = np.zeros(len(labels), bool) if response is None else response.missing.copy()
    for value in values.values():
        missing |= value.missing
    return Evaluated(values, response, missing, labels)


def evaluate_factors(
    factors: Mapping[str, TermFactor], response: TermFactor | None, frame: pd.DataFrame
) -> Evaluated:
    """Evaluate factors that have already learned."""
    every = [*factors.values(), *([] if response is None else [response])]
    plain = plain_columns(every, frame)
    found = [plain.get(factor) or factor.evaluate(frame) for factor in every]
    values = dict(zip(factors, found, strict=False))
    return collect(values, None if response is None else found[-1], frame.index)


def locate_levels(levelled: Mapping[str, Levels], rows: Evaluated) -> dict[str, Ints]:
    """Each row's level, for each categorical factor that was evaluated."""
    return {
        code: levelled[code].locate(value, rows.missing, rows.labels)
        for code, value in rows.values.items()
        if isinstance(value, Labels)
    }


def assemble(
    blocks: Sequence[SubtermColumns], levelled: Mapping[str, Levels], rows: Evaluated
) -> tuple[Encoded, dict[str, Ints]]:
    """Compute the columns of `blocks`; also returns the result of `locate_levels`."""
    located = locate_levels(levelled, rows)
    p, n = sum(len(block.names) for block in blocks), len(rows.missing)
    check_entries(
        p * n, f"The design has {n:,} rows and {p:,} columns", "Give fewer rows at a time"
    )
    columns = np.empty((p, n))
    # Overflow, and infinity times a dummy's zero, are left for the model to report by row.
    with np.errstate(invalid="ignore", over="ignore"):
        for block in blocks:
            target = columns[block.start : block.start + len(block.names)]
            if not block.subterm:
                target[:] = 1.0
            for i, (code, reduced) in enumerate(block.subterm if block.names else ()):
                if code in located:
                    coding = levelled[code].coding(reduced).matrix
                    part = _look_up(coding, block.picks[i], located[code], None if i else target)
                else:
                    matrix = rows.values[code].matrix
                    part = matrix if len(matrix) == 1 else matrix[block.picks[i]]
                if i:
                    target *= part
                elif part is not target:
                    target[:] = part
    endog = None if rows.response is None else rows.response.matrix[0].copy()
    if rows.missing.any():
        columns[:, rows.missing] = np.nan
        if endog is not None:
            endog[rows.missing] = np.nan
    return Encoded(endog, columns.T, rows.missing), located


def _look_up(coding: Floats, picks: list[int], levels: Ints, out: Floats | None) -> Floats:
    """``coding[picks][:, levels]``, by way of the smaller intermediate."""
    if len(levels) < coding.shape[1]:
        return coding[:, levels][picks]
    # The levels are known to be in range, and the default mode would buffer `out`.
    return coding[picks].take(levels, axis=1, out=out, mode="clip")
