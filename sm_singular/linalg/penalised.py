"""The normal equations of a penalised least squares, ``(I + G'G) u = G'a``.

G has a column for each random effect. Those of one factor do not meet, so the equations open
with a diagonal block, which is eliminated by a sparse product. What that leaves opens with
another if the effects are nested or of the same groups. Only crossed ones leave a full matrix.
"""

import numpy as np
from scipy import sparse

from ..tolerances import STIFF
from .arrays import Floats, Matrix
from .cholesky import Cholesky, cholesky, cholesky_in_order, row_numbers

# A leading diagonal block is worth a step if it has this share of the remaining rows.
_LEADING_SHARE = 1 / 16

# Up to this order, what remains is factored in its own order, since it fills in under any.
_FULL_ORDER = 2500

# A matrix with more than this share of nonzero entries is multiplied as an array.
_DENSE_SHARE = 1 / 16


def congruent(matrix: sparse.csr_matrix, root: sparse.csr_matrix) -> sparse.csr_matrix:
    """Return ``root' matrix root``."""
    right: Matrix = root
    if root.nnz > _DENSE_SHARE * root.shape[0] * root.shape[1]:
        right = root.toarray()
    return sparse.csr_matrix(right.T @ (matrix @ right))


class NormalEquations:
    """``I + G'G = L L'``. Make one with `of`.

    Each of `steps` has the pivots of a diagonal block of L, and the transpose of what is below.
    """

    def __init__(self, steps: list[tuple[Floats, sparse.csr_matrix]], rest: Cholesky | None):
        self.steps, self.rest = steps, rest
        self.logdet = 2 * sum(float(np.log(pivots).sum()) for pivots, _ in steps)
        self.logdet += 0.0 if rest is None else rest.logdet

    @classmethod
    def of(cls, gram: sparse.csr_matrix) -> "NormalEquations | None":
        """Factor ``I + gram``, unless the identity is all but lost beside `gram`."""
        sizes = 1 + gram.diagonal()
        if not sizes.max(initial=0.0) <= STIFF**4:
            return None
        matrix = gram + sparse.identity(gram.shape[0], format="csr")
        steps: list[tuple[Floats, sparse.csr_matrix]] = []
        # A pivot that has cancelled further would spoil the determinant.
        least = sizes / STIFF**3
        while order := matrix.shape[0]:
            rows = row_numbers(matrix)
            size = int(rows[matrix.indices < rows].min(initial=order))
            if size < _LEADING_SHARE * order:
                small = order <= _FULL_ORDER
                rest = cholesky_in_order(matrix, np.arange(order)) if small else cholesky(matrix)
                lost = rest is None or (rest.pivots**2 < least[-order:]).any()
                return None if lost else cls(steps, rest)
            squares = matrix.diagonal()[:size]
            if (squares < least[-order:][:size]).any():
                return None
            pivots = np.sqrt(squares)
            beside = matrix[:size, size:]
            beside.data /= pivots[row_numbers(beside)]
            steps.append((pivots[:, None], beside))
            matrix = matrix[size:, size:] - beside.T.tocsr() @ beside
        return cls(steps, None)

    def forward(self, a: Floats) -> Floats:
        """Solve ``L x = a``."""
        parts = []
        for pivots, beside in self.steps:
            parts.append(a[: len(pivots)] / pivots)
            a = a[len(pivots) :] - beside.T @ parts[-1]
        return np.vstack([*parts, a if self.rest is None else self.rest.forward(a)])

    def solve(self, a: Floats) -> Floats:
        """Solve ``L L' x = a``."""
        x, end = self.forward(a), sum(len(pivots) for pivots, _ in self.steps)
        if self.rest is not None:
            x[end:] = self.rest.backward(x[end:])
        for pivots, beside in reversed(self.steps):
            start = end - len(pivots)
            x[start:end] = (x[start:end] - beside @ x[end:]) / pivots
            end = start
        return x
