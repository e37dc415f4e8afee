"""Phrases that the messages of errors and warnings share."""

from collections.abc import Iterable
from difflib import get_close_matches

import numpy as np
import pandas as pd

from .core.arrays import Flags, Ints

_SHOWN = 8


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


def _text(value: object) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_text, value))})"
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    value = value.item() if isinstance(value, np.str_) else value
    return repr(value) if isinstance(value, str) else str(value)
