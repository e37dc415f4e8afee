"""Linear hypotheses ``L beta = q`` by Rao's Theorem 4.2.

The rows of L fall into independent ones that have a variance, and combinations that
the exact relations fix. The second kind must hold outright; the first is tested.
"""

from typing import NamedTuple

import numpy as np

from .arrays import Flags, Floats, Ints
from .echelon import Echelon, row_echelon
from .linalg import solve_upper
from .solution import Solution
from .structure import Structure
from .tolerances import FUNCTION_NOISE


class Departure(NamedTuple):
    """How far the estimate is from a hypothesis.

    Attributes
    ----------
    ssq : float
        ``u' (L C4 L')^- u`` with ``u = L params - q``, which is also the rise in the
        residual sum of squares. It is infinite if an exact relation is contradicted.
    df : int
        The rank of ``L C4 L'``.
    rows : ndarray
        That many rows of L whose estimates are linearly independent.
    """

    ssq: float
    df: int
    rows: Ints


def departure(solution: Solution, functions: Floats, values: Floats) -> Departure:
    """Measure the estimate against the hypothesis on estimable `functions`."""
    structure = solution.structure
    form = _combinations(structure.exact, functions[:, structure.basis])
    gap = functions @ solution.params - values
    allowed = gap_noise(solution, functions, values) @ np.abs(form.null) + np.abs(gap) @ form.error
    rows = np.sort(form.pivots)
    if (np.abs(gap @ form.null) > allowed).any():
        return Departure(np.inf, len(rows), rows)
    standard = standardize(solution, functions[rows], gap[rows])[1]
    return Departure(float(standard @ standard), len(rows), rows)


def standardize(solution: Solution, functions: Floats, gap: Floats) -> tuple[Floats, Floats]:
    """Turn the errors `gap` of independent `functions` into uncorrelated ones, in order.

    Returns the orthonormal combinations of the columns of ``solution.root`` that the
    new errors are, and their values, which have unit variance without the scale.
    """
    root = (functions @ solution.root).T
    heavy_first = np.argsort(-np.abs(root).max(axis=1, initial=0.0))
    q, r = np.linalg.qr(root[heavy_first])
    signs = np.sign(r.diagonal())
    return q[np.argsort(heavy_first)] * signs, solve_upper(r, gap, transpose=True) * signs


def gap_noise(solution: Solution, functions: Floats, values: Floats) -> Floats:
    """Return how far an exactly known ``l'beta`` may lie from a value and still equal it."""
    size = np.abs(functions) @ np.abs(solution.params) + np.abs(values)
    from_exact = np.abs(functions[:, solution.structure.basis]) @ solution.exact_error
    return FUNCTION_NOISE * size + from_exact


def agrees(solution: Solution, functions: Floats, values: Floats) -> Flags:
    """Say for each row whether ``l'params`` equals its value, up to rounding."""
    return np.abs(functions @ solution.params - values) <= gap_noise(solution, functions, values)


def estimable_part(structure: Structure, functions: Floats) -> Floats:
    """Return rows that span the estimable combinations of the rows of `functions`."""
    weights = _combinations(structure.design, functions).null.T
    part = weights @ functions
    return np.where(
        np.abs(part) <= FUNCTION_NOISE * (np.abs(weights) @ np.abs(functions)), 0.0, part
    )


def _combinations(form: Echelon, functions: Floats) -> Echelon:
    """Return the echelon whose null vectors combine `functions` into the row space."""
    product, noise = form.apply(functions)
    return row_echelon(product.T, noise.T)
