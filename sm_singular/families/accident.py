"""How a described V may turn singular though the user never said so."""

from typing import NamedTuple

from ..core.reduced import CANCELLED
from ..errors import InvalidCovarianceError
from ..linalg.arrays import Ints

#: What `repeats` says where rows at one time or site are meant to have one error.
EXACT_REPEATS = "exact"


class Accident(NamedTuple):
    """A possible cause of exact rows. ``inference/accidents.py`` judges whether it matters."""

    #: A clause that follows "because".
    cause: str
    #: Sentences with both ways out: to mend it, and to say that it is meant.
    cure: str
    #: Of the exact rows that it makes, as in the reduced model.
    kind: str = CANCELLED
    #: Whether a relation that holds in many groups is meant, as that of shares is.
    may_recur: bool = False
    #: Whether such rows draw an estimate to its limit, and so change the fit though they fix no
    #: coefficient.
    at_limit: bool = False
    #: The serial numbers of rows that came with a family of their own, if it is theirs.
    ids: Ints | None = None


def checked_repeats(repeats: object) -> str | None:
    """Return the argument `repeats`, if it is one of its two values."""
    if repeats is None:
        return None
    if isinstance(repeats, str) and repeats == EXACT_REPEATS:
        return EXACT_REPEATS
    raise InvalidCovarianceError(
        f"repeats is {repeats!r}. Give {EXACT_REPEATS!r} if rows at one time or site are meant to "
        "have one error, or else None."
    )
