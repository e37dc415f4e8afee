"""``A * B`` with its parameters estimated, against a dense likelihood that SciPy maximises."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from sm_singular import (
    ARMA,
    Exchangeable,
    Parameter,
    Parametric,
    Spatial,
    Toeplitz,
    Unstructured,
    Variances,
    glm_singular,
)


def trials(count, rows, columns):
    """Return plots in no order, of which a tenth are missing."""
    data = pd.DataFrame(np.ndindex(count, rows, columns), columns=["trial", "row", "col"])
    rng = np.random.default_rng(2)
    errors = np.linalg.cholesky(field(data, 0.6, -0.4)) @ rng.standard_normal(len(data))
    data = data.assign(x=rng.standard_normal(len(data)), east=0.7 * data.col, half=data.row % 2)
    return data.assign(y=1 + data.x + errors).sample(frac=0.9, random_state=1)


def apart(data, name):
    return abs(np.subtract.outer(data[name].to_numpy(), data[name].to_numpy()))


def field(data, down, across):
    return (apart(data, "trial") == 0) * down ** apart(data, "row") * across ** apart(data, "col")


def at(block, levels):
    return np.array(block)[np.ix_(levels, levels)]


def reml(data, V):
    root = np.linalg.cholesky(V)
    X, y = np.split(np.linalg.solve(root, data.assign(one=1)[["one", "x", "y"]]), [2], axis=1)
    df, ssr = len(y) - 2, np.linalg.lstsq(X, y, rcond=None)[1][0]
    logdets = 2 * np.log(root.diagonal()).sum() + np.linalg.slogdet(X.T @ X)[1]
    return -(df * (1 + np.log(2 * np.pi * ssr / df)) + logdets) / 2


BY_ROW = ARMA(1, time="row", groups="trial")
FIELD, LONG, MANY = trials(1, 11, 8), trials(1, 40, 2), trials(12, 3, 2)
CASES = {
    "field": (FIELD, BY_ROW * ARMA(1, time="col"), field, ["ar1(row)", "ar1(col)"]),
    "sites": (
        FIELD.assign(y=FIELD.y * (-1) ** FIELD.col, x=FIELD.x * (-1) ** FIELD.col),
        Spatial("east") * BY_ROW,
        lambda d, reach, ar: field(d, ar, np.exp(-0.7 / reach)),
        ["range", "ar1"],
    ),
    "exchangeable": (
        MANY.assign(y=MANY.y + 2 * np.sin(MANY.trial + 0.3 * MANY.row)),
        BY_ROW * Exchangeable("trial"),
        lambda d, ar, rho: field(d, ar, 1) * np.where(np.eye(len(d)), 1, rho),
        ["ar1", "rho"],
    ),
    "levels": (
        LONG,
        Unstructured("col", "trial") * BY_ROW,
        lambda d, a, b, c, ar: at([[a, c], [c, b]], d.col) * field(d, ar, 1),
        ["var(0)", "var(1)", "cov(0, 1)", "ar1"],
    ),
    "lags": (
        FIELD,
        Toeplitz("row", lags=1) * ARMA(1, time="col"),
        lambda d, rho, ar: field(d, rho, ar) * (apart(d, "row") < 2),
        ["rho(row: lag 1)", "ar1(col)"],
    ),
    "variances": (
        MANY,
        BY_ROW * Variances("half") * ARMA(1, time="col"),
        lambda d, a, b, *ar: np.sqrt(at(np.outer([a, b], [a, b]), d.half)) * field(d, *ar),
        ["var(0)", "var(1)", "ar1(row)", "ar1(col)"],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_estimate_is_the_maximum(name):
    data, V, dense, names = CASES[name]
    res = glm_singular("y ~ x", data, V=V).fit()
    assert list(res.V_params.index) == names
    assert_allclose(res.llf, reml(data, dense(data, *res.V_params)), rtol=1e-10)
    best = optimize.minimize(lambda t: -reml(data, dense(data, *t)), res.V_params, method="SLSQP")
    assert -best.fun < res.llf + 1e-8


def test_of_two_blocks_the_first_has_the_scale():
    res = glm_singular("y ~ x", MANY, V=Unstructured("row", "trial") * Unstructured("col", "trial"))
    res = res.fit()
    a, b, c, ab, ac, bc, one, d, cross = res.V_params
    assert res.V_params["var(col: 0)"] == pytest.approx(1)
    V = at([[a, ab, ac], [ab, b, bc], [ac, bc, c]], MANY.row) * field(MANY, 1, 1)
    assert_allclose(res.llf, reml(MANY, V * at([[one, cross], [cross, d]], MANY.col)), rtol=1e-10)
    assert res.scale == pytest.approx(1)


def test_responses_that_add_up_make_the_block_singular():
    first = LONG[LONG.col == 0]
    both = pd.concat([first, first.assign(col=1, y=1 - first.y)], ignore_index=True)
    res = glm_singular("y ~ C(col) * x", both, V=Unstructured("col", "trial") * BY_ROW).fit()
    alone = glm_singular("y ~ x", first, V=BY_ROW).fit()
    assert res.rank_V == len(first)
    assert_allclose(res.V_params[["ar1", "var(0)"]], [*alone.V_params, alone.scale], rtol=1e-5)
    assert_allclose(res.bse[["Intercept", "x"]], alone.bse, rtol=1e-5)


@pytest.mark.usefixtures("no_survey")
def test_every_call_on_the_estimate():
    old, new = FIELD[:-3], FIELD[-3:]

    def written(down, across):
        return pd.DataFrame(field(FIELD, down, across), FIELD.index, FIELD.index)

    def calls(V):
        res = glm_singular("y ~ x", old, V=V).fit(ddf="kenward-roger")
        res = pickle.loads(pickle.dumps(res)) if not isinstance(V, Parametric) else res
        later = res.add_obs(new).drop_obs(old.index[:2])
        predicted, cooks = res.get_prediction(new), res.get_influence().cooks_distance[0]
        found = res.V_params, res.bse, res.df_coef, predicted.predicted_mean, predicted.se_obs
        return np.concatenate([*found, cooks, later.params, later.refit().V_params])

    free = Parameter(0.1, -1, 1)
    expected = calls(Parametric(written, down=free, across=free))
    assert_allclose(calls(CASES["field"][1]), expected, rtol=1e-4, atol=1e-7)
