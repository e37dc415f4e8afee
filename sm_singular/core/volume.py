"""The determinant of the information, by which a restricted likelihood differs from the full."""

import numpy as np

from ..linalg.arrays import Floats, Ints
from ..linalg.triangles import column_norms
from ..tolerances import OUTSIDE_SPAN
from .solution import Solution


def log_volume(solution: Solution) -> float:
    """Return nlme's ``log |X' inv(V) X|``.

    X there is the first columns that are independent, less the last that exact relations fix.
    """
    root = solution.root
    if 0 < root.shape[1] < len(root):
        units = solution.structure.design.units
        rows = solution.structure.design.row_basis() / units
        rows /= column_norms(rows.T)[:, None]
        basis = _first_independent(rows)
        root = np.linalg.solve(rows[:, basis], rows * units @ root)
        free = _first_independent(root.T)
        root = root[free] / units[basis][free, None]
    return -2 * float(np.linalg.slogdet(root)[1]) if root.size else 0.0


def _first_independent(matrix: Floats) -> Ints:
    """Return the first columns that span a matrix whose rows are independent."""
    left, chosen = np.linalg.qr(matrix.T)[0].T, []
    for j in range(left.shape[1]):
        length = np.linalg.norm(left[:, j])
        if length > OUTSIDE_SPAN:
            axis = left[:, j] / length
            left[:, j:] -= np.outer(axis, axis @ left[:, j:])
            chosen.append(j)
    return np.array(chosen, np.intp)
