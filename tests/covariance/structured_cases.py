"""Low-rank and Kronecker covariances, each with the dense matrix that it stands for."""

import numpy as np
import pandas as pd
from every_call import case
from scipy.linalg import block_diag

from sm_singular import Kronecker, LowRank

N = 36
rng = np.random.default_rng(14)
F = rng.standard_normal((N, 3))
OWN = rng.uniform(0.5, 2, N)


def low_rank(loadings, own, **columns):
    dense = np.diag(own) + loadings @ loadings.T
    return case(dense, lambda rows: LowRank(loadings[: len(rows)], own[: len(rows)]), **columns)


def psd(order, rank, seed=0):
    root = np.random.default_rng([order, rank, seed]).standard_normal((order, rank))
    return root @ root.T + np.eye(order) * (rank == order)


def kronecker(A, B, cells=None, **columns):
    """The rows are in these `cells` of the grid, and name them in the columns "a" and "b"."""
    cells = np.arange(len(A) * len(B)) if cells is None else np.asarray(cells)
    a, b = np.divmod(cells, len(B))
    A_, B_ = (pd.DataFrame(m).rename_axis(name) for m, name in ((A, "a"), (B, "b")))
    dense = np.kron(A, B)[np.ix_(cells, cells)]
    return case(dense, lambda rows: Kronecker(A_, B_), a=a, b=b, **columns)


GROUPED = block_diag(F[:12, :2], F[12:24, :1], np.empty((3, 0)), F[27:, 1:])
SOME = np.random.default_rng(1).permutation(42)[:N]
CASES = {
    "low rank": low_rank(F, OWN),
    "low rank, few zeros": low_rank(F, OWN * ~np.isin(np.arange(N), [2, 5])),
    "low rank, many zeros": low_rank(
        np.column_stack([F, F[:, 0] - F[:, 1]]), OWN * ~np.isin(np.arange(N), [2, 5, 8, 13, 20])
    ),
    "low rank by group": low_rank(
        GROUPED, OWN * (np.arange(N) % 12 != 2), cluster=np.arange(N) // 6 // 2
    ),
    "kronecker": kronecker(psd(6, 6), psd(6, 6, 1)),
    "kronecker with gaps": kronecker(psd(7, 7), psd(6, 6), SOME),
    "kronecker, singular": kronecker(psd(4, 4), psd(9, 8)),
    "kronecker, both singular": kronecker(psd(7, 6), psd(6, 5), SOME),
    "kronecker, diagonal": kronecker(
        np.diag(np.arange(1.0, 8)), psd(6, 5), SOME, cluster=SOME // 6 // 2
    ),
    "kronecker, blocks": kronecker(
        block_diag(psd(3, 3), 2.0, psd(2, 2)),
        block_diag(psd(5, 4), 1.0),
        cluster=np.arange(N) // 18,
    ),
}
