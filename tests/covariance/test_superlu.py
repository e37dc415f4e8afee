"""A factor of SuperLU is freed in the thread that made it, or SciPy would keep its memory."""

import gc
import threading
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from sm_singular import SingularGLS
from sm_singular.linalg import superlu

PATH = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (70, 70))
V = sparse.kronsum(PATH, PATH) + sparse.eye(70**2)


def fit():
    return SingularGLS(np.sin(np.arange(70**2)), np.ones(70**2), V).fit()


def in_a_thread(call):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(call).result()


@pytest.fixture
def lives(monkeypatch):
    """Receives, for each factor that ends, whether it was made in the same thread."""
    ended, real = SimpleQueue(), superlu.splu

    class Watched:
        def __init__(self, *args, **kwargs):
            self.lu, self.maker = real(*args, **kwargs), threading.current_thread()

        def __getattr__(self, name):
            return getattr(self.lu, name)

        def __del__(self):
            ended.put(self.maker is threading.current_thread())

    monkeypatch.setattr(superlu, "splu", Watched)
    return ended


def test_results_that_outlive_their_thread(lives):
    expected = fit().bse
    for _ in range(3):
        assert_allclose(in_a_thread(fit).bse, expected)
    gc.collect()
    assert all(lives.get(timeout=60) for _ in range(4))


def test_results_that_end_in_another_thread(lives):
    held = [fit()]
    in_a_thread(lambda: (held.clear(), gc.collect()))
    held.append(fit())
    assert lives.get_nowait()


def test_threads_are_used_again_and_errors_reach_the_caller():
    in_a_thread(fit)
    count = threading.active_count()
    with pytest.raises(RuntimeError, match="singular"):
        in_a_thread(lambda: superlu.SparseLU(sparse.csc_matrix((3, 3))))
    assert threading.active_count() == count
