"""A real deletion: the rows leave the table, and what is left is solved."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ...absorb.swept import times_inverse
from ...core.augmented import ENDOG
from ...core.hypotheses import HypothesisFit, departure, estimable_part
from ...core.solution import Solution
from ...covariance.dense.blockwise import form_of
from ...covariance.sparse.inverse import Unknowns
from ...errors import RankWarning, warn
from ...linalg.arrays import Flags, Floats, Ints
from ...store.leaf import Leaf
from ...tolerances import COLUMN_NOISE, EPS, QR_RESIDUE
from ..fitted_rows import FittedRows, clean_ssr


def warn_of_doubt(where: str) -> None:
    """Say that some deletions were `doubtful`."""
    warn(
        f"Without {where}, the rank of V is a matter of judgement, so the diagnostics may "
        "reflect that and not the data. Give V in full precision, or set tol.",
        RankWarning,
    )


class Refit:
    """The fit without the rows of these ascending serial numbers."""

    def __init__(self, fitted: FittedRows, ids: Ints) -> None:
        self.fitted, self.ids = fitted, ids
        self.table = fitted.table.without(ids)
        self.solution = fitted.solve(self.table.reduced)
        before, after = fitted.solution.structure, self.solution.structure
        #: The residual degrees of freedom that go with the rows.
        self.df = before.df_resid - after.df_resid
        self.lowers_rank = after.design.rank < before.design.rank
        fall = before.reduced.rank_V - after.reduced.rank_V
        possible = 0 <= self.df <= len(ids) and 0 <= fall <= len(ids)
        #: Whether the rank of what is left of V was a matter of judgement.
        self.doubtful = bool(self.table.doubt) or not possible
        self.ssr = clean_ssr(self.solution)
        if self.df == 0 or fitted.ssr - self.ssr <= QR_RESIDUE * fitted.ssr:
            self.ssr = fitted.ssr
        self.ssr_change = fitted.ssr - self.ssr
        self._estimable = after.design.row_basis()

    @cached_property
    def _keeps_estimates(self) -> bool:
        """Whether every function that stays estimable keeps its estimate."""
        if self.df == 0 or self.fitted.ssr == 0:
            return True
        change = self.fitted.solution.params - self.solution.params
        moved = self._length(self.solution, self._estimable, change, False).ssq
        return moved <= COLUMN_NOISE**2 * self.fitted.ssr

    @cached_property
    def releases_exact(self) -> bool:
        """Whether a function that was known exactly gets a variance."""
        before, after = self.fitted.solution, self.solution
        if after.structure.exact.rank >= before.structure.exact.rank:
            return False
        none = np.zeros(len(before.params))
        return self._length(before, self._estimable, none, False).df < after.structure.n_free

    @cached_property
    def change(self) -> Floats:
        """The old `params` less the new, with zeros for what is only rounding."""
        before, after = self.fitted.solution, self.solution
        change = before.params - after.params
        if self._keeps_estimates:
            change[after.structure.estimable | (not self.lowers_rank)] = 0.0
        small = np.abs(change) <= self.fitted.rounding(change)
        change[after.structure.known | (before.structure.known & small)] = 0.0
        return change

    @property
    def params(self) -> Floats:
        """The new solution of least norm."""
        return np.where(self.change == 0, self.fitted.solution.params, self.solution.params)

    def distance(self, functions: Floats) -> tuple[float, int]:
        """Return the squared change of estimable functions in the old C4, and its rank."""
        found = self._measure(self.fitted.solution, functions, self.releases_exact)
        lost = not self.solution.structure.is_estimable(functions).all()
        return np.nan if lost else found.ssq, found.df

    def distance_deleted(self, functions: Floats) -> tuple[float, int]:
        """Return the same in the new C4, over the part that stays estimable."""
        if self.lowers_rank:
            functions = estimable_part(self.solution.structure, functions)
            if not functions.any():
                return np.nan, 0
        return self._measure(self.solution, functions, False)[:2]

    @property
    def log_growth(self) -> float:
        """The logarithm of the factor by which the determinant of C4 grows."""
        if self.lowers_rank or self.releases_exact:
            return np.inf
        if self.df == 0:
            return 0.0
        if self.solution.structure.n_free != self.fitted.solution.structure.n_free:
            return np.nan
        rows = self._estimable[self._measure(self.solution, self._estimable, False).rows]
        fits = (self.fitted.solution, self.solution)
        old, new = (np.linalg.slogdet(rows @ fit.root)[1] for fit in fits)
        return max(2 * float(new - old), 0.0)

    def _measure(self, metric: Solution, functions: Floats, can_break: bool) -> HypothesisFit:
        return self._length(metric, functions, self.change * (not self._keeps_estimates), can_break)

    def _length(
        self, metric: Solution, functions: Floats, change: Floats, can_break: bool
    ) -> HypothesisFit:
        # Where the ranks show that no exact function can move, no size says otherwise.
        error = self.fitted.rounding(change) / (1.0 if can_break else EPS)
        error = error[metric.structure.basis]
        moved = replace(metric, params=change, exact_error=error, misfit=0.0)
        return departure(moved, functions, np.zeros(len(functions)))

    def predicted(self) -> Floats:
        """Return y less its best linear unbiased prediction from the other rows."""
        table, predicted = self.fitted.table, np.empty(len(self.ids))
        for leaf, gone in table.root.find(self.ids):
            values, exog = self._residuals(leaf)[gone], leaf.data[gone][:, table.columns]
            free = np.zeros(len(values), bool)
            if leaf.factor.improper:
                conditional = Unknowns(form_of(leaf.factor), gone)
                exog, free = conditional.left(leaf.data[:, table.columns]), conditional.free
                values = conditional.left(self._residuals(leaf)[:, None])[:, 0]
            elif leaf.factor.order > 1:
                values -= self._explained(leaf, gone)
            if self.df == 0 or self.fitted.ssr == 0:
                values[np.isfinite(leaf.factor.variances[gone])] = 0.0
            values[free | ~self.solution.structure.is_estimable(exog)] = np.nan
            predicted[np.searchsorted(self.ids, leaf.ids[gone])] = values
        return predicted

    def _residuals(self, leaf: Leaf) -> Floats:
        return leaf.data[:, ENDOG] - leaf.data[:, self.table.columns] @ self.solution.params

    def _explained(self, leaf: Leaf, gone: Flags) -> Floats:
        """Return what the other residuals of their components say of the errors that are `gone`."""
        own = leaf.correlated_with(gone)
        order = np.argsort(leaf.ids)
        others, weights = np.sort(leaf.ids[own & ~gone]), np.zeros((len(own), 1))
        for rest, marked in self.table.root.find(others) if len(others) else ():
            at = order[np.searchsorted(leaf.ids, rest.ids[marked], sorter=order)]
            weights[at] = times_inverse(rest.factor, self._residuals(rest)[:, None])[marked]
        return form_of(leaf.factor).take(own).multiply(weights[own])[gone[own], 0]
