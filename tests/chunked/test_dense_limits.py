"""Matrices past the limit are refused before anything large is allocated."""

import tracemalloc
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from chunk_cases import in_chunks
from numpy.testing import assert_allclose
from scipy import sparse

import sm_singular
from sm_singular import BlockDiagonal, MatrixTooLargeError, SingularGLS

N = 16_000
rng = np.random.default_rng(0)
X, Y = rng.normal(size=(N, 2)), rng.normal(size=N)


@contextmanager
def refused(what, instead):
    tracemalloc.start()
    try:
        with pytest.raises(MatrixTooLargeError, match=f"{what}.* GB.*{instead}.*max_dense_order"):
            yield
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def broadcast(n, kind=float):
    return np.broadcast_to(np.ones(1, kind), (n, n))


def chain(n):
    return sparse.diags([0.4, 1.0, 0.4], [-1, 0, 1], shape=(n, n), format="csr")


@pytest.mark.parametrize("kind", [np.float64, np.float32, np.int8])
def test_a_dense_v(kind):
    with refused("A dense V has order 16,000", "BlockDiagonal"):
        SingularGLS(Y, X, broadcast(N, kind))


@pytest.mark.parametrize("kind", [np.float64, np.float32])
@pytest.mark.parametrize("way", ["missing row", "block", "list of blocks", "add_obs", "whole V"])
def test_a_dense_v_by_other_ways(way, kind):
    V = broadcast(N, kind)
    few = SingularGLS(Y[:9], X[:9]).fit()
    with refused("has order", "BlockDiagonal"):
        if way == "missing row":
            SingularGLS(np.append(np.nan, Y[1:]), X, V, missing="drop")
        elif way == "add_obs":
            few.add_obs(Y, X, V)
        elif way == "whole V":
            few.add_obs(Y[9:], X[9:], V)
        else:
            SingularGLS(Y, X, BlockDiagonal(V if way == "block" else [V]))


def test_a_singular_sparse_block_in_units_far_apart():
    differences = sparse.diags([-1.0, 1.0], [0, 1], shape=(N - 1, N))
    root = differences @ sparse.diags(np.logspace(0, 9, N))
    with refused("connected block of the sparse V .* has order 16,000", "smaller blocks"):
        SingularGLS(Y, X, root.T @ root)


def test_a_v_cross_that_ties_too_many_rows(monkeypatch):
    monkeypatch.setattr(sm_singular.options, "max_dense_order", 1000)
    res = SingularGLS(Y[:1000], X[:1000]).fit()
    with refused("V_cross ties together has order 1,100", "fewer old ones"):
        res.add_obs(Y[:100], X[:100], V=1.0, V_cross=np.full((100, 1000), 1e-4))


def test_the_n_by_n_matrices():
    res = SingularGLS(Y, X).fit()
    with refused("ipm.C1 has order 16,000", "Do without it"):
        _ = res.ipm.C1
    with refused("uls.M has order 16,000", "Do without it"):
        _ = res.uls.M
    assert res.ipm.C3.shape == (2, N)


def test_a_factor_with_a_level_for_each_row():
    with refused(r"chunk 0 .*levels of C\(id\), has order 16,001", "fewer levels"):
        in_chunks("y ~ C(id)", [pd.DataFrame({"y": Y, "id": range(N)})])


def test_the_limit_can_be_raised(monkeypatch):
    def work():
        yield lambda: SingularGLS(y, x, chain(60).toarray()).fit().params
        yield lambda: SingularGLS(y, x).fit().ipm.C1
        yield lambda: SingularGLS(y, x).fit().uls.M
        few = SingularGLS(y[:50], x[:50]).fit()
        yield lambda: few.add_obs(y[50:], x[50:], 1.0, np.full((10, 50), 0.01)).params

    y, x = Y[:60], X[:60]
    for each, wanted in [(each, each()) for each in work()]:
        monkeypatch.setattr(sm_singular.options, "max_dense_order", 59)
        with pytest.raises(MatrixTooLargeError, match="the limit is order 59"):
            each()
        monkeypatch.setattr(sm_singular.options, "max_dense_order", 61)
        assert_allclose(each(), wanted)
