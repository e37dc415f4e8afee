import gc
import os
import sys
import zlib
from collections import Counter

# Small problems run fastest on one thread, and the tests run in several processes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import numpy as np
import pytest
from crossings import METHODS, ROUTES

from sm_singular.covariance.dense import factoring
from sm_singular.estimation import maxima
from sm_singular.linalg import growing
from sm_singular.sample import row_index
from sm_singular.store import leaf, tree


def pytest_addoption(parser):
    parser.addoption("--cases", type=int, help="run at most this many cases of each test")


def pytest_collection_modifyitems(config, items):
    """Apply --cases. A checksum picks them, since the first few tend to be the plainest."""
    limit = config.getoption("--cases")
    if limit is None:
        return
    seen, surplus = Counter(), set()
    for item in sorted(items, key=lambda item: zlib.crc32(item.nodeid.encode())):
        test = item.nodeid.partition("[")[0]
        seen[test] += 1
        if seen[test] > limit:
            surplus.add(item)
    config.hook.pytest_deselected(items=list(surplus))
    items[:] = [item for item in items if item not in surplus]


@pytest.fixture(scope="module", autouse=True)
def short_collections():
    """Spare the garbage collector its passes over all that has been imported or cached."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000)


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


@pytest.fixture
def no_survey(monkeypatch):
    """Skip the survey for other maxima, which takes most of a small fit's time."""
    monkeypatch.setattr(maxima, "_WORK", 0)


@pytest.fixture(params=METHODS)
def method(request):
    return request.param


@pytest.fixture(params=ROUTES)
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
