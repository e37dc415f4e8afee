"""Which eigenvalues of a block count as zero, on a unit diagonal.

The default `tol` covers floating point. In a V that is off by more, the zero eigenvalues
come back small and of either sign. A negative one would get V refused, and a positive one would
give a combination of the rows that is all rounding an enormous weight.

Take ``I - 1 / 6``, of rank 5, printed as 0.833333 and -0.166667. Its eigenvalues are -2.4e-6 and
five times 1.2. Each entry is off by at most 6e-7, so the errors have a norm of at most 3.6e-6.
That explains the first eigenvalue, and a gap sets it apart from the next. So the rank is 5, and
since that was a judgement, a `RankDecision` records it for a warning.

The rules are in `eigenvalue_rules`. This module applies them, to all of V's blocks together.
"""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...linalg.arrays import Floats, Ints
from ...linalg.triangles import along_last
from ...tolerances import (
    COARSE_EIGENVALUE,
    DOUBT,
    GAP,
    NULL_SPACE_MARGIN,
    PRINTED_DIGITS,
    PRINTED_EIGENVALUE,
    QUIET_EIGENVALUE,
    STRAY_EIGENVALUE,
    entry_noise,
    zero_variance,
)
from ..checks import indefinite
from ..dense.batch import Batch
from . import eigenvalue_rules as rules
from .accuracy import Accuracy, Rounding


class RankDecision(NamedTuple):
    """A block whose rank was a judgement, and the eigenvalues of all the blocks with it."""

    rows: Ints
    #: The rank that was used.
    rank: int
    #: These two: the largest eigenvalue taken for zero, and the smallest one that was not.
    dropped: float
    kept: float
    #: These two: the largest that may be zero, and the smallest that is beyond suspicion.
    suspected: float
    clear: float

    def merged(self, other: "RankDecision") -> "RankDecision":
        """Return one decision for both, which names the first doubtful block."""
        return (self if len(self.rows) else other)._replace(
            dropped=max(self.dropped, other.dropped),
            kept=min(self.kept, other.kept),
            suspected=max(self.suspected, other.suspected),
            clear=min(self.clear, other.clear),
        )

    def tol(self) -> float:
        """Return a `tol` that counts every suspected eigenvalue as zero, in all the blocks."""
        between = (self.suspected * self.clear) ** 0.5
        return max(min(between, DOUBT * self.suspected), 1.1 * self.suspected)


@dataclass
class Findings:
    """What factoring learns of V: any rank that was in doubt, and how V was rounded."""

    doubt: RankDecision | None = None
    rounding: Rounding = Rounding()  # noqa: RUF009

    def add(self, doubt: RankDecision | None, rounding: Rounding) -> None:
        self.doubt = self.doubt.merged(doubt) if self.doubt and doubt else self.doubt or doubt
        self.rounding = self.rounding.merged(rounding)


def plain_above(variances: Floats, accuracy: Accuracy) -> float:
    """Return the eigenvalue above which the rules would keep any, and with no doubt."""
    order = variances.shape[-1]
    least = DOUBT * accuracy.zero(order)
    if accuracy.tol is not None:
        return least
    least = max(least, STRAY_EIGENVALUE)
    if accuracy.rounding.error:
        least = max(least, float(rules.computed_reach(variances, accuracy).max()))
    if accuracy.rounding.digits >= PRINTED_DIGITS[0]:
        least = max(least, PRINTED_EIGENVALUE)
    if accuracy.rounding.digits:
        step = np.nan_to_num(accuracy.print_errors(variances) / variances).max()
        least = max(least, min(order * step, float(rules.print_ceiling(step))))
    return least


class Spectra:
    """The eigenvalues of V's blocks, which are judged a batch at a time and reported together."""

    def __init__(self, accuracy: Accuracy) -> None:
        self.accuracy = accuracy
        #: The size of the lowest eigenvalue so far, if it is negative beyond floating point.
        self.negative = 0.0
        self._values: list[Floats] = []
        self._decisions: list[RankDecision] = []
        self._indefinite: list[tuple[float, Ints]] = []

    def judge(self, batch: Batch, variances: Floats, values: Floats) -> tuple[Ints, Floats] | None:
        """Return each block's nullity and the size of its error, or None if one is indefinite."""
        accuracy, order = self.accuracy, values.shape[1]
        self._values.append(values)
        tol = accuracy.zero(order)
        plain = np.minimum(np.argmax(values > tol, axis=1), order - 1)
        noise = self._noise_if_plain(batch, variances, values, plain)
        if noise is not None:
            return plain, noise
        negative = -values[:, 0] * (-values[:, 0] > zero_variance(order, accuracy.eps))
        self.negative = max(self.negative, float(negative.max()))
        negative *= negative > tol
        errors = rules.PrintErrors.of(batch.matrices, variances, values[:, 0], accuracy)

        verdicts = [rules.by_tol(plain, negative)]
        if accuracy.tol is None:
            verdicts += [rules.by_nearness(values, tol), rules.by_wide_gap(values, tol)]
            verdicts.append(rules.by_printing(values, negative, plain, errors, accuracy.rounding))
            if accuracy.rounding.error:
                reach = rules.computed_reach(variances, accuracy)
                verdicts.append(rules.by_computing(values, negative, reach, errors.largest > 0))
        certain, nullity, suspected, excused = (
            reduce(np.maximum, each) for each in zip(*verdicts, strict=True)
        )

        unexcused = negative * (negative > excused)
        if unexcused.any():
            self._indefinite.append((float(unexcused.max()), batch.rows[unexcused.argmax()]))
            return None
        dropped = along_last(np.maximum, np.abs(values) * (np.arange(order) < nullity[:, None]))
        suspected = np.maximum(suspected, nullity)
        self._decisions.append(_decision(batch, values, dropped, certain, nullity, suspected))
        return nullity, _noise(order, dropped, errors.largest, accuracy)

    def _noise_if_plain(
        self, batch: Batch, variances: Floats, values: Floats, nullity: Ints
    ) -> Floats | None:
        """Spare the rules where V shows no error, and no eigenvalue is near any of their limits."""
        accuracy, order = self.accuracy, values.shape[1]
        if any(accuracy.rounding):
            return None
        kept = _least_above(values, nullity)
        if not kept > max(plain_above(variances, accuracy), QUIET_EIGENVALUE):
            return None
        dropped = np.maximum(-values[:, 0], rules.last_of(values, nullity)) * (nullity > 0)
        most = float(dropped.max())
        if most > zero_variance(order, accuracy.eps):
            return None
        self._decisions.append(RankDecision(batch.rows[0, :0], order, most, kept, most, kept))
        return accuracy.noise(order, dropped)

    def conclude(self) -> RankDecision | None:
        """Refuse an indefinite V, or return what is in doubt about all its blocks together."""
        if self._indefinite:
            size, rows = max(self._indefinite, key=lambda pair: pair[0])
            small = np.concatenate([values[:, :-1].ravel() for values in self._values])
            raise indefinite(rows, -size, 2 * _rounding_like(self.negative, small))
        if not any(len(decision.rows) for decision in self._decisions):
            return None
        return reduce(RankDecision.merged, self._decisions)


def _least_above(values: Floats, counts: Ints) -> float:
    """Return the least eigenvalue of any block that is not among its `counts` lowest."""
    return float(values[np.arange(len(values)), counts].min())


def _decision(
    batch: Batch, values: Floats, dropped: Floats, certain: Ints, nullity: Ints, suspected: Ints
) -> RankDecision:
    """Record the first block in which more is `suspected` than `certain`; no rows if none."""
    doubtful = suspected > certain
    first = int(np.argmax(doubtful))
    return RankDecision(
        batch.rows[first] if doubtful[first] else batch.rows[0, :0],
        int(values.shape[1] - nullity[first]),
        float(dropped.max()),
        _least_above(values, nullity),
        float(max(dropped.max(), rules.last_of(values, suspected).max())),
        _least_above(values, suspected),
    )


def _noise(order: int, dropped: Floats, print_error: Floats, accuracy: Accuracy) -> Floats:
    """Return the size of the error in each block, given the largest eigenvalue that was dropped.

    That one may be small by luck. If V was rounded, its last digit is the safer guide.
    """
    rounded = (dropped > entry_noise(order, accuracy.eps)) | (accuracy.rounding.negative > 0)
    by_digit = min(NULL_SPACE_MARGIN, order) * print_error * rounded
    return np.maximum(accuracy.noise(order, dropped), by_digit)


def _rounding_like(negative: float, values: Floats) -> float:
    """Return the size of the eigenvalues that are rounding, if the `negative` one is.

    Rounding leaves positive ones of about the same size, and a suggested tol must cover them.
    """
    larger = np.sort(values[(values > negative) & (values < COARSE_EIGENVALUE[1])])
    count = np.count_nonzero(larger <= GAP * negative)
    if count and (count == len(larger) or larger[count] > DOUBT * larger[count - 1]):
        return float(larger[count - 1])
    return negative
