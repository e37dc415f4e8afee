"""A long series that gains rows at its end, without a pass over the old ones.

A filter forgets, so the new rows' innovations need only the last few old rows. Their reduced
model is merged with the series', and the whole leaf is made when something asks for its rows.
"""

from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..core.reduced import Reduced, merge
from ..core.rounding.evidence import Deferred, Evidence
from ..covariance.dense.factoring import PIECE
from ..covariance.factor import Continuation
from ..covariance.form import Form
from ..linalg.arrays import Floats, Ints
from .leaf import Leaf

# The added rows join the others at this share of them, which keeps copying either cheap.
_ADDED_SHARE = 1 / 64


class _Tail(NamedTuple):
    """All the rows that a series has gained; `continuation` has the times of them all."""

    ids: Ints
    data: Floats
    continuation: Continuation


class GrownLeaf(Leaf):
    """The leaf `start` of one series, followed in time by the rows of `tail`."""

    def __init__(self, start: Leaf, tail: _Tail, reduced: Reduced) -> None:
        self.start, self.tail = start, tail
        vars(self).update(reduced=reduced, transformed=None, low=start.low, high=int(tail.ids[-1]))

    @cached_property
    def whole(self) -> Leaf:
        """The same rows as an ordinary leaf."""
        start, tail = self.start, self.tail
        factor = tail.continuation.whole(tail.continuation.times)
        ids = np.append(start.ids, tail.ids)
        data = np.vstack([start.data, tail.data])
        return Leaf(ids, data, factor, self.reduced, None, self.low, self.high, joined=True)

    ids = property(lambda self: self.whole.ids)
    data = property(lambda self: self.whole.data)
    factor = property(lambda self: self.whole.factor)

    def with_columns(self, old: Ints, new: Floats, room: Floats) -> Leaf:
        return self.whole.with_columns(old, new, room)


def grown(leaf: Leaf, old: Ints, ids: Ints, data: Floats, form: Form) -> Leaf | None:
    """Return the leaf with new rows, given the `form` of some `old` rows and then those.

    Returns None unless the leaf is one series, `old` ends it, and no earlier row has a bearing.
    """
    start, tail = (leaf.start, leaf.tail) if isinstance(leaf, GrownLeaf) else (leaf, None)
    count = len(old)
    continuation = start.factor.continuation(form, count)
    if continuation is None:
        return None
    parts: list[Leaf | _Tail] = [start] if tail is None else [start, tail]
    if not np.array_equal(np.concatenate([part.ids[-count:] for part in parts])[-count:], old):
        return None
    rows = np.vstack([part.data[-count:] for part in parts])[-count:]
    step = Leaf.of(np.append(old, ids), np.vstack([rows, data]), continuation.factor)
    if tail is not None:
        ids, data = np.append(tail.ids, ids), np.vstack([tail.data, data])
        times = np.append(tail.continuation.times, continuation.times)
        continuation = continuation._replace(times=times)
    assert start.reduced.evidence is not None
    # Merged step by step, the evidence would be a chain as long as the number of steps.
    added = Deferred(partial(Evidence.of_regular, data))
    evidence = Deferred.merge([start.reduced.evidence, added])
    reduced = replace(merge([leaf.reduced, step.reduced]), evidence=evidence)
    longer = GrownLeaf(start, _Tail(ids, data, continuation), reduced)
    return longer if len(ids) < max(PIECE, _ADDED_SHARE * len(start.ids)) else longer.whole
