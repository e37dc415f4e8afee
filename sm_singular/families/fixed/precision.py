"""V given by its inverse."""

import numpy as np
import pandas as pd
from scipy import sparse

from ...aliases import Values
from ...covariance.dense.batch import DENSE_COPIES
from ...covariance.form import Form
from ...covariance.rounding.sparse_rank import evened
from ...covariance.sparse.inverse import of_precision
from ...data.labels import is_default
from ...data.numbers import as_floats, as_sparse_floats, epsilon_of
from ...data.rows import Rows
from ...display import Overview
from ...errors import InvalidCovarianceError
from ...limits import check_order
from ...linalg.arrays import Ints
from ...linalg.cholesky import row_numbers, submatrix
from ...messages import name_rows
from ...tolerances import ROUNDED_EIGENVALUE
from ..binding import Covariance, square_axes
from ..specification import Specification

_NAME = "Precision"


class Precision(Specification):
    """A covariance given by its inverse, as for a Markov random field or a random walk.

    Parameters
    ----------
    Q : array_like, DataFrame or sparse matrix
        Symmetric and positive semidefinite. A DataFrame is matched to the data by label.
    labels : sequence, optional
        The labels of the rows of a `Q` that has none, such as a sparse one.

    Notes
    -----
    A null vector of `Q` is a direction of infinite variance. Like a row of weight 0, it carries
    no information and no degree of freedom, and a regressor along it is not estimable. `rank_V`
    is the rank of `Q`, and `llf` is the density of the contrasts that are left. `resid` keeps
    its part in those directions, and the first rows to reach them have no recursive residual. The
    rows have no covariances, so ``V_cross``, ``absorb`` and varying coefficients are refused.

    Rows of `Q` that are missing, dropped or not in the data are integrated out, so that the
    other rows keep their covariance. That is not the model of a submatrix of `Q`.

    A larger `Q` for new rows must leave the old ones their covariance, as a longer walk does. A map
    with one more region does not, so fit under the whole map from the start, with labels.

    Examples
    --------
    A random walk says nothing of the level, and gives the slope of the differences.

    >>> import numpy as np
    >>> from sm_singular import Precision, SingularGLS
    >>> steps = np.diff(np.eye(4), axis=0)
    >>> X = np.column_stack([np.ones(4), [0, 1, 2, 3]])
    >>> res = SingularGLS([5, 6, 9, 11], X, Precision(steps.T @ steps)).fit()
    >>> res.estimable.tolist(), round(float(res.params[1]), 6), res.df_resid
    ([False, True], 2.0, 2.0)
    """

    def __init__(self, Q: Values, *, labels: Values = None) -> None:
        given = Q if hasattr(Q, "shape") else as_floats(Q, _NAME, InvalidCovarianceError)
        shape = np.shape(given)
        if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
            raise InvalidCovarianceError(
                f"Precision needs a square matrix, and got the shape {shape}. Pass a vector of "
                "precisions as weights."
            )
        index, columns = square_axes(Q, _NAME) if isinstance(Q, pd.DataFrame) else (None, None)
        self._eps, self._by_default = epsilon_of(given), index is not None and is_default(index)
        self._labels = index if labels is None else _as_labels(labels, shape[0])
        if isinstance(Q, pd.DataFrame) and all(isinstance(t, pd.SparseDtype) for t in Q.dtypes):
            is_zero_filled = all(t.fill_value == 0 for t in Q.dtypes)
            given = Q.sparse.to_coo() if is_zero_filled else Q  # type: ignore[attr-defined]
        if sparse.issparse(given):
            matrix = as_sparse_floats(given, _NAME, InvalidCovarianceError)
        else:
            check_order(shape[0], "A dense Precision", "Give it as a sparse matrix", DENSE_COPIES)
            matrix = sparse.csr_matrix(as_floats(given, _NAME, InvalidCovarianceError))
        self._matrix = matrix if columns is None else matrix[:, columns].sorted_indices()
        self._matrix.eliminate_zeros()
        self._check()

    def _overview(self) -> Overview:
        return Overview("Precision", {"order": self._matrix.shape[0], "entries": self._matrix.nnz})

    def row_labels(self) -> pd.Index | None:
        return self._labels

    def _check(self) -> None:
        matrix, own = self._matrix, self._matrix.diagonal()
        i, j, odd = row_numbers(matrix), matrix.indices, (own == 0) | np.isinf(own)
        faults = {
            "has NaN at {}. Fill in the value": np.isnan(matrix.data),
            "has a negative diagonal entry at {}. Correct it": (i == j) & (matrix.data < 0),
            "has an infinite entry between {}. Make it finite": (i != j) & np.isinf(matrix.data),
            "ties {}, though one has a diagonal entry of zero or infinity. Set the rest of that "
            "row to 0, or give it a positive, finite precision": (i != j) & (odd[i] | odd[j]),
        }
        for text, wrong in faults.items():
            if wrong.any():
                raise self._fault(text, np.unique([i[wrong.argmax()], j[wrong.argmax()]]))
        usual = np.flatnonzero(~odd)
        _, asymmetry, rows = evened(submatrix(matrix, usual if odd.any() else None))
        if asymmetry > ROUNDED_EIGENVALUE:
            text = "is not symmetric between {}. Fill in both triangles, or pass (Q + Q.T) / 2"
            raise self._fault(text, usual[rows])

    def _fault(self, text: str, rows: Ints) -> InvalidCovarianceError:
        return InvalidCovarianceError(f"Precision {text.format(name_rows(self._labels, rows))}.")

    def bind(self, rows: Rows) -> tuple[Form, None]:
        order = self._matrix.shape[0]
        at = rows.locate(order, self._labels, _NAME, repeat=False)
        Covariance(name=_NAME).refuse_repeats(at, rows)
        if self._by_default and at is not None:
            rows.warn_if_ambiguous(pd.Series(np.arange(order)), at, _NAME)
        return of_precision(self._matrix, np.arange(order) if at is None else at, self._eps), None


def _as_labels(labels: Values, order: int) -> pd.Index:
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    if len(index) != order:
        raise InvalidCovarianceError(
            f"Precision has order {order:,} and {len(index):,} labels. Give one for each row."
        )
    return index
