"""Tests of a model's terms, and the two hooks of statsmodels' ``anova_lm``."""

import sys
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests

from ..core.arrays import Floats
from ..core.hypotheses import HypothesisFit, departure, estimable_part, standardize
from ..errors import NotEstimableError, UnknownLabelError
from ..messages import listing, suggestion
from .wald import Wald, WaldMethods, require_level, warn_if_singular


class Term(NamedTuple):
    """A term of a formula, or one column of a design; the intercept has no factors."""

    name: Any
    columns: list[int]
    factors: frozenset[Any]


class TermTest(NamedTuple):
    """The testable part of the hypothesis that some coefficients vanish."""

    functions: Floats
    departure: HypothesisFit


class TermMethods(WaldMethods):
    """Tests of a model's terms."""

    def _term_list(self) -> list[Term]:
        design = self._sample.design
        if design is not None:
            factors = design.factors
            return [Term(name, own, factors[name]) for name, own in design.terms.items()]
        constant = self.model.data.const_idx
        return [
            Term(name, [j], frozenset([j]) - {constant})
            for j, name in enumerate(self._sample.names)
        ]

    def _vanishing(self, columns: list[int]) -> TermTest:
        functions: Floats = np.eye(len(self.params))[columns]
        if not self._solution.structure.estimable[columns].all():
            functions = estimable_part(self._solution.structure, functions)
        return TermTest(functions, departure(self._solution, functions, np.zeros(len(functions))))

    def _wald_of(self, test: TermTest) -> Wald:
        zeros = np.zeros(len(test.functions))
        return warn_if_singular(self._wald(test.functions, zeros, test.departure))

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool | None = True,
    ) -> WaldTestResults:
        """Test, for each term, as much as can be tested of its coefficients' being zero.

        Parameters
        ----------
        skip_single : bool
            Whether to leave out the terms of one column.
        extra_constraints : list of tuple, optional
            Pairs of a name and a hypothesis for `wald_test`.
        combine_terms : list of str, optional
            Each tests together the terms whose names contain it.
        scalar : bool
            As for `wald_test`.

        Returns
        -------
        WaldTestResults
            The degrees of freedom are the rank of the testable part. A term with none has NaN.
        """
        terms = self._term_list()
        chosen = [(t.name, t.columns) for t in terms if not (skip_single and len(t.columns) == 1)]
        for text in [combine_terms] if isinstance(combine_terms, str) else combine_terms or ():
            columns = [j for term in terms if text in str(term.name) for j in term.columns]
            if not columns:
                raise UnknownLabelError(
                    f"combine_terms has {text!r}, which is in no term's name. The terms are "
                    f"{listing(term.name for term in terms)}."
                )
            chosen.append((text, columns))
        parts = [(name, self._vanishing(columns)) for name, columns in chosen]
        extra = list(extra_constraints or ())
        tests = [self._reported(self._wald_of(part), None, scalar) for _, part in parts]
        tests += [self.wald_test(hypothesis, scalar=scalar) for _, hypothesis in extra]
        constraints = [(name, part.functions) for name, part in parts] + extra
        table = pd.DataFrame(
            [[t.statistic, t.pvalue, int(t.df_num if self.use_t else t.df_denom)] for t in tests],
            index=[name for name, _ in constraints],
            columns=["statistic", "pvalue", "df_constraint"],
        )
        if self.use_t:
            table["df_denom"] = self._df_inference
        result = WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)
        result.temp = constraints
        return result

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> MultiCompResult:
        """Compare each pair of a factor's levels, with p-values adjusted for their number.

        Parameters
        ----------
        term_name : str
            A categorical main effect of the formula.
        method : str or list of str
            Of statsmodels' ``multipletests``.
        alpha : float
            The level of the whole family of tests.
        factor_labels : list, optional
            Other names for the levels.

        Returns
        -------
        MultiCompResult
            A difference that is not estimable, or is known to be zero, has a p-value of NaN
            and does not count in the adjustment.

        Raises
        ------
        NotEstimableError
            If no difference is estimable.
        """
        require_level(alpha)
        term, levels, coding = self._coding(term_name)
        if factor_labels is not None and len(factor_labels) != len(levels):
            raise ValueError(f"factor_labels has the wrong length: give {len(levels)} labels.")
        levels = levels if factor_labels is None else list(factor_labels)
        first, second = np.triu_indices(len(levels), 1)
        contrasts = np.zeros((len(first), len(self.params)))
        contrasts[:, term.columns] = coding[second] - coding[first]
        if not self._solution.structure.is_estimable(contrasts).any():
            raise NotEstimableError(
                f"No difference between levels of {term_name} can be estimated: its columns are "
                "collinear with others. Drop the terms that it is confounded with."
            )
        labels = [f"{levels[j]}-{levels[i]}" for i, j in zip(first, second, strict=True)]
        test = self._t_test(contrasts, np.zeros(len(contrasts)))
        frame, pvalues = test.summary_frame(xname=labels), np.atleast_1d(test.pvalue)
        tested = ~np.isnan(pvalues)
        for name in [method] if isinstance(method, str) else method:
            reject, adjusted = np.zeros(len(labels), bool), pvalues.copy()
            if tested.any():
                with np.errstate(divide="ignore"):
                    reject[tested], adjusted[tested] = multipletests(pvalues[tested], alpha, name)[
                        :2
                    ]
            frame[f"pvalue-{name}"], frame[f"reject-{name}"] = adjusted, reject
        return MultiCompResult(
            result_frame=frame,
            contrasts=contrasts,
            term=self.model.data.model_spec.terms[self._term_list().index(term)],
            contrast_labels=labels,
            term_encoding_matrix=coding,
        )

    def _coding(self, name: str) -> tuple[Term, list[Any], Floats]:
        """Return a categorical main effect, its levels, and each level's row of the design."""
        design = self._sample.design
        if design is None:
            raise ValueError("t_test_pairwise needs a formula. Pass the contrasts to t_test.")
        terms = {term.name: term for term in self._term_list()}
        factors = [known for known in terms if known in design.categorical]
        if name not in factors:
            raise UnknownLabelError(
                f"{name!r} is not a categorical main effect.{suggestion(name, factors)} The model "
                f"has {listing(factors) or 'none'}."
            )
        return terms[name], *design.coding(name)

    # statsmodels' anova_lm takes a term's number of columns for its degrees of freedom.

    def _require_full_df(self, columns: list[int]) -> None:
        found = self._vanishing(columns).departure
        if found.df < len(columns):
            raise NotEstimableError(
                "statsmodels' anova_lm would count a degree of freedom for each column, but "
                f"collinearity or exact relations leave {found.df} for the {len(columns)} columns "
                f"{listing(self._sample.names[j] for j in columns)}. Use sm_singular.anova_lm."
            )

    @cached_property
    def _term_columns(self) -> list[int]:
        """All columns but the intercept's, each of which must have a degree of freedom."""
        columns = [j for term in self._term_list() if term.factors for j in term.columns]
        self._require_full_df(columns)
        return columns

    @cached_property
    def effects(self) -> Floats:
        """The signed roots of the columns' sequential sums of squares.

        An intercept that has no degree of freedom has zero. Any other such column is refused.
        """
        p, columns = len(self.params), self._term_columns
        if self._solution.structure.n_free == p:
            columns = list(range(p))
        backwards, effects = columns[::-1], np.zeros(p)
        functions, estimates = np.eye(p)[backwards], self._solution.params[backwards]
        effects[backwards] = standardize(self._solution, functions, estimates)[1]
        return effects

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> Any:
        """Test ``R beta = q`` as a whole, by Rao's F.

        Parameters
        ----------
        r_matrix, cov_p, invcov
            As for `wald_test`.

        Returns
        -------
        ContrastResults
            Its `df_num` is the rank of ``R C4 R'``. F is infinite, with p = 0, if the hypothesis
            contradicts an exact relation, and NaN if nothing is left to test.

        Raises
        ------
        NotEstimableError
        """
        # anova_lm of types 2 and 3 discards our df_num, and this call is its only hook.
        if sys._getframe(1).f_globals.get("__name__") == "statsmodels.stats.anova":
            used = np.flatnonzero(np.any(r_matrix, axis=0)).tolist()
            if not set(used) <= set(self._term_columns):
                self._require_full_df(used)
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)
