"""Models with a singular V, true or wrong in one way, and how often the tests reject them."""

import numpy as np
from scipy.signal import lfilter

from sm_singular import BlockDiagonal, SingularGLS

N = 120
SHARES = np.diag([0.2, 0.3, 0.5]) - np.outer([0.2, 0.3, 0.5], [0.2, 0.3, 0.5])
FAULTS = {"test_reset": "curved", "test_serial_correlation": "serial"}
FAULTS["test_heteroskedasticity"] = "unequal"


def _series(rng, fault, x):
    """Return errors, with time along the first axis, and any term that the model lacks."""
    errors = rng.standard_normal(x.shape)
    if fault == "serial":
        errors = lfilter([1], [1, -0.4], errors, axis=0)
    return errors * np.exp(0.4 * x * (fault == "unequal")), 0.4 * x**2 * (fault == "curved")


def centring(rng, fault):
    x = rng.standard_normal((N, 2))
    y = x @ [1, 0.3] + sum(_series(rng, fault, x[:, 0]))
    return SingularGLS(y - y.mean(), x - x.mean(axis=0), np.eye(N) - 1 / N), {}


def shares(rng, fault):
    """Three shares in each of N / 2 periods, each with its own intercept and slope."""
    x = rng.standard_normal(N // 2)
    errors, curve = _series(rng, fault, np.column_stack([x, x, x]))
    root = np.diag(np.sqrt([0.2, 0.3, 0.5]))
    errors = errors @ (root - root @ np.outer(np.ones(3), [0.2, 0.3, 0.5]))
    y = [0.2, 0.3, 0.5] + 0.05 * (np.outer(x, [1, -0.5, -0.5]) + errors + curve * [0.5, 0, -0.5])
    exog = np.kron(np.column_stack([np.ones(len(x)), x]), np.eye(3))
    return SingularGLS(y.ravel(), exog, BlockDiagonal(SHARES)), {"groups": np.arange(y.size) % 3}


def exact_rows(rng, fault):
    """Four rows without an error, which share two values of x and so leave one coefficient free."""
    x, exact = rng.standard_normal((N, 2)), np.arange(N) % 30 == 0
    x[exact] = [[0, 0], [0, 1], [0, 0], [0, 1]]
    errors, curve = _series(rng, fault, x[:, 0])
    y = 1 + x @ [1, 0.3] + errors * ~exact + curve
    return SingularGLS(y, np.column_stack([np.ones(N), x]), 1.0 * ~exact), {}


MODELS = {"centring": centring, "shares": shares, "exact rows": exact_rows}


def pvalues(model, count, wrong, seed=0):
    """Return each test's p-values on true models, or on those with the fault that it is for."""
    rng, found = np.random.default_rng(seed), {test: [] for test in FAULTS}
    for _ in range(count):
        res = None
        for test, fault in FAULTS.items():
            if wrong or res is None:
                made, series = MODELS[model](rng, fault if wrong else None)
                res = made.fit()
            found[test].append(getattr(res, test)(**series if fault == "serial" else {}).pvalue)
    return {test: np.array(values) for test, values in found.items()}
