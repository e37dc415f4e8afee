"""The other estimators of `SingularGLSResults`, and what goes with them."""

import pandas as pd

from ..aliases import Hypothesis, Labelled, Values
from ..alternatives.biased import identifying_restrictions
from ..alternatives.biased_results import BiasedResults, ble, blimbe
from ..alternatives.decomposition import orthogonal_decomposition
from ..alternatives.design_point import DesignPoint, optimal_design_point
from ..alternatives.sufficiency import sufficient_statistic
from ..compat.base_results import BaseResults


class AlternativeMembers(BaseResults):
    """Results with biased estimators, the best next row, and sufficient statistics."""

    def ble(self, W: Values) -> BiasedResults:
        """Return Rao's best linear estimator, ``W X' (V + X W X')^- y``.

        It has the least mean square error on average over coefficients with
        ``E(beta beta') = scale * W``. Constraints count as exact rows.

        Parameters
        ----------
        W : float or array_like
            A positive semidefinite matrix with a row for each coefficient, its diagonal, or a
            multiple of the identity. ``1 / k`` gives ridge regression.

        Returns
        -------
        BiasedResults
            With ``params``, ``cov_params()``, ``bias(beta)`` and ``mse(beta)``.

        Warns
        -----
        InconsistencyWarning
            If no coefficients in the range of a singular W meet the exact rows.
        """
        self._sample.refuse_absorbed("ble")
        return ble(self._fit, W)

    def blimbe(self, M: Values = None) -> BiasedResults:
        """Return Rao's best linear minimum-bias estimator.

        Among the linear estimators ``L'y`` of any ``p'beta`` with the least
        ``(X'L - p)' M (X'L - p)``, it has the least variance. Constraints count as exact rows.

        Parameters
        ----------
        M : float or array_like, optional
            A positive semidefinite matrix with a row for each coefficient, or its diagonal.
            The default, the identity, gives `params`.

        Returns
        -------
        BiasedResults
            With ``params``, ``cov_params()``, ``bias(beta)`` and ``mse(beta)``.

        Warns
        -----
        InconsistencyWarning
            If no coefficients in the range of a singular M meet the exact rows.
        """
        self._sample.refuse_absorbed("blimbe")
        return blimbe(self._fit, M)

    def identifying_restrictions(self) -> Labelled:
        """Return a least set of rows R for which ``R beta = c`` makes all of beta estimable.

        Returns
        -------
        ndarray or DataFrame
            One row for each dimension that X and any constraints leave open. No choice
            of c changes the fit, and zero gives `params`.
        """
        rows = identifying_restrictions(self._solution.reduced)
        return self._fit.with_labels(rows, None, "params")

    def optimal_design_point(
        self, p: Hypothesis, alpha: float, V: Values = 1.0, V_cross: Values = None
    ) -> DesignPoint:
        """Return the row of one more observation that estimates ``p'beta`` best.

        Parameters
        ----------
        p : array_like or str
            An estimable function: its weights, or a string such as ``"a - b"``.
        alpha : float
            The bound on the variance, without the scale, of the new row's prediction
            from the present fit: ``x' C4 x <= alpha``.
        V : float
            The variance of the new error; 0 makes the observation exact.
        V_cross : array_like, optional
            Its covariance with each old error. By default it has none.

        Returns
        -------
        DesignPoint
            With ``exog``, ``variance_before`` and ``variance_after``. Other rows may do
            as well. For a function that is known exactly the row is zero.

        Raises
        ------
        NotEstimableError
            If ``p'beta`` is not estimable.
        InvalidCovarianceError
            If no error can have that variance and those covariances.
        """
        self._sample.refuse_absorbed("optimal_design_point")
        return optimal_design_point(self._fit, p, alpha, V, V_cross)

    def orthogonal_decomposition(self) -> pd.DataFrame:
        """Split the fit and R-squared among the columns, in their order, by Gram-Schmidt.

        Returns
        -------
        DataFrame
            ``coef`` is the column's coefficient in the model that ends with it, and NaN
            if it depends on earlier ones. ``sum_sq`` is what it takes off the residual
            sum of squares; these add up to ``uncentered_tss - ssr``. ``rsquared`` is its
            share of `rsquared`, for which a constant is fitted first wherever it stands.

        Notes
        -----
        Exact rows bind the fit and not the total, so entries can be negative. Where the
        first columns alone cannot meet the exact rows, their fit is that of
        ``on_inconsistent="project"``; the table's ``attrs["inconsistent"]`` names them.
        """
        self._sample.refuse_absorbed("orthogonal_decomposition")
        return orthogonal_decomposition(self._fit)

    def sufficient_statistic(self) -> Labelled:
        """Return a linearly sufficient T with as few rows as there can be: the rank of X.

        Returns
        -------
        ndarray or DataFrame
            A row for each column of X that does not depend on earlier ones. ``T @ y``
            estimates the model of those columns, so they times ``T @ y`` is the BLUE of
            ``X beta``. T takes no account of constraints, and stays sufficient under them.
        """
        self._sample.refuse_absorbed("sufficient_statistic")
        return sufficient_statistic(self._sample)
