"""Estimating the block that all groups share from a table of residuals, groups by slots.

Three things make this more than ``E'E / groups``.

A singular estimate states exact relations, and a null vector that is slightly off turns
a redundant exact row into a restriction that the data never made. So the relations are
kept apart from the numbers: the errors are ``loadings @ e``, where e holds those of the
slots that vary freely, and only the covariance of e is estimated.

The residuals may reach a relation only in the limit. Until they do, the small eigenvalue
is held at a floor, since to call it zero would freeze a null vector that is still moving.

Groups with absent rows enter through the conditional moments of what they lack. That is
the EM algorithm, whose fixed point is the maximum of the normal likelihood.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...linalg.arrays import Flags, Floats, Ints
from ...linalg.triangles import column_norms, positive
from ...tolerances import COLUMN_NOISE, DOUBT, FUNCTION_NOISE
from ..relations import BlockRelations


class Residuals(NamedTuple):
    """Residuals and the sizes of the terms that cancelled in them; zero where absent."""

    values: Floats
    sizes: Floats
    present: Flags
    #: Which groups have all their rows.
    complete: Flags


class Presence(NamedTuple):
    """What groups with some slots present show of the unit errors z, where ``e = root @ z``."""

    #: These two: each group's pattern, and each pattern's number of groups.
    which: Ints
    counts: Ints
    #: These two: the map from a group's errors to the mean of z, and the covariance that is left.
    readers: Floats
    unseen: Floats


@dataclass(frozen=True, eq=False)
class BlockEstimate(BlockRelations):
    """An estimate of the block, under some exact relations."""

    #: The covariance of the free errors, once estimated.
    cov: Floats | None = None
    #: How far their residuals are from a further relation: the least singular value on unit
    #: columns, which keeps the digits that an eigenvalue of `cov` has lost.
    gap: float = 0.0

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats]:
        assert self.cov is not None
        scale = np.sqrt(self.cov.diagonal())
        values, vectors = np.linalg.eigh(self.cov / scale / scale[:, None])
        return values, vectors * scale[:, None]

    @property
    def weakest(self) -> float:
        """The least eigenvalue of `cov` on a unit diagonal."""
        return float(self._spectrum[0].min(initial=1.0))

    @cached_property
    def root(self) -> Floats:
        """F with ``matrix = F F'``."""
        values, vectors = self._spectrum
        return self.loadings @ (vectors * np.sqrt(np.maximum(values, self.floor)))

    @cached_property
    def matrix(self) -> Floats:
        """The block, with no eigenvalue of `cov` under the floor."""
        assert self.cov is not None
        if self.weakest < self.floor:
            return self.root @ self.root.T
        matrix = self.loadings @ self.cov @ self.loadings.T
        return (matrix + matrix.T) / 2

    def with_relations(self, residuals: Residuals, zero: float = 0.0) -> "BlockEstimate":
        """Add the relations that the complete groups meet, up to rounding.

        Once the estimate has settled, `zero` is the eigenvalue that counts as rounding too.
        """
        complete = residuals.complete
        # Further iterations can sharpen the weights, except those of the start.
        final = self.cov is None or zero > 0
        return self.extended(residuals.values[complete], residuals.sizes[complete], zero, final)

    def refitted(self, residuals: Residuals) -> "BlockEstimate":
        """Return the next estimate, under the same relations."""
        complete = residuals.complete
        values = residuals.values[complete][:, self.slots]
        total = values.T @ values
        if not complete.all() and self.rank:
            known = self if self.cov is not None else replace(self, cov=total / len(values))
            total += known._expected(residuals.values[~complete], residuals.present[~complete])
        gaps = np.linalg.svd(values / column_norms(values), compute_uv=False) if self.rank else [1]
        return replace(self, cov=total / len(complete), gap=float(gaps[-1]))

    def patterns(self, present: Flags) -> Presence:
        """Sort groups by the slots that they have."""
        patterns, which, counts = np.unique(
            present, axis=0, return_inverse=True, return_counts=True
        )
        scale = positive(column_norms(self.root.T))
        seen = patterns[:, :, None] * (self.root / scale[:, None])
        inverses = np.linalg.pinv(seen, max(FUNCTION_NOISE, DOUBT * self.eps))
        return Presence(
            which.ravel(), counts, inverses / scale, np.eye(self.rank) - inverses @ seen
        )

    def _expected(self, values: Floats, present: Flags) -> Floats:
        """Return the mean of the free errors' cross products, given the rows present."""
        which, counts, readers, unseen = self.patterns(present)
        means = np.einsum("grs,gs->gr", readers[which], values)
        moments = means.T @ means + np.tensordot(counts, unseen, 1)
        total = self.root[self.slots] @ moments @ self.root[self.slots].T
        return (total + total.T) / 2

    def change_from(self, before: Floats) -> float:
        """Return the largest change of an entry, relative to its two standard deviations."""
        scale = positive(np.sqrt(np.maximum(self.matrix.diagonal(), before.diagonal())))
        return float(np.abs((self.matrix - before) / scale / scale[:, None]).max())

    def rounding(self, residuals: Residuals) -> float:
        """Return a bound on the change that the residuals' rounding alone can cause."""
        sizes = column_norms(residuals.sizes[:, self.slots])
        lost = (sizes / column_norms(residuals.values[:, self.slots])).max(initial=1.0)
        return float(COLUMN_NOISE * lost / max(self.weakest, self.floor) ** 0.5)
