"""Levels of missing rows, formulas that are too large, odd names and Dask frames."""

import itertools
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from formula_cases import fresh, sample
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from sm_singular import MatrixTooLargeError, fit_chunks, options

pytestmark = pytest.mark.usefixtures("engine")


def with_lost_levels():
    """The levels a and z, which sort first and last, occur only beside NaN."""
    data = sample()
    data.loc[[110, 140], "g"] = ["a", "z"]
    data.loc[110, "y"] = data.loc[140, "x"] = np.nan
    return data


@pytest.mark.parametrize("terms", ["g + x", "0 + g * x", "C(g, Sum) + x", "C(g, Poly):h + x"])
def test_level_of_missing_rows_is_left_out(terms):
    data, formula = with_lost_levels(), f"y ~ {terms}"
    wanted = fresh(formula, data.dropna()).fit()
    for got in (
        smf.glm_singular(formula, data).fit(),
        fit_chunks(formula, [data[:10], data[10:11], data[11:]]),
        smf.glm_singular(formula, data[:30]).fit().add_obs(data[30:]),
    ):
        pd.testing.assert_series_equal(got.params, wanted.params)
        assert_allclose(got.bse, wanted.bse)


@pytest.mark.parametrize(
    ("term", "columns"),
    [
        ("C(g, levels=list('abcdz'))", 6),
        ("declared", 6),
        ("C(g, Treatment('a'))", 5),
        ("C(g, [[0], [1], [2], [3], [4]])", 3),
    ],
)
def test_declared_level_of_missing_rows_stays(term, columns):
    data = with_lost_levels().assign(declared=lambda frame: frame.g.astype("category"))
    assert len(smf.glm_singular(f"y ~ {term} + x", data).exog_names) == columns


def test_level_that_was_left_out_predicts_nan_until_it_has_a_row():
    data = with_lost_levels()
    res = pickle.loads(pickle.dumps(smf.glm_singular("y ~ g + x", data).fit()))
    with pytest.warns(ValueWarning, match="row 110 is not estimable"):
        assert res.predict(data).isna().sum() == 2
    row = data.loc[[110]].assign(y=3.0)
    assert_allclose(res.add_obs(row).predict(row), 3.0)


def test_drop_cols_keeps_the_meaning_of_the_other_columns(engine):
    if engine != "patsy":
        pytest.skip("formulaic never had such a column")
    model = smf.glm_singular("y ~ g + x", with_lost_levels(), drop_cols=["g[T.c]"])
    # Had a gone, b would be the reference, and would be merged with c.
    assert model.exog_names == ["Intercept", "g[T.b]", "g[T.d]", "x"]


@pytest.fixture
def refused(monkeypatch):
    """Check that a call is refused under a limit of 100 MB, and allocates little."""
    monkeypatch.setattr(options, "max_memory", 1e8)

    def check(call, match):
        tracemalloc.start()
        try:
            with pytest.raises(MatrixTooLargeError, match=match):
                call()
            assert tracemalloc.get_traced_memory()[1] < 5e6
        finally:
            tracemalloc.stop()

    return check


def test_too_many_levels(refused):
    n = 2000
    data = pd.DataFrame({"y": np.sin(np.arange(n)), "k": np.arange(n)})
    data["a"], data["b"] = divmod(data.k, 45)
    refused(lambda: smf.glm_singular("y ~ C(k)", data), r"C\(k\)")
    refused(lambda: smf.glm_singular("y ~ C(a):C(b)", data), r"C\(a\):C\(b\)")
    refused(lambda: smf.glm_singular("y ~ C(k)", data[:5]).fit().add_obs(data[5:]), r"C\(k\)")
    refused(lambda: smf.glm_singular("y ~ 1", data).fit().add_regressors("C(k)"), r"C\(k\)")
    for size in (n, 500):
        chunks = (data[i : i + size] for i in range(0, n, size))
        refused(lambda chunks=chunks: fit_chunks("y ~ C(k)", chunks), r"C\(k\)")


def test_chunks_with_many_rare_levels_wait_and_give_the_same_fit():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=4000), "k": np.arange(4000) % 70, "v": 1.0})
    data.loc[5, "v"] = 0.0
    wanted = smf.glm_singular("y ~ C(k)", data, V="v").fit()
    for edges in ([0, 10, 500, 900, 910, 4000], [0, 2000, 3000, 3990, 4000], [0, 4000]):
        chunks = (data[a:b] for a, b in itertools.pairwise(edges))
        assert_allclose(fit_chunks("y ~ C(k)", chunks, V="v").bse, wanted.bse, atol=1e-12)


NAMES = [f"x{j}" for j in range(40)]


@pytest.mark.parametrize("terms", [f"({' + '.join(NAMES)}) ** 6", " * ".join(NAMES)])
def test_too_many_terms(terms, refused):
    data = sample().assign(**dict.fromkeys(NAMES, 1.0))
    res = smf.glm_singular("y ~ x", data).fit()
    refused(lambda: smf.glm_singular(f"y ~ {terms}", data), "terms")
    refused(lambda: fit_chunks(f"y ~ {terms}", [data]), "terms")
    for method in (res.add_regressors, res.add1, res.stepwise):
        refused(lambda method=method: method(terms), "terms")


@pytest.mark.parametrize("gone", ["g[T.c]", "g[T.c]:h[T.v]", "x:g[T.d]", 8])
def test_model_spec_after_a_column_is_dropped(gone, engine):
    if engine != "formulaic":
        pytest.skip("this is formulaic's interface")
    data = sample()
    res = smf.glm_singular("y ~ g * h + x * g + bs(z, df=3)", data).fit().drop_regressors(gone)
    spec = res.model.data.model_spec
    data.loc[100, "x"] = np.nan
    matrix = spec.get_model_matrix(data)
    assert list(matrix.columns) == list(matrix.model_spec.column_names) == res.model.exog_names
    assert matrix.index.equals(data.index[1:])
    assert_allclose(matrix, res.model.exog[1:])
    assert_allclose(spec.get_model_matrix(data[1:], output="numpy"), res.model.exog[1:])


@pytest.mark.parametrize("name", ["rate (0, 1]", "it's", "a`b", "x{"])
def test_added_column_of_any_name(name):
    data = sample().assign(**{name: np.arange(48.0)})
    res = smf.glm_singular("y ~ g", data).fit().add_regressors(data[name])
    assert res.model.exog_names[-1] == name
    assert_allclose(fresh(res.model.formula, data).exog, res.model.exog)
    assert_allclose(smf.glm_singular(res.model.formula, data).exog, res.model.exog)
    assert len(res.add_regressors("I(x - 1)").params) == 5


def test_dask_frame_of_new_rows():
    dd = pytest.importorskip("dask.dataframe")
    res, new = smf.glm_singular("y ~ x", sample()).fit(), dd.from_pandas(sample(), npartitions=2)
    for call in (res.add_obs, res.predict, res.get_prediction):
        with pytest.raises(TypeError, match=r"Dask DataFrame.*compute\(\)"):
            call(new)
