"""Predicted effects and values without their residual, against Henderson's formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from sm_singular import ARMA, Components, Grouped, Spatial, Variances, glm_singular

rng = np.random.default_rng(7)
N = 60
DATA = pd.DataFrame(
    {
        "g": rng.choice(list("fedcba"), N),
        "h": rng.integers(4, size=N),
        "t": rng.permutation(N),
        "x": rng.normal(size=N),
        "day": 2_000 + rng.uniform(0, 30, N),
        "v": rng.uniform(0.2, 2, N),
    },
    index=[f"r{i}" for i in rng.permutation(N)],
)
DATA["y"] = DATA.x + DATA.g.map(ord) % 3 + np.sin(DATA.day / 3) + rng.normal(size=N)
OLD, NEW = DATA[:54], DATA[54:].assign(g=list("abcabz"))
BOTH = pd.concat([OLD, NEW])
KIN = pd.DataFrame((lambda a: a @ a.T)(rng.normal(size=(8, 5))), list("hgfedcba"), list("hgfedcba"))


def same(column):
    return column.to_numpy()[:, None] == column.to_numpy()


def henderson(res, cross, variances, design=None, X=None):
    """Return the predictor and its error, from covariances in the units of the model's V."""
    X = res.model.exog if X is None else X
    V, y = res.model.sigma, res.model.endog
    inverse = np.linalg.inv(V if V.ndim == 2 else np.diag(V))
    design = np.zeros((len(cross), X.shape[1])) if design is None else design
    cov = np.linalg.pinv(X.T @ inverse @ X)
    params, left = cov @ X.T @ inverse @ y, design - cross @ inverse @ X
    errors = variances - np.sum(cross @ inverse * cross, 1) + np.sum(left @ cov * left, 1)
    return design @ params + cross @ inverse @ (y - X @ params), np.sqrt(res.scale * errors)


def assert_effects(res, title, expected):
    assert res.random_effects_se[title].index.equals(res.random_effects[title].index)
    for found, own in zip((res.random_effects, res.random_effects_se), expected, strict=True):
        assert_allclose(found[title].to_numpy().ravel(), own, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("absorb", [None, "h"])
def test_slopes_on_raw_dates_over_a_serial_residual(absorb):
    data = OLD.assign(y=OLD.y + np.cos(OLD.g.map(ord) ** 2) * (OLD.day - 2_015) / 4)
    V = Components(Grouped("g", "1 + day"), residual=ARMA(1, time="t", groups="g"))
    res = glm_singular("y ~ x", data, V=V, absorb=absorb).fit()
    cov = res.V_params.to_numpy()[[[0, 2], [2, 1]]] / res.scale
    columns = np.column_stack([np.ones(54), OLD.day])
    cross = np.vstack([cov @ columns.T * (level == OLD.g.to_numpy()) for level in "abcdef"])
    X = np.column_stack([OLD.x, pd.get_dummies(OLD.h)]).astype(float) if absorb else None
    assert_effects(res, "g", henderson(res, cross, np.tile(cov.diagonal(), 6), X=X))


def test_related_groups_without_rows_and_variances_around():
    V = Variances(power_of="v", power=0.5) * Grouped("g", V=KIN)
    res = glm_singular("y ~ x", OLD, V=V).fit()
    kin = KIN.sort_index() * res.V_params["var(g)"] / res.scale
    assert list(res.random_effects["g"].index) == list("abcdefgh")
    cross = kin[OLD.g].to_numpy() * np.sqrt(OLD.v.to_numpy())
    assert_effects(res, "g", henderson(res, cross, kin[kin.index].to_numpy().diagonal()))


def test_the_studies_of_a_meta_analysis():
    res = glm_singular("y ~ x", OLD, V=Components(known="v")).fit()
    tau2, X = res.V_params.iloc[0], res.model.exog
    assert res.random_effects["Residual"].index.equals(OLD.index)
    assert_effects(res, "Residual", henderson(res, tau2 * np.eye(54), tau2))
    found = res.get_prediction(residual=False)
    assert_allclose([found.predicted, found.se_obs], henderson(res, tau2 * np.eye(54), tau2, X))
    # A new study's true effect needs no sampling variance.
    found = res.get_prediction(NEW[["x"]], residual=False)
    assert_allclose(found.se_obs**2, found.se_mean**2 + tau2)


SURFACE = np.exp(-cdist(BOTH[["day"]], BOTH[["day"]]) / 4)
SIGNALS = {
    "line": (
        Components(Grouped("g"), residual=ARMA(ar=[0.6], time="t"), variances=[2, 1]),
        2 * same(BOTH.g),
    ),
    "crossed": (
        Components(Grouped("g", cov=2), Grouped("h", cov=0.5), residual=1.0),
        2 * same(BOTH.g) + 0.5 * same(BOTH.h),
    ),
    "surface": (Spatial("day", range=4, nugget=0.3), 0.7 * SURFACE),
    "field and groups": (
        Components(Grouped("g"), Spatial("day", range=4), residual="v", variances=[2, 3, 1]),
        2 * same(BOTH.g) + 3 * SURFACE,
    ),
    "multilevel": (
        Components(Grouped("h", cov=2), Grouped("g", cov=1), known="v", residual=0.5),
        2 * same(BOTH.h) + same(BOTH.g) + 0.5 * np.eye(N),
    ),
    "all residual": (ARMA(ar=[0.6], time="t"), np.zeros((N, N))),
}


@pytest.mark.parametrize("name", SIGNALS)
def test_values_without_their_residual(name):
    V, signal = SIGNALS[name]
    res, design = glm_singular("y ~ x", OLD, V=V).fit(), np.column_stack([np.ones(N), BOTH.x])
    expected = np.array(henderson(res, signal[:, :54], signal.diagonal(), design))
    # The new rows need not have the variables of the residual.
    for rows, at in (None, slice(54)), (NEW.drop(columns=["t", "v"]), slice(54, None)):
        found = res.get_prediction(rows, residual=False)
        assert_allclose([found.predicted, found.se_obs], expected[:, at], rtol=1e-7)


def test_another_V_is_refused():
    res = glm_singular("y ~ x", OLD, V=Grouped("g")).fit()
    with pytest.raises(TypeError, match="needs the model's own V"):
        res.get_prediction(NEW, V=1.0, residual=False)
