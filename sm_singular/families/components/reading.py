"""Reading the arguments of `Grouped`: the columns of its terms, and its two covariances."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from ...aliases import Values
from ...covariance.checks import CovarianceFault
from ...covariance.dense.batch import DENSE_COPIES
from ...covariance.dense.blockwise import Blockwise
from ...covariance.factor import Piece
from ...covariance.form import Form
from ...covariance.rounding.accuracy import Accuracy
from ...covariance.rounding.spectrum import Findings
from ...data.levels import labels_of
from ...data.numbers import as_floats, epsilon_of, is_sparse
from ...data.rows import Rows
from ...errors import InvalidCovarianceError, RankWarning, warn
from ...formulas import Design, learn
from ...formulas.engines import parse_terms_anyhow
from ...formulas.syntax import references
from ...limits import check_order
from ...linalg.arrays import Floats, Ints, State
from ...messages import listing
from ...tolerances import PRINTED_EIGENVALUE, zero_variance
from ..binding import naming_faults, report_doubt, square_axes

#: The terms of a random intercept, which need no formula.
INTERCEPT = "1"

_RESPONSE = "response_of_terms"

# A call of anything but these may learn from the rows, as center() does.
_LEARNS = re.compile(r"(?<![\w.])(?![ICQ]\()\w+\(")

_ADVICE = re.compile(r"pass tol=\S+$")


def names_in(terms: str) -> list[str]:
    """Return the columns that some formula terms read."""
    factors = [] if terms == INTERCEPT else [f for term in parse_terms_anyhow(terms) for f in term]
    found = [own for factor in factors for own in references(factor.python)]
    names = (own.root for own in found if own.paths and not own.is_setting)
    return [name for name in dict.fromkeys(names) if name != "np"]


def may_learn(terms: str) -> bool:
    """Say whether the value of some terms may depend on the rows that they first meet."""
    return bool(_LEARNS.search(terms))


def _frame(terms: str, rows: Rows) -> pd.DataFrame:
    if rows.frame is None and (names := [n for n in names_in(terms) if rows.find(n) is None]):
        raise InvalidCovarianceError(
            f"terms names {listing(names)}, and only a formula model has columns. Pass as terms "
            "an array with a column for each random coefficient."
        )
    columns = {name: rows.column(name, "terms").array for name in names_in(terms)}
    frame = pd.DataFrame({**columns, _RESPONSE: np.zeros(rows.given)}, rows.labels)
    return frame if rows.kept is None else frame.take(rows.kept)


def learn_terms(terms: str, rows: Rows) -> tuple[Design, Floats]:
    """Return the design that some formula terms learn from these rows, and its columns."""
    design, encoded = learn(f"{_RESPONSE} ~ {terms}", _frame(terms, rows), {"np": np})
    if design.row_dependent or not design.column_names:
        why = "depends on the other rows" if design.row_dependent else "has no column"
        raise InvalidCovarianceError(
            f"terms is {terms!r}, which {why}. Give terms such as '1 + x' or '0 + center(x)'."
        )
    return design, encoded.exog


def encode_terms(terms: str, state: State | None, rows: Rows) -> Floats:
    """Return the columns of some terms, by the design that has this `state` or by a new one."""
    if state is None:
        columns = learn_terms(terms, rows)[1]
    else:
        columns = Design.from_state(state).encode(_frame(terms, rows)).exog
    if len(wrong := np.flatnonzero(~np.isfinite(columns).all(axis=1))):
        raise InvalidCovarianceError(
            f"The terms {terms!r} are NaN or infinite at {rows.name(wrong)}. Correct them, or "
            "leave those rows out of the data."
        )
    return columns


def labelled_matrix(value: Values, name: str) -> tuple[Floats, pd.Index | None]:
    """Return a square matrix with both axes in one order, and its labels if it has any."""
    if len(shape := getattr(value, "shape", ())) == 2:
        check_order(min(shape), name, "Keep only the groups that the data have", DENSE_COPIES)
    array = as_floats(value.toarray() if is_sparse(value) else value, name, InvalidCovarianceError)
    array = array.reshape(1, 1) if array.size == 1 else array
    if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.size:
        raise InvalidCovarianceError(f"{name} has shape {array.shape}. Give a square matrix.")
    if np.isinf(array).any():
        raise InvalidCovarianceError(f"{name} has an infinite entry. Give finite covariances.")
    if not isinstance(value, pd.DataFrame):
        return array.copy(), None
    labels, columns = square_axes(value, name)
    return array.copy() if columns is None else array[:, columns], labels_of(labels, name)


def _factored(
    form: Form, name: str, describe: Callable[[Ints], str], findings: Findings
) -> list[Piece]:
    try:
        with naming_faults(name, describe):
            return list(form.factor(Accuracy(None, form.eps), findings))
    except InvalidCovarianceError as error:
        # The model's tol is for the sum, and does not reach its parts.
        raise InvalidCovarianceError(_ADVICE.sub("give it more digits.", str(error))) from None


def root_of_matrix(value: Values, name: str) -> tuple[Floats, pd.Index | None]:
    """Return F, with as many columns as the matrix ``F F'`` has rank, and the matrix's labels."""
    array, labels = labelled_matrix(value, name)
    names = pd.RangeIndex(len(array)) if labels is None else labels

    def describe(at: Ints) -> str:
        return f"its rows {listing(names[at])}"

    form, findings = Blockwise.of_dense(array, epsilon_of(value)), Findings()
    pieces = _factored(form, name, describe, findings)
    report_doubt(findings.doubt, describe)
    return np.vstack([factor.transform(array[at])[factor.noisy] for at, factor in pieces]).T, labels


def _is_exactly_singular(form: Form, pieces: list[Piece]) -> bool:
    """Say whether a matrix has the rank of its `pieces` even if no digit is taken for rounded."""
    strict = Accuracy(zero_variance(max(own.order for _, own in pieces), form.eps), form.eps)
    try:
        rank = sum(own.rank for _, own in form.factor(strict, Findings()))
    except CovarianceFault:
        return False
    return rank == sum(own.rank for _, own in pieces) and any(own.singular for _, own in pieces)


def regularity(form: Form, name: str, describe: Callable[[Ints], str]) -> tuple[bool, float]:
    """Say whether a known matrix is regular, and how accurate; refuse one that is no covariance."""
    findings, variances = Findings(), form.diagonal()
    pieces = _factored(form, name, describe, findings)
    if name != "known" and len(wrong := np.flatnonzero(np.isinf(variances))):
        raise InvalidCovarianceError(f"{name} is infinite at {describe(wrong)}. Correct it.")
    regular, eps = not (findings.doubt or any(own.singular for _, own in pieces)), form.eps
    _, digits, decimals, negative = findings.rounding
    if digits and not regular and not _is_exactly_singular(form, pieces):
        # A sum no longer shows how its parts were printed, and that bears on its rank.
        least = variances[variances > 0].min()
        eps = max(eps, min(0.5 * 10.0**-decimals / least, PRINTED_EIGENVALUE / 10), 10.0**-digits)
        eps = max(eps, negative / 4)
        if findings.doubt:
            warn(
                f"{name} is close to singular at {describe(findings.doubt.rows)}, and has so few "
                "digits that its small eigenvalues are taken for rounding. Give it more digits.",
                RankWarning,
            )
    return regular, eps
