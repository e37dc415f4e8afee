"""`Kronecker`: a covariance that is separable in two ways of classifying the rows."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ...aliases import Values
from ...conversion import from_polars, native
from ...covariance.form import Form
from ...covariance.structured.separable import Separable
from ...data.labels import is_default, parsed_like
from ...data.numbers import as_floats, is_pandas
from ...data.rows import MismatchError, Rows
from ...display import Overview
from ...errors import InvalidCovarianceError, warn
from ...linalg.arrays import Ints
from ...messages import listing
from ..binding import Covariance, naming_faults, square_axes, variances_if_diagonal
from ..specification import Specification


class _Axis(NamedTuple):
    """A factor, with its labels if it has any, and its place in the product."""

    name: str
    form: Form
    labels: pd.Index | None
    level: int

    def keys(self, rows: Rows) -> pd.Index | None:
        """Return the label that each row has in this factor, or None if the data do not say."""
        if self.labels is None:
            return None
        if self.labels.name is not None and (found := rows.find(self.labels.name)) is not None:
            return pd.Index(native(found))
        if rows.labels is not None and rows.labels.nlevels == 2:
            return rows.labels.get_level_values(self.level)
        return None

    def places(self, keys: pd.Index) -> Ints:
        """Return where each key stands in the factor, or -1."""
        assert self.labels is not None
        labels = parsed_like(self.labels, keys)
        if not labels.is_unique:
            raise MismatchError(
                f"The labels {listing(labels[labels.duplicated()].unique())} occur more than once "
                f"in {self.name}. Give each once, or pass {self.name} as a plain array."
            )
        return labels.get_indexer(keys)

    def warn_if_misplaced(self, places: Ints, rows: Rows) -> None:
        """Warn if the factor went by position, and the data hold its labels in another order."""
        if self.labels is None or not self.labels.is_unique or self.keys(rows) is not None:
            return
        names = [] if rows.frame is None else list(rows.frame.columns)
        against = []
        for name in names + ([] if rows.labels is None else list(rows.labels.names)):
            if (found := rows.find(name)) is None or found.ndim > 1:
                continue
            keys = pd.Index(native(found))[rows.indexer]
            if keys[:1].isin(self.labels).all() and ((own := self.places(keys)) >= 0).all():
                if np.array_equal(own, places):
                    return
                if len(np.unique(own)) == len(np.unique(places)):
                    against.append(name)
        if against:
            warn(
                f"{self.name} was matched to the rows by position, but {against[0]!r} holds its "
                f"labels in another order. To match by label, pass {self.name}.rename_axis("
                f"{against[0]!r}); to confirm the positions, pass {self.name}.to_numpy()."
            )


class Kronecker(Specification):
    """The covariance ``np.kron(A, B)``, which is never written out.

    Parameters
    ----------
    A, B : array_like
        Covariance matrices of any rank, dense or sparse, or vectors of variances. By position,
        the rows run through B for each row of A, as in a panel sorted by unit and then time.

    Notes
    -----
    A DataFrame is matched by label where the data have such labels: in the column or index level
    that has the name of its index, or else in the first (for A) or second (for B) of two index
    levels. The rows may then come in any order, and need not fill the grid. If just one factor
    is so matched, the rows of each label meet the other factor in their order.

    Give `add_obs` and `get_prediction` the `Kronecker` of the old rows and the new. By position
    only A can grow, so label both factors to add a row to B. Missing and dropped rows leave empty
    cells, which may release exact relations.

    Examples
    --------
    >>> Kronecker([[2.0, 1.0], [1.0, 2.0]], np.eye(3))
    Kronecker(A=2 by 2, B=3 by 3)
    """

    enlarges = True

    def __init__(self, A: Values, B: Values) -> None:
        self.A, self.B = A, B
        self._axes = _axis(A, "A", 0), _axis(B, "B", 1)

    def _overview(self) -> Overview:
        first, second = (f"{axis.form.n} by {axis.form.n}" for axis in self._axes)
        return Overview("Kronecker", {"A": first, "B": second})

    def n_rows(self) -> int | None:
        first, second = self._axes
        labelled = first.labels is not None or second.labels is not None
        return None if labelled else first.form.n * second.form.n

    def column_names(self) -> list[str]:
        names = (axis.labels.name for axis in self._axes if axis.labels is not None)
        return [name for name in names if isinstance(name, str)]

    def has_labels_of(self, old: Rows) -> bool:
        found = [a.places(keys) >= 0 for a in self._axes if (keys := a.keys(old)) is not None]
        return bool(found) and bool(np.all(found, axis=0).any())

    def bind(self, rows: Rows) -> tuple[Form, Ints | None]:
        first, second = self._axes
        i, j = (_by_label(axis, rows) for axis in self._axes)
        kept = rows.indexer
        if i is not None and j is not None:
            i, j = i[kept], j[kept]
        elif i is not None:
            i, j = i[kept], _in_order(i, first, second, rows)
        elif j is not None:
            i, j = _in_order(j, second, first, rows), j[kept]
        else:
            at = rows.locate(first.form.n * second.form.n, None, repr(self))
            Covariance().refuse_repeats(at, rows)
            i, j = np.divmod(np.arange(rows.n) if at is None else at, second.form.n)
        for axis, places in zip(self._axes, (i, j), strict=True):
            axis.warn_if_misplaced(places, rows)
        cells = pd.Index(i * second.form.n + j)
        if not cells.is_unique:
            again = np.flatnonzero(cells.duplicated(keep=False))
            raise InvalidCovarianceError(
                f"A and B have one cell for each pair of labels, but {rows.name(again)} repeat a "
                "pair. Keep one row for each, or pass A and B as plain arrays to go by position."
            )
        return Separable(first.form, second.form, i, j), None


def _axis(value: Values, name: str, level: int) -> _Axis:
    value = from_polars(value)
    if not (is_pandas(value) or sparse.issparse(value) or isinstance(value, np.ndarray)):
        value = as_floats(value, name, InvalidCovarianceError)
    if value.ndim == 0:
        value = value.reshape(1)
    if 0 in value.shape:
        raise InvalidCovarianceError(f"{name} is empty. Give it a row for each of its levels.")
    labels = native(value.index) if is_pandas(value) else None
    if isinstance(value, pd.DataFrame) and value.shape[0] == value.shape[1]:
        labels = native(square_axes(value, name)[0])
        if labels.nlevels == 1 and labels.name is None:
            labels = labels.rename(value.columns.name)
    if labels is not None and is_default(labels) and labels.name is None:
        labels = None
    rows = Rows(max(value.shape) if 1 in value.shape else value.shape[0], labels)
    if isinstance(value, np.ndarray):
        value = variances_if_diagonal(value)
    # The results keep the factors, so they must not share the caller's arrays.
    form = Covariance(value.copy(), name).bind(rows)
    with naming_faults(name, rows.name):
        form.check()
    if len(infinite := np.flatnonzero(np.isinf(form.diagonal()))):
        raise InvalidCovarianceError(
            f"{name} has an infinite variance at {rows.name(infinite)}. Make it finite, and leave "
            "those rows out of the data."
        )
    return _Axis(name, form, labels, level)


def _by_label(axis: _Axis, rows: Rows) -> Ints | None:
    """Return the place in a factor of each row as given, or None if labels do not tell."""
    if (keys := axis.keys(rows)) is None:
        return None
    places, kept = axis.places(keys), rows.indexer
    if (absent := places[kept] < 0).any():
        assert axis.labels is not None
        raise MismatchError(
            f"The labels of {axis.name} do not match the data's: it lacks "
            f"{listing(keys[kept][absent].unique())}, and has {listing(axis.labels)}. Give it the "
            "data's labels, or pass it as a plain array to match it by position."
        )
    return places


def _in_order(places: Ints, labelled: _Axis, other: _Axis, rows: Rows) -> Ints:
    """Return the kept rows' places in the `other` factor: their order within each label."""
    wanted = places[rows.indexer]
    for stage, at in rows.stages():
        own = pd.Series(places if stage is None else places[stage])
        sizes = np.bincount(own[own >= 0], minlength=labelled.form.n)[wanted]
        if (sizes == other.form.n).all():
            order = np.asarray(own.groupby(own).cumcount())
            return order if at is None else order[at]
    assert labelled.labels is not None
    wrong = int(np.argmax(sizes != other.form.n))
    raise MismatchError(
        f"The label {listing(labelled.labels[wanted[[wrong]]])} of {labelled.name} has "
        f"{sizes[wrong]:,} rows, and {other.name} has order {other.form.n:,}. Give {other.name} "
        "labels too, so that the rows need not fill the grid."
    )
