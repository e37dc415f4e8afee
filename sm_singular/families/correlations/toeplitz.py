"""`Toeplitz`."""

from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...aliases import Values, Variable
from ...covariance.checks import CovarianceFault
from ...covariance.dense.pairwise import Pairwise
from ...covariance.form import Form
from ...covariance.rounding.accuracy import Accuracy
from ...covariance.rounding.spectrum import Findings
from ...covariance.sparse.entries import of_sparse
from ...covariance.structured.autocorrelated import Timeline
from ...data.row_variables import RowVariables
from ...data.rows import Rows
from ...errors import InvalidCovarianceError, warn
from ...immutable import changed
from ...limits import check_entries, check_parameters
from ...linalg.arrays import Floats, Ints
from ...tolerances import PRINTED_EIGENVALUE
from ..arguments import parameter, variables_of
from ..base import Family, Pilot
from ..ranges import Correlations
from ..space import Isotropic, Space
from .serial import Serial, checked_correlations, correlation_of

# Where a group has more rows than this, a banded V is held as a sparse matrix.
_WRITTEN_ORDER = 64


class _Pairs(NamedTuple):
    """The rows in time, and each two of a group that are within the band, with their lag."""

    timeline: Timeline
    earlier: Ints
    later: Ints
    lags: Ints


@dataclass(eq=False, repr=False, kw_only=True)
class Toeplitz(Serial[_Pairs]):
    """A correlation for each lag, as SAS's ``TOEP``. Times `Variances`, it is ``TOEPH``.

    Parameters
    ----------
    time : str or array_like
        Whole numbers, regular dates or an ordered categorical, with gaps allowed, as for `ARMA`.
        A group has each time at most once.
    groups : str, list of str or array_like, optional
        Each group is a series of its own.
    lags : int, optional
        The correlation is 0 beyond this lag. By default it is the length of `rho`, or else no
        lag is left out.
    rho : array_like, optional
        The correlations at the lags 1, 2, ... By default they are estimated.

    Notes
    -----
    A given `rho` is per unit of a numeric `time`. Estimates count lags in the longest step that the
    times share. A lag that no group shows has no estimate, so new rows that need it are refused.

    With `lags`, time and memory are linear in the number of rows. The valid `rho` then depend on
    the groups' times: one lag may reach 0.618 on four times, and 0.5 in a long series. So an
    estimate may allow no longer series than the data have.

    Examples
    --------
    >>> from sm_singular import Toeplitz
    >>> Toeplitz("visit", "patient", rho=[0.5, 0.2])
    Toeplitz(time='visit', groups='patient', lags=2, rho=[0.5, 0.2])
    """

    kind = "toeplitz"
    lags: int | None = None
    rho: Floats | None = parameter()
    #: The lags that the entries of `rho` stand for.
    _shown: Ints | None = field(default=None, compare=False)

    def __init__(
        self,
        time: Variable,
        groups: Variable = None,
        *,
        lags: int | None = None,
        rho: Values = None,
    ) -> None:
        if lags is not None and not (isinstance(lags, Integral) and lags > 0):
            raise InvalidCovarianceError(
                f"lags is {lags!r}. Give the last lag that has a correlation, as a whole number "
                "from 1 on."
            )
        if rho is not None:
            rho = checked_correlations(rho, "lag")
            if lags not in (None, len(rho)):
                raise InvalidCovarianceError(
                    f"lags is {lags}, and rho has the length {len(rho)}. Give rho alone."
                )
            lags, self._shown = len(rho), np.arange(1, len(rho) + 1)
        self.lags, self.rho = lags and int(lags), rho
        Family.__init__(self, _sources=variables_of(time=time, groups=groups))

    def learn(self, variables: RowVariables, rows: Rows) -> "Toeplitz":
        own = super().learn(variables, rows)
        if self._steps is None and not own.is_estimated and own.rho is not None:
            own._check_given(own.rho, _each_time_once(variables))
        return own

    def _check_given(self, rho: Floats, variables: RowVariables) -> None:
        """Refuse values that are no correlation on these rows, and warn of unused ones."""
        pairs = self.arrange(variables)
        gaps = pairs.timeline.gaps[pairs.timeline.gaps < np.inf].astype(np.int64)
        if (step := np.gcd.reduce(gaps)) > 1 and rho[np.arange(1, len(rho) + 1) % step > 0].any():
            warn(
                f"Toeplitz takes a given rho per unit of time, and the rows are multiples of "
                f"{step} apart, so it uses only the lags {step}, {2 * step}, ... If rho is per "
                f"step, divide time by {step}. Otherwise give the other lags 0."
            )
        # What printed digits may explain is left to the rules for any V, and so to tol.
        form = changed(self, rho=rho / (1 + PRINTED_EIGENVALUE)).form(pairs)
        try:
            list(form.factor(Accuracy(None, form.eps), Findings()))
        except CovarianceFault as fault:
            where = variables.name(fault.rows)
            if "groups" in variables.columns:
                where = f"group {variables.label('groups', fault.rows[0])}"
            raise InvalidCovarianceError(
                f"{self!r} is no correlation matrix: on the times of {where} it is not positive "
                "semidefinite. The lags limit one another, and those beyond the last count as 0, "
                "so one lag alone is at most 0.5 in a long series. Correct rho, or give more lags."
            ) from None

    # The covariance.

    def _pairs(self, variables: RowVariables) -> _Pairs:
        timeline = self._series(variables).timeline
        self._refuse_repeats(timeline, variables)
        sizes, order = np.bincount(timeline.groups), timeline.order
        band = np.inf if self.lags is None else self.lags
        what = f"Toeplitz has a group of {sizes.max(initial=0):,} rows"
        check_entries(int(4 * sizes @ np.minimum(sizes, band)), what, "Give it fewer lags")
        groups, times = timeline.groups[order], timeline.times[order]
        at, found = np.arange(variables.n), [np.empty((2, 0), np.intp)]
        # Each turn pairs the rows with those that come one place later still.
        while len(at := at[at + len(found) < variables.n]):
            later = at + len(found)
            at = at[(groups[later] == groups[at]) & (times[later] - times[at] <= band)]
            found.append(order[np.stack([at, at + len(found)])])
        earlier, later = np.hstack(found)
        lags = timeline.times[later] - timeline.times[earlier]
        return _Pairs(timeline, earlier, later, lags.astype(np.intp))

    def arrange(self, variables: RowVariables) -> _Pairs:
        pairs = self._pairs(variables)
        assert self._shown is not None
        if len(unknown := np.flatnonzero(~np.isin(pairs.lags, self._shown))):
            first = unknown[pairs.lags[unknown].argmin()]
            lag, rows = pairs.lags[first], np.sort([pairs.earlier[first], pairs.later[first]])
            raise InvalidCovarianceError(
                f"Toeplitz has no estimate for the lag {lag} between {variables.name(rows)}, since "
                "no group that was fitted shows it. Fit with rows that do, give lags= to take the "
                "longer ones as 0, or use ARMA, which has all lags."
            )
        return pairs

    def _at(self, lags: Floats) -> Floats:
        assert self.rho is not None and self._shown is not None
        known, values = np.append(0, self._shown), np.append(1.0, self.rho)
        at = np.searchsorted(known, lags, "right") - 1
        return np.where(known[at] == lags, values[at], 0.0)

    def form(self, arranged: _Pairs) -> Form:
        timeline, earlier, later, lags = arranged
        if self.lags is None or np.bincount(timeline.groups).max(initial=0) <= _WRITTEN_ORDER:
            grouping, since = timeline.sites
            return Pairwise(grouping, lambda i, j: self._at(np.abs(since[i] - since[j])))
        n = len(timeline.times)
        half = sparse.csr_matrix((self._at(lags.astype(float)), (earlier, later)), (n, n))
        return of_sparse(half + half.T + sparse.identity(n, format="csr"))

    # The free parameters.

    def adapted(self, variables: RowVariables) -> "Toeplitz":
        if not self.is_estimated:
            return self
        variables = _each_time_once(variables)
        if self.lags is None:
            check_parameters(int(np.bincount(variables.codes("groups")).max()) - 1)
        shown = np.unique(self._pairs(variables).lags)
        rho = None if self.rho is None else self._at(shown.astype(float))
        return changed(self, rho=rho, _shown=shown)

    def provisional(self, variables: RowVariables) -> "Toeplitz":
        assert self._shown is not None
        return changed(self, rho=np.zeros(len(self._shown)))

    def parameters(self, arranged: _Pairs, pilot: Pilot) -> Space["Toeplitz"]:
        (timeline, earlier, later, lags), shown = arranged, self._shown
        assert shown is not None
        self._require_pairs(timeline)
        if not len(shown):
            raise ValueError(
                f"No two rows of a group are within lags={self.lags} of each other, so Toeplitz "
                "has no correlation to estimate. Give it more lags, or count time in longer steps."
            )
        first, second = pilot.residuals[earlier], pilot.residuals[later]
        guess = correlation_of(first, second, np.searchsorted(shown, lags), len(shown))
        # The valid values of a band, or of only some lags, depend on the groups' times and are no
        # box. They are convex around 0, and the search steps back from any others.
        is_whole = shown[-1] == len(shown) == timeline.sites[1][-1]
        kind = _Autocorrelations if is_whole else Correlations
        rho = kind([f"rho(lag {lag})" for lag in shown], np.outer([0.0, 0.3, 0.6, 1.0], guess))
        by_lag = Isotropic(lambda i, j: np.abs(timeline.times[i] - timeline.times[j]), Toeplitz._at)
        return replace(self.space(rho=rho), structure=by_lag)

    def notes(self) -> list[str]:
        return [] if self._step == 1 else [f"The lags of Toeplitz count time in {self._clock}."]


def _each_time_once(variables: RowVariables) -> RowVariables:
    """Leave out the repeats of a time, which a factor of a product may have."""
    return variables.take(np.unique(variables.codes("groups", "time"), return_index=True)[1])


class _Autocorrelations(Correlations):
    """All the lags of a series, by their partial autocorrelations, each of which is free."""

    def value(self, point: Floats) -> Floats:
        rho, ar, left = np.empty(len(point)), np.empty(0), 1.0
        for k, partial in enumerate(np.tanh(point)):
            rho[k] = ar @ rho[:k][::-1] + partial * left
            ar, left = np.append(ar - partial * ar[::-1], partial), left * (1 - partial**2)
        return rho

    def locate(self, value: Floats) -> Floats:
        partials, ar, left = np.full(len(value), np.nan), np.empty(0), 1.0
        for k, rho in enumerate(value):
            if not abs(unexplained := rho - ar @ value[:k][::-1]) < left:
                break
            partials[k] = partial = unexplained / left
            ar, left = np.append(ar - partial * ar[::-1], partial), left * (1 - partial**2)
        return np.arctanh(partials)
