"""``V = B + Z L L' Z'``: errors of covariance B, and random effects ``L u`` with a sparse design Z.

Small components are written out. For a large one, let W whiten B and ``G = W Z L``. Then
``a' inv(V) a`` is the least ``|W a - G u|^2 + |u|^2``, so the residuals of that penalised least
squares, one for each row and one for each effect, are a tall map that whitens V.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from ...limits import check_entries
from ...linalg.arrays import Flags, Floats, Ints, Matrix, State, strips
from ...linalg.cholesky import connected, row_numbers
from ...linalg.penalised import NormalEquations, congruent
from ...tolerances import STIFF
from ..dense.batch import Batch
from ..dense.blockwise import Blockwise
from ..dense.factoring import PIECE
from ..diagonal import Diagonal
from ..direct_sum import factor_part
from ..factor import Factor, Indicators, Piece
from ..form import Form, Predictor
from ..rounding.accuracy import Accuracy
from ..rounding.spectrum import Findings
from ..sparse.entries import Sparse
from .factor_model import FactorModel
from .sequential import filtered

# Components up to this order are written out, which serves updates and diagnostics best.
_WRITTEN_ORDER = 32

# Larger ones are factored side by side in at most about this many packs, as each takes a pass.
_PACKS = 16

# For its innovations, a component beyond this order is filtered, if that takes no more steps.
_FILTERED_ORDER, _FILTER_WORK = 128, 5e10


def mixed(base: Form, design: sparse.csr_matrix, root: sparse.csr_matrix) -> Form:
    """Return the form, less the effects that reach no row of finite variance."""
    finite = np.isfinite(base.diagonal())
    if not (finite.all() and design.data.all()):
        design = sparse.diags(finite.astype(float), format="csr") @ design
    root = root.copy()
    root.eliminate_zeros()
    used = np.flatnonzero((design.getnnz(axis=0) > 0) & (root.getnnz(axis=1) > 0))
    if not len(used):
        return base
    if len(used) < root.shape[0]:
        design, root = design[:, used], root[used]
    reached = root.getnnz(axis=0) > 0
    return Mixed(base, design, root if reached.all() else root[:, np.flatnonzero(reached)])


@dataclass(frozen=True, eq=False)
class Mixed(Form):
    """B, Z and L. Make one with `mixed`; it is quickest with the most numerous effects first."""

    kind = "mixed"
    base: Form
    design: sparse.csr_matrix
    root: sparse.csr_matrix

    def __post_init__(self) -> None:
        vars(self).update(n=self.base.n, eps=self.base.eps)

    def _loadings(self, at: Ints | slice = slice(None)) -> sparse.csr_matrix:
        return self.design[at] @ self.root

    def diagonal(self) -> Floats:
        width = int(self.root.getnnz(axis=1).max() * self.design.getnnz(axis=1).max())
        parts = (self._loadings(at).power(2).sum(axis=1).A1 for at in strips(self.n, width))
        return self.base.diagonal() + np.concatenate(list(parts))

    def multiply(self, a: Floats) -> Floats:
        effects = self.root @ (self.root.T @ (self.design.T @ a))
        return self.base.multiply(a) + self.design @ effects

    def take(self, kept: Flags) -> Form:
        return self if kept.all() else mixed(self.base.take(kept), self.design[kept], self.root)

    def check(self) -> None:
        self.base.check()

    def components(self) -> Ints:
        return self._codes

    @cached_property
    def _codes(self) -> Ints:
        """Join B's components, the columns of Z and those of L in one graph."""
        own = self.base.components()
        effects, free = self.root.shape
        i = np.append(own[row_numbers(self.design)] + effects + free, row_numbers(self.root))
        j = np.append(self.design.indices, self.root.indices + effects)
        order = effects + free + own.max() + 1
        codes = connected(sparse.csr_matrix((np.ones(len(i)), (i, j)), (order, order)))
        return codes[own + effects + free]

    def rows(self, at: Ints) -> Matrix:
        what = f"{len(at):,} rows of V are to be written out"
        sizes = np.bincount(self._codes)
        check_entries(4 * int(sizes[self._codes[at]].sum()), what, "Work with its components")
        shared = self._loadings(at) @ self.root.T @ self.design.T
        return sparse.csr_matrix(self.base.rows(at)) + shared

    def submatrices(self, at: Ints) -> Floats:
        # Each block gets dense loadings on just the effects that it has.
        loadings, width = self._loadings(at.ravel()), self.root.shape[1]
        rows = row_numbers(loadings).astype(np.intp)
        blocks = rows // at.shape[1]
        pairs, which = np.unique(blocks * width + loadings.indices, return_inverse=True)
        counts = np.bincount(pairs // width, minlength=len(at))
        own = np.zeros((at.size, counts.max()))
        own[rows, which - (np.cumsum(counts) - counts)[blocks]] = loadings.data
        own = own.reshape(*at.shape, own.shape[1])
        turned = own.transpose(0, 2, 1).copy()
        matrices = own * turned if own.shape[2] == 1 else own @ turned
        if self.base.entries() > self.n:
            return matrices + self.base.submatrices(at)
        matrices.reshape(len(at), -1)[:, :: at.shape[1] + 1] += self.base.diagonal()[at]
        return matrices

    def factor(self, accuracy: Accuracy, findings: Findings) -> Iterator[Piece]:
        sizes = np.bincount(self._codes)
        # Written out, a sum would lose the digits of a row's own variance if that is small.
        own = self.base.diagonal()
        faint = (own > 0) & (own * STIFF**1.5 < self.diagonal())
        large = (sizes > _WRITTEN_ORDER) | ((sizes > 1) & (np.bincount(self._codes, faint) > 0))
        packs = np.where(large, np.cumsum(sizes * large) // max(PIECE, self.n // _PACKS), -1)
        for pack in np.unique(packs):
            kept = packs[self._codes] == pack
            rows, form = np.flatnonzero(kept), self.take(kept)
            if isinstance(form, Mixed):
                if pack >= 0 and (factor := MixedFactor.of(form, accuracy)) is not None:
                    yield rows, factor
                    continue
                form = form._written(pack >= 0)
            yield from factor_part((rows, form), accuracy, findings)

    def _written(self, large: bool) -> Form:
        """Return the same V in a form that decides its own rank."""
        width = self.root.shape[1]
        if large and 2 * width * self.n < self.entries() and self.base.entries() == self.n:
            what = f"V has {width:,} random effects on {self.n:,} rows with no error of their own"
            check_entries(4 * self.n * width, what, "Give the rows a residual variance")
            return FactorModel(self._loadings().toarray(), self.base.diagonal(), self.eps)
        batches = [
            Batch(rows, matrices[:1] if (matrices == matrices[0]).all() else matrices)
            for rows, matrices in Blockwise.of_form(self).batches
        ]
        return Blockwise(self.n, batches, self.eps)

    def predictor(self, known: int, accuracy: Accuracy) -> Predictor | None:
        is_known = np.arange(self.n) < known
        if next(self.base.ties(is_known.astype(np.intp)), None) is not None:
            return None
        # Both parts keep the effects of all the rows.
        old = Mixed(self.base.take(is_known), self.design[is_known], self.root)
        new = Mixed(self.base.take(~is_known), self.design[~is_known], self.root)
        factor = MixedFactor.of(old, accuracy)
        return None if factor is None else _ThroughEffects(factor, new)

    def to_state(self) -> State:
        parts = [(m.data, m.indices, m.indptr, m.shape) for m in (self.design, self.root)]
        return {"kind": self.kind, "base": self.base.to_state(), "matrices": parts}

    @classmethod
    def from_state(cls, state: State) -> "Mixed":
        design, root = (sparse.csr_matrix(part[:3], part[3]) for part in state["matrices"])
        return cls(Form.from_state(state["base"]), design, root)


class MixedFactor(Factor):
    """The map ``a -> (W a - G u, u)``, for a definite B. `pieces` make up W."""

    form: Mixed

    def __init__(self, form: Mixed, pieces: list[Piece]) -> None:
        self.form, self._pieces, self.variances = form, pieces, form.diagonal()
        self.order = int(np.bincount(form.components()).max())
        # A tall piece, such as a grid with empty cells, has its further rows after all the others.
        ends = form.n + np.cumsum([0, *(len(own.noisy) - len(at) for at, own in pieces)])
        self._places = [
            np.append(at, np.arange(*pair))
            for (at, _), pair in zip(pieces, pairwise(ends), strict=True)
        ]
        self._height = int(ends[-1])
        self.noisy = np.ones(self._height + form.root.shape[1], bool)
        self.exact = ~self.noisy
        self._design = self._whitened(form.design)

    @classmethod
    def of(cls, form: Mixed, accuracy: Accuracy) -> "MixedFactor | None":
        """Return the factor, unless B is singular, or may be, or is lost beside the effects."""
        findings, pieces = Findings(), list[Piece]()
        variances = form.base.diagonal()
        if form.base.entries() == form.n and variances.min() > 0:
            pieces.append((np.arange(form.n), Diagonal(variances)))
        else:
            pieces += form.base.factor(accuracy, findings)
        if findings.doubt or not all(len(at) == f.rank and f.noisy.all() for at, f in pieces):
            return None
        factor = cls(form, pieces)
        equations = NormalEquations.of(congruent(factor._design.T @ factor._design, form.root))
        if equations is None:
            return None
        factor._equations = equations
        factor.logpdet = equations.logdet + sum(own.logpdet for _, own in pieces)
        return factor

    _equations: NormalEquations

    def _whitened(self, a: sparse.csr_matrix) -> sparse.csr_matrix:
        parts = []
        for at, factor in self._pieces:
            # A factor may whiten densely, so it gets only the columns that reach its rows.
            rows = a[at]
            used = np.flatnonzero(np.bincount(rows.indices, minlength=a.shape[1]))
            own = sparse.csr_matrix(
                factor.whiten_sparse(rows[:, used] if len(used) < a.shape[1] else rows)
            )
            shape = own.shape[0], a.shape[1]
            parts.append(sparse.csr_matrix((own.data, used[own.indices], own.indptr), shape))
        order = np.argsort(np.concatenate(self._places), kind="stable")
        return sparse.vstack(parts, format="csr")[order]

    def _project(self, rows: Floats, penalty: Floats | float) -> Floats:
        """Take ``G u`` from `rows`, and return the u that fits them and `penalty` best."""
        root = self.form.root
        effects = self._equations.solve(root.T @ (self._design.T @ rows) - penalty)
        rows -= self._design @ (root @ effects)
        return effects

    def transform(self, a: Floats) -> Floats:
        mapped = np.empty((len(self.noisy), a.shape[1]))
        for (at, factor), places in zip(self._pieces, self._places, strict=True):
            mapped[places] = factor.transform(a[at])
        mapped[self._height :] = self._project(mapped[: self._height], 0.0)
        return mapped

    def adjoint(self, a: Floats) -> Floats:
        mapped = a[: self._height].copy()
        self._project(mapped, a[self._height :])
        for (at, factor), places in zip(self._pieces, self._places, strict=True):
            mapped[at] = factor.adjoint(mapped[places])
        return mapped[: self.form.n]

    def noisy_deviations(self) -> Floats:
        # The map mixes all the rows of a component, so none is kept apart from the others.
        return np.full(len(self.noisy), np.median(self.deviations))

    def is_diagonal(self) -> bool:
        return False

    def whiten(self, a: Floats) -> Floats:
        whitened, codes = np.empty(a.shape), self.components()
        written = np.bincount(codes) <= _FILTERED_ORDER
        for code in np.flatnonzero(~written):
            kept = codes == code
            own = self.form.take(kept)
            if isinstance(own, Mixed) and own.base.entries() == own.n:
                width = own.root.shape[1]
                if 2 * width < own.n and own.n * width**2 <= _FILTER_WORK:
                    loadings = own._loadings().toarray()
                    whitened[kept] = filtered(loadings, own.base.diagonal(), a[kept])[0]
                    continue
            written[code] = True
        rows = np.flatnonzero(written[codes])
        if len(rows):
            blocks = Blockwise.of_form(self.form.take(written[codes]))
            for at, factor in factor_part((rows, blocks), Accuracy(0.0), Findings()):
                whitened[at] = factor.whiten(a[at])
        return whitened

    def indicators(self, cells: Ints) -> Iterator[Indicators]:
        size, root = cells.shape[1], self.form.root
        scales = sparse.diags(self.deviations, format="csc")
        units = self._whitened(scales[:, cells.ravel()].tocsr()).T.tocsr()
        for part in strips(len(cells), size * (size + root.shape[1])):
            at = np.arange(cells.size).reshape(cells.shape)[part]
            own = units[at.ravel()]
            shared = self._equations.forward((own @ self._design @ root).toarray().T)
            shared = shared.T.reshape(*at.shape, -1)
            products = Sparse(own @ own.T).submatrices(at - at[0, 0])
            roots = np.linalg.cholesky(products - shared @ shared.transpose(0, 2, 1))
            yield Indicators(cells[part], roots, roots[..., :0])


@dataclass(frozen=True, eq=False)
class _ThroughEffects(Predictor):
    """Predicts ``Z L u`` in the `new` rows. The factor of the `known` ones gives u itself."""

    known: MixedFactor
    new: Mixed

    def predict(self, pieces: Iterable[Piece], a: Floats) -> tuple[Floats, Floats]:
        design, root = self.new.design, self.new.root
        left = self.new.base.diagonal().copy()
        for part in strips(len(left), root.shape[1]):
            hidden = self.known._equations.forward((design[part] @ root).toarray().T)
            left[part] += np.einsum("ij,ij->j", hidden, hidden)
        return design @ (root @ self.known.transform(a)[self.known._height :]), left
