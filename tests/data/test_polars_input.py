"""polars columns keep their order, zone and digits, and need no pyarrow."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal

from sm_singular import ARMA, PartiallyVariantGLS, SingularGLS, Variances, fit_chunks, glm_singular

pl = pytest.importorskip("polars")

N = 24
STEPS = np.arange(N)
Y, X = np.random.default_rng(0).normal(size=(2, N))
FRAME = pl.DataFrame({"y": Y, "x": X})
PHASES = ["pre", "mid", "post"]
PHASE = pl.Series("phase", PHASES * 8, dtype=pl.Enum(PHASES))
# As floats, these are all one number.
IDS = pl.Series("id", [None, *(2**60 + STEPS[1:] // 3).tolist()])


@pytest.fixture(autouse=True)
def without_pyarrow(monkeypatch):
    for kind in (pl.Series, pl.DataFrame):
        monkeypatch.setattr(kind, "to_pandas", None)


def fit(V=None, data=FRAME, **options):
    return glm_singular("y ~ x", data, V=V, **options).fit()


@pytest.mark.parametrize("by", [PHASE, "phase"], ids=["series", "column"])
def test_an_enum_keeps_its_order(by):
    found = fit(Variances(by, variances=[1, 4, 16]), FRAME.with_columns(PHASE))
    assert_allclose(found.bse, fit(np.tile([1, 4, 16], 8)).bse)


def test_an_enum_is_a_time():
    names = [f"visit {j}" for j in range(2 * N)]
    time = pl.Series(names[::2], dtype=pl.Enum(names))
    wanted = fit(0.8 ** np.abs(2 * (STEPS[:, None] - STEPS)))
    assert_allclose(fit(ARMA(ar=[0.8], time=time)).bse, wanted.bse)
    found = fit().test_serial_correlation(time=time)
    assert found.pvalue == pytest.approx(fit().test_serial_correlation().pvalue)


def test_a_zone_keeps_its_calendar():
    # In UTC these are Sundays to Thursdays.
    days = pd.bdate_range("2021-01-04", periods=N) + pd.Timedelta(hours=3)
    time = pl.Series(days.to_numpy()).dt.replace_time_zone("Asia/Kolkata")
    found = fit(ARMA(ar=[0.8], time=time))
    assert_allclose(found.bse, fit(0.8 ** np.abs(STEPS[:, None] - STEPS)).bse)
    means = glm_singular("y ~ I(t.dt.hour) - 1", FRAME.with_columns(t=time)).fit()
    assert means.params.iloc[0] == pytest.approx(Y.mean() / 3)


@pytest.mark.parametrize("named", [True, False])
def test_large_ids_beside_a_null_stay_apart(named):
    data = pl.DataFrame({"y": [None, *Y[1:]], "x": X, "id": IDS})
    ids, plain = "id" if named else IDS, data.with_columns(id=STEPS // 3)
    assert fit(None, data, absorb=ids).df_resid == N - 1 - 8 - 1
    found, wanted = (fit(ARMA(ar=[0.5], groups=g), d) for g, d in ((ids, data), ("id", plain)))
    assert_allclose(found.bse, wanted.bse)
    found = fit(None, data).get_robustcov_results("cluster", groups=ids)
    assert_allclose(found.bse, fit(None, plain).get_robustcov_results("cluster", groups="id").bse)


def test_steps_with_large_ids_stay_apart():
    y = np.r_[np.nan, Y[1:]]
    found, wanted = (
        PartiallyVariantGLS(y, X, np.ones(N), steps, missing="drop").fit()
        for steps in (IDS, STEPS // 3)
    )
    assert_allclose(found.bse, wanted.bse)


@pytest.mark.parametrize("pack", [list, pl.DataFrame])
def test_several_columns_of_groups_go_by_position(pack):
    groups = pack([pl.Series("a", STEPS // 12), pl.Series("b", STEPS % 2)])
    y = pd.Series(Y, np.random.default_rng(1).permutation(N))
    found, wanted = (
        SingularGLS(y, X, ARMA(ar=[0.5], groups=g)).fit()
        for g in (groups, STEPS // 12 * 2 + STEPS % 2)
    )
    assert_allclose(found.bse, wanted.bse)


def test_frames_and_dicts_give_the_terms_of_pandas():
    formula, letters = "y ~ phase + kind + C(dose) + column_0", list("zzaa") * 6
    doses = [None, *[1, 2, 2, 1, 2] * 5][:N]
    columns = {"y": Y, "kind": letters, "dose": doses, "column_0": X, "phase": PHASES * 8}
    kinds = {"phase": pd.CategoricalDtype(PHASES), "kind": pd.CategoricalDtype(["z", "a"])}
    wanted = glm_singular(formula, pd.DataFrame(columns).astype(kinds)).fit().params
    data = pl.DataFrame(columns).cast({"phase": PHASE.dtype, "kind": pl.Categorical})
    unused = {"pair": [[1, 2]] * N, "cost": [Decimal("1.5")] * N, "day": [dt.date(2020, 1, 1)] * N}
    data = data.hstack(pl.DataFrame(unused)).with_columns(row=pl.struct("y", "dose"))
    assert_series_equal(glm_singular(formula, data).fit().params, wanted)
    assert_allclose(fit_chunks(formula, [data[:12], data[12:]]).params[wanted.index], wanted)
    found = glm_singular("y ~ phase", {"y": FRAME["y"], "phase": PHASE}).fit()
    assert found.params["Intercept"] == pytest.approx(Y[::3].mean())
