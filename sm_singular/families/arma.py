"""`ARMA`."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from numbers import Integral

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from ..aliases import Values, Variable
from ..covariance.form import Form
from ..covariance.structured.autocorrelated import Autocorrelated, Timeline
from ..covariance.structured.kalman import Process
from ..data.dates import in_steps, step_names, warn_of_alphabet
from ..data.doubtful.misread_times import distinct_times, may_be_misread, titled, warn_of_misreading
from ..data.numbers import as_floats
from ..data.row_variables import RowVariables, read_column
from ..data.rows import MismatchError, Rows
from ..data.times import Clock
from ..errors import InvalidCovarianceError, warn
from ..linalg.arrays import Floats, Ints
from ..tolerances import EPS, ON_STEP, SAME_VALUE
from .accident import Accident, checked_repeats
from .base import AnyFamily, Family

# If no two dates are closer than this many steps, the step is hardly the one that was meant.
_FAR_APART = 4

# In floating point, a coefficient per step can give any correlation over gaps of these many steps.
_HELD_GAPS = 0.1, 1e5


class ARMA(Family[tuple[Timeline, str | None]]):
    """The correlation of a stationary ARMA process, as in nlme's ``corARMA`` and ``corCAR1``.

    The errors follow ``e[t] = ar[0] e[t-1] + ... + u[t] + ma[0] u[t-1] + ...``, which has the
    signs of statsmodels' ``ARIMA``.

    Parameters
    ----------
    p, q : int, optional
        The orders. By default they are the lengths of `ar` and `ma`, or zero.
    ar, ma : array_like, optional
        The coefficients. Those that are not given are estimated.
    time : str or array_like, optional
        Whole numbers or regular dates, with gaps allowed; for AR(1), any numbers or dates.
        The labels of an ordered categorical are consecutive steps, the unused ones included.
        By default it is the order of each group's rows as given, so that a missing row leaves
        a gap and new rows come after the old. Rows of equal time have the same error.
    groups : str, list of str or array_like, optional
        Each group is a series of its own.
    repeats : {None, "exact"}
        Rows of equal time make V singular. Where that fixes a function of the coefficients,
        None gives a `RankWarning`, and "exact" says that it is meant.

    Notes
    -----
    One step between dates is their greatest common divisor, in months, half months, weeks,
    weekdays, days or time; the last trading days of months count as monthly. For irregular dates
    it is the longest of a day, an hour, a minute and a second that the median gap reaches.

    Given coefficients are per unit of a numeric `time`. If all are estimated, the process moves in
    the longest step that the times share, such as 5 years or a twelfth. `V_params` then has AR(1)
    per unit where that exists, and all else per step.

    Numbers such as 202101, and dates whose day and month seem swapped, give a warning.

    Time and memory are linear in the number of rows.

    Examples
    --------
    >>> from sm_singular import ARMA
    >>> ARMA(ar=[0.7], time="year", groups="firm")
    ARMA(time='year', groups='firm', p=1, q=0, ar=[0.7], ma=[])
    """

    _kind = "arma"

    def __init__(
        self,
        p: int | None = None,
        q: int | None = None,
        *,
        ar: Values = None,
        ma: Values = None,
        time: Variable = None,
        groups: Variable = None,
        repeats: str | None = None,
    ) -> None:
        if all(value is None for value in (p, q, ar, ma)):
            raise TypeError("ARMA needs orders, as in ARMA(1, 1), or values, as in ARMA(ar=[0.7]).")
        (p, ar), (q, ma) = _coefficients(p, ar, "p", "ar"), _coefficients(q, ma, "q", "ma")
        if ar is not None and not np.abs(partial_correlations(ar)).max(initial=0.0) < 1:
            raise InvalidCovarianceError(
                f"ar is {ar.tolist()}, which is not stationary: 1 - ar[0] z - ar[1] z**2 - ... has "
                "a root on or inside the unit circle. Correct it, or difference the data."
            )
        learnt = dict.fromkeys(["_clock", "_origin", "_waiting"])
        variables = {"time": time, "groups": groups}
        settings = {"p": p, "q": q, "repeats": checked_repeats(repeats), **learnt}
        super().__init__(variables, {"ar": ar, "ma": ma}, settings)

    def read(self, rows: Rows) -> RowVariables:
        variables = super().read(rows)
        if "time" in self._sources:
            return self._counted(variables)
        rows, codes, keys = self._given(rows)
        places = np.arange(rows.given)
        if len(keys) > 1:
            places = pd.Series(codes).groupby(codes).cumcount().to_numpy()
        if self._settings["_waiting"] is not None:
            places = places + np.array([len(own) for own in self._skipped(rows, keys)])[codes]
        time = pd.Index(places[rows.indexer], copy=False)
        return replace(variables, columns={**variables.columns, "time": (time,)})

    def _step_names(self, times: pd.Index) -> list[str]:
        """Return the ordered categories that are the steps, if the model's time has such."""
        known = self._settings.get("_steps", [])
        return step_names(times, known) if known or self._settings["_clock"] is None else []

    def _counted(self, variables: RowVariables) -> RowVariables:
        """Return the variables with ordered categories of time as their numbers."""
        if not (names := self._step_names(times := variables.column("time"))):
            return variables
        return replace(variables, columns={**variables.columns, "time": (in_steps(times, names),)})

    def _having_seen(self, rows: Rows) -> "ARMA":
        """Warn, once for a model, of misread times, and keep what later rows need of these."""
        source, suspects = self._sources["time"][0], self._settings.get("_suspects")
        column = read_column(source, rows, "time")
        name = source if isinstance(source, str) else getattr(source, "name", None)
        if names := self._step_names(column):
            if "_steps" not in self._settings:
                warn_of_alphabet(names, titled("time", name))
            return self._with(_steps=names)
        if self._settings.get("_warned") or not len(times := distinct_times(column)):
            return self
        if suspects is not None:
            times = suspects.append(times).unique()
        if warn_of_misreading(times, column.dtype, titled("time", name)):
            return self._with(_warned=True)
        if may_be_misread(times):
            return self._with(_suspects=times)
        return self if suspects is None else self._with(_suspects=None)

    def _given(self, rows: Rows) -> tuple[Rows, Ints, list[Hashable]]:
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
        waiting, found = self._settings["_waiting"] or {}, []
        for key in keys:
            labels = waiting.get(key, [])
            again = [rows.labels is not None and label in rows.labels for label in labels]
            found.append(labels[: again.index(True)] if any(again) else labels)
        return found

    def learn_more(self, rows: Rows) -> "ARMA":
        waiting = self._settings["_waiting"]
        if "time" in self._sources:
            return self._having_seen(rows)
        if rows.kept is None and not waiting:
            return self
        rows, codes, keys = self._given(rows)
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
        return self._with(
            _waiting={key: labels for key, labels in waiting.items() if labels} or None
        )

    def place_new(self, old: RowVariables, new: RowVariables) -> RowVariables:
        if "time" in self._sources or not old.n:
            return new
        before, after = np.split(old.followed_by(new).codes("groups"), [old.n])
        starts = np.zeros(old.n + new.n, np.int64)
        np.maximum.at(starts, before, old.column("time").to_numpy() + 1)
        return replace(new, columns={**new.columns, "time": (new.column("time") + starts[after],)})

    def learn(self, variables: RowVariables, rows: Rows) -> "ARMA":
        if self._settings["_clock"] is not None:
            return self
        clock = Clock.of(variables)
        dated = clock.unit != "number"
        by_steps = not dated and "time" in self._sources and self._is_all_estimated
        if (dated or (by_steps and not self._is_first_order)) and rows.kept is not None:
            # V describes the rows as given, so those that are left out still set the step.
            with suppress(InvalidCovarianceError):
                variables = self._read_all(rows)
                clock = Clock.of(variables)
        if by_steps:
            clock = self._in_steps(clock, variables)
        if (dated or by_steps) and not self._is_first_order:
            gaps = Timeline(variables.codes("groups"), clock.steps(variables)).gaps
            if _FAR_APART <= (least := gaps[gaps > 0].min()) < np.inf:
                warn(
                    f"The values of time are not regular, so ARMA counts in {clock}, and the "
                    f"closest two rows are {least:,.0f} steps apart. To choose the step, give "
                    "time as whole numbers, or as periods from to_period.",
                    ValueWarning,
                )
        return self.learn_more(rows)._on(clock)

    def _in_steps(self, clock: Clock, variables: RowVariables) -> Clock:
        """Return a clock of numbers in steps that do not depend on their unit."""
        clock = clock.in_common_steps(variables)
        if not self._is_first_order:
            return clock
        gaps = Timeline(variables.codes("groups"), clock.steps(variables)).gaps
        gaps, (least, most) = gaps[(gaps > 0) & (gaps < np.inf)], _HELD_GAPS
        if not len(gaps) or (gaps.min() >= least and np.median(gaps) <= most):
            return clock
        shortest = max(gaps.min(), 10 * np.median(gaps) / most)
        return clock._replace(size=float(10 ** np.floor(np.log10(shortest * clock.size))))

    def _on(self, clock: Clock) -> "ARMA":
        shift = (clock.shift,) if clock.shift else ()
        return self._with(_clock=(clock.unit, clock.size, clock.day, *shift), _origin=clock.origin)

    @property
    def _is_first_order(self) -> bool:
        return (self._settings["p"], self._settings["q"]) == (1, 0)

    @property
    def _is_all_estimated(self) -> bool:
        """Whether no coefficient was given, and so none is bound to the unit of time."""
        given = [own for name, own in self._parameters.items() if name not in self._estimated]
        return bool(self._estimated) and not any(len(own) for own in given)

    @property
    def _step(self) -> float:
        """The units of time in one step of the process; 1 for dates, whose unit is their step."""
        clock = self._settings["_clock"]
        return clock[1] if clock is not None and clock[0] == "number" else 1

    def _per_unit(self, ar: float) -> float | None:
        """Return the AR(1) coefficient of one unit of time, if there is one, from a step's."""
        if not self._is_first_order or (ar < 0 and self._step % 2 != 1):
            return None
        size = abs(ar) ** (1 / self._step)
        # In floating point it must still tell the step's.
        return float(np.copysign(size, ar)) if abs(size**self._step - abs(ar)) < ON_STEP else None

    def _read_all(self, rows: Rows) -> RowVariables:
        """Return the variables of all the rows that have them, whether kept or not."""
        every = replace(rows, kept=None)
        columns = {
            role: tuple(read_column(source, every, role) for source in own)
            for role, own in self._sources.items()
        }
        absent = np.any([column.isna() for own in columns.values() for column in own], axis=0)
        return self._counted(RowVariables(rows.given, columns, every.name).take(~absent))

    def _start(self, variables: RowVariables) -> "ARMA":
        orders = {"ar": self._settings["p"], "ma": self._settings["q"]}
        own = self._with(**{name: np.zeros(orders[name]) for name in self._estimated})
        if self._step != 1 and (self._clock.steps(variables) % 1).any():
            # Rows have been added between the steps.
            return own._on(self._in_steps(self._clock, variables))
        return own

    @property
    def _clock(self) -> Clock:
        unit, size, *calendar = self._settings["_clock"]
        return Clock(unit, size, self._settings["_origin"], *calendar)

    def arrange(self, variables: RowVariables) -> tuple[Timeline, str | None]:
        """Return the timeline, and the text that names a fractional time if there is one."""
        times, fraction = self._clock.steps(variables), None
        whole = np.rint(times)
        at = np.flatnonzero(times != whole)
        at = at[np.abs(times[at] - whole[at]) > SAME_VALUE][:1]
        if len(at):
            fraction = f"time is {variables.label('time', at[0])} at {variables.name(at)}"
            if self._clock.unit != "number" or self._step != 1:
                fraction += f", between the model's {self._clock}"
            if not self._is_first_order:
                raise InvalidCovarianceError(
                    f"{fraction}, and {self!r} needs whole steps. Give time as whole numbers or "
                    "regular dates, or use AR(1), which takes any times."
                )
        return Timeline(variables.codes("groups"), times if len(at) else whole), fraction

    def form(self, arranged: tuple[Timeline, str | None]) -> Form:
        (timeline, fraction), ar = arranged, self._parameters["ar"]
        if fraction and ar[0] < 0:
            per_unit, units = self._per_unit(ar[0]), timeline.times * self._step
            if per_unit is None or np.abs(units - np.rint(units)).max() > ON_STEP:
                raise InvalidCovarianceError(
                    f"{fraction}, and a negative ar, {ar[0]:g}, has no fractional power. Give time "
                    "in whole steps."
                )
            ar, timeline = np.array([per_unit]), replace(timeline, times=np.rint(units))
        return Autocorrelated(Process(ar, self._parameters["ma"]), timeline)

    def accidents(self) -> list[Accident]:
        if self._settings["repeats"]:
            return []
        series = "add what tells the series apart to groups"
        if self.group_sources is None:
            series = "name the series by groups= if there are several"
        cure = f"Correct the times, or {series}. If it is meant, give ARMA repeats='exact'."
        return [Accident("rows of one series have the same time, and so the same error", cure)]

    def memory(self) -> int | None:
        if self.group_sources is not None:
            return None
        return Process(self._parameters["ar"], self._parameters["ma"]).memory()

    def agrees_with(self, model: AnyFamily) -> bool:
        # Where time starts makes no difference to a stationary process.
        own = self._with(_origin=None, _waiting=None, _suspects=None, _warned=None)
        if isinstance(model, ARMA) and model._step != 1 and model._is_first_order:
            # The user knows the coefficient as V_params has it.
            ar, given = model._parameters["ar"], own._parameters["ar"]
            known = model._per_unit(ar[0])
            if given is not None and known is not None and np.allclose(given, known, 4 * EPS, 0):
                own = own._with(ar=ar)
        return Family.agrees_with(own, model)

    def notes(self) -> list[str]:
        ar = self._parameters["ar"]
        if self._step == 1 or (len(ar) and self._per_unit(ar[0]) is not None):
            return []
        return [f"The coefficients of ARMA count time in {self._clock}."]

    def __repr__(self) -> str:
        text = super().__repr__()
        dated = self._settings["_clock"] is not None and self._clock.unit != "number"
        return f"{text} in {self._clock}" if dated or self._step != 1 else text


def partial_correlations(ar: Floats) -> Floats:
    """Return the partial autocorrelations, which lie inside (-1, 1) just if `ar` is stationary."""
    found = np.ones(len(ar))
    for k in reversed(range(len(ar))):
        found[k] = ar[k]
        if not abs(ar[k]) < 1:
            break
        ar = (ar[:k] + ar[k] * ar[:k][::-1]) / (1 - ar[k] ** 2)
    return found


def _coefficients(
    order: object, values: Values, letter: str, name: str
) -> tuple[int, Floats | None]:
    """Return an order, and its coefficients unless they are not given."""
    if order is not None and not (isinstance(order, Integral) and int(order) >= 0):
        raise InvalidCovarianceError(
            f"{letter} is {order!r}. Give the order as a whole number, and coefficients as {name}=."
        )
    if values is None:
        return (int(order), None) if order else (0, np.empty(0))
    array = np.atleast_1d(as_floats(values, name, InvalidCovarianceError))
    if array.ndim > 1 or not np.isfinite(array).all() or order not in (None, len(array)):
        count = "" if order is None else f"{order} "
        raise InvalidCovarianceError(f"{name} is {array.tolist()}. Give a list of {count}numbers.")
    return len(array), array
