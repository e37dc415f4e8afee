"""Feasible GLS."""

from ..model_base import BaseModel


class FeasibleMethods(BaseModel):
    """Feasible GLS."""
