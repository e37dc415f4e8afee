"""Responses drawn from a fitted model."""

from numbers import Integral

import numpy as np
import pandas as pd

from ..aliases import Labelled
from ..inference import measures, v_params
from ..inference.fit import Fit
from ..limits import check_entries
from ..linalg.arrays import Floats
from ..store.table import Table
from ..tolerances import DISTINCT_GAIN

# Each gains the digits that V's condition leaves, so few are needed if any help.
_REFINEMENTS = 8


def simulate(fit: Fit, size: int, rng: np.random.Generator | int | None) -> Labelled:
    """Return the fitted values plus normal errors, with a column for each draw."""
    if not isinstance(size, Integral) or size < 1:
        raise ValueError(f"size is {size!r}. Give the number of draws, a whole number from 1 up.")
    table, scale = fit.sample.table, v_params.scale(fit) if fit.rank_V else 0.0
    if np.isnan(scale):
        raise ValueError(
            "No degree of freedom is left to estimate the scale, so the errors have no known size. "
            "State it by fit(cov_type='fixed scale', cov_kwds={'scale': ...})."
        )
    height = len(table.noisy())
    check_entries(4 * height * int(size), f"There are {size:,} draws", "Make them in batches")
    # Draw by draw, so that more draws from one seed begin with the same ones.
    draws = _errors(table, np.random.default_rng(rng).standard_normal((size, height)).T)
    means = measures.fitted_values(fit)
    draws *= scale**0.5
    draws += np.where(np.isnan(means), table.endog(), means)[:, None]
    return fit.with_labels(draws, "rows", pd.RangeIndex(size))


def _errors(table: Table, white: Floats) -> Floats:
    """Return the errors that V whitens to `white`, closely enough for their likelihood.

    A product with a nearly singular V loses its least directions, which a fit weighs the most.
    """
    errors, noisy = table.colour(white), table.noisy()[:, None]
    allowed = DISTINCT_GAIN * len(white) ** 0.5  # the spread of a deviance grows as this root
    for _ in range(_REFINEMENTS):
        whitened = table.transform(errors) * noisy
        missed = white - whitened
        # What a tall map can never reach of `white` is orthogonal to all that it can.
        if np.abs(np.einsum("ij,ij->j", whitened, missed)).max() <= allowed:
            return errors
        errors += table.colour(missed)
    raise ValueError(
        "V is so nearly singular that rounding would swamp its least directions in the draws. "
        "Add a small nugget to V, or give the model a tol that counts those directions as exact."
    )
