"""The influence of each row or each group, under the names of ``OLSInfluence``."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.table import SimpleTable
from statsmodels.stats.multitest import multipletests

from ...aliases import Labelled, Values, Variable
from ...compat.base_results import BaseResults
from ...compat.hooks import redirect_influence_plots
from ...core.augmented import EXOG
from ...display import Displayed, Overview
from ...inference.hypotheses.wald import f_tail
from ...inference.measures import fitted_values
from ...linalg.arrays import Flags, Floats, any_in_rows
from ...linalg.triangles import ratio, triangle
from ...messages import listing, suggestion
from ...tolerances import COLUMN_NOISE
from ..bands import check_level
from ..fitted_rows import FittedRows, Units
from ..plots.axes import NAMED, Axes, Figure, Points, along, figure_and_axes, plain
from .bingham import FLAGS, cooks, standardized
from .effects import Effects
from .refit import warn_of_doubt


class Influence(Displayed):
    """What the deletion of each row, or of each group, does to a fit.

    As in statsmodels' ``OLSInfluence``, the measures are arrays, and `summary_frame`
    labels them. They have an entry for each unit (row or group), unless they say "for
    each row". What is undefined is NaN, and `flags` gives the reason.

    Attributes
    ----------
    labels : Index
        Of the units.
    nobs, k_vars : int
        The number of rows in the fit, and the rank of C4.
    scale : float
        The residual mean square, or the known scale, which then serves each deleted fit too.
    df_num, df_denom : ndarray
        The residual degrees of freedom that go with each unit, and those that stay. Under a
        known scale `df_denom` is infinite, and ``df_num * fvalue`` is chi-squared.

    Notes
    -----
    statsmodels' own plots and ``outlier_test`` cannot pass on a known scale, so use the methods
    here. Its ``outlier_test`` also counts a NaN as a test, and its "fdr" corrections then give NaN.
    For a `SingularSUR` or ``Components(known=...)``, ``scale=1`` takes the fitted V as the
    covariance, and leaving it out does not warn. Where the fit projected y on the exact relations,
    the measures describe the projected y, whereas `drop_obs` starts from y as given.
    """

    def __init__(
        self, results: BaseResults, groups: Variable = None, scale: float | None = None
    ) -> None:
        self.results, self._fit = results, results._fit
        self._fitted, self._table = FittedRows.of(self._fit), results._sample.table
        self._units = Units.of(results._sample, groups)
        if len(self._units.labels) < 2:
            kind = "group" if self._units.grouped else "row"
            raise ValueError(f"There is one {kind}, and no fit without it. Give at least two.")
        self._effects = Effects(self._fitted, self._units.codes)
        self.labels = self._units.labels
        self.scale = self._fitted.scale if scale is None else scale
        self._df_scale = self._fit.solution.df_resid if scale is None else np.inf
        self.nobs, self.k_vars = int(results.nobs), self._fit.n_free
        self.df_num = self._effects.df.copy()
        self.df_denom = self._df_scale - self.df_num
        if self._effects.doubtful.any():
            warn_of_doubt(f"any one of {listing(self.labels[self._effects.doubtful])}")
        if self.flagged.any():
            redirect_influence_plots(Influence)

    def _overview(self) -> Overview:
        flags = {str(name): count for name, count in self.flags.sum().items() if count}
        table = self.summary_frame()[["cooks_d", "hat_diag", "student_resid"]]
        largest = table.sort_values("cooks_d", ascending=False).head()
        return Overview(f"The most influential of {self._units}", flags, largest)

    def __repr__(self) -> str:
        flags = "".join(f", {count:,} {name}" for name, count in self.flags.sum().items() if count)
        return f"<Influence of {self._units}{flags}; see summary_frame()>"

    @cached_property
    def flags(self) -> pd.DataFrame:
        """Which units are special, in three columns of booleans.

        ``lowers_rank``: rank X falls without it. ``releases_exact``: a function that was
        known exactly gets a variance. ``changes_nothing``: the other rows imply it, or its
        weight is zero.
        """
        effects = self._effects
        nothing = (effects.df == 0) & ~effects.lowers_rank
        columns = (effects.lowers_rank, effects.releases_exact, nothing)
        return pd.DataFrame(dict(zip(FLAGS, columns, strict=True)), self.labels)

    @cached_property
    def flagged(self) -> Flags:
        """Whether each unit has any of the `flags`."""
        return any_in_rows(self.flags.to_numpy())

    # For each row.

    @cached_property
    def endog(self) -> Floats:
        """The response."""
        return self._table.endog()

    @cached_property
    def exog(self) -> Floats:
        """The design."""
        return self._table.exog()

    @cached_property
    def _variances(self) -> Floats:
        return self._table.variances()

    @cached_property
    def resid(self) -> Floats:
        """For each row, y less its fitted value."""
        return self.endog - fitted_values(self._fit)

    @cached_property
    def _fit_variances(self) -> Floats:
        variances = self._fitted.solution.variances
        return self._table.collect(lambda piece: variances(piece.data[:, EXOG]))

    @cached_property
    def resid_var(self) -> Floats:
        """For each row, the variance of `resid`."""
        variances = self._table.true_variances()
        left = variances - self._fit_variances
        with np.errstate(invalid="ignore"):
            return self.scale * np.where(left < COLUMN_NOISE * variances, 0.0, left)

    @cached_property
    def resid_std(self) -> Floats:
        """For each row, the standard deviation of `resid`."""
        return np.sqrt(self.resid_var)

    @cached_property
    def resid_press(self) -> Floats:
        """For each row, y less its best linear unbiased prediction from the other units."""
        effects, left_out = self._effects, np.flatnonzero(np.isinf(self._variances))
        press = effects.predicted.copy()
        units = self._units.codes[left_out]
        direct = self.resid[left_out] + np.sum(self.exog[left_out] * effects.change[units], axis=1)
        press[left_out] = np.where(np.isnan(press[left_out]), np.nan, direct)
        return press

    @cached_property
    def ess_press(self) -> float:
        """The sum of squares of `resid_press`, over the rows in the fit."""
        press = self.resid_press[np.isfinite(self._variances)]
        return float(press @ press)

    @cached_property
    def influence(self) -> Floats:
        """For each row, how far its fitted value falls when its unit is deleted."""
        effects, codes = self._effects, self._units.codes
        change = effects.change[codes] if self._units.grouped else effects.change
        moved = np.einsum("ij,ij->i", self.exog, change)
        known = np.flatnonzero(self._fit_variances == 0)
        rounding = np.sum(np.abs(self.exog[known]) * self._fitted.rounding(change[known]), axis=1)
        fixed = ~effects.releases_exact[codes[known]] | (np.abs(moved[known]) <= rounding)
        moved[known[fixed]] = 0.0
        return np.where(np.isnan(self.resid_press), np.nan, moved)

    # For each unit.

    @cached_property
    def hat_matrix_diag(self) -> Floats:
        """The weight of y in its own fitted value, summed over a group.

        This is the diagonal of ``X C3``. With correlated errors it can leave [0, 1].
        """
        effects, codes = self._effects, self._units.codes
        hat = np.bincount(codes, effects.hat).astype(float)
        exact = np.bincount(codes, self._variances == 0) > 0
        hat[(np.bincount(codes) == 1) & (effects.lowers_rank | effects.releases_exact & exact)] = 1
        return hat

    @cached_property
    def leverage(self) -> Floats:
        """``1 - det C4 / det C4_deleted``: the share of the information that the unit holds.

        It lies in [0, 1], and equals `hat_matrix_diag` for uncorrelated single rows.
        """
        return 0.0 - np.expm1(-self._effects.log_growth)

    @cached_property
    def hat_diag_factor(self) -> Floats:
        """``leverage / (1 - leverage)``."""
        with np.errstate(over="ignore"):
            return np.expm1(self._effects.log_growth)

    @cached_property
    def dfbeta(self) -> Floats:
        """The full fit's `params` less `params_not_obsi`."""
        return self._effects.change.copy()

    @cached_property
    def params_not_obsi(self) -> Floats:
        """The solution of least norm without each unit."""
        params = self._fitted.solution.params - self._effects.change
        for unit, refitted in self._effects.refitted.items():
            params[unit] = refitted
        return params

    @cached_property
    def sigma2_not_obsi(self) -> Floats:
        """The residual mean square without each unit, or the known scale."""
        if self._df_scale == np.inf:
            return np.full(len(self.labels), self.scale)
        return ratio(self._effects.ssr, np.where(self.df_denom > 0, self.df_denom, np.nan))

    @cached_property
    def _mean_squares(self) -> Floats:
        return self._effects.ssr_change / np.where(self.df_num > 0, self.df_num, np.nan)

    @cached_property
    def tsquared(self) -> Floats:
        """Bingham's T squared: the fall in `ssr` per degree of freedom, over `scale`."""
        return ratio(self._mean_squares, self.scale)

    @cached_property
    def fvalue(self) -> Floats:
        """The F statistic for a shift in the unit's means."""
        return ratio(self._mean_squares, self.sigma2_not_obsi)

    @cached_property
    def pvalue(self) -> Floats:
        """The p-value of `fvalue`, not corrected for the number of units."""
        return f_tail(self.fvalue, self.df_num, self.df_denom)

    def get_resid_studentized_external(self, sigma: Values = None) -> Floats:
        """Return the predicted residuals over their standard deviations.

        Parameters
        ----------
        sigma : float or ndarray, optional
            The root of the scale; by default, of the full fit's.

        Returns
        -------
        ndarray
            For a group, their root mean square after whitening, which has no sign.
        """
        sign = 1.0 if self._units.grouped else np.where(self._effects.predicted < 0, -1.0, 1.0)
        sigma = np.sqrt(self.scale) if sigma is None else sigma
        return ratio(sign * np.sqrt(self._mean_squares), sigma)

    @cached_property
    def resid_studentized_internal(self) -> Floats:
        """The studentized residuals under the full fit's scale: the root of `tsquared`."""
        return self.get_resid_studentized_external()

    @property
    def resid_studentized(self) -> Floats:
        """Another name for `resid_studentized_internal`."""
        return self.resid_studentized_internal

    @cached_property
    def resid_studentized_external(self) -> Floats:
        """The studentized residuals under the deleted fit's scale: the root of `fvalue`."""
        return self.get_resid_studentized_external(np.sqrt(self.sigma2_not_obsi))

    @cached_property
    def _cooks(self) -> Floats:
        return cooks(self._effects.distance, self.k_vars, self.df_num, self.scale)

    @cached_property
    def cooks_distance(self) -> tuple[Floats, Floats]:
        """Cook's distance, and the tail of the F distribution at it."""
        return self._cooks, f_tail(self._cooks, max(self.k_vars, 1), self._df_scale)

    @cached_property
    def cooks_distance_deleted(self) -> Floats:
        """Cook's distance in the deleted fit's C4, which is never infinite."""
        effects = self._effects
        return cooks(effects.distance_deleted, effects.rank_deleted, self.df_num, self.scale)

    @cached_property
    def dfbetas(self) -> Floats:
        """`dfbeta` in standard errors under the deleted fit's scale; NaN if not estimable."""
        solution, effects = self._fitted.solution, self._effects
        errors = np.sqrt(solution.variances(np.eye(len(solution.params))))
        sigma = np.sqrt(self.sigma2_not_obsi)[:, None]
        unchanged = (self.df_num == 0)[:, None] | (errors == 0)
        values = standardized(effects.change, sigma * errors, unchanged)
        values[~effects.estimable] = np.nan
        return values

    def _dffits(self, scale: float | Floats) -> tuple[Floats, float]:
        variances: Floats | float
        if self._units.grouped:
            moved, variances = np.sqrt(self._effects.distance), float(self.k_vars > 0)
        else:
            moved, variances = self.influence, self._fit_variances
        unchanged = (self.df_num == 0) | (variances == 0)
        threshold = 2 * np.sqrt(self.k_vars / (len(moved) if self._units.grouped else self.nobs))
        return standardized(moved, np.sqrt(scale * variances), unchanged), float(threshold)

    @cached_property
    def dffits(self) -> tuple[Floats, float]:
        """`influence` in standard errors under the deleted fit's scale, and its threshold.

        For a group it is the largest such change in any function of the coefficients.
        """
        return self._dffits(self.sigma2_not_obsi)

    @cached_property
    def dffits_internal(self) -> tuple[Floats, float]:
        """`dffits` under the full fit's scale."""
        return self._dffits(self.scale)

    @cached_property
    def cov_ratio(self) -> Floats:
        """The factor by which the determinant of the coefficients' covariance grows."""
        with np.errstate(all="ignore"):
            logs = self.k_vars * np.log(self.sigma2_not_obsi / self.scale)
            return np.exp(logs + self._effects.log_growth)

    @cached_property
    def det_cov_params_not_obsi(self) -> Floats:
        """`cov_ratio` times the product of the nonzero eigenvalues of the covariance."""
        upper = triangle(self._fitted.solution.root)
        with np.errstate(all="ignore"):
            return self.cov_ratio * np.prod(self.scale * upper.diagonal() ** 2)

    def _columns(self) -> dict[str, Floats]:
        return {
            "cooks_d": self._cooks,
            "standard_resid": self.resid_studentized_internal,
            "hat_diag": self.hat_matrix_diag,
            "dffits_internal": self.dffits_internal[0],
            "student_resid": self.resid_studentized_external,
            "dffits": self.dffits[0],
        }

    def summary_frame(self) -> pd.DataFrame:
        """Return the main measures, in the columns of ``OLSInfluence.summary_frame``.

        Returns
        -------
        DataFrame
            Its ``attrs`` name the first few units under each of the `flags` that occurs.
        """
        columns = self._columns()
        names = [*(f"dfb_{name}" for name in self.results.model.exog_names), *columns]
        values = np.column_stack([self.dfbetas, *columns.values()])
        frame = pd.DataFrame(values, self.labels, names, copy=False)
        for name, marked in self.flags.items():
            if marked.any():
                frame.attrs[name] = listing(self.labels[marked.to_numpy()])
        return frame

    def summary_table(self, float_fmt: str = "%6.3f") -> SimpleTable:
        """Return the main measures as a table for printing.

        Parameters
        ----------
        float_fmt : str

        Returns
        -------
        SimpleTable
            The units are numbered from 0, as in statsmodels.
        """
        values = self._columns()
        columns: dict[str, np.ndarray] = {"obs": np.arange(len(self.labels))}
        if not self._units.grouped:
            columns |= {"endog": self.endog, "fitted\nvalue": self.endog - self.resid}
        columns |= dict(zip(_HEADERS, values.values(), strict=True))
        self.table_data = np.column_stack(list(columns.values()))
        formats = ["%4d", *[float_fmt] * (len(columns) - 1)]
        return SimpleTable(self.table_data, list(columns), data_fmts=formats)

    def outlier_test(
        self,
        method: str = "bonf",
        alpha: float = 0.05,
        labels: Values = None,
        order: bool = False,
        cutoff: float | None = None,
    ) -> Labelled:
        """Test each unit for a shift in its mean; see the results' `outlier_test`."""
        if labels is not None and len(labels) != len(self.labels):
            raise ValueError(f"labels has {len(labels):,} entries. Give {len(self.labels):,}.")
        tested, corrected = ~np.isnan(self.pvalue), np.full(len(self.labels), np.nan)
        if tested.any():
            corrected[tested] = multipletests(self.pvalue[tested], alpha, method)[1]
        frame = pd.DataFrame(
            np.column_stack([self.resid_studentized_external, self.pvalue, corrected]),
            self.labels if labels is None else labels,
            ["student_resid", "unadj_p", f"{method}(p)"],
        )
        if order:
            frame = frame.iloc[np.lexsort((-self.fvalue, self.pvalue))]
        if cutoff is not None:
            frame = frame[frame.iloc[:, 2].to_numpy() < cutoff]
        plain = labels is None and not self.results._sample.labelled and not self._units.grouped
        return frame.to_numpy() if plain else frame

    # Plots.

    def plot_influence(
        self,
        external: bool | None = True,
        alpha: float = 0.05,
        criterion: str = "cooks",
        size: float = 48,
        plot_alpha: float = 0.75,
        ax: Axes | None = None,
        **kwargs: Any,
    ) -> Figure:
        """Plot the studentized residuals against `hat_matrix_diag`, sized by influence.

        A unit of infinite influence is a red diamond. One without a residual is a cross
        on the zero line.

        Parameters
        ----------
        external : bool
            Whether the residuals use the deleted fit's scale.
        alpha : float
            Units whose test has a smaller p-value are named, as are those with twice the
            mean leverage and the most influential. Up to a dozen groups are all named.
        criterion : {"cooks", "dffits"}
        size : float
            The width of the largest circle, in points.
        plot_alpha : float
            The opacity of the circles.
        ax : Axes, optional
        **kwargs
            For ``Axes.scatter``.

        Returns
        -------
        Figure
        """
        notable = self._notable(alpha) | self._effects.lowers_rank
        if not criterion.lower().startswith(("coo", "dff")):
            raise ValueError(f"criterion is {criterion!r}. Use 'cooks' or 'dffits'.")
        weight = self._cooks if criterion.lower().startswith("coo") else np.abs(self.dffits[0])
        x, y = self.hat_matrix_diag, self.resid_studentized
        y = self.resid_studentized_external if external or external is None else y
        figure, ax = figure_and_axes(ax)
        infinite, undefined = np.isinf(weight) | np.isinf(y), np.isnan(y)
        usual = ~infinite & ~undefined
        # An infinite residual stands just beyond all the others.
        edge = 1.2 * np.abs(y[np.isfinite(y)]).max(initial=1.0)
        points = Points(ax, self.labels, x, np.nan_to_num(y, posinf=edge, neginf=-edge))
        weight = np.where(usual, np.nan_to_num(weight), 0.0)
        areas = 8**2 + (size**2 - 8**2) * np.nan_to_num(ratio(weight, weight.max()))
        ax.scatter(x[usual], y[usual], **{"s": areas[usual], "alpha": plot_alpha, **kwargs})
        points.mark(infinite & ~undefined, "D", "infinite influence")
        points.mark(undefined, "x", "no residual")
        notable |= infinite | ((weight > 0) & (weight == weight.max()))
        points.name(notable, np.where(usual, weight, np.inf), np.sqrt(areas / 8))
        ax.set(xlabel="Leverage", ylabel="Studentized Residuals", title="Influence Plot")
        ax.margins(0.12, 0.2)
        return figure

    def plot_leverage_resid2(
        self, alpha: float = 0.05, ax: Axes | None = None, **kwargs: Any
    ) -> Figure:
        """Plot `hat_matrix_diag` against the squared studentized residuals.

        Parameters
        ----------
        alpha : float
            As in `plot_influence`.
        ax : Axes, optional
        **kwargs
            For ``Axes.plot``.

        Returns
        -------
        Figure
        """
        notable, undefined = self._notable(alpha), np.isnan(self.tsquared)
        figure, ax = figure_and_axes(ax)
        x, y = np.nan_to_num(self.tsquared), self.hat_matrix_diag
        ax.plot(x[~undefined], y[~undefined], "o", **kwargs)
        points = Points(ax, self.labels, x, y)
        points.mark(undefined, "x", "no residual")
        points.name(notable, (1 + x) * y)
        ax.set(xlabel="Studentized residuals**2", ylabel="Leverage")
        ax.set_title("Leverage vs. studentized residuals squared")
        ax.margins(0.1)
        return figure

    def plot_index(
        self,
        y_var: str = "cooks",
        threshold: float | None = None,
        title: str | None = None,
        ax: Axes | None = None,
        idx: int | None = None,
        **kwargs: Any,
    ) -> Figure:
        """Plot one measure for each unit, by default Cook's distance.

        An infinite value is a red triangle at the edge, and an undefined one a cross at zero.

        Parameters
        ----------
        y_var : str
            "cooks", "hat", "dfbeta", or the name of a measure.
        threshold : float, optional
            Units beyond it are named; by default, the three largest.
        title : str, optional
        ax : Axes, optional
        idx : int, optional
            The coefficient, for a measure that has a column for each.
        **kwargs
            For ``Axes.scatter``.

        Returns
        -------
        Figure
        """
        values, name = self._measure(y_var, idx)
        figure, ax = figure_and_axes(ax)
        x, finite = along(ax, self.labels), np.isfinite(values)
        edge = 1.15 * (np.abs(values[finite]).max(initial=0.0) or 1.0)
        y = np.nan_to_num(values, posinf=edge, neginf=-edge)
        # One broken line is drawn far faster than a line for each unit.
        line = np.column_stack([0 * y, y, np.nan * y]).ravel()
        ax.plot(np.repeat(x, 3), line, color="0.7", linewidth=1, zorder=0)
        ax.scatter(x[finite], y[finite], **{"s": 16, **kwargs})
        points = Points(ax, self.labels, x, y)
        points.mark(np.isinf(values), "^", "infinite")
        points.mark(np.isnan(values), "x", "undefined")
        if threshold is None:
            threshold = np.sort(np.append(np.abs(y[finite]), [0.0] * 4))[-4]
        points.name((np.abs(y) > threshold) | np.isinf(values), np.abs(y))
        ax.set(ylabel=name, title=title or "")
        ax.margins(0.06, 0.1)
        return figure

    def plot_cooks_distance(
        self, deleted: bool = False, ax: Axes | None = None, **kwargs: Any
    ) -> Figure:
        """Plot Cook's distance for each unit.

        Parameters
        ----------
        deleted : bool
            Whether to plot `cooks_distance_deleted`.
        ax : Axes, optional
        **kwargs
            For `plot_index`.

        Returns
        -------
        Figure
        """
        return self.plot_index("cooks_distance_deleted" if deleted else "cooks", ax=ax, **kwargs)

    def _notable(self, alpha: float) -> Flags:
        """Say which units are outliers or have high leverage; a few groups all count."""
        check_level(alpha)
        hat = self.hat_matrix_diag
        few = self._units.grouped and len(hat) <= NAMED
        return (self.pvalue < alpha) | (hat > 2 * hat.mean()) | few

    def _measure(self, name: str, idx: int | None) -> tuple[Floats, str]:
        short = {"cook": "cooks_distance", "hat": "hat_matrix_diag"}
        key = "dfbetas" if name == "dfbeta" else name
        if not hasattr(self, key):
            key = next((full for start, full in short.items() if name.startswith(start)), name)
        values = getattr(self, key, None)
        values = values[0] if isinstance(values, tuple) else values
        if not isinstance(values, np.ndarray) or len(values) != len(self.labels):
            raise ValueError(
                f"y_var is {name!r}, which is no measure of each unit. Use {listing(_TITLES)}."
                f"{suggestion(name, _TITLES)}"
            )
        title = _TITLES.get(key, key)
        if values.ndim == 1:
            return values, title
        if idx is None:
            raise ValueError(f"{name} has a column for each coefficient. Choose one with idx.")
        return values[:, idx], f"{title} for {plain(self.results.model.exog_names[idx])}"


_TITLES = {
    "cooks_distance": "Cook's distance",
    "cooks_distance_deleted": "Cook's distance in the deleted fit's metric",
    "hat_matrix_diag": "Leverage (diagonal of hat matrix)",
    "resid_studentized": "Internally studentized residuals",
    "dffits": "DFFITS",
    "dfbetas": "DFBETAS",
}

_HEADERS = (
    "Cook's\nd",
    "student.\nresidual",
    "hat diag",
    "dffits \ninternal",
    "ext.stud.\nresidual",
    "dffits",
)
