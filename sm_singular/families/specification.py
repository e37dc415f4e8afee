"""The base of the classes by which users say what V is without writing it out."""

from abc import ABC, abstractmethod

import pandas as pd

from ..covariance.form import Form
from ..data.rows import Rows
from ..display import Displayed
from ..linalg.arrays import Ints


class Specification(Displayed, ABC):
    """A covariance that has not yet met the data."""

    #: Whether one that covers the old rows and the new is kept whole, for its structure.
    enlarges = False

    def n_rows(self) -> int | None:
        """Return the number of rows, if this `enlarges` and goes by position alone."""
        return None

    def has_labels_of(self, old: Rows) -> bool:
        """Say whether this has the labels of any `old` rows, and so is the enlarged V."""
        return False

    def row_labels(self) -> pd.Index | None:
        """Return the labels of the rows that this covers, if it has them."""
        return None

    def column_names(self) -> list[str]:
        """Return the columns and index levels that this reads."""
        return []

    def of_model(self) -> "Specification":
        """Return this as a model's V: the family that it stands for, if there is one."""
        return self

    def to_estimate(self) -> "Specification":
        """Return this with any parameters that are not given marked for estimation."""
        return self

    @abstractmethod
    def bind(self, rows: Rows) -> tuple[Form, Ints | None]:
        """Return a form that covers the kept rows, and where they stand in it, unless in place."""

    def __repr__(self) -> str:
        shown = self._overview()
        return f"{shown.title}({shown.listed()})"
