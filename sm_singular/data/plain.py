"""Pandas objects as builtins and NumPy arrays, and back.

Saved results hold only such plain data, so that they outlive both this package's
private classes and pandas'. What is written here is part of the saved format.
"""

from contextlib import suppress
from datetime import tzinfo
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..formulas.state import period_frequency
from ..linalg.arrays import State


def index_state(index: pd.Index | None) -> State | None:
    if index is None:
        return None
    if isinstance(index, pd.RangeIndex):
        return {"range": (index.start, index.stop, index.step), "name": index.name}
    if isinstance(index, pd.MultiIndex):
        codes = [np.array(level) for level in index.codes]
        return {"levels": [index_state(level) for level in index.levels], "codes": codes}
    freq = index.freq if isinstance(index, (pd.DatetimeIndex, pd.TimedeltaIndex)) else None
    return {"values": _values_state(index), "name": index.name, "freq": _frequency_state(freq)}


def index_from(state: State | None) -> Any:
    if state is None:
        return None
    if "range" in state:
        return pd.RangeIndex(*state["range"]).rename(state["name"])
    if "levels" in state:
        levels = [index_from(level) for level in state["levels"]]
        return pd.MultiIndex(levels, state["codes"], names=[level.name for level in levels])
    values = _values_from(state["values"])
    index = pd.Index(values, dtype=values.dtype, name=state["name"], tupleize_cols=False)
    return _with_frequency(index, state["freq"]) if state["freq"] else index


def _frequency_state(freq: pd.offsets.BaseOffset | None) -> State | None:
    """Return a frequency by its class, since its short name changes between versions of pandas."""
    if freq is None:
        return None
    # The calendar of business days repeats the weekmask and the holidays.
    keywords = {key: value for key, value in freq.kwds.items() if key != "calendar"}
    keywords.update(n=freq.n, normalize=freq.normalize)  # type: ignore[attr-defined]
    return {"class": type(freq).__name__, "keywords": keywords}


def _with_frequency(index: pd.Index, state: State | str) -> pd.Index:
    """Set a saved frequency, or infer it if format 1 saved only its name or pandas lacks it."""
    kind = pd.DatetimeIndex if isinstance(index, pd.DatetimeIndex) else pd.TimedeltaIndex
    if not isinstance(state, str):
        with suppress(AttributeError, TypeError, ValueError):
            return kind(index, freq=getattr(pd.offsets, state["class"])(**state["keywords"]))
    return kind(index, freq="infer")


def frame_state(frame: pd.DataFrame | None) -> State | None:
    """Return the columns of a frame, without its index, as plain data."""
    if frame is None:
        return None
    values = [_values_state(column) for _, column in frame.items()]
    return {"columns": index_state(frame.columns), "values": values, "rows": len(frame)}


def frame_from(state: State | None) -> Any:
    """Rebuild a frame from `frame_state`, with a default index."""
    if state is None:
        return None
    arrays = map(_values_from, state["values"])
    columns = {j: pd.Series(array, dtype=array.dtype) for j, array in enumerate(arrays)}
    frame = pd.DataFrame(columns, index=pd.RangeIndex(state["rows"]))
    return frame.set_axis(index_from(state["columns"]), axis=1)


def _values_state(values: pd.Series | pd.Index) -> State:
    kind, array = values.dtype, values.array
    if isinstance(kind, np.dtype):
        return {"kind": "numpy", "data": values.to_numpy(copy=True)}
    if isinstance(kind, pd.CategoricalDtype):
        codes, levels = np.array(array.codes), index_state(kind.categories)
        return {"kind": "categories", "data": codes, "levels": levels, "ordered": kind.ordered}
    if isinstance(kind, pd.DatetimeTZDtype):
        return {"kind": "zoned", "data": np.array(array.tz_convert(None)), "zone": _zone(kind)}
    if isinstance(kind, pd.PeriodDtype):
        return {"kind": "periods", "data": np.array(array.asi8), "freq": array.freqstr}
    if isinstance(kind, pd.IntervalDtype):
        ends = index_state(array.left), index_state(array.right)
        return {"kind": "intervals", "data": ends, "closed": kind.closed}
    data = array.to_numpy(object, na_value=None)
    if isinstance(kind, pd.ArrowDtype):
        import pyarrow as pa

        # Most Arrow types cannot be told from their names.
        schema = pa.schema([("", kind.pyarrow_dtype)]).serialize().to_pybytes()
        return {"kind": "arrow", "data": data, "schema": schema}
    name = f"string[{cast(pd.StringDtype, kind).storage}]" if str(kind) == "string" else str(kind)
    return {"kind": "other", "data": data, "dtype": name}


def _zone(kind: pd.DatetimeTZDtype) -> str | tzinfo:
    """Return the name of a time zone, or the zone itself if no name would bring it back."""
    with suppress(KeyError, OSError, TypeError, ValueError):
        if pd.DatetimeTZDtype(kind.unit, str(kind.tz)) == kind:
            return str(kind.tz)
    return kind.tz


def _values_from(state: State) -> NDArray[np.generic] | pd.api.extensions.ExtensionArray:
    kind, data = state["kind"], state["data"]
    if kind == "categories":
        return pd.Categorical.from_codes(data, index_from(state["levels"]), state["ordered"])
    if kind == "zoned":
        return pd.DatetimeIndex(data, tz="UTC").tz_convert(state["zone"]).array
    if kind == "periods":
        return pd.arrays.PeriodArray(data, dtype=pd.PeriodDtype(period_frequency(state["freq"])))
    if kind == "intervals":
        left, right = map(index_from, data)
        return pd.arrays.IntervalArray.from_arrays(left, right, closed=state["closed"])
    # Where the type cannot be rebuilt, as without pyarrow, the values stand without it.
    with suppress(TypeError, ImportError, NotImplementedError):
        if kind == "arrow":
            import pyarrow as pa

            (arrow_type,) = pa.ipc.read_schema(pa.py_buffer(state["schema"])).types
            return pd.arrays.ArrowExtensionArray(pa.array(data.tolist(), arrow_type))
        if kind == "other":
            dtype = pd.api.types.pandas_dtype(state["dtype"])
            return data if isinstance(dtype, np.dtype) else pd.array(data, dtype)
    return data
