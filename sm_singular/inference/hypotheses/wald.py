"""Tests and intervals for linear functions of the coefficients, by Rao's Theorem 4.2."""

from numbers import Real
from typing import NamedTuple, cast

import numpy as np
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from ...aliases import Hypothesis, Labelled, Values
from ...core.hypotheses import HypothesisFit, agrees, departure, standardize
from ...data.numbers import as_floats
from ...errors import NotEstimableError, warn
from ...linalg.arrays import Floats
from ...linalg.triangles import ratio
from ...messages import listing
from ...tolerances import zero_variance
from ..fit import Fit
from ..tables import Contrast
from ..uncertainty import (
    full_cov,
    function_labels,
    given_cov,
    product_with_nan,
    robust_floor,
    variances_of,
)


class Wald(NamedTuple):
    """A chi-squared statistic, its df, and the denominator's df of its F test."""

    statistic: float
    df: float
    df_denom: float
    #: Kenward and Roger's, of that F alone.
    multiplier: float = 1.0


def f_test_of(
    statistic: float, df: float, df_denom: float, multiplier: float = 1.0
) -> tuple[float, float]:
    """Return F and its p-value for a chi-squared statistic; an infinite one needs no df."""
    if statistic == np.inf:
        return np.inf, 0.0
    fvalue = multiplier * statistic / df if df else np.nan
    return fvalue, float(f_tail(fvalue, df, df_denom))


def f_tail(fvalue: Floats | float, df: np.ndarray | float, df_denom: np.ndarray | float) -> Floats:
    """Return the upper tail of F. A known scale has infinite df, for which SciPy gives NaN."""
    known = np.isinf(df_denom).all()
    tail = stats.chi2.sf(fvalue * df, df) if known else stats.f.sf(fvalue, df, df_denom)
    return cast(Floats, tail)


def chi2_pvalue(statistic: float, df: float) -> float:
    """Return the p-value of a chi-squared statistic; an infinite one needs no df."""
    return 0.0 if statistic == np.inf else float(stats.chi2.sf(statistic, df))


def inverse_form(vector: Floats, matrix: Floats, floor: float) -> float | None:
    """Return ``vector' inv(matrix) vector``, or None if an eigenvalue is not above `floor`."""
    if np.isnan(matrix).any():
        return np.nan
    values, axes = np.linalg.eigh(matrix)
    if values.min(initial=np.inf) <= floor:
        return None
    return float(np.sum((vector @ axes) ** 2 / values))


def nan_if_singular(statistic: float | None, df: int) -> float:
    """Return a statistic or, if it is None for want of a covariance, NaN with a warning."""
    if statistic is not None:
        return statistic
    warn(
        f"The covariance of the {df} tested functions is not positive definite, so their "
        "test is NaN. A robust covariance is so with too few clusters, or with rows of "
        "leverage one; test fewer restrictions."
    )
    return np.nan


def require_level(alpha: object) -> None:
    """Refuse an `alpha` that is no probability."""
    if not (isinstance(alpha, Real) and 0 <= float(alpha) <= 1):
        raise ValueError(f"alpha is {alpha!r}. Give a number from 0 to 1, such as 0.05 for 95%.")


def interval(centre: Floats, errors: Floats, quantile: Floats | float) -> Floats:
    """Return ``centre -+ quantile * errors``; an error of zero needs no quantile."""
    with np.errstate(invalid="ignore"):
        half = np.where(errors == 0, 0.0, quantile * errors)
    return np.column_stack([centre - half, centre + half])


def estimable_functions(fit: Fit, hypothesis: Hypothesis) -> tuple[Floats, Floats]:
    """Return L and q of a hypothesis, and refuse one that is not estimable."""
    functions, values = fit.functions(hypothesis)
    wrong = functions[~fit.solution.structure.is_estimable(functions)]
    if len(wrong):
        written = listing([_written(fit, row) for row in wrong[:8]], len(wrong))
        raise NotEstimableError(
            f"{written} cannot be estimated: the columns of X are collinear, and the data fit "
            "any value equally well. Use functions that pass is_estimable, such as contrasts; "
            "wald_test_terms tests what can be tested of each term."
        )
    return functions, values


def _written(fit: Fit, function: Floats) -> str:
    names, text = fit.names, ""
    for j in np.flatnonzero(function):
        size = "" if abs(function[j]) == 1 else f"{abs(function[j]):.4g}*"
        text += f" {'-' if function[j] < 0 else '+'} {size}{names[j]}"
    return text.removeprefix(" + ").strip()


# One function at a time.


def t_ratios(fit: Fit, functions: Floats, values: Floats, errors: Floats) -> Floats:
    """Return each function's distance from its value in standard errors; NaN for 0 / 0."""
    solution = fit.solution
    gap = solution.estimates(functions) - values
    known = solution.structure.is_known(functions)
    plain = ratio(gap**2, np.sum((functions @ solution.root) ** 2, axis=1))
    void = np.where(known, agrees(solution, functions, values), fit.is_void(plain))
    return np.where(void, np.nan, ratio(gap, errors))


def two_sided(ratios: Floats, df: Floats | float, use_t: bool) -> Floats:
    """Return the p-values of t ratios."""
    size = np.abs(ratios)
    tail = stats.t.sf(size, df) if use_t else stats.norm.sf(size)
    return np.where(size == np.inf, 0.0, 2 * tail)


def conf_int(fit: Fit, errors: Floats, alpha: float) -> Floats:
    """Return an interval for each coefficient, given their standard errors."""
    require_level(alpha)
    df = fit.df_of(np.eye(len(errors)))
    quantile = stats.t.isf(alpha / 2, df) if fit.use_t else stats.norm.isf(alpha / 2)
    return interval(fit.params, errors, quantile)


def t_test(
    fit: Fit, functions: Floats, values: Floats, cov_p: Values = None, use_t: bool | None = None
) -> ContrastResults:
    """Test each function on its own; one that is not estimable has NaN."""
    use_t = fit.use_t if use_t is None else use_t
    structure = fit.solution.structure
    if cov_p is None:
        variances = variances_of(fit, functions)
    else:
        given = product_with_nan(functions, given_cov(fit, cov_p), functions).diagonal()
        variances = np.where(given < 0, np.nan, given)
        variances[structure.is_known(functions)] = 0.0
    effect = np.where(structure.is_estimable(functions), fit.solution.estimates(functions), np.nan)
    errors = np.sqrt(variances)
    ratios = t_ratios(fit, functions, values, errors)
    df = fit.df_of(functions)
    if len(functions) == 1:  # statsmodels' shapes
        ratios, errors, df = ratios[None], errors[None], np.ravel(df)[0]
    kind = {"t": ratios} if use_t else {"statistic": ratios, "distribution": "norm"}
    test = Contrast(effect=effect, sd=errors, df_denom=df, **kind)
    test.pvalue = np.squeeze(two_sided(ratios, df, use_t))
    return test


# Several functions at once.


def wald_statistic(
    fit: Fit, functions: Floats, values: Floats, found: HypothesisFit, cov_p: Values = None
) -> Wald:
    """Return the statistic of estimable functions whose departure is `found`."""
    statistic = nan_if_singular(_statistic(fit, functions, values, found, cov_p), found.df)
    return Wald(statistic, found.df, *fit.f_reference(functions, found.df))


def _statistic(
    fit: Fit, functions: Floats, values: Floats, found: HypothesisFit, cov_p: Values
) -> float | None:
    if found.ssq == np.inf:
        return np.inf
    cov = None if cov_p is None else given_cov(fit, cov_p)
    if cov is not None and np.array_equal(cov, full_cov(fit), equal_nan=True):
        cov = None  # its root is more accurate
    if found.df == 0 or (cov is None and fit.is_void(found.ssq)):
        return np.nan
    functions = functions[found.rows]
    gap = fit.solution.estimates(functions) - values[found.rows]
    if cov is not None:
        cov = product_with_nan(functions, cov, functions)
        if (cov.diagonal() <= 0).any():
            return None
        errors = np.sqrt(cov.diagonal())
        return inverse_form(gap / errors, cov / errors / errors[:, None], zero_variance(len(gap)))
    if fit.inflation is not None:
        axes, standard = standardize(fit.solution, functions, gap)
        adjusted = np.eye(found.df) + axes.T @ fit.inflation @ axes
        return float(ratio(standard @ np.linalg.solve(adjusted, standard), fit.scale))
    sandwich = fit.sandwich
    if sandwich is None or fit.is_void(fit.ssr):
        return float(ratio(found.ssq, fit.scale))
    axes, standard = standardize(fit.solution, functions, gap)
    if sandwich.undefined(axes.T).any():
        return None
    floor = robust_floor(fit, sandwich.middle)
    return inverse_form(standard, axes.T @ sandwich.middle @ axes, floor)


def reported(fit: Fit, test: Wald, use_f: bool | None, scalar: bool | None) -> ContrastResults:
    """Return a test as statsmodels' F or chi-squared test."""
    df = float(test.df)
    use_f = fit.use_t if use_f is None else use_f

    def shaped(statistic: float) -> Floats | float:
        return statistic if scalar or scalar is None else np.full((1, 1), statistic)

    if use_f:
        fvalue, pvalue = f_test_of(*test)
        result = Contrast(F=shaped(fvalue), df_num=df, df_denom=test.df_denom)
    else:
        pvalue = chi2_pvalue(test.statistic, df)
        result = Contrast(statistic=shaped(test.statistic), distribution="chi2", df_denom=df)
    result.pvalue = np.float64(pvalue)
    return result


def wald_test(
    fit: Fit, hypothesis: Hypothesis, cov_p: Values = None, invcov: Values = None
) -> Wald:
    """Test a hypothesis as a whole, under the fit's covariance or one that is given."""
    functions, values = estimable_functions(fit, hypothesis)
    found = departure(fit.solution, functions, values)
    if invcov is None or found.ssq == np.inf:
        return wald_statistic(fit, functions, values, found, cov_p)
    gap = fit.solution.estimates(functions) - values
    inverse = as_floats(invcov, "invcov")
    if inverse.size != len(gap) ** 2:
        raise ValueError(f"invcov has shape {inverse.shape}. Give it order {len(gap)}.")
    statistic = float(gap @ inverse.reshape(len(gap), -1) @ gap)
    return Wald(statistic, found.df, *fit.f_reference(functions, found.df))


def overall_test(fit: Fit) -> tuple[float, float]:
    """Return F and its p-value for the hypothesis that the mean is constant, or else zero."""
    reference = fit.df_inference, 1.0
    is_plain = fit.sandwich is None and fit.inflation is None
    if fit.sample.absorbed is not None:
        # The sum is a difference, so in a perfect fit it is rounding with both its terms.
        ssq = fit.overall.ssq
        # Any other test would need its own covariance of all the absorbed coefficients.
        defined = is_plain and not fit.is_void(ssq)
        statistic = float(ratio(ssq, fit.scale)) if defined else np.nan
        statistic = np.inf if ssq == np.inf else statistic
    elif fit.sample.k_constant and fit.sample.constant is None and not fit.sample.free_constant:
        # hasconst=True without a constant in X: no hypothesis on params expresses the test.
        defined = is_plain and fit.solution.structure.exact.rank == 0
        statistic = float(ratio(fit.tss - fit.ssr, fit.scale)) if defined else np.nan
    else:
        found = _statistic(fit, fit.slopes, np.zeros(len(fit.slopes)), fit.overall, None)
        statistic = np.nan if found is None else found
        reference = fit.f_reference(fit.slopes, fit.overall.df)
    return f_test_of(statistic, fit.df_model, *reference)


def simultaneous_intervals(fit: Fit, L: Hypothesis, alpha: float) -> Labelled:
    """Return Scheffé's intervals for the rows of L."""
    require_level(alpha)
    functions = estimable_functions(fit, L)[0]
    estimates = fit.solution.estimates(functions)
    df = departure(fit.solution, functions, estimates).df
    df_denom, multiplier = fit.f_reference(functions, df)
    if fit.use_t and df_denom != np.inf:
        bound = df * stats.f.isf(alpha, df, df_denom) / multiplier
    else:
        bound = stats.chi2.isf(alpha, df)
    ends = interval(estimates, np.sqrt(variances_of(fit, functions)), np.sqrt(bound))
    return fit.with_labels(ends, function_labels(L, len(functions)))
