"""A fit as a regression on independent rows, each of which belongs to one observation.

Many maps whiten V, and most mix the observations beyond recognition. The one used here takes
from each row what the earlier rows say of its error. A row that they determine drops out. So
the rows that are left can be set against their own time, fitted value and regressors.
"""

import warnings
from functools import cached_property

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import OLS, RegressionResultsWrapper
from statsmodels.tools.sm_exceptions import ModelWarning

from ..aliases import Labelled, Variable
from ..covariance.factor import Factor
from ..covariance.innovations import in_order, orders_cheaply
from ..covariance.rounding.accuracy import Accuracy
from ..data.dates import step_names, warn_of_alphabet
from ..data.doubtful.misread_times import SWAPPED, are_swapped, distinct_times, titled
from ..data.row_variables import ORIGIN, UNKNOWN, RowVariables
from ..data.times import Clock
from ..errors import RankWarning, warn
from ..formulas.system import EQUATION
from ..inference.fit import Fit
from ..linalg.arrays import Flags, Floats, Ints
from ..linalg.triangles import clean_product, column_norms, precise_rows
from ..sample.sample import Sample
from ..tolerances import FUNCTION_NOISE, RECURSION_DRIFT, WELL_SCALED
from .fitted_rows import FittedRows, Units, free_directions, per_row, with_dummies, with_residual


def _series(sample: Sample, own: RowVariables, groups: Variable) -> Ints:
    """Number the series of each row, by `groups` or else by V's `own` variables."""
    codes = own.codes("groups") if groups is None else Units.of(sample, groups).codes
    if (equations := sample.rows().find(EQUATION)) is not None:
        # In a system, each equation is a series of its own.
        codes = codes * (equations.max() + 1) + equations.to_numpy()
    return codes


def _steps(sample: Sample, own: RowVariables, time: Variable) -> Floats | Ints | None:
    """Return numbers that order the rows, by `time` or else by V's `own` variables; or None."""
    if time is None:
        if "time" in own.columns:
            return Clock.of(own).steps(own)
        by_strata = {"by", "groups"} <= own.columns.keys()
        return pd.factorize(own.column("by"), sort=True)[0] if by_strata else None
    if not isinstance(time, str) and np.ndim(time) != 1:
        raise ValueError("time must be a column's name, or a number or date for each row.")
    given = pd.Index(per_row(sample, time, "time"))
    timed = RowVariables(own.n, {"time": (given,)}, sample.name_rows)
    steps = Clock.of(timed).steps(timed)
    warn_of_alphabet(step_names(given), titled("time", given.name))
    # Only the order counts here, which numbers such as 202101 have right.
    if are_swapped(distinct_times(given)):
        warn(f"{titled('time', given.name)} {SWAPPED}")
    return steps


def _variables(sample: Sample) -> RowVariables:
    """Return the variables of a described V, or none unless all the rows have them."""
    index = sample.row_index
    # The groups of a shared block are no series.
    known = sample.shared_block is None and index.has(ORIGIN)
    known = known and not (index.tag(ORIGIN) == UNKNOWN).any()
    tags = {name: index.tag(name) for name in index.pages[0].tags} if known else {}
    return RowVariables.of_tags(sample.table.n, tags, sample.name_rows)


class WhitenedFit:
    """The `rank_V` independent rows of a fit, in the order of the data or of their series.

    Any absorbed effects are swept out of the columns, and have none of their own.
    """

    def __init__(self, fit: Fit, time: Variable = None, groups: Variable = None) -> None:
        self.fitted = fitted = FittedRows.of(fit)
        table, solution, own = fitted.table, fitted.solution, _variables(fit.sample)
        steps, series = _steps(fit.sample, own, time), _series(fit.sample, own, groups)
        self.timed = steps is not None
        # The place of each row in time. At equal times the series take turns.
        arrivals = np.arange(table.n) if steps is None else np.argsort(np.lexsort((series, steps)))
        free = free_directions(solution.structure)
        columns = with_residual(np.hstack([free, solution.root]), solution.params)
        precise = precise_rows(np.sqrt(table.variances()))
        rows, noisy = np.empty((table.n, columns.shape[1])), np.empty(table.n, bool)
        for at, data, factor in table.pieces():
            product = clean_product(data, columns, precise[at])
            rows[at], noisy[at] = _innovations(factor, product, arrivals[at], table.accuracy)
        #: The position in the data of each row's observation.
        self.at = np.flatnonzero(noisy)
        if self.timed:
            self.at = self.at[np.lexsort((arrivals[self.at], series[self.at]))]
        self.series = series[self.at]
        self.coords = own.numbers("coords")[self.at] if "coords" in own.columns else None
        #: The whitened X on the coefficients that the exact relations leave free, and the whitened
        #: ``X @ root``: orthonormal columns with the same span.
        self.exog, self.basis, resid = np.split(rows[self.at], [free.shape[1], -1], axis=1)
        # Orthogonality restores what rounding took from the heavy rows.
        resid = resid - self.basis @ (self.basis.T @ resid)
        self.resid = resid[:, 0] * (fitted.ssr > 0)

    @cached_property
    def _by_series(self) -> tuple[Ints, Ints]:
        order = np.argsort(self.series, kind="stable")
        return order, self.series[order]

    def pairs(self, lag: int) -> tuple[Ints, Ints]:
        """Return the rows that have another `lag` places earlier in their series, and those."""
        order, groups = self._by_series
        within = groups[lag:] == groups[:-lag]
        return order[lag:][within], order[:-lag][within]


def inside(factor: Factor, a: Floats) -> Floats:
    """Return `a` less the least change that clears its exact rows."""
    return a - factor.exact_rows.outside(a) if factor.singular else a


def _innovations(
    factor: Factor, a: Floats, arrivals: Ints, accuracy: Accuracy
) -> tuple[Floats, Flags]:
    """Whiten some columns in the order of arrival, and say which rows have an error.

    Where that order would take a large dense matrix or lose digits, the factor's own serves.
    """
    a = inside(factor, a)
    if orders_cheaply(factor, arrivals):
        rows, noisy = np.empty(a.shape), np.empty(len(a), bool)
        for part in in_order(factor, a, arrivals, accuracy):
            rows[part.at] = part.rows
            noisy[part.at] = ~part.exact & np.isfinite(part.noisy_deviations)
        found, lengths = column_norms(rows[noisy]), column_norms(factor.transform(a)[factor.noisy])
        if noisy.sum() == factor.rank and np.allclose(found, lengths, FUNCTION_NOISE, 0.0):
            return rows, noisy
    return factor.whiten(a), factor.noisy[: len(a)]


def as_ols(fit: Fit) -> RegressionResultsWrapper:
    """Return statsmodels' least squares fit of the independent rows."""
    fit = with_dummies(fit, "as_ols needs")
    rows = WhitenedFit(fit)
    solution, count = rows.fitted.solution, len(rows.at)
    if count == 0:
        raise ValueError("Every row is exact, so there are no errors to fit by least squares.")
    structure = solution.structure
    on_basis = (structure.design.row_basis() @ solution.params)[structure.exact.free]
    columns = structure.basis[structure.exact.free]
    endog, order = rows.exog @ on_basis + rows.resid, np.argsort(columns)
    exog = rows.exog[:, order]
    # The pseudo-inverse would take a column in small units for zero.
    sizes = column_norms(exog)
    by_units = sizes.max(initial=0.0) > WELL_SCALED * sizes.min(initial=np.inf)
    data: tuple[Labelled, Labelled] = endog, exog
    if fit.sample.labelled:
        labels = fit.sample.row_index.labels[rows.at]
        names = [fit.names[j] for j in columns[order]]
        data = (
            pd.Series(endog, labels, name=fit.sample.endog_name),
            pd.DataFrame(exog, labels, names),
        )
    # With no free coefficient, one column of zeros stands for the design.
    model = OLS(*data) if len(columns) else OLS(data[0], np.zeros(count))
    model.df_resid, model.df_model = fit.df_resid, float(len(columns) - model.k_constant)
    with warnings.catch_warnings():
        # statsmodels would warn of a rank that it judges in the columns' units.
        warnings.simplefilter("ignore", ModelWarning)
        try:
            twin = model.fit("qr" if by_units else "pinv")
        except np.linalg.LinAlgError:
            twin = model.fit()
    if rows.fitted.ssr and not abs(twin.ssr - fit.ssr) <= RECURSION_DRIFT * fit.ssr:
        warn(
            f"Least squares on the whitened rows gives an ssr of {twin.ssr:.6g}, and the fit has "
            f"{fit.ssr:.6g}: the rows differ too much in size for statsmodels' OLS. Centre y, or "
            "give the nearly exact rows a variance of 0.",
            RankWarning,
        )
    return twin
