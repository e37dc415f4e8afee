"""The innovations of all the rows of a fit, in the order in which they arrive."""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Flags, Floats, Ints
from ..core.augmented import AFTER_EXOG, ENDOG, EXOG
from ..core.tolerances import COLUMN_NOISE
from ..covariance.innovations import in_order
from ..covariance.interface import Factor
from .subject import FittedRows, with_residual


class Innovations(NamedTuple):
    """Independent rows, in the order of arrival, after those of the constraints.

    Attributes
    ----------
    rows : ndarray
        ``[X 1 y]`` after the map, which has a positive weight on each row's own y.
    exog : ndarray
        X as it is, but for any part in free directions.
    noisy, exact : ndarray of bool
    spreads : ndarray
        The standard deviation that was divided out of a noisy row.
    noise : ndarray
        A bound on the error of each entry of the exact rows, and of those only.
    """

    rows: Floats
    exog: Floats
    noisy: Flags
    exact: Flags
    spreads: Floats
    noise: Floats


def innovations(subject: FittedRows, times: Ints) -> Innovations:
    """Return the innovations of rows that arrive at these `times`, from 0."""
    p = len(subject.solution.params)
    matrix, values = subject.constraints or (np.empty((0, p)), np.empty(0))
    first = len(matrix)
    n = first + len(times)
    rows, exog, spreads = np.empty((n, p + AFTER_EXOG)), np.empty((n, p)), np.ones(n)
    noisy, exact = np.zeros(n, bool), np.arange(n) < first
    rows[:first], exog[:first] = np.column_stack([matrix, np.zeros(first), values]), matrix
    bounds: list[tuple[Ints, Floats]]
    bounds = [(np.arange(first), COLUMN_NOISE * np.abs(rows[:first]))]
    for positions, data, factor in subject.table.pieces():
        places = first + times[positions]
        exog[places] = data[:, :p]
        for part in in_order(
            factor, _as_fitted(subject, factor, data), places, subject.table.precision
        ):
            at = places[part.at]
            rows[at], exact[at], spreads[at] = part.rows, part.exact, part.spreads
            noisy[at] = ~part.exact & np.isfinite(part.spreads)
            if part.informative is not None:
                exog[at] = part.informative[:, :p]
            bounds.append((at[part.exact], part.noise))
    at, noise = (np.concatenate(part) for part in zip(*bounds, strict=True))
    return Innovations(rows, exog, noisy, exact, spreads, noise[np.argsort(at, kind="stable")])


def _as_fitted(subject: FittedRows, factor: Factor, data: Floats) -> Floats:
    """Return ``[X 1 y]`` less the part of its exact rows that the fit took for error.

    An innovation may hold a large multiple of the exact rows. Where V's eigenvalues fade,
    as a smooth kernel's do, those rows are small but not zero, and would swamp it.
    """
    if factor.order == 1 or not factor.singular:
        return data
    structure, params = subject.solution.structure, subject.solution.params
    free = np.zeros((len(params), structure.n_free))
    free[structure.basis] = structure.exact.null
    left = factor.transform(data @ with_residual(free, params)) * factor.exact[:, None]
    excess, data = factor.correction(left), data.copy()
    in_exog = excess[:, :-1] @ structure.design.row_basis()[structure.exact.free]
    data[:, EXOG] -= in_exog
    data[:, ENDOG] -= excess[:, -1] + in_exog @ params
    return data
