"""Other responses under a fit's X and V."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from typing import NoReturn

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import RegressionResults

from ..aliases import Labelled, Variable
from ..data.numbers import as_floats, epsilon_of, is_pandas
from ..data.observations import column_names
from ..display import Displayed, Overview
from ..errors import UnknownLabelError
from ..inference import measures, uncertainty
from ..inference.fit import AxisLabels, Fit
from ..inference.hypotheses import wald
from ..inference.many_columns import is_settled, regress
from ..linalg.arrays import Floats
from ..linalg.triangles import ratio
from ..messages import listing, suggestion
from ..sample.sample import Sample
from .step import require_finite

Derive = Callable[[Fit], RegressionResults]

_TITLE = "The new response"


def with_endog(fit: Fit, endog: Variable, derive: Derive) -> "RegressionResults | Responses":
    """Fit one response or several. `derive` makes results of a fit."""
    sample = fit.sample
    if isinstance(endog, list) and endog and all(isinstance(name, str) for name in endog):
        endog = pd.concat([sample.align(name, _TITLE) for name in endog], axis=1)
    aligned = sample.align(endog, _TITLE)
    values = as_floats(aligned, _TITLE)
    names = column_names(aligned if isinstance(endog, str) else endog)
    if values.ndim > 2 or values.size == 0:
        raise ValueError(f"{_TITLE} has shape {values.shape}. Give a column for each response.")
    require_finite(values, sample.row_index.labels, names, _TITLE)
    eps = epsilon_of(aligned)
    if values.ndim == 1:
        sample = _renamed(sample, values, str(names[0]) if names else "y")
        return derive(_refitted(fit, sample, values, eps))._wrapped()
    index = aligned.columns if is_pandas(aligned) else pd.Index(names or range(values.shape[1]))
    if not index.is_unique:
        raise ValueError(f"The responses repeat {listing(index[index.duplicated()])}. Rename them.")
    labelled = sample.labelled or names is not None
    return Responses(fit, values.copy(), index, labelled, eps, derive)


def _refitted(fit: Fit, sample: Sample, endog: Floats, eps: float) -> Fit:
    changed = sample.changed(sample.table.with_endog(endog), sample.row_index, endog_eps=eps)
    return fit.updated(changed, fit.options)


def _renamed(sample: Sample, endog: Floats, name: str) -> Sample:
    """Return the sample whose response has this name, and whose formula and data yield `endog`."""
    if sample.design is None:
        return replace(sample, endog_name=name)
    rows = sample.rows()

    def holds_other_values(column: str) -> bool:
        old = rows.find(column)
        if old is None:
            return False
        return old.dtype.kind not in "fiub" or not np.array_equal(as_floats(old, column), endog)

    # Other values keep their name: the terms or V may use them, and new rows would bring them.
    column = name
    while holds_other_values(column):
        column += "_new"
    frame = sample.row_index.frame.copy(deep=False)
    if column not in frame:
        frame[column] = endog.copy()
    design = sample.design.with_response(column, frame)
    row_index = sample.row_index.with_frame(frame)
    return sample.changed(sample.table, row_index, endog_name=name, design=design)


class Responses(Displayed):
    """The fits of several responses under one X and V. ``[name]`` gives one's full results.

    Attributes
    ----------
    names : Index
        The responses' labels, or else their positions. Iterating yields them.
    params, bse, tvalues, pvalues : ndarray or DataFrame
        A row for each coefficient, and a column for each response.
    ssr, scale : ndarray or Series
        One for each response.
    fittedvalues, resid : ndarray or DataFrame
        A row for each observation, and a column for each response.
    """

    def __init__(
        self, fit: Fit, endog: Floats, names: pd.Index, labelled: bool, eps: float, derive: Derive
    ) -> None:
        self.names, self._fit, self._endog = names, fit, endog
        self._eps, self._derive = eps, derive
        sample = fit.sample
        n, count = endog.shape
        p = len(fit.params)
        params, bse, tvalues, pvalues = np.empty((4, p, count))
        ssr, scale = np.empty((2, count))
        fitted = np.empty((n, count))
        sure = np.zeros(count, bool)
        if fit.sandwich is None and fit.df_resid and is_settled(fit):
            held = Fit.of(sample, fit.options, fit.solution)
            params[:], left, sure = regress(fit, endog, np.ones(count, bool))
            ssr[:] = np.einsum("ij,ij->j", left, left)
            scale[:] = held.scale if held.scale_is_known else ssr / fit.df_resid
            bse[:] = np.outer(uncertainty.standard_errors(replace(held, scale=1.0)), np.sqrt(scale))
            tvalues[:] = ratio(params, bse)
            pvalues[:] = wald.two_sided(tvalues, held.df_inference, held.use_t)
            fitted[:] = sample.table.exog() @ params
            fitted[np.isnan(measures.fitted_values(fit))] = np.nan
        for j in np.flatnonzero(~sure).tolist():
            own = _refitted(fit, replace(sample, endog_name=str(names[j])), endog[:, j], eps)
            params[:, j], bse[:, j] = own.params, uncertainty.standard_errors(own)
            tvalues[:, j] = wald.t_ratios(own, np.eye(p), np.zeros(p), bse[:, j])
            pvalues[:, j] = wald.two_sided(tvalues[:, j], own.df_of(np.eye(p)), own.use_t)
            ssr[j], scale[j], fitted[:, j] = own.ssr, own.scale, measures.fitted_values(own)

        def table(values: Floats, index: AxisLabels) -> Labelled:
            return pd.DataFrame(values, index, names) if labelled else values

        self.params, self.bse = table(params, sample.names), table(bse, sample.names)
        self.tvalues, self.pvalues = table(tvalues, sample.names), table(pvalues, sample.names)
        self.ssr, self.scale = (pd.Series(v, names) if labelled else v for v in (ssr, scale))
        rows = sample.row_index.labels
        self.fittedvalues, self.resid = table(fitted, rows), table(endog - fitted, rows)

    def __getitem__(self, name: Hashable) -> RegressionResults:
        at = self.names.get_loc(name) if name in self.names else None
        if not isinstance(at, int):
            raise UnknownLabelError(
                f"{listing([name])} is none of the responses {listing(self.names)}."
                f"{suggestion(name, self.names)}"
            )
        endog = self._endog[:, at]
        sample = _renamed(self._fit.sample, endog, str(name))
        return self._derive(_refitted(self._fit, sample, endog, self._eps))._wrapped()

    def refit(self) -> NoReturn:
        """Refuse: each response has its own estimate of V."""
        first = listing(self.names[:1])
        raise TypeError(f"refit() is for one response. Choose it first, as in [{first}].refit().")

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.names)

    def _overview(self) -> Overview:
        params = pd.DataFrame(np.asarray(self.params), self._fit.sample.names, self.names)
        values = {"nobs": self._fit.nobs, "df_resid": self._fit.df_resid}
        return Overview(f"Fits of {len(self.names):,} responses", values, params)
