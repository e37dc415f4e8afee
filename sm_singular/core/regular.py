"""The model whose ranks are all beyond doubt, which is solved by inverting one triangle.

It has one tier of noisy rows, no exact rows, and columns of ordinary sizes that are independent
even in single precision. `settle` would find nothing to decide, and the inverse partitioned
matrix is that of ordinary least squares.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.linalg import blas, lapack

from ..linalg.arrays import STRIP_ROWS, Floats, slices
from ..linalg.echelon import Echelon, echelon
from ..linalg.triangles import invert_upper, triangle
from ..tolerances import (
    COLUMN_NOISE,
    CROSS_PRODUCT_CONDITION,
    ORDINARY_LENGTH,
    RESIDUE_VALUES,
    SINGLE_NOISE,
)
from .augmented import ENDOG, EXOG, ONES
from .ipm import Estimate
from .reduced import SCALED, TOTAL, WEIGHTED, WHITENED, Reduced
from .structure import Structure

# Up to this many columns, the parts that depend on their number alone are kept.
_FEW_COLUMNS = 64


def solve_regular(reduced: Reduced) -> tuple[Structure, Estimate] | None:
    """Return the structure and the estimate, or None unless the model is plainly regular."""
    p = reduced.p
    tiers = {key[0]: rows for key, rows in reduced.triangles.items()}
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
    units = np.sqrt(squares[:p]) * COLUMN_NOISE
    weakest = 1 / (condition * COLUMN_NOISE)
    form = Echelon(exact.free, exact.pivots, none, none, one, units, 0.0, weakest)
    params = blas.dtrsv(noisy[:p, :p], noisy[:p, ENDOG])
    left = noisy[p:, ENDOG]
    structure = Structure(reduced, form, exact, zeros, zeros, 0.0)
    return structure, Estimate(params, root, float(left.dot(left)))


def plain_design(data: Floats, deviations: Floats) -> Floats | None:
    """Return the triangle of ``[X 1 y] / deviations`` from cross products, or None in any doubt.

    It serves for rank X alone, at under half the cost of a QR. The columns must be plainly
    independent, but for a column of ones in X, so that every combination keeps its length.
    """
    q, gram = data.shape[1], np.zeros((data.shape[1],) * 2, order="F")
    for at in slices(len(data), STRIP_ROWS):
        rows = np.divide(data[at], deviations[at, None], order="F")
        gram = blas.dsyrk(1.0, rows, 1.0, gram, trans=1, overwrite_c=1)
    alike = np.flatnonzero(data[0, EXOG] == data[0, ONES])
    ones = next((j for j in alike if np.array_equal(data[:, j], data[:, ONES])), None)
    own = np.arange(q) if ones is None else np.delete(np.arange(q), ONES)
    lengths = np.sqrt(gram.diagonal()[own])
    if not ((lengths > 1 / ORDINARY_LENGTH) & (lengths < ORDINARY_LENGTH)).all():
        return None
    upper, info = lapack.dpotrf(gram[np.ix_(own, own)] / np.outer(lengths, lengths))
    if info or not blas.dnrm2(invert_upper(upper).ravel("K")) < CROSS_PRODUCT_CONDITION:
        return None
    r = np.zeros((q, q))
    r[np.ix_(own, own)] = upper * lengths
    r[:, ONES] = r[:, ONES if ones is None else ones]
    return r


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
