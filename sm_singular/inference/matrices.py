"""Rao's matrices written out, for those who want to see them."""

from functools import cached_property

import numpy as np
import pandas as pd

from ..aliases import Labelled
from ..core.ipm import estimator_maps
from ..core.uls import confined_u
from ..linalg.arrays import Floats
from .fit import Fit


class _Matrices:
    """Constraints count as further exact rows, after the observations."""

    def __init__(self, fit: Fit) -> None:
        self._sample, self._solution, self._options = fit.sample, fit.solution, fit.options
        self._imposed = fit.options.imposed(len(fit.params))[0]

    def __repr__(self) -> str:
        kind = type(self)
        names = [name for name in vars(kind) if not name.startswith("_")]
        return f"<{kind.__name__}: {', '.join(names)}, each built on request>"

    def _framed(self, matrix: Floats, *axes: str) -> Labelled:
        if not self._sample.labelled:
            return matrix
        index, columns = (self._sample.names if a == "params" else self._rows for a in axes)
        return pd.DataFrame(matrix, index, columns)

    @property
    def _rows(self) -> Labelled:
        labels, extra = self._sample.row_index.labels, len(self._imposed)
        return [*labels, *(f"constraint {i}" for i in range(extra))] if extra else labels

    @cached_property
    def _split(self) -> tuple[Floats, Floats]:
        """W and C, before compression."""
        table = self._sample.table
        rows = table.transform(table.exog())
        return rows[table.noisy()], np.vstack([rows[table.exact()], self._imposed])

    def _on_y(self, from_noisy: Floats, from_exact: Floats) -> Floats:
        """Return ``from_noisy @ T + from_exact @ K``."""
        table = self._sample.table
        own = from_exact.shape[1] - len(self._imposed)
        noisy = table.noisy()
        spread = np.zeros((len(noisy), len(from_noisy)))
        spread[noisy], spread[table.exact()] = from_noisy.T, from_exact[:, :own].T
        return np.hstack([table.adjoint(spread).T, from_exact[:, own:]])

    @cached_property
    def _maps(self) -> tuple[Floats, Floats]:
        return estimator_maps(self._solution.structure, self._solution.root, *self._split)

    def _residual_form(self, what: str) -> Floats:
        """Return C1."""
        self._sample.table.check_square(what)
        design = self._split[0]
        identity = np.eye(len(design))
        residual = self._on_y(identity - design @ self._maps[0], -design @ self._maps[1])
        return residual.T @ residual


class IPMMatrices(_Matrices):
    """The blocks of ``[[C1, C2], [C3, -C4]]``, a g-inverse of ``[[V, X], [X', 0]]``.

    Each is built when first read. Constraints count as further exact rows.
    """

    @cached_property
    def C1(self) -> Labelled:
        """The n by n matrix with ``ssr = y' C1 y``."""
        return self._framed(self._residual_form("ipm.C1"), "rows", "rows")

    @cached_property
    def C2(self) -> Labelled:
        """The transpose of `C3`."""
        return self.C3.T

    @cached_property
    def C3(self) -> Labelled:
        """The p by n matrix with ``params = C3 y``."""
        return self._framed(self._on_y(*self._maps), "params", "rows")

    @cached_property
    def C4(self) -> Labelled:
        """The covariance of `params` without the scale."""
        return self._framed(self._solution.cov.copy(), "params", "params")


class ULSMatrices(_Matrices):
    """The matrices of unified least squares.

    Each is built when first read. Constraints count as further exact rows.
    """

    @cached_property
    def _u(self) -> Floats:
        given = self._options.u_matrix(self._solution.reduced.p)
        return confined_u(self._solution.structure) if given is None else given.copy()

    @cached_property
    def U(self) -> Labelled:
        """The U that was given, or else the package's choice."""
        return self._framed(self._u, "params", "params")

    @cached_property
    def M(self) -> Labelled:
        """A symmetric g-inverse of ``V + X U X'``."""
        # y splits into its residual and the estimate, which are uncorrelated. Adding
        # X U X' leaves the first alone, and adds U to the covariance of the second.
        residual = self._residual_form("uls.M")
        lift = self._solution.structure.design.row_basis()
        estimate = lift @ self._on_y(*self._maps)
        inner = lift @ (self._solution.cov + self._u) @ lift.T
        scale = 1.0 / np.sqrt(np.abs(inner).max(axis=1, initial=0.0))[:, None]
        solved = scale * np.linalg.solve(scale * inner * scale.T, scale * estimate)
        part = estimate.T @ solved
        return self._framed(residual + (part + part.T) / 2, "rows", "rows")
