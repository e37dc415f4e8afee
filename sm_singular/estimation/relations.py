"""The exact relations between the levels of a block that is to be estimated."""

from collections.abc import Callable, Iterator

import numpy as np

from ..covariance.dense.pairwise import Grouping
from ..errors import RankWarning, warn
from ..families.base import AnyFamily
from ..linalg.arrays import Floats, generic_weights
from ..linalg.triangles import column_norms, positive
from ..tolerances import COLUMN_NOISE, FUNCTION_NOISE, PRINTED_EIGENVALUE, PRINTED_MISFIT
from .em.block_estimate import BlockEstimate, Residuals
from .problem import Problem

# The most regressors, over all levels, that are cleared from the residuals to seek relations.
_WIDEST = 500


def by_group(grouping: Grouping, values: np.ndarray) -> np.ndarray:
    """Arrange what has an entry for each row as groups by levels, with zeros if absent."""
    shape = grouping.groups.max() + 1, grouping.sites.max() + 1, *values.shape[1:]
    table = np.zeros(shape, values.dtype)
    table[grouping.groups, grouping.sites] = values
    return table


def starting_root(
    problem: Problem,
    grouping: Grouping,
    title: str,
    refusal: str,
    under: Callable[[Floats], AnyFamily] | None,
) -> Floats:
    """Return a root of the residuals' block, with a column less for each exact relation.

    `under` gives V for a block; without it no relation is sought. Messages call the block
    `title`, and `refusal` is the error for too few groups.
    """
    present = by_group(grouping, np.ones(len(grouping.sites), bool))
    values, order = by_group(grouping, problem.data[:, -1]), present.shape[1]
    for found in _relations(problem, grouping) if under is not None else ():
        if 0 < found.rank < order:
            root: Floats = found.spread @ _start(
                values[:, found.slots], present[:, found.slots], refusal
            )
            assert under is not None
            support = under(root @ root.T)
            # The coefficients may be unable to meet a relation that their columns could.
            spread = problem.sample.reduced.moments.std * len(present) ** 0.5
            if problem.under(support).solution.misfit <= PRINTED_MISFIT * spread:
                return root
    root = _start(values, present, refusal)
    complete = values[present.all(axis=1)]
    if problem.sample.settings.tol is None and len(complete) > 2 * order:
        weakest = np.linalg.svd(complete / positive(column_norms(complete)), compute_uv=False)[-1]
        if weakest**2 < PRINTED_EIGENVALUE:
            warn(
                f"{title} is nearly singular: on a unit diagonal the residuals "
                f"have the eigenvalue {weakest**2:.1e}, which is fitted as a true variance. If it "
                f"is the rounding of printed data, give the model tol={100 * weakest**2:.0e}. "
                "Otherwise give it a smaller tol to confirm it.",
                RankWarning,
            )
    return root


def _start(values: Floats, present: np.ndarray, refusal: str) -> Floats:
    """Return the root of the residuals' covariance, with their correlations shrunk if need be."""
    if len(present) < present.sum(axis=1).max():
        raise ValueError(refusal)
    lengths = column_norms(values)
    lengths = np.where(lengths > COLUMN_NOISE * lengths.max(), lengths, lengths.max())
    correlations = (values / lengths).T @ (values / lengths)
    if np.linalg.eigvalsh(correlations)[0] < COLUMN_NOISE:
        if present.all():
            raise ValueError(refusal)
        correlations = (correlations + np.eye(len(lengths))) / 2
    return np.linalg.cholesky(correlations) * (lengths / np.sqrt(present.sum(axis=0)))[:, None]


def _relations(problem: Problem, grouping: Grouping) -> Iterator[BlockEstimate]:
    """Yield the relations between the levels that more complete groups meet than by accident.

    The residuals of one fit miss a relation that needs other coefficients. So it is sought first
    in what all the levels' regressors together leave, and then in the responses about their means.
    """
    complete = by_group(grouping, np.ones(len(grouping.sites), bool)).all(axis=1)
    data, sample = by_group(grouping, problem.data)[complete], problem.sample
    count, order = data.shape[:2]
    if count < order:
        return
    sizes = np.abs(problem.endog) * max(4 * sample.endog_eps / COLUMN_NOISE, 1.0)
    sizes += np.abs(problem.exog) @ np.abs(problem.solution.params)
    sizes, design = by_group(grouping, sizes)[complete], data[:, :, :-1]
    summed = generic_weights(order) @ design
    trials = [
        (data[:, :, -1], design.reshape(count, -1)),
        (by_group(grouping, problem.endog)[complete], np.ones((count, 1))),
        (data[:, :, -1], summed),
    ]
    for values, columns in trials:
        if columns.shape[1] > _WIDEST and columns is not summed:
            continue
        axes, lengths, _ = np.linalg.svd(columns, full_matrices=False)
        axes = axes[:, lengths > FUNCTION_NOISE * lengths.max(initial=0.0)]
        if count >= order + axes.shape[1]:
            left = values if columns is summed else values - axes @ (axes.T @ values)
            residuals = Residuals(left, sizes, np.ones(left.shape, bool))
            start = BlockEstimate.unrestricted(order)
            # Without a tol, an eigenvalue too small to be factored without doubt is rounding.
            tol = sample.settings.tol
            yield start.with_relations(residuals, start.floor if tol is None else tol)
