"""Predictions against rational arithmetic, and the variances of new rows."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from inference_cases import correlated, frame, same, shares
from scipy import sparse
from statsmodels.tools.sm_exceptions import ValueWarning

from sm_singular import BlockDiagonal, InvalidCovarianceError, SingularGLS, glm_singular

import oracle
from problems import assert_close, problem

SEEDS = 30
DATA = frame()


@cache
def with_dummies(seed):
    """Return a problem whose last two rows are new, with a constraint half the time.

    A dummy for each new row, with y = 0 there, has minus the predictor for its coefficient.
    """
    y, X, V = problem(seed, n=9)
    R = np.eye(X.shape[1])[: seed // 10 % 2]
    c = np.ones(len(R))
    design = np.hstack([np.vstack([X, R]), np.eye(9 + len(R))[:, 7:9]])
    truth = oracle.fit(np.concatenate([y[:7], [0, 0], c]), design, np.pad(V, (0, len(R))))
    return y, X, V, R, c, truth


def test_the_blup_and_its_error(route):
    exact = 0
    for seed in range(SEEDS):
        y, X, V, R, c, truth = with_dummies(seed)
        if not (truth.consistent and truth.estimable[-2:].all() and truth.df_resid):
            continue
        model = SingularGLS(y[:7], X[:7], V[:7, :7])
        res = model.fit_constrained((R, c)) if len(R) else model.fit()
        variances = truth.cov.diagonal()[-2:] * truth.ssr / truth.df_resid
        exact += (variances == 0).any()
        for found in (
            res.get_prediction(X[7:], V[7:, 7:], V[7:, :7]),
            res.get_prediction(X[7:], V=V.diagonal()[7:], V_cross=sparse.csr_matrix(V[7:, :7])),
            res.get_prediction(X[7:], V=V),
        ):
            assert_close(found.predicted_mean, -truth.params[-2:])
            assert_close(found.se_obs**2, variances)
        assert_close(res.predict(X[7:], V_cross=V[7:, :7]), -truth.params[-2:])
    assert exact > 2


def test_kriging_returns_the_data_in_any_units():
    places = np.linspace(0, 1, 60)
    for unit in (1.0, 1e-9):
        V = np.exp(-np.abs(places - places[:, None])) * unit**2
        y, X = np.sin(6 * places) * unit, np.ones((60, 1))
        found = SingularGLS(y, X, V).fit().get_prediction(X, V=unit**2, V_cross=V)
        assert_close(found.predicted_mean / unit, y / unit)
        assert_close(found.se_obs / unit, np.zeros(60))


def test_the_last_share_follows_from_the_others():
    data, V = shares()
    V = pd.DataFrame(V)
    res = glm_singular("y ~ 0 + eq + eq:x", data[:-1], V=V).fit()
    found = res.get_prediction(data[-1:], V=V).summary_frame()
    same(found.loc[35, ["mean", "obs_ci_lower", "obs_ci_upper"]], [data["y"][35]] * 3)


def test_an_impossible_cross_covariance_is_refused(route):
    res = SingularGLS([1.0, 2, 4], np.ones(3), [0, 1, 1]).fit()
    for V, cross, reason in (
        (1.0, [[0, 0.8, 0.8]], "more than all the variance of the new row 0"),
        (0.0, [[0, 1e-8, 0]], "more than all"),
        (np.eye(2), [[0, 0.8, 0], [0, 0.8, 0]], "new rows 0, 1"),
        (1.0, [[0.1, 0, 0]], "exact relation, which has no error, at the old row 0"),
        (-1.0, None, "negative variance"),
        ([[1, 0.5], [0, 1]], np.zeros((2, 3)), "not symmetric"),
        (1.0, [[0, 1]], "new rows by old rows"),
    ):
        with pytest.raises(InvalidCovarianceError, match=reason):
            res.get_prediction(np.ones(1 if cross is None else len(cross)), V=V, V_cross=cross)
    data, V = shares(4)
    res = glm_singular("y ~ 0 + eq", data, V=V).fit()
    with pytest.raises(InvalidCovarianceError, match="exact relation"):
        res.predict(data[:1], V_cross=1e-5 * np.eye(12)[:1])


def test_rows_that_are_missing_or_not_estimable_are_nan():
    data = DATA.query("not (a == 'r' and b == 'v')")
    res = glm_singular("y ~ a * b + x", data).fit()
    new = pd.DataFrame({"a": list("prq"), "b": list("vvu"), "x": [1, 1, np.nan]}, list("ijk"))
    with pytest.warns(ValueWarning, match="row 'j' is not estimable"):
        means = res.predict(new)
    with pytest.warns(ValueWarning, match="row 'j' is not estimable"):
        table = res.get_prediction(new, V=[1, 2, np.nan]).summary_frame()
    assert means.isna().to_dict() == {"i": False, "j": True, "k": True}
    assert table.isna().sum(axis=1).to_dict() == {"i": 0, "j": 6, "k": 6}
    for one in (new.loc["i"], {"a": "p", "b": "v", "x": 1}):
        same(res.predict(one), means[:1])


def own_variances(res, *args, **kwargs):
    return res.get_prediction(*args, **kwargs).var_resid / res.scale


def test_new_variances_come_from_the_model_where_it_has_them():
    block, new = correlated(4), DATA[:8]
    for given, expected in (
        ({}, np.ones(8)),
        ({"V": 2.0}, np.full(8, 2)),
        ({"V": "v"}, new["v"]),
        ({"weights": "v"}, 1 / new["v"]),
        ({"V": BlockDiagonal(block, "g")}, np.tile(block.diagonal(), 2)),
    ):
        res = glm_singular("y ~ x", DATA, **given).fit()
        same(own_variances(res)[:8], expected)
        res.remove_data()
        same(own_variances(res, new), expected)
        same(own_variances(res, new, weights=4.0), np.full(8, 0.25))
        same(own_variances(res, new, V="v"), new["v"])
    res = glm_singular("y ~ x", DATA, V="v").fit(cov_type="fixed scale", cov_kwds={"scale": 3})
    same(res.get_prediction({"x": [0, 0, 0], "v": [2, np.nan, 0]}).var_resid, [6, np.nan, 0])


@pytest.mark.parametrize("V", [correlated(36), "v", BlockDiagonal(correlated(4), "g")])
def test_an_unknown_variance_gives_no_interval(V):
    found = glm_singular("y ~ x", DATA, V=V).fit().get_prediction(DATA[["x", "g"]][:3])
    assert found.summary_frame().isna().all().tolist() == [False] * 4 + [True] * 2
    assert np.isfinite(found.conf_int()).all()
    with pytest.warns(ValueWarning, match="Pass V or weights"):
        assert np.isnan(found.conf_int(obs=True)).all()
