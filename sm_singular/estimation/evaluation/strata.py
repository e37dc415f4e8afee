"""A V whose strata have their own parameters. Each stratum has the evaluator that suits it.

The cross products and the determinants add up over the strata, so no derivative ties two of them
until the coefficients are profiled out. A stratum's factor only divides its cross products.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import block_diag

from ...families.space import Strata, Stratum
from ...inference.options import FitOptions
from ...limits import check_parameters
from ...linalg.arrays import Floats, Ints
from ...store.table import Table
from ..problem import Evaluation, Evaluator, Order, Partials, Problem, Request, square_triangle
from .choice import evaluator_for


@dataclass(frozen=True, eq=False)
class StratumProblem(Problem):
    """Some whole components of a problem. Its `data` are their rows of that one's columns."""

    @classmethod
    def within(cls, whole: Problem, rows: Ints) -> "StratumProblem":
        """Take some ascending rows."""
        data = (whole.columns if whole.has_all_columns else whole.data)[rows]
        sample, exog, endog = whole.sample, data[:, :-1], data[:, -1]
        form = sample.table.form().take(np.isin(np.arange(whole.variables.n), rows))
        table = Table.of(exog, endog, form, sample.settings.tol)
        stored = table, sample.row_index.only(sample.table.ids[rows])
        sample = replace(sample, summary=table, stored=stored, absorbed=None, factors=None)
        return cls(sample, FitOptions(), exog, endog, whole.variables.take(rows))

    @cached_property
    def data(self) -> Floats:
        return np.column_stack([self.exog, self.endog])


def by_stratum(problem: Problem, structure: Strata) -> Evaluator:
    """Evaluate V with partials in all the coordinates, if each stratum gives its own."""
    check_parameters(structure.cuts[-1].stop)
    evaluators = [_of_stratum(problem, own) for own in structure.each]

    def evaluate(point: Floats) -> Evaluation | None:
        pairs = zip(evaluators, structure.cuts, strict=True)
        found = [own for evaluator, cut in pairs if (own := evaluator(*point[cut]))]
        if len(found) < len(evaluators):
            return None

        def partials(request: Request) -> Partials:
            each = [
                own.partials(request._replace(stencil=request.stencil.within(cut)))
                for own, cut in zip(found, structure.cuts, strict=True)
                if own.partials
            ]
            slopes, hessians, averages, changes = zip(*each, strict=True)
            return Partials(
                np.concatenate(slopes), _joined(hessians), _joined(averages), np.vstack(changes)
            )

        heavy_first = sorted((own.triangle for own in found), key=lambda top: -np.abs(top).max())
        logpdet, work = sum(own.logpdet for own in found), sum(own.work for own in found)
        whole = Evaluation(square_triangle(heavy_first), logpdet, work)
        if sum(own.n_partials for own in found) < len(point):
            return whole
        return whole._replace(partials=partials, n_partials=len(point))

    return evaluate


def _of_stratum(whole: Problem, stratum: Stratum) -> Callable[..., Evaluation | None]:
    """Return the evaluator of a stratum times its factor, which takes the coordinates in turn."""
    problem = StratumProblem.within(whole, stratum.rows)
    evaluator = evaluator_for(problem, stratum.space, stratum.arranged)
    rank, count = problem.sample.table.reduced.rank_V, len(stratum.space.coordinates)

    # A difference leaves most strata where they were.
    @lru_cache(maxsize=1)
    def unscaled(*point: float) -> Evaluation | None:
        return evaluator(np.array(point))

    def evaluate(*point: float) -> Evaluation | None:
        found, factor = unscaled(*point[stratum.moves :]), stratum.factor(np.array(point))
        if found is None or not factor:
            return None
        top, logpdet = found.triangle / factor**0.5, found.logpdet + rank * np.log(factor)
        if found.n_partials < count:
            return Evaluation(top, logpdet, found.work)

        def partials(request: Request) -> Partials:
            stencil = request.stencil.within(slice(int(stratum.moves), len(point)))
            inner = request._replace(stencil=stencil, basis=request.basis / factor**0.5)
            own = found.partials(inner) if found.partials and count else _no_partials(request)
            return _with_factor(own, top, rank, request) if stratum.moves else own

        return Evaluation(top, logpdet, found.work, partials, len(point))

    return evaluate


def _no_partials(request: Request) -> Partials:
    width, empty = len(request.basis), np.empty((0, 0))
    if request.order is Order.EXACT:
        return Partials(np.empty(0), empty, empty, np.empty((0, width, width)))
    return Partials(np.empty(0), None, empty, np.empty((0, 1, width)))


def _with_factor(own: Partials, top: Floats, rank: int, request: Request) -> Partials:
    """Put the factor's logarithm first. The cross products fall in it at their own rates."""
    rows = top @ request.basis
    products = rows.T @ rows
    changes = np.vstack([products[None, -own.changes.shape[1] :], own.changes])
    slope = np.append(rank - products.diagonal() @ request.weights, own.slope)
    hessian, average = own.hessian, own.average
    if hessian is not None:
        hessian = _bordered(changes.diagonal(axis1=1, axis2=2) @ request.weights, hessian)
    if average is not None:
        average = _bordered(changes[:, -1, -1], average)
    return Partials(slope, hessian, average, changes)


def _bordered(first: Floats, rest: Floats) -> Floats:
    matrix = np.pad(_in_full(rest), (1, 0))
    matrix[0] = matrix[:, 0] = first
    return matrix


def _joined(matrices: tuple[Floats | None, ...]) -> Floats | None:
    known = [_in_full(own) for own in matrices if own is not None]
    return block_diag(*known) if len(known) == len(matrices) else None


def _in_full(matrix: Floats) -> Floats:
    return np.diag(matrix) if matrix.ndim == 1 else matrix
