"""The levels of a categorical factor, and how they change as rows come and go."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..limits import check_design
from ..linalg.arrays import Flags, Floats, Ints
from ..messages import listing, name_rows
from .dtypes import is_number, plain_scalar
from .engines.base import Coding, Engine
from .expression import Wrapped, require

FEWER_COLUMNS = "Use fewer terms or fewer levels, or move a factor from the formula to absorb="
CONTRAST_MODULES = ("patsy.contrasts", "formulaic.transforms.contrasts")

# The attributes by which the engines' contrasts single out a level.
_NAMING_ATTRIBUTES = ("reference", "omit", "base")


def plain_values(column: pd.Series, rows: Ints) -> list[object]:
    """Return some values of a column as Python objects, with None for the missing ones."""
    taken = column.array.take(rows)
    pairs = zip(taken, taken.isna(), strict=True)
    return [None if absent else plain_scalar(value) for value, absent in pairs]


class Labels(NamedTuple):
    """A categorical factor; `codes` index `distinct`, and are -1 where there is no value."""

    codes: Ints
    distinct: list[object]
    is_categorical: bool
    missing: Flags

    def used(self, missing: Flags) -> Ints:
        """How many of the rows that are not `missing` hold each distinct value."""
        return np.bincount(self.codes[~missing], minlength=len(self.distinct))


@dataclass(frozen=True, eq=False)
class Levels:
    """Ordered levels and their contrast."""

    engine: Engine
    code: str
    values: tuple[object, ...]
    #: Levels that were seen follow the rows. Those of a pandas categorical never leave, and those
    #: listed (by ``levels=``, or as False and True) never change.
    origin: str
    #: Whether the formula asked for a factor with ``C()``.
    is_wrapped: bool
    contrast: object
    #: Values that the first rows had only where another variable was missing.
    left_out: tuple[object, ...] = ()
    codings: dict[bool, Coding] = field(default_factory=dict)

    @classmethod
    def learn(
        cls, engine: Engine, code: str, labels: Labels, wrapped: Wrapped | None, missing: Flags
    ) -> "Levels":
        """Find the levels; `missing` flags the rows that the fit loses, which bring none."""
        contrast = None if wrapped is None else wrapped.contrast
        if isinstance(contrast, np.ndarray):
            contrast = contrast.copy()
        levels = cls(engine, code, (), "seen", wrapped is not None, contrast)
        if wrapped is not None and wrapped.levels is not None:
            levels = levels._with([plain_scalar(level) for level in wrapped.levels], "listed")
            if len(levels.positions) < len(levels.values):
                raise ValueError(f"The levels= of {code!r} repeat a level.")
        elif labels.is_categorical:
            levels = levels._with(labels.distinct, "categorical")
        elif engine.booleans_are_levels and {type(value) for value in labels.distinct} == {bool}:
            levels = levels._with((False, True), "listed")
        else:
            levels = levels._seen(labels, labels.missing if missing.all() else missing)
        if not levels.values:
            raise ValueError(f"There are no rows in which {code!r} has a value.")
        levels._check_size(len(missing), len(levels.values))
        return levels

    def _seen(self, labels: Labels, missing: Flags) -> "Levels":
        """Return the levels of the rows that are not `missing`, and any that the contrast needs."""
        named = self._named()
        kept: list[object] = []
        left_out: list[object] = []
        present, complete = labels.used(labels.missing).tolist(), labels.used(missing).tolist()
        for level, count, fitted in zip(labels.distinct, present, complete, strict=True):
            if count:
                (kept if fitted or level in named else left_out).append(level)
        self._check_size(len(missing), len(kept))
        levels = replace(self._with(self.engine.sort_levels(kept)), left_out=tuple(left_out))
        if not left_out or levels._fits_contrast():
            return levels
        return self._with(self.engine.sort_levels(kept + left_out))

    @cached_property
    def positions(self) -> dict[object, int]:
        return {level: j for j, level in enumerate(self.values)}

    def width(self, reduced: bool) -> int:
        """Return the number of columns, if possible without making them."""
        return len(self.values) - reduced if self._is_square else len(self.coding(reduced).names)

    def rows_left_out(self, labels: Labels) -> Flags:
        """Flag the rows whose value was left out, and has not become a level since."""
        absent = {level for level in self.left_out if level not in self.positions}
        return np.array([*(value in absent for value in labels.distinct), False])[labels.codes]

    def coding(self, reduced: bool) -> Coding:
        """The factor's columns, with one fewer than its levels if `reduced`."""
        if reduced not in self.codings:
            contrast = require(self.contrast, f"the contrast of {self.code}")
            try:
                names, matrix = self.engine.coding(self.code, self.values, contrast, reduced)
                if matrix.shape[1] != len(self.values):
                    raise ValueError(f"it has {matrix.shape[1]} rows.")
            except Exception as error:
                raise ValueError(
                    f"The contrast of {self.code!r} does not fit the levels "
                    f"{listing(self.values)}: {error}"
                ) from error
            self.codings[reduced] = Coding(names, np.array(matrix, float, order="C"))
        return self.codings[reduced]

    def locate(self, labels: Labels, missing: Flags, index: pd.Index) -> Ints:
        """Each row's position among the levels; arbitrary in rows that are `missing`."""
        lookup = [self.positions.get(value, -1) for value in labels.distinct]
        found = np.array([*lookup, -1])[labels.codes]
        found[missing] = 0
        unseen = found < 0
        if unseen.any():
            new = [labels.distinct[j] for j in np.unique(labels.codes[unseen])]
            raise ValueError(
                f"{self.code!r} has the unseen level {listing(new)} in {name_rows(index, unseen)}."
                f" Its levels are {listing(self.values)}.{self._type_mismatch(new)}"
            )
        return found

    def joined_by(
        self, labels: Labels, missing: Flags, counts: Ints, keep_meaning: bool
    ) -> "Levels":
        """The levels once rows join those in `counts`; `self` if they bring none that may enter.

        With `keep_meaning`, no column may change on the old levels. That is needed where single
        columns were dropped: a new reference would silently merge other levels than before.
        """
        if self.origin == "listed" or all(value in self.positions for value in labels.distinct):
            return self
        used = [labels.distinct[j] for j in np.flatnonzero(labels.used(missing))]
        new = self._like_the_rest([value for value in used if value not in self.positions])
        self._check_size(int(counts.sum()) + len(missing), len(self.values) + len(new))
        if not new or self._type_mismatch(new):
            return self
        both_categorical = labels.is_categorical and self.origin == "categorical"
        if both_categorical and set(self.values) <= set(labels.distinct):
            usual = self._with(labels.distinct, "categorical")
        else:
            usual = self._with(self.engine.sort_levels([*self.values, *new]), "seen")
            if self.origin == "categorical":
                # Concatenated with other values it is a plain column, without unused levels.
                unused = (self.values[j] for j in np.flatnonzero(counts == 0))
                usual = usual.without([level for level in unused if level not in used], False)
        if not keep_meaning:
            return usual
        new = self.engine.sort_levels(new)
        at_ends = (self._with(order) for order in ([*self.values, *new], [*new, *self.values]))
        for candidate in (usual, *at_ends):
            if self._means_the_same(candidate):
                return candidate
        raise ValueError(
            f"The new level {listing(new)} would change what the columns of {self.code!r} mean, "
            "and single columns were dropped from the design. Add the rows before dropping them."
        )

    def without(self, emptied: Iterable[object], keep_meaning: bool) -> "Levels":
        """The levels once the last rows of `emptied` are gone; `self` if all must stay."""
        if self.origin != "seen":
            return self
        named, levels = self._named(), self
        for level in emptied:
            if level in named or len(levels.values) == 1:
                continue
            candidate = levels._with([value for value in levels.values if value != level])
            if candidate._fits_contrast() and (not keep_meaning or self._means_the_same(candidate)):
                levels = candidate
        return levels

    def _named(self) -> list[object]:
        """Return the levels that the contrast singles out."""
        contrast = require(self.contrast, f"the contrast of {self.code}")
        return [getattr(contrast, name, None) for name in _NAMING_ATTRIBUTES]

    @property
    def _is_square(self) -> bool:
        """Whether the contrast is sure to give a column for each level, less one if reduced."""
        kind = self.contrast if isinstance(self.contrast, type) else type(self.contrast)
        is_given = kind.__name__ in ("ContrastMatrix", "CustomContrasts")
        return self.contrast is None or (kind.__module__ in CONTRAST_MODULES and not is_given)

    def _check_size(self, rows: int, count: int) -> None:
        if self._is_square:
            check_design(rows, count, f"The factor {self.code!r}, with its levels,", FEWER_COLUMNS)

    def _with(self, values: Sequence[object], origin: str | None = None) -> "Levels":
        return replace(self, values=tuple(values), origin=origin or self.origin, codings={})

    def _fits_contrast(self) -> bool:
        if self.contrast is not None:
            try:
                self.coding(True)
            except ValueError:
                return False
        return True

    def _means_the_same(self, other: "Levels") -> bool:
        """Whether, on the shared levels, each column is its namesake, or zero if it has none."""
        shared = [level for level in self.values if level in other.positions]
        return self._columns_on(shared) == other._columns_on(shared)

    def _columns_on(self, levels: Sequence[object]) -> dict[str, bytes]:
        columns = zip(self.coding(True).names, self.on(levels, True), strict=True)
        return {name: column.tobytes() for name, column in columns if column.any()}

    def on(self, levels: Sequence[object], reduced: bool) -> Floats:
        """The coding matrix, for some of the levels; -0.0 is written 0.0, to compare as bytes."""
        return self.coding(reduced).matrix[:, [self.positions[level] for level in levels]] + 0.0

    def _like_the_rest(self, new: list[object]) -> list[object]:
        """Write a new level 2002.0 as 2002 among integers: one NaN makes a column float."""
        types = {type(level) for level in self.values}
        if types == {int}:
            return [int(v) if isinstance(v, float) and v.is_integer() else v for v in new]
        return [float(v) if types == {float} and type(v) is int else v for v in new]

    def _type_mismatch(self, new: Sequence[object]) -> str:
        """A sentence if a new level is of another type: '2001' must not join 2001 unnoticed."""
        known = {_family(level) for level in self.values}
        strange = sorted({_family(level) for level in new} - known)
        if not strange:
            return ""
        return f" It has {strange[0]} where the design had {min(known)}; convert the column."


def _family(level: object) -> str:
    if isinstance(level, str):
        return "text"
    return "numbers" if is_number(level) else f"{type(level).__name__} values"
