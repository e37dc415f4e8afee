"""Hu, Meinke, Chen and Ouyang: Theorem 1, and the tracking problem of (11) to (13).

The paper does not print its measurements, so the tracking problem is a simulation.
"""

import numpy as np
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from varying_cases import assert_equals_stacked, random_steps, stacked_design

from sm_singular import PartiallyVariantGLS, SingularGLS

STATIONS = np.array([[-9e3, -4e3, 0], [8e3, -7e3, 50], [11e3, 9e3, 120], [-6e3, 12e3, 30]])
NOISE = 2e-6


def theorem_1(y, B, A, start):
    """Yield beta and every x after each further step; the arrays have one entry a step."""
    size, p = B.shape[1:]
    groups = np.repeat(np.arange(start), size)
    design = stacked_design(np.vstack(B[:start]), np.vstack(A[:start]), groups)
    first = np.linalg.lstsq(design, y[:start].ravel(), rcond=None)[0]
    beta, xs = first[:p], list(first[p:].reshape(start, -1))
    slopes = [inv(a.T @ a) @ a.T @ b for a, b in zip(A, B, strict=True)]
    for n in range(start, len(y)):
        L = sum(B[i].T @ (B[i] - A[i] @ slopes[i]) for i in range(n))
        gain = inv(L + B[n].T @ B[n]) @ B[n].T
        R = np.eye(size) - B[n] @ gain
        own = inv(A[n].T @ R @ A[n]) @ A[n].T
        innovation = R @ (y[n] - B[n] @ beta)
        change = gain @ (inv(R) - A[n] @ own) @ innovation
        xs = [*(x - slopes[i] @ change for i, x in enumerate(xs)), own @ innovation]
        beta = beta + change
        yield beta, np.array(xs)


def angles(points):
    """Return the true azimuth and elevation, as (times, stations, 2)."""
    x, y, z = np.moveaxis(points[:, None] - STATIONS, 2, 0)
    return np.stack([np.arctan2(x, y), np.arctan2(z, np.hypot(x, y))], axis=2)


def jacobian(points):
    x, y, z = np.moveaxis(points[:, None] - STATIONS, 2, 0)
    flat = np.hypot(x, y)
    azimuth = np.stack([y, -x, 0 * z], axis=2) / flat[..., None] ** 2
    elevation = np.stack([-x * z / flat, -y * z / flat, flat], axis=2) / (flat**2 + z**2)[..., None]
    return np.stack([azimuth, elevation], axis=2).reshape(len(points), 8, 3)


def instrument_design(seen):
    """Return diag(Theta_1, ..., Theta_4) of (13) for each time."""

    def theta(a, e):
        t, s, c = np.tan(e), np.sin(a), np.cos(a)
        return [[1, 0, t * s, t * c, t, 1 / np.cos(e)], [0, 1, c, -s, 0, 0]]

    return np.array([block_diag(*(theta(*pair) for pair in time)) for time in seen])


def simulate(times=110):
    """Simulate (11) for four theodolites, and linearise it about a rough trajectory."""
    rng = np.random.default_rng(11)
    t = np.linspace(0, 1, times)
    path = np.column_stack([2e4 * t * np.sin(5 * t), 2e4 * t * np.cos(5 * t), 500 + 2e4 * t**2])
    alpha = (rng.normal(size=(4, 6)) * [1e-3, 1e-3, 3e-5, 3e-5, 3e-5, 3e-5]).ravel()
    errors, seen = NOISE * rng.normal(size=(times, 4, 2)), angles(path)
    # The measured angles stand on both sides of (11).
    for _ in range(5):
        seen = angles(path) + (instrument_design(seen) @ alpha).reshape(times, 4, 2) + errors
    rough = path + rng.normal(size=path.shape)
    y = (seen - angles(rough)).reshape(times, 8)
    return y, instrument_design(seen), jacobian(rough), alpha, path - rough


def fit_steps(y, B, A):
    groups = np.repeat(np.arange(len(y)), y.shape[1])
    return PartiallyVariantGLS(y.ravel(), np.vstack(B), np.vstack(A), groups).fit()


def test_adding_steps_is_theorem_1():
    case = random_steps(steps=12)
    y, B, A = case.y.reshape(12, 5), case.B.reshape(12, 5, -1), case.A.reshape(12, 5, -1)
    res = fit_steps(y[:2], B[:2], A[:2])
    for n, (beta, xs) in enumerate(theorem_1(y, B, A, 2), 2):
        res = res.add_obs(y[n], B[n], A[n], n)
        assert_allclose(res.params, beta, 1e-9)
        assert_allclose(res.varying_params, xs, 1e-9)
    assert res.model.n_groups == 12


def test_the_simulated_rocket_is_tracked_step_by_step():
    y, B, A, alpha, offsets = simulate()
    res = fit_steps(y[:100], B[:100], A[:100])
    for n in range(100, 110):
        res = res.add_obs(y[n], B[n], A[n], n)
    design = stacked_design(np.vstack(B), np.vstack(A), np.repeat(np.arange(110), 8))
    assert_equals_stacked(res, SingularGLS(y.ravel(), design).fit())
    *_, (beta, xs) = theorem_1(y, B, A, 100)
    assert np.abs((res.params - beta) / res.bse).max() < 1e-6
    assert np.abs((res.varying_params - xs) / res.varying_bse).max() < 1e-6

    assert res.df_resid == 110 * (8 - 3) - 24
    assert_allclose(res.scale**0.5, NOISE, 0.1)
    assert res.f_test((np.eye(24), alpha)).pvalue > 0.01
    assert np.abs((res.varying_params - offsets) / res.varying_bse).max() < 4.5
    assert np.std(res.varying_params - offsets) < 0.2 * np.std(offsets)
