"""Standard deviations around any correlation: ``D R D`` keeps the structure and the factor of R."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..limits import check_entries
from ..linalg.arrays import Flags, Floats, Ints, Matrix, rows_by_size
from ..tolerances import STIFF
from .checks import CovarianceFault
from .dense.blockwise import Blockwise, form_of
from .diagonal import Diagonal
from .direct_sum import direct_sum, factor_part
from .exact_rows import ExactMap, noise_tiers, null_space_terms
from .factor import Factor, Indicators, Piece
from .form import Form
from .rounding.accuracy import Accuracy
from .rounding.spectrum import Findings

# Up to this order, a component whose scales are stiff is factored as a dense block, which
# keeps its heavy rows apart. A larger one loses up to STIFF**2 in accuracy before it is too.
_STIFF_ORDER = 1000


def scaled(inner: Form, variances: Floats) -> Form:
    """Return `inner` with its rows' errors times the roots of `variances`.

    A row of zero or infinite variance is correlated with no other.
    """
    usual = (variances > 0) & (variances < np.inf)
    if usual.all():
        return Scaled(inner, np.sqrt(variances))
    parts: list[tuple[Ints, Form]]
    parts = [(np.flatnonzero(~usual), Blockwise.of_variances(variances[~usual]))]
    if usual.any():
        parts.append((np.flatnonzero(usual), Scaled(inner.take(usual), np.sqrt(variances[usual]))))
    return direct_sum(parts)


@dataclass(frozen=True, eq=False)
class Scaled(Form):
    """``scales[i] * inner[i, j] * scales[j]``, for positive and finite `scales`."""

    kind = "scaled"
    saved = ("inner", "scales")
    inner: Form
    scales: Floats

    def __post_init__(self) -> None:
        vars(self).update(n=self.inner.n, eps=self.inner.eps, is_dense=self.inner.is_dense)

    def diagonal(self) -> Floats:
        return self.inner.diagonal() * self.scales**2

    def multiply(self, a: Floats) -> Floats:
        return self.inner.multiply(a * self.scales[:, None]) * self.scales[:, None]

    def take(self, kept: Flags) -> Form:
        return Scaled(self.inner.take(kept), self.scales[kept])

    def check(self) -> None:
        self.inner.check()

    def components(self) -> Ints:
        return self.inner.components()

    def entries(self) -> int:
        return self.inner.entries()

    def rows(self, at: Ints) -> Matrix:
        return _rescaled(self.inner.rows(at), self.scales[at], self.scales)

    def submatrices(self, at: Ints) -> Floats:
        return self.inner.submatrices(at) * (self.scales[at][:, :, None] * self.scales[at][:, None])

    def markov_chain(self, times: Ints) -> tuple[Ints, Ints, Floats] | None:
        return self.inner.markov_chain(times)

    def factor(self, accuracy: Accuracy, findings: Findings) -> Iterator[Piece]:
        for rows, factor in self.inner.factor(accuracy, findings):
            scales = self.scales[rows]
            if not factor.mixes_rows:
                yield rows, Diagonal(factor.variances * scales**2)
            elif factor.rank + np.count_nonzero(factor.exact) < len(rows):
                text = "V has a direction of zero precision at {rows}, so it is no correlation."
                raise CovarianceFault(f"{text} Scale the precision itself.", rows)
            elif _may_mix(factor, scales):
                yield rows, ScaledFactor(factor, scales)
            else:
                what = "A connected block of V whose variances lie very far apart"
                blocks = Blockwise.of_form(Scaled(form_of(factor), scales), what)
                yield from factor_part((rows, blocks), accuracy, findings)


class ScaledFactor(Factor):
    """The map of `inner`, applied to the rows divided by their `scales`."""

    def __init__(self, inner: Factor, scales: Floats) -> None:
        self.inner, self.scales, self._down = inner, scales, scales[:, None]
        self.noisy, self.exact = inner.noisy, inner.exact
        self.order, self.costly = inner.order, inner.costly
        self.variances = inner.variances * scales**2

    @property
    def form(self) -> Form:  # type: ignore[override]
        return Scaled(form_of(self.inner), self.scales)

    @cached_property
    def deviations(self) -> Floats:
        return self.inner.deviations * self.scales

    @cached_property
    def _units(self) -> Floats:
        """For each exact row, the typical scale of its component, which puts it in y's units."""
        codes = self.components()
        logs = np.bincount(codes, np.log(self.scales)) / np.bincount(codes)
        return np.exp(logs)[codes[self.exact[: len(codes)]], None]

    def _in_units(self, a: Floats, power: int) -> Floats:
        if self.singular:
            a = a.copy()
            a[self.exact] *= self._units**power
        return a

    def transform(self, a: Floats) -> Floats:
        return self._in_units(self.inner.transform(a / self._down), 1)

    def adjoint(self, a: Floats) -> Floats:
        return self.inner.adjoint(self._in_units(a, 1)) / self._down

    def whiten(self, a: Floats) -> Floats:
        return self.inner.whiten(a / self._down)

    def colour(self, a: Floats) -> Floats | None:
        inner = self.inner.colour(a)
        return None if inner is None else inner * self._down

    def whiten_sparse(self, a: sparse.csr_matrix) -> Matrix:
        return self.inner.whiten_sparse(sparse.csr_matrix(sparse.diags(1 / self.scales) @ a))

    def noisy_deviations(self) -> Floats:
        extra = len(self.noisy) - len(self.scales)
        scales = np.append(self.scales, np.full(extra, np.median(self.scales) if extra else 1.0))
        return self.inner.noisy_deviations() * scales[self.noisy]

    def components(self) -> Ints:
        return self.inner.components()

    def is_diagonal(self) -> bool:
        return self.inner.is_diagonal()

    def triangular(self, times: Ints) -> Factor | None:
        inner = self.inner.triangular(times)
        return inner and ScaledFactor(inner, self.scales)

    def _relations(self) -> ExactMap["ScaledFactor"]:
        return _ScaledRelations(self)

    def true_variances(self) -> Floats:
        return self.inner.true_variances() * self.scales**2

    @cached_property
    def _spaces(self) -> tuple[list[tuple[Ints, Floats]], bool, float]:
        """Orthonormal bases of the components' null spaces (True) or ranges, whichever are smaller.

        Also what the scales add to the log pseudo-determinant through them.
        """
        if (sites := self.inner.exact_rows.repeats()) is not None:
            lengths = np.bincount(sites, self.scales**2)
            unit = self.scales / np.sqrt(lengths)[sites]
            added = float(np.log(lengths / np.bincount(sites)).sum())
            return [(at, unit[at][:, :, None]) for at in rows_by_size(sites)], False, added
        n, codes = len(self.scales), self.components()
        of_null = 2 * self.rank >= n or len(self.noisy) > n
        marked = (self.exact if of_null else self.noisy)[:n]
        counts = np.bincount(codes, marked).astype(np.intp)
        what = f"V's variances surround a correlation with {counts.max():,} exact relations"
        check_entries(4 * n * int(counts.max()), what, "Divide the rows into smaller groups")
        # Components do not meet, so the k-th vectors of them all can share a column.
        at = np.flatnonzero(marked)[np.argsort(codes[marked], kind="stable")]
        vectors = np.zeros((len(self.noisy), counts.max()))
        vectors[at, np.arange(len(at)) - (np.cumsum(counts) - counts)[codes[at]]] = 1.0
        vectors = self.inner.adjoint(vectors)
        vectors = vectors if of_null else form_of(self.inner).multiply(vectors)
        bases, added = [], 2 * float(np.log(self.scales).sum()) if of_null else 0.0
        for rows in rows_by_size(codes):
            own = counts[codes[rows[:, 0]]]
            for count in np.unique(own[own > 0]):
                at = rows[own == count]
                plain = vectors[:, :count][at].transpose(0, 2, 1)
                scales = self.scales[at][:, None, :]
                basis, logdets = null_space_terms(plain / scales if of_null else plain * scales)
                added += float((logdets - null_space_terms(plain)[1]).sum())
                bases.append((at, basis))
        return bases, of_null, added

    @cached_property
    def logpdet(self) -> float:  # type: ignore[override]
        added = self._spaces[2] if self.singular else 2 * float(np.log(self.scales).sum())
        return self.inner.logpdet + added

    def indicators(self, cells: Ints) -> Iterator[Indicators]:
        # They are in their rows' standard deviations, so the scales do not change them.
        return self.inner.indicators(cells)

    def select(self, kept: Flags) -> Factor | None:
        return _with_scales(self.inner.select(kept), self.scales[kept])

    def join(self, other: Factor) -> Factor | None:
        if not isinstance(other, ScaledFactor):
            return None
        return _with_scales(self.inner.join(other.inner), np.append(self.scales, other.scales))

    def without(self, gone: Flags, accuracy: Accuracy) -> Factor | None:
        return _with_scales(self.inner.without(gone, accuracy), self.scales[~gone])

    def appended(self, cross: Matrix, form: Form, accuracy: Accuracy) -> Factor | None:
        if not isinstance(form, Scaled):
            return None
        cross = _rescaled(cross, 1 / form.scales, 1 / self.scales)
        inner = self.inner.appended(cross, form.inner, accuracy)
        return _with_scales(inner, np.append(self.scales, form.scales))

    def transform_appended(self, transformed: Floats, rows: Floats) -> Floats | None:
        if self.singular:
            return None
        return self.inner.transform_appended(transformed, rows / self._down[-len(rows) :])


class _ScaledRelations(ExactMap[ScaledFactor]):
    def __init__(self, factor: ScaledFactor) -> None:
        self.inner = factor.inner.exact_rows
        super().__init__(factor, range_error=self.inner.range_error)

    @property
    def lengths(self) -> Floats:
        return self.inner.lengths * self.factor._units[:, 0]

    def tiers(self) -> Ints:
        return self.inner.tiers() + noise_tiers(self.factor._units[:, 0], 1.0)

    def noise(self, data: Floats, transformed: Floats) -> Floats:
        factor = self.factor
        bound = self.inner.noise(data / factor._down, factor._in_units(transformed, -1))
        return bound * factor._units

    def correction(self, residuals: Floats) -> Floats:
        return self.inner.correction(self.factor._in_units(residuals, -1)) * self.factor._down

    def in_range(self, a: Floats) -> Floats:
        bases, of_null, _ = self.factor._spaces
        part = np.zeros(a.shape)
        for at, basis in bases:
            part[at] = basis @ (basis.transpose(0, 2, 1) @ a[at])
        return a - part if of_null else part


def _may_mix(factor: Factor, scales: Floats) -> bool:
    """Say whether the map may mix rows of these scales without losing the light ones."""
    limit = STIFF if factor.order <= _STIFF_ORDER else STIFF**2
    if scales.max() <= limit * scales.min():
        return True
    own = (scales[rows] for rows in rows_by_size(factor.components()))
    return all((each.max(axis=1) <= limit * each.min(axis=1)).all() for each in own)


def _with_scales(inner: Factor | None, scales: Floats) -> Factor | None:
    if inner is not None and _may_mix(inner, scales):
        return ScaledFactor(inner, scales)
    return None


def _rescaled(matrix: Matrix, left: Floats, right: Floats) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix * (left[:, None] * right)
    return sparse.csr_matrix(sparse.diags(left) @ matrix @ sparse.diags(right))
