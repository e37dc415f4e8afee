"""Fitted values, residuals, information criteria and eigenvalues."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from statsmodels.tools import eval_measures

from ..core.augmented import ENDOG, EXOG
from ..core.reduced import NOISY
from ..core.solution import solve
from ..linalg.arrays import Floats
from ..linalg.triangles import column_norms, ratio
from ..store.table import LeafRows
from .fit import Fit
from .robust.sandwich import residuals_to_weigh


def fitted_values(fit: Fit) -> Floats:
    """Return the estimated means; NaN for a row of weight zero that is not estimable."""
    if fit.sample.factors is not None:
        return _with_effects(fit)
    if fit.sample.absorbed is not None:
        return fit.sample.groups.fitted(fit.sample.table, fit.solution, fit.effects)
    structure, params = fit.solution.structure, fit.solution.params

    def each(piece: LeafRows) -> Floats:
        exog, left_out = piece.data[:, EXOG], np.isinf(piece.factor.variances)
        values = exog @ params
        values[np.flatnonzero(left_out)[~structure.is_estimable(exog[left_out])]] = np.nan
        return values

    return fit.sample.table.collect(each)


def _with_effects(fit: Fit) -> Floats:
    table, swept = fit.sample.table, fit.sample.swept
    values = table.endog() - residuals_to_weigh(swept.table, fit.params)
    if table.reduced.nobs < table.n:
        out = table.variances() == np.inf
        values[out] = swept.means(fit.solution, swept.design[out], table.exog()[out])[0]
    return values


def absorbed_effects(fit: Fit) -> dict[Hashable, pd.Series]:
    """Return the effects by factor; NaN for a level whose rows all have weight zero."""
    factors = fit.sample.factors
    if factors is None:
        return {}
    swept, dummies = fit.sample.swept, factors.dummies
    seen = swept.design.T @ (swept.table.variances() < np.inf) > 0
    values = np.where(seen, swept.effects(fit.solution), np.nan)
    return {
        name: pd.Series(values[dummies.owners == j], factors.shown_labels(j), name=name)
        for j, name in enumerate(factors.names)
    }


def within_tss(fit: Fit) -> float:
    """Return the sum of squares that the absorbed columns alone leave of y.

    It is NaN where they cannot meet the exact rows without X: what they left would then depend on
    which of those rows they had met.
    """
    reduced = fit.sample.reduced
    if solve(reduced.select(np.arange(0))).misfit and len(solve(reduced).structure.exact.pivots):
        return np.nan
    return float(column_norms(reduced.rows(NOISY)[:, ENDOG]) ** 2)


def whitened_residuals(fit: Fit) -> Floats:
    """Return the residuals of the noisy rows, with zeros in place of the others."""
    sample = fit.sample
    if sample.factors is not None:
        return sample.table.whiten(residuals_to_weigh(sample.within, fit.params))
    absorbed = None if sample.absorbed is None else sample.groups.terms(fit.effects)
    return sample.table.whiten(residuals_to_weigh(sample.table, fit.params, absorbed))


def info_criterion(fit: Fit, crit: str, dk_params: int = 0, llf: float | None = None) -> float:
    """Return an information criterion that counts the free coefficients and `dk_params`.

    The caller may have the fit's `llf` already.
    """
    name = str(crit).lower()
    if name not in ("aic", "bic", "aicc", "hqic"):
        raise ValueError(f"crit is {crit!r}. Use 'aic', 'bic', 'aicc' or 'hqic'.")
    count, size = np.float64(fit.n_free + dk_params), np.float64(fit.rank_V)
    if fit.maximum is not None:
        count, size = count + fit.maximum.count, np.float64(fit.maximum.size)
    elif fit.is_reml:
        # As in nlme, so that the criteria compare with those of an estimated V.
        count, size = count + (not fit.scale_is_known), np.float64(fit.df_resid)
    with np.errstate(divide="ignore", invalid="ignore"):
        return getattr(eval_measures, name)(fit.llf if llf is None else llf, size, count)


def eigenvalues(fit: Fit) -> Floats:
    """Return the finite eigenvalues of the information, descending."""
    root = fit.solution.root
    values = np.linalg.svd(root, compute_uv=False) if root.size else np.empty(0)
    unseen = np.zeros(len(fit.solution.structure.design.free))
    return np.concatenate([ratio(1.0, values[::-1] ** 2), unseen])
