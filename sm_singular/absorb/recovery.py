"""The groups' own coefficients, given the solution for beta.

The substitution Z that eliminated x also gives it back: ``x = Z_B beta - Z_y``. So
``a'x + b'beta`` is a function of beta with the weights ``b + Z_B'a``, plus an error from
the retired noisy rows that is independent of the estimate of beta.
"""

import numpy as np

from ..core.augmented import ENDOG, ONES
from ..core.solution import Solution
from ..linalg.arrays import Flags, Floats, Ints
from ..linalg.echelon import Echelon
from ..linalg.triangles import positive
from ..tolerances import FUNCTION_NOISE
from .elimination import Eliminated
from .householder import Stage, lengths


def _coefficients(batch: Eliminated, columns: Ints, solution: Solution) -> Floats:
    """Return each group's shortest x; `columns` are the stored ones that B consists of."""
    substitution, design = batch.noisy.substitution, batch.design
    q = substitution.shape[1]
    x = substitution[:, :, q + columns] @ solution.centred - substitution[:, :, ENDOG]
    if solution.offset or batch.offset:
        x += _offset_terms(batch, q + columns, solution)
    short = design.rank < q
    if short.any():
        null = design.substitution[short, :, :q]
        null[np.abs(null) <= design.error()[short, :, :q]] = 0.0
        null /= positive(lengths(null))
        x[short] -= (null @ (np.linalg.pinv(null, FUNCTION_NOISE) @ x[short, :, None]))[:, :, 0]
    return x


def _offset_terms(batch: Eliminated, at: Ints, solution: Solution) -> Floats:
    """Return what the offsets in y add to x, which is zero for those outside the constant."""
    substitution = batch.noisy.substitution
    error = batch.noisy.error() + (0.0 if batch.exact is None else batch.exact.error())
    ones = substitution[:, :, ONES] * (np.abs(substitution[:, :, ONES]) > error[:, :, ONES])
    level = substitution[:, :, at] @ solution.constant - ones
    level[np.abs(level) <= error[:, :, at] @ np.abs(solution.constant) + error[:, :, ONES]] = 0.0
    return solution.offset * level + (solution.offset - batch.offset) * ones


def estimates(
    batch: Eliminated, columns: Ints, solution: Solution, at: Ints, own: Floats, shared: Floats
) -> tuple[Floats, Floats]:
    """Return the estimates of ``own @ x + shared @ beta``, and their variances without the scale.

    `own` and `shared` have the shape (groups, functions, columns), for the groups `at` in the
    batch. The variance is NaN if a function is not estimable, and zero if the exact rows fix it.
    """
    q, structure = own.shape[2], solution.structure
    weights: Floats = shared + own @ batch.noisy.substitution[at][:, :, q + columns]
    result = np.sum((weights @ solution.root) ** 2, axis=2)
    result += np.sum((own @ batch.noisy.root[at]) ** 2, axis=2)

    error: Floats
    if batch.exact is None:
        left, weights, error = own, shared, np.zeros(shared.shape)
    else:
        left, weights, error = _reduce(batch.exact, columns, at, own, shared)
    basis = structure.basis
    known = ~np.asarray((left * batch.design.pivots[at, None, :]).any(axis=2))
    known[known] = spans(structure.exact, weights[known][:, basis], error[known][:, basis])
    result[known] = 0.0

    left, weights, error = _reduce(batch.design, columns, at, own, shared)
    result[left.any(axis=2) | ~spans(structure.design, weights, error)] = np.nan
    x = _coefficients(batch, columns, solution)[at]
    return np.einsum("gfj,gj->gf", own, x) + shared @ solution.params, result


def _reduce(
    stage: Stage, columns: Ints, at: Ints, own: Floats, shared: Floats
) -> tuple[Floats, Floats, Floats]:
    """Substitute: return the weights left on x, those on beta, and the latter's error."""
    q, substitution = own.shape[2], stage.substitution[at]
    error = np.abs(own) @ (stage.error()[at] + FUNCTION_NOISE * np.abs(substitution))
    product = own @ substitution
    left = np.where(np.abs(product[:, :, :q]) <= error[:, :, :q], 0.0, product[:, :, :q])
    return left, shared + product[:, :, q + columns], error[:, :, q + columns]


def spans(form: Echelon, functions: Floats, error: Floats) -> Flags:
    """Say which `functions` lie in a row space, given the `error` of their entries."""
    return np.asarray((np.abs(form.apply(functions)[0]) <= error @ np.abs(form.null)).all(axis=-1))
