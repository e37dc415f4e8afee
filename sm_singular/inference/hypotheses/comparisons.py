"""Tests between nested fits."""

import numpy as np
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from ...core.hypotheses import misfit_leeway
from ...errors import warn
from ...formulas.system import SystemDesign
from ...linalg.triangles import ratio
from ...tolerances import MISFIT_GROWTH
from ..fit import Fit
from ..robust.cov_types import FIXED_SCALE, NONROBUST
from ..robust.sandwich import Scores, residuals_to_weigh
from ..uncertainty import robust_floor
from .nesting import require_nested
from .terms import TermTest, vanishing, wald_of
from .wald import Wald, chi2_pvalue, f_test_of, inverse_form, nan_if_singular

#: The cure for a test of terms that ignores `cov_type`.
BY_WALD = "Use wald_test, wald_test_terms or anova_lm of one fit, which follow cov_type"


def rise_of(fit: Fit, restricted: Fit) -> tuple[float, float]:
    """Return how much the ssr and df of a nested fit exceed those of `fit`."""
    require_nested(fit, restricted)
    df = restricted.df_resid - fit.df_resid
    allowed = MISFIT_GROWTH * misfit_leeway(fit.solution) * fit.solution.misfit
    if restricted.solution.misfit > max(allowed, fit.solution.excused):
        return np.inf, df
    return max(float(restricted.ssr - fit.ssr), 0.0) if df else 0.0, df


def _tested_rise(fit: Fit, restricted: Fit) -> tuple[float, float]:
    """Return `rise_of`, with NaN where there is nothing to test."""
    rise, df = rise_of(fit, restricted)
    return np.nan if (df == 0 and rise == 0) or fit.is_void(rise) else rise, df


def warn_if_robust(test: str, *cov_types: str) -> None:
    """Warn that a test ignores a robust covariance, if any of the fits has one."""
    if not set(cov_types) <= {NONROBUST, FIXED_SCALE}:
        warn(
            f"The {test} assumes V, and ignores the robust covariance. Use wald_test or "
            "compare_lm_test for a robust test.",
            InvalidTestWarning,
        )


def fixed_scale(fit: Fit) -> float | None:
    """Return the scale that the user has fixed. A system's 1 is its default, and is not known."""
    by_default = isinstance(fit.sample.design, SystemDesign) and fit.scale == 1
    return fit.scale if fit.cov_type == FIXED_SCALE and not by_default else None


def warn_if_fixed_scale(fit: Fit, who: str, instead: str) -> None:
    """Warn that a call estimates the scale, if the user has fixed it."""
    if fixed_scale(fit) is not None:
        warn(
            f"The fit has a fixed scale of {fit.scale:g}, but {who} estimates the scale from the "
            f"residuals. {instead}.",
            InvalidTestWarning,
        )


def warn_if_restricted(fit: Fit, who: str) -> None:
    """Warn that a call compares full likelihoods, if a V that is taken as known has the other."""
    if fit.is_reml and fit.maximum is None:
        warn(
            f"The fit's llf is a restricted likelihood, which cannot compare designs, so {who} "
            "takes the full one. Leave out reml=True to have that in llf and aic too.",
            InvalidTestWarning,
        )


def f_test(fit: Fit, restricted: Fit) -> tuple[float, float, float]:
    """Return Rao's F, its p-value and its degrees of freedom."""
    rise, df = _tested_rise(fit, restricted)
    warn_if_fixed_scale(fit, "compare_f_test", BY_WALD)
    statistic = rise if rise == np.inf else float(ratio(rise, fit.mse_resid))
    return (*f_test_of(*nested_wald(fit, restricted, statistic, df)), df)


def lost_columns(fit: Fit, restricted: Fit) -> TermTest:
    """Return the test of the columns that a nested fit lacks."""
    kept = set(restricted.sample.names)
    return vanishing(fit, [j for j, name in enumerate(fit.sample.names) if name not in kept])


def nested_wald(fit: Fit, restricted: Fit, statistic: float, df: float) -> Wald:
    """Return the test of a nested fit under the `ddf` of `fit`, given that for a known V."""
    if fit.satterthwaite is None or not df:
        return Wald(statistic, df, fit.df_resid)
    test = lost_columns(fit, restricted)
    if test.departure.df != df:
        raise ValueError(
            f"V was estimated, and {fit.ddf_title} degrees of freedom need the hypothesis itself. "
            "State it to f_test, or fit with ddf='residual'."
        )
    if fit.inflation is not None and 0 < statistic < np.inf:
        # As a share, since the caller may have divided by another scale.
        statistic *= wald_of(fit, test).statistic * fit.scale / test.departure.ssq
    return Wald(statistic, df, *fit.f_reference(test.functions, test.departure.df))


def lr_test(fit: Fit, restricted: Fit) -> tuple[float, float, float]:
    """Return the likelihood ratio statistic, its p-value and its degrees of freedom."""
    rise, df = _tested_rise(fit, restricted)
    warn_if_fixed_scale(fit, "compare_lr_test", BY_WALD)
    warn_if_restricted(fit, "compare_lr_test")
    share = ratio(rise, fit.ssr if fit.df_resid else np.nan)
    statistic = rise if rise == np.inf else float(fit.rank_V * np.log1p(share))
    return statistic, chi2_pvalue(statistic, df), df


def lm_test(fit: Fit, restricted: Fit, demean: bool, use_lr: bool) -> tuple[float, float, float]:
    """Return the score statistic, its p-value and its degrees of freedom."""
    rise, df = _tested_rise(fit, restricted)
    if not np.isfinite(rise):
        statistic = rise
    elif fit.sandwich is None:
        fixed = fit.cov_type == FIXED_SCALE
        statistic = float(ratio(rise, fit.scale if fixed else restricted.ssr / fit.rank_V))
    else:
        fit.sample.refuse_absorbed("The robust score test")
        parts = Scores(fit.sample, fit.solution, *fit.options.covariance)
        table = restricted.sample.table
        scores = parts.dual * residuals_to_weigh(table, restricted.params)[:, None]
        total = scores.sum(axis=0)
        if use_lr:
            scores = parts.dual * parts.resid[:, None]
        elif demean:
            scores[table.noisy()[: table.n]] -= total / fit.rank_V
        middle = parts.spread(scores)[0]
        floor = robust_floor(fit, middle)
        statistic = nan_if_singular(inverse_form(total, middle, floor), len(total))
    return statistic, chi2_pvalue(statistic, df), df
