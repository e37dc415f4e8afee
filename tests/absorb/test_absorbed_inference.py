"""Robust covariances and influence with absorbed columns, against the fit with dummies."""

import numpy as np
import pytest
from absorb_cases import COVARIANCES, FACTORS, FORMULA, SLOPES, both, close, panel
from crossings import pairwise

from sm_singular import PartiallyVariantGLS, glm_singular
from sm_singular.diagnostics.deletion.within import SweptInfluence

ROBUST = [
    *((name, None) for name in ("HC0", "HC1", "HC2", "HC3")),
    ("cluster", {"groups": "firm"}),
    ("cluster", {"groups": ["sector", "job"]}),
    ("hac-groupsum", {"time": "year", "maxlags": 1}),
]
MEASURES = """hat_matrix_diag leverage resid resid_press resid_var influence sigma2_not_obsi df_num
    resid_studentized_external cooks_distance cooks_distance_deleted cov_ratio flags""".split()  # noqa: SIM905


def assert_same_influence(ours, theirs, groups):
    at = [list(theirs.params.index).index(name) for name in ours.params.index]
    ours, theirs = ours.get_influence(groups), theirs.get_influence(groups)
    for name in MEASURES:
        close(getattr(ours, name), getattr(theirs, name), 1e-7, name)
    close(ours.dffits[0], theirs.dffits[0], 1e-7)
    close(ours.dfbetas, theirs.dfbetas[:, at], 1e-7)
    close(ours.params_not_obsi, theirs.params_not_obsi[:, at], 1e-7)
    return ours


@pytest.mark.parametrize(
    ("V", "factors"), [("v", FACTORS[0]), ("v", FACTORS[2]), ("exact", FACTORS[1])]
)
def test_robust_covariances(V, factors):
    data = panel()
    plain = both(data, factors, V)
    for name, keywords in ROBUST:
        ours, theirs = (each.get_robustcov_results(name, **keywords or {}) for each in plain)
        close(ours.cov_params(), theirs.cov_params().loc[SLOPES, SLOPES], name=name)
        close(ours.pvalues, theirs.pvalues[SLOPES], name=name)
        close(*(each.get_prediction(data[:6]).se_mean for each in (ours, theirs)), name=name)


@pytest.mark.parametrize("kind", ["blocks", "singular blocks", "AR(1)"])
def test_clusters_of_correlated_rows(kind):
    data, options = panel(), {"cov_type": "cluster", "cov_kwds": {"groups": "sector"}}
    ours, theirs = both(data, FACTORS[1], COVARIANCES[kind](data), **options)
    close(ours.bse, theirs.bse[SLOPES])


@pytest.mark.parametrize("factors", FACTORS[:2], ids=len)
def test_the_jackknife_and_fixests_count(factors):
    data = panel().dropna()
    plain, count = glm_singular(FORMULA, data, V="v", absorb=factors).fit(), data.firm.nunique()
    shifts = [plain.drop_obs(data.firm == f).params - plain.params for f in data.firm.unique()]
    jackknife = plain.get_robustcov_results("cluster-crv3", groups="firm")
    close(jackknife.bse**2, np.square(shifts).sum(axis=0) * (count - 1) / count)
    raw, fixest = (
        plain.get_robustcov_results("cluster", groups="firm", use_correction=correction)
        for correction in (False, "fixest")
    )
    n, k = len(data), 2 + (data.year.nunique() if "year" in factors else 1)
    close(fixest.bse**2, raw.bse**2 * count / (count - 1) * (n - 1) / (n - k))


@pytest.mark.parametrize(
    ("kind", "groups", "factors"),
    pairwise(["variances", "exact rows", "AR(1)"], [None, "firm", "job"], FACTORS[:2]),
)
def test_influence(kind, groups, factors):
    data = panel()
    found = assert_same_influence(*both(data, factors, COVARIANCES[kind](data)), groups)
    assert isinstance(found, SweptInfluence) == (kind != "exact rows")


def test_one_deletion():
    ours, theirs = (each.deletion_diagnostics(["r1", "r8"]) for each in both(panel(), FACTORS[1]))
    close(ours.params, theirs.params[SLOPES])
    close([ours.cooks_distance, ours.fvalue], [theirs.cooks_distance, theirs.fvalue])


def varying_and_stacked(data, V, **options):
    ours = PartiallyVariantGLS.from_formula("y ~ x + job", data, "w", "firm", V)
    stacked = glm_singular("y ~ 0 + C(firm) + C(firm):w + x + job", data, V=V)
    return ours.fit(**options), stacked.fit(**options)


@pytest.mark.parametrize("V", ["v", "exact"])
def test_varying_coefficients_have_robust_errors_influence_and_constraints(V):
    data, names = panel(), ["x", "job"]
    for name, keywords in ROBUST[1:6]:
        ours, theirs = varying_and_stacked(data, V, cov_type=name, cov_kwds=keywords)
        close(ours.bse, theirs.bse[names], name=name)
        close(ours.varying_bse["w"], theirs.bse.filter(like=":w"), name=name)
        close(*(each.get_prediction(data[:4]).se_mean for each in (ours, theirs)), name=name)
    for groups in (None, "year"):
        assert_same_influence(ours, theirs, groups)
    pair = [each.model.fit_constrained("x + job = 1").drop_obs(["r7"]) for each in (ours, theirs)]
    close(pair[0].params, pair[1].params[names])
    close(pair[0].bse, pair[1].bse[names])


@pytest.mark.parametrize("kind", ["variances", "exact rows", "AR(1)"])
def test_varying_coefficients_have_zero_functions(kind):
    data, options = panel().dropna(), {"cov_type": "cluster", "cov_kwds": {"groups": "sector"}}
    late = (data.firm == "f07") | (data.year == 4)
    pair = varying_and_stacked(data[~late], COVARIANCES[kind](data), **options)
    for ours, theirs in [
        (lambda r: r.add_obs(data[late]),) * 2,
        (lambda r: r.drop_obs(data.index[data.firm == "f06"][:2]),) * 2,
        (lambda r: r.add_regressors("year"),) * 2,
        (lambda r: r.drop_regressors("job"),) * 2,
        (lambda r: r.add_regressors("v", varying=True), lambda r: r.add_regressors("C(firm):v")),
        (lambda r: r.drop_regressors("w"), lambda r: r.drop_regressors("C(firm):w")),
    ]:
        pair = ours(pair[0]), theirs(pair[1])
        close(pair[0].bse["x"], pair[1].bse["x"])
        close(*(each.last_update.lzf for each in pair))
        close(*(each.last_update.lzf_cov for each in pair))
