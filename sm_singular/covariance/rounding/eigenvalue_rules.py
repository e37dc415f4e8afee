"""The rules by which an eigenvalue of a block, on a unit diagonal, is put down to rounding.

Each source of error gives a `Verdict`, and `spectrum` takes the most that any of them explains.
Throughout, `values` holds the ascending eigenvalues of each block in a row, and `negative` the
size of the lowest where that lies below ``-tol``, or else zero. A count c stands for the c lowest
eigenvalues. The largest is never among them.
"""

from typing import NamedTuple

import numpy as np

from ...linalg.arrays import Flags, Floats, Ints
from ...tolerances import (
    CLEAR,
    COARSE_EIGENVALUE,
    DOUBT,
    GAP,
    PRINT_SPREAD,
    PRINTED_DIGITS,
    PRINTED_EIGENVALUE,
    QUIET_EIGENVALUE,
    ROUNDED_EIGENVALUE,
    STRAY_EIGENVALUE,
    WIDE_GAP,
)
from .accuracy import Accuracy, Rounding


class Verdict(NamedTuple):
    """What a rule makes of the eigenvalues of each block."""

    #: These three: how many are zero with no need for a warning, are taken for zero, and may be
    #: zero.
    certain: Ints | int = 0
    zero: Ints | int = 0
    suspected: Ints | int = 0
    #: The size that a negative one may have.
    excused: Floats | float = 0.0


def by_tol(plain: Ints, negative: Floats) -> Verdict:
    """The `plain` eigenvalues, those up to tol, are zero; for certain if none is below -tol."""
    return Verdict(certain=plain * (negative == 0), zero=plain)


def by_nearness(values: Floats, tol: float) -> Verdict:
    """An eigenvalue below ``DOUBT * tol`` is suspected, since tol is only an order of magnitude."""
    return Verdict(suspected=np.sum(values[:, :-1] < DOUBT * tol, axis=1))


def by_wide_gap(values: Floats, tol: float) -> Verdict:
    """Eigenvalues WIDE_GAP times below the next are rounding, though V shows no sign of any.

    Up to STRAY_EIGENVALUE they are zero. Larger ones may be those of an ill-scaled product, and
    are only suspected.
    """
    if values[:, 0].min() > QUIET_EIGENVALUE:
        return Verdict()
    sizes = _sizes(values)
    below_gap = values[:, 1:] > WIDE_GAP * sizes
    # A multiple of the identity that was added on purpose would have lifted them all.
    beside_zero = (sizes <= QUIET_EIGENVALUE) & (values[:, :1] <= tol)
    stray = sizes <= STRAY_EIGENVALUE
    return Verdict(zero=_count_to(below_gap & stray), suspected=_count_to(below_gap & beside_zero))


# The error of a V that was computed.


def computed_reach(variances: Floats, accuracy: Accuracy) -> Floats:
    """Return the largest eigenvalue that the error in a computed V explains.

    The error was measured against the largest variance, so it is more in the rows of small ones.
    """
    unevenness = np.minimum(variances.max(axis=-1) / variances.min(axis=-1), CLEAR)
    return np.minimum(GAP * accuracy.rounding.error * unevenness, COARSE_EIGENVALUE[0])


def by_computing(values: Floats, negative: Floats, reach: Floats, printed: Flags) -> Verdict:
    """Eigenvalues up to `reach` are zero if the next is beyond it, and GAP times larger.

    Up to QUIET_EIGENVALUE that needs no warning, unless the block also looks `printed`.
    """
    sizes, bound = _sizes(values), reach[:, None]
    explained = _count_to((sizes <= bound) & (values[:, 1:] > np.maximum(GAP * sizes, bound)))
    largest = last_of(values, explained)
    zero = explained * ~may_be_ridge(values[:, 0], largest)
    quiet = (np.maximum(negative, largest) <= QUIET_EIGENVALUE) & ~printed
    return Verdict(zero * quiet, zero, explained, reach * (zero > 0))


def may_be_ridge(lowest: Floats, largest: Floats) -> Flags:
    """Small eigenvalues may be meant, as in a ridge residual maker, if large and all alike."""
    return (largest > ROUNDED_EIGENVALUE) & (GAP * lowest > largest)


# The error of a V that was printed.


class PrintErrors(NamedTuple):
    """Bounds on what printing did to each block, on a unit diagonal; zero if it was not printed."""

    #: These two: the largest error of an entry, and the Frobenius norm of them all.
    largest: Floats
    norm: Floats
    #: Whether the entries are also exact in binary, as whole numbers are.
    binary: Flags

    @classmethod
    def of(
        cls, matrices: Floats, variances: Floats, lowest: Floats, accuracy: Accuracy
    ) -> "PrintErrors":
        """Read the blocks whose `lowest` eigenvalue is small enough to be rounding at all."""
        largest, norm = np.zeros((2, len(matrices)))
        binary = np.zeros(len(matrices), bool)
        which = lowest < COARSE_EIGENVALUE[1]
        if accuracy.rounding.digits and which.any():
            matrices, scale = matrices[which], 1.0 / np.sqrt(variances[which])
            error = accuracy.print_errors(matrices) * scale[:, :, None] * scale[:, None, :]
            largest[which] = np.nan_to_num(error.max(axis=(1, 2)))
            norm[which] = np.nan_to_num(np.sqrt(np.sum(error**2, axis=(1, 2))))
            # A short binary fraction leaves the second half of its type's bits empty.
            significands = np.frexp(matrices)[0] * 2.0 ** (24 if accuracy.eps < 1e-10 else 12)
            binary[which] = ((significands % 1 == 0) | (matrices % 1 == 0)).all(axis=(1, 2))
        return cls(largest, norm, binary)


def by_printing(
    values: Floats, negative: Floats, plain: Ints, errors: PrintErrors, rounding: Rounding
) -> Verdict:
    """Eigenvalues that the last printed digit explains are zero below a gap, or else suspected."""
    errors = errors._replace(norm=errors.norm * ~is_unrounded(errors, plain, negative))
    if not (errors.norm.any() or negative.any()):
        return Verdict()
    small = values[:, :-1]
    within = within_print_errors(small, errors)
    explained = within | like_the_negative(small, negative)
    gaps = values[:, 1:] > GAP * np.maximum(np.abs(small), negative[:, None])
    below_gap = _count_to(explained & gaps)
    likely = np.sum(within & (small <= PRINT_SPREAD * errors.largest[:, None]), axis=1)

    # Once V is known to be singular it needs no gap. What is as near to zero as the negative
    # eigenvalue then goes with it.
    without_gap = np.maximum(likely, np.sum(small <= 2 * negative[:, None], axis=1))
    if_singular = np.where(below_gap > 0, below_gap, without_gap)
    otherwise = below_gap * is_finely_printed(last_of(values, below_gap), rounding)
    zero = np.where(is_proved_singular(negative, rounding), if_singular, otherwise)

    fine = np.sum(explained & is_finely_printed(small, rounding), axis=1)
    suspected = np.max([below_gap, likely, fine], axis=0) * ~errors.binary
    return Verdict(0, zero, suspected, excused_negative(values, errors, below_gap > 0, rounding))


def is_unrounded(errors: PrintErrors, plain: Ints, negative: Floats) -> Flags:
    """Whole numbers were not rounded if the block is exactly singular, or if some are small."""
    return errors.binary & (negative == 0) & ((plain > 0) | (errors.largest > ROUNDED_EIGENVALUE))


def within_print_errors(small: Floats, errors: PrintErrors) -> Flags:
    """Eigenvalues that were zero have at most the norm of the errors (Hoffman and Wielandt)."""
    within_norm = np.sqrt(np.cumsum(small**2, axis=1)) <= errors.norm[:, None]
    return within_norm & (small <= print_ceiling(errors.largest)[:, None])


def print_ceiling(largest: Floats) -> Floats:
    """Return the largest eigenvalue that is ever put down to errors of up to this size."""
    return np.clip(PRINT_SPREAD * largest, *COARSE_EIGENVALUE)


def like_the_negative(small: Floats, negative: Floats) -> Flags:
    """A negative eigenvalue measures V's error, which explains positive ones GAP times as large."""
    return (small <= GAP * negative[:, None]) & (small <= PRINTED_EIGENVALUE)


def is_proved_singular(negative: Floats, rounding: Rounding) -> Flags:
    """Few digits may have been typed, so it takes a negative eigenvalue, in this block or any."""
    return (negative > 0) | (rounding.negative > 0)


def is_finely_printed(eigenvalues: Floats, rounding: Rounding) -> Flags:
    """Nobody types so many digits, so a very small eigenvalue is rounding with no further proof."""
    return (eigenvalues <= PRINTED_EIGENVALUE) & (rounding.digits >= PRINTED_DIGITS[0])


def excused_negative(values: Floats, errors: PrintErrors, gap: Flags, rounding: Rounding) -> Floats:
    """Return the size that printing may have given a negative eigenvalue.

    Below a `gap` it is the norm of the errors. With none it is the norm that errors of random
    sign have, which grows with the root of the order. Any V is allowed ROUNDED_EIGENVALUE, and
    what its other blocks were allowed.
    """
    random = np.where(gap, np.inf, PRINT_SPREAD * np.sqrt(values.shape[1]) * errors.largest)
    bound = np.clip(random, PRINTED_EIGENVALUE, print_ceiling(errors.largest))
    always = max(ROUNDED_EIGENVALUE, 1.01 * rounding.negative)
    return np.maximum(np.minimum(errors.norm, bound), always)


def last_of(values: Floats, counts: Ints) -> Floats:
    """Return the largest of the `counts` lowest eigenvalues of each block, or 0 for none."""
    return values[np.arange(len(values)), counts - 1] * (counts > 0)


def _sizes(values: Floats) -> Floats:
    """Return the largest absolute value among the lowest one, the lowest two, and so on."""
    return np.maximum(values[:, :-1], -values[:, :1])


def _count_to(marked: Flags) -> Ints:
    """Return how many eigenvalues there are up to the last that is `marked`."""
    return np.max(marked * np.arange(1, marked.shape[1] + 1), axis=1)
