"""Telling the exact relations of a model from the rounding in its X.

Where X lies in V's column space but for rounding, the exact rows hold that residue alone. To
believe them divides one rounding error by another and calls the quotient exact. To leave out
a true relation only costs precision. So a relation in doubt is left out, and that is recorded.

Rows of variance zero (but see `blank_rows`), the user's constraints and columns of whole numbers
are not in doubt. Among the directions that they leave free, a relation is left out if

1. it is faint;
2. the digits of X explain it;
3. it is too weak to have arisen by chance; or
4. it is not plainly strong, and the noisy rows reject it.

The last is the same for ``y + X b``, and the others do not look at y.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import fdtrc

from ...linalg.arrays import Flags, Floats, Ints, any_in_rows
from ...linalg.echelon import echelon
from ...linalg.triangles import column_norms, positive, triangle
from ...tolerances import (
    BY_CHANCE,
    CLEAR,
    COLUMN_NOISE,
    EPS32,
    FAINT_STRENGTH,
    FALSE_CONTRADICTION,
    GAP,
    NULL_SPACE_LIMIT,
    PLAIN_SIZE,
    QR_RESIDUE,
    RESIDUE_BITS,
    RESIDUE_MARGIN,
    RESIDUE_VALUES,
    RESPONSE_NOISE,
    SINGLE_GAP,
    SINGLE_MISFIT,
    SINGLE_NOISE,
    SINGLE_PLACES,
    SMALL_REJECTED,
    TIDY_RISE,
    WEAK_SIZE,
)
from ..augmented import AFTER_EXOG, ENDOG, EXOG, ONES
from ..ipm import solve_ipm
from ..reduced import CANCELLED, CONSTRAINT, DESIGN, EXACT, FIXED, Reduced
from ..structure import Cause, Doubt, Structure, analyse, design_echelon
from .blank_rows import without_blank_rows
from .evidence import Evidence
from .strength import Gauge, best_gauge, ratios

# A column is named if its part in a direction is this share of the largest.
_NAMED = 0.1

# Fewer exact rows than this show no pattern.
_SEVERAL = 4


def settle(reduced: Reduced) -> Structure:
    """Return the structure of a model, less the relations that are only rounding in X."""
    if reduced.evidence is None or reduced.relation_tol == 0:
        return analyse(reduced)
    structure = analyse(without_blank_rows(reduced))
    if structure.reduced is not reduced:
        structure = replace(structure, residue=0.0 * reduced.noise_of(reduced.keys(EXACT)))
    if structure.exact.rank and reduced.keys((CANCELLED,)):
        structure = _without_residue(structure)
    if reduced.relation_tol is None and (doubts := _doubtful_columns(structure)):
        return replace(structure, doubts=structure.doubts + doubts)
    return structure


def _without_residue(given: Structure) -> Structure:
    reduced, basis = given.reduced, given.basis
    assert reduced.evidence is not None
    if reduced.relation_tol is None and _plainly_strong(given):
        return given
    free = _free_of_fixed_rows(given, np.arange(len(basis)))
    count = given.exact.rank - (len(basis) - free.shape[1])
    if count <= 0:
        return given
    if reduced.relation_tol is None:
        own = Gauge.in_own_units(reduced, basis, max(reduced.nobs - reduced.rank_V, 1))
        sizes, directions = own.sizes(free)
        if sizes[count - 1] >= PLAIN_SIZE and not _faint_columns(given, own, directions).any():
            return given
    evidence = reduced.evidence()
    if evidence.exact_rows == 0:
        return given
    decision = _ResidueDecision(given, evidence, free, count)
    return decision.judged() if reduced.relation_tol is None else decision.cut(reduced.relation_tol)


def relation_sizes(structure: Structure) -> tuple[float, float]:
    """Return the least size of a relation that is open to doubt, and the same on the pivots alone.

    The second holds whatever other columns X has. Both are infinite if there is no such relation.
    """
    reduced, exact = structure.reduced, structure.exact
    if not (exact.rank and reduced.keys((CANCELLED,))) or reduced.relation_tol == 0:
        return np.inf, np.inf
    free = _free_of_fixed_rows(structure, np.arange(len(structure.basis)))
    count = exact.rank - (len(free) - free.shape[1])
    if count <= 0 or reduced.relation_tol is not None:
        return (np.inf, np.inf) if count <= 0 else (0.0, 0.0)
    own = Gauge.in_own_units(reduced, structure.basis, reduced.nobs - reduced.rank_V)
    on_pivots = own.sizes(free[:, exact.pivots])[0][-1] if count == exact.rank else 0.0
    return own.sizes(free)[0][count - 1], on_pivots


def _plainly_strong(structure: Structure) -> bool:
    """Say, from what is at hand for rows of one tier, that no relation or column is in doubt."""
    reduced, exact = structure.reduced, structure.exact
    keys = reduced.keys((*DESIGN, CANCELLED))
    if len(keys) != 2 or exact.weakest * COLUMN_NOISE < PLAIN_SIZE * exact.rank**0.5:
        return False
    # The noise measures the columns in the singular blocks, which must be like the other rows.
    noise, own = reduced.noise[keys[0]][:-1], column_norms(reduced.triangles[keys[1]])[:-1]
    outside = column_norms(reduced.triangles[keys[0]])[:-1]
    alike = noise * own[-1] >= PLAIN_SIZE * noise[-1] * own
    clear = (outside <= noise) | (outside * COLUMN_NOISE > WEAK_SIZE * noise)
    return bool(own[-1] > 0 and (alike & clear).all())


def _free_of_fixed_rows(structure: Structure, columns: Ints) -> Floats:
    """Return the directions, in some basis columns, that no fixed row or constraint holds."""
    reduced, at = structure.reduced, structure.basis[columns]
    keys = reduced.keys((FIXED, CONSTRAINT))
    null: Floats = np.eye(len(at))
    if keys:
        tiers = [reduced.triangles[key][:, at] for key in keys]
        null = echelon(tiers, reduced.noise_of(keys)[:, at], structure.design.units[at]).null
    directions = np.zeros((len(structure.basis), null.shape[1]))
    directions[columns] = null
    return directions


def _faint_columns(structure: Structure, gauge: Gauge, directions: Floats) -> Flags:
    """Say which columns enter the exact rows beyond the arithmetic's noise, but only faintly."""
    reduced, basis = structure.reduced, structure.basis
    faint = gauge.of_columns(directions) < FAINT_STRENGTH
    if faint.any():
        keys = reduced.keys((CANCELLED,))
        lengths = np.array([column_norms(reduced.triangles[key]) for key in keys])
        faint &= any_in_rows((lengths > reduced.noise_of(keys)).T[basis]) & any_in_rows(directions)
    return faint


class _ResidueDecision:
    """The judgement of a model that has `count` relations along the `free` directions."""

    def __init__(self, given: Structure, evidence: Evidence, free: Floats, count: int) -> None:
        self.given, self.evidence, self.free = given, evidence, free
        reduced, basis = given.reduced, given.basis
        self.own = self.gauge = Gauge.in_own_units(reduced, basis, evidence.exact_rows)
        self.terms = evidence.sizes / positive(evidence.sizes[ONES])
        if evidence.outside is not None:
            scaled = Gauge.in_deviations(reduced, basis, evidence)
            self.gauge = best_gauge(self.own, scaled, free, count)
            if self.gauge is scaled:
                self.terms = evidence.sizes / evidence.rows**0.5
        keys = reduced.keys((CANCELLED,))
        self.noise = column_norms(reduced.noise_of(keys))[basis] / evidence.exact_rows**0.5
        # Whole numbers are exact, but their relations are no surer than V's null space.
        lengths = evidence.sizes[basis] / positive(evidence.sizes[ONES])
        accurate = self.noise <= CLEAR**2 * COLUMN_NOISE * lengths
        clear = column_norms(self.own.outside)[basis] > NULL_SPACE_LIMIT * lengths
        self.whole = evidence.digits.whole[basis] & (accurate | clear)
        concentrated = evidence.carried > evidence.traces
        self.carriers = np.where(concentrated, evidence.carriers, evidence.exact_rows)[basis]

    def cut(self, tol: float) -> Structure:
        """Leave out the relations whose strength is below `tol`."""
        sizes, directions = self.gauge.sizes(self.free)
        # A relation that the noisy rows cannot replace has strength one.
        strengths = self._strengths(sizes, directions)
        faint = _faint_columns(self.given, self.gauge, directions)
        faint &= self.gauge.of_columns(directions) < tol
        spared = self.whole & (self.evidence.carriers[self.given.basis] == 0)
        return self._leaving(directions[:, strengths < tol], faint & ~self.whole, spared)

    def judged(self) -> Structure:
        """Apply the module's rule."""
        gauge, sure = self.gauge, self._sure_rows()
        within = self.free
        if len(sure):
            within = ratios(sure, gauge.spread(), within)[1][:, len(sure) :]
        sizes, within = gauge.sizes(within)
        columns = _faint_columns(self.given, gauge, gauge.sizes(self.free)[1]) & ~self.whole
        strengths = self._strengths(sizes, within)
        is_faint = (strengths < FAINT_STRENGTH) & (sizes < 10 * FAINT_STRENGTH)
        doubtful = self._carried(sizes, within) < PLAIN_SIZE
        is_faint |= doubtful & self._is_noise(within)
        unsure = within[:, doubtful & ~is_faint]
        printed = self._explained(unsure, ~self.evidence.digits.whole[self.given.basis])
        gone, doubts = np.hstack([within[:, is_faint], printed]), self._doubt(Cause.DIGITS, printed)
        structure = self._leaving(gone, columns)

        sizes, unsure = gauge.sizes(gauge.rest(unsure, printed))
        # Rounding is small beside the entries that cancel, however small those are.
        terms = self.terms[self.given.basis] @ np.abs(unsure)
        cancels = self._carried(sizes, unsure) < PLAIN_SIZE * terms
        sizes, unsure = sizes[cancels], unsure[:, cancels]
        is_weak = self._is_weak(sizes, unsure, len(sure) + int((~doubtful).sum()))
        # Once X has shown rounding, relations of a like size are no better.
        shown = gauge.sizes(np.hstack([gone, unsure[:, is_weak]]))[0].max(initial=0.0)
        is_weak |= sizes < GAP * shown
        is_small = is_weak | (self._carried(sizes, unsure) < WEAK_SIZE)
        found: tuple[Doubt, ...] = ()
        for chosen in (is_weak, is_small & ~is_weak, ~is_small):
            if not chosen.any():
                continue
            directions = unsure[:, chosen]
            fewer = self._leaving(np.hstack([gone, directions]), columns)
            cause = self._cause(
                directions, structure, fewer, is_weak[chosen][0], is_small[chosen][0]
            )
            if cause is not None:
                found += self._doubt(cause, directions)
            if cause in (Cause.WEAK, Cause.REJECTED):
                structure, gone = fewer, np.hstack([gone, directions])
        doubts += found + self._doubt_of_whole_numbers(structure, gone)
        return replace(structure, doubts=doubts)

    def _cause(
        self, directions: Floats, kept: Structure, without: Structure, weak: bool, small: bool
    ) -> Cause | None:
        """Judge relations that X's digits do not explain; None means that they stand."""
        if kept.exact.rank == without.exact.rank:
            return None
        if weak:
            return Cause.WEAK
        if _agreement(without, kept) < (SMALL_REJECTED if small else FALSE_CONTRADICTION):
            return Cause.REJECTED
        reduced, params = kept.reduced, solve_ipm(kept).params
        told = column_norms(reduced.rows((CANCELLED,)))[kept.basis] * np.abs(params)
        noise = column_norms(reduced.noise_of(reduced.keys((CANCELLED,))))[-1]
        # Residue sets a coefficient to zero where y has none. That changes with y + X b, so it
        # may not change the fit.
        nothing = told[self._named(directions) & ~self.whole] <= CLEAR * noise
        return Cause.ZERO if small and nothing.any() else None

    def _sure_rows(self) -> Floats:
        """Return the independent exact rows in which whole numbers have a part."""
        reduced, basis = self.given.reduced, self.given.basis
        directions = _free_of_fixed_rows(self.given, np.flatnonzero(self.whole))
        keys = reduced.keys((CANCELLED,))
        tiers = [reduced.triangles[key][:, basis] @ directions for key in keys]
        form = echelon(tiers, reduced.noise_of(keys)[:, basis] @ np.abs(directions))
        outside = self.gauge.outside[:, basis]
        return np.linalg.qr(outside @ directions[:, form.pivots])[0].T @ outside

    def _carrying_rows(self, directions: Floats) -> Floats:
        """Return the number of exact rows that carry each direction's relation."""
        parts = np.abs(directions) * column_norms(self.gauge.outside[:, self.given.basis])[:, None]
        shares = (parts / positive(column_norms(parts))) ** 2
        return np.maximum(self.carriers @ shares, 1.0)

    def _carried(self, sizes: Floats, directions: Floats) -> Floats:
        """Return the sizes of relations within the rows that carry them."""
        return sizes * np.sqrt(self.evidence.exact_rows / self._carrying_rows(directions))

    def _strengths(self, sizes: Floats, directions: Floats) -> Floats:
        share = self.evidence.exact_rows / self.evidence.rows
        return self._carried(sizes, directions) * share**0.5

    def _is_noise(self, directions: Floats) -> Flags:
        """Say along which directions the arithmetic and the error in V explain the exact rows."""
        reduced, basis = self.given.reduced, self.given.basis
        keys = reduced.keys((CANCELLED,))
        found = [column_norms(reduced.triangles[key][:, basis] @ directions) for key in keys]
        return np.all(found <= reduced.noise_of(keys)[:, basis] @ np.abs(directions), axis=0)

    def _explained(self, within: Floats, rounded: Flags) -> Floats:
        """Return the directions whose relations the last digits of `rounded` columns explain."""
        evidence, basis = self.evidence, self.given.basis
        digits, terms, ones = evidence.digits, self.terms[basis], self.terms[ONES]
        fixed = 10.0 ** -digits.decimals[basis] * ones
        floating = 10.0 ** (1 - digits.significant[basis]) * terms
        # The largest entry has the coarsest last digit, whichever way they were printed.
        magnitude = np.floor(np.log10(positive(digits.largest[basis]))) + 1
        floating = np.minimum(floating, 10.0 ** (magnitude - digits.significant[basis]) * ones)
        carrying = np.sqrt(self.carriers / evidence.exact_rows)
        step = np.where(floating > 2 * fixed, floating, fixed * carrying)
        # All of a block's errors may add up, but in a long one rarely to more than a few of
        # them. Twin rows that differ by a whole last digit lie just beyond the bound.
        error = (
            0.495
            * step
            * min(evidence.rows / evidence.exact_rows, 9 * min(evidence.exact_rows, _SEVERAL))
            ** 0.5
        )
        error = np.maximum(error, SINGLE_NOISE * terms * digits.from_single[basis]) * rounded
        floor = COLUMN_NOISE * column_norms(self.gauge.spread())
        values, directions = ratios(self.gauge.outside[:, basis], np.diag(error + floor), within)
        return self.gauge.sizes(directions[:, values <= 1])[1]

    def _is_weak(self, sizes: Floats, directions: Floats, stronger: int) -> Flags:
        """Say which descending relations are too weak for chance, after so many `stronger`."""
        rows, before = self._carrying_rows(directions), stronger + np.arange(len(sizes))
        spare, sizes = np.maximum(rows - before, 1.0), self._carried(sizes, directions)
        # About the chance that a Gaussian matrix has so small a singular value. It is less for
        # each further column that is small by itself.
        basis, gauge = self.given.basis, self.gauge
        small = column_norms(gauge.outside)[basis] < WEAK_SIZE * self.terms[basis]
        small &= ~self.whole & ~self._is_noise(np.eye(len(basis)))
        columns = np.maximum(small.sum() - np.arange(len(sizes)), 1)
        chance = np.minimum(sizes * np.sqrt(rows * (before + 1) / spare), 1.0) ** (spare * columns)
        weak = np.logical_or.accumulate((chance < BY_CHANCE) & (sizes < WEAK_SIZE))
        return weak & (sizes < WEAK_SIZE)

    def _doubt_of_whole_numbers(self, kept: Structure, gone: Floats) -> tuple[Doubt, ...]:
        """Record weak relations that were kept, and that rounding to whole numbers explains."""
        within = _free_of_fixed_rows(self.given, np.flatnonzero(self.whole))
        sizes, within = self.gauge.sizes(within)
        weak = within[:, self._is_weak(sizes, within, 0) & ~self._is_noise(within)]
        digits = self.evidence.digits
        # Numbers of one digit are counts or codes, and no measurements that were rounded.
        measured = (digits.decimals == 0) & (digits.significant > 1) & (digits.bits > 4)
        rounded = self._explained(weak, self.whole & measured[self.given.basis])
        if rounded.size and (
            self._carrying_rows(rounded).max() >= _SEVERAL
            or _agreement(self._leaving(np.hstack([gone, rounded]), spared=~self.whole), kept)
            < FALSE_CONTRADICTION
        ):
            return self._doubt(Cause.WHOLE, rounded)
        return ()

    def _named(self, directions: Floats) -> Flags:
        """Say which columns make up the relations along some directions."""
        parts = np.abs(directions) * column_norms(self.gauge.outside[:, self.given.basis])[:, None]
        return np.asarray((parts >= _NAMED * parts.max(axis=0)).any(axis=1))

    def _doubt(self, cause: Cause, directions: Floats) -> tuple[Doubt, ...]:
        if directions.size == 0:
            return ()
        sizes, directions = self.gauge.sizes(directions)
        named = self._named(directions)
        strengths = self._strengths(sizes, directions)
        return (Doubt(cause, np.sort(self.given.basis[named]), strengths.max(), strengths.min()),)

    def _leaving(
        self, directions: Floats, faint: Flags | bool = False, spared: Flags | None = None
    ) -> Structure:
        """Return the structure with no relation along `directions`, and none on `faint` columns."""
        given, basis = self.given, self.given.basis
        rank = len(basis) - directions.shape[1]
        drops = rank < given.exact.rank
        if not (drops or np.any(faint)):
            return given
        rank = min(max(rank, len(basis) - given.reduced.rank_V), given.exact.rank)
        spared = self.whole if spared is None else spared
        # The relations that stay hold residue too, which the part that is left out measures.
        rough, residue = self._cleared(directions, faint, spared)
        keys = rough.keys(EXACT)
        tiers = [rough.triangles[key][:, basis] for key in keys]
        noise = (rough.noise_of(keys) + residue)[:, basis]
        form = echelon(tiers, noise, given.design.units[basis], rank)
        plain = replace(analyse(rough, given.design), residue=residue) if drops else given
        sizes, null = self.gauge.sizes(form.null)
        # An error in V may explain far larger slopes, but y has those too, so they must stay.
        limit = GAP * self.gauge.sizes(directions)[0].max(initial=FAINT_STRENGTH)
        if rank == 0 or sizes.max(initial=0.0) > limit:
            return plain
        cleared, more = self._cleared(null, False, spared)
        tidy = replace(analyse(cleared, given.design), residue=np.maximum(residue, more))
        # Dropping terms puts a trace of noise into a relation, which very precise rows may feel.
        before, after = (solve_ipm(each.as_computed()).ssr for each in (plain, tidy))
        return tidy if after <= before * TIDY_RISE else plain

    def _cleared(
        self, directions: Floats, faint: Flags | bool, spared: Flags
    ) -> tuple[Reduced, Floats]:
        """Return the model whose exact rows say nothing along `directions`, and their residue.

        Each exact row loses the multiple of the noisy ones that explains it there, in X and y
        alike. So ``y + X b`` still moves the estimate by b. The `spared` columns do not change.
        """
        reduced, basis, design = self.given.reduced, self.given.basis, self.gauge.design
        along, others = design[:, basis] @ directions, design[:, basis[spared]]
        others = others / positive(column_norms(others))
        along = along - others @ np.linalg.lstsq(others, along, rcond=COLUMN_NOISE)[0]
        left, lengths, right = np.linalg.svd(along, full_matrices=False)
        used = lengths > RESPONSE_NOISE**0.5
        directions = directions @ right[used].T / lengths[used]
        slopes = left[:, used].T @ design
        slopes[:, basis[spared]] = 0.0
        scatter = np.abs(triangle(design[:, np.append(basis, -1)])[len(basis) :, -1]).sum()
        keys, triangles, noise = reduced.keys(EXACT), dict(reduced.triangles), dict(reduced.noise)
        errors = np.zeros((len(keys), reduced.p + AFTER_EXOG))
        for key, error in zip(keys, errors, strict=True):
            if key[0] == CANCELLED:
                rows = triangles[key]
                residue = rows[:, basis] @ directions
                triangles[key] = rows - residue @ slopes
                error += column_norms(residue @ slopes)
                # What is left of a relation is the rounding of its terms, in whatever column.
                terms = column_norms(rows[:, basis]) @ np.abs(directions) @ np.abs(slopes)
                noise[key] = reduced.noise_of([key])[0] + QR_RESIDUE * terms
                error[basis] += column_norms(rows[:, basis]) * faint
                error[-1] += column_norms(residue.ravel()) * scatter
        return replace(reduced, triangles=triangles, noise=noise), RESIDUE_MARGIN * errors


def _agreement(without: Structure, kept: Structure) -> float:
    """Return the p-value of the noisy rows' F test of the relations that only `kept` has."""
    count, df = kept.exact.rank - without.exact.rank, without.df_resid
    if count <= 0 or df <= 0:
        return 1.0
    free, bound = (solve_ipm(each.as_computed()).ssr for each in (without, kept))
    size = column_norms(np.vstack(without.noisy_tiers()))[-1]
    rise = (
        (bound - free) / count / max(free / df, (RESPONSE_NOISE * size) ** 2, np.finfo(float).tiny)
    )
    return float(fdtrc(count, df, max(rise, 0.0)))


def _doubtful_columns(structure: Structure) -> tuple[Doubt, ...]:
    """Record the columns that float32 ones have made collinear, and those that are all residue."""
    reduced, design = structure.reduced, structure.design
    assert reduced.evidence is not None
    doubts = []
    if design.single:
        digits, involved = reduced.evidence().digits, ~structure.estimable
        columns, double = np.flatnonzero(involved), ~(digits.from_single | digits.short)[EXOG]
        if double[columns].any() or design_echelon(reduced, columns).weakest < SINGLE_GAP:
            doubts.append(Doubt(Cause.COLLINEAR, columns))
    if design.rank == 0:
        return tuple(doubts)
    key = reduced.keys(DESIGN)[0]
    ones = (reduced.noise[key][ONES] if key in reduced.noise else 0.0) or (
        COLUMN_NOISE * math.hypot(*reduced.triangles[key][:, ONES].tolist())
    )
    anywhere, in_double, in_single = RESIDUE_VALUES
    unit, cancels = ones * design.weights[0], structure.exact.rank and reduced.keys((CANCELLED,))
    if design.units.min() < unit * (in_single if cancels else anywhere):
        digits, moments = reduced.evidence().digits, reduced.moments
        # Where y is as small, those are the units.
        sizes = digits.largest[EXOG] / min(abs(moments.mean) + moments.std or 1.0, 1.0)
        bits = np.where(sizes > 0, digits.bits[EXOG], np.inf)
        residue = (sizes < (in_double if cancels else anywhere)) & (bits <= RESIDUE_BITS[0])
        if cancels:
            residue |= (sizes < in_single) & (bits <= RESIDUE_BITS[1]) & structure.known
            # A product with a projector leaves more bits. It is fixed so as to explain nothing.
            basis, level = structure.basis, RESPONSE_NOISE * moments.std
            idle = np.abs(structure.anchor) * digits.largest[basis] < level
            residue[basis] |= idle & (structure.known & (sizes > 0) & (sizes < anywhere))[basis]
        # Where no column has been through any arithmetic, these are whole numbers in small units.
        if residue.any() and digits.computed:
            doubts.append(Doubt(Cause.COLUMN, np.flatnonzero(residue)))
    return tuple(doubts)


def stored_rounding(reduced: Reduced, params: Floats) -> float:
    """Return by how much a row may miss an exact relation because its numbers have few bits.

    That is so in float32, and where a much larger mean was subtracted.
    """
    if reduced.evidence is None:
        return 0.0
    digits = reduced.evidence().digits
    last = RESIDUE_MARGIN * 2.0**-digits.bits * ~digits.short
    last = np.maximum(last, SINGLE_PLACES * EPS32 / 2 * digits.from_single) * digits.largest
    error = last[ENDOG] + (0.0 if reduced.relation_tol == 0 else last[EXOG] @ np.abs(params))
    return float(min(error, SINGLE_MISFIT * reduced.moments.std))
