"""The estimated mean of rows in the model's steps, and its error."""

from dataclasses import replace

import numpy as np

from ..absorb.groups import by_group
from ..aliases import Values, Variable
from ..data.rows import Rows
from ..errors import warn
from ..inference.fit import Fit
from ..inference.prediction.new_rows import new_design
from ..inference.prediction.with_effects import Estimated
from ..linalg.arrays import Floats
from .reading import read_new
from .steps import Steps


def means(
    fit: Fit,
    steps: Steps,
    exog: Values,
    exog_varying: Values,
    groups: Variable,
    robust: bool = False,
) -> tuple[Rows, Floats, Floats]:
    """Estimate the means of new rows or, with no arguments, of the model's own.

    Returns the rows, which keep those that have all their values; the means of all; and their
    variances, which follow a robust covariance only if that is asked for, since it takes long.
    """
    sample = fit.sample
    index = steps.index
    if exog is not None:
        constant, rows = new_design(sample, exog, transform=True)
        _, varying, labels = read_new(steps, rows, exog_varying, groups, admit=False)
        numbers = index.entries.find(labels)
        complete = ~np.asarray(labels.isna())
        complete &= np.isfinite(constant).all(axis=1) & np.isfinite(varying).all(axis=1)
    elif exog_varying is None and groups is None:
        rows, constant = sample.rows(), sample.table.exog()
        _, numbers, varying = sample.groups.members()
        complete = np.ones(rows.n, bool)
    else:
        raise TypeError("exog is missing. Give it too, or no argument for the model's rows.")
    at = complete & (numbers >= 0)
    values, variances = np.full((2, rows.n), np.nan)
    values[at], variances[at] = sample.groups.means(
        sample.table, fit.solution, numbers[at], varying[at], constant[at]
    )
    variances = fit.scaled(variances)
    if robust and fit.sandwich is not None:
        own = by_group(index.codes(numbers[at]), varying[at], steps.count)
        variances[at] = Estimated.of(fit, own, constant[at]).variances(fit)
    undefined = np.flatnonzero(complete & np.isnan(values))
    if len(undefined):
        warn(
            f"The mean of {rows.name(undefined)} is not estimable, and is NaN: the model has "
            "no such group, or its data do not determine that combination of coefficients."
        )
    if not complete.all():
        rows = replace(rows, kept=np.flatnonzero(complete))
    return rows, values, variances
