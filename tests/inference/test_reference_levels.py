"""Tests of terms warn just where another reference level would change them."""

import re
import warnings

import numpy as np
import pytest
import statsmodels.formula
from inference_cases import frame
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from sm_singular import SingularSUR, anova_lm, glm_singular

DATA = frame(120).assign(c=np.random.default_rng(1).choice(list("klm"), 120))


@pytest.fixture(params=["patsy", "formulaic"], autouse=True)
def engine(request, monkeypatch):
    if hasattr(statsmodels.formula, "options"):
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", request.param)
    elif request.param == "formulaic":
        pytest.skip("statsmodels 0.14 has no formulaic engine")


def table_and_warnings(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), [str(each.message) for each in caught]


@pytest.mark.parametrize(
    "terms",
    [
        "a + b + x",
        "x * z",
        "a * b",
        "a * x",
        "a * b * x",
        "a / b",
        "a / x",
        "a:b",
        "a + a:b:x",
        "0 + a + b",
        "0 + a * x",
        "x:a + x:b",
        "C(a, Sum) * b",
        "C(a, Sum) * C(b, Sum) * c",
        "C(a, Sum) * C(b, Helmert) * C(c, Poly) * x",
        "C(a, Diff) * x + b",
        "C(a) * x",
    ],
)
def test_the_warning_names_the_terms_that_change(terms):
    def table(data):
        return anova_lm(glm_singular(f"y ~ {terms}", data, V="v").fit(), typ=3)

    first, messages = table_and_warnings(lambda: table(DATA))
    changed, factors = set(), set()
    for factor in "abc":
        renamed = DATA[factor].replace(DATA[factor].max(), "A")
        other = table_and_warnings(lambda: table(DATA.assign(**{factor: renamed})))[0]  # noqa: B023
        moved = set(first.index[~np.isclose(first.sum_sq, other.sum_sq)]) - {"Intercept"}
        changed, factors = changed | moved, factors | ({factor} if moved else set())
    assert len(messages) == bool(changed)
    for message in messages:
        named, culprits = (re.findall("'(.*?)'", part) for part in message.split("hold only"))
        assert set(named) == changed
        assert {code.removeprefix("C(")[0] for code in culprits} == factors
    res = glm_singular(f"y ~ {terms}", DATA, V="v").fit()
    assert table_and_warnings(res.wald_test_terms)[1] == messages
    anova_lm(res, typ=1)
    anova_lm(res, typ=2)


def test_terms_that_are_not_shown_get_no_warning():
    glm_singular("y ~ a:x + x", DATA).fit().wald_test_terms(skip_single=True)


def test_absorbed_models_and_systems_warn_too():
    with pytest.warns(InvalidTestWarning, match=r"tests of 'x' .* level of 'a'.*C\(name, Sum\)"):
        anova_lm(glm_singular("y ~ a * x", DATA, absorb="g").fit(), typ=3)
    res = SingularSUR.from_formula({"one": "y ~ a * x", "two": "z ~ a + x"}, DATA).fit()
    with pytest.warns(InvalidTestWarning, match="tests of 'one_x' hold"):
        anova_lm(res, typ=3)
