"""Solving a sample, and what to say when y contradicts the exact relations."""

from dataclasses import replace

import numpy as np

from ..chunked.misfits import Misfits
from ..chunked.places import rows_at
from ..core.reduced import constraints, merge
from ..core.rounding.residue import stored_rounding
from ..core.solution import Solution, solve
from ..errors import InconsistencyWarning, InconsistentModelError, warn
from ..linalg.arrays import Floats
from ..sample.sample import Sample
from ..tolerances import NULL_SPACE_MARGIN, PRINTED_MISFIT, ROUNDED_MISFIT
from .accidents import likely_causes, report_accidents
from .doubts import report_rounding
from .options import FitOptions

# Rows whose misfit is at least this share of the largest are named.
_NAMED = 0.25
_SHOWN = 5


def solve_sample(sample: Sample, options: FitOptions) -> Solution:
    """Solve the model under its constraints, and apply `on_inconsistent`."""
    solution = solve_quietly(sample, options)
    constrained = options.constraints is not None
    allowed = ROUNDED_MISFIT * sample.reduced.moments.std if solution.excused else 0.0
    if solution.misfit:
        _report(sample, solution.params, constrained)
    elif solution.excused > allowed:
        # Rounding in X moves the relations, but cannot cause what y misses of the nearest ones.
        believed = solve(replace(solution.reduced, relation_tol=0.0))
        if believed.misfit > allowed:
            _report(sample, believed.params, constrained, allowed)
    report_accidents(sample, solution)
    report_rounding(solution.structure.doubts, sample.names)
    return solution


def solve_quietly(sample: Sample, options: FitOptions) -> Solution:
    """Solve the model under its constraints, projecting y if it is inconsistent."""
    reduced = sample.reduced
    if options.constraints is not None:
        imposed = constraints(*options.constraints)
        if solve(imposed).misfit:
            raise InconsistentModelError(
                "The constraints contradict each other: no coefficients meet them all. Remove one, "
                "or keep the columns that they need."
            )
        reduced = merge([reduced, imposed])
    return solve(reduced, options.method, options.u_matrix(reduced.p))


def _worst_with_rows(sample: Sample, params: Floats) -> tuple[float, str]:
    """Return the largest change that any y needs, and the rows that need much."""
    sizes = np.abs(sample.within.correction(params))
    worst = float(sizes.max())
    return worst, sample.name_rows(np.flatnonzero(sizes >= _NAMED * worst))


def _worst_without_rows(sample: Sample, params: Floats) -> tuple[float, str]:
    misfits = Misfits.of_sample(sample)
    sizes, typical, further = misfits.sizes(params)
    worst = max(float(sizes.max(initial=0.0)), typical)
    named = np.flatnonzero(sizes >= _NAMED * worst)
    # The rows that were kept are a selection, so only the worst few are told, and no count.
    shown = named[np.argsort(-sizes[named], kind="stable")[:_SHOWN]]
    where = rows_at([misfits.names[i] for i in shown]) if len(shown) else "rows that are gone"
    where += ", among others" * (len(shown) < len(named))
    if worst <= PRINTED_MISFIT * sample.reduced.moments.std < further:
        # Only the rows could show that the misfit is spread thinly enough to pass.
        worst, where = further, f"worst, in rows that cannot be checked: {sample.absence}"
    return worst, where


def _report(sample: Sample, params: Floats, constrained: bool, allowed: float = 0.0) -> None:
    measure = _worst_without_rows if sample.stored is None else _worst_with_rows
    worst, where = measure(sample, params)
    moments, policy = sample.reduced.moments, sample.settings.on_inconsistent
    by_type = NULL_SPACE_MARGIN * sample.endog_eps * (abs(moments.mean) + moments.std)
    if worst <= max(by_type, allowed) or worst <= stored_rounding(sample.reduced, params):
        return
    share = worst / moments.std if moments.std else np.inf
    percent = format(100 * share, ".2g" if share < 0.1 else ",.0f")
    text = (
        f"The response {sample.endog_name} is inconsistent with the exact relations that V"
        f"{' and the constraints impose' if constrained else ' imposes'}: it misses them by up to "
        f"{worst:.3g} ({percent}% of its standard deviation), at {where}."
    )
    if causes := likely_causes(sample):
        text += f" {causes}"
    ways = "correct the data, give those rows a variance, or add the regressor that is missing"
    if policy == "raise" or (policy == "auto" and share > PRINTED_MISFIT):
        raise InconsistentModelError(
            f"{text} The model calls such data impossible. Either {ways}; or pass "
            "on_inconsistent='project' to fit the nearest consistent data."
        )
    warn(
        f"{text} The nearest consistent data were fitted. If this is more than the rounding of "
        f"printed data, {ways}; on_inconsistent='raise' refuses such data.",
        InconsistencyWarning,
    )
