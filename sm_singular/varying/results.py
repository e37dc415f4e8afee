"""The results of `PartiallyVariantGLS`, with the four updates."""

from functools import cached_property
from typing import Any

import pandas as pd

from ..compat.base_results import BaseWrapper
from ..formulas import capture_scope
from ..inputs.covariance import Covariance
from ..persistence import copied_results, restore_results, results_state
from ..updates.record import UpdateRecord, ZeroFunction
from . import updates
from .parts import Parts
from .prediction import VaryingPredictions
from .refusals import STACKED, serving
from .saving import estimates_from, estimates_state

# The inherited members that are right as they stand, given those of this package.
_SERVED = """
    aic bic bse centered_tss condition_number conf_int conf_int_simultaneous cov_params
    df_model eigenvals ess estimable f_pvalue f_test fittedvalues fvalue get_prediction
    get_robustcov_results group_labels info_criteria initialize is_estimable k_constant llf load
    mse_model mse_resid mse_total natural_restrictions nobs normalized_cov_params predict pvalues
    remove_data resid resid_pearson restricted_ssr rsquared rsquared_adj save scale ssr summary
    summary2 t_test t_test_pairwise tvalues uncentered_tss use_t varying_bse varying_estimable
    varying_params wald_test wald_test_terms wresid
"""

_COMPARE = "The last_update of add_regressors or drop_regressors holds the partial F test."
_INSTEAD = {
    "compare_f_test": _COMPARE,
    "compare_lr_test": _COMPARE,
    "compare_lm_test": _COMPARE,
    **dict.fromkeys(("ipm", "uls", "het_scale"), STACKED),
    "effects": "wald_test_terms tests each constant term.",
    "get_influence": "The last_update of drop_obs holds the outlier test of some rows.",
}


class StepUpdateRecord(UpdateRecord):
    """An `UpdateRecord` that has the test of the update, and no linear zero function."""

    @cached_property
    def _function(self) -> ZeroFunction:
        raise NotImplementedError(
            "lzf is not available for PartiallyVariantGLS: it is defined on the stacked design, "
            f"which is never formed. fvalue and pvalue test the update. {STACKED}"
        )


@serving(_SERVED.split(), _INSTEAD)
class PartiallyVariantGLSResults(VaryingPredictions):
    """The fit of a `PartiallyVariantGLS` model.

    Estimates, tests and intervals are those of the constant coefficients. Ranks, degrees of
    freedom and measures of fit are those of the stacked design. Every other member of
    statsmodels' ``RegressionResults`` refuses with the reason. No update changes the
    results that it is called on.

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

    def add_obs(
        self,
        endog: Any,
        exog: Any = None,
        exog_varying: Any = None,
        groups: Any = None,
        V: Any = None,
        V_cross: Any = None,
        *,
        sigma: Any = None,
        weights: Any = None,
        ignore_index: bool = False,
    ) -> Any:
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
        V, V_cross, sigma, weights, ignore_index : optional
            As for `SingularGLSResults.add_obs`. A new row may be correlated only with rows of
            its own step.

        Returns
        -------
        PartiallyVariantGLSResults
            Its `last_update` holds Chow's predictive test of the new rows.
        """
        new, covariance = (endog, exog, exog_varying, groups), Covariance.of(V, sigma, weights)
        parts = updates.with_rows(self._parts, new, (covariance, V_cross), ignore_index)
        return self._updated("add_obs", parts)

    def drop_obs(self, rows: Any = None, *, positions: Any = None) -> Any:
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
        return self._updated("drop_obs", updates.without_rows(self._parts, ids))

    def add_regressors(self, new: Any, data: Any = None, *, varying: bool = False) -> Any:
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
        parts = updates.with_regressors(self._parts, new, data, scope, varying)
        return self._updated("add_regressors", parts)

    def drop_regressors(self, which: Any, *, varying: bool | None = None) -> Any:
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
        which = list(which) if pd.api.types.is_list_like(which) else which
        varying = updates.names_varying(self._parts, which) if varying is None else varying
        parts = updates.without_regressors(self._parts, which, varying)
        return self._updated("drop_regressors", parts)

    def _updated(self, kind: str, parts: Parts) -> Any:
        before = {name: j for j, name in enumerate(self._sample.names)}
        options = self._fit.options.with_columns(
            [before.pop(name, None) for name in parts.sample.names]
        )
        results = self._of(self.model._from(parts), options)
        results.last_update = StepUpdateRecord.of(kind, self._fit, results._fit, None)
        return results._wrapped()

    def _wrapped(self) -> "PartiallyVariantGLSResultsWrapper":
        return PartiallyVariantGLSResultsWrapper(self)

    def __getstate__(self) -> dict[str, Any]:
        kept = vars(self).get("_estimates") if self._parts.stored is None else None
        return {**results_state(self), "varying": estimates_state(kept)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        restore_results(self, state)
        if self.last_update is not None:
            self.last_update = StepUpdateRecord.from_state(state["last_update"])
        if (kept := estimates_from(state["varying"])) is not None:
            self._estimates = kept

    def __deepcopy__(self, memo: Any = None) -> "PartiallyVariantGLSResults":
        twin: PartiallyVariantGLSResults = copied_results(self)
        self._share_estimates(twin)
        return twin

    __copy__ = __deepcopy__


class PartiallyVariantGLSResultsWrapper(BaseWrapper):
    """`PartiallyVariantGLSResults` with the data's labels on whatever has rows or columns."""
