"""`SingularSUR`, `iterative_fit` and `Unstructured` agree on whether responses add up."""

import numpy as np
import pandas as pd
import pytest

from sm_singular import (
    BlockDiagonal,
    InconsistencyWarning,
    RankWarning,
    SingularSUR,
    Unstructured,
    glm_singular,
)
from sm_singular.estimation.relations import find_sums

N = 30
X = np.random.default_rng(0).normal(0, 0.2, N)
OTHER = np.random.default_rng(1).normal(size=N)
BUDGET = 1e6 * (3 + X)


def shares(noise=0.005, x=X):
    errors = np.random.default_rng(2).normal(0, noise, (len(x), 2)) @ [[1, 0.3], [0, 1.5]]
    two = np.outer(x, [0.05, -0.02]) + errors + np.array([0.2, 0.3])
    return np.column_stack([two, 1 - two.sum(axis=1)])


def with_gaps(values):
    values = values.copy()
    values[[1, 4, 7, 9, 9], [0, 1, 2, 0, 1]] = np.nan
    return values


def with_slip(values, size):
    values = values.copy()
    values[7, 0] += size
    return values


def system(values, x, **settings):
    names = list("abcd")[: values.shape[1]]
    wide = pd.DataFrame(values, columns=names).assign(x=x)
    return SingularSUR.from_formula({k: f"{k} ~ x" for k in names}, wide, **settings).fit()


def stacked(values, x, V, **settings):
    group, level = np.divmod(np.arange(values.size), values.shape[1])
    long = pd.DataFrame({"y": values.ravel(), "g": group, "k": level, "x": x[group]})
    return glm_singular("y ~ 0 + C(k) + C(k):x", long, V=V, **settings)


def iterated(values, x, **settings):
    start = BlockDiagonal(np.eye(values.shape[1]), "g")
    return stacked(values, x, start, **settings).iterative_fit(500)


def unstructured(values, x, **settings):
    return stacked(values, x, Unstructured("k", "g"), **settings).fit()


FRONT_ENDS = [system, iterated, unstructured]

EXACT = {
    "shares": (shares(), X, 2 * N),
    "float32": (shares(1e-5).astype("float32"), X, 2 * N),
    "raw units": (1e9 * shares(), X, 2 * N),
    "a unit for each": (shares() * [0.3, 7e3, 1e-2], X, 2 * N),
    "parts of a regressor": (shares() * BUDGET[:, None], BUDGET, 2 * N),
    "incomplete groups": (with_gaps(shares()), X, 2 * N - 1),
    "beside another response": (np.column_stack([OTHER, shares()]), X, 3 * N),
    "few groups": (shares()[:5], X[:5], 10),
    "no relation": (np.random.default_rng(3).normal(size=(N, 3)), X, 3 * N),
    # More than half of these groups have the total 1.
    "zeros and ones": (np.eye(3)[np.r_[np.arange(N - 6) % 2, [2] * 6], :2], X, 2 * N),
}

MISSED = {
    "two digits": (shares().round(2), X, 2 * N),
    "three digits": (shares().round(3), X, 2 * N),
    "six digits": (shares().round(6), X, 2 * N),
    "percentages": ((100 * shares()).round(1), X, 2 * N),
    "whole parts of a regressor": ((shares() * BUDGET[:, None]).round(), BUDGET, 2 * N),
    "incomplete groups": (with_gaps(shares().round(3)), X, 2 * N - 1),
    "beside another response": (np.column_stack([OTHER, shares()]).round(3), X, 3 * N),
    "a small slip": (with_slip(shares(), 1e-3), X, 2 * N),
    "a large slip": (with_slip(shares(), 0.2), X, 2 * N),
}


@pytest.mark.parametrize(("values", "x", "rank"), EXACT.values(), ids=EXACT)
def test_all_find_the_same_rank_in_silence(values, x, rank):
    assert [fit(values, x).rank_V for fit in FRONT_ENDS] == [rank] * 3


@pytest.mark.parametrize(("values", "x", "rank"), MISSED.values(), ids=MISSED)
def test_a_system_imposes_a_missed_sum_and_the_others_warn_of_it(values, x, rank):
    with pytest.warns(InconsistencyWarning):
        assert system(values, x, on_inconsistent="project").rank_V == rank
    for fit in (iterated, unstructured):
        with pytest.warns(RankWarning, match="y sums to|nearly singular"):
            assert fit(values, x).rank_V == np.isfinite(values).sum()


@pytest.mark.parametrize("fit", FRONT_ENDS)
def test_tol_decides_for_all(fit):
    with pytest.warns(InconsistencyWarning):
        assert fit(shares().round(4), X, tol=1e-3).rank_V == 2 * N
    assert fit(shares().round(4), X, tol=1e-12).rank_V == 3 * N


@pytest.mark.parametrize("fit", FRONT_ENDS)
def test_all_warn_of_a_sum_that_no_digits_explain(fit):
    with pytest.warns(RankWarning, match="sums to .* only to within 0.003"):
        assert fit(shares() + np.outer(OTHER, [1e-3, 0, 0]), X).rank_V == 3 * N


@pytest.mark.parametrize("fit", FRONT_ENDS)
def test_all_refuse_too_few_groups(fit):
    with pytest.raises(ValueError, match="too few groups"):
        fit(shares()[:3], X[:3])


def test_many_groups_are_all_judged():
    x = np.random.default_rng(4).normal(0, 0.2, 2000)
    exog = np.broadcast_to(np.column_stack([x**0, x])[:, None], (len(x), 3, 2))
    [found] = find_sums(with_slip(shares(x=x), 0.01), exog, None)
    assert (found.is_certain, found.is_exact) == (True, False)
    assert found.missed == pytest.approx(0.01, rel=1e-3)
