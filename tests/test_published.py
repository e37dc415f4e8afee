"""Published answers from economics, geodesy, metrology, medicine and ecology."""

import json
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from sm_singular import (
    BlockDiagonal,
    InconsistencyWarning,
    InconsistentModelError,
    SingularGLS,
    glm_singular,
)

from shared_data import DATA, needs_data, r_data


def read_json(path):
    return json.loads((DATA / path).read_text())


def assert_printed(actual, printed, decimals):
    """Check that `actual` rounds to the printed figures; a tie may go either way."""
    assert_allclose(actual, printed, rtol=0, atol=0.5001 * 10.0**-decimals)


def known_errors(res):
    """Return the standard errors for a V that is known outright."""
    return res.bse / res.scale**0.5


def incidence(plus, minus, names):
    """Return a design of differences: each row adds the names in `plus`, less `minus`."""
    rows = [[(n in a) - (n in b) for n in names] for a, b in zip(plus, minus, strict=True)]
    return pd.DataFrame(rows, columns=names)


# Systems of shares. Nothing imposes adding up or homogeneity but the null space of V.


def share_design(regressors, log_prices, own_name, price_name):
    """Return a symmetric system's design, with a year's four equations in adjacent rows."""
    unit, columns = np.eye(4), {}
    for kind, values in regressors.items():
        columns |= {own_name(kind, i): np.kron(values, unit[i]) for i in range(4)}
    for i, j in combinations_with_replacement(range(4), 2):
        mirrored = np.kron(log_prices[:, i], unit[j]) * (i != j)
        columns[price_name(i, j)] = np.kron(log_prices[:, j], unit[i]) + mirrored
    return pd.DataFrame(columns)


# Estimates and standard errors in Greene, Econometric Analysis, 7th edition, Example 10.3, as
# quoted in the tests of the R package nlsur.
GREENE = {
    "bk": (0.05682, 0.00131), "bl": (0.25355, 0.001987), "be": (0.04383, 0.00105),
    "bm": (0.64580, 0.00299), "dkk": (0.02987, 0.00575), "dkl": (0.0000221, 0.00367),
    "dke": (-0.00820, 0.00406), "dkm": (-0.02169, 0.00963), "dll": (0.07488, 0.00639),
    "dle": (-0.00321, 0.00275), "dlm": (-0.07169, 0.00941), "dee": (0.02938, 0.00741),
    "dem": (-0.01797, 0.01075), "dmm": (0.11134, 0.02239),
}  # fmt: skip


def berndt_wood():
    """Berndt and Wood's (1975) US manufacturing, from Kleiber and Zeileis' package AER."""
    data = r_data("AER", "ManufactCosts")
    inputs = ["capital", "labor", "energy", "materials"]
    X = share_design(
        {"b": np.ones(len(data))},
        np.log(data[[f"{name}price" for name in inputs]].to_numpy()),
        lambda kind, i: kind + "klem"[i],
        lambda i, j: "d" + "klem"[i] + "klem"[j],
    )
    published = pd.DataFrame(GREENE, ["estimate", "se"]).T
    return data[[f"{name}cost" for name in inputs]].to_numpy(), X, 25, published


def blanciforti():
    """Blanciforti, Green and King's (1986) US food, as Henningsen's micEconAids fits it."""
    data = pd.read_csv(DATA / "shares/blanciforti86_food.csv")
    shares, log_prices = data.filter(like="wFood").to_numpy(), np.log(data.filter(like="pFood"))
    real_spending = np.log(data["xFood"]) - (shares * log_prices).sum(axis=1)
    X = share_design(
        {"alpha": np.ones(len(data)), "beta": real_spending.to_numpy()},
        log_prices.to_numpy(),
        lambda kind, i: f"{kind}_{i + 1}",
        lambda i, j: f"gamma_{i + 1}_{j + 1}",
    )
    published = pd.read_csv(DATA / "shares/blanciforti86_published.csv", index_col=0)
    return shares, X, 27, published.loc[X.columns]


SYSTEMS = [berndt_wood, pytest.param(blanciforti, marks=needs_data)]
DECIMALS = {berndt_wood: 5, blanciforti: 7}


def adding_up(shares):
    return np.column_stack([shares[:, :3], 1 - shares[:, :3].sum(axis=1)])


def share_covariance(shares, X, divisor, method):
    """Return E'E / divisor after restricted least squares on the first three equations."""
    first_three = np.vstack([np.eye(3), -np.ones(3)])
    V = BlockDiagonal(first_three @ first_three.T)
    errors = SingularGLS(adding_up(shares).ravel(), X, V).fit(method).resid
    errors = errors.to_numpy().reshape(-1, 4)
    return errors.T @ errors / divisor


SHARE_FORMS = {
    "shared block": lambda block, years: BlockDiagonal(block),
    "dense": lambda block, years: np.kron(np.eye(years), block),
    "sparse": lambda block, years: sparse.kron(sparse.identity(years), block),
}


@pytest.mark.parametrize("form", SHARE_FORMS)
@pytest.mark.parametrize("system", SYSTEMS)
def test_all_four_share_equations(system, form, method):
    shares, X, divisor, published = system()
    V = SHARE_FORMS[form](share_covariance(shares, X, divisor, method), len(shares))
    res = SingularGLS(adding_up(shares).ravel(), X, V).fit(method)
    free = {berndt_wood: 9, blanciforti: 12}[system]
    assert (res.rank_V, res.df_resid) == (3 * len(shares), 3 * len(shares) - free)
    assert len(res.natural_restrictions[1]) == X.shape[1] - free
    assert_printed(res.params[published.index], published["estimate"], DECIMALS[system])
    # Some of Greene's standard errors are cut off and not rounded.
    slack = 1e-5 if system is berndt_wood else 5e-8
    assert_allclose(known_errors(res)[published.index], published["se"], rtol=0, atol=slack)


def effect_of_totals(X, block):
    """Return the matrix that takes each year's total, less one, to the change in the estimates.

    The published fits take the whole of that excess off the last share. We take it evenly off all
    four, but for the part that the regressors explain, which is consistent with the model.
    Both are fitted by the same linear estimator, here from Rao's bordered matrix.
    """
    years, design = len(X) // 4, X.to_numpy()
    totals = design.reshape(years, 4, -1).sum(axis=1)
    unexplained = np.eye(years) - totals @ np.linalg.pinv(totals, 1e-12)
    change = np.kron(np.eye(years), np.eye(4)[:, 3:]) - np.kron(unexplained, np.full((4, 1), 0.25))
    V = np.kron(np.eye(years), block / block.trace())
    bordered = np.block([[V, design], [design.T, np.zeros((X.shape[1],) * 2)]])
    estimator = np.linalg.pinv(bordered, 1e-12)[len(X) :, : len(X)]
    return pd.DataFrame(estimator @ change, X.columns)


@pytest.mark.parametrize("form", SHARE_FORMS)
@pytest.mark.parametrize("system", SYSTEMS)
def test_shares_as_printed(system, form, method):
    shares, X, divisor, published = system()
    block = share_covariance(shares, X, divisor, method)
    V = SHARE_FORMS[form](block, len(shares))
    with pytest.warns(InconsistencyWarning, match="nearest consistent data"):
        res = SingularGLS(shares.ravel(), X, V).fit(method)
    shift = effect_of_totals(X, block) @ (shares.sum(axis=1) - 1)
    assert_printed((res.params - shift)[published.index], published["estimate"], DECIMALS[system])
    assert_allclose(known_errors(res)[published.index], published["se"], rtol=0.005)
    with pytest.raises(InconsistentModelError):
        SingularGLS(shares.ravel(), X, V, on_inconsistent="raise").fit(method)


@needs_data
def test_three_decimals_explain_the_shift_of_the_food_shares():
    shares, X, divisor, published = blanciforti()
    block = share_covariance(shares, X, divisor, "ipm")
    with pytest.warns(InconsistencyWarning):
        res = SingularGLS(shares.ravel(), X, BlockDiagonal(block)).fit()
    # A total has four errors of rounding, each uniform over 0.001. They give the shift a standard
    # deviation of up to 0.76 of an estimate's standard error. The largest shift is 0.56 of one.
    spread = np.linalg.norm(effect_of_totals(X, block), axis=1) * 0.001 * np.sqrt(4 / 12)
    shift = (res.params - published["estimate"]).abs()
    assert (shift < 2 * spread).all()


# Geodetic networks. The datum enters as rows of its own.


def baselines(network, points):
    rows = network["observations"]
    return incidence([[r["to"]] for r in rows], [[r["from"]] for r in rows], points)


def levelling(name):
    """Return a network, its given heights, and y, X and the variances without a datum."""
    network = read_json(f"geodesy/{name}.json")
    given, rows = pd.Series(network["given_heights_m"]), pd.DataFrame(network["observations"])
    variances = rows["sd_per_sqrt_km_m"] ** 2 * rows["length_m"] / 1000
    return network, given, rows["dh_m"], baselines(network, given.index), variances


@needs_data
@pytest.mark.parametrize(
    ("name", "df", "sigma"),
    [
        ("ghilani12_6_height_fix", 3, 0.65118),
        ("baumann_height_fix", 11, 0.44241),
        ("krumm_height_fix", 1, 0.94388),
        ("niemeier_height_fix1", 4, 3.3942),
        ("niemeier_height_free", 4, 3.3942),
        ("krumm_height_dyn", 2, 0.00072388),
    ],
)
def test_levelling(name, df, sigma, method):
    network, given, y, X, variances = levelling(name)
    datum = network["datum"]
    held = [datum["points"]] if datum["type"] == "free" else [[p] for p in datum["points"]]
    rows = incidence(held, [[]] * len(held), given.index)
    if datum["type"] == "stochastic":
        V = sparse.block_diag([sparse.diags(variances.to_numpy()), np.array(datum["cov_m2"])])
    else:
        V = np.append(variances, np.zeros(len(held)))
    X = pd.concat([X, rows], ignore_index=True)
    res = SingularGLS(np.append(y, rows @ given), X, V).fit(method)

    published = pd.DataFrame(network["published"]).set_index("point")
    assert res.df_resid == df
    assert_allclose(res.scale**0.5, sigma, rtol=2e-5)
    assert_printed(res.params[published.index], published["height_m"], 4)
    assert_printed(1000 * (res.params - given)[published.index], published["correction_mm"], 2)
    assert_printed(1000 * res.bse[published.index], published["sd_mm"], 2)
    fixed = datum["points"] if datum["type"] == "fixed" else []
    assert set(res.bse.index[res.bse == 0]) == set(fixed)


@needs_data
def test_a_network_without_a_datum_has_only_differences(method):
    network, _, y, X, variances = levelling("niemeier_height_free")
    res = SingularGLS(y, X, variances).fit(method)
    assert (res.rank_exog, res.df_resid, res.estimable.any()) == (5, 4, False)
    corrections = pd.DataFrame(network["published"]).set_index("point")["correction_mm"]
    heights = pd.Series(network["given_heights_m"]) + corrections / 1000
    assert_allclose(res.fittedvalues, X @ heights, rtol=0, atol=1e-5)


@needs_data
def test_gnss(method):
    network = read_json("geodesy/ghilani_gnss.json")
    given, rows, fixed = network["given_xyz_m"], network["observations"], network["datum"]["points"]
    held = incidence([[p] for p in fixed], [[]] * len(fixed), list(given))
    X = np.kron(np.vstack([baselines(network, list(given)), held]), np.eye(3))
    y = np.ravel([r["dxyz_m"] for r in rows] + [given[p] for p in fixed])
    V = BlockDiagonal([r["cov_m2"] for r in rows] + [np.zeros((3, 3))] * len(fixed))
    res = SingularGLS(y, X, V).fit(method)

    assert (res.rank_V, res.df_resid) == (39, 27)
    assert_printed(res.scale**0.5, 0.70749, 5)
    xyz, sd = (dict(zip(given, v.reshape(-1, 3), strict=True)) for v in (res.params, res.bse))
    for point in network["published"]:
        assert_printed(xyz[point["point"]], point["xyz_m"], 4)
        assert_printed(100 * sd[point["point"]], point["sd_cm"], 3)
    for point in fixed:
        assert_allclose(xyz[point], given[point], rtol=1e-15)
        assert not sd[point].any()


# Mass calibration.


@needs_data
@pytest.mark.parametrize("number", range(4))
def test_nist_weighing_designs(number, method):
    design = read_json("mass/nist_designs.json")[number]
    X = np.vstack([design["design"], design["restraint"]])
    solution = np.vstack([design["solution"], design["solution_restraint_row"]]) / design["divisor"]
    y = np.random.default_rng(number).normal(size=len(X))
    res = SingularGLS(y, X, [1] * (len(X) - 1) + [0]).fit(method)

    assert res.df_resid == design["df"]
    assert_allclose(res.params, y @ solution, atol=1e-13)
    assert_allclose(res.ipm.C3, solution.T, atol=1e-13)
    factors = np.array(design["sd_factors"], dtype=float)
    printed = ~np.isnan(factors)
    assert_printed(known_errors(res)[printed], factors[printed], 4)


@needs_data
def test_msl_weight_set(method):
    rows = pd.read_csv(DATA / "mass/msl_observations.csv", dtype={"plus": str, "minus": str})
    published = pd.read_csv(DATA / "mass/msl_published.csv", dtype={"weight": str})
    plus, minus = (rows[side].fillna("").str.split("+") for side in ("plus", "minus"))
    X = incidence(plus, minus, list(published["weight"]))
    res = SingularGLS(1e6 * rows["difference_g"], X, rows["u_ug"] ** 2).fit(method)

    assert (res.rank_exog, res.df_resid) == (65, 33)
    assert_printed(res.params / 1e6, published["mass_g"], 9)
    # Two residuals are ties, 7.8645, and differences of masses whose last bit is worth 2e-6.
    last_bit = np.spacing(res.params.max())
    assert_allclose(res.resid, rows["published_residual_ug"], rtol=0, atol=0.0005 + last_bit)
    # All but the standards carry a further 0.03 parts per million.
    further = 0.03 * published["mass_g"] * (published["set"] != "Standard")
    assert_printed(np.hypot(known_errors(res).to_numpy(), further), published["u_ug"], 3)

    compared = rows["minus"].notna()
    assert SingularGLS(rows["difference_g"][compared], X[compared]).fit(method).rank_exog == 54


# Network meta-analysis, with every contrast of every trial.


def trials(name):
    pairs = pd.read_csv(DATA / f"nma/{name}_pairs.csv")
    treatments = sorted({*pairs["treat1"], *pairs["treat2"]})
    X = incidence(pairs[["treat1"]].to_numpy(), pairs[["treat2"]].to_numpy(), treatments)
    return pairs, X, np.loadtxt(DATA / f"nma/{name}_pairs_V.csv", delimiter=",")


def by_study(V, study):
    blocks = {s: V[np.ix_(study == s, study == s)] for s in study.unique()}
    return BlockDiagonal(blocks, study)


def against(placebo, treatments, res):
    """Return the effects against placebo, and their errors for a V known outright."""
    L = incidence([[t] for t in treatments], [[placebo]] * len(treatments), res.params.index)
    assert res.is_estimable(L.to_numpy()).all()
    return L @ res.params, np.sqrt(np.diag(L @ res.normalized_cov_params @ L.T))


@needs_data
@pytest.mark.parametrize("blocks", [False, True], ids=["dense", "by study"])
@pytest.mark.parametrize(
    ("name", "key", "ranks", "decimals"),
    [
        ("senn2013", "senn2013_arms", (9, 27), 4),
        ("stowe2010", "stowe2010", (3, 30), 2),
        ("baker2009", "baker2009", (7, 53), 2),
    ],
)
def test_heterogeneity(name, key, ranks, decimals, blocks, method):
    pairs, X, V = trials(name)
    published = read_json("nma/published.json")[key]
    res = SingularGLS(pairs["y"], X, by_study(V, pairs["study"]) if blocks else V).fit(method)
    assert (res.rank_exog, res.rank_V, res.df_resid) == (*ranks, published["df"])
    assert not res.estimable.any()
    assert_printed(res.ssr, published["Q"], decimals)


@needs_data
def test_fixed_effects_of_glucose_lowering_drugs(method):
    pairs, X, V = trials("senn2013")
    published = pd.DataFrame(read_json("nma/published.json")["senn2013_arms"]["fixed_vs_placebo"])
    res = SingularGLS(pairs["y"], X, by_study(V, pairs["study"])).fit(method)
    assert_printed(against("placebo", published.columns, res), published.loc[["estimate", "se"]], 4)


@needs_data
@pytest.mark.parametrize(
    ("name", "key", "transform"),
    [
        ("stowe2010", "random_MD_vs_placebo", np.asarray),
        ("baker2009", "random_OR_vs_placebo", np.exp),
    ],
)
def test_random_effects(name, key, transform, method):
    pairs, X, V = trials(name)
    published = read_json("nma/published.json")[name]
    V = by_study(V + published["tau2"] / 2 * (X @ X.T).to_numpy(), pairs["study"])
    table = pd.DataFrame(published[key])
    effect, error = against("Placebo", table.columns, SingularGLS(pairs["y"], X, V).fit(method))
    half = 1.959964 * error
    assert_printed(transform([effect, effect - half, effect + half]), table, 2)


@needs_data
def test_additive_components(method):
    pairs, X, V = trials("baker2009")
    published = read_json("nma/published.json")["baker2009"]
    drugs = X.columns.to_series().str.get_dummies("+").drop(columns="Placebo")
    res = SingularGLS(pairs["y"], X @ drugs, by_study(V, pairs["study"])).fit(method)
    assert res.df_resid == published["additive_df"]
    assert_printed(res.ssr, published["additive_Q"], 2)


# Phylogenetic regression.


@needs_data
def test_seed_plants(method):
    traits = pd.read_csv(DATA / "phylo/seedplants_traits.csv", index_col="Code")
    V = pd.read_csv(DATA / "phylo/seedplants_V.csv", index_col="id")
    deviations = np.sqrt(np.diag(V))
    V = V / np.outer(deviations, deviations)
    published = read_json("phylo/seedplants_published.json")["brownian"]
    # V is matched by species, whatever the order of the traits.
    res = glm_singular("Shade ~ Wd", traits.sort_values("Wd"), V=V).fit(method)
    assert res.df_resid == published["df"]
    assert_printed(res.params, published["coef"], 6)
    assert_printed(res.bse, published["se"], 6)
    assert_printed(res.scale**0.5, published["sigma"], 6)
