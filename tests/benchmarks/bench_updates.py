"""Time from the call of an update to `bse`, beside a refit in statsmodels.

Run with: python tests/benchmarks/bench_updates.py
"""

import gc
import time
import tracemalloc

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.regression.rolling import RollingOLS

from sm_singular import ARMA, SingularGLS

from bench_fit import P, design, rng
from timing import best_time, compare, report

NAMES = ("add_obs", "drop_obs", "add_regressors", "drop_regressors")


def four_updates(title, res, peer, targets, y, x, **covariance):
    n = int(res.nobs)
    column = rng.standard_normal(n)
    updates = (
        lambda: res.add_obs(y, x, **covariance).bse,
        lambda: res.drop_obs(0).bse,
        lambda: res.add_regressors(column).bse,
        lambda: res.drop_regressors(3).bse,
    )
    for name, update, target in zip(NAMES, updates, targets, strict=True):
        compare(
            f"{title}: {name}",
            best_time(update, 20 if name == "add_regressors" else 100),
            peer,
            target,
        )
    middle = best_time(lambda: res.drop_obs(n // 2).bse, 5)
    compare(f"{title}: drop_obs, a middle row", middle, peer, targets[1])


def diagonal(n=1_000_000):
    X, variances = design(n + 1), rng.uniform(0.5, 2.0, n)
    y = X.sum(axis=1) + rng.standard_normal(n + 1)
    peer = best_time(lambda: sm.WLS(y[:n], X[:n], 1 / variances).fit().bse)
    res = SingularGLS(y[:n], X[:n], variances).fit()
    four_updates("diagonal V, against WLS", res, peer, (5000, 200, 4, 200), y[n:], X[n:], V=1.0)


def dense(n=4000):
    X, F = design(n + 1), rng.standard_normal((n + 1, n + 500))
    V, y = F @ F.T, X.sum(axis=1) + F @ rng.standard_normal(n + 500)
    old = V[:n, :n].copy()
    peer = best_time(lambda: sm.GLS(y[:n], X[:n], old).fit().bse)
    res, new = SingularGLS(y[:n], X[:n], old).fit(), {"V": V[n:, n:], "V_cross": V[n:, :n]}
    four_updates("dense V, against GLS", res, peer, (30, 30, 30, 200), y[n:], X[n:], **new)


def formula(n=1_000_000):
    names = [f"x{j}" for j in range(1, P)]
    data = pd.DataFrame(design(n + 1)[:, 1:], columns=names, index=rng.permutation(n + 1))
    data = data.assign(
        y=data.sum(axis=1) + rng.standard_normal(n + 1), v=rng.uniform(0.5, 2, n + 1)
    )
    text, old, new = "y ~ " + " + ".join(names), data.iloc[:n], data.iloc[n:]
    peer = best_time(lambda: smf.wls(text, old, weights=1 / old["v"]).fit().bse, 2)
    res, title = smf.glm_singular(text, old, V="v").fit(), "formula and index, against smf.wls"
    # The first call is timed, so that no scan of the labels can hide in a cache.
    compare(
        f"{title}: drop_obs", best_time(lambda: res.drop_obs(old.index[n // 2]).bse, 1), peer, 100
    )
    compare(f"{title}: add_obs, first call", best_time(lambda: res.add_obs(new).bse, 1), peer, 100)
    compare(f"{title}: add_obs", best_time(lambda: res.add_obs(new).bse, 20), peer, 1500)


def small(n=200):
    X = design(n + 1, 5)
    y = X.sum(axis=1) + rng.standard_normal(n + 1)
    res, peer = SingularGLS(y[:n], X[:n]).fit(), best_time(lambda: sm.OLS(y, X).fit().bse, 1000)
    for name, update, target in (
        ("add_obs", lambda: res.add_obs(y[n:], X[n:]).bse, 1.5),
        ("drop_obs", lambda: res.drop_obs(0).bse, 1),
    ):
        compare(f"n = 200, p = 5, against OLS: {name}", best_time(update, 1000), peer, target)


def series(n=1_000_000):
    X = design(n + 1)
    y = X.sum(axis=1) + rng.standard_normal(n + 1)
    res = SingularGLS(y[:n], X[:n], ARMA(ar=[0.5])).fit()
    took = best_time(lambda: res.add_obs(y[n:], X[n:]).bse, 20)
    report("AR(1), n = 1,000,000: ms of add_obs at the end", 1e3 * took, at_most=3)


def rolling(steps=10_000, width=1000):
    X = design(steps + width)
    y = X.sum(axis=1) + rng.standard_normal(len(X))
    y[2000], X[3000, 1] = 1e15, 1e9

    def walk(probe):
        res, marks = SingularGLS(y[:width], X[:width]).fit(), []
        for i in range(width, width + steps):
            if (i - width) % (steps // 10) == 0:
                marks.append(probe())
            res = res.add_obs(y[i], X[i]).drop_obs(0)
        return res, np.array([*marks, probe()])

    res, clock = walk(time.perf_counter)
    fresh, spans = SingularGLS(y[-width:], X[-width:]).fit(), np.diff(clock)
    error = max(np.abs(res.params / fresh.params - 1).max(), np.abs(res.bse / fresh.bse - 1).max())
    report("rolling window: distance from a fresh fit", error, at_most=1e-11)
    detail = f"{1e4 * spans[-1] / steps:.3g} ms a step"
    report(
        "rolling window: time of the last tenth over the first",
        spans[-1] / spans[0],
        at_most=1.25,
        detail=detail,
    )
    tracemalloc.start()
    held = walk(lambda: (gc.collect(), tracemalloc.get_traced_memory()[0])[1])[1]
    tracemalloc.stop()
    report("rolling window: memory at the end over after a fifth", held[-1] / held[2], at_most=1.25)


def windows(n=20_000, width=250):
    X = design(n, 5)
    y = X.sum(axis=1) + rng.standard_normal(n)
    peer, res = best_time(lambda: RollingOLS(y, X, width).fit().bse), SingularGLS(y, X).fit()
    own = best_time(lambda: res.get_rolling(width).bse, 5)
    compare("get_rolling(250), n = 20,000, p = 5, against RollingOLS", own, peer, 4)


def growing(count=100_000):
    X = design(count + 100)
    y = X.sum(axis=1) + rng.standard_normal(len(X))
    res, clock = SingularGLS(y[:100], X[:100]).fit(), []
    for i in range(count):
        if i % (count // 10) == 0:
            clock.append(time.perf_counter())
        res = res.add_obs(y[100 + i], X[100 + i])
    spans = np.diff([*clock, time.perf_counter()])
    detail = f"{spans.sum():.3g} s in all"
    report(
        "100,000 additions: time of the last tenth over the first",
        spans[-1] / spans[0],
        at_most=1.25,
        detail=detail,
    )


if __name__ == "__main__":
    for part in (small, diagonal, dense, formula, series, rolling, windows, growing):
        part()
