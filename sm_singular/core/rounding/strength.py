"""How far X leaves V's column space, direction by direction.

The strength of the exact relation along coefficients b is the sine of the angle between
``X b`` and that space, on rows scaled to unit variance. Its *size* is the same thing row for
row: the root mean square of the exact rows over that of all the rows. So rounding has about
its own relative size, and a relation that arose by chance has a size near one.

Under ``V = I - 1 / 4`` the exact row is half the sum of the rows. So x = (1, 1, -1, -0.98) has the
size 0.01, and with one exact row in four, the strength 0.005.
"""

from dataclasses import dataclass

import numpy as np

from ...linalg.arrays import Floats, Ints
from ...linalg.triangles import column_norms, positive, solve_upper, triangle
from ...tolerances import COLUMN_NOISE, EPS, UNEVEN_ROWS
from ..augmented import AFTER_EXOG, ONES
from ..reduced import CANCELLED, SCALED, WEIGHTED, Reduced
from .evidence import Evidence


@dataclass(frozen=True)
class Gauge:
    """Rows ``[X 1 y]`` under one weighting, divided by the root of their number.

    Directions are columns of coefficients on the `basis`. Those that a gauge returns are
    orthonormal in its `design`.
    """

    #: These two: all the rows that have a variance, and the exact rows of the singular blocks.
    design: Floats
    outside: Floats
    basis: Ints

    @classmethod
    def in_own_units(cls, reduced: Reduced, basis: Ints, exact_rows: int) -> "Gauge":
        """Weigh the rows as the user wrote them, which takes only the reduced model."""
        keys = reduced.keys((WEIGHTED, SCALED))
        # The noise tells the length of the ones even where free directions have absorbed them.
        ones = positive(reduced.noise_of(keys)[:, ONES]) / COLUMN_NOISE
        tiers = [reduced.triangles[key] / size for key, size in zip(keys, ones, strict=True)]
        design = np.vstack(tiers) if tiers else np.empty((0, reduced.p + AFTER_EXOG))
        return cls(design, reduced.rows((CANCELLED,)) / exact_rows**0.5, basis)

    @classmethod
    def in_deviations(cls, reduced: Reduced, basis: Ints, evidence: Evidence) -> "Gauge":
        """Weigh each row by its standard deviation."""
        assert evidence.outside is not None
        design = reduced.rows((WEIGHTED, SCALED)) / reduced.nobs**0.5
        return cls(design, evidence.outside / evidence.exact_rows**0.5, basis)

    def padded_design(self) -> Floats:
        """Return the design on the basis, with rows for its noise that keep its rank full."""
        rows = self.design[:, self.basis]
        return np.vstack([rows, np.diag(COLUMN_NOISE * positive(column_norms(rows)))])

    def sizes(self, within: Floats) -> tuple[Floats, Floats]:
        """Return the descending sizes of the relations `within` some directions, and theirs."""
        return ratios(self.outside[:, self.basis], self.padded_design(), within)

    def rest(self, within: Floats, taken: Floats) -> Floats:
        """Return what is orthogonal to `taken` among orthonormal directions that span it."""
        design = self.padded_design()
        shares = (design @ within).T @ (design @ taken)
        return within @ np.linalg.qr(shares, mode="complete")[0][:, taken.shape[1] :]

    def of_columns(self, within: Floats) -> Floats:
        """Return the most that each column adds to the size of any of these directions."""
        return column_norms(self.outside[:, self.basis]) * column_norms(within.T)


def best_gauge(own: Gauge, scaled: Gauge, within: Floats, count: int) -> Gauge:
    """Return the gauge by which to judge the `count` relations `within` some directions.

    Very precise rows hide the others' relations from the second, and rows in large units hide
    them from the first. Rounding is small by both.
    """
    by_own, by_scaled = (np.log(g.sizes(within)[0][:count] + EPS).sum() for g in (own, scaled))
    return own if by_own > by_scaled + np.log(UNEVEN_ROWS) * max(count, 1) else scaled


def ratios(top: Floats, bottom: Floats, within: Floats) -> tuple[Floats, Floats]:
    """Return the stationary values of ``|top b| / |bottom b|``, descending, and each b."""
    count = within.shape[1]
    if count == 0:
        return np.zeros(0), within
    r = triangle(bottom @ within)
    unit = solve_upper(r, within.T, transpose=True).T
    _, values, turn = np.linalg.svd(top @ unit)
    return np.append(values, np.zeros(count - len(values))), unit @ turn.T
