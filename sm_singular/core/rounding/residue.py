"""Telling the exact relations of a model from the rounding in its X.

Where X lies in V's column space but for rounding, the exact rows hold that residue alone. To
believe them divides one rounding error by another and calls the quotient exact. To leave out
a true relation only costs precision. So a relation in doubt is left out, and that is recorded.

Take three demeaned rows, so that ``V = I - 1 / 3`` and the sum of the rows has no error. Printed
to two decimals, x is (1.33, -0.67, -0.67) and y is (2.71, -1.32, -1.38). The exact row is then
``-0.01 b = 0.01``, which would fix b at -1 with a standard error of zero. But three errors of up
to 0.005 explain the -0.01, so the relation is left out, and the noisy rows give b = 2.02.

`_by_rules` is the whole policy, and `relation_rules` has each rule. Rows of variance zero (but see
`blank_rows`) and the user's constraints are not in doubt. No rule that changes the fit tells y
from ``y + X b``.
"""

from dataclasses import replace

import numpy as np

from ...linalg.arrays import Floats
from ...linalg.triangles import column_norms
from ...tolerances import (
    COLUMN_NOISE,
    EPS32,
    FALSE_CONTRADICTION,
    PLAIN_SIZE,
    RESIDUE_MARGIN,
    SINGLE_MISFIT,
    SINGLE_PLACES,
    SMALL_REJECTED,
    WEAK_SIZE,
)
from ..augmented import ENDOG, EXOG, EXOG_ONES
from ..reduced import CANCELLED, DESIGN, EXACT, Reduced
from ..structure import Cause, Doubt, Structure, analyse
from . import relation_rules as rules
from .blank_rows import without_blank_rows
from .cancelled_rows import CancelledRows, free_directions
from .column_rules import doubtful_columns
from .evidence import Deferred
from .removal import without_relations
from .strength import Gauge


def settle(reduced: Reduced) -> Structure:
    """Return the structure of a model, less the relations that are only rounding in X."""
    if reduced.evidence is None or reduced.relation_tol == 0:
        return analyse(reduced)
    structure = analyse(without_blank_rows(reduced))
    if structure.reduced is not reduced:
        structure = replace(structure, residue=0.0 * reduced.noise_of(reduced.keys(EXACT)))
    if structure.exact.rank and reduced.keys((CANCELLED,)):
        structure = _without_residue(structure, reduced.evidence)
    doubts = doubtful_columns(structure, reduced.evidence) if reduced.relation_tol is None else ()
    return replace(structure, doubts=structure.doubts + doubts) if doubts else structure


def _without_residue(given: Structure, evidence: Deferred) -> Structure:
    """Judge the relations, unless the reduced model shows them plain without a look at the rows."""
    tol = given.reduced.relation_tol
    if tol is None and _plainly_strong(given):
        return given
    free, count = _open_to_doubt(given)
    if count <= 0:
        return given
    if tol is None:
        own = _own_gauge(given)
        sizes, directions = own.sizes(free)
        if sizes[count - 1] >= PLAIN_SIZE and not rules.faint_columns(given, own, directions).any():
            return given
    if evidence().exact_rows == 0:
        return given
    exact = CancelledRows(given, evidence(), free, count)
    return _by_rules(exact) if tol is None else _by_tol(exact, tol)


def _by_rules(exact: CancelledRows) -> Structure:
    """Apply the rules in turn, each to the relations that those before it have not settled."""
    given, gauge = exact.given, exact.gauge
    columns = rules.faint_columns(given, gauge, gauge.sizes(exact.free)[1]) & ~exact.whole
    directions, sure = rules.beside_whole_numbers(exact)
    found = exact.along(directions)
    plain = rules.is_plain(found)
    faint = rules.is_faint(found) | (~plain & rules.is_noise(given, found.directions))
    unsure = found[~plain & ~faint].directions
    printed = rules.explained_by_digits(exact, unsure, ~exact.evidence.digits.whole[given.basis])
    gone = np.hstack([found[faint].directions, printed])
    kept = without_relations(given, gauge, gone, exact.whole, columns)
    doubts = exact.doubt(Cause.DIGITS, printed)

    found = exact.along(gauge.rest(unsure, printed))
    found = found[rules.is_cancellation(exact, found)]
    weak = rules.is_too_weak_for_chance(exact, found, stronger=sure + int(plain.sum()))
    weak |= rules.is_like_rounding(gauge, found, np.hstack([gone, found[weak].directions]))
    small = rules.is_small(found) & ~weak
    large = ~weak & ~small
    # The weak ones go untested, and the others if the noisy rows reject them at their level.
    for group, level in ((weak, None), (small, SMALL_REJECTED), (large, FALSE_CONTRADICTION)):
        if not group.any():
            continue
        directions = found[group].directions
        fewer = without_relations(given, gauge, np.hstack([gone, directions]), exact.whole, columns)
        if fewer.exact.rank == kept.exact.rank:
            continue
        if level is None or rules.is_rejected(kept, fewer, level):
            doubts += exact.doubt(Cause.WEAK if level is None else Cause.REJECTED, directions)
            kept, gone = fewer, np.hstack([gone, directions])
        elif group is small and rules.sets_to_zero(exact, kept, directions):
            doubts += exact.doubt(Cause.ZERO, directions)
    return replace(kept, doubts=doubts + _doubt_of_whole_numbers(exact, kept, gone))


def _doubt_of_whole_numbers(
    exact: CancelledRows, kept: Structure, gone: Floats
) -> tuple[Doubt, ...]:
    """Relations of whole numbers are kept, with a warning if they look like rounding to units."""
    rounded = rules.explained_by_units(exact)
    if rounded.size and not rules.is_widespread(exact, rounded):
        directions = np.hstack([gone, rounded])
        fewer = without_relations(exact.given, exact.gauge, directions, spared=~exact.whole)
        if not rules.is_rejected(kept, fewer, FALSE_CONTRADICTION):
            return ()
    return exact.doubt(Cause.WHOLE, rounded)


def _by_tol(exact: CancelledRows, tol: float) -> Structure:
    """Leave out the relations whose strength is below the user's `tol`."""
    given, gauge = exact.given, exact.gauge
    found = exact.along(exact.free)
    columns = rules.faint_columns(given, gauge, found.directions) & ~exact.whole
    columns &= gauge.of_columns(found.directions) < tol
    spared = exact.whole & (exact.evidence.carriers[given.basis] == 0)
    return without_relations(given, gauge, found[found.strengths < tol].directions, spared, columns)


def _open_to_doubt(structure: Structure) -> tuple[Floats, int]:
    """Return the directions that fixed rows leave free, and the number of relations along them."""
    width = len(structure.basis)
    free = free_directions(structure, np.arange(width))
    return free, structure.exact.rank - (width - free.shape[1])


def _own_gauge(structure: Structure) -> Gauge:
    reduced = structure.reduced
    return Gauge.in_own_units(reduced, structure.basis, max(reduced.nobs - reduced.rank_V, 1))


def relation_sizes(structure: Structure) -> tuple[float, float]:
    """Return the least size of a relation that is open to doubt, and the same on the pivots alone.

    The second holds whatever other columns X has. Both are infinite if there is no such relation.
    """
    reduced, exact = structure.reduced, structure.exact
    if not (exact.rank and reduced.keys((CANCELLED,))) or reduced.relation_tol == 0:
        return np.inf, np.inf
    free, count = _open_to_doubt(structure)
    if count <= 0:
        return np.inf, np.inf
    if reduced.relation_tol is not None:
        return 0.0, 0.0
    own = _own_gauge(structure)
    on_pivots = own.sizes(free[:, exact.pivots])[0][-1] if count == exact.rank else 0.0
    return own.sizes(free)[0][count - 1], on_pivots


def _plainly_strong(structure: Structure) -> bool:
    """Say, from what is at hand for rows of one tier, that no relation or column is in doubt."""
    reduced, exact = structure.reduced, structure.exact
    keys = reduced.keys((*DESIGN, CANCELLED))
    if len(keys) != 2 or exact.weakest * COLUMN_NOISE < PLAIN_SIZE * exact.rank**0.5:
        return False
    # The noise measures the columns in the singular blocks, which must be like the other rows.
    noise = reduced.noise[keys[0]][EXOG_ONES]
    outside, own = (column_norms(reduced.triangles[key])[EXOG_ONES] for key in keys)
    alike = noise * own[-1] >= PLAIN_SIZE * noise[-1] * own
    clear = (outside <= noise) | (outside * COLUMN_NOISE > WEAK_SIZE * noise)
    return bool(own[-1] > 0 and (alike & clear).all())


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
