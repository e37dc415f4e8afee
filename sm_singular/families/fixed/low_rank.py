"""`LowRank`: variances, and a few factors that the rows share."""

import numpy as np
import pandas as pd

from ...aliases import Values, Variable
from ...conversion import from_polars
from ...covariance.form import Form
from ...covariance.structured.factor_model import FactorModel
from ...data.labels import parsed_like
from ...data.numbers import as_floats, epsilon_of, is_finite, is_pandas
from ...data.rows import Rows
from ...display import Overview
from ...errors import InvalidCovarianceError
from ...linalg.arrays import Flags, Floats, Ints, any_in_rows
from ...tolerances import entry_noise
from ..binding import Covariance
from ..specification import Specification


class LowRank(Specification):
    """The covariance ``diag(variances) + F @ F.T``, which is never written out.

    Parameters
    ----------
    F : array_like
        The loadings of each row on a few common factors of unit variance: a matrix of any
        rank, or a vector for one factor. A DataFrame or Series is matched to the data by label.
    variances : float, array_like or str
        The variance of each row's own error, or the name of a column that holds them. With 0 a
        row has none, and with ``inf`` it is left out of the fit.

    Notes
    -----
    Give `add_obs` and `get_prediction` the `LowRank` of the old rows and then the new. One for
    the new rows alone says that they do not share the old rows' factors.

    Examples
    --------
    >>> LowRank([[1.0, 0.0], [1.0, 2.0], [1.0, 1.0]], 0.5)
    LowRank(rows=3, factors=2, variances=0.5)
    """

    enlarges = True

    def __init__(self, F: Values, variances: Variable) -> None:
        self.F, self.variances = from_polars(F), from_polars(variances)
        loadings = as_floats(self.F, "F", InvalidCovarianceError)
        if loadings.ndim not in (1, 2):
            raise InvalidCovarianceError(
                f"F has shape {loadings.shape}. Give it a row for each row of the data, and a "
                "column for each factor."
            )
        self._loadings = loadings[:, None] if loadings.ndim == 1 else loadings

    def _overview(self) -> Overview:
        (n, k), own = self._loadings.shape, self.variances
        shown = repr(own) if isinstance(own, str) else own if np.isscalar(own) else "..."
        return Overview("LowRank", {"rows": n, "factors": k, "variances": shown})

    def n_rows(self) -> int | None:
        labelled = is_pandas(self.F) or is_pandas(self.variances) or isinstance(self.variances, str)
        return None if labelled else len(self._loadings)

    def row_labels(self) -> pd.Index | None:
        return self.F.index if is_pandas(self.F) and not self.column_names() else None

    def column_names(self) -> list[str]:
        return Covariance(self.variances).column_names()

    def has_labels_of(self, old: Rows) -> bool:
        if (
            not is_pandas(self.F)
            or old.labels is None
            or self.F.index.nlevels != old.labels.nlevels
        ):
            return False
        return bool(parsed_like(self.F.index, old.labels).isin(old.labels).any())

    def bind(self, rows: Rows) -> tuple[Form, Ints | None]:
        at = rows.match(self.F, len(self._loadings), "F")
        if not isinstance(at, slice) and rows.kept is not None:
            # Rows with one label may share their loadings, but copies of a row are another matter.
            Covariance().refuse_repeats(at * rows.given + rows.kept, rows)
        loadings, own = self._loadings[at], self._own(rows)
        if (unused := np.isinf(own) & (own > 0)).any():
            loadings = np.where(unused[:, None], 0.0, loadings)
        if not is_finite(loadings):
            wrong = any_in_rows(~np.isfinite(loadings))
            _refuse(rows, wrong, "F has NaN or an infinite value", "Give each row its loadings")
        form = FactorModel(loadings, own, epsilon_of(self.F))
        if (own < 0).any():
            # One less the communality may come out just below zero.
            rounding = entry_noise(1, max(form.eps, epsilon_of(self.variances)))
            wrong = own < -rounding * np.einsum("ij,ij->i", loadings, loadings)
            _refuse(rows, wrong, "variances is negative", "Set it to 0 for no error of its own")
            form = FactorModel(loadings, np.maximum(own, 0.0), form.eps)
        return form, None

    def _own(self, rows: Rows) -> Floats:
        given = self.variances
        if isinstance(given, str):
            given = rows.column(given, "variances")
        if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
            given = given.iloc[:, 0]
        own = as_floats(given, "variances", InvalidCovarianceError)
        if own.ndim and own.size != max(own.shape) and own.size:
            raise InvalidCovarianceError(
                f"variances has shape {own.shape}. Give a number, a vector or a column's name."
            )
        own = own.ravel()[rows.match(given, own.size, "variances")] if own.ndim else own
        own = np.broadcast_to(own, rows.n)
        _refuse(rows, np.isnan(own), "variances has NaN", "Fill it in, or leave those rows out")
        return own


def _refuse(rows: Rows, wrong: Flags, fault: str, mend: str) -> None:
    if wrong.any():
        raise InvalidCovarianceError(f"{fault} at {rows.name(np.flatnonzero(wrong))}. {mend}.")
