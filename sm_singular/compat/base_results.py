"""The members of statsmodels' regression results that all models of this package share."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property, wraps
from typing import ClassVar, TypeVar

import numpy as np
from statsmodels.regression.linear_model import RegressionResults, RegressionResultsWrapper
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults
from statsmodels.tools.validation import bool_like

from ..aliases import Hypothesis, Labelled, Selection, Values
from ..core.hypotheses import departure
from ..core.solution import Solution
from ..display import Displayed, Overview
from ..errors import warn
from ..inference import measures, uncertainty
from ..inference.fit import Fit
from ..inference.hypotheses import terms, wald
from ..inference.options import FitOptions
from ..inference.robust.cov_types import NONROBUST
from ..inference.robust.row_keywords import ROW_KEYWORDS
from ..linalg.arrays import Flags, Floats, State
from ..linalg.triangles import ratio
from ..sample.sample import Sample
from ..updates.record import UpdateRecord
from .base_model import BaseModel
from .files import Saved
from .hooks import called_by_anova_lm
from .inspection import Inspectable
from .publishing import overview, register_with_stargazer
from .summary import HELD_LIKELIHOOD, Details, first_summary, residual_statistics, second_summary
from .summary_tables import Summary, Summary2

R = TypeVar("R", bound="BaseResults")


def _from_fit(name: str) -> cached_property:
    def read(self: "BaseResults") -> float:
        return getattr(self._fit, name)

    read.__doc__ = getattr(Fit, name).__doc__
    return cached_property(read)


class BaseResults(Saved, Displayed, Inspectable, RegressionResults):
    """A `Fit` with the members of statsmodels' results.

    statsmodels' constructor is never run: it would whiten all the rows.
    """

    # RegressionResults computes these; here they are plain attributes.
    nobs: float = np.nan
    ssr: float = np.nan
    scale: float = np.nan

    #: The attributes that pass to other results of the same fit, whatever their `cov_type`.
    _carried: ClassVar[tuple[str, ...]] = ("_residual_statistics",)

    def __init__(self, model: BaseModel, fit: Fit, last_update: UpdateRecord | None = None) -> None:
        self.model = model
        self._stored_fit = fit
        self.last_update = last_update
        self._cache: dict[str, object] = {}
        self.params = fit.params.copy()
        self.nobs, self.df_resid, self.ssr = fit.nobs, fit.df_resid, fit.ssr
        self.rank_exog, self.rank_V, self.rank_joint = fit.rank_exog, fit.rank_V, fit.rank_joint
        self.method = fit.options.method
        self.scale, self.use_t = fit.scale, fit.use_t
        self.cov_type, keywords = fit.options.covariance
        self.cov_kwds = dict(keywords)
        if self.cov_type != NONROBUST:
            self._describe_covariance(fit)

    @cached_property
    def normalized_cov_params(self) -> Floats:
        """The covariance of `params` without the scale: Rao's C4."""
        return self._solution.cov.copy()

    def _describe_covariance(self, fit: Fit) -> None:
        """Set the attributes that statsmodels gives to results with another `cov_type`."""
        self.cov_params_default = uncertainty.full_cov(fit)
        keywords = self.cov_kwds
        adjust = keywords.pop("df_correction", False) is not False
        keywords.update(use_t=self.use_t, adjust_df=adjust)
        # The options share these arrays with later updates.
        keywords |= {k: keywords[k].copy() for k in ROW_KEYWORDS if keywords.get(k) is not None}
        counts = () if fit.sandwich is None else tuple(fit.sandwich.counts)
        if counts:
            self.n_groups = counts[0] if len(counts) == 1 else counts
            if adjust:
                self.df_resid_inference = min(counts) - 1

    @classmethod
    def _of(cls: type[R], model: BaseModel, options: FitOptions) -> R:
        """Fit a model."""
        return cls(model, Fit.of(model._sample, options))

    def _wrapped(self) -> "BaseWrapper":
        """Return the results as users get them."""
        raise NotImplementedError

    def _twin(self: R, model: BaseModel, fit: Fit, *more: str) -> R:
        """Return other results of the same fit, with copies of `_carried` and `more` attributes."""
        twin = type(self)(model, fit, self.last_update)
        for name in vars(self).keys() & {*self._carried, *more}:
            setattr(twin, name, copy.deepcopy(vars(self)[name]))
        return twin

    def __deepcopy__(self: R, memo: object = None) -> R:
        return self._twin(copy.copy(self.model), self._fit, "_llf")

    __copy__ = __deepcopy__

    @property
    def _fit(self) -> Fit:
        """The fit, with whatever the user has assigned to its names, scale or distribution."""
        fit = self._stored_fit
        names, scale, use_t = self.model.exog_names, self.scale, self.use_t
        df = getattr(self, "df_resid_inference", self.df_resid)
        # Tuples compare by identity first, so a scale of NaN equals itself here.
        if (fit.names, fit.scale, fit.use_t, fit.df_inference) != (names, scale, use_t, df):
            self._stored_fit = replace(
                fit, names=list(names), scale=scale, use_t=use_t, df_inference=df
            )
        return self._stored_fit

    @property
    def _sample(self) -> Sample:
        return self._stored_fit.sample

    @property
    def _solution(self) -> Solution:
        return self._stored_fit.solution

    def initialize(self, model: object, params: Values, **kwargs: object) -> None:
        """Refuse: the estimates cannot be set apart from the fit that gave them."""
        raise NotImplementedError(
            "These results cannot take other params or another model, since every statistic "
            "comes from their own fit. Use fit_constrained to impose values."
        )

    def remove_data(self) -> None:
        """Forget the rows, keeping all that does not need them.

        Other results of the same model keep theirs.
        """
        self._compute_now("_residual_statistics")
        if self._stored_fit.is_reml:
            # It needs the rows of any absorbed effects.
            self._compute_now("_llf")
        self._stored_fit = self._stored_fit.without_rows()
        self.model = type(self.model)._of(self._sample)
        self.cov_kwds = {k: None if k in ROW_KEYWORDS else v for k, v in self.cov_kwds.items()}
        for name in ("fittedvalues", "resid", "wresid", "resid_pearson", "het_scale", "ipm", "uls"):
            self.__dict__.pop(name, None)
        self._cache = {}
        if self.last_update is not None:
            self.last_update = self.last_update.without_rows()

    def _compute_now(self, name: str) -> None:
        """Fill a cached member while there are rows to compute it from."""
        getattr(self, name)

    # Estimability and exact relations.

    @cached_property
    def estimable(self) -> Flags:
        """Whether X determines each coefficient."""
        return self._solution.structure.estimable.copy()

    def is_estimable(self, L: Hypothesis) -> Flags:
        """Say whether linear functions of the coefficients are estimable.

        Parameters
        ----------
        L : array_like or str
            A function in each row, or a string such as ``"a - b"``.

        Returns
        -------
        ndarray of bool
            One flag for each function.
        """
        return self._solution.structure.is_estimable(self._fit.functions(L)[0])

    @property
    def natural_restrictions(self) -> tuple[Labelled, Labelled]:
        """``(R, c)``: independent exact relations ``R beta = c``, with any constraints."""
        matrix, values = self._solution.structure.restrictions()
        return self._fit.with_labels(matrix, None, "params"), self._fit.with_labels(values, None)

    # Whatever has a row for each observation. As in statsmodels, it is None once removed.

    @cached_property
    def fittedvalues(self) -> Labelled:
        """The estimated means; NaN for a row of weight zero that is not estimable."""
        return None if self.model.data._removed else measures.fitted_values(self._fit)

    @cached_property
    def resid(self) -> Labelled:
        """The response less `fittedvalues`."""
        return None if self.model.data._removed else self._sample.table.endog() - self.fittedvalues

    @cached_property
    def wresid(self) -> Labelled:
        """The whitened residuals, whose squares sum to `ssr`; all but `rank_V` are zero."""
        return None if self.model.data._removed else measures.whitened_residuals(self._fit)

    @cached_property
    def resid_pearson(self) -> Labelled:
        """`wresid` over the root of `scale`; zero for a perfect fit."""
        if self.wresid is None:
            return None
        fit = self._fit
        values = ratio(self.wresid, np.sqrt(self.scale))
        return fit.with_labels(np.zeros_like(values) if fit.is_void(self.ssr) else values, "rows")

    # Measures of fit.

    uncentered_tss = _from_fit("uncentered_tss")
    centered_tss = _from_fit("centered_tss")
    mse_resid = _from_fit("mse_resid")
    mse_total = _from_fit("mse_total")
    df_model = _from_fit("df_model")
    _llf = _from_fit("llf")

    @property
    def llf(self) -> float:
        """The normal log-likelihood on V's column space, with its pseudo-determinant.

        It is the restricted one under ``reml=True``, and by default where V is estimated.
        """
        if self._stored_fit.holds_reml_estimate:
            kind = "the restricted" if self._stored_fit.is_reml else "the full"
            warn(
                f"{HELD_LIKELIHOOD} are those of {kind} likelihood with V taken as known, and do "
                "not compare with those of the REML fit before the update. refit() estimates V "
                "again; to compare different regressors, fit with reml=False."
            )
        return self._llf

    @property
    def aic(self) -> float:
        """Akaike's information criterion; see `info_criteria`."""
        return self.info_criteria("aic")

    @property
    def bic(self) -> float:
        """Schwarz's information criterion; see `info_criteria`."""
        return self.info_criteria("bic")

    @property
    def k_constant(self) -> int:
        """1 if the model has a constant, and 0 otherwise."""
        return self._sample.k_constant

    @cached_property
    def rsquared(self) -> float:
        """``1 - ssr / tss``. Exact relations bind the fit and not `tss`, so it can be negative."""
        return 1 - ratio(self.ssr, self._fit.tss)

    @cached_property
    def rsquared_within(self) -> float:
        """The share of what the absorbed effects leave that X explains; without any, `rsquared`."""
        if self._sample.absorbed is None:
            return self.rsquared
        total = measures.within_tss(self._fit)
        return 1 - ratio(self.ssr, total) if total > self._fit.rounding else np.nan

    @cached_property
    def rsquared_adj(self) -> float:
        """`rsquared` with both sums of squares over their degrees of freedom."""
        return 1 - ratio(self.mse_resid, self.mse_total)

    @cached_property
    def mse_model(self) -> float:
        """`ess` over `df_model`."""
        return self.ess / self.df_model if self.df_model else np.nan

    def info_criteria(self, crit: str, dk_params: int = 0) -> float:
        """Return an information criterion, counting the coefficients that are free.

        Parameters
        ----------
        crit : {"aic", "bic", "aicc", "hqic"}
        dk_params : int
            Parameters to count besides, such as 1 for the scale.

        Returns
        -------
        float
            The sample size in it is `rank_V`. Where V is estimated, or `llf` is restricted, the
            criteria are those of nlme and lme4, and count V's parameters and the scale.
        """
        return measures.info_criterion(self._fit, crit, dk_params, self.llf)

    @cached_property
    def eigenvals(self) -> Floats:
        """The eigenvalues of the information, descending, less the infinite (exact) ones."""
        return measures.eigenvalues(self._fit)

    @cached_property
    def condition_number(self) -> float:
        """The root of the ratio of the extreme `eigenvals`."""
        values = self.eigenvals
        return np.sqrt(ratio(values[0], values[-1])) if len(values) else np.nan

    # The covariance of the estimates.

    @cached_property
    def bse(self) -> Floats:
        """Standard errors: NaN if a coefficient is not estimable, and 0 if it is exact.

        Like `cov_params`, they have Kenward and Roger's adjustment if `fit` was asked for it.
        """
        return uncertainty.standard_errors(self._fit)

    def cov_params(
        self,
        r_matrix: Hypothesis = None,
        column: Selection = None,
        scale: float | None = None,
        cov_p: Values = None,
        other: Hypothesis = None,
    ) -> Labelled:
        """Return the covariance of `params`, or of linear functions of them.

        Where X is collinear, `params` is the solution of least norm, and only the entries
        of estimable functions hold for the coefficients themselves.

        Parameters
        ----------
        r_matrix : array_like or str, optional
            Functions of the coefficients, as for `t_test`.
        column : int, str or list, optional
            The positions or names of the coefficients to keep.
        scale : float, optional
            Replaces `scale`, under ``cov_type="nonrobust"``.
        cov_p : array_like, optional
            Replaces the covariance of `params`.
        other : array_like or str, optional
            With `r_matrix`: the functions on the right of the product.

        Returns
        -------
        ndarray, DataFrame or float
        """
        return uncertainty.cov_params(self._fit, r_matrix, column, scale, cov_p, other)

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **kwargs: object
    ) -> "BaseWrapper":
        """Return the same fit with another type of covariance.

        Parameters
        ----------
        cov_type : str
            "nonrobust" or "fixed scale", for any V. "HC0" to "HC3", "HAC", "hac-panel" or
            "hac-groupsum", for a diagonal V. "cluster", "CR2", "cluster-jk" or "cluster-crv3",
            for clusters that hold whole blocks of V. Under "CR2" each t test has Satterthwaite's
            degrees of freedom, and each F test is the HTZ test of R's clubSandwich.
        use_t : bool, optional
            By default what `fit` was told, or else True for "nonrobust" and "CR2" alone.
        **kwargs
            The options of the type, as in statsmodels. ``groups`` and ``time`` may name columns.

        Returns
        -------
        results
            Of the same class, and equal to those of `fit` with the same arguments.
        """
        options = self._fit.options
        use_t = options.use_t if use_t is None else use_t
        options = options.with_cov(self._sample, cov_type, kwargs, use_t)
        fit = Fit.of(self._sample, options, self._solution, estimate=self._fit.estimate)
        return self._twin(self.model, fit)._wrapped()

    # Tests and intervals.

    @cached_property
    def tvalues(self) -> Floats:
        """`params` over `bse`. An exact coefficient has infinity, or NaN if it is zero."""
        p = len(self.params)
        return wald.t_ratios(self._fit, np.eye(p), np.zeros(p), self.bse)

    @cached_property
    def pvalues(self) -> Floats:
        """The two-sided p-values of `tvalues`."""
        return wald.two_sided(self.tvalues, self._fit.df_of(np.eye(len(self.params))), self.use_t)

    @cached_property
    def _overall_test(self) -> tuple[float, float]:
        return wald.overall_test(self._fit)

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

    def conf_int(self, alpha: float = 0.05, cols: Selection = None) -> Labelled:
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
        ends = wald.conf_int(self._fit, self.bse, alpha)
        return ends if cols is None else ends[uncertainty.positions_of(self._fit, cols)]

    def conf_int_simultaneous(self, L: Hypothesis, alpha: float = 0.05) -> Labelled:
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
        return wald.simultaneous_intervals(self._fit, L, alpha)

    def t_test(
        self, r_matrix: Hypothesis, cov_p: Values = None, use_t: bool | None = None
    ) -> ContrastResults:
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
        return wald.t_test(self._fit, *wald.estimable_functions(self._fit, r_matrix), cov_p, use_t)

    def f_test(
        self, r_matrix: Hypothesis, cov_p: Values = None, invcov: Values = None
    ) -> ContrastResults:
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
        if called_by_anova_lm():
            terms.require_full_df(self._fit, np.flatnonzero(np.any(r_matrix, axis=0)).tolist())
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def wald_test(
        self,
        r_matrix: Hypothesis,
        cov_p: Values = None,
        invcov: Values = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool | None = True,
    ) -> ContrastResults:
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
        test = wald.wald_test(self._fit, r_matrix, cov_p, invcov)
        test = test if df_constraints is None else test._replace(df=df_constraints)
        return wald.reported(self._fit, test, use_f, scalar)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Iterable[tuple[str, Hypothesis]] | None = None,
        combine_terms: Iterable[str] | None = None,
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
        return terms.wald_test_terms(
            self._fit, skip_single, extra_constraints, combine_terms, scalar
        )

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Iterable[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Values = None,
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
        return terms.t_test_pairwise(self._fit, term_name, method, alpha, factor_labels)

    def restricted_ssr(self, hypothesis: Hypothesis) -> tuple[float, float]:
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
        found = departure(self._solution, *wald.estimable_functions(self._fit, hypothesis))
        return float(self.ssr + found.ssq), self.df_resid + found.df

    # Summaries.

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        slim: bool = False,
    ) -> Summary:
        """Summarize the fit, with its method and ranks.

        Coefficients that are exact or not estimable are marked in a further column.

        Parameters
        ----------
        yname : str, optional
            The name of the response.
        xname : list of str, optional
            A name for each coefficient.
        title : str, optional
        alpha : float
            The significance level of the confidence intervals.
        slim : bool
            Whether to shorten the header and leave out the residual diagnostics.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, and has `as_html`, `as_latex` and `as_csv`.
        """
        details = self._summary_details(bool_like(slim, "slim", strict=True))
        return first_summary(details, yname, xname, title, alpha)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Summary2:
        """Summarize the fit in tables that are DataFrames.

        Parameters
        ----------
        yname, xname, title, alpha : optional
            As for `summary`.
        float_format : str
            The format of the numbers in the table of coefficients.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
            It prints as text, and has `as_html`, `as_latex` and `as_csv`.
        """
        return second_summary(
            self._summary_details(slim=False), yname, xname, title, alpha, float_format
        )

    def _overview(self) -> Overview:
        return overview(self, self._fit)

    def _summary_details(self, slim: bool) -> Details:
        """Return the ranks, marks and notes of both summaries. Subclasses add to them."""
        return Details(self, None if slim else self._residual_statistics)

    @cached_property
    def _residual_statistics(self) -> dict[str, float]:
        """The residual diagnostics; empty if the rows went before they were measured."""
        return {} if self._sample.stored is None else residual_statistics(self)


class BaseWrapper(Saved, Displayed, RegressionResultsWrapper):
    """Results with the data's labels on whatever has rows or columns.

    statsmodels' wrapper binds `cov_params` and `conf_int` to its own results class, and would
    label whatever they return with all the coefficients' names.
    """

    _wrap_attrs: ClassVar[dict[str, str]] = {
        **RegressionResultsWrapper._wrap_attrs,
        "estimable": "columns",
    }

    @wraps(BaseResults.cov_params)
    def cov_params(self, *args: object, **kwargs: object) -> Labelled:
        return self._results.cov_params(*args, **kwargs)

    @wraps(BaseResults.conf_int)
    def conf_int(self, alpha: float = 0.05, cols: Selection = None) -> Labelled:
        fit = self._results._fit
        at = range(len(fit.names)) if cols is None else uncertainty.positions_of(fit, cols)
        return fit.with_labels(self._results.conf_int(alpha, cols), [fit.names[j] for j in at])

    def _overview(self) -> Overview:
        return self._results._overview()

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        # Stargazer reads this just before it looks for a translator, however late it is imported.
        register_with_stargazer(BaseWrapper)
        return type(self)

    def __getstate__(self) -> State:
        return {"_results": self._results}

    def __setstate__(self, state: State) -> None:
        super().__init__(state["_results"])

    def __deepcopy__(self, memo: object = None) -> "BaseWrapper":
        return copy.copy(self._results)._wrapped()

    __copy__ = __deepcopy__
