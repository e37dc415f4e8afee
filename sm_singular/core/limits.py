"""The limit on square matrices, which keeps a slip from exhausting the memory."""

from dataclasses import dataclass


class MatrixTooLargeError(MemoryError, ValueError):
    """A dense matrix would be larger than ``options.max_dense_order`` allows."""


@dataclass(slots=True)
class Options:
    """Settings of the whole package.

    Attributes
    ----------
    max_dense_order : int
        The largest order of a dense square matrix that is factored or built.
    """

    max_dense_order: int = 15_000


options = Options()


def check_order(order: int, what: str, instead: str, copies: int = 1) -> None:
    """Refuse to work on `copies` square matrices of this order, past the limit."""
    if order > options.max_dense_order:
        raise MatrixTooLargeError(
            f"{what} has order {order:,} and needs about {copies * 8e-9 * order**2:.3g} GB "
            f"of memory; the limit is order {options.max_dense_order:,}. {instead}, or raise "
            "sm_singular.options.max_dense_order."
        )
