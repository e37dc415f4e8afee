"""Feasible GLS with one block that all groups share."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from numbers import Real
from typing import TypedDict

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ...core.solution import Solution
from ...data.doubtful.unintended_factors import costly_factor
from ...errors import RankWarning, warn
from ...inference.consistency import solve_quietly
from ...inference.fit import Fit
from ...inference.options import FitOptions, check_maxiter
from ...linalg.arrays import Floats
from ...sample.sample import Sample
from ...tolerances import DISTINCT_GAIN, EPS, PRINTED_EIGENVALUE, STILL_FALLING
from ..relations import unmet_sum
from ..rivals import warn_of_rival
from .block_estimate import BlockEstimate
from .maxima import LocalMaximum, other_maxima
from .slots import Groups, slot_labels

#: By default, the block has settled when it moves by no more than this.
RTOL = 1e-10

# A start need not have settled, but it must have reached any exact relation.
_START_ITERATIONS = 200


class History(TypedDict):
    """What the iterations went through. `params` and `block` begin with the start."""

    params: list[Floats]
    block: list[Floats]
    change: list[float]
    iterations: int
    converged: bool
    labels: Sequence[Hashable] | None


def feasible_fit(
    sample: Sample,
    options: FitOptions,
    maxiter: int,
    rtol: float,
    call: str | None = "iterative_fit",
) -> tuple[Fit, History]:
    """Estimate the shared block; return the fit under it, and the history of the iterations.

    `call` is named in the warning that the block has not settled; None gives no such warning.
    """
    check_maxiter(maxiter)
    if not (isinstance(rtol, Real) and 0 <= rtol < np.inf):
        raise ValueError(f"rtol is {rtol!r}. Give a finite number that is not negative.")
    groups = Groups(sample)
    block, history, maxima = _iterate(sample, groups, options, int(maxiter), float(rtol))
    fit = Fit.of(groups.sample(block.matrix, block.eps), options)
    history["params"].append(fit.params.copy())
    if sample.settings.tol is None:
        _report_near_relation(sample, groups, block)
    if call and not history["converged"]:
        warn(
            f"{call} did not converge in {maxiter} iteration{'s' * (maxiter > 1)}: the "
            f"block last moved by {history['change'][-1]:.2g}, and rtol is {rtol:.2g}. The "
            "results are those of the last block. Raise maxiter or rtol.",
            ConvergenceWarning,
        )
    for other in maxima[1:] if history["converged"] else []:
        # Under a loose rtol the fit is not quite at the highest, which must not pass for a rival.
        params = fit.params + other.params - maxima[0].params
        if warn_of_rival(fit, params, maxima[0].gain - other.gain):
            break
    return fit, history


def settled_block(sample: Sample, options: FitOptions) -> BlockEstimate:
    """Return the estimate of the shared block, as the start of a search in a larger family."""
    groups = Groups(sample)
    block = _iterate(sample, groups, options, _START_ITERATIONS, RTOL)[0]
    if sample.settings.tol is None:
        _report_near_relation(sample, groups, block)
    return block


def _iterate(
    sample: Sample, groups: Groups, options: FitOptions, maxiter: int, rtol: float
) -> tuple[BlockEstimate, History, list[LocalMaximum]]:
    """Return the last block, the history up to the fit that it calls for, and any maxima seen.

    Where the block first settles, it moves on to a higher maximum if there is one.
    """
    table = sample.table
    declared = groups.start_rank()
    solution = first = solve_quietly(sample, options)
    if not groups.complete.any():
        _require_groups(sample, groups, first, max(declared, 1))
    block = BlockEstimate.none(len(groups.start))
    params, blocks, changes = [], [groups.start.copy()], [np.inf]
    maxima: list[LocalMaximum] = []
    for iteration in range(maxiter):
        if iteration:
            table = groups.table(block.matrix, block.eps)
            solution = solve_quietly(replace(sample, summary=table.reduced), options)
        residuals = groups.residuals(table, solution)
        gap_before = block.gap
        block = block.with_relations(residuals).refitted(residuals)
        change = block.change_from(blocks[-1])
        stalled = changes[-1] <= change <= block.rounding(residuals)
        # An eigenvalue on its way to zero barely moves the entries.
        falling = block.gap < STILL_FALLING * gap_before
        settled = (change <= rtol or stalled) and not falling
        if settled:
            if sample.endog_eps > EPS and any(each.is_exact for each in groups.sums()):
                # Only a sum shows that what lies within y's last digits is not a small error.
                residuals = groups.residuals(table, solution, sample.endog_eps)
            smaller = block.with_relations(residuals, max(block.floor, sample.settings.tol or 0.0))
            if smaller is not block:
                block = smaller.refitted(residuals)
                settled, change = False, np.inf
        if block.rank < declared or block.weakest < block.floor:
            _require_groups(sample, groups, first, declared)
        if settled and maxiter > 1 and not maxima:
            maxima = other_maxima(groups.spread(groups.exog), residuals, solution, block)
            if maxima and maxima[0].gain > DISTINCT_GAIN:
                block = replace(block, cov=maxima[0].cov)
                settled, change = False, block.change_from(blocks[-1])
        params.append(solution.params.copy())
        blocks.append(block.matrix.copy())
        changes.append(change)
        if settled:
            break
    history = History(
        params=params,
        block=blocks,
        change=changes[1:],
        iterations=len(params),
        converged=bool(settled),
        labels=slot_labels(sample),
    )
    return block, history, maxima


def _require_groups(sample: Sample, groups: Groups, solution: Solution, rank: int) -> None:
    """Refuse a singular estimate that the count of the groups is enough to explain.

    The coefficients can cancel a weighted sum of the residuals in some groups, and the
    weights can in ``rank - 1`` more. A relation means something only beyond those.
    """
    total, complete = len(groups.present), int(groups.complete.sum())
    absorbed = groups.absorbed(solution)
    if complete >= rank + absorbed:
        return
    count = f"{total}" if complete == total else f"{complete} complete ones among {total}"
    raise ValueError(
        f"There are too few groups to estimate the block: {count}, where a block of rank {rank} "
        f"needs {rank + absorbed}, since the coefficients use up {absorbed}. With fewer, the "
        "estimate is singular by accident and would invent exact relations. Add groups, fit "
        "fewer equations or regressors, or start from a singular block that states the "
        "relations which do hold." + costly_factor(sample.design, sample.n)
    )


def _report_near_relation(sample: Sample, groups: Groups, block: BlockEstimate) -> None:
    """Warn if the block is regular where the data meet a relation, or nearly so."""
    regular = block.rank == len(block.matrix)
    unmet = unmet_sum(groups.sums(), block.matrix) if regular else None
    if unmet is None and block.weakest >= PRINTED_EIGENVALUE:
        return
    cause = "the residuals almost meet a linear relation"
    if unmet is not None:
        cause = unmet.described(sample.endog_name)
    if unmet is not None and unmet.is_exact:
        warn(
            f"{cause}, but the residuals do not sum to zero, so the estimated block is regular "
            "and df_resid is too large. Start from a singular block such as np.eye(m) - 1 / m for "
            "m shares, which makes the fit add up from the first iteration.",
            RankWarning,
        )
        return
    warn(
        f"The estimated block is nearly singular: {cause}. On a unit diagonal it has the "
        f"eigenvalue {block.weakest:.1e}, which was fitted as a true variance. If it is the "
        "rounding of printed data, make the data meet the relation, or start from a singular "
        "block such as np.eye(m) - 1 / m for m shares. Otherwise give the model a smaller tol "
        "to confirm it.",
        RankWarning,
    )
