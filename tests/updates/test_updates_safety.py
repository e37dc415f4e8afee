"""Nothing is lost: old results stay as they were, bad input is named, and chains stay exact."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

from sm_singular import BlockDiagonal, InconsistentModelError, InvalidCovarianceError, SingularGLS

from problems import assert_close


def sample(n, p=3, seed=0):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(n), rng.standard_normal((n, p - 1))])
    return X.sum(axis=1) + rng.standard_normal(n), X


def autoregressive(n):
    return 0.7 ** np.abs(np.subtract.outer(range(n), range(n)))


def test_branches_are_independent_across_threads():
    (y, X), V = sample(120), autoregressive(120)
    res = SingularGLS(y[:100], X[:100], V[:100, :100]).fit()
    before = res.params.copy()

    def branch(i):
        rows = [*range(100), 100 + i]
        updated = res.add_obs(y[100 + i], X[100 + i], 1.0, V[100 + i, :100]).drop_obs(i)
        del rows[i]
        return updated.params, sm.GLS(y[rows], X[rows], V[np.ix_(rows, rows)]).fit().params

    with ThreadPoolExecutor(4) as pool:
        for ours, theirs in pool.map(branch, range(20)):
            assert_allclose(ours, theirs, rtol=1e-10)
    assert_array_equal(res.params, before)
    assert_allclose(res.add_regressors(y[:100] ** 2).drop_regressors(3).params, before, rtol=1e-12)


@pytest.mark.parametrize("form", ["dense", "variances", "shared", "stack"])
def test_changing_the_callers_arrays_changes_nothing(form):
    def run(spoil):
        y, X = sample(40)
        array = {
            "dense": autoregressive(40),
            "variances": np.arange(40.0),
            "shared": autoregressive(4),
            "stack": np.array([autoregressive(4)] * 10),
        }[form]
        V = BlockDiagonal(array) if form in ("shared", "stack") else array
        model, z, new = SingularGLS(y, X, V), np.arange(40.0), np.ones((1, 4))
        spoil(y, X, array)
        res = model.fit().add_regressors(z).add_obs([1.0], new, V=1.0)
        spoil(z, new, res.params, res.model.exog, res.normalized_cov_params)
        res = res.drop_obs([1, 5])
        return np.concatenate([res.params, res.resid, np.ravel(res.model.sigma)])

    assert_array_equal(
        run(lambda *arrays: [a.fill(7.0) for a in arrays]), run(lambda *arrays: None)
    )


def test_changing_the_callers_frame_changes_nothing():
    y, X = sample(20)
    values = np.column_stack([y, X[:, 1:]])
    data = pd.DataFrame(values, columns=["y", "x", "z"], copy=False)
    expected = smf.ols("y ~ x + z", data.copy()).fit().params
    old, new = data.iloc[:15], data.iloc[15:]
    res = smf.glm_singular("y ~ x", old).fit().add_obs(new)
    values.fill(0.0)
    res.model.data.frame["z"] = 1.0
    assert_allclose(res.add_regressors("z").params, expected)


@pytest.mark.parametrize("dense", [False, True])
def test_a_rolling_window_forgets_huge_values(dense):
    width, steps = 60, 130
    y, X = sample(width + steps)
    y[80], X[110, 1] = 1e15, 1e9
    V = autoregressive(width + 1) if dense else np.eye(width + 1)
    res = SingularGLS(y[:width], X[:width], V[1:, 1:]).fit()
    first = weakref.ref(res.model._sample.table.root)
    for i in range(width, width + steps):
        res = res.add_obs(y[i], X[i], 1.0, V[-1, :-1]).drop_obs(0)
    fresh = sm.GLS(y[-width:], X[-width:], V[1:, 1:]).fit()
    for name in ("params", "bse", "ssr", "rsquared", "llf"):
        assert_allclose(getattr(res, name), getattr(fresh, name), rtol=1e-11)
    gc.collect()
    assert first() is None


@pytest.mark.parametrize("form", ["variances", "blocks", "dense"])
@pytest.mark.parametrize("spread", [1.0, 1e-3, 1e-7])
def test_new_columns_on_many_rows(form, spread):
    """Long leaves project new columns through their stored triangle, if it is well conditioned."""
    n = 400
    rng = np.random.default_rng(1)
    y, X = sample(n)
    X[:, 2] = X[:, 1] + spread * X[:, 2]
    V = {
        "variances": np.append([0, np.inf], rng.uniform(0.5, 2, n - 2)),
        "blocks": BlockDiagonal(autoregressive(4)),
        "dense": autoregressive(n),
    }[form]
    new = np.column_stack([rng.standard_normal(n), X[:, 1] - X[:, 0], np.zeros(n)])
    res = SingularGLS(y, X, V).fit().add_regressors(new).add_regressors(y**2)
    fresh = SingularGLS(y, np.column_stack([X, new, y**2]), V).fit()
    assert (res.rank_exog, res.df_resid) == (5, fresh.df_resid)
    assert_array_equal(res.estimable, fresh.estimable)
    assert_close(res.fittedvalues, fresh.fittedvalues, 1e-14 / spread)
    assert_allclose(res.bse, fresh.bse, rtol=1e-13 / spread)


def test_dropping_a_regressor_that_the_exact_rows_need():
    res = SingularGLS([1, 3, 2, 5], [[1, 0], [1, 1], [1, 2], [1, 3]], [0, 0, 1, 1]).fit()
    with pytest.raises(InconsistentModelError, match="rows 0, 1"):
        res.drop_regressors(1)


def test_names_of_new_columns_and_the_constant():
    y, X = sample(10)
    res = SingularGLS(y, X[:, 1:]).fit()
    wider = res.add_regressors(np.column_stack([X[:, 0], y**2]))
    assert wider.model.exog_names == ["x1", "x2", "const", "x3"]
    assert (res.k_constant, wider.k_constant, wider.drop_regressors("const").k_constant) == (
        0,
        1,
        0,
    )
    empty = res.drop_regressors([0, 1])
    assert (empty.params.shape, empty.df_resid, empty.ssr) == ((0,), 10, pytest.approx(y @ y))
    assert_allclose(empty.add_regressors(X[:, 1:]).params, res.params)


Y, X = sample(6)
DATA = pd.DataFrame(
    {"y": Y, "x": X[:, 1], "z": X[:, 2], "w": [1, 2, np.nan, 4, 5, 6]}, list("abcdef")
)
NEW = DATA.iloc[:1].set_axis(["n"])
WRONG_PAST = np.eye(7)


@pytest.mark.parametrize(
    ("update", "error", "message"),
    [
        (lambda r: r.drop_obs(["a", "q"]), KeyError, "label 'q'"),
        (lambda r: r.drop_obs(0), ValueError, "positions="),
        (lambda r: r.drop_obs(positions=[6]), IndexError, "6 is no position"),
        (lambda r: r.drop_obs(positions=[1.5]), ValueError, "whole numbers"),
        (lambda r: r.drop_obs([True, False]), ValueError, "wrong size"),
        (lambda r: r.drop_obs(DATA.index), ValueError, "every row"),
        (lambda r: r.drop_obs(), TypeError, "rows or positions"),
        (lambda r: r.drop_regressors("xx"), ValueError, "xx"),
        (lambda r: r.drop_regressors(5), ValueError, "no column 5"),
        (lambda r: r.add_regressors("nowhere"), Exception, "nowhere"),
        (lambda r: r.add_regressors("x"), ValueError, "already"),
        (lambda r: r.add_regressors("w"), ValueError, "'c'"),
        (lambda r: r.add_regressors(DATA["w"]), ValueError, "NaN at row 'c'"),
        (lambda r: r.add_regressors(np.ones(5)), ValueError, "wrong size"),
        (lambda r: r.add_regressors(DATA["z"].iloc[1:]), ValueError, "lacks 'a'"),
        (lambda r: r.add_obs(NEW), InvalidCovarianceError, "V is missing"),
        (lambda r: r.add_obs(NEW[["y"]], V=1), ValueError, "'x'"),
        (lambda r: r.add_obs(NEW.assign(y=np.inf), V=1), ValueError, "infinite values at row 'n'"),
        (lambda r: r.add_obs(NEW, V=-1), InvalidCovarianceError, "negative variance.*new row 'n'"),
        (lambda r: r.add_obs(NEW, V=np.ones(3)), InvalidCovarianceError, "wrong size"),
        (lambda r: r.add_obs(NEW, V=1, V_cross=np.ones(5)), InvalidCovarianceError, r"\(1, 6\)"),
        (
            lambda r: r.add_obs(NEW, V=1, V_cross=[1, -1] * 3),
            InvalidCovarianceError,
            "V_cross.*indefinite",
        ),
        (lambda r: r.add_obs(NEW, V=0, V_cross=[0.1] * 6), InvalidCovarianceError, "zero variance"),
        (
            lambda r: r.add_obs(NEW, V=1, V_cross=[np.nan, 0] * 3),
            InvalidCovarianceError,
            "old rows 'a', 'c'",
        ),
        (
            lambda r: r.add_obs(NEW, V=WRONG_PAST),
            InvalidCovarianceError,
            "differs from the model's V",
        ),
        (lambda r: r.add_obs([1.0], [[1.0, 2.0]], V=1), TypeError, "has a formula"),
    ],
)
def test_bad_input_is_named_and_harmless(update, error, message, route):
    res = smf.glm_singular("y ~ x", DATA, V=autoregressive(6)).fit()
    with pytest.raises(error, match=message):
        update(res)
    assert_allclose(res.add_regressors("z").params, sm.GLS(Y, X, autoregressive(6)).fit().params)


def test_new_rows_of_an_array_model():
    exog = pd.DataFrame(X, columns=["one", "x", "z"])
    res = SingularGLS(DATA["y"].to_numpy()[:4], exog[:4]).fit()
    expected = sm.OLS(Y, X).fit().params
    assert_allclose(res.add_obs(Y[4:], exog[4:][["z", "one", "x"]]).params, expected)
    assert_allclose(res.add_obs(Y[4], exog.loc[4]).add_obs(Y[5], X[5]).params, expected)
    with pytest.raises(ValueError, match="differ in 'w', 'z'"):
        res.add_obs(Y[4:], exog[4:].rename(columns={"z": "w"}))
    with pytest.raises(ValueError, match="model has 3 columns"):
        res.add_obs(Y[4:], X[4:, :2])
    with pytest.raises(ValueError, match="NaN"):
        res.add_obs([np.nan], X[4:5])
    dropping = SingularGLS(Y, X, missing="drop").fit().add_obs([np.nan], X[:1])
    assert (dropping.nobs, dropping.last_update.df_change) == (6, 0)
