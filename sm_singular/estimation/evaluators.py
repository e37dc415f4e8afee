"""The ways to evaluate the likelihood at a point, and the choice among them by V's structure."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from ..covariance.factor import Piece
from ..covariance.rounding.accuracy import Accuracy
from ..covariance.rounding.spectrum import Findings
from ..covariance.structured.summands import Summands
from ..families.base import AnyFamily
from ..families.space import CommonBlock, LevelVariances, RandomEffects, Space
from ..linalg.arrays import Floats
from ..linalg.penalised import NormalEquations, congruent
from ..linalg.triangles import triangle
from ..tolerances import FUNCTION_NOISE, STIFF
from .patterns import SMALL_ORDER, evaluate_blocks, reduce_groups
from .problem import Evaluation, Problem, square_triangle

#: The evaluation at a point; None where V is invalid, or loses rank.
Evaluator = Callable[[Floats], Evaluation | None]

# Up to this many variances around a correlation, the derivatives are all by differences.
_FEW_LEVELS = 8


def evaluator_for(problem: Problem, space: Space[AnyFamily], arranged: object) -> Evaluator:
    """Return the quickest evaluator that serves."""
    structure, is_regular = space.structure, problem.fit.rank_V == problem.variables.n
    if problem.sample.absorbed is not None:
        return by_form(problem, space, arranged)
    if isinstance(structure, RandomEffects):
        if (covs := structure.covs) is None:
            return by_form(problem, space, arranged)
        evaluate = by_cross_products(problem, structure.summands)
        return lambda point: evaluate(covs(point))
    if isinstance(structure, CommonBlock):
        return _by_common_block(problem, structure)
    if isinstance(structure, LevelVariances):
        if structure.correlation is None:
            return _by_level(problem, structure)
        if is_regular and structure.variances.moving.sum() > _FEW_LEVELS:
            return _by_level_around(problem, structure, len(space.coordinates))
    return _by_pattern(problem, space, arranged) or by_form(problem, space, arranged)


def by_form(problem: Problem, space: Space[AnyFamily], arranged: object) -> Evaluator:
    """Factor the whole of V at each point, as a fit would."""
    return lambda point: problem.evaluate(space.at(point, 1.0).form(arranged))


def _by_pattern(problem: Problem, space: Space[AnyFamily], arranged: object) -> Evaluator | None:
    """Write out one block for each pattern, if V is regular and its blocks are small or dense.

    Two groups have the same pattern if their rows agree in all the other variables.
    """
    family, variables = space.at(space.starts[0], 1.0), problem.variables
    form, groups = family.form(arranged), variables.codes("groups")
    written = form.is_dense or np.bincount(groups).max() <= SMALL_ORDER
    if not (written and family.correlates and problem.fit.rank_V == variables.n):
        return None
    sites = variables.codes(*(key for key in variables.columns if key != "groups"))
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


def _by_common_block(problem: Problem, structure: CommonBlock) -> Evaluator:
    """Take each pattern's block from the common one, and give the gradient too."""
    grouping, block = structure
    patterns, order = reduce_groups(grouping.groups, grouping.sites, problem.data), len(block.root)
    levels = [grouping.sites[own.rows] for own in patterns]
    cells = [at[:, :, None] * order + at[:, None, :] for at in levels]
    every = np.concatenate([at.ravel() for at in cells])
    # A multiple of the projector on a block's null space makes it regular, and changes no whitened
    # row, since the data lie in the column space.
    fill, excess = [np.zeros(1)] * len(cells), 0.0
    if block.rank < order:
        size = np.square(block.root).sum() / order
        for i, at in enumerate(levels):
            axes, lengths, _ = np.linalg.svd(block.root[at], full_matrices=False)
            kept = lengths > FUNCTION_NOISE * size**0.5
            fill[i] = size * (np.eye(at.shape[1]) - axes * kept[:, None] @ axes.transpose(0, 2, 1))
            excess += patterns[i].counts @ (at.shape[1] - kept.sum(axis=1)) * np.log(size)

    def evaluate(point: Floats) -> Evaluation | None:
        def chain(derivatives: list[Floats]) -> Floats:
            total = np.bincount(every, np.concatenate([a.ravel() for a in derivatives]), order**2)
            return block.gradient(point, total.astype(float).reshape(order, order))

        entries = block.value(point).ravel()
        blocks = [entries[at] + null for at, null in zip(cells, fill, strict=True)]
        found = evaluate_blocks(patterns, blocks, chain)
        return found and found._replace(logpdet=found.logpdet - excess)

    return evaluate


def _by_level(problem: Problem, structure: LevelVariances) -> Evaluator:
    """Reduce the rows of each level once."""
    codes, ratios, _ = structure
    counts = np.bincount(codes)
    parts = np.split(problem.data[np.argsort(codes, kind="stable")], np.cumsum(counts)[:-1])
    parts = [triangle(rows) for rows in parts]
    rows, owners = np.vstack(parts), np.repeat(np.arange(len(parts)), [len(a) for a in parts])

    def evaluate(point: Floats) -> Evaluation:
        variances = ratios.value(point)
        whitened = rows / np.sqrt(variances)[owners, None]

        def gradient(weights: Floats) -> Floats:
            shares = np.square(whitened @ weights).sum(axis=1)
            return (counts - np.bincount(owners, shares))[ratios.moving]

        heavy_first = whitened[np.argsort(variances[owners], kind="stable")]
        return Evaluation(
            square_triangle([heavy_first]), float(counts @ np.log(variances)), gradient
        )

    return evaluate


def _by_level_around(problem: Problem, structure: LevelVariances, n_coordinates: int) -> Evaluator:
    """Evaluate with a gradient, which for all the variances together takes one more pass."""
    codes, ratios, correlation = structure
    assert correlation is not None
    moving, counts = ratios.moving, np.bincount(codes).astype(float)
    cut = int(moving.sum())

    # The correlation at a point, and at a difference each way in each of its coordinates.
    @lru_cache(maxsize=1 + 2 * (n_coordinates - cut))
    def pieces(*point: float) -> list[Piece]:
        form = correlation(np.array(point))
        return list(form.factor(Accuracy(None, form.eps), Findings()))

    def squares(point: Floats, rows: Floats) -> float:
        return sum(f.logpdet + np.square(f.transform(rows[at])).sum() for at, f in pieces(*point))

    def evaluate(point: Floats) -> Evaluation | None:
        own, inner = ratios.value(point[:cut]), point[cut:]
        data, factors = problem.data / np.sqrt(own)[codes, None], pieces(*inner)
        if not (own.all() and all(factor.noisy.all() for _, factor in factors)):
            return None

        def gradient(weights: Floats) -> Floats:
            rows, shares = data @ weights, np.empty(len(data))
            for at, factor in factors:
                shares[at] = (rows[at] * factor.adjoint(factor.transform(rows[at]))).sum(axis=1)
            shifts = 1e-4 * np.eye(len(inner))
            slopes = [(squares(inner + h, rows) - squares(inner - h, rows)) / 2e-4 for h in shifts]
            return np.append((counts - np.bincount(codes, shares))[moving], np.array(slopes))

        top = square_triangle([factor.transform(data[at]) for at, factor in factors])
        logpdet = float(counts @ np.log(own)) + sum(factor.logpdet for _, factor in factors)
        return Evaluation(top, logpdet, gradient)

    return evaluate


def by_cross_products(
    problem: Problem, summands: Summands
) -> Callable[[list[Floats]], Evaluation | None]:
    """Evaluate ``I + Z L L' Z'`` from Z'Z, Z'A and A'A, at a cost that the rows do not raise."""

    def in_full(covs: list[Floats]) -> Evaluation | None:
        return problem.evaluate(summands.form(covs, 1.0))

    if not summands.is_sparse:
        return in_full
    data = problem.data
    sums, total = summands.design.T @ data, data.T @ data

    def evaluate(covs: list[Floats]) -> Evaluation | None:
        root = summands.root(covs)
        equations = NormalEquations.of(congruent(summands.gram, root))
        if equations is None:
            return in_full(covs)
        explained = equations.forward(root.T @ sums)
        upper, failed = lapack.dpotrf(total - explained.T @ explained)
        # The subtraction must leave most digits, above all of the residuals' sum of squares.
        left = upper.diagonal() ** 2 / total.diagonal()
        if failed or left.min() * STIFF**2 < 1 or left[-1] * STIFF < 1:
            return in_full(covs)
        return Evaluation(upper, equations.logdet)

    return evaluate
