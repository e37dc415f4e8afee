"""Bell and McCaffrey's adjustment of each cluster's residuals, under the working V.

For a block ``D'D`` of V whose residuals have covariance S, it is ``D'(D S D')^(-1/2) D``, with a
pseudo-inverse (Pustejovsky and Tipton, 2018). Here each cluster is whitened along the block's
eigenvectors. With L its eigenvalues, and Z its rows of an orthonormal basis of the design, the
score is then ``Y'e``, where ``Y = L (L (I - Z Z') L)^(-1/2) Z``.

The covariance is unbiased under V, unless a cluster fits some direction alone, as it does its own
dummy. A function that reaches such a direction has no variance. Unless L is a multiple of I, that
of the others is then somewhat too small, as in clubSandwich.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse, special

from ...absorb.dummies import is_nested
from ...absorb.swept import Swept
from ...covariance.form import Form
from ...limits import check_entries, check_order
from ...linalg.arrays import Flags, Floats, Ints, rows_by_size, slices
from ...linalg.triangles import positive
from ...store.table import Table
from ...tolerances import COLUMN_NOISE, FUNCTION_NOISE, ROOT_ERROR, zero_variance
from .cr2_df import ClusterDf, Clusters, gram, transposed

# Clusters are adjusted this many numbers at a time, which stay in the cache.
_BATCH = 100_000

# Up to this sum of a cluster's leverages, a series or an iteration converges quickly.
_LIGHT = 0.1

# Up to this many rows, a square matrix for each cluster is quicker than a quadrature.
_SMALL = 100

_INSTEAD = "Use cov_type='cluster'"


def adjusted_scores(
    table: Table, swept: Swept | None, codes: Ints, dual: Floats, resid: Floats
) -> tuple[Floats, Floats, ClusterDf]:
    """Return the clusters' scores, the directions that one cluster fits alone, and the df.

    `dual` and `resid` are ``V^-`` times the orthonormal design, and times the residuals.
    """
    if any(leaf.factor.improper for leaf in table.root.leaves()):
        raise ValueError(
            "cov_type='CR2' needs each cluster's block of V, and a singular precision gives "
            f"none. {_INSTEAD}."
        )
    variances = table.variances()
    random = (variances > 0) & (variances < np.inf)
    variances = np.where(random, variances, 0.0)
    form = None if table.is_diagonal else table.form()
    k, is_plain = dual.shape[1], form is None and not np.ptp(variances)
    effects = None if swept is None else _Effects(swept, codes)
    width = k + (effects.shared if effects else 0)
    what = f"cov_type='CR2' keeps the leverage of each cluster on {width:,} columns"
    check_entries(2 * width * int(np.minimum(np.bincount(codes), k).sum()), what, _INSTEAD)
    found = []
    for alike in rows_by_size(codes):
        size = alike.shape[1]
        for at in slices(len(alike), _BATCH // (size * (width + (1 if is_plain else size)))):
            rows = alike[at]
            root, values = _roots(form, rows, variances[rows])
            is_even = values.min() >= 1 - COLUMN_NOISE
            columns = dual.take(rows, axis=0)
            if effects:
                columns = np.concatenate([columns, *effects.columns(rows, is_even)], axis=2)
            times = np.multiply if form is None else np.matmul
            columns, errors = times(root, columns), times(root, resid[rows][:, :, None])
            found.append(_adjusted(columns, errors, None if is_even else values, k, width))
    scores, blind, parts = zip(*found, strict=True)
    return np.vstack(scores)[:, :, 0], np.vstack(blind), ClusterDf(list(parts))


class _Effects:
    """``V^-`` times an orthonormal basis of the absorbed columns."""

    def __init__(self, swept: Swept, codes: Ints) -> None:
        self._free, self._dual = swept.free, swept.dual
        i, j = self._dual[:, : swept.free.lead].nonzero()
        self._is_nested = is_nested(j, codes[i])
        #: The number of columns that may reach several clusters. They come first.
        self.shared = self._dual.shape[1] - self._is_nested * swept.free.lead

    def columns(self, rows: Ints, is_even: bool) -> list[Floats]:
        """Return those that the clusters' adjustment depends on."""
        what = f"cov_type='CR2' needs the absorbed effects on {rows.size:,} rows at once"
        check_entries(4 * rows.size * self.shared, what, _INSTEAD)
        first, rest = self._free.loadings(self._dual[rows.ravel()])
        parts = [rest]
        if not self._is_nested:
            parts.append(first.toarray())
        elif not is_even:
            # Under equal variances these change nothing, as they are orthogonal to the others.
            entries = sparse.coo_matrix(first)
            starts = entries.row.astype(np.intp) // rows.shape[1] * first.shape[1]
            keys, at = np.unique(starts + entries.col, return_inverse=True)
            places = at - np.searchsorted(keys, starts)
            width = int(places.max(initial=0)) + 1
            check_entries(4 * rows.size * width, what, _INSTEAD)
            parts.append(np.zeros((rows.size, width)))
            parts[-1][entries.row, places] = entries.data
        return [part.reshape(*rows.shape, part.shape[1]) for part in parts]


def _roots(form: Form | None, rows: Ints, variances: Floats) -> tuple[Floats, Floats]:
    """Return each block's D, of orthogonal rows, and its eigenvalues as shares of the greatest.

    For a diagonal V, whose `form` is None, D is given as a column. Where D has a row of zeros the
    eigenvalue does not matter, and is given as one.
    """
    root, values = np.sqrt(variances)[:, :, None], variances
    if form is not None:
        size = rows.shape[1]
        check_order(size, "The block of V that cov_type='CR2' needs for a cluster", _INSTEAD, 6)
        blocks = np.where(root * transposed(root) > 0, form.submatrices(rows), 0.0)
        if (blocks == blocks[:1]).all():
            blocks, root = blocks[:1], root[:1]
        # By way of the correlations, so that rows in small units keep their digits.
        shares, vectors = np.linalg.eigh(blocks / positive(root) / transposed(positive(root)))
        kept: Flags = shares > zero_variance(size)
        root = transposed(vectors * root * np.sqrt(shares * kept)[:, None])
        turn, lengths, _ = np.linalg.svd(root)
        root, values = transposed(turn) @ root, lengths**2 * kept[:, ::-1]
    return root, np.where(values > 0, values / positive(values.max(axis=1))[:, None], 1.0)


def _adjusted(
    columns: Floats, errors: Floats, values: Floats | None, k: int, shared: int
) -> tuple[Floats, Floats, Clusters]:
    """Return `adjusted_scores` for some clusters, whose `columns` are Z and `values` are L or None.

    The first k columns belong to the coefficients, and the first `shared` reach other clusters.
    """
    design, (size, width) = columns[:, :, :k], columns.shape[1:]
    blind: Floats = np.empty((0, k))
    taken: Floats
    is_light = np.einsum("ijk,ijk->i", columns, columns).max() < _LIGHT
    if is_light and values is None and width <= size:
        hat = gram(transposed(columns))
        turn = _series(hat)[:, :k]
        return (
            turn @ (transposed(columns) @ errors),
            blind,
            Clusters(hat[:, :k, :k].copy(), turn @ hat),
        )
    if is_light and (values is None or size <= _SMALL):
        turn = _series(gram(columns)) if values is None else _by_iteration(gram(columns), values)
        errors, taken = turn @ errors, turn @ columns[:, :, :shared]
    else:
        axes, lengths, _ = np.linalg.svd(columns, full_matrices=False)
        room = np.where(1 - lengths**2 > FUNCTION_NOISE, 1 - lengths**2, 0.0)

        def times_power(a: Floats, power: float) -> Floats:
            """Multiply by a power of ``I - Z Z'``, on its column space."""
            change = (room > 0) * positive(room) ** power - 1
            return a + axes @ (transposed(axes) @ a * change[:, :, None])

        blind = (transposed(axes) @ design)[room == 0]
        blind = blind[np.square(blind).sum(axis=1) > FUNCTION_NOISE]
        if values is None:
            design = times_power(design, 0.0)
        else:
            design = times_power(_by_quadrature(design, axes * lengths[:, None], room, values), 0.5)
        errors, taken = times_power(errors, -0.5), times_power(columns[:, :, :shared], -0.5)
    return transposed(design) @ errors, blind, Clusters.of(transposed(design), taken)


def _series(hat: Floats) -> Floats:
    """Return ``(I - hat)^(-1/2)`` for a small `hat`."""
    bound = max(np.einsum("ijk,ijk->i", hat, hat).max() ** 0.5, ROOT_ERROR)
    terms = np.cumprod(1 - 0.5 / np.arange(1, int(np.log(ROOT_ERROR) / np.log(bound)) + 1))
    total = hat * terms[-1]
    for term in terms[-2::-1]:
        np.einsum("ijj->ij", total)[:] += term
        total = hat @ total
    np.einsum("ijj->ij", total)[:] += 1.0
    return total


def _by_iteration(hat: Floats, values: Floats) -> Floats:
    """Solve ``A (I - hat) A' = I`` for the A that is a symmetric matrix times L."""
    shares = values[:, None] / (values[:, :, None] + values[:, None])
    identity = np.eye(hat.shape[1])
    found, left, error = identity + hat * shares, identity - hat, np.inf
    while error > ROOT_ERROR:
        miss = found @ left @ transposed(found).copy() - identity
        error = max(miss.max(), -miss.min())
        found -= miss * shares
    return found


def _by_quadrature(design: Floats, columns: Floats, room: Floats, values: Floats) -> Floats:
    """Return Y as a sum of Woodbury inverses, which needs no square matrix of a cluster's size.

    The `columns` are orthogonal, and `room` is one less their squared lengths.
    """
    adjusted, values = design.copy(), values[:, :, None]
    base = room[:, :, None] * np.eye(room.shape[1])
    for shift, weight in _nodes(values.min() ** 2 * room[room > 0].min(initial=1.0) / 2):
        scaled = columns / (shift + values**2)
        inner = base + shift * (transposed(scaled) @ columns)
        scaled *= values
        adjusted += (weight * values * scaled) @ np.linalg.solve(inner, transposed(scaled) @ design)
    return adjusted


def _nodes(low: float) -> Iterator[tuple[float, float]]:
    """Yield s and w for which ``w / (s + x)`` sums to ``x^(-1/2)``, for x from `low` to 1.

    This is the third method of Hale, Higham and Trefethen (2008).
    """
    count = int(np.log(ROOT_ERROR) * (np.log(low) - 3) / (4 * np.pi**2)) + 1
    step = special.ellipkm1(low) / (2 * count)
    # The other half of the nodes mirror these, and SciPy would lose digits there.
    sn, cn, dn, _ = special.ellipj((np.arange(count) + 0.5) * step, 1 - low)
    weights = 2 / np.pi * step * dn
    yield from zip(low * (sn / cn) ** 2, weights * low**0.5 / cn**2, strict=True)
    yield from zip((cn / sn) ** 2, weights / sn**2, strict=True)
