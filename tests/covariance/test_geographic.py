"""Coordinates in degrees."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from sm_singular import InvalidCovarianceError, Spatial, glm_singular

EAST, NORTH, Y = np.random.default_rng(0).uniform(size=(3, 30))


def fit(east, north, names=("lon", "lat"), kernel="exponential", **arguments):
    data = pd.DataFrame({names[0]: east, names[1]: north})
    V = Spatial(list(names), kernel, **{"range": 1.0, **arguments})
    return glm_singular("y ~ 1", data.assign(y=Y[: len(data)]), V=V).fit()


def test_distances_are_chords_in_km():
    res = fit([0, 180, 90, 0], [0, 0, 0, -90], range=6371, metric="geographic")
    assert_allclose(-np.log(res.model.sigma[0]), [0, 2, 2**0.5, 2**0.5])


def test_one_place_under_two_names():
    res = fit([-180, 180, 0, 50, 7], [5, 5, 90, 90, 7], metric="geographic", nugget=0.5)
    assert_allclose(res.model.sigma[[0, 2], [1, 3]], 0.5, rtol=1e-15)


def test_the_rational_kernel_has_a_long_tail():
    res = fit([0, 1e4, 1], [0, 0, 0], ("a", "b"), "rational")
    assert res.model.sigma[0, 1] == pytest.approx(1 / (1 + 1e8))


@pytest.mark.parametrize(
    ("east", "north", "message"),
    [
        (40 + EAST, -120 + NORTH, r"latitude -119.* may be swapped"),
        (120 + EAST, 95 + NORTH, r"latitude 95.* Correct it"),
        (5e5 + EAST, NORTH, "longitude 500001"),
    ],
)
def test_impossible_degrees(east, north, message):
    with pytest.raises(InvalidCovarianceError, match=message):
        fit(east, north, metric="geographic")


def test_other_slips():
    with pytest.warns(ValueWarning, match="read 'lat' as the longitude"):
        fit(50 + NORTH, EAST, ("lat", "lon"), metric="geographic")
    with pytest.raises(InvalidCovarianceError, match="two columns"):
        glm_singular("y ~ 1", pd.DataFrame({"y": Y}), V=Spatial(EAST, metric="geographic"))
    with pytest.raises(InvalidCovarianceError, match="metric is 'haversine'"):
        Spatial("x", metric="haversine")


@pytest.mark.parametrize(
    ("first", "second", "names"),
    [
        (EAST, 60 + NORTH, ("lon", "lat")),
        (-50 + NORTH, EAST, ("decimalLatitude", "decimalLongitude")),
        ((EAST + 359.5) % 360 - 180, NORTH, ("LONG", "LAT_DD")),
    ],
)
def test_distorted_degrees_are_warned_of_once(first, second, names):
    with pytest.warns(ValueWarning, match="metric='geographic'") as caught:
        res = fit(first, second, names, range=0.1)
        new = pd.DataFrame({names[0]: first, names[1]: second})
        res.get_prediction(new, V_cross=np.zeros((30, 30)))
    assert len(caught) == 1
    fit(first, second, names, range=0.1, metric="euclidean")


@pytest.mark.parametrize(
    ("east", "north", "names"),
    [
        (EAST, NORTH, ("lon", "lat")),
        (30 * EAST, 25 * NORTH, ("lon", "lat")),
        (EAST / 100, 60 + NORTH, ("lon", "lat")),
        (1000 * EAST, 1000 * NORTH, ("lon", "lat")),
        (EAST, 60 + NORTH, ("col", "row")),
        (EAST, 60 + NORTH, ("along", "lateral")),
    ],
)
def test_other_coordinates_are_not(east, north, names):
    fit(east, north, names)
