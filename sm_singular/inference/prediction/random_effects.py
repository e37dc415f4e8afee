"""The best linear unbiased predictors of random effects: ``Cov(u, y) pinv(V) (y - X b)``."""

import numpy as np
import pandas as pd

from ...data.row_variables import DESCRIBED, ORIGIN
from ...linalg.arrays import Floats
from ...sample.joint import stored_variables
from ...sample.sample import Sample


def random_effects(sample: Sample, residuals: Floats) -> dict[str, pd.DataFrame]:
    """Return, for each `Grouped`, a row for each group and a column for each effect."""
    family = sample.family
    if family is None or not family.has_effects:
        return {}
    table = sample.table
    if len(own := np.flatnonzero(sample.row_index.tag(ORIGIN) != DESCRIBED)):
        raise ValueError(
            f"The random effects are unknown, since {sample.name_rows(own)} came with a V or "
            "V_cross of their own. Drop them, or add them without it."
        )
    weighted = table.adjoint(table.transform(residuals) * table.noisy())
    return family.random_effects(stored_variables(sample, table.ids), weighted)
