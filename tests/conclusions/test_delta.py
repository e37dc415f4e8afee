"""The delta method, against gradients worked by hand."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sm_singular import Exchangeable, NotEstimableError, SingularGLS, SingularSUR, glm_singular

rng = np.random.default_rng(1)
DATA = pd.DataFrame({"x": rng.normal(size=90), "z": rng.normal(size=90), "id": np.arange(90) // 6})
DATA["y"] = 1 + DATA.x + DATA.z / 2 + rng.normal(size=90) + rng.normal(size=15)[DATA.id]


@pytest.mark.parametrize(
    ("V", "options"),
    [
        (None, {}),
        (None, {"cov_type": "cluster", "cov_kwds": {"groups": "id"}, "use_t": True}),
        (Exchangeable("id"), {"ddf": "kenward-roger"}),
    ],
)
def test_a_ratio_has_the_error_and_the_df_of_its_gradient(V, options):
    res = glm_singular("y ~ x + z", DATA, V=V).fit(**options)
    a, x, z = res.params
    found = res.delta_method(lambda b: {"ratio": b["x"] / b["z"], "level": math.exp(b.Intercept)})
    gradient = np.array([[0, 1 / z, -x / z**2], [np.exp(a), 0, 0]])
    table, test = found.summary_frame(), res.t_test(gradient)
    assert list(table.index) == ["ratio", "level"]
    assert_allclose(table.estimate, [x / z, np.exp(a)])
    assert_allclose(table.se, test.sd, rtol=1e-7)
    assert_allclose(table.df, test.df_denom, rtol=1e-6)
    assert_allclose(found.cov(), res.cov_params(gradient), rtol=1e-7)
    gap = found.contrast("pairwise").summary_frame().iloc[0]
    assert_allclose(gap[:2], [x / z - np.exp(a), res.t_test(gradient[0] - gradient[1]).sd.item()])


def test_a_denominator_far_within_its_error():
    z = glm_singular("y ~ x + z", DATA).fit().params["z"]
    res = glm_singular("y ~ x + z", DATA.assign(y=DATA.y - (z - 1e-5) * DATA.z)).fit()
    found = res.delta_method(lambda b: 1 / b["z"]).summary_frame()
    assert_allclose(found.se, res.bse["z"] * 1e10, rtol=1e-6)


def test_a_turning_point_in_raw_years():
    data = DATA.assign(year=2020 + DATA.x, y=DATA.y - DATA.x**2)
    raw, centred = (glm_singular(f"y ~ {v} + I({v}**2)", data).fit() for v in ("year", "x"))
    tables = [
        res.delta_method(lambda b: -b.iloc[1] / (2 * b.iloc[2])).summary_frame()
        for res in (raw, centred)
    ]
    assert_allclose(tables[0].iloc[0, :2] - [2020, 0], tables[1].iloc[0, :2], rtol=1e-6)


@pytest.mark.parametrize("error", [3e-3, 1e-6])
def test_a_distance_between_large_coordinates(error):
    X = np.tile(np.eye(4), (5, 1))
    y = X @ [4_649_394.08, 402.35, 4_649_424.08, 442.35] + rng.normal(0, error, 20)
    res = SingularGLS(y, X).fit()
    found = res.delta_method(lambda b: np.hypot(*(b[:2] - b[2:]))).summary_frame()
    assert_allclose(found.se, res.bse[0] * 2**0.5, rtol=1e-5)


@pytest.mark.parametrize("unit", [1, 1e9])
def test_only_an_estimable_function_is_accepted(unit):
    res = glm_singular("y ~ x + z + w", DATA.assign(w=(DATA.x + DATA.z) * unit)).fit()
    plain = glm_singular("y ~ x + z", DATA).fit().delta_method(lambda b: b.x / b.z)
    ours = res.delta_method(lambda b: (b.x + unit * b.w) / (b.z + unit * b.w))
    assert_allclose(ours.summary_frame(), plain.summary_frame(), rtol=1e-6)
    for wrong in (lambda b: b.x / b.z), (lambda b: b.w), (lambda b: b.Intercept + 1e-3 * b.x):
        with pytest.raises(NotEstimableError, match="'x', 'z', 'w' are collinear"):
            res.delta_method(wrong)
    with pytest.raises(NotEstimableError, match="at 'bad',"):
        res.delta_method(lambda b: {"good": b.Intercept, "bad": np.exp(b.x)})
    with pytest.raises(NotEstimableError):
        glm_singular("y ~ x + w", DATA.assign(w=DATA.x * unit)).fit().delta_method(lambda b: b.w)


def test_elasticities_of_shares_have_a_singular_covariance():
    data = DATA.assign(a=0.3 + DATA.y / 50, b=0.2 + rng.normal(size=90) / 40).eval("c = 1 - a - b")
    res = SingularSUR.from_formula({k: f"{k} ~ x" for k in "abc"}, data).fit()
    res.remove_data()

    def elasticities(b):
        shares, slopes = b.iloc[::2].to_numpy(), b.iloc[1::2].to_numpy()
        own = 1 + slopes / shares
        return pd.Series([*own, shares @ own, np.log(shares @ own)], [*"abc", "Engel", "zero"])

    found = res.delta_method(elasticities)
    table = found.summary_frame()
    share, slope = res.params[["b_Intercept", "b_x"]]
    by_hand = res.t_test([0, 0, -slope / share**2, 1 / share, 0, 0]).sd.item()
    assert_allclose(table.se["b"], by_hand, rtol=1e-7)
    assert_allclose(table.loc["Engel"], [1, 0, np.inf, 1, 1, 0])
    assert_allclose(table.loc["zero"], [0, 0, np.inf, 0, 0, np.nan])
    assert not found.cov()["Engel"].any()


def test_a_frame_is_labelled_by_both_axes():
    res = glm_singular("y ~ x + z", DATA, absorb="id").fit()
    table = res.delta_method(lambda b: pd.DataFrame({"u": b, "v": 2 * b})).summary_frame()
    assert_allclose(table.se.unstack(), pd.DataFrame({"u": res.bse, "v": 2 * res.bse}))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda b: round(b.x / b.z, 1), "flat at the estimates"),
        (lambda b: np.nan * b.x, "not finite"),
        (lambda b: "large", "value"),
        (lambda b: b.filter(like="w"), "returns no value"),
    ],
)
def test_a_function_without_a_slope_is_refused(function, message):
    with pytest.raises(ValueError, match=message):
        glm_singular("y ~ x + z", DATA).fit().delta_method(function)
