"""Fits against rational arithmetic."""

from functools import cache

import numpy as np
import pytest
from crossings import half
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sm_singular import BlockDiagonal, InconsistentModelError, InvalidCovarianceError, SingularGLS
from sm_singular.covariance.dense import tiny
from sm_singular.covariance.rounding.accuracy import Accuracy

import oracle
from problems import KINDS, assert_close, assert_matches, forms, problem

SEEDS = range(24)


@cache
def solved(kind, seed):
    y, X, V = problem(seed + 100 * KINDS.index(kind), kind)
    return y, X, V, oracle.fit(y, X, V)


@pytest.mark.parametrize("kind", KINDS)
def test_integer_problems(kind, method, route):
    for seed in half(half(SEEDS, route), method):
        y, X, V, truth = solved(kind, seed)
        assert_matches(SingularGLS(y, X, V).fit(method), truth)


@pytest.mark.parametrize("kind", ["diagonal", "blocks", "zero rows", "zero"])
def test_every_form_of_V(kind, route):
    for seed in half(SEEDS[:14], route):
        y, X, V, truth = solved(kind, seed)
        for form in forms(V).values():
            assert_matches(SingularGLS(y, X, form).fit(), truth)


@pytest.mark.parametrize("kind", KINDS)
def test_units_do_not_matter(kind, method, route):
    for seed in half(half(SEEDS, method), route):
        y, X, V, truth = solved(kind, seed)
        rng = np.random.default_rng(seed)
        rows, columns = (2.0 ** rng.uniform(-20, 20, size) for size in X.shape)
        res = SingularGLS(y * rows, X * np.outer(rows, columns), V * np.outer(rows, rows)).fit(
            method
        )
        assert (res.rank_exog, res.df_resid) == (truth.rank_exog, truth.df_resid)
        assert_array_equal(res.estimable, truth.estimable)
        assert_close(res.fittedvalues / rows, truth.fitted, 1e-7)
        assert_close(res.ssr, truth.ssr, 1e-7)
        assert_close((res.params * columns)[truth.estimable], truth.params[truth.estimable], 1e-7)


def test_units_do_not_matter_in_a_sparse_design_with_many_exact_rows(method):
    for seed in half(range(100), method):
        rng = np.random.default_rng(seed)
        X = rng.integers(-3, 4, (12, 6)) * (rng.random((12, 6)) < 0.3)
        variances, beta = rng.integers(0, 2, 12), rng.integers(-5, 6, 6)
        y = X @ beta + variances * rng.integers(-3, 4, 12)
        rows, columns = (2.0 ** rng.choice([-20, 0, 20], size) for size in X.shape)
        plain = SingularGLS(y, X, variances).fit()
        res = SingularGLS(y * rows, X * np.outer(rows, columns), variances * rows**2).fit(method)
        assert (res.rank_exog, res.df_resid) == (np.linalg.matrix_rank(X), plain.df_resid)
        assert_close(res.fittedvalues / rows, plain.fittedvalues, 1e-7)


def test_the_least_norm_is_taken_in_the_users_units():
    for kind in KINDS:
        for seed in SEEDS:
            y, X, V, truth = solved(kind, seed)
            if truth.params.any() and not truth.estimable.any():
                columns = 2.0 ** np.random.default_rng(seed).choice([-20, 0, 20], X.shape[1])
                shortest = oracle.row_projector(X * columns) @ (
                    truth.exact.params / oracle.exact(columns)
                )
                size = float(np.abs(shortest).max())
                assert_close(
                    SingularGLS(y, X * columns, V).fit().params / size,
                    shortest.astype(float) / size,
                )


@pytest.mark.parametrize("kind", KINDS)
def test_generalized_inverses(kind, route):
    for seed in half(SEEDS[:10], route):
        y, X, V, truth = solved(kind, seed)
        res = SingularGLS(y, X, V).fit()
        ipm, p = res.ipm, X.shape[1]
        A = np.block([[V, X], [X.T, np.zeros((p, p))]])
        G = np.block([[ipm.C1, ipm.C2], [ipm.C3, -ipm.C4]])
        assert_close(A @ G @ A, A)
        assert_close(ipm.C3 @ y, truth.params)
        assert_close(y @ ipm.C1 @ y, truth.ssr)
        for U in (None, 1.0, np.diag(np.arange(1.0, p + 1))):
            res = SingularGLS(y, X, V).fit("uls", U=U)
            assert_matches(res, truth)
            T = V + X @ res.uls.U @ X.T
            assert_close(T @ res.uls.M @ T, T)
            assert oracle.rank(V) <= np.linalg.matrix_rank(T, 1e-9) == truth.rank_joint
            assert_close(res.resid @ res.uls.M @ res.resid, truth.ssr)


@pytest.mark.parametrize("kind", KINDS)
def test_U_is_refused_just_when_it_fails_the_rank_condition(kind):
    refused = 0
    for seed in SEEDS[:20]:
        y, X, V, truth = solved(kind, seed)
        rng = np.random.default_rng(seed)
        G = rng.integers(-1, 2, (X.shape[1], rng.integers(0, X.shape[1] + 1)))
        U = G @ np.diag(rng.choice([1, 1, -1], G.shape[1])) @ G.T
        if oracle.rank(V + X @ U @ X.T) == truth.rank_joint:
            assert_matches(SingularGLS(y, X, V).fit("uls", U=U), truth)
        else:
            refused += 1
            with pytest.raises(ValueError, match="rank condition"):
                SingularGLS(y, X, V).fit("uls", U=U)
    assert refused or kind in ("definite", "inside")


@pytest.mark.parametrize("U", [1e-14, 1e14])
def test_an_extreme_U_costs_no_accuracy(U):
    for seed in SEEDS:
        y, X, V, truth = solved("low rank", seed)
        assert_matches(SingularGLS(y, X, V).fit("uls", U=U), truth)


@pytest.mark.parametrize("kind", KINDS)
def test_restrictions_estimability_and_measures_of_fit(kind, route):
    for seed in half(SEEDS[:10], route):
        y, X, V, truth = solved(kind, seed)
        res = SingularGLS(y, X, V).fit()
        R, c = res.natural_restrictions
        assert (
            len(R)
            == truth.rank_joint - truth.rank_V
            == np.linalg.matrix_rank(np.vstack([R, 0 * X]))
        )
        assert_close(R @ truth.params, c)
        assert_close(R @ truth.cov, 0 * R)
        L = np.vstack([X, np.random.default_rng(seed).integers(-1, 2, (4, X.shape[1]))])
        expected = [oracle.rank(np.vstack([X, row])) == truth.rank_exog for row in L]
        assert_array_equal(res.is_estimable(L), expected)

        inverse, one, v = oracle.pinv_symmetric(V), oracle.exact(np.ones(len(y))), oracle.exact(y)
        total, weight = v @ inverse @ v, one @ inverse @ one
        assert_close(res.uncentered_tss, float(total))
        assert_close(
            res.centered_tss, float(total - ((one @ inverse @ v) ** 2 / weight if weight else 0))
        )
        assert res.k_constant == (oracle.rank(np.column_stack([X, one])) == truth.rank_exog)
        assert_close(res.wresid @ res.wresid, truth.ssr)
        if truth.ssr:
            law = stats.multivariate_normal(cov=V * truth.ssr / truth.rank_V, allow_singular=True)
            assert_close(res.llf, law.logpdf(y - truth.fitted))
            assert_close(res.model.loglike(res.params), res.llf)


@pytest.mark.parametrize("kind", KINDS)
def test_consistency_is_judged_as_the_oracle_judges_it(kind, route):
    for seed in half(SEEDS[:12], route):
        y, X, V, _ = solved(kind, seed)
        y = y + np.eye(len(y))[seed % len(y)]
        truth, model = oracle.fit(y, X, V), SingularGLS(y, X, V, on_inconsistent="raise")
        if truth.consistent:
            assert_matches(model.fit(), truth)
        else:
            with pytest.raises(InconsistentModelError, match="project"):
                model.fit()


@pytest.mark.parametrize("variance", [1e-12, 1e-24, 1e-32])
@pytest.mark.parametrize("correlation", [0.0, 0.5])
def test_a_small_variance_is_not_zero(variance, correlation, method, route):
    for seed in half(range(12), route):
        rng = np.random.default_rng(seed)
        n, p = 9, 4
        X = rng.integers(-3, 4, (n, p)).astype(float)
        y = rng.integers(-9, 10, n).astype(float)
        heavy = rng.choice(n, 3, replace=False)
        X[heavy[0], 1:3] = 0
        if not correlation:
            # Under correlation a repeated precise row would make the last bit of y count.
            X[heavy[2]], y[heavy[2]] = X[heavy[1]], y[heavy[1]]
        deviations = np.ones(n)
        deviations[heavy] = 2.0 ** np.round(np.log2(variance) / 2)
        V = correlation ** np.abs(np.subtract.outer(range(n), range(n))) * np.outer(
            deviations, deviations
        )
        res, truth = SingularGLS(y, X, V).fit(method), oracle.fit(y, X, V)
        assert (res.rank_V, res.df_resid) == (n, truth.df_resid)
        assert_close(res.params, truth.params)
        assert_close(res.ssr, truth.ssr)
        assert_close(res.normalized_cov_params, truth.cov)


@pytest.mark.parametrize("n", [60, 150, 520])
@pytest.mark.parametrize("nullity", [1, 5, 55])
def test_larger_dense_problems(n, nullity, method):
    rng = np.random.default_rng(n + nullity)
    F = rng.standard_normal((n, n - nullity))
    X = np.column_stack([F @ rng.standard_normal((n - nullity, 3)), rng.standard_normal((n, 2))])
    y = X.sum(axis=1) + F @ rng.standard_normal(n - nullity)
    res = SingularGLS(y, X, F @ F.T).fit(method)
    inverse = np.linalg.pinv(
        np.block([[F @ F.T, X], [X.T, np.zeros((5, 5))]]), 1e-12, hermitian=True
    )
    assert (res.rank_V, res.rank_joint) == (n - nullity, n - nullity + min(nullity, 2))
    assert_allclose(res.params, inverse[n:, :n] @ y, rtol=1e-8)
    assert_close(res.normalized_cov_params, -inverse[n:, n:])
    assert_allclose(res.ssr, y @ inverse[:n, :n] @ y, rtol=1e-8)


@pytest.mark.parametrize(("order", "rank"), [(2, 1), (4, 3), (4, 1), (7, 4)])
@pytest.mark.parametrize("misfit", [0.0, 1e-4])
@pytest.mark.filterwarnings("ignore::sm_singular.InconsistencyWarning")
def test_many_tiny_blocks_equal_the_same_blocks_by_eigenvectors(order, rank, misfit, monkeypatch):
    rng = np.random.default_rng(order + rank)
    count = 200
    F = rng.standard_normal((count, order, rank)) * np.logspace(0, -3, rank)
    F[:, :, 0] += np.sign(F[:, :, 0])  # no variance near zero, which would make a block stiff
    inside = (F @ rng.standard_normal((count, rank, 3))).reshape(-1, 3)
    X = np.column_stack([np.ones(count * order), inside[:, 1:]])
    y = X.sum(axis=1) + inside[:, 0] + misfit * rng.standard_normal(len(X))
    blocks = F @ F.transpose(0, 2, 1)
    assert tiny.plain_singular_stack(blocks, np.einsum("gii->gi", blocks), Accuracy()) is not None
    res = SingularGLS(y, X, BlockDiagonal(blocks)).fit()
    monkeypatch.setattr(tiny, "_TINY_ORDER", 0)
    slow = SingularGLS(y, X, BlockDiagonal(blocks)).fit()
    assert (res.rank_V, res.rank_joint) == (count * rank, count * rank + 1)
    for name in ("params", "bse", "ssr", "llf", "centered_tss"):
        assert_allclose(getattr(res, name), getattr(slow, name), rtol=1e-6)


def test_one_odd_block_among_many_is_found():
    F = np.random.default_rng(0).standard_normal((200, 3, 2))
    blocks, y = F @ F.transpose(0, 2, 1), np.zeros(600)
    blocks[7] = np.eye(3) + 0.5
    assert SingularGLS(y, y, BlockDiagonal(blocks)).fit().rank_V == 401
    blocks[7] = 3 * np.ones((3, 3)) - np.eye(3)
    with pytest.raises(InvalidCovarianceError, match=r"indefinite.*rows 21, 22, 23"):
        SingularGLS(y, y, BlockDiagonal(blocks))
