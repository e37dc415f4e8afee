"""Tests and intervals for linear functions of the coefficients, by Rao's Theorem 4.2."""

from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from statsmodels.stats.contrast import ContrastResults
from statsmodels.tools.sm_exceptions import ValueWarning

from ..compat.base_results import ratio
from ..core.arrays import Floats
from ..core.hypotheses import HypothesisFit, agrees, departure, standardize
from ..core.tolerances import zero_variance
from ..errors import NotEstimableError, warn
from ..inputs.numbers import as_floats
from ..messages import listing
from .uncertainty import CovarianceMethods, function_labels, product_with_nan


class Wald(NamedTuple):
    """A chi-squared statistic and its df; `singular` if a covariance could not be inverted."""

    statistic: float
    df: int
    singular: bool = False


def f_test_of(statistic: float, df: float, df_denom: float) -> tuple[float, float]:
    """Return F and its p-value for a chi-squared statistic; an infinite one needs no df."""
    if statistic == np.inf:
        return np.inf, 0.0
    fvalue = statistic / df if df else np.nan
    return fvalue, float(stats.f.sf(fvalue, df, df_denom))


def chi2_pvalue(statistic: float, df: float) -> float:
    """Return the p-value of a chi-squared statistic; an infinite one needs no df."""
    return 0.0 if statistic == np.inf else float(stats.chi2.sf(statistic, df))


def inverse_form(vector: Floats, matrix: Floats, floor: float) -> Wald:
    """Return ``vector' inv(matrix) vector``, or NaN if an eigenvalue is not above `floor`."""
    if np.isnan(matrix).any():
        return Wald(np.nan, len(vector))
    values, axes = np.linalg.eigh(matrix)
    if values.min(initial=np.inf) <= floor:
        return Wald(np.nan, len(vector), True)
    return Wald(float(np.sum((vector @ axes) ** 2 / values)), len(vector))


def warn_if_singular(test: Wald) -> Wald:
    """Explain a statistic that is NaN for want of a covariance."""
    if test.singular:
        warn(
            f"The covariance of the {test.df} tested functions is not positive definite, so their "
            "test is NaN. A robust covariance is so with too few clusters, or with rows of "
            "leverage one; test fewer restrictions.",
            ValueWarning,
        )
    return test


def require_level(alpha: Any) -> None:
    """Refuse an `alpha` that is no probability."""
    if not (isinstance(alpha, Real) and 0 <= float(alpha) <= 1):
        raise ValueError(f"alpha is {alpha!r}. Give a number from 0 to 1, such as 0.05 for 95%.")


def interval(centre: Floats, errors: Floats, quantile: float) -> Floats:
    """Return ``centre -+ quantile * errors``; an error of zero needs no quantile."""
    with np.errstate(invalid="ignore"):
        half = np.where(errors == 0, 0.0, quantile * errors)
    return np.column_stack([centre - half, centre + half])


class WaldMethods(CovarianceMethods):
    """Tests and intervals for linear functions of the coefficients."""

    def _estimable_functions(self, hypothesis: Any) -> tuple[Floats, Floats]:
        functions, values = self._functions(hypothesis)
        wrong = functions[~self._solution.structure.is_estimable(functions)]
        if len(wrong):
            written = listing([self._written(row) for row in wrong[:8]], len(wrong))
            raise NotEstimableError(
                f"{written} cannot be estimated: the columns of X are collinear, and the data fit "
                "any value equally well. Use functions that pass is_estimable, such as contrasts; "
                "wald_test_terms tests what can be tested of each term."
            )
        return functions, values

    def _written(self, function: Floats) -> str:
        names, text = self.model.exog_names, ""
        for j in np.flatnonzero(function):
            size = "" if abs(function[j]) == 1 else f"{abs(function[j]):.4g}*"
            text += f" {'-' if function[j] < 0 else '+'} {size}{names[j]}"
        return text.removeprefix(" + ").strip()

    # One function at a time.

    def _t_ratios(self, functions: Floats, values: Floats, errors: Floats) -> Floats:
        solution = self._solution
        gap, known = functions @ solution.params - values, solution.structure.is_known(functions)
        plain = ratio(gap**2, np.sum((functions @ solution.root) ** 2, axis=1))
        void = np.where(known, agrees(solution, functions, values), self._is_void(plain))
        return np.where(void, np.nan, ratio(gap, errors))

    def _two_sided(self, ratios: Floats, use_t: bool) -> Floats:
        size = np.abs(ratios)
        tail = stats.t.sf(size, self._df_inference) if use_t else stats.norm.sf(size)
        return np.where(size == np.inf, 0.0, 2 * tail)

    @cached_property
    def tvalues(self) -> Floats:
        """`params` over `bse`. An exact coefficient has infinity, or NaN if it is zero."""
        p = len(self.params)
        return self._t_ratios(np.eye(p), np.zeros(p), self.bse)

    @cached_property
    def pvalues(self) -> Floats:
        """The two-sided p-values of `tvalues`."""
        return self._two_sided(self.tvalues, self.use_t)

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> Any:
        """Return a confidence interval for each coefficient.

        Parameters
        ----------
        alpha : float
            One less the coverage.
        cols : list, optional
            The positions or names of the coefficients wanted.

        Returns
        -------
        ndarray or DataFrame
            Lower and upper ends: NaN if a coefficient is not estimable, and equal if it is exact.
        """
        require_level(alpha)
        tail = alpha / 2
        quantile = stats.t.isf(tail, self._df_inference) if self.use_t else stats.norm.isf(tail)
        ends = interval(self._solution.params, self.bse, quantile)
        return ends if cols is None else ends[self._positions(cols)]

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test each row of ``R beta = q`` on its own.

        Parameters
        ----------
        r_matrix : array_like, str or tuple
            R, a string such as ``"a = b, c = 1"``, or ``(R, q)``.
        cov_p : array_like, optional
            Replaces the covariance of `params`. Exact relations stay exact.
        use_t : bool, optional
            Whether to use the t distribution, and not the normal.

        Returns
        -------
        ContrastResults
            A function that is known exactly has an infinite statistic and p = 0 if it differs
            from q, and NaN if it does not.

        Raises
        ------
        NotEstimableError
        """
        return self._t_test(*self._estimable_functions(r_matrix), cov_p, use_t)

    def _t_test(
        self, functions: Floats, values: Floats, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        use_t, structure = self.use_t if use_t is None else use_t, self._solution.structure
        if cov_p is None:
            variances = self._variances(functions)
        else:
            given = product_with_nan(functions, self._given_cov(cov_p), functions).diagonal()
            variances = np.where(given < 0, np.nan, given)
            variances[structure.is_known(functions)] = 0.0
        effect = np.where(structure.is_estimable(functions), functions @ self.params, np.nan)
        errors = np.sqrt(variances)
        ratios = self._t_ratios(functions, values, errors)
        if len(functions) == 1:  # statsmodels' shapes
            ratios, errors = ratios[None], errors[None]
        kind = {"t": ratios} if use_t else {"statistic": ratios, "distribution": "norm"}
        test = ContrastResults(effect=effect, sd=errors, df_denom=self._df_inference, **kind)
        test.pvalue = np.squeeze(self._two_sided(ratios, use_t))
        return test

    # Several functions at once.

    def _wald(
        self, functions: Floats, values: Floats, found: HypothesisFit, cov_p: Any = None
    ) -> Wald:
        """Return the statistic of estimable functions whose departure is `found`."""
        if found.ssq == np.inf:
            return Wald(np.inf, found.df)
        cov = None if cov_p is None else self._given_cov(cov_p)
        if cov is not None and np.array_equal(cov, self._full_cov(), equal_nan=True):
            cov = None  # its root is more accurate
        if found.df == 0 or (cov is None and self._is_void(found.ssq)):
            return Wald(np.nan, found.df)
        functions = functions[found.rows]
        gap = functions @ self._solution.params - values[found.rows]
        if cov is not None:
            cov = product_with_nan(functions, cov, functions)
            if (cov.diagonal() <= 0).any():
                return Wald(np.nan, found.df, True)
            errors = np.sqrt(cov.diagonal())
            return inverse_form(
                gap / errors, cov / errors / errors[:, None], zero_variance(len(gap))
            )
        sandwich = self._sandwich
        if sandwich is None or self._is_void(self.ssr):
            return Wald(float(ratio(found.ssq, self.scale)), found.df)
        axes, standard = standardize(self._solution, functions, gap)
        if sandwich.undefined(axes.T).any():
            return Wald(np.nan, found.df, True)
        floor = self._robust_floor(sandwich.middle)
        return inverse_form(standard, axes.T @ sandwich.middle @ axes, floor)

    def _reported(self, test: Wald, use_f: bool | None, scalar: bool | None) -> ContrastResults:
        statistic, df = test.statistic, float(test.df)
        use_f = self.use_t if use_f is None else use_f
        pvalue = chi2_pvalue(statistic, df)
        if use_f:
            statistic, pvalue = f_test_of(statistic, df, self._df_inference)
        shaped = statistic if scalar or scalar is None else np.full((1, 1), statistic)
        if use_f:
            result = ContrastResults(F=shaped, df_num=df, df_denom=self._df_inference)
        else:
            result = ContrastResults(statistic=shaped, distribution="chi2", df_denom=df)
        result.pvalue = np.float64(pvalue)
        return result

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool | None = True,
    ) -> Any:
        """Test ``R beta = q`` as a whole.

        Parameters
        ----------
        r_matrix : array_like, str or tuple
            As for `t_test`. Rows may be redundant.
        cov_p : array_like, optional
            Replaces the covariance of `params`. Exact relations stay exact.
        invcov : array_like, optional
            Replaces the inverse of the covariance of ``R params``.
        use_f : bool, optional
            Whether to use the F distribution, and not chi-squared; by default `use_t`.
        df_constraints : int, optional
            Replaces the degrees of freedom, which are the rank of ``R C4 R'``.
        scalar : bool
            False gives the statistic as a 1 by 1 array.

        Returns
        -------
        ContrastResults
            The statistic is infinite, with p = 0, if the hypothesis contradicts an exact
            relation or itself. It is NaN if exact relations leave nothing to test.

        Raises
        ------
        NotEstimableError
        """
        functions, values = self._estimable_functions(r_matrix)
        found = departure(self._solution, functions, values)
        if invcov is None or found.ssq == np.inf:
            test = warn_if_singular(self._wald(functions, values, found, cov_p))
        else:
            gap, inverse = functions @ self.params - values, as_floats(invcov, "invcov")
            if inverse.size != len(gap) ** 2:
                raise ValueError(f"invcov has shape {inverse.shape}. Give it order {len(gap)}.")
            test = Wald(float(gap @ inverse.reshape(len(gap), -1) @ gap), found.df)
        if df_constraints is not None:
            test = test._replace(df=df_constraints)
        return self._reported(test, use_f, scalar)

    @cached_property
    def _overall_test(self) -> tuple[float, float]:
        if self.k_constant and self._sample.constant is None:
            # hasconst=True without a constant in X: no hypothesis on params expresses the test.
            plain = self._sandwich is None and self._solution.structure.exact.rank == 0
            statistic = float(ratio(self.ess, self.scale)) if plain else np.nan
        else:
            zeros = np.zeros(len(self._slopes))
            statistic = self._wald(self._slopes, zeros, self._overall).statistic
        return f_test_of(statistic, self.df_model, self._df_inference)

    @property
    def fvalue(self) -> float:
        """The F statistic of the hypothesis that the mean is constant, or else zero.

        It is infinite if exact relations rule that out, and NaN if they leave nothing to test.
        """
        return np.float64(self._overall_test[0])

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        return np.float64(self._overall_test[1])

    def restricted_ssr(self, hypothesis: Any) -> tuple[float, float]:
        """Return Rao's residual sum of squares under a hypothesis.

        Parameters
        ----------
        hypothesis : array_like, str or tuple
            As for `t_test`.

        Returns
        -------
        ssr : float
            Infinite if the hypothesis contradicts an exact relation.
        df : float
            `df_resid` plus the degrees of freedom of the hypothesis.

        Raises
        ------
        NotEstimableError
        """
        found = departure(self._solution, *self._estimable_functions(hypothesis))
        return float(self.ssr + found.ssq), self.df_resid + found.df

    def conf_int_simultaneous(self, L: Any, alpha: float = 0.05) -> Any:
        """Return Scheffé's intervals, which cover all combinations of the rows of L at once.

        Parameters
        ----------
        L : array_like or str
            A function in each row, or a string such as ``"a - b, a - c"``.
        alpha : float
            One less the joint coverage.

        Returns
        -------
        ndarray or DataFrame
            Lower and upper ends, a row for each function.

        Raises
        ------
        NotEstimableError
        """
        require_level(alpha)
        functions = self._estimable_functions(L)[0]
        estimates = functions @ self._solution.params
        df = departure(self._solution, functions, estimates).df
        if self.use_t:
            bound = df * stats.f.isf(alpha, df, self._df_inference)
        else:
            bound = stats.chi2.isf(alpha, df)
        ends = interval(estimates, np.sqrt(self._variances(functions)), np.sqrt(bound))
        return self._labelled(ends, function_labels(L, len(functions)))
