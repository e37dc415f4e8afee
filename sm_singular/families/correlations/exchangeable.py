"""`Exchangeable`."""

from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from ...aliases import Variable
from ...covariance.form import Form
from ...covariance.structured.equicorrelated import Equicorrelated
from ...data.numbers import epsilon_of
from ...data.row_variables import RowVariables
from ...immutable import changed
from ...linalg.arrays import Ints
from ...tolerances import NEAR_EQUAL, PRINTED_DIGITS
from ..accident import Accident
from ..arguments import GivenVariable, number_in, parameter, required, variables_of
from ..base import Family, Pilot
from ..ranges import NEAR_ONE, Coordinate, Interval
from ..space import Space


@dataclass(eq=False, repr=False, kw_only=True)
class Exchangeable(Family[Ints]):
    """One correlation between any two rows of a group, as in nlme's ``corCompSymm``.

    Parameters
    ----------
    groups : str, list of str or array_like
        The group of each row, or the columns or index levels that hold it.
    rho : float, optional
        From ``-1 / (m - 1)``, for the largest group of m rows, to 1. By default it is estimated.

    Notes
    -----
    At the lower limit the errors of a group sum to zero, and at 1 they are equal. A `rho`
    that is a limit rounded to five digits or more stands for that limit.

    Time and memory are linear in the number of rows, however large a group is.

    Examples
    --------
    >>> from sm_singular import Exchangeable
    >>> Exchangeable("school", rho=0.3)
    Exchangeable(groups='school', rho=0.3)
    """

    kind = "exchangeable"
    groups = GivenVariable()
    rho: float | None = parameter()
    #: How far a `rho` that was given may be from the limit that it stands for.
    _slack: float | None = None

    def __init__(self, groups: Variable, rho: float | None = None) -> None:
        eps = epsilon_of(rho)
        self.rho = number_in(rho, "rho", -1 - 4 * eps, 1 + 4 * eps, "a correlation, from -1 to 1")
        if self.rho is not None:
            _, digits, exponent = Decimal(repr(self.rho)).normalize().as_tuple()
            is_printed = len(digits) >= PRINTED_DIGITS[0]
            self._slack = max(eps * abs(self.rho), 0.5 * 10.0 ** int(exponent) * is_printed)
        super().__init__(_sources=variables_of(groups=required(groups, "groups")))

    def arrange(self, variables: RowVariables) -> Ints:
        return variables.codes("groups")

    def form(self, arranged: Ints) -> Form:
        assert self.rho is not None
        return Equicorrelated(arranged, self.rho, self._slack or 0.0)

    def provisional(self, variables: RowVariables) -> "Exchangeable":
        return changed(self, rho=0.0)

    def parameters(self, arranged: Ints, pilot: Pilot) -> Space["Exchangeable"]:
        # The coordinate is half the logarithm of the ratio of the largest group's two eigenvalues.
        size = max(int(np.bincount(arranged).max()), 2)
        bounds = Coordinate("rho", -NEAR_ONE, np.log(size / NEAR_EQUAL) / 2, (True, True))
        return self.space(rho=Interval(bounds, -1 / (size - 1), 1.0, 0.0, [0.0, 1.0, 2.5], rate=2))

    def accidents(self) -> list[Accident]:
        rho = self.rho
        if rho is None or not self.is_estimated:
            return []
        errors = "a group's errors are equal" if rho > 0 else "the largest groups' errors sum to 0"
        cause = f"rho is estimated at its limit of {rho:.6g}, where {errors}"
        cure = "Use Grouped, whose correlation is never negative. " if rho < 0 else ""
        cure += "Look for repeated rows. If the limit is meant, give it as rho."
        return [Accident(cause, cure, may_recur=True, at_limit=True)]
