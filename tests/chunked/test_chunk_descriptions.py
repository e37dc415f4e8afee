"""Described covariances in chunks and on Dask, against the fit in memory."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from sm_singular import (
    ARMA,
    Exchangeable,
    InvalidCovarianceError,
    RowsUnavailableError,
    Spatial,
    Unstructured,
    Variances,
    fit_chunks,
)
from sm_singular.chunked import open_groups

rng = np.random.default_rng(4)
SIZES = [5, 1, 4, 5, 2, 3, 5, 5, 1, 4, 3, 5, 2, 5]
DATA = pd.DataFrame(rng.standard_normal((50, 4)), columns=["y", "x", "east", "north"]).assign(
    g=np.repeat(rng.permutation(14), SIZES),
    visit=np.concatenate([rng.permutation(5)[:size] for size in SIZES]),
    f=np.repeat(list("abc"), [20, 20, 10]),
)
DATA = DATA.assign(state=DATA["g"] % 3, town=(DATA["g"] // 3).astype(str))
DATA.loc[[5, 11, 12, 30], "y"] = np.nan
DATA.loc[30, "g"] = np.nan
FORMULA, BLOCK = "y ~ x + f", np.cov(rng.standard_normal((5, 9)))
FORMS = {
    "exchangeable": Exchangeable(["state", "town"], 0.4),
    "one large group": Exchangeable("f", 0.4),
    "unstructured": Unstructured("visit", "g", BLOCK),
    "variances": Variances("f", variances=[1, 2, 5]),
    "product": Variances(power_of="x", power=0.5) * Spatial(["east", "north"], range=1, groups="g"),
}


@pytest.fixture(autouse=True)
def _reduce_early(monkeypatch):
    monkeypatch.setattr(open_groups, "_LEAST_ROWS", 1)


def cut(data, size):
    return [data[i : i + size] for i in range(0, len(data), size)]


def assert_same(found, data, V):
    expected = smf.glm_singular(FORMULA, data, V=V).fit()
    assert_allclose(found.params, expected.params, rtol=1e-9)
    for name in ("bse", "llf", "rsquared", "df_resid"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-9)


@pytest.mark.parametrize("size", [3, 17])
@pytest.mark.parametrize("name", FORMS)
def test_groups_span_chunks(name, size):
    assert_same(fit_chunks(FORMULA, iter(cut(DATA, size)), FORMS[name]), DATA, FORMS[name])


def test_dask_partitions():
    dd = pytest.importorskip("dask.dataframe")
    for V in (FORMS["exchangeable"], FORMS["product"]):
        frame = dd.from_pandas(DATA, npartitions=9)
        assert_same(smf.glm_singular(FORMULA, frame, V=V).fit(), DATA, V)


def test_a_group_that_comes_back_is_right_or_refused():
    V, outcomes = Exchangeable("g", 0.4), set()
    for seed in range(12):
        order = np.arange(50)
        pair = np.random.default_rng(seed).integers(0, 38) + np.array([0, seed + 1])
        order[pair] = order[pair[::-1]]
        try:
            found = fit_chunks(FORMULA, cut(DATA.iloc[order], 13), V)
        except InvalidCovarianceError as error:
            outcomes.add("comes back" in str(error))
        else:
            assert_same(found, DATA, V)
            outcomes.add("right")
    assert outcomes == {True, "right"}


def test_results_without_rows_take_new_groups_only():
    V, old, new = FORMS["exchangeable"], DATA[:43], DATA[43:]
    res = fit_chunks(FORMULA + " + east", cut(old, 20), V).drop_regressors("east")
    res = pickle.loads(pickle.dumps(res))
    expected = smf.glm_singular(FORMULA, old, V=V).fit().get_prediction(new).summary_frame()
    assert_allclose(res.get_prediction(new).summary_frame(), expected)
    larger = res.add_obs(new)
    assert_same(larger, DATA, V)
    for call in (larger.add_obs, larger.get_prediction, res.add_obs(new, V=1).add_obs):
        with pytest.raises(RowsUnavailableError, match=r"of group .* correlated with old ones"):
            call(new)


@pytest.mark.parametrize(
    ("V", "text"),
    [
        (Spatial("east", range=1), "has no groups"),
        (Exchangeable(DATA["g"], 0.1), "lists rows"),
        (Exchangeable("g"), "no value for rho"),
        (Variances("g", variances=[1, 2]), "is for 2 levels"),
    ],
)
def test_refusals(V, text):
    with pytest.raises(InvalidCovarianceError, match=text):
        fit_chunks(FORMULA, cut(DATA, 20), V)


def test_chunks_that_disagree_are_refused():
    with pytest.raises(InvalidCovarianceError, match="differ in their levels"):
        fit_chunks("y ~ x", cut(DATA, 30), Variances("f", variances=[1, 2]))
    chunks = [DATA[:22], DATA[22:].astype({"state": str})]
    with pytest.raises(InvalidCovarianceError, match="same type"):
        fit_chunks("y ~ x", chunks, FORMS["exchangeable"])


@pytest.mark.parametrize("other", ["D", "Q"])
def test_new_periods_must_have_the_frequency_of_rows_that_are_gone(other):
    months = pd.period_range("2020-01", periods=4, freq="M")
    data = pd.DataFrame({"y": np.cos(np.arange(12)), "g": np.arange(12) // 4, "t": [*months] * 3})
    res = fit_chunks("y ~ 1", [data[:8]], V=ARMA(ar=[0.5], time="t", groups="g"))
    assert res.add_obs(data[8:]).nobs == 12
    with pytest.raises(InvalidCovarianceError, match="another frequency"):
        res.add_obs(data[8:].assign(t=pd.period_range("2020-01", periods=4, freq=other)))
