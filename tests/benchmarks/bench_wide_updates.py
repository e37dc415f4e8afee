"""One update of an ordinary design, from the call to `bse`, against our own fit and statsmodels'.

Run with: python tests/benchmarks/bench_wide_updates.py [model ...]
"""

import os
import sys

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd
import statsmodels.api as sm

from sm_singular import BlockDiagonal, SingularGLS, glm_singular

from timing import best_time, report

STEPS = ("add_obs", "drop_obs", "add_regressors", "drop_regressors")
TARGETS = {
    (3000, 50): (20, 12, 5, 20),
    (3000, 200): (40, 25, 8, 40),
    (3000, 1000): (8, 8, 5, 8),
    (50_000, 200): (200, 100, 5, 200),
}
MODELS = ("plain", "formula", "exact rows", "singular block", "collinear")


def case(model, n, p):
    """Return the fit, and the four steps. None changes a rank, but for its own column."""
    rng, size = np.random.default_rng(0), 4 if model == "singular block" else 1
    X, z = rng.standard_normal((n + size, p)), rng.standard_normal(n)
    noise, V = rng.standard_normal(n + size), None
    if model == "singular block":
        # Four shares: but for the constant, the columns and the errors sum to zero in a group.
        V = BlockDiagonal(block := np.eye(4) - 0.25)
        X, z, noise = (
            (block @ a.reshape(len(a) // 4, 4, -1)).reshape(a.shape) for a in (X, z, noise)
        )
    X[:, 0] = 1.0
    if model == "exact rows":
        V = 1.0 * (np.arange(n) > 2)
    if model == "collinear":
        X[:, 1] = X[:, 2] + X[:, 3]
    y, gone = X @ rng.standard_normal(p) / p**0.5 + noise, list(range(400, 400 + size))
    if model == "formula":
        data = pd.DataFrame(X[:, 1:]).add_prefix("x").assign(y=y, z=np.append(z, 0.0))
        formula, old, new = "y ~ " + " + ".join(data.columns[:-2]), data[:n], data[n:]
        return lambda: glm_singular(formula, old).fit(), [
            lambda res: res.add_obs(new),
            lambda res: res.drop_obs(400),
            lambda res: res.add_regressors("z"),
            lambda res: res.drop_regressors("x9"),
        ]
    own = {"V": 1.0} if model == "exact rows" else {}
    return lambda: SingularGLS(y[:n], X[:n], V).fit(), [
        lambda res: res.add_obs(y[n:], X[n:], **own),
        lambda res: res.drop_obs(gone),
        lambda res: res.add_regressors(z),
        lambda res: res.drop_regressors([9]),
    ]


def measure(model, n, p):
    fit, steps = case(model, n, p)
    res, repeat = fit(), 5 if n * p > 10**6 else 30
    ours, peer = best_time(lambda: fit().bse, repeat), np.nan
    if model == "plain":
        y, X = res.model.endog, res.model.exog
        peer = best_time(lambda: sm.OLS(y, X).fit().bse, 2)
    for name, step, target in zip(STEPS, steps, TARGETS[n, p], strict=True):
        time = best_time(lambda step=step: step(res).bse, 2 * repeat)
        detail = f"{1e3 * time:.3g} ms, fit {1e3 * ours:.3g} ms"
        detail += f", {peer / time:.0f} times sm.OLS" if model == "plain" else ""
        target = target if model == "plain" else target / 2
        report(f"{model}, {n:,} by {p}: {name}", ours / time, target, detail=detail)


if __name__ == "__main__":
    for model in sys.argv[1:] or MODELS:
        # patsy cannot parse a sum of 1,000 terms.
        for n, p in (size for size in TARGETS if model != "formula" or size[1] < 1000):
            measure(model, n, p)
