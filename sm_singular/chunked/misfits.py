"""How far y is from the exact relations, row by row, without keeping all the rows.

The change that a row's y needs is ``w @ [-beta, 0, 1]`` for a vector w of its own, which for a
row of variance zero is just ``[x 1 y]``. The estimate is known only at the end, but the largest
change then belongs to a row that stands out beforehand: either by its residual from the other
exact rows, or by its leverage among them, which bounds how far a different estimate can move
it. Those rows are kept. The others shrink to a triangle, which gives their mean square.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..core.augmented import AFTER_EXOG, ENDOG, EXOG, EXOG_ONES, ONES_ENDOG
from ..core.reduced import CANCELLED, EXACT
from ..core.solution import solve
from ..linalg.arrays import Floats, Ints, State
from ..linalg.triangles import column_norms, invert_upper, pivoted_triangle, positive, triangle
from ..sample.sample import Sample
from ..store.table import LeafRows, Table
from ..tolerances import FUNCTION_NOISE

#: Rows kept for their residual, and as many for their leverage. A wide design keeps two for
#: each column, since that many rows can have a leverage of one half.
KEPT = 256


@dataclass(frozen=True, eq=False)
class Misfits:
    """The rows that bear on consistency; each matrix has the columns ``[X 1 y]``."""

    #: These two: the vector w and the name of each row that is kept.
    rows: Floats
    names: list[str]
    #: These two: the triangle and the number of those that did not stand out.
    rest: Floats
    rest_count: int
    #: These two: the same for rows that `remove_data` took unseen.
    removed: Floats
    removed_count: int
    #: The length of the misfit that these had by themselves.
    accepted: float

    @classmethod
    def none(cls, p: int) -> "Misfits":
        """Return the record of rows that all have a variance."""
        empty = np.empty((0, p + AFTER_EXOG))
        return cls(empty, [], empty, 0, empty, 0, 0.0)

    @classmethod
    def of(cls, table: Table, name: Callable[[Ints], list[str]]) -> "Misfits":
        """Choose among the rows of a table, which `name` knows by position."""
        found = [_vectors(piece) for piece in table.pieces() if piece.factor.singular]
        misfits = cls.none(table.reduced.p)
        if not found:
            return misfits
        positions, rows = (np.concatenate(part) for part in zip(*found, strict=True))
        order = np.argsort(positions, kind="stable")
        return misfits._choosing(rows[order], lambda kept: name(positions[order[kept]]))

    @classmethod
    def of_sample(cls, sample: Sample) -> "Misfits":
        """Return what a sample without rows knows."""
        if sample.streamed is not None:
            return cls(**sample.streamed["misfits"])
        reduced = sample.reduced
        # A relation within a block is spread over its rows, so all rows may share in it.
        count = reduced.nobs - (0 if reduced.keys([CANCELLED]) else reduced.rank_V)
        rows = reduced.rows(EXACT)
        accepted = solve(reduced).misfit if len(rows) else 0.0
        return replace(cls.none(reduced.p), removed=rows, removed_count=count, accepted=accepted)

    def to_state(self) -> State:
        """Return the fields, whose names are saved, as plain data."""
        return {**vars(self), "names": [str.__str__(name) for name in self.names]}

    def recoded(self, coding: Floats) -> "Misfits":
        """Return the record for the design ``[X 1] @ coding``."""
        rows, rest, removed = (
            np.hstack([a[:, EXOG_ONES] @ coding, a[:, ONES_ENDOG]])
            for a in (self.rows, self.rest, self.removed)
        )
        return replace(self, rows=rows, rest=rest, removed=removed)

    def merged(self, later: "Misfits") -> "Misfits":
        """Return the record with some later rows, none of which were removed unseen."""
        if not later.names:
            return self
        rest, names = triangle(np.vstack([self.rest, later.rest])), self.names + later.names
        both = replace(self, rest=rest, rest_count=self.rest_count + later.rest_count)
        rows = np.vstack([self.rows, later.rows])
        return both._choosing(rows, lambda kept: [names[i] for i in kept])

    def sizes(self, params: Floats) -> tuple[Floats, float, float]:
        """Return the changes that y needs under `params`.

        They are those of the kept rows; one that some other row is sure to need; and a bound
        on what any removed row needs beyond the change that was accepted for it.
        """
        point = np.append(-params, [0.0, 1.0])
        rest, removed = (float(column_norms(a @ point)) for a in (self.rest, self.removed))
        typical = max(
            rest / max(self.rest_count, 1) ** 0.5, removed / max(self.removed_count, 1) ** 0.5
        )
        further = max((removed - self.accepted) * (removed + self.accepted), 0.0) ** 0.5
        return np.abs(self.rows @ point), typical, further

    def _choosing(self, rows: Floats, name: Callable[[Ints], Sequence[str]]) -> "Misfits":
        """Return the record that keeps those of `rows` which stand out."""
        count = max(KEPT, 2 * rows.shape[1])
        if len(rows) <= 2 * count:
            return replace(self, rows=rows, names=list(name(np.arange(len(rows)))))
        whole = triangle(np.vstack([self.rest, triangle(rows)]))
        scale = positive(column_norms(whole[:, EXOG]))
        r, order = pivoted_triangle(np.column_stack([whole[:, EXOG] / scale, whole[:, ENDOG]]), 1)
        rank = int(np.sum(np.abs(r[:, :-1].diagonal()) > FUNCTION_NOISE))
        to_basis = np.zeros((rows.shape[1], rank))
        to_basis[order[:rank]] = invert_upper(r[:rank, :rank]) / scale[order[:rank], None]
        basis = rows @ to_basis
        residuals = np.abs(rows[:, ENDOG] - basis @ r[:rank, -1])
        kept = np.zeros(len(rows), bool)
        for score in (residuals, np.einsum("ij,ij->i", basis, basis)):
            kept[np.argpartition(score, -count)[-count:]] = True
        return replace(
            self,
            rows=rows[kept],
            names=list(name(np.flatnonzero(kept))),
            rest=triangle(np.vstack([self.rest, triangle(rows[~kept])])),
            rest_count=self.rest_count + int(np.sum(~kept)),
        )


def _vectors(piece: LeafRows) -> tuple[Ints, Floats]:
    """Return the positions and the vectors w of the rows that an exact relation ties."""
    positions, data, factor = piece
    if factor.order == 1:
        return positions[factor.exact], data[factor.exact]
    return positions, factor.exact_rows.outside(data)
