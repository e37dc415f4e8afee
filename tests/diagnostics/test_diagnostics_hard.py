"""Stiff weights, wild rows, near singularity, projected data and long runs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from real_deletions import assert_same, deletion, subfit
from scipy.linalg import block_diag

from sm_singular import BlockDiagonal, InconsistencyWarning, RankWarning, SingularGLS
from sm_singular.diagnostics.deletion import effects

import oracle
from shared_data import DATA, needs_data


def regression(n, p=3, seed=0):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(n), rng.standard_normal((n, p - 1))])
    return X.sum(axis=1) + rng.standard_normal(n), X


def ar1(n, rho=0.5):
    return rho ** np.abs(np.subtract.outer(np.arange(n), np.arange(n)))


@pytest.fixture
def refits(monkeypatch):
    """The rows of each real deletion that `get_influence` falls back on."""
    made, real = [], effects.Refit
    monkeypatch.setattr(effects, "Refit", lambda fit, ids: made.append(ids) or real(fit, ids))
    return made


def assert_equals_deletions(res, groups=None, step=1, tol=1e-8):
    found = res.get_influence(groups)
    codes = np.arange(len(res.resid)) if groups is None else np.asarray(groups)
    for unit in range(0, len(found.labels), step):
        rows = codes == found.labels[unit]
        truth = res.deletion_diagnostics(rows)
        assert list(found.flags.iloc[unit]) == [getattr(truth, name) for name in found.flags]
        assert_same(found.params_not_obsi[unit], truth.params, tol)
        assert_same(found.resid_press[rows], truth.predicted_resid, tol)
        assert_same(found.fvalue[unit], truth.fvalue, tol)
        assert_same(found.cooks_distance[0][unit], truth.cooks_distance, tol)
        assert_same(found.cooks_distance_deleted[unit], truth.cooks_distance_deleted, tol)
    return found


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("tiny", [2.0**-14, 2.0**-28, 2.0**-42, 2.0**-56])
def test_almost_exact_rows(tiny, correlated):
    y, X = (np.round(8 * part) for part in regression(7))
    # Were a repeated row correlated, its last bit would tell the other rows' errors.
    X[4], y[4] = X[1], y[1]
    deviations = np.where(np.isin(np.arange(7), [1, 5] if correlated else [1, 4, 5]), tiny, 1.0)
    V = (ar1(7) if correlated else np.eye(7)) * np.outer(deviations, deviations)
    res, full = SingularGLS(y, X, V).fit(), oracle.fit(y, X, V)
    found = res.get_influence()
    truths = [deletion(y, X, V, [i], full) for i in range(7)]
    assert not found.flagged.any()
    assert_same(found.params_not_obsi, [truth.fit.params for truth in truths])
    assert_same(found.fvalue, [truth.fvalue for truth in truths], 1e-7)
    assert_allclose(found.hat_matrix_diag.sum(), 3)
    assert_allclose(found.cooks_distance[0], [truth.cooks for truth in truths], 1e-6, 1e-8)
    prefixes = [subfit(y, X, V, np.arange(i + 1)).ssr for i in range(7)]
    assert_same(res.get_recursive().ssr, prefixes)


@pytest.mark.parametrize("powers", [{0: 50}, {1: 50}, {5: 20, 2: 60}, {1: 30, 4: 45, 6: 80}])
@pytest.mark.parametrize("collinear", [False, True])
def test_recursion_past_almost_exact_rows_that_later_ones_are_correlated_with(powers, collinear):
    y, X = (np.round(8 * part) for part in regression(8, 4))
    if collinear:
        X[:4, 1], X[:, 3] = 0.0, X[:, 0] + 2 * X[:, 2]
    deviations = 2.0 ** -np.array([powers.get(i, 0) for i in range(8)])
    V = ar1(8) * np.outer(deviations, deviations)
    found = SingularGLS(y, X, V).fit().get_recursive()
    truths = [subfit(y, X, V, np.arange(i + 1)) for i in range(8)]
    assert_same(found.ssr, [truth.ssr for truth in truths], 1e-11)
    assert_same(found.params, [truth.params for truth in truths], 1e-11)
    assert_array_equal(found.estimable, [truth.estimable for truth in truths])


def test_a_wild_response_leaves_no_trace_in_its_own_deletion_or_in_earlier_steps():
    y, X = regression(200)
    clean = SingularGLS(y, X).fit()
    wild = SingularGLS(np.where(np.arange(200) == 150, 1e15, y), X).fit()
    truth, found = clean.drop_obs([150]), wild.get_influence()
    assert_allclose(found.sigma2_not_obsi[150], truth.scale, rtol=1e-12)
    assert_allclose(found.params_not_obsi[150], truth.params, rtol=1e-12)
    assert_allclose(wild.deletion_diagnostics([150]).params, truth.params, rtol=1e-12)
    early = [res.get_recursive().resid_recursive[:150] for res in (wild, clean)]
    assert_allclose(*early, rtol=1e-10)


def test_a_leverage_near_one_is_not_taken_for_one():
    y, X = (np.round(8 * part) for part in regression(8))
    X[2, 1] = 2.0**36
    found = SingularGLS(y, X).fit().get_influence()
    truth = deletion(y, X, np.eye(8), [2], oracle.fit(y, X, np.eye(8)))
    assert not found.flagged.any()
    assert_allclose(found.fvalue[2], truth.fvalue, rtol=1e-9)
    assert_allclose(found.cooks_distance[0][2], truth.cooks, rtol=1e-9)
    assert_allclose(found.resid_press[2], truth.predicted[0], rtol=1e-9)


def test_a_perfect_fit_without_one_row_gives_it_an_infinite_residual():
    X = regression(12)[1]
    y = X @ [0.3, 0.7, -1.1]
    assert np.isnan(SingularGLS(y, X).fit().get_influence().resid_studentized_external).all()
    y[5] -= 1
    found = SingularGLS(y, X).fit().get_influence()
    assert found.resid_studentized_external[5] == -np.inf
    assert np.isfinite(np.delete(found.resid_studentized_external, 5)).all()


@pytest.mark.parametrize("groups", [None, np.arange(60) % 20])
@pytest.mark.parametrize("nugget", [0.0, 2.0**-20])
def test_rows_that_all_hold_one_relation_need_no_refits(nugget, groups, refits):
    y, X = regression(66)
    V = block_diag(np.eye(60) - 1 / 60 + nugget * np.eye(60), np.eye(6))
    groups = None if groups is None else np.append(groups, [20] * 6)
    found = assert_equals_deletions(SingularGLS(y, X, V).fit(), groups, step=4, tol=1e-7)
    assert refits == []
    assert found.flags.releases_exact.sum() == (0 if nugget else 60 if groups is None else 20)


def test_a_dense_V_of_low_rank(refits):
    rng = np.random.default_rng(1)
    X, F = regression(70)[1], rng.standard_normal((70, 45))
    res = SingularGLS(X.sum(axis=1) + F @ rng.standard_normal(45), X, F @ F.T).fit()
    assert assert_equals_deletions(res, step=9).flags.changes_nothing.all()
    assert refits == []
    assert_equals_deletions(res, np.arange(70) // 28)
    found = res.get_recursive()
    assert_array_equal(np.flatnonzero(~np.isnan(found.resid_recursive)), np.arange(3, 48))
    assert_allclose(found.ssr[46], res.drop_obs(slice(47, None)).ssr)


def test_a_printed_singular_V_is_diagnosed_with_the_rank_that_the_fit_gave_it(refits):
    rng = np.random.default_rng(4)
    X, F = regression(40)[1], rng.standard_normal((40, 200))
    null = rng.uniform(1, 2, 40)
    F -= np.outer(null, null @ F) / (null @ null)
    y, V = X.sum(axis=1) + F @ rng.standard_normal(200), F @ F.T / 200
    with pytest.warns(RankWarning):
        printed = SingularGLS(y, X, V.round(6)).fit()
    res = SingularGLS(y, X, V).fit()
    assert_same(printed.get_influence().fvalue, res.get_influence().fvalue, 1e-4)
    assert_same(printed.get_recursive().resid_recursive, res.get_recursive().resid_recursive, 1e-4)
    assert refits == []


def test_a_deletion_that_leaves_a_rank_in_doubt_says_so():
    V = np.eye(6)
    V[:2, :2] = 1 - 2.0**-42 * (1 - np.eye(2))
    V[2, :2] = V[:2, 2] = 0.5
    with pytest.warns(RankWarning):
        res = SingularGLS(*regression(6), V).fit()
    with pytest.warns(RankWarning, match="Without row 2"):
        res.deletion_diagnostics(2)


def shares(count=30, digits=None):
    """Return three shares a period, which sum to one, and their singular covariance."""
    rng = np.random.default_rng(2)
    centring = np.eye(3) - 1 / 3
    X = np.hstack(
        [np.tile(np.eye(3), (count, 1)), (rng.normal(size=(count, 3)) @ centring).reshape(-1, 1)]
    )
    y = X @ [0.2, 0.3, 0.5, 0.05] + 0.02 * (rng.normal(size=(count, 3)) @ centring).ravel()
    return y if digits is None else y.round(digits), X, BlockDiagonal(centring)


def test_one_share_of_a_complete_set_changes_nothing(refits):
    res = SingularGLS(*shares()).fit()
    found = res.get_influence()
    assert found.flags.changes_nothing.all()
    frame = found.summary_frame()
    assert not frame.drop(columns=["standard_resid", "student_resid", "hat_diag"]).to_numpy().any()
    assert frame[["standard_resid", "student_resid"]].isna().all(axis=None)
    assert_allclose(frame.hat_diag, np.diag(res.model.exog @ res.ipm.C3))
    assert set(frame.attrs) == {"changes_nothing"}
    by_period = assert_equals_deletions(res, np.arange(90) // 3, step=7)
    assert (by_period.df_num == 2).all()
    assert refits == []
    assert_equals_deletions(res, np.arange(90) % 4)


def test_printed_shares_are_diagnosed_as_they_were_fitted():
    y, X, V = shares(digits=3)
    with pytest.warns(InconsistencyWarning):
        res = SingularGLS(y, X, V).fit()
    projected = y - np.repeat(y.reshape(-1, 3).sum(axis=1) - y.sum() / 30, 3) / 3
    twin, periods = SingularGLS(projected, X, V).fit(), np.arange(90) // 3
    assert res.deletion_diagnostics([4]).changes_nothing
    found = assert_equals_deletions(res, periods, step=7)
    assert_allclose(found.summary_frame(), twin.get_influence(periods).summary_frame(), atol=1e-9)
    assert_same(res.get_recursive().resid_recursive, twin.get_recursive().resid_recursive)


def test_rows_of_weight_zero_change_nothing_and_are_predicted():
    y, X = regression(14)
    X = np.column_stack([X, np.arange(14) == 13])
    out = np.isin(np.arange(14), [0, 6, 13])
    res, twin = (
        SingularGLS(y, X, np.where(out, np.inf, 2.0)).fit(),
        SingularGLS(y[~out], X[~out], 2.0).fit(),
    )
    found = assert_equals_deletions(res)
    assert_array_equal(found.flags.changes_nothing, out)
    assert_same(found.summary_frame()[~out], twin.get_influence().summary_frame())
    assert_same(found.resid_press[out], res.resid[out])
    assert_allclose(found.ess_press, twin.get_influence().ess_press)
    assert_same(res.outlier_test()[~out], twin.outlier_test())
    assert_equals_deletions(res, np.arange(14) // 3)
    recursive = res.get_recursive().resid_recursive
    assert_same(recursive[~out], twin.get_recursive().resid_recursive)
    assert np.isnan(recursive[out]).all()


def test_updated_results_equal_a_fresh_fit(route):
    y, X = regression(50, 5)
    V = block_diag(ar1(40), ar1(4, -0.3), np.diag([1.0, 0, 2, 3, 1, 1]))
    V[39, 49] = V[49, 39] = 0.2
    res = SingularGLS(y[:48], X[:48, :4], V[:48, :48]).fit()
    res = res.add_obs(y[48:], X[48:, :4], V[48:, 48:], V[48:, :48]).drop_obs([0, 7, 41])
    kept = np.delete(np.arange(50), [0, 7, 41])
    res = res.add_regressors(X[kept, 4]).drop_regressors([1])
    fresh = SingularGLS(y[kept], X[kept][:, [0, 2, 3, 4]], V[np.ix_(kept, kept)]).fit()
    for groups in (None, np.arange(47) % 9):
        found = assert_equals_deletions(res, groups, step=6)
        assert_same(found.summary_frame(), fresh.get_influence(groups).summary_frame())
        ours, theirs = res.get_recursive(groups), fresh.get_recursive(groups)
        assert_same(ours.resid_recursive, theirs.resid_recursive)
        assert_same(ours.params, theirs.params)


def test_long_recursion_over_interleaved_blocks_with_a_late_regressor():
    n = 30_000
    y, X = regression(n)
    X = np.column_stack([X, np.arange(n) >= 21_000])
    res = SingularGLS(y, X, BlockDiagonal(ar1(3), np.arange(n) % (n // 3))).fit()
    found = res.get_recursive()
    assert_array_equal(np.flatnonzero(np.isnan(found.resid_recursive)), [0, 1, 2, 21_000])
    for stop in (77, 12_345, 21_002, n):
        prefix = res.drop_obs(slice(stop, None))
        assert_allclose(found.params[stop - 1], prefix.params, atol=1e-11)
        assert_allclose(found.ssr[stop - 1], prefix.ssr, rtol=1e-11)


@pytest.mark.parametrize(("origin", "degree"), [(0.0, 5), (2000.0, 3), (2.0**20, 2)])
def test_recursion_from_an_ill_conditioned_start(origin, degree):
    t = np.arange(3000.0) / 8
    y = np.sin(t)
    found = SingularGLS(y, np.vander(origin + t, degree + 1)).fit().get_recursive()
    assert np.isnan(found.resid_recursive).sum() == degree + 1
    for stop in (300, 3000):
        truth = SingularGLS(y[:stop], np.vander(t[:stop] - t[stop // 2], degree + 1)).fit()
        assert_allclose(found.ssr[stop - 1], truth.ssr, rtol=1e-4)


@needs_data
def test_filip():
    y, x = np.loadtxt(DATA / "nist" / "Filip.dat", skiprows=60).T
    res = SingularGLS(y, np.vander(x, 11)).fit()
    twin = SingularGLS(y, np.polynomial.chebyshev.chebvander((x + 6) / 3, 10)).fit()
    assert_allclose(
        res.get_influence().cooks_distance[0],
        twin.get_influence().cooks_distance[0],
        rtol=1e-3,
        atol=1e-7,
    )
    assert_allclose(res.get_recursive().ssr[-1], twin.ssr, rtol=1e-4)
