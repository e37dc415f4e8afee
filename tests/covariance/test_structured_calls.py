"""`LowRank` and `Kronecker` with every public call, against the same V written out dense."""

import pytest
from every_call import CALLS, Side, check, compare
from structured_cases import CASES

from sm_singular.covariance.structured.factor_model import LowRankFactor
from sm_singular.covariance.structured.grid import Grid

# The calls that reach a factor in no way of their own are tried on two forms only.
ALIKE = {"hypotheses", "constrained", "estimators", "drop_regressors", "add_regressors", "saving"}
ALIKE |= {"add_obs", "prediction", "chain", "subset", "deletion", "missing", "clusters"}
PAIRS = [
    (form, call)
    for form in CASES
    for call in CALLS
    if (call not in ALIKE or form in ("low rank, few zeros", "kronecker with gaps"))
]


@pytest.mark.parametrize(("form", "call"), PAIRS)
def test_every_call(form, call):
    check(CASES[form], call, "uls" if len(form + call) % 2 else "ipm")


@pytest.mark.parametrize("call", ["prediction", "add_obs"])
@pytest.mark.parametrize("form", CASES)
def test_the_enlarged_covariance(form, call):
    case = CASES[form]
    ours, dense = Side(case, False, "ipm"), Side(case, True, "ipm")
    ours.ties = {"V": case.given(case.data)}
    compare(ours, dense, call)
    if call == "add_obs" and "cluster" not in case.data:
        (piece,) = ours.res.add_obs(ours.new, **ours.ties)._sample.table.pieces()
        assert isinstance(piece.factor, (Grid, LowRankFactor))
