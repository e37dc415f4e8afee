"""The reduced model of some rows, with what its checks need once the rows are gone."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..core.augmented import EXOG, EXOG_ONES
from ..core.reduced import TOTAL, Moments, Reduced, merge
from ..covariance.form import Form
from ..covariance.rounding.spectrum import RankDecision
from ..data.doubtful.spellings import Spellings, warn_of_spellings
from ..data.plain import index_from, index_state
from ..data.row_variables import Labels
from ..errors import RowsUnavailableError
from ..families.base import AnyFamily
from ..families.binding import naming_faults, report_doubt
from ..formulas import Design
from ..linalg.arrays import Floats, Ints, State
from ..linalg.triangles import column_norms
from ..messages import listing
from ..sample.absorbed_levels import name_of
from ..sample.joint import closed_groups
from ..sample.sample import Sample
from ..store.table import Table
from ..tolerances import COLUMN_NOISE
from .block_groups import remembered
from .design.cells import recoding
from .level_means import LevelMeans
from .misfits import Misfits
from .places import rows_at


@dataclass(frozen=True, eq=False)
class ReducedRows:
    """Sets of rows that are uncorrelated with each other, reduced and merged."""

    reduced: Reduced
    misfits: Misfits
    #: The first and the last of the groups that have filled the shared block.
    closed: pd.Index | None = None
    #: The first block whose rank was a judgement, and the names of its rows.
    doubt: tuple[RankDecision, str] | None = None
    #: All the groups of a described V, once a fit is complete and while they are known.
    groups: Labels = ()
    #: Of an absorbed factor. `reduced` and `misfits` are then what its levels leave.
    means: LevelMeans | None = None

    @classmethod
    def none(cls, p: int) -> "ReducedRows":
        """Return the totals of no rows."""
        return cls(Reduced(p), Misfits.none(p))

    @classmethod
    def of(
        cls,
        exog: Floats,
        endog: Floats,
        form: Form,
        title: str,
        tol: float | None,
        name: Callable[[Ints], list[str]],
        levels: pd.Index | None = None,
    ) -> "ReducedRows":
        """Reduce some rows; `title` is the user's name for V, and `name` gives the rows' own."""
        if len(endog) == 0:
            return cls.none(exog.shape[1])

        def describe(positions: Ints) -> str:
            return rows_at(name(positions))

        with naming_faults(title, describe):
            table = Table.of(exog, endog, form, tol)
        doubt = None if table.doubt is None else (table.doubt, describe(table.doubt.rows))
        reduced, means = table.reduced.without_rows(), None
        if levels is not None:
            means, swept = LevelMeans.of(table, levels)
            evidence, table = reduced.evidence and reduced.evidence.after_elimination(), swept.table
            reduced = replace(swept.reduced, evidence=evidence).without_rows()
        return cls(reduced, Misfits.of(table, name), None, doubt, means=means)

    @classmethod
    def of_sample(cls, sample: Sample) -> "ReducedRows":
        """Return the totals of a sample without rows."""
        closed = None if sample.streamed is None else index_from(sample.streamed["closed"])
        known = closed_groups(sample)
        groups = () if known is None else known.columns["groups"]
        means = LevelMeans.of_sample(sample)
        return cls(sample.reduced, Misfits.of_sample(sample), closed, groups=groups, means=means)

    def fields(self) -> State:
        """Return the fields of a `Sample` that hold the totals, as they are saved."""
        streamed: State = {"misfits": self.misfits.to_state(), "closed": index_state(self.closed)}
        if self.groups:
            streamed["groups"] = [index_state(column) for column in self.groups]
        absorbed = {} if self.means is None else self.means.fields()
        return {"summary": self.reduced, "streamed": streamed, **absorbed}

    def merged(self, later: "ReducedRows") -> "ReducedRows":
        """Return the totals with some later rows, in the same columns."""
        doubt = self.doubt or later.doubt
        if self.doubt and later.doubt:
            doubt = self.doubt[0].merged(later.doubt[0]), self.doubt[1]
        parts, misfits = [self.reduced, later.reduced], self.misfits.merged(later.misfits)
        means = self.means or later.means
        if self.means and later.means:
            means, between = self.means.merged(later.means)
            if between is not None:
                parts.append(replace(between.reduced, moments=Moments()))
                name = "a level's mean over several chunks"
                misfits = misfits.merged(Misfits.of(between.table, lambda at: [name] * len(at)))
        closed = remembered(self.closed, later.closed)
        return ReducedRows(merge(parts), misfits, closed, doubt, means=means)

    def recoded(self, coding: Floats) -> "ReducedRows":
        """Return the totals of the design ``[X 1] @ coding``."""
        sources = coding.argmax(axis=0)
        if (coding == (np.arange(len(coding))[:, None] == sources)).all():
            reduced = self.reduced.select(sources)
        else:
            reduced = _cleanly_recoded(self.reduced, coding)
        means = self.means and self.means.recoded(coding)
        return replace(self, reduced=reduced, misfits=self.misfits.recoded(coding), means=means)

    def warn_of_spellings(self, family: AnyFamily | None, old: "ReducedRows | None" = None) -> None:
        """Warn of a group or an absorbed level in two spellings, unless the `old` rows had both."""
        before = {} if old is None else old._labels(family)
        for name, labels in self._labels(family).items():
            warn_of_spellings(labels, repr(name), [Spellings.of(before.get(name, ()))])

    def _labels(self, family: AnyFamily | None) -> dict[object, pd.Index]:
        names = () if family is None else family.group_sources or ()
        pairs = zip(names, self.groups, strict=False)
        labels: dict[object, pd.Index] = {name: own for name, own in pairs if isinstance(name, str)}
        if self.means is not None:
            labels[name_of(self.means.columns)] = self.means.labels
        return labels

    def report_doubt(self) -> None:
        """Warn if the rank of any block had to be judged."""
        if self.doubt is not None:
            doubt, rows = self.doubt
            report_doubt(doubt, lambda _: rows)


def selected(sample: Sample, columns: Ints) -> Sample:
    """Return a sample without rows with only these columns, in this order."""
    coding = np.eye(sample.reduced.p + 1)[:, columns]
    return replace(sample, **ReducedRows.of_sample(sample).recoded(coding).fields())


def recoded(sample: Sample, design: Design) -> tuple[Sample, Floats]:
    """Return a sample without rows under the design ``[X 1] @ coding``, and that coding."""
    assert sample.design is not None
    coding, names = recoding(sample.design, design), design.column_names
    if coding is None:
        new = [names[j] for j, old in enumerate(design.sources(sample.design)) if old is None]
        raise RowsUnavailableError(
            f"This update needs the columns {listing(new)}, which do not follow from the present "
            f"ones, and the results hold no rows: {sample.absence}. Fit the new formula afresh."
        )
    fields = ReducedRows.of_sample(sample).recoded(coding).fields()
    return replace(sample, design=design, names=names, **fields), coding


def _cleanly_recoded(reduced: Reduced, coding: Floats) -> Reduced:
    """Recode, with exact zeros where a column cancels, as one less all the other dummies does.

    In a tier of very heavy rows, the rounding that is left would outweigh the light rows.
    """
    new = reduced.recode(coding)
    for key, rows in new.triangles.items():
        if key[0] != TOTAL:
            terms = column_norms(reduced.triangles[key][:, EXOG_ONES]) @ np.abs(coding)
            rows[:, EXOG][:, column_norms(rows[:, EXOG]) <= COLUMN_NOISE * terms] = 0.0
    return new
