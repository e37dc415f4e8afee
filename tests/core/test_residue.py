"""Rounding in X makes no exact relation, by any route, and true relations stay."""

import io
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import rounding_problems as problems
import statsmodels.api as sm
import statsmodels.formula.api as smf
from crossings import half
from numpy.testing import assert_allclose

from sm_singular import (
    BlockDiagonal,
    InconsistentModelError,
    PartiallyVariantGLS,
    RankWarning,
    SingularGLS,
    fit_chunks,
    glm_singular,
)

COLUMNS, FORMULA = ["invest", "value", "capital"], "invest ~ 0 + value + capital"
CENTRING = BlockDiagonal(np.eye(20) - 1 / 20, groups="firm")
GRUNFELD = sm.datasets.grunfeld.load_pandas().data
DUMMIES = smf.ols("invest ~ value + capital + C(firm)", GRUNFELD).fit()
DEMEANED = GRUNFELD.assign(
    **(GRUNFELD[COLUMNS] - GRUNFELD.groupby("firm")[COLUMNS].transform("mean"))
)

ignoring_doubts = pytest.mark.filterwarnings("ignore::sm_singular.RankWarning")


def printed(form, columns=COLUMNS[1:]):
    text = DEMEANED[columns].to_csv(index=False, float_format=form)
    return DEMEANED.assign(**pd.read_csv(io.StringIO(text)))


def assert_within_estimator(res, rtol):
    assert res.df_resid == DUMMIES.df_resid
    assert_allclose(res.params[COLUMNS[1:]], DUMMIES.params[COLUMNS[1:]], rtol=rtol)
    assert_allclose(res.bse[COLUMNS[1:]], DUMMIES.bse[COLUMNS[1:]], rtol=rtol)


def test_nothing_is_silently_wrong():
    found = list(problems.trials(range(30), 6))
    assert [each for each in found if each[-1] == "silently wrong"] == []
    assert sum(each[-1] in ("right", "warned, right") for each in found) > 0.9 * len(found)


def test_adding_a_mean_moves_only_the_coefficients(method):
    for seed in range(20):
        rng, kind = np.random.default_rng(seed), ["panel", "contrasts"][seed % 2]
        problem = problems.KINDS[kind](rng)
        holding = problems.draw_holding(rng, kind)._replace(y_too=False)
        y, X, _ = problems.held(problem, holding, rng)
        b = rng.standard_normal(X.shape[1])
        before, after = (
            problems.fit_quietly(each, X, problem.V, method)[0] for each in (y, y + X @ b)
        )
        assert after.df_resid == before.df_resid
        assert_allclose(after.params - before.params, b, atol=1e-8)
        assert_allclose([after.ssr, *after.bse], [before.ssr, *before.bse], rtol=1e-7)


@pytest.mark.parametrize("types", [["float64"], ["float32"], ["float32", "float64"]])
def test_grunfeld_in_either_type_needs_no_warning(types, method):
    data = DEMEANED
    for name in types:
        data = data.astype(dict.fromkeys(COLUMNS, name))
    assert_within_estimator(glm_singular(FORMULA, data, V=CENTRING).fit(method), 1e-6)
    res = glm_singular("invest ~ value + capital", data, V=CENTRING).fit(method)
    assert_within_estimator(res, 1e-6)
    assert res.bse["Intercept"] == 0


@ignoring_doubts
@pytest.mark.filterwarnings("ignore::sm_singular.InconsistencyWarning")
@pytest.mark.parametrize("form", ["%.1f", "%.2f", "%.4f", "%.4g", "%.6g", "%.9g"])
def test_grunfeld_through_a_file(form, method):
    assert_within_estimator(
        glm_singular(FORMULA, printed(form, COLUMNS), V=CENTRING).fit(method), 1e-3
    )


def test_the_warning_names_the_columns_and_ways_out_that_work():
    data = printed("%.2f")
    with pytest.warns(RankWarning, match="'value', 'capital'.*last digits") as seen:
        glm_singular(FORMULA, data, V=CENTRING).fit()
    above, below = map(float, re.findall(r"relation_tol=(\S+)", str(seen[0].message)))
    assert_within_estimator(glm_singular(FORMULA, data, V=CENTRING, relation_tol=above).fit(), 1e-4)
    for tol in (below, 0):
        assert not glm_singular(FORMULA, data, V=CENTRING, relation_tol=tol).fit().bse.any()
    with pytest.raises(ValueError, match="relation_tol is -1"):
        glm_singular(FORMULA, data, V=CENTRING, relation_tol=-1)


def test_transformed_columns_of_printed_data():
    data = printed("%.1f")
    with pytest.warns(RankWarning, match="so weak"):
        res = glm_singular("invest ~ 0 + I(value / 7) + I(capital / 7)", data, V=CENTRING).fit()
    assert_allclose(res.params / 7, DUMMIES.params[COLUMNS[1:]], rtol=1e-3)


@ignoring_doubts
def test_a_response_that_was_not_demeaned_is_still_refused():
    with pytest.raises(InconsistentModelError):
        glm_singular(FORMULA, printed("%.2f").assign(invest=GRUNFELD.invest), V=CENTRING).fit()


@pytest.mark.parametrize("relation_tol", [None, 1e-3])
def test_updates_chunks_and_saving(relation_tol):
    data, options = printed("%.2f"), {"V": CENTRING, "relation_tol": relation_tol}
    with warnings.catch_warnings():
        warnings.simplefilter("error" if relation_tol else "ignore", RankWarning)
        fresh = glm_singular(FORMULA, data, **options).fit()
        bare = glm_singular(FORMULA, data[:100], **options).fit()
        bare.remove_data()
        for res in (
            glm_singular(FORMULA, data[:100], **options).fit().add_obs(data[100:]),
            glm_singular("invest ~ 0 + value", data, **options).fit().add_regressors("capital"),
            glm_singular(FORMULA + " + year", data, **options).fit().drop_regressors("year"),
            fit_chunks(FORMULA, [data[:33], data[33:]], **options),
            pickle.loads(pickle.dumps(bare)).add_obs(data[100:]),
            pickle.loads(pickle.dumps(fresh)),
        ):
            assert_within_estimator(res, 1e-4)
            assert_allclose(res.params, fresh.params, rtol=1e-9)


@ignoring_doubts
@pytest.mark.parametrize("data", [printed("%.2f"), DEMEANED.astype(dict.fromkeys(COLUMNS, "f4"))])
def test_a_dask_frame(data, method):
    frame = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=3)
    assert_within_estimator(glm_singular(FORMULA, frame, V=CENTRING).fit(method), 1e-4)


def test_printed_rows_come_to_whole_numbers_and_go_again():
    rng = np.random.default_rng(0)
    V = np.eye(3) - 1 / 3
    y, x = (rng.standard_normal((2, 12, 3)) @ V).reshape(2, -1)
    x = np.append([-1, 0, 1, 2, -3, 1], x[6:].round(3))[:, None]
    first = SingularGLS(y[:6], x[:6], BlockDiagonal(V)).fit()
    with pytest.warns(RankWarning, match="last digits"):
        both = first.add_obs(y[6:], x[6:])
    assert both.df_resid == 23
    assert_allclose(both.drop_obs(np.arange(6, 36)).params, first.params, rtol=1e-12)


@ignoring_doubts
def test_a_constraint_holds_exactly():
    model = glm_singular("invest ~ value + capital", printed("%.2f"), V=CENTRING)
    res = model.fit_constrained("Intercept = 0, value = 0.1")
    assert_allclose(res.params[:2], [0, 0.1], atol=1e-12)
    assert res.df_resid == DUMMIES.df_resid + 1


@ignoring_doubts
@pytest.mark.parametrize("formula", [FORMULA, "invest ~ value + capital"])
def test_diagnostics(formula):
    got, want = (glm_singular(formula, d, V=CENTRING).fit() for d in (printed("%.2f"), DEMEANED))
    assert_allclose(*(r.get_recursive().resid_recursive for r in (got, want)), rtol=0.01, atol=0.1)
    for groups in (None, "firm"):
        distances = (r.get_influence(groups).cooks_distance[0] for r in (got, want))
        assert_allclose(*distances, rtol=0.01, atol=1e-6)


@ignoring_doubts
@pytest.mark.parametrize("data", [printed("%.2f"), DEMEANED.astype(dict.fromkeys(COLUMNS, "f4"))])
def test_partially_variant_coefficients(data):
    want = smf.ols("invest ~ 0 + C(firm) + value:C(firm) + capital", GRUNFELD).fit()
    options = {"varying": "0 + value", "groups": "firm", "V": CENTRING}

    def fit(rows):
        return PartiallyVariantGLS.from_formula("invest ~ 0 + capital", rows, **options).fit()

    for res in fit(data), fit(data[:100]).add_obs(data[100:]):
        assert res.df_resid == want.df_resid
        assert_allclose(res.params, want.params[["capital"]], rtol=1e-3)
        assert (res.varying_bse > 0).all(axis=None)


def test_float32_adds_no_rank_through_a_formula():
    rng = np.random.default_rng(0)
    values = np.column_stack([rng.dirichlet([2, 2, 2], 40), rng.standard_normal((40, 2))])
    data = pd.DataFrame(values.astype("float32"), columns=[*"abczy"])
    assert glm_singular("y ~ (a + b + c) * z", data).fit().rank_exog == 6
    assert fit_chunks("y ~ a + b + c", [data[:3], data[3:]]).rank_exog == 3
    assert glm_singular("y ~ 0 + a + b + c", data).fit().k_constant == 1
    assert glm_singular("y ~ a + b + c", data, relation_tol=0).fit().rank_exog == 4


def test_a_relation_among_entries_that_are_all_small_stays():
    V = np.eye(4)
    V[:2, :2] = 1
    res = SingularGLS([1, 1 + 2e-5 / 3, 2.5, 1.5], [[1, 0], [1, 1e-5 / 3], [0, 1], [0, 1]], V).fit()
    assert_allclose([res.params[1], res.bse[1]], [2, 0], atol=1e-9)


def test_a_tiny_share_is_no_residue():
    shares = np.array([0.2, 0.3, 0.5 - 1e-14, 1e-14])
    res = SingularGLS(shares, shares, np.diag(shares) - np.outer(shares, shares)).fit()
    assert_allclose(res.params, 1)


def test_a_column_that_is_all_residue():
    z = pd.Series(np.repeat(np.arange(1, 12) / 10, 20))
    data = DEMEANED.assign(z=z - np.repeat(z.to_numpy().reshape(11, 20).cumsum(1)[:, -1] / 20, 20))
    with pytest.warns(RankWarning, match="'z' look like nothing but rounding"):
        glm_singular(FORMULA + " + z", data, V=CENTRING).fit()


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("unit", [1.0, 1e-12])
def test_one_true_relation_among_many_blocks(dtype, unit):
    rng = np.random.default_rng(0)
    V = np.eye(4) - 1 / 4
    e, x = (rng.standard_normal((2, 20_000, 4)) @ V).reshape(2, -1)
    x[:4] += 0.5
    res = SingularGLS(2 * x + e, (unit * x).astype(dtype), BlockDiagonal(V)).fit()
    assert res.bse == 0
    assert_allclose(res.params * unit, 2, rtol=1e-5)


@ignoring_doubts
def test_a_faint_term_of_a_kernel_harms_no_precise_row():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        t = np.linspace(0, 1, rng.integers(12, 18))
        V = np.exp(-(((t[:, None] - t) / rng.uniform(0.3, 0.5)) ** 2))
        values, vectors = np.linalg.eigh(V)
        y = vectors @ (np.sqrt(values * (values > 1e-13)) * rng.standard_normal(len(t)))
        X = np.column_stack([np.ones(len(t)), rng.standard_normal((len(t), 2))])
        assert SingularGLS(y, X, V, on_inconsistent="project").fit().scale < 10, seed


def residuals_with_lone_rows(seed, dtype=float):
    """Return the dummy regression, and its data less their fitted group means."""
    rng, counts = np.random.default_rng(seed), [3, 1, 4, 5, 1, 3, 2, 1]
    dummies = np.repeat(np.eye(len(counts)), counts, axis=0)
    X = 5 + 3 * rng.standard_normal((len(dummies), 2))
    y = X @ [1, 2] + rng.standard_normal(len(X))
    # Any basis of the dummies' span will do, and this one leaves rounding in the lone rows.
    basis = np.linalg.qr(dummies @ rng.standard_normal((8, 8)))[0].astype(dtype)
    data = np.column_stack([y, X]).astype(dtype)
    data -= basis @ (basis.T @ data)
    V = BlockDiagonal([np.eye(count) - 1 / count for count in counts])
    return sm.OLS(y, np.hstack([X, dummies])).fit(), data[:, 0], data[:, 1:], V


@ignoring_doubts
@pytest.mark.parametrize("constant", [False, True])
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-11), (np.float32, 1e-4)])
def test_rounding_in_a_group_of_one_row_is_no_constraint(method, dtype, rtol, constant):
    for seed in half(range(8), method):
        dummies, y, X, V = residuals_with_lone_rows(seed, dtype)
        X = sm.add_constant(X, prepend=False) if constant else X
        res = SingularGLS(y, X, V).fit(method)
        assert res.df_resid == dummies.df_resid
        assert_allclose(res.params[:2], dummies.params[:2], rtol=rtol)
        assert_allclose(res.bse[:2], dummies.bse[:2], rtol=rtol)
        assert_allclose(res.get_recursive().ssr[-1], dummies.ssr, rtol=rtol)
        assert constant or not res.get_influence().flags.releases_exact.any()


@pytest.mark.parametrize("unit", [1e-40, 1e-9, 1.0])
def test_a_row_of_variance_zero_in_small_units_holds_beside_residuals(unit):
    _, y, X, V = residuals_with_lone_rows(0)
    X[3], y[3] = unit * np.array([0.7, -0.3]), unit * 0.1
    assert_allclose(SingularGLS(y, X, V).fit().params @ [0.7, -0.3], 0.1, rtol=1e-12)


@pytest.mark.filterwarnings("ignore::sm_singular.InconsistencyWarning")
@ignoring_doubts
@pytest.mark.parametrize("form", ["%.3f", "%.6g"])
def test_a_smaller_model_of_printed_data_contradicts_no_exact_row(form):
    for seed in range(10):
        rng, count = np.random.default_rng(seed), 1 + seed % 3
        values = rng.standard_normal((count, 12, 4))
        values[:, :, 0] += 3 * values[:, :, 1]
        data = pd.DataFrame((values - values.mean(1, keepdims=True)).reshape(-1, 4))
        data.columns = list("yabc")
        text = data.to_csv(index=False, float_format=form)
        V = BlockDiagonal(np.eye(12) - 1 / 12)
        full, small = (
            glm_singular(formula, pd.read_csv(io.StringIO(text)), V=V).fit()
            for formula in ("y ~ 0 + a + b", "y ~ 0 + b")
        )
        data["g"] = np.repeat(np.arange(count), 12)
        expected = smf.ols("y ~ a + b + C(g)", data).fit().tvalues["a"] ** 2
        added = small.add1("a + c").fvalue
        found = full.compare_f_test(small)[0], full.drop1().fvalue["a"], added["a"]
        assert_allclose(found, expected, rtol=0.01)
        assert np.isfinite(added["c"])


@ignoring_doubts
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-11), (np.float32, 1e-4)])
def test_rounding_in_a_group_of_one_row_fixes_no_varying_coefficient(dtype, rtol):
    for seed in range(8):
        dummies, y, X, V = residuals_with_lone_rows(seed, dtype)
        late, given = np.arange(len(y)) >= 13, dummies.model.exog
        expected = sm.OLS(dummies.model.endog, np.column_stack([given, given[:, 1] * late])).fit()
        res = PartiallyVariantGLS(y, X[:, :1], X[:, 1:], late.astype(int), V=V).fit()
        assert res.df_resid == expected.df_resid
        assert_allclose(res.params, expected.params[0], rtol=rtol)
        assert_allclose(res.bse, expected.bse[0], rtol=rtol)


@pytest.mark.parametrize(("spread", "rank"), [(0.1, 5), (0.02, 3), (0.001, 3)])
def test_a_surface_that_float32_flattens_is_reported(spread, rank):
    rng = np.random.default_rng(0)
    places = (np.array([45, -122]) + rng.uniform(-spread, spread, (200, 2))).astype(np.float32)
    data = pd.DataFrame(places, columns=["lat", "lon"]).assign(y=rng.normal(size=200))
    formula = "y ~ lat * lon + I(lat ** 2) + I(lon ** 2)"
    with pytest.warns(RankWarning, match="'lon'.*single precision.*relation_tol=0"):
        assert glm_singular(formula, data).fit().rank_exog == rank
    assert glm_singular(formula, data, relation_tol=0).fit().rank_exog == 6


def test_plain_collinearity_in_float32_is_silent_beside_a_large_offset():
    rng = np.random.default_rng(0)
    columns = [np.ones(50), rng.dirichlet([5, 5, 5], 50), rng.uniform(45, 45.1, 50)]
    X = np.column_stack(columns).astype(np.float32)
    assert SingularGLS(rng.normal(size=50), X).fit().rank_exog == 4
