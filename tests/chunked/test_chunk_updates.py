"""Updating and saving results that hold no rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from chunk_cases import (
    SCOPE,
    SHARES,
    assert_same_fit,
    cut,
    in_chunks,
    in_memory,
    panel,
    survey,
    uses_formulaic,
)
from numpy.testing import assert_allclose
from patsy import ContrastMatrix

from sm_singular import BlockDiagonal, InvalidCovarianceError, RowsUnavailableError, SingularGLS


@pytest.fixture(params=["chunks", "remove_data"])
def without_rows(request):
    def fit(formula, data, **options):
        if request.param == "chunks":
            return pickle.loads(pickle.dumps(in_chunks(formula, cut(data, 26), **options)))
        res = in_memory(formula, data, **options)
        res.remove_data()
        return res

    return fit


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + z",
        "y ~ x + g",
        "y ~ 0 + g + x:g",
        "y ~ g * h + x:z:g",
        "y ~ x * C(g, Sum) + C(year, Poly)",
        "y ~ C(g, Helmert):h + C(g, Helmert):x",
    ],
)
def test_new_rows_and_levels(without_rows, formula):
    data = survey()
    old = without_rows(formula, data[:60], V="v")
    before = old.params.copy()
    got = old.add_obs(data[60:76]).add_obs(data[:0]).add_obs(data[76:], V=data.v[76:])
    assert_same_fit(got, in_memory(formula, data, V="v"))
    step = in_memory(formula, data[:76], V="v").add_obs(data[76:]).last_update
    assert got.last_update.fvalue == pytest.approx(step.fvalue)
    assert old.params.equals(before)


def test_transforms_keep_what_they_learned(without_rows):
    data, formula = survey(), "y ~ center(x) * g"
    got = without_rows(formula, data[:60], V="v").add_obs(data[60:])
    assert_same_fit(got, in_memory(formula, data[:60], V="v").add_obs(data[60:]))


@pytest.mark.parametrize(
    ("formula", "gone", "shorter"),
    [
        ("y ~ x + z + g", "z", "y ~ x + g"),
        ("y ~ z + g", "Intercept", "y ~ 0 + z + g"),
        ("y ~ z + g * h", "h", "y ~ z + g + g:h"),
        ("y ~ z * C(g, Sum)", "z", "y ~ C(g, Sum) + z:C(g, Sum)"),
        (
            "y ~ z * C(year, Poly) + h",
            ["z", "Intercept"],
            "y ~ 0 + C(year, Poly) + z:C(year, Poly) + h",
        ),
    ],
)
def test_dropping_terms(without_rows, formula, gone, shorter):
    data = survey(gaps=False)
    got = without_rows(formula, data[:70], V="v").drop_regressors(gone)
    assert_same_fit(got, in_memory(shorter, data[:70], V="v"))
    assert_same_fit(got.add_obs(data[70:]), in_memory(shorter, data, V="v"))


def test_dropping_a_column_and_keeping_constraints():
    data, formula = survey(), "y ~ x + z + g"
    got = in_chunks(formula, cut(data[:60], 20), constraints="x = z")
    wanted = in_memory(formula, data[:60]).model.fit_constrained("x = z")
    assert_same_fit(*(res.drop_regressors("g[T.c]").add_obs(data[60:75]) for res in (got, wanted)))
    assert_same_fit(got.add_obs(data[60:]), wanted.add_obs(data[60:]))


class Scores:
    """A contrast of one column, which a new first level changes beyond recovery."""

    def code_without_intercept(self, levels):
        return ContrastMatrix(np.arange(len(levels))[:, None] ** 2.0, [".score"])


def test_columns_that_do_not_follow_are_refused(without_rows, monkeypatch):
    data = survey()
    with pytest.raises(RowsUnavailableError, match="hold no"):
        without_rows("y ~ x", data).add_regressors("z")
    if uses_formulaic():
        res = without_rows("y ~ bs(z, df=4, include_intercept=True)", data)
        with pytest.raises(RowsUnavailableError, match="do not follow from the present ones"):
            res.drop_regressors("Intercept")
    else:
        monkeypatch.setitem(SCOPE, "scores", Scores())
        res = without_rows("y ~ C(g, scores)", data[:60])
        with pytest.raises(RowsUnavailableError, match="do not follow from the present ones"):
            res.add_obs(data[60:])


def test_whole_groups_of_a_shared_block(without_rows):
    data, V = panel(), BlockDiagonal(SHARES, "unit")
    res = without_rows("y ~ eq * x", data[:30], V=V)
    assert_same_fit(res.add_obs(data[30:]), in_memory("y ~ eq * x", data, V=V))
    with pytest.raises(InvalidCovarianceError, match="wrong size for group 10"):
        res.add_obs(data[30:32])
    with pytest.raises(InvalidCovarianceError, match="wrong size for group 11"):
        res.add_obs(data[30:60]).add_obs(data[33:36])


def test_an_array_model():
    rng = np.random.default_rng(0)
    X, y, F = rng.normal(size=(16, 3)), rng.normal(size=16), rng.normal(size=(16, 16))
    F[:10, 10:] = F[10:, :10] = F[:, [0, 15]] = 0.0
    V = F @ F.T
    res = SingularGLS(y[:10], X[:10], V[:10, :10]).fit()
    res.remove_data()
    got = res.add_obs(y[10:], X[10:], V[10:, 10:])
    assert_same_fit(got, SingularGLS(y, X, V).fit())
    assert_allclose(got.drop_regressors(1).params, SingularGLS(y, X[:, ::2], V).fit().params)
    with pytest.raises(InvalidCovarianceError, match="V is missing"):
        res.add_obs(y[10:], X[10:])
    with pytest.raises(InvalidCovarianceError, match="wrong size"):
        res.add_obs(y[10:], X[10:], V)


def test_covariances_with_the_old_rows_are_refused(without_rows):
    data = survey(gaps=False)
    res = without_rows("y ~ x", data[:88])
    with pytest.raises(RowsUnavailableError, match="V_cross needs the old rows"):
        res.add_obs(data[88:], V_cross=np.zeros((2, 88)))
    with pytest.raises(RowsUnavailableError, match="covers other rows too"):
        res.add_obs(data[88:], V=pd.DataFrame(np.eye(90) + 0.1))


def test_saved_results_are_small_and_plain(tmp_path):
    data, V = panel(12_000), BlockDiagonal(SHARES, "unit")
    res = in_chunks("y ~ eq * x", cut(data[:-3], 10_000), V=V)
    res.save(tmp_path / "fit.pickle")
    content = (tmp_path / "fit.pickle").read_bytes()
    assert len(content) < 200_000
    assert b"outofcore" not in content and b"pandas" not in content
    got = type(res).load(tmp_path / "fit.pickle").add_obs(data[-3:])
    assert_same_fit(got, in_memory("y ~ eq * x", data, V=V))


def test_recoding_beside_very_heavy_rows(without_rows):
    data = survey(gaps=False).assign(v=1.0)
    data.loc[data.index[data.g == "b"][:2], "v"] = data.loc[data.index[data.g == "c"][:2], "v"] = (
        1e-14
    )
    got = without_rows("y ~ g", data, V="v").drop_regressors("Intercept")
    means = (data.y / data.v).groupby(data.g).sum() / (1 / data.v).groupby(data.g).sum()
    assert_allclose(got.params, means, rtol=1e-12)
