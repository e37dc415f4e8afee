"""The undocumented parts of patsy and formulaic that we use agree with the public ones."""

import itertools

import patsy
import pytest
from formula_cases import assert_is_fresh, fit, sample

from sm_singular import MatrixTooLargeError, options
from sm_singular.formulas.engines import current_engine

pytestmark = pytest.mark.usefixtures("engine")


@pytest.mark.parametrize(
    "terms", list(itertools.combinations(["0", "g", "g:h", "x:g", "x:g:h"], 3))
)
def test_terms_are_coded_as_by_the_public_builder(terms):
    formula = f"y ~ {' + '.join(terms)}"
    assert_is_fresh(fit(formula, sample())[0], formula, sample())


def test_function_may_return_patsys_own_factor():
    design, _ = fit(
        "y ~ backwards(g)", sample(), backwards=lambda g: patsy.builtins.C(g, levels="dcb")
    )
    assert design.column_names[1:] == ["backwards(g)[T.c]", "backwards(g)[T.b]"]


@pytest.mark.parametrize(
    "terms", ["(a + b + c + d) ** 3", "a * b * c * a", "(a + b) / (c + d) + (a + b):(a + e)"]
)
def test_terms_are_counted_as_the_engine_counts_them(terms, monkeypatch):
    count = len(current_engine().parse_terms(terms))
    # The intercept, or its removal, counts as one more.
    monkeypatch.setattr(options, "max_memory", 40 * (count + 1) ** 2)
    current_engine().parse_terms(terms)
    monkeypatch.setattr(options, "max_memory", 40 * (count - 1) ** 2)
    with pytest.raises(MatrixTooLargeError):
        current_engine().parse_terms(terms)
