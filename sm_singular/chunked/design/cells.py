"""Columns that need no list of levels, and the way from them to a design's columns.

A *cell* of the term ``g:x`` is one level of g with one column of x: it holds x in the rows of
that level, and zero elsewhere. Cells depend on no contrast and on no other level, so those of
different chunks match by name. Whatever levels and contrasts the design ends up with, each of
its columns is a combination of its term's cells.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import TypeAlias

import numpy as np
import pandas as pd

from ...formulas.design import Design
from ...formulas.engines.base import Term
from ...formulas.factors import Numbers, PendingFactor, TermFactor
from ...formulas.levels import FEWER_COLUMNS, Labels
from ...formulas.matrix import ColumnLayout, SubtermColumns, term_name
from ...limits import check_columns, check_design, check_order
from ...linalg.arrays import Flags, Floats, Ints
from ...linalg.triangles import pivoted_triangle, solve_upper
from ...tolerances import COLUMN_NOISE, FUNCTION_NOISE

#: A term, and for each of its factors a level or the number of a column.
Cell: TypeAlias = tuple[Term, tuple[object, ...]]

# In place of a column's number: the factor is left out, as one that spans the intercept may be.
_NONE = -1


def encode_cells(
    terms: Sequence[Term], pending: Mapping[str, PendingFactor], missing: Flags
) -> tuple[list[Cell], Callable[[], Floats]]:
    """Return the cells that the rows fill, and a function that makes their columns."""
    n = len(missing)
    for code, (_, value, wrapped) in pending.items():
        # Categories have columns even if no row has them, so they need not be waited for.
        if isinstance(value, Labels) and value.is_categorical and wrapped is None:
            count = len(value.distinct)
            check_columns(count, f"The factor {code!r} has {count:,} levels", FEWER_COLUMNS)
    if missing.all():
        return [], lambda: np.empty((n, 0))
    # A missing row borrows the levels of another, so that it opens no cell.
    source = np.where(missing, np.argmin(missing), np.arange(n)) if missing.any() else slice(None)
    cells: list[Cell] = []
    parts = []
    for term in terms:
        values = [pending[code].value for code in term]
        which, combinations = _combinations([v for v in values if isinstance(v, Labels)], source)
        numeric = {c: v.matrix for c, v in zip(term, values, strict=True) if isinstance(v, Numbers)}
        choices = [_columns_of(pending[code].factor) for code in numeric]
        check_cells(len(cells) + len(combinations) * math.prod(map(len, choices)), term)
        for picks in itertools.product(*choices):
            vectors = [numeric[c][j] for c, j in zip(numeric, picks, strict=True) if j != _NONE]
            parts.append((len(cells), which, vectors))
            for levels in combinations:
                own = iter(picks), iter(levels)
                cells.append((term, tuple(next(own[isinstance(v, Labels)]) for v in values)))

    def make_columns() -> Floats:
        check_design(
            n, len(cells), "The design of this chunk", "Use smaller chunks, or absorb= for a factor"
        )
        columns = np.zeros((len(cells), n))
        with np.errstate(invalid="ignore", over="ignore"):
            for start, which, vectors in parts:
                product = reduce(np.multiply, vectors) if vectors else 1.0
                columns[start if which is None else (start + which, np.arange(n))] = product
        return columns.T

    return cells, make_columns


def check_cells(count: int, last: Term) -> None:
    """Refuse a design whose triangle would pass the limits; `last` is the term that does it."""
    what = f"The design, with the levels of {term_name(last)},"
    check_order(count, what, FEWER_COLUMNS, 4)
    check_columns(count, f"{what} has {count:,} columns or more", FEWER_COLUMNS)


def cell_coding(
    layout: ColumnLayout, cells: Sequence[Cell], positions: Mapping[str, Mapping[object, int]]
) -> Floats:
    """Return the matrix that turns the cells into the layout's columns.

    `positions` says which of the layout's levels each level in a cell stands for.
    """
    coding = np.zeros((len(cells), len(layout.names)))
    for term, blocks in layout.blocks.items():
        at = [i for i, cell in enumerate(cells) if cell[0] == term]
        points = {}
        for j, code in enumerate(term):
            items = [cells[i][1][j] for i in at]
            found = [positions[code][item] for item in items] if code in positions else items
            points[code] = np.array(found, np.intp)
        for block in blocks:
            values = _values(layout, block, points, len(at))
            for code in set(term).difference(dict(block.subterm), positions):
                values[points[code] != _NONE] = 0.0
            coding[at, block.start : block.start + len(block.names)] = values
    return coding


def recoding(old: Design, new: Design) -> Floats | None:
    """Return M such that ``[X 1] @ M`` is the design `new` on any rows of the design `old`.

    There is none if `new` has a column that those of `old` do not determine.
    """
    before, after = old._layout, new._layout
    known = {factor.identity for factor in before.factors.values()}
    if any(factor.identity not in known for factor in after.factors.values()):
        return None
    points, count = _spanning_points(before, {*before.terms, *after.terms, ()})
    have = np.column_stack([_all_values(before, points, count), np.ones(count)])
    for code, levels in after.levelled.items():
        moved = [levels.positions[level] for level in before.levelled[code].values]
        points[code] = np.array(moved)[points[code]]
    wanted = _all_values(after, points, count)

    sources = new.sources(old)
    coding = np.zeros((have.shape[1], len(sources)))
    for j, source in enumerate(sources):
        if source is not None:
            coding[source, j] = 1.0
    needed = [j for j, source in enumerate(sources) if source is None]
    r, order = pivoted_triangle(np.hstack([have, wanted[:, needed]]), extra=len(needed))
    sizes = np.abs(r[:, : len(order)].diagonal())
    rank = int(np.sum(sizes > FUNCTION_NOISE * sizes[0]))
    solved = solve_upper(r[:rank, :rank], r[:rank, len(order) :])
    # Most contrasts recode in whole numbers, and a zero must be exact.
    whole = np.abs(solved - solved.round()) <= COLUMN_NOISE
    coding[order[:rank, None], needed] = np.where(whole, solved.round(), solved)
    gaps = np.abs(have @ coding - wanted)
    return coding if (gaps <= FUNCTION_NOISE * np.abs(wanted).max(axis=0)).all() else None


def _columns_of(factor: TermFactor) -> list[int]:
    return [*range(len(factor.names)), *[_NONE] * factor.spans_intercept]


def _combinations(
    labelled: Sequence[Labels], rows: Ints | slice
) -> tuple[Ints | None, list[tuple[object, ...]]]:
    """Number the combinations of levels that occur; return each row's, and their levels."""
    which: Ints | None = None
    combinations: list[tuple[object, ...]] = [()]
    for labels in labelled:
        codes, count = labels.codes[rows].astype(np.intp), len(labels.distinct)
        which, found = pd.factorize(codes if which is None else which * count + codes, sort=True)
        pairs = (divmod(key, count) for key in found.tolist())
        combinations = [(*combinations[i], labels.distinct[j]) for i, j in pairs]
    return which, combinations


def _spanning_points(layout: ColumnLayout, terms: set[Term]) -> tuple[dict[str, Ints], int]:
    """Return made-up rows on which no combination of the terms' columns vanishes by chance.

    Each term runs through all its cells, with the other factors at their first level or at zero.
    """
    points: dict[str, list[int]] = {code: [] for code in layout.factors}
    count = 0
    for term in sorted(terms):
        choices = [
            _columns_of(f) if f.levels is None else range(len(f.levels.values))
            for f in map(layout.factors.__getitem__, term)
        ]
        for items in itertools.product(*choices):
            own = dict(zip(term, items, strict=True))
            for code, column in points.items():
                column.append(own.get(code, 0 if code in layout.levelled else _NONE))
            count += 1
    return {code: np.array(column, np.intp) for code, column in points.items()}, count


def _all_values(layout: ColumnLayout, points: Mapping[str, Ints], count: int) -> Floats:
    parts = [_values(layout, block, points, count) for block in layout.all_blocks]
    return np.hstack([np.empty((count, 0)), *parts])


def _values(
    layout: ColumnLayout, block: SubtermColumns, points: Mapping[str, Ints], count: int
) -> Floats:
    """Return a block's columns where each factor is one level, or one in a single column."""
    values = np.ones((count, len(block.names)))
    for (code, reduced), picks in zip(block.subterm, block.picks, strict=True):
        if code in layout.levelled:
            values *= layout.levelled[code].coding(reduced).matrix[picks][:, points[code]].T
        else:
            values *= points[code][:, None] == np.array(picks)
    return values
