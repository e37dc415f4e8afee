"""The best linear unbiased predictors of random effects, and their errors."""

from contextlib import suppress

import numpy as np
import pandas as pd
from scipy import sparse

from ...data.rows import Rows
from ...families.effects import TermEffects
from ...linalg.arrays import Floats
from ...sample.joint import all_variables, rows_of_their_own
from ...sample.sample import Sample
from ..fit import Fit
from ..uncertainty import spread_of
from .blup import condition
from .ties import Ties, in_strips
from .with_effects import Estimated


def predicted(sample: Sample, residuals: Floats) -> dict[str, pd.DataFrame]:
    """Return ``Cov(u, y) pinv(V) (y - X b)`` for each term, with a row for each group."""
    if not (terms := _effects(sample)):
        return {}
    table = sample.table
    weighted = table.adjoint(table.transform(residuals) * table.noisy())
    return {title: _frame(sample, own, own.times(weighted)) for title, own in terms.items()}


def errors(fit: Fit) -> dict[str, pd.DataFrame]:
    """Return the standard deviations of the predictors less the effects themselves."""
    terms = _effects(fit.sample).items()
    return {title: _frame(fit.sample, own, _errors(fit, own)) for title, own in terms}


def _effects(sample: Sample) -> dict[str, TermEffects]:
    family = sample.family
    if family is None or not (family.has_effects or family.scale_is_known):
        return {}
    if not family.has_effects and (sample.stored is None or len(rows_of_their_own(sample))):
        return {}
    variables = all_variables(sample, "The random effects")
    return family.random_effects(variables, np.ones(variables.n))


def _errors(fit: Fit, effects: TermEffects) -> Floats:
    count = len(effects.variances)
    strips = in_strips(np.arange(count), effects.variances, effects.covariances, fit.sample.table)
    rows, ties = Rows(count), Ties(effects.variances, strips, np.arange(count), "V")
    if fit.sample.absorbed is None:
        _, loadings, left = condition(fit, rows, ties)
        return np.sqrt(spread_of(fit, loadings) + fit.scaled(left))
    none = sparse.csr_matrix((count, fit.sample.swept.basis.shape[1]))
    start = Estimated(np.zeros(count), np.zeros((count, fit.solution.root.shape[1])), none)
    found, left = start.given(fit, rows, ties)
    return np.sqrt(found.variances(fit) + fit.scaled(left))


def _frame(sample: Sample, effects: TermEffects, values: Floats) -> pd.DataFrame:
    values = values.reshape(-1, len(effects.columns))
    if effects.groups is None:
        return pd.DataFrame(values, sample.rows().kept_labels, effects.columns)
    found = pd.DataFrame(values, effects.groups, effects.columns)
    # Labels of mixed types have no order, and stay as they first appear.
    with suppress(TypeError):
        found = found.sort_index()
    return found
