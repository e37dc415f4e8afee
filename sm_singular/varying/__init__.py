"""Constant coefficients together with coefficients that change at each step."""

from .model import PartiallyVariantGLS
from .results import PartiallyVariantGLSResults, PartiallyVariantGLSResultsWrapper

__all__ = ["PartiallyVariantGLS", "PartiallyVariantGLSResults", "PartiallyVariantGLSResultsWrapper"]
