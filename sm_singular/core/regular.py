"""The model whose ranks are all beyond doubt, which is solved by inverting one triangle.

It has one tier of noisy rows, no exact rows, and columns of ordinary sizes that are independent
even in single precision. `settle` would find nothing to decide, and the inverse partitioned
matrix is that of ordinary least squares.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.linalg import blas, lapack

from .arrays import Floats
from .augmented import ENDOG, ONES
from .echelon import Echelon, echelon
from .ipm import Estimate
from .linalg import triangle
from .reduced import SCALED, TOTAL, WEIGHTED, WHITENED, Reduced
from .structure import Structure
from .tolerances import COLUMN_NOISE, ORDINARY_LENGTH, RESIDUE_VALUES, SINGLE_NOISE

# Up to this many columns, the parts that depend on their number alone are kept.
_FEW_COLUMNS = 64


def solve_regular(reduced: Reduced) -> tuple[Structure, Estimate] | None:
    """Return the structure and the estimate, or None unless the model is plainly regular."""
    p, tiers = reduced.p, {key[0]: rows for key, rows in reduced.triangles.items()}
    if reduced.noise or len(tiers) < len(reduced.triangles) or not 0 < p <= reduced.rank_V:
        return None
    if tiers.keys() == {WEIGHTED}:
        design = noisy = triangle(tiers[WEIGHTED])
    elif tiers.keys() == {SCALED, WHITENED, TOTAL}:
        design, noisy = triangle(tiers[SCALED]), triangle(tiers[WHITENED])
    else:
        return None
    # BLAS overflows in silence, and such a model fails these tests.
    squares = blas.dsyrk(1.0, design.T).diagonal()
    sizes = squares.tolist()
    least = max(RESIDUE_VALUES[0] ** 2 * sizes[ONES], ORDINARY_LENGTH**-2)
    if not (least < min(sizes[:p]) and max(sizes[:p]) < ORDINARY_LENGTH**2):
        return None
    inverse = _inverse(design, p)
    root = inverse if noisy is design else _inverse(noisy, p)
    if inverse is None or root is None:
        return None
    # As in `echelon`, this bounds the inverse of the least singular value on unit columns.
    condition = math.sqrt(blas.ddot(blas.dsyrk(1.0, inverse).diagonal(), squares[:p]))
    if not condition * SINGLE_NOISE < 1:
        return None
    exact, none, one, zeros = (_kept_parts if p <= _FEW_COLUMNS else _parts)(p)
    units, weakest = np.sqrt(squares[:p]) * COLUMN_NOISE, 1 / (condition * COLUMN_NOISE)
    form = Echelon(exact.free, exact.pivots, none, none, one, units, 0.0, weakest)
    params, left = blas.dtrsv(noisy[:p, :p], noisy[:p, ENDOG]), noisy[p:, ENDOG]
    structure = Structure(reduced, form, exact, zeros, zeros, 0.0)
    return structure, Estimate(params, root, float(left.dot(left)))


def _inverse(r: Floats, p: int) -> Floats | None:
    if len(r) < p:
        return None
    inverse, info = lapack.dtrtri(r[:p, :p])
    return None if info else inverse


def _parts(p: int) -> tuple[Echelon, Floats, Floats, Floats]:
    """Return the form of no exact rows, an empty null space, one tier's weight, and p zeros."""
    exact = echelon([], np.empty((0, p)))
    arrays = np.empty((p, 0)), np.ones(1), np.zeros(p)
    for array in (*arrays, exact.free, exact.null, exact.error, exact.units):
        array.flags.writeable = False
    return exact, *arrays


_kept_parts = lru_cache(maxsize=16)(_parts)
