"""The rows of whole groups, mapped by the factors of V that the table already holds."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..core.augmented import AFTER_EXOG, ENDOG, EXOG, ONES
from ..core.reduced import offset_of, own_tiers
from ..covariance.dense.blockwise import Blockwise, form_of
from ..covariance.factor import Factor
from ..covariance.rounding.spectrum import Findings
from ..covariance.sparse.entries import of_sparse
from ..linalg.arrays import Flags, Floats, Ints
from ..store.leaf import Leaf
from ..store.table import Table
from .dummies import is_nested


class TiedRows(Exception):
    """V correlates rows of different groups. The argument holds pairs of their serial numbers."""


@dataclass(frozen=True)
class Whitened:
    """Rows ``[A B 1 y]`` in the order of their serial numbers. B has the stored columns."""

    #: Each row over its standard deviation, if that is not zero. They decide the rank of the
    #: design.
    scaled: Floats
    #: The noisy and the exact rows. It is `scaled` itself where V is diagonal.
    mapped: Floats
    #: These two: which rows of `mapped` are which; one of infinite variance is neither.
    noisy: Flags
    exact: Flags
    #: These two: what was divided out of each row of `scaled`, and of each noisy one of `mapped`.
    deviations: Floats
    noisy_deviations: Floats
    #: These two: for the exact rows, a bound on each entry's error, and the tier.
    exact_noise: Floats
    exact_tiers: Ints
    #: What was taken from each row's y before it was mapped.
    offsets: Floats


def whiten_groups(
    table: Table, ids: Ints, groups: Ints, columns: Floats, runs: Sequence[Ints]
) -> Whitened:
    """Map the rows with the ascending serial numbers `ids`, which make up whole groups.

    The rows at each of the `runs` are reduced together, so they share an offset.
    """
    pieces = [
        piece for found in table.root.find(ids) for piece in _pieces(table, *found, ids, groups)
    ]
    n, shape = len(ids), (len(ids), columns.shape[1] + table.root.reduced.p + AFTER_EXOG)
    scaled = np.empty(shape)
    mapped = np.empty(shape) if any(factor.order > 1 for *_, factor in pieces) else scaled
    noisy, exact = np.zeros((2, n), bool)
    deviations, noisy_deviations = np.zeros((2, n))
    noise, tiers = np.zeros(shape), np.zeros(n, np.intp)
    endog, counted, offsets = np.empty(n), np.empty(n, bool), np.zeros(n)
    for at, marked, stored, factor in pieces:
        endog[at], counted[at] = stored[:, ENDOG][marked], (factor.noisy | factor.exact)[marked]
    for run in runs:
        offsets[run] = offset_of(endog[run][counted[run]])
    for at, marked, stored, factor in pieces:
        # Rows of other groups may stand in the same factor, but never in the same component.
        own: Flags | slice = slice(None) if marked.all() else marked
        data = np.zeros((len(stored), shape[1]))
        data[own, : columns.shape[1]], data[:, columns.shape[1] :] = columns[at], stored
        shift = np.zeros(len(stored))
        shift[own] = offsets[at]
        data[:, ENDOG] -= shift
        result = factor.transform(data)
        mapped[at], noisy[at], exact[at] = result[own], factor.noisy[own], factor.exact[own]
        sizes = factor.deviations
        deviations[at] = sizes[own]
        if factor.mixes_rows:
            scaled[at] = data[own] / sizes[own, None]
            noisy_deviations[at[noisy[at]]] = factor.noisy_deviations()[marked[factor.noisy]]
        else:
            noisy_deviations[at] = sizes[own]
            if mapped is not scaled:
                scaled[at] = result[own]
        if factor.exact.any():
            where, which = at[exact[at]], marked[factor.exact]
            # The rounding in y is that of its full size.
            data[:, ENDOG] = stored[:, ENDOG]
            result[:, ENDOG] += shift * result[:, ONES]
            noise[where] = factor.exact_rows.noise(data, result)[which]
            if factor.mixes_rows:
                tiers[where] = factor.exact_rows.tiers()[which]
            else:
                tiers[where] = unitless_tiers(data[factor.exact])[which]
    return Whitened(
        scaled, mapped, noisy, exact, deviations, noisy_deviations, noise, tiers, offsets
    )


def unitless_tiers(rows: Floats) -> Ints:
    """Return tiers for rows ``[A B 1 y]`` of variance zero, apart from all other tiers."""
    return 1024 * own_tiers(rows[:, EXOG]) + 512


def _pieces(
    table: Table, leaf: Leaf, marked: Flags, ids: Ints, groups: Ints
) -> Iterator[tuple[Ints, Flags, Floats, Factor]]:
    """Yield where the marked rows of a leaf go, in pieces whose components span no two groups."""
    at = np.searchsorted(ids, leaf.ids[marked])
    owner = np.full(len(marked), -1)
    owner[marked] = groups[at]
    factor = leaf.factor
    if factor.improper:
        raise ValueError(
            "A singular Precision cannot be combined with coefficients that vary by group. Put "
            "their columns among the regressors of SingularGLS."
        )
    if is_nested(factor.components(), owner) and len(factor.noisy) == len(marked):
        yield at, marked, leaf.data, factor
        return
    if pairs := list(form_of(factor).ties(owner)):
        raise TiedRows(leaf.ids[np.vstack(pairs)])
    # Only zeros join the groups, but the factor's map may still mix their rows.
    own, data = form_of(factor).take(marked), leaf.data[marked]
    form = Blockwise.of_form(of_sparse(own.rows(np.arange(own.n))))
    for rows, piece in form.factor(table.accuracy, Findings()):
        yield at[rows], np.ones(len(rows), bool), data[rows], piece
