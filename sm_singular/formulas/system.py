"""The formulas of several equations as one design.

Its frames are stacked: each wide row stands once for each equation, whose number is in the column
`EQUATION`. A row has zeros in the columns of all the other equations.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import TypeVar

import numpy as np
import pandas as pd

from ..aliases import Data
from ..errors import UnknownLabelError
from ..limits import check_design
from ..linalg.arrays import Floats, Ints, State
from ..messages import listing, suggestion
from .design import Design, Equation
from .engines.base import Computed
from .levels import FEWER_COLUMNS, Levels
from .matrix import Encoded
from .variables import as_frame

T = TypeVar("T")

#: It is written into saved results.
EQUATION = "(equation)"


def stacked(frame: pd.DataFrame, count: int) -> pd.DataFrame:
    """Return each row of a wide frame once for each of `count` equations."""
    rows, equations = np.divmod(np.arange(len(frame) * count), count)
    return frame.take(rows).assign(**{EQUATION: equations})


class TermsByEquation(str):
    """Terms for some of the equations. As text, it is all of them together."""

    of: Mapping[str, str]

    def __new__(cls, terms: Mapping[str, str]) -> "TermsByEquation":
        text = super().__new__(cls, " + ".join(terms.values()))
        text.of = terms
        return text


class SystemDesign(Design):
    """A `Design` for each equation, whose names it prefixes with the equation's."""

    def __init__(self, equations: Mapping[str, Design]) -> None:
        self.equations = dict(equations)
        if repeated := [name for name, count in Counter(self.column_names).items() if count > 1]:
            raise ValueError(
                f"Two equations have a coefficient {listing(repeated)}. Rename one of them."
            )

    def _prefixed(self, each: Callable[[Design], Mapping[str, T]]) -> dict[str, T]:
        parts = self.equations.items()
        return {f"{name}_{k}": value for name, own in parts for k, value in each(own).items()}

    def _owner(self, name: str) -> tuple[Design, str]:
        """Return the design that has a term, and the term's name in it."""
        owners = self._prefixed(lambda own: {term: (own, term) for term in own.terms})
        return owners[name]

    @cached_property
    def owners(self) -> Ints:
        """The number of each column's equation."""
        widths = [len(own.column_names) for own in self.equations.values()]
        return np.repeat(np.arange(len(widths)), widths)

    @property
    def formula(self) -> dict[str, str]:  # type: ignore[override]
        return {name: own.formula for name, own in self.equations.items()}

    @property
    def endog_name(self) -> str:
        return ", ".join(own.endog_name for own in self.equations.values())

    @property
    def column_names(self) -> list[str]:
        return [f"{name}_{c}" for name, own in self.equations.items() for c in own.column_names]

    @property
    def terms(self) -> dict[str, list[int]]:
        return {
            f"{name}_{term}": np.flatnonzero(self.owners == i)[at].tolist()
            for i, (name, own) in enumerate(self.equations.items())
            for term, at in own.terms.items()
        }

    @property
    def factors(self) -> dict[str, frozenset[str]]:
        return {
            f"{name}_{term}": frozenset(f"{name}_{code}" for code in codes)
            for name, own in self.equations.items()
            for term, codes in own.factors.items()
        }

    @property
    def variables(self) -> frozenset[str]:
        return frozenset(name for own in self.equations.values() for name in own.variables)

    @property
    def row_dependent(self) -> list[str]:
        return list(self._prefixed(lambda own: dict.fromkeys(own.row_dependent)))

    @property
    def levels(self) -> Mapping[str, Levels]:
        return self._prefixed(lambda own: own.levels)

    @property
    def spec(self) -> Computed:
        raise NotImplementedError(
            "A system has a formula for each equation, and no one specification of them all. For "
            "an analysis of variance, use sm_singular.anova_lm."
        )

    def by_equation(self) -> list[Equation]:
        return [
            own.by_equation()[0]._replace(name=name, start=int(np.sum(self.owners < i)))
            for i, (name, own) in enumerate(self.equations.items())
        ]

    def coding(self, name: str) -> tuple[list[object], Floats]:
        return Design.coding(*self._owner(name))

    def references(self, name: str) -> list[str]:
        return Design.references(*self._owner(name))

    def against_first_levels(self, name: str) -> Floats:
        return Design.against_first_levels(*self._owner(name))

    def engine_term(self, name: str) -> Computed:
        return Design.engine_term(*self._owner(name))

    def lacking(self, terms: str) -> list[str]:
        return list(dict.fromkeys(t for own in self.equations.values() for t in own.lacking(terms)))

    def _split(self, frame: pd.DataFrame) -> Iterator[tuple[str, Design, pd.DataFrame]]:
        for i, (name, own) in enumerate(self.equations.items()):
            yield name, own, frame[frame[EQUATION].to_numpy() == i]

    def _joined(self, frame: pd.DataFrame, parts: Sequence[Encoded]) -> Encoded:
        """Put the equations' encoded rows in the places that they have in `frame`."""
        n, ends = len(frame), np.cumsum([part.exog.shape[1] for part in parts])
        check_design(n, int(ends[-1]), "The stacked design", FEWER_COLUMNS)
        endog, exog, missing = np.empty(n), np.zeros((n, ends[-1])), np.empty(n, bool)
        for i, (part, end) in enumerate(zip(parts, ends, strict=True)):
            rows = frame[EQUATION].to_numpy() == i
            exog[rows, end - part.exog.shape[1] : end], missing[rows] = part.exog, part.missing
            endog[rows] = np.nan if part.endog is None else part.endog
        exog[missing] = np.nan
        return Encoded(None if parts[0].endog is None else endog, exog, missing)

    def encode(
        self, frame: Data, response: bool = False, columns: Sequence[int] | None = None
    ) -> Encoded:
        """As `Design.encode`, for `columns` that ascend."""
        frame, parts = as_frame(frame), []
        for i, (_, own, rows) in enumerate(self._split(frame)):
            at = None
            if columns is not None:
                at = np.flatnonzero(np.isin(np.flatnonzero(self.owners == i), columns)).tolist()
            parts.append(own.encode(rows, response, at))
        return self._joined(frame, parts)

    def with_rows(self, frame: Data) -> tuple[Design, Encoded]:
        found = {name: own.with_rows(rows) for name, own, rows in self._split(frame)}
        design = SystemDesign({name: own for name, (own, _) in found.items()})
        return design, self._joined(frame, [encoded for _, encoded in found.values()])

    def without_rows(self, frame: Data, keep: Collection[str] = ()) -> Design:
        left = {}
        for name, own, rows in self._split(frame):
            kept = [column for column in own.column_names if f"{name}_{column}" in keep]
            left[name] = own.without_rows(rows, kept) if len(rows) else own
        return SystemDesign(left)

    def with_terms(self, terms: str, frame: pd.DataFrame, scope: Mapping[str, object]) -> Design:
        """Add `terms` to each equation that lacks them, or to those that they name."""
        if isinstance(terms, TermsByEquation):
            wanted = terms.of
        else:
            wanted = dict.fromkeys(self.equations, terms)
            lacking = self.lacking(terms)
            if any(own.lacking(terms) != lacking for own in self.equations.values()):
                wanted = {k: " + ".join(own.lacking(terms)) for k, own in self.equations.items()}
        if unknown := [name for name in wanted if name not in self.equations]:
            raise UnknownLabelError(
                f"There is no equation {listing(unknown)}. There are {listing(self.equations)}."
            )
        equations = dict(self.equations)
        for name, own, rows in self._split(frame):
            if wanted.get(name):
                equations[name] = own.with_terms(wanted[name], rows, scope)
        return SystemDesign(equations)

    def with_columns(self, names: Iterable[str], frame: pd.DataFrame) -> Design:
        names = list(names)
        parts = self._split(frame)
        return SystemDesign({name: own.with_columns(names, rows) for name, own, rows in parts})

    def without(self, which: Iterable[str | int]) -> Design:
        """Drop terms or columns. One that has no prefix leaves every equation that has it."""
        gone: dict[str, list[str | int]] = {name: [] for name in self.equations}
        parts = self.equations.items()
        known = [(name, key) for name, own in parts for key in {*own.terms, *own.column_names}]
        places = [(name, j) for name, own in parts for j in range(len(own.column_names))]
        for item in [which] if isinstance(which, str) else which:
            found: list[tuple[str, str | int]]
            if isinstance(item, Integral):
                found = [places[item]]
            else:
                found = [(name, key) for name, key in known if f"{name}_{key}" == item]
                found = found or [(name, key) for name, key in known if key == item]
            if not found and "+" in str(item):
                terms = [term.strip() for term in str(item).split("+")]
                others = [] if isinstance(which, str) else [each for each in which if each != item]
                return self.without([*terms, *others])
            if not found:
                raise UnknownLabelError(
                    f"{item!r} is no term or column of the system.{suggestion(item, self.terms)} "
                    f"Its terms are {listing(self.terms)}."
                )
            for name, key in found:
                gone[name].append(key)
        return SystemDesign({name: own.without(gone[name]) for name, own in parts})

    def sources(self, old: Design) -> list[int | None]:
        assert isinstance(old, SystemDesign)
        return [
            None if j is None else int(np.flatnonzero(old.owners == i)[j])
            for i, (name, own) in enumerate(self.equations.items())
            for j in own.sources(old.equations[name])
        ]

    def to_state(self) -> State:
        return {"equations": {name: own.to_state() for name, own in self.equations.items()}}


def design_from(saved: State) -> Design:
    """Undo the `to_state` of either kind of design."""
    if "equations" not in saved:
        return Design.from_state(saved)
    return SystemDesign({k: Design.from_state(own) for k, own in saved["equations"].items()})
