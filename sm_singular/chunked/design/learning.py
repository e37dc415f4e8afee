"""A design learned from data that come in chunks.

No chunk decides anything. Each is encoded in cells (see `cells`), and a few of its rows are kept:
one for each level, and those with gaps or extreme values in computed factors. The design is then
learned from the kept rows by the code that learns it in memory, so that its levels, their order and
the names of its columns are those of a fit of all the rows.
"""

import operator
import zlib
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...data.doubtful.spellings import DIFFER, Spellings
from ...formulas.dependence import extreme_rows
from ...formulas.design import Design, learn
from ...formulas.dtypes import fetch, is_number
from ...formulas.engines import current_engine
from ...formulas.engines.base import Engine, Term
from ...formulas.expression import Expression, NeedsAllRows
from ...formulas.factors import PendingFactor, new_factor
from ...formulas.levels import Labels, plain_values
from ...formulas.matrix import collect, evaluate_factors, locate_levels
from ...formulas.syntax import Spelling, operand, references, whole_path
from ...formulas.variables import columns_of
from ...linalg.arrays import Flags, Floats, Ints, State
from ...messages import listing
from ...sample.row_groups import first_rows
from ..places import rows_at
from .cells import Cell, cell_coding, encode_cells
from .schema import Schema, is_empty, united
from .transforms import NOTHING, ChunkTrainer, Key, TransformSummary

# The most rows that are kept for one variable because they were extreme in their own chunk.
_CHUNK_EXTREMES = 1024

#: The score of a row that is to be kept, the test for a better score, and the row's position.
_Wanted = tuple[object, Callable[..., bool], int]


@dataclass(frozen=True)
class ParsedFormula:
    """A parsed formula, with the names from its scope and what earlier passes have found out."""

    formula: str
    engine: Engine
    response: Spelling
    terms: tuple[Term, ...]
    factors: Mapping[str, Spelling]
    scope: Mapping[str, object]
    schema: Schema = field(default_factory=Schema)
    learned: Mapping[Key, State] = field(default_factory=dict)

    @classmethod
    def of(cls, formula: str, scope: Mapping[str, object]) -> "ParsedFormula":
        """Parse a formula under statsmodels' current engine."""
        engine = current_engine()
        left, right = engine.parse_formula(formula)
        factors = {spelling.code: spelling for term in right for spelling in term}
        roots = {each.root for s in (left, *factors.values()) for each in references(s.python)}
        terms = tuple(tuple(spelling.code for spelling in term) for term in right)
        names = {root: scope[root] for root in roots if root in scope}
        return cls(formula, engine, left, terms, factors, names)

    def check_names(self, frame: pd.DataFrame) -> None:
        """Refuse a name that is neither a column of `frame` nor in the scope."""
        for spelling in (self.response, *self.factors.values()):
            Expression.bind(self.engine, spelling, frame, self.scope)

    def variables(self, frame: pd.DataFrame) -> dict[Spelling, list[str]]:
        """Return the columns of `frame` that the response and each factor use."""
        return {
            spelling: [
                name
                for each in references(spelling.python)
                for name in next(filter(None, (columns_of(p, frame) for p in each.paths)), ())
            ]
            for spelling in (self.response, *self.factors.values())
        }


class KeptRow(NamedTuple):
    """One row of the data; of two candidates, the one that is `better` by `score` is kept."""

    score: object
    better: Callable[..., bool]
    label: str
    values: dict[str, object]


class EncodedChunk(NamedTuple):
    """The rows of one chunk as numbers; `endog` is NaN in those that lack any value.

    `exog` makes the columns of the cells, which may be many.
    """

    cells: list[Cell]
    exog: Callable[[], Floats]
    endog: Floats
    endog_name: str


@dataclass(frozen=True)
class DesignSummary:
    """What some chunks say about the design."""

    schema: Schema = field(default_factory=Schema)
    #: A summary for each stateful call whose state is not known yet.
    transforms: Mapping[Key, TransformSummary] = field(default_factory=dict)
    kept_rows: Mapping[Hashable, KeptRow] = field(default_factory=dict)
    #: For each factor and level, the number of rows that are not missing.
    counts: Mapping[tuple[str, object], int] = field(default_factory=dict)
    #: For each factor, the column names that it has had; a categorical one has none.
    forms: Mapping[str, frozenset[tuple[str, ...]]] = field(default_factory=dict)

    def merged(self, other: "DesignSummary") -> "DesignSummary":
        return DesignSummary(
            self.schema.merged(other.schema),
            united(self.transforms, other.transforms, TransformSummary.merged),
            united(self.kept_rows, other.kept_rows, _better),
            united(self.counts, other.counts, operator.add),
            united(self.forms, other.forms, frozenset.union),
        )

    @property
    def unlearned(self) -> dict[Key, TransformSummary]:
        """The transforms without which the chunks could not be encoded."""
        return {key: summary for key, summary in self.transforms.items() if summary.need != NOTHING}

    def design(
        self, parsed: ParsedFormula, cells: Sequence[Cell], drop_cols: Iterable[str] | None = None
    ) -> tuple[Design, Floats]:
        """Return the design of all the rows, and the matrix that takes the cells to it."""
        # A row that was kept for several reasons is taken once.
        rows = list(self.kept_rows.values())
        codes = pd.factorize(pd.Index([repr((row.label, row.values)) for row in rows]))[0]
        place = dict(zip(self.kept_rows, codes, strict=True))
        rows = [rows[j] for j in first_rows(codes)]
        columns = {
            name: self.schema.column(name, [row.values.get(name) for row in rows])
            for name in self.schema.kinds
        }
        frame = pd.DataFrame(columns, pd.RangeIndex(len(rows)))
        frame.index = pd.Index([row.label for row in rows], dtype=object, tupleize_cols=False)
        # The chunks have already given any warnings that these rows call for.
        with np.errstate(all="ignore"):
            trainer = ChunkTrainer(parsed.learned)
            design, encoded = learn(parsed.formula, frame, parsed.scope, drop_cols, trainer)
            layout = design._layout
            factors = {code: layout.factors[code] for code in layout.levelled}
            values = evaluate_factors(factors, None, frame)._replace(missing=encoded.missing)
        _refuse_dependent(design.row_dependent + self._varying_columns(design))
        located = locate_levels(layout.levelled, values)
        positions: dict[str, dict[object, int]] = {code: {} for code in located}
        counts = {code: np.zeros(len(layout.levelled[code].values), np.intp) for code in located}
        for (code, level), count in self.counts.items():
            if code in located:
                row = place["level", code, level]
                _refuse_dependent([code] if encoded.missing[row] else [])
                positions[code][level] = located[code][row]
                counts[code][located[code][row]] += count
        return replace(design, _counts=counts), cell_coding(layout, cells, positions)

    def refuse_misspelt(self) -> None:
        """Refuse two spellings of one level in text that the formula uses without ``C()``."""
        for code, kinds in self.schema.kinds.items():
            levels = [level for own, level in self.counts if own == code and "text" in kinds]
            for pair in (spellings[:2] for spellings in Spellings.of(levels).alike()):
                # "New York" and "NewYork" are less surely one level, and only get the warning.
                if len(pair[0].split()) == len(pair[1].split()):
                    one, other = (self.kept_rows["level", code, each].label for each in pair)
                    raise ValueError(
                        f"{code!r} has {pair[0]!a} at {rows_at([one])} and {pair[1]!a} at "
                        f"{rows_at([other])}, which {DIFFER}. Give them one spelling, as with the "
                        "converters= of pd.read_csv; or, if they are different levels, write "
                        f"C({code})."
                    )

    def _varying_columns(self, design: Design) -> list[str]:
        """Return the factors whose columns in some chunk were not those of the design."""
        for factor in design._all_factors:
            expression = factor.expression
            for name in expression.kinds.keys() & self.schema.categories.keys():
                mixed = "text" in self.schema.kinds[name] or not self.schema.categories[name].agree
                if mixed and ".cat." in expression.spelling.python:
                    raise ValueError(
                        f"{factor.spelling.code!r} depends on the categories of {name!r}, which "
                        "differ from chunk to chunk. Give all chunks the same CategoricalDtype."
                    )
        factors = design._layout.factors
        return [code for code, f in factors.items() if self.forms[code] - {f.names}]


def summarise_chunk(
    parsed: ParsedFormula, frame: pd.DataFrame, name: Callable[[Ints], list[str]]
) -> tuple[DesignSummary, EncodedChunk | None]:
    """Summarise a chunk that has rows, and encode it unless a transform has still to learn.

    `name` turns positions into the labels by which those rows are to be known.
    """
    variables = parsed.variables(frame)
    used = dict.fromkeys(column for columns in variables.values() for column in columns)
    own = Schema.of({column: fetch(frame, column) for column in used})
    known = parsed.schema.merged(own)
    frame = known.conformed(frame, own)
    readings = {
        column: frozenset([str(known.reading(column))])
        for spelling, columns in variables.items()
        for column in columns
        if own.reading(column) and not _only_labels(spelling)
    }
    trainer = ChunkTrainer(parsed.learned)
    response = _new_factor(parsed, parsed.response, frame, trainer, True)
    tried = {
        code: _new_factor(parsed, s, frame, trainer, False) for code, s in parsed.factors.items()
    }
    summary = DesignSummary(replace(known, readings=readings), trainer.transforms)
    pending = {code: each for code, each in tried.items() if each is not None}
    if response is None or len(pending) < len(tried):
        return summary, None
    every = (response, *pending.values())
    _refuse_dependent([each.factor.spelling.code for each in every if not each.factor.is_rowwise])

    values = {code: each.value for code, each in pending.items()}
    rows = collect(values, response.value, frame.index)
    missing, counts = rows.missing, {}
    cells, exog = encode_cells(parsed.terms, pending, missing)
    wanted: dict[Hashable, _Wanted] = {}
    wanted["row",] = bool(missing.all()), operator.lt, int(np.argmin(missing))
    for code, value in values.items():
        if isinstance(value, Labels):
            for level, count, row in _levels(value, missing):
                wanted["level", code, level] = not count, operator.lt, row
                if count:
                    counts[code, level] = count
    for expression in (each.factor.expression for each in every):
        for column in () if whole_path(operand(expression.spelling.python)) else expression.kinds:
            wanted.update(_extremes(column, fetch(frame, column), not expression.is_elementwise))
    forms = {c: frozenset([pending[c].factor.names]) for c in values if not values[c].missing.all()}
    kept_rows = _kept_rows(frame, list(used), wanted, name)
    summary = replace(summary, kept_rows=kept_rows, counts=counts, forms=forms)
    endog = np.where(missing, np.nan, rows.response.matrix[0])
    return summary, EncodedChunk(cells, exog, endog, response.factor.names[0])


def _new_factor(
    parsed: ParsedFormula,
    spelling: Spelling,
    frame: pd.DataFrame,
    trainer: ChunkTrainer,
    numeric: bool,
) -> PendingFactor | None:
    """Evaluate a factor on a chunk; None if a transform in it has still to learn."""
    try:
        try:
            return new_factor(parsed.engine, spelling, frame, parsed.scope, numeric, trainer)
        except ValueError:
            # A column without a value was read as numbers, and may be text.
            empty = [c for c in parsed.variables(frame)[spelling] if is_empty(fetch(frame, c))]
            if not empty:
                raise
            as_text = frame.astype(dict.fromkeys(empty, "string"))
            return new_factor(parsed.engine, spelling, as_text, parsed.scope, numeric, trainer)
    except NeedsAllRows:
        return None


def _only_labels(spelling: Spelling) -> bool:
    """Whether the factor is ``C()`` of a column, whose groups are the same in any type."""
    return spelling.python.startswith("C(") and whole_path(operand(spelling.python)) is not None


def _refuse_dependent(codes: list[str]) -> None:
    if codes:
        raise ValueError(
            f"A row's value of {listing(list(dict.fromkeys(codes)))} depends on which other rows "
            "are read with it, so it cannot be computed in chunks. Put it in a column of the "
            "data, or use a transform that learns from all the rows, such as center()."
        )


def _levels(labels: Labels, missing: Flags) -> Iterator[tuple[object, int, int]]:
    """Yield each level that occurs, its count, and a row of it: a complete one if possible."""
    rows = np.full(len(labels.distinct) + 1, -1)
    rows[labels.codes] = np.arange(len(missing))
    if missing.any():
        rows[labels.codes[~missing]] = np.flatnonzero(~missing)
    counts = labels.used(missing)
    for j in np.flatnonzero(rows[:-1] >= 0):
        yield labels.distinct[j], int(counts[j]), int(rows[j])


def _extremes(name: str, column: pd.Series, is_tested: bool) -> Iterator[tuple[Hashable, _Wanted]]:
    """Yield a row with a gap and, if a factor `is_tested` on them, those with extreme values.

    A factor such as ``year - year.min()`` looks harmless in chunks of one year each, and shows that
    it depends on other rows once these stand together.
    """
    if not is_tested and not column.hasnans:
        return
    for which, row in extreme_rows(column).items():
        if which == "gap":
            yield (which, name), (0, operator.lt, row)
        elif is_tested:
            value = column.array[row]
            score = (0, float(value)) if is_number(value) else (1, str(value))
            yield (which, name), (score, operator.lt if which == "least" else operator.gt, row)
            # The extremes of one chunk may be codes that lie within the range of the others.
            slot = zlib.crc32(repr(score).encode()) % _CHUNK_EXTREMES
            yield ("extreme", name, slot), (0, operator.lt, row)


def _kept_rows(
    frame: pd.DataFrame,
    columns: list[str],
    wanted: Mapping[Hashable, _Wanted],
    name: Callable[[Ints], list[str]],
) -> dict[Hashable, KeptRow]:
    rows = np.array([row for _, _, row in wanted.values()])
    values = {column: plain_values(fetch(frame, column), rows) for column in columns}
    labels = name(rows)
    return {
        key: KeptRow(score, better, labels[i], {column: values[column][i] for column in columns})
        for i, (key, (score, better, _)) in enumerate(wanted.items())
    }


def _better(old: KeptRow, new: KeptRow) -> KeptRow:
    return new if new.better(new.score, old.score) else old
