"""V as the correlation of an ARMA process at the rows' times, in time linear in the rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...linalg.arrays import Flags, Floats, Ints, Matrix, State, slices, strips, unit_vectors
from ...linalg.reflector import log_squares
from ...tolerances import EPS
from ..dense import factoring
from ..dense.pairwise import Grouping, Pairwise
from ..direct_sum import factor_part
from ..factor import Continuation, Factor, Indicators, Piece
from ..form import Form
from ..rounding.accuracy import Accuracy
from ..rounding.spectrum import Findings
from .kalman import Filter, Process, recurrence, transitions_over
from .repeated import Repeated

# Up to this many rows a group is written out, since groups with the same times share a block.
_WRITTEN_ORDER = 32

# The backward pass for the inverse's diagonal holds the fourth power of the state's size a row.
_SMALL_STATE = 4

# The rows whose indicators are filtered together.
_NEARBY_ROWS = 128


@dataclass(frozen=True, eq=False)
class Timeline:
    """Each row's group, numbered from 0 without gaps, and its time in steps of the process."""

    groups: Ints
    times: Floats

    def take(self, rows: Flags | Ints | slice) -> "Timeline":
        groups = self.groups[rows]
        groups = groups - groups.min(initial=len(self.groups))
        return Timeline((np.cumsum(np.bincount(groups) > 0) - 1)[groups], self.times[rows])

    @cached_property
    def in_order(self) -> bool:
        """Whether the rows come by group, and then by time."""
        groups, times = self.groups, self.times
        later = (groups[1:] == groups[:-1]) & (times[1:] >= times[:-1])
        return bool((later | (groups[1:] > groups[:-1])).all())

    @cached_property
    def order(self) -> Ints:
        """The rows by group, and then by time."""
        return (
            np.arange(len(self.times)) if self.in_order else np.lexsort((self.times, self.groups))
        )

    @cached_property
    def gaps(self) -> Floats:
        """In that order, the time since the row before; infinite for a group's first."""
        at = slice(None) if self.in_order else self.order
        groups = self.groups[at]
        times = self.times[at]
        gaps = np.full(len(self.times), np.inf)
        np.subtract(times[1:], times[:-1], out=gaps[1:], where=groups[1:] == groups[:-1])
        return gaps

    @cached_property
    def sites(self) -> tuple[Grouping, Floats]:
        """The rows' places among the distinct times since a group's start, and those times."""
        starts = self.times[self.order[self.gaps == np.inf]]
        since, sites = np.unique(self.times - starts[self.groups], return_inverse=True)
        return Grouping(self.groups, sites), since

    @cached_property
    def by_length(self) -> list[tuple[Ints, "Timeline", bool]]:
        """The rows of the short groups, and of the long ones (True), with their timelines."""
        long = np.bincount(self.groups) > _WRITTEN_ORDER
        if self.in_order and len(long) and long.all():
            return [(self.order, self, True)]
        long = long[self.groups]
        parts = (np.flatnonzero(~long), False), (self.order[long[self.order]], True)
        return [(rows, self.take(rows), kind) for rows, kind in parts if len(rows)]


@dataclass(frozen=True, eq=False)
class Autocorrelated(Form):
    """The correlation of `process` within each group of a timeline."""

    kind = "arma"
    process: Process
    timeline: Timeline

    @property
    def n(self) -> int:  # type: ignore[override]
        return len(self.timeline.times)

    def _pairwise(self, grouping: Grouping, times: Floats) -> Pairwise:
        return Pairwise(grouping, lambda i, j: self.process.correlations(abs(times[i] - times[j])))

    @property
    def _entries(self) -> Pairwise:
        return self._pairwise(Grouping(self.components(), np.arange(self.n)), self.timeline.times)

    def diagonal(self) -> Floats:
        return np.ones(self.n)

    def multiply(self, a: Floats) -> Floats:
        # The earlier rows' share and the later rows' each obey a recurrence in the state.
        order, column = self.timeline.order, self.process.stationary[0]
        transitions, _, which = transitions_over(self.process, self.timeline.gaps)
        steps, product = transitions[which], np.empty(a.shape)
        for part in strips(a.shape[1], self.n * len(column)):
            values = a[order, part].T[:, :, None]
            earlier = recurrence(steps, values * column)[:, :, 0]
            later = recurrence(steps, values * np.eye(len(column))[0], backward=True) @ column
            product[order, part] = (earlier + later - values[:, :, 0]).T
        return product

    def take(self, kept: Flags) -> "Autocorrelated":
        return replace(self, timeline=self.timeline.take(kept))

    def components(self) -> Ints:
        return self.timeline.groups

    def rows(self, at: Ints) -> Matrix:
        return self._entries.rows(at)

    def submatrices(self, at: Ints) -> Floats:
        return self._entries.submatrices(at)

    def pairs(self, i: Ints, j: Ints) -> Floats:
        return self._entries.pairs(i, j)

    def markov_chain(self, times: Ints) -> tuple[Ints, Ints, Floats] | None:
        if self.process.size > 1:
            return None
        order = np.lexsort((times, self.timeline.groups))
        tied = np.diff(self.timeline.groups[order]) == 0
        gaps = np.diff(self.timeline.times[order])[tied]
        if not ((gaps > 0).all() or (gaps < 0).all()):
            return None
        return order[:-1][tied], order[1:][tied], self.process.correlations(np.abs(gaps))

    def factor(self, accuracy: Accuracy, findings: Findings) -> Iterator[Piece]:
        for rows, timeline, long in self.timeline.by_length:
            if long:
                pieces = replace(self, timeline=timeline).filtered(accuracy)
                yield from ((rows[part], factor) for part, factor in pieces)
            else:
                yield from factor_part((rows, self._pairwise(*timeline.sites)), accuracy, findings)

    def filtered(self, accuracy: Accuracy) -> Iterator[tuple[slice, Factor]]:
        """Yield the factors of runs of whole groups, for rows that are in order."""
        gaps = self.timeline.gaps
        first = gaps > 0
        close = np.flatnonzero(first & (gaps < 1))
        if close.size:
            first[close] = 1 - self.process.correlations(gaps[close]) > accuracy.zero(2)
        whole = Filter.of(self.process, gaps if first.all() else gaps[first])
        starts, done = np.flatnonzero(gaps == np.inf), 0
        starts = starts[np.diff(starts // factoring.PIECE, prepend=-1) > 0]
        for part in map(slice, starts, [*starts[1:], self.n]):
            count = int(np.count_nonzero(first[part]))
            own = whole.take(slice(done, done + count))
            done += count
            form = self if len(starts) == 1 else replace(self, timeline=self.timeline.take(part))
            if first[part].all():
                yield part, Filtered(form, own)
            else:
                yield part, Repeated(form, Filtered(form.take(first[part]), own), first[part])

    def to_state(self) -> State:
        ar, ma = (self.process.ar, self.process.ma)
        line = self.timeline
        return {"kind": self.kind, "ar": ar, "ma": ma, "groups": line.groups, "times": line.times}

    @classmethod
    def from_state(cls, state: State) -> "Autocorrelated":
        return cls(Process(state["ar"], state["ma"]), Timeline(state["groups"], state["times"]))


class Filtered(Factor):
    """The innovations of rows in order of group and time, less the first `given` rows."""

    form: Autocorrelated

    def __init__(self, form: Autocorrelated, own: Filter, given: int = 0) -> None:
        self.form, self._filter, self._given = form, own, given
        self.noisy, self.exact = np.ones(form.n, bool), np.zeros(form.n, bool)
        self.noisy[:given] = False
        self.deviations = np.ones(form.n)
        self.variances = np.where(self.noisy, 1.0, np.inf) if given else self.deviations
        self.order = int(np.bincount(form.components()).max())
        self.logpdet = log_squares(self.noisy_deviations())

    def transform(self, a: Floats) -> Floats:
        return self._filter.apply(a)

    def strips(self, a: Floats) -> Iterator[Floats] | None:
        return None if self._given else self._filter.strips(a)

    def adjoint(self, a: Floats) -> Floats:
        return self._filter.adjoint(a)

    def colour(self, a: Floats) -> Floats:
        return self._filter.undo(a)

    def noisy_deviations(self) -> Floats:
        return self._filter.deviations[self._given :]

    def is_diagonal(self) -> bool:
        return not (self._filter.transitions[:, 0].any() and (self.noisy_deviations() != 1).any())

    def triangular(self, times: Ints) -> Factor | None:
        in_turn = (np.diff(times) > 0) | (np.diff(self.components()) > 0)
        return self if in_turn.all() else None

    def indicators(self, cells: Ints) -> Iterator[Indicators]:
        if cells.shape[1] == 1 and self.form.process.size <= _SMALL_STATE:
            yield Indicators.of_squares(cells, self._filter.inverse_diagonal()[cells], 0.0)
        else:
            yield from self._nearby(cells)

    def _nearby(self, cells: Ints) -> Iterator[Indicators]:
        """Yield the indicators in just the rows that they reach before the filter forgets them."""
        n, size = len(self.noisy), cells.shape[1]
        cells = cells[np.argsort(cells.min(axis=1))]
        reach = 2 * self.form.process.size
        for run in slices(len(cells), _NEARBY_ROWS // size):
            # The row before the first is zero, and so starts the filter at rest.
            start, last = max(cells[run].min() - 1, 0), cells[run].max()
            while last + reach < n and not self._filter.take(slice(last + 1, n)).forgets(reach):
                reach *= 2
            own = self._filter.take(slice(start, last + reach + 2))
            for part in strips(len(cells[run]), size * len(own.which)):
                rows = cells[run][part]
                mapped = own.apply(unit_vectors(len(own.which), rows.ravel() - start))
                mapped = mapped.T.reshape(*rows.shape, -1)
                yield Indicators(rows, mapped, mapped[..., :0])

    def select(self, kept: Flags) -> Factor:
        return Filtered(self.form.take(kept), self._filter.take(np.flatnonzero(kept)))

    def continuation(self, form: Form, count: int) -> Continuation | None:
        if self.order < self.form.n or not isinstance(form, Autocorrelated):
            return None
        if not (np.diff(form.timeline.times) > 0).all():
            return None
        # The times must plainly rise, and the filter forget whatever came before the form's rows.
        own = Filter.of(form.process, form.timeline.gaps)
        if own.deviations.min() ** 2 < EPS**0.5 or not own.forgets(count):
            return None
        times = form.timeline.times[count:]
        return Continuation(Filtered(form, own, count), times, self._followed_by)

    def _followed_by(self, times: Floats) -> Factor:
        times = np.append(self.form.timeline.times, times)
        form = replace(self.form, timeline=Timeline(np.zeros(len(times), np.intp), times))
        ((_, factor),) = form.factor(Accuracy(0.0), Findings())
        return factor
