"""The dummies of some factors, as a sparse matrix, and the linear relations among them.

The rank follows from the rows' levels alone. The two largest factors make a graph, with a node
for each level and an edge for each row, and lose one column in each of its connected parts.
Along a spanning forest their coefficients can cancel any further dummy. What is left of it in the
other rows consists of whole numbers, so the remaining ranks come from a matrix without error.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ..limits import check_order
from ..linalg.arrays import Flags, Floats, Ints, Matrix, unit_columns
from ..linalg.triangles import solve_upper
from ..tolerances import FUNCTION_NOISE, zero_variance


@dataclass(frozen=True, eq=False)
class Dummies:
    """For each factor, the level of each row, from 0, and the number of levels."""

    codes: Sequence[Ints]
    sizes: Sequence[int]

    @cached_property
    def owners(self) -> Ints:
        """The factor of each column."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @property
    def largest_first(self) -> Ints:
        """The factors, by their numbers of levels."""
        return np.argsort(np.negative(self.sizes), kind="stable")

    @cached_property
    def matrix(self) -> sparse.csr_matrix:
        """The dummies, factor after factor."""
        shape = len(self.codes[0]), sum(self.sizes)
        # SciPy would copy wider indices into narrow ones.
        is_small = shape[0] * len(self.sizes) < 2**31
        columns: Ints = np.empty((shape[0], len(self.sizes)), np.int32 if is_small else np.int64)
        for j, codes in enumerate(self.codes):
            columns[:, j] = codes + sum(self.sizes[:j])
        starts = np.arange(0, columns.size + 1, len(self.sizes), dtype=columns.dtype)
        return sparse.csr_matrix((np.ones(columns.size), columns.ravel(), starts), shape)

    def relations(self, live: Flags) -> tuple[Flags, sparse.csr_matrix]:
        """Return independent columns that span the `live` rows' dummies, and a null basis."""
        matrix, order = self.matrix if live.all() else self.matrix[live], self.largest_first
        m, columns = matrix.shape[1], matrix.indices.reshape(-1, len(order))
        kept = np.bincount(matrix.indices, minlength=m) > 0
        null = [unit_columns(m, np.flatnonzero(~kept))]
        if len(order) > 1:
            ends = columns[:, order[0]], columns[:, order[1]]
            graph = sparse.csr_matrix((np.ones(len(columns), bool), ends), (m, m))
            parts = connected_components(graph, directed=False)[1]
            signs = (self.owners == order[0]) * 1.0 - (self.owners == order[1])
            nodes, second = np.flatnonzero(kept & (signs != 0)), np.flatnonzero(kept & (signs < 0))
            numbers, first = np.unique(parts[second], return_index=True)
            at = nodes, np.searchsorted(numbers, parts[nodes])
            null.append(sparse.csr_matrix((signs[nodes], at), (m, len(numbers))))
            roots = second[first]
            kept[roots] = False
            others = np.flatnonzero(kept & (signs == 0))
            if len(others):
                cancelled = _cancelled(matrix, others, ends, roots, signs)
                gram = cancelled.T @ ((matrix.T @ matrix) @ cancelled)
                dependent, vectors = _dependent(sparse.csr_matrix(gram))
                kept[others[dependent]] = False
                null.append(_cleaned(cancelled @ vectors))
        return kept, sparse.hstack(null, "csr")


def is_nested(inner: Ints, outer: Ints) -> bool:
    """Say whether rows of the same `inner` code all have the same `outer` one."""
    some = np.empty(inner.max(initial=0) + 1, outer.dtype)
    some[inner] = outer
    return bool((some[inner] == outer).all())


def _cancelled(
    matrix: sparse.csr_matrix, others: Ints, ends: tuple[Ints, Ints], roots: Ints, signs: Floats
) -> sparse.csr_matrix:
    """Return for each of the `others` a combination of columns that is zero along a forest."""
    m = matrix.shape[1]
    edges, rows = np.unique(ends[0].astype(np.int64) * m + ends[1], return_index=True)
    # One more node joins the trees, so that a single search finds them all.
    pairs = np.append(edges // m, np.full(len(roots), m)), np.append(edges % m, roots)
    graph = sparse.csr_matrix((np.ones(len(pairs[0])), pairs), (m + 1, m + 1))
    found = breadth_first_order(graph, m, directed=False)[1][:m]
    nodes, parents = np.flatnonzero((found >= 0) & (found < m)), np.arange(m)
    parents[nodes] = above = found[nodes].astype(np.intp)
    keys = np.where(signs[nodes] > 0, nodes * m + above, above * m + nodes)
    steps = matrix[rows[np.searchsorted(edges, keys)]][:, others]
    sums = sparse.diags(-signs) @ unit_columns(m, nodes) @ steps
    # Each round doubles the length of the path to the root that is summed.
    while (parents != parents[parents]).any():
        sums, parents = sums + sums[parents], parents[parents]
    return sparse.csr_matrix(sparse.diags(signs) @ sums + unit_columns(m, others))


def _dependent(gram: sparse.csr_matrix) -> tuple[Ints, sparse.csr_matrix]:
    """Return the dependent columns, and their null vectors, given exact cross products."""
    n, used = gram.shape[0], np.flatnonzero(gram.diagonal())
    zero, scale = np.delete(np.arange(n), used), gram.diagonal()[used] ** -0.5
    if len(used) == 0:
        return zero, unit_columns(n, zero)
    what = "The matrix that gives the rank of the absorbed factors after the two largest"
    check_order(len(used), what, "Absorb fewer factors", 2)
    scaled = gram[used][:, used].toarray() * scale * scale[:, None]
    upper, order, rank, _ = lapack.dpstrf(scaled, tol=zero_variance(len(used)))
    order = order - 1
    slopes = solve_upper(np.triu(upper[:rank, :rank]), upper[:rank, rank:])
    slopes = slopes * scale[order[:rank], None] / scale[order[rank:]]
    null = np.vstack([-slopes, np.eye(len(used) - rank)])
    vectors = unit_columns(n, used[order]) @ _cleaned(null)
    vectors = sparse.hstack([unit_columns(n, zero), vectors], "csr")
    return np.append(zero, used[order[rank:]]), vectors


def _cleaned(vectors: Matrix) -> sparse.csr_matrix:
    """Return null vectors, which have an entry of one, without their rounding."""
    vectors = sparse.csr_matrix(vectors)
    vectors.data[np.abs(vectors.data) <= FUNCTION_NOISE] = 0.0
    vectors.eliminate_zeros()
    return vectors
