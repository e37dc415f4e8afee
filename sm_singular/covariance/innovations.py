"""The rows, each less what the earlier rows that it is correlated with say of its error.

A factor's map may mix a whole component. Here it is made triangular in the order in which
the rows arrive, keeping the ranks that the fit decided. A row is exact if some null vector
of V ends at it, and noisy otherwise.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..core.reduced import relative_noise
from ..linalg.arrays import Flags, Floats, Ints
from ..linalg.triangles import column_norms, invert_upper, solve_upper, triangle, triangles
from ..tolerances import DOUBT, FUNCTION_NOISE, NULL_SPACE_LIMIT, PLAIN_ANGLE, PRINTED_MISFIT
from .dense.blocks import Blocks
from .dense.blockwise import Blockwise, form_of
from .dense.large_block import Dense
from .factor import Factor
from .rounding.accuracy import Accuracy
from .rounding.spectrum import Findings
from .sparse.inverse_factor import InverseFactor
from .structured.factor_model import LowRankFactor
from .structured.sequential import filtered, first_independent, last_independent

# Components of up to this many rows are soon made dense, however many there are.
_SMALL_ORDER = 256


class Ordered(NamedTuple):
    """The innovations of some of a factor's rows."""

    #: Which rows they are.
    at: Ints
    #: ``[X 1 y]`` after the map, which has a positive weight on each row's own y.
    rows: Floats
    exact: Flags
    #: The standard deviation that was divided out of a noisy row; infinite for a free one.
    noisy_deviations: Floats
    #: A bound on the error of each entry of the exact rows, and of those only.
    noise: Floats
    #: What stands for the data in deciding what is estimable, if not they themselves.
    informative: Floats | None = None


def in_order(factor: Factor, data: Floats, times: Ints, accuracy: Accuracy) -> Iterator[Ordered]:
    """Yield the innovations of rows that arrive at these `times`."""
    triangular = factor.triangular(times)
    if triangular is not None:
        yield _by_own_map(triangular, data)
    elif isinstance(factor, LowRankFactor):
        yield _by_factors(factor, data, times)
    elif isinstance(factor, (Blocks, Dense)):
        yield _by_blocks(factor, data, times)
    else:
        what = "For rows in this order, a connected block of V"
        blocks = Blockwise.of_form(form_of(factor), what)
        for at, piece in blocks.factor(accuracy, Findings()):
            for part in in_order(piece, data[at], times[at], accuracy):
                yield part._replace(at=at[part.at])


def orders_cheaply(factor: Factor, times: Ints) -> bool:
    """Say whether `in_order` needs no large dense matrix that the factor does not hold."""
    if isinstance(factor, (LowRankFactor, Blocks, Dense)):
        return True
    small = np.bincount(factor.components()).max() <= _SMALL_ORDER
    return small or factor.triangular(times) is not None


def has_fading_rank(factor: Factor) -> bool:
    """Say whether V is dense, with eigenvalues that fade so that its null space is only rough."""
    dense = isinstance(factor, (Blocks, Dense)) and factor.singular
    return dense and bool(np.all(factor.exact_rows.range_error >= PRINTED_MISFIT))


def outside_columns(factor: Factor, columns: Floats) -> Floats:
    """Return the combinations of independent `columns` that plainly leave V's column space."""
    deviations = factor.deviations[:, None]
    null = np.linalg.qr(factor.transform(np.diag(factor.deviations))[factor.exact].T)[0]
    basis = np.linalg.qr(columns / deviations)[0]
    _, sines, turn = np.linalg.svd(null.T @ basis, full_matrices=False)
    return deviations * (basis @ turn[sines > PLAIN_ANGLE].T)


def with_columns_inside(factor: Factor, data: Floats, times: Ints, columns: Floats) -> Ordered:
    """Return the innovations of one dense block under ``V + G G'``, where G spans `columns`.

    These are the columns of X that the exact rows fix. If the block is the whole model, adding
    them to V changes no estimate and no residual of any first rows (Rao's unified theory). But
    it leaves no exact relation, so none has to be read off a rough null vector.
    """
    at, deviations = np.argsort(times), factor.deviations[:, None]
    maps = factor.transform(np.diag(factor.deviations))
    lengths = np.linalg.norm(maps, axis=1)
    root = (np.linalg.inv(maps / lengths[:, None]) / lengths)[:, factor.noisy]
    exact_rows = (maps / lengths[:, None])[factor.exact] / deviations.T
    basis, upper = np.linalg.qr(exact_rows @ columns)
    added, along = columns @ invert_upper(upper), basis.T @ (exact_rows @ data)
    root = np.hstack([added / deviations, root])[at]
    coordinates = np.vstack([along, factor.transform(data - added @ along)[factor.noisy]])

    exact = _adding_no_rank(np.linalg.pinv(root, 0.0))
    rows, noisy_deviations = np.zeros(data.shape), np.zeros(len(data))
    rank = np.count_nonzero(~exact)
    both = triangle(np.hstack([root[~exact].T, coordinates]))[:rank]
    rows[~exact] = both[:, rank:] * np.sign(both.diagonal())[:, None]
    noisy_deviations[~exact] = np.abs(both.diagonal()) * deviations[at[~exact], 0]
    return Ordered(at, rows, exact, noisy_deviations, rows[exact])


def _by_own_map(factor: Factor, data: Floats) -> Ordered:
    rows = factor.transform(data)
    deviations = np.where(factor.exact, 0.0, np.inf)
    deviations[factor.noisy] = factor.noisy_deviations()
    noise = factor.exact_rows.noise(data, rows)
    informative = None
    if isinstance(factor, InverseFactor) and factor.improper:
        informative = factor.informative(data, rows)
    return Ordered(np.arange(len(data)), rows, factor.exact, deviations, noise, informative)


def _by_factors(factor: LowRankFactor, data: Floats, times: Ints) -> Ordered:
    """A row with no error of its own is exact if the earlier such rows revealed its factors."""
    at, loadings = np.argsort(times), factor.form.loadings
    bare = at[factor.own[at] == 0]
    deviations = factor.deviations[bare, None]
    first, coordinates = first_independent(loadings[bare] @ factor.revealed / deviations)
    rows = np.empty(data.shape)
    noisy_deviations = np.zeros(len(data))
    exact = factor.own == 0
    exact[bare[first]] = False
    noisy = at[~exact[at]]
    rows[noisy], noisy_deviations[noisy] = filtered(loadings[noisy], factor.own[noisy], data[noisy])

    upper, rest = coordinates[first].T, exact[bare]
    scaled = data[bare] / deviations
    slopes = solve_upper(upper, coordinates[rest].T).T
    rows[bare[rest]] = scaled[rest] - slopes @ scaled[first]
    noise = np.abs(scaled[rest]) + np.abs(slopes) @ np.abs(scaled[first])
    factors = column_norms(solve_upper(upper, scaled[first], transpose=True))
    turned = factor.error * np.outer(1 + np.abs(slopes).sum(axis=1), factors)
    noise = noise * relative_noise(data.shape[1]) + turned
    return Ordered(at, rows[at], exact[at], noisy_deviations[at], noise)


def _by_blocks(factor: Blocks | Dense, data: Floats, times: Ints) -> Ordered:
    size, width = factor.order, data.shape[1]
    at = np.argsort(times.reshape(-1, size), axis=1)
    order = (at + size * np.arange(len(at))[:, None]).ravel()
    maps = factor.maps()
    if len(maps) == 1 and (at == at[0]).all():
        at = at[:1]
    deviations = factor.deviations[order].reshape(-1, size)
    scaled = data[order].reshape(-1, size, width) / deviations[:, :, None]
    deviations = deviations[: len(at)]
    maps = np.take_along_axis(maps, at[:, None, :], axis=2) * deviations[:, None, :]
    noisy, noise = factor.noisy[:size], data[:0]
    if factor.singular:
        mapped = factor.transform(data)
        bound = factor.exact_rows.noise(data, mapped).reshape(len(scaled), -1, width)
        error = factor.exact_rows.null_error()[::size][: len(maps)]
        old = maps
        maps, exact, mixing = _singular_maps(old[:, noisy], old[:, ~noisy], error)
        noise = (np.abs(mixing) @ bound).reshape(-1, width)
        rows, mapped = maps @ scaled, mapped.reshape(scaled.shape)
        for i in np.flatnonzero(np.broadcast_to(error >= PRINTED_MISFIT, len(rows))):
            # The map of so ill-conditioned a block loses digits that a rotation keeps. That
            # serves for the columns inside V's column space.
            j, misses = i % len(maps), np.abs(mapped[i, ~noisy])
            inside = (misses <= FUNCTION_NOISE * np.abs(old[j, ~noisy]) @ np.abs(scaled[i])).all(0)
            ends, own = exact[j], old[j, noisy]
            free = own[:, ~ends] - own[:, ends] @ mixing[j] @ old[j, ~noisy][:, ~ends]
            both = triangle(np.hstack([free[:, ::-1], mapped[i, noisy][:, inside]]))
            rotated = both[:, len(both) :] * np.sign(both.diagonal())[:, None]
            rows[i][np.ix_(~ends, inside)] = rotated[::-1]
            rows[i][np.ix_(ends, inside)] = 0.0
    else:
        maps, exact = _lower(maps), np.zeros(at.shape, bool)
        rows = maps @ scaled
    noisy_deviations = deviations / maps.diagonal(axis1=1, axis2=2)
    noisy_deviations = np.broadcast_to(noisy_deviations, scaled.shape[:2]).ravel()
    exact = np.broadcast_to(exact, scaled.shape[:2]).ravel()
    return Ordered(order, rows.reshape(data.shape), exact, noisy_deviations, noise)


def _lower(maps: Floats) -> Floats:
    """Rotate the rows of square matrices into lower triangles with positive diagonals."""
    if np.triu(maps, 1).any():
        maps = triangles(maps[:, :, ::-1])[:, ::-1, ::-1]
    return maps * np.sign(maps.diagonal(axis1=1, axis2=2))[:, :, None]


def _singular_maps(noisy: Floats, exact: Floats, error: Floats) -> tuple[Floats, Flags, Floats]:
    """Return triangular maps, their exact rows, and how those mix the old exact rows."""
    count, nullity, size = exact.shape
    lengths = np.linalg.norm(exact, axis=2, keepdims=True)
    exact = exact / lengths
    ends = last_independent(exact, error)
    for i in np.flatnonzero(np.broadcast_to(error, count) >= PRINTED_MISFIT):
        if np.linalg.svd(exact[i][:, ends[i]], compute_uv=False)[-1] < NULL_SPACE_LIMIT:
            still = _adding_no_rank(noisy[i])
            ends[i] = still if still.sum() == nullity else ends[i]
    dependents = np.nonzero(ends)[1].reshape(count, 1, nullity)
    pivots = np.nonzero(~ends)[1].reshape(count, 1, size - nullity)
    mixing = np.linalg.inv(np.take_along_axis(exact, dependents, axis=2))
    slopes = mixing @ np.take_along_axis(exact, pivots, axis=2)
    free = np.take_along_axis(noisy, pivots, axis=2)
    free -= np.take_along_axis(noisy, dependents, axis=2) @ slopes
    # A slope on a later row that is only rounding could bring in a heavy row.
    residue = np.abs(slopes) <= np.minimum(error, FUNCTION_NOISE)[:, None, None]
    slopes[residue & (pivots > dependents.transpose(0, 2, 1))] = 0.0

    maps = np.zeros((count, size, size))
    blocks = np.arange(count)[:, None, None]
    maps[blocks, pivots.transpose(0, 2, 1), pivots] = _lower(free)
    maps[blocks, dependents.transpose(0, 2, 1), pivots] = slopes
    maps[blocks, dependents, dependents] = 1.0
    return maps, ends, mixing / lengths.transpose(0, 2, 1)


def _adding_no_rank(noisy: Floats) -> Flags:
    """Mark the rows at which the numerical rank of the rows so far does not rise.

    Where eigenvalues fade with no gap, the first rows are independent in exact arithmetic,
    but only just. The rank is read off ``trace(V inv(V + d I))``, for d below those kept.
    """
    _, values, vectors = np.linalg.svd(noisy, full_matrices=False)
    size, floor = noisy.shape[1], DOUBT**-0.5 / values[0]
    upper = triangle(np.vstack([vectors / values[:, None], floor * np.eye(size)]))
    ranks = np.cumsum(1 - np.sum((floor * invert_upper(upper)) ** 2, axis=0))
    return np.diff(np.rint(ranks), prepend=0) == 0
