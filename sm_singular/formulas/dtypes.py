"""What a column holds, whatever its dtype, and its values as float64."""

import re
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from ..aliases import Label
from ..linalg.arrays import Floats, Ints
from ..messages import WRITTEN_NUMBER, least_numeric, listing, missing_column_hint, name_rows
from .date_text import advice_on_dates

NUMERIC = ("float", "integer", "boolean")

_BY_DTYPE = {
    "f": "float",
    "i": "integer",
    "u": "integer",
    "b": "boolean",
    "c": "complex",
    "U": "text",
    "M": "date",
    "m": "duration",
}
_BY_CONTENT = {
    "floating": "float",
    "mixed-integer-float": "float",
    "decimal": "float",
    "empty": "float",
    "integer": "integer",
    "boolean": "boolean",
    "string": "text",
}
# What people and spreadsheets write for a number that they lack.
_PLACEHOLDER = re.compile(r"\W*|#[A-Z/0]+[!?]")
_DECIMAL_MARK = re.compile(r"[.,]\d")


def fetch(frame: pd.DataFrame, name: str) -> pd.Series:
    try:
        column = frame[name]
    except KeyError:
        raise ValueError(
            f"The data have no column {name!r}, which the formula needs."
            + missing_column_hint(name, frame)
        ) from None
    if column.ndim != 1:
        raise ValueError(f"The data have several columns named {name!r}. Keep one of them.")
    return column


def is_number(value: object) -> bool:
    """Whether a single value is a real number."""
    return isinstance(value, Real | Decimal | np.bool_)


def kind_of(column: pd.Series) -> str:
    """One of float, integer, boolean, complex, text, date, duration, category and other."""
    dtype = column.dtype
    if dtype.kind in _BY_DTYPE:
        return _BY_DTYPE[dtype.kind]
    if isinstance(dtype, pd.CategoricalDtype):
        return "category"
    if isinstance(dtype, pd.StringDtype):
        return "text"
    values = column.to_numpy(object)
    content = pd.api.types.infer_dtype(values, skipna=True)
    if content in _BY_CONTENT:
        return _BY_CONTENT[content]
    present = values[~pd.isna(values)]
    if all(is_number(value) for value in present):
        return "float"
    if any(isinstance(value, complex | np.complexfloating) for value in present):
        return "complex"
    return "text" if any(isinstance(value, str) for value in present) else "other"


def holds_numbers(column: pd.Series) -> bool:
    """Whether `floats` can convert the column."""
    kind = kind_of(column)
    if kind == "category":
        kind = kind_of(pd.Series(column.cat.categories))
    return kind in NUMERIC or bool(column.isna().all())


def floats(column: pd.Series, name: str) -> Floats:
    """The values as float64, with NaN where missing; possibly a view, so not to be written to."""
    dtype = column.dtype
    if dtype.kind in "fiub":
        if isinstance(dtype, np.dtype):
            return column.to_numpy().astype(float, copy=False)
        return column.to_numpy(float, na_value=np.nan)
    values = column.to_numpy(object)
    present = ~pd.isna(values)
    if not holds_numbers(column):
        wrong = present & np.array([not is_number(value) for value in values], bool)
        raise not_numbers(column, name, wrong)
    converted = np.full(len(values), np.nan)
    converted[present] = values[present]
    return converted


def not_numbers(column: pd.Series, name: str, wrong: np.ndarray) -> ValueError:
    """The error for rows that should hold real numbers."""
    kind = kind_of(column)
    if kind == "complex":
        what, mend = "complex numbers", "Use the real part, the imaginary part or the modulus."
        imaginary = np.array([getattr(value, "imag", 0) != 0 for value in column], bool)
        wrong = imaginary if imaginary.any() else wrong
    else:
        what = "text" if kind == "text" else f"values of dtype {column.dtype}"
        mend = "Convert it to numbers, with pd.to_numeric or the decimal= of pd.read_csv."
        wrong = np.flatnonzero(wrong)
        if advice := advice_on_dates(column.iloc[wrong]):
            mend = f"{advice} Then convert them to numbers, such as days."
        wrong = wrong[least_numeric(column.iloc[wrong])]
    examples = listing(column.iloc[wrong].iloc[:3].tolist())
    return ValueError(
        f"{name!r} must hold real numbers, but has {what} ({examples}) in "
        f"{name_rows(column.index, wrong)}. {mend}"
    )


def factorize(column: pd.Series) -> tuple[Ints, list[object]]:
    """The distinct values as Python objects, and each row's position among them, or -1."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.codes, column.dtype.categories.tolist()
    codes, distinct = column.array.factorize()
    values = [plain_scalar(value) for value in distinct]
    # Arrow tells NaN from null, and counts only null as missing.
    present = np.array([value == value for value in values], bool)
    if not present.all():
        codes = np.append(np.where(present, np.cumsum(present) - 1, -1), -1)[codes]
        values = [value for value in values if value == value]
    return codes, values


def plain_scalar(value: object) -> object:
    """A numpy number or string as the Python one, whose repr is fit for a column's name."""
    return value.item() if isinstance(value, np.generic) and value.dtype.kind in "fiubU" else value


def check_not_disguised(name: str, index: pd.Index, codes: Ints, values: Sequence[Label]) -> None:
    """Refuse text that would become a factor although it was surely meant as numbers."""
    text = [j for j, value in enumerate(values) if isinstance(value, str)]
    if text and any(is_number(value) for value in values):
        suspect, problem = text, "mixes numbers with text"
    else:
        written = [j for j in text if WRITTEN_NUMBER.fullmatch(values[j])]
        if 2 * len(written) <= len(values):
            return
        suspect = [j for j in text if _PLACEHOLDER.fullmatch(values[j])]
        suspect += [j for j in written if _DECIMAL_MARK.search(values[j])]
        problem = "holds numbers written as text"
    if suspect:
        mend = "Convert it, with pd.to_numeric or the decimal= of pd.read_csv"
        mend = advice_on_dates(values).rstrip(".") or mend
        suspect = np.array(text)[least_numeric(values[j] for j in text)].tolist()
        raise ValueError(
            f"{name!r} {problem} ({listing([values[j] for j in suspect[:3]])}) in "
            f"{name_rows(index, np.isin(codes, suspect))}. {mend}; or, if these are categories, "
            f"write C({name})."
        )
