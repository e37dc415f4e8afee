"""`Spatial`."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial import KDTree

from ...aliases import Variable
from ...covariance.dense.pairwise import Grouping, Pairwise
from ...covariance.form import Form
from ...data.row_variables import RowVariables, group_codes
from ...data.rows import Rows
from ...errors import InvalidCovarianceError, warn
from ...immutable import changed
from ...linalg.arrays import Floats, Ints
from ...messages import suggestion
from ...tolerances import EPS
from ..accident import Accident, checked_repeats
from ..arguments import GivenVariable, number_in, parameter, required, variables_of
from ..base import Family, Pilot
from ..ranges import NEAR_ONE, Coordinate, Interval, Range, Reported, quiet_log
from ..space import Isotropic, Space

#: Correlations at distances of u ranges.
KERNELS: dict[str, Callable[[Floats], Floats]] = {
    "exponential": lambda u: np.exp(-u),
    "gaussian": lambda u: np.exp(-(u**2)),
    "spherical": lambda u: np.maximum(1 - u, 0.0) ** 2 * (1 + u / 2),
    "rational": lambda u: 1 / (1 + u**2),
    "matern32": lambda u: (1 + 3**0.5 * u) * np.exp(-(3**0.5) * u),
    "matern52": lambda u: (1 + 5**0.5 * u + 5 / 3 * u**2) * np.exp(-(5**0.5) * u),
}

# Every kernel is zero to double precision at this many ranges, and none overflows.
_FAR = 1e9

# At this many ranges a kernel's correlation no longer counts, if that takes other than 40.
_REACH = {"spherical": 1.0, "rational": 1e5}

_GEOGRAPHIC, _EUCLIDEAN = "geographic", "euclidean"

# The earth's mean radius, in km.
_RADIUS = 6371.0

# The names of columns in degrees, as whole words or their parts: decimalLongitude, lat_dd.
_LONGITUDE = re.compile(r"(?:(?<![A-Za-z])l|L)(?i:on|ng|ong|ongitude)(?![a-z])")
_LATITUDE = re.compile(r"(?:(?<![A-Za-z])l|L)(?i:at|atitude)(?![a-z])")

# Degrees distort distances where one of longitude is on average below this share of one of
# latitude, unless the sites' extent one way is below the second share of that the other way.
_DISTORTED, _TRANSECT = 0.8, 0.1


class _Sites(NamedTuple):
    """Each row's group and site, and the sites' coordinates, with a row for each axis."""

    grouping: Grouping
    places: Floats

    def distances(self, i: Ints, j: Ints) -> Floats:
        """Return those between two sets of sites, pair by pair."""
        # In this unit the squares stay in range.
        unit = float(np.ptp(self.places, axis=1).max()) or 1.0
        return unit * np.sqrt(sum(((axis[i] - axis[j]) / unit) ** 2 for axis in self.places))


@dataclass(eq=False, repr=False, kw_only=True)
class Spatial(Family[_Sites]):
    """A correlation that falls with distance: ``(1 - nugget) * kernel(distance / range)``.

    Parameters
    ----------
    coords : str, list of str or array_like
        The coordinates of each row, or the columns that hold them.
    kernel : {"exponential", "gaussian", "spherical", "rational", "matern32", "matern52"}
        At u ranges, the first four are nlme's: ``exp(-u)``, ``exp(-u**2)``,
        ``1 - 1.5 u + 0.5 u**3`` up to 1, and ``1 / (1 + u**2)``. With ``r = sqrt(3) u`` the fifth
        is ``(1 + r) exp(-r)``, and with ``r = sqrt(5) u`` the last is
        ``(1 + r + r**2 / 3) exp(-r)``.
    range : float, optional
        Positive, in the units of the distances. By default it is estimated.
    nugget : float or None
        The share of the variance that is each row's own, from 0 to 1. Without one, rows at
        the same site have the same error, which makes V singular. None estimates it.
    groups : str, list of str or array_like, optional
        Rows of different groups are uncorrelated.
    repeats : {None, "exact"}
        Where rows at one site and no nugget fix a function of the coefficients, None gives a
        `RankWarning`, and "exact" says that it is meant.
    metric : {None, "euclidean", "geographic"}
        "geographic" takes `coords` as longitude and then latitude, in degrees, and distances as
        chords in km, for which every kernel stays valid. None is Euclidean, with a warning
        for columns that are named like degrees, where that distorts the distances.

    Notes
    -----
    Each group is factored as a dense matrix, so ``options.max_dense_order`` limits its size.

    The globe has a radius of 6,371 km, and a chord is within 0.1% of the arc up to 900 km.

    Examples
    --------
    >>> from sm_singular import Spatial
    >>> Spatial(["east", "north"], range=50, nugget=0.1)
    Spatial(coords=['east', 'north'], kernel='exponential', range=50.0, nugget=0.1)
    """

    kind = "spatial"
    coords = GivenVariable()
    groups = GivenVariable()
    kernel: str
    repeats: str | None = None
    metric: str | None = None
    #: Whether the coordinates have been checked for slips, which is done once for a model.
    _checked: bool = field(default=False, compare=False)
    range: float | None = parameter()
    nugget: float | None = parameter()
    #: Whether the nugget's share of the variance is left out.
    _is_surface: bool = False

    def __init__(
        self,
        coords: Variable,
        kernel: str = "exponential",
        *,
        range: float | None = None,
        nugget: float | None = 0.0,
        groups: Variable = None,
        repeats: str | None = None,
        metric: str | None = None,
    ) -> None:
        if not isinstance(kernel, str) or kernel not in KERNELS:
            raise InvalidCovarianceError(
                f"kernel is {kernel!r}. Use one of {', '.join(map(repr, KERNELS))}."
                f"{suggestion(kernel, KERNELS)}"
            )
        if not (
            metric is None or (isinstance(metric, str) and metric in (_EUCLIDEAN, _GEOGRAPHIC))
        ):
            raise InvalidCovarianceError(
                f"metric is {metric!r}. Use {_EUCLIDEAN!r}, or {_GEOGRAPHIC!r} for longitude and "
                "latitude in degrees."
            )
        self.kernel, self.repeats, self.metric = kernel, checked_repeats(repeats), metric
        self.range = number_in(range, "range", np.nextafter(0, 1), np.inf, "a positive distance")
        self.nugget = number_in(nugget, "nugget", 0, 1, "a share of the variance, from 0 to 1")
        super().__init__(_sources=variables_of(coords=required(coords, "coords"), groups=groups))

    def learn(self, variables: RowVariables, rows: Rows) -> "Spatial":
        if self._checked or self.metric == _EUCLIDEAN:
            return self
        names = [
            s if isinstance(s, str) else str(getattr(s, "name", ""))
            for s in self._sources["coords"]
        ]
        coords = variables.numbers("coords")
        in_order, swapped = _are_degrees(names, coords), _are_degrees(names[::-1], coords[:, ::-1])
        if self.metric is None and (in_order or swapped):
            turn = 1 if in_order else -1
            _warn_of_distortion(names[::turn], *coords.T[::turn])
        elif swapped and np.abs(coords).max() <= 90:
            warn(
                f"coords is {names}, and metric='geographic' takes longitude first, so it has read "
                f"{names[0]!r} as the longitude. Swap the columns, or else rename them."
            )
        return changed(self, _checked=True)

    def arrange(self, variables: RowVariables) -> _Sites:
        coords, sites = variables.numbers("coords"), variables.codes("coords")
        if self.metric == _GEOGRAPHIC:
            coords = _on_the_globe(coords, variables)
            # A pole has all longitudes, and -180 is 180.
            sites = group_codes([pd.Index(axis) for axis in coords.T])
        places = np.empty((coords.shape[1], sites.max(initial=-1) + 1))
        places[:, sites] = coords.T
        return _Sites(Grouping(variables.codes("groups"), sites), places)

    def form(self, arranged: _Sites) -> Form:
        variance = None if self._is_surface else 1.0
        return Pairwise(
            arranged.grouping, lambda i, j: self._at(arranged.distances(i, j)), variance, EPS
        )

    def without_residual(self) -> "Spatial":
        return changed(self, _is_surface=True)

    def _at(self, distances: Floats) -> Floats:
        assert self.range is not None and self.nugget is not None
        with np.errstate(over="ignore"):
            ranges = np.minimum(distances / self.range, _FAR)
        return (1 - self.nugget) * KERNELS[self.kernel](ranges)

    def provisional(self, variables: RowVariables) -> "Spatial":
        return changed(self, range=_spacing(self.arrange(variables).places)[0] / 2, nugget=0.5)

    def parameters(self, arranged: _Sites, pilot: Pilot) -> Space["Spatial"]:
        grouping, (least, usual, extent) = arranged.grouping, _spacing(arranged.places)
        # The likelihood of the spherical kernel has many maxima.
        is_bumpy, has_nugget = self.kernel == "spherical", self.as_given().nugget is None
        grid = np.linspace(np.log((1 + is_bumpy) * usual / extent), -0.25, 12 if is_bumpy else 4)
        if not (has_nugget or is_bumpy):
            grid = np.append(np.log(least / extent), grid)
        lowest = np.log(least / extent / _REACH.get(self.kernel, 40.0))
        bounds = Coordinate("range", lowest, np.log(1e3), far=np.log(10), may_vanish=True)
        bounds = bounds._replace(span=(np.log(least / extent) - 1, 2.0))
        cells = grouping.groups * arranged.places.shape[1] + grouping.sites
        # Where V is well conditioned without a nugget, the search can reach zero itself.
        is_rough = self.kernel in ("exponential", "spherical")
        reaches_zero = has_nugget and is_rough and len(np.unique(cells)) == len(cells)
        space = self.space(
            range=Interval(bounds, 0.0, np.inf, extent, grid.tolist()),
            nugget=_Share(0.05 if reaches_zero else 0.0),
        )
        sites = grouping.sites
        by_distance = Isotropic(lambda i, j: arranged.distances(sites[i], sites[j]), Spatial._at)
        space = replace(space, tries=3 if is_bumpy else 1, structure=by_distance)
        if not reaches_zero:
            return space
        return replace(
            space,
            at=lambda point, scale: space.at(point, scale)._with_odds_per(usual, 1),
            locate=lambda other: space.locate(other._with_odds_per(usual, -1)),
        )

    def _with_odds_per(self, distance: float, power: int) -> "Spatial":
        """Multiply the nugget's odds by a power of what the correlation loses over a distance.

        In that unit, the odds keep their best value as a long range grows.
        """
        assert self.range is not None and self.nugget is not None
        shift = power * np.log(-np.expm1(-distance / self.range))
        return changed(self, nugget=float(special.expit(special.logit(self.nugget) + shift)))

    def accidents(self) -> list[Accident]:
        if self.repeats or self.nugget:
            return []
        cause = "rows at one site, or at sites that the kernel cannot tell apart, have one error"
        cure = "Correct the coordinates, name separate fields by groups=, or"
        meant = "If it is meant, give Spatial repeats='exact'."
        if self.as_given().nugget is None:
            cause = f"the nugget is estimated as 0, and {cause}"
            return [Accident(cause, f"{cure} drop repeated rows. {meant}", at_limit=True)]
        return [Accident(cause, f"{cure} estimate a nugget by nugget=None. {meant}")]


@dataclass(frozen=True)
class _Share(Range[float]):
    """The nugget, by the logarithm of its odds plus a `floor`, with which it attains zero."""

    floor: float

    def coordinates(self) -> list[Coordinate]:
        attained, low = bool(self.floor), np.log(self.floor or 1e-9)
        own = Coordinate("nugget", low, 2 * NEAR_ONE, (not attained, True), may_vanish=True)
        return [own._replace(attained=attained)]

    def starts(self) -> Floats:
        return np.array([[-2.0], [0.5]])

    def value(self, point: Floats) -> float:
        if point[0] <= quiet_log(self.floor):
            return 0.0
        return float(special.expit(quiet_log(np.exp(point[0]) - self.floor)))

    def locate(self, value: float) -> Floats:
        return quiet_log(np.exp(special.logit([value])) + self.floor)

    def report(self, value: float) -> list[Reported]:
        return [Reported("nugget", value, 0.0, 1.0)]


def _spacing(places: Floats) -> tuple[float, float, float]:
    """Return the least and the median distance from a site to the next, and the sites' extent."""
    extent = float(np.hypot.reduce(np.ptp(places, axis=1)))
    if not extent:
        return 1.0, 1.0, 1.0
    sites = (places.T - places[:, 0]) / extent
    nearest = np.maximum(np.asarray(KDTree(sites).query(sites, 2)[0])[:, 1], EPS) * extent
    return float(nearest.min()), float(np.median(nearest)), extent


def _on_the_globe(coords: Floats, variables: RowVariables) -> Floats:
    """Return the points in space, in km, that have these longitudes and latitudes."""
    if coords.shape[1] != 2:
        raise InvalidCovarianceError(
            "metric='geographic' takes two columns of coords, longitude and then latitude, and "
            f"there are {coords.shape[1]}."
        )
    east, north = coords.T
    for name, values, limit in ("longitude", east, 360), ("latitude", north, 90):
        if len(wrong := np.flatnonzero(np.abs(values) > limit)):
            may_be_swapped = np.abs(east).max() <= 90 and np.abs(north).max() <= 360
            cure = "The columns may be swapped." if may_be_swapped else "Correct it."
            raise InvalidCovarianceError(
                f"coords has the {name} {values[wrong[0]]:g} at {variables.name(wrong)}, which is "
                f"not from -{limit} to {limit}. metric='geographic' takes longitude and then "
                f"latitude, in degrees. {cure}"
            )
    across = special.cosdg(north)
    axes = across * special.cosdg(east), across * special.sindg(east), special.sindg(north)
    return _RADIUS * np.column_stack(axes)


def _are_degrees(names: list[str], coords: Floats) -> bool:
    """Say whether two columns have the names and the ranges of longitude and latitude."""
    is_named = len(names) == 2 and _LONGITUDE.search(names[0]) and _LATITUDE.search(names[1])
    return bool(is_named and (np.abs(coords) <= [360, 90]).all())


def _warn_of_distortion(names: list[str], east: Floats, north: Floats) -> None:
    """Warn where plain distances between degrees are far from being in proportion to true ones."""
    share = float(np.mean(special.cosdg(north)))
    shorter, longer = sorted([share * np.ptp(east), np.ptp(north)])
    if np.ptp(east) > 180:
        why = "they span over half the globe"
    elif share < _DISTORTED and shorter > _TRANSECT * longer:
        why = f"a degree of longitude there is only {share:.2f} of one of latitude"
    else:
        return
    warn(
        f"{names[0]!r} and {names[1]!r} look like degrees, and {why}, so Euclidean distances are "
        f"distorted. Give Spatial coords={names} and metric='geographic', or metric='euclidean' if "
        "it is meant."
    )
