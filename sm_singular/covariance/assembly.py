"""Choosing the form for a V that is given by its entries."""

import numpy as np
from scipy import sparse

from ..linalg.arrays import Matrix, as_array
from ..tolerances import EPS
from .dense.batch import check_linked
from .dense.blockwise import Blockwise
from .form import Form
from .sparse.entries import Sparse

# A matrix is handled as sparse if it has at most this share of the entries of a dense one.
_SPARSE_SHARE = 1 / 16


def of_sparse(matrix: Matrix, eps: float = EPS) -> Form:
    """Return the form of a sparse V: dense blocks if all its connected blocks are small.

    It takes over `matrix`.
    """
    matrix = sparse.csr_matrix(matrix, dtype=np.float64)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    form = Sparse(matrix, eps)
    return form if form.stays_sparse.any() else form.blocks(np.ones(form.n, bool))


def bordered(old: Form, cross: Matrix, new: Form) -> Form:
    """Return ``[[old, cross'], [cross, new]]``."""
    n, eps = old.n + new.n, max(old.eps, new.eps)
    entries = 2 * (np.count_nonzero(cross) if isinstance(cross, np.ndarray) else cross.nnz)
    for form in (old, new):
        entries += form.entries()
    if entries > _SPARSE_SHARE * n**2:
        check_linked(n)
        cross = as_array(cross)
        return Blockwise.of_dense(np.block([[old.dense(), cross.T], [cross, new.dense()]]), eps)
    old_rows, new_rows, ties = (
        sparse.csr_matrix(part)
        for part in (old.rows(np.arange(old.n)), new.rows(np.arange(new.n)), cross)
    )
    return of_sparse(sparse.bmat([[old_rows, ties.T.tocsr()], [ties, new_rows]]), eps)
