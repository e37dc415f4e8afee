"""Panels for the tests of estimation, and the likelihood written out."""

import numpy as np
import pandas as pd

from sm_singular import ARMA, Exchangeable, Spatial, Unstructured, Variances, glm_singular

FORMS = {
    "ar1": ARMA(1, time="t", groups="g"),
    "ma1": ARMA(0, 1, time="t", groups="g"),
    "continuous": ARMA(1, time="u", groups="g"),
    "exchangeable": Exchangeable("g"),
    "unstructured": Unstructured("t", "g"),
    "spatial": Spatial("u", nugget=None, groups="g"),
    "variances": Variances("t"),
    "product": Variances("arm", power_of="w") * Exchangeable("g"),
}


def panel(groups=24, size=4, seed=0):
    """Return correlated rows with a covariate x, and a treatment `arm` of whole groups."""
    rng = np.random.default_rng(seed)
    g, t = np.divmod(np.arange(groups * size), size)
    u = t + rng.uniform(0, 0.8, len(t))
    times = u.reshape(groups, size)
    blocks = 0.8 * np.exp(-np.abs(times[:, None] - times[:, :, None]) / 2) + 0.2 * np.eye(size)
    errors = (np.linalg.cholesky(blocks) @ rng.normal(size=(groups, size, 1))).ravel()
    x, z, w = rng.normal(size=len(t)), rng.normal(size=len(t)), rng.uniform(1, 3, len(t))
    columns = {"g": g, "t": t, "u": u, "x": x, "z": z, "w": w, "arm": g % 2}
    return pd.DataFrame({"y": 1 + x + errors, **columns})


def fit(data, V, formula="y ~ x + arm", **options):
    return glm_singular(formula, data, V=V).fit(**options)


def written_llf(y, X, V, reml):
    """Return the profiled log-likelihood of a regular model."""
    inverse = np.linalg.inv(V)
    information = X.T @ inverse @ X
    resid = y - X @ np.linalg.solve(information, X.T @ inverse @ y)
    size = len(y) - reml * X.shape[1]
    deviance = size * (np.log(2 * np.pi * (resid @ inverse @ resid) / size) + 1)
    return -(deviance + np.linalg.slogdet(V)[1] + reml * np.linalg.slogdet(information)[1]) / 2


def assert_same(ours, theirs, llf=True, rtol=1e-5):
    """Assert that two fits have the same estimate of V and, if they can, the same likelihood."""
    np.testing.assert_allclose(ours.V_params, theirs.V_params, rtol=rtol, atol=1e-7)
    assert not llf or abs(ours.llf - theirs.llf) < 1e-6
