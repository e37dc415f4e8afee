"""The arguments of a family: checking them, and giving them back as attributes."""

import copy
from numbers import Real
from typing import TypeVar, cast

import numpy as np

from ..aliases import Variable
from ..data.row_variables import Role, Sources, sources_of
from ..errors import InvalidCovarianceError

T = TypeVar("T")


class CopiedField:
    """A field that is read as a copy, so that no user can write to a family's arrays."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, family: object, owner: type) -> object:
        return None if family is None else copy.copy(vars(family).get(self.name))

    def __set__(self, family: object, value: object) -> None:
        vars(family)[self.name] = value


def parameter() -> T | None:
    """Declare a field of a family that is estimated if it is None."""
    return cast(None, CopiedField())


class GivenVariable:
    """The attribute by which users read a variable back, under the name of its role."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.role = cast(Role, name)

    def __get__(self, family: object, owner: type) -> Variable:
        return self if family is None else given_as(vars(family)["_sources"].get(self.role))


def given_as(sources: Sources | None) -> Variable:
    """Return a copy of a variable, as one column or a list of them."""
    own = [None if source is ... else copy.copy(source) for source in sources or [...]]
    return own if len(own) > 1 else own[0]


def shown(sources: Sources) -> str:
    """Return the names of a variable's columns, or dots for values."""
    if not 0 < len(sources) < 9 or not all(isinstance(source, str) for source in sources):
        return "..."
    return repr(list(sources) if len(sources) > 1 else sources[0])


def variables_of(**given: Variable) -> dict[Role, Sources]:
    """Return the variables that are not None, by their roles."""
    return {cast(Role, k): sources_of(v, k) for k, v in given.items() if v is not None}


def required(variable: Variable, role: str) -> Variable:
    """Return a variable without which a family means nothing."""
    if variable is None:
        raise TypeError(f"{role} is None. Give a column's name, or an entry for each row.")
    return variable


def number_in(value: object, name: str, low: float, high: float, allowed: str) -> float | None:
    """Check that a parameter is None, or a finite number from `low` to `high`."""
    value = value[()] if isinstance(value, np.ndarray) else value
    if value is None:
        return None
    if not (isinstance(value, Real) and low <= float(value) <= high and np.isfinite(float(value))):
        found = float(value) if isinstance(value, Real) else value
        raise InvalidCovarianceError(f"{name} is {found!r}. Give {allowed}.")
    return float(value)
