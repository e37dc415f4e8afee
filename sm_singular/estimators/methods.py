"""The other estimators, as methods of the results."""

from ..results.base import BaseResults


class EstimatorMethods(BaseResults):
    """The other estimators, as methods of the results."""
