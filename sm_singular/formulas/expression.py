"""Run the code of one factor, on the rows that it learns from or on any others."""

import builtins
import copy
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..linalg.arrays import Flags, Ints, State
from ..messages import least_numeric, listing, missing_column_hint, name_rows
from .dependence import is_elementwise
from .dtypes import NUMERIC, fetch, floats, holds_numbers, kind_of
from .engines.base import Computed, Engine, Transform
from .syntax import CALL_HOOK, Spelling, compiled, references, whole_path
from .variables import LABELLED, columns_of, reassemble, row_count

_LARGEST_EXACT_INTEGER = 2**53


class Unavailable(NamedTuple):
    """Stands for a value that could not be restored, and lets it be saved again."""

    packed: object
    reason: str


def require(value: Computed, name: str) -> Computed:
    """Return a restored value, or explain why there is none."""
    if isinstance(value, Unavailable):
        raise ValueError(
            f"The formula needs {name!r}, which was not restored with the saved model: "
            f"{value.reason}. Define it at the top level of an importable module, and refit."
        )
    return value


class Wrapped(NamedTuple):
    """The arguments of ``C()``."""

    data: Computed
    contrast: object = None
    levels: Iterable[object] | None = None
    spans_intercept: bool = True


class Call(NamedTuple):
    """One call of a stateful function, on the rows that have a value.

    `key` tells it from the formula's other calls, and `by_row` marks the arguments with rows.
    """

    engine: Engine
    key: tuple[str, str]
    function: Transform
    args: tuple[Computed, ...]
    kwargs: State
    by_row: tuple[bool, ...]

    def train(self) -> State:
        """What the function learns from these rows."""
        return self.engine.train(self.function, self.args, self.kwargs)


#: Supplies the state of a stateful call, or raises `NeedsAllRows`.
Trainer: TypeAlias = Callable[[Call], State]


class NeedsAllRows(Exception):
    """A stateful function must see other rows before it can give a value."""


@dataclass(frozen=True, eq=False)
class Expression:
    """A factor's code, with all that it needs besides the rows."""

    engine: Engine
    spelling: Spelling
    #: The frame columns behind each path in the code.
    variables: dict[str, tuple[str, ...]]
    #: These two: what each column held at first, so that later rows are read alike whatever their
    #: dtype.
    kinds: dict[str, str]
    categories: dict[str, tuple[list[object], bool]]
    #: These two: the names taken from the scope, and what each stateful call learned.
    constants: dict[str, object]
    states: dict[str, State] = field(default_factory=dict)
    #: Numbers reach the code as float64 Series, which cannot overflow; or with integers and
    #: categoricals kept, for code that makes labels or needs integers; or as plain arrays.
    mode: str = "float"

    @classmethod
    def bind(
        cls, engine: Engine, spelling: Spelling, frame: pd.DataFrame, scope: Mapping[str, object]
    ) -> "Expression":
        """Look up each name in the frame, then the scope, then the built-in functions."""
        variables, constants = {}, {}
        for root, paths, _ in references(spelling.python):
            path = next((path for path in paths if columns_of(path, frame)), None)
            is_builtin = root in engine.builtins or (
                hasattr(builtins, root) and paths != (spelling.python,)
            )
            if path is not None:
                variables[path] = columns_of(path, frame)
            elif root in scope and (paths or callable(scope[root]) or not is_builtin):
                constants[root] = _snapshot(scope[root])
            elif not is_builtin:
                raise ValueError(
                    f"The formula uses {root!r}, which is neither a column of the data nor a name "
                    f"in the caller's scope.{missing_column_hint(root, frame)}"
                )
        columns = {name: fetch(frame, name) for names in variables.values() for name in names}
        kinds = {name: kind_of(column) for name, column in columns.items()}
        categories = {
            name: (column.cat.categories.tolist(), bool(column.cat.ordered))
            for name, column in columns.items()
            if kinds[name] == "category"
        }
        return cls(engine, spelling, variables, kinds, categories, constants)

    @cached_property
    def column(self) -> str | None:
        """The frame column that the factor is, if it is no more than that."""
        path = whole_path(self.spelling.python)
        return path if path is not None and self.variables.get(path) == (path,) else None

    @cached_property
    def is_elementwise(self) -> bool:
        """Whether the code is sure to act on each row alone."""
        return self.column is not None or is_elementwise(
            self.spelling.python, self.variables, self.constants, self.engine.builtins
        )

    def trained(
        self, frame: pd.DataFrame, mode: str, trainer: Trainer
    ) -> tuple["Expression", Computed, Flags | None]:
        """Learn from `frame` in this mode; returns the new expression and what `run` would."""
        expression = replace(self, mode=mode, states={})
        return expression, *expression.run(frame, trainer)

    def run(
        self, frame: pd.DataFrame, trainer: Trainer | None = None
    ) -> tuple[Computed, Flags | None]:
        """The factor's value, and flags for any missing rows that the value does not show."""
        if self.column is not None:
            return fetch(frame, self.column), None
        hook = _Hook(self, len(frame), trainer)
        code, placeholders = compiled(self.spelling.python, tuple(self.variables))
        names = {**self.engine.builtins, CALL_HOOK: hook}
        names.update((name, require(value, name)) for name, value in self.constants.items())
        for placeholder, (path, is_label) in placeholders.items():
            columns = {name: fetch(frame, name) for name in self.variables[path]}
            if not is_label:
                columns = {name: self._read(name, raw, hook) for name, raw in columns.items()}
            value = reassemble(path, columns)
            names[placeholder] = np.asarray(value) if self.mode == "array" else value
        try:
            return eval(code, names), hook.missing
        except NeedsAllRows:
            raise
        except Exception as error:
            text = [name for name, kind in self.kinds.items() if kind == "text"]
            hint = ""
            if text:
                cells = fetch(frame, text[0]).dropna()
                worst = cells[least_numeric(cells)]
                hint = (
                    f" Note that {text[0]!r} holds text, not numbers: {listing(worst.iloc[:1])} in "
                    f"{name_rows(worst.index, np.arange(len(worst)))}."
                )
            raise ValueError(
                f"{self.spelling.code!r} cannot be evaluated: "
                f"{type(error).__name__}: {str(error).rstrip('.')}.{hint}"
            ) from error

    def _read(self, name: str, column: pd.Series, hook: "_Hook") -> pd.Series:
        kind = self.kinds[name]
        if kind == "category":
            known, ordered = self.categories[name]
            if self.mode != "float" or not holds_numbers(pd.Series(known)):
                return _as_categorical(column, known, ordered)
        elif kind == "text":
            if kind_of(column) in NUMERIC and column.notna().any():
                raise ValueError(f"{name!r} held text when the model was fitted, but has numbers.")
            values = column.to_numpy(object, copy=True)
            values[pd.isna(values)] = np.nan
            return pd.Series(values, column.index, dtype=object, name=name)
        elif kind not in NUMERIC:
            return column.copy()
        numbers: np.ndarray = floats(column, name)
        if kind == "boolean":
            absent = np.isnan(numbers)
            wrong = ~absent & (numbers != 0) & (numbers != 1)
            if wrong.any():
                raise ValueError(
                    f"{name!r} was boolean when the model was fitted, but has other values in "
                    f"{name_rows(column.index, wrong)}."
                )
            hook.flag(name, absent)
            numbers = numbers == 1
        elif kind == "integer" and self.mode != "float":
            if column.dtype.kind == "i" and not column.hasnans:
                numbers = column.to_numpy(np.int64)
            elif ((np.abs(numbers) < _LARGEST_EXACT_INTEGER) & (numbers == numbers.round())).all():
                numbers = numbers.astype(np.int64)
        # A copy, because the formula's functions may write to their arguments.
        return pd.Series(numbers, column.index, name=name, copy=True)


class _Hook:
    """Makes the calls of one run of an expression, and handles ``C()`` and stateful functions."""

    def __init__(self, expression: Expression, rows: int, trainer: Trainer | None) -> None:
        self._expression = expression
        self._rows = rows
        self._trainer = trainer
        self._calls: Counter[str] = Counter()
        self._hidden: list[tuple[str, Flags]] = []
        self.missing: Flags | None = None

    def flag(self, text: str, rows: Flags) -> None:
        """Note that the code `text` has no value in some rows, though it shows one."""
        self._hidden.append((text, rows))
        self.missing = rows if self.missing is None else self.missing | rows

    def __call__(
        self, text: str, function: Transform, /, *args: Computed, **kwargs: Computed
    ) -> object:
        engine, states = self._expression.engine, self._expression.states
        if function is engine.builtins["C"]:
            return _wrap(*args, **kwargs)
        if not getattr(function, engine.stateful_mark, None):
            return function(*args, **kwargs)
        key = f"{text} #{self._calls[text]}" if self._calls[text] else text
        self._calls[text] += 1

        # One NaN would spoil a mean or the knots for every row, so such rows are kept out.
        absent = np.zeros(self._rows, bool)
        for argument in filter(self._has_rows, args):
            gaps = np.asarray(pd.isna(argument))
            absent |= gaps if gaps.ndim == 1 else gaps.any(axis=1)
        for inner, rows in self._hidden:
            if inner != text and re.search(rf"(?<!\w){re.escape(inner)}(?!\w)", text):
                absent |= rows
        complete = filled = args
        if absent.any():
            self.flag(text, absent)
            present = np.flatnonzero(~absent)
            if len(present):
                stand_ins = np.where(absent, present[0], np.arange(self._rows))
                complete = tuple(self._take(argument, present) for argument in args)
                filled = tuple(self._take(argument, stand_ins) for argument in args)
        if self._trainer is not None:
            name, by_row = (self._expression.spelling.code, key), tuple(map(self._has_rows, args))
            states[key] = self._trainer(Call(engine, name, function, complete, kwargs, by_row))
        return engine.apply(function, require(states[key], text), filled, kwargs)

    def _has_rows(self, argument: object) -> bool:
        return isinstance(argument, (np.ndarray, *LABELLED)) and row_count(argument) == self._rows

    def _take(self, argument: Computed, rows: Ints) -> Computed:
        if not self._has_rows(argument):
            return argument
        taken = argument.take(rows, axis=0)
        if isinstance(taken, LABELLED) and len(rows) == self._rows:
            taken.index = argument.index
        return taken


def _wrap(
    data: object,
    contrast: object = None,
    levels: Iterable[object] | None = None,
    *,
    contrasts: object = None,
    spans_intercept: bool = True,
) -> Wrapped:
    """``C()``, under either engine's names for its arguments."""
    inner = data if isinstance(data, Wrapped) else Wrapped(data)
    given = [each for each in (contrast, contrasts, inner.contrast) if each is not None]
    levels = inner.levels if levels is None else levels
    return Wrapped(inner.data, given[0] if given else None, levels, spans_intercept)


def _snapshot(value: object) -> object:
    """A copy of a constant that its owner could go on to change."""
    if callable(value):
        return value
    try:
        return copy.deepcopy(value)
    except Exception:
        # Modules and patsy's contrasts refuse to be copied.
        return value


def _as_categorical(column: pd.Series, known: list[object], ordered: bool) -> pd.Series:
    """The column with the first categories in their first order, on which codes and `<` rest."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.tolist() == known:
        return column.cat.as_ordered() if ordered else column.copy()
    values = column.astype(object)
    extra = values[values.notna() & ~values.isin(known)].unique().tolist()
    # A new category has no place in the order, so comparing it must fail.
    dtype = pd.CategoricalDtype([*known, *extra], ordered and not extra)
    return values.astype(dtype)
