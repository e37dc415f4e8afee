"""The package's exceptions and warnings."""

import sys
import warnings
from types import FrameType

from statsmodels.tools.sm_exceptions import MissingDataError, ModelWarning, ValueWarning


class InconsistentModelError(ValueError):
    """The data lie outside the column space of ``[X V]``, which the model calls impossible."""


class NotEstimableError(ValueError):
    """A function of the coefficients is not determined by X."""


class InvalidCovarianceError(ValueError):
    """V is not a covariance matrix of the rows that it was given for."""


class FunctionError(InvalidCovarianceError):
    """The user's function for V is at fault, whatever the values of its parameters."""


class MissingValueError(MissingDataError, ValueError):
    """The data hold NaN that may not be dropped, or an infinite value."""


class UnknownLabelError(KeyError, IndexError, ValueError):
    """A row or a column that was asked for is not in the model."""

    __str__ = ValueError.__str__


class RowsUnavailableError(ValueError):
    """The results hold no rows, and what was asked for needs them."""


class InconsistencyWarning(ModelWarning):
    """The data miss an exact relation, and were projected on it."""


class RankWarning(ModelWarning):
    """The rank of V was a matter of judgement."""


def warn(message: str, category: type[Warning] = ValueWarning) -> None:
    """Warn at the first line outside this package and statsmodels."""
    level = 1
    frame: FrameType | None = sys._getframe()
    inside = ("sm_singular", "statsmodels", "functools")
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in inside:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
