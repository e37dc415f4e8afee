"""Constraints in every form that t_test takes."""

import numpy as np
import pandas as pd
import pytest

from sm_singular.inference.constraints import parse_constraints

NAMES = ["x", "x2", "C(g, Sum)[S.a-b]"]


@pytest.mark.parametrize(
    ("given", "R", "q"),
    [
        ("x", [[1, 0, 0]], [0]),
        ("2*(x - x2) = 1e1, C(g, Sum)[S.a-b]/2=-.5", [[2, -2, 0], [0, 0, 0.5]], [10, -0.5]),
        ("x = x2 = 3", [[1, -1, 0], [0, 1, 0]], [0, 3]),
        (["x = 1", "`x2`"], [[1, 0, 0], [0, 1, 0]], [1, 0]),
        (("x = 1", "x2"), [[1, 0, 0], [0, 1, 0]], [1, 0]),
        ({"x2": 4, 0: 1}, [[0, 1, 0], [1, 0, 0]], [4, 1]),
        ([1, 2, 3], [[1, 2, 3]], [0]),
        (([1, 2, 3], 4), [[1, 2, 3]], [4]),
        ((np.eye(3)[:2], [[1], [2]]), [[1, 0, 0], [0, 1, 0]], [1, 2]),
        (pd.Series({"x2": 1, "x": -1}), [[-1, 1, 0]], [0]),
        (pd.DataFrame([[1, 2, 3]]), [[1, 2, 3]], [0]),
    ],
)
def test_forms(given, R, q):
    left, right = parse_constraints(given, NAMES)
    assert (left.tolist(), right.tolist()) == (R, q)
    assert left.dtype == right.dtype == float


def test_names_of_any_spelling():
    names = ["(a)", "a b", "a", "<b>&_", "-c", "1"]
    R, q = parse_constraints("(a) + 2 * a b + 3 * a + 4 * <b>&_ + 5 * -c + 6 * `1` = 10", names)
    assert (R.tolist(), q.tolist()) == ([[1, 2, 3, 4, 5, 6]], [10])
    with pytest.raises(ValueError, match="a number or a coefficient"):
        parse_constraints("a = 1", names)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("x3 = 0", "'x3', which is not a coefficient. Did you mean"),
        ({"w": 1}, "'w', which is not a coefficient"),
        ("x * x2", "cannot be read"),
        ("x =", "cannot be read"),
        ("", "cannot be read"),
        ("x / 0", "finite"),
        ([], "no constraints"),
        ([1, 2], "each of the 3 coefficients"),
        ((np.eye(3), [1, 2]), "each of the 3 rows"),
        ([1, np.nan, 0], "finite"),
        ([1j, 0, 0], "real"),
        (["x", 1], "all strings"),
    ],
)
def test_errors(given, message):
    with pytest.raises(ValueError, match=message):
        parse_constraints(given, NAMES)
