"""Adding and dropping rows."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ..aliases import Data, Values, Variable
from ..data.doubtful.total_row import warn_of_total
from ..data.numbers import is_pandas
from ..data.observations import Observations, as_design, read_arrays, surviving
from ..data.row_variables import DESCRIBED, ORIGIN
from ..data.rows import Rows, require_rows
from ..families.binding import Covariance, naming_faults, report_doubt
from ..formulas import as_frame
from ..inference.robust.cov_types import Keywords
from ..linalg.arrays import Ints
from ..messages import listing
from ..sample.formula_data import released
from ..sample.joint import default_after, last_rows
from ..sample.new_covariance import NewCovariance, check_whole, extended, read_covariance
from ..sample.row_index import LABEL
from ..sample.sample import Sample, index_rows
from .step import Step, redesigned


def read_rows(
    step: Step, endog: Values, exog: Values, ignore_index: bool
) -> tuple[Step, Observations]:
    """Read the arguments of `add_obs`, and give the step the columns that they need."""
    sample = step.sample
    if sample.design is None:
        return step, _from_arrays(sample, endog, exog, ignore_index)
    if exog is not None:
        raise TypeError(
            "This model has a formula, so add_obs takes one DataFrame of new rows, with V and "
            "V_cross as keywords."
        )
    frame = labelled_frame(endog, sample, ignore_index)
    design, encoded = sample.design.with_rows(frame)
    assert encoded.endog is not None
    rows = Rows(len(frame), frame.index, frame)
    titles = f"The response {design.endog_name}", "The design"
    kept = surviving(
        encoded.endog, encoded.exog, rows, titles, design.column_names, sample.settings.missing
    )
    return redesigned(step, design), kept


def read_levels(
    step: Step, data: Observations, absorb: Variable
) -> tuple[Step, Observations, dict[str, pd.Index]]:
    """Read the new rows' levels of the absorbed factors as tags, and keep those that have all."""
    sample = step.sample
    factors = sample.absorbs(absorb)
    if factors is None:
        return step, data, {}
    counted = data.rows.positions
    data, levels = factors.read_new(data.rows, absorb).complete(data, sample.settings.missing)
    if sample.design is not None:
        design, exog = released(sample.design, data.exog, counted, data.rows)
        step = redesigned(step, design)
        data = data._replace(exog=exog)
    return step, data, levels.tags()


def append_rows(
    step: Step,
    data: Observations,
    given: Covariance,
    V_cross: Values,
    ignore_index: bool,
    cov_kwds: Keywords | None,
    levels: Mapping[str, pd.Index] | None = None,
) -> tuple[Step, Sample, Ints]:
    """Return the step with new rows, the old rows in its columns, and the new serial numbers."""
    sample, options = step
    rows = data.rows
    described = sample.family is not None
    default_V = sample.default_V
    if described:
        sample = extended(sample, rows, given)
        default_V = default_after(sample, rows, given)
    table = sample.table
    sample = replace(sample, left_out=None) if ignore_index else sample.leaving_out(rows)
    ids = np.arange(table.next_id, table.next_id + rows.n)
    if rows.n == 0:
        same = replace(sample, default_V=default_V)
        if ignore_index and sample.labelled:
            same = same.changed(table, sample.row_index.renumbered(), origin=None)
        return Step(same, options), sample, ids

    last = last_rows(sample, rows, given) if described and V_cross is None else None
    larger = None
    if last is not None:
        covariance = NewCovariance(last.form(), joint=last.ids, tags=last.new.tags())
        larger = table.continued(data.exog, data.endog, covariance.form, last.ids)
    if larger is None:
        covariance = read_covariance(sample, rows, given, V_cross)
    labels = rows.kept_labels if sample.labelled else None
    if labels is not None and not ignore_index:
        # Only here, so that V and groups do not read an index that lacks their name.
        labels = labels.set_names(sample.row_index.pages[-1].tags[LABEL].names)
    tags = {**covariance.tags, **(levels or {})}
    if tags:
        sample.warn_of_spellings(tags)
    row_index = sample.row_index.extended(index_rows(ids, rows, labels, tags))
    if ignore_index and sample.labelled:
        row_index = row_index.renumbered()

    def describe(faulty: Ints) -> str:
        old, new = faulty[faulty < ids[0]], faulty[faulty >= ids[0]] - ids[0]
        parts = [f"the old {sample.name_rows(table.positions(old))}"] if len(old) else []
        return " and ".join([*parts, f"the new {rows.name(new)}"] if len(new) else parts)

    with naming_faults(given.name if V_cross is None else "V with V_cross", describe):
        larger = larger or table.with_rows(
            data.exog, data.endog, covariance.form, covariance.cross, covariance.joint
        )
    changed = sample.changed(larger, row_index, origin=None, default_V=default_V)
    apart = given.family if given.family and DESCRIBED not in tags.get(ORIGIN, ()) else None
    if apart is not None and larger.reduced.rank_V < table.reduced.rank_V + rows.n:
        own = [each._replace(ids=ids) for each in apart.accidents()]
        changed = replace(changed, accidents=(*sample.accidents, *own))
    if covariance.whole is not None:
        check_whole(covariance.whole, larger, changed, given.name)
    report_doubt(larger.doubt, describe)
    if covariance.cross is None and covariance.joint is None:
        names = [sample.endog_name, *sample.names]
        warn_of_total(data, sample.design, names, covariance.form.multiply)
    return Step(changed, options.with_rows(rows, cov_kwds)), sample, ids


def drop_rows(step: Step, ids: Ints) -> Step:
    """Return the step less the rows with these ascending serial numbers."""
    sample, options = step
    if len(ids) == 0:
        return step
    table, row_index = sample.table, sample.row_index
    require_rows(table.n - len(ids), "drop_obs was asked to drop every row")

    def describe(faulty: Ints) -> str:
        return sample.name_rows(table.positions(faulty))

    with naming_faults("V", describe):
        smaller = table.without(ids)
    if smaller.root.last_leaf().factor.variances[-1] == np.inf:
        require_rows(smaller.reduced.nobs, "Every row that is left has weight 0")
    report_doubt(smaller.doubt, describe)
    options = options.without_rows(table.positions(ids)) if options.cov_kwds else options
    step = Step(sample.changed(smaller, row_index.without(ids), ids, origin=None), options)
    if sample.design is not None and sample.design.levels:
        # A constrained column that left with its level would count as zero in the constraints.
        keep: list[str] = []
        if options.constraints is not None:
            keep = [sample.names[j] for j in np.flatnonzero(options.constraints[0].any(axis=0))]
        step = redesigned(step, sample.design.without_rows(row_index.only(ids).frame, keep))
    return step


def _from_arrays(sample: Sample, endog: Values, exog: Values, ignore_index: bool) -> Observations:
    if exog is None:
        raise TypeError("This model has no formula, so add_obs needs both endog and exog.")
    exog = as_design(exog, sample.names, sample.labelled)
    if is_pandas(exog) and exog.index[:1].tolist() == [None]:
        exog = exog.to_numpy()
    data = read_arrays(endog, exog, sample.settings.missing)
    labels = data.rows.labels if is_pandas(endog) or is_pandas(exog) else None
    labels = _new_labels(sample, labels, data.rows.given, ignore_index)
    if labels is data.rows.labels:
        return data
    return data._replace(rows=replace(data.rows, labels=labels))


def labelled_frame(data: Data, sample: Sample, ignore_index: bool) -> pd.DataFrame:
    """Return a copy of new rows as a frame, with the labels that they get."""
    if isinstance(data, pd.Series):
        # One row, as ``frame.loc[label]`` gives it.
        labels = None if data.name is None else pd.Index([data.name])
        row = data.to_dict()
        if data.dtype.kind == "f" and sample.stored is not None:
            # Taking the row made floats of its integers, which would rename their levels.
            old = sample.row_index.pages[-1].frame
            assert old is not None
            for name, kind in old.dtypes.items():
                if kind.kind in "iu" and isinstance(row.get(name), float) and row[name] % 1 == 0:
                    row[name] = int(row[name])
        frame = pd.DataFrame([row], index=labels)
    else:
        frame = as_frame(data).copy()
        parts = data.values() if isinstance(data, Mapping) else [data]
        labels = frame.index if any(map(is_pandas, parts)) else None
    labels = _new_labels(sample, labels, len(frame), ignore_index)
    assert labels is not None  # a model with a formula has labels
    frame.index = labels
    return frame


def _new_labels(
    sample: Sample, labels: pd.Index | None, count: int, ignore_index: bool
) -> pd.Index | None:
    """Return the labels of new rows; whole numbers go on from the greatest if none came."""
    if not sample.labelled or sample.stored is None:
        return pd.RangeIndex(count) if labels is None and sample.labelled else labels
    pages = sample.row_index.pages
    old = pages[-1].tags[LABEL]
    if labels is not None and (ignore_index or labels.nlevels == old.nlevels):
        swapped = list(labels.names) != list(old.names) and set(labels.names) == set(old.names)
        if swapped and isinstance(labels, pd.MultiIndex) and None not in old.names:
            return labels.reorder_levels(old.names)
        return labels
    if ignore_index:
        return pd.RangeIndex(sample.table.n, sample.table.n + count)
    if labels is None and all(page.tags[LABEL].dtype.kind in "iu" for page in pages):
        start = int(max(page.last_label for page in pages)) + 1
        return pd.RangeIndex(start, start + count)
    raise ValueError(
        f"The model's rows have labels such as {listing(old[-1:])}, and the new rows have none "
        "like them. Give them such labels, or pass ignore_index=True to renumber all rows."
    )
