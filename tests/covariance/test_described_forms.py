"""Described covariances against rational arithmetic and closed forms, and at size."""

import tracemalloc
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from described_cases import around, exchangeable, spatial
from numpy.testing import assert_allclose
from scipy import sparse, special

from sm_singular import (
    ARMA,
    BlockDiagonal,
    Exchangeable,
    InvalidCovarianceError,
    SingularGLS,
    Spatial,
    Unstructured,
    Variances,
    options,
)
from sm_singular.covariance.dense import factoring
from sm_singular.covariance.dense import large_block as dense
from sm_singular.covariance.structured import equicorrelated
from sm_singular.inference.prediction import ties

import oracle

GROUPS = np.array([0, 1, 0, 2, 1, 0, 3, 1, 2, 0, 1, 2])
LEVELS = np.array([2, 0, 0, 3, 3, 1, 1, 1, 0, 3, 2, 2])
SCALES = np.array([1, 2, 3, 1, 0, 2, 5, 1, 3, 2, 1, 4])


def leaves(res):
    return [leaf.factor for leaf in res.model._sample.table.root.leaves()]


def assert_oracle(V, exact, method):
    rng = np.random.default_rng(5)
    X = np.column_stack([np.ones(len(exact), int), rng.integers(-5, 6, (len(exact), 2))])
    X = np.column_stack([X, X[:, 1] - X[:, 2]])
    y = X @ [1, 2, 3, 0] + exact @ (3 * rng.integers(-4, 5, len(exact))).astype(object)
    res, expected = SingularGLS(y.astype(float), X, V).fit(method), oracle.fit(y, X, exact)
    assert (res.rank_V, res.df_resid) == (expected.rank_V, expected.df_resid)
    assert_allclose(res.params, expected.params, rtol=1e-9, atol=1e-10)
    assert_allclose(res.normalized_cov_params, expected.cov, rtol=1e-8, atol=1e-10)
    assert_allclose(res.ssr, expected.ssr, rtol=1e-9)


@pytest.mark.parametrize("written", [1, 32])
@pytest.mark.parametrize("rho", [Fraction(-1, 3), Fraction(1, 4), Fraction(1)])
def test_exchangeable_and_its_product_against_the_oracle(rho, written, method, monkeypatch):
    monkeypatch.setattr(equicorrelated, "_WRITTEN_ORDER", written)
    exact = oracle.eye(12) * (1 - rho) + rho * (GROUPS[:, None] == GROUPS).astype(object)
    V = Exchangeable(GROUPS, float(rho))
    assert_oracle(V, exact, method)
    scaled = exact * np.outer(SCALES, SCALES).astype(object)
    assert_oracle(Variances(power_of=SCALES, power=1) * V, scaled, method)


def test_unstructured_and_repeated_sites_against_the_oracle(method, route):
    root = np.array([[1, 2], [0, 1], [3, -1], [2, 2]])
    exact = (root @ root.T)[np.ix_(LEVELS, LEVELS)] * (GROUPS[:, None] == GROUPS)
    assert_oracle(Unstructured(LEVELS, GROUPS, root @ root.T), oracle.exact(exact), method)
    u = np.minimum(oracle.exact(abs(SCALES[:, None] - SCALES)) / 4, Fraction(1))
    assert_oracle(
        Spatial(SCALES, "spherical", range=4, repeats="exact"), 1 - 3 * u / 2 + u**3 / 2, method
    )


def test_scales_far_apart_lose_nothing(method):
    scales = np.where(np.arange(12) % 5, 1, Fraction(1, 2**30))
    exact = (oracle.eye(12) + (GROUPS[:, None] == GROUPS).astype(object)) / 2
    V = Variances(power_of=scales.astype(float), power=1) * Exchangeable(GROUPS, 0.5)
    assert_oracle(V, exact * np.outer(scales, scales), method)


def matern(nu):
    def kernel(u):
        r = (2 * nu) ** 0.5 * u
        return 2 ** (1 - nu) / special.gamma(nu) * r**nu * special.kv(nu, r)

    return kernel


@pytest.mark.parametrize(
    ("kernel", "expected"),
    [
        ("exponential", matern(0.5)),
        ("matern32", matern(1.5)),
        ("matern52", matern(2.5)),
        ("gaussian", lambda u: np.exp(-u * u)),
        ("spherical", lambda u: (1 - 1.5 * u + 0.5 * u**3) * (u < 1)),
    ],
)
def test_kernels(kernel, expected):
    coords = np.array([[0, 0], [3, 4], [0, 2], [-12, 5]])
    V = Spatial(coords, kernel, range=8, nugget=0.25)
    found = SingularGLS([1, 2, 4, 3], np.ones(4), V).sigma[0]
    assert_allclose(found, [1, *0.75 * expected(np.array([5, 2, 13]) / 8)], atol=1e-15)


@pytest.mark.parametrize("m", [4, 70])
def test_a_rounding_away_from_a_limit_is_that_limit(m):
    rng, limit = np.random.default_rng(m), -1 / (m - 1)
    groups, x, e = np.arange(3 * m) % 3, *rng.standard_normal((2, 3 * m))
    y = x + e - (np.bincount(groups, e) / m)[groups]

    def rank(rho):
        return SingularGLS(y if rho < 0 else x + groups, x, Exchangeable(groups, rho)).fit().rank_V

    for rho in (*np.nextafter(limit, [-1, 0]), np.float32(limit), float(f"{limit:.6g}")):
        assert rank(rho) == 3 * m - 3
    assert [rank(rho) for rho in np.nextafter(1, [0, 2])] == [3, 3]
    assert rank(limit * (1 - 1e-4 * np.pi)) == 3 * m
    with pytest.raises(InvalidCovarianceError, match=f"group of {m} rows .* below -1/{m - 1} "):
        rank(limit * 1.001)


@pytest.mark.parametrize("rho", [0.3, -1 / 99_999, 1.0])
def test_one_large_group_in_every_call_that_is_linear(rho):
    rng, n = np.random.default_rng(1), 100_000
    x, e = rng.standard_normal((2, n))
    e = np.ones(n) if rho == 1 else e - e.mean()
    data = pd.DataFrame({"y": 2 * x + e, "x": x, "g": "all"})
    res = smf.glm_singular("y ~ x", data, V=Exchangeable("g", rho)).fit()
    # With a constant, least squares is best for any rho.
    slope, constant = np.polyfit(x, data["y"], 1)
    assert_allclose(res.params, [constant, slope], atol=1e-11)
    assert res.rank_V == {0.3: n, 1.0: 1}.get(rho, n - 1)
    if rho == 0.3:
        assert_allclose(res.ssr, np.sum((data["y"] - constant - slope * x) ** 2) / 0.7)
        smaller = res.drop_obs(range(n - 500, n))
        assert_allclose(smaller.add_obs(data[-500:]).llf, res.llf)
        assert_allclose(smaller.get_prediction(data[-500:]).predicted, smaller.predict(data[-500:]))
        assert_allclose(res.get_influence().hat_matrix_diag.sum(), 2)


def test_groups_of_one_pattern_share_a_factor():
    rng = np.random.default_rng(2)
    groups, levels = np.divmod(np.arange(1800), 3)
    kept = (groups % 2 == 0) | (levels != 1)
    groups, levels, (y, x) = groups[kept], levels[kept], rng.standard_normal((2, 1500))
    block = np.cov(rng.standard_normal((3, 8)))
    for V in (Unstructured(levels, groups, block), Spatial(levels, range=2, groups=groups)):
        assert [len(factor.maps()) for factor in leaves(SingularGLS(y, x, V).fit())] == [1, 1]
    # Two common patterns of one size, and a rare one.
    levels[-2:], levels[3::10] = [2, 1], 1
    V, full = Unstructured(levels, groups, block), block[np.ix_(levels, levels)]
    assert_allclose(SingularGLS(y, x, V).sigma, full * (groups[:, None] == groups))


@pytest.fixture
def field():
    rng = np.random.default_rng(6)
    data = pd.DataFrame(rng.uniform(1, 9, (4060, 4)), columns=["y", "x", "east", "north"])
    V = Variances(power_of="x", power=0.5) * Spatial(["east", "north"], range=3, nugget=0.1)
    return smf.glm_singular("y ~ x", data[:60], V=V).fit(), data


def test_kriging_in_strips_is_universal_kriging(field):
    res, data = field
    tracemalloc.start()
    found = res.get_prediction(data[60:])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 4000**2 / 10
    some = data.iloc[np.r_[:60, 60:4060:97]]
    V = around(some["x"], spatial(some[["east", "north"]], 0.1))
    X = np.column_stack([np.ones(len(some)), some["x"]])
    right = np.vstack([V[:60, 60:], X[60:].T])
    weights = np.linalg.solve(
        np.block([[V[:60, :60], X[:60]], [X[:60].T, np.zeros((2, 2))]]), right
    )
    assert_allclose(found.predicted[::97], weights[:60].T @ data["y"][:60])
    error = V.diagonal()[60:] - np.sum(weights * right, axis=0)
    assert_allclose(found.se_obs[::97] ** 2, res.scale * error)


def test_a_dense_block_is_bordered(field, monkeypatch):
    res, data = field
    fresh = smf.glm_singular("y ~ x", data[:64], V=res.model._sample.default_V.value).fit()
    monkeypatch.setattr(dense, "eliminate", None)
    monkeypatch.setattr(factoring, "_by_eigenvalues", None)
    assert_allclose(res.add_obs(data[60:62]).add_obs(data[62:64]).llf, fresh.llf)


def test_strips_of_any_size_agree_and_a_sparse_V_cross_stays_sparse(monkeypatch, route):
    rng = np.random.default_rng(7)
    groups, (y, x) = rng.integers(0, 12, 70), rng.standard_normal((2, 70))
    groups[-1], V = 12, exchangeable(0.5, np.append(groups[:-1], 12))
    res = SingularGLS(y[:40], x[:40], Exchangeable(groups[:40], 0.5)).fit()
    expected = res.get_prediction(x[40:], V=V[40:, 40:], V_cross=V[40:, :40]).summary_frame()
    monkeypatch.setattr(ties, "_WIDTH", 600_000)
    given = {"V": sparse.csr_array(V[40:, 40:]), "V_cross": sparse.csr_array(V[40:, :40])}
    for keywords in (given, {"V": Exchangeable(groups[40:])}):
        assert_allclose(res.get_prediction(x[40:], **keywords).summary_frame(), expected)


def test_variances_around_a_matrix_or_blocks():
    rng, block = np.random.default_rng(8), exchangeable(0.5, np.zeros(3))
    outer, R = Variances(power_of=SCALES, power=1), np.kron(np.eye(4), block)
    y, X = rng.standard_normal(12), rng.standard_normal((12, 2))
    # Before 2.1, pandas leaves no product with a frame on the left to the other operand.
    frame = pd.DataFrame(R)
    framed = frame * outer if hasattr(frame, "__pandas_priority__") else outer * frame
    for V in (outer * R, R * outer, framed, BlockDiagonal(block) * outer):
        assert_allclose(SingularGLS(y, X, V).sigma, around(SCALES**2, R))


def test_variances_around_repeated_times_need_no_basis_of_their_relations(monkeypatch):
    rng = np.random.default_rng(9)
    times, sizes, x = rng.permutation(200) // 2, *rng.uniform(1, 2, (2, 200))
    y = x + sizes * rng.standard_normal(100)[times]
    expected = SingularGLS(y, x, around(sizes**2, 0.6 ** abs(times[:, None] - times))).fit()
    monkeypatch.setattr(options, "max_memory", 8 * 200 * 50)
    V = Variances(power_of=sizes, power=1) * ARMA(ar=[0.6], time=times, repeats="exact")
    found = SingularGLS(y, x, V).fit()
    assert_allclose([found.llf, found.rsquared], [expected.llf, expected.rsquared])


def test_a_spatial_group_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(options, "max_dense_order", 11)
    with pytest.raises(MemoryError, match=r"largest group has order 12.*smaller groups"):
        SingularGLS(SCALES, np.ones(12), Spatial(np.arange(12), range=1))


@pytest.mark.parametrize("rho", [-1 / 39, 1.0])
@pytest.mark.parametrize("power", [0.0, 0.5])
def test_diagnostics_of_large_singular_groups(rho, power, monkeypatch):
    rng, groups = np.random.default_rng(3), np.tile(np.arange(5), 40)
    sizes, X = rng.uniform(1, 2, 200), rng.standard_normal((200, 3))
    X[:, 0], X[:, 1] = 1.0, rng.standard_normal(5)[groups]
    V = around(sizes ** (2 * power), exchangeable(rho, groups))
    y = X.sum(axis=1) + V @ rng.standard_normal(200)

    def diagnostics(V):
        res = SingularGLS(y, X, V).fit()
        recursive, rows, pairs = res.get_recursive(), res.get_influence(), np.arange(200) // 10
        deleted = rows.params_not_obsi, res.get_influence(pairs).params_not_obsi
        return recursive.resid_recursive, recursive.params, rows.resid_press, *deleted

    expected, described = diagnostics(V), Exchangeable(groups, rho)
    monkeypatch.setattr(options, "max_dense_order", 39)
    found = diagnostics(Variances(power_of=sizes, power=power) * described if power else described)
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-8)
