"""The influence in a model with absorbed columns, equal to that with their dummies.

`effects` has closed forms for them on the swept rows. What those do not settle, such as exact
rows that fix an effect, is worked out with the absorbed columns written out.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ...aliases import Variable
from ...compat.base_model import BaseModel
from ...compat.base_results import BaseResults
from ...inference.prediction.with_effects import Estimated
from ...linalg.arrays import Floats
from ...linalg.triangles import triangle
from .bingham import deletable, known_scale
from .effects import NeedsDummies
from .influence import Influence


def influence_of(
    results: BaseResults, groups: Variable, scale: float | None, call: str = "get_influence"
) -> Influence:
    """Return the influence of each row or group, whether or not columns are absorbed."""
    scale = known_scale(results._fit, scale, call)
    if (absorbed := results._sample.absorbed) is None:
        return Influence(results, groups, scale)
    if not absorbed.ranks.exact:
        with suppress(NeedsDummies):
            return SweptInfluence(results, groups, scale)
    return DummyInfluence(results, groups, scale)


class DummyInfluence(Influence):
    """The influence in the model with dummies, less their coefficients."""

    def __init__(self, results: BaseResults, groups: Variable, scale: float | None) -> None:
        whole, p = deletable(results._fit), len(results.params)
        inner = Influence(BaseResults(BaseModel._of(whole.sample), whole), groups, scale)
        # These read the whole design, so they are worked out before it is cut.
        for name in ("resid_press", "influence"):
            getattr(inner, name)
        cut = {name: getattr(inner, name)[:, :p] for name in ("exog", "dfbeta", "dfbetas")}
        vars(self).update(vars(inner), **cut, results=results)
        self.params_not_obsi = results._fit.params - self.dfbeta


class SweptInfluence(Influence):
    """The influence on all coefficients, the absorbed ones among them, from the swept rows."""

    @cached_property
    def _fit_variances(self) -> Floats:
        plain = replace(self._fit, sandwich=None, scale=1.0)
        return Estimated.of(plain, plain.sample.swept.design, self.exog).variances(plain)

    @cached_property
    def _moved(self) -> Floats:
        """The change in each row's mean when its unit is deleted."""
        swept, effects, codes = self._fit.sample.swept, self._effects, self._units.codes
        entries = effects.predicted, (codes, np.arange(len(codes)))
        pulls = sparse.csr_matrix(entries) @ swept.dual
        own = swept.free.paired(swept.design @ swept.basis, pulls[codes])
        return own + np.einsum("ij,ij->i", swept.table.exog(), effects.change[codes])

    @cached_property
    def resid_press(self) -> Floats:
        effects, left_out = self._effects, np.isinf(self._variances)
        press = np.where(effects.unpredictable, np.nan, effects.predicted)
        if left_out.any():
            lost = effects.lowers_rank[self._units.codes]
            press[left_out] = np.where(lost, np.nan, self.resid + self._moved)[left_out]
        return press

    @cached_property
    def influence(self) -> Floats:
        return np.where(np.isnan(self.resid_press), np.nan, self._moved)

    @cached_property
    def det_cov_params_not_obsi(self) -> Floats:
        """The determinant for the coefficients of X and independent absorbed columns."""
        if not self._fit.sample.factors:
            return self.cov_ratio * np.nan
        logs = 2 * np.log(np.abs(triangle(self._fitted.solution.root).diagonal())).sum()
        with np.errstate(all="ignore"):
            logs += self.k_vars * np.log(self.scale) - self._fit.sample.swept.logdet
            return self.cov_ratio * np.exp(logs)
