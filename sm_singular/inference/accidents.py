"""Whether a singular V was meant.

A V that the user wrote as singular is meant, and so is a relation that the data confirm in group
after group. Any other exact row is an accident: a time typed twice, or a variance that one row
has drawn to zero. Each family lists the accidents that it can have, and all are judged here.
"""

from collections.abc import Sequence

import numpy as np

from ..chunked.misfits import Misfits
from ..chunked.places import rows_at
from ..core.reduced import CANCELLED, CONSTRAINT, EXACT, FIXED, Reduced
from ..core.solution import Solution
from ..data.row_variables import DESCRIBED, ORIGIN
from ..errors import RankWarning, warn
from ..families.accident import Accident
from ..linalg.arrays import Flags, Ints, generic_weights
from ..linalg.echelon import echelon
from ..messages import listing
from ..sample.sample import Sample
from ..store.table import LeafRows
from ..tolerances import OUTSIDE_SPAN

# Exact rows that y meets, beyond those that the coefficients can fit, confirm a relation. Coarse
# data tie by chance, so it takes the first number if most rows share in it, and else the second.
_CONFIRMING = (2, 8)


def report_accidents(sample: Sample, solution: Solution) -> None:
    """Warn of each accident that changes the fit."""
    for accident in _suspected(sample):
        fixes = _fixes_coefficients(sample, solution, accident.kind)
        if not (fixes or accident.at_limit):
            continue
        needs_consent = fixes and not accident.may_recur
        if not needs_consent and _is_confirmed(sample, solution, accident.ids):
            continue
        if finding := _finding(sample, accident):
            effect = _effect(sample, solution) if fixes else "So few rows should not decide that."
            warn(f"{finding} {effect} {accident.cure}", RankWarning)


def likely_causes(sample: Sample) -> str:
    """Return sentences on the accidents that may have made y inconsistent, or nothing."""
    found = [(_finding(sample, each), each.cure) for each in _suspected(sample)]
    return " ".join(f"{finding} {cure}" for finding, cure in found if finding)


def _whole(sample: Sample) -> Reduced:
    """Return the reduced model that still has the exact rows which absorbed effects meet."""
    return sample.reduced if sample.absorbed is None else sample.absorbed.baseline


def _suspected(sample: Sample) -> list[Accident]:
    """Return the accidents whose kind of exact row the sample has."""
    whole = _whole(sample)
    if whole.rank_V == whole.nobs:
        return []
    own = [] if sample.family is None else sample.family.accidents()
    added = () if sample.stored is None else sample.accidents
    return [each for each in (*own, *added) if whole.keys([each.kind])]


def _fixes_coefficients(sample: Sample, solution: Solution, kind: str) -> bool:
    """Say whether the exact rows of one kind fix more than the user's constraints do."""
    reduced, structure = solution.reduced, solution.structure
    if sample.absorbed is not None and sample.absorbed.ranks.exact:
        return True
    imposed = _rank(reduced, structure.basis, [CONSTRAINT])
    # Once effects are absorbed, the exact rows no longer show their kind.
    kinds = [CONSTRAINT, kind] if sample.absorbed is None else EXACT
    # A relation that was left out as rounding was no rounding, if it is an accident.
    left_out = structure.cleared and bool(structure.doubts)
    return (left_out or structure.exact.rank > imposed) and (
        _rank(reduced, structure.basis, kinds) > imposed
    )


def _rank(reduced: Reduced, basis: Ints, kinds: Sequence[str]) -> int:
    keys = reduced.keys(kinds)
    tiers = [reduced.triangles[key][:, basis] for key in keys]
    return echelon(tiers, reduced.noise_of(keys)[:, basis]).rank


def _is_confirmed(sample: Sample, solution: Solution, ids: Ints | None) -> bool:
    """Say whether y meets more exact rows than the coefficients and chance explain."""
    whole, structure = _whole(sample), solution.structure
    fixed = structure.exact.rank - _rank(solution.reduced, structure.basis, [CONSTRAINT])
    if sample.absorbed is not None:
        fixed += sample.absorbed.ranks.exact
    spare = whole.nobs - whole.rank_V - fixed
    if_widespread, if_rare = _CONFIRMING
    if spare >= if_rare or spare < if_widespread:
        return spare >= if_rare
    return sample.stored is None or _involved(sample, CANCELLED, ids).mean() > 0.5


def _involved(sample: Sample, kind: str, ids: Ints | None) -> Flags:
    """Flag the family's rows, or else those with `ids`, that are in exact rows of a kind."""

    def each(piece: LeafRows) -> Flags:
        factor = piece.factor
        if kind == FIXED:
            return factor.variances == 0
        if not factor.singular or factor.order == 1:
            return np.zeros(len(piece.data), bool)
        probe = generic_weights(len(piece.data)) * factor.deviations
        return np.abs(factor.exact_rows.outside(probe[:, None])[:, 0]) > OUTSIDE_SPAN * probe

    if ids is not None:
        return sample.table.collect(each) & np.isin(sample.table.ids, ids)
    return sample.table.collect(each) & np.asarray(sample.row_index.tag(ORIGIN) == DESCRIBED)


def _finding(sample: Sample, accident: Accident) -> str | None:
    """Return the sentence that names the rows and the cause; None if they have another."""
    if sample.stored is None:
        misfits = Misfits.of_sample(sample)
        # Of rows that repeat one another, those that matter differ in X or y.
        sizes = np.abs(misfits.rows)
        named = np.flatnonzero((sizes > OUTSIDE_SPAN * sizes.max(axis=0, initial=0.0)).any(axis=1))
        where = rows_at([misfits.names[i] for i in named]) if len(named) else "rows that are gone"
    elif (involved := _involved(sample, accident.kind, accident.ids)).any():
        where = sample.name_rows(np.flatnonzero(involved))
    else:
        return None
    return f"V is singular at {where}, because {accident.cause}."


def _effect(sample: Sample, solution: Solution) -> str:
    known = np.flatnonzero(solution.structure.known)
    if len(known):
        return f"The fit therefore takes {listing(sample.names[j] for j in known)} as exact."
    return "The fit therefore takes a function of the coefficients as exact."
