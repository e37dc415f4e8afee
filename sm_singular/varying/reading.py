"""Reading the varying columns and the groups, and matching them to the other data."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..aliases import Values, Variable
from ..data.numbers import rows_with_nan
from ..data.observations import Observations, as_design, empty_columns, read_regressors
from ..data.rows import Rows
from ..errors import MissingValueError
from ..formulas import Design, learn
from ..linalg.arrays import Floats, Ints
from .steps import Steps


def read_varying(rows: Rows, exog_varying: Values) -> Floats:
    """Return the kept rows of `exog_varying`, which may be the caller's own array."""
    if exog_varying is None:
        raise ValueError(
            "exog_varying is missing. For a mean in each group, pass a column of ones."
        )
    values = np.atleast_1d(read_regressors(exog_varying, "exog_varying"))
    if values.ndim > 2:
        raise ValueError(
            f"exog_varying has shape {values.shape}. Stack the steps' matrices, to give it one "
            "row for each entry of endog."
        )
    at = rows.match(exog_varying, len(values), "exog_varying")
    return (values[:, None] if values.ndim == 1 else values)[at]


def read_new(
    steps: Steps, rows: Rows, exog_varying: Values, groups: Variable, admit: bool
) -> tuple[Design | None, Floats, pd.Index]:
    """Return a design that may `admit` the levels of new rows, their columns and their groups."""
    names, design, column = steps.columns
    if design is None:
        if exog_varying is not None:
            exog_varying = as_design(
                exog_varying, list(names), steps.whole.labelled, "exog_varying"
            )
        varying = read_varying(rows, exog_varying)
    elif exog_varying is not None:
        raise TypeError("This model has a formula, so exog_varying comes from the frame of rows.")
    else:
        frame = rows.kept_frame
        design, encoded = design.with_rows(frame) if admit else (design, design.encode(frame))
        varying = encoded.exog
    return design, varying, steps.index.read_new(rows, column if groups is None else groups)


def complete(
    data: Observations,
    varying: Floats,
    groups: pd.Index,
    names: Sequence[Hashable] | None,
    missing: str,
) -> tuple[Observations, Floats, pd.Index]:
    """Apply `missing` to the varying columns and the groups of the rows in `data`."""
    rows = data.rows
    lost = np.asarray(groups.isna())
    if lost.any() and missing != "drop":
        raise MissingValueError(
            f"groups has NaN at {rows.name(np.flatnonzero(lost))}. Give each row a group, or pass "
            "missing='drop' to leave those rows out."
        )
    title = "exog_varying" if rows.frame is None else "The varying design"
    checked = np.where(lost[:, None], np.nan, varying) if lost.any() else varying
    labels = rows.kept_labels
    if labels is None and rows.kept is not None:
        labels = pd.Index(rows.kept)
    found = rows_with_nan({title: checked}, labels, names, missing)
    lost = lost if found is None else lost | found
    if not lost.any():
        return data, varying, groups
    empty = empty_columns(varying, names, rows) if lost.all() else ()
    if groups.isna().all():
        empty += (groups.name or "groups",)
    rows = replace(rows, kept=rows.positions[~lost], empty=rows.empty or empty)
    data = Observations(data.endog[~lost], data.exog[~lost], rows)
    return data, varying[~lost], groups[~lost]


def learn_varying(
    terms: str, constant: Design, rows: Rows, scope: Mapping[str, object]
) -> tuple[Design, Floats, Ints]:
    """Learn the right-hand side `terms`, with the response of the `constant` design.

    Returns the design, its values on the kept rows, and the rows whose levels it has counted.
    """
    assert rows.frame is not None
    response = constant.without(list(constant.terms)).formula.rpartition("~")[0]
    frame = rows.frame if rows.chosen is None else rows.frame.take(rows.chosen)
    design, encoded = learn(f"{response}~ {terms}", frame, scope)
    chosen = rows.chosen_positions
    kept = slice(None) if rows.n == len(chosen) else np.isin(chosen, rows.positions)
    return design, encoded.exog[kept], chosen[~encoded.missing]
