"""Collect the variables of a formula, from its data and its scope, into a private frame."""

import sys
from collections import ChainMap
from collections.abc import Collection, Iterator, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from .engines import current_engine, parse_terms_anyhow
from .frames import (
    LABELLED,
    as_frame,
    columns_of,
    common_index,
    has_labels,
    row_count,
    spread,
)
from .messages import rows_named
from .syntax import Reference, Spelling, references


def capture_scope(eval_env: Any, depth: int) -> Mapping[str, Any]:
    """Find the names that a formula can see, without copying them.

    Parameters
    ----------
    eval_env : None, int, mapping or patsy.EvalEnvironment
        As in statsmodels' ``from_formula``: None or 1 is the user's frame, 2 is its caller, and
        -1 is no names at all. 0 also means the user's frame.
    depth : int
        How many frames the user's lies above the function that calls this one.

    Returns
    -------
    Mapping
    """
    if isinstance(eval_env, Mapping):
        return eval_env
    if isinstance(eval_env, EvalEnvironment):
        return ChainMap(*eval_env._namespaces)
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


def gather(formula: str, data: Any, scope: Mapping[str, Any]) -> pd.DataFrame:
    """Copy the data, together with the row-length variables that the formula takes from `scope`.

    Parameters
    ----------
    formula : str
    data : DataFrame, mapping, structured array or None
    scope : Mapping
        From `capture_scope`. A Series in it is matched to the rows by label.

    Returns
    -------
    DataFrame
        Shares no memory with the arguments. Its index is that of `data`, else that of the first
        Series taken from `scope`, else the positions.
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
    data: Any,
    scope: Mapping[str, Any],
    *,
    used: Collection[str] = (),
) -> pd.DataFrame:
    """Copy the variables that `frame` needs in order to evaluate more terms.

    Parameters
    ----------
    terms : str
    frame : DataFrame
        The model's rows.
    data : DataFrame, mapping or None
        Searched first; its rows are those of `frame`, in order.
    scope : Mapping
        Searched for names that are in neither.
    used : collection of str
        Columns of `frame` that `data` must not replace with other values.

    Returns
    -------
    DataFrame
        Only the columns to add to `frame` or to replace in it, with its index.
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
    before, after = (column.to_numpy(object, na_value=None) for column in (old, new))
    differs = before != after
    if differs.any():
        raise ValueError(
            f"data has a column {name!r} that differs from the one the model already uses, in "
            f"{rows_named(old.index, differs)}. Rename it, or leave it out."
        )


def _frame_of(variables: Mapping[str, Any], index: pd.Index) -> pd.DataFrame:
    columns: dict[str, Any] = {}
    for name, value in variables.items():
        columns.update(spread(name, value, index))
    return pd.DataFrame({name: array.copy() for name, array in columns.items()}, index=index)


def _arrays(reference: Reference, scope: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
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


def _count_rows(response: Spelling, scope: Mapping[str, Any]) -> int:
    for reference in references(response.python):
        arrays = list(_arrays(reference, scope))
        if arrays:
            return len(arrays[-1][1])
    raise ValueError(
        f"There are no data, and the response {response.code!r} uses no array in the caller's "
        "scope. Pass data=."
    )


def _is_table(value: Any) -> bool:
    return isinstance(value, pd.DataFrame) or (
        isinstance(value, np.ndarray) and value.dtype.names is not None
    )


def _from_scope(
    factors: list[Spelling], frames: list[pd.DataFrame], scope: Mapping[str, Any], labelled: bool
) -> dict[str, Any]:
    """The variables in `scope` that have a value for each row, by their paths."""
    rows = len(frames[0])
    found: dict[str, Any] = {}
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
