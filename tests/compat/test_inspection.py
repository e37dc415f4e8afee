"""Any model or results can be inspected, and their refusals still refuse."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import sm_singular
from sm_singular import (
    InconsistentModelError,
    MatrixTooLargeError,
    NotEstimableError,
    PartiallyVariantGLS,
    RowsUnavailableError,
    SingularGLS,
    fit_chunks,
    glm_singular,
)

N = 12
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(N, 2)), columns=["y", "x"]).assign(
    g=np.arange(N) // 4, v=[0.0] + [1.0, 2.0] * 5 + [3.0]
)
CORRELATED = 0.5 ** np.abs(np.subtract.outer(range(N), range(N)))


def removed(res):
    res.remove_data()
    return res


def varying():
    return PartiallyVariantGLS.from_formula("y ~ x", DATA, groups="g", V="v").fit()


FITS = {
    "identity": lambda: SingularGLS(DATA["y"].to_numpy(), DATA["x"].to_numpy()).fit(),
    "exact": lambda: glm_singular("y ~ x", DATA, V="v").fit(),
    "correlated": lambda: glm_singular("y ~ x", DATA, V=CORRELATED).fit(),
    "collinear": lambda: glm_singular("y ~ x + I(2 * x)", DATA).fit(),
    "removed": lambda: removed(glm_singular("y ~ x", DATA, V="v").fit(cov_type="HC1")),
    "chunks": lambda: fit_chunks("y ~ x", [DATA[:5], DATA[5:]], V="v"),
    "varying": varying,
    "varying, removed": lambda: removed(varying()),
}


@pytest.mark.parametrize("name", FITS)
def test_every_member_can_be_asked_for(name):
    res = FITS[name]()
    for each, member in [
        (res, "params"),
        (res._results, "bse"),
        (res.model, "fit"),
        (res.model.data, "xnames"),
    ]:
        assert member in dict(inspect.getmembers(each))
        assert any([hasattr(each, attribute) for attribute in dir(each)])  # noqa: C419


def test_a_model_that_cannot_be_fitted_can_be_inspected():
    model = SingularGLS([1.0, 5.0, 2.0], np.ones(3), V=[0, 0, 1])
    assert "nobs" in dict(inspect.getmembers(model))
    with pytest.raises(InconsistentModelError):
        model.df_resid  # noqa: B018


@pytest.mark.parametrize(
    ("name", "read", "kind", "text"),
    [
        ("exact", lambda res: res.model.pinv_wexog, NotImplementedError, "exact rows"),
        ("correlated", lambda res: res.HC0_se, ValueError, "needs a diagonal V"),
        ("collinear", lambda res: res.effects, NotEstimableError, "degree of freedom"),
        ("chunks", lambda res: res.resid, RowsUnavailableError, "in chunks"),
        ("varying", lambda res: res.ipm, NotImplementedError, "PartiallyVariantGLS"),
    ],
)
def test_refusals_keep_their_class_and_message(name, read, kind, text):
    with pytest.raises(kind, match=text) as caught:
        read(FITS[name]())
    assert isinstance(caught.value, AttributeError)
    assert type(pickle.loads(pickle.dumps(caught.value))) is kind


def test_a_matrix_that_is_too_large_is_passed_over(monkeypatch):
    model = glm_singular("y ~ x", DATA, V=CORRELATED)
    monkeypatch.setattr(sm_singular.options, "max_dense_order", 4)
    assert not hasattr(model, "cholsigmainv")
    with pytest.raises(MatrixTooLargeError):
        model.cholsigmainv  # noqa: B018


@pytest.mark.parametrize(
    ("name", "kind"), [("collinear", NotEstimableError), ("varying", NotImplementedError)]
)
def test_anova_lm_does_not_pass_over_a_refusal(name, kind):
    res = FITS[name]()
    assert not hasattr(res, "effects")
    with pytest.raises(kind):
        sm.stats.anova_lm(res)
