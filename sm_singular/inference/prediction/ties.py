"""The covariances of new rows with the old, in strips of new rows that take little memory."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...covariance.form import Form, Predictor
from ...linalg.arrays import Floats, Ints, Matrix, rows_by_size, strips
from ...sample.joint import Joint
from ...sample.sample import Sample
from ...store.table import Cross, Table

# A strip is cut as if each new row were tied to at least this many old ones. That leaves some
# hundreds of rows: enough for fast products, and few enough that most entries are used.
_WIDTH = 8000


class Strip(NamedTuple):
    """Some new rows."""

    #: Shape (blocks, size): the rows, in blocks whose `own` covariances are to be checked.
    at: Ints
    #: Shape (blocks, size, size).
    own: Floats
    #: The positions of the old rows that they may be correlated with.
    old: Ints
    #: The rows of ``at.ravel()`` by those of `old`.
    cross: Matrix


class Ties(NamedTuple):
    """New rows, of which any that are correlated with old ones are in `strips`."""

    #: NaN where unknown.
    variances: Floats
    strips: Iterator[Strip]
    #: For each row, the one that stands for it in `strips`, having the same covariances.
    like: Ints
    #: The family that gives the covariances, or nothing if V_cross does.
    described: str = ""
    #: It takes the place of the strips, if the rows are tied through shared effects alone.
    predictor: Predictor | None = None

    @classmethod
    def through(cls, predictor: Predictor) -> "Ties":
        """Return the ties that need no strips."""
        return cls(predictor.new.diagonal(), iter(()), np.arange(predictor.new.n), "", predictor)


def given_ties(table: Table, own: Form, cross: Cross) -> Ties:
    """Return the ties of new rows whose covariance is `own`."""
    return Ties(own.diagonal(), _given_strips(table, own, *cross), np.arange(own.n))


def _given_strips(table: Table, own: Form, ids: Ints, cross: Matrix) -> Iterator[Strip]:
    old = table.positions(ids)
    first: Ints = np.zeros(own.n, np.intp)
    width = max(_WIDTH, *(leaf.factor.order for leaf in table.root.leaves()))
    if not isinstance(cross, np.ndarray) and cross.nnz:
        first = cross.indices[np.minimum(cross.indptr[:-1], cross.nnz - 1)]
    for at in rows_by_size(own.components()):
        # Rows that are tied to the same old ones go together.
        at = at[np.argsort(first[at[:, 0]], kind="stable")]
        matrices = own.submatrices(at)
        for part in strips(len(at), width * at.shape[1]):
            rows = cross[at[part].ravel()]
            if isinstance(rows, np.ndarray):
                yield Strip(at[part], matrices[part], old, rows)
            else:
                used = np.unique(rows.indices)
                yield Strip(at[part], matrices[part], old[used], rows[:, used])


def enlarged_ties(table: Table, whole: Form) -> Ties:
    """Return the ties of the rows of `whole` that follow those of the table."""
    if predictor := whole.predictor(table.n, table.accuracy):
        return Ties.through(predictor)
    n = table.n
    old, new = np.arange(n), np.arange(whole.n - n)
    variances = whole.diagonal()[n:]
    parts = (new[part] for part in strips(len(new), max(_WIDTH, n)))
    found = (
        Strip(at[:, None], variances[at, None, None], old, whole.rows(n + at)[:, :n])
        for at in parts
    )
    return Ties(variances, found, new, "The enlarged V")


def in_strips(
    at: Ints, variances: Floats, covariances: Callable[[Ints], Matrix], table: Table
) -> Iterator[Strip]:
    """Yield some values to predict, in that order, given their `covariances` with the old rows."""
    width = max(_WIDTH, *(leaf.factor.order for leaf in table.root.leaves()))
    for part in strips(len(at), width):
        cross = covariances(at[part])
        used = np.arange(table.n) if isinstance(cross, np.ndarray) else np.unique(cross.indices)
        yield Strip(at[part, None], variances[at[part], None, None], used, cross[:, used])


def own_ties(table: Table, part: Form) -> Ties:
    """Return the ties of a `part` of the old rows' errors with those errors."""
    variances, order = part.diagonal(), np.argsort(part.components(), kind="stable")
    return Ties(variances, in_strips(order, variances, part.rows, table), np.arange(part.n), "V")


def described_ties(sample: Sample, joint: Joint, is_whole: bool = True) -> Ties:
    """Return the ties that a family gives, which may be just a part of the old rows' V.

    Each new row is predicted on its own.
    """
    if is_whole and "groups" not in joint.new.columns and joint.family.has_effects:
        predictor = joint.form().predictor(sample.table.n, sample.table.accuracy)
        if predictor is not None:
            return Ties.through(predictor)
    codes = joint.new.codes(*joint.new.columns)
    distinct = np.unique(codes, return_index=True)[1]
    variances = joint.family.covariance(joint.new.take(distinct)).diagonal()[codes]
    found = _described_strips(sample, joint, distinct, variances)
    return Ties(variances, found, distinct[codes], repr(joint.family))


def _described_strips(sample: Sample, joint: Joint, at: Ints, variances: Floats) -> Iterator[Strip]:
    family, ids, old, new = joint
    # The old rows come first, so their groups have the lowest numbers.
    before, after = np.split(old.followed_by(new).codes("groups"), [old.n])
    sizes, members = np.bincount(before), np.argsort(before, kind="stable")
    ends = np.cumsum(sizes)
    at = at[after[at] < len(sizes)]
    at = at[np.argsort(after[at], kind="stable")]
    for part in strips(len(at), max(_WIDTH, sizes.max(initial=0))):
        rows = at[part]
        low, high = after[rows[[0, -1]]]
        own = np.sort(members[ends[low] - sizes[low] : ends[high]])
        form = family.covariance(old.take(own).followed_by(new.take(rows)))
        cross = form.rows(np.arange(len(own), form.n))[:, : len(own)]
        positions = sample.table.positions(ids[own])
        yield Strip(rows[:, None], variances[rows, None, None], positions, cross)
