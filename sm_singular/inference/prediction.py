"""Predictions of new rows, and their errors."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import PredictionResults
from statsmodels.tools.sm_exceptions import ValueWarning

from ..core.arrays import Floats, Ints
from ..covariance.checks import check_variances, symmetric
from ..covariance.layout import Layout
from ..errors import warn
from ..formulas import as_frame
from ..inputs.arrays import as_design
from ..inputs.block_diagonal import BlockDiagonal
from ..inputs.covariance import Covariance, naming_faults
from ..inputs.new_covariance import new_covariance, read_cross
from ..inputs.numbers import as_floats, is_pandas
from ..inputs.rows import MismatchError, Rows
from .blup import condition
from .uncertainty import CovarianceMethods
from .wald import interval, require_level


class Prediction(PredictionResults):
    """statsmodels' prediction results, where a new row's own variance may be unknown."""

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Floats:
        """Return an interval for each row.

        Parameters
        ----------
        obs : bool
            Whether it is for the observation, and not its mean.
        alpha : float
            One less the coverage.

        Returns
        -------
        ndarray
            Lower and upper ends.
        """
        if obs and (np.isnan(self.var_resid) & (self.var_pred > 0)).any():
            warn(
                "The model's V does not say what variance the new rows have, so their observation "
                "intervals are NaN. Pass V or weights to get_prediction.",
                ValueWarning,
            )
        return self._ends(obs, alpha)

    def _ends(self, obs: bool, alpha: float) -> Floats:
        require_level(alpha)
        quantile = self.dist.ppf(1 - alpha / 2, *self.dist_args)
        return interval(self.predicted, self.se_obs if obs else self.se_mean, quantile)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions and both kinds of interval, with NaN for what is unknown.

        Parameters
        ----------
        alpha : float
            One less the coverage.

        Returns
        -------
        DataFrame
        """
        self.table = {"mean": self.predicted, "mean_se": self.se_mean}
        for kind in ("mean", "obs"):
            lower, upper = self._ends(kind == "obs", alpha).T
            self.table |= {f"{kind}_ci_lower": lower, f"{kind}_ci_upper": upper}
        return pd.DataFrame(self.table, index=self.row_labels)


class PredictionMethods(CovarianceMethods):
    """Predictions of new rows, and their errors."""

    def predict(self, exog: Any = None, transform: bool = True, *, V_cross: Any = None) -> Any:
        """Return the estimated mean of some rows, or their best linear unbiased predictor.

        Parameters
        ----------
        exog : array_like or DataFrame, optional
            Rows of the design, or data for the formula. By default the model's own.
        transform : bool
            False takes `exog` as rows of the design, though the model has a formula.
        V_cross : array_like, optional
            The covariance of the new rows with the old, as in `get_prediction`.

        Returns
        -------
        ndarray or Series
            NaN for a row with missing values, and, with a warning, for one that is not estimable.
        """
        design, rows = self._new_rows(exog, transform)
        means = self._means(design, rows)
        if V_cross is not None:
            own, cross = self._new_errors(rows, Covariance(), V_cross, exog is None)
            assert cross is not None
            means += condition(self._sample, self._solution, rows, own, cross).shift
        means = _on_all_rows(means, rows)
        return means if exog is None or rows.labels is None else pd.Series(means, rows.labels)

    def get_prediction(
        self,
        exog: Any = None,
        transform: Any = True,
        weights: Any = None,
        row_labels: Any = None,
        *,
        V: Any = None,
        V_cross: Any = None,
        sigma: Any = None,
        pred_kwds: Any = None,
    ) -> Prediction:
        """Return predictions with their errors and intervals.

        ``get_prediction(exog, V, V_cross)`` works by position too, unless V is a boolean.

        Parameters
        ----------
        exog, transform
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
            which comes from estimating the coefficients.
        pred_kwds : None
            Accepted as in statsmodels, whose linear models have no such options.

        Returns
        -------
        PredictionResults
            With NaN as in `predict`.

        Raises
        ------
        InvalidCovarianceError
            If `V_cross` makes the whole covariance indefinite.
        """
        if not isinstance(transform, (bool, np.bool_)):
            if V is not None or (weights is not None and V_cross is not None):
                raise TypeError("get_prediction got V or V_cross both by position and by name.")
            V, V_cross = transform, V_cross if weights is None else weights
            transform, weights = True, None
        if pred_kwds:
            raise TypeError(f"pred_kwds is {pred_kwds!r}, and predict has no options. Omit it.")
        if np.shape(weights) == (1,):
            weights = np.asarray(weights)[0]
        design, rows = self._new_rows(exog, transform)
        if row_labels is not None and len(row_labels) != rows.given:
            raise ValueError(f"row_labels has {len(row_labels)} labels for {rows.given} rows.")
        own, cross = self._new_errors(rows, Covariance.of(V, sigma, weights), V_cross, exog is None)
        means, variances = self._means(design, rows), own.diagonal()
        if cross is None:
            of_mean = self._variances(design)
        else:
            shift, explained, variances = condition(self._sample, self._solution, rows, own, cross)
            means += shift
            of_mean = self._spread(design @ self._solution.root - explained)
            of_mean[np.isnan(means)] = np.nan
        with np.errstate(invalid="ignore"):
            variances = np.where(variances == 0, 0.0, variances * self.scale)
        return Prediction(
            *(_on_all_rows(values, rows) for values in (means, of_mean, variances)),
            df=self._df_inference,
            dist="t" if self.use_t else "norm",
            row_labels=rows.labels if row_labels is None else row_labels,
        )

    def _new_rows(self, exog: Any, transform: bool) -> tuple[Floats, Rows]:
        """Return the design of the rows that have all their values, and who the rows are."""
        sample = self._sample
        if exog is None:
            return sample.table.exog(), sample.rows()
        frame = None
        if transform and sample.design is not None:
            if isinstance(exog, pd.Series) and exog.name not in sample.design.variables:
                exog = pd.DataFrame([exog.to_dict()], [0 if exog.name is None else exog.name])
            exog = frame = as_frame(exog)
            design = sample.design.encode(frame).exog
        else:
            exog = as_design(exog, sample.names, sample.labelled)
            design = as_floats(exog, "exog").reshape(len(exog), len(sample.names))
        rows = Rows(len(design), exog.index if is_pandas(exog) else None, frame)
        whole = np.isfinite(design).all(axis=1)
        if whole.all():
            return design, rows
        return design[whole], replace(rows, kept=np.flatnonzero(whole))

    def _means(self, design: Floats, rows: Rows) -> Floats:
        means = design @ self._solution.params
        if self.rank_exog < len(self.params):
            wrong = np.flatnonzero(~self._solution.structure.is_estimable(design))
            if len(wrong):
                means[wrong] = np.nan
                warn(
                    f"The mean of {rows.name(wrong)} is not estimable, and is predicted as NaN: "
                    "the columns of X are collinear in the data, and not in the same way there.",
                    ValueWarning,
                )
        return means

    def _new_errors(
        self, rows: Rows, given: Covariance, V_cross: Any, in_sample: bool
    ) -> tuple[Layout, tuple[Ints, Floats] | None]:
        """Return the covariance of some rows, and that with the old ones if there is any."""
        sample = self._sample
        if given.value is not None and not in_sample:
            own, cross = new_covariance(sample, rows, given, V_cross)[:2]
        else:
            cross = None if V_cross is None else read_cross(sample, rows, V_cross)
            if given.value is None:
                variances = sample.table.variances() if in_sample else self._by_rule(rows)
                return Layout.of_variances(variances), cross
            own = given.layout(rows)
        return _checked(own, given.name, rows), cross

    def _by_rule(self, rows: Rows) -> Floats:
        """Return the variances that the model's V gives to new rows; NaN where it is silent."""
        rule, variances = self._sample.default_V, np.full(rows.n, np.nan)
        if rule is None:
            return variances
        shared = isinstance(rule.value, BlockDiagonal)
        if shared:
            diagonal = rule.value._shared.diagonal()
            if (diagonal == diagonal[0]).all():
                return np.full(rows.n, diagonal[0])
            if rule.scattered and rows.given != len(diagonal):
                return variances
        column = rule.value if isinstance(rule.value, str) else rule.group_column
        if column is not None and rows.find(column) is None:
            return variances
        told = np.ones(rows.n, bool)
        if column is not None and not shared:
            kept = np.arange(rows.given) if rows.kept is None else rows.kept
            told = rows.column(column, rule.name).notna().to_numpy()[kept]
            rows = replace(rows, kept=kept[told])
        try:
            variances[told] = _checked(rule.layout(rows), rule.name, rows).diagonal()
        except MismatchError:
            # Rows that do not fill the shared block have no known place in it.
            return variances
        return variances


def _checked(layout: Layout, name: str, rows: Rows) -> Layout:
    with naming_faults(name, rows.name):
        for batch in layout.batches:
            usual = check_variances(batch)
            for part in batch.keep(usual) if batch.rows.shape[1] > 1 else ():
                symmetric(part, layout.eps)
    return layout


def _on_all_rows(values: Floats, rows: Rows) -> Floats:
    if rows.kept is None:
        return values
    whole = np.full(rows.given, np.nan)
    whole[rows.kept] = values
    return whole
