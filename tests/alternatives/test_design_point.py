import numpy as np
import pandas as pd
import pytest
from crossings import half, pairwise
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from sm_singular import InvalidCovarianceError, NotEstimableError, SingularGLS, glm_singular

import oracle
from problems import KINDS, any_form, assert_close, error_factor


def bordered_cov(X, V):
    n, p = X.shape
    return -np.linalg.pinv(np.block([[V, X], [X.T, np.zeros((p, p))]]), 1e-12)[n:, n:]


def enlarged(X, V, row, variance, cross):
    return np.vstack([X, row]), np.block([[V, cross[:, None]], [cross, variance]])


def after_adding(res, point, p, variance, cross):
    """Return the variance that add_obs arrives at."""
    # This response is the predicted one, so that even an exact row is consistent.
    y = point.exog @ res.params + cross @ np.linalg.pinv(res.V_dense, 1e-12) @ res.resid
    new = res.add_obs([y], [point.exog], V=variance, V_cross=cross[None])
    assert new.rank_exog == res.rank_exog
    return p @ new.normalized_cov_params @ p


def case(name, singular, seed):
    """Return a model, p, and a new error in one case of Theorem 4.5."""
    rng = np.random.default_rng(seed)
    F, X = rng.normal(size=(8, 7 if singular else 8)), rng.normal(size=(8, 4))
    V, p = F @ F.T, rng.normal(size=4)
    res = SingularGLS(X @ p + F @ rng.normal(size=F.shape[1]), X, V).fit()
    res.V_dense = V
    # The new error loads on the errors of p'params, of another estimate, and of a residual.
    estimates = res.ipm.C3 @ F
    first, other = p @ estimates, rng.normal(size=4) @ estimates
    other -= first * (first @ other) / (first @ first)
    residual = rng.normal(size=8) @ (F - X @ estimates)
    parts = {"neither": [], "along": [first], "across": [other], "both": [first, other]}[name]
    loading = sum(rng.normal() * part / np.linalg.norm(part) for part in [*parts, residual])
    return res, X, V, p, loading @ loading, F @ loading


@pytest.mark.parametrize(
    ("name", "alpha", "own"),
    pairwise(["neither", "along", "across", "both"], [0.02, 0.3, 5.0], [0.7, 0.0]),
)
def test_no_optimiser_does_better(name, alpha, own):
    singular = alpha > 0.02
    res, X, V, p, explained, cross = case(name, singular, seed=int(100 * alpha))
    variance, C = explained + own, bordered_cov(X, V)
    point = res.optimal_design_point(p, alpha, variance, cross)
    assert_allclose(point.variance_before, p @ C @ p, rtol=1e-8)
    assert point.exog @ C @ point.exog <= alpha * (1 + 1e-8)
    assert_close(after_adding(res, point, p, variance, cross), point.variance_after, 1e-9)

    def refit(row):
        return p @ bordered_cov(*enlarged(X, V, row, variance, cross)) @ p / point.variance_before

    bound = {"type": "ineq", "fun": lambda x: 1 - x @ C @ x / alpha}
    found = []
    for start in np.random.default_rng(0).normal(size=(3, 4)):
        start *= (alpha / (start @ C @ start)) ** 0.5
        x = minimize(refit, start, method="SLSQP", constraints=bound, tol=1e-10).x
        found.append(refit(x * min(1, (alpha / (x @ C @ x)) ** 0.5)))
    share = point.variance_after / point.variance_before
    assert share - 1e-7 <= min(found) <= share + 1e-4


def test_add_obs_keeps_the_promise(method, route):
    for seed in half(half(range(40), method), route):
        rng = np.random.default_rng(seed)
        n, k = int(rng.integers(3, 9)), int(rng.integers(1, 5))
        F = error_factor(rng, KINDS[seed % len(KINDS)], n + 1).astype(float)
        X = rng.integers(-4, 5, (n, k)).astype(float)
        X = np.column_stack([X, X.sum(axis=1)]) if seed % 3 == 0 else X
        whole, p = F @ F.T, rng.integers(-2, 3, n) @ X
        V, cross, variance = whole[:n, :n], whole[n, :n], whole[n, n]
        y = X.sum(axis=1) + F[:n] @ rng.normal(size=F.shape[1])
        res = SingularGLS(y, X, any_form(V, rng)).fit(method)
        res.V_dense = V
        point = res.optimal_design_point(p, 10.0 ** rng.integers(-1, 2), variance, cross)
        assert_close(point.variance_before, p @ oracle.fit(0 * y, X, V).cov @ p)
        assert_close(after_adding(res, point, p, variance, cross), point.variance_after)


def test_units_do_not_matter():
    res, X, V, p, explained, cross = case("both", True, 1)
    rng = np.random.default_rng(0)
    rows, columns = 2.0 ** rng.integers(-15, 16, 8), 2.0 ** rng.integers(-20, 21, 4)
    model = SingularGLS(
        res.model.endog * rows, X * np.outer(rows, columns), V * np.outer(rows, rows)
    )
    for own in 0.0, 1.0:
        plain = res.optimal_design_point(p, 0.01, explained + own, cross)
        scaled = model.fit().optimal_design_point(
            p * columns, 1e4, (explained + own) * 1e6, cross * rows * 1e3
        )
        assert_allclose(scaled.variance_after, plain.variance_after, rtol=1e-8)


def test_a_repeated_error_at_the_very_bound():
    # The row that repeats the first is on the bound and useless; its neighbours tell all.
    X = np.array([[1.0, 0], [0, 1], [0, 1]])
    res = SingularGLS([1.0, 2, 3], X).fit()
    res.V_dense, cross, p = np.eye(3), np.array([1.0, 0, 0]), np.array([0, 1.0])
    point = res.optimal_design_point(p, 1.0, 1.0, cross)
    assert point.variance_after < 1e-10
    assert after_adding(res, point, p, 1.0, cross) < 1e-10


@pytest.fixture
def res():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.normal(size=(6, 3)), list("uvwxyz"), ["y", "a", "b"])
    return glm_singular("y ~ a + b + I(a + b)", frame, V=[0, 1, 1, 2, 2, np.inf]).fit()


def test_an_uncorrelated_row_is_a_multiple_of_p_and_needs_no_rows(res):
    res.remove_data()
    point = res.optimal_design_point("a - b", 2.0, V=3.0)
    before = res.t_test("a - b").sd.item() ** 2 / res.scale
    assert list(point.exog.index) == list(res.params.index)
    assert_allclose(point.exog, np.array([0, 1, -1, 0]) * (2 / before) ** 0.5, atol=1e-12)
    assert_allclose([point.variance_before, point.variance_after], [before, before * 3 / 5])


def test_V_cross_is_matched_by_label(res):
    cross = pd.Series([0, 0.1, 0.2, 0.3, -0.4, 0], list("uvwxyz"))
    one, other = (res.optimal_design_point("a - b", 1, 1, c) for c in (cross[::-1], cross.values))
    pd.testing.assert_series_equal(one.exog, other.exog)


def test_constraints_count(res):
    constrained = res.model.fit_constrained("a = b")
    known = constrained.optimal_design_point("a - b", 1)
    assert (known.variance_before, known.variance_after, known.exog.any()) == (0, 0, False)
    X = np.random.default_rng(0).normal(size=(6, 3))
    fit = SingularGLS(np.arange(6.0), X).fit_constrained(([[1, 1, 0]], [2]))
    fit.V_dense, p, cross = np.eye(6), np.array([1.0, 0, 2]), np.linspace(-0.3, 0.4, 6)
    point = fit.optimal_design_point(p, 0.5, 1, cross)
    assert_close(after_adding(fit, point, p, 1, cross), point.variance_after)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (("a", 1), NotEstimableError, "not estimable.*'a'.* the row p itself"),
        (("a - b, Intercept", 1), ValueError, "2 functions"),
        (("a - b", 0), ValueError, "alpha is 0.*positive"),
        (("a - b", -1), ValueError, "positive"),
        (("a - b", np.inf), ValueError, "finite"),
        (("a - b", np.nan), ValueError, "positive"),
        (("a - b", 1, -1), InvalidCovarianceError, "V is -1"),
        (("a - b", 1, [1, 1]), InvalidCovarianceError, "one new error"),
        (("a - b", 1, 1, [0, 2, 0, 0, 0, 0]), InvalidCovarianceError, "semidefinite.*'v'"),
        (("a - b", 1, 1, [0.1, 0, 0, 0, 0, 0]), InvalidCovarianceError, "zero variance.*'u'"),
        (("a - b", 1, 1, [0, 0, 0, 0, 0, 0.1]), InvalidCovarianceError, "infinite variance"),
        (("a - b", 1, 0, [0, 0.1, 0, 0, 0, 0]), InvalidCovarianceError, "zero variance"),
        (("a - b", 1, 1, [0, 0.1]), InvalidCovarianceError, "V_cross has shape"),
    ],
)
def test_bad_input(res, arguments, error, message):
    with pytest.raises(error, match=message):
        res.optimal_design_point(*arguments)


def test_V_cross_outside_the_range_of_V_is_refused():
    res = SingularGLS([1.0, 2, 4], [1.0, 2, 3], np.eye(3) - 1 / 3).fit()
    with pytest.raises(InvalidCovarianceError, match="semidefinite"):
        res.optimal_design_point([1], 1, 1, [0.1, 0.1, 0.1])


def test_p_may_be_a_column(res):
    p = pd.Series([0, 1, -1, 0], res.params.index)
    expected = res.optimal_design_point("a - b", 1).exog
    for given in (p.to_numpy()[:, None], p[::-1].to_frame(), tuple(p)):
        pd.testing.assert_series_equal(res.optimal_design_point(given, 1).exog, expected)


def test_printing():
    res = SingularGLS([1.0, 2, 4, 3], pd.DataFrame({"level": [1.0] * 4})).fit()
    assert str(res.optimal_design_point([1], alpha=1)).splitlines() == [
        "Best next row: the variance goes from 0.25 to 0.125, without the scale",
        "level   2",
    ]
