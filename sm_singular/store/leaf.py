"""A piece of the data with its factor of V and its reduced model."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..core.arrays import Flags, Floats, Ints, extent
from ..core.augmented import AFTER_EXOG, ENDOG, EXOG, ONES, ONES_ENDOG
from ..core.evidence import Deferred, Evidence
from ..core.immutable import immutable
from ..core.linalg import triangle, widened_triangle
from ..core.reduced import FIXED, TOTAL, Moments, Reduced, compress, offset_of
from ..covariance.factor import Correlated
from ..covariance.interface import Factor


@immutable
class Leaf:
    """Rows that are uncorrelated with all others.

    Attributes
    ----------
    ids : ndarray
        The rows' serial numbers, in the factor's order.
    data : ndarray
        ``[X 1 y]``.
    factor : Factor
    reduced : Reduced
    transformed : ndarray or None
        The factor's map of `data`, kept only where it is dear to compute.
    low, high : int
        The least and the greatest of `ids`.
    joined : bool
        Whether `reduced` was merged from those of smaller leaves.
    """

    ids: Ints
    data: Floats
    factor: Factor
    reduced: Reduced
    transformed: Floats | None
    low: int
    high: int
    joined: bool = False

    @classmethod
    def of(
        cls, ids: Ints, data: Floats, factor: Factor, transformed: Floats | None = None
    ) -> "Leaf":
        """Reduce some rows, taking over `data` and `transformed`."""
        endog = np.ascontiguousarray(data[:, ENDOG])
        variances = factor.variances
        fitted = endog if variances.item(variances.argmax()) < np.inf else endog[variances < np.inf]
        offset, moments = offset_of(fitted), Moments.of(fitted)
        endog = endog.copy() if offset else endog
        _lower(offset, data, factor, transformed)
        if (stacks := factor.stacks_as_mapped(data)) is not None:
            triangles, noise = compress(stacks, overwrite=True), {}
            _restore(offset, data, endog, factor, None)
        else:
            transformed = factor.transform(data) if transformed is None else transformed
            triangles = compress(factor.stacks(data, transformed))
            _restore(offset, data, endog, factor, transformed)
            noise = factor.noise(data, transformed)
        kept = transformed if factor.costly else None
        reduced = Reduced(
            data.shape[1] - AFTER_EXOG,
            triangles,
            noise,
            factor.rank,
            factor.logpdet,
            moments,
            evidence=_evidence(data, factor, kept),
        ).plus(offset)
        low, high = extent(ids)
        return cls(ids, data, factor, reduced, kept, int(low), int(high))

    def appended(self, ids: Ints, data: Floats, factor: Factor) -> "Leaf":
        """Return the leaf with more rows, given the `factor` of them all."""
        known = None if self.transformed is None else factor.continued(self.transformed, data)
        return Leaf.of(np.append(self.ids, ids), np.vstack([self.data, data]), factor, known)

    def join(self, ids: Ints, data: Floats, factor: Factor) -> "Leaf | None":
        """Return the leaf with uncorrelated rows, or None if their `factor` is of another kind."""
        both = self.factor.join(factor)
        if both is None:
            return None
        return Leaf.of(np.concatenate([self.ids, ids]), np.concatenate([self.data, data]), both)

    def correlated_with(self, marked: Flags) -> Flags:
        """Say which rows share a component with a `marked` one."""
        if self.factor.order == 1:
            return marked
        components = self.factor.components()
        return (np.bincount(components, marked) > 0)[components]

    def release(self, marked: Flags) -> tuple["Leaf | None", Flags]:
        """Take out the components that hold `marked` rows, or all if they cannot be parted.

        Returns the leaf that is left, and which rows went.
        """
        stay = ~self.correlated_with(marked)
        factor = self.factor.select(stay) if stay.any() else None
        if factor is None:
            return None, np.ones(len(marked), bool)
        return Leaf.of(self.ids[stay], self.data.compress(stay, axis=0), factor), ~stay

    def with_columns(self, old: Ints, new: Floats, room: Floats) -> "Leaf":
        """Return the leaf whose X is its `old` columns and then the `new` ones, in `room`."""
        data, factor = _spliced(self.data, old, new, room), self.factor
        transformed = None
        if self.transformed is not None:
            transformed = _spliced(self.transformed, old, factor.transform(new))
        offset = self.reduced.offset
        before, added = self.reduced.select(old).less(offset), slice(len(old), ONES)
        triangles = {}
        _lower(offset, data, factor, transformed)
        transformed = factor.transform(data) if transformed is None else transformed
        for key, rows in factor.stacks(data, transformed):
            # The tiers of fixed rows depend on the columns, and a join mixes two tierings.
            if self.joined or key[0] in (FIXED, TOTAL):
                triangles[key] = triangle(rows)
            else:
                triangles[key] = widened_triangle(before.triangles[key], rows, added)
        _restore(offset, data, self.data[:, ENDOG], factor, transformed)
        noise = factor.noise(data, transformed)
        kept = None if self.transformed is None else transformed
        p, evidence = data.shape[1] - AFTER_EXOG, _evidence(data, factor, kept)
        reduced = replace(before, p=p, triangles=triangles, noise=noise, evidence=evidence)
        return replace(
            self, data=data, reduced=reduced.plus(offset), transformed=kept, joined=False
        )


def _evidence(data: Floats, factor: Factor, transformed: Floats | None) -> Deferred:
    return Deferred(partial(_read_evidence, data, factor, transformed))


def _read_evidence(data: Floats, factor: Factor, transformed: Floats | None) -> Evidence:
    fitted = factor.variances < np.inf
    rows = data if fitted.all() else data[fitted]
    if not (isinstance(factor, Correlated) and factor.singular):
        return Evidence.of_regular(rows)
    exact = (factor.transform(data) if transformed is None else transformed)[factor.exact]
    deviations = factor.deviations[fitted]
    return Evidence.of_singular(rows, deviations, exact / factor.exact_lengths[:, None])


def _lower(offset: float, data: Floats, factor: Factor, transformed: Floats | None) -> None:
    """Take `offset` from y in a leaf that is being made. Working in place spares copies."""
    if offset:
        data[:, ENDOG] -= offset
        if transformed is not None:
            transformed[:, ENDOG:] = factor.transform(data[:, ENDOG:])


def _restore(
    offset: float, data: Floats, endog: Floats, factor: Factor, transformed: Floats | None
) -> None:
    """Undo `_lower`: y is `endog` again, in the map too if that is of further use."""
    if offset:
        data[:, ENDOG] = endog
        if transformed is not None and (factor.singular or factor.costly):
            transformed[:, ENDOG] += offset * transformed[:, ONES]


def _spliced(data: Floats, old: Ints, new: Floats, room: Floats | None = None) -> Floats:
    whole = len(old) == data.shape[1] - AFTER_EXOG
    return np.concatenate(
        [data[:, EXOG] if whole else data[:, old], new, data[:, ONES_ENDOG]], axis=1, out=room
    )
