"""What to say when rounding in X made a rank a matter of judgement."""

import math
from collections.abc import Sequence

from ..core.structure import Cause, Doubt
from ..errors import RankWarning, warn
from ..messages import listing

_FINDINGS = {
    Cause.DIGITS: "which the rounding of the data's last digits explains",
    Cause.WEAK: "which is so weak that it is probably rounding in the data",
    Cause.REJECTED: "which the other observations reject, so it is probably rounding in the data",
    Cause.ZERO: "which sets a coefficient to zero, as rounding in the data would",
    Cause.WHOLE: "which rounding to whole numbers would explain",
}


def report_rounding(doubts: Sequence[Doubt], names: Sequence[object]) -> None:
    """Warn of each doubt, in the names of the columns of X."""
    for doubt in doubts:
        warn(_message(doubt, listing([names[j] for j in doubt.columns])), RankWarning)


def _message(doubt: Doubt, columns: str) -> str:
    if doubt.cause is Cause.COLUMN:
        return (
            f"The values of {columns} look like nothing but rounding error, as when a regressor "
            "that is constant within groups is demeaned. Their coefficients then mean nothing: "
            "drop those columns. If the values are real, pass relation_tol=0."
        )
    if doubt.cause is Cause.COLLINEAR:
        return (
            f"The columns {columns} are collinear to single precision, in which some of them are "
            "held, and were fitted as collinear. If they are not, centre them, or pass "
            "relation_tol=0 to trust X to its last digits."
        )
    above = f"relation_tol={10.0 ** math.ceil(math.log10(2 * doubt.strongest)):g}"
    if doubt.strongest >= 0.05:
        above = f"relation_tol={min(1.5 * doubt.strongest, 0.99):.2g}"
    below = 10.0 ** math.floor(math.log10(doubt.weakest / 2)) if doubt.weakest else 0.0
    found = (
        f"X leaves the column space of V in {columns}. That makes an exact relation of strength "
        f"{doubt.strongest:.2g}, {_FINDINGS[doubt.cause]}."
    )
    if doubt.cause in (Cause.ZERO, Cause.WHOLE):
        return (
            f"{found} It was kept, and if it is rounding the estimates are wrong. Pass {above} to "
            f"leave it out, or relation_tol={below:g} to keep it without this warning."
        )
    return (
        f"{found} It was left out, which keeps the estimates unbiased. Pass {above} to do so "
        f"without this warning, or relation_tol={below:g} if the relation is real."
    )
