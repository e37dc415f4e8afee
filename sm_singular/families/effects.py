"""Random effects, as what is needed to predict them."""

from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from ..linalg.arrays import Floats, Ints, Matrix


class TermEffects(NamedTuple):
    """The effects of one term: all those of its first group, then of its second, and so on."""

    #: None if each row is a group.
    groups: pd.Index | None
    columns: list[str]
    variances: Floats
    #: These two: the covariances of some effects with the rows' errors, and the product of all
    #: those covariances with a vector.
    covariances: Callable[[Ints], Matrix]
    times: Callable[[Floats], Floats]
