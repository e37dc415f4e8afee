"""The reference grid: every combination of the factors' levels, at one value of each covariate.

It is laid over the raw variables, so ``log(x)`` is taken at the mean of x.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from math import prod
from numbers import Real

import numpy as np
import pandas as pd

from ..aliases import Values
from ..data.labels import parsed_like
from ..errors import RowsUnavailableError, UnknownLabelError, warn
from ..formulas.dtypes import factorize, floats
from ..formulas.factors import Numbers, TermFactor
from ..formulas.levels import Labels
from ..formulas.syntax import operand, whole_path
from ..linalg.arrays import Floats, Ints
from ..messages import listing, suggestion
from ..sample.sample import Sample

_COVARIATES = "float", "integer", "date", "duration"

# So many rows, spread over the data, tell the order of a column's size.
_FEW_ROWS = 50


class ReferenceGrid:
    """The variables of a formula and of any absorbed factors, with their values in the grid.

    A factor that coarsens a variable, as ``C(age > 50)`` does, is a variable of its own, unless
    the grid has that one anyway. Text that enters only as a number, as a parsed date does, has no
    mean, and is averaged as the rows have it.
    """

    def __init__(self, sample: Sample, at: Mapping[Hashable, Values] | None, who: str) -> None:
        if sample.design is None:
            raise ValueError(
                f"{who} needs a formula, and this model was made from arrays, which have no "
                "factors. Fit it with glm_singular, or state the functions to t_test or f_test."
            )
        if not isinstance(at := {} if at is None else at, Mapping):
            raise TypeError(f"at is {at!r}. Give a dict from variables to their values.")
        self.sample, self.equations = sample, sample.design.by_equation()
        #: What each raw variable holds, and the levels that have rows where the design knows them.
        self.kinds: dict[Hashable, str] = {}
        self.levels: dict[Hashable, list[object]] = {}
        self.coarse: dict[Hashable, TermFactor] = {}
        self._counts: dict[Hashable, dict[object, int]] = {}
        self._values: dict[Hashable, pd.Index] = {}
        self._find_variables(at)
        self.at = {self.variable(name): values for name, values in at.items()}
        for name, values in self.at.items():
            self._values[name] = self._chosen(name, values)
        absorbed = {name for names in self.absorbed_columns for name in names}
        #: The variables with no mean that are no factor of the model either.
        self.parsed = {
            name for name, kind in self.kinds.items() if kind not in (*_COVARIATES, "boolean")
        } - {*self.levels, *self.at, *absorbed}

    def _find_variables(self, at: Mapping[Hashable, Values]) -> None:
        factors = [
            (factor, own.counts.get(code))
            for own in self.equations
            for code, factor in own.layout.factors.items()
        ]
        for factor, _ in factors:
            if factor.levels is None or column_of(factor) or at.keys() & factor.expression.kinds:
                self.kinds.update(factor.expression.kinds.items())
        self.kinds |= {name: "text" for names in self.absorbed_columns for name in names}
        raw = set(self.kinds)
        for factor, counts in factors:
            name = column_of(factor)
            if name is None and raw & factor.expression.kinds.keys():
                for other, kind in factor.expression.kinds.items():
                    self.kinds.setdefault(other, kind)
            elif factor.levels is not None and counts is not None:
                if name is None:
                    self.coarse[name := factor.spelling.code] = factor
                pairs = zip(factor.levels.values, counts, strict=True)
                seen = {level: count for level, count in pairs if count}
                earlier = self._counts.get(name, {})
                self._counts[name] = earlier | {k: v for k, v in seen.items() if k not in earlier}
                self.kinds[name], self.levels[name] = "text", list(self._counts[name])

    def variable(self, name: Hashable) -> Hashable:
        """Return the variable that a user names as the data do, or as the formula does."""
        if name in self.kinds:
            return name
        written = str(name).replace(" ", "")
        found = {
            variable
            for own in self.equations
            for code, factor in own.layout.factors.items()
            if factor.levels is not None and (variable := column_of(factor) or code) in self.kinds
            if written == code.replace(" ", "") or [name] == list(factor.expression.kinds)
        }
        if len(found) == 1:
            return found.pop()
        raise UnknownLabelError(
            f"{name!r} is no variable of the model's terms.{suggestion(name, self.kinds)} They "
            f"have {listing(self.kinds) or 'none'}."
        )

    def is_factor(self, name: Hashable) -> bool:
        """Say whether a variable has levels, and not a mean."""
        return self.kinds[name] not in _COVARIATES

    def values(self, name: Hashable) -> pd.Index:
        """Return a variable's values: those of `at`, or else its levels or its mean."""
        if name not in self._values:
            if self.is_factor(name):
                self._values[name] = self._all_levels(name)
            else:
                column = self._read(name, f"The mean of {name!r}")
                is_time = self.kinds[name] in ("date", "duration")
                mean = column.mean() if is_time else np.nanmean(floats(column, str(name)))
                self._values[name] = pd.Index([mean])
        return self._values[name]

    def compare_values_of(self, name: Hashable) -> None:
        """Give a covariate whose values are to be compared its two, as a dummy of 0 and 1 has."""
        if not (self.is_factor(name) or name in self.at):
            found = pd.Index(self._read(name, f"The values of {name!r}").dropna().unique())
            if len(found) > 2:
                raise ValueError(
                    f"{name!r} is a covariate, and has no levels. Give its values with "
                    f"at={{{name!r}: [...]}}, or make it a factor in the formula with C()."
                )
            self._values[name] = found.sort_values()

    def _all_levels(self, name: Hashable) -> pd.Index:
        if name in self.levels:
            return index_of(self.levels[name])
        if self.kinds[name] == "boolean":
            return pd.Index([False, True])
        for labels in self.absorbed_levels:
            if name in labels:
                return index_of(labels[name].drop_duplicates().tolist())
        column = self._read(name, f"The levels of {name!r}").dropna()
        return index_of(column.drop_duplicates().sort_values().tolist())

    def _chosen(self, name: Hashable, values: Values) -> pd.Index:
        chosen = index_of(list(values) if pd.api.types.is_list_like(values) else [values])
        if len(chosen) == 0 or chosen.hasnans or not chosen.is_unique:
            raise ValueError(f"at[{name!r}] is {values!r}. Give one or more values, each once.")
        if (kind := self.kinds[name]) in ("date", "duration"):
            if any(isinstance(value, Real) for value in chosen):
                raise ValueError(
                    f"at[{name!r}] is {values!r}, and {name!r} is a {kind}. Give it as text, such "
                    f"as {'2021-07-01' if kind == 'date' else '10 days'!r}."
                )
            return pd.DatetimeIndex(chosen) if kind == "date" else pd.TimedeltaIndex(chosen)
        if not self.is_factor(name):
            floats(chosen.to_series(), f"at[{name!r}]")
            return chosen
        if name not in self.levels and self.sample.stored is None:
            return chosen
        levels = self._all_levels(name)
        return levels[positions_among(levels, chosen, f"a level of {name!r}")]

    # The rows.

    @cached_property
    def _rows(self) -> tuple[pd.DataFrame, Ints | slice]:
        return self.sample.row_index.frame, self.sample.counted_rows()

    def _read(self, name: Hashable, what: str) -> pd.Series:
        """Return a variable on the rows that count."""
        if self.sample.stored is None:
            raise RowsUnavailableError(
                f"{what} must come from the rows, and these results hold none: "
                f"{self.sample.absence}. Use at={{{name!r}: ...}} and equal weights."
            )
        frame, rows = self._rows
        if name in self.coarse:
            labels = self.coarse[name].evaluate(frame)
            assert isinstance(labels, Labels)
            return pd.Series(
                pd.Categorical.from_codes(labels.codes, index_of(labels.distinct))
            ).iloc[rows]
        for j, own in enumerate(self.absorbed_levels):
            if name in own and self.sample.factors is not None:
                return own[name].take(self.sample.factors.dummies.codes[j][rows])
        return frame[name].iloc[rows]

    def sizes_of(self, factor: TermFactor) -> Floats | float:
        """Return about how large a numeric factor's columns are in the data, if there are rows."""
        if self.sample.stored is None:
            return 0.0
        frame = self._rows[0]
        value = factor.evaluate(frame.iloc[:: len(frame) // _FEW_ROWS + 1])
        assert isinstance(value, Numbers)
        return np.asarray(np.abs(value.matrix).max(axis=1))

    def _codes(self, name: Hashable) -> Ints:
        """Return each row's place among a factor's values in the grid, or -1."""
        codes, distinct = factorize(self._read(name, f"The frequencies of {name!r}"))
        return np.append(self.values(name).get_indexer(index_of(distinct)), -1)[codes]

    def frequencies(self, names: Sequence[Hashable]) -> Floats:
        """Count the rows in each cell of some factors, among the rows at the levels of `at`."""
        every = [*names, *(name for name in self.at if self.is_factor(name) and name not in names)]
        if len(every) == 1 and self.sample.stored is None and every[0] in self._counts:
            return np.array(
                [self._counts[every[0]][level] for level in self.values(every[0])], float
            )
        codes, shape = np.array([self._codes(name) for name in every]), self.shape(names)
        cells = np.ravel_multi_index(tuple(codes[: len(names), (codes >= 0).all(axis=0)]), shape)
        return np.bincount(cells, minlength=prod(shape)).reshape(shape).astype(float)

    def empty_cells(self) -> list[str]:
        """Describe the cells of the interactions that have no rows, as far as the rows tell."""
        terms = [
            [name for code in term for name in self.variables_of(own.layout.factors[code])]
            for own in self.equations
            for term in own.layout.terms
        ]
        found: dict[str, None] = {}
        for term in [*terms, *map(list, self.absorbed_columns)] if self.sample.stored else ():
            names = list(dict.fromkeys(filter(self.is_factor, term)))
            for cell in np.argwhere(self.frequencies(names) == 0) if len(names) > 1 else ():
                pairs = zip(names, cell, strict=True)
                found[", ".join(f"{v}={listing([self.values(v)[i]])}" for v, i in pairs)] = None
        for own in self.equations:
            for factor in own.layout.factors.values():
                if factor.levels is not None and (name := self.axis_of(factor)) is not None:
                    lacks = (v for v in self.values(name) if v not in factor.levels.positions)
                    found |= {f"equation={own.name!r}, {name}={listing([v])}": None for v in lacks}
        return list(found)

    # The factors of the formula.

    def shape(self, names: Sequence[Hashable]) -> tuple[int, ...]:
        """Return how many values each of some variables has."""
        return tuple(len(self.values(name)) for name in names)

    def variables_of(self, factor: TermFactor) -> list[Hashable]:
        """Return the variables of the grid on which a factor of the formula depends."""
        code = factor.spelling.code
        return [code] if code in self.coarse else list(factor.expression.kinds)

    def axis_of(self, factor: TermFactor) -> Hashable | None:
        """Return the variable of the grid whose values are a factor's levels, if there is one."""
        code = factor.spelling.code
        return code if code in self.coarse else column_of(factor)

    def warn_of_held_factors(self, kept: Sequence[Hashable] = ()) -> None:
        """Warn of each factor that a covariate's mean keeps at one level, as a date its season."""
        factors = {k: v for own in self.equations for k, v in own.layout.factors.items()}
        for code, factor in factors.items():
            names = self.variables_of(factor)
            held = [v for v in names if not (self.is_factor(v) or v in self.at or v in kept)]
            if factor.levels is not None and held:
                warn(
                    f"{code!r} is not averaged over: it has its level at the mean of "
                    f"{listing(held)}, which other terms use. To average over it, make it a column "
                    f"of the data. To choose its level, give at={{{held[0]!r}: ...}}."
                )

    # Absorbed factors.

    @property
    def absorbed_columns(self) -> list[tuple[Hashable, ...]]:
        """The variables of each absorbed factor."""
        factors = self.sample.factors
        return [] if factors is None else list(factors.sources or [(v,) for v in factors.names])

    @cached_property
    def absorbed_levels(self) -> list[pd.DataFrame]:
        """For each absorbed factor, the values of its variables at each of its levels."""
        factors = self.sample.factors
        if factors is None or factors.rows is None:
            return []
        return [factors.shown_labels(j).to_frame(index=False) for j in range(len(factors.names))]

    def absorbed_frequencies(self, number: int, levels: pd.DataFrame) -> Floats:
        """Count each level's rows, as `frequencies` does."""
        assert self.sample.factors is not None
        names = [levels.columns[0], *filter(self.is_factor, self.at)]
        inside = np.all([self._codes(name) >= 0 for name in names], axis=0)
        codes = self.sample.factors.dummies.codes[number][self._rows[1]]
        return np.bincount(codes[inside], minlength=len(levels)).astype(float)


def column_of(factor: TermFactor) -> str | None:
    """Return the column whose values are a factor's levels, as in ``g`` or ``C(g, Sum)``."""
    path = None if factor.levels is None else whole_path(operand(factor.spelling.python))
    return path if path and factor.expression.variables.get(path) == (path,) else None


def index_of(values: Iterable[object]) -> pd.Index:
    """Return levels as an index in which a tuple is one label."""
    return pd.Index(list(values), tupleize_cols=False)


def positions_among(known: pd.Index, wanted: pd.Index, what: str) -> Ints:
    """Find some labels, and name one that is not there with the nearest spelling."""
    wanted = parsed_like(wanted, known) if known.dtype.kind == "M" else wanted
    places = {label: j for j, label in enumerate(known)}
    for label in wanted:
        if label not in places:
            same = [each for each in known if str(each) == str(label)]
            hint = f" Did you mean {listing(same)}?" if same else suggestion(label, known)
            raise UnknownLabelError(
                f"{listing([label])} is not {what}.{hint} There are {listing(known)}."
            )
    return np.array([places[label] for label in wanted], np.intp)
