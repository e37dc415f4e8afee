"""The groups of a shared block, whose rows may lie in several chunks.

A group is reduced as soon as it has all its rows. Until then these are held, in their order and
with the missing ones among them, and they meet the rest when two sets of chunks are merged.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data.rows import MismatchError, Rows
from ..families.correlations.shared_block import SharedBlock, group_labels
from ..linalg.arrays import Floats, Ints
from ..messages import listing
from .design.schema import as_text
from .places import places, rows_at

#: This many of the first complete groups are remembered, and as many of the last, so that one
#: which returns is noticed. To remember all would take memory that grows with the rows.
REMEMBERED = 4096

_MEND = "Give each group one row for each row of the block, keeping absent ones as NaN."


class BlockGroups(NamedTuple):
    """Encoded rows, with each one's group, label and chunk; `endog` is NaN in a missing one."""

    exog: Floats
    endog: Floats
    groups: pd.Index
    labels: pd.Index
    chunks: Ints

    @classmethod
    def of(
        cls, exog: Floats, endog: Floats, rows: Rows, shared: SharedBlock, number: int, start: int
    ) -> "BlockGroups":
        """Take all the rows of a chunk, since a missing one holds its place."""
        assert rows.labels is not None
        if shared.column is None:
            groups = pd.Index((start + np.arange(rows.given)) // shared.group_size)
        else:
            groups = pd.Index(rows.column(shared.column, "groups"))
            groups = pd.Index(np.asarray(groups)) if groups.dtype == "category" else groups
        found = cls(exog, endog, groups, rows.labels, np.full(rows.given, number))
        if not groups.hasnans:
            return found
        # This refuses a row without a group, unless it is missing anyway.
        group_labels(shared.column, rows)
        return found.take(np.flatnonzero(groups.notna()))

    def take(self, at: Ints | slice) -> "BlockGroups":
        return BlockGroups._make(part[at] for part in self)

    def joined(self, later: "BlockGroups") -> "BlockGroups":
        """Return these rows and then later ones, in the same columns."""
        first, second = _alike(self.groups, later.groups)
        return BlockGroups(
            np.vstack([self.exog, later.exog]),
            np.concatenate([self.endog, later.endog]),
            first.append(second),
            self.labels.append(later.labels),
            np.concatenate([self.chunks, later.chunks]),
        )

    def names(self, at: Ints, noun: str) -> list[str]:
        """Name some of the rows by label and chunk."""
        return places(self.labels[at], [f"{noun} {number}" for number in self.chunks[at]])

    def split(self, size: int, noun: str, last: bool) -> tuple["BlockGroups", "BlockGroups | None"]:
        """Return the rows of the complete groups, group by group, and those that must wait."""
        codes = pd.factorize(self.groups)[0]
        sizes = np.bincount(codes)[codes]
        wrong = sizes != size if last else sizes > size
        if wrong.any():
            at = np.flatnonzero(codes == codes[wrong.argmax()])
            raise MismatchError(
                f"V has the wrong size for group {listing(self.groups[at[:1]])}: the group has "
                f"{len(at)} rows, and its block has order {size}. It has "
                f"{rows_at(self.names(at, noun))}. {_MEND}"
            )
        whole, waiting = np.flatnonzero(sizes == size), np.flatnonzero(sizes < size)
        held = self.take(waiting) if len(waiting) else None
        whole = whole[np.argsort(codes[whole], kind="stable")]
        adjacent = len(whole) and (np.diff(whole) == 1).all()
        return self.take(slice(whole[0], whole[-1] + 1) if adjacent else whole), held


def refuse_returning(closed: pd.Index | None, groups: pd.Index | None) -> None:
    """Refuse further rows for a group that has filled its block."""
    if closed is None or groups is None:
        return
    closed, groups = _alike(closed, groups)
    again = groups[groups.isin(closed)]
    if len(again):
        raise MismatchError(
            f"V has the wrong size for group {listing(again[:1])}: the group has more rows than "
            f"its block has room for. {_MEND}"
        )


def remembered(earlier: pd.Index | None, later: pd.Index | None) -> pd.Index | None:
    """Return the complete groups that are remembered of two sets, which must share none."""
    refuse_returning(earlier, later)
    both = later if earlier is None else earlier
    if earlier is not None and later is not None:
        earlier, later = _alike(earlier, later)
        both = earlier.append(later)
    if both is None or len(both) == 0:
        return None
    return both[np.delete(np.arange(len(both)), slice(REMEMBERED, -REMEMBERED))]


def _alike(a: pd.Index, b: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Return both sets of labels as text if only one of them was read as numbers."""
    if (a.dtype.kind in "fiu") == (b.dtype.kind in "fiu"):
        return a, b
    first, second = (pd.Index(as_text(pd.Series(each)), dtype=object) for each in (a, b))
    return first, second
