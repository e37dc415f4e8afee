"""`Antedependence`."""

from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from ...aliases import Values, Variable
from ...covariance.dense.pairwise import Grouping, Pairwise
from ...covariance.form import Form
from ...covariance.structured.autocorrelated import Timeline
from ...data.levels import TooFewLevelsError
from ...data.row_variables import RowVariables
from ...data.rows import Rows
from ...data.times import Clock
from ...errors import InvalidCovarianceError
from ...immutable import changed
from ...limits import check_parameters
from ...linalg.arrays import Floats, Ints
from ...messages import listing
from ...tolerances import ON_STEP
from ..arguments import parameter, required, variables_of
from ..base import Family, Pilot
from ..ranges import Correlations
from ..space import Space
from .serial import Serial, checked_correlations, correlation_of


@dataclass(eq=False, repr=False, kw_only=True)
class Antedependence(Serial[Timeline]):
    """A correlation for each pair of consecutive times, and their products in between.

    Times `Variances`, it is SAS's ``ANTE(1)``.

    Parameters
    ----------
    time : str or array_like
        Numbers, dates or an ordered categorical. All groups have one schedule, which is the
        distinct times in their order, at any intervals. A group has each time at most once,
        and may lack some.
    groups : str, list of str or array_like
        Each group is a series of its own.
    rho : array_like, optional
        The correlation of the first time with the second, of that with the third, and so on.
        By default they are estimated.

    Notes
    -----
    New rows must have times of the schedule.

    Examples
    --------
    >>> from sm_singular import Antedependence
    >>> Antedependence("visit", "patient", rho=[0.5, 0.7])
    Antedependence(time='visit', groups='patient', rho=[0.5, 0.7])
    """

    kind = "antedependence"
    rho: Floats | None = parameter()
    #: The times in steps of the clock, and what the user calls them.
    _schedule: Floats | None = field(default=None, compare=False)
    _labels: list[str] | None = field(default=None, compare=False)

    def __init__(self, time: Variable, groups: Variable, *, rho: Values = None) -> None:
        self.rho = None if rho is None else checked_correlations(rho, "pair of consecutive times")
        Family.__init__(self, _sources=variables_of(time=time, groups=required(groups, "groups")))

    def learn(self, variables: RowVariables, rows: Rows) -> "Antedependence":
        if self._steps is not None:
            return self
        own, candidates = self.learn_more(rows), [variables]
        if self.rho is not None and rows.kept is not None and "time" in self._sources:
            # V describes the rows as given, so a time may have only rows that are left out.
            with suppress(InvalidCovarianceError):
                candidates.insert(0, self._read_all(rows))
        schedules = [own._scheduled(_times_alone(each)) for each in candidates]
        if own._categories is not None:
            steps = np.arange(len(own._categories), dtype=float)
            schedules.insert(0, (Clock("number"), steps, own._categories))
        for clock, steps, labels in schedules:
            if self.rho is None or len(self.rho) == len(steps) - 1:
                return changed(own._on(clock), _schedule=steps, _labels=labels)
        assert self.rho is not None
        raise (TooFewLevelsError if len(steps) <= len(self.rho) else InvalidCovarianceError)(
            f"rho is for {len(self.rho) + 1} times, and time has {len(steps)}: {listing(labels)}. "
            "Give a correlation for each pair of consecutive times. To name times that no row has, "
            "make time an ordered categorical of labels."
        )

    def _scheduled(self, variables: RowVariables) -> tuple[Clock, Floats, list[str]]:
        """Return a clock of some rows, their distinct times on it, and the labels of those."""
        clock = Clock.of(variables)
        steps, first = np.unique(clock.steps(variables), return_index=True)
        apart = np.diff(steps, prepend=-np.inf) > _rounding(steps)
        labels = self._times_of(variables.take(first[apart])).astype(str)
        return clock, steps[apart], labels.tolist()

    def _places(self, variables: RowVariables) -> Ints:
        """Return where each row's time stands in the schedule."""
        schedule, steps = self._schedule, self._clock.steps(_times_alone(variables))
        assert schedule is not None and self._labels is not None
        places = np.searchsorted((schedule[:-1] + schedule[1:]) / 2, steps)
        if len(off := np.flatnonzero(np.abs(steps - schedule[places]) > _rounding(schedule))):
            raise InvalidCovarianceError(
                f"time is {listing(self._times_of(variables.take(off)).unique())} at "
                f"{variables.name(off)}, and Antedependence has correlations only for the times "
                f"{listing(self._labels)}. Fit with rows at that time, or use ARMA, which has all."
            )
        return places

    def arrange(self, variables: RowVariables) -> Timeline:
        timeline = Timeline(variables.codes("groups"), self._places(variables).astype(float))
        self._refuse_repeats(timeline, variables)
        return timeline

    def _products(self) -> Floats:
        """Return the correlation of each time with each later one, above the diagonal."""
        assert self.rho is not None
        is_later = ~np.tri(len(self.rho) + 1, dtype=bool)
        factors: Floats = np.where(is_later, np.append(1.0, self.rho), 1.0)
        return factors.cumprod(axis=1)

    def form(self, arranged: Timeline) -> Form:
        grouping, table = (
            Grouping(arranged.groups, arranged.times.astype(np.intp)),
            self._products(),
        )
        return Pairwise(grouping, lambda i, j: table[np.minimum(i, j), np.maximum(i, j)])

    def adapted(self, variables: RowVariables) -> "Antedependence":
        if not self.is_estimated or self._schedule is None or self._labels is None:
            return self
        kept = np.unique(self._places(variables))
        check_parameters(len(kept) - 1)
        rho = None if self.rho is None else self._products()[kept[:-1], kept[1:]]
        labels = [self._labels[i] for i in kept]
        return changed(self, rho=rho, _schedule=self._schedule[kept], _labels=labels)

    def provisional(self, variables: RowVariables) -> "Antedependence":
        assert self._schedule is not None
        return changed(self, rho=np.zeros(len(self._schedule) - 1))

    def parameters(self, arranged: Timeline, pilot: Pilot) -> Space["Antedependence"]:
        assert self._labels is not None
        self._require_pairs(arranged)
        names = [f"rho({first}, {second})" for first, second in pairwise(self._labels)]
        at = np.flatnonzero(arranged.gaps == 1)
        earlier, later = arranged.order[at - 1], arranged.order[at]
        links, residuals = arranged.times[earlier].astype(np.intp), pilot.residuals
        guess = correlation_of(residuals[earlier], residuals[later], links, len(names))
        # A pair that shows only in products has no slope where another of them is 0.
        usual = np.full(len(names), 0.5)
        guesses = np.array([np.where(guess == 0, usual, guess), usual])
        return self.space(rho=Correlations(names, guesses))


def _times_alone(variables: RowVariables) -> RowVariables:
    """Leave out the groups, since a clock would let each have an origin of its own."""
    return RowVariables(variables.n, {"time": variables.columns["time"]}, variables.name)


def _rounding(steps: Floats) -> float:
    """Return the distance within which two times are one, as 0.1 + 0.2 and 0.3 are."""
    return ON_STEP * float(np.ptp(steps)) / len(steps)
