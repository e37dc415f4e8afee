"""The free parameters of `Components`.

A variance has the coordinate ``log(1 + variance / unit)``, which reaches zero with a slope and
large values in few steps. A covariance has a Cholesky factor, on columns that are orthonormal.
Only its last pivot is bounded: the others may change sign, so that the search never sticks at one.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..core.arrays import Floats, Matrix
from ..core.tolerances import STIFF
from ..covariance.penalised import NormalEquations, congruent
from ..covariance.summands import Summands
from ..inference.cov_types import FIXED_SCALE
from ..inference.estimated import Reported
from ..inputs.components import Components
from ..inputs.description import Described
from .problem import Evaluation, Problem
from .space import Coordinate, Evaluator, Space, space_of

# Where V may lose rank at zero, the search stops this far short, and then tries zero itself.
_NEAR_ZERO = 3e-8

# A column of a Cholesky factor is zero below this squared length, which the search cannot see.
_NO_LENGTH = 1e-9

# A variance of e to this power times its unit leaves the residual variance as mere rounding.
_FAR = 24.0

_NO_RESIDUAL = (
    "The random effects fit y all but exactly, which leaves no residual variance to estimate. "
    "Pass residual=False to Components, or check that groups is not y in another form."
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
        lower[:, :-1] *= np.square(lower[:, :-1]).sum(axis=0) > _NO_LENGTH
        root = self.basis @ lower
        return root @ root.T

    def locate(self, cov: Floats) -> Floats:
        inner = np.linalg.solve(self.basis, np.linalg.solve(self.basis, cov).T)
        lower, failed = lapack.dpotrf(inner + _NO_LENGTH**2 * np.eye(len(cov)), lower=1)
        entries = lower[np.tril_indices(len(cov))] + (np.nan if failed else 0.0)
        return np.append(np.arcsinh(entries[:-1]), np.log1p(entries[-1] ** 2))


@space_of.register
def _components(description: Components, problem: Problem) -> Space:
    arranged, free = description._arrange(problem.variables), description._estimated
    given = {k: v for k, v in description._parameters.items() if k not in free}
    effects = sum(term.count * term.columns.shape[1] for term in arranged.random.values())
    # The residual variance serves as the scale, unless it may be zero or the scale is taken.
    relative = "residual" in free and not (description._scale_is_known or arranged.forms)
    relative = relative and effects < problem.fit.rank_V
    if not problem.whole and not relative:
        raise NotImplementedError(f"{description!r} cannot be estimated inside a product.")
    squares = problem.data[:, -1] ** 2
    unit = 1.0 if relative else float(np.median(squares) or squares.mean() or 1.0)
    known = description._settings["_matrices"].get("known", {"regular": arranged.own.all()})
    regular = known["regular"] or bool(given.get("residual"))

    parts, coordinates = list[_Part](), list[Coordinate]()
    for key in free[: -1 if relative else None]:
        term, names = arranged.random.get(key), _names(description, key)
        basis = np.ones((1, 1)) if key == "residual" else arranged.basis(key)
        # A group's mean shows a variance that is smaller by the size of the group.
        basis = (
            basis * (unit * min(1.0 if term is None else term.count / len(squares), 0.25)) ** 0.5
        )
        name = names[0] if len(basis) == 1 else f"corr({description._title(key[:-4])})"
        safe = regular or (key != "residual" and "residual" in free)
        refusal = _NO_RESIDUAL if relative else ""
        own = [Coordinate(name, -_FAR / 2, _FAR / 2, refusal=refusal)] * (len(names) - 1)
        own.append(Coordinate(name, 0.0 if safe else _NEAR_ZERO, _FAR, (not safe, False)))
        parts.append(_Part(key, basis, slice(len(coordinates), len(coordinates) + len(own))))
        coordinates += own

    def values(point: Floats) -> dict[str, Floats]:
        return {"residual": np.ones((1, 1)), **{part.key: part.cov(point) for part in parts}}

    def under(found: dict[str, Floats], divisor: float = 1.0) -> Described:
        own = {
            k: found[k].item() / divisor if k == "residual" else found[k] / divisor for k in free
        }
        return description._with(**own)

    def at(point: Floats, scale: float) -> Described:
        found = values(point)
        if not relative and problem.options.covariance[0] == FIXED_SCALE:
            return under(found, 1 / scale)
        if description._scale_is_known or "residual" not in free or not found["residual"].all():
            return under(found)
        return under(found, found["residual"].item())

    def report(point: Floats, scale: float) -> list[Reported]:
        entries, found = [], values(point)
        for key in free:
            cov, names = found[key] * scale, _names(description, key)
            entries += [Reported(*pair, 0.0) for pair in zip(names, cov.diagonal(), strict=False)]
            above = cov[np.triu_indices(len(cov), 1)]
            entries += [Reported(*pair) for pair in zip(names[len(cov) :], above, strict=True)]
        return entries

    def locate(other: Described) -> Floats:
        found = {key: np.atleast_2d(other._parameters[key]) for key in free}
        size = 1.0
        if not (relative or description._scale_is_known):
            held = problem.evaluate(other._form(arranged))
            size = held.triangle[-1, -1] ** 2 / problem.fit.df_resid if held else 1.0
        elif relative:
            size = 1 / (found["residual"].item() or np.nan)
        return np.concatenate([np.empty(0), *(own.locate(found[own.key] * size) for own in parts)])

    def evaluator(problem: Problem) -> Evaluator:
        def whole(point: Floats) -> Evaluation | None:
            return problem.evaluate(under(values(point))._form(arranged))

        if not (relative and parts and arranged.is_sparse):
            return whole
        design, data = arranged.design, problem.data
        sums = (design.T @ design).tocsr(), design.T @ data, data.T @ data
        quick = partial(_by_cross_products, arranged, *sums)
        return lambda point: quick({**given, **values(point)}) or whole(point)

    starts = [
        np.concatenate([[], *(own.locate(size * own.basis @ own.basis.T) for own in parts)])
        for size in (0.3, 3.0, 30.0)
    ]
    return Space(
        coordinates,
        np.array(starts),
        at,
        report,
        locate,
        evaluator=evaluator,
        absolute=not relative,
        as_lme4=True,
    )


def _names(description: Components, key: str) -> list[str]:
    """Return the names of a term's variances, and then of its covariances."""
    title = "Residual" if key == "residual" else description._title(key[:-4])
    columns = description._settings.get(f"{key[:-4]}._columns", ["Intercept"])
    names = [f"var({title})" if c == "Intercept" else f"var({title}: {c})" for c in columns]
    pairs = zip(*np.triu_indices(len(columns), 1), strict=True)
    return names + [f"cov({title}: {columns[i]}, {columns[j]})" for i, j in pairs]


def _by_cross_products(
    arranged: Summands, gram: Matrix, sums: Floats, total: Floats, covs: dict[str, Floats]
) -> Evaluation | None:
    """Evaluate ``I + Z L L' Z'`` from Z'Z, Z'A and A'A, at a cost that the rows do not raise."""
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
