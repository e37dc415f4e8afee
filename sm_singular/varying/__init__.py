"""Constant coefficients together with coefficients that change at each step.

A saved file names these three classes, which therefore keep their modules.
"""

from .model import PartiallyVariantGLS
from .results import PartiallyVariantGLSResults, PartiallyVariantGLSResultsWrapper

__all__ = ["PartiallyVariantGLS", "PartiallyVariantGLSResults", "PartiallyVariantGLSResultsWrapper"]
