"""From any V that a user gives to the `Form` of the rows that are fitted."""

from collections.abc import Callable
from dataclasses import field, replace
from numbers import Real

import numpy as np
import pandas as pd
from scipy import stats

from ..aliases import CovarianceLike, Values, Variable
from ..covariance.checks import CovarianceFault, Restating
from ..covariance.dense.batch import DENSE_COPIES, USE_STRUCTURE
from ..covariance.dense.blockwise import Blockwise, multiple_of_identity
from ..covariance.direct_sum import rearranged
from ..covariance.form import Form
from ..covariance.rounding.spectrum import RankDecision
from ..covariance.sparse.entries import of_sparse
from ..data.labels import is_default, parsed_like
from ..data.numbers import as_floats, as_sparse_floats, epsilon_of, is_pandas, is_sparse
from ..data.row_variables import RowVariables
from ..data.rows import MismatchError, Rows
from ..errors import InvalidCovarianceError, RankWarning, warn
from ..immutable import immutable
from ..limits import check_order
from ..linalg.arrays import Floats, Ints
from ..messages import listing
from .base import AnyFamily, Family
from .specification import Specification


@immutable
class Covariance:
    """V as the user gave it, under the name ``V``, ``sigma`` or ``weights``.

    `family` is V if variables of the rows describe it, and `variables` are those that it has read
    from the rows, in `applied_to`.
    """

    value: CovarianceLike = None
    name: str = "V"
    variables: RowVariables | None = None
    family: AnyFamily | None = field(init=False)

    def __post_init__(self) -> None:
        is_family = isinstance(self.value, Family) and self.name != "weights"
        vars(self)["family"] = self.value if is_family else None

    @classmethod
    def of(
        cls, V: CovarianceLike = None, sigma: CovarianceLike = None, weights: Variable = None
    ) -> "Covariance":
        """Return whichever of the three was given."""
        if sigma is None and weights is None:
            return _NOT_GIVEN if V is None else cls(V)
        given = {
            k: v for k, v in {"V": V, "sigma": sigma, "weights": weights}.items() if v is not None
        }
        if len(given) > 1:
            raise ValueError(
                f"{' and '.join(given)} were given together. Give only one: sigma is another "
                "name for V, and weights is 1 / V."
            )
        return cls(sigma, "sigma") if weights is None else cls(weights, "weights")

    def to_estimate(self) -> "Covariance":
        """Return V with the parameters that are not given marked for estimation."""
        is_object = isinstance(self.value, Specification)
        return replace(self, value=self.value.to_estimate()) if is_object else self

    @property
    def title(self) -> str:
        """What the error for an invalid V calls it."""
        return self.name if self.family is None else title_of(self.family, self.name)

    def column_names(self) -> list[str]:
        """Return the columns and index levels that V reads."""
        if isinstance(self.value, Specification):
            return self.value.column_names()
        return [self.value] if isinstance(self.value, str) else []

    def of_model(self) -> "Covariance":
        """Return V as a model holds it, which is as a family wherever it can be."""
        is_object = isinstance(self.value, Specification)
        return Covariance(self.value.of_model(), self.name) if is_object else self

    def applied_to(self, rows: Rows) -> "Covariance":
        """Return the model's V for just these rows; a family reads its variables."""
        own = self.of_model()
        if own.family is None:
            return own
        family, variables = own.family.applied_to(rows)
        return Covariance(family, self.name, variables)

    def bind(self, rows: Rows) -> Form:
        """Return the covariance of the kept rows. It may share the caller's arrays."""
        value, name = self.value, self.name
        if value is None or (isinstance(value, float) and value > 0 and name != "weights"):
            return multiple_of_identity(value or 1.0, rows.n)
        if self.variables is not None:
            return value.covariance(self.variables)
        if isinstance(value, str):
            value = rows.column(value, name)
        if isinstance(value, stats.Covariance):
            value = _from_scipy(value, name)
        if is_sparse(value) and (value.ndim == 1 or 1 in value.shape):
            value = value.toarray()
        if name == "weights" and (isinstance(value, Specification) or is_sparse(value)):
            raise InvalidCovarianceError("weights must be a vector. Pass a matrix as V.")
        if isinstance(value, Specification):
            form, at = value.bind(rows)
            self.refuse_repeats(at, rows)
            return form if at is None else rearranged(form, at)
        if is_sparse(value):
            return self._sparse(value, rows)
        if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
            value = value.iloc[:, 0]
        if isinstance(value, pd.DataFrame) or _is_matrix(value):
            return self._dense(value, rows)
        array = as_floats(value, name, InvalidCovarianceError)
        if _is_matrix(array):
            return self._dense(array, rows)
        if array.ndim == 0:
            return self._variances(np.full(rows.n, array), rows)
        array = array.ravel()
        at = rows.locate(len(array), value.index if is_pandas(value) else None, name)
        rows.warn_if_ambiguous(value, at, name)
        return self._variances(array if at is None else array[at], rows)

    def _dense(self, matrix: Values, rows: Rows) -> Form:
        """Match and cut the matrix before converting it, since it may be very large."""
        self._require_square(matrix)
        index, columns = square_axes(matrix, self.name) if is_pandas(matrix) else (None, None)
        at = rows.locate(len(matrix), index, self.name, repeat=False)
        self.refuse_repeats(at, rows)
        check_order(rows.n, "A dense V", USE_STRUCTURE, DENSE_COPIES)
        given = matrix
        if at is not None or columns is not None:
            at = np.arange(len(matrix)) if at is None else at
            across = at if columns is None else columns[at]
            matrix = matrix.iloc[at, across] if is_pandas(matrix) else matrix[np.ix_(at, across)]
        array = as_floats(matrix, self.name, InvalidCovarianceError)
        if index is not None and columns is None and is_default(index):
            rows.warn_if_ambiguous(given, at, self.name, axes=2)
        return Blockwise.of_dense(array, epsilon_of(matrix))

    def _variances(self, values: Floats, rows: Rows) -> Form:
        if self.name != "weights":
            return Blockwise.of_variances(values)
        wrong = np.flatnonzero(~(values >= 0))
        if len(wrong):
            raise InvalidCovarianceError(
                f"weights is negative or NaN at {rows.name(wrong)}. Give each row a weight, "
                "with 0 to leave it out."
            )
        with np.errstate(divide="ignore"):
            return Blockwise.of_variances(1.0 / np.abs(values))

    def _sparse(self, matrix: Values, rows: Rows) -> Form:
        self._require_square(matrix)
        eps = epsilon_of(matrix)
        matrix = as_sparse_floats(matrix, self.name, InvalidCovarianceError)
        at = rows.locate(matrix.shape[0], None, self.name)
        self.refuse_repeats(at, rows)
        return of_sparse(matrix if at is None else matrix[at][:, at], eps)

    def refuse_repeats(self, at: Ints | None, rows: Rows) -> None:
        """Refuse to copy a row of a matrix: the copies' errors could be one, or independent."""
        if at is not None and rows.chosen is not None:
            again = np.flatnonzero(pd.Index(at).duplicated())
            if len(again):
                raise InvalidCovarianceError(
                    f"subset repeats {rows.name(again)}, and {self.name} does not say how the "
                    f"copies are correlated. Give {self.name} for the rows of the subset."
                )

    def _require_square(self, matrix: Values) -> None:
        shape = matrix.shape
        if self.name == "weights":
            raise InvalidCovarianceError(f"weights has shape {shape}. Pass a matrix as V.")
        if len(shape) == 2 and shape[0] == shape[1]:
            return
        mend = "Give a vector of variances or a square matrix; wrap blocks in BlockDiagonal."
        if is_pandas(matrix):
            mend = (
                f"{_unpaired(matrix)}. Make it square; if it was read from a file, check "
                "read_csv's sep, header and index_col=0."
            )
        raise MismatchError(f"{self.name} has the wrong shape, {shape}. {mend}")

    def for_new_rows(self) -> "Covariance | None":
        """Return what this says of rows yet to come, or None if it says nothing."""
        value = self.value
        if isinstance(value, Real) or (isinstance(value, np.ndarray) and value.ndim == 0):
            return replace(self, value=float(value))
        if value is None or isinstance(value, str):
            return self
        return None if self.family is None else Covariance(self.family.without_columns(), self.name)


_NOT_GIVEN = Covariance()


def title_of(family: AnyFamily, name: str = "V") -> str:
    """Return the name of V in an error, with the values at which the user's code has made it."""
    return repr(family) if family.is_opaque else name


def naming_faults(name: str, describe: Callable[[Ints], str]) -> Restating:
    """Restate a fault of V with the user's name for it and for its rows."""

    def restate(fault: CovarianceFault) -> Exception:
        text = fault.text if name == "V" else f"{name}: {fault.text}"
        return InvalidCovarianceError(text.replace("{rows}", describe(fault.rows)))

    return Restating(restate)


def report_doubt(doubt: RankDecision | None, describe: Callable[[Ints], str]) -> None:
    """Warn if the rank of any block had to be judged, with a `tol` that serves them all."""
    if doubt is None:
        return
    rows, rank, dropped, kept, suspected, clear = doubt
    text = (
        f"V is close to singular: the block of {describe(rows)} is fitted with rank {rank} of "
        f"{len(rows)}. On a unit diagonal, "
    )
    if kept > suspected:
        text += (
            f"eigenvalues up to {dropped:.1e} were taken for rounding error, and the next is "
            f"{kept:.1e}. Pass tol={doubt.tol():.1e} to confirm that, or another tol to choose "
            "the rank yourself."
        )
    else:
        text += (
            f"eigenvalues down to {kept:.1e} were kept, though those up to {suspected:.1e} may be "
            f"rounding error. Pass tol={doubt.tol():.1e} to count them as zero, or a tol below "
            f"{kept:.1e} to keep them."
        )
    if clear <= doubt.tol():
        text += (
            f" No one tol separates all the blocks, since one has the eigenvalue {clear:.1e}, "
            "which is not suspected. If you can, give V with more digits."
        )
    warn(text, RankWarning)


def _from_scipy(value: stats.Covariance, name: str) -> Floats:
    """Return the entries of SciPy's covariance, which is all that its public names give."""
    if name == "weights":
        raise InvalidCovarianceError("weights must be a vector. Pass a scipy Covariance as V.")
    return variances_if_diagonal(np.asarray(value.covariance))


def variances_if_diagonal(matrix: Floats) -> Floats:
    """Return the diagonal of a diagonal matrix, which no limit on size then concerns."""
    square = type(matrix) is np.ndarray and matrix.ndim == 2 and len(matrix) == matrix.shape[1]
    if square and np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()):
        return matrix.diagonal()
    return matrix


def _is_matrix(value: object) -> bool:
    """Say whether `value` is an array that is more than one row or column."""
    return (
        isinstance(value, np.ndarray)
        and value.ndim > 1
        and (value.ndim > 2 or 1 not in value.shape)
    )


def square_axes(frame: pd.DataFrame, name: str) -> tuple[pd.Index, Ints | None]:
    """Return a square frame's labels, and the column of each row unless in place."""
    index, columns = frame.index, parsed_like(frame.columns, frame.index)
    if index.equals(columns):
        return index, None
    if index.is_unique and columns.is_unique and index.nlevels == columns.nlevels:
        found = columns.get_indexer(index)
        if (found >= 0).all():
            return index, found
    if is_default(frame.columns) or is_default(index):
        return frame.columns if is_default(index) else index, None
    # read_csv tells repeated column names apart by a suffix.
    pairs = zip(map(str, frame.columns), index.duplicated(), strict=True)
    bare = pd.Index([column.rpartition(".")[0] if again else column for column, again in pairs])
    if index.equals(parsed_like(bare, index)):
        return index, None
    raise MismatchError(
        f"The labels of {name} do not match each other. {_unpaired(frame)}. Give both axes the "
        "data's labels."
    )


def _unpaired(frame: pd.DataFrame) -> str:
    """Say which labels are on one axis of `frame` alone."""
    rows, columns = frame.index, frame.columns
    if rows.nlevels == columns.nlevels == 1:
        # As text, since one stray label keeps read_csv from converting the rest.
        ours, theirs = (axis.astype(str) for axis in (rows, parsed_like(columns, rows)))
        only = {"rows": rows[~ours.isin(theirs)], "columns": columns[~theirs.isin(ours)]}
        if parts := [f"its {axis} have {listing(at)}" for axis, at in only.items() if len(at)]:
            return "Only " + ", and only ".join(parts)
    return f"Its rows are {listing(rows)}, and its columns are {listing(columns)}"
