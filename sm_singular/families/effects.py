"""Random effects, as what is needed to predict them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..linalg.arrays import Floats, Ints, Matrix


class TermEffects(NamedTuple):
    """The effects of one term: all those of its first group, then of its second, and so on."""

    #: None if each row is a group.
    groups: pd.Index | None
    columns: list[str]
    variances: Floats
    #: These two: the covariances of some effects with the rows' errors, and the product of all
    #: those covariances with a vector.
    covariances: Callable[[Ints], Matrix]
    times: Callable[[Floats], Floats]


class StratumEffects(NamedTuple):
    """The effects of the `rows` of one level, which are those of `terms` times a `deviation`."""

    level: object
    rows: Ints
    deviation: float
    terms: dict[str, TermEffects]


def stacked(strata: list[StratumEffects], title: str) -> TermEffects:
    """Return the effects that one term has in all the strata."""
    terms = [own.terms[title] for own in strata]
    pairs, counts = list(zip(strata, terms, strict=True)), [len(own.variances) for own in terms]
    owners, starts = np.repeat(np.arange(len(terms)), counts), np.cumsum(counts) - counts
    by_row = np.argsort(np.concatenate([own.rows for own in strata]))
    order, groups = by_row, None
    if labels := [pd.Series(0, own.groups) for own in terms if own.groups is not None]:
        order, groups = np.arange(len(owners)), pd.concat(labels).index
        if not groups.is_unique:
            # Related groups all have an effect in each level.
            groups = pd.concat(labels, keys=[own.level for own in strata]).index

    def covariances(at: Ints) -> Matrix:
        at, blocks = order[at], []
        for number, (stratum, term) in enumerate(pairs):
            inside = owners[at] == number
            own = sparse.csr_matrix(term.covariances(at[inside] - starts[number]))
            blocks.append(
                sparse.identity(len(at), format="csr")[:, inside] @ own * stratum.deviation
            )
        return sparse.hstack(blocks, format="csr")[:, by_row]

    def times(a: Floats) -> Floats:
        return np.concatenate([own.deviation * term.times(a[own.rows]) for own, term in pairs])[
            order
        ]

    variances = np.concatenate([own.deviation**2 * term.variances for own, term in pairs])
    return TermEffects(groups, terms[0].columns, variances[order], covariances, times)
