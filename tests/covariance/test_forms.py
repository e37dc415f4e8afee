"""Every form of V with every public call, and what the interface allows a form to be."""

import numpy as np
import pytest
import statsmodels.api as sm
from every_call import case, check, pairs
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import block_diag

from sm_singular import BlockDiagonal, InvalidCovarianceError, SingularGLS
from sm_singular.covariance.dense.blockwise import Blockwise
from sm_singular.covariance.exact_rows import ExactMap
from sm_singular.covariance.factor import Factor
from sm_singular.covariance.form import Form
from sm_singular.covariance.sparse import entries as sparse_form
from sm_singular.families.specification import Specification

N = 75
rng = np.random.default_rng(3)
ROOTS = rng.standard_normal((N // 3, 3, 3))
BLOCKS = ROOTS @ ROOTS.transpose(0, 2, 1) + np.eye(3)
BLOCKS[4] = np.outer(ROOTS[4, 0], ROOTS[4, 0]) + np.outer(ROOTS[4, 1], ROOTS[4, 1])
VARIANCES = rng.uniform(0.5, 2, N) * (np.arange(N) != 9)


def band(n, diagonal=1.0):
    scale = np.diag(np.cos(np.arange(n)) + 2)
    return scale @ sparse.diags([0.4, diagonal, 0.4], [-1, 0, 1], shape=(n, n)).toarray() @ scale


class Tall(Form, Specification):
    """A definite V with only what a form must have, and a map of n + 2 rows."""

    kind = "tall, for tests"

    def __init__(self, matrix):
        self.matrix, self.n = matrix, len(matrix)

    def bind(self, rows):
        return self, rows.locate(self.n, None, "V")

    def diagonal(self):
        return self.matrix.diagonal()

    def multiply(self, a):
        return self.matrix @ a

    def take(self, kept):
        return Tall(self.matrix[kept][:, kept])

    def factor(self, accuracy, findings):
        yield np.arange(self.n), TallFactor(self)

    def to_state(self):
        return {"kind": self.kind, "matrix": self.matrix}

    @classmethod
    def from_state(cls, state):
        return cls(state["matrix"])


class TallFactor(Factor):
    form = None

    def __init__(self, form):
        n, lower = form.n, np.linalg.cholesky(form.matrix)
        embedding = np.linalg.qr(np.random.default_rng(n).standard_normal((n + 2, n)))[0]
        self.form, self.map, self.order = form, embedding @ np.linalg.inv(lower), n
        self.variances, self.logpdet = form.diagonal(), 2 * np.log(lower.diagonal()).sum()
        self.noisy, self.exact = np.ones(n + 2, bool), np.zeros(n + 2, bool)

    def transform(self, a):
        return self.map @ a

    def adjoint(self, a):
        return self.map.T @ a

    def noisy_deviations(self):
        return np.ones(np.count_nonzero(self.noisy))


class FreeLevel(Tall):
    """Independent errors plus a common one of infinite variance."""

    def factor(self, accuracy, findings):
        factor = TallFactor(self)
        factor.map = np.linalg.qr(np.ones((self.n, 1)), mode="complete")[0].T
        factor.noisy, factor.exact = np.arange(self.n) > 0, np.zeros(self.n, bool)
        factor.less_free = lambda a: a - a.mean(axis=0)
        yield np.arange(self.n), factor


def leading(matrix, wrap):
    return lambda rows: wrap(matrix[: len(rows), : len(rows)])


def as_sparse(matrix, **columns):
    return case(matrix, leading(matrix, sparse.csr_array), **columns)


THREES = np.arange(N) // 3
MIXED = block_diag(band(33), BLOCKS[4], band(N - 36))
CASES = {
    "variances": case(np.diag(VARIANCES), lambda rows: VARIANCES[: len(rows)], cluster=THREES),
    "blocks": case(
        block_diag(*BLOCKS), lambda rows: BlockDiagonal(BLOCKS[: len(rows) // 3]), cluster=THREES
    ),
    "shared block": case(
        np.kron(np.eye(N // 3), BLOCKS[0]), lambda rows: BlockDiagonal(BLOCKS[0]), cluster=THREES
    ),
    "banded": as_sparse(band(N)),
    "bands and blocks": as_sparse(MIXED, cluster=np.repeat([0, 0, 1], [33, 3, N - 36])),
    "tall": case(band(N), leading(band(N), Tall)),
}


@pytest.fixture(autouse=True)
def _small_bands(monkeypatch):
    monkeypatch.setattr(sparse_form, "_SPARSE_ORDER", 20)
    monkeypatch.setattr(sparse_form, "_PACKED_ORDER", 20)


@pytest.mark.parametrize(("form", "call"), pairs(CASES))
def test_every_form_with_every_call(form, call):
    check(CASES[form], call, "uls" if len(form + call) % 2 else "ipm")


def test_a_band_is_never_written_out(monkeypatch):
    monkeypatch.setattr(Blockwise, "factor", None)
    y, X = rng.standard_normal(N), rng.standard_normal((N, 2))
    res = SingularGLS(y, X, sparse.csr_array(band(N))).fit()
    assert [type(piece.factor) for piece in res._sample.table.pieces()] == [
        sparse_form.SparseFactor
    ]
    peer = sm.GLS(y, X, band(N)).fit()
    assert_allclose([*res.bse, res.llf, *res.wresid], [*peer.bse, peer.llf, *peer.wresid])


def test_a_band_that_is_singular_or_no_covariance():
    differences = np.diff(np.eye(N), axis=0)
    X = rng.standard_normal((N, 2))
    res = SingularGLS(X @ [1, 2], X, sparse.csr_array(differences.T @ differences)).fit()
    assert res.rank_V == N - 1
    with pytest.raises(InvalidCovarianceError, match="indefinite"):
        SingularGLS(X[:, 0], X, sparse.csr_array(band(N, 0.5)))
    with pytest.raises(InvalidCovarianceError, match="not symmetric"):
        SingularGLS(X[:, 0], X, sparse.csr_array(np.triu(band(N))))


def test_a_free_direction_acts_as_a_column_that_is_not_shown():
    y, X = rng.standard_normal(N), sm.add_constant(rng.standard_normal((N, 2)) + 0.1)
    res, peer = SingularGLS(y, X * 0.7, FreeLevel(np.eye(N))).fit(), sm.OLS(y, X * 0.7).fit()
    assert res.estimable.tolist() == [False, True, True]
    assert (res.nobs, res.df_resid) == (N, peer.df_resid)
    assert_allclose([res.params[1:], res.bse[1:]], [peer.params[1:], peer.bse[1:]])


@pytest.mark.parametrize("shared", [False, True])
def test_the_noise_of_blocks_is_the_length_of_their_rows_noise(shared):
    rng = np.random.default_rng(0)
    F = rng.standard_normal((70, 4, 2)) * 10.0 ** rng.integers(-6, 6, (70, 1, 1))
    V = F @ F.transpose(0, 2, 1)
    X = rng.standard_normal((280, 3))
    table = SingularGLS(X.sum(axis=1), X, BlockDiagonal(V[0] if shared else V))._sample.table
    for _, data, factor in table.pieces():
        mapped = factor.transform(data)
        found = factor.exact_rows.noise_by_tier(data, mapped)
        expected = ExactMap.noise_by_tier(factor.exact_rows, data, mapped)
        assert found.keys() == expected.keys()
        assert len(found) > (not shared)
        for key, lengths in expected.items():
            np.testing.assert_allclose(found[key], lengths, rtol=1e-13)


@pytest.mark.parametrize("at", [[[6, 0], [1, 4], [5, 2], [9, 8]], [[0, 1], [8, 2], [3, 6]]])
def test_submatrices_within_blocks_and_across_them(at):
    rng, groups = np.random.default_rng(0), np.array([0, 1, 2, 0, 1, 2, 0, 1, 3, 3])
    matrices = [np.cov(rng.normal(size=(size, 9))) for size in np.bincount(groups)]
    whole = np.zeros((10, 10))
    for group, matrix in enumerate(matrices):
        whole[np.ix_(groups == group, groups == group)] = matrix
    form = Blockwise.of_groups(groups, matrices, np.arange(4), 0.0)
    assert_allclose(form.submatrices(np.array(at)), [whole[np.ix_(own, own)] for own in at])
