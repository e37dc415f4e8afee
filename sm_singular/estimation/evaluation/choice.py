"""The choice of an evaluator by V's structure and size."""

import numpy as np

from ...families.base import AnyFamily
from ...families.space import CommonBlock, Isotropic, LevelVariances, RandomEffects, Scale, Space
from ...limits import check_parameters
from ...linalg.arrays import Floats, Ints
from ..problem import Evaluation, Evaluator, Problem
from .blocks import LinearBlocks
from .levels import by_level
from .patterns import of_any_family, of_common_block
from .sums import by_cross_products, of_sum

# Blocks up to this order are always written out.
_SMALL_ORDER = 32

# Larger ones are if they take less work than differences would. Those need an evaluation for each
# pair of parameters, and a factor of V costs at least this many operations.
_LEAST_WORK = 1e6

# The most numbers that the derivatives of one block may take.
_MOST_ENTRIES = 2e7

# From this many variances around a correlation, their derivatives are not written out.
_MANY_LEVELS = 32


def evaluator_for(problem: Problem, space: Space[AnyFamily], arranged: object) -> Evaluator:
    """Return the quickest evaluator that serves."""
    structure, count = space.structure, len(space.coordinates)
    by_levels = (
        structure if isinstance(structure, LevelVariances) and problem.has_all_columns else None
    )
    is_regular = problem.sample.table.reduced.rank_V == problem.variables.n
    if (
        by_levels
        and count
        and (by_levels.correlation is None or (is_regular and count > _MANY_LEVELS))
    ):
        return by_level(problem, by_levels)
    check_parameters(count)

    def in_full(point: Floats) -> Evaluation | None:
        """Factor the whole of V, as a fit would."""
        return problem.evaluate(space.at(point, 1.0).form(arranged))

    if count and problem.has_all_columns and isinstance(structure, CommonBlock):
        return of_common_block(problem, structure).evaluate
    if not (count and problem.has_all_columns and is_regular):
        return in_full

    def is_affordable(orders: Ints, is_dense: bool) -> bool:
        work = np.sum(orders[orders > _SMALL_ORDER] ** 3.0)
        fits = count * orders.max() ** 2.0 <= _MOST_ENTRIES
        return bool(fits and (is_dense or work <= _LEAST_WORK * count**2))

    if isinstance(structure, RandomEffects):
        if (blocks := of_sum(problem, structure, is_affordable)) is not None:
            return _unless_stiff(blocks, in_full)
        if space.scale is Scale.SEARCHED or not structure.summands.is_sparse:
            return in_full
        evaluate = by_cross_products(problem, structure.summands)
        return lambda point: evaluate(structure.covs(point)) or in_full(point)
    family, orders = space.at(space.starts[0], 1.0), np.bincount(problem.variables.codes("groups"))
    is_dense = family.form(arranged).is_dense
    is_written = family.correlates and is_affordable(orders, is_dense)
    if not (is_dense or isinstance(structure, Isotropic)):
        is_written = is_written and orders.max() <= _SMALL_ORDER
    if not is_written:
        return by_level(problem, by_levels) if by_levels else in_full
    blocks = of_any_family(problem, space)
    return blocks.evaluate if is_dense else _unless_stiff(blocks, in_full)


def _unless_stiff(blocks: LinearBlocks, in_full: Evaluator) -> Evaluator:
    """Leave it to V's own factor where blocks that are written out would lose digits."""

    def evaluate(point: Floats) -> Evaluation | None:
        found = blocks.evaluate(point)
        return found if found and found.partials else in_full(point)

    return evaluate
