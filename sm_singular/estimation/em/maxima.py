"""The other maxima of the likelihood of a shared block, which the iteration cannot see.

With E for the residuals, groups by slots, the likelihood falls as ``det(E'E)`` grows. The
coefficients can shrink that by making either of two weighted sums of the slots small, and each way
is a maximum. That takes regressors which explain the residuals of other slots than their own.

Where they do, the iteration is run from many starts at once, on cross products. It keeps the exact
relations and the constraints of the maximum that was found, since it has that fit's coordinates:
the coefficients are ``params + solution.root @ step``, and the block is ``root @ S @ root.T``.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core.solution import Solution
from ...linalg.arrays import Floats
from ...linalg.triangles import column_norms, positive
from ...tolerances import COLLAPSED, NEGLIGIBLE_GAIN, OUTSIDE_SPAN, WEAKLY_EXPLAINED
from .block_estimate import BlockEstimate, Residuals

# The most starts, and the most steps from each.
_STARTS, _STEPS = 32, 500

# The multiplications that one step from all the starts may take. Larger systems get fewer starts.
_WORK = 20_000_000


class LocalMaximum(NamedTuple):
    """The end of the iteration from one start."""

    params: Floats
    #: The covariance of the free errors.
    cov: Floats
    #: How much higher its llf is than that of the maximum which was known.
    gain: float


def other_maxima(
    exog: Floats, residuals: Residuals, solution: Solution, block: BlockEstimate
) -> list[LocalMaximum]:
    """Return the ends of the iteration from a settled `block` and others, the highest first.

    `exog` is groups by slots by columns. There are none where one maximum is plainly all.
    """
    if not (block.rank > 1 and _may_have_several(exog, residuals, block)):
        return []
    products = _CrossProducts(exog @ solution.root, residuals, block)
    if not (count := min(_STARTS, _WORK // products.work)):
        return []
    S = _starts(block, count)
    steps, deviances = np.zeros((len(S), solution.root.shape[1])), np.full(len(S), np.inf)
    moving, settled = np.arange(len(S)), np.zeros(len(S), bool)
    for _ in range(_STEPS):
        before = deviances[moving]
        steps[moving], deviances[moving], S[moving] = products.iterate(S[moving])
        # With too few groups the likelihood has no bound as S turns singular. That is no maximum.
        values = np.linalg.eigvalsh(S[moving])
        regular = values[:, 0] > COLLAPSED * values[:, -1]
        settled[moving] = regular & (before - deviances[moving] < NEGLIGIBLE_GAIN)
        moving = moving[regular & ~settled[moving]]
        if not len(moving):
            break
    params, root = solution.params + steps @ solution.root.T, block.root[block.slots]
    gains = (deviances[0] - deviances) / 2
    ends = sorted([*np.flatnonzero(settled), *moving], key=lambda i: deviances[i])
    # A start that still creeps upwards is no maximum, but if it leads it shows the way to one.
    ends = ends[:1] + [i for i in ends[1:] if settled[i]]
    return [LocalMaximum(params[i], root @ S[i] @ root.T, gains[i]) for i in ends]


def _may_have_several(exog: Floats, residuals: Residuals, block: BlockEstimate) -> bool:
    """Say whether all the slots' regressors explain much of some weighted sum of the residuals.

    ``log det(E'E)`` is convex in the coefficients wherever they explain under half of every sum.
    """
    complete = residuals.complete
    if complete.mean() < 0.5:
        return True  # Absent rows can make several maxima by themselves.
    regressors = exog[:, exog.any(axis=0)][complete]
    regressors = regressors / positive(column_norms(regressors))
    sums = np.linalg.qr(residuals.values[complete][:, block.slots])[0]
    explained = regressors @ np.linalg.lstsq(regressors, sums, rcond=None)[0]
    return bool(np.linalg.eigvalsh(explained.T @ explained)[-1] > WEAKLY_EXPLAINED)


def _starts(block: BlockEstimate, count: int) -> Floats:
    """Return S of the known maximum, and `count` that each make one weighted sum precise."""
    weights = np.random.default_rng(0).standard_normal((count, block.rank))
    # Half the sums are of the errors in their standard deviations, and half of uncorrelated ones.
    root = block.root[block.slots]
    weights[::2] = weights[::2] @ (root / column_norms(root.T)[:, None])
    weights /= column_norms(weights.T)[:, None]
    identity = np.eye(block.rank)
    return np.vstack([identity[None], identity - 0.999 * weights[:, :, None] * weights[:, None]])


class _CrossProducts:
    """All that the likelihood needs of the rows, for each pattern of the slots that are present."""

    def __init__(self, exog: Floats, residuals: Residuals, block: BlockEstimate) -> None:
        # A slot has few regressors of its own, and an orthonormal basis of them loses no digits.
        columns = np.dstack([exog, residuals.values]).transpose(1, 0, 2)
        left, values, right = np.linalg.svd(columns, full_matrices=False)
        width = (values > OUTSIDE_SPAN * values[:, :1]).sum(axis=1).max()
        self.bases = left[:, :, :width].transpose(1, 0, 2)
        self.loadings = values[:, :width, None] * right[:, :width]
        self.patterns = block.patterns(residuals.present)
        self.work = (len(self.patterns.counts) + columns.shape[2]) * self.bases[0].size ** 2

    @cached_property
    def grams(self) -> Floats:
        """Patterns by slots by basis by slots by basis."""
        which, counts = self.patterns.which, self.patterns.counts
        parts = np.split(self.bases[np.argsort(which)], np.cumsum(counts)[:-1])
        return np.array([np.tensordot(part, part, (0, 0)) for part in parts])

    def iterate(self, S: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the best step under each S, the deviance there, and the EM algorithm's next S."""
        _, counts, readers, unseen = self.patterns
        seen = np.eye(S.shape[-1]) - unseen
        padded = seen @ S[:, None] @ seen + unseen
        precisions = np.linalg.inv(padded) - unseen
        weights = readers.swapaxes(1, 2) @ precisions @ readers
        weighted = np.einsum("spab,pakbl->sakbl", weights, self.grams)
        flat = np.vstack(self.loadings)
        normal = flat.T @ weighted.reshape(-1, len(flat), len(flat)) @ flat
        steps = np.linalg.solve(normal[:, :-1, :-1], normal[:, :-1, -1:])[:, :, 0]
        left = np.einsum("akq,sq->sak", self.loadings, np.c_[-steps, np.ones(len(S))])
        half = np.einsum("pakbl,sbl->spakb", self.grams, left)
        moments = readers @ np.einsum("spakb,sak->spab", half, left) @ readers.swapaxes(1, 2)
        deviances = np.linalg.slogdet(padded)[1] @ counts + (precisions * moments).sum((1, 2, 3))
        score = precisions @ moments @ precisions - counts[:, None, None] * precisions
        S = S + S @ score.sum(axis=1) @ S / counts.sum()
        return steps, deviances, (S + S.swapaxes(1, 2)) / 2
