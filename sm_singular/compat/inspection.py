"""Refusals that ``hasattr`` and ``inspect.getmembers`` can pass over.

Those read every property, and expect no exception but AttributeError. So a property that
refuses raises an exception that is both of its own class and an AttributeError.
"""

from collections.abc import Callable
from functools import cache, cached_property, wraps
from typing import TypeVar

from .hooks import called_by_anova_lm

T = TypeVar("T")


class Inspectable:
    """A mixin that makes the refusals of each subclass's properties AttributeErrors too."""

    def __init_subclass__(cls) -> None:
        for name, member in list(vars(cls).items()):
            if isinstance(member, cached_property):
                member.func = as_attribute(member.func)
            elif isinstance(member, property) and member.fget is not None:
                getter = as_attribute(member.fget)
                setattr(cls, name, property(getter, member.fset, member.fdel, member.__doc__))


def as_attribute(getter: Callable[..., T]) -> Callable[..., T]:
    """Return the getter of a property, with refusals that are also AttributeErrors."""

    @wraps(getter)
    def get(self: object) -> T:
        try:
            return getter(self)
        except (ValueError, NotImplementedError) as error:
            # Results that lack `effects` get from anova_lm the table of ordinary least squares.
            if isinstance(error, AttributeError) or called_by_anova_lm():
                raise
            kind: type = type(error)
            both = _with_attribute_error(kind)(*error.args)
            raise both.with_traceback(error.__traceback__) from error.__cause__

    return get


@cache
def _with_attribute_error(kind: type) -> type[Exception]:
    members = {"__module__": kind.__module__, "__reduce__": lambda self: (kind, self.args)}
    return type(kind.__name__, (kind, AttributeError), members)
