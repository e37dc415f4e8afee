"""A large offset in y costs no digits, and adding X b to y moves only the coefficients."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from crossings import METHODS, ROUTES, half, pairwise
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import block_diag, toeplitz

from sm_singular import (
    BlockDiagonal,
    InconsistencyWarning,
    PartiallyVariantGLS,
    RankWarning,
    SingularGLS,
    fit_chunks,
    glm_singular,
)

# The responses are multiples of 1/64, so that adding this rounds nothing.
OFFSET = 2.0**26
N = 24

BLOCK = toeplitz(0.6 ** np.arange(4))
TWINS = np.array([[1, 1, 0.3, 0], [1, 1, 0.3, 0], [0.3, 0.3, 2, 0.1], [0, 0, 0.1, 0.7]])
FORMS = {
    "none": None,
    "variances": 0.3 + np.arange(N) % 5,
    "exact row": np.r_[0, np.full(N - 1, 0.7)],
    "graded": 10.0 ** (np.arange(N) % 4 * 3),
    "shared block": BlockDiagonal(BLOCK),
    "singular block": block_diag(TWINS, *[BLOCK] * 5),
    "dense": toeplitz(0.7 ** np.arange(N)),
    "sparse": sparse.csr_matrix(block_diag(*[BLOCK * k for k in range(1, 7)])),
}


def frames(offset=OFFSET, n=N):
    """Return the same data without and with the offset."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.standard_normal(n), "z": rng.standard_normal(n)})
    data["g"], data["step"] = np.arange(n) % 3, np.arange(n) // 4
    data["y"] = np.round(64 * (data.x + data.g + rng.standard_normal(n))) / 64
    return data, data.assign(y=data.y + offset)


def assert_same_but_for_the_level(got, want):
    for name in ("ssr", "ess", "rsquared", "fvalue", "llf", "df_resid"):
        assert_allclose(getattr(got, name), getattr(want, name), rtol=1e-10, err_msg=name)
    assert_allclose(got.bse, want.bse, rtol=1e-10)
    assert_allclose(got.params["x"], want.params["x"], rtol=1e-10)


CONSTANTS = ["y ~ x + C(g)", "y ~ 0 + x + C(g)", "y ~ x + C(g) + I(g == 1)"]


@pytest.mark.parametrize(
    ("form", "formula", "route"), pairwise(FORMS, CONSTANTS, ROUTES), indirect=["route"]
)
def test_every_form_and_kind_of_constant(form, formula, route):
    method = "uls" if len(form) % 2 else "ipm"
    want, got = (glm_singular(formula, data, V=FORMS[form]).fit(method) for data in frames())
    assert_same_but_for_the_level(got, want)
    assert_allclose(got.fittedvalues, want.fittedvalues + OFFSET, rtol=1e-14)
    R, c = got.natural_restrictions
    assert_allclose(R @ got.params, c, rtol=0, atol=1e-14 * OFFSET)


def test_negative_offset_under_a_constraint():
    want, got = (
        glm_singular("y ~ x + z + C(g)", data).fit_constrained("x + z = 1")
        for data in frames(-OFFSET)
    )
    assert_same_but_for_the_level(got, want)


def test_without_a_constant_the_offset_is_part_of_y(method):
    data = frames(1e4)[1]
    X = data[["x", "z"]].to_numpy()
    params, ssr = np.linalg.lstsq(X, data.y, rcond=None)[:2]
    res = SingularGLS(data.y.to_numpy(), X).fit(method)
    assert_allclose([*res.params, res.ssr], [*params, *ssr], rtol=1e-12)
    assert_allclose(res.uncentered_tss, data.y @ data.y, rtol=1e-14)


@pytest.mark.parametrize("form", ["none", "shared block"])
def test_updates_and_saving(form, route):
    plain, data = frames()
    res = glm_singular("y ~ z", data[:12], V=FORMS[form]).fit().add_obs(data[12:20])
    res = pickle.loads(pickle.dumps(res.add_regressors("x"))).add_obs(data[20:])
    res = res.drop_regressors("z").drop_obs([0, 1, 2, 3])
    want = glm_singular("y ~ x", plain[4:], V=FORMS[form]).fit()
    assert_same_but_for_the_level(res, want)
    res.remove_data()
    assert_same_but_for_the_level(pickle.loads(pickle.dumps(res)), want)


def test_rows_that_border_a_dense_block(route):
    (plain, data), V = frames(), FORMS["dense"]
    res = glm_singular("y ~ z", data[:22], V=V[:22, :22]).fit()
    for i in (22, 23):
        res = res.add_obs(data[i : i + 1], V=V[i, i], V_cross=V[i : i + 1, :i])
    want = glm_singular("y ~ z + x", plain, V=V).fit()
    assert_same_but_for_the_level(res.add_regressors("x"), want)


@pytest.mark.parametrize("outlier", [1e15, -1e15, 0.0])
@pytest.mark.parametrize("offset", [0.0, OFFSET])
@pytest.mark.parametrize("varying", [False, True])
def test_an_outlier_leaves_no_trace(outlier, offset, varying, route):
    def fit(data):
        if varying:
            return PartiallyVariantGLS.from_formula("y ~ x", data, groups="step").fit()
        return glm_singular("y ~ x", data).fit()

    plain, data = frames(offset)
    row = data[:1].assign(y=outlier).set_axis([N])
    for res in (fit(data).add_obs(row), fit(pd.concat([row, data]))):
        assert_same_but_for_the_level(res.drop_obs([N]), fit(plain))


@pytest.mark.parametrize("offset", [0.0, OFFSET])
def test_an_outlier_of_no_weight_does_not_set_the_offset(offset):
    plain, data = frames(offset)
    data.loc[0, "y"] = 1e18
    got = glm_singular("y ~ x", data, V=np.r_[1e60, np.ones(N - 1)]).fit()
    want = glm_singular("y ~ x", plain[1:]).fit()
    assert_allclose([got.ssr, got.params["x"]], [want.ssr, want.params["x"]], rtol=1e-10)


@pytest.mark.parametrize("formula", ["y ~ x + C(g)", "y ~ 0 + x + C(g)"])
def test_chunks(formula):
    plain, data = (frame.sort_values("g", ascending=False) for frame in frames())
    got = fit_chunks(formula, [data[:1], data[1:7], data[7:7], data[7:]])
    assert_same_but_for_the_level(got, glm_singular(formula, plain).fit())


def test_dask():
    dd = pytest.importorskip("dask.dataframe")
    plain, data = frames()
    got = glm_singular("y ~ x", dd.from_pandas(data, npartitions=3)).fit()
    assert_same_but_for_the_level(got, glm_singular("y ~ x", plain).fit())


@pytest.mark.parametrize(
    ("form", "varying", "method"),
    pairwise([form for form in FORMS if form != "dense"], ["1 + z", "0 + z"], METHODS),
)
def test_varying_coefficients(form, varying, method):
    want, got = (
        PartiallyVariantGLS.from_formula("y ~ x", data, varying, "step", FORMS[form]).fit(method)
        for data in frames()
    )
    for res in (got, pickle.loads(pickle.dumps(got))):
        assert_same_but_for_the_level(res, want)
        assert_allclose(res.varying_params["z"], want.varying_params["z"], rtol=1e-9)
        assert_allclose(res.fittedvalues, want.fittedvalues + OFFSET, rtol=1e-14)


# Each of these returns X, V as a user would compute it, and a root of the intended V.


def gaussian_kernel(rng):
    t = np.linspace(0, 1, rng.integers(10, 40))
    V = np.exp(-(((t[:, None] - t) / rng.uniform(0.15, 0.8)) ** 2))
    values, vectors = np.linalg.eigh(V)
    X = np.c_[np.ones(len(t)), rng.standard_normal((len(t), rng.integers(1, 4)))]
    return X, V, vectors * np.sqrt(values * (values > 1e-11))


def ill_scaled_product(rng):
    A = rng.standard_normal((10, rng.integers(3, 9)))
    root = A * 10 ** rng.uniform(-6, 0, A.shape[1])
    X = np.c_[np.ones(10), A @ rng.standard_normal(A.shape[1]), rng.standard_normal(10)]
    return X, root @ root.T, root


def multinomial_with_a_tiny_share(rng):
    designs, blocks, roots = [], [], []
    for _ in range(rng.integers(2, 6)):
        p = np.append(rng.dirichlet(np.ones(3)), 10 ** rng.uniform(-10, -4))
        p, z = p / p.sum(), rng.standard_normal((2, 4))
        blocks.append(np.diag(p) - np.outer(p, p))
        roots.append((np.eye(4) - p[:, None]) * np.sqrt(p))
        designs.append(np.c_[p, blocks[-1] @ z[0], z[1] - z[1].mean()])
    return np.vstack(designs), block_diag(*blocks), block_diag(*roots)


def printed_shares(rng):
    root, z = rng.standard_normal((4, 4)), rng.standard_normal((5, 4, 2))
    root -= root.mean(axis=0)
    X = np.c_[np.ones(20), (z - z.mean(axis=1, keepdims=True)).reshape(20, 2)]
    return X, np.kron(np.eye(5), (root @ root.T).round(6)), np.kron(np.eye(5), root)


def fitted(y, X, V, how, **options):
    """Return the results, and all the coefficients."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RankWarning)
        warnings.simplefilter("ignore", InconsistencyWarning)
        if how != "varying":
            res = SingularGLS(y, X, V, **options).fit(how)
            return res, res.params
        res = PartiallyVariantGLS(y, X[:, 1:], X[:, 0], np.zeros(len(y)), V, **options).fit()
    return res, np.append(res.varying_params, res.params)


@pytest.mark.parametrize("how", ["ipm", "uls", "varying"])
@pytest.mark.parametrize(
    "make", [gaussian_kernel, ill_scaled_product, multinomial_with_a_tiny_share, printed_shares]
)
def test_adding_a_mean_moves_only_the_coefficients(make, how):
    for seed in range(12) if how == "varying" else half(range(24), how):
        rng = np.random.default_rng(seed)
        X, V, root = make(rng)
        units = np.linalg.norm(X, axis=0)
        y, b = root @ rng.standard_normal(root.shape[1]), rng.standard_normal(len(units)) / units
        (before, first), (after, second) = fitted(y, X, V, how), fitted(y + X @ b, X, V, how)
        assert np.abs((second - first - b) * units).max() < 1e-7, seed
        assert after.df_resid == before.df_resid
        # Rows with a standard deviation of 1e-5 magnify what rounding does to the coefficients.
        assert_allclose([after.ssr, *after.bse], [before.ssr, *before.bse], rtol=1e-5)


def test_adding_a_mean_to_a_response_that_is_projected(method):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X, V, _ = printed_shares(rng)
        y, b = rng.standard_normal(20), 100 * rng.standard_normal(3)
        first, second = (
            fitted(each, X, V, method, on_inconsistent="project")[1] for each in (y, y + X @ b)
        )
        assert_allclose(second - first, b, rtol=1e-10)


def test_a_coefficient_that_a_printed_V_fixes_is_reported_as_exact(method):
    rng = np.random.default_rng(0)
    X, V, root = printed_shares(rng)
    res = fitted(X @ [1, 2, 3] + root @ rng.standard_normal(20), X, V, method)[0]
    R, c = res.natural_restrictions
    assert R.tolist() == [[1, 0, 0]]
    assert not res.cov_params()[0].any()
    assert_allclose(R @ res.params, c, rtol=1e-15)
