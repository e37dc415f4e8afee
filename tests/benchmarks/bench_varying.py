"""PartiallyVariantGLS against its two targets. An argument sets another number of steps."""

import sys

import numpy as np
import pandas as pd
import statsmodels.api as sm

from sm_singular import BlockDiagonal, PartiallyVariantGLS

from timing import best_time, report

SIZE, VARYING, CONSTANT = 8, 3, 24
FEW = 1_000
ADDED = 40


def simulate(steps, first=0):
    rng = np.random.default_rng(first)
    n = steps * SIZE
    B, A = rng.normal(size=(n, CONSTANT)), rng.normal(size=(n, VARYING))
    groups = first + np.repeat(np.arange(steps), SIZE)
    return B.sum(axis=1) + A.sum(axis=1) + rng.normal(size=n), B, A, groups


def as_frame(y, B, A, groups):
    names = [f"b{j}" for j in range(CONSTANT)] + [f"a{j}" for j in range(VARYING)]
    frame = pd.DataFrame(np.hstack([B, A]), groups[0] * SIZE + np.arange(len(y)), names)
    return frame.assign(y=y, step=groups)


def from_formula(frame):
    constant = " + ".join(f"b{j}" for j in range(CONSTANT))
    varying = " + ".join(f"a{j}" for j in range(VARYING))
    return PartiallyVariantGLS.from_formula(
        f"y ~ 0 + {constant}", frame, varying=f"0 + {varying}", groups="step"
    )


def fitting(steps):
    data = simulate(steps)
    peer = best_time(lambda: sm.OLS(*data[:2]).fit().bse)
    shared = BlockDiagonal(np.eye(SIZE) + 0.5)
    for name, V in (("no V", None), ("a shared block", shared)):
        ours = best_time(lambda V=V: PartiallyVariantGLS(*data, V).fit().bse)
        detail = f"{ours:.3g} s, OLS {peer:.3g} s"
        report(f"{steps:,} steps, {name}: time over OLS's", ours / peer, at_most=2, detail=detail)


def time_to_add(steps, formula):
    """Return the time of one more step, from the call to `bse`, over a chain of them."""
    data = simulate(steps)
    new = [simulate(1, steps + i) for i in range(ADDED)]
    if formula:
        start, new = from_formula(as_frame(*data)).fit(), [(as_frame(*step),) for step in new]
    else:
        start = PartiallyVariantGLS(*data).fit()

    def chain():
        res = start
        for step in new:
            res = res.add_obs(*step)
            res.bse  # noqa: B018

    return best_time(chain, 5) / ADDED


def adding(steps):
    for name, formula in (("arrays", False), ("a formula", True)):
        few, many = time_to_add(FEW, formula), time_to_add(steps, formula)
        work = f"adding a step to {steps:,} over to {FEW:,}, {name}"
        report(work, many / few, at_most=2, detail=f"{1e3 * many:.3g} ms, {1e3 * few:.3g} ms")


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
    fitting(count)
    adding(count)
