"""Every public member of statsmodels' results and model, held against statsmodels."""

import copy
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from inference_cases import INTERCEPT, correlated, frame, same
from statsmodels.regression.linear_model import RegressionResults
from statsmodels.tools.numdiff import approx_fprime

from sm_singular import SingularGLS

DATA = frame()
N = len(DATA)
PEERS = {
    "OLS": (sm.OLS, {}),
    "WLS": (sm.WLS, {"weights": 1 / DATA["v"].to_numpy()}),
    "diagonal GLS": (sm.GLS, {"sigma": DATA["v"].to_numpy()}),
    "GLS": (sm.GLS, {"sigma": correlated(N)}),
}
R = np.array([[0.0, 1, -1, 0], [1, 0, 0, 2]])
ONLY_EXIST = {"summary", "summary2", "save", "load"}


def public(*objects):
    return sorted({name for each in objects for name in dir(each) if not name.startswith("_")})


@pytest.fixture(
    scope="module",
    params=[(peer, form) for peer in PEERS for form in ("arrays", "pandas", "formula")],
    ids=" ".join,
)
def case(request):
    peer, form = request.param
    exog = pd.get_dummies(DATA[["a", "x"]], drop_first=True, dtype=float)[["a_q", "a_r", "x"]]
    endog, exog = DATA["y"], sm.add_constant(exog)

    def make(kind, small=False):
        keywords = PEERS[peer][1]
        if form == "formula":
            return kind.from_formula("y ~ x" if small else "y ~ a + x", DATA, **keywords)
        design = exog[["const", "x"]] if small else exog
        parts = (endog.to_numpy(), design.to_numpy()) if form == "arrays" else (endog, design)
        return kind(*parts, **keywords)

    new = {"arrays": exog.to_numpy()[:5], "pandas": exog[:5], "formula": DATA[:5]}[form]
    return SimpleNamespace(peer=peer, form=form, make=make, new=new, kind=PEERS[peer][0])


def agree(ours, theirs):
    """Hold values, shapes and any labels against statsmodels'."""
    if isinstance(theirs, (tuple, list)):
        assert len(ours) == len(theirs)
        for pair in zip(ours, theirs, strict=True):
            agree(*pair)
    elif theirs is None or isinstance(theirs, (str, dict)):
        assert ours == theirs
    else:
        if isinstance(theirs, (pd.Series, pd.DataFrame)):
            assert [list(axis) for axis in ours.axes] == [list(axis) for axis in theirs.axes]
        same(ours, theirs)


def contrast(test):
    names = ("statistic", "pvalue", "effect", "sd", "df_num", "df_denom", "distribution")
    return [getattr(test, name, None) for name in names]


def prediction(res, case):
    known = {} if case.peer == "OLS" else {"weights": np.arange(1.0, 6)}
    new = res.get_prediction(case.new, row_labels=list("abcde"), **known)
    own = res.get_prediction().summary_frame()
    # GLS leaves sigma out of the observations' variance.
    own = own.iloc[:, :4] if case.kind is sm.GLS else own
    return new.summary_frame(0.1), new.se_obs, new.conf_int(obs=True), new.df, own


def pairwise(res, case):
    found = res.t_test_pairwise("a", ["hs", "bonferroni"])
    return found.result_frame, found.contrasts, found.contrast_labels, found.term_encoding_matrix


def removed(res, case):
    res = case.make(type(res.model)).fit()
    before = res.bse, res.llf
    res.remove_data()
    # statsmodels 0.14 forgets even the errors that it has computed.
    kept = (res.bse, res.llf) if isinstance(res.model, SingularGLS) else before
    return kept, res.params, res.model.exog


def small(res, case):
    # statsmodels' compare_lm_test fails on wrapped results.
    return case.make(type(res.model), small=True).fit()._results


def robust(res, case):
    res = res.get_robustcov_results("HC2", use_t=True)
    return [np.asarray(value) for value in (res.bse, res.pvalues, res.fvalue, res.conf_int())]


CALLS = {
    "compare_f_test": lambda res, case: res.compare_f_test(small(res, case)),
    "compare_lm_test": lambda res, case: res.compare_lm_test(small(res, case)),
    "compare_lr_test": lambda res, case: [
        res.compare_lr_test(small(res, case), large) for large in (False, True)
    ],
    "conf_int": lambda res, case: (res.conf_int(), res.conf_int(0.2)),
    "cov_params": lambda res, case: [
        res.cov_params(),
        res.cov_params(scale=2.0),
        res._results.cov_params(R),
        res._results.cov_params(R[0]),
        res._results.cov_params(R, other=R[0]),
        res._results.cov_params(R, cov_p=np.eye(4)),
        res._results.cov_params(column=2),
        res._results.cov_params(column=[3, 1]),
    ],
    "f_test": lambda res, case: [
        contrast(res.f_test((R, [0.1, 1]), **given))
        for given in ({}, {"cov_p": np.eye(4)}, {"invcov": np.eye(2)})
    ],
    "get_prediction": prediction,
    "get_robustcov_results": robust,
    "info_criteria": lambda res, case: [
        res.info_criteria(name, extra) for name in ("aic", "bic", "hqic") for extra in (0, 1)
    ],
    "model": lambda res, case: res.model.exog_names,
    "predict": lambda res, case: (
        res.predict(),
        res.predict(case.new),
        res.predict(np.ones(4), False),
    ),
    "remove_data": removed,
    "t_test": lambda res, case: [
        *(contrast(res.t_test(L, use_t=t)) for L in (R, R[0], (R, [1, 2])) for t in (None, False)),
        contrast(res.t_test(R, cov_p=np.eye(4))),
        res.t_test(R).summary_frame(),
        str(res.t_test(R[0])),
    ],
    "t_test_pairwise": pairwise,
    "wald_test": lambda res, case: [
        contrast(res.wald_test(R, use_f=use_f, df_constraints=df, scalar=scalar))
        for use_f in (None, False)
        for df, scalar in ((None, True), (1, False))
    ],
    "wald_test_terms": lambda res, case: (
        res.wald_test_terms(scalar=True).table.rename(INTERCEPT),
        res.wald_test_terms(True, [("both", R)], ["x"], scalar=True).summary_frame(),
    ),
}


def refusal(name, case):
    """Return the reason that we give where statsmodels' answer has no meaning."""
    if name == "initialize":
        return "cannot take other params"
    if name == "t_test_pairwise" and case.form != "formula":
        return "needs a formula"
    if ("HC" in name or name == "get_robustcov_results") and case.peer == "GLS":
        return "needs a diagonal V"
    return None


def test_every_member_of_the_results(case):
    method = "uls" if case.form == "pandas" else "ipm"
    ours, theirs = case.make(SingularGLS).fit(method), case.make(case.kind).fit()
    names = public(RegressionResults, sm.GLS(DATA["y"], DATA["x"]).fit()._results)
    assert len(names) > 55
    assert set(CALLS) | ONLY_EXIST <= set(names)
    for name in names:
        read = CALLS.get(name, lambda res, case, name=name: getattr(res, name))
        if name in ONLY_EXIST:
            assert callable(getattr(ours, name))
        elif reason := refusal(name, case):
            with pytest.raises((ValueError, NotImplementedError), match=reason):
                read(ours, case)(ours.model, ours.params)
        else:
            try:
                agree(read(ours, case), read(theirs, case))
            except AssertionError as error:
                raise AssertionError(f"{name}: {error}") from error


POINT = np.array([1.0, 0.2, 0.3, 0.4])
MODEL_CALLS = {
    "data": lambda model: [getattr(model.data, n) for n in ("xnames", "ynames", "const_idx")],
    "fit": lambda model: model.fit().params,
    "fit_regularized": lambda model: model.fit_regularized(alpha=0.02, L1_wt=0.5).params,
    "from_formula": lambda model: model.from_formula("y ~ z", DATA).fit().params,
    "get_distribution": lambda model: model.get_distribution(POINT, 2.0).cdf(1.0),
    "hessian": lambda model: model.hessian(POINT, 2.0),
    "score": lambda model: (model.score(POINT), model.score(POINT, 2.0)),
    "hessian_factor": lambda model: model.hessian_factor(POINT),
    "initialize": lambda model: copy.copy(model).initialize(),
    "loglike": lambda model: model.loglike(POINT),
    "predict": lambda model: (model.predict(POINT), model.predict(POINT, R)),
    "whiten": lambda model: (model.whiten(model.endog), model.whiten(model.exog)),
}


def test_every_member_of_the_model(case):
    ours, theirs = case.make(SingularGLS), case.make(case.kind)
    general = sm.GLS.from_formula("y ~ x", DATA)
    general.fit()
    theirs.fit()
    names = [name for name in public(general) if hasattr(theirs, name)]
    assert set(MODEL_CALLS) <= set(names)
    for name in names:
        read = MODEL_CALLS.get(name, lambda model, name=name: getattr(model, name))
        if name in ("hessian", "score"):  # of the peers, only OLS has them
            agree(read(ours), read(sm.OLS(theirs.wendog, theirs.wexog)))
        elif name == "information":
            for model in (ours, theirs):
                with pytest.raises(NotImplementedError):
                    getattr(model, name)(POINT)
        elif name == "pinv_wexog" and case.peer != "OLS":
            with pytest.raises(NotImplementedError, match="OLSInfluence"):
                read(ours)
            same(np.asarray(ours.fit().ipm.C3), theirs.pinv_wexog @ theirs.whiten(np.eye(N)))
        elif name == "get_distribution" and case.peer != "OLS":  # statsmodels' ignores V
            root = theirs.whiten(np.eye(N))
            variances = 2.0 * np.linalg.inv(root.T @ root).diagonal()
            same(read(ours), theirs.get_distribution(POINT, variances).cdf(1.0))
        elif name == "hessian_factor" and case.peer == "GLS":
            with pytest.raises(NotImplementedError, match="correlated V"):
                read(ours)
        elif name == "hessian_factor":  # statsmodels 0.14 gives its root
            same(read(ours), theirs.whiten(np.ones(N)) ** 2)
        else:
            agree(read(ours), read(theirs))


def test_the_hessian_is_the_derivative_of_the_score():
    # OLS's own is not, when the scale is profiled out: one term lacks a factor of two.
    model = SingularGLS.from_formula("y ~ a + x", DATA, V=correlated(N))
    same(model.hessian(POINT), approx_fprime(POINT, model.score, centered=True), 1e-6)


def test_het_scale_comes_with_an_hc_fit():
    y, x = np.random.default_rng(0).normal(size=(2, 9))
    ours, stock = (kind(y, sm.add_constant(x)) for kind in (SingularGLS, sm.OLS))
    same(ours.fit(cov_type="HC3").het_scale, stock.fit(cov_type="HC3").het_scale)
    assert not hasattr(ours.fit(), "het_scale")
    assert "C1, C2, C3, C4" in repr(ours.fit().ipm)
