"""Turn the values that a formula uses into plain data, and back.

A packed value is a scalar, a numpy array, or a tuple that starts with a tag. Nothing here fails:
what cannot be saved or found again comes back as `Unavailable`, and fails only when needed.
"""

import datetime
import importlib
import pickle
import sys
import uuid
import weakref
from contextlib import suppress
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_SCALARS = (type(None), bool, int, float, complex, str, bytes, datetime.date, datetime.timedelta)
_CONTAINERS = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}

# Values that cannot be saved are still found by a copy made in the same process.
_ALIVE: "weakref.WeakValueDictionary[str, Any]" = weakref.WeakValueDictionary()


class Unavailable(NamedTuple):
    """Stands for a value that could not be restored, and lets it be saved again."""

    packed: Any
    reason: str


def require(value: Any, name: str) -> Any:
    """Return a restored value, or explain why there is none."""
    if isinstance(value, Unavailable):
        raise ValueError(
            f"The formula needs {name!r}, which was not restored with the saved model: "
            f"{value.reason}. Define it at the top level of an importable module, and refit."
        )
    return value


def pack(value: Any) -> Any:
    """The value as builtins, datetimes and numpy arrays."""
    try:
        return _pack(value)
    except Exception:
        token = uuid.uuid4().hex
        with suppress(TypeError):
            _ALIVE[token] = value
        return ("unsaved", token)


def unpack(packed: Any) -> Any:
    """Undo `pack`."""
    try:
        return _unpack(packed)
    except Exception as error:
        return Unavailable(packed, str(error))


def _pack(value: Any) -> Any:
    kind = type(value)
    if kind in _SCALARS or kind is datetime.datetime or isinstance(value, np.generic):
        return value
    if kind is np.ndarray and value.dtype != object:
        return value.copy()
    if kind is Unavailable:
        return value.packed
    if kind in _CONTAINERS.values():
        return (kind.__name__, [_pack(item) for item in value])
    if kind is dict:
        return ("dict", [(_pack(key), _pack(item)) for key, item in value.items()])
    if kind is pd.Timestamp:
        return ("timestamp", value.to_datetime64(), value.tzinfo)
    if kind is pd.Timedelta:
        return ("timedelta", value.to_timedelta64())
    if kind is pd.Interval:
        return ("interval", _pack(value.left), _pack(value.right), value.closed)
    if kind is pd.Period:
        return ("period", value.ordinal, value.freqstr)
    if isinstance(value, ModuleType):
        return ("import", value.__name__, "")
    if address := _address(value):
        return ("import", *address)
    if kind.__module__ in ("patsy.contrasts", "formulaic.transforms.contrasts"):
        # patsy's contrasts refuse to be pickled, but are no more than their attributes.
        return ("object", _pack(kind), _pack(vars(value)))
    return ("pickle", pickle.dumps(value))


def _unpack(packed: Any) -> Any:
    if not isinstance(packed, tuple):
        return packed.copy() if isinstance(packed, np.ndarray) else packed
    match packed:
        case ("dict", items):
            return {_unpack(key): _unpack(item) for key, item in items}
        case ("timestamp", instant, zone):
            stamp = pd.Timestamp(instant)
            return stamp if zone is None else stamp.tz_localize("UTC").tz_convert(zone)
        case ("timedelta", length):
            return pd.Timedelta(length)
        case ("interval", left, right, closed):
            return pd.Interval(_unpack(left), _unpack(right), closed)
        case ("period", ordinal, frequency):
            return pd.Period(ordinal=ordinal, freq=frequency)
        case ("import", module, path):
            return _follow(importlib.import_module(module), path)
        case ("object", kind, attributes):
            restored = object.__new__(_unpack(kind))
            vars(restored).update(_unpack(attributes))
            return restored
        case ("pickle", content):
            return pickle.loads(content)
        case ("unsaved", token):
            if (alive := _ALIVE.get(token)) is None:
                raise LookupError("a lambda or a local definition cannot be saved")
            return alive
    return _CONTAINERS[packed[0]](_unpack(item) for item in packed[1])


def _follow(module: Any, path: str) -> Any:
    for name in filter(None, path.split(".")):
        module = getattr(module, name)
    return module


def _address(value: Any) -> tuple[str, str] | None:
    """The module and the name under which a function or class can be imported, if any."""
    if not callable(value):
        return None
    path = getattr(value, "__qualname__", None) or getattr(value, "__name__", "")
    # patsy's stateful functions carry the names of their classes, and old ufuncs no module.
    homes = [(getattr(value, "__module__", ""), path), ("numpy", path)]
    homes += [("patsy", name) for name, each in vars(sys.modules["patsy"]).items() if each is value]
    for module, name in homes:
        with suppress(AttributeError, KeyError):
            if name and _follow(sys.modules[module], name) is value:
                return module, name
    return None
