"""The limits on dense matrices, which keep a slip from exhausting the memory."""

import os
import sys
from dataclasses import dataclass

# A fit holds at least this many square matrices with a row for each column of X.
_SQUARE_COPIES = 5

# The search for V's parameters holds this many with a row for each of those.
_HESSIAN_COPIES = 8

# Where the system does not say how much memory it has, assume a large workstation.
_ASSUMED_MEMORY = 128e9

# So few numbers take less memory than Python itself, so the system need not be asked.
_ALWAYS_FITS = 100_000


class MatrixTooLargeError(MemoryError, ValueError):
    """A dense matrix would be larger than ``sm_singular.options`` allows.

    Notes
    -----
    Beside the cases in the manual's page of costs, a structured V is made dense for:

    - Very uneven standard deviations: beyond a ratio of 4,096 in a singular sparse block or under
      `Variances` times a correlation. A large such block, or a singular side of a `Kronecker`,
      keeps its structure up to the square of that ratio.
    - A `Kronecker` whose empty cells are too many or too ill-conditioned to fill, and ``A * B``
      with a repeated cell, a third factor, `Exchangeable` or a nugget.
    - `Components` under a singular `known` matrix; and its `wresid` and `as_ols`, if `known`
      correlates the rows, or m connected rows have q effects with ``2 q >= m`` or ``m q^2 > 5e10``.
    - Recursive residuals out of the rows' order, under `ARMA` or a singular `Exchangeable`.

    ``ipm.C1`` and ``uls.M`` are dense under any V, but no estimate or test needs them.
    """


@dataclass(slots=True)
class Options:
    """Settings of the whole package.

    Attributes
    ----------
    max_dense_order : int
        The largest order of a dense square matrix that is factored or built.
    max_memory : float or None
        The most bytes that X, or all the blocks of V together, may need. None means the
        machine's memory, or the process's limit on its address space if that is lower; on Windows,
        128 GB. X counts ``8 n p + 40 p^2`` bytes, and ``8 n p`` more from a formula. A dense block
        of order m counts ``24 m^2``, and k parameters of V to estimate count ``64 k^2``. A sparse
        factor counts 40 for each entry, whose number may be an estimate, good to about 15%.
    """

    max_dense_order: int = 15_000
    max_memory: float | None = None


options = Options()


def check_order(order: int, what: str, instead: str, copies: int = 1) -> None:
    """Refuse to work on `copies` square matrices of this order, past the limit."""
    if order > options.max_dense_order:
        raise MatrixTooLargeError(
            f"{what} has order {order:,} and needs about {copies * 8e-9 * order**2:.3g} GB "
            f"of memory; the limit is order {options.max_dense_order:,}. {instead}, or raise "
            "sm_singular.options.max_dense_order."
        )


def check_design(
    rows: int, columns: int, what: str = "X", instead: str = "Use fewer columns", copies: int = 2
) -> None:
    """Refuse a design whose fit cannot be held in memory.

    The `copies` are by default the design itself and the one that the model stores.
    """
    entries = int(columns) * (copies * int(rows) + _SQUARE_COPIES * int(columns))
    if options.max_memory is not None or entries >= _ALWAYS_FITS:
        check_entries(entries, f"{what} has {rows:,} rows and {columns:,} columns", instead)


def check_columns(columns: int, what: str, instead: str) -> None:
    """Refuse a number of columns that could not be fitted on any rows. `what` is a clause."""
    check_entries(_SQUARE_COPIES * columns**2, what, instead)


def check_parameters(count: int) -> None:
    """Refuse more free parameters of V than the search can hold second derivatives for."""
    instead = "Use fewer levels, give the values, or take a form with fewer, such as ARMA"
    check_entries(_HESSIAN_COPIES * count**2, f"V has {count:,} parameters to estimate", instead)


def check_entries(entries: int, what: str, instead: str) -> None:
    """Refuse to allocate this many float64 numbers, past the limit. `what` is a clause."""
    if options.max_memory is None and entries < _ALWAYS_FITS:
        return
    limit = _machine_memory() if options.max_memory is None else options.max_memory
    if 8 * entries > limit:
        raise MatrixTooLargeError(
            f"{what}, which needs at least {8e-9 * min(entries, 1e300):.3g} GB of memory; the "
            f"limit is {1e-9 * limit:.3g} GB. {instead}, or raise sm_singular.options.max_memory."
        )


def _machine_memory() -> float:
    if sys.platform == "win32":
        return _ASSUMED_MEMORY
    import resource

    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    return min((size for size in (physical, cap) if size > 0), default=_ASSUMED_MEMORY)
