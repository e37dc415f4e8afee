"""The general linear model in rational arithmetic, straight from Rao's bordered matrix.

It shares no code and no method with the package.
"""

import copy
import functools
import math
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


def _whole(row):
    """Return a multiple of the row in integers."""
    row = [Fraction(v) for v in row]
    common = math.lcm(*(v.denominator for v in row))
    return [int(v.numerator) * (common // int(v.denominator)) for v in row]


def _eliminated(a, columns):
    """Return Gauss and Jordan's rows and their pivots. Integers are much quicker than fractions."""
    rows, pivots = [_whole(row) for row in np.asarray(a).tolist()], []
    for j in range(columns):
        top = len(pivots)
        found = next((i for i in range(top, len(rows)) if rows[i][j]), None)
        if found is None:
            continue
        rows[top], rows[found] = rows[found], rows[top]
        for i, row in enumerate(rows):
            if i != top and row[j]:
                own, pivot = row[j], rows[top][j]
                row = [pivot * u - own * v for u, v in zip(row, rows[top], strict=True)]
                divisor = math.gcd(*row) or 1
                rows[i] = [u // divisor for u in row]
        pivots.append(j)
    return rows, pivots


def echelon(a, columns=None):
    """Return the reduced row echelon form's rows that have pivots among the first `columns`."""
    width = np.shape(a)[1]
    rows, pivots = _eliminated(a, width if columns is None else columns)
    form = [[Fraction(v, rows[i][j]) for v in rows[i]] for i, j in enumerate(pivots)]
    return np.array(form, object).reshape(len(pivots), width), pivots


def rank(a):
    return len(_eliminated(a, np.shape(a)[1])[1])


def ginverse(a):
    m, n = a.shape
    form, pivots = echelon(np.hstack([exact(a), eye(m)]), n)
    inverse = exact(np.zeros((n, m), dtype=int))
    inverse[pivots] = form[:, n:]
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
