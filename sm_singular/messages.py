"""Phrases that the messages of errors and warnings share."""

import inspect
import re
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, closing, nullcontext
from difflib import get_close_matches
from functools import cache

import numpy as np
import pandas as pd

from .linalg.arrays import Flags, Ints

_SHOWN = 8

_SEPARATORS = (";", "\t", "|", ",", " ")

# A header is looked for in this many rows below a title.
_TITLE_ROWS = 20

#: A number as a file may have it, with a decimal comma or with separators of thousands;
#: but not a date such as 31.12.2020.
WRITTEN_NUMBER = re.compile(r"\s*(?!\d\d?\.\d\d?\.\d\d)[-+\u2212]?[\d.,]*\d[.,]?([eE][-+]?\d+)?\s*")


def listing(values: Iterable[object], total: int | None = None) -> str:
    """Return the first few values as text, with a count of the rest."""
    values = values if isinstance(values, (pd.Index, np.ndarray)) else list(values)
    rest = (len(values) if total is None else total) - _SHOWN
    text = ", ".join(_text(value) for value in values[:_SHOWN])
    return f"{text} and {rest:,} more" if rest > 0 else text


def name_rows(labels: pd.Index | None, positions: Ints | Flags) -> str:
    """Return "row 3" or "rows 'a', 'b'", by label where there are labels."""
    positions = np.flatnonzero(positions) if np.asarray(positions).dtype == bool else positions
    shown = positions[:_SHOWN] if labels is None else labels[positions[:_SHOWN]]
    return f"row{'s' * (len(positions) != 1)} {listing(shown, len(positions))}"


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return a sentence that offers a near spelling, or nothing."""
    by_lower = {str(option).lower(): str(option) for option in known}
    near = get_close_matches(str(name).lower(), by_lower, n=1)
    return f" Did you mean {by_lower[near[0]]!r}?" if near else ""


def missing_column_hint(name: str, frame: pd.DataFrame) -> str:
    """Return a sentence on why `frame` may lack a column: how its file was read, or a spelling."""
    for column in frame.columns:
        if sep := _separator(column, name, frame.shape[1]):
            return (
                f" The data have a column {column[:60]!r}, so their file seems to have been read "
                f"with the wrong separator. Pass sep={sep!r} to pd.read_csv."
            )
    top = frame.iloc[:_TITLE_ROWS]
    # Below a title with few fields, read_csv makes an index of the first columns.
    for number, (label, *values) in enumerate(top.itertuples(name=None), 1):
        for cell in (*(label if isinstance(label, tuple) else [label]), *values):
            sep = _separator(cell, name, frame.shape[1])
            if sep or (isinstance(cell, str) and cell.strip() == name):
                options = f"header={number}" + (f", sep={sep!r}" if sep else "")
                return (
                    f" {name!r} stands in the data themselves, so their file seems to have a "
                    f"title above its header. Pass {options} to pd.read_csv, or use skiprows."
                )
    near = suggestion(name, frame.columns)
    if not near and any(isinstance(c, str) and "." in c and _is_float(c) for c in frame.columns):
        return (
            f" The columns are {listing(frame.columns)}, so their file seems to have no header. "
            "Pass names=[...] to pd.read_csv."
        )
    return near


def _separator(text: object, name: str, width: int) -> str | None:
    """Return the separator at which `text` splits into fields of which one is `name`."""
    if not isinstance(text, str):
        return None
    # Spaces and commas are usual in a column's name, so they count only in a lone column.
    for sep in _SEPARATORS if width == 1 else _SEPARATORS[:3]:
        fields = [field.strip(" \"'\ufeff") for field in text.strip(" ").split(sep)]
        if len(fields) > 1 and name in fields:
            return r"\s+" if sep == " " else sep
    return None


def least_numeric(cells: Iterable[object]) -> Flags:
    """Flag the cells that most likely made a column text, since one does so for them all."""
    ranks = np.array([_distance_from_number(cell) for cell in cells], int)
    return np.asarray(ranks == ranks.max(initial=0))


def _distance_from_number(cell: object) -> int:
    if not isinstance(cell, str):
        return 2
    return 0 if _is_float(cell) else 1 if WRITTEN_NUMBER.fullmatch(cell) else 2


def _is_float(text: str) -> bool:
    try:
        # pandas reads neither underscores nor other scripts' digits, as Python does.
        float(text if text.isascii() and "_" not in text else "")
    except ValueError:
        return False
    return True


def refuse_keywords(given: Iterable[str], known: Iterable[str], where: str) -> None:
    """Raise TypeError for a keyword that `where` does not take."""
    known = list(known)
    for name in given:
        if name not in known:
            near = suggestion(name, known)
            raise TypeError(
                f"{where} got an unexpected keyword argument {name!r}.{near} "
                f"It takes {', '.join(known) or 'none'}."
            )


@cache
def keywords_of(function: Callable[..., object]) -> tuple[str, ...]:
    """Return the names of a function's optional arguments."""
    parameters = inspect.signature(function).parameters.values()
    return tuple(each.name for each in parameters if each.default is not each.empty)


def _text(value: object) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_text, value))})"
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    value = value.item() if isinstance(value, np.str_) else value
    return repr(value) if isinstance(value, str) else str(value)


def progress_bar(wanted: bool, total: int | None, unit: str) -> AbstractContextManager:
    """Return a context that gives a tqdm bar, or None if none is `wanted`."""
    if not wanted:
        return nullcontext()
    try:
        from tqdm import tqdm
    except ImportError as error:
        raise ImportError(
            "progress=True needs tqdm. Install it with: pip install 'sm_singular[progress]'"
        ) from error
    return closing(tqdm(total=total, unit=unit))
