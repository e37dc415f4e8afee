"""The value of a factor on some rows, as numbers or as labels."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Flags, Floats, Ints
from .columns import factorize, floats
from .frames import LABELLED


class Numbers(NamedTuple):
    """A numeric factor; `matrix` has one row for each of its columns."""

    matrix: Floats
    missing: Flags


class Labels(NamedTuple):
    """A categorical factor; `codes` index `distinct`, and are -1 where there is no value."""

    codes: Ints
    distinct: list[Any]
    is_categorical: bool
    missing: Flags

    def used(self, missing: Flags) -> Ints:
        """How many of the rows that are not `missing` hold each distinct value."""
        return np.bincount(self.codes[~missing], minlength=len(self.distinct))


class Pieces(NamedTuple):
    """The columns of a value, their keys (None for a vector), and code that picks each out."""

    columns: list[pd.Series]
    keys: list[Any] | None
    pickers: list[str]


def split(value: Any, index: pd.Index, code: str) -> Pieces:
    """Split a vector, matrix, table or dict of vectors into Series with the labels `index`."""
    if isinstance(value, pd.DataFrame):
        parts = [column for _, column in value.items()]
        keys, pickers = value.columns.tolist(), [f".iloc[:, {j}]" for j in range(len(parts))]
    elif isinstance(value, Mapping):
        keys = [key for key in value if not str(key).startswith("__")]
        parts, pickers = [value[key] for key in keys], [f"[{key!r}]" for key in keys]
    elif not isinstance(value, pd.Series) and np.ndim(value) == 2:
        parts = list(np.asarray(value).T)
        keys = list(range(len(parts)))
        pickers = [f"[:, {j}]" for j in keys]
    else:
        parts, keys, pickers = [value], None, [""]
    return Pieces([_series(part, index, code) for part in parts], keys, pickers)


def to_numbers(columns: list[pd.Series], code: str, hidden: Flags | None) -> Numbers:
    """Convert columns to float64; `hidden` flags more rows as missing."""
    if len(columns) == 1:
        matrix = floats(columns[0], code)[None]
        missing = np.isnan(matrix[0])
    else:
        matrix = np.array([floats(column, code) for column in columns])
        missing = np.isnan(matrix).any(axis=0)
    return Numbers(matrix, missing if hidden is None else missing | hidden)


def to_labels(columns: list[pd.Series], code: str, hidden: Flags | None) -> Labels:
    """Number the distinct values of one column; `hidden` flags more rows as missing."""
    if len(columns) != 1:
        raise ValueError(f"{code!r} is categorical, so it needs one column; got {len(columns)}.")
    try:
        codes, distinct = factorize(columns[0])
    except TypeError as error:
        raise ValueError(f"The values of {code!r} cannot serve as levels: {error}.") from error
    if hidden is not None:
        codes = np.where(hidden, -1, codes)
    return Labels(codes, distinct, isinstance(columns[0].dtype, pd.CategoricalDtype), codes < 0)


def _series(part: Any, index: pd.Index, code: str) -> pd.Series:
    if isinstance(part, pd.Series) and part.index is index:
        return part
    if np.shape(part) != (len(index),):
        found = f"shape {np.shape(part)}" if np.ndim(part) else f"one {type(part).__name__}"
        raise ValueError(
            f"{code!r} must give a value for each of the {len(index)} rows, but gives {found}. "
            "Make its variables columns of the data."
        )
    if not isinstance(part, LABELLED):
        return pd.Series(part, index, copy=False)
    if part.index.equals(index):
        return part
    if not part.index.equals(pd.RangeIndex(len(index))):
        raise ValueError(f"{code!r} gives rows whose labels are not the data's, in their order.")
    return part.set_axis(index)
