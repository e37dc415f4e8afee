"""A saved design works as before, and holds nothing but plain data."""

import copy
import gc
import io
import pickle
import weakref

import numpy as np
import pandas as pd
import pytest
from formula_cases import fit, sample
from numpy.testing import assert_array_equal

from sm_singular.formulas import Design

pytestmark = pytest.mark.usefixtures("engine")


class PlainUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        assert module.split(".")[0] in ("numpy", "datetime", "builtins"), (module, name)
        return super().find_class(module, name)


def reloaded(design):
    return Design.from_state(PlainUnpickler(io.BytesIO(pickle.dumps(design.to_state()))).load())


def cube(values):
    return values**3


@pytest.mark.parametrize(
    "terms",
    [
        "center(x) + bs(z, df=4) + cr(x, df=3) + standardize(z)",
        "C(h, Treatment('v')) + C(g, Sum) * x + C(year, Poly) + size + flag",
        "g + cube(x) + I(np.log(z) * k) + root(z)",
        "C(when) + C(month) + pd.cut(z, edges)",
    ],
)
def test_round_trip(terms):
    data = sample()
    data["when"] = pd.to_datetime(data.year.astype(str), utc=True)
    data["month"] = pd.PeriodIndex(data.year.astype(str), freq="M")
    names = {"cube": cube, "k": 2.5, "root": np.sqrt, "edges": np.array([0, 1.5, 2])}
    design = fit(f"y ~ {terms}", data, **names)[0].without([1])
    new = data.iloc[:3].assign(year=1999, g="a")
    for other in (reloaded(design), copy.deepcopy(design)):
        assert other.formula == design.formula
        assert other.sources(design) == design.sources(design)
        assert_array_equal(other.encode(data).exog, design.encode(data).exog)
        assert_array_equal(other.with_rows(new)[1].exog, design.with_rows(new)[1].exog)
        leaving = data[data.g == "d"]
        assert other.without_rows(leaving).column_names == design.without_rows(leaving).column_names


def test_function_that_cannot_be_saved_fails_only_when_needed():
    data = sample()
    design, encoded = fit("y ~ x + twice(z)", data, twice=lambda values: 2 * values)
    assert_array_equal(reloaded(design).encode(data).exog, encoded.exog)
    state = design.to_state()
    del design
    gc.collect()
    restored = reloaded(Design.from_state(state))
    assert_array_equal(restored.without(["twice(z)"]).encode(data).exog, encoded.exog[:, :2])
    with pytest.raises(ValueError, match="needs 'twice'"):
        restored.encode(data)


def test_constants_are_copied():
    weights = [2.0]
    design, encoded = fit("y ~ I(x * weights[0])", sample(), weights=weights)
    weights[0] = 3.0
    assert_array_equal(design.encode(sample()).exog, encoded.exog)


def test_design_keeps_no_rows_and_no_ancestors():
    data, unused = sample(5000), np.ones(3)
    first, _ = fit("y ~ center(x) + bs(z, df=4) + g + w", data, unused=unused, w=data.x.to_numpy())
    design = first.with_terms("h", data, {"unused": unused})
    watched = [weakref.ref(each) for each in (first, data, unused)]
    del first, data, unused
    gc.collect()
    assert [each() for each in watched] == [None] * 3
    assert len(pickle.dumps(design)) < 5000
