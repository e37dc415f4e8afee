"""A solution that moves by a few rows or columns, in p² operations for each.

With ``C4 = root @ root.T``, a whitened row w changes `root` by a matrix of rank one (Potter's
update), and a column by one column of it. Exact relations, constraints and collinear columns
need nothing more, since `root` spans just the directions that they leave free.

A move decides no rank. It starts from a solution whose ranks were beyond doubt, and raises `Unsafe`
where it cannot show that they still are. It also bounds the rounding that has built up, and raises
when that bound passes its budget. The caller then solves the reduced model of the rows themselves.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import blas

from ..linalg.arrays import Floats, Ints
from ..linalg.triangles import column_norms, invert_upper, positive
from ..tolerances import (
    CLEAR,
    COLUMN_NOISE,
    DRIFT,
    EPS,
    MOVE_CONDITION,
    MOVE_GROWTH,
    MOVE_MARGIN,
    PLAIN_SIZE,
    QR_RESIDUE,
    SINGLE_NOISE,
)
from .augmented import ENDOG, EXOG
from .reduced import CANCELLED, EXACT
from .solution import Counts, Solution
from .structure import Structure


class Unsafe(Exception):
    """A step may change a rank, or cost more digits than the budget has left."""


def require(condition: bool | np.bool_) -> None:
    if not condition:
        raise Unsafe


class SolutionMove:
    """The numbers of a solution during one step, which works on copies of its own.

    The attributes that are not described here are those of `Solution`.
    """

    root: Floats
    #: Spans the null space of X.
    null: Floats
    #: At least the length of each whitened column.
    lengths: Floats
    #: A bound on the rounding since the rows were last solved, in standard errors.
    drift: float
    #: The square of ``row @ exact_root`` bounds a cancelled row's leverage among the exact rows
    #: of that time. `spent` is the sum of those that have gone.
    exact_root: Floats
    spent: float
    #: `Solution.relation_sizes`, less what new rows may have diluted them. A relation that is
    #: not plain is judged by all the rows, y included.
    sizes: Floats

    def __init__(self, solution: Solution, constrained: bool) -> None:
        require(solution.ssr > 0 and solution.ranks.design > solution.ranks.exact)
        self.centred, self.ssr = solution.centred, solution.ssr
        self.offset, self.constant, self.ranks = solution.offset, solution.constant, solution.ranks
        if isinstance(solution, MovedSolution):
            vars(self).update(vars(solution.move))
        else:
            structure = solution.structure
            weakest = min(structure.design.weakest, structure.exact.weakest)
            require(not (solution.misfit or structure.doubts or structure.cleared))
            require(weakest * COLUMN_NOISE > MOVE_MARGIN * SINGLE_NOISE)
            require(not structure.design.single)
            self.null, self.lengths = structure.design.null, structure.lengths
            self.root, self.exact_root = solution.root, _exact_root(structure)
            self.drift = self.spent = 0.0
            self.sizes = np.array(solution.relation_sizes)
        #: Whether the user's constraints are among the exact rows.
        self.constrained = constrained
        self._growth = 1.0
        self._before = self.ssr
        self._is_own = False

    def lowered(self, data: Floats) -> Floats:
        """Return new or old rows ``[X 1 y]`` less the offset. They must add no rank to X."""
        design = data[:, EXOG]
        if self.null.size:
            require(_vanishes(design, self.null))
        if not self.offset:
            return data
        require(_vanishes(data[:, :ENDOG], np.append(self.constant, -1.0)))
        data = data.copy()
        data[:, ENDOG] -= self.offset
        return data

    def rows(self, noisy: Floats, sign: int) -> None:
        """Add whitened rows ``[X 1 y]``, or take them out for a `sign` of -1."""
        root = self.root if self._is_own else self.root.copy("F")
        for row in noisy:
            design = row[EXOG]
            loadings = design @ root
            leverage, error = loadings @ loadings, row[ENDOG] - design @ self.centred
            factor = 1.0 + sign * leverage
            require(1 / MOVE_GROWTH < factor < MOVE_GROWTH)
            gain, size = root @ loadings, math.sqrt(factor)
            self.centred = self.centred + gain * (sign * error / factor)
            self.ssr += sign * error * error / factor
            root = blas.dger(-sign / (size + factor), gain, loadings, a=root, overwrite_a=1)
            self._growth *= factor**sign
        if sign > 0:
            before = self.lengths
            self.lengths = np.hypot(before, column_norms(noisy[:, EXOG]))
            if self.sizes[0] < np.inf:
                self.sizes = self.sizes * np.min(positive(before) / positive(self.lengths))
        self.root, self._is_own = root, True

    def cancelled_rows(self, exact: Floats, noise: Floats, sign: int) -> None:
        """Add exact rows that the others imply, or take out some that the others still imply."""
        design, noise = exact[:, EXOG], noise / MOVE_MARGIN
        errors, loadings = exact[:, ENDOG] - design @ self.centred, design @ self.exact_root
        require(loadings.shape[1] == self.ranks.exact)
        if sign > 0:
            moves = column_norms((design @ self.root).T)
            require((moves <= noise[:, EXOG] @ column_norms(self.root.T)).all())
            allowed = noise[:, EXOG] @ np.abs(self.centred) + noise[:, ENDOG] / CLEAR
            require((np.abs(errors) <= allowed).all())
        else:
            self.spent += float(np.sum(loadings * loadings))
            require(self.spent < 1 - 1 / MOVE_GROWTH)
        # The rows themselves would share out these errors of rounding, which are left alone here.
        shift = np.abs(self.exact_root @ (errors @ loadings)) / (1 - self.spent)
        self.drift += float(self.lengths @ shift) * math.sqrt(self.ranks.df_resid / abs(self.ssr))

    def count(self, nobs: int, rank_V: int) -> None:
        """Note a change in the numbers of rows and of noisy rows."""
        old = self.ranks
        self.ranks = old._replace(nobs=old.nobs + nobs, rank_V=old.rank_V + rank_V)

    def without_column(self, j: int) -> None:
        """Fix a coefficient at zero, and take its column out."""
        old, own = self.ranks, self.root[j]
        size = math.sqrt(own @ own)
        require(old.estimable[j] and not self.constant[j] and len(own) > 1)
        # Exact rows that all but fix a coefficient leave it a variance with few digits.
        require(size * self.lengths[j] * CLEAR > 1)
        require(self.sizes[0] == np.inf or not self.exact_root[j].any())
        kept = np.arange(len(self.centred)) != j
        root = np.asfortranarray(np.delete(self.root, j, axis=0))
        before = np.einsum("ij,ij->i", root, root)
        gain = root @ (own / size)
        shift = self.centred[j] / size
        self.ssr += shift**2
        self.centred = self.centred[kept] - gain * shift
        # A reflection turns the last column of `root` into `gain`, which then goes.
        sign = math.copysign(1.0, own[-1])
        turned, scale = gain + sign * root[:, -1], -1.0 / (size + abs(own[-1]))
        self.root = blas.dger(scale, turned, own[:-1], a=root[:, :-1], overwrite_a=1)
        # A variance that all but vanishes has lost its digits, and may be known exactly now.
        left = np.min(1.0 - gain * gain / np.where(before > 0, before, 1.0))
        require(left * MOVE_CONDITION > 1)
        self._growth /= math.sqrt(left)
        self.constant, self.null, self.lengths = (
            a[kept] for a in (self.constant, self.null, self.lengths)
        )
        flags = {"estimable": old.estimable[kept], "known": old.known[kept]}
        self.ranks = old._replace(design=old.design - 1, **flags)
        self.sizes = self.sizes[[1, 1]]
        # Without a pivot, the root says nothing of the exact rows.
        self.exact_root = self.exact_root[kept, : 0 if self.exact_root[j].any() else None]

    def with_columns(self, slopes: Floats, residuals: Floats, lengths: Floats) -> None:
        """Add columns, given their `slopes` on X and the triangle of their residuals and y's."""
        old = self.ranks
        p, r = self.root.shape
        k = slopes.shape[1]
        require(len(residuals) > k and old.df_resid > k)
        top = residuals[:k, :k]
        terms = lengths + self.lengths @ np.abs(slopes)
        require((np.abs(top.diagonal()) * MOVE_CONDITION > terms).all())
        inverse = invert_upper(top)
        added = inverse @ residuals[:k, k]
        root = np.zeros((p + k, r + k), order="F")
        root[:p, :r], root[:p, r:], root[p:, r:] = self.root, -slopes @ inverse, inverse
        self.centred = np.append(self.centred - slopes @ added, added)
        self.root = root
        self.ssr = float(residuals[k, k] ** 2)
        self.constant = np.append(self.constant, np.zeros(k))
        self.null = np.vstack([self.null, np.zeros((k, self.null.shape[1]))])
        self.exact_root = np.vstack([self.exact_root, np.zeros((k, self.exact_root.shape[1]))])
        self.lengths = np.append(self.lengths, lengths)
        flags = np.append(old.estimable, [True] * k), np.append(old.known, [False] * k)
        self.ranks = Counts(old.nobs, old.rank_V, old.design + k, old.exact, *flags)

    def reorder(self, order: Ints) -> None:
        if (order[1:] < order[:-1]).any():
            for name in ("centred", "root", "constant", "null", "lengths", "exact_root"):
                setattr(self, name, getattr(self, name)[order])
            old = self.ranks
            self.ranks = old._replace(estimable=old.estimable[order], known=old.known[order])

    def finished(self, solve: Callable[[], Solution]) -> "MovedSolution":
        """Return the solution after the step; `solve` gives it from the rows."""
        require(self.ssr > 0 and self.ranks.df_resid > 0)
        require(self.sizes[0] * math.sqrt(1 - self.spent) > PLAIN_SIZE)
        variances = np.einsum("ij,ij->i", self.root, self.root)
        condition = self.lengths @ np.sqrt(variances)
        signal = self.lengths @ np.abs(self.centred) * math.sqrt(self.ranks.df_resid / self.ssr)
        # Earlier errors grow as the information or the residuals change, and so does this step's.
        change = max(self.ssr / self._before, self._before / self.ssr)
        self.drift = (self.drift + EPS * (condition + signal)) * self._growth * change
        require(condition < MOVE_CONDITION and self.drift < DRIFT)
        return MovedSolution(self, variances, solve)


class MovedSolution(Solution):
    """The estimates and variances after a move. All else is solved from the rows on request.

    That includes `root`, on whose axes a saved robust covariance depends.
    """

    def __new__(cls, *_: object, **values: Any) -> Solution:  # type: ignore[misc]
        # `dataclasses.replace` passes the fields, and gets a plain solution.
        return Solution(**values) if values else super().__new__(cls)

    def __init__(
        self, move: SolutionMove, variances: Floats, solve: Callable[[], Solution]
    ) -> None:
        self.move, self._variances, self._solve = move, variances, solve
        params = move.centred + move.offset * move.constant if move.offset else move.centred
        carried = ("centred", "ssr", "offset", "constant", "ranks")
        vars(self).update({name: getattr(move, name) for name in carried})
        vars(self).update(params=params, misfit=0.0)

    def coefficient_variances(self) -> Floats:
        return self._variances

    @cached_property
    def cov(self) -> Floats:
        return self.move.root @ self.move.root.T

    @cached_property
    def _solved(self) -> Solution:
        return self._solve()

    structure = property(lambda self: self._solved.structure)
    root = property(lambda self: self._solved.root)
    exact_error = property(lambda self: self._solved.exact_error)


def _vanishes(rows: Floats, vectors: Floats) -> np.bool_:
    """Say whether the products are zero but for the rounding of the vectors."""
    terms = np.abs(rows) @ np.abs(vectors)
    return (np.abs(rows @ vectors) <= MOVE_MARGIN * QR_RESIDUE * terms).all()


def _exact_root(structure: Structure) -> Floats:
    """Return `Structure.exact_root` on all the columns, for the heaviest tier of cancelled rows."""
    reduced, exact = structure.reduced, structure.exact
    if structure.exact_root is None or not reduced.keys((CANCELLED,)):
        return np.empty((reduced.p, 0))
    pairs = zip(reduced.keys(EXACT), exact.weights, strict=True)
    weight = max(weight for key, weight in pairs if key[0] == CANCELLED)
    root = np.zeros((reduced.p, exact.rank))
    root[structure.basis[exact.pivots]] = weight * structure.exact_root
    return root
