"""Unbalanced, unsorted panels, and the same models fitted with dummies."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from sm_singular import ARMA, BlockDiagonal, Exchangeable, LowRank, glm_singular

FORMULA, SLOPES = "y ~ x + w", ["x", "w"]
FACTORS = [["firm"], ["year", "firm"], ["firm", "year", "job"]]


def panel(seed=0, firms=12, years=7):
    """Two parts that share no year, a singleton, and a row with a missing value."""
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.flatnonzero(rng.random(firms * years) < 0.8), years)
    year = year + 100 * (firm >= firms - 4)
    firm, year = np.append(firm, firms), np.append(year, 2)
    n = len(firm)
    data = pd.DataFrame({"firm": [f"f{i:02}" for i in firm], "year": year})
    data["job"], data["sector"] = rng.integers(4, size=n), firm // 3
    data["x"], data["w"] = rng.standard_normal((2, n)) + 0.3 * firm
    data["size"] = rng.standard_normal(firms + 1)[firm] * np.pi
    data["y"] = data.x - 2 * data.w + np.sin(firm) + np.cos(year) + rng.standard_normal(n)
    data["v"] = rng.uniform(0.5, 3, n)
    data["exact"] = data.v.mask(np.isin(np.arange(n), [0, 1, 9, 20]), 0.0)
    data.loc[[5, 30], "exact"] = np.inf
    data.loc[3, "x"] = np.nan
    return data.sample(frac=1, random_state=seed).rename(lambda i: f"r{i}")


def blocks(data, lost):
    rng, sizes = np.random.default_rng(1), data.groupby("firm").size()
    roots = {firm: rng.standard_normal((m, m + 2)) for firm, m in sizes.items()}
    if lost:
        roots = {f: r[:, : len(r) - 1] if f < "f05" else r for f, r in roots.items()}
    return BlockDiagonal({firm: root @ root.T for firm, root in roots.items()}, "firm")


COVARIANCES = {
    "identity": lambda data: None,
    "variances": lambda data: "v",
    "exact rows": lambda data: "exact",
    "blocks": lambda data: blocks(data, False),
    "singular blocks": lambda data: blocks(data, True),
    "AR(1)": lambda data: ARMA(ar=[0.6], time="year", groups="firm"),
    "across levels": lambda data: Exchangeable("job", rho=0.3),
    "low rank": lambda data: LowRank(data[["v", "sector"]].to_numpy() / 3, np.ones(len(data))),
}


def both(data, factors, V=None, formula=FORMULA, **options):
    dummies = formula + "".join(f" + C({name})" for name in factors)
    ours = glm_singular(formula, data, V=V, absorb=factors).fit(**options)
    return ours, glm_singular(dummies, data, V=V).fit(**options)


def close(ours, theirs, rtol=1e-8, name=""):
    assert_allclose(np.asarray(ours, float), np.asarray(theirs, float), rtol, 1e-9, err_msg=name)


def assert_same_fit(ours, theirs, rows=True, rtol=1e-8):
    names = list(ours.params.index[ours.estimable])
    assert list(ours.estimable) == list(theirs.estimable[ours.params.index])
    close(ours.params[names], theirs.params[names], rtol)
    close(ours.bse, theirs.bse[ours.params.index], rtol)
    scalars = "ssr df_resid df_model nobs llf aic bic rsquared rsquared_adj rank_exog rank_joint"
    for name in [*scalars.split(), *["resid", "fittedvalues", "wresid"] * rows]:
        close(getattr(ours, name), getattr(theirs, name), rtol, name)
