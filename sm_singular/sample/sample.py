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
from ..aliases import Label, Labelled, Selection, Variable
from ..conversion import native, polars_array
from ..core.reduced import Reduced
from ..core.structure import constant_combination
from ..data.doubtful.spellings import warn_of_spellings
from ..data.doubtful.total_row import warn_of_total
from ..data.doubtful.unintended_factors import warn_of_factors
from ..data.labels import parsed_like
from ..data.numbers import is_pandas
from ..data.observations import Observations
from ..data.row_variables import tag_of
from ..data.rows import Rows, require_rows
from ..errors import RowsUnavailableError, UnknownLabelError
from ..families.accident import Accident
from ..families.base import AnyFamily
from ..families.binding import Covariance, naming_faults, report_doubt
from ..formulas import Design
from ..immutable import immutable, replaced
from ..linalg.arrays import Floats, Ints, State, extent
from ..messages import listing, name_rows
from ..store.table import Table
from ..tolerances import EPS
from .absorbed_levels import RowLevels
from .absorbing import AbsorbedFactors
from .row_index import FEW_LABELS, GROUP, LABEL, SLOT, RowIndex, has_label

# Why a sample has no rows. These are written into saved results.
REMOVED = "remove_data() has removed them"
STREAMED = "they were fitted in chunks"

_GROUPS = tag_of("groups")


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
class Sample:
    """The data of a model, with their names and settings.

    Attributes
    ----------
    summary : Reduced or Table
        The reduced model, or the table whose it is. Read it through `reduced`.
    endog_name : object
    names : list
        Of the columns of X.
    labelled : bool
        Whether the data came as pandas objects, so that results go out as such.
    settings : Settings
    default_V : Covariance or None
        The V that new rows get unless they are given one; None if they must be.
    design : Design or None
        The formula, if there is one.
    stored : tuple of Table and RowIndex, or None
        The rows. Read them through `table` and `row_index`, which explain their absence.
    absence : str
        Why `stored` is None.
    origin : Rows or None
        The rows as first given, until rows are added or dropped.
    left_out : Index or None
        The labels of the rows that were left out as missing, which `drop_obs` passes over.
    endog_eps : float
        The precision in which y arrived.
    streamed : mapping or None
        The plain data that a fit in chunks keeps in place of the rows.
    absorbed : Absorbed or None
        Columns of the model that are not in X. `reduced` is what their elimination has left.
    factors : AbsorbedFactors or None
        Those of ``absorb=``, whose dummies are the absorbed columns.
    accidents : tuple of Accident
        Those of new rows that came with a description of their own. They are not saved.
    """

    summary: Reduced | Table
    endog_name: Hashable
    names: list[Label]
    labelled: bool
    settings: Settings
    default_V: Covariance | None
    design: Design | None = None
    stored: tuple[Table, RowIndex] | None = None
    absence: str = REMOVED
    origin: Rows | None = None
    endog_eps: float = EPS
    streamed: State | None = None
    left_out: pd.Index | None = None
    absorbed: Absorbed | None = None
    factors: AbsorbedFactors | None = None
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
        with naming_faults(covariance.name, rows.name):
            table = Table.of(exog, endog, form, settings.tol)
        require_rows(table.reduced.nobs, "Every row has an infinite variance (weight 0)")
        report_doubt(table.doubt, rows.name)
        warn_of_factors(design, rows.n)
        warn_of_total(data, design, [endog_name, *names], form.multiply)
        default_V = covariance.for_new_rows()
        tags = {} if covariance.variables is None else covariance.variables.tags()
        tags |= {} if levels is None else levels.tags()
        row_index = index_rows(
            np.arange(rows.n), rows, rows.kept_labels, default_V, covariance.places(rows), tags
        )
        sample = cls(
            table.reduced,
            endog_name,
            names,
            rows.labels is not None,
            settings,
            default_V,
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
        titles = {} if self.family is None else self.family.titles()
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

    def rows(self) -> Rows:
        """Return the rows, for matching an argument to them."""
        return Rows(self.table.n, self.row_index.labels, self.row_index.frame)

    def align(self, values: Variable, name: str) -> Labelled:
        """Match a column name, an array or a pandas object to the rows.

        Until rows are added or dropped, it may also cover the rows as first given.
        """
        if isinstance(values, str):
            return self.rows().column(values, name)
        labels = self.row_index.labels if is_pandas(values) else None
        return (self.origin or Rows(self.table.n, labels)).align(values, name, self.rows)

    def name_rows(self, positions: Ints) -> str:
        """Name the rows at some positions as the user knows them."""
        return name_rows(self.row_index.labels, positions)

    def find_rows(self, rows: Selection = None, positions: Selection = None) -> Ints:
        """Return the ascending serial numbers of rows given as `drop_obs` takes them."""
        if (rows is None) == (positions is None):
            raise TypeError("Give either rows or positions.")
        wanted = rows if positions is None else positions
        by_label = positions is None and self.labelled
        if type(wanted) is int and not by_label:
            return self._by_position([wanted])
        wanted = native(polars_array(wanted))
        if isinstance(wanted, slice):
            labels = self.row_index.labels
            wanted = (
                labels.slice_indexer(wanted.start, wanted.stop, wanted.step) if by_label else wanted
            )
            return self.row_index.ids_at(np.sort(np.arange(self.table.n)[wanted]))
        first = self.row_index.pages[0].tags[LABEL][0] if by_label else None
        one_key = isinstance(wanted, tuple) and isinstance(first, tuple)
        if one_key or not pd.api.types.is_list_like(wanted):
            wanted = [wanted]
        elif not hasattr(wanted, "dtype"):
            wanted = list(wanted)
        if len(wanted) == 0:
            return np.arange(0)
        if pd.api.types.infer_dtype(wanted) == "boolean":
            mask = Rows(self.table.n, self.row_index.labels if is_pandas(wanted) else None).align(
                wanted, "The mask of rows"
            )
            return self.row_index.ids_at(np.flatnonzero(np.asarray(mask, bool)))
        ids = self._by_label(wanted) if by_label else self._by_position(wanted)
        return np.unique(ids) if len(ids) > 1 else ids

    def _by_label(self, wanted: Selection) -> Ints:
        found, row_index = [], self.row_index
        if len(wanted) > FEW_LABELS:
            labels = row_index.labels
            wanted = (
                parsed_like(pd.Index(wanted), labels)
                if labels.dtype.kind == "M"
                else pd.Index(wanted)
            )
            if wanted.nlevels == labels.nlevels:
                found.append(self.table.ids[labels.isin(wanted)])
                wanted = wanted[~wanted.isin(labels)]
        for label in wanted:
            found.append(row_index.ids_of(LABEL, label))
            if len(found[-1]) == 0 and not has_label(self.left_out, label):
                raise UnknownLabelError(
                    f"No row of the model has the label {listing([label])}. It may have been "
                    "dropped, or left out by subset; use positions= to go by position."
                )
        return np.concatenate(found)

    def _by_position(self, wanted: Selection) -> Ints:
        at, n = np.asarray(wanted), self.table.n
        whole = at.dtype.kind in "iu" and at.ndim == 1
        if not (whole and -n <= (ends := extent(at))[0] and ends[1] < n):
            wrong = at[(at < -n) | (at >= n)] if whole else at
            raise UnknownLabelError(
                f"{listing(wrong.tolist())} is no position among the model's {n:,} rows. Give "
                f"whole numbers from 0 to {n - 1:,}, or a mask."
            )
        return self.row_index.ids_at(at.astype(np.intp) % n)


def index_rows(
    ids: Ints,
    rows: Rows,
    labels: pd.Index | None,
    default_V: Covariance | None,
    places: tuple[Ints, Ints] | None,
    variables: Mapping[str, pd.Index],
) -> RowIndex:
    """Return the row index of the kept `rows`.

    `places` holds their group numbers and slots in the shared block of `default_V`. It is
    None for rows that came with a covariance of their own. `variables` are the tags of a
    described V.
    """
    tags = dict(variables) if labels is None else {LABEL: labels, **variables}
    column = None
    if default_V is not None and default_V.is_shared:
        column = default_V.group_column
        groups, slots = places or (np.arange(len(ids)), np.full(len(ids), -1))
        named = rows.find(column)
        if named is not None and rows.kept is not None:
            named = named.take(rows.kept)
        # Serial numbers keep unnamed groups apart from those of other steps.
        tags[GROUP] = pd.Index(ids[0] + groups if named is None else named)
        tags[SLOT] = pd.Index(slots)
    return RowIndex.of(ids, tags, rows.kept_frame, (LABEL, _GROUPS if column is None else GROUP))
