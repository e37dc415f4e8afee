"""Where else a function may have a minimum, from its values at some scattered points."""

import numpy as np
from scipy.spatial.distance import cdist

from ...linalg.arrays import Floats, Ints
from ...tolerances import NEGLIGIBLE_GAIN


def scattered(spans: Floats, count: int) -> Floats:
    """Return points that fill a box evenly, given its two ends in each coordinate.

    They are multiples of the powers of a generalised golden ratio, modulo one.
    """
    ratio = 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (len(spans) + 1))
    shares = (0.5 + np.outer(np.arange(count), ratio ** -np.arange(1.0, len(spans) + 1))) % 1
    return spans[:, 0] + shares * (spans[:, 1] - spans[:, 0])


def best_first(values: Floats) -> Ints:
    """Order the finite values. Rounding must not choose between those that are equally good."""
    at = np.flatnonzero(values < np.inf)
    steps = np.floor((values[at] - values.min()) / NEGLIGIBLE_GAIN)
    return at[np.argsort(steps, kind="stable")]


def local_minima(points: Floats, values: Floats) -> Ints:
    """Return the points that are lower than their nearest neighbours, the lowest first."""
    order = best_first(values)
    distances = np.round(cdist(points[order], points[order]), 9)
    nearest = np.argsort(distances, axis=1, kind="stable")[:, : 2 + points.shape[1]]
    return order[nearest.min(axis=1) == np.arange(len(order))]
