"""Taking each group's own coefficients out of its rows.

Group i has ``y = A x + B beta + e``, with an x that no other group shares. V's factor has
turned its rows into exact and noisy ones. Then, in three stages:

1. The rows over their standard deviations give the rank of A, a basis of its columns,
   and what A leaves of B. That remainder decides which functions of beta are estimable.
2. The exact rows fix as much of x as they can. Those left over are exact rows for beta.
3. The noisy rows, with that substituted, give the rest of x. Those left over are noisy
   rows for beta, and are independent of the ones that gave x.

For ``y = (1, 4, 6)``, ``A = (1, 1, 1)'``, ``B = (0, 1, 2)'`` and ``V = diag(0, 1, 1)``,
stage 2 finds ``x = 1``, and stage 3 leaves ``3 = beta + e`` and ``5 = 2 beta + e``.

The leftover rows of all groups make an ordinary reduced model. For a regular V its
information is the ``L_n`` of Hu, Meinke, Chen and Ouyang, so a merge is their recursion.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core.augmented import AFTER_EXOG, ENDOG
from ..core.reduced import (
    CANCELLED,
    SCALED,
    WHITENED,
    Key,
    Reduced,
    by_tier,
    relative_noise,
    tiers_of,
)
from ..linalg.arrays import Flags, Floats, Ints, rows_by_size
from ..linalg.triangles import positive, triangle
from ..tolerances import COLUMN_NOISE, QR_RESIDUE, TIER_BITS
from .householder import Stage, eliminate, lengths
from .whitening import Whitened, unitless_tiers


class Ranks(NamedTuple):
    """How many of the groups' own coefficients are determined, and how many exactly."""

    design: int = 0
    exact: int = 0

    def plus(self, *others: "Ranks") -> "Ranks":
        return Ranks(*map(sum, zip(self, *others, strict=True)))


@dataclass(frozen=True)
class Eliminated:
    """Groups of one size after the three stages."""

    rows: Whitened
    #: Shape (groups, size): where their rows stand among `rows`.
    at: Ints
    design: Stage
    #: None where no row is exact.
    exact: Stage | None
    noisy: Stage
    #: Where the rows of `exact` stand.
    exact_at: Ints
    #: Whether the rows within a group differ much in weight.
    by_row: bool

    @property
    def offset(self) -> float:
        """What was taken from y."""
        return float(self.rows.offsets[self.at[0, 0]])

    @property
    def ranks(self) -> Ranks:
        exact = 0 if self.exact is None else int(self.exact.pivots.sum())
        return Ranks(int(self.design.pivots.sum()), exact)

    def reduced(self) -> Reduced:
        """Return the reduced model of beta."""
        rows, design, exact, noisy = self.rows, self.design, self.exact, self.noisy
        tiers = self._tiers(rows.deviations[self.at], design.live)
        fixed = design.live & (rows.deviations[self.at] == 0)
        if fixed.any():
            tiers[fixed] = unitless_tiers(rows.scaled[self.at[fixed]])
        triangles = _triangles(SCALED, design, tiers)
        noise = _noise(SCALED, design, tiers)
        if noisy is design:
            triangles |= {(WHITENED, tier): same for (_, tier), same in triangles.items()}
        else:
            noisy_tiers = self._tiers(rows.noisy_deviations[self.at], noisy.live)
            triangles |= _triangles(WHITENED, noisy, noisy_tiers)
        if exact is not None:
            triangles |= _triangles(CANCELLED, exact, rows.exact_tiers[self.exact_at])
            noise |= _noise(CANCELLED, exact, rows.exact_tiers[self.exact_at])
        p = design.rows.shape[2] - design.pivots.shape[1] - AFTER_EXOG
        return Reduced(p, triangles, noise, int(noisy.live.sum())).plus(self.offset)

    def _tiers(self, sizes: Floats, live: Flags) -> Ints:
        sizes = np.where(sizes < np.inf, sizes, 0.0)
        if not self.by_row:
            sizes = np.broadcast_to(sizes.max(axis=1, keepdims=True), sizes.shape)
        tiers, known = np.zeros(sizes.shape, np.intp), live & (sizes > 0)
        tiers[known] = tiers_of(sizes[known])
        return tiers


def eliminate_groups(rows: Whitened, at: Ints, groups: Ints, q: int) -> Iterator[Eliminated]:
    """Yield batches of the groups whose rows stand `at`; `groups` ascends, row for row."""
    codes = np.cumsum(np.diff(groups, prepend=groups[0]) != 0)
    for alike in rows_by_size(codes):
        batch = at[alike]
        deviations, noisy = rows.deviations[batch], rows.noisy[batch]
        uneven = _is_uneven(deviations, deviations < np.inf)
        uneven |= _is_uneven(rows.noisy_deviations[batch], noisy)
        for by_row in np.unique(uneven):
            yield _eliminated(rows, batch[uneven == by_row], q, bool(by_row))


def _is_uneven(sizes: Floats, used: Flags) -> Flags:
    least = sizes.min(axis=1, where=used, initial=np.inf)
    return (least == 0) | (sizes.max(axis=1, where=used, initial=0.0) * 2.0**-TIER_BITS > least)


def _eliminated(rows: Whitened, at: Ints, q: int, by_row: bool) -> Eliminated:
    scaled, noisy, exact = rows.scaled[at], rows.noisy[at], rows.exact[at]
    deviations = rows.deviations[at]
    restore = np.where(deviations < np.inf, positive(deviations), 0.0)[:, :, None]
    units = positive(lengths(scaled[:, :, :q] * restore)[:, 0])
    noise: Floats = _sizes(scaled, by_row) * relative_noise(scaled.shape[2])
    design = eliminate(scaled, noisy | exact, noise, by_row, np.ones(units.shape, bool), units)
    # A column that A absorbs must leave nothing: its rounding could outweigh other groups.
    residue = _sizes(design.rows, by_row) <= design.noise * (QR_RESIDUE / COLUMN_NOISE)
    residue[:, :, :q] = residue[:, :, ENDOG] = False
    _clear(design, residue)
    if not by_row and (rows.mapped is rows.scaled):
        return Eliminated(rows, at, design, None, design, at[:, :0], by_row)

    absorbed = np.asarray(residue.all(axis=1, keepdims=True))
    wanted, start, first, exact_at = design.pivots, None, None, at[:, :0]
    if exact.any():
        order = np.argsort(~exact, axis=1, kind="stable")[:, : exact.sum(axis=1).max()]
        exact_at = np.take_along_axis(at, order, axis=1)
        live = rows.exact[exact_at]
        data = rows.mapped[exact_at] * live[:, :, None]
        noise = rows.exact_noise[exact_at]
        # What the noisy rows are too few to determine, the exact rows must.
        needed = design.rank - noisy.sum(axis=1)
        rounding = COLUMN_NOISE * lengths(scaled * restore)
        first = eliminate(data, live, noise, True, wanted, units, needed, rounding=rounding)
        _clear(first, absorbed)
        wanted, start = wanted & ~first.pivots, first.substitution
    data = rows.mapped[at]
    data[exact] = 0.0
    noise = QR_RESIDUE * _sizes(data, by_row)
    second = eliminate(data, noisy, noise, by_row, wanted, units, wanted.sum(axis=1), start)
    _clear(second, absorbed | (np.abs(second.rows) <= second.noise) if by_row else absorbed)
    if first is not None:
        first = _completed(first, second, rounding)
        _clear(first, absorbed)
    return Eliminated(rows, at, design, first, second, exact_at, by_row)


def _completed(exact: Stage, noisy: Stage, rounding: Floats) -> Stage:
    """Substitute the `noisy` rows' x where an error in V has left some of A in the `exact` rows.

    That error has put the same multiple of x into their y.
    """
    q = exact.pivots.shape[1]
    left = exact.rows[:, :, :q]
    explained = rounding[:, :, :q] @ np.abs(exact.substitution[:, :, :q])
    left = np.where(np.abs(left) > explained, left, 0)
    if not left.any():
        return exact
    rows, noise = exact.rows + left @ noisy.substitution, np.abs(left) @ np.abs(noisy.substitution)
    return replace(exact, rows=rows, noise=exact.noise + noise)


def _sizes(rows: Floats, by_row: bool) -> Floats:
    return np.abs(rows) if by_row else lengths(rows)


def _clear(stage: Stage, marked: Flags) -> None:
    if marked.any():
        np.multiply(stage.rows, ~marked, out=stage.rows)


def _triangles(kind: str, stage: Stage, tiers: Ints) -> dict[Key, Floats]:
    if not stage.live.any():
        return {}
    left = stage.rows[stage.live][:, stage.pivots.shape[1] :]
    return {key: triangle(rows) for key, rows in by_tier(kind, left, tiers[stage.live])}


def _noise(kind: str, stage: Stage, tiers: Ints) -> dict[Key, Floats]:
    live = stage.live
    if stage.noise.shape[1] < live.shape[1]:
        # One bound stands for all the rows of a group, which share a tier.
        first = np.argmax(live, axis=1)[:, None]
        live, tiers = np.take_along_axis(live, first, 1), np.take_along_axis(tiers, first, 1)
    bounds = stage.noise[live][:, stage.pivots.shape[1] :]
    return {key: lengths(part[None])[0, 0] for key, part in by_tier(kind, bounds, tiers[live])}
