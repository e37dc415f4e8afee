"""Formulas as designs that can gain and lose rows, levels, terms and columns.

patsy and formulaic build a design matrix once, from all of its rows. Here they only parse the
formula and choose its contrasts and names. The values are computed by this package, one factor
at a time, so that a change evaluates no more than it touches.
"""

from .design import Design, learn
from .variables import as_frame, capture_scope, gather, gather_more

__all__ = ["Design", "as_frame", "capture_scope", "gather", "gather_more", "learn"]
