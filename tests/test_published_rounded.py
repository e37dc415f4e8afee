"""The published share systems and trials, in single precision and through files."""

import io

import numpy as np
import pandas as pd
import pytest
import test_published as published
from numpy.testing import assert_allclose

from sm_singular import BlockDiagonal, SingularGLS

from shared_data import needs_data

pytestmark = [
    pytest.mark.filterwarnings("ignore::sm_singular.RankWarning"),
    pytest.mark.filterwarnings("ignore::sm_singular.InconsistencyWarning"),
]


def held(values, how):
    frame = pd.DataFrame(values)
    if how.startswith("float"):
        return frame.astype(how).to_numpy()
    return pd.read_csv(io.StringIO(frame.to_csv(index=False, float_format=how))).to_numpy()


@pytest.mark.parametrize("how", ["float64", "float32", "%.8f", "%.6f", "%.5f", "%.6g"])
@pytest.mark.parametrize("system", published.SYSTEMS)
def test_share_systems(system, how, method):
    shares, X, divisor, answer = system()
    V = BlockDiagonal(published.share_covariance(shares, X, divisor, method))
    y = held(published.adding_up(shares).ravel(), how)[:, 0]
    res = SingularGLS(y, pd.DataFrame(held(X, how), columns=X.columns), V).fit(method)
    assert res.df_resid == 3 * len(shares) - (9 if system is published.berndt_wood else 12)
    shift = (res.params[answer.index] - answer["estimate"]) / answer["se"]
    assert shift.abs().max(skipna=False) < 0.02
    assert_allclose(published.known_errors(res)[answer.index], answer["se"], rtol=0.005)


@needs_data
@pytest.mark.parametrize("how", ["float64", "float32", "%.8f", "%.6f", "%.6g"])
@pytest.mark.parametrize("name", ["senn2013_arms", "stowe2010", "baker2009"])
def test_trials(name, how, method):
    pairs, X, V = published.trials(name.removesuffix("_arms"))
    answer = published.read_json("nma/published.json")[name]
    y, X, V = (held(np.asarray(a, float), how) for a in (pairs["y"], X, V))
    res = SingularGLS(y[:, 0], X, V).fit(method)
    assert res.df_resid == answer["df"]
    assert_allclose(res.ssr, answer["Q"], atol=0.01)
