"""Theorem 4.2 against rational arithmetic, in any units, and at its edges."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from inference_cases import frame, rao, same, shares, solved
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multitest import multipletests

from sm_singular import (
    InconsistencyWarning,
    InconsistentModelError,
    NotEstimableError,
    SingularGLS,
    glm_singular,
)

import oracle
from problems import assert_close, assert_matches, problem

SEEDS = 50


def hypothesis(seed, X, truth):
    """Return estimable rows, often redundant, and values that are attainable half the time."""
    rng = np.random.default_rng(seed)
    L = (rng.integers(-1, 2, (rng.integers(1, 5), len(X))) @ X).astype(int)
    q = oracle.exact(rng.integers(-9, 10, len(L)))
    if seed % 4 < 2:
        step = truth.exact.cov @ oracle.exact(rng.integers(-3, 4, X.shape[1]))
        q = oracle.exact(L) @ (truth.exact.params + step)
    return L, q


def test_f_tests_follow_the_theorem_in_any_units(method):
    seen = set()
    for seed in range(SEEDS):
        y, X, V, truth = solved(seed)
        L, q = hypothesis(seed, X, truth)
        ssq, df = rao(truth, L, q)
        seen.add((ssq == np.inf, df == 0, df == len(L)))
        rng = np.random.default_rng(seed)
        for reach in (0, 20):
            r, c, h = (2.0 ** rng.integers(-reach, reach + 1, n) for n in (*X.shape, len(L)))
            res = SingularGLS(y * r, X * r[:, None] * c, V * np.outer(r, r)).fit(method)
            scaled = L * c * h[:, None], q.astype(float) * h
            total, df_total = res.restricted_ssr(scaled)
            assert df_total == truth.df_resid + df
            test = res.f_test(scaled)
            assert test.df_num == df
            if ssq == np.inf:
                assert (total, test.fvalue, test.pvalue) == (np.inf, np.inf, 0)
                assert res.wald_test(scaled, use_f=False).pvalue == 0
                continue
            assert_close(total, truth.ssr + ssq, 1e-7)
            if df == 0 or truth.df_resid == 0:
                assert np.isnan([test.fvalue, test.pvalue]).all()
            elif truth.ssr:
                fvalue = ssq / df / (truth.ssr / truth.df_resid)
                assert_close(test.fvalue, fvalue, 1e-6)
                assert_close(test.pvalue, stats.f.sf(fvalue, df, truth.df_resid), 1e-6)
    assert len(seen) >= 5


def test_t_tests_and_scheffe_intervals_follow_the_theorem():
    for seed in range(SEEDS):
        y, X, V, truth = solved(seed)
        res = SingularGLS(y, X, V).fit()
        if not truth.ssr:
            continue
        L, q = hypothesis(seed, X, truth)
        scale, df = truth.ssr / truth.df_resid, rao(truth, L, q)[1]
        test = res.t_test((L, q.astype(float)))
        for i, ratio in enumerate(np.ravel(test.tvalue)):
            ssq, rank = rao(truth, L[[i]], q[[i]])
            if rank:
                assert_close(ratio**2, ssq / scale, 1e-7)
            else:
                assert np.isinf(ratio) if ssq else np.isnan(ratio)
        variances = (L @ truth.exact.cov @ L.T).diagonal().astype(float) * scale
        half = np.sqrt(variances * df * stats.f.isf(0.1, max(df, 1), truth.df_resid))
        ends = (L @ truth.params)[:, None] + np.outer(half, [-1, 1])
        assert_close(res.conf_int_simultaneous(L, 0.1), ends, 1e-7)


@pytest.mark.parametrize("hasconst", [None, False])
def test_the_overall_test_compares_with_a_constant_mean(hasconst):
    for seed in range(SEEDS):
        y, X, V, truth = solved(seed)
        ones = np.ones((len(y), 1))
        constant = hasconst is None and oracle.rank(np.hstack([X, ones])) == truth.rank_exog
        L = X - X[0] * constant
        ssq, df = rao(truth, L, np.zeros(len(L)))
        # Mixing the columns makes any constant implicit.
        mixed = X @ np.tri(X.shape[1]) if seed % 3 == 0 else X
        res = SingularGLS(y, mixed, V, hasconst=hasconst).fit()
        assert (res.k_constant, res.df_model) == (constant, df)
        if ssq == np.inf:
            assert (res.fvalue, res.f_pvalue) == (np.inf, 0)
        elif df and truth.ssr:
            assert_close(res.fvalue, ssq / df / (truth.ssr / truth.df_resid), 1e-7)
        elif not df or not truth.df_resid:
            assert np.isnan([res.fvalue, res.f_pvalue]).all()


def test_a_constant_that_is_only_claimed():
    data = frame()
    ours, theirs = (
        kind(data["y"], data[["x", "v"]], hasconst=True) for kind in (SingularGLS, sm.OLS)
    )
    for name in ("fvalue", "f_pvalue", "df_model", "rsquared", "rsquared_adj"):
        same(getattr(ours.fit(), name), getattr(theirs.fit(), name))
    assert np.isnan(ours.fit(cov_type="HC1").fvalue)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3"])
@pytest.mark.filterwarnings("ignore:.*reference level")
def test_extreme_units_keep_every_restriction(cov_type):
    data = frame()
    fits = [
        glm_singular("y ~ a * x + z", data.assign(x=data["x"] * unit)).fit(cov_type=cov_type)
        for unit in (1, 1e12, 1e-12)
    ]
    for res in fits[1:]:
        same(res.fvalue, fits[0].fvalue)
        same(res.wald_test_terms().table, fits[0].wald_test_terms().table)
        given = res.f_test("x, z", cov_p=2 * res.cov_params())
        same(2 * given.fvalue, fits[0].f_test("x, z").fvalue)


def test_rows_that_agree_to_nine_digits_are_still_distinct():
    years, y = np.arange(1990.0, 2020), frame(30)["y"].to_numpy()
    raw, centred = (np.vander(t, 4) for t in (years, years - 2005))
    expected = sm.OLS(y, centred).fit().f_test(np.eye(4))
    for rows in (raw[:4], raw[:6]):
        test = SingularGLS(y, raw).fit().f_test(rows)
        assert test.df_num == 4
        same(test.fvalue, expected.fvalue, 1e-4)
    typed = np.array([[0, 0, 1, 1 / 3], [0, 0, 1, 0.3333333333]])
    assert SingularGLS(y, centred).fit().f_test(typed).df_num == 1


def test_what_is_not_estimable_is_refused_by_name():
    res = glm_singular("y ~ x + z + I(x + z) + v", frame()).fit()
    for call in (
        res.t_test,
        res.f_test,
        res.wald_test,
        res.restricted_ssr,
        res.conf_int_simultaneous,
    ):
        with pytest.raises(NotEstimableError, match=r"'x \+ 2\*z' cannot be estimated"):
            call("v, x + 2 * z")
    same(
        res.t_test("x - z").tvalue,
        glm_singular("y ~ x + z + v", frame()).fit().t_test("x - z").tvalue,
    )
    absent = [False, True, True, True, False]
    for values in (res.tvalues, res.pvalues, res.conf_int()[0]):
        assert values.isna().tolist() == absent


def test_an_exact_zero_has_no_infinite_t(method):
    # The exact rows give an intercept of zero up to rounding, and a slope of three.
    x = np.array([0.1, 0.7, 1, 2, 3, 4])
    X = np.column_stack([np.ones(6), x, [0, 0, 1, -1, 2, 0]])
    y = 3 * x + [0, 0, 0.3, -0.1, 0.2, 0.4]
    res = SingularGLS(y, X, [0, 0, 1, 1, 1, 1]).fit(method)
    assert np.isnan([res.tvalues[0], res.pvalues[0], res.t_test("x1 = 3").pvalue]).all()
    assert (res.tvalues[1], res.pvalues[1]) == (np.inf, 0)
    assert res.t_test("x1 = 3.00001").tvalue == -np.inf
    same(res.conf_int()[1], [3, 3])


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1", "HC3", "fixed scale"])
@pytest.mark.parametrize("n", [3, 8])
@pytest.mark.parametrize("level", [0.0, 0.1])
def test_saturated_and_perfect_fits_are_silent(cov_type, n, level):
    data = frame().iloc[:n].assign(y=lambda d: level * (1 + d["x"]), v=np.arange(n))
    res = glm_singular("y ~ x + z", data, V="v").fit(cov_type=cov_type)
    small = glm_singular("y ~ x", data, V="v").fit()
    for read in (res.conf_int, res.wald_test_terms, res.cov_params):
        read()
    res.get_prediction(data).summary_frame()
    assert len(res.resid_pearson) == len(res.HC2_se) * n // 3
    if cov_type == "fixed scale":
        same(res.pvalues["z"], 1)
        return
    void = [res.pvalues["z"], res.f_test("z").pvalue, res.compare_lm_test(small)[1]]
    assert np.isnan(void).all()
    if n > 3 and level:
        assert res.pvalues["x"] < 1e-20
        assert res.f_pvalue < 1e-20


def test_exact_relations_decide_without_residual_df():
    res = SingularGLS([2.0, 5.0], [[1, 0], [1, 1]], [0, 1]).fit()
    assert res.pvalues[0] == res.f_test("const = 1").pvalue == res.t_test("const").pvalue == 0
    same(res.conf_int(), [[2, 2], [np.nan, np.nan]])


@pytest.mark.filterwarnings("ignore:.*reference level")
def test_terms_with_an_empty_cell_test_what_they_can():
    data = frame().query("not (a == 'r' and b == 'v')")
    res, additive = (glm_singular(f, data, V="v").fit() for f in ("y ~ a * b", "y ~ a + b"))
    table = res.wald_test_terms().table
    assert table["df_constraint"].tolist() == [1, 2, 1, 1]
    same(table.loc["a:b"].iloc[:3], res.compare_f_test(additive))
    confounded = glm_singular("y ~ x + I(2 * x)", data).fit().wald_test_terms(combine_terms=["x"])
    assert confounded.df_constraints.tolist() == [1, 0, 0, 1]
    assert np.isnan(confounded.pvalues).tolist() == [False, True, True, False]


def test_pairs_that_cannot_be_tested_do_not_count():
    data = frame().assign(a=lambda d: pd.Categorical(d["a"], list("pqrs")))
    found = glm_singular("y ~ a + x", data).fit().t_test_pairwise("a").result_frame
    expected = sm.OLS.from_formula("y ~ a + x", frame()).fit().t_test_pairwise("a").result_frame
    same(found.loc[expected.index], expected)
    assert found.drop(expected.index).iloc[:, :-1].isna().all(axis=None)
    res = glm_singular("y ~ a + x", frame()).fit_constrained("a[T.q] = 0")
    found = res.t_test_pairwise("a", "holm").result_frame
    same(found["pvalue-holm"], [np.nan, *multipletests(found["P>|t|"][1:], method="holm")[1]])
    with pytest.raises(NotEstimableError, match="No difference"):
        glm_singular("y ~ b + C(b)", frame()).fit().t_test_pairwise("b")
    with pytest.raises(ValueError, match="'x' is not a categorical main effect"):
        res.t_test_pairwise("x")


def test_labels_of_covariances_and_intervals():
    res = glm_singular("y ~ x + z", frame()).fit()
    cov = res.cov_params()
    pd.testing.assert_frame_equal(res.cov_params(column=["z", "x"]), cov.iloc[[2, 1], [2, 1]])
    pd.testing.assert_frame_equal(res.conf_int(cols=[2]), res.conf_int().iloc[[2]])
    L = pd.DataFrame({"z": [1, 1], "x": [1, -1]}, ["sum", "gap"])
    pd.testing.assert_frame_equal(res.cov_params(L), L @ cov.loc[L.columns, L.columns] @ L.T)
    assert res.conf_int_simultaneous(L).index.tolist() == ["sum", "gap"]
    same(res.conf_int_simultaneous("x"), res.conf_int(cols=["x"]))
    with pytest.raises(ValueError, match="alpha is 95"):
        res.conf_int(95)


def test_constraints_are_exact_rows(method):
    for seed in range(SEEDS // 2):
        y, X, V = problem(seed)
        rng = np.random.default_rng(seed)
        R = rng.integers(-2, 3, (rng.integers(1, 3), X.shape[1]))
        c = R @ rng.integers(-3, 4, X.shape[1])
        stacked = np.vstack([X, R])
        truth = oracle.fit(np.append(y, c), stacked, np.pad(V, (0, len(R))))
        model = SingularGLS(y, X, V, on_inconsistent="raise")
        if not truth.consistent:
            with pytest.raises(InconsistentModelError):
                model.fit_constrained((R, c), method=method)
            continue
        res = model.fit_constrained((R, c), method=method)
        assert_matches(res, truth)
        assert res.nobs == len(y)
        assert np.isnan(res.f_test((R, c)).fvalue)
        ssq, df = rao(truth, X - X[0] * res.k_constant, np.zeros(len(X)))
        assert res.df_model == df
        if truth.ssr and df:
            same(res.fvalue, ssq / df / res.scale, 1e-7)


def test_constraints_hold_exactly_on_printed_data(method):
    data, V = shares()
    data["y"] = data["y"].round(3)
    equal = "eq[b]:x = -3 * eq[c]:x, eq[a] = 0.5"
    with pytest.warns(InconsistencyWarning):
        res = glm_singular("y ~ 0 + eq + eq:x", data, V=V).fit_constrained(equal, method=method)
    b = res.params
    assert abs(b["eq[b]:x"] + 3 * b["eq[c]:x"]) < 1e-15
    assert abs(b["eq[a]"] - 0.5) < 1e-15
    assert res.bse["eq[a]"] == 0
    assert np.isnan(res.f_test(equal).fvalue)
    # Adding up holds to the printed digits, and a clear breach of it is still seen.
    assert np.isnan(res.t_test("eq[a] + eq[b] + eq[c] = 1").pvalue)
    assert res.t_test("eq[a] + eq[b] + eq[c] = 1.01").pvalue == 0
    assert res.t_test("eq[a] = 0.50001").pvalue == 0
    assert res.f_test("eq[a] + eq[b] = 0.80001, eq[b] = 0.3").pvalue == 0
    with pytest.warns(InconsistencyWarning):
        res = res.model.fit_constrained("eq[c]:x = 0, eq[a] = eq[b]", method=method)
    assert np.isnan([res.pvalues["eq[c]:x"], res.f_test("eq[c]:x, eq[a] = eq[b]").pvalue]).all()


def test_the_likelihood_is_the_singular_normal_density():
    data, V = shares(5)
    res = glm_singular("y ~ 0 + eq + eq:x", data, V=V).fit()
    for scale, ours in ((res.ssr / 10, res.llf), (2.0, res.model.loglike(res.params, 2.0))):
        same(ours, stats.multivariate_normal(res.fittedvalues, scale * V, True).logpdf(data["y"]))
    same(res.model.loglike(res.params), res.llf)
    assert res.model.loglike(res.params + 0.01) == -np.inf
    for name in ("pinv_wexog", "cholsigmainv"):
        with pytest.raises(NotImplementedError, match="exact rows"):
            getattr(res.model, name)


def test_an_almost_exact_row_leaves_no_rounding_in_the_residuals():
    data = frame()
    for variance in (1e-20, 1e-32, 1e-60):
        fits = [
            glm_singular("y ~ x + z", data, V=[first] + [1] * 35).fit() for first in (variance, 0)
        ]
        assert_close(fits[0].wresid, fits[1].wresid)
        assert_close(fits[0].HC0_se, fits[1].HC0_se)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_a_contrast_of_means_loses_no_digits_to_an_offset(cov_type):
    # Whole numbers, so that adding the offset rounds nothing.
    y = np.random.default_rng(0).integers(0, 9, 21).astype(float)
    X = np.eye(3)[np.arange(21) % 3]
    plain, shifted = (SingularGLS(y + c, X).fit(cov_type=cov_type) for c in (0, 2.0**40))
    contrast = [[1, -1, 0]]
    assert_allclose(shifted.t_test(contrast).effect, plain.t_test(contrast).effect, rtol=1e-12)
    assert_allclose(
        shifted.conf_int_simultaneous(contrast).mean(), plain.t_test(contrast).effect, rtol=1e-12
    )
