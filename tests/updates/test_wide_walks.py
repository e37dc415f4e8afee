"""On wide designs a step moves the solution. Long walks of such steps still equal a fresh fit."""

import gc
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sm_singular import (
    BlockDiagonal,
    Exchangeable,
    InconsistencyWarning,
    RankWarning,
    SingularGLS,
    glm_singular,
)
from sm_singular.core.moving import MovedSolution

P = 36


def has_moved(res):
    return isinstance(res._solution, MovedSolution)


def assert_same(res, fresh):
    assert (res.nobs, res.df_resid, res.rank_exog, res.rank_V, res.rank_joint) == (
        fresh.nobs,
        fresh.df_resid,
        fresh.rank_exog,
        fresh.rank_V,
        fresh.rank_joint,
    )
    found, expected, errors = (np.asarray(a) for a in (res.params, fresh.params, fresh.bse))
    free = errors > 0
    assert_allclose(res.bse, errors, rtol=1e-8)
    assert_allclose(res.ssr, fresh.ssr, rtol=1e-8)
    assert (np.abs(found - expected)[free] <= 1e-8 * errors[free]).all()
    assert_allclose(found[~free], expected[~free], rtol=1e-7, atol=1e-9)


class Stream:
    """Rows of one kind of design, with their variances."""

    def __init__(self, kind):
        self.kind, self.rng = kind, np.random.default_rng(len(kind))
        self.beta = self.rng.normal(size=P)
        turn = np.linalg.qr(self.rng.normal(size=(P - 1, P - 1)))[0]
        self.mix = np.geomspace(1, 1e-3, P - 1)[:, None] * turn * np.geomspace(1e-5, 1e5, P - 1)

    def row(self, i):
        rng, kind = self.rng, self.kind
        x, v = np.append(1.0, rng.normal(size=P - 1)), rng.uniform(0.5, 2)
        if kind == "ill-conditioned":
            x[1:] = x[1:] @ self.mix / np.geomspace(1e-5, 1e5, P - 1)
        if kind == "raw units":
            x[1], x[2:4] = 2000 + i / 50, x[2:4] * [1e-6, 1e3]
        if kind == "levels":
            # All ten dummies beside the constant; each level comes, and later empties.
            x[1:11] = np.arange(10) == (i // 90 + rng.integers(2)) % 10
        if kind == "exact rows" and i % 131 == 0:
            v = 0.0
        if kind == "fading":
            x[1] *= 10 ** (2 * np.sin(i / 150))
        y = x @ self.beta + v**0.5 * rng.normal() + 1e4 * (kind == "levels")
        if kind == "outliers" and i % 451 == 420:
            y, x[3] = (1e15, x[3]) if i % 2 else (y, 1e9)
        return y, x, v


@pytest.mark.parametrize(
    ("kind", "steps"),
    [
        ("outliers", 1840),
        ("ill-conditioned", 1000),
        ("raw units", 600),
        ("levels", 1200),
        ("exact rows", 600),
        ("fading", 1200),
    ],
)
def test_a_rolling_window(kind, steps):
    stream, n, moves = Stream(kind), 400, 0
    y, X, v = map(np.array, zip(*map(stream.row, range(n + steps // 2)), strict=True))
    res = first = SingularGLS(y[:n], X[:n], v[:n]).fit()
    for i in range(steps // 2):
        at = slice(n + i, n + i + 1)
        res = res.add_obs(y[at], X[at], V=v[at]).drop_obs(0)
        moves += has_moved(res)
        window = slice(i + 1, n + i + 1)
        # While an outlier is in the window, a fresh fit has no more digits than that leaves it.
        if i % 19 == 0 and np.abs(y[window]).max() < 1e9 and np.abs(X[window]).max() < 1e9:
            assert_same(res, SingularGLS(y[window], X[window], v[window]).fit())
    assert moves > steps / 20
    assert_same(first, SingularGLS(y[:n], X[:n], v[:n]).fit())


def test_memory_is_flat():
    rng = np.random.default_rng(0)
    y, X = rng.normal(size=500), rng.normal(size=(500, P))
    res, sizes = SingularGLS(y[:100], X[:100]).fit(), []
    tracemalloc.start()
    try:
        for i in range(100, 500):
            res = res.add_obs(y[i : i + 1], X[i : i + 1]).drop_obs(0)
            if i % 33 == 0:
                gc.collect()
                sizes.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert max(sizes[6:]) < 1.3 * max(sizes[:6])


def shares(rng, groups):
    """Three shares that sum to one, each with its own twelve coefficients."""
    own = np.column_stack([np.ones(groups), rng.normal(size=(groups, 11))])
    block, slopes = np.eye(3) - 1 / 3, rng.normal(size=(12, 3))
    y = 1 / 3 + (own @ slopes + rng.normal(size=(groups, 3))) @ block / 20
    return y.ravel(), np.kron(own, np.eye(3)), BlockDiagonal(block)


@pytest.mark.parametrize("method", ["ipm", "uls"])
def test_whole_groups_of_a_singular_block(method):
    y, X, V = shares(np.random.default_rng(1), 400)
    res, moves = SingularGLS(y[:600], X[:600], V).fit(method), 0
    for i in range(3, 600, 3):
        res = res.add_obs(y[597 + i : 600 + i], X[597 + i : 600 + i]).drop_obs([0, 1, 2])
        moves += has_moved(res)
        if i % 21 == 0:
            assert_same(res, SingularGLS(y[i : 600 + i], X[i : 600 + i], V).fit())
    assert moves > 150


def test_a_group_that_brings_takes_or_breaks_a_relation():
    y, X, V = shares(np.random.default_rng(2), 101)
    with pytest.raises(ValueError, match="inconsistent"):
        SingularGLS(y[:300], X[:300], V).fit().add_obs(y[300:] + 0.01, X[300:])
    # In the last group alone, a column does not sum to zero.
    X = np.column_stack([X, np.tile([1.0, -1, 0], 101) * np.sin(np.arange(303) // 3)])
    X[300, -1] += 1.0
    small, large = (SingularGLS(y[:n], X[:n], V).fit() for n in (300, 303))
    assert large.rank_joint == small.rank_joint + 3
    assert_same(small.add_obs(y[300:], X[300:]), large)
    assert_same(large.drop_obs([300, 301, 302]), small)


def model(kind, rng, n=240):
    X, noise, V = rng.normal(size=(n, 60)), rng.normal(size=n), None
    if kind == "singular block":
        V = BlockDiagonal(block := np.eye(4) - 0.25)
        X, noise = ((block @ a.reshape(n // 4, 4, -1)).reshape(a.shape) for a in (X, noise))
    X[:, 0] = 1.0
    if kind == "exact rows":
        V = rng.uniform(1, 2, n) * (np.arange(n) > 2)
    if kind == "blocks":
        V = BlockDiagonal(np.eye(4) + 0.5)
    if kind == "collinear":
        X[:, [1, 50]] = X[:, [2, 45]] + 0.3 * X[:, [3, 7]]
    if kind == "raw units":
        X[:, 1:] = X[:, 1:] * np.geomspace(1e-4, 1e6, 59) + np.geomspace(1e-3, 1e5, 59)
    beta = rng.normal(size=60) / np.abs(X).max(axis=0)
    return X @ beta + noise + 1e5 * (kind == "offset"), X, V


@pytest.mark.parametrize(
    "kind", ["plain", "offset", "raw units", "collinear", "exact rows", "blocks", "singular block"]
)
def test_columns_come_and_go(kind):
    rng = np.random.default_rng(3)
    y, X, V = model(kind, rng)
    inside, moves = list(range(45)), 0
    res = SingularGLS(y, X[:, inside], V).fit()
    for step in range(60):
        count = 1 + step % 3
        if step % 2:
            new = rng.choice(np.setdiff1d(range(60), inside), count, replace=False).tolist()
            res, inside = res.add_regressors(X[:, new]), inside + new
        else:
            gone = 1 + rng.choice(len(inside) - 1, count, replace=False)
            res, inside = res.drop_regressors(gone), np.delete(inside, gone).tolist()
        moves += has_moved(res)
        assert_same(res, SingularGLS(y, X[:, inside], V).fit())
    assert moves > 30


def test_columns_that_change_what_is_known():
    y, X, _ = model("plain", np.random.default_rng(4))
    V, X = 1.0 * (np.arange(240) > 0), X[:, :41].copy()
    X[0] = np.isin(range(41), [5, 40])
    with_both, without = (SingularGLS(y, X[:, :p], V).fit() for p in (41, 40))
    assert (without.bse[5], with_both.bse[5] > 0) == (0, True)
    assert_same(with_both.drop_regressors(40), without)
    assert_same(without.add_regressors(X[:, 40]), with_both)


def panel(n=600):
    rng = np.random.default_rng(5)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "y"])
    return data.assign(g=rng.integers(40, size=n), k=rng.integers(3, size=n), u=np.arange(n) // 3)


@pytest.mark.parametrize("V", [None, Exchangeable("u", 0.3)])
def test_a_formula_under_constraints_keeps_every_other_result(V):
    def fit(formula, data):
        return glm_singular(formula, data, V=V).fit_constrained("C(g)[T.3] + x = 1")

    data = panel()
    res = fit("y ~ C(g) + x + z", data[:-2]).add_obs(data[-2:]).drop_obs([4, 77])
    res = res.drop_regressors("z").add_regressors("C(k)")
    fresh = fit("y ~ C(g) + x + C(k)", data.drop([4, 77]))
    assert has_moved(res)
    for each in (res, pickle.loads(pickle.dumps(res))):
        assert_same(each, fresh)
        assert_array_equal(each.params.index, fresh.params.index)
        for name in ("llf", "rsquared", "fvalue", "resid", "normalized_cov_params"):
            assert_allclose(getattr(each, name), getattr(fresh, name), atol=1e-10)
        assert_allclose(*(r.get_prediction(data[:5]).se_obs for r in (each, fresh)))
        assert_allclose(*(r.get_influence().dfbetas for r in (each, fresh)), atol=1e-9)
    robust = (r.get_robustcov_results("cluster", groups="u") for r in (res, fresh))
    assert_allclose(pickle.loads(pickle.dumps(next(robust))).bse, next(robust).bse)
    res.remove_data()
    assert res.t_test("x").sd == pytest.approx(fresh.t_test("x").sd)


@pytest.mark.parametrize("kind", ["collinear", "offset"])
def test_a_row_that_breaks_a_relation_among_the_columns(kind):
    y, X, _ = model(kind, np.random.default_rng(6))
    X[-1, int(kind == "collinear")] += 1e-6
    res = SingularGLS(y[:-1], X[:-1]).fit().add_obs(y[-1:], X[-1:])
    fresh = SingularGLS(y, X).fit()
    assert res.rank_exog == fresh.rank_exog == (59 if kind == "collinear" else 60)
    assert_allclose(res.ssr, fresh.ssr, rtol=1e-7)


def test_a_new_relation_that_the_old_estimates_happen_to_meet():
    y, X, V = model("singular block", np.random.default_rng(7))
    res = SingularGLS(y[:-4], X[:-4], V).fit()
    X[-1, 9] += 1.0
    y[-1] += res.params[9]
    assert res.add_obs(y[-4:], X[-4:]).bse[9] == 0


def test_a_column_outside_the_column_space_of_V():
    y, X, V = model("singular block", np.random.default_rng(8))
    z = np.random.default_rng(9).normal(size=240)
    assert_same(SingularGLS(y, X, V).fit().add_regressors(z), SingularGLS(y, np.c_[X, z], V).fit())


def test_a_misfit_is_reported_at_each_step():
    y, X, V = model("singular block", np.random.default_rng(10))
    with pytest.warns(InconsistencyWarning):
        res = SingularGLS(y.round(3), X, V).fit()
    with pytest.warns(InconsistencyWarning):
        res.drop_regressors(9)


def test_a_relation_that_is_not_plain_is_judged_anew_at_each_step():
    rng = np.random.default_rng(11)
    y, X, V = model("singular block", rng)
    X = X[:, 1:].copy()
    X[:12, 0] += np.repeat(0.03 * rng.uniform(0.5, 1.5, 3), 4)
    X[:, 1] = X[:, 1] / 3 + X[:, 0] - np.repeat(X[:, 0].reshape(-1, 4).mean(axis=1), 4)
    y = y - y.mean() + X[:, 0] + 3 * X[:, 1]
    res = SingularGLS(y, X, V).fit()
    assert res.bse[0] == 0
    with pytest.warns(RankWarning, match="other observations reject"):
        found, fresh = res.drop_regressors(1), SingularGLS(y, np.delete(X, 1, axis=1), V).fit()
    assert fresh.bse[0] > 0
    assert_same(found, fresh)


def test_the_rounding_of_y_in_redundant_exact_rows_counts_as_drift():
    rng = np.random.default_rng(12)
    _, X, V = model("singular block", rng)
    X[:, 1:3] = rng.normal(size=(240, 2))
    noise = (np.eye(4) - 0.25) @ rng.normal(size=(4, 60))
    y = 1e10 + X @ rng.normal(size=60) + 1e-3 * noise.T.ravel()
    found, fresh = (
        SingularGLS(y, X, V).fit().drop_obs([0, 1, 2, 3]),
        SingularGLS(y[4:], X[4:], V).fit(),
    )
    assert (np.abs(found.params - fresh.params)[3:] < 1e-8 * fresh.bse[3:]).all()
