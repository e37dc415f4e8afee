"""Variables of any shape as the columns of one DataFrame.

Rows can only be selected, dropped and appended together if they are in one frame. So a matrix
``X`` is spread over the columns ``X[:, 0]``, ``X[:, 1]``, and a table ``df`` over ``df<'a'>``,
``df<'b'>``. They are put together again when a formula asks for them.
"""

import ast
import sys
from collections import ChainMap
from collections.abc import Collection, Iterable, Iterator, Mapping
from numbers import Integral

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from ..aliases import Data, Values
from ..conversion import from_polars, is_polars, native, polars_array
from ..messages import listing, name_rows
from .engines import current_engine, parse_terms_anyhow
from .syntax import Reference, Spelling, references

LABELLED = (pd.Series, pd.DataFrame)
_SEQUENCES = (list, tuple, range, pd.Index, pd.api.extensions.ExtensionArray)


def as_frame(data: Data) -> pd.DataFrame:
    """Convert data for a formula to a DataFrame, without copying one that already is.

    A mapping may hold 2-D arrays, and scalars, which are repeated. One that holds only scalars is a
    single row. A Series is one column.
    """
    if isinstance(data, pd.DataFrame):
        return native(data)
    for part in data.values() if isinstance(data, Mapping) else [data]:
        if hasattr(type(part), "__dask_graph__"):
            raise TypeError(
                f"This needs rows in memory, and got a Dask {type(part).__name__}. Call its "
                "compute() first, or pass its partitions one at a time. Only glm_singular and "
                "fit_chunks read a Dask DataFrame, given as the whole of the data."
            )
    if isinstance(data, pd.Series):
        return native(data.to_frame())
    if is_polars(data):
        return _from_polars(data if len(data.shape) == 2 else data.to_frame())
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


def has_labels(data: Data) -> bool:
    """Whether the rows of `data` carry labels of their own."""
    values = data.values() if isinstance(data, Mapping) else [data]
    return any(isinstance(value, LABELLED) for value in values)


def row_count(value: Values) -> int | None:
    """The number of rows of a vector, matrix or table; None for anything else."""
    if isinstance(value, np.ndarray):
        return len(value) if value.ndim in (1, 2) else None
    return len(value) if isinstance(value, LABELLED + _SEQUENCES) else None


def common_index(values: Iterable[Values], rows: int) -> pd.Index:
    """The labels of the first of `values` that has any, else the positions."""
    labelled = (value.index for value in values if isinstance(value, LABELLED))
    return native(next(labelled, pd.RangeIndex(rows)))


def to_columns(name: str, value: Values, index: pd.Index) -> dict[str, Values]:
    """The columns that hold `value` in a frame with the labels `index`, as unlabelled arrays."""
    value = native(value)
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


def reassemble(name: str, columns: Mapping[str, pd.Series]) -> Values:
    """Undo `to_columns`."""
    if name in columns:
        return columns[name]
    if next(iter(columns)).endswith("]"):
        return np.column_stack(list(columns.values()))
    return pd.DataFrame({_key(label[len(name) + 1 : -1]): own for label, own in columns.items()})


def _key(text: str) -> object:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def _aligned(name: str, value: Values, index: pd.Index) -> Values:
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


def _from_polars(data: Data) -> pd.DataFrame:
    frame = from_polars(data).set_axis(data.columns, axis=1)
    for name, dtype in data.schema.items():
        if dtype == sys.modules["polars"].Categorical:
            # As in to_pandas, the first level to appear is the reference.
            frame[name] = pd.Categorical.from_codes(*pd.factorize(frame[name]))
    return frame


def _from_mapping(data: Mapping[str, Values]) -> pd.DataFrame:
    data = {name: polars_array(value) for name, value in data.items()}
    counts = {name: row_count(value) for name, value in data.items()}
    rows = next((count for count in counts.values() if count is not None), 1)
    index = common_index(data.values(), rows)
    for name, value in data.items():
        if counts[name] is None:
            data[name] = [value[()] if isinstance(value, np.ndarray) else value] * len(index)
        elif counts[name] != len(index):
            raise ValueError(f"{name!r} has {counts[name]} rows, but the data have {len(index)}.")
    return _frame_of(data, index)


def capture_scope(eval_env: object, depth: int) -> Mapping[str, object]:
    """Return the names that a formula can see; the user's frame is `depth` above the caller's.

    `eval_env` is as in statsmodels' ``from_formula``: None, 0 or 1 is the user's frame, 2 is its
    caller, and -1 is no names at all. It may also be a mapping or an ``EvalEnvironment``.
    """
    if isinstance(eval_env, Mapping):
        return eval_env
    if isinstance(eval_env, EvalEnvironment):
        return eval_env.namespace
    level = 1 if eval_env is None else eval_env
    if not isinstance(level, Integral) or int(level) < -1:
        raise TypeError(
            f"eval_env must be a dict, an EvalEnvironment or an integer from -1; got {eval_env!r}."
        )
    if level == -1:
        return {}
    try:
        frame = sys._getframe(depth + max(int(level), 1))
    except ValueError:
        raise ValueError(f"eval_env={eval_env} is deeper than the call stack.") from None
    return ChainMap(frame.f_locals, frame.f_globals)


def gather(formula: str, data: Data, scope: Mapping[str, object]) -> pd.DataFrame:
    """Copy the data, and the variables in `scope` that have a value for each row, to one frame.

    A Series in `scope` is matched to the rows by label. The index is that of `data`, else that of
    the first such Series, else the positions.
    """
    response, terms = current_engine().parse_formula(formula)
    factors = [response, *(factor for term in terms for factor in term)]
    if data is None or (isinstance(data, Mapping) and not data):
        frame = pd.DataFrame(index=pd.RangeIndex(_count_rows(response, scope)))
    else:
        frame = as_frame(data)
    labelled = has_labels(data)
    found = _from_scope(factors, [frame], scope, labelled)
    index = frame.index if labelled else common_index(found.values(), len(frame))
    snapshot = pd.DataFrame(frame).copy(deep=True)
    snapshot.index = index.copy(deep=True)
    if found:
        snapshot = pd.concat([snapshot, _frame_of(found, snapshot.index)], axis=1)
    return snapshot


def gather_more(
    terms: str,
    frame: pd.DataFrame,
    data: Data,
    scope: Mapping[str, object],
    *,
    used: Collection[str] = (),
) -> pd.DataFrame:
    """Return the columns to add to the model's `frame`, or to replace in it, for more terms.

    `data`, whose rows are those of `frame` in order, is searched first, and `scope` last. `data`
    must not give other values to the columns that are already `used`.
    """
    factors = [factor for term in parse_terms_anyhow(terms) for factor in term]
    given = frame.iloc[:, :0] if data is None else as_frame(data)
    if len(given) != len(frame):
        raise ValueError(f"data has {len(given)} rows, but the model has {len(frame)}.")
    found = _from_scope(factors, [frame, given], scope, True)
    paths = (path for f in factors for each in references(f.python) for path in each.paths)
    for column in dict.fromkeys(name for path in paths for name in columns_of(path, given)):
        if column in used:
            _check_same(column, frame[column], given[column])
        else:
            found[column] = given[column].array
    return _frame_of(found, frame.index)


def _check_same(name: str, old: pd.Series, new: pd.Series) -> None:
    before, after = (c.to_numpy(object, na_value=None) for c in (old, new))  # type: ignore[call-overload]
    differs = before != after
    if differs.any():
        raise ValueError(
            f"data has a column {name!r} that differs from the one the model already uses, in "
            f"{name_rows(old.index, differs)}. Rename it, or leave it out."
        )


def _frame_of(variables: Mapping[str, object], index: pd.Index) -> pd.DataFrame:
    columns: dict[str, Values] = {}
    for name, value in variables.items():
        columns.update(to_columns(name, value, index))
    return pd.DataFrame(columns, index=index, copy=True)


def _arrays(reference: Reference, scope: Mapping[str, object]) -> Iterator[tuple[str, Values]]:
    """The paths of a reference that lead to arrays, shortest first, with their values."""
    name = reference.root
    if name not in scope and all(part.isidentifier() for part in name.split(".")):
        # formulaic reads df.x as one name.
        name = name.partition(".")[0]
    if reference.is_setting or name not in scope:
        return
    root = scope[name]
    for path in reference.paths:
        try:
            value = root if path == name else eval(path, {name: root})
        except Exception:
            # Evaluating the factor will report this, and name the factor.
            return
        if row_count(value) is not None:
            yield path, value


def _count_rows(response: Spelling, scope: Mapping[str, object]) -> int:
    for reference in references(response.python):
        arrays = list(_arrays(reference, scope))
        if arrays:
            return len(arrays[-1][1])
    raise ValueError(
        f"There are no data, and the response {response.code!r} uses no array in the caller's "
        "scope. Pass data=."
    )


def _is_table(value: object) -> bool:
    return isinstance(value, pd.DataFrame) or (
        isinstance(value, np.ndarray) and value.dtype.names is not None
    )


def _from_scope(
    factors: list[Spelling], frames: list[pd.DataFrame], scope: Mapping[str, object], labelled: bool
) -> dict[str, Values]:
    """The variables in `scope` that have a value for each row, by their paths."""
    rows = len(frames[0])
    found: dict[str, Values] = {}
    for factor in factors:
        has_rows = False
        longer = []
        for reference in references(factor.python):
            if any(columns_of(path, frame) for path in reference.paths for frame in frames):
                has_rows = True
                continue
            # One column of a table is preferred to the whole of it.
            arrays = sorted(_arrays(reference, scope), key=lambda item: _is_table(item[1]))
            fitting = [item for item in arrays if len(item[1]) == rows]
            if fitting:
                has_rows = True
                found.update(fitting[:1])
            else:
                longer += [item for item in arrays if isinstance(item[1], LABELLED)][:1]
        # Beside a variable, a Series of another length is a constant, as in x - other.mean().
        if labelled and not has_rows:
            found.update(longer)
    return found
