"""What a summary says below its tables, and the statistics of the residuals."""

import warnings

import numpy as np
from statsmodels.stats.stattools import durbin_watson, jarque_bera, omni_normtest

from ..core.arrays import Floats
from ..core.tolerances import QR_RESIDUE
from .base_results import BaseResults

EXACT = "exact"
NOT_ESTIMABLE = "not estimable"

# The names that statsmodels gives the statistics in ``results.diagn``.
_STATISTICS = ("jb", "jbpv", "skew", "kurtosis", "omni", "omnipv", "dw")

# The omnibus test is not defined for fewer residuals.
_OMNIBUS_ROWS = 8

# Where statsmodels' summaries start to warn of collinearity.
_SMALL_EIGENVALUE = 1e-10
_LARGE_CONDITION = 1000


class SummaryNotes(BaseResults):
    """The marks and notes of the summaries. Subclasses add to them."""

    def _measure_residuals(self) -> dict[str, float]:
        """Return the statistics of the noisy rows of `wresid`; NaN where they are rounding."""
        table = self._sample.table
        fitted = table.noisy() | table.exact()
        resid, endog = np.abs(self.resid[fitted]), np.abs(table.endog()[fitted])
        if self.ssr == 0 or resid.max() <= QR_RESIDUE * endog.max():
            return dict.fromkeys(_STATISTICS, np.nan)
        return _statistics(self.wresid[table.noisy()])

    def _summary_marks(self) -> list[str]:
        """Return a mark for each coefficient: empty for an ordinary one."""
        structure = self._solution.structure
        return np.select(
            [structure.known, ~structure.estimable], [EXACT, NOT_ESTIMABLE], ""
        ).tolist()

    def _fit_notes(self) -> list[str]:
        notes = []
        if not self.k_constant:
            notes.append(
                "R² is computed without centering (uncentered) since the model does not contain "
                "a constant."
            )
        notes.append(" ".join(self.cov_kwds["description"].split()))
        if self.rsquared < 0 and self._solution.structure.exact.rank and self.df_resid:
            notes.append(
                "R² is negative because exact relations bind the fit and not its baseline."
            )
        if self.df_resid == 0:
            notes.append("There are no residual degrees of freedom to estimate the scale from.")
        if self._options.constraints is not None:
            count = len(self._options.constraints[0])
            notes.append(
                f"The fit is under {count} linear constraint{'s' * (count != 1)}. Constraints "
                "count as exact rows in the ranks."
            )
        if self._solution.misfit:
            notes.append(
                "The response is inconsistent with the exact relations, by a distance of "
                f"{self._solution.misfit:.3g}. It was projected on them, and this is the fit of "
                "the projected data."
            )
        return notes

    def _coefficient_notes(self) -> list[str]:
        marks, notes = self._summary_marks(), []
        if EXACT in marks:
            notes.append(f"{EXACT}: relations that hold without error fix this coefficient.")
        if NOT_ESTIMABLE in marks:
            notes.append(
                f"{NOT_ESTIMABLE}: X does not determine this coefficient. The value shown is from "
                "the solution of least norm, and has a meaning only within an estimable function."
            )
        elif len(self.eigenvals) and self.eigenvals[-1] < _SMALL_EIGENVALUE:
            notes.append(
                f"The smallest eigenvalue is {self.eigenvals[-1]:.3g}. X has full rank, but this "
                "might indicate strong multicollinearity or badly scaled data."
            )
        elif self.condition_number > _LARGE_CONDITION:
            notes.append(
                f"The condition number is large, {self.condition_number:.3g}. This might indicate "
                "that there are strong multicollinearity or other numerical problems."
            )
        return notes

    def _residual_notes(self, statistics: dict[str, float]) -> list[str]:
        if not statistics:
            return ["The residual diagnostics are left out, since these results hold no rows."]
        if np.isnan(statistics["dw"]):
            return ["The fit is perfect, so there are no residuals to diagnose."]
        if self.rank_V < self.nobs:
            return [
                f"V is singular. The residual diagnostics use its {self.rank_V:,} independent "
                "whitened residuals."
            ]
        return []


def _statistics(wresid: Floats) -> dict[str, float]:
    with warnings.catch_warnings():
        # SciPy warns of small samples and of equal values; NaN in the table says enough.
        warnings.simplefilter("ignore")
        # No statistic depends on the scale, and fourth powers could overflow.
        wresid = wresid / np.abs(wresid).max()
        omnibus = omni_normtest(wresid) if len(wresid) >= _OMNIBUS_ROWS else (np.nan, np.nan)
        normality = jarque_bera(wresid) if len(wresid) > 1 else (np.nan,) * 4
        values = (*normality, *omnibus, durbin_watson(wresid))
    return dict(zip(_STATISTICS, map(float, values), strict=True))
