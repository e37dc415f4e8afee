"""Aligning an argument that has a value for each row, such as V or `groups`, with the data.

A labelled argument is matched to labelled data by label, and may hold more labels. Where the
labels do not match, a default RangeIndex of the right size goes by position, as an array
does. The right size is that of the rows as given, or of those that survive
`subset`, or of those that also survive `missing`. A default RangeIndex that could be read
either way goes by label, with a warning if that makes a difference.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import cast

import numpy as np
import pandas as pd

from ..aliases import Labelled, Selection, Values, Variable
from ..conversion import native, polars_array
from ..errors import InvalidCovarianceError, UnknownLabelError, warn
from ..immutable import immutable
from ..linalg.arrays import Ints
from ..messages import listing, name_rows, suggestion
from .labels import is_default, parsed_like
from .numbers import is_pandas


class MismatchError(InvalidCovarianceError):
    """An argument has the wrong size or the wrong labels for the rows."""


@immutable
class Rows:
    """The rows as given, and which of them are fitted."""

    given: int
    labels: pd.Index | None = None
    #: Where column names are looked up.
    frame: pd.DataFrame | None = None
    #: These two: positions that survive `subset`, and then `missing`; None for all.
    chosen: Ints | None = None
    kept: Ints | None = None
    #: The variables without any value, if that is why no row is kept.
    empty: tuple[Hashable, ...] = ()

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Rows":
        return cls(len(frame), frame.index, frame)

    @property
    def n(self) -> int:
        """The number of rows that are kept."""
        return self.given if self.kept is None else len(self.kept)

    @property
    def positions(self) -> Ints:
        """The positions of the kept rows among those given."""
        return np.arange(self.given) if self.kept is None else self.kept

    @property
    def chosen_positions(self) -> Ints:
        """The positions of the rows that survive `subset`."""
        return np.arange(self.given) if self.chosen is None else self.chosen

    @property
    def indexer(self) -> Ints | slice:
        """The index that takes the kept rows from those given, with no copy if all are kept."""
        return slice(None) if self.kept is None else self.kept

    @property
    def kept_frame(self) -> pd.DataFrame | None:
        return self.frame if self.frame is None or self.kept is None else self.frame.take(self.kept)

    @property
    def kept_labels(self) -> pd.Index | None:
        return self.labels if self.labels is None or self.kept is None else self.labels[self.kept]

    @property
    def missing_labels(self) -> pd.Index | None:
        """The labels of the rows that `missing` left out, or None if there are none."""
        if self.labels is None or self.kept is None:
            return None
        lost = np.zeros(self.given, bool)
        lost[slice(None) if self.chosen is None else self.chosen] = True
        lost[self.kept] = False
        return self.labels[lost] if lost.any() else None

    def require_some(self) -> None:
        """Refuse to fit if no row is kept, and say why."""
        refuse_empty(self.empty)
        cause = "missing and subset leave none of the data" if self.given else "The data are empty"
        require_rows(self.n, cause)

    def name(self, positions: Ints) -> str:
        """Name some of the kept rows as the user knows them."""
        return name_rows(self.labels, positions if self.kept is None else self.kept[positions])

    def stages(self) -> Iterator[tuple[Ints | None, Ints | None]]:
        """Yield each set of rows that an argument may cover, and the kept rows' positions in it.

        These are all the rows, those left by `subset`, and those also left by `missing`.
        None stands for all.
        """
        yield None, self.kept
        if self.chosen is not None and self.kept is not None and len(self.chosen) > self.n:
            yield self.chosen, np.flatnonzero(np.isin(self.chosen, self.kept))
        if self.kept is not None:
            yield self.kept, None

    def locate(
        self, size: int, index: pd.Index | None, name: str, repeat: bool = True
    ) -> Ints | None:
        """Return each kept row's position in an argument, or None if they are in order.

        With `repeat`, rows that share a label may share the argument's one entry for it.
        """
        if index is not None and self.labels is not None:
            index = native(index)
            return self._by_label(parsed_like(index, self.labels), is_default(index), name, repeat)
        for stage, at in self.stages():
            if size == (self.given if stage is None else len(stage)):
                return at
        either = "" if self.n == self.given else f", of which {self.n:,} are fitted"
        raise MismatchError(
            f"{name} has the wrong size: it is for {size:,} rows, and the data have "
            f"{self.given:,}{either}. Give it an entry for each row."
        )

    def match(self, values: Values, size: int, name: str) -> Ints | slice:
        """Return the index that takes the kept rows from an argument with `size` entries."""
        at = self.locate(size, values.index if is_pandas(values) else None, name)
        self.warn_if_ambiguous(values, at, name)
        return slice(None) if at is None else at

    def _by_label(self, index: pd.Index, default: bool, name: str, repeat: bool) -> Ints | None:
        assert self.labels is not None
        for stage, at in self.stages():
            labels = self.labels if stage is None else self.labels[stage]
            if len(index) == len(labels) and index.equals(labels):
                return at
            by_position = default and len(index) == len(labels)
            usable = index.is_unique and index.nlevels == labels.nlevels
            if usable and (labels.is_unique or (repeat and not by_position)):
                found = index.get_indexer(labels)
                if (found >= 0).all():
                    return found if at is None else found[at]
            if by_position:
                return at
        absent = labels[~labels.isin(index)] if index.nlevels == labels.nlevels else labels
        if len(absent):
            cause = f"it lacks {listing(absent)}, and has {listing(index)}"
        else:
            both = index if not index.is_unique else labels
            repeated = listing(both[both.duplicated()].unique())
            cause = f"{repeated} occur more than once, and the orders differ"
        raise MismatchError(
            f"The labels of {name} do not match the data's: {cause}. Give it the data's index, "
            f"or pass {name} as a plain array to match it by position."
        )

    def warn_if_ambiguous(
        self,
        values: Values,
        at: Ints | None,
        name: str,
        axes: int = 1,
        fitted: "Callable[[], Rows] | None" = None,
    ) -> None:
        """Warn if a default index matched `values` by label, at `at`, and position would differ.

        `axes` is 2 for a matrix that has the rows on both axes. `fitted` returns the kept
        rows with their data, where these rows lack them.
        """
        if at is None or self.labels is None or not is_pandas(values):
            return
        if not is_default(values.index) or values.index.name is not None:
            return
        for stage, kept in self.stages():
            labels = self.labels if stage is None else self.labels[stage]
            if len(labels) == len(values):
                positions = np.arange(len(labels)) if kept is None else kept
                break
        else:
            return
        if _same_entries(values, at, positions, axes):
            return
        if axes == 1 and (self if fitted is None else fitted())._confirms(values, at, positions):
            return
        warn(
            f"{name} has the default index 0, 1, 2, ..., and the data have those labels in "
            f"another order ({listing(labels)}). It was matched by label. To confirm that, "
            f"select it with .loc[{', '.join(['data.index'] * axes)}]; to match it by position, "
            "as statsmodels does, pass its .to_numpy()."
        )

    def _confirms(self, values: pd.Series | pd.DataFrame, at: Ints, positions: Ints) -> bool:
        """Say whether `values` have a column that is the data's own by label, not by position."""
        return any(
            (own := self.find(key)) is not None
            and own.array[self.indexer].equals(column.array[at])
            and not _same_entries(column, at, positions, 1)
            for key, column in pd.DataFrame(values).items()
        )

    def find(self, key: Hashable) -> pd.Series | None:
        """Return the column of the data, or else the level of their index, of this name."""
        if self.frame is not None and key in self.frame.columns:
            return self.frame[key]
        if self.labels is not None and key is not None and key in self.labels.names:
            return pd.Series(self.labels.get_level_values(cast(str, key)), self.labels)
        return None

    def column(self, key: str, name: str) -> pd.Series:
        """Return the column or index level `key`, which the argument `name` asked for."""
        found = self.find(key)
        if found is not None:
            return found
        levels = [] if self.labels is None else [n for n in self.labels.names if n is not None]
        if self.frame is None:
            raise ValueError(
                f"{name} is the text {key!r}, which is no level of the index, and names a column "
                f"only in a formula model. Pass the numbers themselves.{suggestion(key, levels)}"
            )
        near = suggestion(key, [*self.frame.columns, *levels])
        raise UnknownLabelError(f"{name} names the column {key!r}, which the data lack.{near}")

    def align(
        self, values: Variable, name: str, fitted: "Callable[[], Rows] | None" = None
    ) -> Labelled:
        """Return the kept rows of a column name, an array or a pandas object."""
        if isinstance(values, str):
            values = self.column(values, name)
        values = values.array if isinstance(values, pd.CategoricalIndex) else polars_array(values)
        # In NumPy, categories would lose their order, and large integers beside NA their digits.
        if not (is_pandas(values) or isinstance(values, pd.api.extensions.ExtensionArray)):
            values = values if np.ma.isMaskedArray(values) else np.asarray(values)
            if values.ndim == 0:
                raise ValueError(f"{name} must have an entry for each row, not be one value.")
        values = native(values)
        at = self.locate(len(values), values.index if is_pandas(values) else None, name)
        if at is None:
            return values
        self.warn_if_ambiguous(values, at, name, fitted=fitted)
        return values.iloc[at] if is_pandas(values) else values[at]


def refuse_empty(columns: Sequence[Hashable]) -> None:
    """Refuse a model that uses these columns, which have no value in any row."""
    if columns:
        raise ValueError(
            f"The column {listing(columns)} is empty (all NaN), so there are no rows to fit. "
            "Leave it out of the model, or check how it was read."
        )


def require_rows(count: int, cause: str) -> None:
    """Refuse a model with no rows."""
    if count == 0:
        raise ValueError(f"{cause}, so there are no rows to fit. Keep at least one.")


def _same_entries(values: pd.Series | pd.DataFrame, first: Ints, second: Ints, axes: int) -> bool:
    if np.array_equal(first, second):
        return True
    if axes == 1:
        frame = pd.DataFrame(values)
        one, other = (frame.take(at).reset_index(drop=True) for at in (first, second))
        return bool(one.equals(other))
    # Row by row, since the matrix may be large and the first rows usually differ.
    matrix, pairs = values.to_numpy(), zip(first, second, strict=True)
    return all(np.array_equal(matrix[i, first], matrix[j, second]) for i, j in pairs)


def subset_positions(frame: pd.DataFrame, subset: Selection) -> Ints:
    """Return the positions that ``frame.loc[subset]`` would select."""
    subset = subset(frame) if callable(subset) else subset
    try:
        return np.atleast_1d(np.asarray(pd.Series(np.arange(len(frame)), frame.index).loc[subset]))
    except (KeyError, IndexError, pd.errors.IndexingError) as error:
        raise UnknownLabelError(
            f"subset does not fit the data ({error}). Give row labels, or a mask with a flag "
            "for each row."
        ) from None
