"""The short cut for a plainly regular model gives the general answer, and knows its limits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sm_singular import SingularGLS
from sm_singular.core import solution
from sm_singular.core.regular import solve_regular


def problem(seed, n=40, p=4):
    rng = np.random.default_rng(seed)
    X, F = rng.standard_normal((n, p)), rng.standard_normal((n, 2 * n))
    X[:, 0] = 1.0
    V = [None, rng.uniform(0.5, 2.0, n), F @ F.T][seed % 3]
    return X.sum(axis=1) + rng.standard_normal(n), X, V


@pytest.mark.parametrize("seed", range(12))
def test_it_agrees_with_the_general_route(seed, monkeypatch):
    y, X, V = problem(seed)
    X[:, 1:] *= 10.0 ** np.random.default_rng(seed).integers(-9, 40, 3)
    reduced = SingularGLS(y + 1e9 * (seed % 2), X, V)._sample.reduced
    assert solve_regular(reduced) is not None
    quick = solution.solve(reduced)
    monkeypatch.setattr(solution, "solve_regular", lambda reduced: None)
    general = solution.solve(reduced)
    for name in ("params", "centred", "constant", "cov", "ssr", "offset", "exact_error"):
        assert_allclose(getattr(quick, name), getattr(general, name), rtol=1e-11, err_msg=name)
    for part in ("design", "exact"):
        ours, theirs = (vars(getattr(each.structure, part)) for each in (quick, general))
        for name, value in theirs.items():
            assert_allclose(ours[name], value, rtol=1e-12, err_msg=name)
    assert quick.reduced is reduced
    assert_array_equal(quick.structure.known, general.structure.known)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "column",
    [
        lambda X: X[:, 1] - X[:, 2],
        lambda X: (X[:, 1] - X[:, 2]).astype(np.float32),
        lambda X: 0 * X[:, 3],
        lambda X: 1e-15 * X[:, 3],
        lambda X: 1e200 * X[:, 3],
    ],
)
def test_it_leaves_a_doubtful_column_to_the_general_route(seed, column):
    y, X, V = problem(seed)
    X[:, 3] = column(X)
    assert solve_regular(SingularGLS(y, X, V)._sample.reduced) is None


@pytest.mark.parametrize("first", [0.0, 1e-20])
def test_it_leaves_exact_and_heavy_rows_to_the_general_route(first):
    y, X, V = problem(1)
    V[0] = first
    assert solve_regular(SingularGLS(y, X, V)._sample.reduced) is None
