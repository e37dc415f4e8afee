"""Data that pandas cannot take as they are: polars objects, and big-endian arrays."""

import sys

import numpy as np
import pandas as pd

from .aliases import Values

# Beyond this, neighbouring integers have the same float64.
_EXACT_INTEGERS = 2**53


def is_polars(value: object) -> bool:
    """Say whether `value` is a polars Series or DataFrame, without importing polars."""
    polars = sys.modules.get("polars")
    return polars is not None and isinstance(value, (polars.Series, polars.DataFrame))


def from_polars(value: Values) -> Values:
    """Return a polars object as a pandas one with a default index, and anything else as it is."""
    if not is_polars(value):
        return value
    if len(value.shape) == 1:
        return pd.Series(polars_array(value), name=value.name or None, copy=False)
    frame = pd.DataFrame({column.name: polars_array(column) for column in value.get_columns()})
    unnamed = value.columns == [f"column_{j}" for j in range(value.width)]
    return frame.set_axis(pd.RangeIndex(value.width), axis=1) if unnamed else frame


def polars_array(value: Values) -> Values:
    """Return a polars object as an array of NumPy's or pandas', and anything else as it is.

    This goes through NumPy, since ``to_pandas`` needs pyarrow and rounds large integers.
    """
    if not is_polars(value):
        return value
    if len(value.shape) == 2:
        return from_polars(value).to_numpy()
    polars, dtype = sys.modules["polars"], value.dtype
    if dtype == polars.Enum:
        codes = value.to_physical().cast(polars.Int64).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, dtype.categories.to_list(), ordered=True)
    if zone := getattr(dtype, "time_zone", None):
        return pd.DatetimeIndex(value.to_numpy(), tz="UTC").tz_convert(zone).array
    if dtype.is_nested() or str(dtype).endswith("Int128"):
        return pd.Series(value.to_list(), dtype=object).to_numpy()
    if dtype.is_integer() and value.null_count():
        whole = value.fill_null(0).to_numpy()
        if max(-int(whole.min()), int(whole.max())) > _EXACT_INTEGERS:
            return pd.arrays.IntegerArray(whole, value.is_null().to_numpy(), copy=True)
        value = value.cast(polars.Float64)
    return value.to_numpy()


def native(value: Values) -> Values:
    """Return `value` and its index in the machine's byte order, which pandas needs to hash them.

    Big-endian arrays come from FITS and netCDF files. Anything else is returned as it is.
    """
    if isinstance(value, pd.DataFrame):
        for j in [j for j, dtype in enumerate(value.dtypes.to_numpy()) if _is_swapped(dtype)]:
            value = value.copy(deep=False)
            value.isetitem(j, native(value.iloc[:, j].to_numpy()))
    elif _is_swapped(getattr(value, "dtype", None)):
        if isinstance(value, pd.Index):
            return pd.Index(native(value.to_numpy()), name=value.name)
        value = value.astype(value.dtype.newbyteorder("="))
    if isinstance(value, (pd.Series, pd.DataFrame)) and _is_swapped(value.index.dtype):
        return value.set_axis(native(value.index))
    return value


def _is_swapped(dtype: object) -> bool:
    return isinstance(dtype, np.dtype) and not dtype.isnative
