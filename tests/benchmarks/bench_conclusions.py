"""The time of marginal means and joint tests, where the full grid would have 60 million cells.

Run with: python tests/benchmarks/bench_conclusions.py
"""

import numpy as np
import pandas as pd

from sm_singular import Grouped, glm_singular

from timing import best_time, report


def main():
    rng, n = np.random.default_rng(0), 5000
    factors = {f"f{j}": rng.choice(list("abcdef"), n) for j in range(10)}
    data = pd.DataFrame(factors).assign(g=np.arange(n) // 10)
    data["y"] = rng.standard_normal(n) + rng.standard_normal(n // 10)[data.g]
    terms = " + ".join(factors)
    models = {
        "main effects": (terms, None),
        "main effects, an estimated V": (terms, Grouped("g")),
        "all 45 interactions": (f"({terms})**2", None),
    }
    for name, (right, V) in models.items():
        res = glm_singular(f"y ~ {right}", data, V=V).fit()

        def pairs(res=res):
            return res.marginal_means("f0", by="f1").contrast("pairwise").summary_frame()

        report(f"{name}: seconds for 90 pairs, by Tukey", best_time(pairs), at_most=1)
        report(f"{name}: seconds for joint_tests", best_time(res.joint_tests), at_most=1)


if __name__ == "__main__":
    main()
