"""Rows of a computed V that should be zero, and hold rounding error instead.

A residual maker has one where a leverage is 1. Scaled by its own variance, such a row
would look like a sound one in tiny units. So it is scaled like the rest of its block:
it is then an exact row, whose X and y are judged against the size of the whole block's.
"""

import numpy as np

from ...linalg.arrays import Flags, Floats, extent
from ...linalg.triangles import along_last
from ...tolerances import (
    ASYMMETRY,
    CANCELLED_ENTRY,
    CLEAR,
    DOUBT,
    EPS,
    RESIDUE_CORRELATION,
    STRAY_EIGENVALUE,
    zero_variance,
)
from .accuracy import Accuracy


def rounding_share(accuracy: Accuracy) -> float:
    """Return the share of a block's largest variance up to which an entry may be rounding."""
    return max(STRAY_EIGENVALUE, DOUBT * max(accuracy.eps, accuracy.rounding.error))


def scaling_variances(matrices: Floats, accuracy: Accuracy) -> Floats:
    """Return the variances, with the block's largest in place of those that are rounding."""
    variances = matrices.diagonal(axis1=1, axis2=2)
    if matrices.shape[1] == 1:
        return variances
    share, (low, high) = rounding_share(accuracy), extent(variances)
    if low > share * high:
        return variances
    largest = along_last(np.maximum, np.where(np.isfinite(variances), variances, 0.0))[:, None]
    floor = share * largest
    block, at = np.nonzero(np.abs(variances) <= floor)
    sizes = np.maximum(np.abs(matrices[block, at]), np.abs(matrices[block, :, at])).max(axis=1)
    # A tiny share of a multinomial, or a weak link of a graph, cancels its covariances exactly.
    rows, own = matrices[block, at], variances[block, at]
    cancels = ((rows > 0).sum(axis=1) == 1) & (np.abs(rows.sum(axis=1)) < ASYMMETRY**0.5 * own)
    sizes[cancels & ((rows < 0).sum(axis=1) > 1)] = 0.0
    small = np.zeros(variances.shape, bool)
    small[block, at] = (sizes > 0) & (sizes <= floor[block, 0])
    which = np.flatnonzero(small.any(axis=1))
    if len(which):
        with np.errstate(all="ignore"):
            small[which] &= _are_rounding(matrices[which], small[which], accuracy)
    return np.where(small, largest, variances)


def _are_rounding(matrices: Floats, small: Flags, accuracy: Accuracy) -> Flags:
    """Say for each block whether its `small` rows lack the covariances of sound ones."""
    variances = matrices.diagonal(axis1=1, axis2=2)
    rest = ~small & (variances > 0) & (variances < np.inf)
    scale = np.where((small & (variances > 0)) | rest, np.abs(variances) ** -0.5, 0.0)
    unit = np.nan_to_num(matrices * scale[:, :, None] * scale[:, None, :], posinf=0, neginf=0)
    sizes = np.maximum(np.abs(unit), np.abs(unit).transpose(0, 2, 1))
    with_rest = (sizes * rest[:, None, :]).max(axis=2) * small
    uneven = np.abs(unit - unit.transpose(0, 2, 1)).max(axis=2) > RESIDUE_CORRELATION
    impossible = (variances <= 0) | (sizes.max(axis=2) > 1 + RESIDUE_CORRELATION) | uneven
    weak = with_rest.max(axis=1) <= min(rounding_share(accuracy) ** 0.5, RESIDUE_CORRELATION)
    found = (impossible & small).any(axis=1) | (weak & with_rest.any(axis=1))

    # In a product F F', a row of F that is rounding has ordinary correlations. It is known
    # by its size, far below a rest that is singular without it.
    share = max(CANCELLED_ENTRY * EPS, DOUBT * accuracy.rounding.error)
    shares = np.sqrt(variances / variances.max(axis=1, keepdims=True))
    apart = np.where(small, shares <= share, shares**2 > CLEAR * share).all(axis=1)
    if len(at := np.flatnonzero(apart & ~found)):
        zero = max(zero_variance(small.shape[1], accuracy.eps), CLEAR * accuracy.rounding.error)
        inner = unit[at] * (rest[at, :, None] & rest[at, None, :])
        whole, part = (np.sum(np.linalg.eigvalsh(m) > zero, axis=1) for m in (unit[at], inner))
        # A row that is smaller than any rounding would leave must also add nothing to the rank.
        usual = (shares[at] * small[at]).max(axis=1) > EPS / CANCELLED_ENTRY
        found[at] = (usual | (whole == part)) & (part < rest[at].sum(axis=1))
    return found[:, None]
