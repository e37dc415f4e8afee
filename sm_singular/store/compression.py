"""The stacks of rows that a reduced model compresses, by kind and tier, and their noise."""

from collections.abc import Iterable, Iterator

import numpy as np

from ..core.augmented import EXOG, ONES, ONES_ENDOG
from ..core.reduced import (
    CANCELLED,
    FIXED,
    SCALED,
    TOTAL,
    WEIGHTED,
    WHITENED,
    Key,
    by_tier,
    common_tier,
    own_tiers,
    relative_noise,
    tiers_of,
)
from ..core.regular import plain_design
from ..covariance.factor import Factor
from ..linalg.arrays import STRIP_ROWS, Floats, Ints, extent, slices
from ..linalg.cholesky import column_strips
from ..linalg.triangles import column_norms, triangle
from ..tolerances import COLUMN_NOISE

Stacks = Iterable[tuple[Key, Floats]]


def stacks(factor: Factor, data: Floats, transformed: Floats) -> Stacks:
    """Return the stacks of ``[X 1 y]``, given the factor's map of it."""
    if factor.mixes_rows:
        return _correlated(factor, data, transformed)
    return _uncorrelated(factor, data, transformed)


def stacks_as_mapped(factor: Factor, data: Floats) -> Stacks | None:
    """Return the `stacks` as new arrays, if the factor's `strips` are all that they need."""
    if factor.mixes_rows:
        noisy = factor.strips(data)
        return None if noisy is None else _of_noisy_rows(factor, data, noisy)
    tier = _only_tier(factor)
    noisy = None if tier is None else factor.strips(data)
    return None if tier is None or noisy is None else [((WEIGHTED, tier), next(noisy))]


def stack_noise(factor: Factor, data: Floats, transformed: Floats) -> dict[Key, Floats]:
    """Return the noise of the stacks whose own size does not tell it."""
    if not factor.mixes_rows:
        return {}
    noise = factor.exact_rows.noise_by_tier(data, transformed) if factor.singular else {}
    if factor.rank + np.count_nonzero(factor.exact) < len(data):
        noise |= _free_noise(factor, data)
    return noise


def _only_tier(factor: Factor) -> int | None:
    """Return the tier of uncorrelated rows, if all are noisy and of like weight."""
    low, high = factor.variance_range
    return common_tier(low**0.5, high**0.5) if low > 0 and high < np.inf else None


def _uncorrelated(factor: Factor, data: Floats, transformed: Floats) -> Stacks:
    tier = _only_tier(factor)
    if tier is not None:
        yield (WEIGHTED, tier), transformed
        return
    noisy = transformed.compress(factor.noisy, axis=0)
    yield from by_tier(WEIGHTED, noisy, tiers_of(factor.noisy_deviations()))
    if factor.singular:
        fixed = data[factor.exact]
        yield from by_tier(FIXED, fixed, own_tiers(fixed[:, EXOG]))


def _correlated(factor: Factor, data: Floats, transformed: Floats) -> Stacks:
    if factor.improper and _constant_is_free(factor):
        # Only rounding is left of it, on which the total sum of squares would be centred.
        transformed[:, ONES] = 0.0
    yield from _of_noisy_rows(factor, data, _noisy_strips(factor, transformed))
    if not factor.singular:
        return
    exact_rows = factor.exact_rows
    cancelled = _rows_at(transformed, factor.exact.nonzero()[0])
    yield from by_tier(CANCELLED, cancelled, exact_rows.tiers())
    inside = exact_rows.in_range(data[:, ONES_ENDOG])
    # The constant often lies in the null space, and then only rounding is left.
    components = factor.components()
    left = np.bincount(components, np.abs(inside[:, 0]) > exact_rows.null_error())
    inside[left[components] == 0, 0] = 0.0
    yield (TOTAL, 0), factor.transform(inside).compress(factor.noisy, axis=0)


def _noisy_strips(factor: Factor, transformed: Floats) -> Iterator[Floats]:
    rows = factor.noisy.nonzero()[0]
    are_all = len(rows) == len(transformed)
    for at in slices(len(rows), STRIP_ROWS):
        yield transformed[at].copy("F") if are_all else _rows_at(transformed, rows[at])


def _of_noisy_rows(factor: Factor, data: Floats, noisy: Iterable[Floats]) -> Stacks:
    """Yield the stacks that take only the `noisy` rows, which are all of a definite V's."""
    deviations = factor.deviations
    design = factor.less_free(data)
    tier = common_tier(*extent(deviations)) if len(data) > STRIP_ROWS else None
    if tier is not None and (plain := plain_design(design, deviations)) is not None:
        yield (SCALED, tier), plain
    else:
        parts = slices(len(data), STRIP_ROWS)
        scaled = (np.divide(design[at], deviations[at, None], order="F") for at in parts)
        yield from _in_tiers(SCALED, scaled, deviations)
    whitened = _in_tiers(WHITENED, noisy, factor.noisy_deviations())
    if not factor.singular:
        # Copied now, since whoever takes the whitened rows may overwrite them.
        totals = [rows[:, ONES_ENDOG] for _, rows in whitened]
        yield (TOTAL, 0), np.concatenate(totals or [data[:0, ONES_ENDOG]])
    yield from whitened


def _free_noise(factor: Factor, data: Floats) -> dict[Key, Floats]:
    """A column in the free directions leaves only rounding, which its own size hides."""
    relative = relative_noise(data.shape[1])
    tiers = tiers_of(factor.deviations)
    lengths: dict[Key, list[Floats]] = {}
    for part in column_strips(data.shape[1], len(data)):
        for key, rows in by_tier(SCALED, factor.free_noise(data[:, part], relative[part]), tiers):
            lengths.setdefault(key, []).append(column_norms(rows))
    return {key: np.concatenate(parts) for key, parts in lengths.items()}


def _constant_is_free(factor: Factor) -> bool:
    ones = np.ones((len(factor.variances), 1))
    left = factor.less_free(ones) / factor.deviations[:, None]
    return bool(column_norms(left)[0] <= column_norms(factor.free_noise(ones, COLUMN_NOISE))[0])


def _rows_at(a: Floats, at: Ints) -> Floats:
    # take is faster, but would first copy all of an array that is not stored by rows.
    return a.take(at, axis=0) if a.flags.c_contiguous else a[at]


def _in_tiers(kind: str, parts: Iterable[Floats], sizes: Floats) -> list[tuple[Key, Floats]]:
    """Return rows in the tiers of their `sizes`. Many are compressed, which overwrites `parts`."""
    if len(sizes) == 0:
        return []
    tier = common_tier(*extent(sizes))
    tiers = tiers_of(sizes) if tier is None else np.arange(0)
    found: dict[Key, list[Floats]] = {}
    start = 0
    for rows in parts:
        at = slice(start, start + len(rows))
        start = at.stop
        own = list(by_tier(kind, rows, tiers[at])) if tier is None else [((kind, tier), rows)]
        if len(rows) == len(sizes):
            return own
        for key, stack in own:
            found.setdefault(key, []).append(triangle(stack, overwrite=True))
    return [(key, np.vstack(triangles)) for key, triangles in found.items()]
