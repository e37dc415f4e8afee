"""The local maxima of a likelihood, from the family's starts and from a survey of its space."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..families.base import AnyFamily
from ..families.space import Space
from ..linalg.arrays import Floats
from ..tolerances import NEARLY_AS_HIGH, NEGLIGIBLE_GAIN
from .likelihood import Likelihood
from .optimize.newton import Derivatives, Minimum, Objective, curvatures, minimize
from .optimize.survey import local_minima, scattered
from .problem import Order

#: The gain in deviance that a maximum far out must show: what AIC asks of a parameter.
FAR_COST = 2.0

# The survey has this many points for each coordinate, if they take no more than the second's work.
_POINTS, _WORK = 32, 8e6

# A search from one of them takes the work of this many points, and no more searches are made.
_SEARCH, _SEARCHES = 8, 8

# A point is well down a slope from this rise in deviance. These are the shares of the way up.
_WELL_DOWN, _STOPS = 4.0, (0.15, 0.5)

# In more coordinates than this, no affordable survey is likely to meet another maximum.
_MOST_COORDINATES = 20

# Where the observed and the average information agree to this share, the likelihood is that of a
# full exponential family, as for balanced data, and has one maximum.
_BALANCED = 1e-4

# So it has, for all that has been seen, where they agree to the first share, and the curvature is
# above the second: a standard error of 0.2 in every direction. With less curvature they must agree
# better, in proportion.
_SIMILAR, _SHARP = 0.2, 50.0

Ending = Callable[[Floats], bool]


def _never(point: Floats) -> bool:
    return False


@dataclass(frozen=True, eq=False)
class Maxima:
    """The searches of one likelihood. Each maximum is held as a minimum of the deviance."""

    likelihood: Likelihood
    space: Space[AnyFamily]
    maxiter: int
    found: list[Minimum] = field(default_factory=list)

    def best(self) -> Minimum:
        """Return the highest so far, or the first of several as high."""
        far = np.array([own.far for own in self.space.coordinates])
        values = np.array([own.value + FAR_COST * (own.point > far).any() for own in self.found])
        return self.found[np.argmax(values <= values.min() + 10 * NEGLIGIBLE_GAIN)]

    def without_best(self) -> "Maxima":
        """Return the others."""
        best = self.best()
        return replace(self, found=[own for own in self.found if own is not best])

    def rivals(self) -> list[tuple[Floats, float]]:
        """Return the others that are nearly as high, and how much lower their llf is."""
        least, others = self.best().value, self.without_best().found
        losses = [(own.point, (own.value - least) / 2) for own in others if own.settled]
        return sorted((own for own in losses if own[1] <= NEARLY_AS_HIGH), key=lambda own: own[1])

    def search_from(self, start: Floats, value: float, ends_at: Ending = _never) -> None:
        """Add the maximum to which a start leads, or the first point that it `ends_at`."""
        if (minimum := self._new_minimum(start, value, ends_at)) is not None:
            self.found.append(minimum)

    def survey(self, starts: Floats, values: Floats) -> None:
        """Look for others if there may be any, given some more points and their values."""
        likelihood, best, count = self.likelihood, self.best(), starts.shape[1]
        centre = likelihood.evaluate(best.point)
        assert centre is not None
        affordable = int(_WORK / centre.work)
        if not (0 < count <= _MOST_COORDINATES and best.settled and affordable >= _SEARCH):
            return
        if self.space.tries == 1 and _is_alone(best):
            return
        spans = np.array([own.span for own in self.space.coordinates])
        more = scattered(spans, min(affordable, _POINTS * min(count, 4)))
        more = np.unique(np.clip(more, likelihood.low, likelihood.high), axis=0)
        ends = [own.point for own in self.found]
        points = np.clip(np.vstack([ends, starts, more]), *spans.T) / np.ptp(spans, axis=1)
        values = np.concatenate(
            [[own.value for own in self.found], values, [*map(likelihood.deviance, more)]]
        )
        chosen = [i for i in local_minima(points, values) if i >= len(ends)]
        points = np.vstack([ends, starts, more])
        for i in chosen[: min(affordable // _SEARCH, _SEARCHES)]:
            if self.space.tries == 1 and self._leads_to_best(points[i], values[i]):
                continue
            minimum = self._new_minimum(points[i], values[i], _never)
            if minimum is not None and minimum.settled and not self._is_pole(minimum):
                self.found.append(minimum)

    def _leads_to_best(self, point: Floats, value: float) -> bool:
        """Say whether a point lies well down a slope of the highest maximum.

        On the straight way there the deviance then falls at each stop, and by a fair part.
        """
        best, before = self.best(), value
        if value < best.value + _WELL_DOWN:
            return False
        for share in _STOPS:
            found = self.likelihood.deviance(point + share * (best.point - point))
            if not best.value < found < before - 0.1 * share * (value - best.value):
                return False
            before = found
        return True

    def _is_pole(self, minimum: Minimum) -> bool:
        """Say whether the likelihood grows without bound where the search has stopped.

        That is no estimate if there is a maximum elsewhere: a few rows are fitted exactly.
        """
        likelihood, point = self.likelihood, minimum.point
        at_bound = (point <= likelihood.low) | (point >= likelihood.high)
        if not at_bound.any():
            return False
        # By the logarithm of a variance, whose coordinate may be the variance itself.
        slopes = likelihood.gradient(point) * np.minimum(np.abs(point), 1.0)
        is_far = point > np.array([own.far for own in self.space.coordinates])
        return not (np.abs(slopes[at_bound & ~is_far]) < 0.5).all()

    def _new_minimum(self, start: Floats, value: float, ends_at: Ending) -> Minimum | None:
        likelihood = self.likelihood

        def derivatives(point: Floats, steps: Floats, exact: bool) -> Derivatives | None:
            return likelihood.derivatives(point, steps, Order.EXACT if exact else Order.ROUGH)

        low, high = likelihood.low, likelihood.high
        objective = Objective(likelihood.deviance, derivatives, low, high, likelihood.size, ends_at)
        with np.errstate(invalid="ignore"):
            settled = [own for own in self.found if own.settled]
            minimum = minimize(objective, start, value, self.maxiter, settled)
            if minimum is None or ends_at(minimum.point):
                return minimum
            return self._on_bounds(minimum, start)

    def _on_bounds(self, minimum: Minimum, start: Floats) -> Minimum:
        """Move to any bound that is as good, if the search has led there."""
        point, value, found = minimum.point, minimum.value, minimum.derivatives
        deviance = self.likelihood.deviance
        bounds = np.where(point > start, self.likelihood.high, self.likelihood.low)
        distances, has_moved = np.abs(bounds - point), np.abs(point - start) > 0.01
        is_level = has_moved & (found is None or np.abs(found.hessian.diagonal()) < 0.01)
        is_near = distances < 0.01
        for i in np.flatnonzero((distances > 0) & (distances < np.inf) & (is_near | is_level)):
            own = np.arange(len(point)) == i
            # Rounding also moves a coordinate that has no effect, and that leads nowhere.
            if is_near[i] or deviance(np.where(own, start, point)) > value + NEGLIGIBLE_GAIN:
                trial = np.where(own, bounds, point)
                if (lower := deviance(trial)) <= value + NEGLIGIBLE_GAIN:
                    point, value, found = trial, lower, None
        return minimum._replace(point=point, value=value, derivatives=found)


def _is_alone(minimum: Minimum) -> bool:
    """Say whether the curvature at a maximum shows that it is the only one."""
    found = minimum.derivatives
    if found is None or np.abs(found.slope).max() > 1:
        return False
    sizes, directions, turn = curvatures(found.hessian, np.ones(len(found.slope), bool))
    if sizes.min() <= 0:
        return False
    root = directions @ turn / np.sqrt(sizes)
    sharpness = min(np.linalg.norm(root, 2) ** -2 / _SHARP, 1.0)
    if found.rough is None:
        return bool(sharpness == 1)
    gap = np.linalg.norm(root.T @ found.rough @ root - np.eye(len(root))) / len(root) ** 0.5
    return bool(gap < max(_SIMILAR * sharpness, _BALANCED))
