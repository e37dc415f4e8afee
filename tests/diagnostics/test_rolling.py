"""Each window of `get_rolling` against a real fit of its rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag
from statsmodels.regression.rolling import RollingOLS
from statsmodels.tools.sm_exceptions import ValueWarning

from sm_singular import ARMA, BlockDiagonal, SingularGLS, Variances, glm_singular
from sm_singular.diagnostics.rolling import window_fits
from sm_singular.linalg.row_ranges import range_triangles

N, WIDTH = 72, 17
STEPS = np.arange(N)


@pytest.fixture
def fresh_fits(monkeypatch):
    """List the windows that the core had to solve."""
    calls, solve = [], window_fits.solve_quietly
    monkeypatch.setattr(window_fits, "solve_quietly", lambda *a: calls.append(1) or solve(*a))
    return calls


def data(seed=0):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(N), rng.normal(size=(N, 3))])
    return X @ [1, 2, -1, 0.5] + rng.normal(size=N), X, rng


def check(y, X, V=None, dense=None, constraints=None, width=WIDTH, rtol=1e-9, **options):
    def fit(y, X, V, **options):
        model = SingularGLS(y, X, V, missing="drop")
        return (
            model.fit_constrained(constraints, **options) if constraints else model.fit(**options)
        )

    rolling = fit(y, X, V, **options).get_rolling(width, min_nobs=1)
    dense = (np.ones(N) if V is None else V) if dense is None else dense
    for end in range(1, N + 1):
        rows = slice(max(end - width, 0), end)
        res = fit(y[rows], X[rows], dense[(rows,) * dense.ndim], **options)
        for name in ("params", "bse", "ssr", "df_resid", "nobs"):
            found, wanted = getattr(rolling, name)[end - 1], getattr(res, name)
            assert_allclose(
                found, wanted, rtol, 1e-12 * (name == "params"), err_msg=f"{name} {end}"
            )


def ar1(times, groups, rho=0.7):
    return rho ** np.abs(np.subtract.outer(times, times)) * np.equal.outer(groups, groups)


def covariances():
    rng, one = np.random.default_rng(1), np.zeros(N, int)
    variances, times = rng.uniform(0.2, 5, N), np.cumsum(rng.integers(1, 4, N))
    yield "variances", np.where(STEPS % 11 == 5, np.inf, variances), None, 12
    yield "exact rows", np.where(np.isin(STEPS, (20, 30, 31)), 0, variances), None, 20
    blocks = [np.cov(rng.normal(size=(m, 9))).reshape(m, m) for m in (3, 5, 1, 4, 5) * 4]
    yield "blocks", BlockDiagonal(blocks), block_diag(*blocks), 12
    groups = STEPS // 6 * 2 + STEPS % 2
    dense = ar1(STEPS // 2, groups)
    yield "interleaved blocks", BlockDiagonal(ar1(STEPS[:3], one[:3]), groups), dense, N
    yield "AR(1)", ARMA(ar=[0.7], time=times), ar1(times, one), 12
    yield "AR(1) backwards", ARMA(ar=[-0.7], time=-times), ar1(times, one, -0.7), 12
    mixed = rng.permutation(times)
    yield "AR(1) unsorted", ARMA(ar=[0.7], time=mixed), ar1(mixed, one), N
    yield "AR(1) panel", ARMA(ar=[0.7], groups=STEPS % 2), ar1(STEPS // 2, STEPS % 2), 12
    groups = (STEPS % 7 > 3).astype(int)
    V = ARMA(ar=[0.7], time=STEPS, groups=groups)
    yield "AR(1) uneven panel", V, ar1(STEPS, groups), N
    V = Variances(power_of=variances, power=1.0) * ARMA(ar=[0.7])
    yield "scaled AR(1)", V, ar1(STEPS, one) * np.outer(variances, variances), 12
    yield "MA(1)", ARMA(ma=[0.5]), np.eye(N) + 0.4 * (np.eye(N, k=1) + np.eye(N, k=-1)), N
    yield "dense", np.cov(rng.normal(size=(N, 2 * N))), None, N


@pytest.mark.parametrize("case", list(covariances()), ids=lambda case: case[0])
def test_every_form_of_V(case, fresh_fits):
    _, V, dense, at_most = case
    y, X, _ = data()
    y[[9, 40, 41]] = np.nan
    check(y, X, V, dense)
    assert len(fresh_fits) <= at_most


def test_singular_blocks_that_the_window_cuts():
    _, X, rng = data()
    block = np.eye(3) - 1 / 3
    X[:, 2:] = (block @ X[:, 2:].reshape(-1, 3, 2)).reshape(N, 2)
    y = X @ [1, 2, -1, 0.5] + (rng.normal(size=(N // 3, 3)) @ block).ravel()
    check(y, X, BlockDiagonal(block), np.kron(np.eye(N // 3), block))


@pytest.mark.parametrize("constraints", [None, "x1 + x2 = 1, const = 3"])
def test_a_rank_that_falls_and_returns(constraints, fresh_fits):
    y, X, _ = data()
    X[10:35, 3], X[40:65, 2] = 0.0, 0.3 * X[40:65, 1] - 0.1
    check(y, X, constraints=constraints)
    assert len(fresh_fits) <= 12


@pytest.mark.parametrize("options", [{"cov_type": "HC1"}, {"cov_type": "fixed scale"}])
def test_the_type_of_covariance_lasts(options):
    check(*data()[:2], **options)


def test_clusters_follow_their_rows():
    (y, X, _), groups = data(), STEPS // 3
    options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    rolling = SingularGLS(y, X).fit(**options).get_rolling(WIDTH, 1)
    peer = sm.OLS(y[30:47], X[30:47]).fit(cov_type="cluster", cov_kwds={"groups": groups[30:47]})
    assert_allclose(rolling.bse[46], peer.bse)
    assert np.isnan(rolling.bse[:3]).all()


@pytest.mark.parametrize("factors", [["g"], ["g", "h"]])
def test_effects_are_absorbed_in_each_window(factors):
    y, X, _ = data()
    frame = pd.DataFrame({"y": y, "x": X[:, 1], "g": STEPS // 5, "h": STEPS % 3})[:30]
    rolling = glm_singular("y ~ x", frame, absorb=factors).fit().drop_obs(0).get_rolling(WIDTH)
    for end in (17, 23, 29):
        formula = "y ~ x" + "".join(f" + C({name})" for name in factors)
        peer = sm.OLS.from_formula(formula, frame.loc[end - WIDTH + 1 : end]).fit()
        found = rolling.params["x"][end], rolling.bse["x"][end], rolling.df_resid[end]
        assert_allclose(found, [peer.params["x"], peer.bse["x"], peer.df_resid])
    assert "13" in repr(rolling)


def test_estimated_parameters_of_V_are_held():
    y, X, _ = data()
    res = SingularGLS(y, X, ARMA(1, 0)).fit()
    peer = sm.GLS(
        y[-WIDTH:], X[-WIDTH:], ar1(STEPS, 0 * STEPS, res.V_params["ar1"])[:WIDTH, :WIDTH]
    )
    assert_allclose(res.get_rolling(WIDTH).bse[-1], peer.fit().bse)


@pytest.mark.parametrize("V", [None, ARMA(ar=[0.7])])
def test_an_outlier_leaves_no_trace(V):
    y, X, _ = data()
    clean = SingularGLS(y, X, V).fit().get_rolling(WIDTH)
    y[20], X[21, 1] = 1e15, 1e15
    rolling = SingularGLS(y, X, V).fit().get_rolling(WIDTH)
    apart = np.r_[:20, 21 + WIDTH : N]
    assert_allclose(rolling.params[apart], clean.params[apart], rtol=1e-11)
    assert_allclose(rolling.bse[apart], clean.bse[apart], rtol=1e-11)


def test_a_large_offset_costs_no_digits(fresh_fits):
    y, X, _ = data()
    check(y + 1e12, X)
    assert len(fresh_fits) <= 8
    # A column that is a constant in some windows only.
    X[30:, 0] = 2.0
    check(y + 1e4, X)


def test_extreme_units_and_weights():
    y, X, _ = data()
    check(y, X * [1, 1e-130, 1e130, 1])
    check(y, X, np.where(STEPS % 9 == 4, 1e-20, 1.0), rtol=1e-7)


def test_statsmodels_agrees_across_batches(monkeypatch):
    monkeypatch.setattr(window_fits, "_ENTRIES", 1)
    y, X, _ = data()
    y[30] = np.nan
    rolling = SingularGLS(y, X, missing="drop").fit().get_rolling(6)
    peer = RollingOLS(y, X, 6).fit()
    for name in ("params", "bse", "ssr"):
        assert_allclose(getattr(rolling, name), getattr(peer, name), rtol=1e-6)


def test_triangles_of_any_ranges():
    rng = np.random.default_rng(2)
    rows, (starts, ends) = rng.normal(size=(99, 3)), np.sort(rng.integers(0, 100, (2, 300)), axis=0)
    for r, start, end in zip(range_triangles(rows, starts, ends).T, starts, ends, strict=True):
        assert_allclose(r @ r.T, rows[start:end].T @ rows[start:end], atol=1e-12)


@pytest.fixture
def frame():
    y, X, rng = data()
    dates = pd.Timestamp("2020") + pd.to_timedelta(np.cumsum(rng.integers(0, 4, N)), "D")
    return pd.DataFrame({"y": np.where(STEPS == 30, np.nan, y), "x": X[:, 1]}, dates)


@pytest.mark.parametrize("window", ["20D", pd.Timedelta(days=20), 9])
def test_the_windows_are_those_of_pandas(frame, window):
    rolling = glm_singular("y ~ 1", frame).fit().get_rolling(window, min_nobs=4)
    wanted = frame["y"].rolling(window, min_periods=4)
    pd.testing.assert_series_equal(rolling.params["Intercept"], wanted.mean(), check_names=False)
    assert_array_equal(rolling.nobs, frame["y"].rolling(window, min_periods=0).count())


def test_missing_rows_count_after_subset_and_updates(frame):
    frame = frame.reset_index(drop=True)
    wanted = glm_singular("y ~ x", frame[5:]).fit().get_rolling(9).params
    assert wanted[:8].isna().all(axis=None)
    updated = glm_singular("y ~ x", frame[:50]).fit().add_obs(frame[50:]).drop_obs(range(5))
    for res in (updated, glm_singular("y ~ x", frame, subset=STEPS >= 5).fit()):
        pd.testing.assert_frame_equal(res.get_rolling(9).params, wanted)
    with pytest.warns(ValueWarning, match="places of the missing rows 30"):
        glm_singular("y ~ x", frame[::-1]).fit().drop_obs(0).get_rolling(9)


def test_bad_windows_are_refused(frame):
    res = glm_singular("y ~ x", frame).fit()
    for window in (0, 2.5, True, "90", "soon", "-3D", None):
        with pytest.raises(ValueError, match="whole number of rows"):
            res.get_rolling(window)
    with pytest.raises(ValueError, match="min_nobs is 0"):
        res.get_rolling(5, 0)
    with pytest.raises(ValueError, match="No window"):
        res.get_rolling(N + 1)
    with pytest.raises(ValueError, match="order of their dates"):
        glm_singular("y ~ x", frame[::-1]).fit().get_rolling("9D")
    with pytest.raises(ValueError, match="index of dates"):
        glm_singular("y ~ x", frame.reset_index()).fit().get_rolling("9D")


def test_the_plot_shows_the_path_and_its_interval(frame):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    frame = frame.reset_index(drop=True)
    rolling, ax = glm_singular("y ~ x", frame).fit().get_rolling(WIDTH), figure.subplots()
    assert rolling.plot("x", ax=ax) is figure
    assert_array_equal(ax.lines[0].get_ydata(), rolling.params["x"])
    corners = ax.collections[0].get_paths()[0].vertices
    ends = glm_singular("y ~ x", frame[-WIDTH:]).fit().conf_int().loc["x"]
    assert_allclose(np.unique(corners[corners[:, 0] == N - 1, 1]), ends)
