"""Reading `endog` and `exog` that come as arrays or pandas objects."""

import re
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..aliases import Label, Labelled, Names, Values
from ..conversion import from_polars, is_polars, native
from ..errors import MissingValueError, UnknownLabelError, warn
from ..limits import MatrixTooLargeError, check_columns, check_design, check_order
from ..linalg.arrays import Floats
from ..messages import listing
from .labels import is_default
from .numbers import as_floats, is_finite, is_pandas, rows_with_nan
from .rows import Rows


class Observations(NamedTuple):
    """y and X without their missing rows, and which rows those are. They may be the caller's."""

    endog: Floats
    exog: Floats
    rows: Rows


def read_arrays(endog: Values, exog: Values, missing: str) -> Observations:
    """Check `endog` and `exog`, and drop the rows with NaN if `missing` says so."""
    if exog is None:
        raise ValueError("exog is missing. For a mean alone, pass a column of ones.")
    y, x = as_floats(endog, "endog"), read_regressors(exog, "exog")
    if y.ndim > 1 and y.size != len(y) and not (len(y) == 1 and y.size == len(x)):
        raise ValueError(
            f"endog has shape {y.shape}, which is several responses. Fit one, and pass them "
            "all to its results' with_endog; or stack them in one column and give their "
            "covariance as a BlockDiagonal."
        )
    y, x = y.ravel(), x.reshape(-1, 1) if x.ndim < 2 else x
    if x.ndim != 2 or len(x) != len(y):
        raise ValueError(
            f"endog and exog have different sizes: endog has {len(y):,} rows, and exog has shape "
            f"{x.shape}. Give exog one row for each entry of endog."
        )
    indexes = [native(part.index) for part in (endog, exog) if is_pandas(part)]
    if len(indexes) == 2 and not indexes[0].equals(indexes[1]):
        raise ValueError(
            f"The labels of endog and exog do not match: endog has {listing(indexes[0])}, and "
            f"exog has {listing(indexes[1])}. Reindex one of them like the other."
        )
    if not indexes and is_polars(endog):
        # The results then carry the columns' names, as they do for pandas objects.
        indexes = [pd.RangeIndex(len(y))]
    rows = Rows(len(y), indexes[0] if indexes else None)
    return surviving(y, x, rows, ("endog", "exog"), column_names(exog), missing)


def read_regressors(values: Values, name: str) -> Floats:
    """Return regressors as float64, unless there are too many to fit in memory."""
    if not hasattr(values, "shape"):
        values = as_floats(values, name)
    if len(values.shape) == 2:
        # The caller's array may be mapped from a file, so only the model's copy is counted.
        instead = "Use fewer columns"
        with suppress(MatrixTooLargeError):
            # Chunks help only if the square matrices of the columns can be held.
            check_order(values.shape[1], name, instead)
            check_columns(values.shape[1], name, instead)
            instead += ", fit the rows with fit_chunks"
        check_design(values.shape[0], values.shape[1], name, instead, copies=1)
    return as_floats(values, name)


def surviving(
    endog: Floats,
    exog: Floats,
    rows: Rows,
    titles: tuple[str, str],
    names: Names | None,
    missing: str,
) -> Observations:
    """Drop or refuse the rows with NaN, as `missing` says.

    `titles` are what messages call y and X, and `names` are those of X's columns.
    """
    if rows.frame is not None and missing != "drop":
        _refuse_missing_variables(endog, rows, [titles[0], *(names or ())])
    if rows.frame is not None and not is_finite(exog):
        # A formula blanks all of a missing row; other NaN is infinity times a dummy's zero.
        spoiled = np.isnan(exog) & ~np.isnan(endog)[:, None]
        exog = np.where(spoiled, np.inf, exog) if spoiled.any() else exog
    lost = rows_with_nan({titles[0]: endog, titles[1]: exog}, rows.kept_labels, names, missing)
    if lost is None:
        return Observations(endog, exog, rows)
    kept = rows.positions[~lost]
    empty: tuple[Hashable, ...] = ()
    if len(kept) == 0:
        empty = empty_columns(endog[:, None], titles[:1], rows) + empty_columns(exog, names, rows)
    return Observations(endog[~lost], exog[~lost], replace(rows, kept=kept, empty=empty))


def empty_columns(values: Floats, names: Names | None, rows: Rows) -> tuple[Hashable, ...]:
    """Return the columns of `values` that are all NaN or, for a formula, such variables in them."""
    if (frame := rows.kept_frame) is not None:
        return tuple(_used(frame.columns[frame.isna().all()], names or ()))
    empty = np.flatnonzero(np.isnan(values).all(axis=0)).tolist()
    return tuple(names[j] if names else j for j in empty)


def _used(columns: pd.Index, terms: Names) -> list[Hashable]:
    """Return the columns of the data whose names occur in `terms`."""
    # Neither a level, as in g[T.a], nor the title of the response is a variable.
    text = " ".join(re.sub(r"\[[^]'\"]*](?=:|$)|^The response ", "", str(term)) for term in terms)
    return [name for name in columns if re.search(rf"(?<!\w){re.escape(str(name))}(?!\w)", text)]


def _refuse_missing_variables(endog: Floats, rows: Rows, terms: Names) -> None:
    """Name the variables with NaN, since a formula blanks the whole of such a row."""
    assert rows.frame is not None
    blank = np.flatnonzero(np.isnan(endog))
    if len(blank):
        absent = rows.frame.iloc[rows.positions[blank]].isna().any()
        used = _used(absent.index[absent], terms)
        column = f", in column {listing(used)}" if used else ""
        raise MissingValueError(
            f"The formula's data have NaN at {rows.name(blank)}{column}. Fill them in, or pass "
            "missing='drop' to leave those rows out."
        )


def column_names(exog: Values) -> list[Label] | None:
    """Return the names of the columns of `exog` as statsmodels reads them, or None."""
    if is_polars(exog):
        exog = from_polars(exog.head(0))
        if exog.ndim == 2 and is_default(exog.columns):
            return None
    if isinstance(exog, pd.Series):
        return None if exog.name is None else [exog.name]
    if not isinstance(exog, pd.DataFrame):
        info = getattr(exog, "design_info", None)  # of patsy's dmatrices
        return None if info is None else list(info.column_names)
    if isinstance(exog.columns, pd.MultiIndex):
        return ["_".join(str(level) for level in column if level != "") for column in exog.columns]
    return list(exog.columns)


def default_names(exog: Floats, present: Names = (), taken: Names = ()) -> list[str]:
    """Return "const" for the first constant column and x1, x2, ... for the others.

    The numbers go on from the columns that are `present`, and pass over `taken` names.
    """
    # Most columns show that they vary within a few rows.
    maybe = [] if "const" in taken else (exog[:16] == exog[0]).all(axis=0).nonzero()[0].tolist()
    constant = next((j for j in maybe if (exog[:, j] == exog[0, j]).all()), None)
    number, names = sum(name not in ("const", "Intercept") for name in present), []
    for j in range(exog.shape[1]):
        if j != constant:
            number += 1
            while f"x{number}" in taken:
                number += 1
        names.append("const" if j == constant else f"x{number}")
    return names


def as_design(exog: Values, names: list[Label], by_name: bool, title: str = "exog") -> Labelled:
    """Return new rows of a design as a matrix or a frame, in the columns `names`.

    With `by_name`, labelled columns are matched by name; otherwise they go by position
    unless they carry just those names.
    """
    if isinstance(exog, dict):
        exog = pd.DataFrame({key: np.atleast_1d(value) for key, value in exog.items()})
    if isinstance(exog, pd.Series) and (len(names) > 1 or list(exog.index) == names):
        exog = exog.to_frame().T
    is_table = isinstance(exog, pd.DataFrame) or (is_polars(exog) and len(exog.shape) == 2)
    given = column_names(exog) if is_table else None
    if given is not None and given != names:
        if len(set(given)) == len(given) and set(given) == set(names):
            exog = exog[names] if is_polars(exog) else exog.iloc[:, list(map(given.index, names))]
        elif by_name and is_polars(exog):
            warn(
                f"{title} has the columns {listing(given)}, and the model has {listing(names)}. "
                "They were matched by position; rename them, or pass .to_numpy(), to confirm that."
            )
        elif by_name and not is_default(exog.columns):
            raise UnknownLabelError(
                f"{title} has the columns {listing(given)}, and the model has {listing(names)}; "
                f"they differ in {listing(sorted(set(given) ^ set(names), key=str))}. Give it just "
                "the model's columns."
            )
    if not is_pandas(exog):
        exog = as_floats(exog, title)
        if exog.ndim < 2:
            exog = exog.reshape(-1, 1) if len(names) == 1 else exog.reshape(1, -1)
    width = 1 if exog.ndim == 1 else exog.shape[1]
    if exog.ndim > 2 or width != len(names):
        raise ValueError(
            f"{title} has shape {exog.shape}, and the model has {len(names)} columns "
            f"({listing(names)}). Give each row a value for each column."
        )
    return exog
