"""Intervals cover, and tests keep their size, when V is singular and X is collinear."""

import numpy as np

from sm_singular import SingularGLS

DRAWS = 400


def rates(draws=DRAWS):
    """Return the share of draws in which each 95% statement holds."""
    rng = np.random.default_rng(1972)
    # Twelve rows and a new one have eight errors, and the first two columns lie among them.
    factor = rng.normal(size=(13, 8))
    factor[12, :] = factor[:12].T @ rng.normal(size=12) / 3
    V = factor @ factor.T
    V[12, 12] += 1.0
    X = np.column_stack([factor @ rng.normal(size=(8, 2)), rng.normal(size=(13, 2))])
    X = np.column_stack([X, X[:, 0] + X[:, 1]])
    beta = np.array([1.0, -2.0, 0.5, 3.0, 0.0])
    L = np.array([[1.0, 0, 0, 0, 1], [0, 1, 0, 0, 1], [0, 0, 1, 0, 0], [1, -1, 1, 0, 0]])
    held = []
    for _ in range(draws):
        y = X @ beta + 2 * (factor @ rng.normal(size=8) + np.eye(13)[12] * rng.normal())
        res = SingularGLS(y[:12], X[:12], V[:12, :12]).fit()
        low, high = res.t_test(L[0]).conf_int()[0]
        joint = res.f_test((L, L @ beta))
        ends = res.conf_int_simultaneous(L[:2])
        new = res.get_prediction(X[12], V=V[12, 12], V_cross=V[12, :12]).conf_int(obs=True)[0]
        held.append(
            [
                low < L[0] @ beta < high,
                joint.pvalue > 0.05,
                new[0] < y[12] < new[1],
                ((ends[:, 0] < L[:2] @ beta) & (L[:2] @ beta < ends[:, 1])).all(),
            ]
        )
    assert (res.rank_V, res.rank_exog, res.df_resid, joint.df_num) == (8, 4, 6, 2)
    return dict(
        zip(("t interval", "F test", "BLUP", "Scheffé"), np.mean(held, axis=0), strict=True)
    )


def test_coverage_and_size():
    found, margin = rates(), 3 * (0.95 * 0.05 / DRAWS) ** 0.5
    # Scheffé's intervals cover all combinations at 95%, and so any two of them more often.
    assert 0.95 < found.pop("Scheffé") < 1
    for name, rate in found.items():
        assert abs(rate - 0.95) < margin, name
