"""The likelihood ratio test of fits of which at least one has an estimated V."""

import numpy as np
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from ..errors import warn
from ..inference.fit import Fit
from ..inference.hypotheses.nesting import require_nested
from ..inference.hypotheses.wald import chi2_pvalue
from ..linalg.arrays import generic_weights
from ..tolerances import ASYMMETRY, NEGLIGIBLE_GAIN
from .special_cases import is_special_case

DIFFERENT_DESIGNS = (
    "REML likelihoods of different designs cannot be compared, since each is the density of "
    "other residuals. Fit with reml=False"
)
_NOT_NESTED = "Compare them by aic or bic."


def lr_test(full: Fit, restricted: Fit) -> tuple[float, float, float]:
    """Return the statistic, its p-value and its degrees of freedom."""
    fits = full, restricted
    methods = {fit.options.by_reml for fit in fits if fit.maximum is not None}
    if len(methods) > 1:
        raise ValueError("One fit is by REML and the other by ML. Fit both with the same reml.")
    reml = methods.pop()
    if reml and full.nobs == restricted.nobs and not same_design(full, restricted):
        raise ValueError(f"{DIFFERENT_DESIGNS}, or test the coefficients by f_test.")
    if any(fit.estimate is not None and fit.maximum is None for fit in fits):
        raise ValueError(
            "One fit holds V's parameters from before an update, so its likelihood is no maximum. "
            "Call refit() on it first."
        )
    require_nested(full, restricted, same_V=False)
    if full.rank_V != restricted.rank_V:
        raise ValueError(
            f"The fits give V different ranks, {restricted.rank_V} and {full.rank_V}, and a "
            "density on a smaller support cannot be compared with one on a larger."
        )
    (upper, more), (lower, fewer) = (maximum_of(fit, reml) for fit in fits)
    if more < fewer or (more == fewer and abs(upper - lower) > 100 * NEGLIGIBLE_GAIN):
        raise ValueError(
            f"The restricted model has {fewer} parameters and the full one {more}, so it is not "
            f"nested in it. {'Swap the two.' if more < fewer else _NOT_NESTED}"
        )
    nested = is_special_case(full, restricted)
    if nested is False:
        raise ValueError(f"The restricted fit's V is no special case of this fit's. {_NOT_NESTED}")
    if upper < lower - 100 * NEGLIGIBLE_GAIN:
        raise ValueError(
            "The restricted fit has the higher likelihood, so its V is no special case of this "
            f"fit's, or this search has ended at a lesser maximum. {_NOT_NESTED}"
        )
    if nested is None:
        warn(
            "It could not be checked that the restricted fit's V is a special case of this fit's, "
            "and the test holds only if it is. Otherwise compare them by aic or bic.",
            InvalidTestWarning,
        )
    df = max(more - _unidentified(full) - fewer + _unidentified(restricted), 0)
    statistic = max(2 * (upper - lower), 0.0) if df else np.nan
    return statistic, chi2_pvalue(statistic, df), float(df)


def _unidentified(fit: Fit) -> int:
    return 0 if fit.maximum is None else fit.maximum.unidentified


def maximum_of(fit: Fit, reml: bool) -> tuple[float, int]:
    """Return the greatest log-likelihood, and the number of parameters."""
    if fit.maximum is not None:
        return fit.llf, fit.n_free + fit.maximum.count
    return fit.loglike(reml), fit.n_free + (not fit.scale_is_known)


def same_design(first: Fit, second: Fit) -> bool:
    """Say whether the columns are the same; with no relation among them, in any order."""
    names, others = first.sample.names, second.sample.names
    if len(names) != len(others) or first.n_free != second.n_free:
        return False
    if first.sample.stored is None or second.sample.stored is None:
        return names == others
    ours, theirs = first.sample.table.exog(), second.sample.table.exog()
    if first.n_free == len(names):
        ours, theirs = (x[:, np.argsort(generic_weights(len(x)) @ x)] for x in (ours, theirs))
    return ours.shape == theirs.shape and bool(
        (np.abs(ours - theirs) <= ASYMMETRY * np.abs(ours).max(axis=0)).all()
    )
