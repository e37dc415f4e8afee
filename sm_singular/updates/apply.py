"""The four updates. Each returns the new fit, and the record of the step."""

from collections.abc import Callable, Mapping
from functools import partial

from ..aliases import Data, Selection, Values, Variable
from ..families.binding import Covariance
from ..inference.fit import Fit
from ..inference.robust.cov_types import Keywords
from . import moves, zero_functions
from .observations import append_rows, drop_rows, read_levels, read_rows
from .record import UpdateRecord, ZeroFunction
from .regressors import add_columns, drop_columns
from .step import Step
from .streamed import add_streamed


def add_obs(
    fit: Fit,
    endog: Values,
    exog: Values,
    given: Covariance,
    V_cross: Values,
    ignore_index: bool,
    cov_kwds: Keywords | None,
    absorb: Variable = None,
) -> tuple[Fit, UpdateRecord]:
    """Add rows whose covariance is `given`."""
    if fit.sample.stored is None:
        merged = add_streamed(Step.of(fit), endog, exog, given, V_cross, absorb)
        return _refitted(fit, "add_obs", merged, None, moves.by_rows)
    step, data = read_rows(Step.of(fit), endog, exog, ignore_index)
    step, data, tags = read_levels(step, data, absorb)
    step, before, ids = append_rows(step, data, given, V_cross, ignore_index, cov_kwds, tags)
    recoded = before.names != fit.sample.names or before.summary is not fit.sample.summary
    source = partial(
        zero_functions.of_added_rows, before, None if recoded else fit.solution, step, ids
    )
    return _refitted(fit, "add_obs", step, source, moves.by_rows)


def drop_obs(fit: Fit, rows: Selection, positions: Selection) -> tuple[Fit, UpdateRecord]:
    """Drop rows by label or by position."""
    ids = fit.sample.find_rows(rows, positions)
    step = drop_rows(Step.of(fit), ids)
    source = partial(zero_functions.of_dropped_rows, fit.sample, fit.solution, ids)
    return _refitted(fit, "drop_obs", step, source, moves.by_rows)


def add_regressors(
    fit: Fit, new: Variable, data: Data, scope: Mapping[str, object]
) -> tuple[Fit, UpdateRecord]:
    """Add columns, or terms whose variables are in `data` or `scope`."""
    step = add_columns(Step.of(fit), new, data, scope)
    source = partial(zero_functions.of_added_columns, Step.of(fit), fit.solution, step.sample)
    return _refitted(fit, "add_regressors", step, source, moves.by_added_columns)


def drop_regressors(fit: Fit, which: Selection) -> tuple[Fit, UpdateRecord]:
    """Drop columns or terms."""
    step = drop_columns(Step.of(fit), which)
    source = partial(zero_functions.of_dropped_columns, fit.sample, fit.solution, step.sample)
    return _refitted(fit, "drop_regressors", step, source, moves.by_dropped_columns)


def _refitted(
    old: Fit, kind: str, step: Step, source: Callable[[], ZeroFunction] | None, change: moves.Change
) -> tuple[Fit, UpdateRecord]:
    new = old.updated(*step, moves.moved(old, step, change))
    return new, UpdateRecord.of(kind, old, new, None if step.sample.stored is None else source)
