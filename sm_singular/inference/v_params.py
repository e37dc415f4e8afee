"""The estimate of V, with the user's names."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..aliases import Labelled
from ..linalg.arrays import Floats
from .fit import Fit
from .hypotheses.wald import require_level


def values(fit: Fit) -> pd.Series:
    """Return the estimated parameters."""
    reported = [] if fit.estimate is None else fit.estimate.reported
    names = pd.Index([entry.name for entry in reported], dtype=object)
    return pd.Series(
        [entry.shown(np.array(entry.value))[()] for entry in reported], names, dtype=float
    )


def intervals(
    fit: Fit, alpha: float, method: Callable[[Fit, float], Floats] | None = None
) -> pd.DataFrame:
    """Return their confidence intervals: Wald's, or those of another `method`."""
    require_level(alpha)
    if fit.estimate is not None and fit.estimate.is_held:
        raise ValueError(
            "V_params were estimated before an update, which held them, so these data give them "
            "no interval. Call refit() first."
        )
    ends: Floats = np.empty((0, 2))
    if fit.estimate is not None:
        ends = fit.estimate.intervals(alpha) if method is None else method(fit, alpha)
    return pd.DataFrame(ends, values(fit).index)


def df_coef(fit: Fit) -> Labelled:
    """Return each coefficient's degrees of freedom; Satterthwaite's is NaN if not estimable."""
    df = np.full(len(fit.params), fit.df_of(np.eye(len(fit.params))), float)
    if fit.satterthwaite is not None:
        df[~fit.solution.structure.estimable] = np.nan
    return fit.with_labels(df, "params")
