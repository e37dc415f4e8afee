"""Seeded problems in steps, and the comparison of a fit with that of the stacked design."""

from types import SimpleNamespace

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from sm_singular import PartiallyVariantGLS, SingularGLS

from problems import KINDS, assert_close, error_factor


def stepped(seed, steps=None, most=6):
    """Return consistent integer y, B, A, groups and V, with every kind of deficiency."""
    rng = np.random.default_rng(seed)
    steps, p, q = steps or int(rng.integers(1, 5)), int(rng.integers(1, 4)), int(rng.integers(1, 4))
    groups = np.repeat(np.arange(steps), rng.integers(1, most + 1, steps))
    groups = rng.permutation(groups) if rng.random() < 0.5 else groups
    n = len(groups)
    A, B = rng.integers(-3, 4, (n, q)), rng.integers(-4, 5, (n, p))
    V, y = np.zeros((n, n)), np.zeros(n)
    if rng.random() < 0.5:
        (A if rng.random() < 0.5 else B)[:, 0] = 1
    absorbed, one_kind = rng.random() < 0.3, rng.choice([None, None, "definite", "diagonal"])
    for step in range(steps):
        at = np.flatnonzero(groups == step)
        kind = one_kind or KINDS[rng.integers(len(KINDS))]
        F = error_factor(rng, kind, len(at))
        if kind == "inside":
            B[at] = F @ rng.integers(-2, 3, (F.shape[1], p))
        if kind == "partly inside" or (kind == "inside" and rng.random() < 0.5):
            A[at, -1] = F @ rng.integers(-2, 3, F.shape[1])
        if rng.random() < 0.25:
            A[at, -1] = A[at, :-1] @ rng.integers(-1, 2, q - 1)
        if absorbed:
            B[at, -1] = A[at] @ rng.integers(-2, 3, q) + B[at, :-1].sum(axis=1) * (seed % 2)
        V[np.ix_(at, at)] = F @ F.T
        y[at] = A[at] @ rng.integers(-5, 6, q) + F @ rng.integers(-3, 4, F.shape[1])
    y += B @ rng.integers(-5, 6, p)
    return SimpleNamespace(y=y, B=B.astype(float), A=A.astype(float), groups=groups, V=V)


def random_steps(seed=0, steps=6, size=5, p=3, q=2):
    """Return a regular problem with a dense block for each step."""
    rng = np.random.default_rng(seed)
    n, groups = steps * size, np.repeat(np.arange(steps), size)
    F = rng.normal(size=(n, 2 * n)) * (groups[:, None] == np.repeat(groups, 2))
    B, A = rng.normal(size=(n, p)), rng.normal(size=(n, q))
    return SimpleNamespace(y=rng.normal(size=n), B=B, A=A, groups=groups, V=F @ F.T)


def part(case, rows):
    """Return some rows of a case."""
    rows = np.arange(len(case.y))[rows]
    columns = {name: getattr(case, name)[rows] for name in ("y", "B", "A", "groups")}
    return SimpleNamespace(**columns, V=case.V[np.ix_(rows, rows)])


def stacked_design(B, A, groups):
    B, A, groups = np.asarray(B), np.asarray(A), np.asarray(groups)
    return np.hstack([B, *(A * (groups == label)[:, None] for label in np.unique(groups))])


def fit(case, V=None, method="ipm", **options):
    V = case.V if V is None else V
    return PartiallyVariantGLS(case.y, case.B, case.A, case.groups, V, **options).fit(method)


def fit_stacked(case, **options):
    design = stacked_design(case.B, case.A, case.groups)
    return SingularGLS(case.y, design, case.V, **options).fit()


def joined(res, name):
    """Return an attribute of the constant and then the varying coefficients."""
    return np.append(getattr(res, name), np.asarray(getattr(res, f"varying_{name}")))


def assert_equals_stacked(res, whole, tol=1e-8):
    for name in ("nobs", "df_resid", "df_model", "rank_exog", "rank_V", "rank_joint", "k_constant"):
        assert getattr(res, name) == getattr(whole, name), name
    estimable = np.asarray(whole.estimable)
    assert_array_equal(joined(res, "estimable"), estimable)
    assert_close(joined(res, "params")[estimable], np.asarray(whole.params)[estimable], tol)
    assert_close(res.fittedvalues, whole.fittedvalues, tol)
    for name in ("ssr", "scale", "centered_tss", "uncentered_tss"):
        assert_close(getattr(res, name), getattr(whole, name), tol)
    assert_close(np.sum(res.wresid**2), whole.ssr, tol)
    if whole.ssr < 1e-12 and whole.df_resid:
        # What remains would compare one rounding error with another.
        return
    assert_close(joined(res, "bse"), whole.bse, tol)
    assert_array_equal(joined(res, "bse") == 0, whole.bse == 0)
    for name in ("llf", "aic", "bic", "fvalue", "f_pvalue"):
        assert_allclose(getattr(res, name), getattr(whole, name), 100 * tol, tol, err_msg=name)
    if (whole.centered_tss if whole.k_constant else whole.uncentered_tss) > 1e-12:
        for name in ("rsquared", "rsquared_adj"):
            assert_allclose(getattr(res, name), getattr(whole, name), 100 * tol, tol, err_msg=name)


def assert_same_fit(res, other, tol=1e-9):
    """Compare two fits of this model, labels and all."""
    for name in ("nobs", "df_resid", "df_model", "rank_exog", "rank_V", "rank_joint"):
        assert getattr(res, name) == getattr(other, name), name
    assert res.model.exog_names == other.model.exog_names
    assert res.model.varying_names == other.model.varying_names
    assert list(res.group_labels) == list(other.group_labels)
    for name in ("params", "varying_params", "fittedvalues", "ssr"):
        assert_close(getattr(res, name), np.asarray(getattr(other, name)), tol)
    assert_array_equal(joined(res, "estimable"), joined(other, "estimable"))
    if other.ssr > 1e-12:
        assert_close(joined(res, "bse"), joined(other, "bse"), tol)
        assert_close(res.llf, other.llf, tol)
