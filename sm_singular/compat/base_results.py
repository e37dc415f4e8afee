"""The estimates and the measures of fit."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import RegressionResults
from statsmodels.tools import eval_measures

from ..core.arrays import Flags, Floats
from ..core.hypotheses import HypothesisFit, departure
from ..core.linalg import clean_product, precise_rows
from ..core.solution import Solution
from ..core.structure import design_echelon
from ..inference.consistency import solve_sample
from ..inference.constraints import parse_constraints
from ..inference.matrices import IPMMatrices, ULSMatrices
from ..inference.options import FitOptions
from ..inputs.sample import Sample
from ..store.table import Piece, Table
from .base_model import BaseModel, concentrated_loglike


def ratio(top: Any, bottom: Any) -> Any:
    """Divide, with NaN for 0 / 0 and infinity for the rest of x / 0, in silence."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.divide(top, bottom)


def residuals_to_weigh(table: Table, params: Floats) -> Floats:
    """Return ``y - X params``, less the rounding that a very precise row's weight would magnify."""
    precise = precise_rows(np.sqrt(table.variances()))
    point = np.append(-params, [0.0, 1.0])
    return table.collect(lambda piece: clean_product(piece.data, point, precise[piece.positions]))


class BaseResults(RegressionResults):
    """What the other parts of the results build on.

    statsmodels' constructor is never run: it would whiten all the rows. `solution` spares
    solving the model again, and `covariance`, from `_covariance_state`, spares the rows that
    a robust covariance would need.
    """

    def __init__(
        self,
        model: BaseModel,
        options: FitOptions,
        last_update: Any = None,
        solution: Solution | None = None,
        covariance: dict[str, Any] | None = None,
    ) -> None:
        self.model, self._options, self.last_update = model, options, last_update
        self._solution = solution = solution or solve_sample(model._sample, options)
        self._cache: dict[str, Any] = {}
        self.params = solution.params.copy()
        self.normalized_cov_params = solution.cov.copy()
        self.method = options.method
        self.nobs = float(solution.reduced.nobs)
        self.df_resid = float(solution.df_resid)
        self.ssr = np.float64(solution.ssr)
        self.scale = self.mse_resid
        self.rank_exog = solution.structure.design.rank
        self.rank_V = solution.reduced.rank_V
        self.rank_joint = solution.structure.rank_joint
        self._set_covariance(covariance)

    # RegressionResults computes these; here they are plain attributes.
    nobs: float = np.nan
    ssr: Any = np.nan
    scale: Any = np.nan

    def _set_covariance(self, saved: dict[str, Any] | None = None) -> None:
        """Set `cov_type`, `cov_kwds` and `use_t` from the options."""
        raise NotImplementedError

    def _covariance_state(self) -> dict[str, Any]:
        """Return, as plain data, what the covariance took from the rows."""
        raise NotImplementedError

    def initialize(self, model: Any, params: Any, **kwargs: Any) -> None:
        """Refuse: the estimates cannot be set apart from the fit that gave them."""
        raise NotImplementedError(
            "These results cannot take other params or another model, since every statistic "
            "comes from their own fit. Use fit_constrained to impose values."
        )

    def _wrapped(self) -> Any:
        """Return the results as users get them."""
        raise NotImplementedError

    def _derived(self, sample: Sample, options: FitOptions | None = None) -> Any:
        """Return unwrapped results for another sample, by default with these options."""
        return type(self)(type(self.model)._of(sample), options or self._options)

    @property
    def _sample(self) -> Sample:
        return self.model._sample

    def _functions(self, hypothesis: Any) -> tuple[Floats, Floats]:
        """Return L and q of anything that `t_test` takes."""
        return parse_constraints(hypothesis, [str(name) for name in self.model.exog_names])

    def _labelled(self, values: Any, index: Any, columns: Any = None) -> Any:
        """Return `values` as pandas if the data were; an axis is "rows", "params" or labels."""
        if not self._sample.labelled:
            return values
        index, columns = (self._axis(axis) for axis in (index, columns))
        return (
            pd.Series(values, index) if values.ndim == 1 else pd.DataFrame(values, index, columns)
        )

    def _axis(self, axis: Any) -> Any:
        if not isinstance(axis, str):
            return axis
        return self.model.data.row_labels if axis == "rows" else self.model.exog_names

    # Estimability and exact relations.

    @cached_property
    def estimable(self) -> Flags:
        """Whether X determines each coefficient."""
        return self._solution.structure.estimable.copy()

    def is_estimable(self, L: Any) -> Any:
        """Say whether linear functions of the coefficients are estimable.

        Parameters
        ----------
        L : array_like or str
            A function in each row, or a string such as ``"a - b"``.

        Returns
        -------
        ndarray of bool
            One flag for each function.
        """
        return self._solution.structure.is_estimable(self._functions(L)[0])

    @property
    def natural_restrictions(self) -> tuple[Any, Any]:
        """``(R, c)``: independent exact relations ``R beta = c``, with any constraints."""
        matrix, values = self._solution.structure.restrictions()
        return self._labelled(matrix, None, "params"), self._labelled(values, None)

    @cached_property
    def ipm(self) -> IPMMatrices:
        """Rao's C1 to C4, each built on request."""
        return IPMMatrices(self._sample, self._solution, self._options)

    @cached_property
    def uls(self) -> ULSMatrices:
        """Rao's U and M, each built on request."""
        return ULSMatrices(self._sample, self._solution, self._options)

    # Whatever has a row for each observation.

    @cached_property
    def fittedvalues(self) -> Any:
        """``X @ params``; NaN for a row of weight zero that is not estimable."""
        if self.model.data._removed:
            return None
        structure, params = self._solution.structure, self._solution.params

        def each(piece: Piece) -> Floats:
            exog, left_out = piece.data[:, :-2], ~(piece.factor.noisy | piece.factor.exact)
            values = exog @ params
            values[np.flatnonzero(left_out)[~structure.is_estimable(exog[left_out])]] = np.nan
            return values

        return self._sample.table.collect(each)

    @cached_property
    def resid(self) -> Any:
        """The response less `fittedvalues`."""
        return None if self.model.data._removed else self._sample.table.endog() - self.fittedvalues

    @cached_property
    def wresid(self) -> Any:
        """The whitened residuals, whose squares sum to `ssr`; all but `rank_V` are zero."""
        if self.model.data._removed:
            return None
        table = self._sample.table
        return table.whiten(residuals_to_weigh(table, self._solution.params))

    # Measures of fit.

    @property
    def k_constant(self) -> int:
        """1 if the model has a constant, and 0 otherwise."""
        return self._sample.k_constant

    @cached_property
    def _slopes(self) -> Floats:
        """Estimable functions that all vanish just when the fit is a constant, or zero."""
        reduced, constant = self._sample.reduced, self._sample.constant
        design = design_echelon(reduced, np.arange(reduced.p))
        rows = design.row_basis()
        if constant is None:
            return rows
        level = rows @ constant
        j = np.argmax(np.abs(level) * design.units[design.pivots])
        return np.delete(rows - np.outer(level / level[j], rows[j]), j, axis=0)

    @cached_property
    def _overall(self) -> HypothesisFit:
        """The departure from the hypothesis of the overall F test."""
        return departure(self._solution, self._slopes, np.zeros(len(self._slopes)))

    @cached_property
    def df_model(self) -> float:
        """The degrees of freedom of the overall F test: exact directions do not count."""
        structure = self._solution.structure
        if structure.exact.rank == 0 or (self.k_constant and self._sample.constant is None):
            return float(max(structure.n_free - self.k_constant, 0))
        return float(self._overall.df)

    @cached_property
    def _totals(self) -> Floats:
        return self._sample.reduced.totals()

    @cached_property
    def uncentered_tss(self) -> Any:
        """``y' pinv(V) y``."""
        return np.sum(self._totals[:, 1] ** 2)

    @cached_property
    def centered_tss(self) -> float:
        """The least ``(y - m)' pinv(V) (y - m)`` over constants m."""
        return self._totals[1, 1] ** 2 if self._totals[0, 0] else self.uncentered_tss

    @property
    def _tss(self) -> float:
        return self.centered_tss if self.k_constant else self.uncentered_tss

    @property
    def _df_total(self) -> int:
        return self.rank_V - int(bool(self.k_constant and self._totals[0, 0]))

    @cached_property
    def rsquared(self) -> float:
        """``1 - ssr / tss``. Exact relations bind the fit and not `tss`, so it can be negative."""
        return 1 - ratio(self.ssr, self._tss)

    @cached_property
    def rsquared_adj(self) -> float:
        """`rsquared` with both sums of squares over their degrees of freedom."""
        return 1 - ratio(self.mse_resid, self.mse_total)

    @cached_property
    def mse_model(self) -> float:
        """`ess` over `df_model`."""
        return self.ess / self.df_model if self.df_model else np.nan

    @cached_property
    def mse_resid(self) -> float:
        """`ssr` over `df_resid`."""
        return self.ssr / self.df_resid if self.df_resid else np.float64(np.nan)

    @cached_property
    def mse_total(self) -> float:
        """The total sum of squares over its degrees of freedom."""
        return self._tss / self._df_total if self._df_total > 0 else np.nan

    @cached_property
    def llf(self) -> float:
        """The normal log-likelihood on V's column space, with its pseudo-determinant."""
        return concentrated_loglike(self._solution.reduced, self.ssr)

    def info_criteria(self, crit: str, dk_params: int = 0) -> float:
        """Return an information criterion, counting the coefficients that are free.

        Parameters
        ----------
        crit : {"aic", "bic", "aicc", "hqic"}
        dk_params : int
            Parameters to count besides, such as 1 for the scale.

        Returns
        -------
        float
            The sample size in it is `rank_V`.
        """
        name = str(crit).lower()
        if name not in ("aic", "bic", "aicc", "hqic"):
            raise ValueError(f"crit is {crit!r}. Use 'aic', 'bic', 'aicc' or 'hqic'.")
        count = np.float64(self._solution.structure.n_free + dk_params)
        with np.errstate(divide="ignore", invalid="ignore"):
            return getattr(eval_measures, name)(self.llf, np.float64(self.rank_V), count)

    @cached_property
    def eigenvals(self) -> Floats:
        """The eigenvalues of the information, descending, less the infinite (exact) ones."""
        values = (
            np.linalg.svd(self._solution.root, compute_uv=False)
            if self._solution.root.size
            else np.empty(0)
        )
        unseen = np.zeros(len(self._solution.structure.design.free))
        return np.concatenate([ratio(1.0, values[::-1] ** 2), unseen])

    @cached_property
    def condition_number(self) -> float:
        """The root of the ratio of the extreme `eigenvals`."""
        values = self.eigenvals
        return np.sqrt(ratio(values[0], values[-1])) if len(values) else np.nan

    def remove_data(self) -> None:
        """Forget the rows, keeping all that does not need them.

        Other results of the same model keep theirs.
        """
        self._before_removing_data()
        self.model = type(self.model)._of(replace(self._sample, stored=None, origin=None))
        for name in ("fittedvalues", "resid", "wresid", "resid_pearson", "het_scale", "ipm", "uls"):
            self.__dict__.pop(name, None)
        self._cache = {}
        if self.last_update is not None:
            self.last_update = self.last_update.without_rows()

    def _before_removing_data(self) -> None:
        """Compute, while the rows are there, what should outlast them."""
