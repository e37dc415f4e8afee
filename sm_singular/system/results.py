"""The results of a system: those of its stacked cells, which take and give wide rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from types import MethodType
from typing import NoReturn

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import RegressionResults

from ..aliases import Data, Labelled, Values, Variable
from ..compat.base_model import BaseModel
from ..compat.summary import Details
from ..data.numbers import is_pandas
from ..data.rows import Rows
from ..diagnostics.rolling.windows import Rolling, Span, given_rows
from ..estimation.em.feasible import RTOL, feasible_fit
from ..estimation.likelihood_ratio import lr_test
from ..families.binding import Covariance
from ..formulas import capture_scope, gather_more
from ..formulas.system import TermsByEquation, stacked
from ..inference.consistency import solve_quietly
from ..inference.fit import Fit
from ..inference.hypotheses import comparisons
from ..inference.hypotheses.wald import chi2_pvalue
from ..inference.options import FitOptions, check_maxiter
from ..inference.prediction import new_rows as prediction
from ..inference.robust.cov_types import Keywords
from ..inference.robust.row_keywords import row_keyword_array, row_keyword_parts
from ..messages import listing
from ..regression_results import SingularGLSResults, SingularGLSResultsWrapper
from ..updates import apply
from ..updates.observations import labelled_frame
from ..updates.record import UpdateRecord
from ..updates.responses import Responses, with_endog
from .estimation import SystemFit, serial_fit, under_covariance_of, with_estimate
from .stacking import SystemSample, with_equations

#: With absent cells the iteration is the EM algorithm, which takes many steps.
MAXITER = 1000


def _with_block_known(method: Callable[..., object]) -> property:
    """Run an inherited method with the block as known. No frame hides the caller's variables."""
    return property(lambda self: MethodType(method, self._block_known()), doc=method.__doc__)


class SingularSURResults(SingularGLSResults):
    """The fit of a `SingularSUR` system.

    Four updates give new results without a fresh fit: `add_obs`, `drop_obs`, `add_regressors` and
    `drop_regressors`. They hold `block`, as do the diagnostics, and `refit` estimates it again.

    Arguments with an entry for each row are for the wide rows. `resid`, `wresid`, `fittedvalues`
    and `predict` have a column for each equation. `nobs`, the ranks and the degrees of freedom
    count cells, one for each equation of each row. `rsquared` is McElroy's, and `fvalue` tests
    that each equation's mean is constant. By default the unit of `get_influence`, `outlier_test`
    and `get_recursive` is the wide row.
    """

    _sample: SystemSample

    def __init__(self, model: BaseModel, fit: Fit, last_update: UpdateRecord | None = None) -> None:
        super().__init__(model, SystemFit.cast(fit), last_update)

    @classmethod
    def _estimated(
        cls, model: BaseModel, sample: SystemSample, options: FitOptions, maxiter: int, rtol: float
    ) -> "SingularSURResultsWrapper":
        """Estimate the model's V, starting from the block of `sample`, its independent rows."""
        own = SystemSample.cast(model._sample)
        if own.serial is not None:
            check_maxiter(maxiter)
            fit = serial_fit(own, sample, options, maxiter)
            return cls(model._of(fit.sample), fit)._wrapped()
        fit, history = feasible_fit(sample, options, maxiter, rtol, None if maxiter == 1 else "fit")
        fit = with_estimate(fit, history)
        history["labels"] = sample.equations
        results = cls(model._of(fit.sample), fit)
        results.history = history
        return results._wrapped()

    def _block_known(self) -> "SingularSURResults":
        """Return the same results with the block taken as known."""
        estimate = self._fit.estimate
        return type(self)(self.model, replace(self._fit, estimate=estimate and estimate.held()))

    def _wrapped(self) -> "SingularSURResultsWrapper":
        return SingularSURResultsWrapper(self)

    @property
    def block(self) -> pd.DataFrame:
        """The estimated covariance of a row's errors, singular where the responses add up."""
        names = self._sample.equations
        return pd.DataFrame(self._sample.block.copy(), names, names)

    def refit(self, maxiter: int = MAXITER, rtol: float = RTOL) -> "SingularSURResultsWrapper":
        """Estimate the block again on the present rows and columns, starting from `block`.

        Parameters
        ----------
        maxiter, rtol : optional
            As for `SingularSUR.fit`.

        Returns
        -------
        SingularSURResults
            With the same options and constraints, and the exact relations of `block`.
        """
        model, start = self.model._of(self._sample), self._sample.independent()
        return self._estimated(model, start, self._fit.options, maxiter, rtol)

    # Predictions.

    def predict(self, exog: Data = None, transform: bool = True, **others: object) -> Labelled:
        """Return the estimated means, with a column for each equation.

        Parameters
        ----------
        exog : DataFrame or mapping, optional
            Wide rows. By default the model's own, as in `fittedvalues`.
        transform : bool
            False takes `exog` as rows of the stacked design, and gives a value for each.

        Returns
        -------
        DataFrame
            NaN where an equation lacks a value, and, with a warning, where it is not estimable.
        """
        _refuse_covariance(others)
        if exog is None:
            return self._sample.widened(super().predict())
        if not transform:
            return super().predict(exog, False)
        names = self._sample.equations
        frame = prediction.new_frame(self._sample, exog)
        means = np.asarray(super().predict(stacked(frame, len(names))))
        return pd.DataFrame(means.reshape(-1, len(names)), frame.index, names)

    def get_prediction(  # type: ignore[override]
        self, exog: Data = None, **others: object
    ) -> prediction.Prediction:
        """Return predictions with their errors and intervals, one for each equation of each row.

        Parameters
        ----------
        exog : DataFrame or mapping, optional
            Wide rows. By default the model's own.

        Returns
        -------
        PredictionResults
            Its ``summary_frame()`` has the equation as the last level of its index. Under
            ``serial``, new rows are forecast from the old rows' errors.
        """
        _refuse_covariance(others)
        if exog is None:
            return super().get_prediction(row_labels=self._sample.cell_labels())
        names = self._sample.equations
        frame = prediction.new_frame(self._sample, exog)
        cells = stacked(frame, len(names))
        labels = with_equations(cells.index, np.tile(names, len(frame)))
        return super().get_prediction(cells, row_labels=labels)

    # Tests between nested fits.

    def _comparable(self, results: RegressionResults) -> Fit:
        """Return the fit of another system under this one's V."""
        other = getattr(results, "_results", results)
        if not isinstance(other, SingularSURResults):
            raise TypeError(f"A system cannot be compared with a {type(other).__name__}.")
        if other._sample.equations != self._sample.equations:
            raise ValueError(
                f"The systems have the equations {listing(other._sample.equations)} and "
                f"{listing(self._sample.equations)}. Give both the same ones, in the same order."
            )
        options, sample = other._fit.options, under_covariance_of(self._sample, other._sample)
        return Fit.of(sample, options, solve_quietly(sample, options))

    def compare_lr_test(
        self, restricted: RegressionResults, large_sample: bool = False
    ) -> tuple[float, float, float]:
        """Test a nested system against this one, by the ratio of their likelihoods.

        Each likelihood has its own block, if both fits have converged and neither was updated.
        Otherwise both have this one's, as in `compare_f_test`.

        Parameters
        ----------
        restricted : SingularSURResults
            A fit of the same responses, with fewer columns, more constraints, or a special case
            of this fit's serial correlation, such as none.
        large_sample : bool
            Whether to use ``compare_lm_test(restricted, use_lr=True)``, which can be robust.

        Returns
        -------
        statistic, pvalue, df_diff : float
        """
        result = SingularGLSResults.compare_lr_test(self._block_known(), restricted, large_sample)
        maxima = (each._fit.maximum and each.converged for each in (self, restricted))
        if large_sample or not all(maxima) or result[0] == np.inf:
            return result
        kind: type = type(result)
        if self._sample.serial or restricted._sample.serial:
            values = lr_test(self._fit, restricted._fit)
            return values if kind is tuple else kind(*values)
        if np.isnan(result[0]):
            return result
        if restricted.rank_V != self.rank_V:
            raise ValueError(
                "The two blocks have different ranks, so their likelihoods cannot be compared. "
                "Use compare_f_test, which holds this fit's block."
            )
        statistic = max(2 * (self.llf - restricted.llf), 0.0)
        values = statistic, chi2_pvalue(statistic, result[2]), result[2]
        return values if kind is tuple else kind(*values)

    def compare_lm_test(
        self, restricted: RegressionResults, demean: bool = True, use_lr: bool = False
    ) -> tuple[float, float, float]:
        """As `SingularGLSResults.compare_lm_test`, under the block of the `restricted` fit."""
        self._comparable(restricted)
        return comparisons.lm_test(restricted._comparable(self), restricted._fit, demean, use_lr)

    # Updates.

    def add_obs(  # type: ignore[override]
        self,
        endog: Data,
        *,
        ignore_index: bool = False,
        cov_kwds: Keywords | None = None,
        **others: object,
    ) -> SingularGLSResultsWrapper:
        """Return the results with more wide rows, which get the same `block`.

        Parameters
        ----------
        endog : DataFrame, Series or mapping
            The new rows, with the responses and the regressors.
        ignore_index, cov_kwds : optional
            As for `SingularGLSResults.add_obs`.

        Returns
        -------
        SingularSURResults
        """
        _refuse_covariance(others)
        m = len(self._sample.equations)
        old = self._sample.renumbered() if ignore_index else self._sample
        frame = labelled_frame(endog, old, ignore_index)
        if ignore_index:
            frame.index = pd.RangeIndex(len(frame)) + old.wide.n
        rows = Rows(len(frame), frame.index, frame)
        if old.serial is not None:
            first_cells = np.unique(old.cells[0], return_index=True)[1]
            old.serial.require_new_times(old.variables.take(first_cells), rows)
        keywords = {}
        for key, value in (cov_kwds or {}).items():
            parts = row_keyword_parts(value, lambda: rows)
            aligned = [rows.align(part, f"cov_kwds[{key!r}]") for part in parts]
            keywords[key] = row_keyword_array(aligned).repeat(m, axis=0)
        before = replace(self._fit, sample=old)
        cells = stacked(frame, m)
        fit, record = apply.add_obs(before, cells, None, Covariance(), None, False, keywords)
        new = SystemSample.cast(fit.sample)
        if ignore_index:
            new = new.renumbered()
        elif new.left_out is not None:
            # A wide row is left out only if all of its cells are.
            has_cells = new.left_out.isin(new.row_index.labels)
            new = replace(new, left_out=new.left_out[~has_cells].unique())
        return self._derived(replace(fit, sample=new), record)._wrapped()

    def add_regressors(self, new: Variable, data: Data = None) -> SingularGLSResultsWrapper:
        """Return the results with more regressors.

        Parameters
        ----------
        new : str, dict, array_like, Series or DataFrame
            Terms or columns for every equation, or a dict from some equations to their terms.
        data : DataFrame or mapping, optional
            Where to look up the terms' variables, before the model's own data.

        Returns
        -------
        SingularSURResults
        """
        if isinstance(new, dict) and new and all(isinstance(each, str) for each in new.values()):
            new = TermsByEquation(new)
        scope = capture_scope(None, 1)
        if isinstance(new, str) and data is None:
            # The caller's arrays have an entry for each wide row.
            data = gather_more(new, self._sample.wide.row_index.frame, None, scope)
        update = apply.add_regressors(self._fit, new, data, scope)
        return self._derived(*update)._wrapped()

    def with_endog(self, endog: Values) -> SingularGLSResultsWrapper | Responses:
        """Return the results for other responses, under the same `block` until `refit`.

        Parameters
        ----------
        endog : DataFrame, Series or array_like
            Wide, with a column for each equation as in `fittedvalues`; or what `simulate` gives,
            or one of its columns. They must meet the exact relations of `block`.

        Returns
        -------
        SingularSURResults or Responses
            The latter for a frame from `simulate`. In the formulas, each response now has its
            equation's name, followed by ``_new`` if the data have such a column.
        """
        sample = self._sample
        if not (is_pandas(endog) and endog.index.names[-1] == "equation"):
            endog = sample.narrowed(endog, "The new response")

        def derive(fit: Fit) -> SingularGLSResults:
            return self._derived(replace(fit, sample=sample.with_responses_of(fit.sample)))

        return with_endog(replace(self._fit, sample=sample.by_cell()), endog, derive)

    # Diagnostics. One cell of responses that add up tells nothing, so the unit is the wide row.

    def _units(self, groups: Variable) -> Variable:
        if groups is not None:
            return groups
        labels = self._sample.wide.row_index.labels
        if not labels.is_unique:
            return np.arange(len(labels))
        return labels.to_flat_index().to_series(index=labels)

    def get_rolling(self, window: Span, min_nobs: int | None = None) -> Rolling:
        """As `SingularGLSResults.get_rolling`; `window` counts wide rows, and `min_nobs` cells."""
        labels, places = given_rows(self._sample.wide)
        return Rolling(self._fit, window, min_nobs, (labels, places[self._sample.cells[0]]))

    add1 = _with_block_known(SingularGLSResults.add1)
    drop1 = _with_block_known(SingularGLSResults.drop1)
    stepwise = _with_block_known(SingularGLSResults.stepwise)

    def orthogonal_decomposition(self) -> NoReturn:
        """Refuse: the first columns alone would fit one equation and leave the others at zero."""
        raise NotImplementedError(
            "orthogonal_decomposition splits the R-squared about one constant, and a system has "
            "one for each equation. Use sm_singular.anova_lm for sequential sums of squares."
        )

    # The summary.

    @cached_property
    def _residual_statistics(self) -> dict[str, float]:
        statistics = dict(super()._residual_statistics)
        if np.isfinite(statistics.get("dw", np.nan)):
            # Neighbours in time are those of one equation.
            changes = self._sample.widened(self.wresid).diff()
            statistics["dw"] = float(np.nansum(changes**2) / np.sum(self.wresid**2))
        return statistics

    def _summary_details(self, slim: bool) -> Details:
        details = super()._summary_details(slim)
        details.notes.append(
            f"The system has the equations {listing(self._sample.equations)}. Each equation of "
            "each row counts as an observation, and R² is McElroy's."
        )
        if (family := self._sample.serial) is not None:
            details.notes.append(f"The errors of all the equations follow {family.serial!r}.")
        return details


class SingularSURResultsWrapper(SingularGLSResultsWrapper):
    """`SingularSURResults` with the data's labels, and a column for each equation."""


def _refuse_covariance(keywords: dict[str, object]) -> None:
    given = [key for key, value in keywords.items() if value is not None]
    if given:
        raise TypeError(
            f"A system takes no {listing(given)} here: new rows come as one wide frame, have the "
            "covariance `block`, and are uncorrelated with the old ones but for serial=. Leave it "
            "out."
        )
