"""Many blocks of one order and rank, each with its map written out."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...core.reduced import CANCELLED, Key, relative_noise, tiers_of
from ...linalg.arrays import Flags, Floats, Ints, Matrix, block_diagonal
from ...linalg.stacks import inverse_cholesky
from ...linalg.triangles import along_last
from ...tolerances import STIFF
from ..exact_rows import ExactMap, noise_tiers, null_space_terms
from ..factor import Factor, Indicators
from .batch import Batch

# Blocks up to this order map a sparse matrix as one; for larger ones an array is faster.
_SPARSE_ORDER = 32


class Stack(NamedTuple):
    """What is known of each distinct matrix; the first axis runs over them."""

    #: These two: the covariance and its map, whose noisy rows come first.
    matrices: Floats
    maps: Floats
    #: What puts the matrix on a unit diagonal; see `scaling_variances`.
    variances: Floats
    #: An orthonormal basis of the null space, in the user's units.
    null: Floats
    #: The variance, on a unit diagonal, that each noisy row divides out; unused at full rank.
    values: Floats
    #: The typical standard deviation, which puts the exact rows in y's units.
    units: Floats
    #: The error in the matrix, on a unit diagonal.
    noise: Floats
    logpdets: Floats


class Blocks(Factor):
    """`count` adjacent blocks, with a matrix each or one for all."""

    def __init__(self, stack: Stack, count: int) -> None:
        self.stack, self.count = stack, count
        self.order = stack.maps.shape[1]
        self._rank = self.order - stack.null.shape[2]
        self.noisy = (np.arange(self.order) < self._rank)[None].repeat(count, axis=0).ravel()
        self.exact = ~self.noisy
        self.logpdet = float(stack.logpdets.mean()) * count

    @property
    def rank(self) -> int:
        return self._rank * self.count

    @cached_property
    def variances(self) -> Floats:  # type: ignore[override]
        own = self.stack.matrices.diagonal(axis1=1, axis2=2)
        return self._each(np.where(own == self.stack.variances, own, 0.0))

    @cached_property
    def deviations(self) -> Floats:
        return self._each(np.sqrt(self.stack.variances))

    def select(self, kept: Flags) -> "Blocks":
        blocks = kept[:: self.order]
        count = int(np.count_nonzero(blocks))
        if len(self.stack.maps) == 1:
            return Blocks(self.stack, count)
        return Blocks(Stack(*(part[blocks] for part in self.stack)), count)

    def join(self, other: Factor) -> Factor | None:
        if not isinstance(other, Blocks) or (other.order, other._rank) != (self.order, self._rank):
            return None
        count = self.count + other.count
        if len(self.stack.maps) == 1 and np.array_equal(self.stack.matrices, other.stack.matrices):
            return Blocks(self.stack, count)
        spread = [
            [np.broadcast_to(part, (side.count, *part.shape[1:])) for part in side.stack]
            for side in (self, other)
        ]
        return Blocks(Stack(*(np.concatenate(pair) for pair in zip(*spread, strict=True))), count)

    def _each(self, values: Floats) -> Floats:
        return (values if len(values) == self.count else values.repeat(self.count, axis=0)).ravel()

    def _blocked(self, a: Floats) -> Floats:
        return a.reshape(self.count, self.order, a.shape[1])

    def transform(self, a: Floats) -> Floats:
        return (self.stack.maps @ self._blocked(a)).reshape(a.shape)

    def adjoint(self, a: Floats) -> Floats:
        return (self.stack.maps.transpose(0, 2, 1) @ self._blocked(a)).reshape(a.shape)

    def whiten(self, a: Floats) -> Floats:
        if self.singular or not is_stiff(self.stack.variances).any():
            return super().whiten(a)
        # statsmodels whitens in the rows' own order, which the map has left.
        maps = _inverse_cholesky(self.stack.matrices)
        return (maps @ self._blocked(a)).reshape(a.shape)

    def maps(self) -> Floats:
        """Return each block's map, or one for all."""
        return self.stack.maps

    @property
    def form(self) -> Batch:  # type: ignore[override]
        return Batch.adjacent(self.stack.matrices, self.count)

    def _relations(self) -> ExactMap["Blocks"]:
        stack = self.stack
        range_error = stack.noise / along_last(np.minimum, stack.values)
        return _BlockRelations(self, stack.units, stack.noise, range_error)

    def whiten_sparse(self, a: sparse.csr_matrix) -> Matrix:
        if self.order > _SPARSE_ORDER:
            return super().whiten_sparse(a)
        noisy = self.stack.maps[:, : self._rank]
        maps = np.broadcast_to(noisy, (self.count, self._rank, self.order))
        return block_diagonal(maps) @ a

    def indicators(self, cells: Ints) -> Iterator[Indicators]:
        deviations = np.sqrt(self.stack.variances)
        columns = self.stack.maps.transpose(0, 2, 1) * deviations[:, :, None]
        noisy, exact = columns[:, :, : self._rank], columns[:, :, self._rank :]
        exact /= np.linalg.norm(exact, axis=1, keepdims=True)
        if cells.shape[1] == 1:
            noisy, exact = (
                np.sqrt(np.einsum("ijk,ijk->ij", a, a))[:, :, None] for a in (noisy, exact)
            )
        block, at = cells[:, :1] // self.order % len(columns), cells % self.order
        if len(columns) == 1 and (at == at[0]).all():
            block, at = block[:1], at[:1]
        yield Indicators(cells, noisy[block, at], exact[block, at])

    def noisy_deviations(self) -> Floats:
        return self._each(1.0 / along_last(np.maximum, np.abs(self.stack.maps[:, : self._rank])))


class _BlockRelations(ExactMap[Blocks]):
    def in_range(self, a: Floats) -> Floats:
        null = self.factor.stack.null
        return a - (null @ (null.transpose(0, 2, 1) @ self.factor._blocked(a))).reshape(a.shape)

    def _noise_weights(self) -> tuple[Floats, Floats]:
        """Return what a row's squares add to its block's squared noise: as given, and mapped."""
        # An error E in V turns its null space, which moves an exact row by E pinv(V) x.
        stack = self.factor.stack
        turned = np.zeros(stack.variances.shape)
        turned[:, : self.factor._rank] = stack.noise[:, None] ** 2 / stack.values
        return 1.0 / stack.variances, turned

    def noise(self, data: Floats, transformed: Floats) -> Floats:
        blocks, rank = self.factor, self.factor._rank
        given, mapped = self._noise_weights()
        own = (given[:, None] @ blocks._blocked(data) ** 2)[:, 0]
        turned = (mapped[:, None, :rank] @ blocks._blocked(transformed)[:, :rank] ** 2)[:, 0]
        bound = np.sqrt(own * relative_noise(data.shape[1]) ** 2 + turned)
        return np.repeat(bound * blocks.stack.units[:, None], blocks.order - rank, axis=0)

    def noise_by_tier(self, data: Floats, transformed: Floats) -> dict[Key, Floats]:
        # By sums over all of a tier's rows at once.
        blocks, units = self.factor, self.factor.stack.units
        tiers = noise_tiers(units, self.error)
        given, mapped = self._noise_weights()
        found = {}
        for tier in sorted(set(tiers.tolist())):
            inside = np.where(tiers == tier, units, 0.0)[:, None]
            top = inside.max()
            shares = (inside / top) ** 2 * (blocks.order - blocks._rank)
            own = blocks._each(given * shares) @ data**2 * relative_noise(data.shape[1]) ** 2
            turned = blocks._each(mapped * shares) @ transformed**2
            found[CANCELLED, tier] = top * np.sqrt(own + turned)
        return found


def correlations(matrices: Floats, variances: Floats) -> Floats:
    """Return the matrices scaled to a unit diagonal."""
    scale = 1.0 / np.sqrt(variances)
    return matrices * scale[:, :, None] * scale[:, None, :]


def is_stiff(variances: Floats) -> Flags:
    """Say for each block whether its standard deviations lie far apart."""
    return along_last(np.maximum, variances) > STIFF**2 * along_last(np.minimum, variances)


def definite_stack(matrices: Floats) -> Stack:
    """Factor positive definite matrices by Cholesky."""
    count, order, _ = matrices.shape
    variances = matrices.diagonal(axis1=1, axis2=2)
    stiff = is_stiff(variances)
    maps: Floats
    if stiff.any():
        # Precise rows go last, so that their large weights reach no other row.
        tiers = tiers_of(np.sqrt(variances)) * stiff[:, None]
        at = np.argsort(-tiers, axis=1, kind="stable")
        index = (np.arange(count)[:, None, None], at[:, :, None], at[:, None, :])
        maps = np.empty(matrices.shape)
        maps[index] = _inverse_cholesky(matrices[index])
    else:
        maps = _inverse_cholesky(matrices)
    logpdets = -2 * np.log(maps.diagonal(axis1=1, axis2=2)).sum(axis=1)
    ones = np.ones(count)
    null = np.empty((count, order, 0))
    return Stack(matrices, maps, variances, null, ones[:, None], ones, ones, logpdets)


def spectral_stack(
    matrices: Floats,
    variances: Floats,
    values: Floats,
    vectors: Floats,
    nullity: int,
    noise: Floats,
) -> Stack:
    """Factor matrices of one nullity from the eigenvectors of their correlations."""
    values = values[:, nullity:][:, ::-1].copy()
    maps = vectors[:, :, ::-1].transpose(0, 2, 1).copy()
    maps[:, :-nullity] /= np.sqrt(values)[:, :, None]
    logdets = along_last(np.add, np.log(values))
    return singular_stack(matrices, variances, maps, values, logdets, noise)


def singular_stack(
    matrices: Floats,
    variances: Floats,
    maps: Floats,
    values: Floats,
    logdets: Floats,
    noise: Floats,
) -> Stack:
    """Carry the `maps` and log pseudo-determinants of correlations to the user's units.

    The exact rows of `maps` are orthonormal, and orthogonal to the noisy ones.
    """
    rank = values.shape[1]
    deviations = np.sqrt(variances)
    maps = np.divide(maps, deviations[:, None, :], order="C")
    null, null_logdets = null_space_terms(maps[:, rank:])
    logs = along_last(np.add, np.log(deviations))
    units = np.exp(logs / matrices.shape[1])
    maps[:, rank:] *= units[:, None, None]
    logpdets = logdets + 2 * logs + null_logdets
    return Stack(matrices, maps, variances, null, values, units, noise, logpdets)


def _inverse_cholesky(matrices: Floats) -> Floats:
    variances = matrices.diagonal(axis1=1, axis2=2)
    if (inverse := inverse_cholesky(correlations(matrices, variances))) is None:
        raise np.linalg.LinAlgError("Matrix is not positive definite")
    inverse /= np.sqrt(variances)[:, None, :]
    return inverse
