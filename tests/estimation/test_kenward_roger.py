"""Kenward and Roger's adjustment, against exact tests and the formulas written out."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from estimation_cases import WRITTEN, fit, gappy, panel, written_deviance
from numpy.testing import assert_allclose
from scipy import stats

from sm_singular import (
    ARMA,
    Components,
    Exchangeable,
    Grouped,
    Parameter,
    Parametric,
    SingularGLS,
    Unstructured,
    Variances,
    anova_lm,
    glm_singular,
)
from sm_singular.inference.estimated import _matching_f
from sm_singular.saving import persistence

KR = {"ddf": "kenward-roger"}


def numbers(test):
    return [test.fvalue, test.df_denom, test.pvalue]


# Exact tests.


@pytest.mark.parametrize(("levels", "plots"), [(3, 12), (3, 6), (2, 4)])
def test_a_balanced_split_plot_has_its_exact_tests(levels, plots):
    data = panel(plots, 4, seed=2).assign(a=lambda d: d.g % levels)
    data["y"] += 2 * np.cos(data.g**2)
    res = fit(data, Grouped("g"), "y ~ C(a, Sum) * C(t, Sum)", **KR)
    plain = anova_lm(glm_singular("y ~ C(a) + C(t) + C(a):C(t) + C(g)", data).fit())
    plain = plain.loc[["C(a)", "C(t)", "C(a):C(t)", "C(g)", "Residual"]]
    errors = plain.iloc[[3, 4, 4]]
    expected = plain.mean_sq.to_numpy()[:3] / errors.mean_sq
    for typ in (1, 2, 3):
        table = anova_lm(res, typ=typ).iloc[-4:-1]
        assert_allclose(table.F, expected, rtol=1e-4)
        assert_allclose(table.df_denom, errors.df, rtol=1e-4)


@pytest.mark.parametrize("groups", [12, 7, 6, 5])
def test_hotelling(groups):
    data = panel(groups, 4)
    res = fit(data, Unstructured("t", "g"), "y ~ 0 + C(t)", **KR)
    wide = data.y.to_numpy().reshape(groups, 4)
    for contrasts in (np.eye(4), np.diff(np.eye(4), axis=0)):
        values, rank = wide @ contrasts.T, len(contrasts)
        square = groups * values.mean(0) @ np.linalg.solve(np.cov(values.T), values.mean(0))
        df = groups - rank
        exact = square * df / (rank * (groups - 1))
        expected = [exact, df, stats.f.sf(exact, rank, df)]
        assert_allclose(numbers(res.f_test(contrasts)), expected, rtol=2e-4)
        assert_allclose(res.wald_test(contrasts, use_f=False).statistic, square, rtol=2e-4)
    half = np.diff(res.conf_int_simultaneous(contrasts))[:, 0] / 2
    bound = stats.f.isf(0.05, rank, df) * rank * (groups - 1) / df
    assert_allclose(half, np.sqrt(bound * values.var(0, ddof=1) / groups), rtol=5e-4)


@pytest.mark.parametrize("rank", [1, 2, 3, 9])
def test_the_df_fall_steadily_as_the_estimate_gets_worse(rank):
    for ratio in np.linspace(0, rank, 7) if rank > 1 else [1.0]:
        found = np.array([_matching_f(ratio * a, a, rank) for a in np.geomspace(0.05, 40, 2000)])
        changes = np.diff(np.log(found[found[:, 0] > 1]), axis=0)
        assert (changes[:, 0] < 0).all() and np.abs(changes).max() < 0.05
        assert (found[~np.isnan(found)] > 0).all()


# The formulas of the paper.


def textbook(y, X, written, at):
    """Return the adjusted covariance, and a function from L to F, its df and its p-value."""
    shifts = np.diag(5e-4 * np.maximum(np.abs(at), 0.1))

    def bend(a, b):
        corners = ((i * j, at + i * a + j * b) for i in (1, -1) for j in (1, -1))
        total = sum(sign * written_deviance(y, X, written(*where)) for sign, where in corners)
        return total / (4 * a.sum() * b.sum())

    W = 2 * np.linalg.inv([[bend(a, b) for a in shifts] for b in shifts])
    inverse = np.linalg.inv(written(*at))
    slopes = [(written(*at + h) - written(*at - h)) / (2 * h.sum()) for h in shifts]
    phi = np.linalg.inv(X.T @ inverse @ X)
    half = np.array([slope @ inverse @ X for slope in slopes])
    P = -X.T @ inverse @ half
    Q = np.einsum("ina,jnb->ijab", half, inverse @ half)
    middle = np.einsum("ij,ijab->ab", W, Q - np.einsum("iab,bc,jcd->ijad", P, phi, P))
    adjusted, beta = phi + 2 * phi @ middle @ phi, phi @ X.T @ inverse @ y

    def test(L):
        q, parts = len(L), L.T @ np.linalg.solve(L @ phi @ L.T, L) @ phi @ P @ phi
        A1 = np.einsum("ij,iaa,jbb", W, parts, parts)
        A2 = np.einsum("ij,iab,jba", W, parts, parts)
        B, g = (A1 + 6 * A2) / (2 * q), ((q + 1) * A1 - (q + 4) * A2) / ((q + 2) * A2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        mean, variance = 1 / (1 - A2 / q), 2 / q * (1 + c1 * B) / (1 - c2 * B) ** 2 / (1 - c3 * B)
        m = 4 + (q + 2) / (q * variance / (2 * mean**2) - 1)
        F = L @ beta @ np.linalg.solve(L @ adjusted @ L.T, L @ beta) / q * m / (mean * (m - 2))
        return [F, m, stats.f.sf(F, q, m)]

    return adjusted, test


@cache
def beside_textbook(name, formula="y ~ z + arm"):
    data, (V, written, has_scale) = gappy(), WRITTEN[name]
    res = fit(data, V, formula, **KR)
    at = np.append(res.V_params, [res.scale] * has_scale)
    return res, *textbook(res.model.endog, res.model.exog, lambda *v: written(data, *v), at)


@pytest.mark.parametrize("name", WRITTEN)
@pytest.mark.usefixtures("no_survey")
def test_each_family_has_the_formulas_of_the_paper(name):
    res, adjusted, test = beside_textbook(name)
    plain = res.normalized_cov_params.to_numpy() * res.scale
    assert_allclose(
        res.cov_params() - plain, adjusted - plain, atol=2e-4 * (adjusted - plain).max()
    )
    assert_allclose(res.df_coef, [test(row[None])[1] for row in np.eye(3)], rtol=2e-4)
    assert_allclose(numbers(res.f_test(np.eye(3)[1:])), test(np.eye(3)[1:]), rtol=2e-4)


def test_every_test_and_interval_has_the_adjustment():
    res, adjusted, test = beside_textbook("product", "y ~ z + C(t)")
    close, unit = {"rtol": 3e-4}, np.eye(5)
    errors, of_t = np.sqrt(adjusted.diagonal()), test(unit[1:4])
    df = np.array([test(row[None])[1] for row in unit])
    assert_allclose(res.bse, errors, rtol=1e-5)
    assert_allclose(res.cov_params(unit[1:]), adjusted[1:, 1:], rtol=1e-4, atol=1e-6)
    assert_allclose(res.pvalues, 2 * stats.t.sf(np.abs(res.params / errors), df), **close)
    assert_allclose(res.conf_int()[1] - res.params, stats.t.isf(0.025, df) * errors, **close)
    assert_allclose(res.t_test(unit).pvalue, res.pvalues)
    assert_allclose([res.fvalue, res.f_pvalue], test(unit[1:])[::2], **close)
    redundant = np.vstack([unit[1:4] * [[1e6], [1], [1e-6]], unit[1] + unit[2]])
    assert_allclose(numbers(res.f_test(redundant)), of_t, **close)
    terms = res.wald_test_terms().table.loc["C(t)", ["statistic", "df_denom", "pvalue"]]
    assert_allclose(terms.astype(float), of_t, **close)
    for typ in (2, 3):
        assert_allclose(
            anova_lm(res, typ=typ).loc["C(t)", ["F", "df_denom", "PR(>F)"]], of_t, **close
        )
    # In sequence, a term's hypothesis is its rows of the information's Cholesky factor.
    rows = np.linalg.cholesky(np.linalg.inv(res.normalized_cov_params)).T[1:4]
    assert_allclose(anova_lm(res).loc["C(t)", ["F", "df_denom", "PR(>F)"]], test(rows), **close)
    smaller = res.drop_regressors("C(t)")
    assert_allclose(res.compare_f_test(smaller)[:2], of_t[::2], **close)
    assert_allclose(anova_lm(smaller, res).loc[1, ["F", "df_denom", "Pr(>F)"]], of_t, **close)
    with pytest.raises(ValueError, match="Pass two fits"):
        anova_lm(smaller.drop_regressors("z"), smaller, res)
    dropped = res.drop1().loc["C(t)", ["fvalue", "pvalue"]]
    assert_allclose(dropped.astype(float), of_t[::2], **close)
    added = smaller.refit().add1("C(t)").loc["C(t)", ["fvalue", "pvalue"]]
    assert_allclose(added.astype(float), of_t[::2], **close)
    text = str(res.summary())
    assert "Kenward and Roger's degrees" in text and "Satterthwaite" not in text


def test_the_interval_of_a_predicted_mean_is_that_of_its_t_test():
    res = beside_textbook("slopes")[0]
    new = pd.DataFrame({"z": [0.5, np.nan, 3.0], "arm": [1, 0, 0], "g": 99, "u": 1.0})
    frame = res.get_prediction(new).summary_frame()
    expected = res.t_test(np.array([[1, 0.5, 1], [1, 3.0, 0]])).conf_int()
    assert_allclose(frame.loc[[0, 2], ["mean_ci_lower", "mean_ci_upper"]], expected)
    assert frame.loc[1].isna().all()


def test_a_known_scale_has_no_error():
    rng = np.random.default_rng(0)
    vi, X = rng.uniform(0.05, 1.5, 15), np.column_stack([np.ones(15), rng.normal(size=(15, 2))])
    y = rng.normal(size=15) * np.sqrt(vi + 0.6)
    res = SingularGLS(y, X, Components(known=vi)).fit(**KR)
    adjusted, test = textbook(y, X, lambda tau: np.diag(vi + tau), res.V_params.to_numpy())
    assert_allclose(res.cov_params(), adjusted, rtol=1e-5)
    assert_allclose(numbers(res.f_test(np.eye(3)[1:])), test(np.eye(3)[1:]), rtol=2e-4)

    data, (V, written, _) = gappy(), WRITTEN["ar1"]
    res = fit(data, V, cov_type="fixed scale", cov_kwds={"scale": 2.0}, **KR)
    model, at = res.model, res.V_params.to_numpy()
    adjusted, _ = textbook(model.endog, model.exog, lambda ar: written(data, ar, 2.0), at)
    assert_allclose(res.cov_params(), adjusted, rtol=1e-4)


# Models that reduce to regular ones.


def assert_same_tests(ours, theirs, names):
    plain = ours.scale * np.diag(ours.normalized_cov_params.loc[names, names])
    assert (ours.bse[names] ** 2 > 1.002 * plain).any()
    assert_allclose(ours.cov_params(column=names), theirs.cov_params(column=names), rtol=1e-4)
    assert_allclose(ours.df_coef[names], theirs.df_coef[names], rtol=2e-4)
    hypothesis = ", ".join(f"{name} = 0.5" for name in names)
    assert_allclose(numbers(ours.f_test(hypothesis)), numbers(theirs.f_test(hypothesis)), rtol=1e-3)


def test_shares_equal_the_model_less_one_of_them():
    data = panel(12, 4)
    for name in "yxz":
        data[name] -= data.groupby("g")[name].transform("mean")
    V, formula = Unstructured("t", "g"), "y ~ 0 + x + z"
    res = fit(data, V, formula, **KR)
    assert res.rank_V == 36
    assert_same_tests(res, fit(data[data.t < 3], V, formula, **KR), ["x", "z"])


def test_an_exact_row_equals_the_model_with_it_substituted():
    data = gappy()
    exact = data.iloc[0]
    data["v"] = np.append(0.0, np.ones(len(data) - 1))

    def V(rho):
        same = data.g.to_numpy()[:, None] == data.g.to_numpy()
        return (rho * same + (1 - rho) * np.eye(len(data))) * np.outer(data.v, data.v)

    res = fit(data, Parametric(V, rho=Parameter(0.3, 0, 1)), "y ~ x + z", **KR)
    less = data[1:].assign(**{name: data[name][1:] - exact[name] for name in "xyz"})
    assert_same_tests(res, fit(less, Exchangeable("g"), "y ~ 0 + x + z", **KR), ["x", "z"])
    known = res.t_test([1, exact.x, exact.z])
    assert known.sd == 0


@pytest.mark.parametrize(("name", "factor"), [("ar1", "t"), ("variances", "g"), ("product", "t")])
def test_absorbed_effects_equal_dummies(name, factor):
    data, V = gappy(), WRITTEN[name][0]
    res = glm_singular("y ~ x + z", data, V=V, absorb=factor).fit(**KR)
    assert_same_tests(res, fit(data, V, f"y ~ x + z + C({factor})", **KR), ["x", "z"])
    assert np.isnan(res.fvalue) and "no overall F" in str(res.summary())
    with pytest.warns(UserWarning, match="does not reach absorbed effects"):
        res.get_prediction()


@pytest.mark.parametrize("method", ["ipm", "uls"])
def test_constraints_and_collinear_columns_equal_the_reparametrised_model(method):
    data, V = gappy(), WRITTEN["unstructured"][0]
    reduced = fit(data.assign(x=data.x + 2 * data.w, y=data.y - data.w), V, "y ~ x + z", **KR)
    model = glm_singular("y ~ x + z + w", data, V=V)
    assert_same_tests(
        model.fit_constrained("w = 2 * x + 1", method=method, **KR), reduced, ["x", "z"]
    )
    res = fit(data.assign(other=1 - data.arm), V, "y ~ x + z + arm + other", method=method, **KR)
    assert_same_tests(res, fit(data, V, "y ~ x + z + arm", **KR), ["x", "z"])
    assert res.bse[["arm", "other"]].isna().all()


def test_a_parameter_at_a_limit_is_taken_as_known():
    data = gappy()
    data["y"] -= data.groupby("g").y.transform("mean")
    res = fit(data, Grouped("g"), "y ~ z + arm", **KR)
    plain = fit(data, None, "y ~ z + arm")
    assert res.on_boundary
    assert_allclose(
        [*res.bse, res.fvalue, res.f_pvalue], [*plain.bse, plain.fvalue, plain.f_pvalue]
    )


@pytest.mark.filterwarnings("ignore:The data cannot identify")
def test_a_direction_that_is_left_out_is_warned_of():
    with pytest.warns(UserWarning, match="too flat in 1 of V's directions"):
        fit(panel(8), Exchangeable("g"), "y ~ x + C(g)", **KR)


def test_a_joint_test_with_no_df_left_is_nan():
    res = fit(panel(3, 4, seed=33), Variances("t"), "y ~ 0 + C(t) + x + z + w", **KR)
    with pytest.warns(UserWarning, match="too uncertain for a joint test of 7"):
        assert np.isnan(res.f_test(np.eye(7)).pvalue)


# Beside other options.


def test_ml_is_refused_unless_v_is_known():
    with pytest.raises(ValueError, match="needs REML"):
        fit(panel(), Exchangeable("g"), reml=False, **KR)
    known = [fit(panel(), Exchangeable("g", 0.4), reml=False, **own) for own in (KR, {})]
    assert_allclose(*([*res.pvalues, res.f_pvalue] for res in known), rtol=0)


def test_a_robust_covariance_replaces_it():
    res, V = beside_textbook("ar1")[0], WRITTEN["ar1"][0]
    robust = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
    with pytest.warns(UserWarning, match="has no effect"):
        both = fit(gappy(), V, "y ~ z + arm", **robust, **KR)
    assert_allclose(both.pvalues, fit(gappy(), V, "y ~ z + arm", **robust).pvalues)
    assert_allclose(both.get_robustcov_results("nonrobust").pvalues, res.pvalues)
    assert "Kenward" not in str(both.summary())


def test_an_update_holds_v_and_refit_adjusts_again():
    data, V = gappy(), WRITTEN["ar1"][0]
    res = beside_textbook("ar1")[0]
    fewer, left = res.drop_obs(data.g == 0), data[data.g != 0]
    known = ARMA(ar=res.V_params.to_numpy(), time="u", groups="g")
    assert_allclose(fewer.pvalues, fit(left, known, "y ~ z + arm").pvalues)
    assert_allclose(fewer.refit().bse, fit(left, V, "y ~ z + arm", **KR).bse, rtol=1e-5)


def test_saved_results_keep_it_whatever_basis_the_solver_takes(monkeypatch):
    res, solve = fit(gappy(), WRITTEN["ar1"][0], **KR), persistence.solve_quietly
    expected = [*res.bse, *res.pvalues, res.f_pvalue]
    res.remove_data()

    def turned(*arguments):
        solution = solve(*arguments)
        return replace(solution, root=solution.root[:, ::-1])

    monkeypatch.setattr(persistence, "solve_quietly", turned)
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose([*loaded.bse, *loaded.pvalues, loaded.f_pvalue], expected)
