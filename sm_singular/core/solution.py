"""From a reduced model to its solution, by either method."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Floats
from .ipm import Estimate, solve_ipm
from .linalg import column_norms
from .reduced import Reduced
from .structure import Structure, analyse
from .tolerances import COLUMN_NOISE, PRINTED_MISFIT
from .uls import solve_uls


@dataclass(frozen=True)
class Solution:
    """The best linear unbiased estimate of a reduced model.

    Attributes
    ----------
    structure : Structure
    params : ndarray
        The solution of least norm.
    root : ndarray
        ``C4 = root @ root.T``, with as many columns as C4 has rank.
    ssr : float
    misfit : float
        The distance of y from the column space of ``[X V]``, about in y's units; zero
        where rounding explains it. The fit is then that of the projected y.
    exact_error : ndarray
        For each basis column, the error that it brings to an exactly known function.
    """

    structure: Structure
    params: Floats
    root: Floats
    ssr: float
    misfit: float
    exact_error: Floats

    @property
    def reduced(self) -> Reduced:
        """The model that was solved."""
        return self.structure.reduced

    @property
    def df_resid(self) -> int:
        """``rank [X V] - rank X``."""
        return self.structure.df_resid

    @cached_property
    def cov(self) -> Floats:
        """C4: the covariance of `params` without the scale."""
        return self.root @ self.root.T

    def variances(self, functions: Floats) -> Floats:
        """Return ``l'C4 l`` for each row l: NaN if not estimable, and zero if known."""
        variances = np.sum((functions @ self.root) ** 2, axis=1)
        variances[self.structure.is_known(functions)] = 0.0
        variances[~self.structure.is_estimable(functions)] = np.nan
        return variances


def solve(reduced: Reduced, method: str = "ipm", u: Floats | None = None) -> Solution:
    """Solve a reduced model by ``"ipm"``, or by ``"uls"`` with the matrix `u`."""

    def run(structure: Structure) -> Estimate:
        return solve_uls(structure, u) if method == "uls" else solve_ipm(structure)

    structure = analyse(reduced)
    estimate = run(structure)
    slack, misfit = structure.slack(estimate.params), 0.0
    if structure.residual > slack:
        structure, misfit = structure.projected()
        estimate = run(structure)
        # An exact row of zeros has no size of its own to judge its y against.
        n, mean, squares = reduced.moments
        if misfit <= COLUMN_NOISE * column_norms(np.array([n**0.5 * mean, squares**0.5])):
            misfit = 0.0
    # A hypothesis may miss a projected relation by as much as printing explains, and no more.
    printed = PRINTED_MISFIT * reduced.moments.std * max(reduced.nobs - reduced.rank_V, 1) ** 0.5
    unsure = structure.residual * (min(1.0, printed / misfit) if misfit else 1.0)
    return Solution(
        structure,
        structure.least_norm(estimate.params),
        structure.least_norm(estimate.root),
        estimate.ssr if structure.df_resid else 0.0,
        misfit,
        structure.sensitivity * max(slack, unsure),
    )
