"""Systems of equations on wide data, stacked under one block that all the wide rows share."""

from .model import SingularSUR
from .results import SingularSURResults, SingularSURResultsWrapper

__all__ = ["SingularSUR", "SingularSURResults", "SingularSURResultsWrapper"]
