"""What a fit knows of V's estimated parameters: their intervals, and Satterthwaite's df."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from ..core.arrays import Floats, State
from ..core.linalg import positive


class Reported(NamedTuple):
    """An entry of `V_params`, and the limits that its interval must keep within."""

    name: str
    value: float
    low: float = -np.inf
    high: float = np.inf


class Sensitivity(NamedTuple):
    """How the error in V's parameters reaches the variances of the coefficients.

    Attributes
    ----------
    root : ndarray
        ``root @ root.T`` is a multiple of C4.
    slopes : ndarray
        For each independent error, of unit variance, the S for which it changes the covariance
        by ``root @ S @ root.T``.
    of_scale : float
        The variance that the scale adds to the logarithm of every variance.
    units : ndarray
        Of the columns of X.
    """

    root: Floats
    slopes: Floats
    of_scale: float
    units: Floats

    def df(self, functions: Floats) -> Floats:
        """Return Satterthwaite's degrees of freedom for each function."""
        return self._along(functions @ self.root)

    def _along(self, loadings: Floats) -> Floats:
        loadings = loadings / positive(np.abs(loadings).max(axis=1, initial=0.0))[:, None]
        loadings /= positive(np.linalg.norm(loadings, axis=1))[:, None]
        variances = np.full(len(loadings), self.of_scale)
        for slope in self.slopes:
            variances += np.einsum("ij,ij->i", loadings @ slope, loadings) ** 2
        with np.errstate(divide="ignore"):
            return 2 / variances

    def joint_df(self, functions: Floats, rank: int) -> float:
        """Return the denominator's df for functions of some rank, by Fai and Cornelius's rule.

        The rule depends on each function's size, which is taken in the units of X's columns.
        """
        sizes = positive(np.abs(functions / self.units).max(axis=1))
        axes = np.linalg.svd(functions / sizes[:, None] @ self.root, full_matrices=False)[2]
        each = self._along(axes[:rank])
        if rank == 1 or each.min() <= 2:
            return float(each.min())
        with np.errstate(divide="ignore"):
            return float(2 + 1 / np.mean(1 / (each - 2)))


@dataclass(frozen=True, eq=False)
class VEstimate:
    """The estimate of V's free parameters.

    Attributes
    ----------
    reported : list of Reported
    errors : ndarray
        Their standard errors; NaN for one that is at a limit, or is not identified.
    on_boundary : list of str
    converged : bool
    iterations : int
    llf : float
        The maximum of the likelihood.
    count : int
        The number of free parameters, with the scale unless it is known.
    divisor, size : float
        What divides `ssr` to give the scale, and the number of observations in BIC.
    sensitivity : Sensitivity or None
        None once an update has changed the data, so that the values are merely held.
    """

    reported: list[Reported]
    errors: Floats
    on_boundary: list[str]
    converged: bool
    iterations: int
    llf: float
    count: int
    divisor: float
    size: float
    sensitivity: Sensitivity | None

    @property
    def is_held(self) -> bool:
        """Whether the data have changed since the estimate."""
        return self.sensitivity is None

    def held(self) -> "VEstimate":
        """Return the values as those of a fit to other data, which takes them as known."""
        return replace(self, sensitivity=None)

    def intervals(self, alpha: float) -> Floats:
        """Return Wald's intervals, made on a scale on which each value has no limits."""
        ends, reach = np.empty((len(self.errors), 2)), stats.norm.isf(alpha / 2) * np.array([-1, 1])
        for row, (_, value, low, high), error in zip(ends, self.reported, self.errors, strict=True):
            with np.errstate(all="ignore"):
                above, below = np.float64(value - low), np.float64(high - value)
                if np.isinf(low):
                    row[:] = value + reach * error
                elif np.isinf(high):
                    row[:] = low + above * np.exp(reach * error / above)
                else:
                    odds = np.log(above / below) + reach * error * (1 / above + 1 / below)
                    row[:] = low + (high - low) * special.expit(odds)
            row[:] = np.where([above <= 0, below <= 0], value, row)
        return ends

    def to_state(self) -> State:
        """Return the estimate as plain data."""
        own = self.sensitivity
        return {
            "reported": [(name, *map(float, numbers)) for name, *numbers in self.reported],
            "errors": self.errors,
            "on_boundary": list(self.on_boundary),
            "converged": self.converged,
            "iterations": self.iterations,
            "llf": self.llf,
            "count": self.count,
            "divisor": self.divisor,
            "size": self.size,
            "sensitivity": own
            and {
                "root": own.root,
                "slopes": own.slopes,
                "of_scale": own.of_scale,
                "units": own.units,
            },
        }

    @classmethod
    def from_state(cls, state: State) -> "VEstimate":
        """Rebuild an estimate from `to_state`."""
        reported, own = [Reported(*entry) for entry in state["reported"]], state["sensitivity"]
        return cls(**{**state, "reported": reported, "sensitivity": own and Sensitivity(**own)})
