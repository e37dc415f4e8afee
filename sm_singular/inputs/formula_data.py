"""Reading the rows of a model from a formula and a frame."""

from collections.abc import Mapping

import pandas as pd

from ..aliases import Selection
from ..core.tolerances import EPS
from ..formulas import Design, learn
from .arrays import Observations, surviving
from .covariance import Covariance
from .numbers import precision_of
from .rows import Rows, subset_positions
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
    design, encoded = learn(
        formula, frame if chosen is None else frame.take(chosen), scope, drop_cols
    )
    titles = f"The response {design.endog_name}", "The design"
    assert encoded.endog is not None
    data = surviving(encoded.endog, encoded.exog, rows, titles, design.column_names, missing)
    data.rows.require_some()
    return design, data


def formula_sample(
    design: Design, data: Observations, covariance: Covariance, settings: Settings
) -> Sample:
    """Return the sample of what `read_formula` has read."""
    name, frame = design.endog_name, data.rows.frame
    eps = precision_of(frame[name]) if frame is not None and name in frame else EPS
    return Sample.of(data, covariance, settings, name, design.column_names, design, eps)
