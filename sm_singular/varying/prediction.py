"""The estimated mean of rows in the model's steps, and its error."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from ..core.arrays import Flags, Floats
from ..errors import warn
from ..formulas import as_frame
from ..inference.prediction import Prediction, new_errors
from ..inputs.arrays import as_design
from ..inputs.covariance import Covariance
from ..inputs.numbers import as_floats, is_pandas
from ..inputs.rows import Rows
from .measures import VaryingMeasures
from .refusals import STACKED
from .updates import new_groups, new_varying


class VaryingPredictions(VaryingMeasures):
    """Predictions that take in the steps' own coefficients."""

    def predict(  # type: ignore[override]
        self, exog: Any = None, exog_varying: Any = None, groups: Any = None
    ) -> Any:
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
            self._parts.steps  # noqa: B018
            return self._fit.with_labels(self.fittedvalues.copy(), "rows")
        rows, _, means, _ = self._predicted(exog, exog_varying, groups)
        return means if rows.labels is None else pd.Series(means, rows.labels)

    def get_prediction(  # type: ignore[override]
        self,
        exog: Any = None,
        exog_varying: Any = None,
        groups: Any = None,
        V: Any = None,
        V_cross: Any = None,
        *,
        sigma: Any = None,
        weights: Any = None,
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
        rows, given, means, of_mean = self._predicted(exog, exog_varying, groups)
        kept = rows if given.all() else replace(rows, kept=np.flatnonzero(given))
        own, cross = new_errors(
            self._sample, kept, Covariance.of(V, sigma, weights), V_cross, exog is None
        )
        if cross is not None and len(cross[0]):
            raise NotImplementedError(
                "Predicting rows that are correlated with the old ones is not available for "
                f"PartiallyVariantGLS. Give V for the new rows alone, and no V_cross. {STACKED}"
            )
        of_error = np.full(rows.n, np.nan)
        of_error[given] = own.diagonal()
        return Prediction(
            means,
            self._scaled(of_mean),
            self._scaled(of_error),
            df=self._fit.df_inference,
            dist="t" if self.use_t else "norm",
            row_labels=rows.labels,
        )

    def _predicted(
        self, exog: Any, exog_varying: Any, groups: Any
    ) -> tuple[Rows, Flags, Floats, Floats]:
        """Return the rows, which have all their values, their means, and the means' variances."""
        sample, parts, steps = self._sample, self._parts, self._parts.steps
        if exog is not None:
            rows, constant = self._constant_rows(exog)
            varying = new_varying(parts, rows, exog_varying, admit=False)[1]
            labels = new_groups(parts, rows, groups)
            numbers, given = steps.find(labels), ~np.asarray(labels.isna())
            given &= np.isfinite(constant).all(axis=1) & np.isfinite(varying).all(axis=1)
        elif exog_varying is None and groups is None:
            rows, constant = sample.rows(), sample.table.exog()
            _, numbers, varying = steps.members()
            given = np.ones(rows.n, bool)
        else:
            raise TypeError("exog is missing. Give it too, or no argument for the model's rows.")
        at = given & (numbers >= 0)
        means, variances = np.full((2, rows.n), np.nan)
        means[at], variances[at] = steps.means(
            sample.table, self._solution, numbers[at], varying[at], constant[at]
        )
        if len(undefined := np.flatnonzero(given & np.isnan(means))):
            warn(
                f"The mean of {rows.name(undefined)} is not estimable, and is NaN: the model has "
                "no such group, or its data do not determine that combination of coefficients.",
                ValueWarning,
            )
        return rows, given, means, variances

    def _constant_rows(self, exog: Any) -> tuple[Rows, Floats]:
        sample = self._sample
        if sample.design is None:
            exog = as_design(exog, sample.names, sample.labelled)
            rows = Rows(len(exog), exog.index if is_pandas(exog) else None)
            return rows, as_floats(exog, "exog").reshape(rows.n, len(sample.names))
        if isinstance(exog, pd.Series) and exog.name not in sample.design.variables:
            exog = pd.DataFrame([exog.to_dict()], [0 if exog.name is None else exog.name])
        frame = as_frame(exog)
        return Rows(len(frame), frame.index, frame), sample.design.encode(frame).exog
