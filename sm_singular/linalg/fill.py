"""The pattern of a sparse Cholesky factor, and the inverse's diagonal that it gives."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import minimum_spanning_tree

from .arrays import Floats, Ints

# Columns of the factor that are taken together, to spread Python's overhead.
_PANEL = 64

# A walk of this many steps is mixed if its chances differ from their limit by this in all.
_WALK, _MIXED = 12, 0.2


def postorder(matrix: sparse.csr_matrix) -> tuple[Ints, Ints]:
    """Return each row's place in a postorder of the elimination tree, and its depth there."""
    n = matrix.shape[0]
    below = sparse.tril(matrix, -1, format="csr")
    # A spanning tree of the earliest ties has the same elimination tree, and only n ties.
    below.data = np.repeat(np.arange(n, dtype=float), np.diff(below.indptr))
    ends = np.sort(minimum_spanning_tree(below).nonzero(), axis=0)
    parent, top, size = [n] * n, list(range(n)), [1] * (n + 1)
    for j, i in zip(*ends[:, np.argsort(ends[1], kind="stable")].tolist(), strict=True):
        while top[j] != j:
            top[j] = top[top[j]]
            j = top[j]
        parent[j] = top[j] = i
        size[i] += size[j]
    place, depth, end = [0] * n, [0] * (n + 1), [n] * (n + 1)
    for j in range(n - 1, -1, -1):
        i = parent[j]
        place[j] = end[j] = end[i] - 1
        depth[j], end[i] = depth[i] + 1, end[i] - size[j]
    return np.array(place), np.array(depth[:n])


def count_fill(matrix: sparse.csr_matrix) -> int:
    """Count the entries of the Cholesky factor in the rows' own order, without forming it.

    Row i of the factor is the union of the tree's paths from the row's entries up to i.
    """
    place, depth = postorder(matrix)
    order = np.argsort(place)
    lower, depth = sparse.tril(matrix[order][:, order], format="csr"), depth[order]
    lower.sort_indices()
    at = np.delete(np.arange(lower.nnz), lower.indptr[1:] - 1)
    start, stop = lower.indices[at], lower.indices[at + 1]
    # A path meets that of the next entry just above the least depth between the two.
    count = len(order) + int(depth[start].sum())
    levels = np.frexp(stop - start)[1]
    least = depth
    for level in range(levels.max(initial=0)):
        own, step = levels == level + 1, 2**level
        count -= int((np.minimum(least[start[own]], least[stop[own] - step]) - 1).sum())
        least = np.minimum(least[:-step], least[step:])
    return count


def is_well_mixed(matrix: sparse.csr_matrix) -> bool:
    """Say whether a short random walk ends almost anywhere, so that no few rows part the graph.

    The rows must come by degree. The last tenth is left out, since a few hubs mix any graph.
    """
    n = matrix.shape[0] * 9 // 10
    graph = matrix[:n, :n]
    graph.data = np.ones(graph.nnz)
    degrees = np.maximum(np.diff(graph.indptr), 1)
    chances = np.eye(1, n, int(degrees.argmax()))[0]
    for _ in range(_WALK):
        chances = graph @ (chances / degrees)
    return bool(np.abs(chances - degrees / degrees.sum()).sum() < _MIXED)


def inverse_diagonal(lower: sparse.csc_matrix) -> Floats:
    """Return the diagonal of ``inv(L L')`` by Takahashi's recurrence, for L in postorder.

    A panel of columns needs the inverse only on the later rows that it reaches, and those
    lie in the front of one later panel, its parent.
    """
    n, starts = lower.shape[0], range(0, lower.shape[0], _PANEL)
    fronts, children = list[Ints](), [list[int]() for _ in starts]
    for k, start in enumerate(starts):
        stop = min(start + _PANEL, n)
        reached = [lower.indices[lower.indptr[start] : lower.indptr[stop]]]
        rows = np.unique(np.concatenate(reached + [fronts[c][_PANEL:] for c in children[k]]))
        fronts.append(rows)
        if len(rows) > _PANEL:
            children[rows[_PANEL] // _PANEL].append(k)

    diagonal, known = np.empty(n), dict[int, Floats]()
    for k, start in reversed(list(enumerate(starts))):
        rows, size = fronts[k], min(_PANEL, n - start)
        ends = lower.indptr[start : start + size + 1]
        own, panel = slice(ends[0], ends[-1]), np.zeros((len(rows), size))
        columns = np.repeat(np.arange(size), np.diff(ends))
        panel[np.searchsorted(rows, lower.indices[own]), columns] = lower.data[own]
        root = lapack.dtrtri(panel[:size], lower=1)[0]
        slopes, later = panel[size:] @ root, known.pop(k, np.empty((0, 0)))
        front = np.empty((len(rows), len(rows)))
        front[size:, size:], front[size:, :size] = later, -(later @ slopes)
        front[:size, size:] = front[size:, :size].T
        front[:size, :size] = root.T @ root - slopes.T @ front[size:, :size]
        diagonal[start : start + size] = front.diagonal()[:size]
        for child in children[k]:
            at = np.searchsorted(rows, fronts[child][_PANEL:])
            known[child] = front[np.ix_(at, at)]
    return diagonal
