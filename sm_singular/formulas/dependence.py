"""Whether a row's value of a factor depends on the other rows.

``np.log(x)`` can be computed on any rows apart from the rest, and ``x.cummax()`` cannot. Code that
is made only of operations known to act on each row alone needs no test. Any other code, such as a
user's function, is tested on the rows at hand: it is evaluated again with these rows among
others, and no row's value may change. So ``x.ffill()`` passes until a row has a gap.
"""

import ast
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from functools import reduce

import numpy as np
import pandas as pd

from ..linalg.arrays import Floats, Ints
from ..tolerances import SAME_SPREAD, SAME_VALUE
from .dtypes import NUMERIC, factorize, floats, kind_of
from .syntax import chain_of, parse_code

# Functions and methods of which every argument may have rows.
_FUNCTIONS = ("I", "te", np.where, np.clip, np.round, np.nan_to_num, abs)
_METHODS = ("abs", "between", "clip", "fillna", "isna", "mask", "notna", "pow", "round", "where")
# Functions whose first argument has the rows, and whose others are settings.
_WITH_SETTINGS = ("C", "bs", "cc", "center", "cr", "cs", "poly", "scale", "standardize", np.isin)
_DATE_FIELDS = ("year", "quarter", "month", "day", "dayofweek", "dayofyear", "hour", "minute")

# These bound the cost of a test: the variables that are varied, the distinct values that are
# set among copies, the copies around each, and the pieces into which all the rows are cut.
_VARIABLES, _VALUES, _COPIES, _PIECES = 8, 32, 32, 8
# The rows from which the size and the spread of the values are taken.
_SAMPLE = 1000

#: A factor's values on the rows of a frame: a row for each of its columns, with NaN where missing.
Evaluate = Callable[[pd.DataFrame], Floats]


def is_elementwise(
    python: str,
    variables: Collection[str],
    constants: Mapping[str, object],
    builtins: Mapping[str, object],
) -> bool:
    """Whether code is sure to act on each row alone; `builtins` are those of the engine."""
    names = {"abs": abs, **builtins, **constants}

    def has_rows(node: ast.AST) -> bool:
        return any(chain_of(part)[-1] in variables for part in ast.walk(node) if chain_of(part))

    def lookup(node: ast.AST) -> object:
        root, *attributes = ast.unparse(node).split(".")
        return reduce(lambda value, name: getattr(value, name, None), attributes, names.get(root))

    def is_among(function: object, known: tuple[object, ...]) -> bool:
        found = (builtins.get(each) if isinstance(each, str) else each for each in known)
        return function is not None and any(function is each for each in found)

    def safe(node: ast.AST) -> bool:
        if chain_of(node) and chain_of(node)[-1] in variables:
            return True
        match node:
            case ast.Constant():
                return True
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                whole = isinstance(op, ast.MatMult | ast.In | ast.NotIn)
                return not whole and safe(left) and safe(right)
            case ast.UnaryOp(_, value):
                return safe(value)
            case ast.Attribute(ast.Attribute(value, "dt"), field):
                return field in _DATE_FIELDS and safe(value)
            case ast.Subscript(value, ast.Tuple([ast.Slice(None, None, None), ast.Constant()])):
                return safe(value)
            case ast.Call(ast.Attribute(value, method), args, keywords) if has_rows(value):
                if method == "astype":
                    fits = [*map(ast.unparse, args)] in (["float"], ["int"])
                elif method == "isin":
                    fits = not has_rows(ast.Tuple([*args, *(k.value for k in keywords)]))
                else:
                    plain = all(k.arg in ("lower", "upper") and safe(k.value) for k in keywords)
                    fits = method in _METHODS and plain and all(map(safe, args))
                return fits and safe(value)
            case ast.Call(name, [first, *rest], keywords):
                function, others = lookup(name), [*rest, *(k.value for k in keywords)]
                has_edges = function is pd.cut and rest and isinstance(rest[0], ast.List)
                if has_edges or is_among(function, _WITH_SETTINGS):
                    return safe(first) and not any(map(has_rows, others))
                is_ufunc = isinstance(function, np.ufunc) and function.signature is None
                known = is_ufunc or is_among(function, _FUNCTIONS)
                return known and all(map(safe, [first, *others]))
        return not has_rows(node) and bool(chain_of(node)) and np.isscalar(lookup(node))

    return safe(parse_code(python))


def depends_on_other_rows(
    evaluate: Evaluate, frame: pd.DataFrame, values: Floats, earlier: Mapping[str, list[object]]
) -> bool:
    """Test a factor, which has `values` on `frame`, a frame of just its variables.

    `earlier` holds a few other rows of the data. Without them, a single row could show nothing.
    """
    if len(frame) == 0:
        return False
    with np.errstate(all="ignore"):
        if not _changes(evaluate, frame, values, earlier, False):
            return False
        # Labels that repeat can mislead code that aligns by them, so unless they mean something,
        # the test must also fail without them.
        is_named = any(name is not None for name in frame.index.names)
        return is_named or _changes(evaluate, frame, values, earlier, True)


def extreme_rows(column: pd.Series) -> dict[str, int]:
    """Return the positions of the "least" and "greatest" value and of a "gap", if there are any."""
    key = _sort_key(column)
    gaps = np.isnan(key)
    found = {"gap": int(gaps.argmax())} if gaps.any() else {}
    if not gaps.all():
        found.update(least=int(np.nanargmin(key)), greatest=int(np.nanargmax(key)))
    return found


def outer_rows(frame: pd.DataFrame) -> list[int]:
    """Return the positions of the `extreme_rows` of a frame's variables."""
    columns = (frame[name] for name in frame.columns[:_VARIABLES])
    return sorted({row for column in columns for row in extreme_rows(column).values()})


def _changes(
    evaluate: Evaluate,
    frame: pd.DataFrame,
    values: Floats,
    earlier: Mapping[str, list[object]],
    renumber: bool,
) -> bool:
    def attempt(rows: pd.DataFrame) -> Floats | None:
        with suppress(ValueError):
            return evaluate(rows.reset_index(drop=True) if renumber else rows)
        return None

    tolerances = _tolerances(values)
    if renumber and not _agree(attempt(frame), values, tolerances):
        return True
    if earlier:
        both = _with_earlier(earlier, frame)
        if (joint := attempt(both)) is not None:
            tolerances = _tolerances(joint)
            if not _agree(joint[:, -len(frame) :], values, tolerances):
                return True
            frame, values = both, joint
    outer = sorted({*outer_rows(frame), *extreme_rows(pd.Series(values[-1])).values()})
    for row in outer:
        # The row is doubled, since some functions squeeze a single one to a scalar.
        alone = attempt(frame.take([row, row]))
        may_fail = alone is None and np.isnan(values[:, row]).any()
        if not may_fail and not _agree(alone, values[:, [row, row]], tolerances):
            return True
    for rows, at, own in _rearranged(frame, outer):
        # Code may refuse the rows that were made up, and that says nothing of the real ones.
        found = attempt(rows)
        if found is not None and not _agree(found[:, at], values[:, own], tolerances):
            return True
    return False


def _rearranged(
    frame: pd.DataFrame, outer: list[int]
) -> Iterator[tuple[pd.DataFrame, slice, Ints]]:
    """Yield frames, where the real rows stand in each, and which rows of `frame` those are."""
    for name in frame.columns[:_VARIABLES]:
        key = _sort_key(frame[name])
        order = np.argsort(key)
        present = order[~np.isnan(key[order])]
        distinct = present[np.diff(key[present], prepend=np.nan) != 0]
        sample = np.union1d(outer, distinct[:: len(distinct) // _VALUES + 1]).astype(np.intp)
        # Each row stands among copies of itself that have the variable at one of its extremes.
        # That moves every mean, quantile and neighbour, also within the row's own group.
        copies, real = np.repeat(sample, _COPIES), slice(_COPIES // 2, None, _COPIES)
        for extreme in {*distinct[:1], *distinct[-1:]}:
            sources = np.full(len(copies), extreme)
            sources[real] = sample
            rows = frame.take(copies)
            rows[name] = frame[name].array.take(sources)
            yield rows, real, sample
        # A few rows of many may be the only ones that depend on the rest, so all take part once.
        if len(sample) < len(frame):
            for piece in np.array_split(order, min(_PIECES, len(frame) // 2)):
                yield frame.take(piece), slice(None), piece


def _with_earlier(earlier: Mapping[str, list[object]], frame: pd.DataFrame) -> pd.DataFrame:
    """Return `frame` after the `earlier` rows, which borrow the label of its first row."""
    count = len(next(iter(earlier.values())))
    columns = {
        name: pd.concat([pd.Series(own, dtype=object), frame[name].astype(object)]).infer_objects()
        for name, own in earlier.items()
    }
    labels = frame.index.take(np.maximum(np.arange(-count, len(frame)), 0))
    return pd.DataFrame({name: column.array for name, column in columns.items()}, labels)


def _tolerances(values: Floats) -> Floats:
    """Return for each column of a factor the change that is only rounding.

    They rest on medians, since the largest value may be a wild one.
    """
    found = np.zeros((len(values), 1))
    for j, column in enumerate(values[:, :: values.shape[1] // _SAMPLE + 1]):
        distinct = np.unique(column[np.isfinite(column)])
        if len(distinct):
            spread = np.abs(distinct - np.median(distinct))
            found[j] = SAME_VALUE * np.median(np.abs(distinct)) + SAME_SPREAD * np.median(spread)
    return found


def _agree(found: Floats | None, values: Floats, tolerances: Floats) -> bool:
    if found is None:
        return False
    near = np.abs(found - values) <= tolerances
    return bool((near | np.isclose(found, values, SAME_VALUE, 0.0, equal_nan=True)).all())


def _sort_key(column: pd.Series) -> Floats:
    """Return numbers in the order of a column's values, with NaN for the missing ones."""
    kind = kind_of(column)
    if kind in NUMERIC:
        return floats(column, str(column.name))
    if kind in ("date", "duration") and column.notna().any():
        return ((column - column.min()) / pd.Timedelta(1, "s")).to_numpy(float, na_value=np.nan)
    try:
        codes, distinct = factorize(column)
    except TypeError:
        # Lists and the like have no order.
        return np.where(column.isna(), np.nan, np.arange(len(column)))
    return np.append(np.argsort(np.argsort(list(map(str, distinct)))), np.nan)[codes]
