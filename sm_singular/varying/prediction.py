"""The estimated mean of new rows in the model's steps."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from ..core.solution import Solution
from ..errors import warn
from ..formulas import as_frame
from ..inputs.arrays import as_design
from ..inputs.numbers import as_floats, is_pandas
from ..inputs.rows import Rows
from .parts import Parts
from .updates import new_groups, new_varying


def predicted(parts: Parts, solution: Solution, exog: Any, exog_varying: Any, groups: Any) -> Any:
    """Return what `PartiallyVariantGLSResults.predict` does for new rows."""
    sample, steps = parts.sample, parts.steps
    if sample.design is None:
        exog = as_design(exog, sample.names, sample.labelled)
        rows = Rows(len(exog), exog.index if is_pandas(exog) else None)
        constant = as_floats(exog, "exog").reshape(rows.n, len(sample.names))
    else:
        frame = as_frame(exog)
        rows, constant = Rows(len(frame), frame.index, frame), sample.design.encode(frame).exog
    varying = new_varying(parts, rows, exog_varying, admit=False)[1]
    labels = new_groups(parts.columns, rows, groups)
    numbers = steps.find(labels)
    given = np.isfinite(constant).all(axis=1) & np.isfinite(varying).all(axis=1) & ~labels.isna()
    at, values = given & (numbers >= 0), np.full(rows.n, np.nan)
    values[at] = steps.means(sample.table, solution, numbers[at], varying[at], constant[at])[0]
    if len(undefined := np.flatnonzero(given & np.isnan(values))):
        warn(
            f"The mean of {rows.name(undefined)} is not estimable, and is NaN: the model has no "
            "such group, or its data do not determine that combination of coefficients.",
            ValueWarning,
        )
    return values if rows.labels is None else pd.Series(values, rows.labels)
