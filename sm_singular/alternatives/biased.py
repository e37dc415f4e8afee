"""Rao's best linear and minimum-bias estimators (1972, sections 6 and 7).

Write W or M as ``F F'``, and look for the estimate as ``F t``. Rao's
``W X' (V + X W X')^- y`` is then the t that meets the exact rows and minimises
``|t|^2`` plus the whitened residual sum of squares. His minimum-bias estimator leaves
``|t|^2`` out of the sum, and takes the shortest t among the minimisers. Both are linear
in the reduced model, which is linearly sufficient, so neither needs the rows.

For ``y = (1, 3)``, ``X = (1, 1)'``, ``V = I`` and ``W = 1/2``, the first minimises
``2 b^2 + (1 - b)^2 + (3 - b)^2``: it is 1, half of the unbiased estimate.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, qr

from ..aliases import Values
from ..core.hypotheses import agrees
from ..core.reduced import EXACT, Reduced
from ..core.solution import Solution
from ..core.structure import design_echelon
from ..data.numbers import epsilon_of
from ..errors import InconsistencyWarning, warn
from ..inference.options import symmetric_argument
from ..linalg.arrays import Floats
from ..linalg.echelon import Echelon, row_echelon
from ..linalg.triangles import column_norms, graded_qr, positive, solve_upper, triangle
from ..messages import listing
from ..tolerances import ASYMMETRY, COLUMN_NOISE, STIFF, entry_noise, zero_variance


class LinearEstimate(NamedTuple):
    """A linear estimate of all the coefficients."""

    params: Floats
    #: Its covariance without the scale is ``root @ root.T``.
    root: Floats
    #: The matrix G for which its mean is ``G @ beta``.
    shrinkage: Floats


def semidefinite_root(value: Values, names: list[Hashable], title: str) -> Floats:
    """Return F, of full column rank, for an argument that must equal ``F F'``."""
    if value is None:
        raise ValueError(f"{title} is missing. Give a number, a diagonal or a semidefinite matrix.")
    p = len(names)
    matrix = symmetric_argument(value, names, title)
    matrix = matrix * np.eye(p) if np.ndim(matrix) == 0 else matrix
    diagonal = matrix.diagonal()
    wrong = (diagonal < 0) | ((diagonal == 0) & matrix.any(axis=1))
    if wrong.any():
        raise ValueError(
            f"{title} is not positive semidefinite: its diagonal is negative, or zero beside "
            f"other entries, at {listing([names[j] for j in np.flatnonzero(wrong)])}. Correct it."
        )
    if not diagonal.any():
        return np.empty((p, 0))
    scale = np.sqrt(positive(diagonal))
    unit = matrix / scale / scale[:, None]
    values = np.linalg.eigvalsh(unit)
    zero = zero_variance(p, epsilon_of(value))
    if values[0] < -max(ASYMMETRY, zero):
        raise ValueError(
            f"{title} is not positive semidefinite: on a unit diagonal it has the eigenvalue "
            f"{values[0]:.3g}. Correct it; a product F @ F.T always qualifies."
        )
    # Unlike eigenvectors, a triangular factor keeps the zeros of the matrix.
    upper, order, rank, _ = lapack.dpstrf(unit, tol=zero / p)
    rank = min(rank, int(np.sum(values > max(zero, -2 * values[0]))))
    root = np.triu(upper)[:rank, np.argsort(order)].T
    return np.where(np.abs(root) <= entry_noise(p), 0.0, root) * scale[:, None]


def best_linear(solution: Solution, root: Floats) -> LinearEstimate:
    """Return the best linear estimate for ``W = root @ root.T``."""
    return _fit(solution, root, *_image(solution.structure.design, root), penalised=True)


def minimum_bias(solution: Solution, root: Floats | None) -> LinearEstimate:
    """Return the minimum-bias estimate for ``M = root @ root.T``, or for the identity."""
    structure = solution.structure
    design = structure.design
    if root is None:
        shrinkage = structure.least_norm(design.row_basis())
        return LinearEstimate(solution.params, solution.root, shrinkage)
    image, noise = _image(design, root)
    form = _row_dependence(image, noise, root)
    # New coordinates: the values of the estimable functions that vary freely in M's range.
    spread = form.row_basis().T
    q, r, order = graded_qr(image[form.pivots].T)
    shortest = (root @ solve_upper(r, q.T).T)[:, np.argsort(order)]
    shortest[design.pivots] = spread + design.null[design.pivots] @ shortest[design.free]
    if form.rank == design.rank:
        shrinkage = shortest @ design.row_basis()[form.pivots]
        return LinearEstimate(shrinkage @ solution.params, shrinkage @ solution.root, shrinkage)
    return _fit(solution, shortest, spread, _row_error(form).T, penalised=False)


def identifying_restrictions(reduced: Reduced) -> Floats:
    """Return rows that span the null space of X, on which the solution of least norm is zero."""
    form = design_echelon(reduced, np.arange(reduced.p), np.ones(reduced.p))
    return form.null.T[np.argsort(form.free)]


def _row_error(form: Echelon) -> Floats:
    """Bound the error of each entry of ``form.row_basis()``."""
    error = np.zeros((form.rank, len(form.null)))
    error[:, form.free] = form.error[form.pivots]
    return error


def _image(form: Echelon, columns: Floats, noise: Floats | None = None) -> tuple[Floats, Floats]:
    """Return ``form.row_basis() @ columns``, with rounding set to zero, and its noise."""
    rows = form.row_basis()
    product = rows @ columns
    bound = (COLUMN_NOISE * np.abs(rows) + _row_error(form)) @ np.abs(columns)
    if noise is not None:
        bound += np.abs(rows) @ noise
    return np.where(np.abs(product) <= bound, 0.0, product), bound


def _row_dependence(image: Floats, noise: Floats, root: Floats) -> Echelon:
    """Return the echelon whose pivots are independent rows of the `image` of `root`."""
    if root.shape[1] < len(root):
        return row_echelon(image.T, noise.T)
    # A regular root keeps independent rows so, however graded it is.
    count = len(image)
    none = np.empty((count, 0))
    return Echelon(np.arange(count), np.arange(0), none, none, np.ones(1), np.ones(count))


def _noisy_rows(solution: Solution) -> tuple[Floats, Floats]:
    """Return ``rank C4`` independent rows A, on the basis, and z ~ (A beta, I).

    Together with the exact relations they are sufficient.
    """
    structure = solution.structure
    exact, tiers, h = structure.exact, structure.noisy_tiers(), structure.n_free
    sizes = np.array([np.abs(rows[:, :-1] / structure.units).max(initial=0.0) for rows in tiers])
    if sizes.max(initial=0.0) > STIFF * sizes[sizes > 0].min(initial=np.inf):
        # The solver has kept the light rows clear of the heavy ones' rounding.
        free = structure.design.row_basis()[exact.free]
        rows = np.zeros((h, len(structure.basis)))
        rows[:, exact.free] = np.linalg.inv(free @ solution.root)
        return rows, rows[:, exact.free] @ (free @ solution.params)
    # The estimate itself would do, but it loses the digits that shrinking is meant to save.
    stack = np.vstack(tiers)
    top = triangle(np.hstack([stack[:, :-1] @ exact.null, stack]))[:h, h:]
    return top[:, :-1], top[:, -1]


def _fit(
    solution: Solution, root: Floats, image: Floats, noise: Floats, penalised: bool
) -> LinearEstimate:
    """Fit ``beta = root @ t``, whose coefficients on the basis are ``image @ t``."""
    structure = solution.structure
    lift = structure.design.row_basis()
    design, z = _noisy_rows(solution)
    h = len(design)
    p, q = root.shape
    # Three right-hand sides: the data, their mean for each coefficient, and their errors.
    sides = np.column_stack([z, design @ lift, np.eye(h)])
    rows = design @ image
    if penalised:
        rows, sides = np.vstack([rows, np.eye(q)]), np.vstack([sides, np.zeros((q, 1 + p + h))])

    binding, values = _exact_rows(solution, root, image, noise, "W" if penalised else "M")
    units = positive(column_norms(rows))
    start, free = _solutions(binding / units, np.hstack([values, np.zeros((len(values), h))]))
    rows = rows / units
    left, r, order = graded_qr(rows @ free)
    t = start + free[:, order] @ solve_upper(r, left.T @ (sides - rows @ start))
    found = (root / units) @ t
    found[structure.known, 1 + p :] = 0.0
    return LinearEstimate(found[:, 0], found[:, 1 + p :], found[:, 1 : 1 + p])


def _exact_rows(
    solution: Solution, root: Floats, image: Floats, noise: Floats, title: str
) -> tuple[Floats, Floats]:
    """Return independent exact rows on t, and their values for the data and for each beta."""
    structure = solution.structure
    exact = structure.exact
    relations = exact.row_basis() @ structure.design.row_basis()
    values = np.column_stack([structure.anchor[exact.pivots], relations])
    rows, bound = _image(exact, image, noise)
    form = _row_dependence(rows, bound, root)
    if form.rank == exact.rank:
        return rows, values
    surplus = form.null.T @ relations
    if image.any() and not agrees(solution, surplus, np.zeros(len(surplus))).all():
        warn(
            f"No coefficients in the range of {title} meet the exact relations, so Rao's "
            "formula depends on the choice of g-inverse. These estimates meet the relations "
            f"by least squares. Give {title} a higher rank to meet them exactly.",
            InconsistencyWarning,
        )
    # Least squares in the units of y, as for any exact rows that contradict each other.
    weights = structure.reduced.rows(EXACT)[:, structure.basis[exact.pivots]]
    left, r, order = graded_qr(weights @ form.row_basis().T)
    targets = solve_upper(r, left.T @ (weights @ values))
    return rows[form.pivots[order]], targets


def _solutions(matrix: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Solve independent equations; return a solution and a basis of the null space."""
    k, q = matrix.shape
    if k == 0:
        return np.zeros((q, values.shape[1])), np.eye(q)
    sizes = column_norms(matrix.T)[:, None]
    matrix, values = matrix / sizes, values / sizes
    heavy_first = np.argsort(-np.abs(matrix).max(axis=0))
    basis, r, order = qr(matrix.T[heavy_first], pivoting=True)
    basis = basis[np.argsort(heavy_first)]
    return basis[:, :k] @ solve_upper(r[:k], values[order], transpose=True), basis[:, k:]
