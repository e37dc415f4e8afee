"""Each row of docs/from-r.md is run as the page has it, and held to the other program's answer.

answers.R runs the R calls of the same rows on trial.csv, and records them in answers.json.
"""

import json
import re
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz

import sm_singular
from sm_singular import ARMA, Exchangeable, Grouped, Stratified, Variances, glm_singular
from sm_singular.families.specification import Specification

from shared_data import DATA, needs_data

HERE = Path(__file__).parent
ANSWERS = json.loads((HERE / "answers.json").read_text("utf-8"))
TRIAL = pd.read_csv(HERE / "trial.csv")

# The name that a cell assigns, if any, and its expression.
CELL = re.compile(r"(?:(\w+) = )?(.*)")

# R's optimisers stop at about four digits.
RTOL, LLF_ATOL = 1e-3, 1e-3


def tables():
    """Return the rows of each section, by its first word, as lists of the cells' code."""
    page = (HERE.parents[1] / "docs" / "from-r.md").read_text("utf-8")
    return {
        section.split()[0].rstrip(","): [
            [cell.strip(" `").replace(r"\|", "|") for cell in re.split(r"(?<!\\)\|", line)[1:-1]]
            for line in section.splitlines()
            if line.startswith("| `")
        ]
        for section in page.split("\n## ")[1:]
    }


TABLES = tables()


def run(code, names):
    """Return the value of a cell, which may assign it, or else the fit under its covariance."""
    name, expression = CELL.fullmatch(code).groups()
    value = names[name] = eval(expression, names)
    if isinstance(value, Specification):
        return glm_singular("y ~ x", names["d"], V=value).fit(reml=True)
    return value


@cache
def names_of(section):
    """Return the page's data, and all that the rows of a section assign."""
    d, sites = TRIAL, range(1, 7)
    same, deviations = np.equal.outer(*[d.g.to_numpy()] * 2), np.sqrt(d.v.to_numpy())
    names = {
        **{name: getattr(sm_singular, name) for name in sm_singular.__all__},
        "d": d,
        "new": pd.DataFrame({"g": [1, 99], "x": 1.0}),
        "S": same * np.outer(deviations, deviations) / 2 + np.diag(d.v) / 2,
        "A": pd.DataFrame(toeplitz(0.5 ** np.arange(6)), sites, sites),
    }
    for *_, code in TABLES[section]:
        if CELL.fullmatch(code)[1]:
            run(code, names)
    return names


def assert_answer(ours, answer):
    if "estimate" in answer:
        ours = ours.summary_frame()
    if "terms" in answer:
        ours = ours.loc[answer["terms"]]
    for name in answer.keys() - {"terms"}:
        got = (
            ours if name == "values" else ours.conf_int() if name == "ends" else getattr(ours, name)
        )
        tolerances = (
            {"rtol": 0, "atol": LLF_ATOL} if name == "llf" else {"rtol": RTOL, "atol": 1e-4}
        )
        assert_allclose(np.ravel(got).astype(float), answer[name], err_msg=name, **tolerances)


def without_the_factor_of_ml(res):
    """Return the standard errors as mmrm and SAS have them."""
    return res.bse * np.sqrt(res.df_resid / res.nobs)


@pytest.mark.parametrize(
    ("section", "call", "code"),
    [pytest.param(s, row[0], row[-1], id=row[0]) for s, rows in TABLES.items() for row in rows],
)
def test_row(section, call, code):
    ours, answer = run(code, dict(names_of(section))), dict(ANSWERS[section][call])
    if call == "reml = FALSE":
        assert_allclose(without_the_factor_of_ml(ours), answer.pop("bse"), rtol=RTOL)
    assert_answer(ours, answer)


def covariance(options, names):
    """Return the V in the row that has these options of SAS."""
    (code,) = (code for _, own, code in TABLES["mmrm"] if own == options)
    return eval(re.sub(r".* V=(.*)\)\.fit\(\)", r"\1", code), names)


@needs_data
@pytest.mark.parametrize(
    ("options", "code"), [pytest.param(*row[1:], id=row[1]) for row in TABLES["mmrm"] if row[1]]
)
def test_sas_row(options, code):
    columns = {"FEV1": "y", "VISITN": "t", "USUBJID": "g", "ARMCD": "arm"}
    d = pd.read_csv(DATA / "trials" / "fev.csv").rename(columns=columns)
    listings = {
        f"TYPE={sas['type']}{' GROUP=arm' * bool(sas['group'])} METHOD={sas['method']} "
        f"DDFM={sas['ddfm'].upper()}": sas
        for sas in json.loads((DATA / "trials" / "sas.json").read_text())
    }
    sas = next(own for key, own in listings.items() if set(options.split()) <= set(key.split()))
    formula, name = (
        own.replace("FEV1", "y").replace("ARMCD", "arm")
        for own in (sas["formula"], sas["coefficient"])
    )
    # A row gives either the covariance or an option of `res`, and the listing decides the rest.
    names, is_adjusted = {**names_of("mmrm"), "d": d}, sas["ddfm"] == "kr(linear)"
    if options.startswith("TYPE"):
        V = covariance(options, names)
        V = Stratified(V, "arm") if sas["group"] and "GROUP" not in options else V
        ddf = "kenward-roger" if is_adjusted else "satterthwaite"
        res = glm_singular(formula, d, V=V).fit(reml=sas["method"] == "REML", ddf=ddf)
    else:
        names["res"] = glm_singular(formula, d, V=covariance(f"TYPE={sas['type']}", names)).fit()
        res = run(code, names)
    errors = res.bse if sas["method"] == "REML" else without_the_factor_of_ml(res)
    assert -2 * res.llf == pytest.approx(sas["deviance"], abs=1e-4)
    assert res.params[name] == pytest.approx(sas["estimate"], abs=2e-4)
    assert errors[name] == pytest.approx(sas["se"], rel=3e-4)
    # Satterthwaite's were printed as whole numbers.
    assert res.df_coef[name] == pytest.approx(sas["df"], abs=0.1 if is_adjusted else 0.5)


def remark(section, word):
    """Return the one recorded answer whose call has this word."""
    (answer,) = (own for call, own in ANSWERS[section].items() if word in call)
    return answer


def test_the_tests_and_the_scale_of_gls():
    model = names_of("nlme")["res"].model
    assert_allclose(model.fit(ddf="residual").pvalues, remark("nlme", "tTable")["values"], 1e-2)
    ml = model.fit(reml=False)
    assert_answer(ml.ssr / ml.nobs, remark("nlme", "sigma"))
    assert ml.scale == pytest.approx(ml.ssr / ml.df_resid)


def test_a_negative_coefficient_is_that_of_corar1_and_not_of_corcar1():
    res = glm_singular("alternating ~ x", TRIAL, V=ARMA(1, time="t", groups="g")).fit()
    assert_answer(res, remark("nlme", "alternating ~ x, d, corAR1"))
    assert res.V_params["ar1"] < -0.3
    assert remark("nlme", "alternating ~ x, d, corCAR1")["values"][0] >= 0


def test_nlme_closes_the_gaps_of_omitted_rows():
    closed, kept = (
        glm_singular("holed ~ x", data, V=ARMA(1, groups="g")).fit()
        for data in (TRIAL.dropna(), TRIAL)
    )
    assert_answer(closed, remark("nlme", "na.omit"))
    assert abs(kept.llf - closed.llf) > 0.1


def test_weights_are_a_product_in_gls_and_not_in_lme():
    def fit(V):
        return glm_singular("y ~ x", TRIAL, V=V).fit()

    assert_answer(fit(Variances("arm") * Exchangeable("g")), remark("nlme", "d, corCompSymm"))
    product = fit(Variances(power_of="v") * Grouped("g"))
    assert abs(product.llf - remark("nlme", "weights = varPower")["llf"][0]) > 0.01


@pytest.mark.parametrize(("word", "rtol"), [("summary(m, ddf", 0.03), ("complete", RTOL)])
def test_pbkrtest_is_near_and_on_balanced_data_equal(word, rtol):
    complete = TRIAL[TRIAL.groupby("g").t.transform("size") == 4]
    formula, data = ("y ~ t", complete) if word == "complete" else ("y ~ x", TRIAL)
    res = glm_singular(formula, data, V=Grouped("g")).fit(ddf="kenward-roger")
    assert_allclose(np.c_[res.bse, res.df_coef].ravel(), remark("lme4", word)["values"], rtol)
