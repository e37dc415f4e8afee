"""The groups of rows that have coefficients of their own: reading and finding their labels."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..absorb.groups import TiedGroups
from ..aliases import Variable
from ..conversion import native, polars_array
from ..data.doubtful.spellings import warn_of_spellings
from ..data.labels import parsed_like
from ..data.rows import Rows
from ..errors import InvalidCovarianceError, warn
from ..linalg.arrays import Ints
from ..messages import listing
from .row_index import LABEL, RowIndex


def read_groups(rows: Rows, groups: Variable, name: str = "groups") -> pd.Index:
    """Return the group of each kept row, from labels or the name of a column or a level."""
    if groups is None:
        raise ValueError("groups is missing. Give the step that each row belongs to.")
    if isinstance(groups, str):
        groups = rows.column(groups, name)
    groups = native(polars_array(groups))
    if isinstance(groups, (pd.DataFrame, np.ndarray)) and groups.shape[1:] == (1,):
        groups = groups.iloc[:, 0] if isinstance(groups, pd.DataFrame) else groups[:, 0]
    if not pd.api.types.is_list_like(groups) or getattr(groups, "ndim", 1) != 1:
        raise ValueError(f"{name} must have one label for each row, in one column.")
    if np.ma.isMaskedArray(groups):
        groups = pd.Series(groups).array
    labels = pd.Index(groups, tupleize_cols=False)
    labels = labels[rows.match(groups, len(labels), name)]
    warn_of_two_types(labels, name)
    return labels


def warn_of_two_types(labels: pd.Index, name: str) -> None:
    """Warn where a label occurs as text and as a number or date, as it may in a CSV file."""
    labels = labels.categories if isinstance(labels, pd.CategoricalIndex) else labels
    if labels.dtype != object or not labels.inferred_type.startswith("mixed"):
        return
    labels = labels.dropna().unique()
    is_text = np.array([isinstance(label, str) for label in labels], bool)
    text, others = labels[is_text], pd.Index(list(labels[~is_text]), tupleize_cols=False)
    twice = text.isin(others.astype(str))
    if pd.api.types.is_numeric_dtype(others):
        twice |= pd.to_numeric(text.to_series(), errors="coerce").isin(others).to_numpy()
    if twice.any():
        warn(
            f"{name} has {listing(text[twice])} both as text and as a number or date, and these "
            "count as different levels. If they are the same, give all the labels one type."
        )


@dataclass(frozen=True, eq=False)
class GroupIndex:
    """The groups' labels under their numbers, which are the serial numbers of their first rows."""

    entries: RowIndex

    @classmethod
    def of(cls, ids: Ints, groups: pd.Index) -> tuple["GroupIndex", Ints]:
        """Index the `groups` of the rows `ids`, and return each row's group number too."""
        codes, labels = pd.factorize(groups)
        numbers = ids[first_rows(codes)]
        entries = RowIndex.of(numbers, {LABEL: labels.set_names(groups.names)}, None)
        return cls(entries), numbers[codes]

    def extended(self, ids: Ints, groups: pd.Index) -> tuple["GroupIndex", Ints]:
        """As `of`, for more rows, which may be in old groups."""
        codes, labels = pd.factorize(groups)
        numbers = self.entries.find(labels)
        if not (fresh := numbers < 0).any():
            return self, numbers[codes]
        numbers[fresh] = ids[first_rows(codes)][fresh]
        labels = labels[fresh].set_names(self._some_labels.names)
        new = RowIndex.of(numbers[fresh], {LABEL: labels}, None)
        return GroupIndex(self.entries.extended(new)), numbers[codes]

    def without(self, numbers: Ints) -> "GroupIndex":
        """Return the index less the groups with these ascending numbers."""
        return GroupIndex(self.entries.without(numbers)) if len(numbers) else self

    def read_new(self, rows: Rows, groups: Variable) -> pd.Index:
        """As `read_groups`, for new rows, which may all take one label."""
        if isinstance(groups, tuple) and len(groups) == rows.given:
            groups = list(groups)
        is_column = isinstance(groups, str) and (
            rows.frame is not None or rows.find(groups) is not None
        )
        is_list = pd.api.types.is_list_like(groups) and not isinstance(groups, tuple)
        if groups is None or is_column or is_list:
            labels = read_groups(rows, groups)
        else:
            labels = pd.Index([groups], tupleize_cols=False).repeat(rows.n)
        known = self._some_labels
        # A date would otherwise start one group as text, and another as a date.
        naive = isinstance(known, pd.DatetimeIndex) and known.tz is None
        labels = parsed_like(labels, known) if naive else labels
        warn_of_spellings(labels, "groups", self.entries.spellings(LABEL))
        if labels.inferred_type != known.inferred_type:
            warn_of_two_types(self.labels.astype(object).append(labels.astype(object)), "groups")
        return labels

    @property
    def _some_labels(self) -> pd.Index:
        return self.entries.pages[0].tags[LABEL]

    def __len__(self) -> int:
        return sum(len(page.ids) for page in self.entries.pages)

    @property
    def labels(self) -> pd.Index:
        """The labels, in the order of their numbers."""
        return self.entries.labels

    def codes(self, numbers: Ints) -> Ints:
        """Return where the groups with these numbers stand in `labels`."""
        return np.searchsorted(self.entries.ids, numbers)

    @contextmanager
    def naming_ties(self) -> Iterator[None]:
        """Turn the report that V correlates some groups into an error with their labels."""
        try:
            yield
        except TiedGroups as tie:
            pairs = self.codes(tie.args[0])
            first, every = self.labels[np.unique(pairs[0])], self.labels[np.unique(pairs)]
            more = f" (among the tied steps are {listing(every)})" if len(every) > 2 else ""
            raise InvalidCovarianceError(
                f"V ties different steps together: it correlates step {listing(first[:1])} with "
                f"step {listing(first[1:])}{more}. The errors of different groups must be "
                "uncorrelated. Set those covariances to 0, give a BlockDiagonal the model's "
                "groups, or fit the stacked design with SingularGLS."
            ) from None


def first_rows(codes: Ints) -> Ints:
    """Return where each code first appears, for codes numbered in that order."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
