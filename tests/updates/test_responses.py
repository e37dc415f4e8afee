"""Other responses and many candidates equal real fits, and plain ones take no fit of their own."""

import pickle
import warnings
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sm_singular as ss
from sm_singular.diagnostics.selection import stepwise as selection
from sm_singular.diagnostics.selection.candidates import Candidates
from sm_singular.store.table import Table

N = 36
MEMBERS = ("params", "bse", "tvalues", "pvalues", "ssr", "scale", "fittedvalues", "resid")
PLAIN = [
    *("identity", "dense", "singular", "shares", "exact rows", "weight zero", "collinear"),
    *("raw units", "constrained", "zero", "arma", "low rank", "known", "fixed scale", "uls"),
    "singular, constrained",
]
LOOPED = ["robust", "cluster", "absorbed", "stiff", "cubic"]


def on_routes(kinds):
    """Add the route of small pieces for the kinds whose rows it stores in another way."""
    pieced = ("identity", "dense", "singular", "shares", "exact rows", "weight zero", "absorbed")
    return [(kind, "as shipped") for kind in kinds] + [(kind, "small pieces") for kind in pieced]


class Problem:
    """A model, and draws of responses that meet its exact relations."""

    def __init__(self, kind):
        self.rng = rng = np.random.default_rng(3)
        X, groups = np.c_[np.ones(N), rng.standard_normal((N, 3))], np.arange(N) // 3
        root, V, self.model, self.options, self.imposed = np.eye(N), None, {}, {}, None
        if kind in ("dense", "collinear", "raw units", "uls") or "singular" in kind:
            root = rng.standard_normal((N, N - 2 if "singular" in kind else 2 * N))
            V = root @ root.T
        if kind == "shares":
            block = np.eye(3) - 1 / 3
            root, V = np.kron(np.eye(N // 3), block), ss.BlockDiagonal(block)
            X[:, 2:] = root @ X[:, 2:]
        if kind in ("exact rows", "weight zero", "stiff"):
            V = rng.uniform(1, 4, N)
            V[:2] = {"exact rows": 0, "weight zero": np.inf, "stiff": 1e-24}[kind]
            root = np.diag(np.sqrt(np.minimum(V, 9)))
        if kind == "weight zero":
            X[1:, 3] = 0
        if kind == "collinear":
            X[:, 2], X[:, 3] = X[:, 1] > 0, X[:, 1] <= 0
        if kind == "raw units":
            X = (X + np.array([0, 2000, 5, 0])) * [1, 1, 1e9, 1e-7]
        if kind == "cubic":
            X = (2000.0 + np.arange(N))[:, None] ** np.arange(4)
        self.V = {
            "arma": ss.ARMA(ar=[0.6], ma=[0.3]),
            "low rank": ss.LowRank(rng.standard_normal((N, 2)), 1.0),
            "known": ss.Components(ss.Grouped(groups, cov=0.5), known=np.ones(N), residual=False),
        }.get(kind, V)
        self.model = {"absorb": groups % 4} if kind == "absorbed" else {}
        self.options = {
            "fixed scale": {"cov_type": "fixed scale", "cov_kwds": {"scale": 2.5}},
            "robust": {"cov_type": "HC3"},
            "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": groups}, "use_t": True},
            "uls": {"method": "uls"},
        }.get(kind, {})
        self.imposed = "x1 + x2 = 1" if "constrained" in kind else {"zero": "x2 = 0"}.get(kind)
        self.X, self.root = X[:, 1:] if kind == "absorbed" else X, root

    def draw(self, count):
        slopes = self.rng.standard_normal((self.X.shape[1], count))
        errors = self.root @ self.rng.standard_normal((self.root.shape[1], count))
        return self.X / np.abs(self.X).max(axis=0) @ slopes + errors

    def fit(self, y, **settings):
        model = ss.SingularGLS(y, self.X, V=self.V, **self.model, **settings)
        if self.imposed is None:
            return model.fit(**self.options)
        return model.fit_constrained(self.imposed, **self.options)


@pytest.fixture
def refits(monkeypatch):
    """A list with an entry for each response that was fitted alone."""
    calls, real = [], Table.with_endog
    monkeypatch.setattr(Table, "with_endog", lambda *args: calls.append(1) or real(*args))
    return calls


def assert_same(many, j, real, rtol=1e-8, members=MEMBERS):
    for name in members:
        ours = np.asarray(getattr(many, name))
        ours, atol = ours if j is None else ours[..., j], 1e-9 * (name in MEMBERS[-2:])
        assert_allclose(ours, getattr(real, name), rtol, atol + 1e-15, err_msg=name)


@pytest.mark.parametrize(("kind", "route"), on_routes(PLAIN + LOOPED), indirect=["route"])
def test_responses_equal_real_fits(kind, route, refits):
    problem = Problem(kind)
    Y = problem.draw(4)
    res = problem.fit(Y[:, 0])
    many = res.with_endog(Y[:, 1:])
    assert len(refits) == (0 if kind in PLAIN else 3)
    for j in many:
        real, rtol = problem.fit(Y[:, j + 1]), 1e-5 if kind == "cubic" else 1e-8
        assert_same(many, j, real, rtol)
        for own in many[j], res.with_endog(Y[:, j + 1]):
            assert_same(own, None, real, rtol, (*MEMBERS, "llf", "rsquared", "fvalue"))
    assert_same(res, None, problem.fit(Y[:, 0]))


@pytest.mark.parametrize("kind", ["dense", "singular", "collinear", "constrained", "exact rows"])
def test_an_offset_costs_no_digits(kind, refits):
    problem = Problem(kind)
    Y = problem.draw(3) + np.array([0, 1e11, -3e9])
    many = problem.fit(Y[:, 0]).with_endog(Y)
    assert not refits
    for j in many:
        assert_same(many, j, problem.fit(Y[:, j]), 1e-9, MEMBERS[:6])


@pytest.mark.parametrize("kind", ["dense", "exact rows", "singular"])
def test_perfect_fits_and_exact_zeros_have_no_test(kind):
    problem = Problem(kind)
    problem.imposed = "x1 + x2 = 0.3, x1 - 7 * x2 = 0.3" if kind == "dense" else None
    Y = np.c_[problem.draw(1), problem.X @ [2, 0.3, 0, 0], np.zeros(N)]
    many = problem.fit(Y[:, 0]).with_endog(Y)
    for j in many:
        assert (np.isnan(many.tvalues[:, j]) == np.isnan(problem.fit(Y[:, j]).tvalues)).all()


def test_an_exact_coefficient_that_is_zero_has_no_test():
    problem = Problem("shares")
    Y = problem.root @ problem.draw(2) + problem.X[:, :2] @ [[0.7, 0.7], [0.3, 0]]
    tvalues = problem.fit(Y[:, 0]).with_endog(Y).tvalues
    assert_allclose(tvalues[1], [np.inf, np.nan])


def test_an_offset_is_rounded_and_meets_the_constraints(refits):
    problem = Problem("dense")
    y = problem.X @ [1e13, 0, 0, 0] + 1e-3 * problem.draw(1)[:, 0]
    res = problem.fit(y)
    assert np.isnan(res.tvalues).any()
    assert_same(res.with_endog(y[:, None]), 0, res, members=["tvalues"])
    problem.imposed, y = "const = 100000", 1e5 + problem.draw(1)[:, 0]
    assert_same(problem.fit(y).with_endog(y[:, None]), 0, problem.fit(y))
    assert len(refits) == 1


def test_a_close_fit_on_an_ill_conditioned_design_keeps_its_digits(refits):
    problem = Problem("identity")
    problem.X[:, 3] = problem.X[:, 2] + 1e-5 * problem.X[:, 3]
    y = problem.X @ [0, 1, 1, 1] + 1e-4 * problem.rng.standard_normal(N)
    real = problem.fit(y)
    gaps = (real.with_endog(y[:, None]).params[:, 0] - real.params) / real.bse
    assert np.abs(gaps).max() < 1e-9 and not refits


def test_rounding_in_X_is_left_out_for_each_response(refits):
    problem = Problem("shares")
    clean = problem.X = problem.root @ problem.X[:, 1:]
    Y, problem.X = problem.draw(2), clean.astype(np.float32)
    assert_same(problem.fit(Y[:, 0]).with_endog(Y), 1, problem.fit(Y[:, 1]), 1e-10)
    assert len(refits) == 2


def test_a_weak_relation_is_judged_for_each_response():
    rng = np.random.default_rng(1)
    root = np.eye(N) - 1 / N
    x = root @ rng.standard_normal(N) + 0.02
    y = x + 0.01 * root @ rng.standard_normal(N)
    other = y + 5 * root @ x
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        real = ss.SingularGLS(other, x, V=root, on_inconsistent="project").fit()
        res = ss.SingularGLS(y, x, V=root, on_inconsistent="project").fit()
        assert real.df_resid != res.df_resid
        assert_same(res.with_endog(other[:, None]), 0, real)
        assert_same(real.with_endog(y[:, None]), 0, res)


def test_a_response_that_misses_the_exact_relations_is_named(refits):
    problem = Problem("shares")
    Y = pd.DataFrame(problem.draw(3), columns=["a", "b", "c"])
    Y.loc[4, "b"] += 1
    with pytest.raises(ss.InconsistentModelError, match="response b is inconsistent"):
        problem.fit(Y.a).with_endog(Y)
    with pytest.warns(ss.InconsistencyWarning, match="response b is inconsistent") as told:
        many = problem.fit(Y.a, on_inconsistent="project").with_endog(Y)
    assert len(told) == 1 and len(refits) == 2
    with pytest.warns(ss.InconsistencyWarning):
        assert_same(many, 1, problem.fit(Y.b, on_inconsistent="project"))


@pytest.fixture
def data():
    rng = np.random.default_rng(5)
    frame = pd.DataFrame(rng.uniform(1, 2, (N, 5)), columns=["y", "x", "v", "w", "a b"])
    return frame.assign(g=list("abc") * (N // 3), t=np.arange(N)).set_axis(np.arange(N) + 100)


@pytest.mark.parametrize("absorb", [None, "g"])
@pytest.mark.parametrize("name", ["w", "a b", "y", "x", "v", None])
def test_a_formula_follows_its_new_response(data, name, absorb):
    values = data[name] if name in ("w", "a b") else (data.w**2).rename(name)
    column = name if name in ("w", "a b") else f"{name or 'y'}_new"
    right, old, new = "x" if absorb else "x + g", data[:30], data[30:]
    res = ss.glm_singular(f"np.log(y) ~ {right}", old, V="v", absorb=absorb).fit()
    own = pickle.loads(pickle.dumps(res.with_endog(values[::-1])))
    assert own.model.endog_names == (name or "y") and column in own.model.formula
    whole = data.assign(z=values)
    real = ss.glm_singular(f"z ~ {right}", whole, V="v", absorb=absorb).fit()
    own = own.add_obs(new.assign(**{column: values})).refit()
    assert_same(own, None, real)
    assert_allclose(own.predict(new), real.predict(new))
    again = ss.glm_singular(own.model.formula, own.model.data.frame, V="v", absorb=absorb).fit()
    assert_allclose(again.ssr, real.ssr)
    pd.testing.assert_frame_equal(res.model.data.frame, old)
    if column != name:
        with pytest.raises((ValueError, KeyError), match=column):
            own.add_obs(new)


def test_responses_can_be_pickled(data):
    res = ss.glm_singular("y ~ x + g", data, V="v").fit()
    many = pickle.loads(pickle.dumps(res.with_endog(["w", "y"])))
    assert_same(many, 1, res)
    assert_same(many["y"], None, res)


def test_an_estimate_of_V_is_held_and_nothing_is_factored(data, monkeypatch):
    res = ss.glm_singular("y ~ x", data, V=ss.ARMA(1, time="t")).fit(reml=False)
    real = ss.glm_singular("w ~ x", data, V=ss.ARMA(ar=[res.V_params.iloc[0]], time="t")).fit()
    with monkeypatch.context() as patch:
        patch.setattr(Table, "of", None)
        own, many = res.with_endog("w"), res.with_endog(["w", "v"])
    assert_same(own, None, real)
    assert_same(many, 0, real)
    fresh = ss.glm_singular("w ~ x", data, V=ss.ARMA(1, time="t")).fit(reml=False)
    assert_allclose(own.refit().V_params, fresh.V_params, atol=1e-3)


def test_rows_are_matched_and_results_labelled(data):
    data.loc[103, ["x", "w"]] = np.nan
    res = ss.glm_singular("y ~ x + t + v", data).fit().drop_regressors("t")
    real, Y = ss.glm_singular("w ~ x + v", data).fit(), data[["w", "y"]]
    for given in Y[::-1], Y.to_numpy(), Y.dropna().to_numpy(), ["w", "y"]:
        assert_same(res.with_endog(given), 0, real)
    many = res.with_endog(Y)
    pd.testing.assert_series_equal(many.resid["w"], real.resid, check_names=False)
    pd.testing.assert_series_equal(many.bse["w"], real.bse, check_names=False)
    assert list(many.ssr.index) == list(many) == ["w", "y"]
    assert repr(many) == "<Fits of 2 responses: nobs=35, df_resid=32>"
    assert "Intercept" in "".join(ElementTree.fromstring(many._repr_html_()).itertext())
    given = Y.dropna().to_numpy().copy()
    many = res.with_endog(given)
    given[:] = 0
    res.remove_data()
    assert_same(many[0], None, real)


def test_what_is_refused(data):
    res = ss.glm_singular("y ~ x", data).fit()
    for given, text in [
        (data.w.mask(data.t == 2), "NaN at row 102"),
        (data[["v", "w"]].replace(data.w.iloc[0], np.inf), "infinite.*column 'w'"),
        (data[["w", "w"]], "repeat 'w'"),
        (data[[]], "shape"),
        (np.ones(N - 1), "wrong size"),
        ("g", "text"),
    ]:
        with pytest.raises(ValueError, match=text):
            res.with_endog(given)
    with pytest.raises(KeyError, match="none of the responses"):
        res.with_endog(["w"])["u"]
    with pytest.raises(ValueError, match="with_endog"):
        ss.SingularGLS(data[["y", "w"]], data.x)
    varying = ss.PartiallyVariantGLS.from_formula("y ~ 0 + x", data, "1", "g").fit()
    with pytest.raises(NotImplementedError, match="with_endog is not available"):
        varying.with_endog(data.v)
    res.remove_data()
    for other in res, ss.fit_chunks("y ~ x", [data]):
        with pytest.raises(ss.RowsUnavailableError):
            other.with_endog(data.w)


@pytest.fixture
def additions(monkeypatch):
    """A list with an entry for each candidate that was fitted alone."""
    calls, real = [], Candidates.fit
    monkeypatch.setattr(Candidates, "fit", lambda *args: calls.append(1) or real(*args))
    return calls


def assert_real_additions(res, candidates):
    ours, space = res.add1(candidates), Candidates(res._fit, candidates, None, {})
    real = selection._table(space, space.addable(space.start), "add1")
    pd.testing.assert_frame_equal(ours, real, rtol=1e-7, atol=1e-9)
    return ours


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.InvalidTestWarning")
@pytest.mark.parametrize(("kind", "route"), on_routes(PLAIN + LOOPED[:-1]), indirect=["route"])
def test_candidates_equal_real_additions(kind, route, additions, monkeypatch):
    monkeypatch.setattr(selection, "_BATCH", 2)
    problem = Problem(kind)
    y, plain = problem.draw(1)[:, 0], problem.draw(4) * [1, 1e9, 1e-9, 1] + [0, 0, 0, 1e3]
    res = problem.fit(y)
    table = res.add1(plain)
    assert len(additions) == (4 if kind in ("absorbed", "stiff") else 0)
    step = res.add_regressors(plain[:, 1]).last_update
    assert_allclose(table[["fvalue", "pvalue"]].iloc[2], [step.fvalue, step.pvalue], 1e-7)
    collinear, outside = problem.X[:, 1:3] @ [0.3, 0.7], problem.rng.standard_normal(N)
    odd = [collinear, outside, np.zeros(N), np.ones(N), y + 1e-5 * plain[:, 0]]
    assert_real_additions(res, np.column_stack([plain[:, :2], *odd, plain[:, 2:]]))


def test_a_candidate_that_is_collinear_in_float32():
    rng, t = np.random.default_rng(2), np.linspace(0, 1, N)
    X = np.c_[np.ones(N), t, t**2].astype(np.float32)
    V = np.exp(-(np.subtract.outer(t, t) ** 2)) + 1e-9 * np.eye(N)
    res = ss.SingularGLS(np.linalg.cholesky(V) @ rng.standard_normal(N), X, V=V).fit()
    table = assert_real_additions(res, X @ rng.standard_normal((3, 2)).astype(np.float32))
    assert (table.note[1:] == selection.IDLE).all()


def test_candidates_in_a_frame(data, additions):
    data.loc[103, "x"] = np.nan
    res = ss.glm_singular("y ~ x + np.log(w) + g", data, V="v").fit()
    candidates = data[["t", "x", "w", "a b"]].assign(twice=2 * data.x, flag=data.t > 9)[::-1]
    res.add1(candidates)
    assert len(additions) == 2
    assert_real_additions(res, candidates)
    assert_real_additions(res, data[["t", "a b"]].to_numpy())
    assert len(res.add1(np.random.default_rng(0).standard_normal((N, 200)))) == 201
    for wrong, text in [
        (candidates.assign(t=np.nan), "NaN"),
        (candidates.assign(w=data.v), "other values"),
        (data[["t", "t"]], "already has"),
    ]:
        with pytest.raises(ValueError, match=text):
            res.add1(wrong)
