"""Diagnostics under a known scale or a robust covariance, and plots under the true V."""

import numpy as np
import pandas as pd
import pytest
from crossings import pairwise
from numpy.testing import assert_allclose
from scipy import linalg, stats
from statsmodels.tools.sm_exceptions import InvalidTestWarning, ValueWarning

from sm_singular import ARMA, Grouped, PartiallyVariantGLS, SingularSUR, Spatial, glm_singular
from sm_singular.diagnostics.plots import residual_plots

N, SCALE = 40, 0.37
DATA = pd.DataFrame(np.random.default_rng(5).normal(size=(N, 4)), columns=list("yxzw"))
DATA = DATA.assign(g=np.arange(N) // 5, t=np.arange(N) % 5, h=np.arange(N) % 4)
SERIES = linalg.toeplitz(0.6 ** np.arange(N))
ANCHORED = SERIES - np.outer(SERIES[7], SERIES[7])
FIXED = {"cov_type": "fixed scale", "cov_kwds": {"scale": SCALE}}


@pytest.fixture
def pyplot():
    module = pytest.importorskip("matplotlib.pyplot")
    yield module
    module.close("all")


@pytest.mark.parametrize(
    ("V", "absorb", "groups"), pairwise([SERIES, ANCHORED], [None, "h"], ["g", None])
)
def test_a_known_scale_against_real_deletions(V, absorb, groups):
    res = glm_singular("y ~ x + z", DATA, V=V, absorb=absorb).fit(**FIXED)
    found = res.get_influence(groups, scale=SCALE)
    units = np.arange(N) if groups is None else DATA.g.to_numpy()
    refits = [res.drop_obs(np.flatnonzero(units == unit)) for unit in np.unique(units)]
    chi2 = np.array([res.ssr - each.ssr for each in refits]) / SCALE
    df = np.array([res.df_resid - each.df_resid for each in refits])
    for values in (found.fvalue, found.tsquared, found.resid_studentized_external**2):
        assert_allclose(values, chi2 / df, atol=1e-9)
    assert_allclose(found.pvalue, stats.chi2.sf(chi2, df))
    assert_allclose(res.outlier_test(groups=groups, scale=SCALE).unadj_p, found.pvalue)
    free = res.bse.to_numpy() > 0
    changes = np.array([(res.params - each.params) / res.bse for each in refits])
    assert_allclose(found.dfbetas[:, free], changes[:, free], atol=1e-9)

    estimated = res.model.fit().get_influence(groups)
    times = estimated.scale / SCALE
    assert_allclose(found.cooks_distance[0], estimated.cooks_distance[0] * times)
    assert_allclose(found.cooks_distance_deleted, estimated.cooks_distance_deleted * times)
    k = found.k_vars
    assert_allclose(found.cooks_distance[1], stats.chi2.sf(k * found.cooks_distance[0], k))
    assert_allclose(found.dffits[0], estimated.dffits_internal[0] * times**0.5)
    assert_allclose(found.resid_var, estimated.resid_var / times)
    assert_allclose(found.cov_ratio, 1 + estimated.hat_diag_factor)
    if V is SERIES and absorb is None:
        dets = [np.linalg.det(each.cov_params()) for each in refits]
        assert_allclose(found.det_cov_params_not_obsi, dets)

    one = res.deletion_diagnostics(np.flatnonzero(units == 3), scale=SCALE)
    for name in ("fvalue", "tsquared", "pvalue", "cooks_distance_deleted", "df_denom"):
        assert_allclose(getattr(one, name), getattr(found, name)[3])
    assert_allclose([one.cooks_distance, one.scale], [found.cooks_distance[0][3], SCALE])


def test_baardas_w_needs_no_degree_of_freedom_to_spare():
    res = glm_singular("y ~ 1", DATA[:2]).fit()
    w = (DATA.y[0] - DATA.y[1]) / np.sqrt(2 * SCALE)
    expected = [[w, 2 * stats.norm.sf(abs(w))], [-w, 2 * stats.norm.sf(abs(w))]]
    assert_allclose(res.outlier_test(scale=SCALE).iloc[:, :2], expected)


CALLS = {
    "get_influence": lambda res, **scale: res.get_influence(**scale).fvalue,
    "outlier_test": lambda res, **scale: res.outlier_test(**scale),
    "deletion_diagnostics": lambda res, **scale: res.deletion_diagnostics([2], **scale).fvalue,
}


@pytest.mark.parametrize("name", CALLS)
def test_a_fixed_scale_that_is_left_out_warns(name):
    model = glm_singular("y ~ x", DATA)
    with pytest.warns(InvalidTestWarning, match=f"call {name} with scale=0.37") as caught:
        assert_allclose(CALLS[name](model.fit(**FIXED)), CALLS[name](model.fit()))
    assert len(caught) == 1
    for wrong in (0, -1.0, np.nan, np.inf, "1", [1.0]):
        with pytest.raises(ValueError, match="Give a positive number"):
            CALLS[name](model.fit(), scale=wrong)


@pytest.mark.parametrize("name", list(CALLS)[:2])
def test_systems_and_varying_coefficients_take_a_scale(name):
    system = SingularSUR.from_formula({"one": "y ~ x", "two": "w ~ z"}, DATA).fit()
    varying = PartiallyVariantGLS.from_formula("y ~ x", DATA, varying="1", groups="g").fit()
    for res in (system, varying):
        CALLS[name](res)  # a system's fixed scale is its default
        assert not np.allclose(CALLS[name](res, scale=1), CALLS[name](res, scale=4))


SELECTIONS = {
    "add1": lambda res: res.add1("w"),
    "drop1": lambda res: res.drop1(),
    "stepwise": lambda res: res.stepwise("w").stepwise_path,
}


@pytest.mark.parametrize("name", SELECTIONS)
def test_selection_says_what_it_ignores(name):
    model, call = glm_singular("y ~ x + z", DATA), SELECTIONS[name]
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
    for options, text in ((clusters, f"of {name} assume V.*'cluster'"), (FIXED, f"{name} estim")):
        with pytest.warns(InvalidTestWarning, match=text) as caught:
            pd.testing.assert_frame_equal(call(model.fit(**options)), call(model.fit()))
        assert len(caught) == 1
    mixed = glm_singular("y ~ x + z", DATA.assign(y=DATA.y + DATA.g), V=Grouped("g"))
    with pytest.warns(InvalidTestWarning, match="sums of squares and criteria") as caught:
        call(mixed.fit(reml=False, **clusters))
    assert len(caught) == 1


@pytest.mark.parametrize("name", ["compare_f_test", "compare_lr_test"])
def test_comparisons_that_ignore_a_fixed_scale_warn(name):
    large, small = (glm_singular(f, DATA).fit(**FIXED) for f in ("y ~ x + z", "y ~ x"))
    with pytest.warns(InvalidTestWarning, match=f"{name} estimates the scale"):
        getattr(large, name)(small)


def test_the_panels_have_a_fixed_scale(pyplot):
    res = glm_singular("y ~ x", DATA).fit(**FIXED)
    first, _, third, _ = res.plot_diagnostics().axes
    assert_allclose(first.lines[0].get_ydata(), res.resid / SCALE**0.5)
    expected = res.get_influence(scale=SCALE).resid_studentized
    assert_allclose(third.collections[0].get_offsets()[:, 1], expected)


@pytest.mark.parametrize(("terms", "absorb"), [("x + z + C(g)", None), ("x + z", "g")])
@pytest.mark.parametrize(
    "V", [Spatial(["x", "z"], range=0.7), ARMA(ar=[0.5], time="t", groups="g")], ids=repr
)
def test_the_panels_meet_their_guides_on_average(pyplot, V, terms, absorb):
    # The residuals of an orthonormal basis of the errors' space have the moments of random ones.
    data = DATA[DATA.t < 3][:9]
    dense = glm_singular("y ~ x + z + C(g)", data, V=V)
    root = np.linalg.cholesky(dense.sigma)
    curves = []
    for y in (root @ linalg.null_space(np.linalg.solve(root, dense.exog).T)).T:
        res = glm_singular(f"y ~ {terms}", data.assign(y=y), V=V, absorb=absorb).fit()
        _, second, _, last = res.plot_diagnostics().axes
        curves.append(last.lines[0].get_ydata())
    centres = [bar.get_y() + bar.get_height() / 2 for bar in last.patches]
    assert_allclose(np.mean(curves, axis=0), centres or 1, atol=1e-9)
    points, guide = second.lines
    assert_allclose(guide._slope**2, np.mean(points.get_ydata() ** 2))


def test_too_many_absorbed_effects_for_the_last_panel(pyplot, monkeypatch):
    monkeypatch.setattr(residual_plots, "_DUMMIES", 100)
    res = glm_singular("y ~ x", DATA, V=ARMA(ar=[0.5], time="t", groups="g"), absorb="g").fit()
    with pytest.warns(ValueWarning, match="last panel"):
        res.plot_diagnostics()
