"""V as uncorrelated parts, each in a form of its own, whose rows may interleave."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..linalg.arrays import Flags, Floats, Ints, Matrix, State
from ..tolerances import EPS
from .checks import renumbering
from .dense.blockwise import Blockwise
from .factor import Piece
from .form import Form
from .rounding.accuracy import Accuracy
from .rounding.spectrum import Findings

#: Where the rows of a form stand in a larger one, and that form.
Part = tuple[Ints, Form]


def direct_sum(parts: Iterable[Part], eps: float = EPS) -> Form:
    """Return the form of uncorrelated parts that cover the rows 0 to ``n - 1``."""
    flat: list[Part] = []
    for rows, form in parts:
        eps = max(eps, form.eps)
        inner = form.parts if isinstance(form, DirectSum) else [(np.arange(form.n), form)]
        flat += [(rows[at], each) for at, each in inner if each.n]
    # Blocks are kept together, since their ranks are decided together.
    blocks = [(rows, form) for rows, form in flat if isinstance(form, Blockwise)]
    others = [(rows, form) for rows, form in flat if not isinstance(form, Blockwise)]
    if not others:
        return Blockwise.of_parts(blocks, eps)
    if blocks:
        every = np.sort(np.concatenate([rows for rows, _ in blocks]))
        placed = [(np.searchsorted(every, rows), form) for rows, form in blocks]
        others.append((every, Blockwise.of_parts(placed, eps)))
    return DirectSum(sum(form.n for _, form in others), tuple(others), eps)


def rearranged(form: Form, at: Ints) -> Form:
    """Return the covariance of the distinct rows `at`, in that order."""
    kept = np.zeros(form.n, bool)
    kept[at] = True
    form = form.take(kept)
    return form if (np.diff(at) > 0).all() else direct_sum([(np.argsort(at), form)])


def factor_part(part: Part, accuracy: Accuracy, findings: Findings) -> list[Piece]:
    """Factor a form, with the part's own numbers for the rows in pieces, faults and doubts."""
    return [(part[0][at], factor) for at, factor in pieces_of(part, accuracy, findings)]


def pieces_of(part: Part, accuracy: Accuracy, findings: Findings) -> list[Piece]:
    """Do as `factor_part`, but leave the rows of the pieces as positions in the form."""
    rows, form = part
    own = Findings()
    with renumbering(rows):
        pieces = list(form.factor(accuracy, own))
    findings.add(own.doubt and own.doubt._replace(rows=rows[own.doubt.rows]), own.rounding)
    return pieces


@dataclass(frozen=True, eq=False)
class DirectSum(Form):
    """Make one with `direct_sum`."""

    kind = "sum"
    n: int
    parts: tuple[Part, ...]
    eps: float = EPS

    def diagonal(self) -> Floats:
        variances = np.empty(self.n)
        for rows, form in self.parts:
            variances[rows] = form.diagonal()
        return variances

    def multiply(self, a: Floats) -> Floats:
        product = np.empty(a.shape)
        for rows, form in self.parts:
            product[rows] = form.multiply(a[rows])
        return product

    def take(self, kept: Flags) -> Form:
        number = np.cumsum(kept) - 1
        parts = (
            (number[rows[own]], form if own.all() else form.take(own))
            for rows, form in self.parts
            if (own := kept[rows]).any()
        )
        return direct_sum(parts, self.eps)

    def factor(self, accuracy: Accuracy, findings: Findings) -> Iterator[Piece]:
        for part in self.parts:
            yield from factor_part(part, accuracy, findings)

    def check(self) -> None:
        for rows, form in self.parts:
            with renumbering(rows):
                form.check()

    def components(self) -> Ints:
        codes, count = np.empty(self.n, np.intp), 0
        for rows, form in self.parts:
            codes[rows] = count + form.components()
            count = int(codes[rows].max()) + 1
        return codes

    def entries(self) -> int:
        return sum(form.entries() for _, form in self.parts)

    @property
    def _places(self) -> tuple[Ints, Ints]:
        """Each row's part, and where it stands in that."""
        owner, place = np.empty((2, self.n), np.intp)
        for number, (rows, _) in enumerate(self.parts):
            owner[rows], place[rows] = number, np.arange(len(rows))
        return owner, place

    def rows(self, at: Ints) -> Matrix:
        owner, place = self._places
        entries = [(np.arange(0), np.arange(0), np.empty(0))]
        for number in np.unique(owner[at]):
            rows, form = self.parts[number]
            asked = np.flatnonzero(owner[at] == number)
            i, j, values = sparse.find(form.rows(place[at[asked]]))
            entries.append((asked[i], rows[j], values))
        i, j, values = (np.concatenate(each) for each in zip(*entries, strict=True))
        return sparse.csr_matrix((values, (i, j)), shape=(len(at), self.n))

    def submatrices(self, at: Ints) -> Floats:
        owner, place = self._places
        owners = owner[at]
        if (owners != owners[:, :1]).any():
            return super().submatrices(at)
        matrices = np.empty((*at.shape, at.shape[1]))
        for number in np.unique(owners):
            own = owners[:, 0] == number
            matrices[own] = self.parts[number][1].submatrices(place[at[own]])
        return matrices

    def ties(self, groups: Ints) -> Iterator[Ints]:
        for rows, form in self.parts:
            yield from (np.sort(rows[pairs]) for pairs in form.ties(groups[rows]))

    def to_state(self) -> State:
        parts = [(rows, form.to_state()) for rows, form in self.parts]
        return {"kind": self.kind, "eps": self.eps, "parts": parts}

    @classmethod
    def from_state(cls, state: State) -> Form:
        parts = ((rows, Form.from_state(part)) for rows, part in state["parts"])
        return direct_sum(parts, state["eps"])
