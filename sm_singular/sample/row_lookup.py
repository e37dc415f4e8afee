"""Matching arguments to rows, and finding and naming rows as the user knows them."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..aliases import Labelled, Selection, Variable
from ..conversion import native, polars_array
from ..data.labels import parsed_like
from ..data.numbers import is_pandas
from ..data.rows import Rows
from ..errors import UnknownLabelError
from ..linalg.arrays import Ints, extent
from ..messages import listing, name_rows
from .row_index import FEW_LABELS, LABEL, RowIndex, has_label


class RowLookup:
    """Rows that a user can address. The attributes are those of a `Sample`."""

    if TYPE_CHECKING:

        @property
        def labelled(self) -> bool: ...
        @property
        def origin(self) -> Rows | None: ...
        @property
        def left_out(self) -> pd.Index | None: ...
        @property
        def row_index(self) -> RowIndex: ...
        @property
        def n(self) -> int: ...

    def rows(self) -> Rows:
        """Return the rows, for matching an argument to them."""
        return Rows(self.n, self.row_index.labels, self.row_index.frame)

    def align(self, values: Variable, name: str) -> Labelled:
        """Match a column name, an array or a pandas object to the rows.

        Until rows are added or dropped, it may also cover the rows as first given.
        """
        if isinstance(values, str):
            return self.rows().column(values, name)
        labels = self.row_index.labels if is_pandas(values) else None
        return (self.origin or Rows(self.n, labels)).align(values, name, self.rows)

    def name_rows(self, positions: Ints) -> str:
        """Name the rows at some positions as the user knows them."""
        return name_rows(self.row_index.labels, positions)

    def find_rows(self, rows: Selection = None, positions: Selection = None) -> Ints:
        """Return the ascending serial numbers of rows given as `drop_obs` takes them."""
        if (rows is None) == (positions is None):
            raise TypeError("Give either rows or positions.")
        wanted = rows if positions is None else positions
        by_label = positions is None and self.labelled
        if type(wanted) is int and not by_label:
            return self._by_position([wanted])
        wanted = native(polars_array(wanted))
        if isinstance(wanted, slice):
            if by_label:
                wanted = self.row_index.labels.slice_indexer(wanted.start, wanted.stop, wanted.step)
            return self.row_index.ids_at(np.sort(np.arange(self.n)[wanted]))
        first = self.row_index.pages[0].tags[LABEL][0] if by_label else None
        one_key = isinstance(wanted, tuple) and isinstance(first, tuple)
        if one_key or not pd.api.types.is_list_like(wanted):
            wanted = [wanted]
        elif not hasattr(wanted, "dtype"):
            wanted = list(wanted)
        if len(wanted) == 0:
            return np.arange(0)
        if pd.api.types.infer_dtype(wanted) == "boolean":
            labels = self.row_index.labels if is_pandas(wanted) else None
            mask = Rows(self.n, labels).align(wanted, "The mask of rows")
            return self.row_index.ids_at(np.flatnonzero(np.asarray(mask, bool)))
        ids = self._by_label(wanted) if by_label else self._by_position(wanted)
        return np.unique(ids) if len(ids) > 1 else ids

    def _by_label(self, wanted: Selection) -> Ints:
        found, row_index = [], self.row_index
        if len(wanted) > FEW_LABELS:
            labels, wanted = row_index.labels, pd.Index(wanted)
            wanted = parsed_like(wanted, labels) if labels.dtype.kind == "M" else wanted
            if wanted.nlevels == labels.nlevels:
                found.append(row_index.ids[labels.isin(wanted)])
                wanted = wanted[~wanted.isin(labels)]
        for label in wanted:
            found.append(row_index.ids_of(LABEL, label))
            if len(found[-1]) == 0 and not has_label(self.left_out, label):
                raise UnknownLabelError(
                    f"No row of the model has the label {listing([label])}. It may have been "
                    "dropped, or left out by subset; use positions= to go by position."
                )
        return np.concatenate(found)

    def _by_position(self, wanted: Selection) -> Ints:
        at, n = np.asarray(wanted), self.n
        whole = at.dtype.kind in "iu" and at.ndim == 1
        if not (whole and -n <= (ends := extent(at))[0] and ends[1] < n):
            wrong = at[(at < -n) | (at >= n)] if whole else at
            raise UnknownLabelError(
                f"{listing(wrong.tolist())} is no position among the model's {n:,} rows. Give "
                f"whole numbers from 0 to {n - 1:,}, or a mask."
            )
        return self.row_index.ids_at(at.astype(np.intp) % n)
