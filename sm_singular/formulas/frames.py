"""Variables of any shape as the columns of one DataFrame.

Rows can only be selected, dropped and appended together if they are in one frame. So a matrix
``X`` is spread over the columns ``X[:, 0]``, ``X[:, 1]``, and a table ``df`` over ``df<'a'>``,
``df<'b'>``. They are put together again when a formula asks for them.
"""

import ast
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .messages import listing

LABELLED = (pd.Series, pd.DataFrame)
_SEQUENCES = (list, tuple, range, pd.Index, pd.api.extensions.ExtensionArray)


def as_frame(data: Any) -> pd.DataFrame:
    """Convert data for a formula to a DataFrame, without copying one that already is.

    Parameters
    ----------
    data : DataFrame, Series, mapping, structured array, list of records or polars DataFrame
        A mapping may hold 2-D arrays, and scalars, which are repeated. One that holds only
        scalars is a single row. A Series is one column.

    Returns
    -------
    DataFrame
    """
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame()
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: np.atleast_1d(data[name]) for name in data.dtype.names}
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    if isinstance(data, list) and all(isinstance(row, Mapping | pd.Series) for row in data):
        return pd.DataFrame(data)
    raise TypeError(
        "A formula needs data with named columns, such as a DataFrame or a dict; "
        f"got {type(data).__name__}."
    )


def has_labels(data: Any) -> bool:
    """Whether the rows of `data` carry labels of their own."""
    values = data.values() if isinstance(data, Mapping) else [data]
    return any(isinstance(value, LABELLED) for value in values)


def row_count(value: Any) -> int | None:
    """The number of rows of a vector, matrix or table; None for anything else."""
    if isinstance(value, np.ndarray):
        return len(value) if value.ndim in (1, 2) else None
    return len(value) if isinstance(value, LABELLED + _SEQUENCES) else None


def common_index(values: Iterable[Any], rows: int) -> pd.Index:
    """The labels of the first of `values` that has any, else the positions."""
    labelled = (value.index for value in values if isinstance(value, LABELLED))
    return next(labelled, pd.RangeIndex(rows))


def spread(name: str, value: Any, index: pd.Index) -> dict[str, Any]:
    """The columns that hold `value` in a frame with the labels `index`, as unlabelled arrays."""
    if isinstance(value, LABELLED):
        value = _aligned(name, value, index)
    elif len(value) != len(index):
        raise ValueError(f"{name!r} has {len(value)} rows, but the data have {len(index)}.")
    elif isinstance(value, list | tuple) and len(value) and row_count(value[0]) is not None:
        value = np.array(value)
    elif isinstance(value, np.ndarray) and value.dtype.names:
        value = as_frame(value)
    if isinstance(value, pd.DataFrame):
        return {f"{name}<{key!r}>": column.array for key, column in value.items()}
    if isinstance(value, np.ndarray) and value.ndim == 2:
        matrix = np.asarray(value) if isinstance(value, np.matrix) else value
        return {f"{name}[:, {j}]": pd.Series(column).array for j, column in enumerate(matrix.T)}
    return {name: pd.Series(value).array}


def columns_of(name: str, frame: pd.DataFrame) -> tuple[str, ...]:
    """The columns of `frame` that hold the variable `name`; none if it is absent."""
    if name in frame.columns:
        return (name,)
    starts = (f"{name}[:, ", f"{name}<")
    return tuple(
        column
        for column in frame.columns.tolist()
        if isinstance(column, str) and column.startswith(starts) and column.endswith(("]", ">"))
    )


def reassemble(name: str, columns: Mapping[str, pd.Series]) -> Any:
    """Undo `spread`."""
    if name in columns:
        return columns[name]
    if next(iter(columns)).endswith("]"):
        return np.column_stack(list(columns.values()))
    keyed = {_key(label[len(name) + 1 : -1]): column for label, column in columns.items()}
    return pd.DataFrame(keyed)


def _key(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def _aligned(name: str, value: Any, index: pd.Index) -> Any:
    if value.index.equals(index):
        return value
    mend = "Give it the data's index, or pass its values as an array to match by position."
    if not value.index.is_unique or (len(value) == len(index) and not index.is_unique):
        raise ValueError(f"The labels of {name!r} differ from the data's, and repeat. {mend}")
    comparable = value.index.nlevels == index.nlevels
    positions = value.index.get_indexer(index) if comparable else np.full(len(index), -1)
    if (positions < 0).any():
        absent = listing(index[positions < 0].tolist())
        raise ValueError(f"The labels of {name!r} do not match: it lacks {absent}. {mend}")
    return value.iloc[positions]


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    counts = {name: row_count(value) for name, value in data.items()}
    rows = next((count for count in counts.values() if count is not None), 1)
    index = common_index(data.values(), rows)
    columns: dict[str, Any] = {}
    for name, value in data.items():
        if counts[name] is None:
            value = [value[()] if isinstance(value, np.ndarray) else value] * len(index)
        elif counts[name] != len(index):
            raise ValueError(f"{name!r} has {counts[name]} rows, but the data have {len(index)}.")
        columns.update(spread(name, value, index))
    return pd.DataFrame(columns, index=index)
