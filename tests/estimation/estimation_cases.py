"""Panels for the tests of estimation, and the likelihood written out."""

import numpy as np
import pandas as pd

from sm_singular import (
    ARMA,
    Antedependence,
    Components,
    Exchangeable,
    Grouped,
    Parameter,
    Parametric,
    Precision,
    Spatial,
    Stratified,
    Toeplitz,
    Unstructured,
    Variances,
    glm_singular,
)

FORMS = {
    "ar1": ARMA(1, time="t", groups="g"),
    "ma1": ARMA(0, 1, time="t", groups="g"),
    "continuous": ARMA(1, time="u", groups="g"),
    "exchangeable": Exchangeable("g"),
    "unstructured": Unstructured("t", "g"),
    "spatial": Spatial("u", nugget=None, groups="g"),
    "variances": Variances("t"),
    "product": Variances("arm", power_of="w") * Exchangeable("g"),
    "toeplitz": Toeplitz("t", "g"),
    "antedependence": Antedependence("t", "g"),
    "stratified": Stratified(ARMA(1, time="t", groups="g"), "arm"),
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


def gappy():
    """Return a small panel in no order, with rows missing."""
    data = panel(16, 4, seed=0).sample(frac=0.85, random_state=0)
    return data.assign(y=data.y + np.cos(3.0 * data.g) * data.u / 2 + np.sin(data.t * 2.0) / 2)


def _same(column):
    return column.to_numpy()[:, None] == column.to_numpy()


def _gaps(column):
    return np.abs(column.to_numpy()[:, None] - column.to_numpy())


def _exchangeable(data, rho):
    return rho * _same(data.g) + (1 - rho) * np.eye(len(data))


def _block(values):
    """Return the matrix whose variances come first, and then its covariances by row."""
    order = int((2 * len(values)) ** 0.5)
    upper = np.zeros((order, order))
    upper[np.triu_indices(order, 1)] = values[order:]
    return np.diag(values[:order]) + upper + upper.T


def _slopes(data, *values):
    Z = np.column_stack([np.ones(len(data)), data.u])
    return Z @ _block(values[:3]) @ Z.T * _same(data.g) + values[3] * np.eye(len(data))


def _arma(data, ar, ma, scale):
    first = (1 + ar * ma) * (ar + ma) / (1 + 2 * ar * ma + ma**2)
    later = first * ar ** np.maximum(_gaps(data.t) - 1, 0)
    return scale * np.where(_gaps(data.t), later, 1.0) * _same(data.g)


def _product(data, first, second, power, rho):
    deviations = np.sqrt(np.where(data.arm, second, first)) * data.w**power
    return _exchangeable(data, rho) * np.outer(deviations, deviations)


def _toeplitz(data, *values):
    *rho, scale = values
    return scale * np.array([1.0, *rho, 0.0, 0.0])[_gaps(data.t)] * _same(data.g)


def _antedependence(data, *values):
    chain = [[np.prod(values[min(i, j) : max(i, j)]) for i in range(4)] for j in range(4)]
    return values[3] * np.array(chain)[np.ix_(data.t, data.t)] * _same(data.g)


def _stratified(data, *values):
    variance, rho = np.reshape(values, (2, 2))[data.arm].T
    return variance * _exchangeable(data, rho)


def _autoregression(data, rho):
    root = np.eye(len(data)) - rho * (_same(data.g) & (_gaps(data.t) == 1))
    return root.T @ root


_GAPPY = gappy()

#: For `gappy`: V; the covariance from the data, `V_params` and any scale; and whether it has one.
WRITTEN = {
    "ar1": (FORMS["continuous"], lambda d, ar, s: s * ar ** _gaps(d.u) * _same(d.g), True),
    "arma": (ARMA(1, 1, time="t", groups="g"), _arma, True),
    "exchangeable": (FORMS["exchangeable"], lambda d, rho, s: s * _exchangeable(d, rho), True),
    "unstructured": (
        FORMS["unstructured"],
        lambda d, *values: _block(values)[np.ix_(d.t, d.t)] * _same(d.g),
        False,
    ),
    "spatial": (
        FORMS["spatial"],
        lambda d, reach, nugget, s: (
            s * ((1 - nugget) * np.exp(-_gaps(d.u) / reach) * _same(d.g) + nugget * np.eye(len(d)))
        ),
        True,
    ),
    "variances": (FORMS["variances"], lambda d, *values: np.diag(np.take(values, d.t)), False),
    "product": (FORMS["product"], _product, False),
    "toeplitz": (FORMS["toeplitz"], _toeplitz, True),
    "band": (Toeplitz("t", "g", lags=2), _toeplitz, True),
    "antedependence": (FORMS["antedependence"], _antedependence, True),
    "stratified": (Stratified(FORMS["exchangeable"], "arm"), _stratified, False),
    "slopes": (Grouped("g", "1 + u"), _slopes, False),
    "crossed": (
        Components(Grouped("g"), Grouped("t")),
        lambda d, g, t, own: g * _same(d.g) + t * _same(d.t) + own * np.eye(len(d)),
        False,
    ),
    "precision": (
        Parametric(
            lambda rho: Precision(_autoregression(_GAPPY, rho)), rho=Parameter(0.1, -0.6, 0.6)
        ),
        lambda d, rho, s: s * np.linalg.inv(_autoregression(d, rho)),
        True,
    ),
}


def written_deviance(y, X, cov, reml=True):
    """Return minus twice the log-likelihood under a whole covariance, less a constant."""
    lower = np.linalg.cholesky(cov)
    pivots = np.linalg.qr(np.linalg.solve(lower, np.column_stack([X, y])), "r").diagonal() ** 2
    return 2 * np.log(lower.diagonal()).sum() + reml * np.log(pivots[:-1]).sum() + pivots[-1]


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
