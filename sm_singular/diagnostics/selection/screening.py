"""The rows of `add1` for a matrix of candidates, each of which adds one column.

What a candidate takes off `ssr` is the square of the residuals' part along its own residuals on X
(Jammalamadaka and Sengupta 1999, Lemma 3.6).
"""

import numpy as np
import pandas as pd
from scipy import stats

from ...aliases import Variable
from ...data.observations import read_regressors
from ...formulas.system import SystemDesign
from ...inference.fit import Fit
from ...inference.many_columns import is_settled, regress
from ...linalg.arrays import Flags, Floats
from ...linalg.triangles import column_norms, positive
from ...tolerances import CLEAR, NEAR_ONE, SINGLE_NOISE
from ...updates.regressors import regressor_names
from ...updates.step import require_finite


def candidate_columns(fit: Fit, scope: Variable) -> pd.DataFrame | None:
    """Return a table of candidates as `add_regressors` reads it, or None if it needs real fits."""
    sample = fit.sample
    if len(getattr(scope, "shape", ())) != 2 or isinstance(sample.design, SystemDesign):
        return None
    if fit.maximum is not None or fit.df_resid < 2 or not is_settled(fit):
        return None
    columns = read_regressors(sample.align(scope, "The new regressor"), "The new regressor")
    names = regressor_names(sample, scope, columns)
    names = names if sample.design is None else [str(name) for name in names]
    if len({*sample.names, *names}) < len(sample.names) + len(names):
        return None
    require_finite(columns, sample.row_index.labels, names)
    return pd.DataFrame(columns, sample.row_index.labels, pd.Index(names, dtype=object), copy=False)


def screen(fit: Fit, candidates: pd.DataFrame, aic: float, bic: float) -> pd.DataFrame:
    """Return the rows of the candidates that leave no doubt, given the fit's own criteria."""
    sample, columns = fit.sample, candidates.to_numpy()
    both = np.column_stack([sample.table.endog(), columns])
    _, left, sure = regress(fit, both, np.arange(both.shape[1]) == 0)
    gain = (left[:, 0] @ (left[:, 1:] / positive(column_norms(left[:, 1:])))) ** 2
    sure = sure[0] & sure[1:] & (gain < (1 - NEAR_ONE) * fit.ssr) & _independent(fit, columns)
    if sample.design is not None:
        # A real addition checks that such a column has the values which the formula uses.
        sure &= ~candidates.columns.isin(sample.design.variables)
    gain, df = gain[sure], fit.df_resid - 1
    known = sample.family is not None and sample.family.scale_is_known
    change = -gain if known else fit.rank_V * np.log1p(-gain / fit.ssr)
    fvalue = df * gain / (fit.ssr - gain)
    table = {
        "df": 1.0,
        "sum_sq": gain,
        "df_resid": df,
        "ssr": fit.ssr - gain,
        "aic": aic + change + 2,
        "bic": bic + change + np.log(fit.rank_V),
        "fvalue": fvalue,
        "pvalue": stats.f.sf(fvalue, 1, df),
        "note": "",
    }
    return pd.DataFrame(table, candidates.columns[sure])


def _independent(fit: Fit, columns: Floats) -> Flags:
    """Say which columns add to the rank of X even in float32, whose rounding V may magnify."""
    table = fit.sample.table
    deviations = positive(table.collect(lambda piece: piece.factor.deviations))[:, None]
    exog, columns = table.exog() / deviations, columns / deviations
    exog /= positive(column_norms(exog))
    slopes = np.linalg.pinv(exog) @ columns
    return column_norms(columns - exog @ slopes) > CLEAR * SINGLE_NOISE * np.abs(slopes).sum(axis=0)
