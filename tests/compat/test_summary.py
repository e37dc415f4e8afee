"""The summaries: statsmodels' numbers, our marks and notes, and text that stays text."""

import csv
import io
import pickle
import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from crossings import METHODS, in_turn
from numpy.testing import assert_allclose
from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable
from statsmodels.stats.stattools import durbin_watson, jarque_bera, omni_normtest

from sm_singular import InconsistencyWarning, SingularGLS, SingularGLSResults, glm_singular

from problems import problem

KINDS = ["summary", "summary2"]
N = 30
CORRELATED = 0.6 ** np.abs(np.subtract.outer(range(N), range(N)))
LINE = np.column_stack([np.ones(5), np.arange(5)])


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"const": 1.0, "a": rng.normal(size=N), "b": rng.normal(size=N)})
    return (X @ [1, 2, 0.2] + rng.normal(size=N)).rename("y"), X


def cells(table):
    rows = table.data if isinstance(table, SimpleTable) else table.to_numpy()
    return [[str(cell).strip() for cell in row] for row in rows]


def entries(table):
    """Return a table of labels and values as a dict."""
    return {row[i]: row[i + 1] for row in cells(table) for i in (0, 2) if row[i]}


def notes(smry):
    text = smry.extra_txt
    return text if isinstance(text, str) else "\n".join(text)


def every_format(res):
    found = [res.summary(), res.summary(slim=True), res.summary2()]
    return [text for s in found for text in (str(s), s.as_html(), s.as_latex(), s.as_csv())]


def undated(smry):
    return [line for line in str(smry).splitlines() if not line.startswith(("Date", "Time"))]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("columns", [["const", "a", "b"], ["a", "b"]])
@pytest.mark.parametrize(
    ("V", "options"),
    [
        (CORRELATED, {}),
        (CORRELATED, {"use_t": False}),
        (np.linspace(1, 3, N), {"cov_type": "HC1"}),
    ],
)
def test_equals_gls(data, kind, columns, V, options, method):
    y, X = data
    ours = getattr(SingularGLS(y, X[columns], V).fit(method, **options), kind)(alpha=0.1)
    theirs = getattr(sm.GLS(y, X[columns], V).fit(**options), kind)(alpha=0.1)
    assert isinstance(ours, type(theirs))
    assert len(ours.tables) == 3
    header, expected = entries(ours.tables[0]), entries(theirs.tables[0])
    for label in expected.keys() - {"Model:", "Method:", "Date:", "Time:"}:
        assert header[label] == expected[label], label
    assert header["Method:"] == method.upper()
    assert entries(ours.tables[2]) == entries(theirs.tables[2])
    if kind == "summary":
        assert cells(ours.tables[1]) == cells(theirs.tables[1])
    else:
        pd.testing.assert_frame_equal(ours.tables[1], theirs.tables[1], rtol=1e-9)


def test_layout_and_diagn_equal_gls(data):
    ours, theirs = SingularGLS(*data, CORRELATED).fit(), sm.GLS(*data, CORRELATED).fit()
    for mine, stock in zip(ours.summary().tables[1:], theirs.summary().tables[1:], strict=True):
        assert str(mine) == str(stock)
    assert ours.diagn == pytest.approx(theirs.diagn)


def test_slim(data):
    res = SingularGLS(*data, CORRELATED).fit()
    slim, stock = res.summary(slim=True), sm.GLS(*data, CORRELATED).fit().summary(slim=True)
    assert len(slim.tables) == 2
    added = {"Method:", "Rank of X:", "Rank of V:", "Rank of [X V]:"}
    shown = {cell for row in cells(stock.tables[0]) for cell in row if cell.endswith(":")}
    assert entries(slim.tables[0]).keys() == shown | added


@pytest.mark.parametrize("kind", KINDS)
def test_names_and_title(data, kind):
    summarize = getattr(SingularGLS(*data).fit(), kind)
    text = str(summarize("height", np.array(["one", "two", "three"]), "My fit"))
    assert text.splitlines()[0].strip() == "My fit"
    assert re.search(r"Variable: +height .*\none .*\ntwo .*\nthree ", text, re.DOTALL)
    with pytest.raises(ValueError, match=r"xname has 2 names.*3 coefficients"):
        summarize(xname=["one", "two"])


def test_float_format(data):
    res = SingularGLS(*data).fit()
    smry = res.summary2(float_format="%.7f")
    for text in (str(smry), smry.as_html(), smry.as_latex(), smry.as_csv()):
        assert f"{res.params['a']:.7f}" in text


@pytest.mark.parametrize("kind", KINDS)
def test_ranks_and_marks(kind, method):
    X = np.column_stack([LINE, 2 * LINE[:, 1], [0, 1, 0, 0, 1]])
    res = SingularGLS([1, 1, 3, 2, 5, 4], np.vstack([X[0], X]), [0, 0, 1, 1, 1, 1]).fit(method)
    smry = getattr(res, kind)()
    header = entries(smry.tables[0])
    assert [header[f"Rank of {name}:"] for name in ("X", "V", "[X V]")] == ["3", "4", "5"]
    assert [row[-1] for row in cells(smry.tables[1])[-4:]] == [
        "exact",
        "not estimable",
        "not estimable",
        "",
    ]
    assert "] exact: " in notes(smry)
    assert "] not estimable: " in notes(smry)
    assert len({len(line) for line in str(smry).splitlines() if line.startswith("==")}) == 1


@pytest.mark.parametrize("kind", KINDS)
def test_a_regular_fit_has_one_note(data, kind):
    assert notes(getattr(SingularGLS(*data, CORRELATED).fit(), kind)()).count("[") == 1


def test_a_tiny_variance_is_not_exact():
    assert "exact" not in str(
        SingularGLS([1, 3, 2, 5, 4], LINE, [1e-32, 1, 1, 1, 1]).fit().summary()
    )


@pytest.mark.parametrize("kind", KINDS)
def test_notes(data, kind):
    def said(res):
        return notes(getattr(res, kind)())

    y, X = data
    assert "under 2 linear constraints" in said(SingularGLS(y, X).fit_constrained("a = 2, b = 0"))
    assert "R² is negative" in said(SingularGLS(y, X).fit_constrained("a = -9"))
    assert "condition number is large" in said(SingularGLS(y, X * [1, 1, 1e5]).fit())
    assert "smallest eigenvalue" in said(SingularGLS(y, X * [1, 1, 1e-8]).fit())
    assert "no residual degrees of freedom" in said(SingularGLS(y[:3], X[:3]).fit())
    assert "fit is perfect" in said(SingularGLS(X @ [1, 2, 3], X).fit())
    with pytest.warns(InconsistencyWarning):
        res = SingularGLS([1, 1.002, 2, 4], np.ones(4), [0, 0, 1, 1]).fit()
    assert "distance of 0.00141. It was projected" in said(res)


def test_diagnostics_use_the_noisy_rows(data):
    variances = np.linspace(1, 3, N)
    variances[[0, 7]], variances[[3, 20]] = 0, np.inf
    res = SingularGLS(*data, variances).fit()
    noisy = (variances > 0) & np.isfinite(variances)
    wresid = res.resid.to_numpy()[noisy] / np.sqrt(variances[noisy])
    smry = res.summary()
    found = [res.diagn[key] for key in ("jb", "jbpv", "skew", "kurtosis", "omni", "omnipv")]
    assert_allclose(found, [*jarque_bera(wresid), *omni_normtest(wresid)])
    assert entries(smry.tables[2])["Durbin-Watson:"] == f"{durbin_watson(wresid):.3f}"
    assert "its 26 independent" in notes(smry)
    assert "can depend on the form" in notes(smry)


def test_diagnostics_ignore_the_rounding_in_an_almost_exact_row(data):
    y, X = data
    exact, almost = (SingularGLS(y + 5, X, [v] + [1] * (N - 1)).fit() for v in (0, 1e-32))
    almost.summary()
    assert_allclose(almost.diagn["jb"], jarque_bera(exact.wresid.to_numpy())[0])


Y = np.array([1.0, 3, 2, 5, 4])
DEGENERATE = {
    "no residual df": (Y[:2], LINE[:2], None),
    "V = 0": (LINE @ [1, 2], LINE, np.zeros((5, 5))),
    "perfect fit": (LINE @ [1, 2], LINE, None),
    "y = 0": (0 * Y, LINE, None),
    "constant y": (0 * Y + 2, LINE, None),
    "no columns": (Y, np.empty((5, 0)), None),
    "X = 0": (Y, 0 * LINE, None),
    "only a constant": (Y, LINE[:, :1], None),
    "one row": (Y[:1], LINE[:1], None),
    "one noisy row": (Y[:2], LINE[:2, :1], [0, 1]),
    "equal residuals": (np.ones(9), np.zeros((9, 1)), None),
    "twelve rows": (np.arange(12.0) ** 2, np.ones(12), None),
    "more columns than rows": (Y[:2], np.arange(8).reshape(2, 4), None),
    "huge": (1e120 * Y, LINE, None),
    "tiny": (1e-120 * Y, LINE, None),
}


@pytest.mark.parametrize(("name", "method"), in_turn(DEGENERATE, METHODS))
def test_degenerate_fits_print(name, method):
    for text in every_format(SingularGLS(*DEGENERATE[name]).fit(method)):
        assert "Rank of V:" in text


@pytest.mark.parametrize("seed", range(20))
def test_seeded_problems_are_marked(seed):
    res = SingularGLS(*problem(seed)).fit()
    table = res.summary2().tables[1]
    marks = table.get("Note", pd.Series("", table.index)).to_numpy()
    assert ((marks == "not estimable") == ~res.estimable).all()
    known = res.estimable & (res.normalized_cov_params.diagonal() == 0)
    assert ((marks == "exact") == known).all()
    assert str(res.summary()).count(" not estimable\n") == np.sum(~res.estimable)


@pytest.mark.parametrize(
    "columns",
    [[0, 1, 2], [0.5, 1.5, 2.5], pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)])],
)
@pytest.mark.parametrize("yname", [7, ("y", 1)])
def test_names_that_are_not_strings(data, columns, yname):
    y, X = data
    res = SingularGLS(y.rename(yname), X.set_axis(columns, axis=1)).fit()
    for text in every_format(res):
        assert str(res.params.index[2]) in text.replace("\\_", "_")


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "HC0"},
        {"cov_type": "HC3"},
        {"cov_type": "fixed scale"},
        {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(N) // 3}},
        {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(N) // 15}},
    ],
)
def test_robust_covariances(data, options):
    res = SingularGLS(*data, [0] + [1] * (N - 1)).fit(**options)
    assert entries(res.summary().tables[0])["Covariance Type:"] == options["cov_type"]
    assert_allclose(res.summary2().tables[1]["Std.Err."], res.bse)
    assert res.cov_kwds["description"].split()[-1] in notes(res.summary())
    before = undated(res.summary())
    res.remove_data()
    assert undated(res.summary()) == before


@pytest.mark.parametrize("kind", KINDS)
def test_outlasts_remove_data(data, kind):
    V = CORRELATED - np.outer(CORRELATED[0], CORRELATED[0])
    V[0] = V[:, 0] = 0
    model = glm_singular("y ~ a + b", pd.concat(data, axis=1), V=V)
    res = model.fit()
    res.remove_data()
    assert undated(getattr(res, kind)()) == undated(getattr(model.fit(), kind)())


@pytest.mark.parametrize("kind", KINDS)
def test_results_without_rows(data, kind):
    res = SingularGLS(*data, CORRELATED).fit()._results
    bare = SingularGLSResults._of(
        SingularGLS._of(replace(res._sample, stored=None)), res._fit.options
    )
    smry = getattr(bare, kind)()
    assert len(smry.tables) == 2
    assert cells(smry.tables[1]) == cells(getattr(res, kind)().tables[1])
    assert "residual diagnostics are left out" in notes(smry)


@pytest.mark.parametrize("kind", KINDS)
def test_summaries_pickle(data, kind):
    smry = getattr(SingularGLS(*data).fit(), kind)()
    assert pickle.loads(pickle.dumps(smry)).as_html() == smry.as_html()


# Each name, and the LaTeX that prints it.
AWKWARD = {
    "<b>&_": r"\textless{}b\textgreater{}\&\_",
    "%$#{}~^\\": r"\%\$\#\{\}\textasciitilde{}\textasciicircum{}\textbackslash{}",
    'a, "b"': 'a, "b"',
    "$$|%s": r"\$\$\textbar{}\%s",
    "&amp;\\_": r"\&amp;\textbackslash{}\_",
}


def html_texts(source):
    """Return what a browser shows in each element."""
    found, parser = [], HTMLParser()
    parser.handle_data = lambda text: found.append(text.strip())
    parser.feed(source)
    parser.close()
    return found


def csv_fields(source):
    return [field for row in csv.reader(io.StringIO(source), strict=True) for field in row]


@pytest.fixture(params=AWKWARD)
def awkward(request, data):
    """Return a name, and results in which the response and a column have it."""
    (y, X), name = data, request.param
    return name, SingularGLS(y.rename(name), X.rename(columns={"a": name})).fit()


@pytest.mark.parametrize("kind", KINDS)
def test_text_stays_text(awkward, kind):
    name, res = awkward
    smry = getattr(res, kind)(title=name)
    if kind == "summary":
        smry.add_extra_txt([name])
    else:
        smry.add_text(name)
    # The title, the response, the column and the note; summary2 has no title in HTML.
    for source in (smry.as_html(), smry._repr_html_()):
        assert html_texts(source).count(name) == (4 if kind == "summary" else 3)
    for source in (smry.as_latex(), smry._repr_latex_()):
        assert source.count(AWKWARD[name]) == 4
    assert csv_fields(smry.as_csv()).count(name) == 4
    assert str(smry).count(name) == 4


def test_text_stays_text_in_each_table(awkward):
    name, res = awkward
    smry = res.summary()
    assert isinstance(smry, summary.Summary)
    for table in smry.tables[:2]:
        assert html_texts(table.as_html()).count(name) == 1
        assert html_texts(table._repr_html_()).count(name) == 1
        assert table.as_latex_tabular().count(AWKWARD[name]) == 1
        assert table._repr_latex_().count(AWKWARD[name]) == 1
        assert csv_fields(table.as_csv()).count(name) == 1
        assert str(table).count(name) == 1
    assert name in res.summary2().tables[1].index


def test_a_row_does_not_start_with_an_argument_of_the_line_break(data):
    latex = SingularGLS(*data).fit().summary2(xname=["c", "[0, 1)", "*"]).as_latex()
    assert "\n{}[0, 1)" in latex
    assert "\n{}*" in latex


@pytest.mark.parametrize("use_t", [True, False])
def test_text_stays_text_in_the_table_of_a_test(awkward, use_t):
    name, res = awkward
    table = res.t_test(np.eye(3)[:2], use_t=use_t).summary(xname=[name, "other"], title=name)
    assert html_texts(table.as_html()).count(name) == 2
    assert html_texts(table._repr_html_()).count(name) == 2
    assert table.as_latex_tabular().count(AWKWARD[name]) == 2
    assert csv_fields(table.as_csv()).count(name) == 2


def test_tests_print_as_in_statsmodels(data):
    ours, theirs = SingularGLS(*data).fit(), sm.OLS(*data).fit()
    assert repr(ours.t_test("a, b")) == repr(theirs.t_test("a, b"))
    assert ours.f_test("a, b").summary().startswith("<F test: F=")


def csv_tables(data, name):
    """Return the fields of each CSV in which the response, a column and the title have `name`."""
    y, X = data
    res = SingularGLS(-y.rename(name), X.rename(columns={"a": name})).fit()
    first, second = res.summary(title=name), res.summary2(title=name)
    test = res.t_test(np.eye(3)).summary(xname=res.model.exog_names, title=name)
    return [csv_fields(each.as_csv()) for each in (first, second, first.tables[1], test)]


@pytest.mark.parametrize("name", ["=1+1", "+a", "-a", "@SUM(A1)", "-1+1", "\t=A1", "-1"])
def test_a_name_is_no_spreadsheet_formula(data, name):
    for fields in csv_tables(data, name):
        assert "'" + name.strip() in fields
        # What still starts with a sign is a number, and the negative estimates are among those.
        numbers = [float(text) for text in fields if text.lstrip().startswith(tuple("=+-@"))]
        assert any(abs(number + 2) < 0.5 for number in numbers)


@pytest.mark.parametrize("name", ["a\rb", "a\r=1+1", "a\nb"])
def test_a_line_break_in_a_name_is_quoted(data, name):
    for fields in csv_tables(data, name):
        assert name in fields
