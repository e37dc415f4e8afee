"""Naming rows in messages, and reading labels that a file turned into text."""

import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Ints

_SHOWN = 8


def listing(values: Iterable[Any], total: int | None = None) -> str:
    """Return the first few values as text, with a count of the rest."""
    values = values if isinstance(values, (pd.Index, np.ndarray)) else list(values)
    rest = (len(values) if total is None else total) - _SHOWN
    text = ", ".join(_text(value) for value in values[:_SHOWN])
    return f"{text} and {rest:,} more" if rest > 0 else text


def name_rows(labels: pd.Index | None, positions: Ints) -> str:
    """Return "row 3" or "rows 'a', 'b'", by label where there are labels."""
    shown = positions[:_SHOWN] if labels is None else labels[positions[:_SHOWN]]
    return f"row{'s' * (len(positions) != 1)} {listing(shown, len(positions))}"


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """Return a sentence that offers a near spelling, or nothing."""
    near = get_close_matches(str(name), [str(option) for option in known], n=1)
    return f" Did you mean {near[0]!r}?" if near else ""


def refuse_keywords(given: Iterable[str], known: Iterable[str], where: str) -> None:
    """Raise TypeError for a keyword that `where` does not take."""
    known = list(known)
    for name in given:
        if name not in known:
            near = suggestion(name.lower(), known) or suggestion(name.upper(), known)
            raise TypeError(
                f"{where} got an unexpected keyword argument {name!r}.{near} "
                f"It takes {', '.join(known) or 'none'}."
            )


def is_default(index: pd.Index) -> bool:
    """Say whether `index` is the one that pandas supplies when none is given."""
    return isinstance(index, pd.RangeIndex) and index.start == 0 and index.step == 1


def parsed_like(labels: pd.Index, model: pd.Index) -> pd.Index:
    """Return `labels` in the type of `model`, if they are text that can be so read."""
    if labels.nlevels == model.nlevels > 1:
        levels = [
            (labels.get_level_values(i), model.get_level_values(i)) for i in range(model.nlevels)
        ]
        return pd.MultiIndex.from_arrays([parsed_like(*pair) for pair in levels])
    if isinstance(model, pd.CategoricalIndex):
        model = model.categories
    if labels.nlevels != model.nlevels or _is_text(labels) == _is_text(model):
        return labels
    if _is_text(model):
        return labels.astype(str)
    try:
        if isinstance(model, pd.DatetimeIndex):
            # ISO dates only: any other order of day and month would be a guess.
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return pd.to_datetime(labels, format="ISO8601", utc=model.tz is not None)
        if isinstance(model, pd.TimedeltaIndex):
            return pd.to_timedelta(labels)
        if pd.api.types.is_numeric_dtype(model):
            return pd.Index(pd.to_numeric(labels))
    except ValueError:
        return labels
    distinct = model.unique()
    found = pd.Index([str(label) for label in distinct]).get_indexer_for(labels)
    return distinct[found] if len(found) == len(labels) and (found >= 0).all() else labels


def _is_text(index: pd.Index) -> bool:
    return bool(index.inferred_type == "string")


def _text(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_text, value))})"
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    value = value.item() if isinstance(value, np.str_) else value
    return repr(value) if isinstance(value, str) else str(value)
