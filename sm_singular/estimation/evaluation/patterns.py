"""Groups that share a block of V, reduced once so that an evaluation does not grow with them.

The rows of each group are laid side by side. An orthogonal transformation of the groups of one
pattern changes no cross product, so they shrink to as many groups as that layout has columns.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ...covariance.dense.pairwise import Grouping
from ...data.row_variables import RowVariables
from ...families.base import AnyFamily
from ...families.space import CommonBlock, Isotropic, Space
from ...linalg.arrays import Floats, Ints, generic_weights, rows_by_size, strips
from ...linalg.triangles import triangle
from ...tolerances import FUNCTION_NOISE
from ..problem import Problem
from .blocks import Gathered, LinearBatch, LinearBlocks

# Work on this many numbers takes about as long as the calls that a batch needs.
_OVERHEAD = 3000

# Groups with this share of the rows of larger ones are padded to join them.
_LEAST_SHARE = 0.75


class Patterns(NamedTuple):
    """The part of a `LinearBatch` that comes from the data, and which groups have its blocks."""

    groups: Ints
    data: Floats
    copies: int


class Gathering(NamedTuple):
    """Which of a family's entries each cell of some stacks of blocks holds."""

    cells: list[Ints]
    n_entries: int
    #: From points to their entries, both as rows.
    entries: Callable[[Floats], Floats]


def padded_groups(groups: Ints, within: Ints | None = None) -> Iterator[Ints]:
    """Yield the rows of groups of about one size, the largest first, with -1 for those they lack.

    They have the shape (groups, size), and the order of any numbers `within`.
    """
    sizes = np.bincount(groups)
    order = np.argsort(groups, kind="stable") if within is None else np.lexsort((within, groups))
    starts, left = np.cumsum(sizes) - sizes, np.flatnonzero(sizes)
    while len(left):
        own, size = sizes[left], sizes[left].max()
        joined = own >= _LEAST_SHARE * size
        joined |= np.sum(size**2 - own[~joined] ** 2) < _OVERHEAD
        rows = order.take(starts[left[joined], None] + np.arange(size), mode="clip")
        yield np.where(np.arange(size) < own[joined, None], rows, -1)
        left = left[~joined]


def rows_of(a: Floats, rows: Ints) -> Floats:
    """Return some padded rows, with zeros for the padding."""
    found = a.take(rows, axis=0)
    found[rows < 0] = 0.0
    return found


def by_pattern(keys: Floats | Ints, data: Floats, n_coordinates: int) -> Iterator[Patterns]:
    """Reduce data of shape (groups, size, columns), whose blocks are equal where their keys are."""
    flat, (count, size, width) = keys.reshape(len(keys), -1), data.shape
    # A weighted sum sorts far faster than a whole key.
    sums = np.einsum("gk,k->g", flat, generic_weights(flat.shape[1]))
    _, first, which, counts = np.unique(
        sums, return_index=True, return_inverse=True, return_counts=True
    )
    is_common = (counts * size * (size + width) >= _OVERHEAD) & (counts > 1) | (len(counts) == 1)
    is_rare = np.ones(count, bool)
    for pattern in np.flatnonzero(is_common):
        groups = np.flatnonzero(which == pattern)
        groups = groups[(flat[groups] == flat[first[pattern]]).all(axis=1)]
        own, is_rare[groups] = data if len(groups) == count else data[groups], False
        if len(groups) > 2 * size * width:
            own = triangle(own.reshape(len(groups), -1)).reshape(-1, size, width)
        yield Patterns(groups[:1], own.swapaxes(0, 1).reshape(1, size, -1), len(groups))
    rare = np.flatnonzero(is_rare)
    for part in strips(len(rare), n_coordinates * size**2):
        yield Patterns(rare[part], data[rare[part]], 1)


def of_common_block(problem: Problem, structure: CommonBlock) -> LinearBlocks:
    """Take each group's block from the common one."""
    grouping, block = structure
    order, batches, excess = len(block.root), [], 0.0
    for rows, own in _patterns(problem, grouping, len(block.coordinates())):
        levels = grouping.sites[rows]
        batch = _batch(rows, own, levels[:, :, None] * order + levels[:, None, :])
        if block.rank < order:
            # A multiple of the projector on a block's null space makes it regular, and changes no
            # whitened row, since the data lie in the column space.
            size = np.square(block.root).sum() / order
            roots = block.root[levels] * (rows >= 0)[:, :, None]
            axes, lengths, _ = np.linalg.svd(roots, full_matrices=False)
            kept = lengths > FUNCTION_NOISE * size**0.5
            fill = size * (np.eye(rows.shape[1]) - axes * kept[:, None] @ axes.swapaxes(1, 2))
            batch = batch._replace(offset=fill)
            excess += own.copies * (rows.size - kept.sum()) * np.log(size)
        batches.append(batch)
    entries = _at_each(lambda point: block.value(point).ravel())
    return LinearBlocks(batches, problem.columns.shape[1], entries, block.jacobian, excess)


def of_any_family(problem: Problem, space: Space[AnyFamily]) -> LinearBlocks:
    """Write out one block of V for each pattern."""
    variables = problem.variables
    grouping = Grouping(variables.codes("groups"), sites_of(variables))
    patterns = list(_patterns(problem, grouping, len(space.coordinates)))
    found = gathering(variables, space, grouping.groups, [rows for rows, _ in patterns])
    pairs = zip(patterns, found.cells, strict=True)
    batches = [_batch(rows, own, cells) for (rows, own), cells in pairs]
    return LinearBlocks(batches, problem.columns.shape[1], found.entries)


def sites_of(variables: RowVariables) -> Ints:
    """Number the kinds of rows. Two are of one kind if they agree in all but their groups."""
    return variables.codes(*(key for key in variables.columns if key != "groups"))


def gathering(
    variables: RowVariables, space: Space[AnyFamily], groups: Ints, stacks: list[Ints]
) -> Gathering:
    """Give a family an entry for each distance in some blocks, or else for each pair of sites."""
    # The lower triangle of all the blocks, as pairs of rows.
    lower, pairs = [], []
    for rows in stacks:
        mask = (rows >= 0)[:, :, None] & np.tri(rows.shape[1], dtype=bool)
        mask &= groups[rows][:, :, None] == groups[rows][:, None, :]
        lower.append(mask)
        pairs.append(
            [np.broadcast_to(at, mask.shape)[mask] for at in (rows[:, :, None], rows[:, None])]
        )
    i, j = (np.concatenate(own) for own in zip(*pairs, strict=True))
    entries: Callable[[Floats], Floats]
    if isinstance(space.structure, Isotropic):
        distances = np.where(i == j, -1.0, space.structure.distances(i, j))
        distinct, which = np.unique(distances, return_inverse=True)
        entries = partial(_correlations, space, space.structure, distinct[1:])
    else:
        sites = sites_of(variables)
        numbers = np.where(i == j, -1 - sites[i], sites[i] * variables.n + sites[j])
        distinct, first, which = np.unique(numbers, return_index=True, return_inverse=True)
        entries = _entries_between(variables, space, groups, i[first], j[first])
    found, ends = [], np.cumsum([len(own) for own, _ in pairs])
    for mask, own in zip(lower, np.split(which, ends), strict=False):
        cells = np.full(mask.shape, -1)
        cells[mask] = own
        found.append(np.maximum(cells, cells.swapaxes(1, 2)))
    return Gathering(found, len(distinct), _at_each(entries))


def _correlations(
    space: Space[AnyFamily], own: Isotropic, distances: Floats, point: Floats
) -> Floats:
    return np.append(1.0, own.correlations(space.at(point, 1.0), distances))


def _entries_between(
    variables: RowVariables, space: Space[AnyFamily], groups: Ints, i: Ints, j: Ints
) -> Callable[[Floats], Floats]:
    """Return the covariances of some pairs of rows, from V on just the groups that have those."""
    shown = np.flatnonzero(np.isin(groups, groups[i]))
    arranged = space.at(space.starts[0], 1.0).arrange(variables.take(shown))
    stacks, start = list(rows_by_size(np.unique(groups[shown], return_inverse=True)[1])), 0
    row_starts, places = np.empty((2, len(groups)), np.intp)
    for rows in stacks:
        size = rows.shape[1]
        row_starts[shown[rows.ravel()]] = start + size * np.arange(rows.size)
        places[shown[rows]], start = np.arange(size), start + size * rows.size
    wanted = row_starts[i] + places[j]

    def entries(point: Floats) -> Floats:
        form = space.at(point, 1.0).form(arranged)
        if start == len(shown):
            return form.diagonal()[stacks[0].ravel()[wanted]]
        return np.concatenate([form.submatrices(rows).ravel() for rows in stacks])[wanted]

    return entries


def _patterns(
    problem: Problem, grouping: Grouping, n_coordinates: int
) -> Iterator[tuple[Ints, Patterns]]:
    """Yield the rows of the groups that have a batch's blocks, and its data."""
    for rows in padded_groups(grouping.groups, grouping.sites):
        sites = np.where(rows < 0, -1, grouping.sites[rows])
        for own in by_pattern(sites, rows_of(problem.columns, rows), n_coordinates):
            yield rows[own.groups], own


def _batch(rows: Ints, own: Patterns, cells: Ints) -> LinearBatch:
    """Return a batch whose padding has unit variances."""
    lacking = (rows < 0)[:, :, None]
    if not lacking.any():
        return LinearBatch(Gathered(cells), np.zeros(1), own.data, own.copies)
    cells = np.where(lacking | lacking.swapaxes(1, 2), -1, cells)
    return LinearBatch(Gathered(cells), lacking * np.eye(rows.shape[1]), own.data, own.copies)


def _at_each(entries: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
    def at_each(points: Floats) -> Floats:
        # The differences of a sum leave most of its families where they are.
        keys = [point.tobytes() for point in points]
        found = {key: entries(point) for key, point in dict(zip(keys, points, strict=True)).items()}
        return np.array([found[key] for key in keys])

    return at_each
