"""Tests between nested fits."""

from typing import Any

import numpy as np
from statsmodels.regression import linear_model
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from ..compat.base_results import ratio, residuals_to_weigh
from ..core.hypotheses import misfit_leeway
from ..core.tolerances import MISFIT_GROWTH
from ..errors import warn
from .cov_types import FIXED_SCALE, NONROBUST
from .nesting import own_results, require_nested
from .uncertainty import CovarianceMethods
from .wald import chi2_pvalue, f_test_of, inverse_form, warn_if_singular


class ComparisonMethods(CovarianceMethods):
    """Tests between nested fits."""

    def _rise(self, restricted: Any) -> tuple[Any, float, float]:
        """Return checked `restricted` results, and how much their ssr and df exceed these."""
        other = own_results(restricted, self)
        require_nested(self, other)
        df = other.df_resid - self.df_resid
        allowed = MISFIT_GROWTH * misfit_leeway(self._solution) * self._solution.misfit
        if other._solution.misfit > allowed:
            return other, np.inf, df
        return other, max(float(other.ssr - self.ssr), 0.0) if df else 0.0, df

    def _tested_rise(self, restricted: Any) -> tuple[Any, float, float]:
        """Return `_rise`, with NaN where there is nothing to test."""
        other, rise, df = self._rise(restricted)
        return other, np.nan if (df == 0 and rise == 0) or self._is_void(rise) else rise, df

    def _warn_if_robust(self, restricted: Any, test: str) -> None:
        if not {self.cov_type, restricted.cov_type} <= {NONROBUST, FIXED_SCALE}:
            warn(
                f"The {test} assumes V, and ignores the robust covariance. Use wald_test or "
                "compare_lm_test for a robust test.",
                InvalidTestWarning,
            )

    def compare_f_test(self, restricted: Any) -> tuple[float, float, float]:
        """Test a nested model against this one, by Rao's F.

        Parameters
        ----------
        restricted : results
            A fit of the same y and V, by this package or by OLS, WLS or GLS, with fewer
            columns or more constraints.

        Returns
        -------
        fvalue, pvalue, df_diff : float
            F is infinite if the restricted model contradicts an exact relation, and NaN if
            exact relations already impose it.

        Raises
        ------
        ValueError
            If the rows, y or V differ, or the models are not nested.
        """
        _, rise, df = self._tested_rise(restricted)
        self._warn_if_robust(restricted, "F test of two fits")
        statistic = rise if rise == np.inf else float(ratio(rise, self.mse_resid))
        return (*f_test_of(statistic, df, self.df_resid), df)

    def compare_lr_test(self, restricted: Any, large_sample: bool = False) -> Any:
        """Test a nested model against this one, by the ratio of their likelihoods.

        Parameters
        ----------
        restricted : results
            As for `compare_f_test`.
        large_sample : bool
            Whether to use ``compare_lm_test(restricted, use_lr=True)``, which can be robust.

        Returns
        -------
        statistic, pvalue, df_diff : float
        """
        if large_sample:
            result = self.compare_lm_test(restricted, use_lr=True)
        else:
            _, rise, df = self._tested_rise(restricted)
            self._warn_if_robust(restricted, "likelihood ratio test")
            share = rise if rise == np.inf else ratio(rise, self.ssr if self.df_resid else np.nan)
            statistic = rise if rise == np.inf else float(self.rank_V * np.log1p(share))
            result = statistic, chi2_pvalue(statistic, df), df
        # statsmodels 0.14 gives a plain tuple.
        named = getattr(linear_model, "CompareLRTestResult", None)
        return result if named is None else named(*result)

    def compare_lm_test(
        self, restricted: Any, demean: bool = True, use_lr: bool = False
    ) -> tuple[float, float, float]:
        """Test a nested model against this one by its scores, under this fit's `cov_type`.

        Parameters
        ----------
        restricted : results
            As for `compare_f_test`.
        demean : bool
            Whether a robust covariance of the scores is taken about their mean.
        use_lr : bool
            Whether it is taken from this fit's residuals, and not the restricted fit's.

        Returns
        -------
        statistic, pvalue, df_diff : float
        """
        other, rise, df = self._tested_rise(restricted)
        if not np.isfinite(rise):
            statistic = rise
        elif self._sandwich is None:
            fixed = self.cov_type == FIXED_SCALE
            statistic = float(ratio(rise, self.scale if fixed else other.ssr / self.rank_V))
        else:
            parts = self._scores()
            table = other._sample.table
            scores = parts.dual * residuals_to_weigh(table, other.params)[:, None]
            total = scores.sum(axis=0)
            if use_lr:
                scores = parts.dual * parts.resid[:, None]
            elif demean:
                scores[table.noisy()] -= total / self.rank_V
            middle = parts.spread(scores)[0]
            floor = self._robust_floor(middle)
            statistic = warn_if_singular(inverse_form(total, middle, floor)).statistic
        return statistic, chi2_pvalue(statistic, df), df
