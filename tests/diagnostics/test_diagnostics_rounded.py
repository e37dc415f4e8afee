"""Diagnostics under a V whose null space is known only roughly."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sm_singular import RankWarning, SingularGLS

import oracle


def quiet_fit(*data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return SingularGLS(*data, **options).fit()


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize(("n", "scale"), [(25, 0.3), (60, 0.2), (200, 0.3), (200, 0.05)])
def test_recursion_under_a_kernel_with_no_nugget(n, scale, shuffled):
    rng, t = np.random.default_rng(n), np.linspace(0, 1, n)
    t = rng.permutation(t) if shuffled else t
    V, X = np.exp(-((np.subtract.outer(t, t) / scale) ** 2)), np.column_stack([np.ones(n), t])
    values, vectors = np.linalg.eigh(V)
    y = X @ [1, 2] + vectors * np.sqrt(np.abs(values)) @ rng.standard_normal(n)
    res = quiet_fit(y, X, V)
    found = res.get_recursive()
    assert found.df_resid[-1] == res.df_resid
    assert_allclose(found.ssr[-1], res.ssr, rtol=1e-9)
    assert_allclose(found.params[-1], res.params, atol=1e-8)
    # The first rows are well conditioned. Later refits choose their own rank, as the fit did.
    assert_allclose(found.ssr[2], quiet_fit(y[:3], X[:3], V[:3, :3]).ssr, rtol=0.05)
    for k in (n // 4, n // 2, 3 * n // 4):
        assert abs(found.df_resid[k - 1] - quiet_fit(y[:k], X[:k], V[:k, :k]).df_resid) <= 2


def rough_problem(n, scale, shuffled, rough):
    rng, t = np.random.default_rng(n + rough), np.linspace(0, 1, n)
    t = rng.permutation(t) if shuffled else t
    V = np.exp(-((np.subtract.outer(t, t) / scale) ** 2))
    X = np.column_stack([np.ones(n), t, rng.standard_normal((n, rough))])
    values, vectors = np.linalg.eigh(V)
    return X.sum(axis=1) + vectors * np.sqrt(np.abs(values)) @ rng.standard_normal(n), X, V


def assert_starts_as_the_oracle(found, y, X, V):
    rows = X.shape[1] + 2
    for k in (rows - 1, rows):
        truth = oracle.fit(y[:k], X[:k], V[:k, :k])
        assert_allclose(found.ssr[k - 1], float(truth.ssr), rtol=0.01)


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize(("n", "scale", "rough"), [(16, 0.5, 2), (25, 0.3, 2), (60, 0.2, 1)])
def test_recursion_under_a_kernel_with_rough_columns(n, scale, rough, shuffled):
    y, X, V = rough_problem(n, scale, shuffled, rough)
    res = quiet_fit(y, X, V)
    found = res.get_recursive()
    assert found.df_resid[-1] == res.df_resid
    assert_allclose(found.ssr[-1], res.ssr, rtol=1e-6)
    assert_allclose(found.params[-1], res.params, atol=1e-5)
    assert_starts_as_the_oracle(found, y, X, V)


def test_residuals_under_a_kernel_with_rough_columns_are_white_and_blind_to_later_errors():
    y, X, V = rough_problem(25, 0.3, False, 2)
    values, vectors = np.linalg.eigh(V)
    root, res = vectors * np.sqrt(np.abs(values)), quiet_fit(y, X, V)
    base = res.get_recursive().resid_recursive

    def moved(errors):
        return quiet_fit(y + errors, X, V).get_recursive().resid_recursive - base

    # The residuals are linear in the errors, so this gives their covariance with no simulation.
    counted = ~np.isnan(base)
    slopes = np.array([moved(column)[counted] for column in root.T])
    assert_allclose(slopes.T @ slopes, np.eye(counted.sum()), atol=0.01)
    root = root[:, -res.rank_V :]
    late = moved(root @ np.linalg.svd(root[:12])[2][12:].sum(axis=0))
    assert np.nanmax(np.abs(late[:12])) < 1e-5 < 0.1 < np.nanmax(np.abs(late[12:]))


def test_a_relation_that_the_fit_doubted_stays_in_the_recursion_with_a_warning():
    y, X, V = rough_problem(200, 0.05, True, 2)
    res = quiet_fit(y, X, V)
    with pytest.warns(RankWarning, match="may not be accurate"):
        found = res.get_recursive()
    assert found.df_resid[-1] == res.rank_V - 2 > res.df_resid
    assert_starts_as_the_oracle(found, y, X, V)


def test_a_column_that_turns_rough_late_is_not_fixed_early():
    y, X, V = rough_problem(25, 0.3, False, 1)
    smooth = np.sin(5 * X[:15, 1])
    y[:15], X[:15, 2] = y[:15] + smooth - X[:15, 2], smooth
    found = quiet_fit(y, X, V).get_recursive()
    assert_starts_as_the_oracle(found, y, X, V)
    assert abs(found.params[14, 2] - 1) > 1e-2
    assert_allclose(found.params[17:, 2], 1, atol=1e-4)


@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize("rounded", [lambda V: V.astype(np.float32), lambda V: V.round(5)])
def test_influence_finds_the_released_relations_or_warns(rounded, columns):
    n, quiet = 24, 0
    for seed in range(6):
        rng = np.random.default_rng(seed)
        null = rng.uniform(1, 2, n) * (np.arange(n) % 3 > 0)
        F = (np.eye(n) - np.outer(null, null) / (null @ null)) @ rng.standard_normal(
            (n, columns * n)
        )
        X, V = rng.standard_normal((n, 3)), F @ F.T / n
        y = X.sum(axis=1) + F @ rng.standard_normal(columns * n) / n**0.5
        res = quiet_fit(y, X, rounded(V))
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            flags = res.get_influence().flags
        if not any(each.category is RankWarning for each in seen):
            quiet += 1
            assert list(flags.releases_exact) == list(null > 0)
    assert quiet == 6 or columns == 1
