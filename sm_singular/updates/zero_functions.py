"""The linear zero functions of the four updates, computed when first asked for.

Equation numbers are those of Jammalamadaka and Sengupta (1999). The updates themselves
do not use these formulas, which explain a step but would lose accuracy.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from ..absorb.groups import AbsorbedGroups, by_group
from ..absorb.swept import mapped, times_inverse
from ..core.augmented import AFTER_EXOG, ENDOG, EXOG
from ..core.ipm import estimator_maps
from ..core.solution import Solution
from ..core.structure import design_echelon
from ..covariance.dense.blockwise import Blockwise
from ..covariance.sparse.inverse import conditionals
from ..inference.consistency import solve_quietly
from ..linalg.arrays import Flags, Floats, Ints
from ..linalg.triangles import triangle
from ..sample.sample import Sample
from ..store.table import Table
from .record import ZeroFunction
from .step import Step


def of_added_rows(old: Sample, solution: Solution | None, new: Step, ids: Ints) -> ZeroFunction:
    """Return w of (4). `solution` is None if `old` was coded anew for the new rows."""
    solution = solution or solve_quietly(old, new.options)
    return _of_rows(old.table, new.sample, ids, solution, 1.0, old)


def of_dropped_rows(old: Sample, solution: Solution, ids: Ints) -> ZeroFunction:
    """Return r of Lemma 2.11."""
    small = old.table.without(ids) if len(ids) else old.table
    return _of_rows(small, old, ids, solution, -1.0, old)


def _of_rows(
    small: Table, large: Sample, ids: Ints, solution: Solution, sign: float, fitted: Sample
) -> ZeroFunction:
    """Return what neither the estimate nor the errors of `small` explain of the rows `ids`."""
    if len(ids) == 0:
        return ZeroFunction(np.empty(0), None, np.empty((0, 0)))
    table = large.table
    own = np.zeros(table.n, bool)
    own[table.positions(ids)] = True
    form, by_precision = conditionals(table.form(), own)
    covariance = sparse.csr_matrix(form.rows(np.flatnonzero(own)))
    data = table.collect(lambda piece: piece.data)
    given = data[own]
    free = np.isinf(table.variances()[own])
    for positions, conditional in by_precision:
        at = (np.cumsum(own) - 1)[positions[own[positions]]]
        given[at], free[at] = conditional.left(data[positions]), conditional.free
        i, j, values = sparse.find(conditional.covariance())
        places = at[i], np.flatnonzero(own)[at[j]]
        covariance = covariance + sparse.csr_matrix((values, places), covariance.shape)
    cross = covariance[:, ~own]
    predicted, explained = _regressed(small, cross.T.tocsr())
    rows, schur = given - predicted, covariance[:, own] - explained
    exog = rows[:, EXOG]
    values = rows[:, ENDOG] - exog @ solution.params
    lost = ~solution.structure.is_estimable(given[:, EXOG])
    root = exog @ solution.root
    if fitted.absorbed is not None:
        swept = fitted.swept
        columns, known = _absorbed_columns(large, fitted)
        lost = np.isnan(swept.means(solution, columns[own], given[:, EXOG])[0]) | ~known[own]
        left = columns[own]
        if cross.nnz:
            left = left - cross @ mapped(small, columns[~own], times_inverse, square=True)
        values -= left @ swept.effects(solution)
        loadings = (exog - left @ swept.slopes) @ solution.root
        root = np.hstack([loadings, swept.root(left @ swept.basis)])
    values[free | lost] = np.nan
    return ZeroFunction(values, large.row_index.only(ids).labels, root, sign, schur)


def _absorbed_columns(large: Sample, fitted: Sample) -> tuple[sparse.csr_matrix, Flags]:
    """Return the absorbed columns of `fitted` in the rows of `large`, and where it has them all."""
    if large.factors is not None and fitted.factors is not None:
        dummies, known = fitted.factors.dummies_of(large.factors.columns)
        return dummies.matrix, known
    members, numbers = large.groups.members(), np.unique(fitted.groups.members().groups)
    known = np.isin(members.groups, numbers)
    codes = np.searchsorted(numbers, members.groups) * known
    return by_group(codes, members.columns, len(numbers)), known | ~members.columns.any(axis=1)


def _regressed(table: Table, cross: sparse.csr_matrix) -> tuple[Floats, sparse.csr_matrix]:
    """Return ``C' pinv(V) [X 1 y]`` and a sparse ``C' pinv(V) C``, for a sparse C."""
    count = cross.shape[1]
    predicted = np.zeros((count, len(table.columns) + AFTER_EXOG))
    parts: list[tuple[Floats, Ints, Ints]] = [(np.empty(0), np.arange(0), np.arange(0))]
    for positions, data, factor in table.pieces():
        columns = cross[positions]
        tied = np.unique(columns.indices)
        if len(tied) == 0:
            continue
        border = factor.whiten_sparse(columns[:, tied])
        predicted[tied] += border.T @ factor.transform(data)[factor.noisy]
        i, j, values = sparse.find(border.T @ border)
        parts.append((values, tied[i], tied[j]))
    values, i, j = (np.concatenate(part) for part in zip(*parts, strict=True))
    return predicted, sparse.csr_matrix((values, (i, j)), shape=(count, count))


def of_added_columns(old: Step, solution: Solution, new: Sample) -> ZeroFunction:
    """Return t of (6), which is ``X_j' C1 y`` with the C1 of the smaller model."""
    table, imposed = old.sample.within, old.options.imposed(len(solution.params))[0]
    columns = [j for j, name in enumerate(new.names) if name not in old.sample.names]
    noisy, exact = table.noisy(), table.exact()
    design = table.transform(table.exog())
    added = table.transform(new.within.select(np.array(columns, np.intp)).exog())
    on_exact = np.vstack([design[exact], imposed])
    added_exact = np.vstack([added[exact], np.zeros((len(imposed), len(columns)))])
    maps = estimator_maps(solution.structure, solution.root, design[noisy], on_exact)
    left = added[noisy] - design[noisy] @ (maps[0] @ added[noisy] + maps[1] @ added_exact)
    residuals = table.transform(table.endog() - table.exog() @ solution.params)[noisy]
    labels = pd.Index([new.names[j] for j in columns]) if new.labelled else None
    return ZeroFunction(left.T @ residuals, labels, triangle(left).T)


def of_dropped_columns(old: Sample, solution: Solution, new: Sample) -> ZeroFunction:
    """Return v of Lemma 3.1: the old fit less its projection on the columns that stay."""
    # Rows of weight 0 are no part of the model, and their fitted values may not be estimable.
    live = np.isfinite(old.table.variances())[:, None]
    before, after = _less_absorbed(old, live), _less_absorbed(new, live)
    fitted = (before * live) @ np.column_stack([solution.params, solution.root])
    pivots = design_echelon(new.reduced, np.arange(new.reduced.p)).pivots
    basis = np.linalg.qr(after[:, pivots] * live)[0] * live
    fitted -= basis @ (basis.T @ fitted)
    return ZeroFunction(fitted[:, 0], new.row_index.labels, fitted[:, 1:])


def _less_absorbed(sample: Sample, live: Flags) -> Floats:
    """Return X less its orthogonal projection on any absorbed columns, over the `live` rows."""
    exog = sample.table.exog()
    if sample.absorbed is None:
        return exog
    form = Blockwise.of_variances(np.where(live[:, 0], 1.0, np.inf))
    table = Table.of(exog, np.zeros(len(exog)), form)
    if sample.factors is not None:
        return sample.factors.swept(table).table.exog()
    members = sample.groups.members()
    groups = np.unique(members.groups, return_inverse=True)[1]
    members = members._replace(rows=table.ids, groups=groups)
    return AbsorbedGroups.of(table, members).swept(table).table.exog()
