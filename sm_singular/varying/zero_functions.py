"""The linear zero functions of the four updates, as the stacked design has them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..core.solution import Solution
from ..inference.consistency import solve_quietly
from ..inference.options import FitOptions
from ..limits import check_design
from ..linalg.arrays import Ints
from ..sample.sample import Sample
from ..updates import zero_functions
from ..updates.record import ZeroFunction
from ..updates.step import Step
from .steps import Steps, matched_by_name


def zero_function(
    kind: str, old: Steps, solution: Solution, options: FitOptions, new: Steps, gone: Ints | None
) -> ZeroFunction:
    """Return the function of the update from `old`, with its `solution`, to `new`."""
    before, after = old.sample, new.sample
    same_varying = old.columns.names == new.columns.names
    if gone is not None:
        return zero_functions.of_dropped_rows(before, solution, gone)
    if kind == "add_obs":
        ids = np.arange(before.table.next_id, after.table.next_id)
        if before.names == after.names and same_varying:
            return zero_functions.of_added_rows(before, solution, Step(after, options), ids)
        # A new level has changed the columns, so the old rows are fitted in the new ones.
        table = after.table.without(ids)
        groups, _ = after.groups.without(table, ids)
        earlier = after.changed(table, after.row_index.without(ids)).absorbing(groups)
        options = matched_by_name(options, before, after)
        return zero_functions.of_added_rows(earlier, None, Step(after, options), ids)
    if kind == "add_regressors":
        after = after if same_varying else _written_out(new, old)
        return zero_functions.of_added_columns(Step(before, options), solution, after)
    if not same_varying:
        before = _written_out(old, new)
        options = matched_by_name(options, old.sample, before)
        solution = solve_quietly(before, options)
    return zero_functions.of_dropped_columns(before, solution, after)


def _written_out(large: Steps, small: Steps) -> Sample:
    """Return the `small` model, with the further varying columns of the `large` one in X."""
    names, labels = large.columns.names, large.index.labels
    sample = small.sample
    at = [j for j, name in enumerate(names) if name not in small.columns.names]
    what = "lzf needs these varying columns written out. Their design"
    check_design(sample.table.n, len(labels) * len(at), what, "Use fvalue and pvalue", 8)
    keys = pd.Series(labels).astype(str) if labels.dtype == object else labels
    order = np.asarray(keys.argsort(), np.intp)
    columns = (order[:, None] * len(names) + np.array(at, np.intp)).ravel()
    table = sample.table.with_columns(large.sample.swept.design[:, columns].toarray())
    added = [f"{names[j]}[{label}]" for label in labels[order] for j in at]
    whole = replace(sample, design=None).changed(
        table, sample.row_index, names=[*sample.names, *added]
    )
    return whole.absorbing(sample.groups.of(table, sample.groups.members(), sample.groups.inside))
