"""Naming rows that are no longer at hand, and the chunk in which something failed."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import pandas as pd

from ..messages import listing


class Place(str):
    """A row's label with where it came from, which messages show without quotes."""

    def __repr__(self) -> str:
        return str(self)


def places(labels: pd.Index, origins: Sequence[str]) -> list[str]:
    """Return text such as "17 (chunk 2)" for each row."""
    return [Place(f"{listing([label])} ({at})") for label, at in zip(labels, origins, strict=True)]


def rows_at(names: Sequence[str]) -> str:
    """Return "row 17 (chunk 2)", or a list of the first few rows."""
    return f"row{'s' * (len(names) != 1)} {listing(map(Place, names))}"


@contextmanager
def naming_chunk(noun: str, number: int) -> Iterator[None]:
    """Put the chunk's number in any error, whose type is kept where it takes a message."""
    try:
        yield
    except Exception as error:
        text = f"In {noun} {number} (counting from 0): {error}"
        named: Exception
        try:
            named = type(error)(text)
        except Exception:
            kind = ValueError if isinstance(error, ValueError) else RuntimeError
            named = kind(f"{text} ({type(error).__name__})")
        vars(named)["chunk"] = number
        raise named from error
