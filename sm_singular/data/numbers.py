"""Converting input to float64, and finding its NaN and infinite values."""

import math
import re
from typing import TypeGuard

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import blas

from ..aliases import Names, Values
from ..conversion import from_polars
from ..errors import MissingValueError
from ..formulas.date_text import advice_on_dates
from ..formulas.dtypes import is_number
from ..formulas.variables import LABELLED
from ..limits import check_entries
from ..linalg.arrays import Flags, Floats, any_in_rows
from ..messages import least_numeric, listing, name_rows
from ..tolerances import EPS, EPS32

# BLAS counts in 32 bits.
_BLAS_LENGTH = 2**31 - 1


def is_pandas(value: object) -> bool:
    """Say whether `value` is a Series or a DataFrame."""
    return isinstance(value, LABELLED)


def as_floats(value: Values, name: str, error: type[ValueError] = ValueError) -> Floats:
    """Return `value` as a float64 array, which may be the caller's own; NA becomes NaN."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    if isinstance(value, float):
        return np.array(value, np.float64)
    value = from_polars(value)
    if isinstance(value, pd.DataFrame):
        if all(isinstance(t, np.dtype) and t.kind in "fiub" for t in set(value.dtypes)):
            return value.to_numpy(dtype=np.float64)
        columns = [
            as_floats(column, f"{name}, column {key!r},", error) for key, column in value.items()
        ]
        return np.column_stack(columns)
    labels = value.index if isinstance(value, pd.Series) else None
    if isinstance(value, (pd.Series, pd.Index)) and value.dtype.kind in "fiub":
        return value.to_numpy(dtype=np.float64, na_value=np.nan)
    if np.ma.isMaskedArray(value):
        return np.where(np.ma.getmaskarray(value), np.nan, as_floats(value.data, name, error))
    if is_sparse(value):
        what = f"{name} has shape {value.shape} and is used as a dense array"
        check_entries(math.prod(value.shape), what, "Make it smaller")
        value = value.toarray()
    try:
        array = np.asarray(value)
    except ValueError:
        raise error(f"{name} has rows of different lengths. Give them all one length.") from None
    if array.dtype.kind in "fiub":
        return array.astype(np.float64, copy=False)
    if array.dtype.kind == "c":
        raise error(f"{name} holds complex numbers. Pass their real part if that is what is meant.")
    if array.dtype.kind in "mM":
        raise error(f"{name} holds dates or durations. Convert them to numbers, such as days.")
    return _from_objects(np.asarray(value, dtype=object), name, labels, error)


def is_sparse(value: object) -> TypeGuard[sparse.csr_matrix]:
    """Say whether `value` is a sparse matrix or array, of any format."""
    return sparse.issparse(value)


def as_sparse_floats(matrix: Values, name: str, error: type[ValueError]) -> sparse.csr_matrix:
    """Return a float64 copy of a sparse matrix, with the entries that ``toarray`` gives."""
    matrix = sparse.csr_matrix(matrix.reshape(1, -1) if matrix.ndim == 1 else matrix, copy=True)
    # Duplicates are summed in their own type, in which True + True is True.
    matrix.sum_duplicates()
    # Made from its parts, it gets indices of 32 bits where they suffice, as SciPy 1.11 needs.
    parts = as_floats(matrix.data, name, error), matrix.indices, matrix.indptr
    return sparse.csr_matrix(parts, matrix.shape)


def _from_objects(
    array: NDArray[np.object_], name: str, labels: pd.Index | None, error: type[ValueError]
) -> Floats:
    absent = np.asarray(pd.isna(array))
    wrong = np.array(~(absent | np.vectorize(is_number, otypes=[bool])(array)))
    if not wrong.any():
        return np.where(absent, np.nan, array).astype(np.float64)
    wrong[wrong] = least_numeric(array[wrong])
    first = array[wrong][0]
    where = f" at {name_rows(labels, np.unique(np.nonzero(wrong)[0]))}" if array.ndim else ""
    if not isinstance(first, str):
        raise error(
            f"{name} holds a {type(first).__name__} where numbers belong{where}. Give real "
            "numbers, in an array, a list or a pandas object."
        )
    mend = (
        "Convert it to real numbers, with pd.to_numeric, or with decimal=',' in read_csv for a "
        "decimal comma."
    )
    if joined := re.search(r"\d([;\t|])", first):
        mend = f"Its file seems to have another separator: pass sep={joined[1]!r} to pd.read_csv."
    if advice := advice_on_dates(array[wrong]):
        mend = f"{advice} Then convert them to numbers, such as days."
    raise error(f"{name} holds text where numbers belong: {first!r}{where}. {mend}")


def epsilon_of(value: Values) -> float:
    """Return the machine epsilon of the type in which `value` holds its numbers."""
    value = from_polars(value)
    if isinstance(value, pd.DataFrame):
        types = set(value.dtypes)
    else:
        types = {getattr(value, "dtype", np.dtype(float))}
    return EPS32 if any(t.kind == "f" and getattr(t, "itemsize", 8) < 8 for t in types) else EPS


def is_finite(array: Floats) -> bool:
    """Say whether all is finite. The sum of the sizes tells, which may overflow to a no."""
    if array.flags.forc and 0 < array.size <= _BLAS_LENGTH:
        return math.isfinite(blas.dasum(array.ravel("K")))
    with np.errstate(all="ignore"):
        return math.isfinite(array.sum())


def rows_with_nan(
    arrays: dict[str, Floats],
    labels: pd.Index | None,
    names: Names | None,
    missing: str,
    mend: str = "",
) -> Flags | None:
    """Return which rows hold NaN, or None. Refuse infinities, and NaN unless dropping.

    `names` names the columns of a matrix among `arrays`, and `mend` replaces the advice.
    """
    found = None
    for name, array in arrays.items():
        if is_finite(array):
            continue
        nan = np.isnan(array)
        if nan.any() and missing != "drop":
            mend = mend or "Fill them in, or pass missing='drop' to leave those rows out."
            raise MissingValueError(f"{name} has NaN {_place(nan, labels, names)}. {mend}")
        nan = any_in_rows(nan.reshape(len(array), -1))
        found = nan if found is None else found | nan
    if found is None:
        return None
    for name, array in arrays.items():
        infinite = np.isinf(array)
        infinite[found] = False
        if infinite.any():
            mend = mend or "Correct them, or set them to NaN and pass missing='drop'."
            raise MissingValueError(
                f"{name} has infinite values {_place(infinite, labels, names)}. {mend}"
            )
    return found if found.any() else None


def _place(marked: Flags, labels: pd.Index | None, names: Names | None) -> str:
    text = f"at {name_rows(labels, np.flatnonzero(marked.reshape(len(marked), -1).any(axis=1)))}"
    if marked.ndim == 1:
        return text
    columns = np.flatnonzero(marked.any(axis=0))
    shown = columns if names is None else [names[int(j)] for j in columns]
    return f"{text}, in column {listing(shown)}"
