"""The summaries."""

from .base import BaseResults


class SummaryMethods(BaseResults):
    """The summaries."""
