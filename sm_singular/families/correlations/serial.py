"""The base of the families whose groups are series in time."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ...data.dates import in_steps, step_names, warn_of_alphabet
from ...data.doubtful.misread_times import (
    distinct_times,
    may_be_misread,
    titled,
    warn_of_misreading,
)
from ...data.row_variables import Key, Labels, RowVariables, read_column
from ...data.rows import MismatchError, Rows
from ...data.times import Clock
from ...immutable import changed
from ...linalg.arrays import Ints
from ..arguments import GivenVariable
from ..base import Arranged, Family

S = TypeVar("S", bound="Serial[Any]")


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
