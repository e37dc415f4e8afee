"""Plots of influence, which also show the units whose measures are infinite or undefined."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ..core.arrays import Flags, Floats
from ..core.linalg import ratio
from ..messages import listing, suggestion
from .axes import along, figure_and_axes, plain
from .bands import check_level

if TYPE_CHECKING:
    from .influence import Influence

# More names than this would cover the picture.
_NAMED = 12

# Past this many points, the search for a free place for the legend is slow.
_SEARCHED = 1000

_INFINITE = "tab:red"


class InfluencePlots:
    """The plots of `Influence`."""

    @property
    def _own(self) -> "Influence":
        return cast("Influence", self)

    def plot_influence(
        self,
        external: bool | None = True,
        alpha: float = 0.05,
        criterion: str = "cooks",
        size: float = 48,
        plot_alpha: float = 0.75,
        ax: Any = None,
        **kwargs: Any,
    ) -> Any:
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
        check_level(alpha)
        own = self._own
        if not criterion.lower().startswith(("coo", "dff")):
            raise ValueError(f"criterion is {criterion!r}. Use 'cooks' or 'dffits'.")
        weight = own._cooks if criterion.lower().startswith("coo") else np.abs(own.dffits[0])
        figure, ax = figure_and_axes(ax)
        x, y = own.hat_matrix_diag, own.resid_studentized
        y = own.resid_studentized_external if external or external is None else y
        infinite, undefined = np.isinf(weight) | np.isinf(y), np.isnan(y)
        usual, finite = ~infinite & ~undefined, np.isfinite(y)
        # An infinite residual stands just beyond all the others.
        edge = 1.2 * np.abs(y[finite]).max(initial=1.0)
        y = np.nan_to_num(y, nan=0.0, posinf=edge, neginf=-edge)
        weight = np.where(usual, np.nan_to_num(weight), 0.0)
        areas = 8**2 + (size**2 - 8**2) * np.nan_to_num(ratio(weight, weight.max()))
        ax.scatter(x[usual], y[usual], **{"s": areas[usual], "alpha": plot_alpha, **kwargs})
        _special(ax, x, y, infinite & ~undefined, "D", _INFINITE, "infinite influence")
        _special(ax, x, y, undefined, "x", "0.3", "no residual")
        notable = self._notable(alpha) | infinite | own._effects.lowers_rank
        notable |= (weight > 0) & (weight == weight.max())
        self._name(ax, x, y, notable, np.where(usual, weight, np.inf), np.sqrt(areas / 8))
        ax.set(xlabel="Leverage", ylabel="Studentized Residuals", title="Influence Plot")
        ax.margins(0.12, 0.2)
        return figure

    def plot_leverage_resid2(self, alpha: float = 0.05, ax: Any = None, **kwargs: Any) -> Any:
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
        check_level(alpha)
        own, (figure, ax) = self._own, figure_and_axes(ax)
        undefined, x, y = np.isnan(own.tsquared), np.nan_to_num(own.tsquared), own.hat_matrix_diag
        ax.plot(x[~undefined], y[~undefined], "o", **kwargs)
        _special(ax, x, y, undefined, "x", "0.3", "no residual")
        self._name(ax, x, y, self._notable(alpha), (1 + x) * y)
        ax.set(xlabel="Studentized residuals**2", ylabel="Leverage")
        ax.set_title("Leverage vs. studentized residuals squared")
        ax.margins(0.1)
        return figure

    def plot_index(
        self,
        y_var: str = "cooks",
        threshold: float | None = None,
        title: str | None = None,
        ax: Any = None,
        idx: int | None = None,
        **kwargs: Any,
    ) -> Any:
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
        x, finite = along(ax, self._own.labels), np.isfinite(values)
        edge = 1.15 * (np.abs(values[finite]).max(initial=0.0) or 1.0)
        y = np.nan_to_num(values, nan=0.0, posinf=edge, neginf=-edge)
        # One broken line is drawn far faster than a line for each unit.
        stems = np.column_stack([0 * y, y, np.nan * y]).ravel()
        ax.plot(np.repeat(x, 3), stems, color="0.7", linewidth=1, zorder=0)
        ax.scatter(x[finite], y[finite], **{"s": 16, **kwargs})
        _special(ax, x, y, np.isinf(values), "^", _INFINITE, "infinite")
        _special(ax, x, y, np.isnan(values), "x", "0.3", "undefined")
        if threshold is None:
            threshold = np.sort(np.append(np.abs(y[finite]), [0.0] * 4))[-4]
        self._name(ax, x, y, (np.abs(y) > threshold) | np.isinf(values), np.abs(y))
        ax.set(ylabel=name, title=title or "")
        ax.margins(0.06, 0.1)
        return figure

    def plot_cooks_distance(self, deleted: bool = False, ax: Any = None, **kwargs: Any) -> Any:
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
        own, hat = self._own, self._own.hat_matrix_diag
        few = own._units.grouped and len(hat) <= _NAMED
        return (own.pvalue < alpha) | (hat > 2 * hat.mean()) | few

    def _measure(self, name: str, idx: int | None) -> tuple[Floats, str]:
        own, short = self._own, {"cook": "cooks_distance", "hat": "hat_matrix_diag"}
        key = "dfbetas" if name == "dfbeta" else name
        if not hasattr(own, key):
            key = next((full for start, full in short.items() if name.startswith(start)), name)
        values = getattr(own, key, None)
        values = values[0] if isinstance(values, tuple) else values
        if not isinstance(values, np.ndarray) or len(values) != len(own.labels):
            raise ValueError(
                f"y_var is {name!r}, which is no measure of each unit. Use {listing(_TITLES)}."
                f"{suggestion(name, _TITLES)}"
            )
        title = _TITLES.get(key, key)
        if values.ndim == 1:
            return values, title
        if idx is None:
            raise ValueError(f"{name} has a column for each coefficient. Choose one with idx.")
        return values[:, idx], f"{title} for {plain(own.results.model.exog_names[idx])}"

    def _name(self, ax: Any, x: Any, y: Floats, which: Flags, rank: Floats, gap: Any = 2) -> None:
        """Write the labels of the highest in `rank` beside their points."""
        at, gap = np.flatnonzero(which), np.broadcast_to(gap, len(y)) + 2
        low, high = x.min(), x.max()
        for i in at[np.argsort(-rank[at], kind="stable")[:_NAMED]]:
            # Text runs towards the middle, so that it stays inside the frame.
            side, align = (1, "left") if x[i] - low <= high - x[i] else (-1, "right")
            label, offset = plain(self._own.labels[i]), (side * gap[i], gap[i])
            ax.annotate(label, (x[i], y[i]), offset, textcoords="offset points", ha=align)


_TITLES = {
    "cooks_distance": "Cook's distance",
    "cooks_distance_deleted": "Cook's distance in the deleted fit's metric",
    "hat_matrix_diag": "Leverage (diagonal of hat matrix)",
    "resid_studentized": "Internally studentized residuals",
    "dffits": "DFFITS",
    "dfbetas": "DFBETAS",
}


def _special(ax: Any, x: Any, y: Floats, which: Flags, marker: str, color: str, name: str) -> None:
    if which.any():
        ax.scatter(x[which], y[which], marker=marker, color=color, label=name, zorder=3)
        ax.legend(loc="best" if len(y) < _SEARCHED else "upper center")


def serve_statsmodels_plots() -> None:
    """Let statsmodels' two influence plots hand over to ours where units are flagged.

    Its own scale every point by the range of Cook's distance, so a single NaN or infinity
    empties the picture. They look their workers up after ``get_influence`` has returned,
    which is why it is soon enough to do this then. All other calls pass through.
    """
    module = sys.modules.get("statsmodels.graphics.regressionplots")
    for name in ("plot_influence", "plot_leverage_resid2"):
        private = "_influence_plot" if name == "plot_influence" else f"_{name}"
        worker = getattr(module, private, None)
        if worker is not None and not hasattr(worker, "hands_over_to"):
            setattr(module, private, _handing_over(worker, name))


def _handing_over(worker: Callable[..., Any], name: str) -> Callable[..., Any]:
    @wraps(worker)
    def plot(results: Any, influence: Any, *args: Any, **kwargs: Any) -> Any:
        if isinstance(influence, InfluencePlots) and influence._own.flagged.any():
            return getattr(influence, name)(*args, **kwargs)
        return worker(results, influence, *args, **kwargs)

    plot.hands_over_to = name  # type: ignore[attr-defined]
    return plot
