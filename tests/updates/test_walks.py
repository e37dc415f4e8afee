"""Random walks over the four updates, held against rational arithmetic after every step."""

import numpy as np
import pytest
from crossings import ROUTES
from numpy.testing import assert_array_equal
from scipy import sparse

from sm_singular import InconsistentModelError, SingularGLS

import oracle
from problems import KINDS, any_form, assert_close, assert_matches, error_factor


class Walk:
    """The errors are F z, so any row of F makes a valid new row of V."""

    def __init__(self, seed, method):
        self.rng = rng = np.random.default_rng(seed)
        n, p = rng.integers(2, 8), rng.integers(1, 4)
        self.F = error_factor(rng, KINDS[seed % len(KINDS)], n)
        self.z = rng.integers(-3, 4, self.F.shape[1])
        self.X, self.beta = rng.integers(-3, 4, (n, p)), rng.integers(-2, 3, p)
        self.y = self.X @ self.beta + self.F @ self.z
        self.res = SingularGLS(self.y, self.X, any_form(self.V, rng)).fit(method)

    @property
    def V(self):
        return self.F @ self.F.T

    def new_error(self, F):
        """Return a row of F: exact, repeated, determined, correlated or independent."""
        rng, kind = self.rng, self.rng.integers(6)
        row = np.zeros(F.shape[1], int)
        if kind in (1, 3):
            row += F[rng.integers(len(F))]
        if kind in (2, 4):
            row += rng.integers(-1, 2, len(F)) @ F
        if kind >= 3:
            row[np.flatnonzero(~F.any(axis=0))[0]] = rng.integers(1, 3)
        return row if np.abs(row).max() < 30 else 0 * row

    def add_obs(self):
        rng, n, m = self.rng, len(self.y), self.rng.integers(1, 4)
        self.F = np.hstack([self.F, np.zeros((n, m), int)])
        self.z = np.append(self.z, rng.integers(-3, 4, m))
        for _ in range(m):
            self.F = np.vstack([self.F, self.new_error(self.F)])
        X = rng.integers(-3, 4, (m, self.X.shape[1]))
        X = self.X[rng.integers(n, size=m)] if rng.random() < 0.3 else X
        y, V = X @ self.beta + self.F[n:] @ self.z, self.V
        self.X, self.y = np.vstack([self.X, X]), np.append(self.y, y)
        if rng.random() < 0.3:
            return self.res.add_obs(y, X, V=any_form(V, rng))
        cross = [V[n:, :n], sparse.csr_matrix(V[n:, :n])][rng.integers(2)]
        return self.res.add_obs(y, X, any_form(V[n:, n:], rng), cross if V[n:, :n].any() else None)

    def drop_obs(self):
        n = len(self.y)
        gone = self.rng.choice(n, self.rng.integers(1, min(n, 4)), replace=False)
        self.F, self.X, self.y = (np.delete(a, gone, axis=0) for a in (self.F, self.X, self.y))
        return self.res.drop_obs(gone)

    def add_regressors(self):
        rng, n = self.rng, len(self.y)
        column = [
            rng.integers(-3, 4, n),
            np.ones(n, int),
            self.X @ rng.integers(-1, 2, self.X.shape[1]),
            self.F @ rng.integers(-1, 2, self.F.shape[1]),
            np.arange(n) == rng.integers(n),
        ][rng.integers(5)]
        self.X, self.beta = np.column_stack([self.X, column]), np.append(self.beta, 0)
        return self.res.add_regressors(column)

    def drop_regressors(self):
        j = int(self.rng.integers(self.X.shape[1]))
        X = np.delete(self.X, j, axis=1)
        if not oracle.fit(self.y, X, self.V).consistent:
            strict = SingularGLS(self.y, self.X, self.V, on_inconsistent="raise").fit()
            with pytest.raises(InconsistentModelError):
                strict.drop_regressors(j)
            return self.res
        if self.beta[j]:
            # Later rows follow the old coefficients, so look at this branch and leave it.
            assert_matches(self.res.drop_regressors(j), oracle.fit(self.y, X, self.V))
            return self.res
        self.X, self.beta = X, np.delete(self.beta, j)
        return self.res.drop_regressors(j)

    def step(self):
        n, p = self.X.shape
        moves = [self.add_obs] * 2 * (n < 9) + [self.drop_obs] * 2 * (n > 1)
        moves += [self.add_regressors] * (p < 5) + [self.drop_regressors] * (p > 1)
        self.res = moves[self.rng.integers(len(moves))]()


@pytest.mark.parametrize(
    ("seed", "route"), [(i, ROUTES[(i + i // 10) % 2]) for i in range(20)], indirect=["route"]
)
def test_random_walk(seed, route):
    walk = Walk(seed, ["ipm", "uls"][seed // len(KINDS) % 2])
    for _ in range(10):
        walk.step()
        res, truth = walk.res, oracle.fit(walk.y, walk.X, walk.V)
        assert_matches(res, truth)
        assert_array_equal(res.model.exog, walk.X)
        assert_close(res.fittedvalues, truth.fitted)
        fresh = SingularGLS(walk.y, walk.X, walk.V).fit()
        assert_close(res.centered_tss, fresh.centered_tss)
        assert (res.k_constant, res.df_model) == (fresh.k_constant, fresh.df_model)
        if truth.ssr:
            assert_close(res.llf, fresh.llf)
        if truth.rank_V == len(walk.y):
            assert_close(res.wresid, fresh.wresid)
