"""`Variances`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..aliases import Values, Variable
from ..core.reduced import FIXED
from ..data.levels import labels_of, level_codes, levels_for, present_levels
from ..data.numbers import as_floats
from ..data.row_variables import RowVariables
from ..data.rows import Rows
from ..errors import InvalidCovarianceError
from ..immutable import changed
from ..linalg.arrays import Floats, Ints
from ..messages import listing
from ..tolerances import CONSTANT_COVARIATE
from .accident import Accident
from .arguments import GivenVariable, number_in, parameter, variables_of
from .base import Pilot
from .product import DiagonalFamily
from .ranges import NEAR_ZERO, Coordinate, Interval, VarianceRatios
from .space import LevelVariances, Space


class _Covariates(NamedTuple):
    """Each row's level and the size of its covariate, where used, and the rows' variables."""

    levels: Ints | None
    sizes: Floats | None
    variables: RowVariables


@dataclass(eq=False, repr=False, kw_only=True)
class Variances(DiagonalFamily[_Covariates]):
    """Variances that depend on a level or on a covariate, as nlme's ``varIdent`` and ``varPower``.

    Multiply it by a correlation, in either order, to give that correlation these variances. A row
    of variance 0 is then correlated with no other. They cannot be estimated around a singular
    correlation, whose exact relations they would move.

    Parameters
    ----------
    by : str or array_like, optional
        The level of each row.
    variances : dict, Series or array_like, optional
        The variance of each level of `by`: by label, or else in the levels' sorted order. A
        variance of 0 makes its rows exact. nlme reports the square roots of these. By default
        they are estimated.
    power_of : str or array_like, optional
        A covariate. With `by` too, the two variances are multiplied.
    power : float, optional
        The standard deviation is ``abs(power_of) ** power``. By default it is estimated.

    Examples
    --------
    >>> from sm_singular import Exchangeable, Variances
    >>> Variances("sex", variances={"f": 1, "m": 2.5}) * Exchangeable("family", rho=0.4)
    Variances(by='sex', variances=[1.0, 2.5]) * Exchangeable(groups='family', rho=0.4)
    """

    kind = "variances"
    by = GivenVariable()
    power_of = GivenVariable()
    variances: Floats | pd.Series | None = parameter()
    power: float | None = parameter()
    #: Those that the entries of `variances` stand for.
    _levels: pd.Index | None = None

    def __init__(
        self,
        by: Variable = None,
        *,
        variances: Values = None,
        power_of: Variable = None,
        power: float | None = None,
    ) -> None:
        if by is None and variances is not None:
            raise TypeError("variances needs by, the level of each row. Or pass them as V itself.")
        if power_of is None and (by is None or power is not None):
            raise TypeError("Variances needs by, for a variance for each level, or power_of.")
        self.variances = None if variances is None else _checked(variances)
        self.power = number_in(power, "power", -np.inf, np.inf, "a finite number")
        super().__init__(_sources=variables_of(by=by, power_of=power_of))

    def _free(self) -> list[str]:
        used = {"variances": "by" in self._sources, "power": "power_of" in self._sources}
        return [name for name in super()._free() if used[name]]

    def learn(self, variables: RowVariables, rows: Rows) -> "Variances":
        if "by" not in self._sources or self._levels is not None:
            return self
        levels = levels_for(self.variances, "variances", self._sources["by"][0], variables, rows)
        return changed(self, _levels=levels)

    def arrange(self, variables: RowVariables) -> _Covariates:
        levels, sizes = None, None
        if self._levels is not None:
            levels = level_codes(self._levels, variables, "variances")
        if "power_of" in self._sources:
            sizes = np.abs(variables.numbers("power_of", single=True)[:, 0])
        return _Covariates(levels, sizes, variables)

    def diagonal(self, arranged: _Covariates) -> Floats:
        (levels, sizes, variables), power = arranged, self.power
        values: Floats = np.ones(variables.n)
        if sizes is not None and power is not None:
            with np.errstate(all="ignore"):
                values = sizes ** (2 * power)
            wrong = np.flatnonzero(np.isinf(values) | ((values == 0) & (sizes > 0)))
            if len(wrong):
                raise InvalidCovarianceError(
                    f"power_of is {sizes[wrong[0]]:g} in size at {variables.name(wrong)}, whose "
                    f"variance at power={power:g} is out of range. Shift or rescale power_of, or "
                    "leave those rows out."
                )
        return values if levels is None else values * np.asarray(self.variances)[levels]

    def adapted(self, variables: RowVariables) -> "Variances":
        if self._levels is None or self.as_given().variances is not None:
            return self
        kept = present_levels(self._levels, variables, "variances")
        variances = None if self.variances is None else np.asarray(self.variances)[kept]
        return changed(self, variances=variances, _levels=self._levels[kept])

    def provisional(self, variables: RowVariables) -> "Variances":
        has_zeros = "power_of" in self._sources and not variables.numbers("power_of").all()
        ones = None if self._levels is None else np.ones(len(self._levels))
        return changed(self, variances=ones, power=0.5 if has_zeros else 0.0)

    def parameters(self, arranged: _Covariates, pilot: Pilot) -> Space["Variances"]:
        levels, sizes, _ = arranged
        power = {} if sizes is None else {"power": _power(sizes)}
        if levels is None or self._levels is None or self.as_given().variances is not None:
            return self.space(**power)
        names = [f"var({level})" for level in self._levels]
        ratios = VarianceRatios(names, levels, pilot.residuals)
        structure = LevelVariances(levels, ratios) if sizes is None else None
        return replace(self.space(variances=ratios, **power), structure=structure)

    def accidents(self) -> list[Accident]:
        given = self.as_given()
        is_zero = np.asarray(self.variances) == 0
        if self._levels is not None and given.variances is None and is_zero.any():
            levels = self._levels[is_zero]
            cause = (
                f"the variance of level{'s' * (len(levels) > 1)} {listing(levels)} is estimated "
                "as 0, as happens with one row or tied values"
            )
            cure = "Merge such a level with another. If 0 is meant, give it in variances."
            return [Accident(cause, cure, FIXED)]
        if "power_of" in self._sources and given.power is None and not is_zero.any():
            cause = "power_of is 0 there, which makes the variance 0 at any positive power"
            cure = "Shift power_of away from 0. If such rows are exact, give the power."
            return [Accident(cause, cure, FIXED)]
        return []


def _power(sizes: Floats) -> Interval:
    """Return the powers at which the variances stay finite, in units of the covariate's spread."""
    logs = np.log(sizes[sizes > 0]) if sizes.any() else np.zeros(1)
    spread = float(logs.std()) if np.ptp(logs) > CONSTANT_COVARIATE else 1.0
    reach = min(150 / max(np.abs(logs).max(), 1e-3), NEAR_ZERO / max(np.ptp(logs), 1e-3))
    # A covariate of zero makes its row exact at any positive power.
    least, grid = (-reach, [0.0, 1.0]) if sizes.all() else (1e-3, [0.5])
    low, high, *grid = np.arcsinh(spread * np.array([least, reach, *grid]))
    bounds = Coordinate("power", low, high, attained=not sizes.all())
    return Interval(bounds, -np.inf, np.inf, 0.0, grid, unit=1 / spread)


def _checked(variances: Values) -> Floats | pd.Series:
    """Return a copy of the levels' variances, with their labels if they have any."""
    labels = variances.index if isinstance(variances, pd.Series) else None
    if isinstance(variances, Mapping):
        labels, variances = pd.Index(list(variances), tupleize_cols=False), list(variances.values())
    values = as_floats(variances, "variances", InvalidCovarianceError)
    if values.ndim != 1 or not len(values):
        raise InvalidCovarianceError(
            f"variances has shape {values.shape}. Give one number for each level of by."
        )
    wrong = np.flatnonzero(~((values >= 0) & (values < np.inf)))
    if len(wrong):
        where = f"entry {wrong[0]}" if labels is None else f"level {listing(labels[wrong[:1]])}"
        raise InvalidCovarianceError(
            f"variances is {values[wrong[0]]:g} at {where}. Give each level a finite variance, "
            "with 0 to make its rows exact."
        )
    if labels is None:
        return values.copy()
    return pd.Series(values, labels_of(labels, "variances"), name="variances", copy=True)
