"""Plots of the whitened residuals.

If V is right the whitened errors are independent and of one variance, but their residuals have the
covariance ``I - B B'``, for the orthonormal columns B of the design. The panels allow for that.
"""

from typing import Any

import numpy as np
from scipy import stats

from ...aliases import Selection, Variable
from ...compat.base_results import BaseResults
from ...errors import NotEstimableError, warn
from ...inference.fit import Fit
from ...inference.hypotheses.comparisons import fixed_scale
from ...inference.measures import fitted_values
from ...linalg.arrays import Floats
from ...linalg.triangles import ratio
from ...tolerances import FUNCTION_NOISE
from ..fitted_rows import SMALLER, columns_of, with_dummies
from ..whitened import WhitenedFit
from .axes import Axes, Figure, figure_and_axes, plain, pyplot

_RESIDUAL = "Whitened residual"
_GUIDE: dict[str, Any] = {"color": "0.4", "linewidth": 1}

# The most lags of an autocorrelation, and the most bins and pairs of rows in a variogram.
_LAGS, _BINS, _PAIRS = 20, 12, 2_000_000

# More points than this are drawn small, and as one image.
_CROWD = 2000

# The most entries of absorbed columns that are written out for the last panel.
_DUMMIES = 5_000_000


def plot_diagnostics(
    results: BaseResults, fig: Figure | None, figsize: object, groups: Variable
) -> Figure:
    """Draw the four panels."""
    fit = results._fit
    rows = WhitenedFit(fit)
    if not rows.fitted.ssr:
        raise ValueError("The fit is perfect, so there are no residuals to plot.")
    known = fixed_scale(fit)
    resid = rows.resid / np.sqrt(known or rows.fitted.scale)
    fitted = fitted_values(fit)[rows.at]
    influence = results.get_influence(groups, scale=known)
    if fig is None:
        fig = pyplot().figure(figsize=figsize or (10, 7.5), layout="constrained")
    first, second, third, last = (fig.add_subplot(2, 2, place) for place in range(1, 5))

    _points(first, fitted, resid)
    first.axhline(0, **_GUIDE)
    first.set(xlabel="Fitted value", ylabel=_RESIDUAL, title="Residuals against fitted values")

    _points(second, stats.norm.ppf((np.arange(len(resid)) + 0.5) / len(resid)), np.sort(resid))
    second.axline((0, 0), slope=np.sqrt(fit.df_resid / len(resid)), **_GUIDE)
    second.set(xlabel="Normal quantile", ylabel=_RESIDUAL, title="Normal Q-Q")

    influence.plot_influence(size=24, plot_alpha=0.6, ax=third)

    if rows.coords is not None:
        _variogram(last, rows, resid, _basis(fit, rows), rows.coords)
    elif rows.timed:
        _autocorrelation(last, rows, resid, _basis(fit, rows))
    else:
        _points(last, fitted, np.sqrt(np.abs(resid)))
        last.set(xlabel="Fitted value", ylabel="Root of |whitened residual|")
        last.set_title("Scale-location")
    return fig


def _basis(fit: Fit, rows: WhitenedFit) -> Floats:
    """Return B, with any absorbed columns."""
    if fit.sample.absorbed is None:
        return rows.basis
    if len(rows.at) * fit.n_free <= _DUMMIES:
        return WhitenedFit(with_dummies(fit, "plot_diagnostics needs")).basis
    warn(
        "The absorbed effects are too many for the last panel to allow for them, so it shows the "
        f"correlation that fitting them leaves in the residuals, even if V is right. {SMALLER}."
    )
    return rows.basis


def _points(ax: Axes, x: Floats, y: Floats) -> None:
    crowded = len(x) > _CROWD
    ax.plot(x, y, "o", markersize=1.5 if crowded else 4, alpha=0.6, rasterized=crowded)


def _autocorrelation(ax: Axes, rows: WhitenedFit, resid: Floats, basis: Floats) -> None:
    """Draw the autocorrelations within series, and the band that holds 95% of those of noise."""
    longest = np.bincount(rows.series).max()
    lags = np.arange(1, min(_LAGS, longest - 1, max(len(resid) // 4, 1)) + 1)
    pairs = [rows.pairs(lag) for lag in lags]
    values = [resid[later] @ resid[earlier] / (resid @ resid) for later, earlier in pairs]
    band = stats.norm.isf(0.025) * np.sqrt([len(later) for later, _ in pairs]) / len(resid)
    shared = np.array([np.vdot(basis[later], basis[earlier]) for later, earlier in pairs])
    ax.bar(lags, 2 * band, 1.0, -shared / rows.fitted.solution.df_resid - band, color="0.9")
    ax.vlines(lags, 0, values)
    ax.plot(lags, values, "o", markersize=4)
    ax.axhline(0, **_GUIDE)
    ax.use_sticky_edges = False
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set(xlabel="Lag", ylabel="Autocorrelation", title="Autocorrelation of whitened residuals")


def _variogram(ax: Axes, rows: WhitenedFit, resid: Floats, basis: Floats, coords: Floats) -> None:
    """Draw the squared differences of the pairs in a group, over their expectation, by distance."""
    lags = np.arange(1, np.bincount(rows.series).max())
    step = 1 + len(lags) * len(resid) // (2 * _PAIRS)
    pairs = [rows.pairs(lag) for lag in lags[::step]]
    if pairs:
        i, j = np.hstack(pairs)
        expected = 2 - np.hstack([np.sum((basis[a] - basis[b]) ** 2, axis=1) for a, b in pairs])
        distances = np.linalg.norm(coords[i] - coords[j], axis=1)
        # The farthest pairs join a few outlying sites, and say little.
        edges = np.linspace(0, np.quantile(distances, 0.75), _BINS + 1)
        counts, spans, squares, due = (
            np.histogram(distances, edges, weights=weights)[0]
            for weights in (None, distances, (resid[i] - resid[j]) ** 2, expected)
        )
        seen = due > FUNCTION_NOISE * counts
        ax.plot(spans[seen] / counts[seen], squares[seen] / due[seen], "o-", markersize=4)
    ax.axhline(1, **_GUIDE)
    ax.set(xlim=(0, None), ylim=(0, max(1.5, ax.get_ylim()[1])))
    ax.set(xlabel="Distance", ylabel="Semivariance", title="Variogram of whitened residuals")


def plot_partregress(fit: Fit, column: Selection, ax: Axes | None) -> Figure:
    """Plot what the other columns leave of y against what they leave of one column."""
    j, *others = columns_of(fit.sample, column)
    if others:
        raise ValueError(
            f"{column!r} stands for {len(others) + 1} columns. Name one, such as {fit.names[j]!r}."
        )
    name, structure = fit.names[j], fit.solution.structure
    if not structure.estimable[j]:
        raise NotEstimableError(
            f"The coefficient of {name!r} is not estimable: the other columns leave nothing of "
            "it to plot. Drop those with which it is collinear."
        )
    if structure.known[j]:
        raise ValueError(
            f"The exact rows or constraints fix the coefficient of {name!r}, so the other rows "
            "have no bearing on it. Choose another column."
        )
    rows = WhitenedFit(fit)
    # The estimate weighs the rows by ``basis @ root[j]``, which is x over its sum of squares.
    root, slope = rows.fitted.solution.root[j], fit.params[j]
    x = rows.basis @ ratio(root, root @ root)
    figure, ax = figure_and_axes(ax)
    _points(ax, x, slope * x + rows.resid)
    ends = np.array([x.min(), x.max()])
    ax.plot(ends, slope * ends, color="black", linewidth=1)
    ax.set(xlabel=f"e({plain(name)} | X)", ylabel=f"e({plain(fit.sample.endog_name)} | X)")
    ax.set_title(f"Partial regression plot, slope {slope:.4g}")
    return figure
