"""Which eigenvalues of a block count as zero, on a unit diagonal.

The default `tol` covers floating point. In a V that is off by more, the zero eigenvalues
come back small and of either sign. They are taken for zero where the error that V shows
explains them and a gap sets them apart from the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...linalg.arrays import Flags, Floats, Ints
from ...linalg.triangles import along_last
from ...tolerances import (
    CLEAR,
    COARSE_EIGENVALUE,
    DOUBT,
    GAP,
    NULL_SPACE_MARGIN,
    PRINT_SPREAD,
    PRINTED_DIGITS,
    PRINTED_EIGENVALUE,
    QUIET_EIGENVALUE,
    ROUNDED_EIGENVALUE,
    STRAY_EIGENVALUE,
    WIDE_GAP,
    entry_noise,
    zero_variance,
)
from ..checks import indefinite
from ..dense.batch import Batch
from .accuracy import Accuracy, Rounding


class RankDecision(NamedTuple):
    """A block whose rank was a judgement, and the eigenvalues of all the blocks with it.

    Attributes
    ----------
    rows : ndarray
    rank : int
        The rank that was used.
    dropped, kept : float
        The largest eigenvalue taken for zero, and the smallest one that was not.
    suspected, clear : float
        The largest that may be zero, and the smallest that is beyond suspicion.
    """

    rows: Ints
    rank: int
    dropped: float
    kept: float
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
        """Take in what was found for some more blocks."""
        self.doubt = self.doubt.merged(doubt) if self.doubt and doubt else self.doubt or doubt
        self.rounding = self.rounding.merged(rounding)


class Verdict(NamedTuple):
    """What the eigenvalues of a batch say.

    Attributes
    ----------
    values : ndarray
        The ascending eigenvalues of each matrix.
    nullity, noise : ndarray
        For each matrix its nullity and the size of the error in it.
    decision : RankDecision
        It has no rows unless a rank is in doubt.
    negative : float
        The size of the lowest eigenvalue, if it is negative beyond floating point.
    indefinite : ndarray or None
        The rows of the block with the lowest eigenvalue that rounding does not explain.
    """

    values: Floats
    nullity: Ints
    noise: Floats
    decision: RankDecision
    negative: float
    indefinite: tuple[float, Ints] | None


def plain_above(variances: Floats, accuracy: Accuracy) -> float:
    """Return the eigenvalue above which `judge` would keep any, and with no doubt."""
    order = variances.shape[-1]
    least = DOUBT * accuracy.zero(order)
    if accuracy.tol is not None:
        return least
    least = max(least, STRAY_EIGENVALUE)
    if accuracy.rounding.error:
        least = max(least, float(_computed_reach(variances, accuracy).max()))
    if accuracy.rounding.digits >= PRINTED_DIGITS[0]:
        least = max(least, PRINTED_EIGENVALUE)
    if accuracy.rounding.digits:
        step = np.nan_to_num(accuracy.print_errors(variances) / variances).max()
        least = max(least, min(order * step, float(_ceiling(step))))
    return least


def judge(batch: Batch, variances: Floats, values: Floats, accuracy: Accuracy) -> Verdict:
    """Decide the rank of each matrix from its ascending eigenvalues."""
    count, order = values.shape
    zero, every = accuracy.zero(order), np.arange(count)
    nullity = np.minimum(np.argmax(values > zero, axis=1), order - 1)
    kept = float(values[every, nullity].min())
    if not any(accuracy.rounding) and kept > max(
        plain_above(variances, accuracy), QUIET_EIGENVALUE
    ):
        dropped = np.maximum(-values[:, 0], values[every, nullity - 1]) * (nullity > 0)
        if (most := float(dropped.max())) <= zero_variance(order, accuracy.eps):
            decision = RankDecision(batch.rows[0, :0], order, most, kept, most, kept)
            return Verdict(values, nullity, accuracy.noise(order, dropped), decision, 0.0, None)
    negative = np.where(-values[:, 0] > zero_variance(order, accuracy.eps), -values[:, 0], 0.0)
    lowest = negative * (negative > zero)
    step, budget, binary = _print_error(batch.matrices, variances, values, accuracy)
    limit: Floats = np.zeros(count)
    suspected, doubtful = nullity, np.zeros(count, bool)

    if accuracy.tol is None:
        plain = nullity
        # Whole numbers were not rounded if V is exactly singular, or if some are small.
        budget[binary & ((nullity > 0) | (step > ROUNDED_EIGENVALUE)) & (lowest == 0)] = 0.0
        if budget.any() or lowest.any():
            nullity, suspected, limit = _printed(values, lowest, step, budget, accuracy)
            nullity = np.maximum(nullity, plain)
            suspected = np.where(binary, nullity, np.maximum(suspected, nullity))
            doubtful = (lowest > 0) | (suspected > plain)
        if accuracy.rounding.error or (values[every, nullity] < QUIET_EIGENVALUE).any():
            reach = _computed_reach(variances, accuracy)
            shown, stray, apart = _computed(values, reach, zero)
            # A larger one may be meant, as in a ridge residual maker, unless one is far smaller.
            top = values[every, shown - 1]
            meant = (top > ROUNDED_EIGENVALUE) & (GAP * values[:, 0] > top)
            suspected, shown = np.maximum(suspected, np.maximum(shown, apart)), shown * ~meant
            limit = np.maximum(limit, reach * (shown > 0))
            nullity = np.maximum(nullity, np.maximum(shown, stray))
            size = np.maximum(lowest, values[every, nullity - 1])
            quiet = (shown == nullity) & (size <= QUIET_EIGENVALUE) & (step == 0)
            doubtful = (doubtful | (nullity > plain)) & ~(quiet & (shown > 0))
        near = np.sum(values[:, :-1] < DOUBT * zero, axis=1)
        suspected = np.maximum(suspected, np.maximum(nullity, near))
        doubtful |= suspected > nullity

    dropped = along_last(np.maximum, np.abs(values) * (np.arange(order) < nullity[:, None]))
    noise = accuracy.noise(order, dropped)
    # One discarded eigenvalue may be small by luck; the last digit is the safer guide.
    by_digit = np.minimum(NULL_SPACE_MARGIN, order) * step
    rounded = (dropped > entry_noise(order, accuracy.eps)) | (accuracy.rounding.negative > 0)
    noise = np.where(rounded, np.maximum(noise, by_digit), noise)

    first = int(np.argmax(doubtful))
    decision = RankDecision(
        batch.rows[first] if doubtful[first] else batch.rows[0, :0],
        int(order - nullity[first]),
        float(dropped.max()),
        float(values[every, nullity].min()),
        float(max(dropped.max(), (values[every, suspected - 1] * (suspected > 0)).max())),
        float(values[every, suspected].min()),
    )
    worst = int(np.argmax(wrong := lowest * (lowest > limit)))
    refused = (float(wrong[worst]), batch.rows[worst]) if wrong[worst] else None
    return Verdict(values, nullity, noise, decision, float(negative.max()), refused)


def conclude(verdicts: Sequence[Verdict]) -> RankDecision | None:
    """Refuse an indefinite V, or return what is in doubt about all its blocks together."""
    if refused := [verdict.indefinite for verdict in verdicts if verdict.indefinite]:
        size, rows = max(refused, key=lambda pair: pair[0])
        # Rounding leaves positive eigenvalues of about the same size, and tol must cover them.
        reached = max(max(verdict.negative for verdict in verdicts), size)
        pooled = np.concatenate([verdict.values[:, :-1].ravel() for verdict in verdicts])
        pooled = np.sort(pooled[(pooled > reached) & (pooled < COARSE_EIGENVALUE[1])])
        close = pooled[pooled <= GAP * reached]
        if len(close) and (len(close) == len(pooled) or pooled[len(close)] > DOUBT * close[-1]):
            reached = float(close[-1])
        raise indefinite(rows, -size, 2 * reached)
    decision = reduce(RankDecision.merged, (verdict.decision for verdict in verdicts))
    return decision if len(decision.rows) else None


def _print_error(
    matrices: Floats, variances: Floats, values: Floats, accuracy: Accuracy
) -> tuple[Floats, Floats, Flags]:
    """Return the largest scaled error of an entry, the errors' norm, and a flag.

    The errors are zero unless the matrices look printed. The flag marks matrices that
    are exact in binary, such as whole numbers.
    """
    step, budget = np.zeros((2, len(matrices)))
    binary = np.zeros(len(matrices), bool)
    if accuracy.rounding.digits and (which := values[:, 0] < COARSE_EIGENVALUE[1]).any():
        matrices, scale = matrices[which], 1.0 / np.sqrt(variances[which])
        error = accuracy.print_errors(matrices) * scale[:, :, None] * scale[:, None, :]
        step[which] = np.nan_to_num(error.max(axis=(1, 2)))
        budget[which] = np.nan_to_num(np.sqrt(np.sum(error**2, axis=(1, 2))))
        fractions = np.frexp(matrices)[0] * 2.0 ** (24 if accuracy.eps < 1e-10 else 12)
        binary[which] = ((fractions % 1 == 0) | (matrices % 1 == 0)).all(axis=(1, 2))
    return step, budget, binary


def _ceiling(step: Floats) -> Floats:
    """Return the largest eigenvalue that is put down to errors of size `step`."""
    return np.clip(PRINT_SPREAD * step, *COARSE_EIGENVALUE)


def _printed(
    values: Floats, lowest: Floats, step: Floats, budget: Floats, accuracy: Accuracy
) -> tuple[Ints, Ints, Floats]:
    """Count the eigenvalues that are taken for printing error, and those that may be.

    Also returns the size that a negative one may have. By the Hoffman-Wielandt inequality,
    the norm of such eigenvalues is at most that of the errors, which is `budget`.
    """
    _, digits, _, accepted = accuracy.rounding
    small, following, low = values[:, :-1], values[:, 1:], lowest[:, None]
    within = np.sqrt(np.cumsum(small**2, axis=1)) <= budget[:, None]
    within &= small <= _ceiling(step)[:, None]
    explained = within | ((small <= GAP * low) & (small <= PRINTED_EIGENVALUE))
    at_gap = _last(explained & (following > GAP * np.maximum(np.abs(small), low)))
    likely = np.sum(within & (small <= PRINT_SPREAD * step[:, None]), axis=1)
    # With no gap, what is as near to zero as the negative ones goes with them.
    nullity = np.where(at_gap > 0, at_gap, np.sum(small <= 2 * low, axis=1))
    suspected = np.maximum(nullity, likely)
    if digits >= PRINTED_DIGITS[0]:
        suspected = np.maximum(suspected, np.sum(explained & (small <= PRINTED_EIGENVALUE), axis=1))

    # Few digits may have been typed, so only a negative eigenvalue proves V singular.
    proved = (lowest > 0) | (accepted > 0)
    fine = (digits >= PRINTED_DIGITS[0]) & (
        small[np.arange(len(small)), at_gap - 1] <= PRINTED_EIGENVALUE
    )
    nullity = np.where(
        proved, np.where(at_gap > 0, at_gap, np.maximum(nullity, likely)), nullity * fine
    )

    # Errors of random sign have a norm that grows with the root of the order.
    spread = np.where(at_gap > 0, np.inf, PRINT_SPREAD * np.sqrt(values.shape[1]) * step)
    limit = np.minimum(budget, np.clip(spread, PRINTED_EIGENVALUE, _ceiling(step)))
    return nullity, suspected, np.maximum(limit, max(ROUNDED_EIGENVALUE, 1.01 * accepted))


def _computed_reach(variances: Floats, accuracy: Accuracy) -> Floats:
    """Return the largest eigenvalue that the error in a computed V explains."""
    spread = np.minimum(variances.max(axis=-1) / variances.min(axis=-1), CLEAR)
    return np.minimum(GAP * accuracy.rounding.error * spread, COARSE_EIGENVALUE[0])


def _computed(values: Floats, reach: Floats, zero: float) -> tuple[Ints, Ints, Ints]:
    """Count the eigenvalues below a gap that `reach` explains, and those below a very wide gap.

    The last count is of larger ones, which may also be those of an ill-scaled product.
    """
    sizes, following = np.maximum(values[:, :-1], -values[:, :1]), values[:, 1:]
    shown = (sizes <= reach[:, None]) & (following > np.maximum(GAP * sizes, reach[:, None]))
    wide = following > WIDE_GAP * sizes
    # A multiple of the identity that was added on purpose would have lifted them all.
    apart = wide & (sizes <= QUIET_EIGENVALUE) & (values[:, :1] <= zero)
    return _last(shown), _last(wide & (sizes <= STRAY_EIGENVALUE)), _last(apart)


def _last(cuts: Flags) -> Ints:
    """Return how many eigenvalues lie below the last of the `cuts`."""
    return np.max(cuts * np.arange(1, cuts.shape[1] + 1), axis=1)
