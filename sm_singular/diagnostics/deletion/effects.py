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

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...absorb.swept import Swept, left_free
from ...linalg.arrays import Flags, Floats, Ints, rows_by_size, slices
from ...store.table import Piece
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


@dataclass(frozen=True, eq=False)
class Effects:
    """What each deletion does; all but the last four have an entry for each unit."""

    #: The old `params` less the new.
    change: Floats
    #: Which coefficients are estimable afterwards.
    estimable: Flags
    #: These three: the degrees of freedom and the squares that go, and the squares that stay.
    df: Ints
    ssr_change: Floats
    ssr: Floats
    #: These two: the squared length of `change` in the old C4 and in the new.
    distance: Floats
    distance_deleted: Floats
    #: The rank of the new C4.
    rank_deleted: Ints
    #: The logarithm of the factor by which the determinant of C4 grows.
    log_growth: Floats
    lowers_rank: Flags
    releases_exact: Flags
    doubtful: Flags
    #: The predicted residual of each row when its unit is deleted.
    predicted: Floats
    #: The rows where that has no meaning, since an absorbed effect goes with the unit.
    unpredictable: Flags
    #: The diagonal of ``X C3``.
    hat: Floats
    #: The new `params` of the units that were really deleted, which `change` may swamp.
    refitted: dict[int, Floats]


class NeedsDummies(Exception):
    """Some deletions have no closed form, and a refit would overlook the absorbed columns."""


def effects_of(fitted: FittedRows, codes: Ints) -> Effects:
    """Delete in turn the rows that have each code."""
    deletions = _Deletions(fitted, codes)
    deletions.in_closed_form()
    if fitted.swept is not None and deletions.pending.any():
        raise NeedsDummies
    for piece in fitted.table.pieces():
        deletions.by_projection(piece)
    deletions.by_refits()
    for positions, _, factor in fitted.table.pieces():
        # Where V's null space is this uncertain, so is which rows an exact relation involves.
        rough = np.atleast_1d(factor.exact_rows.range_error > PRINTED_MISFIT)
        if rough.any():
            rows = positions[rough[factor.components()]] if len(rough) > 1 else positions
            deletions.effects.doubtful[codes[rows]] = True
    return deletions.effects


class _Deletions:
    def __init__(self, fitted: FittedRows, codes: Ints) -> None:
        self.fitted, self.codes, self.sizes = fitted, codes, np.bincount(codes)
        self.geometry = FitBases(fitted)
        structure, count = fitted.solution.structure, len(self.sizes)
        self.effects = Effects(
            change=np.zeros((count, len(structure.estimable))),
            estimable=np.tile(structure.estimable, (count, 1)),
            df=np.zeros(count, np.intp),
            ssr_change=np.zeros(count),
            ssr=np.full(count, fitted.ssr),
            distance=np.zeros(count),
            distance_deleted=np.zeros(count),
            rank_deleted=np.full(count, structure.n_free),
            log_growth=np.zeros(count),
            lowers_rank=np.zeros(count, bool),
            releases_exact=np.zeros(count, bool),
            doubtful=np.zeros(count, bool),
            predicted=np.zeros(len(codes)),
            unpredictable=np.zeros(len(codes), bool),
            hat=self.geometry.hat_diagonal(),
            refitted={},
        )
        self.pending = np.zeros(count, bool)

    def in_closed_form(self) -> None:
        out, fitted = self.effects, self.fitted
        features: Floats = np.empty_like(self.geometry.noisy[: len(self.codes)])
        noisy, reach = np.empty(len(features), bool), np.zeros(len(features))
        found = []
        for piece in fitted.table.pieces():
            at, factor = piece.positions, piece.factor
            products = factor.adjoint(self.geometry.noisy[fitted.table.outputs(piece)])
            components = factor.components()
            leverages = np.bincount(components, (self.geometry.exact[at] ** 2).sum(axis=1))
            pulls = self._pulls(piece)
            for rows, directions, is_noisy, outward in cells_of(factor, self.codes[at]):
                features[at[rows]], noisy[at[rows]] = directions @ products[rows], is_noisy
                reach[at[rows[:, 0]]] = leverages[components[rows[:, 0]]] * ~is_noisy.all(1)
                if outward is not None and pulls is not None:
                    reach[at[rows[:, 0]]] = np.sum((outward @ pulls[rows]) ** 2, axis=(1, 2))
                if factor.improper:
                    # What is free without a cell's rows is not predicted, nor is its error.
                    directions = np.where(
                        np.reshape(is_noisy.all(1), (-1, 1, 1)), directions, np.nan
                    )
                found.append((at[rows], directions))
        # An exact relation can go only with exact rows whose leverages add up to one.
        self.pending |= np.bincount(self.codes, reach) > 0.5
        out.df[:] = np.bincount(self.codes, noisy)

        coefficients, swept = np.empty(len(features)), fitted.swept
        if swept is not None:
            indicators, lost = _as_matrix(found, len(features)), np.zeros(len(features))
            on_dual = indicators @ swept.dual
            out.hat[:] += swept.leverages
        for all_rows in rows_by_size(self.codes):
            step = _CHUNK // (all_rows.shape[1] * features.shape[1])
            step = step if swept is None else step // all_rows.shape[1]
            for part in slices(len(all_rows), step):
                rows = all_rows[part]
                if swept is None:
                    coefficients[rows] = self._solve(self.codes[rows[:, 0]], features[rows])
                else:
                    solved = self._solve_swept(swept, rows, features[rows], on_dual)
                    coefficients[rows], lost[rows] = solved
        for rows, directions in found:
            out.predicted[rows] = np.einsum("ij,ijk->ik", coefficients[rows], directions)
        if swept is not None:
            sizes = abs(indicators.T) @ np.ones(len(lost))
            out.unpredictable[:] = np.abs(indicators.T @ lost) > FUNCTION_NOISE**0.5 * sizes
        saturated = out.df == fitted.solution.df_resid
        out.ssr[:] = np.where(saturated, 0.0, fitted.ssr - out.ssr_change)
        self.pending |= ~saturated & (out.ssr < NEAR_ONE * fitted.ssr)

    def _pulls(self, piece: Piece) -> Floats | None:
        """Return each indicator's part along Qc, over the least weight of an exact row.

        With `outward` that bounds the leverage of a cell itself, where that of its whole
        component would leave every row of a large one to the slow ways.
        """
        factor, outputs = piece.factor, self.fitted.table.outputs(piece)
        if not factor.exact_rows.orthogonal:
            return None
        basis, weights = self.geometry.exact[outputs], self.geometry.weights[outputs]
        if not basis.any():
            return None
        least = (weights[factor.exact] * factor.exact_rows.lengths).min()
        return factor.adjoint(basis * weights[:, None]) / least

    def _solve_swept(
        self, swept: Swept, rows: Ints, features: Floats, pulls: sparse.csr_matrix
    ) -> tuple[Floats, Floats]:
        """As `_solve`, on what the absorbed columns leave of the indicators; add their share."""
        out, units = self.effects, self.codes[rows[:, 0]]
        turn, shares = left_free(swept.free.covariances(pulls[rows.ravel()], rows.shape[1]))
        features, lost = turn @ features, np.sum(shares == 0, axis=1)
        g, taken = self._solve(units, features), 1.0 - shares
        out.df[units] -= lost
        out.lowers_rank[units] = lost > 0
        out.rank_deleted[units] += swept.ranks.design - lost
        out.distance[units] += np.sum(g**2 * taken / np.where(shares > 0, shares, np.nan), axis=1)
        out.distance_deleted[units] += np.sum(features[:, :, -1] ** 2 * taken, axis=1)
        with np.errstate(divide="ignore"):
            out.log_growth[units] -= np.log(shares).sum(axis=1)
        # One combination of the directions that are lost reaches all the rows that any does.
        probe = np.random.default_rng(0).uniform(1, 2, rows.shape[1]) * (lost > 0)[:, None]
        kept = shares * np.einsum("ijk,ik->ij", turn, probe)
        return np.einsum("ij,ijk->ik", g, turn), probe - np.einsum("ij,ijk->ik", kept, turn)

    def _solve(self, units: Ints, features: Floats) -> Floats:
        """Record the effects of units with ``features = [F u]``, and return g."""
        out, f, u = self.effects, features[:, :, :-1], features[:, :, -1:]
        ft = f.transpose(0, 2, 1)
        few_rows = f.shape[1] <= f.shape[2]
        values, vectors = np.linalg.eigh(f @ ft if few_rows else ft @ f)
        doubtful = values.max(axis=1, initial=0.0) > 1 - NEAR_ONE
        self.pending[units] |= doubtful
        values[doubtful] = 0.0
        left, pull = 1 - values[:, :, None], ft @ u
        if few_rows:
            g = vectors @ (vectors.transpose(0, 2, 1) @ u / left)
            step = ft @ g
        else:
            step = vectors @ (vectors.transpose(0, 2, 1) @ pull / left)
            g = u + f @ step
        out.change[units] = step[:, :, 0] @ self.geometry.root.T
        out.ssr_change[units] = np.einsum("ijk,ijk->i", u, g)
        out.distance[units] = np.einsum("ijk,ijk->i", step, step)
        out.distance_deleted[units] = np.einsum("ijk,ijk->i", step, pull)
        out.log_growth[units] = 0.0 - np.log1p(-values).sum(axis=1)
        return g[:, :, 0]

    def by_projection(self, piece: Piece) -> None:
        if piece.factor.order < _MANY or not piece.factor.mixes_rows:
            return
        components = piece.factor.components()
        pending = np.bincount(components, self.pending[self.codes[piece.positions]])
        for i in np.flatnonzero(pending >= _MANY):
            own = components == i
            factor, positions = piece.factor, piece.positions[own]
            outputs = self.fitted.table.outputs(piece) if own.all() else positions
            selected = factor if own.all() else factor.select(own)
            units, codes, sizes = np.unique(self.codes[positions], False, True, True)
            inside = self.pending[units] & (sizes == self.sizes[units])
            variances = factor.variances[own]
            stiff = factor.singular and variances.max() > STIFF**2 * variances.min()
            if inside.sum() < _MANY or stiff or selected is None:
                continue
            component = ComponentDeletions(self.geometry, selected, outputs)
            for rows in rows_by_size(codes):
                rows = rows[inside[codes[rows[:, 0]]]]
                for part in slices(len(rows), _SOLVED // (rows.shape[1] * len(outputs))):
                    for places, values in component.delete(rows[part]):
                        self._record(positions[places], values)

    def _record(self, rows: Ints, values: dict[str, Floats]) -> None:
        units, out, fitted = self.codes[rows[:, 0]], self.effects, self.fitted
        out.predicted[rows] = values.pop("predicted")
        for name, value in values.items():
            getattr(out, name)[units] = value
        self.pending[units] = False

        units = units[out.releases_exact[units]]
        still = units[out.distance_deleted[units] <= COLUMN_NOISE**2 * fitted.ssr]
        out.change[still] = out.distance[still] = out.distance_deleted[still] = 0.0
        change, structure = out.change[units], fitted.solution.structure
        rounding, known = fitted.rounding(change), structure.restrictions()[0].T
        moved = (np.abs(change @ known) > rounding @ np.abs(known)).any(axis=1)
        out.distance[units[moved]] = np.inf
        out.change[units] = np.where(structure.known & (np.abs(change) <= rounding), 0.0, change)

    def by_refits(self) -> None:
        out, fitted = self.effects, self.fitted
        functions = fitted.solution.structure.design.row_basis()
        rows = np.flatnonzero(self.pending[self.codes])
        rows = rows[np.argsort(self.codes[rows], kind="stable")]
        units = np.flatnonzero(self.pending)
        for unit, at in zip(units, np.split(rows, np.cumsum(self.sizes[units])), strict=False):
            refit = Refit(fitted, fitted.table.ids[at])
            for name in _COPIED:
                getattr(out, name)[unit] = getattr(refit, name)
            out.estimable[unit] = refit.solution.structure.estimable
            out.distance[unit] = refit.distance(functions)[0]
            out.distance_deleted[unit], out.rank_deleted[unit] = refit.distance_deleted(functions)
            out.predicted[at], out.refitted[int(unit)] = refit.predicted(), refit.params


def _as_matrix(cells: list[tuple[Ints, Floats]], n: int) -> sparse.csr_matrix:
    """Return the directions of all the cells, each in the row whose place it takes."""
    parts = [np.broadcast_arrays(own, rows[:, :, None], rows[:, None, :]) for rows, own in cells]
    values, i, j = (np.concatenate([a.ravel() for a in each]) for each in zip(*parts, strict=True))
    return sparse.csr_matrix((values, (i, j)), (n, n))


_COPIED = (
    "change",
    "df",
    "ssr_change",
    "ssr",
    "log_growth",
    "lowers_rank",
    "releases_exact",
    "doubtful",
)
