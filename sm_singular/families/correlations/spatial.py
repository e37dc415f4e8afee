"""`Spatial`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from ...aliases import Variable
from ...covariance.dense.pairwise import Grouping, Pairwise
from ...covariance.form import Form
from ...data.row_variables import RowVariables
from ...errors import InvalidCovarianceError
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
    "matern32": lambda u: (1 + 3**0.5 * u) * np.exp(-(3**0.5) * u),
    "matern52": lambda u: (1 + 5**0.5 * u + 5 / 3 * u**2) * np.exp(-(5**0.5) * u),
}

# Every kernel is zero in double precision at this many ranges, and none overflows.
_FAR = 1000.0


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
        The coordinates of each row, or the columns that hold them. Distance is Euclidean.
    kernel : {"exponential", "gaussian", "spherical", "matern32", "matern52"}
        At u ranges, the first three are nlme's: ``exp(-u)``, ``exp(-u**2)``, and
        ``1 - 1.5 u + 0.5 u**3`` up to 1. With ``r = sqrt(3) u`` the fourth is
        ``(1 + r) exp(-r)``, and with ``r = sqrt(5) u`` the last is ``(1 + r + r**2 / 3) exp(-r)``.
    range : float, optional
        Positive, in the units of `coords`. By default it is estimated.
    nugget : float or None
        The share of the variance that is each row's own, from 0 to 1. Without one, rows at
        the same site have the same error, which makes V singular. None estimates it.
    groups : str, list of str or array_like, optional
        Rows of different groups are uncorrelated.
    repeats : {None, "exact"}
        Where rows at one site and no nugget fix a function of the coefficients, None gives a
        `RankWarning`, and "exact" says that it is meant.

    Notes
    -----
    Each group is factored as a dense matrix, so ``options.max_dense_order`` limits its size.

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
    ) -> None:
        if not isinstance(kernel, str) or kernel not in KERNELS:
            raise InvalidCovarianceError(
                f"kernel is {kernel!r}. Use one of {', '.join(map(repr, KERNELS))}."
                f"{suggestion(kernel, KERNELS)}"
            )
        self.kernel, self.repeats = kernel, checked_repeats(repeats)
        self.range = number_in(range, "range", np.nextafter(0, 1), np.inf, "a positive distance")
        self.nugget = number_in(nugget, "nugget", 0, 1, "a share of the variance, from 0 to 1")
        super().__init__(_sources=variables_of(coords=required(coords, "coords"), groups=groups))

    def arrange(self, variables: RowVariables) -> _Sites:
        coords, sites = variables.numbers("coords"), variables.codes("coords")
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
        lowest = np.log(least / extent / (1 if is_bumpy else 40))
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
