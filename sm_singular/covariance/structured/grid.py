"""The map of ``kron(A, B)``: that of A down the columns of a grid, and that of B along its rows.

An empty cell is a free direction. It is filled with the value that first meets the exact
relations, which that uses up, and then makes the noisy rows shortest. The noisy rows of the
filled grid outnumber the rank, so the map is tall.

Everything here is on a unit diagonal, unless it is said to be in the user's units.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from ...core.reduced import relative_noise
from ...limits import check_entries, check_order
from ...linalg.arrays import Floats, Ints, Matrix, strips
from ...linalg.reflector import Reflector, log_squares
from ...linalg.semidefinite_cholesky import norm_of
from ...linalg.triangles import column_norms, positive, solve_upper
from ...tolerances import COLUMN_NOISE, DOUBT, FILL_CONDITION, NEAR_ONE, PLAIN_ANGLE, STIFF
from ..exact_rows import ExactMap
from ..factor import Factor, Indicators, Piece
from ..form import Form
from ..rounding.accuracy import Accuracy
from ..rounding.spectrum import RankDecision

# Up to this order, `whiten` pays for the dense Cholesky factor, which statsmodels would use.
_CHOLESKY_ORDER = 4000

# Up to this many entries in a row, the map of a whole grid is applied as a sparse matrix.
_SPARSE_ROW = 256

_FILL_IN = "Leave out whole rows or columns of the grid, or fill in more of it"


class Spaces(NamedTuple):
    """Orthonormal rows that span a factor's range, and its null space."""

    range: Floats
    null: Floats

    @classmethod
    def of(cls, null: Floats) -> "Spaces":
        """Complete any basis of the null space."""
        split = Reflector.of(null.T)
        rows = split.forward(np.eye(null.shape[1]))
        return cls(np.delete(rows, split.pivots, axis=0), rows[split.pivots])


class Side(NamedTuple):
    """A or B, factored."""

    #: Rows that whiten it, and are blind to its null space.
    noisy: Floats
    spaces: Spaces
    deviations: Floats
    #: In the user's units.
    logpdet: float
    #: The angle by which the null space may be off.
    error: float
    #: Whether `noisy` is the inverse of the Cholesky factor.
    triangular: bool

    @classmethod
    def of(cls, pieces: list[Piece]) -> "Side":
        """Write out the map of a matrix that has been factored."""
        n = sum(len(rows) for rows, _ in pieces)
        maps, deviations, exact = np.zeros((n, n)), np.empty(n), np.empty(n, bool)
        for rows, factor in pieces:
            deviations[rows] = positive(factor.deviations)
            whole = len(rows) == n and (rows[1:] > rows[:-1]).all()
            at = ... if whole else np.ix_(rows, rows)
            maps[at] = factor.transform(np.diag(deviations[rows]).T)
            exact[rows] = factor.exact
        spaces, noisy = Spaces.of(maps[exact]), maps[~exact]
        if exact.any():
            noisy -= noisy @ spaces.null.T @ spaces.null
        error = max(np.max(factor.exact_rows.range_error) for _, factor in pieces)
        triangular = not (exact.any() or np.triu(noisy, 1).any())
        logpdet = sum(factor.logpdet for _, factor in pieces)
        return cls(noisy, spaces, deviations, logpdet, float(error), triangular)

    def times(self, a: Floats, transpose: bool) -> Floats:
        """Return ``a @ noisy.T``, or ``a @ noisy``, where `a` may be overwritten."""
        flat = a.reshape(-1, a.shape[-1])
        if self.triangular and flat.flags.f_contiguous:
            flat = blas.dtrmm(1.0, self.noisy.T, flat, side=1, trans_a=transpose, overwrite_b=1)
        elif self.triangular:
            flat = blas.dtrmm(1.0, self.noisy.T, flat.T, trans_a=not transpose, overwrite_b=1).T
        else:
            flat = flat @ (self.noisy if transpose else self.noisy.T)
        return flat.reshape(*a.shape[:-1], -1)

    @property
    def noisy_deviations(self) -> Floats:
        """What each noisy row divides out, in the user's units."""
        return 1.0 / np.abs(self.noisy / self.deviations).max(axis=1)


class NullBasis(NamedTuple):
    """Orthonormal rows K that span the null space of the product.

    Grids are stacked along their first axis.
    """

    first: Spaces
    second: Spaces

    def of(self, grids: Floats) -> Floats:
        """Return K times each grid, as columns."""
        parts = self.first.null @ grids, self.first.range @ (grids @ self.second.null.T)
        return np.vstack([part.reshape(len(grids), -1).T for part in parts])

    def grids(self, columns: Floats) -> Floats:
        """Return K' times each column, as grids."""
        inside, outside = self.first
        null = self.second.null
        count = columns.shape[1]
        down, across = np.split(columns.T, [len(outside) * null.shape[1]], axis=1)
        grids = outside.T @ down.reshape(count, len(outside), null.shape[1])
        return grids + inside.T @ across.reshape(count, len(inside), len(null)) @ null

    def at(self, i: Ints, j: Ints) -> Floats:
        """Return the columns of K for some cells."""
        inside, outside = self.first
        null = self.second.null
        down = np.zeros((len(outside), null.shape[1], len(i)))
        down[:, j, np.arange(len(i))] = outside[:, i]
        parts = down, inside[:, None, i] * null[:, j]
        return np.vstack([part.reshape(-1, len(i)) for part in parts])


def grid_factor(
    form: Form, first: tuple[Side, Ints], second: tuple[Side, Ints], accuracy: Accuracy
) -> "Grid | None":
    """Return the factor of rows at these places in two sides, or None if a dense one is better."""
    sides = first[0], second[0]
    for side in sides:
        if len(side.spaces.null) and side.deviations.max() > STIFF**2 * side.deviations.min():
            return None
    factor = Grid(form, *first, *second)
    definite = not any(len(side.spaces.null) for side in sides)
    if definite and len(factor.gaps[0]) > form.n:
        return None
    return factor if factor.close_gaps(accuracy) else None


class Grid(Factor):
    """The factor of rows in the cells (`i`, `j`). Make one with `grid_factor`."""

    form: Form

    def __init__(self, form: Form, first: Side, i: Ints, second: Side, j: Ints) -> None:
        self.form, self.first, self.second, self.order = form, first, second, form.n
        self.shape = len(first.deviations), len(second.deviations)
        self.variances, self.cells = form.diagonal(), i * self.shape[1] + j
        self.deviations = first.deviations[i] * second.deviations[j]
        self.relations = NullBasis(first.spaces, second.spaces)
        self._unit = float(np.exp(np.log(self.deviations).mean()))
        self.doubt: RankDecision | None = None
        full = np.zeros(self.shape, bool)
        full[i, j] = True
        # A triangular map never looks at the cells that come after all the rows.
        leading = (full[1:] <= full[:-1]).all() and (full[:, 1:] <= full[:, :-1]).all()
        self._leading = bool(first.triangular and second.triangular and leading)
        self.gaps = np.nonzero(~full & (not self._leading))
        self._in_order = full.size == form.n and bool((self.cells[1:] > self.cells[:-1]).all())

    def close_gaps(self, accuracy: Accuracy) -> bool:
        """Prepare to fill the empty cells, and say whether that can be done accurately."""
        first, second, gaps = self.first, self.second, self.gaps
        count, size = len(gaps[0]), len(first.noisy) * len(second.noisy)
        nullity = self.shape[0] * self.shape[1] - size
        check_order(count, "The system for the empty cells of the Kronecker V", _FILL_IN, 3)
        check_entries(4 * nullity * count, f"The Kronecker V has {count:,} empty cells", _FILL_IN)
        released = self._release(accuracy, nullity)
        self.exact = np.zeros(self.order if self._leading else size + len(self._kept), bool)
        self.exact[: len(self._kept)] = True
        self.noisy = ~self.exact
        # Where it can, each noisy row stands at the row of its own cell.
        own = np.append(self.cells, gaps[0] * self.shape[1] + gaps[1])
        self._outputs = np.arange(size) if nullity else own

        self.logpdet = len(second.noisy) * first.logpdet + len(first.noisy) * second.logpdet
        if self._leading:
            self.logpdet = log_squares(self.noisy_deviations())
        self._upper, self._passes = np.empty((0, 0)), 0
        if count > released:
            gram = self._loose(self._loose(self._inverse_at(*gaps)).T)
            lengths = np.sqrt(gram.diagonal())
            gram /= np.outer(lengths, lengths)
            norm = np.abs(gram).sum(axis=0).max()
            upper, info = lapack.dpotrf(gram, overwrite_a=1)
            inverse = 0.0 if info else lapack.dpocon(upper, norm)[0]
            if inverse * FILL_CONDITION < 1:
                return False
            self._upper, self._passes = upper * lengths, 1 + int(inverse * STIFF < 1)
        self.logpdet += self._in_user_units[1].logdet if released else 0.0
        self.logpdet += log_squares(self._upper.diagonal()) - log_squares(self._gap_deviations)
        return True

    def _release(self, accuracy: Accuracy, nullity: int) -> int:
        """Find the exact relations that the empty cells take with them, and count them."""
        count = len(self.gaps[0])
        left, roots, right = np.empty((nullity, 0)), np.empty(0), np.empty((0, count))
        if nullity and count:
            left, roots, right = np.linalg.svd(self.relations.at(*self.gaps), full_matrices=False)
        # What a relation has in the empty cells is about the root of the variance that it gains.
        error = min(self.first.error + self.second.error, PLAIN_ANGLE)
        zero = max(accuracy._replace(eps=0.0).zero(max(self.shape)), error**2)
        values = roots**2
        rank, clear = (int(np.count_nonzero(values > least)) for least in (zero, DOUBT * zero))
        self._zero, self._slack = zero, float(roots[rank:].max(initial=0.0))
        self._angle = (error + self._slack) / float(roots[:rank].min(initial=1.0))
        self._lost, self._fixed = Reflector.of(left[:, :rank]), Reflector.of(right[:rank].T)
        self._left, self._right, self._roots = left[:, :rank], right[:rank].T, roots[:rank, None]
        self._kept = np.delete(np.arange(nullity), self._lost.pivots)
        if clear < rank and accuracy.tol is None:
            rows, above = np.arange(self.order), float(values[:clear].min(initial=1.0))
            sizes = self._slack**2, float(values[rank - 1]), float(values[clear]), above
            self.doubt = RankDecision(rows, self.order - len(self._kept), *sizes)
        return rank

    @property
    def _gap_deviations(self) -> Floats:
        return self.first.deviations[self.gaps[0]] * self.second.deviations[self.gaps[1]]

    @cached_property
    def _inverses(self) -> list[Floats]:
        return [side.noisy.T @ side.noisy for side in (self.first, self.second)]

    def _inverse_at(self, i: Ints, j: Ints) -> Floats:
        """Return the pseudo-inverse of the whole product, in the empty cells by these."""
        first, second = self._inverses
        return first[np.ix_(self.gaps[0], i)] * second[np.ix_(self.gaps[1], j)]

    def _loose(self, a: Floats) -> Floats:
        """Return the parts of `a` in the combinations of empty cells that no relation fixes."""
        return np.delete(self._fixed.forward(a), self._fixed.pivots, axis=0)

    def _coordinates(self, pull: Floats) -> Floats:
        """Return ``Q'r`` from the grids of the adjoint of r; Q spans the free directions."""
        loose = self._loose(pull[:, self.gaps[0], self.gaps[1]].T)
        return solve_upper(self._upper, loose, transpose=True)

    def _fill(self, coordinates: Floats) -> Floats:
        """Return the values in the empty cells whose noisy rows are ``Q @ coordinates``."""
        values = np.zeros((len(self.gaps[0]), coordinates.shape[1]))
        loose = np.delete(np.arange(len(values)), self._fixed.pivots)
        values[loose] = solve_upper(self._upper, coordinates)
        return self._fixed.backward(values)

    def _free(self, coordinates: Floats) -> Floats:
        """Return ``Q @ coordinates``, as grids."""
        cells = self.gaps[0] * self.shape[1] + self.gaps[1]
        return self._whitened(self._grids(self._fill(coordinates), cells, self.shape))

    def _whitened(self, grids: Floats, transpose: bool = False, overwrite: bool = False) -> Floats:
        """Map grids by both sides' noisy rows, or by their transposes."""
        half = self.second.times(grids if overwrite else grids.copy(), transpose)
        return self.first.times(half.swapaxes(1, 2), transpose).swapaxes(1, 2)

    def _grids(self, a: Floats, cells: Ints, shape: tuple[int, int]) -> Floats:
        """Return each column as a grid, which may share the memory of `a`."""
        if len(cells) == shape[0] * shape[1] and self._in_order:
            return a.T.reshape(-1, *shape)
        grids = np.zeros((a.shape[1], shape[0] * shape[1]))
        grids[:, cells] = a.T
        return grids.reshape(-1, *shape)

    def _filled(self, a: Floats) -> Floats:
        """Return the grids of the columns of `a`, with the empty cells filled."""
        grids = self._grids(a / self.deviations[:, None], self.cells, self.shape)
        i, j = self.gaps
        if len(self._roots):
            missed = self._left.T @ self.relations.of(grids)
            grids[:, i, j] = -(self._right @ (missed / self._roots)).T
        for _ in range(self._passes):
            pull = self._whitened(self._whitened(grids), transpose=True)
            grids[:, i, j] -= self._fill(self._coordinates(pull)).T
        return grids

    def _in_strips(self, a: Floats, height: int, each: Callable[[Floats], Floats]) -> Floats:
        found = np.empty((height, a.shape[1]), order="F")
        # A strip is held in about four copies.
        for part in strips(a.shape[1], 4 * self.shape[0] * self.shape[1]):
            found[:, part] = each(a[:, part])
        return found

    def transform(self, a: Floats) -> Floats:
        def each(part: Floats) -> Floats:
            grids = self._filled(part)
            noisy = self._whitened(grids, overwrite=not self.singular).reshape(len(grids), -1)
            noisy = (noisy if self._in_order else noisy[:, self._outputs]).T
            if not self.singular:
                return noisy
            exact = self._lost.forward(self.relations.of(grids))[self._kept]
            return np.vstack([exact * self._unit, noisy])

        return self._in_strips(a, len(self.noisy), each)

    def whiten_sparse(self, a: sparse.csr_matrix) -> Matrix:
        first, second = (sparse.csr_matrix(side.noisy) for side in (self.first, self.second))
        is_definite = first.shape[0] * second.shape[0] == self.shape[0] * self.shape[1]
        if not is_definite or first.nnz * second.nnz > _SPARSE_ROW * self.order:
            return super().whiten_sparse(a)
        whole = sparse.kron(first, second, format="csr")
        scaled = sparse.diags(1 / self.deviations) @ a
        if self._in_order:
            return whole @ scaled
        whole = whole[self._outputs]
        mapped = whole[:, self.cells] @ scaled
        for _ in range(self._passes):
            # Filling the empty cells changes only their neighbours' rows.
            free = whole[:, self.gaps[0] * self.shape[1] + self.gaps[1]]
            coordinates = solve_upper(self._upper, (free.T @ mapped).toarray(), transpose=True)
            mapped -= free @ sparse.csr_matrix(self._fill(coordinates))
        return mapped

    def adjoint(self, a: Floats) -> Floats:
        i, j = self.gaps
        ranks = (len(self.first.noisy), len(self.second.noisy))

        def each(part: Floats) -> Floats:
            noisy = self._grids(part[len(self._kept) :], self._outputs, ranks)
            grids = self._whitened(noisy, transpose=True)
            for _ in range(self._passes):
                grids -= self._whitened(self._free(self._coordinates(grids)), transpose=True)
            if len(self._left):
                exact = np.zeros((len(self._left), part.shape[1]))
                exact[self._kept] = part[: len(self._kept)] * self._unit
                self._lost.backward(exact)
                exact -= self._left @ (self._right.T @ grids[:, i, j].T / self._roots)
                grids += self.relations.grids(exact)
            return grids.reshape(len(grids), -1)[:, self.cells].T / self.deviations[:, None]

        return self._in_strips(a, self.order, each)

    def components(self) -> Ints:
        return np.zeros(self.order, np.intp)

    def noisy_deviations(self) -> Floats:
        first, second = self.first, self.second
        if self._leading:
            down, across = (side.deviations / side.noisy.diagonal() for side in (first, second))
            return np.outer(down, across).ravel()[self.cells]
        return np.outer(first.noisy_deviations, second.noisy_deviations).ravel()[self._outputs]

    def triangular(self, times: Ints) -> Factor | None:
        if not self._leading:
            return None
        grid = np.full(self.shape, times.max() + 1)
        grid.flat[self.cells] = times
        return self if all((np.diff(grid, axis=axis) >= 0).all() for axis in (0, 1)) else None

    def whiten(self, a: Floats) -> Floats:
        n, free = self.order, len(self._upper)
        if not self.singular and n <= _CHOLESKY_ORDER and not self.triangular(np.arange(n)):
            scaled = self.form.dense() / np.outer(self.deviations, self.deviations)
            upper, info = lapack.dpotrf(scaled)
            if not info:
                return solve_upper(upper, a / self.deviations[:, None], transpose=True)
        mapped = self.transform(a) * self.noisy[:, None]
        if free:
            # The noisy rows are orthogonal to the orthonormal free directions Q. The reflection
            # that takes Q to the further rows, by the polar factor of its part there, clears them.
            i, j = np.divmod(self._outputs[-free:], len(self.second.noisy))
            down, across = self.first.noisy[i], self.second.noisy[j]
            part: Floats = down[:, self.gaps[0]] * across[:, self.gaps[1]]
            part = solve_upper(self._upper, self._loose(part.T), transpose=True).T
            left, roots, right = np.linalg.svd(part)
            moves = right.T @ (left.T @ mapped[n:] / (1 + roots[:, None]))
            mapped[self.noisy] -= self._free(moves).reshape(a.shape[1], -1).T[self._outputs]
        return mapped[:n]

    @cached_property
    def _in_user_units(self) -> tuple[NullBasis, Reflector]:
        """The relations of the whole grid, and the map that gathers those that were released."""
        sides = self.first, self.second
        relations = NullBasis(*(Spaces.of(side.spaces.null / side.deviations) for side in sides))
        if not len(self._roots):
            return relations, self._lost
        released = relations.at(*self.gaps) @ (self._right * self._gap_deviations[:, None])
        return relations, Reflector.of(released)

    def _relations(self) -> ExactMap["Grid"]:
        return _KeptRelations(self, self._unit, self._angle + COLUMN_NOISE, self._angle)

    def indicators(self, cells: Ints) -> Iterator[Indicators]:
        if cells.shape[1] > 1:
            return
        i, j = np.divmod(self.cells[cells[:, 0]], self.shape[1])
        down, across = (np.sum(side.spaces.null**2, axis=0) for side in (self.first, self.second))
        whole = down[i] + (1 - down[i]) * across[j]
        exact, reached = whole.copy(), whole > self.exact_rows.null_error()[0] ** 2
        for part in strips(len(self._roots), self.shape[0] * self.shape[1]):
            exact -= np.sum(self.relations.grids(self._left[:, part])[:, i, j] ** 2, axis=0)
        noisy = self._inverses[0].diagonal()[i] * self._inverses[1].diagonal()[j]
        if self._leading:
            present = self._grids(np.ones((self.order, 1)), self.cells, self.shape)[0]
            noisy = (self.first.noisy.T**2 @ present @ self.second.noisy**2)[i, j]
        # A row whose relations were all released has no more in them than `_release` ignores.
        reached &= exact > min(self._zero, NEAR_ONE) * (exact < NEAR_ONE * whole)
        terms, plain = noisy.copy(), np.flatnonzero(~reached)
        if count := len(self.gaps[0]):
            moves = self._right / self._roots.T
            pulls = self._inverse_at(*self.gaps) @ moves if len(self._roots) else moves
            for at in (plain[part] for part in strips(len(plain), count + len(self._left))):
                # The empty cells are filled as in `_filled`, and only lengths are kept.
                missed = self._left.T @ self.relations.at(i[at], j[at])
                pull = self._inverse_at(i[at], j[at])
                fill = moves @ missed
                moved = pulls @ missed
                terms[at] += np.sum(fill * moved, axis=0)
                free = solve_upper(self._upper, self._loose(pull - moved), transpose=True)
                noisy[at] = terms[at] - 2 * np.sum(fill * pull, axis=0) - np.sum(free**2, axis=0)
        # Where a difference has cancelled, the indicator must be mapped in full.
        sure = ~np.where(reached, exact < NEAR_ONE * whole, noisy < NEAR_ONE * terms)
        squares = (np.abs(part[sure, None]) for part in (noisy, exact * reached))
        yield Indicators.of_squares(cells[sure], *squares)


class _KeptRelations(ExactMap[Grid]):
    """The relations of the whole grid that no empty cell has taken with it."""

    orthogonal = True

    def in_range(self, a: Floats) -> Floats:
        grid = self.factor
        relations, released = grid._in_user_units
        outside = released.forward(relations.of(grid._grids(a, grid.cells, grid.shape)))
        outside[released.pivots] = 0.0
        return a - relations.grids(released.backward(outside)).reshape(a.shape[1], -1).T[grid.cells]

    def noise(self, data: Floats, transformed: Floats) -> Floats:
        # An error E in a side turns its null space, which moves an exact row by E pinv(A) x.
        grid = self.factor
        sides = zip((1, 2), (grid.first, grid.second), grid._inverses, strict=True)
        turns = [
            (axis, inverse * side.error / norm_of(inverse.dot, len(inverse)), len(side.spaces.null))
            for axis, side, inverse in sides
            if len(side.spaces.null)
        ]

        def each(part: Floats) -> Floats:
            grids = grid._filled(part)
            sizes = np.zeros((2, part.shape[1]))
            for axis, turn, nullity in turns:
                turned = turn @ grids if axis == 1 else grids @ turn
                for size, values in zip(sizes, (grids, turned), strict=True):
                    size += column_norms(values.reshape(len(grids), -1).T) * nullity**0.5
            return sizes

        own, turned = grid._in_strips(data, 2, each) / len(grid._left) ** 0.5
        relative = relative_noise(data.shape[1]) + grid._slack
        return np.outer(self.lengths, own * relative + turned)
