"""The thin LAPACK calls, on arrays of each shape and layout that takes a route of its own."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sm_singular.linalg.triangles import product, triangle

LAYOUTS = np.ascontiguousarray, np.asfortranarray, lambda a: np.repeat(a, 2, axis=0)[::2]


@pytest.mark.parametrize(
    "shape", [(40, 6), (120, 80), (70, 110), (2000, 6), (30_000, 6), (500, 70)]
)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_triangle_has_the_cross_products_and_shows_a_dependent_column(shape, layout):
    rng = np.random.default_rng(0)
    whole = rng.integers(-99, 100, shape)
    whole[:, 3], whole[:, 1] = whole[:, 0] - 2 * whole[:, 2], 0
    a = layout(whole.astype(float))
    r = triangle(a)
    assert (a == whole).all()
    assert r.shape == (min(shape), shape[1])
    assert not np.tril(r, -1).any()
    size = np.linalg.norm(a[:, 3])
    assert_allclose(r.T @ r, whole.T @ whole, rtol=0, atol=2e-15 * size**2)
    assert np.linalg.norm(r[:, :4] @ [1, 0, -2, -1]) < 2e-15 * size


@pytest.mark.parametrize(
    "shape", [(4, 3, 2), (1, 3, 2), (4, 1, 2), (4, 3, 1), (4, 0, 2), (0, 3, 2)]
)
def test_a_product_of_any_layouts(shape):
    (m, k, n), rng = shape, np.random.default_rng(0)
    a, b, c = (rng.integers(-9, 10, size) * 1.0 for size in ((m, k), (k, n), (m, n)))
    for left, right, onto in itertools.product(LAYOUTS, repeat=3):
        assert np.array_equal(product(left(a), right(b)), a @ b)
        assert np.array_equal(product(left(a), right(b), onto(c.copy()), -2.0), c - 2 * a @ b)
