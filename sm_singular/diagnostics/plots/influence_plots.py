"""Plots of influence, which also show the units whose measures are infinite or undefined."""

from typing import Any

import numpy as np
import pandas as pd

from ...linalg.arrays import Flags, Floats
from ...linalg.triangles import ratio
from .axes import Axes, Figure, along, figure_and_axes, plain

#: More names than this would cover the picture.
NAMED = 12

# Past this many points, the search for a free place for the legend is slow.
_SEARCHED = 1000

_INFINITE = "tab:red"

#: Keywords for matplotlib.
Style = dict[str, Any]


def bubbles(
    labels: pd.Index,
    x: Floats,
    y: Floats,
    weight: Floats,
    notable: Flags,
    size: float,
    ax: Axes | None,
    style: Style,
) -> Figure:
    """Plot residuals y against leverages x, in circles whose area grows with `weight`."""
    figure, ax = figure_and_axes(ax)
    infinite, undefined = np.isinf(weight) | np.isinf(y), np.isnan(y)
    usual, finite = ~infinite & ~undefined, np.isfinite(y)
    # An infinite residual stands just beyond all the others.
    edge = 1.2 * np.abs(y[finite]).max(initial=1.0)
    y = np.nan_to_num(y, nan=0.0, posinf=edge, neginf=-edge)
    weight = np.where(usual, np.nan_to_num(weight), 0.0)
    areas = 8**2 + (size**2 - 8**2) * np.nan_to_num(ratio(weight, weight.max()))
    ax.scatter(x[usual], y[usual], **{"s": areas[usual], **style})
    _special(ax, x, y, infinite & ~undefined, "D", _INFINITE, "infinite influence")
    _special(ax, x, y, undefined, "x", "0.3", "no residual")
    notable = notable | infinite | ((weight > 0) & (weight == weight.max()))
    _name(ax, labels, x, y, notable, np.where(usual, weight, np.inf), np.sqrt(areas / 8))
    ax.set(xlabel="Leverage", ylabel="Studentized Residuals", title="Influence Plot")
    ax.margins(0.12, 0.2)
    return figure


def leverages(
    labels: pd.Index, squares: Floats, y: Floats, notable: Flags, ax: Axes | None, style: Style
) -> Figure:
    """Plot leverages y against squared residuals."""
    figure, ax = figure_and_axes(ax)
    undefined, x = np.isnan(squares), np.nan_to_num(squares)
    ax.plot(x[~undefined], y[~undefined], "o", **style)
    _special(ax, x, y, undefined, "x", "0.3", "no residual")
    _name(ax, labels, x, y, notable, (1 + x) * y)
    ax.set(xlabel="Studentized residuals**2", ylabel="Leverage")
    ax.set_title("Leverage vs. studentized residuals squared")
    ax.margins(0.1)
    return figure


def stems(
    labels: pd.Index,
    values: Floats,
    threshold: float | None,
    ax: Axes | None,
    style: Style,
    **titles: str,
) -> Figure:
    """Plot a measure for each unit, and name those beyond `threshold`."""
    figure, ax = figure_and_axes(ax)
    x, finite = along(ax, labels), np.isfinite(values)
    edge = 1.15 * (np.abs(values[finite]).max(initial=0.0) or 1.0)
    y = np.nan_to_num(values, nan=0.0, posinf=edge, neginf=-edge)
    # One broken line is drawn far faster than a line for each unit.
    line = np.column_stack([0 * y, y, np.nan * y]).ravel()
    ax.plot(np.repeat(x, 3), line, color="0.7", linewidth=1, zorder=0)
    ax.scatter(x[finite], y[finite], **{"s": 16, **style})
    _special(ax, x, y, np.isinf(values), "^", _INFINITE, "infinite")
    _special(ax, x, y, np.isnan(values), "x", "0.3", "undefined")
    if threshold is None:
        threshold = np.sort(np.append(np.abs(y[finite]), [0.0] * 4))[-4]
    _name(ax, labels, x, y, (np.abs(y) > threshold) | np.isinf(values), np.abs(y))
    ax.set(**titles)
    ax.margins(0.06, 0.1)
    return figure


def _name(
    ax: Axes,
    labels: pd.Index,
    x: np.ndarray,
    y: Floats,
    which: Flags,
    rank: Floats,
    gap: float | Floats = 2,
) -> None:
    """Write the labels of the highest in `rank` beside their points."""
    at, gaps = np.flatnonzero(which), np.broadcast_to(gap, len(y)) + 2
    low, high = x.min(), x.max()
    for i in at[np.argsort(-rank[at], kind="stable")[:NAMED]]:
        # Text runs towards the middle, so that it stays inside the frame.
        side, align = (1, "left") if x[i] - low <= high - x[i] else (-1, "right")
        label, offset = plain(labels[i]), (side * gaps[i], gaps[i])
        ax.annotate(label, (x[i], y[i]), offset, textcoords="offset points", ha=align)


def _special(
    ax: Axes, x: np.ndarray, y: Floats, which: Flags, marker: str, color: str, name: str
) -> None:
    if which.any():
        ax.scatter(x[which], y[which], marker=marker, color=color, label=name, zorder=3)
        ax.legend(loc="best" if len(y) < _SEARCHED else "upper center")
