"""Regressing many columns on a fit's X under its V, by matrix products.

Ranks, residue and contradictions are judged by the solvers alone. So a column comes back as
`sure` only if it leaves nothing to judge, and the caller gives any other a fit of its own.
"""

from dataclasses import replace

import numpy as np

from ..core.augmented import EXOG, ONES
from ..core.ipm import estimator_maps
from ..core.reduced import CANCELLED, offset_of
from ..core.rounding.residue import settle
from ..core.structure import constant_combination
from ..linalg.arrays import Flags, Floats
from ..linalg.triangles import column_norms
from ..store.table import Table
from ..tolerances import CLEAR, COLUMN_NOISE, PLAIN_SIZE, RESPONSE_NOISE, SMALL_RESIDUAL
from .fit import Fit


def is_settled(fit: Fit) -> bool:
    """Say whether X is the whole design, and has the same ranks beyond doubt for any response."""
    structure, reduced = fit.solution.structure, fit.solution.reduced
    exact = structure.exact
    judged = structure.cleared or structure.doubts
    if judged or fit.sample.absorbed is not None or structure.design.single or exact.single:
        return False
    if exact.rank and reduced.keys((CANCELLED,)) and reduced.relation_tol is None:
        # The noisy rows of another response may reject a relation that is not plainly strong.
        assert reduced.evidence is not None
        plain = PLAIN_SIZE * (reduced.evidence().exact_rows / reduced.evidence().rows) ** 0.5
        if settle(replace(reduced, relation_tol=plain)).exact.rank < exact.rank:
            return False
    return not np.count_nonzero(exact.removed)


def regress(fit: Fit, columns: Floats, is_response: Flags) -> tuple[Floats, Floats, Flags]:
    """Fit each column in place of y. The constraints have the value zero, but for a response.

    Returns each one's coefficients and noisy rows of residuals, and whether it is `sure`.
    """
    table = fit.sample.table
    structure, root = fit.solution.structure, fit.solution.root
    p = len(root)
    matrix, values = fit.options.imposed(p)
    offsets = np.zeros(columns.shape[1])
    level: Floats = np.zeros(p)
    constant = constant_combination(fit.sample.reduced)
    if constant is not None:
        # An offset moves only the coefficients of the constant, and would bury the rest.
        offsets = np.array([offset_of(y) for y in columns[table.variances() < np.inf].T])
        level = structure.least_norm(structure.design.row_basis() @ constant)
    noisy, exact, noise = _mapped(table, columns, offsets)
    imposed = np.hstack([matrix, np.outer(values, is_response) - np.outer(matrix @ level, offsets)])
    exact = np.vstack([exact[:, :-1], imposed])
    noise = np.vstack([noise[:, :-1], COLUMN_NOISE * np.abs(imposed)])
    (W, z), (C, c) = np.hsplit(noisy[:, :-1], [p]), np.hsplit(exact, [p])

    from_noisy, from_exact = estimator_maps(structure, root, W, C)
    centred = from_noisy @ z + from_exact @ c
    # The maps square the condition of X. One round of refinement wins those digits back.
    centred += from_noisy @ (z - W @ centred) + from_exact @ (c - C @ centred)
    left = z - W @ centred
    params = centred + np.outer(level, offsets)

    # Rounding shows in residuals that are far below their terms, and under an ill-conditioned X.
    size, lengths = column_norms(left), column_norms(W)
    terms = lengths @ np.abs(centred) + (1 + lengths @ column_norms(root.T)) * size
    stored = COLUMN_NOISE * np.abs(offsets) * column_norms(noisy[:, -1])
    sure = size > SMALL_RESIDUAL * terms + stored
    allowed = noise[:, :p] @ np.abs(params) + noise[:, p:]
    if len(C) > structure.exact.rank:
        sure &= (np.abs(c - C @ centred) <= allowed).all(axis=0)
    # An exact coefficient has no test if it is zero, within the wider noise of a response.
    fixed = np.abs(params[structure.known])
    reach = column_norms(from_exact[structure.known].T)
    faint = fixed < CLEAR * RESPONSE_NOISE / COLUMN_NOISE * np.outer(reach, column_norms(allowed))
    return params, left, sure & ~(faint & (fixed > 0)).any(axis=0)


def _mapped(table: Table, columns: Floats, offsets: Floats) -> list[Floats]:
    """Return the noisy and exact rows of ``[X, columns - offsets, 1]``, and the latter's noise."""
    shift = np.concatenate([np.zeros(len(table.columns)), offsets, [0.0]])
    parts = []
    for positions, data, factor in table.pieces():
        given = np.hstack([data[:, EXOG], columns[positions], data[:, [ONES]]])
        mapped = factor.transform(given - shift)
        noise = given[:0]
        if factor.singular:
            noise = factor.exact_rows.noise(given, mapped + mapped[:, -1:] * shift)
        parts.append((mapped[factor.noisy], mapped[factor.exact], noise))
    return [np.vstack(each) for each in zip(*parts, strict=True)]
