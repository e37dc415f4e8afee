"""polars objects, big-endian arrays and Arrow types give what their plain twins give."""

import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_index_equal, assert_series_equal
from statsmodels.tools.sm_exceptions import ValueWarning

from sm_singular import BlockDiagonal, PartiallyVariantGLS, SingularGLS, fit_chunks

rng = np.random.default_rng(4)
DATA = pd.DataFrame(rng.normal(size=(12, 3)), columns=list("yxz")).assign(k=np.arange(12) // 3)
DAYS = pd.date_range("2020", periods=12)
BLOCK = np.eye(3) + 1
formula = smf.glm_singular


def arrays(d, V=None):
    return SingularGLS(d["y"], d[["x", "z"]], V).fit()


CALLS = {
    "variances": lambda d: arrays(d, d["k"] + 1),
    "blocks": lambda d: arrays(d, BlockDiagonal(BLOCK, d["k"])),
    "clusters": lambda d: arrays(d).get_robustcov_results("cluster", groups=d["k"]),
    "add_obs": lambda d: arrays(d[:8]).add_obs(d["y"][8:], d[["z", "x"]][8:]).drop_obs([9]),
    "mask": lambda d: arrays(d).drop_obs(d["k"] > 2),
    "column": lambda d: arrays(d).add_regressors(d["k"]),
    "named column": lambda d: arrays(d).add_regressors("k", d),
    "factor": lambda d: formula("y ~ C(k)", d[:7]).fit().add_obs(d[7:]),
    "term": lambda d: formula("y ~ x", d[["y", "x"]]).fit().add_regressors("C(k)", d),
    "chunks": lambda d: fit_chunks("y ~ C(k)", [d[:5], d[5:]], V=BlockDiagonal(BLOCK, "k")),
    "steps": lambda d: PartiallyVariantGLS(d["y"], d[["x"]], d[["z"]], d["k"]).fit(),
}


def as_polars(frame):
    return pytest.importorskip("polars").DataFrame(frame.to_dict("list"))


def big_endian(frame):
    labels = pd.Index(np.arange(len(frame)).astype(">i8"))
    return frame.assign(k=frame.k.to_numpy().astype(">i4")).set_axis(labels)


@pytest.mark.parametrize("convert", [as_polars, big_endian])
@pytest.mark.parametrize("call", CALLS)
def test_the_same_fit_with_the_same_names(call, convert):
    assert_series_equal(CALLS[call](convert(DATA)).bse, CALLS[call](DATA).bse)


@pytest.mark.parametrize("convert", [as_polars, big_endian])
def test_groups_for_influence(convert):
    got, wanted = (arrays(d).get_influence(groups=d["k"]) for d in (convert(DATA), DATA))
    assert_allclose(got.cooks_distance[0], wanted.cooks_distance[0])


def test_polars_nulls_booleans_and_text():
    data = as_polars(DATA.assign(x=[None, *DATA.x[1:]], b=DATA.z > 0, s="a")).fill_nan(None)
    got = SingularGLS(data["y"], data[["x", "b"]], missing="drop").fit()
    wanted = smf.ols("y ~ 0 + x + I(1 * (z > 0))", DATA[1:]).fit()
    assert_allclose(got.params, wanted.params)
    assert got.model.endog_names == "y"
    with pytest.raises(ValueError, match="column 's', holds text"):
        SingularGLS(data["y"], data[["x", "s"]])


def test_polars_rows_have_no_labels_to_disagree():
    y, X = DATA.y.set_axis(DAYS), as_polars(DATA[["x", "z"]])
    res = SingularGLS(y, X).fit()
    assert_index_equal(res.resid.index, DAYS)
    assert_allclose(res.predict(X[["z", "x"]]), res.fittedvalues)
    with pytest.warns(ValueWarning, match="matched by position"):
        assert_allclose(res.predict(X.rename({"x": "w"})), res.fittedvalues)


def arrow_index(values, kind):
    pa = pytest.importorskip("pyarrow")
    return pd.Index(pd.arrays.ArrowExtensionArray(pa.array(list(values), kind(pa))))


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        (DAYS.date, lambda pa: pa.date32()),
        (DAYS, lambda pa: pa.timestamp("ms")),
        (DAYS.tz_localize("Asia/Tokyo"), lambda pa: pa.timestamp("us", "Asia/Tokyo")),
    ],
)
def test_arrow_dates_are_plotted_as_dates(values, kind):
    axes = pytest.importorskip("matplotlib.figure").Figure().subplots()
    arrays(DATA.set_axis(arrow_index(values, kind))).get_influence().plot_index(ax=axes)
    assert_array_equal(np.unique(axes.lines[0].get_xdata()), DAYS.to_numpy())


def saved_index(index):
    return pickle.loads(pickle.dumps(arrays(DATA.set_axis(index)))).resid.index


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        ("abcdefghijkl", lambda pa: pa.string()),
        ("abcdefghijkl", lambda pa: pa.dictionary(pa.int8(), pa.string())),
        (map(Decimal, range(12)), lambda pa: pa.decimal128(6, 2)),
        (DAYS, lambda pa: pa.timestamp("ns", "Europe/Paris")),
    ],
)
def test_saving_keeps_an_arrow_type(values, kind):
    index = arrow_index(values, kind)
    assert_index_equal(saved_index(index), index, exact=True)


@pytest.mark.parametrize(
    "freq",
    [
        pd.offsets.CustomBusinessDay(holidays=["2020-01-07"], weekmask="Mon Tue Sat"),
        pd.DateOffset(months=1, days=2),
        pd.offsets.BusinessHour(start="08:00"),
        "7D",
        "3MS",
    ],
)
def test_saving_keeps_a_frequency(freq):
    index = pd.date_range("2020", periods=12, freq=freq)
    assert saved_index(index).freq == index.freq
