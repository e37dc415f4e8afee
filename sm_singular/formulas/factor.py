"""One factor of a formula: what it learns from the first rows, and its value on any rows."""

import uuid
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Flags
from ..core.tolerances import SAME_VALUE
from .columns import NUMERIC, check_not_disguised, fetch, kind_of
from .engine import Engine
from .levels import Levels
from .recipe import Call, Recipe, Trainer, Wrapped
from .syntax import Spelling
from .values import Labels, Numbers, Pieces, split, to_labels, to_numbers


@dataclass(frozen=True, eq=False)
class Factor:
    """A factor with everything that it has learned.

    Attributes
    ----------
    identity : str
        Shared by factors that descend from one act of learning, and so agree on every row.
    names, pickers : tuple of str
        For a numeric factor, its columns and the code that selects each from its value.
    spare : int or None
        The column that a numeric factor gives up to an intercept, if it spans one.
    levels : Levels or None
        None for a numeric factor.
    is_rowwise : bool
        False if a row's value depends on the other rows, as in ``x - x.mean()``.
    """

    recipe: Recipe
    identity: str
    names: tuple[str, ...] = ()
    pickers: tuple[str, ...] = ()
    spare: int | None = None
    levels: Levels | None = None
    spans_intercept: bool = False
    is_rowwise: bool = True

    @property
    def spelling(self) -> Spelling:
        """How the factor is written."""
        return self.recipe.spelling

    def columns(self, reduced: bool) -> list[tuple[int, str]]:
        """The position and name of each column that the factor gives to a term."""
        if self.levels is not None:
            return list(enumerate(self.levels.coding(reduced).names))
        return [(j, name) for j, name in enumerate(self.names) if not reduced or j != self.spare]

    def evaluate(self, frame: pd.DataFrame) -> Numbers | Labels:
        """The factor's value on the rows of `frame`."""
        return self._evaluate(frame, self.levels is not None)

    def _evaluate(self, frame: pd.DataFrame, as_labels: bool) -> Numbers | Labels:
        code = self.spelling.code
        value, hidden = self.recipe.run(frame)
        if self.recipe.column is None:
            columns = _open(self.recipe, value, frame.index)[0].columns
        else:
            columns = [value]
        if as_labels:
            return to_labels(columns, code, hidden)
        if len(columns) != len(self.names):
            raise ValueError(f"{code!r} gives {len(columns)} columns, not {len(self.names)}.")
        return to_numbers(columns, code, hidden)

    def readable(self, frame: pd.DataFrame) -> Any:
        """The value as a labelled table of numbers, or as a Series of the levels themselves."""
        value = self.evaluate(frame)
        if isinstance(value, Numbers):
            return pd.DataFrame(np.where(value.missing, np.nan, value.matrix).T, frame.index)
        distinct = pd.Series([*value.distinct, None], dtype=object)
        return distinct.take(value.codes).set_axis(frame.index)


class Draft(NamedTuple):
    """A factor whose levels wait until it is known which rows the other factors lose."""

    factor: Factor
    value: Numbers | Labels
    wrapped: Wrapped | None

    def finish(self, missing: Flags) -> Factor:
        """Settle the levels, given all the missing rows."""
        if isinstance(self.value, Numbers):
            return self.factor
        engine, code = self.factor.recipe.engine, self.factor.spelling.code
        levels = Levels.learn(engine, code, self.value, self.wrapped, missing)
        return replace(self.factor, levels=levels)


def draft(
    engine: Engine,
    spelling: Spelling,
    frame: pd.DataFrame,
    scope: Mapping[str, Any],
    numeric: bool = False,
    trainer: Trainer = Call.train,
) -> Draft:
    """Evaluate a factor for the first time; with `numeric`, it may not become categorical."""
    code = spelling.code
    recipe, value, hidden = _train(Recipe.bind(engine, spelling, frame, scope), frame, trainer)
    pieces, wrapped, notes = _open(recipe, value, frame.index)
    if numeric and wrapped is not None:
        raise ValueError(f"{code!r} must be numeric, not categorical. Leave out the C().")
    kind = kind_of(pieces.columns[0]) if len(pieces.columns) == 1 else "float"
    is_number = kind in ("float", "integer", "complex", "duration") or (
        kind == "boolean" and not engine.booleans_are_levels
    )
    factor = Factor(recipe, uuid.uuid4().hex)
    result: Numbers | Labels
    if numeric or (wrapped is None and is_number):
        result = to_numbers(pieces.columns, code, hidden)
        spare = engine.spare_column(pieces.keys, notes)
        names = tuple(engine.numeric_names(code, pieces.keys, notes))
        factor = replace(factor, names=names, pickers=tuple(pieces.pickers), spare=spare)
        spans_intercept = spare is not None
    else:
        result = to_labels(pieces.columns, code, hidden)
        if wrapped is None and kind == "text":
            check_not_disguised(code, frame.index, result.codes, result.distinct)
        spans_intercept = wrapped is None or wrapped.spans_intercept
    is_rowwise = recipe.column is not None or _is_rowwise(factor, frame, result)
    factor = replace(factor, spans_intercept=spans_intercept, is_rowwise=is_rowwise)
    return Draft(factor, result, wrapped)


def _train(
    recipe: Recipe, frame: pd.DataFrame, trainer: Trainer
) -> tuple[Recipe, Any, Flags | None]:
    """Run a recipe in the first of its modes that suits it."""
    if recipe.column is not None:
        return recipe, *recipe.run(frame)
    try:
        trained = recipe.trained(frame, "float", trainer)
    except ValueError:
        for mode in ("exact", "array"):
            with suppress(ValueError):
                return recipe.trained(frame, mode, trainer)
        raise
    if {"integer", "category"}.intersection(recipe.kinds.values()):
        # Labels made from integers should read 200, not 200.0.
        pieces, wrapped, _ = _open(recipe, trained[1], frame.index)
        if wrapped is not None or any(kind_of(each) not in NUMERIC for each in pieces.columns):
            with suppress(ValueError):
                return recipe.trained(frame, "exact", trainer)
    return trained


def _open(recipe: Recipe, value: Any, index: pd.Index) -> tuple[Pieces, Wrapped | None, Any]:
    """The columns of a value, the ``C()`` around it if any, and the engine's notes on it."""
    if type(value).__name__ == "_CategoricalBox":
        # A user's function called patsy's C() itself.
        value = Wrapped(value.data, value.contrast, value.levels)
    wrapped = value if isinstance(value, Wrapped) else None
    try:
        value, notes = recipe.engine.unwrap(value if wrapped is None else wrapped.data)
    except ValueError as error:
        raise ValueError(f"{recipe.spelling.code!r} cannot be used: {error}.") from None
    return split(value, index, recipe.spelling.code), wrapped, notes


def _is_rowwise(factor: Factor, frame: pd.DataFrame, value: Numbers | Labels) -> bool:
    """Whether the rows with the extreme values keep them when they are evaluated alone.

    Means, ranks, quantiles and lags all fail this at one extreme or the other.
    """
    present = np.flatnonzero(~value.missing)
    if not len(present):
        return True
    scores = (value.codes if isinstance(value, Labels) else value.matrix[-1])[present]
    extremes = present[[scores.argmin(), scores.argmax()]]
    # What fills a gap, as x.fillna(x.mean()) does, shows only in a row that has one.
    gaps = (np.asarray(fetch(frame, name).isna())[present] for name in factor.recipe.kinds)
    for row in (*extremes, *(present[gap.argmax()] for gap in gaps if gap.any())):
        # The row is doubled, since some functions squeeze a single one to a scalar.
        try:
            with np.errstate(all="ignore"):
                alone = factor._evaluate(frame.take([row, row]), isinstance(value, Labels))
        except ValueError:
            return False
        if alone.missing.any() or not _agrees(value, row, alone, extremes):
            return False
    return True


def _agrees(value: Any, row: Any, alone: Any, extremes: Any) -> bool:
    if isinstance(value, Labels):
        return all(alone.distinct[j] == value.distinct[value.codes[row]] for j in alone.codes)
    sizes = np.abs(value.matrix[:, extremes])
    size = sizes[np.isfinite(sizes)].max(initial=0.0)
    return np.allclose(alone.matrix, value.matrix[:, [row]], rtol=0.0, atol=SAME_VALUE * size)
