"""The sample of a system: a row for each *cell*, that is, each equation of each wide row.

A cell carries the label of its wide row. That row is its group in the shared block, and its
equation is its slot. Under serial correlation, a wide row is known by its series and its time.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..aliases import Data, Labelled, Selection, Values, Variable
from ..compat.model_data import FormulaData
from ..data.doubtful.total_row import warn_of_total
from ..data.numbers import epsilon_of, is_pandas
from ..data.observations import Observations
from ..data.row_variables import RowVariables
from ..data.rows import Rows, subset_positions
from ..families.binding import Covariance
from ..families.correlations.shared_block import SharedBlock
from ..families.fixed.block_diagonal import BlockDiagonal
from ..formulas import gather
from ..formulas.levels import FEWER_COLUMNS
from ..formulas.system import EQUATION, SystemDesign, stacked
from ..limits import check_design
from ..linalg.arrays import Floats, Ints
from ..messages import listing
from ..sample.formula_data import read_formula
from ..sample.row_index import GROUP, LABEL, PLACE, RowIndex
from ..sample.row_lookup import RowLookup
from ..sample.sample import Sample, Settings
from ..store.table import Table
from .serial import SerialSystem


@dataclass(frozen=True, eq=False)
class WideRows(RowLookup):
    """The rows of a system as the user gave them."""

    row_index: RowIndex
    n: int
    origin: Rows | None
    left_out: pd.Index | None
    labelled: bool = True


class _FixedResponses(SystemDesign):
    """The design of `by_cell`. One column cannot hold the responses of a wide row."""

    def with_response(self, name: str, frame: pd.DataFrame) -> "_FixedResponses":
        return self


class SystemSample(Sample):
    """A stacked sample whose arguments are matched to the wide rows, as is its `origin`."""

    design: SystemDesign

    @classmethod
    def cast(cls, sample: Sample) -> "SystemSample":
        """Return a stacked sample as one of this class."""
        return cls(**{field.name: getattr(sample, field.name) for field in fields(sample)})

    @property
    def equations(self) -> list[str]:
        """The equations' names."""
        return list(self.design.equations)

    @cached_property
    def cells(self) -> tuple[Ints, Ints]:
        """The position of each cell's wide row, and the number of its equation."""
        if self.serial is None:
            return pd.factorize(self.row_index.tag(GROUP))[0], np.asarray(self.row_index.tag(PLACE))
        return self.variables.codes("groups", "time"), np.asarray(self.row_index.frame[EQUATION])

    @property
    def serial(self) -> SerialSystem | None:
        """V, if the errors are correlated in time."""
        return self.family if isinstance(self.family, SerialSystem) else None

    @property
    def variables(self) -> RowVariables:
        """What V has read of each cell."""
        return RowVariables.of_tags(self.n, self.row_index.tags(), self.name_rows)

    @property
    def block(self) -> Floats:
        """The covariance of a wide row's errors."""
        family = self.serial or self.shared_block
        assert family is not None
        return family.block

    def independent(self) -> "SystemSample":
        """Return the sample with the same block, and no serial correlation."""
        if self.serial is None:
            return self
        family, (rows, equations) = SharedBlock(block=self.block), self.cells
        own = RowVariables(
            self.n, {"groups": (pd.Index(rows),), "place": (pd.Index(equations),)}, str
        )
        table = self.table.exog(), self.table.endog(), family.covariance(own), self.settings.tol
        tags = {LABEL: self.row_index.labels, **own.tags()}
        row_index = RowIndex.of(np.arange(self.n), tags, self.row_index.frame)
        return self.cast(self.changed(Table.of(*table), row_index, default_V=Covariance(family)))

    @cached_property
    def wide(self) -> WideRows:
        """The wide rows' labels and frame."""
        first = np.flatnonzero(np.diff(self.cells[0], prepend=-1))
        frame = self.row_index.frame.take(first).drop(columns=EQUATION)
        ids = np.arange(len(first))
        row_index = RowIndex.of(ids, {LABEL: frame.index}, frame)
        return WideRows(row_index, len(ids), self.origin, self.left_out)

    def align(self, values: Variable, name: str) -> Labelled:
        if isinstance(values, str):
            return super().align(values, name)
        if isinstance(values, pd.Series) and values.index.equals(self.row_index.labels):
            return values
        values = self.wide.align(values, name)
        return values.iloc[self.cells[0]] if is_pandas(values) else values[self.cells[0]]

    def counted_rows(self) -> Ints:
        return np.unique(self.cells[0], return_index=True)[1]

    def name_rows(self, positions: Ints) -> str:
        return self.wide.name_rows(np.unique(self.cells[0][positions]))

    def find_rows(self, rows: Selection = None, positions: Selection = None) -> Ints:
        return self.table.ids[np.isin(self.cells[0], self.wide.find_rows(rows, positions))]

    def cell_labels(self) -> pd.MultiIndex:
        """Return each cell's label and equation."""
        return with_equations(self.row_index.labels, np.array(self.equations)[self.cells[1]])

    def widened(self, values: Floats) -> pd.DataFrame:
        """Return the cells' values with a column for each equation, and NaN for absent cells."""
        table = np.full((self.wide.n, len(self.equations)), np.nan)
        table[self.cells] = values
        return pd.DataFrame(table, self.wide.row_index.labels.copy(), self.equations)

    def narrowed(self, wide: Values, name: str) -> np.ndarray:
        """Undo `widened`, for an argument that is matched to the wide rows."""
        names, aligned = self.equations, self.wide.align(wide, name)
        if isinstance(aligned, pd.DataFrame):
            aligned = aligned[[each for each in names if each in aligned]]
        if aligned.shape[1:] != (len(names),):
            raise ValueError(
                f"{name} of a system needs a column for each equation, named {listing(names)} "
                "as in fittedvalues; or the index of simulate()."
            )
        return np.asarray(aligned)[self.cells]

    def by_cell(self) -> Sample:
        """Return the stacked rows as those of one equation, labelled by `cell_labels`."""
        tags = self.row_index.tags() | {LABEL: self.cell_labels()}
        stored = self.table, RowIndex.of(self.table.ids, tags, self.row_index.frame)
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        design = _FixedResponses(self.design.equations)
        return replace(Sample(**own), stored=stored, design=design, origin=None)

    def with_responses_of(self, cells: Sample) -> Sample:
        """Undo `by_cell` after y has changed. Each formula's response becomes a new column."""
        frame, designs = self.row_index.frame.copy(deep=False), {}
        wide = self.widened(cells.table.endog())
        for name, design in self.design.equations.items():
            column = name
            while column in frame:
                column += "_new"
            frame[column] = wide[name].to_numpy()[self.cells[0]]
            designs[name] = design.with_response(column, frame)
        design, rows = SystemDesign(designs), self.row_index.with_frame(frame)
        return self.changed(
            cells.table,
            rows,
            design=design,
            endog_name=design.endog_name,
            endog_eps=cells.endog_eps,
        )

    def renumbered(self) -> "SystemSample":
        """Return the sample whose wide rows have the labels 0, 1, 2, ..."""
        rows = self.row_index
        tags = rows.tags() | {LABEL: pd.Index(self.cells[0])}
        stored = self.table, RowIndex.of(self.table.ids, tags, rows.frame)
        return replace(self, stored=stored, origin=None, left_out=None)


class SystemData(FormulaData):
    """The data of a system, which give a column to each equation."""

    _sample: SystemSample

    def attach_rows(self, result: Floats | None) -> pd.DataFrame | None:
        return None if result is None else self._sample.widened(result)

    @cached_property
    def row_labels(self) -> pd.Index | None:
        return None if self._removed else self._sample.cell_labels()

    @cached_property
    def frame(self) -> pd.DataFrame | None:
        return None if self._removed else self._sample.wide.row_index.frame.copy()


def with_equations(labels: pd.Index, equations: np.ndarray) -> pd.MultiIndex:
    """Return the labels with a last level for the equation."""
    levels = [labels.get_level_values(i) for i in range(labels.nlevels)]
    return pd.MultiIndex.from_arrays([*levels, equations], names=[*labels.names, "equation"])


def read_system(
    formulas: Mapping[str, str],
    data: Data,
    scope: Mapping[str, object],
    subset: Selection,
    settings: Settings,
    serial: object = None,
) -> SystemSample:
    """Learn each formula on the wide rows, and stack the cells under the identity."""
    texts = [*formulas, *formulas.values()] if isinstance(formulas, Mapping) else []
    if not texts or not all(isinstance(text, str) for text in texts):
        raise TypeError(
            f"formula is {formulas!r}. Give a dict from each equation's name to its formula, such "
            "as {'k': 'sk ~ pk + pl', 'l': 'sl ~ pk + pl'}."
        )
    V = (
        BlockDiagonal(np.eye(len(formulas)))
        if serial is None
        else SerialSystem.around(serial, list(formulas))
    )
    for formula in formulas.values():
        data = gather(formula, data, scope)
    chosen = np.arange(len(data)) if subset is None else subset_positions(data, subset)
    if isinstance(V, SerialSystem) and not V.has_time and (np.diff(chosen) != 1).any():
        raise ValueError("subset skips or reorders rows, so serial needs time=. Name its column.")
    frame, m = data.take(chosen), len(formulas)
    read = {k: read_formula(f, frame, scope, None, settings.missing) for k, f in formulas.items()}
    design = SystemDesign({name: own for name, (own, _) in read.items()})
    present = np.zeros((len(frame), m), bool)
    for i, (_, part) in enumerate(read.values()):
        present[part.rows.indexer, i] = True
    kept = np.flatnonzero(present)
    check_design(len(kept), len(design.owners), "The stacked design", FEWER_COLUMNS)
    endog, exog = np.empty(len(kept)), np.zeros((len(kept), len(design.owners)))
    for i, (_, part) in enumerate(read.values()):
        endog[kept % m == i] = part.endog
        exog[np.ix_(kept % m == i, design.owners == i)] = part.exog
    first, part = next(iter(read.values()))
    warn_of_total(part, first, [], lambda a: a)

    long = stacked(frame, m)
    cells = Observations(endog, exog, Rows(len(long), long.index, long, None, kept))
    responses = [own.endog_name for own in design.equations.values() if own.endog_name in frame]
    covariance, names = Covariance(V), design.column_names
    eps = epsilon_of(frame[responses])
    sample = Sample.of(cells, covariance, settings, design.endog_name, names, design, eps)
    origin = Rows(len(data), data.index, None, chosen, chosen[present.any(axis=1)])
    return SystemSample.cast(replace(sample, origin=origin, left_out=origin.missing_labels))
