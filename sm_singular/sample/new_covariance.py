"""The covariance of new rows, among themselves and with the old ones."""

from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..aliases import CovarianceLike, Values
from ..covariance.form import Form
from ..covariance.rounding.spectrum import Findings
from ..covariance.sparse.inverse import NO_COVARIANCE
from ..data.labels import is_default, parsed_like
from ..data.numbers import as_floats, as_sparse_floats, is_pandas, is_sparse
from ..data.rows import MismatchError, Rows
from ..errors import InvalidCovarianceError
from ..families.base import V_IS_MISSING
from ..families.binding import Covariance, naming_faults
from ..families.fixed.precision import Precision
from ..families.specification import Specification
from ..linalg.arrays import Ints, Matrix, generic_weights
from ..store.table import Cross, Table
from ..tolerances import ASYMMETRY, entry_noise
from .joint import Joint, described_variables, joint_rows, own_tags, refuse_rival
from .row_index import join_frames
from .sample import Sample


class NewCovariance(NamedTuple):
    """What `Table.with_rows` needs, and what is left to check or record."""

    form: Form
    cross: Cross | None = None
    #: The enlarged V, if that is what was given.
    whole: Form | None = None
    #: The ascending serial numbers of old rows that `form` covers too, ahead of the new.
    joint: Ints | None = None
    #: What the rows keep of a described V.
    tags: Mapping[str, pd.Index] = MappingProxyType({})


def read_covariance(
    sample: Sample, rows: Rows, given: Covariance, V_cross: Values
) -> NewCovariance:
    """Read the arguments `V` and `V_cross` for new `rows`; what is sparse stays so."""
    if sample.family is None:
        return _as_given(sample, rows, given, V_cross)
    new = described_variables(sample, rows, given)
    if new is not None and sample.family.group_size:
        return _completing(sample, rows, joint_rows(sample, new, rows), V_cross)
    if new is not None and V_cross is None:
        joint = joint_rows(sample, new, rows)
        old = joint.ids if len(joint.ids) else None
        return NewCovariance(joint.form(), joint=old, tags=joint.new.tags())
    if new is not None:
        form = sample.family.covariance(new)
        found = NewCovariance(form, read_cross(sample, rows, V_cross))
    else:
        found = _as_given(sample, rows, given, V_cross)
    if found.cross is None:
        refuse_rival(sample, rows, given)
    tied = found.joint is not None or (found.cross is not None and len(found.cross[0]) > 0)
    return found._replace(tags=own_tags(sample, rows, given, tied))


def _completing(sample: Sample, rows: Rows, joint: Joint, V_cross: Values) -> NewCovariance:
    """Return the covariance of rows whose groups are complete, with any old rows that these have.

    They keep their places if `V_cross` ties them to other groups.
    """
    form, tags, n_old = joint.form(), joint.new.tags(), len(joint.ids)
    if not n_old:
        cross = None if V_cross is None else read_cross(sample, rows, V_cross)
        return NewCovariance(form, cross, tags=tags)
    if V_cross is not None:
        raise InvalidCovarianceError(
            "The new rows join groups of the model's shared block, which sets their covariances. "
            "Leave V_cross out, or give V too."
        )
    tied, values = _used_columns(form.rows(np.arange(n_old, form.n))[:, :n_old])
    return NewCovariance(
        form.take(np.arange(form.n) >= n_old), (joint.ids[tied], values), tags=tags
    )


def extended(sample: Sample, rows: Rows, given: Covariance) -> Sample:
    """Return the sample whose family also has the known matrices of the new `rows`."""
    model, own = sample.family, given.family
    if model is None or own is None or sample.default_V is None or not own.agrees_with(model):
        return sample

    def bind(value: CovarianceLike, name: str) -> Form:
        try:
            whole = Covariance(value, name).bind(_all_rows(sample, rows))
        except MismatchError:
            return Covariance(value, name).bind(rows)
        new = np.arange(whole.n) >= sample.table.n
        if next(whole.ties(new.astype(np.intp)), None) is not None:
            raise InvalidCovarianceError(
                f"V's matrix {name} correlates the new rows with the old. Fit all the rows "
                "afresh, or give the model that matrix as Grouped(the rows' labels, V=matrix)."
            )
        return whole.take(new)

    return replace(
        sample, default_V=replace(sample.default_V, value=model.with_matrices(own, bind))
    )


def _as_given(sample: Sample, rows: Rows, given: Covariance, V_cross: Values) -> NewCovariance:
    cross = None if V_cross is None else read_cross(sample, rows, V_cross)
    if given.value is None:
        if sample.default_V is None:
            raise InvalidCovarianceError(V_IS_MISSING)
        return NewCovariance(sample.default_V.bind(rows), cross)
    problem = None
    if not _covers_old_rows(sample, rows, given.value):
        try:
            return NewCovariance(given.bind(rows), cross)
        except MismatchError as error:
            if sample.stored is None:
                raise
            problem = error
    n = sample.table.n
    try:
        whole = _bind_enlarged(sample, rows, given)
    except MismatchError as error:
        hint = f" It may be for the new rows alone, or for those and the model's {n:,}."
        raise InvalidCovarianceError(f"{problem or error}{hint}") from None
    if V_cross is not None:
        raise InvalidCovarianceError(
            f"{given.name} covers the old rows too, so it holds V_cross already. Leave V_cross "
            f"out, or give {given.name} for the new rows alone."
        )
    new = np.arange(whole.n) >= n
    if isinstance(given.value, Precision):
        _check_marginal(whole, sample, given.name)
        return NewCovariance(whole, joint=sample.table.ids)
    if isinstance(given.value, Specification) and given.value.enlarges:
        check_whole(whole.take(~new), sample.table, sample, given.name)
        return NewCovariance(whole, joint=sample.table.ids)
    cross = _tied_rows(sample, whole.rows(np.flatnonzero(new))[:, :n], rows)
    return NewCovariance(whole.take(new), cross, whole)


def read_cross(sample: Sample, rows: Rows, value: Values) -> Cross:
    """Return the old rows that `V_cross` ties the new ones to, and those covariances."""
    n, index, columns = sample.table.n, None, None
    if isinstance(value, pd.Series) and (rows.given == 1 or len(value) != rows.given):
        columns = value.index
    elif isinstance(value, pd.DataFrame):
        index, columns = value.index, value.columns
    matrix: Matrix
    if is_sparse(value):
        matrix = as_sparse_floats(value, "V_cross", InvalidCovarianceError)
    else:
        matrix = np.atleast_2d(as_floats(value, "V_cross", InvalidCovarianceError))
    old = sample.origin or Rows(n, None if columns is None else sample.row_index.labels)
    try:
        if matrix.ndim != 2:
            raise MismatchError("V_cross is not a matrix.")
        at = rows.locate(matrix.shape[0], index, "V_cross", repeat=False)
        of_old = old.locate(matrix.shape[1], columns, "V_cross", repeat=False)
    except MismatchError as error:
        raise InvalidCovarianceError(
            f"V_cross has shape {matrix.shape}, and must be new rows by old rows: "
            f"({rows.given}, {n}). {error}"
        ) from None
    if index is not None:
        rows.warn_if_ambiguous(value, at, "V_cross")
    if columns is not None and of_old is not None:
        old.warn_if_ambiguous(value.T, of_old, "V_cross, transposed,")
    matrix = matrix if at is None else matrix[at]
    return _tied_rows(sample, matrix if of_old is None else matrix[:, of_old], rows)


def check_whole(whole: Form, table: Table, sample: Sample, name: str) -> None:
    """Refuse an enlarged V unless it is the V that the update arrived at."""
    variances = table.variances()
    usual = (variances > 0) & (variances < np.inf)
    scale = np.where(usual, variances, 1.0) ** -0.5
    # One product with a vector that has a part in every direction shows any difference.
    probe = generic_weights(table.n) * scale
    gap = (whole.multiply(probe[:, None]) - table.form().multiply(probe[:, None]))[:, 0] * scale
    allowed = max(ASYMMETRY, entry_noise(1, table.accuracy.eps)) * table.n**0.5
    wrong = ~(np.abs(gap) <= allowed) | (np.isinf(whole.diagonal()) != np.isinf(variances))
    if wrong.any():
        raise InvalidCovarianceError(
            f"The enlarged {name} is not symmetric, or differs from the model's V, at "
            f"{sample.name_rows(np.flatnonzero(wrong))}. An update cannot change the old rows' "
            "covariance: correct it, or fit afresh."
        )


def _check_marginal(whole: Form, sample: Sample, name: str) -> None:
    """Refuse an enlarged precision unless it leaves the old rows the precision that they have."""
    table = sample.table
    variances = table.variances()
    scale = np.sqrt(np.where((variances > 0) & (variances < np.inf), variances, 1.0))
    probe = (generic_weights(table.n) * scale)[:, None]
    gap = table.adjoint(table.transform(probe) * table.noisy()[:, None])
    size, exact = np.abs(gap[:, 0] * scale).max(initial=1.0), np.zeros(table.n, bool)
    with naming_faults(name, sample.name_rows):
        for at, factor in whole.take(np.arange(whole.n) < table.n).factor(
            table.accuracy, Findings()
        ):
            gap[at] -= factor.adjoint(factor.transform(probe[at]) * factor.noisy[:, None])
            exact[at] = factor.variances == 0
    allowed = max(ASYMMETRY, entry_noise(1, max(whole.eps, table.accuracy.eps))) * table.n**0.5
    wrong = ~(np.abs(gap[:, 0] * scale) <= allowed * size) | (exact != (variances == 0))
    if wrong.any():
        raise InvalidCovarianceError(
            f"With the new rows integrated out, the enlarged Precision differs from the model's V "
            f"at {sample.name_rows(np.flatnonzero(wrong))}. New rows cannot change the old rows' "
            "covariance: fit afresh, or fit the old rows under a Precision that covers the new too."
        )


def _tied_rows(sample: Sample, matrix: Values, rows: Rows) -> Cross:
    """Return the old rows in whose columns `matrix` has an entry, and those columns."""
    tied, values = _used_columns(matrix)
    if not np.isfinite(values.data if sparse.issparse(values) else values).all():
        new, old, entries = sparse.find(values)
        wrong = ~np.isfinite(entries)
        raise InvalidCovarianceError(
            f"V_cross has NaN or an infinite value between the new "
            f"{rows.name(np.unique(new[wrong]))} and the old "
            f"{sample.name_rows(tied[np.unique(old[wrong])])}. Fill it in, with 0 for no "
            "correlation."
        )
    ids = sample.row_index.ids_at(tied)
    if len(ids) and any(leaf.factor.improper for leaf, _ in sample.table.root.find(ids)):
        raise InvalidCovarianceError(
            f"{NO_COVARIANCE} In place of V_cross, pass as V the Precision of the old rows and "
            "the new ones together."
        )
    return ids, values


def _used_columns(matrix: Values) -> Cross:
    if is_sparse(matrix):
        used = np.unique(matrix.indices[matrix.data != 0]).astype(np.intp)
    else:
        used = np.flatnonzero((matrix != 0).any(axis=0))
    return used, matrix[:, used]


def _covers_old_rows(sample: Sample, rows: Rows, value: CovarianceLike) -> bool:
    """Say whether a labelled V is the enlarged one, though it may match the new labels too."""
    if isinstance(value, Specification) and value.enlarges:
        return sample.stored is not None and value.has_labels_of(sample.rows())
    if isinstance(value, Precision) and value._labels is not None:
        value = pd.DataFrame(index=value._labels, columns=range(2))
    if not is_pandas(value) or len(value) <= rows.given or sample.stored is None:
        return False
    is_matrix = value.ndim == 2 and value.shape[1] > 1
    if not is_matrix and not (
        is_default(value.index) and len(value) == sample.table.n + rows.given
    ):
        return False
    # A matrix must not lose its covariances with the old rows, and new rows that repeat
    # old labels must not take the old rows' variances.
    labels, others = sample.row_index.labels, value.index if is_matrix else rows.labels
    if labels is None or others is None or labels.nlevels != others.nlevels:
        return False
    return bool(parsed_like(others, labels).isin(labels).any())


def _bind_enlarged(sample: Sample, rows: Rows, given: Covariance) -> Form:
    """Bind V to the old rows and the new. A structure may still cover old rows that have gone."""
    both, table, origin = _all_rows(sample, rows), sample.table, sample.origin
    try:
        return given.bind(both)
    except MismatchError:
        size, old = table.next_id, table.ids
        if origin is not None and origin.kept is not None:
            size, old = origin.given, origin.kept
        if not (
            isinstance(given.value, Specification) and given.value.n_rows() == size + rows.given
        ):
            raise
        kept = np.append(old, size + rows.positions)
        return given.bind(Rows(size + rows.given, kept=kept))


def _all_rows(sample: Sample, rows: Rows) -> Rows:
    n, old = sample.table.n, sample.rows()
    labels = None if old.labels is None or rows.labels is None else old.labels.append(rows.labels)
    frame = None
    if labels is not None and old.frame is not None and rows.frame is not None:
        frame = join_frames([old.frame, rows.frame]).set_axis(labels)
    kept = None if rows.kept is None else np.concatenate([np.arange(n), n + rows.kept])
    return Rows(n + rows.given, labels, frame, None, kept)
