"""Immutable classes that are quick to construct and to copy with changes."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cache
from operator import attrgetter
from typing import TYPE_CHECKING, TypeVar

T = TypeVar("T")

if sys.version_info >= (3, 11):
    from typing import dataclass_transform
else:

    def dataclass_transform(**_: object) -> object:
        """Do nothing: only type checkers read it."""
        return lambda function: function


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(field,))
def immutable(cls: type[T]) -> type[T]:
    """Make a dataclass that is frozen to mypy alone, since a frozen one is slow to construct."""
    return dataclass(eq=False)(cls)


def replaced(old: T, **changes: object) -> T:
    """Do as `dataclasses.replace`, in a third of the time."""
    kind: type = type(old)
    names, values = _fields_of(kind)
    arguments = list(map(changes.pop, names, values(old)))
    return kind(*arguments, **changes)


if TYPE_CHECKING:
    # mypy then checks the names and types of the fields.
    from dataclasses import replace as changed
else:

    def changed(old: T, **changes: object) -> T:
        """Do as `dataclasses.replace`, for a class whose constructor takes other arguments."""
        new = object.__new__(type(old))
        vars(new).update(vars(old), **changes)
        return new


@cache
def _fields_of(kind: type) -> tuple[list[str], Callable[[object], tuple[object, ...]]]:
    names = [each.name for each in fields(kind) if each.init]
    return names, attrgetter(*names)
