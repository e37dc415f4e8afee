"""Predictions and variances that involve the coefficients of absorbed columns."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.tools.sm_exceptions import ValueWarning

from ...aliases import Data, Labelled, Values, Variable
from ...core.solution import Solution
from ...data.rows import Rows
from ...errors import warn
from ...families.binding import Covariance
from ...families.fixed.precision import Precision
from ...limits import check_entries
from ...linalg.arrays import Floats, strips, unit_columns
from ...sample.sample import Sample
from ..fit import Fit
from ..robust.sandwich import Scores
from ..uncertainty import robust_floor
from .blup import Conditional, condition
from .new_rows import Prediction, as_prediction, new_design, new_errors, on_all_rows
from .ties import Strip, Ties


class Estimated(NamedTuple):
    """Estimates, whose errors load on the root of C4 and on the free absorbed combinations."""

    values: Floats
    loadings: Floats
    own: sparse.csr_matrix

    @classmethod
    def of(cls, fit: Fit, own: sparse.csr_matrix, exog: Floats) -> "Estimated":
        """Estimate the means of rows with these absorbed columns and this X, or give NaN."""
        swept = fit.sample.swept
        values, left = swept.means(fit.solution, own, exog)
        return cls(values, left @ fit.solution.root, own @ swept.basis)

    def variances(self, fit: Fit) -> Floats:
        """Return the variances under the fit's covariance, with the scale."""
        swept, count = fit.sample.swept, len(self.values)
        plain = np.sum(self.loadings**2, axis=1) + swept.free.covariances(self.own)[:, 0, 0]
        plain[np.isnan(self.values)] = np.nan
        if fit.sandwich is None:
            return fit.scaled(plain)
        n = fit.sample.table.n
        what = f"The robust variance of {count:,} means or effects, each with a weight on every row"
        check_entries(n * count, what, "Ask for fewer, or use the plain covariance")
        scores = Scores(fit.sample, fit.solution, *fit.options.covariance)
        robust = plain.copy()
        for part in strips(count, max(n, count)):
            weights = swept.dual @ swept.free.inverse(self.own[part].T.toarray())
            robust[part] = scores.variances(weights + scores.dual @ self.loadings[part].T)
        # Residuals that vanish by construction say nothing of the variance.
        return np.where(robust >= robust_floor(fit, fit.sandwich.middle) * plain, robust, np.nan)


def predict(fit: Fit, exog: Data, transform: bool, V_cross: Values, absorb: Variable) -> Labelled:
    """As `new_rows.predict`, with the effects of the rows' levels."""
    found, rows = _means(fit, exog, transform, absorb)
    if V_cross is not None:
        ties = new_errors(fit.sample, rows, Covariance(), V_cross, exog is None)[1]
        found = found if ties is None else _conditioned(fit, found, rows, ties)[0]
    means = on_all_rows(found.values, rows)
    return means if exog is None or rows.labels is None else pd.Series(means, rows.labels)


def get_prediction(
    fit: Fit,
    exog: Data,
    transform: bool,
    row_labels: Values,
    given: Covariance,
    V_cross: Values,
    absorb: Variable,
) -> Prediction:
    """As `new_rows.get_prediction`, with the effects of the rows' levels and their errors."""
    found, rows = _means(fit, exog, transform, absorb)
    if isinstance(given.value, Precision):
        fit.sample.refuse_absorbed("Prediction under a Precision")
    variances, ties = new_errors(fit.sample, rows, given, V_cross, exog is None)
    if ties is not None:
        found, variances = _conditioned(fit, found, rows, ties)
    parts = found.values, found.variances(fit), fit.scaled(variances)
    return as_prediction(fit, rows, parts, row_labels)


def _means(fit: Fit, exog: Data, transform: bool, absorb: Variable) -> tuple[Estimated, Rows]:
    sample, swept, factors = fit.sample, fit.sample.swept, fit.sample.factors
    assert factors is not None
    if exog is None:
        if absorb is not None:
            raise TypeError("absorb gives the levels of new rows. Give their exog too.")
        rows, design = sample.rows(), sample.table.exog()
        own, known = swept.design, np.ones(rows.n, bool)
    else:
        design, rows = new_design(sample, exog, transform)
        levels = factors.read_new(rows, absorb)
        sample.warn_of_spellings(levels.tags())
        whole = np.isfinite(design).all(axis=1) & ~levels.absent
        dummies, known = factors.dummies_of([column[whole] for column in levels.columns])
        design, own = design[whole], dummies.matrix
        rows = rows if whole.all() else replace(rows, kept=np.flatnonzero(whole))
    found = Estimated.of(fit, own, design)
    found.values[~known] = np.nan
    wrong = np.flatnonzero(np.isnan(found.values))
    if len(wrong):
        warn(
            f"The mean of {rows.name(wrong)} is not estimable, and is predicted as NaN: the model "
            "has not seen such a level, or its data do not tie these levels and regressors.",
            ValueWarning,
        )
    return found, rows


def _conditioned(fit: Fit, found: Estimated, rows: Rows, ties: Ties) -> tuple[Estimated, Floats]:
    """Add what the old residuals say of new rows, and return the variances that are left."""
    sample, dual = fit.sample, fit.sample.swept.dual
    within = replace(sample, stored=(sample.within, sample.row_index))
    if ties.predictor is None:
        given, explained = _by_strips(within, fit.solution, rows, ties, dual)
    else:
        product = ties.predictor.covariances(dual)
        if product is None:
            sample.refuse_absorbed("Prediction through random effects")
        assert product is not None
        given, explained = condition(within, fit.solution, rows, ties), product
    values, loadings = found.values + given.shift, found.loadings - given.loadings
    return Estimated(values, loadings, found.own - explained), given.variances


def _by_strips(
    sample: Sample, solution: Solution, rows: Rows, ties: Ties, dual: sparse.csr_matrix
) -> tuple[Conditional, sparse.csr_matrix]:
    """Do as `condition`, and in the same pass multiply the covariances by `dual`."""
    places, parts = [np.arange(0)], [dual[:0]]

    def passing() -> Iterator[Strip]:
        for strip in ties.strips:
            places.append(strip.at.ravel())
            parts.append(sparse.csr_matrix(strip.cross) @ dual[strip.old])
            yield strip

    given = condition(sample, solution, rows, ties._replace(strips=passing()))
    product = unit_columns(rows.n, np.concatenate(places)) @ sparse.vstack(parts, "csr")
    return given, product[ties.like]
