"""Each described covariance with every public call, against the same V written out dense."""

import pytest
from described_cases import CASES
from every_call import CALLS, check

from sm_singular.covariance.structured import equicorrelated
from sm_singular.families.correlations import toeplitz

# These also stand inside a product, which passes the other calls on to them.
INSIDE = ("exchangeable", "lowest", "one", "spatial", "variances")
# This differs from "spatial" only in its entries.
INSIDE += ("globe",)
FEW = ("fit", "matrices", "prediction", "add_obs")
PAIRS = [(name, call) for name in CASES for call in (FEW if name in INSIDE else CALLS)]


# Some of these exact relations are weak, and set a coefficient to its true value of zero.
@pytest.mark.filterwarnings("ignore:X leaves the column space of V")
@pytest.mark.parametrize(("name", "call"), PAIRS)
def test_every_call(name, call, monkeypatch):
    # Groups of five and six take the path of large ones.
    monkeypatch.setattr(equicorrelated, "_WRITTEN_ORDER", 4)
    monkeypatch.setattr(toeplitz, "_WRITTEN_ORDER", 6)
    check(CASES[name], call)
