"""Analysis of variance, with ranks for degrees of freedom."""

from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.hypotheses import HypothesisFit, standardize
from ...linalg.arrays import Floats
from ...linalg.triangles import column_norms, ratio
from ...tolerances import FUNCTION_NOISE
from ..estimated import independent_rows
from ..fit import Fit
from .comparisons import nested_wald, rise_of, warn_if_robust
from .terms import Term, TermTest, term_list, vanishing, wald_of, warn_of_references
from .wald import Wald, chi2_pvalue, f_test_of

_NO_TEST = Wald(np.nan, 0, 0)


class _Drop(NamedTuple):
    """The cost of dropping some terms; `shift` is the whitened change in the fit."""

    df: int
    possible: bool
    shift: Floats
    wald: float
    functions: Floats


def table_of_terms(fit: Fit, typ: int, test: str | None) -> pd.DataFrame:
    """Return the analysis of variance of type 1, 2 or 3."""
    terms = [term for term in term_list(fit) if term.factors or typ == 3]
    if typ == 3:
        warn_of_references(fit, terms)

    # CR2's df are those of a hypothesis that the residuals have no part in choosing.
    by_difference = fit.sandwich is not None and fit.cluster_df is None
    by_hypothesis = test and (fit.inflation is not None or fit.cluster_df is not None)

    @cache
    def dropping(columns: tuple[int, ...]) -> _Drop:
        part = vanishing(fit, list(columns))
        found = part.departure
        functions = part.functions[found.rows]
        axes, standard = standardize(fit.solution, functions, fit.solution.estimates(functions))
        robust = test and by_difference and len(functions)
        wald = wald_of(fit, part).statistic if robust else 0.0
        return _Drop(found.df, found.ssq < np.inf, axes @ standard, wald, functions)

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
        elif fit.is_void(ssq):
            statistic = np.nan
        elif not by_difference or fit.is_void(fit.ssr):
            statistic = float(ratio(ssq, fit.scale))
        else:
            statistic = float(np.maximum(outer.wald - inner.wald, 0.0))
        functions = _of_type_3(fit, term, outer) if typ == 3 else _uncorrelated(fit, inner, outer)
        if by_hypothesis and 0 < statistic < np.inf:
            found = HypothesisFit(ssq, df, independent_rows(functions @ fit.solution.root, df))
            wald = wald_of(fit, TermTest(functions, found))
        else:
            wald = Wald(statistic, df, *fit.f_reference(functions, max(df, 0)))
        tested = _test_cells(fit, test, "PR", wald)
        lines.append({"sum_sq": ssq, "df": df, **tested})
    lines.append({"sum_sq": fit.ssr, "df": fit.df_resid, **_test_cells(fit, test, "PR")})
    table = pd.DataFrame(lines, [*(term.name for term in terms), "Residual"], dtype=float)
    if typ == 1:
        table.insert(0, "df", table.pop("df"))
        table.insert(2, "mean_sq", table["sum_sq"] / table["df"])
    return table


def _between(inner: _Drop, outer: _Drop) -> float:
    """Return how much `outer` adds to the sum of squares of `inner`, which it implies."""
    if not (inner.possible and outer.possible):
        return np.inf if inner.possible else np.nan
    # Subtracting the vectors loses half the digits that subtracting their squares would.
    return float(np.sum((outer.shift - inner.shift) ** 2)) if outer.df > inner.df else 0.0


def _of_type_3(fit: Fit, term: Term, drop: _Drop) -> Floats:
    """Return the hypothesis as lmerTest writes it, whatever the coding."""
    functions, design = drop.functions, fit.sample.design
    if fit.satterthwaite is not None and design is not None and drop.df == len(term.columns):
        functions = np.zeros(functions.shape)
        functions[:, term.columns] = design.against_first_levels(str(term.name))
    return functions


def _uncorrelated(fit: Fit, inner: _Drop, outer: _Drop) -> Floats:
    """Return the part of `outer` that is uncorrelated with `inner`, where the df need it."""
    root, functions = fit.solution.root, outer.functions
    if (fit.maximum is not None or fit.has_own_df) and 0 < inner.df < outer.df:
        given = inner.functions / column_norms((inner.functions @ root).T)[:, None]
        shares = np.linalg.lstsq((given @ root).T, (functions @ root).T, rcond=None)[0]
        left = functions - shares.T @ given
        before, after = (column_norms((each @ root).T) for each in (functions, left))
        functions = left[after > FUNCTION_NOISE * before]
    return functions


def table_of_fits(fits: list[Fit], test: str | None, scale: float | None) -> pd.DataFrame:
    """Return the analysis of variance of fits that are each nested in the next."""
    last = fits[-1]
    if test and last.inflation is not None and len(fits) > 2:
        raise ValueError(
            "Kenward and Roger's test compares the fit that estimated V with one other. Pass two "
            "fits, or that one alone for its terms in sequence."
        )
    first = {"df_resid": fits[0].df_resid, "ssr": fits[0].ssr, "df_diff": 0.0, "ss_diff": np.nan}
    lines = [first | _test_cells(last, test, "Pr")]
    for smaller, larger in pairwise(fits):
        rise, df = rise_of(larger, smaller)
        statistic = rise if rise == np.inf else float(ratio(rise, scale or last.scale))
        if scale is None and last.is_void(rise):
            statistic = np.nan
        wald = Wald(statistic, df, last.df_resid)
        if larger is last:
            wald = nested_wald(last, smaller, statistic, df)
        line = {"df_resid": larger.df_resid, "ssr": larger.ssr, "df_diff": df, "ss_diff": rise}
        lines.append(line | _test_cells(last, test, "Pr", wald))
    if test:
        warn_if_robust("comparison of nested fits", fits[0].cov_type, last.cov_type)
    return pd.DataFrame(lines)


def _test_cells(fit: Fit, test: str | None, p: str, found: Wald = _NO_TEST) -> dict[str, float]:
    """Return a line's test, by default an empty one. `p` is how its table spells the p-value."""
    if test is None:
        return {}
    statistic, df, df_denom, multiplier = found
    statistic = statistic if df or statistic == np.inf else np.nan
    if test != "F":
        return {test: statistic, f"{p}(>{test})": chi2_pvalue(statistic, df)}
    fvalue, pvalue = f_test_of(statistic, df, df_denom, multiplier)
    cells = {"F": fvalue, f"{p}(>F)": pvalue}
    if fit.estimate is not None or fit.has_own_df:
        # It comes last, so that the other columns are where statsmodels has them.
        cells["df_denom"] = df_denom if df else np.nan
    return cells
