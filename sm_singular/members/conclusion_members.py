"""The members of `SingularGLSResults` that lead from the coefficients to a conclusion."""

from collections.abc import Callable, Hashable, Mapping

import pandas as pd

from ..aliases import Labelled, Selection, Values
from ..compat.base_results import BaseResults
from ..conclusions import delta, means
from ..conclusions.estimates import Estimates


class ConclusionMembers(BaseResults):
    """Results with marginal means, type III tests and the delta method."""

    def marginal_means(
        self,
        factors: Selection,
        by: Selection = None,
        at: Mapping[Hashable, Values] | None = None,
        weights: str = "equal",
    ) -> Estimates:
        """Return the adjusted mean at each level of some factors: LS-means, or R's emmeans.

        The means are averaged over the other factors, absorbed ones too, and do not depend on
        their coding. Each covariate is at its plain mean over the rows of the fit, before the
        formula transforms it. A level without rows is left out.

        Parameters
        ----------
        factors : str or list of str
            Named as in the data or in the formula. A covariate needs its values in `at`, unless
            it has just two. An empty list gives the overall mean.
        by : str or list of str, optional
            More factors, within whose levels `Estimates.contrast` compares. In a system,
            "equation" is one of them, unless it is among `factors`.
        at : dict, optional
            One or more values for a covariate, or the levels to keep of a factor, in the order
            wanted. Results without rows need it for each covariate.
        weights : {"equal", "proportional"}
            Whether each combination of the other factors' levels counts once, or as often as it
            occurs in all the rows.

        Returns
        -------
        Estimates
            With NaN, and a warning of the cause, for a mean that is not estimable.

        Raises
        ------
        ValueError
            If the model has no formula, or a name or a level is unknown.
        """
        return means.marginal_means(self._fit, factors, by, at, weights)

    def joint_tests(self, at: Mapping[Hashable, Values] | None = None) -> pd.DataFrame:
        """Test each term after all the others, whatever the coding: type III F tests.

        A factor's test is that its marginal means are equal, and a covariate's that its slope,
        averaged over the factors, is zero. Where cells are empty, the estimable part is tested,
        with a warning.

        Parameters
        ----------
        at : dict, optional
            As for `marginal_means`. A factor that interacts with a covariate x is tested at the
            mean of x, as in emmeans; ``{"x": 0}`` gives the test of SAS and lmerTest.

        Returns
        -------
        DataFrame
            For each term, ``F``, ``df_num``, ``df_denom`` and ``pvalue``, as from `f_test`.
        """
        return means.joint_tests(self._fit, at)

    def delta_method(self, function: Callable[[Labelled], Values]) -> Estimates:
        """Estimate a smooth function of the coefficients, such as a ratio or elasticities.

        Parameters
        ----------
        function : callable
            It takes values shaped as `params`, and returns a number, an array, a dict, a Series
            or a DataFrame. It is called about five times for each coefficient.

        Returns
        -------
        Estimates
            With the errors and degrees of freedom of the function's linear approximation.

        Raises
        ------
        NotEstimableError
            If X is collinear, and the function differs between solutions.
        """
        return delta.delta_method(self._fit, function)
