"""The best linear unbiased predictors of random effects: ``Cov(u, y) pinv(V) (y - X b)``."""

from contextlib import suppress

import numpy as np
import pandas as pd

from ...data.row_variables import DESCRIBED, ORIGIN
from ...families.components import Components
from ...families.variances import Product
from ...linalg.arrays import Floats
from ...sample.joint import stored_variables
from ...sample.sample import Sample


def random_effects(sample: Sample, residuals: Floats) -> dict[str, pd.DataFrame]:
    """Return, for each `Grouped`, a row for each group and a column for each effect."""
    family, outer = sample.family, []
    while isinstance(family, Product):
        outer.append(family)
        family = family._inner
    if not isinstance(family, Components):
        return {}
    table = sample.table
    if len(own := np.flatnonzero(sample.row_index.tag(ORIGIN) != DESCRIBED)):
        raise ValueError(
            f"The random effects are unknown, since {sample.name_rows(own)} came with a V or "
            "V_cross of their own. Drop them, or add them without it."
        )
    variables = stored_variables(sample, table.ids)
    weighted = table.adjoint(table.transform(residuals) * table.noisy())
    for product in outer:
        variances = product._outer.covariance(variables.part(product._prefix)).diagonal()
        weighted *= np.sqrt(variances)
    terms, found = family.arrange(variables).random, {}
    for key in family._grouped:
        term, title = terms[f"{key}.cov"], family._title(key)
        first = np.unique(term.codes, return_index=True)[1]
        names = family._settings[f"{key}._groups"]
        labels = [column[first] for column in variables.columns[f"{key}.groups"]]
        index = pd.MultiIndex.from_arrays(labels, names=names)
        effects = term.predicted(family._parameters[f"{key}.cov"], weighted)
        found[title] = pd.DataFrame(
            effects @ family._basis(key).T,
            index if len(names) > 1 else labels[0].rename(names[0]),
            family._settings[f"{key}._columns"],
        )
        # Labels of mixed types have no order, and stay as they first appear.
        with suppress(TypeError):
            found[title] = found[title].sort_index()
    return found
