"""One factor of a formula: what it learns from the first rows, and its value on any rows."""

import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import patsy.builtins

from ..linalg.arrays import Flags, Floats
from .dependence import depends_on_other_rows, outer_rows
from .dtypes import NUMERIC, check_not_disguised, factorize, floats, kind_of
from .engines.base import Computed, Engine, Keys
from .expression import Call, Expression, Trainer, Wrapped
from .levels import Labels, Levels, plain_values
from .syntax import Spelling

_PATSY_FACTOR = type(patsy.builtins.C([]))

# From this many columns, and up to this many rows, a frame is best converted as a whole.
_MANY_COLUMNS = 6
_FEW_ROWS = 256


class Numbers(NamedTuple):
    """A numeric factor; `matrix` has one row for each of its columns."""

    matrix: Floats
    missing: Flags


class ValueColumns(NamedTuple):
    """The columns of a value, and code that picks each out."""

    columns: list[pd.Series]
    keys: Keys
    pickers: tuple[str, ...]
    #: These two: the ``C()`` around the value if any, and the engine's notes on it.
    wrapped: Wrapped | None
    notes: object


def split(expression: Expression, value: Computed, index: pd.Index) -> ValueColumns:
    """Split a vector, matrix, table or dict of vectors into Series with the labels `index`."""
    code = expression.spelling.code
    if isinstance(value, _PATSY_FACTOR):
        # A user's function called patsy's C() itself.
        value = Wrapped(value.data, value.contrast, value.levels)
    wrapped = value if isinstance(value, Wrapped) else None
    try:
        value, notes = expression.engine.unwrap(value if wrapped is None else wrapped.data)
    except ValueError as error:
        raise ValueError(f"{code!r} cannot be used: {error}.") from None
    keys: list[object] | None
    if isinstance(value, pd.DataFrame):
        parts = [column for _, column in value.items()]
        keys, pickers = list(value.columns), [f".iloc[:, {j}]" for j in range(len(parts))]
    elif isinstance(value, Mapping):
        keys = [key for key in value if not str(key).startswith("__")]
        parts, pickers = [value[key] for key in keys], [f"[{key!r}]" for key in keys]
    elif not isinstance(value, pd.Series) and np.ndim(value) == 2:
        parts = list(np.asarray(value).T)
        keys = list(range(len(parts)))
        pickers = [f"[:, {j}]" for j in keys]
    else:
        parts, keys, pickers = [value], None, [""]
    columns = [_series(part, index, code) for part in parts]
    return ValueColumns(columns, keys, tuple(pickers), wrapped, notes)


def to_numbers(columns: list[pd.Series], code: str, hidden: Flags | None) -> Numbers:
    """Convert columns to float64; `hidden` flags more rows as missing."""
    if len(columns) == 1:
        matrix = floats(columns[0], code)[None]
        missing = np.isnan(matrix[0])
    else:
        matrix = np.array([floats(column, code) for column in columns])
        missing = np.isnan(matrix).any(axis=0)
    return Numbers(matrix, missing if hidden is None else missing | hidden)


def to_labels(columns: list[pd.Series], code: str, hidden: Flags | None) -> Labels:
    """Number the distinct values of one column; `hidden` flags more rows as missing."""
    if len(columns) != 1:
        raise ValueError(f"{code!r} is categorical, so it needs one column; got {len(columns)}.")
    try:
        codes, distinct = factorize(columns[0])
    except TypeError as error:
        raise ValueError(f"The values of {code!r} cannot serve as levels: {error}.") from error
    if hidden is not None:
        codes = np.where(hidden, -1, codes)
    return Labels(codes, distinct, isinstance(columns[0].dtype, pd.CategoricalDtype), codes < 0)


def _series(part: Computed, index: pd.Index, code: str) -> pd.Series:
    if isinstance(part, pd.Series) and part.index is index:
        return part
    if np.shape(part) != (len(index),):
        found = f"shape {np.shape(part)}" if np.ndim(part) else f"one {type(part).__name__}"
        raise ValueError(
            f"{code!r} must give a value for each of the {len(index)} rows, but gives {found}. "
            "Make its variables columns of the data."
        )
    if not isinstance(part, pd.Series):
        return pd.Series(part, index, copy=False)
    if part.index.equals(index):
        return part
    if not part.index.equals(pd.RangeIndex(len(index))):
        raise ValueError(f"{code!r} gives rows whose labels are not the data's, in their order.")
    return part.set_axis(index)


@dataclass(frozen=True, eq=False)
class TermFactor:
    """A factor with everything that it has learned."""

    expression: Expression
    #: The same in all copies of a factor that was learned once, which agree on every row.
    identity: str
    #: These two: for a numeric factor, its columns and the code that selects each from its value.
    names: tuple[str, ...] = ()
    pickers: tuple[str, ...] = ()
    #: The column that is left out beside an intercept, if a numeric factor spans one.
    spare: int | None = None
    #: None for a numeric factor.
    levels: Levels | None = None
    spans_intercept: bool = False
    #: False if a row's value depends on the other rows, as in ``x - x.mean()``.
    is_rowwise: bool = True
    #: The variables in a few of the first rows, if later rows must be tested for that.
    examples: Mapping[str, list[object]] = field(default_factory=dict)

    @property
    def spelling(self) -> Spelling:
        return self.expression.spelling

    def width(self, reduced: bool) -> int:
        """Return the number of columns that the factor gives to a term."""
        return len(self.columns(reduced)) if self.levels is None else self.levels.width(reduced)

    def columns(self, reduced: bool) -> list[tuple[int, str]]:
        """The position and name of each column that the factor gives to a term."""
        if self.levels is not None:
            return list(enumerate(self.levels.coding(reduced).names))
        return [(j, name) for j, name in enumerate(self.names) if not reduced or j != self.spare]

    def evaluate(self, frame: pd.DataFrame, as_labels: bool = False) -> Numbers | Labels:
        """Return the value on some rows; `as_labels` is for one whose levels are not yet set."""
        expression, code = self.expression, self.spelling.code
        value, hidden = expression.run(frame)
        columns = [value] if expression.column else split(expression, value, frame.index).columns
        if as_labels or self.levels is not None:
            return to_labels(columns, code, hidden)
        if len(columns) != len(self.names):
            raise ValueError(f"{code!r} gives {len(columns)} columns, not {len(self.names)}.")
        return to_numbers(columns, code, hidden)

    def depends_on_other_rows(self, frame: pd.DataFrame, value: Numbers | Labels) -> bool:
        """Whether the first rows or those of `frame`, which have this `value`, depend on others."""
        if not self.is_rowwise or self.expression.is_elementwise:
            return not self.is_rowwise
        numbering: dict[object, int] = {}

        def as_numbers(found: Numbers | Labels) -> Floats:
            if isinstance(found, Numbers):
                return np.where(found.missing, np.nan, found.matrix)
            numbers = [numbering.setdefault(level, len(numbering)) for level in found.distinct]
            return np.array([*numbers, np.nan])[None, found.codes]

        def evaluate(rows: pd.DataFrame) -> Floats:
            return as_numbers(self.evaluate(rows, isinstance(value, Labels)))

        own = frame[list(self.expression.kinds)]
        return depends_on_other_rows(evaluate, own, as_numbers(value), self.examples)

    def tested(self, frame: pd.DataFrame, value: Numbers | Labels) -> "TermFactor":
        """Return the factor with `is_rowwise` and `examples` set from its first rows."""
        if self.expression.is_elementwise:
            return self
        if self.depends_on_other_rows(frame, value):
            return replace(self, is_rowwise=False)
        own = frame[list(self.expression.kinds)]
        rows = np.array(outer_rows(own), np.intp)
        return replace(self, examples={name: plain_values(own[name], rows) for name in own.columns})

    def readable(self, frame: pd.DataFrame) -> pd.DataFrame | pd.Series:
        """The value as a labelled table of numbers, or as a Series of the levels themselves."""
        value = self.evaluate(frame)
        if isinstance(value, Numbers):
            return pd.DataFrame(np.where(value.missing, np.nan, value.matrix).T, frame.index)
        distinct = pd.Series([*value.distinct, None], dtype=object)
        return distinct.take(value.codes).set_axis(frame.index)


def plain_columns(factors: Sequence[TermFactor], frame: pd.DataFrame) -> dict[TermFactor, Numbers]:
    """Read at once the factors that are numeric columns of a short frame.

    On few rows, making a Series of each column would be most of the work.
    """
    factors = [f for f in factors if f.expression.column is not None and f.levels is None]
    if len(factors) < _MANY_COLUMNS or len(frame) > _FEW_ROWS or not frame.columns.is_unique:
        return {}
    dtypes = zip(frame.columns.tolist(), frame.dtypes.to_numpy(), strict=True)
    places: dict[object, int] = {
        name: j
        for j, (name, dtype) in enumerate(dtypes)
        if isinstance(dtype, np.dtype) and dtype.kind in "fiub"
    }
    factors = [factor for factor in factors if factor.expression.column in places]
    at = [places[factor.expression.column] for factor in factors]
    if len(places) == frame.shape[1]:
        matrix = frame.to_numpy(float).T[at]
    else:
        matrix = frame.take(at, axis=1).to_numpy(float).T
    return dict(zip(factors, map(Numbers, matrix[:, None], np.isnan(matrix)), strict=True))


class PendingFactor(NamedTuple):
    """An evaluated factor whose levels are not set, since they depend on which rows are missing."""

    factor: TermFactor
    value: Numbers | Labels
    wrapped: Wrapped | None

    def finish(self, missing: Flags) -> TermFactor:
        """Set the levels, given all the missing rows."""
        if isinstance(self.value, Numbers):
            return self.factor
        engine, code = self.factor.expression.engine, self.factor.spelling.code
        levels = Levels.learn(engine, code, self.value, self.wrapped, missing)
        return replace(self.factor, levels=levels)


def new_factor(
    engine: Engine,
    spelling: Spelling,
    frame: pd.DataFrame,
    scope: Mapping[str, object],
    numeric: bool = False,
    trainer: Trainer = Call.train,
) -> PendingFactor:
    """Evaluate a factor for the first time; with `numeric`, it may not become categorical."""
    code = spelling.code
    bound = Expression.bind(engine, spelling, frame, scope)
    expression, value, hidden = _train(bound, frame, trainer)
    columns, keys, pickers, wrapped, notes = split(expression, value, frame.index)
    if numeric and wrapped is not None:
        raise ValueError(f"{code!r} must be numeric, not categorical. Leave out the C().")
    kind = kind_of(columns[0]) if len(columns) == 1 else "float"
    is_number = kind in ("float", "integer", "complex", "duration") or (
        kind == "boolean" and not engine.booleans_are_levels
    )
    factor = TermFactor(expression, uuid.uuid4().hex)
    result: Numbers | Labels
    if numeric or (wrapped is None and is_number):
        result = to_numbers(columns, code, hidden)
        names, spare = engine.name_columns(code, keys, notes)
        factor = replace(factor, names=tuple(names), pickers=pickers, spare=spare)
        spans_intercept = spare is not None
    else:
        result = to_labels(columns, code, hidden)
        if wrapped is None and kind == "text":
            check_not_disguised(code, frame.index, result.codes, result.distinct)
        spans_intercept = wrapped is None or wrapped.spans_intercept
    factor = replace(factor, spans_intercept=spans_intercept).tested(frame, result)
    return PendingFactor(factor, result, wrapped)


def _train(
    expression: Expression, frame: pd.DataFrame, trainer: Trainer
) -> tuple[Expression, Computed, Flags | None]:
    """Run an expression in the first of its modes that suits it."""
    if expression.column is not None:
        return expression, *expression.run(frame)
    try:
        trained = expression.trained(frame, "float", trainer)
    except ValueError:
        for mode in ("exact", "array"):
            with suppress(ValueError):
                return expression.trained(frame, mode, trainer)
        raise
    if {"integer", "category"}.intersection(expression.kinds.values()):
        # Labels made from integers should read 200, not 200.0.
        found = split(expression, trained[1], frame.index)
        if found.wrapped is not None or any(kind_of(each) not in NUMERIC for each in found.columns):
            with suppress(ValueError):
                return expression.trained(frame, "exact", trainer)
    return trained
