"""Data and exact references that the tests of inference share."""

from functools import cache

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, toeplitz

import oracle
from problems import problem

# Under formulaic, statsmodels' tables call the intercept "1".
INTERCEPT = {"1": "Intercept"}


def frame(n=36, seed=0):
    """Return unbalanced data with two factors, clusters `g` and variances `v`."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), 100 + 2 * np.arange(n), ["y", "x", "z"])
    cells = rng.permutation(np.append(np.arange(12) % 6, rng.integers(0, 6, n - 12)))
    data["a"], data["b"] = np.array(list("pqr"))[cells % 3], np.array(list("uv"))[cells // 3]
    data["g"], data["t"] = np.arange(n) // 4, np.arange(n) % 4
    data["v"] = rng.uniform(0.5, 3, n)
    data["y"] += 1 + 0.5 * data["x"] + 0.4 * (cells % 3)
    return data


def correlated(n):
    deviations = 1 + np.arange(n) % 3
    return toeplitz(0.5 ** np.arange(n)) * np.outer(deviations, deviations)


def shares(groups=12, seed=0):
    """Return three share equations, whose errors sum to zero, and their V."""
    rng = np.random.default_rng(seed)
    factor = np.array([[2.0, 0.0], [-1.0, 1.0], [-1.0, -1.0]]) / 50
    data = pd.DataFrame({"g": np.repeat(np.arange(groups), 3), "eq": list("abc") * groups})
    for name in "xz":
        data[name] = np.repeat(rng.normal(size=groups), 3)
    errors = (rng.normal(size=(groups, 2)) @ factor.T).ravel()
    slopes = np.tile([0.02, -0.03, 0.01], groups)
    data["y"] = np.tile([0.5, 0.3, 0.2], groups) + slopes * data["x"] + errors
    return data, block_diag(*[factor @ factor.T] * groups)


def same(actual, expected, rtol=1e-8):
    """Compare values and shapes, to `rtol` of each entry or of the largest."""
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    assert actual.shape == expected.shape
    size = np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
    assert_allclose(actual, expected, rtol=rtol, atol=1e-3 * rtol * size)


def rao(truth, L, q):
    """Return the sum of squares and the df of Theorem 4.2, in rational arithmetic."""
    L = oracle.exact(L)
    gap, D = L @ truth.exact.params - oracle.exact(q), L @ truth.exact.cov @ L.T
    inverse = oracle.ginverse(D)
    consistent = (D @ inverse @ gap == gap).all()
    return float(gap @ inverse @ gap) if consistent else np.inf, oracle.rank(D)


@cache
def solved(seed):
    """Return a seeded problem with the oracle's fit of it."""
    y, X, V = problem(seed)
    return y, X, V, oracle.fit(y, X, V)
