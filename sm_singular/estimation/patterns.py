"""Groups that share a block of V, reduced once so that an evaluation does not grow with them.

The rows of each group are laid side by side. An orthogonal transformation of the groups of one
pattern changes no cross product, so they shrink to as many groups as that layout has columns.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..linalg.arrays import Floats, Ints, rows_by_size
from ..linalg.triangles import triangle
from ..tolerances import zero_variance
from .problem import Evaluation, square_triangle

#: Up to this order, blocks are whitened side by side.
SMALL_ORDER = 32


class Patterns(NamedTuple):
    """The groups of one size."""

    #: Shape (patterns, size): the rows of one group of each pattern.
    rows: Ints
    #: The number of groups that have each pattern.
    counts: Ints
    #: These two: the pattern of each reduced group, and its data, of shape (groups, size, columns).
    which: Ints
    data: Floats


def reduce_groups(groups: Ints, sites: Ints, data: Floats) -> list[Patterns]:
    """Reduce the groups, whose blocks are the same where their rows have the same `sites`."""
    found = []
    for rows in rows_by_size(groups):
        rows = np.take_along_axis(rows, np.argsort(sites[rows], axis=1, kind="stable"), axis=1)
        keys, size = np.ascontiguousarray(sites[rows]), rows.shape[1]
        first, which = np.zeros(1, np.intp), np.zeros(len(rows), np.intp)
        if (keys != keys[0]).any():
            whole = keys.view(f"V{keys.itemsize * size}")[:, 0]
            _, first, which = np.unique(whole, return_index=True, return_inverse=True)
        counts, width = np.bincount(which), size * data.shape[1]
        rare = (counts <= 2 * width)[which]
        parts, owners = [data[rows[rare]]], [which[rare]]
        for pattern in np.flatnonzero(counts > 2 * width):
            reduced = triangle(data[rows[which == pattern]].reshape(-1, width))
            parts.append(reduced.reshape(width, size, -1))
            owners.append(np.full(width, pattern))
        found.append(Patterns(rows[first], counts, np.concatenate(owners), np.concatenate(parts)))
    return found


def evaluate_blocks(
    patterns: Sequence[Patterns],
    blocks: Sequence[Floats],
    chain: Callable[[list[Floats]], Floats] | None = None,
) -> Evaluation | None:
    """Whiten the groups by their patterns' blocks; None unless all are positive definite.

    `chain` turns the derivatives in the entries of those blocks into the gradient.
    """
    logdet, whitened, lowers = 0.0, [], []
    for own, matrices in zip(patterns, blocks, strict=True):
        if (lower := _cholesky(matrices)) is None:
            return None
        logdet += 2 * float(own.counts @ np.log(lower.diagonal(axis1=1, axis2=2)).sum(axis=1))
        whitened.append(_solve(lower, own))
        lowers.append(lower)

    def gradient(weights: Floats) -> Floats:
        assert chain is not None
        derivatives = []
        for own, lower, rows in zip(patterns, lowers, whitened, strict=True):
            inner = own.counts[:, None, None] * np.eye(lower.shape[1])
            weighted = rows @ weights
            squares = weighted @ weighted.transpose(0, 2, 1)
            if len(inner) == 1:
                inner -= squares.sum(axis=0)
            else:
                np.subtract.at(inner, own.which, squares)
            inverse = np.linalg.inv(lower)
            derivatives.append(inverse.transpose(0, 2, 1) @ inner @ inverse)
        return chain(derivatives)

    stack = [rows.reshape(-1, rows.shape[2]) for rows in whitened]
    return Evaluation(square_triangle(stack), logdet, gradient if chain else None)


def _cholesky(matrices: Floats) -> Floats | None:
    try:
        lower = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return None
    pivots, variances = (a.diagonal(axis1=1, axis2=2) for a in (lower, matrices))
    return lower if (pivots**2 > zero_variance(lower.shape[1]) * variances).all() else None


def _solve(lower: Floats, own: Patterns) -> Floats:
    size, width = own.data.shape[1:]
    if size <= SMALL_ORDER:
        inverse = np.linalg.inv(lower)
        return (inverse if len(lower) == 1 else inverse[own.which]) @ own.data
    whitened = np.empty(own.data.shape)
    for pattern, matrix in enumerate(lower):
        at = own.which == pattern
        columns = own.data[at].transpose(1, 0, 2).reshape(size, -1)
        solved = lapack.dtrtrs(matrix.T, columns, trans=1)[0]
        whitened[at] = solved.reshape(size, -1, width).transpose(1, 0, 2)
    return whitened
