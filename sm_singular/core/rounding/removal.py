"""Taking relations out of the exact rows of a model.

To delete the rows would not do, since each mixes true relations with residue. So each exact row
loses the multiple of the noisy ones that explains it along the directions that must go, in X and
y alike. Then ``y + X b`` still moves the estimate by b.
"""

from dataclasses import replace

import numpy as np

from ...linalg.arrays import Flags, Floats
from ...linalg.echelon import echelon
from ...linalg.triangles import column_norms, positive, triangle
from ...tolerances import (
    COLUMN_NOISE,
    FAINT_STRENGTH,
    GAP,
    QR_RESIDUE,
    RESIDUE_MARGIN,
    RESPONSE_NOISE,
    TIDY_RISE,
)
from ..augmented import AFTER_EXOG, ENDOG
from ..ipm import solve_ipm
from ..reduced import CANCELLED, EXACT, Reduced
from ..structure import Structure, analyse
from .strength import Gauge


def without_relations(
    given: Structure, gauge: Gauge, directions: Floats, spared: Flags, faint: Flags | bool = False
) -> Structure:
    """Return the structure with no relation along `directions`, and none on `faint` columns.

    The `spared` columns do not change.
    """
    basis = given.basis
    rank = len(basis) - directions.shape[1]
    loses_rank = rank < given.exact.rank
    if not (loses_rank or np.any(faint)):
        return given
    rank = min(max(rank, len(basis) - given.reduced.rank_V), given.exact.rank)
    rough, residue = _cleared(given.reduced, gauge, directions, spared, faint)
    plain = replace(analyse(rough, given.design), residue=residue) if loses_rank else given

    # The relations that stay hold residue too, which the part that is left out measures.
    keys = rough.keys(EXACT)
    tiers = [rough.triangles[key][:, basis] for key in keys]
    noise = (rough.noise_of(keys) + residue)[:, basis]
    sizes, null = gauge.sizes(echelon(tiers, noise, given.design.units[basis], rank).null)
    if rank == 0 or exceed_residue(sizes, gauge.sizes(directions)[0]):
        return plain
    cleared, more = _cleared(given.reduced, gauge, null, spared, False)
    tidy = replace(analyse(cleared, given.design), residue=np.maximum(residue, more))
    return tidy if fits_as_well(tidy, plain) else plain


def exceed_residue(sizes: Floats, left_out: Floats) -> bool:
    """Terms over GAP times the residue stay: an error in V explains them, but y has them too."""
    return bool(sizes.max(initial=0.0) > GAP * left_out.max(initial=FAINT_STRENGTH))


def fits_as_well(tidy: Structure, plain: Structure) -> bool:
    """Dropping terms puts a trace of noise into a relation, which precise rows must not feel."""
    before, after = (solve_ipm(each.as_computed()).ssr for each in (plain, tidy))
    return after <= before * TIDY_RISE


def _cleared(
    reduced: Reduced, gauge: Gauge, directions: Floats, spared: Flags, faint: Flags | bool
) -> tuple[Reduced, Floats]:
    """Return the model whose exact rows say nothing along `directions`, and their residue."""
    basis, design = gauge.basis, gauge.design
    along, others = design[:, basis] @ directions, design[:, basis[spared]]
    others = others / positive(column_norms(others))
    along = along - others @ np.linalg.lstsq(others, along, rcond=COLUMN_NOISE)[0]
    left, lengths, right = np.linalg.svd(along, full_matrices=False)
    used = lengths > RESPONSE_NOISE**0.5
    directions = directions @ right[used].T / lengths[used]
    slopes = left[:, used].T @ design
    slopes[:, basis[spared]] = 0.0
    scatter = np.abs(triangle(design[:, np.append(basis, ENDOG)])[len(basis) :, ENDOG]).sum()

    keys = reduced.keys(EXACT)
    triangles, noise = dict(reduced.triangles), dict(reduced.noise)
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
            error[ENDOG] += column_norms(residue.ravel()) * scatter
    return replace(reduced, triangles=triangles, noise=noise), RESIDUE_MARGIN * errors
