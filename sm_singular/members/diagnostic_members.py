"""The diagnostics of `SingularGLSResults`: influence, stability, tests of the model and plots."""

import numpy as np
from statsmodels.regression.linear_model import RegressionResultsWrapper

from ..aliases import Labelled, Selection, Values, Variable
from ..compat.base_results import BaseResults
from ..diagnostics import misspecification, simulation, whitened
from ..diagnostics.deletion.bingham import DeletionDiagnostics, deletion_of
from ..diagnostics.deletion.influence import Influence
from ..diagnostics.deletion.within import influence_of
from ..diagnostics.misspecification import SpecificationTest
from ..diagnostics.plots import residual_plots
from ..diagnostics.plots.axes import Axes, Figure
from ..diagnostics.recursive.stability import Recursive
from ..diagnostics.rolling.windows import Rolling, Span, given_rows


class InfluenceMembers(BaseResults):
    """Results with the diagnostics that every kind of model has."""

    def _units(self, groups: Variable) -> Variable:
        """Return the `groups` that a diagnostic was given, or else the model's default."""
        return groups

    def get_influence(self, groups: Variable = None, *, scale: float | None = None) -> Influence:
        """Measure what each row, or each group of rows, does to the fit.

        Parameters
        ----------
        groups : array_like or str, optional
            A label for each row, or a column's name. They need not follow V's blocks.
        scale : float, optional
            The known factor of V in the errors' covariance. It replaces the estimates of the full
            and the deleted fits, so that a studentized residual is normal (Baarda's w) and a
            group's test is chi-squared. Leaving it out warns under ``cov_type="fixed scale"``.

        Returns
        -------
        Influence
            With the members of statsmodels' ``OLSInfluence``.
        """
        return influence_of(self, self._units(groups), scale)

    def outlier_test(
        self,
        method: str = "bonf",
        alpha: float = 0.05,
        labels: Values = None,
        order: bool = False,
        cutoff: float | None = None,
        *,
        groups: Variable = None,
        scale: float | None = None,
    ) -> Labelled:
        """Test each row for a shift in its mean, correcting for the number of tests.

        Parameters
        ----------
        method : str
            A correction of ``statsmodels.stats.multitest.multipletests``.
        alpha : float
            The error rate, for the corrections that depend on it.
        labels : array_like, optional
            To use in place of the data's.
        order : bool
            Whether to put the most extreme first.
        cutoff : float, optional
            Keeps only the rows whose corrected p-value is below it.
        groups : array_like or str, optional
            Tests whole groups, each by its F statistic, whose root stands for the residual.
        scale : float, optional
            A known scale, as in `get_influence`.

        Returns
        -------
        DataFrame or ndarray
            The studentized residual, its p-value and the corrected one. A row that holds no
            degree of freedom has NaN, and does not count as a test.
        """
        influence = influence_of(self, self._units(groups), scale, "outlier_test")
        return influence.outlier_test(method, alpha, labels, order, cutoff)


class DiagnosticMembers(InfluenceMembers):
    """Results with their diagnostics, all of which take V as given."""

    def deletion_diagnostics(
        self,
        rows: Selection = None,
        params: Selection = None,
        *,
        positions: Selection = None,
        scale: float | None = None,
    ) -> DeletionDiagnostics:
        """Measure what some rows, taken together, do to the fit.

        They are deleted from y, X and both axes of V. The columns of X stay as they are.

        Parameters
        ----------
        rows : label, array_like or slice
            Labels where the data have an index, and otherwise positions; or a mask.
        params : str, int or list, optional
            Limits both of Cook's distances to some coefficients: names, formula terms or
            positions. Only their estimable combinations count.
        positions : int, array_like or slice, optional
            Positions, whether or not there is an index.
        scale : float, optional
            A known scale, as in `get_influence`.

        Returns
        -------
        DeletionDiagnostics
        """
        return deletion_of(self._fit, rows, positions, params, scale)

    def get_recursive(self, groups: Variable = None) -> Recursive:
        """Return the recursive residuals, the coefficients' path and the CUSUMs.

        Parameters
        ----------
        groups : array_like or str, optional
            Rows that enter together: a label for each row, or a column's name.

        Returns
        -------
        Recursive
        """
        self._sample.refuse_absorbed("get_recursive")
        return Recursive(self, self._units(groups))

    def get_rolling(self, window: Span, min_nobs: int | None = None) -> Rolling:
        """Fit the window of rows that ends at each row, with this fit's columns, V and options.

        Parameters
        ----------
        window : int, str, Timedelta or DateOffset
            A number of rows as given, the missing ones included; or a span such as ``"90D"``,
            for sorted dates in the index. The windows are those of pandas' ``rolling``.
        min_nobs : int, optional
            Fits just the windows with this many observations, the first and shorter ones too.
            By default the first ``window - 1`` rows have no fit, and a span needs one observation.

        Returns
        -------
        Rolling
            With ``params``, ``bse``, ``ssr``, ``df_resid``, ``nobs`` and ``plot()``.
        """
        return Rolling(self._fit, window, min_nobs, given_rows(self._sample))

    def simulate(self, size: int = 1, rng: np.random.Generator | int | None = None) -> Labelled:
        """Draw responses from the fitted model: the fitted values plus normal errors.

        The errors' covariance is V times the scale, as in `V_block`, whatever the `cov_type`. So
        random effects are drawn anew, absorbed effects stay, and every exact relation is met.
        What has infinite variance gets no error: a free direction of a `Precision`, or a row of
        weight zero, which keeps its response if it has no fitted value.

        Parameters
        ----------
        size : int
            The number of draws.
        rng : Generator or int, optional
            The source of the random numbers, or its seed.

        Returns
        -------
        DataFrame or ndarray
            The fitted rows by `size`, as `with_endog` takes them. A system has a row for each
            equation of each wide row.

        Examples
        --------
        A parametric bootstrap of V's parameters::

            fits = res.with_endog(res.simulate(500, rng=0))
            draws = pd.DataFrame([fits[k].refit().V_params for k in fits])
            draws.quantile([0.025, 0.975])
        """
        return simulation.simulate(self._fit, size, rng)

    # Checks of the model.

    def as_ols(self) -> RegressionResultsWrapper:
        """Return statsmodels' OLS results on independent errors, for statsmodels' own tests.

        Each of the `rank_V` rows is an observation less what the earlier ones say of its error,
        and has that observation's label. Where V has `time`, the rows are sorted by group and time.

        Returns
        -------
        RegressionResultsWrapper
            With the same `ssr` and `df_resid`. Its columns are those of X, less one for each
            exact relation and each dependence among them.
        """
        return whitened.as_ols(self._fit)

    def test_reset(self, power: int = 3) -> SpecificationTest:
        """Test the form of the mean, by Ramsey's RESET.

        Powers of the fitted values are added to the model, under V. The part of them that the
        exact rows would rule out is left out, so that powers of shares can be tested too.

        Parameters
        ----------
        power : int
            The highest power, 2 or more.

        Returns
        -------
        SpecificationTest
            An F test, which is exact for normal errors. For V = I it is statsmodels'
            ``linear_reset(res, power, use_f=True)``.
        """
        return misspecification.reset(self._fit, power)

    def test_serial_correlation(
        self, lags: int = 1, *, time: Variable = None, groups: Variable = None
    ) -> SpecificationTest:
        """Test for serial correlation beyond that in V, after Breusch and Godfrey.

        The residuals of `as_ols` are regressed on its columns and on their own earlier values.
        The cure is ``V=ARMA(...)``, or ``serial=ARMA(...)`` for a `SingularSUR`.

        Parameters
        ----------
        lags : int
            How many earlier residuals of the same group. Gaps in time are passed over.
        time, groups : array_like or str, optional
            The order of the rows, and the series to which each belongs. By default they are
            those by which V is described. Otherwise the rows are one series, as they stand.

        Returns
        -------
        SpecificationTest
            For V = I it is the F test of statsmodels' ``acorr_breusch_godfrey(res, lags)``.
        """
        return misspecification.serial_correlation(self._fit, lags, time, groups)

    def test_heteroskedasticity(self, exog: Variable = None) -> SpecificationTest:
        """Test for variances that differ from those in V, after Breusch and Pagan.

        The squared residuals of `as_ols` are regressed on a constant and `exog`.

        Parameters
        ----------
        exog : array_like, str or list of str, optional
            What the variance may depend on: values for each row, or names of columns. A column
            of labels stands for its dummies. By default it is X.

        Returns
        -------
        SpecificationTest
            Koenker's chi-squared test, which does not assume normal errors. For V = I it is the
            LM test of statsmodels' ``het_breuschpagan(res.resid, exog)``.
        """
        return misspecification.heteroskedasticity(self._fit, exog)

    def plot_diagnostics(
        self,
        fig: Figure | None = None,
        figsize: tuple[float, float] | None = None,
        *,
        groups: Variable = None,
    ) -> Figure:
        """Plot the residuals of `as_ols`, over the root of the scale, in four panels.

        They show the residuals against the fitted values, a normal Q-Q plot, and the influence
        of the rows. The last is the autocorrelation where V has `time`, the variogram where it
        has `coords`, and otherwise the residuals' size against the fitted values. The guides,
        the band and the variogram allow for what the fit takes from the residuals. A fixed scale
        serves in all four panels.

        Parameters
        ----------
        fig : Figure, optional
            An empty figure to draw in.
        figsize : tuple, optional
            The size of a new one, in inches.
        groups : array_like or str, optional
            Show the influence of groups of rows, as in `get_influence`. A row that the others
            imply, such as one of all the contrasts of a trial, has none of its own.

        Returns
        -------
        Figure
        """
        return residual_plots.plot_diagnostics(self, fig, figsize, groups)

    def plot_partregress(self, column: Selection, ax: Axes | None = None) -> Figure:
        """Plot y against one column, both whitened and less their fit on the other columns.

        The line through the points has the column's coefficient for its slope, and leaves the
        residuals of `as_ols`.

        Parameters
        ----------
        column : str or int
            The name or position of a coefficient that is estimable, and not known exactly.
        ax : Axes, optional

        Returns
        -------
        Figure
        """
        return residual_plots.plot_partregress(self._fit, column, ax)
