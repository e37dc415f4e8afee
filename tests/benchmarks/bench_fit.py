"""Time and memory from the constructor to `bse`, beside the peers.

Run with: python tests/benchmarks/bench_fit.py
"""

import numpy as np
import statsmodels.api as sm
from scipy.linalg import lapack

from sm_singular import BlockDiagonal, SingularGLS

from timing import best_time, compare, peak_memory, report

P = 20
rng = np.random.default_rng(0)


def design(n, p=P):
    X = rng.standard_normal((n, p))
    X[:, 0] = 1.0
    return X


def measure(work, y, X, V, peer, at_least, held):
    """Report the speed against the peer's time, and the memory against the array `held`."""

    def fit():
        return SingularGLS(y, X, V).fit().bse

    compare(work, best_time(fit), peer, at_least)
    report(
        "    extra memory, in copies of the larger input",
        peak_memory(fit) / held.nbytes,
        at_most=2.5,
    )


def dense(n=4000):
    X = design(n)
    F = rng.standard_normal((n, n + 500))
    V, y = F @ F.T, X.sum(axis=1) + F @ rng.standard_normal(n + 500)
    peer = best_time(lambda: sm.GLS(y, X, V).fit().bse)
    measure("dense positive definite V, n = 4,000, against GLS", y, X, V, peer, 2.3, V)

    F = F[:, : n - 10]
    V, y = F @ F.T, X.sum(axis=1) + F @ rng.standard_normal(n - 10)
    bordered = np.block([[V, X], [X.T, np.zeros((P, P))]])
    peer = best_time(lambda: np.linalg.pinv(bordered, hermitian=True), 2)
    measure("dense V of rank 3,990, against pinv of the bordered matrix", y, X, V, peer, 8, V)
    ours, peer = (
        best_time(lambda: SingularGLS(y, X, V).fit().bse),
        best_time(lambda: lapack.dpstrf(V.T)),
    )
    detail = f"{1e3 * ours:.4g} ms, dpstrf {1e3 * peer:.4g} ms"
    report("    time over that of one dpstrf", ours / peer, at_most=1.4, detail=detail)


def structured(n=1_000_000):
    X, variances = design(n), rng.uniform(0.5, 2.0, n)
    y, weights = X.sum(axis=1) + rng.standard_normal(n), 1 / variances
    peer = best_time(lambda: sm.WLS(y, X, weights).fit().bse)
    exact = rng.choice(n, 5, replace=False)
    variances[exact], y[exact] = 0.0, X[exact].sum(axis=1)
    measure("diagonal V with five zeros, n = 1,000,000, against WLS", y, X, variances, peer, 6, X)

    for work, count, at_least in ("one shared", 1, 1.5), ("all different", n // 4, 2):
        F = rng.standard_normal((count, 4, 3))
        y = X.sum(axis=1) + (F @ rng.standard_normal((n // 4, 3, 1))).ravel()
        V = BlockDiagonal((F @ F.transpose(0, 2, 1)).squeeze())
        measure(f"250,000 singular 4 by 4 blocks, {work}, against WLS", y, X, V, peer, at_least, X)


def small(n=100):
    X, F = design(n, 5), rng.standard_normal((n, 2 * n))
    V, y = F @ F.T, rng.standard_normal(n)
    ours = best_time(lambda: SingularGLS(y, X, V).fit().bse, 500)
    peer = best_time(lambda: sm.GLS(y, X, V).fit().bse, 500)
    compare("dense V, n = 100, p = 5, against GLS", ours, peer, 1)


if __name__ == "__main__":
    dense()
    structured()
    small()
