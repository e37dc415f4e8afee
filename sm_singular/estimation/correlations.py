"""The free parameters of `ARMA`, `Exchangeable` and `Spatial`."""

from itertools import product

import numpy as np
from scipy import linalg, special
from statsmodels.tools.sm_exceptions import ValueWarning

from ..errors import warn
from ..families.arma import ARMA, partial_correlations
from ..families.base import AnyFamily
from ..families.correlations import Exchangeable, Spatial, spacing
from ..inference.estimated import Reported
from ..linalg.arrays import Floats
from ..tolerances import NEAR_EQUAL
from .problem import Problem
from .space import Coordinate, Space, quiet_log, space_of

# At this bound a correlation is within 3e-8 of its limit, and V still has a plain rank.
_NEAR_ONE = 9.0

# This share of the gaps must be multiples of the usual one. Of months in days, 7 in 12 are.
_ON_LAG = 0.8

# Months that are printed as years with two decimals have gaps within this share of the usual.
_PRINTED_STEP = 0.15

# Up to this many rows, a likelihood with several maxima is searched from several starts.
_FEW_ROWS = 2000


@space_of.register
def _arma(family: ARMA, problem: Problem) -> Space:
    """The coordinates are partial autocorrelations, which keep the process stationary."""
    free, orders = family._estimated, family._settings
    p, q = (orders[k] if name in free else 0 for k, name in (("p", "ar"), ("q", "ma")))
    timeline, fraction = family.arrange(problem.variables)
    gaps = timeline.gaps[(timeline.gaps > 0) & (timeline.gaps < np.inf)]
    first_order = (p, orders["q"]) == (1, 0) and len(gaps)
    lag = 1.0
    if first_order and (fraction or np.median(gaps) > 4 or not (gaps % 2).any()):
        # Only an odd gap, such as a week of days, shows a sign, and only if most rows keep to it.
        lag = float(np.median(gaps))
        if fraction or lag % 2 != 1 or np.mean(gaps % lag == 0) < _ON_LAG:
            _warn_of_lost_sign(problem.data[timeline.order, -1], timeline.gaps)
            return _decay(family, gaps)
    names = [f"ar{i + 1}" for i in range(p)] + [f"ma{i + 1}" for i in range(q)]

    def values(point: Floats) -> tuple[Floats, Floats]:
        partial = _signed_power(np.tanh(point[:p]), 1 / lag)
        return _from_partial(partial), -_from_partial(-np.tanh(point[p:]))

    def at(point: Floats, scale: float) -> AnyFamily:
        pairs = zip(("ar", "ma"), values(point), strict=True)
        return family._with(**{name: own for name, own in pairs if name in free})

    def report(point: Floats, scale: float) -> list[Reported]:
        # Only the last coefficient of each polynomial is itself a correlation.
        limits = [(-1.0, 1.0) if i + 1 in (p, p + q) else () for i in range(p + q)]
        found = np.concatenate(values(point))
        if first_order:
            step = 1 if family._per_unit(found[0]) is None else family._step
            return [Reported("ar1", np.tanh(point[0]), -1.0, 1.0, lag * step)]
        entries = zip(names, found, limits, strict=True)
        return [Reported(name, value, *ends) for name, value, ends in entries]

    def locate(other: AnyFamily) -> Floats:
        ar, ma = other._parameters["ar"][:p], other._parameters["ma"][:q]
        with np.errstate(divide="ignore", invalid="ignore"):
            partial = _signed_power(partial_correlations(ar), lag)
            return np.arctanh(np.append(partial, -partial_correlations(-ma)))

    # An AR root on the unit circle is no stationary process, so that bound stands for itself.
    coordinates = [
        Coordinate(name, -_NEAR_ONE, _NEAR_ONE, (i >= p, i >= p), may_vanish=p + q > 1)
        for i, name in enumerate(names)
    ]
    grids = [[0.0]] * (p + q)
    if q:
        grids[p] = [0.3, -0.7]
    if p:
        grids[0] = [0.5, -0.5, 1.5]
    starts, tries = list(product(*grids)), 3 if q and problem.variables.n <= _FEW_ROWS else 1
    if q and len(gaps) > 100 * (p + q):
        ar, ma = _hannan_rissanen(problem.data[timeline.order, -1], p, q)
        if np.isfinite(guess := locate(family._with(ar=ar, ma=ma))).all():
            starts.append(tuple(guess))
    return Space(coordinates, np.array(starts), at, report, locate, tries=tries)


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
            "numbers of steps, or as dates.",
            ValueWarning,
        )


def _signed_power(values: Floats, power: float) -> Floats:
    return np.copysign(np.abs(values) ** power, values)


def _as_reported(family: ARMA, coefficient: float) -> float:
    """Return a coefficient per unit of time, or else per step."""
    per_unit = family._per_unit(coefficient)
    return coefficient if per_unit is None else per_unit


def _hannan_rissanen(series: Floats, p: int, q: int) -> tuple[Floats, Floats]:
    """Regress a series on its past, and on the past innovations of a long autoregression."""
    series, n, long = series / np.abs(series).max(), len(series), 10 + p + q
    moments = np.array([series[k:] @ series[: n - k] for k in range(long + 1)])
    weights = np.append(1.0, -linalg.solve_toeplitz(moments[:-1], moments[1:]))
    pairs = (series, p), (np.convolve(series, weights)[:n], q)
    past = [own[long - k : n - k] for own, order in pairs for k in range(1, order + 1)]
    found = np.linalg.lstsq(np.column_stack(past), series[long:], rcond=None)[0]
    return found[:p], found[p:]


def _from_partial(correlations: Floats) -> Floats:
    """Return the AR coefficients that have these partial autocorrelations."""
    ar = correlations.copy()
    for k in range(1, len(ar)):
        ar[:k] = ar[:k] - ar[k] * ar[:k][::-1]
    return ar


def _decay(family: ARMA, gaps: Floats) -> Space:
    """Return AR(1) by the logarithm of its rate of decay over a usual gap, in any unit of time."""
    usual = float(np.median(gaps))
    # Past these bounds the coefficient of one unit of time is 0 or 1 in floating point.
    fastest, slowest = np.log(40 * usual / gaps.min()), -2 * _NEAR_ONE
    low, high = max(slowest, np.log(1e-13 * usual)), min(fastest, np.log(700 * usual))
    refusal = (
        f"ar1 is the correlation over one unit of time, and with gaps of about {usual:.3g} it "
        "cannot be told from 0 or 1 in floating point. Rescale time so that the gaps are near 1."
    )
    cramped = low > -8 or high < 2
    # The upper bound stands for 0 only if it leaves the closest rows uncorrelated.
    own = Coordinate("ar1", low, high, (False, high > fastest - 1), refusal if cramped else "")

    def ar(point: Floats) -> Floats:
        return np.exp(-np.exp(point) / usual)

    return Space(
        [own],
        np.array([[0.0], [-2.0], [2.0]]),
        lambda point, scale: family._with(ar=ar(point)),
        lambda point, scale: [Reported("ar1", _as_reported(family, ar(point)[0]), 0.0, 1.0)],
        lambda other: quiet_log(-quiet_log(np.abs(other._parameters["ar"])) * usual),
    )


@space_of.register
def _exchangeable(family: Exchangeable, problem: Problem) -> Space:
    """The coordinate is half the logarithm of the ratio of the largest group's two eigenvalues."""
    others = max(int(np.bincount(problem.variables.codes("groups")).max()) - 1, 1)

    def rho(point: Floats) -> float:
        return float(1 - (others + 1) / (np.exp(2 * point[0]) + others))

    def at(point: Floats, scale: float) -> AnyFamily:
        return family._with(rho=-1 / others if point[0] == -np.inf else rho(point))

    def locate(other: AnyFamily) -> Floats:
        value = other._parameters["rho"]
        return np.array([quiet_log(max(1 + others * value, 0.0)) - quiet_log(1 - value)]) / 2

    high = np.log((others + 1) / NEAR_EQUAL) / 2
    return Space(
        [Coordinate("rho", -_NEAR_ONE, high, (True, True))],
        np.array([[0.0], [1.0], [2.5]]),
        at,
        lambda point, _: [Reported("rho", at(point, 1.0)._parameters["rho"], -1 / others, 1.0)],
        locate,
    )


@space_of.register
def _spatial(family: Spatial, problem: Problem) -> Space:
    """The coordinates are the logarithms of the range over the extent, and of the nugget's odds."""
    free, kernel = family._estimated, family._settings["kernel"]
    grouping, places = family.arrange(problem.variables)
    least, usual, extent = spacing(places)
    repeats = problem.variables.codes("groups", "coords").max() + 1 < len(grouping.sites)
    # Where V is well conditioned without a nugget, the search can reach zero itself.
    floor = 0.0 if repeats or kernel not in ("exponential", "spherical") else 0.05
    bumpy = kernel == "spherical"
    ranges = np.linspace(np.log((1 + bumpy) * usual / extent), -0.25, 12 if bumpy else 4)
    if "nugget" not in free and not bumpy:
        ranges = np.append(np.log(least / extent), ranges)
    lowest = np.log(least / extent / (1 if bumpy else 40))
    nugget = Coordinate("nugget", np.log(floor or 1e-9), 2 * _NEAR_ONE, (not floor, True))
    nugget = nugget._replace(attained=bool(floor))
    known = {
        "range": (Coordinate("range", lowest, np.log(1e3), far=np.log(10)), ranges),
        "nugget": (nugget, np.array([-2.0, 0.5])),
    }

    def step(reach: float) -> float:
        """Return the unit of the odds, which keeps their best value as a long range grows."""
        return -float(np.expm1(-usual / reach)) if floor else 1.0

    def values(point: Floats) -> dict[str, float]:
        found = {**family._parameters, **dict(zip(free, point, strict=True))}
        if "range" in free:
            found["range"] = float(extent * np.exp(found["range"]))
        if "nugget" in free:
            own = found["nugget"]
            odds = 0.0 if floor and own <= nugget.low else np.exp(own) - floor
            found["nugget"] = float(special.expit(quiet_log(odds * step(found["range"]))))
        return {name: found[name] for name in free}

    def report(point: Floats, scale: float) -> list[Reported]:
        ends = {"range": np.inf, "nugget": 1.0}
        return [Reported(name, value, 0.0, ends[name]) for name, value in values(point).items()]

    def locate(other: AnyFamily) -> Floats:
        reach, odds = other._parameters["range"], np.exp(special.logit(other._parameters["nugget"]))
        own = {"range": reach / extent, "nugget": odds / step(reach) + floor}
        return quiet_log(np.array([own[name] for name in free]))

    return Space(
        [known[name][0]._replace(may_vanish=True) for name in free],
        np.array(list(product(*(known[name][1] for name in free)))),
        lambda point, scale: family._with(**values(point)),
        report,
        locate,
        tries=3 if bumpy else 1,
    )
