"""Orthonormal bases of the whitened design and of the exact rows, for deletion formulas.

The noisy rows are ``z = W b + e`` and the exact ones ``c = C b``. With ``C4 = root root'``,
``Q = W root`` has orthonormal columns. The weighted exact rows, constraints included,
have the orthonormal basis ``Qc``, and moving c by ``Qc s`` moves the estimate by
``shift @ s``. So Rao's ``C3 = root Q' T + shift Qc' K``.
"""

import numpy as np

from ...core.augmented import EXOG
from ...core.reduced import NOISY
from ...linalg.arrays import Floats, Ints
from ...linalg.triangles import clean_product, column_norms, invert_upper, precise_rows
from ...store.table import LeafRows
from ...tolerances import COLUMN_NOISE, STIFF
from ..fitted_rows import FittedRows, with_residual

# Each pass gains the digits that stiff weights cost the one before.
_PROJECTIONS = 3


class FitBases:
    """The bases of a fit. Arrays have the rows of `Table.transform`."""

    def __init__(self, fitted: FittedRows) -> None:
        self.fitted, table, solution = fitted, fitted.table, fitted.solution
        p = len(solution.params)
        self._precise = precise_rows(np.sqrt(table.variances()))
        noisy = self.whitened(solution.root)
        # Orthogonality restores what rounding took from the heavy rows.
        gram = noisy[:, :-1].T @ noisy
        inverse = invert_upper(np.linalg.cholesky(gram[:, :-1]).T)
        polish = np.eye(noisy.shape[1])
        polish[:-1, :-1], polish[:-1, -1] = inverse, -inverse @ (inverse.T @ gram[:, -1])
        self.root = solution.root @ inverse
        #: ``[Q, whitened residual]``, with zeros in the other rows.
        self.noisy = noisy @ polish
        #: Qc in the table's rows, with zeros in the others, and in the constraints.
        self.exact, self.imposed = np.zeros((len(noisy), 0)), np.zeros((0, 0))
        self.shift: Floats = np.zeros((p, 0))
        #: What the exact rows were multiplied by, and the angle by which Qc may be off.
        self.weights, self.exact_error = np.ones(len(noisy)), 0.0
        if solution.structure.exact.rank:
            self._span_exact_rows()

    def whitened(self, directions: Floats) -> Floats:
        """Return ``W @ directions``, and after it the whitened residual."""
        columns = with_residual(directions, self.fitted.solution.params)
        columns[:, -1] *= self.fitted.ssr > 0

        def each(piece: LeafRows) -> Floats:
            product = clean_product(piece.data, columns, self._precise[piece.positions])
            return piece.factor.transform(product) * piece.factor.noisy[:, None]

        return self.fitted.table.collect(each, mapped=True)

    def _span_exact_rows(self) -> None:
        fitted, solution = self.fitted, self.fitted.solution
        structure, p = solution.structure, len(solution.params)
        imposed = fitted.constraints[0]
        parts: list[tuple[Ints, Floats, Floats]]
        parts = [(np.arange(0), imposed, COLUMN_NOISE * np.abs(imposed))]
        for positions, data, factor in fitted.table.pieces():
            if factor.singular:
                rows, exact = factor.transform(data), np.flatnonzero(factor.exact)
                noise = factor.exact_rows.noise(data, rows)
                parts.append((positions[exact], rows[exact, :p], noise[:, :p]))
        at, rows, noise = (np.concatenate(part) for part in zip(*parts, strict=True))
        weights = fitted.exact_weights(noise)[:, None]
        used = weights[noise.any(axis=1)]
        if used.max() <= STIFF * used.min():
            # Rows that repeat a relation then share it as they do in `results.ipm.C3`.
            weights[:] = used.min()
        pivots = structure.basis[structure.exact.pivots]
        q, r = np.linalg.qr(rows[:, pivots] * weights)
        inverse = np.zeros((len(structure.basis), len(pivots)))
        inverse[structure.exact.pivots] = invert_upper(r)
        errors = column_norms(noise[:, structure.basis] * weights) @ np.abs(inverse)
        self.exact_error = float(column_norms(errors))

        self.exact = np.zeros((len(self.noisy), len(pivots)))
        self.imposed, self.exact[at] = q[: len(imposed)], q[len(imposed) :]
        self.weights[at] = weights[len(imposed) :, 0]
        self.shift = structure.least_norm(inverse)
        design = solution.reduced.rows(NOISY)[:, :p]
        for _ in range(_PROJECTIONS):
            self.shift -= self.root @ ((design @ self.root).T @ (design @ self.shift))

    def hat_diagonal(self) -> Floats:
        """Return the diagonal of ``X C3``."""
        directions = np.hstack([self.root, self.shift])

        def each(piece: LeafRows) -> Floats:
            at = self.fitted.table.outputs(piece)
            bases = np.hstack([self.noisy[at, :-1], self.exact[at] * self.weights[at, None]])
            product = clean_product(piece.data[:, EXOG], directions, self._precise[piece.positions])
            return np.einsum("ij,ij->i", product, piece.factor.adjoint(bases))

        return self.fitted.table.collect(each)
