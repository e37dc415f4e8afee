"""Marginal means, and the type III tests that they are equal."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import combinations
from math import prod

import numpy as np
import pandas as pd

from ..aliases import Selection, Values
from ..core.hypotheses import departure, estimable_part
from ..errors import warn
from ..formulas.design import Equation
from ..formulas.engines.base import Term
from ..formulas.factors import TermFactor
from ..formulas.matrix import term_name
from ..inference.fit import Fit
from ..inference.hypotheses.wald import f_test_of, wald_statistic
from ..linalg.arrays import Floats
from ..linalg.triangles import column_norms, positive, solve_upper, triangle
from ..messages import listing
from ..tolerances import FUNCTION_NOISE
from .averages import absorbed_means, average, coding_of, design_means, tables
from .estimates import Estimates
from .functions import LinearFunctions, without_rounding
from .grid import ReferenceGrid

EQUATION = "equation"


def marginal_means(
    fit: Fit, factors: Selection, by: Selection, at: Mapping[Hashable, Values] | None, weights: str
) -> Estimates:
    """Return the means in the cells of `by` and `factors`, averaged over the rest of the grid."""
    grid = ReferenceGrid(fit.sample, at, "marginal_means")
    if not isinstance(weights, str) or weights not in ("equal", "proportional"):
        raise ValueError(f"weights is {weights!r}. Use 'equal' or 'proportional'.")
    outer, inner = _names(by), _names(factors)
    equations = [own.name for own in grid.equations if own.name is not None]
    system = EQUATION if equations else object()
    if equations and EQUATION not in (*outer, *inner):
        outer = [EQUATION, *outer]
    names = [*outer, *inner]
    kept = [grid.variable(name) for name in names if name != system]
    if len(set(kept)) < len(kept) or len(set(names)) < len(names):
        raise ValueError(f"factors and by have {listing(names)}. Name each variable once.")
    for name in kept:
        grid.compare_values_of(name)
    grid.warn_of_held_factors(kept)

    proportional, values = weights == "proportional", [grid.values(name) for name in kept]
    rows = design_means(grid, kept, proportional)
    if equations:
        values.insert(place := names.index(EQUATION), pd.Index(equations))
        rows = np.moveaxis(rows, 0, place)
    rows = rows.reshape(prod(map(len, values)), len(fit.params))
    absorbed = absorbed_means(grid, kept, proportional)
    if absorbed is not None:
        # Each factor's shares sum to one, unless the cell lacks some of its levels.
        lacking = len(grid.absorbed_columns) - absorbed @ np.ones(absorbed.shape[1])
        rows[lacking > FUNCTION_NOISE] = np.nan
    functions = LinearFunctions(fit, rows, absorbed)
    within = _cells(values[len(outer) :], inner) if inner else pd.Index(["overall"])
    groups = _cells(values[: len(outer)], outer) if outer else None
    title = f"Marginal means of {fit.sample.endog_name}"
    means = Estimates(functions, title, within, groups, _notes(grid, kept, weights))
    if np.isnan(functions.values).any():
        means._warn_of_nan(_why(grid))
    return means


def _names(given: Selection) -> list[Hashable]:
    return [] if given is None else list(given) if pd.api.types.is_list_like(given) else [given]


def _cells(values: list[pd.Index], names: list[Hashable]) -> pd.Index:
    if len(names) == 1:
        return values[0].rename(names[0])
    return pd.MultiIndex.from_product(values, names=names)


def _notes(grid: ReferenceGrid, kept: Sequence[Hashable], weights: str) -> dict[str, str]:
    """Say what has become of the other variables."""
    others = [name for name in grid.kinds if name not in kept]
    over = [name for name in others if len(grid.values(name)) > 1]
    held = {name: grid.values(name)[0] for name in others if name not in over}
    at = [f"{k} = {v:.7g}" if isinstance(v, float) else f"{k} = {v}" for k, v in held.items()]
    notes = {
        f"averaged with {weights} weights over": ", ".join(
            str(v) for v in over if v not in grid.parsed
        ),
        "averaged as in the data over": ", ".join(str(v) for v in over if v in grid.parsed),
        "at": ", ".join(at),
    }
    return {name: text for name, text in notes.items() if text}


def _why(grid: ReferenceGrid) -> str:
    """Say why some functions of the grid are not estimable."""
    if cells := grid.empty_cells():
        more = f" and {len(cells) - 3:,} more cells" if len(cells) > 3 else ""
        return (
            f"No row has {'; '.join(cells[:3])}{more}. Leave such a level out with at=, or drop "
            "the interaction."
        )
    absorbed = "" if grid.sample.factors is None else " with each other or the absorbed effects"
    return (
        f"Columns of the design are collinear{absorbed}, as they are where a cell is empty or one "
        "factor is nested in another, and the grid has combinations that the data lack."
    )


def joint_tests(fit: Fit, at: Mapping[Hashable, Values] | None) -> pd.DataFrame:
    """Test, for each term, as much as is estimable of its contrasts of marginal means."""
    grid, structure = ReferenceGrid(fit.sample, at, "joint_tests"), fit.solution.structure
    grid.warn_of_held_factors()
    lines, short = {}, []
    for own in grid.equations:
        for term, effects in _effects(grid, own):
            name = term_name(term) if own.name is None else f"{own.name}_{term_name(term)}"
            rows = np.vstack([_contrasts(grid, own, effect) for effect in effects])
            if np.isnan(rows).any() or not structure.is_estimable(rows).all():
                rows = _estimable(fit, rows[~np.isnan(rows).any(axis=1)])
                short.append(name)
            zeros = np.zeros(len(rows))
            test = wald_statistic(fit, rows, zeros, departure(fit.solution, rows, zeros))
            fvalue, pvalue = f_test_of(*test)
            lines[name] = fvalue, test.df, test.df_denom if test.df else np.nan, pvalue
    if short:
        warn(
            f"Only the estimable part of {listing(short)} is tested, as df_num shows; where there "
            f"is none, the test is NaN. {_why(grid)}"
        )
    columns = ["F", "df_num", "df_denom", "pvalue"]
    return pd.DataFrame(list(lines.values()), pd.Index(list(lines), name="term"), columns, float)


def _effects(grid: ReferenceGrid, own: Equation) -> Iterator[tuple[Term, list[Term]]]:
    """Yield each term with the factorial effects that it adds: ``a:b`` beside ``a`` has b too."""
    layout, taken, found = own.layout, {frozenset[Hashable]()}, {}
    # Two spellings of one factor, such as a and C(a), have the same effects.
    keys = {code: grid.axis_of(factor) or code for code, factor in layout.factors.items()}
    for term in sorted(layout.blocks, key=len):
        numeric = [code for code in term if code not in layout.levelled]
        levelled = {keys[code]: code for code in term if code in layout.levelled}.values()
        subsets = (s for size in range(len(term) + 1) for s in combinations(levelled, size))
        effects = {frozenset((*numeric, *(keys[c] for c in s))): (*numeric, *s) for s in subsets}
        found[term] = [effect for key, effect in effects.items() if key not in taken]
        taken.update(effects)
    return ((term, found[term]) for term in layout.blocks if found[term])


def _contrasts(grid: ReferenceGrid, own: Equation, effect: Term) -> Floats:
    """Return the products of some factors' changes, averaged over the other variables.

    A variable of the grid changes in every term that uses it, and any other factor by itself.
    """
    layout = own.layout
    axes = {code: grid.axis_of(layout.factors[code]) for code in effect}
    kept = [name for name in axes.values() if name is not None]
    codes = [code for code, name in axes.items() if name is None]
    count = prod(len(_changes(layout.factors[code], False)) for code in codes)
    rows: Floats = np.zeros((*grid.shape(kept), count, len(grid.sample.names)))
    for block in layout.all_blocks:
        pairs = zip(block.subterm, block.picks, strict=True)
        used = {code: (reduced, picks) for (code, reduced), picks in pairs}
        others = (layout.factors[code] for code in used if code not in codes)
        reached = {name for factor in others for name in grid.variables_of(factor)}
        if (width := len(block.names)) and used.keys() >= set(codes) and reached >= set(kept):
            product = np.ones((1, width))
            for code in codes:
                changes = _changes(layout.factors[code], used[code][0])[:, used[code][1]]
                product = (product[:, None] * changes).reshape(-1, width)
            means = average(grid, tables(grid, layout, block, codes), width, kept, False)
            rows[..., own.start + block.start :][..., :width] = means[..., None, :] * product
    for axis in range(len(kept)):
        rows = np.moveaxis(rows, axis, 0)
        # A level that this equation lacks cannot be the one that the others are compared with.
        first = np.argmin([np.isnan(level).sum() for level in rows])
        later = np.delete(rows, first, axis=0)
        rows = np.moveaxis(without_rounding(later - rows[first], np.abs(later)), 0, axis)
    return rows.reshape(prod(rows.shape[:-1]), rows.shape[-1])


def _changes(factor: TermFactor, reduced: bool) -> Floats:
    """Return how a factor's columns change from its first level to each other, or by a unit."""
    if factor.levels is not None:
        rows = coding_of(factor, reduced)
        return without_rounding(rows[1:] - rows[0], np.abs(rows[1:]))
    units = np.eye(len(factor.names))
    if factor.spare is None:
        return units
    return np.delete(units - units[factor.spare], factor.spare, axis=0)


def _estimable(fit: Fit, rows: Floats) -> Floats:
    """Return the estimable combinations of some contrasts, with orthonormal weights.

    Satterthwaite's df depend on the basis, and this one does not depend on the coding.
    """
    part, units = estimable_part(fit.solution.structure, rows), positive(column_norms(rows))
    if fit.satterthwaite is not None and 0 < len(part) == np.linalg.matrix_rank(part / units):
        weights = np.linalg.lstsq((rows / units).T, (part / units).T, rcond=None)[0]
        turn = solve_upper(triangle(weights), np.eye(len(part)), transpose=True)
        return without_rounding(turn @ part, np.abs(turn) @ np.abs(part))
    return part
