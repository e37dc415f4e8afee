"""How a description offers its free parameters to the search.

A description with free parameters defines `_start`, which gives them provisional values, and
registers a function with `space_of`. The search then knows only a point with some coordinates::

    space = space_of(description, problem)
    evaluation = evaluate(point)          # by default through space.at(point, 1.0)
    estimate = space.at(point, scale)

The coefficients and the scale are profiled out, so no coordinate may merely multiply V, unless
the description says that `_scale_is_known`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import singledispatch
from typing import NamedTuple

import numpy as np

from ..families.base import AnyFamily
from ..inference.estimated import Reported
from ..linalg.arrays import Floats
from .problem import Evaluation, Problem

#: The evaluation at a point; None where V is invalid, or loses rank.
Evaluator = Callable[[Floats], Evaluation | None]


class Coordinate(NamedTuple):
    """One direction of the search. It has no unit, and a change of one in it is a large one.

    Attributes
    ----------
    name : str
        What `on_boundary` shows if the search ends at a bound.
    low, high : float
        The bounds. V must keep its rank at both.
    closed : tuple of bool
        Whether each bound stands for a limit beyond it, such as a correlation of 1, at which V
        may lose rank. `at` and `report` then get minus or plus infinity for the limit itself.
    refusal : str
        If a bound is no answer, the text of the error.
    far : float
        A maximum beyond this yields to one that is not, unless it is much the higher.
    attained : bool
        Whether the parameter's range itself ends at `low`, as a variance's does at 0. Any other
        bound is only where the search stops.
    may_vanish : bool
        Whether it has no effect at some values of the others, as a nugget under a range of 0. It
        then still counts as a parameter.
    """

    name: str
    low: float = -np.inf
    high: float = np.inf
    closed: tuple[bool, bool] = (False, False)
    refusal: str = ""
    far: float = np.inf
    attained: bool = False
    may_vanish: bool = False


@dataclass(frozen=True, eq=False)
class Space:
    """The free parameters of a description.

    Attributes
    ----------
    coordinates : list of Coordinate
    starts : ndarray
        A point in each row. The search runs from the best `tries` of them.
    at : callable
        From a point and a scale to the description with those values. It ignores the scale
        unless the space is `sized`.
    report : callable
        From the same to the entries of `V_params`.
    locate : callable
        From a description that has values to its point, at which `refit` starts.
    sized : bool
        Whether V takes up the scale, so that its entries are the variances themselves.
    tries : int
    support : Description or None
        One with the null space on which to maximise, if that is not the provisional V's.
    evaluator : callable or None
        From the problem on that support to an `Evaluator` that is quicker than the default.
    absolute : bool
        Whether the coordinates give V's size too, so that no scale is profiled out.
    as_lme4 : bool
        Whether ML has the scale ``ssr / n``, and BIC under REML counts n rows. In nlme's ``gls``
        both have ``n - p``.
    """

    coordinates: list[Coordinate]
    starts: Floats
    at: Callable[[Floats, float], AnyFamily]
    report: Callable[[Floats, float], list[Reported]]
    locate: Callable[[AnyFamily], Floats]
    sized: bool = False
    tries: int = 1
    support: AnyFamily | None = None
    evaluator: Callable[[Problem], Evaluator] | None = None
    as_lme4: bool = False
    absolute: bool = False


@singledispatch
def space_of(family: AnyFamily, problem: Problem) -> Space:
    """Return the space of the parameters that are named in ``description._estimated``."""
    raise NotImplementedError(f"The parameters of {family!r} cannot be estimated. Give them.")


def quiet_log(values: Floats | float) -> Floats:
    """Return the logarithm, which is minus infinity for a parameter at zero."""
    with np.errstate(divide="ignore"):
        return np.log(values)
