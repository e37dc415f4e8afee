"""A sum of variance components, reduced once so that an evaluation does not grow with the rows.

Where the rows' own variances are equal, an orthogonal transformation leaves those as they are. It
can then gather a component's random effects in as many rows as it has effects, or make one known
matrix diagonal.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import cast

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from ...covariance.structured.summands import MatrixTerm, Summands
from ...families.space import RandomEffects
from ...linalg.arrays import Floats, Ints, as_array
from ...linalg.penalised import NormalEquations, congruent
from ...linalg.triangles import positive, triangle, triangles
from ...tolerances import STIFF
from ..problem import CALL, Evaluation, Problem
from .blocks import Added, Combined, Gathered, LinearBatch, LinearBlocks
from .patterns import Gathering, by_pattern, gathering, padded_groups, rows_of, sites_of

# Up to this many effects, a pass over the groups for each is quicker than a call for each group.
_FEW_EFFECTS = 3

# From this order, eigenvectors are worth sparing.
_LARGE_ORDER = 200

# The most numbers that the effects' columns or the bases may take, unless few for each row.
_MOST_ENTRIES, _FEW_PER_ROW = 2e7, 64


def of_sum(
    problem: Problem, structure: RandomEffects, is_affordable: Callable[[Ints, bool], bool]
) -> LinearBlocks | None:
    """Return the blocks of a regular sum, if their orders are affordable.

    The entries are those of the terms' covariances, and then the residual variance. Those of any
    families follow, each times its term's factor.
    """
    (summands, covs, families), data = structure, problem.columns
    own, matrices, codes = summands.own, summands.matrices, summands.components()
    sizes, is_even = np.bincount(codes), bool((own == own[0]).all())

    def entries(points: Floats) -> Floats:
        shapes = ((cov, (len(points), *cov.shape[-2:])) for cov in covs(points))
        return np.hstack([np.broadcast_to(*each).reshape(len(points), -1) for each in shapes])

    if is_even and len(summands.terms) == len(matrices) == 1 and len(sizes) == 1:
        values, turned = _diagonalised(as_array(matrices[0]), data)
        basis = Combined(np.array([values, np.ones(len(values))])[:, :, None, None])
        return LinearBlocks(
            [LinearBatch(basis, own[:1], turned[:, None], 1)], data.shape[1], entries
        )
    places = {i: _places(term.codes, codes) for i, term in summands.random.items()}
    effects, count = np.zeros(len(sizes), np.intp), 1 + len(matrices) + len(families)
    for i, term in summands.random.items():
        if i not in matrices:
            each = np.bincount(places[i][1]) if term.root is None else term.root.shape[1]
            effects += each * term.columns.shape[1]
            count += term.columns.shape[1] ** 2
    is_reduced = is_even and not (matrices or families) and 0 < effects.sum() < len(own)
    orders = effects if is_reduced else sizes
    room = max(_MOST_ENTRIES, _FEW_PER_ROW * len(own))
    terms = (cast(MatrixTerm, summands.terms[i]) for i in families)
    is_dense = any(isinstance(own, np.ndarray) for own in matrices.values())
    is_dense = is_dense or any(own.form.is_dense for own in terms)
    if (
        not is_affordable(orders, is_dense)
        or max(sizes @ effects, count * (orders @ orders)) > room
    ):
        return None
    # Rows in one order give more groups one pattern.
    sites = [sites_of(own.variables) for own in families.values()]
    padded = list(padded_groups(codes, sites[0] if sites else None))
    stacks = [(rows, _loadings(summands, places, rows)) for rows in padded]
    if is_reduced:
        return LinearBlocks(list(_reduced(summands, stacks, data, count)), data.shape[1], entries)
    gathered = {
        i: gathering(
            own.variables, own.space, cast(Ints, cast(MatrixTerm, summands.terms[i]).groups), padded
        )
        for i, own in families.items()
    }

    def with_families(points: Floats) -> Floats:
        factors = covs(points)
        own = (
            factors[i][..., 0] * gathered[i].entries(points[:, families[i].cut]) for i in families
        )
        return np.hstack([entries(points), *own])

    batches = list(_written(summands, stacks, gathered, data, count))
    return LinearBlocks(batches, data.shape[1], with_families if families else entries)


def _places(groups: Ints, components: Ints) -> tuple[Ints, Ints]:
    """Return the number of each group within its component, and that component."""
    owners = np.empty(groups.max() + 1, np.intp)
    owners[groups] = components
    order, counts = np.argsort(owners, kind="stable"), np.bincount(owners)
    places = np.empty(len(owners), np.intp)
    places[order] = np.arange(len(owners)) - np.repeat(np.cumsum(counts) - counts, counts)
    return places, owners


def _loadings(
    summands: Summands, places: dict[int, tuple[Ints, Ints]], rows: Ints
) -> dict[int, Floats]:
    """Return each random term's Z for some components, as (components, rows, columns, groups)."""
    found = {}
    for i, (codes, columns, root) in summands.random.items():
        if i not in summands.matrices:
            at = places[i][0][codes[rows]] * (rows >= 0)
            between = (
                at[:, :, None] == np.arange(at.max() + 1) if root is None else root[codes[rows]]
            )
            found[i] = rows_of(columns, rows)[:, :, :, None] * between[:, :, None, :]
    return found


def _basis(loadings: Floats) -> Floats:
    """Return the blocks that the entries of a term's covariance multiply."""
    columns = np.moveaxis(loadings, 2, 0)
    blocks = columns[:, None] @ columns.swapaxes(2, 3)
    return blocks.reshape(-1, *blocks.shape[2:])


def _written(
    summands: Summands,
    stacks: list[tuple[Ints, dict[int, Floats]]],
    gathered: dict[int, Gathering],
    data: Floats,
    count: int,
) -> Iterator[LinearBatch]:
    ends = np.cumsum([0, count, *(own.n_entries for own in gathered.values())])
    for number, (rows, loadings) in enumerate(stacks):
        present, parts = (rows >= 0)[:, :, None], {i: _basis(z) for i, z in loadings.items()}
        first, second = np.broadcast_arrays(rows[:, :, None], rows[:, None, :])
        for i, matrix in summands.matrices.items():
            values = np.asarray(matrix[first.ravel(), second.ravel()]).reshape(1, *first.shape)
            parts[i] = values * (present & present.swapaxes(1, 2))
        # A family's factor acts through its own entries.
        parts |= {i: np.zeros((1, *first.shape)) for i in gathered}
        identity, cells = np.eye(rows.shape[1]), [own.cells[number] for own in gathered.values()]
        basis = np.vstack([*(parts[i] for i in sorted(parts)), [present * identity]])
        offset = np.where(present, summands.own[rows, None], 1.0) * identity
        keys = np.stack([*basis, offset, *cells], axis=1)
        for own in by_pattern(keys, rows_of(data, rows), count):
            layouts: list[Gathered | Combined] = [Combined(basis.take(own.groups, axis=1))]
            layouts += [Gathered(at[own.groups]) for at in cells]
            layout = Added(list(zip(layouts, map(slice, ends, ends[1:]), strict=True)))
            yield LinearBatch(layout, offset[own.groups], own.data, own.copies)


def _reduced(
    summands: Summands, stacks: list[tuple[Ints, dict[int, Floats]]], data: Floats, count: int
) -> Iterator[LinearBatch]:
    tops, rest, left = defaultdict[tuple[tuple[int, ...], ...], list[Floats]](list), [], len(data)
    for rows, loadings in stacks:
        design = [own.reshape(*rows.shape, -1) for own in loadings.values()]
        order = sum(own.shape[2] for own in design)
        top, below = _leading_rows([*design, rows_of(data, rows)], order)
        tops[tuple(own.shape[2:] for own in loadings.values())].append(top)
        rest.append(triangle(below.reshape(-1, data.shape[1])))
        left -= order * len(rows)
    for shapes, parts in tops.items():
        top, ends = np.vstack(parts), np.cumsum([columns * groups for columns, groups in shapes])
        identity = np.eye(ends[-1])
        for own in by_pattern(top[:, :, : ends[-1]], top[:, :, ends[-1] :], count):
            pairs = zip(np.split(top[own.groups], ends, axis=2), shapes, strict=False)
            bases = [_basis(z.reshape(*z.shape[:2], *shape)) for z, shape in pairs]
            basis = np.vstack([*bases, np.broadcast_to(identity, bases[0][:1].shape)])
            yield LinearBatch(Combined(basis), summands.own[0] * identity, own.data, own.copies)
    # The other rows have only their own variance. Groups with fewer rows than effects count less.
    residual = Combined(np.eye(count)[-1].reshape(-1, 1, 1, 1))
    yield LinearBatch(residual, summands.own[:1], np.vstack(rest).reshape(1, 1, -1), left)


def _leading_rows(parts: list[Floats], order: int) -> tuple[Floats, Floats]:
    """Return the first rows of each group's triangle, and what they leave of later columns."""
    (count, size, _), width = parts[0].shape, sum(own.shape[2] for own in parts)
    if order > _FEW_EFFECTS:
        upper = np.zeros((count, width, width))
        upper[:, :size] = triangles(np.concatenate(parts, axis=2))
        return upper[:, :order], upper[:, order:, order:]
    # Modified Gram-Schmidt, whose triangle is as accurate as Householder's.
    columns = np.array([column for own in parts for column in np.moveaxis(own, 2, 0)])
    top = np.zeros((count, order, width))
    for j, column in enumerate(columns[:order]):
        top[:, j, j] = np.sqrt(np.einsum("gi,gi->g", column, column))
        column /= positive(top[:, j, j])[:, None]
        for later in range(j + 1, len(columns)):
            top[:, j, later] = np.einsum("gi,gi->g", column, columns[later])
            columns[later] -= top[:, j, later, None] * column
    return top, np.moveaxis(columns[order:], 0, 2)


def _diagonalised(matrix: Floats, data: Floats) -> tuple[Floats, Floats]:
    """Return a semidefinite matrix's eigenvalues, and the data on its eigenvectors."""
    order = len(matrix)
    if order >= _LARGE_ORDER:
        # Only the data need be turned to the tridiagonal form, and not its eigenvectors back.
        packed, diagonal, beside, tau, _ = lapack.dsytrd(matrix.T, lower=1, lwork=64 * order)
        turned = lapack.dormqr("L", "T", packed[1:, :-1], tau, data[1:], 64 * order)[0]
        with suppress(np.linalg.LinAlgError):
            values, vectors = linalg.eigh_tridiagonal(diagonal, beside)
            return np.maximum(values, 0.0), vectors.T @ np.vstack([data[:1], turned])
    values, vectors = np.linalg.eigh(matrix)
    return np.maximum(values, 0.0), vectors.T @ data


def by_cross_products(
    problem: Problem, summands: Summands
) -> Callable[[list[Floats]], Evaluation | None]:
    """Evaluate ``I + Z L L' Z'`` from Z'Z, Z'A and A'A; None if that would lose its digits."""
    data = problem.columns
    sums, total = summands.design.T @ data, data.T @ data

    def evaluate(covs: list[Floats]) -> Evaluation | None:
        root = summands.root(covs)
        equations = NormalEquations.of(congruent(summands.gram, root))
        if equations is None:
            return None
        explained = equations.forward(root.T @ sums)
        upper, failed = lapack.dpotrf(total - explained.T @ explained)
        # The subtraction must leave most digits, above all of the residuals' sum of squares.
        left = upper.diagonal() ** 2 / total.diagonal()
        if failed or left.min() * STIFF**2 < 1 or left[-1] * STIFF < 1:
            return None
        return Evaluation(upper, equations.logdet, 20 * (CALL + summands.gram.nnz))

    return evaluate
