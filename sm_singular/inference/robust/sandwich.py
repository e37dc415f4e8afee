"""Robust covariances, in coordinates where the model's own covariance is the identity.

With ``C4 = root root'`` the error of the estimate is ``root B'e``, where ``A = X root`` and
``B = V^- A``, so that ``B'A = I``. Every robust covariance is ``root M root'``, where M
estimates the covariance of the sum of the scores ``B[i] * e[i]``. Exact relations act as
constraints and collinear columns are gone, and M does not depend on the units of X.

Both A and the residual lie in V's column space. So the scores of a union of V's blocks have
the same sum under every g-inverse and every order of the rows. Single correlated rows have no
such meaning, which is why the other types need a diagonal V. A system's HAC sums the scores of
each wide row, which is such a block.
"""

from collections.abc import Callable, Set
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ...absorb.dummies import is_nested
from ...absorb.swept import left_free, times_inverse
from ...core.augmented import EXOG
from ...core.solution import Solution
from ...formulas.system import SystemDesign
from ...linalg.arrays import Flags, Floats, Ints, group_sums, rows_by_size, slices
from ...linalg.triangles import clean_product, column_norms, positive, precise_rows, ratio
from ...messages import listing
from ...sample.row_index import GROUP
from ...sample.sample import Sample
from ...store.table import LeafRows, Table
from ...tolerances import FUNCTION_NOISE, LEVERAGE_ERROR, STIFF
from .cov_types import CLUSTER_TYPES, CR2, HC_TYPES, JACKKNIVES, Keywords
from .cr2 import adjusted_scores
from .cr2_df import ClusterDf
from .lags import warn_of_gaps, warn_of_order, warn_of_units

# The jackknife solves for this many numbers at a time.
_BATCH = 1_000_000


def residuals_to_weigh(table: Table, params: Floats, absorbed: Floats | None = None) -> Floats:
    """Return ``y - X params``, less the rounding that a very precise row's weight would magnify.

    `absorbed` holds further terms of the mean, a column for each.
    """
    precise = precise_rows(np.sqrt(table.variances()))
    point = np.concatenate([-params, [0, 1], [] if absorbed is None else [-1] * absorbed.shape[1]])

    def each(piece: LeafRows) -> Floats:
        at, data, _ = piece
        terms = data if absorbed is None else np.hstack([data, absorbed[at]])
        return clean_product(terms, point, precise[at])

    return table.collect(each)


class Sandwich(NamedTuple):
    """A robust covariance, ``root @ middle @ root.T``."""

    middle: Floats
    #: Rows along which a leverage of one leaves `middle` undefined.
    blind: Floats
    #: The number of clusters or panels, for each way of grouping.
    counts: tuple[int, ...] = ()
    #: CR2's degrees of freedom.
    df: ClusterDf | None = None

    def undefined(self, loadings: Floats) -> Flags:
        """Say for each row of ``L @ root`` whether it reaches a blind direction."""
        reach = np.sum((loadings @ self.blind.T) ** 2, axis=1)
        # CR2's blind directions are computed ones, and it misses only this share of the variance.
        share = FUNCTION_NOISE**2 if self.df is None else FUNCTION_NOISE
        return np.asarray(reach > share * np.sum(loadings**2, axis=1))


class Scores:
    """The rows' parts in the estimate, and the robust covariances made of them."""

    def __init__(self, sample: Sample, solution: Solution, name: str, keywords: Keywords):
        self.sample, self.name, self.keywords = sample, name, keywords
        self.root = solution.root
        table = sample.within
        is_system = isinstance(sample.design, SystemDesign)
        #: Whether the scores of a wide row's equations are summed, which V leaves uncorrelated.
        self.by_wide_row = name == "HAC" and is_system and sample.shared_block is not None
        if name == "HAC" and "time" in keywords and not is_system:
            raise TypeError(
                "cov_type='HAC' takes 'time' only for a system. Sort the rows by time, or use "
                "cov_type='hac-groupsum'."
            )
        if not (name in CLUSTER_TYPES or self.by_wide_row or table.is_diagonal):
            raise ValueError(
                f"cov_type={name!r} needs a diagonal V: under a correlated V it would depend on "
                "the order of the rows. Use cov_type='cluster', with clusters that hold whole "
                "blocks of V."
            )
        self.resid = residuals_to_weigh(table, solution.params)
        variances = table.variances()
        #: Whether a row has an error and is in the fit.
        self.random = (variances > 0) & (variances < np.inf)
        self._weights = self.random / positive(variances) if table.is_diagonal else None
        self._precise = precise_rows(np.sqrt(variances))
        #: B.
        self.dual = self._times_inverse(self._design_of)
        self.n, self.df = sample.table.reduced.rank_V, solution.df_resid or np.nan

    def _design_of(self, piece: LeafRows) -> Floats:
        return clean_product(piece.data[:, EXOG], self.root, self._precise[piece.positions])

    def _times_inverse(self, columns: Callable[[LeafRows], Floats]) -> Floats:
        table = self.sample.within
        if self._weights is None:
            return table.collect(lambda piece: times_inverse(piece.factor, columns(piece)))
        found = table.collect(columns)
        found *= self._weights[:, None]
        return found

    @cached_property
    def design(self) -> Floats:
        """A."""
        return self.sample.within.collect(self._design_of)

    def sandwich(self) -> Sandwich:
        """Return the covariance, with its corrections for a small sample."""
        if self.name in HC_TYPES:
            factors, unit = self.inflation()
            scores = self.dual * (self.resid * np.sqrt(np.where(unit, 0.0, factors)))[:, None]
            # A row that absorbed effects fit by themselves has no part in the estimate.
            own = np.einsum("ij,ij->i", self.design[unit], self.dual[unit]) if unit.any() else 0.0
            blind = self.dual[unit][np.broadcast_to(own > FUNCTION_NOISE**2, unit.sum())]
            return Sandwich(scores.T @ scores, blind / np.linalg.norm(blind, axis=1)[:, None])
        if self.name == CR2:
            return self._bias_reduced()
        if self.name in JACKKNIVES:
            middle, counts = self._jackknife()
        else:
            scores = self.dual * self.resid[:, None]
            middle, counts = self.spread(scores, self.keywords["use_correction"])
        return Sandwich(middle, np.empty((0, len(middle))), counts)

    def variances(self, weights: Floats) -> Floats:
        """Return the variances of the sums of the errors under each column of `weights`."""
        if self.name in JACKKNIVES:
            return np.full(weights.shape[1], np.nan)
        if self.name not in HC_TYPES:
            scores = weights * self.resid[:, None]
            return self.spread(scores, self.keywords["use_correction"])[0].diagonal()
        factors, unit = self.inflation()
        parts = np.where(self.random, self.sample.table.variances(), 0.0)[:, None] * weights**2
        blind = parts[unit].sum(axis=0) > FUNCTION_NOISE**2 * parts.sum(axis=0)
        return np.where(blind, np.nan, (self.resid**2 * np.where(unit, 0.0, factors)) @ weights**2)

    def inflation(self) -> tuple[Floats, Flags]:
        """Return an HC type's factor on each squared residual, and where it is undefined."""
        power = {"HC2": 1, "HC3": 2}.get(self.name)
        if power is None:
            factor = self._factor("hac" if self.name == "HC1" else False, 0)
            return np.full(len(self.resid), factor), np.zeros(len(self.resid), bool)
        room = 1.0 - np.einsum("ij,ij->i", self.design, self.dual)
        room -= 0.0 if self.sample.absorbed is None else self.sample.swept.leverages
        unit = room <= FUNCTION_NOISE
        return np.where(unit, np.nan, room) ** -power, unit

    def spread(
        self, scores: Floats, correction: bool | str = False
    ) -> tuple[Floats, tuple[int, ...]]:
        """Estimate the covariance of the sum of `scores`, and count the groups."""
        if self.name in HC_TYPES:
            return scores.T @ scores, ()
        if self.name in CLUSTER_TYPES:
            return self._clustered(scores, correction)
        counts: tuple[int, ...] = ()
        panels, clusters = None, 0
        if self.name == "HAC":
            correction = correction and "hac"
            scores = group_sums(scores, self._periods()) if self.by_wide_row else scores
        elif self.name == "hac-panel":
            order, panels = self._panels()
            clusters = len(np.unique(panels[self.random[order]]))
            scores, counts = scores[order], (clusters,)
        else:
            periods = self._periods()
            sizes = np.bincount(periods[self.random], minlength=1)
            scores, counts = group_sums(scores, periods), (int(sizes.max()),)
            clusters = int(np.count_nonzero(sizes))
        return self._long_run(scores, panels) * self._factor(correction, clusters), counts

    def _factor(self, correction: bool | str, clusters: int) -> float:
        """Return the correction for a small sample; NaN with no residual degree of freedom."""
        if not correction:
            return np.nan if np.isnan(self.df) else 1.0
        if correction == "hac":
            return self.n / self.df
        return ratio(clusters, clusters - 1 or np.nan) * (self.n - 1) / self.df

    def _codes(self, key: str, values: np.ndarray | None = None, sort: bool = False) -> Ints:
        values = self.keywords[key] if values is None else values
        if values is None:
            raise ValueError(f"cov_type={self.name!r} needs cov_kwds={{{key!r}: ...}}.")
        if values.ndim != 1:
            raise ValueError(f"cov_type={self.name!r} takes one column of {key}.")
        codes = pd.factorize(values, sort=sort)[0]
        if (codes < 0).any():
            raise ValueError(
                f"cov_kwds[{key!r}] has NaN at {self.sample.name_rows(np.flatnonzero(codes < 0))}. "
                "Fill it in, or drop those rows."
            )
        return codes

    # Clusters.

    def _ways(self) -> list[Ints]:
        """Return the cluster of each row, for one or two ways of grouping."""
        groups, table = self.keywords["groups"], self.sample.table
        columns = [None] if groups is None or groups.ndim == 1 else list(groups.T)
        if len(columns) > (2 if self.name == "cluster" else 1):
            raise ValueError(
                f"cov_kwds['groups'] has {len(columns)} columns. cov_type='cluster' takes one or "
                "two, and the jackknife takes one, as does CR2."
            )
        ways = [self._codes("groups", column) for column in columns]
        for codes in ways:
            for pairs in () if table.is_diagonal else table.form().ties(codes):
                raise ValueError(
                    f"V correlates {self.sample.name_rows(pairs[0])}, which are in "
                    f"different clusters. cov_type={self.name!r} takes clusters to be "
                    "independent: give groups that hold whole blocks of V."
                )
            if self._count(codes) < 2:
                raise ValueError(
                    f"cov_type={self.name!r} needs at least two clusters of rows that have a "
                    "variance. Give finer groups."
                )
        return ways

    def _count(self, codes: Ints) -> int:
        return int(np.count_nonzero(np.bincount(codes[self.random])))

    def _clustered(self, scores: Floats, correction: bool | str) -> tuple[Floats, tuple[int, ...]]:
        def one_way(codes: Ints) -> Floats:
            sums = group_sums(scores, codes)
            if correction == "fixest":
                return sums.T @ sums * self._fixest_factor(ways)
            return sums.T @ sums * self._factor(correction and "cluster", self._count(codes))

        ways = self._ways()
        middle = np.sum([one_way(codes) for codes in ways], axis=0)
        if len(ways) == 2:
            middle -= one_way(pd.factorize(ways[0] * (ways[1].max() + 1) + ways[1])[0])
        return middle, tuple(map(self._count, ways))

    def _fixest_factor(self, ways: list[Ints]) -> float:
        """Count the fewest clusters, and no effects that lie within the clusters."""
        count, clusters = self.root.shape[1], min(map(self._count, ways))
        if self.sample.factors is None:
            return self._factor("cluster", clusters)
        for levels in self.sample.factors.dummies.codes:
            nested = any(is_nested(levels[self.random], way[self.random]) for way in ways)
            count += 0 if nested else self._count(levels) - 1
        return clusters / (clusters - 1) * (self.n - 1) / (max(self.n - count - 1, 0) or np.nan)

    def _bias_reduced(self) -> Sandwich:
        codes, table, dual = self._ways()[0], self.sample.within, self.dual
        # Columns such as raw dates leave B'A so far from I that a leverage of one would not show.
        correlations = self.root / positive(column_norms(self.root.T))[:, None]
        if np.linalg.svd(correlations, compute_uv=False).min(initial=1.0) * STIFF < 1:
            values, axes = np.linalg.eigh(dual.T @ self.design)
            if not (np.abs(values - 1) < LEVERAGE_ERROR).all():
                raise ValueError(
                    "cov_type='CR2' needs the rows' leverages, which rounding has spoilt. Centre "
                    "the columns of X, and give the most precise rows a variance of zero."
                )
            dual = dual @ (axes / np.sqrt(values) @ axes.T)
        resid = self._times_inverse(lambda piece: self.resid[piece.positions, None])
        swept = None if self.sample.absorbed is None else self.sample.swept
        scores, blind, df = adjusted_scores(table, swept, codes, dual, resid[:, 0])
        return Sandwich(
            scores.T @ scores * self._factor(False, 0), blind, (self._count(codes),), df
        )

    def _jackknife(self) -> tuple[Floats, tuple[int, ...]]:
        """Leave out each cluster's errors in turn; the exact relations stay."""
        codes = self._ways()[0]
        shared = self._shared_effects(codes)
        k = self.design.shape[1]
        parts = []
        for rows in rows_by_size(codes):
            rows = rows[self.random[rows].any(axis=1)]
            step = _BATCH // max(k * max(k, rows.shape[1]), 1)
            step = step if shared is None else step // rows.shape[1]
            parts += [self._shifts(rows[part], shared) for part in slices(len(rows), step)]
        shifts = np.vstack(parts)
        count = len(shifts)
        if self.name == "cluster-jk":
            shifts -= shifts.mean(axis=0)
        factor = (count - 1) / count if self.keywords["use_correction"] else 1.0
        return shifts.T @ shifts * factor, (count,)

    def _shared_effects(self, codes: Ints) -> tuple[sparse.csr_matrix, Floats] | None:
        """Return the whitened absorbed columns and the rows' weights, unless clusters hold them."""
        if self.sample.absorbed is None:
            return None
        columns = self.sample.swept.design @ self.sample.swept.basis
        i, j = columns.nonzero()
        if is_nested(j, codes[i]):
            return None
        if not self.sample.table.is_diagonal:
            raise ValueError(
                f"cov_type={self.name!r} needs a diagonal V where absorbed effects are shared by "
                "several clusters. Use cov_type='cluster'."
            )
        weights = self.sample.table.transform(self.random * 1.0)
        return sparse.diags(weights) @ columns, weights

    def _shifts(self, rows: Ints, shared: tuple[sparse.csr_matrix, Floats] | None) -> Floats:
        dual, design, resid = self.dual[rows], self.design[rows], self.resid[rows][:, :, None]
        if shared is not None:
            leverages = self.sample.swept.free.covariances(shared[0][rows.ravel()], rows.shape[1])
            turn = left_free(leverages)[0] * shared[1][rows][:, None, :]
            dual, design, resid = turn @ design, turn @ design, turn @ resid
        dual = dual.transpose(0, 2, 1)
        own = dual @ design
        # The traces of all clusters sum to k, so few can come near an eigenvalue of one.
        heavy = np.flatnonzero(np.trace(own, axis1=1, axis2=2) > 0.5)
        lost = heavy[np.linalg.eigvalsh(own[heavy]).max(axis=1, initial=0.0) >= 1 - FUNCTION_NOISE]
        if len(lost):
            raise ValueError(
                f"cov_type={self.name!r} leaves out each cluster in turn, and without cluster "
                f"{listing(self.keywords['groups'][rows[lost, 0]].ravel())} some coefficients "
                "are not estimable. Use cov_type='cluster'."
            )
        room = np.eye(own.shape[1]) - own
        return np.linalg.solve(room, dual @ resid)[:, :, 0]

    # Series in time. A row with no error keeps its place, with a score of zero.

    def _panels(self) -> tuple[Ints, Ints]:
        """Return an order of the rows, by panel and then by time, and their panels in it."""
        timed = self.keywords["time"] is not None
        time = self._codes("time", sort=True) if timed else np.arange(len(self.resid))
        panels: Ints
        if timed and self.keywords["groups"] is None:
            panels = np.cumsum((np.diff(time, prepend=0) < 0).astype(np.intp))
        else:
            panels = self._codes("groups")
        order = np.lexsort((time, panels))
        return order, panels[order]

    @property
    def _time_counts_periods(self) -> bool:
        """As in statsmodels, small whole numbers count periods, so that a gap stays one."""
        time = self.keywords["time"]
        return time.dtype.kind in "iu" and time.min() >= 0 and time.max() <= 2 * len(time)

    def _periods(self) -> Ints:
        if self.by_wide_row and self.keywords.get("time") is None:
            return pd.factorize(self.sample.row_index.tag(GROUP))[0]
        codes = self._codes("time", sort=True)
        return self.keywords["time"].astype(np.intp) if self._time_counts_periods else codes

    def _lags(self, length: int) -> int:
        lags = self.keywords["maxlags"]
        return int(4 * (length / 100) ** (2 / 9)) if lags is None else lags  # Newey and West's rule

    def check_lags(self, title: str, told: Set[str]) -> set[str]:
        """Warn where the lags, which are statsmodels', are not steps of time; return the causes."""
        if self.keywords.get("time") is None or self.keywords["maxlags"] == 0:
            return set()
        if causes := warn_of_order(self.keywords["time"], title, told):
            return causes
        codes, times = pd.factorize(self.keywords["time"], sort=True)
        if self.name == "hac-panel":
            order, panels = self._panels()
            codes, within = codes[order], np.diff(panels) == 0
            return warn_of_gaps(self.name, times, codes[:-1][within], codes[1:][within], told)
        if self._time_counts_periods:
            first, last = int(times[0]), int(times[-1])
            lags = self._lags(last + 1), self._lags(last + 1 - first)
            return warn_of_units(self.name, times, *lags, told)
        places = np.arange(len(times))
        return warn_of_gaps(self.name, times, places[:-1], places[1:], told)

    def _long_run(self, scores: Floats, panels: Ints | None) -> Floats:
        lags = self._lags(len(scores) if panels is None else np.bincount(panels).max())
        weights = self.keywords["weights_func"](lags)
        middle = weights[0] * (scores.T @ scores)
        for lag in range(1, min(lags, len(scores) - 1) + 1):
            later = scores[lag:]
            if panels is not None:
                later = later * (panels[lag:] == panels[:-lag])[:, None]
            cross = later.T @ scores[:-lag]
            middle += weights[lag] * (cross + cross.T)
        return middle
