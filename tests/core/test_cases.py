"""Small models whose answers can be worked out by hand."""

from typing import NamedTuple

import numpy as np
import pytest
from numpy import inf, nan
from numpy.testing import assert_allclose, assert_array_equal

from sm_singular import InconsistentModelError, SingularGLS


class Case(NamedTuple):
    y: list
    X: object
    V: object
    params: list
    bse: list
    df_resid: int
    ssr: float
    missing: str = "none"


LINE = np.column_stack([np.ones(5), np.arange(5)])
MEAN = np.ones((4, 1))
TWIN_TIPS = [[2, 2, 1, 0], [2, 2, 1, 0], [1, 1, 2, 0], [0, 0, 0, 2]]

# fmt: off
CASES = {
    "one exact row": Case(
        [1, 3, 2, 5, 4], LINE, [0, 1, 1, 1, 1],
        params=[1, 14 / 15], bse=[0, 0.20727509006864034], df_resid=3, ssr=58 / 15,
    ),
    "one almost exact row": Case(
        [1, 3, 2, 5, 4], LINE, [1e-32, 1, 1, 1, 1],
        params=[1, 14 / 15], bse=[1.1352924243950934e-16, 0.20727509006864034],
        df_resid=3, ssr=58 / 15,
    ),
    "a row of weight zero": Case(
        [1, 3, 2, 5, 4], LINE, [inf, 1, 1, 1, 1],
        params=[2, 0.6], bse=[1.5491933384829668, 0.5656854249492381], df_resid=2, ssr=3.2,
    ),
    "a missing y under correlated errors": Case(
        [1, 3, nan, 5, 4], LINE, 0.5 ** np.abs(np.subtract.outer(range(5), range(5))),
        params=[1.579185520361991, 10 / 13], bse=[1.4157039831331164, 0.5061405051261381],
        df_resid=2, ssr=4.440422322775264, missing="drop",
    ),
    "two tips at distance zero, equal y": Case(
        [1, 1, 2, 4], MEAN, TWIN_TIPS,
        params=[18 / 7], bse=[0.9897433186107869], df_resid=2, ssr=16 / 7,
    ),
    "two tips at distance zero fix a slope": Case(
        [1, 1.5, 2, 4], [[1, 0], [1, 1], [1, 3], [1, 4]], TWIN_TIPS,
        params=[9 / 7, 0.5], bse=[0.49487165930539345, 0], df_resid=2, ssr=4 / 7,
    ),
    "a singular V that Cholesky accepts": Case(
        [1, 1, 2, 4], MEAN, [[0.3, 0.3, 0, 0], [0.3, 0.3, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]],
        params=[1.75], bse=[0.8100925873009825], df_resid=2, ssr=7,
    ),
    "forecasts to reconcile, one of them certain": Case(
        [10, 7, 2], [[1, 1], [1, 0], [0, 1]], [1, 1, 0],
        params=[7.5, 2], bse=[0.5, 0], df_resid=1, ssr=0.5,
    ),
    "two shares that sum to one": Case(
        [0.1875, 0.375, 0.3125, 0.5, 0.5625, 0.8125, 0.625, 0.6875, 0.5, 0.4375],
        np.kron(np.eye(2), LINE), np.kron([[1.0, -1.0], [-1.0, 1.0]], np.eye(5)),
        params=[0.2125, 0.0875, 0.7875, -0.0875], bse=[0.05, 0.020412414523193152] * 2,
        df_resid=3, ssr=0.0125,
    ),
    "all three contrasts of a three-arm trial": Case(
        [1, 3, 2, 2], [[1, 0], [0, 1], [-1, 1], [1, 0]],
        [[2, 1, -1, 0], [1, 2, 1, 0], [-1, 1, 2, 0], [0, 0, 0, 2]],
        params=[1.5, 3.25], bse=[0.5, 0.6614378277661477], df_resid=1, ssr=0.25,
    ),
    "an intercept and both dummies": Case(
        [10, 11, 12, 10.5, 11.5, 12.5], [[1, 0, 1]] * 3 + [[1, 1, 0]] * 3, [1] * 6,
        params=[7.5, 4, 3.5], bse=[nan] * 3, df_resid=4, ssr=4,
    ),
}
# fmt: on


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_case(case, method, route):
    res = SingularGLS(case.y, case.X, case.V, missing=case.missing).fit(method)
    assert res.df_resid == case.df_resid
    assert_array_equal(res.estimable, ~np.isnan(case.bse))
    # No absolute tolerance: 0 must be 0, and 1e-16 must not be.
    for name in ("params", "bse", "ssr"):
        assert_allclose(getattr(res, name), getattr(case, name), rtol=1e-12, atol=0, err_msg=name)


def test_two_tips_at_distance_zero_cannot_differ(method, route):
    model = SingularGLS([1, 1.5, 2, 4], MEAN, TWIN_TIPS)
    with pytest.raises(InconsistentModelError, match="inconsistent with the exact relations"):
        model.fit(method)
