"""Deletions within one large component of V, from the indicators' residuals written out in full.

Under a centring matrix every row releases the same exact relation, and under a nearly
singular V every row has a leverage near one. Residuals keep the digits that a difference
of squares loses, so neither case needs a refit for each row.

An indicator has the part a in the noisy rows and b in the exact ones. A combination can
have a coefficient only if b lies in the span of Qc, and it releases a relation if b is not
zero. Its residual is ``a - Q Q'a - W shift Qc'b``, on which e is regressed.
"""

from collections.abc import Iterator

import numpy as np

from ...core.augmented import EXOG
from ...core.reduced import NOISY
from ...covariance.factor import Factor
from ...linalg.arrays import Floats, Ints
from ...linalg.triangles import column_norms, triangle, triangles
from ...tolerances import CLEAR, COLUMN_NOISE, NULL_SPACE_LIMIT, PLAIN_ANGLE, SMALL_RESIDUAL
from .geometry import FitBases
from .indicators import ascending_directions, mapped_indicators

Found = Iterator[tuple[Ints, dict[str, Floats]]]


class ComponentDeletions:
    """One component of V, with all the other rows compressed to triangles.

    `factor` is the component's own, and `outputs` says where the rows of its map stand.
    """

    def __init__(self, geometry: FitBases, factor: Factor, outputs: Ints) -> None:
        self.fitted, self.factor = geometry.fitted, factor
        self.deviations, self.error = factor.deviations, float(factor.exact_rows.null_error()[0])
        angle, exact = self.error + geometry.exact_error, outputs[factor.exact]
        self.doubt = min(angle, NULL_SPACE_LIMIT), min(CLEAR * angle, PLAIN_ANGLE)
        weight = (geometry.weights[exact] * factor.exact_rows.lengths).max(initial=0.0)
        solution, shift = self.fitted.solution, geometry.shift * weight
        self.moves = np.hstack([geometry.root, shift]).T
        self.terms = column_norms(solution.reduced.rows(NOISY)[:, EXOG])

        bases = [geometry.noisy[:, :-1], geometry.whitened(shift)[:, :-1], geometry.noisy[:, -1:]]
        self.noisy = _own_first(np.hstack(bases), outputs[factor.noisy])
        self.exact = _own_first(np.vstack([geometry.exact, geometry.imposed]), exact)

    def delete(self, rows: Ints) -> Found:
        """Yield those of the units `rows` whose case is clear, and their `Effects` by name."""
        a, b = mapped_indicators(self.factor, rows)[1:]
        inside = _times(b, self.exact[: b.shape[2]])
        outside = _times(-inside, self.exact.T)
        outside[:, :, : b.shape[2]] += b
        for which, rotation, count in _by_nullity(outside, *self.doubt):
            free = rotation[:, :count]
            if count == 0:
                yield rows[which], self._unchanged(rows[which])
                continue
            for part, turn, pure in _by_nullity(free @ inside[which], self.error, self.error):
                units, directions = which[part], turn @ free[part]
                released = directions @ inside[units]
                released[:, :pure] = 0.0
                yield from self._regress(rows[units], a[units], directions, released, pure)

    def _unchanged(self, rows: Ints) -> dict[str, Floats]:
        names = ("change", "df", "ssr_change", "distance", "distance_deleted", "log_growth")
        found = dict.fromkeys([*names, "predicted"], np.zeros(1))
        return {**found, "ssr": np.full(len(rows), self.fitted.ssr)}

    def _regress(
        self, rows: Ints, a: Floats, directions: Floats, released: Floats, pure: int
    ) -> Found:
        fitted, count = self.fitted, directions.shape[1]
        rank, own = fitted.solution.structure.n_free, a.shape[2]
        if count > fitted.solution.df_resid:
            return
        a = directions @ a
        slopes = np.concatenate([_times(a, self.noisy[:own, :rank]), released], axis=2)
        moves = _times(slopes, self.moves)
        columns = np.empty((len(rows), count + 1, len(self.noisy)))
        columns[:, :-1] = _times(-slopes, self.noisy[:, :-1].T)
        columns[:, -1] = self.noisy[:, -1]
        columns[:, :-1, :own] += a
        r = triangles(columns.transpose(0, 2, 1))

        floor = (SMALL_RESIDUAL + self.error) * np.linalg.norm(a, axis=2)
        floor += COLUMN_NOISE * (np.abs(moves) @ self.terms)
        clear = ascending_directions(r[:, :count, :count] / floor[:, None, :])[1][:, 0] > 1
        ssr: Floats = np.zeros(len(rows))
        if count < fitted.solution.df_resid:
            ssr = r[:, count, count] ** 2
            clear &= ssr >= SMALL_RESIDUAL**2 * fitted.ssr
        r, slopes = r[clear], slopes[clear, :, :rank]
        top, w = r[:, :count, :count], r[:, :count, count:]
        g = np.linalg.solve(top, w).transpose(0, 2, 1)

        # What is released counts in full in the new C4; the rest as in Bingham's (2.27).
        spread = np.linalg.solve(top[:, :pure, :pure].transpose(0, 2, 1), slopes[:, :pure])
        turn, lengths = ascending_directions(spread)
        shared = ((turn @ w[:, :pure])[:, :, 0] * lengths) ** 2 / (1 + lengths**2)
        growth = np.log1p(lengths**2).sum(axis=1)
        values = {
            "change": (g @ moves[clear])[:, 0],
            "df": np.array(count),
            "ssr_change": (w**2).sum(axis=(1, 2)),
            "ssr": ssr[clear],
            "distance": ((g @ slopes) ** 2).sum(axis=(1, 2)),
            "distance_deleted": shared.sum(axis=1) + (w[:, pure:] ** 2).sum(axis=(1, 2)),
            "rank_deleted": np.array(rank + count - pure),
            "log_growth": growth + (np.inf if pure < count else 0.0),
            "releases_exact": np.array(pure < count),
            "predicted": (g @ directions[clear])[:, 0] * self.deviations[rows[clear]],
        }
        yield rows[clear], values


def _by_nullity(stack: Floats, zero: float, nonzero: float) -> Iterator[tuple[Ints, Floats, int]]:
    """Yield the matrices that clearly have each nullity, with null directions first."""
    rotation, lengths = ascending_directions(stack)
    null = lengths <= zero
    clear, counts = (null | (lengths > nonzero)).all(axis=1), null.sum(axis=1)
    for count in np.unique(counts[clear]):
        which = np.flatnonzero(clear & (counts == count))
        yield which, rotation[which], int(count)


def _own_first(matrix: Floats, own: Ints) -> Floats:
    return np.vstack([matrix[own], triangle(np.delete(matrix, own, axis=0))])


def _times(stack: Floats, matrix: Floats) -> Floats:
    """Multiply a stack by one matrix, in a single call of BLAS."""
    count, size, width = stack.shape
    return (stack.reshape(count * size, width) @ matrix).reshape(count, size, matrix.shape[1])
