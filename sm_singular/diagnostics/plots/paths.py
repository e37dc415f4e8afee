"""The plot of the coefficients' paths, in a recursive or a rolling fit."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from ...linalg.arrays import Floats
from .axes import Axes, Figure, along, plain, pyplot

# Up to this many steps are marked on a line, and up to this many panels stand in a column.
_MARKED = 60
_PANELS = 5

# The share of a band's ends that may lie outside the axes, on either side.
_CLIPPED = 0.02


def plot_paths(
    labels: pd.Index,
    values: Floats,
    names: list[Hashable],
    ax: Axes | Sequence[Axes] | None,
    whole: Floats,
    margins: Floats | None = None,
) -> Figure:
    """Plot each column of `values` within its `margins`, with a line at the `whole` fit's."""
    count = len(names)
    if ax is None:
        across = -(-count // _PANELS) if count <= _PANELS**2 else int(np.ceil(count**0.5))
        down = -(-count // across)
        size = (2.4 + 4 * across, 1.2 + 1.5 * down)
        grid = pyplot().subplots(down, across, squeeze=False, figsize=size, layout="constrained")[1]
        ax = grid.T.ravel()[:count]
        for unused in grid.T.ravel()[count:]:
            unused.remove()
    axes = list(np.asarray(ax, object).ravel())
    if len(axes) not in (1, count):
        raise ValueError(f"ax holds {len(axes)} axes. Give one, or one for each of {count} paths.")
    lines = []
    for j, name in enumerate(names):
        panel = axes[j % len(axes)]
        x = along(panel, labels)
        lines += panel.plot(x, values[:, j], marker=step_marker(labels))
        # Every panel spans all the steps, however late its path starts.
        panel.update_datalim([(at, 0) for at in panel.convert_xunits(x[[0, -1]])], updatey=False)
        color = lines[-1].get_color()
        panel.axhline(whole[j], color=color, linewidth=0.6, alpha=0.5)
        if margins is not None and not np.isnan(margins[:, j]).all():
            _band(panel, x, values[:, j] - margins[:, j], values[:, j] + margins[:, j], color)
        if len(axes) == count:
            unseen = " (not estimable)" * bool(np.isnan(whole[j]))
            panel.set_title(plain(name) + unseen, loc="left", fontsize="medium")
    if len(axes) < count:
        axes[0].legend(lines, [plain(name) for name in names])
    return axes[0].figure


def _band(ax: Axes, x: np.ndarray, low: Floats, high: Floats, color: str) -> None:
    """Shade an interval. Its few widest parts, from the least data, do not set the limits."""
    limits = ax.dataLim.frozen()
    ax.fill_between(x, low, high, color=color, alpha=0.2, linewidth=0)
    ax.dataLim.set(limits)
    ends = np.nanquantile(low, _CLIPPED), np.nanquantile(high, 1 - _CLIPPED)
    ax.update_datalim(np.column_stack([np.zeros(2), ends]), updatex=False)


def step_marker(labels: pd.Index) -> str:
    """Return the marker of a line, which only a few steps get."""
    return "." if len(labels) <= _MARKED else ""
