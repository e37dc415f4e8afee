"""The free block of `Unstructured`, on the support that the data settle.

The block is ``P T T' P'``. P is the root of the residuals' covariance, and has fewer columns
than rows if they meet exact relations. ``T = inv(U) exp(diag(z))``, where U is unit lower
triangular: in these coordinates each level is a regression on those before it.
"""

from functools import partial

import numpy as np
from scipy.linalg import lapack

from ..covariance.dense.pairwise import Grouping
from ..families.base import AnyFamily
from ..families.correlations import Unstructured
from ..inference.estimated import Reported
from ..linalg.arrays import Floats
from ..linalg.triangles import column_norms, positive
from ..tolerances import FUNCTION_NOISE
from .patterns import evaluate_blocks, reduce_groups
from .problem import Evaluation, Problem
from .relations import by_group, starting_root
from .space import Coordinate, Evaluator, Space, space_of

# A standard deviation that falls by this logarithm from its start is on its way to zero.
_COLLAPSE = 8.0

_TOO_FEW = (
    "There are too few groups to estimate the block of Unstructured: {groups:,}, of which "
    "{complete:,} have all {levels} levels. The estimate turns singular, which with so few "
    "would invent exact relations. Add groups, fit fewer regressors, or use a V with fewer "
    "parameters, such as Exchangeable or ARMA."
)


class _Block:
    """The block at a point, for a root P of the start."""

    def __init__(self, root: Floats) -> None:
        self.root, self.rank = root, root.shape[1]
        self.below = np.tril_indices(self.rank, -1)

    def parts(self, point: Floats) -> tuple[Floats, Floats]:
        """Return inv(U) and T. The first standard deviation stays, as the scale is profiled."""
        unit = np.eye(self.rank)
        unit[self.below] = point[self.rank - 1 :]
        inverse = lapack.dtrtri(unit, lower=1)[0]
        return inverse, inverse * np.exp(np.append(0.0, point[: self.rank - 1]))

    def at(self, point: Floats, scale: float) -> Floats:
        """Return the block."""
        factor = self.root @ self.parts(point)[1]
        return factor @ factor.T * scale

    def gradient(self, point: Floats, in_block: Floats) -> Floats:
        """Turn the derivatives in the block's entries into those in the coordinates."""
        inverse, lower = self.parts(point)
        in_lower = 2 * self.root.T @ in_block @ self.root @ lower
        in_unit = -inverse.T @ in_lower @ lower.T
        return np.append((in_lower * lower).sum(axis=0)[1:], in_unit[self.below])

    def locate(self, block: Floats) -> Floats:
        """Return the point of a block; NaN if it is singular on this support."""
        sizes = positive(column_norms(self.root.T))[:, None]
        back = np.linalg.pinv(self.root / sizes) / sizes.T
        lower, failed = lapack.dpotrf(back @ block @ back.T, lower=1)
        if failed:
            return np.full(self.rank * (self.rank + 1) // 2 - 1, np.nan)
        unit = np.linalg.inv(lower / lower.diagonal())
        return np.append(np.log(lower.diagonal()[1:] / lower[0, 0]), unit[self.below])


@space_of.register
def _unstructured(family: Unstructured, problem: Problem) -> Space:
    levels, grouping = family._settings["_levels"], family.arrange(problem.variables)
    present = by_group(grouping, np.ones(len(grouping.sites), bool))
    counts = {"groups": len(present), "complete": present.all(axis=1).sum(), "levels": len(levels)}
    refusal = _TOO_FEW.format(**counts)
    under = (lambda block: family._with(block=block)) if problem.whole else None
    root = starting_root(problem, grouping, "The block of Unstructured", refusal, under)
    support = family._with(block=root @ root.T) if root.shape[1] < len(root) else None
    block, pairs = _Block(root), list(zip(*np.triu_indices(len(levels), 1), strict=True))
    deviation = Coordinate("block", -_COLLAPSE, _COLLAPSE, refusal=refusal)
    if counts["complete"] >= len(levels) + problem.fit.n_free:
        # So many groups meet no relation by accident, and the start may have been poor.
        deviation = Coordinate("block", -3 * _COLLAPSE, 3 * _COLLAPSE)
    coordinates = [deviation] * (block.rank - 1)
    coordinates += [Coordinate("block")] * len(block.below[0])

    def report(point: Floats, scale: float) -> list[Reported]:
        matrix = block.at(point, scale)
        own = [Reported(f"var({level})", matrix[i, i], 0.0) for i, level in enumerate(names)]
        return own + [Reported(f"cov({names[i]}, {names[j]})", matrix[i, j]) for i, j in pairs]

    def locate(other: AnyFamily) -> Floats:
        at = other._settings["_levels"].get_indexer(levels)
        return block.locate(other._parameters["block"][np.ix_(at, at)])

    names = levels.tolist()
    return Space(
        coordinates,
        np.zeros((1, len(coordinates))),
        lambda point, scale: family._with(block=block.at(point, scale)),
        report,
        locate,
        sized=True,
        support=support,
        evaluator=partial(_evaluator, block, grouping),
    )


def _evaluator(block: _Block, grouping: Grouping, problem: Problem) -> Evaluator:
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

        entries = block.at(point, 1.0).ravel()
        blocks = [entries[at] + null for at, null in zip(cells, fill, strict=True)]
        found = evaluate_blocks(patterns, blocks, chain)
        return found and found._replace(logpdet=found.logpdet - excess)

    return evaluate
