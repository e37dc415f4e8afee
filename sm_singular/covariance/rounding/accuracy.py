"""How accurate V's entries are, judged once for all its blocks.

The type of the array gives one bound. A V that was printed, or computed through an
ill-conditioned inverse, is off by far more, and shows it: by entries that all stop at
the same digit, by asymmetry, or by being nearly but not quite idempotent.

So 0.833333 and -0.166667 show six digits, and an error of 5e-7; 0.5 and 0.95 were typed, and show
none. ``I - Z inv(Z'Z) Z'``, with the calendar year in Z, misses its own square by about 1e-11.
"""

import math
import sys
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.rounding.digits import digits_of
from ...linalg.arrays import Flags, Floats, State
from ...tolerances import (
    CLEAR,
    COMPUTED_ERROR,
    EPS,
    EPS32,
    NULL_SPACE_LIMIT,
    NULL_SPACE_MARGIN,
    PLAIN_ANGLE,
    PRINTED_DIGITS,
    ROUNDED_EIGENVALUE,
    entry_noise,
    zero_variance,
)
from ..dense.batch import Batch

# Entries to read when looking for the last printed digit, and blocks when looking for error.
_SAMPLE = 256
_SAMPLE_BLOCKS = 32

# Up to this order, comparing a whole block with its transpose is as quick as sampling it.
_SMALL_ORDER = 32


class Rounding(NamedTuple):
    """What V has shown of its errors; a part of it, or its symmetrized copy, may show less."""

    #: The error of a computed block, over its largest variance.
    error: float = 0.0
    #: These two: where printed entries stop. `digits` is 0 if none were printed.
    digits: int = 0
    decimals: int = 0
    #: The size of the lowest eigenvalue that was put down to rounding, if it was negative.
    negative: float = 0.0

    def merged(self, other: "Rounding") -> "Rounding":
        """Return what both have shown. One last digit, the finer, serves for both."""
        if not any(other):
            return self
        printed = [each.decimals for each in (self, other) if each.digits]
        return Rounding(
            max(self.error, other.error),
            max(self.digits, other.digits),
            max(printed, default=0),
            max(self.negative, other.negative),
        )

    def to_state(self) -> State:
        """Return it as plain data, whose keys the constructor takes."""
        return self._asdict()


class Accuracy(NamedTuple):
    """The user's `tol` or None, the machine epsilon of V's type, and what its entries show."""

    tol: float | None = None
    eps: float = EPS
    rounding: Rounding = Rounding()

    def zero(self, order: int) -> float:
        """Return the largest eigenvalue that is zero beyond question."""
        return zero_variance(order, self.eps) if self.tol is None else max(self.tol, order * EPS)

    def noise(self, order: int, discarded: Floats | float) -> Floats:
        """Return the size of the error in V, given the largest discarded eigenvalue."""
        seen = np.maximum(discarded, self.rounding.error)
        seen = np.minimum(NULL_SPACE_MARGIN * seen, NULL_SPACE_LIMIT)
        if self.rounding.negative:
            # No choice of `tol` accounts for a negative eigenvalue.
            seen = np.maximum(seen, min(NULL_SPACE_MARGIN * self.rounding.negative, PLAIN_ANGLE))
        return np.maximum(seen, entry_noise(order, self.eps))

    def needs_eigenvalues(self, order: int, discarded: float) -> bool:
        """Say whether an elimination discarded so much that only they can tell V's error."""
        if self.rounding.digits:
            return discarded > entry_noise(order, self.eps)
        return discarded > NULL_SPACE_LIMIT / NULL_SPACE_MARGIN

    def with_evidence(self, batches: Sequence[Batch]) -> "Accuracy":
        """Return the accuracy of V with some further blocks in it."""
        accuracy = self
        for rows, matrices in batches:
            if rows.shape[1] > 1 and len(rows):
                accuracy = accuracy.with_rounding(_rounding_of(matrices, self.eps))
        return accuracy

    def with_rounding(self, rounding: Rounding) -> "Accuracy":
        """Return the accuracy of a V that has also shown this rounding."""
        return self._replace(rounding=self.rounding.merged(rounding)) if any(rounding) else self

    def print_errors(self, entries: Floats) -> Floats:
        """Return half the last printed digit of each entry, or NaN if it has more digits."""
        _, digits, decimals, _ = self.rounding
        with np.errstate(all="ignore"):
            place = np.floor(np.log10(np.abs(entries) * (1 - 64 * self.eps))) + 1 - digits
            # Whether significant digits or decimals were counted, one of the two is right.
            units = 10.0 ** np.stack([np.maximum(place, -decimals), np.minimum(place, -decimals)])
            counts = entries / units
            stops = np.abs(counts - np.rint(counts)) <= 8 * self.eps * np.abs(counts)
        return 0.5 * np.select(list(stops), list(units), np.nan)


def _rounding_of(matrices: Floats, eps: float) -> Rounding:
    with np.errstate(all="ignore"):
        error = _computed_error(matrices, eps)
        # One entry with all its digits spares a look at the others.
        if eps == EPS and _fills_double(matrices.item(1)):
            return Rounding(error)
        covariances, variances = _sampled_entries(matrices)
        if eps == EPS and were_single(covariances | variances):
            error = max(error, EPS32)
        return Rounding(error, *_last_digit(covariances, variances, eps))


def _fills_double(value: float) -> bool:
    long = float(f"{value:.15g}") != float(f"{value:.{PRINTED_DIGITS[1]}g}")
    return long and value != float(np.float32(value))


def _sampled_entries(matrices: Floats) -> tuple[set[float], set[float]]:
    """Return some covariances and some variances that are finite and not zero."""
    count, order, _ = matrices.shape
    blocks, step = matrices[:: count * order // _SAMPLE + 1], order // _SAMPLE + 1
    # A band has its covariances beside the diagonal, and a Toeplitz matrix varies along a row.
    parts = blocks[:, 0, 1::step], *(blocks.diagonal(k, 1, 2)[:, ::step] for k in (1, 0))
    row, beside, variances = (
        {value for value in set(part.ravel().tolist()) if value and math.isfinite(value)}
        for part in parts
    )
    return row | beside, variances


def _last_digit(covariances: set[float], variances: set[float], eps: float) -> tuple[int, int]:
    """Return the significant digits and the decimals at which printed entries stop, or zeros."""
    most = PRINTED_DIGITS[1] if eps == EPS else np.finfo(np.float32).precision
    stops = []
    digits, decimals = 0, -sys.maxsize
    for entries in (covariances, variances):
        for value in entries:
            own = digits_of(value, single=eps != EPS)
            digits, decimals = max(digits, own[0]), max(decimals, own[1])
            if digits > most:
                return 0, 0
        stops.append((digits, decimals))
    off_diagonal, every = stops
    printed = are_long_prints(off_diagonal, every) or are_short_prints(off_diagonal, every)
    return every if printed else (0, 0)


def are_long_prints(off_diagonal: tuple[int, int], every: tuple[int, int]) -> bool:
    """Entries of five digits or more were printed, unless the covariances have under four.

    That would be a round matrix with a little added to its diagonal. Each pair holds the most
    significant digits and decimals of some entries.
    """
    return every[0] >= PRINTED_DIGITS[0] and off_diagonal[0] >= PRINTED_DIGITS[0] - 1


def are_short_prints(off_diagonal: tuple[int, int], every: tuple[int, int]) -> bool:
    """Entries such as 0.012 or 12.3 may have been printed, if the covariances are about as long.

    Shorter ones, such as 0.95, and whole numbers were typed.
    """
    digits, decimals = every
    long = (digits >= 2 and decimals >= 3) or (digits >= 3 and decimals >= 1)
    alike = off_diagonal[0] >= digits - 1 or off_diagonal[1] >= decimals - 1
    return long and alike and off_diagonal[0] > 0


def were_single(entries: set[float]) -> bool:
    """Float64 entries came from float32, by conversion or through text, if all fit it.

    One of them must be long. A number that is short, in binary or in decimal, fits by chance.
    """

    def is_single(value: float) -> bool:
        return value in (float(np.float32(value)), float(str(np.float32(value))))

    def is_long(value: float) -> bool:
        if math.frexp(value)[0] * 2**21 % 1 == 0:
            return False
        return digits_of(value)[0] >= (13 if value == float(np.float32(value)) else 8)

    return any(map(is_long, entries)) and all(map(is_single, entries))


def _computed_error(matrices: Floats, eps: float) -> float:
    """Return the error that the blocks show, over their largest variance, or else 0."""
    count, order, _ = matrices.shape
    if count == 1 and _is_plain(matrices[0]):
        return 0.0
    step = count // _SAMPLE_BLOCKS + 1
    error = _shown_error(matrices[::step])
    if error <= zero_variance(order, eps) / CLEAR:
        return 0.0
    return error if step == 1 else _shown_error(matrices)


def _is_plain(matrix: Floats) -> bool:
    """Say from two rows whether a matrix is symmetric, and clearly no projector."""
    order, trace = len(matrix), sum(matrix.diagonal().tolist())
    factors = []
    for i in (0, order // 2):
        row, own = matrix[i], matrix.item(i, i)
        if not CLEAR * order * own >= trace > 0 or row.tobytes() != matrix[:, i].tobytes():
            return False
        factors.append(row.dot(row) / own)
    low, high = sorted(factors)
    rank = trace / high
    return bool(high > 1.1 * low or rank > order - 0.5 or (rank < order / 3 and low > 1.1))


def _shown_error(matrices: Floats) -> float:
    """Return the asymmetry of some blocks, or how far they just miss being projectors."""
    order = matrices.shape[1]
    some = slice(None, None, 1 if order <= _SMALL_ORDER else order // 4)
    error, likely = asymmetry(matrices, some), may_be_projectors(matrices, some)
    if not likely.any():
        return error
    return max(error, departure_from_projector(matrices if likely.all() else matrices[likely]))


def asymmetry(matrices: Floats, some: slice) -> float:
    """Return the length of ``V - V'`` in `some` rows, where it is small enough to be rounding."""
    gaps = matrices[:, some] - matrices[:, :, some].transpose(0, 2, 1)
    if not gaps.any():
        return 0.0
    # One row's length stands for the norm of the whole difference.
    lengths = np.sqrt(np.einsum("gij,gij->gi", gaps, gaps).max(axis=1))
    lengths /= matrices.diagonal(axis1=1, axis2=2).max(axis=1)
    return float(lengths.max(initial=0.0, where=lengths <= ROUNDED_EIGENVALUE))


def may_be_projectors(matrices: Floats, some: slice) -> Flags:
    """In c times a projector, the squares in each of `some` rows add up to c times its variance."""
    order, variances = matrices.shape[1], matrices.diagonal(axis1=1, axis2=2)
    rows, own = matrices[:, some], variances[:, some]
    squares = np.einsum("gij,gij->gi", rows, rows)
    factors = squares.sum(axis=1) / own.sum(axis=1)
    likely = np.abs(squares - factors[:, None] * own).max(axis=1) <= COMPUTED_ERROR * factors**2
    if not likely.any():
        return likely
    ranks = variances.sum(axis=1) / factors
    return likely & (ranks < order - 0.5) & ~may_be_random_effect(ranks, order, factors)


def may_be_random_effect(ranks: Floats, order: int, factors: Floats) -> Flags:
    """A multiple other than 1 with at most half the rank may be a large effect plus small noise."""
    return (ranks <= order / 2) & (np.abs(factors - 1) > COMPUTED_ERROR)


def departure_from_projector(matrices: Floats) -> float:
    """Return the norm of ``P P - P``, where P is each block scaled, if it is small."""
    order = matrices.shape[1]
    trace, square = np.einsum("gii->g", matrices), np.einsum("gij,gji->g", matrices, matrices)
    rank = np.rint(trace**2 / square)
    # The two eigenvalues that would give this trace and this sum of squares.
    deviation = np.sqrt(square / order - (trace / order) ** 2)
    high = trace / order + deviation * np.sqrt((order - rank) / rank)
    low = (trace / order - deviation * np.sqrt(rank / (order - rank))) / high
    if (np.abs(low) > PLAIN_ANGLE).all():
        return 0.0

    def times(x: Floats) -> Floats:
        return matrices @ x / high[:, None, None]

    # Two steps of the power method on P P - P; the first also finds the null space.
    probes = np.cos(np.arange(1.0, 2 * order + 1) ** 2).reshape(1, order, 2)
    image = times(probes)
    null, excess = probes - image, times(image) - image
    image = times(excess / np.linalg.norm(excess, axis=1, keepdims=True))
    sizes = np.linalg.norm(times(image) - image, axis=1).max(axis=1)
    null -= times(null)
    lifts = np.sum(null * times(null), axis=1) / np.sum(null**2, axis=1)
    is_error = (sizes <= COMPUTED_ERROR) & ~is_lifted_on_purpose(lifts, low, sizes)
    return float(sizes.max(initial=0.0, where=is_error))


def is_lifted_on_purpose(lifts: Floats, low: Floats, departure: Floats) -> Flags:
    """An added identity `lifts` all null vectors by `low`, and is most of the `departure`."""
    alike = (np.abs(lifts - low[:, None]) < low[:, None] / CLEAR).all(axis=1)
    return alike & (low > departure / 2)
