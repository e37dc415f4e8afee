"""Factors and layouts as plain data."""

from collections.abc import Iterable

from ..core.arrays import State
from .engine import Coding, Engine
from .factor import Factor
from .layout import Layout
from .levels import Levels
from .plain import pack, unpack
from .recipe import Recipe
from .syntax import Spelling


_FACTOR_KEYS = ("identity", "names", "pickers", "spare", "spans_intercept", "is_rowwise")
_EXPRESSION_KEYS = ("variables", "kinds", "categories", "mode")
_LEVELS_KEYS = ("code", "values", "origin", "is_wrapped", "contrast")
_LAYOUT_KEYS = ("terms", "pinned", "dropped")


def save_factor(factor: Factor) -> State:
    """Return a factor as plain data."""
    recipe, levels = factor.recipe, factor.levels
    # With the codings at hand, a design predicts even if its contrast cannot be restored.
    codings = {} if levels is None or levels.contrast is None else dict(levels.codings)
    return {
        **_save(factor, _FACTOR_KEYS),
        "recipe": _save(recipe, _EXPRESSION_KEYS),
        "spelling": (recipe.spelling.code, recipe.spelling.source, recipe.spelling.python),
        # One by one, so that a name that is lost can be told.
        "constants": {name: pack(value) for name, value in recipe.constants.items()},
        "states": {call: pack(learned) for call, learned in recipe.states.items()},
        "levels": None if levels is None else _save(levels, _LEVELS_KEYS),
        "codings": pack({reduced: (c.names, c.matrix) for reduced, c in codings.items()}),
    }


def load_factor(state: State, engine: Engine) -> Factor:
    """Undo `save_factor`."""
    recipe = Recipe(
        engine=engine,
        spelling=Spelling(*state["spelling"]),
        constants=_load(state["constants"], state["constants"]),
        states=_load(state["states"], state["states"]),
        **_load(state["recipe"], _EXPRESSION_KEYS),
    )
    codings = {reduced: Coding(*each) for reduced, each in unpack(state["codings"]).items()}
    saved = state["levels"]
    levels = saved and Levels(engine=engine, codings=codings, **_load(saved, _LEVELS_KEYS))
    return Factor(recipe, levels=levels, **_load(state, _FACTOR_KEYS))


def save_layout(layout: Layout) -> State:
    """Return a layout, without its engine, as plain data."""
    factors = {code: save_factor(factor) for code, factor in layout.factors.items()}
    return {**_save(layout, _LAYOUT_KEYS), "factors": factors}


def load_layout(state: State, engine: Engine) -> Layout:
    """Undo `save_layout`."""
    factors = {code: load_factor(saved, engine) for code, saved in state["factors"].items()}
    return Layout(engine=engine, factors=factors, **_load(state, _LAYOUT_KEYS))


def _save(record: object, keys: Iterable[str]) -> State:
    return {key: pack(getattr(record, key)) for key in keys}


def _load(saved: State, keys: Iterable[str]) -> State:
    return {key: unpack(saved[key]) for key in keys}
