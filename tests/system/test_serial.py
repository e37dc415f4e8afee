"""Systems with serial correlation, against the dense likelihood of all but one equation."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.tools.sm_exceptions import ValueWarning

from sm_singular import (
    ARMA,
    InconsistencyWarning,
    InvalidCovarianceError,
    SingularGLS,
    SingularSUR,
)

from shared_data import DATA, needs_data

SHARES = {name: f"s{name} ~ pk + pl" for name in "klm"}
YEARLY = ARMA(1, time="year", groups="firm")


def correlation(data, ar):
    years, firms = (data[name].to_numpy() for name in ("year", "firm"))
    return (firms[:, None] == firms) * ar ** abs(years[:, None] - years)


def shares(firms, years, fraction=0.85):
    """Return rows in no order, with gaps in time."""
    rng = np.random.default_rng(5)
    data = pd.DataFrame(np.ndindex(firms, years), columns=["firm", "year"]).eval(
        "year = year + 1990"
    )
    errors = np.linalg.cholesky(correlation(data, 0.6)) @ rng.normal(0, 0.01, (len(data), 2))
    data[["pk", "pl"]] = rng.normal(0, 0.2, (len(data), 2))
    data["sk"] = 0.2 + 0.05 * data.pk - 0.02 * data.pl + errors[:, 0]
    data["sl"] = 0.3 - 0.02 * data.pk + 0.06 * data.pl + errors @ [-0.5, 1]
    return data.assign(sm=1 - data.sk - data.sl).sample(frac=fraction, random_state=0)


SERIES, PANEL = shares(1, 32), shares(5, 6)

# These likelihoods have one maximum.
pytestmark = pytest.mark.usefixtures("no_survey")


def fitted(data, serial=YEARLY, names="klm", **options):
    formulas = {name: SHARES[name] for name in names}
    return SingularSUR.from_formula(formulas, data, serial=serial).fit(**options)


def berndt_savin(data, symmetric, ar=None):
    """Maximise the likelihood of the shares k and l; return it, ar, the coefficients and errors."""
    X = np.kron(data.assign(one=1)[["one", "pk", "pl"]], np.eye(2))[:, [0, 2, 4, 1, 3, 5]]
    free = np.eye(6)
    if symmetric:
        free[4, 2] = 1
        free = np.delete(free, 4, axis=1)
    y = data[["sk", "sl"]].to_numpy().ravel()
    kept = ~np.isnan(y)

    def at(point):
        root = np.array([[np.exp(point[0]), 0], [point[1], np.exp(point[2])]]) / 100
        rho = np.tanh(point[3]) if ar is None else ar
        lower = np.linalg.cholesky(np.kron(correlation(data, rho), root @ root.T)[kept][:, kept])
        A, b = np.linalg.solve(lower, X[kept] @ free), np.linalg.solve(lower, y[kept])
        params, (ssr,) = np.linalg.lstsq(A, b, rcond=None)[:2]
        llf = -(len(b) * np.log(2 * np.pi) + ssr) / 2 - np.log(lower.diagonal()).sum()
        return llf, rho, free @ params, np.sqrt(np.diag(free @ np.linalg.inv(A.T @ A) @ free.T))

    return at(optimize.minimize(lambda point: -at(point)[0], np.zeros(4), jac="3-point").x)


@pytest.mark.parametrize(
    ("data", "symmetric", "ar"),
    [(SERIES, False, None), (SERIES, True, None), (PANEL, True, None), (PANEL, False, -0.3)],
)
def test_shares_have_the_estimate_of_berndt_and_savin(data, symmetric, ar):
    serial = YEARLY if ar is None else ARMA(ar=[ar], time="year", groups="firm")
    res = fitted(data, serial, constraints="k_pl = l_pk" if symmetric else None)
    llf, rho, params, errors = berndt_savin(data, symmetric, ar)
    assert (res.rank_V, res.converged) == (2 * len(data), True)
    assert_allclose(res.llf + len(data) * np.log(3) / 2, llf, rtol=1e-10)
    assert_allclose([res.params[:6], res.bse[:6]], [params, errors], rtol=1e-5)
    assert_allclose(res.V_params.get("ar1", ar), rho, rtol=1e-5)
    assert_allclose(res.aic + 2 * res.llf, 2 * (6 - symmetric + 3 + (ar is None)))


def test_any_equation_may_be_left_out():
    whole = fitted(SERIES)
    for names in ("kl", "km", "lm"):
        part = fitted(SERIES, names=names, method="uls")
        for name in ("params", "bse", "V_params"):
            theirs = getattr(part, name)
            assert_allclose(getattr(whole, name)[theirs.index], theirs, rtol=1e-5)


def test_missing_cells_leave_the_likelihood_of_the_others():
    data = SERIES.copy()
    data.loc[data.index[:3], ["sl", "sm"]] = np.nan
    data.loc[data.index[5], ["sk", "sl", "sm"]] = np.nan
    res, (_, rho, params, errors) = fitted(data), berndt_savin(data, False)
    assert res.resid.shape == (len(data) - 1, 3)
    assert_allclose([*res.params[:6], *res.bse[:6]], [*params, *errors], rtol=1e-5)
    assert_allclose(res.V_params["ar1"], rho, rtol=1e-5)


def test_time_may_be_the_order_of_the_rows_or_come_as_values():
    data = shares(1, 20, 1).sort_index()
    data.loc[7, ["sk", "sl", "sm"]] = np.nan
    expected = fitted(data[:-2])
    for serial in (ARMA(1, time=data.year), ARMA(1)):
        res = fitted(data[:-2], serial)
        assert_allclose(res.V_params, expected.V_params, rtol=1e-6)
    assert_allclose(res.add_obs(data[-2:]).params, expected.add_obs(data[-2:]).params, rtol=1e-6)
    with pytest.raises(ValueError, match="serial needs time="):
        SingularSUR.from_formula(SHARES, data, data.index != 4, serial=ARMA(1))


def written_out(res, data):
    """Return the stacked fit of some rows under the V that `res` holds."""
    model = SingularSUR.from_formula(SHARES, data)
    V = np.kron(correlation(data, res.V_params["ar1"]), res.block)
    return SingularGLS(model.endog, model.exog, V).fit()


def test_updates_hold_the_estimate_and_refit_renews_it():
    res = pickle.loads(pickle.dumps(fitted(SERIES[:-3])))
    blank = SERIES[:1].set_axis([99]) * np.nan
    later = (
        res.add_obs(pd.concat([SERIES[-3:], blank]))
        .add_regressors("I(pk ** 2)")
        .drop_obs(SERIES.index[:2])
    )
    later = pickle.loads(pickle.dumps(later.drop_regressors("I(pk ** 2)")))
    expected = written_out(res, SERIES[2:])
    assert_allclose(
        [later.params, later.bse], [expected.params, expected.bse / expected.scale**0.5], rtol=1e-8
    )
    assert list(later.resid.index) == list(SERIES.index[2:])
    assert_allclose(later.refit().V_params, fitted(SERIES[2:]).V_params, rtol=1e-5)


def test_the_forecast_carries_the_last_errors_on():
    res, last = fitted(SERIES), SERIES.year.idxmax()
    new = SERIES.loc[[last, last]].assign(year=lambda own: own.year + np.array([0, 2]))
    carried = np.outer(res.V_params["ar1"] ** np.array([0, 2]), res.resid.loc[last])
    found = res.get_prediction(new).predicted_mean
    assert_allclose(found, (res.predict(new) + carried).to_numpy().ravel(), rtol=1e-10)


def test_diagnostics_allow_for_the_serial_correlation():
    data = shares(1, 80)
    res, plain = fitted(data), fitted(data, None)
    assert plain.test_serial_correlation(time="year").pvalue < 1e-6
    assert res.test_serial_correlation().pvalue == res.test_serial_correlation(time="year").pvalue
    assert res.test_serial_correlation().pvalue > 0.05
    statistic, _, df = res.compare_lr_test(plain)
    assert (statistic, df) == (pytest.approx(2 * (res.llf - plain.llf)), 1)
    assert "ar1" in str(res.summary()) and "follow ARMA(" in str(res.summary())


def test_influence_and_nested_tests_are_those_of_the_stacked_fit():
    res, small = fitted(PANEL), fitted(PANEL, constraints="k_pl = l_pk")
    dense = written_out(res, PANEL)
    expected = dense.get_influence(np.arange(3 * len(PANEL)) // 3).params_not_obsi
    assert_allclose(res.get_influence().params_not_obsi, expected, rtol=1e-7)
    assert_allclose(
        res.compare_f_test(small)[0] * dense.mse_resid, res.f_test("k_pl = l_pk").fvalue
    )
    assert_allclose(res.compare_lr_test(small)[::2], [2 * (res.llf - small.llf), 1])


def test_a_repeated_time_and_other_families_are_refused():
    with pytest.raises(InvalidCovarianceError, match=r"time 199\d more than once, at rows"):
        fitted(PANEL, ARMA(1, time="year"))
    with pytest.raises(InvalidCovarianceError, match=r"more than once, at the old row.* the new"):
        fitted(PANEL).add_obs(PANEL[:1].set_axis([99]))
    with pytest.raises(InvalidCovarianceError, match="names of their columns"):
        fitted(PANEL[1:], ARMA(1, time=PANEL.year, groups="firm")).add_obs(PANEL[:1])
    with pytest.raises(TypeError, match="Give a correlation in time"):
        fitted(PANEL, 0.5)
    with pytest.raises(ValueError, match="needs a diagonal V"):
        fitted(PANEL, cov_type="HAC", cov_kwds={"maxlags": 1})


@needs_data
def test_blanciforti():
    data = pd.read_csv(DATA / "shares/blanciforti86_food.csv")
    prices = np.log(data.filter(like="pFood"))
    data["real"] = np.log(data.xFood) - (data.filter(like="wFood") * prices.to_numpy()).sum(axis=1)
    terms = "real + " + " + ".join(f"np.log(pFood{i})" for i in "1234")

    def fit(goods, data):
        formulas = {f"w{i}": f"wFood{i} ~ {terms}" for i in goods}
        return SingularSUR.from_formula(formulas, data, serial=ARMA(1, time="year")).fit()

    with pytest.warns(InconsistencyWarning):
        printed = fit("1234", data)
    # So it is at a maximum, if the search and the fit have moved the printed shares alike.
    assert_allclose(printed.ssr, printed.rank_V, rtol=1e-6)
    exact = data.eval("wFood4 = 1 - wFood1 - wFood2 - wFood3")
    part = fit("234", exact)
    assert printed.rank_V == part.rank_V == 96
    assert (abs(printed.params[part.params.index] - part.params) < part.bse).all()


@pytest.mark.parametrize("correction", [False, True])
def test_hac_sums_the_scores_of_a_row_and_orders_them_by_time(correction):
    data = shares(1, 30, 1)
    keywords = {"maxlags": 2, "use_correction": correction}
    timed = {"cov_type": "HAC", "cov_kwds": {**keywords, "time": "year"}}
    res, ordered = fitted(data, None, **timed), data.sort_values("year")
    x = ordered.assign(one=1)[["one", "pk", "pl"]].to_numpy()
    resid = res.resid.loc[ordered.index].to_numpy()
    # With the same regressors in each equation, the estimate is that of least squares.
    parts = np.einsum("te,tj->tej", resid, x @ np.linalg.inv(x.T @ x)).reshape(len(x), -1)
    weights = np.maximum(1 - abs(np.subtract.outer(range(30), range(30))) / 3, 0)
    expected = parts.T @ weights @ parts * (60 / 54 if correction else 1)
    in_order = fitted(ordered, None, cov_type="HAC", cov_kwds=keywords)
    updated = res.drop_obs(ordered.index[-2:])
    for own in (res, in_order, updated.add_obs(ordered[-2:])):
        assert_allclose(own.cov_params(), expected, rtol=0, atol=1e-9 * expected.max())


def test_hac_tells_of_gaps_and_takes_a_time_for_systems_alone():
    timed = {"cov_type": "HAC", "cov_kwds": {"maxlags": 2, "time": "year"}}
    with pytest.warns(ValueWarning, match="does not go in equal steps"):
        fitted(SERIES, None, **timed)
    with pytest.raises(TypeError, match="only for a system"):
        SingularGLS.from_formula("sk ~ pk", SERIES).fit(**timed)
