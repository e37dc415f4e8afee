"""The space of a sum's variances, and who holds the scale.

The residual variance does, unless it may be zero or the scale is taken. The variances are then
searched in the data's own units.
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...covariance.structured.summands import Summands, unit_basis
from ...errors import RankWarning, warn
from ...immutable import changed
from ...linalg.arrays import Floats
from ...tolerances import SHORT_OF_ZERO
from ..base import Pilot
from ..ranges import FAR, CholeskyFactor, Coordinate, UnitVariance
from ..space import InnerFamily, RandomEffects, Scale, Space, cuts_of
from .inner import Inner, cuts_after, joined
from .terms import Multiple, source_of

if TYPE_CHECKING:
    from .sum import Components

# If effects this many times the residual variance leave less than the second share of the
# residuals' sum of squares, that variance may be zero.
_LARGE, _LITTLE_LEFT = 1e6, 1e-4

# A given variance sets the unit of the others, down to this share of the residuals' squares.
_LEAST_UNIT = 1e-12

_RESIDUAL = "var(Residual)"

_NO_RESIDUAL = (
    "var(Residual) is 0, since y meets the exact relations of the known matrix, and an error of "
    "each row's own would break them. For heterogeneity that keeps them, as between the "
    "contrasts of multi-arm trials, give Components its matrix as a term, and residual=False."
)


def space_of(family: "Components", arranged: Summands, pilot: Pilot) -> Space["Components"]:
    """Return the space of all the free parameters of a sum."""
    n_effects = sum(term.n_groups * term.columns.shape[1] for term in arranged.random.values())
    is_relative = bool(family._estimated) and not (family.scale_is_known or family._has_matrices)
    own = _Variances(family, arranged, pilot, is_relative and n_effects < pilot.rank)
    space = own.space()
    if not family._estimated or own.is_regular or not pilot.is_whole or not own.may_vanish(space):
        return space
    # The likelihood grows without bound on the way to relations that y meets, so it is taken on
    # their support. Those of a known matrix are there by design.
    support = changed(space.at(space.starts[1], 1.0), residual=0.0)
    if not pilot.meets_relations(support, printed=family._has_known_matrix):
        return space
    if family._has_known_matrix:
        warn(_NO_RESIDUAL, RankWarning)
    return _Variances(family, arranged, pilot, False, support).space()


@dataclass(frozen=True, eq=False)
class _Variances:
    """Those of a `family`, which are relative to the residual's or else absolute."""

    family: "Components"
    arranged: Summands
    pilot: Pilot
    is_relative: bool
    #: The sum without its residual, if the likelihood is taken on the support of that.
    support: "Components | None" = None

    @cached_property
    def is_regular(self) -> bool:
        """Whether what is given keeps V regular, whatever the estimates."""
        known, part = self.family._known_matrix, self.family._residual_part
        is_regular = self.arranged.own.all() if known is None else known._is_regular
        has_own = part is None or part._is_regular
        return bool(is_regular or (has_own and self.family.as_given().residual))

    def may_vanish(self, space: Space["Components"]) -> bool:
        """Say whether the terms may fit the residuals exactly, under a singular V."""
        family, arranged = self.family, self.arranged
        if family._has_matrices:
            matrices = (own for own in family._terms if isinstance(own, Multiple))
            return not any(own._is_regular and own._estimated for own in matrices)
        if not self.is_relative:
            return False
        bases = ((i, unit_basis(arranged.terms[i])) for i in family._free_terms())
        units = [self._sizes[0] * self._groups_per_row(i) * own @ own.T for i, own in bases]
        start = space.at(space.starts[0], 1.0)

        def leaves_little(size: float) -> bool:
            large = start._with_estimates([*(size * own for own in units), np.ones((1, 1))])
            return self.pilot.share_left(space, arranged, large) < _LITTLE_LEFT * _LARGE / size

        # The share falls no faster than the effects grow, and smaller ones are quicker to evaluate.
        return leaves_little(_LARGE / 100) and leaves_little(_LARGE)

    def _groups_per_row(self, place: int) -> float:
        term = self.arranged.random.get(place)
        return 1.0 if term is None else term.n_groups / len(self.arranged.own)

    @cached_property
    def _sizes(self) -> tuple[float, float, float]:
        """The unit of the coordinates, and in it a usual and the largest variance to expect."""
        if self.is_relative:
            return self.family._usual_residual(self.arranged), 1.0, 1.0
        squares = self.pilot.residuals**2
        usual = float(np.median(squares) or squares.mean() or 1.0)
        # Beside a given variance a far smaller one has no effect, and one like it must be resolved.
        given = self.family._usual_given(self.arranged) or usual
        unit = float(np.clip(given, _LEAST_UNIT * usual, usual))
        return unit, usual / unit, max(float(squares.max()), usual) / unit

    def _ranges(self) -> list[CholeskyFactor]:
        family, (unit, _, largest), ranges = self.family, self._sizes, []
        lacks_residual = self.support is not None
        has_residual = self.is_regular or (bool(family._estimated) and not lacks_residual)

        def pivot(name: str, keeps_rank: bool) -> Coordinate:
            # It stops short of zero if V may lose rank there.
            span = -1.0, max(7.0, np.log(largest) + 2)
            if keeps_rank:
                return Coordinate(name, 0.0, FAR, attained=True, span=span)
            return Coordinate(name, SHORT_OF_ZERO, FAR, (True, False), span=span)

        for i in family._free_terms():
            term, names = family._terms[i], family._terms[i].names()
            # A group's mean shows a variance that is smaller by the size of the group.
            share = min(self._groups_per_row(i), 0.25)
            basis = unit_basis(self.arranged.terms[i]) * (unit * share) ** 0.5
            last = pivot(names[0] if len(basis) == 1 else f"corr({term._title})", has_residual)
            ranges.append(CholeskyFactor(names, basis, last, term.basis))
        if family._estimated and not self.is_relative:
            last = pivot(_RESIDUAL, self.is_regular or lacks_residual)
            last = last._replace(high=0.0) if lacks_residual else last
            basis = np.full((1, 1), (unit / family._usual_residual(self.arranged)) ** 0.5 / 2)
            ranges.append(CholeskyFactor([_RESIDUAL], basis, last, np.eye(1)))
        return ranges

    @cached_property
    def _inner(self) -> list[Inner]:
        """The spaces of the parts that are families."""
        found, pilot = [], self.pilot.for_part()
        for i, term in enumerate(self.family._terms):
            if isinstance(term, Multiple) and term.matrix is None:
                part, own = term.part, source_of(self.arranged.terms[i])[0]
                space = part.parameters(own, pilot) if part.is_estimated else part.space()
                found.append(Inner(i, term._title, space))
        return found

    def space(self, ranges: Sequence[CholeskyFactor] | None = None) -> Space["Components"]:
        """Return the space of the variances in some `ranges`, and of the families' parameters."""
        family, inner = self.family, self._inner
        ranges = self._ranges() if ranges is None else ranges
        as_scale = [UnitVariance(_RESIDUAL)] if self.is_relative else []
        plain = Space.over([*ranges, *as_scale], family._with_estimates, type(family)._estimates)
        cuts, residual = cuts_of(ranges), family._residual_place
        is_absolute = any(own.place == residual and own.space.scale is Scale.IN_V for own in inner)
        given = (changed(family, residual=1.0) if self.is_relative else family)._covs()

        def at(point: Floats, scale: float) -> "Components":
            return changed(plain.at(point, scale), _is_absolute=is_absolute)

        def locate(own: "Components") -> Floats:
            if self.is_relative:
                return plain.locate(own._times(1 / (own.residual or np.nan)))
            return plain.locate(
                own if own.scale_is_known else own._times(self.pilot.scale_under(own))
            )

        def covs(points: Floats) -> list[Floats]:
            found = given.copy()
            for i, own, cut in zip([*family._free_terms(), residual], ranges, cuts, strict=False):
                found[i] = own.value(points[..., cut])
            return found

        def recentred(point: Floats) -> Space["Components"] | None:
            others = [own.recentred(point[cut]) for own, cut in zip(ranges, cuts, strict=True)]
            return None if all(map(operator.is_, others, ranges)) else self.space(others)

        families = {
            own.place: InnerFamily(own.space, source_of(self.arranged.terms[own.place])[1], cut)
            for own, cut in zip(inner, cuts_after(plain, inner), strict=True)
        }
        variances = replace(
            plain,
            starts=np.minimum(self._starts(ranges), [own.high for own in plain.coordinates]),
            at=at,
            locate=locate,
            scale=Scale.BESIDE_V if self.is_relative else Scale.SEARCHED,
            support=self.support,
            structure=RandomEffects(self.arranged, covs, families),
            recentred=recentred,
            as_lme4=True,
        )
        return (
            joined(variances, inner, lambda own, i: own._covs()[i].item()) if inner else variances
        )

    def _starts(self, ranges: Sequence[CholeskyFactor]) -> list[Floats]:
        _, usual, largest = self._sizes
        sizes = [0.3 * usual, 3 * usual, 30 * usual]
        # One row in other units may give the highest maximum, far above all that is usual.
        sizes += [largest] if largest > 100 * usual else []
        return [
            np.concatenate([[], *(own.locate(size * own.basis @ own.basis.T) for own in ranges)])
            for size in sizes
        ]
