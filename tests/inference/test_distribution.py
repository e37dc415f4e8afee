"""`get_distribution` has the variances of V."""

import numpy as np
import pytest
from inference_cases import correlated, frame, same
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

from sm_singular import ARMA, Precision, Variances, glm_singular

DATA, POINT, NEW = frame(), np.array([1.0, 0.5]), np.array([[1.0, 2.0], [1.0, -1.0]])


def model(V):
    return glm_singular("y ~ x", DATA, V=V)


def test_the_rows_of_the_model():
    V = correlated(36)
    for own in (model(V), model(V.diagonal()), model(Precision(np.linalg.inv(V)))):
        for exog in (None, own.exog):
            same(own.get_distribution(POINT, 2.0, exog).var(), 2 * V.diagonal())
    same(own.get_distribution(POINT, 2.0, dist_class=stats.laplace).var(), 4 * V.diagonal())


def test_an_estimated_V():
    with pytest.raises(ValueError, match="free parameters"):
        model(Variances("a")).get_distribution(POINT, 1.0)
    res = model(Variances("a")).fit()
    found = res.model.get_distribution(res.params, res.scale)
    same(found.var(), res.scale * res.model.sigma)


def test_new_rows():
    for own, variance in ((model(None), 1), (model(3.0), 3)):
        same(own.get_distribution(POINT, 2.0, NEW).var(), [2 * variance] * 2)
    series = model(ARMA(ar=[0.6]))
    same(series.get_distribution(POINT, 2.0, NEW).var(), [2 * series.sigma[0, 0]] * 2)
    with pytest.warns(ValueWarning, match="a variance for each row"):
        same(model("v").get_distribution(POINT, 2.0, NEW).var(), [2, 2])
    same(model("v").get_distribution(POINT, np.array([4.0, 5.0]), NEW).var(), [4, 5])


def test_new_rows_without_the_old():
    plain, weighted = model(None).fit(), model("v").fit()
    plain.remove_data()
    weighted.remove_data()
    same(plain.model.get_distribution(POINT, 2.0, NEW).var(), [2, 2])
    with pytest.warns(ValueWarning, match="a variance for each row"):
        weighted.model.get_distribution(POINT, 2.0, NEW)
