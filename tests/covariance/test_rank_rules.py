"""Each rule on the rank of V, with an input that would come out wrong without it."""

import re
import warnings

import numpy as np
import pytest
from covariance_recipes import RESIDUAL_MAKERS
from scipy import linalg, sparse
from sparse_cases import differences, gram, lattice_root, shrink

from sm_singular import BlockDiagonal, InvalidCovarianceError, SingularGLS, options

SILENT, TAKEN, KEPT = "no warning", "taken for rounding", "kept"


def verdict(V, **settings):
    """Return the rank of V, and what the warning says of its small eigenvalues."""
    blocks = V.ndim == 3
    zeros = np.zeros(V.shape[0] * V.shape[1] if blocks else V.shape[0])
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        res = SingularGLS(zeros, zeros, BlockDiagonal(V) if blocks else V, **settings).fit()
    texts = [str(each.message) for each in seen if "close to singular" in str(each.message)]
    return res.rank_V, SILENT if not texts else TAKEN if TAKEN in texts[0] else KEPT


def printed(V, form):
    return np.char.mod(form, V).astype(float)


def product(seed, n, rank):
    F = np.random.default_rng(seed).standard_normal((n, rank))
    return F @ F.T


def with_eigenvalues(*small):
    """Return a matrix of order 6 with some small eigenvalues, and ordinary ones after them."""
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6)))[0]
    V = Q * [*small, *np.linspace(1, 2, 6 - len(small))] @ Q.T
    return (V + V.T) / 2


def kernel(n, width):
    t = np.linspace(0, 1, n)
    return np.exp(-(((t[:, None] - t) / width) ** 2))


def trial(*arms):
    """Return the covariance of all three contrasts of three arms, to three decimals."""
    L = np.array([[-1, 1, 0], [-1, 0, 1], [0, -1, 1]])
    return (L * arms @ L.T).round(3)


DEFINITE_TRIAL, INDEFINITE_TRIAL = trial(0.0514, 0.0624, 0.0734), trial(0.0516, 0.0626, 0.0736)


def years(n, degree=1):
    return np.vander(2000.0 + np.arange(n) % 25, degree + 1)


# V shows no sign of its error.


def test_a_slightly_negative_eigenvalue_is_zero_with_a_warning():
    assert verdict(with_eigenvalues(-1e-6)) == (5, TAKEN)


def test_a_plainly_negative_eigenvalue_is_refused():
    with pytest.raises(InvalidCovarianceError, match="indefinite"):
        verdict(with_eigenvalues(-1e-3))


def test_the_tol_of_a_refusal_covers_positive_eigenvalues_of_like_size():
    V = with_eigenvalues(-1e-4, 1e-3)
    with pytest.raises(InvalidCovarianceError) as caught:
        verdict(V)
    assert verdict(V, tol=float(re.search(r"tol=(\S+)\.$", str(caught.value))[1])) == (4, SILENT)


def test_an_eigenvalue_like_the_negative_one_goes_with_it():
    assert verdict(np.pi * printed(product(0, 6, 4), "%.7g")) == (4, TAKEN)


def test_an_eigenvalue_just_above_tol_is_suspected():
    assert verdict(kernel(11, 0.7)) == (11, KEPT)


def test_a_stray_eigenvalue_below_a_wide_gap_is_zero():
    assert verdict(np.pi * printed(product(2, 6, 5), "%.12g")) == (5, TAKEN)


def test_a_larger_one_is_suspected_beside_one_that_is_zero():
    assert verdict(with_eigenvalues(0, 6e-9)) == (5, KEPT)


def test_what_was_added_to_the_diagonal_is_meant():
    assert verdict(np.eye(7) - 1 / 7 + 1e-8 * np.eye(7)) == (7, SILENT)


# V was computed.


def test_missing_idempotence_explains_the_eigenvalues_of_a_residual_maker():
    assert verdict(RESIDUAL_MAKERS["symmetrized"](years(12))) == (10, SILENT)


def test_asymmetry_explains_those_of_any_matrix():
    # An ill-conditioned inverse leaves errors of this size in each entry.
    V = product(0, 12, 10) + 1e-10 * np.random.default_rng(1).standard_normal((12, 12))
    assert verdict(V) == (10, SILENT)


def test_float32_explains_them_after_conversion():
    assert verdict(product(0, 6, 5).astype(np.float32).astype(float)) == (5, SILENT)


def test_large_eigenvalues_of_a_computed_V_are_zero_with_a_warning():
    assert verdict(RESIDUAL_MAKERS["inv"](years(50, degree=2))) == (47, TAKEN)


def test_the_error_counts_for_more_in_a_row_of_small_variance():
    Z = np.vander(np.append(np.arange(9.0), 200), 2)
    assert verdict(np.pi * RESIDUAL_MAKERS["qr"](Z).round(10)) == (8, SILENT)


def test_the_small_eigenvalues_of_a_ridge_residual_maker_are_kept():
    Z = np.column_stack([np.ones(10), np.linspace(-1, 1, 10)])
    V = np.eye(10) - Z @ np.linalg.inv(Z.T @ Z + 1e-3 * np.eye(2)) @ Z.T
    assert verdict(V) == (10, KEPT)


def test_a_large_random_effect_is_no_projector():
    assert verdict(1e6 + np.diag([1.1, 2.3, 5.7])) == (3, SILENT)


# V was printed.


def test_six_digits_explain_a_positive_eigenvalue():
    assert verdict(printed(product(0, 6, 5), "%.6g")) == (5, TAKEN)


def test_so_do_six_digits_with_no_decimals():
    assert verdict(printed(1e7 * product(0, 6, 5), "%.6g")) == (5, TAKEN)


def test_they_explain_no_more_than_the_norm_of_the_errors():
    assert verdict(np.where(np.eye(6), 1.0, 0.999512)) == (6, SILENT)


def test_three_decimals_may_have_been_typed():
    assert verdict(DEFINITE_TRIAL) == (3, KEPT)


def test_a_negative_eigenvalue_proves_that_they_were_not():
    assert verdict(INDEFINITE_TRIAL) == (2, TAKEN)
    assert verdict(np.array([DEFINITE_TRIAL, INDEFINITE_TRIAL])) == (4, TAKEN)


def test_with_that_proof_no_gap_is_needed():
    V = kernel(40, 0.3)
    true = np.linalg.eigvalsh(V)
    rank, said = verdict(V.round(4))
    assert np.sum(true > 1e-3) <= rank <= np.sum(true > 1e-5)
    assert said == TAKEN


def test_no_printing_excuses_an_eigenvalue_above_the_ceiling():
    R = np.corrcoef(np.random.default_rng(0).standard_normal((100, 101)))
    with pytest.raises(InvalidCovarianceError, match="indefinite"):
        verdict((1.1 * R - 0.09 * np.eye(100)).round(2))


def test_two_decimals_were_typed():
    assert verdict(np.array([[1, 0.99], [0.99, 1]])) == (2, SILENT)


def test_a_round_matrix_with_a_little_on_its_diagonal_was_typed():
    assert verdict(np.array([[0.500001, 0.5], [0.5, 0.500001]])) == (2, SILENT)


def test_whole_numbers_of_mixed_size_were_not_rounded():
    F = np.array([[1, 0], [12345, 100]])
    assert verdict(F @ F.T) == (2, SILENT)


def test_large_whole_numbers_with_no_gap_are_not_suspected():
    F = np.random.default_rng(4).integers(-100, 100, (30, 30))
    assert verdict(F @ F.T) == (30, SILENT)


@pytest.mark.filterwarnings("ignore:V is close to singular")
def test_the_last_digit_bounds_the_error_of_the_null_space():
    V, rng = product(35, 6, 5), np.random.default_rng(0)
    y, x = (V @ rng.standard_normal((6, 2))).T
    res = SingularGLS(y, x, printed(V, "%.4f")).fit()
    assert res.df_resid == 4
    np.testing.assert_allclose(res.params, SingularGLS(y, x, V).fit().params, rtol=0.01)


# A row of V is tiny.


def beside_residuals(variance, covariance):
    """Return a centring matrix of rank 4, and a row of leverage one as it may be computed."""
    V = linalg.block_diag(np.eye(5) - 1 / 5, variance)
    V[5, :5] = V[:5, 5] = covariance * np.array([1, -2, 3, 1, -1])
    return V


def test_a_tiny_negative_variance_is_rounding():
    assert verdict(beside_residuals(-2e-16, 1e-16)) == (4, SILENT)


def test_so_is_a_positive_one_with_covariances_as_small():
    assert verdict(beside_residuals(2e-16, 1e-16)) == (4, SILENT)


def test_so_is_a_row_that_cancelled_in_a_product():
    F = np.random.default_rng(0).standard_normal((6, 6))
    F[:5, 4:] = 0.0
    F[5] *= 1e-16
    assert verdict(F @ F.T) == (4, SILENT)


def test_a_row_in_tiny_units_is_sound_if_the_rest_is_definite():
    units = np.array([1, 1, 1, 1e-16])
    assert verdict(linalg.toeplitz(0.5 ** np.arange(4)) * np.outer(units, units)) == (4, SILENT)


def test_or_if_it_is_larger_than_rounding():
    F = np.random.default_rng(0).standard_normal((6, 6))
    F[:5, 4:] = 0.0
    F[5] *= 1e-12
    assert verdict(F @ F.T) == (5, SILENT)


def test_a_tiny_share_of_a_multinomial_is_sound():
    p = np.array([0.2, 0.3, 0.5 - 1e-12, 1e-12])
    assert verdict(np.diag(p) - np.outer(p, p)) == (3, SILENT)


# V is sparse, and too large to be written out.


@pytest.fixture
def laplacian(monkeypatch):
    shrink(monkeypatch)
    monkeypatch.setattr(options, "max_dense_order", 10)
    root = lattice_root(5, 6)
    return gram(root @ sparse.diags(np.linspace(0.7, 1.4, root.shape[1]) ** 0.5))


def rounded(V, decimals):
    return sparse.csr_matrix(V.toarray().round(decimals))


def test_sparse_slightly_negative_is_excused_and_plainly_negative_is_not(laplacian):
    assert verdict(laplacian - 1e-6 * sparse.eye(30)) == (29, TAKEN)
    with pytest.raises(InvalidCovarianceError, match="indefinite"):
        verdict(laplacian - 1e-3 * sparse.eye(30))


def test_sparse_stray_eigenvalue(laplacian):
    assert verdict(laplacian + 1e-11 * sparse.eye(30)) == (29, TAKEN)


@pytest.mark.parametrize(("decimals", "expected"), [(6, (29, TAKEN)), (3, (30, KEPT))])
def test_sparse_digits_prove_rounding_only_if_many(laplacian, decimals, expected):
    assert (
        verdict(rounded(laplacian + 0.3 * 10.0**-decimals * sparse.eye(30), decimals)) == expected
    )


def test_sparse_short_entries_that_are_exactly_singular_were_typed(laplacian):
    assert verdict(0.125 * gram(differences(300).T)) == (299, SILENT)


def test_sparse_whole_numbers_lose_nothing_in_float32(laplacian):
    assert verdict(gram(differences(300, 2).T).astype(np.float32)) == (298, SILENT)
