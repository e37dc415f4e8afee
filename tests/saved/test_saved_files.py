"""Results saved by each release still load, whole.

Never write an existing file again. For a new format, run this file as a script under the
oldest NumPy that is supported, since its arrays load in all later ones.

Two searches for V agree only to their tolerance, so `estimates.json` has what such results gave
when they were saved.
"""

import functools
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import sparse

import sm_singular
from sm_singular import (
    ARMA,
    BlockDiagonal,
    Components,
    Exchangeable,
    Grouped,
    Kronecker,
    LowRank,
    PartiallyVariantGLS,
    Precision,
    SingularGLS,
    SingularSUR,
    Spatial,
    Unstructured,
    Variances,
    fit_chunks,
)
from sm_singular.saving.persistence import FORMAT

HERE = Path(__file__).parent
ROW = np.arange(48)
DATA = pd.DataFrame(
    {"x": np.cos(ROW**2), "z": np.sin(ROW), "g": list("bca") * 16, "unit": ROW // 4}
)
DATA = DATA.assign(y=DATA["x"] + np.sin(ROW**3), v=ROW % 20).set_axis([f"r{i}" for i in ROW])
OLD, NEW = DATA.iloc[:44], DATA.iloc[44:]
BLOCK = BlockDiagonal(np.eye(4) + 0.5, "unit")
DENSE = 0.5 ** np.abs(ROW[:44, None] - ROW[:44]) * np.outer(ROW[:44] > 0, ROW[:44] > 0)


def chain():
    model = smf.glm_singular("y ~ center(x) + bs(z, df=4) + np.exp(x) + g", OLD[:40], V=BLOCK)
    options = {"method": "uls", "U": 2.0, "cov_type": "cluster", "cov_kwds": {"groups": "unit"}}
    res = model.fit_constrained("g[T.b] = 0.5", **options)
    return res.add_obs(OLD[40:]).drop_regressors("np.exp(x)").drop_obs("r5")


def removed():
    res = smf.glm_singular("y ~ x + g", OLD, V="v").fit()
    res.remove_data()
    return res


def with_new_rows(res):
    return res.add_obs(NEW)


CASES = {
    "chain": (chain, with_new_rows),
    "arrays": (
        lambda: SingularGLS(OLD["y"], OLD[["x", "z", "unit"]], DENSE).fit(),
        lambda res: res.drop_obs("r0"),
    ),
    "removed": (removed, with_new_rows),
    "chunks": (lambda: fit_chunks("y ~ x * g", [OLD[:9], OLD[9:]], V=BLOCK), with_new_rows),
    "feasible": (lambda: smf.glm_singular("y ~ x", OLD, V=BLOCK).iterative_fit(500), with_new_rows),
    "stepwise": (lambda: smf.glm_singular("y ~ z", OLD).fit().stepwise("x + g"), with_new_rows),
    "varying": (
        lambda: PartiallyVariantGLS.from_formula("y ~ x", OLD, varying="z", groups="unit").fit(),
        with_new_rows,
    ),
}

FIRST_FORMAT = list(CASES)

PANEL = DATA.assign(slot=ROW % 4, day=pd.date_range("2001", periods=48, freq="MS"))
PANEL = PANEL.assign(y=PANEL["y"] + np.cos(ROW // 4 * 5.0))
BAND = sparse.diags([0.4, 1.0, 0.4], [-1, 0, 1], shape=(600, 600), format="csr")


def described(V, **options):
    return (
        lambda: smf.glm_singular("y ~ x", PANEL[:44], V=V, **options).fit(),
        lambda res: res.add_obs(PANEL[44:]),
    )


def structured(V, n=44):
    rows = np.arange(n)
    data = pd.DataFrame({"y": np.sin(rows**3), "x": np.cos(rows**2)})
    return lambda: smf.glm_singular("y ~ x", data, V=V).fit().drop_obs(7), lambda res: res.drop_obs(
        3
    )


def demeaned():
    data = OLD[["y", "x"]] - OLD.groupby("unit")[["y", "x"]].transform("mean")
    V = BlockDiagonal(np.eye(4) - 0.25)
    return smf.glm_singular("y ~ 0 + x", data.astype("float32"), V=V, relation_tol=1e-4).fit()


CASES |= {
    "residue": (demeaned, lambda res: res.drop_obs(OLD.index[:4])),
    "arma": described(Variances("g") * ARMA(1, time="day")),
    "exchangeable": described(Exchangeable("unit")),
    "one group": structured(Exchangeable(np.zeros(44), 0.3)),
    "unstructured": described(Unstructured("slot", "unit", np.eye(4) + 0.5)),
    "spatial": described(Spatial(["x", "z"], range=0.5, nugget=0.1)),
    "components": described(Components(Grouped("unit"), Grouped("g"))),
    "absorbed": described(None, absorb=["unit", "g"]),
    "sparse": structured(BAND, 600),
    "precision": structured(Precision(BAND[:44, :44])),
    "low rank": structured(LowRank(DENSE[:, 1:3], 1.0)),
    "kronecker": structured(Kronecker(DENSE[1:12, 1:12], np.eye(4) + 0.5)),
    "system": (
        lambda: SingularSUR.from_formula({"a": "y ~ x", "b": "z ~ v"}, OLD).fit(),
        with_new_rows,
    ),
    "described chunks": (
        lambda: fit_chunks("y ~ x", [OLD[:9], OLD[9:]], V=ARMA(ar=[0.5], groups="unit")),
        with_new_rows,
    ),
    "absorbed chunks": (
        lambda: fit_chunks("y ~ x", [OLD[:9], OLD[9:]], absorb="unit"),
        with_new_rows,
    ),
}


SECOND_FORMAT = list(CASES)

PANEL = PANEL.assign(serial=45_000 + 7 * PANEL["slot"], year=1950 + 5 * ROW)
NAMED = PANEL.assign(step=pd.Categorical(PANEL.index, PANEL.index, ordered=True))
TWICE = PANEL.assign(year=PANEL["year"].replace(1955, 1950))

CASES |= {
    "raw slopes": described(Grouped("unit", "1 + serial")),
    "steps": described(ARMA(2, time="year")),
    "repeats": (
        lambda: smf.glm_singular(
            "y ~ x", TWICE[:44], V=ARMA(ar=[0.9], time="year", repeats="exact")
        ).fit(),
        lambda res: res.add_obs(TWICE[44:]),
    ),
    "interacted": described(None, absorb=["unit", ["g", "slot"]]),
    "ordered steps": (
        lambda: smf.glm_singular("y ~ x", NAMED[:44], V=ARMA(1, time="step")).fit(),
        lambda res: res.add_obs(NAMED[44:]),
    ),
    "restricted": (
        lambda: smf.glm_singular("y ~ x", OLD, absorb="unit").fit(reml=True),
        with_new_rows,
    ),
}

THIRD_FORMAT = list(CASES)

CASES["kenward-roger"] = (
    lambda: smf.glm_singular(
        "y ~ x + g", PANEL[:44], V=Variances("slot") * Exchangeable("unit")
    ).fit(ddf="kenward-roger"),
    lambda res: res.add_obs(PANEL[44:]),
)

SAVED = {1: FIRST_FORMAT, 2: SECOND_FORMAT, 3: THIRD_FORMAT, 4: THIRD_FORMAT, 5: list(CASES)}
SAVED[6] = SAVED[5]

# Clusters with more rows than coefficients, and with fewer, are saved in different forms.
PENS = DATA.assign(pen=(ROW**0.7).astype(int))
CASES["CR2"] = (
    lambda: smf.glm_singular("y ~ x + z", PENS[:44], V="v").fit(
        cov_type="CR2", cov_kwds={"groups": "pen"}
    ),
    lambda res: res.add_obs(PENS[44:]),
)

SAVED[7] = list(CASES)
RELEASED = 1, 2, 7
ESTIMATES = HERE / "estimates.json"


@functools.cache
def saved_in(version):
    return pickle.loads((HERE / f"format-{version}.pickle").read_bytes())


def is_searched(res):
    return "V estimated by" in str(res.summary())


@functools.cache
def fitted(case):
    """Return a fresh fit, its update, and whether its V was searched for."""
    make, update = CASES[case]
    fresh = make()
    return fresh, update(fresh), is_searched(fresh)


def figures(res):
    found = {name: getattr(res, name).tolist() for name in ("params", "bse", "pvalues")}
    return found | {"fit": [float(res.llf), float(res.rsquared)]}


def record(version):
    """Add what the results of a file give, as loaded by the release that saved them."""
    own = {
        case: [figures(res), figures(CASES[case][1](res))]
        for case, res in saved_in(version).items()
        if is_searched(res)
    }
    ESTIMATES.write_text(json.dumps(json.loads(ESTIMATES.read_text()) | {str(version): own}) + "\n")


def versions_of(case, turn):
    """Return the formats of releases that hold a case, and one of those in between."""
    own = [version for version in SAVED if case in SAVED[version]]
    between = [version for version in own if version not in RELEASED]
    return [v for v in own if v in RELEASED or v == between[turn % len(between)]]


@pytest.mark.filterwarnings("ignore:After an update, llf")
@pytest.mark.parametrize(
    ("version", "case"), [(v, c) for turn, c in enumerate(CASES) for v in versions_of(c, turn)]
)
def test_a_saved_file_loads_and_goes_on(version, case, monkeypatch):
    if hasattr(statsmodels.formula, "options"):
        # The files were made with patsy, which names some columns its own way.
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", "patsy")
    loaded, (fresh, updated, searched) = saved_in(version)[case], fitted(case)
    pairs = (loaded, fresh), (CASES[case][1](loaded), updated)
    recorded = json.loads(ESTIMATES.read_text())[str(version)].get(case)
    assert (recorded is not None) == searched
    if recorded:
        assert loaded.llf == pytest.approx(fresh.llf, abs=1e-8)
        assert_allclose(loaded.refit().V_params, fresh.V_params, rtol=1e-5)
    for (ours, theirs), expected in zip(pairs, recorded or [None, None], strict=True):
        found = figures(ours)
        for name, values in (expected or figures(theirs)).items():
            assert_allclose(found[name], values, rtol=1e-8 if name == "fit" else 1e-7, atol=1e-12)
        for name in ("params", "bse", "pvalues"):
            assert list(getattr(ours, name).index) == list(theirs.params.index)
        assert (ours.df_resid, ours.method, ours.cov_type) == (
            theirs.df_resid,
            theirs.method,
            theirs.cov_type,
        )
    assert "Rank of V" in str(loaded.summary())


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_a_saved_file_names_only_public_classes(version):
    class Strict(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("sm_singular"):
                assert name in sm_singular.__all__
            else:
                assert module.partition(".")[0] in ("builtins", "numpy"), (module, name)
            return super().find_class(module, name)

    with (HERE / f"format-{version}.pickle").open("rb") as file:
        assert set(Strict(file).load()) >= set(FIRST_FORMAT)


if __name__ == "__main__":
    with (HERE / f"format-{FORMAT}.pickle").open("xb") as file:
        pickle.dump({case: make() for case, (make, _) in CASES.items()}, file, protocol=4)
    record(FORMAT)
