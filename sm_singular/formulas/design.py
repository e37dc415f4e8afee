"""A formula that has learned from data, and the changes that it can undergo."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ..aliases import Data
from ..errors import warn
from ..limits import check_design
from ..linalg.arrays import Flags, Floats, Ints, State
from ..messages import listing, name_rows
from ..tolerances import FUNCTION_NOISE
from .bars import explaining_bars
from .dtypes import check_not_disguised, fetch, kind_of
from .editing import find, find_column, match_columns, new_terms, parse_additions, write_terms
from .engines import current_engine, engine_for
from .engines.base import Computed, Parsed
from .export.patsy import design_info
from .expression import Call, Trainer
from .factors import TermFactor, new_factor
from .levels import FEWER_COLUMNS, Levels
from .matrix import (
    ColumnLayout,
    Encoded,
    Evaluated,
    assemble,
    collect,
    evaluate_factors,
    locate_levels,
    term_name,
)
from .state import load_factor, load_layout, save_factor, save_layout
from .syntax import Spelling, quote
from .variables import as_frame

_STATE_VERSION = 2

_USE_A_COLUMN = (
    "Compute it as a column of the data, or use a transform that remembers what it learned, such "
    "as center() or standardize()."
)


def learn(
    formula: str,
    frame: pd.DataFrame,
    scope: Mapping[str, object],
    drop_cols: Iterable[str] | None = None,
    trainer: Trainer = Call.train,
) -> tuple["Design", Encoded]:
    """Learn a formula's levels and transforms, and return the design and the encoded rows.

    `frame` comes from `gather`. `drop_cols` names columns to leave out without recoding the others.
    `trainer` supplies the state of each stateful transform, by default from `frame`.
    """
    engine = current_engine()
    left, right = engine.parse_formula(formula)
    response = new_factor(engine, left, frame, scope, True, trainer)
    if len(response.factor.names) != 1:
        raise ValueError(
            f"The response {left.code!r} has {len(response.factor.names)} columns. Fit several "
            "responses one at a time, or stack them in one column."
        )
    spellings = {spelling.code: spelling for term in right for spelling in term}
    with explaining_bars(formula):
        pending = {
            c: new_factor(engine, s, frame, scope, False, trainer) for c, s in spellings.items()
        }
    values = {code: each.value for code, each in pending.items()}
    rows = collect(values, response.value, frame.index)
    terms = tuple(tuple(spelling.code for spelling in term) for term in right)
    names = [drop_cols] if isinstance(drop_cols, str) else [] if drop_cols is None else [*drop_cols]
    # Under patsy, drop_cols names the columns of all levels. Those of missing rows go afterwards,
    # as in drop_obs, since a new reference level would change what was dropped.
    late = bool(names) and engine.key == "patsy"
    factors = {
        code: each.finish(each.value.missing if late else rows.missing)
        for code, each in pending.items()
    }
    layout = ColumnLayout(engine, terms, factors)
    dropped = {find_column(layout, name) for name in names}
    if dropped:
        layout = layout.without_columns(dropped)
        rows = rows._replace(values={code: rows.values[code] for code in layout.factors})
    if late:
        for code, n in _count(layout, locate_levels(layout.levelled, rows), rows.missing).items():
            emptied = tuple(layout.levelled[code].values[j] for j in np.flatnonzero(n == 0))
            layout = layout.without_levels(code, emptied, ())
            layout = layout.with_levels({code: replace(layout.levelled[code], left_out=emptied)})
    check_design(len(frame), len(layout.names), "The design", FEWER_COLUMNS)
    encoded, located = assemble(layout.all_blocks, layout.levelled, rows)
    counts = _count(layout, located, rows.missing)
    return Design(response.factor, layout, counts, None if dropped else formula), encoded


class Equation(NamedTuple):
    """The terms of one formula, its first column, and how many rows each factor's levels have."""

    #: None outside a system.
    name: str | None
    layout: ColumnLayout
    start: int
    counts: Mapping[str, Ints]


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """How to make a model's response and columns from data. It is immutable.

    Designs come from `learn`, from `from_state`, and from each other.
    """

    _response: TermFactor
    _layout: ColumnLayout
    _counts: Mapping[str, Ints]
    _written: str | None

    @cached_property
    def formula(self) -> str:
        """The user's formula or, after a change, one whose fresh fit spans the same columns."""
        return self._written or f"{self._response.spelling.source} ~ {write_terms(self._layout)}"

    @property
    def endog_name(self) -> str:
        return self._response.names[0]

    @property
    def column_names(self) -> list[str]:
        return list(self._layout.names)

    @property
    def terms(self) -> dict[str, list[int]]:
        """The positions of each term's columns, in order; the intercept is ``"Intercept"``."""
        return {term_name(term): list(own) for term, own in self._layout.positions.items()}

    @property
    def factors(self) -> dict[str, frozenset[str]]:
        """The codes of each term's factors."""
        return {term_name(term): frozenset(term) for term in self._layout.blocks}

    @cached_property
    def variables(self) -> frozenset[str]:
        """The frame columns that the response and the terms use."""
        return frozenset(name for factor in self._all_factors for name in factor.expression.kinds)

    @property
    def row_dependent(self) -> list[str]:
        """The codes of the factors in which a row depends on the others, as ``x - x.mean()``."""
        return [factor.spelling.code for factor in self._all_factors if not factor.is_rowwise]

    def lacking(self, terms: str) -> list[str]:
        """Return those of `terms` that the design does not have, however they are spaced."""
        layout = self._layout
        present = {frozenset(layout.factors[c].spelling.python for c in t) for t in layout.terms}
        return [
            ":".join(f"({f.source})" if "|" in f.source else f.source for f in term) or "1"
            for term in layout.engine.parse_terms(terms)
            if frozenset(factor.python for factor in term) not in present
        ]

    @property
    def levels(self) -> Mapping[str, Levels]:
        """The levels of each categorical factor, by its code."""
        return self._layout.levelled

    def by_equation(self) -> list[Equation]:
        """Return the right-hand side of each formula."""
        return [Equation(None, self._layout, 0, self._counts)]

    def coding(self, name: str) -> tuple[list[object], Floats]:
        """Return the levels of a categorical main effect, and each one's row of its columns."""
        levels, blocks = self._layout.levelled[name], self._layout.blocks[name,]
        parts = [levels.coding(b.subterm[0][1]).matrix[b.picks[0]] for b in blocks]
        return list(levels.values), np.vstack(parts).T

    def references(self, name: str) -> list[str]:
        """Return the factors on whose reference levels the meaning of a term's columns depends.

        A new reference adds a constant to a factor's columns, unless they sum to zero. So it
        moves part of each product with them into the product of the other factors.
        """
        layout = self._layout
        found: list[str] = []
        term = next(term for term in layout.blocks if term_name(term) == name)
        others = [b for other, own in layout.blocks.items() if other != term for b in own]
        for own, other in product(layout.blocks[term], others):
            mine, theirs = dict(own.subterm), dict(other.subterm)
            # A factor that is coded in full spans the constant, so the product is there without it.
            needed = [c for c in mine if mine[c] or c not in layout.levelled]
            extra = [c for c in theirs if c not in mine]
            if set(needed) <= set(theirs) and set(extra) <= set(layout.levelled):
                contrasted = [c for c in extra if theirs[c]]
                if not any(_sums_to_zero(layout.levelled[c]) for c in contrasted):
                    found += contrasted
        return found

    def against_first_levels(self, name: str) -> Floats:
        """Return the map from a term's coefficients to differences from its factors' first levels.

        Only a complete set of contrasts that sum to zero is mapped.
        """
        layout, parts = self._layout, []
        for block in next(own for term, own in layout.blocks.items() if term_name(term) == name):
            part = np.ones((len(block.names),) * 2)
            for (code, reduced), picks in zip(block.subterm, block.picks, strict=True):
                own, levels = np.eye(layout.factors[code].width(reduced)), layout.levelled.get(code)
                if levels is not None and reduced and block.is_whole and _sums_to_zero(levels):
                    rows = levels.coding(True).matrix.T
                    own = rows[1:] - rows[0] if len(rows) == len(own) + 1 else own
                part *= own[np.ix_(picks, picks)]
            parts.append(part)
        return block_diag(*parts)

    @cached_property
    def spec(self) -> Computed:
        """The right-hand side as a patsy ``DesignInfo`` or a formulaic ``ModelSpec``."""
        if self._layout.engine.key == "patsy":
            return design_info(self._layout)
        # formulaic is installed only with statsmodels 0.15 and later.
        from .export.formulaic import model_spec

        return model_spec(self._layout)

    def engine_term(self, name: str) -> Computed:
        """Return a term as `spec` has it."""
        return self.spec.terms[list(self.terms).index(name)]

    @property
    def _all_factors(self) -> list[TermFactor]:
        return [self._response, *self._layout.factors.values()]

    def encode(
        self, frame: Data, response: bool = False, columns: Sequence[int] | None = None
    ) -> Encoded:
        """Encode rows with the levels and transforms of the fit.

        If some `columns` are asked for, only their factors are evaluated and can make a row
        missing. Otherwise the rows are taken as new ones, and doubtful values get a warning.
        """
        layout, frame = self._layout, as_frame(frame)
        blocks = layout.all_blocks if columns is None else layout.select(columns)
        factors = layout.factors if columns is None else layout.needed_by(blocks)
        rows = evaluate_factors(factors, self._response if response else None, frame)
        if columns is None:
            if dependent := self._dependent(frame, rows):
                warn(
                    f"A row's value of {listing(dependent)} depends on the other rows, and was "
                    f"computed from these rows alone, not with those of the fit. {_USE_A_COLUMN}"
                )
            rows = _without_left_out(layout, rows)
        return assemble(blocks, layout.levelled, rows)[0]

    def with_rows(self, frame: Data) -> tuple["Design", Encoded]:
        """Return the design with more rows, and those rows encoded with their response.

        New levels add columns. Stateful transforms keep what they have learned. A DataFrame
        must have been through `as_frame`.
        """
        _refuse_dependent(self.row_dependent, "added")
        old = self._layout
        frame = frame if isinstance(frame, pd.DataFrame) else as_frame(frame)
        rows = evaluate_factors(old.factors, self._response, frame)
        _refuse_dependent(self._dependent(frame, rows), "added")
        joined = {}
        for code, levels in old.levelled.items():
            labels = rows.values[code]
            new = levels.joined_by(labels, rows.missing, self._counts[code], old.is_pinned(code))
            joined[code] = new
            if new is not levels and levels.origin == "seen" and not levels.is_wrapped:
                codes = new.locate(labels, rows.missing, rows.labels)
                check_not_disguised(code, rows.labels, codes, new.values)
        layout = old.with_levels(joined)
        encoded, located = assemble(layout.all_blocks, layout.levelled, rows)
        if not located:
            return self, encoded
        before = _rearranged(self._counts, old, layout)
        added = _count(layout, located, rows.missing)
        counts = {code: before[code] + added[code] for code in added}
        return replace(self, _layout=layout, _counts=counts), encoded

    def without_rows(self, frame: Data, keep: Collection[str] = ()) -> "Design":
        """Return the design without some rows of the fit, none of which may be missing.

        An undeclared level goes with its last row, unless one of the columns `keep` would go too.
        """
        old = self._layout
        if not old.levelled:
            return self
        factors = {code: old.factors[code] for code in old.levelled}
        _refuse_dependent([code for code in self.row_dependent if code in factors], "dropped")
        rows = evaluate_factors(factors, None, as_frame(frame))
        counts, layout = {}, old
        for code, leaving in _count(old, locate_levels(old.levelled, rows), rows.missing).items():
            levels = old.levelled[code]
            counts[code] = left = self._counts[code] - leaving
            if left.min() < 0:
                level = levels.values[left.argmin()]
                raise ValueError(f"More rows with {code} = {level!r} leave than the model has.")
            emptied = [levels.values[j] for j in np.flatnonzero((left == 0) & (leaving > 0))]
            layout = layout.without_levels(code, emptied, keep)
        return replace(self, _layout=layout, _counts=_rearranged(counts, old, layout))

    def with_terms(self, terms: str, frame: pd.DataFrame, scope: Mapping[str, object]) -> "Design":
        """Add terms such as ``"z + C(g)"`` or ``"1"``, coded and ordered as in a fresh fit.

        `frame` has all the current rows, with the variables from `gather_more`.
        """
        with explaining_bars(terms):
            return self._extended(parse_additions(self._layout, terms), frame, scope, False)

    def with_columns(self, names: Iterable[str], frame: pd.DataFrame) -> "Design":
        """Add numeric columns of `frame`, which has all the current rows, each as a term.

        A column keeps its name, whatever it is, unless the design has another use for that name.
        """
        taken = {"1", term_name(()), *self._layout.names, *self._layout.factors, *self.terms}
        parsed: Parsed = []
        for name in names:
            python = quote(name)
            code = f"Q({name!r})" if name in taken else name
            source = code if name in taken else python
            # A formula would make a factor of a bare boolean or categorical.
            if kind_of(fetch(frame, name)) not in ("float", "integer"):
                source = f"I({python}.astype(float))"
            parsed.append((Spelling(code, self._layout.engine.written(source), python),))
        return self._extended(parsed, frame, {}, True)

    def with_response(self, name: str, frame: pd.DataFrame) -> "Design":
        """Return the design whose response is a numeric column of `frame`."""
        engine, python = self._layout.engine, quote(name)
        spelling = Spelling(name, engine.written(python), python)
        response = new_factor(engine, spelling, frame, {}, True)
        return replace(self, _response=response.factor, _written=None)

    def without(self, which: Iterable[str | int]) -> "Design":
        """Drop terms, which recodes the rest as a fresh fit would, or columns, which does not.

        A term is given as in a formula, and a single column by its name or position.
        """
        layout = self._layout
        terms, columns = find(layout, [which] if isinstance(which, str) else which)
        columns.difference_update(*(layout.positions[term] for term in terms))
        if not terms and not columns:
            return self
        if columns:
            layout = layout.without_columns(columns)
        if terms:
            layout = layout.without_terms(terms)
        counts = {code: self._counts[code] for code in layout.levelled}
        return Design(self._response, layout, counts, None)

    def absorbing(self) -> "Design":
        """Return the design whose intercept has given way to absorbed effects."""
        if () not in self._layout.terms:
            return self
        layout = replace(self._layout, absorbing=True).without_terms([()])
        return Design(self._response, layout, self._counts, self._written)

    def sources(self, old: "Design") -> list[int | None]:
        """Return for each column the position of an equal one in an earlier design, or None."""
        return match_columns(self._layout, old._layout)

    def to_state(self) -> State:
        """Return the design as plain data, in which modules and functions are names."""
        return {
            "version": _STATE_VERSION,
            "engine": self._layout.engine.key,
            "formula": self._written,
            "response": save_factor(self._response),
            "layout": save_layout(self._layout),
            "counts": {code: counts.tolist() for code, counts in self._counts.items()},
        }

    @classmethod
    def from_state(cls, saved: State) -> "Design":
        """Undo `to_state`. Like a pickle, the state can run code, and must be trusted."""
        if saved.get("version") not in (1, _STATE_VERSION):
            raise ValueError(
                f"The design was saved in format {saved.get('version')!r}, but this version of "
                f"sm_singular reads up to format {_STATE_VERSION}."
            )
        engine = engine_for(saved["engine"])
        return cls(
            load_factor(saved["response"], engine),
            load_layout(saved["layout"], engine),
            {code: np.array(counts) for code, counts in saved["counts"].items()},
            saved["formula"],
        )

    def retested(self, frame: pd.DataFrame) -> "Design":
        """Test on the model's rows which factors depend on other rows, as format 1 hardly did."""

        def tested(factor: TermFactor) -> TermFactor:
            # A function that was not restored fails only when it is needed.
            with suppress(ValueError):
                if not factor.expression.is_elementwise:
                    return factor.tested(frame, factor.evaluate(frame))
            return factor

        factors = {code: tested(factor) for code, factor in self._layout.factors.items()}
        layout = replace(self._layout, factors=factors)
        return replace(self, _response=tested(self._response), _layout=layout)

    def __reduce__(self) -> tuple[object, ...]:
        return Design.from_state, (self.to_state(),)

    def __repr__(self) -> str:
        return f"Design({self.formula!r})"

    def _dependent(self, frame: pd.DataFrame, rows: Evaluated) -> list[str]:
        """Return the codes of the evaluated factors in which a row depends on the others."""
        pairs = [(self._layout.factors[code], value) for code, value in rows.values.items()]
        if rows.response is not None:
            pairs.append((self._response, rows.response))
        return [f.spelling.code for f, value in pairs if f.depends_on_other_rows(frame, value)]

    def _extended(
        self, parsed: Parsed, frame: pd.DataFrame, scope: Mapping[str, object], numeric: bool
    ) -> "Design":
        terms, spellings = new_terms(self._layout, parsed)
        values, factors = {}, {}
        for spelling in spellings:
            new = new_factor(self._layout.engine, spelling, frame, scope, numeric)
            if new.value.missing.any():
                raise ValueError(
                    f"The new regressor {spelling.code!r} is missing (NaN) in "
                    f"{name_rows(frame.index, new.value.missing)}. Fill in the values, or drop "
                    "those rows first."
                )
            values[spelling.code], factors[spelling.code] = new.value, new.finish(new.value.missing)
        layout = self._layout.with_terms(terms, factors)
        check_design(len(frame), len(layout.names), "The design", FEWER_COLUMNS)
        rows = collect(values, None, frame.index)
        counts = _count(layout, locate_levels(layout.levelled, rows), rows.missing)
        return Design(self._response, layout, {**self._counts, **counts}, None)


def _count(layout: ColumnLayout, located: Mapping[str, Ints], missing: Flags) -> dict[str, Ints]:
    """How many of the rows that are not missing have each level."""
    return {
        code: np.bincount(found[~missing], minlength=len(layout.levelled[code].values))
        for code, found in located.items()
    }


def _rearranged(
    counts: Mapping[str, Ints], old: ColumnLayout, new: ColumnLayout
) -> dict[str, Ints]:
    """Rearrange counts by the levels of `old` to go with those of `new`."""
    carried = dict(counts)
    for code, levels in new.levelled.items():
        if levels is not old.levelled[code]:
            by_level = dict(zip(old.levelled[code].values, counts[code], strict=True))
            carried[code] = np.array([by_level.get(level, 0) for level in levels.values])
    return carried


def _without_left_out(layout: ColumnLayout, rows: Evaluated) -> Evaluated:
    """Warn of rows at a level that the fit left out, and flag them as missing."""
    for code, levels in layout.levelled.items():
        if not levels.left_out:
            continue
        lost = levels.rows_left_out(rows.values[code]) & ~rows.missing
        if lost.any():
            warn(
                f"The mean of {name_rows(rows.labels, lost)} is not estimable, and is predicted as "
                f"NaN: in the fit, only rows with missing values had that level of {code!r}."
            )
            rows = rows._replace(missing=rows.missing | lost)
    return rows


def _sums_to_zero(levels: Levels) -> bool:
    """Say whether each of a factor's contrasts does."""
    matrix = levels.coding(True).matrix
    return bool((np.abs(matrix.sum(axis=1)) <= FUNCTION_NOISE * np.abs(matrix).sum(axis=1)).all())


def _refuse_dependent(codes: list[str], verb: str) -> None:
    if codes:
        raise ValueError(
            f"Rows cannot be {verb}, because a row's value of {listing(codes)} depends on the "
            f"other rows. {_USE_A_COLUMN}"
        )
