"""The V that new rows get by default, as plain data.

A family is saved as its kind and its fields, each under its name without the underscore.
"""

from dataclasses import fields
from typing import Any

import pandas as pd

from ..covariance.form import Form
from ..data.plain import frame_from, frame_state, index_from, index_state
from ..data.rows import Rows
from ..data.times import Clock
from ..families.accident import Accident
from ..families.base import AnyFamily, Family
from ..families.binding import Covariance
from ..formulas.state import pack, unpack
from ..linalg.arrays import State


def covariance_state(covariance: Covariance | None) -> State | None:
    """Return the V that new rows get by default as plain data."""
    if covariance is None:
        return None
    if covariance.family is None:
        return {"name": covariance.name, "value": covariance.value}
    return {"name": covariance.name, "family": _family_state(covariance.family)}


def covariance_from(state: State | None) -> Covariance | None:
    """Rebuild it from `covariance_state`."""
    if state is None:
        return None
    value = _family_from(state["family"]) if "family" in state else state["value"]
    return Covariance(value, state["name"])


def _family_state(family: AnyFamily) -> State:
    """Return a model's family, whose variables are names or else unknown (None)."""
    own = {each.name.lstrip("_"): getattr(family, each.name) for each in fields(family)}
    sources, parts = own.pop("sources").items(), own.pop("parts")
    return {
        "kind": family.kind,
        "variables": {k: [s if isinstance(s, str) else None for s in v] for k, v in sources},
        "parts": [_family_state(part) for part in parts],
        "fields": {name: plain_field(value) for name, value in own.items()},
    }


def _family_from(state: State) -> AnyFamily:
    family = object.__new__(Family.kinds[state["kind"]])
    names = {each.name.lstrip("_"): each.name for each in fields(family)}
    sources = state["variables"].items()
    vars(family).update(
        {names[key]: _field_from(*value) for key, value in state["fields"].items()},
        _sources={k: tuple(... if s is None else s for s in own) for k, own in sources},
        _parts=tuple(map(_family_from, state["parts"])),
    )
    return family


def plain_field(value: object) -> tuple[object, ...]:
    """Return the name of a field's type, and its content."""
    if isinstance(value, Form):
        return "form", value.to_state()
    if isinstance(value, pd.Index):
        return "index", index_state(value)
    if isinstance(value, (pd.Series, pd.DataFrame)):
        return "labelled", value.to_numpy(), [index_state(axis) for axis in value.axes]
    if isinstance(value, Clock):
        return "clock", *value
    if isinstance(value, Rows):
        labels, frame = index_state(value.labels), frame_state(value.frame)
        return "rows", value.given, labels, frame, value.chosen, value.kept
    if isinstance(value, tuple) and value and isinstance(value[0], Accident):
        return "accidents", *map(tuple, value)
    return "packed", pack(value)


def _field_from(*saved: Any) -> object:
    match saved:
        case "form", state:
            return Form.from_state(state)
        case "index", state:
            return index_from(state)
        case "labelled", values, axes:
            kind = pd.Series if len(axes) == 1 else pd.DataFrame
            return kind(values, *map(index_from, axes))
        case "clock", *own:
            return Clock(*own)
        case "rows", given, labels, frame, chosen, kept:
            labels, frame = index_from(labels), frame_from(frame)
            return Rows(
                given, labels, frame if frame is None else frame.set_axis(labels), chosen, kept
            )
        case "accidents", *own:
            return tuple(Accident(*each) for each in own)
    return unpack(saved[1])
