"""Means, contrasts and tests on unbalanced data, against emmeans, lmerTest and car (emmeans.R)."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sm_singular import Grouped, glm_singular

from shared_data import r_data

R = pd.read_csv(Path(__file__).with_name("emmeans.csv"), index_col="case")
CODINGS = ["{}", "C({}, Sum)", "C({}, Poly)"]


def check(case, ours, rtol=1e-6):
    table = ours if isinstance(ours, pd.DataFrame) else ours.summary_frame()
    theirs = R.loc[[case]].to_numpy()[:, : table.shape[1]]
    if "ci_lower" not in table:
        assert_allclose(table, theirs, rtol=rtol, atol=1e-12)
        return
    assert_allclose(table.iloc[:, :3], theirs[:, :3], rtol=rtol)
    # R finds Tukey's quantiles to four decimals, and his p-values to about nine.
    widths = table.ci_upper - table.ci_lower
    assert_allclose(widths, theirs[:, 4] - theirs[:, 3], rtol=max(rtol, 2e-5))
    assert_allclose(table.pvalue, theirs[:, 5], rtol=10 * rtol, atol=1e-9)


def fit(formula, data, coding, factors, V=None, **options):
    formula = formula.format(*(coding.format(name) for name in factors))
    return glm_singular(formula, data, V=V).fit(**options)


@cache
def salaries(coding, terms="{0} * {1} + np.log(phd) + {2} * service", **options):
    data = r_data("carData", "Salaries")
    data = data.rename(columns={"yrs.since.phd": "phd", "yrs.service": "service"})
    factors = "rank", "discipline", "sex"
    return fit(f"np.log(salary) ~ {terms}", data, coding, factors, **options)


@pytest.mark.parametrize("coding", CODINGS)
def test_means(coding):
    res = salaries(coding)
    check("means", res.marginal_means("rank"))
    check("by", res.marginal_means("rank", by="discipline"))
    check("cells", res.marginal_means(["rank", "discipline"]))
    check("proportional", res.marginal_means("sex", weights="proportional"))
    check("at", res.marginal_means("sex", "service", at={"service": [5, 20], "phd": 25}))
    some = {"rank": ["AsstProf", "Prof"], "phd": [3, 30]}
    check("at levels", res.marginal_means("sex", at=some, weights="proportional"))


def test_contrasts():
    means = salaries("{}").marginal_means("rank")
    check("pairs", means.contrast("pairwise"))
    check("control", means.contrast("control"))
    for name in "scheffe", "sidak", "bonferroni":
        check(name, means.contrast("pairwise", name))
    check("fdr", means.contrast("pairwise", "fdr_bh"))
    check("none", means.contrast("pairwise", None))
    check("weights", means.contrast([[-0.5, -0.5, 1], [1, -1, 0]]))
    check("pairs by", salaries("{}").marginal_means("rank", "discipline").contrast("pairwise"))
    robust = salaries("{}", cov_type="HC3", use_t=True)
    check("HC3", robust.marginal_means("rank").contrast("pairwise"))


@pytest.mark.parametrize("coding", CODINGS)
def test_joint_tests(coding):
    def in_order(res, *terms):
        names = [":".join(coding.format(v) if v != "service" else v for v in t) for t in terms]
        return res.joint_tests().loc[names]

    r, d, s, x = "rank", "discipline", "sex", "service"
    terms = [r], [d], [s], [r, d], [r, s], [d, s], [r, d, s]
    check("joint", in_order(salaries(coding, "{0} * {1} * {2}"), *terms))
    check("joint slopes", in_order(salaries(coding, "{0} * service + {1}"), [r], [x], [d], [r, x]))


@pytest.mark.parametrize("coding", ["C({})", *CODINGS[1:]])
def test_an_empty_cell(coding):
    cars, cell = r_data("datasets", "mtcars"), "No row has cyl=8, gear=4"
    res = fit("mpg ~ {} * {} + wt", cars, coding, ["cyl", "gear"])
    with pytest.warns(match=f": 8 cannot be estimated.*{cell}"):
        check("empty", res.marginal_means("cyl"))
    with pytest.warns(match=cell):
        means = res.marginal_means("cyl", by="gear")
    check("empty pairs", means.contrast("pairwise"))
    with pytest.warns(match=f"estimable part.*{cell}"):
        check("empty joint", fit("mpg ~ {} * {}", cars, coding, ["cyl", "gear"]).joint_tests())


@pytest.mark.parametrize("coding", CODINGS[:2])
def test_a_mixed_model(coding):
    given = r_data("nlme", "RatPupWeight"), coding, ["Treatment", "sex"], Grouped("Litter")
    res = fit("weight ~ {} * {} + Lsize", *given)
    means = res.marginal_means("Treatment", by="sex")
    check("mixed", means, 5e-5)
    check("mixed pairs", means.contrast("pairwise"), 5e-5)
    a, b = map(coding.format, given[2])
    check("mixed joint", res.joint_tests().loc[[a, b, "Lsize", f"{a}:{b}"]], 1e-4)
    nested = fit("weight ~ {0} * Lsize + {0}:{1}", *given).joint_tests(at={"Lsize": 0})
    check("mixed nested", nested.loc[[a, "Lsize", f"{a}:Lsize", f"{a}:{b}"]].iloc[:, :2], 1e-4)


def test_the_delta_method():
    data = r_data("carData", "Prestige")
    res = glm_singular("prestige ~ income + I(income**2) + education", data).fit()

    def curved(params):
        b = params.to_numpy()
        return [-b[1] / (2 * b[2]), b[1] / b[3], np.exp((b[0] + 12 * b[3]) / 50)]

    check("delta", res.delta_method(curved).summary_frame().iloc[:, :2])
