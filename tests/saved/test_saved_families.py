"""Each family of V, saved by each format that has families, still loads and goes on.

Never write an existing file again. For a new format, run this file as a script under the
oldest NumPy that is supported, with the format's number as its argument.
"""

import functools
import lzma
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from sm_singular import (
    ARMA,
    Antedependence,
    BlockDiagonal,
    Components,
    Exchangeable,
    Grouped,
    Parameter,
    Parametric,
    SingularSUR,
    Spatial,
    Stratified,
    Toeplitz,
    Unstructured,
    Variances,
    fit_chunks,
)

HERE = Path(__file__).parent
ROW = np.arange(64)
UNIT, SLOT = ROW // 4, ROW % 4
DATA = pd.DataFrame({"x": np.cos(ROW**2), "z": np.sin(ROW), "unit": UNIT, "slot": SLOT})
DATA = DATA.assign(
    y=DATA["x"] + np.sin(ROW**3) + np.cos(UNIT * 5.0) + np.sin(UNIT**2) * SLOT / 2,
    arm=np.array(list("bca"))[ROW % 3],
    v=0.1 + (ROW % 5) / 10,
    day=pd.date_range("2001", periods=64, freq="MS"),
    district=UNIT // 4,
    half=UNIT % 2,
).set_axis([f"r{i}" for i in ROW])
# The new rows complete one old unit, and bring another.
OLD, NEW, UNITS = DATA[:58], DATA[58:], DATA[:56]
GAPS = DATA.assign(y=DATA["y"].mask(np.isin(ROW, [9, 55, 57])))
CENTRED = DATA.assign(y=DATA["y"] - (DATA["y"] - DATA["x"]).groupby(DATA["unit"]).transform("mean"))
BAND = 0.6 ** np.abs(ROW[:, None] - ROW)
LEVELS = pd.DataFrame(BAND[:4, :4] + np.diag(SLOT[:4]), [3, 1, 2, 0], [3, 1, 2, 0])
KINSHIP = pd.DataFrame(BAND[:17, :17], range(16, -1, -1), range(16, -1, -1))
COV = pd.DataFrame([[0.2, 0.1], [0.1, 1.0]], ["slot", "Intercept"], ["slot", "Intercept"])
BLOCK = np.eye(4) + 0.5


def case(V, /, old=OLD, new=NEW, **keywords):
    """Return a fit, and the keywords by which `new` rows join it."""
    return lambda: smf.glm_singular("y ~ x", old, V=V).fit(), new, keywords


def banded(share):
    return pd.DataFrame(share * BAND + (1 - share) * np.eye(64), DATA.index, DATA.index)


def serial(ar):
    return ARMA(ar=[ar, ar / 4], time="day", groups="district")


CASES = {
    "exchangeable": case(Exchangeable("unit")),
    "printed limit": case(Exchangeable("unit", -0.33333), CENTRED[:58], CENTRED[58:]),
    "groups as values": case(
        Exchangeable(OLD["unit"].to_numpy()), V=Exchangeable(NEW["unit"].to_numpy())
    ),
    "unstructured": case(Unstructured("slot", "unit")),
    "labelled block": case(Unstructured("slot", "unit", LEVELS)),
    "spatial": case(Spatial(["unit", "v"], nugget=None, groups="district")),
    "arma": case(ARMA(1, 1, groups="district")),
    "arma on dates": case(ARMA(1, time="day")),
    "arma with gaps": case(ARMA(1, groups="unit"), GAPS[:58]),
    "variances": case(Variances("arm", power_of="v")),
    "two products": case(Variances("arm") * (Variances(power_of="v") * Exchangeable("unit"))),
    "around a matrix": case(Variances("arm") * BAND[:58, :58], V=1.0),
    "around effects": case(Variances("arm") * Grouped("unit")),
    "slopes": case(Grouped("unit", "1 + slot")),
    "labelled cov": case(Grouped("unit", "1 + slot", cov=COV)),
    "nested": case(Components(Grouped("district"), Grouped(["district", "unit"]))),
    "kinship": case(Grouped("unit", V=KINSHIP)),
    "known column": case(Components(Grouped("unit"), known="v", residual=False)),
    "known number": case(Components(Grouped("unit"), known=0.1)),
    "matrices": case(
        Components(BAND[:58, :58], Grouped("unit"), known=BAND[:58, :58] ** 2 / 10),
        V=Components(BAND[:6, :6], Grouped("unit"), known=BAND[:6, :6] ** 2 / 10),
    ),
    "shared": case(BlockDiagonal(BLOCK), UNITS, DATA[56:]),
    "shared with gaps": case(BlockDiagonal(BLOCK, "unit"), GAPS[:56], DATA.iloc[[9, 55]]),
    "scattered": case(BlockDiagonal(BLOCK, ROW[:56] % 14), UNITS, DATA[60:]),
    "shared in chunks": (
        lambda: fit_chunks("y ~ x", [UNITS[:9], UNITS[9:]], V=BlockDiagonal(BLOCK, "unit")),
        DATA[56:],
        {},
    ),
    "effects in chunks": (
        lambda: fit_chunks(
            "y ~ x", [UNITS[:9], UNITS[9:]], V=Components(Grouped("unit", cov=1.0), residual=0.5)
        ),
        DATA[56:],
        {},
    ),
    "feasible": (
        lambda: smf.glm_singular("y ~ x", UNITS, V=BlockDiagonal(BLOCK, "unit")).iterative_fit(500),
        DATA[56:],
        {},
    ),
    "system": (
        lambda: SingularSUR.from_formula({"a": "y ~ x", "b": "z ~ v"}, GAPS[:58]).fit(),
        NEW,
        {},
    ),
}
SINCE_4 = {
    "function of a matrix": case(Parametric(banded, share=Parameter(0.5, 0, 1))),
    "function of a description": case(Parametric(serial, ar=Parameter(0.1, -1, 1))),
}
AR1 = ARMA(1, time="slot", groups="unit")
SINCE_6 = {
    "serial residual": case(Components(Grouped("district"), residual=Variances("arm") * AR1)),
    "relative variances": case(Components(Grouped("unit"), residual="v")),
    "field as a term": case(Components(Spatial("unit", groups="district"))),
    "toeplitz": case(Toeplitz("slot", "unit")),
    "antedependence": case(Antedependence("slot", "unit")),
    "stratified": case(Stratified(AR1, "half")),
    "geographic": case(Spatial(["unit", "v"], "rational", nugget=0.2, metric="geographic")),
    "entrywise": case(ARMA(1, time="unit") * ARMA(1, time="slot")),
    "serial system": (
        lambda: SingularSUR.from_formula(
            {"a": "y ~ x", "b": "z ~ v"}, OLD, serial=ARMA(1, time="day")
        ).fit(),
        NEW,
        {},
    ),
}
CASES |= SINCE_4 | SINCE_6
SINCE = dict.fromkeys(SINCE_4, "families-4") | dict.fromkeys(SINCE_6, "families-6")
FILES = sorted(path.name for path in HERE.glob("families-*.pickle.xz"))
RELEASED = "families-2.pickle.xz", "families-7.pickle.xz"


@functools.cache
def saved_in(file):
    return pickle.loads(lzma.decompress((HERE / file).read_bytes()))


def followed(name, res):
    """Return the results with the new rows, an update that can be refitted, and its refit."""
    _, new, keywords = CASES[name]
    larger = res.add_obs(new, **keywords)
    updated = res.drop_obs("r3") if name == "around a matrix" else larger
    return larger, updated, updated.refit()


@functools.cache
def fitted(name):
    fresh = CASES[name][0]()
    return fresh, followed(name, fresh)


def numbers(res):
    return np.concatenate([res.params, res.bse, res.V_params, [res.df_resid, res.rank_V]])


def files_of(name, turn):
    """Return the files of releases that hold a case, and one of those in between."""
    own = [file for file in FILES if file > SINCE.get(name, "")]
    between = [file for file in own if file not in RELEASED]
    return [file for file in own if file in RELEASED or file == between[turn % len(between)]]


@pytest.mark.filterwarnings("ignore:After an update, llf")
@pytest.mark.parametrize(
    ("file", "name"), [(f, n) for turn, n in enumerate(CASES) for f in files_of(n, turn)]
)
@pytest.mark.usefixtures("no_survey")
def test_a_saved_family_loads_and_goes_on(file, name, monkeypatch):
    if hasattr(statsmodels.formula, "options"):
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", "patsy")
    _, new, keywords = CASES[name]
    loaded, (fresh, (larger, theirs, refitted)) = pickle.loads(saved_in(file)[name]), fitted(name)
    assert list(loaded.V_params.index) == list(fresh.V_params.index)
    # Two searches agree to about the root of the gain at which they stop.
    assert_allclose(numbers(loaded), numbers(fresh), rtol=1e-4, atol=1e-6)
    if "system" not in name:
        frames = (own.get_prediction(new, **keywords).summary_frame() for own in (loaded, fresh))
        assert_allclose(*frames, rtol=1e-4, atol=1e-6)
    added, ours, again = followed(name, loaded)
    assert_allclose(numbers(added), numbers(larger), rtol=1e-4, atol=1e-6)
    assert_allclose(numbers(again), numbers(refitted), rtol=1e-4, atol=1e-6)
    if "chunks" not in name and "system" not in name:
        assert list(ours.random_effects) == list(theirs.random_effects)
        for title, effects in ours.random_effects.items():
            pd.testing.assert_frame_equal(
                effects, theirs.random_effects[title], check_index_type=False, atol=1e-4
            )


if __name__ == "__main__":
    # A function is saved under the name of its module, which must not be __main__.
    from test_saved_families import CASES

    # Each is pickled by itself, so that a test loads only its own.
    saved = {name: pickle.dumps(make(), protocol=4) for name, (make, *_) in CASES.items()}
    with lzma.open(HERE / f"families-{sys.argv[1]}.pickle.xz", "xb") as file:
        pickle.dump(saved, file, protocol=4)
