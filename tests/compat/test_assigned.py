"""What statsmodels lets users assign reaches the functions of the fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from sm_singular import SingularGLS

DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 3)), columns=["y", "a", "b"])


@pytest.mark.parametrize(
    ("name", "value"), [("scale", 4.0), ("use_t", False), ("df_resid_inference", 3)]
)
def test_assigned_attributes_count_as_in_ols(name, value):
    fits = [model(DATA["y"], DATA[["a", "b"]]).fit()._results for model in (SingularGLS, sm.OLS)]
    for res in fits:
        res.t_test("a")
        setattr(res, name, value)
    ours, theirs = (res.t_test("a = b").pvalue for res in fits)
    assert_allclose(ours, theirs)


def test_assigned_use_t_is_saved():
    res = SingularGLS(DATA["y"], DATA[["a", "b"]]).fit()._results
    res.use_t = False
    assert pickle.loads(pickle.dumps(res)).t_test("a").distribution == "norm"


@pytest.mark.parametrize("in_place", [True, False])
def test_renamed_coefficients(in_place):
    res = SingularGLS(DATA["y"], DATA[["a", "b"]]).fit()
    before = res.t_test("a = b").pvalue
    if in_place:
        res.model.exog_names[:] = ["c", "d"]
    else:
        res.model.data.xnames = ["c", "d"]
    assert res.t_test("c = d").pvalue == before
    assert list(res.conf_int().index) == list(res.cov_params().columns) == ["c", "d"]
    assert list(res.drop_obs(0).params.index) == ["a", "b"]
