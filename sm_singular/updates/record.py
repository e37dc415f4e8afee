"""The record of an update: its linear zero function, and the test of the step."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, stats

from ..aliases import Labelled
from ..data.plain import index_from, index_state
from ..display import Displayed, Overview
from ..errors import RowsUnavailableError
from ..inference.fit import Fit
from ..limits import check_order
from ..linalg.arrays import Floats, State

_SAVED = ("kind", "ssr_change", "df_change", "fvalue", "df_num", "df_denom")


class ZeroFunction(NamedTuple):
    """A vector with the covariance ``base + sign * root @ root.T``.

    `base` is a sparse matrix or None. NaN in `root` marks entries that are undefined.
    """

    values: Floats
    labels: pd.Index | None
    root: Floats
    sign: float = 1.0
    base: sparse.csr_matrix | None = None


@dataclass(frozen=True, eq=False, repr=False)
class UpdateRecord(Displayed):
    """What one update did, after Jammalamadaka and Sengupta (1999).

    Attributes
    ----------
    kind : str
        "add_obs", "drop_obs", "add_regressors" or "drop_regressors".
    ssr_change, df_change : float
        The new `ssr` and `df_resid` less the old.
    fvalue : float
        The F statistic of the rows or regressors concerned: Chow's predictive test, the
        outlier test or the partial F. It assumes V, whatever the `cov_type`, and is NaN
        if the step changes no degree of freedom.
    df_num, df_denom : float
        Its degrees of freedom.
    """

    kind: str
    ssr_change: float
    df_change: float
    fvalue: float
    df_num: float
    df_denom: float
    # The function holds the rows of one step back, and never earlier results.
    _source: Callable[[], ZeroFunction] | None

    @classmethod
    def of(
        cls, kind: str, old: Fit, new: Fit, source: Callable[[], ZeroFunction] | None
    ) -> "UpdateRecord":
        """Compare the fits before and after a step."""
        before, after = old.solution, new.solution
        ssr_change = float(after.ssr - before.ssr)
        df_change = new.df_resid - old.df_resid
        unrestricted = before if df_change > 0 else after
        df = float(unrestricted.df_resid)
        fvalue = np.nan
        if df_change and df:
            rise = max(ssr_change / df_change, 0.0)
            scale = float(unrestricted.ssr) / df
            fvalue = rise / scale if scale else rise * np.inf
        return cls(kind, ssr_change, df_change, fvalue, abs(df_change), df, source)

    def without_rows(self) -> "UpdateRecord":
        """Return the record less its linear zero function."""
        return replace(self, _source=None)

    def to_state(self) -> State:
        """Return the record as plain data, with its linear zero function computed."""
        state = {key: getattr(self, key) for key in _SAVED}
        if self._source is None:
            return {**state, "function": None}
        values, labels, root, sign, base = self._function
        entries = None if base is None else sparse.find(base)
        return {**state, "function": (values, index_state(labels), root, sign, entries)}

    @classmethod
    def from_state(cls, state: State) -> "UpdateRecord":
        """Rebuild a record from `to_state`."""
        record = {key: state[key] for key in _SAVED}
        if state["function"] is None:
            return cls(**record, _source=None)
        values, labels, root, sign, base = state["function"]
        if base is not None:
            base = sparse.csr_matrix((base[2], base[:2]), shape=(len(values),) * 2)
        return cls(
            **record, _source=partial(ZeroFunction, values, index_from(labels), root, sign, base)
        )

    @property
    def pvalue(self) -> float:
        """The p-value of `fvalue`."""
        return float(stats.f.sf(self.fvalue, self.df_num, self.df_denom))

    @cached_property
    def _function(self) -> ZeroFunction:
        if self._source is None:
            raise RowsUnavailableError(
                "The linear zero function needs the rows, and these results hold none."
            )
        return self._source()

    @property
    def lzf(self) -> Labelled:
        """The paper's w, r, t or v, for the four kinds in turn.

        w and r have an entry for each row added or dropped, t for each column added, and
        v for each row of the model. A new row that is not estimable beforehand has NaN.
        A row of weight 0 has NaN in w and r, and 0 in v.

        They are defined in equation (4), Lemma 2.11, equation (6) and Lemma 3.1. Unlike `fvalue`,
        t overlooks a regressor outside the column space of ``[X V]``. Lemma 2.11 fails where the
        dropped rows take an exact relation along: the rank of `lzf_cov` is then less than the
        degrees of freedom that are lost.
        """
        values, labels = self._function[:2]
        return values.copy() if labels is None else pd.Series(values, labels, copy=True)

    @property
    def lzf_cov(self) -> Labelled:
        """The covariance of `lzf`, without the scale."""
        values, labels, root, sign, base = self._function
        check_order(len(values), "lzf_cov", "fvalue and pvalue do not need it. Use those")
        cov = sign * (root @ root.T) + (0.0 if base is None else base.toarray())
        cov[np.isnan(values)] = cov[:, np.isnan(values)] = np.nan
        return cov if labels is None else pd.DataFrame(cov, labels, labels)

    def _overview(self) -> Overview:
        changes = {"ssr_change": f"{self.ssr_change:.6g}", "df_change": self.df_change}
        return Overview(self.kind, {**changes, "F": self.fvalue, "p": self.pvalue})
