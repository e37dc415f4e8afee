"""The parts of a sum of variance components on some rows, and the form of that sum."""

from collections.abc import Sequence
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

    def predicted(self, cov: Floats, weighted: Floats) -> Floats:
        """Return the effects' best linear predictors, given ``inv(V)`` times the residuals."""
        effects = (self.design().T @ weighted).reshape(-1, self.n_groups).T @ cov
        return effects if self.root is None else self.root @ (self.root.T @ effects)


class MatrixTerm(NamedTuple):
    """A multiple of a known matrix."""

    form: Form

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
        n, found = len(self.own), dict[int, Matrix]()
        for i, term in enumerate(self.terms):
            if isinstance(term, MatrixTerm):
                form = term.form
                is_dense = form.entries() > _DENSE_SHARE * n**2
                found[i] = form.dense() if is_dense else sparse.csr_matrix(form.rows(np.arange(n)))
        for i, (codes, columns, root) in self.random.items():
            if root is not None and columns.shape[1] == 1 and n <= 2 * len(root):
                found[i] = (root @ root.T)[np.ix_(codes, codes)] * (columns * columns.T)
        return found

    @cached_property
    def _between(self) -> dict[int, sparse.csr_matrix]:
        """For the other random terms, in the order that is quickest to eliminate."""
        terms = [item for item in self.random.items() if item[0] not in self.matrices]
        terms.sort(key=lambda item: (item[1].root is not None, -item[1].n_groups))
        return {i: term.between() for i, term in terms}

    def components(self) -> Ints:
        """Number the rows so that those with different numbers are uncorrelated in every term."""
        codes = [term.codes for term in self.random.values() if term.root is None]
        if len(codes) == len(self.terms) > 0 and all((own == codes[0]).all() for own in codes):
            return codes[0]
        if len(codes) < len(self.random) or any(
            isinstance(m, np.ndarray) for m in self.matrices.values()
        ):
            return np.zeros(len(self.own), np.intp)
        # Each row is tied to the first of each of its groups.
        n = len(self.own)
        firsts = (np.unique(own, return_index=True)[1][own] for own in codes)
        ties = [sparse.csr_matrix((np.ones(n), own, np.arange(n + 1)), (n, n)) for own in firsts]
        ties += [abs(sparse.csr_matrix(own)) for own in self.matrices.values()]
        return connected(sum(ties, sparse.csr_matrix((n, n))))

    @property
    def is_sparse(self) -> bool:
        """Whether there are random effects, and `design` and `root` hold all the terms."""
        return bool(self.random) and not self.matrices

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

    def form(self, covs: Sequence[Floats], residual: float) -> Form:
        """Return the sum, with the covariance of each term, and a multiple of the identity."""
        own = self.own + residual
        base: Form = Blockwise(len(own), Blockwise.of_variances(own).batches, self.eps)
        if not any(cov.any() for cov in covs):
            return base
        parts = [covs[i].item() * matrix for i, matrix in self.matrices.items() if covs[i].any()]
        if any(isinstance(part, np.ndarray) for part in parts):
            whole = reduce(np.add, map(as_array, parts))
            whole[np.diag_indices(len(own))] += own
            base = Blockwise.of_dense(whole, self.eps)
        elif parts:
            base = of_sparse(sum(parts, sparse.diags(own, format="csr")), self.eps)
        return mixed(base, self.design, self.root(covs)) if self._between else base
