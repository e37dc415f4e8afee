"""Drygas' Gram-Schmidt split of the fit.

Let q be what is left of a column once the earlier ones are projected out. Its
coefficient ``(q, y) / (q, q)`` is that column's in the model that ends with it, and its
sum of squares is what the column takes off the residual sum of squares. Said so, both
need no inner product, and carry over to any V.
"""

import numpy as np
import pandas as pd

from ..core.augmented import ENDOG
from ..core.reduced import EXACT, NOISY, Reduced
from ..core.solution import Solution, solve
from ..core.structure import design_echelon
from ..inference.fit import Fit
from ..linalg.arrays import Flags, Floats, Ints
from ..linalg.triangles import ratio, triangle


def leading_basis(reduced: Reduced) -> Ints:
    """Return the columns of X that do not depend on earlier ones."""

    def between(low: int, high: int, below: int, rank: int) -> list[int]:
        if rank <= below:
            return []
        if rank - below >= high - low:
            return list(range(low, high))
        middle = (low + high) // 2
        reached = design_echelon(reduced, np.arange(middle)).rank
        return between(low, middle, below, reached) + between(middle, high, reached, rank)

    rank = design_echelon(reduced, np.arange(reduced.p)).rank
    return np.array(between(0, reduced.p, 0, rank), np.intp)


def orthogonal_decomposition(fit: Fit) -> pd.DataFrame:
    """Return the table of `SingularGLSResults.orthogonal_decomposition`."""
    solution, reduced = fit.solution, fit.solution.reduced
    constant = fit.sample.constant
    total = float(fit.uncentered_tss)
    coefficients, squares, inconsistent = _steps(reduced, solution, total)
    explained = squares.copy()
    # What the mean explains is no part of R-squared.
    mean = total - float(fit.tss)
    if constant is None:
        explained[:1] -= mean
    else:
        last = np.flatnonzero(constant)[-1]
        if last:
            coding = np.column_stack([np.append(constant, 0.0), np.eye(reduced.p + 1, reduced.p)])
            after = _steps(reduced.recode(coding), solution, total)[1]
            explained = after[1:]
            explained[last] += after[0]
        explained[last] = explained[last] - mean if reduced.keys(EXACT) else 0.0
    names = list(fit.names)
    columns = {"coef": coefficients, "sum_sq": squares, "rsquared": ratio(explained, fit.tss)}
    table = pd.DataFrame(columns, index=names)
    table.attrs["inconsistent"] = [names[j] for j in np.flatnonzero(inconsistent)]
    return table


def _steps(reduced: Reduced, solution: Solution, total: float) -> tuple[Floats, Floats, Flags]:
    """Return each column's coefficient, its sum of squares, and whether y is then inconsistent.

    `solution` is that of all the columns, and `total` the ssr of none.
    """
    basis, p = leading_basis(reduced), reduced.p
    coefficients, squares, inconsistent = np.full(p, np.nan), np.zeros(p), np.zeros(p, bool)
    if solution.structure.exact.rank == 0 and not solution.misfit and len(reduced.keys(NOISY)) == 1:
        r = triangle(reduced.rows(NOISY)[:, np.append(basis, ENDOG)])[: len(basis)]
        coefficients[basis], squares[basis] = r[:, -1] / r.diagonal(), r[:, -1] ** 2
        return coefficients, squares, inconsistent
    for count, j in enumerate(basis, 1):
        fit = solve(reduced.select(basis[:count]))
        coefficients[j], squares[j] = fit.params[-1], total - fit.ssr
        inconsistent[j] = fit.misfit > 0
        total = fit.ssr
    if not len(basis):
        # The squares must still sum to the total less ssr.
        squares[:1] = total - solution.ssr
    return coefficients, squares, inconsistent
