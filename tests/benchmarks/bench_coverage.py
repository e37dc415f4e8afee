"""The coverage of 95% intervals where V is estimated from 10 groups of 4 rows.

Those of random effects and of values without their residual are for 30 groups of 6.

Run with: python tests/benchmarks/bench_coverage.py [runs]
"""

import sys
import warnings
from collections import defaultdict

import numpy as np
from scipy import stats
from scipy.linalg import toeplitz
from scipy.spatial.distance import cdist

from sm_singular import ARMA, Components, Exchangeable, Grouped, SingularGLS, Spatial, Unstructured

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


def true_values(rng):
    """Yield V, the errors without and with their residual, and any effects with their term."""
    g, t = np.divmod(np.arange(180), 6)
    effects, noise = rng.standard_normal((30, 2)) * [1, 0.3], rng.standard_normal(180)
    line = effects[g, 0] + effects[g, 1] * t
    yield "slopes", Grouped(g, np.column_stack([t**0, t])), line, noise, ("group", effects)
    serial = (noise.reshape(30, 6) @ np.linalg.cholesky(toeplitz(0.4 ** np.arange(6))).T).ravel()
    V = Components(Grouped(g), residual=ARMA(1, groups=g))
    yield "an intercept over AR(1)", V, 1.5 * effects[g, 0], serial, ("group", 1.5 * effects[:, :1])
    known, own = rng.uniform(0.2, 1, 30), effects[:, 0]
    yield (
        "30 studies",
        Components(known=known),
        own,
        noise[:30] * known**0.5,
        ("Residual", own[:, None]),
    )
    sites = rng.uniform(size=(100, 2))
    field = np.linalg.cholesky(np.exp(-cdist(sites, sites) / 0.3)) @ rng.standard_normal(100)
    yield "100 sites", Spatial(sites, nugget=None), field, noise[:100] * 0.7, None


def effects_covered(rng, runs):
    """Print how often the intervals hold the true values and effects."""
    print("Value without its residual: obs_ci, mean_ci; effect: 1.96 random_effects_se")
    found = defaultdict(list)
    for _ in range(runs):
        for name, V, value, residual, effects in true_values(rng):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                res = SingularGLS(value + residual, np.ones(len(value)), V).fit()
            prediction = res.get_prediction(residual=False)
            ends = (prediction.conf_int(obs).T for obs in (True, False))
            shares = [np.mean((low < value) & (value < high)) for low, high in ends]
            if effects:
                term, truth = effects
                errors = (res.random_effects[term] - truth) / res.random_effects_se[term]
                shares.append(np.mean(np.abs(errors.to_numpy()) < 1.96))
            found[name].append(shares)
    for name, shares in found.items():
        print(f"{name:<26}", *(f"{each:.1%}" for each in np.mean(shares, axis=0)), flush=True)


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
    effects_covered(np.random.default_rng(1), runs // 4)
