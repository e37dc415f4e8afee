"""The short table that results show in a notebook, and their column in a table of Stargazer."""

import sys

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import RegressionResults, RegressionResultsWrapper

from ..display import Overview
from ..inference.fit import Fit
from ..inference.robust.cov_types import NONROBUST
from .summary import coefficient_marks

# Stargazer's names for the members that it shows as they are.
_STATISTICS = {
    "nobs": "nobs",
    "r2": "rsquared",
    "r2_adj": "rsquared_adj",
    "f_statistic": "fvalue",
    "f_p_value": "f_pvalue",
    "degree_freedom": "df_model",
    "degree_freedom_resid": "df_resid",
}


def overview(results: RegressionResults, fit: Fit) -> Overview:
    """Return the sizes of a fit and its coefficients, none of which needs the rows."""
    values: dict[str, object] = {"nobs": fit.nobs, "params": len(fit.names)}
    values |= {"rank_V": fit.rank_V, "df_resid": fit.df_resid, "scale": fit.scale}
    if fit.cov_type != NONROBUST:
        values["cov_type"] = fit.cov_type
    if fit.estimate is not None:
        values["converged"] = fit.estimate.converged
    letter = "t" if fit.use_t else "z"
    columns = {"coef": results.params, "std err": results.bse, letter: results.tvalues}
    table = pd.DataFrame({**columns, f"P>|{letter}|": results.pvalues}, fit.names)
    marks = coefficient_marks(fit)
    if any(marks):
        table["note"] = marks
    title = f"{type(results.model).__name__} results for {fit.sample.endog_name}"
    return Overview(title, values, table, ["coef", "std err"])


def register_with_stargazer(kind: type) -> None:
    """Give Stargazer a translator for a class of results, if the user has imported it.

    Its own takes the residual standard error from the raw residuals, which ignores V, and needs
    pandas and the rows. It is never imported here, since that would import linearmodels too.
    """
    register = getattr(sys.modules.get("stargazer.translators"), "register_class", None)
    if register is not None:
        register(kind, _for_stargazer)


def _for_stargazer(wrapper: RegressionResultsWrapper) -> dict[str, object]:
    results = wrapper._results
    names = [str(name) for name in results.model.exog_names]
    low, high = results.conf_int().T
    columns = {
        "cov_values": np.where(results.estimable, results.params, np.nan),
        "cov_std_err": results.bse,
        "p_values": results.pvalues,
        "conf_int_low_values": low,
        "conf_int_high_values": high,
    }
    return {
        **{key: pd.Series(values, names) for key, values in columns.items()},
        **{key: getattr(results, name, None) for key, name in _STATISTICS.items()},
        "cov_names": names,
        "dependent_variable": str(results.model.endog_names),
        "resid_std_err": np.sqrt(results.scale),
    }
