"""The argument ``absorb=``, read as each row's levels."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..aliases import Label, Variable
from ..conversion import from_polars
from ..data.labels import parsed_like
from ..data.observations import Observations
from ..data.row_variables import group_codes
from ..data.rows import Rows
from ..errors import MissingValueError, UnknownLabelError
from ..linalg.arrays import Flags
from ..messages import listing
from .row_groups import first_rows, read_groups

#: The names of the column that holds a factor, or of those whose combinations are its levels.
Columns: TypeAlias = tuple[Label, ...]

# A longer inner list is taken for the labels of rows.
_MOST_INTERACTED = 8

# So many labels show what type they all have.
_GLANCE = 64


class Interaction(tuple[Variable, ...]):
    """Variables whose combinations are the levels of one factor."""


class RowLevels(NamedTuple):
    """The factors' names, their columns in the data if all have some, and each row's levels."""

    names: tuple[Hashable, ...]
    sources: tuple[Columns, ...] | None
    columns: Sequence[pd.Index]

    @classmethod
    def of(cls, rows: Rows, absorb: Variable) -> "RowLevels":
        """Read the argument `absorb` for the kept rows."""
        factors = factor_list(from_polars(absorb), rows)
        for name in factors:
            if isinstance(name, str) and rows.find(name) is None:
                inner = re.split(r" ?[:^#*] ?", name)
                if _lists_variables(inner, rows):
                    raise UnknownLabelError(f"absorb names no column {name!r}. Write [{inner}].")
        parts = [each if isinstance(each, Interaction) else (each,) for each in factors]
        given = [
            tuple(p if isinstance(p, str) else getattr(p, "name", None) for p in own)
            for own in parts
        ]
        names = tuple(
            f"factor{j + 1}" if None in own else name_of(own) for j, own in enumerate(given)
        )
        if not factors or len(set(names)) < len(names):
            raise ValueError(f"absorb is {list(names)}. Give one or more factors, each once.")
        named = all(_is_column(part, rows) for own in parts for part in own)
        columns = [_combined([read_groups(rows, part, "absorb") for part in own]) for own in parts]
        return cls(names, tuple(given) if named else None, columns)

    @classmethod
    def in_columns(cls, rows: Rows, sources: Sequence[Columns]) -> "RowLevels":
        """Read factors from the columns that they name."""
        return cls.of(rows, [Interaction(rows.column(c, "absorb") for c in own) for own in sources])

    @property
    def absent(self) -> Flags:
        """Which rows lack a level."""
        return np.logical_or.reduce([column.isna() for column in self.columns])

    def complete(self, data: Observations, missing: str) -> tuple[Observations, "RowLevels"]:
        """Leave out the rows that lack a level, if `missing` allows it."""
        rows = data.rows
        lost = self.absent
        if not lost.any():
            return data, self
        factors = dict(zip(self.names, self.columns, strict=True))
        if missing != "drop":
            names = [name for name, own in factors.items() if own.hasnans]
            raise MissingValueError(
                f"absorb has NaN at {rows.name(np.flatnonzero(lost))}, in {listing(names)}. Give "
                "each row a level, or pass missing='drop' to leave those rows out."
            )
        empty = tuple(name for name, own in factors.items() if own.isna().all())
        rows = replace(rows, kept=rows.positions[~lost], empty=empty)
        levels = self._replace(columns=[column[~lost] for column in self.columns])
        return Observations(data.endog[~lost], data.exog[~lost], rows), levels

    def tags(self) -> dict[str, pd.Index]:
        """Return the levels as the rows carry them."""
        return {tag_of(j): column for j, column in enumerate(self.columns)}


def _is_column(variable: Variable, rows: Rows) -> bool:
    """Say whether a variable names a column of the data, or is one."""
    column = rows.find(variable.name) if isinstance(variable, pd.Series) else None
    return isinstance(variable, str) or (column is not None and column.equals(variable))


def name_of(columns: Columns) -> Hashable:
    """Return the name of the factor that lies in one column, or in the combinations of several."""
    return columns[0] if len(columns) == 1 else ":".join(map(str, columns))


def _combined(parts: Sequence[pd.Index]) -> pd.Index:
    """Return each row's tuple of levels, or None where it lacks one. One part stays as it is."""
    if len(parts) == 1:
        return parts[0]
    whole = ~np.logical_or.reduce([part.isna() for part in parts])
    present = tuple(part[whole] for part in parts)
    codes = group_codes(present)
    first = first_rows(codes)
    labels = np.full(len(whole), None, object)
    tuples = zip(*(_with_timestamps(part[first]) for part in present), strict=True)
    labels[whole] = np.fromiter(tuples, object, len(first))[codes]
    return pd.Index(labels, dtype=object, tupleize_cols=False)


def _with_timestamps(labels: pd.Index) -> list[Label]:
    """Return the labels with dates as Timestamps, since in a tuple the two would differ."""
    return [pd.Timestamp(label) if isinstance(label, date) else label for label in labels]


def factor_list(absorb: Variable, rows: Rows | None = None) -> list[Variable]:
    """Return the factors of `absorb`, each a name, a label for each row, or an `Interaction`."""
    if isinstance(absorb, Mapping):
        absorb = pd.DataFrame(absorb)
    if isinstance(absorb, pd.DataFrame):
        return [column for _, column in absorb.items()]
    if isinstance(absorb, pd.MultiIndex):
        return [absorb.get_level_values(j) for j in range(absorb.nlevels)]
    if getattr(absorb, "ndim", 1) == 2:
        return list(absorb.T)
    if not isinstance(absorb, (list, tuple)):
        return [absorb]
    if any(_lists_variables(each, rows) for each in absorb[:_MOST_INTERACTED]):
        return [Interaction(each) if _lists_variables(each, rows) else each for each in absorb]
    if rows is not None and len(absorb) in (rows.given, rows.n) and len(absorb):
        # A list as long as the data has an entry for each row, unless it names their columns.
        if np.ndim(absorb[0]) == 1 and len(absorb[0]) not in (rows.given, rows.n):
            return [list(column) for column in zip(*absorb, strict=True)]
        if not all(rows.find(a) is not None if isinstance(a, str) else np.ndim(a) for a in absorb):
            return [list(absorb)]
    if not all(isinstance(each, str) or np.ndim(each) for each in absorb):
        return [list(absorb)]
    # A few texts that are not a label for each row are names, even if none is spelt rightly.
    sizes = () if rows is None else (rows.given, rows.n)
    return [Interaction(e) if _lists_texts(e) and len(e) not in sizes else e for e in absorb]


def _lists_variables(value: Variable, rows: Rows | None) -> bool:
    """Say whether a short list holds only vectors and names of different columns."""
    if not (isinstance(value, (list, tuple)) and 0 < len(value) <= _MOST_INTERACTED):
        return False
    names = [each for each in value if isinstance(each, str)]
    known = {name for name in names if rows is not None and rows.find(name) is not None}
    return len(known) == len(names) and all(isinstance(v, str) or np.ndim(v) for v in value)


def _lists_texts(value: Variable) -> bool:
    is_short = isinstance(value, (list, tuple)) and 0 < len(value) <= _MOST_INTERACTED
    return is_short and all(isinstance(each, str) for each in value)


def tag_of(number: int) -> str:
    """Return the tag under which the rows carry a factor's levels."""
    return f"absorb:{number}"


def parts_of(labels: pd.Index) -> list[pd.Index]:
    """Undo `_combined`, or return nothing if the labels are not tuples of one length."""
    sizes = {len(label) if isinstance(label, tuple) else 0 for label in labels.dropna()}
    places = range(sizes.pop() if len(sizes) == 1 else 0)
    parts = ([label[j] if isinstance(label, tuple) else None for label in labels] for j in places)
    return [pd.Index(part, tupleize_cols=False) for part in parts]


def in_type_of(new: pd.Index, old: pd.Index, name: Hashable) -> pd.Index:
    """Return new levels in the type of the `old`, where one level could otherwise become two."""
    old_parts = parts_of(old[:_GLANCE])
    if old_parts and new.notna().any():
        parts = parts_of(new)
        if len(parts) != len(old_parts):
            raise ValueError(
                f"The levels of {name!r} are combinations such as {listing(old[:1])}, and the new "
                f"rows have {listing(new[:1])}. Give them as an inner list, as in the fit."
            )
        return _combined([in_type_of(*pair, name) for pair in zip(parts, old_parts, strict=True)])
    if isinstance(old, pd.DatetimeIndex) and old.tz is None:
        new = pd.DatetimeIndex(new) if new.inferred_type == "date" else parsed_like(new, old)
    if isinstance(new, pd.DatetimeIndex) and old.inferred_type == "date" and new.is_normalized:
        new = pd.Index(new.date)
    kinds = [pd.Index(np.asarray(each[:_GLANCE].dropna())).inferred_type for each in (new, old)]
    others = {"integer", "floating", "datetime64", "datetime", "date"}
    if "string" in kinds and others & {*kinds} and new.notna().any():
        raise ValueError(
            f"The levels of {name!r} are {listing(old[:3])} in the model and {listing(new[:3])} in "
            "the new rows: text is never equal to a number or a date. Give both the same type."
        )
    return new
