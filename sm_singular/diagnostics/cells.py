"""An orthonormal basis for the indicator columns of the rows that are deleted.

A cell is the part of a unit that lies in one block of V. In the factor's coordinates,
the indicators of different cells are orthogonal. Those of one cell are recombined into
directions that lie in the noisy rows alone and are orthonormal there, and directions
that reach the exact rows. Each direction takes the place of one of the cell's rows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..core.arrays import Flags, Floats, Ints
from ..core.linalg import positive
from ..covariance.factor import Correlated, Factor
from ..covariance.layout import rows_by_size
from .subject import null_error, triangles


class Indicators(NamedTuple):
    """The blocks' indicator columns, each times its row's standard deviation.

    The first axis runs over the blocks, or has length one if they are all alike.

    Attributes
    ----------
    noisy, exact : ndarray
        Shape (blocks, order, rows of that kind). The exact rows have unit length.
    deviations : ndarray
    lengths : ndarray
        The length that each exact row had.
    error : ndarray
        The size up to which an entry of `exact` is rounding.
    """

    noisy: Floats
    exact: Floats
    deviations: Floats
    lengths: Floats
    error: Floats

    @classmethod
    def of(cls, factor: Correlated) -> "Indicators":
        """Read them off the factor's maps."""
        maps, order = factor.maps(), factor.order
        deviations = np.sqrt(factor.variances).reshape(-1, order)[: len(maps)]
        noisy = factor.noisy[:order]
        columns = maps.transpose(0, 2, 1) * deviations[:, :, None]
        exact = columns[:, :, ~noisy]
        lengths = np.sqrt(_squares(exact.transpose(0, 2, 1)))
        if factor.singular:
            columns = np.compress(noisy, columns, axis=2)
        error = null_error(factor) if factor.singular else np.zeros(len(maps))
        return cls(columns, exact / lengths[:, None, :], deviations, lengths, error)


class Cells(NamedTuple):
    """Cells of one size.

    Attributes
    ----------
    rows : ndarray
        Shape (cells, size): places in the factor.
    directions : ndarray
        For each cell, a combination of its indicators in each row. It is zero for a
        direction that is not `noisy`.
    noisy : ndarray of bool
    """

    rows: Ints
    directions: Floats
    noisy: Flags


def uncorrelated_cells(factor: Factor) -> Cells:
    """Return the rows of a diagonal factor as cells."""
    deviations = np.sqrt(np.where(factor.noisy, factor.variances, 0.0))
    rows = np.arange(len(deviations))[:, None]
    return Cells(rows, deviations[:, None, None], factor.noisy[:, None])


def correlated_cells(indicators: Indicators, codes: Ints) -> Iterator[Cells]:
    """Yield the cells of a factor whose rows belong to the units `codes`."""
    count, order = indicators.deviations.shape
    keys = np.arange(len(codes)) // order * (codes.max() + 1) + codes
    for rows in rows_by_size(np.unique(keys, return_inverse=True)[1]):
        block, at = rows[:, :1] // order % count, rows % order
        if count == 1 and (at == at[0]).all():
            block, at = block[:1], at[:1]
        directions, noisy = _directions(indicators, block, at)
        directions = directions * indicators.deviations[block, at][:, None, :]
        shape = (*rows.shape, rows.shape[1])
        yield Cells(rows, np.broadcast_to(directions, shape), np.broadcast_to(noisy, rows.shape))


def _directions(indicators: Indicators, block: Ints, at: Ints) -> tuple[Floats, Flags]:
    size, error = at.shape[1], indicators.error[block]
    if size == 1:
        noisy = _squares(indicators.exact)[block, at] <= error**2
        lengths = positive(np.sqrt(_squares(indicators.noisy)[block, at]))
        return (noisy / lengths)[:, :, None], noisy
    rotation, reach = ascending_directions(indicators.exact[block, at])
    noisy = reach <= error
    rotation = rotation * noisy[:, :, None]
    # A unit column stands in for each exact direction, to keep the triangle regular.
    columns = [rotation @ indicators.noisy[block, at], np.eye(size) * ~noisy[:, :, None]]
    upper = triangles(np.concatenate(columns, axis=2).transpose(0, 2, 1))
    return np.linalg.solve(upper.transpose(0, 2, 1), rotation) * noisy[:, :, None], noisy


def ascending_directions(stack: Floats) -> tuple[Floats, Floats]:
    """Return rotations that make the rows of each matrix orthogonal, and their lengths."""
    count, size, width = stack.shape
    if size == 1 or width == 0:
        return np.tile(np.eye(size), (count, 1, 1)), np.sqrt(_squares(stack))
    left, values, _ = np.linalg.svd(stack, full_matrices=width < size)
    values = np.pad(values, ((0, 0), (0, size - values.shape[1])))
    return left.transpose(0, 2, 1)[:, ::-1], values[:, ::-1]


def _squares(stack: Floats) -> Floats:
    return np.einsum("ijk,ijk->ij", stack, stack)
