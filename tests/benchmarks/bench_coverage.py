"""The coverage of 95% intervals where V is estimated from 10 groups of 4 rows.

Run with: python tests/benchmarks/bench_coverage.py
"""

import numpy as np
from scipy import stats
from scipy.linalg import toeplitz

from sm_singular import ARMA, Exchangeable, SingularGLS, Unstructured

RUNS, GROUPS, SIZE = 800, 10, 4
group, time = np.divmod(np.arange(GROUPS * SIZE), SIZE)
X = np.column_stack([np.ones(len(group)), group % 2, time])
DECAYING = toeplitz(0.6 ** np.arange(SIZE))

# The form, the true block, and the true value of its first parameter.
FORMS = {
    "Exchangeable, rho = 0.5": (Exchangeable(group), 0.5 + 0.5 * np.eye(SIZE), 0.5),
    "AR(1), 0.6": (ARMA(1, groups=group), DECAYING, 0.6),
    "Unstructured": (Unstructured(time, group), DECAYING, 1.0),
}


def covered(y, V, truth):
    """Say which intervals hold the truth: Satterthwaite's, those on df_resid, and that for V."""
    res = SingularGLS(y, X, V).fit()
    low, high = res.V_params_conf_int().iloc[0]
    plain = np.abs(res.tvalues[1:]) < stats.t.isf(0.025, res.df_resid)
    return [*(res.pvalues[1:] > 0.05), *plain, low < truth < high]


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    print("V: between, within; the same with ddf='residual'; V's first parameter")
    for name, (V, block, truth) in FORMS.items():
        errors = rng.standard_normal((RUNS, GROUPS, SIZE)) @ np.linalg.cholesky(block).T
        shares = np.mean([covered(y.ravel(), V, truth) for y in errors], axis=0)
        print(f"{name:<26}", *(f"{share:.1%}" for share in shares), flush=True)
