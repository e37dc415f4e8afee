"""The covariance of the estimates, of whichever type, and what follows from it alone."""

import numpy as np
import pandas as pd

from ..aliases import Hypothesis, Labelled, Selection, Values
from ..data.numbers import as_floats
from ..errors import UnknownLabelError
from ..linalg.arrays import Floats
from ..messages import listing, suggestion
from ..tolerances import COLUMN_NOISE
from .fit import Axis, Fit
from .robust.cov_types import FIXED_SCALE, NONROBUST
from .robust.sandwich import Sandwich


def robust_cov(fit: Fit, sandwich: Sandwich) -> Floats:
    """Return the covariance of the estimates that `sandwich` stands for."""
    root = fit.solution.root
    cov = root @ sandwich.middle @ root.T
    undefined = sandwich.undefined(root)
    cov[undefined] = cov[:, undefined] = np.nan
    return np.asarray((cov + cov.T) / 2)


def robust_floor(fit: Fit, middle: Floats) -> float:
    """Return the size below which a variance in a robust `middle` is rounding."""
    return COLUMN_NOISE * max(np.abs(middle).max(initial=0.0), fit.mse_resid)


def variances_of(fit: Fit, functions: Floats, sandwich: Sandwich | None = None) -> Floats:
    """Return the variance of each ``l'params``: NaN if not estimable, and 0 if known."""
    structure = fit.solution.structure
    variances = spread_of(fit, functions @ fit.solution.root, sandwich)
    if structure.exact.rank:
        variances[structure.is_known(functions)] = 0.0
    if not fit.solution.structure.estimable.all():
        variances[~structure.is_estimable(functions)] = np.nan
    return variances


def spread_of(fit: Fit, loadings: Floats, sandwich: Sandwich | None = None) -> Floats:
    """Return the variances of functions, given the rows of ``L @ root``."""
    sandwich = sandwich or fit.sandwich
    plain = np.einsum("ij,ij->i", loadings, loadings)
    if sandwich is None:
        if fit.inflation is not None:
            plain += np.einsum("ij,ij->i", loadings @ fit.inflation, loadings)
        return np.asarray(plain * fit.scale)
    variances = np.einsum("ij,ij->i", loadings @ sandwich.middle, loadings)
    # Residuals that vanish by construction say nothing of the variance.
    empty = variances < robust_floor(fit, sandwich.middle) * plain
    return np.where(empty | sandwich.undefined(loadings), np.nan, variances)


def standard_errors(fit: Fit) -> Floats:
    """Return the coefficients' standard errors: NaN if not estimable, and 0 if exact."""
    ranks = fit.solution.ranks
    if fit.sandwich is None and fit.inflation is None:
        errors = np.sqrt(fit.solution.coefficient_variances() * fit.scale)
    else:
        errors = np.sqrt(spread_of(fit, fit.solution.root))
    if ranks.design - ranks.exact < len(errors):
        errors[ranks.known] = 0.0
        errors[~ranks.estimable] = np.nan
    return errors


def cov_params(
    fit: Fit,
    r_matrix: Hypothesis,
    column: Selection,
    scale: float | None,
    cov_p: Values,
    other: Hypothesis,
) -> Labelled:
    """Return the covariance of the coefficients, of some of them, or of linear functions."""
    if column is not None and (r_matrix is not None or other is not None):
        raise ValueError("Give column alone, without r_matrix or other.")
    if other is not None and r_matrix is None:
        raise ValueError("other needs r_matrix. Give both, or neither.")
    cov = full_cov(fit, scale) if cov_p is None else given_cov(fit, cov_p)
    if column is not None:
        at = positions_of(fit, column)
        names = [fit.names[j] for j in at]
        cov = cov[np.ix_(at, at)]
        return fit.with_labels(cov, names, names) if np.ndim(column) else cov[0, 0]
    if r_matrix is None:
        return fit.with_labels(cov, "params", "params")
    sides = r_matrix, r_matrix if other is None else other
    left, right = (fit.functions(side)[0] for side in sides)
    if cov_p is None and fit.cov_type == NONROBUST:
        # Through the root, so that an exactly known function has no negative variance.
        root = fit.solution.root
        loadings = left @ root
        if fit.inflation is not None:
            loadings += loadings @ fit.inflation
        product: Floats = loadings @ (right @ root).T * (fit.scale if scale is None else scale)
    else:
        product = product_with_nan(left, cov, right)
    flat = [_is_vector(side) for side in sides]
    product = product[tuple(0 if one else slice(None) for one in flat)]
    labels = [function_labels(sides[i], len(f)) for i, f in enumerate((left, right))]
    labels = [axis for axis, one in zip(labels, flat, strict=True) if not one]
    return fit.with_labels(product, *labels) if labels else product


def full_cov(fit: Fit, scale: float | None = None) -> Floats:
    """Return the covariance of the coefficients; `scale` counts only for "nonrobust"."""
    if fit.sandwich is not None:
        return robust_cov(fit, fit.sandwich)
    cov = fit.solution.cov
    if fit.inflation is not None:
        added = fit.solution.root @ fit.inflation @ fit.solution.root.T
        cov = cov + (added + added.T) / 2
    if fit.cov_type == FIXED_SCALE:
        return fit.scale * cov
    known = fit.solution.structure.known
    return np.where(known | known[:, None], 0.0, cov * (fit.scale if scale is None else scale))


def given_cov(fit: Fit, cov_p: Values) -> Floats:
    """Read a user's covariance of the coefficients."""
    names = list(fit.names)
    if isinstance(cov_p, pd.DataFrame) and list(cov_p.index) != names:
        labelled = set(cov_p.index) == set(cov_p.columns) == set(names)
        cov_p = cov_p.loc[names, names] if labelled else cov_p
    cov = as_floats(cov_p, "cov_p")
    if cov.shape != (len(names),) * 2:
        raise ValueError(
            f"cov_p has shape {cov.shape}. Give it a row and a column for each of the "
            f"{len(names)} coefficients."
        )
    return cov


def positions_of(fit: Fit, columns: Selection) -> list[int]:
    """Return the positions of coefficients given by position, name or mask."""
    names = list(fit.names)
    wanted = list(columns) if np.ndim(columns) else [columns]
    if not any(isinstance(each, str) for each in wanted):
        return np.arange(len(names))[wanted].tolist()
    if absent := [each for each in wanted if each not in names]:
        raise UnknownLabelError(
            f"{listing(absent)} is not a coefficient.{suggestion(absent[0], names)} The model "
            f"has {listing(names)}."
        )
    return [names.index(each) for each in wanted]


def product_with_nan(left: Floats, cov: Floats, right: Floats) -> Floats:
    """Return ``left @ cov @ right.T``, with NaN only where an entry of NaN is used."""
    absent = np.isnan(cov)
    product = left @ np.where(absent, 0.0, cov) @ right.T
    if absent.any():
        product[(left != 0) @ absent @ (right != 0).T] = np.nan
    return product


def function_labels(functions: Hypothesis, count: int) -> Axis:
    """Return the labels of linear functions: their own, or those that `t_test` prints."""
    if isinstance(functions, pd.DataFrame):
        return functions.index
    return [f"c{i}" for i in range(count)]


def _is_vector(functions: Hypothesis) -> bool:
    if not isinstance(functions, (list, np.ndarray, pd.Series)):
        return False
    return np.ndim(functions) == 1 and np.asarray(functions).dtype.kind in "fiub"
