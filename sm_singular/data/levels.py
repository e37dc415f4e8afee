"""Matching the levels of a variable to a parameter that has an entry for each level."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..errors import InvalidCovarianceError
from ..linalg.arrays import Flags, Floats, Ints
from ..messages import listing
from .labels import is_default, parsed_like
from .row_variables import Role, RowVariables, Source, read_column
from .rows import MismatchError, Rows


class TooFewLevelsError(InvalidCovarianceError):
    """The rows do not show all the levels that a parameter without labels is for."""


def labels_of(index: pd.Index, name: str) -> pd.Index:
    """Return the labels of a parameter, which must name each level once."""
    if not index.is_unique:
        again = listing(index[index.duplicated()].unique())
        raise InvalidCovarianceError(f"{name} has the level {again} twice. Give each level once.")
    return index


def levels_for(
    entries: Floats | pd.Series | pd.DataFrame | None,
    name: str,
    source: Source,
    variables: RowVariables,
    rows: Rows,
    role: Role = "by",
) -> pd.Index:
    """Return the levels of `role` that the `entries` of a parameter stand for, in turn.

    Without labels, they are the sorted levels: those of a categorical type, or else those
    in the rows as given, or else those in the rows that are fitted.
    """
    present, size = variables.column(role).unique(), None if entries is None else len(entries)
    labels = entries.index if isinstance(entries, (pd.Series, pd.DataFrame)) else None
    if labels is not None and not (is_default(labels) and not present.isin(labels).all()):
        return parsed_like(labels, present)
    candidates = [present]
    if size is not None:
        for stage, _ in reversed(list(rows.stages())):
            try:
                candidates.insert(0, read_column(source, replace(rows, kept=stage), role))
            except MismatchError:
                break
        if isinstance(present, pd.CategoricalIndex) and len(present.categories) == size:
            return present.categories
    for column in candidates:
        levels = _sorted(column.dropna().unique(), name)
        if size in (None, len(levels)):
            return levels
    assert size is not None
    raise (TooFewLevelsError if len(present) < size else InvalidCovarianceError)(
        f"{name} is for {size} levels, and {role} has {len(present)}: {listing(levels)}. Give it "
        "an entry for each level, in sorted order, or label it by level with pandas."
    )


def level_codes(levels: pd.Index, variables: RowVariables, name: str, role: Role = "by") -> Ints:
    """Return the place of each row's value of `role` among `levels`."""
    values = variables.column(role)
    codes, present = pd.factorize(values)
    # As objects, since pandas does not find True among whole numbers, nor 1 among flags.
    codes = levels.astype(object).get_indexer(present.astype(object))[codes]
    unknown = np.flatnonzero(codes < 0)
    if len(unknown):
        raise InvalidCovarianceError(
            f"{role} has the level {listing(values[unknown].unique())} at "
            f"{variables.name(unknown)}, and {name} has only {listing(levels)}. Fit with {name} "
            "labelled by all the levels."
        )
    return codes


def present_levels(levels: pd.Index, variables: RowVariables, name: str) -> Flags:
    """Flag those of `levels` that some row has."""
    return np.bincount(level_codes(levels, variables, name), minlength=len(levels)) > 0


def _sorted(levels: pd.Index, name: str) -> pd.Index:
    try:
        return pd.Index(levels.sort_values().tolist(), tupleize_cols=False)
    except TypeError:
        raise InvalidCovarianceError(
            f"The levels ({listing(levels)}) have no order. Label {name} by level."
        ) from None
