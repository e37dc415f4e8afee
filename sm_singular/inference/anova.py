"""Analysis of variance, with ranks for degrees of freedom."""

from functools import cache
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..compat.base_results import ratio
from ..core.arrays import Floats
from ..core.hypotheses import standardize
from ..messages import listing
from .cov_types import HC_TYPES
from .inference import InferenceMethods
from .nesting import own_results
from .terms import Term
from .wald import chi2_pvalue, f_test_of

_TYPES = {1: 1, 2: 2, 3: 3, "I": 1, "II": 2, "III": 3}
_TESTS = ("F", "Chisq", None)


class _Drop(NamedTuple):
    """The cost of dropping some terms; `shift` is the whitened change in the fit."""

    df: int
    possible: bool
    shift: Floats
    wald: float


def anova_lm(
    *results: Any,
    typ: int | str = 1,
    test: str | None = "F",
    scale: float | None = None,
    robust: str | None = None,
) -> pd.DataFrame:
    """Return the analysis of variance of one fit, or of nested fits, for any V and any X.

    The tables are laid out as those of statsmodels' ``anova_lm``. Each line compares two
    models: `sum_sq` is the difference of their `ssr`, and `df` that of their `df_resid`.

    Parameters
    ----------
    *results : SingularGLSResults
        One fit, whose terms are tested; without a formula each column is a term. Or several
        of the same y and V, each nested in the next. All but one may come from statsmodels.
    typ : {1, 2, 3, "I", "II", "III"}
        A term is tested after those before it; after all that do not contain it; or after
        all others.
    test : {"F", "Chisq", None}
        For one fit, the statistics follow its `cov_type`.
    scale : float, optional
        For several fits: the variance to test against, by default the last one's `scale`.
    robust : {"hc0", "hc1", "hc2", "hc3"}, optional
        For one fit: replaces its `cov_type`.

    Returns
    -------
    DataFrame
        A line with no degree of freedom has a statistic of NaN. `sum_sq` is infinite where
        exact relations rule out the smaller of the two models, and NaN where they rule out both.
    """
    fits = [getattr(each, "_results", each) for each in results]
    ours = [fit for fit in fits if isinstance(fit, InferenceMethods)]
    if not ours:
        raise TypeError("anova_lm needs the results of a SingularGLS fit. Pass at least one.")
    if typ not in _TYPES:
        raise ValueError(f"typ is {typ!r}. Use {listing(_TYPES)}.")
    if test not in _TESTS:
        raise ValueError(f"test is {test!r}. Use {listing(_TESTS)}.")
    if len(fits) > 1:
        if _TYPES[typ] != 1 or robust is not None:
            raise ValueError("typ and robust belong to the table of one fit. Leave them out.")
        if scale is not None and not (isinstance(scale, Real) and 0 < float(scale) < np.inf):
            raise ValueError(f"scale is {scale!r}. Give a positive number.")
        return _of_fits([own_results(fit, ours[0]) for fit in fits], test, scale)
    if scale is not None:
        raise ValueError("scale belongs to several fits. For one, use cov_type='fixed scale'.")
    fit = ours[0]
    if robust is not None:
        if str(robust).upper() not in HC_TYPES:
            raise ValueError(f"robust is {robust!r}. Use 'hc0', 'hc1', 'hc2' or 'hc3'.")
        fit = fit.get_robustcov_results(robust)._results
    return _of_terms(fit, _TYPES[typ], test)


def _of_terms(fit: InferenceMethods, typ: int, test: str | None) -> pd.DataFrame:
    terms = [term for term in fit._term_list() if term.factors or typ == 3]

    @cache
    def dropping(columns: tuple[int, ...]) -> _Drop:
        part = fit._vanishing(list(columns))
        functions = part.functions[part.departure.rows]
        axes, standard = standardize(fit._solution, functions, functions @ fit._solution.params)
        robust = test and fit._sandwich is not None and len(functions)
        wald = fit._wald_of(part).statistic if robust else 0.0
        return _Drop(part.departure.df, part.departure.ssq < np.inf, axes @ standard, wald)

    def without(gone: list[Term]) -> _Drop:
        return dropping(tuple(sorted(j for term in gone for j in term.columns)))

    lines = []
    for i, term in enumerate(terms):
        absent = terms[i + 1 :] if typ == 1 else []
        if typ == 2:
            absent = [other for other in terms if term.factors < other.factors]
        inner, outer = without(absent), without([term, *absent])
        df, ssq = outer.df - inner.df, _between(inner, outer)
        if not np.isfinite(ssq):
            statistic = ssq
        elif fit._is_void(ssq):
            statistic = np.nan
        elif fit._sandwich is None or fit._is_void(fit.ssr):
            statistic = float(ratio(ssq, fit.scale))
        else:
            statistic = float(np.maximum(outer.wald - inner.wald, 0.0))
        lines.append([ssq, df, *_tested(statistic, df, fit._df_inference, test)])
    lines.append([fit.ssr, fit.df_resid, *_tested(np.nan, 0, 0, test)])
    names = [test, f"PR(>{test})"] if test else []
    index = [*(term.name for term in terms), "Residual"]
    table = pd.DataFrame(lines, index, ["sum_sq", "df", *names], dtype=float)
    if typ == 1:
        table["mean_sq"] = table["sum_sq"] / table["df"]
        return table[["df", "sum_sq", "mean_sq", *names]]
    return table


def _between(inner: _Drop, outer: _Drop) -> float:
    """Return how much `outer` adds to the sum of squares of `inner`, which it implies."""
    if not (inner.possible and outer.possible):
        return np.inf if inner.possible else np.nan
    # Subtracting the vectors loses half the digits that subtracting their squares would.
    return float(np.sum((outer.shift - inner.shift) ** 2)) if outer.df > inner.df else 0.0


def _of_fits(fits: list[InferenceMethods], test: str | None, scale: float | None) -> pd.DataFrame:
    last = fits[-1]
    lines = [[fits[0].df_resid, fits[0].ssr, 0.0, np.nan, *_tested(np.nan, 0, 0, test)]]
    for smaller, larger in pairwise(fits):
        _, rise, df = larger._rise(smaller)
        statistic = rise if rise == np.inf else float(ratio(rise, scale or last.scale))
        if scale is None and last._is_void(rise):
            statistic = np.nan
        tested = _tested(statistic, df, last.df_resid, test)
        lines.append([larger.df_resid, larger.ssr, df, rise, *tested])
    if test:
        last._warn_if_robust(fits[0], "comparison of nested fits")
    names = [test, f"Pr(>{test})"] if test else []
    return pd.DataFrame(lines, columns=["df_resid", "ssr", "df_diff", "ss_diff", *names])


def _tested(statistic: float, df: float, df_denom: float, test: str | None) -> tuple[float, ...]:
    if test is None:
        return ()
    statistic = statistic if df or statistic == np.inf else np.nan
    if test == "F":
        return f_test_of(statistic, df, df_denom)
    return statistic, chi2_pvalue(statistic, df)
