"""Rows of a computed V that should be zero, and hold rounding error instead.

A residual maker has one where a leverage is 1. Scaled by its own variance, such a row
would look like a sound one in tiny units. So it is scaled like the rest of its block:
it is then an exact row, whose X and y are judged against the size of the whole block's.

Beside variances of 1, a sound row with the variance 1e-16 has covariances of about 1e-8, and a
row of rounding errors has them of about 1e-16. So the correlations mostly tell the two apart.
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
    small = _small_rows(matrices, variances, share * largest)
    which = np.flatnonzero(small.any(axis=1))
    if len(which):
        with np.errstate(all="ignore"):
            small[which] &= _are_rounding(matrices[which], small[which], accuracy)[:, None]
    return np.where(small, largest, variances)


def _small_rows(matrices: Floats, variances: Floats, floor: Floats) -> Flags:
    """Mark the rows that are not zero, but have no entry above their block's `floor`."""
    block, at = np.nonzero(np.abs(variances) <= floor)
    rows = matrices[block, at]
    sizes = np.maximum(np.abs(rows), np.abs(matrices[block, :, at])).max(axis=1)
    small = np.zeros(variances.shape, bool)
    small[block, at] = (sizes > 0) & (sizes <= floor[block, 0])
    small[block, at] &= ~sums_to_zero(rows, variances[block, at])
    return small


def sums_to_zero(rows: Floats, variances: Floats) -> Flags:
    """A row is sound if several negative covariances cancel its variance, as rounding would not.

    Such is a tiny share of a multinomial, or a weak link of a graph.
    """
    signs = ((rows > 0).sum(axis=1) == 1) & ((rows < 0).sum(axis=1) > 1)
    return signs & (np.abs(rows.sum(axis=1)) < ASYMMETRY**0.5 * variances)


def _are_rounding(matrices: Floats, small: Flags, accuracy: Accuracy) -> Flags:
    """Say for each block whether its `small` rows are rounding. The sound ones are the `rest`."""
    variances = matrices.diagonal(axis1=1, axis2=2)
    usual = (variances > 0) & (variances < np.inf)
    rest = usual & ~small
    scale = np.where(usual, np.abs(variances) ** -0.5, 0.0)
    unit = np.nan_to_num(matrices * scale[:, :, None] * scale[:, None, :], posinf=0, neginf=0)
    sizes = np.maximum(np.abs(unit), np.abs(unit).transpose(0, 2, 1))
    found = (are_impossible(variances, unit, sizes) & small).any(axis=1)
    found |= are_barely_correlated(sizes, small, rest, accuracy)

    deviations = np.sqrt(variances / variances.max(axis=1, keepdims=True))
    at = np.flatnonzero(are_far_below_rest(deviations, small, accuracy) & ~found)
    if len(at):
        found[at] = cancelled_in_product(unit[at], deviations[at] * small[at], rest[at], accuracy)
    return found


def are_impossible(variances: Floats, unit: Floats, sizes: Floats) -> Flags:
    """Mark rows with a variance of 0 or less, or with correlations that pass 1 or are uneven."""
    uneven = np.abs(unit - unit.transpose(0, 2, 1)).max(axis=2) > RESIDUE_CORRELATION
    return (variances <= 0) | (sizes.max(axis=2) > 1 + RESIDUE_CORRELATION) | uneven


def are_barely_correlated(sizes: Floats, small: Flags, rest: Flags, accuracy: Accuracy) -> Flags:
    """Entries that are all of size e give correlations with the `rest` of the root of e."""
    largest = ((sizes * rest[:, None, :]).max(axis=2) * small).max(axis=1)
    return (largest > 0) & (largest <= min(rounding_share(accuracy) ** 0.5, RESIDUE_CORRELATION))


def are_far_below_rest(deviations: Floats, small: Flags, accuracy: Accuracy) -> Flags:
    """In ``F F'``, a row of F that is rounding has a deviation near EPS, and others are far off."""
    share = max(CANCELLED_ENTRY * EPS, DOUBT * accuracy.rounding.error)
    return np.asarray(np.where(small, deviations <= share, deviations**2 > CLEAR * share).all(1))


def cancelled_in_product(unit: Floats, small: Floats, rest: Flags, accuracy: Accuracy) -> Flags:
    """Such a row has ordinary correlations. It is rounding if the `rest` is singular without it.

    If its deviation, in `small`, is less than rounding would leave, it must also add no rank.
    """
    zero = max(zero_variance(rest.shape[1], accuracy.eps), CLEAR * accuracy.rounding.error)
    inner = unit * (rest[:, :, None] & rest[:, None, :])
    rank, rank_of_rest = (np.sum(np.linalg.eigvalsh(m) > zero, axis=1) for m in (unit, inner))
    usual = small.max(axis=1) > EPS / CANCELLED_ENTRY
    return (rank_of_rest < rest.sum(axis=1)) & (usual | (rank == rank_of_rest))
