"""A learned design equals statsmodels', and encodes new rows."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula
from formula_cases import HAS_FORMULAIC, assert_is_fresh, fit, fresh, sample
from numpy.testing import assert_allclose, assert_array_equal

pytestmark = pytest.mark.usefixtures("engine")

FORMULAS = [
    "y ~ 1",
    "y ~ x + z - 1",
    "np.log(z) ~ x * g + h",
    "y ~ z:x + g:x + h + x",
    "y ~ g:h",
    "y ~ 0 + g * h + x:g",
    "y ~ g:h:C(year) + x:g:h",
    "y ~ (x + g + h) ** 2",
    "y ~ g / x",
    "y ~ C(year) + C(g, Sum) * x",
    "y ~ C(year, Poly) + C(g, Helmert) + C(h, Diff)",
    "y ~ C(g, Treatment('c')) + C(h, levels=['v', 'u', 'w'])",
    "y ~ C(g, [[1, 0], [0, 2], [-1, 1]])",
    "y ~ flag * x + I(z > 1.5) + C(flag):z",
    "y ~ size + x",
    "y ~ center(x) * g + standardize(z) + I(center(x) ** 2)",
    "y ~ bs(x, df=4):h + cr(z, df=3)",
    "y ~ bs(x, df=4, include_intercept=True)",
    "y ~ Q('a b') + I(x * Q('a b')) + C(year // 2)",
    "y ~ np.vander(x, 3) + np.vander(z, 1) + pd.cut(z, [0, 1.5, 3])",
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_design_equals_statsmodels(formula):
    data = sample()
    design, encoded = fit(formula, data)
    assert_is_fresh(design, formula, data)
    assert_array_equal(encoded.exog, design.encode(data).exog)
    assert_allclose(design.encode(data.iloc[[5]]).exog, encoded.exog[[5]], atol=1e-14)
    assert_array_equal(design.encode(data, columns=[0]).exog, encoded.exog[:, :1])
    assert design.formula == formula
    assert design.row_dependent == []
    assert list(design.spec.column_names) == design.column_names


def test_syntax_of_one_engine(engine):
    formula = {
        "patsy": "y ~ te(cr(x, df=3), cc(z, df=3)) + C(g, Sum(omit='b'))",
        "formulaic": "y ~ x:g + poly(z, 2) + log(z) + I(`a b` ** 2) + C(h, contr.SAS)",
    }[engine]
    assert_is_fresh(fit(formula, sample())[0], formula, sample())


def test_backticks_and_braces(engine):
    if engine == "patsy":
        pytest.skip("this is formulaic's syntax")
    data = sample()
    design = fit("y ~ `a b` + {x + 1} + z", data)[0].without(["z"])
    assert design.column_names == ["Intercept", "a b", "x + 1"]
    assert design.formula == "y ~ `a b` + {x + 1}"
    assert_array_equal(design.encode(data).exog[:, 1:].T, [data["a b"], data.x + 1])


@pytest.mark.parametrize("ordering", ["degree", "sort", "none"])
def test_other_orderings(ordering, monkeypatch):
    if not HAS_FORMULAIC:
        pytest.skip("statsmodels 0.14 has one ordering")
    monkeypatch.setattr(statsmodels.formula.options, "ordering", ordering)
    formula = "y ~ z:g + x + h + h:g"
    assert_is_fresh(fit(formula, sample())[0], formula, sample())


def test_attributes():
    design, _ = fit("y ~ center(x) * g + Q('a b')", sample())
    assert design.terms == {
        "Intercept": [0],
        "g": [1, 2],
        "center(x)": [3],
        "center(x):g": [4, 5],
        "Q('a b')": [6],
    }
    assert design.factors["center(x):g"] == {"center(x)", "g"}
    assert design.factors["Intercept"] == frozenset()
    assert design.variables == {"y", "x", "g", "a b"}
    assert design.levels


@pytest.mark.parametrize(
    "index", [None, [7] * 48, pd.MultiIndex.from_product([range(6), range(8)])]
)
def test_missing_rows_are_flagged_and_kept(index):
    data = sample()
    data.loc[101, "y"] = data.loc[103, "x"] = np.nan
    data.loc[104, "g"] = None
    data.loc[101, "g"] = "only where y is missing"
    assert_is_fresh(fit("y ~ g * np.exp(x)", data)[0], "y ~ g * np.exp(x)", data.dropna())
    design, encoded = fit("y ~ g * np.exp(x)", data if index is None else data.set_axis(index))
    assert np.flatnonzero(encoded.missing).tolist() == [1, 3, 4]
    assert np.isnan(encoded.exog[encoded.missing]).all()
    assert np.isnan(encoded.endog[encoded.missing]).all()
    assert_array_equal(encoded.exog, design.encode(data, response=True).exog)


def test_transforms_learn_around_missing_values():
    data = sample()
    data.loc[102, "x"] = np.nan
    formula = "y ~ center(x) + bs(x, df=4)"
    design, encoded = fit(formula, data)
    assert np.flatnonzero(encoded.missing).tolist() == [2]
    assert_allclose(encoded.exog[~encoded.missing], fresh(formula, data.drop(102)).exog, atol=1e-14)
    assert design.encode(data.loc[[102]]).missing.all()


def test_infinity_passes_through():
    _, encoded = fit("y ~ x * h", sample().assign(x=np.inf))
    assert np.isinf(encoded.exog[:, 2]).all()
    assert not encoded.missing.any()


@pytest.mark.parametrize(
    "dtype", ["int8", "uint8", "float32", "Int8", "Float32", "int8[pyarrow]", object]
)
def test_numbers_are_computed_in_float64(dtype):
    data = sample(8).assign(x=np.arange(100.0, 108), y=np.arange(8.0))
    formula = "y ~ x + I(x ** 5) + I(-x)"
    typed = data.astype({"x": int, "y": int}).astype({"x": dtype, "y": dtype})
    design, encoded = fit(formula, typed)
    assert_is_fresh(design, formula, data)
    assert_array_equal(encoded.exog, fresh(formula, data).exog)
    assert encoded.endog.dtype == float


@pytest.mark.parametrize("dtype", ["Int64", "int64[pyarrow]", object])
def test_integer_levels_keep_their_names_beside_missing_values(dtype):
    data = sample(4).assign(year=pd.array([2000, None, 2001, 2001], dtype))
    design, encoded = fit("y ~ C(year) + year + I(year / 2)", data)
    assert design.column_names == ["Intercept", "C(year)[T.2001]", "year", "I(year / 2)"]
    assert encoded.missing.tolist() == [False, True, False, False]


@pytest.mark.parametrize("dtype", ["string", "string[pyarrow]", "category", object])
def test_text_dtypes(dtype):
    data = sample()
    data.loc[100, "g"] = None
    formula = "y ~ g + I(1.0 * (g == 'c')):x"
    _, encoded = fit(formula, data.astype({"g": dtype}))
    assert_array_equal(encoded.exog[1:], fresh(formula, data).exog)


@pytest.mark.parametrize("dtype", ["boolean", "bool[pyarrow]", object])
def test_booleans_with_missing_values(dtype):
    data = sample(4).assign(flag=pd.array([True, None, False, True], dtype))
    assert_array_equal(fit("flag ~ x", data)[1].endog, [1, np.nan, 0, 1])
    assert_array_equal(fit("y ~ flag", data)[1].exog[:, 1], [1, np.nan, 0, 1])
    assert_array_equal(fit("y ~ I(~flag)", data)[1].exog[:, 1], [0, np.nan, 1, 0])


def test_code_that_needs_integers_or_arrays():
    data = sample()
    _, encoded = fit("y ~ 0 + I(year & 1) + I(x.reshape(-1, 1))", data)
    assert_array_equal(encoded.exog, np.column_stack([data.year % 2, data.x]))


def test_categories_keep_their_order_in_new_text():
    data = sample()
    data["size"] = data["size"].cat.as_ordered()
    design, _ = fit("y ~ 0 + I(1.0 * (size > 'lo'))", data)
    assert design.encode({"size": ["hi", "lo"]}).exog.tolist() == [[1], [0]]


def test_columns_do_not_hide_functions():
    data = sample().rename(columns={"x": "C", "z": "I"})
    _, encoded = fit("y ~ C(year) + I(C * I)", data, center=3)
    assert_array_equal(encoded.exog[:, -1], data.C * data.I)


@pytest.mark.parametrize(
    ("formula", "column", "message"),
    [
        ("v ~ x", ["a", "b", "a"], r"'v' must hold real numbers.*text.*rows 100, 101, 102"),
        ("y + v ~ x", [1, 2, 3], "several responses"),
        ("np.vander(v, 2) ~ x", [1, 2, 3], "several responses"),
        ("C(v) ~ x", [1, 2, 3], "must be numeric"),
        ("x + v", [1, 2, 3], "no response"),
        ("y ~ v", [1, 2j, 3], "complex numbers.*row 101"),
        ("y ~ v", ["1", "1,5", "2"], r"'v' holds numbers written as text.*row 101.*C\(v\)"),
        ("y ~ v", ["2.5", "3.5", "n/a"], "numbers written as text"),
        ("y ~ v", [1.0, "n/a", 2], "mixes numbers with text.*row 101"),
        ("y ~ np.log(v)", ["1", "2", "3"], "'v' holds text"),
        ("y ~ yeer", [1, 2, 3], "'yeer'.*Did you mean 'year'"),
        ("y ~ (x", [1, 2, 3], "cannot be read"),
        ("y ~ I(np.ones(2))", [1, 2, 3], "each of the 3 rows"),
        ("y ~ C(v, levels=[1, 2])", [1, 2, 3], "unseen level 3 in row 102"),
    ],
)
def test_bad_input(formula, column, message):
    with pytest.raises(ValueError, match=message):
        fit(formula, sample(3).assign(v=column))


@pytest.mark.parametrize(
    ("term", "column"),
    [("v", ["1", "2", "3"]), ("C(v)", ["1,5", "2", "3"]), ("v", ["a", "b", "2.5"])],
)
def test_codes_are_factors(term, column):
    data = sample(3).assign(v=column)
    assert_is_fresh(fit(f"y ~ {term}", data)[0], f"y ~ {term}", data)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"g": "e"}, "'g' has the unseen level 'e' in row 0"),
        ({"x": "1,5"}, "'x' must hold real numbers"),
        ({"z": "2"}, "'z' must hold real numbers"),
        ({"year": "2001"}, "text where the design had numbers"),
    ],
)
def test_bad_new_data(change, message):
    design, _ = fit("y ~ x + g + I(z * 2) + C(year)", sample())
    row = {"x": 1, "g": "c", "z": 2, "year": 2001.0}
    assert design.encode(row).exog.tolist() == [[1, 1, 0, 1, 0, 0, 1, 4]]
    with pytest.raises(ValueError, match=message):
        design.encode({**row, **change})


def test_only_the_columns_asked_for_are_evaluated():
    design, encoded = fit("y ~ g * x + z", sample())
    partial = sample()[["x", "g"]]
    assert_array_equal(design.encode(partial, columns=[5, 1, 2]).exog, encoded.exog[:, [5, 1, 2]])
    assert design.encode(partial.iloc[:0], columns=[1, 3]).exog.shape == (0, 2)
    with pytest.raises(ValueError, match="no column 'z'"):
        design.encode(partial)


def test_design_ignores_a_later_change_of_engine(engine, monkeypatch):
    design, _ = fit("y ~ x", sample())
    expected = fresh("y ~ x + flag", sample()).exog_names
    if HAS_FORMULAIC:
        other = "patsy" if engine == "formulaic" else "formulaic"
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", other)
    assert design.with_terms("flag", sample(), {}).column_names == expected


def results_with_spec(design, data):
    encoded = design.encode(data, response=True)
    model = sm.OLS(encoded.endog, pd.DataFrame(encoded.exog, columns=design.column_names))
    model.data.design_info = model.data.model_spec = design.spec
    return model.fit()


def test_statsmodels_reads_the_spec():
    formula = "y ~ g * x + C(year, Sum)"
    ours = results_with_spec(fit(formula, sample())[0], sample())
    theirs = fresh(formula, sample()).fit()
    for table in (
        lambda res: sm.stats.anova_lm(res, typ=2),
        lambda res: sm.stats.anova_lm(res, typ=1),
        lambda res: res.wald_test_terms(scalar=True).table,
        lambda res: res.t_test_pairwise("C(year, Sum)").result_frame,
    ):
        pd.testing.assert_frame_equal(table(ours), table(theirs))


def test_spec_follows_dropped_columns(engine):
    data = sample()
    design, encoded = fit("y ~ g + bs(x, df=4) + h:z", data, drop_cols=["g[T.c]"])
    design = design.without([2, -1])
    results = results_with_spec(design, data)
    table = sm.stats.anova_lm(results, typ=3)
    assert table.df[["g", "bs(x, df=4)", "h:z"]].tolist() == [1, 3, 1]
    # The merged levels differ with a p-value of 1, which the correction takes a logarithm of.
    with np.errstate(divide="ignore"):
        pairs = results.t_test_pairwise("g").result_frame.coef
    assert_allclose(pairs, np.array([0, 1, 1]) * results.params["g[T.d]"])
    if engine == "patsy":
        rebuilt = patsy.dmatrix(design.spec, data)
        assert_array_equal(rebuilt, np.delete(encoded.exog, [2, -1], axis=1))


def test_a_nested_transform_learns_nothing_from_missing_rows(engine):
    data = sample().astype({"flag": object})
    data.loc[[103, 110], "x"], data.loc[[104, 105], "flag"] = np.nan, None
    formula = "y ~ 0 + center(center(x) ** 2) + center(flag * 1.0)"
    encoded = fit(formula, data)[1]
    squares, flag = (data.x - data.x.mean()) ** 2, data.flag.astype(float)
    wanted = np.column_stack([squares - squares.mean(), flag - flag.mean()])
    assert_allclose(encoded.exog[~encoded.missing], wanted[~encoded.missing], atol=1e-14)
