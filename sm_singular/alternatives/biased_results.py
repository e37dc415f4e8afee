"""`ble` and `blimbe`, and what they return."""

import numpy as np
import pandas as pd

from ..aliases import Labelled, Values
from ..data.numbers import as_floats
from ..data.observations import as_design
from ..display import Displayed, Overview
from ..inference.fit import Fit
from ..inference.uncertainty import full_cov
from ..linalg.arrays import Floats
from ..tolerances import FUNCTION_NOISE
from .biased import LinearEstimate, best_linear, minimum_bias, semidefinite_root

_TITLES = {"ble": "Best linear estimate", "blimbe": "Best linear minimum-bias estimate"}


class BiasedResults(Displayed):
    """A linear estimate of all the coefficients that need not be unbiased.

    Attributes
    ----------
    params : ndarray or Series
    scale : float
        That of the fit which the estimate came from.
    kind : str
        "ble" or "blimbe".
    """

    def __init__(self, kind: str, estimate: LinearEstimate, fit: Fit) -> None:
        self.kind, self.scale = kind, float(fit.scale)
        self._names, self._has_labels = list(fit.names), fit.sample.labelled
        self._shrinkage, self._constraints = estimate.shrinkage, fit.options.constraints
        self._normalized = estimate.root @ estimate.root.T
        if fit.cov_type == "nonrobust" and fit.inflation is None:
            self._cov = self.scale * self._normalized
        else:
            self._cov = self._shrinkage @ full_cov(fit) @ self._shrinkage.T
        self.params = self._labelled(estimate.params)

    def _overview(self) -> Overview:
        columns = {"params": np.asarray(self.params), "bse": np.asarray(self.bse)}
        title = f"{_TITLES[self.kind]} (bse leaves out the bias)"
        return Overview(title, {}, pd.DataFrame(columns, self._names))

    def __repr__(self) -> str:
        shown = self._overview()
        return f"{shown.title}\n{pd.DataFrame(shown.table).to_string(float_format='{:.6g}'.format)}"

    def _labelled(self, values: Floats) -> Labelled:
        if not self._has_labels:
            return values.copy()
        if values.ndim == 1:
            return pd.Series(values, self._names, copy=True)
        return pd.DataFrame(values, self._names, self._names, copy=True)

    @property
    def normalized_cov_params(self) -> Labelled:
        """The covariance of `params` under V, without the scale."""
        return self._labelled(self._normalized)

    @property
    def bse(self) -> Labelled:
        """The standard deviation of each estimate, which leaves out its bias."""
        return self._labelled(np.sqrt(np.maximum(self._cov.diagonal(), 0.0)))

    def cov_params(self, scale: float | None = None) -> Labelled:
        """Return the covariance of `params` about their own mean.

        Parameters
        ----------
        scale : float, optional
            The true scale, if it is known. By default the covariance follows the fit's
            own, with its scale and its `cov_type`.

        Returns
        -------
        ndarray or DataFrame
        """
        if scale is None:
            return self._labelled(self._cov)
        if not 0 <= scale < np.inf:
            raise ValueError(f"scale is {scale!r}. Give a variance: finite, and not negative.")
        return self._labelled(scale * self._normalized)

    def bias(self, beta: Values) -> Labelled:
        """Return the mean of `params` less `beta`, were `beta` the truth.

        Parameters
        ----------
        beta : array_like
            A value for each coefficient. It must meet the constraints of the fit.

        Returns
        -------
        ndarray or Series
        """
        beta = self._truth(beta)
        return self._labelled(self._shrinkage @ beta - beta)

    def mse(self, beta: Values, scale: float | None = None) -> Labelled:
        """Return the matrix of mean square errors, were `beta` the truth.

        Parameters
        ----------
        beta : array_like
            As for `bias`.
        scale : float, optional
            As for `cov_params`.

        Returns
        -------
        ndarray or DataFrame
            ``cov_params() + outer(bias, bias)``. That of ``p'params`` is ``p' mse p``.
        """
        bias = np.asarray(self.bias(beta))
        return self.cov_params(scale) + np.outer(bias, bias)

    def _truth(self, beta: Values) -> Floats:
        if np.ndim(beta) == 2 and np.shape(beta)[1] == 1:
            beta = beta.iloc[:, 0] if isinstance(beta, pd.DataFrame) else np.ravel(beta)
        values = as_floats(as_design(beta, self._names, self._has_labels, "beta"), "beta").ravel()
        if len(values) != len(self._names) or not np.isfinite(values).all():
            raise ValueError(f"beta must be {len(self._names)} finite numbers, one a coefficient.")
        if self._constraints is not None:
            matrix, wanted = self._constraints
            gap = np.abs(matrix @ values - wanted)
            size = np.abs(matrix) @ (np.abs(values) + np.abs(self.params)) + np.abs(wanted)
            if (gap > FUNCTION_NOISE * size).any():
                raise ValueError(
                    f"beta misses the constraints of the fit by up to {gap.max():.3g}, so it lies "
                    "outside the model. Give a beta that meets them."
                )
        return values


def ble(fit: Fit, W: Values) -> BiasedResults:
    """Return the best linear estimate for coefficients with the second moments W."""
    root = semidefinite_root(W, fit.names, "W")
    return BiasedResults("ble", best_linear(fit.solution, root), fit)


def blimbe(fit: Fit, M: Values) -> BiasedResults:
    """Return the best linear estimate of least bias in the metric M, or in the identity."""
    root = None if M is None else semidefinite_root(M, fit.names, "M")
    return BiasedResults("blimbe", minimum_bias(fit.solution, root), fit)
