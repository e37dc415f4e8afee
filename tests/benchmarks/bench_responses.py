"""Many responses and many candidates under one dense V, in the time of one fit."""

import numpy as np
import pandas as pd

import sm_singular as ss

from timing import best_time, report

N, P, COUNT = 1000, 10, 1000


def measure(kind, rank, formula):
    rng = np.random.default_rng(0)
    root = rng.standard_normal((N, rank)) / rank**0.5
    V, X = root @ root.T, np.column_stack([np.ones(N), rng.standard_normal((N, P - 1))])
    Y = X @ rng.standard_normal((P, COUNT + 1)) + root @ rng.standard_normal((rank, COUNT + 1))
    y, Y = Y[:, 0], Y[:, 1:]
    data = pd.DataFrame(X[:, 1:]).add_prefix("x")
    text, data = "y ~ " + " + ".join(data), data.assign(y=y)
    Y = pd.DataFrame(Y).add_prefix("z") if formula else Y

    def fit():
        return (ss.glm_singular(text, data, V=V) if formula else ss.SingularGLS(y, X, V=V)).fit()

    res, one = fit(), best_time(lambda: fit().bse, 5)
    for call, limit in (res.with_endog, 10), (res.add1, 15):
        took = best_time(lambda call=call: call(Y), 5)
        detail = f"{1e3 * took:.4g} ms, one fit {1e3 * one:.4g} ms"
        report(f"{call.__name__}, {COUNT:,} columns, {kind}", took / one, None, limit, detail)


if __name__ == "__main__":
    measure("dense V", 2 * N, formula=False)
    measure("dense V, a formula", 2 * N, formula=True)
    measure("singular dense V", N - 50, formula=False)
