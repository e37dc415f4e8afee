"""What the results must know of absorbed columns, however they were eliminated."""

from dataclasses import dataclass

import numpy as np

from ..core.augmented import ENDOG
from ..core.hypotheses import HypothesisFit
from ..core.reduced import NOISY, Reduced
from ..core.solution import Solution, solve
from ..linalg.triangles import column_norms
from ..tolerances import FUNCTION_NOISE, QR_RESIDUE
from .elimination import Ranks
from .groups import AbsorbedGroups


@dataclass(frozen=True, eq=False)
class Absorbed:
    """What a reduced model lacks once the absorbed columns have been eliminated from it."""

    #: What these columns add to the rank of X, and to that of the exact rows.
    ranks: Ranks
    #: y and V with no columns, for the rank of V, the likelihood and the totals.
    baseline: Reduced
    #: The columns themselves, while there are rows. The results ask them only for `effects`,
    #: `terms` and `fitted`.
    groups: AbsorbedGroups | None

    def overall(self, solution: Solution, k_constant: int) -> HypothesisFit:
        """Return the departure of the whole fit from a constant mean, or from zero."""
        null = solve(self.baseline.recode(np.ones((1, k_constant))))
        fixed = solution.structure.exact.rank + self.ranks.exact
        # With as many exact relations as the model has, the mean can contradict no more.
        misses_more = null.misfit > solution.misfit * (1 + FUNCTION_NOISE)
        contradicts = null.structure.exact.rank < fixed and misses_more
        ssq = np.inf if contradicts else max(null.ssr - solution.ssr, 0.0)
        return HypothesisFit(ssq, null.df_resid - solution.df_resid, np.arange(0))

    @property
    def rounding(self) -> float:
        """The sum of squares that the elimination's rounding leaves of a perfect fit."""
        baseline = self.baseline
        sizes = [column_norms(baseline.triangles[key])[ENDOG] for key in baseline.keys(NOISY)]
        return float(QR_RESIDUE * min(sizes, default=0.0)) ** 2
