"""Data, and statsmodels' own designs, for the tests of the formula layer."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.formula
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from sm_singular.formulas import gather, learn

SCOPE = {"np": np, "pd": pd}
HAS_FORMULAIC = hasattr(statsmodels.formula, "options")


def sample(rows=48, seed=0):
    rng = np.random.default_rng(seed)

    def shuffled(levels):
        return rng.permutation(np.resize(levels, rows))

    return pd.DataFrame(
        {
            "y": rng.normal(size=rows),
            "x": rng.normal(size=rows),
            "z": rng.uniform(1, 2, size=rows),
            "g": shuffled(["b", "c", "d"]),
            "h": shuffled(["u", "v"]),
            "year": shuffled([2000, 2001, 2002, 2003]),
            "flag": shuffled([True, False]),
            "size": pd.Categorical(shuffled(["lo", "mid", "hi"]), ["lo", "mid", "hi", "unused"]),
            "a b": rng.normal(size=rows),
        },
        index=pd.RangeIndex(100, 100 + rows),
    )


def fit(formula, data, drop_cols=None, **names):
    scope = {**SCOPE, **names}
    return learn(formula, gather(formula, data, scope), scope, drop_cols)


def fresh(formula, data):
    with warnings.catch_warnings():
        # The engines use pandas in ways that its newer versions deprecate.
        warnings.simplefilter("ignore")
        return smf.ols(formula, data)


def assert_is_fresh(design, formula, data):
    expected = fresh(formula, data)
    encoded = design.encode(data, response=True)
    assert design.column_names == expected.exog_names
    assert design.endog_name == expected.endog_names
    assert_allclose(encoded.exog[~encoded.missing], expected.exog, rtol=1e-12, atol=1e-12)
    assert_allclose(encoded.endog[~encoded.missing], expected.endog, rtol=1e-12, atol=1e-12)


def assert_formula_spans(design, data):
    ours, theirs = design.encode(data).exog, fresh(design.formula, data).exog
    ranks = [np.linalg.matrix_rank(m) for m in (ours, theirs, np.hstack([ours, theirs]))]
    assert ranks[0] == ranks[1] == ranks[2], design.formula


def assert_sources_hold(new, old, common):
    after, before = new.encode(common).exog, old.encode(common).exog
    sources = new.sources(old)
    claimed = [source for source in sources if source is not None]
    assert len(set(claimed)) == len(claimed)
    kept = [j for j, source in enumerate(sources) if source is not None]
    assert_allclose(after[:, kept], before[:, claimed], rtol=1e-15, atol=0)
