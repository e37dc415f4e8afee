"""What makes a matrix no covariance. Faults name rows by number, for others to label."""

from collections.abc import Callable, Iterator
from itertools import combinations_with_replacement

import numpy as np

from ..linalg.arrays import Flags, Floats, Ints, extent, slices
from ..tolerances import ASYMMETRY, CLEAR, entry_noise
from .dense.batch import Batch
from .rounding.accuracy import Accuracy
from .rounding.zero_rows import scaling_variances

# Tiles of this order and their mirror images fit the cache together.
_TILE = 200


class CovarianceFault(ValueError):
    """V is not a covariance matrix; `text` has a ``{rows}`` field for `rows`."""

    def __init__(self, text: str, rows: Ints) -> None:
        super().__init__(text, rows)
        self.text, self.rows = text, np.unique(rows)


class Restating:
    """A context that raises another error in place of a fault; far faster than a generator."""

    def __init__(self, restate: Callable[[CovarianceFault], Exception]) -> None:
        self._restate = restate

    def __enter__(self) -> None:
        return None

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, CovarianceFault):
            raise self._restate(error) from None


def renumbering(numbers: Ints) -> Restating:
    """Restate a fault with other numbers for its rows."""
    return Restating(lambda fault: CovarianceFault(fault.text, numbers[fault.rows]))


def checked(batch: Batch, accuracy: Accuracy) -> Iterator[tuple[Batch, Floats]]:
    """Yield the symmetric blocks of a batch, with the variances by which to scale them.

    Rows of zero or infinite variance come as blocks of their own.
    """
    variances = scaling_variances(batch.matrices, accuracy)
    low, high = extent(variances)
    usual = None if low > 0 and high < np.inf else check_variances(batch, variances)
    if batch.rows.shape[1] == 1:
        yield batch, variances
    elif usual is None:
        yield _symmetric(batch, variances, accuracy), variances
    else:
        alone = Batch(batch.rows[~usual][:, None], batch.diagonals()[~usual][:, None, None])
        for part in (alone, *batch.keep(usual)):
            yield from checked(part, accuracy)


def check_variances(batch: Batch, variances: Floats) -> Flags:
    """Check the diagonal, and return which rows have a positive, finite variance."""
    usual = np.broadcast_to((variances > 0) & (variances < np.inf), batch.rows.shape)
    variances = np.broadcast_to(variances, batch.rows.shape)
    if np.isnan(variances).any():
        raise _not_a_number(batch.rows[np.isnan(variances)])
    if (variances < 0).any():
        raise CovarianceFault(
            f"V has a negative variance ({variances.min():.6g}) at {{rows}}. "
            "Correct it, or set it to 0 if the row is exact.",
            batch.rows[variances < 0],
        )
    if batch.rows.shape[1] == 1:
        return usual
    block, at = np.nonzero(~usual)
    which = block % len(batch.matrices)
    others = np.abs(batch.matrices[which, at]) + np.abs(batch.matrices[which, :, at])
    others[np.arange(len(at)), at] = 0.0
    if others.any():
        i, j = np.argwhere(others != 0)[0]
        pair = batch.rows[block[i], [at[i], j]]
        if np.isnan(others[i, j]):
            raise _not_a_number(pair)
        kind = "a zero" if variances[block[i], at[i]] == 0 else "an infinite"
        raise CovarianceFault(
            f"V has {kind} variance with a nonzero covariance, between {{rows}}. "
            "Set that row's covariances to 0, or give it a positive, finite variance.",
            pair,
        )
    return usual


def _symmetric(batch: Batch, variances: Floats, accuracy: Accuracy) -> Batch:
    """Check the covariances of blocks with usual variances, and even out rounding."""
    matrices, order = batch.matrices, batch.rows.shape[1]
    allowed = max(ASYMMETRY, entry_noise(order, accuracy.eps), CLEAR * accuracy.rounding.error)
    uneven = False
    with np.errstate(invalid="ignore"):
        for a, b in combinations_with_replacement(slices(order, _TILE), 2):
            gap = matrices[:, a, b] - matrices[:, b, a].transpose(0, 2, 1)
            if gap.any():
                deviations = np.sqrt(variances)
                gap = np.abs(gap) / deviations[:, a, None] / deviations[:, None, b]
                if not gap.max() <= allowed:
                    block, row, column = np.unravel_index(np.argmax(gap), gap.shape)
                    at = [a.start + int(row), b.start + int(column)]
                    raise _uneven(matrices[block][at, at[::-1]], batch.rows[block, at])
                uneven = True
    return Batch(batch.rows, (matrices + matrices.transpose(0, 2, 1)) / 2) if uneven else batch


def indefinite(rows: Ints, eigenvalue: float, tol: float) -> CovarianceFault:
    """Return the fault of a block with a negative eigenvalue, which `tol` would excuse."""
    return CovarianceFault(
        "V is not positive semidefinite (it is indefinite): on a unit diagonal, the block of "
        f"{{rows}} has the eigenvalue {eigenvalue:.3g}. Correct V, or, if that is rounding, "
        f"pass tol={tol:.2g}.",
        rows,
    )


def _uneven(pair: Floats, rows: Ints) -> CovarianceFault:
    if np.isnan(pair).any():
        return _not_a_number(rows)
    if np.isinf(pair).any():
        return CovarianceFault("V has an infinite covariance between {rows}. Make it finite.", rows)
    return CovarianceFault(
        f"V is not symmetric: between {{rows}} it has both {pair[0]:.9g} and {pair[1]:.9g}. "
        "Fill in both triangles, or pass (V + V.T) / 2 if the difference is rounding.",
        rows,
    )


def _not_a_number(rows: Ints) -> CovarianceFault:
    return CovarianceFault(
        "V has NaN at {rows}. Fill in the value, or leave those rows out of the data.", rows
    )
