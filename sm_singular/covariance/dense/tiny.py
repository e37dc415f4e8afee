"""Many small blocks, whose rank is plain without their eigenvalues.

LAPACK takes small matrices one at a time, at some microseconds each. Here each step of a
pivoted Cholesky factorization ``R = F F'`` is one array operation over all the blocks,
which lie along the last axis. It serves only where they plainly share one rank.
"""

import numpy as np

from ...linalg.arrays import Floats
from ...linalg.triangles import along_last
from ...tolerances import QUIET_EIGENVALUE
from ..rounding.accuracy import Accuracy
from ..rounding.spectrum import plain_above
from .blocks import Stack, definite_stack, is_stiff, singular_stack

# With fewer blocks, or larger ones, LAPACK is faster.
_MANY_BLOCKS = 64
_TINY_ORDER = 8


def plain_definite_stack(matrices: Floats, variances: Floats, accuracy: Accuracy) -> Stack | None:
    """Factor the blocks, or return None to leave them to their eigenvalues."""
    if len(matrices) < _MANY_BLOCKS or any(accuracy.rounding):
        return None
    if (variances != matrices.diagonal(axis1=1, axis2=2)).any():
        # Some variance is taken for the rounding of zero.
        return None
    least = max(plain_above(variances, accuracy), QUIET_EIGENVALUE)
    try:
        # The first block tells of most stacks that they are singular, at little cost.
        for count in 1, len(matrices):
            stack = definite_stack(matrices[:count])
            # The trace of the inverse correlation bounds the inverse of its least eigenvalue.
            traces = np.einsum("gij,gij->gj", stack.maps, stack.maps) * variances[:count]
            if not along_last(np.add, traces).max() * least < 1:
                return None
    except np.linalg.LinAlgError:
        return None
    return stack


def plain_singular_stack(matrices: Floats, variances: Floats, accuracy: Accuracy) -> Stack | None:
    """Factor the blocks, or return None to leave them to their eigenvalues."""
    count, order, _ = matrices.shape
    if count < _MANY_BLOCKS or order > _TINY_ORDER or is_stiff(variances).any():
        return None
    zero = accuracy.zero(order)
    left = matrices.transpose(1, 2, 0).copy()
    scale = 1.0 / np.sqrt(variances.T, order="C")
    left *= scale[:, None]
    left *= scale
    columns = _cholesky_columns(left, zero)
    discarded = np.sqrt(np.einsum("ijg,ijg->g", left, left))
    most = float(discarded.max())
    if len(columns) == order or most > zero or accuracy.needs_eigenvalues(order, most):
        return None

    # With F = Q S, the map inv(S) Q' whitens, and is blind to the null space.
    rank = len(columns)
    q, s = np.array(columns), np.zeros((rank, rank, count))
    for j in range(rank):
        s[j, j] = np.sqrt(np.einsum("ig,ig->g", q[j], q[j]))
        q[j] /= s[j, j]
        s[j, j + 1 :] = np.einsum("ig,jig->jg", q[j], q[j + 1 :])
        q[j + 1 :] -= s[j, j + 1 :, None] * q[j]
    projector = np.eye(order)[:, :, None] - np.einsum("kig,kjg->ijg", q, q)
    null = _cholesky_columns(projector, 0.5 / order)
    for j in reversed(range(rank)):
        q[j] = (q[j] - np.einsum("jg,jig->ig", s[j, j + 1 :], q[j + 1 :])) / s[j, j]
    inverse_values = np.einsum("jig,jig->gj", q, q)
    if inverse_values.max() * rank * plain_above(variances, accuracy) > 1:
        return None
    maps = np.concatenate([q, null]).transpose(2, 0, 1)
    logdets = 2 * np.log(np.einsum("jjg->jg", s)).sum(axis=0)
    noise = accuracy.noise(order, discarded)
    return singular_stack(matrices, variances, maps, 1.0 / inverse_values, logdets, noise)


def _cholesky_columns(left: Floats, zero: float) -> list[Floats]:
    """Take pivot columns out of `left`, in place, while every block has a pivot above `zero`."""
    order, _, count = left.shape
    every = np.arange(count)
    starts = count * np.arange(order)[:, None]
    columns = []
    for _ in range(order):
        diagonal = np.einsum("iig->ig", left)
        size = diagonal.max(axis=0)
        if size.min() <= zero:
            break
        # Like argmax, which is slow along the first axis.
        at = ((diagonal == size) * starts).max(axis=0) + every
        columns.append(left.reshape(order, -1).take(at, axis=1) / np.sqrt(size))
        left -= columns[-1][:, None] * columns[-1]
    return columns
