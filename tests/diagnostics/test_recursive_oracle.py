"""Recursive residuals against fits of every prefix in rational arithmetic."""

from functools import cache

import numpy as np
import pytest
from crossings import ROUTES
from numpy.testing import assert_array_equal
from real_deletions import assert_same, fitted, subfit, true_constraint, with_constraints

from sm_singular.diagnostics.recursive import recursion

from problems import any_form, problem

SEEDS = range(20)


@cache
def case(seed, grouped):
    rng = np.random.default_rng(seed)
    y, X, V = problem(seed, n=int(rng.integers(3, 9)))
    n = len(y)
    if seed % 4 == 3:
        X = np.column_stack([np.arange(n) >= n - 2, X])
    constraints = true_constraint(y, X, V, rng) if seed % 3 == 2 else None
    groups = rng.permutation(np.arange(n) % 3) if grouped else np.arange(n)
    order = np.concatenate([np.flatnonzero(groups == g) for g in dict.fromkeys(groups)])
    whole = with_constraints(y, X, V, constraints)
    fits = [
        subfit(*whole, np.append(order[: i + 1], range(n, len(whole[0]))).astype(int))
        for i in range(n)
    ]
    ends = np.flatnonzero(np.append(np.diff(groups[order]) != 0, True))
    squares = np.full(n, np.nan)
    gained = np.diff([0, *(fit.df_resid for fit in fits)]) > 0
    squares[order[gained]] = np.diff([0, *(fit.ssr for fit in fits)])[gained]
    return (y, X, V, constraints), groups if grouped else None, squares, [fits[i] for i in ends]


@pytest.mark.parametrize(
    ("seed", "grouped", "route"),
    [(i, i % 2 != i // 10, ROUTES[i // 2 % 2]) for i in SEEDS],
    indirect=["route"],
)
def test_every_step_equals_a_fit_of_the_rows_so_far(seed, grouped, route, monkeypatch):
    if route == "small pieces":
        monkeypatch.setattr(recursion, "_CHUNK", 2)
    data, groups, squares, fits = case(seed, grouped)
    res = fitted(*data, any_form(data[2], np.random.default_rng(seed)))
    found = res.get_recursive(groups)
    assert_same(found.resid_recursive**2, squares)
    assert_same(np.nansum(found.resid_recursive**2), res.ssr)
    assert_same(found.params, [fit.params for fit in fits])
    assert_same(found.ssr, [fit.ssr for fit in fits])
    assert_array_equal(found.estimable, [fit.estimable for fit in fits])
    assert_array_equal(found.df_resid, [fit.df_resid for fit in fits])


@pytest.mark.parametrize("seed", SEEDS)
def test_units_of_rows_and_columns_do_not_matter(seed):
    (y, X, V, constraints), groups, squares, _ = case(seed, seed < 10)
    rng = np.random.default_rng(seed)
    rows, columns = (2.0 ** rng.integers(-20, 21, size) for size in X.shape)
    constraints = constraints and (constraints[0] * columns, constraints[1])
    res = fitted(y * rows, X * np.outer(rows, columns), V * np.outer(rows, rows), constraints)
    assert_same(res.get_recursive(groups).resid_recursive ** 2, squares, 1e-7)
