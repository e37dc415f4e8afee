"""Turning off the inherited members that would take the constant columns for the design."""

from collections.abc import Callable, Collection, Mapping
from inspect import getattr_static, isfunction
from typing import NoReturn, TypeVar

from ..compat.inspection import as_attribute

C = TypeVar("C", bound=type)

STACKED = "For a problem of modest size, fit the stacked design with SingularGLS."


def refusing_all_but(members: Collection[str], instead: Mapping[str, str]) -> Callable[[C], C]:
    """Make a class refuse each public member that it inherits, but for `members`.

    So a member that a base class gains later cannot be silently wrong here. `instead`
    holds the advice for some of them.
    """

    def decorate(cls: C) -> C:
        for name in {*dir(cls), *instead} - {*vars(cls), *members}:
            if not name.startswith("_"):
                refuse = _refusal(name, instead.get(name, STACKED))
                is_method = name.startswith("get_") or isfunction(getattr_static(cls, name, None))
                setattr(cls, name, refuse if is_method else property(as_attribute(refuse)))
        return cls

    return decorate


def _refusal(name: str, advice: str) -> Callable[..., NoReturn]:
    def refuse(*args: object, **kwargs: object) -> NoReturn:
        raise NotImplementedError(
            f"{name} is not available for PartiallyVariantGLS: it would overlook the varying "
            f"coefficients, whose stacked design is never formed. {advice}"
        )

    refuse.__name__ = name
    refuse.__doc__ = f"Not available for this model. {advice}"
    return refuse
