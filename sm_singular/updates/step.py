"""What an update hands to the results, and the change of columns that all four share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..aliases import Names
from ..chunked.reduced_rows import recoded, selected
from ..data.doubtful.unintended_factors import warn_of_factors
from ..data.numbers import rows_with_nan
from ..errors import warn
from ..formulas import Design
from ..inference.fit import Fit
from ..inference.options import FitOptions
from ..linalg.arrays import Floats
from ..messages import listing
from ..sample.sample import Sample


class Step(NamedTuple):
    """A changed sample, with the options that go with it."""

    sample: Sample
    options: FitOptions

    @classmethod
    def of(cls, fit: Fit) -> "Step":
        """Return the step that changes nothing."""
        return cls(fit.sample, fit.options)


def with_columns(
    sample: Sample, sources: Sequence[int | None], new: Floats | None, **changes: Any
) -> Sample:
    """Return the sample whose columns are old ones or, for None, the next of `new`."""
    p = len(sample.names)
    fresh = iter(range(p, p + len(sources)))
    order = np.array([next(fresh) if source is None else source for source in sources], np.intp)
    if sample.stored is None and new is None:
        return replace(selected(sample, order), **changes)
    table = sample.table if new is None else sample.table.with_columns(new)
    return sample.changed(table.select(order), sample.row_index, **changes)


def appended(step: Step, columns: Floats, names: Names) -> Step:
    """Return the step with more columns at the end of X, which no formula describes."""
    sample, options = step
    sources = [*range(len(sample.names)), *[None] * len(names)]
    changed = with_columns(sample, sources, columns, names=[*sample.names, *names])
    return Step(changed, options.with_columns(sources))


def redesigned(step: Step, design: Design, dropping: bool = False) -> Step:
    """Return the step under another design, evaluating only the columns that are new.

    With `dropping`, the user asked for columns to go, which sets them to zero.
    """
    sample, options = step
    assert sample.design is not None
    nobs = sample.reduced.nobs if sample.stored is None else sample.table.n
    warn_of_factors(design, nobs, sample.design)
    sources = design.sources(sample.design)
    names = design.column_names
    if sources == list(range(len(sample.names))) and names == sample.names:
        return Step(replace(sample, design=design), options)
    needed = [j for j, source in enumerate(sources) if source is None]
    new = None
    if needed and sample.stored is None:
        changed, coding = recoded(sample, design)
        new = coding[:, needed]
    else:
        if needed:
            _refuse_dependent(sample.design, design, needed)
            new = design.encode(sample.row_index.frame, columns=needed).exog
            require_finite(new, sample.row_index.labels, [names[j] for j in needed])
        changed = with_columns(sample, sources, new, design=design, names=names)
    place = {name: j for j, name in enumerate(sample.names)}
    by_name = [place.get(name, source) for name, source in zip(names, sources, strict=True)]
    if options.constraints is not None:
        _check_constraints(step, design, by_name, new, dropping)
    return Step(changed, options.with_columns(by_name))


def require_finite(
    columns: Floats, labels: pd.Index | None, names: Names | None, title: str = "The new regressor"
) -> None:
    """Refuse NaN or infinity in new columns."""
    rows_with_nan(
        {title: columns}, labels, names, "raise", "Fill them in, or drop those rows first."
    )


def _refuse_dependent(old: Design, new: Design, needed: list[int]) -> None:
    """Refuse to evaluate again, on what may be other rows, a factor such as a lag."""
    terms = [term for term, columns in new.terms.items() if set(columns) & set(needed)]
    factors = {factor for term in terms for factor in new.factors[term]} & set(old.row_dependent)
    if factors:
        raise ValueError(
            f"This update would compute {listing(sorted(factors))} again, whose values depend on "
            "which other rows are present. Put those values in a column of the data, and fit that."
        )


def _check_constraints(
    step: Step, design: Design, by_name: list[int | None], new: Floats | None, dropping: bool
) -> None:
    """Warn where a factor was coded anew under constraints that name its columns."""
    sample, matrix = step.sample, step.options.imposed(len(step.sample.names))[0]
    assert sample.design is not None
    before = sample.design
    terms = [
        term
        for term, columns in design.terms.items()
        if term in before.terms and [by_name[j] for j in columns] != before.terms[term]
    ]
    all_stay = set(sample.names) <= set(design.column_names)
    only_widened = all_stay and new is not None and not new.any()
    if not terms or only_widened or (dropping and new is None):
        return
    if new is None and sample.stored is not None:
        # Columns that go change no meaning if they are unconstrained and left without rows.
        lost = np.array([j for j in range(len(sample.names)) if j not in by_name], np.intp)
        if not matrix[:, lost].any() and not sample.table.select(lost).exog().any():
            return
    # A new reference level also changes what the terms within a recoded one mean.
    touched = [
        j
        for term, columns in before.terms.items()
        if any(before.factors[term] <= before.factors[other] for other in terms)
        for j in columns
        if matrix[:, j].any()
    ]
    if touched:
        warn(
            f"The columns of {listing(terms)} have changed, and the constraints on "
            f"{listing(sample.names[j] for j in touched)} follow them by name. If the reference "
            "level has moved, their meaning has too; declare the levels to keep it fixed."
        )
