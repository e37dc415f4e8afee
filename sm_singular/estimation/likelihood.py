"""The likelihood of V's parameters, with the coefficients and the scale profiled out."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.volume import log_volume
from ..covariance.checks import CovarianceFault
from ..errors import FunctionError, InvalidCovarianceError
from ..linalg.arrays import Floats
from ..linalg.triangles import solve_upper
from .evaluators import Evaluator
from .problem import Evaluation, Problem


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The restricted or the full likelihood, at a `known` scale or else at the best.

    `tick` is called for each evaluation.
    """

    problem: Problem
    evaluator: Evaluator
    reml: bool
    known: float | None
    tick: Callable[[], object]

    @cached_property
    def size(self) -> float:
        """The dimension of the density."""
        return self.problem.fit.df_resid if self.reml else float(self.problem.fit.rank_V)

    def evaluate(self, point: Floats) -> Evaluation | None:
        """Return the evaluation at a point, unless V is out of range there."""
        self.tick()
        try:
            with np.errstate(all="ignore"):
                found = self.evaluator(point)
        except FunctionError:
            raise
        except (InvalidCovarianceError, CovarianceFault, np.linalg.LinAlgError):
            return None
        return found if found and np.isfinite(found.logpdet + found.triangle.sum()) else None

    def scale(self, found: Evaluation) -> float:
        """Return the scale at which the likelihood is taken."""
        return float(found.triangle[-1, -1] ** 2 / self.size) if self.known is None else self.known

    def deviance(self, point: Floats) -> float:
        """Return minus twice the log-likelihood, less a constant."""
        found = self.evaluate(point)
        if found is None or not (pivots := np.abs(found.triangle.diagonal()))[:-1].all():
            return np.inf
        value = found.logpdet + (2 * np.log(pivots[:-1]).sum() if self.reml else 0.0)
        if self.known is not None:
            return float(value + pivots[-1] ** 2 / self.known)
        ratio = pivots[-1] ** 2 / self.problem.solution.ssr
        return float(value + self.size * np.log(ratio)) if ratio else np.inf

    def gradient(self, point: Floats) -> Floats:
        """Return the gradient of `deviance`, for an evaluator that has one."""
        found = self.evaluate(point)
        if found is None or found.gradient is None:
            return np.full(len(point), np.nan)
        unit = found.triangle.copy()
        unit[-1, -1] = 1.0
        inverse, weights = solve_upper(unit, np.eye(len(unit))), np.full(len(unit), 1.0 * self.reml)
        weights[-1] = 1 / self.scale(found)
        return found.gradient(inverse * np.sqrt(weights))

    def llf(self, deviance: float) -> float:
        """Return the log-likelihood, with the constants of nlme and lme4."""
        scale = self.problem.solution.ssr / self.size if self.known is None else self.known
        constant = self.size * (np.log(2 * np.pi * scale) + (self.known is None))
        if self.reml:
            constant += log_volume(self.problem.solution)
        return -float(deviance + constant) / 2
