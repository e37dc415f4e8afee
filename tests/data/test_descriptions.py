"""How a described V meets the data and new rows, and what it refuses."""

import pickle
import pickletools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from sm_singular import (
    Exchangeable,
    InvalidCovarianceError,
    RowsUnavailableError,
    SingularGLS,
    Spatial,
    Unstructured,
    Variances,
)

rng = np.random.default_rng(9)
DATA = pd.DataFrame(rng.standard_normal((18, 2)), [f"r{i}" for i in range(18)], ["y", "x"]).assign(
    g=list("pqrstu") * 3, visit=np.repeat(["pre", "mid", "end"], 6), a=[0, 0, 0, 1, 1, 1] * 3
)
DATA["b"] = pd.to_datetime(["2020-01-01", "2020-02-01", "2020-03-01"] * 6)
SAME = DATA["g"].to_numpy()[:, None] == DATA["g"].to_numpy()
DENSE = np.where(np.eye(18), 1.0, 0.4 * SAME)
OLD, NEW = DATA[:14], DATA[14:]
NAMES = ["pre", "mid", "end"]
BLOCK = pd.DataFrame([[1, 0.5, 0.2], [0.5, 2, 0.7], [0.2, 0.7, 3]], NAMES, NAMES)


def fit(V, data=DATA, **options):
    return smf.glm_singular("y ~ x", data, V=V, **options).fit()


@pytest.mark.parametrize(
    "groups",
    [
        "g",
        ["a", "b"],
        DATA["g"].tolist(),
        DATA["g"].to_numpy(),
        DATA["g"][::-1],
        pd.Categorical(DATA["g"]),
        DATA[["a", "b"]],
        [DATA["a"], DATA["b"]],
        pd.MultiIndex.from_frame(DATA[["a", "b"]]),
    ],
)
def test_groups_in_every_spelling(groups):
    assert_allclose(fit(Exchangeable(groups, 0.4)).model.sigma, DENSE)


@pytest.mark.parametrize("groups", ["g", ["a", "b"], ["b", "a"]])
def test_new_rows_find_their_groups_in_the_index_too(groups, route):
    data = DATA.astype({"g": "category"}).set_index(["g", "a", "b"])
    res = SingularGLS(data["y"][:14], data[["x"]][:14], Exchangeable(groups, 0.4)).fit()
    for at in (slice(14, 15), slice(15, 18)):
        res = pickle.loads(pickle.dumps(res)).add_obs(data["y"][at], data[["x"]][at])
    assert_allclose(res.model.sigma, DENSE)


def test_a_description_is_an_immutable_copy_and_is_saved_as_plain_data():
    levels, block = DATA["visit"].to_numpy().copy(), BLOCK.copy()
    V = Variances("a", variances={0: 1, 1: 4}) * Unstructured(levels, "g", block)
    expected = fit(V)
    levels[:], block.iloc[:] = "pre", 0.0
    assert_allclose(fit(V).llf, expected.llf)
    with pytest.raises(AttributeError, match="cannot be changed"):
        V.block = block
    assert repr(V).endswith("* Unstructured(by=..., groups='g', block=...)")
    words = {word for _, word, _ in pickletools.genops(pickle.dumps(expected))}
    assert not [word for word in words if str(word).startswith(("sm_singular.families", "pandas"))]


def test_levels_meet_by_label_or_in_sorted_order():
    at = np.repeat([0, 1, 2], 6)
    dense = BLOCK.to_numpy()[np.ix_(at, at)] * SAME
    ordered = DATA.assign(visit=pd.Categorical(DATA["visit"], NAMES))
    alphabetical = BLOCK.sort_index().sort_index(axis=1).to_numpy()
    for block, data in [(BLOCK[NAMES[::-1]], DATA), (alphabetical, DATA), (BLOCK.values, ordered)]:
        V = Unstructured("visit", "g", block)
        assert_allclose(fit(V, data).model.sigma, dense)
        # A level that subset leaves out keeps its place, and may come later.
        res = fit(V, data, subset=data.index[:12])
        assert_allclose(res.add_obs(data[12:]).model.sigma, dense)
    for variances in (dict(zip(NAMES, [1, 2, 3], strict=True)), [3, 2, 1]):
        assert_allclose(fit(Variances("visit", variances=variances)).model.sigma, at + 1)


def test_nan_is_refused_unless_its_row_is_left_out():
    data = DATA.assign(east=np.where(DATA.index == "r4", np.nan, np.arange(18)))
    V = Spatial("east", range=2)
    with pytest.raises(
        InvalidCovarianceError, match="coords has NaN at row 'r4', in column 'east'"
    ):
        fit(V, data)
    expected = fit(V, data.drop("r4")).llf
    assert_allclose(fit(V, data, subset=data.index != "r4").llf, expected)
    assert_allclose(fit(V, data.assign(y=data["y"].drop("r4"))).llf, expected)


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda: Exchangeable("g", 1.2), "rho is 1.2. Give a correlation"),
        (lambda: Exchangeable("g", -0.6), r"group of 3 rows \(rows 'r0', 'r6', 'r12'\)"),
        (lambda: Exchangeable("g", np.nan), "rho is nan"),
        (lambda: Exchangeable([1, 2], 0.1), "groups has the wrong size"),
        (lambda: Spatial("x", range=0), "range is 0.0. Give a positive"),
        (lambda: Spatial("x", range=1, nugget=2), "nugget is 2.0"),
        (lambda: Spatial("x", "matern", range=1), "kernel is 'matern'"),
        (lambda: Spatial("g", range=1), "coords holds text"),
        (lambda: Spatial(np.full(18, np.inf), range=1), "coords is infinite at rows 'r0'"),
        (lambda: Unstructured("a", "g", np.eye(2)), "Group 'p' has the level 0 .* 'r0', 'r6'"),
        (lambda: Unstructured("visit", "g", np.eye(2)), "is for 2 levels, and by has 3"),
        (lambda: Unstructured("visit", "g", BLOCK.iloc[:2, :2]), "level 'end' at rows 'r12'"),
        (lambda: Unstructured("visit", "g", np.tril(BLOCK)), "block: V is not symmetric"),
        (lambda: Unstructured("visit", "g", 2 - np.eye(3)), "indefinite"),
        (lambda: Variances("a", variances={0: 1, 1: -1}), "variances is -1 at level 1"),
        (lambda: Variances(power_of="a", power=-1), "power_of is 0 in size at rows 'r0'"),
    ],
)
def test_bad_input(make, text):
    with pytest.raises(InvalidCovarianceError, match=text):
        fit(make())


def test_predict_gives_the_mean_and_get_prediction_the_best_predictor():
    res = fit(Exchangeable("g", 0.4), OLD)
    mean = res.params["Intercept"] + res.params["x"] * NEW["x"]
    assert_allclose(res.predict(NEW[["x"]]), mean)
    assert_allclose(res.get_prediction(NEW, V=1).predicted, mean)
    assert_allclose(res.get_prediction(NEW.assign(g="new")).predicted, mean)
    assert_allclose(res.get_prediction().predicted, res.fittedvalues)
    shift = DENSE[14:, :14] @ np.linalg.solve(DENSE[:14, :14], res.resid)
    assert_allclose(res.get_prediction(NEW).predicted, mean + shift)
    with pytest.raises(KeyError, match="lack 'g'"):
        res.get_prediction(NEW[["x"]])


def test_variables_that_came_as_values_come_again_in_V():
    y, x, g = (DATA[name].to_numpy() for name in "yxg")
    res = SingularGLS(y[:14], x[:14], Exchangeable(g[:14], 0.4)).fit()
    for V in (Exchangeable(g[14:], 0.4), Exchangeable(list(g[14:])), Exchangeable(g, 0.4)):
        assert_allclose(res.add_obs(y[14:], x[14:], V=V).model.sigma, DENSE)
    with pytest.raises(InvalidCovarianceError, match="groups came as values"):
        res.add_obs(y[14:], x[14:])
    with pytest.raises(InvalidCovarianceError, match="Give the model's parameters"):
        res.add_obs(y[14:], x[14:], V=Exchangeable(g[14:], 0.2))
    apart = res.add_obs(y[14:16], x[14:16], V=Exchangeable(["z", "z"], 0.2))
    assert_allclose(apart.model.sigma[-1, -3:], [0, 0.2, 1])


def test_rows_with_a_V_of_their_own_are_not_described():
    res = fit(Exchangeable("g", 0.4), OLD)
    apart = pickle.loads(pickle.dumps(res.add_obs(NEW[:1], V=3)))
    assert_allclose(apart.add_obs(NEW[1:]).model.sigma[15:], DENSE[15:])
    tied = res.add_obs(NEW[:1], V_cross=np.full(14, 0.01))
    for model, rows in ((apart, NEW[:1]), (tied, NEW[1:])):
        with pytest.raises(InvalidCovarianceError, match="old row 'r14' came with a V"):
            model.add_obs(rows)
        assert_allclose(model.drop_obs("r14").add_obs(NEW).model.sigma, DENSE)


def test_new_rows_that_the_description_cannot_take():
    res = fit(Unstructured("visit", "g", BLOCK), OLD)
    with pytest.raises(InvalidCovarianceError, match="the old row 'r2' and the new row 'r14'"):
        res.add_obs(NEW[:1].assign(visit="pre"))
    with pytest.raises(InvalidCovarianceError, match="level 'late' at the new row 'r14'"):
        res.add_obs(NEW[:1].assign(visit="late"))
    with pytest.raises(InvalidCovarianceError, match="same type"):
        res.add_obs(NEW.assign(g=1))
    with pytest.raises(ValueError, match="other values under the name 'visit'"):
        res.add_regressors("visit", OLD.assign(visit=np.arange(14.0)))
    full = fit(Exchangeable("g", -0.45))
    for call in (full.add_obs, full.get_prediction):
        with pytest.raises(InvalidCovarianceError, match="indefinite"):
            call(NEW)
    res.remove_data()
    with pytest.raises(RowsUnavailableError, match="hold no rows"):
        res.add_obs(NEW)
