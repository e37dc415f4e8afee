"""Sweeping the dummies of any factors out of a table, under any V.

The exact rows fix some combinations of the effects, and the noisy rows give the others by least
squares. That is repeated on what is left until nothing moves, which restores the digits that the
normal equations or an iterative solver have lost, and shows how far off the result may still be.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..core.augmented import AFTER_EXOG, ENDOG
from ..core.reduced import offset_of
from ..covariance.factor import Factor
from ..limits import check_entries
from ..linalg.arrays import Flags, Floats, Ints, unit_columns
from ..linalg.echelon import echelon
from ..linalg.triangles import column_norms, positive, precise_rows, triangle
from ..store.table import Table
from ..tolerances import CLEAR, COLUMN_NOISE, EPS, FUNCTION_NOISE, QR_RESIDUE
from .dummies import Dummies
from .elimination import Ranks
from .regression import Regression
from .swept import Swept, mapped, stored_rows, swept_table

# Two passes are the rule. Each further one gains some digits where weights differ widely.
_PASSES = 8


def sweep(table: Table, dummies: Dummies) -> Swept:
    """Regress the table's stored columns on the dummies."""
    live, noisy, exact = table.variances() < np.inf, table.noisy(), table.exact()
    kept, null = dummies.relations(live)
    rows = mapped(table, dummies.matrix, _transform)
    order, lead = _lead_first(rows, dummies, kept)
    basis = columns = unit_columns(len(kept), order)
    rows, fixing = rows[:, order], None
    if exact.any():
        noise = mapped(table, dummies.matrix, _noise)[:, order][exact]
        pinned, free, lead, fixing = _fixed(rows[exact], noise, lead)
        basis, columns = columns @ free, columns[:, pinned]
        rows = sparse.diags(noisy * 1.0) @ rows @ free
    deviations = np.concatenate([leaf.factor.noisy_deviations() for leaf in table.root.leaves()])
    stiff = bool(precise_rows(deviations).any())
    regression = Regression(sparse.csr_matrix(rows), lead, stiff)

    left, transform = stored_rows(table), _quick_transform(table)
    fitted = left if live.all() else left[live]
    sizes = column_norms(fitted)
    offsets = np.array([offset_of(column) for column in fitted.T])
    coefficients = np.zeros((len(kept), left.shape[1]))
    # The dummies span a constant, so an offset can go before it costs any digits.
    if offsets.any():
        left -= offsets
        coefficients[dummies.owners == dummies.largest_first[0]] = offsets
    least, before = sizes / (deviations.max(initial=0.0) or 1.0), None
    for _ in range(_PASSES):
        if fixing is not None:
            step = columns @ fixing.solve(transform(left)[exact])[0]
            coefficients += step
            left -= dummies.matrix @ step
        whitened = transform(left)
        step, moved = regression.solve(whitened, EPS * least)
        if before is not None:
            scale = least + column_norms(whitened if noisy.all() else whitened[noisy])
            # The next pass would move less by the factor by which this one does.
            error = moved * np.minimum(moved / positive(before), 1.0)
            if not stiff and (moved <= QR_RESIDUE * scale).all():
                break
        step = basis @ step
        coefficients += step
        left -= dummies.matrix @ step
        if before is not None and (error <= QR_RESIDUE * scale).all():
            break
        before = moved
    # A column that the dummies span must leave nothing: its rounding could outweigh light rows.
    spanned = column_norms(left if live.all() else left[live]) <= COLUMN_NOISE * sizes
    spanned[ENDOG] = False
    for j in np.flatnonzero(spanned):
        left[:, j] *= ~live
    ranks = Ranks(len(order), len(order) - basis.shape[1])
    within = swept_table(table, left, CLEAR * error * (error > QR_RESIDUE * scale))
    converged = bool((error <= FUNCTION_NOISE * scale).all())
    return Swept(within, dummies.matrix, null, coefficients, basis, regression, ranks, converged)


def _noise(factor: Factor, a: Floats) -> Floats:
    """Bound the error in the exact rows of the factor's map of `a`."""
    noise = np.zeros((len(factor.exact), a.shape[1]))
    if factor.singular:
        padded = np.pad(a, ((0, 0), (0, AFTER_EXOG)))
        bound = factor.exact_rows.noise(padded, factor.transform(padded))
        noise[factor.exact] = bound[:, :-AFTER_EXOG]
    # A bound for the whole factor also reaches columns that a component does not meet.
    return noise * (factor.transform(a) != 0)


def _transform(factor: Factor, a: Floats) -> Floats:
    """Map `a`, less what is only rounding in the exact rows."""
    rows = factor.transform(a)
    return rows * (np.abs(rows) > _noise(factor, a)) if factor.singular else rows


def _quick_transform(table: Table) -> Callable[[Floats], Floats]:
    if any(leaf.factor.order > 1 for leaf in table.root.leaves()):
        return table.transform
    weights = table.transform(np.ones(table.n))[:, None]
    return (lambda a: a) if (weights == 1).all() else (lambda a: a * weights)


def _lead_first(rows: sparse.csr_matrix, dummies: Dummies, kept: Flags) -> tuple[Ints, int]:
    """Order the `kept` columns, and count the first: a factor whose levels V leaves apart."""
    for factor in dummies.largest_first:
        own = kept & (dummies.owners == factor)
        if rows is dummies.matrix or rows[:, own].getnnz(axis=1).max() <= 1:
            return np.append(np.flatnonzero(own), np.flatnonzero(kept & ~own)), int(own.sum())
    return np.flatnonzero(kept), 0


def _fixed(
    rows: sparse.csr_matrix, noise: sparse.csr_matrix, lead: int
) -> tuple[Ints, sparse.csr_matrix, int, Regression]:
    """Solve the exact `rows`.

    Returns the columns that they fix, a basis of their null space, how many of its first columns
    still share no row, and the regression on the fixed columns.
    """
    m, touched = rows.shape[1], rows[:, :lead].getnnz(axis=0) > 0
    first, rest = np.flatnonzero(touched), np.arange(lead, m)
    stage = Regression(rows[:, np.append(first, rest)], len(first))
    left = stage.remainder()
    noise = noise[:, lead:] + noise[:, first] @ abs(stage.slopes)
    left = sparse.csr_matrix(left.multiply(abs(left) > noise))
    left.eliminate_zeros()
    left, used = left[left.getnnz(axis=1) > 0], np.unique(left.indices)
    what = f"{left.shape[0]:,} exact rows tie {len(used):,} absorbed levels together"
    check_entries(len(used) * (left.shape[0] + 4 * len(used)), what, "Give them small variances")
    bound = np.sqrt(np.asarray(noise[:, used].power(2).sum(axis=0)))
    form = echelon([triangle(left[:, used].toarray())], bound)
    others = unit_columns(len(rest), np.delete(np.arange(len(rest)), used))
    tied = unit_columns(len(rest), used) @ sparse.csr_matrix(form.null + form.removed)
    others = sparse.hstack([others, tied])
    others = (unit_columns(m, rest) - unit_columns(m, first) @ stage.slopes) @ others
    free = sparse.hstack([unit_columns(m, np.flatnonzero(~touched)), others], "csr")
    pinned = np.append(first, rest[used[form.pivots]])
    return pinned, free, lead - len(first), Regression(rows[:, pinned], len(first), stiff=True)
