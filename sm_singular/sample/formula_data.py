"""Reading the rows of a model from a formula and a frame."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..aliases import Selection, Variable
from ..data.numbers import epsilon_of
from ..data.observations import Observations, surviving
from ..data.rows import Rows, subset_positions
from ..families.binding import Covariance
from ..formulas import Design, learn
from ..linalg.arrays import Floats, Ints
from ..tolerances import EPS
from .absorbed_levels import RowLevels
from .sample import Sample, Settings


def read_formula(
    formula: str,
    frame: pd.DataFrame,
    scope: Mapping[str, object],
    subset: Selection,
    missing: str,
    drop_cols: Selection = None,
) -> tuple[Design, Observations]:
    """Learn a formula on the `subset` of its variables, and keep the rows that `missing` allows."""
    chosen = None if subset is None else subset_positions(frame, subset)
    rows = Rows(len(frame), frame.index, frame, chosen, chosen)
    rows.require_some()
    own = frame if chosen is None else frame.take(chosen)
    design, encoded = learn(formula, own, scope, drop_cols)
    titles = f"The response {design.endog_name}", "The design"
    assert encoded.endog is not None
    data = surviving(encoded.endog, encoded.exog, rows, titles, design.column_names, missing)
    data.rows.require_some()
    return design, data


def formula_sample(
    design: Design,
    data: Observations,
    covariance: Covariance,
    settings: Settings,
    absorb: Variable = None,
) -> Sample:
    """Return the sample of what `read_formula` has read, with any factors to `absorb`."""
    levels = None
    if absorb is not None:
        counted = data.rows.positions
        data, levels = RowLevels.of(data.rows, absorb).complete(data, settings.missing)
        data.rows.require_some()
        design, exog = without_intercept(*released(design, data.exog, counted, data.rows))
        data = data._replace(exog=exog)
    name, frame = design.endog_name, data.rows.frame
    eps = epsilon_of(frame[name]) if frame is not None and name in frame else EPS
    return Sample.of(data, covariance, settings, name, design.column_names, design, eps, levels)


def without_intercept(design: Design, columns: Floats) -> tuple[Design, Floats]:
    """Take the intercept, which absorbed effects span, out; the factors keep their coding."""
    at = list(design.terms.get("Intercept", []))
    return design.absorbing(), columns[:, 1:] if at == [0] else np.delete(columns, at, axis=1)


def released(design: Design, values: Floats, counted: Ints, rows: Rows) -> tuple[Design, Floats]:
    """Return a design, and its `values` on the kept rows, less the levels of lost rows.

    The design has `counted` some rows, and another part of the model may lack a few.
    """
    if len(counted) == rows.n or not design.levels:
        return design, values
    assert rows.frame is not None
    kept = rows.positions
    smaller = design.without_rows(rows.frame.take(counted[~np.isin(counted, kept)]))
    if smaller.sources(design) == list(range(values.shape[1])):
        return smaller, values
    return smaller, smaller.encode(rows.frame.take(kept)).exog
