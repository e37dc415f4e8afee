"""From batches of blocks to factors: check each batch, and send it down the right path."""

from collections.abc import Iterable, Iterator

import numpy as np

from ..core.arrays import slices
from ..core.limits import check_order
from .batch import DENSE_COPIES, USE_STRUCTURE, Batch, components
from .blocks import Blocks, correlations, definite_stack, is_stiff, spectral_stack
from .checks import check_variances, symmetric
from .dense import dense_factor
from .factor import Diagonal
from .interface import Piece
from .spectrum import Precision, RankDecision, judge
from .tiny import plain_singular_stack

#: Rows in one factor, unless a single block has more. Dropping a row recompresses this
#: many, and a fit pays Python's overhead once for each such piece.
PIECE = 4096

# Past these orders a triangular factor is cheaper than eigenvectors: for one block, and
# for each block of a batch.
_LONE_ORDER = 32
_BATCH_ORDER = 128


def factor_batches(
    batches: Iterable[Batch], precision: Precision, doubts: list[RankDecision]
) -> Iterator[Piece]:
    """Yield the rows and the factor of each piece, and add to `doubts`."""
    for batch in batches:
        order = batch.rows.shape[1]
        check_order(order, "A dense V, or one block of it,", USE_STRUCTURE, DENSE_COPIES)
        usual = check_variances(batch)
        if order == 1:
            rows, variances = batch.rows[:, 0], batch.diagonals()[:, 0]
            for part in slices(len(rows), PIECE):
                yield rows[part], Diagonal(variances[part].copy())
        elif not usual.all():
            alone = Batch(batch.rows[~usual][:, None], batch.diagonals()[~usual][:, None, None])
            yield from factor_batches([alone, *batch.keep(usual)], precision, doubts)
        elif len(batch.matrices) > 1:
            for part in slices(len(batch.rows), PIECE // order if order <= _BATCH_ORDER else 1):
                blocks = batch.pick(part)
                if len(blocks.rows) == 1:
                    yield from factor_batches([blocks], precision, doubts)
                else:
                    yield from _several(symmetric(blocks, precision.eps), precision, doubts)
        elif (parts := components(batch))[0] is not batch:
            yield from factor_batches(parts, precision, doubts)
        else:
            batch = symmetric(batch, precision.eps)
            dense = dense_factor(batch.matrices[0], precision) if _is_lone(batch) else None
            if dense is None:
                yield from _by_eigenvalues(batch, precision, doubts)
            else:
                yield batch.rows[0], dense


def _is_lone(batch: Batch) -> bool:
    return len(batch.rows) == 1 and batch.rows.size > _LONE_ORDER


def _several(batch: Batch, precision: Precision, doubts: list[RankDecision]) -> Iterator[Piece]:
    stack = plain_singular_stack(batch.matrices, precision)
    if stack is None:
        yield from _by_eigenvalues(batch, precision, doubts)
    else:
        yield batch.rows.ravel(), Blocks(stack, len(batch.rows))


def _by_eigenvalues(
    batch: Batch, precision: Precision, doubts: list[RankDecision]
) -> Iterator[Piece]:
    order = batch.rows.shape[1]
    values, vectors = np.linalg.eigh(correlations(batch.matrices))
    verdict = judge(batch, values, precision)
    doubts += verdict.doubts
    pending = np.ones(len(values), bool)
    # Eigenvectors mix all rows, which loses the light ones of a stiff block.
    triangular = np.where(verdict.nullity > 0, is_stiff(batch.matrices), _is_lone(batch))
    for i in np.flatnonzero(triangular):
        dense = dense_factor(batch.matrices[i], precision, definite=verdict.nullity[i] == 0)
        if dense is not None and dense.exact.sum() == verdict.nullity[i]:
            pending[i] = False
            yield from ((rows, dense) for rows in (batch.rows if batch.shared else batch.rows[[i]]))

    for nullity in np.unique(verdict.nullity[pending]):
        at = pending & (verdict.nullity == nullity)
        matrices, rows = batch.matrices[at], batch.rows if batch.shared else batch.rows[at]
        if nullity:
            stack = spectral_stack(matrices, values[at], vectors[at], nullity, verdict.noise[at])
        else:
            stack = definite_stack(matrices)
        whole = Blocks(stack, len(rows))
        if not batch.shared:
            yield rows.ravel(), whole
            continue
        for part in slices(len(rows), PIECE // order):
            yield rows[part].ravel(), Blocks(stack, len(rows[part]))
