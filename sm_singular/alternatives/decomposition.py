"""Drygas' Gram-Schmidt split of the fit.

Let q be what is left of a column once the earlier ones are projected out. Its
coefficient ``(q, y) / (q, q)`` is that column's in the model that ends with it, and its
sum of squares is what the column takes off the residual sum of squares. Said so, both
need no inner product, and carry over to any V.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.augmented import ENDOG
from ..core.reduced import EXACT, NOISY, Reduced
from ..core.solution import Solution, solve
from ..core.structure import design_echelon
from ..inference.fit import Fit
from ..linalg.arrays import Flags, Floats, Ints
from ..linalg.triangles import ratio, triangle


class ColumnFits(NamedTuple):
    """For each column: its coefficient, its sum of squares, and whether y is then inconsistent."""

    coefficients: Floats
    squares: Floats
    inconsistent: Flags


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
    steps = _steps(reduced, solution, total)
    explained = steps.squares.copy()
    # What the mean explains is no part of R-squared.
    mean = total - float(fit.tss)
    if constant is None:
        explained[:1] -= mean
    else:
        last = np.flatnonzero(constant)[-1]
        if last:
            coding = np.column_stack([np.append(constant, 0.0), np.eye(reduced.p + 1, reduced.p)])
            after = _steps(reduced.recode(coding), solution, total).squares
            explained = after[1:]
            explained[last] += after[0]
        explained[last] = explained[last] - mean if reduced.keys(EXACT) else 0.0
    names = list(fit.names)
    columns = {
        "coef": steps.coefficients,
        "sum_sq": steps.squares,
        "rsquared": ratio(explained, fit.tss),
    }
    table = pd.DataFrame(columns, index=names)
    table.attrs["inconsistent"] = [names[j] for j in np.flatnonzero(steps.inconsistent)]
    return table


def _steps(reduced: Reduced, solution: Solution, total: float) -> ColumnFits:
    """Fit the columns one by one; `solution` is that of all, and `total` the ssr of none."""
    basis = leading_basis(reduced)
    steps = ColumnFits(np.full(reduced.p, np.nan), np.zeros(reduced.p), np.zeros(reduced.p, bool))
    if solution.structure.exact.rank == 0 and not solution.misfit and len(reduced.keys(NOISY)) == 1:
        r = triangle(reduced.rows(NOISY)[:, np.append(basis, ENDOG)])[: len(basis)]
        steps.coefficients[basis], steps.squares[basis] = r[:, -1] / r.diagonal(), r[:, -1] ** 2
        return steps
    for count, j in enumerate(basis, 1):
        fit = solve(reduced.select(basis[:count]))
        steps.coefficients[j], steps.squares[j] = fit.params[-1], total - fit.ssr
        steps.inconsistent[j] = fit.misfit > 0
        total = fit.ssr
    if not len(basis):
        # The squares must still sum to the total less ssr.
        steps.squares[:1] = total - solution.ssr
    return steps
