"""Reading the varying columns and the groups, and matching them to the other data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..conversion import is_polars, native
from ..core.arrays import Flags, Floats, Ints
from ..errors import MissingValueError
from ..formulas import Design, Encoded, learn
from ..inputs.arrays import Observations, read_regressors
from ..inputs.numbers import is_pandas, rows_with_nan
from ..inputs.rows import Rows


class Grouped(NamedTuple):
    """The rows that nothing is missing from, with their varying columns and groups."""

    data: Observations
    varying: Floats
    groups: pd.Index


def read_varying(rows: Rows, exog_varying: Any) -> Floats:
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
    at = _locate(rows, exog_varying, len(values), "exog_varying")
    return (values[:, None] if values.ndim == 1 else values)[at]


def read_groups(rows: Rows, groups: Any) -> pd.Index:
    """Return the group of each kept row, from labels or the name of a column or a level."""
    if groups is None:
        raise ValueError("groups is missing. Give the step that each row belongs to.")
    if isinstance(groups, str):
        groups = rows.column(groups, "groups")
    groups = groups.to_numpy() if is_polars(groups) else native(groups)
    if isinstance(groups, (pd.DataFrame, np.ndarray)) and groups.shape[1:] == (1,):
        groups = groups.iloc[:, 0] if isinstance(groups, pd.DataFrame) else groups[:, 0]
    if not pd.api.types.is_list_like(groups) or getattr(groups, "ndim", 1) != 1:
        raise ValueError("groups must have one label for each row, in one column.")
    if np.ma.isMaskedArray(groups):
        groups = pd.Series(groups).array
    labels = pd.Index(groups, tupleize_cols=False)
    return labels[_locate(rows, groups, len(labels), "groups")]


def _locate(rows: Rows, values: Any, size: int, name: str) -> Ints | slice:
    at = rows.locate(size, values.index if is_pandas(values) else None, name)
    rows.warn_if_ambiguous(values, at, name)
    return slice(None) if at is None else at


def complete(
    data: Observations, varying: Floats, groups: pd.Index, names: list[Any] | None, missing: str
) -> Grouped:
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
    labels = rows.kept if rows.labels is None else rows.kept_labels
    found = rows_with_nan({title: checked}, labels, names, missing)
    lost = lost if found is None else lost | found
    if not lost.any():
        return Grouped(data, varying, groups)
    rows = replace(rows, kept=kept_positions(rows)[~lost])
    data = Observations(data.endog[~lost], data.exog[~lost], rows)
    return Grouped(data, varying[~lost], groups[~lost])


def kept_positions(rows: Rows) -> Ints:
    """Return where the kept rows stand among those given."""
    return np.arange(rows.given) if rows.kept is None else rows.kept


def learn_varying(
    terms: str, constant: Design, frame: pd.DataFrame, scope: Mapping[str, Any]
) -> tuple[Design, Encoded]:
    """Learn the right-hand side `terms`, with the response of the `constant` design."""
    response = constant.without(list(constant.terms)).formula.rpartition("~")[0]
    return learn(f"{response}~ {terms}", frame, scope)


def released(design: Design, values: Floats, counted: Ints, rows: Rows) -> tuple[Design, Floats]:
    """Return a design, and its `values` on the kept rows, less the levels of lost rows.

    The design has `counted` some rows, and another part of the model may lack a few.
    """
    if len(counted) == rows.n or not design.has_levels:
        return design, values
    assert rows.frame is not None
    kept = kept_positions(rows)
    lost: Flags = ~np.isin(counted, kept)
    smaller = design.without_rows(rows.frame.take(counted[lost]))
    if smaller.sources(design) == list(range(values.shape[1])):
        return smaller, values
    return smaller, smaller.encode(rows.frame.take(kept)).exog
