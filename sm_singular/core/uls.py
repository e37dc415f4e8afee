"""Rao's unified least squares (1972, section 5) on the reduced model.

With ``T = V + X U X'`` of the same rank as ``[X V]``, the estimate makes
``(y - Xb)' inv(T) (y - Xb)`` stationary, and its covariance is ``inv(X' inv(T) X) - U``.
The reduced model has design ``[C; W]`` and covariance ``diag(0, I)``, with independent
rows in C, so Rao's rank condition is that T be nonsingular.

Subtracting U cancels digits. The package's U is therefore ``G G'`` with ``C G = I``
(Rao's 5.18), which is confined to directions whose variance must come out as zero.
"""

import numpy as np

from ..linalg.arrays import Floats
from ..linalg.echelon import row_echelon
from ..linalg.triangles import column_norms, invert_upper, least_squares, positive, triangle
from ..tolerances import COLUMN_NOISE, FUNCTION_NOISE, ULS_LOSS, zero_variance
from .ipm import Estimate
from .structure import Structure

_RANK_CONDITION = (
    "U fails Rao's rank condition: rank(V + X U X') is below rank [X V] = {}. "
    "Use U=None, a positive number or a positive definite matrix."
)


def confined_u(structure: Structure) -> Floats:
    """Return the package's U on all the columns; it is zero without exact relations."""
    at = structure.basis[structure.exact.pivots]
    u = np.zeros((structure.reduced.p,) * 2)
    u[at, at] = _root_of_u(structure) ** 2
    return u


def solve_uls(structure: Structure, u: Floats | None = None) -> Estimate:
    """Minimise in the metric of ``V + X U X'`` and subtract U from the covariance.

    The answer does not depend on U (Rao's Theorem 5.1). So where a valid `u` would
    cost more digits than ULS_LOSS, the confined one does the arithmetic instead.
    """
    estimate = None if u is None else _solve_given(structure, u)
    if estimate is None:
        estimate = _solve_confined(structure)
    known = ~structure.exact.null.any(axis=1)
    estimate.root[known] = 0.0
    return estimate


def _root_of_u(structure: Structure) -> Floats:
    """Return G's entries, sized so that ``X U X'`` is comparable with V."""
    pivots = structure.exact.pivots
    sizes = column_norms(np.vstack(structure.noisy_tiers())[:, pivots])
    return 1.0 / np.maximum(sizes, structure.units[pivots])


def _exact_rows(structure: Structure) -> Floats:
    """Return independent rows ``[C c]`` with ``C G = I``."""
    exact = structure.exact
    rows = np.column_stack([exact.row_basis(), structure.anchor[exact.pivots]])
    return rows / _root_of_u(structure)[:, None]


def _solve_confined(structure: Structure) -> Estimate:
    pivots, k = structure.exact.pivots, structure.exact.rank
    g, exact = _root_of_u(structure), _exact_rows(structure)
    units = np.append(structure.units, 1.0)
    # T = F F' with F = [[I, 0], [W G, I]]; apply the inverse of F.
    tiers, sizes = [], []
    for rows in structure.noisy_tiers():
        coupling = rows[:, pivots] * g
        whitened = rows - coupling @ exact
        whitened[:, pivots] = 0.0
        tiers.append(whitened / units)
        sizes.append((column_norms(rows) + column_norms(coupling) @ np.abs(exact)) / units)
    # The whitened exact rows alone hold the pivot columns, so they are already in
    # triangular form and only the rest of R is left to find.
    rest = np.append(structure.exact.free, -1)
    fit = least_squares([rows[:, rest] for rows in tiers], [size[rest] for size in sizes])
    order = np.concatenate([pivots, rest[:-1]])
    r = np.zeros((len(order),) * 2)
    r[:k], r[k:, k:] = exact[:, order], fit.inverse_root * units[rest[:-1]]
    inverse = np.zeros_like(r)
    inverse[:k, :k], inverse[k:, k:] = np.diag(g), fit.root / units[rest[:-1], None]
    inverse[:k, k:] = -g[:, None] * (r[:k, k:] @ inverse[k:, k:])
    params = np.empty(len(order))
    params[k:] = fit.solution / units[rest[:-1]]
    params[:k] = g * (exact[:, -1] - r[:k, k:] @ params[k:])
    # inv(R'R) - G G' = inv(R) (I - H H') inv(R)', where H = R G has orthonormal columns.
    complement = np.linalg.qr(r[:, :k] * g, mode="complete")[0][:, k:]
    back = np.argsort(order)
    return Estimate(params[back], (inverse @ complement)[back], fit.ssr)


def _solve_given(structure: Structure, u: Floats) -> Estimate | None:
    """Solve with the user's U, or return None where that would lose digits."""
    semidefinite = _check_semidefinite(structure, u)
    lift = structure.design.row_basis()
    u, u_size = lift @ u @ lift.T, np.abs(lift) @ np.abs(u) @ np.abs(lift).T
    k, rank = structure.exact.rank, structure.design.rank
    rows = np.vstack([_exact_rows(structure), triangle(np.vstack(structure.noisy_tiers()))])
    x = rows[:, :-1]
    v = np.diag((np.arange(len(rows)) >= k).astype(float))
    t, t_size = v + x @ u @ x.T, v + np.abs(x) @ u_size @ np.abs(x).T
    if not semidefinite and row_echelon(t, COLUMN_NOISE * t_size).rank < len(t):
        raise ValueError(_RANK_CONDITION.format(structure.rank_joint))
    # A tiny U gives the exact rows weights that swamp the others.
    stiff = len(structure.noisy_tiers()) > 1 or t_size.diagonal().min(initial=1.0) * ULS_LOSS < 1
    if rank == 0 or stiff:
        return None

    scale = np.sqrt(positive(t_size.diagonal()))
    values, vectors = np.linalg.eigh(t / np.outer(scale, scale))
    if np.abs(values).min() * ULS_LOSS < 1:
        return None
    signs = np.sign(values)
    whitened = (vectors.T @ (rows / scale[:, None])) / np.sqrt(np.abs(values))[:, None]
    q, r = np.linalg.qr(whitened[:, :-1])
    gram = q.T @ (signs[:, None] * q)
    if np.linalg.cond(r / positive(column_norms(r))) * np.linalg.cond(gram) > ULS_LOSS:
        return None
    middle = np.linalg.inv(gram)
    effects = middle @ (q.T @ (signs * whitened[:, -1]))
    left = whitened[:, -1] - q @ effects
    variances, axes = np.linalg.eigh(middle - r @ u @ r.T)
    variances, axes = variances[k:], axes[:, k:]
    cancelled = max(np.abs(middle).max(), (np.abs(r) @ u_size @ np.abs(r).T).max())
    if variances.min(initial=np.inf) * np.abs(values).min() * ULS_LOSS < cancelled:
        return None
    inverse = invert_upper(r)
    ssr = max(float(left @ (signs * left)), 0.0)
    return Estimate(inverse @ effects, inverse @ (axes * np.sqrt(variances)), ssr)


def _check_semidefinite(structure: Structure, u: Floats) -> bool:
    """Say whether U is semidefinite, and if so hold it to the rank condition.

    For ``U = G G'`` the condition is that ``C G`` have the rank of C.
    """
    scale = np.sqrt(positive(np.abs(u.diagonal())))
    values, vectors = np.linalg.eigh(u / np.outer(scale, scale))
    zero = zero_variance(len(u))
    if values.min(initial=0.0) < -zero:
        return False
    if (values <= zero).any():
        g = vectors[:, values > zero] * (scale * (u.diagonal() > 0))[:, None]
        exact = structure.restrictions()[0]
        noise = FUNCTION_NOISE * np.abs(exact) @ np.abs(g).max(axis=1, initial=0.0)
        if row_echelon(exact @ g, np.outer(noise, np.ones(g.shape[1]))).rank < len(exact):
            raise ValueError(_RANK_CONDITION.format(structure.rank_joint))
    return True
