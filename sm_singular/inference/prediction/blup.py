"""What the old rows' errors say of new rows that are correlated with them.

Let T map y to its noisy rows, C be the covariance of the new errors with the old, and
``G = T C'``. The new errors are ``G' T e`` plus a part with covariance ``V0 - G'G`` that is
uncorrelated with the data. So the best linear unbiased predictor is
``X0 b + G' T (y - X b)``, and its error is that part plus ``(X0 - G' T X)(b - beta)``.

The whole covariance is semidefinite just when C' lies in V's column space and
``V0 - G'G`` is semidefinite.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...core.augmented import ENDOG, EXOG
from ...core.solution import Solution
from ...covariance.dense.blockwise import form_of
from ...covariance.factor import Factor
from ...data.rows import Rows
from ...errors import InvalidCovarianceError
from ...linalg.arrays import Floats, Ints, as_array, sharing_a_code
from ...linalg.triangles import positive
from ...store.table import Table
from ...tolerances import NEAR_ONE, ROUNDED_EIGENVALUE, entry_noise
from ..fit import Fit
from .ties import Strip, Ties


class Conditional(NamedTuple):
    """For each new row: ``G' T (y - X b)``, ``G' T X root``, and ``V0 - G'G``."""

    shift: Floats
    loadings: Floats
    variances: Floats


class _OldRows:
    """Finds the old rows that a strip is tied to, at a cost that the others do not raise."""

    def __init__(self, table: Table, solution: Solution) -> None:
        self.pieces, self.solution = list(table.pieces()), solution
        self.owner, self.place = np.empty((2, table.n), np.intp)
        for number, piece in enumerate(self.pieces):
            self.owner[piece.positions] = number
            self.place[piece.positions] = np.arange(len(piece.positions))
        self.mapped: dict[int, Floats] = {}

    def tied_to(self, strip: Strip) -> Iterator[tuple[Ints, Factor, Floats, Floats]]:
        """Yield positions, factor, mapped ``[X root, y - X b]``, and covariances with the strip."""
        owners = self.owner[strip.old]
        for number in np.flatnonzero(np.bincount(owners)).tolist():
            positions, data, factor = self.pieces[number]
            own = np.flatnonzero(owners == number)
            at = self.place[strip.old[own]]
            needed = sharing_a_code(factor.components(), at)
            part = None if needed.all() else factor.select(needed)
            if part is not None:
                positions, factor, at = positions[needed], part, np.cumsum(needed)[at] - 1
                mapped = part.transform(_against_fit(data[needed], self.solution))
            elif number in self.mapped:
                mapped = self.mapped[number]
            else:
                mapped = self.mapped[number] = factor.transform(_against_fit(data, self.solution))
            columns = np.zeros((len(positions), strip.at.size))
            cross = strip.cross if len(own) == len(owners) else strip.cross[:, own]
            columns[at] = as_array(cross).T
            columns[np.isinf(factor.variances)] = 0.0
            yield positions, factor, mapped, columns


def condition(fit: Fit, rows: Rows, ties: Ties) -> Conditional:
    """Condition new `rows` on the old rows that they are tied to, a strip at a time."""
    sample, table, solution = fit.sample, fit.sample.within, fit.solution
    if ties.predictor is not None:
        columns = table.collect(lambda piece: _against_fit(piece.data, solution))
        pieces = ((piece.positions, piece.factor) for piece in table.pieces())
        moved, remaining = ties.predictor.predict(pieces, columns)
        return Conditional(moved[:, -1], moved[:, :-1], remaining)
    accuracy, old = table.accuracy, _OldRows(table, solution)
    moved = np.zeros((rows.n, solution.root.shape[1] + 1))
    remaining = ties.variances.copy()
    for strip in ties.strips:
        at, left = strip.at.ravel(), strip.own.copy()
        variances = np.nan_to_num(ties.variances[at], posinf=0.0)
        # The squared size of the predictor's weights, which magnifies any error in V.
        gain, order = np.zeros(len(at)), 1
        alone = strip.at.shape[1] == 1 and len(np.unique(old.owner[strip.old])) == 1
        for positions, factor, mapped, columns in old.tied_to(strip):
            g = factor.transform(columns) * factor.noisy[:, None]
            moved[at] += g.T @ mapped
            part = g.T.reshape(*strip.at.shape, -1)
            left -= part @ part.transpose(0, 2, 1)
            order = max(order, factor.order)
            if alone and not factor.singular and (left[:, 0, 0] > NEAR_ONE * variances).all():
                # What is left is far from zero, so the weights, half of the work, are not needed.
                continue
            weights = factor.adjoint(g)
            deviations = np.where(np.isinf(factor.variances), 0.0, factor.deviations)[:, None]
            size = np.sum((weights * deviations) ** 2, axis=0)
            gain += size
            if factor.singular:
                misfit = columns - form_of(factor).multiply(weights)
                allowed = ROUNDED_EIGENVALUE + accuracy.zero(factor.order) ** 0.5
                i, j = np.nonzero(np.abs(misfit) > allowed * deviations * np.sqrt(size + variances))
                if len(i):
                    mend = "Each row of V_cross must be a combination of the rows of the model's V."
                    raise _indefinite(
                        ties,
                        f"it correlates the new {rows.name(np.unique(at[j]))} with an exact "
                        "relation, which has no error, at the old "
                        f"{sample.name_rows(np.unique(positions[i]))}",
                        mend,
                    )
        margin = ROUNDED_EIGENVALUE * ties.variances[at] + accuracy.zero(order) * gain
        _require_semidefinite(left, margin.reshape(strip.at.shape), strip.at, rows, ties)
        own = left.diagonal(axis1=1, axis2=2).ravel()
        noise = entry_noise(order, accuracy.eps) * (variances + gain)
        remaining[at] = np.where(own <= noise, 0.0, own)
    return Conditional(moved[ties.like, -1], moved[ties.like, :-1], remaining[ties.like])


def _against_fit(data: Floats, solution: Solution) -> Floats:
    """Return ``[X root, y - X b]``."""
    exog = data[:, EXOG]
    return np.column_stack([exog @ solution.root, data[:, ENDOG] - exog @ solution.params])


def _require_semidefinite(
    matrices: Floats, margin: Floats, at: Ints, rows: Rows, ties: Ties
) -> None:
    """Refuse blocks that stay indefinite with `margin` added to their diagonal."""
    scale = np.where(np.isfinite(margin), positive(margin) ** -0.5, 0.0)
    scaled = np.nan_to_num(matrices, posinf=0.0) * scale[:, :, None] * scale[:, None, :]
    wrong = np.linalg.eigvalsh(scaled)[:, 0] < -1.0
    if wrong.any():
        raise _indefinite(
            ties,
            "the old rows would explain more than all the variance of the new "
            f"{rows.name(np.sort(at[wrong].ravel()))}",
            "Correct V_cross or V, and give both in the units of the model's V.",
        )


def _indefinite(ties: Ties, why: str, mend: str) -> InvalidCovarianceError:
    if ties.described:
        mend = "Its parameters allow no such row in that group."
    cause = ties.described or "V_cross"
    return InvalidCovarianceError(f"{cause} makes the whole covariance indefinite: {why}. {mend}")
