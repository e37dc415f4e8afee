"""The four updates. The constant part is updated as any sample is, and the steps follow."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Floats, Ints
from ..covariance.blockwise import Blockwise
from ..errors import UnknownLabelError
from ..formulas import Design
from ..inference.options import FitOptions
from ..inputs.arrays import as_design
from ..inputs.covariance import Covariance
from ..inputs.labels import parsed_like
from ..inputs.numbers import is_pandas
from ..inputs.row_index import LABEL
from ..inputs.rows import Rows
from ..inputs.sample import Sample
from ..store.table import Table
from ..updates.observations import append_rows, drop_rows, read_rows
from ..updates.regressors import add_columns, drop_columns
from ..updates.step import Step, redesigned
from .parts import INTERCEPT, Columns, Parts
from .reading import complete, kept_positions, read_groups, read_varying, released
from .steps import Steps


def with_rows(
    parts: Parts,
    new: tuple[Any, Any, Any, Any],
    covariance: tuple[Covariance, Any],
    ignore_index: bool,
) -> Parts:
    """Add rows: `new` is endog, exog, exog_varying and groups; `covariance`, V and V_cross."""
    endog, exog, exog_varying, groups = new
    steps, columns = parts.steps, parts.columns
    step, data = read_rows(_constant(parts), endog, exog, ignore_index)
    counted = kept_positions(data.rows)
    # Labels that were made up for the rows mean nothing to the other arguments.
    labelled = is_pandas(endog) or is_pandas(exog)
    rows = data.rows if labelled else replace(data.rows, labels=None)
    design, varying = new_varying(parts, rows, exog_varying, admit=True)
    names = columns.names if design is None else design.column_names
    labels = new_groups(parts, rows, groups)
    whole = ~np.isnan(varying).any(axis=1)
    data, varying, labels = complete(data, varying, labels, names, parts.whole.settings.missing)
    if data.rows.n == 0:
        return parts if ignore_index else replace(parts, whole=parts.whole.leaving_out(data.rows))
    if design is not None and step.sample.design is not None:
        design, varying = released(design, varying, counted[whole], data.rows)
        constant, values = released(step.sample.design, data.exog, counted, data.rows)
        step, data = redesigned(step, constant), data._replace(exog=values)

    if _is_restored(parts, step.sample) or _is_recoded(design, columns.design):
        steps = _afresh(parts, step.sample, design)
    step, _, ids = append_rows(step, data, *covariance, ignore_index, None)
    steps = steps.with_rows(step.sample.table, ids, labels, varying)
    return Parts.of(step.sample, _columns(columns, design), steps)


def without_rows(parts: Parts, ids: Ints) -> Parts:
    """Drop the rows with these ascending serial numbers."""
    if len(ids) == 0:
        return parts
    design = parts.columns.design
    step = drop_rows(_constant(parts), ids)
    if design is not None and design.has_levels:
        design = design.without_rows(parts.whole.row_index.only(ids).frame)
    constant = step.sample.design, parts.whole.design
    if _is_recoded(*constant) or _is_recoded(design, parts.columns.design):
        steps = _afresh(parts, step.sample, design)
    else:
        steps = parts.steps.without(step.sample.table, ids)
    return Parts.of(step.sample, _columns(parts.columns, design), steps)


def with_regressors(
    parts: Parts, new: Any, data: Any, scope: Mapping[str, Any], varying: bool
) -> Parts:
    """Add constant or varying columns."""
    step = _varying(parts) if varying else _constant(parts)
    step = add_columns(step, new, data, scope)
    _require_same_data(parts, step.sample.row_index.frame)
    if varying:
        return _from_view(parts, step.sample)
    return Parts.of(step.sample, parts.columns, _afresh(parts, step.sample))


def without_regressors(parts: Parts, which: Any, varying: bool) -> Parts:
    """Drop constant or varying columns."""
    if varying:
        return _from_view(parts, drop_columns(_varying(parts), which).sample)
    sample = drop_columns(_constant(parts), _among_all(parts, which)).sample
    if parts.stored is None:
        return replace(parts, whole=sample)
    steps = _afresh(parts, sample) if _is_restored(parts, sample) else parts.steps
    return Parts.of(sample, parts.columns, steps)


def names_varying(parts: Parts, which: Any) -> bool:
    """Say whether `which` names nothing but varying columns or terms."""
    wanted = list(which) if pd.api.types.is_list_like(which) else [which]
    constant, varying = (
        {*part.names, *(part.design.terms if part.design else ())}
        for part in (parts.sample, parts.columns)
    )
    wanted = [INTERCEPT if isinstance(w, str) and w == "1" else w for w in wanted]
    return bool(wanted) and all(isinstance(w, str) and w in varying - constant for w in wanted)


def new_groups(parts: Parts, rows: Rows, groups: Any) -> pd.Index:
    """Return the groups of new rows, which may all take one label."""
    labels = _given_groups(parts.columns, rows, groups)
    known = parts.steps.row_index.pages[0].tags[LABEL]
    # A date would otherwise start one step as text, and another as a date.
    naive = isinstance(known, pd.DatetimeIndex) and known.tz is None
    return parsed_like(labels, known) if naive else labels


def _given_groups(columns: Columns, rows: Rows, groups: Any) -> pd.Index:
    if groups is None:
        return read_groups(rows, columns.groups)
    is_column = isinstance(groups, str) and (
        rows.frame is not None or rows.find(groups) is not None
    )
    if is_column or (pd.api.types.is_list_like(groups) and not isinstance(groups, tuple)):
        return read_groups(rows, groups)
    if isinstance(groups, tuple) and len(groups) == rows.given:
        return read_groups(rows, list(groups))
    return pd.Index([groups], tupleize_cols=False).repeat(rows.n)


def new_varying(
    parts: Parts, rows: Rows, exog_varying: Any, admit: bool
) -> tuple[Design | None, Floats]:
    """Return the varying columns of new rows, and a design that may `admit` their levels."""
    names, design, _ = parts.columns
    if design is None:
        if exog_varying is not None:
            exog_varying = as_design(exog_varying, names, parts.whole.labelled, "exog_varying")
        return None, read_varying(rows, exog_varying)
    if exog_varying is not None:
        raise TypeError("This model has a formula, so exog_varying comes from the frame of rows.")
    assert rows.frame is not None
    frame = rows.frame if rows.kept is None else rows.frame.take(rows.kept)
    design, encoded = design.with_rows(frame) if admit else (design, design.encode(frame))
    return design, encoded.exog


def _constant(parts: Parts) -> Step:
    return Step(parts.whole, FitOptions())


def _varying(parts: Parts) -> Step:
    return _varying_view(parts.whole, parts.columns, parts.steps.members().varying)


def _among_all(parts: Parts, which: Any) -> Any:
    """Turn positions among the shown columns, or a mask of them, into positions among all."""
    shown, wanted = parts.shown, which if isinstance(which, list) else [which]
    if len(shown) == len(parts.whole.names):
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


def _columns(old: Columns, design: Design | None) -> Columns:
    return old if design is None else old._replace(names=design.column_names, design=design)


def _is_restored(parts: Parts, sample: Sample) -> bool:
    """Say whether the same rows are stored anew; hiding or moving columns does not do that."""
    return sample.table.root is not parts.whole.table.root


def _is_recoded(design: Design | None, old: Design | None) -> bool:
    if design is None or old is None or design is old:
        return False
    return design.sources(old) != list(range(len(old.column_names)))


def _afresh(parts: Parts, sample: Sample, design: Design | None = None) -> Steps:
    """Eliminate again the rows that `sample` still has, with A under `design` if given."""
    members, old = parts.steps.members(), parts.columns.design
    if len(members.rows) > sample.table.n:
        members = members.take(np.isin(members.rows, sample.table.ids))
    varying = members.varying
    if design is not None and old is not None and _is_recoded(design, old):
        view = redesigned(_varying_view(sample, parts.columns, varying), design)
        varying = view.sample.table.exog()
    return Steps.of(sample.table, parts.steps.groups(members), varying)


def _varying_view(sample: Sample, columns: Columns, varying: Floats) -> Step:
    """Return a sample whose columns are the varying ones, for the usual updates to act on."""
    table = Table.of(varying, np.zeros(len(varying)), Blockwise.of_variances(np.ones(len(varying))))
    view = sample.changed(table, sample.row_index, names=columns.names, design=columns.design)
    return Step(view, FitOptions())


def _from_view(parts: Parts, view: Sample) -> Parts:
    table = parts.whole.table
    columns = parts.columns._replace(names=view.names, design=view.design)
    steps = Steps.of(table, parts.steps.groups(parts.steps.members()), view.table.exog())
    return Parts.of(parts.whole.changed(table, view.row_index), columns, steps)


def _require_same_data(parts: Parts, frame: pd.DataFrame | None) -> None:
    """Refuse new regressors that replace a variable of the other part of the model."""
    designs = [design for design in (parts.whole.design, parts.columns.design) if design]
    old = parts.whole.row_index.frame
    if frame is None or frame is old:
        return
    for name in {parts.columns.groups}.union(*(design.variables for design in designs)):
        if name in old and not old[name].equals(frame[name]):
            raise ValueError(
                f"The model uses other values under the name {name!r}. Rename the new column."
            )
