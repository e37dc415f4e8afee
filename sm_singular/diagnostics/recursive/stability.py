"""Recursive residuals by row and by group, and the tests of stability made of them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from ...aliases import Labelled, Selection, Variable
from ...compat.base_results import BaseResults
from ...errors import RankWarning, warn
from ...linalg.arrays import Floats
from ...linalg.triangles import ratio
from ...tolerances import RECURSION_DRIFT
from ..bands import cusum_constant, squares_margin
from ..fitted_rows import FittedRows, Units, columns_of
from ..plots.axes import Axes, Figure, along, figure_and_axes
from ..plots.paths import plot_paths, step_marker
from .arrivals import innovations
from .recursion import recurse


class Recursive:
    """The fit as it grows by one row, or one group, at each step.

    Rows enter in the data's order. Groups enter in the order of their first rows, or of
    ordered categories. Everything but `resid_recursive` has an entry for each step.

    Attributes
    ----------
    labels : Index
        Of the steps.
    resid_recursive : Series or ndarray
        For each row, its error of prediction from the rows that entered before it, over
        that error's standard deviation without the scale. They are uncorrelated, and their
        squares sum to `ssr`. A row that adds no degree of freedom has NaN. A group's rows
        form its recursive group residual (Jammalamadaka and Sengupta 1999, Remark 2.4).
    params : DataFrame or ndarray
        The solution of least norm after each step.
    estimable : DataFrame or ndarray of bool
        Which coefficients are estimable by then.
    ssr, df_resid : Series or ndarray
        Of the fit after each step.

    Notes
    -----
    Where V's eigenvalues fade with no gap, as for a Gaussian kernel, the path ends at the fit but
    agrees only roughly with refits, each of which chooses its own rank. A rough column of X may
    then leave one residual more than `df_resid`, or inaccurate ones if V has several blocks or the
    fit has constraints. Both give a `RankWarning`, and a small nugget avoids them.
    """

    def __init__(self, results: BaseResults, groups: Variable = None) -> None:
        self.results, fitted = results, FittedRows.of(results._fit)
        self._units = units = Units.of(results._sample, groups)
        self.labels, n = units.labels, len(units.codes)
        times = np.empty(n, np.intp)
        times[np.argsort(units.codes, kind="stable")] = np.arange(n)
        path = recurse(fitted, innovations(fitted, times))
        resid, params, estimable = (part[-n:] for part in path)
        resid = resid[times] * (fitted.ssr > 0) + 0.0
        steps = np.cumsum(np.bincount(units.codes)) - 1 if units.grouped else slice(None)
        self._params, self._estimable = params[steps], estimable[steps]
        counted, values = ~np.isnan(resid), np.nan_to_num(resid)
        self._sums, self._squares, self._counts = (
            np.bincount(units.codes, each) for each in (values, values**2, counted)
        )
        self._ssr, self._df = np.cumsum(self._squares), np.cumsum(self._counts)
        self._deviation = np.std(resid[counted], ddof=1) if self._df[-1] > 1 else np.nan
        self._check(fitted)

        self.resid_recursive = results._fit.with_labels(resid, "rows")
        self.params = results._fit.with_labels(self._params.copy(), self.labels, "params")
        self.estimable = results._fit.with_labels(self._estimable.copy(), self.labels, "params")
        self.ssr, self.df_resid = self._by_step(self._ssr.copy()), self._by_step(self._df.copy())

    def __repr__(self) -> str:
        return (
            f"<Recursive fit of {self._units}, df_resid={self._df[-1]:.0f}, "
            f"ssr={self._ssr[-1]:.4g}; see summary_frame()>"
        )

    def _check(self, fitted: FittedRows) -> None:
        ssr, df = fitted.ssr, fitted.solution.df_resid
        if self._df[-1] != df or not abs(self._ssr[-1] - ssr) <= RECURSION_DRIFT * ssr:
            warn(
                f"The recursive residuals may not be accurate: {self._df[-1]:g} of them have the "
                f"sum of squares {self._ssr[-1]:.6g}, where the fit has {df} and {ssr:.6g}. The "
                "rank of X, V or [X V] is in doubt, in all the rows or in the first ones, or the "
                "residuals are near the rounding of y. Centre the data, add a small nugget to a "
                "smooth kernel, or take the rows in another order.",
                RankWarning,
            )

    def _by_step(self, values: np.ndarray) -> Labelled:
        return self.results._fit.with_labels(values, self.labels)

    def _once_begun(self, values: Floats) -> Labelled:
        return self._by_step(np.where(self._df > 0, values, np.nan))

    @cached_property
    def cusum(self) -> Labelled:
        """The running sum of the residuals over their standard deviation; NaN before the first."""
        return self._once_begun(ratio(np.cumsum(self._sums), self._deviation))

    @cached_property
    def cusum_squares(self) -> Labelled:
        """The running share of the sum of squares; NaN before the first residual."""
        return self._once_begun(ratio(self._ssr, self._ssr[-1]))

    def cusum_bounds(self, alpha: float = 0.05) -> tuple[Labelled, Labelled]:
        """Return the lines between which `cusum` stays if the coefficients are constant.

        Parameters
        ----------
        alpha : float
            The chance of a crossing, in a large sample. It is smaller with groups, at
            whose ends alone the sum is seen.

        Returns
        -------
        lower, upper : Series or ndarray
        """
        total = self._df[-1]
        upper = cusum_constant(alpha) * ratio(total + 2 * self._df, np.sqrt(total))
        return self._once_begun(-upper), self._once_begun(upper)

    def cusum_squares_bounds(self, alpha: float = 0.05) -> tuple[Labelled, Labelled]:
        """Return the lines between which `cusum_squares` stays if the model is constant.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        lower, upper : Series or ndarray
            NaN with fewer than four residuals.
        """
        line = ratio(self._df, self._df[-1])
        margin = squares_margin(int(self._df[-1]), alpha)
        return self._once_begun(line - margin), self._once_begun(line + margin)

    def summary_frame(self) -> pd.DataFrame:
        """Return what each step adds, with Chow's test of it against the steps before.

        Returns
        -------
        DataFrame
            ``df_change``, ``ssr_change``, ``fvalue``, ``pvalue``, ``cusum``, ``cusum_squares``.
        """
        ssr, df = (np.append(0.0, running[:-1]) for running in (self._ssr, self._df))
        fvalue = ratio(ratio(self._squares, self._counts), ratio(ssr, df))
        columns = {
            "df_change": self._counts,
            "ssr_change": self._squares,
            "fvalue": fvalue,
            "pvalue": stats.f.sf(fvalue, self._counts, df),
            "cusum": np.asarray(self.cusum),
            "cusum_squares": np.asarray(self.cusum_squares),
        }
        return pd.DataFrame(columns, self.labels)

    def plot_cusum(self, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """Plot `cusum` between its `cusum_bounds`.

        Parameters
        ----------
        alpha : float
        ax : Axes, optional

        Returns
        -------
        Figure
        """
        return self._plot(self.cusum, self.cusum_bounds(alpha), "CUSUM", alpha, ax)

    def plot_cusum_squares(self, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """Plot `cusum_squares` between its `cusum_squares_bounds`.

        Parameters
        ----------
        alpha : float
        ax : Axes, optional

        Returns
        -------
        Figure
        """
        bounds = self.cusum_squares_bounds(alpha)
        return self._plot(self.cusum_squares, bounds, "CUSUM of squares", alpha, ax)

    def _plot(
        self, values: Labelled, bounds: Sequence[Labelled], name: str, alpha: float, ax: Axes | None
    ) -> Figure:
        figure, ax = figure_and_axes(ax)
        x = along(ax, self.labels)
        lower, upper = map(np.asarray, bounds)
        ax.plot(x, np.asarray(values), marker=step_marker(self.labels), label=name)
        ax.plot(x, upper, "--", color="0.3", linewidth=1, label=f"{100 * alpha:g}% bounds")
        ax.plot(x, lower, "--", color="0.3", linewidth=1)
        ax.plot(x, (lower + upper) / 2, color="0.8", linewidth=1, zorder=0)
        ax.set_ylabel(name)
        ax.legend(loc="upper left")
        return figure

    def plot_params(
        self, params: Selection = None, ax: Axes | Sequence[Axes] | None = None
    ) -> Figure:
        """Plot the path of each coefficient, from the step at which it is estimable.

        Parameters
        ----------
        params : str, int or list, optional
            Names of coefficients, formula terms or positions; by default, all.
        ax : Axes or sequence of Axes, optional
            One for all the paths, or one for each. By default each gets a panel.

        Returns
        -------
        Figure
        """
        sample = self.results._sample
        columns = list(range(len(sample.names))) if params is None else columns_of(sample, params)
        paths = np.where(self._estimable[:, columns], self._params[:, columns], np.nan)
        names = [sample.names[j] for j in columns]
        return plot_paths(self.labels, paths, names, ax, paths[-1])
