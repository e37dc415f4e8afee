"""Where this package depends on statsmodels' private parts, for want of a public route.

Each use has its reason here, and a test in tests/compat that fails if statsmodels changes.
The base classes also fill in the members that statsmodels asks of any subclass, such as
``_wrap_attrs``, ``_results``, ``_cache`` and ``_get_init_kwds``. `persistence` saves ``_use_t``.
"""

import sys
import traceback
from collections.abc import Callable
from functools import partial
from typing import Any


def called_by_anova_lm() -> bool:
    """Say whether statsmodels' ``anova_lm`` is among the callers.

    Its types 2 and 3 take a term's number of columns for the degrees of freedom, and discard
    those that `f_test` returns. It reads no member that a user's own F test would not, so only
    the stack shows when to refuse. Its type 1 takes an AttributeError for leave to ignore V.
    """
    names = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(sys._getframe()))
    return "statsmodels.stats.anova" in names


def redirect_influence_plots(kind: type) -> None:
    """Make statsmodels' two influence plots call the methods of `kind` if a unit is flagged.

    Its own scale every point by the range of Cook's distance, so a single NaN or infinity
    empties the picture, and they call no method of the influence object that could prevent
    it. They look their private workers up after ``get_influence`` has returned, so it is soon
    enough to replace those then. All other calls pass through.
    """
    module = sys.modules.get("statsmodels.graphics.regressionplots")
    workers = {"plot_influence": "_influence_plot", "plot_leverage_resid2": "_plot_leverage_resid2"}
    for method, name in workers.items():
        worker = getattr(module, name, None)
        if worker is not None and not isinstance(worker, partial):
            setattr(module, name, partial(_plot, kind, method, worker))


def _plot(
    kind: type,
    method: str,
    worker: Callable[..., object],
    /,
    results: object,
    influence: Any,
    *args: object,
    **kwargs: object,
) -> object:
    if isinstance(influence, kind) and influence.flagged.any():  # type: ignore[attr-defined]
        return getattr(influence, method)(*args, **kwargs)
    return worker(results, influence, *args, **kwargs)
