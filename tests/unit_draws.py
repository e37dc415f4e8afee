"""The covariance of `simulate`, with no error of sampling."""

import numpy as np


class Units(np.random.Generator):
    """Draws each unit vector in turn, and then zeros."""

    def __init__(self):
        super().__init__(np.random.PCG64(0))

    def standard_normal(self, size):
        assert size[0] > size[1]
        return np.eye(*size)


def draw_covariance(res):
    draws = np.asarray(res.simulate(4 * len(res.model.endog), Units()))
    errors = draws - draws[:, -1:]
    return errors @ errors.T
