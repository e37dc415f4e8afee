"""The rows, each less what the earlier rows of its block say of its error.

The fit's own map from rows to noisy and exact rows mixes a whole block. Here it is made
triangular in the order in which the rows arrive, keeping the ranks that the fit decided.
A row is exact if some null vector of V ends at it, and noisy otherwise.
"""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Flags, Floats, Ints
from ..core.linalg import positive
from ..core.tolerances import COLUMN_NOISE, FUNCTION_NOISE, zero_variance
from ..covariance.dense import Dense
from ..covariance.factor import Correlated
from ..store.table import Piece
from .subject import Subject, null_error, triangles


class Innovations(NamedTuple):
    """Independent rows, in the order of arrival, after those of the constraints.

    Attributes
    ----------
    rows : ndarray
        ``[X 1 y]`` after the map, which has a positive weight on each row's own y.
    exog : ndarray
        X as it is.
    noisy, exact : ndarray of bool
    spreads : ndarray
        The standard deviation that was divided out of a noisy row.
    noise : ndarray
        A bound on the error of each entry of the exact rows, and of those only.
    """

    rows: Floats
    exog: Floats
    noisy: Flags
    exact: Flags
    spreads: Floats
    noise: Floats


def innovations(subject: Subject, times: Ints) -> Innovations:
    """Return the innovations of rows that arrive at these `times`, from 0."""
    p = len(subject.solution.params)
    matrix, values = subject.constraints or (np.empty((0, p)), np.empty(0))
    first = len(matrix)
    n = first + len(times)
    rows, exog, spreads = np.empty((n, p + 2)), np.empty((n, p)), np.ones(n)
    noisy, exact = np.zeros(n, bool), np.arange(n) < first
    rows[:first], exog[:first] = np.column_stack([matrix, np.zeros(first), values]), matrix
    bounds: list[tuple[Ints, Floats]]
    bounds = [(np.arange(first), COLUMN_NOISE * np.abs(rows[:first]))]
    for piece in subject.table.pieces():
        at = first + times[piece.positions]
        exog[at] = piece.data[:, :p]
        order, mapped, is_exact, spread, noise = _in_order(piece, at)
        at = at[order]
        rows[at], exact[at], spreads[at] = mapped, is_exact, spread
        noisy[at] = ~is_exact & np.isfinite(spread)
        bounds.append((at[is_exact], noise))
    at, noise = (np.concatenate(part) for part in zip(*bounds, strict=True))
    return Innovations(rows, exog, noisy, exact, spreads, noise[np.argsort(at, kind="stable")])


def _in_order(piece: Piece, times: Ints) -> tuple[Ints, Floats, Flags, Floats, Floats]:
    """Return the order within the blocks and, in it, rows, exact flags, spreads and noise."""
    _, data, factor = piece
    size, width = factor.order, data.shape[1]
    at = np.argsort(times.reshape(-1, size), axis=1)
    order = (at + size * np.arange(len(at))[:, None]).ravel()
    if not isinstance(factor, Correlated):
        rows = factor.transform(data)
        return order, rows, factor.exact, np.sqrt(factor.variances), factor.exact_noise(data, rows)
    none: Floats = np.empty((0, width))
    if isinstance(factor, Dense) and factor.in_order and (np.diff(order) > 0).all():
        return order, factor.transform(data), factor.exact, factor.spreads(), none

    maps = factor.maps()
    if len(maps) == 1 and (at == at[0]).all():
        at = at[:1]
    deviations = np.sqrt(factor.variances)[order].reshape(-1, size)
    scaled = data[order].reshape(-1, size, width) / deviations[:, :, None]
    deviations = deviations[: len(at)]
    maps = np.take_along_axis(maps, at[:, None, :], axis=2) * deviations[:, None, :]
    noisy, noise = factor.noisy[:size], none
    if factor.singular:
        bound = factor.exact_noise(data, factor.transform(data)).reshape(len(scaled), -1, width)
        maps, exact, mixing = _singular_maps(maps[:, noisy], maps[:, ~noisy], null_error(factor))
        noise = (np.abs(mixing) @ bound).reshape(-1, width)
    else:
        maps, exact = _lower(maps), np.zeros(at.shape, bool)
    spreads = deviations / maps.diagonal(axis1=1, axis2=2)
    exact, spreads = (np.broadcast_to(a, scaled.shape[:2]).ravel() for a in (exact, spreads))
    return order, (maps @ scaled).reshape(data.shape), exact, spreads, noise


def _lower(maps: Floats) -> Floats:
    """Rotate the rows of square matrices into lower triangles with positive diagonals."""
    if np.triu(maps, 1).any():
        maps = triangles(maps[:, :, ::-1])[:, ::-1, ::-1]
    return maps * np.sign(maps.diagonal(axis1=1, axis2=2))[:, :, None]


def _singular_maps(noisy: Floats, exact: Floats, error: Floats) -> tuple[Floats, Flags, Floats]:
    """Return triangular maps, their exact rows, and how those mix the old exact rows."""
    count, nullity, size = exact.shape
    lengths = np.linalg.norm(exact, axis=2, keepdims=True)
    exact = exact / lengths
    ends = _last_independent(exact, error)
    dependents = np.nonzero(ends)[1].reshape(count, 1, nullity)
    pivots = np.nonzero(~ends)[1].reshape(count, 1, size - nullity)
    mixing = np.linalg.inv(np.take_along_axis(exact, dependents, axis=2))
    slopes = mixing @ np.take_along_axis(exact, pivots, axis=2)
    free = np.take_along_axis(noisy, pivots, axis=2)
    free -= np.take_along_axis(noisy, dependents, axis=2) @ slopes
    # A slope on a later row that is only rounding could bring in a heavy row.
    residue = np.abs(slopes) <= np.minimum(error, FUNCTION_NOISE)[:, None, None]
    slopes[residue & (pivots > dependents.transpose(0, 2, 1))] = 0.0

    maps = np.zeros((count, size, size))
    blocks = np.arange(count)[:, None, None]
    maps[blocks, pivots.transpose(0, 2, 1), pivots] = _lower(free)
    maps[blocks, dependents.transpose(0, 2, 1), pivots] = slopes
    maps[blocks, dependents, dependents] = 1.0
    return maps, ends, mixing / lengths.transpose(0, 2, 1)


def _last_independent(exact: Floats, error: Floats) -> Flags:
    """Mark, from the last column backwards, those that are independent of the marked."""
    count, nullity, size = exact.shape
    # An entry this small leaves the earlier rows singular within the default `tol`. The
    # cap keeps what is passed over too small to hide a whole null vector.
    least, cap = zero_variance(size) ** 0.5, 0.5 / size**0.5
    marked = np.zeros((count, size), bool)
    upper = triangles(exact[:, :, : -nullity - 1 : -1])
    weakest = np.abs(upper.diagonal(axis1=1, axis2=2)).min(axis=1)
    if (weakest > np.maximum(least, error**0.5)).all():
        marked[:, -nullity:] = True
        return marked
    basis = np.zeros((count, nullity, nullity))
    found, weakest = np.zeros(count, np.intp), np.ones(count)
    for j in range(size - 1, -1, -1):
        left, known = exact[:, None, :, j], basis[:, : found.max()]
        for _ in range(2):
            left = left - left @ known.transpose(0, 2, 1) @ known
        length = np.linalg.norm(left[:, 0], axis=1)
        new = (length > np.clip(error / weakest, least, cap)) & (found < nullity)
        basis[new, found[new]] = (left[:, 0] / positive(length)[:, None])[new]
        weakest[new] = np.minimum(weakest, length)[new]
        marked[:, j], found = new, found + new
        if found.min() == nullity:
            break
    return marked
