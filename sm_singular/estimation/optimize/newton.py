"""Newton's method within bounds.

The first steps take a rough Hessian, which is cheap and definite. The last take the exact one,
which the inference needs anyway. With it the search knows how much is left to gain, whatever the
number of rows, and in which directions nothing is.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...linalg.arrays import Flags, Floats
from ...tolerances import FLAT, NEGLIGIBLE_GAIN, RIDGE, RIDGE_GAIN
from .hessian import Hessian

# Differences stay within these lengths, and a step within the last.
_SHORTEST, _FIRST, _LONGEST, _REACH = 1e-7, 1e-3, 0.05, 1.0

# A rough Hessian serves while each full step leaves at most this share of the gain before it.
_ROUGH_RATE = 0.25

# A search that comes this near to a known minimum, and is no lower, would end there.
_NEAR = 0.15


class Derivatives(NamedTuple):
    """Of the deviance at a point."""

    slope: Floats
    hessian: Hessian
    #: For each coordinate, the rate at which the whitened data's cross products fall. Only an
    #: exact Hessian has them.
    changes: Floats | None
    #: What the rough Hessian would be, if that came at no cost.
    rough: Floats | None = None
    #: Whether it took a value of the deviance for each pair of coordinates.
    is_costly: bool = False


class Minimum(NamedTuple):
    """Where a search ended."""

    point: Floats
    value: float
    #: None unless they are exact, and of the point or one just beside it.
    derivatives: Derivatives | None
    #: The differences that suit each coordinate.
    steps: Floats
    settled: bool
    iterations: int


@dataclass(frozen=True, eq=False)
class Objective:
    """A deviance of `size` observations, which is infinite where it is not defined."""

    value: Callable[[Floats], float]
    #: From a point, the lengths of differences, and whether the Hessian must be exact.
    derivatives: Callable[[Floats, Floats, bool], Derivatives | None]
    low: Floats
    high: Floats
    size: float
    #: Whether the search is to be left unsettled at a point.
    ends_at: Callable[[Floats], bool]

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


def minimize(
    objective: Objective, start: Floats, value: float, maxiter: int, known: Sequence[Minimum] = ()
) -> Minimum | None:
    """Search from a start that has a finite `value`; None if it leads to a `known` minimum."""
    low, high, point = objective.low, objective.high, start
    # A difference is to add `rise`, well above the deviance's rounding, which grows with its size.
    rise = least_rise = max(1e-6, 1e-8 * objective.size)
    longest = np.fmin(min(_LONGEST, 3 * rise**0.5), np.where(low < high, high - low, np.inf) / 4)
    steps = np.minimum(_FIRST, longest)
    exact, repeated, before = False, False, np.inf
    for iteration in range(1, maxiter + 1):
        if any(own.value <= value and (np.abs(point - own.point) < _NEAR).all() for own in known):
            return None
        if objective.ends_at(point):
            break
        if (found := objective.derivatives(point, steps, exact)) is None:
            if steps.max() <= _SHORTEST:
                break
            steps = np.maximum(steps / 30, _SHORTEST)
            continue
        slope, hessian, used = found.slope, found.hessian, steps
        steps = np.sqrt(rise / np.maximum(np.abs(hessian.diagonal()), rise / longest**2))
        steps = np.maximum(steps, _SHORTEST)
        held = ((point <= low) & (slope > 0)) | ((point >= high) & (slope < 0)) | (low == high)
        step, gain, downhill = _newton(slope, hessian, steps / rise**0.5, ~held)
        if found.changes is None:
            trial, lower = point, value
            if gain > NEGLIGIBLE_GAIN:
                trial, lower = _advanced(objective, point, value, step, gain)
            elif objective.value(last := np.clip(point + step, low, high)) < np.inf:
                trial, lower = last, objective.value(last)
            exact = lower > value - NEGLIGIBLE_GAIN or gain > _ROUGH_RATE * before
            # The first steps, and those that were cut short, say nothing of the rate.
            before = gain if gain < 10 and np.abs(step).max() < _REACH / 2 else np.inf
            point, value = trial, lower
            continue
        weakest = 1.0
        if gain < 100 * NEGLIGIBLE_GAIN:
            weakest = curvatures(hessian, ~held)[0].min(initial=1.0)
        suited = (np.abs(np.log(steps / used)) < 3)[low < high].all()
        # On a ridge or a plateau, a small gain says little until it is very small.
        if gain < NEGLIGIBLE_GAIN * (1.0 if weakest > RIDGE else 1e-3):
            last = np.clip(point + step, low, high)
            if (lower := objective.value(last)) <= value + 1e-3 * NEGLIGIBLE_GAIN:
                point, value = last, lower
            trial, lower = point, value
        else:
            trial, lower = _advanced(objective, point, value, step, gain)
        if downhill is not None and lower > value - NEGLIGIBLE_GAIN:
            ways = (objective.descend(point, value, sign * downhill) for sign in (1, -1))
            away = min(ways, key=lambda way: way[1])
            trial, lower = away if away[1] < value - NEGLIGIBLE_GAIN else (trial, lower)
        moved, point, value = lower < value - 1e-3 * NEGLIGIBLE_GAIN, trial, lower
        # A slope that is left makes a bent ridge look curved, so that is measured once more.
        left = np.inf if found.is_costly else 1e-3 * NEGLIGIBLE_GAIN
        again = gain > (RIDGE_GAIN if weakest < RIDGE else left) and not repeated
        repeated = not moved
        if moved or again:
            continue
        if suited and gain < 100 * NEGLIGIBLE_GAIN:
            return Minimum(point, value, found, steps, True, iteration)
        if suited:
            # An ill-conditioned V has more rounding, and needs longer differences.
            if rise > 1e3 * least_rise:
                break
            rise, steps = 100 * rise, np.minimum(10 * steps, longest)
    return Minimum(point, value, None, steps, False, iteration)


def curvatures(hessian: Hessian, free: Flags) -> tuple[Floats, Floats, Floats]:
    """Return the eigenvalues in the `free` coordinates, on a diagonal of at most one.

    Their axes are the product of the other two: some directions, and an orthogonal matrix.
    """
    units = np.maximum(hessian.diagonal(), 1.0) ** -0.5
    directions, matrix = hessian.within(free, units, np.zeros(len(free)))
    values, axes = np.linalg.eigh(matrix)
    return values, directions, axes


def _newton(
    slope: Floats, hessian: Hessian, units: Floats, free: Flags
) -> tuple[Floats, float, Floats | None]:
    """Return the step, its gain, and any direction of negative curvature."""
    directions, matrix = hessian.within(free, units, slope)
    values, axes = np.linalg.eigh(matrix)
    directions = directions @ axes
    along, sizes = slope @ directions, np.maximum(np.abs(values), FLAT / 100)
    step, damping = directions @ (-along / sizes), np.abs(slope[free]).max(initial=0.0) / 64
    # Levenberg's damping shortens a step most where the curvature says least.
    while np.abs(step).max(initial=0.0) > _REACH:
        matrix = np.diag(sizes) + damping * directions.T @ directions
        step, damping = directions @ np.linalg.solve(matrix, -along), 2 * damping
    bent = values.min(initial=0.0) < -FLAT
    downhill = directions[:, 0] / np.abs(directions[:, 0]).max() * _REACH if bent else None
    return step, float(-slope @ step) / 2, downhill


def _advanced(
    objective: Objective, start: Floats, before: float, step: Floats, gain: float
) -> tuple[Floats, float]:
    """Take a step, and go further if it gains more than it promised, as on the way to a limit."""
    point, value = objective.descend(start, before, step)
    for _ in range(2 if before - value > 1.15 * gain else 0):
        trial = np.where(point == start, point, 2 * point - start)
        trial = trial.clip(objective.low, objective.high)
        if not (found := objective.value(trial)) < value:
            break
        point, value = trial, found
    return point, value
