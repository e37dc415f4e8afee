"""What each column holds over all chunks, whatever type it was given in each.

``read_csv`` infers a type chunk by chunk: whole numbers turn float beside a NaN, an empty column
is float, and codes such as 1, 2 and "a" are numbers until the "a" comes. The schema is the type
that the column would have had if the file had been read whole.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ...formulas.dtypes import NUMERIC, factorize, fetch, floats, is_number, kind_of
from ...messages import listing

K = TypeVar("K")
T = TypeVar("T")

# The kind of a float column with no value in it, which says nothing but turns integers float.
_EMPTY = "empty"
_READINGS = {"float": "numbers", "integer": "numbers", "category": "text"}


class Categories(NamedTuple):
    """The categories of a column, and whether all chunks `agree` on them."""

    values: tuple[object, ...]
    ordered: bool
    agree: bool = True

    def merged(self, other: "Categories") -> "Categories":
        """Return the common categories, or else all of them in sorted order."""
        if self == other:
            return self
        union = pd.Categorical([*self.values, *other.values]).categories
        return Categories(tuple(union.tolist()), False, False)


@dataclass(frozen=True)
class Schema:
    """The types of some columns."""

    #: Each `kind_of` that a column arrived with.
    kinds: Mapping[str, frozenset[str]] = field(default_factory=dict)
    categories: Mapping[str, Categories] = field(default_factory=dict)
    #: Each `reading` of a column that some computed value rests on.
    readings: Mapping[str, frozenset[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, columns: Mapping[str, pd.Series]) -> "Schema":
        """Return the types of one chunk's columns."""
        kinds, categories = {}, {}
        for name, column in columns.items():
            kind = kind_of(column)
            if kind == "category" and len(column.cat.categories):
                values = tuple(column.cat.categories.tolist())
                categories[name] = Categories(values, bool(column.cat.ordered))
            elif is_empty(column):
                kind = _EMPTY if column.dtype.kind == "f" else ""
            kinds[name] = frozenset([kind] if kind else [])
        return cls(kinds, categories)

    def merged(self, other: "Schema") -> "Schema":
        return Schema(
            united(self.kinds, other.kinds, frozenset.union),
            united(self.categories, other.categories, Categories.merged),
            united(self.readings, other.readings, frozenset.union),
        )

    def reading(self, name: str) -> str | None:
        """Say what a column holds: "numbers", "text" and so on, or None if it has no value."""
        kinds = self.kinds[name] - {_EMPTY}
        readings = {_READINGS.get(kind, kind) for kind in kinds}
        if "category" in kinds and len(kinds) > 1:
            values = self.categories[name].values
            mixable = kinds == {"category", "text"} and not any(map(is_number, values))
        else:
            mixable = len(readings) < 2 or kinds <= {*NUMERIC, "text"}
        if not mixable:
            raise ValueError(
                f"The column {name!r} has the types {listing(sorted(kinds))} in different chunks. "
                "Give it one type, as with the dtype= of pd.read_csv."
            )
        return next((r for r in ("text", "numbers", *readings) if r in readings), None)

    @property
    def misread(self) -> list[str]:
        """The columns that some chunk took for what the other chunks show they are not."""
        return [name for name, used in self.readings.items() if used - {self.reading(name)}]

    def conformed(self, frame: pd.DataFrame, own: "Schema") -> pd.DataFrame:
        """Return a chunk, whose types are `own`, with its columns read as in this schema."""
        for name in own.kinds:
            wanted = self.reading(name)
            if own.reading(name) not in (wanted, None):
                column, frame = fetch(frame, name), frame.copy(deep=False)
                values = as_text(column) if wanted == "text" else floats(column, name)
                frame[name] = pd.Series(values, frame.index, values.dtype)
        return frame

    def column(self, name: str, values: Sequence[object]) -> pd.Series:
        """Return values from several chunks, with None for missing ones, in the common type."""
        kinds, reading = self.kinds[name] - {_EMPTY}, self.reading(name)
        if kinds == {"category"}:
            known, ordered, _ = self.categories[name]
            return pd.Series(pd.Categorical(list(values), list(known), ordered))
        if reading == "text" and kinds.intersection(NUMERIC):
            _check_spelling(name, values)
            return pd.Series(as_text(pd.Series(values, dtype=object)), dtype=object)
        if reading in ("text", "boolean") or self.kinds[name] == {"integer"}:
            return pd.Series(values, dtype=object)
        return pd.Series(values, dtype=float if reading in ("numbers", None) else None)


def united(a: Mapping[K, T], b: Mapping[K, T], join: Callable[[T, T], T]) -> dict[K, T]:
    """Return the entries of two mappings, with those of a common key joined."""
    return {**a, **{key: join(a[key], value) if key in a else value for key, value in b.items()}}


def is_empty(column: pd.Series) -> bool:
    """Whether a column with rows has no value; the first row mostly settles it."""
    return pd.isna(column.array[0]) is True and bool(column.isna().all())


def as_text(column: pd.Series) -> np.ndarray:
    """Return the values as objects, with numbers written as a file would most likely have them."""
    codes, distinct = factorize(column)
    return np.array([*map(_written, distinct), np.nan], object)[codes]


def _written(value: object) -> object:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value) if is_number(value) else value


def _check_spelling(name: str, values: Iterable[object]) -> None:
    """Refuse text such as "01", since the chunks that were read as numbers have lost it."""
    text = pd.Series([value for value in values if isinstance(value, str)], dtype=object)
    numbers = pd.to_numeric(text, errors="coerce")
    lost = text[numbers.notna() & (as_text(numbers) != text)]
    if len(lost):
        raise ValueError(
            f"The column {name!r} has text such as {lost.iloc[0]!r} in some chunks and numbers in "
            f"others, which do not say how they were written. Read it with dtype={{{name!r}: str}}."
        )
