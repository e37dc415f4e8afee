"""A changed design equals a fresh fit of the changed formula or data."""

import numpy as np
import pandas as pd
import pytest
from formula_cases import (
    SCOPE,
    assert_formula_spans,
    assert_is_fresh,
    assert_sources_hold,
    fit,
    sample,
)
from numpy.testing import assert_allclose, assert_array_equal

from sm_singular.formulas import Design

pytestmark = pytest.mark.usefixtures("engine")

CODINGS = ["g * x", "0 + g", "C(g, Sum)", "C(g, Poly)", "C(g, Treatment('c')):h"]


@pytest.mark.parametrize("terms", CODINGS)
@pytest.mark.parametrize("level", ["a", "cc", "e"])
def test_level_comes_and_goes(terms, level):
    data, new, formula = sample(), sample(2, 1).assign(g=level), f"y ~ {terms}"
    old, _ = fit(formula, data)
    grown, encoded = old.with_rows(new)
    assert_is_fresh(grown, formula, pd.concat([data, new], ignore_index=True))
    assert_array_equal(encoded.exog, grown.encode(new).exog)
    assert_sources_hold(grown, old, data)
    assert grown.formula == formula
    assert grown.without_rows(new.iloc[:1]).column_names == grown.column_names
    shrunk = grown.without_rows(new.iloc[:1]).without_rows(new.iloc[1:])
    assert_is_fresh(shrunk, formula, data)
    assert_sources_hold(shrunk, grown, data)


def test_sources_find_every_reusable_column():
    data = sample()
    old, _ = fit("y ~ g + x", data)
    assert old.sources(old) == [0, 1, 2, 3]
    assert old.with_rows(sample(1).assign(g="a"))[0].sources(old) == [0, None, 1, 2, 3]
    assert old.without(["Intercept"]).sources(old) == [None, 1, 2, 3]
    assert old.without_rows(data[data.g == "b"]).sources(old) == [0, 2, 3]
    replaced = old.without(["x"]).with_terms("x", data.assign(x=1.0), {})
    assert replaced.sources(old) == [0, 1, 2, None]


def test_level_of_a_missing_row_adds_nothing():
    old, _ = fit("y ~ g + x", sample())
    design, encoded = old.with_rows(sample(2).assign(g=["a", "b"], y=[np.nan, 1]))
    assert design.column_names == old.column_names
    assert encoded.missing.tolist() == [True, False]


def test_missing_rows_are_not_counted():
    data = sample()
    data.loc[[100, 101], ["g", "y"]] = [["e", np.nan], ["e", 1.0]]
    design, _ = fit("y ~ g", data)
    assert "g[T.e]" not in design.without_rows(data.loc[[101]]).column_names
    with pytest.raises(ValueError, match="More rows with g = 'e'"):
        design.without_rows(data.loc[[101, 101]])


@pytest.mark.parametrize(
    "term",
    [
        "C(g, levels=['b', 'c', 'd'])",
        "C(g, Treatment('c'))",
        "C(g, [[1, 0], [0, 2], [-1, 1]])",
        "category",
    ],
)
def test_declared_levels_stay(term):
    data = sample().assign(category=lambda frame: frame.g.astype("category"))
    design, _ = fit(f"y ~ {term}", data)
    assert design.without_rows(data[data.g == "c"]).column_names == design.column_names


def test_new_level_of_a_categorical():
    data = sample()
    design, _ = fit("y ~ size", data)
    plain = sample(1).assign(size="big")
    assert_is_fresh(
        design.with_rows(plain)[0], "y ~ size", pd.concat([data, plain], ignore_index=True)
    )
    wider = plain.assign(size=pd.Categorical(["big"], ["lo", "mid", "hi", "unused", "big"]))
    assert design.with_rows(wider)[0].column_names == [*design.column_names, "size[T.big]"]


def test_new_integer_level_that_arrives_as_float():
    design, _ = fit("y ~ C(year)", sample())
    grown, _ = design.with_rows({"y": [1, 2], "year": [2004, np.nan]})
    assert grown.column_names[-1] == "C(year)[T.2004]"


@pytest.mark.parametrize(
    ("term", "change", "message"),
    [
        ("C(year)", {"year": "2001"}, "text where the design had numbers"),
        ("g", {"g": 1}, "numbers where the design had text"),
        ("C(g, levels=['b', 'c', 'd'])", {"g": "e"}, "unseen level 'e'"),
        ("C(g, [[1, 0], [0, 2], [-1, 1]])", {"g": "e"}, "contrast.*does not fit"),
    ],
)
def test_levels_that_cannot_join(term, change, message):
    design, _ = fit(f"y ~ {term}", sample())
    with pytest.raises(ValueError, match=message):
        design.with_rows(sample(1).assign(**change))


def test_transforms_keep_their_state():
    data, new = sample(), sample(5, 1)
    design, encoded = fit("y ~ center(x)", data)[0].with_rows(new)
    assert_allclose(encoded.exog[:, 1], new.x - data.x.mean())
    design = design.with_terms("center(x):z", pd.concat([data, new]), {})
    assert_allclose(design.encode(new).exog[:, 2], (new.x - data.x.mean()) * new.z)


@pytest.mark.parametrize(
    "term",
    ["I(x - x.mean())", "I(z / z.max())", "np.cumsum(x)", "I(x > x.median())", "pd.qcut(x, 3)"],
)
def test_rows_cannot_join_a_factor_that_depends_on_other_rows(term):
    design, _ = fit(f"y ~ {term}", sample())
    assert design.row_dependent == [term]
    with pytest.raises(ValueError, match="depends on the other rows"):
        design.with_rows(sample(1))


@pytest.mark.parametrize(
    ("start", "terms"),
    [
        ("x", "z + C(year)"),
        ("x + g", "x:z + g:x"),
        ("0 + g + x", "1"),
        ("0 + x", "g"),
        ("g:h + x:g", "h + x"),
        ("1", "bs(z, df=4) + flag"),
    ],
)
def test_terms_come_and_go(start, terms):
    data = sample()
    old, _ = fit(f"y ~ {start}", data)
    grown = old.with_terms(terms, data, SCOPE)
    assert_is_fresh(grown, f"y ~ {start} + {terms}", data)
    assert_is_fresh(grown, grown.formula, data)
    assert_sources_hold(grown, old, data)
    assert_is_fresh(grown.without([terms]), f"y ~ {start}", data)


def test_only_new_factors_are_evaluated():
    design, _ = fit("y ~ x + g", sample())
    assert design.with_terms("x:z", sample()[["z"]], {}).column_names[-1] == "x:z"


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("g : x", "'g:x' is already in the model"),
        ("1", "'Intercept' is already in the model"),
        ("z", "'z' is missing.*row 103"),
        ("h - x", "removes a term"),
        ("h - 1", "removes a term"),
        ("y ~ h", "without a response"),
        ("", "Expected formula terms"),
    ],
)
def test_bad_terms(terms, message):
    data = sample()
    data.loc[103, "z"] = np.nan
    with pytest.raises(ValueError, match=message):
        fit("y ~ x * g", data)[0].with_terms(terms, data, {})


def test_columns_of_any_name():
    names = ["a b", "it's", "a:b", "class", "2", "x`y", "flag", "np.exp(x)", "Intercept"]
    rng = np.random.default_rng(0)
    data = sample().assign(**{name: rng.normal(size=48) for name in names if name != "flag"})
    design = fit("y ~ np.exp(x)", data)[0].with_columns(names, data)
    assert design.column_names[2:] == [*names[:-2], "Q('np.exp(x)')", "Q('Intercept')"]
    assert_array_equal(design.encode(data).exog[:, 2:], data[names].astype(float))
    assert list(design.spec.column_names) == design.column_names
    plain = design.without(["x`y"])
    assert_array_equal(fit(plain.formula, data)[1].exog, plain.encode(data).exog)
    assert "a:b" not in design.without(["a:b"]).column_names
    with pytest.raises(ValueError, match="already in the model"):
        design.with_columns(["a b"], data)
    with pytest.raises(ValueError, match="'g' must hold real numbers"):
        design.with_columns(["g"], data)


@pytest.mark.parametrize(
    ("which", "formula"),
    [
        (["g : x"], "x + g + I(z ** 2)"),
        (["I(z**2)", "x"], "g + x:g"),
        (["Intercept"], "x * g + I(z ** 2) - 1"),
        (["Intercept + x + g"], "x:g + I(z ** 2) - 1"),
        (["1", "g", 1], "x + x:g + I(z ** 2) - 1"),
    ],
)
def test_dropping_terms_recodes(which, formula):
    design = fit("y ~ x * g + I(z ** 2)", sample())[0].without(which)
    assert_is_fresh(design, f"y ~ {formula}", sample())
    assert_is_fresh(design, design.formula, sample())


@pytest.mark.parametrize(
    "terms",
    [
        "g * h + x",
        "x * C(g, Sum)",
        "bs(x, df=4) + g:z",
        "flag + C(when) + pd.cut(z, [1, 1.3, 1.6, 2])",
    ],
)
def test_dropping_a_column_leaves_the_others(terms):
    data = sample().assign(when=lambda frame: pd.to_datetime(frame.year.astype(str)))
    old, encoded = fit(f"y ~ {terms}", data)
    for position in range(len(old.column_names)):
        design = old.without([position])
        assert_array_equal(design.encode(data).exog, np.delete(encoded.exog, position, axis=1))
        assert design.sources(old) == [j for j in range(encoded.exog.shape[1]) if j != position]
        assert_formula_spans(design, data)


def test_dropped_column_stays_dropped():
    data = sample()
    design, encoded = fit("y ~ g + h", data, drop_cols=["g[T.c]"])
    assert encoded.exog.shape == (48, 3)
    assert design.formula == "y ~ I(1.0 * (g == 'd')) + h"
    assert design.without(["Intercept"]).column_names == ["g[T.d]", "h[u]", "h[v]"]
    # The levels b and c were merged, and no change of reference may undo that.
    grown, _ = design.with_rows(sample(1).assign(g="a"))
    assert grown.column_names == ["Intercept", "g[T.d]", "g[T.a]", "h[T.v]"]
    other = fit("y ~ g", data, drop_cols=["g[T.d]"])[0].without_rows(data[data.g == "b"])
    assert other.column_names == ["Intercept", "g[T.c]"]
    summed = fit("y ~ C(g, Sum)", data)[0].without([1])
    with pytest.raises(ValueError, match="would change what the columns"):
        summed.with_rows(sample(1).assign(g="a"))


def test_dropping_everything():
    design = fit("y ~ x + g", sample())[0].without(["1 + x + g"])
    assert design.formula == "y ~ 0"
    assert design.encode(sample()).exog.shape == (48, 0)
    assert design.variables == {"y"}
    assert_is_fresh(design.with_terms("g", sample(), {}), "y ~ 0 + g", sample())


@pytest.mark.parametrize(
    ("which", "message"),
    [("yaer", "Did you mean 'year'"), ("g[T.e]", r"Did you mean 'g\[T"), (9, "position 9")],
)
def test_unknown_names(which, message):
    with pytest.raises(ValueError, match=message):
        fit("y ~ year + g", sample())[0].without([which])


POOL = ["1", "x", "z", "g", "h", "C(year, Helmert)", "g:h", "x:g", "x:z", "z:h:g", "flag"]


@pytest.mark.parametrize("seed", range(2))
def test_random_chains(seed):
    rng = np.random.default_rng(seed)
    data = sample(60, seed)
    design, _ = fit("y ~ x + g", data)
    columns_may_go = seed % 2
    for step in range(12):
        old, common = design, data
        action = rng.integers(5 + columns_may_go)
        if action == 0:
            new = sample(3, step).assign(g=rng.choice(list("abcde"), 3))
            design, data = design.with_rows(new)[0], pd.concat([data, new], ignore_index=True)
        elif action == 1 and data.g.nunique() > 2:
            leaving = data.g == rng.choice(data.g.unique())
            design, data = design.without_rows(data[leaving]), data[~leaving]
            common = data
        elif action in (2, 3):
            absent = [t for t in POOL if ("Intercept" if t == "1" else t) not in design.terms]
            design = design.with_terms(str(rng.choice(absent)), data, {})
        elif action == 4 and len(design.terms) > 2:
            design = design.without([str(rng.choice(list(design.terms)))])
        elif action == 5 and len(design.column_names) > 2:
            design = design.without([rng.integers(len(design.column_names))])
        if step % 3 == 0:
            design = Design.from_state(design.to_state())
        assert_sources_hold(design, old, common)
        if columns_may_go:
            assert_formula_spans(design, data)
        else:
            assert_is_fresh(design, design.formula, data)


@pytest.mark.parametrize("other", [0.5, "text"])
def test_new_rows_of_many_plain_columns(other):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((12, 8)), columns=list("abcdefgy"))
    data = data.assign(b=np.arange(12), c=data.c.astype(np.float32), d=data.d.astype("Float64"))
    data = data.assign(unused=other).iloc[:, ::-1]
    new = data.iloc[9:].assign(e=[1.0, np.nan, 2.0])
    new = new.astype({"d": float}) if other == 0.5 else new
    design = fit("y ~ a + b + c + d + e + f + g + a:b", data.iloc[:9])[0]
    encoded = design.with_rows(new)[1]
    expected = np.column_stack([np.ones(3), new[list("abcdefg")].astype(float), new.a * new.b])
    assert encoded.missing.tolist() == [False, True, False]
    np.testing.assert_array_equal(encoded.exog[::2], expected[::2])
    np.testing.assert_array_equal(encoded.endog[::2], new.y.iloc[::2])
