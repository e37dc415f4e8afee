"""Tests of a model's terms, and the two hooks of statsmodels' ``anova_lm``."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from ...aliases import Hypothesis, Values
from ...core.hypotheses import HypothesisFit, departure, estimable_part, standardize
from ...errors import NotEstimableError, UnknownLabelError, warn
from ...linalg.arrays import Floats
from ...messages import listing, suggestion
from ...sample.sample import Sample
from ..fit import Fit
from ..tables import TermTests
from .wald import Wald, reported, require_level, t_test, wald_statistic, wald_test


class Term(NamedTuple):
    """A term of a formula, or one column of a design; the intercept has no factors."""

    name: Hashable
    columns: list[int]
    factors: frozenset[Hashable]


class TermTest(NamedTuple):
    """The testable part of the hypothesis that some coefficients vanish."""

    functions: Floats
    departure: HypothesisFit


def constant_column(sample: Sample) -> int | None:
    """Return the position of the constant, if it is one column."""
    columns = np.flatnonzero([] if sample.constant is None else sample.constant)
    return int(columns[0]) if len(columns) == 1 else None


def term_list(fit: Fit) -> list[Term]:
    """Return the terms of the formula or, without one, the columns."""
    design = fit.sample.design
    if design is not None:
        factors = design.factors
        return [Term(name, own, factors[name]) for name, own in design.terms.items()]
    constant = constant_column(fit.sample)
    return [Term(name, [j], frozenset([j]) - {constant}) for j, name in enumerate(fit.sample.names)]


def vanishing(fit: Fit, columns: list[int]) -> TermTest:
    """Return what can be tested of the hypothesis that some coefficients are zero."""
    functions: Floats = np.eye(len(fit.params))[columns]
    if not fit.solution.structure.estimable[columns].all():
        functions = estimable_part(fit.solution.structure, functions)
    return TermTest(functions, departure(fit.solution, functions, np.zeros(len(functions))))


def wald_of(fit: Fit, test: TermTest) -> Wald:
    """Return the statistic of `vanishing`."""
    return wald_statistic(fit, test.functions, np.zeros(len(test.functions)), test.departure)


def warn_of_references(fit: Fit, terms: list[Term]) -> None:
    """Warn if the test of any of these terms, after all others, depends on a reference level."""
    design = fit.sample.design
    if design is None:
        return
    # Everyone knows that the intercept is the mean at the reference levels.
    found = {term.name: design.references(str(term.name)) for term in terms if term.factors}
    if factors := list(dict.fromkeys(code for codes in found.values() for code in codes)):
        warn(
            f"The tests of {listing(name for name in found if found[name])} hold only at the "
            f"reference level of {listing(factors)}, and would change with it. To average over "
            "the levels, give each such factor contrasts that sum to zero, as in C(name, Sum); "
            "or use anova_lm with typ=2.",
            InvalidTestWarning,
        )


def wald_test_terms(
    fit: Fit,
    skip_single: bool,
    extra_constraints: Iterable[tuple[str, Hypothesis]] | None,
    combine_terms: Iterable[str] | None,
    scalar: bool | None,
) -> WaldTestResults:
    """Tabulate a test of each term, each combination of terms and each further hypothesis."""
    terms = term_list(fit)
    shown = [term for term in terms if not (skip_single and len(term.columns) == 1)]
    chosen = [(term.name, term.columns) for term in shown]
    for text in [combine_terms] if isinstance(combine_terms, str) else combine_terms or ():
        columns = [j for term in terms if text in str(term.name) for j in term.columns]
        if not columns:
            raise UnknownLabelError(
                f"combine_terms has {text!r}, which is in no term's name. The terms are "
                f"{listing(term.name for term in terms)}."
            )
        chosen.append((text, columns))
    warn_of_references(fit, shown)
    parts = [(name, vanishing(fit, columns)) for name, columns in chosen]
    extra = list(extra_constraints or ())
    tests = [reported(fit, wald_of(fit, part), None, scalar) for _, part in parts]
    tests += [reported(fit, wald_test(fit, hypothesis), None, scalar) for _, hypothesis in extra]
    constraints = [(name, part.functions) for name, part in parts] + extra
    table = pd.DataFrame(
        [[t.statistic, t.pvalue, int(t.df_num if fit.use_t else t.df_denom)] for t in tests],
        index=[name for name, _ in constraints],
        columns=["statistic", "pvalue", "df_constraint"],
    )
    if fit.use_t:
        table["df_denom"] = [test.df_denom for test in tests]
    result = TermTests(None, "F" if fit.use_t else "chi2", None, table=table)
    result.temp = constraints
    return result


def t_test_pairwise(
    fit: Fit, term_name: str, method: str | Iterable[str], alpha: float, factor_labels: Values
) -> MultiCompResult:
    """Test the difference of each pair of a factor's levels."""
    require_level(alpha)
    design = fit.sample.design
    if design is None:
        raise ValueError("t_test_pairwise needs a formula. Pass the contrasts to t_test.")
    factors = [name for name in design.terms if name in design.levels]
    if term_name not in factors:
        raise UnknownLabelError(
            f"{term_name!r} is not a categorical main effect.{suggestion(term_name, factors)} "
            f"The model has {listing(factors) or 'none'}."
        )
    levels, coding = design.coding(term_name)
    if factor_labels is not None and len(factor_labels) != len(levels):
        raise ValueError(f"factor_labels has the wrong length: give {len(levels)} labels.")
    levels = levels if factor_labels is None else list(factor_labels)
    first, second = np.triu_indices(len(levels), 1)
    contrasts = np.zeros((len(first), len(fit.params)))
    contrasts[:, design.terms[term_name]] = coding[second] - coding[first]
    if not fit.solution.structure.is_estimable(contrasts).any():
        raise NotEstimableError(
            f"No difference between levels of {term_name} can be estimated: its columns are "
            "collinear with others. Drop the terms that it is confounded with."
        )
    labels = [f"{levels[j]}-{levels[i]}" for i, j in zip(first, second, strict=True)]
    test = t_test(fit, contrasts, np.zeros(len(contrasts)))
    frame, pvalues = test.summary_frame(xname=labels), np.atleast_1d(test.pvalue)
    tested = ~np.isnan(pvalues)
    for name in [method] if isinstance(method, str) else method:
        reject, adjusted = np.zeros(len(labels), bool), pvalues.copy()
        if tested.any():
            with np.errstate(divide="ignore"):
                reject[tested], adjusted[tested] = multipletests(pvalues[tested], alpha, name)[:2]
        frame[f"pvalue-{name}"], frame[f"reject-{name}"] = adjusted, reject
    return MultiCompResult(
        result_frame=frame,
        contrasts=contrasts,
        term=design.engine_term(term_name),
        contrast_labels=labels,
        term_encoding_matrix=coding,
    )


# statsmodels' anova_lm takes a term's number of columns for its degrees of freedom.


def require_full_df(fit: Fit, columns: Iterable[int] = ()) -> list[int]:
    """Return all columns but the intercept's. Refuse if they, or `columns`, lack a df each."""
    others = [j for term in term_list(fit) if term.factors for j in term.columns]
    for tested in [others] if set(columns) <= set(others) else [others, list(columns)]:
        df = vanishing(fit, tested).departure.df
        if df < len(tested):
            raise NotEstimableError(
                "statsmodels' anova_lm would count a degree of freedom for each column, but "
                f"collinearity or exact relations leave {df} for the {len(tested)} columns "
                f"{listing(fit.sample.names[j] for j in tested)}. Use sm_singular.anova_lm."
            )
    return others


def effects(fit: Fit) -> Floats:
    """Return the signed roots of the columns' sequential sums of squares."""
    p, columns = len(fit.params), require_full_df(fit)
    backwards = (list(range(p)) if fit.n_free == p else columns)[::-1]
    roots = np.zeros(p)
    roots[backwards] = standardize(fit.solution, np.eye(p)[backwards], fit.params[backwards])[1]
    return roots
