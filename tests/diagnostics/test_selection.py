"""add1, drop1 and stepwise, against fresh fits of each formula."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

from sm_singular import InconsistencyWarning, SingularGLS

from shared_data import r_data

N = 36
V = 0.5 ** np.abs(np.subtract.outer(np.arange(N), np.arange(N)))


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame(rng.standard_normal((N, 3)), columns=["x", "z", "w"])
    frame["g"] = list("abc") * (N // 3)
    errors = np.linalg.cholesky(V) @ rng.standard_normal(N)
    return frame.assign(y=1 + frame.x * (1 + 2 * (frame.g == "b")) + 0.3 * errors)


def fit(terms, data, V=V, **options):
    return smf.glm_singular(f"y ~ {terms}", data, V=V, **options).fit()


def assert_row(row, changed, small, large):
    fvalue, pvalue, df = large.compare_f_test(small)
    expected = [df, small.ssr - large.ssr, changed.df_resid, changed.ssr, changed.aic, changed.bic]
    assert_allclose(row.iloc[:-1].astype(float), [*expected, fvalue, pvalue], rtol=1e-9)


def test_drop1_keeps_marginality_and_equals_gls(data):
    table, large = fit("x * g + z", data).drop1(), smf.gls("y ~ x * g + z", data, sigma=V).fit()
    assert set(table.index) == {"<none>", "x:g", "z"}
    assert_allclose(table.aic["<none>"], large.aic)
    for term, rest in (("x:g", "x + g + z"), ("z", "x * g")):
        small = smf.gls(f"y ~ {rest}", data, sigma=V).fit()
        assert_row(table.loc[term], small, small, large)
    assert list(fit("x * g + z", data).drop1("g:x").index) == ["<none>", "x:g"]


def test_add1_keeps_marginality_and_sees_the_callers_names(data):
    def cube(values):
        return values**3

    outside = data.w * 2  # noqa: F841
    table = fit("x", data).add1(["x * g", "cube(z)", "outside", "u"], data={"u": data.z})
    assert set(table.index) == {"<none>", "g", "cube(z)", "outside", "u"}
    small = smf.gls("y ~ x", data, sigma=V).fit()
    for term, same in (("g", "g"), ("cube(z)", "I(z ** 3)"), ("outside", "w"), ("u", "z")):
        large = smf.gls(f"y ~ x + {same}", data, sigma=V).fit()
        assert_row(table.loc[term], large, small, large)


@pytest.mark.parametrize("criterion", ["aic", "bic", "aicc", "hqic"])
def test_stepwise_ends_at_the_true_model_with_its_path(data, criterion, method):
    start = smf.glm_singular("y ~ w", data, V=V).fit(method=method, use_t=False)
    best = start.stepwise("x * g", criterion)
    fresh = smf.glm_singular("y ~ x * g", data, V=V).fit(method=method, use_t=False)
    assert_series_equal(best.params, fresh.params, check_like=True)
    assert_series_equal(best.pvalues, fresh.pvalues, check_like=True)
    path = best.stepwise_path
    assert list(path.term[path.action == "add"]) == ["x", "g", "x:g"]
    assert list(path.term[path.action == "drop"]) == ["w"]
    assert path[criterion].is_monotonic_decreasing
    assert_allclose(path[criterion].iloc[-1], fresh.info_criteria(criterion))
    assert (best.method, start.stepwise_path) == (method, None)
    assert_allclose(best.predict(data[["x", "g"]]), fresh.fittedvalues)


def test_direction_and_keep(data):
    res = fit("x + w", data)
    assert "w" in res.stepwise("g + x:g", direction="forward").params
    assert "w" in res.stepwise("g + x:g", keep="w").params
    assert "add" not in set(res.stepwise("g + x:g", direction="backward").stepwise_path.action)


def test_array_models(data):
    X = sm.add_constant(data[["w"]])
    res = SingularGLS(data.y, X, V).fit()
    assert_frame_equal(res.add1(data[["x", "w", "z"]]), fit("w", data).add1("x + z"))
    assert_frame_equal(res.add1("x + z", data), fit("w", data).add1("x + z"))
    expected = fit("w", data).stepwise("x + z", "bic").params.to_numpy()
    assert_allclose(res.stepwise(data[["x", "z"]], "bic").params, expected)
    plain = SingularGLS(data.y.to_numpy(), X.to_numpy(), V).fit()
    assert list(plain.drop1().index) == ["<none>", "x1"]
    assert_allclose(plain.stepwise(data[["x", "z"]].to_numpy(), "bic").params, expected)


def test_a_term_that_the_exact_rows_need_is_reported(data):
    data = data.assign(y=1 + 0.01 * data.x + np.where(np.arange(N) < 4, 0, data.y))
    variances = 1.0 * (np.arange(N) >= 4)
    res = fit("x + z", data, variances)
    table = res.drop1()
    assert list(table.note) == ["", "contradicts the exact rows", "changes no degree of freedom"]
    assert (table.aic["x"], table.fvalue["x"], table.pvalue["x"]) == (np.inf, np.inf, 0)
    assert_allclose(table.aic["z"], res.aic)
    best = res.stepwise("w")
    assert list(best.params.index) == ["Intercept", "x"]
    assert list(best.stepwise_path.action) == ["start", "drop", "refused"]
    with pytest.warns(InconsistencyWarning):
        wrong = fit("1", data, variances, on_inconsistent="project")
    assert wrong.add1("x").note["x"] == "needed by the exact rows"
    assert list(wrong.stepwise("z + x + w").params.index) == ["Intercept", "x"]


def test_aliased_terms_go_and_saturated_models_are_passed_over(data):
    res = fit("x + I(2 * x)", data)
    assert list(res.drop1().df.iloc[1:]) == [0, 0]
    assert res.stepwise().estimable.all()
    data = data.assign(row=np.arange(N))
    assert fit("x", data).add1("C(row)").note.iloc[1] == "leaves no degree of freedom"
    assert list(fit("x", data).stepwise("C(row)").params.index) == ["Intercept", "x"]
    exact = fit("x + z + w", data.assign(y=0.1 + 0.7 * data.z))
    assert list(exact.stepwise().params.index) == ["Intercept", "z"]


def test_constraints_last_through_the_search(data):
    res = smf.glm_singular("y ~ x + z + w", data, V=V).fit_constrained("z = 0.1")
    assert res.drop1().note["z"] == "contradicts the exact rows"
    best = res.stepwise("g + x:g")
    fresh = smf.glm_singular(best.model.formula, data, V=V).fit_constrained("z = 0.1")
    assert_series_equal(best.params, fresh.params, check_like=True)


def test_hald_cement_reaches_the_best_subset_of_three():
    cement = r_data("MASS", "cement")  # of Woods, Steinour and Starke (1932)
    best = fit("1", cement, None).stepwise("x1 + x2 + x3 + x4")
    assert list(best.stepwise_path.term) == ["", "x4", "x1", "x2"]
    assert_allclose(best.aic, smf.ols("y ~ x1 + x2 + x4", cement).fit().aic)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.stepwise(criterion="cp"), "criterion is 'cp'"),
        (lambda res: res.stepwise(direction="up"), "direction is 'up'"),
        (lambda res: res.stepwise("z", keep="z"), "which the model lacks"),
        (lambda res: res.drop1("xx"), "'xx'"),
        (lambda res: res.add1("x"), "at least one new term"),
        (lambda res: res.add1([]), "at least one new term"),
    ],
)
def test_bad_input_is_named(data, call, message):
    with pytest.raises(ValueError, match=message):
        call(fit("x", data))


def test_a_position_is_no_term(data):
    with pytest.raises(LookupError, match="terms names 1, which is none of the terms"):
        fit("x + g", data).drop1(1)
