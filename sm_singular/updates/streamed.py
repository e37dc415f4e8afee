"""Updates of a sample that holds no rows."""

from dataclasses import replace
from typing import Any

from ..core.arrays import Ints
from ..errors import RowsUnavailableError
from ..inputs.covariance import Covariance
from ..inputs.sample import Sample
from ..results.options import FitOptions


def add_streamed(
    sample: Sample, options: FitOptions, endog: Any, exog: Any, given: Covariance, V_cross: Any
) -> tuple[Sample, FitOptions]:
    """Merge new rows into the reduced model."""
    raise RowsUnavailableError(f"add_obs needs the rows, and {sample.absence}.")


def select_streamed(sample: Sample, columns: Ints) -> Sample:
    """Return the sample with only these columns, in this order."""
    return replace(sample, reduced=sample.reduced.select(columns))
