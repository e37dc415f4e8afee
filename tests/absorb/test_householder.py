"""The batched elimination and `echelon` follow one rule, so they must find the same ranks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sm_singular.absorb.householder import eliminate, lengths
from sm_singular.linalg.echelon import echelon, row_echelon
from sm_singular.linalg.triangles import column_norms, positive
from sm_singular.tolerances import COLUMN_NOISE

import oracle

T = np.arange(8.0)
ONE = np.ones(8)

# Each matrix is computed in floating point, and has the rank that was intended.
CASES = {
    "regular": (np.c_[ONE, T, np.sin(T)], 3),
    "all zero": (np.zeros((8, 3)), 0),
    "a zero column": (np.c_[ONE, 0 * T, T], 2),
    "dummies beside a constant": (np.c_[ONE, T % 2, 1 - T % 2], 2),
    "a rounded combination": (np.c_[np.sin(T), np.cos(T), np.sin(T) / 3 + np.cos(T) / 7], 2),
    "a trigonometric identity": (np.c_[ONE, np.sin(T) ** 2, np.cos(T) ** 2], 2),
    "a difference of large columns": (np.c_[1e6 + np.sin(T), 1e6 * ONE, np.sin(T)], 2),
    "timestamps": (np.c_[ONE, 1.7e9 + 60 * T, np.sin(T)], 3),
    "a quadratic in the year": (np.c_[ONE, 2000 + T, (2000 + T) ** 2], 3),
    "nearly collinear": (np.c_[ONE, T, T + 1e-9 * np.sin(T)], 3),
    "collinear within the noise": (np.c_[ONE, T, T + 1e-14 * np.sin(T)], 2),
    "extreme units": (np.c_[1e-150 * ONE, 1e150 * T, 1e-150 * (1 + T)], 2),
    "one row": (np.array([[1.0, 2, 3]]), 1),
    "fewer rows than columns": (np.array([[1.0, 2, 3], [1, 3, 5]]), 2),
}


def batched(matrices, by_row):
    """Return the stage that eliminates all the columns of each matrix."""
    count, size, q = matrices.shape
    rows = np.concatenate([matrices, np.zeros((count, size, 1))], axis=2)
    noise = COLUMN_NOISE * (np.abs(rows) if by_row else lengths(rows))
    live, wanted = np.ones((count, size), bool), np.ones((count, q), bool)
    return eliminate(rows, live, noise, by_row, wanted, positive(lengths(matrices)[:, 0]))


def single(matrix, by_row):
    if by_row:
        return row_echelon(matrix, COLUMN_NOISE * np.abs(matrix))
    return echelon([matrix], COLUMN_NOISE * column_norms(matrix)[None])


@pytest.mark.parametrize("by_row", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_both_find_the_intended_rank_and_null_space(case, by_row):
    matrix, rank = CASES[case]
    stage, form = batched(matrix[None], by_row), single(matrix, by_row)
    assert (stage.rank[0], form.rank) == (rank, rank)
    for null in (stage.substitution[0, :, :3][:, ~stage.pivots[0]], form.null):
        terms = column_norms(matrix) @ np.abs(null)
        assert null.any(axis=0).all()
        assert (column_norms(matrix @ null) <= COLUMN_NOISE * terms).all()


@pytest.mark.parametrize(("by_row", "row_bits"), [(False, 0), (True, 0), (True, 30)])
def test_one_batch_of_every_rank_in_any_units(by_row, row_bits):
    rng = np.random.default_rng(0)
    products = [rng.integers(-2, 3, (6, k)) @ rng.integers(-2, 3, (k, 4)) for k in [*range(5)] * 20]
    ranks = [oracle.rank(product) for product in products]
    rows, columns = rng.uniform(-row_bits, row_bits, (100, 6, 1)), rng.uniform(-30, 30, (100, 1, 4))
    matrices = np.array(products) * 2.0**rows * 2.0**columns
    assert batched(matrices, by_row).rank.tolist() == ranks
    assert [single(matrix, by_row).rank for matrix in matrices] == ranks


def test_the_rows_that_stay_live_are_the_residuals():
    rng = np.random.default_rng(1)
    rows = rng.standard_normal((5, 7, 4))
    rows[2, :, 1] = rows[2, :, 0] / 3
    live, wanted = np.ones((5, 7), bool), np.ones((5, 2), bool)
    stage = eliminate(rows, live, COLUMN_NOISE * lengths(rows), False, wanted, np.ones((5, 2)))
    assert stage.live.sum(axis=1).tolist() == [5, 5, 6, 5, 5]
    for given, left in zip(rows, stage.rows[:, :, 2:], strict=True):
        own, rest = given[:, :2], given[:, 2:]
        residuals = rest - own @ np.linalg.lstsq(own, rest, rcond=1e-10)[0]
        assert_allclose(left.T @ left, residuals.T @ residuals, rtol=1e-12)
