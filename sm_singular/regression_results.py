"""The results of `SingularGLS`. Each method documents a function of the `Fit`, and calls it."""

from collections.abc import Hashable
from functools import cached_property

import numpy as np
import pandas as pd
from statsmodels.regression import linear_model
from statsmodels.regression.linear_model import WLS, RegressionResults

from .aliases import CovarianceLike, Data, Labelled, Selection, Values, Variable
from .compat.base_results import BaseResults, BaseWrapper
from .diagnostics.selection import stepwise as selection
from .diagnostics.selection.candidates import Candidates
from .estimation.em.feasible import RTOL, History, feasible_fit
from .estimation.em.slots import slot_labels
from .estimation.fitting import fit_sample
from .estimation.likelihood_ratio import lr_test as lr_test_of_forms
from .estimation.profile import profile_intervals
from .estimation.search import MAXITER
from .families.binding import Covariance
from .formulas import capture_scope
from .inference import measures, uncertainty, v_params
from .inference.fit import Fit
from .inference.hypotheses import comparisons
from .inference.hypotheses.nesting import same_ssr
from .inference.hypotheses.terms import effects
from .inference.matrices import IPMMatrices, ULSMatrices
from .inference.prediction import new_rows as prediction
from .inference.prediction import random_effects
from .inference.prediction.new_rows import Prediction
from .inference.robust.cov_types import FIXED_SCALE, HC_TYPES, Keywords
from .inference.robust.sandwich import Sandwich, Scores
from .linalg.arrays import Floats
from .members.alternative_members import AlternativeMembers
from .members.conclusion_members import ConclusionMembers
from .members.diagnostic_members import DiagnosticMembers
from .saving.persistence import restore_results, results_state
from .updates import apply
from .updates.record import UpdateRecord
from .updates.responses import Responses, with_endog


def _hc_members(name: str) -> tuple[cached_property, cached_property]:
    def cov(self: "SingularGLSResults") -> Floats:
        return uncertainty.robust_cov(self._fit, self._hc(name))

    def errors(self: "SingularGLSResults") -> Floats:
        functions = np.eye(len(self.params))
        return np.sqrt(uncertainty.variances_of(self._fit, functions, self._hc(name)))

    cov.__doc__ = f"The {name} covariance of `params`, for a diagonal V."
    errors.__doc__ = f"The {name} standard errors, for a diagonal V; NaN and 0 as in `bse`."
    return cached_property(cov), cached_property(errors)


class SingularGLSResults(ConclusionMembers, DiagnosticMembers, AlternativeMembers):
    """The fit of a `SingularGLS` model.

    `add_obs`, `drop_obs`, `add_regressors` and `drop_regressors` return updated results without
    a new fit, and leave these as they are. `marginal_means`, `joint_tests` and `delta_method`
    lead from the coefficients to a conclusion. Every member of statsmodels'
    ``RegressionResults`` is right for this model, or refuses with the reason.

    The diagnostics take V as given, whatever the `cov_type`, and keep any constraints. Where y
    was projected on the exact relations, they describe the projected y.

    Attributes
    ----------
    params : ndarray or Series
        The solution of least norm. Its covariance without the scale, Rao's C4, is
        ``normalized_cov_params``.
    df_resid : float
        ``rank [X V] - rank X``.
    rank_exog, rank_V, rank_joint : int
        The ranks of X, V and ``[X V]``. Constraints count as exact rows.
    method : str
        "ipm" or "uls".
    last_update : UpdateRecord or None
        The step that led to these results.
    """

    #: The steps that `stepwise` took to these results, or None.
    stepwise_path: pd.DataFrame | None = None

    #: What `iterative_fit` went through, as plain data; None for any other fit.
    history: History | None = None

    # Whether these results hold a block that `iterative_fit` estimated before an update.
    _holds_estimated_block = False

    _carried = (*BaseResults._carried, "stepwise_path", "history", "_holds_estimated_block")

    # Rao's matrices, and the members of statsmodels that need the whole design.

    @cached_property
    def ipm(self) -> IPMMatrices:
        """Rao's C1 to C4, each built on request."""
        self._sample.refuse_absorbed("ipm")
        return IPMMatrices(self._fit)

    @cached_property
    def uls(self) -> ULSMatrices:
        """Rao's U and M, each built on request."""
        self._sample.refuse_absorbed("uls")
        return ULSMatrices(self._fit)

    @cached_property
    def effects(self) -> Floats:
        """The signed roots of the columns' sequential sums of squares.

        An intercept that has no degree of freedom has zero. Any other such column is refused.
        """
        self._sample.refuse_absorbed("effects")
        return effects(self._fit)

    cov_HC0, HC0_se = _hc_members("HC0")
    cov_HC1, HC1_se = _hc_members("HC1")
    cov_HC2, HC2_se = _hc_members("HC2")
    cov_HC3, HC3_se = _hc_members("HC3")

    @cached_property
    def het_scale(self) -> Floats:
        """The squared whitened residuals, as the HC covariance that was last used weighs them."""
        if self.cov_type not in HC_TYPES or self._sample.stored is None:
            raise AttributeError("het_scale needs the rows, and an HC type such as HC0_se.")
        self._hc(self.cov_type)
        return self.het_scale  # which that call has set

    def _hc(self, name: str) -> Sandwich:
        sandwich = self._fit.sandwich
        if sandwich is not None and name == self.cov_type and self._sample.stored is None:
            return sandwich
        scores = Scores(self._sample, self._solution, name, {})
        self.het_scale = self.wresid**2 * scores.inflation()[0]
        return scores.sandwich()

    # Predictions.

    def predict(
        self,
        exog: Data = None,
        transform: bool = True,
        *,
        V_cross: Values = None,
        absorb: Variable = None,
    ) -> Labelled:
        """Return the estimated mean of some rows, or their best linear unbiased predictor.

        Parameters
        ----------
        exog : array_like or DataFrame, optional
            Rows of the design, or data for the formula. By default the model's own.
        transform : bool
            False takes `exog` as rows of the design, though the model has a formula.
        V_cross : array_like, optional
            The covariance of the new rows with the old, as in `get_prediction`. Without it
            the result is the mean, also where V is described by columns.
        absorb : optional
            The rows' levels of the absorbed factors, unless their columns hold them.

        Returns
        -------
        ndarray or Series
            NaN for a row with missing values, and, with a warning, for one that is not estimable.
        """
        return prediction.predict(self._fit, exog, transform, V_cross, absorb)

    def get_prediction(
        self,
        exog: Data = None,
        transform: bool | CovarianceLike = True,
        weights: Variable = None,
        row_labels: Values = None,
        *,
        V: CovarianceLike = None,
        V_cross: Values = None,
        sigma: CovarianceLike = None,
        absorb: Variable = None,
        pred_kwds: object = None,
        residual: bool = True,
    ) -> Prediction:
        """Return predictions with their errors and intervals.

        ``get_prediction(exog, V, V_cross)`` works by position too, unless V is a boolean.

        Parameters
        ----------
        exog, transform, absorb
            As for `predict`.
        weights : array_like, optional
            The reciprocals of the new rows' variances.
        row_labels : array_like, optional
            The index of ``summary_frame()``.
        V, sigma : optional
            The covariance of the new rows, in any form, or the whole enlarged matrix. By
            default it is what the model's V says of them. If that is nothing, the intervals
            for observations are NaN.
        V_cross : array_like, optional
            The covariance of the new rows with the old. `predicted_mean` is then the best
            linear unbiased predictor, `se_obs` its error, and `se_mean` the part of that error
            which comes from estimating the coefficients. A V that is described by columns
            gives `V_cross` itself, unless `exog` is None or another `V` is passed.
        pred_kwds : None
            Accepted as in statsmodels, whose linear models have no such options.
        residual : bool
            False predicts each value without its residual, nugget or known sampling error: a
            group's line, or a true surface. `se_obs` and the interval for the observation are
            then those of that value. Without `exog`, it is predicted for the model's own rows.

        Returns
        -------
        PredictionResults
            With NaN as in `predict`.

        Raises
        ------
        InvalidCovarianceError
            If `V_cross` makes the whole covariance indefinite. Where `V` is a number or a vector,
            each new row is checked on its own.
        """
        if not isinstance(transform, (bool, np.bool_)):
            if V is not None or (weights is not None and V_cross is not None):
                raise TypeError("get_prediction got V or V_cross both by position and by name.")
            V = transform
            V_cross = V_cross if weights is None else weights
            transform, weights = True, None
        if pred_kwds:
            raise TypeError(f"pred_kwds is {pred_kwds!r}, and predict has no options. Omit it.")
        if np.shape(weights) == (1,):
            weights = np.asarray(weights)[0]
        given = Covariance.of(V, sigma, weights)
        arguments = self._fit, exog, bool(transform), row_labels, given, V_cross
        return prediction.get_prediction(*arguments, absorb, bool(residual))

    @cached_property
    def absorbed_effects(self) -> dict[Hashable, pd.Series]:
        """The effects of each absorbed factor, by level; empty without `absorb`.

        They are one solution of many. The factor with the most levels carries the mean, and a
        level whose dummy depends on the others has an effect of zero.
        """
        return measures.absorbed_effects(self._fit)

    # The estimate of V.

    @property
    def V_params(self) -> pd.Series:
        """V's estimated parameters, by name; empty for a known V. The updates hold them."""
        return v_params.values(self._fit)

    def V_params_conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Return a confidence interval for each of `V_params`.

        Parameters
        ----------
        alpha : float
            One less the coverage.
        method : {"wald", "profile"}
            Wald's intervals, on the logarithm of a variance or a range and the logit of a
            correlation; or the values that a ratio test of the fit's likelihood, restricted or
            full, does not reject. Those take a search for each end.

        Returns
        -------
        DataFrame
            Lower and upper ends. By "wald", a parameter at a limit has that for one end and NaN
            for the other, and one that is not identified has NaN for both. By "profile", an end
            that the data leave open is the parameter's limit, which may be infinite.

        Raises
        ------
        ValueError
            After an update, until `refit`. For "profile", also if the search was cut short.
        RowsUnavailableError
            For "profile", if the results hold no rows.
        """
        methods = {"wald": None, "profile": profile_intervals}
        if (name := str(method).lower()) not in methods:
            raise ValueError(f"method is {method!r}. Use 'wald' or 'profile'.")
        return v_params.intervals(self._fit, alpha, methods[name])

    @property
    def on_boundary(self) -> list[str]:
        """The names of V's estimated parameters that are at a limit."""
        estimate = self._fit.estimate
        return [] if estimate is None else list(estimate.on_boundary)

    def V_block(self, group: Hashable = None, corr: bool = False) -> pd.DataFrame:
        """Return the covariance of one group's errors, which is its block of V times `scale`.

        Under ML it is the estimate by ML, as `V_params` are, though `scale` may have the divisor
        ``df_resid``.

        Parameters
        ----------
        group : label, optional
            One of V's groups; a tuple if several columns make them. By default it is the first
            of those with the most rows, and so a complete one if there is any.
        corr : bool
            Whether to give the correlations. Those of an exact row are NaN.

        Returns
        -------
        DataFrame
            Labelled and sorted by V's time or level, or by several if it takes them to tell the
            rows apart. If V has none, by the rows' labels.

        Raises
        ------
        ValueError
            If V is not described by groups.
        KeyError
            If no row is in that group.
        RowsUnavailableError
            If the results hold no rows.
        """
        slots = self.block.index if isinstance(self.block, pd.DataFrame) else None
        return v_params.group_block(
            self._sample, group, None if corr else v_params.scale(self._fit), slots
        )

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """For each `Grouped` in V, the best linear unbiased predictors of its groups' effects.

        They cover every group of a `Grouped`'s own V, with or without rows. Beside a `known`
        part, as in a meta-analysis, the rows' residuals are effects too, under "Residual".
        """
        return random_effects.predicted(self._sample, np.asarray(self.resid))

    @property
    def random_effects_se(self) -> dict[str, pd.DataFrame]:
        """The errors of prediction of `random_effects`, in the same shape.

        They count the error of the coefficients, and take V's parameters as known.
        """
        return random_effects.errors(self._fit)

    @property
    def df_coef(self) -> Labelled:
        """Each coefficient's denominator degrees of freedom, as in `pvalues` and `conf_int`."""
        return v_params.df_coef(self._fit)

    @property
    def block(self) -> Labelled:
        """The block that all groups share, as `iterative_fit` estimated it; or None."""
        shared = self._sample.shared_block
        if shared is None:
            return None
        labels = self.history["labels"] if self.history else slot_labels(self._sample)
        return self._fit.with_labels(shared.block.copy(), labels, labels)

    @property
    def iterations(self) -> int | None:
        """How many times `iterative_fit` estimated the block, or the steps of the search for V."""
        if self._fit.estimate is not None:
            return self._fit.estimate.iterations
        return None if self.history is None else self.history["iterations"]

    @property
    def converged(self) -> bool | None:
        """Whether the estimate of V settled; None for a known V."""
        if self._fit.estimate is not None:
            return self._fit.estimate.converged
        return None if self.history is None else self.history["converged"]

    def refit(self, maxiter: int = MAXITER, progress: bool = False) -> "SingularGLSResultsWrapper":
        """Estimate V again on the present rows and columns, starting from `V_params`.

        After `iterative_fit` it iterates again, starting from `block`.

        Parameters
        ----------
        maxiter, progress : optional
            As for `SingularGLS.fit`.

        Returns
        -------
        SingularGLSResults
            With the same options and constraints. For a known V they equal these.
        """
        if not (self.history or self._holds_estimated_block):
            fit = fit_sample(self._sample, self._fit.options, maxiter, progress)
            return self._derived(fit)._wrapped()
        fit, history = feasible_fit(self._sample, self._fit.options, maxiter, RTOL)
        results = self._derived(fit)
        results.history = history
        return results._wrapped()

    # Tests between nested fits.

    def compare_f_test(self, restricted: RegressionResults) -> tuple[float, float, float]:
        """Test a nested model against this one, by Rao's F.

        Parameters
        ----------
        restricted : results
            A fit of the same y and V, by this package or by OLS, WLS or GLS, with fewer
            columns or more constraints.

        Returns
        -------
        fvalue, pvalue, df_diff : float
            F is infinite if the restricted model contradicts an exact relation, and NaN if
            exact relations already impose it.

        Raises
        ------
        ValueError
            If the rows, y or V differ, or the models are not nested.
        """
        result = comparisons.f_test(self._fit, self._comparable(restricted))
        comparisons.warn_if_robust("F test of two fits", self.cov_type, restricted.cov_type)
        return result

    def compare_lr_test(
        self, restricted: RegressionResults, large_sample: bool = False
    ) -> tuple[float, float, float]:
        """Test a nested model against this one, by the ratio of their likelihoods.

        Parameters
        ----------
        restricted : results
            As for `compare_f_test`. Where V is estimated, it may have a special case of this V.
            Under REML it must have the same design.
        large_sample : bool
            Whether to use ``compare_lm_test(restricted, use_lr=True)``, which can be robust.

        Returns
        -------
        statistic, pvalue, df_diff : float
        """
        if large_sample:
            result = self.compare_lm_test(restricted, use_lr=True)
        else:
            fits = self._fit, self._comparable(restricted)
            estimated = any(fit.maximum is not None for fit in fits)
            result = (lr_test_of_forms if estimated else comparisons.lr_test)(*fits)
            comparisons.warn_if_robust("likelihood ratio test", self.cov_type, restricted.cov_type)
        # statsmodels 0.14 gives a plain tuple.
        named = getattr(linear_model, "CompareLRTestResult", None)
        return result if named is None else named(*result)

    def compare_lm_test(
        self, restricted: RegressionResults, demean: bool = True, use_lr: bool = False
    ) -> tuple[float, float, float]:
        """Test a nested model against this one by its scores, under this fit's `cov_type`.

        Parameters
        ----------
        restricted : results
            As for `compare_f_test`.
        demean : bool
            Whether a robust covariance of the scores is taken about their mean.
        use_lr : bool
            Whether it is taken from this fit's residuals, and not the restricted fit's.

        Returns
        -------
        statistic, pvalue, df_diff : float
        """
        return comparisons.lm_test(self._fit, self._comparable(restricted), demean, use_lr)

    def _comparable(self, results: RegressionResults) -> Fit:
        """Return the fit of other results, refitting those of statsmodels."""
        results = getattr(results, "_results", results)
        if isinstance(results, SingularGLSResults):
            return results._fit
        # Our other kinds of fit have coefficients that their sample's design does not show.
        if isinstance(results, BaseResults) or not isinstance(results, RegressionResults):
            raise TypeError(
                f"A fit cannot be compared with a {type(results).__name__}. Pass the results of "
                "fit() for a SingularGLS, OLS, WLS or GLS model."
            )
        model = results.model
        if model.exog is None:
            raise ValueError("The statsmodels results hold no data to check. Fit that model again.")
        key = "weights" if isinstance(model, WLS) else "sigma"
        given = {key: getattr(model, key, None), "tol": self.model.tol}
        known = {}
        if results.cov_type.lower().startswith("fixed"):
            known = {"cov_type": FIXED_SCALE, "cov_kwds": {"scale": results.cov_kwds["scale"]}}
        refitted = type(self.model)(model.endog, model.exog, **given).fit(**known)._fit
        if not same_ssr(refitted, results.ssr):
            raise ValueError(
                f"The {type(model).__name__} results are not the least squares fit of their y, "
                f"X and {key}, so they cannot be compared. Fit that model with SingularGLS."
            )
        return refitted

    # Updates. Each gives new results, equal to a fresh fit with the same options.

    def add_obs(
        self,
        endog: Values,
        exog: Values = None,
        V: CovarianceLike = None,
        V_cross: Values = None,
        *,
        sigma: CovarianceLike = None,
        weights: Variable = None,
        ignore_index: bool = False,
        cov_kwds: Keywords | None = None,
        absorb: Variable = None,
    ) -> "SingularGLSResultsWrapper":
        """Return the results with more observations.

        Parameters
        ----------
        endog : array_like or DataFrame
            The new responses or, for a formula model, a frame of new rows. A new level of
            a factor adds its column; ``center()`` and splines keep what they learned.
        exog : array_like, optional
            The new rows of the design, for a model without a formula.
        V : optional
            The covariance of the new rows in any form, or that of the old and new rows
            together. It may be left out where the model's own V says it: none, a number,
            a column's name, a shared block or a description by columns.
        V_cross : array_like, optional
            The covariances of the new rows (down) with the old ones (across). By default
            they are uncorrelated, unless the model's V is a description that says otherwise.
        sigma, weights : optional
            Other ways to give `V`, as for the model.
        ignore_index : bool
            Whether to label all rows 0, 1, 2, ... afterwards.
        cov_kwds : dict, optional
            The ``groups`` or ``time`` of the new rows, for a robust covariance that does
            not take them from a column.
        absorb : optional
            The new rows' levels of the absorbed factors, unless their columns hold them.

        Returns
        -------
        SingularGLSResults
            Its `last_update` holds Chow's predictive test of the new rows.
        """
        given = Covariance.of(V, sigma, weights)
        update = apply.add_obs(
            self._fit, endog, exog, given, V_cross, ignore_index, cov_kwds, absorb
        )
        return self._derived(*update)._wrapped()

    def drop_obs(
        self, rows: Selection = None, *, positions: Selection = None
    ) -> "SingularGLSResultsWrapper":
        """Return the results without some observations.

        They leave y, X and both axes of V. A level of a factor goes with its last row.

        Parameters
        ----------
        rows : label, array_like or slice, optional
            Labels where the data have an index, and otherwise positions; or a mask.
        positions : int, array_like or slice, optional
            Positions, whether or not there is an index.

        Returns
        -------
        SingularGLSResults
            Its `last_update` holds the outlier test of those rows.
        """
        return self._derived(*apply.drop_obs(self._fit, rows, positions))._wrapped()

    def add_regressors(self, new: Variable, data: Data = None) -> "SingularGLSResultsWrapper":
        """Return the results with more regressors.

        Parameters
        ----------
        new : array_like, Series, DataFrame or str
            New columns, matched to the rows as V is; or formula terms such as ``"z + C(g)"``.
        data : DataFrame or mapping, optional
            Where to look up the terms' variables, before the model's own data and the
            caller's scope.

        Returns
        -------
        SingularGLSResults
            Its `last_update` holds the partial F test of the new regressors.
        """
        update = apply.add_regressors(self._fit, new, data, capture_scope(None, 1))
        return self._derived(*update)._wrapped()

    def drop_regressors(self, which: Selection) -> "SingularGLSResultsWrapper":
        """Return the results without some regressors.

        Parameters
        ----------
        which : str, int or list
            Names of columns, formula terms or positions. When a whole term goes, the
            others are coded as a fresh fit of the shorter formula would code them.

        Returns
        -------
        SingularGLSResults
            Its `last_update` holds the partial F test of those regressors.

        Raises
        ------
        InconsistentModelError
            If the exact rows cannot be met without them.
        """
        return self._derived(*apply.drop_regressors(self._fit, which))._wrapped()

    def with_endog(self, endog: Variable) -> "SingularGLSResultsWrapper | Responses":
        """Return the results for another response, or for many, under the same X, V and options.

        V is not factored again, and any estimate of it is held. In a formula model the response
        becomes a column of the data, which a later `add_obs` needs. It keeps its name, or is "y",
        with "_new" appended if the data hold other values under that name.

        Parameters
        ----------
        endog : array_like, Series, DataFrame, str or list of str
            Values or columns' names, matched to the rows as V is. No transformation in the
            formula's response is applied to them.

        Returns
        -------
        SingularGLSResults or Responses
            The latter for a matrix, a frame or a list of names.

        Raises
        ------
        InconsistentModelError
            Naming a response that contradicts the exact relations; see `on_inconsistent`.
        """
        return with_endog(self._fit, endog, self._derived)

    # The choice of terms.

    def add1(self, terms: Variable, data: Data = None) -> pd.DataFrame:
        """Tabulate the effect of adding each term alone.

        Parameters
        ----------
        terms : str, list, array_like or DataFrame
            As `add_regressors` takes them. Those in the model are passed over, and so is an
            interaction that waits for one of its margins among `terms`.
        data : DataFrame or mapping, optional
            As in `add_regressors`.

        Returns
        -------
        DataFrame
            As from `drop1`.
        """
        return selection.add1(self._fit, terms, data, capture_scope(None, 1))

    def drop1(self, terms: Selection = None) -> pd.DataFrame:
        """Tabulate the effect of dropping each term alone.

        Parameters
        ----------
        terms : str or list, optional
            By default, all but the intercept and the margins of interactions. Without a
            formula, each column is a term.

        Returns
        -------
        DataFrame
            The model itself as ``<none>``, and then a row for each term: its ``df`` and
            ``sum_sq``; the changed model's ``df_resid``, ``ssr``, ``aic`` and ``bic``; the
            partial ``fvalue`` and ``pvalue``; and a ``note``. A change that contradicts the
            exact rows has infinite statistics. An estimated V is estimated again for each model;
            the test is then Wald's in the larger one, and under REML the criteria are NaN.

        Warns
        -----
        InvalidTestWarning
            If the table ignores a robust `cov_type` or a fixed scale; as do `add1` and `stepwise`.
        """
        return selection.drop1(Candidates(self._fit, None, None, {}), terms)

    def stepwise(
        self,
        scope: Variable = None,
        criterion: str = "aic",
        *,
        direction: str = "both",
        keep: Selection = None,
        data: Data = None,
    ) -> "SingularGLSResultsWrapper":
        """Add and drop one term at a time, for as long as the criterion falls.

        Margins enter before their interactions and leave after them. The intercept stays.
        The search can stop at a local minimum: it misses terms that help only together, such
        as an interaction whose margins are useless alone. An estimated V is estimated again for
        each model, and must be by ML.

        Parameters
        ----------
        scope : str, list, array_like or DataFrame, optional
            Terms that may enter besides the model's own, as `add_regressors` takes them.
        criterion : {"aic", "bic", "aicc", "hqic"}
        direction : {"both", "backward", "forward"}
        keep : str or list, optional
            Terms of the model that must stay.
        data : DataFrame or mapping, optional
            As in `add_regressors`.

        Returns
        -------
        SingularGLSResults
            With the same options. Its `stepwise_path` has a row for each step, in the
            columns of `drop1`, and one for each change that the exact rows refused at the
            end. Its tests take no account of the search.
        """
        space = Candidates(self._fit, scope, data, capture_scope(None, 1))
        terms, path = selection.search(space, str(criterion).lower(), direction, keep)
        results = self._derived(space.final(terms))
        results.stepwise_path = path
        return results._wrapped()

    # Making, saving and copying.

    def _derived(self, fit: Fit, record: UpdateRecord | None = None) -> "SingularGLSResults":
        """Return the results of another fit, with a model of its own."""
        results = type(self)(type(self.model)._of(fit.sample), fit, record)
        if self.history or self._holds_estimated_block:
            results._holds_estimated_block = True
        return results

    def _wrapped(self) -> "SingularGLSResultsWrapper":
        return SingularGLSResultsWrapper(self)

    __getstate__ = results_state
    __setstate__ = restore_results


class SingularGLSResultsWrapper(BaseWrapper):
    """`SingularGLSResults` with the data's labels on whatever has rows or columns."""
