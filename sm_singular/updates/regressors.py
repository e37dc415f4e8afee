"""Adding and dropping columns."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from ..aliases import Data, Label, Selection, Variable
from ..conversion import is_polars
from ..data.columns import as_list, column_positions, marked_columns
from ..data.numbers import is_pandas
from ..data.observations import column_names, default_names, read_regressors
from ..formulas import gather_more
from ..linalg.arrays import Floats
from ..messages import listing
from ..sample.sample import Sample
from .step import Step, appended, redesigned, require_finite, with_columns

_TITLE = "The new regressor"


def add_columns(step: Step, new: Variable, data: Data, scope: Mapping[str, object]) -> Step:
    """Return the step with the regressors that `add_regressors` was given."""
    sample = step.sample
    if isinstance(new, (list, tuple)) and new and all(isinstance(term, str) for term in new):
        new = " + ".join(new)
    if isinstance(new, str):
        if sample.design is not None:
            return _add_terms(step, new, data, scope)
        new = _named_columns(new, data)
    elif data is not None:
        raise TypeError("data serves to look up formula terms. Leave it out when passing columns.")
    aligned = sample.align(pd.DataFrame(new) if isinstance(new, Mapping) else new, _TITLE)
    columns = read_regressors(aligned, _TITLE)
    if columns.ndim > 2:
        raise ValueError(
            f"The new regressors have shape {columns.shape}. Give a vector or a matrix."
        )
    columns = columns.reshape(len(columns), -1)
    names = regressor_names(sample, new if is_polars(new) else aligned, columns)
    repeated = [name for j, name in enumerate(names) if name in sample.names or name in names[:j]]
    if repeated:
        raise ValueError(f"The model already has a column {listing(repeated)}. Rename the new one.")
    require_finite(columns, sample.row_index.labels if sample.labelled else None, names)
    frame = sample.row_index.frame
    if sample.design is None or frame is None:
        return appended(step, columns, names)

    names = [str(name) for name in names]
    extra = pd.DataFrame(columns, frame.index, names, copy=True)
    for name in sample.design.variables.intersection(names):
        if not np.array_equal(frame[name].to_numpy(), extra[name]):
            raise ValueError(
                f"The formula uses other values under the name {name!r}. Rename the new column."
            )
    step = _with_data(step, extra.drop(columns=list(sample.design.variables), errors="ignore"))
    return redesigned(step, sample.design.with_columns(names, step.sample.row_index.frame))


def regressor_names(sample: Sample, given: Variable, columns: Floats) -> list[Label]:
    """Return the names that new columns came with, or else the next default ones."""
    names = column_names(given)
    if names is not None and not isinstance(getattr(given, "columns", None), pd.RangeIndex):
        return names
    variables = getattr(sample.row_index.frame, "columns", ())
    return default_names(columns, sample.names, [*sample.names, *variables])


def drop_columns(step: Step, which: Selection) -> Step:
    """Return the step less the regressors that `drop_regressors` was given."""
    sample, options = step
    names = sample.names
    which = list(which) if isinstance(which, Iterator) else which
    marked = marked_columns(which, names)
    wanted = as_list(which)
    if sample.design is not None:
        items: list[Selection] = wanted if marked is None else marked
        items = [i if isinstance(i, str) else column_positions(i, names)[0] for i in items]
        return redesigned(step, sample.design.without(items), dropping=True)
    gone = {j for i in wanted for j in column_positions(i, names)} if marked is None else marked
    keep = [j for j in range(len(names)) if j not in gone]
    changed = with_columns(sample, keep, None, names=[names[j] for j in keep])
    return Step(changed, options.with_columns(keep))


def _named_columns(terms: str, data: Data) -> pd.DataFrame:
    names = [name.strip() for name in terms.split("+")]
    if data is None or any(name not in data for name in names):
        raise ValueError(
            f"This model has no formula, so {terms!r} can only name columns of data. Pass the "
            "new columns themselves, or fit the model from a formula."
        )
    return data[names] if is_polars(data) else pd.DataFrame({name: data[name] for name in names})


def _add_terms(step: Step, terms: str, data: Data, scope: Mapping[str, object]) -> Step:
    sample = step.sample
    assert sample.design is not None
    frame = sample.row_index.frame
    if data is not None:
        data = _aligned(sample, data).set_axis(frame.index)
    step = _with_data(step, gather_more(terms, frame, data, scope, used=sample.design.variables))
    return redesigned(step, sample.design.with_terms(terms, step.sample.row_index.frame, scope))


def _aligned(sample: Sample, data: Data) -> pd.DataFrame:
    if is_polars(data):
        data = data.to_dict()
    if is_pandas(data):
        return pd.DataFrame(sample.align(data, "data"))
    columns = {name: sample.align(values, f"data[{name!r}]") for name, values in data.items()}
    return pd.DataFrame(
        {name: getattr(values, "array", values) for name, values in columns.items()}
    )


def _with_data(step: Step, extra: pd.DataFrame) -> Step:
    """Return the step whose frame also has the columns of `extra`."""
    sample = step.sample
    if extra.shape[1] == 0:
        return step
    frame = sample.row_index.frame.copy(deep=False)
    for name, column in extra.items():
        old = sample.rows().find(name) if name in _read_from_new_rows(step) else None
        if old is not None:
            before, after = (
                each.to_numpy(object, na_value=None)  # type: ignore[call-overload]
                for each in (old, column)
            )
            if (before != after).any():
                raise ValueError(
                    f"V, absorb or cov_kwds uses other values under the name {name!r}. Rename "
                    "the new column."
                )
        frame[name] = column.array
    return step._replace(sample=sample.changed(sample.table, sample.row_index.with_frame(frame)))


def _read_from_new_rows(step: Step) -> list[str]:
    """Return the columns from which `add_obs` takes variances, groups and clusters."""
    rule = step.sample.default_V
    own = [] if rule is None else rule.column_names()
    factors = step.sample.factors
    if factors is not None and factors.sources:
        own += [name for columns in factors.sources for name in columns]
    clusters = [name for names in step.options.cov_columns.values() for name in names]
    return [name for name in (*own, *clusters) if isinstance(name, str)]
