"""Variance components at fixed values with every public call, against the same V written out."""

import numpy as np
import pandas as pd
import pytest
from described_cases import GROUPS, SAME, SITES, SIZES, VISITS, XY, N, around, described, spatial
from every_call import case, check, pairs
from scipy import sparse

from sm_singular import ARMA, Components, Grouped, Spatial, Variances
from sm_singular.covariance.structured import mixed

rng = np.random.default_rng(15)
EYE, VISIT = np.eye(N), VISITS[:, None] == VISITS
SLOPES, COV = np.column_stack([np.ones(N), SIZES]), np.array([[2.0, -0.6], [-0.6, 0.5]])
TREE = (lambda root: root @ root.T)(rng.standard_normal((11, 7)))
KINDS = np.column_stack([np.ones(N), VISITS % 2])
LOW = (lambda root: root @ root.T)(rng.standard_normal((N, 30)))


def fixed(*terms, residual=0.7, **options):
    return Components(*terms, residual=residual, **options)


def with_matrices():
    """A dense and a sparse known matrix beside a random intercept."""
    first, second = LOW, SAME * 1.0

    def given(rows):
        at = slice(len(rows))
        terms = first[at, at], sparse.csr_matrix(second[at, at])
        return fixed(*terms, Grouped("visit"), variances=[0.5, 3, 2])

    return case(0.5 * first + 3 * second + 2 * VISIT + 0.7 * EYE, given, visit=VISITS)


INTERCEPT, AR1 = Grouped("g", cov=2), ARMA(ar=[0.6], time="visit", groups="g")
SERIAL = SAME * 0.6 ** np.abs(VISITS[:, None] - VISITS)
CASES = {
    "slopes": described(
        SLOPES @ COV @ SLOPES.T * SAME + 0.7 * EYE, fixed(Grouped("g", "size", cov=COV))
    ),
    "nested": described(
        2 * SAME + 3 * SAME * (KINDS[:, 1:] == KINDS[:, 1]) + 0.7 * EYE,
        fixed(INTERCEPT, Grouped(["g", "odd"], cov=3)),
    ),
    "crossed": described(
        2 * SAME + 3 * VISIT + 0.7 * EYE, fixed(INTERCEPT, Grouped("visit", cov=3)), clusters=False
    ),
    "tree": described(
        TREE[np.ix_(GROUPS, GROUPS)] * (SLOPES @ COV @ SLOPES.T) + 0.7 * EYE,
        fixed(Grouped("g", "size", pd.DataFrame(TREE), cov=COV)),
        clusters=False,
    ),
    "no residual": described(
        2 * SAME + 3 * VISIT,
        fixed(INTERCEPT, Grouped("visit", cov=3), residual=False),
        clusters=False,
    ),
    "scaled": described(
        around(SIZES**2, 2 * SAME + 0.7 * EYE),
        Variances(power_of="size", power=1) * fixed(INTERCEPT),
    ),
    "matrices": with_matrices(),
    "serial": described(
        2 * SAME + 0.7 * SERIAL, Components(INTERCEPT, residual=AR1, variances=[None, 0.7])
    ),
    "field": described(
        2 * SAME + 3 * spatial(SITES) + 0.7 * np.diag(SIZES**2),
        Components(INTERCEPT, Spatial(XY, range=3), residual="v", variances=[None, 3, 0.7]),
        clusters=False,
    ),
}
CASES["nested"].data["odd"] = VISITS % 2
CASES["field"].data["v"] = SIZES**2

# These differ from the others in how V is put together, and not in its factor.
BRIEF, FEW = (
    ("nested", "tree", "scaled", "matrices", "field"),
    ("matrices", "prediction", "chain", "saving"),
)
PAIRS = pairs(name for name in CASES if name not in BRIEF)
PAIRS += [(name, call) for name in BRIEF for call in FEW]


# Some of these exact relations are weak, and set a coefficient to its true value of zero.
@pytest.mark.filterwarnings("ignore:X leaves the column space of V")
@pytest.mark.parametrize(("name", "call"), PAIRS)
def test_every_call(name, call, monkeypatch):
    # Groups of five and six take the path of large ones.
    monkeypatch.setattr(mixed, "_WRITTEN_ORDER", 4)
    monkeypatch.setattr(mixed, "_FILTERED_ORDER", 5)
    check(CASES[name], call)
