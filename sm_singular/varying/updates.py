"""The four updates. The constant part is updated as any sample is, and the steps follow."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ..absorb.groups import Members
from ..aliases import Data, Selection, Values, Variable
from ..data.columns import as_list, column_positions, marked_columns
from ..data.numbers import is_pandas
from ..data.rows import Rows
from ..families.binding import Covariance
from ..formulas import Design
from ..inference.options import FitOptions
from ..linalg.arrays import Floats, Ints
from ..sample.formula_data import released
from ..sample.sample import Sample
from ..store.table import Table
from ..updates.observations import append_rows, drop_rows, read_rows
from ..updates.regressors import add_columns, drop_columns
from ..updates.step import Step, redesigned
from .reading import complete, read_new
from .steps import INTERCEPT, Steps, VaryingColumns


def with_rows(
    steps: Steps,
    new: tuple[Values, Values, Values, Variable],
    given: Covariance,
    V_cross: Values,
    ignore_index: bool,
) -> tuple[Steps, Rows]:
    """Add rows whose covariance is `given`; `new` is endog, exog, exog_varying and groups."""
    endog, exog, exog_varying, groups = new
    old_table = steps.whole.table
    update, data = read_rows(_constant(steps), endog, exog, ignore_index)
    counted = data.rows.positions
    # Labels that were made up for the rows mean nothing to the other arguments.
    labelled = is_pandas(endog) or is_pandas(exog)
    rows = data.rows if labelled else replace(data.rows, labels=None)
    design, varying, labels = read_new(steps, rows, exog_varying, groups, admit=True)
    names = steps.columns.under(design).names
    has_varying = ~np.isnan(varying).any(axis=1)
    data, varying, labels = complete(data, varying, labels, names, steps.whole.settings.missing)
    if data.rows.n == 0:
        whole = steps.whole if ignore_index else steps.whole.leaving_out(data.rows)
        return replace(steps, whole=whole), data.rows
    if design is not None and update.sample.design is not None:
        design, varying = released(design, varying, counted[has_varying], data.rows)
        constant, values = released(update.sample.design, data.exog, counted, data.rows)
        update = redesigned(update, constant)
        data = data._replace(exog=values)

    if _is_stored_anew(update.sample, old_table) or _is_recoded(design, steps.columns.design):
        steps = _eliminated_again(steps, update.sample, design)
    update, _, ids = append_rows(update, data, given, V_cross, ignore_index, None)
    index, numbers = steps.index.extended(ids, labels)
    with index.naming_ties():
        groups = steps.whole.groups.with_rows(update.sample.table, Members(ids, numbers, varying))
    return Steps.of_eliminated(update.sample, steps.columns.under(design), index, groups), data.rows


def without_rows(steps: Steps, ids: Ints) -> Steps:
    """Drop the rows with these ascending serial numbers."""
    if len(ids) == 0:
        return steps
    design = steps.columns.design
    sample = drop_rows(_constant(steps), ids).sample
    if design is not None and design.levels:
        design = design.without_rows(steps.whole.row_index.only(ids).frame)
    if _is_recoded(sample.design, steps.whole.design) or _is_recoded(design, steps.columns.design):
        return _eliminated_again(steps, sample, design)
    groups, emptied = steps.whole.groups.without(sample.table, ids)
    index = steps.index.without(emptied)
    return Steps.of_eliminated(sample, steps.columns.under(design), index, groups)


def with_regressors(
    steps: Steps, new: Variable, data: Data, scope: Mapping[str, object], varying: bool
) -> Steps:
    """Add constant or varying columns."""

    def add(step: Step) -> Step:
        larger = add_columns(step, new, data, scope)
        _require_same_data(steps, larger.sample.row_index.frame)
        return larger

    if varying:
        return _with_varying_changed(steps, add)
    return _eliminated_again(steps, add(_constant(steps)).sample)


def without_regressors(steps: Steps, which: Selection, varying: bool) -> Steps:
    """Drop constant or varying columns."""
    if varying:
        return _with_varying_changed(steps, lambda step: drop_columns(step, which))
    sample = drop_columns(_constant(steps), _among_all(steps, which)).sample
    if steps.stored is None:
        return replace(steps, whole=sample)
    if _is_stored_anew(sample, steps.whole.table):
        return _eliminated_again(steps, sample)
    return Steps.of_eliminated(sample, steps.columns, steps.index, steps.whole.groups)


def names_varying(steps: Steps, which: Selection) -> bool:
    """Say whether `which` names nothing but varying columns or terms."""
    wanted = as_list(which)
    constant, varying = (
        {*part.names, *(part.design.terms if part.design else ())}
        for part in (steps.sample, steps.columns)
    )
    wanted = [INTERCEPT if isinstance(w, str) and w == "1" else w for w in wanted]
    return bool(wanted) and all(isinstance(w, str) and w in varying - constant for w in wanted)


def _constant(steps: Steps) -> Step:
    return Step(steps.whole, FitOptions())


def _among_all(steps: Steps, which: Selection) -> Selection:
    """Turn positions among the shown columns, or a mask of them, into positions among all."""
    names = steps.sample.names
    if len(names) == len(steps.whole.names):
        return which
    marked = marked_columns(which, names)
    items = as_list(which) if marked is None else marked
    return [i if isinstance(i, str) else steps.shown[column_positions(i, names)[0]] for i in items]


def _is_stored_anew(sample: Sample, old: Table) -> bool:
    """Say whether the same rows are stored anew; hiding or moving columns does not do that."""
    return sample.table.root is not old.root


def _is_recoded(design: Design | None, old: Design | None) -> bool:
    if design is None or old is None or design is old:
        return False
    return design.sources(old) != list(range(len(old.column_names)))


def _eliminated_again(steps: Steps, sample: Sample, design: Design | None = None) -> Steps:
    """Eliminate again the rows that `sample` still has, with A under `design` if given."""
    members = steps.whole.groups.members()
    if len(members.rows) > sample.table.n:
        members = members.take(np.isin(members.rows, sample.table.ids))
    varying = members.columns
    if design is not None and _is_recoded(design, steps.columns.design):
        varying = redesigned(_pooled(sample, steps.columns, varying), design).sample.table.exog()
    return Steps.of(sample, steps.columns.under(design), steps.labels_of(members), varying)


def _pooled(sample: Sample, columns: VaryingColumns, varying: Floats) -> Step:
    """Return the model of y on the varying columns alone, with the steps pooled."""
    table = sample.table.select(np.arange(0)).with_columns(varying)
    pooled = sample.changed(table, sample.row_index, names=columns.names, design=columns.design)
    return Step(pooled, FitOptions())


def _with_varying_changed(steps: Steps, change: Callable[[Step], Step]) -> Steps:
    """Return the steps after a `change` of the `_pooled` model's columns."""
    members = steps.whole.groups.members()
    pooled = change(_pooled(steps.whole, steps.columns, members.columns)).sample
    columns = VaryingColumns(pooled.names, pooled.design, steps.columns.groups)
    sample = steps.whole.changed(steps.whole.table, pooled.row_index)
    return Steps.of(sample, columns, steps.labels_of(members), pooled.table.exog())


def _require_same_data(steps: Steps, frame: pd.DataFrame | None) -> None:
    """Refuse new regressors that replace a variable of the other part of the model."""
    designs = [design for design in (steps.whole.design, steps.columns.design) if design]
    old = steps.whole.row_index.frame
    if frame is None or frame is old:
        return
    for name in {steps.columns.groups}.union(*(design.variables for design in designs)):
        if name in old and not old[name].equals(frame[name]):
            raise ValueError(
                f"The model uses other values under the name {name!r}. Rename the new column."
            )
