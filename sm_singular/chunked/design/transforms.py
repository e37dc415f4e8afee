"""What a stateful transform needs to know of the data, gathered chunk by chunk.

Centring and scaling need moments, and a spline with given knots needs the range. Any other
transform is handed the whole of its argument, which is kept for that at eight bytes a number.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from ...core.reduced import Moments
from ...formulas.engines.base import Computed
from ...formulas.expression import Call, NeedsAllRows
from ...formulas.variables import LABELLED
from ...linalg.arrays import Floats, State

Key: TypeAlias = tuple[str, str]

NOTHING, MOMENTS, RANGE, ROWS = "nothing", "moments", "range", "rows"

_SCALINGS = ("center", "scale", "standardize")
_SPLINES = ("bs", "cr", "cs", "cc")


@dataclass(frozen=True, eq=False)
class TransformSummary:
    """One call of a stateful transform, with the statistics of some chunks that it needs."""

    #: With no rows left in its arguments.
    call: Call
    #: The function's name if it is the engine's own.
    name: str
    need: str
    #: The moments of each column, the two ends, or the arguments of each chunk. It is empty while
    #: no row has had a value.
    statistics: tuple[Computed, ...]

    @classmethod
    def of(cls, call: Call) -> "TransformSummary":
        """Take from one chunk's call what its function needs."""
        known = (n for n in (*_SCALINGS, *_SPLINES, "poly") if call.by_row[:1] == (True,))
        name = next((n for n in known if call.engine.builtins.get(n) is call.function), "")
        if name:
            call = call._replace(by_row=(True, *[False] * (len(call.args) - 1)))
        need = _need(name, _settings(call)) if name else ROWS
        data = [arg for arg, flag in zip(call.args, call.by_row, strict=True) if flag]
        statistics: tuple[Computed, ...] = ()
        # A chunk in which no row has a value arrives with its NaN.
        if data and not any(np.asarray(pd.isna(arg)).any() for arg in data):
            if need == MOMENTS:
                columns = np.asarray(data[0], float).reshape(len(data[0]), -1).T
                statistics = tuple(Moments.of(column) for column in columns)
            elif need == RANGE:
                statistics = np.asarray(data[0]).min(), np.asarray(data[0]).max()
            elif need == ROWS:
                statistics = ([_unlabelled(arg) for arg in data],)
        args = tuple(
            np.empty((0, *np.shape(arg)[1:])) if flag else arg
            for arg, flag in zip(call.args, call.by_row, strict=True)
        )
        return cls(call._replace(args=args), name, need, statistics)

    def merged(self, other: "TransformSummary") -> "TransformSummary":
        if not _same((self.call.args, self.call.kwargs), (other.call.args, other.call.kwargs)):
            raise ValueError(
                f"The settings of {self.call.key[1]} differ from chunk to chunk, so they depend "
                "on which rows are read together. Write them as constants, and give the data as "
                "the first argument."
            )
        statistics = (*self.statistics, *other.statistics)
        if self.need == RANGE and statistics:
            statistics = min(statistics), max(statistics)
        elif self.need == MOMENTS and self.statistics and other.statistics:
            statistics = tuple(map(Moments.merge, self.statistics, other.statistics))
        return replace(self, statistics=statistics)

    def state(self) -> State:
        """Return what the function would learn from all the rows at once."""
        call = self.call
        if not self.statistics:
            raise ValueError(f"There are no rows from which {call.key[1]} could learn.")
        if self.need == MOMENTS:
            return _scaling(call, self.name, *np.array(self.statistics).T)
        if self.need == RANGE:
            data = iter([np.array(self.statistics)])
        else:
            data = (_stacked(pieces) for pieces in zip(*self.statistics, strict=True))
        args = [next(data) if f else arg for arg, f in zip(call.args, call.by_row, strict=True)]
        try:
            return dict(call._replace(args=tuple(args)).train())
        except Exception as error:
            raise ValueError(
                f"{call.key[0]!r} cannot be evaluated: {type(error).__name__}: {error}"
            ) from error


@dataclass(eq=False)
class ChunkTrainer:
    """A `Trainer` that returns what is `learned`, and summarises the other calls."""

    learned: Mapping[Key, State]
    transforms: dict[Key, TransformSummary] = field(default_factory=dict)

    def __call__(self, call: Call) -> State:
        if call.key in self.learned:
            return self.learned[call.key]
        self.transforms[call.key] = summary = TransformSummary.of(call)
        if summary.need != NOTHING:
            raise NeedsAllRows
        return call.train()


def _settings(call: Call) -> State:
    """Return the arguments of one of the engine's own functions by name, with the defaults."""
    bound = call.engine.signature(call.function).bind(*call.args, **call.kwargs)
    bound.apply_defaults()
    return bound.arguments


def _need(name: str, settings: State) -> str:
    if name == "poly":
        return NOTHING if settings["raw"] else ROWS
    if name in _SCALINGS:
        return MOMENTS
    if settings["knots"] is None or isinstance(settings.get("constraints"), str):
        return ROWS
    unbounded = settings["lower_bound"] is None or settings["upper_bound"] is None
    return RANGE if unbounded else NOTHING


def _scaling(call: Call, name: str, counts: Floats, means: Floats, squares: Floats) -> State:
    """Write moments as the state of `center`, `scale` or `standardize`.

    The keys are the engines' own. Neither takes moments, and rows made up to have these would lose
    the digits of a small spread beside a large mean. test_chunk_fits.py fails if the keys change.
    """
    n = int(counts[0])
    if call.engine.key == "patsy":
        if name == "center":
            return call._replace(args=(means[None],)).train()
        return {"current_n": n, "current_mean": means, "current_M2": squares}
    if call.args[0].ndim == 1:
        means, squares = means[0], squares[0]
    settings = _settings(call)
    ddof, centre = settings.get("ddof", 1), settings.get("center", True)
    scale = settings.get("scale", settings.get("rescale", False))
    centre = means if centre is True else None if centre is False else np.array(centre)
    if scale is True:
        offset = means if centre is None else means - centre
        scale = np.sqrt((squares + n * offset**2) / (n - ddof))
    return {"ddof": ddof, "center": centre, "scale": None if scale is False else scale}


def _unlabelled(data: Computed) -> Computed:
    return data.reset_index(drop=True).copy() if isinstance(data, LABELLED) else np.array(data)


def _stacked(pieces: tuple[Computed, ...]) -> Computed:
    if isinstance(pieces[0], LABELLED):
        return pd.concat(pieces, ignore_index=True)
    return np.concatenate(pieces)


def _same(a: Computed, b: Computed) -> bool:
    if isinstance(a, dict) and isinstance(b, dict):
        return _same(list(a.items()), list(b.items()))
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    # Other objects are made anew for each chunk, and need not compare equal.
    comparable = np.isscalar(a) or isinstance(a, (np.ndarray, pd.Index, *LABELLED))
    return np.array_equal(a, b) if comparable else type(a) is type(b)
