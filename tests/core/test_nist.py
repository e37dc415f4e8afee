"""NIST's Statistical Reference Datasets for regression and the analysis of variance."""

import re

import numpy as np
import pandas as pd
import pytest

from sm_singular import SingularGLS, glm_singular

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


def one_way(name, method, shifted):
    """Return the digits of the worst certified statistic, and those that the data hold."""
    header, data = read("nist_anova", name)
    group, y = data.T
    frame = pd.DataFrame({"group": group.astype(int), "y": y - y[0] * shifted})
    res = glm_singular("y ~ C(group)", frame).fit(method)
    df_model, ess, _, fvalue = certified(header, r"Between \w+")[0]
    df_resid, ssr, scale = certified(header, r"Within \w+")[0]
    assert (res.df_model, res.df_resid) == (df_model, df_resid)
    found = [res.ess, res.ssr, res.fvalue, res.rsquared]
    expected = [ess, ssr, fvalue, certified(header, "Certified R-Squared").item()]
    # Reading y as doubles moves it by this share of the spread that the statistics measure.
    return digits(found, expected), -np.log10(np.spacing(y.max()) / scale**0.5), len(y)


@pytest.mark.parametrize("name", LAYOUTS)
def test_analysis_of_variance(name, method):
    found, held, n = one_way(name, method, shifted=False)
    # A stable sum over n rows may add the root of n roundings to the one made in reading.
    assert found >= held - np.log10(n) / 2


@pytest.mark.parametrize("name", LAYOUTS)
def test_analysis_of_variance_without_the_offset(name, method):
    found, held, _ = one_way(name, method, shifted=True)
    assert found >= min(held, 14)
