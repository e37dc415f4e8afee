"""Each described covariance with every public call, against the same V written out dense."""

import pytest
from described_cases import CASES
from every_call import check, pairs

from sm_singular.covariance.structured import equicorrelated
from sm_singular.families.correlations import toeplitz

# These also stand inside a product, which passes the other calls on to them.
INSIDE = ("exchangeable", "lowest", "one", "spatial", "variances")
# These have the form of another case, and differ in its entries or in how it is put together.
INSIDE += ("globe", "toeplitz", "antedependence", "function of a description")
INSIDE += ("function of a matrix", "scaled one", "stratified")
FEW = ("fit", "matrices", "prediction", "saving")
PAIRS = pairs(name for name in CASES if name not in INSIDE)
PAIRS += [(name, call) for name in INSIDE for call in FEW]


# Some of these exact relations are weak, and set a coefficient to its true value of zero.
@pytest.mark.filterwarnings("ignore:X leaves the column space of V")
@pytest.mark.parametrize(("name", "call"), PAIRS)
def test_every_call(name, call, monkeypatch):
    # Groups of five and six take the path of large ones.
    monkeypatch.setattr(equicorrelated, "_WRITTEN_ORDER", 4)
    monkeypatch.setattr(toeplitz, "_WRITTEN_ORDER", 6)
    check(CASES[name], call)
