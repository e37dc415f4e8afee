"""What the rows show of their own rounding, in a form that merges like the reduced model.

Reading their digits takes a pass over the rows, so it is put off until a rank is in question.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...linalg.arrays import Floats, Ints, State
from ...linalg.triangles import column_norms, triangle
from ...tolerances import CARRIED
from .digits import Digits, binary_digits, decimal_digits


@dataclass(frozen=True)
class Evidence:
    """The digits of some rows, and how those in singular blocks leave V's column space.

    All but `digits` concern the singular blocks, on rows scaled to unit variance.
    """

    digits: Digits
    rows: int
    exact_rows: int
    #: The length of each column.
    sizes: Floats
    #: The triangle of the exact rows, each at unit length; None where that is not known.
    outside: Floats | None
    #: For each column, the number of exact rows in which it is more than a trace.
    carriers: Floats
    #: These two: its length in those rows, and in the others.
    carried: Floats
    traces: Floats

    @classmethod
    def of_regular(cls, data: Floats) -> "Evidence":
        """Read rows ``[X 1 y]`` that take part in no cancelling of errors."""
        none = np.zeros(data.shape[1])
        digits = Digits(*binary_digits(data), *np.zeros((2, len(none))))
        return cls(digits, 0, 0, none, np.empty((0, len(none))), none, none, none)

    @classmethod
    def of_singular(cls, data: Floats, deviations: Floats, outside: Floats) -> "Evidence":
        """Read the rows of singular blocks, given their exact rows at unit length."""
        digits = Digits(*binary_digits(data), *decimal_digits(data))
        digits.largest[:] = np.abs(data).max(axis=0)
        sizes = column_norms(data / deviations[:, None])
        plain = np.abs(outside) > CARRIED * sizes / len(data) ** 0.5
        parts = column_norms(outside * plain), column_norms(outside * ~plain)
        carriers = plain.sum(axis=0, dtype=float)
        return cls(digits, len(data), len(outside), sizes, triangle(outside), carriers, *parts)

    @classmethod
    def merge(cls, parts: Sequence["Evidence"]) -> "Evidence":
        known = [part.outside for part in parts if part.outside is not None]
        return cls(
            Digits(*np.max([part.digits for part in parts], axis=0)),
            sum(part.rows for part in parts),
            sum(part.exact_rows for part in parts),
            column_norms(np.array([part.sizes for part in parts])),
            triangle(np.vstack(known)) if len(known) == len(parts) else None,
            np.sum([part.carriers for part in parts], axis=0),
            column_norms(np.array([part.carried for part in parts])),
            column_norms(np.array([part.traces for part in parts])),
        )

    def recode(self, coding: Floats) -> "Evidence":
        """Return the evidence on the columns ``[X 1 y] @ coding``."""
        used, weights = coding != 0, np.abs(coding)
        return replace(
            self,
            digits=Digits(*(np.where(used, a[:, None], 0.0).max(axis=0) for a in self.digits)),
            sizes=self.sizes @ weights,
            outside=None if self.outside is None else self.outside @ coding,
            carriers=np.minimum(self.carriers @ used, self.exact_rows),
            carried=self.carried @ weights,
            traces=self.traces @ weights,
        )

    def to_state(self) -> State:
        rest = dict(vars(self))
        return {**rest.pop("digits")._asdict(), **rest}

    @classmethod
    def from_state(cls, state: State) -> "Evidence":
        rest = dict(state)
        return cls(Digits(*(rest.pop(key) for key in Digits._fields)), **rest)


class Deferred:
    """Evidence that is read when it is first called for, and then lets go of the rows."""

    def __init__(self, source: Callable[[], Evidence] | Evidence) -> None:
        self._source = source

    def __call__(self) -> Evidence:
        source = self._source
        if not isinstance(source, Evidence):
            self._source = source = source()
        return source

    def __reduce__(self) -> tuple[type["Deferred"], tuple[Evidence]]:
        return Deferred, (self(),)

    @classmethod
    def after(cls, parts: Sequence["Deferred"], make: Callable[[], Evidence]) -> "Deferred":
        """Put off `make` unless its `parts` are all read, so that no long chains build up."""
        return cls(make() if all(isinstance(part._source, Evidence) for part in parts) else make)

    @classmethod
    def merge(cls, parts: Sequence["Deferred"]) -> "Deferred":
        return cls.after(parts, lambda: Evidence.merge([part() for part in parts]))

    def select(self, at: Ints, width: int) -> "Deferred":
        """Return the evidence on some of the `width` columns."""
        return self.after([self], lambda: self().recode(np.eye(width)[:, at]))

    def recode(self, coding: Floats) -> "Deferred":
        """Return the evidence on the columns ``[X 1 y] @ coding``."""
        return self.after([self], lambda: self().recode(coding))

    def after_elimination(self) -> "Deferred":
        """Return what still holds once other columns have taken up some of the exact rows."""
        return self.after([self], lambda: replace(self(), outside=None))
