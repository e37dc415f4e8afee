"""A fit in chunks equals the fit in memory, however the rows are cut and typed."""

import itertools
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from chunk_cases import (
    assert_same_fit,
    cut,
    in_chunks,
    in_memory,
    survey,
    through_csv,
    uses_formulaic,
)
from crossings import in_turn
from numpy.testing import assert_allclose

from sm_singular import InvalidCovarianceError, RowsUnavailableError, fit_chunks

FORMULAS = [
    "y ~ x + z",
    "y ~ 0 + x + z",
    "y ~ x + I(2 * x) + z",
    "y ~ x + g",
    "y ~ 0 + g:h + x",
    "y ~ g * h + x:g + x:z:h",
    "y ~ C(year) * flag + z",
    "y ~ x + C(g, Treatment('a')):h",
    "y ~ x * C(g, Sum) + C(year, Poly)",
    "y ~ C(g, Helmert) * C(h, Diff)",
    "y ~ x + C(g, levels=['d', 'unused', 'c', 'b', 'a'])",
    "np.log(z) ~ I(x ** 2) + C(year // 2) + I(g == 'a') + pd.cut(x, [-9, 0, 1, 9])",
]


@pytest.mark.parametrize(("formula", "size"), in_turn(FORMULAS, [40, 13]))
def test_formulas(formula, size):
    data = survey()
    chunks = [data[:0], *cut(data, size), pd.DataFrame()]
    assert_same_fit(in_chunks(formula, iter(chunks), V="v"), in_memory(formula, data, V="v"))


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ x + g", "y ~ np.log(z) + C(year):x"])
def test_one_row_at_a_time(formula):
    data = survey().drop(3)[64:]
    assert_same_fit(in_chunks(formula, cut(data, 1), V="v"), in_memory(formula, data, V="v"))


def test_against_wls():
    data = survey().query("0 < v < 9")
    ours = in_chunks("y ~ x * g", cut(data, 11), weights="v")
    data = data.dropna()
    peer = smf.wls("y ~ x * g", data, weights=data.v).fit()
    for name in ("params", "bse", "pvalues", "rsquared", "llf", "fvalue"):
        assert_allclose(getattr(ours, name), getattr(peer, name), rtol=1e-9)


@pytest.mark.parametrize(
    "options",
    [{}, {"V": 2.5}, {"sigma": "v"}, {"weights": "z"}, {"hasconst": False}, {"drop_cols": ["x"]}],
)
def test_options_of_the_model(options):
    data = survey()
    got = in_chunks("y ~ x + g", cut(data, 20), **options)
    assert_same_fit(got, in_memory("y ~ x + g", data, **options))


@pytest.mark.parametrize(
    "options",
    [
        {"method": "uls", "U": 2.0},
        {"cov_type": "fixed scale", "cov_kwds": {"scale": 3.0}},
        {"use_t": False},
    ],
)
def test_options_of_the_fit(options):
    data = survey()
    got = in_chunks("y ~ x + z + g", cut(data, 20), V="v", constraints="x = z", **options)
    wanted = smf.glm_singular("y ~ x + z + g", data, V="v").fit_constrained("x = z", **options)
    assert_same_fit(got, wanted)
    assert_allclose(got.conf_int(), wanted.conf_int())
    assert got.method == wanted.method


def test_what_the_results_serve():
    data = survey()
    got, wanted = in_chunks("y ~ x + g", cut(data, 20), V="v"), in_memory("y ~ x + g", data, V="v")
    assert_allclose(got.predict(data), wanted.predict(data))
    assert got.f_test("x = 1").pvalue == pytest.approx(wanted.f_test("x = 1").pvalue)
    assert str(got.summary().tables[1]) == str(wanted.summary().tables[1])
    for needs_rows in (lambda: got.resid, lambda: got.drop_obs([1]), lambda: got.ipm.C1):
        with pytest.raises(RowsUnavailableError, match="fitted in chunks"):
            needs_rows()


def test_variances_far_apart():
    data = survey()
    data["v"] *= 10.0 ** np.random.default_rng(1).choice([-20, 0, 0, 0, 0, 0, 0, 0, 6], len(data))
    formula = "y ~ x * C(g, Sum) + h * z + C(year)"
    assert_same_fit(in_chunks(formula, cut(data, 9), V="v"), in_memory(formula, data, V="v"))


@pytest.mark.parametrize(
    ("formula", "column", "rows"),
    [
        ("y ~ x + C(year)", "year", [60]),
        ("y ~ x + C(year // 2)", "year", range(10)),
        ("y ~ x + year", "year", range(20, 30)),
        ("y ~ x + g", "g", range(10)),
        ("y ~ x + g.str.upper()", "g", range(10, 20)),
        ("y ~ x + h.fillna('none')", "h", range(10)),
        ("y ~ x + flag", "flag", [*range(10), 33]),
        ("y ~ x + C(year)", "y", range(21)),
    ],
)
def test_gaps_change_the_type_of_a_chunk(formula, column, rows):
    data = survey().astype({"year": "Int64", "flag": "boolean"})
    data.loc[rows, column] = None
    whole, chunks = through_csv(data, 10)
    assert len({str(chunk.dtypes) for chunk in chunks()}) > 1 or column == "y"
    assert_same_fit(in_chunks(formula, chunks(), V="v"), in_memory(formula, whole, V="v"))


def coded(first="1"):
    data = survey()
    data["k"] = np.resize([first, "2", "10"], len(data)).astype(object)
    data.loc[[44, 45, 47], "k"], data.loc[[2, 70], "k"] = "x", None
    return data


@pytest.mark.parametrize("formula", ["y ~ x + k", "y ~ x * C(k, Sum)", "y ~ x + I(k == '2')"])
def test_text_that_looks_numeric(formula):
    whole, chunks = through_csv(coded(), 10)
    wanted = in_memory(formula, whole, V="v")
    assert_same_fit(in_chunks(formula, chunks, V="v"), wanted)
    text_first = sorted(chunks(), key=lambda chunk: chunk.k.dtype.kind != "O")
    assert_same_fit(in_chunks(formula, iter(text_first), V="v"), wanted)
    if "C(" in formula:
        assert_same_fit(in_chunks(formula, chunks(), V="v"), wanted)
    else:
        with pytest.raises(ValueError, match=r"chunk 4 .*'k' turns out to hold text.*dtype="):
            in_chunks(formula, chunks(), V="v")


def test_text_whose_spelling_is_lost():
    with pytest.raises(ValueError, match=r"text such as '01'.*dtype=\{'k': str\}"):
        in_chunks("y ~ C(k)", through_csv(coded("01"), 10)[1])


def test_categories_that_differ_or_are_declared():
    whole, chunks = through_csv(survey(), 10, dtype={"g": "category"})
    assert_same_fit(in_chunks("y ~ x * g", chunks()), in_memory("y ~ x * g", whole))
    with pytest.raises(ValueError, match="depends on the categories of 'g'"):
        in_chunks("y ~ I(g.cat.codes)", chunks())
    whole["g"] = whole.g.cat.set_categories(["d", "none", "b", "a", "c"], ordered=True)
    for formula in ("y ~ x + g", "y ~ I(g.cat.codes) + I(g > 'b')"):
        assert_same_fit(in_chunks(formula, cut(whole, 10)), in_memory(formula, whole))


def test_level_seen_only_in_missing_rows_and_dates():
    data = survey()
    data.loc[11, "g"] = "A"
    data["day"] = pd.to_datetime(data.year.astype(str))
    formula = "y ~ x + g + C(day) + z:I(day.dt.year)"
    assert_same_fit(in_chunks(formula, cut(data, 10)), in_memory(formula, data))


def test_parquet_row_groups(tmp_path):
    parquet = pytest.importorskip("pyarrow.parquet")
    data = survey()
    data.to_parquet(tmp_path / "rows.parquet", row_group_size=16)
    with parquet.ParquetFile(tmp_path / "rows.parquet") as file:
        got = in_chunks("y ~ x + g", file.iter_batches(16), V="v")
    assert_same_fit(got, in_memory("y ~ x + g", data, V="v"))


def test_names_come_from_the_callers_scope():
    def halved(x):
        return x / 2

    data = survey()
    got = fit_chunks("y ~ halved(x)", cut(data, 30))
    assert got.params.iloc[1] == pytest.approx(2 * in_memory("y ~ x", data).params["x"])
    outside = np.arange(30.0)  # noqa: F841
    with pytest.raises(ValueError, match="'outside' depends on which other rows"):
        fit_chunks("y ~ outside", cut(data, 30))


STATEFUL = [
    "center(y) ~ center(x) * g",
    "y ~ standardize(x) + standardize(z, ddof=3, center=False) + scale(year)",
    "y ~ center(center(x) ** 2) + I(center(x) * center(z))",
    "y ~ bs(x, df=5) + g",
    "y ~ bs(x, knots=[0.0]):h",
    "y ~ g + h:bs(z, df=4, include_intercept=True)",
    "y ~ cr(x, df=4, constraints='center')",
    "y ~ 0 + cr(x, knots=[-0.5, 0.5]) + cc(z, knots=[1.5, 2, 2.5])",
]


@pytest.mark.parametrize("formula", STATEFUL)
def test_transforms_learn_from_all_the_rows(formula):
    data = survey().sort_values("z")
    data.iloc[:10, 0] = np.nan
    chunks = [data[:10], *cut(data[10:], 27)]
    got, wanted = in_chunks(formula, chunks, V="v"), in_memory(formula, data, V="v")
    assert_same_fit(got, wanted)
    assert_allclose(got.predict(data[20:]), wanted.predict(data[20:]), atol=1e-9)
    with pytest.raises(ValueError, match=r"must learn from all the rows.*only once"):
        in_chunks(formula, iter(chunks))


def test_transforms_of_one_engine():
    formula = "y ~ poly(x, 3)" if uses_formulaic() else "y ~ 0 + te(cr(x, df=3), cr(z, df=3))"
    data = survey()
    assert_same_fit(in_chunks(formula, lambda: iter(cut(data, 25))), in_memory(formula, data))


def test_a_spline_with_nothing_to_learn_takes_one_pass():
    formula, data = "y ~ bs(z, knots=[2], lower_bound=1, upper_bound=3)", survey()
    assert_same_fit(in_chunks(formula, iter(cut(data, 10))), in_memory(formula, data))


def test_a_source_that_does_not_start_again():
    chunks = iter(cut(survey(), 30))
    with pytest.raises(ValueError, match="90 rows came before, and 0 now"):
        in_chunks("y ~ center(x)", lambda: chunks)


@pytest.mark.parametrize(
    ("term", "reason"),
    [
        ("I(x - x.mean())", "depends on which other rows"),
        ("x.shift(1)", "depends on which other rows"),
        ("pd.qcut(z, 2)", "depends on which other rows"),
        ("I(year - year.min())", "depends on which other rows"),
        ("center(year - year.min())", "depends on which other rows"),
        ("bs(z, knots=[z.median()])", "differ from chunk to chunk"),
        ("bs(z, knots=[z.median()], lower_bound=1, upper_bound=3)", "differ from chunk to chunk"),
    ],
)
def test_nothing_is_learned_from_one_chunk(term, reason):
    with pytest.raises(ValueError, match=reason):
        in_chunks(f"y ~ {term}", [rows for _, rows in survey().groupby("year")])


@pytest.mark.parametrize(
    ("column", "value", "options", "error", "text"),
    [
        ("v", -1.0, {}, InvalidCovarianceError, "negative variance.*row 47"),
        ("x", np.inf, {}, ValueError, "infinite values at row 47"),
        ("x", np.nan, {"missing": "raise"}, ValueError, "NaN at row 47, in column 'x'"),
        ("y", "n/a", {}, ValueError, "'y' must hold real numbers.*row 47"),
        ("x", "n/a", {}, ValueError, "'x' mixes numbers with text"),
    ],
)
def test_a_chunk_that_fails_is_named(column, value, options, error, text):
    chunks = cut(survey(gaps=False), 20)
    chunks[2] = chunks[2].astype({column: type(value) if value != "n/a" else object})
    chunks[2].loc[47, column] = value
    with pytest.raises(error, match=rf"In chunk 2 \(counting from 0\): .*{text}"):
        in_chunks("y ~ x * g", chunks, V="v", **options)


def test_a_source_that_fails_is_named():
    data = survey()

    def broken():
        yield data
        raise OSError("the disk is gone")

    with pytest.raises(OSError, match=r"chunk 1 .*the disk is gone"):
        in_chunks("y ~ x", broken())
    with pytest.raises(ValueError, match=r"chunk 1 .*'x', which is neither a column"):
        in_chunks("y ~ x", [data, data.drop(columns="x")])
    with pytest.raises(TypeError, match=r"chunk 1 .*named columns"):
        in_chunks("y ~ x", [data, 3])
    with pytest.raises(ValueError, match=r"unseen level 'a' in rows? \d+ \(chunk 2\)"):
        in_chunks("y ~ C(g, levels=['b', 'c', 'd'])", cut(data, 30))


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"V": np.ones(90)}, InvalidCovarianceError, "name of a column"),
        ({"cov_type": "HC1"}, RowsUnavailableError, "needs the rows"),
        ({"method": "ols"}, ValueError, "method is 'ols'"),
        ({"missing": "skip"}, ValueError, "missing is 'skip'"),
    ],
)
def test_refusals_come_before_the_data_are_read(options, error, text):
    chunks = iter(cut(survey(), 30))
    with pytest.raises(error, match=text):
        in_chunks("y ~ x", chunks, **options)
    assert len(list(chunks)) == 3


def test_no_rows():
    for chunks in [], [survey()[:0]], [survey().assign(y=np.nan)]:
        with pytest.raises(ValueError, match="no rows to fit"):
            in_chunks("y ~ x + g", chunks)
    with pytest.raises(TypeError, match="chunks is a str"):
        in_chunks("y ~ x", "rows.csv")


def test_progress(capsys, monkeypatch):
    pytest.importorskip("tqdm")
    in_chunks("y ~ x", cut(survey(), 30), progress=True)
    assert "3/3" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "tqdm", None)
    with pytest.raises(ImportError, match=r"sm_singular\[progress\]"):
        in_chunks("y ~ x", cut(survey(), 30), progress=True)


@pytest.mark.parametrize("formula", ["y ~ x + g", "y ~ center(x) + bs(z, knots=[2])"])
def test_memory_does_not_grow_with_the_rows(formula):
    chunk = survey(8000).drop([3, 7998])

    def peak(count):
        tracemalloc.start()
        in_chunks(formula, lambda: (chunk.copy() for _ in itertools.repeat(0, count)), V="v")
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(12) < 1.25 * peak(3)


@pytest.mark.parametrize(
    "spelling", ["B\xe4r ", "b\xe4r", "B\xe4r.", "Ba\u0308r", "\uff22\xe4r", "B\xe4r\u200b"]
)
def test_a_level_spelt_in_two_ways_is_refused_unless_it_is_meant(spelling):
    data = survey().replace({"h": {"u": "B\xe4r"}})
    data.loc[70, "h"] = spelling
    with pytest.raises(ValueError, match=r"'h' has .* at row 70 \(chunk 3\).*write C\(h\)"):
        in_chunks("y ~ x + h", cut(data, 20))
    assert_same_fit(in_chunks("y ~ x + C(h)", cut(data, 20)), in_memory("y ~ x + C(h)", data))
