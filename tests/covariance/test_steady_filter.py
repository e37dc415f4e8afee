"""The filter of a long series, whose strips share one matrix once the gains have settled."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_triangular

from sm_singular.covariance.structured import kalman


@pytest.mark.parametrize(
    ("ar", "ma"), [([0.5, 0.2], [0.3]), ([], [-0.8]), ([0.9], [0.4, -0.3, 0.2]), ([0.3, 0.6], [])]
)
def test_it_is_the_inverse_cholesky_factor(ar, ma, monkeypatch):
    monkeypatch.setattr(kalman, "STRIP_ROWS", 48)
    steady, repeated = [], kalman._repeated
    monkeypatch.setattr(kalman, "_repeated", lambda *args: steady.append(1) or repeated(*args))
    process, gaps = kalman.Process(np.array(ar), np.array(ma)), np.ones(700)
    gaps[0], gaps[380], gaps[500:] = np.inf, 3.0, 2.0
    times = np.cumsum(np.append(0.0, gaps[1:]))
    lower = np.linalg.cholesky(process.correlations(np.abs(times - times[:, None])))
    a = np.random.default_rng(0).standard_normal((700, 3))
    found = kalman.Filter.of(process, gaps).apply(a)
    assert_allclose(found, solve_triangular(lower, a, lower=True), rtol=0, atol=1e-11)
    assert 2 <= len(steady) < 700 // 48
