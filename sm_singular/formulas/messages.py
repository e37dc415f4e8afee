"""Phrases that the error messages share."""

import difflib
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from ..core.arrays import Flags

_SHOWN = 5


def listing(items: Sequence[Any], total: int | None = None) -> str:
    """Quote the first few of `total` items, and count the rest."""
    rest = (len(items) if total is None else total) - _SHOWN
    shown = ", ".join(repr(item) for item in items[:_SHOWN])
    return f"{shown} and {rest} more" if rest > 0 else shown


def rows_named(index: pd.Index, flags: Flags) -> str:
    """Name the flagged rows by their labels."""
    labels = index[flags]
    noun = "row" if len(labels) == 1 else "rows"
    return f"{noun} {listing(labels[:_SHOWN].tolist(), len(labels))}"


def suggestion(name: str, known: Iterable[Any]) -> str:
    """Offer the known names that are spelt like `name`, as a sentence to append."""
    by_lower = {str(candidate).lower(): str(candidate) for candidate in known}
    near = difflib.get_close_matches(name.lower(), by_lower)
    return f" Did you mean {' or '.join(repr(by_lower[key]) for key in near)}?" if near else ""
