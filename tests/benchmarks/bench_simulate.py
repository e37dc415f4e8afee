"""How the time of `simulate` grows with the rows, for each V whose fit is linear in them."""

import numpy as np
import pandas as pd
from scipy import sparse

import sm_singular as ss

from timing import best_time, report

SIZES, DRAWS = (20_000, 200_000), 10


def band(n, middle):
    return sparse.diags([-1.0, middle, -1.0], [-1, 0, 1], (n, n), format="csr")


def walk(n):
    steps = sparse.diags([-1.0, 1.0], [0, 1], (n - 1, n), format="csr")
    return steps.T @ steps


def decay(n):
    return 0.5 ** np.abs(np.subtract.outer(np.arange(n), np.arange(n)))


AR1 = ss.ARMA(ar=[0.6], time="t")
FORMS = {
    "variances": lambda n: 1.0 + np.arange(n) % 7,
    "singular blocks": lambda n: ss.BlockDiagonal(np.eye(4) - 1 / 4),
    "ARMA(2, 1) with gaps": lambda n: ss.ARMA(ar=[0.5, 0.2], ma=[0.3], time="t"),
    "Toeplitz, one series": lambda n: ss.Toeplitz("t", rho=[0.4, 0.1]),
    "Exchangeable, 50 groups": lambda n: ss.Exchangeable("few", 0.3),
    "sparse": lambda n: band(n, 2.5),
    "Precision": lambda n: ss.Precision(band(n, 2.5)),
    "singular Precision": lambda n: ss.Precision(walk(n)),
    "Kronecker": lambda n: ss.Kronecker(decay(n // 500), decay(500)),
    "LowRank": lambda n: ss.LowRank(np.cos(np.outer(np.arange(n), [1, 2, 3])), 1.0),
    "crossed effects": lambda n: ss.Components(
        ss.Grouped("g", cov=1), ss.Grouped("few", cov=2), residual=1
    ),
    "Variances * ARMA": lambda n: ss.Variances(power_of="size", power=1) * AR1,
    "ARMA * ARMA": lambda n: ss.ARMA(ar=[0.6], time="i") * ss.ARMA(ar=[0.3], time="j"),
    "Stratified": lambda n: ss.Stratified(ss.ARMA(ar=[0.6], time="t", groups="side"), "side"),
}


def times(form, n):
    """Return the seconds of the draws, and of the fit."""
    rng, row = np.random.default_rng(0), np.arange(n)
    data = pd.DataFrame({"g": row // 4, "t": row + row // 9, "side": row % 2})
    data = data.assign(
        i=row // 500, j=row % 500, few=rng.integers(0, 50, n), size=rng.uniform(1, 2, n)
    )
    for name in "xy":
        data[name] = (rng.standard_normal((n // 4, 4)) @ (np.eye(4) - 1 / 4)).ravel()
    V = FORMS[form](n)

    def fit():
        return ss.glm_singular("y ~ x", data, V=V).fit()

    res = fit()
    return best_time(lambda: res.simulate(DRAWS, 0)), best_time(fit, 1)


if __name__ == "__main__":
    for form in FORMS:
        (small, _), (large, one) = (times(form, n) for n in SIZES)
        detail = f"{1e3 * large:.3g} ms for {SIZES[1]:,} rows, one fit {1e3 * one:.3g} ms"
        report(f"{DRAWS} draws, ten times the rows, {form}", large / small, None, 20, detail)
