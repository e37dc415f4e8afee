"""Intervals for V's parameters from the profile likelihood.

The interval of a value is its range over the region in which the deviance is within a quantile
of chi-squared of its minimum. So each end is one constrained optimum, whatever function of the
coordinates and the scale the value is. Where the bounds decide that optimum, and not the
deviance, the data do not rule out the parameter's limit, and that is the end.
"""

import warnings
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ModelWarning

from ..errors import FunctionError, InvalidCovarianceError, warn
from ..inference.fit import Fit
from ..linalg.arrays import Floats
from ..messages import listing
from ..tolerances import PROFILE_GAIN, PROFILE_MISS
from .likelihood import Likelihood
from .search import MAXITER, Maximum, Search

# The difference for the slope of a reported value, in the region's widths.
_STEP = 1e-6

# What stands for an infinite deviance, so that the optimiser steps back.
_OUTSIDE = 1e6

# SLSQP has converged, or finds no way down, as happens within rounding of the optimum.
_SETTLED = (0, 8)

# The most starts for one end.
_TRIES = 3


def profile_intervals(fit: Fit, alpha: float) -> Floats:
    """Return the ends for each of V's parameters, which were estimated from the fit's data."""
    assert fit.maximum is not None
    if fit.sample.family is None or not fit.sample.family.is_estimated:
        raise ValueError(
            "method='profile' needs a V whose likelihood fit() has searched, and this block was "
            "iterated. Use method='wald', or fit V=Unstructured(...)."
        )
    if not 0 < alpha < 1:
        raise ValueError(f"alpha is {alpha!r}. A profile needs a number between 0 and 1.")
    # Results do not keep the likelihood, which is as large as the data.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)  # the fit has given them
        maximum = Search(fit.sample, fit.options).run()
    if abs(maximum.estimate.llf - fit.llf) > PROFILE_MISS:
        raise ValueError(
            "V_params are not the maximum of the likelihood under these options, so they have "
            "no profile. Call refit() first, or use method='wald'."
        )
    if not maximum.estimate.converged:
        warn(
            "The search for V's parameters has not settled, so the profile is measured from its "
            "last values, and the intervals may be too wide.",
            ConvergenceWarning,
        )
    region, reported = _Region(maximum, float(stats.chi2.isf(alpha, 1))), maximum.estimate.reported
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")  # older SciPy's SLSQP
        ends = region.ends()
    if lost := [own.name for own, row in zip(reported, ends, strict=True) if np.isnan(row).any()]:
        warn(
            f"The profile of {listing(lost)} has not settled, so an end of the interval is NaN. "
            "Use method='wald', or give V fewer free parameters.",
            ConvergenceWarning,
        )
    shown = [own.shown(row) for own, row in zip(reported, ends, strict=True)]
    return np.reshape(shown, (-1, 2))


class _Region:
    """The likely values of the coordinates, as offsets from the estimate.

    The last coordinate is the logarithm of the scale, which a known scale holds at its value.
    """

    def __init__(self, maximum: Maximum, quantile: float) -> None:
        self.maximum, self.quantile, likelihood = maximum, quantile, maximum.likelihood
        centre = likelihood.evaluate(maximum.point)
        assert centre is not None
        self.scale, room = likelihood.scale(centre), np.inf if likelihood.known is None else 0.0
        self.moving = np.append(likelihood.low < likelihood.high, room > 0)
        with np.errstate(invalid="ignore"):
            self.low = np.append(likelihood.low - maximum.point, -room)[self.moving]
            self.high = np.append(likelihood.high - maximum.point, room)[self.moving]
        self.least = replace(likelihood, known=self.scale).deviance(maximum.point)
        self.estimates = self.values(np.zeros(len(self.low)))

    def _at(self, offset: Floats) -> tuple[Floats, float]:
        """Return the point and the scale."""
        whole, likelihood = np.zeros(len(self.moving)), self.maximum.likelihood
        whole[self.moving] = offset
        point = np.clip(self.maximum.point + whole[:-1], likelihood.low, likelihood.high)
        return point, self.scale * np.exp(whole[-1])

    def _under(self, scale: float) -> Likelihood:
        return replace(self.maximum.likelihood, known=scale)

    def values(self, offset: Floats) -> Floats:
        """Return the reported values; NaN where the user's function has no V."""
        space = self.maximum.space
        try:
            return np.array([own.value for own in space.report(space.at(*self._at(offset)))])
        except FunctionError:
            raise
        except InvalidCovarianceError:
            return np.full(len(self.maximum.estimate.reported), np.nan)

    def slack(self, offset: Floats) -> float:
        """Return how much more the deviance may rise."""
        point, scale = self._at(offset)
        own = self._under(scale)
        rise = own.deviance(point) + own.size * np.log(scale / self.scale) - self.least
        return float(self.quantile - np.fmin(rise, _OUTSIDE))

    def slope(self, offset: Floats) -> Floats:
        """Return the gradient of `slack`."""
        point, scale = self._at(offset)
        own = self._under(scale)
        found = own.evaluate(point)
        in_scale = np.nan if found is None else own.size - found.triangle[-1, -1] ** 2 / scale
        return -np.append(own.gradient(point), in_scale)[self.moving]

    def edge(self, direction: Floats) -> Floats:
        """Return about where a ray from the estimate leaves the region, or else a far point."""

        def along(length: float) -> Floats:
            return np.clip(length * direction, self.low, self.high)

        inner, outer = 0.0, self.maximum.likelihood.size**-0.5
        while self.slack(along(outer)) > 0:
            if outer > 100:
                return along(outer)
            inner, outer = outer, 2 * outer
        return along(optimize.brentq(lambda t: self.slack(along(t)), inner, outer, rtol=1e-6))

    def ends(self) -> Floats:
        """Return the least and the greatest of each reported value; NaN if one is not found."""
        count, reported = len(self.low), self.maximum.estimate.reported
        # Oblique rays find what no single coordinate moves, as a covariance between two zeros.
        oblique = np.cos(np.outer(np.arange(1, 5), np.arange(1, count + 1) ** 2))
        rays = np.vstack([np.eye(count), oblique])
        points = [self.edge(sign * ray) for sign in (1, -1) for ray in rays]
        spans = np.abs(np.reshape(points, (2, len(rays), count))[:, :count]).max(axis=(0, 1))
        widths, changes = np.minimum(spans, 1.0), [self.values(p) - self.estimates for p in points]
        limits = np.array([(own.low, own.high) for own in reported])
        # A value that nothing moves is fixed by an exact relation.
        ends = np.array([(own.value, own.value) for own in reported])
        reached = np.full(ends.shape, -np.inf)
        # The region may be bent, so an end that another has passed is sought again from there.
        for _, j, side in np.ndindex(2, *ends.shape):
            sign = 2 * side - 1
            gains = sign * np.array(changes)[:, j]
            starts = [i for i in np.argsort(-gains) if gains[i]][:_TRIES]
            if not starts or ends[j, side] == limits[j, side]:
                continue
            least = gains[starts[0]] - PROFILE_MISS * abs(gains[starts[0]])
            if reached[j, side] >= least:
                continue
            ends[j, side] = np.nan
            # A long first step may leap out of the region, to where nothing leads back.
            for i, share in product(starts, (1.0, 0.1)):
                found, end = self._end(j, sign, points[i], share * widths)
                change = self.values(found) - self.estimates
                if end == limits[j, side] or (np.isfinite(end) and sign * change[j] >= least):
                    ends[j, side], reached[j, side] = end, sign * change[j]
                    points.append(found)
                    changes.append(change)
                    break
        return ends

    def _end(self, j: int, sign: int, start: Floats, widths: Floats) -> tuple[Floats, float]:
        """Push one value as far as it goes. Return the point, and the end or else NaN."""
        entry, estimate = self.maximum.estimate.reported[j], self.estimates[j]
        limit, unit = entry.high if sign > 0 else entry.low, abs(self.values(start)[j] - estimate)
        low, high = self.low / widths, self.high / widths

        def loss(z: Floats) -> float:
            # The inverse sinh tames a value that grows exponentially.
            gain = sign * (self.values(z * widths)[j] - estimate) / unit
            return float(np.nan_to_num(-np.arcsinh(gain), nan=_OUTSIDE))

        inside = optimize.NonlinearConstraint(
            lambda z: [self.slack(z * widths)],
            0,
            np.inf,
            lambda z: [self.slope(z * widths) * widths],
        )
        found = optimize.minimize(
            loss,
            start / widths,
            method="SLSQP",
            bounds=optimize.Bounds(low, high),
            constraints=inside,
            options={"ftol": PROFILE_GAIN, "eps": _STEP, "maxiter": MAXITER},
        )
        point = found.x * widths
        value, slack = self.values(point)[j], self.slack(point)
        if found.status not in _SETTLED or slack < -PROFILE_MISS:
            return point, np.nan
        free = (low + _STEP < found.x) & (found.x < high - _STEP)
        gain, is_on_edge = sign * (value - estimate), slack < PROFILE_MISS
        is_stopped = not is_on_edge or np.linalg.norm(found.jac[free]) < PROFILE_MISS
        is_held = np.linalg.norm(found.jac[~free]) > PROFILE_MISS
        is_there = abs(value - limit) < 10 * PROFILE_MISS * max(unit, gain)
        if is_stopped and (is_held or is_there):
            return point, limit
        # Otherwise it may have stopped on a saddle, where a variance is zero.
        return point, value if is_on_edge and gain > PROFILE_MISS * unit else np.nan
