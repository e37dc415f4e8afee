"""`Exchangeable`, `Unstructured` and `Spatial`."""

from collections.abc import Callable
from decimal import Decimal
from functools import partial

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ..aliases import Values, Variable
from ..core.reduced import CANCELLED, FIXED
from ..covariance.dense.blockwise import Blockwise
from ..covariance.dense.pairwise import Grouping, Pairwise
from ..covariance.form import Form
from ..covariance.structured.equicorrelated import Equicorrelated
from ..data.levels import labels_of, level_codes, levels_for, present_levels
from ..data.numbers import as_floats, epsilon_of
from ..data.row_variables import RowVariables
from ..data.rows import Rows
from ..errors import InvalidCovarianceError
from ..limits import check_entries
from ..linalg.arrays import Floats, Ints
from ..messages import listing, suggestion
from ..tolerances import EPS, EPS32, PRINTED_DIGITS
from .accident import Accident, checked_repeats
from .base import Family, number_in, required
from .binding import naming_faults, square_axes

#: Correlations at distances of u ranges.
KERNELS: dict[str, Callable[[Floats], Floats]] = {
    "exponential": lambda u: np.exp(-u),
    "gaussian": lambda u: np.exp(-(u**2)),
    "spherical": lambda u: np.maximum(1 - u, 0.0) ** 2 * (1 + u / 2),
    "matern32": lambda u: (1 + 3**0.5 * u) * np.exp(-(3**0.5) * u),
    "matern52": lambda u: (1 + 5**0.5 * u + 5 / 3 * u**2) * np.exp(-(5**0.5) * u),
}

# Every kernel is zero in double precision at this many ranges, and none overflows.
_FAR = 1000.0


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

    _kind = "exchangeable"

    def __init__(self, groups: Variable, rho: float | None = None) -> None:
        eps, slack = epsilon_of(rho), None
        rho = number_in(rho, "rho", -1 - 4 * eps, 1 + 4 * eps, "a correlation, from -1 to 1")
        if rho is not None:
            _, digits, exponent = Decimal(repr(rho)).normalize().as_tuple()
            printed = len(digits) >= PRINTED_DIGITS[0]
            slack = max(eps * abs(rho), 0.5 * 10.0 ** int(exponent) * printed)
        super().__init__({"groups": required(groups, "groups")}, {"rho": rho}, {"_slack": slack})

    def _start(self, variables: RowVariables) -> "Exchangeable":
        return self._with(rho=0.0)

    def accidents(self) -> list[Accident]:
        if not self._estimated:
            return []
        rho = self._parameters["rho"]
        errors = "a group's errors are equal" if rho > 0 else "the largest groups' errors sum to 0"
        cause = f"rho is estimated at its limit of {rho:.6g}, where {errors}"
        cure = "Use Grouped, whose correlation is never negative. " if rho < 0 else ""
        cure += "Look for repeated rows. If the limit is meant, give it as rho."
        return [Accident(cause, cure, may_recur=True, at_limit=True)]

    def arrange(self, variables: RowVariables) -> Ints:
        return variables.codes("groups")

    def form(self, arranged: Ints) -> Form:
        return Equicorrelated(arranged, self._parameters["rho"], self._settings["_slack"] or 0.0)


class Unstructured(Family[Grouping]):
    """Any covariance between the levels of a variable, the same in all groups.

    Parameters
    ----------
    by : str or array_like
        The level of each row, such as its visit or its equation. A group has each level at
        most once, and may lack some.
    groups : str, list of str or array_like
        The group of each row, or the columns or index levels that hold it.
    block : array_like or DataFrame, optional
        The covariance of the levels, of any rank. A DataFrame meets them by label, and may
        hold more. An array meets them in sorted order, or in that of a categorical type.
        By default it is estimated.

    Examples
    --------
    >>> from sm_singular import Unstructured
    >>> Unstructured("visit", "patient", [[1.0, 0.5], [0.5, 2.0]])
    Unstructured(by='visit', groups='patient', block=...)
    """

    _kind = "unstructured"

    def __init__(self, by: Variable, groups: Variable, block: Values = None) -> None:
        labels = None
        if block is not None:
            kind = np.float32 if epsilon_of(block) == EPS32 else np.float64
            array = as_floats(block, "block", InvalidCovarianceError)
            if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.size:
                raise InvalidCovarianceError(
                    f"block has shape {array.shape}. Give a square matrix, with a row for each "
                    "level of by."
                )
            if isinstance(block, pd.DataFrame):
                labels, columns = square_axes(block, "block")
                labels = labels_of(labels, "block")
                array = array if columns is None else array[:, columns]
            names = pd.RangeIndex(len(array)) if labels is None else labels
            with naming_faults("block", lambda at: f"its rows {listing(names[at])}"):
                Blockwise.of_dense(array, epsilon_of(block)).check()
            block = array.astype(kind)
        variables = {"by": required(by, "by"), "groups": required(groups, "groups")}
        super().__init__(variables, {"block": block}, {"_labels": labels, "_levels": None})

    def learn(self, variables: RowVariables, rows: Rows) -> "Unstructured":
        if self._settings["_levels"] is not None:
            return self
        block, source = self._parameters["block"], self._sources["by"][0]
        size, labels = None if block is None else len(block), self._settings["_labels"]
        return self._with(_levels=levels_for(labels, size, "block", source, variables, rows))

    def _start(self, variables: RowVariables) -> "Unstructured":
        levels = present_levels(self._settings["_levels"], variables, "block")
        # At any rank, each entry of the block has a derivative in a parameter for each level.
        what = f"Unstructured has a block of {len(levels):,} levels to estimate"
        check_entries(len(levels) ** 3 // 2, what, "Use fewer levels, or ARMA or Spatial for times")
        return self._with(block=np.eye(len(levels)), _levels=levels)

    def accidents(self) -> list[Accident]:
        if not self._estimated:
            return []
        cause = "the block of Unstructured is estimated as singular"
        cure = (
            "If each group also has a fixed effect, as from absorb=, the data show only the "
            "covariance of contrasts between levels: leave those effects out, or use a V with "
            "fewer parameters. If the singular block is meant, give it as block."
        )
        kinds = (CANCELLED, FIXED)
        return [Accident(cause, cure, kind, may_recur=True) for kind in kinds]

    def arrange(self, variables: RowVariables) -> Grouping:
        levels = self._settings["_levels"]
        grouping = Grouping(variables.codes("groups"), level_codes(levels, variables, "block"))
        keys = pd.Index(grouping.groups * len(levels) + grouping.sites)
        if not keys.is_unique:
            at = np.flatnonzero(keys == keys[keys.duplicated().argmax()])
            raise InvalidCovarianceError(
                f"Group {variables.label('groups', at[0])} has the level "
                f"{variables.label('by', at[0])} of by more than once, at {variables.name(at)}. "
                "Unstructured takes one row for each level in a group: correct by or groups."
            )
        return grouping

    def form(self, arranged: Grouping) -> Form:
        block = self._parameters["block"]
        entries = block.astype(np.float64)
        return Pairwise(arranged, lambda i, j: entries[i, j], None, epsilon_of(block))


class Spatial(Family[tuple[Grouping, Floats]]):
    """A correlation that falls with distance: ``(1 - nugget) * kernel(distance / range)``.

    Parameters
    ----------
    coords : str, list of str or array_like
        The coordinates of each row, or the columns that hold them. Distance is Euclidean.
    kernel : {"exponential", "gaussian", "spherical", "matern32", "matern52"}
        At u ranges, the first three are nlme's: ``exp(-u)``, ``exp(-u**2)``, and
        ``1 - 1.5 u + 0.5 u**3`` up to 1. With ``r = sqrt(3) u`` the fourth is
        ``(1 + r) exp(-r)``, and with ``r = sqrt(5) u`` the last is ``(1 + r + r**2 / 3) exp(-r)``.
    range : float, optional
        Positive, in the units of `coords`. By default it is estimated.
    nugget : float or None
        The share of the variance that is each row's own, from 0 to 1. Without one, rows at
        the same site have the same error, which makes V singular. None estimates it.
    groups : str, list of str or array_like, optional
        Rows of different groups are uncorrelated.
    repeats : {None, "exact"}
        Where rows at one site and no nugget fix a function of the coefficients, None gives a
        `RankWarning`, and "exact" says that it is meant.

    Notes
    -----
    Each group is factored as a dense matrix, so ``options.max_dense_order`` limits its size.

    Examples
    --------
    >>> from sm_singular import Spatial
    >>> Spatial(["east", "north"], range=50, nugget=0.1)
    Spatial(coords=['east', 'north'], kernel='exponential', range=50.0, nugget=0.1)
    """

    _kind = "spatial"

    def __init__(
        self,
        coords: Variable,
        kernel: str = "exponential",
        *,
        range: float | None = None,
        nugget: float | None = 0.0,
        groups: Variable = None,
        repeats: str | None = None,
    ) -> None:
        if not isinstance(kernel, str) or kernel not in KERNELS:
            raise InvalidCovarianceError(
                f"kernel is {kernel!r}. Use one of {', '.join(map(repr, KERNELS))}."
                f"{suggestion(kernel, KERNELS)}"
            )
        parameters = {
            "range": number_in(range, "range", np.nextafter(0, 1), np.inf, "a positive distance"),
            "nugget": number_in(nugget, "nugget", 0, 1, "a share of the variance, from 0 to 1"),
        }
        variables = {"coords": required(coords, "coords"), "groups": groups}
        settings = {"kernel": kernel, "repeats": checked_repeats(repeats)}
        super().__init__(variables, parameters, settings)

    def accidents(self) -> list[Accident]:
        if self._settings["repeats"] or self._parameters["nugget"]:
            return []
        cause = "rows at one site, or at sites that the kernel cannot tell apart, have one error"
        cure = "Correct the coordinates, name separate fields by groups=, or"
        meant = "If it is meant, give Spatial repeats='exact'."
        if "nugget" in self._estimated:
            cause = f"the nugget is estimated as 0, and {cause}"
            return [Accident(cause, f"{cure} drop repeated rows. {meant}", at_limit=True)]
        return [Accident(cause, f"{cure} estimate a nugget by nugget=None. {meant}")]

    def _start(self, variables: RowVariables) -> "Spatial":
        values = {"range": spacing(self.arrange(variables)[1])[0] / 2, "nugget": 0.5}
        return self._with(**{name: values[name] for name in self._estimated})

    def arrange(self, variables: RowVariables) -> tuple[Grouping, Floats]:
        coords, sites = variables.numbers("coords"), variables.codes("coords")
        places = np.empty((coords.shape[1], sites.max(initial=-1) + 1))
        places[:, sites] = coords.T
        return Grouping(variables.codes("groups"), sites), places

    def form(self, arranged: tuple[Grouping, Floats]) -> Form:
        return Pairwise(arranged[0], partial(self._between, arranged[1]), 1.0, EPS)

    def _between(self, places: Floats, i: Ints, j: Ints) -> Floats:
        with np.errstate(over="ignore"):
            squares = sum(((axis[i] - axis[j]) / self._parameters["range"]) ** 2 for axis in places)
        kernel = KERNELS[self._settings["kernel"]]
        return (1 - self._parameters["nugget"]) * kernel(np.minimum(np.sqrt(squares), _FAR))


def spacing(places: Floats) -> tuple[float, float, float]:
    """Return the least and the median distance from a site to the next, and the sites' extent."""
    extent = float(np.hypot.reduce(np.ptp(places, axis=1)))
    if not extent:
        return 1.0, 1.0, 1.0
    sites = (places.T - places[:, 0]) / extent
    nearest = np.maximum(KDTree(sites).query(sites, 2)[0][:, 1], EPS) * extent
    return float(nearest.min()), float(np.median(nearest)), extent
