"""A tree of leaves, each node with the merged reduced model below it.

A change remakes the leaves that it touches and the path above them, and merges that path when it
is asked for. Nothing is ever subtracted here, so a row that has gone leaves no trace.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Generic, Protocol, TypeVar

import numpy as np

from ..core.reduced import Reduced, merge
from ..immutable import immutable
from ..linalg.arrays import Flags, Ints

# Children of a node: more make a merge dearer, and fewer make the path longer.
_FAN = 16

# A leaf takes in new rows until it has this many, so that single rows do not pile up.
_OPEN_LEAF = 256

L = TypeVar("L", bound="TreeLeaf")


class TreeLeaf(Protocol):
    """What a tree asks of its leaves: serial numbers, their range, and a reduced model."""

    @property
    def ids(self) -> Ints: ...
    @property
    def low(self) -> int: ...
    @property
    def high(self) -> int: ...
    @property
    def reduced(self) -> Reduced: ...


@immutable
class Node(Generic[L]):
    """Leaves (at height 1) or nodes, with the range of the serial numbers in them.

    `older` is merged from all children but the last, so that new rows merge only two models.
    """

    children: tuple["Node[L] | L", ...]
    height: int
    low: int
    high: int

    @classmethod
    def of(
        cls, children: Sequence["Node[L] | L"], height: int, before: "Node[L] | None" = None
    ) -> "Node[L]":
        """Join some children, with what the node `before` a change has merged of them."""
        children = tuple(children)
        low, high = min([c.low for c in children]), max([c.high for c in children])
        node, first = cls(children, height, low, high), children[:-1]
        if before is not None:
            name = "reduced" if first == before.children else "older"
            if name in vars(before) and first in (before.children, before.children[:-1]):
                vars(node)["older"] = vars(before)[name]
        return node

    @cached_property
    def older(self) -> Reduced:
        """The reduced model of all the children but the last."""
        return merge([child.reduced for child in self.children[:-1]])

    @cached_property
    def reduced(self) -> Reduced:
        """The reduced model of all the leaves."""
        last = self.children[-1].reduced
        return merge([self.older, last]) if len(self.children) > 1 else last

    def leaves(self) -> Iterator[L]:
        for child in self.children:
            yield from child.leaves() if isinstance(child, Node) else (child,)

    def last_leaf(self) -> L:
        last = self.children[-1]
        return last.last_leaf() if isinstance(last, Node) else last

    def open_leaves(self, rows: int) -> list[L]:
        """Return the leaves near the right edge that have room for so many rows, last first."""
        last = self.children[-1]
        if isinstance(last, Node):
            return last.open_leaves(rows)
        leaves = (child for child in reversed(self.children) if not isinstance(child, Node))
        return [leaf for leaf in leaves if len(leaf.ids) + rows <= _OPEN_LEAF]

    def find(self, ids: Ints) -> Iterator[tuple[L, Flags]]:
        """Yield each leaf that holds some of the ascending `ids`, with a mask of them."""
        for child in self.children:
            if child.high < ids[0] or child.low > ids[-1]:
                continue
            if isinstance(child, Node):
                yield from child.find(ids)
            elif (marked := among(child.ids, ids)).any():
                yield child, marked

    def replaced(self, changes: Mapping[L, L | None]) -> "Node[L] | None":
        """Return the tree with some leaves exchanged, or removed for None."""
        inside = {k: v for k, v in changes.items() if self.low <= k.low and k.high <= self.high}
        if not inside:
            return self
        after = [
            child.replaced(inside) if isinstance(child, Node) else inside.get(child, child)
            for child in self.children
        ]
        if tuple(after) == self.children:
            return self
        children = [child for child in after if child is not None]
        return Node.of(children, self.height, self) if children else None

    def extended(self, leaves: Sequence[L]) -> list["Node[L] | L"]:
        """Return this node with new leaves at its right edge, split if it overflows."""
        children = list(self.children)
        last = children[-1]
        if isinstance(last, Node):
            children[-1:] = last.extended(leaves)
        else:
            children += leaves
        return _grouped(children, self.height, self)


def grow(root: Node[L] | None, leaves: Sequence[L]) -> Node[L]:
    """Return a tree with the leaves of `root`, which may be None, and the new ones."""
    while root is not None and len(root.children) == 1 and isinstance(root.children[0], Node):
        root = root.children[0]
    if root is None:
        level, height = _grouped(leaves, 1), 1
    else:
        level, height = root.extended(leaves) if leaves else [root], root.height
    while len(level) > 1:
        height += 1
        level = _grouped(level, height)
    assert isinstance(level[0], Node)
    return level[0]


def among(values: Ints, ascending: Ints) -> Flags:
    """Say which `values` occur in an ascending array that is not empty."""
    if len(ascending) == 1:
        return values == ascending[0]
    return ascending[np.minimum(np.searchsorted(ascending, values), len(ascending) - 1)] == values


def _grouped(
    children: Sequence[Node[L] | L], height: int, before: Node[L] | None = None
) -> list[Node[L] | L]:
    return [Node.of(children[i : i + _FAN], height, before) for i in range(0, len(children), _FAN)]
