"""Comparisons of fits and analyses of variance, against statsmodels and real refits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from inference_cases import INTERCEPT, correlated, frame, same, shares, solved
from scipy import stats
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from sm_singular import (
    InconsistencyWarning,
    NotEstimableError,
    PartiallyVariantGLS,
    SingularGLS,
    anova_lm,
    glm_singular,
)

import oracle
from problems import assert_close

SEEDS = 40
DATA = frame()
EMPTY_CELL = DATA.query("not (a == 'r' and b == 'v')")
FORMULA = "y ~ a * b + x"


def fit(formula, data=DATA, **keywords):
    return glm_singular(formula, data, **keywords).fit()


def test_comparisons_follow_the_oracle():
    for seed in range(SEEDS):
        y, X, V, full = solved(seed)
        inner = X @ np.random.default_rng(seed).integers(
            -1, 2, (X.shape[1], max(X.shape[1] - 1, 1))
        )
        small = oracle.fit(y, inner, V)
        res, model = SingularGLS(y, X, V).fit(), SingularGLS(y, inner, V, on_inconsistent="project")
        if not small.consistent:
            with pytest.warns(InconsistencyWarning):
                restricted = model.fit()
            for test in (res.compare_f_test, res.compare_lr_test, res.compare_lm_test):
                assert test(restricted)[:2] == (np.inf, 0)
            continue
        restricted, df = model.fit(), small.df_resid - full.df_resid
        found = res.compare_f_test(restricted)
        assert found[2] == df
        if df and full.ssr:
            assert_close(found[0], (small.ssr / full.ssr - 1) * full.df_resid / df)
            assert_close(res.compare_lr_test(restricted)[0], 2 * (res.llf - restricted.llf))
            assert_close(
                res.compare_lm_test(restricted)[0], full.rank_V * (1 - full.ssr / small.ssr)
            )
        elif not df:
            assert np.isnan(found[:2]).all()


def test_constraints_nest():
    model = glm_singular("y ~ x + z + v", DATA, V=correlated(36))
    free, one, two = model.fit(), *map(model.fit_constrained, ("x = 1", "x = 1, z = v"))
    for full, text in ((free, "x = 1, z = v"), (one, "z = v")):
        test = full.f_test(text)
        same(full.compare_f_test(two), [test.fvalue, test.pvalue, test.df_num])
    for other in (model.fit_constrained("x = 2, z = v"), fit("y ~ z", V=correlated(36)), free):
        with pytest.raises(ValueError, match="not nested"):
            one.compare_f_test(other)


def test_printed_shares_compare_as_they_test():
    data, V = shares()
    data["y"] = data["y"].round(3)
    with pytest.warns(InconsistencyWarning):
        full, small = (fit(f"y ~ 0 + eq + eq:{x}", data, V=V) for x in ("(x + z)", "x"))
    test = full.f_test("eq[a]:z, eq[b]:z, eq[c]:z")
    assert test.df_num == 2
    same(full.compare_f_test(small), [test.fvalue, test.pvalue, 2], 1e-2)


@pytest.mark.filterwarnings("ignore::sm_singular.InconsistencyWarning")
@pytest.mark.parametrize("exact", [4, 5, 8])
def test_rounding_of_a_few_exact_rows_is_no_contradiction(exact):
    v = np.arange(30) >= exact
    for seed in range(8):
        x, z, e = np.random.default_rng(seed).normal(size=(3, 30))
        X = np.column_stack([np.ones(30), x, z])
        for slope, expected in ((0.0, np.nan), (0.5, 0.0)):
            y = (1 + 2 * x + slope * z + v * e).round(3)
            full = SingularGLS(y, X, v).fit()
            small = SingularGLS(y, X[:, :2], v, on_inconsistent="project").fit()
            found = [full.compare_f_test(small)[1], full.f_test("x2").pvalue, full.pvalues[2]]
            np.testing.assert_array_equal(found, expected)


def test_other_fits_are_checked():
    V = correlated(36)
    res = fit("y ~ x + z", V=V)
    expected = res.compare_f_test(fit("y ~ x", V=V))
    same(res.compare_f_test(sm.GLS.from_formula("y ~ I(2 * x + 1)", DATA, sigma=V).fit()), expected)
    for other, reason in (
        (fit("y ~ v", V=V), "not nested"),
        (fit("y ~ x + z + v", V=V), "Swap"),
        (fit("y ~ x", V=2 * V), "different V"),
        (fit("y ~ x", V=V.diagonal()), "different V"),
        (sm.OLS.from_formula("y ~ x", DATA).fit(), "different V"),
        (sm.GLSAR(DATA["y"], DATA["x"], rho=0.5).fit(), "not the least squares fit"),
        (fit("v ~ x", V=V), "different responses"),
        (fit("y ~ x", DATA[1:], V=V[1:, 1:]), "different rows"),
    ):
        with pytest.raises(ValueError, match=reason):
            res.compare_f_test(other)
    with pytest.raises(TypeError, match="cannot be compared with a PartiallyVariant"):
        res.compare_f_test(PartiallyVariantGLS.from_formula("y ~ 0 + x", DATA, "z", "a").fit())
    res.remove_data()
    same(res.compare_f_test(fit("y ~ x", V=V)), expected)
    for other, reason in ((fit("y ~ v", V=V), "lacks 'v'"), (fit("y ~ x"), "different V")):
        with pytest.raises(ValueError, match=reason):
            res.compare_f_test(other)


@pytest.mark.parametrize("options", [{}, {"demean": False}, {"use_lr": True}])
def test_robust_score_tests(options):
    def test(kind, cov_type, **keywords):
        full, small = (kind.from_formula(f, DATA, weights=DATA["v"]) for f in (FORMULA, "y ~ a"))
        full = full.fit(cov_type=cov_type, cov_kwds=keywords)
        return full.compare_lm_test(small.fit()._results, **options)

    same(test(SingularGLS, "HAC", maxlags=2), test(sm.WLS, "HAC", maxlags=2))
    same(test(SingularGLS, "HC1"), test(sm.WLS, "HC1"))
    # Clusters of one row are HC. statsmodels' own cluster statistic is n times too small.
    same(test(SingularGLS, "cluster", groups=np.arange(36)), test(sm.WLS, "HC1"))
    with pytest.warns(InvalidTestWarning):
        glm_singular("y ~ x", DATA).fit(cov_type="HC1").compare_f_test(fit("y ~ 1"))


@pytest.mark.parametrize("typ", [1, 2, 3])
@pytest.mark.filterwarnings("ignore:.*reference level")
def test_regular_tables_equal_statsmodels(typ):
    V = correlated(36)
    res, gls = fit(FORMULA, V=V), sm.GLS.from_formula(FORMULA, DATA, sigma=V)
    # Its table of type 1 is right only if the fit has whitened effects, which this supplies.
    theirs = gls.fit(method="qr")
    theirs._results.effects = gls.effects
    expected = sm.stats.anova_lm(theirs, typ=typ)
    for table in (anova_lm(res, typ=typ), sm.stats.anova_lm(res, typ=typ)):
        pd.testing.assert_frame_equal(
            table.rename(INTERCEPT), expected.rename(INTERCEPT), rtol=1e-9
        )
    if typ > 1:
        expected = sm.stats.anova_lm(
            sm.OLS.from_formula(FORMULA, DATA).fit(), typ=typ, robust="hc3"
        )
        for table in (anova_lm, sm.stats.anova_lm):
            same(table(fit(FORMULA), typ=typ, robust="hc3").iloc[:, 1:], expected.iloc[:, 1:])


def by_refits(res, V, typ):
    """Return each term's sum of squares and df from two fits of some of the columns."""
    design, X = res._sample.design, res.model.exog
    names, lines = list(design.terms), {}

    def without(gone):
        kept = [j for name in names if name not in gone for j in design.terms[name]]
        other = SingularGLS(res.model.endog, X[:, kept], V).fit()
        return np.array([other.ssr, other.df_resid])

    for i, name in enumerate(names[1:], 1):
        larger = [other for other in names if design.factors[name] < design.factors[other]]
        absent = {1: names[i + 1 :], 2: larger, 3: []}[typ]
        lines[name] = without([name, *absent]) - without(absent)
    return pd.DataFrame(lines, ["sum_sq", "df"]).T


@pytest.mark.parametrize("typ", [1, 2, 3])
@pytest.mark.parametrize("formula", [FORMULA, "y ~ C(a, Sum) * C(b, Sum)", "y ~ x + a + I(2 * x)"])
@pytest.mark.filterwarnings("ignore:.*reference level")
def test_collinear_tables_equal_refits_or_are_refused(formula, typ):
    V = np.append(0, EMPTY_CELL["v"][1:])
    res = fit(formula, EMPTY_CELL, V=V)
    table, expected = anova_lm(res, typ=typ), by_refits(res, V, typ)
    assert_close(table.loc[expected.index, ["sum_sq", "df"]], expected)
    same(table["F"][:-1], (table["sum_sq"] / table["df"] / res.scale)[:-1])
    same(table["PR(>F)"], stats.f.sf(table["F"], table["df"], res.df_resid))
    with pytest.raises(NotEstimableError, match=r"Use sm_singular\.anova_lm"):
        sm.stats.anova_lm(res, typ=typ)


@pytest.mark.parametrize("typ", [1, 2, 3])
@pytest.mark.filterwarnings("ignore:.*reference level")
def test_exact_relations_in_statsmodels_tables(typ):
    # Centred errors fix the mean, and leave every other column its degree of freedom.
    V = np.eye(36) - 1 / 36
    res = fit(FORMULA, V=V)
    theirs = sm.stats.anova_lm(res, typ=typ).rename(INTERCEPT)
    pd.testing.assert_frame_equal(theirs, anova_lm(res, typ=typ))
    tied = res.model.fit_constrained("a[T.q] = a[T.r]")
    with pytest.raises(NotEstimableError, match="leave 5 for the 6 columns"):
        sm.stats.anova_lm(tied, typ=typ)
    assert anova_lm(tied, typ=typ).loc["a", "df"] == 1


def test_models_that_exact_relations_rule_out():
    res = glm_singular("y ~ x + z + v", DATA).fit_constrained("z = 1")
    table = anova_lm(res, test="Chisq")
    same(table["sum_sq"][:2], [np.nan, np.inf])
    same(table["PR(>Chisq)"][:3], [np.nan, 0, res.wald_test("v", use_f=False).pvalue])


def test_tables_of_nested_fits():
    fits = [fit(f, EMPTY_CELL, V="v") for f in ("y ~ 1", "y ~ b", "y ~ b + a", "y ~ b * a")]
    table = anova_lm(*fits)
    same(table.iloc[1:, 2:], anova_lm(fits[-1]).iloc[:-1, [0, 1, 3, 4]])
    pd.testing.assert_frame_equal(anova_lm(*fits[2:]), sm.stats.anova_lm(*fits[2:]))
    with pytest.raises(ValueError, match="Swap"):
        anova_lm(*fits[::-1])


def test_a_design_without_a_formula_has_a_term_for_each_column():
    res = SingularGLS(DATA["y"], sm.add_constant(DATA[["x", "z"]])).fit()
    pd.testing.assert_frame_equal(anova_lm(res), anova_lm(fit("y ~ x + z")))
