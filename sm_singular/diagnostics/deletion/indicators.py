"""An orthonormal basis for the indicator columns of the rows that are deleted.

A cell is the part of a unit that lies in one component of V. In the factor's coordinates,
the indicators of different cells are orthogonal. Those of one cell are recombined into
directions that lie in the noisy rows alone and are orthonormal there, and directions
that reach the exact rows or are free. Each direction takes the place of one of the cell's rows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...covariance.factor import Factor, Indicators
from ...linalg.arrays import Flags, Floats, Ints, rows_by_size, strips, unit_vectors
from ...linalg.triangles import positive, triangles


class IndicatorBasis(NamedTuple):
    """Cells of one size."""

    #: Shape (cells, size): places in the factor.
    rows: Ints
    #: For each cell, a combination of its indicators in each row. It is zero for a direction that
    #: is not `noisy`.
    directions: Floats
    noisy: Flags
    #: The other combinations, which have unit length in the exact rows, and zeros for the rest.
    outward: Floats | None = None


def cells_of(factor: Factor, codes: Ints) -> Iterator[IndicatorBasis]:
    """Yield the cells of a factor whose rows belong to the units `codes`."""
    deviations = factor.deviations
    if not factor.mixes_rows:
        directions = np.where(factor.noisy, deviations, 0.0)[:, None, None]
        yield IndicatorBasis(np.arange(len(codes))[:, None], directions, factor.noisy[:, None])
        return
    exact_rows = factor.exact_rows
    errors = exact_rows.null_error()
    keys = factor.components() * (codes.max() + 1) + codes
    for cells in rows_by_size(np.unique(keys, return_inverse=True)[1]):
        for indicators in _indicators(factor, cells):
            rows = indicators.rows
            if factor.improper:
                rotation, lengths = ascending_directions(indicators.noisy)
                noisy = lengths > factor.free_error
                directions = rotation * (noisy / positive(lengths))[:, :, None]
            else:
                error = errors[rows[: len(indicators.noisy), :1]]
                directions, noisy = _directions(indicators, error)
            directions = directions * deviations[rows][:, None, :]
            outward = None
            if exact_rows.orthogonal:
                rotation, lengths = ascending_directions(indicators.exact)
                outward = rotation * (~noisy / positive(lengths))[:, :, None]
                outward = outward * deviations[rows][:, None, :]
            yield IndicatorBasis(rows, directions, np.broadcast_to(noisy, rows.shape), outward)


def _indicators(factor: Factor, cells: Ints) -> Iterator[Indicators]:
    """Yield the indicators of `cells`, some at a time: by the factor's short cut, or by its map."""
    done = np.zeros(len(factor.variances), bool)
    for indicators in factor.indicators(cells):
        done[indicators.rows[:, 0]] = True
        yield indicators
    cells = cells[~done[cells[:, 0]]]
    for part in strips(len(cells), cells.shape[1] * len(factor.noisy)):
        yield mapped_indicators(factor, cells[part])


def mapped_indicators(factor: Factor, cells: Ints) -> Indicators:
    """Return the indicators of some cells in the map's own noisy and exact rows."""
    units = unit_vectors(len(factor.variances), cells.ravel())
    units *= factor.deviations[cells.ravel()]
    mapped = factor.transform(units).T.reshape(*cells.shape, -1)
    if factor.noisy.all():
        return Indicators(cells, mapped, mapped[..., :0])
    exact = mapped[..., factor.exact] / factor.exact_rows.lengths
    return Indicators(cells, mapped[..., factor.noisy], exact)


def _directions(indicators: Indicators, error: Floats) -> tuple[Floats, Flags]:
    size = indicators.rows.shape[1]
    if size == 1:
        noisy = _squares(indicators.exact) <= error**2
        return (noisy / positive(np.sqrt(_squares(indicators.noisy))))[:, :, None], noisy
    rotation, reach = ascending_directions(indicators.exact)
    noisy = reach <= error
    rotation = rotation * noisy[:, :, None]
    # A unit column stands in for each exact direction, to keep the triangle regular.
    columns = [rotation @ indicators.noisy, np.eye(size) * ~noisy[:, :, None]]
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
