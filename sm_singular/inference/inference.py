"""Tests, intervals and predictions, put together from their parts."""

from functools import wraps
from typing import Any

from statsmodels.regression.linear_model import RegressionResultsWrapper

from .comparisons import ComparisonMethods
from .prediction import PredictionMethods
from .terms import TermMethods


class InferenceMethods(TermMethods, ComparisonMethods, PredictionMethods):
    """Tests, intervals and predictions."""


class InferenceWrapper(RegressionResultsWrapper):
    """Replaces the two methods that statsmodels' wrapper binds to its own results class.

    It would also label whatever they return with all the coefficients' names.
    """

    @wraps(InferenceMethods.cov_params)
    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        return self._results.cov_params(*args, **kwargs)

    @wraps(InferenceMethods.conf_int)
    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> Any:
        results, names = self._results, self.model.exog_names
        chosen = names if cols is None else [names[j] for j in results._positions(cols)]
        return results._labelled(results.conf_int(alpha, cols), chosen)
