"""The estimated mean of rows in the model's steps, and its error."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from ..aliases import Values, Variable
from ..core.arrays import Flags, Floats
from ..errors import warn
from ..inference.fit import Fit
from ..inference.prediction import Prediction, new_design, new_errors
from ..inputs.covariance import Covariance
from ..inputs.rows import Rows
from .reading import read_new
from .refusals import STACKED
from .steps import Steps


class Means(NamedTuple):
    """Some rows, which of them have all their values, their means, and the means' variances."""

    rows: Rows
    whole: Flags
    values: Floats
    variances: Floats


def scaled(fit: Fit, variances: Floats) -> Floats:
    """Multiply by the scale; what is exact stays so though the scale be unknown."""
    with np.errstate(invalid="ignore"):
        return np.where(variances == 0, 0.0, variances * fit.scale)


def means(fit: Fit, steps: Steps, exog: Values, exog_varying: Values, groups: Variable) -> Means:
    """Estimate the means of new rows or, with no arguments, of the model's own."""
    sample, index = fit.sample, steps.index
    if exog is not None:
        constant, rows = new_design(sample, exog, transform=True)
        _, varying, labels = read_new(steps, rows, exog_varying, groups, admit=False)
        numbers, whole = index.find(labels), ~np.asarray(labels.isna())
        whole &= np.isfinite(constant).all(axis=1) & np.isfinite(varying).all(axis=1)
    elif exog_varying is None and groups is None:
        rows, constant = sample.rows(), sample.table.exog()
        _, numbers, varying = sample.groups.members()
        whole = np.ones(rows.n, bool)
    else:
        raise TypeError("exog is missing. Give it too, or no argument for the model's rows.")
    at = whole & (numbers >= 0)
    values, variances = np.full((2, rows.n), np.nan)
    values[at], variances[at] = sample.groups.means(
        sample.table, fit.solution, numbers[at], varying[at], constant[at]
    )
    if len(undefined := np.flatnonzero(whole & np.isnan(values))):
        warn(
            f"The mean of {rows.name(undefined)} is not estimable, and is NaN: the model has "
            "no such group, or its data do not determine that combination of coefficients.",
            ValueWarning,
        )
    return Means(rows, whole, values, variances)


def with_errors(
    fit: Fit, found: Means, given: Covariance, V_cross: Values, in_sample: bool
) -> Prediction:
    """Return the means as predictions of rows whose covariance is `given`."""
    rows, whole, values, of_mean = found
    kept = rows if whole.all() else replace(rows, kept=np.flatnonzero(whole))
    own, cross = new_errors(fit.sample, kept, given, V_cross, in_sample)
    if cross is not None and len(cross[0]):
        raise NotImplementedError(
            "Predicting rows that are correlated with the old ones is not available for "
            f"PartiallyVariantGLS. Give V for the new rows alone, and no V_cross. {STACKED}"
        )
    of_error = np.full(rows.n, np.nan)
    of_error[whole] = own.diagonal()
    return Prediction(
        values,
        scaled(fit, of_mean),
        scaled(fit, of_error),
        df=fit.df_inference,
        dist="t" if fit.use_t else "norm",
        row_labels=rows.labels,
    )
