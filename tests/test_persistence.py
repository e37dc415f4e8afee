"""Saving and loading."""

import copy
import dataclasses
import io
import pickle
import pickletools
from datetime import timedelta, timezone

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from dateutil import tz
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_index_equal, assert_series_equal

from sm_singular import BlockDiagonal, RowsUnavailableError, SingularGLS, SingularGLSResults
from sm_singular.data import plain
from sm_singular.saving import persistence

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    RNG.standard_normal((24, 3)), pd.date_range("2020", periods=24), ["y", "x", "z"]
)
DATA = DATA.assign(g=pd.Categorical(list("cab") * 8, list("cba")), unit=np.repeat(np.arange(12), 2))
V = BlockDiagonal([[1, -1], [-1, 1]], "unit")
DATA["y"] = DATA["y"] - DATA.groupby("unit")["y"].transform("mean") + 2
DATA["x"] = DATA["x"] - DATA.groupby("unit")["x"].transform("mean")


def reloaded(value):
    return pickle.loads(pickle.dumps(value))


def chain(**options):
    res = smf.glm_singular("y ~ center(x)", DATA.iloc[:20], V=V).fit(**options)
    return res.add_obs(DATA.iloc[20:22]).drop_obs("2020-01-03")


@pytest.mark.parametrize("clone", [reloaded, copy.copy, copy.deepcopy])
@pytest.mark.parametrize(
    "options", [{}, {"method": "uls", "U": np.eye(2)}, {"cov_type": "fixed scale"}]
)
def test_results_come_back_whole(clone, options):
    res = chain(**options)
    twin = clone(res)
    assert type(twin) is type(res)
    for name in ("params", "bse", "pvalues", "resid", "estimable"):
        assert_series_equal(getattr(twin, name), getattr(res, name), rtol=1e-13)
    assert (twin.llf, twin.method, twin.cov_type, twin.use_t) == (
        res.llf,
        res.method,
        res.cov_type,
        res.use_t,
    )
    assert_frame_equal(twin.last_update.lzf_cov, res.last_update.lzf_cov, check_freq=False)
    assert_frame_equal(twin.model.data.frame, res.model.data.frame)
    after = [r.add_obs(DATA.iloc[[2, 22, 23]]).add_regressors("g") for r in (twin, res)]
    assert_series_equal(after[0].params, after[1].params, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("clone", [reloaded, copy.deepcopy])
def test_the_path_of_a_selection_comes_back(clone):
    res = chain().stepwise("z + g")
    assert_frame_equal(clone(res).stepwise_path, res.stepwise_path)


def test_a_file_names_no_private_class():
    class Watcher(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    named = set()
    Watcher(io.BytesIO(pickletools.optimize(pickle.dumps(chain())))).load()
    assert {name for name in named if not name.startswith(("numpy", "builtins"))} == {
        "sm_singular.model.SingularGLS",
        "sm_singular.regression_results.SingularGLSResults",
        "sm_singular.regression_results.SingularGLSResultsWrapper",
    }


def test_a_later_format_is_refused():
    state = chain().model.__getstate__()
    with pytest.raises(ValueError, match="Upgrade"):
        SingularGLS.__new__(SingularGLS).__setstate__({**state, "format": state["format"] + 1})


def test_saving_without_the_data(tmp_path):
    n = 300
    y, X = RNG.standard_normal(n), sm.add_constant(RNG.standard_normal(n))
    model = SingularGLS(y, X, np.append(0, np.ones(n - 1)))
    res, sibling = model.fit(cov_type="HC1").drop_obs(7), model.fit()
    bse, text = res.bse, res.summary().tables[2].as_text()
    res.save(tmp_path / "results.pickle", remove_data=True)
    assert (tmp_path / "results.pickle").stat().st_size < y.nbytes + 2000
    loaded = SingularGLSResults.load(tmp_path / "results.pickle")
    assert_array_equal(loaded.bse, bse)
    assert loaded.summary().tables[2].as_text() == text
    assert_allclose(loaded.predict(X[:2]), X[:2] @ res.params)
    assert loaded.model.exog is loaded.resid is None
    with pytest.raises(RowsUnavailableError, match="remove_data"):
        loaded.drop_obs(0)
    model.fit().remove_data()
    assert len(sibling.resid) == n


VALUES = {
    "object": pd.Series([1, "a", None], dtype=object),
    "text": pd.Series(["a", "b", None]),
    "string": pd.Series(["a", "b", None], dtype="string"),
    "nullable": pd.Series([1, None, 3], dtype="Int64"),
    "arrow": pd.Series([1.5, None, 3], dtype="double[pyarrow]"),
    "zoned": pd.Series(pd.date_range("2020", periods=3, tz="Asia/Tokyo")),
    "periods": pd.Series(pd.period_range("2020Q1", periods=3, freq="Q")),
    "offset": pd.Series(pd.date_range("2020", periods=3, tz=tz.tzoffset(None, 3600))),
    "misnamed": pd.Series(
        pd.date_range("2020-07", periods=3, tz=timezone(timedelta(hours=1), "Europe/Paris"))
    ),
    "early": pd.Series(pd.PeriodIndex(["1500", None, "1502"], freq="Y")),
    "durations": pd.Series(pd.to_timedelta([1, 2, 3], unit="D")),
    "intervals": pd.Series(pd.cut([1, 2, 3], 2)),
}


def test_pandas_objects_survive_as_plain_data():
    frame = pd.DataFrame(VALUES)
    assert_frame_equal(plain.frame_from(plain.frame_state(frame)), frame)
    both = pd.MultiIndex.from_frame(frame[["text", "zoned"]])
    for index in (*map(pd.Index, VALUES.values()), both, pd.RangeIndex(2, 9, 3, name="n")):
        assert_index_equal(plain.index_from(plain.index_state(index)), index, exact=True)


@pytest.mark.parametrize("has_root", [True, False])
def test_a_robust_covariance_loads_whatever_basis_the_solver_takes(has_root, monkeypatch):
    rng = np.random.default_rng(4)
    model = SingularGLS(rng.standard_normal(30), rng.standard_normal((30, 3)))
    res = model.fit("uls", U=2.0, cov_type="HC1")._results
    state, solve = res.__getstate__(), persistence.solve_quietly
    if not has_root:
        state = {**{key: state[key] for key in state.keys() - {"root"}}, "format": 3}

    def turned(*arguments):
        solution = solve(*arguments)
        return dataclasses.replace(solution, root=solution.root[:, ::-1])

    monkeypatch.setattr(persistence, "solve_quietly", turned)
    loaded = object.__new__(type(res))
    loaded.__setstate__(state)
    assert_allclose(loaded.cov_params(), res.cov_params())
