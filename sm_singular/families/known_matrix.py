"""Any V that is no family, as a part of one."""

from copy import deepcopy
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..aliases import CovarianceLike
from ..covariance.dense.blockwise import Blockwise
from ..covariance.direct_sum import direct_sum, rearranged
from ..covariance.form import Form
from ..data.labels import is_default, parsed_like
from ..data.row_variables import RowVariables
from ..data.rows import Rows
from ..errors import InvalidCovarianceError, warn
from ..immutable import changed
from ..linalg.arrays import Ints
from ..messages import listing
from .base import AnyFamily, Family
from .binding import Covariance, square_axes
from .specification import Specification

_BY_NUMBER = (
    "Such numbers were matched to the labels of V's matrix, so a row that has an old row's number "
    "has its error too. If they are no labels, pass the new rows' V and V_cross."
)


@dataclass(eq=False, repr=False, kw_only=True)
class KnownMatrix(Family[Form]):
    """A matrix that is kept whole. The variable "place" says where each row stands in it."""

    kind = "matrix"
    #: What messages call it.
    _name: str = "V"
    #: As the user gave it, which a model does not keep.
    _given: CovarianceLike = field(default=None, compare=False)
    _form: Form | None = field(default=None, compare=False)
    #: The number of rows that have come so far, each at the next place.
    _count: int = field(default=0, compare=False)
    #: Or else the labels by which any rows find their places.
    _labels: pd.Index | None = field(default=None, compare=False)

    @classmethod
    def of(cls, value: CovarianceLike, rows: Rows) -> "KnownMatrix":
        """Return a matrix that goes by label, if each of the first `rows` has its own in it."""
        labels = value.row_labels() if isinstance(value, Specification) else None
        if isinstance(value, pd.DataFrame) and value.shape[0] == value.shape[1]:
            labels = square_axes(value, "V")[0]
        if labels is None or not labels.is_unique:
            return cls(_given=value)
        places = _places_in(labels, rows)
        if (places < 0).any() or not pd.Index(places).is_unique:
            return cls(_given=value)
        if is_default(labels):
            rows.warn_if_ambiguous(pd.Series(np.arange(len(labels))), places, "V")
        return cls(_given=value, _labels=labels)

    @property
    def whole(self) -> Form:
        """The matrix, once it has met the first rows."""
        assert self._form is not None
        return self._form

    @property
    def correlates(self) -> bool:
        return self._labels is not None

    @property
    def is_named(self) -> bool:
        return self._labels is not None

    def column_names(self) -> list[str]:
        return Covariance(self._given).column_names()

    def read(self, rows: Rows) -> RowVariables:
        if self._labels is not None:
            places = self._by_label(self._labels, rows)
        elif self._given is not None:
            places = self._count + np.arange(rows.n)
        else:
            raise InvalidCovarianceError(
                "V is missing: the model's has a matrix, which says nothing of new rows. Pass "
                + (
                    "their V, with the values in V_params, and any V_cross."
                    if self._name == "V"
                    else "V as in the fit, with the new rows' matrices."
                )
            )
        return RowVariables(rows.n, {"place": (pd.Index(places),)}, rows.name)

    def _by_label(self, labels: pd.Index, rows: Rows) -> Ints:
        places = _places_in(labels, rows)
        if len(absent := np.flatnonzero(places < 0)):
            raise InvalidCovarianceError(
                f"V's matrix has the labels {listing(labels)}, and lacks {rows.name(absent)}. Give "
                "the new rows its labels, or pass their V and any V_cross."
            )
        if self._form is not None and rows.labels is not None and is_default(rows.labels):
            warn(f"The new rows have the default index 0, 1, 2, ... {_BY_NUMBER}")
        return places

    def learn(self, variables: RowVariables, rows: Rows) -> "KnownMatrix":
        if self._form is not None:
            return self
        own = self.with_value(self._given, rows).settled()
        return changed(own, _count=own.whole.n)

    def with_value(self, value: CovarianceLike, rows: Rows) -> "KnownMatrix":
        """Return another matrix for the same labels, or else for the same first `rows`."""
        rows = rows if self._labels is None else Rows(len(self._labels), self._labels)
        return changed(self, _form=Covariance(value, self._name).bind(rows))

    def settled(self) -> "KnownMatrix":
        # A form may share the caller's arrays.
        return changed(self, _form=Form.from_state(deepcopy(self.whole.to_state())))

    def learn_more(self, rows: Rows) -> "KnownMatrix":
        return self if self._given is None else changed(self, _count=self._count + rows.n)

    def followed_by(self, new: Form) -> "KnownMatrix":
        """Return the matrix with more rows, which are uncorrelated with its own."""
        old = self.whole
        both = direct_sum([(np.arange(old.n), old), (old.n + np.arange(new.n), new)])
        return changed(self, _form=both)

    def without_columns(self) -> "KnownMatrix":
        return changed(self, _given=None)

    def with_columns_of(self, other: AnyFamily) -> "KnownMatrix":
        assert isinstance(other, KnownMatrix)
        return changed(self, _given=other._given)

    def arrange(self, variables: RowVariables) -> Form:
        form, places = self.whole, variables.column("place")
        if len(places) and places.max() >= form.n:
            raise InvalidCovarianceError(
                f"V's matrix {self._name} is for the old rows alone, which these results do not "
                "hold. Fit all the rows afresh."
            )
        if places.is_unique:
            return rearranged(form, places.to_numpy())
        if self._labels is not None and self._labels.dtype.kind in "iu":
            again = variables.name(np.flatnonzero(places.duplicated()))
            warn(f"The number of {again} is that of an earlier row. {_BY_NUMBER}")
        distinct, at = np.unique(places, return_inverse=True)
        return Blockwise.of_dense(rearranged(form, distinct).dense()[np.ix_(at, at)], form.eps)

    def form(self, arranged: Form) -> Form:
        return arranged

    def __repr__(self) -> str:
        return "..."


def _places_in(labels: pd.Index, rows: Rows) -> Ints:
    """Return where the label of each kept row stands among some distinct ones, or -1."""
    own = rows.kept_labels
    if own is None or own.nlevels != labels.nlevels:
        return np.full(rows.n, -1)
    return parsed_like(labels, own).get_indexer(own)
