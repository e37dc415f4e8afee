"""Seeded small problems for bench_maxima.py, each with its V written out in plain NumPy.

`problem(seed)` gives one: `fit()` fits it here, and `reference()` searches its dense likelihood.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, optimize, special
from scipy.linalg import lapack
from scipy.signal import lfilter
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sm_singular import (
    ARMA,
    Components,
    Exchangeable,
    Grouped,
    Parameter,
    Parametric,
    SingularSUR,
    Spatial,
    Unstructured,
    Variances,
    glm_singular,
)

# The deviance of a V that is singular to working precision, which is a pivot under the second.
INVALID, LEAST_PIVOT = 1e6, 1e-12

# Under ML, a search that ends with this ratio of V's eigenvalues has run up a spike.
SPIKE = 1e-6


class Axis(NamedTuple):
    """A coordinate of the dense search: its bounds, and the usual values, which it starts from."""

    low: float
    first: float
    last: float
    high: float


# The inverse tanh of a correlation, which stops 3e-8 short of 1.
CORRELATION = Axis(-9, -2.5, 2.5, 9)
MOVING_AVERAGE = Axis(-1, -1, 1, 1)
LOG_SD = Axis(-12, -1.2, 1.2, 12)
# These two: see `ratio` and `sloped`.
RATIO, ROOT = Axis(0, 0, 7, 20), Axis(-9, -3, 3, 9)


@dataclass
class Model:
    """The rows' columns, V as the package takes it, and V as a function of some axes."""

    columns: dict
    V: object
    dense: Callable
    axes: list[Axis]
    scale_is_known: bool = False
    #: Whether ML grows without bound where V turns singular. That is no maximum.
    has_spikes: bool = False
    #: The first coordinate at ten times the sites' extent, if it is a range.
    far: float = np.inf


@dataclass
class Problem:
    form: str
    data: pd.DataFrame
    formula: str | dict
    model: Model
    reml: bool
    #: The columns of X, and then y.
    rows: np.ndarray
    constraints: str | None = None
    #: What the package's llf has more than the dense one.
    offset: float = 0.0

    def fit(self):
        """Return the package's results."""
        if isinstance(self.formula, dict):
            system = SingularSUR.from_formula(self.formula, self.data, missing="drop")
            return system.fit(constraints=self.constraints)
        return glm_singular(self.formula, self.data, V=self.model.V).fit(reml=self.reml)

    def deviance(self, point):
        """Return -2 llf, with nlme's constants."""
        V = self.model.dense(point)
        root, failed = lapack.dpotrf(V, lower=True, clean=False)
        if failed or not (root.diagonal() ** 2 / V.diagonal()).min() > LEAST_PIVOT:
            return INVALID
        whitened = lapack.dtrtrs(root, self.rows, lower=True)[0]
        squares = lapack.dgeqrf(whitened)[0].diagonal() ** 2
        size = len(V) - self.reml * (len(squares) - 1)
        logdet = 2 * np.log(root.diagonal()).sum() + self.reml * np.log(squares[:-1]).sum()
        scale = 1.0 if self.model.scale_is_known else squares[-1] / size
        return logdet + size * np.log(2 * np.pi * scale) + squares[-1] / scale - 2 * self.offset

    def _with_gradient(self, point):
        value, high = self.deviance(point), np.array(self.model.axes)[:, -1]
        steps = np.where(point + 1e-6 > high, -1e-6, 1e-6)
        return value, (np.array([self.deviance(point + s) for s in np.diag(steps)]) - value) / steps

    def _starts(self):
        """Return the best of many points that are each better than their neighbours."""
        low, first, last, high = np.array(self.model.axes, float).T
        rng, k = np.random.default_rng(0), len(low)
        if k <= 2:
            grid = np.r_[-0.1, np.linspace(0, 1, 150 if k == 1 else 22), 1.1]
            unit = np.stack(np.meshgrid(*[grid] * k), axis=-1).reshape(-1, k)
        else:
            unit = rng.uniform(-0.08, 1.08, (400, k))
        points = np.select([unit < 0, unit > 1], [low, high], first + unit * (last - first))
        values = np.array([self.deviance(point) for point in points])
        neighbours = KDTree(unit).query(unit, 3 if k == 1 else 5)[1]
        peaks = np.flatnonzero((values <= values[neighbours].min(axis=1)) & (values < INVALID))
        # A plateau needs one start, and not one for each of its points.
        peaks = peaks[np.unique(values[peaks].round(5), return_index=True)[1]]
        return points[peaks[: 12 if isinstance(self.formula, dict) else 7]]

    def maxima(self):
        """Return the llf and the point at the end of the search from each start."""
        bounds, found = np.array(self.model.axes, float)[:, [0, -1]], []
        for start in self._starts():
            end = optimize.minimize(
                self._with_gradient,
                start,
                jac=True,
                method="L-BFGS-B",
                bounds=bounds,
                options={"ftol": 1e-8, "gtol": 1e-3, "maxfun": 80},
            ).x
            values = np.linalg.eigvalsh(self.model.dense(end))
            if self.reml or not self.model.has_spikes or values[0] > SPIKE * values[-1]:
                found.append((-self.deviance(end) / 2, end))
        return found

    def reference(self):
        """Return the highest llf, and the highest of the maxima whose range is not far."""
        found = self.maxima()
        near = [llf for llf, point in found if point[0] <= self.model.far]
        return max((llf for llf, _ in found), default=-np.inf), max(near, default=-np.inf)


# Rows.


def size(rng, most=100):
    return int(np.exp(rng.uniform(np.log(20), np.log(most + 1))))


def same(codes):
    return 1.0 * np.equal.outer(codes, codes)


def unbalanced(rng, n, count, least=1):
    """Return the sorted codes of `count` groups of unequal sizes."""
    shares = rng.dirichlet(np.full(count, rng.choice([0.7, 3, 50])))
    return np.repeat(np.arange(count), least + rng.multinomial(n - least * count, shares))


def grouped(rng):
    n = size(rng)
    return unbalanced(rng, n, rng.integers(4, n // 3 + 1))


def covariate(rng, n):
    kind = rng.integers(4)
    if kind == 0:
        return rng.lognormal(0, 1, n)
    return rng.standard_normal(n) + (kind == 1) * np.linspace(-2, 2, n)


def timed(rng, continuous=False):
    """Return the groups and times of one series or several, with gaps or without."""
    n = size(rng)
    g = unbalanced(rng, n, rng.choice([1, rng.integers(2, n // 5 + 1)]), 3)
    steps = 0.02 + rng.exponential(1, n) if continuous else rng.geometric(rng.choice([1, 0.8]), n)
    t = np.cumsum(steps)
    return g, 1990 + t - t[np.searchsorted(g, g)]


def tree(rng, n):
    """Return the branch lengths that species share in a random tree of height 1."""
    rates = np.arange(n, 1, -1.0) ** rng.choice([1, 2])
    heights = np.cumsum(rng.exponential(1 / rates))
    shared, clades = np.eye(n), [[i] for i in range(n)]
    for height in heights / heights[-1]:
        a, b = (clades.pop(rng.integers(len(clades))) for _ in range(2))
        shared[np.ix_(a, b)] = shared[np.ix_(b, a)] = 1 - height
        clades.append(a + b)
    return shared


def kinship(rng, n):
    markers = rng.binomial(2, 0.3, (n, rng.integers(n // 2, 4 * n))) - 0.6
    return markers @ markers.T / (0.42 * markers.shape[1])


# Correlations and variances.


def arma(p, q, rng):
    g, t = timed(rng)
    lags, together = np.abs(t[:, None] - t), same(g)
    impulse = np.eye(1, lags.max() + 1)[0]

    def dense(point):
        a, m = np.tanh(point[0]) if p else 0.0, point[-1] if q else 0.0
        first = (1 + a * m) * (a + m) / (1 + 2 * a * m + m * m)
        second = np.tanh(point[1]) if p == 2 else 0.0
        ar = a * (1 - second), second
        # Yule and Walker's recursion, from the correlations at lags 0 and 1.
        return together * lfilter([1, first - ar[0]], [1, -ar[0], -ar[1]], impulse)[lags]

    V = ARMA(p, q, time="t", groups="g" if g.any() else None)
    return Model({"g": g, "t": t}, V, dense, [CORRELATION] * p + [MOVING_AVERAGE] * q)


def continuous(rng):
    g, t = timed(rng, continuous=True)
    gaps, together = np.abs(t[:, None] - t), same(g)
    V = ARMA(1, time="t", groups="g" if g.any() else None)
    axes = [Axis(-17, -4, 4.5, 6.5)]
    return Model({"g": g, "t": t}, V, lambda at: together * np.exp(-gaps * np.exp(at[0])), axes)


def exchangeable(rng):
    g = grouped(rng)
    together, identity, least = same(g), np.eye(len(g)), -1 / (np.bincount(g).max() - 1)

    def dense(point):
        rho = least + (1 - least) * special.expit(point[0])
        return rho * together + (1 - rho) * identity

    return Model({"g": g}, Exchangeable("g"), dense, [Axis(-18, -6, 4, 18)], has_spikes=True)


KERNELS = {
    "exponential": lambda u: np.exp(-u),
    "gaussian": lambda u: np.exp(-u * u),
    "spherical": lambda u: (u < 1) * (1 - u * (1.5 - 0.5 * u * u)),
    "matern32": lambda u: (1 + 3**0.5 * u) * np.exp(-(3**0.5) * u),
    "matern52": lambda u: (1 + u * (5**0.5 + 5 / 3 * u)) * np.exp(-(5**0.5) * u),
}


def spatial(kernel, rng):
    n, has_nugget = size(rng), rng.random() < 0.6
    sites = rng.uniform(0, 1000, (n, 2))
    if rng.random() < 0.4:
        sites = sites[rng.integers(n // 3, size=n)] + rng.normal(0, 15, (n, 2))
    distances, identity = cdist(sites, sites) / np.hypot(*np.ptp(sites, axis=0)), np.eye(n)
    least = np.log(distances[distances > 0].min())

    def dense(point):
        nugget = special.expit(point[1]) if has_nugget else 0.0
        # Beyond this the kernels only underflow, which is slow.
        u = np.minimum(distances * np.exp(-point[0]), 15 if kernel == "gaussian" else 100)
        return (1 - nugget) * KERNELS[kernel](u) + nugget * identity

    axes = [Axis(least - 4, least - 1, 1, np.log(1e3)), Axis(-20, -6, 3, 18)][: 1 + has_nugget]
    V = Spatial(["east", "north"], kernel, nugget=None if has_nugget else 0.0)
    columns = {"east": 5e5 + sites[:, 0], "north": 4.2e6 + sites[:, 1]}
    return Model(columns, V, dense, axes, far=np.log(10))


def by_level(rng, n=None):
    n, count = n or size(rng), rng.integers(2, 5)
    level = rng.permutation(unbalanced(rng, n, count, 5))

    def dense(point):
        return np.diag(np.exp(2 * np.append(0, point))[level])

    return Model({"s": level}, Variances("s"), dense, [LOG_SD] * (count - 1), has_spikes=True)


def by_power(rng, n=None):
    v = rng.lognormal(2, rng.uniform(0.3, 1.2), n or size(rng))
    logs = (np.log(v) - np.log(v).mean()) / np.log(v).std()
    V, axes = Variances(power_of="v"), [Axis(-4, -1.5, 1.5, 4)]
    return Model({"v": v}, V, lambda point: np.diag(np.exp(2 * point[0] * logs)), axes)


def product(rng):
    inner = rng.choice([partial(arma, 1, 0), continuous, exchangeable])(rng)
    outer = rng.choice([by_level, by_power])(rng, len(inner.columns["g"]))

    def dense(point):
        deviations = outer.dense(point[1:]).diagonal() ** 0.5
        return inner.dense(point[:1]) * deviations * deviations[:, None]

    columns, axes = inner.columns | outer.columns, inner.axes + outer.axes
    return Model(columns, outer.V * inner.V, dense, axes, has_spikes=True)


def shared_block(g, t):
    """Return the model in which any covariance of the levels t holds within each group."""
    m, together = t.max() + 1, same(g)
    below, cells = np.tril_indices(m, -1), t[:, None] * m + t

    def dense(point):
        root = np.eye(m)
        root[below] = np.sinh(point[m - 1 :])
        root *= (np.exp(np.append(0, point[: m - 1])) / np.sqrt((root * root).sum(axis=1)))[:, None]
        return together * (root @ root.T).ravel()[cells]

    axes = [LOG_SD] * (m - 1) + [CORRELATION] * len(below[0])
    return Model({"g": g, "t": t}, Unstructured("t", "g"), dense, axes, has_spikes=True)


def unstructured(rng):
    m = rng.integers(2, 5)
    count = rng.integers(m + 10, 100 // m + 1)
    # Enough groups stay to the end that the block cannot be singular by accident.
    stays = np.where(np.arange(count) < m + 5, m, rng.geometric(0.3, count))
    return shared_block(*np.nonzero(np.arange(m) < stays[:, None]))


# Variance components.


def ratio(point):
    """Return variances over the residual's: 0 at 0, and then growing exponentially."""
    return 0.02 * np.expm1(point)


def summed(columns, V, terms, known=None):
    terms, n = np.array(terms), len(terms[0])
    rest, flat = np.eye(n) if known is None else np.diag(known), terms.reshape(len(terms), -1)

    def dense(point):
        return rest + (ratio(point) @ flat).reshape(n, n)

    return Model(columns, V, dense, [RATIO] * len(terms), known is not None, known is None)


def intercepts(rng):
    g = grouped(rng)
    return summed({"g": g}, Grouped("g"), [same(g)])


def sloped(rng):
    n = size(rng)
    g, x = unbalanced(rng, n, rng.integers(4, n // 4 + 1), 2), covariate(rng, n)
    if rng.random() < 0.4:
        # A concentration, which some groups have much of and some none.
        x = np.abs(x) * (rng.lognormal(0, 1, n) * (np.arange(n) % 3 > 0))[g]
    Z, together, identity = np.c_[np.ones(n), (x - x.mean()) / x.std()], same(g), np.eye(n)

    def dense(point):
        a, b, c = 0.2 * np.sinh(point)
        loadings = Z @ [[a, 0], [b, c]]
        return together * (loadings @ loadings.T) + identity

    return Model({"g": g, "x": x}, Grouped("g", "1 + x"), dense, [ROOT] * 3, has_spikes=True)


def related(rng):
    n = size(rng)
    count = rng.choice([n, n, n // 2])
    g, K = unbalanced(rng, n, count), rng.choice([tree, tree, kinship])(rng, count)
    return summed({"g": g}, Grouped("g", V=pd.DataFrame(K)), [K[np.ix_(g, g)]])


def two_factors(nested, rng):
    g = grouped(rng)
    h = rng.integers(3 if nested else rng.integers(3, 9), size=len(g)) + 10 * nested * g
    return summed({"g": g, "h": h}, Components(Grouped("g"), Grouped("h")), [same(g), same(h)])


def meta_analysis(rng):
    g = grouped(rng)
    columns = {"g": g, "vi": rng.lognormal(0, rng.uniform(0.5, 2), len(g))}
    terms, known = [np.eye(len(g)), same(g)], columns["vi"]
    if rng.random() < 0.5:
        return summed(columns, Components(known="vi"), terms[:1], known)
    return summed(columns, Components(Grouped("g"), known="vi"), terms, known)


def matrix_terms(rng):
    g = grouped(rng)
    terms = [kinship(rng, len(g)), tree(rng, len(g)), same(g)][: rng.integers(1, 4)]
    return summed({"g": g}, Components(*terms), terms)


def parametric(rng):
    """Return Pagel's lambda, Ornstein and Uhlenbeck's model, or a spatial autoregression."""
    n, kind = size(rng), rng.integers(3)
    shared, identity = tree(rng, n), np.eye(n)
    sites = rng.uniform(size=(n, 2))
    weights = identity[KDTree(sites).query(sites, 5)[1][:, 1:]].mean(axis=1)

    def pagel(signal):
        return signal * shared + (1 - signal) * identity

    def pulled(signal, pull):
        return signal * np.exp(-2 * pull * (1 - shared)) + (1 - signal) * identity

    def autoregression(rho):
        root = np.linalg.inv(identity - rho * weights)
        return root @ root.T

    share, odds = Parameter(0.5, 0, 1), Axis(-18, -4, 7, 18)
    if kind == 0:
        V, axes = Parametric(pagel, signal=share), [odds]
        dense = lambda at: pagel(special.expit(at[0]))  # noqa: E731
    elif kind == 1:
        V = Parametric(pulled, signal=share, pull=Parameter(1, 0.01, 100))
        axes = [odds, Axis(*np.log([0.01, 0.01, 100, 100]))]
        dense = lambda at: pulled(special.expit(at[0]), np.exp(at[1]))  # noqa: E731
    else:
        V = Parametric(autoregression, rho=Parameter(0, -0.99, 0.99))
        axes, dense = [Axis(-0.99, -0.99, 0.99, 0.99)], lambda at: autoregression(at[0])
    return Model({"site": np.arange(n)}, V, dense, axes)


def regression(make, form, rng):
    """Return a problem whose errors follow its model, or are white, or follow no model at all."""
    model = make(rng)
    data = pd.DataFrame(model.columns)
    n, (_, first, last, _) = len(data), np.array(model.axes, float).T
    data["x"] = model.columns.get("x", covariate(rng, n))
    g = model.columns.get("g", np.zeros(n, int))
    by_group = g.max() >= 5 and rng.random() < 0.5
    data["treated"] = g % 2 if by_group else 1 * (np.arange(n) >= n // 2)
    V = model.dense(first + (last - first) * rng.uniform(0.1, 0.9, len(first)))
    V = V if model.scale_is_known else V / V.diagonal().mean()
    errors = np.linalg.cholesky(V + 1e-4 * np.eye(n)) @ rng.standard_normal(n)
    kind = rng.choice(["true", "weak", "tails", "omitted"], p=[0.4, 0.25, 0.15, 0.2])
    if kind == "weak":
        errors = rng.uniform(0, 0.7) * errors + rng.standard_normal(n)
    elif kind == "tails":
        errors += 0.5 * rng.standard_t(2, n)
    elif kind == "omitted":
        errors += np.sin(np.arange(n) * rng.uniform(0.05, 1)) + 0.3 * (data.x - data.x.mean()) ** 2
    unit = 1.0 if model.scale_is_known else 10 ** rng.uniform(-2, 3)
    data["y"] = unit * (3 + 0.5 * data.x + data.treated + errors)
    terms = ["x", "treated"][: rng.choice(3, p=[0.15, 0.35, 0.5])]
    rows = np.asfortranarray(np.c_[np.ones(n), data[[*terms, "y"]]])
    return Problem(form, data, " + ".join(["y ~ 1", *terms]), model, rng.random() < 0.6, rows)


# Systems.


def stacked(exog, endog):
    """Return the model and the rows of the cells that are there, given tables of both."""
    g, t = np.nonzero(~np.isnan(endog))
    return shared_block(g, t), np.asfortranarray(np.c_[exog[g, t], endog[g, t]])


def system(form, rng):
    """Return equations that each have one regressor, though the others' may matter more."""
    m = rng.choice([2, 2, 3])
    n = size(rng, 100 // m)
    x = np.column_stack([covariate(rng, n) for _ in range(m)])
    omitted = rng.choice([0, 1, 3, 3]) * rng.choice([np.ones((m, m)), rng.normal(0, 1, (m, m))])
    y = x @ np.where(np.eye(m), 1, omitted) + rng.standard_normal((n, m))
    y += rng.uniform(0, 1.5) * rng.standard_normal((n, 1))
    if rng.random() < 0.3:
        y[rng.choice(n, n // 5, replace=False), rng.integers(m, size=n // 5)] = np.nan
    data = pd.DataFrame(np.c_[x, y], columns=[*"abc"[:m], *"uvw"[:m]])
    formula = {name: f"{name} ~ {own}" for name, own in zip("uvw"[:m], "abc", strict=False)}
    exog = np.array([linalg.block_diag(*np.c_[np.ones(m), row]) for row in x])
    model, rows = stacked(exog, y)
    return Problem(form, data, formula, model, False, rows)


def shares(form, rng):
    """Return three shares, under constraints across the equations that the data need not meet."""
    n = size(rng, 50)
    a, b = 0.1 * covariate(rng, n), 0.1 * covariate(rng, n)
    slopes = rng.normal(0, rng.choice([0.03, 0.3]), (2, 2))
    y = 0.3 + np.c_[a, b] @ slopes + rng.normal(0, 0.01, (n, 2)) @ rng.uniform(-1, 1, (2, 2))
    data = pd.DataFrame({"a": a, "b": b, "u": y[:, 0], "v": y[:, 1], "w": 1 - y.sum(axis=1)})
    one, zero = np.ones(n), np.zeros(n)
    if rng.random() < 0.5:
        constraints, exog = "u_b = v_a", [[one, zero, a, zero, b], [zero, one, zero, b, a]]
    else:
        constraints, exog = "u_b = 0, v_a = 0", [[one, zero, a, zero], [zero, one, zero, b]]
    # The dense likelihood leaves the third share out.
    model, rows = stacked(np.transpose(exog, (2, 0, 1)), y)
    formula = {name: f"{name} ~ a + b" for name in "uvw"}
    return Problem(form, data, formula, model, False, rows, constraints, -n * np.log(3) / 2)


MODELS = {
    "AR(1)": partial(arma, 1, 0),
    "AR(1), continuous time": continuous,
    "AR(2)": partial(arma, 2, 0),
    "MA(1)": partial(arma, 0, 1),
    "ARMA(1, 1)": partial(arma, 1, 1),
    "Exchangeable": exchangeable,
    **{f"Spatial, {kernel}": partial(spatial, kernel) for kernel in KERNELS},
    "Variances by level": by_level,
    "Variances by power": by_power,
    "Variances * correlation": product,
    "Unstructured": unstructured,
    "Grouped, intercepts": intercepts,
    "Grouped, slopes": sloped,
    "Grouped, tree or kinship": related,
    "Components, nested": partial(two_factors, True),
    "Components, crossed": partial(two_factors, False),
    "Components, known variances": meta_analysis,
    "Components, matrices": matrix_terms,
    "Parametric": parametric,
}
FORMS = {form: partial(regression, make) for form, make in MODELS.items()}
FORMS |= {"SingularSUR": system, "SingularSUR, shares": shares}


def form_of(seed):
    return list(FORMS)[seed % len(FORMS)]


def problem(seed):
    """Return the problem of a seed. The forms take turns."""
    return FORMS[form_of(seed)](form_of(seed), np.random.default_rng(seed))
