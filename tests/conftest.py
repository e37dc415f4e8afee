import os
import sys

# Small problems run fastest on one thread, and the tests run in several processes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import numpy as np
import pytest

from sm_singular.covariance.dense import factoring
from sm_singular.linalg import growing
from sm_singular.sample import row_index
from sm_singular.store import leaf, tree


@pytest.fixture(scope="session", autouse=True)
def shared_generators():
    """The generators that modules of tests hold, with their states after collection."""
    here = os.path.dirname(__file__)
    own = [
        m for m in list(sys.modules.values()) if str(getattr(m, "__file__", "")).startswith(here)
    ]
    found = [v for m in own for v in vars(m).values() if isinstance(v, np.random.Generator)]
    return [(rng.bit_generator, rng.bit_generator.state) for rng in found]


@pytest.fixture(autouse=True)
def same_draws(shared_generators):
    """Give a test the same draws whichever tests ran before it in its process."""
    for generator, state in shared_generators:
        generator.state = state


@pytest.fixture(params=["ipm", "uls"])
def method(request):
    return request.param


@pytest.fixture(params=["as shipped", "small pieces"])
def route(request, monkeypatch):
    """Also send small problems down the paths of large ones: triangles, trees and pages."""
    factoring._lone_block.cache_clear()
    if request.param == "small pieces":
        monkeypatch.setattr(factoring, "_LONE_ORDER", 1)
        monkeypatch.setattr(factoring, "PIECE", 3)
        monkeypatch.setattr(growing, "_ROTATED_ORDER", 2)
        monkeypatch.setattr(growing, "_STRIP", 3)
        monkeypatch.setattr(leaf, "WIDE", 1)
        monkeypatch.setattr(tree, "_FAN", 2)
        monkeypatch.setattr(tree, "_OPEN_LEAF", 3)
        monkeypatch.setattr(row_index, "_PAGE", 4)
    return request.param
