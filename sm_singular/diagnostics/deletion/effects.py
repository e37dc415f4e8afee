"""The effect of deleting each row or each group, all at once.

To delete rows is to add their indicator columns to X. Let U be an orthonormal basis of
the combinations of those columns that stay clear of the exact rows (see `indicators`), and
``F = U'Q`` and ``u = U'e`` (see `geometry`). The indicators' coefficients, which are the
predicted residuals, are ``g = inv(I - F F') u``. Then `params` fall by ``root F'g`` and
`ssr` by ``u'g``. For V = I this is Bingham's (2.18), (2.22) and (2.29), with ``D = F F'``.

A combination that reaches the exact rows has the coefficient zero, as long as the other
exact rows imply the same relations. Where they may not, or where a formula above would
cancel, the unit goes to `projection` if its component has many such, and else to `refit`.
"""

import numpy as np
from scipy import sparse

from ...absorb.swept import Swept, left_free
from ...linalg.arrays import Floats, Ints, rows_by_size, slices
from ...store.table import LeafRows
from ...tolerances import COLUMN_NOISE, FUNCTION_NOISE, NEAR_ONE, PRINTED_MISFIT, STIFF
from ..fitted_rows import FittedRows
from .geometry import FitBases
from .indicators import cells_of
from .projection import ComponentDeletions
from .refit import Refit

# From this many units in one component, one pass over all the rows is cheaper than refits.
_MANY = 16

# The numbers that are worked on at a time.
_CHUNK = 500_000

# The same where each strip takes a solve with a large factor, which is slow for narrow ones.
_SOLVED = 8_000_000


class NeedsDummies(Exception):
    """Some deletions have no closed form, and a refit would overlook the absorbed columns."""


class Effects:
    """What the deletion of the rows that have each code does. Each array starts as no effect."""

    def __init__(self, fitted: FittedRows, codes: Ints) -> None:
        self._fitted, self._codes, self._sizes = fitted, codes, np.bincount(codes)
        self._bases = FitBases(fitted)
        structure, count = fitted.solution.structure, len(self._sizes)
        #: For each unit, the old `params` less the new, and which of those are estimable.
        self.change = np.zeros((count, len(structure.estimable)))
        self.estimable = np.tile(structure.estimable, (count, 1))
        #: The degrees of freedom and the squares that go, and the squares that stay.
        self.df = np.zeros(count, np.intp)
        self.ssr_change = np.zeros(count)
        self.ssr = np.full(count, fitted.ssr)
        #: The squared length of `change` in the old C4 and in the new, and the new one's rank.
        self.distance, self.distance_deleted = np.zeros((2, count))
        self.rank_deleted = np.full(count, structure.n_free)
        #: The logarithm of the factor by which the determinant of C4 grows.
        self.log_growth = np.zeros(count)
        self.lowers_rank, self.releases_exact, self.doubtful = np.zeros((3, count), bool)
        #: The new `params` of the units that were really deleted, which `change` may swamp.
        self.refitted: dict[int, Floats] = {}
        #: For each row, its predicted residual when its unit is deleted.
        self.predicted = np.zeros(len(codes))
        #: The rows where that has no meaning, since an absorbed effect goes with the unit.
        self.unpredictable = np.zeros(len(codes), bool)
        #: The diagonal of ``X C3``.
        self.hat = self._bases.hat_diagonal()

        self._pending = np.zeros(count, bool)
        self._in_closed_form()
        if fitted.swept is not None and self._pending.any():
            raise NeedsDummies
        for piece in fitted.table.pieces():
            self._by_projection(piece)
        del self._bases  # which are as large as X
        self._by_refits()
        for positions, _, factor in fitted.table.pieces():
            # Where V's null space is this uncertain, so is which rows an exact relation involves.
            rough = np.atleast_1d(factor.exact_rows.range_error > PRINTED_MISFIT)
            if rough.any():
                rows = positions[rough[factor.components()]] if len(rough) > 1 else positions
                self.doubtful[codes[rows]] = True

    def _in_closed_form(self) -> None:
        fitted = self._fitted
        features: Floats = np.empty_like(self._bases.noisy[: len(self._codes)])
        noisy, reach = np.empty(len(features), bool), np.zeros(len(features))
        found = []
        for piece in fitted.table.pieces():
            at, factor = piece.positions, piece.factor
            products = factor.adjoint(self._bases.noisy[fitted.table.outputs(piece)])
            components = factor.components()
            leverages = np.bincount(components, (self._bases.exact[at] ** 2).sum(axis=1))
            pulls = self._pulls(piece)
            for rows, directions, is_noisy, outward in cells_of(factor, self._codes[at]):
                features[at[rows]], noisy[at[rows]] = directions @ products[rows], is_noisy
                reach[at[rows[:, 0]]] = leverages[components[rows[:, 0]]] * ~is_noisy.all(1)
                if outward is not None and pulls is not None:
                    reach[at[rows[:, 0]]] = np.sum((outward @ pulls[rows]) ** 2, axis=(1, 2))
                if factor.improper:
                    # What is free without a cell's rows is not predicted, nor is its error.
                    tied = np.reshape(is_noisy.all(1), (-1, 1, 1))
                    directions = np.where(tied, directions, np.nan)
                found.append((at[rows], directions))
        # An exact relation can go only with exact rows whose leverages add up to one.
        self._pending |= np.bincount(self._codes, reach) > 0.5
        self.df[:] = np.bincount(self._codes, noisy)

        coefficients, swept = np.empty(len(features)), fitted.swept
        if swept is not None:
            indicators, lost = _as_matrix(found, len(features)), np.zeros(len(features))
            on_dual = indicators @ swept.dual
            self.hat[:] += swept.leverages
        for all_rows in rows_by_size(self._codes):
            step = _CHUNK // (all_rows.shape[1] * features.shape[1])
            step = step if swept is None else step // all_rows.shape[1]
            for part in slices(len(all_rows), step):
                rows = all_rows[part]
                if swept is None:
                    coefficients[rows] = self._solve(self._codes[rows[:, 0]], features[rows])
                else:
                    solved = self._solve_swept(swept, rows, features[rows], on_dual)
                    coefficients[rows], lost[rows] = solved
        for rows, directions in found:
            self.predicted[rows] = np.einsum("ij,ijk->ik", coefficients[rows], directions)
        if swept is not None:
            sizes = abs(indicators.T) @ np.ones(len(lost))
            self.unpredictable[:] = np.abs(indicators.T @ lost) > FUNCTION_NOISE**0.5 * sizes
        saturated = self.df == fitted.solution.df_resid
        self.ssr[:] = np.where(saturated, 0.0, fitted.ssr - self.ssr_change)
        self._pending |= ~saturated & (self.ssr < NEAR_ONE * fitted.ssr)

    def _pulls(self, piece: LeafRows) -> Floats | None:
        """Return each indicator's part along Qc, over the least weight of an exact row.

        With `outward` that bounds the leverage of a cell itself, where that of its whole
        component would leave every row of a large one to the slow ways.
        """
        factor, outputs = piece.factor, self._fitted.table.outputs(piece)
        basis, weights = self._bases.exact[outputs], self._bases.weights[outputs]
        if not (factor.exact_rows.orthogonal and basis.any()):
            return None
        least = (weights[factor.exact] * factor.exact_rows.lengths).min()
        return factor.adjoint(basis * weights[:, None]) / least

    def _solve_swept(
        self, swept: Swept, rows: Ints, features: Floats, pulls: sparse.csr_matrix
    ) -> tuple[Floats, Floats]:
        """As `_solve`, on what the absorbed columns leave of the indicators; add their share."""
        units = self._codes[rows[:, 0]]
        turn, shares = left_free(swept.free.covariances(pulls[rows.ravel()], rows.shape[1]))
        features, lost = turn @ features, np.sum(shares == 0, axis=1)
        g, taken = self._solve(units, features), 1.0 - shares
        self.df[units] -= lost
        self.lowers_rank[units] = lost > 0
        self.rank_deleted[units] += swept.ranks.design - lost
        self.distance[units] += np.sum(g**2 * taken / np.where(shares > 0, shares, np.nan), axis=1)
        self.distance_deleted[units] += np.sum(features[:, :, -1] ** 2 * taken, axis=1)
        with np.errstate(divide="ignore"):
            self.log_growth[units] -= np.log(shares).sum(axis=1)
        # One combination of the directions that are lost reaches all the rows that any does.
        probe = np.random.default_rng(0).uniform(1, 2, rows.shape[1]) * (lost > 0)[:, None]
        kept = shares * np.einsum("ijk,ik->ij", turn, probe)
        return np.einsum("ij,ijk->ik", g, turn), probe - np.einsum("ij,ijk->ik", kept, turn)

    def _solve(self, units: Ints, features: Floats) -> Floats:
        """Record the effects of units with ``features = [F u]``, and return g."""
        f, u = features[:, :, :-1], features[:, :, -1:]
        ft = f.transpose(0, 2, 1)
        few_rows = f.shape[1] <= f.shape[2]
        values, vectors = np.linalg.eigh(f @ ft if few_rows else ft @ f)
        doubtful = values.max(axis=1, initial=0.0) > 1 - NEAR_ONE
        self._pending[units] |= doubtful
        values[doubtful] = 0.0
        left, pull = 1 - values[:, :, None], ft @ u
        if few_rows:
            g = vectors @ (vectors.transpose(0, 2, 1) @ u / left)
            step = ft @ g
        else:
            step = vectors @ (vectors.transpose(0, 2, 1) @ pull / left)
            g = u + f @ step
        self.change[units] = step[:, :, 0] @ self._bases.root.T
        self.ssr_change[units] = np.einsum("ijk,ijk->i", u, g)
        self.distance[units] = np.einsum("ijk,ijk->i", step, step)
        self.distance_deleted[units] = np.einsum("ijk,ijk->i", step, pull)
        self.log_growth[units] = 0.0 - np.log1p(-values).sum(axis=1)
        return g[:, :, 0]

    def _by_projection(self, piece: LeafRows) -> None:
        if piece.factor.order < _MANY or not piece.factor.mixes_rows:
            return
        components = piece.factor.components()
        pending = np.bincount(components, self._pending[self._codes[piece.positions]])
        for i in np.flatnonzero(pending >= _MANY):
            own = components == i
            factor, positions = piece.factor, piece.positions[own]
            outputs = self._fitted.table.outputs(piece) if own.all() else positions
            selected = factor if own.all() else factor.select(own)
            units, codes, sizes = np.unique(self._codes[positions], False, True, True)
            inside = self._pending[units] & (sizes == self._sizes[units])
            variances = factor.variances[own]
            stiff = factor.singular and variances.max() > STIFF**2 * variances.min()
            if inside.sum() < _MANY or stiff or selected is None:
                continue
            component = ComponentDeletions(self._bases, selected, outputs)
            for rows in rows_by_size(codes):
                rows = rows[inside[codes[rows[:, 0]]]]
                for part in slices(len(rows), _SOLVED // (rows.shape[1] * len(outputs))):
                    for places, values in component.delete(rows[part]):
                        self._record(positions[places], values)

    def _record(self, rows: Ints, values: dict[str, Floats]) -> None:
        units, fitted = self._codes[rows[:, 0]], self._fitted
        self.predicted[rows] = values.pop("predicted")
        for name, value in values.items():
            getattr(self, name)[units] = value
        self._pending[units] = False

        units = units[self.releases_exact[units]]
        still = units[self.distance_deleted[units] <= COLUMN_NOISE**2 * fitted.ssr]
        self.change[still] = self.distance[still] = self.distance_deleted[still] = 0.0
        change, structure = self.change[units], fitted.solution.structure
        rounding, known = fitted.rounding(change), structure.restrictions()[0].T
        moved = (np.abs(change @ known) > rounding @ np.abs(known)).any(axis=1)
        self.distance[units[moved]] = np.inf
        self.change[units] = np.where(structure.known & (np.abs(change) <= rounding), 0.0, change)

    def _by_refits(self) -> None:
        fitted = self._fitted
        functions = fitted.solution.structure.design.row_basis()
        rows = np.flatnonzero(self._pending[self._codes])
        rows = rows[np.argsort(self._codes[rows], kind="stable")]
        units = np.flatnonzero(self._pending)
        flags = ("lowers_rank", "releases_exact", "doubtful")
        for unit, at in zip(units, np.split(rows, np.cumsum(self._sizes[units])), strict=False):
            refit = Refit(fitted, fitted.table.ids[at])
            for name in ("change", "df", "ssr_change", "ssr", "log_growth", *flags):
                getattr(self, name)[unit] = getattr(refit, name)
            self.estimable[unit] = refit.solution.structure.estimable
            self.distance[unit] = refit.distance(functions)[0]
            self.distance_deleted[unit], self.rank_deleted[unit] = refit.distance_deleted(functions)
            self.predicted[at], self.refitted[int(unit)] = refit.predicted(), refit.params


def _as_matrix(cells: list[tuple[Ints, Floats]], n: int) -> sparse.csr_matrix:
    """Return the directions of all the cells, each in the row whose place it takes."""
    parts = [np.broadcast_arrays(own, rows[:, :, None], rows[:, None, :]) for rows, own in cells]
    values, i, j = (np.concatenate([a.ravel() for a in each]) for each in zip(*parts, strict=True))
    return sparse.csr_matrix((values, (i, j)), (n, n))
