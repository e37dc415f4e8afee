"""The rows less their regression on the absorbed columns D.

Write ``X = D G + X~`` and ``y = D g + y~``, where the exact rows fix what they can of G and g,
and the noisy rows give the rest. Then ``(y~, X~, V)`` has the estimates, the covariance and the
residuals of the whole model, and lacks only some degrees of freedom. So whatever reads a `Table`
can read the swept one. The absorbed coefficients are ``g - G beta``, and the error of g is
independent of the estimate of beta.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..core.augmented import AFTER_EXOG, ENDOG
from ..core.reduced import CANCELLED, FIXED, TOTAL, Key, Reduced, compress, relative_noise
from ..core.solution import Solution
from ..covariance.factor import Factor
from ..limits import check_entries
from ..linalg.arrays import Floats, Ints
from ..linalg.triangles import positive
from ..store.compression import stack_noise, stacks
from ..store.leaf import Leaf
from ..store.table import Table
from ..store.tree import grow
from ..tolerances import COLUMN_NOISE, FUNCTION_NOISE
from .elimination import Ranks
from .recovery import spans
from .regression import Regression


@dataclass(frozen=True, eq=False)
class Swept:
    """The regression of a table's stored columns ``[X 1 y]`` on D."""

    #: What is left of the rows, with the same V.
    table: Table
    #: These two: D, and a basis of the null space of its rows in the fit.
    design: sparse.csr_matrix
    null: sparse.csr_matrix
    #: With a row for each column of D.
    coefficients: Floats
    #: Independent combinations of D's columns that the exact rows leave free.
    basis: sparse.csr_matrix
    #: On the noisy rows of those combinations.
    free: Regression
    ranks: Ranks
    converged: bool = True

    def with_columns(self, columns: Ints) -> "Swept":
        """Return the same for a table that shows other stored columns."""
        return replace(self, table=replace(self.table, columns=columns))

    @property
    def reduced(self) -> Reduced:
        """The reduced model of the stored columns, less the degrees of freedom that D takes."""
        reduced = self.table.root.reduced
        return replace(reduced, rank_V=reduced.rank_V - self.ranks.design + self.ranks.exact)

    @property
    def logdet(self) -> float:
        """The logarithm of the determinant of the information on the free combinations."""
        return self.free.logdet

    @property
    def slopes(self) -> Floats:
        """G."""
        return self.coefficients[:, self.table.columns]

    def effects(self, solution: Solution) -> Floats:
        """Return one solution for the coefficients of D."""
        return self.coefficients[:, ENDOG] - self.slopes @ solution.params

    def means(
        self, solution: Solution, own: sparse.csr_matrix, exog: Floats
    ) -> tuple[Floats, Floats]:
        """Estimate the means of rows with these columns of D and of X, or give NaN.

        Returns them with the rows of X less their regression on D.
        """
        slopes = self.slopes
        left = exog - own @ slopes
        floor = COLUMN_NOISE * np.abs(slopes).max(axis=0, initial=0.0)
        error = FUNCTION_NOISE * np.abs(exog) + abs(own) @ (FUNCTION_NOISE * np.abs(slopes) + floor)
        outside = abs(own @ self.null) - FUNCTION_NOISE * (abs(own) @ abs(self.null))
        wrong = ((outside > 0).getnnz(axis=1) > 0) | ~spans(solution.structure.design, left, error)
        values = own @ self.coefficients[:, ENDOG] + left @ solution.params
        return np.where(wrong, np.nan, values), left

    def variances(self, own: sparse.csr_matrix) -> Floats:
        """Return the variances of ``own @ g``, without the scale."""
        return self.free.covariances(own @ self.basis)[:, 0, 0]

    def root(self, own: sparse.csr_matrix) -> Floats:
        """Return a root of the covariance of some functions on the `basis`, without the scale."""
        first, rest = self.free.loadings(own)
        used = np.unique(first.indices)
        what = f"The covariance of the effects in {own.shape[0]:,} rows"
        check_entries(own.shape[0] * len(used), what, "Ask for fewer rows")
        return np.hstack([first[:, used].toarray(), rest])

    def under(self, table: Table) -> tuple[Callable[[Floats], Floats], float]:
        """Return the map that whitens by another V and takes the free effects out, and `logdet`.

        That V has the same column space.
        """
        rows = mapped(table, self.design @ self.basis, _whitened)
        lead = self.free.lead if rows[:, : self.free.lead].getnnz(axis=1).max() <= 1 else 0
        regression = Regression(rows, lead)

        def left_of(a: Floats) -> Floats:
            left = table.transform(a) * table.noisy()[:, None]
            for _ in range(2):
                left -= rows @ regression.inverse(rows.T @ left)
            return left

        return left_of, regression.logdet

    @cached_property
    def dual(self) -> sparse.csr_matrix:
        """``V^- D``, on the `basis`."""
        return mapped(self.table, self.design, times_inverse, square=True) @ self.basis

    @cached_property
    def leverages(self) -> Floats:
        """The diagonal of the projector on the free combinations."""
        return self.free.paired(self.design @ self.basis, self.dual)


def left_free(leverages: Floats) -> tuple[Floats, Floats]:
    """Rescale orthonormal directions of the noisy rows to what D leaves of them.

    `leverages` are blocks of the projector on D. Returns combinations of each block's directions
    that leave orthonormal ones, or zeros if they leave nothing, and the squared shares left.
    """
    shares, vectors = np.linalg.eigh(np.eye(leverages.shape[1]) - leverages)
    shares = np.where(shares > FUNCTION_NOISE, np.minimum(shares, 1.0), 0.0)
    return vectors.transpose(0, 2, 1) * (np.sqrt(shares) / positive(shares))[:, :, None], shares


def _whitened(factor: Factor, a: Floats) -> Floats:
    return factor.transform(a) * factor.noisy[:, None]


def times_inverse(factor: Factor, a: Floats) -> Floats:
    """Return ``V^- a``."""
    return factor.adjoint(_whitened(factor, a))


def mapped(
    table: Table,
    design: sparse.csr_matrix,
    apply: Callable[[Factor, Floats], Floats],
    square: bool = False,
) -> sparse.csr_matrix:
    """Apply a map of V's components to sparse columns; to n rows if `square`, else as T does.

    Columns that meet no component in common are mapped as one.
    """
    if all(leaf.factor.order == 1 for leaf in table.root.leaves()):
        weights = table.collect(lambda piece: apply(piece.factor, np.ones((len(piece.data), 1))))
        if (weights == 1).all():
            return design
        scaled = design.copy()
        scaled.data *= np.repeat(weights[:, 0], np.diff(design.indptr))
        scaled.eliminate_zeros()
        return scaled
    m, parts, height = design.shape[1], [], 0
    for piece in table.pieces():
        factor = piece.factor
        own = design[piece.positions].tocoo()
        n = len(piece.positions)
        outputs = piece.positions if square else table.outputs(piece)
        # The further rows of a tall map belong to no one component.
        components = factor.components() if len(outputs) == n else np.zeros(len(outputs), np.intp)
        keys, at = np.unique(components[own.row] * m + own.col, return_inverse=True)
        first = np.searchsorted(keys, components * m)
        turns = at - first[own.row]
        width = int(turns.max(initial=0)) + 1
        what = f"V correlates {n:,} rows in which {width:,} absorbed levels meet"
        check_entries(8 * n * width, what, "Give V groups that lie within the levels")
        packed = np.zeros((n, width))
        packed[own.row, turns] = own.data
        result = apply(factor, packed)
        i, k = np.nonzero(result)
        parts.append((result[i, k], outputs[i], keys[first[i] + k] % m))
        height += len(outputs)
    values, i, j = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_matrix((values, (i, j)), (height, m))


def swept_table(table: Table, left: Floats, error: Floats | float = 0.0) -> Table:
    """Return the table whose stored columns are `left`, with the noise of those that it had.

    `error` is the length of what a solver may have left in the noisy rows of each column.
    """
    typical = np.zeros(left.shape[1])
    if any(key[0] == FIXED for key in table.root.reduced.triangles):
        fitted_rows = (leaf.data[leaf.factor.variances < np.inf] for leaf in table.root.leaves())
        typical = np.max([np.abs(rows).max(axis=0, initial=0.0) for rows in fitted_rows], axis=0)
    leaves = []
    for leaf in table.root.leaves():
        data, factor, before = left[_places(table, leaf)], leaf.factor, leaf.reduced
        keys = [key for key in before.triangles if key[0] not in (FIXED, TOTAL)]
        noise = dict(zip(keys, before.noise_of(keys), strict=True))
        found = stacks(factor, data, factor.transform(data))
        rows: dict[Key, Floats] = {key: stack for key, stack in found if key in noise}
        share = error * (len(data) / table.n) ** 0.5
        noise = {key: bound + share * (key[0] != CANCELLED) for key, bound in noise.items()}
        if factor.singular and factor.order > 1:
            fitted = leaf.data - data
            for key, bound in stack_noise(factor, fitted, factor.transform(fitted)).items():
                noise[key] = noise[key] + bound
        elif factor.singular:
            # These rows no longer show their size, and have taken on the rounding of others.
            rows[FIXED, 0] = data[factor.exact]
            noise[FIXED, 0] = typical * relative_noise(len(typical)) * factor.exact.sum() ** 0.5
        triangles = compress(rows.items())
        reduced = Reduced(before.p, triangles, noise, before.rank_V, 0.0, before.moments)
        leaves.append(Leaf(leaf.ids, data, factor, reduced, None, leaf.low, leaf.high, leaf.joined))
    return replace(table, root=grow(None, leaves))


def stored_rows(table: Table) -> Floats:
    """Return a copy of all the stored columns ``[X 1 y]``."""
    whole = np.empty((table.n, table.root.reduced.p + AFTER_EXOG))
    for leaf in table.root.leaves():
        whole[_places(table, leaf)] = leaf.data
    return whole


def _places(table: Table, leaf: Leaf) -> Ints | slice:
    """Return where a leaf's rows stand; as a slice if possible, which spares copies."""
    at = table.positions(leaf.ids)
    return slice(at[0], at[-1] + 1) if (np.diff(at) == 1).all() else at
