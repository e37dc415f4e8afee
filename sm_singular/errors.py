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
    """A rank or an exact relation was a matter of judgement; `tol` or `relation_tol` settles it.

    Notes
    -----
    The default `tol` for a block of order k is the larger of 1e-13 and ``32 k eps``, and
    ``8 sqrt(k) eps`` in float32. Each side of a `Kronecker` gets its own rank. In a `LowRank`, a
    row's own variance is zero below `tol` times its whole variance. A sparse block in doubt is
    made dense; past the limit on size it warns, as second differences over thousands of rows do.

    These rare cases give no warning:

    - A row of V that is all rounding, as a residual maker has at a leverage of one, is exact. So
      is a sound row whose standard deviation is below 6e-14 of the others', if the rest of its
      block is singular. Where X and y hold only rounding in such a row, it imposes nothing.
    - A row of variance 0 is lost if its units are 1e-13 to 1e-22 times those of columns that lie
      in V's column space. If those are float32 or printed, that starts at 1e-6.
    - A term of an exact relation that the error in V explains is reported as zero, up to 1e-3 on
      columns of unit length. The estimate still allows for it.
    - A varying column of `PartiallyVariantGLS` is judged on all the groups together. If it truly
      leaves V's column space in one, its rounding is believed in the others.
    """


def warn(message: str, category: type[Warning] = ValueWarning) -> None:
    """Warn at the first line outside this package and statsmodels."""
    level = 1
    frame: FrameType | None = sys._getframe()
    inside = ("sm_singular", "statsmodels", "functools")
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in inside:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
