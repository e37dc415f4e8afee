"""Each described covariance with every public call, against the same V written out dense."""

import numpy as np
import pytest
from described_cases import CASES, N
from every_call import CALLS, check, matrices

from sm_singular.covariance import equicorrelated


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("name", CASES)
def test_every_call(name, call, monkeypatch):
    # Groups of five and six take the path of large ones.
    monkeypatch.setattr(equicorrelated, "_WRITTEN_ORDER", 4)
    if np.linalg.matrix_rank(CASES[name].dense) < N:
        # The whitened residuals of a singular V depend on the basis; their length does not.
        monkeypatch.setitem(CALLS, "matrices", lambda side: matrices(side)[:-1])
    check(CASES[name], call)
