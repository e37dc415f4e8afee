"""The warning of a second maximum that is nearly as high."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sm_singular import glm_singular
from sm_singular.estimation.rivals import warn_of_rival


@pytest.fixture(scope="module")
def res():
    """A fit in which `dose` is noisy, `age` is exact, and `a` and `b` are not estimable."""
    data = pd.DataFrame(
        np.random.default_rng(0).normal(size=(20, 4)), columns=[*"ya", "dose", "age"]
    )
    return glm_singular("y ~ dose + age + a + b", data.assign(b=data.a)).fit_constrained("age = 2")


def moved(res, **shifts):
    return res.params.add(pd.Series(shifts), fill_value=0)[res.params.index].to_numpy()


def test_the_warning_names_the_coefficient_with_both_values_and_the_loss(res):
    shift = -1.1 * res.bse["dose"]
    with pytest.warns(ConvergenceWarning, match="differs by only 0.9. There 'dose' is") as caught:
        assert warn_of_rival(res._fit, moved(res, dose=shift, age=1e-9, a=9, b=-9), 0.9)
    for value in (res.params["dose"], res.params["dose"] + shift):
        assert f"{value:.6g}" in str(caught[0].message)


@pytest.mark.parametrize(("errors", "loss"), [(0.9, 0.0), (5.0, 1.1)])
def test_a_rival_that_agrees_or_is_much_lower_is_silent(res, errors, loss):
    params = moved(res, dose=errors * res.bse["dose"], age=1e-9, a=9, b=-9)
    assert not warn_of_rival(res._fit, params, loss)
