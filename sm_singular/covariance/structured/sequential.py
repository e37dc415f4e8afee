"""Row after row: the innovations of ``diag(own) + F F'``, and the rows that add to a rank."""

import numpy as np
from scipy.linalg import lapack

from ...linalg.arrays import Flags, Floats, Ints, slices
from ...linalg.triangles import positive, solve_upper, triangles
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
        rows[at] = found * np.sign(diagonal)[:, None]
        deviations[at] = np.abs(diagonal)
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


def last_independent(exact: Floats, error: Floats) -> Flags:
    """Mark, from the last column backwards, those that are independent of the marked."""
    count, nullity, size = exact.shape
    # An entry this small leaves the earlier rows singular within the default `tol`. The
    # cap keeps what is passed over too small to hide a whole null vector.
    least, cap = zero_variance(size) ** 0.5, 0.5 / size**0.5
    marked = np.zeros((count, size), bool)
    upper = triangles(exact[:, :, : -nullity - 1 : -1])
    weakest = np.abs(upper.diagonal(axis1=1, axis2=2)).min(axis=1)
    if (weakest > np.maximum(least, error**0.5)).all():
        marked[:, -nullity:] = True
        return marked
    basis = np.zeros((count, nullity, nullity))
    found, weakest = np.zeros(count, np.intp), np.ones(count)
    for j in range(size - 1, -1, -1):
        left, known = exact[:, None, :, j], basis[:, : found.max()]
        for _ in range(2):
            left = left - left @ known.transpose(0, 2, 1) @ known
        length = np.linalg.norm(left[:, 0], axis=1)
        new = (length > np.clip(error / weakest, least, cap)) & (found < nullity)
        basis[new, found[new]] = (left[:, 0] / positive(length)[:, None])[new]
        weakest[new] = np.minimum(weakest, length)[new]
        marked[:, j], found = new, found + new
        if found.min() == nullity:
            break
    return marked
