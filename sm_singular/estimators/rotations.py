"""An explicit orthogonal basis for rows of very different weights."""

import numpy as np
from scipy.linalg import qr

from ..core.arrays import Floats, Ints
from ..core.tolerances import STIFF


def graded_qr(a: Floats) -> tuple[Floats, Floats, Ints]:
    """Return Q, R and the order with ``a[:, order] = Q R``, for `a` of full column rank.

    Sorted rows and pivoted columns keep each row's error in proportion to its own size.
    """
    m, k = a.shape
    if k == 0:
        return np.empty((m, 0)), np.empty((0, 0)), np.arange(0)
    heavy_first = np.argsort(-np.abs(a).max(axis=1))
    sorted_q, r, order = qr(a[heavy_first], mode="economic", pivoting=True)
    q = np.empty_like(sorted_q)
    q[heavy_first] = sorted_q
    return q, r, order.astype(np.intp)


def is_graded(sizes: Floats) -> bool:
    """Say whether the largest size could swamp the smallest positive one with rounding."""
    return bool(sizes.max(initial=0.0) > STIFF * sizes[sizes > 0].min(initial=np.inf))
