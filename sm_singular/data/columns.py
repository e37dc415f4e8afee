"""Finding columns by name, by position or by a mask."""

from collections.abc import Hashable
from numbers import Integral

import numpy as np
import pandas as pd

from ..aliases import Names, Selection
from ..errors import UnknownLabelError
from ..messages import listing, suggestion
from .labels import is_default


def column_positions(item: Hashable, names: Names) -> list[int]:
    """Return the columns of that name, or else the one at that position."""
    named = [j for j, name in enumerate(names) if name == item]
    if named:
        return named
    if isinstance(item, Integral) and -len(names) <= int(item) < len(names):
        return [int(item) % len(names)]
    raise UnknownLabelError(
        f"The model has no column {listing([item])}; its {len(names)} columns are "
        f"{listing(names)}.{suggestion(item, names)}"
    )


def as_list(which: Selection) -> list[Selection]:
    """Return the items of a selection, which may be a single one."""
    return list(which) if pd.api.types.is_list_like(which) else [which]


def marked_columns(which: Selection, names: Names) -> list[int] | None:
    """Return the columns that a mask marks, by label if it has labels; None if it is no mask."""
    flags = as_list(which)
    if not flags or not all(isinstance(flag, (bool, np.bool_)) for flag in flags):
        return None
    if len(flags) != len(names):
        raise ValueError(f"The mask has {len(flags)} flags, and the model {len(names)} columns.")
    if not isinstance(which, pd.Series) or is_default(which.index):
        return np.flatnonzero(flags).tolist()
    return [j for name in which.index[flags] for j in column_positions(name, names)]
