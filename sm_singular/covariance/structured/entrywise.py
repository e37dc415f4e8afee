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

# A grid takes as long to factor as a block of this order. Like groups share one block, and so may
# have a larger one, until with this many of them it is slow to apply.
_WRITTEN_ORDER, _MOST_COPIES = 64, 500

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
        found: list[Ints] = []
        for rows, is_shared in self.kinds.patterns if len(self.sites) == 2 else []:
            copies = min(len(rows), _MOST_COPIES) if is_shared else 1
            if rows.shape[1] ** 3 > copies * _WRITTEN_ORDER**3:
                found += filter(self._is_grid, rows)
        return found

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
