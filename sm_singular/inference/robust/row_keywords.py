"""Reading the entries of `cov_kwds` that have a value for each row: clusters and times."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ...aliases import Values, Variable
from ...data.dates import in_steps, step_names
from ...data.doubtful.spellings import Spellings, warn_of_spellings
from ...data.rows import Rows

ROW_KEYWORDS = ("groups", "time")


def row_keyword_parts(value: Variable, rows: Callable[[], Rows]) -> list[Variable]:
    """Split the ways of grouping the rows into one vector or column name each."""
    if isinstance(value, pd.DataFrame):
        return [column for _, column in value.items()]
    if isinstance(value, np.ndarray) and value.ndim == 2:
        return list(value.T)
    if not isinstance(value, (list, tuple)):
        return [value]
    if len(value) <= 2:
        nested = all(isinstance(part, str) or np.ndim(part) == 1 for part in value)
    else:
        # A longer list may hold a label, or a pair of labels, for each row.
        known = rows()
        nested = len(value) < known.n and any(
            known.find(part) is not None if isinstance(part, str) else np.size(part) >= known.n
            for part in value
        )
    return list(value) if nested else [value]


def row_keyword_array(parts: Sequence[Values]) -> np.ndarray:
    """Return a vector, or a matrix with a column for each part."""
    if len(parts) == 1:
        return np.array(parts[0])
    return np.column_stack([np.asarray(part, dtype=object) for part in parts])


def counted_time(parts: Sequence[Values], known: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Return a time with its ordered categories, which go on from `known` ones, as numbers."""
    if len(parts) > 1:
        return row_keyword_array(parts), list(known)
    times = pd.Index(parts[0])
    steps = step_names(times, known)
    if not steps:
        return row_keyword_array(parts), steps
    return np.array(in_steps(times, steps, "cov_kwds['time']")), steps


def warn_of_clusters(new: np.ndarray, names: Sequence[str] | None, old: np.ndarray) -> None:
    """Warn of a cluster in two spellings, among `new` rows or with the `old` ones."""
    for j, (own, before) in enumerate(zip(np.atleast_2d(new.T), np.atleast_2d(old.T), strict=True)):
        title = "cov_kwds['groups']" if names is None else repr(names[j])
        warn_of_spellings(own, title, map(Spellings.of, [before]))
