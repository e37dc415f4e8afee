"""Designs as plain data, for saving.

A packed value is a scalar, a NumPy array, or a tuple that starts with a tag. Packing never fails:
what cannot be saved or found again comes back as `Unavailable`, and fails only when needed.
"""

import datetime
import importlib
import pickle
import re
import sys
import uuid
import weakref
from collections.abc import Iterable
from contextlib import suppress
from types import ModuleType

import numpy as np
import pandas as pd

from ..linalg.arrays import State
from .engines.base import Coding, Computed, Engine
from .expression import Expression, Unavailable
from .factors import TermFactor
from .levels import CONTRAST_MODULES, Levels
from .matrix import ColumnLayout
from .syntax import Spelling

_FACTOR_KEYS = (
    "identity",
    "names",
    "pickers",
    "spare",
    "spans_intercept",
    "is_rowwise",
    "examples",
)
_EXPRESSION_KEYS = ("variables", "kinds", "categories", "mode")
_LEVELS_KEYS = ("code", "values", "origin", "is_wrapped", "contrast", "left_out")
_LAYOUT_KEYS = ("terms", "pinned", "dropped", "absorbing")


def save_factor(factor: TermFactor) -> State:
    expression, levels = factor.expression, factor.levels
    # With the codings at hand, a design predicts even if its contrast cannot be restored.
    codings = {} if levels is None or levels.contrast is None else dict(levels.codings)
    return {
        **_save(factor, _FACTOR_KEYS),
        "recipe": _save(expression, _EXPRESSION_KEYS),
        "spelling": tuple(expression.spelling),
        # One by one, so that a name that is lost can be told.
        "constants": {name: pack(value) for name, value in expression.constants.items()},
        "states": {call: pack(learned) for call, learned in expression.states.items()},
        "levels": None if levels is None else _save(levels, _LEVELS_KEYS),
        "codings": pack({reduced: (c.names, c.matrix) for reduced, c in codings.items()}),
    }


def load_factor(state: State, engine: Engine) -> TermFactor:
    expression = Expression(
        engine=engine,
        spelling=Spelling(*state["spelling"]),
        constants=_load(state["constants"], state["constants"]),
        states=_load(state["states"], state["states"]),
        **_load(state["recipe"], _EXPRESSION_KEYS),
    )
    codings = {reduced: Coding(*each) for reduced, each in unpack(state["codings"]).items()}
    saved = state["levels"]
    levels = saved and Levels(engine=engine, codings=codings, **_load(saved, _LEVELS_KEYS))
    return TermFactor(expression, levels=levels, **_load(state, _FACTOR_KEYS))


def save_layout(layout: ColumnLayout) -> State:
    """Return a layout, without its engine, as plain data."""
    factors = {code: save_factor(factor) for code, factor in layout.factors.items()}
    return {**_save(layout, _LAYOUT_KEYS), "factors": factors}


def load_layout(state: State, engine: Engine) -> ColumnLayout:
    factors = {code: load_factor(saved, engine) for code, saved in state["factors"].items()}
    return ColumnLayout(engine=engine, factors=factors, **_load(state, _LAYOUT_KEYS))


def _save(record: object, keys: Iterable[str]) -> State:
    return {key: pack(getattr(record, key)) for key in keys}


def _load(saved: State, keys: Iterable[str]) -> State:
    # Version 1 lacks "examples" and "left_out", for which the defaults serve.
    return {key: unpack(saved[key]) for key in keys if key in saved}


_SCALARS = (type(None), bool, int, float, complex, str, bytes, datetime.date, datetime.timedelta)
_CONTAINERS = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}

# pandas 2.2 renamed these frequencies, and pandas 3 refuses the old names.
_RENAMED = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}

# Values that cannot be saved are still found by a copy made in the same process.
_ALIVE: "weakref.WeakValueDictionary[str, object]" = weakref.WeakValueDictionary()


def pack(value: object) -> object:
    """The value as builtins, datetimes and numpy arrays."""
    try:
        return _pack(value)
    except Exception:
        token = uuid.uuid4().hex
        with suppress(TypeError):
            _ALIVE[token] = value
        return ("unsaved", token)


def unpack(packed: object) -> Computed:
    """Undo `pack`."""
    try:
        return _unpack(packed)
    except Exception as error:
        return Unavailable(packed, str(error))


def _pack(value: Computed) -> object:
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
    if kind.__module__ in CONTRAST_MODULES:
        # patsy's contrasts refuse to be pickled, but are no more than their attributes.
        return ("object", _pack(kind), _pack(vars(value)))
    return ("pickle", pickle.dumps(value))


def _unpack(packed: object) -> Computed:
    if not isinstance(packed, tuple):
        return packed.copy() if isinstance(packed, np.ndarray) else packed
    match packed:
        case ("dict", items):
            return {_unpack(key): _unpack(item) for key, item in items}
        case ("timestamp", np.datetime64() as instant, zone):
            stamp = pd.Timestamp(instant)
            return stamp if zone is None else stamp.tz_localize("UTC").tz_convert(zone)
        case ("timedelta", length):
            return pd.Timedelta(length)
        case ("interval", left, right, closed):
            return pd.Interval(_unpack(left), _unpack(right), closed)
        case ("period", ordinal, frequency):
            return pd.Period(ordinal=ordinal, freq=period_frequency(frequency))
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


def period_frequency(saved: str) -> str:
    """Return a saved frequency of periods under the name that this version of pandas has."""
    if pd.offsets.Hour().freqstr == "H":
        return re.sub(r"^(\d*)Y\b", r"\1A", saved)
    return re.sub(r"^(\d*)([AHTSLUN])\b", lambda found: found[1] + _RENAMED[found[2]], saved)


def _follow(module: object, path: str) -> object:
    for name in filter(None, path.split(".")):
        module = getattr(module, name)
    return module


def _address(value: object) -> tuple[str, str] | None:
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
