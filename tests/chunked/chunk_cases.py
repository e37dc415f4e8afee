"""Data, and the comparison with the fit in memory, for the tests of large data."""

import io

import numpy as np
import pandas as pd
import statsmodels.formula
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

from sm_singular import fit_chunks

SCOPE = {"np": np, "pd": pd}
SHARES = np.array([[2.0, -1.5, -0.5], [-1.5, 2.5, -1.0], [-0.5, -1.0, 1.5]])
COUNTS = ("nobs", "df_resid", "df_model", "rank_exog", "rank_V", "rank_joint", "k_constant")
MEASURES = ("params", "bse", "ssr", "rsquared", "llf", "aic", "fvalue", "centered_tss")


def uses_formulaic():
    options = getattr(statsmodels.formula, "options", None)
    return options is not None and options.formula_engine == "formulaic"


def survey(n=90, seed=0, gaps=True):
    """Rows with two exact ones, one of weight zero, and a first level that comes last."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "z": rng.uniform(1, 3, n),
            "g": np.append(rng.choice(["b", "c", "d"], n - 15), rng.choice(["a", "b"], 15)),
            "h": rng.choice(["u", "v"], n),
            "year": np.sort(rng.integers(2000, 2004, n))[::-1],
            "flag": rng.random(n) < 0.5,
            "v": rng.uniform(0.5, 2, n),
        }
    )
    data["y"] = 1 + data.x + (data.g == "c") + rng.normal(size=n)
    data.loc[[3, n - 2], "v"], data.loc[8, "v"] = 0.0, np.inf
    if gaps:
        data.loc[[5, 40], "x"], data.loc[11, "y"], data.loc[50, "g"] = np.nan, np.nan, np.nan
    return data


def panel(groups=30, seed=0, gaps=True):
    """Three shares for each unit, which sum to one."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"unit": np.repeat(np.arange(groups), 3), "eq": ["c", "a", "b"] * groups})
    data["x"] = np.repeat(rng.normal(size=groups), 3)
    errors = (rng.normal(size=(groups, 3)) @ SHARES).ravel()
    data["y"] = np.tile([0.2, 0.3, 0.5], groups) + np.tile([1, 1, -2], groups) * data.x + errors
    if gaps:
        data.loc[[4, 21, 22, 23, 31, 32], "y"] = np.nan
    return data


def cut(data, size):
    return [data.iloc[start : start + size] for start in range(0, len(data), size)]


def through_csv(data, size, **options):
    """Return the file read whole, and a function that reads it in chunks."""
    text = data.to_csv(index=False)

    def chunks():
        with pd.read_csv(io.StringIO(text), chunksize=size, **options) as reader:
            yield from reader

    return pd.read_csv(io.StringIO(text), **options), chunks


def in_memory(formula, data, **options):
    return smf.glm_singular(formula, data, eval_env=SCOPE, **options).fit()


def in_chunks(formula, chunks, **options):
    return fit_chunks(formula, chunks, eval_env=SCOPE, **options)


def assert_same_fit(got, wanted):
    assert got.model.exog_names == wanted.model.exog_names
    assert [getattr(got, name) for name in COUNTS] == [getattr(wanted, name) for name in COUNTS]
    assert_array_equal(got.estimable, wanted.estimable)
    assert_array_equal(got.bse == 0, wanted.bse == 0)
    for name in (*MEASURES, "normalized_cov_params"):
        ours, theirs = np.asarray(getattr(got, name)), np.asarray(getattr(wanted, name))
        size = np.abs(theirs[np.isfinite(theirs)]).max(initial=0.0)
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-10 * size, err_msg=name)
