"""Which eigenvalues of a block count as zero, on a unit diagonal.

The default `tol` covers floating point. A V that was printed is off by far more, and
its zero eigenvalues come back small and of either sign. Such a V shows itself by
entries that all stop at the same digit, or by a negative eigenvalue.
"""

from decimal import Decimal
from typing import NamedTuple

import numpy as np

from ..core.arrays import Flags, Floats, Ints
from ..core.linalg import along_last
from ..core.tolerances import (
    DOUBT,
    EPS,
    GAP,
    NULL_SPACE_LIMIT,
    NULL_SPACE_MARGIN,
    PRINTED_DIGITS,
    PRINTED_EIGENVALUE,
    ROUNDED_EIGENVALUE,
    entry_noise,
    zero_variance,
)
from .batch import Batch
from .checks import indefinite

# Entries to read when looking for the last printed digit.
_SAMPLE = 256


class Precision(NamedTuple):
    """The user's `tol`, or None, and the precision in which V arrived."""

    tol: float | None = None
    eps: float = EPS

    def zero(self, order: int) -> float:
        """Return the largest eigenvalue that is zero beyond question."""
        return zero_variance(order, self.eps) if self.tol is None else max(self.tol, order * EPS)

    def noise(self, order: int, discarded: Floats | float) -> Floats:
        """Return the size of the error in V, given the largest discarded eigenvalue."""
        seen = np.minimum(NULL_SPACE_MARGIN * np.asarray(discarded), NULL_SPACE_LIMIT)
        return np.maximum(seen, entry_noise(order, self.eps))


class RankDecision(NamedTuple):
    """A block whose rank was a judgement.

    Attributes
    ----------
    rows : ndarray
    rank : int
        The rank that was used.
    dropped, kept : float
        The largest eigenvalue taken for zero, and the smallest one that was not.
    """

    rows: Ints
    rank: int
    dropped: float
    kept: float


class Verdict(NamedTuple):
    """For each matrix its nullity and the error in it, and the first doubtful one."""

    nullity: Ints
    noise: Floats
    doubts: list[RankDecision]


def judge(batch: Batch, values: Floats, precision: Precision) -> Verdict:
    """Decide the rank of each matrix from its ascending eigenvalues."""
    order = values.shape[1]
    zero = precision.zero(order)
    nullity = np.minimum(np.argmax(values > zero, axis=1), order - 1)
    negative = -values[:, 0] > max(zero, zero_variance(order, precision.eps))
    doubtful = np.zeros(len(values), bool)
    step = np.zeros(len(values))
    limit = np.zeros(len(values))

    kept = np.take_along_axis(values, nullity[:, None], axis=1)[:, 0]
    suspect = np.flatnonzero(negative | (kept < PRINTED_EIGENVALUE) | (nullity > 0))
    if len(suspect):
        step[suspect], budget, binary = _print_error(batch.matrices, suspect)
        if precision.tol is None:
            limit[suspect] = np.clip(budget, ROUNDED_EIGENVALUE, PRINTED_EIGENVALUE)
            # Whole numbers were not rounded if V is exactly singular, or if some are small.
            as_meant = (nullity[suspect] > 0) | (step[suspect] > ROUNDED_EIGENVALUE)
            budget[binary & as_meant & ~negative[suspect]] = 0.0
            doubtful = negative | (kept < DOUBT * zero)
            if budget.any() or negative.any():
                widened, unsure = _widen(values[suspect], budget, negative[suspect])
                doubtful[suspect] |= (widened > nullity[suspect]) | (unsure & ~binary)
                nullity[suspect] = np.maximum(widened, nullity[suspect])
    wrong = negative & (-values[:, 0] > limit)
    if wrong.any():
        first = int(np.argmax(wrong))
        raise indefinite(batch.rows[first], float(values[first, 0]))

    dropped = along_last(np.maximum, np.abs(values) * (np.arange(order) < nullity[:, None]))
    noise = precision.noise(order, dropped)
    # One discarded eigenvalue may be small by luck; the last digit is the safer guide.
    rounded = dropped > entry_noise(order, precision.eps)
    noise = np.where(rounded, np.maximum(noise, NULL_SPACE_MARGIN * step), noise)
    doubts = [
        RankDecision(batch.rows[i], int(order - nullity[i]), dropped[i], values[i, nullity[i]])
        for i in np.flatnonzero(doubtful)[:1]
    ]
    return Verdict(nullity, noise, doubts)


def last_digit(covariances: Floats, variances: Floats) -> tuple[int, int] | None:
    """Return the significant digits and the decimals at which some entries stop.

    Returns None unless they look printed. A round V with jitter on its diagonal does not.
    """
    digits, decimals = 0, -np.inf
    for entries in (covariances, variances):
        entries = entries[entries != 0]
        for value in entries[:: len(entries) // _SAMPLE + 1]:
            number = Decimal(f"{value:.15g}").normalize().as_tuple()
            digits, decimals = max(digits, len(number.digits)), max(decimals, -int(number.exponent))
            if digits > PRINTED_DIGITS[1]:
                return None
        if digits < PRINTED_DIGITS[0] - 1:
            return None
    return (digits, int(decimals)) if digits >= PRINTED_DIGITS[0] else None


def printed_digits(matrices: Floats) -> tuple[int, int] | None:
    """Return `last_digit` of a sample of the matrices."""
    count, order, _ = matrices.shape
    sample = matrices[:: count * order // _SAMPLE + 1]
    off = sample[:, ~np.eye(order, dtype=bool)]
    return last_digit(off.ravel(), sample.diagonal(axis1=1, axis2=2).ravel())


def _print_error(matrices: Floats, which: Ints) -> tuple[Floats, Floats, Flags]:
    """Return the largest scaled error of an entry, the errors' norm, and a flag.

    The errors are zero unless the matrices look printed. The flag marks matrices that
    are exact in binary, such as whole numbers.
    """
    matrices = matrices[which]
    printed = printed_digits(matrices)
    if printed is None:
        return np.zeros(len(which)), np.zeros(len(which)), np.zeros(len(which), bool)
    with np.errstate(divide="ignore"):
        place = np.floor(np.log10(np.abs(matrices))) + 1 - printed[0]
    scale = 1.0 / np.sqrt(matrices.diagonal(axis1=1, axis2=2))
    error = 0.5 * 10.0 ** np.maximum(place, -printed[1]) * scale[:, :, None] * scale[:, None, :]
    fractions = np.frexp(matrices)[0]
    binary = ((fractions.astype(np.float32) == fractions) | (matrices % 1 == 0)).all(axis=(1, 2))
    return error.max(axis=(1, 2)), np.sqrt(np.sum(error**2, axis=(1, 2))), binary


def _widen(values: Floats, budget: Floats, negative: Flags) -> tuple[Ints, Flags]:
    """Count the eigenvalues that rounding explains, and flag where no gap bears it out.

    By the Hoffman-Wielandt inequality, the norm of those eigenvalues is at most that of
    the rounding errors, which is `budget`.
    """
    lowest = np.where(negative, -values[:, 0], 0.0)[:, None]
    small, following = values[:, :-1], values[:, 1:]
    explained = np.sqrt(np.cumsum(small**2, axis=1)) <= budget[:, None]
    explained = (explained | (small <= GAP * lowest)) & (small <= PRINTED_EIGENVALUE)
    cuts = explained & (following > GAP * np.maximum(np.abs(small), lowest))
    at_gap = np.max(cuts * np.arange(1, values.shape[1]), axis=1)
    # With no gap, what is as near to zero as the negative ones goes with them.
    nullity = np.where(at_gap > 0, at_gap, np.sum(small <= 2 * lowest, axis=1))
    return nullity, explained.sum(axis=1) > np.maximum(nullity, np.sum(small <= 0, axis=1))
