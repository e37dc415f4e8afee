"""The likelihood and its derivatives where V is a set of blocks that are written out.

Each block is linear in some numbers, its *entries*, which a family gives at any point. So only the
entries are differenced, and neither the blocks' factors nor the data.
"""

import operator
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...linalg.arrays import Floats, Ints, strips
from ...linalg.stacks import inverse_cholesky, products
from ...tolerances import STIFF, zero_variance
from ..problem import CALL, Evaluation, Order, Partials, Request, square_triangle

# The data start out orthogonal. While each column keeps this share of its square beside the earlier
# ones, their cross products lose two digits at most.
_LEAST_LEFT = 0.02


class Gathered(NamedTuple):
    """Each cell of the blocks holds one entry. Cells of -1 hold zero."""

    cells: Ints

    def blocks(self, entries: Floats) -> Floats:
        """Return the blocks for each row of `entries`."""
        return np.hstack([entries, np.zeros((len(entries), 1))]).take(self.cells, axis=1)

    def collect(self, blocks: Floats, count: int) -> Floats:
        """Apply the transpose of `blocks`."""
        return np.bincount(self.cells.ravel() + 1, blocks.ravel(), count + 1)[1:].astype(float)


class Combined(NamedTuple):
    """Each entry multiplies blocks of its own."""

    basis: Floats

    def blocks(self, entries: Floats) -> Floats:
        """Return the blocks for each row of `entries`."""
        return (entries @ self.basis.reshape(len(self.basis), -1)).reshape(
            -1, *self.basis.shape[1:]
        )

    def collect(self, blocks: Floats, count: int) -> Floats:
        """Apply the transpose of `blocks`."""
        return self.basis.reshape(count, -1) @ blocks.ravel()


class Added(NamedTuple):
    """The sum of several layouts, each for its own run of the entries."""

    parts: list[tuple[Gathered | Combined, slice]]

    def blocks(self, entries: Floats) -> Floats:
        """Return the blocks for each row of `entries`."""
        return reduce(operator.iadd, (own.blocks(entries[:, cut]) for own, cut in self.parts))

    def collect(self, blocks: Floats, count: int) -> Floats:
        """Apply the transpose of `blocks`."""
        return np.concatenate(
            [own.collect(blocks, cut.stop - cut.start) for own, cut in self.parts]
        )


class LinearBatch(NamedTuple):
    """Blocks of one order, which are `offset` plus what the `layout` makes of the entries."""

    layout: Gathered | Combined | Added
    offset: Floats
    #: Shape (blocks, order, any): the data of the groups that have each block, side by side.
    data: Floats
    #: How many groups have each block.
    copies: float


@dataclass(frozen=True, eq=False)
class LinearBlocks:
    """V as some batches, for data of some `width`."""

    parts: Sequence[LinearBatch]
    width: int
    #: From points to their entries, both as rows.
    entries: Callable[[Floats], Floats]
    #: The entries' exact derivatives, for a family that fills a linear space of matrices. Its
    #: second derivatives then drop out of the Hessian at a maximum.
    jacobian: Callable[[Floats], Floats] | None = None
    #: What the offsets add to the logarithm of the determinant, and V does not have.
    excess: float = 0.0

    def evaluate(self, point: Floats) -> Evaluation | None:
        """Whiten the data; None unless all the blocks are positive definite."""
        entries, logdet, least = self.entries(point[None]), -self.excess, 1.0
        inverses, whitened = list[Floats](), list[Floats]()
        for batch in self.parts:
            matrices = batch.layout.blocks(entries)[0] + batch.offset
            if (inverse := inverse_cholesky(matrices)) is None:
                return None
            squares = inverse.diagonal(axis1=1, axis2=2) ** 2
            share = 1 / (squares * matrices.diagonal(axis1=1, axis2=2)).max()
            if not share > zero_variance(inverse.shape[1]):
                return None
            logdet, least = logdet - batch.copies * np.log(squares).sum(), min(least, share)
            inverses.append(inverse)
            whitened.append(products(inverse, batch.data))

        def partials(request: Request) -> Partials:
            return self._partials(request, entries, inverses, whitened)

        top = _triangle([rows.reshape(-1, self.width) for rows in whitened])
        work = CALL + sum(own.size for own in whitened)
        work += sum(own.size * (3 + own.shape[1] / 200) for own in inverses)
        if least * STIFF**1.5 < 1 and self.jacobian is None:
            # Where a pivot has cancelled this far, differences of the entries are mostly rounding.
            return Evaluation(top, float(logdet), work)
        return Evaluation(top, float(logdet), work, partials, len(point))

    def _partials(
        self, request: Request, entries: Floats, inverses: list[Floats], whitened: list[Floats]
    ) -> Partials:
        stencil, width = request.stencil, self.width
        if self.jacobian is None:
            gains = self.entries(stencil.along_axes()) - entries
            jacobian = stencil.first(gains)
        else:
            jacobian = self.jacobian(stencil.point)
        count, is_exact = len(jacobian), request.order is Order.EXACT
        in_entries = np.zeros(entries.shape[1])
        hessian, average = np.zeros((2, count, count))
        changes = np.zeros((count, width if is_exact else 1, width))
        for batch, inverse, own in zip(self.parts, inverses, whitened, strict=True):
            rows = own.reshape(-1, width) @ request.basis
            data, weighted = rows.reshape(own.shape), (rows * request.weights).reshape(own.shape)
            turned = inverse.swapaxes(1, 2)
            # The weights are 0 or 1, so they are their own roots.
            solved = products(turned, weighted)
            in_cells = batch.copies * products(turned, inverse) - products(
                solved, solved.swapaxes(1, 2)
            )
            in_entries += batch.layout.collect(in_cells, len(in_entries))
            if request.order is Order.SLOPE:
                continue
            slopes = batch.layout.blocks(jacobian)
            if is_exact:
                slopes = products(products(inverse, slopes), turned)
                inner = 2 * products(weighted, data.swapaxes(1, 2)) - batch.copies * np.eye(
                    own.shape[1]
                )
                hessian += slopes.reshape(count, -1) @ products(slopes, inner).reshape(count, -1).T
                moved: Floats = np.empty((count, len(rows)))
                for part in strips(count, data.size):
                    images = products(slopes[part], data).reshape(-1, *rows.shape)
                    changes[part] += rows.T @ images
                    moved[part] = images[:, :, -1]
            else:
                residuals = np.ascontiguousarray(solved[:, :, width - 1 :: width])
                moved = products(inverse, products(slopes, residuals)).reshape(count, -1)
                changes[:, 0] += moved @ rows
            average += moved @ moved.T
        if is_exact and self.jacobian is None:
            pairs = stencil.along_pairs()
            parts = (pairs[part] for part in strips(len(pairs), len(in_entries)))
            jointly = [np.empty(0), *((self.entries(own) - entries) @ in_entries for own in parts)]
            hessian += stencil.second(gains @ in_entries, np.concatenate(jointly))
        return Partials(jacobian @ in_entries, hessian if is_exact else None, average, changes)


def _triangle(stack: list[Floats]) -> Floats:
    """Return the triangle of some rows, from their cross products if that loses few digits."""
    total = reduce(np.add, (rows.T @ rows for rows in stack))
    with suppress(np.linalg.LinAlgError):
        lower = np.linalg.cholesky(total)
        if (lower.diagonal() ** 2 > _LEAST_LEFT * total.diagonal()).all():
            return lower.T
    return square_triangle(stack)
