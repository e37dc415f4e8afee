import pickle

import numpy as np
import pandas as pd
import pytest
from crossings import METHODS, pairwise
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, null_space
from scipy.optimize import minimize
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sm_singular import (
    BlockDiagonal,
    InconsistencyWarning,
    InconsistentModelError,
    InvalidCovarianceError,
    RankWarning,
    SingularGLS,
    glm_singular,
)

from problems import assert_close
from shared_data import r_data

GOODS = ["k", "l", "e", "m"]
STARTS = {"identity": np.eye(4), "centring": np.eye(4) - 1 / 4}
FORMULA = "share ~ 0 + good + good:(pk + pl + pe)"
starts = pytest.mark.parametrize("start", STARTS.values(), ids=STARTS)


def simulated(years=30, seed=0, noise=0.005):
    """Return shares that add up, and log prices relative to the last."""
    rng = np.random.default_rng(seed)
    prices = rng.normal(0, 0.2, (years, 3))
    slopes = np.array([[0.03, 0, -0.01], [0, 0.07, -0.02], [-0.01, -0.02, 0.04]])
    errors = rng.normal(0, noise, (years, 3)) @ [[1, 0.3, 0], [0, 2, -0.4], [0, 0, 0.7]]
    shares = [0.1, 0.25, 0.15] + prices @ slopes + errors
    return np.column_stack([shares, 1 - shares.sum(axis=1)]), prices


def long_form(shares, prices):
    frame = pd.DataFrame(np.repeat(prices, 4, axis=0), columns=["pk", "pl", "pe"])
    goods = pd.Categorical(GOODS * len(shares), GOODS)
    return frame.assign(share=shares.ravel(), good=goods, year=1947 + np.arange(len(frame)) // 4)


def system(frame, start, **settings):
    return glm_singular(FORMULA, frame, V=BlockDiagonal(start, "year"), **settings)


SYMMETRY = [f"good[{a}]:p{b} = good[{b}]:p{a}" for a, b in ("kl", "ke", "le")]


def symmetric_design(prices):
    """Return years by goods by the nine free coefficients, and the offset of each good."""
    X = np.zeros((len(prices), 4, 9))
    X[:, :3, :3] = np.eye(3)
    for column, (i, j) in enumerate(zip(*np.triu_indices(3), strict=True), 3):
        X[:, i, column], X[:, j, column] = prices[:, j], prices[:, i]
    X[:, 3] = -X[:, :3].sum(axis=1)
    return X, np.array([0, 0, 0, 1.0])


def textbook(y, X, steps=300):
    """Iterate SUR by its normal equations; y is groups by equations."""
    S = np.eye(y.shape[1])
    for _ in range(steps):
        weighted = np.linalg.inv(S) @ X
        cov = np.linalg.inv(np.einsum("gip,giq->pq", X, weighted))
        params = cov @ np.einsum("gip,gi->p", weighted, y)
        S = (y - X @ params).T @ (y - X @ params) / len(y)
    return params, cov, S


@pytest.mark.parametrize(
    ("start", "noise", "method"), pairwise(STARTS.values(), [5e-3, 1e-6], METHODS)
)
def test_all_equations_equal_any_three(start, noise, method):
    shares, prices = simulated(noise=noise)
    res = system(long_form(shares, prices), start).iterative_fit(
        constraints=SYMMETRY, method=method
    )
    assert (res.converged, res.rank_V, res.df_resid, res.method) == (True, 90, 81, method)
    X, offset = symmetric_design(prices)
    for left_out in range(4):
        kept = np.delete(np.arange(4), left_out)
        params, _, S = textbook((shares - offset)[:, kept], X[:, kept])
        assert_close(res.fittedvalues, (X @ params + offset).ravel(), 1e-7 * noise)
        assert_allclose(res.block.iloc[kept, kept], S, rtol=1e-6)
    assert list(res.block.index) == list(res.block.columns) == GOODS


@starts
@pytest.mark.parametrize(
    ("noise", "units"),
    [(5e-3, [0.3, 7.1, 1e3, 1e-2]), (1e-7, [1, 1, 1, 1]), (1e-7, [0.3, 7.1, 1e3, 1e-2])],
)
def test_a_design_inside_the_block_gains_no_exact_relation(start, noise, units):
    shares, prices = simulated(noise=noise)
    X, offset = symmetric_design(prices)
    y, units = shares - offset, np.array(units)
    V = BlockDiagonal(start * np.outer(units, units) if start[0, 1] else start)
    res = SingularGLS((y * units).ravel(), (X * units[:, None]).reshape(-1, 9), V).iterative_fit()
    params, cov, _ = textbook(y[:, :3], X[:, :3])
    assert (res.rank_V, res.rank_joint) == (90, 90)
    assert_close(res.params, params, 1e-6 * noise)
    assert_allclose(res.normalized_cov_params.diagonal(), cov.diagonal(), rtol=1e-6)


@pytest.mark.parametrize("units", [[1, 1, 1, 1], [0.3, 7.1, 13, 0.2]], ids=["plain", "weighted"])
def test_a_relation_that_holds_only_in_the_limit(units):
    # Symmetry between the first and last goods keeps least squares from adding up.
    shares, prices = simulated()
    frame = long_form(shares * units, prices)
    rule = f"{1 / units[0]} * good[k]:pl = {1 / units[3]} * good[m]:pk"
    res = system(frame, np.eye(4)).iterative_fit(constraints=rule)
    stated = system(frame, STARTS["centring"] * np.outer(units, units))
    truth = stated.iterative_fit(constraints=rule)
    assert np.linalg.matrix_rank(res.history["block"][1]) == 4
    assert (res.rank_V, res.df_resid) == (truth.rank_V, truth.df_resid) == (90, 79)
    assert_close(res.params, truth.params, 1e-9)
    assert_allclose(res.bse, truth.bse, rtol=1e-7)


def test_the_weights_of_a_slowly_reached_relation_are_not_frozen_early():
    shares, prices = simulated(14, 34, noise=1e-6)
    units = np.array([0.08, 170, 2.6, 3.6])
    frame = long_form(shares * units, prices)
    frame["share"] = frame.share.mask(frame.index.isin([2, 9, 20, 31]))
    rule = f"{1 / units[0]} * good[k]:pl = {1 / units[3]} * good[m]:pk + 0.02"
    starts = np.eye(4), STARTS["centring"] * np.outer(units, units)
    res, truth = (system(frame, s).iterative_fit(200, constraints=rule) for s in starts)
    assert res.df_resid == truth.df_resid
    assert (abs(res.params - truth.params) < 1e-4 * truth.bse).all()


@starts
def test_berndt_wood_equals_linearmodels(start):
    SUR = pytest.importorskip("linearmodels").SUR
    data = r_data("AER", "ManufactCosts")
    shares = data.filter(regex=".cost").to_numpy(copy=True)
    shares[:, 3] = 1 - shares[:, :3].sum(axis=1)
    logs = np.log(data.filter(like="price").to_numpy())
    model = system(long_form(shares, logs[:, :3] - logs[:, 3:]), start)
    res = model.iterative_fit(constraints=SYMMETRY, cov_type="fixed scale")
    for left_out in range(4):
        kept = np.delete(np.arange(4), left_out)
        exog = np.column_stack([np.ones(25), logs[:, kept] - logs[:, [left_out]]])
        peer = SUR({GOODS[i]: {"dependent": shares[:, i], "exog": exog} for i in kept})
        rows = np.zeros((3, 12))
        for row, (i, j) in zip(rows, [(0, 1), (0, 2), (1, 2)], strict=True):
            row[4 * i + j + 1], row[4 * j + i + 1] = 1, -1
        peer.add_constraints(pd.DataFrame(rows))
        fit = peer.fit(method="gls", iterate=True, iter_limit=500, tol=1e-13, cov_type="unadjusted")
        assert_close(res.resid.to_numpy().reshape(25, 4)[:, kept], fit.resids.to_numpy(), 1e-10)
        assert_allclose(res.block.iloc[kept, kept], fit.sigma, rtol=1e-7)
        # linearmodels 7.0 has other standard errors under constraints, so use its sigma.
        free = null_space(rows)
        information = free.T @ np.kron(np.linalg.inv(fit.sigma), exog.T @ exog) @ free
        errors = np.sqrt(np.diag(free @ np.linalg.solve(information, free.T)))
        assert_allclose(res.bse.iloc[kept], errors[::4], rtol=1e-7)


def test_one_iteration_is_the_two_step_estimator():
    shares, prices = simulated()
    X, y = symmetric_design(prices)[0][:, :3], shares[:, :3]
    model = SingularGLS(y.ravel(), X.reshape(-1, 9), BlockDiagonal(np.eye(3)))
    with pytest.warns(ConvergenceWarning, match="did not converge in 1 iteration:"):
        res = model.iterative_fit(maxiter=1)
    assert (res.iterations, res.converged) == (1, False)
    assert_close(res.params, textbook(y, X, 2)[0], 1e-12)
    assert_allclose(res.block, textbook(y, X, 1)[2])
    assert_allclose(res.history["params"], [model.fit().params, res.params])
    assert (model.fit().iterations, model.fit().converged, model.fit().history) == (None,) * 3
    assert model.iterative_fit(rtol=1e-3).iterations < model.iterative_fit().iterations


def test_the_groups_may_be_given_in_any_way(route):
    frame = long_form(*simulated(12))
    truth = system(frame, np.eye(4)).iterative_fit(constraints=SYMMETRY)
    by_good = frame.sort_values("good", kind="stable")
    for data, groups in (frame, None), (by_good, "year"), (by_good, by_good.year.to_numpy()):
        model = glm_singular(FORMULA, data, V=BlockDiagonal(np.eye(4), groups))
        res = model.iterative_fit(constraints=SYMMETRY)
        assert_close(res.params, truth.params, 1e-10)
        assert_close(res.resid.sort_index(), truth.resid, 1e-10)


def test_a_collinear_design_and_an_exact_equation():
    rng = np.random.default_rng(4)
    x = rng.normal(size=(20, 3))
    y = x * [1, 2, 3] + rng.normal(size=(20, 3)) * [1, 0, 2]
    X = x[:, :, None] * np.eye(3)
    exog = X.reshape(-1, 3)[:, [0, 1, 2, 2]]
    res = SingularGLS(y.ravel(), exog, BlockDiagonal(np.diag([1, 0, 1]))).iterative_fit()
    params = textbook(y[:, ::2], X[:, ::2, ::2])[0]
    assert_close(res.params, [params[0], 2, params[1] / 2, params[1] / 2])
    assert not res.block[1].any()
    found = SingularGLS(y.ravel(), exog, BlockDiagonal(np.eye(3))).iterative_fit()
    assert_close(found.block, res.block)
    assert found.rank_V == 40


def test_absent_rows_give_the_maximum_of_the_likelihood():
    rng = np.random.default_rng(5)
    X = rng.normal(size=(15, 2, 2))
    y = X @ [1, 2] + rng.normal(size=(15, 2)) @ [[1, 0.8], [0, 1]]
    y[:3, 0] = y[3:5, 1] = np.nan
    V = BlockDiagonal(np.eye(2))
    res = SingularGLS(y.ravel(), X.reshape(-1, 2), V, missing="drop").iterative_fit()
    there = ~np.isnan(y.ravel())

    def deviance(theta):
        root = np.array([[theta[2], 0], theta[3:]])
        whole = np.kron(np.eye(15), root @ root.T)[np.ix_(there, there)]
        e = (y - X @ theta[:2]).ravel()[there]
        return np.linalg.slogdet(whole)[1] + e @ np.linalg.solve(whole, e)

    best = minimize(deviance, [1, 2, 1, 0, 1], jac="3-point", tol=1e-9).x
    assert_close([*res.params, *np.linalg.cholesky(res.block)[np.tril_indices(2)]], best, 1e-6)


@starts
def test_absent_shares(start):
    frame = long_form(*simulated())
    gaps = frame.assign(share=frame.share.mask(frame.index.isin([0, 5, 10, 43])))
    # One absent share of four is implied by the others, so nothing is lost.
    res, whole = (system(f, start).iterative_fit(constraints=SYMMETRY) for f in (gaps, frame))
    assert (res.nobs, res.rank_V, res.df_resid) == (116, 90, 81)
    assert_close(res.params, whole.params, 1e-9)
    assert_allclose(res.block, whole.block, rtol=1e-6)
    more = system(frame, start).fit().drop_obs([0, 1, 6, 7, 9]).model.iterative_fit()
    other = system(frame, STARTS["centring"]).fit().drop_obs([0, 1, 6, 7, 9]).model.iterative_fit()
    assert (more.rank_V, more.converged) == (88, True)
    assert_close(more.params, other.params, 1e-9)


def test_refit_estimates_the_block_again_after_updates_and_saving():
    frame = long_form(*simulated())
    truth = system(frame, np.eye(4)).iterative_fit(constraints=SYMMETRY)
    held = system(frame[:80], np.eye(4)).iterative_fit(constraints=SYMMETRY).add_obs(frame[80:])
    assert not np.allclose(held.block, truth.block, rtol=1e-2, atol=0)
    robust = held.get_robustcov_results("fixed scale")
    for res in (held, pickle.loads(pickle.dumps(held)), robust):
        again = res.refit()
        assert again.converged
        assert_allclose(again.block, truth.block, rtol=1e-6)
        assert_close(again.params, truth.params, 1e-8)
    known = system(frame, STARTS["centring"]).fit().drop_obs([0, 1, 2, 3]).refit()
    assert_allclose(known.block, STARTS["centring"])


def test_another_cov_type_keeps_the_history_and_refit_goes_on_iterating():
    model = system(long_form(*simulated()), STARTS["centring"])
    with pytest.warns(ConvergenceWarning):
        first = model.iterative_fit(1, constraints=SYMMETRY)
    robust = first.get_robustcov_results("cluster", groups="year")
    assert (robust.iterations, robust.converged) == (1, False)
    assert_allclose(robust.refit().block, first.refit().block)


def test_an_offset_in_one_response_is_not_taken_for_a_constant_sum():
    values, prices = np.random.default_rng(0).normal(0, 0.05, (30, 4)), simulated()[1]
    plain = system(long_form(values, prices), np.eye(4)).iterative_fit()
    moved = system(long_form(values + 1e9 * np.eye(4)[0], prices), np.eye(4)).iterative_fit()
    assert_allclose(moved.block, plain.block, atol=1e-7)


@pytest.mark.parametrize("digits", [3, 4, 6])
def test_printed_shares_are_never_fitted_in_silence(digits):
    shares, prices = simulated()
    truth = system(long_form(shares, prices), np.eye(4)).iterative_fit(constraints=SYMMETRY)
    frame = long_form(shares.round(digits), prices)
    with pytest.warns(RankWarning, match="nearly singular: share sums to 1"):
        res = system(frame, np.eye(4)).iterative_fit(constraints=SYMMETRY)
    assert (res.rank_V, res.converged) == (120, True)
    assert (abs(res.params - truth.params) < truth.bse).all()
    with pytest.warns(InconsistencyWarning) as caught:
        res = system(frame, STARTS["centring"]).iterative_fit(constraints=SYMMETRY)
    assert (len(caught), res.rank_V, res.df_resid) == (1, 90, 81)
    assert_close(res.params, truth.params, 10.0**-digits)
    with pytest.raises(InconsistentModelError):
        system(frame, STARTS["centring"], on_inconsistent="raise").iterative_fit()


@pytest.mark.parametrize("constraints", [SYMMETRY, "good[k]:pl = 0.2"])
def test_shares_that_add_up_before_their_residuals_do(constraints):
    frame = long_form(*simulated())
    with pytest.warns(ConvergenceWarning), pytest.warns(RankWarning, match="do not sum to zero"):
        assert system(frame, np.eye(4)).iterative_fit(1, constraints=constraints).rank_V == 120
    with pytest.warns(ConvergenceWarning):
        res = system(frame, STARTS["centring"]).iterative_fit(1, constraints=constraints)
    assert res.rank_V == 90


def test_tol_decides_the_rank():
    shares, prices = simulated()
    frame = long_form(shares.round(4), prices)
    assert system(frame, np.eye(4), tol=1e-12).iterative_fit().rank_V == 120
    with pytest.warns(InconsistencyWarning):
        res, stated = (system(frame, s, tol=1e-3).iterative_fit() for s in STARTS.values())
    assert res.rank_V == 90
    assert_close(res.params, stated.params)


@pytest.mark.parametrize("years", [1, 3, 5, 7])
def test_too_few_groups(years):
    with pytest.raises(ValueError, match=f"too few groups.*: {years}, .*singular by accident"):
        system(long_form(*simulated(years)), np.eye(4)).iterative_fit()


def test_just_enough_groups():
    # So few groups leave a small eigenvalue by chance, which tol confirms.
    for years, start in (8, np.eye(4)), (7, STARTS["centring"]):
        res = system(long_form(*simulated(years, 1)), start, tol=1e-12).iterative_fit()
        assert res.rank_V == 3 * years
    with pytest.raises(ValueError, match="rank 3 needs 7"):
        system(long_form(*simulated(6)), STARTS["centring"]).iterative_fit()


def test_a_slow_slide_into_an_accident_is_refused():
    rng = np.random.default_rng(0)
    X = np.hstack([np.kron(np.eye(3)[:, [i]], rng.normal(size=(6, 2))) for i in range(3)])
    V = BlockDiagonal(np.eye(3), np.tile(np.arange(6), 3))
    with pytest.raises(ValueError, match="too few groups"):
        SingularGLS(rng.normal(size=18), X, V).iterative_fit()


def test_too_few_complete_groups():
    frame = long_form(*simulated(12))
    for whole in 0, 3:
        lost = (frame.index % 4 == frame.year % 4) & (frame.year >= 1947 + whole)
        with pytest.raises(ValueError, match=f"{whole} complete ones among 12"):
            system(frame.assign(share=frame.share.mask(lost)), np.eye(4)).iterative_fit()


def test_updates_hold_the_block_fixed():
    frame = long_form(*simulated())
    res = system(frame[:100], np.eye(4)).iterative_fit(constraints=SYMMETRY)
    fresh = system(frame, res.block.to_numpy()).fit_constrained(SYMMETRY)
    saved = pickle.loads(pickle.dumps(res))
    assert (saved.iterations, saved.converged) == (res.iterations, True)
    for larger in res.add_obs(frame[100:]), saved.add_obs(frame[100:]):
        assert_close(larger.params, fresh.params, 1e-12)
        assert (larger.df_resid, larger.iterations) == (81, None)
        pd.testing.assert_frame_equal(larger.block, res.block)
    # A row that comes back to its group stands at the end.
    moved = larger.drop_obs([1]).add_obs(frame.loc[[1]]).model.iterative_fit(constraints=SYMMETRY)
    truth = system(frame, np.eye(4)).iterative_fit(constraints=SYMMETRY)
    assert_close(moved.params, truth.params, 1e-10)
    assert_close(moved.drop_obs([1, 7]).params, truth.drop_obs([1, 7]).params, 1e-10)
    res.remove_data()
    pd.testing.assert_frame_equal(res.block, saved.block)


def test_unnamed_groups_stay_apart_after_rows_were_dropped():
    rng = np.random.default_rng(6)
    y, X = rng.normal(size=40), rng.normal(size=(40, 2))
    V = BlockDiagonal(np.eye(2))
    res = SingularGLS(y[:30], X[:30], V).fit().drop_obs(range(20)).model.iterative_fit()
    again = res.add_obs(y[30:], X[30:]).model.iterative_fit()
    assert_close(again.params, SingularGLS(y[20:], X[20:], V).iterative_fit().params)


def test_other_covariances_are_refused():
    rng = np.random.default_rng(7)
    y, X = rng.normal(size=20), rng.normal(size=(20, 2))
    for V in None, np.ones(20), block_diag(*[np.eye(2) + 1] * 10), BlockDiagonal([np.eye(2)] * 10):
        with pytest.raises(InvalidCovarianceError, match="not of that form"):
            SingularGLS(y, X, V).iterative_fit()
    with pytest.raises(InvalidCovarianceError, match="infinite variance"):
        SingularGLS(y, X, BlockDiagonal(np.diag([1, np.inf]))).iterative_fit()
    res = SingularGLS(y, X, BlockDiagonal(np.eye(2))).fit()
    with pytest.raises(InvalidCovarianceError, match="row 20 came with a V"):
        res.add_obs(y[:1], X[:1], V=2).model.iterative_fit()
    with pytest.raises(InvalidCovarianceError, match="V_cross has tied"):
        res.add_obs(y[:2], X[:2], V_cross=0.1 * np.eye(2, 20)).model.iterative_fit()
    for wrong in {"maxiter": 0}, {"maxiter": 2.5}, {"rtol": -1}, {"rtol": np.nan}:
        with pytest.raises(ValueError, match=next(iter(wrong))):
            res.model.iterative_fit(**wrong)
    with pytest.raises(TypeError, match="Did you mean 'maxiter'"):
        res.model.iterative_fit(max_iter=3)
