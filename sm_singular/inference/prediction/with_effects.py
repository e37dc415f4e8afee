"""Predictions and variances that involve the coefficients of absorbed columns."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...data.rows import Rows
from ...errors import warn
from ...limits import check_entries
from ...linalg.arrays import Floats, strips, unit_columns
from ..fit import Fit
from ..robust.cov_types import CR2
from ..robust.sandwich import Scores
from ..uncertainty import robust_floor
from .blup import Conditional, condition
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
        if fit.cov_type == CR2:
            warn(
                "cov_type='CR2' does not reach absorbed effects, so the errors of means that hold "
                "them are NaN. Put a factor in the formula if each level spans several clusters."
            )
            return np.full(count, np.nan)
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

    def given(self, fit: Fit, rows: Rows, ties: Ties) -> tuple["Estimated", Floats]:
        """Add what the old residuals say of new rows, and return the variances that are left."""
        dual = fit.sample.swept.dual
        if ties.predictor is None:
            found, explained = _by_strips(fit, rows, ties, dual)
        else:
            product = ties.predictor.covariances(dual)
            if product is None:
                fit.sample.refuse_absorbed("Prediction through random effects")
            assert product is not None
            found, explained = condition(fit, rows, ties), product
        values, loadings = self.values + found.shift, self.loadings - found.loadings
        return Estimated(values, loadings, self.own - explained), found.variances


def _by_strips(
    fit: Fit, rows: Rows, ties: Ties, dual: sparse.csr_matrix
) -> tuple[Conditional, sparse.csr_matrix]:
    """Do as `condition`, and in the same pass multiply the covariances by `dual`."""
    places, parts = [np.arange(0)], [dual[:0]]

    def passing() -> Iterator[Strip]:
        for strip in ties.strips:
            places.append(strip.at.ravel())
            parts.append(sparse.csr_matrix(strip.cross) @ dual[strip.old])
            yield strip

    given = condition(fit, rows, ties._replace(strips=passing()))
    product = unit_columns(rows.n, np.concatenate(places)) @ sparse.vstack(parts, "csr")
    return given, product[ties.like]
