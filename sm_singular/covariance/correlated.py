"""What all the factors of correlated rows share."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from ..core import reduced as kinds
from ..core.augmented import ONES_ENDOG
from ..core.reduced import Key, by_tier, common_tier, relative_noise, tiers_of
from ..core.regular import plain_design
from ..linalg.arrays import (
    STRIP_ROWS,
    Floats,
    Ints,
    extent,
    slices,
    strips,
    unit_vectors,
)
from ..linalg.triangles import along_last, column_norms, triangle
from ..tolerances import COLUMN_NOISE, EPS, PRINTED_MISFIT
from .factor import Factor
from .form import Form


class Indicators(NamedTuple):
    """What a map makes of the indicator columns of some cells of rows.

    A cell's rows lie in one component. Each indicator is times its row's standard deviation.
    The first axis runs over the cells; in all but `rows` it may have length one, if the
    cells are alike.

    Attributes
    ----------
    rows : ndarray
        Shape (cells, size).
    noisy, exact : ndarray
        Shape (cells, size, any): the parts in the noisy rows, and in the exact ones taken at
        unit length. Only the inner products within a cell matter.
    """

    rows: Ints
    noisy: Floats
    exact: Floats


def batched_form(matrices: Floats, count: int) -> Form:
    """Return the form of `count` adjacent blocks, which have a matrix each or one for all."""
    # `Blockwise` makes these factors, so they find it by its kind and do not import it.
    rows = np.arange(count * matrices.shape[1]).reshape(count, -1)
    return Form.from_state(
        {"kind": "blocks", "n": rows.size, "eps": EPS, "batches": [(rows, matrices)]}
    )


class Correlated(Factor):
    """The base of every factor whose rows are correlated. Their variances are positive."""

    #: Whether its exact rows are orthogonal on a unit diagonal, and `indicators` gives their
    #: true lengths there.
    orthogonal = False

    #: If `improper`, the length up to which the noisy part of a unit vector is zero.
    free_error = 0.0

    def in_range(self, a: Floats) -> Floats:
        """Project the columns of `a` on V's column space, in the user's units."""
        return a

    def strips(self, a: Floats) -> Iterator[Floats] | None:
        """Yield `transform` some rows at a time, as new arrays, if all are noisy and it can."""
        return None

    def less_free(self, a: Floats) -> Floats:
        """Return `a` less its part in the free directions; `a` itself if there are none."""
        return a

    def repeats(self) -> Ints | None:
        """Number the rows so that equal numbers have one error, if there is no other relation."""
        return None

    def null_error(self) -> Floats:
        """Return, for each row, the size up to which its entry in a unit null vector is zero."""
        error = np.minimum(self.range_error() if self.singular else 0.0, PRINTED_MISFIT)
        error = np.atleast_1d(error + COLUMN_NOISE)
        return error[self.components()] if len(error) > 1 else error.repeat(len(self.variances))

    def stacks(self, data: Floats, transformed: Floats) -> Iterator[tuple[Key, Floats]]:
        rows = self.noisy.nonzero()[0]
        parts, plain = slices(len(rows), STRIP_ROWS), len(rows) == len(transformed)
        noisy = (
            transformed[at].copy("F") if plain else _rows_at(transformed, rows[at]) for at in parts
        )
        yield from self._noisy_stacks(data, noisy)
        if not self.singular:
            return
        yield from by_tier(
            kinds.CANCELLED, _rows_at(transformed, self.exact.nonzero()[0]), self.exact_tiers()
        )
        inside = self.in_range(data[:, ONES_ENDOG])
        # The constant often lies in the null space, and then only rounding is left.
        components = self.components()
        left = np.bincount(components, np.abs(inside[:, 0]) > self.null_error())
        inside[left[components] == 0, 0] = 0.0
        yield (kinds.TOTAL, 0), self.transform(inside).compress(self.noisy, axis=0)

    def stacks_as_mapped(self, data: Floats) -> Iterator[tuple[Key, Floats]] | None:
        noisy = self.strips(data)
        return None if noisy is None else self._noisy_stacks(data, noisy)

    def _noisy_stacks(self, data: Floats, noisy: Iterable[Floats]) -> Iterator[tuple[Key, Floats]]:
        """Yield the `stacks` that take only the `noisy` rows, which are all of a definite V's."""
        deviations, design = self.deviations, self.less_free(data)
        tier = common_tier(*extent(deviations)) if len(data) > STRIP_ROWS else None
        if tier is not None and (plain := plain_design(design, deviations)) is not None:
            yield (kinds.SCALED, tier), plain
        else:
            parts = slices(len(data), STRIP_ROWS)
            scaled = (np.divide(design[at], deviations[at, None], order="F") for at in parts)
            yield from _in_tiers(kinds.SCALED, scaled, deviations)
        whitened = _in_tiers(kinds.WHITENED, noisy, self.noisy_deviations())
        if not self.singular:
            # Copied now, since whoever takes the whitened rows may overwrite them.
            totals = [rows[:, ONES_ENDOG] for _, rows in whitened]
            yield (kinds.TOTAL, 0), np.concatenate(totals or [data[:0, ONES_ENDOG]])
        yield from whitened

    def noise(self, data: Floats, transformed: Floats) -> dict[Key, Floats]:
        bounds: list[tuple[Key, Floats]] = []
        if self.singular:
            bound = self.exact_noise(data, transformed)
            bounds += by_tier(kinds.CANCELLED, bound, self.exact_tiers())
        if self.rank + np.count_nonzero(self.exact) < len(data):
            # A column in the free directions leaves only rounding, which its own size hides.
            deviations = self.deviations
            bound = data / deviations[:, None] * relative_noise(data.shape[1])
            bounds += by_tier(kinds.SCALED, bound, tiers_of(deviations))
        return {key: column_norms(bound) for key, bound in bounds}

    # What deleting rows needs. The defaults take a `transform` for each row.

    @cached_property
    def exact_lengths(self) -> Floats:
        """The length of each exact row of the map, on V scaled to a unit diagonal."""
        lengths = [np.linalg.norm(rows, axis=0) for rows in self._exact_rows()]
        return np.concatenate([np.empty(0), *lengths])

    def _exact_rows(self) -> Iterator[Floats]:
        at, height = np.flatnonzero(self.exact), len(self.exact)
        for part in strips(len(at), height):
            yield self.adjoint(unit_vectors(height, at[part])) * self.deviations[:, None]

    def columns(self, rows: Ints) -> tuple[Floats, Floats]:
        """Return, for some rows, the `Indicators` in the map's own noisy and exact rows."""
        units = unit_vectors(len(self.variances), rows.ravel())
        units *= self.deviations[rows.ravel()]
        mapped = self.transform(units).T.reshape(*rows.shape, -1)
        if self.noisy.all():
            return mapped, mapped[..., :0]
        return mapped[..., self.noisy], mapped[..., self.exact] / self.exact_lengths

    def inverse_diagonal(self, rows: Ints) -> Floats:
        """Return the squared length of the noisy part of some rows' indicators."""
        parts = (self.columns(rows[part])[0] for part in strips(len(rows), len(self.noisy)))
        return np.concatenate([np.empty(0), *(np.einsum("ij,ij->i", a, a) for a in parts)])

    def indicators(self, cells: Ints) -> Iterator[Indicators]:
        """Yield the indicators of `cells`, which has shape (cells, size), some at a time."""
        if cells.shape[1] > 1:
            for part in strips(len(cells), cells.shape[1] * len(self.noisy)):
                yield Indicators(cells[part], *self.columns(cells[part]))
            return
        rows, exact = cells[:, 0], np.zeros(len(self.variances))
        for null in self._exact_rows():
            exact += np.sum(null**2 / np.sum(null**2, axis=0), axis=1)
        # The noisy part matters only where there is no exact one.
        exact, noisy = np.sqrt(exact[rows]), np.zeros(len(rows))
        plain = exact <= self.null_error()[rows]
        noisy[plain] = np.sqrt(self.inverse_diagonal(rows[plain]))
        yield Indicators(cells, noisy[:, None, None], exact[:, None, None])


class Orthonormal(Correlated):
    """A factor of unit variances whose exact rows are orthonormal, and known in closed form."""

    orthogonal = True

    def exact_tiers(self) -> Ints:
        return noise_tiers(np.ones(1), np.full(1, EPS)).repeat(np.count_nonzero(self.exact))

    def correction(self, residuals: Floats) -> Floats:
        return self.adjoint(residuals)

    @cached_property
    def exact_lengths(self) -> Floats:
        return np.ones(np.count_nonzero(self.exact))


def _rows_at(a: Floats, at: Ints) -> Floats:
    # take is faster, but would first copy all of an array that is not stored by rows.
    return a.take(at, axis=0) if a.flags.c_contiguous else a[at]


def _in_tiers(kind: str, parts: Iterable[Floats], sizes: Floats) -> list[tuple[Key, Floats]]:
    """Return rows in the tiers of their `sizes`. Many are compressed, which overwrites `parts`."""
    if len(sizes) == 0:
        return []
    tier, end = common_tier(*extent(sizes)), 0
    tiers = tiers_of(sizes) if tier is None else np.arange(0)
    found: dict[Key, list[Floats]] = {}
    for rows in parts:
        at = slice(end, end := end + len(rows))
        own = list(by_tier(kind, rows, tiers[at])) if tier is None else [((kind, tier), rows)]
        if len(rows) == len(sizes):
            return own
        for key, stack in own:
            found.setdefault(key, []).append(triangle(stack, overwrite=True))
    return [(key, np.vstack(stacks)) for key, stacks in found.items()]


def noise_tiers(units: Floats, noise: Floats) -> Ints:
    """Return tiers that keep exact rows apart if they differ in unit or in noise."""
    return 1024 * tiers_of(units) + tiers_of(noise)


def null_space_terms(exact_rows: Floats) -> tuple[Floats, Floats]:
    """Return an orthonormal basis of some stacked row spaces, and ``log det(K K')``."""
    if exact_rows.shape[1] == 1:
        lengths = np.sqrt(along_last(np.add, exact_rows**2))
        return (exact_rows / lengths[:, :, None]).transpose(0, 2, 1), 2 * np.log(lengths[:, 0])
    columns = exact_rows.transpose(0, 2, 1)
    heavy_first = np.argsort(-np.abs(columns).max(axis=2, initial=0.0), axis=1)[:, :, None]
    ordered = np.take_along_axis(columns, heavy_first, axis=1)
    if len(ordered) == 1 and ordered.size:
        # One large matrix goes through SciPy, for the reason that `product` gives.
        q, r = (part[None] for part in qr(ordered[0], mode="economic", check_finite=False))
    else:
        q, r = np.linalg.qr(ordered)
    basis = np.empty_like(q)
    np.put_along_axis(basis, heavy_first, q, axis=1)
    return basis, 2 * np.log(np.abs(r.diagonal(axis1=1, axis2=2))).sum(axis=1)
