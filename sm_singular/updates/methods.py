"""The four updates, as methods of the results."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from ..compat.base_results import BaseResults
from ..formulas import capture_scope
from ..inputs.covariance import Covariance
from . import zero_functions
from .observations import append_rows, drop_rows, read_rows
from .record import UpdateRecord, ZeroFunction
from .regressors import add_columns, drop_columns
from .step import Step
from .streamed import add_streamed


class UpdateMethods(BaseResults):
    """Updates that return new results, equal to a fresh fit with the same options."""

    def add_obs(
        self,
        endog: Any,
        exog: Any = None,
        V: Any = None,
        V_cross: Any = None,
        *,
        sigma: Any = None,
        weights: Any = None,
        ignore_index: bool = False,
        cov_kwds: Mapping[str, Any] | None = None,
    ) -> Any:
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
            a column's name or a shared block.
        V_cross : array_like, optional
            The covariances of the new rows (down) with the old ones (across). By default
            they are uncorrelated.
        sigma, weights : optional
            Other ways to give `V`, as for the model.
        ignore_index : bool
            Whether to label all rows 0, 1, 2, ... afterwards.
        cov_kwds : dict, optional
            The ``groups`` or ``time`` of the new rows, for a robust covariance that does
            not take them from a column.

        Returns
        -------
        SingularGLSResults
            Its `last_update` holds Chow's predictive test of the new rows.
        """
        given = Covariance.of(V, sigma, weights)
        if self._sample.stored is None:
            merged = add_streamed(self._sample, self._options, endog, exog, given, V_cross)
            return self._updated("add_obs", Step(*merged), None)
        step, data = read_rows(self._step, endog, exog, ignore_index)
        step, before, ids = append_rows(step, data, given, V_cross, ignore_index, cov_kwds)
        recoded = before.names != self._sample.names or before.reduced is not self._sample.reduced
        source = partial(
            zero_functions.of_added_rows, before, None if recoded else self._solution, step, ids
        )
        return self._updated("add_obs", step, source)

    def drop_obs(self, rows: Any = None, *, positions: Any = None) -> Any:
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
        ids = self._sample.find_rows(rows, positions)
        step = drop_rows(self._step, ids)
        source = partial(zero_functions.of_dropped_rows, self._sample, self._solution, ids)
        return self._updated("drop_obs", step, source)

    def add_regressors(self, new: Any, data: Any = None) -> Any:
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
        step = add_columns(self._step, new, data, capture_scope(None, 1))
        source = partial(zero_functions.of_added_columns, self._step, self._solution, step.sample)
        return self._updated("add_regressors", step, source)

    def drop_regressors(self, which: Any) -> Any:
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
        step = drop_columns(self._step, which)
        source = partial(
            zero_functions.of_dropped_columns, self._sample, self._solution, step.sample
        )
        return self._updated("drop_regressors", step, source)

    @property
    def _step(self) -> Step:
        return Step(self._sample, self._options)

    def _updated(self, kind: str, step: Step, source: Callable[[], ZeroFunction] | None) -> Any:
        results = self._derived(*step)
        has_rows = step.sample.stored is not None
        results.last_update = UpdateRecord.of(kind, self, results, source if has_rows else None)
        return results._wrapped()
