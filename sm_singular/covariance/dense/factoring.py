"""From batches of blocks to factors: check each batch, and send it down the right path."""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from ...limits import check_order
from ...linalg.arrays import Floats, slices
from ..checks import check_variances, checked
from ..diagonal import Diagonal
from ..factor import Factor, Piece
from ..rounding.accuracy import Accuracy, Rounding
from ..rounding.spectrum import Findings, Spectra
from ..rounding.zero_rows import scaling_variances
from .batch import DENSE_COPIES, USE_STRUCTURE, Batch, connected_blocks
from .blocks import Blocks, correlations, definite_stack, is_stiff, spectral_stack
from .large_block import dense_factor
from .tiny import plain_definite_stack, plain_singular_stack

#: Rows in one factor, unless a single block has more. Dropping a row recompresses this
#: many, and a fit pays Python's overhead once for each such piece.
PIECE = 4096

# Past these orders a triangular factor is cheaper than eigenvectors: for one block, and
# for each block of a batch.
_LONE_ORDER = 32
_BATCH_ORDER = 128


def factor_batches(batches: Sequence[Batch], accuracy: Accuracy, findings: Findings) -> list[Piece]:
    """Factor all the blocks, whose ranks are decided together, and add to `findings`."""
    if len(batches) != 1 or len(batches[0].rows) != 1 or batches[0].rows.size > _LONE_ORDER:
        return _factor_batches(batches, accuracy, findings)
    ((rows,), (matrix,)) = batches[0]
    key = rows.astype(np.intp).tobytes(), matrix.astype(float).tobytes()
    pieces, found = _lone_block(*key, accuracy)
    findings.add(found.doubt, found.rounding)
    return [(at.copy(), factor) for at, factor in pieces]


@lru_cache(maxsize=4)
def _lone_block(rows: bytes, matrix: bytes, accuracy: Accuracy) -> tuple[list[Piece], Findings]:
    """Factor one small block, which comes again with each group that a model of such gains."""
    at, findings = np.frombuffer(rows, np.intp)[None].copy(), Findings()
    batch = Batch(at, np.frombuffer(matrix).reshape(1, at.size, at.size).copy())
    return _factor_batches([batch], accuracy, findings), findings


def _factor_batches(
    batches: Sequence[Batch], accuracy: Accuracy, findings: Findings
) -> list[Piece]:
    for batch in batches:
        order = batch.rows.shape[1]
        check_order(order, "A dense V, or one block of it,", USE_STRUCTURE, DENSE_COPIES)
    accuracy = accuracy.with_evidence(batches)
    spectra = Spectra(accuracy)
    pieces = [piece for batch in batches for piece in _pieces(batch, accuracy, spectra)]
    doubt = spectra.conclude()
    shown = Rounding(negative=spectra.negative)
    if shown.negative and not accuracy.rounding.negative:
        # One block has proved V singular and inexact, which bears on all of them.
        return _factor_batches(batches, accuracy.with_rounding(shown), findings)
    findings.add(doubt, accuracy.rounding.merged(shown))
    return pieces


def _pieces(batch: Batch, accuracy: Accuracy, spectra: Spectra) -> Iterator[Piece]:
    """Yield the pieces of a batch, whose eigenvalues `spectra` judges."""
    count, order = batch.rows.shape
    if order == 1:
        yield from uncorrelated(batch)
        return
    step = max(PIECE // order, 1) if order <= _BATCH_ORDER else 1
    if len(batch.matrices) > step:
        parts = [batch.pick(part) for part in slices(count, step)]
    else:
        parts = _connected(batch, accuracy) if len(batch.matrices) == 1 else [batch]
    if len(parts) > 1 or parts[0] is not batch:
        for part in parts:
            yield from _pieces(part, accuracy, spectra)
        return
    for part, variances in checked(batch, accuracy):
        if part.rows.shape != batch.rows.shape:
            yield from _pieces(part, accuracy, spectra)
        elif (factor := _plain_factor(part, variances, accuracy)) is not None:
            yield part.rows.ravel(), factor
        else:
            yield from _by_eigenvalues(part, variances, accuracy, spectra)


def uncorrelated(batch: Batch) -> list[Piece]:
    """Return the pieces of blocks of order one."""
    rows, variances = batch.rows[:, 0], batch.diagonals()[:, 0]
    if not variances.item(variances.argmin()) >= 0:
        check_variances(batch, variances[:, None])
    if len(rows) <= PIECE:
        return [(rows, Diagonal(variances.copy()))]
    return [(rows[at], Diagonal(variances[at].copy())) for at in slices(len(rows), PIECE)]


def _connected(batch: Batch, accuracy: Accuracy) -> list[Batch]:
    """Split one matrix into its blocks, unless a row needs the others for its scale."""
    parts = connected_blocks(batch)
    if parts[0] is not batch:
        variances = scaling_variances(batch.matrices, accuracy)
        lifted = batch.rows[0, variances[0] > batch.matrices[0].diagonal()]
        for part in parts if len(lifted) else ():
            own = np.broadcast_to(scaling_variances(part.matrices, accuracy), part.rows.shape)
            if (np.isin(part.rows, lifted) & (own == part.diagonals())).any():
                return [batch]
    return parts


def _is_lone(batch: Batch) -> bool:
    return len(batch.rows) == 1 and batch.rows.size > _LONE_ORDER


def _plain_factor(batch: Batch, variances: Floats, accuracy: Accuracy) -> Factor | None:
    """Factor by elimination, where that is quicker and leaves no doubt of the rank."""
    if _is_lone(batch):
        return dense_factor(batch.matrices[0], variances[0], accuracy)
    stack = plain_definite_stack(batch.matrices, variances, accuracy)
    stack = stack or plain_singular_stack(batch.matrices, variances, accuracy)
    return None if stack is None else Blocks(stack, len(batch.rows))


def _by_eigenvalues(
    batch: Batch, variances: Floats, accuracy: Accuracy, spectra: Spectra
) -> Iterator[Piece]:
    order = batch.rows.shape[1]
    values, vectors = np.linalg.eigh(correlations(batch.matrices, variances))
    if (ranks := spectra.judge(batch, variances, values)) is None:
        return
    nullities, noise = ranks
    pending = np.ones(len(values), bool)
    # Eigenvectors mix all rows, which loses the light ones of a stiff block.
    triangular = np.where(nullities > 0, is_stiff(variances), _is_lone(batch))
    for i in np.flatnonzero(triangular):
        dense = dense_factor(batch.matrices[i], variances[i], accuracy, nullities[i] == 0)
        if dense is not None and dense.exact.sum() == nullities[i]:
            pending[i] = False
            yield from ((rows, dense) for rows in (batch.rows if batch.shared else batch.rows[[i]]))

    for nullity in np.unique(nullities[pending]):
        at = pending & (nullities == nullity)
        matrices = batch.matrices[at]
        rows = batch.rows if batch.shared else batch.rows[at]
        if nullity:
            eigen = values[at], vectors[at]
            stack = spectral_stack(matrices, variances[at], *eigen, nullity, noise[at])
        else:
            stack = definite_stack(matrices)
        whole = Blocks(stack, len(rows))
        if not batch.shared:
            yield rows.ravel(), whole
            continue
        for part in slices(len(rows), PIECE // order):
            yield rows[part].ravel(), Blocks(stack, len(rows[part]))
