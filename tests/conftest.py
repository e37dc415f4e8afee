import os

# Small problems run fastest on one thread, and the tests run in several processes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest

from sm_singular.covariance import factoring, growing
from sm_singular.inputs import row_index
from sm_singular.store import tree


@pytest.fixture(params=["ipm", "uls"])
def method(request):
    return request.param


@pytest.fixture(params=["as shipped", "small pieces"])
def route(request, monkeypatch):
    """Also send small problems down the paths of large ones: triangles, trees and pages."""
    if request.param == "small pieces":
        monkeypatch.setattr(factoring, "_LONE_ORDER", 1)
        monkeypatch.setattr(factoring, "PIECE", 3)
        monkeypatch.setattr(growing, "_ROTATED_ORDER", 2)
        monkeypatch.setattr(growing, "_STRIP", 3)
        monkeypatch.setattr(tree, "_FAN", 2)
        monkeypatch.setattr(tree, "_OPEN_LEAF", 3)
        monkeypatch.setattr(row_index, "_PAGE", 4)
    return request.param
