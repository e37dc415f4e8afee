"""Solving a sample, and what to say when y contradicts the exact relations."""

import numpy as np

from ..core.reduced import constraints, merge
from ..core.solution import Solution, solve
from ..core.tolerances import NULL_SPACE_MARGIN, PRINTED_MISFIT
from ..errors import InconsistencyWarning, InconsistentModelError, warn
from ..inputs.sample import Sample
from .options import FitOptions

# Rows whose misfit is at least this share of the largest are named.
_NAMED = 0.25


def solve_sample(sample: Sample, options: FitOptions) -> Solution:
    """Solve the model under its constraints, and apply `on_inconsistent`."""
    solution = solve_quietly(sample, options)
    if solution.misfit:
        _report(sample, solution, options.constraints is not None)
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


def _worst_misfit(sample: Sample, solution: Solution) -> tuple[float, str]:
    """Return the largest change that y needs, and where."""
    if sample.stored is None:
        exact_rows = max(sample.reduced.nobs - sample.reduced.rank_V, 1)
        return solution.misfit / exact_rows**0.5, "the typical exact row"
    sizes = np.abs(sample.table.correction(solution.params))
    return float(sizes.max()), sample.name_rows(np.flatnonzero(sizes >= _NAMED * sizes.max()))


def _report(sample: Sample, solution: Solution, constrained: bool) -> None:
    worst, where = _worst_misfit(sample, solution)
    moments, policy = sample.reduced.moments, sample.settings.on_inconsistent
    if worst <= NULL_SPACE_MARGIN * sample.endog_eps * (abs(moments.mean) + moments.std):
        return
    share = worst / moments.std if moments.std else np.inf
    text = (
        f"{sample.endog_name} is inconsistent with the exact relations that V"
        f"{' and the constraints impose' if constrained else ' imposes'}: it misses them by up to "
        f"{worst:.3g} ({100 * share:.2g}% of its standard deviation), at {where}."
    )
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
