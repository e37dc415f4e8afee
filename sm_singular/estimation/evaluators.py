"""The two ways to evaluate a description that brings no way of its own."""

import numpy as np

from ..linalg.arrays import Floats
from .patterns import SMALL_ORDER, evaluate_blocks, reduce_groups
from .problem import Evaluation, Problem
from .space import Evaluator, Space


def by_form(problem: Problem, space: Space, arranged: object) -> Evaluator:
    """Factor the whole of V at each point, as a fit would."""
    return lambda point: problem.evaluate(space.at(point, 1.0).form(arranged))


def default_evaluator(problem: Problem, space: Space, arranged: object) -> Evaluator:
    """Write out one block for each pattern, if V is regular and its blocks are small or dense.

    Two groups have the same pattern if their rows agree in all the other variables.
    """
    family, variables = space.at(space.starts[0], 1.0), problem.variables
    form, groups = family.form(arranged), variables.codes("groups")
    written = form.is_dense or np.bincount(groups).max() <= SMALL_ORDER
    if not (written and family.correlates and problem.fit.rank_V == variables.n):
        return by_form(problem, space, arranged)
    sites = variables.codes(*(role for role in variables.columns if role != "groups"))
    patterns = reduce_groups(groups, sites, problem.data)
    shown = np.concatenate([own.rows.ravel() for own in patterns])
    few, place = family.arrange(variables.take(shown)), np.empty(variables.n, np.intp)
    place[shown] = np.arange(len(shown))

    def evaluate(point: Floats) -> Evaluation | None:
        form = space.at(point, 1.0).form(few)
        if form.is_stiff:
            return by_form(problem, space, arranged)(point)
        return evaluate_blocks(patterns, [form.submatrices(place[own.rows]) for own in patterns])

    return evaluate
