"""`Toeplitz` and `Antedependence`: their times, their valid values, and their new rows."""

import numpy as np
import pandas as pd
import pytest
from estimation_cases import FORMS, assert_same, fit, gappy, panel, written_llf
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from sm_singular import (
    ARMA,
    Antedependence,
    InvalidCovarianceError,
    Toeplitz,
    fit_chunks,
    options,
)

DATA, GAPPY = panel(), gappy()
LAGS, PAIRS = FORMS["toeplitz"], FORMS["antedependence"]
each_family = pytest.mark.parametrize("V", [LAGS, PAIRS], ids=["toeplitz", "antedependence"])

VISITS = ["before", "during", "after", "end"]
TIMES = {
    # The two ways to a tenth round differently.
    "tenths": lambda t: np.where(t.index // 4 % 2, t * 0.1, t / 10),
    "months": lambda t: pd.date_range("2020", periods=4, freq="MS")[t],
    "labels": lambda t: pd.Categorical.from_codes(t, VISITS, ordered=True),
}


@each_family
def test_the_type_and_unit_of_time_do_not_matter(V):
    plain = fit(GAPPY[:-3], V)
    for times in TIMES.values():
        data = GAPPY.assign(t=times(GAPPY.t))
        assert_same(res := fit(data[:-3], V), plain)
        assert_allclose(res.add_obs(data[-3:]).params, plain.add_obs(GAPPY[-3:]).params, rtol=1e-5)


def test_names():
    labelled = GAPPY.assign(t=TIMES["labels"](GAPPY.t))
    assert fit(labelled, PAIRS).V_params.index[1] == "rho(during, after)"
    res = fit(GAPPY.assign(t=4 * GAPPY.t), LAGS)
    assert list(res.V_params.index) == ["rho(lag 1)", "rho(lag 2)", "rho(lag 3)"]
    assert "steps of 4" in str(res.summary())


@each_family
def test_the_estimate_can_be_given(V):
    res = fit(GAPPY, V)
    given = type(V)("t", "g", rho=res.V_params)
    assert_allclose(fit(GAPPY, given).bse, res.bse)
    data = GAPPY.sort_values("g")
    chunks = [data[start : start + 2] for start in range(0, len(data), 2)]
    assert_allclose(fit_chunks("y ~ x + arm", chunks, V=given).bse, res.bse)


@each_family
def test_a_time_twice_is_refused(V):
    with pytest.raises(InvalidCovarianceError, match=r"Group 1 has the time 2 .* rows 6, 7"):
        fit(DATA.assign(t=DATA.t.mask(DATA.index == 7, 2)), V)


@each_family
@pytest.mark.parametrize("gone", [0, 1])
def test_refit_forgets_a_time_that_has_gone(V, gone):
    ours, fresh = fit(DATA, V).drop_obs(DATA.t == gone).refit(), fit(DATA[DATA.t != gone], V)
    assert_same(ours, fresh)
    assert list(ours.V_params.index) == list(fresh.V_params.index)


@pytest.mark.parametrize("family", [Toeplitz, Antedependence])
@pytest.mark.parametrize("rho", [[1.5], [np.nan], [], [[0.5]]])
def test_rho_holds_correlations(family, rho):
    with pytest.raises(InvalidCovarianceError, match="a correlation, from -1 to 1"):
        family("t", "g", rho=rho)


@pytest.mark.parametrize("family", [Toeplitz, Antedependence])
def test_as_a_factor_of_a_product(family):
    data, across = DATA.assign(block=DATA.g // 3, plot=DATA.g % 3), {"time": "plot", "ar": [0.3]}
    res = fit(data, family("t", "block") * ARMA(**across))
    given = family("t", "block", rho=res.V_params) * ARMA(**across)
    along = fit(DATA, family("t", "g", rho=res.V_params)).V_block(corr=True)
    block = fit(data, given).V_block(corr=True)
    assert_allclose(block, np.kron(along, 0.3 ** np.abs(np.subtract.outer(range(3), range(3)))))
    assert block.index.names == ["t", "plot"]


@each_family
def test_single_rows_have_no_correlation(V):
    with pytest.raises(ValueError, match="No group has two times"):
        fit(DATA[DATA.t == 0], V)


# Toeplitz.


@pytest.mark.parametrize("arguments", [{"lags": 0}, {"lags": 1.5}, {"lags": 2, "rho": [0.5]}])
def test_lags_is_checked(arguments):
    with pytest.raises(InvalidCovarianceError, match="lags is"):
        Toeplitz("t", **arguments)


def test_values_that_are_no_correlation():
    # One lag may reach 0.618 on four times.
    fit(DATA, Toeplitz("t", "g", rho=[0.61]))
    for rho in ([0.63], [0.9, 0.1, 0.0]):
        with pytest.raises(InvalidCovarianceError, match=r"no correlation matrix.* group 0"):
            fit(DATA, Toeplitz("t", "g", rho=rho))
    with pytest.raises(InvalidCovarianceError, match="allow no such row"):
        late = DATA[:1].assign(t=4)
        fit(DATA, Toeplitz("t", "g", rho=[0.61])).get_prediction(late)


def test_a_band_is_a_special_case():
    data = panel(12, 6)
    assert fit(data, LAGS).compare_lr_test(fit(data, Toeplitz("t", "g", lags=1)))[2] == 4


def test_given_values_are_per_unit():
    data = DATA.assign(t=2 * DATA.t)
    expected = fit(DATA, Toeplitz("t", "g", rho=[0.3])).bse
    assert_allclose(fit(data, Toeplitz("t", "g", rho=[0, 0.3])).bse, expected)
    with pytest.warns(ValueWarning, match="divide time by 2"):
        fit(data, Toeplitz("t", "g", rho=[0.3]))


def with_errors(times, root, groups):
    data = panel(groups, len(times))
    errors = np.random.default_rng(1).normal(size=(groups, len(times))) @ root.T
    return data.assign(y=data.x + errors.ravel(), t=np.take(times, data.t))


@pytest.mark.parametrize(
    ("times", "lags", "rho"),
    [
        # No moving average has this correlation.
        ([0, 1, 2], 1, {1: 0.68}),
        # No stationary series has these, so only the lags that are seen may limit them.
        ([0, 2, 5], None, {2: 0.9, 3: 0.85, 5: 0.7}),
    ],
)
def test_the_maximum_over_all_valid_values(times, lags, rho):
    gaps = np.abs(np.subtract.outer(times, times))

    def block(values):
        return np.eye(3) + sum(own * (gaps == lag) for lag, own in zip(rho, values, strict=True))

    def loss(values):
        if np.linalg.eigvalsh(block(values))[0] <= 0:
            return np.inf
        return -written_llf(data.y, res.model.exog, np.kron(np.eye(20), block(values)), True)

    data = with_errors(times, np.linalg.cholesky(block(rho.values())), 20)
    res = fit(data, Toeplitz("t", "g", lags=lags))
    best = optimize.minimize(loss, list(rho.values()), method="Nelder-Mead")
    assert list(res.V_params.index) == [f"rho(lag {lag})" for lag in rho]
    assert_allclose(res.V_params, best.x, atol=1e-3)
    assert res.llf > -best.fun - 1e-6 and res.converged


def test_correlations_near_one():
    data = with_errors(range(5), np.linalg.cholesky(1 + 1e-7 * np.eye(5)), 30)
    res = fit(data, LAGS)
    assert res.converged
    assert res.llf == pytest.approx(fit(data, ARMA(4, time="t", groups="g")).llf, abs=1e-4)


def test_a_long_band_is_a_moving_average(monkeypatch):
    monkeypatch.setattr(options, "max_dense_order", 100)
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=500), "t": range(500)})
    data["y"] = np.convolve(rng.normal(size=501), [1, 0.6], "valid")
    data = data.sample(frac=0.9, random_state=0)
    res, theirs = (fit(data, V, "y ~ x") for V in (Toeplitz("t", lags=1), ARMA(0, 1, time="t")))
    assert res.llf == pytest.approx(theirs.llf, abs=1e-6)
    new = pd.DataFrame({"x": 0.0, "t": [500, 600]})
    assert_allclose(*(r.get_prediction(new).se_obs for r in (res, theirs)), rtol=1e-5)


def test_a_new_lag_is_unknown_unless_it_is_beyond_the_band():
    late = DATA[:1].assign(t=4).set_axis([100])
    res = fit(DATA, LAGS)
    for call in (res.add_obs, res.get_prediction):
        with pytest.raises(InvalidCovarianceError, match=r"lag 4 between the old row 0 and"):
            call(late)
    res.get_prediction(late.assign(g=99))
    assert fit(DATA, Toeplitz("t", "g", lags=3)).add_obs(late).V_block(0).loc[0, 4] == 0


# Antedependence.


def test_groups_share_one_schedule():
    data = DATA.assign(t=2 * DATA.t + DATA.arm)
    block = fit(data, Antedependence("t", "g", rho=np.arange(1, 8) / 10)).V_block(1, corr=True)
    assert_allclose(block.loc[1], [1, 0.06, 0.06 * 0.2, 0.06 * 0.2 * 0.42])
    # Nor has a new group an origin of its own, as under ARMA.
    data = DATA.assign(t=pd.date_range("2020", periods=4, freq="QS")[DATA.t])
    with pytest.raises(InvalidCovarianceError, match="only for the times"):
        fit(data, PAIRS).add_obs(data[:4].assign(g=99, t=data.t + pd.DateOffset(months=1)))


def test_given_values_count_the_times_as_given():
    V, labelled = Antedependence("t", "g", rho=[0.5, 0.6, 0.7]), TIMES["labels"](DATA.t)
    expected = fit(DATA[DATA.t != 1], Antedependence("t", "g", rho=[0.3, 0.7])).bse
    for data in (DATA.assign(y=DATA.y.mask(DATA.t == 1)), DATA.assign(t=labelled)[DATA.t != 1]):
        assert_allclose(fit(data, V).bse, expected)
    with pytest.raises(InvalidCovarianceError, match="rho is for 4 times, and time has 3"):
        fit(DATA[DATA.t != 1], V)


@pytest.mark.parametrize("time", [-1, 1.5, 4])
def test_a_time_off_the_schedule(time):
    with pytest.raises(InvalidCovarianceError, match=f"time is {time}.* only for the times"):
        fit(DATA, PAIRS).get_prediction(DATA[:1].assign(t=time))


def test_a_pair_that_no_group_spans():
    with pytest.warns(ConvergenceWarning, match=r"cannot identify 'rho\(1, 2\)':"):
        fit(DATA[(DATA.t < 2) == DATA.arm], PAIRS)
