"""NIST's Statistical Reference Datasets for regression and the analysis of variance."""

import pickle
import re
from fractions import Fraction
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import scipy
import statsmodels.api as sm

from sm_singular import BlockDiagonal, PartiallyVariantGLS, SingularGLS, fit_chunks, glm_singular

from shared_data import DATA

# SciPy installs NIST's files for the analysis of variance, and Norris, with its own tests.
FOLDERS = [Path(scipy.__file__).parent / "stats" / "tests" / "data", DATA]
FILES = {path.stem: path for folder in FOLDERS for path in folder.glob("nist*/*.dat")}

# The correct digits that the worst coefficient must have.
REGRESSIONS = {
    "Filip": 7,
    "Longley": 10.5,
    "NoInt1": 14,
    "NoInt2": 14,
    "Norris": 12,
    "Pontius": 11.5,
    "Wampler1": 9,
    "Wampler2": 12,
    "Wampler3": 9,
    "Wampler4": 7.3,
    "Wampler5": 5.3,
}
LAYOUTS = ["AtmWtAg", "SiRstv", *(f"SmLs0{i}" for i in range(1, 10))]
ONE_WAY = "y ~ C(group)"


class Certified(NamedTuple):
    params: list
    bse: list
    sigma: float
    rsquared: float
    df_resid: int


# NIST's values for the sets that need no file: statsmodels has Longley's (1967) data, and the
# others follow a rule.
CERTIFIED = {
    "Longley": Certified(
        [-3482258.63459582, 15.0618722713733, -0.0358191792925910, -2.02022980381683,
         -1.03322686717359, -0.0511041056535807, 1829.15146461355],
        [890420.383607373, 84.9149257747669, 0.0334910077722432, 0.488399681651699,
         0.214274163161675, 0.226073200069370, 455.478499142212],
        304.854073561965, 0.995479004577296, 9,
    ),
    "NoInt1": Certified(
        [2.07438016528926], [0.0165289256198347], 3.56753034006338, 0.999365492298663, 10
    ),
    "Wampler1": Certified([1] * 6, [0] * 6, 0, 1, 15),
    "Wampler2": Certified([1, 0.1, 0.01, 1e-3, 1e-4, 1e-5], [0] * 6, 0, 1, 15),
}  # fmt: skip


def at_hand(names):
    """Return the names as parameters, which skip where the data are absent."""
    reason = "NIST's file is neither in ../shared/data nor installed with SciPy"
    absent = set(names) - {*FILES, *CERTIFIED}
    return [pytest.param(n, marks=pytest.mark.skipif(n in absent, reason=reason)) for n in names]


def digits(actual, certified):
    """Return the correct digits of the worst entry, of the 15 that are certified."""
    return -np.log10(max(np.max(np.abs(np.divide(actual, certified) - 1)), 1e-15))


def read(name):
    """Return a file's header and its data."""
    lines = FILES[name].read_text().splitlines()
    return "\n".join(lines[:60]), np.loadtxt(lines[60:])


def certified(header, label):
    """Return the numbers that follow `label`, one row for each line that starts with it."""
    found = re.findall(rf"^\s*{label} +([-\d][-+.\dE ]*)$", header, flags=re.MULTILINE)
    return np.array([line.split() for line in found], dtype=float)


def regression(name):
    """Return y, X and the certified values."""
    if name == "Longley":
        data = sm.datasets.longley.load_pandas()
        return data.endog.to_numpy(), sm.add_constant(data.exog.to_numpy()), CERTIFIED[name]
    if name == "NoInt1":
        return np.arange(130.0, 141), np.arange(60.0, 71)[:, None], CERTIFIED[name]
    if name in CERTIFIED:
        # Wampler's (1970) polynomials have five decimals, so this is y as it is printed.
        X = np.vander(np.arange(21.0), 6, increasing=True)
        return X @ np.round(1e5 * np.array(CERTIFIED[name].params)) / 1e5, X, CERTIFIED[name]
    header, data = read(name)
    params, bse = certified(header, r"B\d+").T
    labels = ["Standard Deviation", "R-Squared", "Residual"]
    X = data[:, 1:] if name == "NoInt2" else data[:, 1:] ** np.arange(len(params))
    return data[:, 0], X, Certified(params, bse, *(certified(header, k)[0, 0] for k in labels))


@pytest.mark.parametrize("name", at_hand(REGRESSIONS))
def test_coefficients(name, method):
    y, X, truth = regression(name)
    res = SingularGLS(y, X).fit(method)
    assert res.estimable.all()
    assert res.df_resid == truth.df_resid
    assert digits(res.params, truth.params) >= REGRESSIONS[name]


@pytest.mark.parametrize("name", at_hand(REGRESSIONS))
def test_standard_errors_and_fit(name, method):
    y, X, truth = regression(name)
    res, target = SingularGLS(y, X).fit(method), REGRESSIONS[name]
    assert digits(res.rsquared, truth.rsquared) >= target
    if truth.sigma == 0:
        assert res.scale**0.5 <= 1e-15 * np.abs(y).max()
    else:
        assert digits(res.scale**0.5, truth.sigma) >= target
        assert digits(res.bse, truth.bse) >= target


def layout(name):
    header, data = read(name)
    return header, pd.DataFrame({"group": data[:, 0].astype(int), "y": data[:, 1]})


def with_an_outlier_that_goes(frame):
    outlier = frame[:1].assign(y=1e15).set_axis([-1])
    res = glm_singular(ONE_WAY, pd.concat([outlier, frame[::2]])).fit()
    return res.add_obs(frame[1::2]).drop_obs([-1])


def correlated_within_groups(frame):
    """Fit ``V = I + Z Z'``, whose estimates and `ssr` are those of OLS."""
    size = len(frame) // frame.group.nunique()
    return glm_singular(ONE_WAY, frame, V=BlockDiagonal(np.eye(size) + 1, groups="group")).fit()


WAYS = {
    "ipm": lambda frame: glm_singular(ONE_WAY, frame).fit(),
    "uls": lambda frame: glm_singular(ONE_WAY, frame).fit("uls"),
    "implicit constant": lambda frame: glm_singular("y ~ 0 + C(group)", frame).fit(),
    "updates": with_an_outlier_that_goes,
    "chunks": lambda frame: fit_chunks(ONE_WAY, [frame[i::3] for i in range(3)]),
    "varying": lambda frame: PartiallyVariantGLS.from_formula("y ~ 1", frame, groups="group").fit(),
    "saved": lambda frame: pickle.loads(pickle.dumps(glm_singular(ONE_WAY, frame).fit())),
}


@cache
def exact_sums(name):
    """Return `ess` and `ssr` of the responses as doubles hold them, in rational arithmetic."""
    frame = layout(name)[1]
    groups = [[Fraction(y) for y in part] for _, part in frame.groupby("group").y]
    between = sum(sum(part) ** 2 / len(part) for part in groups)
    mean = sum(map(sum, groups)) ** 2 / len(frame)
    return float(between - mean), float(sum(y * y for part in groups for y in part) - between)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", at_hand(LAYOUTS))
def test_analysis_of_variance(name, way):
    header, frame = layout(name)
    res, (ess, ssr) = WAYS[way](frame), exact_sums(name)
    df_model, *_, fvalue = certified(header, r"Between \w+")[0]
    df_resid, _, scale = certified(header, r"Within \w+")[0]
    assert (res.df_model, res.df_resid) == (df_model, df_resid)
    expected = [ess, ssr, ess / df_model / (ssr / df_resid), ess / (ess + ssr)]
    assert digits([res.ess, res.ssr, res.fvalue, res.rsquared], expected) >= 13
    # Reading y as doubles moves it by this share of the spread that F measures.
    assert digits(res.fvalue, fvalue) >= min(-np.log10(np.spacing(frame.y.max()) / scale**0.5), 13)


@pytest.mark.parametrize("name", at_hand(["AtmWtAg", "SiRstv", "SmLs04", "SmLs07"]))
def test_analysis_of_variance_with_a_random_effect(name):
    assert digits(correlated_within_groups(layout(name)[1]).ssr, exact_sums(name)[1]) >= 13
