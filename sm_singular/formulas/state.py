"""Factors and layouts as plain data."""

from dataclasses import fields
from typing import Any

from .engine import Coding, Engine
from .factor import Factor
from .layout import Layout
from .levels import Levels
from .plain import pack, unpack
from .recipe import Recipe
from .syntax import Spelling


def save_factor(factor: Factor) -> dict[str, Any]:
    """Describe a factor."""
    recipe, levels = factor.recipe, factor.levels
    state = _save(factor, "recipe", "levels")
    state["recipe"] = _save(recipe, "engine", "spelling", "constants", "states")
    state["spelling"] = tuple(recipe.spelling)
    # One by one, so that a name that is lost can be told.
    state["constants"] = {name: pack(value) for name, value in recipe.constants.items()}
    state["states"] = {call: pack(learned) for call, learned in recipe.states.items()}
    state["levels"] = None if levels is None else _save(levels, "engine", "codings")
    # With the codings at hand, a design predicts even if its contrast cannot be restored.
    codings = {} if levels is None or levels.contrast is None else dict(levels.codings)
    state["codings"] = pack({reduced: tuple(coding) for reduced, coding in codings.items()})
    return state


def load_factor(state: dict[str, Any], engine: Engine) -> Factor:
    """Undo `save_factor`."""
    own = dict(state)
    recipe = Recipe(
        engine=engine,
        spelling=Spelling(*own.pop("spelling")),
        constants=_load(own.pop("constants")),
        states=_load(own.pop("states")),
        **_load(own.pop("recipe")),
    )
    codings = {reduced: Coding(*each) for reduced, each in unpack(own.pop("codings")).items()}
    saved = own.pop("levels")
    levels = None if saved is None else Levels(engine=engine, codings=codings, **_load(saved))
    return Factor(recipe=recipe, levels=levels, **_load(own))


def save_layout(layout: Layout) -> dict[str, Any]:
    """Describe a layout, but for its engine."""
    factors = {code: save_factor(factor) for code, factor in layout.factors.items()}
    return {**_save(layout, "engine", "factors"), "factors": factors}


def load_layout(state: dict[str, Any], engine: Engine) -> Layout:
    """Undo `save_layout`."""
    own = dict(state)
    factors = {code: load_factor(saved, engine) for code, saved in own.pop("factors").items()}
    return Layout(engine=engine, factors=factors, **_load(own))


def _save(record: Any, *skipped: str) -> dict[str, Any]:
    names = [field.name for field in fields(record) if field.name not in skipped]
    return {name: pack(getattr(record, name)) for name in names}


def _load(saved: dict[str, Any]) -> dict[str, Any]:
    return {name: unpack(packed) for name, packed in saved.items()}
