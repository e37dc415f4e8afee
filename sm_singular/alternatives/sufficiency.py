"""Linear sufficiency (Drygas, section 3): whether ``T y`` determines the BLUE of ``X beta``.

y is the sum of that BLUE and a residual that is uncorrelated with it. So ``T y`` will do
just when the combinations of its rows that are free of the residual still see all of X.
This equals Drygas' ``im X <= im (V + X X') T'``, without the n by n matrix.
"""

import numpy as np
import pandas as pd

from ..aliases import CovarianceLike, Labelled, Values
from ..core.solution import solve
from ..core.structure import Structure, analyse
from ..data.numbers import as_floats, is_pandas
from ..data.observations import default_names, read_arrays
from ..data.rows import MismatchError, Rows, require_rows
from ..families.binding import Covariance
from ..inference.fit import Fit
from ..inference.matrices import IPMMatrices
from ..inference.options import FitOptions
from ..linalg.arrays import Floats
from ..linalg.echelon import echelon
from ..linalg.triangles import column_norms, graded_qr, invert_upper, positive
from ..sample.sample import Sample, Settings
from ..store.table import Table
from ..tolerances import COLUMN_NOISE, FUNCTION_NOISE
from .decomposition import leading_basis


def is_linearly_sufficient(
    T: Values, exog: Values, V: CovarianceLike = None, *, tol: float | None = None
) -> bool:
    """Say whether the best linear unbiased estimate of ``X beta`` is a function of ``T y``.

    Parameters
    ----------
    T : array_like
        A statistic in each row, with a column for each observation. Labelled columns are
        matched to the rows of `exog` by label.
    exog : array_like
        The design, of any rank.
    V : optional
        The covariance, in any form that `SingularGLS` takes.
    tol : float, optional
        As for `SingularGLS`.

    Returns
    -------
    bool
        The entries of T are taken to be right to about nine digits.

    Examples
    --------
    The sum is enough for a mean if the variances are equal, and not otherwise:

    >>> from sm_singular import is_linearly_sufficient
    >>> is_linearly_sufficient([1, 1, 1], [1, 1, 1])
    True
    >>> is_linearly_sufficient([1, 1, 1], [1, 1, 1], V=[1, 1, 2])
    False
    """
    n = len(np.atleast_1d(as_floats(exog, "exog")))
    require_rows(n, "exog is empty")
    data = read_arrays(np.zeros(n), exog, "none")
    sample = Sample.of(data, Covariance.of(V), Settings(tol=tol), "y", default_names(data.exog))
    weights = _read_statistics(T, data.rows)
    table, structure = sample.table, analyse(sample.reduced)
    rank = structure.design.rank
    if rank == 0 or weights.shape[1] < rank:
        return rank == 0

    fitted = table.variances() < np.inf
    design = np.where(fitted[:, None], data.exog[:, structure.basis], 0.0)
    deviations = np.sqrt(np.where(fitted, table.variances(), 0.0))
    sizes = _row_sizes(design / structure.units, deviations)
    # An entry of T may be rounding error by the measure of the others in its row.
    allowed = np.maximum(FUNCTION_NOISE * deviations, COLUMN_NOISE * sizes)
    allowed = np.where(deviations > 0, allowed, FUNCTION_NOISE * sizes)
    tiers = [_on_residual(table, structure, design, weights)]
    noise = [column_norms(weights * allowed[:, None])]
    if not fitted.all():
        # A row of infinite variance must cancel outright.
        tiers.append(weights[~fitted])
        noise.append(FUNCTION_NOISE * column_norms(weights[~fitted]))
    form = echelon(tiers, np.array(noise))

    # Both sides are made orthonormal: T X itself may have the square of X's condition.
    weights, design = weights * sizes[:, None], design / positive(sizes)[:, None]
    error = COLUMN_NOISE * np.abs(form.null)
    seen, seen_error = _orthonormal(weights @ form.null, column_norms(weights) @ error)
    if seen.shape[1] < rank:
        return False
    whole, whole_error = _orthonormal(design, COLUMN_NOISE * column_norms(design), rank)
    cosines = np.linalg.svd(seen.T @ whole, compute_uv=False)
    return bool(cosines[-1] > min(FUNCTION_NOISE + seen_error + whole_error, 0.5))


def sufficient_statistic(sample: Sample) -> Labelled:
    """Return the map from y to the estimate of the model without its dependent columns."""
    basis = leading_basis(sample.reduced)
    names = [sample.names[j] for j in basis]
    smaller = sample.changed(sample.table.select(basis), sample.row_index, names=names)
    return IPMMatrices(Fit.of(smaller, FitOptions(), solve(smaller.reduced))).C3


def _read_statistics(T: Values, rows: Rows) -> Floats:
    """Return the transpose of T, in the order of the rows."""
    matrix = np.atleast_2d(as_floats(T, "T"))
    if matrix.ndim != 2 or not np.isfinite(matrix).all():
        raise ValueError("T must be a matrix of finite numbers, with a statistic in each row.")
    labels = (T.index if isinstance(T, pd.Series) else T.columns) if is_pandas(T) else None
    if matrix.shape[1] != rows.n:
        raise ValueError(
            f"T has shape {matrix.shape}, and exog has {rows.n:,} rows. Give T a column for each "
            "observation, and a row for each statistic."
        )
    try:
        at = rows.locate(rows.n, labels, "T", repeat=False)
    except MismatchError as error:
        raise ValueError(str(error)) from None
    return matrix.T if at is None else matrix.T[at]


def _row_sizes(design: Floats, deviations: Floats) -> Floats:
    """Return a unit for each y: the size of its row of X, scaled to match the errors."""
    sizes = column_norms(design.T)
    both = (sizes > 0) & (deviations > 0)
    factor = np.median(deviations[both] / sizes[both]) if both.any() else 1.0
    return np.where(sizes > 0, factor * sizes, deviations)


def _on_residual(table: Table, structure: Structure, design: Floats, weights: Floats) -> Floats:
    """Return each statistic's covariance with the whitened residual, as a column."""
    noisy = table.noisy()
    errors = table.transform(table.form().multiply(weights))[noisy]
    free = structure.exact.null / structure.units[structure.exact.free]
    fit = graded_qr(table.transform(design)[noisy] @ free)[0]
    return errors - fit @ (fit.T @ errors)


def _orthonormal(columns: Floats, noise: Floats, at_least: int = 0) -> tuple[Floats, float]:
    """Return an orthonormal basis of some columns, and the angle by which it may be off."""
    form = echelon([columns], noise[None], at_least=at_least)
    q, r, _ = graded_qr(columns[:, form.pivots] / form.units[form.pivots])
    return q, float(np.linalg.norm(invert_upper(r)))
