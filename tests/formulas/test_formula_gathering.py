"""Variables are found where statsmodels finds them, and copied."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import patsy
import pytest
from formula_cases import fit, sample
from numpy.testing import assert_array_equal

from sm_singular.formulas import capture_scope, gather, gather_more, learn

pytestmark = pytest.mark.usefixtures("engine")


def test_scope_is_the_callers():
    def from_formula(eval_env=None):
        return capture_scope(eval_env, 1)

    def user(eval_env):
        where = "inner"  # noqa: F841
        return from_formula(eval_env)

    where = "outer"
    assert user(None)["where"] == user(1)["where"] == "inner"
    assert user(2)["where"] == where
    assert user(None)["np"] is np
    assert "np" not in user(-1)
    assert user({"where": 1})["where"] == user(patsy.EvalEnvironment([{"where": 1}]))["where"] == 1
    with pytest.raises(TypeError, match="eval_env"):
        user("here")


def test_snapshot_shares_nothing():
    values, extra, labels = np.ones((3, 2)), np.ones(3), np.arange(3)
    data = pd.DataFrame(values, pd.Index(labels, copy=False), ["y", "unused"], copy=False)
    frame = gather("y ~ w", data, {"w": extra})
    values[:] = extra[:] = labels[:] = 7
    assert list(frame.columns) == ["y", "unused", "w"]
    assert (frame == 1).all(axis=None)
    assert frame.index.tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame.to_dict("list"),
        lambda frame: frame.to_dict("series"),
        lambda frame: frame.to_dict("records"),
        lambda frame: frame.to_records(index=False),
    ],
)
def test_forms_of_data(convert):
    data = sample()[["y", "x", "g", "year"]]
    formula = "y ~ x + g + C(year)"
    assert_array_equal(fit(formula, convert(data))[1].exog, fit(formula, data)[1].exog)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ X",
        "y ~ X[:, 0] + X[:, 1]",
        "y ~ table",
        "y ~ listed + rows[1]",
        "df.y ~ df.x + df['z']",
        "y ~ box.exog",
        "y ~ I(df[names])",
    ],
)
def test_scope_variables_follow_the_rows(formula):
    df = sample()
    X = df[["x", "z"]].to_numpy()
    scope = {
        "df": df,
        "y": df.y.to_numpy(),
        "X": X,
        "rows": X.T,
        "table": df[["x", "z"]],
        "listed": df.x.tolist(),
        "box": SimpleNamespace(exog=X),
        "names": ["x", "z"],
    }
    frame = gather(formula, None, scope)
    design, encoded = learn(formula, frame.iloc[::2], scope)
    assert_array_equal(encoded.endog, df.y.iloc[::2])
    assert_array_equal(encoded.exog[:, 1:], X[::2])
    assert_array_equal(design.with_rows(frame.iloc[1::2])[1].exog[:, 1:], X[1::2])


def test_scope_variables_beside_repeated_labels():
    data = sample(4).set_axis([1, 1, 0, 0])
    _, encoded = fit("y ~ I(w * x) + center(v)", data, w=data.z, v=[1, 2, None, 3])
    assert_array_equal(encoded.exog[:, 2], [-1, 0, np.nan, 1])
    assert_array_equal(encoded.exog[:2, 1], (data.z * data.x).iloc[:2])


def test_matrix_in_a_dict():
    X = np.arange(8.0).reshape(4, 2)
    design, _ = fit("y ~ X", {"y": np.ones(4), "X": X})
    assert design.column_names == ["Intercept", "X[0]", "X[1]"]
    assert design.encode({"X": [[5, 6]]}).exog.tolist() == [[1, 5, 6]]


def test_series_are_matched_by_label():
    data = sample()
    backwards = data.x.iloc[::-1]
    assert_array_equal(gather("y ~ w", data, {"w": backwards}).w, data.x)
    assert_array_equal(gather("y ~ w", data.iloc[:5], {"w": backwards}).w, data.x.iloc[:5])
    frame = gather("v ~ w", None, {"v": data.y, "w": backwards})
    assert frame.index.equals(data.index)
    assert_array_equal(frame.w, data.x)
    with pytest.raises(ValueError, match=r"labels of 'w' do not match: it lacks 100"):
        gather("y ~ w", data, {"w": data.x.reset_index(drop=True)})
    with pytest.raises(ValueError, match="repeat"):
        gather("y ~ w", data, {"w": data.x.set_axis([1] * 48)})


def test_settings_are_not_mistaken_for_rows():
    data = sample(3)
    scope = {"order": ["d", "c", "b"], "other": sample(9).x}
    frame = gather("y ~ C(g, levels=order) + g.isin(order) + I(x - other.mean())", data, scope)
    assert list(frame.columns) == list(data.columns)


def test_no_rows_anywhere():
    with pytest.raises(ValueError, match="Pass data="):
        gather("y ~ x", None, {})


def test_gather_more_looks_in_data_then_frame_then_scope():
    frame = sample(4)
    data = pd.DataFrame({"z": 9.0, "x": frame.x, "other": 0.0})
    scope = {"z": np.zeros(4), "year": np.zeros(4), "w": [1, 2, 3, 4], "k": 2}
    more = gather_more("x:z + year + I(w * k)", frame, data, scope, used={"x", "y"})
    assert more.index.equals(frame.index)
    assert more.to_dict("list") == {"w": [1, 2, 3, 4], "z": [9.0] * 4}
    assert gather_more("z", frame, None, scope).shape == (4, 0)
    with pytest.raises(ValueError, match=r"'z' that differs.*rows 100, 101"):
        gather_more("z:x", frame, data, scope, used={"z"})
