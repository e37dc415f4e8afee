"""`simulate`, and the bootstrap through `with_endog`. every_call.py has each form of V."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from unit_draws import Units, draw_covariance

import sm_singular as ss
from sm_singular import ARMA, Grouped, Precision, SingularGLS, SingularSUR, glm_singular

N = 24
T = np.arange(N)
rng = np.random.default_rng(0)
DATA = pd.DataFrame(rng.standard_normal((N, 4)), [f"r{i}" for i in rng.permutation(N)], [*"xzuv"])
DATA = DATA.assign(g=rng.permutation(N) // 4, t=np.arange(N))
DATA["y"] = DATA.x + DATA.u + 2 * rng.standard_normal(6)[DATA.g]
DATA = DATA.assign(sa=0.3 + DATA.x / 30 + DATA.u / 99, sb=0.4 + DATA.v / 99).eval(
    "sc = 1 - sa - sb"
)
SAME = np.equal.outer(*[DATA.g.to_numpy()] * 2) * 1.0
SHARES = {name: f"s{name} ~ x" for name in "abc"}


def means(res):
    return np.asarray(res.simulate(4 * N, Units()))[:, -1]


def test_labels_seeds_and_arrays():
    data = DATA.assign(x=DATA.x.mask(DATA.t % 5 == 0))
    res = glm_singular("y ~ x", data).fit()
    draws = res.simulate(3, rng=1)
    assert draws.index.equals(data.dropna().index)
    assert_frame_equal(draws[[0]], res.simulate(rng=np.random.default_rng(1)))
    assert not res.simulate().equals(res.simulate())
    fresh = glm_singular("y ~ x", data.assign(y=draws[0])).fit()
    assert_allclose(res.with_endog(draws[[0]])[0].params, fresh.params)
    bare = SingularGLS(res.model.endog, res.model.exog).fit().simulate(3, 1)
    assert type(bare) is np.ndarray
    assert_allclose(bare, draws)


def test_the_draws_are_normal_about_the_fitted_values():
    res = glm_singular("y ~ x", DATA, V=SAME + np.eye(N)).fit()
    errors = res.simulate(20_000, 0).sub(res.fittedvalues, axis=0) / res.scale**0.5
    assert_allclose(errors.mean(axis=1), 0, atol=0.04)
    assert_allclose(errors.T.cov(), SAME + np.eye(N), atol=0.08)
    assert_allclose(errors.kurt(axis=1), 0, atol=0.15)


@pytest.mark.parametrize("reml", [True, False])
def test_an_estimated_V_has_the_variances_that_it_reports(reml):
    res = glm_singular("y ~ x", DATA, V=Grouped("g")).fit(reml=reml)
    between, within = res.V_params
    assert_allclose(draw_covariance(res), between * SAME + within * np.eye(N), atol=1e-9)
    later = res.drop_obs(DATA.index[:2]).add_regressors("z")
    at = np.flatnonzero(DATA.g[2:] == 3)
    assert_allclose(draw_covariance(later)[np.ix_(at, at)], later.V_block(3))


def test_a_known_scale():
    model = glm_singular("y ~ x", DATA[:2], V=[1, 2])
    res = model.fit(cov_type="fixed scale", cov_kwds={"scale": 3})
    assert_allclose(draw_covariance(res), np.diag([3, 6]))
    with pytest.raises(ValueError, match="fixed scale"):
        model.fit().simulate()


@pytest.mark.parametrize("absorb", [None, "g"])
def test_exact_rows_constraints_and_weights_of_zero(absorb, route):
    V = np.r_[0, 0, np.inf, np.inf, np.arange(4.0, N)]
    # Only a row of weight zero has the last column, and so has no fitted value.
    data = DATA.assign(y=DATA.y + 4e6, lone=1.0 * (DATA.t == 2))
    model = glm_singular("y ~ x + z + v + lone", data, V=V, absorb=absorb, on_inconsistent="raise")
    res = model.fit_constrained("x + z = 1")
    assert_allclose(
        draw_covariance(res) / res.scale, np.diag(np.nan_to_num(V, posinf=0)), atol=1e-7
    )
    assert_allclose(means(res), res.fittedvalues.fillna(data.y), rtol=1e-13)
    draws = res.simulate(2, 0)
    assert_allclose(draws[:2].T, [data.y[:2]] * 2, rtol=1e-14)
    assert_allclose(res.with_endog(draws).params.loc[["x", "z"]].sum(), 1)


@pytest.mark.filterwarnings("ignore::sm_singular.RankWarning")
@pytest.mark.filterwarnings("ignore::sm_singular.InconsistencyWarning")
def test_the_draws_meet_the_relations_of_a_printed_V():
    root = np.random.default_rng(1).standard_normal((N, 12))
    V, y = (root @ root.T).round(4), DATA.x + root @ DATA.u[:12].to_numpy()
    res = glm_singular("y ~ x", DATA.assign(y=y), V=V, tol=1e-3).fit()
    assert res.rank_V == 12
    errors = res.simulate(40, 0).sub(res.fittedvalues, axis=0)
    assert np.linalg.svd(errors, compute_uv=False)[12] < 1e-10
    assert_allclose(draw_covariance(res) / res.scale, V, atol=1e-3)


def persistent(gap):
    """Return the product of two correlations, each with a condition of about 10 / gap."""
    return ss.Kronecker(*((1 - gap) ** np.abs(np.subtract.outer(t, t)) for t in (T[:6], T[:4])))


TWICE_INTEGRATED = ARMA(ar=[2 * 0.9999, -(0.9999**2)], time=np.arange(60) * 7 // 6)


@pytest.mark.parametrize(
    ("V", "n"),
    [
        (persistent(1e-6), N),
        (TWICE_INTEGRATED, 60),
        (ss.Variances(power_of=np.arange(1.0, 61), power=1) * TWICE_INTEGRATED, 60),
    ],
)
def test_the_least_directions_of_a_nearly_singular_V(V, n):
    res = SingularGLS(np.zeros(n), np.ones(n), V).fit(cov_type="fixed scale")
    # Each draw of a unit vector has a whitened length of one.
    whitened = res.model.whiten(res.simulate(n + 1, Units())[:, :n])
    assert_allclose(np.square(whitened).sum(axis=0), 1, atol=1e-3)


def test_draws_that_rounding_would_swamp_are_refused():
    with pytest.raises(ValueError, match="nugget"):
        SingularGLS(np.zeros(N), np.ones(N), persistent(1e-13), tol=1e-14).fit().simulate()


def test_free_directions_get_no_error():
    steps = np.diff(np.eye(N), axis=0)
    res = glm_singular("y ~ x", DATA, V=Precision(steps.T @ steps)).fit()
    assert_allclose(draw_covariance(res) / res.scale, np.linalg.pinv(steps.T @ steps), atol=1e-9)
    # The differences of a random walk have the variance of their length in time.
    later, kept = res.drop_obs(positions=[0, 5, 6]), np.delete(np.arange(N), [0, 5, 6])
    steps = np.diff(np.eye(N - 3), axis=0)
    found = steps @ draw_covariance(later) @ steps.T / later.scale
    assert_allclose(found, np.diag(np.diff(kept)), atol=1e-9)
    assert later.with_endog(later.simulate(rng=0)[0]).df_resid == N - 5


def test_the_bootstrap_of_a_mixed_model():
    res = glm_singular("y ~ x", DATA, V=Grouped("g")).fit()
    draws = res.simulate(2, rng=0)
    fresh = glm_singular("y ~ x", DATA.assign(y=draws[1]), V=Grouped("g")).fit()
    assert_allclose(res.with_endog(draws)[1].refit().V_params, fresh.V_params, rtol=1e-4)


@pytest.mark.parametrize("serial", [None, ARMA(1, time="t")])
@pytest.mark.usefixtures("no_survey")
def test_the_bootstrap_of_a_share_system(serial):
    def fit(data):
        model = SingularSUR.from_formula(SHARES, data, serial=serial)
        robust = {} if serial else {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}}
        return model.fit(constraints="b_x = 0", **robust)

    data = DATA.assign(x=DATA.x.mask(DATA.t == 3))
    res, t = fit(data), np.delete(np.arange(N), 3)
    lags = res.V_params.get("ar1", 0.0) ** np.abs(t[:, None] - t)
    assert_allclose(draw_covariance(res), np.kron(lags, res.block), atol=1e-13)
    draws = res.simulate(2, rng=0)
    wide = draws[1].unstack()
    assert_allclose(wide.sum(axis=1), 1, rtol=1e-13)
    many, fresh = res.with_endog(draws), fit(data.assign(**wide.add_prefix("s")))
    assert many.resid.index.equals(draws.index)
    for held in many[1], res.with_endog(draws[1]), res.with_endog(wide.iloc[:, ::-1]):
        assert_frame_equal(held.block, res.block)
        assert_allclose(held.params, many.params[1], atol=1e-12)
    again = pickle.loads(pickle.dumps(held)).refit()
    assert_allclose(again.V_params, fresh.V_params, rtol=1e-4)
    assert_frame_equal(again.resid, fresh.resid, atol=1e-6)
    assert_allclose(again.bse, fresh.bse, rtol=1e-4)
    assert again.llf == pytest.approx(fresh.llf)


def test_a_system_keeps_its_new_responses_through_updates():
    data = DATA.assign(sa=DATA.sa.mask(DATA.t == 3))
    res = SingularSUR.from_formula(SHARES, data[:20]).fit()
    wide = res.simulate(rng=0)[0].unstack()
    held, new = res.with_endog(wide), data[20:].rename(columns={"sa": "a", "sb": "b", "sc": "c"})
    later = held.add_obs(new).add_regressors("z").drop_obs(data.index[0]).refit()
    both = pd.concat([data[1:20].join(wide), new])
    fresh = SingularSUR.from_formula({k: f"{k} ~ x + z" for k in "abc"}, both).fit()
    assert_allclose(later.params, fresh.params, rtol=1e-6)
    with pytest.raises(ValueError, match="column for each equation, named 'a', 'b', 'c'"):
        res.with_endog(data[["sa", "sb", "sc"]])
    with pytest.raises(ss.InconsistentModelError):
        res.with_endog(wide.assign(a=wide.a + data.z))


def test_refusals():
    res = glm_singular("y ~ x", DATA).fit()
    for size in 0, 2.5, (3, 2), None:
        with pytest.raises(ValueError, match="size is"):
            res.simulate(size)
    with pytest.raises(ss.MatrixTooLargeError, match="batches"):
        res.simulate(10**15)
    res.remove_data()
    with pytest.raises(ss.RowsUnavailableError, match="remove_data"):
        res.simulate()


def test_a_frame_of_draws_says_how_to_refit_one():
    res = glm_singular("y ~ x", DATA, V=Grouped("g")).fit()
    with pytest.raises(TypeError, match=r"\[0\].refit"):
        res.with_endog(res.simulate()).refit()
