"""Matrices and data that were rounded, and matrices that only look it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sm_singular import (
    BlockDiagonal,
    InconsistencyWarning,
    InconsistentModelError,
    RankWarning,
    SingularGLS,
)

from problems import assert_close

PRINTS = {
    "6 significant": np.vectorize(lambda v: float(f"{v:.6g}")),
    "6 decimals": lambda V: np.round(V, 6),
    "9 significant": np.vectorize(lambda v: float(f"{v:.9g}")),
}


def singular(seed, n, nullity):
    """Return y, X and V, with two columns of X inside V's column space and one outside."""
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.standard_normal((n, n - nullity)))[0]
    F = basis * rng.uniform(0.3, 2, n - nullity)
    X = np.column_stack([F @ rng.standard_normal((n - nullity, 2)), np.ones(n)])
    return X.sum(axis=1) + F @ rng.standard_normal(n - nullity), X, F @ F.T


def assert_same_model(res, truth, tol):
    assert (res.rank_V, res.rank_joint, res.df_resid) == (
        truth.rank_V,
        truth.rank_joint,
        truth.df_resid,
    )
    assert_close(res.params, truth.params, tol)
    assert_close(res.bse, truth.bse, tol)


@pytest.mark.parametrize("printed", PRINTS)
@pytest.mark.parametrize(("n", "nullity"), [(6, 1), (20, 5), (80, 1), (80, 40)])
def test_a_printed_V_keeps_its_rank(printed, n, nullity):
    signs = set()
    # With one zero eigenvalue, it takes more draws to round it both ways.
    for seed in range(8 if nullity == 1 else 3):
        y, X, V = singular(seed, n, nullity)
        truth, rounded = SingularGLS(y, X, V).fit(), PRINTS[printed](V)
        signs.add(np.sign(np.linalg.eigvalsh(rounded)[0]))
        with pytest.warns(RankWarning, match=f"rank {n - nullity} of {n}.*tol=") as caught:
            assert_same_model(SingularGLS(y, X, rounded).fit(), truth, 1e-3)
        assert len(caught) == 1
        assert caught[0].filename == __file__
        assert_same_model(SingularGLS(y, X, rounded, tol=1e-4).fit(), truth, 1e-3)
    assert signs == {-1, 1} or nullity > 1


@pytest.mark.parametrize("n", [3, 6, 7, 30, 300])
def test_a_printed_centring_matrix(n):
    rng = np.random.default_rng(n)
    V = np.eye(n) - 1 / n
    y, X = V @ rng.standard_normal(n), V @ rng.standard_normal((n, 1))
    truth = SingularGLS(y, X, V).fit()
    assert truth.df_resid == n - 2
    with pytest.warns(RankWarning):
        res = SingularGLS(y, X, np.round(V, 6)).fit()
    assert_same_model(res, truth, 1e-4)
    assert_allclose(res.centered_tss, y @ y, rtol=1e-4)


def test_one_indefinite_block_shows_that_the_definite_ones_were_printed_too():
    rng = np.random.default_rng(0)
    roots = rng.standard_normal((12, 4, 8))
    roots -= roots.mean(axis=1, keepdims=True)
    V = (roots @ roots.transpose(0, 2, 1) / 20).round(3)
    lowest = np.linalg.eigvalsh(V)[:, 0]
    assert lowest.min() < -1e-5 < 1e-5 < lowest.max()
    y, x = (roots @ rng.standard_normal((2, 12, 8, 1))).reshape(2, -1)
    with pytest.warns(RankWarning):
        assert SingularGLS(y, x, BlockDiagonal(V)).fit().rank_V == 36


def test_printed_blocks_warn_once():
    parts = [singular(seed, 4, 1) for seed in range(3000)]
    y, X, V = (np.concatenate(part) for part in zip(*parts, strict=True))
    V = V.reshape(-1, 4, 4)
    with pytest.warns(RankWarning) as caught:
        res = SingularGLS(y, X, BlockDiagonal(PRINTS["6 significant"](V))).fit()
    assert len(caught) == 1
    assert_same_model(res, SingularGLS(y, X, BlockDiagonal(V)).fit(), 1e-4)


@pytest.mark.parametrize("n", [6, 20, 80])
def test_a_float32_V_needs_no_warning(n):
    for seed in range(12):
        y, X, V = singular(seed, n, 1 + seed % 3)
        truth = SingularGLS(y, X, V).fit()
        assert_same_model(SingularGLS(y, X, V.astype(np.float32)).fit(), truth, 1e-4)


def test_sound_matrices_never_warn():
    n = 60
    y, X, _ = singular(0, n, 0)
    lags = np.abs(np.subtract.outer(range(n), range(n)))
    walk = np.minimum.outer(range(1, n + 1), range(1, n + 1))
    for V in (
        np.round(0.95**lags, 6),
        (0.95**lags).astype(np.float32),
        (1 - 1 / 3e6) ** lags,
        np.round(np.where(lags, 0.999512, 1.0), 6),
        1001 * walk,
        np.diag(np.logspace(-30, 0, n)),
    ):
        assert SingularGLS(y, X, V).fit().rank_V == n


def test_whole_numbers_of_mixed_size_are_not_taken_for_printed():
    F = np.array([[1, 0], [12345, 100]])
    V = F @ F.T
    assert np.linalg.eigvalsh(V / np.sqrt(np.outer(V.diagonal(), V.diagonal())))[0] < 1e-4
    assert SingularGLS([1, 2], [1, 1], V).fit().rank_V == 2


@pytest.mark.parametrize("n", [10, 60])
def test_nearly_singular_tends_to_singular(n):
    y, X, V = singular(1, n, 2)
    truth = SingularGLS(y, X, V).fit()
    for jitter in (1e-4, 1e-7, 1e-10):
        res = SingularGLS(y, X, V + jitter * np.eye(n)).fit()
        assert res.rank_V == n
        assert_close(res.params, truth.params, 1e3 * jitter)


@pytest.mark.parametrize("n", [25, 200])
def test_eigenvalues_that_fade_are_no_inconsistency(n):
    t = np.linspace(0, 1, n)
    V, X = np.exp(-((np.subtract.outer(t, t) / 0.3) ** 2)), np.column_stack([np.ones(n), t])
    values, vectors = np.linalg.eigh(V)
    errors = vectors * np.sqrt(np.abs(values)) @ np.random.default_rng(0).standard_normal((n, 20))
    for y in (X.sum(axis=1)[:, None] + errors).T:
        res = SingularGLS(y, X, V, tol=1e-10).fit()
        assert res.rank_V == np.sum(values > 1e-10)
        assert (np.abs(res.params - 1) < 5 * np.sqrt(res.normalized_cov_params.diagonal())).all()


def shares(decimals):
    rng = np.random.default_rng(0)
    X = np.kron(np.column_stack([np.ones(30), rng.standard_normal(30)]), np.eye(3))
    errors = 0.01 * rng.standard_normal((30, 3)) @ (np.eye(3) - 1 / 3)
    y = X @ [0.1, 0.3, 0.6, 0.02, 0.01, -0.03] + errors.ravel()
    return np.round(y, decimals), X, np.eye(3) - 1 / 3


def test_printed_shares_are_projected_alike_on_every_route(route, method):
    y, X, block = shares(3)
    with pytest.warns(InconsistencyWarning, match=r"by up to 0\.000.* at rows .*on_inconsistent"):
        res = SingularGLS(y, X, BlockDiagonal(block)).fit(method)
    # With equal variances the nearest consistent y has the residual's group means taken off.
    fitted = X @ np.linalg.lstsq(X, y, rcond=None)[0]
    nearest = y - np.repeat((y - fitted).reshape(-1, 3).mean(axis=1), 3)
    truth = SingularGLS(nearest, X, BlockDiagonal(block)).fit()
    assert_same_model(res, truth, 1e-12)
    with pytest.warns(InconsistencyWarning):
        parts = SingularGLS(y[:44], X[:44], np.kron(np.eye(15), block)[:44, :44]).fit(method)
        assert_same_model(parts.add_obs(y[44:], X[44:], np.kron(np.eye(30), block)), truth, 1e-12)


def test_the_policies_on_inconsistent_data():
    y, X, block = shares(3)
    with pytest.raises(InconsistentModelError):
        SingularGLS(y, X, BlockDiagonal(block), on_inconsistent="raise").fit()
    y, X, block = shares(16)
    assert SingularGLS(y.astype(np.float32), X, BlockDiagonal(block)).fit().df_resid == 56
    y[7] += 0.1
    with pytest.raises(InconsistentModelError, match=r"at rows 6, 7, 8\..*'project'"):
        SingularGLS(y, X, BlockDiagonal(block)).fit()
    with pytest.warns(InconsistencyWarning):
        SingularGLS(y, X, BlockDiagonal(block), on_inconsistent="project").fit()


def test_a_gross_misfit_does_not_excuse_a_false_hypothesis():
    y = [3, -2, -1, 3, -4, -2, -4, -1, 5, -4, -1, -1]
    a, b = [0, 0, -2, 2, -1, 2, -1, -1, 1, -2, 2, 2], [0, 0, -2, 2, -1, 0, 2, 0, 0, -2, 1, 0]
    for columns in ([a, b], [b, a]):
        model = SingularGLS(
            y,
            np.column_stack([np.ones(12), *columns]),
            [0] * 3 + [1] * 9,
            on_inconsistent="project",
        )
        with pytest.warns(InconsistencyWarning):
            res = model.fit()
        assert_allclose(res.params[1:].sum(), 0.75)
        assert (res.fvalue, res.f_pvalue) == (np.inf, 0)
