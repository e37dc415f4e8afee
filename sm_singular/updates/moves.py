"""The solution after an update, from the one before it and the rows or columns that changed."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from ..core.augmented import AFTER_EXOG, ENDOG, ONES
from ..core.moving import SolutionMove, Unsafe, require
from ..core.solution import Solution
from ..covariance.factor import Factor
from ..inference.consistency import solve_quietly
from ..inference.fit import Fit
from ..linalg.arrays import Floats, Ints
from ..linalg.triangles import column_norms, triangle
from ..store.leaf import Leaf, is_wide
from ..store.table import Table
from ..tolerances import (
    FUNCTION_NOISE,
    MOVE_CONDITION,
    MOVE_MARGIN,
    ORDINARY_LENGTH,
    RESIDUE_VALUES,
    SECOND_ORDER,
)
from .step import Step

#: Makes the move from one table to the next.
Change: TypeAlias = Callable[[SolutionMove, Table, Table], None]

# More columns than this are as soon reduced with the others.
_FEW_COLUMNS = 16


def moved(fit: Fit, step: Step, change: Change) -> Solution | None:
    """Return the solution of the step, or None if that must be solved from the rows."""
    old = fit.sample
    new, options = step
    if not is_wide(len(old.names)) or old.stored is None or new.absorbed or old.absorbed:
        return None
    if fit.sandwich is not None:
        # It takes a pass over the rows in any case.
        return None
    ranks = fit.solution.ranks
    if ranks.rank_V < ranks.nobs and (new.accidents or (new.family and new.family.accidents())):
        # Whether the exact rows are accidents is judged on the reduced model.
        return None
    try:
        move = SolutionMove(fit.solution, fit.options.constraints is not None)
        change(move, old.table, new.table)
        solution = move.finished(partial(solve_quietly, new, options))
        if options.constraints is not None:
            # They follow the columns by name, and a factor that is coded anew may shift those.
            matrix, values = options.constraints
            terms = np.abs(matrix) @ np.abs(solution.params)
            require((np.abs(matrix @ solution.params - values) <= FUNCTION_NOISE * terms).all())
    except Unsafe:
        return None
    return solution


def by_rows(move: SolutionMove, old: Table, new: Table) -> None:
    """Move by the whole components that the new table has gained and lost."""
    exchange = new.exchange
    if exchange is None or exchange.before() is not old.root:
        raise Unsafe
    require(np.array_equal(old.columns, new.columns))
    at = None if new.is_plain else np.append(new.columns, [ONES, ENDOG])
    for sign, parts in ((1, exchange.added), (-1, exchange.removed)):
        for data, factor in parts:
            data = data if at is None else data[:, at]
            _require_square(factor)
            mapped = factor.transform(move.lowered(data))
            if factor.singular:
                # A row of variance zero is a relation of its own, as a rule.
                require(factor.order > 1)
                noise = factor.exact_rows.noise(data, factor.transform(data))
                move.cancelled_rows(mapped[factor.exact], noise, sign)
                mapped = mapped[factor.noisy]
            move.rows(mapped, sign)
            move.count(sign * len(data), sign * len(mapped))


def _require_square(factor: Factor) -> None:
    """Refuse a map that has further rows, or rows that are neither noisy nor exact."""
    n = len(factor.variances)
    exact = np.count_nonzero(factor.exact) if factor.singular else 0
    require(len(factor.noisy) == n == factor.rank + exact and not factor.costly)


def by_dropped_columns(move: SolutionMove, old: Table, new: Table) -> None:
    """Move by the columns that the new table hides; the others must keep their order."""
    require(new.root is old.root)
    kept = np.zeros(old.width, bool)
    kept[new.columns] = True
    gone = np.flatnonzero(~kept[old.columns])
    require(len(gone) <= _FEW_COLUMNS)
    require(np.array_equal(old.columns[kept[old.columns]], new.columns))
    for j in gone[::-1].tolist():
        move.without_column(j)


def by_added_columns(move: SolutionMove, old: Table, new: Table) -> None:
    """Regress the new columns on the old, with one correction: three passes over the rows.

    `many_columns.regress` would need the reduced model, which a move exists to do without.
    """
    p, k = len(old.columns), len(new.columns) - len(old.columns)
    # `Table.with_columns` stores the old columns in their stored order, and then the new.
    own = np.argsort(np.argsort(old.columns))
    require(0 < k <= _FEW_COLUMNS and new.width == p + k and new.root is not old.root)
    leaves = list(new.root.leaves())
    for each in leaves:
        _require_square(each.factor)
    columns = [each.data[:, p:ONES] for each in leaves]
    sizes = np.max([np.abs(part).max(axis=0) for part in columns], axis=0)
    least = RESIDUE_VALUES[2 if move.ranks.rank_V < move.ranks.nobs else 0]
    require(least < sizes.min() and sizes.max() < ORDINARY_LENGTH)

    def left(slopes: Floats) -> list[Floats]:
        """Return what X leaves of the new columns and of y, leaf by leaf."""
        weights = np.zeros((k + 1, new.width + AFTER_EXOG))
        weights[:, own] = np.vstack([slopes.T, move.centred])
        return [
            each.data[:, [*range(p, p + k), ENDOG]] - offsets - each.data @ weights.T
            for each in leaves
        ]

    def projected(parts: list[Floats]) -> tuple[Floats, Floats]:
        """Return the triangle of the noisy rows, and the first k columns' effects in `root`."""
        noisy = []
        products = np.zeros((k, new.width + AFTER_EXOG))
        for each, part in zip(leaves, parts, strict=True):
            noisy.append(each.factor.transform(part) * each.factor.noisy[:, None])
            products += each.factor.adjoint(noisy[-1][:, :k]).T @ each.data
        return triangle(np.vstack(noisy)), (products[:, own] @ move.root).T

    offsets = np.append(np.zeros(k), move.offset)
    slopes = _slopes_of_exact_rows(move, leaves, own, k)
    top, effects = projected(columns)
    lengths = column_norms(top)
    if slopes.any():
        effects = projected(left(slopes))[1]
    slopes += move.root @ effects
    top, effects = projected(left(slopes))
    require((column_norms(effects) <= SECOND_ORDER * np.abs(top.diagonal()[:k])).all())
    move.with_columns(slopes + move.root @ effects, top, lengths)
    move.reorder(np.argsort(np.append(own, p + np.arange(k)))[new.columns])


def _slopes_of_exact_rows(move: SolutionMove, leaves: list[Leaf], own: Ints, k: int) -> Floats:
    """Return slopes on X that fit the exact rows of the new columns, if those change no rank."""
    p = len(own)
    fixed = []
    for each in leaves:
        if not each.factor.singular:
            continue
        if each.factor.order == 1:
            fixed.append(each.data[each.factor.exact])
            continue
        data = each.data[:, p:]
        mapped = each.factor.transform(data)
        outside = mapped[each.factor.exact]
        noise = each.factor.exact_rows.noise(data, mapped)
        require((MOVE_MARGIN * column_norms(outside) <= column_norms(noise))[:k].all())
    rows = np.vstack(fixed) if fixed else np.empty((0, p + k))
    if not rows[:, p : p + k].any():
        return np.zeros((p, k))
    # Such rows must be all the exact relations, each of them once.
    ranks = move.ranks
    require(len(rows) == ranks.exact == ranks.nobs - ranks.rank_V and not ranks.known.any())
    slopes, _, rank, values = np.linalg.lstsq(rows[:, own], rows[:, p : p + k], rcond=None)
    require(rank == len(rows) and values[-1] * MOVE_CONDITION > values[0] and not move.constrained)
    return slopes
