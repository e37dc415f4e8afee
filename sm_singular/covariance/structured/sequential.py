"""The innovations of ``diag(own) + F F'``, row after row, in linear time."""

import numpy as np
from scipy.linalg import lapack

from ...linalg.arrays import Floats, Ints, slices
from ...linalg.triangles import solve_upper
from ...tolerances import zero_variance

# The rows of one step: enough to hide Python's overhead, which their square would exceed.
_STEP = 96


def filtered(loadings: Floats, own: Floats, a: Floats) -> tuple[Floats, Floats]:
    """Return ``inv(L) a`` and the diagonal of L, the Cholesky factor of a definite V.

    This is a square-root Kalman filter, whose state is the factors.
    """
    k = loadings.shape[1]
    root, mean = np.eye(k), np.zeros((k, a.shape[1]))
    rows, deviations = np.empty(a.shape), np.empty(len(a))
    for at in slices(len(a), max(_STEP, k)):
        part = loadings[at]
        m = len(part)
        upper = np.zeros((m + k, m + k), order="F")
        upper[np.arange(m), np.arange(m)] = np.sqrt(own[at])
        joint = np.hstack([root @ part.T, root])
        upper = lapack.dtpqrt(0, min(m + k, 8), upper, joint, overwrite_a=1)[0]
        found = solve_upper(upper[:m, :m], a[at] - part @ mean, transpose=True)
        mean += upper[:m, m:].T @ found
        root, diagonal = upper[m:, m:], upper.diagonal()[:m]
        rows[at], deviations[at] = found * np.sign(diagonal)[:, None], np.abs(diagonal)
    return rows, deviations


def first_independent(unit: Floats) -> tuple[Ints, Floats]:
    """Return the rows that are independent of the earlier ones, and all rows' coordinates.

    `unit` has full column rank and rows of unit length. The coordinates are in the
    Gram-Schmidt basis of the rows returned, and are zero on the later ones.
    """
    left, coordinates = unit.copy(), np.zeros(unit.shape)
    found, least = list[int](), zero_variance(len(unit)) ** 0.5
    for j in range(unit.shape[1]):
        lengths = np.linalg.norm(left, axis=1)
        # The cap keeps the rank that the fit decided.
        first = int(np.argmax(lengths > min(least, lengths.max() / 2)))
        direction = left[first] / lengths[first]
        along = left @ direction
        left -= np.outer(along, direction)
        left[first], coordinates[first:, j] = 0.0, along[first:]
        found.append(first)
    return np.array(found, np.intp), coordinates
