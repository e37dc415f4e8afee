"""The members of statsmodels' GLS, read off a `Sample`."""

from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from statsmodels.regression.linear_model import GLS, RegressionResults

from ..aliases import CovarianceLike, Values
from ..core.augmented import ENDOG, EXOG
from ..core.hypotheses import gap_noise
from ..core.reduced import EXACT, NOISY
from ..data.numbers import as_floats
from ..errors import warn
from ..inference.fit import normal_loglike
from ..limits import options
from ..linalg.arrays import Floats
from ..sample.sample import Sample
from ..tolerances import FUNCTION_NOISE
from .inspection import Inspectable
from .model_data import model_data

M = TypeVar("M", bound="BaseModel")


def _from_data(name: str) -> property:
    return property(lambda self: getattr(self.data, name), doc=f"As ``data.{name}``.")


class BaseModel(Inspectable, GLS):
    """A GLS model whose data are a `Sample`.

    GLS's constructor is never run: it would factor V as a positive definite matrix.
    """

    def _adopt(self, sample: Sample) -> None:
        self._sample = sample
        self.data = model_data(sample)
        self._data_attr: list[str] = []
        if sample.design is not None:
            self.formula = sample.design.formula

    @classmethod
    def _of(cls: type[M], sample: Sample) -> M:
        model = cls.__new__(cls)
        model._adopt(sample)
        return model

    endog = _from_data("endog")
    exog = _from_data("exog")
    k_constant = _from_data("k_constant")
    tol = property(lambda self: self._sample.settings.tol, doc="The `tol` that was given.")
    relation_tol = property(
        lambda self: self._sample.settings.relation_tol, doc="The `relation_tol` that was given."
    )
    on_inconsistent = property(
        lambda self: self._sample.settings.on_inconsistent, doc="What a misfit of y leads to."
    )

    @property
    def nobs(self) -> float:
        """The number of rows in the fit."""
        return float(self._sample.reduced.nobs)

    @cached_property
    def sigma(self) -> CovarianceLike:
        """V: None for the identity, variances if diagonal, and otherwise a matrix.

        The matrix is sparse where it would pass ``options.max_dense_order``.
        """
        if self.data._removed:
            return None
        self._require_values("sigma")
        table, rule = self._sample.table, self._sample.default_V
        if table.is_diagonal:
            variances = table.variances()
            identity = rule is not None and rule.value is None and (variances == 1).all()
            return None if identity else variances
        form = table.form()
        return form.dense() if table.n <= options.max_dense_order else form.rows(np.arange(table.n))

    @property
    def V(self) -> CovarianceLike:
        """Another name for `sigma`."""
        return self.sigma

    @cached_property
    def weights(self) -> Floats | None:
        """The reciprocal of each row's variance; correlations do not show in it."""
        self._require_values("weights")
        with np.errstate(divide="ignore"):
            return None if self.data._removed else 1.0 / self._sample.table.variances()

    @cached_property
    def wendog(self) -> Floats | None:
        """The whitened response."""
        return None if self.data._removed else self.whiten(self.endog)

    @cached_property
    def wexog(self) -> Floats | None:
        """The whitened design."""
        return None if self.data._removed else self.whiten(self.exog)

    def whiten(self, x: Values) -> Floats:
        """Map rows to independent ones of unit variance.

        Parameters
        ----------
        x : array_like
            A vector or matrix with a row for each observation.

        Returns
        -------
        ndarray
            Of the same shape. For a positive definite V it equals ``GLS.whiten(x)``. For
            a singular V, all but ``rank V`` rows are zero: what the exact relations say
            is not in it, so least squares on whitened data is not this model's fit.
        """
        self._require_values("whiten")
        x = as_floats(x, "x")
        table = self._sample.table
        if x.ndim not in (1, 2) or len(x) != table.n:
            raise ValueError(f"x has shape {x.shape}. Give it the model's {table.n:,} rows.")
        return table.whiten(x)

    def loglike(self, params: Values, scale: float | None = None) -> float:
        """Return the normal log-likelihood on its support.

        Parameters
        ----------
        params : array_like
        scale : float, optional
            By default the one that makes the likelihood greatest.

        Returns
        -------
        float
            Minus infinity where `params` break an exact relation.
        """
        self._require_values("loglike")
        self._sample.refuse_absorbed("loglike")
        reduced = self._sample.reduced
        params = self._point(params)
        solution = self._fitted._solution
        matrix, values = solution.structure.restrictions()
        allowed = gap_noise(replace(solution, params=params), matrix, values)
        if (np.abs(matrix @ params - values) > allowed).any():
            return -np.inf
        ssr = float(np.sum(self._whitened(params)[1] ** 2))
        return normal_loglike(reduced.rank_V, reduced.logpdet, ssr, scale)

    def score(self, params: Values, scale: float | None = None) -> Floats:
        """Return the gradient of `loglike`, which has one only for a regular V."""
        self._require_regular("score", "Use results.cov_params().")
        design, resid = self._whitened(self._point(params))
        return design.T @ resid / (resid @ resid / self.nobs if scale is None else scale)

    def hessian(self, params: Values, scale: float | None = None) -> Floats:
        """Return the second derivatives of `loglike`, which has them only for a regular V."""
        self._require_regular("hessian", "Use results.cov_params().")
        design, resid = self._whitened(self._point(params))
        if scale is not None:
            return -design.T @ design / scale
        score = self.score(params)
        information = design.T @ design * self.nobs / (resid @ resid)
        return 2 * np.outer(score, score) / self.nobs - information

    def _point(self, params: Values) -> Floats:
        point = as_floats(params, "params")
        p = self._sample.reduced.p
        if point.shape != (p,):
            raise ValueError(f"params has shape {point.shape}. Give the model's {p} coefficients.")
        return point

    def _whitened(self, params: Floats) -> tuple[Floats, Floats]:
        """Return the compressed whitened design, and its residuals."""
        rows = self._sample.reduced.rows(NOISY)
        return rows[:, EXOG], rows[:, ENDOG] - rows[:, EXOG] @ params

    @cached_property
    def _fitted(self) -> RegressionResults:
        return self.fit()

    rank = property(lambda self: self._fitted.rank_exog, doc="The rank of X.")
    df_resid = property(lambda self: self._fitted.df_resid, doc="``rank [X V] - rank X``.")
    df_model = property(lambda self: self._fitted.df_model, doc="The df of the overall F test.")

    @property
    def normalized_cov_params(self) -> Floats:
        """Rao's C4."""
        return np.asarray(self._fitted.normalized_cov_params)

    @property
    def wexog_singular_values(self) -> Floats:
        """The roots of the results' `eigenvals`."""
        return np.sqrt(self._fitted.eigenvals)

    def _require_values(self, what: str) -> None:
        family = self._sample.family
        if family is not None and family.is_provisional:
            raise ValueError(
                f"{what} needs values for the free parameters of {family!r}. Use the model "
                f"of the results, as in fit().model.{what}."
            )

    def _require_regular(self, what: str, instead: str) -> None:
        """Refuse what needs both the whole design and a regular V."""
        self._sample.refuse_absorbed(what)
        self._require_regular_V(what, instead)

    def _require_regular_V(self, what: str, instead: str) -> None:
        self._require_values(what)
        if self._sample.reduced.keys(EXACT):
            raise NotImplementedError(
                f"{what} would ignore the exact rows of a singular V. {instead}"
            )

    @cached_property
    def pinv_wexog(self) -> Floats:
        """The map from `wendog` to the estimate, where V is the identity.

        statsmodels' influence measures and HC covariances combine it with raw data, which
        is wrong in silence under any other V. Refusing it is what stops them.
        """
        instead = "results.ipm.C3 maps y to the estimate."
        self._require_regular("pinv_wexog", instead)
        table = self._sample.table
        if not table.is_diagonal or (table.variances() != 1).any():
            raise NotImplementedError(
                "pinv_wexog is withheld unless V is the identity, since OLSInfluence and cov_hc0 "
                f"to cov_hc3 misuse it. Use results.get_influence() or cov_type='HC0'. {instead}"
            )
        return self.normalized_cov_params @ self.whiten(self._sample.table.exog()).T

    @cached_property
    def cholsigmainv(self) -> Floats | None:
        """The whitening matrix, or its diagonal, as in GLS."""
        self._require_regular_V("cholsigmainv", "Use results.ipm.")
        if self.sigma is None:
            return None
        n = self._sample.table.n
        if self.sigma.ndim == 1:
            return self.whiten(np.ones(n))
        self._sample.table.check_square()
        return self.whiten(np.eye(n))

    def hessian_factor(
        self, params: Values, scale: float | None = None, observed: bool = True
    ) -> Floats:
        """Return the weights of the rows in the Hessian, for a regular diagonal V."""
        self._require_regular("hessian_factor", "Use results.cov_params().")
        if not self._sample.table.is_diagonal:
            raise NotImplementedError("No weights of rows give the Hessian under a correlated V.")
        return 1.0 / self._sample.table.variances()

    def predict(self, params: Values, exog: Values = None) -> Floats:
        """Return ``exog @ params``, as GLS does. With ``absorb=``, use the results' `predict`."""
        self._sample.refuse_absorbed("model.predict, unlike results.predict,")
        return super().predict(params, exog)

    def get_distribution(
        self, params: Values, scale: Values, exog: Values = None, dist_class: object = None
    ) -> object:
        """Return the distribution of each row on its own, for a regular V.

        Parameters
        ----------
        params : array_like
        scale : float or array_like
            The factor of V; or the variance of each row, which then replaces V.
        exog : array_like, optional
            Rows of the design, by default the model's own. Other rows take the variance that all
            the model's rows share. If there is none, they take `scale`, with a warning.
        dist_class : callable, optional
            It is given the means as ``loc``, and the standard deviations as ``scale``.

        Returns
        -------
        frozen distribution
            By default normal. Its draws are independent, also where V correlates the rows.
        """
        self._require_regular("get_distribution", "Use results.get_prediction.")
        variances = scale if np.ndim(scale) else scale * self._variances_of(exog)
        return super().get_distribution(params, variances, exog, dist_class)

    def _variances_of(self, exog: Values) -> Floats | float:
        """Return V's diagonal for some rows of the design, as one number if it is constant."""
        rule = self._sample.default_V
        if rule is not None and rule.value is None and self._sample.stored is None:
            return 1.0
        if exog is None or self._sample.stored is not None:
            variances = self._sample.table.true_variances()
            if np.allclose(variances, variances[0], FUNCTION_NOISE, 0.0):
                return float(variances[0])
            if exog is None or np.array_equal(exog, self.exog):
                return variances
        warn(
            "V does not say what variances the rows of exog have, so get_distribution takes "
            "scale for them. Give scale as a variance for each row, or use get_prediction."
        )
        return 1.0

    def fit_regularized(self, *args: object, **kwargs: object) -> RegressionResults:
        """Return GLS's elastic net fit, for a regular V."""
        self._require_regular("fit_regularized", "results.ble(W) gives ridge estimates.")
        fitted = self._sample.table.variances() < np.inf
        sigma = self.sigma
        if sigma is not None and not fitted.all():
            sigma = sigma[fitted] if sigma.ndim == 1 else sigma[fitted][:, fitted]
        regular = GLS(self.data.orig_endog[fitted], self.data.orig_exog[fitted], sigma)
        return regular.fit_regularized(*args, **kwargs)

    def initialize(self) -> None:
        """Do nothing: V was factored when the model was made."""

    def _get_init_kwds(self) -> dict[str, object]:
        settings = dict(vars(self._sample.settings))
        factors = self._sample.factors
        if factors is not None:
            self._sample._stored()
            settings["absorb"] = [np.asarray(column) for column in factors.columns]
        return {**settings, "missing": "none", "V": self.sigma}
