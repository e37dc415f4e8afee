"""Every public call on a form of V, held against the same V written out dense.

A form joins in with a `Case`, and a test of `check` over its `pairs`.
"""

import pickle
import re
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from unit_draws import draw_covariance

from sm_singular import PartiallyVariantGLS, is_linearly_sufficient

FORMULA, NEW = "y ~ x + z", 3
NUMBER = re.compile(r"(?<![\w.])(-?\d+\.?\d*(?:e[-+]\d+)?)")


class Case(NamedTuple):
    """`given(rows)` is V for the first rows of `data`, and `dense` is that of them all.

    The last NEW rows are added and predicted: by `described` V alone, or else with V and
    V_cross. Rows with different values of the column "cluster" are uncorrelated; without that
    column, the odd and the even rows are tried as clusters.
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
        self.dense = case.dense[:n, :n]
        self.V = self.dense if dense else case.given(self.old)
        self.ties = {"V": case.dense[n:, n:], "V_cross": case.dense[n:, :n]}
        if case.described and not dense:
            self.ties = {}

    @cached_property
    def res(self):
        return self.fit()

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


def summary(res):
    found = res.summary()
    if res.rank_V < res.nobs:
        # The residual diagnostics are those of `wresid`, which depends on the root of V.
        del found.tables[2]
    return re.sub(r"Date: +\w+, \d+ \w+ \d+|Time: +[\d:]+", "", str(found))


def fitted(side):
    res = side.res
    assert_allclose(draw_covariance(res) / res.scale, side.dense, 0, 1e-9 * side.dense.max())
    return *estimates(res), summary(res), res.with_endog(res.simulate(rng=0)[0]).df_resid


def with_gaps(side):
    data = side.old.copy()
    data.iloc[[1, 4, 5], data.columns.get_loc("y")] = np.nan
    return estimates(side.fit(data))


def hypotheses(side):
    res, small = side.res, side.res.drop_regressors("z")
    return res.f_test("x = 2, z = -1").fvalue, res.t_test("x").sd, res.compare_f_test(small)


def within_V(side):
    """Regressors outside a singular V often fix all coefficients, and leave nothing to test."""
    x, z = (side.dense @ side.old[["x", "z"]].to_numpy() / np.linalg.norm(side.dense, 2)).T
    res = side.fit(side.old.assign(x=x, z=z, y=1 + 2 * x - z + side.res.resid))
    tests = np.array([res.f_test("x = 1, z = 1").fvalue, *res.tvalues[1:]])
    assert np.isfinite(tests).all()
    return *estimates(res), tests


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
    # The first rows are spent on the three coefficients.
    return found.resid_recursive[3:], found.params


def clustered(side):
    data = side.old
    if "cluster" not in data:
        data = data.assign(cluster=np.arange(len(data)) % 2)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}
    if "cluster" not in side.old and side.dense[::2, 1::2].any():
        with pytest.raises(ValueError, match="in different clusters") as refusal:
            side.model(data).fit(side.method, **options)
        i, j = data.index.get_indexer(re.findall(r"'(r\d+)'", str(refusal.value)))
        assert (i + j) % 2 and side.dense[i, j]
        return [re.sub(r"'r\d+'", "", str(refusal.value))]
    res = side.model(data).fit(side.method, **options)
    apart = PartiallyVariantGLS.from_formula(
        "y ~ 0 + x + z", data, varying="1", groups="cluster", V=side.V
    ).fit()
    return res.cov_params(), apart.params, apart.bse, apart.varying_params


def estimators(side):
    res, exog = side.res, side.res.model.exog
    assert is_linearly_sufficient(res.sufficient_statistic(), exog, side.res.model.sigma)
    # The first line is the whole model, which has no test.
    table = res.drop1().select_dtypes("number")
    return res.ble(np.eye(3)).params, table[:1].dropna(axis=1), table[1:]


def saved(side):
    loaded = pickle.loads(pickle.dumps(side.res.drop_obs(side.old.index[0])))
    ties = {**side.ties, "V_cross": side.ties["V_cross"][:, 1:]} if side.ties else {}
    return *updated(loaded), *estimates(loaded.add_obs(side.new, **ties))


def chain(side):
    res = side.res.add_obs(side.new, **side.ties).add_regressors("w")
    res = res.drop_obs(side.old.index[[0, 6]]).drop_regressors("w")
    return *estimates(res.drop_obs(side.new.index[-1])), res.get_influence().hat_matrix_diag


CALLS = {
    "fit": fitted,
    "missing": with_gaps,
    "subset": lambda side: estimates(side.fit(subset=side.old.index[::-1][2:])),
    "constrained": lambda side: estimates(side.model().fit_constrained("x + z = 1")),
    "hypotheses": hypotheses,
    "within V": within_V,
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


#: These reach a form only as other calls do, by a fit of new columns or of other rows.
ALIKE = (
    "subset",
    "missing",
    "add_obs",
    "constrained",
    "hypotheses",
    "add_regressors",
    "drop_regressors",
    "drop_obs",
    "deletion",
    "estimators",
)


def pairs(forms):
    """Pair each form with every call, except that the forms take those of ALIKE in turn."""
    forms = list(forms)
    own = [(form, call) for form in forms for call in CALLS if call not in ALIKE]
    turns = range(max(len(forms), len(ALIKE)))
    return own + [(forms[i % len(forms)], ALIKE[i % len(ALIKE)]) for i in turns]


def check(case, call, method="ipm"):
    compare(Side(case, False, method), Side(case, True, method), call)


def compare(form, dense, call):
    """Require the same answers of both sides, and that they are answers."""
    found, expected = CALLS[call](form), CALLS[call](dense)
    assert len(found) == len(expected) > 0
    definite = np.linalg.matrix_rank(dense.case.dense) == len(dense.case.dense)
    for ours, theirs in zip(found, expected, strict=True):
        if isinstance(theirs, str):
            same_text(ours, theirs)
        else:
            same_labels(ours, theirs)
            same_numbers(np.asarray(ours, float), np.asarray(theirs, float), definite)


def same_labels(ours, theirs):
    labels = [[list(axis) for axis in getattr(each, "axes", ())] for each in (ours, theirs)]
    assert labels[0] == labels[1]


def same_numbers(ours, theirs, definite):
    assert ours.shape == theirs.shape
    assert not np.isnan(theirs).all(), "nothing is left to compare"
    # Only exact rows make a statistic infinite or undefined.
    assert np.isfinite(theirs).all() or not definite
    # The columns of a table differ in size.
    sizes = np.abs(np.where(np.isfinite(theirs), theirs, 0.0))
    sizes = sizes.max(axis=0 if theirs.ndim == 2 else None, initial=1.0)
    assert_allclose(ours / sizes, theirs / sizes, rtol=0, atol=1e-8)


def same_text(ours, theirs):
    """Require the same words, and numbers that differ by no more than their rounding."""
    ours, theirs = NUMBER.split(ours), NUMBER.split(theirs)
    assert [part.split() for part in ours[::2]] == [part.split() for part in theirs[::2]]
    assert_allclose(np.array(ours[1::2], float), np.array(theirs[1::2], float), 1e-6, 1e-8)
