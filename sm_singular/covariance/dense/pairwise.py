"""V as a rule for the covariance of two rows of one group, written out only when factored."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ...limits import check_entries
from ...linalg.arrays import Flags, Floats, Ints, Matrix, State, rows_by_size, strips
from ...tolerances import EPS
from ..factor import Piece
from ..form import Form
from ..rounding.accuracy import Accuracy
from ..rounding.spectrum import Findings
from .batch import Batch, check_written_out
from .blockwise import Blockwise

# A pattern gets a batch of its own from this many rows. Rarer ones are quicker side by side.
_SHARED_ROWS = 256


@dataclass(frozen=True, eq=False)
class Grouping:
    """Each row's group, numbered from 0 without gaps, and the number of its site or level."""

    groups: Ints
    sites: Ints

    def take(self, kept: Flags) -> "Grouping":
        groups = self.groups[kept]
        return Grouping((np.cumsum(np.bincount(groups) > 0) - 1)[groups], self.sites[kept])

    @cached_property
    def patterns(self) -> list[tuple[Ints, bool]]:
        """Groups of one size as (groups, size), and whether all have the same sites in turn."""
        found = []
        for rows in rows_by_size(self.groups):
            sites = self.sites[rows]
            if (sites == sites[0]).all():
                found.append((rows, True))
                continue
            whole = np.ascontiguousarray(sites).view(f"V{sites.itemsize * sites.shape[1]}")[:, 0]
            _, which, counts = np.unique(whole, return_inverse=True, return_counts=True)
            common = (counts > 1) & (counts * rows.shape[1] >= _SHARED_ROWS)
            order, ends = np.argsort(which, kind="stable"), np.cumsum(counts)
            for i in np.flatnonzero(common):
                found.append((rows[order[ends[i] - counts[i] : ends[i]]], True))
            if not common.all():
                found.append((rows[~common[which]], False))
        return found


@dataclass(frozen=True, eq=False)
class Pairwise(Form):
    """Uncorrelated groups, in which two rows have the covariance ``between(site, site)``.

    `between` broadcasts. With `variance`, that takes its place on the diagonal.
    """

    is_dense = True
    grouping: Grouping
    between: Callable[[Ints, Ints], Floats]
    variance: float | None = None
    eps: float = EPS

    @property
    def n(self) -> int:  # type: ignore[override]
        return len(self.grouping.groups)

    def pairs(self, i: Ints, j: Ints) -> Floats:
        values = self.between(self.grouping.sites[i], self.grouping.sites[j])
        return values if self.variance is None else np.where(i == j, self.variance, values)

    def diagonal(self) -> Floats:
        return self.pairs(np.arange(self.n), np.arange(self.n))

    def multiply(self, a: Floats) -> Floats:
        return self._blocks().multiply(a)

    def take(self, kept: Flags) -> Form:
        return replace(self, grouping=self.grouping.take(kept))

    def components(self) -> Ints:
        return self.grouping.groups

    def rows(self, at: Ints) -> Matrix:
        groups = self.grouping.groups
        sizes = np.bincount(groups)
        counts = sizes[groups[at]]
        what = f"{len(at):,} rows of V are to be written out"
        check_entries(4 * int(counts.sum()), what, "Work with V in the form that it was given")
        if len(sizes) == 1:
            return self.pairs(at[:, None], np.arange(self.n))
        ends = np.cumsum(counts)
        shifts = np.repeat(np.cumsum(sizes)[groups[at]] - ends, counts)
        j = np.argsort(groups, kind="stable")[np.arange(len(shifts)) + shifts]
        values = self.pairs(np.repeat(at, counts), j)
        matrix = sparse.csr_matrix((values, j, np.append(0, ends)), shape=(len(at), self.n))
        matrix.eliminate_zeros()
        return matrix

    def submatrices(self, at: Ints) -> Floats:
        matrices = np.empty((*at.shape, at.shape[1]))
        groups = self.grouping.groups[at]
        for part in strips(at.shape[1], 8 * at.size):
            matrices[:, part] = self.pairs(at[:, part, None], at[:, None, :])
        if (groups != groups[:, :1]).any():
            matrices[groups[:, :, None] != groups[:, None, :]] = 0.0
        return matrices

    def _blocks(self) -> Blockwise:
        distinct = [rows[:1] if shared else rows for rows, shared in self.grouping.patterns]
        orders = np.concatenate([np.arange(0), *(np.full(*rows.shape) for rows in distinct)])
        check_written_out(orders, "V's largest group", "Divide the rows into smaller groups")
        pairs = zip(self.grouping.patterns, distinct, strict=True)
        batches = [Batch(rows, self.submatrices(own)) for (rows, _), own in pairs]
        return Blockwise(self.n, batches, self.eps)

    def factor(self, accuracy: Accuracy, findings: Findings) -> Iterator[Piece]:
        return self._blocks().factor(accuracy, findings)

    def to_state(self) -> State:
        return self._blocks().to_state()
