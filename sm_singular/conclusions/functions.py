"""Linear functions of a fit's coefficients, and of any absorbed effects."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..core.hypotheses import departure
from ..errors import warn
from ..inference.fit import Fit
from ..inference.hypotheses.wald import t_ratios
from ..inference.prediction.with_effects import Estimated
from ..inference.uncertainty import variances_of
from ..limits import check_entries
from ..linalg.arrays import Floats
from ..linalg.triangles import ratio
from ..tolerances import COLUMN_NOISE


@dataclass(frozen=True, eq=False)
class LinearFunctions:
    """``rows @ params + absorbed @ effects``; what is not estimable has NaN."""

    fit: Fit
    rows: Floats
    absorbed: sparse.csr_matrix | None = None
    #: The values of curved functions, whose errors are those of `rows`.
    given: Floats | None = None

    def combined(self, weights: sparse.csr_matrix) -> "LinearFunctions":
        """Return combinations of the functions, which may be estimable where those are not."""
        what = f"{weights.shape[0]:,} contrasts of {self.rows.shape[1]:,} coefficients"
        check_entries(4 * weights.shape[0] * self.rows.shape[1], what, "Use by=, or fewer levels")

        def of(values: Floats) -> Floats:
            return without_rounding(weights @ values, abs(weights) @ np.abs(values))

        own = None
        if self.absorbed is not None:
            own = weights @ self.absorbed
            own = own.multiply(abs(own) > COLUMN_NOISE * (abs(weights) @ abs(self.absorbed)))
            own = sparse.csr_matrix(own) if own.count_nonzero() else None
        given = None if self.given is None else of(self.given)
        return LinearFunctions(self.fit, of(self.rows), own, given)

    @cached_property
    def _with_effects(self) -> Estimated:
        assert self.absorbed is not None
        return Estimated.of(self.fit, self.absorbed, self.rows)

    @cached_property
    def values(self) -> Floats:
        """The estimates."""
        if self.absorbed is not None:
            return self._with_effects.values
        solution = self.fit.solution
        values = solution.estimates(self.rows) if self.given is None else self.given
        return np.where(solution.structure.is_estimable(self.rows), values, np.nan)

    @cached_property
    def variances(self) -> Floats:
        """Their variances under the fit's covariance; zero for what is known exactly."""
        if self.absorbed is not None:
            return self._with_effects.variances(self.fit)
        return variances_of(self.fit, self.rows)

    @cached_property
    def df(self) -> Floats:
        """The degrees of freedom of each one's t test; infinite if the fit's tests are normal."""
        fit = self.fit
        df = (
            fit.df_of(self.rows if self.absorbed is None else self.rows[:1])
            if fit.use_t
            else np.inf
        )
        if self.absorbed is not None and np.ndim(df):
            warn(
                "The degrees of freedom of this fit, and any adjustment of its errors, do not "
                f"reach the absorbed effects in these estimates, which get {fit.df_inference:g}. "
                "Contrasts within the absorbed levels are not affected. Put the factors in the "
                "formula to have them for all."
            )
            df = fit.df_inference
        return np.where(np.isnan(self.values), np.nan, df)

    @cached_property
    def ratios(self) -> Floats:
        """The estimates in standard errors; NaN for 0 / 0."""
        errors = np.sqrt(self.variances)
        if self.absorbed is not None or self.given is not None:
            return ratio(self.values, errors)
        return t_ratios(self.fit, self.rows, np.zeros(len(errors)), errors)

    def cov(self) -> Floats:
        """Return the joint covariance."""
        fit, variances, count = self.fit, self.variances, len(self.rows)
        check_entries(3 * count**2, f"The covariance of {count:,} estimates", "Ask for fewer")
        if self.absorbed is not None:
            # Every type of covariance gives variances, and those of the differences hold the rest.
            first, second = np.triu_indices(count, 1)
            cov = np.zeros((count, count))
            cov[first, second] = self.combined(differences(first, second, count)).variances
            cov = (variances + variances[:, None] - cov - cov.T) / 2
        else:
            # Through the root, since the coefficients' own covariance cancels for raw dates.
            loadings = self.rows @ fit.solution.root
            if fit.sandwich is not None:
                cov = loadings @ fit.sandwich.middle @ loadings.T
            else:
                added = 0.0 if fit.inflation is None else loadings @ fit.inflation
                cov = (loadings + added) @ loadings.T * fit.scale
        cov[variances == 0] = cov[:, variances == 0] = 0.0
        cov[np.isnan(variances)] = cov[:, np.isnan(variances)] = np.nan
        np.fill_diagonal(cov, variances)
        return (cov + cov.T) / 2

    def rank(self) -> int:
        """Count the independent ones, of functions that are all estimable."""
        if self.absorbed is not None:
            own = self._with_effects
            rows = np.hstack([own.loadings, self.fit.sample.swept.root(own.own)])
            return int(np.linalg.matrix_rank(rows, COLUMN_NOISE * np.linalg.norm(rows)))
        solution = self.fit.solution
        return departure(solution, self.rows, solution.estimates(self.rows)).df


def differences(first: np.ndarray, second: np.ndarray, count: int) -> sparse.csr_matrix:
    """Return the rows that subtract each of `second` from each of `first`, of `count` items."""
    unit = sparse.identity(count, format="csr")
    return sparse.csr_matrix(unit[first] - unit[second])


def without_rounding(sums: Floats, sizes: Floats | float) -> Floats:
    """Make exact zeros of sums whose terms, of these total `sizes`, cancel.

    A function is judged estimable, or exact, by its own entries, so a trace would count.
    """
    return np.where(np.abs(sums) <= COLUMN_NOISE * sizes, 0.0, sums)
