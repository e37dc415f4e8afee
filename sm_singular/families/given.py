"""Marking V's free parameters for estimation, also those of variances around a plain matrix."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pandas as pd

from ..aliases import CovarianceLike
from ..covariance.form import Form
from ..data.row_variables import RowVariables
from ..data.rows import Rows
from ..errors import InvalidCovarianceError
from .base import Family
from .binding import Covariance
from .variances import Product, _Around


def to_estimate(covariance: Covariance) -> Covariance:
    """Return V with the parameters that are None marked for estimation."""
    value = covariance.value
    if isinstance(value, _Around) and value.outer._free():
        covariance = replace(covariance, value=Product(value.outer, GivenMatrix(value.inner)))
    own = covariance.family
    return covariance if own is None else replace(covariance, value=own._to_estimate())


class GivenMatrix(Family[Form]):
    """Any V of the model's first rows, described by each row's place in it."""

    _kind = "given"

    def __init__(self, value: CovarianceLike) -> None:
        super().__init__({}, {})
        self._settings.update(_value=value, _state=None)

    @property
    def is_named(self) -> bool:
        return False

    def read(self, rows: Rows) -> RowVariables:
        if self._settings["_state"] is not None:
            raise InvalidCovarianceError(
                "V is missing: the model's has a matrix, which says nothing of new rows. Pass "
                "their V, with the variances in V_params, and any V_cross."
            )
        return RowVariables(rows.n, {"place": (pd.RangeIndex(rows.n),)}, rows.name)

    def learn(self, variables: RowVariables, rows: Rows) -> "GivenMatrix":
        form = Covariance(self._settings["_value"]).bind(rows)
        return self._with(_value=None, _state=deepcopy(form.to_state()))

    def arrange(self, variables: RowVariables) -> Form:
        form = Form.from_state(self._settings["_state"])
        return form.take(np.isin(np.arange(form.n), variables.column("place")))

    def form(self, arranged: Form) -> Form:
        return arranged

    def __repr__(self) -> str:
        return "..."
