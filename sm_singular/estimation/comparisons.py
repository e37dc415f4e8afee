"""The likelihood ratio test of fits of which at least one has an estimated V."""

import numpy as np

from ..core.linalg import positive
from ..core.tolerances import ASYMMETRY, NEGLIGIBLE_GAIN
from ..inference.cov_types import FIXED_SCALE
from ..inference.fit import Fit
from ..inference.nesting import require_nested
from ..inference.wald import chi2_pvalue
from ..inputs.arma import ARMA
from ..inputs.components import Components
from ..inputs.correlations import Exchangeable, Spatial
from ..inputs.description import Described
from ..inputs.variances import Product
from .components import has_terms_of
from .problem import log_volume

DIFFERENT_DESIGNS = (
    "REML likelihoods of different designs cannot be compared, since each is the density of "
    "other residuals. Fit with reml=False"
)
_NOT_NESTED = "Compare them by aic or bic."


def lr_test(full: Fit, restricted: Fit) -> tuple[float, float, float]:
    """Return the statistic, its p-value and its degrees of freedom."""
    fits = full, restricted
    methods = {fit.options.reml for fit in fits if fit.maximum is not None}
    if len(methods) > 1:
        raise ValueError("One fit is by REML and the other by ML. Fit both with the same reml.")
    reml = methods.pop()
    if reml and full.nobs == restricted.nobs and not _same_design(full, restricted):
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
    (upper, more), (lower, fewer) = (_maximum(fit, reml) for fit in fits)
    if more < fewer or (more == fewer and abs(upper - lower) > 100 * NEGLIGIBLE_GAIN):
        raise ValueError(
            f"The restricted model has {fewer} parameters and the full one {more}, so it is not "
            f"nested in it. {'Swap the two.' if more < fewer else _NOT_NESTED}"
        )
    if not _may_nest(full, restricted):
        raise ValueError(f"The restricted fit's V is no special case of this fit's. {_NOT_NESTED}")
    if upper < lower - 100 * NEGLIGIBLE_GAIN:
        raise ValueError(
            "The restricted fit has the higher likelihood, so its V is no special case of this "
            f"fit's, or this search has ended at a lesser maximum. {_NOT_NESTED}"
        )
    statistic = max(2 * (upper - lower), 0.0) if more > fewer else np.nan
    return statistic, chi2_pvalue(statistic, more - fewer), float(more - fewer)


def _maximum(fit: Fit, reml: bool) -> tuple[float, int]:
    """Return the greatest log-likelihood, and the number of parameters."""
    if fit.maximum is not None:
        return fit.llf, fit.n_free + fit.maximum.count
    description, size = fit.sample.description, fit.df_resid if reml else fit.rank_V
    known = fit.cov_type == FIXED_SCALE or (description is not None and description._scale_is_known)
    scale = fit.scale if known else fit.ssr / size
    deviance = size * np.log(2 * np.pi * scale) + fit.ssr / scale + fit.baseline.logpdet
    if reml:
        units = positive(np.abs(fit.sample.table.exog()).max(axis=0))
        deviance += log_volume(fit.solution, units)
    return -float(deviance) / 2, fit.n_free + (not known)


def _same_design(first: Fit, second: Fit) -> bool:
    """Say whether the columns are the same; with no relation among them, in any order."""
    names, others = first.sample.names, second.sample.names
    if len(names) != len(others) or first.n_free != second.n_free:
        return False
    if first.sample.stored is None or second.sample.stored is None:
        return names == others
    ours, theirs = first.sample.table.exog(), second.sample.table.exog()
    if first.n_free == len(names) and set(names) == set(others) and len(set(names)) == len(names):
        theirs = theirs[:, [others.index(name) for name in names]]
    return ours.shape == theirs.shape and bool(
        (np.abs(ours - theirs) <= ASYMMETRY * np.abs(ours).max(axis=0)).all()
    )


def _may_nest(full: Fit, restricted: Fit) -> bool:
    """Say whether nothing shows that the restricted V lies outside the full one's family."""
    outer, inner = full.sample.description, restricted.sample.description
    if outer is None or full.maximum is None:
        return False
    if isinstance(outer, (ARMA, Exchangeable, Spatial)) and restricted.sample.stored is not None:
        variances = restricted.sample.table.variances()
        if variances.max() > (1 + ASYMMETRY) * variances.min():
            return False
    if inner is None:
        return True
    outer, inner = _correlation(outer), _correlation(inner)
    if not inner._correlates or (not inner._estimated and _is_diagonal(restricted)):
        return True
    if isinstance(outer, Components) and isinstance(inner, Components):
        return has_terms_of(full.sample, outer, restricted.sample, inner)
    if isinstance(outer, ARMA) and isinstance(inner, ARMA):
        return all(inner._settings[order] <= outer._settings[order] for order in "pq")
    if isinstance(outer, Spatial) and isinstance(inner, Spatial):
        return outer._settings["kernel"] == inner._settings["kernel"]
    if isinstance(outer, Spatial) and isinstance(inner, ARMA):
        return (outer._settings["kernel"], *map(inner._settings.get, "pq")) == ("exponential", 1, 0)
    if isinstance(outer, (ARMA, Exchangeable, Spatial)):
        return type(inner) is type(outer)
    return outer._correlates


def _is_diagonal(fit: Fit) -> bool:
    return fit.sample.stored is None or fit.sample.table.is_diagonal


def _correlation(description: Described) -> Described:
    return _correlation(description._inner) if isinstance(description, Product) else description
