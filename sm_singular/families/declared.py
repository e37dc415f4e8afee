"""What follows from the fields that a family declares, whatever V they stand for."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import pandas as pd

from ..data.row_variables import Key, Role, RowVariables, Sources, behind, resolved
from ..data.rows import Rows
from ..display import Overview
from ..errors import InvalidCovarianceError
from ..immutable import changed
from .arguments import CopiedField, shown
from .space import Value
from .specification import Specification

D = TypeVar("D", bound="Declared[Any]")
P = TypeVar("P", bound="Declared[Any]")


@dataclass(eq=False, repr=False, kw_only=True)
class Declared(Specification, Generic[P]):
    """The immutable fields of a family, whose parts have the type P.

    A subclass is a dataclass too, and its fields are saved under their names. Those without an
    underscore are the user's arguments. Those with ``compare=False`` are what the first rows
    decide, and later ones need not repeat.
    """

    _parameter_names: ClassVar[tuple[str, ...]] = ()

    _sources: Mapping[Role, Sources] = field(default_factory=dict, compare=False)
    _parts: tuple[P, ...] = field(default=(), compare=False)
    #: The names of the parameters that the user left free, and whether they await their estimates.
    _estimated: tuple[str, ...] = field(default=(), compare=False)
    _provisional: bool = field(default=False, compare=False)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls._parameter_names += tuple(k for k, v in vars(cls).items() if isinstance(v, CopiedField))

    def __setattr__(self, name: str, value: object) -> None:
        if name in vars(self) or name not in self.__dataclass_fields__:
            raise AttributeError(f"{type(self).__name__} cannot be changed. Make a new one.")
        vars(self)[name] = value

    # The parts.

    def _numbered(self) -> Iterable[tuple[int | None, P]]:
        """Return the parts, each with the number that sets its variables apart from the rest."""
        return enumerate(self._parts)

    def _each(self, variables: RowVariables) -> Iterator[tuple[P, RowVariables]]:
        return ((part, variables.part(number)) for number, part in self._numbered())

    def _beside(self, other: P) -> Iterable[tuple[P, P]]:
        return zip(self._parts, other._parts, strict=True)

    def _with_parts(self: D, parts: Iterable[P]) -> D:
        return changed(self, _parts=tuple(parts)) if self._parts else self

    # The free parameters.

    def _free(self) -> list[str]:
        return [name for name in self._parameter_names if vars(self).get(name) is None]

    def free_names(self) -> list[str]:
        """Return the names of the parameters that have no value."""
        return [name for part in self._parts for name in part.free_names()] + self._free()

    def require_values(self) -> None:
        """Refuse a family with free parameters where they cannot be estimated."""
        if free := self.free_names():
            raise InvalidCovarianceError(
                f"{self!r} has no value for {' and '.join(dict.fromkeys(free))}, and V's "
                "parameters are estimated only by SingularGLS, from all the rows in memory, where "
                "V is described by columns alone. Give each a value."
            )

    def to_estimate(self: D) -> D:
        own, free = self._with_parts(part.to_estimate() for part in self._parts), self._free()
        return changed(own, _estimated=tuple(free), _provisional=True) if free else own

    @property
    def is_estimated(self) -> bool:
        """Whether the user left any parameter free."""
        return bool(self._estimated) or any(part.is_estimated for part in self._parts)

    @property
    def is_provisional(self) -> bool:
        """Whether those have not been estimated yet."""
        return self._provisional or any(part.is_provisional for part in self._parts)

    def as_given(self: D) -> D:
        """Return the family with None again for its own parameters that are estimated."""
        return self._setting(dict.fromkeys(self._estimated))

    def as_shown(self: D) -> D:
        """Return the family without any provisional values, which users have no use for."""
        return self.as_given() if self._provisional else self

    def settled(self: D) -> D:
        """Return the family with its values marked as the estimates."""
        own = self._with_parts(part.settled() for part in self._parts)
        return changed(own, _provisional=False)

    def _setting(self: D, values: Mapping[str, Value]) -> D:
        return changed(self, **values)

    # The columns and the other arguments.

    @property
    def group_sources(self) -> Sources | None:
        """The variable "groups", if there is one."""
        shared = (part for number, part in self._numbered() if number is None)
        return next((part.group_sources for part in shared), self._sources.get("groups"))

    def resolve(self: D, rows: Rows) -> D:
        """Return the family with each list of texts read as names, or else as the rows' labels."""
        own = self._with_parts(part.resolve(rows) for part in self._parts)
        return changed(own, _sources={k: resolved(v, rows) for k, v in self._sources.items()})

    def without_columns(self: D) -> D:
        """Return the family less the variables that came as values, not as names."""
        own = self._with_parts(part.without_columns() for part in self._parts)
        items = self._sources.items()
        names = {k: tuple(s if isinstance(s, str) else ... for s in v) for k, v in items}
        return changed(own, _sources=names)

    def with_columns_of(self: D, other: P) -> D:
        """Return a model's family with the variables of one that `agrees_with` it."""
        own = self._with_parts(part.with_columns_of(its) for part, its in self._beside(other))
        return changed(own, _sources=other._sources)

    def with_values_of(self: D, other: P) -> D:
        """Return the family with the arguments of one that `is_like` it."""
        own = self._with_parts(part.with_values_of(its) for part, its in self._beside(other))
        return own._setting(other._arguments())

    def _arguments(self) -> dict[str, Value]:
        """Return the fields that say which V this is, if they have values."""
        names = (each.name for each in fields(self) if each.compare)
        return {name: value for name in names if (value := vars(self).get(name)) is not None}

    def is_like(self, other: P) -> bool:
        """Say whether another family is of this kind, with the same parts and roles."""
        return (
            (isinstance(self, type(other)) or isinstance(other, type(self)))
            and self._sources.keys() == other._sources.keys()
            and len(self._parts) == len(other._parts)
            and all(part.is_like(its) for part, its in self._beside(other))
        )

    def agrees_with(self, model: P) -> bool:
        """Say whether this is a model's family, with at most other values for its variables.

        An argument that is None here takes the model's value.
        """
        return (
            self.is_like(model)
            and all(_same(value, getattr(model, k)) for k, value in self._arguments().items())
            and all(part.agrees_with(its) for part, its in self._beside(model))
        )

    @property
    def is_named(self) -> bool:
        """Whether every variable is the name of a column or index level."""
        named = all(isinstance(s, str) for own in self._sources.values() for s in own)
        return named and all(part.is_named for part in self._parts)

    def column_names(self) -> list[str]:
        names = [name for part in self._parts for name in part.column_names()]
        names += [s for own in self._sources.values() for s in own if isinstance(s, str)]
        return list(dict.fromkeys(names))

    def _name_of(self, role: Role) -> Hashable:
        """Return the name of a variable's first column, if it has one."""
        source = self._sources.get(role, (...,))[0]
        return source if isinstance(source, str) else getattr(source, "name", None)

    def titles(self) -> dict[Key, list[str]]:
        """Return what messages call the columns of each variable that holds groups or levels."""
        found: dict[Key, list[str]] = {
            role: [repr(source) if isinstance(source, str) else role for source in own]
            for role, own in self._sources.items()
            if role != "time"
        }
        for number, part in self._numbered():
            found |= {behind(number, key): titles for key, titles in part.titles().items()}
        return found

    def _overview(self) -> Overview:
        own = self.as_shown()
        values: dict[str, str] = {role: shown(sources) for role, sources in self._sources.items()}
        table, free = None, own._free()
        for name in (each.name for each in fields(self) if not each.name.startswith("_")):
            value = getattr(own, name)
            if value is not None or name in free:
                is_small = np.ndim(value) < 2 and np.size(value) < 7
                values[name] = repr(np.asarray(value).tolist()) if is_small else "..."
            if np.ndim(value) == 2 or isinstance(value, pd.Series):
                table = pd.DataFrame(value)
        return Overview(type(self).__name__, values, table)


def _same(ours: object, theirs: object) -> bool:
    if isinstance(ours, tuple):
        return ours == theirs
    if isinstance(ours, pd.Index):
        return ours.equals(theirs)
    if isinstance(ours, (pd.Series, pd.DataFrame)):
        is_labelled = isinstance(theirs, (pd.Series, pd.DataFrame))
        if not (is_labelled and ours.index.equals(getattr(theirs, "index", None))):
            return False
    return np.array_equal(np.asarray(ours), np.asarray(theirs))
