"""The kinds of values that a free parameter can take, each with its coordinates for the search.

A range maps a point without units on to its values, and a value back to its point. A correlation
in (-1, 1) has the logarithm of its odds, for one, so that no step of the search can leave it.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
from scipy import special
from scipy.linalg import lapack

from ..linalg.arrays import Floats, Ints
from ..linalg.triangles import column_norms, positive, triangle
from ..tolerances import ZERO_COLUMN

T = TypeVar("T")

#: At this bound a correlation is within 3e-8 of its limit, and V still has a plain rank.
NEAR_ONE = 9.0

#: A variance is searched down to this logarithm of its start, where it is the start's rounding.
NEAR_ZERO = 45.0

#: No logarithm of a variance goes further, which keeps the variances finite.
FAR = 40.0

# Where a matrix leaves a variance this share unexplained, its coordinates meet in a narrow valley.
_SKEWED = 1e-3


class Coordinate(NamedTuple):
    """One direction of the search. It has no unit, and a change of one in it is a large one."""

    #: What `on_boundary` shows if the search ends at a bound.
    name: str
    #: These two: the bounds. V must keep its rank at both.
    low: float = -np.inf
    high: float = np.inf
    #: Whether each bound stands for a limit beyond it, such as a correlation of 1, at which V may
    #: lose rank. The range then gets minus or plus infinity for the limit itself.
    closed: tuple[bool, bool] = (False, False)
    #: If a bound is no answer, the text of the error.
    refusal: str = ""
    #: A maximum beyond this yields to one that is not, unless it is much the higher.
    far: float = np.inf
    #: Whether the parameter's range itself ends at `low`, as a variance's does at 0. Any other
    #: bound is only where the search stops.
    attained: bool = False
    #: Whether it has no effect at some values of the others, as a nugget under a range of 0. It
    #: then still counts as a parameter.
    may_vanish: bool = False
    #: Where other maxima are looked for. What lies beyond a bound is looked for on it.
    span: tuple[float, float] = (-3.5, 3.5)


class Reported(NamedTuple):
    """An entry of `V_params`, and the limits that its interval must keep within.

    `value` is a correlation over some `units` of time, of which users see that over one. Only
    the first is nearly normal, so its interval is the one that is made.
    """

    name: str
    value: float
    low: float = -np.inf
    high: float = np.inf
    units: float = 1.0

    def shown(self, values: Floats) -> Floats:
        """Return values per unit. Only an odd number of units has a negative correlation."""
        values = values if self.units % 2 == 1 else np.maximum(values, 0.0)
        return signed_power(values, 1 / self.units)


class Range(ABC, Generic[T]):
    """The values of one parameter, which is a number or an array."""

    #: Whether the values are variances, so that the scale multiplies them.
    is_variance: ClassVar[bool] = False

    @abstractmethod
    def coordinates(self) -> list[Coordinate]:
        """Return the directions of the search."""

    def starts(self) -> Floats:
        """Return a point to start from in each row."""
        return np.zeros((1, len(self.coordinates())))

    @abstractmethod
    def value(self, point: Floats) -> T:
        """Return the value at a point."""

    @abstractmethod
    def locate(self, value: T) -> Floats:
        """Return the point of a value; NaN if it has none."""

    @abstractmethod
    def report(self, value: T) -> list[Reported]:
        """Return the entries of `V_params`."""


@dataclass(frozen=True)
class Interval(Range[float]):
    """A number from `low` to `high`, of which either or both may be infinite.

    The coordinate is 0 at `centre`. Times `rate`, it is the logarithm of the odds between two
    limits, or of the distance from one. With no limit it is the inverse sinh of some `unit`s.
    """

    coordinate: Coordinate
    low: float
    high: float
    centre: float
    grid: Sequence[float] = (0.0,)
    rate: float = 1.0
    unit: float = 1.0

    def coordinates(self) -> list[Coordinate]:
        return [self.coordinate]

    def starts(self) -> Floats:
        return np.array(self.grid)[:, None]

    def value(self, point: Floats) -> float:
        low, high, shift = self.low, self.high, self.rate * point[0]
        if np.isinf(low) and np.isinf(high):
            return float(self.centre + self.unit * np.sinh(shift))
        if np.isinf(high):
            return float(low + (self.centre - low) * np.exp(shift))
        if np.isinf(low):
            return float(high - (high - self.centre) * np.exp(-shift))
        # From the nearer limit, which is then met exactly.
        odds = shift + self._unbounded(self.centre)
        gap = (high - low) * special.expit(-abs(odds))
        return float(high - gap if odds > 0 else low + gap)

    def locate(self, value: float) -> Floats:
        return np.array([self._unbounded(value) - self._unbounded(self.centre)]) / self.rate

    def _unbounded(self, value: float) -> float:
        if np.isinf(self.low) and np.isinf(self.high):
            return float(np.arcsinh((value - self.centre) / self.unit))
        gaps = np.array([value - self.low, self.high - value])
        above, below = quiet_log(np.where(np.isinf(gaps), 1.0, np.maximum(gaps, 0.0)))
        return float(above - below)

    def report(self, value: float) -> list[Reported]:
        return [Reported(self.coordinate.name, value, self.low, self.high)]


@dataclass(frozen=True)
class Stationary(Range[Floats]):
    """The coefficients of a polynomial with no root inside the unit circle, such as ar1, ar2, ...

    The coordinates are the inverse tanh of the partial autocorrelations, over `lag` steps. `sign`
    is 1 for the autoregressive coefficients, and -1 for those of a moving average.
    """

    name: str
    order: int
    sign: int
    grid: Sequence[float]
    may_vanish: bool
    lag: float = 1.0

    def coordinates(self) -> list[Coordinate]:
        # An AR root on the unit circle is no stationary process, so that bound stands for itself.
        closed = self.sign < 0, self.sign < 0
        return [
            Coordinate(f"{self.name}{i}", -NEAR_ONE, NEAR_ONE, closed, may_vanish=self.may_vanish)
            for i in range(1, self.order + 1)
        ]

    def starts(self) -> Floats:
        return np.outer(self.grid, np.eye(1, self.order))

    def value(self, point: Floats) -> Floats:
        found = self.sign * signed_power(np.tanh(point), 1 / self.lag)
        for k in range(1, self.order):
            found[:k] = found[:k] - found[k] * found[:k][::-1]
        return self.sign * found

    def locate(self, value: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            partial = self.sign * partial_correlations(self.sign * value)
            return np.arctanh(signed_power(partial, self.lag))

    def report(self, value: Floats) -> list[Reported]:
        # Only the last coefficient is itself a correlation.
        *first, last = (Reported(f"{self.name}{i + 1}", own) for i, own in enumerate(value))
        return [*first, last._replace(low=-1.0, high=1.0)]


@dataclass(frozen=True, eq=False)
class Correlations(Range[Floats]):
    """Several correlations, each by its inverse tanh, and some `guesses` of them in rows."""

    names: list[str]
    guesses: Floats

    def coordinates(self) -> list[Coordinate]:
        return [Coordinate(name, -NEAR_ONE, NEAR_ONE, span=(-2.0, 2.0)) for name in self.names]

    def starts(self) -> Floats:
        points = np.array([self.locate(guess) for guess in self.guesses])
        return points[np.isfinite(points).all(axis=1)]

    def value(self, point: Floats) -> Floats:
        return np.tanh(point)

    def locate(self, value: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.arctanh(value)

    def report(self, value: Floats) -> list[Reported]:
        return [Reported(name, own, -1.0, 1.0) for name, own in zip(self.names, value, strict=True)]


class VarianceRatios(Range[Floats]):
    """A variance for each level, by its logarithm over that at the start.

    Of the levels whose `residuals` are the larger, that with the largest sum of squares holds the
    scale, and so has no coordinate: its variance is the least likely to be zero.
    """

    is_variance = True

    def __init__(self, names: list[str], levels: Ints, residuals: Floats) -> None:
        self.names = names
        squares, counts = np.bincount(levels, residuals**2), np.bincount(levels)
        means = squares / counts
        self.moving = np.arange(len(names)) != np.argmax(squares * (means >= np.median(means)))
        first = means / means[~self.moving]
        self.first = np.where(first > np.exp(-NEAR_ZERO), first, 1.0)

    def coordinates(self) -> list[Coordinate]:
        names = (self.names[i] for i in np.flatnonzero(self.moving))
        return [Coordinate(name, -NEAR_ZERO, NEAR_ZERO, (True, False)) for name in names]

    def value(self, point: Floats) -> Floats:
        variances = self.first.copy()
        variances[self.moving] *= np.exp(point)
        return variances

    def locate(self, value: Floats) -> Floats:
        ratios = quiet_log(value / self.first)
        with np.errstate(invalid="ignore"):
            return ratios[self.moving] - ratios[~self.moving]

    def report(self, value: Floats) -> list[Reported]:
        return [Reported(name, own, 0.0) for name, own in zip(self.names, value, strict=True)]


class CovarianceMatrix(Range[Floats]):
    """A covariance of fixed rank, ``P T T' P'``, where P is the `root` of the start.

    ``T = inv(U) exp(diag(z))``, where U is unit lower triangular: in these coordinates each level
    is a regression on those before it. The first z stays 0, since the scale is profiled out.
    """

    is_variance = True

    def __init__(self, names: list[str], root: Floats, deviations: list[Coordinate]) -> None:
        self.names, self.root, self.deviations = names, root, deviations
        self.rank = root.shape[1]
        self.below = np.tril_indices(self.rank, -1)

    def coordinates(self) -> list[Coordinate]:
        return self.deviations + [Coordinate(own.name) for own in self.deviations[:1]] * len(
            self.below[0]
        )

    def recentred(self, point: Floats) -> "CovarianceMatrix | None":
        """Return the range that starts at a point, if the coordinates are collinear there."""
        lower = self._factors(point)[1]
        if not _is_skewed(lower):
            return None
        pairs = zip(self.deviations, point, strict=False)
        deviations = [own._replace(low=own.low - z, high=own.high - z) for own, z in pairs]
        return CovarianceMatrix(self.names, self.root @ lower, deviations)

    def _factors(self, point: Floats) -> tuple[Floats, Floats]:
        """Return inv(U) and T."""
        unit = np.eye(self.rank)
        unit[self.below] = point[self.rank - 1 :]
        inverse = lapack.dtrtri(unit, lower=1)[0]
        return inverse, inverse * np.exp(np.append(0.0, point[: self.rank - 1]))

    def value(self, point: Floats) -> Floats:
        factor = self.root @ self._factors(point)[1]
        return factor @ factor.T

    def jacobian(self, point: Floats) -> Floats:
        """Return the derivatives of the matrix's entries, with a row for each coordinate."""
        inverse, lower = self._factors(point)
        factor, (i, j) = self.root @ lower, self.below
        left = np.hstack([factor[:, 1:], -(self.root @ inverse)[:, i]])
        right = np.hstack([factor[:, 1:], factor @ lower[j].T])
        halves = left.T[:, :, None] * right.T[:, None, :]
        return (halves + halves.swapaxes(1, 2)).reshape(len(halves), -1)

    def locate(self, value: Floats) -> Floats:
        sizes = positive(column_norms(self.root.T))[:, None]
        back = np.linalg.pinv(self.root / sizes) / sizes.T
        lower, failed = lapack.dpotrf(back @ value @ back.T, lower=1)
        if failed:
            return np.full(len(self.coordinates()), np.nan)
        unit = np.linalg.inv(lower / lower.diagonal())
        return np.append(np.log(lower.diagonal()[1:] / lower[0, 0]), unit[self.below])

    def report(self, value: Floats) -> list[Reported]:
        return _entries(self.names, value)


@dataclass(frozen=True, eq=False)
class CholeskyFactor(Range[Floats]):
    """A covariance of any rank, ``B L L' B'``, where B is a `basis` that takes out the units.

    The `last` pivot of L has the coordinate ``log(1 + pivot**2)``, which reaches zero with a slope
    and large values in few steps. Only it is bounded: the other entries may change sign, so that
    the search never sticks at one. `V_params` has the matrix in the basis that users know, `shown`.
    """

    is_variance = True

    names: list[str]
    basis: Floats
    last: Coordinate
    shown: Floats
    #: After a change of basis, the first one in terms of this.
    first: Floats | None = None

    def coordinates(self) -> list[Coordinate]:
        entry = Coordinate(self.last.name, -FAR / 2, FAR / 2)
        # A column's sign does not matter.
        pivot, (i, j) = entry._replace(span=(0.0, 4.0)), np.tri(len(self.basis)).nonzero()
        first = [pivot if own else entry for own in (i == j)[:-1]]
        return [*first, self.last]

    def value(self, point: Floats) -> Floats:
        """Return the covariance at a point, or at each of a stack of them."""
        root = self.basis @ self._lower(point)
        return root @ root.swapaxes(-1, -2)

    def recentred(self, point: Floats) -> "CholeskyFactor":
        """Return the range in a basis that suits a point; itself if its own does."""
        if len(self.basis) == 1:
            return self
        # The first basis keeps any other regular, and small variances in their own unit.
        first = np.eye(len(self.basis)) if self.first is None else self.first
        lower = triangle(np.vstack([self._lower(point).T, first.T])).T
        if not _is_skewed(lower):
            return self
        return replace(self, basis=self.basis @ lower, first=np.linalg.solve(lower, first))

    def _lower(self, point: Floats) -> Floats:
        entries, order = np.sinh(point), len(self.basis)
        entries[..., -1] = np.sqrt(np.expm1(np.maximum(point[..., -1], 0.0)))
        lower = np.zeros((*point.shape[:-1], order, order))
        lower[..., np.tri(order, dtype=bool)] = entries
        lower[..., :-1] *= np.square(lower[..., :-1]).sum(axis=-2, keepdims=True) > ZERO_COLUMN
        return lower

    def locate(self, value: Floats) -> Floats:
        inner = np.linalg.solve(self.basis, np.linalg.solve(self.basis, value).T)
        lower, failed = lapack.dpotrf(inner + ZERO_COLUMN**2 * np.eye(len(value)), lower=1)
        if failed:
            return np.full(len(self.names), np.nan)
        entries = lower[np.tril_indices(len(value))]
        entries[entries**2 < ZERO_COLUMN] = 0.0
        return np.append(np.arcsinh(entries[:-1]), np.log1p(entries[-1] ** 2))

    def report(self, value: Floats) -> list[Reported]:
        return _entries(self.names, self.shown @ value @ self.shown.T)


@dataclass(frozen=True)
class UnitVariance(Range[Floats]):
    """A covariance of order 1 that serves as the scale, and so has no coordinate."""

    is_variance = True

    name: str

    def coordinates(self) -> list[Coordinate]:
        return []

    def value(self, point: Floats) -> Floats:
        return np.ones((1, 1))

    def locate(self, value: Floats) -> Floats:
        return np.empty(0)

    def report(self, value: Floats) -> list[Reported]:
        return _entries([self.name], value)


def _is_skewed(lower: Floats) -> bool:
    """Say whether a triangular root has a row that the earlier ones all but explain."""
    return bool((lower.diagonal() ** 2 < _SKEWED * np.square(lower).sum(axis=1)).any())


def _entries(names: list[str], matrix: Floats) -> list[Reported]:
    """Report the variances, and then the covariances row by row."""
    order = len(matrix)
    values = np.append(matrix.diagonal(), matrix[~np.tri(order, dtype=bool)]).tolist()
    lows = [0.0] * order + [-np.inf] * (len(values) - order)
    return list(map(Reported, names, values, lows))


def all_combinations(grids: Sequence[Floats]) -> Floats:
    """Return the points that take their first coordinates from one grid, and so on."""
    return np.array([np.concatenate([np.empty(0), *rows]) for rows in product(*grids)])


def partial_correlations(ar: Floats) -> Floats:
    """Return the partial autocorrelations, which lie inside (-1, 1) just if `ar` is stationary."""
    found = np.ones(len(ar))
    for k in reversed(range(len(ar))):
        found[k] = ar[k]
        if not abs(ar[k]) < 1:
            break
        ar = (ar[:k] + ar[k] * ar[:k][::-1]) / (1 - ar[k] ** 2)
    return found


def signed_power(values: Floats, power: float) -> Floats:
    """Return the sizes to a power, with their signs."""
    return np.copysign(np.abs(values) ** power, values)


def quiet_log(values: Floats | float) -> Floats:
    """Return the logarithm, which is minus infinity for a parameter at zero."""
    with np.errstate(divide="ignore"):
        return np.log(values)
