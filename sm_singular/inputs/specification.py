"""The base of the classes by which users say what V is without writing it out."""

from abc import ABC, abstractmethod

from ..core.arrays import Ints
from ..covariance.interface import Form
from .rows import Rows


class Specification(ABC):
    """A covariance that has not yet met the data."""

    @abstractmethod
    def _bind(self, rows: Rows) -> tuple[Form, Ints | None]:
        """Return a form that covers the kept rows, and where they stand in it, unless in place."""
