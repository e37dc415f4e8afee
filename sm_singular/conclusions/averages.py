"""Rows of the design, averaged over the reference grid.

The grid is never built. Each column is a product of a few factors of the formula, and is averaged
over their variables alone, so the cost is that of the terms.
"""

from collections.abc import Hashable, Sequence
from math import prod
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..formulas.factors import Numbers, TermFactor
from ..formulas.matrix import ColumnLayout, SubtermColumns
from ..limits import check_entries
from ..linalg.arrays import Floats
from ..messages import listing
from .functions import without_rounding
from .grid import ReferenceGrid, index_of, positions_among


class GridTable(NamedTuple):
    """Values with an axis for each of some variables, and a last one for the columns."""

    values: Floats
    axes: list[Hashable]


def coding_of(factor: TermFactor, reduced: bool) -> Floats:
    """Return a categorical factor's columns at each of its levels."""
    assert factor.levels is not None
    matrix = factor.levels.coding(reduced).matrix.T
    return without_rounding(matrix, np.abs(matrix).max(axis=0))


def _on_grid(grid: ReferenceGrid, factor: TermFactor, reduced: bool) -> Floats:
    """Return a factor's columns in each cell of its own variables."""
    code, names = factor.spelling.code, grid.variables_of(factor)
    if grid.axis_of(factor) is not None:
        found = grid.values(names[0])
    else:
        count = prod(grid.shape(names))
        what = f"{code!r} depends on {listing(names)}, which have {count:,} combinations"
        check_entries(8 * count * len(names), what, "Name the columns that it needs, or use at=")
        cells = pd.MultiIndex.from_product([grid.values(name) for name in names], names=names)
        frame = cells.to_frame(index=False)
        with np.errstate(all="ignore"):
            value = factor.evaluate(frame)
        if factor.depends_on_other_rows(frame, value):
            raise ValueError(
                f"A row's value of {code!r} depends on the other rows, so it has none on a grid. "
                "Compute it as a column of the data, or use center() or standardize()."
            )
        wrong = value.missing
        if isinstance(value, Numbers):
            wrong = wrong | ~np.isfinite(value.matrix).all(axis=0)
        if wrong.any():
            place = listing(cells[wrong][0])
            raise ValueError(f"{code!r} has no value at {listing(names)} = {place}. Use at=.")
        if isinstance(value, Numbers):
            # A centred column is zero at the mean, and a trace there would count as a value.
            return without_rounding(value.matrix.T, grid.sizes_of(factor))
        found = index_of(value.distinct)[value.codes]
    assert factor.levels is not None
    coding = coding_of(factor, reduced)
    if grid.axis_of(factor) in grid.levels:
        # One equation of a system may lack a level that another has.
        at = [factor.levels.positions.get(level, -1) for level in found]
        return np.vstack([coding, np.full(coding.shape[1], np.nan)])[at]
    return coding[positions_among(index_of(factor.levels.values), found, f"a level of {code!r}")]


def tables(
    grid: ReferenceGrid, layout: ColumnLayout, block: SubtermColumns, but: Sequence[str] = ()
) -> list[GridTable]:
    """Return the tables whose product is a block of columns, without some of its factors."""
    found = []
    for (code, reduced), picks in zip(block.subterm, block.picks, strict=True):
        if code not in but:
            factor = layout.factors[code]
            axes = [name for name in grid.variables_of(factor) if len(grid.values(name)) > 1]
            values = _on_grid(grid, factor, reduced)[:, picks]
            found.append(GridTable(values.reshape(*grid.shape(axes), len(picks)), axes))
    return found


def average(
    grid: ReferenceGrid,
    parts: Sequence[GridTable],
    width: int,
    kept: Sequence[Hashable],
    proportional: bool,
) -> Floats:
    """Average a product of tables over all but the `kept` variables, to which it broadcasts."""
    axes = list(dict.fromkeys(name for part in parts for name in part.axes))
    over = [name for name in axes if name not in kept]
    counted = [v for v in over if v in grid.parsed or (proportional and grid.is_factor(v))]
    weights = grid.frequencies(counted) if counted else np.ones(())
    if not weights.any():
        raise ValueError(
            f"No row has the levels of at= together, so there are no frequencies of "
            f"{listing(counted)} to weigh by. Give other levels, or equal weights."
        )
    weights /= weights.sum() * prod(grid.shape([name for name in over if name not in counted]))
    last = len(axes)

    def summed(factors: list[Floats]) -> Floats:
        operands = [np.ones(width), [last], weights, [axes.index(name) for name in counted]]
        for values, part in zip(factors, parts, strict=True):
            operands += [values, [*map(axes.index, part.axes), last]]
        operands.append([*(axes.index(name) for name in kept if name in axes), last])
        return np.einsum(*operands)  # type: ignore[call-overload]

    values = [part.values for part in parts]
    mean = without_rounding(summed(values), summed([np.abs(each) for each in values]))
    return mean.reshape(*(len(grid.values(name)) if name in axes else 1 for name in kept), width)


def design_means(grid: ReferenceGrid, kept: Sequence[Hashable], proportional: bool) -> Floats:
    """Return the mean row of the design, with an axis for the equations and for each of `kept`."""
    shape, p = (len(grid.equations), *grid.shape(kept)), len(grid.sample.names)
    what = f"The means of {prod(shape):,} cells in {p:,} columns"
    check_entries(3 * prod(shape) * p, what, "Ask for fewer factors")
    rows = np.zeros((*shape, p))
    for own, equation in zip(rows, grid.equations, strict=True):
        for block in equation.layout.all_blocks:
            start, width = equation.start + block.start, len(block.names)
            parts = tables(grid, equation.layout, block)
            own[..., start : start + width] = average(grid, parts, width, kept, proportional)
    return rows


def absorbed_means(
    grid: ReferenceGrid, kept: Sequence[Hashable], proportional: bool
) -> sparse.csr_matrix | None:
    """Return the mean row of any absorbed dummies in each cell, less the levels that it lacks.

    An interaction is averaged over those combinations of its other variables that occur at all,
    since they may be nested. Every cell gives them the same weights.
    """
    if grid.sample.factors is None:
        return None
    _ = grid.sample.swept  # which refuses if the effects went with the rows
    shape = grid.shape(kept)
    cells, parts = np.indices(shape).reshape(len(kept), prod(shape)), []
    for j, levels in enumerate(grid.absorbed_levels):
        places = {name: grid.values(name).get_indexer(index_of(levels[name])) for name in levels}
        weights = np.all([at >= 0 for at in places.values()], axis=0).astype(float)
        if others := [at for name, at in places.items() if name not in kept]:
            distinct, which = np.unique(others, axis=1, return_inverse=True)
            shares = (distinct >= 0).all(axis=0).astype(float)
            if proportional:
                shares = np.bincount(which.ravel(), grid.absorbed_frequencies(j, levels))
            weights *= shares[which.ravel()] / (shares.sum() or 1.0)
        # A cell has the levels that agree with it in the variables which both have.
        of_level, of_cell = np.zeros(len(levels), int), np.zeros(prod(shape), int)
        for name, size, at in zip(kept, shape, cells, strict=True):
            if name in places:
                of_level = of_level * size + np.maximum(places[name], 0)
                of_cell = of_cell * size + at
        entries = weights, (of_level, np.arange(len(levels)))
        parts.append(sparse.csr_matrix(entries, (of_cell.max() + 1, len(levels)))[of_cell])
    return sparse.hstack(parts, "csr")
