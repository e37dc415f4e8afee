"""Sparse matrices for tests, and the thresholds that let small ones act as large ones."""

import numpy as np
from scipy import sparse

from sm_singular.covariance.sparse import entries as sparse_form
from sm_singular.covariance.sparse import semidefinite
from sm_singular.linalg import cholesky, fill


def shrink(monkeypatch, written=True):
    """Without `written`, no null basis is written out."""
    monkeypatch.setattr(sparse_form, "_SPARSE_ORDER", 8)
    monkeypatch.setattr(sparse_form, "_PACKED_ORDER", 8)
    monkeypatch.setattr(sparse_form, "_SPARSE_SHARE", 1)
    monkeypatch.setattr(cholesky, "_SMALL_BAND", 0)
    monkeypatch.setattr(cholesky, "_BAND_WASTE", 1.5)
    monkeypatch.setattr(cholesky, "_STRIP", 50)
    monkeypatch.setattr(fill, "_PANEL", 5)
    monkeypatch.setattr(semidefinite, "_DENSE_WINDOW", 20)
    if not written:
        monkeypatch.setattr(semidefinite.Semidefinite, "written", None)


def differences(n, order=1):
    weights = np.diff(np.eye(order + 1), order, axis=0)[0]
    return sparse.diags(weights, range(order + 1), shape=(n - order, n), format="csr")


def lattice_root(rows, columns):
    """Return F, with a column for each edge, so that F F' is the lattice's Laplacian."""
    down, across = differences(rows), differences(columns)
    edges = [sparse.kron(down, sparse.eye(columns)), sparse.kron(sparse.eye(rows), across)]
    return sparse.vstack(edges).T.tocsr()


def banded_root(n, rank, rng, width=3):
    """Return a random F whose band runs from corner to corner."""
    columns = (np.arange(n) * (rank - width + 1) // n)[:, None] + np.arange(width)
    places = np.arange(n).repeat(width), columns.ravel()
    return sparse.csr_matrix((rng.standard_normal(n * width), places), shape=(n, rank))


def gram(root):
    return (root @ root.T).tocsr()
