"""Fits with absorbed factors, against dummies and against rational arithmetic."""

import pickle

import numpy as np
import pandas as pd
import pytest
from absorb_cases import COVARIANCES, FACTORS, FORMULA, SLOPES, assert_same_fit, both, close, panel
from crossings import in_turn
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

import sm_singular
from sm_singular import ARMA, Exchangeable, SingularGLS, fit_chunks, glm_singular
from sm_singular.absorb import regression
from sm_singular.absorb.dummies import Dummies

import oracle

factor_sets = pytest.mark.parametrize("factors", FACTORS, ids=len)


def with_factors(diagonal):
    """Pair each kind of V with one factor, and with two or three."""
    kinds = [diagonal, "exact rows", "AR(1)"]
    return [(kind, FACTORS[0]) for kind in kinds] + in_turn(kinds, FACTORS[:0:-1])


@pytest.mark.parametrize(
    ("kind", "factors"),
    [(kind, FACTORS[0]) for kind in COVARIANCES] + in_turn(COVARIANCES, FACTORS[1:]),
)
def test_equals_the_fit_with_dummies(kind, factors):
    data = panel()
    ours, theirs = both(data, factors, COVARIANCES[kind](data), "y ~ x + w + size")
    assert list(ours.estimable) == [True, True, False]
    assert_same_fit(ours, theirs)
    close(ours.fvalue, theirs.fvalue)
    rows = data.dropna()
    effects = sum(ours.absorbed_effects[name][rows[name]].to_numpy() for name in factors)
    close(rows[ours.params.index] @ ours.params + effects, theirs.fittedvalues)


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("least", [0.0, 2.0**-70])
def test_equals_the_oracle(count, least):
    rng = np.random.default_rng(count)
    levels, X = rng.integers(4, size=(20, count)), rng.integers(-9, 9, (20, 2)) / 4
    y, V = rng.integers(-20, 20, 20) / 8 + 2.0**30, rng.integers(1, 5, 20) * 1.0
    V[:3] = least
    dummies = np.hstack([np.eye(4)[column] for column in levels.T])
    true, ours = (
        oracle.fit(y, np.hstack([X, dummies]), np.diag(V)),
        SingularGLS(y, X, V, absorb=levels).fit(),
    )
    assert (ours.df_resid, ours.rank_exog) == (true.df_resid, true.rank_exog)
    close(ours.params, true.params[:2])
    close(ours.normalized_cov_params, true.cov[:2, :2])
    close(ours.ssr, true.ssr)


def test_a_column_in_small_units_that_exact_rows_fix_is_no_rounding():
    data = panel().dropna()
    data["x"] *= 1e-5
    assert_same_fit(*both(data, ["firm"], "exact", "y ~ x"))


def test_the_rank_is_the_true_one():
    rng = np.random.default_rng(0)
    for _ in range(60):
        n, count = rng.integers(3, 40), rng.integers(2, 5)
        codes = rng.integers(rng.integers(2, 12, count), size=(n, count)).T
        codes[-1] = codes[0] + codes[1] if count > 2 and n % 2 else codes[-1]
        dummies, live = Dummies(list(codes), [c.max() + 1 for c in codes]), rng.random(n) < 0.9
        (kept, null), matrix = dummies.relations(live), dummies.matrix.toarray()[live]
        rank = np.linalg.matrix_rank(matrix)
        assert kept.sum() == rank == np.linalg.matrix_rank(matrix[:, kept])
        assert np.linalg.matrix_rank(null.toarray()) == null.shape[1] == len(kept) - rank
        close(matrix @ null.toarray(), 0)


def chain(levels=150):
    rng = np.random.default_rng(0)
    first = np.arange(levels).repeat(4)
    second = first + np.tile([0, 0, 1, 1], levels)
    x, y = rng.standard_normal((2, len(first)))
    spanned = np.sin(first) + rng.standard_normal(levels + 1)[second]
    X = np.column_stack([x, spanned, x * x, x * x + spanned])
    return y + x, X, np.column_stack([first, second])


@pytest.mark.parametrize("iterations", [(500, 0), (3, 0)], ids=["iterated", "factored"])
def test_a_weakly_connected_panel(monkeypatch, iterations):
    monkeypatch.setattr(regression, "_ITERATIONS", iterations)
    y, X, levels = chain()
    ours = SingularGLS(y, X, absorb=levels).fit()
    theirs = SingularGLS(y, np.hstack([X, *(np.eye(151)[c] for c in levels.T)])).fit()
    assert list(ours.estimable) == [True, False, False, False]
    close([ours.params[0], ours.bse[0], ours.ssr], [theirs.params[0], theirs.bse[0], theirs.ssr])


def test_a_solver_that_has_not_converged_warns(monkeypatch):
    def too_large(*args):
        raise regression.MatrixTooLargeError

    monkeypatch.setattr(regression, "_ITERATIONS", (3, 3))
    monkeypatch.setattr(regression, "cholesky_in_order", too_large)
    y, X, levels = chain()
    with pytest.warns(ConvergenceWarning, match="have not converged"):
        ours = SingularGLS(y, X, absorb=levels).fit()
    assert not ours.estimable[1:].any()


@pytest.mark.parametrize("factors", FACTORS[:2], ids=len)
@pytest.mark.parametrize("reml", [True, False])
def test_an_estimated_V(factors, reml):
    ours, theirs = both(panel(), factors, ARMA(1, 0, time="year", groups="firm"), reml=reml)
    assert_same_fit(ours, theirs, rows=False, rtol=1e-4)
    close(ours.V_params, theirs.V_params, 1e-4)
    close(ours.df_coef, theirs.df_coef[SLOPES], 1e-3)


@pytest.mark.parametrize(("kind", "factors"), with_factors("identity"))
def test_updates_equal_fresh_fits(kind, factors):
    data = panel().dropna()
    V, late = COVARIANCES[kind](data), (data.firm == "f07") | (data.year == 4)
    pair = both(data[~late], factors, V)
    gone = data.index[(data.firm == "f12") | (data.firm == "f06") & (data.year < 3)]
    for name, argument in [
        ("add_obs", data[late]),
        ("drop_obs", gone),
        ("add_regressors", "v"),
        ("drop_regressors", "w"),
    ]:
        pair = ours, theirs = [getattr(each, name)(argument) for each in pair]
        assert_same_fit(ours, theirs)
        close(ours.last_update.fvalue, theirs.last_update.fvalue)
        known = np.isfinite(theirs.last_update.lzf).to_numpy()
        close(ours.last_update.lzf, theirs.last_update.lzf, name=name)
        close(*(np.asarray(each.last_update.lzf_cov)[known][:, known] for each in pair), name=name)
    assert "f12" not in ours.absorbed_effects["firm"]


def test_an_update_of_one_factor_leaves_the_other_groups(monkeypatch):
    monkeypatch.setattr("sm_singular.absorb.groups._LEAF", 8)
    data = panel().dropna()
    old = glm_singular(FORMULA, data[1:], absorb="firm").fit()
    new = old.add_obs(data[:1])
    before, after = (set(each._sample.groups.root.leaves()) for each in (old, new))
    assert len(before - after) == 1 < len(before & after)
    assert_same_fit(new, both(data, ["firm"])[1], rows=False)


def test_factors_in_the_formula_keep_a_reference_level():
    data = panel().dropna()
    pair = both(data[data.job > 0], ["firm"])
    for update in (
        lambda fit: fit.add_regressors("C(job)"),
        lambda fit: pickle.loads(pickle.dumps(fit)).add_obs(data[data.job == 0]),
        lambda fit: fit.drop_regressors("w").drop_obs(data.job == 0),
    ):
        pair = [update(each) for each in pair]
        assert pair[0].estimable.all()
        assert_same_fit(*pair)


def test_missing_levels_and_arrays():
    data = panel().dropna()
    data["g"] = np.where(data.job == 0, "a", "b")
    data.loc[data.index[0], ["firm", "g"]] = None, "c"
    ours, theirs = both(data, ["firm"], formula="y ~ x + g")
    assert list(ours.params.index) == ["g[T.b]", "x"]
    assert_same_fit(ours, theirs)
    with pytest.raises(ValueError, match="absorb has NaN"):
        SingularGLS(data.y, data[SLOPES], absorb=data.firm)
    old, new = data[1:-2], data[-2:]
    arrays = SingularGLS(old.y, old[SLOPES], absorb=old[["firm", "year"]]).fit()
    with pytest.raises(ValueError, match="absorb="):
        arrays.add_obs(new.y, new[SLOPES])
    arrays = arrays.add_obs(new.y, new[SLOPES], absorb=new[["year", "firm"]])
    assert_same_fit(arrays, both(data[1:], ["firm", "year"])[1])
    row = old.iloc[0]
    close(arrays.predict([row.x, row.w], absorb=[row.firm, row.year]), arrays.fittedvalues.iloc[0])


@pytest.mark.parametrize(("kind", "factors"), with_factors("variances"))
def test_prediction(kind, factors):
    data = panel().dropna()
    held = data.index[data.year.isin([3, 4]) & data.firm.isin(["f04", "f05", "f06"])]
    ours, theirs = both(data.drop(held), factors, COVARIANCES[kind](data), "y ~ x + w + size")
    for rows in (data.loc[held], None):
        for name in ("predicted_mean", "se_mean", "se_obs"):
            close(*(getattr(each.get_prediction(rows), name) for each in (ours, theirs)), name=name)
    strange = data.loc[held[:3]].copy()
    strange["firm"] = ["new", *strange.firm[1:]]
    strange["size"] += [0, 1, 0]
    with pytest.warns(ValueWarning, match="not seen such a level"):
        assert list(ours.predict(strange).isna()) == [True, True, False]
    if len(factors) > 1:
        with pytest.warns(ValueWarning, match="do not tie"):
            assert ours.predict(data.loc[held].assign(year=101)).isna().all()


@factor_sets
def test_saving_constraints_and_the_summary(factors):
    data = panel()
    ours, theirs = both(data, factors, "exact", "y ~ x + w + size")
    loaded = pickle.loads(pickle.dumps(ours))
    assert_same_fit(loaded.drop_obs(["r7"]), theirs.drop_obs(["r7"]))
    assert "they span is not estimable" in " ".join(str(loaded.summary()).split())
    loaded.remove_data()
    loaded = pickle.loads(pickle.dumps(loaded)).drop_regressors("size")
    assert_same_fit(loaded, theirs.drop_regressors("size"), rows=False)
    ours, theirs = both(data, factors, "v")
    pair = [each.model.fit_constrained("x + w = -1") for each in (ours, theirs)]
    assert_same_fit(*pair)
    assert pair[0].fvalue == pair[1].fvalue == np.inf
    close(ours.rsquared_within, 1 - ours.ssr / theirs.drop_regressors(SLOPES).ssr)
    pooled = glm_singular(FORMULA, data, V="v").fit()
    close(ours.compare_f_test(pooled), theirs.compare_f_test(pooled))
    with pytest.raises(NotImplementedError, match="overlook the absorbed"):
        ours.get_recursive()


@pytest.mark.parametrize("kind", ["identity", "variances", "exact rows", "grouped"])
def test_chunks(kind):
    data = panel().sort_values("firm") if kind == "grouped" else panel()
    V = Exchangeable("firm", rho=0.3) if kind == "grouped" else COVARIANCES[kind](data)
    formula = "y ~ x + w + size + C(job)"
    last = data.firm.isin(["f11", "f12"]) if kind == "grouped" else np.arange(len(data)) >= 55
    chunks = [data[~last][i : i + 9] for i in range(0, len(data), 9)]
    ours = pickle.loads(pickle.dumps(fit_chunks(formula, chunks, V, absorb="firm")))
    ours, (memory, theirs) = ours.add_obs(data[last]), both(data, ["firm"], V, formula)
    assert_same_fit(ours, theirs, rows=False)
    close(ours.absorbed_effects["firm"], memory.absorbed_effects["firm"])
    close(*(each.get_prediction(data[:5], V=1).se_mean for each in (ours, theirs)))
    assert_same_fit(ours.drop_regressors("w"), theirs.drop_regressors("w"), rows=False)
    with pytest.raises(ValueError, match="can absorb one factor"):
        fit_chunks(formula, chunks, absorb=["firm", "year"])


def test_dask():
    dask, data = pytest.importorskip("dask.dataframe"), panel().reset_index(drop=True)
    ours = glm_singular(FORMULA, dask.from_pandas(data, 4), V="v", absorb="firm").fit()
    assert_same_fit(ours, both(data, ["firm"], "v")[1], rows=False)


def test_too_many_levels_point_to_absorb(monkeypatch):
    monkeypatch.setattr(sm_singular.options, "max_memory", 1e6)
    data = pd.DataFrame({"y": np.arange(2000.0), "g": np.arange(2000) // 2})
    with pytest.raises(MemoryError, match="absorb="):
        glm_singular("y ~ C(g)", data)
    assert glm_singular("y ~ 1", data, absorb="g").fit().df_resid == 1000
