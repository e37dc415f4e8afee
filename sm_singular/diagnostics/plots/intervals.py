"""Estimates with their intervals."""

from typing import cast

import numpy as np
import pandas as pd

from .axes import Axes, Figure, along, figure_and_axes, plain

# Series share this part of the distance between two places on the axis.
_SPREAD = 0.45


def plot_intervals(table: pd.DataFrame, title: str, with_zero: bool, ax: Axes | None) -> Figure:
    """Draw a table's estimates: one below another, or in series along its first level."""
    figure, ax = figure_and_axes(ax)
    index, centres = table.index, table["estimate"].to_numpy()
    bars = np.array([centres - table["ci_lower"], table["ci_upper"] - centres])
    if index.nlevels == 1:
        ax.errorbar(centres, np.arange(len(index)), xerr=bars, fmt="o", capsize=3)
        ax.set_yticks(range(len(index)), [plain(label) for label in index])
        for place in np.flatnonzero(np.isnan(centres)).tolist():
            ax.text(0.5, place, "not estimable", transform=ax.get_yaxis_transform(), ha="center")
        ax.set(ylim=(len(index) - 0.5, -0.5), xlabel="estimate", ylabel=plain(index.name or ""))
    else:
        places, levels = pd.factorize(index.get_level_values(0))
        series, labels = pd.factorize(cast(pd.MultiIndex, index).droplevel(0))
        x = along(ax, pd.Index(levels, name=index.names[0]))
        gap = np.diff(x).min() if len(x) > 1 else x[0] - x[0] + 1
        drawn = []
        for i in range(len(labels)):
            own, shift = series == i, gap * (_SPREAD * ((i + 0.5) / len(labels) - 0.5))
            at = x[places[own]] + shift
            drawn.append(ax.errorbar(at, centres[own], bars[:, own], fmt="o-", lw=1, capsize=3))
        names = plain(tuple(name for name in index.names[1:] if name is not None))
        ax.legend(drawn, [plain(label) for label in labels], title=names)
        ax.set_ylabel("estimate")
    if with_zero:
        (ax.axvline if index.nlevels == 1 else ax.axhline)(0, color="0.5", lw=0.8, zorder=0)
    ax.set_title(plain(title))
    return figure
