"""The V that new rows get by default, as plain data."""

import numpy as np
import pandas as pd

from ..data.plain import index_from, index_state
from ..families.base import AnyFamily, Family
from ..families.binding import Covariance
from ..families.fixed.block_diagonal import BlockDiagonal
from ..linalg.arrays import State


def covariance_state(covariance: Covariance | None) -> State | None:
    """Return the V that new rows get by default as plain data."""
    if covariance is None:
        return None
    state = {"name": covariance.name, "scattered": covariance.scattered}
    if covariance.family is not None:
        return {**state, "description": _description_state(covariance.family)}
    if covariance.is_shared:
        return {
            **state,
            "block": np.asarray(covariance.value.blocks),
            "groups": covariance.value.groups,
        }
    return {**state, "value": covariance.value}


def covariance_from(state: State | None) -> Covariance | None:
    """Rebuild it from `covariance_state`."""
    if state is None:
        return None
    if "description" in state:
        return Covariance(_description_from(state["description"]), state["name"])
    value = BlockDiagonal(state["block"], state["groups"]) if "block" in state else state["value"]
    return Covariance(value, state["name"], state["scattered"])


def _description_state(family: AnyFamily) -> State:
    """Return a model's description, whose variables are names or else unknown (None)."""
    sources, settings = family._sources.items(), family._settings.items()
    indexes = {k: index_state(v) for k, v in settings if isinstance(v, pd.Index)}
    parts = {k: _description_state(v) for k, v in settings if isinstance(v, Family)}
    return {
        "kind": family._kind,
        "variables": {k: [s if isinstance(s, str) else None for s in own] for k, own in sources},
        "parameters": dict(family._parameters),
        "settings": {k: v for k, v in settings if k not in indexes and k not in parts},
        "indexes": indexes,
        "parts": parts,
    }


def _description_from(state: State) -> AnyFamily:
    sources = state["variables"].items()
    indexes = {k: index_from(v) for k, v in state["indexes"].items()}
    parts = {k: _description_from(v) for k, v in state["parts"].items()}
    return object.__new__(Family._kinds[state["kind"]])._changed(
        _sources={k: tuple(... if s is None else s for s in own) for k, own in sources},
        _parameters=state["parameters"],
        _settings=state["settings"] | indexes | parts,
    )
