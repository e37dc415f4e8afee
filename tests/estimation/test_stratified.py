"""`Stratified`, against the fits of each level by itself."""

import pickle

import numpy as np
import pandas as pd
import pytest
from estimation_cases import FORMS, assert_same, fit, panel
from numpy.testing import assert_allclose

from sm_singular import (
    ARMA,
    Components,
    Exchangeable,
    Grouped,
    InvalidCovarianceError,
    Parameter,
    Parametric,
    RankWarning,
    Stratified,
    Unstructured,
    Variances,
    glm_singular,
)

DATA = panel(45, 4).assign(site=lambda d: np.take(["north", "east", "south"], d.g % 3))
DATA = DATA.assign(y=DATA.y * (1 + DATA.g % 3) ** 2).sample(frac=0.9, random_state=0)
TWO, APART = DATA[DATA.site != "south"], "y ~ 0 + site + site:x"
AR1 = Stratified(FORMS["ar1"], "site")


def exchangeable(share):
    return Exchangeable("g", share)


INNER = {
    "given": Exchangeable("g", 0.3),
    "unstructured": FORMS["unstructured"],
    "effects": Grouped("g"),
    "heterogeneity": Components(known="w"),
    "known": Components(Grouped("g"), known="w", residual=False),
    "function": Parametric(exchangeable, share=Parameter(0.3, -0.3, 1)),
    # Without times or groups, each level is one series in the order of its own rows.
    "series": ARMA(1),
}


@pytest.mark.parametrize("name", INNER)
@pytest.mark.usefixtures("no_survey")
def test_levels_with_their_own_coefficients_are_separate_fits(name):
    res = fit(TWO, Stratified(INNER[name], "site"), APART)
    apart = {site: fit(own, INNER[name], "y ~ x", reml=True) for site, own in TWO.groupby("site")}
    assert res.llf == pytest.approx(sum(own.llf for own in apart.values()), abs=1e-6)
    for site, own in apart.items():
        slope = f"site[{site}]:x"
        assert_allclose(res.V_params[own.V_params.index + f"[{site}]"], own.V_params, rtol=1e-4)
        assert res.V_params.get(f"var[{site}]", own.scale) == pytest.approx(own.scale, rel=1e-4)
        assert res.bse[slope] == pytest.approx(own.bse.x, rel=1e-4)
        # A known variance has infinite df.
        assert 1 / res.df_coef[slope] == pytest.approx(1 / own.df_coef.x, rel=1e-3)
        for title, effects in own.random_effects.items():
            assert_allclose(res.random_effects[title].loc[effects.index], effects, atol=1e-4)
            errors = res.random_effects_se[title].loc[effects.index]
            assert_allclose(errors, own.random_effects_se[title], atol=1e-4)
    again = pickle.loads(pickle.dumps(res)).refit()
    assert_same(again, res)
    assert again.iterations <= 2


@pytest.mark.parametrize("related", [None, pd.DataFrame(0.2 + np.eye(45))])
def test_given_effects_take_their_levels_variance(related):
    V, rows = Components(Grouped("g", V=related, cov=0.5), residual=1.0), TWO[TWO.site == "north"]
    res, alone = fit(TWO, Stratified(V, "site"), APART), fit(rows, V, "y ~ x")
    for name in ("random_effects", "random_effects_se"):
        ours, theirs = (getattr(own, name)["g"] for own in (res, alone))
        assert_allclose(ours.loc[theirs.index if related is None else "north"], theirs, atol=1e-6)
    ours, theirs = (own.get_prediction(rows[:3], residual=False) for own in (res, alone))
    assert_allclose(ours.se_obs, theirs.se_obs, rtol=1e-5)


def test_as_the_residual_of_a_sum():
    inner, by_site = ARMA(ar=[0.4], time="t", groups="g"), Variances("site")
    forms = Stratified(inner, "site"), by_site * inner
    ours, theirs = (fit(TWO, Components(Grouped("g"), residual=V)) for V in forms)
    assert_same(ours, theirs, rtol=1e-4)


def test_names():
    res = fit(TWO, AR1)
    assert list(res.V_params.index) == ["var[east]", "ar1[east]", "var[north]", "ar1[north]"]
    assert res.compare_lr_test(fit(TWO, AR1.V))[2] == 2
    assert repr(AR1) == f"Stratified({FORMS['ar1']!r}, by='site')" and AR1.by == "site"


def shares():
    """Return three shares in each of three sites. Those of the south need not add up."""
    rng = np.random.default_rng(0)
    data = panel(60, 3).assign(site=lambda d: np.take(["north", "east", "south"], d.g % 3))
    errors = rng.normal(size=(60, 3)) * rng.uniform(0.01, 0.1, (3, 3))[np.arange(60) % 3]
    errors -= errors.mean(axis=1, keepdims=True) * (np.arange(60) % 3 < 2)[:, None]
    x = rng.normal(size=60)[data.g]
    return data.assign(x=x, y=1 / 3 + (data.t - 1) * x / 20 + errors.ravel())


def test_singular_blocks_have_their_own_supports():
    data, V = shares(), Stratified(Unstructured("t", "g"), "site")
    formula = "y ~ 0 + C(t) + C(t):x"
    res = fit(data, V, formula, ddf="kenward-roger")
    assert res.rank_V == 140 and res.converged
    ranks = [np.linalg.matrix_rank(res.V_block(group), 1e-12) for group in range(3)]
    assert ranks == [2, 2, 3]
    # The third share adds nothing but the relations, which the other fit is given.
    fewer = glm_singular(formula, data[(data.t < 2) | (data.site == "south")], V=V)
    sums = np.kron(np.eye(2), np.ones(3)), np.array([1.0, 0.0])
    theirs = fewer.fit_constrained(sums, ddf="kenward-roger")
    assert_allclose(res.params, theirs.params, atol=1e-7)
    assert_allclose(res.bse, theirs.bse, rtol=1e-4)
    assert_allclose(res.V_params[theirs.V_params.index], theirs.V_params, atol=1e-7)
    assert_same(res.drop_obs(data.g == 0).refit(), fit(data[3:], V, formula))


@pytest.mark.parametrize("V", [FORMS["ar1"], Components(Grouped("g"), Grouped("arm"))])
def test_a_group_in_two_levels(V):
    data = DATA.assign(site=DATA.site.mask(DATA.index == 1, "east"))
    with pytest.raises(InvalidCovarianceError, match=r"Group 0 has both the levels .*'east'"):
        fit(data, Stratified(V, "site"))


def test_new_rows():
    res, new = fit(TWO, AR1), TWO[:1].assign(t=9).set_axis([999])
    other = "east" if new.site.item() == "north" else "north"
    for call in (res.add_obs, res.get_prediction):
        with pytest.raises(InvalidCovarianceError, match="both the levels"):
            call(new.assign(site=other))
        with pytest.raises(InvalidCovarianceError, match=r"level 'south' at .*row 999"):
            call(new.assign(site="south", g=99))
    lone = res.get_prediction(new.assign(site="east", g=99))
    assert lone.var_resid == pytest.approx(res.V_params["var[east]"])
    assert_allclose(res.add_obs(new, V=AR1).params, res.add_obs(new).params)


def test_refit_forgets_a_level_that_has_gone():
    ours = fit(DATA, AR1).drop_obs(DATA.site == "east").refit()
    assert_same(ours, fit(DATA[DATA.site != "east"], AR1))


def test_absorbed_effects():
    assert_same(glm_singular("y ~ x", TWO, V=AR1, absorb="t").fit(), fit(TWO, AR1, "y ~ x + C(t)"))


def test_a_level_with_too_little():
    data = pd.concat([TWO, DATA[DATA.g == 2]])
    with pytest.raises(ValueError, match=r"In the level 'south' of by: .* too few groups"):
        fit(data, Stratified(FORMS["unstructured"], "site"))
    data = data.assign(y=data.y.mask(data.g == 2, 1.0))
    with pytest.warns(RankWarning, match="variance in 'south' is estimated as 0"):
        fit(data, Stratified(INNER["given"], "site"), "y ~ 1")


def test_the_arguments():
    with pytest.raises(TypeError, match=r"Variances\(by\) \* V"):
        Stratified(np.eye(3), "site")
    for V, by in ((AR1, "arm"), (AR1.V, ["site", "arm"])):
        with pytest.raises(InvalidCovarianceError, match="one column"):
            Stratified(V, by)
