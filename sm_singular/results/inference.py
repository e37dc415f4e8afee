"""Tests and intervals."""

from .base import BaseResults


class InferenceMethods(BaseResults):
    """Tests and intervals."""
