"""The coverage of 95% intervals where V is estimated from 10 groups of 4 rows.

Run with: python tests/benchmarks/bench_coverage.py [runs]
"""

import sys
import warnings

import numpy as np
from scipy import stats
from scipy.linalg import toeplitz

from sm_singular import ARMA, Exchangeable, SingularGLS, Unstructured

RUNS, GROUPS, SIZE = 800, 10, 4
group, time = np.divmod(np.arange(GROUPS * SIZE), SIZE)
X = np.column_stack([np.ones(len(group)), group % 2, time])
DECAYING = toeplitz(0.6 ** np.arange(SIZE))

# The form, the true block, the true value of its first parameter, and the share of the runs in
# which that is profiled.
FORMS = {
    "Exchangeable, rho = 0.5": (Exchangeable(group), 0.5 + 0.5 * np.eye(SIZE), 0.5, 1),
    "AR(1), 0.6": (ARMA(1, groups=group), DECAYING, 0.6, 1),
    "Unstructured": (Unstructured(time, group), DECAYING, 1.0, 1 / 8),
}


def covered(y, V, truth, is_profiled):
    """Say which intervals and regions hold the truth, in the order of the heading."""
    res = SingularGLS(y, X, V).fit(ddf="kenward-roger")
    plain = np.abs(res.params / np.sqrt(res.scale * res.normalized_cov_params.diagonal()))[1:]
    # For one coefficient, Kenward and Roger's df are Satterthwaite's.
    by_df = [plain < stats.t.isf(0.025, df) for df in (res.df_coef[1:], res.df_resid)]
    of_V = [np.nan, np.nan]
    for i, method in enumerate(["wald", "profile"][: 1 + is_profiled]):
        low, high = res.V_params_conf_int(method=method).iloc[0]
        of_V[i] = low < truth < high
    return [*(res.pvalues[1:] > 0.05), res.f_pvalue > 0.05, *np.ravel(by_df), *of_V]


if __name__ == "__main__":
    rng, runs = np.random.default_rng(0), int(sys.argv[1]) if sys.argv[1:] else RUNS
    print("Kenward-Roger: between, within, both; Satterthwaite; residual; V: Wald, profile")
    for name, (V, block, truth, share) in FORMS.items():
        errors = rng.standard_normal((runs, GROUPS, SIZE)) @ np.linalg.cholesky(block).T
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            found = [covered(y.ravel(), V, truth, i < share * runs) for i, y in enumerate(errors)]
        shares = (f"{each:.1%}" for each in np.nanmean(found, axis=0))
        print(f"{name:<26}", *shares, f"({len(warned)} warnings)", flush=True)
