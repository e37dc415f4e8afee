"""The results of `PartiallyVariantGLS`, with the four updates."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..aliases import CovarianceLike, Data, Labelled, Selection, Values, Variable
from ..compat.base_results import BaseResults, BaseWrapper
from ..compat.summary import Details
from ..data import plain
from ..families.binding import Covariance
from ..formulas import capture_scope
from ..inference.options import FitOptions
from ..inference.prediction.new_rows import Prediction, as_prediction, new_errors
from ..inference.prediction.with_effects import Estimated
from ..inference.robust.cov_types import Keywords
from ..linalg.arrays import Floats, Ints, State
from ..members.diagnostic_members import InfluenceMembers
from ..saving.persistence import restore_results, results_state
from ..updates.record import UpdateRecord
from . import prediction, updates
from .refusals import STACKED, refusing_all_but
from .steps import Steps, matched_by_name
from .zero_functions import zero_function

# The inherited members that are right as they stand, given those of this package.
_SUPPORTED = """
    aic bic bse centered_tss condition_number conf_int conf_int_simultaneous cov_params df_model
    eigenvals ess estimable f_pvalue f_test fittedvalues fvalue get_influence get_robustcov_results
    info_criteria initialize is_estimable k_constant llf load mse_model mse_resid mse_total
    natural_restrictions nobs normalized_cov_params outlier_test pvalues resid resid_pearson
    restricted_ssr rsquared rsquared_adj rsquared_within save scale ssr summary summary2 t_test
    t_test_pairwise tvalues uncentered_tss use_t wald_test wald_test_terms wresid
"""

_COMPARE = "The last_update of add_regressors or drop_regressors holds the partial F test."
_INSTEAD = {
    "compare_f_test": _COMPARE,
    "compare_lr_test": _COMPARE,
    "compare_lm_test": _COMPARE,
    **dict.fromkeys(("ipm", "uls", "het_scale", "with_endog"), STACKED),
    "effects": "wald_test_terms tests each constant term.",
}


class StepEstimates(NamedTuple):
    """The steps' labels, and their coefficients with the variances, without the scale."""

    labels: pd.Index
    values: Floats
    variances: Floats


@refusing_all_but(_SUPPORTED.split(), _INSTEAD)
class PartiallyVariantGLSResults(InfluenceMembers):
    """The fit of a `PartiallyVariantGLS` model.

    Estimates, tests and intervals are those of the constant coefficients, as are the influence's
    ``dfbeta`` and ``dfbetas``. Ranks, degrees of freedom, measures of fit and of influence are
    those of the stacked design. Every other member of statsmodels' ``RegressionResults`` refuses
    with the reason. No update changes the results that it is called on.

    Attributes
    ----------
    params : ndarray or Series
        The constant coefficients; where they are not estimable, the shortest that fit.
    varying_params, varying_bse, varying_estimable : ndarray or DataFrame
        Steps by varying columns, in the order of `group_labels`; computed on request.
    rank_exog, rank_V, rank_joint : int
        The ranks of the stacked X, of V and of ``[X V]``.
    last_update : UpdateRecord or None
        The update that led to these results.
    """

    # Results of the same fit may lack the rows to compute the estimates from.
    _carried = (*BaseResults._carried, "_estimates")

    @property
    def _steps(self) -> Steps:
        return self.model._steps

    # The steps' own coefficients.

    @cached_property
    def _estimates(self) -> StepEstimates:
        effects = self._fit.effects
        order = self.model._order
        return StepEstimates(
            self.model.group_labels, effects.values[order], effects.variances[order]
        )

    def _by_step(self, values: np.ndarray) -> Labelled:
        return self._fit.with_labels(values, self.group_labels, self.model.varying_names)

    @property
    def group_labels(self) -> pd.Index:
        """The steps' labels, sorted: the rows of `varying_params`."""
        return self.model.group_labels if self._steps.stored else self._estimates.labels.copy()

    @cached_property
    def varying_params(self) -> Labelled:
        """Each step's own coefficients, given all the data: steps by varying columns.

        Where they are not estimable, they are the shortest that go with `params`. So they differ
        from the stacked fit's, which shortens both kinds together.
        """
        return self._by_step(self._estimates.values.copy())

    @cached_property
    def varying_bse(self) -> Labelled:
        """The standard errors of `varying_params`: NaN if not estimable, and 0 if exact.

        Under a robust `cov_type` they take a pass over the rows for each coefficient.
        """
        fit = self._fit
        if fit.sandwich is None:
            return self._by_step(np.sqrt(fit.scaled(self._estimates.variances)))
        count = len(fit.sample.swept.coefficients)
        own = sparse.identity(count, format="csr")
        variances = Estimated.of(fit, own, np.zeros((count, len(fit.params)))).variances(fit)
        return self._by_step(np.sqrt(variances).reshape(self._steps.count, -1)[self.model._order])

    @cached_property
    def varying_estimable(self) -> Labelled:
        """Whether the design determines each of `varying_params`."""
        return self._by_step(~np.isnan(self._estimates.variances))

    # Predictions.

    def predict(
        self, exog: Values = None, exog_varying: Values = None, groups: Variable = None
    ) -> Labelled:
        """Return the estimated mean of rows in the model's steps.

        Parameters
        ----------
        exog : array_like or DataFrame, optional
            The constant columns or, for a formula model, a frame of rows. By default, the
            model's own rows.
        exog_varying, groups : array_like, optional
            As for `add_obs`.

        Returns
        -------
        ndarray or Series
            NaN, with a warning, for a row that is not estimable or whose step is unknown.
        """
        if exog is None and exog_varying is None and groups is None:
            self._sample._stored()
            return self._fit.with_labels(self.fittedvalues.copy(), "rows")
        rows, means, _ = prediction.means(self._fit, self._steps, exog, exog_varying, groups)
        return means if rows.labels is None else pd.Series(means, rows.labels)

    def get_prediction(
        self,
        exog: Values = None,
        exog_varying: Values = None,
        groups: Variable = None,
        V: CovarianceLike = None,
        V_cross: Values = None,
        *,
        sigma: CovarianceLike = None,
        weights: Variable = None,
    ) -> Prediction:
        """Return the means of `predict` with their errors and intervals.

        Parameters
        ----------
        exog, exog_varying, groups : optional
            As for `predict`.
        V, sigma, weights : optional
            The covariance of the new rows, as for `SingularGLSResults.get_prediction`.
        V_cross : optional
            Only zero is accepted: the new rows must be uncorrelated with the old.

        Returns
        -------
        PredictionResults
            With NaN as in `predict`.
        """
        fit = self._fit
        rows, means, of_mean = prediction.means(
            fit, self._steps, exog, exog_varying, groups, robust=True
        )
        given = Covariance.of(V, sigma, weights)
        variances, ties = new_errors(fit.sample, rows, given, V_cross, exog is None)
        if ties is not None:
            raise NotImplementedError(
                "Predicting rows that are correlated with the old ones is not available for "
                f"PartiallyVariantGLS. Give V for the new rows alone, and no V_cross. {STACKED}"
            )
        at = rows.indexer
        return as_prediction(fit, rows, (means[at], of_mean[at], fit.scaled(variances)))

    # The four updates.

    def add_obs(
        self,
        endog: Values,
        exog: Values = None,
        exog_varying: Values = None,
        groups: Variable = None,
        V: CovarianceLike = None,
        V_cross: Values = None,
        *,
        sigma: CovarianceLike = None,
        weights: Variable = None,
        ignore_index: bool = False,
        cov_kwds: Keywords | None = None,
    ) -> BaseWrapper:
        """Return the results with more steps, or with more rows in old steps.

        A new step costs the same however many came before.

        Parameters
        ----------
        endog : array_like or DataFrame
            The new responses or, for a formula model, a frame of new rows.
        exog, exog_varying : array_like, optional
            The new rows of the constant and the varying columns, for a model without a formula.
        groups : array_like or label, optional
            The step of each new row, or one for all. For a formula model, text names a
            column, and the default is the model's own.
        V, V_cross, sigma, weights, ignore_index, cov_kwds : optional
            As for `SingularGLSResults.add_obs`. A new row may be correlated only with rows of
            its own step.

        Returns
        -------
        PartiallyVariantGLSResults
            Its `last_update` holds Chow's predictive test of the new rows.
        """
        new = endog, exog, exog_varying, groups
        given = Covariance.of(V, sigma, weights)
        steps, rows = updates.with_rows(self._steps, new, given, V_cross, ignore_index)
        options = self._fit.options.with_rows(rows, cov_kwds) if rows.n else None
        return self._updated("add_obs", steps, options)

    def drop_obs(self, rows: Selection = None, *, positions: Selection = None) -> BaseWrapper:
        """Return the results without some observations. A step goes with its last row.

        Parameters
        ----------
        rows, positions : optional
            As for `SingularGLSResults.drop_obs`.

        Returns
        -------
        PartiallyVariantGLSResults
            Its `last_update` holds the outlier test of those rows.
        """
        ids = self._sample.find_rows(rows, positions)
        options = self._fit.options.without_rows(self._sample.table.positions(ids))
        return self._updated("drop_obs", updates.without_rows(self._steps, ids), options, ids)

    def add_regressors(
        self, new: Variable, data: Data = None, *, varying: bool = False
    ) -> BaseWrapper:
        """Return the results with more regressors.

        Parameters
        ----------
        new, data
            As for `SingularGLSResults.add_regressors`.
        varying : bool
            Whether each step has its own coefficients for them.

        Returns
        -------
        PartiallyVariantGLSResults
            Its `last_update` holds the partial F test of the new regressors.
        """
        scope = capture_scope(None, 1)
        steps = updates.with_regressors(self._steps, new, data, scope, varying)
        return self._updated("add_regressors", steps)

    def drop_regressors(self, which: Selection, *, varying: bool | None = None) -> BaseWrapper:
        """Return the results without some regressors.

        Parameters
        ----------
        which : str, int or list
            Names of columns, formula terms or positions.
        varying : bool, optional
            Whether they are among the varying columns. By default they are if no constant
            column or term has any of these names, and a varying one has each.

        Returns
        -------
        PartiallyVariantGLSResults
            Its `last_update` holds the partial F test of those regressors.
        """
        which = list(which) if isinstance(which, Iterator) else which
        varying = updates.names_varying(self._steps, which) if varying is None else varying
        steps = updates.without_regressors(self._steps, which, varying)
        return self._updated("drop_regressors", steps)

    def _updated(
        self, kind: str, steps: Steps, options: FitOptions | None = None, gone: Ints | None = None
    ) -> BaseWrapper:
        before = self._fit
        options = matched_by_name(options or before.options, before.sample, steps.sample)
        results = self._of(self.model._of_steps(steps), options)
        source = None
        if steps.stored is not None:
            source = partial(
                zero_function, kind, self._steps, before.solution, before.options, steps, gone
            )
        results.last_update = UpdateRecord.of(kind, before, results._fit, source)
        return results._wrapped()

    def remove_data(self) -> None:
        """Forget the rows, keeping all that does not need them, and the steps' estimates.

        Other results of the same model keep theirs.
        """
        steps = self._steps
        if steps.stored is not None:
            self._compute_now("_estimates")
        super().remove_data()
        self.model._set_steps(replace(steps, whole=steps.whole.without_rows(), stored=None))

    def _summary_details(self, slim: bool) -> Details:
        steps = self._steps
        details = super()._summary_details(slim)
        note = (
            f"The table shows the constant coefficients. Each of the {steps.count:,} groups has "
            f"{len(steps.columns.names)} more, in varying_params; the ranks, the degrees of "
            "freedom, R² and F count them too."
        )
        details.notes.insert(0, note)
        details.ranks["No. Groups:"] = str(steps.count)
        return details

    def _wrapped(self) -> "PartiallyVariantGLSResultsWrapper":
        return PartiallyVariantGLSResultsWrapper(self)

    def __getstate__(self) -> State:
        kept = None
        if self._steps.stored is None and "_estimates" in vars(self):
            kept = self._estimates._asdict() | {"labels": plain.index_state(self.group_labels)}
        return {**results_state(self), "varying": {"estimates": kept}}

    def __setstate__(self, state: State) -> None:
        restore_results(self, state)
        kept = state["varying"]["estimates"]
        if kept is not None:
            self._estimates = StepEstimates(**kept | {"labels": plain.index_from(kept["labels"])})


class PartiallyVariantGLSResultsWrapper(BaseWrapper):
    """`PartiallyVariantGLSResults` with the data's labels on whatever has rows or columns."""
