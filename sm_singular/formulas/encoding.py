"""Multiply the values of factors into the columns of a design matrix."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Flags, Floats, Ints
from .factor import Factor
from .levels import Levels
from .values import Labels

if TYPE_CHECKING:
    from .layout import Block


class Encoded(NamedTuple):
    """Every row of a frame, in order, as numbers.

    Attributes
    ----------
    endog : ndarray of shape (m,), or None
        The response, if it was asked for.
    exog : ndarray of shape (m, p)
        The regressors, in column-major order.
    missing : ndarray of bool, of shape (m,)
        The rows that lack a value. They hold NaN throughout.
    """

    endog: Floats | None
    exog: Floats
    missing: Flags


class Rows(NamedTuple):
    """The `Numbers` or `Labels` of each factor, and of any response, on the same rows."""

    values: Mapping[str, Any]
    response: Any
    missing: Flags
    labels: pd.Index


def collect(values: Mapping[str, Any], response: Any, labels: pd.Index) -> Rows:
    """Put evaluated factors together; a row is missing if it is in any of them."""
    missing = np.zeros(len(labels), bool) if response is None else response.missing.copy()
    for value in values.values():
        missing |= value.missing
    return Rows(values, response, missing, labels)


def evaluate_factors(
    factors: Mapping[str, Factor], response: Factor | None, frame: pd.DataFrame
) -> Rows:
    """Evaluate factors that have already learned."""
    values = {code: factor.evaluate(frame) for code, factor in factors.items()}
    return collect(values, None if response is None else response.evaluate(frame), frame.index)


def locate_levels(levelled: Mapping[str, Levels], rows: Rows) -> dict[str, Ints]:
    """Each row's level, for each categorical factor that was evaluated."""
    return {
        code: levelled[code].locate(value, rows.missing, rows.labels)
        for code, value in rows.values.items()
        if isinstance(value, Labels)
    }


def assemble(
    blocks: Sequence["Block"], levelled: Mapping[str, Levels], rows: Rows
) -> tuple[Encoded, dict[str, Ints]]:
    """Compute the columns of `blocks`; also returns the result of `locate_levels`."""
    located = locate_levels(levelled, rows)
    columns = np.empty((sum(len(block.names) for block in blocks), len(rows.missing)))
    # Overflow, and infinity times a dummy's zero, are left for the model to report by row.
    with np.errstate(invalid="ignore", over="ignore"):
        for block in blocks:
            target = columns[block.start : block.start + len(block.names)]
            if not block.subterm:
                target[:] = 1.0
            for i, (code, reduced) in enumerate(block.subterm if block.names else ()):
                if code in located:
                    coding = levelled[code].coding(reduced).matrix
                    part = _look_up(coding, block.picks[i], located[code], None if i else target)
                else:
                    matrix = rows.values[code].matrix
                    part = matrix if len(matrix) == 1 else matrix[block.picks[i]]
                if i:
                    target *= part
                elif part is not target:
                    target[:] = part
    endog = None if rows.response is None else rows.response.matrix[0].copy()
    if rows.missing.any():
        columns[:, rows.missing] = np.nan
        if endog is not None:
            endog[rows.missing] = np.nan
    return Encoded(endog, columns.T, rows.missing), located


def _look_up(coding: Floats, picks: list[int], levels: Ints, out: Floats | None) -> Floats:
    """``coding[picks][:, levels]``, by way of the smaller intermediate."""
    if len(levels) < coding.shape[1]:
        return coding[:, levels][picks]
    # The levels are known to be in range, and the default mode would buffer `out`.
    return coding[picks].take(levels, axis=1, out=out, mode="clip")
