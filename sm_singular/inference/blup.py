"""What the old rows' errors say of new rows that are correlated with them.

Let T map y to its noisy rows, C be the covariance of the new errors with the old, and
``G = T C'``. The new errors are ``G' T e`` plus a part with covariance ``V0 - G'G`` that is
uncorrelated with the data. So the best linear unbiased predictor is
``X0 b + G' T (y - X b)``, and its error is that part plus ``(X0 - G' T X)(b - beta)``.

The whole covariance is semidefinite just when C' lies in V's column space and
``V0 - G'G`` is semidefinite.
"""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats, Ints, rows_by_size
from ..core.linalg import positive
from ..core.solution import Solution
from ..core.tolerances import ROUNDED_EIGENVALUE, entry_noise
from ..covariance.interface import Form
from ..errors import InvalidCovarianceError
from ..inputs.rows import Rows
from ..inputs.sample import Sample


class Conditional(NamedTuple):
    """For each new row: ``G' T (y - X b)``, ``G' T X root``, and ``V0 - G'G``."""

    shift: Floats
    loadings: Floats
    variances: Floats


def condition(
    sample: Sample, solution: Solution, rows: Rows, own: Form, cross: tuple[Ints, Floats]
) -> Conditional:
    """Condition new `rows`, whose covariance is `own`, on the old rows in `cross`.

    A variance of NaN is unknown. Covariances outside the components of `own` are not used.
    """
    table, values = sample.table, cross[1]
    place = np.full(table.n, -1)
    place[table.positions(cross[0])] = np.arange(len(cross[0]))
    variances = own.diagonal()
    left = [(at, own.submatrices(at)) for at in rows_by_size(own.components())]
    moved = np.zeros((rows.n, solution.root.shape[1] + 1))
    # The squared size of the predictor's weights, which magnifies any error in V.
    gain, order = np.zeros(rows.n), 1
    for positions, data, factor in table.pieces():
        tied = (place[positions] >= 0) & (factor.variances < np.inf)
        if not tied.any():
            continue
        columns = np.zeros((len(positions), rows.n))
        columns[tied] = values[:, place[positions[tied]]].T
        exog = data[:, :-2]
        old = np.column_stack([exog @ solution.root, data[:, -1] - exog @ solution.params])
        g = factor.transform(columns) * factor.noisy[:, None]
        moved += g.T @ factor.transform(old)
        for at, matrices in left:
            part = g.T[at]
            matrices -= part @ part.transpose(0, 2, 1)
        weights, order = factor.adjoint(g), max(order, factor.order)
        deviations = np.where(np.isinf(factor.variances), 0.0, factor.deviations)[:, None]
        size = np.sum((weights * deviations) ** 2, axis=0)
        gain += size
        if factor.exact.any():
            misfit = columns - factor.form.multiply(weights)
            size += np.nan_to_num(variances, posinf=0.0)
            allowed = ROUNDED_EIGENVALUE + table.precision.zero(factor.order) ** 0.5
            wrong = np.abs(misfit) > allowed * deviations * np.sqrt(size)
            if wrong.any():
                old_rows, new_rows = (np.unique(at) for at in np.nonzero(wrong))
                raise InvalidCovarianceError(
                    "V_cross makes the whole covariance indefinite: it correlates the new "
                    f"{rows.name(new_rows)} with an exact relation, which has no error, at the old "
                    f"{sample.name_rows(np.sort(positions[old_rows]))}. Each row of V_cross must "
                    "be a combination of the rows of the model's V."
                )

    remaining = np.empty(rows.n)
    for at, matrices in left:
        remaining[at] = matrices.diagonal(axis1=1, axis2=2)
        margin = ROUNDED_EIGENVALUE * variances[at] + table.precision.zero(order) * gain[at]
        _require_semidefinite(matrices, margin, at, rows)
    noise = entry_noise(order, table.precision.eps) * (np.nan_to_num(variances, posinf=0.0) + gain)
    return Conditional(moved[:, -1], moved[:, :-1], np.where(remaining <= noise, 0.0, remaining))


def _require_semidefinite(matrices: Floats, margin: Floats, at: Ints, rows: Rows) -> None:
    """Refuse blocks that stay indefinite with `margin` added to their diagonal."""
    scale = np.where(np.isfinite(margin), positive(margin) ** -0.5, 0.0)
    scaled = np.nan_to_num(matrices, posinf=0.0) * scale[:, :, None] * scale[:, None, :]
    wrong = np.linalg.eigvalsh(scaled)[:, 0] < -1.0
    if wrong.any():
        raise InvalidCovarianceError(
            "V_cross makes the whole covariance indefinite: the old rows would explain more than "
            f"all the variance of the new {rows.name(np.sort(at[wrong].ravel()))}. Correct V_cross "
            "or V, and give both in the units of the model's V."
        )
