"""Rows of variance zero that a projection should have left blank.

The residual of a group of one row, or of any row with leverage one, is zero with the variance
zero. Computed by regression it is 1e-16 or so, in X and in y, and reads like a constraint in
tiny units. It is known by the singular blocks, which hold the same rounding in the same columns.
"""

from dataclasses import replace

import numpy as np

from ...linalg.arrays import Flags, Floats, any_in_rows
from ...linalg.triangles import column_norms
from ...tolerances import EPS, EPS32, FAINT_STRENGTH, GAP, WEAK_SIZE
from ..augmented import ENDOG, EXOG, ONES
from ..reduced import CANCELLED, FIXED, Reduced
from .digits import Digits


def blank_entries(reduced: Reduced, rows: Floats) -> Flags:
    """Mark the entries that are only rounding, in rows ``[X 1 y]`` of variance zero."""
    assert reduced.evidence is not None
    evidence = reduced.evidence()
    if evidence.exact_rows == 0:
        return np.zeros(rows.shape, bool)
    # Weighing by the deviations gives the size of the entries in the rows of the least units.
    sizes = evidence.sizes / evidence.sizes[ONES]
    left = np.zeros(len(sizes)) if evidence.outside is None else column_norms(evidence.outside)
    left = left / evidence.sizes[ONES] * (evidence.rows / evidence.exact_rows) ** 0.5
    projected = were_projected(left, sizes, evidence.digits)
    entries = np.abs(rows)
    small = projected & (entries <= rounding_limit(left, sizes, evidence.digits))
    blank = ~any_in_rows((projected & ~small)[:, EXOG])
    blank &= any_in_rows((small & ~is_below_any_rounding(entries, sizes))[:, EXOG])
    small[:, ENDOG] = entries[:, ENDOG] <= FAINT_STRENGTH * sizes[ENDOG]
    return small & blank[:, None]


def were_projected(left: Floats, sizes: Floats, digits: Digits) -> Flags:
    """A column was, if under WEAK_SIZE of it is `left` in the exact rows and it is not whole."""
    projected = (left < WEAK_SIZE * sizes) & ~digits.whole
    projected[ONES] = False
    return projected


def rounding_limit(left: Floats, sizes: Floats, digits: Digits) -> Floats:
    """An entry is rounding if it is faint, and within GAP squared of what is `left` elsewhere."""
    by_type = np.where(digits.single, EPS32, EPS) * sizes
    return np.minimum(GAP**2 * np.maximum(left, by_type), FAINT_STRENGTH * sizes)


def is_below_any_rounding(entries: Floats, sizes: Floats) -> Flags:
    """What is far below a column's last bit is no rounding, but in units of its own."""
    return entries <= FAINT_STRENGTH * EPS * sizes


def without_blank_rows(reduced: Reduced) -> Reduced:
    """Return the model with zeros for such rounding; the same object if it has none."""
    keys = reduced.keys((FIXED,))
    if not (keys and reduced.keys((CANCELLED,))):
        return reduced
    lengths = np.array([column_norms(reduced.triangles[key]) for key in keys])
    # The root mean square of a tier stands for its rows.
    blank = blank_entries(reduced, lengths / np.maximum(lengths[:, ONES, None], 1.0))
    if not blank.any():
        return reduced
    blank[:, ENDOG] &= not reduced.offset
    triangles = {key: reduced.triangles[key] * ~own for key, own in zip(keys, blank, strict=True)}
    return replace(reduced, triangles={**reduced.triangles, **triangles})
