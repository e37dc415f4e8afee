"""Time and memory of absorbed fixed effects, beside pyfixest where it is installed.

Run with: python tests/benchmarks/bench_absorb.py
"""

import numpy as np
import pandas as pd

from sm_singular import glm_singular

from timing import best_time, compare, peak_memory, report

try:
    import pyfixest
except ImportError:
    pyfixest = None

FORMULA = "y ~ x0 + x1 + x2 + x3 + x4"
TARGETS = {(50_000,): 1.5, (50_000, 100): 1.5, (50_000, 5000): 0.5}


def draw(n, sizes):
    rng = np.random.default_rng(0)
    levels = {f"f{j}": rng.integers(size, size=n) for j, size in enumerate(sizes)}
    effects = sum(rng.standard_normal(codes.max() + 1)[codes] for codes in levels.values())
    data = pd.DataFrame(rng.standard_normal((n, 5)) + effects[:, None]).add_prefix("x")
    return data.assign(y=data.sum(axis=1) + effects + rng.standard_normal(n), **levels), [*levels]


def ours(data, factors):
    return lambda: glm_singular(FORMULA, data, absorb=factors).fit().bse


def peer(data, factors):
    return lambda: pyfixest.feols(f"{FORMULA} | {' + '.join(factors)}", data, vcov="iid").se()


def main(n=1_000_000):
    for sizes, target in TARGETS.items():
        large, small = draw(n, sizes), draw(n // 5, [sizes[0] // 5, *sizes[1:]])
        work, time = f"n = {n:,}, levels {sizes}", best_time(ours(*large))
        if pyfixest is None:
            print(f"{work}: {time:.3g} s; pyfixest is not installed")
        else:
            np.testing.assert_allclose(ours(*large)(), peer(*large)(), 1e-4)
            compare(f"{work}, against feols", time, best_time(peer(*large), 2), target)
        growth = peak_memory(ours(*large)) / peak_memory(ours(*small))
        report("    memory, over that of a fifth of the rows", growth, at_most=6)


if __name__ == "__main__":
    main()
