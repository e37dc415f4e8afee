"""Described covariances, each beside the same V written out by hand."""

import numpy as np
import pandas as pd
from every_call import case
from scipy.spatial.distance import cdist

from sm_singular import (
    Antedependence,
    Exchangeable,
    Parametric,
    Spatial,
    Stratified,
    Toeplitz,
    Unstructured,
    Variances,
)
from sm_singular.data.rows import Rows
from sm_singular.immutable import changed

N = 42
rng = np.random.default_rng(14)

# Unequal groups in no order. The last three rows join two old groups, and start a new one.
GROUPS = np.append(rng.permutation(np.repeat(np.arange(9), [6, 6, 6, 5, 5, 4, 4, 2, 1])), [3, 8, 9])
SAME = GROUPS[:, None] == GROUPS
VISITS = np.empty(N, int)
for group in range(10):
    VISITS[group == GROUPS] = rng.permutation(6)[: np.sum(group == GROUPS)]
ROOT = rng.standard_normal((6, 6))
SITES = rng.uniform(0, 10, (N, 2))
TWICE = SITES[np.r_[:8, 2, 3, 3, 11:41, 5]]
ARMS = rng.choice(list("abc"), N)
SIZES = rng.uniform(0.5, 3, N) * rng.choice([-1, 1], N)
COLUMNS = {"g": GROUPS, "visit": VISITS, "arm": ARMS, "size": SIZES, "side": GROUPS % 2}
LAGS = np.abs(VISITS[:, None] - VISITS)


def exchangeable(rho, groups=GROUPS):
    return np.where(np.eye(len(groups)), 1.0, rho * (groups[:, None] == groups))


def spatial(sites, nugget=0.0):
    return np.where(np.eye(len(sites)), 1.0, (1 - nugget) * np.exp(-cdist(sites, sites) / 3))


def around(variances, correlation):
    return np.sqrt(np.outer(variances, variances)) * correlation


def described(dense, V, sites=SITES, clusters=True):
    columns = {**COLUMNS, "east": sites[:, 0], "north": sites[:, 1]}
    found = case(dense, lambda _: V, 1, True, **columns, **{"cluster": GROUPS} if clusters else {})
    # Exact rows allow only true restrictions, and the calls set z = 0 and x + z = 1.
    return found._replace(data=found.data.eval("y = y - x + z"))


def unstructured(block):
    return described(block[np.ix_(VISITS, VISITS)] * SAME, Unstructured("visit", "g", block))


def by_label(dense):
    found = described(dense, None)
    frame = pd.DataFrame(dense, found.data.index, found.data.index).iloc[::-1]
    return found._replace(given=lambda _: Parametric(lambda power: frame**power, power=1))


def antedependent(rho):
    links = [[np.prod(rho[min(i, j) : max(i, j)]) for i in VISITS] for j in VISITS]
    return described(links * SAME, Antedependence("visit", "g", rho=rho))


def banded_series(rho):
    """Return one series with gaps, in no order."""
    times = np.random.default_rng(0).permutation(N + 8)[:N]
    dense = np.append([1.0, *rho], np.zeros(N + 8))[np.abs(times[:, None] - times)]
    return case(dense, lambda _: Toeplitz("t", rho=rho), 1, True, t=times + 1990.0)


def on_the_globe():
    """Return sites on both sides of the date line, with distances by the haversine."""
    sites = np.column_stack([(SITES[:, 0] + 355) % 360 - 180, SITES[:, 1] + 60])
    east, north = np.radians(sites.T)
    across, along = (np.sin((own[:, None] - own) / 2) ** 2 for own in (east, north))
    chords = 2 * 6371 * np.sqrt(along + np.outer(np.cos(north), np.cos(north)) * across)
    V = Spatial(XY, "rational", range=90, metric="geographic")
    return described(1 / (1 + (chords / 90) ** 2), V, sites, clusters=False)


def stratified(variances, rho):
    """Return the family as an estimate leaves it, since no argument gives a level's values."""
    side, frame = GROUPS % 2, pd.DataFrame(COLUMNS)
    V = Stratified(Exchangeable("g", 0.0), "side").applied_to(Rows(N, frame.index, frame))[0]
    V = changed(V, _parts=(V.V, *(Exchangeable("g", own) for own in rho)), variances=variances)
    return described(variances[side] * exchangeable(np.take(rho, side)), V)


XY = ["east", "north"]
BY_ARM = {"a": 1.0, "b": 4.0, "c": 0.0}
OF_ARM = np.array([BY_ARM[arm] for arm in ARMS])
POWER = Variances(power_of="size", power=1.5)
CASES = {
    "exchangeable": described(exchangeable(0.4), Exchangeable("g", 0.4)),
    "lowest": described(exchangeable(-0.2), Exchangeable("g", -0.2)),
    "one": described(exchangeable(1.0), Exchangeable("g", 1)),
    "unstructured": unstructured(ROOT[:, :5] @ ROOT[:, :5].T),
    "spatial": described(spatial(SITES, 0.2), Spatial(XY, range=3, nugget=0.2), clusters=False),
    "spatial groups": described(spatial(SITES) * SAME, Spatial(XY, range=3, groups="g")),
    "globe": on_the_globe(),
    "toeplitz": described(
        np.array([1, 0.5, -0.1, -0.2, 0, 0])[LAGS] * SAME,
        Toeplitz("visit", "g", rho=[0.5, -0.1, -0.2]),
    ),
    "banded series": banded_series([0.45, 0.2]),
    "antedependence": antedependent([0.8, -0.5, 1.0, 0.0, 0.6]),
    "stratified": stratified(np.array([0.5, 3.0]), [-0.2, 0.6]),
    "variances": described(np.diag(abs(SIZES) ** 3), POWER),
    "scaled lowest": described(
        around(abs(SIZES) ** 3, exchangeable(-0.2)), Exchangeable("g", -0.2) * POWER
    ),
    "scaled one": described(around(abs(SIZES) ** 3, exchangeable(1)), POWER * Exchangeable("g", 1)),
    "scaled sites twice": described(
        around(abs(SIZES) ** 3, spatial(TWICE)),
        POWER * Spatial(XY, range=3, repeats="exact"),
        TWICE,
        False,
    ),
    "function of a matrix": by_label(exchangeable(-0.2)),
    "function of a description": described(
        exchangeable(0.4), Parametric(lambda half: Exchangeable("g", 2 * half), half=0.2)
    ),
    "zero variances": described(
        around(OF_ARM * (SIZES**2), exchangeable(0.4)),
        Variances("arm", variances=BY_ARM)
        * Variances(power_of="size", power=1)
        * Exchangeable("g", 0.4),
    ),
}
