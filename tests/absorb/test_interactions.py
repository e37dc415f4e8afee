"""An inner list of absorb= is one factor of the combinations, as their dummies are."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from sm_singular import ARMA, SingularGLS, fit_chunks, glm_singular

# The states lie within the regions, so their dummies are collinear.
pytestmark = pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")

RNG, N = np.random.default_rng(3), 150
DATA = pd.DataFrame({"state": RNG.integers(9, size=N), "year": RNG.integers(2001, 2005, N)})
DATA["region"] = np.array(["west", "east", "south"])[DATA.state % 3]
DATA["day"] = pd.to_datetime(DATA.year.astype(str))
DATA["x"] = RNG.normal(size=N) + DATA.state % 3 * (DATA.year - 2000)
DATA["y"] = DATA.x + np.sin(DATA.state % 3 * DATA.year) + RNG.normal(size=N)
ABSORB = ["state", ["region", "year"]]


def with_dummies(data, terms="C(state) + C(cell)"):
    cell = data.region + data.year.astype(str)
    return smf.ols(f"y ~ x + {terms}", data.assign(cell=cell)).fit()


def assert_same(res, ols):
    assert res.df_resid == ols.df_resid
    assert_allclose([res.params["x"], res.bse["x"]], [ols.params["x"], ols.bse["x"]], rtol=1e-9)


@pytest.mark.parametrize(
    "absorb",
    [
        ABSORB,
        (("day", "region"), "state"),
        [DATA.state, [DATA.region[::-1], "year"]],
        [DATA.state.tolist(), [DATA.region.tolist(), DATA.year.to_numpy()]],
        [["state"], ["region", "year", "day"]],
    ],
)
def test_the_fit_is_that_with_dummies(absorb):
    assert_same(glm_singular("y ~ x", DATA, absorb=absorb).fit(), with_dummies(DATA))


def test_levels_of_the_index_and_a_single_combination():
    data = DATA.set_index(["region", "year"])
    res = SingularGLS(data.y, data[["x"]], absorb=[["region", "year"]]).fit()
    assert_same(res, with_dummies(DATA, "C(cell)"))


def test_the_effects_are_labelled_by_their_parts():
    res = glm_singular("y ~ x", DATA, absorb=[["region", "year"]]).fit()
    means = (DATA.y - res.params["x"] * DATA.x).groupby([DATA.region, DATA.year]).mean()
    pd.testing.assert_series_equal(res.absorbed_effects["region:year"], means, check_names=False)
    assert res.absorbed_effects["region:year"].index.names == ["region", "year"]
    assert "The effects of region:year" in str(res.summary())


def test_a_row_that_lacks_one_part_is_missing():
    data = DATA.assign(year=DATA.year.mask(DATA.index == 4))
    assert_same(glm_singular("y ~ x", data, absorb=ABSORB).fit(), with_dummies(DATA.drop(4)))
    with pytest.raises(ValueError, match="row 4, in 'region:year'"):
        glm_singular("y ~ x", data, absorb=ABSORB, missing="raise")


@pytest.mark.parametrize("absorb", [ABSORB, [["region", "day"]]])
@pytest.mark.parametrize("count", [1, 2, 40])
def test_updates_predictions_and_saving(absorb, count):
    terms = "C(state) + C(cell)" if len(absorb) == 2 else "C(cell)"
    old, new = DATA[:-count], DATA[-count:]
    res = pickle.loads(pickle.dumps(glm_singular("y ~ x", old, absorb=absorb).fit()))
    whole = with_dummies(DATA, terms)
    for rows in (new, new.astype({"day": str, "year": float})):
        assert_same(res.add_obs(rows), whole)
        assert_allclose(res.add_obs(rows).predict(rows), whole.fittedvalues[-count:])
    assert_same(res.drop_obs([0, 5]), with_dummies(old.drop([0, 5]), terms))


def test_new_rows_of_a_model_of_arrays():
    def levels(d):
        return [d.state.to_numpy(), [d.region.to_numpy(), d.year.to_numpy()]]

    old, last = DATA[:-3], DATA.iloc[-1]
    res = SingularGLS(old.y, old[["x"]], absorb=levels(old)).fit()
    res = res.add_obs(DATA.y[-3:-1], DATA[["x"]][-3:-1], absorb=levels(DATA[-3:-1]))
    bare = [last.state, [last.region, last.year]]
    assert_same(res.add_obs(DATA.y[-1:], DATA[["x"]][-1:], absorb=bare), with_dummies(DATA))
    with pytest.raises(ValueError, match="combinations such as"):
        res.add_obs(DATA.y[-1:], DATA[["x"]][-1:], absorb=[last.state, last.year])


def test_errors_name_the_part():
    with pytest.raises(ValueError, match="'region:year'"):
        glm_singular("y ~ x", DATA.assign(year=np.nan), absorb=ABSORB)
    with pytest.raises(ValueError, match=r"'yaer'.*Did you mean 'year'"):
        glm_singular("y ~ x", DATA, absorb=["state", ["region", "yaer"]])
    res = glm_singular("y ~ x", DATA[:-1], absorb=ABSORB).fit()
    with pytest.raises(ValueError, match="text is never equal to a number"):
        res.add_obs(DATA[-1:].astype({"year": str}))


@pytest.mark.parametrize("absorb", ["region", ABSORB])
def test_one_new_row_without_the_column_is_refused(absorb):
    res = glm_singular("y ~ x", DATA[:-1], absorb=absorb).fit()
    with pytest.raises(ValueError, match="'region', which the data lack"):
        res.add_obs(DATA[-1:].drop(columns="region"))


def test_in_chunks():
    res = fit_chunks("y ~ x", [DATA[:50], DATA[50:51], DATA[51:120]], absorb=[["region", "year"]])
    res = pickle.loads(pickle.dumps(res)).add_obs(DATA[120:])
    assert_same(res, with_dummies(DATA, "C(cell)"))
    assert res.absorbed_effects["region:year"].index.names == ["region", "year"]


def test_in_chunks_under_a_described_V():
    data = DATA.sort_values(["region", "year"])
    options = {"V": ARMA(ar=[0.4], groups=["region", "year"]), "absorb": [["region", "year"]]}
    res = fit_chunks("y ~ x", [data[:70], data[70:]], **options)
    assert_same(res, glm_singular("y ~ x", data, **options).fit())


@pytest.mark.parametrize("absorb", ["day", [["region", "day"]]])
def test_dates_and_timestamps_are_the_same_levels(absorb):
    dated = DATA.assign(day=DATA.day.dt.date)
    whole = with_dummies(DATA, "C(year)" if absorb == "day" else "C(cell)")
    for first, second in ((DATA, dated), (dated, DATA)):
        res = glm_singular("y ~ x", first[:100], absorb=absorb).fit()
        assert_same(res.add_obs(second[100:]), whole)
        if absorb != "day":
            assert_same(fit_chunks("y ~ x", [first[:100], second[100:]], absorb=absorb), whole)


def test_a_part_that_is_text_in_one_chunk():
    chunks = [DATA[:100], DATA[100:].astype({"year": str})]
    with pytest.warns(ValueWarning, match="both as text and as a number"):
        fit_chunks("y ~ x", chunks, absorb=[["region", "year"]])


def test_parts_in_another_order_or_joined_in_one_name():
    res = glm_singular("y ~ x", DATA[:100], absorb=[["state", "year"]]).fit()
    with pytest.raises(ValueError, match="'year:state' for the model's 'state:year'"):
        res.add_obs(DATA[100:], absorb=[["year", "state"]])
    with pytest.raises(ValueError, match=r"Write \[\['region', 'year'\]\]"):
        glm_singular("y ~ x", DATA, absorb="region:year")
