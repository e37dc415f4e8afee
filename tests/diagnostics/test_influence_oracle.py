"""Influence and deletion diagnostics against real deletions in rational arithmetic."""

from functools import cache

import numpy as np
import pytest
from crossings import ROUTES, pairwise
from numpy.testing import assert_array_equal
from real_deletions import assert_same, deletion, fitted, true_constraint, with_constraints

from sm_singular.diagnostics.deletion import effects

import oracle
from problems import any_form, problem

FLAGS = ["lowers_rank", "releases_exact", "changes_nothing"]

SEEDS = range(20)
# Each kind of V has two seeds, and comes once by rows and once by groups.
each_kind = pytest.mark.parametrize(("seed", "grouped"), [(i, i % 2 != i // 10) for i in SEEDS])


@cache
def case(seed, grouped):
    """Return a problem, with constraints for one in three, and the truth of each deletion."""
    rng = np.random.default_rng(seed)
    y, X, V = problem(seed, n=int(rng.integers(4, 9)))
    if seed % 4 == 3:
        X = np.column_stack([X, np.arange(len(y)) == 1])
    constraints = true_constraint(y, X, V, rng) if seed % 3 == 2 else None
    groups = rng.permutation(np.arange(len(y)) % rng.integers(2, 5)) if grouped else None
    codes = np.arange(len(y)) if groups is None else groups
    units = [np.flatnonzero(codes == code) for code in dict.fromkeys(codes)]
    whole = with_constraints(y, X, V, constraints)
    full = oracle.fit(*whole)
    truths = [deletion(*whole, unit, full) for unit in units]
    return (y, X, V, constraints), groups, units, full, truths


def check_influence(found, units, full, truths, tol=1e-8):
    def true(name):
        return np.array([getattr(truth, name) for truth in truths])

    assert_array_equal(found.flags.to_numpy(), np.column_stack([true(name) for name in FLAGS]))
    assert_array_equal(found.df_num, true("df"))
    assert_same(found.params_not_obsi, [truth.fit.params for truth in truths], tol)
    assert_same(found.sigma2_not_obsi, true("scale"), tol)
    assert_same(found.tsquared, true("tsquared"), tol)
    assert_same(found.fvalue, true("fvalue"), tol)
    assert_same(found.cooks_distance[0], true("cooks"), tol)
    assert_same(found.cooks_distance_deleted, true("cooks_deleted"), tol)
    for unit, truth in zip(units, truths, strict=True):
        assert_same(found.resid_press[unit], truth.predicted, tol)
        assert_same(found.influence[unit], truth.moved + 0 * truth.predicted, tol)
    idle = true("changes_nothing")
    assert not found.dfbeta[idle].any()
    assert not found.cooks_distance[0][idle].any()
    assert_array_equal(np.isnan(found.dfbetas[idle]), np.tile(~full.estimable, (idle.sum(), 1)))
    known = full.estimable & (full.cov.diagonal() == 0)
    for row, truth in zip(found.dfbetas, truths, strict=True):
        assert np.isnan(row[~truth.fit.estimable]).all()
        stays = known & truth.fit.estimable
        assert_array_equal(row[stays] == 0, truth.change[stays] == 0)


@pytest.mark.parametrize(
    ("seed", "grouped", "route"), pairwise(SEEDS, [False, True], ROUTES), indirect=["route"]
)
def test_influence_equals_real_deletions(seed, grouped, route, monkeypatch):
    if route == "small pieces":
        monkeypatch.setattr(effects, "_MANY", 1)
    data, groups, units, full, truths = case(seed, grouped)
    form = any_form(data[2], np.random.default_rng(seed))
    res = fitted(*data, form, method="uls" if seed % 4 == 0 else "ipm")
    check_influence(res.get_influence(groups), units, full, truths)


@each_kind
def test_deletion_diagnostics_equal_real_deletions(seed, grouped):
    data, _, units, _, truths = case(seed, grouped)
    res = fitted(*data)
    for unit, truth in zip(units, truths, strict=True):
        found = res.deletion_diagnostics(unit)
        assert [getattr(found, name) for name in FLAGS] == [getattr(truth, name) for name in FLAGS]
        assert (found.df_num, found.df_denom) == (truth.df, truth.fit.df_resid)
        assert_same(found.params, truth.fit.params)
        assert_same(found.predicted_resid, truth.predicted)
        assert_same([found.tsquared, found.fvalue], [truth.tsquared, truth.fvalue])
        assert_same(found.cooks_distance, truth.cooks)
        assert_same(found.cooks_distance_deleted, truth.cooks_deleted)


def test_the_problems_reach_every_kind_of_deletion():
    truths = [truth for seed in SEEDS for truth in case(seed, False)[-1]]
    assert min(sum(getattr(truth, name) for truth in truths) for name in FLAGS) >= 4


@each_kind
def test_units_of_rows_and_columns_do_not_matter(seed, grouped, monkeypatch):
    monkeypatch.setattr(effects, "_MANY", 1 if seed < 10 else 16)
    (y, X, V, constraints), groups, _, _, truths = case(seed, grouped)
    rng = np.random.default_rng(seed)
    rows, columns = (2.0 ** rng.integers(-20, 21, size) for size in X.shape)
    constraints = constraints and (constraints[0] * columns, constraints[1])
    res = fitted(y * rows, X * np.outer(rows, columns), V * np.outer(rows, rows), constraints)
    found = res.get_influence(groups)
    assert_array_equal(found.flags, [[getattr(t, name) for name in FLAGS] for t in truths])
    assert_same(found.tsquared, [truth.tsquared for truth in truths], 1e-7)
    assert_same(found.cooks_distance[0], [truth.cooks for truth in truths], 1e-7)
    assert_same(found.cooks_distance_deleted, [truth.cooks_deleted for truth in truths], 1e-7)
