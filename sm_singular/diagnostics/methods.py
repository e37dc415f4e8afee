"""The diagnostics, as methods of the results."""

from ..results.base import BaseResults


class DiagnosticMethods(BaseResults):
    """The diagnostics, as methods of the results."""
