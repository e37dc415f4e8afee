"""``V = kron(A, B)``, for rows that fill some or all of the cells of a grid."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ...linalg.arrays import Flags, Floats, Ints, Matrix, as_array, strips
from ..checks import CovarianceFault
from ..dense.batch import Batch, check_total, connected_blocks
from ..dense.blockwise import Blockwise
from ..direct_sum import factor_part
from ..factor import Piece
from ..form import Form
from ..rounding.accuracy import Accuracy, Rounding
from ..rounding.spectrum import Findings
from ..scaled import scaled
from .autocorrelated import Autocorrelated
from .grid import Side, grid_factor


@dataclass(frozen=True, eq=False)
class Separable(Form):
    """``V[r, s] = first[i[r], i[s]] * second[j[r], j[s]]``. No two rows share a cell (i, j).

    Both factors have finite entries.
    """

    kind = "kronecker"
    saved = ("first", "second", "i", "j")
    first: Form
    second: Form
    i: Ints
    j: Ints

    def __post_init__(self) -> None:
        vars(self).update(n=len(self.i), eps=max(self.first.eps, self.second.eps))

    def diagonal(self) -> Floats:
        return self.first.diagonal()[self.i] * self.second.diagonal()[self.j]

    def multiply(self, a: Floats) -> Floats:
        product, rows, columns = np.empty(a.shape), self.first.n, self.second.n
        for part in strips(a.shape[1], rows * columns):
            grid: Floats = np.zeros((rows, columns, a[:, part].shape[1]))
            grid[self.i, self.j] = a[:, part]
            grid = self.first.multiply(grid.reshape(rows, -1)).reshape(grid.shape).swapaxes(0, 1)
            grid = self.second.multiply(grid.reshape(columns, -1)).reshape(grid.shape)
            product[:, part] = grid[self.j, self.i]
        return product

    def take(self, kept: Flags | Ints) -> "Separable":
        first, i = _used(self.first, self.i[kept])
        second, j = _used(self.second, self.j[kept])
        return Separable(first, second, i, j)

    def rows(self, at: Ints) -> Matrix:
        left, right = _rows_of(self.first, self.i[at]), _rows_of(self.second, self.j[at])
        if 16 * self.entries() > self.n**2:
            return as_array(left)[:, self.i] * as_array(right)[:, self.j]
        left, right = sparse.csr_matrix(left), sparse.csr_matrix(right)
        # Each entry of the left meets all those in the same row of the right.
        row, i, values = sparse.find(left)
        pairs = right[row].tocoo()
        cells = self.i * self.second.n + self.j
        order = np.argsort(cells)
        wanted = i[pairs.row].astype(np.intp) * self.second.n + pairs.col
        column = order[np.minimum(np.searchsorted(cells, wanted, sorter=order), self.n - 1)]
        there = cells[column] == wanted
        entries = (values[pairs.row] * pairs.data)[there], (row[pairs.row][there], column[there])
        return sparse.csr_matrix(entries, shape=(len(at), self.n))

    def components(self) -> Ints:
        down, across = _codes(self.first), _codes(self.second)
        codes = down[self.i] * (across.max(initial=0) + 1) + across[self.j]
        if not codes.any():
            return codes
        return np.unique(codes, return_inverse=True)[1]

    def factor(self, accuracy: Accuracy, findings: Findings) -> Iterator[Piece]:
        down, alone = _parts(self.first, self.i)
        across, apart = _parts(self.second, self.j)
        flipped = Separable(self.second, self.first, self.j, self.i)
        for form, marked in ((self, alone), (flipped, apart & ~alone)):
            if marked.any():
                part = np.flatnonzero(marked), form.take(marked)._as_blocks()
                yield from factor_part(part, accuracy, findings)
        rows = np.flatnonzero(~(alone | apart))
        if len(rows) == 0:
            return
        keys = down[rows] * (across.max() + 1) + across[rows]
        order = np.argsort(keys, kind="stable")
        for at in np.split(rows[order], np.flatnonzero(np.diff(keys[order])) + 1):
            yield from self.take(at)._connected(at, accuracy, findings)

    def _as_blocks(self) -> Form:
        """Return V where the first factor is diagonal: multiples of parts of the second."""
        if len(np.unique(_codes(self.second))) == self.second.n:
            return Blockwise.of_variances(self.diagonal())
        place = np.full((self.first.n, self.second.n), -1)
        place[self.i, self.j] = np.arange(self.n)
        batches = list[Batch]()
        for own in Blockwise.of_form(self.second).batches:
            rows = place[:, own.rows].reshape(-1, own.rows.shape[1])
            counts, shared = np.sum(rows >= 0, axis=1), len(own.matrices) == 1
            check_total(counts[(counts < rows.shape[1]) | (not shared)])
            matrices = own.matrices if shared else np.tile(own.matrices, (self.first.n, 1, 1))
            for part in Batch(rows, matrices).keep(rows >= 0):
                batches += part.renumbered(np.arange(self.n))
        blocks = Blockwise(self.n, batches, self.second.eps)
        variances = self.first.diagonal()
        return blocks if (variances == 1).all() else scaled(blocks, variances[self.i])

    def _connected(self, rows: Ints, accuracy: Accuracy, findings: Findings) -> list[Piece]:
        """Factor the grid of one component of each factor, whose rows have these numbers."""
        first = _side("A", self.first, self.i, rows, accuracy, findings)
        second = _side("B", self.second, self.j, rows, accuracy, findings)
        factor = grid_factor(self, first, second, accuracy)
        if factor is None:
            blocks = Blockwise.of_form(self, "With these rows, the Kronecker V is dense. It")
            return factor_part((rows, blocks), accuracy.with_rounding(findings.rounding), findings)
        if factor.doubt:
            findings.add(factor.doubt._replace(rows=rows), Rounding())
        return [(rows, factor)]


def _side(
    name: str, form: Form, at: Ints, rows: Ints, accuracy: Accuracy, findings: Findings
) -> tuple[Side, Ints]:
    """Factor A or B in the order in which the rows reach it, and return their places in that."""
    if isinstance(form, Autocorrelated):
        # In the order of time, the map of an autoregression has only a few diagonals.
        order = form.timeline.order
        runs = replace(form, timeline=form.timeline.take(order)).filtered(accuracy)
        return Side.of([(np.arange(form.n)[run], own) for run, own in runs]), np.argsort(order)[at]
    first_row = np.empty(form.n, np.intp)
    first_row[at[::-1]] = np.arange(len(at))[::-1]
    order = np.argsort(first_row)
    ordered = Blockwise.of_dense(form.dense()[np.ix_(order, order)], form.eps)
    numbers = rows[first_row[order]]
    try:
        pieces = factor_part((numbers, ordered), accuracy._replace(eps=form.eps), findings)
    except CovarianceFault as fault:
        raise CovarianceFault(f"In the factor {name}: {fault.text}", fault.rows) from None
    side = Side.of([(np.searchsorted(numbers, own), factor) for own, factor in pieces])
    return side, np.argsort(order)[at]


def _used(form: Form, at: Ints) -> tuple[Form, Ints]:
    """Return the part of a factor that has rows, and their places in it."""
    used = np.bincount(at, minlength=form.n) > 0
    return (form, at) if used.all() else (form.take(used), (np.cumsum(used) - 1)[at])


def _codes(form: Form) -> Ints:
    """Number the connected blocks of a factor, looking into one that is dense."""
    if isinstance(form, Blockwise) and len(form.batches) == len(form.batches[0].rows) == 1:
        form = replace(form, batches=connected_blocks(form.batches[0]))
    return form.components()


def _parts(form: Form, at: Ints) -> tuple[Ints, Flags]:
    """Return each row's component of a factor, and whether that has order one."""
    codes = _codes(form)
    return codes[at], (np.bincount(codes) == 1)[codes][at]


def _rows_of(form: Form, at: Ints) -> Matrix:
    distinct, back = np.unique(at, return_inverse=True)
    return form.rows(distinct)[back]
