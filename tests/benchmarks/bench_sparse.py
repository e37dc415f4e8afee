"""Time and memory under a sparse V or precision, beside GLSAR and SuperLU.

Run with: python tests/benchmarks/bench_sparse.py
"""

import numpy as np
import statsmodels.api as sm
from scipy import sparse
from scipy.sparse.linalg import splu

from sm_singular import Precision, SingularGLS

from timing import best_time, compare, peak_memory, report

P = 20
rng = np.random.default_rng(0)


def draw(n):
    X = rng.standard_normal((n, P))
    X[:, 0] = 1.0
    return X.sum(axis=1) + rng.standard_normal(n), X


def chain(n):
    return sparse.diags([0.4, 1.0, 0.4], [-1, 0, 1], shape=(n, n), format="csr")


def fitting(y, X, V):
    return lambda: SingularGLS(y, X, V).fit().bse


def band(n=1_000_000):
    y, X = draw(n)
    peer = best_time(lambda: sm.GLSAR(y, X, rho=0.5).fit().bse, 2)
    large, small = (fitting(y[:m], X[:m], chain(m)) for m in (n, n // 10))
    time, memory = best_time(large), peak_memory(large)
    compare(f"tridiagonal V, n = {n:,}, against GLSAR", time, peer, 2.5)
    report("    extra memory, in copies of X", memory / X.nbytes, at_most=4)
    report("    time, over that of a tenth of the rows", time / best_time(small), at_most=12)
    report("    memory, over that of a tenth of the rows", memory / peak_memory(small), at_most=12)


def lattice(side=500):
    steps, same = sparse.diags([-1.0, 1.0], [0, 1], shape=(side - 1, side)), sparse.eye(side)
    laplacian = (sparse.kron(steps.T @ steps, same) + sparse.kron(same, steps.T @ steps)).tocsc()
    definite, (y, X) = laplacian + 0.1 * sparse.eye(side**2), draw(side**2)
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    peer = best_time(lambda: splu(definite, "MMD_AT_PLUS_A", **options), 2)
    lu = splu(definite, "MMD_AT_PLUS_A", **options)
    factor = peak_memory(lambda: (lu.L, lu.U))
    for kind, matrix, at_most in ("definite", definite, 2), ("singular", laplacian, 5):
        for name, V in ("V", matrix), ("Precision", Precision(matrix)):
            ours = best_time(fitting(y, X, V), 2)
            work = f"{kind} {name} on a {side} by {side} lattice: time over SuperLU's"
            report(work, ours / peer, at_most=at_most, detail=f"{ours:.3g} s, peer {peer:.3g} s")
            beside = (peak_memory(fitting(y, X, V)) - factor) / X.nbytes
            report("    extra memory beside L and U, in copies of X", beside, at_most=4)


def blocks(count=50, order=14_000):
    ring = chain(order) + 0.1 * (sparse.eye(order, k=order - 1) + sparse.eye(order, k=1 - order))
    y, X = draw(count * order)
    time = best_time(fitting(y, X, sparse.block_diag([ring] * count)), 2)
    report(f"{count} sparse blocks of order {order:,}: seconds", time, at_most=2)


if __name__ == "__main__":
    band()
    lattice()
    blocks()
