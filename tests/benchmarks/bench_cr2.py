"""CR2: the level of its 5% tests with 8 uneven clusters, and its cost on 100,000 rows.

Run with: python tests/benchmarks/bench_cr2.py [runs]
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd

from sm_singular import Exchangeable, SingularGLS, glm_singular

from timing import best_time, peak_memory, report

RUNS, SIZES = 4000, [3, 4, 6, 8, 12, 18, 30, 60]


def levels(runs):
    """Print how often true hypotheses are rejected, where three clusters are treated."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(8), SIZES)
    x = rng.standard_normal(len(g)) + rng.standard_normal(8)[g]
    X = np.column_stack([np.ones(len(g)), np.isin(g, [1, 4, 7]), x])
    print(f"Rejections in {runs:,} runs: treatment, covariate, both")
    for rho, V in (0.0, None), (0.1, None), (0.5, None), (0.5, Exchangeable(g, rho=0.3)):
        rejected = {"CR2": [], "cluster": []}
        for _ in range(runs):
            y = (1 - rho) ** 0.5 * rng.standard_normal(len(g)) + rho**0.5 * rng.normal(size=8)[g]
            plain = SingularGLS(y, X, V).fit()
            for cov_type, found in rejected.items():
                res = plain.get_robustcov_results(cov_type, use_t=True, groups=g)
                found.append(np.append(res.pvalues[1:], res.f_pvalue) < 0.05)
        for cov_type, found in rejected.items():
            title = f"correlation {rho}, working {0.0 if V is None else 0.3}, {cov_type}"
            print(f"{title:<45}", np.mean(found, axis=0).round(3), flush=True)


def by_arrays(y, X, V, **options):
    return SingularGLS(y, X, V).fit(**options).pvalues


def by_formula(data, V, **options):
    return glm_singular("y ~ " + " + ".join(data.columns[:-1]), data, V=V).fit(**options).pvalues


def cost(title, plain, groups):
    """Print the time from the constructor to the p-values, in plain fits."""
    robust = partial(plain, cov_type="CR2", cov_kwds={"groups": groups})
    ours = best_time(robust, 7)
    detail = f"{1e3 * ours:.0f} ms, {1e-6 * peak_memory(robust):.0f} MB"
    report(f"CR2 in fits: {title}", ours / best_time(plain, 7), at_most=5, detail=detail)


def costs(n=100_000):
    rng = np.random.default_rng(0)
    y, weights = rng.standard_normal(n), rng.uniform(1, 10, n)
    for k, size in (5, 20), (10, 20), (30, 20), (10, n // 8):
        X = np.column_stack([np.ones(n), rng.standard_normal((n, k - 1))])
        data, g = pd.DataFrame(X[:, 1:]).add_prefix("x").assign(y=y), np.arange(n) // size
        forms = {"no V": None, "weights": weights, "Exchangeable": Exchangeable(g, rho=0.3)}
        for name, V in list(forms.items())[: 3 if size == 20 else 2]:
            title = f"{k} columns, clusters of {size:,}, {name}"
            cost(title, partial(by_arrays, y, X, V), g)
            cost(f"{title}, a formula", partial(by_formula, data, V), g)


if __name__ == "__main__":
    warnings.simplefilter("error")
    costs()
    if runs := int(sys.argv[1]) if sys.argv[1:] else RUNS:
        levels(runs)
