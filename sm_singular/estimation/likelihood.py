"""The likelihood of V's parameters, with the coefficients and the scale profiled out.

Let the basis K make the whitened ``[F r] K`` orthogonal, with columns of unit length and then the
residuals over their standard deviation. The deviance has the slope of ``logpdet`` plus the weighted
squares of those columns, with K held fixed. Its Hessian also has the terms in which K moves: all
products of the rates S at which the columns' cross products fall.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..core.volume import log_volume
from ..covariance.checks import CovarianceFault
from ..covariance.form import Form
from ..errors import FunctionError, InvalidCovarianceError
from ..linalg.arrays import Floats
from ..linalg.triangles import invert_upper
from ..tolerances import EPS
from .optimize.differences import Stencil
from .optimize.hessian import Hessian
from .optimize.newton import Derivatives
from .problem import Evaluation, Evaluator, Order, Partials, Problem, Request

# From this many coordinates, the average information takes less work than a Hessian by differences.
_SEVERAL = 3

# The differences for a gradient alone.
_STEP = 1e-5

_INVALID = (InvalidCovarianceError, CovarianceFault, np.linalg.LinAlgError)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The restricted or the full likelihood, at a `known` scale or else at the best."""

    problem: Problem
    evaluator: Evaluator
    #: From a point to V.
    form: Callable[[Floats], Form]
    #: These two: the bounds of the coordinates.
    low: Floats
    high: Floats
    reml: bool
    known: float | None
    #: It is called for each evaluation.
    tick: Callable[[], object]
    _recent: dict[bytes, Evaluation | None] = field(default_factory=dict, init=False)

    @cached_property
    def size(self) -> float:
        """The dimension of the density."""
        return self.problem.fit.df_resid if self.reml else float(self.problem.fit.rank_V)

    def evaluate(self, point: Floats) -> Evaluation | None:
        """Return the evaluation at a point, unless V is out of range there."""
        # A step is tried, and perhaps a longer one, before its derivatives are wanted.
        if (key := point.tobytes()) not in self._recent:
            if len(self._recent) > 1:
                del self._recent[next(iter(self._recent))]
            self._recent[key] = self._evaluated(point)
        return self._recent[key]

    def _evaluated(self, point: Floats) -> Evaluation | None:
        self.tick()
        try:
            with np.errstate(all="ignore"):
                found = self.evaluator(point)
        except FunctionError:
            raise
        except _INVALID:
            return None
        return found if found and np.isfinite(found.logpdet + found.triangle.sum()) else None

    def scale(self, found: Evaluation) -> float:
        """Return the scale at which the likelihood is taken."""
        return float(found.triangle[-1, -1] ** 2 / self.size) if self.known is None else self.known

    def basis(self, found: Evaluation) -> Floats:
        """Return K. It is upper triangular, with a positive diagonal."""
        upper = found.triangle * np.copysign(1.0, found.triangle.diagonal())[:, None]
        upper[-1, -1] = self.scale(found) ** 0.5
        return invert_upper(upper)

    def deviance(self, point: Floats) -> float:
        """Return minus twice the log-likelihood, less a constant."""
        return self._deviance(self.evaluate(point))

    def _deviance(self, found: Evaluation | None) -> float:
        if found is None or not (pivots := np.abs(found.triangle.diagonal()))[:-1].all():
            return np.inf
        value = found.logpdet + (2 * np.log(pivots[:-1]).sum() if self.reml else 0.0)
        if self.known is not None:
            return float(value + pivots[-1] ** 2 / self.known)
        ratio = pivots[-1] ** 2 / self.problem.solution.ssr
        return float(value + self.size * np.log(ratio)) if ratio else np.inf

    def params(self, point: Floats) -> Floats:
        """Return the coefficients at a point that has a likelihood."""
        found, solution = self.evaluate(point), self.problem.solution
        assert found is not None
        last = self.basis(found)[-self.problem.data.shape[1] :, -1]
        return solution.params - solution.root @ last[:-1] / last[-1]

    def llf(self, deviance: float) -> float:
        """Return the log-likelihood, with the constants of nlme and lme4."""
        scale = self.problem.solution.ssr / self.size if self.known is None else self.known
        constant = self.size * (np.log(2 * np.pi * scale) + (self.known is None))
        if self.reml:
            constant += log_volume(self.problem.solution)
        return -float(deviance + constant) / 2

    def gradient(self, point: Floats) -> Floats:
        """Return the gradient of `deviance`; NaN where it has none."""
        steps = np.fmin(_STEP, (self.high - self.low) / 4)
        found = self.derivatives(point, steps, Order.SLOPE)
        return np.full(len(point), np.nan) if found is None else found.slope

    def derivatives(self, point: Floats, steps: Floats, order: Order) -> Derivatives | None:
        """Differentiate `deviance`, by differences of some lengths where they are needed."""
        if (centre := self.evaluate(point)) is None:
            return None
        moving = np.flatnonzero(self.low < self.high)
        own, found = centre.n_partials, None
        try:
            with np.errstate(all="ignore"):
                if own == len(point) > 0:
                    stencil = Stencil(point, moving, steps, self.low, self.high)
                    found = self._from_partials(centre, stencil, order, np.empty((own, 0)))
                elif order is Order.ROUGH and not own and len(moving) >= _SEVERAL:
                    stencil = Stencil(point, moving, steps, self.low, self.high)
                    found = self._roughly(centre, stencil)
                else:
                    stencil = Stencil(point, moving[own:], steps, self.low, self.high)
                    found = self._by_differences(centre, stencil, order)
        except FunctionError:
            raise
        except _INVALID:
            return None
        return (
            found
            if found and np.isfinite(found.slope).all() and found.hessian.is_finite()
            else None
        )

    def _partials(self, found: Evaluation, stencil: Stencil, order: Order) -> Partials:
        assert found.partials is not None
        weights = np.full(len(found.triangle), 1.0 * self.reml)
        weights[-1] = 1.0
        return found.partials(Request(stencil, self.basis(found), weights, order))

    def _from_partials(
        self, centre: Evaluation, stencil: Stencil, order: Order, others: Floats
    ) -> Derivatives:
        """Return the derivatives in the first coordinates, given the Hessian's `others` columns."""
        found, width = self._partials(centre, stencil, order), self.problem.data.shape[1]
        # The scale's part follows from the last rate, which is that of the sum of squares.
        mixed, of_scale = found.changes[:, -1, :-1], found.changes[:, -1, -1:] / self.size**0.5
        less = np.hstack([mixed, of_scale * (self.known is None)])
        if found.hessian is None:
            assert found.average is not None
            return Derivatives(found.slope, Hessian.bordered(found.average, less, others), None)
        rough = None if found.average is None else found.average - less @ less.T
        # Under ML the coefficients' rates add nothing, but the df need their span all the same.
        i, j = np.tri(len(centre.triangle) - 1).nonzero()
        weights = np.where(i == j, 1.0, 2**0.5) * (1.0 if self.reml else EPS)
        parts = [less, mixed, found.changes[:, i, j] * weights]
        hessian = Hessian.bordered(found.hessian, np.hstack(parts), others)
        return Derivatives(found.slope, hessian, found.changes[:, -width:, -width:], rough)

    def _by_differences(
        self, centre: Evaluation, stencil: Stencil, order: Order
    ) -> Derivatives | None:
        """Difference the likelihood itself, in the coordinates for which it has no partials."""
        point, at, width = stencil.point, stencil.moving, self.problem.data.shape[1]
        value, basis = self._deviance(centre), self.basis(centre)[-width:, -width:]
        own = centre.n_partials
        others = np.zeros((len(point), len(point) - own))

        def measured(found: Evaluation) -> Floats:
            whitened = found.triangle[-width:, -width:] @ basis
            slope = self._partials(found, stencil, Order.SLOPE).slope if own else np.empty(0)
            return np.concatenate([[self._deviance(found)], slope, (whitened.T @ whitened).ravel()])

        gains = np.empty((2 * len(at), 1 + own + width**2))
        for row, other in zip(gains, stencil.along_axes(), strict=True):
            if (found := self._evaluated(other)) is None:
                return None
            row[:] = measured(found)
        gains -= measured(centre)
        rates = np.zeros((len(point), gains.shape[1]))
        rates[at] = stencil.first(gains)
        slope, changes = rates[:, 0], -rates[:, 1 + own :].reshape(-1, width, width)
        others[:own] = rates[own:, 1 : 1 + own].T
        if order is not Order.SLOPE:
            in_pairs = np.array([self._deviance(self._evaluated(p)) for p in stencil.along_pairs()])
            others[np.ix_(at, at - own)] = stencil.second(gains[:, 0], in_pairs - value)
        if not own:
            return Derivatives(slope, Hessian.of(others), changes, is_costly=True)
        first = self._from_partials(centre, stencil, order, others)
        slope[:own] = first.slope
        if first.changes is not None:
            changes[:own] = first.changes
        return Derivatives(slope, first.hessian, None if first.changes is None else changes)

    def _roughly(self, centre: Evaluation, stencil: Stencil) -> Derivatives | None:
        """Take one difference for each coordinate, and the average information from products."""
        point, at, width = stencil.point, stencil.moving, self.problem.data.shape[1]
        form = self.form(point)
        if (whitening := centre.whitening or self.problem.whitening(form)) is None:
            return None
        rows = whitening.apply(self.problem.data @ self.basis(centre)[-width:, -width:])
        solved, points = whitening.adjoint(rows[:, -1:]), stencil.along_axes()[: len(at)]
        lengths = points[np.arange(len(at)), at] - point[at]
        products = np.hstack([self.form(other).multiply(solved) for other in points])
        moved = whitening.apply((products - form.multiply(solved)) / lengths)
        less = moved.T @ rows
        less[:, -1] *= (self.known is None) / self.size**0.5
        slope, average = np.zeros(len(point)), np.zeros((len(point), len(point)))
        average[np.ix_(at, at)] = moved.T @ moved - less @ less.T
        gains = [
            self._deviance(self._evaluated(other)) - self._deviance(centre) for other in points
        ]
        slope[at] = gains / lengths - lengths * average.diagonal()[at] / 2
        return Derivatives(slope, Hessian.of(average), None)
