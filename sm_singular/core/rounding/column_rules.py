"""Columns of X that rounding has made, or made collinear. They are fitted, with a warning.

Demeaning a column that is 0.1 throughout a group leaves 1.4e-17 or so in place of zero. Such a
difference of equal numbers is tiny, and has only one or two significant bits.
"""

import math

import numpy as np

from ...linalg.arrays import Flags, Floats
from ...tolerances import COLUMN_NOISE, RESIDUE_BITS, RESIDUE_VALUES, RESPONSE_NOISE, SINGLE_GAP
from ..augmented import EXOG, ONES
from ..reduced import CANCELLED, DESIGN
from ..structure import Cause, Doubt, Structure, design_echelon
from .digits import Digits
from .evidence import Deferred

_ANYWHERE, _IN_DOUBLE, _IN_SINGLE = RESIDUE_VALUES


def doubtful_columns(structure: Structure, evidence: Deferred) -> tuple[Doubt, ...]:
    """Record the columns that float32 ones have made collinear, and those that are all residue."""
    doubts = []
    if structure.design.single and not is_plainly_collinear(structure, evidence().digits):
        doubts.append(Doubt(Cause.COLLINEAR, np.flatnonzero(~structure.estimable)))
    cancels = bool(structure.exact.rank and structure.reduced.keys((CANCELLED,)))
    if structure.design.rank and _has_column_below(structure, _IN_SINGLE if cancels else _ANYWHERE):
        residue = _are_residue(structure, evidence().digits, cancels)
        if residue.any():
            doubts.append(Doubt(Cause.COLUMN, np.flatnonzero(residue)))
    return tuple(doubts)


def is_plainly_collinear(structure: Structure, digits: Digits) -> bool:
    """Float32 columns are so if none in float64 is involved, and SINGLE_GAP sets the rank apart."""
    columns = np.flatnonzero(~structure.estimable)
    if not (digits.from_single | digits.short)[columns].all():
        return False
    return design_echelon(structure.reduced, columns).weakest >= SINGLE_GAP


def _has_column_below(structure: Structure, size: float) -> bool:
    """Say, without reading the rows, whether any column is below `size` times the ones."""
    reduced, design = structure.reduced, structure.design
    key = reduced.keys(DESIGN)[0]
    noise_of_ones = reduced.noise[key][ONES] if key in reduced.noise else 0.0
    if not noise_of_ones:
        noise_of_ones = COLUMN_NOISE * math.hypot(*reduced.triangles[key][:, ONES].tolist())
    return bool(design.units.min() < noise_of_ones * design.weights[0] * size)


def _are_residue(structure: Structure, digits: Digits, cancels: bool) -> Flags:
    """Mark such columns. Where errors cancel they would be fixed exactly, so more is doubted."""
    moments = structure.reduced.moments
    # Where y is as small, those are the units.
    sizes = digits.largest[EXOG] / min(abs(moments.mean) + moments.std or 1.0, 1.0)
    bits = np.where(sizes > 0, digits.bits[EXOG], np.inf)
    residue = are_differences(sizes, bits, _IN_DOUBLE if cancels else _ANYWHERE, RESIDUE_BITS[0])
    if cancels:
        residue |= are_differences(sizes, bits, _IN_SINGLE, RESIDUE_BITS[1]) & structure.known
        residue[structure.basis] |= explain_nothing(structure, digits, sizes)
    # Where no column has been through any arithmetic, these are whole numbers in small units.
    return residue & digits.computed


def are_differences(sizes: Floats, bits: Floats, below: float, at_most: int) -> Flags:
    """A difference of equal numbers is tiny, and has few significant bits."""
    return (sizes < below) & (bits <= at_most)


def explain_nothing(structure: Structure, digits: Digits, sizes: Floats) -> Flags:
    """A product with a projector leaves many bits. Such a tiny column is fixed to add nothing."""
    basis, noise = structure.basis, RESPONSE_NOISE * structure.reduced.moments.std
    tiny = structure.known & (sizes > 0) & (sizes < _ANYWHERE)
    return tiny[basis] & (np.abs(structure.anchor) * digits.largest[basis] < noise)
