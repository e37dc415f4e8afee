"""Without the rows, the consistency check reaches the verdict that it reaches with them."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from chunk_cases import SHARES, assert_same_fit, cut, in_chunks, in_memory, panel

from sm_singular import BlockDiagonal, InconsistencyWarning, InconsistentModelError
from sm_singular.chunked import misfits


def exact_rows(n, seed=0, rounding=0.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "w"])
    data["y"] = 1 + data.x + rounding * rng.uniform(-1, 1, n)
    return data.assign(v=0.0)


def verdict(fit):
    """Return what the fit does, the size of misfit that it tells, and its message."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            fit()
        except (InconsistencyWarning, InconsistentModelError) as problem:
            return type(problem), float(re.search(r"up to (\S+)", str(problem))[1]), str(problem)
    return None, None, ""


def test_one_gross_error_among_a_million_exact_rows():
    data = exact_rows(1_000_000)
    data.loc[654_321, "y"] += 0.02
    with pytest.raises(InconsistentModelError, match=r"up to 0\.02 .*at row 654321 \(chunk 6\)\."):
        in_chunks("y ~ x", cut(data, 100_000), V="v")


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("fault", ["none", "rounding", "row", "far row", "shift", "slope"])
def test_same_verdict_and_size(fault, seed, monkeypatch):
    monkeypatch.setattr(misfits, "KEPT", 32)
    data = exact_rows(3000, seed, 0.0 if fault == "none" else 0.004)
    size, row = 0.004 * (1 + seed), 700 * seed + 5
    if fault == "far row":
        data.loc[row, "z"] = 12.0
    if "row" in fault:
        data.loc[row, "y"] += size
    elif fault != "none" and fault != "rounding":
        data.loc[1000:1499, "y"] += size * (1 if fault == "shift" else data.z / 3)
    got = verdict(lambda: in_chunks("y ~ x + z + w", cut(data, 500), V="v"))
    wanted = verdict(lambda: in_memory("y ~ x + z + w", data, V="v"))
    assert got[0] is wanted[0]
    # Rounding alone leaves many rows all but tied for the worst, and they are not all kept.
    assert got[1] == wanted[1] or (fault == "rounding" and 0.004 < got[1] < wanted[1])
    assert (got[0] is None) == (fault == "none")


@pytest.mark.parametrize(
    ("error", "outcome"), [(0.01, InconsistencyWarning), (1.0, InconsistentModelError)]
)
def test_a_block_that_misses_its_relation(error, outcome):
    data, V = panel(2000), BlockDiagonal(SHARES, "unit")
    data.loc[3000, "y"] += error
    got = verdict(lambda: in_chunks("y ~ eq * x", cut(data, 1501), V=V))
    assert got[:2] == verdict(lambda: in_memory("y ~ eq * x", data, V=V))[:2]
    assert got[0] is outcome
    assert set(re.findall(r"\d+ \(chunk \d\)", got[2])) == {
        "3000 (chunk 1)",
        "3001 (chunk 1)",
        "3002 (chunk 2)",
    }


def test_policies_and_single_precision():
    data = exact_rows(200)
    data.loc[100:, "v"] = 1.0
    data.loc[100:, "y"] += data.z
    assert verdict(lambda: in_chunks("y ~ x", cut(data.astype({"y": "f4"}), 30), V="v"))[0] is None
    data.loc[7, "y"] += 0.001
    with pytest.raises(InconsistentModelError, match=r"row 7 \(chunk 0\)"):
        in_chunks("y ~ x", cut(data, 30), V="v", on_inconsistent="raise")
    data.loc[7, "y"] += 5
    with pytest.warns(InconsistencyWarning):
        got = in_chunks("y ~ x + z", cut(data, 30), V="v", on_inconsistent="project")
    with pytest.warns(InconsistencyWarning):
        assert_same_fit(got, in_memory("y ~ x + z", data, V="v", on_inconsistent="project"))


def test_updates_are_checked():
    data = exact_rows(5000)
    data.loc[1234, "w"], data.loc[data.index != 1234, "w"] = 1.0, 0.0
    data["y"] += 0.05 * data.w
    res = in_chunks("y ~ x + w", cut(data, 1000), V="v")
    with pytest.raises(InconsistentModelError, match=r"at row 1234 \(chunk 1\)\."):
        res.drop_regressors("w")
    with pytest.raises(InconsistentModelError, match=r"at row 9 \(added\)\."):
        res.add_obs(data.loc[[9]].assign(y=data.y[9] + 0.05))
    with pytest.raises(InconsistentModelError, match="and the constraints impose"):
        res.model.fit_constrained("w = 0")


def test_rows_that_were_removed_are_not_given_the_benefit_of_the_doubt():
    data = exact_rows(5000)
    data.loc[1234, "w"], data.loc[data.index != 1234, "w"] = 1.0, 0.0
    res = in_memory("y ~ x + w", data.assign(y=data.y + 0.05 * data.w), V="v")
    res.remove_data()
    with pytest.raises(InconsistentModelError, match="cannot be checked: remove_data"):
        res.drop_regressors("w")

    rounded = exact_rows(5000, rounding=0.004)
    with pytest.warns(InconsistencyWarning):
        res = in_memory("y ~ x", rounded, V="v")
    res.remove_data()
    with pytest.warns(InconsistencyWarning):
        assert res.add_obs(rounded[:5].assign(v=1.0)).nobs == 5005


def test_a_gross_misfit_is_a_plain_percentage():
    data = pd.DataFrame({"y": [-3.0, 3.0, *[0.0] * 16], "v": [0, 0, *[1] * 16]})
    with pytest.raises(InconsistentModelError, match=r"up to 3 \(292% of"):
        in_chunks("y ~ 1", cut(data, 5), V="v")
