"""Rounding excuses only what rounding could cause, in the data and in a hypothesis."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from sm_singular import (
    ARMA,
    BlockDiagonal,
    InconsistencyWarning,
    InconsistentModelError,
    RankWarning,
    SingularGLS,
    fit_chunks,
    glm_singular,
)

DEMEANING = BlockDiagonal(np.eye(3) - 1 / 3)


@pytest.mark.parametrize("policy", ["raise", "auto"])
def test_quarters_that_are_said_to_share_their_year_s_error(policy):
    data = sm.datasets.macrodata.load_pandas().data
    V = ARMA(ar=[0.5], time="year", repeats="exact")
    with pytest.raises(InconsistentModelError, match="244%"):
        glm_singular("infl ~ unemp + tbilrate", data, V=V, on_inconsistent=policy).fit()


def demeaned(groups, seed=0):
    """Return a demeaned panel whose x was printed to one decimal."""
    x, errors = np.random.default_rng(seed).normal(size=(2, groups, 3))
    x, errors = (a - a.mean(axis=1, keepdims=True) for a in (x, errors))
    return pd.DataFrame({"y": (2 * x + errors).ravel(), "x": x.ravel().round(1)})


@pytest.mark.parametrize("groups", [40, 2000])
def test_one_gross_value_among_coarsely_printed_ones(groups):
    data = demeaned(groups).round(1)
    with pytest.warns(RankWarning, match="last digits"):
        res = glm_singular("y ~ x", data, V=DEMEANING, on_inconsistent="raise").fit()
    assert res.params["x"] == pytest.approx(2, abs=3 * res.bse["x"])
    data.loc[7, "y"] += 2
    for options in ({}, {"relation_tol": 0.1}):
        with pytest.raises(InconsistentModelError, match="rows 6, 7, 8\\."):
            glm_singular("y ~ x", data, V=DEMEANING, **options).fit()
    with pytest.raises(InconsistentModelError, match=r"\b7 \(chunk 0\)"):
        fit_chunks("y ~ x", [data[:60], data[60:]], V=DEMEANING)
    with pytest.warns(InconsistencyWarning):
        glm_singular("y ~ x", data, V=DEMEANING, on_inconsistent="project", relation_tol=0.1).fit()


@pytest.mark.parametrize("n_fixed", [1, 200])
@pytest.mark.parametrize("as_constraints", [False, True])
def test_millimetres_count_beside_thousands_of_kilometres(n_fixed, as_constraints, method):
    fixed = (4_652_995.301 + 1000.0 * np.arange(n_fixed)).round(3)
    points = np.eye(n_fixed + 1)
    X, y = np.tile(points[-1] - points[0], (3, 1)), np.array([100.0, 100.01, 99.98])
    if as_constraints:
        res = SingularGLS(y, X).fit_constrained((points[:-1], fixed), method=method)
    else:
        V = np.append(np.ones(3), np.zeros(n_fixed))
        res = SingularGLS(np.append(y, fixed), np.vstack([X, points[:-1]]), V).fit(method)
    for test in (res.t_test, res.f_test):
        assert np.isnan(test((points[:1], [4_652_995.301])).pvalue)
        for value in (4_652_995.305, 4_652_995.302, 4_652_995.3):
            assert test((points[:1], [value])).pvalue == 0
