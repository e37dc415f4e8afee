"""What a summary says below its tables, and the statistics of the residuals."""

import warnings
from typing import NamedTuple

import numpy as np
from statsmodels.regression.linear_model import RegressionResults
from statsmodels.stats.stattools import durbin_watson, jarque_bera, omni_normtest

from ..core.arrays import Floats
from ..core.tolerances import QR_RESIDUE
from ..inference.fit import Fit

EXACT = "exact"
NOT_ESTIMABLE = "not estimable"

# The names that statsmodels gives the statistics in ``results.diagn``.
_STATISTICS = ("jb", "jbpv", "skew", "kurtosis", "omni", "omnipv", "dw")

# The omnibus test is not defined for fewer residuals.
_OMNIBUS_ROWS = 8

# Where statsmodels' summaries start to warn of collinearity.
_SMALL_EIGENVALUE = 1e-10
_LARGE_CONDITION = 1000


class Details(NamedTuple):
    """What this package adds to statsmodels' summaries.

    Attributes
    ----------
    ranks : dict
        The rows that close the header.
    marks : list of str
        For each coefficient; empty for an ordinary one.
    statistics : dict or None
        Of the residuals: None for a slim summary, and empty if there are no rows.
    notes : list of str
        Each is one line of plain text.
    """

    ranks: dict[str, str]
    marks: list[str]
    statistics: dict[str, float] | None
    notes: list[str]

    @classmethod
    def of(
        cls, results: RegressionResults, fit: Fit, statistics: dict[str, float] | None
    ) -> "Details":
        """Describe a fit and its results."""
        ranks = {"X": fit.rank_exog, "V": fit.rank_V, "[X V]": fit.rank_joint}
        structure = fit.solution.structure
        kinds = [structure.known, ~structure.estimable]
        marks = np.select(kinds, [EXACT, NOT_ESTIMABLE], "").tolist()
        notes = _fit_notes(results, fit) + _coefficient_notes(results, marks)
        notes += [] if statistics is None else _residual_notes(fit, statistics)
        return cls({f"Rank of {k}:": str(v) for k, v in ranks.items()}, marks, statistics, notes)


def residual_statistics(fit: Fit, resid: Floats, wresid: Floats) -> dict[str, float]:
    """Return the statistics of the noisy rows of `wresid`; NaN where they are rounding."""
    table = fit.sample.table
    fitted = table.variances() < np.inf
    resid, endog = np.abs(resid[fitted]), np.abs(table.endog()[fitted])
    if fit.ssr == 0 or resid.max() <= QR_RESIDUE * endog.max():
        return dict.fromkeys(_STATISTICS, np.nan)
    return _statistics(wresid[table.noisy()[: table.n]])


def _fit_notes(results: RegressionResults, fit: Fit) -> list[str]:
    notes = []
    if not fit.sample.k_constant:
        notes.append(
            "R² is computed without centering (uncentered) since the model does not contain "
            "a constant."
        )
    notes.append(" ".join(results.cov_kwds["description"].split()))
    if results.rsquared < 0 and fit.solution.structure.exact.rank and fit.df_resid:
        notes.append("R² is negative because exact relations bind the fit and not its baseline.")
    if fit.df_resid == 0:
        notes.append("There are no residual degrees of freedom to estimate the scale from.")
    if fit.options.constraints is not None:
        count = len(fit.options.constraints[0])
        notes.append(
            f"The fit is under {count} linear constraint{'s' * (count != 1)}. Constraints "
            "count as exact rows in the ranks."
        )
    if fit.solution.misfit:
        notes.append(
            "The response is inconsistent with the exact relations, by a distance of "
            f"{fit.solution.misfit:.3g}. It was projected on them, and this is the fit of "
            "the projected data."
        )
    return notes


def _coefficient_notes(results: RegressionResults, marks: list[str]) -> list[str]:
    notes = []
    if EXACT in marks:
        notes.append(f"{EXACT}: relations that hold without error fix this coefficient.")
    if NOT_ESTIMABLE in marks:
        notes.append(
            f"{NOT_ESTIMABLE}: X does not determine this coefficient. The value shown is from "
            "the solution of least norm, and has a meaning only within an estimable function."
        )
    elif len(results.eigenvals) and results.eigenvals[-1] < _SMALL_EIGENVALUE:
        notes.append(
            f"The smallest eigenvalue is {results.eigenvals[-1]:.3g}. X has full rank, but this "
            "might indicate strong multicollinearity or badly scaled data."
        )
    elif results.condition_number > _LARGE_CONDITION:
        notes.append(
            f"The condition number is large, {results.condition_number:.3g}. This might indicate "
            "that there are strong multicollinearity or other numerical problems."
        )
    return notes


def _residual_notes(fit: Fit, statistics: dict[str, float]) -> list[str]:
    if not statistics:
        return ["The residual diagnostics are left out, since these results hold no rows."]
    if np.isnan(statistics["dw"]):
        return ["The fit is perfect, so there are no residuals to diagnose."]
    if fit.rank_V < fit.nobs:
        return [
            f"V is singular. The residual diagnostics use its {fit.rank_V:,} independent "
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
