"""Updates of formula models, against fresh fits of the changed formula."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from crossings import ROUTES, pairwise
from numpy.testing import assert_allclose
from pandas.testing import assert_index_equal, assert_series_equal
from scipy import sparse
from statsmodels.tools.sm_exceptions import ValueWarning

from sm_singular import BlockDiagonal, InvalidCovarianceError

BLOCK = np.array([[2.0, 1, 0.5], [1, 2, -1], [0.5, -1, 3]])


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((36, 3)), columns=["y", "x", "z"])
    frame = frame.assign(g=list("bcd") * 12, h=list("uuvv") * 9, unit=np.repeat(np.arange(12), 3))
    return frame.assign(v=np.append(0, rng.uniform(0.5, 2, 35))).set_axis(
        [f"r{i}" for i in range(36)]
    )


@pytest.fixture
def V(data):
    lags = np.abs(np.subtract.outer(range(36), range(36)))
    deviations = np.sqrt(data["v"].to_numpy())
    return pd.DataFrame(0.6**lags * np.outer(deviations, deviations), data.index, data.index)


def assert_fresh(res, formula, data, names=True, **options):
    fresh = smf.glm_singular(formula, data, **options).fit()
    assert_series_equal(res.fittedvalues, fresh.fittedvalues, rtol=1e-9)
    assert (res.df_resid, res.df_model, res.k_constant) == (
        fresh.df_resid,
        fresh.df_model,
        fresh.k_constant,
    )
    for name in ("ssr", "rsquared", "llf", "fvalue"):
        assert_allclose(getattr(res, name), getattr(fresh, name), rtol=1e-9)
    new = data.dropna().tail(5).assign(x=0.25)
    assert_series_equal(res.predict(new), fresh.predict(new), rtol=1e-9)
    if names:
        assert_series_equal(res.params, fresh.params, rtol=1e-9, atol=1e-12)
        assert_series_equal(res.tvalues, fresh.tvalues, rtol=1e-8)
    again = smf.glm_singular(res.model.formula, data, **options).fit()
    assert_series_equal(again.fittedvalues, fresh.fittedvalues, rtol=1e-9)


@pytest.mark.parametrize(
    ("start", "added", "end"),
    [
        ("y ~ x", "z + C(g)", "y ~ x + z + C(g)"),
        ("y ~ x + g", "x:g", "y ~ x + g + x:g"),
        ("y ~ x:g", "x", "y ~ x:g + x"),
        ("y ~ 0 + g", "1", "y ~ g"),
        ("y ~ g + h", "g:h", "y ~ g + h + g:h"),
        ("y ~ x", "I(2 * x)", "y ~ x + I(2 * x)"),
    ],
)
def test_terms_come_and_go(start, added, end, data, V, method):
    assert_fresh(
        smf.glm_singular(start, data, V=V).fit(method).add_regressors(added), end, data, V=V
    )
    assert_fresh(
        smf.glm_singular(end, data, V=V).fit(method).drop_regressors(added), start, data, V=V
    )


def test_single_columns(data, V):
    res = smf.glm_singular("y ~ x + C(g)", data, V=V).fit().drop_regressors("C(g)[T.c]")
    assert list(res.params.index) == ["Intercept", "C(g)[T.d]", "x"]
    assert_fresh(res, "y ~ x + I(1.0 * (g == 'd'))", data, names=False, V=V)
    assert_fresh(res.drop_regressors(1), "y ~ x", data, V=V)


def test_variables_come_from_data_then_the_model_then_the_scope(data, V):
    res = smf.glm_singular("y ~ x", data.drop(columns="z"), V=V).fit()
    z = data["z"]
    shuffled = z.sample(frac=1, random_state=0)
    for updated in (
        res.add_regressors("z"),
        res.add_regressors("z", data=shuffled.to_frame()),
        res.add_regressors("z", data={"z": z.to_numpy()}),
        res.add_regressors(shuffled),
    ):
        assert_fresh(updated, "y ~ x + z", data, V=V)
    assert_fresh(res.drop_obs("r3").add_regressors(shuffled), "y ~ x + z", data.drop("r3"), V=V)
    assert_fresh(res.drop_obs("r3").add_regressors("z"), "y ~ x + z", data.drop("r3"), V=V)
    assert_allclose(res.add_regressors(z.to_numpy()).params, res.add_regressors(z).params)


@pytest.mark.parametrize(
    ("level", "formula", "route"),
    pairwise(["a", "cc", "e"], ["y ~ x + g", "y ~ x * C(g)", "y ~ 0 + g + z"], ROUTES),
    indirect=["route"],
)
def test_a_level_comes_with_its_first_row_and_goes_with_its_last(level, formula, data, V, route):
    data.loc[data.index[-3:], "g"] = level
    old, new = data.iloc[:-4], data.iloc[-4:]
    res = smf.glm_singular(formula, old, V=V).fit().add_obs(new, V=V)
    assert_fresh(res, formula, data, V=V)
    assert list(res.last_update.lzf.isna()) == [False, True, True, True]
    assert_fresh(res.drop_obs(new.index), formula, old, V=V)


def test_labelled_covariances_of_new_rows(data, V, route):
    old, new = data.iloc[:30], data.iloc[30:]
    res, back = smf.glm_singular("y ~ x", old, V=V).fit(), slice(None, None, -1)
    for options in (
        {"V": V.iloc[back, back]},
        {"V": V.to_numpy()},
        {"V": V.iloc[30:, 30:].iloc[back, back], "V_cross": V.iloc[30:, :30].iloc[back, back]},
        {"V": V.iloc[30:, 30:].to_numpy(), "V_cross": V.iloc[30:]},
    ):
        assert_fresh(res.add_obs(new, **options), "y ~ x", data, V=V)
    one = res.add_obs(data.loc["r30"], V=V.loc["r30", "r30"], V_cross=V.loc["r30", :"r29"])
    assert_fresh(one, "y ~ x", data.iloc[:31], V=V)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"V": 2.5},
        {"V": "v"},
        {"weights": "v"},
        {"V": BlockDiagonal(BLOCK)},
        {"V": BlockDiagonal(BLOCK, "unit")},
    ],
)
def test_the_models_own_V_serves_new_rows_and_they_follow_missing(options, data, route):
    data.loc[["r4", "r31"], "x"] = np.nan
    res = smf.glm_singular("y ~ x", data.iloc[:24], **options).fit()
    res = pickle.loads(pickle.dumps(res.add_obs(data.iloc[24:30]))).add_obs(data.iloc[30:])
    assert_fresh(res, "y ~ x", data, **options)


def test_rows_rejoin_their_block(data, route):
    V = BlockDiagonal(BLOCK, "unit")
    full = smf.glm_singular("y ~ x", data, V=V).fit()
    gone = ["r1", "r6", "r8", "r33", "r34", "r35"]
    res = full.drop_obs(gone).add_obs(data.loc[gone])
    assert_series_equal(res.params, full.params, rtol=1e-10)
    assert_allclose(res.llf, full.llf)
    with pytest.raises(InvalidCovarianceError, match=r"Group 0 has 3 rows in the model and 1 new"):
        full.add_obs(data.iloc[:1])


@pytest.mark.parametrize("block", [BLOCK, np.array([[1.0, 0, 1], [0, 1, 1], [1, 1, 2]])])
def test_a_wave_joins_a_large_panel_and_leaves_it(block):
    units, rng = 2000, np.random.default_rng(0)
    V = sparse.kron(sparse.identity(units), block, "csr")
    panel = pd.DataFrame(
        {"y": V @ rng.standard_normal(3 * units), "x": V @ rng.standard_normal(3 * units)}
    )
    panel["unit"] = [f"u{i // 3}" for i in panel.index]
    wave = np.zeros(len(panel), bool)
    wave[3 * np.arange(units) + rng.integers(3, size=units)] = True
    full = smf.glm_singular("y ~ x", panel, V=BlockDiagonal(block, "unit")).fit()
    tracemalloc.start()
    less = full.drop_obs(wave)
    saved = pickle.dumps(less)
    updates = [
        less.add_obs(panel[wave].iloc[::-1]),
        less.add_obs(panel[wave], V=V[wave][:, wave], V_cross=V[wave][:, ~wave]),
    ]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * units**2 / 2
    for res in updates:
        assert_series_equal(res.params, full.params, rtol=1e-9, atol=1e-12)
        assert_allclose([res.llf, res.df_resid], [full.llf, full.df_resid])
    # r is what the other rows of its unit leave of each dropped residual.
    expected = []
    for resid, gone in zip(full.resid.to_numpy().reshape(-1, 3), wave.reshape(-1, 3), strict=True):
        slopes = np.linalg.solve(block[np.ix_(~gone, ~gone)], block[~gone][:, gone])
        expected += [*(resid[gone] - resid[~gone] @ slopes)]
    assert_allclose(pickle.loads(saved).last_update.lzf, expected, atol=1e-10)


def test_variances_of_all_rows_do_not_meet_new_rows_by_old_labels(data):
    data = data.reset_index(drop=True)
    res = smf.glm_singular("y ~ x", data[:34], V=data["v"]).fit()
    new = data[34:].reset_index(drop=True)
    assert_fresh(res.add_obs(new, V=data["v"], ignore_index=True), "y ~ x", data, V="v")
    back = (
        res.add_obs(data[34:], V=data["v"]).drop_obs([3, 7]).add_obs(data.loc[[3, 7]], V=data["v"])
    )
    assert_series_equal(back.params, smf.glm_singular("y ~ x", data, V="v").fit().params)


def test_a_regressor_cannot_replace_the_column_of_variances(data):
    res = smf.glm_singular("y ~ x", data, V="v").fit()
    with pytest.raises(ValueError, match="other values under the name 'v'"):
        res.add_regressors(data["z"].rename("v"))
    assert_fresh(res.add_regressors(data["v"]), "y ~ x + v", data, V="v")


def test_a_row_of_numbers_keeps_its_integers(data):
    numbers = data[["y", "x", "unit"]]
    res = smf.glm_singular("y ~ x", numbers[:-1]).fit().add_obs(numbers.iloc[-1])
    assert_fresh(res.add_regressors("C(unit)"), "y ~ x + C(unit)", numbers)


def test_rows_of_weight_zero_are_no_part_of_v(data):
    data.loc["r5", ["g", "v"]] = "a", np.inf
    data.loc["r6", "v"] = np.inf
    step, expected = (
        smf.glm_singular("y ~ x + g", rows, V="v").fit().drop_regressors("x").last_update
        for rows in (data, data.drop(["r5", "r6"]))
    )
    assert_allclose(step.lzf, expected.lzf.reindex(data.index, fill_value=0.0), atol=1e-12)
    cov = expected.lzf_cov.reindex(index=data.index, columns=data.index, fill_value=0.0)
    assert_allclose(step.lzf_cov, cov, atol=1e-12)


def test_transforms_keep_what_they_learned_through_saving(data):
    old, new = data.iloc[:30], data.iloc[30:].assign(z=0.1)
    res = smf.glm_singular("y ~ center(x) + bs(z, df=4)", old, V="v").fit()
    exog = res.model.exog
    res = pickle.loads(pickle.dumps(res.drop_obs(["r1", "r2"]))).add_obs(new).add_regressors("g")
    res = pickle.loads(pickle.dumps(res))
    design = res.model.data.orig_exog
    assert_allclose(design.loc[new.index, "center(x)"], new["x"] - old["x"].mean())
    assert_allclose(design.filter(like="bs").iloc[1:28], exog[3:, 2:])
    assert_series_equal(res.predict(new), res.fittedvalues[new.index])


def test_options_last_through_a_chain(data):
    def fit(formula, rows):
        model = smf.glm_singular(formula, rows, V="v", tol=1e-9, on_inconsistent="raise")
        return model.fit_constrained(
            "x + z = 1", method="uls", U=2.0, cov_type="cluster", cov_kwds={"groups": rows["unit"]}
        )

    res = fit("y ~ x + z + h", data.iloc[:30]).add_obs(data.iloc[30:]).drop_obs(["r5"])
    res = pickle.loads(pickle.dumps(res)).add_regressors("g").drop_regressors("h")
    fresh = fit("y ~ x + z + g", data.drop("r5"))
    assert_series_equal(res.params, fresh.params)
    assert_series_equal(res.pvalues, fresh.pvalues)
    assert (res.method, res.cov_type, res.model.tol, res.model.on_inconsistent) == (
        "uls",
        "cluster",
        1e-9,
        "raise",
    )
    assert_allclose(res.drop_regressors("z").params["x"], 1.0)


def test_a_moved_reference_level_under_constraints_is_reported(data):
    res = smf.glm_singular("y ~ x + g", data).fit_constrained("g[T.c] = 0")
    with pytest.warns(ValueWarning, match="reference level"):
        res.add_obs(data.iloc[:2].assign(g="a"))
    with pytest.warns(ValueWarning, match="reference level"):
        res.model.fit_constrained("g[T.d] = 0").drop_obs(data["g"] == "b")
    assert res.add_obs(data.iloc[:2].assign(g="e")).params["g[T.c]"] == 0


@pytest.mark.parametrize("constraint", ["g[T.c] = x", "g[T.c] = 1", "g[T.c] = g[T.d]"])
@pytest.mark.parametrize("level", ["b", "c"])
def test_a_level_stays_while_a_constraint_needs_its_column(constraint, level, data):
    data.loc[["r3", "r4"], "g"] = "e"
    gone = data["g"].isin([level, "e"])
    full = smf.glm_singular("y ~ x + g", data).fit_constrained(constraint)
    res = full.drop_obs(gone)
    declared = data[~gone].astype({"g": pd.CategoricalDtype(list("bcd"))})
    fresh = smf.glm_singular("y ~ x + g", declared).fit_constrained(constraint)
    assert_series_equal(res.params, fresh.params)
    assert res.df_resid == fresh.df_resid
    assert_series_equal(res.add_obs(data[gone]).params, full.params)


def test_labels(data, route):
    res = smf.glm_singular("y ~ x", data).fit()
    twice = res.add_obs(data.iloc[:2])
    assert_index_equal(twice.resid.index, data.index.append(data.index[:2]))
    assert_index_equal(twice.drop_obs("r0").resid.index, data.index[1:].append(data.index[1:2]))
    renumbered = res.drop_obs("r1").add_obs(data.iloc[:2], ignore_index=True)
    assert list(renumbered.resid.index) == list(range(37))
    assert list(renumbered.drop_obs([1, 36]).add_obs({"y": 1, "x": 2}).resid.index[-2:]) == [35, 36]
    assert list(res.add_obs(data.iloc[:0], ignore_index=True).resid.index) == list(range(36))
    with pytest.raises(ValueError, match="ignore_index"):
        res.add_obs({"y": 1, "x": 2})
    mask = data["x"] > 0
    for updated in (
        res.drop_obs(mask.iloc[::-1]),
        res.drop_obs(mask.to_numpy()),
        res.drop_obs(set(data.index[mask])),
        res.drop_obs(positions=np.flatnonzero(mask) - 36),
    ):
        assert_fresh(updated, "y ~ x", data[~mask])
    assert_fresh(res.drop_obs(slice("r3", "r5")), "y ~ x", data.drop(["r3", "r4", "r5"]))


def test_dates_and_a_multiindex(data, route):
    dated = data.set_axis(pd.date_range("2020-01-20", periods=36, name="day"))
    res = smf.glm_singular("y ~ x", dated.iloc[:-1]).fit().add_obs(dated.iloc[-1])
    assert_allclose(
        res.drop_obs("2020-01-21").params, smf.ols("y ~ x", dated.drop(dated.index[1])).fit().params
    )
    assert res.drop_obs("2020-01").nobs == 24
    panel = data.set_index(["unit", "g"])
    res = smf.glm_singular("y ~ x", panel.iloc[:-1]).fit().add_obs(panel.iloc[-1])
    assert_fresh(res.drop_obs((2, "c")), "y ~ x", panel.drop((2, "c")))
    assert_fresh(res.drop_obs([3, 4]), "y ~ x", panel.drop([3, 4]))


def test_a_factor_that_depends_on_other_rows_is_not_computed_again(data):
    res = smf.glm_singular("y ~ I(x - x.mean())", data).fit().drop_obs("r0")
    with pytest.raises(ValueError, match="which other rows"):
        res.add_regressors("I(x - x.mean()):z")


def test_a_mask_of_columns_goes_by_its_labels(data):
    res = smf.glm_singular("y ~ x + z", data).fit()
    mask = pd.Series({"z": True, "x": False, "Intercept": False})
    for which in (mask, [False, False, True]):
        assert_fresh(res.drop_regressors(which), "y ~ x", data)


def test_a_tuple_is_one_label_where_labels_are_tuples(data):
    data.index = pd.Index([(i, i % 2) for i in range(36)], tupleize_cols=False)
    assert_allclose(
        smf.glm_singular("y ~ x", data).fit().drop_obs((3, 1)).params,
        smf.ols("y ~ x", data.iloc[np.arange(36) != 3]).fit().params,
    )
