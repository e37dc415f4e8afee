"""The figures of accuracy, from the cases that the tests check.

Run with: python tests/benchmarks/bench_accuracy.py
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import statsmodels.api as sm

sys.path.append(str(Path(__file__).parents[1]))
sys.path.append(str(Path(__file__).parents[1] / "core"))
sys.path.append(str(Path(__file__).parents[1] / "inference"))

import test_coverage
import test_nist
import test_oracle
from bench_rounding import rounding

from sm_singular import SingularGLS

from shared_data import DATA


def distance(actual, expected):
    return np.abs(actual - expected).max(initial=0) / max(np.abs(expected).max(initial=0), 1)


def against_the_oracle(method):
    plain, rescaled, peer_wrong = [], [], 0
    for kind in test_oracle.KINDS:
        for seed in range(40):
            y, X, V, truth = test_oracle.solved(kind, seed)
            res = SingularGLS(y, X, V).fit(method)
            pairs = (res.params, truth.params), (res.normalized_cov_params, truth.cov)
            plain.append(max(distance(*pair) for pair in (*pairs, (res.ssr, truth.ssr))))

            rng, (n, p) = np.random.default_rng(seed), X.shape
            rows, columns = (2.0 ** rng.uniform(-20, 20, size) for size in X.shape)
            y, X, V = y * rows, X * np.outer(rows, columns), V * np.outer(rows, rows)
            res = SingularGLS(y, X, V).fit(method)
            fitted = distance(res.fittedvalues / rows, truth.fitted)
            rescaled.append(max(fitted, distance(res.ssr, truth.ssr)))
            inverse = np.linalg.pinv(np.block([[V, X], [X.T, np.zeros((p, p))]]))
            peer_wrong += distance(X @ inverse[n:, :n] @ y / rows, truth.fitted) > 1e-7
    print(f"{method}: {len(plain)} problems, worst {max(plain):.1e}, rescaled {max(rescaled):.1e};")
    print(f"    pinv of the rescaled bordered matrix misses 1e-7 on {peer_wrong}")


def nist():
    for name in test_nist.REGRESSIONS:
        y, X, truth = test_nist.regression(name)
        ipm, uls = (SingularGLS(y, X).fit(method) for method in ("ipm", "uls"))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            peer = sm.OLS(y, X).fit()
        found = (test_nist.digits(res.params, truth.params) for res in (ipm, uls, peer))
        print("{:<9} IPM {:4.1f}  ULS {:4.1f}  OLS {:4.1f}".format(name, *found))


def nist_anova():
    for name in test_nist.LAYOUTS:
        header, frame = test_nist.layout(name)
        fits = [test_nist.WAYS[method](frame) for method in ("ipm", "uls")]
        fits.append(sm.OLS.from_formula(test_nist.ONE_WAY, frame).fit())
        certified = test_nist.certified(header, r"Between \w+")[0, -1]
        found = (test_nist.digits(res.fvalue, certified) for res in fits)
        print("{:<9} IPM {:4.1f}  ULS {:4.1f}  OLS {:4.1f}".format(name, *found))


if __name__ == "__main__":
    against_the_oracle("ipm")
    against_the_oracle("uls")
    rounding()
    if DATA.is_dir():
        nist()
        nist_anova()
    print({name: f"{rate:.1%}" for name, rate in test_coverage.rates(5000).items()})
