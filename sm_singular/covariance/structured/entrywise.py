"""The entrywise product of some forms, each of which has a row for every *site* of its own.

A large group whose rows fill most of the grid of two factors' sites is `Separable`. All other
groups are written out when they are factored.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...linalg.arrays import Flags, Floats, Ints
from ..dense.blockwise import Blockwise
from ..dense.pairwise import Grouping, Pairwise
from ..direct_sum import direct_sum
from ..form import Form
from .separable import Separable

# Up to this many rows, a group is quicker written out, and shares its block with like groups.
_WRITTEN_ORDER = 64

# With more cells than this for each row, the empty ones cost more than the rows would.
_CELLS_PER_ROW = 2


@dataclass(frozen=True, eq=False)
class Crossing:
    """Each row's site in each factor. Groups whose rows have the same `kinds` have one block."""

    kinds: Grouping
    sites: Sequence[Ints]

    @cached_property
    def grids(self) -> list[Ints]:
        """The rows of each group that is separable."""
        groups = self.kinds.groups
        sizes = np.bincount(groups)
        large = np.flatnonzero((sizes > _WRITTEN_ORDER) & (len(self.sites) == 2))
        order, ends = np.argsort(groups, kind="stable"), np.cumsum(sizes)
        members = (order[ends[group] - sizes[group] : ends[group]] for group in large)
        return [rows for rows in members if self._is_grid(rows)]

    def _is_grid(self, rows: Ints) -> bool:
        (down, i), (across, j) = (np.unique(own[rows], return_inverse=True) for own in self.sites)
        is_filled = len(down) * len(across) <= _CELLS_PER_ROW * len(rows)
        return is_filled and bool(np.bincount(i * len(across) + j).max() == 1)

    @cached_property
    def written(self) -> tuple[Ints, Grouping]:
        """The other rows, and for each the row that stands for it in the first like group."""
        kept: Flags = np.ones(len(self.kinds.groups), bool)
        for rows in self.grids:
            kept[rows] = False
        at, own = np.flatnonzero(kept), self.kinds.take(kept)
        models = at.copy()
        for rows, is_shared in own.patterns if len(at) else []:
            if is_shared:
                models[rows] = at[rows[0]]
        return at, Grouping(own.groups, models)


def entrywise(factors: Sequence[Form], crossing: Crossing) -> Form:
    """Return the product, for groups that no factor's own groups divide."""
    sites, (written, grouping) = crossing.sites, crossing.written

    def between(i: Ints, j: Ints) -> Floats:
        entries = (form.pairs(at[i], at[j]) for form, at in zip(factors, sites, strict=True))
        return math.prod(entries, start=np.ones(1))

    rest = Pairwise(grouping, between, None, max(form.eps for form in factors))
    if not crossing.grids:
        return rest
    whole = Separable(factors[0], factors[1], sites[0], sites[1])
    grids = [(rows, _with_plain_sides(whole.take(rows))) for rows in crossing.grids]
    return grids[0][1] if grids[0][1].n == whole.n else direct_sum([(written, rest), *grids])


def _with_plain_sides(grid: Separable) -> Separable:
    """Write out a dense side once, which also shows whether it has uncorrelated parts."""
    sides = grid.first, grid.second
    first, second = (Blockwise.of_form(own) if own.is_dense else own for own in sides)
    return Separable(first, second, grid.i, grid.j)
