"""The diagnostics, as methods of the results."""

from typing import Any

import pandas as pd

from ..compat.base_results import BaseResults
from ..formulas import capture_scope
from ..messages import listing
from . import selection
from .candidates import Candidates
from .deletion import DeletionDiagnostics, delete
from .influence import Influence
from .recursive import Recursive


class DiagnosticMethods(BaseResults):
    """Deletion, influence, recursive residuals and the choice of terms.

    They take V as given, whatever the `cov_type`, and keep any constraints. Where y was
    projected on the exact relations, they describe the projected y.
    """

    #: The steps that `stepwise` took to these results, or None.
    stepwise_path: pd.DataFrame | None = None

    def deletion_diagnostics(
        self, rows: Any = None, params: Any = None, *, positions: Any = None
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

        Returns
        -------
        DeletionDiagnostics
        """
        return delete(self, rows, positions, params)

    def get_influence(self, groups: Any = None) -> Influence:
        """Measure what each row, or each group of rows, does to the fit.

        Parameters
        ----------
        groups : array_like or str, optional
            A label for each row, or a column's name. They need not follow V's blocks.

        Returns
        -------
        Influence
            With the members of statsmodels' ``OLSInfluence``.
        """
        return Influence(self, groups)

    def outlier_test(
        self,
        method: str = "bonf",
        alpha: float = 0.05,
        labels: Any = None,
        order: bool = False,
        cutoff: float | None = None,
        *,
        groups: Any = None,
    ) -> Any:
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

        Returns
        -------
        DataFrame or ndarray
            The studentized residual, its p-value and the corrected one. A row that holds no
            degree of freedom has NaN, and does not count as a test.
        """
        return Influence(self, groups).outlier_test(method, alpha, labels, order, cutoff)

    def get_recursive(self, groups: Any = None) -> Recursive:
        """Return the recursive residuals, the coefficients' path and the CUSUMs.

        Parameters
        ----------
        groups : array_like or str, optional
            Rows that enter together: a label for each row, or a column's name.

        Returns
        -------
        Recursive
        """
        return Recursive(self, groups)

    def add1(self, terms: Any, data: Any = None) -> pd.DataFrame:
        """Tabulate the effect of adding each term alone.

        Parameters
        ----------
        terms : str, list, array_like or DataFrame
            As `add_regressors` takes them. Those in the model are passed over, and so is an
            interaction that waits for one of its margins among `terms`.
        data : DataFrame or mapping, optional
            As in `add_regressors`.

        Returns
        -------
        DataFrame
            As from `drop1`.
        """
        space = Candidates(self, terms, data, capture_scope(None, 1))
        if not (new := space.addable(space.start)):
            raise ValueError(
                f"terms holds nothing but what the model has: {listing(space.factors)}. Give at "
                "least one new term."
            )
        return selection.table(space, new)

    def drop1(self, terms: Any = None) -> pd.DataFrame:
        """Tabulate the effect of dropping each term alone.

        Parameters
        ----------
        terms : str or list, optional
            By default, all but the intercept and the margins of interactions. Without a
            formula, each column is a term.

        Returns
        -------
        DataFrame
            The model itself as ``<none>``, and then a row for each term: its ``df`` and
            ``sum_sq``; the changed model's ``df_resid``, ``ssr``, ``aic`` and ``bic``; the
            partial ``fvalue`` and ``pvalue``; and a ``note``. A change that contradicts the
            exact rows has infinite statistics.
        """
        space = Candidates(self, None, None, {})
        if terms is None:
            return selection.table(space, space.droppable(space.start))
        wanted = space.find(terms, "terms")
        return selection.table(space, [term for term in space.factors if term in wanted])

    def stepwise(
        self,
        scope: Any = None,
        criterion: str = "aic",
        *,
        direction: str = "both",
        keep: Any = None,
        data: Any = None,
    ) -> Any:
        """Add and drop one term at a time, for as long as the criterion falls.

        Margins enter before their interactions and leave after them. The intercept stays.
        The search can stop at a local minimum: it misses terms that help only together, such
        as an interaction whose margins are useless alone.

        Parameters
        ----------
        scope : str, list, array_like or DataFrame, optional
            Terms that may enter besides the model's own, as `add_regressors` takes them.
        criterion : {"aic", "bic", "aicc", "hqic"}
        direction : {"both", "backward", "forward"}
        keep : str or list, optional
            Terms of the model that must stay.
        data : DataFrame or mapping, optional
            As in `add_regressors`.

        Returns
        -------
        SingularGLSResults
            With the same options. Its `stepwise_path` has a row for each step, in the
            columns of `drop1`, and one for each change that the exact rows refused at the
            end. Its tests take no account of the search.
        """
        space = Candidates(self, scope, data, capture_scope(None, 1))
        terms, path = selection.search(space, str(criterion).lower(), direction, keep)
        results = self._derived(*space.step(terms))
        results.stepwise_path = path
        return results._wrapped()
