"""Tests of the mean's form, of serial correlation and of equal variances, under V.

Each compares two fits by the core, which so decides their degrees of freedom.
"""

from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
import pandas as pd
from scipy import linalg, stats

from ..aliases import Variable
from ..core.solution import Solution, solve
from ..covariance.dense.blockwise import Blockwise
from ..data.observations import read_regressors
from ..display import Displayed, Overview
from ..errors import warn
from ..inference.consistency import solve_quietly
from ..inference.fit import Fit
from ..inference.measures import fitted_values
from ..linalg.arrays import Floats
from ..linalg.triangles import column_norms, positive, ratio
from ..sample.sample import Sample
from ..store.table import Table
from ..tolerances import FUNCTION_NOISE, QR_RESIDUE
from ..updates.step import Step, appended
from .fitted_rows import FittedRows, clean_ssr, with_dummies
from .whitened import WhitenedFit, inside

# The fit itself may move the residuals' autocorrelation by this many standard errors in silence.
_INDUCED = 1.5


@dataclass(frozen=True, repr=False)
class SpecificationTest(Displayed):
    """A test of one of the model's assumptions.

    Attributes
    ----------
    name : str
    statistic : float
        NaN if the fit is perfect, or if nothing is left to test.
    df : float
        Its degrees of freedom; for an F statistic, those of the numerator.
    df_denom : float or None
        Those of the denominator, or None for a chi-squared statistic.

    Notes
    -----
    For the lags, the levels of an `Unstructured` count as times, and each equation of a system is a
    series. A large singular block of a sparse, Kronecker or exchangeable V is whitened in the order
    of its own factor, which keeps the cost linear; the tests keep their level, but may lose power.
    Absorbed dummies are not in the default `exog` of the test of heteroskedasticity.
    """

    name: str
    statistic: float
    df: float
    df_denom: float | None = None

    @property
    def pvalue(self) -> float:
        """The p-value of `statistic`. A small one speaks against the assumption."""
        if self.df_denom is None:
            return float(stats.chi2.sf(self.statistic, self.df))
        return float(stats.f.sf(self.statistic, self.df, self.df_denom))

    def _overview(self) -> Overview:
        if self.df_denom is None:
            values = {"chi2": self.statistic, "df": self.df}
        else:
            values = {"F": self.statistic, "df": self.df, "df_denom": self.df_denom}
        return Overview(self.name, {**values, "p": self.pvalue})


def reset(fit: Fit, power: int) -> SpecificationTest:
    """Return the F test of the powers of the fitted values."""
    _require_count(power, "power", 2)
    if fit.sample.table.exact().any():
        fit = with_dummies(fit, "Under a singular V, test_reset needs")
    fitted, sample = FittedRows.of(fit), fit.sample
    used = np.isfinite(fitted.table.variances())
    means = fitted_values(fit)[used]
    size = np.abs(means).max()
    constant = sample.constant is not None or sample.free_constant or sample.absorbed is not None
    if constant and fit.options.constraints is None:
        # The model holds a constant and the fit, so this changes nothing but the rounding.
        means = means - means.mean()
        means *= np.abs(means).max() > QR_RESIDUE * size
    powers = np.zeros((len(used), power - 1))
    powers[used] = np.vander(means / positive(np.abs(means).max()), power + 1)[:, :-2]
    if sample.absorbed is not None:
        larger = solve_quietly(*appended(Step.of(fit), powers, range(power - 1)))
    else:
        matrix, values = fitted.constraints
        wider = replace(fitted, constraints=(np.pad(matrix, [(0, 0), (0, power - 1)]), values))
        larger = wider.solve(fitted.table.with_columns(_testable(fitted, powers)).reduced)
    return _f_test("Ramsey's RESET", fitted.solution, larger)


def _testable(fitted: FittedRows, new: Floats) -> Floats:
    """Return new columns as V's column space can hold them.

    The exact rows would fix at zero the coefficient of a column that leaves the column space of
    ``[X V]``, as the squares of shares do. So each column loses the combination of X that best
    matches it in the exact rows, and then the rest of its part there.
    """
    table, structure = fitted.table, fitted.solution.structure

    def projected(a: Floats) -> Floats:
        return table.collect(lambda piece: inside(piece.factor, a[piece.positions]))

    sizes, pivots = column_norms(new), structure.exact.pivots
    columns = structure.basis[pivots]
    directions = np.diag(1 / structure.units[pivots])
    if len(fitted.constraints[0]) and len(pivots):
        imposed = fitted.constraints[0][:, columns] @ directions
        levelled = imposed / positive(column_norms(imposed.T))[:, None]
        directions = directions @ linalg.null_space(levelled, FUNCTION_NOISE)
    if directions.size:
        exog = table.exog()[:, columns] @ directions
        outside = exog - projected(exog)
        lengths = positive(column_norms(outside))
        new = new - exog / lengths @ linalg.lstsq(outside / lengths, new - projected(new))[0]
    # The second pass takes out the rounding of the first.
    new = projected(projected(new))
    return new * (column_norms(new) > FUNCTION_NOISE * sizes)


def serial_correlation(fit: Fit, lags: int, time: Variable, groups: Variable) -> SpecificationTest:
    """Return Breusch and Godfrey's F test of the whitened residuals."""
    _require_count(lags, "lags", 1)
    fit = with_dummies(fit, "test_serial_correlation needs")
    rows = WhitenedFit(fit, time, groups)
    resid = rows.resid
    if lags >= max(fit.df_resid, 2):
        raise ValueError(f"lags is {lags}, and df_resid only {fit.df_resid:g}. Use fewer lags.")
    lagged = np.zeros((len(resid), lags))
    for lag in range(1, lags + 1):
        later, earlier = rows.pairs(lag)
        lagged[later, lag - 1] = resid[earlier]
    later, earlier = rows.pairs(1)
    if abs(np.sum(rows.basis[later] * rows.basis[earlier])) > _INDUCED * np.sqrt(len(later)):
        warn(
            "The model has so many columns, such as a dummy for each short series, that the fit "
            "itself correlates the residuals, and this test rejects too often. Fit V=ARMA(1, ...) "
            "and look at V_params_conf_int() instead."
        )
    # As in statsmodels, the auxiliary regression gets a constant if the model has none.
    base = np.column_stack([rows.basis, np.ones((len(resid), 1 - fit.sample.k_constant))])
    return _f_test("Breusch-Godfrey test", *_nested(resid, base, lagged))


def heteroskedasticity(fit: Fit, exog: Variable) -> SpecificationTest:
    """Return Koenker's form of Breusch and Pagan's test of the whitened residuals."""
    rows = WhitenedFit(fit)
    columns = (fit.sample.table.exog() if exog is None else _columns(fit.sample, exog))[rows.at]
    wrong = ~np.isfinite(columns).all(axis=1)
    if wrong.any():
        where = fit.sample.name_rows(rows.at[wrong])
        raise ValueError(f"exog is NaN or infinite at {where}. Give every row a number.")
    squares = np.square(rows.resid / positive(column_norms(rows.resid)))
    small, large = _nested(squares, np.ones((len(squares), 1)), columns)
    df, total = small.df_resid - large.df_resid, clean_ssr(small)
    share = max(1 - large.ssr / total, 0.0) if df and total else np.nan
    return SpecificationTest("Breusch-Pagan test", len(squares) * share, float(df))


def _columns(sample: Sample, exog: Variable) -> Floats:
    """Return the numbers of some variables, with dummies for those that hold labels."""
    if isinstance(exog, (list, tuple)) and exog and all(isinstance(name, str) for name in exog):
        return np.hstack([_columns(sample, name) for name in exog])
    if isinstance(exog, str) and exog in sample.names:
        return sample.table.exog()[:, [sample.names.index(exog)]]
    values = sample.align(exog, "exog")
    if isinstance(values, (pd.Series, pd.DataFrame)):
        frame = pd.DataFrame(values)
        values = pd.get_dummies(frame, dtype=float)
        values.loc[frame.isna().any(axis=1).to_numpy()] = np.nan
    return read_regressors(values, "exog").reshape(sample.table.n, -1)


def _nested(endog: Floats, base: Floats, added: Floats) -> tuple[Solution, Solution]:
    """Return the ordinary least squares fits on some columns, and on those and others."""
    if not len(endog):
        raise ValueError("Every row is exact, so there are no residuals to test.")
    identity = Blockwise.of_variances(np.ones(len(endog)))
    reduced = Table.of(np.hstack([base, added]), endog, identity).reduced
    return solve(reduced.select(np.arange(base.shape[1]))), solve(reduced)


def _f_test(name: str, small: Solution, large: Solution) -> SpecificationTest:
    df, statistic = small.df_resid - large.df_resid, np.nan
    if df > 0 and large.df_resid and clean_ssr(small):
        statistic = ratio(max(small.ssr - large.ssr, 0.0) / df, clean_ssr(large) / large.df_resid)
    return SpecificationTest(name, float(statistic), float(df), float(large.df_resid))


def _require_count(value: object, name: str, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} is {value!r}. Give a whole number, {least} or more.")
