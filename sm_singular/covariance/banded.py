"""V with its entries near the diagonal, factored in time and memory linear in n."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ..core.arrays import Flags, Floats, Ints, Matrix, State
from ..core.tolerances import ASYMMETRY, EPS, PRINTED_EIGENVALUE, STIFF
from .accuracy import Accuracy
from .blockwise import Blockwise
from .elimination import norm_of
from .factor import Correlated
from .interface import Form, Piece
from .spectrum import Findings


@dataclass(frozen=True, eq=False)
class Banded(Form):
    """A band matrix with ``bands[k, j] = V[j + k, j]``, as LAPACK stores it."""

    kind = "banded"
    bands: Floats
    eps: float = EPS

    @classmethod
    def of(cls, matrix: sparse.csr_matrix, eps: float) -> "Banded | None":
        """Return the band of a matrix, or None unless it is symmetric with usual variances."""
        variances = matrix.diagonal()
        if not (np.isfinite(matrix.data).all() and (variances > 0).all()):
            return None
        scale = sparse.diags(variances**-0.5)
        if abs(scale @ (matrix - matrix.T) @ scale).max() > ASYMMETRY:
            return None
        lower = sparse.tril((matrix + matrix.T) / 2, format="coo")
        bands = np.zeros(((lower.row - lower.col).max() + 1, len(variances)))
        bands[lower.row - lower.col, lower.col] = lower.data
        return cls(bands, eps)

    @property
    def n(self) -> int:  # type: ignore[override]
        return self.bands.shape[1]

    def _matrix(self) -> sparse.csr_matrix:
        offsets = -np.arange(1, len(self.bands))
        lower = sparse.dia_matrix((self.bands[1:], offsets), shape=(self.n, self.n))
        return sparse.csr_matrix(lower + lower.T + sparse.diags(self.bands[0]))

    def diagonal(self) -> Floats:
        return self.bands[0]

    def multiply(self, a: Floats) -> Floats:
        return self._matrix() @ a

    def entries(self) -> int:
        return 2 * self.bands.size

    def rows(self, at: Ints) -> Matrix:
        return self._matrix()[at]

    def take(self, kept: Flags) -> Form:
        form = Banded.of(self._matrix()[kept][:, kept], self.eps) if kept.any() else None
        return form or Blockwise(0, [])

    def factor(self, precision: Accuracy, findings: Findings) -> Iterator[Piece]:
        deviations = np.sqrt(self.bands[0])
        lower, info = lapack.dpbtrf(self.bands, lower=1)
        if info == 0 and deviations.max() <= STIFF * deviations.min():
            factor, scale = BandedFactor(self, lower), deviations[:, None]
            norm = norm_of(lambda x: scale * factor.adjoint(factor.transform(scale * x)), self.n)
            # Cholesky often succeeds on a singular matrix, so its success proves nothing.
            if norm * max(PRINTED_EIGENVALUE, precision.zero(self.n)) < 0.1:
                yield np.arange(self.n), factor
                return
        blocks = Blockwise.of_form(self, "A connected block of the sparse V that may be singular")
        yield from blocks.factor(precision, findings)

    def to_state(self) -> State:
        return {"kind": self.kind, "bands": self.bands, "eps": self.eps}

    @classmethod
    def from_state(cls, state: State) -> "Banded":
        return cls(state["bands"], state["eps"])


class BandedFactor(Correlated):
    """The inverse of a banded Cholesky factor."""

    def __init__(self, form: Banded, lower: Floats) -> None:
        self._form, self._lower, self.order = form, lower, form.n
        self.variances = form.diagonal()
        self.noisy, self.exact = np.ones(form.n, bool), np.zeros(form.n, bool)
        self.logpdet = 2 * float(np.log(lower[0]).sum())

    @property
    def form(self) -> Form:
        return self._form

    def transform(self, a: Floats) -> Floats:
        return lapack.dtbtrs(self._lower, a, uplo="L")[0] if a.size else a.copy()

    def adjoint(self, a: Floats) -> Floats:
        return lapack.dtbtrs(self._lower, a, uplo="L", trans="T")[0] if a.size else a.copy()

    def spreads(self) -> Floats:
        return self._lower[0]

    def is_triangular(self, times: Ints) -> bool:
        return bool((np.diff(times) > 0).all())
