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
from ...covariance.factor import Factor
from ...covariance.structured.factor_model import FactorModel
from ...data.rows import Rows
from ...errors import InvalidCovarianceError
from ...linalg.arrays import Floats, Ints, as_array
from ...linalg.triangles import positive
from ...sample.sample import Sample
from ...store.table import Table
from ...tolerances import COLUMN_NOISE, NEAR_ONE, ROUNDED_EIGENVALUE, entry_noise
from .ties import Strip, Ties


class Conditional(NamedTuple):
    """For each new row: ``G' T (y - X b)``, ``G' T X root``, and ``V0 - G'G``."""

    shift: Floats
    loadings: Floats
    variances: Floats


class _Tied(NamedTuple):
    """Old rows that are uncorrelated with all others: their positions, factor, mapped
    ``[X root, y - X b]``, and covariances with the rows of a strip."""

    positions: Ints
    factor: Factor
    mapped: Floats
    columns: Floats


class _OldRows:
    """Finds the old rows that a strip is tied to, at a cost that the others do not raise."""

    def __init__(self, table: Table, solution: Solution) -> None:
        self.pieces, self.solution = list(table.pieces()), solution
        self.owner, self.place = np.empty((2, table.n), np.intp)
        for number, piece in enumerate(self.pieces):
            self.owner[piece.positions] = number
            self.place[piece.positions] = np.arange(len(piece.positions))
        self.mapped: dict[int, Floats] = {}

    def _map(self, factor: Factor, data: Floats) -> Floats:
        exog, solution = data[:, EXOG], self.solution
        residuals = data[:, ENDOG] - exog @ solution.params
        return factor.transform(np.column_stack([exog @ solution.root, residuals]))

    def tied_to(self, strip: Strip) -> Iterator[_Tied]:
        owners = self.owner[strip.old]
        for number in np.flatnonzero(np.bincount(owners)).tolist():
            (positions, data, factor), own = self.pieces[number], np.flatnonzero(owners == number)
            at, components = self.place[strip.old[own]], factor.components()
            needed = (np.bincount(components[at], minlength=components.max() + 1) > 0)[components]
            part = None if needed.all() else factor.select(needed)
            if part is not None:
                positions, factor, at = positions[needed], part, np.cumsum(needed)[at] - 1
                mapped = self._map(part, data[needed])
            elif number in self.mapped:
                mapped = self.mapped[number]
            else:
                mapped = self.mapped[number] = self._map(factor, data)
            columns = np.zeros((len(positions), strip.at.size))
            columns[at] = as_array(
                strip.cross if len(own) == len(owners) else strip.cross[:, own]
            ).T
            columns[np.isinf(factor.variances)] = 0.0
            yield _Tied(positions, factor, mapped, columns)


def condition(sample: Sample, solution: Solution, rows: Rows, ties: Ties) -> Conditional:
    """Condition new `rows` on the old rows that they are tied to, a strip at a time."""
    if ties.effects is not None:
        (of_old, new), exog = ties.effects, sample.table.exog()
        data = np.column_stack(
            [exog @ solution.root, sample.table.endog() - exog @ solution.params]
        )
        moved, hidden = of_old.conditioned(data, new.design)
        return Conditional(moved[:, -1], moved[:, :-1], new.base.diagonal() + hidden)
    accuracy, old = sample.table.accuracy, _OldRows(sample.table, solution)
    if ties.factors is not None:
        return _through_factors(old, next(ties.strips), ties.factors)
    moved, remaining = np.zeros((rows.n, solution.root.shape[1] + 1)), ties.variances.copy()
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
                misfit = columns - factor.form.multiply(weights)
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


def _through_factors(old: _OldRows, strip: Strip, new: FactorModel) -> Conditional:
    """Condition the factors, which are the rows of `strip`, and carry that to the `new` rows."""
    moved, left = np.zeros((strip.at.size, old.solution.root.shape[1] + 1)), strip.own[0].copy()
    for _, factor, mapped, columns in old.tied_to(strip):
        g = factor.transform(columns) * factor.noisy[:, None]
        moved += g.T @ mapped
        left -= g.T @ g
    moved, hidden = new.loadings @ moved, np.einsum("ij,ij->i", new.loadings @ left, new.loadings)
    hidden[hidden <= COLUMN_NOISE * np.sum(new.loadings**2, axis=1)] = 0.0
    return Conditional(moved[:, -1], moved[:, :-1], new.own + hidden)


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
