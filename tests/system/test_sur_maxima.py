"""Systems whose likelihood has several maxima, against a dense search over the block."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.linalg import block_diag
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sm_singular import BlockDiagonal, SingularGLS, SingularSUR
from sm_singular.estimation.em import maxima

N = 20
SWAPPED = {"u": "u ~ a", "v": "v ~ b"}


def swapped(seed, omitted=3.0, n=N):
    """Return responses that each depend on the regressor of the other's equation."""
    a, b, e, f = np.random.default_rng(seed).normal(size=(4, n))
    return pd.DataFrame({"a": a, "b": b, "u": a + omitted * b + e, "v": b + omitted * a + f})


def stacked(data):
    X = block_diag(np.c_[np.ones(N), data.a], np.c_[np.ones(N), data.b])
    return X, np.r_[data.u, data.v]


def dense_maxima(data):
    """Return the llf and the coefficients at each maximum, the highest first."""
    X, y = stacked(data)
    kept = ~np.isnan(y)

    def fit(point):
        ratio, rho = np.exp(point[0]), np.tanh(point[1])
        V = np.kron([[1, ratio * rho], [ratio * rho, ratio**2]], np.eye(N))[np.ix_(kept, kept)]
        root = np.linalg.cholesky(V)
        rows = np.linalg.solve(root, np.c_[X, y][kept])
        params, (ssr,) = np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=None)[:2]
        n = len(V)
        return -np.log(root.diagonal()).sum() - n / 2 * (np.log(2 * np.pi * ssr / n) + 1), params

    starts = [(ratio, rho) for ratio in (-0.5, 0.5) for rho in (-2, 2)]
    ends = [fit(optimize.minimize(lambda at: -fit(at)[0], start).x) for start in starts]
    return sorted({round(end[0], 4): end for end in ends}.values(), key=lambda end: -end[0])


def from_least_squares(model, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(maxima, "_STARTS", 0)
        return model.fit()


@pytest.mark.parametrize(("seed", "absent"), [(2, []), (2, [0, 1, 2])])
def test_the_highest_maximum_is_reached(seed, absent, monkeypatch):
    data = swapped(seed)
    data.loc[absent, "v"] = np.nan
    model = SingularSUR.from_formula(SWAPPED, data, missing="drop")
    res, first, (llf, params) = (
        model.fit(),
        from_least_squares(model, monkeypatch),
        dense_maxima(data)[0],
    )
    assert res.converged and first.llf < llf - 1
    assert_allclose([res.llf, *res.params], [llf, *params], atol=1e-4)
    # The history is that of the first maximum, and then goes on.
    assert_allclose(res.history["params"][: first.iterations], first.history["params"][:-1])
    assert len(res.history["block"]) == len(res.history["change"]) + 1 == res.iterations + 1
    assert_allclose(model.fit(maxiter=1).params, first.history["params"][1])
    assert_allclose(model.fit(maxiter=1, rtol=1e-6, start=first.block).llf, first.llf)


def test_iterative_fit_reaches_it_too():
    data = swapped(2)
    X, y = stacked(data)
    res = SingularGLS(y, X, BlockDiagonal(np.eye(2), groups=np.tile(range(N), 2))).iterative_fit(
        500
    )
    assert_allclose(res.params, dense_maxima(data)[0][1], atol=1e-4)


def test_shares_under_constraints_reach_it_and_still_add_up():
    data = swapped(1).eval("w = 1 - u - v")
    model = SingularSUR.from_formula({name: f"{name} ~ a + b" for name in "uvw"}, data)
    res, (llf, params) = model.fit_constrained("u_b = 0, v_a = 0"), dense_maxima(data)[0]
    assert_allclose(res.llf, llf - N * np.log(3) / 2, atol=1e-6)
    assert_allclose(res.params[["u_Intercept", "u_a", "v_Intercept", "v_b"]], params, atol=1e-4)
    assert_allclose(res.block.sum(), 0, atol=1e-10)


def test_a_rival_that_is_nearly_as_high_is_told():
    data = swapped(12)
    (llf, params), (lower, other), *_ = dense_maxima(data)
    with pytest.warns(ConvergenceWarning, match=f"differs by only {llf - lower:.2g}") as caught:
        res = SingularSUR.from_formula(SWAPPED, data).fit()
    worst = np.argmax(np.abs(other - params) / res.bse)
    name, value = res.params.index[worst], str(caught[0].message).split(" is ")[1].split(",")[0]
    assert len(caught) == 1 and repr(name) in str(caught[0].message) and res.converged
    assert_allclose([float(value), res.llf], [other[worst], llf], atol=5e-3)


@pytest.mark.parametrize(
    ("formula", "data"),
    [({"u": "u ~ a", "v": "v ~ a"}, swapped(0)), (SWAPPED, swapped(0, omitted=0.0, n=100))],
)
def test_a_plainly_regular_system_tries_no_other_start(formula, data, monkeypatch):
    monkeypatch.delattr(maxima, "_CrossProducts")
    assert SingularSUR.from_formula(formula, data).fit().converged
