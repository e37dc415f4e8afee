"""NIST's Statistical Reference Datasets for regression and the analysis of variance."""

import pickle
import re
from fractions import Fraction
from functools import cache

import numpy as np
import pandas as pd
import pytest

from sm_singular import BlockDiagonal, PartiallyVariantGLS, SingularGLS, fit_chunks, glm_singular

from shared_data import DATA, needs_data

pytestmark = needs_data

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


def digits(actual, certified):
    """Return the correct digits of the worst entry, of the 15 that are certified."""
    return -np.log10(max(np.max(np.abs(np.divide(actual, certified) - 1)), 1e-15))


def read(folder, name):
    """Return a file's header and its data."""
    lines = (DATA / folder / f"{name}.dat").read_text().splitlines()
    return "\n".join(lines[:60]), np.loadtxt(lines[60:])


def certified(header, label):
    """Return the numbers that follow `label`, one row for each line that starts with it."""
    found = re.findall(rf"^\s*{label} +([-\d][-+.\dE ]*)$", header, flags=re.MULTILINE)
    return np.array([line.split() for line in found], dtype=float)


def regression(name, method):
    header, data = read("nist", name)
    y, X = data[:, 0], data[:, 1:]
    if name == "Longley":
        X = np.column_stack([np.ones(len(y)), X])
    elif not name.startswith("NoInt"):
        X = X ** np.arange(len(certified(header, r"B\d+")))
    return header, SingularGLS(y, X).fit(method)


@pytest.mark.parametrize("name", REGRESSIONS)
def test_coefficients(name, method):
    header, res = regression(name, method)
    assert res.estimable.all()
    assert res.df_resid == certified(header, "Residual")[0, 0]
    assert digits(res.params, certified(header, r"B\d+")[:, 0]) >= REGRESSIONS[name]


@pytest.mark.parametrize("name", REGRESSIONS)
def test_standard_errors_and_fit(name, method):
    header, res = regression(name, method)
    sigma, target = certified(header, "Standard Deviation").item(), REGRESSIONS[name]
    assert digits(res.rsquared, certified(header, "R-Squared").item()) >= target
    if sigma == 0:
        assert res.scale**0.5 <= 1e-15 * np.abs(res.model.endog).max()
    else:
        assert digits(res.scale**0.5, sigma) >= target
        assert digits(res.bse, certified(header, r"B\d+")[:, 1]) >= target


def layout(name):
    header, data = read("nist_anova", name)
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
@pytest.mark.parametrize("name", LAYOUTS)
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


@pytest.mark.parametrize("name", ["AtmWtAg", "SiRstv", "SmLs04", "SmLs07"])
def test_analysis_of_variance_with_a_random_effect(name):
    assert digits(correlated_within_groups(layout(name)[1]).ssr, exact_sums(name)[1]) >= 13
