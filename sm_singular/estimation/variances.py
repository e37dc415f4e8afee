"""The free parameters of `Variances`, and of its products with a correlation."""

from dataclasses import replace
from functools import lru_cache, partial
from itertools import product

import numpy as np

from ..aliases import Values
from ..covariance.factor import Piece
from ..covariance.rounding.accuracy import Accuracy
from ..covariance.rounding.spectrum import Findings
from ..families.base import AnyFamily
from ..families.variances import Product, Variances
from ..inference.estimated import Reported
from ..linalg.arrays import Floats, Ints
from ..linalg.triangles import triangle
from ..tolerances import CONSTANT_COVARIATE
from .problem import Evaluation, Problem, square_triangle
from .space import Coordinate, Evaluator, Space, quiet_log, space_of

# A variance is searched down to this logarithm of its start, where it is the start's rounding.
_NEAR_ZERO = 45.0

# Up to this many variances around a correlation, the derivatives are all by differences.
_FEW_LEVELS = 8


@space_of.register
def _variances(family: Variances, problem: Problem) -> Space:
    """The coordinates are the logarithms of the variances over their starts, and then the power."""
    free, (given, sizes, _) = family._estimated, family.arrange(problem.variables)
    codes = np.zeros(0, np.intp) if given is None else given
    coordinates, starts, sized = [], [], "variances" in free
    names: list[str] = []
    if sized:
        levels, counts = family._settings["_levels"], np.bincount(codes)
        names = [f"var({level})" for level in levels]
        squares = np.bincount(codes, problem.data[:, -1] ** 2)
        # The level that holds the scale must be one whose variance is not zero.
        moving = np.arange(len(levels)) != np.argmax(squares)
        first = squares / counts / (squares / counts)[~moving]
        first = np.where(first > np.exp(-_NEAR_ZERO), first, 1.0)
        bounds = -_NEAR_ZERO, _NEAR_ZERO, (True, False)
        coordinates = [Coordinate(names[i], *bounds) for i in np.flatnonzero(moving)]
        starts = [[0.0]] * len(coordinates)
    if "power" in free:
        assert sizes is not None
        logs = np.log(sizes[sizes > 0]) if sizes.any() else np.zeros(1)
        spread = float(logs.std()) if np.ptp(logs) > CONSTANT_COVARIATE else 1.0
        reach = min(150 / max(np.abs(logs).max(), 1e-3), _NEAR_ZERO / max(np.ptp(logs), 1e-3))
        # A covariate of zero makes its row exact at any positive power.
        low = -reach * spread if sizes.all() else 1e-3 * spread
        coordinates.append(Coordinate("power", low, reach * spread, attained=not sizes.all()))
        starts.append([0.0, spread] if sizes.all() else [spread / 2])

    def values(point: Floats, scale: float) -> dict[str, Values]:
        found = {}
        if sized:
            found["variances"] = first * scale
            found["variances"][moving] *= np.exp(point[: len(names) - 1])
        return found | ({"power": float(point[-1] / spread)} if "power" in free else {})

    def report(point: Floats, scale: float) -> list[Reported]:
        found = values(point, scale)
        own = [Reported(*pair, 0.0) for pair in zip(names, found.get("variances", ()), strict=True)]
        return own + ([Reported("power", found["power"])] if "power" in free else [])

    def locate(other: AnyFamily) -> Floats:
        point = np.empty(0)
        if sized:
            at = other._settings["_levels"].get_indexer(levels)
            ratios = quiet_log(other._parameters["variances"][at] / first)
            with np.errstate(invalid="ignore"):
                point = ratios[moving] - ratios[~moving]
        return np.append(point, other._parameters["power"] * spread) if "power" in free else point

    plain = sized and sizes is None
    return Space(
        coordinates,
        np.array(list(product(*starts))),
        lambda point, scale: family._with(**values(point, scale)),
        report,
        locate,
        sized,
        evaluator=partial(_by_level, codes, first, moving) if plain else None,
    )


def _by_level(codes: Ints, first: Floats, moving: np.ndarray, problem: Problem) -> Evaluator:
    """Reduce the rows of each level once."""
    counts = np.bincount(codes)
    parts = np.split(problem.data[np.argsort(codes, kind="stable")], np.cumsum(counts)[:-1])
    parts = [triangle(rows) for rows in parts]
    rows, owners = np.vstack(parts), np.repeat(np.arange(len(parts)), [len(a) for a in parts])

    def evaluate(point: Floats) -> Evaluation:
        variances = first.copy()
        variances[moving] *= np.exp(point)
        whitened = rows / np.sqrt(variances)[owners, None]

        def gradient(weights: Floats) -> Floats:
            return (counts - np.bincount(owners, np.square(whitened @ weights).sum(axis=1)))[moving]

        heavy_first = whitened[np.argsort(variances[owners], kind="stable")]
        return Evaluation(
            square_triangle([heavy_first]), float(counts @ np.log(variances)), gradient
        )

    return evaluate


@space_of.register
def _product(family: Product, problem: Problem) -> Space:
    """The coordinates of the variances come first. The first part that can takes up the scale."""
    variables, inner = problem.variables, replace(problem, whole=False)
    outer = replace(inner, variables=variables.part(family._prefix))
    vars(inner)["data"] = vars(outer)["data"] = problem.data
    left, right = _of_part(family._outer, outer), _of_part(family._inner, inner)
    cut, regular = len(left.coordinates), problem.fit.rank_V == variables.n
    many = cut > _FEW_LEVELS and "power_of" not in family._outer._sources

    def at(point: Floats, scale: float) -> AnyFamily:
        inner = right.at(point[cut:], 1.0 if left.sized else scale)
        return family._with(outer=left.at(point[:cut], scale), inner=inner)

    def report(point: Floats, scale: float) -> list[Reported]:
        ours = left.report(point[:cut], scale)
        theirs = right.report(point[cut:], 1.0 if left.sized else scale)
        taken = {entry.name for entry in theirs}
        return [e._replace(name=f"outer {e.name}") if e.name in taken else e for e in ours] + theirs

    return Space(
        left.coordinates + right.coordinates,
        np.array([np.append(a, b) for a in left.starts for b in right.starts]),
        at,
        report,
        lambda other: np.append(
            left.locate(other._settings["outer"]), right.locate(other._settings["inner"])
        ),
        left.sized or right.sized,
        right.tries,
        evaluator=partial(_around, family, left, right) if many and regular else None,
    )


def _around(family: Product, left: Space, right: Space, problem: Problem) -> Evaluator:
    """Evaluate with a gradient, which for all the variances together takes one more pass."""
    (codes, _, _), arranged = family.arrange(problem.variables)
    assert codes is not None
    cut, counts = len(left.coordinates), np.bincount(codes).astype(float)

    def variances(point: Floats) -> Floats:
        return left.at(point, 1.0)._parameters["variances"]

    moving = variances(np.ones(cut)) != variances(np.zeros(cut))

    @lru_cache(maxsize=1 + 2 * len(right.coordinates))
    def pieces(*point: float) -> list[Piece]:
        form = right.at(np.array(point), 1.0).form(arranged)
        return list(form.factor(Accuracy(None, form.eps), Findings()))

    def squares(point: Floats, rows: Floats) -> float:
        return sum(f.logpdet + np.square(f.transform(rows[at])).sum() for at, f in pieces(*point))

    def evaluate(point: Floats) -> Evaluation | None:
        own, inner = variances(point[:cut]), point[cut:]
        data, factors = problem.data / np.sqrt(own)[codes, None], pieces(*inner)
        if not (own.all() and all(factor.noisy.all() for _, factor in factors)):
            return None

        def gradient(weights: Floats) -> Floats:
            rows, shares = data @ weights, np.empty(len(data))
            for at, factor in factors:
                shares[at] = (rows[at] * factor.adjoint(factor.transform(rows[at]))).sum(axis=1)
            shifts = 1e-4 * np.eye(len(inner))
            slopes = [(squares(inner + h, rows) - squares(inner - h, rows)) / 2e-4 for h in shifts]
            return np.append((counts - np.bincount(codes, shares))[moving], np.array(slopes))

        top = square_triangle([factor.transform(data[at]) for at, factor in factors])
        logpdet = float(counts @ np.log(own)) + sum(factor.logpdet for _, factor in factors)
        return Evaluation(top, logpdet, gradient)

    return evaluate


def _of_part(family: AnyFamily, problem: Problem) -> Space:
    if family._estimated:
        return space_of(family, problem)
    return Space([], np.empty((1, 0)), lambda *_: family, lambda *_: [], lambda _: np.empty(0))
