"""A model's data, names and settings, in one immutable object that its results share."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..absorb.absorbed import Absorbed
from ..absorb.groups import AbsorbedGroups
from ..absorb.swept import Swept
from ..aliases import Label, Variable
from ..core.reduced import Reduced
from ..core.structure import constant_combination
from ..data.doubtful.spellings import warn_of_spellings
from ..data.doubtful.total_row import warn_of_total
from ..data.doubtful.unintended_factors import warn_of_factors
from ..data.observations import Observations
from ..data.row_variables import tag_of
from ..data.rows import Rows, require_rows
from ..errors import RowsUnavailableError
from ..families.accident import Accident
from ..families.base import AnyFamily
from ..families.binding import Covariance, naming_faults, report_doubt
from ..families.correlations.shared_block import SharedBlock
from ..formulas import Design
from ..immutable import immutable, replaced
from ..linalg.arrays import Floats, Ints, State
from ..messages import listing
from ..store.table import Table
from ..tolerances import EPS
from .absorbed_levels import RowLevels
from .absorbing import AbsorbedFactors
from .row_index import LABEL, RowIndex
from .row_lookup import RowLookup

# Why a sample has no rows. These are written into saved results.
REMOVED = "remove_data() has removed them"
STREAMED = "they were fitted in chunks"


@immutable
class Settings:
    """The options of a model, as `SingularGLS` documents them."""

    missing: str = "none"
    hasconst: bool | None = None
    tol: float | None = None
    on_inconsistent: str = "auto"
    relation_tol: float | None = None

    def __post_init__(self) -> None:
        for name, allowed in (
            ("missing", ("none", "drop", "raise")),
            ("on_inconsistent", ("auto", "raise", "project")),
        ):
            if getattr(self, name) not in allowed:
                raise ValueError(f"{name} is {getattr(self, name)!r}. Use {listing(allowed)}.")
        if self.tol is not None and not (isinstance(self.tol, Real) and 0 <= self.tol < 1):
            raise ValueError(
                f"tol is {self.tol!r}. Give a number from 0 to below 1: it is the size of a "
                "variance that counts as zero, on V scaled to a unit diagonal."
            )
        strength = self.relation_tol
        if strength is not None and not (isinstance(strength, Real) and 0 <= strength < 1):
            raise ValueError(
                f"relation_tol is {strength!r}. Give None, or a number from 0 to below 1: it is "
                "the strength below which an exact relation counts as rounding in X."
            )


@immutable
class Sample(RowLookup):
    """The data of a model, with their names and settings."""

    #: The reduced model, or the table whose it is. Read it through `reduced`.
    summary: Reduced | Table
    endog_name: Hashable
    #: Of the columns of X.
    names: list[Label]
    #: Whether the data came as pandas objects, so that results go out as such.
    labelled: bool
    settings: Settings
    #: The V that new rows get unless they are given one; None if they must be.
    default_V: Covariance | None
    #: The formula, if there is one.
    design: Design | None = None
    #: The rows. Read them through `table` and `row_index`, which explain their absence.
    stored: tuple[Table, RowIndex] | None = None
    #: Why `stored` is None.
    absence: str = REMOVED
    #: The rows as first given, until rows are added or dropped.
    origin: Rows | None = None
    #: The precision in which y arrived.
    endog_eps: float = EPS
    #: The plain data that a fit in chunks keeps in place of the rows.
    streamed: State | None = None
    #: The labels of the rows that were left out as missing, which `drop_obs` passes over.
    left_out: pd.Index | None = None
    #: Columns of the model that are not in X. `reduced` is what their elimination has left.
    absorbed: Absorbed | None = None
    #: Those of ``absorb=``, whose dummies are the absorbed columns.
    factors: AbsorbedFactors | None = None
    #: Those of new rows that came with a family of their own. They are not saved.
    accidents: tuple[Accident, ...] = ()

    @cached_property
    def reduced(self) -> Reduced:
        """The reduced model, which a table merges only when it is asked for."""
        own, tol = self.summary, self.settings.relation_tol
        own = own.reduced if isinstance(own, Table) else own
        # Whoever solves the reduced model, or a part of it, then follows the setting.
        return own if own.relation_tol == tol else replaced(own, relation_tol=tol)

    @classmethod
    def of(
        cls,
        data: Observations,
        covariance: Covariance,
        settings: Settings,
        endog_name: Hashable,
        names: list[Label],
        design: Design | None = None,
        endog_eps: float = EPS,
        levels: RowLevels | None = None,
    ) -> "Sample":
        """Factor V and reduce the rows, less the effects of any `levels`."""
        endog, exog, rows = data
        covariance = covariance.applied_to(rows)
        form = covariance.bind(rows)
        with naming_faults(covariance.title, rows.name):
            table = Table.of(exog, endog, form, settings.tol)
        require_rows(table.reduced.nobs, "Every row has an infinite variance (weight 0)")
        report_doubt(table.doubt, rows.name)
        warn_of_factors(design, rows.n)
        warn_of_total(data, design, [endog_name, *names], form.multiply)
        tags = {} if covariance.variables is None else covariance.variables.tags()
        tags |= {} if levels is None else levels.tags()
        row_index = index_rows(np.arange(rows.n), rows, rows.kept_labels, tags)
        sample = cls(
            table.reduced,
            endog_name,
            names,
            rows.labels is not None,
            settings,
            covariance.for_new_rows(),
            design,
            (table, row_index),
            origin=None if rows.kept is None else replace(rows, frame=None),
            endog_eps=endog_eps,
            left_out=rows.missing_labels,
        )
        if levels is not None:
            sample = sample.with_factors(AbsorbedFactors(*levels[:2]).of_rows(table, row_index))
        sample.warn_of_spellings(tags, among_old=False)
        return sample

    def warn_of_spellings(self, tags: Mapping[str, pd.Index], among_old: bool = True) -> None:
        """Warn of a group or level in two spellings, in the `tags` of some rows or the old ones."""
        by_key = {} if self.family is None else self.family.titles()
        titles = {tag_of(k, j): title for k, own in by_key.items() for j, title in enumerate(own)}
        titles |= {} if self.factors is None else self.factors.titles()
        for tag, title in titles.items():
            if tag in tags:
                old = self.row_index.spellings(tag) if among_old and self.stored else ()
                warn_of_spellings(tags[tag], title, old)

    def changed(
        self, table: Table, row_index: RowIndex, gone: Ints | None = None, **changes: Any
    ) -> "Sample":
        """Return the sample with other rows, columns or V; `gone` are any rows that it has lost.

        Its `factors` are absorbed again, but no other columns.
        """
        stored = table, row_index
        new = replaced(self, summary=table, stored=stored, absorbed=None, **changes)
        if self.factors is None:
            return new
        return new.with_factors(self.factors.of_rows(table, row_index, self.table, gone))

    def under(self, family: AnyFamily, table: Table) -> "Sample":
        """Return the sample with other values in its family, given the `table` of its rows."""
        assert self.default_V is not None
        row_index = self.row_index
        if self.table.next_id != table.n:
            # The serial numbers have started again.
            row_index = RowIndex.of(table.ids, row_index.tags(), row_index.frame)
        return self.changed(table, row_index, default_V=Covariance(family, self.default_V.name))

    def with_factors(self, factors: AbsorbedFactors) -> "Sample":
        """Return the sample whose model also has the `factors` that were taken from its table."""
        assert factors.eliminated is not None
        return replace(self, factors=factors).absorbing(factors.eliminated)

    def absorbing(self, columns: AbsorbedGroups | Swept) -> "Sample":
        """Return the sample whose model also has the `columns` that were taken from its table."""
        baseline = self.table.reduced.select(np.arange(0))
        evidence = self.table.reduced.evidence
        reduced = replace(
            columns.reduced.select(self.table.columns),
            moments=baseline.moments,
            evidence=evidence and evidence.after_elimination(),
        )
        baseline = replace(baseline, evidence=None)
        groups = columns if isinstance(columns, AbsorbedGroups) else None
        return replace(self, summary=reduced, absorbed=Absorbed(columns.ranks, baseline, groups))

    def without_rows(self) -> "Sample":
        """Return the sample less all that has an entry for each row."""
        absorbed = self.absorbed and replace(self.absorbed, groups=None)
        reduced = self.reduced.without_rows()
        factors = self.factors and self.factors.without_rows()
        return replace(
            self, summary=reduced, stored=None, origin=None, absorbed=absorbed, factors=factors
        )

    def leaving_out(self, rows: Rows) -> "Sample":
        """Return the sample that also knows the labels of the missing ones among new `rows`."""
        labels = rows.missing_labels if self.labelled else None
        if labels is None:
            return self
        labels = labels if self.left_out is None else self.left_out.append(labels)
        return replace(self, left_out=labels)

    def _stored(self) -> tuple[Table, RowIndex]:
        if self.stored is None:
            raise RowsUnavailableError(
                f"This needs the rows, and these results hold none: {self.absence}. "
                "Fit the data in memory to use it."
            )
        return self.stored

    @property
    def table(self) -> Table:
        """y, X and the factored V."""
        return self._stored()[0]

    @property
    def row_index(self) -> RowIndex:
        """The rows' order, labels and frame."""
        return self._stored()[1]

    @property
    def n(self) -> int:
        return self._stored()[0].n

    def counted_rows(self) -> Ints | slice:
        """Return the rows that describe the data, as in a mean: not those of weight zero."""
        if self.table.reduced.nobs < self.n:
            return np.flatnonzero(self.table.variances() < np.inf)
        return slice(None)

    @property
    def groups(self) -> AbsorbedGroups:
        """The absorbed columns, of a sample that has some."""
        self._stored()
        assert self.absorbed is not None
        assert self.absorbed.groups is not None
        return self.absorbed.groups

    @cached_property
    def swept(self) -> Swept:
        """The regression of the rows on the absorbed columns, of a sample that has some."""
        if self.factors is None:
            return self.groups.swept(self.table).with_columns(self.table.columns)
        if self.stored is None and self.factors.summary is not None:
            return self.factors.swept(self.factors.summary)
        known, table = self.factors.eliminated, self.table
        swept = known if isinstance(known, Swept) else self.factors.swept(table)
        return swept.with_columns(table.columns)

    @property
    def within(self) -> Table:
        """The table less its regression on any absorbed columns."""
        table = self.table
        return table if self.absorbed is None else self.swept.table

    def absorbs(self, absorb: Variable) -> AbsorbedFactors | None:
        """Return any absorbed factors, and refuse the argument `absorb` if there are none."""
        if self.factors is None and absorb is not None:
            raise TypeError("This model absorbs no factors. Leave absorb out.")
        return self.factors

    def refuse_absorbed(self, what: str) -> None:
        """Refuse something that would take X for the whole design."""
        if self.factors is not None:
            raise NotImplementedError(
                f"{what} is not available with absorb=: it would overlook the absorbed effects. "
                f"For a problem of modest size, put the dummies of {listing(self.factors.names)} "
                "among the regressors."
            )

    @property
    def family(self) -> AnyFamily | None:
        """The model's V, if it is described by variables of the rows."""
        return None if self.default_V is None else self.default_V.family

    @property
    def shared_block(self) -> SharedBlock | None:
        """The model's V, if it is one block that all groups share."""
        return self.family if isinstance(self.family, SharedBlock) else None

    @cached_property
    def _ones(self) -> Floats | None:
        hasconst = self.settings.hasconst
        return None if hasconst is not None and not hasconst else constant_combination(self.reduced)

    @property
    def free_constant(self) -> bool:
        """Whether a constant is a free direction of V, and so takes no coefficient."""
        return self._ones is not None and not self._ones.any()

    @property
    def constant(self) -> Floats | None:
        """The combination of columns that is a constant one, if the model has one."""
        return None if self.free_constant else self._ones

    @property
    def k_constant(self) -> int:
        """1 if the model has a constant, and 0 otherwise."""
        hasconst = self.settings.hasconst
        return int(self._ones is not None if hasconst is None else bool(hasconst))


def index_rows(
    ids: Ints, rows: Rows, labels: pd.Index | None, tags: Mapping[str, pd.Index]
) -> RowIndex:
    """Return the row index of the kept `rows`, which have some `tags` besides their labels."""
    tags = tags if labels is None else {LABEL: labels, **tags}
    return RowIndex.of(ids, tags, rows.kept_frame)
