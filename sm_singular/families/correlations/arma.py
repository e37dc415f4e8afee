"""`ARMA`."""

from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
from scipy import linalg

from ...aliases import Values, Variable
from ...covariance.form import Form
from ...covariance.structured.autocorrelated import Autocorrelated, Timeline
from ...covariance.structured.kalman import Process
from ...data.numbers import as_floats
from ...data.row_variables import RowVariables
from ...data.times import Clock
from ...errors import InvalidCovarianceError, warn
from ...immutable import changed
from ...linalg.arrays import Floats
from ...tolerances import EPS, ON_STEP
from ..accident import Accident, checked_repeats
from ..arguments import parameter, variables_of
from ..base import AnyFamily, Family, Pilot
from ..ranges import (
    NEAR_ONE,
    Coordinate,
    Range,
    Reported,
    Stationary,
    partial_correlations,
    quiet_log,
    signed_power,
)
from ..space import Isotropic, Space
from .serial import Serial, Series

# In floating point, a coefficient per step can give any correlation over gaps of these many steps.
_HELD_GAPS = 0.1, 1e5

# This share of the gaps must be multiples of the usual one. Of months in days, 7 in 12 are.
_ON_LAG = 0.8

# Months that are printed as years with two decimals have gaps within this share of the usual.
_PRINTED_STEP = 0.15

# Up to this many rows, a likelihood with several maxima is searched from several starts.
_FEW_ROWS = 2000

_AR_STARTS = 0.5, -0.5, 1.5


@dataclass(eq=False, repr=False, kw_only=True)
class ARMA(Serial[Series]):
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
    it is the longest of a day, an hour, a minute and a second that the median gap reaches. Rows
    that are lost to ``missing`` or ``subset`` count in finding the step.

    Given coefficients are per unit of a numeric `time`. If all are estimated, the process moves in
    the longest step that the times share, such as 5 years or a twelfth. `V_params` then has AR(1)
    per unit where that exists, which for a negative one takes an odd step, and all else per step.
    One that would round to 0 or 1 is given per power of ten. Its interval is made per step.

    On irregular times an estimated AR(1) coefficient is positive, unless they are whole numbers
    whose usual gap is at most 4, or is odd and divides four gaps in five. Nearly regular times,
    such as 2021.083, give a warning if the residuals ask for a negative one.

    Without `time`, a last row that lacked its response keeps its place if it is added later under
    the same label.

    Numbers such as 202101, and dates whose day and month seem swapped, give a warning.

    Time and memory are linear in the number of rows.

    Examples
    --------
    >>> from sm_singular import ARMA
    >>> ARMA(ar=[0.7], time="year", groups="firm")
    ARMA(time='year', groups='firm', p=1, q=0, ar=[0.7], ma=[])
    """

    kind = "arma"
    p: int
    q: int
    repeats: str | None = None
    ar: Floats | None = parameter()
    ma: Floats | None = parameter()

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
        self.p, self.ar = _coefficients(p, ar, "p", "ar")
        self.q, self.ma = _coefficients(q, ma, "q", "ma")
        if self.ar is not None and not np.abs(partial_correlations(self.ar)).max(initial=0.0) < 1:
            raise InvalidCovarianceError(
                f"ar is {self.ar.tolist()}, which is not stationary: 1 - ar[0] z - ar[1] z**2 - "
                "... has a root on or inside the unit circle. Correct it, or difference the data."
            )
        self.repeats = checked_repeats(repeats)
        Family.__init__(self, _sources=variables_of(time=time, groups=groups))

    # The steps in time.

    @property
    def _is_bound_to_unit(self) -> bool:
        given = self.as_given()
        return any(own is not None and len(own) for own in (given.ar, given.ma))

    @property
    def _takes_any_times(self) -> bool:
        return self._is_first_order

    def _in_steps(self, clock: Clock, variables: RowVariables) -> Clock:
        clock = clock.in_common_steps(variables)
        if not self._is_first_order:
            return clock
        gaps = Timeline(variables.codes("groups"), clock.steps(variables)).gaps
        gaps, (least, most) = gaps[(gaps > 0) & (gaps < np.inf)], _HELD_GAPS
        if not len(gaps) or (gaps.min() >= least and np.median(gaps) <= most):
            return clock
        shortest = max(gaps.min(), 10 * np.median(gaps) / most)
        return clock._replace(size=float(10 ** np.floor(np.log10(shortest * clock.size))))

    def adapted(self, variables: RowVariables) -> "ARMA":
        if self._step != 1 and (self._clock.steps(variables) % 1).any():
            # Rows have been added between the steps.
            return self._on(self._in_steps(self._clock, variables))
        return self

    @property
    def _is_first_order(self) -> bool:
        return (self.p, self.q) == (1, 0)

    def _per_unit(self, ar: float) -> float | None:
        """Return the AR(1) coefficient of one unit of time, if there is one, from a step's."""
        if not self._is_first_order or (ar < 0 and self._step % 2 != 1):
            return None
        size = abs(ar) ** (1 / self._step)
        # In floating point it must still tell the step's.
        return float(np.copysign(size, ar)) if abs(size**self._step - abs(ar)) < ON_STEP else None

    # The covariance.

    def arrange(self, variables: RowVariables) -> Series:
        return self._series(variables)

    def form(self, arranged: Series) -> Form:
        (timeline, fraction), ar, ma = arranged, self.ar, self.ma
        assert ar is not None and ma is not None
        if fraction and ar[0] < 0:
            per_unit, units = self._per_unit(ar[0]), timeline.times * self._step
            if per_unit is None or np.abs(units - np.rint(units)).max() > ON_STEP:
                raise InvalidCovarianceError(
                    f"{fraction}, and a negative ar, {ar[0]:g}, has no fractional power. Give time "
                    "in whole steps."
                )
            ar, timeline = np.array([per_unit]), replace(timeline, times=np.rint(units))
        return Autocorrelated(Process(ar, ma), timeline)

    def memory(self) -> int | None:
        ar, ma = self.ar, self.ma
        assert ar is not None and ma is not None
        return Process(ar, ma).memory() if self.group_sources is None else None

    # The free parameters.

    def provisional(self, variables: RowVariables) -> "ARMA":
        return changed(self, ar=np.zeros(self.p), ma=np.zeros(self.q))

    def parameters(self, arranged: Series, pilot: Pilot) -> Space["ARMA"]:
        timeline, given = arranged.timeline, self.as_given()
        p, q = self.p * (given.ar is None), self.q * (given.ma is None)
        gaps = timeline.gaps[(timeline.gaps > 0) & (timeline.gaps < np.inf)]
        by_lag = Isotropic(
            lambda i, j: np.abs(timeline.times[i] - timeline.times[j]),
            lambda own, lags: Process(own.ar, own.ma).correlations(lags),
        )
        if self._is_first_order and len(gaps):
            return replace(self._first_order_space(arranged, gaps, pilot), structure=by_lag)
        space = self.space(
            ar=Stationary("ar", p, 1, _AR_STARTS, p + q > 1),
            ma=Stationary("ma", q, -1, [0.3, -0.7], p + q > 1),
        )
        if q and len(gaps) > 100 * (p + q):
            ar, ma = _hannan_rissanen(pilot.residuals[timeline.order], p, q)
            guess = space.locate(changed(self, ar=ar, ma=ma))
            if np.isfinite(guess).all():
                space = replace(space, starts=np.vstack([space.starts, guess]))
        tries = 3 if q and len(pilot.residuals) <= _FEW_ROWS else 1
        return replace(space, tries=tries, structure=by_lag)

    def _first_order_space(self, arranged: Series, gaps: Floats, pilot: Pilot) -> Space["ARMA"]:
        """Search AR(1) by its correlation over a usual gap, and report it per unit of time."""
        (timeline, fraction), lag = arranged, 1.0
        if fraction or np.median(gaps) > 4 or not (gaps % 2).any():
            lag = float(np.median(gaps))
        # Only an odd gap, such as a week of days, shows a sign, and only if most rows keep to it.
        has_sign = not fraction and lag % 2 == 1 and np.mean(gaps % lag == 0) >= _ON_LAG
        if not has_sign:
            _warn_of_lost_sign(pilot.residuals[timeline.order], timeline.gaps)
        signed, decay = Stationary("ar", 1, 1, _AR_STARTS, False, lag), _Decay(lag, gaps.min())

        def report(own: ARMA) -> list[Reported]:
            assert own.ar is not None
            per_unit = self._per_unit(own.ar[0])
            if not has_sign:
                return decay.report(own.ar if per_unit is None else np.array([per_unit]))
            units = lag if per_unit is None else lag * self._step
            return [Reported("ar1", signed_power(own.ar, lag)[0], -1.0, 1.0, units)]

        return replace(self.space(ar=signed if has_sign else decay), report=report)

    # What users are told.

    def accidents(self) -> list[Accident]:
        if self.repeats:
            return []
        series = "add what tells the series apart to groups"
        if self.group_sources is None:
            series = "name the series by groups= if there are several"
        cure = f"Correct the times, or {series}. If it is meant, give ARMA repeats='exact'."
        return [Accident("rows of one series have the same time, and so the same error", cure)]

    def agrees_with(self, model: AnyFamily) -> bool:
        own = self
        if isinstance(model, ARMA) and model._step != 1 and model._is_first_order:
            # The user knows the coefficient as V_params has it.
            assert model.ar is not None
            given, known = self.ar, model._per_unit(model.ar[0])
            if given is not None and known is not None and np.allclose(given, known, 4 * EPS, 0):
                own = changed(self, ar=model.ar)
        return Family.agrees_with(own, model)

    def notes(self) -> list[str]:
        ar = self.ar
        if ar is None or self._step == 1 or (len(ar) and self._per_unit(ar[0]) is not None):
            return []
        return [f"The coefficients of ARMA count time in {self._clock}."]

    def __repr__(self) -> str:
        text = super().__repr__()
        dated = self._steps is not None and self._steps.unit != "number"
        return f"{text} in {self._clock}" if dated or self._step != 1 else text


@dataclass(frozen=True)
class _Decay(Range[Floats]):
    """A positive AR(1), by the logarithm of its rate of decay over the `usual` gap."""

    usual: float
    shortest: float

    def coordinates(self) -> list[Coordinate]:
        usual = self.usual
        # Past these bounds the coefficient of one unit of time is 0 or 1 in floating point.
        fastest, slowest = np.log(40 * usual / self.shortest), -2 * NEAR_ONE
        low, high = max(slowest, np.log(1e-13 * usual)), min(fastest, np.log(700 * usual))
        refusal = (
            f"ar1 is the correlation over one unit of time, and with gaps of about {usual:.3g} it "
            "cannot be told from 0 or 1 in floating point. Rescale time so that the gaps are "
            "near 1."
        )
        cramped = low > -8 or high < 2
        # The upper bound stands for 0 only if it leaves the closest rows uncorrelated.
        closed = False, high > fastest - 1
        return [Coordinate("ar1", low, high, closed, refusal if cramped else "")]

    def starts(self) -> Floats:
        return np.array([[0.0], [-2.0], [2.0]])

    def value(self, point: Floats) -> Floats:
        return np.exp(-np.exp(point) / self.usual)

    def locate(self, value: Floats) -> Floats:
        return quiet_log(-quiet_log(np.abs(value)) * self.usual)

    def report(self, value: Floats) -> list[Reported]:
        return [Reported("ar1", value[0], 0.0, 1.0)]


def _warn_of_lost_sign(residuals: Floats, gaps: Floats) -> None:
    """Warn of a negative correlation on times that are only nearly regular."""
    steps = gaps / np.median(gaps[(gaps > 0) & (gaps < np.inf)])
    within, next_to = steps[steps < np.inf], np.flatnonzero(np.abs(steps - 1) < _PRINTED_STEP)
    if len(next_to) < len(within) / 2 or (within == np.rint(within)).all():
        return
    after, before = residuals[next_to], residuals[next_to - 1]
    correlation = after @ before / (np.linalg.norm(after) * np.linalg.norm(before) or 1.0)
    if correlation < -3 / len(next_to) ** 0.5:
        warn(
            f"The residuals of adjacent times have the correlation {correlation:.2f}, and ar1 "
            "cannot be negative, since the times are only nearly regular. Give time as whole "
            "numbers of steps, or as dates."
        )


def _hannan_rissanen(series: Floats, p: int, q: int) -> tuple[Floats, Floats]:
    """Regress a series on its past, and on the past innovations of a long autoregression."""
    series, n, long = series / np.abs(series).max(), len(series), 10 + p + q
    moments = np.array([series[k:] @ series[: n - k] for k in range(long + 1)])
    weights = np.append(1.0, -linalg.solve_toeplitz(moments[:-1], moments[1:]))
    pairs = (series, p), (np.convolve(series, weights)[:n], q)
    past = [own[long - k : n - k] for own, order in pairs for k in range(1, order + 1)]
    found = np.linalg.lstsq(np.column_stack(past), series[long:], rcond=None)[0]
    return found[:p], found[p:]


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
    return len(array), array.copy()
