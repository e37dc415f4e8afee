"""What the plots share. matplotlib is imported only when something is drawn."""

from collections.abc import Hashable
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import pandas as pd

from ...linalg.arrays import Flags, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:
    Axes = Figure = object

#: More names than this would cover the picture.
NAMED = 12

# Past this many points, the search for a free place for the legend is slow.
_SEARCHED = 1000

# Up to this many steps get a tick each.
_ALL_TICKS = 12

# Ticks with more letters than this in all are turned upright.
_LEVEL_TEXT = 40


def pyplot() -> ModuleType:
    """Return matplotlib's pyplot, or say how to get it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with: pip install 'sm_singular[plot]'"
        ) from error
    return plt


def figure_and_axes(ax: Axes | None) -> tuple[Figure, Axes]:
    """Return `ax` with its figure, or new ones."""
    return pyplot().subplots(layout="constrained") if ax is None else (cast(Figure, ax.figure), ax)


def plain(label: Hashable) -> str:
    """Return a label as text that matplotlib will not read as mathematics."""
    if isinstance(label, tuple):
        return ", ".join(map(plain, label))
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        label = label.date()
    return str(label).replace("$", r"\$")


def along(ax: Axes, labels: pd.Index) -> np.ndarray:
    """Set up the horizontal axis for `labels`, and return where each one stands."""
    from matplotlib.dates import ConciseDateFormatter
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    ax.set_xlabel(", ".join(plain(name) for name in labels.names if name is not None))
    if isinstance(labels.dtype, pd.ArrowDtype) and labels.dtype.kind == "M":
        labels = pd.DatetimeIndex(labels.to_list())
    if labels.dtype.kind in "iufM" and labels.is_monotonic_increasing and labels.is_unique:
        if isinstance(labels, pd.DatetimeIndex):
            ax.xaxis_date()
            ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
            return labels.tz_localize(None).to_numpy()
        ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
        return labels.to_numpy(float)

    def name(x: float, _: object) -> str:
        return plain(labels[int(x)]) if x == int(x) and 0 <= x < len(labels) else ""

    ax.xaxis.set_major_locator(MaxNLocator(_ALL_TICKS + 1, integer=True))
    ax.xaxis.set_major_formatter(FuncFormatter(name))
    if sum(len(plain(label)) for label in labels[:_ALL_TICKS]) > _LEVEL_TEXT:
        ax.tick_params(axis="x", labelrotation=90)
    return np.arange(len(labels))


class Points(NamedTuple):
    """The units of a plot of influence, and where they stand."""

    ax: Axes
    labels: pd.Index
    x: np.ndarray
    y: Floats

    def mark(self, which: Flags, marker: str, name: str) -> None:
        """Draw units whose measure is undefined, as grey crosses, or infinite, in red."""
        ax, _, x, y = self
        if which.any():
            color = "0.3" if marker == "x" else "tab:red"
            ax.scatter(x[which], y[which], marker=marker, color=color, label=name, zorder=3)
            ax.legend(loc="best" if len(y) < _SEARCHED else "upper center")

    def name(self, which: Flags, rank: Floats, gap: float | Floats = 2) -> None:
        """Write the labels of the highest in `rank` beside their points."""
        ax, labels, x, y = self
        at, gaps = np.flatnonzero(which), np.broadcast_to(gap, len(y)) + 2
        low, high = x.min(), x.max()
        for i in at[np.argsort(-rank[at], kind="stable")[:NAMED]]:
            # Text runs towards the middle, so that it stays inside the frame.
            side, align = (1, "left") if x[i] - low <= high - x[i] else (-1, "right")
            label, offset = plain(labels[i]), (side * gaps[i], gaps[i])
            ax.annotate(label, (x[i], y[i]), offset, textcoords="offset points", ha=align)
