"""``A * B`` with its parameters given, against the same V written out by hand."""

import numpy as np
import pandas as pd
import pytest
from every_call import case, check, pairs
from numpy.testing import assert_allclose
from scipy import sparse

from sm_singular import (
    ARMA,
    Exchangeable,
    InvalidCovarianceError,
    RankWarning,
    Spatial,
    Toeplitz,
    Unstructured,
    Variances,
    fit_chunks,
    glm_singular,
    options,
)
from sm_singular.covariance.structured import entrywise

rng = np.random.default_rng(27)

# Two trials with empty cells and a missing row of plots, and a small one, in no order. The last
# three plots fill a gap, extend a trial, and start another.
PLOTS = [(0, r, c) for r in (0, 1, 2, 4, 5) for c in range(4) if (r, c) not in [(1, 2), (4, 0)]]
PLOTS += [(1, r, c) for r in range(4) for c in range(4)] + [(2, 0, 0), (2, 1, 0), (2, 1, 3)]
TRIAL, ROW, COL = np.vstack([rng.permutation(PLOTS), [(0, 1, 2), (1, 4, 1), (3, 0, 0)]]).T
SAME, EYE = TRIAL[:, None] == TRIAL, np.eye(len(TRIAL), dtype=bool)
DOWN, ACROSS = (abs(own[:, None] - own) for own in (ROW, COL))
ROOT = rng.standard_normal((4, 3))
BLOCK = ROOT @ ROOT.T
SIZES = np.where(ROW + COL == 7, 0.0, 1.0 + ROW)
BY_ROW = ARMA(ar=[0.6], time="row", groups="trial")
BY_COL = ARMA(ar=[-0.4], time="col")
FIELD = 0.6**DOWN * (-0.4) ** ACROSS


def described(dense, V):
    columns = {"trial": TRIAL, "cluster": TRIAL, "row": ROW, "col": COL, "east": 0.3 * COL}
    found = case(dense * SAME, lambda _: V, 1, True, size=SIZES, **columns)
    # Exact rows allow only true restrictions, and the calls set z = 0 and x + z = 1.
    return found._replace(data=found.data.eval("y = y - x + z"))


CASES = {
    "field": described(FIELD, BY_ROW * BY_COL),
    "singular levels": described(
        BLOCK[np.ix_(COL, COL)] * 0.6**DOWN, Unstructured("col", "trial", BLOCK) * BY_ROW
    ),
    "exact rows": described(
        np.outer(SIZES, SIZES) * FIELD, Variances(power_of="size", power=1) * BY_ROW * BY_COL
    ),
    "exchangeable": described(
        np.where(EYE, 1, 0.5 * 0.6**DOWN), Exchangeable("trial", 0.5) * BY_ROW
    ),
    "sites": described(
        np.where(DOWN == 1, 0.4, DOWN == 0) * np.exp(-0.3 * ACROSS),
        Spatial("east", range=1, groups="trial") * ARMA(ma=[0.5], time="row"),
    ),
    "nugget": described(
        np.where(EYE, 1, 0.8 * np.exp(-0.3 * ACROSS) * 0.6**DOWN),
        BY_ROW * Spatial("east", range=1, nugget=0.2),
    ),
    "three": described(
        np.where(EYE, 1, 0.7 * FIELD), BY_ROW * (BY_COL * Exchangeable("trial", 0.7))
    ),
}
FEW = ("fit", "prediction", "add_obs")
PAIRS = pairs(list(CASES)[:2]) + [(name, call) for name in list(CASES)[2:] for call in FEW]


@pytest.mark.filterwarnings("ignore:X leaves the column space of V")
@pytest.mark.parametrize(("name", "call"), PAIRS)
def test_every_call(name, call, monkeypatch):
    # The two larger trials take the path of large ones.
    monkeypatch.setattr(entrywise, "_WRITTEN_ORDER", 8)
    check(CASES[name], call, "uls" if call == "add_obs" else "ipm")


def field(rows, columns, trials=1):
    data = pd.DataFrame(np.ndindex(trials, rows, columns), columns=["trial", "row", "col"])
    draws = np.random.default_rng(0).standard_normal((2, len(data)))
    return data.assign(x=draws[0], y=draws.sum(axis=0)).sample(frac=1, random_state=0)


def dense_of(data):
    trial, down, across = (
        abs(np.subtract.outer(*[data[name].to_numpy()] * 2)) for name in ("trial", "row", "col")
    )
    return (trial == 0) * 0.6**down * (-0.4) ** across


def test_like_trials_share_a_block_and_can_come_in_chunks():
    data = field(3, 4, 30).sort_values(["trial", "col", "row"]).iloc[2:]
    V = BY_ROW * ARMA(ar=[-0.4], time="col", groups="trial")
    expected = glm_singular("y ~ x", data, V=dense_of(data)).fit()
    chunked = fit_chunks("y ~ x", [data[:100], data[100:]], V=V)
    for res in (glm_singular("y ~ x", data, V=V).fit(), chunked):
        assert_allclose([*res.params, res.llf], [*expected.params, expected.llf], rtol=1e-10)


def test_a_large_field_with_empty_cells_is_not_written_out(monkeypatch):
    data = field(20, 15).iloc[10:]
    expected = glm_singular("y ~ x", data, V=dense_of(data)).fit()
    monkeypatch.setattr(options, "max_dense_order", 50)
    res = glm_singular("y ~ x", data, V=BY_ROW * BY_COL).fit()
    assert_allclose([*res.bse, res.llf], [*expected.bse, expected.llf], rtol=1e-10)


@pytest.mark.parametrize("data", [field(12, 9), field(12, 9).sort_index(), field(12, 9)[3:]])
def test_effects_stay_sparse_when_a_field_whitens_them(data):
    res = glm_singular("y ~ x", data, V=BY_ROW * BY_COL).fit()
    ((_, _, factor),) = res._sample.table.pieces()
    found = factor.whiten_sparse(sparse.identity(len(data), format="csr"))
    assert found.nnz <= 5 * len(data)
    assert_allclose(found.toarray(), factor.transform(np.eye(len(data))), atol=1e-13)


def test_a_repeated_cell_is_an_accident_unless_it_is_meant():
    data = field(9, 9).sort_index()
    data.loc[5, "col"] = 4
    with pytest.warns(RankWarning, match=r"rows 4.* 5, because rows have the same time or site"):
        glm_singular("y ~ x", data, V=BY_ROW * BY_COL).fit()
    res = glm_singular("y ~ x", data, V=BY_ROW * ARMA(ar=[-0.4], time="col", repeats="exact")).fit()
    assert res.rank_V == 80
    assert_allclose(res.params, glm_singular("y ~ x", data, V=dense_of(data)).fit().params)
    with pytest.raises(InvalidCovarianceError, match=r"cannot tell rows 4.* 5 apart"):
        glm_singular("y ~ x", data, V=Unstructured("col", "trial", np.eye(9)) * BY_ROW)


def test_a_sparse_factor_is_looked_up():
    data = field(70, 2)
    down = abs(np.subtract.outer(*[data.row.to_numpy()] * 2))
    dense = np.where(np.eye(len(data)), 1, 0.5 * np.where(down == 1, 0.4, down == 0))
    V = Toeplitz("row", rho=[0.4]) * Exchangeable("trial", 0.5)
    assert_allclose(*(glm_singular("y ~ x", data, V=own).fit().llf for own in (V, dense)), 1e-10)


def test_only_correlations_are_multiplied():
    assert repr(BY_ROW * BY_COL) == f"{BY_ROW!r} * {BY_COL!r}"
    with pytest.raises(TypeError, match="unsupported operand"):
        BY_ROW * 2
