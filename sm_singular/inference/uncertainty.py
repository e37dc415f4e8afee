"""The covariance of the estimates, of whichever type, and what follows from it alone."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..compat.base_results import BaseResults, ratio
from ..core.arrays import Flags, Floats
from ..core.linalg import column_norms
from ..core.tolerances import COLUMN_NOISE, QR_RESIDUE
from ..errors import UnknownLabelError
from ..inputs.numbers import as_floats
from ..messages import listing, suggestion
from .cov_types import FIXED_SCALE, HC_TYPES, NONROBUST, read_cov_type
from .options import ROW_KEYWORDS
from .sandwich import Sandwich, Scores


def _hc_cov(name: str) -> Any:
    def cov(self: "CovarianceMethods") -> Floats:
        return self._matrix(self._hc(name))

    cov.__doc__ = f"The {name} covariance of `params`, for a diagonal V."
    return cached_property(cov)


def _hc_se(name: str) -> Any:
    def errors(self: "CovarianceMethods") -> Floats:
        return np.sqrt(self._variances(np.eye(len(self.params)), self._hc(name)))

    errors.__doc__ = f"The {name} standard errors, for a diagonal V; NaN and 0 as in `bse`."
    return cached_property(errors)


class CovarianceMethods(BaseResults):
    """The covariance of the estimates."""

    _sandwich: Sandwich | None = None

    def _set_covariance(self, saved: dict[str, Any] | None = None) -> None:
        options = self._options
        name, keywords = read_cov_type(options.cov_type, options.cov_kwds)
        self.cov_type, self.cov_kwds = name, keywords
        self.use_t = name == NONROBUST if options.use_t is None else options.use_t
        if name == NONROBUST:
            return
        adjust = keywords.pop("df_correction", False) is not False
        keywords.update(use_t=self.use_t, adjust_df=adjust)
        if name == FIXED_SCALE:
            self.scale = np.float64(keywords["scale"])
            self.cov_params_default = self.scale * self._solution.cov
            return
        sandwich = Sandwich(**saved) if saved else self._scores().sandwich()
        self._sandwich, self.cov_params_default = sandwich, self._matrix(sandwich)
        # The options share these arrays with later updates.
        keywords.update(
            {k: keywords[k].copy() for k in ROW_KEYWORDS if keywords.get(k) is not None}
        )
        if counts := tuple(sandwich.counts):
            self.n_groups = counts[0] if len(counts) == 1 else counts
            if adjust:
                self.df_resid_inference = min(counts) - 1

    def _covariance_state(self) -> dict[str, Any]:
        return {} if self._sandwich is None else self._sandwich._asdict()

    def _before_removing_data(self) -> None:
        super()._before_removing_data()
        kept = {k: v for k, v in self._options.cov_kwds.items() if k not in ROW_KEYWORDS}
        self._options = replace(self._options, cov_kwds=kept)
        self.cov_kwds = {k: None if k in ROW_KEYWORDS else v for k, v in self.cov_kwds.items()}

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **kwargs: Any
    ) -> Any:
        """Return the same fit with another type of covariance.

        Parameters
        ----------
        cov_type : str
            "nonrobust" or "fixed scale", for any V. "HC0" to "HC3", "HAC", "hac-panel" or
            "hac-groupsum", for a diagonal V. "cluster", "cluster-jk" or "cluster-crv3", for
            clusters that hold whole blocks of V.
        use_t : bool, optional
            By default what `fit` was told, or else True for "nonrobust" alone.
        **kwargs
            The options of the type, as in statsmodels. ``groups`` and ``time`` may name columns.

        Returns
        -------
        SingularGLSResults
            Equal to those of `fit` with the same arguments.
        """
        use_t = self._options.use_t if use_t is None else use_t
        options = self._options.with_cov(self._sample, cov_type, kwargs, use_t)
        return type(self)(self.model, options, self.last_update, self._solution)._wrapped()

    def _scores(self) -> Scores:
        return Scores(self._sample, self._solution, self.cov_type, self.cov_kwds)

    def _hc(self, name: str) -> Sandwich:
        if self._sandwich is not None and name == self.cov_type and self._sample.stored is None:
            return self._sandwich
        scores = Scores(self._sample, self._solution, name, {})
        self.het_scale = self.wresid**2 * scores.inflation()[0]
        return scores.sandwich()

    @cached_property
    def het_scale(self) -> Floats:
        """The squared whitened residuals, as the HC covariance that was last used weighs them."""
        if self.cov_type not in HC_TYPES or self._sample.stored is None:
            raise AttributeError("het_scale needs the rows, and an HC type such as HC0_se.")
        self._hc(self.cov_type)
        return self.het_scale  # which that call has set

    cov_HC0, HC0_se = _hc_cov("HC0"), _hc_se("HC0")
    cov_HC1, HC1_se = _hc_cov("HC1"), _hc_se("HC1")
    cov_HC2, HC2_se = _hc_cov("HC2"), _hc_se("HC2")
    cov_HC3, HC3_se = _hc_cov("HC3"), _hc_se("HC3")

    def _matrix(self, sandwich: Sandwich) -> Floats:
        root = self._solution.root
        cov = root @ sandwich.middle @ root.T
        undefined = sandwich.undefined(root)
        cov[undefined] = cov[:, undefined] = np.nan
        return np.asarray((cov + cov.T) / 2)

    @property
    def _df_inference(self) -> float:
        return getattr(self, "df_resid_inference", self.df_resid)

    def _robust_floor(self, middle: Floats) -> float:
        """Return the size below which a variance in a robust `middle` is rounding."""
        return COLUMN_NOISE * max(np.abs(middle).max(initial=0.0), self.mse_resid)

    def _variances(self, functions: Floats, sandwich: Sandwich | None = None) -> Floats:
        """Return the variance of each ``l'params``: NaN if not estimable, and 0 if known."""
        structure = self._solution.structure
        variances = self._spread(functions @ self._solution.root, sandwich)
        if structure.exact.rank:
            variances[structure.is_known(functions)] = 0.0
        if not self._solution.structure.estimable.all():
            variances[~structure.is_estimable(functions)] = np.nan
        return variances

    def _spread(self, loadings: Floats, sandwich: Sandwich | None = None) -> Floats:
        """Return the variances of functions, given the rows of ``L @ root``."""
        sandwich, plain = sandwich or self._sandwich, np.einsum("ij,ij->i", loadings, loadings)
        if sandwich is None:
            return np.asarray(plain * self.scale)
        variances = np.einsum("ij,ij->i", loadings @ sandwich.middle, loadings)
        # Residuals that vanish by construction say nothing of the variance.
        empty = variances < self._robust_floor(sandwich.middle) * plain
        return np.where(empty | sandwich.undefined(loadings), np.nan, variances)

    @cached_property
    def bse(self) -> Floats:
        """Standard errors: NaN if a coefficient is not estimable, and 0 if it is exact."""
        structure = self._solution.structure
        errors = np.sqrt(self._spread(self._solution.root))
        errors[structure.known] = 0.0
        errors[~structure.estimable] = np.nan
        return errors

    @cached_property
    def _rounding(self) -> float:
        """The sum of squares that rounding alone leaves of a perfect fit."""
        point = np.abs(np.append(self._solution.params[self._solution.structure.basis], 1.0))
        sizes = [column_norms(rows) @ point for rows in self._solution.structure.noisy_tiers()]
        return float(QR_RESIDUE * min(sizes)) ** 2

    def _is_void(self, ssq: Any) -> Flags:
        """Say whether a test would divide rounding by rounding, as in a perfect fit."""
        if self.cov_type == FIXED_SCALE or self.ssr > self._rounding:
            return np.zeros(np.shape(ssq), bool)
        return np.asarray(ssq <= self._rounding)

    @cached_property
    def resid_pearson(self) -> Any:
        """`wresid` over the root of `scale`; zero for a perfect fit."""
        if self.wresid is None:
            return None
        if self._is_void(self.ssr):
            return self._labelled(np.zeros(len(self.wresid)), "rows")
        return self._labelled(ratio(self.wresid, np.sqrt(self.scale)), "rows")

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of `params`, or of linear functions of them.

        Where X is collinear, `params` is the solution of least norm, and only the entries
        of estimable functions hold for the coefficients themselves.

        Parameters
        ----------
        r_matrix : array_like or str, optional
            Functions of the coefficients, as for `t_test`.
        column : int, str or list, optional
            The positions or names of the coefficients to keep.
        scale : float, optional
            Replaces `scale`, under ``cov_type="nonrobust"``.
        cov_p : array_like, optional
            Replaces the covariance of `params`.
        other : array_like or str, optional
            With `r_matrix`: the functions on the right of the product.

        Returns
        -------
        ndarray, DataFrame or float
        """
        if column is not None and (r_matrix is not None or other is not None):
            raise ValueError("Give column alone, without r_matrix or other.")
        if other is not None and r_matrix is None:
            raise ValueError("other needs r_matrix. Give both, or neither.")
        cov = self._full_cov(scale) if cov_p is None else self._given_cov(cov_p)
        if column is not None:
            at = self._positions(column)
            names = [self.model.exog_names[j] for j in at]
            cov = cov[np.ix_(at, at)]
            return self._labelled(cov, names, names) if np.ndim(column) else cov[0, 0]
        if r_matrix is None:
            return self._labelled(cov, "params", "params")
        sides = r_matrix, r_matrix if other is None else other
        left, right = (self._functions(side)[0] for side in sides)
        if cov_p is None and self.cov_type == NONROBUST:
            # Through the root, so that an exactly known function has no negative variance.
            root = self._solution.root
            product = (left @ root) @ (right @ root).T * (self.scale if scale is None else scale)
        else:
            product = product_with_nan(left, cov, right)
        flat = [_is_vector(side) for side in sides]
        product = product[tuple(0 if one else slice(None) for one in flat)]
        labels = [function_labels(sides[i], len(f)) for i, f in enumerate((left, right))]
        labels = [axis for axis, one in zip(labels, flat, strict=True) if not one]
        return self._labelled(product, *labels) if labels else product

    def _full_cov(self, scale: float | None = None) -> Floats:
        if self.cov_type != NONROBUST:
            return self.cov_params_default.copy()
        cov, known = self._solution.cov, self._solution.structure.known
        return np.where(known | known[:, None], 0.0, cov * (self.scale if scale is None else scale))

    def _given_cov(self, cov_p: Any) -> Floats:
        names = list(self.model.exog_names)
        if isinstance(cov_p, pd.DataFrame) and list(cov_p.index) != names:
            labelled = set(cov_p.index) == set(cov_p.columns) == set(names)
            cov_p = cov_p.loc[names, names] if labelled else cov_p
        cov = as_floats(cov_p, "cov_p")
        if cov.shape != (len(names),) * 2:
            raise ValueError(
                f"cov_p has shape {cov.shape}. Give it a row and a column for each of the "
                f"{len(names)} coefficients."
            )
        return cov

    def _positions(self, columns: Any) -> list[int]:
        """Return the positions of coefficients given by position, name or mask."""
        names = list(self.model.exog_names)
        wanted = list(columns) if np.ndim(columns) else [columns]
        if not any(isinstance(each, str) for each in wanted):
            return np.arange(len(names))[wanted].tolist()
        if absent := [each for each in wanted if each not in names]:
            raise UnknownLabelError(
                f"{listing(absent)} is not a coefficient.{suggestion(absent[0], names)} The model "
                f"has {listing(names)}."
            )
        return [names.index(each) for each in wanted]


def product_with_nan(left: Floats, cov: Floats, right: Floats) -> Floats:
    """Return ``left @ cov @ right.T``, with NaN only where an entry of NaN is used."""
    absent = np.isnan(cov)
    product = left @ np.where(absent, 0.0, cov) @ right.T
    if absent.any():
        product[(left != 0) @ absent @ (right != 0).T] = np.nan
    return product


def function_labels(functions: Any, count: int) -> Any:
    """Return the labels of linear functions: their own, or those that `t_test` prints."""
    if isinstance(functions, pd.DataFrame):
        return functions.index
    return [f"c{i}" for i in range(count)]


def _is_vector(functions: Any) -> bool:
    if not isinstance(functions, (list, np.ndarray, pd.Series)):
        return False
    return np.ndim(functions) == 1 and np.asarray(functions).dtype.kind in "fiub"
