"""`LowRank`: its singular and stiff cases, its labels and errors, and that it stays linear."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from sm_singular import InvalidCovarianceError, LowRank, RankWarning, SingularGLS, options
from sm_singular.diagnostics.deletion import effects
from sm_singular.diagnostics.deletion.refit import Refit

import oracle

rng = np.random.default_rng(7)


def assert_same(res, other, tol=1e-9):
    assert (res.rank_V, res.df_resid, res.nobs) == (other.rank_V, other.df_resid, other.nobs)
    for name in ("params", "bse", "ssr", "llf", "rsquared"):
        assert_allclose(getattr(res, name), getattr(other, name), tol, tol, err_msg=name)


@pytest.mark.parametrize("seed", range(24))
def test_against_rational_arithmetic(seed):
    rng, n = np.random.default_rng(seed), 9
    F = rng.integers(-2, 3, (n, 2)) @ rng.integers(-2, 3, (2, [1, 3, 11][seed % 3])) * 1.0
    deviations = rng.integers(1, 4, n) * (rng.random(n) > [0, 0.2, 0.6, 1][seed % 4]) * 1.0
    deviations *= 2.0 ** (rng.choice([0, -16, 16], n) * (seed >= 12))
    X = np.column_stack([np.ones(n), F[:, 0] + (seed % 2) * deviations, rng.integers(-3, 4, n)])
    y = X @ [1, 2, 3] + F @ rng.integers(-2, 3, len(F.T)) + deviations * rng.integers(-3, 4, n)
    V = oracle.exact(F) @ oracle.exact(F).T + np.diag(oracle.exact(deviations**2))
    res, truth = SingularGLS(y, X, LowRank(F, deviations**2)).fit(), oracle.fit(y, X, V)
    assert (res.rank_V, res.df_resid) == (truth.rank_V, truth.df_resid)
    assert_allclose(res.params, truth.params, 1e-9, 1e-9)
    assert_allclose(res.ssr, truth.ssr, 1e-8, 1e-12)
    assert_allclose(res.normalized_cov_params, truth.cov, 1e-8, 1e-10 * np.abs(truth.cov).max())


@pytest.mark.parametrize("kind", [np.float64, np.float32])
@pytest.mark.parametrize("spread", [0, 5])
def test_no_variances_and_computed_loadings_of_deficient_rank(kind, spread):
    scales = 10.0 ** rng.uniform(-spread, 0, (60, 1))
    basis = rng.standard_normal((60, 6)) * scales
    F, X = basis @ rng.standard_normal((6, 9)), basis @ rng.standard_normal((6, 3))
    X[:, 2] = rng.standard_normal(60) * scales[:, 0]
    y = X @ [1, 2, 3] + F @ rng.standard_normal(9)
    res = SingularGLS(y, X, LowRank(F.astype(kind), 0)).fit()
    assert (res.rank_V, res.df_resid, res.bse[2]) == (6, 4, 0)
    assert_same(res, SingularGLS(y, X, F @ F.T).fit(), 1e-7 if kind is np.float64 else 1e-4)
    assert_allclose(np.nansum(res.get_recursive().resid_recursive ** 2), res.ssr, 1e-4)


def test_a_doubtful_rank_is_reported_and_tol_settles_it():
    F = rng.standard_normal((30, 4)) @ rng.standard_normal((4, 5))
    y, X = F @ rng.standard_normal(5), F[:, :1]
    with pytest.warns(RankWarning, match="rank 5 of 30"):
        SingularGLS(y, X, LowRank(F.round(5), 0))
    assert SingularGLS(y, X, LowRank(F.round(5), 0), tol=1e-8).fit().rank_V == 4


def test_a_vast_factor_acts_as_a_column_that_is_not_shown():
    y, X = rng.standard_normal(40), rng.standard_normal((40, 3))
    res = SingularGLS(y, X[:, 1:], LowRank(1e9 * X[:, 0], 1), tol=0).fit()
    assert_allclose(res.params, np.linalg.lstsq(X, y, rcond=None)[0][1:], 1e-10)


@pytest.fixture
def frame():
    data = pd.DataFrame(rng.standard_normal((20, 4)), list("qwertyuiopasdfghjklz"), list("yxfg"))
    return data.assign(d=rng.uniform(1, 2, 20))


def dense(frame, columns=("f", "g")):
    return frame[list(columns)] @ frame[list(columns)].T + np.diag(frame["d"])


def fit(frame, V, **keywords):
    return smf.glm_singular("y ~ x", frame, V=V, **keywords).fit()


def test_labels_column_names_and_infinite_variances(frame):
    frame.loc["e", "d"], frame.loc["r", "y"] = np.inf, np.nan
    loadings = frame[["f", "g"]].iloc[::-1].copy()
    loadings.loc[["e", "r"]] = np.nan
    expected = fit(frame.drop(["e", "r"]), dense(frame.drop(["e", "r"])))
    assert_same(fit(frame, LowRank(loadings, "d")), expected)
    assert_same(fit(frame, LowRank(loadings, frame["d"].sort_index())), expected)
    kept = frame.drop(["e", "r"])
    assert_same(fit(kept, LowRank(loadings["f"], "d")), fit(kept, dense(kept, "f")))


def test_loadings_that_hold_the_old_labels_tie_the_new_rows(frame):
    V, (old, new) = LowRank(frame[["f", "g"]].sort_index(), "d"), (frame[:15], frame[15:])
    assert_same(fit(old, V).drop_obs("w").add_obs(new, V=V), fit(frame.drop("w"), dense(frame)))
    apart = dense(frame)
    apart.iloc[:15, 15:] = apart.iloc[15:, :15] = 0.0
    assert_same(fit(old, V).add_obs(new, V=LowRank(new[["f", "g"]], "d")), fit(frame, apart))
    with pytest.raises(InvalidCovarianceError, match="differs from the model's V"):
        fit(old, V).add_obs(new, V=LowRank(frame[["f", "g"]], 1))


@pytest.mark.parametrize(
    ("column", "value", "text"),
    [("f", np.nan, "F has NaN"), ("d", -1.0, "is negative"), ("d", np.nan, "variances has NaN")],
)
def test_bad_entries_are_named(frame, column, value, text):
    frame.loc["t", column] = value
    with pytest.raises(InvalidCovarianceError, match=f"{text}.* 't'"):
        fit(frame, LowRank(frame[["f", "g"]], "d"))


def test_bad_shapes_and_labels(frame):
    for V, text in [
        (LowRank(np.ones((2, 20)), 1), "F has the wrong size"),
        (LowRank(frame["f"][1:], 1), "it lacks 'q'"),
        (LowRank(frame["f"], np.eye(20)), "variances has shape"),
    ]:
        with pytest.raises(InvalidCovarianceError, match=text):
            fit(frame, V)
    with pytest.raises(InvalidCovarianceError, match="subset repeats"):
        fit(frame, LowRank(frame["f"], 1), subset=list("qwerq"))


def test_no_call_writes_it_out(monkeypatch):
    n = 600
    F, own, X = rng.standard_normal((n, 3)), np.arange(n) % 50 / 10, rng.standard_normal((n, 2))
    y = X @ [1, 2] + F @ [1, -1, 2] + rng.standard_normal(n) * own**0.5
    expected = SingularGLS(y, X, F @ F.T + np.diag(own)).fit()
    monkeypatch.setattr(options, "max_dense_order", 20)
    res = SingularGLS(y[:500], X[:500], LowRank(F[:500], own[:500])).fit()
    assert np.isfinite(res.get_prediction(X[500:], V=LowRank(F, own)).se_obs).all()
    res = pickle.loads(pickle.dumps(res.add_obs(y[500:], X[500:], V=LowRank(F, own))))
    assert_same(res, expected)
    assert_allclose(np.nansum(res.get_recursive().resid_recursive ** 2), res.ssr)
    deleted = res.get_influence().params_not_obsi
    assert_allclose(deleted[[7, 50]], [res.drop_obs(i).params for i in (7, 50)])
    assert "Durbin-Watson" in str(res.summary())


def test_scipys_covariance_from_each_factory(monkeypatch):
    y, X, root = rng.standard_normal(12), rng.standard_normal((12, 2)), rng.random((12, 20))
    V, make = root @ root.T, stats.Covariance
    values, vectors = np.linalg.eigh(V)
    for given in [
        make.from_precision(np.linalg.inv(V)),
        make.from_cholesky(np.linalg.cholesky(V)),
        make.from_eigendecomposition((values, vectors)),
        stats.multivariate_normal(cov=V).cov_object,
    ]:
        assert_same(SingularGLS(y, X, given).fit(), SingularGLS(y, X, V).fit())
    values[0] = 0.0
    assert SingularGLS(y, X, make.from_eigendecomposition((values, vectors))).fit().rank_V == 11
    monkeypatch.setattr(options, "max_dense_order", 5)
    res = SingularGLS(y, X, make.from_diagonal(values)).fit()
    assert_same(res, SingularGLS(y, X, values).fit())
    with pytest.raises(InvalidCovarianceError, match="as V"):
        SingularGLS(y, X, weights=make.from_diagonal(values))


def test_influence_with_many_exact_rows_needs_few_passes(monkeypatch):
    F, X = rng.standard_normal((2, 80, 3))
    X[:, 1], X[:, 2] = F[:, 0], np.arange(80) == 5
    y = X @ [1, 2, 3] + F @ [1, -1, 2]
    expected = SingularGLS(y, X, F @ F.T).fit().get_influence()
    expected = expected.params_not_obsi, expected.cooks_distance_deleted
    refits = []
    monkeypatch.setattr(effects, "_MANY", 1000)
    monkeypatch.setattr(effects, "Refit", lambda *args: refits.append(args[1]) or Refit(*args))
    found = SingularGLS(y, X, LowRank(F, 0)).fit().get_influence()
    assert_allclose(found.params_not_obsi, expected[0], atol=1e-9)
    assert_allclose(found.cooks_distance_deleted, expected[1], atol=1e-9)
    assert np.concatenate(refits).tolist() == [5]
