"""What a fit knows of V's estimated parameters: their intervals, and the df of tests."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.linalg import lapack

from ..families.ranges import Reported
from ..linalg.arrays import Floats, Ints, State
from ..linalg.triangles import column_norms, pivoted_triangle, positive
from ..tolerances import COLUMN_NOISE, EPS

# Degrees of freedom that symmetry makes equal differ by this share, as they come from differences.
_SAME_DF = 1e-5


class Sensitivity(NamedTuple):
    """How the error in V's parameters reaches the variances of the coefficients."""

    #: ``root @ root.T`` is a multiple of C4.
    root: Floats
    #: For each independent error, of unit variance, the S for which it changes the covariance by
    #: ``root @ S @ root.T``.
    slopes: Floats
    #: The variance that the scale adds to the logarithm of every variance.
    of_scale: float

    def df(self, functions: Floats) -> Floats:
        """Return Satterthwaite's degrees of freedom for each function."""
        return self._along(functions @ self.root)

    def _along(self, loadings: Floats) -> Floats:
        loadings = _unit_rows(loadings)
        variances = np.full(len(loadings), self.of_scale)
        for slope in self.slopes:
            variances += np.einsum("ij,ij->i", loadings @ slope, loadings) ** 2
        with np.errstate(divide="ignore"):
            return 2 / variances

    def joint_df(self, functions: Floats, rank: int) -> float:
        """Return the denominator's df for functions of some rank, by Fai and Cornelius's rule.

        As in lmerTest, it combines those of the principal axes of the functions' covariance, and
        so depends on the size of each function.
        """
        each = self._along(_principal_axes(functions @ self.root, rank))
        if each.max() <= (1 + _SAME_DF) * each.min():
            return float(each.mean())
        if each.min() <= 2:
            return 2.0
        return float(2 + 1 / np.mean(1 / (each - 2)))

    def scaled_f(self, functions: Floats, rank: int) -> tuple[float, float]:
        """Return Kenward and Roger's df for functions of some rank, and their multiplier of F.

        Both depend only on the functions' span. One function has Satterthwaite's df, and 1.
        """
        axes = _principal_axes(functions @ self.root, rank)
        a1, a2 = self.of_scale * rank**2, self.of_scale * rank
        for slope in self.slopes:
            change = axes @ slope @ axes.T
            a1, a2 = a1 + np.trace(change) ** 2, a2 + np.square(change).sum()
        return _matching_f(a1, a2, rank)


def _matching_f(a1: float, a2: float, rank: int) -> tuple[float, float]:
    """Match the mean and the variance of an F, in the symbols of Kenward and Roger (1997)."""
    share = a2 / rank
    if share < EPS**0.5:  # the differences below would be rounding
        return np.inf, 1.0
    g = ((rank + 1) * a1 - (rank + 4) * a2) / ((rank + 2) * a2)
    b = (a1 + 6 * a2) / (2 * rank) / (3 * rank + 2 * (1 - g))
    c1b, c2b, c3b = g * b, (rank - g) * b, (rank + 2 - g) * b
    if c3b < 1:
        rank_rho = (1 + c1b) / (1 - c3b) * ((1 - share) / (1 - c2b)) ** 2
        df = 4 + (rank + 2) / (rank_rho - 1)
        return float(df), float(df * (1 - share) / (df - 2))
    # An F on 4 df or fewer has no variance to match, and the formula has a pole near 2. Wherever
    # the test is exact the df are linear in 1 / share, so that line is followed from 4 down.
    df = 2 + 2 * (1 - share) / (c3b - share)
    return (float(df), float(df * (c3b - share) / 2)) if df > 0 else (np.nan, np.nan)


def independent_rows(rows: Floats, rank: int) -> Ints:
    """Choose rows that span all of them, whatever their sizes."""
    return pivoted_triangle(_unit_rows(rows).T)[1][:rank]


def _unit_rows(rows: Floats) -> Floats:
    rows = rows / positive(np.abs(rows).max(axis=1, initial=0.0))[:, None]
    return rows / positive(np.linalg.norm(rows, axis=1))[:, None]


def _principal_axes(rows: Floats, rank: int) -> Floats:
    """Return the right singular vectors of rows of some rank, however much their sizes differ."""
    sizes = column_norms(rows.T)
    chosen = independent_rows(rows, rank)
    span = np.linalg.qr(rows[chosen[np.argsort(-sizes[chosen])]].T)[0]
    within = rows @ span
    # The rounding of a large, redundant row would outweigh the small ones.
    within[np.abs(within) <= COLUMN_NOISE * sizes[:, None]] = 0.0
    # Jacobi's method keeps the axes of small rows, such as that of a slope per nanosecond.
    turn = lapack.dgejsv(within, joba=2, jobu=3, jobv=0, jobr=0, jobp=0)[2]
    return (span @ turn).T


@dataclass(frozen=True, eq=False)
class VEstimate:
    """The estimate of V's free parameters."""

    reported: list[Reported]
    #: Their standard errors; NaN for one that is at a limit, or is not identified.
    errors: Floats
    on_boundary: list[str]
    converged: bool
    iterations: int
    #: The maximum of the likelihood.
    llf: float
    #: The number of free parameters, with the scale unless it is known.
    count: int
    #: These two: what divides `ssr` to give the scale, and the number of observations in BIC.
    divisor: float
    size: float
    #: None once an update has changed the data, so that the values are merely held.
    sensitivity: Sensitivity | None
    #: How many of `count` the likelihood does not depend on.
    unidentified: int = 0
    #: If it was asked for, Kenward and Roger's A. With the root of the fit's solution, the
    #: adjusted C4 is ``root @ (I + A) @ root.T``.
    inflation: Floats | None = None

    @property
    def is_held(self) -> bool:
        """Whether the data have changed since the estimate."""
        return self.sensitivity is None

    def held(self) -> "VEstimate":
        """Return the values as those of a fit to other data, which takes them as known."""
        return replace(self, sensitivity=None, inflation=None)

    def intervals(self, alpha: float) -> Floats:
        """Return Wald's intervals, made on a scale on which each value has no limits."""
        ends, reach = np.empty((len(self.errors), 2)), stats.norm.isf(alpha / 2) * np.array([-1, 1])
        for row, entry, error in zip(ends, self.reported, self.errors, strict=True):
            value, low, high = entry.value, entry.low, entry.high
            with np.errstate(all="ignore"):
                above, below = np.float64(value - low), np.float64(high - value)
                if np.isinf(low) and np.isinf(high):
                    row[:] = value + reach * error
                elif np.isinf(low):
                    row[:] = high - below * np.exp(-reach * error / below)
                elif np.isinf(high):
                    row[:] = low + above * np.exp(reach * error / above)
                else:
                    odds = np.log(above / below) + reach * error * (1 / above + 1 / below)
                    row[:] = low + (high - low) * special.expit(odds)
            row[:] = entry.shown(np.where([above <= 0, below <= 0], value, row))
        return ends

    def to_state(self) -> State:
        """Return the estimate as plain data."""
        return {
            **vars(self),
            "reported": [(name, *map(float, numbers)) for name, *numbers in self.reported],
            "on_boundary": list(self.on_boundary),
            "sensitivity": self.sensitivity and self.sensitivity._asdict(),
        }

    @classmethod
    def from_state(cls, state: State) -> "VEstimate":
        """Rebuild an estimate from `to_state`."""
        reported, own = [Reported(*entry) for entry in state["reported"]], state["sensitivity"]
        return cls(**{**state, "reported": reported, "sensitivity": own and Sensitivity(**own)})
