"""Linear hypotheses ``L beta = q`` by Rao's Theorem 4.2.

The rows of L fall into independent ones that have a variance, and combinations that
the exact relations fix. The second kind must hold outright; the first is tested.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ..linalg.arrays import Flags, Floats, Ints
from ..linalg.echelon import Echelon, echelon
from ..linalg.triangles import column_norms, pivoted_triangle, positive, solve_upper
from ..tolerances import (
    COLUMN_NOISE,
    FALSE_CONTRADICTION,
    FUNCTION_NOISE,
    MISFIT_GROWTH,
    PRINTED_MISFIT,
    RESPONSE_NOISE,
)
from .reduced import CONSTRAINT, Reduced
from .solution import Solution
from .structure import Structure, design_echelon


class HypothesisFit(NamedTuple):
    """How far the estimate is from a hypothesis."""

    #: ``u' (L C4 L')^- u`` with ``u = L params - q``, which is also the rise in the residual sum of
    #: squares. It is infinite if an exact relation is contradicted.
    ssq: float
    #: The rank of ``L C4 L'``.
    df: int
    #: That many rows of L whose estimates are linearly independent.
    rows: Ints


def departure(solution: Solution, functions: Floats, values: Floats) -> HypothesisFit:
    """Measure the estimate against the hypothesis on estimable `functions`."""
    structure = solution.structure
    gap = solution.estimates(functions) - values
    rows = np.arange(len(functions))
    plain = 0 if structure.exact.rank else _plain_rank(solution, functions)
    if plain < len(functions):
        form = _combinations(structure.exact, functions[:, structure.basis], plain)
        rows = np.sort(form.pivots)
        imposed = _imposed(solution)
        broken = _breaks(form, gap, gap_noise(solution, functions, values))
        if imposed is not None and not broken:
            own = _own_noise(solution, functions, values)
            broken = _breaks(_combinations(imposed, functions), gap, own)
        if broken:
            return HypothesisFit(np.inf, len(rows), rows)
    standard = standardize(solution, functions[rows], gap[rows])[1]
    return HypothesisFit(float(standard @ standard), len(rows), rows)


def standardize(solution: Solution, functions: Floats, gap: Floats) -> tuple[Floats, Floats]:
    """Turn the errors `gap` of independent `functions` into uncorrelated ones, in order.

    Returns the orthonormal combinations of the columns of ``solution.root`` that the
    new errors are, and their values, which have unit variance without the scale.
    """
    root = np.matmul(*_factors(solution, functions)).T
    heavy_first = np.argsort(-np.abs(root).max(axis=1, initial=0.0))
    q, r = np.linalg.qr(root[heavy_first])
    signs = np.sign(r.diagonal())
    return q[np.argsort(heavy_first)] * signs, solve_upper(r, gap, transpose=True) * signs


def gap_noise(solution: Solution, functions: Floats, values: Floats) -> Floats:
    """Return how far an exactly known ``l'beta`` may lie from a value and still equal it."""
    from_exact = np.abs(functions[:, solution.structure.basis]) @ solution.exact_error
    from_exact *= misfit_leeway(solution)
    if (imposed := _imposed(solution)) is not None:
        from_exact[imposed.spans(functions)] = 0.0
    return _own_noise(solution, functions, values) + from_exact


def misfit_leeway(solution: Solution) -> float:
    """Return how many times its misfit the rounding of printed data may be.

    With few exact rows to spare the misfit can be small by luck, as a standard deviation
    on few degrees of freedom can. The leeway never passes what printing explains.
    """
    if not solution.misfit:
        return 1.0
    reduced, imposed = solution.reduced, _imposed(solution)
    rows = reduced.nobs + (0 if imposed is None else imposed.rank)
    spare = max(rows - solution.structure.rank_joint, 1)
    by_luck = stdtrit(spare, 1 - FALSE_CONTRADICTION / 2) / spare**0.5
    printed = PRINTED_MISFIT * reduced.moments.std / (MISFIT_GROWTH * solution.misfit)
    return float(max(1.0, min(by_luck, printed)))


def agrees(solution: Solution, functions: Floats, values: Floats) -> Flags:
    """Say for each row whether ``l'params`` equals its value, up to rounding."""
    return np.abs(functions @ solution.params - values) <= gap_noise(solution, functions, values)


def estimable_part(structure: Structure, functions: Floats) -> Floats:
    """Return rows that span the estimable combinations of the rows of `functions`."""
    weights = _combinations(structure.design, functions).null.T
    part = weights @ functions
    noise = FUNCTION_NOISE * (np.abs(weights) @ np.abs(functions))
    return np.where(np.abs(part) <= noise, 0.0, part)


def _plain_rank(solution: Solution, functions: Floats) -> int:
    """Count the functions whose estimates are clearly independent; V fixes none of them.

    Rows such as ``(1, t, t^2, t^3)`` for four years agree to nine digits and are still distinct.
    """
    left, right = _factors(solution, functions)
    root = (left @ right).T
    noise = COLUMN_NOISE * column_norms((np.abs(left) @ np.abs(right)).T)
    r = pivoted_triangle(root / positive(noise + FUNCTION_NOISE**0.5 * column_norms(root)))[0]
    return int(np.sum(np.abs(r.diagonal()) > 1))


def _factors(solution: Solution, functions: Floats) -> tuple[Floats, Floats]:
    """Return the factors of ``functions @ root``, for just the coefficients that are used."""
    used = functions.any(axis=0)
    return (functions, solution.root) if used.all() else (functions[:, used], solution.root[used])


def _own_noise(solution: Solution, functions: Floats, values: Floats) -> Floats:
    """Return the noise of a gap, were the exact rows free of error."""
    terms = np.abs(functions * solution.params).max(axis=1, initial=0.0)
    noise = RESPONSE_NOISE * np.maximum(terms, np.abs(values))
    if solution.misfit:  # projecting leaves this trace of the misfit on the constraints
        trace = np.abs(functions[:, solution.structure.basis]) @ solution.exact_error
        noise += FUNCTION_NOISE * trace
    return noise


def _imposed(solution: Solution) -> Echelon | None:
    """Return the user's constraints if y was projected, since they do not share its misfit."""
    reduced = solution.reduced
    keys = reduced.keys((CONSTRAINT,))
    if not (keys and solution.misfit):
        return None
    alone = Reduced(reduced.p, {key: reduced.triangles[key] for key in keys})
    return design_echelon(alone, np.arange(reduced.p))


def _breaks(form: Echelon, gap: Floats, noise: Floats) -> bool:
    """Say whether a combination of gaps that must vanish exceeds its noise."""
    allowed = noise @ np.abs(form.null) + np.abs(gap) @ form.error
    return bool((np.abs(gap @ form.null) > allowed).any())


def _combinations(form: Echelon, functions: Floats, at_least: int = 0) -> Echelon:
    """Return the echelon whose null vectors combine `functions` into the row space."""
    product, noise = form.apply(functions)
    used = product.any(axis=0)
    return echelon(list(product.T[used, None, :]), noise.T[used], at_least=at_least)
