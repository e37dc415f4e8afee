"""The checks of a V that the user's code gives, which may fail or change its rank at any values.

The search steps back from such values, as from any at which V is invalid, since the valid ones need
not fill a box. They are an error if they stand in its way, and so is a rank that plainly changes.
"""

from dataclasses import dataclass

import numpy as np

from ..errors import InvalidCovarianceError
from ..families.base import AnyFamily
from ..families.space import Scale, Space
from ..linalg.arrays import Floats, generic_weights
from ..linalg.triangles import column_norms
from ..tolerances import SAME_COVARIANCE
from .problem import Problem

# The distances at which values that have stopped the search are looked for.
_NEARBY = 1e-4, 1e-2, 0.3


class RankChangeError(InvalidCovarianceError):
    """V has another rank than at the start, beyond any doubt about its rounding."""


@dataclass(frozen=True, eq=False)
class FaultFinder:
    """The problem at the start, and the space whose points are to be checked."""

    problem: Problem
    space: Space[AnyFamily]

    def at(self, point: Floats) -> InvalidCovarianceError | None:
        """Return the error that says why V is of no use at a point, if it is not."""
        try:
            # A variance that underflows is no change of rank.
            with np.errstate(all="ignore", under="raise", over="raise"):
                family = self.space.at(point, 1.0)
            with np.errstate(all="ignore"):
                table = self.problem.under(family).sample.table
        except InvalidCovarianceError as error:
            return error
        rank, first = table.reduced.rank_V, self.problem.fit.rank_V
        if rank == first:
            return None
        kind = InvalidCovarianceError if table.doubt else RankChangeError
        return kind(
            f"The rank of V changes with its parameters: {family!r} has rank {rank:,}, and "
            f"{self.problem.sample.family!r} has rank {first:,}. Likelihoods on different supports "
            "cannot be compared. Keep each Parameter to values of one rank, or give it a number."
        )

    def require_valid(self, point: Floats) -> None:
        """Refuse a point to which the likelihood leads, if V is of no use there."""
        if (fault := self.at(point)) is not None:
            raise fault

    def require_one_rank(self, failed: Floats) -> None:
        """Refuse V if any of the points that have `failed` did so by a plain change of rank."""
        for point in failed:
            if isinstance(fault := self.at(point), RankChangeError):
                raise fault

    def require_one_null_space(self, other: Floats) -> None:
        """Refuse an improper precision if its free directions are not those at another point."""
        table = self.problem.sample.table
        if not any(factor.improper for _, _, factor in table.pieces()) or self.at(other):
            return
        probe = generic_weights(table.n)[:, None]
        noisy = table.transform(probe) * table.noisy()[:, None]
        free = probe - table.form().multiply(table.adjoint(noisy))
        family = self.space.at(other, 1.0)
        moved = self.problem.under(family).sample.table
        left, whole = column_norms(moved.transform(np.hstack([free, probe]))[moved.noisy()])
        if left > SAME_COVARIANCE * whole:
            raise InvalidCovarianceError(
                f"The precision is singular, and {family!r} has other directions of infinite "
                f"variance than {self.problem.sample.family!r}, so their likelihoods cannot be "
                "compared. Make it regular, as by giving the first row its stationary variance."
            )

    def require_room(self, point: Floats) -> None:
        """Refuse V if a search that has not settled ends beside values at which it is of no use."""
        for distance in _NEARBY:
            for shift in distance * np.vstack([np.eye(len(point)), -np.eye(len(point))]):
                self.require_valid(point + shift)

    def require_unchanged(self, previous: AnyFamily) -> None:
        """Refuse code that no longer gives the V of an earlier estimate."""
        problem = self.problem
        again = self.space.at(self.space.locate(previous), 1.0)
        old, new = (
            problem.evaluate(own.covariance(problem.variables)) for own in (previous, again)
        )
        if old is None or new is None:
            return
        # An estimate may have taken up the scale, which its point does not have.
        is_scaled = self.space.scale is not Scale.BESIDE_V
        factor = abs(old.triangle[-1, -1] / new.triangle[-1, -1]) if is_scaled else 1.0
        gaps = np.abs(old.triangle) - factor * np.abs(new.triangle)
        if (np.abs(gaps) > SAME_COVARIANCE * np.abs(old.triangle).max(axis=0)).any():
            raise InvalidCovarianceError(
                f"{previous!r} is no longer the V that was fitted: its function, or something "
                "that it reads, has changed. Restore that, or fit afresh."
            )
