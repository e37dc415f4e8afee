"""Stacks of small matrices.

LAPACK takes them one at a time, at some microseconds each. Where they are many and tiny, each step
of an algorithm is one array operation over all of them, which then lie along the last axis.
"""

import numpy as np
from scipy.linalg import lapack

from .arrays import Floats

# Side by side is quicker up to this order, for at least this many matrices for each row.
_TINY_ORDER, _MANY = 16, 6

# So it is for products that take up to this many multiplications each, if they are this many.
_TINY_PRODUCT, _MANY_PRODUCTS = 24, 1000

# From this order, the inverse of a triangle is worth a call for each matrix.
_LARGE_ORDER = 24


def inverse_cholesky(matrices: Floats) -> Floats | None:
    """Return ``inv(L)`` for each matrix ``L L'``; None unless all are positive definite."""
    count, order, _ = matrices.shape
    if order == 1:
        return matrices**-0.5 if matrices.min() > 0 else None
    if order <= _TINY_ORDER and count >= _MANY * order:
        return _side_by_side(matrices)
    if order < _LARGE_ORDER and count > 2:
        try:
            return np.tril(np.linalg.inv(np.linalg.cholesky(matrices)))
        except np.linalg.LinAlgError:
            return None
    inverses = matrices.copy()
    for own in inverses:
        # Its transpose is stored by columns, so LAPACK works in place.
        if lapack.dpotrf(own.T, overwrite_a=1)[1] or lapack.dtrtri(own.T, overwrite_c=1)[1]:
            return None
    return inverses


def products(a: Floats, b: Floats) -> Floats:
    """Return ``a @ b`` for two stacks."""
    (rows, inner), columns = a.shape[-2:], b.shape[-1]
    if rows * inner * columns > _TINY_PRODUCT or a.size < _MANY_PRODUCTS * rows * inner:
        return a @ b
    found = np.empty((*np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), rows, columns))
    for i, j in np.ndindex(rows, columns):
        total = a[..., i, 0] * b[..., 0, j]
        for k in range(1, inner):
            total += a[..., i, k] * b[..., k, j]
        found[..., i, j] = total
    return found


def _side_by_side(matrices: Floats) -> Floats | None:
    lower = matrices.transpose(1, 2, 0).copy()
    inverse = np.zeros(lower.shape)
    for j, row in enumerate(lower):
        column = lower[j:, j]
        column -= np.einsum("ikg,kg->ig", lower[j:, :j], row[:j])
        if not column[0].min() > 0:
            return None
        inverse[j, j] = column[0] ** -0.5
        column *= inverse[j, j]
        inverse[j, :j] = np.einsum("kg,kig->ig", row[:j], inverse[:j, :j]) * -inverse[j, j]
    return inverse.transpose(2, 0, 1).copy()
