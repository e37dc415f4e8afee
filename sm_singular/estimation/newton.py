"""Newton's method within bounds, by differences.

V has few parameters, and the inference needs the Hessian anyway. With it the search knows how
much is left to gain, whatever the number of rows, and in which directions nothing is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Flags, Floats
from ..tolerances import FLAT, NEGLIGIBLE_GAIN, RIDGE, RIDGE_GAIN

# Differences stay within these lengths, and a step within the last.
_SHORTEST, _FIRST, _LONGEST, _REACH = 1e-7, 1e-3, 0.05, 1.0


class Minimum(NamedTuple):
    """Where a search ended."""

    point: Floats
    value: float
    hessian: Floats
    #: The differences that suit each coordinate.
    steps: Floats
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
            # One difference loses fewer digits than two, so it can be shorter.
            for i in moving:
                ends = exact(centre + shifts[i] / 100), exact(centre - shifts[i] / 100)
                hessian[i] = (ends[0] - ends[1]) * 50 / steps[i]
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
        return slope / steps + hessian[:, moving] @ (point[moving] - centre[moving]), hessian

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
    # A difference is to add `rise`, well above the deviance's rounding, which grows with its size.
    rise = least_rise = max(1e-6, 1e-8 * objective.size)
    longest = np.fmin(min(_LONGEST, 3 * rise**0.5), np.where(low < high, high - low, np.inf) / 4)
    steps = np.minimum(_FIRST, longest)
    hessian: Floats = np.zeros((len(start), len(start)))
    repeated = False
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
        step, gain, downhill = _newton(slope, hessian, steps / rise**0.5, ~held)
        weakest = curvatures(hessian, ~held)[0].min(initial=1.0)
        suited = (np.abs(np.log(steps / used)) < 3)[low < high].all()
        # On a ridge or a plateau, a small gain says little until it is very small.
        enough = NEGLIGIBLE_GAIN * (1.0 if weakest > RIDGE else 1e-3)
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
        moved, point, value = lower < value - 1e-3 * NEGLIGIBLE_GAIN, trial, lower
        # A slope that is left makes a bent ridge look curved, so that is measured once more.
        again, repeated = weakest < RIDGE and gain > RIDGE_GAIN and not repeated, not moved
        if moved or again:
            continue
        if suited and gain < 100 * NEGLIGIBLE_GAIN:
            return Minimum(point, value, hessian, steps, True, iteration)
        if suited:
            # An ill-conditioned V has more rounding, and needs longer differences.
            if rise > 1e3 * least_rise:
                break
            rise, steps = 100 * rise, np.minimum(10 * steps, longest)
    return Minimum(point, value, hessian, steps, False, iteration)


def curvatures(hessian: Floats, free: Flags) -> tuple[Floats, Floats]:
    """Return the eigenvalues in the `free` coordinates, on a diagonal of at most one, and axes."""
    hessian = hessian[np.ix_(free, free)]
    units = np.maximum(hessian.diagonal(), 1.0) ** -0.5
    values, axes = np.linalg.eigh(hessian * np.outer(units, units))
    return values, axes * units[:, None]


def _newton(
    slope: Floats, hessian: Floats, units: Floats, free: Flags
) -> tuple[Floats, float, Floats | None]:
    """Return the step, its gain, and any direction of negative curvature."""
    units = units[free]
    values, axes = np.linalg.eigh(hessian[np.ix_(free, free)] * np.outer(units, units))
    directions = np.zeros((len(slope), len(values)))
    directions[free] = axes * units[:, None]
    along, sizes = slope @ directions, np.maximum(np.abs(values), FLAT / 100)
    step, damping = directions @ (-along / sizes), np.abs(slope[free]).max(initial=0.0) / 64
    # Levenberg's damping shortens a step most where the curvature says least.
    while np.abs(step).max(initial=0.0) > _REACH:
        matrix = np.diag(sizes) + damping * directions.T @ directions
        step, damping = directions @ np.linalg.solve(matrix, -along), 2 * damping
    bent = values.min(initial=0.0) < -FLAT
    downhill = directions[:, 0] / np.abs(directions[:, 0]).max() * _REACH if bent else None
    return step, float(-slope @ step) / 2, downhill


def _extended(
    objective: Objective, start: Floats, point: Floats, value: float, promising: bool
) -> tuple[Floats, float]:
    """Go further along a step that gained more than it promised, as on the way to a limit."""
    for _ in range(2 if promising else 0):
        trial = np.where(point == start, point, 2 * point - start).clip(
            objective.low, objective.high
        )
        if not (found := objective.value(trial)) < value:
            break
        point, value = trial, found
    return point, value
