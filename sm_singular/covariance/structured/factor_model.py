"""``V = diag(own) + F F'``: each row's own error, and a few factors that the rows share.

The rows with no error of their own reveal some of the factors. Their other combinations are
exact. The remaining rows, less what was revealed and over their own standard deviations, have
the covariance ``I + G G'``. An orthogonal map gathers G into a few rows, which a small
triangle whitens, and leaves the others white already.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...core.reduced import relative_noise
from ...linalg.arrays import STRIP_ROWS, Flags, Floats, Ints, by_columns, slices, strips
from ...linalg.reflector import Reflector, log_squares, subtract_product
from ...linalg.triangles import column_norms, invert_upper, product, solve_upper, triangle
from ...tolerances import (
    COLUMN_NOISE,
    DOUBT,
    EPS,
    NULL_SPACE_MARGIN,
    STIFF,
    STRAY_EIGENVALUE,
    entry_noise,
    zero_variance,
)
from ..dense.blockwise import Blockwise
from ..direct_sum import factor_part
from ..exact_rows import ExactMap, noise_tiers
from ..factor import Factor, Indicators, Piece
from ..form import Form, Predictor
from ..rounding.accuracy import Accuracy, Rounding
from ..rounding.spectrum import Findings, RankDecision
from .sequential import filtered


@dataclass(frozen=True, eq=False)
class FactorModel(Form):
    """The `loadings` are F. They are finite, and zero where `own` is infinite."""

    kind = "low rank"
    saved = ("loadings", "own", "eps")
    loadings: Floats
    own: Floats
    eps: float = EPS

    @property
    def n(self) -> int:  # type: ignore[override]
        return len(self.own)

    def diagonal(self) -> Floats:
        return self.own + np.einsum("ij,ij->i", self.loadings, self.loadings)

    def multiply(self, a: Floats) -> Floats:
        own = np.where(np.isinf(self.own), 0.0, self.own)[:, None]
        return subtract_product(own * a, self.loadings, -(self.loadings.T @ a))

    def take(self, kept: Flags) -> "FactorModel":
        loadings = by_columns(self.loadings if kept.all() else self.loadings[kept])
        return replace(self, loadings=loadings, own=self.own[kept])

    def rows(self, at: Ints) -> Floats:
        rows = self.loadings[at] @ self.loadings.T
        rows[np.arange(len(at)), at] += self.own[at]
        return rows

    def submatrices(self, at: Ints) -> Floats:
        matrices, every = self.loadings[at], np.arange(at.shape[1])
        matrices = matrices @ matrices.transpose(0, 2, 1)
        matrices[:, every, every] += self.own[at]
        return matrices

    def components(self) -> Ints:
        if any(column.all() for column in self.loadings.T):
            return np.zeros(self.n, np.intp)
        used = self.loadings != 0
        codes, tied = np.arange(self.n) + used.shape[1], used.any(axis=1)
        if tied.any():
            used = used[tied].astype(np.float32)
            codes[tied] = connected_components(used.T @ used > 0)[1][used.argmax(axis=1)]
        return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]

    def factor(self, accuracy: Accuracy, findings: Findings) -> Iterator[Piece]:
        codes = self.components()
        sizes = np.bincount(codes)
        alone = np.flatnonzero(sizes[codes] == 1)
        if len(alone):
            variances = Blockwise.of_variances(self.diagonal()[alone])
            yield from factor_part((alone, variances), accuracy, findings)
        for code in np.flatnonzero(sizes > 1):
            rows = np.flatnonzero(codes == code)
            part = self.take(codes == code)
            used = part.loadings.any(axis=0)
            if not used.all():
                part = replace(part, loadings=part.loadings[:, used])
            factor = LowRankFactor(part, accuracy.tol)
            if doubt := factor.doubt:
                findings.add(doubt._replace(rows=rows[doubt.rows]), Rounding())
            yield rows, factor

    def predictor(self, known: int, accuracy: Accuracy) -> Predictor:
        return _ThroughFactors(self.loadings[:known], self.take(np.arange(self.n) >= known))


@dataclass(frozen=True, eq=False)
class _ThroughFactors(Predictor):
    """Conditions the factors on the rows with the `known` loadings, and carries that over."""

    known: Floats
    new: FactorModel

    def predict(self, pieces: Iterable[Piece], a: Floats) -> tuple[Floats, Floats]:
        loadings = self.new.loadings
        means = np.zeros((loadings.shape[1], a.shape[1]))
        left = np.eye(loadings.shape[1])
        for rows, factor in pieces:
            g = factor.transform(self.known[rows]) * factor.noisy[:, None]
            means += g.T @ factor.transform(a[rows])
            left -= g.T @ g
        hidden = np.einsum("ij,ij->i", loadings @ left, loadings)
        hidden[hidden <= COLUMN_NOISE * np.sum(loadings**2, axis=1)] = 0.0
        return loadings @ means, self.new.own + hidden

    def covariances(self, a: sparse.csr_matrix) -> sparse.csr_matrix:
        return sparse.csr_matrix(self.new.loadings) @ (sparse.csr_matrix(self.known.T) @ a)


class LowRankFactor(Factor):
    """The map of a connected `FactorModel`."""

    form: FactorModel

    def __init__(self, form: FactorModel, tol: float | None) -> None:
        self.form, self.order, self.variances = form, form.n, form.diagonal()
        loadings, k = form.loadings, form.loadings.shape[1]
        # No sum was formed, so neither V's order nor its type limits how small a variance can be.
        zero = zero_variance(1) if tol is None else max(tol, COLUMN_NOISE**2)
        #: The rows' own variances, less those that count as zero. The `bare` rows have none.
        self.own = np.where(form.own > zero * self.variances, form.own, 0.0)
        self.bare, rest = np.flatnonzero(self.own == 0), np.flatnonzero(self.own)
        hidden = self._reveal(tol)

        self._weights = np.zeros(form.n)
        self._weights[rest] = 1.0 / np.sqrt(self.own[rest])
        spread = loadings[rest] @ hidden if len(self.bare) else loadings
        spread = spread * self._weights[rest, None]
        if len(rest) < spread.shape[1]:
            spread = triangle(spread.T).T if len(rest) else spread[:, :0]
        self._gather = Reflector.of(spread).among(rest, form.n)
        self._upper = triangle(np.vstack([self._gather.upper.T, np.eye(spread.shape[1])]))

        self.exact = self.own == 0
        self.exact[self.bare[self._split.pivots]] = False
        self.noisy = ~self.exact
        self.logpdet = self._range.logdet + log_squares(self._upper.diagonal())
        self.logpdet += float(np.log(self.own[rest]).sum())
        shares = self.own[rest] / self.variances[rest]
        near = shares < DOUBT * zero
        if tol is None and np.count_nonzero(near) > k:
            low, high = float(shares.min()), float(shares[near].max())
            clear = float(shares[~near].min(initial=1.0))
            doubt = RankDecision(np.arange(form.n), self.rank, 0.0, low, high, clear)
            self.doubt: RankDecision | None = self.doubt.merged(doubt) if self.doubt else doubt

    def _reveal(self, tol: float | None) -> Floats:
        """Factor the `bare` rows, and return a basis of the factors that they leave hidden."""
        loadings, deviations = self.form.loadings[self.bare], self.deviations[self.bare]
        m, k = loadings.shape
        unit = loadings / deviations[:, None]
        roots, turn = np.linalg.svd(triangle(unit))[1:] if m else (np.empty(0), np.eye(k))
        values, zero = roots**2, Accuracy(tol).zero(m)
        rank = max(int(np.count_nonzero(values > zero)), min(m, 1))
        # Rounding F to six or seven digits leaves eigenvalues of about the second size.
        suspect = max(DOUBT * zero, STRAY_EIGENVALUE * m) if tol is None else 0.0
        clear, self.doubt = int(np.count_nonzero(values > suspect)), None
        if clear < rank:
            sizes = values[rank:].max(initial=0.0), *values[[rank - 1, clear, clear - 1]]
            self.doubt = RankDecision(self.bare, rank, *map(float, sizes))
        left = np.abs(unit @ turn[rank:].T).max(initial=0.0)
        #: How far a row of F, at unit length, may lie from where it is taken to be.
        self.error = entry_noise(k, self.form.eps) + NULL_SPACE_MARGIN * float(left)
        self._angle = self.error * m**0.5 / float(roots[:rank].min(initial=np.inf))

        # As in `Dense`, the exact rows are orthonormal on a unit diagonal, unless that is stiff.
        self._scales = np.ones(m)
        self._orthogonal = bool(m and deviations.max() <= STIFF * deviations.min())
        if self._orthogonal:
            self._scales = deviations / np.exp(np.log(self.deviations).mean())
        loadings = loadings @ turn[:rank].T
        self._range = Reflector.of(loadings)
        self._split = Reflector.of(loadings / self._scales[:, None])
        #: An orthonormal basis of the factors that the bare rows reveal.
        self.revealed = turn[:rank].T[:, self._split.order]
        return turn[rank:].T

    def components(self) -> Ints:
        return np.zeros(self.order, np.intp)

    def transform(self, a: Floats) -> Floats:
        split, pivots = self._split, self._gather.pivots
        bare = split.forward(a[self.bare] / self._scales[:, None])
        factors = bare[split.pivots] = solve_upper(split.upper, bare[split.pivots])
        if len(self.bare):
            mapped = subtract_product(a.copy(), self.form.loadings, self.revealed @ factors)
            mapped *= self._weights[:, None]
        else:
            mapped = a * self._weights[:, None]
        self._gather.forward(mapped)
        mapped[pivots] = solve_upper(self._upper, mapped[pivots], transpose=True)
        mapped[self.bare] = bare
        return mapped

    def strips(self, a: Floats) -> Iterator[Floats] | None:
        return None if len(self.bare) or len(a) <= STRIP_ROWS else self._strips(a)

    def _strips(self, a: Floats) -> Iterator[Floats]:
        """Do as `transform` where every row has an error of its own, in two passes."""
        gather, weights = self._gather, self._weights[:, None]
        vectors = gather.vectors
        pivots = gather.pivots
        parts = list(slices(len(a), STRIP_ROWS))
        inner: Floats = np.zeros((len(pivots), a.shape[1]))
        for at in parts:
            inner += product((vectors[at] * weights[at]).T, a[at])
        inner = gather.weights.T @ inner
        top: Floats = a[pivots] * weights[pivots] - vectors[pivots] @ inner
        top = solve_upper(self._upper, top, transpose=True)
        for at in parts:
            mapped = product(vectors[at], inner, a[at] * weights[at], -1.0)
            inside = (pivots >= at.start) & (pivots < at.stop)
            mapped[pivots[inside] - at.start] = top[inside]
            yield mapped

    def adjoint(self, a: Floats) -> Floats:
        split = self._split
        pivots = self._gather.pivots
        mapped = a.copy()
        bare = a[self.bare]
        mapped[pivots] = solve_upper(self._upper, a[pivots])
        self._gather.backward(mapped)
        mapped *= self._weights[:, None]
        if len(self.bare):
            factors = bare[split.pivots] - self.revealed.T @ (self.form.loadings.T @ mapped)
            bare[split.pivots] = solve_upper(split.upper, factors, transpose=True)
            mapped[self.bare] = split.backward(bare) / self._scales[:, None]
        return mapped

    def whiten(self, a: Floats) -> Floats:
        return super().whiten(a) if self.singular else filtered(self.form.loadings, self.own, a)[0]

    def noisy_deviations(self) -> Floats:
        noisy_deviations, pivots = np.sqrt(self.own), self._gather.pivots
        noisy_deviations[pivots] = self.deviations[pivots]
        noisy_deviations[self.bare] = self.deviations[self.bare]
        return noisy_deviations[self.noisy]

    def _relations(self) -> ExactMap["LowRankFactor"]:
        return _BareRelations(self)

    @cached_property
    def _exact_lengths(self) -> Floats:
        return self._split.lengths(self.deviations[self.bare] / self._scales)[self.exact[self.bare]]

    @cached_property
    def _shared(self) -> Floats:
        """Q for which the indicators, at suitable lengths, have the inner products ``I - Q Q'``.

        That is in the exact rows for the `bare` rows, and in the noisy rows for the others.
        """
        rank, gather = self.revealed.shape[1], self._gather
        upper = triangle(np.vstack([gather.upper, np.eye(len(gather.upper))]))
        top = gather.upper @ invert_upper(upper)
        shared = gather.spanned(np.hstack([np.zeros((len(top), rank)), top]))
        unit = self.form.loadings[self.bare] @ self.revealed / self.deviations[self.bare, None]
        shared[self.bare, :rank] = Reflector.of(unit).spanned(np.eye(rank))
        return shared

    def indicators(self, cells: Ints) -> Iterator[Indicators]:
        size = cells.shape[1]
        # The leverages add up to F's rank at most, so few cells are left to the slow way.
        plain = np.einsum("ij,ij->i", self._shared, self._shared)[cells].sum(axis=1) < 0.5
        cells = cells[plain]
        for part in strips(len(cells), size * (size + self._shared.shape[1])):
            rows = cells[part]
            shared = self._shared[rows]
            roots = np.linalg.cholesky(np.eye(size) - shared @ shared.transpose(0, 2, 1))
            lengths = self._weights[rows] * self.deviations[rows]
            yield Indicators(rows, roots * lengths[:, :, None], roots * (lengths == 0)[:, :, None])


class _BareRelations(ExactMap[LowRankFactor]):
    """The combinations of the rows with no error of their own in which the factors cancel."""

    def __init__(self, factor: LowRankFactor) -> None:
        super().__init__(factor, error=factor.error, range_error=factor._angle)
        self.orthogonal = factor._orthogonal

    @property
    def lengths(self) -> Floats:
        return self.factor._exact_lengths

    def tiers(self) -> Ints:
        return noise_tiers(self.lengths, self.error)

    def in_range(self, a: Floats) -> Floats:
        bare, span = self.factor.bare, self.factor._range
        inside = a.copy()
        inside[bare] = span.spanned(span.forward(a[bare])[span.pivots])
        return inside

    def noise(self, data: Floats, transformed: Floats) -> Floats:
        factor, bare = self.factor, self.factor.bare
        exact = factor.exact[bare]
        scaled = data[bare] / factor._scales[:, None]
        reach = np.linalg.norm(factor._split.vectors[exact], axis=1)
        bound = np.abs(scaled[exact]) + np.outer(reach, column_norms(scaled))
        bound *= relative_noise(data.shape[1])
        # An error in a row of F moves that row by the error times the factors.
        factors = column_norms(transformed[bare[~exact]])
        return bound + np.outer(self.lengths, self.error * factors)

    def correction(self, residuals: Floats) -> Floats:
        factor, bare = self.factor, self.factor.bare
        change = np.zeros(residuals.shape)
        change[bare] = factor._split.backward(residuals[bare]) * factor._scales[:, None]
        return change
