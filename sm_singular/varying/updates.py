"""The four updates. The constant part is updated as any sample is, and the steps follow."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral

import numpy as np
import pandas as pd

from ..absorb.groups import Members
from ..aliases import Data, Selection, Values, Variable
from ..covariance.dense.blockwise import Blockwise
from ..data.columns import as_list
from ..data.numbers import is_pandas
from ..data.rows import Rows
from ..errors import UnknownLabelError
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
    steps.index  # noqa: B018
    update, data = read_rows(_constant(steps), endog, exog, ignore_index)
    counted = data.rows.positions
    # Labels that were made up for the rows mean nothing to the other arguments.
    labelled = is_pandas(endog) or is_pandas(exog)
    rows = data.rows if labelled else replace(data.rows, labels=None)
    design, varying, labels = read_new(steps, rows, exog_varying, groups, admit=True)
    names = steps.columns.names if design is None else design.column_names
    whole = ~np.isnan(varying).any(axis=1)
    data, varying, labels = complete(data, varying, labels, names, steps.whole.settings.missing)
    if data.rows.n == 0:
        whole_sample = steps.whole if ignore_index else steps.whole.leaving_out(data.rows)
        return replace(steps, whole=whole_sample), data.rows
    if design is not None and update.sample.design is not None:
        design, varying = released(design, varying, counted[whole], data.rows)
        constant, values = released(update.sample.design, data.exog, counted, data.rows)
        update, data = redesigned(update, constant), data._replace(exog=values)

    if _is_restored(steps, update.sample) or _is_recoded(design, steps.columns.design):
        steps = _afresh(steps, update.sample, design)
    update, _, ids = append_rows(update, data, given, V_cross, ignore_index, None)
    index, numbers = steps.index.extended(ids, labels)
    with index.naming_ties():
        groups = steps.whole.groups.with_rows(update.sample.table, Members(ids, numbers, varying))
    return Steps.joining(update.sample, _columns(steps.columns, design), index, groups), data.rows


def without_rows(steps: Steps, ids: Ints) -> Steps:
    """Drop the rows with these ascending serial numbers."""
    if len(ids) == 0:
        return steps
    design = steps.columns.design
    sample = drop_rows(_constant(steps), ids).sample
    if design is not None and design.has_levels:
        design = design.without_rows(steps.whole.row_index.only(ids).frame)
    if _is_recoded(sample.design, steps.whole.design) or _is_recoded(design, steps.columns.design):
        return _afresh(steps, sample, design)
    groups, emptied = steps.whole.groups.without(sample.table, ids)
    index = steps.index.without(emptied)
    return Steps.joining(sample, _columns(steps.columns, design), index, groups)


def with_regressors(
    steps: Steps, new: Variable, data: Data, scope: Mapping[str, object], varying: bool
) -> Steps:
    """Add constant or varying columns."""
    update = add_columns(_varying(steps) if varying else _constant(steps), new, data, scope)
    _require_same_data(steps, update.sample.row_index.frame)
    return _from_view(steps, update.sample) if varying else _afresh(steps, update.sample)


def without_regressors(steps: Steps, which: Selection, varying: bool) -> Steps:
    """Drop constant or varying columns."""
    if varying:
        return _from_view(steps, drop_columns(_varying(steps), which).sample)
    sample = drop_columns(_constant(steps), _among_all(steps, which)).sample
    if steps.stored is None:
        return replace(steps, whole=sample)
    if _is_restored(steps, sample):
        return _afresh(steps, sample)
    return Steps.joining(sample, steps.columns, steps.index, steps.whole.groups)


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


def _varying(steps: Steps) -> Step:
    return _varying_view(steps.whole, steps.columns, steps.whole.groups.members().columns)


def _among_all(steps: Steps, which: Selection) -> Selection:
    """Turn positions among the shown columns, or a mask of them, into positions among all."""
    shown, wanted = steps.shown, which if isinstance(which, list) else [which]
    if len(shown) == len(steps.whole.names):
        return which
    if wanted and all(isinstance(item, (bool, np.bool_)) for item in wanted):
        if len(wanted) != len(shown):
            raise ValueError(f"Give the mask a flag for each of the {len(shown)} constant columns.")
        return [j for j, flag in zip(shown, wanted, strict=True) if flag]
    try:
        return [shown[int(item)] if isinstance(item, Integral) else item for item in wanted]
    except IndexError:
        raise UnknownLabelError(
            f"{which} is no position among the model's {len(shown)} constant columns."
        ) from None


def _columns(old: VaryingColumns, design: Design | None) -> VaryingColumns:
    return old if design is None else old._replace(names=design.column_names, design=design)


def _is_restored(steps: Steps, sample: Sample) -> bool:
    """Say whether the same rows are stored anew; hiding or moving columns does not do that."""
    return sample.table.root is not steps.whole.table.root


def _is_recoded(design: Design | None, old: Design | None) -> bool:
    if design is None or old is None or design is old:
        return False
    return design.sources(old) != list(range(len(old.column_names)))


def _afresh(steps: Steps, sample: Sample, design: Design | None = None) -> Steps:
    """Eliminate again the rows that `sample` still has, with A under `design` if given."""
    members, old = steps.whole.groups.members(), steps.columns.design
    if len(members.rows) > sample.table.n:
        members = members.take(np.isin(members.rows, sample.table.ids))
    varying = members.columns
    if design is not None and old is not None and _is_recoded(design, old):
        view = redesigned(_varying_view(sample, steps.columns, varying), design)
        varying = view.sample.table.exog()
    return Steps.of(sample, _columns(steps.columns, design), steps.labels_of(members), varying)


def _varying_view(sample: Sample, columns: VaryingColumns, varying: Floats) -> Step:
    """Return a sample whose columns are the varying ones, for the usual updates to act on."""
    table = Table.of(varying, np.zeros(len(varying)), Blockwise.of_variances(np.ones(len(varying))))
    view = sample.changed(table, sample.row_index, names=columns.names, design=columns.design)
    return Step(view, FitOptions())


def _from_view(steps: Steps, view: Sample) -> Steps:
    columns = steps.columns._replace(names=view.names, design=view.design)
    sample = steps.whole.changed(steps.whole.table, view.row_index)
    labels = steps.labels_of(steps.whole.groups.members())
    return Steps.of(sample, columns, labels, view.table.exog())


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
