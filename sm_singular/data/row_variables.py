"""The groups, times, sites and levels by which a V is described."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from types import EllipsisType
from typing import Literal, TypeAlias, cast

import numpy as np
import pandas as pd

from ..aliases import Variable
from ..conversion import from_polars, is_polars
from ..errors import InvalidCovarianceError
from ..linalg.arrays import Flags, Floats, Ints
from ..messages import listing
from .labels import parsed_like
from .numbers import as_floats
from .rows import Rows

# Where V is described, the rows carry its variables too, and ORIGIN: whether the family
# gave a row's covariance, or it came with its own, in a known group and tied to no older row.
ORIGIN = "origin"
DESCRIBED, APART, UNKNOWN = 0, 1, 2

#: One column of a variable: its name, values to match by label or by position, or `...` for
#: values that a model has read and that say nothing of new rows.
Source: TypeAlias = str | pd.Series | pd.Index | EllipsisType

Sources: TypeAlias = tuple[Source, ...]

#: What a variable means to a family. "place" is a row's own in a matrix or in a shared block.
Role: TypeAlias = Literal[
    "groups", "time", "by", "strata", "coords", "power_of", "terms", "known", "residual", "place"
]

#: A variable of a family by its role, or one of a family's part, behind that part's number.
Key: TypeAlias = "Role | tuple[int, Key]"

#: The columns of some rows' groups, or none for no rows.
Labels: TypeAlias = tuple[pd.Index, ...]


def sources_of(value: Variable, role: str) -> Sources:
    """Return a copy of each column of a variable as the user gave it."""
    if isinstance(value, str):
        return (value,)
    if is_polars(value):
        # Having no labels, it goes by position.
        frame = pd.DataFrame(from_polars(value))
        return tuple(pd.Index(own).rename(None) for _, own in frame.items())
    if isinstance(value, pd.Series):
        return (value.copy(),)
    if isinstance(value, pd.DataFrame):
        return tuple(column.copy() for _, column in value.items())
    if isinstance(value, pd.MultiIndex):
        return tuple(value.get_level_values(j) for j in range(value.nlevels))
    columns: Sequence[Variable]
    if isinstance(value, (list, tuple)) and value:
        named = all(isinstance(item, str) for item in value)
        are_series = isinstance(value[0], pd.Series) or is_polars(value[0])
        if len(set(value)) == len(value) if named else are_series:
            return tuple(column for item in value for column in sources_of(item, role))
        listed = pd.api.types.is_list_like(value[0])
        columns = [column for _, column in pd.DataFrame(value).items()] if listed else [list(value)]
    elif isinstance(value, (pd.Index, pd.api.extensions.ExtensionArray)):
        columns = [value]
    else:
        array = np.asanyarray(value)
        if array.ndim not in (1, 2) or (array.ndim == 2 and not array.shape[1]):
            raise InvalidCovarianceError(
                f"{role} has shape {array.shape}. Give a column's name, or an entry for each row."
            )
        columns = list(array.T) if array.ndim == 2 else [array]
    return tuple(pd.Index(pd.Series(column, copy=True)).rename(None) for column in columns)


def resolved(sources: Sources, rows: Rows) -> Sources:
    """Take a list of texts for labels if it has one for each row, and names no column."""
    names = [source for source in sources if isinstance(source, str)]
    labels = len(names) == len(sources) > 1 and len(names) in (rows.given, rows.n)
    if labels and all(rows.find(name) is None for name in names):
        return (pd.Index(names),)
    return sources


def read_column(source: Source, rows: Rows, role: str) -> pd.Index:
    """Return one column of a variable for the kept rows, with any NaN that it has."""
    if isinstance(source, EllipsisType):
        raise InvalidCovarianceError(
            f"V is missing: the model's {role} came as values, not as a column's name, so those "
            f"of the new rows are unknown. Pass V as in the fit, with the new rows' {role}."
        )
    if isinstance(source, pd.Series):
        return pd.Index(rows.align(source, role)).rename(None)
    if isinstance(source, str):
        values, at = pd.Index(rows.column(source, role)), rows.kept
    else:
        values, at = source, rows.locate(len(source), None, role)
    return (values if at is None else values[at]).rename(None)


@dataclass(frozen=True, eq=False)
class RowVariables:
    """The variables of n rows, none with a missing value."""

    n: int
    #: From a `Key` to its one or more columns.
    columns: Mapping[Key, Labels]
    #: Names the rows at some positions as the user knows them.
    name: Callable[[Ints], str]

    @classmethod
    def read(cls, sources: Mapping[Role, Sources], rows: Rows) -> "RowVariables":
        """Read the variables of the kept rows."""
        columns: dict[Key, Labels] = {}
        for role, own in sources.items():
            columns[role] = tuple(read_column(source, rows, role) for source in own)
            for source, column in zip(own, columns[role], strict=True):
                if column.hasnans:
                    where = f", in column {source!r}" if isinstance(source, str) else ""
                    raise InvalidCovarianceError(
                        f"{role} has NaN at {rows.name(np.flatnonzero(column.isna()))}{where}. "
                        "Fill it in, or leave those rows out of the data."
                    )
        return cls(rows.n, columns, rows.name)

    def column(self, role: Role) -> pd.Index:
        """Return a variable that has one column."""
        if len(self.columns[role]) > 1:
            raise InvalidCovarianceError(
                f"{role} has {len(self.columns[role])} columns. Give it one value for each row."
            )
        return self.columns[role][0]

    def codes(self, *keys: Key) -> Ints:
        """Number the combinations of some variables as they first appear; 0 if there are none."""
        return group_codes([c for key in keys for c in self.columns.get(key, ())], self.n)

    def numbers(self, role: Role, single: bool = False) -> Floats:
        """Return a variable as finite numbers, in one column if it must be `single`."""
        own = [self.column(role)] if single else self.columns[role]
        values = np.column_stack([as_floats(c, role, InvalidCovarianceError) for c in own])
        wrong = np.flatnonzero(~np.isfinite(values).all(axis=1))
        if len(wrong):
            raise InvalidCovarianceError(f"{role} is infinite at {self.name(wrong)}. Correct it.")
        return values

    def label(self, role: Role, position: int) -> str:
        """Show a row's value of a variable."""
        values = tuple(column[position : position + 1].tolist()[0] for column in self.columns[role])
        return listing([values if len(values) > 1 else values[0]])

    def take(self, which: Ints | Flags) -> "RowVariables":
        at = np.arange(self.n)[which]
        columns = {key: tuple(c[at] for c in own) for key, own in self.columns.items()}
        return RowVariables(len(at), columns, lambda positions: self.name(at[positions]))

    def with_role(self, role: Role, *columns: pd.Index) -> "RowVariables":
        """Return the variables with one more, or with other values for one."""
        return RowVariables(self.n, {**self.columns, role: columns}, self.name)

    def part(self, number: int | None) -> "RowVariables":
        """Return the variables of a family's part. One without a number shares the family's."""
        if number is None:
            return self
        items = self.columns.items()
        own = {key[1]: v for key, v in items if isinstance(key, tuple) and key[0] == number}
        return RowVariables(self.n, own, self.name)

    def with_part(self, number: int | None, part: "RowVariables") -> "RowVariables":
        """Return the variables with those of a part."""
        own = {behind(number, key): columns for key, columns in part.columns.items()}
        return RowVariables(self.n, {**self.columns, **own}, self.name)

    def like(self, old: "RowVariables") -> "RowVariables":
        """Return the variables of new rows with dates parsed, if they compare with the `old`."""
        columns = dict(self.columns)
        for key, own in self.columns.items():
            role, before = role_of(key), old.columns[key]
            if len(own) != len(before):
                raise InvalidCovarianceError(
                    f"{role} has {len(own)} columns for the new rows, and {len(before)} for the "
                    "old. Give the new rows the same ones."
                )
            columns[key] = tuple(_like(*pair, role) for pair in zip(own, before, strict=True))
        return replace(self, columns=columns)

    def followed_by(self, new: "RowVariables") -> "RowVariables":
        """Return the variables of these old rows and then of some new ones."""
        if not self.n:
            return replace(new, name=lambda at: f"the new {new.name(at)}")

        def name(at: Ints) -> str:
            before, after = at[at < self.n], at[at >= self.n] - self.n
            parts = [f"the old {self.name(before)}"] if len(before) else []
            return " and ".join([*parts, f"the new {new.name(after)}"] if len(after) else parts)

        columns = {
            key: tuple(a.append(b) for a, b in zip(self.columns[key], own, strict=True))
            for key, own in new.columns.items()
        }
        return RowVariables(self.n + new.n, columns, name)

    def tags(self, origin: int = DESCRIBED) -> dict[str, pd.Index]:
        """Return the columns under the names by which a `RowIndex` keeps and saves them."""
        tags = {tag_of(k, j): c for k, own in self.columns.items() for j, c in enumerate(own)}
        return {**tags, ORIGIN: pd.Index(np.full(self.n, origin, np.int8), copy=False)}

    @classmethod
    def of_tags(
        cls, n: int, tags: Mapping[str, pd.Index], name: Callable[[Ints], str]
    ) -> "RowVariables":
        """Rebuild the variables from `tags`, which may hold others too."""
        columns: dict[Key, Labels] = {}
        for tag, column in tags.items():
            if tag.startswith("V:"):
                key = _key_of(tag.split(":")[1])
                columns[key] = (*columns.get(key, ()), column)
        return cls(n, columns, name)


def behind(number: int | None, key: Key) -> Key:
    """Return the key that a variable of a part has in the whole."""
    return key if number is None else (number, key)


def role_of(key: Key) -> Role:
    """Return what a variable means to the part that reads it."""
    return role_of(key[1]) if isinstance(key, tuple) else key


def tag_of(key: Key, column: int = 0) -> str:
    """Return the tag of one column of a variable, such as "V:0.groups:1"."""
    return f"V:{_text_of(key)}:{column}"


def _text_of(key: Key) -> str:
    return f"{key[0]}.{_text_of(key[1])}" if isinstance(key, tuple) else key


@cache
def _key_of(text: str) -> Key:
    number, dot, rest = text.partition(".")
    return (int(number), _key_of(rest)) if dot else cast(Role, text)


def group_codes(columns: Sequence[pd.Index], n: int = 0) -> Ints:
    """Number the combinations of some columns as they first appear; without any, `n` zeros."""
    codes = np.zeros(n, np.intp)
    for j, column in enumerate(columns):
        own, levels = pd.factorize(column)
        codes = pd.factorize(codes * len(levels) + own)[0] if j else own
    return codes


def of_one_type(first: Labels, second: Labels) -> None:
    """Refuse two sets of groups whose labels cannot be compared."""
    for old, new in zip(first, second, strict=False):
        _require_alike(new, old, "groups")


def joined(first: Labels, second: Labels) -> Labels:
    """Return one set of groups and then another."""
    if not (first and len(first[0]) and second and len(second[0])):
        return first if first and len(first[0]) else second
    of_one_type(first, second)
    return tuple(a.append(b) for a, b in zip(first, second, strict=True))


def among(groups: Labels, others: Labels) -> Flags:
    """Say which of `groups` are also in `others`."""
    codes, n = group_codes(joined(groups, others)), len(groups[0]) if groups else 0
    return np.isin(codes[:n], codes[n:])


def _like(new: pd.Index, old: pd.Index, role: str) -> pd.Index:
    new = parsed_like(new, old) if old.dtype.kind == "M" else new
    _require_alike(new, old, role)
    if isinstance(new, pd.DatetimeIndex) and isinstance(old, pd.DatetimeIndex) and new.tz:
        return new.tz_convert(old.tz)
    return new


def _require_alike(new: pd.Index, old: pd.Index, role: str) -> None:
    """Refuse labels such as "7" beside 7, which would pass for a new group or level."""
    kinds = {_kind(new), _kind(old)}
    if len(kinds) > 1 and None not in kinds:
        raise InvalidCovarianceError(
            f"{role} has values such as {listing(new[:1])} in the later rows, and such as "
            f"{listing(old[:1])} in the earlier. Convert them to the same type."
        )


def _kind(values: pd.Index) -> str | None:
    values = values.categories if isinstance(values, pd.CategoricalIndex) else values
    if not len(values) or values.inferred_type.startswith("mixed"):
        return None
    if values.inferred_type in ("integer", "floating", "boolean", "decimal"):
        return "number"
    if isinstance(values, pd.PeriodIndex):
        return str(values.dtype)
    return "zoned" if getattr(values, "tz", None) else str(values.inferred_type)
