"""Deletions and prefixes solved in rational arithmetic, to hold the diagnostics against."""

from types import SimpleNamespace

import numpy as np
from numpy.testing import assert_array_equal

from sm_singular import SingularGLS

import oracle
from problems import assert_close


def assert_same(actual, expected, tol=1e-8):
    """Compare the finite entries to `tol`, and require NaN and infinity in the same places."""
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    finite = np.isfinite(expected)
    assert_array_equal(actual[~finite], expected[~finite])
    assert_close(actual[finite], expected[finite], tol)


def fitted(y, X, V, constraints=None, form=None, method="ipm"):
    model = SingularGLS(y, X, V if form is None else form)
    if constraints is None:
        return model.fit(method=method)
    return model.fit_constrained(constraints, method=method)


def with_constraints(y, X, V, constraints):
    """Append the constraints as exact rows."""
    if constraints is None:
        return y, X, V
    R, c = constraints
    return np.append(y, c), np.vstack([X, R]), np.pad(V, (0, len(c)))


def true_constraint(y, X, V, rng):
    """Return an integer restriction that some coefficients consistent with the data meet."""
    R = rng.integers(-2, 3, (1, X.shape[1])).astype(float)
    R[0, 0] = R[0, 0] or 1.0
    value = (oracle.exact(R) @ oracle.fit(y, X, V).exact.params)[0]
    for constraints in ((R, np.array([round(value) + 1.0])), (R, np.array([float(value)]))):
        if oracle.fit(*with_constraints(y, X, V, constraints)).consistent:
            return constraints
    return None


def subfit(y, X, V, kept):
    return oracle.fit(y[kept], X[kept], V[np.ix_(kept, kept)])


def _length(functions, change, cov):
    """Return the squared length of the functions' change in their covariance, and its rank."""
    d, cov = functions @ change, functions @ cov @ functions.T
    rank = oracle.rank(cov)
    if oracle.rank(np.column_stack([cov, d])) > rank:
        return np.inf, rank
    return float(d @ oracle.ginverse(cov) @ d), rank


def deletion(y, X, V, gone, full):
    """Return what deleting the rows `gone` does to the oracle's fit `full`."""
    kept = np.setdiff1d(np.arange(len(y)), gone)
    small = subfit(y, X, V, kept)
    old, new = full.exact, small.exact
    change, df = old.params - new.params, full.df_resid - small.df_resid
    lowers = small.rank_exog < full.rank_exog
    distance, rank = _length(old.projector, change, old.cov)
    deleted, new_rank = _length(new.projector, change, new.cov)
    y, X, V = map(oracle.exact, (y, X, V))
    resid = y - X @ new.params
    errors = V[np.ix_(gone, kept)] @ oracle.ginverse(V[np.ix_(kept, kept)]) @ resid[kept]
    predicted = (resid[gone] - errors).astype(float)
    predicted[(X[gone] @ new.projector != X[gone]).any(axis=1)] = np.nan
    with np.errstate(divide="ignore", invalid="ignore"):
        scale = np.float64(full.ssr) / (full.df_resid or np.nan)
        small_scale = np.float64(small.ssr) / (small.df_resid or np.nan)
        mean_square = np.float64(float(old.ssr - new.ssr)) / (df or np.nan)
        cooks = 0.0 if df == 0 else distance / (scale * max(rank, 1))
        cooks_deleted = 0.0 if df == 0 else deleted / (scale * max(new_rank, 1))
        return SimpleNamespace(
            fit=small,
            change=change.astype(float),
            df=df,
            scale=small_scale,
            predicted=predicted,
            tsquared=mean_square / scale,
            fvalue=mean_square / small_scale,
            cooks=np.nan if lowers else cooks,
            cooks_deleted=np.nan if lowers and small.rank_exog == 0 else cooks_deleted,
            lowers_rank=lowers,
            releases_exact=_length(new.projector, 0 * change, old.cov)[1] < new_rank,
            changes_nothing=df == 0 and not lowers,
            moved=(X[gone] @ change).astype(float),
        )
