"""CR2 and its degrees of freedom, against clubSandwich and against the definition written out."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import sm_singular
from sm_singular import (
    ARMA,
    Components,
    Grouped,
    MatrixTooLargeError,
    Precision,
    SingularGLS,
    SingularSUR,
    anova_lm,
    fit_chunks,
    glm_singular,
)

from shared_data import r_data


def cr2(model, groups, **more):
    return model.fit(cov_type="CR2", cov_kwds={"groups": groups}, **more)


def published_model(case):
    chicks = r_data("datasets", "ChickWeight")
    chicks = chicks.assign(visit=chicks.groupby("Chick").cumcount(), v=1.0 + chicks.Time)
    chicks = chicks.sample(frac=1, random_state=0)
    V = {
        "weighted": "v",
        "weighted_dummies": "v",
        "gls": ARMA(1, time="visit", groups="Chick"),
        "lme": Grouped("Chick"),
        "lmer": Grouped("Chick", "Time"),
        "pens": Grouped("Chick", "Time"),
        "rma.mv": Components(Grouped("Chick"), known="v", residual=False),
    }.get(case)
    terms = "Time + I(Time**2) + C(Chick)" if "dummies" in case else "C(Diet) + Time"
    model = glm_singular(f"weight ~ {terms}", chicks, V=V)
    return model, chicks.Chick // 4 if case == "pens" else "Chick"


PUBLISHED = pd.read_csv(Path(__file__).with_name("clubsandwich.csv"))


@pytest.mark.parametrize("case", PUBLISHED.case.unique())
def test_it_matches_clubsandwich(case):
    res, theirs = cr2(*published_model(case)), PUBLISHED[PUBLISHED.case == case]
    names = [n for n in res.params.index if "dummies" not in case or "Time" in n]
    tested = [name for name in names if name != "Intercept"]
    joint = res.f_test(np.eye(len(res.params))[res.params.index.get_indexer(tested)])
    assert_allclose([*res.bse[names], joint.fvalue], theirs.value, rtol=5e-5)
    assert_allclose([*res.df_coef[names], joint.df_denom], theirs.df, rtol=5e-5)
    assert_allclose(np.log([*res.pvalues[names], joint.pvalue]), np.log(theirs.p), rtol=1e-4)


def written_out(y, X, V, groups, L, R=None):
    """Return the covariance of L's estimates, each one's df, and the HTZ test's df."""
    n = len(y)
    X = X if R is None else X @ linalg.null_space(R)
    L = L if R is None else L @ linalg.null_space(R)
    bordered = np.block([[V, X], [X.T, np.zeros((X.shape[1],) * 2)]])
    estimator = np.linalg.pinv(bordered, 1e-12)[n:, :n]
    residual = np.eye(n) - X @ estimator
    S, maps = residual @ V @ residual.T, []
    for group in np.unique(groups):
        at = np.flatnonzero(groups == group)
        D = linalg.orth(V[np.ix_(at, at)], 1e-10).T
        D = np.linalg.cholesky(D @ V[np.ix_(at, at)] @ D.T).T @ D
        values, axes = np.linalg.eigh(D @ S[np.ix_(at, at)] @ D.T)
        axes = D.T @ axes[:, values > 1e-10] * values[values > 1e-10] ** -0.25
        maps.append(L @ estimator[:, at] @ axes @ axes.T @ residual[at])
    scores = np.array(maps) @ y
    P = np.einsum("csi,ij,dtj->cdst", maps, V, maps, optimize=True)
    each = np.einsum("ccss->s", P) ** 2 / np.einsum("cdss,cdss->s", P, P)
    turn = np.linalg.inv(linalg.sqrtm(np.einsum("ccst->st", P)))
    P = turn @ P @ turn
    total = np.einsum("cdss,cdtt", P, P) + np.einsum("cdst,cdts", P, P)
    return scores.T @ scores, each, len(L) * (len(L) + 1) / total - len(L) + 1


def agrees(res, L, expected, rtol=1e-7):
    cov, each, joint = expected
    test = res.t_test(L)
    assert_allclose(test.sd, np.sqrt(cov.diagonal()), rtol=rtol)
    assert_allclose(test.df_denom, each, rtol=rtol)
    # A redundant row changes nothing.
    whole, s = res.f_test(np.vstack([L, 1e3 * L[0] - L[1]])), len(L)
    wald = test.effect @ np.linalg.solve(cov, test.effect)
    assert_allclose(
        [whole.fvalue, whole.df_denom], [wald / s * joint / (joint + s - 1), joint], rtol
    )


def problem(sizes=(1, 2, 3, 3, 5, 8, 8, 9, 12, 20), seed=0):
    rng = np.random.default_rng(seed)
    g = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    X = np.column_stack([np.ones(len(g)), rng.standard_normal((len(g), 3))])
    return rng, g, X


def covariance(kind, g, rng):
    n, same = len(g), g[:, None] == g
    if kind in ("identity", "weights", "exact rows"):
        variances = np.ones(n) if kind == "identity" else np.exp(rng.standard_normal(n))
        variances[: kind == "exact rows"] = 0.0
        return np.diag(variances)
    V = same * (0.5 + np.outer(*[rng.standard_normal(n)] * 2)) + np.diag(rng.uniform(0.5, 2, n))
    if kind == "singular":
        centre = np.eye(n) - np.outer(g == g[0], g == g[0]) / np.sum(g == g[0])
        V = centre @ V @ centre
    return V


def response(X, V, rng):
    values, axes = np.linalg.eigh(V)
    return X.sum(axis=1) + axes * np.sqrt(values * (values > 1e-10)) @ rng.standard_normal(len(V))


KINDS = ["identity", "weights", "exact rows", "blocks", "singular"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("design", ["plain", "collinear", "constrained", "dummies", "heavy"])
def test_it_is_the_definition(kind, design):
    rng, g, X = problem()
    V, R = covariance(kind, g, rng), None
    if design == "heavy":
        X[g == 8, 1] *= 100
    extra = {"collinear": X[:, :1] + X[:, 3:], "dummies": np.eye(10)[g]}.get(design, X[:, :0])
    X = np.hstack([X, extra])
    y, L = response(X, V, rng), np.eye(X.shape[1])[1:3]
    model, options = SingularGLS(y, X, V), {"cov_type": "CR2", "cov_kwds": {"groups": g}}
    if design == "constrained":
        R = np.array([[0.0, 1, 0, -1]])
    res = model.fit(**options) if R is None else model.fit_constrained(R, **options)
    agrees(res, L, written_out(y, X, V, g, L, R))


@pytest.mark.parametrize("size", [2, 6])
@pytest.mark.parametrize("kind", ["identity", "weights"])
def test_many_light_clusters_and_many_functions(kind, size):
    rng, g, X = problem([size] * (300 // size))
    V = covariance(kind, g, rng)
    y, L = response(X, V, rng), rng.standard_normal((40, 4))
    res, expected = cr2(SingularGLS(y, X, V.diagonal()), g), written_out(y, X, V, g, L[:3])
    agrees(res, L[:3], expected)
    assert_allclose(res.t_test(L).df_denom[:3], expected[1], rtol=1e-9)


@pytest.mark.parametrize("kind", ["identity", "weights", "exact rows", "blocks"])
@pytest.mark.parametrize("absorb", [["g"], ["t"], ["g", "t"], ["half", "t"]])
def test_absorbed_effects_count_as_their_dummies(kind, absorb):
    rng, g, X = problem()
    V = covariance(kind, g, rng)
    levels = pd.DataFrame({"g": g, "t": np.arange(len(g)) % 4, "half": 2 * g + (X[:, 3] > 0)})
    y, X = response(X, V, rng), X[:, 1:]
    whole = np.hstack([X, pd.get_dummies(levels[absorb].astype(str)).to_numpy(float)])
    res = cr2(SingularGLS(y, X, V, absorb=levels[absorb]), g)
    agrees(res, np.eye(3)[:2], written_out(y, whole, V, g, np.eye(whole.shape[1])[:2]))


@pytest.fixture
def data():
    rng, g, X = problem()
    frame = pd.DataFrame({"g": g, "x": X[:, 1], "z": X[:, 2], "a": np.arange(len(g)) % 3})
    return frame.assign(y=rng.standard_normal(len(g)) + frame.x, v=rng.uniform(1, 9, len(g)))


def figures(res):
    return [*res.bse, *res.df_coef, *res.pvalues, res.fvalue, res.f_pvalue]


@pytest.mark.parametrize("V", [None, "v"])
def test_units_and_raw_dates_change_nothing(data, V):
    raw = data.assign(x=1.7e9 + 60 * data.x, z=data.z * 1e-12)
    plain, res = (cr2(glm_singular("y ~ x + z + C(g)", d, V=V), "g") for d in (data, raw))
    for name in ("tvalues", "df_coef"):
        assert_allclose(getattr(res, name)[-2:], getattr(plain, name)[-2:], rtol=1e-6)
        # The residuals say nothing of an effect that one cluster has to itself.
        assert getattr(res, name)[1:-2].isna().all() and getattr(plain, name)[:-2].isna().all()


@pytest.mark.parametrize("V", [None, "v"])
def test_raw_dates_that_are_seconds_apart(data, V):
    raw = data.assign(x=1.7e9 + 2 * data.x, z=data.z * 1e-12)
    # The dates have rounded x, so both fits take it as they hold it.
    data = data.assign(x=raw.x - 1.7e9)
    dummies, V = np.eye(10)[data.g], V and data[V].to_numpy()
    models = (SingularGLS(data.y.to_numpy(), np.c_[d.x, d.z, dummies], V) for d in (data, raw))
    plain, res = (cr2(model, data.g.to_numpy()) for model in models)
    assert_allclose(
        [res.tvalues[:2], res.df_coef[:2]], [plain.tvalues[:2], plain.df_coef[:2]], 1e-6
    )
    # The residuals say nothing of an effect that one cluster has to itself.
    assert np.isnan([plain.bse[2:], plain.df_coef[2:]]).all()
    weights = dummies.T if V is None else dummies.T / V
    assert np.isnan(res.t_test(weights @ res.model.exog).sd).all()


def test_one_row_to_a_cluster_is_hc2_under_any_weights(data):
    model = glm_singular("y ~ x + z", data, V=data.v**5)
    assert_allclose(cr2(model, data.index).bse, model.fit(cov_type="HC2").bse, rtol=1e-10)


def test_a_very_precise_row_is_an_exact_one(data):
    models = (
        glm_singular("y ~ x + z", data, V=data.v.where(data.index > 0, v)) for v in (0, 1e-60)
    )
    exact, precise = (cr2(model, "g") for model in models)
    assert_allclose([precise.bse, precise.df_coef], [exact.bse, exact.df_coef], rtol=1e-6)


def test_large_clusters_need_no_square_matrix(data, monkeypatch):
    models = [glm_singular("y ~ x + z", data, V=V) for V in (None, "v")]
    blocks = glm_singular("y ~ x", data.assign(y=data.y + data.g), V=Grouped("g")).fit()
    before = [figures(cr2(model, "g")) for model in models]
    monkeypatch.setattr(sm_singular.options, "max_dense_order", 10)
    assert_allclose([figures(cr2(model, "g")) for model in models], before)
    with pytest.raises(MatrixTooLargeError, match="CR2"):
        blocks.get_robustcov_results("CR2", groups="g")


def test_every_test_and_interval_has_the_df(data):
    res = cr2(glm_singular("y ~ C(a) + x", data), "g")
    assert res.use_t and res.n_groups == 10 and "CR2" in str(res.summary())
    half = stats.t.isf(0.025, res.df_coef) * res.bse
    assert_allclose(res.conf_int()[1], res.params + half)
    assert_allclose(res.f_pvalue, res.f_test(np.eye(4)[1:]).pvalue)
    assert_allclose(res.f_test("x").pvalue, res.pvalues["x"])
    assert_allclose(res.get_prediction().conf_int(), res.t_test(res.model.exog).conf_int())
    factor = res.f_test(np.eye(4)[1:3])
    line = anova_lm(res, typ=2).loc["C(a)", ["F", "PR(>F)", "df_denom"]]
    assert_allclose(line, [factor.fvalue, factor.pvalue, factor.df_denom])
    # The first term of a sequence is tested with the later ones' parts in it.
    gram = res.model.exog.T @ res.model.exog
    first = res.f_test(np.linalg.cholesky(gram).T[1:3])
    assert_allclose(anova_lm(res).loc["C(a)", "PR(>F)"], first.pvalue)
    assert_allclose(figures(res.model.fit().get_robustcov_results("cr2", groups="g")), figures(res))


def test_a_prediction_through_random_effects_has_the_df_of_its_error(data):
    res = cr2(glm_singular("y ~ x", data.assign(y=data.y + data.g), V=Grouped("g")), "g")
    new, X, V = data[:1], res.model.exog, res.model.sigma
    cross = (data.g == data.g[0]) * V[0][(data.g == data.g[0]) & (data.index > 0)][0]
    test = res.t_test(X[0] - cross.to_numpy() @ np.linalg.solve(V, X))
    assert_allclose(np.diff(res.get_prediction(new).conf_int()), np.diff(test.conf_int()))


def test_users_can_ask_for_other_df(data):
    model = glm_singular("y ~ x", data)
    res = model.fit(cov_type="CR2", cov_kwds={"groups": "g", "df_correction": False})
    assert (res.df_coef == res.df_resid).all()
    res = cr2(model, "g")._results
    res.df_resid_inference = 4
    assert (res.df_coef == 4).all()


def test_updates_are_fresh_fits(data):
    def fresh(rows):
        return cr2(glm_singular("y ~ x + z", rows, V="v"), "g")

    res, other = fresh(data), fresh(data.assign(y=data.y**2))
    assert_allclose(figures(fresh(data[:50]).add_obs(data[50:])), figures(res))
    assert_allclose(figures(res.drop_obs(data.index[50:])), figures(fresh(data[:50])))
    assert_allclose(figures(res.with_endog(data.y**2)), figures(other))
    several = res.with_endog(pd.DataFrame({"a": data.y, "b": data.y**2}))
    assert_allclose(several.pvalues["b"], other.pvalues)
    # A row of weight zero is as good as absent.
    assert_allclose(
        figures(fresh(data.assign(v=data.v.where(data.index < 50, np.inf)))),
        figures(fresh(data[:50])),
    )


@pytest.mark.parametrize("has_rows", [True, False])
def test_saved_results_keep_their_df(data, has_rows):
    res, expected = (cr2(glm_singular("y ~ x + z", data, V="v"), "g") for _ in range(2))
    if not has_rows:
        res.remove_data()
    for each in (res, pickle.loads(pickle.dumps(res))):
        assert_allclose(figures(each), figures(expected))
        assert_allclose(each.t_test("x = z").df_denom, expected.t_test("x = z").df_denom)


def test_a_system_whose_shares_add_up(data):
    data = data.assign(rest=1 - data.y - data.v)
    res = cr2(
        SingularSUR.from_formula({name: f"{name} ~ x" for name in ("y", "v", "rest")}, data), "g"
    )
    y, X, V = res.model.endog, res.model.exog, res.model.sigma
    L = np.eye(6)[[1, 3]]
    agrees(res, L, written_out(y, X, V, res.cov_kwds["groups"], L))


def test_what_it_cannot_do_is_said(data):
    model = glm_singular("y ~ x", data)
    with pytest.raises(ValueError, match="in different clusters"):
        cr2(glm_singular("y ~ x", data, V=ARMA(1)), "g")
    with pytest.raises(ValueError, match="as does CR2"):
        cr2(model, ["g", "a"])
    with pytest.raises(ValueError, match="needs the rows"):
        fit_chunks("y ~ x", [data], cov_type="CR2", cov_kwds={"groups": "g"})
    with pytest.raises(ValueError, match="'CR2', each with groups"):
        model.fit(cov_type="CRV2")
    free = Precision(np.kron(np.eye(10), 3 * np.eye(3) - 1))
    with pytest.raises(ValueError, match="singular precision"):
        cr2(SingularGLS(data.y[:30], data.x[:30], free), np.arange(30) // 3)
    with pytest.warns(UserWarning, match="does not reach absorbed effects"):
        predicted = cr2(glm_singular("y ~ x", data, absorb="g"), "g").get_prediction()
    assert np.isnan(predicted.se_mean).all()
    wide = cr2(glm_singular("y ~ x * z * C(a)", data), "g")
    with pytest.warns(UserWarning, match="no degrees of freedom left"):
        assert np.isnan(wide.f_test(np.eye(12)[3:]).pvalue)


def test_it_holds_its_level_with_eight_uneven_clusters():
    rng = np.random.default_rng(1)
    g = np.repeat(np.arange(8), [3, 4, 6, 8, 12, 18, 30, 60])
    X = np.column_stack([np.ones(len(g)), np.isin(g, [1, 4, 7])])
    y = rng.standard_normal((len(g), 400)) + 0.3 * rng.standard_normal((8, 400))[g]
    levels = []
    for cov_type in ("CR2", "cluster"):
        res = SingularGLS(y[:, 0], X).fit(cov_type=cov_type, cov_kwds={"groups": g}, use_t=True)
        levels.append(np.mean(res.with_endog(y).pvalues[1] < 0.05))
    low, high = np.divide(stats.binom.interval(0.99, 400, 0.05), 400)
    assert low < levels[0] < high < levels[1]


def test_the_summary_has_the_df_and_explains_nan(data):
    res = cr2(glm_singular("y ~ x + I(g == g.iloc[0])", data), "g")
    header, *rows = res.summary().tables[1].data
    assert [row[header.index("df")] for row in rows] == [f"{df:.1f}" for df in res.df_coef]
    assert "cluster fits alone" in " ".join(str(res.summary()).split())
    assert "alone" not in str(cr2(glm_singular("y ~ x", data), "g").summary())
