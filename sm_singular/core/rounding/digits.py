"""Reading how many binary and decimal digits some numbers have.

The values tell, and not their type: a float32 that was widened still ends in 29 zero bits,
and a number read from a file still ends after a few decimals. So 12.50 has three significant
digits, one decimal and five bits, and 0.1 has one digit, one decimal and 52 bits.
"""

from decimal import Decimal
from typing import NamedTuple

import numpy as np

from ...linalg.arrays import Flags, Floats, Ints
from ...linalg.triangles import positive
from ...tolerances import EPS32, PARSING_ERROR, PRINTED_DIGITS
from ..augmented import EXOG_ONES

# The significant bits of a float32, and the decimal digits that it is sure to keep.
_SINGLE_BITS, _SINGLE_DIGITS = 24, 6

# Binary fractions down to 1/64 are more often meant than left by rounding.
_FEW_PLACES = 6

# So few significant bits are small whole numbers times a power of two.
_FEW_BITS = 10

# Columns that are not printed nearly always show it within this many rows.
_HEAD = 16


class Digits(NamedTuple):
    """For each column of ``[X 1 y]``, the most that any entry needs."""

    #: Significant binary digits. The next three are read only in columns that have at most twice a
    #: float32's, and in singular blocks.
    bits: Floats
    #: Binary digits after the point.
    places: Floats
    #: The absolute value.
    largest: Floats
    #: 1 where an entry is beyond a float32's whole numbers and is no round number.
    ragged: Floats
    #: These two: decimal digits after the point and in all; infinite unless they look printed.
    #: These are read only in the singular blocks of V.
    decimals: Floats
    significant: Floats

    @property
    def single(self) -> Flags:
        """Which columns were rounded to float32. Halves and round numbers fit it unrounded."""
        full = (self.bits >= _SINGLE_BITS - 1) & ((self.places > 1) | (self.ragged > 0))
        # Beside longer numbers that are exact, such as its own square, it is exact too.
        full &= not (self.short & (self.bits > _SINGLE_BITS))[EXOG_ONES].any()
        long = (self.bits <= _SINGLE_BITS) & (self.bits > _FEW_BITS)
        return long & (full | (self.places > _FEW_PLACES))

    @property
    def computed(self) -> bool:
        """Whether any column fills a float32, as the results of arithmetic do."""
        return bool(self.bits.max() >= _SINGLE_BITS - 1)

    @property
    def short(self) -> Flags:
        """Which columns hold only whole numbers, halves and the like."""
        return (self.bits <= 2 * _SINGLE_BITS) & (self.places <= _FEW_PLACES)

    @property
    def from_single(self) -> Flags:
        """Which columns are `single`, or as long as the product of two that are."""
        single = self.single
        long = (self.bits <= 2 * _SINGLE_BITS) & (self.bits > _SINGLE_BITS) & ~self.short
        return single | (single[EXOG_ONES].any() & long)

    @property
    def whole(self) -> Flags:
        """Which columns hold whole numbers in the singular blocks, or short ones in any unit."""
        whole = (self.decimals == 0) & ~(self.single & (self.ragged > 0))
        return whole | (self.bits <= _FEW_BITS)


def binary_digits(data: Floats) -> Floats:
    """Return the first four fields of `Digits`."""
    found = np.zeros((4, data.shape[1]))
    bits, places, largest, ragged = found
    bits[:] = 53
    # A column that uses its last bit in the first rows can need no more.
    head = np.bitwise_or.reduce(data[:_HEAD].view(np.int64), axis=0).tolist()
    for j in (j for j, pattern in enumerate(head) if not pattern & 1):
        if len(data) and (data[:, j] == 1.0).all():
            bits[j] = largest[j] = 1.0
            continue
        values = np.abs(data[:, j])
        bits[j] = 53 - np.log2(_lowest_bit(np.bitwise_or.reduce(values.view(np.int64))))
        if bits[j] > 2 * _SINGLE_BITS:
            continue
        largest[j] = values.max(initial=0.0)
        broken = values[values != np.rint(values)]
        if len(broken):
            last = np.spacing(broken) * _lowest_bit(broken.view(np.int64))
            places[j] = -np.log2(last.min())
        if bits[j] <= _SINGLE_BITS < np.frexp(largest[j])[1]:
            ragged[j] = np.fmod(values[values >= 2.0**_SINGLE_BITS], 5.0).any()
    return found


def _lowest_bit(patterns: Ints) -> Ints:
    """Return the last bit that is set in the significand of each float64, as a whole number."""
    significands = patterns | (1 << 52)
    return np.asarray(significands & -significands)


def decimal_digits(data: Floats) -> Floats:
    """Return the last two fields of `Digits`."""
    found = np.full((2, data.shape[1]), np.inf)
    for j in np.flatnonzero((_printed(data[:_HEAD])[1] < np.inf).all(axis=0)):
        values = data[:, j]
        if (values == np.rint(values)).all():
            # Whole numbers repeat, as dummies do.
            values = np.unique(values)
        found[:, j] = np.max(_printed(values), axis=1, initial=0.0)
    return found


def _printed(values: Floats) -> tuple[Floats, Floats]:
    """Return the decimals and the significant digits of each value, or infinity for too many."""
    sizes, most = np.abs(values), PRINTED_DIGITS[1]
    with np.errstate(all="ignore"):
        exponents = np.floor(np.log10(np.where(sizes > 0, sizes, 1.0)))
        scaled = sizes * 10.0 ** (most - 1 - exponents)
        digits = np.rint(scaled)
        found = np.abs(scaled - digits) <= PARSING_ERROR * scaled
        if not found.all():
            short = np.round(scaled, _SINGLE_DIGITS - most)
            digits = np.where(found, digits, short)
            # A printed number that was read into a float32 keeps six digits.
            is_single = sizes.astype(np.float32) == sizes
            found |= is_single & (np.abs(scaled - short) <= EPS32 * scaled)
        count = np.where(found, float(most), np.inf)
        for step in (8, 4, 2, 1):
            shorter = digits / 10.0**step
            divides = shorter == np.rint(shorter)
            digits = np.where(divides, shorter, digits)
            count -= step * divides
    whole = sizes == np.rint(sizes)
    decimals = np.where(whole, 0.0, np.maximum(count - 1 - exponents, 1.0))
    return decimals, np.where(whole, np.minimum(count, exponents + 1), count)


def digits_of(value: float, single: bool = False) -> tuple[int, int]:
    """Return the significant digits and the decimals of one finite number: 2 and -2 for 1200.

    On a few numbers, as in a small block of V, this is many times faster than `decimal_digits`.
    """
    text = str(np.float32(value)) if single else f"{value:.15g}"
    number = Decimal(text).normalize().as_tuple()
    return len(number.digits), -int(number.exponent)


def last_digit(sizes: Floats, significant: Floats) -> Floats:
    """Return the unit of the last digit in numbers of these sizes; 0 for infinitely many digits."""
    return 10.0 ** (np.floor(np.log10(positive(sizes))) + 1 - significant)
