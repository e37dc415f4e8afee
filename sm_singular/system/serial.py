"""The V of a system whose errors are correlated in time: its block times one serial correlation.

Errors that add up can follow no other process of this kind, since each equation's own would break
the sum (Berndt and Savin 1975).
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from ..covariance.dense.pairwise import Grouping
from ..data.row_variables import Key, RowVariables
from ..data.rows import Rows
from ..errors import InvalidCovarianceError
from ..families.accident import Accident
from ..families.base import AnyFamily, Pilot
from ..families.correlations.entrywise import Entrywise
from ..families.correlations.serial import Serial
from ..families.correlations.unstructured import Unstructured
from ..families.space import Space
from ..formulas.system import EQUATION
from ..immutable import changed
from ..linalg.arrays import Floats, Ints


@dataclass(eq=False, repr=False, kw_only=True)
class EquationBlock(Unstructured):
    """The covariance of a row's errors, whose exact relations are settled before the search."""

    kind = "equations"
    _names: list[str]
    #: Of the block that the search starts from, with a column less for each relation.
    _root: Floats | None = field(default=None, compare=False)

    def adapted(self, variables: RowVariables) -> "EquationBlock":
        return self

    def provisional(self, variables: RowVariables) -> "EquationBlock":
        return self

    def parameters(self, arranged: Grouping, pilot: Pilot) -> Space["EquationBlock"]:
        assert self._root is not None
        return self.space_from(arranged, self._root, self._names)

    def titles(self) -> dict[Key, list[str]]:
        return {}


@dataclass(eq=False, repr=False, kw_only=True)
class SerialSystem(Entrywise):
    """The product on stacked rows. The serial factor reads wide ones, and shares its variables."""

    kind = "serial system"

    @classmethod
    def around(cls, serial: object, equations: Sequence[str]) -> "SerialSystem":
        """Return the family under the identity, with the block to be estimated."""
        if not isinstance(serial, Serial):
            raise TypeError(
                f"serial is {serial!r}. Give a correlation in time, such as ARMA(1, time='year')."
            )
        block = EquationBlock(
            _sources={"by": (EQUATION,)},
            _levels=pd.Index(np.arange(len(equations))),
            _names=list(equations),
        )
        return cls(_parts=(block, serial)).to_estimate().with_block(np.eye(len(equations)))

    @property
    def _equations(self) -> EquationBlock:
        return cast(EquationBlock, self._parts[0])

    @property
    def block(self) -> Floats:
        """The covariance of a row's errors."""
        return np.asarray(self._equations.block)

    @property
    def serial(self) -> Serial[Any]:
        """The correlation of each equation's errors in time."""
        return cast(Serial[Any], self._parts[1])

    @property
    def has_time(self) -> bool:
        """Whether the user gave the times, which are otherwise the rows' order."""
        return "time" in self.serial._sources

    def with_block(self, block: Floats, root: Floats | None = None) -> "SerialSystem":
        """Return the family with another block, whose `root` a search needs."""
        return self.with_factor(0, changed(self._equations, block=block, _root=root))

    def _numbered(self) -> Iterable[tuple[int | None, AnyFamily]]:
        return (0, self._parts[0]), (None, self.serial)

    def _wide(self, cells: Rows) -> Rows:
        m, (labels, frame) = len(self.block), (cells.labels, cells.frame)
        assert labels is not None and frame is not None
        kept = np.unique(cells.positions // m)
        wide = Rows(cells.given // m, labels[::m], frame.iloc[::m])
        return wide if len(kept) == wide.given else replace(wide, kept=kept)

    def read(self, rows: Rows) -> RowVariables:
        owners = np.unique(rows.positions // len(self.block), return_inverse=True)[1]
        variables = self.serial.read(self._wide(rows)).take(owners)
        named = replace(variables, name=lambda at: variables.name(_distinct(owners, at)))
        return named.with_part(0, self._equations.read(rows))

    def learn(self, variables: RowVariables, rows: Rows) -> "SerialSystem":
        wide = self._wide(rows)
        own = self.serial.read(wide)
        _refuse_repeated_times(own)
        return self.with_factor(1, self.serial.learn(own, wide))

    def learn_more(self, rows: Rows) -> "SerialSystem":
        return self.with_factor(1, self.serial.learn_more(self._wide(rows)))

    def _refuse_repeats(self, variables: RowVariables) -> None:
        """Leave it to `require_new_times`, since an old row may be predicted."""

    def require_new_times(self, old: RowVariables, new: Rows) -> None:
        """Refuse wide rows that cannot join the `old` ones."""
        if not self.is_named:
            raise InvalidCovarianceError(
                "serial got its time or groups as values, so those of the new rows are unknown. "
                "Fit the system with the names of their columns."
            )
        if self.has_time:
            own = self.serial._read_all(new)
            old = replace(old, columns={key: old.columns[key] for key in own.columns})
            _refuse_repeated_times(old.followed_by(own.like(old)))

    def accidents(self) -> list[Accident]:
        return []

    def __repr__(self) -> str:
        return f"serial={self.serial!r}"


def _distinct(owners: Ints, at: Ints) -> Ints:
    """Return one of the cells `at` for each of their wide rows."""
    return at[np.unique(owners[at], return_index=True)[1]]


def _refuse_repeated_times(wide: RowVariables) -> None:
    """Refuse wide rows that have the same time in one series."""
    codes = wide.codes("groups", "time")
    if (again := np.bincount(codes) > 1).any():
        at = np.flatnonzero(codes == again.argmax())
        raise InvalidCovarianceError(
            f"serial has the time {wide.label('time', at[0])} more than once, at {wide.name(at)}. "
            "Correct the times, or name the series by its groups= if there are several."
        )
