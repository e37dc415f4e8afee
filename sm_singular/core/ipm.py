"""Rao's inverse partitioned matrix method (1972, section 4), in factored form.

Let ``[T; K]`` turn y into noisy rows ``z = T y`` and exact rows ``c = K y``, and let
``W = T X`` and ``C = K X``. In those coordinates the bordered matrix is::

    [ I   0   W ]
    [ 0   0   C ]
    [ W'  C'  0 ]

Eliminating the first block row leaves ``[[0, C], [C', -W'W]]``, and eliminating C
leaves ``Z'W'WZ`` on its null space Z. Hence a g-inverse ``[[C1, C2], [C3, -C4]]``::

    C4 = Z inv(Z'W'WZ) Z'
    C3 = C4 W'T + (I - C4 W'W) pinv(C) K        C2 = C3'
    C1 = E'E, where E = T - W C3

For ``y = (1, 3)``, ``X = (1, 1)'`` and ``V = diag(0, 1)``, Z is empty, ``C3 = (1, 0)``
and ``E = (-1, 1)``: the estimate is 1, with no variance, and ``y'C1 y = 4``.
"""

from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Floats
from ..linalg.triangles import column_norms, least_squares
from .structure import Structure


class Estimate(NamedTuple):
    """A solver's answer on the basis columns, with ``C4 = root @ root.T``."""

    params: Floats
    root: Floats
    ssr: float


def solve_ipm(structure: Structure) -> Estimate:
    """Apply the factored g-inverse to y."""
    exact, anchor = structure.exact, structure.anchor
    free = exact.null / structure.units[exact.free]
    substitute = np.zeros((len(anchor) + 1, free.shape[1] + 1))
    substitute[:-1, :-1] = free
    substitute[:-1, -1] = -anchor
    substitute[-1, -1] = 1.0
    tiers = structure.noisy_tiers()
    sizes = [column_norms(rows) @ np.abs(substitute) for rows in tiers]
    fit = least_squares([rows @ substitute for rows in tiers], sizes)
    return Estimate(anchor + free @ fit.solution, free @ fit.root, fit.ssr)


def exact_inverse(structure: Structure, exact_design: Floats) -> Floats:
    """Return a g-inverse of the uncompressed exact rows C, on the basis columns."""
    pivots = structure.exact.pivots
    inverse = np.zeros((len(structure.basis), len(exact_design)))
    if len(pivots):
        rows = exact_design[:, structure.basis[pivots]]
        heavy_first = np.argsort(-np.abs(rows / structure.exact.units[pivots]).max(axis=1))
        q, r = np.linalg.qr(rows[heavy_first])
        inverse[np.ix_(pivots, heavy_first)] = np.linalg.solve(r, q.T)
    return inverse


def estimator_maps(
    structure: Structure, root: Floats, noisy_design: Floats, exact_design: Floats
) -> tuple[Floats, Floats]:
    """Return A and B with ``params = A z + B c``, so that ``C3 = A T + B K``.

    `root` is that of C4 on all the columns; the designs are the uncompressed W and C.
    """
    from_noisy = root @ (noisy_design @ root).T
    anchors = structure.least_norm(exact_inverse(structure, exact_design))
    return from_noisy, anchors - (from_noisy @ noisy_design) @ anchors
