"""An X or a V that cannot be held is refused before anything large is allocated."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from sm_singular import (
    BlockDiagonal,
    MatrixTooLargeError,
    PartiallyVariantGLS,
    SingularGLS,
    options,
)

rng = np.random.default_rng(0)
Y, X = rng.normal(size=20), rng.normal(size=(20, 2))
WIDE, GROUPS = np.broadcast_to(np.float32(1), (20, 100_000)), np.arange(20) // 5


def ring(n):
    return sparse.diags(
        [0.4, 0.4, 1.0, 0.4, 0.4], [1 - n, -1, 0, 1, n - 1], shape=(n, n), format="csr"
    )


def with_blocks(join):
    return SingularGLS(np.ones(70_000), np.ones(70_000), join([ring(7_000)] * 10))


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: SingularGLS(Y, WIDE), "exog has 20 rows and 100,000 columns"),
        (lambda: SingularGLS(np.ones(50_000), sparse.eye(50_000)), "50,000 columns"),
        (lambda: SingularGLS(Y, X).fit().add_regressors(WIDE), "100,000 columns"),
        (lambda: PartiallyVariantGLS(Y, WIDE, X, GROUPS), "exog has 20 rows"),
        (lambda: PartiallyVariantGLS(Y, X, WIDE, GROUPS), "exog_varying has 20 rows"),
        (lambda: with_blocks(BlockDiagonal), "10 blocks of order up to 7,000(?=.*block_diag)"),
    ],
)
def test_what_cannot_be_held_is_refused(call, text, monkeypatch):
    monkeypatch.setattr(options, "max_memory", 4e9)
    tracemalloc.start()
    try:
        with pytest.raises(MatrixTooLargeError, match=f"{text}.*limit is 4 GB.*max_memory"):
            call()
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_sparse_blocks_that_could_not_be_written_out_are_fitted(monkeypatch):
    monkeypatch.setattr(options, "max_memory", 4e9)
    # The constant is an eigenvector of a ring, with the eigenvalue 1.8.
    res = with_blocks(sparse.block_diag).fit()
    assert_allclose(res.normalized_cov_params, [[1.8 / 70_000]])


def test_the_limit_is_the_stated_number_of_bytes(monkeypatch):
    monkeypatch.setattr(options, "max_memory", 8 * 20 * 2 + 40 * 2**2)
    assert_allclose(SingularGLS(Y, X).fit().params, np.linalg.lstsq(X, Y, rcond=None)[0])
    options.max_memory -= 1
    with pytest.raises(MatrixTooLargeError):
        SingularGLS(Y, X)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_the_default_limit_follows_the_address_space():
    program = (
        "import resource, numpy as np, sm_singular;"
        "resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9));"
        "sm_singular.SingularGLS(np.ones(20), np.ones((20, 10_000)))"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "needs at least 4 GB of memory; the limit is 2 GB" in done.stderr
