"""Adding rows to a sample that holds none."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..aliases import Values, Variable
from ..chunked.block_groups import refuse_returning, remembered
from ..chunked.places import places
from ..chunked.reduced_rows import ReducedRows
from ..data.doubtful.total_row import warn_of_total
from ..data.observations import Observations
from ..data.row_variables import RowVariables, joined
from ..errors import RowsUnavailableError
from ..families.binding import Covariance
from ..linalg.arrays import Ints
from ..sample.new_covariance import read_covariance
from ..sample.sample import Sample
from .observations import read_levels, read_rows
from .step import Step


def add_streamed(
    step: Step, endog: Values, exog: Values, given: Covariance, V_cross: Values, absorb: Variable
) -> Step:
    """Merge new rows, which are uncorrelated with the old ones, into the reduced model."""
    if V_cross is not None:
        raise _needs_old_rows(
            step.sample, "V_cross", "Leave it out if the new rows are uncorrelated"
        )
    if step.sample.factors is not None and step.sample.factors.summary is None:
        raise _needs_old_rows(step.sample, "add_obs with absorb", "Add the new rows together")
    step, (endog, exog, rows), tags = read_levels(*read_rows(step, endog, exog, False), absorb)
    sample = step.sample
    if rows.given == 0:
        return step
    value = given.value
    if isinstance(value, pd.DataFrame) and min(value.shape) > max(rows.given, 1):
        # Matching by label would drop its covariances with the old rows in silence.
        mend = "Cut it down to the new rows if they are uncorrelated"
        raise _needs_old_rows(sample, f"A {given.name} that covers other rows too", mend)

    before, groups = ReducedRows.of_sample(sample), None
    shared = sample.shared_block
    if value is None and shared is not None and shared.column is not None:
        groups = pd.Index(np.asarray(rows.column(shared.column, "groups").dropna().unique()))
        refuse_returning(before.closed, groups)
    if rows.n == 0:
        return step
    labels = pd.RangeIndex(rows.given) if rows.labels is None else rows.labels
    labels = labels if rows.kept is None else labels[rows.kept]

    def name(positions: Ints) -> list[str]:
        return places(labels[positions], ["added"] * len(positions))

    covariance = read_covariance(sample, rows, given, None)
    form = covariance.form
    levels = next(iter(tags.values())).rename(before.means.columns) if before.means else None
    added = ReducedRows.of(exog, endog, form, given.name, sample.settings.tol, name, levels)
    added.report_doubt()
    names = [sample.endog_name, *sample.names]
    warn_of_total(Observations(endog, exog, rows), sample.design, names, form.multiply)
    tally = before.merged(replace(added, closed=remembered(None, groups)))
    new = RowVariables.of_tags(rows.n, covariance.tags, rows.name)
    if before.groups and "groups" in new.columns:
        first = np.unique(new.codes("groups"), return_index=True)[1]
        tally = replace(tally, groups=joined(before.groups, new.take(first).columns["groups"]))
    tally.warn_of_spellings(sample.family, before)
    return Step(replace(sample, **tally.fields()), step.options)


def _needs_old_rows(sample: Sample, what: str, mend: str) -> RowsUnavailableError:
    return RowsUnavailableError(
        f"{what} needs the old rows, and these results hold none: {sample.absence}. {mend} with "
        "the old ones, or fit the data in memory."
    )
