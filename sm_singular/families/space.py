"""How a family offers its free parameters to the search, which then knows only a point.

The coefficients and the scale are profiled out, so no coordinate may merely multiply V, unless
the space says that the scale is `SEARCHED`.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import accumulate, pairwise
from typing import Any, Generic, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from ..covariance.dense.pairwise import Grouping
from ..covariance.form import Form
from ..covariance.structured.summands import Summands
from ..data.row_variables import RowVariables
from ..linalg.arrays import Floats, Ints
from .ranges import Coordinate, CovarianceMatrix, Range, Reported, VarianceRatios, all_combinations

F = TypeVar("F")
G = TypeVar("G")

#: The value of a parameter, in the type that its range has.
Value: TypeAlias = Any


class Scale(Enum):
    """Where the size of the errors goes."""

    #: It is profiled out, and the results' `scale` holds it.
    BESIDE_V = auto()
    #: It is profiled out, and V takes it up, so that its entries are the variances themselves.
    IN_V = auto()
    #: The coordinates give it too.
    SEARCHED = auto()


# A space may say that V has one of these structures, which make its likelihood cheaper.


class LevelVariances(NamedTuple):
    """A variance for each row's level, around a correlation that any further coordinates give."""

    levels: Ints
    variances: VarianceRatios
    correlation: Callable[[Floats], Form] | None = None


class CommonBlock(NamedTuple):
    """Each group has the part of one `block` that belongs to its rows' levels."""

    grouping: Grouping
    block: CovarianceMatrix


class Isotropic(NamedTuple):
    """Unit variances, and within a group a correlation that depends on a distance alone."""

    #: Between two sets of rows, pair by pair.
    distances: Callable[[Ints, Ints], Floats]
    #: From the family at a point, and some distances.
    correlations: Callable[[Any, Floats], Floats]


class InnerFamily(NamedTuple):
    """The family of one term of a sum, and where its coordinates stand among the sum's."""

    space: "Space[Any]"
    variables: RowVariables
    cut: slice


class RandomEffects(NamedTuple):
    """A sum whose terms, and then its residual, have the covariances `covs` at a point.

    That also takes a stack of points, and gives a stack for each covariance that is free.
    """

    summands: Summands
    covs: Callable[[Floats], list[Floats]]
    #: By the places of their terms.
    families: dict[int, InnerFamily]


class Stratum(NamedTuple):
    """Some rows whose V is a factor times the family of a `space`, at the scale 1."""

    rows: Ints
    space: "Space[Any]"
    arranged: object
    #: The factor at the start, and whether a first coordinate, its logarithm, moves it from there.
    first: float
    moves: bool

    def factor(self, point: Floats) -> float:
        """Return the factor at the stratum's own point."""
        return self.first * float(np.exp(point[0])) if self.moves else self.first


class Strata(NamedTuple):
    """Uncorrelated strata, and where the coordinates of each stand among those of all."""

    each: list[Stratum]
    cuts: list[slice]


@dataclass(frozen=True, eq=False)
class Space(Generic[F]):
    """The free parameters of a family."""

    coordinates: list[Coordinate]
    #: A point in each row. The search runs from the best `tries` of them. More than one also says
    #: that the likelihood is bumpy, so that its shape at one maximum tells nothing of others.
    starts: Floats
    #: From a point and a scale to the family with those values. The scale multiplies variances.
    at: Callable[[Floats, float], F]
    #: From such a family to the entries of `V_params`.
    report: Callable[[F], list[Reported]]
    #: From such a family to its point, at which `refit` starts.
    locate: Callable[[F], Floats]
    scale: Scale = Scale.BESIDE_V
    tries: int = 1
    #: One with the null space on which to maximise, if that is not the provisional V's.
    support: F | None = None
    structure: LevelVariances | CommonBlock | Isotropic | RandomEffects | Strata | None = None
    #: At a point where the coordinates are all but collinear, it gives the same space with better
    #: ones. Elsewhere it gives None.
    recentred: "Callable[[Floats], Space[F] | None]" = field(default=lambda point: None)
    #: Whether ML has the scale ``ssr / n``, and BIC under REML counts n rows. In nlme's ``gls``
    #: both have ``n - p``.
    as_lme4: bool = False

    @staticmethod
    def over(
        ranges: Sequence[Range[Value]],
        with_values: Callable[[list[Value]], G],
        values_of: Callable[[G], list[Value]],
    ) -> "Space[G]":
        """Return the space of several ranges, given the ways from their values to V and back."""
        cuts = cuts_of(ranges)

        def at(point: Floats, scale: float) -> G:
            found = ((own, own.value(point[cut])) for own, cut in zip(ranges, cuts, strict=True))
            return with_values(
                [value * scale if own.is_variance else value for own, value in found]
            )

        def report(family: G) -> list[Reported]:
            pairs = zip(ranges, values_of(family), strict=True)
            return [entry for own, value in pairs for entry in own.report(value)]

        def locate(family: G) -> Floats:
            pairs = zip(ranges, values_of(family), strict=True)
            return np.concatenate([np.empty(0), *(own.locate(value) for own, value in pairs)])

        return Space(
            [each for own in ranges for each in own.coordinates()],
            all_combinations([own.starts() for own in ranges]),
            at,
            report,
            locate,
            Scale.IN_V if any(own.is_variance for own in ranges) else Scale.BESIDE_V,
        )


class HasCoordinates(Protocol):
    """A range, or any other part of a space."""

    def coordinates(self) -> list[Coordinate]:
        """Return its directions of the search."""


def cuts_of(ranges: Sequence[HasCoordinates]) -> list[slice]:
    """Return where the coordinates of each of some ranges stand among those of all."""
    return consecutive_slices(len(own.coordinates()) for own in ranges)


def consecutive_slices(lengths: Iterable[int]) -> list[slice]:
    """Return slices of these lengths, each beginning where the last ends."""
    return [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]
