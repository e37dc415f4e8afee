"""Singular covariances as users compute them, each beside the one that was intended.

A recipe takes a generator and an order, and returns a `Computed`.
"""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy import linalg

import oracle


class Computed(NamedTuple):
    """V in floating point, and the intended V in fractions."""

    V: np.ndarray
    intended: np.ndarray


def _by_inverse(Z):
    return np.eye(len(Z)) - Z @ np.linalg.inv(Z.T @ Z) @ Z.T


def _by_qr(Z):
    Q = np.linalg.qr(Z)[0]
    return np.eye(len(Z)) - Q @ Q.T


def _by_null_space(Z):
    N = linalg.null_space(Z.T)
    return N @ N.T


RESIDUAL_MAKERS = {
    "inv": _by_inverse,
    "solve": lambda Z: np.eye(len(Z)) - Z @ np.linalg.solve(Z.T @ Z, Z.T),
    "symmetrized": lambda Z: (_by_inverse(Z) + _by_inverse(Z).T) / 2,
    "squared": lambda Z: _by_qr(Z) @ _by_qr(Z).T,
    "pinv": lambda Z: np.eye(len(Z)) - Z @ np.linalg.pinv(Z),
    "qr": _by_qr,
    "null space": _by_null_space,
}


def _regressors(kind, rng, n):
    one, x = np.ones(n), rng.permutation(n) % 11 + rng.integers(0, 4, n) / 4
    dummy = np.eye(n)[rng.integers(n)]
    columns = {
        "plain": [one, x],
        "years": [one, 2000 + x],
        "leverage one": [one, x, dummy],
        "years and leverage one": [one, 2000 + x, dummy],
    }
    return np.column_stack(columns[kind])


def _residual_maker(kind, compute):
    def recipe(rng, n):
        Z = _regressors(kind, rng, n)
        exact = oracle.exact(Z)
        hat = exact @ oracle.ginverse(exact.T @ exact) @ exact.T
        return Computed(compute(Z), oracle.eye(n) - hat)

    return recipe


def _laplacian_inverse(**options):
    def recipe(rng, n):
        edges = np.triu(rng.integers(0, 3, (n, n)), 2) + np.eye(n, k=1, dtype=int)
        edges[-2, -1] = 0
        edges[:, -1] = 0
        at = rng.permutation(n)
        edges = (edges + edges.T)[np.ix_(at, at)]
        L = np.diag(edges.sum(axis=1)) - edges
        # The null space is spanned by the isolated node and by the constant on the others.
        linked = (at < n - 1).astype(int)
        null = oracle.exact(np.outer(linked, linked)) / Fraction(n - 1) + np.diag(1 - linked)
        V = np.linalg.pinv(L.astype(float), 1e-10, **options)
        return Computed(V, oracle.ginverse(null + L) - null)

    return recipe


def _conditional(rng, n):
    """The covariance that is left once two of the rows have been observed."""
    S = np.minimum.outer(*[rng.integers(1, 9, n).cumsum()] * 2) + 3 * np.eye(n, dtype=int)
    seen = rng.choice(n, 2, replace=False)
    exact, S = oracle.exact(S) / 7, S / 7
    V = S - S[:, seen] @ np.linalg.inv(S[np.ix_(seen, seen)]) @ S[seen]
    known = exact[:, seen] @ oracle.ginverse(exact[np.ix_(seen, seen)]) @ exact[seen]
    return Computed(V, exact - known)


def _product(rng, n):
    F = oracle.exact(np.vstack([9 * np.eye(n - 1, dtype=int), np.full(n - 1, -3)]))
    F = (F + rng.integers(-1, 2, F.shape)) / Fraction(17)
    return Computed(F.astype(float) @ F.astype(float).T, F @ F.T)


def _multinomial(rng, n):
    counts = oracle.exact(rng.integers(3, 20, n))
    shares = counts / counts.sum()
    p = shares.astype(float)
    return Computed(np.diag(p) - np.outer(p, p), np.diag(shares) - np.outer(shares, shares))


RECIPES = {
    f"{kind}, {how}": _residual_maker(kind, compute)
    for kind in ("plain", "years", "leverage one", "years and leverage one")
    for how, compute in RESIDUAL_MAKERS.items()
} | {
    "Laplacian": _laplacian_inverse(),
    "Laplacian, hermitian": _laplacian_inverse(hermitian=True),
    "conditional": _conditional,
    "product": _product,
    "multinomial": _multinomial,
}


def problem(intended, rng, outside=False):
    """Return y and X in fractions. X lies in V's column space, but for an `outside` column."""
    n = len(intended)
    X = intended @ rng.integers(-9, 10, (n, 2))
    if outside:
        X = np.column_stack([X, oracle.exact(rng.integers(-9, 10, n))])
    return X @ np.arange(1, X.shape[1] + 1) + intended @ rng.integers(-9, 10, n), X
