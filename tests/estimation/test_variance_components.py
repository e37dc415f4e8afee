"""Estimated variance components: limits, singular parts, updates, memory and bad input."""

import pickle
import tracemalloc
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import linalg, optimize, sparse

from sm_singular import (
    ARMA,
    BlockDiagonal,
    Components,
    Grouped,
    InvalidCovarianceError,
    RankWarning,
    SingularGLS,
    Variances,
    fit_chunks,
)

from shared_data import DATA, needs_data

rng = np.random.default_rng(15)
G, X = np.repeat(np.arange(20), 5), np.tile(np.arange(5.0), 20)
EFFECTS, ERRORS = rng.standard_normal(20)[G], rng.standard_normal(100)
FRAME = pd.DataFrame({"g": G, "x": X, "h": rng.integers(0, 6, 100), "y": EFFECTS + X + ERRORS})
FRAME["y"] += rng.standard_normal(6)[FRAME["h"]]
SLOPES = np.column_stack([np.ones(100), X])
SAME = G[:, None] == G
CROSSED = Components(Grouped("g"), Grouped("h"))


def fit(V, data=FRAME, formula="y ~ x", **options):
    return smf.glm_singular(formula, data, V=V).fit(**options)


def loglike(y, exog, V, reml=True):
    """The textbook likelihood of a definite V."""
    inverse = np.linalg.inv(V)
    normal = exog.T @ inverse @ exog
    resid = y - exog @ np.linalg.solve(normal, exog.T @ inverse @ y)
    value = np.linalg.slogdet(2 * np.pi * V)[1] + resid @ inverse @ resid
    return -(value + reml * np.linalg.slogdet(normal / (2 * np.pi))[1]) / 2


def same_fit(res, other):
    assert_allclose(res.V_params, other.V_params, rtol=1e-4, atol=1e-9)
    assert_allclose(res.params, other.params, rtol=1e-4, atol=1e-7)
    assert_allclose(res.bse, other.bse, rtol=1e-4)
    assert res.df_resid == other.df_resid


@pytest.mark.parametrize("reml", [True, False])
def test_a_correlation_of_one_is_an_answer(reml):
    # The errors have no slope in any group, so only the effects' one direction is left.
    flat = ERRORS - (X - 2) * np.bincount(G, ERRORS * (X - 2))[G] / 10
    y = EFFECTS * (1 + X) + flat
    res = fit(Grouped("g", "x"), FRAME.assign(y=y), reml=reml)
    first, second, between, residual = res.V_params
    assert res.on_boundary == ["corr(g)"]
    assert_allclose(between**2, first * second, rtol=1e-12)

    def deviance(p):
        root = SLOPES @ [[p[0], 0], [p[1], p[2]]]
        return -loglike(y, SLOPES, root @ root.T * SAME + p[3] ** 2 * np.eye(100), reml)

    best = optimize.minimize(deviance, [1, 1, 0.3, 1])
    assert_allclose(res.llf, -best.fun, atol=1e-6)
    V = SLOPES @ [[first, between], [between, second]] @ SLOPES.T * SAME + residual * np.eye(100)
    assert_allclose(res.cov_params(), np.linalg.inv(SLOPES.T @ np.linalg.solve(V, SLOPES)))


@pytest.mark.parametrize("size", [1, 1e3, 1e5])
def test_balanced_groups_give_the_analysis_of_variance(size):
    y = size * EFFECTS + ERRORS
    means = np.bincount(G, y) / 5
    within = np.sum((y - means[G]) ** 2) / 80
    res = fit(Grouped("g"), FRAME.assign(y=y), "y ~ 1")
    assert_allclose(res.V_params, [means.var(ddof=1) - within / 5, within], rtol=1e-4)
    assert_allclose(res.df_coef, 19, rtol=1e-3)


@pytest.mark.parametrize("residual", [True, False])
def test_groups_without_errors_count_once(residual):
    res = fit(Components(Grouped("g"), residual=residual), FRAME.assign(y=EFFECTS), "y ~ 1")
    assert (res.df_resid, res.on_boundary) == (19, ["var(Residual)"] * residual)
    assert_allclose(res.V_params["var(g)"], EFFECTS[::5].var(ddof=1), rtol=1e-5)
    assert_allclose(res.random_effects["g"]["Intercept"], EFFECTS[::5] - EFFECTS.mean())


def test_units_and_origin_of_a_slope_do_not_matter():
    res = fit(Grouped("g", "x"))
    moved = fit(Grouped("g", "t"), FRAME.assign(t=2e6 + 1e3 * X, y=1e-6 * FRAME["y"]))
    assert_allclose(moved.bse, 1e-6 * res.bse, rtol=1e-4)
    assert_allclose(moved.V_params["var(g: t)"], 1e-18 * res.V_params["var(g: x)"], rtol=1e-3)


def test_given_values_are_in_the_units_of_the_data():
    res = fit(CROSSED)
    first, second, residual = res.V_params
    for V in (
        Components(Grouped("g", cov=first), Grouped("h")),
        Components(Grouped("g"), Grouped("h"), residual=residual),
        Components(SAME, Grouped("h"), variances=[None, second]),
    ):
        partly = fit(V)
        assert (len(partly.V_params), partly.scale) == (2, 1)
        assert_allclose([partly.llf, *partly.bse], [res.llf, *res.bse], rtol=1e-5)


def test_updates_hold_the_values_and_refit_estimates_them():
    res = pickle.loads(pickle.dumps(fit(CROSSED, FRAME[:88])))
    first, second, residual = res.V_params
    held = Components(Grouped("g", cov=first), Grouped("h", cov=second), residual=residual)
    larger, fresh = res.add_obs(FRAME[88:]), fit(held)
    assert larger.V_params.equals(res.V_params)
    assert_allclose(larger.cov_params(), fresh.cov_params())
    assert_allclose(larger.random_effects["h"], fresh.random_effects["h"])
    same_fit(larger.drop_obs([3]).refit(), fit(CROSSED, FRAME.drop(3)))


@pytest.mark.parametrize("V", [CROSSED, Grouped("g", "center(x)")])
def test_prediction_adds_the_effects_of_old_groups(V):
    res, new = fit(V), pd.DataFrame({"g": [3, 3, 99], "h": [2, 99, 99], "x": [7.0, 1.0, 2.0]})
    expected = res.predict(new).to_numpy(copy=True)
    for name, effects in res.random_effects.items():
        own = effects.reindex(new[name], fill_value=0.0).to_numpy()
        expected += (own * np.column_stack([np.ones(3), new["x"] - 2])[:, : own.shape[1]]).sum(1)
    assert_allclose(res.get_prediction(new).predicted_mean, expected)


def test_likelihood_ratios_need_the_same_groups():
    slopes, intercepts = fit(Grouped("g", "x")), fit(Grouped("g"))
    statistic, _, df = slopes.compare_lr_test(intercepts)
    assert_allclose([statistic, df], [2 * (slopes.llf - intercepts.llf), 2])
    other = fit(Grouped("pair"), FRAME.assign(pair=np.arange(100) % 50))
    assert other.llf < slopes.llf
    with pytest.raises(ValueError, match="no special case"):
        slopes.compare_lr_test(other)


def test_chunks_of_nested_groups():
    V = Components(Grouped("g", "x", cov=np.eye(2)), Grouped(["g", "h"], cov=2), residual=1)
    res, whole = fit_chunks("y ~ x", [FRAME[:33], FRAME[33:]], V=V), fit(V)
    assert_allclose([res.llf, *res.params, *res.bse], [whole.llf, *whole.params, *whole.bse])
    for V, text in [
        (Components(Grouped("g", cov=1), Grouped("h", cov=1), residual=1), "has no groups"),
        (Components(Grouped("g", "0 + center(x)", cov=1), residual=1), "come in chunks"),
    ]:
        with pytest.raises(InvalidCovarianceError, match=text):
            fit_chunks("y ~ x", [FRAME], V=V)


def test_a_singular_tree_is_the_tree_of_its_distinct_species():
    root = np.random.default_rng(1).standard_normal((16, 16))
    twins, tree = np.arange(21) % 16, root @ root.T
    data = FRAME.assign(y=FRAME["y"] + root[twins[G], 0], twin=twins[G])
    labelled = pd.DataFrame(tree[np.ix_(twins, twins)]).iloc[::-1]
    res, reduced = fit(Grouped("g", V=labelled), data), fit(Grouped("twin", V=tree), data)
    same_fit(res, reduced)
    V = res.V_params.iloc[0] * tree[np.ix_(twins[G], twins[G])] + res.scale * np.eye(100)
    assert_allclose(res.llf, loglike(data["y"], SLOPES, V))
    assert_allclose(res.random_effects["g"], reduced.random_effects["twin"].loc[twins], 1e-3)


def trials():
    """All three contrasts of twelve trials with three arms."""
    own, pairs = np.random.default_rng(2), np.array([[-1.0, 1, 0], [-1, 0, 1], [0, -1, 1]])
    variances = own.uniform(0.05, 0.3, (12, 3))
    arms = [0, 1, 2] + np.sqrt(variances + 0.4) * own.standard_normal((12, 3))
    blocks = pairs * variances[:, None] @ pairs.T
    between = np.kron(np.eye(12), pairs @ pairs.T / 2)
    return (arms @ pairs.T).ravel(), np.tile(pairs[:, 1:], (12, 1)), blocks, between


@pytest.mark.parametrize("digits", [15, 7])
def test_multi_arm_trials_need_not_lose_a_contrast(digits):
    y, exog, blocks, between = trials()
    known = BlockDiagonal(blocks.round(digits))
    V = Components(sparse.csr_array(between), known=known, residual=False)
    with pytest.warns(RankWarning, match="more digits") if digits < 15 else nullcontext():
        res = SingularGLS(y, exog, V).fit()
    two = np.arange(36) % 3 < 2
    known, between = linalg.block_diag(*blocks[:, :2, :2]), between[np.ix_(two, two)]
    best = optimize.minimize_scalar(
        lambda tau2: -loglike(y[two], exog[two], known + tau2 * between), bounds=(0, 9)
    )
    assert_allclose(res.V_params, best.x, rtol=1e-4)
    assert res.df_resid == 22


def test_new_trials_bring_their_own_matrices():
    y, exog, blocks, between = trials()

    def V(start, stop):
        at = slice(3 * start, 3 * stop)
        return Components(between[at, at], known=BlockDiagonal(blocks[start:stop]), residual=False)

    res = SingularGLS(y[:27], exog[:27], V(0, 9)).fit().drop_obs([0, 1, 2])
    with pytest.raises(InvalidCovarianceError, match="Pass V as in the fit"):
        res.add_obs(y[27:], exog[27:])
    res = pickle.loads(pickle.dumps(res.add_obs(y[27:30], exog[27:30], V=V(9, 10))))
    res = res.add_obs(y[30:], exog[30:], V=V(10, 12))
    same_fit(res.refit(), SingularGLS(y[3:], exog[3:], V(1, 12)).fit())


def test_a_matrix_that_ties_new_rows_to_old_is_refused():
    V = Components(pd.DataFrame(SAME * 1.0))
    with pytest.raises(InvalidCovarianceError, match="correlates the new rows with the old"):
        fit(V, FRAME[:98]).add_obs(FRAME[98:], V=V)


def test_a_residual_would_break_the_relations_of_trials():
    y, exog, blocks, _ = trials()
    with pytest.warns(RankWarning, match="residual=False"):
        res = SingularGLS(y, exog, Components(known=BlockDiagonal(blocks))).fit()
    assert (res.on_boundary, res.df_resid) == (["var(Residual)"], 22)


@needs_data
@pytest.mark.parametrize("name", ["senn2013", "baker2009", "stowe2010"])
def test_published_networks(name):
    pairs = pd.read_csv(DATA / "nma" / f"{name}_pairs.csv")
    known = np.loadtxt(DATA / "nma" / f"{name}_pairs_V.csv", delimiter=",")
    arms = pd.get_dummies(pd.concat([pairs["treat1"], pairs["treat2"]])).to_numpy(float)
    exog, study = np.subtract(*np.split(arms, 2)), pd.factorize(pairs["study"])[0]
    between, y = exog @ exog.T / 2 * (study[:, None] == study), pairs["y"].to_numpy()
    at = np.sort(linalg.qr(between, pivoting=True)[2][: np.linalg.matrix_rank(between)])
    V = Components(between[np.ix_(at, at)], known=known[np.ix_(at, at)], residual=False)
    res = SingularGLS(y, exog[:, 1:], Components(between, known=known, residual=False)).fit()
    same_fit(res, SingularGLS(y[at], exog[at, 1:], V).fit())


@needs_data
def test_published_phylogeny():
    traits = pd.read_csv(DATA / "phylo" / "seedplants_traits.csv")
    tree = pd.read_csv(DATA / "phylo" / "seedplants_V.csv", index_col=0)
    V = Components(Grouped("Code", V=tree / tree.iloc[0, 0]), residual=False)
    # Paquette, Joly and Messier's data by nlme's gls (nlme.R); a repeated species adds nothing.
    for copies in (1, 3):
        res = fit(V, pd.concat([traits] * copies, ignore_index=True), "Shade ~ Wd")
        assert_allclose([*res.params, *res.bse], [0.911433, 4.361028, 4.409058, 1.693349], 1e-5)
        assert_allclose(res.V_params["var(Code)"], 7.455109**2, rtol=1e-5)


@pytest.mark.parametrize("second", [None, 30])
def test_memory_is_linear_in_the_rows(second):
    own, n = np.random.default_rng(3), 12_000
    data = pd.DataFrame({"g": own.integers(0, 4, n), "h": own.integers(0, second or 1, n)})
    data["y"] = data["g"] + own.standard_normal(n)
    terms = [Grouped("g", cov=1), *[Grouped("h", cov=1)] * bool(second)]
    tracemalloc.start()
    try:
        res = fit(Components(*terms, residual=1), data, "y ~ 1")
        res.summary(), res.get_prediction(data[:3]), res.drop_obs([0]).random_effects
        leverages = res.get_influence().hat_matrix_diag
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 3000 * n
    assert np.isfinite(leverages).all()


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda: Components("g"), r"Grouped\(its name\)"),
        (lambda: Components([Grouped("g")]), "an argument of its own"),
        (lambda: Components(residual=False), "no term"),
        (lambda: Components(SAME, variances=[1, 2]), "an entry for each of 1"),
        (lambda: Components(-np.eye(100)), "term1.*negative"),
        (lambda: Components(known=-np.ones(100)), "known is negative at rows 0, 1"),
        (lambda: Components(known=np.eye(100) - SAME / 2), "known.*not positive semidefinite"),
        (lambda: Components(Variances("h") * Grouped("g")), "and Components cannot estimate"),
        (lambda: Components(residual=Grouped("g")), "Make each Grouped a term"),
        (lambda: Components(residual=-np.ones(100)), "residual is -1 at row 0"),
        (lambda: Components(known=ARMA(1)), "for ar, and Components cannot estimate"),
        (lambda: Grouped("g", "1 + x | g"), r"write Grouped\('g', '1 \+ x'\)"),
        (lambda: Grouped("g", "age"), "terms names the column 'age'"),
        (lambda: Grouped("g", "I(x - x.mean())"), "depends on the other rows"),
        (lambda: Grouped("g", "x", cov=1), "cov has order 1, and terms has the columns"),
        (lambda: Grouped("g", "x", cov=[[1, 2], [2, 1]]), "cov.*not positive semidefinite"),
        (lambda: Grouped("g", cov=-1), "cov is -1.0"),
        (lambda: Grouped("g", V=np.eye(3)), "is for 3 levels, and groups has 20"),
        (lambda: Grouped("h", V=pd.DataFrame(np.eye(2), [1, 2], [1, 2])), "has only 1, 2"),
    ],
)
def test_bad_input(make, text):
    with pytest.raises((TypeError, ValueError, KeyError), match=text):
        fit(make())


@pytest.mark.parametrize("ratio", [30.0, 1000.0])
def test_an_exactly_singular_term_with_short_decimals_leaves_the_residual(ratio):
    rng, animals = np.random.default_rng(1), np.arange(60) // 5
    related = sum(animals[:, None] // size == animals // size for size in (1, 1, 2, 4, 8)) / 8
    V, X = ratio * related + np.eye(60), np.column_stack([np.ones(60), rng.standard_normal(60)])
    y = X[:, 1] + np.linalg.cholesky(V) @ rng.standard_normal(60)
    res = SingularGLS(y, X, Components(related, variances=[ratio], residual=1.0)).fit()
    assert res.rank_V == 60
    assert_allclose(res.normalized_cov_params, np.linalg.inv(X.T @ np.linalg.solve(V, X)))
    assert_allclose(
        *(SingularGLS(y, X, Components(c * related)).fit().bse for c in (1, np.pi)), 1e-3
    )
