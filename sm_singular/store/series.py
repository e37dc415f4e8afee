"""A long series that gains rows at its end, without a pass over the old ones.

A filter forgets, so the new rows' innovations need only the last few old rows. Their reduced
model is merged with the series', and the whole leaf is made when something asks for its rows.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ..core.reduced import Reduced, merge
from ..core.rounding.evidence import Deferred, Evidence
from ..covariance.dense.factoring import PIECE
from ..covariance.rounding.accuracy import Accuracy
from ..covariance.rounding.spectrum import Findings
from ..covariance.structured.autocorrelated import Autocorrelated, Filtered
from ..linalg.arrays import Floats, Ints
from .leaf import Leaf

# The added rows join the others at this share of them, which keeps copying either cheap.
_ADDED_SHARE = 1 / 64


class GrownLeaf(Leaf):
    """The leaf `start` of one series, followed in time by rows with these `times`."""

    start: Leaf
    added: tuple[Ints, Floats, Floats]

    def __init__(self, start: Leaf, added: tuple[Ints, Floats, Floats], reduced: Reduced) -> None:
        ends = {"low": start.low, "high": int(added[0][-1])}
        vars(self).update(start=start, added=added, reduced=reduced, transformed=None, **ends)

    @cached_property
    def whole(self) -> Leaf:
        """The same rows as an ordinary leaf."""
        (ids, data, times), start = self.added, self.start
        assert isinstance(start.factor, Filtered)
        ((_, factor),) = start.factor.form.followed_by(times).factor(Accuracy(0.0), Findings())
        ids, data = np.append(start.ids, ids), np.vstack([start.data, data])
        return Leaf(ids, data, factor, self.reduced, None, self.low, self.high, joined=True)

    ids = property(lambda self: self.whole.ids)  # type: ignore[assignment]
    data = property(lambda self: self.whole.data)  # type: ignore[assignment]
    factor = property(lambda self: self.whole.factor)  # type: ignore[assignment]

    def with_columns(self, old: Ints, new: Floats, room: Floats) -> Leaf:
        return self.whole.with_columns(old, new, room)


def grown(leaf: Leaf, old: Ints, ids: Ints, data: Floats, form: Autocorrelated) -> Leaf | None:
    """Return the leaf with new rows, given the `form` of some `old` rows and then those.

    Returns None unless the leaf is one series, `old` ends it, and no earlier row has a bearing.
    """
    added: tuple[Ints, Floats, Floats] = ids[:0], data[:0], np.empty(0)
    start = leaf
    if isinstance(leaf, GrownLeaf):
        start, added = leaf.start, leaf.added
    if not isinstance(start.factor, Filtered) or start.factor.order < len(start.ids):
        return None
    count = len(old)
    last, rows = (
        np.concatenate([a[-count:], b[-count:]])[-count:]
        for a, b in zip((start.ids, start.data), added, strict=False)
    )
    factor = form.conditional(count) if np.array_equal(last, old) else None
    if factor is None:
        return None
    step = Leaf.of(np.append(old, ids), np.vstack([rows, data]), factor)
    ids, data = np.append(added[0], ids), np.vstack([added[1], data])
    times = np.append(added[2], form.timeline.times[count:])
    assert start.reduced.evidence is not None
    # Merged step by step, the evidence would be a chain as long as the number of steps.
    evidence = Deferred.merge(
        [start.reduced.evidence, Deferred(partial(Evidence.of_regular, data))]
    )
    reduced = replace(merge([leaf.reduced, step.reduced]), evidence=evidence)
    longer = GrownLeaf(start, (ids, data, times), reduced)
    return longer if len(ids) < max(PIECE, _ADDED_SHARE * len(start.ids)) else longer.whole
