"""A variance for each level, whose derivatives all come from one pass over the rows."""

from functools import lru_cache

import numpy as np

from ...covariance.rounding.accuracy import Accuracy
from ...covariance.rounding.spectrum import Findings
from ...families.space import LevelVariances
from ...limits import check_parameters
from ...linalg.arrays import Floats, Ints, group_sums, strips
from ...linalg.triangles import triangles
from ..problem import (
    CALL,
    Evaluation,
    Evaluator,
    Order,
    Partials,
    Problem,
    Request,
    Whitening,
    square_triangle,
    whitening_by,
)
from .patterns import padded_groups, rows_of

_UNCORRELATED = Whitening(lambda a: a, lambda a: a, 0.0)


def by_level(problem: Problem, structure: LevelVariances) -> Evaluator:
    """Evaluate V with partials in the variances, around any regular correlation."""
    codes, ratios, correlation = structure
    counts, moving, data = np.bincount(codes), ratios.moving, problem.columns
    cut, groups = len(counts) - 1, problem.variables.codes("groups")
    # The levels of one group meet in the Hessian.
    tied = (
        correlation is not None and len(np.unique(groups * len(counts) + codes)) > groups.max() + 1
    )
    if tied:
        check_parameters(cut)
    # The data lie in V's column space, so any variance serves for a level that is exact.
    is_exact = np.zeros(len(counts), bool)
    if correlation is None:
        if problem.sample.table.reduced.rank_V < len(codes):
            is_exact[codes[~problem.sample.table.noisy()]] = True
        codes, data = _reduced(codes, data)

    @lru_cache(maxsize=1)
    def whitening_at(*point: float) -> Whitening | None:
        if correlation is None:
            return _UNCORRELATED
        form = correlation(np.array(point))
        pieces = list(form.factor(Accuracy(None, form.eps), Findings()))
        return whitening_by(pieces) if all(factor.noisy.all() for _, factor in pieces) else None

    def evaluate(point: Floats) -> Evaluation | None:
        variances = np.where(is_exact, 1.0, ratios.value(point[:cut]))
        whitening = whitening_at(*point[cut:])
        if whitening is None or not variances.all():
            return None
        scaled = data / np.sqrt(variances)[codes, None]
        whitened = whitening.apply(scaled)

        def partials(request: Request) -> Partials:
            rows, solved = scaled @ request.basis, whitening.adjoint(whitened @ request.basis)
            shares = np.bincount(codes, (rows * solved) @ request.weights)
            # At a maximum the two are equal. Elsewhere the larger keeps a step within bounds.
            hessian, changes = np.maximum(shares, counts), []
            hessian = np.diag(hessian / 2) if tied else hessian
            for j in range(rows.shape[1])[0 if request.order is Order.EXACT else -1 :]:
                both = rows[:, [j]] * solved + solved[:, [j]] * rows
                changes.append(group_sums(both, codes)[moving] / 2)
                if tied and request.weights[j] and request.order is not Order.SLOPE:
                    hessian += _products(whitening, rows[:, [j]], codes) / 2
            hessian = hessian[np.ix_(moving, moving)] if tied else hessian[moving]
            slope = (counts - shares)[moving]
            if request.order is Order.EXACT:
                return Partials(slope, hessian, None, np.stack(changes, axis=1))
            return Partials(slope, None, hessian, np.stack(changes, axis=1))

        heavy_first = whitened
        if correlation is None:
            heavy_first = whitened[np.argsort(variances[codes], kind="stable")]
        logpdet = float(counts @ np.log(variances)) + whitening.logpdet
        work = (CALL + data.size) * (1 if correlation is None else 10)
        return Evaluation(square_triangle([heavy_first]), logpdet, work, partials, cut)

    return evaluate


def _reduced(codes: Ints, data: Floats) -> tuple[Ints, Floats]:
    """Return the level of each row of the levels' triangles, and those rows."""
    owners, parts = [], []
    for rows in padded_groups(codes):
        own = rows_of(data, rows)
        own = triangles(own) if rows.shape[1] > 2 * data.shape[1] else own
        owners.append(np.repeat(codes[rows[:, 0]], own.shape[1]))
        parts.append(own.reshape(-1, data.shape[1]))
    return np.concatenate(owners), np.vstack(parts)


def _products(whitening: Whitening, column: Floats, codes: Ints) -> Floats:
    """Return the inner products, under a correlation, of a column's parts in all the levels."""
    levels, found = np.arange(codes.max() + 1), []
    for part in strips(len(levels), len(codes)):
        solved = whitening.adjoint(whitening.apply(column * (codes[:, None] == levels[part])))
        found.append(group_sums(column * solved, codes))
    return np.hstack(found)
