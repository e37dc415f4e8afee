"""A sparse V means what its ``toarray()`` says."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse

from sm_singular import SingularGLS

rng = np.random.default_rng(1)
Y, X, VARIANCES = rng.normal(size=6), rng.normal(size=(6, 2)), np.arange(1.0, 7)


@pytest.mark.parametrize("shape", [(-1,), (1, -1), (-1, 1)])
def test_a_sparse_vector_holds_variances_or_weights(shape):
    def vector(values):
        return sparse.coo_array(values.reshape(shape))

    wanted = sm.WLS(Y, X, 1 / VARIANCES).fit().bse
    assert_allclose(SingularGLS(Y, X, vector(VARIANCES)).fit().bse, wanted)
    assert_allclose(SingularGLS(Y, X, weights=vector(1 / VARIANCES)).fit().bse, wanted)
    first = SingularGLS(Y[:3], X[:3], VARIANCES[:3]).fit()
    assert_allclose(first.add_obs(Y[3:], X[3:], vector(VARIANCES[3:])).bse, wanted)


@pytest.mark.parametrize("kind", [bool, np.int8, np.float32])
@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_array])
def test_duplicates_are_summed_in_their_own_type(form, kind):
    V = form((np.ones(7, kind), [0, 0, 1, 2, 3, 4, 5], [0, 2, 3, 4, 5, 6, 7]), shape=(6, 6))
    wanted = sm.GLS(Y, X, V.toarray().astype(float)).fit().bse
    assert_allclose(SingularGLS(Y, X, V).fit().bse, wanted)
    assert len(V.data) == 7


def test_duplicates_in_v_cross():
    cross = sparse.csr_matrix((np.ones(2, bool), [1, 1], [0, 2]), shape=(1, 5))
    V = np.diag(VARIANCES)
    V[1, 5] = V[5, 1] = 1
    res = SingularGLS(Y[:5], X[:5], VARIANCES[:5]).fit().add_obs(Y[5:], X[5:], 6.0, cross)
    assert_allclose(res.bse, sm.GLS(Y, X, V).fit().bse)
