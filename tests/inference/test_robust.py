"""Robust covariances against statsmodels, and against equivalent regular models."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from inference_cases import correlated, frame, same, shares
from statsmodels.tools.sm_exceptions import ValueWarning

from sm_singular import BlockDiagonal, RowsUnavailableError, SingularGLS, glm_singular

DATA = frame()
G, T = DATA["g"].to_numpy(), DATA["t"].to_numpy()
X = sm.add_constant(DATA[["x", "z"]])
TYPES = [
    *((name, {}) for name in ("HC0", "HC1", "HC2", "HC3", "fixed scale")),
    ("fixed_scale", {"scale": 2.5}),
    ("cluster", {"groups": G}),
    ("cluster", {"groups": G, "use_correction": False, "df_correction": False}),
    ("cluster", {"groups": np.column_stack([G, np.arange(36) % 7])}),
    ("HAC", {"maxlags": 3}),
    ("HAC", {"maxlags": None, "use_correction": True}),
    ("HAC", {"maxlags": 1, "kernel": "uniform"}),
    ("hac-panel", {"maxlags": 2, "groups": G}),
    ("nw-panel", {"maxlags": 1, "time": T, "use_correction": "cluster"}),
    ("hac-groupsum", {"maxlags": 1, "time": T}),
    ("hac-groupsum", {"maxlags": 2, "time": T + (T > 1), "use_correction": "hac"}),
]
READ = ("bse", "tvalues", "pvalues", "fvalue", "f_pvalue")


def alike(ours, theirs, names=READ):
    for name in names:
        same(getattr(ours, name), getattr(theirs, name))
    same(ours.cov_params(), theirs.cov_params())
    same(ours.conf_int(), theirs.conf_int())


@pytest.mark.parametrize(("cov_type", "keywords"), TYPES)
@pytest.mark.parametrize("use_t", [None, True])
def test_types_equal_wls(cov_type, keywords, use_t):
    given = {"cov_type": cov_type, "cov_kwds": keywords, "use_t": use_t}
    model = SingularGLS(DATA["y"], X, DATA["v"])
    ours, theirs = model.fit(**given), sm.WLS(DATA["y"], X, 1 / DATA["v"]).fit(**given)
    alike(ours, theirs)
    alike(model.fit().get_robustcov_results(cov_type, use_t, **keywords), theirs)
    assert ours.use_t == theirs.use_t
    assert ours.cov_kwds["description"] == theirs.cov_kwds["description"]
    assert theirs.cov_kwds.keys() <= ours.cov_kwds.keys()
    if hasattr(theirs, "n_groups"):
        assert ours.n_groups == theirs.n_groups
    same(ours.t_test("x = z").pvalue, theirs.t_test("x = z").pvalue)
    same(ours.wald_test_terms().table, theirs.wald_test_terms(scalar=True).table)


@pytest.mark.parametrize(("cov_type", "keywords"), TYPES)
def test_exact_rows_and_collinear_columns_are_substituted_out(cov_type, keywords):
    # The last row fixes the intercept, which leaves a regression on the differences.
    variances = np.append(DATA["v"][:-1], 0.0)
    wide = X.assign(both=X["x"] + X["z"])
    ours = SingularGLS(DATA["y"], wide, variances).fit(cov_type=cov_type, cov_kwds=keywords)
    gaps = (DATA[["y", "x", "z"]] - DATA[["y", "x", "z"]].iloc[-1])[:-1]
    shorter = {k: v[:-1] if np.ndim(v) else v for k, v in keywords.items()}
    theirs = sm.WLS(gaps["y"], gaps[["x", "z"]], 1 / variances[:-1])
    theirs = theirs.fit(cov_type=cov_type, cov_kwds=shorter)
    same(ours.cov_params("x + both, z + both"), theirs.cov_params())
    same(ours.fvalue, theirs.fvalue)
    same(ours.f_pvalue, theirs.f_pvalue)
    assert ours.bse.isna().tolist() == [False, True, True, True]


def test_clusters_of_blocks_equal_gls_in_any_order(route):
    V = np.kron(np.eye(18), correlated(2))
    theirs = sm.GLS(DATA["y"], X, V).fit(cov_type="cluster", cov_kwds={"groups": G})
    at = np.random.default_rng(0).permutation(36)
    # Stacked blocks of order four are wider than the correlations in them.
    stacked = BlockDiagonal([V[:4, :4]] * 6 + [V[:6, :6]] * 2)
    for data, given in ((DATA, stacked), (DATA.iloc[at], V[np.ix_(at, at)])):
        model = glm_singular("y ~ x + z", data, V=given)
        alike(model.fit(cov_type="cluster", cov_kwds={"groups": "g"}), theirs)


def test_clusters_of_singular_blocks_equal_dropping_an_equation(route):
    data, V = shares()
    ours = glm_singular("y ~ 0 + eq + eq:x", data, V=V)
    kept, columns = (data["eq"] != "c").to_numpy(), [0, 1, 3, 4]
    theirs = sm.GLS(data["y"][kept], ours.exog[kept][:, columns], V[np.ix_(kept, kept)])
    theirs = theirs.fit(cov_type="cluster", cov_kwds={"groups": data["g"][kept]})
    same(ours.fit(cov_type="cluster", cov_kwds={"groups": "g"}).bse.iloc[columns], theirs.bse)


@pytest.mark.parametrize("cov_type", ["cluster-jk", "cluster-crv3"])
def test_the_jackknife_equals_refits(cov_type, route):
    data, V = shares(7)
    res = glm_singular("y ~ 0 + eq + eq:x", data, V=V).fit(
        cov_type=cov_type, cov_kwds={"groups": "g"}
    )
    rest = [
        glm_singular("y ~ 0 + eq + eq:x", data, data["g"] != g, V=V).fit().params for g in range(7)
    ]
    shifts = rest - (np.mean(rest, axis=0) if cov_type == "cluster-jk" else res.params.to_numpy())
    same(res.cov_params(), shifts.T @ shifts * 6 / 7)
    with pytest.raises(ValueError, match=r"without cluster '[pqr]'"):
        glm_singular("y ~ a", DATA).fit(cov_type=cov_type, cov_kwds={"groups": "a"})


@pytest.mark.parametrize("cov_type", ["hac-panel", "hac-groupsum"])
def test_panels_may_come_in_any_order(cov_type):
    keywords = {"maxlags": 1, "time": "t"} | ({"groups": "g"} if cov_type == "hac-panel" else {})
    alike(
        *(
            glm_singular("y ~ x", data).fit(cov_type=cov_type, cov_kwds=keywords, use_t=True)
            for data in (DATA, DATA.sample(frac=1, random_state=0))
        )
    )


@pytest.mark.parametrize(("cov_type", "keywords"), [TYPES[1], TYPES[3], TYPES[6]])
def test_rows_of_weight_zero_do_not_count(cov_type, keywords):
    weights = np.where(G == 0, 0, DATA["v"])
    ours = SingularGLS(DATA["y"], X, weights=weights).fit(cov_type=cov_type, cov_kwds=keywords)
    theirs = sm.WLS(DATA["y"][4:], X[4:], weights[4:])
    alike(ours, theirs.fit(cov_type=cov_type, cov_kwds={k: v[4:] for k, v in keywords.items()}))


def test_the_type_lasts_through_updates_and_outlasts_the_rows():
    given = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
    fresh = glm_singular("y ~ x + z", DATA[2:], V="v").fit(**given)
    res = glm_singular("y ~ x", DATA[:30], V="v").fit(**given)
    res = res.add_obs(DATA[30:]).drop_obs(positions=[0, 1]).add_regressors("z")
    res.remove_data()
    for kept in (res, pickle.loads(pickle.dumps(res))):
        alike(kept, fresh)
        same(kept.get_prediction(DATA).summary_frame(), fresh.get_prediction(DATA).summary_frame())
        assert kept.cov_kwds["groups"] is None
    with pytest.raises(RowsUnavailableError):
        res.get_robustcov_results("HC1")
    same(res.get_robustcov_results("nonrobust").bse, fresh.model.fit().bse)


def test_a_variance_that_the_residuals_cannot_show_is_nan():
    data = DATA.assign(alone=np.arange(36) == 0)
    res = glm_singular("y ~ x + alone", data).fit(cov_type="HC3")
    rest = sm.OLS.from_formula("y ~ x", data[1:]).fit(cov_type="HC3")
    same(res.bse[["Intercept", "x"]], rest.bse)
    same(res.f_test("Intercept, x").fvalue, rest.f_test("Intercept, x").fvalue)
    assert res.bse.isna().sum() == 1
    few = glm_singular("y ~ 0 + b", DATA).fit(cov_type="cluster", cov_kwds={"groups": "b"})
    assert np.isnan([*few.bse, few.fvalue]).all()
    few = glm_singular("y ~ x + z + v", DATA).fit(cov_type="cluster", cov_kwds={"groups": "a"})
    assert np.isfinite(few.f_test("x, z").fvalue)
    with pytest.warns(ValueWarning, match="too few clusters"):
        assert np.isnan(few.f_test("x, z, v").fvalue)


@pytest.mark.parametrize(
    ("cov_type", "keywords", "reason"),
    [
        ("HC1", {}, "needs a diagonal V"),
        ("HAC", {"maxlags": 1}, "needs a diagonal V"),
        ("cluster", {"groups": "t"}, "V correlates rows 100, 102, which are in different clusters"),
        ("cluster", {"groups": np.zeros(36)}, "at least two clusters"),
        ("cluster", {"groups": np.where(G == 0, np.nan, G)}, "NaN at rows 100"),
        ("cluster", {}, "needs cov_kwds"),
        ("cluster", {"group": G}, "Did you mean 'groups'"),
        ("cluster-jk", {"groups": ["g", "g"]}, "the jackknife takes one"),
        ("nonrobust", {"groups": G}, "unexpected keyword argument 'groups'"),
        ("HAC", {}, "maxlags"),
        ("HAC", {"maxlags": -1}, "whole number"),
        ("fixed scale", {"scale": 0}, "positive number"),
        ("clustered", {}, "Did you mean 'cluster'"),
    ],
)
def test_refusals_give_the_reason(cov_type, keywords, reason):
    model = glm_singular("y ~ x", DATA, V=BlockDiagonal(correlated(2)))
    with pytest.raises((ValueError, TypeError), match=reason):
        model.fit(cov_type=cov_type, cov_kwds=keywords)
