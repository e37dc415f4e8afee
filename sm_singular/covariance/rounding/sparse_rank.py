"""The rank of a sparse matrix, by the rules of `spectrum` as far as they need no spectrum.

Rounding errors move an eigenvalue by at most their largest sum over a row. So where the rules
for a dense block use its order, these use the number of entries in the fullest row.

The Laplacian of a ring has three entries in each row, and one eigenvalue of zero. Printed to six
decimals, with variances near 1, that eigenvalue moves by at most 1.5e-6 however long the ring.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...core.reduced import tiers_of
from ...linalg.arrays import Floats, Ints
from ...linalg.cholesky import cholesky, connected, row_numbers, submatrix
from ...tolerances import (
    CLEAR,
    COARSE_EIGENVALUE,
    DOUBT,
    EPS,
    EPS32,
    GAP,
    PRINTED_DIGITS,
    PRINTED_EIGENVALUE,
    ROUNDED_EIGENVALUE,
    STIFF,
    STRAY_EIGENVALUE,
    WIDE_GAP,
    zero_variance,
)
from ..checks import CovarianceFault
from ..dense.batch import Batch
from ..sparse.semidefinite import Semidefinite, shifted
from .accuracy import Accuracy, Rounding
from .spectrum import RankDecision

# The entries that are read for signs of printing.
_SAMPLE = 128


class SparseFactorization(NamedTuple):
    """A sparse matrix with its rank settled."""

    #: Of the matrix on a unit diagonal.
    parts: Semidefinite
    deviations: Floats
    #: These two: the largest eigenvalue that counts as zero, and the size of the error in the
    #: matrix.
    zero: float
    error: float
    doubt: RankDecision | None
    rounding: Rounding


def spread(deviations: Floats) -> float:
    """Return the ratio of the largest to the least."""
    return float(deviations.max() / deviations.min())


def pairs_at(matrix: sparse.csr_matrix, entries: Ints) -> Batch:
    """Return the submatrices of order two that hold some stored entries."""
    rows = np.searchsorted(matrix.indptr, entries, side="right") - 1
    rows = np.sort(np.column_stack([rows, matrix.indices[entries]]))
    values = matrix[rows.repeat(2, axis=1).ravel(), np.tile(rows, 2).ravel()]
    return Batch(rows, np.asarray(values).reshape(-1, 2, 2))


def on_unit_diagonal(matrix: sparse.csr_matrix) -> sparse.csr_matrix:
    """Scale a matrix so that equal variances add no rounding error."""
    diagonal = matrix.diagonal()
    if len(diagonal) and (diagonal == diagonal[0]).all():
        data = matrix.data / diagonal[0]
    else:
        own, data = diagonal.repeat(np.diff(matrix.indptr)), diagonal[matrix.indices]
        np.sqrt(np.divide(own, data, out=data), out=data)
        data *= matrix.data
        data /= own
    return sparse.csr_matrix((data, matrix.indices, matrix.indptr), matrix.shape)


def is_symmetric(matrix: sparse.csr_matrix) -> bool:
    """Say whether a matrix equals its transpose to the last digit."""
    matrix.sort_indices()
    mirror = matrix.tocsc()
    same_pattern = np.array_equal(matrix.indices, mirror.indices)
    return same_pattern and np.array_equal(matrix.data, mirror.data)


def evened(matrix: sparse.csr_matrix) -> tuple[sparse.csr_matrix, float, Ints]:
    """Return the symmetric part, the greatest asymmetry on a unit diagonal, and its rows."""
    gaps = None if is_symmetric(matrix) else (matrix - matrix.T).tocoo()
    if gaps is None or gaps.nnz == 0:
        return matrix, 0.0, np.arange(0)
    deviations = np.sqrt(matrix.diagonal())
    sizes = np.abs(gaps.data) / deviations[gaps.row] / deviations[gaps.col]
    worst = np.argmax(sizes)
    return (matrix + matrix.T) / 2, sizes[worst], np.sort([gaps.row[worst], gaps.col[worst]])


def judge_sparse(
    matrix: sparse.csr_matrix, accuracy: Accuracy, name: str = "V", symmetric: bool = False
) -> SparseFactorization:
    """Factor a finite matrix with a positive diagonal, which is `symmetric` or nearly so."""
    matrix, asymmetry = (matrix, 0.0) if symmetric else evened(matrix)[:2]
    width = int(np.diff(matrix.indptr).max(initial=1))
    accuracy = _accuracy_of(matrix, accuracy, asymmetry, width)
    tol, usual = accuracy.zero(width), zero_variance(width, accuracy.eps)
    deviations, unit = np.sqrt(matrix.diagonal()), on_unit_diagonal(matrix)
    # Precise rows must not lend their large weights to the others.
    tiers = tiers_of(deviations) if len(deviations) and spread(deviations) > STIFF else None
    allowed, negative = max(tol, usual), 0.0
    parts = _as_laplacian(unit, deviations, tol) or Semidefinite.of(unit, tol, allowed, tiers)

    reach = 0.0
    if accuracy.tol is None and (parts is None or parts.lowest < COARSE_EIGENVALUE[0]):
        reach = _reach(matrix, deviations, accuracy, width)
    if parts is None:
        negative, bound = _most_negative(unit, allowed)
        tol = allowed = 2 * bound
        if accuracy.tol is None and is_excused(negative, reach):
            parts = Semidefinite.of(unit, tol, allowed)
        if parts is None:
            raise _indefinite(name, len(deviations), negative, tol)
        accuracy = accuracy.with_rounding(Rounding(negative=negative))
    doubt = None
    if accuracy.tol is None:
        parts, doubt = _by_rounding(parts, accuracy.rounding, tol, reach, negative)

    error = float(accuracy.noise(width, parts.dropped))
    if parts.dropped > usual:
        # One discarded eigenvalue may be small by luck; the last digit is the safer guide.
        error = max(error, _reach(matrix, deviations, accuracy, width))
    zero = max(allowed, 2 * parts.dropped)
    return SparseFactorization(parts, deviations, zero, error, doubt, accuracy.rounding)


def _by_rounding(
    parts: Semidefinite, rounding: Rounding, tol: float, reach: float, negative: float
) -> tuple[Semidefinite, RankDecision | None]:
    """Count as zero what rounding explains beyond `tol`, and record any doubt."""
    plain = parts.nullity
    if is_proved_rounded(rounding, negative):
        parts = _at_gap(parts, min(reach, PRINTED_EIGENVALUE), GAP, tol)
    elif plain:
        # Few digits that make an exactly singular matrix were typed.
        reach = 0.0
    parts = _at_gap(parts, STRAY_EIGENVALUE, WIDE_GAP, tol)

    rows, rank = np.arange(parts.n), parts.n - parts.nullity
    dropped, kept = max(parts.dropped, negative), parts.lowest
    if kept <= max(reach, DOUBT * tol):
        return parts, RankDecision(rows, rank, dropped, kept, suspected=kept, clear=np.inf)
    if negative or parts.nullity > plain or parts.dropped > DOUBT * tol:
        return parts, RankDecision(rows, rank, dropped, kept, suspected=dropped, clear=kept)
    return parts, None


def is_excused(negative: float, reach: float) -> bool:
    """A negative eigenvalue is rounding within the errors' reach, or up to ROUNDED_EIGENVALUE."""
    return negative <= max(reach, ROUNDED_EIGENVALUE)


def is_proved_rounded(rounding: Rounding, negative: float) -> bool:
    """Few digits may have been typed, so only a negative eigenvalue proves them rounded."""
    return bool(negative or rounding.error or rounding.digits >= PRINTED_DIGITS[0])


def is_exact_in_single(matrix: sparse.csr_matrix, eps: float) -> bool:
    """Whole numbers below ``1 / eps`` lose nothing in single precision."""
    return bool(eps > EPS and not (matrix.data % 1).any() and matrix.max() < 1 / eps)


def _indefinite(name: str, order: int, negative: float, tol: float) -> CovarianceFault:
    return CovarianceFault(
        f"{name} is not positive semidefinite (it is indefinite): on a unit diagonal, the "
        f"block of {{rows}} has an eigenvalue near {-negative:.2g}. Correct it, or, if that "
        f"is rounding, pass tol={tol:.2g}.",
        np.arange(order),
    )


def _as_laplacian(unit: sparse.csr_matrix, deviations: Floats, zero: float) -> Semidefinite | None:
    """Spare the search for null vectors where they are just the constants of the components."""
    if np.abs(unit @ deviations / deviations).max() > zero:
        return None
    codes, pivots = connected(unit), np.ones(len(deviations), bool)
    order = np.argsort(-deviations, kind="stable")
    pivots[order[np.unique(codes[order], return_index=True)[1]]] = False
    factor = cholesky(submatrix(unit, np.flatnonzero(pivots)))
    parts = factor and Semidefinite(unit, pivots, factor)
    return parts if parts and parts.lowest_of_pivots > zero else None


def _accuracy_of(
    matrix: sparse.csr_matrix, accuracy: Accuracy, asymmetry: float, width: int
) -> Accuracy:
    """Take in the asymmetry, and what a sample of the entries shows of printing and of float32."""
    if is_exact_in_single(matrix, accuracy.eps):
        accuracy = accuracy._replace(eps=EPS)
    entries = np.flatnonzero(row_numbers(matrix) < matrix.indices)
    if len(entries) == 0:
        return accuracy
    sample = pairs_at(matrix, entries[np.linspace(0, len(entries) - 1, _SAMPLE).astype(np.intp)])
    found = Accuracy(None, accuracy.eps).with_evidence([sample]).rounding
    # Any other error that pairs of rows show would say nothing of the whole matrix.
    error = EPS32 if found.error == EPS32 else 0.0
    if CLEAR * asymmetry > zero_variance(width, accuracy.eps):
        error = max(error, asymmetry)
    return accuracy.with_rounding(found._replace(error=error))


def _reach(matrix: sparse.csr_matrix, deviations: Floats, accuracy: Accuracy, width: int) -> float:
    """Return how far the errors that the entries show may have moved an eigenvalue."""
    reach = accuracy.rounding.error * max(GAP, width**0.5)
    if accuracy.rounding.digits and (matrix.data % 1).any():
        errors = (np.nan_to_num(accuracy.print_errors(matrix.data)), matrix.indices, matrix.indptr)
        reach += (sparse.csr_matrix(errors, matrix.shape) @ (1.0 / deviations) / deviations).max()
    return float(min(reach, COARSE_EIGENVALUE[0]))


def _at_gap(parts: Semidefinite, reach: float, gap: float, allowed: float) -> Semidefinite:
    """Count eigenvalues within `reach` as zero too, if a `gap` follows them."""
    if parts.lowest <= reach:
        for cut in sorted({min(DOUBT * parts.lowest, reach), reach}):
            wider = Semidefinite.of(parts.matrix, cut, allowed)
            if wider and wider.nullity > parts.nullity and wider.lowest > gap * wider.dropped:
                return wider
    return parts


def _most_negative(unit: sparse.csr_matrix, low: float) -> tuple[float, float]:
    """Bracket the size of the lowest eigenvalue, which exceeds `low`, within a factor of two."""
    high = float(abs(unit).sum(axis=1).max())
    while high > 2 * low:
        middle = (low * high) ** 0.5
        low, high = (low, middle) if shifted(unit, middle) else (middle, high)
    return low, high
