"""The innovations of all the rows of a fit, in the order in which they arrive.

An innovation may hold a huge multiple of an earlier row that is almost exact. That
would swamp every column in which the row has an entry. So the columns are first combined
until each such row has a single entry, and none in y. The recursive residuals stay the same.
"""

from typing import NamedTuple

import numpy as np

from ...core.augmented import AFTER_EXOG, ENDOG, EXOG, ONES
from ...core.structure import Structure
from ...covariance.factor import Factor
from ...covariance.innovations import (
    Ordered,
    has_fading_rank,
    in_order,
    outside_columns,
    with_columns_inside,
)
from ...linalg.arrays import Flags, Floats, Ints
from ...linalg.triangles import clean_product, precise_rows
from ...tolerances import COLUMN_NOISE, STIFF
from ..fitted_rows import FittedRows, free_directions, with_residual


class Innovations(NamedTuple):
    """Independent rows, in the order of arrival, after those of the constraints."""

    #: ``[X 1 y]`` after the map, which has a positive weight on each row's own y.
    rows: Floats
    #: X as it is, but for any part in free directions.
    exog: Floats
    noisy: Flags
    exact: Flags
    #: The standard deviation that was divided out of a noisy row.
    noisy_deviations: Floats
    #: A bound on the error of each entry of the exact rows, and of those only.
    noise: Floats
    #: What ``[X 1 y]`` was multiplied by to give the columns of all these, if anything.
    change: Floats | None


def innovations(fitted: FittedRows, times: Ints) -> Innovations:
    """Return the innovations of rows that arrive at these `times`, from 0."""
    p, structure = len(fitted.solution.params), fitted.solution.structure
    matrix, values = fitted.constraints
    first = len(matrix)
    n = first + len(times)
    rows, exog, noisy_deviations = np.empty((n, p + AFTER_EXOG)), np.empty((n, p)), np.ones(n)
    noisy, exact = np.zeros(n, bool), np.arange(n) < first
    change = _isolating(_almost_exact(fitted), structure)
    rows[:first] = _changed(np.column_stack([matrix, np.zeros(first), values]), change)
    exog[:first] = rows[:first, :p]
    bounds: list[tuple[Ints, Floats]]
    bounds = [(np.arange(first), COLUMN_NOISE * np.abs(rows[:first]))]
    for positions, data, factor in fitted.table.pieces():
        places = first + times[positions]
        exog[places] = _changed(data, change)[:, :p]
        alone = factor.order == n and change is None
        parts = _with_rough_columns(fitted, factor, data, places) if alone else []
        if not parts:
            own = _changed(_less_misfit(structure, fitted.solution.params, factor, data), change)
            parts = list(in_order(factor, own, places, fitted.table.accuracy))
        for part in parts:
            at = places[part.at]
            rows[at], exact[at], noisy_deviations[at] = part.rows, part.exact, part.noisy_deviations
            noisy[at] = ~part.exact & np.isfinite(part.noisy_deviations)
            if part.informative is not None:
                exog[at] = part.informative[:, :p]
            bounds.append((at[part.exact], part.noise))
    at, noise = (np.concatenate(part) for part in zip(*bounds, strict=True))
    noise = noise[np.argsort(at, kind="stable")]
    return Innovations(rows, exog, noisy, exact, noisy_deviations, noise, change)


def _changed(rows: Floats, change: Floats | None) -> Floats:
    return rows if change is None else clean_product(rows, change, np.ones(len(rows), bool))


def _almost_exact(fitted: FittedRows) -> Floats:
    """Return ``[X 1 y]`` in the correlated rows of tiny variance, the least first.

    Combining columns can itself cancel digits, so it is kept for where half would be lost.
    """
    rows: list[Floats] = [np.empty((0, len(fitted.solution.params) + AFTER_EXOG))]
    noisy_deviations: list[Floats] = [np.empty(0)]
    for _, data, factor in fitted.table.pieces():
        if factor.order > 1:
            own = np.sqrt(factor.variances)
            tiny = precise_rows(own) & (own > 0)
            if np.any(own[tiny] * STIFF**2 < own.max(where=own < np.inf, initial=0.0)):
                rows.append(data[tiny])
                noisy_deviations.append(own[tiny])
    return np.vstack(rows)[np.argsort(np.concatenate(noisy_deviations), kind="stable")]


def _isolating(rows: Floats, structure: Structure) -> Floats | None:
    """Return the column operations that leave one entry in each of the first independent rows."""
    change: Floats | None = None
    left, units = structure.basis, structure.design.units
    while (live := rows[:, left].any(axis=1)).any():
        rows = rows[live]
        at = np.argmax(np.abs(rows[0, left]) / units[left])
        j, left, step = left[at], np.delete(left, at), np.eye(rows.shape[1])
        step[j] = -rows[0] / rows[0, j]
        step[j, j], step[j, ONES] = 1.0, 0.0
        rows = _changed(rows[1:], step)
        change = step if change is None else _changed(change, step)
    return change


def _with_rough_columns(
    fitted: FittedRows, factor: Factor, data: Floats, times: Ints
) -> list[Ordered]:
    """Return the innovations of the whole model, if X leaves a V whose eigenvalues fade."""
    if not has_fading_rank(factor):
        return []
    structure = fitted.solution.structure.as_computed()
    columns = outside_columns(factor, data[:, structure.basis])
    # The fit may have put a relation down to the error of V's null space. To clear it would
    # mix later rows of X into the earlier, so it stays, and adds a residual that the fit lacks.
    if columns.shape[1] <= structure.exact.rank:
        columns = data[:, structure.basis[structure.exact.pivots]]
        data = _less_misfit(structure, fitted.solution.params, factor, data)
    return [with_columns_inside(factor, data, times, columns)] if columns.size else []


def _less_misfit(structure: Structure, params: Floats, factor: Factor, data: Floats) -> Floats:
    """Return ``[X 1 y]`` less the part of its exact rows that the fit took for error.

    An innovation may hold a large multiple of the exact rows. Where V's eigenvalues fade,
    as a smooth kernel's do, those rows are small but not zero, and would swamp it.
    """
    if factor.order == 1 or not factor.singular:
        return data
    free = free_directions(structure)
    left = factor.transform(data @ with_residual(free, params)) * factor.exact[:, None]
    excess, data = factor.exact_rows.correction(left), data.copy()
    in_exog = excess[:, :-1] @ structure.design.row_basis()[structure.exact.free]
    data[:, EXOG] -= in_exog
    data[:, ENDOG] -= excess[:, -1] + in_exog @ params
    return data
