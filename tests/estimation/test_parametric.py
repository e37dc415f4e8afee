"""`Parametric` against dense likelihoods, through the whole product, and its errors."""

import pickle
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import linalg, optimize, sparse
from scipy.spatial.distance import cdist
from statsmodels.tools.sm_exceptions import ValueWarning

from sm_singular import (
    ARMA,
    BlockDiagonal,
    Components,
    Exchangeable,
    Grouped,
    InvalidCovarianceError,
    Parameter,
    Parametric,
    Precision,
    SingularGLS,
    Spatial,
    Variances,
)

rng = np.random.default_rng(25)


def random_tree(n):
    """Return the shared branch lengths of an ultrametric tree of height 1."""
    shared, clades = np.eye(n), [[i] for i in range(n)]
    for height in np.sort(rng.uniform(0, 0.97, n - 1))[::-1]:
        first, second = (clades.pop(rng.integers(len(clades))) for _ in range(2))
        shared[np.ix_(first, second)] = shared[np.ix_(second, first)] = height
        clades.append(first + second)
    return shared


def drawn(V, labels=None):
    data = pd.DataFrame({"x": 1e3 + 50 * rng.standard_normal(len(V))}, labels)
    errors = np.linalg.cholesky(V) @ rng.standard_normal(len(V))
    return data.assign(y=3 + data["x"] / 100 + 2.5 * errors)


SPECIES = [f"sp{i}" for i in range(70)]
TREE = pd.DataFrame(random_tree(70), SPECIES, SPECIES)


def pagel(signal):
    return signal * TREE + (1 - signal) * np.eye(len(TREE))


# The tree has more species than the data, and has them in another order.
ALL = drawn(pagel(0.7), SPECIES).sample(frac=1, random_state=1)
OLD, NEW = ALL[:60], ALL[60:66]
PAGEL = Parametric(pagel, signal=Parameter(0.5, 0, 1))

QUARTERS = np.kron(np.eye(45), np.ones(4))


def chow_lin(rho):
    return QUARTERS @ linalg.toeplitz(rho ** np.arange(180)) @ QUARTERS.T / (1 - rho**2)


PATH = sparse.diags([np.ones(8), np.ones(8)], [-1, 1])
ROOK = sparse.kronsum(PATH, PATH)
NEIGHBOURS = sparse.diags(1 / np.asarray(ROOK.sum(axis=1)).ravel()) @ ROOK


def sar(rho):
    filtered = sparse.identity(81) - rho * NEIGHBOURS
    return Precision(filtered.T @ filtered)


def dense_sar(rho):
    inverse = np.linalg.inv(np.eye(81) - rho * NEIGHBOURS.toarray())
    return inverse @ inverse.T


def dense_fit(data, V, reml):
    """Return the log-likelihood at the best scale, the coefficients and their variances."""
    X, y = np.column_stack([np.ones(len(data)), data["x"]]), data["y"].to_numpy()
    information = X.T @ np.linalg.solve(V, X)
    params = np.linalg.solve(information, X.T @ np.linalg.solve(V, y))
    ssr, size = (y - X @ params) @ np.linalg.solve(V, y - X @ params), len(y) - 2 * reml
    deviance = size * (np.log(2 * np.pi * ssr / size) + 1) + np.linalg.slogdet(V)[1]
    deviance += reml * np.linalg.slogdet(information)[1]
    return -deviance / 2, params, np.linalg.inv(information).diagonal() * ssr / (len(y) - 2)


def dense_maximum(data, function, bounds, reml=True):
    found = optimize.minimize_scalar(
        lambda value: -dense_fit(data, function(value), reml)[0],
        bounds=bounds,
        options={"xatol": 1e-9},
    )
    return found.x, *dense_fit(data, function(found.x), reml)


def on_rows(data):
    return lambda signal: pagel(signal).loc[data.index, data.index].to_numpy()


def fit(V, data=OLD, **options):
    return smf.glm_singular("y ~ x", data, V=V).fit(**options)


EXAMPLES = {
    "Pagel": (PAGEL, OLD, on_rows(OLD), (0, 1)),
    "Chow and Lin": (
        Parametric(chow_lin, rho=Parameter(0.0, -1, 1)),
        drawn(chow_lin(0.85)),
        chow_lin,
        (-0.999, 0.999),
    ),
    "SAR": (
        Parametric(sar, rho=Parameter(0.0, -1, 1)),
        drawn(dense_sar(0.6)),
        dense_sar,
        (-0.999, 0.999),
    ),
}


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("name", EXAMPLES)
def test_against_a_dense_likelihood(name, reml):
    V, data, dense, bounds = EXAMPLES[name]
    res, (value, llf, params, variances) = (
        fit(V, data, reml=reml),
        dense_maximum(data, dense, bounds, reml),
    )
    assert res.converged and not res.on_boundary and 0.3 < value < 0.99
    assert list(res.V_params.index) == ["signal" if name == "Pagel" else "rho"]
    assert_allclose(res.V_params, value, atol=1e-4)
    assert_allclose(res.llf, llf, atol=1e-6)
    assert_allclose(res.params, params, rtol=1e-4)
    assert_allclose(res.bse**2, variances, rtol=1e-3)
    assert_allclose(res.aic, -2 * llf + 8)


@pytest.mark.usefixtures("no_survey")
def test_satterthwaite_and_intervals_are_those_of_the_same_family_built_in():
    data = drawn(np.kron(np.eye(12), 0.6 * np.eye(5) + 0.4)).assign(g=np.arange(60) // 5)
    same = data["g"].to_numpy()[:, None] == data["g"].to_numpy()
    expected = fit(Exchangeable("g"), data)
    for function in (
        lambda rho: Exchangeable("g", rho),
        lambda rho: np.where(np.eye(60), 1.0, rho * same),
        lambda rho: sparse.csr_matrix(np.where(np.eye(60), 1.0, rho * same)),
        lambda rho: BlockDiagonal(dict.fromkeys(range(12), (1 - rho) * np.eye(5) + rho), "g"),
        lambda rho: Components(same * 1.0, variances=[max(rho, 0)], residual=1 - rho),
    ):
        res = fit(Parametric(function, rho=Parameter(0.1, -0.25, 1)), data)
        assert_allclose(res.llf, expected.llf, atol=1e-6)
        assert_allclose(res.df_coef, expected.df_coef, rtol=1e-3)
        assert_allclose(res.V_params_conf_int(), expected.V_params_conf_int(), atol=1e-3)
        smaller, fewer = (pickle.loads(pickle.dumps(r)).drop_obs([3, 7]) for r in (res, expected))
        assert_allclose(smaller.refit().llf, fewer.refit().llf, atol=1e-6)


@pytest.mark.parametrize(
    "limits", [(0.01, 0, np.inf), (0, 0, 1), (1, 0, 1), (0.9, -np.inf, 1), (0.2, -np.inf, np.inf)]
)
def test_any_limits_and_any_start(limits):
    value, llf, *_ = dense_maximum(OLD, on_rows(OLD), (0, 1))
    res = fit(Parametric(pagel, signal=Parameter(*limits)))
    assert_allclose([res.V_params["signal"], res.llf], [value, llf], atol=1e-4)
    low, high = res.V_params_conf_int().loc["signal"]
    assert limits[1] <= low < value < high <= limits[2]


@pytest.mark.parametrize(("low", "high", "end"), [(0, 0.2, 0.2), (0.995, 1, 0.995)])
def test_an_estimate_on_a_limit_is_that_limit(low, high, end):
    res = fit(Parametric(pagel, signal=Parameter((low + high) / 2, low, high)))
    assert res.V_params["signal"] == end and res.on_boundary == ["signal"] and res.converged
    assert_allclose(res.llf, dense_fit(OLD, on_rows(OLD)(end), True)[0])


def test_a_number_is_fixed():
    def noisy(signal, noise):
        return pagel(signal) + noise * np.eye(70)

    res = fit(Parametric(noisy, signal=Parameter(0.5, 0, 1), noise=0))
    assert_allclose(res.V_params, fit(PAGEL).V_params)
    fixed = fit(Parametric(pagel, signal=0.4))
    assert fixed.V_params.empty
    assert_allclose(fixed.add_obs(NEW).params, fit(pagel(0.4), ALL[:66]).params)
    statistic, _, df = res.compare_lr_test(fixed)
    assert_allclose(
        [statistic, df], [2 * (res.llf - dense_fit(OLD, on_rows(OLD)(0.4), True)[0]), 1]
    )


def test_new_rows_meet_a_labelled_matrix_by_label():
    res = fit(PAGEL)
    held = pagel(res.V_params["signal"])
    own, cross = held.loc[NEW.index, NEW.index], held.loc[NEW.index, OLD.index]
    expected = fit(held).get_prediction(NEW, V=own, V_cross=cross).summary_frame()
    found = res.get_prediction(NEW).summary_frame()
    assert_allclose(found[["mean", "mean_se"]], expected[["mean", "mean_se"]])
    assert_allclose(res.get_prediction(OLD[:3]).predicted, OLD["y"][:3])
    for larger in res.add_obs(NEW), res.add_obs(NEW, V=PAGEL):
        assert_allclose(larger.bse, fit(held, ALL[:66]).bse)
    rest = ALL[:66].drop(ALL.index[[2, 61]])
    again = larger.drop_obs(ALL.index[[2, 61]]).refit()
    assert_allclose(again.llf, dense_maximum(rest, on_rows(rest), (0, 1))[1], atol=1e-6)
    assert_allclose(res.get_influence().cooks_distance, fit(held).get_influence().cooks_distance)
    with pytest.raises(InvalidCovarianceError, match="lacks row 'dodo'"):
        res.add_obs(NEW[:1].set_axis(["dodo"]))


def test_new_rows_with_a_default_index_are_doubted():
    numbered = Parametric(
        lambda signal: pd.DataFrame(pagel(signal).to_numpy()), signal=Parameter(0.5, 0, 1)
    )
    data = ALL.loc[SPECIES].reset_index(drop=True)
    res = fit(numbered, data[:60])
    assert_allclose(res.add_obs(data[60:]).refit().llf, fit(PAGEL, ALL).llf, atol=1e-6)
    with pytest.warns(ValueWarning, match="default index"):
        res.drop_obs(range(10)).get_prediction(data[60:].reset_index(drop=True))
    with pytest.warns(ValueWarning, match="number of the new row 5 is that of an earlier row"):
        res.get_prediction(data[60:62].set_axis([65, 5]))


def test_variances_in_raw_units_say_nothing_of_new_rows():
    data = OLD.reset_index(drop=True).assign(age=rng.uniform(20, 70, 60))
    res = fit(Parametric(lambda rate: np.exp(rate * data["age"]), rate=Parameter(0)), data)
    value, llf, *_ = dense_maximum(data, lambda k: np.diag(np.exp(k * data["age"])), (-0.2, 0.2))
    assert_allclose([res.V_params["rate"], res.llf], [value, llf], atol=1e-5)
    found = res.get_prediction(data)
    assert_allclose(found.predicted, res.fittedvalues)
    assert np.isnan(found.se_obs).all()


def test_nesting_where_the_valid_values_fill_no_box():
    data = drawn(linalg.toeplitz(0.6 ** np.arange(60)))
    V = Parametric(lambda a, b: ARMA(ar=[a, b]), a=Parameter(0), b=Parameter(0))
    own, first, second, third = (fit(each, data) for each in (V, ARMA(1), ARMA(2), ARMA(3)))
    assert_allclose(own.compare_lr_test(first), second.compare_lr_test(first), rtol=1e-3)
    assert_allclose(third.compare_lr_test(own), third.compare_lr_test(second), rtol=1e-3)


def test_an_improper_precision_must_keep_its_null_space():
    data, eye = drawn(linalg.toeplitz(0.6 ** np.arange(40))), np.eye(40)

    def differenced(rho, weights=1.0):
        steps = eye[1:] - rho * eye[:-1]
        return Precision(steps.T * weights @ steps)

    with pytest.raises(InvalidCovarianceError, match=r"rho=0\.\d+\) has other directions"):
        fit(Parametric(differenced, rho=Parameter(0.3, -1, 1)), data)
    walk = Parametric(lambda w: differenced(1, w ** (np.arange(39) % 2)), w=Parameter(1, 0))
    steps = np.diff(data.to_numpy(), axis=0)
    expected = SingularGLS(steps[:, 1], steps[:, 0], Variances(np.arange(39) % 2)).fit()
    res = SingularGLS(data["y"], data["x"], walk).fit()
    assert_allclose(res.V_params, np.divide(*expected.V_params), rtol=1e-3)


def test_a_matrix_by_position_keeps_its_rows_and_says_nothing_of_new_ones():
    V, data, *_ = EXAMPLES["Chow and Lin"]
    kept = np.setdiff1d(np.arange(45), [4, 20])
    res = fit(V, data.assign(y=data["y"].mask(data.index == 4))).drop_obs(20).refit()
    expected = dense_maximum(
        data.loc[kept], lambda rho: chow_lin(rho)[np.ix_(kept, kept)], (0, 0.99)
    )
    assert_allclose(res.llf, expected[1], atol=1e-6)
    with pytest.raises(InvalidCovarianceError, match="V is missing"):
        res.add_obs(data.loc[[20]])
    held = chow_lin(res.V_params["rho"])
    larger = res.add_obs(data.loc[[20]], V=held[20, 20], V_cross=held[20, kept])
    assert_allclose(larger.params, fit(held, data.assign(y=data["y"].mask(data.index == 4))).params)


@pytest.mark.usefixtures("no_survey")
def test_a_description_gives_its_whole_product():
    def damped(decay, ratio):
        process = ARMA(ar=[decay, -(decay**2) / 2], time="day", groups="g")
        return Variances("g", variances={"a": 1.0, "b": ratio}) * process

    days = np.tile(pd.date_range("2020-01-01", periods=40), 2)
    data = drawn(np.kron(np.diag([1, 4]), linalg.toeplitz(0.5 ** np.arange(40))))
    data = data.assign(day=days, g=np.repeat(["a", "b"], 40)).sample(frac=1, random_state=2)
    V = Parametric(damped, decay=Parameter(0.3, -1, 1), ratio=Parameter(1, 0))
    res = fit(V, data[:70])
    held = fit(damped(**res.V_params), data[:70], reml=True)
    assert_allclose(res.llf, held.llf)
    assert_allclose(*(own.get_prediction(data[70:]).predicted for own in (res, held)))
    assert_allclose(*(own.test_serial_correlation().statistic for own in (res, held)))
    assert_allclose(res.add_obs(data[70:]).refit().llf, fit(V, data).llf, atol=1e-6)
    for name in res.V_params.index:
        for factor in (0.99, 1.01):
            moved = res.V_params.to_dict() | {name: factor * res.V_params[name]}
            assert fit(damped(**moved), data[:70], reml=True).llf < res.llf


def test_random_effects_and_estimated_variances_around_it():
    data = drawn(np.kron(np.eye(12), np.eye(5) + 1)).assign(
        g=np.arange(60) // 5, arm=["a", "b"] * 30
    )
    V = Parametric(lambda s: Components(Grouped("g", cov=s), residual=1.0), s=Parameter(1, 0))
    for own, expected in (V, Grouped("g")), (Variances("arm") * V, Variances("arm") * Grouped("g")):
        ours, theirs = fit(own, data), fit(expected, data)
        assert_allclose(ours.llf, theirs.llf, atol=1e-6)
        assert_allclose(ours.random_effects["g"], theirs.random_effects["g"], atol=1e-3)


def test_variables_that_change_with_the_parameters():
    sites = rng.uniform(0, 10, (60, 2))

    def dense(stretch):
        return np.exp(-cdist(*[sites * [1, stretch]] * 2) / 3)

    data = drawn(dense(4.0))
    V = Parametric(lambda stretch: Spatial(sites * [1, stretch], range=3), stretch=Parameter(1, 0))
    assert_allclose(fit(V, data).llf, dense_maximum(data, dense, (0.1, 50))[1], atol=1e-6)


def test_a_known_part_fixes_the_scale_however_it_is_given():
    data = OLD.assign(v=rng.uniform(0.5, 2, 60))
    expected = fit(Components(known="v"), data)
    for known in "v", data["v"].to_numpy():
        function = partial(Components, known=known)
        res = fit(Parametric(function, residual=Parameter(1, 0)), data)
        assert_allclose([*res.V_params, res.scale], [*expected.V_params, 1], rtol=1e-3)


def test_a_singular_V_of_one_null_space():
    centring = np.kron(np.eye(15), np.eye(4) - 0.25)

    def demeaned(rho):
        return centring @ np.kron(np.eye(15), linalg.toeplitz(rho ** np.arange(4))) @ centring

    data = drawn(np.kron(np.eye(15), linalg.toeplitz(0.5 ** np.arange(4))))
    X, y, kept = centring @ data[["x"]].to_numpy(), centring @ data["y"], np.arange(60) % 4 > 0
    res = SingularGLS(y, X, Parametric(demeaned, rho=Parameter(0, -1, 1))).fit()
    reduced = Parametric(lambda rho: demeaned(rho)[np.ix_(kept, kept)], rho=Parameter(0, -1, 1))
    expected = SingularGLS(y[kept], X[kept], reduced).fit()
    assert res.rank_V == 45
    assert_allclose([*res.V_params, *res.bse], [*expected.V_params, *expected.bse], rtol=1e-3)


def failing(kind):
    def function(signal):
        if signal > 0.4:
            raise kind("too much signal")
        return pagel(signal)

    return function


@pytest.mark.parametrize(
    ("function", "start", "text"),
    [
        (failing(ValueError), 0.5, r"signal=0.5\) raised ValueError: too much signal"),
        (failing(ValueError), 0.2, r"signal=0.4\d*\) raised ValueError: too much signal"),
        (failing(KeyError), 0.2, r"signal=0\.\d+\) raised KeyError"),
        (lambda lam: TREE, 0.5, r"signal=0.5\) raised TypeError.*unexpected keyword"),
        (lambda signal: None, 0.5, r"signal=0.5\) returned None"),
        (lambda signal: "text", 0.5, r"signal=0.5\).*'text'"),
        (lambda signal: np.eye(59), 0.5, r"signal=0.5\): V has the wrong size"),
        (lambda signal: np.eye(60 - (signal > 0.6)), 0.5, r"signal=0\.\d+\): V has the wrong size"),
        (lambda signal: pagel(3 * signal), 0.5, r"signal=0.5\): V is .*indefinite"),
        (lambda signal: pagel(signal) * np.sign(0.4 - signal), 0.2, r"signal=0.4\d*\): V"),
        (lambda signal: pagel(signal) * np.nan, 0.5, r"signal=0.5\): V has NaN"),
        (lambda signal: Exchangeable(np.arange(60) // 6), 0.5, "has no value for rho"),
        (lambda signal: TREE if signal > 0.6 else ARMA(ar=[signal]), 0.5, "one kind of V"),
    ],
)
def test_a_fault_shows_the_values(function, start, text):
    with pytest.raises(ValueError, match=text):
        fit(Parametric(function, signal=Parameter(start, 0, 1)))


@pytest.mark.parametrize("start", [0.1, 0.7])
def test_a_rank_that_changes_is_refused(start):
    def function(signal):
        deviations = np.append(max(signal - 0.2, 0), np.ones(59))
        return on_rows(OLD)(signal) * np.outer(deviations, deviations)

    with pytest.raises(InvalidCovarianceError, match=r"rank of V changes.*signal=0\..* rank 59"):
        fit(Parametric(function, signal=Parameter(start, 0, 1)))


def test_a_limit_of_lower_rank_that_the_data_meet_is_refused():
    data = OLD.assign(y=np.repeat(rng.standard_normal(12), 5) + OLD["x"])
    V = Parametric(lambda rho: Exchangeable(np.arange(60) // 5, rho), rho=Parameter(0.5, 0, 1))
    with pytest.raises(InvalidCovarianceError, match=r"rho=1.0\) has rank 12"):
        fit(V, data)


def test_a_null_space_that_moves_is_refused():
    def function(angle):
        null = np.cos(angle * np.arange(60))
        return np.eye(60) - np.outer(null, null) / (null @ null)

    with pytest.raises(
        ValueError, match=r"angle=0.5\) is singular, and its exact relations change"
    ):
        fit(Parametric(function, angle=Parameter(0.5, 0, 1)))


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda: Parameter(2, 0, 1), "low <= start <= high"),
        (lambda: Parameter(np.nan), "low <= start <= high"),
        (lambda: Parameter(np.inf), "finite start"),
        (lambda: Parameter(0.5, None, 1), "three numbers"),
        (lambda: Parametric(pagel, signal=None), "Give a number to fix it"),
        (lambda: Parametric(TREE), "needs a function"),
        (lambda: Components(known=PAGEL), "no value for signal"),
    ],
)
def test_bad_arguments(make, text):
    with pytest.raises((TypeError, InvalidCovarianceError), match=text):
        make()


def test_refit_refuses_a_function_that_has_changed(monkeypatch):
    res = fit(PAGEL)
    monkeypatch.setitem(globals(), "TREE", TREE**2)
    with pytest.raises(InvalidCovarianceError, match="no longer the V that was fitted"):
        res.drop_obs(OLD.index[0]).refit()


LOAD = """
import pickle, sys
res, new = pickle.load(open(sys.argv[1], "rb"))
larger = res.add_obs(new)
print(float(res.V_params.iloc[0]), float(larger.bse["x"]), len(str(res.summary())) > 0)
try:
    larger.refit()
except ValueError as error:
    print(error)
"""


def test_saved_results_need_the_function_only_to_refit(tmp_path):
    res = fit(PAGEL)
    assert_allclose(
        pickle.loads(pickle.dumps(res)).add_obs(NEW).refit().llf, fit(PAGEL, ALL[:66]).llf
    )
    (tmp_path / "saved").write_bytes(pickle.dumps((res, NEW)))
    command = [sys.executable, "-c", LOAD, tmp_path / "saved"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    numbers = [float(word) for word in lines[0].split()[:2]]
    assert_allclose(numbers, [res.V_params["signal"], res.add_obs(NEW).bse["x"]])
    assert "needs the function of Parametric(pagel" in lines[1] and "test_parametric" in lines[1]
