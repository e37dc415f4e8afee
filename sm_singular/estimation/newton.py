"""Newton's method within bounds, by differences.

V has few parameters, and the inference needs the Hessian anyway. With it the search knows how
much is left to gain, whatever the number of rows, and in which directions nothing is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats

#: A gain in deviance below this does not count. It is a thousandth of a standard error.
NEGLIGIBLE_GAIN = 1e-6

#: With each coordinate in units of its own standard error, a lesser curvature is none.
FLAT = 1e-5

# Differences stay within these lengths, and a step within the last.
_SHORTEST, _FIRST, _LONGEST, _REACH = 1e-7, 1e-3, 0.05, 1.0


class Minimum(NamedTuple):
    """Where a search ended.

    Attributes
    ----------
    point, value, hessian
    steps : ndarray
        The differences that suit each coordinate.
    rise : float
        About what such a difference adds to the value, in a coordinate that is not flat.
    settled : bool
    iterations : int
    """

    point: Floats
    value: float
    hessian: Floats
    steps: Floats
    rise: float
    settled: bool
    iterations: int


@dataclass(frozen=True, eq=False)
class Objective:
    """A deviance of `size` observations, which is infinite where it is not defined."""

    value: Callable[[Floats], float]
    gradient: Callable[[Floats], Floats] | None
    low: Floats
    high: Floats
    size: float

    def derivatives(self, point: Floats, value: float, steps: Floats) -> tuple[Floats, Floats]:
        """Return the gradient and the Hessian; at a bound, from a little inside."""
        moving = np.flatnonzero(self.low < self.high)
        centre, shifts = point.copy(), np.diag(steps)
        centre[moving] = np.clip(point, self.low + steps, self.high - steps)[moving]
        slope, hessian = np.zeros(len(point)), np.zeros(shifts.shape)
        if (exact := self.gradient) is not None:
            for i in moving:
                hessian[i] = (exact(centre + shifts[i]) - exact(centre - shifts[i])) / 2 / steps[i]
            return exact(point), (hessian + hessian.T) / 2
        middle = value if (centre == point).all() else self.value(centre)
        for i in moving:
            up, down = self.value(centre + shifts[i]), self.value(centre - shifts[i])
            slope[i], hessian[i, i] = (up - down) / 2, up + down - 2 * middle
        for i, j in combinations(moving, 2):
            shift = shifts[i] + shifts[j]
            both = self.value(centre + shift) + self.value(centre - shift) - 2 * middle
            hessian[i, j] = hessian[j, i] = (both - hessian[i, i] - hessian[j, j]) / 2
        hessian /= np.outer(steps, steps)
        return slope / steps + hessian @ (point - centre), hessian

    def descend(self, point: Floats, value: float, step: Floats) -> tuple[Floats, float]:
        """Return the first point along a step that is lower, or else the same one."""
        with np.errstate(divide="ignore", invalid="ignore"):
            room = np.where(step > 0, self.high - point, self.low - point) / step
        to_bound = room[(room > 0) & (room < 1)]
        for share in sorted([*0.25 ** np.arange(8), *np.sort(to_bound)[:1]], reverse=True):
            trial = np.clip(point + share * step, self.low, self.high)
            if (found := self.value(trial)) < value:
                return trial, found
        return point, value


def minimize(objective: Objective, start: Floats, value: float, maxiter: int) -> Minimum:
    """Search from a start that has a finite `value`."""
    low, high, point = objective.low, objective.high, start
    # The rounding of the deviance grows with the number of observations.
    rise = least_rise = max(1e-6, 1e-8 * objective.size)
    longest = np.where(low < high, np.minimum(_LONGEST, (high - low) / 4), _LONGEST)
    steps, hessian = np.minimum(_FIRST, longest), np.zeros((len(start),) * 2)
    for iteration in range(1, maxiter + 1):
        slope, found = objective.derivatives(point, value, steps)
        if not (np.isfinite(slope).all() and np.isfinite(found).all()):
            if steps.max() <= _SHORTEST:
                break
            steps = np.maximum(steps / 30, _SHORTEST)
            continue
        hessian, used = found, steps
        steps = np.sqrt(rise / np.maximum(np.abs(hessian.diagonal()), rise / longest**2))
        steps = np.maximum(steps, _SHORTEST)
        held = ((point <= low) & (slope > 0)) | ((point >= high) & (slope < 0)) | (low == high)
        step, gain, downhill, weakest = _newton(slope, hessian, steps, rise, ~held)
        suited = (np.abs(np.log(steps / used)) < 3)[low < high].all()
        # On a ridge or a plateau, a small gain says little until it is very small.
        enough = NEGLIGIBLE_GAIN * (1.0 if weakest > 1e-2 else 1e-3)
        if gain < enough:
            last = np.clip(point + step, low, high)
            if (lower := objective.value(last)) <= value + 1e-3 * NEGLIGIBLE_GAIN:
                point, value = last, lower
            trial, lower = point, value
        else:
            trial, lower = objective.descend(point, value, step)
            trial, lower = _extended(objective, point, trial, lower, value - lower > 1.15 * gain)
        if downhill is not None and lower > value - NEGLIGIBLE_GAIN:
            ways = (objective.descend(point, value, sign * downhill) for sign in (1, -1))
            away = min(ways, key=lambda way: way[1])
            trial, lower = away if away[1] < value - NEGLIGIBLE_GAIN else (trial, lower)
        if lower < value:
            point, value = trial, lower
        elif suited and gain < 100 * NEGLIGIBLE_GAIN:
            return Minimum(point, value, hessian, steps, rise, True, iteration)
        elif suited:
            # An ill-conditioned V has more rounding, and needs longer differences.
            if rise > 1e3 * least_rise:
                break
            rise, steps = 100 * rise, np.minimum(10 * steps, longest)
    return Minimum(point, value, hessian, steps, rise, False, iteration)


def _newton(
    slope: Floats, hessian: Floats, steps: Floats, rise: float, free: np.ndarray
) -> tuple[Floats, float, Floats | None, float]:
    """Return the step, its gain, any direction of negative curvature, and the least curvature."""
    units = steps[free] / rise**0.5
    values, axes = np.linalg.eigh(hessian[np.ix_(free, free)] * np.outer(units, units))
    directions = np.zeros((len(slope), len(values)))
    directions[free] = axes * units[:, None]
    along, reach = slope @ directions, _REACH / np.abs(directions).max(axis=0, initial=0.0)
    lengths = np.clip(-along / np.maximum(np.abs(values), FLAT / 10), -reach, reach)
    step, weakest = directions @ lengths, float(values.min(initial=1.0))
    downhill = directions[:, 0] * reach[0] if weakest < -FLAT else None
    step /= max(np.abs(step).max(initial=0.0) / _REACH, 1.0)
    return step, float(-along @ lengths) / 2, downhill, weakest


def _extended(
    objective: Objective, start: Floats, point: Floats, value: float, promising: bool
) -> tuple[Floats, float]:
    """Go further along a step that gained more than it promised, as on the way to a limit."""
    for _ in range(2 if promising else 0):
        trial = np.clip(2 * point - start, objective.low, objective.high)
        if not (found := objective.value(trial)) < value:
            break
        point, value = trial, found
    return point, value
