"""A piece of the data with its factor of V and its reduced model."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ..core.augmented import AFTER_EXOG, ENDOG, EXOG, ONES, ONES_ENDOG
from ..core.reduced import FIXED, TOTAL, Moments, Reduced, compress, offset_of
from ..core.rounding.evidence import Deferred, Evidence
from ..covariance.factor import Factor
from ..immutable import immutable
from ..linalg.arrays import Flags, Floats, Ints, extent, sharing_a_code
from ..linalg.triangles import triangle, widened_triangle
from .compression import stack_noise, stacks, stacks_as_mapped

#: From this many columns, an update moves the solution and reduces no rows until they are needed.
#: With fewer, solving again takes hardly longer than the checks of a move.
WIDE = 32


def is_wide(columns: int) -> bool:
    """Say whether an update of so many columns moves the solution."""
    return columns >= WIDE


@immutable
class Leaf:
    """Rows that are uncorrelated with all others."""

    #: The rows' serial numbers, in the factor's order.
    ids: Ints
    #: ``[X 1 y]``.
    data: Floats
    factor: Factor
    reduced: Reduced
    #: The factor's map of `data`, kept only where it is dear to compute.
    transformed: Floats | None
    #: These two: the least and the greatest of `ids`.
    low: int
    high: int
    #: Whether `reduced` was merged from those of smaller leaves.
    joined: bool = False

    @classmethod
    def of(
        cls, ids: Ints, data: Floats, factor: Factor, transformed: Floats | None = None
    ) -> "Leaf":
        """Reduce some rows, taking over `data` and `transformed`."""
        endog = np.ascontiguousarray(data[:, ENDOG])
        fitted = endog if factor.variance_range[1] < np.inf else endog[factor.variances < np.inf]
        offset, moments = offset_of(fitted), Moments.of(fitted)
        endog = endog.copy() if offset else endog
        _take_offset(offset, data, factor, transformed)
        if (mapped := stacks_as_mapped(factor, data)) is not None:
            triangles, noise = compress(mapped, overwrite=True), {}
            _restore_offset(offset, data, endog, factor, None)
        else:
            transformed = factor.transform(data) if transformed is None else transformed
            triangles = compress(stacks(factor, data, transformed))
            _restore_offset(offset, data, endog, factor, transformed)
            noise = stack_noise(factor, data, transformed)
        kept = transformed if factor.costly else None
        p = data.shape[1] - AFTER_EXOG
        evidence = _evidence(data, factor, kept)
        own = Reduced(p, triangles, noise, factor.rank, factor.logpdet, moments, evidence=evidence)
        low, high = extent(ids)
        return cls(ids, data, factor, own.plus(offset), kept, int(low), int(high))

    @classmethod
    def lazily(cls, ids: Ints, data: Floats, factor: Factor) -> "Leaf":
        """As `of`, but wide rows are reduced only on request."""
        if not is_wide(data.shape[1] - AFTER_EXOG) or factor.costly:
            return cls.of(ids, data, factor)
        return LazyLeaf(ids, data, None, factor)

    @property
    def width(self) -> int:
        """The number of columns of X."""
        return self.reduced.p

    def rows(self, marked: Flags) -> Floats:
        """Return a copy of some rows of `data`."""
        return self.data.compress(marked, axis=0)

    def _only(self, kept: Flags, factor: Factor) -> "Leaf":
        if not is_wide(self.width) or factor.costly:
            return Leaf.of(self.ids[kept], self.rows(kept), factor)
        stored, at = self._stored
        at = np.flatnonzero(kept) if at is None else at[kept]
        # Rows that have gone are held until they outnumber the others.
        if 2 * len(at) < len(stored):
            return LazyLeaf(self.ids[kept], stored[at], None, factor)
        return LazyLeaf(self.ids[kept], stored, at, factor)

    @cached_property
    def _stored(self) -> tuple[Floats, Ints | None]:
        return self.data, None

    def appended(self, ids: Ints, data: Floats, factor: Factor) -> "Leaf":
        """Return the leaf with more rows, given the `factor` of them all."""
        known = (
            None if self.transformed is None else factor.transform_appended(self.transformed, data)
        )
        return Leaf.of(np.append(self.ids, ids), np.vstack([self.data, data]), factor, known)

    def join(self, ids: Ints, data: Floats, factor: Factor) -> "Leaf | None":
        """Return the leaf with uncorrelated rows, or None if their `factor` is of another kind."""
        both = self.factor.join(factor)
        if both is None:
            return None
        return Leaf.lazily(np.concatenate([self.ids, ids]), np.concatenate([self.data, data]), both)

    def correlated_with(self, marked: Flags) -> Flags:
        """Say which rows share a component with a `marked` one."""
        if self.factor.order == 1:
            return marked
        return sharing_a_code(self.factor.components(), marked)

    def release(self, marked: Flags) -> tuple["Leaf | None", Flags]:
        """Take out the components that hold `marked` rows, or all if they cannot be parted.

        Returns the leaf that is left, and which rows went.
        """
        stay = ~self.correlated_with(marked)
        factor = self.factor.select(stay) if stay.any() else None
        if factor is None:
            return None, np.ones(len(marked), bool)
        return self._only(stay, factor), ~stay

    def with_columns(self, old: Ints, new: Floats, room: Floats) -> "Leaf":
        """Return the leaf whose X is its `old` columns and then the `new` ones, in `room`."""
        data, factor = _spliced(self.data, old, new, room), self.factor
        before = vars(self).get("reduced")
        if self.transformed is None and is_wide(len(old)):
            widen = before and partial(_widened, before, self.joined, old, factor)
            return LazyLeaf(self.ids, data, None, factor, widen)
        transformed = None
        if self.transformed is not None:
            transformed = _spliced(self.transformed, old, factor.transform(new))
        reduced = _widened(self.reduced, self.joined, old, factor, data, transformed)
        return Leaf(self.ids, data, factor, reduced, transformed, self.low, self.high)


class LazyLeaf(Leaf):
    """A leaf that is reduced on request. Its data are the rows `at` of `stored`, or all for None.

    `widen` makes the reduced model of the data from that of fewer columns, if one was at hand.
    """

    def __init__(
        self,
        ids: Ints,
        stored: Floats,
        at: Ints | None,
        factor: Factor,
        widen: Callable[[Floats], Reduced] | None = None,
    ) -> None:
        low, high = map(int, extent(ids))
        vars(self).update(ids=ids, factor=factor, transformed=None, low=low, high=high)
        self._stored, self._widen = (stored, at), widen

    @property
    def data(self) -> Floats:
        stored, at = self._stored
        if at is not None:
            stored = stored[at]
            self._stored = stored, None
        return stored

    @property
    def width(self) -> int:
        return self._stored[0].shape[1] - AFTER_EXOG

    def rows(self, marked: Flags) -> Floats:
        stored, at = self._stored
        return stored[marked if at is None else at[marked]]

    @cached_property
    def reduced(self) -> Reduced:
        # Both ways change y for a moment, and other results may be reading it.
        data, widen, self._widen = self.data.copy(), self._widen, None
        found = widen(data) if widen else Leaf.of(self.ids, data, self.factor).reduced
        return replace(found, evidence=_evidence(self.data, self.factor, None))


def _widened(
    reduced: Reduced,
    joined: bool,
    old: Ints,
    factor: Factor,
    data: Floats,
    kept: Floats | None = None,
) -> Reduced:
    """Return the reduced model of `data`, given one that has their `old` columns, which lead."""
    offset, endog, triangles = reduced.offset, data[:, ENDOG].copy(), {}
    before, added = reduced.select(old).less(offset), slice(len(old), ONES)
    _take_offset(offset, data, factor, kept)
    transformed = factor.transform(data) if kept is None else kept
    for key, rows in stacks(factor, data, transformed):
        # The tiers of fixed rows depend on the columns, and a join mixes two tierings.
        if joined or key[0] in (FIXED, TOTAL):
            triangles[key] = triangle(rows)
        else:
            triangles[key] = widened_triangle(before.triangles[key], rows, added)
    _restore_offset(offset, data, endog, factor, transformed)
    noise = stack_noise(factor, data, transformed)
    evidence = _evidence(data, factor, kept)
    p = data.shape[1] - AFTER_EXOG
    return replace(before, p=p, triangles=triangles, noise=noise, evidence=evidence).plus(offset)


def _evidence(data: Floats, factor: Factor, transformed: Floats | None) -> Deferred:
    return Deferred(partial(_read_evidence, data, factor, transformed))


def _read_evidence(data: Floats, factor: Factor, transformed: Floats | None) -> Evidence:
    fitted = factor.variances < np.inf
    rows = data if fitted.all() else data[fitted]
    if not (factor.mixes_rows and factor.singular):
        return Evidence.of_regular(rows)
    exact = (factor.transform(data) if transformed is None else transformed)[factor.exact]
    deviations = factor.deviations[fitted]
    return Evidence.of_singular(rows, deviations, exact / factor.exact_rows.lengths[:, None])


def _take_offset(offset: float, data: Floats, factor: Factor, transformed: Floats | None) -> None:
    """Take `offset` from y in a leaf that is being made. Working in place spares copies."""
    if offset:
        data[:, ENDOG] -= offset
        if transformed is not None:
            transformed[:, ENDOG:] = factor.transform(data[:, ENDOG:])


def _restore_offset(
    offset: float, data: Floats, endog: Floats, factor: Factor, transformed: Floats | None
) -> None:
    """Undo `_take_offset`: y is `endog` again, in the map too if that is of further use."""
    if offset:
        data[:, ENDOG] = endog
        if transformed is not None and (factor.singular or factor.costly):
            transformed[:, ENDOG] += offset * transformed[:, ONES]


def _spliced(data: Floats, old: Ints, new: Floats, room: Floats | None = None) -> Floats:
    whole = len(old) == data.shape[1] - AFTER_EXOG
    exog = data[:, EXOG] if whole else data[:, old]
    return np.concatenate([exog, new, data[:, ONES_ENDOG]], axis=1, out=room)
