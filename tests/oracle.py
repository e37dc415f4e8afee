"""The general linear model in rational arithmetic, straight from Rao's bordered matrix.

It shares no code and no method with the package.
"""

import copy
import functools
from fractions import Fraction
from types import SimpleNamespace

import numpy as np


def exact(a):
    a = np.asarray(a)
    if a.dtype == object:
        return a
    return np.array([Fraction(v) for v in a.ravel().tolist()], dtype=object).reshape(a.shape)


def eye(n):
    return exact(np.eye(n, dtype=int))


def echelon(a, columns=None):
    """Return the reduced row echelon form and its pivots, among the first `columns`."""
    a = exact(a).copy()
    pivots = []
    for j in range(a.shape[1] if columns is None else columns):
        row = len(pivots)
        found = next((i for i in range(row, len(a)) if a[i, j] != 0), None)
        if found is None:
            continue
        a[[row, found]] = a[[found, row]]
        a[row] = a[row] / Fraction(a[row, j])
        for i in range(len(a)):
            if i != row and a[i, j] != 0:
                a[i] = a[i] - a[i, j] * a[row]
        pivots.append(j)
    return a, pivots


def rank(a):
    return len(echelon(a)[1])


def ginverse(a):
    m, n = a.shape
    form, pivots = echelon(np.hstack([exact(a), eye(m)]), n)
    inverse = exact(np.zeros((n, m), dtype=int))
    inverse[pivots] = form[: len(pivots), n:]
    return inverse


def row_projector(a):
    """Return the orthogonal projector on the row space."""
    gram = exact(a).T @ exact(a)
    return gram @ ginverse(gram @ gram) @ gram


def pinv_symmetric(a):
    projector = row_projector(a)
    return projector @ ginverse(exact(a)) @ projector


def fit(y, X, V):
    """Solve the model exactly. Floats stand in the result, and fractions in `.exact`."""
    # Each problem comes again for the other method and for each route.
    parts = ((np.shape(a), tuple(np.ravel(a).tolist())) for a in (y, X, V))
    return copy.deepcopy(_fit(*parts))


@functools.lru_cache(maxsize=2048)
def _fit(*parts):
    y, X, V = (np.array([*map(Fraction, a)], object).reshape(shape) for shape, a in parts)
    n, p = X.shape
    inverse = ginverse(np.block([[V, X], [X.T, exact(np.zeros((p, p), dtype=int))]]))
    projector = row_projector(X)
    params = projector @ (inverse[n:, :n] @ y)
    cov = -projector @ inverse[n:, n:] @ projector
    ssr = y @ inverse[:n, :n] @ y
    rank_exog, rank_joint = rank(X), rank(np.hstack([X, V]))
    return SimpleNamespace(
        params=params.astype(float),
        cov=cov.astype(float),
        ssr=float(ssr),
        fitted=(X @ params).astype(float),
        estimable=np.array([projector[j, j] == 1 for j in range(p)], dtype=bool),
        rank_exog=rank_exog,
        rank_V=rank(V),
        rank_joint=rank_joint,
        df_resid=rank_joint - rank_exog,
        consistent=rank(np.column_stack([X, V, y])) == rank_joint,
        exact=SimpleNamespace(params=params, cov=cov, ssr=ssr, projector=projector),
    )
