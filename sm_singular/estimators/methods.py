"""The other estimators, as methods of the results."""

from typing import Any

import numpy as np
import pandas as pd

from ..compat.base_results import BaseResults
from ..core.structure import design_echelon
from ..errors import InconsistencyWarning, InvalidCovarianceError, NotEstimableError, warn
from ..inputs.numbers import as_floats
from ..messages import listing
from .biased import LinearEstimate, best_linear, minimum_bias, semidefinite_root
from .biased_results import BiasedResults
from .decomposition import orthogonal_decomposition
from .design_point import DesignPoint, best_row, new_error
from .groups import slot_labels
from .sufficiency import sufficient_statistic


class EstimatorMethods(BaseResults):
    """The other estimators, as methods of the results."""

    #: What `iterative_fit` went through, as plain data; None for any other fit.
    history: dict[str, Any] | None = None

    def ble(self, W: Any) -> BiasedResults:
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
        root = semidefinite_root(W, list(self.model.exog_names), "W")
        return self._biased("ble", "W", best_linear(self._solution, root))

    def blimbe(self, M: Any = None) -> BiasedResults:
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
        root = None if M is None else semidefinite_root(M, list(self.model.exog_names), "M")
        return self._biased("blimbe", "M", minimum_bias(self._solution, root))

    def _biased(self, kind: str, title: str, estimate: LinearEstimate) -> BiasedResults:
        if not estimate.unique:
            warn(
                f"No coefficients in the range of {title} meet the exact relations, so Rao's "
                "formula depends on the choice of g-inverse. These estimates meet the relations "
                f"by least squares. Give {title} a higher rank to meet them exactly.",
                InconsistencyWarning,
            )
        return BiasedResults(kind, estimate, self)

    def identifying_restrictions(self) -> Any:
        """Return a least set of rows R for which ``R beta = c`` makes all of beta estimable.

        Returns
        -------
        ndarray or DataFrame
            One row for each dimension that X and any constraints leave open. No choice
            of c changes the fit, and zero gives `params`.
        """
        reduced = self._solution.reduced
        form = design_echelon(reduced, np.arange(reduced.p), np.ones(reduced.p))
        return self._labelled(form.null.T[np.argsort(form.free)], None, "params")

    def optimal_design_point(
        self, p: Any, alpha: float, V: Any = 1.0, V_cross: Any = None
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
        if isinstance(p, tuple) or np.shape(p) == (len(self.params), 1):
            p = p.iloc[:, 0] if isinstance(p, pd.DataFrame) else np.ravel(p)
        functions = self._functions(p)[0]
        if len(functions) != 1:
            raise ValueError(f"p holds {len(functions)} functions. Give one.")
        if not self._solution.structure.is_estimable(functions)[0]:
            involved = np.flatnonzero((functions[0] != 0) & ~self._solution.structure.estimable)
            raise NotEstimableError(
                "p'beta is not estimable, so it has no variance to lower: X does not determine "
                f"that combination of {listing([self.model.exog_names[j] for j in involved])}. "
                "Choose a function that is_estimable accepts, or observe the row p itself."
            )
        bound = as_floats(alpha, "alpha")
        if bound.size != 1 or not 0 < bound.item() < np.inf:
            raise ValueError(
                f"alpha is {alpha!r}. Give a positive, finite bound on the variance of the new "
                "row's prediction."
            )
        variance = as_floats(V, "V", InvalidCovarianceError)
        if variance.size != 1 or not 0 <= variance.item() < np.inf:
            raise InvalidCovarianceError(
                f"V is {V!r}. Give the variance of the one new error: finite, and not negative."
            )
        error = new_error(self._sample, variance.item(), V_cross)
        row, before, after = best_row(self._solution, functions[0], bound.item(), error)
        return DesignPoint(self._labelled(row, "params"), before, after)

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
        return orthogonal_decomposition(self)

    def sufficient_statistic(self) -> Any:
        """Return a linearly sufficient T with as few rows as there can be: the rank of X.

        Returns
        -------
        ndarray or DataFrame
            A row for each column of X that does not depend on earlier ones. ``T @ y``
            estimates the model of those columns, so they times ``T @ y`` is the BLUE of
            ``X beta``. T takes no account of constraints, and stays sufficient under them.
        """
        return sufficient_statistic(self._sample)

    @property
    def block(self) -> Any:
        """The block that all groups share, as `iterative_fit` estimated it; or None."""
        rule = self._sample.default_V
        if rule is None or not rule.is_shared:
            return None
        labels = self.history["labels"] if self.history else slot_labels(self._sample)
        return self._labelled(rule.value._shared.copy(), labels, labels)

    @property
    def iterations(self) -> int | None:
        """How many times `iterative_fit` estimated the block; None for any other fit."""
        return None if self.history is None else self.history["iterations"]

    @property
    def converged(self) -> bool | None:
        """Whether the block of `iterative_fit` settled; None for any other fit."""
        return None if self.history is None else self.history["converged"]
