"""The warning of a last row that is the total of the others, as spreadsheets have."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import field, replace
from typing import NamedTuple

import numpy as np

from ...errors import warn
from ...formulas import Design
from ...formulas.dtypes import fetch, floats
from ...immutable import immutable
from ...linalg.arrays import Floats
from ...messages import listing
from ...tolerances import COMPUTED_TOTAL, PRINTED_TOTAL
from ..observations import Observations
from ..rows import Rows

_CAPTION = re.compile(
    r"\W*((grand|sub)\W?)?(total\w{0,2}|totaal|sum|summe|suma|somme|all|overall|(ins)?gesamt"
    r"|итого|всего|合计|合計|总计)\b",
    re.IGNORECASE,
)


class _Column(NamedTuple):
    """The last value of a column, and the number, sum and range of those before it."""

    last: float
    before: int
    total: float
    low: float
    high: float

    @classmethod
    def of(cls, values: Floats) -> "_Column":
        rest = values[:-1]
        with np.errstate(all="ignore"):
            stats = rest.sum(), rest.min(initial=np.inf), rest.max(initial=-np.inf)
        return cls(float(values[-1]), len(rest), *map(float, stats))

    def followed_by(self, later: "_Column") -> "_Column":
        return _Column(
            later.last,
            self.before + 1 + later.before,
            self.total + self.last + later.total,
            min(self.low, self.last, later.low),
            max(self.high, self.last, later.high),
        )

    def agrees(self, tolerance: float = PRINTED_TOTAL) -> bool:
        """Whether the last value is the sum, and not merely a copy of the only other one."""
        close = abs(self.total - self.last) < tolerance * abs(self.last)
        return close and self.before >= 2 and self.last not in (self.low, self.high)

    def evidence(self) -> float:
        """1 if the agreement can hardly be chance, 1/2 if it takes a second column, else 0."""
        if self.agrees(COMPUTED_TOTAL) and round(self.last, 2) != self.last:
            return 1.0
        # Numbers of both signs often sum to one of their own size.
        if not self.agrees() or self.low < 0 < self.high or self.before < 3:
            return 0.0
        # In a series that doubles, each term is close to the sum of all before it.
        stands_out = abs(self.last) > 2.5 * max(-self.low, self.high)
        return 1.0 if stands_out and self.before >= 5 else 0.5


@immutable
class LastRow:
    """The last of some rows beside the sums of the others. Those of chunks can be merged."""

    #: Each numeric variable of the model.
    columns: Mapping[object, _Column] = field(default_factory=dict)
    #: What messages call the row.
    name: str = ""
    #: The row's text, by the column or the level of the index that holds it.
    texts: Mapping[object, str] = field(default_factory=dict)

    @classmethod
    def of(cls, rows: Rows, variables: Iterable[str]) -> "LastRow":
        """Sum the numeric ones of a formula's variables over the kept rows."""
        assert rows.frame is not None
        columns = {name: fetch(rows.frame, name) for name in sorted(variables) if rows.n}
        numeric = {name: floats(c, name) for name, c in columns.items() if c.dtype.kind in "fiu"}
        return cls({name: _Column.of(values[rows.indexer]) for name, values in numeric.items()})

    def described(self, rows: Rows) -> "LastRow":
        """Return it with the name and the text of the last of `rows`."""
        if rows.n == 0:
            return self
        at = rows.n - 1 if rows.kept is None else rows.kept[-1]
        cells: list[tuple[object, object]] = []
        if rows.frame is not None:
            cells += rows.frame.iloc[at].items()
        if rows.labels is not None:
            label = rows.labels[at] if rows.labels.nlevels > 1 else (rows.labels[at],)
            cells += zip((name or "index" for name in rows.labels.names), label, strict=True)
        texts = {key: value for key, value in cells if isinstance(value, str)}
        return replace(self, name=rows.name(np.array([rows.n - 1])), texts=texts)

    def followed_by(self, later: "LastRow") -> "LastRow":
        """Merge with the rows that come next."""
        if not (self.name and later.name):
            return self if self.name else later
        shared = [name for name in self.columns if name in later.columns]
        return replace(
            later, columns={n: self.columns[n].followed_by(later.columns[n]) for n in shared}
        )

    @property
    def totals(self) -> list[object]:
        """The columns in which the last value is the sum of the others."""
        return [name for name, column in self.columns.items() if column.agrees()]

    def warn(self, design: Design | None) -> None:
        """Warn if the row is a total, unless ``C()`` has declared its text a level."""
        captions = {key: text for key, text in self.texts.items() if _CAPTION.match(text)}
        evidence = sum(column.evidence() for column in self.columns.values())
        if not self.totals or (evidence < 1 and not captions):
            return
        factors = {} if design is None else design.levels
        own = {key: text for key, text in self.texts.items() if key in factors}
        for levels in factors.values():
            if levels.is_wrapped and levels.positions.keys() & (captions or self.texts).values():
                return
        key, text = next(iter((captions or own).items()), (None, None))
        caption = "" if text is None else f", with {text!r} in {key!r}"
        keep = f"write C({key})" if key in factors else "move it from the end"
        warn(
            f"The last row ({self.name}{caption}) is the total of the others in "
            f"{listing(self.totals)}, and is fitted as one more observation. Drop it, as with "
            f".iloc[:-1] or the skipfooter=1 of pd.read_csv; or, if it is meant, {keep}."
        )


def warn_of_total(
    data: Observations,
    design: Design | None,
    names: list[object],
    multiply: Callable[[Floats], Floats],
) -> None:
    """Warn if the last row is a total. `names` are those of y and X; `multiply` is by V."""
    endog, exog, rows = data
    if rows.n < 3:
        return
    if design is not None:
        last = LastRow.of(rows, design.variables)
    else:
        last = LastRow({names[0]: _Column.of(endog)})
        if last.totals:
            last = LastRow(dict(zip(names, map(_Column.of, [endog, *exog.T]), strict=True)))
    if not last.totals:
        return
    # A total that V calls exact, correlated with its parts or of no weight is there by design.
    covariances = multiply(np.eye(rows.n, 1, 1 - rows.n))[:, 0]
    if covariances[-1] > 0 and not covariances[:-1].any():
        last.described(rows).warn(design)
