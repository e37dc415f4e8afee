"""The free parameters of `Components`.

A variance has the coordinate ``log(1 + variance / unit)``, which reaches zero with a slope and
large values in few steps. A covariance has a Cholesky factor, on columns that are orthonormal.
Only its last pivot is bounded: the others may change sign, so that the search never sticks at one.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..core.reduced import CANCELLED
from ..covariance.structured.summands import Summands
from ..errors import RankWarning, warn
from ..families.base import AnyFamily
from ..families.components import Components
from ..inference.estimated import Reported
from ..inference.robust.cov_types import FIXED_SCALE
from ..linalg.arrays import Floats
from ..linalg.penalised import NormalEquations, congruent
from ..linalg.triangles import solve_upper
from ..tolerances import PRINTED_MISFIT, SHORT_OF_ZERO, STIFF, ZERO_COLUMN
from .problem import Evaluation, Problem
from .space import Coordinate, Space, space_of

#: From the terms' covariances to their evaluation, or to None for the general route.
_Quick = Callable[[Mapping[str, Floats]], Evaluation | None]

# No coordinate goes further, which keeps the variances finite.
_FAR = 40.0

# If effects this many times the residual variance leave less than the second share of the
# residuals' sum of squares, that variance may be zero.
_LARGE, _LITTLE_LEFT = 1e6, 1e-4

# So few rows, if their precisions differ, may give a variance two maxima. They get a finer grid.
_FEW_ROWS = 100

_NO_RESIDUAL = (
    "var(Residual) is 0, since y meets the exact relations of the known matrix, and an error of "
    "each row's own would break them. For heterogeneity that keeps them, as between the "
    "contrasts of multi-arm trials, give Components its matrix as a term, and residual=False."
)


class _Part(NamedTuple):
    """A free covariance, ``basis L L' basis'``, and where L's entries stand in a point."""

    key: str
    basis: Floats
    at: slice

    def cov(self, point: Floats) -> Floats:
        own, lower = point[self.at], np.zeros(self.basis.shape)
        last = np.expm1(max(own[-1], 0.0)) ** 0.5
        lower[np.tril_indices(len(lower))] = np.append(np.sinh(own[:-1]), last)
        lower[:, :-1] *= np.square(lower[:, :-1]).sum(axis=0) > ZERO_COLUMN
        root = self.basis @ lower
        return root @ root.T

    def locate(self, cov: Floats) -> Floats:
        inner = np.linalg.solve(self.basis, np.linalg.solve(self.basis, cov).T)
        lower, failed = lapack.dpotrf(inner + ZERO_COLUMN**2 * np.eye(len(cov)), lower=1)
        entries = lower[np.tril_indices(len(cov))] + (np.nan if failed else 0.0)
        entries[entries**2 < ZERO_COLUMN] = 0.0
        return np.append(np.arcsinh(entries[:-1]), np.log1p(entries[-1] ** 2))


@space_of.register
def _components(family: Components, problem: Problem) -> Space:
    arranged, free = family.arrange(problem.variables), family._estimated
    effects = sum(term.n_groups * term.columns.shape[1] for term in arranged.random.values())
    # The residual variance serves as the scale, unless it may be zero or the scale is taken.
    relative = "residual" in free and not (family.scale_is_known or arranged.forms)
    relative = relative and effects < problem.fit.rank_V
    quick = _by_cross_products(arranged, problem.data) if relative else lambda _: None
    known = family._settings["_matrices"].get("known", {"regular": arranged.own.all()})
    regular = known["regular"] or ("residual" not in free and family._parameters["residual"])
    support = None
    if "residual" in free and not regular and problem.whole:
        if arranged.forms or (relative and _leave_little(family, arranged, problem, quick)):
            support = _without_residual(family, problem, "form" in known)
        relative = relative and support is None
    if not problem.whole and not relative:
        raise NotImplementedError(f"{family!r} cannot be estimated inside a product.")
    squares = problem.data[:, -1] ** 2
    unit = 1.0 if relative else float(np.median(squares) or squares.mean() or 1.0)

    parts, coordinates = list[_Part](), list[Coordinate]()
    for key in free[: -1 if relative else None]:
        term, names = arranged.random.get(key), _names(family, key)
        # A group's mean shows a variance that is smaller by the size of the group.
        share = min(1.0 if term is None else term.n_groups / len(squares), 0.25)
        basis = np.ones((1, 1)) if key == "residual" else arranged.basis(key)
        name = names[0] if len(basis) == 1 else f"corr({family._title(key[:-4])})"
        last = Coordinate(name, SHORT_OF_ZERO, _FAR, (True, False))
        if regular or (key != "residual" and "residual" in free and support is None):
            last = Coordinate(name, 0.0, _FAR, attained=True)
        elif key == "residual" and support is not None:
            last = Coordinate(name, 0.0, 0.0, attained=True)
        own = [Coordinate(name, -_FAR / 2, _FAR / 2)] * (len(names) - 1) + [last]
        at_point = slice(len(coordinates), len(coordinates) + len(own))
        parts.append(_Part(key, basis * (unit * share) ** 0.5, at_point))
        coordinates += own

    def values(point: Floats) -> dict[str, Floats]:
        return {"residual": np.ones((1, 1)), **{part.key: part.cov(point) for part in parts}}

    def under(found: dict[str, Floats], divisor: float = 1.0) -> AnyFamily:
        own = {
            k: found[k].item() / divisor if k == "residual" else found[k] / divisor for k in free
        }
        return family._with(**own)

    def at(point: Floats, scale: float) -> AnyFamily:
        found = values(point)
        if not relative and problem.options.covariance[0] == FIXED_SCALE:
            return under(found, 1 / scale)
        if family.scale_is_known or "residual" not in free or not found["residual"].all():
            return under(found)
        return under(found, found["residual"].item())

    def report(point: Floats, scale: float) -> list[Reported]:
        entries, found = [], values(point)
        for key in free:
            basis, names = family._basis(key[:-4]), _names(family, key)
            cov = basis @ found[key] @ basis.T * scale
            entries += [Reported(*pair, 0.0) for pair in zip(names, cov.diagonal(), strict=False)]
            above = cov[np.triu_indices(len(cov), 1)]
            entries += [Reported(*pair) for pair in zip(names[len(cov) :], above, strict=True)]
        return entries

    def locate(other: AnyFamily) -> Floats:
        assert isinstance(other, Components)
        found, size = {}, 1.0
        for key in free:
            turn = solve_upper(family._basis(key[:-4]), other._basis(key[:-4]))
            found[key] = turn @ np.atleast_2d(other._parameters[key]) @ turn.T
        if not (relative or family.scale_is_known):
            held = problem.evaluate(other.covariance(problem.variables))
            size = held.triangle[-1, -1] ** 2 / problem.fit.df_resid if held else 1.0
        elif relative:
            size = 1 / (found["residual"].item() or np.nan)
        return np.concatenate([np.empty(0), *(own.locate(found[own.key] * size) for own in parts)])

    def evaluate(problem: Problem, point: Floats) -> Evaluation | None:
        own = under(values(point))
        return (relative and quick(own._parameters)) or problem.evaluate(own.form(arranged))

    sizes = [0.3, 3.0, 30.0]
    # Where V loses rank at zero, the likelihood may have a pole there, which is no place to start.
    if len(squares) <= _FEW_ROWS and all(own.low == 0 for own in coordinates):
        sizes += [0.0, *np.geomspace(0.05, 5e3, 16)]
    starts = [
        np.concatenate([[], *(own.locate(size * own.basis @ own.basis.T) for own in parts)])
        for size in sizes
    ]
    return Space(
        coordinates,
        np.minimum(starts, [own.high for own in coordinates]),
        at,
        report,
        locate,
        support=support,
        evaluator=lambda problem: partial(evaluate, problem),
        absolute=not relative,
        as_lme4=True,
    )


def _names(family: Components, key: str) -> list[str]:
    """Return the names of a term's variances, and then of its covariances."""
    title = "Residual" if key == "residual" else family._title(key[:-4])
    columns = family._settings.get(f"{key[:-4]}._columns", ["Intercept"])
    names = [f"var({title})" if c == "Intercept" else f"var({title}: {c})" for c in columns]
    pairs = zip(*np.triu_indices(len(columns), 1), strict=True)
    return names + [f"cov({title}: {columns[i]}, {columns[j]})" for i, j in pairs]


def _leave_little(family: Components, arranged: Summands, problem: Problem, quick: _Quick) -> bool:
    """Say whether the random effects can fit the residuals all but exactly."""
    bases = {key: arranged.basis(key) for key in family._estimated if key != "residual"}
    share = {key: arranged.random[key].n_groups / len(problem.data) for key in bases}
    large = {key: _LARGE * share[key] * basis @ basis.T for key, basis in bases.items()}
    own = family._with(**large, residual=1.0)
    found = quick(own._parameters) or problem.evaluate(own.form(arranged))
    total = np.square(problem.data[:, -1]).sum()
    return found is None or found.triangle[-1, -1] ** 2 < _LITTLE_LEFT * total


def _without_residual(family: Components, problem: Problem, known: bool) -> AnyFamily | None:
    """Return V without its residual, if y meets relations that it then has.

    The likelihood would grow without bound on the way there, so it is taken on that support.
    """
    support = family._with(residual=0.0)
    if len(support._parameters) == 1 and not known:
        return None
    smaller = problem.under(support)
    if not smaller.sample.table.reduced.keys([CANCELLED]):
        # A known variance of 0 is no relation between rows, whether in a column or in a matrix.
        return None
    # The relations of a known matrix are there by design, so y may miss them by its printing.
    allowed = PRINTED_MISFIT * problem.sample.reduced.moments.std if known else 0.0
    if smaller.fit.df_resid >= problem.fit.df_resid or smaller.solution.misfit > allowed:
        return None
    if known:
        warn(_NO_RESIDUAL, RankWarning)
    return support


def _by_cross_products(arranged: Summands, data: Floats) -> _Quick:
    """Evaluate ``I + Z L L' Z'`` from Z'Z, Z'A and A'A, at a cost that the rows do not raise."""
    if not (arranged.random and arranged.is_sparse):
        return lambda _: None
    design = arranged.design
    gram, sums, total = (design.T @ design).tocsr(), design.T @ data, data.T @ data

    def evaluate(covs: Mapping[str, Floats]) -> Evaluation | None:
        root = arranged.root(covs)
        if (equations := NormalEquations.of(congruent(gram, root))) is None:
            return None
        explained = equations.forward(root.T @ sums)
        upper, failed = lapack.dpotrf(total - explained.T @ explained)
        # The subtraction must leave most digits, above all of the residuals' sum of squares.
        left = upper.diagonal() ** 2 / total.diagonal()
        if failed or left.min() * STIFF**2 < 1 or left[-1] * STIFF < 1:
            return None
        return Evaluation(upper, equations.logdet)

    return evaluate
