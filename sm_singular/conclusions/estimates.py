"""A table of estimates with their errors: marginal means, contrasts, or functions of `params`."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse, stats

from ..aliases import Values
from ..data.numbers import as_floats
from ..diagnostics.plots.axes import Axes, Figure
from ..diagnostics.plots.intervals import plot_intervals
from ..display import Displayed, Overview
from ..errors import warn
from ..inference.hypotheses.wald import interval, require_level, two_sided
from ..linalg.arrays import Floats, Ints
from ..messages import listing, suggestion
from .functions import LinearFunctions, differences
from .grid import index_of, positions_among
from .multiplicity import SCHEFFE, TUKEY, adjusted_pvalues, critical_values, read_adjustment

PAIRWISE, CONTROL = "pairwise", "control"

_DEFAULT_ADJUSTMENTS = {PAIRWISE: TUKEY, CONTROL: "holm"}


class Estimates(Displayed):
    """Estimates with their errors, as `marginal_means` and `delta_method` return them.

    They follow the fit's `cov_type`, `use_t` and `ddf`. One that is not estimable is NaN. One that
    is known exactly has an error of 0, and a p-value of 0, or NaN if it is zero.
    """

    def __init__(
        self,
        functions: LinearFunctions,
        title: str,
        within: pd.Index,
        by: pd.Index | None = None,
        notes: Mapping[str, str] | None = None,
        kind: str | None = None,
        adjust: str | None = None,
    ) -> None:
        """Label functions that run through all of `within` for each of `by`."""
        self._functions, self._title, self._within, self._by = functions, title, within, by
        self._notes, self._kind, self._adjust = dict(notes or {}), kind, adjust

    @cached_property
    def _index(self) -> pd.Index:
        if self._by is None:
            return self._within
        outer = self._by.repeat(len(self._within))
        inner = self._within[np.tile(np.arange(len(self._within)), len(self._by))]
        levels = [each.get_level_values(j) for each in (outer, inner) for j in range(each.nlevels)]
        return pd.MultiIndex.from_arrays(levels)

    def _warn_of_nan(self, reason: str) -> None:
        lost = self._index[np.isnan(self._functions.values)]
        if len(lost):
            warn(f"{self._title}: {listing(lost)} cannot be estimated, and get NaN. {reason}")

    def _families(self) -> Iterator[tuple[Ints, float]]:
        """Yield the uncertain estimates within each level of `by`, and the size of that family."""
        functions, count, each = self._functions, len(self._index), len(self._within)
        for rows in np.arange(count).reshape(-1, each):
            tested = rows[np.isfinite(functions.ratios[rows])]
            if self._adjust is None or len(tested) == 0:
                continue
            if self._adjust == SCHEFFE:
                chosen = sparse.identity(count, format="csr")[tested]
                yield tested, functions.combined(chosen).rank()
            else:
                # The number of means that were compared.
                yield (
                    tested,
                    (1 + (1 + 8 * each) ** 0.5) / 2 if self._kind == PAIRWISE else each + 1,
                )

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the estimates, with their intervals and the tests that each is zero.

        Parameters
        ----------
        alpha : float
            One less the coverage: of each interval or, for adjusted contrasts, of all those
            within one level of `by`.

        Returns
        -------
        DataFrame
            With the columns ``estimate``, ``se``, ``df``, ``ci_lower``, ``ci_upper`` and
            ``pvalue``. The index has the levels of `by` first. ``df`` is infinite where the fit's
            tests are normal.
        """
        require_level(alpha)
        own, method = self._functions, str(self._adjust)
        df, errors = own.df, np.sqrt(own.variances)
        pvalues, quantiles = two_sided(own.ratios, df, True), np.array(stats.t.isf(alpha / 2, df))
        for at, size in self._families():
            pvalues[at] = adjusted_pvalues(method, own.ratios[at], df[at], size, alpha)
            quantiles[at] = critical_values(method, df[at], size, alpha)
        columns = own.values, errors, df, *interval(own.values, errors, quantiles).T, pvalues
        names = "estimate", "se", "df", "ci_lower", "ci_upper", "pvalue"
        return pd.DataFrame(dict(zip(names, columns, strict=True)), self._index.copy())

    def cov(self) -> pd.DataFrame:
        """Return the joint covariance of the estimates, which may be singular.

        Returns
        -------
        DataFrame
        """
        return pd.DataFrame(self._functions.cov(), self._index.copy(), self._index.copy())

    def contrast(self, kind: Values = PAIRWISE, adjust: str | None = "auto") -> "Estimates":
        """Compare the estimates within each level of `by`.

        Parameters
        ----------
        kind : {"pairwise", "control"}, DataFrame, dict or array_like
            Each level less each later one, as in emmeans; each level less the first; or weights.
            Those are a frame with a row for each contrast and a column for each level, or a dict
            such as ``{"a - b": {"a": 1, "b": -1}}``. A level that is not named has weight 0.
        adjust : str or None
            "tukey", "scheffe", None, or a method of statsmodels' ``multipletests``. "auto" is
            "tukey" for pairs, "holm" against a control, and None for weights. The intervals of a
            method of ``multipletests`` are Bonferroni's, or Šidák's for its own two methods.

        Returns
        -------
        Estimates
            Each level of `by` is one family. Tukey's has all its means, as in emmeans. The others
            do not count a contrast that is not estimable, or is known exactly.
        """
        weights, labels = _contrasts(kind, self._within)
        named = kind if isinstance(kind, str) else None
        adjust = _DEFAULT_ADJUSTMENTS.get(str(named)) if adjust == "auto" else adjust
        method = read_adjustment(adjust)
        if method == TUKEY and named is None:
            raise ValueError(
                "Tukey's adjustment is for pairs. Use 'scheffe' or 'holm' for weights."
            )
        groups = sparse.identity(1 if self._by is None else len(self._by))
        functions = self._functions.combined(sparse.csr_matrix(sparse.kron(groups, weights, "csr")))
        notes = self._notes | {"adjustment": str(adjust)}
        within = index_of(labels).rename("contrast")
        return Estimates(functions, "Contrasts", within, self._by, notes, named, method)

    def plot(self, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """Draw the estimates with their intervals.

        Parameters
        ----------
        alpha : float
            As for `summary_frame`.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
            With a line for each estimate. If the index has several levels, the first runs along
            the horizontal axis, and the others have colours.
        """
        kind = "intervals" if self._adjust is None else "simultaneous intervals"
        title = f"{self._title}, with {100 * (1 - alpha):g}% {kind}"
        return plot_intervals(self.summary_frame(alpha), title, "adjustment" in self._notes, ax)

    def _overview(self) -> Overview:
        in_units = ["estimate", "se", "ci_lower", "ci_upper"]
        return Overview(self._title, self._notes, self.summary_frame(), in_units)

    def __repr__(self) -> str:
        return self._overview().as_lines()


def _contrasts(kind: Values, levels: pd.Index) -> tuple[sparse.csr_matrix, Sequence[Hashable]]:
    """Return the weights of some contrasts, and their labels."""
    if not isinstance(kind, str):
        weights, labels = _weights(kind, levels)
        if not np.isfinite(weights).all() or not len(weights):
            raise ValueError("The contrasts need finite weights, and at least one row of them.")
        return sparse.csr_matrix(weights), labels
    if kind not in _DEFAULT_ADJUSTMENTS:
        raise ValueError(
            f"kind is {kind!r}.{suggestion(kind, _DEFAULT_ADJUSTMENTS)} Use 'pairwise', 'control', "
            "or a matrix with a row for each contrast."
        )
    if (count := len(levels)) < 2:
        raise ValueError(f"There is nothing to compare {listing(levels)} with.")
    first, second = np.triu_indices(count, 1)
    if kind == CONTROL:
        first, second = second[: count - 1], first[: count - 1]
    names = [" ".join(map(str, each)) if levels.nlevels > 1 else str(each) for each in levels]
    labels = [f"{names[i]} - {names[j]}" for i, j in zip(first, second, strict=True)]
    return differences(first, second, count), labels


def _weights(given: Values, levels: pd.Index) -> tuple[Floats, Sequence[Hashable]]:
    """Read a user's contrasts: by label where they have labels, and else in the levels' order."""
    rows: list[tuple[Hashable, Values]]
    if isinstance(given, pd.DataFrame):
        is_turned = given.index.isin(levels).all() and not given.columns.isin(levels).any()
        rows = list((given if is_turned else given.T).items())
    elif isinstance(given, Mapping) and all(map(pd.api.types.is_list_like, given.values())):
        rows = list(given.items())
    elif isinstance(given, (Mapping, pd.Series)):
        rows = [(getattr(given, "name", None) or "c0", given)]
    else:
        rows = [(f"c{i}", row) for i, row in enumerate(np.atleast_2d(given))]
    weights = np.zeros((len(rows), len(levels)))
    for own, (name, row) in zip(weights, rows, strict=True):
        if isinstance(row, (Mapping, pd.Series)):
            row = pd.Series(row).dropna()
            at = positions_among(levels, row.index, "a level of these estimates")
            np.add.at(own, at, as_floats(row, f"The contrast {name!r}"))
        elif np.shape(row) != own.shape:
            raise ValueError(f"The contrast {name!r} needs a weight for each of {listing(levels)}.")
        else:
            own[:] = as_floats(row, f"The contrast {name!r}")
    return weights, [name for name, _ in rows]
