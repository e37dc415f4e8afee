"""Likelihoods with several maxima, against a dense search from many starts."""

import warnings

import numpy as np
import pytest
from benchmarks.maxima_problems import problem
from statsmodels.tools.sm_exceptions import ConvergenceWarning


def highest(own):
    with np.errstate(all="ignore"):
        return own.reference()[0]


# In each, the family's own starts lead to a lesser maximum.
@pytest.mark.parametrize(
    ("seed", "form"),
    [
        (629, "ARMA(1, 1)"),
        (932, "Spatial, gaussian"),
        (935, "Spatial, matern52"),
        (1933, "Spatial, spherical"),
    ],
)
def test_the_survey_finds_the_highest(seed, form):
    own = problem(seed)
    assert own.form == form
    assert own.fit().llf > highest(own) - 1e-3


@pytest.mark.parametrize(
    ("seed", "text"),
    [(743, r"only 0.4. There 'x' is 0.446"), (1566, r"only 0.013. There 'treated' is 0.927")],
)
def test_a_rival_is_named_and_refit_keeps_the_highest(seed, text):
    own = problem(seed)
    with pytest.warns(ConvergenceWarning, match=text):
        res = own.fit()
    assert res.llf > highest(own) - 1e-3
    with pytest.warns(ConvergenceWarning, match=text):
        assert res.refit().llf == pytest.approx(res.llf, abs=1e-6)


def test_a_pole_that_only_the_coefficients_make_yields_to_a_maximum():
    own = problem(1380)
    assert (own.form, own.reml) == ("Exchangeable", False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        assert own.fit().llf == pytest.approx(highest(own), abs=1e-3)
