"""Seeded integer problems, and the comparison of a fit with the oracle's."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sm_singular import BlockDiagonal

KINDS = (
    "definite",
    "low rank",
    "zero rows",
    "repeated rows",
    "centring",
    "inside",
    "partly inside",
    "diagonal",
    "blocks",
    "zero",
)


def error_factor(rng, kind, n):
    """Return an integer F, for V = F F'."""
    F = rng.integers(-3, 4, (n, n + 2))
    if kind in ("low rank", "inside", "partly inside"):
        F = F[:, : rng.integers(1, max(n, 2))]
    elif kind == "zero rows":
        F[rng.random(n) < 0.3] = 0
    elif kind == "repeated rows":
        F = F[rng.integers(0, n, n)]
    elif kind == "centring":
        F = n * np.eye(n, dtype=int) - 1
    elif kind == "diagonal":
        F = np.diag(rng.integers(0, 4, n))
    elif kind == "blocks":
        groups = rng.integers(0, max(n // 3, 1), n)
        F = F * (groups[:, None] == rng.integers(0, max(n // 3, 1), n + 2))
    elif kind == "zero":
        F = 0 * F
    return F


def problem(seed, kind=None, n=None):
    """Return consistent integer y, X and V. One X in three is collinear."""
    rng = np.random.default_rng(seed)
    kind = kind or KINDS[seed % len(KINDS)]
    n, p = n or int(rng.integers(2, 11)), int(rng.integers(1, 6))
    F = error_factor(rng, kind, n)
    X = rng.integers(-4, 5, (n, p))
    if kind == "inside" or kind == "partly inside" or (kind == "centring" and rng.random() < 0.5):
        inside = rng.integers(1, p + 1) if kind == "partly inside" else p
        X[:, :inside] = F @ rng.integers(-2, 3, (F.shape[1], inside))
    elif rng.random() < 0.5:
        X[:, 0] = 1
    if p > 1 and rng.random() < 1 / 3:
        X[:, -1] = X[:, :-1] @ rng.integers(-1, 2, p - 1)
    y = X @ rng.integers(-5, 6, p) + F @ rng.integers(-3, 4, F.shape[1])
    return y.astype(float), X.astype(float), (F @ F.T).astype(float)


def assert_close(actual, expected, tol=1e-8):
    """Compare to `tol` of the largest expected entry, or of one if that is smaller."""
    size = max(np.nanmax(np.abs(np.append(expected, 1.0))), 1.0)
    assert_allclose(np.asarray(actual, float), expected, rtol=0, atol=tol * size)


def assert_matches(res, truth, tol=1e-8):
    """Hold results against `oracle.fit`."""
    ranks = (res.rank_exog, res.rank_V, res.rank_joint, res.df_resid)
    assert ranks == (truth.rank_exog, truth.rank_V, truth.rank_joint, truth.df_resid)
    assert_array_equal(res.estimable, truth.estimable)
    assert_close(res.params, truth.params, tol)
    assert_close(res.normalized_cov_params, truth.cov, tol)
    assert_close(res.ssr, truth.ssr, tol)
    bse = np.asarray(res.bse)
    assert np.isnan(bse[~truth.estimable]).all()
    known = truth.estimable & (truth.cov.diagonal() == 0)
    assert_array_equal(bse == 0, known | (bse == 0) & (truth.ssr == 0))


def forms(V):
    """Return V in every form that can hold it."""
    count, groups = connected_components(sparse.csr_matrix(V), directed=False)
    blocks = [V[np.ix_(groups == g, groups == g)] for g in range(count)]
    found = {
        "dense": V,
        "lists": V.tolist(),
        "sparse": sparse.csr_matrix(V),
        "blocks": BlockDiagonal(blocks, groups),
        "dict": BlockDiagonal(
            {f"g{g}": b for g, b in enumerate(blocks)}, [f"g{g}" for g in groups]
        ),
    }
    return {**found, "variances": V.diagonal().copy()} if count == len(V) else found


def any_form(V, rng):
    found = list(forms(V).values())
    return found[rng.integers(len(found))]
