"""Problems in fractions, and the ways in which users would hold them in floating point.

`intended` draws a problem, `held` rounds it, and `outcome` holds a fit against the oracle.
"""

import warnings
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from covariance_recipes import RECIPES
from scipy import linalg, sparse

from sm_singular import InconsistentModelError, InvalidCovarianceError, SingularGLS

import oracle


class Intended(NamedTuple):
    """y and X as nearly as float64 holds them, V as computed, and the oracle's fit.

    `centred` marks the columns of ``[X y]`` that users get by demeaning groups of `size` rows.
    """

    y: np.ndarray
    X: np.ndarray
    V: np.ndarray
    truth: object
    centred: np.ndarray
    size: int = 1


def _draw(rng, *shape, denominator=997):
    """Return fractions that are about standard normal."""
    whole = np.rint(denominator * rng.standard_normal(shape)).astype(int)
    return oracle.exact(whole) / Fraction(denominator)


def _finish(rng, X, V, computed=None, centred=(), size=1):
    beta = oracle.exact(rng.integers(-3, 4, X.shape[1]))
    y = X @ beta + V @ _draw(rng, len(X), denominator=13) / max(V.diagonal())
    marked = np.isin(np.arange(X.shape[1] + 1), centred)
    computed = V.astype(float) if computed is None else computed
    truth = oracle.fit(y, X, V)
    return Intended(y.astype(float), X.astype(float), computed, truth, marked, size)


def _unit(X):
    """Scale columns by whole numbers, to a root mean square near one."""
    sizes = np.sqrt((X.astype(float) ** 2).mean(axis=0))
    return X * [Fraction(1, round(s)) if s > 1 else Fraction(round(1 / s)) for s in sizes]


def _panel(rng):
    """Demeaned columns, at times beside a constant or a column that is not demeaned."""
    groups, size = [(1, 10), (2, 5), (3, 4), (4, 3), (6, 2)][rng.integers(5)]
    n, p = groups * size, int(rng.integers(1, 4))
    V = np.kron(oracle.eye(groups), oracle.eye(size) - Fraction(1, size))
    others = [[], [], [oracle.exact(np.ones(n, int))], [_draw(rng, n)]][rng.integers(4)]
    X = np.column_stack([V @ _draw(rng, n, p), *others])
    return _finish(rng, X, V, centred=range(p + (not others)), size=size)


def _recipe(rng):
    """Columns in the column space of a V that was computed in floating point."""
    computed, V = RECIPES[list(RECIPES)[rng.integers(len(RECIPES))]](rng, 10)
    inside = _unit(V @ _draw(rng, 10, 2, denominator=97))
    X = np.column_stack([inside, *[_draw(rng, 10)] * int(rng.integers(2))])
    # A row of variance zero is believed as it stands, so it gets no residue.
    return _finish(rng, X, V, computed)


def _contrasts(rng):
    """Trials of three arms with all their contrasts, and two columns that add up likewise."""
    L = oracle.exact([[-1, 1, 0], [-1, 0, 1], [0, -1, 1]])
    blocks = [L * oracle.exact(rng.integers(1, 9, 3)) @ L.T / Fraction(10) for _ in range(4)]
    V = oracle.exact(np.zeros((12, 12), int))
    for i, block in enumerate(blocks):
        V[3 * i : 3 * i + 3, 3 * i : 3 * i + 3] = block
    return _finish(rng, np.vstack([L @ _draw(rng, 3, 2) for _ in blocks]), V)


def _generic(rng):
    """Any X, in full or in hundredths, so that every exact relation is real."""
    F = oracle.exact(rng.integers(-3, 4, (10, rng.integers(5, 10))))
    F[(F == 0).all(axis=1), 0] = Fraction(1)
    X = _draw(rng, 10, rng.integers(1, 4), denominator=int(rng.choice([100, 997])))
    return _finish(rng, np.column_stack([oracle.exact(np.ones(10, int)), X]), F @ F.T)


def _twins(rng, gap, start=0, unit=1):
    V = oracle.eye(10)
    V[:2, :2] = Fraction(1)
    x = _draw(rng, 10, denominator=1000) * unit + start
    x[1] = x[0] + gap
    return _finish(rng, np.column_stack([oracle.exact(np.ones(10, int)), x]), V)


def _timestamps(rng):
    """Two rows with one error, some seconds apart among hours or months."""
    return _twins(rng, int(rng.choice([1, 60])), 1_700_000_000, int(rng.choice([10**4, 10**7])))


def _weak(rng):
    """Two rows with one error, whose x differs by 1e-4 to 1e-1 of its standard deviation."""
    return _twins(rng, Fraction(1, 3 * 10 ** int(rng.integers(0, 4)) + 7))


def _shares(rng):
    """Shares that add up to the constant beside them, under a regular V."""
    counts = oracle.exact(rng.integers(20, 200, (10, 3)))
    X = np.column_stack([oracle.exact(np.ones(10, int)), counts / counts.sum(axis=1)[:, None]])
    return _finish(rng, X, np.diag(oracle.exact(rng.integers(1, 4, 10))) + Fraction(0))


KINDS = {
    "panel": _panel,
    "recipe": _recipe,
    "contrasts": _contrasts,
    "generic": _generic,
    "timestamps": _timestamps,
    "weak": _weak,
    "shares": _shares,
}


class Holding(NamedTuple):
    """A type, a mean that is subtracted in it, a format, and a later change of unit."""

    dtype: type = np.float64
    mean: float = 0.0
    printed: str = ""
    unit: float = 1.0
    y_too: bool = True

    @property
    def family(self):
        if self.printed:
            return "printed" if self.unit == 1 else "printed, then rescaled"
        return np.dtype(self.dtype).name


def draw_holding(rng, kind):
    """Choose how a problem is held. Timestamps and weak relations would not survive rounding."""
    choice = 0 if kind in ("timestamps", "weak") else rng.integers(2 if kind == "shares" else 5)
    y_too = bool(rng.integers(2))
    if choice < 2:
        means = [0.0, 2e3, 1e6] if choice == 0 else [0.0, 0.0, 30.0]
        return Holding([np.float64, np.float32][choice], rng.choice(means), y_too=y_too)
    printed = f"%.{rng.integers(2, 9)}f" if rng.integers(2) else f"%.{rng.integers(3, 9)}g"
    dtype = np.float32 if rng.random() < 0.2 else np.float64
    return Holding(dtype, 0.0, printed, np.pi if choice == 4 else 1.0, y_too)


def held(problem, holding, rng):
    """Return y and X as they are held, and a bound on their error relative to their size."""
    given = np.column_stack([problem.X, problem.y])
    data = given.astype(holding.dtype)
    if holding.mean:
        groups = len(data) // problem.size
        means = holding.mean * rng.uniform(0.5, 1.5, (groups, 1, data.shape[1]))
        raw = (given.reshape(groups, problem.size, -1) + means).astype(holding.dtype)
        centred = (raw - raw.mean(axis=1, keepdims=True)).reshape(data.shape)
        data = np.where(problem.centred, centred, data)
    if holding.printed:
        text = np.char.mod(holding.printed, given / holding.unit)
        rounded = text.astype(float).astype(holding.dtype) * holding.dtype(holding.unit)
        data = np.where((given == np.rint(given)).all(axis=0), data, rounded)
    y = data[:, -1] if holding.y_too else problem.y
    error = np.abs(np.column_stack([data[:, :-1], y]) - given).max(axis=0)
    return y, data[:, :-1], float((error / np.sqrt((given**2).mean(axis=0) + 1e-300)).max())


def fit_quietly(y, X, V, method="ipm", **options):
    """Return the fit, or None if it is refused, and its warnings."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        try:
            return SingularGLS(y, X, V, **options).fit(method), seen
        except (InconsistentModelError, InvalidCovarianceError):
            return None, seen


def is_right(fit, problem, error):
    """Say whether the ranks are the oracle's, and the numbers as near as `error` allows.

    That is 30 times the relative error of the data, times the condition of the fit.
    """
    truth = problem.truth
    if (fit.rank_exog, fit.df_resid) != (truth.rank_exog, truth.df_resid):
        return False
    if (fit.estimable != truth.estimable).any():
        return False
    units = np.linalg.norm(problem.X, axis=0)
    condition = 1 / linalg.svdvals(problem.X / units)[truth.rank_exog - 1]
    outside = linalg.null_space(problem.V, 1e-9).T @ linalg.orth(problem.X / units, 1e-12)
    relations = truth.rank_joint - truth.rank_V
    if relations:
        condition /= linalg.svdvals(outside)[relations - 1]
    size = np.abs(truth.params) @ units + np.linalg.norm(problem.y)
    allowed = 30 * max((error + 2e-16) * condition, 1e-9) * size / units
    bse = np.sqrt(np.abs(truth.cov.diagonal()) * truth.ssr / truth.df_resid)
    close = (np.abs(fit.params - truth.params) <= allowed) & ~(np.abs(fit.bse - bse) > allowed)
    falsely_exact = (fit.bse == 0) & (bse > 0)
    return bool(close.all() and not falsely_exact.any())


def outcome(problem, holding, rng):
    """Return "right", "warned, right", "warned, wrong", "refused" or "silently wrong"."""
    y, X, error = held(problem, holding, rng)
    V = sparse.csr_matrix(problem.V) if rng.random() < 0.2 else problem.V
    fit, seen = fit_quietly(y, X, V, rng.choice(["ipm", "uls"]))
    if fit is None:
        return "refused"
    if is_right(fit, problem, error):
        return "warned, right" if seen else "right"
    return "warned, wrong" if seen else "silently wrong"


def trials(seeds, each):
    """Yield the seed, kind, holding and outcome of `each` holdings of every seed's problem."""
    kinds = [*KINDS, "panel", "panel", "recipe"]
    for seed in seeds:
        rng, kind = np.random.default_rng(seed), kinds[seed % len(kinds)]
        problem = KINDS[kind](rng)
        for _ in range(1 if kind in ("timestamps", "weak") else each):
            holding = draw_holding(rng, kind)
            yield seed, kind, holding, outcome(problem, holding, rng)
