import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from crossings import half
from numpy.testing import assert_allclose

from sm_singular import BlockDiagonal, InconsistencyWarning, SingularGLS, glm_singular, options

import oracle
from oracle import exact
from problems import any_form, assert_close, problem


def rao_map(kind, X, V, W):
    """Return the map from y to the estimate by (6.3) or (7.3), and the matrix of its support."""
    X, V, W = exact(X), exact(V), exact(W)
    spread = X @ W @ X.T
    if kind == "ble":
        return W @ X.T @ oracle.ginverse(V + spread), V + spread
    n = len(X)
    inverse = oracle.ginverse(np.block([[V, spread], [spread, 0 * V]]))
    return W @ X.T @ inverse[n:, :n], V + spread


def criterion(kind, found, beta_basis, W):
    """Return what the estimator minimises, from its public members."""
    off = np.column_stack([found.bias(beta) for beta in beta_basis])
    return off @ W @ off.T + (found.normalized_cov_params if kind == "ble" else 0)


@pytest.mark.parametrize("kind", ["ble", "blimbe"])
def test_against_raos_formulas(kind, method):
    contradicted = 0
    for seed in half(range(20, 60), method):
        y, X, V = problem(seed, n=2 + seed % 5)
        rng, p = np.random.default_rng(seed), X.shape[1]
        F = rng.integers(-2, 3, (p, rng.integers(0, p + 3)))
        W = F @ F.T
        A, support = rao_map(kind, X, V, W)
        res = SingularGLS(y, X, any_form(V, rng)).fit(method)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = getattr(res, kind)(W)
        inside = oracle.rank(np.column_stack([support, exact(y)])) == oracle.rank(support)
        assert [w.category for w in caught] == [InconsistencyWarning] * int(
            not inside and (X @ W).any()
        )
        contradicted += len(caught)
        if not caught:
            assert_close(found.params, (A @ exact(y)).astype(float))
        # These hold for every g-inverse.
        cov, off = (A @ exact(V) @ A.T).astype(float), (A @ exact(X)).astype(float) - np.eye(p)
        assert_close(found.normalized_cov_params, cov)
        least = off @ W @ off.T + (cov if kind == "ble" else 0)
        assert_close(criterion(kind, found, np.eye(p), W), least)
        beta = F @ rng.integers(-3, 4, F.shape[1])
        assert_close(found.mse(beta, scale=2), 2 * cov + np.outer(off @ beta, off @ beta))
    assert contradicted


@pytest.mark.parametrize("kind", ["ble", "blimbe"])
def test_bias_is_the_error_on_data_without_noise(kind):
    for seed in range(40):
        y, X, V = problem(seed)
        rng, p = np.random.default_rng(seed), X.shape[1]
        F, beta = rng.integers(-2, 3, (p, rng.integers(1, p + 2))), rng.normal(size=p)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InconsistencyWarning)
            found, clean = (
                getattr(SingularGLS(v, X, V).fit(), kind)(F @ F.T) for v in (y, X @ beta)
            )
        assert_close(found.bias(beta), clean.params - beta)


@pytest.mark.parametrize("kind", ["ble", "blimbe"])
def test_units_do_not_matter(kind):
    for seed in range(30):
        y, X, V = problem(seed)
        rng, (n, p) = np.random.default_rng(seed), X.shape
        F = rng.integers(-2, 3, (p, rng.integers(1, p + 3)))
        rows, columns = 2.0 ** rng.integers(-20, 21, n), 2.0 ** rng.integers(-20, 21, p)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            plain = getattr(SingularGLS(y, X, V).fit(), kind)(F @ F.T)
            res = SingularGLS(y * rows, X * rows[:, None] * columns, V * np.outer(rows, rows)).fit()
            scaled = getattr(res, kind)(F @ F.T / np.outer(columns, columns))
        assert len(caught) in (0, 2)
        if not caught:
            assert_close(scaled.params * columns, plain.params)
        cov = scaled.normalized_cov_params * np.outer(columns, columns)
        assert_close(cov, plain.normalized_cov_params)


@pytest.mark.parametrize("k", [1e-14, 1e-3, 1.0, 1e12])
@pytest.mark.parametrize("gap", [0.0, 2.0**-36, 1.0])
def test_ridge_keeps_its_digits_on_collinear_columns(k, gap):
    rng = np.random.default_rng(0)
    X = rng.integers(-5, 6, (8, 3)).astype(float)
    X[:, 2] = X[:, 0] + X[:, 1] + gap * X[:, 2]
    y = rng.normal(size=8)
    A = oracle.ginverse(exact(X).T @ exact(X) + exact(k * np.eye(3))) @ exact(X).T
    found = SingularGLS(y, X).fit().ble(1 / k)
    # The one case that is itself ill-conditioned: a penalty too small to mend the columns.
    rtol = 1e-3 if k < 1e-10 and 0 < gap < 1 else 1e-10
    assert_allclose(found.params, (A @ exact(y)).astype(float), rtol=rtol)
    assert_allclose(found.normalized_cov_params, (A @ A.T).astype(float), rtol=rtol)


@pytest.mark.parametrize("small", [2.0**-20, 2.0**-60, 2.0**-100])
def test_tiny_variances(small):
    X = np.array([[1, 1, 2], [2, 2, 4], [1, 0, 3], [1, 5, 1], [1, 2, 2], [0, 1, 7.0]])
    y, V = np.array([3, 6, 1, 4, 1, 5.0]), np.array([small, small, 1, 1, 2, 3])
    res = SingularGLS(y, X, V).fit()
    for kind, W in ("ble", np.diag([1, 2, 3])), ("blimbe", np.diag([1, 0, 3])):
        A = rao_map(kind, X, np.diag(V), W)[0]
        found = getattr(res, kind)(W)
        assert_close(found.params, (A @ exact(y)).astype(float), 1e-10)
        assert_close(found.normalized_cov_params, ((A * exact(V)) @ A.T).astype(float), 1e-10)


def test_contradicted_exact_rows_of_a_diagonal_V_are_met_as_by_the_pseudoinverse():
    rng = np.random.default_rng(3)
    X, y, V = rng.normal(size=(8, 4)), rng.normal(size=8), np.array([0, 0, 0, 1, 1, 2, 2, 3.0])
    W = np.diag([1.0, 2, 0, 0])
    with pytest.warns(InconsistencyWarning, match="range of W"):
        found = SingularGLS(y, X, V).fit().ble(W)
    assert_close(found.params, W @ X.T @ np.linalg.pinv(np.diag(V) + X @ W @ X.T, 1e-12) @ y)


@pytest.fixture
def frame():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.integers(-20, 21, (12, 3)) / 8, columns=["y", "a", "b"])
    return frame.assign(c=frame.a + frame.b, v=[0] + [1, 2] * 5 + [1])


def test_constraints_are_exact_rows(frame):
    model = glm_singular("y ~ a + b + c", frame, V="v")
    res = model.fit_constrained("a - b = 1")
    X, V = np.vstack([model.exog, [0, 1, -1, 0]]), np.diag([*frame.v, 0])
    for kind in "ble", "blimbe":
        found = getattr(res, kind)(np.diag([1, 2, 3, 4]))
        A = rao_map(kind, X, V, np.diag([1, 2, 3, 4]))[0].astype(float)
        assert_close(found.params, A @ np.append(frame.y, 1))
        assert_close(found.bias([5, 3, 2, 1]), A @ X @ [5, 3, 2, 1] - [5, 3, 2, 1])
        with pytest.raises(ValueError, match="misses the constraints"):
            found.bias([5, 3, 3, 1])


@pytest.mark.parametrize("kind", ["ble", "blimbe"])
def test_a_diagonal_may_be_a_vector_or_a_labelled_series(kind):
    y, X, V = [1, 4, 2, 6], np.array([[1, 0, 1], [1, 2, 3], [1, 1, 2], [1, 4, 5]]), [1, 2, 0, 1]
    res = SingularGLS(y, pd.DataFrame(X, columns=list("abc")), V).fit()
    estimate, diagonal = getattr(res, kind), pd.Series([4, 0, 1], list("abc"))
    expected = rao_map(kind, X, np.diag(V), np.diag(diagonal))[0] @ exact(np.array(y))
    for given in ([4, 0, 1], diagonal.to_numpy(), diagonal[::-1], pd.Series([4, 0, 1])):
        assert_close(estimate(given).params, expected.astype(float))
    for given, message in (
        (diagonal.rename({"c": "d"}), "labels of [WM] are"),
        ([1, 2], "3 diagonal entries"),
        (pd.Series([-1, 1, 1], list("cab")), "not positive semidefinite.* at 'c'"),
    ):
        with pytest.raises(ValueError, match=message):
            estimate(given)


def test_W_must_be_given():
    with pytest.raises(ValueError, match="W is missing"):
        SingularGLS([1, 3], [1, 1]).fit().ble(None)


def test_printing():
    assert str(SingularGLS([1, 3], [1, 1]).fit().ble(0.5)).splitlines() == [
        "Best linear estimate (bse leaves out the bias)",
        "       params  bse",
        "const       1  0.5",
    ]


def test_labels_and_members(frame):
    res = glm_singular("y ~ a + b + c", frame, V="v").fit()
    names, W = list(res.params.index), np.diag([1.0, 2, 3, 4]) + 0.5
    found = res.ble(pd.DataFrame(W, names, names).iloc[::-1, ::-1])
    pd.testing.assert_series_equal(found.params, res.ble(W).params)
    beta = pd.Series([1.0, 2, 3, 4], names)
    bias = found.bias(beta[::-1])
    pd.testing.assert_series_equal(bias, found.bias(beta.to_numpy()))
    pd.testing.assert_frame_equal(found.cov_params(), res.scale * found.normalized_cov_params)
    pd.testing.assert_frame_equal(found.mse(beta), found.cov_params() + np.outer(bias, bias))
    assert_allclose(found.bse**2, np.diag(found.cov_params()))
    assert "Intercept" in repr(pickle.loads(pickle.dumps(found)))
    default = res.blimbe()
    pd.testing.assert_series_equal(default.params, res.params)
    assert_close(default.cov_params(), res.cov_params())
    assert_close(default.bias(beta), res.blimbe(7).bias(beta))
    res.remove_data()
    pd.testing.assert_series_equal(res.ble(W).params, found.params)


def test_a_robust_covariance_carries_over(frame):
    res = glm_singular("y ~ a + b", frame).fit(cov_type="HC0")
    X = res.model.exog
    A = np.linalg.solve(X.T @ X + 2 * np.eye(3), X.T)
    assert_close(res.ble(0.5).cov_params(), (A * np.asarray(res.resid) ** 2) @ A.T)


def test_no_square_matrix_is_formed(monkeypatch):
    monkeypatch.setattr(options, "max_dense_order", 10)
    X = np.random.default_rng(0).normal(size=(300, 2))
    res = SingularGLS(X @ [1, 2], X, BlockDiagonal(np.eye(3) - 1 / 3)).fit()
    assert_close(res.ble(1).params, [1, 2])
    assert_close(res.blimbe([[2, 1], [1, 2]]).params, [1, 2])


@pytest.mark.parametrize("kind", ["ble", "blimbe"])
@pytest.mark.parametrize(
    ("value", "message"),
    [
        (-1, "not positive semidefinite"),
        ([[1, 2], [2, 1]], "not positive semidefinite.*eigenvalue -1"),
        ([[1e20, 2], [2, 1e-20]], "not positive semidefinite"),
        ([[0, 1e-9], [1e-9, 1]], "not positive semidefinite.*'Intercept'"),
        ([[1, 1], [0, 1]], "not symmetric"),
        (np.eye(3), "2 by 2"),
        (np.nan, "NaN"),
    ],
)
def test_bad_matrices(frame, kind, value, message):
    with pytest.raises(ValueError, match=message):
        getattr(glm_singular("y ~ a", frame).fit(), kind)(value)


def test_bad_beta(frame):
    found = glm_singular("y ~ a", frame).fit().ble(1)
    for beta in [1, 2, 3], [1, np.nan], np.eye(2), pd.Series({"a": 1, "z": 2}):
        with pytest.raises(ValueError, match="beta"):
            found.bias(beta)
    with pytest.raises(ValueError, match="scale is -1"):
        found.mse([1, 2], scale=-1)


@pytest.mark.parametrize("spread", [0, 20])
def test_identifying_restrictions(spread):
    for seed in range(30):
        y, X, V = problem(seed)
        rng = np.random.default_rng(seed)
        X = np.column_stack([X, X @ rng.integers(-1, 2, (X.shape[1], seed % 3))])
        rank, p = oracle.rank(X), X.shape[1]
        X *= 2.0 ** rng.integers(-spread, spread + 1, p)
        model = SingularGLS(y, X, V)
        res = model.fit()
        R = res.identifying_restrictions()
        assert R.shape == (p - rank, p)
        if len(R):
            identified = model.fit_constrained((R, 0))
            assert identified.estimable.all()
            assert identified.df_resid == res.df_resid
            assert identified.identifying_restrictions().shape == (0, p)
            assert_close(identified.fittedvalues, res.fittedvalues)
        if len(R) and not spread:
            assert_close(identified.params, oracle.fit(y, X, V).params)


def test_identifying_restrictions_are_labelled(frame):
    R = glm_singular("y ~ a + b + c", frame).fit().identifying_restrictions()
    assert_allclose(R / R.loc[0, "c"], [[0, -1, -1, 1]])
