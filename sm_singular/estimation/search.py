"""The search for the estimate of V."""

from collections.abc import Callable
from itertools import compress
from typing import NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..covariance.form import Form
from ..data.doubtful.unintended_factors import costly_factor
from ..errors import warn
from ..families.base import AnyFamily
from ..families.binding import title_of
from ..families.space import Scale, Space
from ..inference.estimated import VEstimate
from ..inference.fit import Fit
from ..inference.options import FitOptions
from ..inference.robust.cov_types import FIXED_SCALE
from ..linalg.arrays import Floats
from ..messages import listing
from ..sample.sample import Sample
from ..tolerances import DISTINCT_GAIN
from .curvature import uncertainty_at
from .evaluation.choice import evaluator_for
from .faults import FaultFinder
from .likelihood import Likelihood
from .maxima import FAR_COST, Maxima
from .optimize.newton import Minimum
from .optimize.survey import best_first
from .pilot import PilotFit
from .problem import Evaluator, Problem
from .rivals import warn_of_rival

#: The default number of Newton steps.
MAXITER = 200

# Each change of coordinates takes out a condition number of a thousand or more.
_RECENTRINGS = 6


class Maximum(NamedTuple):
    """The end of a search, and what inference may ask of the likelihood around it."""

    #: The problem under the estimate, and what the results keep of that.
    problem: Problem
    estimate: VEstimate
    likelihood: Likelihood
    #: These two: the coordinates, and what their families need to give the form of the rows.
    space: Space[AnyFamily]
    arranged: object
    #: It lies within the bounds, so V has the likelihood's rank there.
    point: Floats
    #: Returns a root of the point's covariance, with zeros for the coordinates on a bound.
    axes: Callable[[], Floats]


class Search:
    """One search. Its problem and bounds change where a parameter's limit shrinks the support."""

    def __init__(
        self,
        sample: Sample,
        options: FitOptions,
        maxiter: int = MAXITER,
        tick: Callable[[], object] = lambda: None,
    ) -> None:
        self.options, self.maxiter, self.tick = options, maxiter, tick
        problem, family = Problem.of(sample, options), sample.family
        assert family is not None
        previous = None if family.is_provisional else family.adapted(problem.variables)
        if previous is not None:
            family = previous.started(problem.variables)
            problem = problem.under(family)
        name, keywords = options.covariance
        self.given = keywords["scale"] if name == FIXED_SCALE else None
        self.given = 1.0 if family.scale_is_known else self.given
        _require_residuals(problem, self.given)
        self.family, self.arranged = family, family.arrange(problem.variables)
        self.pilot = PilotFit(problem)
        space = family.parameters(self.arranged, self.pilot)
        known = {Scale.BESIDE_V: self.given, Scale.IN_V: None, Scale.SEARCHED: 1.0}
        self.known = known[space.scale]
        if space.support is not None:
            self.pilot = PilotFit(problem.under(space.support))
        self.problem = self.pilot.problem
        self.faults = FaultFinder(problem, space) if family.is_opaque else None
        if self.faults and previous is not None:
            self.faults.require_unchanged(previous)
        self.closed = np.array([own.closed for own in space.coordinates], bool).reshape(-1, 2)
        self._enter(space, previous)

    def _enter(self, space: Space[AnyFamily], start: AnyFamily | None) -> None:
        self.space = space
        self.low = np.array([own.low for own in space.coordinates], float)
        self.high = np.array([own.high for own in space.coordinates], float)
        self.start = None if start is None else self._clipped(space.locate(start))

    def _clipped(self, point: Floats) -> Floats:
        return np.clip(point, self.low, self.high)

    def run(self) -> Maximum:
        """Return the highest maximum that is found."""
        space, problem = self.space, self.problem
        _require_rows(problem, space, self.known)
        self._require_one_support()
        maxima = self._maxima(_RECENTRINGS)
        if self.faults and not maxima.best().settled:
            self.faults.require_room(maxima.best().point)
        while (smaller := self._on_smaller_support(maxima)) is not None:
            maxima = smaller
        return self._concluded(maxima)

    def _require_one_support(self) -> None:
        start = self.space.starts[0]
        other = self._clipped(start + 0.3 * np.cos(np.arange(len(start))))
        if self.faults:
            self.faults.require_one_null_space(other)
        fit = self.problem.fit
        if fit.rank_V == fit.nobs or (self.faults and self.faults.at(other)):
            return
        if self.problem.leaves_support(self.space.at(other, 1.0).form(self.arranged)):
            raise ValueError(
                f"{title_of(self.family)} is singular, and its exact relations change with the "
                "parameters to be estimated, so their likelihoods cannot be compared. Give the "
                "variances, or use a correlation that is not singular, such as one with a nugget."
            )

    def _likelihood(self, evaluator: Evaluator) -> Likelihood:
        def form(point: Floats) -> Form:
            return self.space.at(point, 1.0).form(self.arranged)

        reml = self.options.by_reml
        return Likelihood(
            self.problem, evaluator, form, self.low, self.high, reml, self.known, self.tick
        )

    def _maxima(self, recentrings: int) -> Maxima:
        """Search from the earlier estimate, or else from the best starts, and then look further."""
        space = self.space
        likelihood = self._likelihood(self.pilot.evaluator(space, self.arranged))
        maxima, tries = Maxima(likelihood, space, self.maxiter), space.tries

        def is_skewed(point: Floats) -> bool:
            return recentrings > 0 and space.recentred(point) is not None

        if (start := self.start) is not None and np.isfinite(start).all():
            if (value := likelihood.deviance(start)) < np.inf:
                maxima.search_from(start, value, is_skewed)
            # Near a limit the likelihood may be too flat to show the way back.
            if maxima.found and maxima.best().settled and self._inside(start).all():
                tries = 0
        starts = self._clipped(self.space.starts)
        values = np.array([likelihood.deviance(point) for point in starts])
        if self.faults:
            self.faults.require_one_rank(starts[values == np.inf])
        if not (values < np.inf).any():
            raise ValueError(
                "V is singular to working precision at every start of the search. Give some of "
                "its parameters, or a nugget."
            )
        order = best_first(values)
        for i in order[:tries]:
            maxima.search_from(starts[i], values[i], is_skewed)
        point = maxima.best().point
        if recentrings and (better := space.recentred(point)) is not None:
            self._enter(better, space.at(point, 1.0))
            return self._maxima(recentrings - 1)
        maxima.survey(starts[order[tries:]], values[order[tries:]])
        return maxima

    def _inside(self, point: Floats) -> np.ndarray:
        return (self.low < point) & (point < self.high)

    def _limits(self, point: Floats) -> Floats:
        """Return the point with the limits that its bounds stand for."""
        closed = self.closed.T & np.isfinite(point)
        below, above = closed[0] & (point <= self.low), closed[1] & (point >= self.high)
        return np.select([below, above], [-np.inf, np.inf], point)

    def _under(self, point: Floats, scale: float = 1.0) -> Problem:
        family: AnyFamily = self.space.at(point, scale).settled()
        if self.options.covariance[0] != FIXED_SCALE:
            family = family.normalised()
        return self.problem.under(family, family.form(self.arranged))

    def _on_smaller_support(self, maxima: Maxima) -> Maxima | None:
        """Search again, if the data meet the exact relations of a limit that was reached.

        The likelihood grows without bound towards such a limit, and is taken on its support.
        """
        likelihood, minimum = maxima.likelihood, maxima.best()
        space, limit = self.space, self._limits(minimum.point)
        for own, inside in zip(space.coordinates, self._inside(minimum.point), strict=True):
            if own.refusal and not inside:
                raise ValueError(own.refusal)
        reached = np.isinf(limit) & (self.low < self.high)
        if reached.any() and self.faults:
            # The user's V must keep its rank, so a limit at which it does not is not reached.
            self.closed[reached] = self.faults.at(limit) is None
        elif reached.any():
            problem, before = self._under(limit), likelihood.problem.fit
            if problem.solution.misfit or problem.sample.table.doubt:
                # The limit is not the answer after all, so the bound stands for itself.
                self.closed[reached] = False
            elif problem.fit.df_resid < before.df_resid:
                _require_residuals(problem, self.known)
                self.problem, self.low, self.high = problem, self.low.copy(), self.high.copy()
                self.low[reached] = self.high[reached] = limit[reached]
                likelihood = self._likelihood(evaluator_for(problem, space, self.arranged))
                maxima = Maxima(likelihood, space, self.maxiter)
                maxima.search_from(limit, likelihood.deviance(limit))
                return maxima
            elif problem.fit.rank_V < before.rank_V and not self.options.by_reml:
                if len(maxima.found) > 1:
                    # The coefficients alone make this a pole, so the answer is another maximum.
                    return maxima.without_best()
                names = [own.name for own, r in zip(space.coordinates, reached, strict=True) if r]
                raise ValueError(
                    f"There are too few groups or rows to estimate {listing(names)} by ML: the "
                    "likelihood grows without bound as V turns singular, only because the "
                    "coefficients can fit what then has no error. Use reml=True, or give a value."
                )
        return None

    def _cut_short(self, likelihood: Likelihood, minimum: Minimum) -> list[str]:
        """Name the coordinates that a bound has kept from a much higher likelihood."""
        point, names = minimum.point, []
        stopped = ~self._inside(point) & np.isfinite(self._limits(point))
        for i in np.flatnonzero(stopped):
            own, back = self.space.coordinates[i], point.copy()
            is_low = point[i] <= own.low
            if is_low and own.attained:
                continue
            back[i] += 1.0 if is_low else -1.0
            if likelihood.deviance(self._clipped(back)) > minimum.value + FAR_COST:
                names.append(own.name)
        return names

    def _concluded(self, maxima: Maxima) -> Maximum:
        likelihood, minimum = maxima.likelihood, maxima.best()
        space, inside, limit = self.space, self._inside(minimum.point), self._limits(minimum.point)
        centre, divisor = likelihood.evaluate(minimum.point), self.given or 1.0
        assert centre is not None
        scale = likelihood.scale(centre)
        reported = space.report(space.at(limit, scale))
        with np.errstate(invalid="ignore"):
            uncertainty = uncertainty_at(likelihood, space, minimum, inside)
        errors = uncertainty.errors
        at_bounds = [own.name for own, ok in zip(space.coordinates, inside, strict=True) if not ok]
        at_bounds += [entry.name for entry in reported if entry.value == entry.low]
        errors[[entry.name in at_bounds for entry in reported]] = np.nan
        unidentified = [entry.name for entry in compress(reported, uncertainty.flat)]
        problem = self._under(limit, scale / divisor)
        lost = likelihood.problem.fit.rank_V - problem.sample.table.reduced.rank_V
        if lost and not np.isinf(limit).any():
            minimum = minimum._replace(settled=False)
            warn(
                "The search has run to values at which V is singular to within tol, so they are no "
                "maximum, and llf is not that of the V which is fitted. Add a nugget, or give the "
                "model a smaller tol.",
                ConvergenceWarning,
            )
        elif cut_short := self._cut_short(likelihood, minimum):
            if self.faults:
                self.faults.require_valid(np.where(inside, limit, np.copysign(np.inf, limit)))
            minimum = minimum._replace(settled=False)
            warn(
                f"The search has stopped where {listing(cut_short)} can hardly be told from its "
                "limit, though the likelihood still rises steeply, so the standard errors may be "
                "far off. If the groups differ vastly more than their rows, give them fixed "
                "effects by absorb=.",
                ConvergenceWarning,
            )
        elif not minimum.settled:
            cure = "It may have met the edge of the values at which V is valid: if so,"
            cure = "Raise maxiter, or" if minimum.iterations >= self.maxiter else cure
            warn(
                f"The search for V's parameters has not settled after {minimum.iterations} "
                f"step{'s' * (minimum.iterations > 1)}, and the results are those of its last "
                f"values. {cure} give V fewer free parameters.",
                ConvergenceWarning,
            )
        elif unidentified or uncertainty.arbitrary.any():
            arbitrary = "those in V_params are arbitrary"
            if names := list(compress(problem.sample.names, uncertainty.arbitrary)):
                arbitrary += f", and so are the standard errors and tests of {listing(names)}"
            which = listing(unidentified) or "some of V's parameters"
            warn(
                f"The data cannot identify {which}: other values have the same "
                f"likelihood, so {arbitrary}. There may be too few groups or rows in a group, or "
                "X may hold the same effects. Give values, or simplify V.",
                ConvergenceWarning,
            )
        estimate = VEstimate(
            reported,
            errors,
            list(dict.fromkeys(at_bounds)),
            minimum.settled,
            minimum.iterations,
            likelihood.llf(minimum.value),
            len(space.coordinates) + (self.known is None),
            likelihood.size if space.as_lme4 else likelihood.problem.fit.df_resid,
            float(likelihood.problem.fit.rank_V) if space.as_lme4 else likelihood.size,
            uncertainty.sensitivity,
            uncertainty.n_flat,
        )
        # Where the likelihood is flat, two points of one height lie on one ridge.
        least = DISTINCT_GAIN if unidentified or uncertainty.n_flat else -np.inf
        if rivals := [own for own in maxima.rivals() if abs(own[1]) > least]:
            fit = Fit.of(problem.sample, self.options, problem.solution, estimate=estimate)
            any(warn_of_rival(fit, likelihood.params(point), loss) for point, loss in rivals)
        point, axes = minimum.point, uncertainty.axes
        return Maximum(problem, estimate, likelihood, space, self.arranged, point, axes)


def _require_residuals(problem: Problem, known: float | None) -> None:
    fit = problem.fit
    if fit.df_resid == 0 or (known is None and fit.ssr <= fit.rounding):
        raise ValueError(
            "V's parameters cannot be estimated: the fit is perfect, so there are no residuals "
            "to identify them. Fit fewer regressors or more rows, or give the parameters."
            + costly_factor(problem.sample.design, fit.nobs)
        )


def _require_rows(problem: Problem, space: Space[AnyFamily], known: float | None) -> None:
    count, df = len(space.coordinates) + (known is None), problem.fit.df_resid
    if df < count:
        raise ValueError(
            f"There are too few groups or rows to identify V: it has {count} parameters"
            f"{', with the scale' * (known is None)}, and the fit has {df:.0f} residual degrees "
            "of freedom. Give V fewer free parameters."
            + costly_factor(problem.sample.design, problem.fit.nobs)
        )
