"""Thin LAPACK calls, and least squares on rows of very different weights."""

from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import blas, lapack, qr

from ..tolerances import CLEAR, EPS, PROJECTION_CONDITION, QR_RESIDUE, STIFF
from .arrays import Flags, Floats, Ints

# A panel of this many numbers stays in the cache.
_PANEL = 100_000

# Below this many entries the cost of a call outweighs that of its loop.
_FEW_ENTRIES = 1000

# Up to this many entries, the unblocked QR is faster.
_UNBLOCKED = 6000

_TINY_SQUARE = np.finfo(float).tiny / EPS


def column_norms(a: Floats) -> Floats:
    """Return the length of each column, without overflow."""
    if a.ndim == 2 and a.size > _FEW_ENTRIES:
        # Squares are many times faster, and serve unless they leave the range of floats.
        squares = np.einsum("ij,ij->j", a, a)
        safe = (squares < np.inf) & (squares > _TINY_SQUARE)
        if safe.all() or not any(a[:, j].any() for j in np.flatnonzero(~safe)):
            return np.sqrt(squares)
    return np.hypot.reduce(a, axis=0, initial=0.0)


def along_last(operation: np.ufunc, a: Floats) -> Floats:
    """Reduce the last axis; where it is short, NumPy's own loop over the others is slow."""
    if a.shape[-1] > 8 or a.size < _FEW_ENTRIES:
        return operation.reduce(a, axis=-1)
    return reduce(operation, [a[..., j] for j in range(a.shape[-1])])


def ratio(top: ArrayLike, bottom: ArrayLike) -> Any:
    """Divide, with NaN for 0 / 0 and infinity for the rest of x / 0, in silence."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.divide(top, bottom)


def positive(scales: Floats) -> Floats:
    """Return `scales` with ones for zeros, so that they can divide."""
    return np.where(scales > 0, scales, 1.0)


def triangle(a: Floats, overwrite: bool = False) -> Floats:
    """Return R of ``a = QR``, with no more rows than `a` has rows or columns."""
    m, q = a.shape
    if m < 2 or q == 0:
        return a[:q].copy()
    if m <= q and not a.item(m - 1, 0) and _is_upper(a):
        return a.copy()
    if m * q <= _UNBLOCKED:
        return _upper_part(lapack.dgeqrf(a)[0][:q])
    if m < 4 * q:
        return _upper_part(lapack.dgeqrt(min(m, q, 8 if q < 64 else 32), a.copy("F"), 1)[0][:q])
    step = max(_PANEL // q, 16 * q)
    if m > 1.5 * step:
        return triangle(np.vstack([triangle(a[i : i + step]) for i in range(0, m, step)]))
    # Reflecting the rows into an empty triangle is up to twice as fast as LAPACK's plain QR.
    panel = min(q, 6 if q < 64 else 12)
    own = a if overwrite else a.copy("F")
    return lapack.dtpqrt(0, panel, np.zeros((q, q), order="F"), own, 1, 1)[0]


def _upper_part(a: Floats) -> Floats:
    return np.where(_below_diagonal(*a.shape), 0.0, a) if a.size < _UNBLOCKED else np.triu(a)


def _is_upper(a: Floats) -> bool:
    if a.size < _UNBLOCKED:
        return not blas.dasum(a[_below_diagonal(*a.shape)])
    return not np.tril(a, -1).any()


def triangles(stack: Floats) -> Floats:
    """Return R of ``a = QR`` for each matrix of a stack."""
    return np.asarray(np.linalg.qr(stack, mode="r"))


@lru_cache(maxsize=64)
def _below_diagonal(rows: int, columns: int) -> Flags:
    return np.tri(rows, columns, -1, dtype=bool)


def pivoted_triangle(a: Floats, extra: int = 0) -> tuple[Floats, Ints]:
    """Return ``Q'a`` and the column order of a pivoted QR.

    The last `extra` columns are carried along, and are never chosen as pivots.
    """
    k = a.shape[1] - extra
    if min(len(a), k) == 0:
        return a.copy(), np.arange(k)
    packed, order, tau, _, _ = lapack.dgeqp3(a[:, :k], lwork=64 * (k + 1))
    r = _upper_part(packed)
    if extra:
        rest = lapack.dormqr("L", "T", packed[:, : len(tau)], tau, a[:, k:], 64 * extra)[0]
        r = np.concatenate([r, rest], axis=1)
    return r, order.astype(np.intp) - 1


def widened_triangle(r: Floats, rows: Floats, new: slice) -> Floats:
    """Return a few rows with the cross products of `rows`, given `r` for the old columns.

    The columns `new` are regressed on the old ones through `r`, which takes a few passes
    over the rows where a new QR takes one for each column.
    """
    old = np.delete(np.arange(rows.shape[1]), new)
    scale = positive(column_norms(r))
    top, order = pivoted_triangle(r / scale)
    sizes = np.abs(top.diagonal())
    rank = int(np.sum(sizes * PROJECTION_CONDITION > 1))
    if len(rows) < 8 * rows.shape[1] or (sizes[rank:] > CLEAR * QR_RESIDUE).any():
        return triangle(rows)
    top, basis = top[:rank, :rank] * scale[order[:rank]], old[order[:rank]]
    left = rows[:, new]
    combination = np.zeros((rows.shape[1], left.shape[1]))
    combination[new] = np.eye(left.shape[1])
    for _ in range(2):
        effects = solve_upper(top, (rows.T @ left)[basis], transpose=True)
        combination[basis] -= solve_upper(top, effects)
        left = rows @ combination
    result = np.zeros((len(r) + left.shape[1], rows.shape[1]))
    result[: len(r), old] = r
    result[: len(r), new], result[len(r) :, new] = -r @ combination[old], triangle(left)
    return result


def product(a: Floats, b: Floats, onto: Floats | None = None, times: float = 1.0) -> Floats:
    """Return ``onto + times * a @ b`` for matrices; `onto` may be overwritten.

    NumPy and SciPy each bring their own BLAS threads, which spin after a call and so slow the
    other's. Large products that alternate with LAPACK go through SciPy's.
    """
    if a.size == 0 or b.size == 0:
        return np.zeros((len(a), b.shape[1])) if onto is None else onto
    if onto is not None and not onto.flags.f_contiguous and onto.flags.c_contiguous:
        return product(b.T, a.T, onto.T, times).T
    turn_a, turn_b = (abs(m.strides[0]) > abs(m.strides[1]) for m in (a, b))
    a, b = a.T if turn_a else a, b.T if turn_b else b
    return blas.dgemm(times, a, b, float(onto is not None), onto, turn_a, turn_b, 1)


def solve_upper(r: Floats, b: Floats, transpose: bool = False) -> Floats:
    """Solve ``r x = b``, or ``r' x = b``, reading only the upper triangle of `r`."""
    if b.size == 0:
        return np.zeros(b.shape)
    # BLAS would copy a matrix that is stored by rows, but not its transpose.
    lower = r.flags.c_contiguous
    r = r.T if lower else r
    trans = int(transpose != lower)
    if b.ndim == 1 or b.shape[1] == 1:
        return blas.dtrsv(r, b.ravel(), lower=lower, trans=trans).reshape(b.shape)
    return blas.dtrsm(1.0, r, b, lower=lower, trans_a=trans)


def invert_upper(r: Floats) -> Floats:
    """Return the inverse of an upper triangle; it is infinite if `r` is singular."""
    if r.size == 0:
        return r.copy()
    inverse, info = lapack.dtrtri(r)
    return np.full(r.shape, np.inf) if info else inverse


class LeastSquares(NamedTuple):
    """A full-rank least squares fit, with ``root @ root.T = inv(A'A)``."""

    solution: Floats
    root: Floats
    ssr: float
    inverse_root: Floats


def least_squares(tiers: Sequence[Floats], sizes: Sequence[Floats] = ()) -> LeastSquares:
    """Minimise ``|A x - b|`` for rows ``[A b]`` that come in tiers of like weight.

    `sizes` holds, for each tier and column, the size of the terms that formed it; by default
    its own length. A must have full column rank and columns in comparable units.
    """
    h = tiers[0].shape[1] - 1
    if len(tiers) == 1:
        r, order, ssr = triangle(tiers[0]), np.arange(h), 0.0
    else:
        r, order, ssr = _graded_triangle(tiers, sizes or [column_norms(rows) for rows in tiers])
    top = r[:h, :h]
    if len(r) < h or np.count_nonzero(top.diagonal()) < h:
        raise np.linalg.LinAlgError(
            "X is too close to collinear, under this V, to be fitted in double precision; "
            "centre the regressors or drop one"
        )
    back = order.argsort()
    return LeastSquares(
        solve_upper(top, r[:h, h])[back],
        invert_upper(top)[back],
        ssr + float(r[h:, h] @ r[h:, h]),
        top[:, back],
    )


def _graded_triangle(
    tiers: Sequence[Floats], sizes: Sequence[Floats]
) -> tuple[Floats, Ints, float]:
    """Triangulate from the heaviest tier down, sorting rows and pivoting columns.

    What rounding leaves of a dependent heavy row can outweigh a light one, so it is
    removed before the lighter rows join.
    """
    h = len(sizes[0]) - 1
    weights = np.array([size[:h].max(initial=0.0) for size in sizes])
    lightest = weights[weights > 0].min(initial=np.inf)
    rows: Floats = np.empty((0, h + 1))
    ssr = 0.0
    for t in np.argsort(-weights):
        rows = np.vstack([rows, tiers[t]])
        if weights[t] > STIFF * lightest:
            r, order = _sorted_triangle(rows)
            rows = r[:, np.append(np.argsort(order), h)]
            residue = np.abs(rows) <= QR_RESIDUE * sizes[t]
            empty = residue[:, :h].all(axis=1)
            ssr += float(np.sum(rows[empty & ~residue[:, h], h] ** 2))
            rows = rows[~empty]
    return (*_sorted_triangle(rows), ssr)


def _sorted_triangle(rows: Floats) -> tuple[Floats, Ints]:
    heavy_first = np.argsort(-np.abs(rows[:, :-1]).max(axis=1, initial=0.0))
    return pivoted_triangle(rows[heavy_first], extra=1)


def precise_rows(deviations: Floats) -> Flags:
    """Say which rows are so much heavier than others that their rounding can swamp those."""
    return deviations * STIFF < deviations.max(where=deviations < np.inf, initial=0.0)


def clean_product(rows: Floats, columns: Floats, precise: Flags) -> Floats:
    """Return ``rows @ columns``, with zeros for mere rounding in the `precise` rows."""
    product = rows @ columns
    if precise.any():
        noise = QR_RESIDUE * np.abs(rows[precise]) @ np.abs(columns)
        product[precise] *= np.abs(product[precise]) > noise
    return product


def graded_qr(a: Floats) -> tuple[Floats, Floats, Ints]:
    """Return Q, R and the order with ``a[:, order] = Q R``, for `a` of full column rank.

    Sorted rows and pivoted columns keep each row's error in proportion to its own size.
    """
    m, k = a.shape
    if k == 0:
        return np.empty((m, 0)), np.empty((0, 0)), np.arange(0)
    heavy_first = np.argsort(-np.abs(a).max(axis=1))
    sorted_q, r, order = qr(a[heavy_first], mode="economic", pivoting=True)
    q = np.empty_like(sorted_q)
    q[heavy_first] = sorted_q
    return q, r, order.astype(np.intp)
