"""The search: its maximum, singular models reduced by hand, limits and refusals."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from estimation_cases import FORMS, assert_same, fit, gappy, panel, written_deviance, written_llf
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from scipy.signal import find_peaks
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from statsmodels.tsa.arima_process import arma_acf

from sm_singular import (
    ARMA,
    Components,
    Exchangeable,
    Grouped,
    InconsistencyWarning,
    InvalidCovarianceError,
    RankWarning,
    SingularGLS,
    Spatial,
    Unstructured,
    Variances,
    fit_chunks,
    glm_singular,
)

DATA = panel()
each_form = pytest.mark.parametrize("V", FORMS.values(), ids=FORMS)
each_method = pytest.mark.parametrize("reml", [True, False])


@each_form
@each_method
def test_llf_is_the_likelihood_at_the_estimate(V, reml):
    res = fit(DATA.sample(frac=0.9, random_state=1), V, reml=reml)
    matrix = res.model.sigma if res.model.sigma.ndim == 2 else np.diag(res.model.sigma)
    assert res.converged
    assert res.llf == pytest.approx(written_llf(res.model.endog, res.model.exog, matrix, reml))


@each_form
def test_units_order_and_offset_do_not_matter(V):
    res = fit(DATA, V)
    other = DATA.assign(y=DATA.y * 1e-9 + 1e-4, x=DATA.x * 1e8, w=DATA.w * 1e3)
    moved = fit(other.sample(frac=1, random_state=0), V)
    assert_allclose(moved.tvalues[1:], res.tvalues[1:], rtol=1e-5)
    assert_allclose(moved.df_coef, res.df_coef, rtol=1e-3)
    # Not its p-value: the df of a joint test depend on X's units, as lmerTest's do.
    assert moved.fvalue == pytest.approx(res.fvalue, rel=1e-5)


@pytest.mark.parametrize("name", ["spatial", "continuous"])
@pytest.mark.parametrize("unit", [0.01, 1e6])
def test_the_unit_of_distance_does_not_matter(name, unit):
    res, scaled = fit(DATA, FORMS[name]), fit(DATA.assign(u=DATA.u * unit), FORMS[name])
    assert scaled.llf == pytest.approx(res.llf, abs=1e-6)
    assert_allclose(scaled.bse, res.bse, rtol=1e-5)


@each_form
def test_collinear_columns_change_nothing(V):
    res = fit(DATA, V, "y ~ x + arm + I(30 * x - arm)", method="uls")
    assert_same(res, plain := fit(DATA, V))
    assert res.aic == pytest.approx(plain.aic)
    assert res.df_coef.iloc[0] == pytest.approx(plain.df_coef.iloc[0], rel=1e-3)
    assert res.df_coef.iloc[1:].isna().all()


@each_form
def test_constraints_are_a_substitution(V):
    res = glm_singular("y ~ x + arm + z", DATA, V=V).fit_constrained("x + z = 1")
    by_hand = fit(DATA, V, "I(y - z) ~ I(x - z) + arm")
    assert_same(res, by_hand)
    assert_allclose(res.pvalues[:3], by_hand.pvalues, rtol=1e-3)


def test_many_variances_have_the_gradient_of_few(monkeypatch):
    data, V = panel(12, 10), Variances("g") * FORMS["ar1"]
    res = fit(data, V)
    monkeypatch.setattr("sm_singular.estimation.evaluation.choice._MANY_LEVELS", 0)
    assert_same(res, by_differences := fit(data, V))
    assert_allclose(res.df_coef, by_differences.df_coef, rtol=1e-3)


def test_levels_of_very_different_size():
    data = DATA.assign(y=1 + DATA.x + (DATA.y - 1 - DATA.x) * 0.01**DATA.t)
    res = fit(data, FORMS["unstructured"], "y ~ x")
    assert_allclose(res.V_params[:4] * 1e4 ** np.arange(4), 1, atol=0.3)


def test_a_common_effect_that_dwarfs_the_others():
    size, data = 1e4, panel(20, 9).assign(c=lambda d: d.t % 3)
    own = np.random.default_rng(1).normal(size=(20, 3))[data.g, data.c]
    data["y"] += size * np.cos(data.g**2) + own
    res = fit(data, Grouped("g", "0 + C(c)"), "y ~ C(c)")
    # The data are balanced, so each test is a t test on the groups' means.
    means = data.groupby(["g", "c"]).y.mean().unstack()
    assert_allclose(
        res.bse, [means[0].sem(), *means[[1, 2]].sub(means[0], axis=0).sem()], rtol=1e-4
    )
    # The df rest on second differences, under a V whose condition number is 1e7 or more.
    assert_allclose(res.df_coef, 19, rtol=1e-2)
    data = gappy()
    res = fit(
        data.assign(y=data.y + size * np.cos(data.g**2)), FORMS["unstructured"], ddf="kenward-roger"
    )
    assert res.V_params_conf_int().notna().all(axis=None)


def test_one_level_is_ols():
    assert_allclose(fit(DATA.assign(c=1), Variances("c")).pvalues, fit(DATA, None).pvalues)


def test_exact_rows_are_constraints():
    data = DATA.assign(kind=np.where(DATA.index == 0, "exact", "noisy"))
    V = Variances("kind", variances={"exact": 0, "noisy": 1}) * FORMS["ar1"]
    model, first = glm_singular("y ~ x + arm", DATA[1:], V=FORMS["ar1"]), DATA.iloc[0]
    assert_same(fit(data, V), model.fit_constrained(([1, first.x, first.arm], first.y)))


@pytest.mark.parametrize("V", [FORMS["ar1"], Spatial("u", groups="g")], ids=["time", "site"])
def test_repeated_rows_count_once(V):
    res, once = fit(pd.concat([DATA, DATA[::5]], ignore_index=True), V), fit(DATA, V)
    assert_same(res, once, llf=False)
    assert_allclose(res.pvalues, once.pvalues, rtol=1e-3)


def test_repeated_rows_put_the_nugget_at_zero():
    res = fit(pd.concat([DATA, DATA[::5]], ignore_index=True), FORMS["spatial"])
    assert res.on_boundary == ["nugget"]
    assert res.V_params["nugget"] == 0
    assert_allclose(res.bse, fit(DATA, Spatial("u", groups="g")).bse, rtol=1e-5)


def shares():
    return DATA.assign(
        y=DATA.y - DATA.groupby("g").y.transform("mean") + 0.25,
        p=DATA.groupby("g").x.transform("first"),
    )


@each_method
@pytest.mark.parametrize("formula", ["y ~ 0 + C(t) + C(t):p", "y ~ 0 + C(t) + C(t):p + x"])
def test_shares_that_add_up(reml, formula):
    data, V = shares(), FORMS["unstructured"]
    res = fit(data, V, formula, reml=reml)
    # The sum of the errors is zero only if x has no effect.
    by_hand = fit(data[data.t < 3], V, "y ~ 0 + C(t) + C(t):p", reml=reml)
    assert res.rank_V == 72
    assert_allclose(res.V_params[by_hand.V_params.index], by_hand.V_params, rtol=1e-5)
    assert_allclose(res.bse[by_hand.bse.index], by_hand.bse, rtol=1e-5)
    assert_allclose(res.df_coef[by_hand.bse.index], by_hand.df_coef, rtol=1e-3)


def test_shares_with_missing_rows():
    data, V, formula = shares(), FORMS["unstructured"], "y ~ 0 + C(t)"
    data = data[(data.t > 0) | (data.g % 3 > 0)]
    res, by_hand = fit(data, V, formula), fit(data[data.t > 0], V, formula)
    assert_allclose(res.params[1:], by_hand.params, rtol=1e-6)
    assert res.llf == pytest.approx(by_hand.llf - 16 * np.log(4) / 2)


def test_rounded_shares_ask_for_tol():
    V, formula = FORMS["unstructured"], "y ~ 0 + C(t)"
    exact, coarse = fit(shares(), V, formula), shares().round({"y": 3})
    with pytest.warns(RankWarning, match="tol="):
        assert fit(coarse, V, formula).rank_V == 96
    for data, tol in ((coarse, 1e-5), (shares().round({"y": 6}), None)):
        with pytest.warns(InconsistencyWarning):
            res = glm_singular(formula, data, V=V, tol=tol).fit()
        assert res.llf == pytest.approx(exact.llf, abs=0.02)


def test_rho_at_its_lower_limit():
    res = fit(shares(), FORMS["exchangeable"], "y ~ C(t)")
    assert (res.V_params["rho"], res.on_boundary, res.rank_V) == (-1 / 3, ["rho"], 72)
    assert_allclose(res.bse, fit(shares(), Exchangeable("g", -1 / 3), "y ~ C(t)").bse)
    assert_allclose(res.V_params_conf_int(), [[-1 / 3, np.nan]])
    assert "at a limit" in str(res.summary())


def test_rho_of_one():
    res = fit(DATA.assign(y=DATA.groupby("g").y.transform("mean") + DATA.x), FORMS["exchangeable"])
    assert (res.V_params["rho"], res.on_boundary, res.df_resid) == (1, ["rho"], 22)
    assert res.params["x"] == pytest.approx(1, abs=1e-12)


def test_a_variance_of_zero():
    data = DATA.assign(y=DATA.y.where(DATA.t > 0, 1 + 2 * DATA.x))
    with pytest.warns(RankWarning, match="level 0 is estimated as 0"):
        res = fit(data, FORMS["variances"], "y ~ x")
    assert (res.V_params["var(0)"], res.on_boundary) == (0, ["var(0)"])
    squares = ((data.y - 1 - 2 * data.x) ** 2).groupby(data.t).mean()
    assert_allclose(res.V_params, squares, rtol=1e-6, atol=1e-20)


def test_a_variance_of_zero_among_many():
    data = panel(300, 8)
    data["g"] = np.maximum(data.g - 150, 0)
    data["y"] = data.y.where(data.g > 0, 1 + 2 * data.x)
    with pytest.warns(RankWarning, match="level 0 is estimated as 0"):
        res = fit(data, Variances("g"), "y ~ x")
    squares = ((data.y - 1 - 2 * data.x) ** 2).groupby(data.g).mean()
    assert_allclose(res.V_params, squares, rtol=1e-5, atol=1e-20)


def test_a_moving_average_root_on_the_circle():
    noise = np.diff(np.random.default_rng(1).normal(size=61))
    res = fit(pd.DataFrame({"y": noise}), ARMA(0, 1), "y ~ 1", reml=False)
    assert (res.V_params["ma1"], res.on_boundary, res.converged) == (-1, ["ma1"], True)


@pytest.mark.parametrize(
    ("V", "formula", "names"),
    [
        (Exchangeable(np.arange(96)), "y ~ x", "rho"),
        (Exchangeable("g"), "y ~ x + C(g)", "rho"),
        (ARMA(1, groups=np.arange(96)), "y ~ x", "ar1"),
        (Spatial("t", nugget=None, groups=np.arange(96) // 2), "y ~ x", "range.*nugget"),
        (Unstructured("t", np.arange(96) // 2), "y ~ x", r"cov\(0, 2\)"),
    ],
)
def test_parameters_that_are_not_identified(V, formula, names):
    with pytest.warns(ConvergenceWarning, match=f"cannot identify '{names}"):
        res = fit(DATA, V, formula)
    assert res.V_params_conf_int().isna().any(axis=None)


@pytest.mark.parametrize(
    ("rows", "V", "formula", "reml", "text"),
    [
        (16, FORMS["unstructured"], "y ~ C(t)", True, "too few groups"),
        (15, FORMS["unstructured"], "y ~ 1", True, "too few groups"),
        (96, FORMS["exchangeable"], "y ~ C(g)", False, "too few groups"),
        (3, ARMA(2), "y ~ 1", True, "too few groups or rows"),
        (96, FORMS["ar1"], "I(2 * x) ~ x", True, "fit is perfect"),
    ],
)
def test_too_little_data(rows, V, formula, reml, text):
    with pytest.raises(ValueError, match=text):
        fit(DATA[:rows], V, formula, reml=reml)


def test_fewer_groups_than_levels_are_refused_before_the_search():
    gapped = panel(groups=6, size=8).drop([3, 12])
    with pytest.raises(ValueError, match="too few groups to estimate the block"):
        fit(gapped, FORMS["unstructured"], "y ~ 1", maxiter=1)


@pytest.mark.parametrize("seed", range(4))
def test_the_residual_variance_is_identified_though_the_groups_are_absorbed(seed):
    data = panel(seed=seed)[3:]
    with pytest.warns(ConvergenceWarning, match=r"cannot identify 'var\(g\)':"):
        res = glm_singular("y ~ x", data, V=Grouped("g"), absorb="g").fit()
    within = glm_singular("y ~ x + C(g)", data).fit()
    ends = within.scale * np.exp(1.959964 * np.sqrt(2 / within.df_resid) * np.array([-1, 1]))
    assert_allclose(res.V_params_conf_int().loc["var(Residual)"], ends, rtol=1e-5)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("V", "name"),
    [(Components(Grouped("g"), Grouped("arm")), "arm"), (Grouped("g", "1 + zero"), "g: zero")],
)
def test_a_variance_with_no_effect_is_not_put_on_a_bound(V, name, seed):
    data = panel(seed=seed)[3:].assign(zero=0.0)
    with pytest.warns(ConvergenceWarning, match=rf"cannot identify 'var\({name}\)'"):
        res = fit(data, V)
    assert not res.on_boundary
    assert abs(res.llf - fit(data, Grouped("g")).llf) < 1e-6


def test_the_higher_of_two_maxima_of_an_arma_likelihood_is_found():
    y, ones = np.random.default_rng(1).normal(size=40), np.ones((40, 1))
    res = SingularGLS(y, ones, ARMA(1, 1)).fit()
    best = max(
        written_llf(y, ones, toeplitz(arma_acf([1, -ar], [1, ma], 40)), reml=True)
        for ar in np.linspace(-0.95, 0.95, 20)
        for ma in np.linspace(-1, 1, 5)
    )
    assert best - 1e-6 < res.llf < best + 0.05


@pytest.mark.parametrize(("seed", "is_close"), [(3898, True), (4312, False), (5198, True)])
def test_the_higher_of_two_maxima_of_a_meta_analysis_is_found(seed, is_close):
    rng = np.random.default_rng(seed)
    n = rng.integers(4, 12)
    known = np.exp(rng.normal(-2, 1.5, n))
    y = rng.normal(size=n) * np.sqrt(known + 0.1 * rng.standard_t(2, n) ** 2)
    weights = 1 / (known + np.append(0.0, np.geomspace(1e-4, 100, 2000))[:, None])
    means = weights @ y / weights.sum(axis=1)
    llf = (np.log(weights / (2 * np.pi)) - weights * (y - means[:, None]) ** 2).sum(axis=1) / 2
    peaks = find_peaks(np.append(-np.inf, llf))[0] - 1
    other, best = peaks[np.argsort(llf[peaks])]
    shift = abs(means[other] - means[best]) * weights[best].sum() ** 0.5
    assert is_close == (shift > 1 and llf[best] - llf[other] < 1)
    told = (
        f"another maximum.* {llf[best] - llf[other]:.2f}. There 'const' is {str(means[other])[:4]}"
    )
    with pytest.warns(ConvergenceWarning, match=told) if is_close else nullcontext():
        res = SingularGLS(y, np.ones(n), Components(known=known)).fit(reml=False)
    assert abs(res.llf - llf[best]) < 1e-4


@pytest.mark.parametrize("seed", range(4))
def test_a_study_in_other_units_has_the_highest_maximum(seed):
    rng = np.random.default_rng(seed)
    known = np.append(400.0, rng.uniform(0.01, 0.1, 6))
    y = np.append(200.0, rng.normal(0.3, known[1:] ** 0.5))
    grid = [
        written_deviance(y, np.ones(7), np.diag(known + t)) for t in np.geomspace(1e-6, 1e6, 300)
    ]
    tau2 = SingularGLS(y, np.ones(7), Components(known=known)).fit().V_params.iloc[0]
    assert written_deviance(y, np.ones(7), np.diag(known + tau2)) < min(grid) + 1e-6


def test_a_residual_beside_known_variances_and_huge_effects():
    V, effects = Components(Grouped("g"), known=DATA.w.to_numpy() / 20), np.cos(DATA.g**2)
    usual, huge = (fit(DATA.assign(y=DATA.y + size * effects), V, "y ~ x") for size in (1e2, 1e4))
    assert huge.V_params["var(Residual)"] == pytest.approx(usual.V_params["var(Residual)"], 1e-3)
    assert huge.df_coef["x"] == pytest.approx(usual.df_coef["x"], 0.01)


def test_a_ridge_is_no_rival():
    with pytest.warns(ConvergenceWarning, match="cannot identify"):
        fit(DATA, Grouped("g", "1 + t"), "y ~ C(g) + t")


def test_the_pole_of_an_exact_row_is_no_start():
    rng = np.random.default_rng(0)
    known = np.append(0.0, rng.uniform(1, 4, 11))
    y = rng.normal(size=12) * np.sqrt(known + 2)
    res = SingularGLS(y, np.ones(12), Components(known=known)).fit(reml=False)
    weights = 1 / (known + res.V_params.iloc[0])
    assert_allclose(np.sum((weights * res.resid) ** 2), weights.sum(), rtol=1e-4)


def test_a_null_space_that_moves_is_refused():
    with pytest.raises(ValueError, match="relations change"):
        fit(shares(), Variances("t") * Exchangeable("g", -1 / 3), "y ~ C(t)")


def test_a_search_that_has_not_settled():
    with pytest.warns(ConvergenceWarning, match="not settled after 1 step"):
        res = fit(DATA, FORMS["spatial"], maxiter=1)
    assert res.converged is False
    assert_same(res.refit(), fit(DATA, FORMS["spatial"]))


def test_progress(capsys):
    pytest.importorskip("tqdm")
    fit(DATA, FORMS["ar1"], progress=True)
    assert "evaluations" in capsys.readouterr().err


def test_chunks_refuse_free_parameters():
    with pytest.raises(InvalidCovarianceError, match=r"no value for rho.*in memory"):
        fit_chunks("y ~ x", [DATA], V=FORMS["exchangeable"])


@pytest.mark.parametrize("options", [{"reml": "ML"}, {"ddf": "kenward"}, {"maxiter": 0}])
def test_bad_options(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} is"):
        fit(DATA, FORMS["ar1"], **options)
