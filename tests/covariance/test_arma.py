"""ARMA errors against statsmodels' autocorrelations, written out dense."""

import pickle
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from every_call import case, check, estimates, pairs
from numpy.testing import assert_allclose
from statsmodels.tsa.arima_process import arma_acf

from sm_singular import ARMA, InvalidCovarianceError, SingularGLS, Variances, fit_chunks
from sm_singular.covariance.structured import autocorrelated as arma
from sm_singular.covariance.structured import kalman
from sm_singular.store import series as store_series
from sm_singular.store.leaf import Leaf

import oracle
from problems import assert_matches

N = 48
rng = np.random.default_rng(7)
STEPS = np.arange(N)
GAPS = np.cumsum(rng.choice([1, 1, 1, 2, 5], N))
REAL = np.cumsum(rng.exponential(1.0, N))
TWICE = np.sort(np.append(np.arange(N - 4), [3, 3, 10, N - 5]))
GROUPS = np.append(rng.permutation(np.repeat([0, 1, 2], [36, 7, 2])), [0, 1, 3])
PLACES = pd.Series(GROUPS).groupby(GROUPS).cumcount().to_numpy()
SIZES = rng.uniform(1, 3, N)


def dense(ar, ma, time, groups=0):
    lags = np.abs(np.subtract.outer(time, time))
    if len(ar) == 1 and not len(ma):
        matrix = ar[0] ** lags
    else:
        matrix = arma_acf(np.r_[1, -np.array(ar)], np.r_[1, ma], lags.max() + 9)[lags]
    return matrix * np.equal.outer(groups, groups)


def series(ar, ma, time, named=True):
    V = ARMA(ar=ar, ma=ma, time="t" if named else None, repeats="exact")
    found = case(dense(ar, ma, time), lambda _: V, 0, True, t=time)
    return found._replace(data=found.data.eval("y = y - x + z"))


def panel(ar, ma, time, outer=None):
    V, matrix = ARMA(ar=ar, ma=ma, time="t", groups="cluster"), dense(ar, ma, time, GROUPS)
    if outer:
        V, matrix = outer * V, matrix * np.outer(SIZES, SIZES)
    return case(matrix, lambda _: V, 0, True, t=time, cluster=GROUPS, size=SIZES)


CASES = {
    "AR(1)": series([-0.6], [], STEPS, named=False),
    "AR(1) at any times": series([0.8], [], REAL),
    "ARMA(2, 1)": series([0.5, 0.3], [0.4], STEPS),
    "ARMA(3, 2) with gaps": series([0.5, -0.3, 0.2], [0.4, -0.2], GAPS),
    "MA(1) with a unit root": series([], [-1.0], STEPS),
    "repeated times": series([0.7], [0.3], TWICE),
    "groups": panel([0.6], [0.3], PLACES * 2),
    "variances": panel([0.6], [], PLACES, Variances(power_of="size", power=1.0)),
}


@pytest.mark.parametrize(("name", "call"), pairs(CASES))
def test_every_call(name, call):
    check(CASES[name], call, "uls" if len(name + call) % 2 else "ipm")


def same(ours, theirs):
    for found, expected in zip(estimates(ours), estimates(theirs), strict=True):
        assert_allclose(found, expected, rtol=1e-9, atol=1e-11)


def frame(n, **columns):
    values = np.random.default_rng(n).standard_normal((n, 2))
    return pd.DataFrame(values, columns=["y", "x"]).assign(**columns)


def fit(data, V):
    return smf.glm_singular("y ~ x", data, V=V).fit()


@pytest.mark.parametrize("written", [0, 32])
def test_rational_arithmetic(written, method, monkeypatch):
    monkeypatch.setattr(arma, "_WRITTEN_ORDER", written)
    time = np.array([4, 0, 1, 1, 7, 3, 9, 4])
    X = np.c_[np.ones(8), rng.integers(-4, 5, (8, 2))]
    y = X @ [1, 2, 3] + rng.integers(-3, 4, 10)[time]
    V = np.array([[Fraction(1, 2) ** abs(int(s - t)) for s in time] for t in time])
    res = SingularGLS(y, X, ARMA(ar=0.5, time=time, repeats="exact")).fit(method)
    assert_matches(res, oracle.fit(y, X, V))


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(
    ("ar", "ma"), [([0.9, -0.2], [0.5]), ([0.3], [-0.99]), ([0, 0, 0, 0, 0.8], [2.0])]
)
def test_long_unsorted_series(ar, ma, gaps, monkeypatch):
    monkeypatch.setattr(kalman, "STRIP_ROWS", 100)
    time = rng.permutation(500 if gaps else 400)[:400]
    data = frame(400, t=time)
    ours, theirs = fit(data, ARMA(ar=ar, ma=ma, time="t")), fit(data, dense(ar, ma, time))
    same(ours, theirs)
    assert_allclose(*(res.get_influence().cooks_distance[0] for res in (ours, theirs)), atol=1e-11)


def test_the_likelihood_of_statsmodels_arima():
    data = frame(300)
    data.loc[[5, 6, 200], "y"] = np.nan
    res = fit(data, ARMA(ar=[0.5, 0.2], ma=[0.4]))
    peer = sm.tsa.SARIMAX(data["y"] - res.predict(data), order=(2, 0, 1), concentrate_scale=True)
    assert_allclose(res.llf, peer.loglike([0.5, 0.2, 0.4]))


@pytest.mark.parametrize("ma", [[], [0.5], [0.3, -0.2]])
@pytest.mark.parametrize("time", [None, "t"])
def test_rows_at_the_end_of_a_series_need_no_pass(ma, time, monkeypatch):
    data, V = frame(420, t=np.arange(420) * 7 // 6), ARMA(ar=[0.8], ma=ma, time=time)
    data.loc[[399, 403, 404], "y"] = np.nan
    res, reduce, sizes = fit(data[:400], V), Leaf.of, []
    with monkeypatch.context() as patch:
        patch.setattr(Leaf, "of", lambda ids, *rest: sizes.append(len(ids)) or reduce(ids, *rest))
        for row in range(400, 410):
            res = res.add_obs(data[row : row + 1])
        res = res.add_obs(data[410:])
    assert max(sizes) < len(data) / 3
    same(res, fit(data, V))
    same(res.add_regressors("I(x**2)").drop_regressors("I(x ** 2)"), fit(data, V))
    same(pickle.loads(pickle.dumps(res)).drop_obs(7), fit(data.assign(y=data["y"].drop(7)), V))


def test_a_long_chain_of_rows_can_be_saved(monkeypatch):
    monkeypatch.setattr(store_series, "PIECE", 400)
    y, x = frame(500).to_numpy().T
    res = SingularGLS(y[:50], x[:50], ARMA(ar=[0.8])).fit()
    for row in range(50, 500):
        res = res.add_obs(y[row : row + 1], x[row : row + 1])
    same(pickle.loads(pickle.dumps(res)), SingularGLS(y, x, ARMA(ar=[0.8])).fit())


def test_rows_that_do_not_come_last():
    data, V = frame(100, t=np.arange(100)), ARMA(ar=[0.8], time="t")
    for rows in ([50], [98], [97, 99]):
        order = [*data.index.drop(rows), *rows]
        same(fit(data.drop(rows), V).add_obs(data.loc[rows]), fit(data.loc[order], V))


@pytest.mark.parametrize("groups", [None, "g"])
def test_rows_that_waited_for_their_response_keep_their_place(groups):
    data, V = frame(80, g=np.arange(80) % 2), ARMA(ar=[0.8], groups=groups)
    res = fit(data.assign(y=data["y"][:74]), V)
    expected = fit(data[:74], V).get_prediction(data[74:]).summary_frame()
    assert_allclose(res.get_prediction(data[74:]).summary_frame(), expected)
    same(res.add_obs(data[76:]), fit(data.assign(y=data["y"].drop([74, 75])), V))


WHOLE = np.sort(rng.permutation(60)[:N])


@pytest.mark.parametrize(
    "dates",
    [
        pd.date_range("2001-01-01", periods=60, freq="MS"),
        pd.date_range("2001-01-31", periods=60, freq=pd.offsets.QuarterEnd()),
        pd.date_range("1951-07-01", periods=60, freq=pd.DateOffset(years=1)).date,
        pd.date_range("2001-03-01 09:00", periods=60, freq="D", tz="Europe/Paris"),
        pd.date_range("2001-03-24", periods=60, freq="h", tz="Europe/Paris"),
        pd.date_range("2001-01-01", periods=60, freq="W").strftime("%Y-%m-%d"),
        pd.bdate_range("2001-01-01", periods=60),
        pd.date_range("2001", periods=60, freq=pd.offsets.BMonthEnd()),
        pd.date_range("2001", periods=60, freq=pd.offsets.BQuarterBegin()),
        pd.date_range("2001", periods=60, freq=pd.offsets.SemiMonthEnd()),
        pd.date_range("2001", periods=60, freq="WOM-3FRI"),
        pd.date_range("2001", periods=60, freq="W-FRI")
        - pd.to_timedelta(np.arange(60) % 9 // 8, "D"),
        pd.period_range("2001-01", periods=60, freq="2M"),
        pd.period_range("2001Q1", periods=60, freq="Q"),
        pd.timedelta_range("0s", periods=60, freq="250ms"),
        pd.array(pd.date_range("2001", periods=60).date, "date32[pyarrow]"),
        1_700_000_000_000_000_000 + np.arange(60),
        np.arange(60, dtype="float32"),
    ],
)
def test_regular_times(dates):
    data = frame(N, t=dates[WHOLE]).set_index("t")
    res = fit(data.iloc[:-2], ARMA(ar=[0.6], ma=[0.2], time="t")).add_obs(data.iloc[-2:])
    same(res, fit(data, dense([0.6], [0.2], WHOLE)))


@pytest.mark.parametrize(
    ("starts", "step"),
    [
        (["2000-12-31", "2001-06-30"], pd.DateOffset(years=1)),
        (["2001-01-01", "2001-01-04"], pd.DateOffset(weeks=1)),
        (["2001-01-03", "2001-02-17"], pd.DateOffset(months=1)),
    ],
)
def test_each_group_keeps_its_own_calendar(starts, step):
    dates = [pd.Timestamp(start) + k * step for start in starts for k in range(10)]
    data = frame(20, t=dates, g=np.arange(20) // 10)
    res = fit(data[:-2], ARMA(ar=[-0.6], ma=[0.2], time="t", groups="g")).add_obs(data[-2:])
    same(res, fit(data, np.kron(np.eye(2), dense([-0.6], [0.2], np.arange(10)))))


def test_missing_rows_count_in_finding_the_step():
    data = frame(30, t=pd.date_range("2001", periods=30, freq="MS"))
    data.loc[data.index[::2], "y"] = np.nan
    same(fit(data, ARMA(ar=[0.8], time="t")), fit(data, dense([0.8], [], np.arange(30))))


def test_irregular_dates_far_apart_warn():
    data = frame(5, t=pd.Timestamp("2020") + pd.to_timedelta([0, 20, 53, 70, 111], "D"))
    with pytest.warns(UserWarning, match="counts in days, and the closest two rows are 17 steps"):
        fit(data, ARMA(ma=[0.5], time="t"))


def test_new_dates_in_another_zone_or_at_another_hour():
    data = frame(N, t=pd.date_range("2001", periods=N, tz="Asia/Tokyo"))
    res, new = fit(data[:-2], ARMA(ar=[0.5], time="t")), data[-2:]
    expected = fit(data, dense([0.5], [], np.arange(N)))
    same(res.add_obs(new.assign(t=new["t"].dt.tz_convert("UTC"))), expected)
    with pytest.raises(InvalidCovarianceError, match="goes in days"):
        res.get_prediction(new.assign(t=new["t"] - pd.Timedelta(hours=12)))


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize(
    ("ar", "ma"), [([0.7], []), ([0.5, 0.2], [0.3]), ([0, 0, 0, 0, 0.6], []), ([0.5], [-1.0])]
)
def test_influence_filters_only_the_nearby_rows(ar, ma, size, monkeypatch):
    time = np.delete(np.arange(303), [7, 129, 200])
    data, groups = frame(300, t=time), np.arange(300) // size
    theirs = fit(data, dense(ar, ma, time)).get_influence(groups)
    monkeypatch.delattr("sm_singular.diagnostics.deletion.indicators.mapped_indicators")
    ours = fit(data, ARMA(ar=ar, ma=ma, time="t")).get_influence(groups)
    assert_allclose(ours.params_not_obsi, theirs.params_not_obsi, atol=1e-10)
    assert_allclose(ours.cooks_distance[0], theirs.cooks_distance[0], rtol=1e-7)


def test_irregular_dates_count_in_days():
    days = REAL * 3
    data = frame(N, t=pd.Timestamp("2020") + pd.to_timedelta(days, "D"))
    same(fit(data, ARMA(ar=[0.8], time="t")), fit(data, dense([0.8], [], days)))


def test_times_that_differ_by_rounding_are_equal():
    time = np.append([0.1 + 0.2, 0.3], 1 + REAL)
    assert SingularGLS(time, time, ARMA(ar=[0.8], time=time)).fit().rank_V == N + 1


def test_new_groups_after_a_fit_in_chunks_keep_its_step():
    dates = pd.date_range("2001", periods=20, freq="MS")
    data = frame(200, g=np.arange(200) // 10, t=dates[np.r_[np.arange(190) % 10, 0:20:2]])
    V = ARMA(ar=[0.6], time="t", groups="g")
    ours = fit_chunks("y ~ x", [data[:105], data[105:190]], V=V).add_obs(data[190:])
    assert_allclose(ours.bse, fit(data, V).bse)


def test_groups_in_chunks():
    data, V = frame(3000, g=np.arange(3000) // 70), ARMA(ar=[0.6], ma=[0.3], groups="g")
    data.loc[::13, "y"] = np.nan
    ours = fit_chunks("y ~ x", [data[i : i + 450] for i in range(0, 3000, 450)], V=V)
    theirs = fit(data, V)
    assert_allclose([*ours.params, *ours.bse, ours.llf], [*theirs.params, *theirs.bse, theirs.llf])


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"ar": [1.0]}, "not stationary"),
        ({"ar": [0.5, 0.6]}, "not stationary"),
        ({"p": 2, "ar": [0.5]}, "list of 2 numbers"),
        ({"p": 0.7}, "coefficients as ar="),
        ({"ma": [np.nan]}, "list of numbers"),
        ({"ma": [0.5], "time": "half"}, "time is 0.5 at row 'b'.*whole steps"),
        ({"ar": [-0.5], "time": "half"}, "negative ar"),
        ({"ar": [0.5], "time": "gap"}, "time has NaN at row 'c'"),
    ],
)
def test_faults_are_named(options, text):
    data = frame(4, half=[0, 0.5, 1, 2], gap=[1, 2, np.nan, 4]).set_axis(list("abcd"))
    with pytest.raises(InvalidCovarianceError, match=text):
        fit(data, ARMA(**options))


def test_a_new_date_off_the_calendar():
    res = fit(frame(N, t=pd.date_range("2001", periods=N, freq="MS")), ARMA(ar=[0.5], time="t"))
    with pytest.raises(InvalidCovarianceError, match="goes in months"):
        res.get_prediction(frame(1, t=pd.Timestamp("2010-01-15")))
