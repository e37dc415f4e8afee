import numpy as np
import pandas as pd
import pytest
from crossings import half
from numpy.testing import assert_allclose

from sm_singular import (
    BlockDiagonal,
    RowsUnavailableError,
    SingularGLS,
    glm_singular,
    is_linearly_sufficient,
    options,
)

import oracle
from oracle import exact
from problems import any_form, assert_close, problem


def glucose(y, t, x):
    frame = pd.DataFrame({"y": y, "t": t, "x": x})
    return frame.assign(hours=frame.t - (frame.x > 0))


def test_glucose_from_night_to_morning():
    # Drygas, "QR-decomposition from the statistical point of view", Table 3.
    frame = glucose(
        [-23, -42, 30, -41, -28, -29, -13, 9, -42, -18],
        [5.22, 5.82, 3.12, 5.18, 6.22, 5.28, 3.53, 5.05, 5.17, 3.42],
        [0.4, 0.2, 1, 0.4, 0, 0.6, 0.6, 1, 0.4, 0.2],
    )
    res = glm_singular("y ~ 0 + x + hours", frame).fit()
    table = res.orthogonal_decomposition()
    assert_allclose(res.params, [32.724, -8.8415], rtol=2e-5)
    assert_allclose(table.coef, [-40.6 / 3.28, -713.5904 / 80.7095], rtol=1e-5)
    assert_allclose(table.rsquared, [0.05687, 0.71395], atol=5e-6)
    assert_allclose([res.rsquared, res.scale], [0.77082, 253.158], rtol=2e-5)


def test_glucose_from_evening_to_night():
    # Table 4. It misprints the second share as 0.07165366, and the variance as 854.2538.
    frame = glucose(
        [-49, 21, -39, -85, 0, 81, 79, -38, -26, -3],
        [2.98, 3.6, 3.85, 3.73, 3.57, 3.55, 4.77, 3.73, 3.8, 5.03],
        [0, 0, 0, 0, 0.2, 1, 1, 0, 0, 0.6],
    )
    res = glm_singular("y ~ 0 + hours + x", frame).fit()
    table = res.orthogonal_decomposition()
    assert_allclose(res.params, [-10.3167, 105.68752], rtol=5e-6)
    assert_allclose(table.coef[:1], -285.86998 / 122.49, rtol=1e-5)
    assert_allclose(table.rsquared, [0.025181, 0.7165366], atol=3e-5)
    assert_allclose(res.scale, 856.250, atol=5e-4)


def test_gram_schmidt_in_the_metric_of_V(method):
    for seed in half(range(40), method):
        y, X, V = problem(seed, ["definite", "inside"][seed % 2])
        res = SingularGLS(y, X, V, hasconst=False).fit(method)
        table, metric, done = res.orthogonal_decomposition(), oracle.ginverse(exact(V)), []
        for x, (_, row) in zip(exact(X).T, table.iterrows(), strict=True):
            q = x - sum((x @ metric @ u) / (u @ metric @ u) * u for u in done)
            size, product = q @ metric @ q, q @ metric @ exact(y)
            if size == 0:
                assert np.isnan(row.coef)
                assert_close(row.sum_sq, 0)
                continue
            done.append(q)
            assert_close([row.coef, row.sum_sq], [float(product / size), float(product**2 / size)])
        if y.any():
            assert_close(table.rsquared, table.sum_sq / float(exact(y) @ metric @ exact(y)))


def test_each_line_is_that_of_a_nested_fit():
    for seed in range(40):
        y, X, V = problem(seed, n=3 + seed % 5)
        res = SingularGLS(y, X, any_form(V, np.random.default_rng(seed))).fit()
        table = res.orthogonal_decomposition()
        assert_close(table.sum_sq.sum(), res.uncentered_tss - res.ssr)
        if res.uncentered_tss > 1e-9 and res.centered_tss > 1e-9:
            assert_close(table.rsquared.sum(), res.rsquared)
        for j, name in enumerate(table.index):
            nested = oracle.fit(y, X[:, : j + 1], V)
            assert np.isnan(table.coef[name]) != nested.estimable[j]
            if nested.estimable[j]:
                assert (name in table.attrs["inconsistent"]) != nested.consistent
            if nested.estimable[j] and nested.consistent:
                assert_close(table.coef[name], nested.params[j])
                assert_close(res.uncentered_tss - table.sum_sq[: j + 1].sum(), nested.ssr)


@pytest.fixture
def frame():
    rng = np.random.default_rng(2)
    frame = pd.DataFrame(rng.normal(size=(12, 3)) + 3, list("abcdefghijkl"), ["y", "x", "z"])
    return frame.assign(one=1.0, g=list("pqr") * 4, v=[1.0, 2, 3] * 4)


def test_shares_are_the_gains_in_rsquared_wherever_the_constant_stands(frame):
    def fit(terms):
        return glm_singular(f"y ~ {terms}", frame, V="v").fit()

    first, both = fit("x").rsquared, fit("x + z").rsquared
    assert_close(fit("x + z").orthogonal_decomposition().rsquared, [0, first, both - first])
    last = fit("0 + x + z + one").orthogonal_decomposition()
    assert_close(last.rsquared, [first, both - first, 0])
    implicit = fit("0 + g + x").orthogonal_decomposition().rsquared
    assert_close([implicit[:3].sum(), implicit.sum()], [fit("g").rsquared, fit("g + x").rsquared])


def test_the_split_under_constraints_and_without_rows(frame):
    res = glm_singular("y ~ x + z", frame, V="v").fit_constrained("x = z")
    res.remove_data()
    table = res.orthogonal_decomposition()
    # Alone, x must equal the zero that z then has.
    assert_close(table.coef[1:], [0, res.params["z"]])
    assert_close(table.rsquared, [0, 0, res.rsquared])


def drygas(T, X, V):
    """Theorem 5 in rational arithmetic."""
    image = (exact(V) + exact(X) @ exact(X).T) @ exact(T).T
    return oracle.rank(np.hstack([image, exact(X)])) == oracle.rank(image)


@pytest.mark.parametrize("spread", [0, 15])
def test_sufficiency_against_theorem_5(spread):
    verdicts = []
    for seed in range(2 * spread, 2 * spread + 15):
        _, X, V = problem(seed, n=3 + seed % 5)
        rng, (n, p) = np.random.default_rng(seed), X.shape
        best = exact(X).T @ oracle.ginverse(exact(V + X @ X.T))
        junk = exact(rng.integers(-2, 3, (rng.integers(1, n + 1), n)))
        mixed = np.vstack([best + exact(rng.integers(-1, 2, (p, len(junk)))) @ junk, junk])
        rows, columns = (2.0 ** rng.integers(-spread, spread + 1, size) for size in (n, p))
        form = any_form(V * np.outer(rows, rows), rng)
        for T in best, best[1:], junk, mixed, mixed[:-1], exact(X.T), oracle.eye(n):
            scaled = T.astype(float) / rows * 2.0 ** rng.integers(-spread, spread + 1, (len(T), 1))
            verdicts.append(is_linearly_sufficient(scaled, X * np.outer(rows, columns), form))
            assert verdicts[-1] == drygas(T, X, V), seed
    assert 0.3 < np.mean(verdicts) < 0.8


def test_the_sufficient_statistic_is_least_and_gives_the_blue(route):
    for seed in half(range(30), route):
        y, X, V = problem(seed)
        res = SingularGLS(y, X, any_form(V, np.random.default_rng(seed))).fit()
        T, basis = res.sufficient_statistic(), oracle.echelon(X)[1]
        assert T.shape == (len(basis), len(y))
        assert_close(X[:, basis] @ T @ y, oracle.fit(y, X, V).fitted)
        assert is_linearly_sufficient(T, X, V)
        assert is_linearly_sufficient(X.T @ np.linalg.pinv(V + X @ X.T, 1e-12), X, V)
        assert not basis or not is_linearly_sufficient(T[1:], X, V)


def test_sufficiency_with_ill_conditioned_columns():
    X = np.vander(np.linspace(-9, -3, 40), 10)
    assert is_linearly_sufficient(X.T, X)
    assert is_linearly_sufficient(np.eye(40), X)
    assert not is_linearly_sufficient(X.T, X, np.linspace(1, 2, 40))
    assert not is_linearly_sufficient(np.vstack([X.T[1:], X.T[-1] + X.T[-2]]), X)


def test_a_row_of_infinite_variance_spoils_a_statistic():
    V = [1, 1, np.inf]
    assert is_linearly_sufficient([1, 1, 0], [1, 1, 1], V)
    assert not is_linearly_sufficient([1, 1, 1], [1, 1, 1], V)
    assert is_linearly_sufficient([[1, 1, 1], [0, 0, 5]], [1, 1, 1], V)


def test_sufficiency_forms_no_square_matrix(monkeypatch):
    monkeypatch.setattr(options, "max_dense_order", 10)
    X, V = np.random.default_rng(0).normal(size=(300, 2)), BlockDiagonal(np.eye(3) + 1)
    assert is_linearly_sufficient(SingularGLS(X[:, 0], X, V).fit().sufficient_statistic(), X, V)
    assert not is_linearly_sufficient(X.T, X, V)


def test_labels(frame):
    model = glm_singular("y ~ x + I(2 * x) + z", frame, V="v")
    res, exog = model.fit(), model.data.orig_exog
    T = res.sufficient_statistic()
    assert list(T.index) == ["Intercept", "x", "z"]
    assert_close(exog[T.index] @ (T @ frame.y), res.fittedvalues)
    assert is_linearly_sufficient(T.iloc[:, ::-1], exog, frame.v) is True
    assert is_linearly_sufficient(T.to_numpy()[:, ::-1], exog, frame.v) is False
    pd.testing.assert_frame_equal(model.fit_constrained("z = 1").sufficient_statistic(), T)
    with pytest.raises(ValueError, match="labels of T"):
        is_linearly_sufficient(T.rename(columns={"a": "other"}), exog)
    with pytest.raises(ValueError, match=r"T has shape \(12, 3\)"):
        is_linearly_sufficient(T.T, exog)
    with pytest.raises(ValueError, match="finite"):
        is_linearly_sufficient(T * np.nan, exog)
    res.remove_data()
    with pytest.raises(RowsUnavailableError):
        res.sufficient_statistic()
