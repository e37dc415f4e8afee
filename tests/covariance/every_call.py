"""Every public call on a form of V, held against the same V written out dense.

A form joins in with a `Case`, and a test of `check` over `CALLS`.
"""

import pickle
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from sm_singular import PartiallyVariantGLS, is_linearly_sufficient

FORMULA, NEW = "y ~ x + z", 3


class Case(NamedTuple):
    """`given(rows)` is V for the first rows of `data`, and `dense` is that of them all.

    The last NEW rows are added and predicted: by `described` V alone, or else with V and
    V_cross. Rows with different values of the column "cluster" are uncorrelated.
    """

    data: pd.DataFrame
    dense: np.ndarray
    given: Callable[[pd.DataFrame], object]
    described: bool = False


def case(dense, given, seed=0, described=False, **columns):
    """Draw data that are consistent with `dense`, under labels in no order."""
    rng, n = np.random.default_rng(seed), len(dense)
    values, vectors = np.linalg.eigh(dense)
    errors = vectors * np.sqrt(values * (values > 1e-12 * values[-1])) @ rng.standard_normal(n)
    data = pd.DataFrame(rng.standard_normal((n, 3)), columns=["x", "z", "w"]).assign(**columns)
    data = data.assign(y=1 + 2 * data["x"] - data["z"] + errors)
    return Case(data.set_axis([f"r{i}" for i in rng.permutation(n)]), dense, given, described)


class Side:
    """The fit of all but the last rows, by the form or by the dense matrix."""

    def __init__(self, case, dense, method):
        self.case, self.method, n = case, method, len(case.data) - NEW
        self.old, self.new = case.data.iloc[:n], case.data.iloc[n:]
        self.V = case.dense[:n, :n] if dense else case.given(self.old)
        self.ties = {"V": case.dense[n:, n:], "V_cross": case.dense[n:, :n]}
        if case.described and not dense:
            self.ties = {}
        self.res = self.fit()

    def model(self, data=None, **options):
        return smf.glm_singular(FORMULA, self.old if data is None else data, V=self.V, **options)

    def fit(self, data=None, **options):
        return self.model(data, **options).fit(self.method)


def estimates(res):
    ranks = [res.nobs, res.df_resid, res.rank_V, res.rank_joint]
    return res.params, res.cov_params(), res.resid, ranks, [res.ssr, res.llf, res.rsquared]


def updated(res):
    step = res.last_update
    return *estimates(res), step.lzf, step.lzf_cov, [step.ssr_change, step.df_change]


def with_gaps(side):
    data = side.old.copy()
    data.iloc[[1, 4, 5], data.columns.get_loc("y")] = np.nan
    return estimates(side.fit(data))


def hypotheses(side):
    res, small = side.res, side.res.drop_regressors("z")
    return res.f_test("x = 2, z = -1").fvalue, res.t_test("x").sd, res.compare_f_test(small)


def matrices(side):
    res, sigma = side.res, side.res.model.sigma
    sigma = np.diag(sigma) if sigma.ndim == 1 else sigma
    # Only a definite V has one agreed root.
    pearson = res.resid_pearson if res.rank_V == res.nobs else np.sum(res.resid_pearson**2)
    return res.ipm.C4, res.ipm.C3 @ sigma, sigma, np.sum(res.wresid**2), pearson


def influence(side, groups=None):
    found = side.res.get_influence(groups)
    return found.summary_frame().select_dtypes("number"), found.params_not_obsi


def deletion(side):
    found = side.res.deletion_diagnostics(side.old.index[[2, 3, 7]])
    return found.params, found.predicted_resid, [found.fvalue, found.cooks_distance_deleted]


def recursive(side):
    found = side.res.get_recursive()
    return found.resid_recursive, found.params


def clustered(side):
    if "cluster" not in side.old:
        return ()
    res = side.model().fit(side.method, cov_type="cluster", cov_kwds={"groups": "cluster"})
    varying = PartiallyVariantGLS.from_formula(
        "y ~ 0 + x + z", side.old, varying="1", groups="cluster", V=side.V
    ).fit()
    return res.cov_params(), varying.params, varying.bse, varying.varying_params


def estimators(side):
    res, exog = side.res, side.res.model.exog
    sufficient = is_linearly_sufficient(res.sufficient_statistic(), exog, side.res.model.sigma)
    return res.ble(np.eye(3)).params, res.drop1().select_dtypes("number"), [sufficient]


def saved(side):
    loaded = pickle.loads(pickle.dumps(side.res.drop_obs(side.old.index[0])))
    ties = {**side.ties, "V_cross": side.ties["V_cross"][:, 1:]} if side.ties else {}
    return *updated(loaded), *estimates(loaded.add_obs(side.new, **ties))


def chain(side):
    res = side.res.add_obs(side.new, **side.ties).add_regressors("w")
    res = res.drop_obs(side.old.index[[0, 6]]).drop_regressors("w")
    return *estimates(res.drop_obs(side.new.index[-1])), res.get_influence().hat_matrix_diag


CALLS = {
    "fit": lambda side: (*estimates(side.res), [len(str(side.res.summary()))]),
    "missing": with_gaps,
    "subset": lambda side: estimates(side.fit(subset=side.old.index[::-1][2:])),
    "constrained": lambda side: estimates(side.model().fit_constrained("x + z = 1")),
    "hypotheses": hypotheses,
    "matrices": matrices,
    "prediction": lambda side: [side.res.get_prediction(side.new, **side.ties).summary_frame()],
    "add_obs": lambda side: updated(side.res.add_obs(side.new, **side.ties)),
    "drop_obs": lambda side: updated(side.res.drop_obs(side.old.index[[0, 5, 6, -1]])),
    "add_regressors": lambda side: updated(side.res.add_regressors("w")),
    "drop_regressors": lambda side: updated(side.res.add_regressors("w").drop_regressors("w")),
    "chain": chain,
    "influence": influence,
    "influence by group": lambda side: influence(side, np.arange(len(side.old)) // 3),
    "deletion": deletion,
    "recursive": recursive,
    "clusters": clustered,
    "estimators": estimators,
    "saving": saved,
}


def check(case, call, method="ipm"):
    found, expected = (CALLS[call](Side(case, dense, method)) for dense in (False, True))
    for ours, theirs in zip(found, expected, strict=True):
        ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
        size = np.abs(theirs[np.isfinite(theirs)]).max(initial=1.0)
        assert_allclose(ours, theirs, rtol=0, atol=1e-8 * size)
