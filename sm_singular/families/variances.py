"""`Variances`, and its products with a correlation."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..aliases import CovarianceLike, Values, Variable
from ..core.reduced import FIXED
from ..covariance.dense.blockwise import Blockwise
from ..covariance.form import Form
from ..covariance.scaled import scaled
from ..data.levels import labels_of, level_codes, levels_for, present_levels
from ..data.numbers import as_floats
from ..data.row_variables import RowVariables, Source
from ..data.rows import Rows
from ..display import Overview
from ..errors import InvalidCovarianceError
from ..linalg.arrays import Floats, Ints
from ..messages import listing
from .accident import Accident
from .base import AnyFamily, Family, number_in
from .binding import Covariance
from .specification import Specification


class _Spread(NamedTuple):
    """Each row's level and the size of its covariate, where used, and the rows' variables."""

    levels: Ints | None
    sizes: Floats | None
    variables: RowVariables


class Variances(Family[_Spread]):
    """Variances that depend on a level or on a covariate, as nlme's ``varIdent`` and ``varPower``.

    Multiply it by a correlation, in either order, to give that correlation these variances.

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

    _kind = "variances"
    # NumPy and pandas then leave ``matrix * Variances`` to us.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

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
        parameters: dict[str, object] = {}
        labels = None
        if by is not None:
            parameters["variances"], labels = _by_level(variances)
        if power_of is not None:
            parameters["power"] = number_in(power, "power", -np.inf, np.inf, "a finite number")
        settings = {"_labels": labels, "_levels": None}
        super().__init__({"by": by, "power_of": power_of}, parameters, settings)

    @property
    def correlates(self) -> bool:
        return False

    def learn(self, variables: RowVariables, rows: Rows) -> "Variances":
        if "by" not in self._sources or self._settings["_levels"] is not None:
            return self
        values, source = self._parameters["variances"], self._sources["by"][0]
        size, labels = None if values is None else len(values), self._settings["_labels"]
        return self._with(_levels=levels_for(labels, size, "variances", source, variables, rows))

    def _start(self, variables: RowVariables) -> "Variances":
        own = self
        if "variances" in self._estimated:
            levels = present_levels(self._settings["_levels"], variables, "variances")
            own = own._with(variances=np.ones(len(levels)), _levels=levels)
        if "power" in self._estimated:
            own = own._with(power=0.0 if variables.numbers("power_of").all() else 0.5)
        return own

    def accidents(self) -> list[Accident]:
        if "variances" in self._estimated and not self._parameters["variances"].all():
            levels = self._settings["_levels"][self._parameters["variances"] == 0]
            cause = (
                f"the variance of level{'s' * (len(levels) > 1)} {listing(levels)} is estimated "
                "as 0, as happens with one row or tied values"
            )
            cure = "Merge such a level with another. If 0 is meant, give it in variances."
            return [Accident(cause, cure, FIXED)]
        if "power" in self._estimated and not np.any(self._parameters.get("variances") == 0):
            cause = "power_of is 0 there, which makes the variance 0 at any positive power"
            cure = "Shift power_of away from 0. If such rows are exact, give the power."
            return [Accident(cause, cure, FIXED)]
        return []

    def arrange(self, variables: RowVariables) -> _Spread:
        levels, sizes = None, None
        if "by" in self._sources:
            levels = level_codes(self._settings["_levels"], variables, "variances")
        if "power_of" in self._sources:
            variables.column("power_of")
            sizes = np.abs(variables.numbers("power_of")[:, 0])
        return _Spread(levels, sizes, variables)

    def _values(self, arranged: _Spread) -> Floats:
        levels, sizes, variables = arranged
        values = np.ones(variables.n)
        if sizes is not None:
            power = self._parameters["power"]
            with np.errstate(all="ignore"):
                values = sizes ** (2 * power)
            wrong = np.flatnonzero(np.isinf(values) | ((values == 0) & (sizes > 0)))
            if len(wrong):
                raise InvalidCovarianceError(
                    f"power_of is {sizes[wrong[0]]:g} in size at {variables.name(wrong)}, whose "
                    f"variance at power={power:g} is out of range. Shift or rescale power_of, or "
                    "leave those rows out."
                )
        return values if levels is None else values * self._parameters["variances"][levels]

    def form(self, arranged: _Spread) -> Form:
        return Blockwise.of_variances(self._values(arranged))

    def __mul__(self, other: CovarianceLike) -> Specification:
        return Product(self, other) if isinstance(other, Family) else _Around(self, other)

    __rmul__ = __mul__


def _by_level(variances: Values) -> tuple[Floats | None, pd.Index | None]:
    """Return the variances of the levels, and their labels if they have any."""
    if variances is None:
        return None, None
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
    return values, None if labels is None else labels_of(labels, "variances")


class Product(Family[tuple[_Spread, object]]):
    """`Variances` around another description, which has the variables of both."""

    _kind = "product"

    def __init__(self, outer: Variances, inner: AnyFamily) -> None:
        super().__init__({}, {})
        self._settings.update(outer=outer, inner=inner)

    @property
    def _outer(self) -> Variances:
        return self._settings["outer"]

    @property
    def _inner(self) -> AnyFamily:
        return self._settings["inner"]

    @property
    def _prefix(self) -> str:
        """What sets the outer variables apart, also from those of a product inside."""
        return f"outer {self._inner._prefix}" if isinstance(self._inner, Product) else "variances"

    @property
    def correlates(self) -> bool:
        return self._inner.correlates

    @property
    def group_sources(self) -> tuple[Source, ...] | None:
        return self._inner.group_sources

    @property
    def is_named(self) -> bool:
        return self._outer.is_named and self._inner.is_named

    def resolve(self, rows: Rows) -> "Product":
        return Product(self._outer.resolve(rows), self._inner.resolve(rows))

    def read(self, rows: Rows) -> RowVariables:
        outer, inner = self._outer.read(rows).columns, self._inner.read(rows)
        behind = {f"{self._prefix}.{role}": columns for role, columns in outer.items()}
        return replace(inner, columns={**inner.columns, **behind})

    def learn(self, variables: RowVariables, rows: Rows) -> "Product":
        outer = self._outer.learn(variables.part(self._prefix), rows)
        return Product(outer, self._inner.learn(variables, rows))

    def _start(self, variables: RowVariables) -> "Product":
        outer, inner = self._outer._start(variables.part(self._prefix)), self._inner
        return Product(outer, inner._start(variables) if inner._estimated else inner)

    def place_new(self, old: RowVariables, new: RowVariables) -> RowVariables:
        return replace(new, columns={**new.columns, **self._inner.place_new(old, new).columns})

    def arrange(self, variables: RowVariables) -> tuple[_Spread, object]:
        return self._outer.arrange(variables.part(self._prefix)), self._inner.arrange(variables)

    def form(self, arranged: tuple[_Spread, object]) -> Form:
        return scaled(self._inner.form(arranged[1]), self._outer._values(arranged[0]))

    def _free(self) -> list[str]:
        return self._outer._free() + self._inner._free()

    def without_columns(self) -> "Product":
        return Product(self._outer.without_columns(), self._inner.without_columns())

    def column_names(self) -> list[str]:
        return self._outer.column_names() + self._inner.column_names()

    def titles(self, prefix: str = "") -> dict[str, str]:
        return self._inner.titles(prefix) | self._outer.titles(f"{prefix}{self._prefix}.")

    def __mul__(self, other: CovarianceLike) -> Specification:
        return self._outer * (self._inner * other)

    __rmul__ = __mul__

    def _overview(self) -> Overview:
        return _Around(self._outer, self._inner)._overview()

    def __repr__(self) -> str:
        return repr(_Around(self._outer, self._inner))


@dataclass(frozen=True, eq=False, repr=False)
class _Around(Specification):
    """`Variances` around a V that is not described, and so says nothing of new rows."""

    outer: Variances
    inner: CovarianceLike

    def bind(self, rows: Rows) -> tuple[Form, Ints | None]:
        variances = self.outer.bind(rows)[0].diagonal()
        return scaled(Covariance(self.inner).bind(rows), variances), None

    def _overview(self) -> Overview:
        inner = repr(self.inner) if isinstance(self.inner, Specification) else "..."
        return Overview("Variances around V", {"Variances": repr(self.outer), "V": inner})

    def __repr__(self) -> str:
        return " * ".join(map(str, self._overview().values.values()))
