"""The parts of a sum of variance components on some rows, and the form of that sum."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from ...linalg.arrays import Floats, Ints, Matrix, as_array
from ...linalg.cholesky import connected
from ...linalg.triangles import column_norms, invert_upper, positive, triangle
from ...tolerances import COLUMN_NOISE, zero_variance
from ..dense.blockwise import Blockwise
from ..form import Form
from ..scaled import scaled
from ..sparse.entries import of_sparse
from .mixed import mixed

# A matrix with more than this share of nonzero entries is summed as an array.
_DENSE_SHARE = 1 / 16


class RandomTerm(NamedTuple):
    """Random coefficients of some `columns`, by the groups that `codes` number from 0.

    `root` has a row for each group, whose inner products are the groups' covariances. It is
    None for uncorrelated groups.
    """

    codes: Ints
    columns: Floats
    root: Floats | None

    @property
    def n_groups(self) -> int:
        """The number of groups."""
        return int(self.codes.max(initial=-1)) + 1

    def design(self) -> sparse.csr_matrix:
        """Return Z, which has all the groups' first effects, then their second, and so on."""
        n, k = self.columns.shape
        at = self.codes[:, None] + self.n_groups * np.arange(k)
        entries = self.columns.ravel(), at.ravel(), k * np.arange(n + 1)
        return sparse.csr_matrix(entries, (n, k * self.n_groups))

    def weighted(self) -> Floats:
        """Return the columns times their groups' standard deviations, over the root of n."""
        sizes = 1.0 if self.root is None else column_norms(self.root.T)[self.codes, None]
        return self.columns * sizes / len(self.codes) ** 0.5

    def between(self) -> sparse.csr_matrix:
        """Return a root of the groups' covariance that is no wider than it is tall."""
        if self.root is None:
            return sparse.identity(self.n_groups, format="csr")
        wide = self.root.shape[1] > self.n_groups
        return sparse.csr_matrix(triangle(self.root.T).T if wide else self.root)


class MatrixTerm(NamedTuple):
    """A multiple of a matrix. One that a family gives may have another form in each sum."""

    form: Form
    #: These two, for a family: the groups between which it has no correlation, and what it needs.
    groups: Ints | None = None
    source: object = None

    def weighted(self) -> Floats:
        """Return the root of the mean variance, as one column."""
        return np.full((1, 1), self.form.diagonal().mean() ** 0.5)


Summand: TypeAlias = RandomTerm | MatrixTerm


def unit_basis(term: Summand) -> Floats:
    """Return B for which a term with the covariance ``B B'`` adds about 1 to each variance.

    The columns times B are orthogonal, unless they are collinear.
    """
    columns = term.weighted()
    lengths = positive(column_norms(columns))
    upper = triangle(np.vstack([columns / lengths, np.zeros((len(lengths), len(lengths)))]))
    apart = np.abs(upper.diagonal()).min() > COLUMN_NOISE
    return (invert_upper(upper) if apart else np.eye(len(upper))) / lengths[:, None]


def mean_variance(term: Summand, cov: Floats) -> float:
    """Return what a term adds to the variances on average."""
    columns = term.weighted()
    return float(np.sum(columns @ cov * columns))


def root_of(cov: Floats) -> Floats:
    """Return L with ``L L' = cov``, with zeros for what is no more than rounding."""
    if len(cov) == 1:
        return np.sqrt(cov)
    deviations = np.sqrt(cov.diagonal())
    values, vectors = np.linalg.eigh(cov / np.outer(positive(deviations), positive(deviations)))
    return deviations[:, None] * vectors * np.sqrt(np.where(values > zero_variance(1), values, 0.0))


@dataclass(frozen=True, eq=False)
class Summands:
    """The `terms` of a sum, and each row's `own` variance."""

    terms: Sequence[Summand]
    own: Floats
    eps: float

    @cached_property
    def random(self) -> dict[int, RandomTerm]:
        """The random effects, by their places among the terms."""
        return {i: term for i, term in enumerate(self.terms) if isinstance(term, RandomTerm)}

    @cached_property
    def matrices(self) -> dict[int, Matrix]:
        """The known matrices, and the correlated groups that are hardly fewer than the rows."""
        known = (
            (i, term.form)
            for i, term in enumerate(self.terms)
            if isinstance(term, MatrixTerm) and term.groups is None
        )
        return {i: _written(form) for i, form in known} | self._related

    @cached_property
    def _related(self) -> dict[int, Floats]:
        found = {}
        for i, (codes, columns, root) in self.random.items():
            if root is not None and columns.shape[1] == 1 and len(self.own) <= 2 * len(root):
                found[i] = (root @ root.T)[np.ix_(codes, codes)] * (columns * columns.T)
        return found

    @cached_property
    def _between(self) -> dict[int, sparse.csr_matrix]:
        """For the other random terms, in the order that is quickest to eliminate."""
        terms = [item for item in self.random.items() if item[0] not in self._related]
        terms.sort(key=lambda item: (item[1].root is not None, -item[1].n_groups))
        return {i: term.between() for i, term in terms}

    def components(self) -> Ints:
        """Number the rows so that those with different numbers are uncorrelated in every term."""
        codes = [term.codes for term in self.random.values() if term.root is None]
        is_dense = any(isinstance(own, np.ndarray) for own in self.matrices.values())
        if is_dense or len(codes) < len(self.random):
            return np.zeros(len(self.own), np.intp)
        families = (term.groups for term in self.terms if isinstance(term, MatrixTerm))
        codes += [own for own in families if own is not None and own.max() + 1 < len(own)]
        if codes and not self.matrices and all((own == codes[0]).all() for own in codes):
            return codes[0]
        # Each row is tied to the first of each of its groups.
        n = len(self.own)
        firsts = (np.unique(own, return_index=True)[1][own] for own in codes)
        ties = [sparse.csr_matrix((np.ones(n), own, np.arange(n + 1)), (n, n)) for own in firsts]
        ties += [abs(sparse.csr_matrix(own)) for own in self.matrices.values()]
        return connected(sum(ties, sparse.csr_matrix((n, n))))

    @property
    def is_sparse(self) -> bool:
        """Whether there are random effects, and `design` and `root` hold all the terms."""
        return len(self._between) == len(self.terms) > 0

    @cached_property
    def design(self) -> sparse.csr_matrix:
        """Z of all those terms."""
        return sparse.hstack([self.random[i].design() for i in self._between], format="csr")

    @cached_property
    def gram(self) -> sparse.csr_matrix:
        """``Z'Z``."""
        return (self.design.T @ self.design).tocsr()

    def root(self, covs: Sequence[Floats]) -> sparse.csr_matrix:
        """Return a root of the covariance of the effects in `design`."""
        parts = [sparse.kron(root_of(covs[i]), own, "coo") for i, own in self._between.items()]
        return sparse.csr_matrix(sparse.block_diag(parts, format="csr"))

    def form(
        self, covs: Sequence[Floats], residual: float, forms: Mapping[int, Form] | None = None
    ) -> Form:
        """Return the sum, with the covariance of each term, and a multiple of the identity.

        The terms that have `forms` keep their structure, if nothing need be added to them.
        """
        own, forms, tied = self.own + residual, forms or {}, list[tuple[float, Form]]()
        for i, form in forms.items():
            if size := covs[i].item():
                if form.entries() == form.n:
                    own = own + size * form.diagonal()
                else:
                    tied.append((size, form))
        present = [i for i, cov in enumerate(covs) if cov.any() and i not in forms]
        parts = [covs[i].item() * self.matrices[i] for i in present if i not in self._between]
        if len(tied) == 1 and not (parts or own.any()):
            base = scaled(tied[0][1], np.full(len(own), tied[0][0]))
        else:
            base = self._summed([*parts, *(size * _written(form) for size, form in tied)], own)
        has_effects = any(i in self._between for i in present)
        return mixed(base, self.design, self.root(covs)) if has_effects else base

    def _summed(self, parts: list[Matrix], own: Floats) -> Form:
        if not parts:
            return Blockwise(len(own), Blockwise.of_variances(own).batches, self.eps)
        if not any(isinstance(part, np.ndarray) for part in parts):
            return of_sparse(sum(parts, sparse.diags(own, format="csr")), self.eps)
        whole = reduce(np.add, map(as_array, parts))
        whole[np.diag_indices(len(own))] += own
        return Blockwise.of_dense(whole, self.eps)


def _written(form: Form) -> Matrix:
    if form.entries() > _DENSE_SHARE * form.n**2:
        return form.dense()
    return sparse.csr_matrix(form.rows(np.arange(form.n)))
