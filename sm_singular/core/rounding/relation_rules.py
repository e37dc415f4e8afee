"""The rules by which an exact relation is put down to rounding in X, as `residue` applies them."""

import numpy as np
from scipy.special import fdtrc

from ...linalg.arrays import Flags, Floats, any_in_rows
from ...linalg.echelon import echelon
from ...linalg.triangles import column_norms
from ...tolerances import (
    BY_CHANCE,
    CLEAR,
    COLUMN_NOISE,
    FAINT_SIZE,
    FAINT_STRENGTH,
    GAP,
    HALF_DIGIT,
    PLAIN_SIZE,
    RESPONSE_NOISE,
    SINGLE_NOISE,
    WEAK_SIZE,
)
from ..augmented import ENDOG, ONES
from ..ipm import solve_ipm
from ..reduced import CANCELLED
from ..structure import Structure
from .cancelled_rows import CancelledRows, Measured
from .digits import last_digit
from .strength import Gauge, ratios

# Fewer exact rows than this show no pattern.
_SEVERAL = 4


def beside_whole_numbers(exact: CancelledRows) -> tuple[Floats, int]:
    """Whole numbers hold no rounding, so the exact rows in which they have a part are sure.

    Returns the free directions of which those rows say nothing, and the number of such rows.
    """
    reduced, basis = exact.given.reduced, exact.given.basis
    directions = exact.of_whole_numbers()
    keys = reduced.keys((CANCELLED,))
    tiers = [reduced.triangles[key][:, basis] @ directions for key in keys]
    form = echelon(tiers, reduced.noise_of(keys)[:, basis] @ np.abs(directions))
    outside = exact.gauge.outside[:, basis]
    sure = np.linalg.qr(outside @ directions[:, form.pivots])[0].T @ outside
    if not len(sure):
        return exact.free, 0
    return ratios(sure, exact.gauge.padded_design(), exact.free)[1][:, len(sure) :], len(sure)


def is_plain(relations: Measured) -> Flags:
    """A relation of PLAIN_SIZE is real: the last digit would be as large as X's deviation."""
    return relations.carried >= PLAIN_SIZE


def is_faint(relations: Measured) -> Flags:
    """Below FAINT_STRENGTH it is rounding, unless it is weak only for having few exact rows."""
    return (relations.strengths < FAINT_STRENGTH) & (relations.sizes < FAINT_SIZE)


def faint_columns(structure: Structure, gauge: Gauge, directions: Floats) -> Flags:
    """A column's terms are rounding if they pass the arithmetic's noise, but not FAINT_STRENGTH."""
    reduced, basis = structure.reduced, structure.basis
    faint = gauge.of_columns(directions) < FAINT_STRENGTH
    if faint.any():
        keys = reduced.keys((CANCELLED,))
        lengths = np.array([column_norms(reduced.triangles[key]) for key in keys])
        faint &= any_in_rows((lengths > reduced.noise_of(keys)).T[basis]) & any_in_rows(directions)
    return faint


def is_noise(structure: Structure, directions: Floats) -> Flags:
    """There is no relation along b if ``|C b| <= noise |b|``, the arithmetic's and V's error."""
    reduced, basis = structure.reduced, structure.basis
    keys = reduced.keys((CANCELLED,))
    found = [column_norms(reduced.triangles[key][:, basis] @ directions) for key in keys]
    return np.all(found <= reduced.noise_of(keys)[:, basis] @ np.abs(directions), axis=0)


def explained_by_digits(exact: CancelledRows, within: Floats, rounded: Flags) -> Floats:
    """Return the directions b with ``|C b| <= |E b|``, where E holds the `rounded` columns' errors.

    C is the exact rows, and E is diagonal. The errors are those of printing, or of float32.
    """
    basis, gauge = exact.given.basis, exact.gauge
    by_type = SINGLE_NOISE * (exact.terms * exact.evidence.digits.from_single)[basis]
    error = np.maximum(print_errors(exact), by_type) * rounded
    floor = COLUMN_NOISE * column_norms(gauge.padded_design())
    values, directions = ratios(gauge.outside[:, basis], np.diag(error + floor), within)
    return gauge.sizes(directions[:, values <= 1])[1]


def print_errors(exact: CancelledRows) -> Floats:
    """Return what printing each basis column may leave in an exact row, in the gauge's units."""
    evidence, basis = exact.evidence, exact.given.basis
    digits, one = evidence.digits, exact.terms[ONES]
    by_decimals = 10.0 ** -digits.decimals[basis] * one
    by_digits = (10.0 ** (1 - digits.significant) * exact.terms)[basis]
    # The largest entry has the coarsest last digit, whichever way they were printed.
    by_digits = np.minimum(by_digits, last_digit(digits.largest, digits.significant)[basis] * one)
    carrying = np.sqrt(exact.carriers / evidence.exact_rows)
    step = np.where(by_digits > 2 * by_decimals, by_digits, by_decimals * carrying)
    # All of a block's errors may add up, but in a long one rarely to more than a few of them.
    summed = min(evidence.rows / evidence.exact_rows, 9 * min(evidence.exact_rows, _SEVERAL))
    return HALF_DIGIT * step * summed**0.5


def is_cancellation(exact: CancelledRows, relations: Measured) -> Flags:
    """Rounding is below PLAIN_SIZE times the entries that cancel, however small those are."""
    terms = exact.terms[exact.given.basis] @ np.abs(relations.directions)
    return relations.carried < PLAIN_SIZE * terms


def is_small(relations: Measured) -> Flags:
    """Below WEAK_SIZE a relation is doubted though X shows no rounding."""
    return relations.carried < WEAK_SIZE


def is_too_weak_for_chance(exact: CancelledRows, relations: Measured, stronger: int) -> Flags:
    """A small relation is rounding if random columns give one so weak with a chance of BY_CHANCE.

    Among m rows, with k `stronger` relations, the chance that a Gaussian matrix has a singular
    value of size s is about ``(s * sqrt(m * (k + 1) / (m - k))) ** (m - k)``. It is that to the
    power c where c columns are small by themselves. All relations after such a one go with it.
    """
    basis, turn = exact.given.basis, np.arange(len(relations.sizes))
    alone = column_norms(exact.gauge.outside)[basis] < WEAK_SIZE * exact.terms[basis]
    alone &= ~exact.whole & ~is_noise(exact.given, np.eye(len(basis)))
    columns = np.maximum(alone.sum() - turn, 1)
    before = stronger + turn
    spare = np.maximum(relations.rows - before, 1.0)
    scaled = relations.carried * np.sqrt(relations.rows * (before + 1) / spare)
    unlikely = np.minimum(scaled, 1.0) ** (spare * columns) < BY_CHANCE
    small = is_small(relations)
    return np.logical_or.accumulate(unlikely & small) & small


def is_like_rounding(gauge: Gauge, relations: Measured, rounding: Floats) -> Flags:
    """Once X has shown `rounding` along some directions, so is any size under GAP times it."""
    return relations.sizes < GAP * gauge.sizes(rounding)[0].max(initial=0.0)


def is_rejected(kept: Structure, without: Structure, level: float) -> bool:
    """Say whether the noisy rows' F test rejects the relations that only `kept` has."""
    count, df = kept.exact.rank - without.exact.rank, without.df_resid
    if count <= 0 or df <= 0:
        return False
    free, bound = (solve_ipm(each.as_computed()).ssr for each in (without, kept))
    noise = RESPONSE_NOISE * column_norms(np.vstack(without.noisy_tiers()))[ENDOG]
    scale = max(free / df, noise**2, np.finfo(float).tiny)
    return bool(fdtrc(count, df, max((bound - free) / count / scale, 0.0)) < level)


def sets_to_zero(exact: CancelledRows, kept: Structure, directions: Floats) -> bool:
    """Residue in X, where y has none, fixes a coefficient at zero to within the noise of y.

    That changes with ``y + X b``, so it is cause for a warning but may not change the fit.
    """
    reduced = kept.reduced
    terms = column_norms(reduced.rows((CANCELLED,)))[kept.basis] * np.abs(solve_ipm(kept).params)
    noise = column_norms(reduced.noise_of(reduced.keys((CANCELLED,))))[ENDOG]
    return bool((terms[exact.named(directions) & ~exact.whole] <= CLEAR * noise).any())


def explained_by_units(exact: CancelledRows) -> Floats:
    """Return the weak relations among whole numbers that rounding to units would explain."""
    found = exact.along(exact.of_whole_numbers())
    weak = is_too_weak_for_chance(exact, found, 0) & ~is_noise(exact.given, found.directions)
    rounded = exact.whole & may_be_measurements(exact)
    return explained_by_digits(exact, found[weak].directions, rounded)


def may_be_measurements(exact: CancelledRows) -> Flags:
    """Numbers of one digit, or of four bits, are counts or codes, and were not rounded."""
    digits = exact.evidence.digits
    measured = (digits.decimals == 0) & (digits.significant > 1) & (digits.bits > 4)
    return measured[exact.given.basis]


def is_widespread(exact: CancelledRows, directions: Floats) -> bool:
    """Rounding shows in several exact rows. In fewer, a true difference of one is as likely."""
    return bool(exact.along(directions).rows.max() >= _SEVERAL)
