"""What the rows show of their own rounding, in a form that merges like the reduced model.

The values tell, and not their type: a float32 that was widened still ends in 29 zero bits,
and a number read from a file still ends after a few decimals. Reading them takes a pass over
the rows, so it is put off until a rank is in question.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...linalg.arrays import Flags, Floats, Ints, State
from ...linalg.triangles import column_norms, triangle
from ...tolerances import CARRIED, EPS32, PARSING_ERROR, PRINTED_DIGITS

# The significant bits of a float32, and the decimal digits that it is sure to keep.
_SINGLE_BITS, _SINGLE_DIGITS = 24, 6

# Binary fractions down to 1/64 are more often meant than left by rounding.
_FEW_PLACES = 6

# So few significant bits are small whole numbers times a power of two.
_FEW_BITS = 10

# Columns that are not printed nearly always show it within this many rows.
_HEAD = 16


class Digits(NamedTuple):
    """For each column of ``[X 1 y]``, the most that any entry needs.

    Attributes
    ----------
    bits : ndarray
        Significant binary digits. The next three are read only in columns that have at most
        twice a float32's, and in singular blocks.
    places : ndarray
        Binary digits after the point.
    largest : ndarray
        The absolute value.
    ragged : ndarray
        1 where an entry is beyond a float32's whole numbers and is no round number.
    decimals, significant : ndarray
        Decimal digits after the point and in all; infinite unless they look printed. These
        are read only in the singular blocks of V.
    """

    bits: Floats
    places: Floats
    largest: Floats
    ragged: Floats
    decimals: Floats
    significant: Floats

    @property
    def single(self) -> Flags:
        """Which columns were rounded to float32. Halves and round numbers fit it unrounded."""
        full = (self.bits >= _SINGLE_BITS - 1) & ((self.places > 1) | (self.ragged > 0))
        # Beside longer numbers that are exact, such as its own square, it is exact too.
        full &= not (self.short & (self.bits > _SINGLE_BITS))[:-1].any()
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
        return single | (single[:-1].any() & long)

    @property
    def whole(self) -> Flags:
        """Which columns hold whole numbers in the singular blocks, or short ones in any unit."""
        whole = (self.decimals == 0) & ~(self.single & (self.ragged > 0))
        return whole | (self.bits <= _FEW_BITS)


@dataclass(frozen=True)
class Evidence:
    """The digits of some rows, and how those in singular blocks leave V's column space.

    All but `digits` concern the singular blocks, on rows scaled to unit variance.

    Attributes
    ----------
    digits : Digits
    rows, exact_rows : int
    sizes : ndarray
        The length of each column.
    outside : ndarray or None
        The triangle of the exact rows, each at unit length; None where that is not known.
    carriers : ndarray
        For each column, the number of exact rows in which it is more than a trace.
    carried, traces : ndarray
        Its length in those rows, and in the others.
    """

    digits: Digits
    rows: int
    exact_rows: int
    sizes: Floats
    outside: Floats | None
    carriers: Floats
    carried: Floats
    traces: Floats

    @classmethod
    def of_regular(cls, data: Floats) -> "Evidence":
        """Read rows ``[X 1 y]`` that take part in no cancelling of errors."""
        none = np.zeros(data.shape[1])
        digits = Digits(*_binary_digits(data), *np.zeros((2, len(none))))
        return cls(digits, 0, 0, none, np.empty((0, len(none))), none, none, none)

    @classmethod
    def of_singular(cls, data: Floats, deviations: Floats, outside: Floats) -> "Evidence":
        """Read the rows of singular blocks, given their exact rows at unit length."""
        digits = Digits(*_binary_digits(data), *decimal_digits(data))
        digits.largest[:] = np.abs(data).max(axis=0)
        sizes = column_norms(data / deviations[:, None])
        plain = np.abs(outside) > CARRIED * sizes / len(data) ** 0.5
        parts = column_norms(outside * plain), column_norms(outside * ~plain)
        carriers = plain.sum(axis=0, dtype=float)
        return cls(digits, len(data), len(outside), sizes, triangle(outside), carriers, *parts)

    @classmethod
    def merge(cls, parts: Sequence["Evidence"]) -> "Evidence":
        """Return the evidence of several sets of rows."""
        known = [part.outside for part in parts if part.outside is not None]
        return cls(
            Digits(*np.max([part.digits for part in parts], axis=0)),
            sum(part.rows for part in parts),
            sum(part.exact_rows for part in parts),
            column_norms(np.array([part.sizes for part in parts])),
            triangle(np.vstack(known)) if len(known) == len(parts) else None,
            np.sum([part.carriers for part in parts], axis=0),
            column_norms(np.array([part.carried for part in parts])),
            column_norms(np.array([part.traces for part in parts])),
        )

    def recode(self, coding: Floats) -> "Evidence":
        """Return the evidence on the columns ``[X 1 y] @ coding``."""
        used, weights = coding != 0, np.abs(coding)
        return replace(
            self,
            digits=Digits(*(np.where(used, a[:, None], 0.0).max(axis=0) for a in self.digits)),
            sizes=self.sizes @ weights,
            outside=None if self.outside is None else self.outside @ coding,
            carriers=np.minimum(self.carriers @ used, self.exact_rows),
            carried=self.carried @ weights,
            traces=self.traces @ weights,
        )

    def to_state(self) -> State:
        """Return the evidence as plain data."""
        return {
            "bits": self.digits.bits,
            "places": self.digits.places,
            "largest": self.digits.largest,
            "ragged": self.digits.ragged,
            "decimals": self.digits.decimals,
            "significant": self.digits.significant,
            "rows": self.rows,
            "exact_rows": self.exact_rows,
            "sizes": self.sizes,
            "outside": self.outside,
            "carriers": self.carriers,
            "carried": self.carried,
            "traces": self.traces,
        }

    @classmethod
    def from_state(cls, state: State) -> "Evidence":
        """Rebuild the evidence from `to_state`."""
        rest = dict(state)
        return cls(Digits(*(rest.pop(key) for key in Digits._fields)), **rest)


class Deferred:
    """Evidence that is read when it is first called for, and then lets go of the rows."""

    def __init__(self, source: Callable[[], Evidence] | Evidence) -> None:
        self._source = source

    def __call__(self) -> Evidence:
        source = self._source
        if not isinstance(source, Evidence):
            self._source = source = source()
        return source

    def __reduce__(self) -> tuple[type["Deferred"], tuple[Evidence]]:
        return Deferred, (self(),)

    @classmethod
    def after(cls, parts: Sequence["Deferred"], make: Callable[[], Evidence]) -> "Deferred":
        """Put off `make` unless its `parts` are all read, so that no long chains build up."""
        return cls(make() if all(isinstance(part._source, Evidence) for part in parts) else make)

    @classmethod
    def merge(cls, parts: Sequence["Deferred"]) -> "Deferred":
        """Return the evidence of several sets of rows."""
        return cls.after(parts, lambda: Evidence.merge([part() for part in parts]))

    def select(self, at: Ints, width: int) -> "Deferred":
        """Return the evidence on some of the `width` columns."""
        return self.after([self], lambda: self().recode(np.eye(width)[:, at]))

    def recode(self, coding: Floats) -> "Deferred":
        """Return the evidence on the columns ``[X 1 y] @ coding``."""
        return self.after([self], lambda: self().recode(coding))

    def after_elimination(self) -> "Deferred":
        """Return what still holds once other columns have taken up some of the exact rows."""
        return self.after([self], lambda: replace(self(), outside=None))


def _binary_digits(data: Floats) -> Floats:
    """Return the first four fields of `Digits`."""
    found = np.zeros((4, data.shape[1]))
    found[0] = 53
    # A column that uses its last bit in the first rows can need no more.
    head = np.bitwise_or.reduce(data[:_HEAD].view(np.int64), axis=0).tolist()
    for j in (j for j, pattern in enumerate(head) if not pattern & 1):
        if len(data) and (data[:, j] == 1.0).all():
            found[0, j] = found[2, j] = 1.0
            continue
        values = np.abs(data[:, j])
        found[0, j] = 53 - np.log2(_lowest_bit(np.bitwise_or.reduce(values.view(np.int64))))
        if found[0, j] > 2 * _SINGLE_BITS:
            continue
        found[2, j] = values.max(initial=0.0)
        if len(broken := values[values != np.rint(values)]):
            last = np.spacing(broken) * _lowest_bit(broken.view(np.int64))
            found[1, j] = -np.log2(last.min())
        if found[0, j] <= _SINGLE_BITS < np.frexp(found[2, j])[1]:
            found[3, j] = np.fmod(values[values >= 2.0**_SINGLE_BITS], 5.0).any()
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
            single = (sizes.astype(np.float32) == sizes) & (
                np.abs(scaled - short) <= EPS32 * scaled
            )
            digits, found = np.where(found, digits, short), found | single
        count = np.where(found, float(most), np.inf)
        for step in (8, 4, 2, 1):
            shorter = digits / 10.0**step
            divides = shorter == np.rint(shorter)
            digits, count = np.where(divides, shorter, digits), count - step * divides
    whole = sizes == np.rint(sizes)
    decimals = np.where(whole, 0.0, np.maximum(count - 1 - exponents, 1.0))
    return decimals, np.where(whole, np.minimum(count, exponents + 1), count)
