"""The base of the families whose groups are series in time."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ...aliases import Values
from ...covariance.structured.autocorrelated import Timeline
from ...data.dates import as_dates, in_steps, step_names, warn_of_alphabet
from ...data.doubtful.misread_times import (
    distinct_times,
    may_be_misread,
    titled,
    warn_of_misreading,
)
from ...data.numbers import as_floats
from ...data.row_variables import Key, Labels, RowVariables, read_column
from ...data.rows import MismatchError, Rows
from ...data.times import Clock
from ...errors import InvalidCovarianceError, warn
from ...immutable import changed
from ...linalg.arrays import Floats, Ints
from ...linalg.triangles import positive
from ...messages import listing
from ...tolerances import SAME_VALUE
from ..arguments import GivenVariable
from ..base import Arranged, Family

S = TypeVar("S", bound="Serial[Any]")

# If no two dates are closer than this many steps, the step is hardly the one that was meant.
_FAR_APART = 4


class Series(NamedTuple):
    """The rows in time, and the text that names a fractional time if there is one."""

    timeline: Timeline
    fraction: str | None


@dataclass(eq=False, repr=False, kw_only=True)
class Serial(Family[Arranged]):
    """A family with the variable "time", which by default is the order of each group's rows."""

    time = GivenVariable()
    groups = GivenVariable()
    #: How times become steps. Where they start makes no difference to a stationary process.
    _steps: Clock | None = None
    _origin: float = field(default=0, compare=False)
    #: The ordered categories that are the steps, if time has such.
    _categories: list[str] | None = None
    #: Without times, the labels of the missing rows at the end of each group.
    _waiting: dict[Hashable, list[Hashable]] | None = field(default=None, compare=False)
    #: The times so far, while more might show them to be misread, and whether they have.
    _suspects: pd.Index | None = field(default=None, compare=False)
    _warned: bool = field(default=False, compare=False)

    @property
    def _clock(self) -> Clock:
        assert self._steps is not None
        return self._steps._replace(origin=self._origin)

    def _on(self: S, clock: Clock) -> S:
        return changed(self, _steps=clock._replace(origin=0), _origin=clock.origin)

    @property
    def _step(self) -> float:
        """The units of time in one step of the process; 1 for dates, whose unit is their step."""
        clock = self._steps
        return clock.size if clock is not None and clock.unit == "number" else 1

    @property
    def _is_bound_to_unit(self) -> bool:
        """Whether values are given, which are then per unit of time."""
        return not self.is_estimated

    @property
    def _takes_any_times(self) -> bool:
        """Whether times may lie between the steps."""
        return False

    def learn(self: S, variables: RowVariables, rows: Rows) -> S:
        if self._steps is not None:
            return self
        clock, is_whole = Clock.of(variables), not self._takes_any_times
        dated = clock.unit != "number"
        is_free = self.is_estimated and not self._is_bound_to_unit
        by_steps = not dated and "time" in self._sources and is_free
        if (dated or (by_steps and is_whole)) and rows.kept is not None:
            # V describes the rows as given, so those that are left out still set the step.
            with suppress(InvalidCovarianceError):
                variables = self._read_all(rows)
                clock = Clock.of(variables)
        if by_steps:
            clock = self._in_steps(clock, variables)
        if (dated or by_steps) and is_whole:
            gaps = Timeline(variables.codes("groups"), clock.steps(variables)).gaps
            if _FAR_APART <= (least := gaps[gaps > 0].min()) < np.inf:
                warn(
                    f"The values of time are not regular, so {type(self).__name__} counts in "
                    f"{clock}, and the closest two rows are {least:,.0f} steps apart. To choose "
                    "the step, give time as whole numbers, or as periods from to_period."
                )
        return self.learn_more(rows)._on(clock)

    def _in_steps(self, clock: Clock, variables: RowVariables) -> Clock:
        """Return a clock of numbers in steps that do not depend on their unit."""
        return clock.in_common_steps(variables)

    def _series(self, variables: RowVariables) -> Series:
        """Return the rows' times in steps."""
        times, fraction = self._clock.steps(variables), None
        whole = np.rint(times)
        at = np.flatnonzero(times != whole)
        at = at[np.abs(times[at] - whole[at]) > SAME_VALUE][:1]
        if len(at):
            fraction = f"time is {variables.label('time', at[0])} at {variables.name(at)}"
            if self._clock.unit != "number" or self._step != 1:
                fraction += f", between the model's {self._clock}"
            if not self._takes_any_times:
                raise InvalidCovarianceError(
                    f"{fraction}, and {self!r} needs whole steps. Give time as whole numbers or "
                    "regular dates, or use AR(1), which takes any times."
                )
        return Series(Timeline(variables.codes("groups"), times if len(at) else whole), fraction)

    def _refuse_repeats(self, timeline: Timeline, variables: RowVariables) -> None:
        """Refuse two rows of a group at one time."""
        if len(again := np.flatnonzero(timeline.gaps == 0)):
            at = np.sort(timeline.order[again[0] - 1 : again[0] + 1])
            has_groups = "groups" in variables.columns
            series = f"Group {variables.label('groups', at[0])}" if has_groups else "The series"
            raise InvalidCovarianceError(
                f"{series} has the time {listing(self._times_of(variables.take(at[:1])))} more "
                f"than once, at {variables.name(at)}. {type(self).__name__} takes one row for each "
                "time in a group: correct time or groups."
            )

    def _require_pairs(self, timeline: Timeline) -> None:
        """Refuse to estimate correlations from single rows."""
        if np.isinf(timeline.gaps).all():
            raise ValueError(
                f"No group has two times, so {type(self).__name__} has no correlation to estimate. "
                "Correct groups, or leave the correlation out of V."
            )

    def _times_of(self, variables: RowVariables) -> pd.Index:
        """Return the times as the user knows them, in a type that sorts them."""
        times = variables.column("time")
        if self._categories is None:
            return as_dates(times)
        return pd.Index(pd.Categorical.from_codes(times, pd.Index(self._categories), ordered=True))

    def occasions(self, variables: RowVariables) -> list[pd.Index]:
        return [self._times_of(variables).rename(self._name_of("time"))]

    def read(self, rows: Rows) -> RowVariables:
        variables = super().read(rows)
        if "time" in self._sources:
            return self._counted(variables)
        rows, codes, keys = self._groups_as_given(rows)
        places = np.arange(rows.given)
        if len(keys) > 1:
            places = np.asarray(pd.Series(codes).groupby(codes).cumcount())
        if self._waiting is not None:
            places = places + np.array([len(own) for own in self._skipped(rows, keys)])[codes]
        return variables.with_role("time", pd.Index(places[rows.indexer], copy=False))

    def _read_all(self, rows: Rows) -> RowVariables:
        """Return the variables of all the rows that have them, whether kept or not."""
        every = replace(rows, kept=None)
        columns: dict[Key, Labels] = {
            role: tuple(read_column(source, every, role) for source in own)
            for role, own in self._sources.items()
        }
        absent = np.any([column.isna() for own in columns.values() for column in own], axis=0)
        return self._counted(RowVariables(rows.given, columns, every.name).take(~absent))

    def _step_names(self, times: pd.Index) -> list[str]:
        """Return the ordered categories that are the steps, if the model's time has such."""
        known = self._categories or []
        return step_names(times, known) if known or self._steps is None else []

    def _counted(self, variables: RowVariables) -> RowVariables:
        """Return the variables with ordered categories of time as their numbers."""
        times = variables.column("time")
        names = self._step_names(times)
        return variables.with_role("time", in_steps(times, names)) if names else variables

    def place_new(self, old: RowVariables, new: RowVariables, rows: Rows) -> RowVariables:
        if "time" in self._sources or not old.n:
            return new
        before, after = np.split(old.followed_by(new).codes("groups"), [old.n])
        starts = np.zeros(old.n + new.n, np.int64)
        np.maximum.at(starts, before, old.column("time").to_numpy() + 1)
        return new.with_role("time", new.column("time") + starts[after])

    def learn_more(self: S, rows: Rows) -> S:
        waiting = self._waiting
        if "time" in self._sources:
            return self._with_times_of(rows)
        if rows.kept is None and not waiting:
            return self
        rows, codes, keys = self._groups_as_given(rows)
        kept, last = rows.positions, np.full(len(keys), -1)
        np.maximum.at(last, codes[kept], kept)
        own = [
            [] if at >= 0 else list(old)
            for at, old in zip(last, self._skipped(rows, keys), strict=True)
        ]
        chosen = np.arange(rows.given) if rows.chosen is None else np.unique(rows.chosen)
        late = chosen[chosen > last[codes[chosen]]]
        labels = [None] * len(late) if rows.labels is None else rows.labels[late].tolist()
        for code, label in zip(codes[late], labels, strict=True):
            own[code].append(label)
        waiting = {**(waiting or {}), **dict(zip(keys, own, strict=True))}
        return changed(
            self, _waiting={key: labels for key, labels in waiting.items() if labels} or None
        )

    def _with_times_of(self: S, rows: Rows) -> S:
        """Warn, once for a model, of misread times, and keep what later rows need of these."""
        source = self._sources["time"][0]
        column = read_column(source, rows, "time")
        title = titled("time", source if isinstance(source, str) else getattr(source, "name", None))
        if names := self._step_names(column):
            if self._categories is None:
                warn_of_alphabet(names, title)
            return changed(self, _categories=names)
        if self._warned:
            return self
        times = distinct_times(column)
        if not len(times):
            return self
        if self._suspects is not None:
            times = self._suspects.append(times).unique()
        if warn_of_misreading(times, column.dtype, title):
            return changed(self, _warned=True)
        return changed(self, _suspects=times if may_be_misread(times) else None)

    def _groups_as_given(self, rows: Rows) -> tuple[Rows, Ints, list[Hashable]]:
        """Return the rows whose groups are known, missing ones too, their codes and the groups."""
        sources = self.group_sources or ()
        try:
            columns = [read_column(s, replace(rows, kept=None), "groups") for s in sources]
        except MismatchError:
            columns = [read_column(source, rows, "groups") for source in sources]
            rows = Rows(rows.n, rows.kept_labels)
        if not columns:
            return rows, np.zeros(rows.given, np.intp), [()]
        groups = pd.MultiIndex.from_arrays(columns) if columns[1:] else columns[0]
        codes, keys = groups.factorize(use_na_sentinel=False)
        return rows, codes, keys.tolist()

    def _skipped(self, rows: Rows, keys: list[Hashable]) -> list[list[Hashable]]:
        """Return the labels of each group's missing rows that lie between the old and the new.

        A missing row that comes again, with its response or to be forecast, takes its own place.
        """
        waiting, found = self._waiting or {}, []
        for key in keys:
            labels = waiting.get(key, [])
            again = [rows.labels is not None and label in rows.labels for label in labels]
            found.append(labels[: again.index(True)] if any(again) else labels)
        return found


def correlation_of(first: Floats, second: Floats, codes: Ints, count: int) -> Floats:
    """Return a start for each of `count` correlations, from the residuals' pairs with its code."""
    products, *squares = (
        np.bincount(codes, own, count) for own in (first * second, first**2, second**2)
    )
    # Few pairs say little, and one has a correlation of 1 or -1.
    pairs = np.bincount(codes, minlength=count)
    return products / positive(np.sqrt(squares[0]) * np.sqrt(squares[1])) * pairs / (pairs + 1)


def checked_correlations(rho: Values, each: str) -> Floats:
    """Return a copy of a list of correlations, which has one for `each` thing."""
    values = np.atleast_1d(as_floats(rho, "rho", InvalidCovarianceError))
    if values.ndim > 1 or not len(values) or not (np.abs(values) <= 1).all():
        raise InvalidCovarianceError(
            f"rho is {values.tolist()}. Give a list with a correlation, from -1 to 1, for each "
            f"{each}."
        )
    return values.copy()
