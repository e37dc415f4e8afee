"""The bars of lme4 and fixest are explained, and the cure that is offered fits the meant model."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sm_singular import Components, Grouped, SingularSUR, fit_chunks, glm_singular

pytestmark = pytest.mark.usefixtures("engine")

ROW = np.arange(60)
DATA = pd.DataFrame({"x": np.cos(ROW**2), "g": ROW // 6, "h": ROW % 4, "k": ROW % 3})
DATA = DATA.assign(y=np.sin(ROW**3) + np.sin(DATA.g), name=DATA.g.map("n{}".format))
DATA = DATA.assign(a=DATA.h > 1, b=DATA.k > 1, **{"a|b": np.sin(ROW)})


def said(call):
    """Return the one error or warning of a call."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            call()
        except ValueError as error:
            return str(error)
    (warning,) = caught
    return str(warning.message)


@pytest.mark.parametrize(
    ("terms", "cure"),
    [
        ("x + (1 | g)", "V=Grouped('g')."),
        ("x+(1|name)", "V=Grouped('name')."),
        ("(1 + x | g) + x", "V=Grouped('g', '1 + x')."),
        ("x + (0 + h | g)", "V=Grouped('g', '0 + h')."),
        ("x + (np.sin(x) | g:h)", "V=Grouped(['g', 'h'], 'np.sin(x)')."),
        ("x + (1 | g) + (1 | h)", "V=Components(Grouped('g'), Grouped('h'))."),
        ("x + (1 | g/h)", "V=Components(Grouped('g'), Grouped(['g', 'h']))."),
        ("x + (x || g)", "V=Components(Grouped('g'), Grouped('g', '0 + x'))."),
        ("x + (-1 + x || g)", "V=Grouped('g', '0 + x')."),
        ("x | g[x]", "absorb='g'."),
        ("x | g", "absorb='g'."),
        ("x + h | g", "absorb='g'."),
        ("x | name + h", "absorb=['name', 'h']."),
        ("x | g + h^k", "absorb=['g', ['h', 'k']]."),
        ("I(x**2) | h^k", "absorb=[['h', 'k']]."),
        ("1 | g | x ~ h", "absorb='g'."),
    ],
)
def test_the_cure_is_named_once_and_works(terms, cure):
    text = said(lambda: glm_singular(f"y ~ {terms}", DATA))
    assert text.count(cure) == 1
    options = eval(f"dict({cure[:-1]})", {"Grouped": Grouped, "Components": Components})
    assert glm_singular("y ~ x", DATA, **options).nobs == 60


@pytest.mark.parametrize("group", ["g", "name"])
@pytest.mark.parametrize(
    "call",
    [
        lambda g: fit_chunks(f"y ~ x + (1 | {g})", [DATA[:30], DATA[30:]]),
        lambda g: glm_singular("y ~ x", DATA).fit().add_regressors(f"(1 | {g})"),
        lambda g: glm_singular("y ~ x", DATA).fit().add1(f"(1 | {g})"),
        lambda g: SingularSUR.from_formula({"one": f"y ~ (1 | {g})", "two": "x ~ h"}, DATA),
    ],
)
def test_wherever_a_formula_is_read(call, group):
    assert f"Grouped({group!r})" in said(lambda: call(group))


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("I(1.0 * (a | b))", DATA.a | DATA.b),
        ("np.where((h > 1) | (k > 1), 1, 0)", DATA.a | DATA.b),
        ("Q('a|b')", DATA["a|b"]),
        ("I(1.0 * name.str.contains('n1|n2'))", DATA.g.isin([1, 2])),
    ],
)
def test_an_or_in_python_code_is_meant(term, column):
    expected = glm_singular("y ~ z", DATA.assign(z=1.0 * column)).fit()
    assert_allclose(glm_singular(f"y ~ {term}", DATA).fit().params, expected.params)


def test_the_or_is_offered():
    assert re.search(r"write I\(a \| b\)", said(lambda: glm_singular("y ~ a | b", DATA)))


@pytest.mark.parametrize(
    ("terms", "part"), [("1 | x ~ h", "Instruments"), ("x | 0 | 0 | g", "cov_type='cluster'")]
)
def test_parts_that_are_no_fixed_effects(terms, part):
    text = said(lambda: glm_singular(f"y ~ {terms}", DATA))
    assert part in text
    assert "absorb=" not in text
