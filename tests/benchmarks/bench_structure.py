"""Time and memory under a V that is given by its structure, beside GLSAR.

Run with: python tests/benchmarks/bench_structure.py
"""

import numpy as np
import statsmodels.api as sm
from scipy.linalg import toeplitz

from sm_singular import ARMA, Kronecker, LowRank, SingularGLS

from timing import best_time, compare, peak_memory, report

N, P = 1_000_000, 20
rng = np.random.default_rng(0)


def low_rank(n):
    return LowRank(rng.standard_normal((n, 10)), rng.uniform(0.5, 2, n))


def kronecker(n):
    return Kronecker(toeplitz(0.99 ** np.arange(n // 1000)), toeplitz(0.98 ** np.arange(1000)))


# The name, V for n rows, the speed against GLSAR, and whether influence is to be linear.
FORMS = [
    ("AR(1)", lambda n: ARMA(ar=[0.5]), 4, True),
    ("ARMA(2, 1)", lambda n: ARMA(ar=[0.5, 0.2], ma=[0.3]), 2.5, False),
    ("LowRank of rank 10", low_rank, 2, True),
    ("Kronecker of orders 1,000 and 1,000", kronecker, 1, False),
]


def fitting(y, X, V):
    return lambda: SingularGLS(y, X, V).fit().bse


def influence_time(y, X, V):
    res = SingularGLS(y, X, V).fit()
    return best_time(lambda: res.get_influence().cooks_distance)


def main():
    X = rng.standard_normal((N, P))
    X[:, 0] = 1.0
    y = X.sum(axis=1) + rng.standard_normal(N)
    peer = best_time(lambda: sm.GLSAR(y, X, rho=0.5).fit().bse, 2)
    series = SingularGLS(y[:-1], X[:-1], ARMA(ar=[0.5])).fit()
    time = best_time(lambda: series.add_obs(y[-1:], X[-1:]).bse, 100)
    compare("add_obs at the end of an AR(1) series, against GLSAR", time, peer, 500)
    for name, make, at_least, linear_influence in FORMS:
        sizes = [(y[:n], X[:n], make(n)) for n in (N, N // 10)]
        large, small = (fitting(*size) for size in sizes)
        time, memory = best_time(large), peak_memory(large)
        compare(f"{name}, n = {N:,}, against GLSAR", time, peer, at_least)
        report("    extra memory, in copies of X", memory / X.nbytes, at_most=4)
        report("    time, over that of a tenth of the rows", time / best_time(small), at_most=12)
        growth = memory / peak_memory(small)
        report("    memory, over that of a tenth of the rows", growth, at_most=12)
        if linear_influence:
            growth = influence_time(*sizes[0]) / influence_time(*sizes[1])
            report("    influence, over that of a tenth of the rows", growth, at_most=12)


if __name__ == "__main__":
    main()
