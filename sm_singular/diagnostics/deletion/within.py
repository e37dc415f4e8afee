"""Deletion diagnostics of a model with absorbed columns, equal to those with their dummies.

`effects` has closed forms for them on the swept rows. What those do not settle, such as exact
rows that fix an effect, is worked out with the absorbed columns written out.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ...aliases import Selection, Variable
from ...compat.base_model import BaseModel
from ...compat.base_results import BaseResults
from ...inference.consistency import solve_quietly
from ...inference.fit import Fit
from ...inference.hypotheses.comparisons import warn_if_fixed_scale
from ...inference.measures import fitted_values
from ...inference.options import FitOptions
from ...inference.prediction.with_effects import Estimated
from ...inference.robust.cov_types import read_scale
from ...limits import check_design
from ...linalg.arrays import Floats
from ...linalg.triangles import triangle
from ..fitted_rows import columns_of
from .bingham import DeletionDiagnostics, delete
from .effects import NeedsDummies
from .influence import Influence


def _known_scale(fit: Fit, scale: float | None, call: str) -> float | None:
    """Check the `scale` of a call, and warn of its absence where the user has fixed one."""
    if scale is not None:
        return read_scale(scale)
    warn_if_fixed_scale(fit, call, f"To take it as known, call {call} with scale={fit.scale:g}")
    return None


def influence_of(
    results: BaseResults, groups: Variable, scale: float | None, call: str = "get_influence"
) -> Influence:
    """Return the influence of each row or group, whether or not columns are absorbed."""
    scale = _known_scale(results._fit, scale, call)
    if (absorbed := results._sample.absorbed) is None:
        return Influence(results, groups, scale)
    if not absorbed.ranks.exact:
        try:
            return SweptInfluence(results, groups, scale)
        except NeedsDummies:
            pass
    return DummyInfluence(results, groups, scale)


def deletion_of(
    fit: Fit, rows: Selection, positions: Selection, params: Selection, scale: float | None
) -> DeletionDiagnostics:
    """As `delete`, whether or not columns are absorbed."""
    scale = _known_scale(fit, scale, "deletion_diagnostics")
    if fit.sample.absorbed is None:
        return delete(fit, rows, positions, params, scale)
    whole, p = with_dummies(fit), len(fit.params)
    found = delete(
        whole, rows, positions, None if params is None else columns_of(fit.sample, params), scale
    )
    values, estimable = np.asarray(found.params)[:p], np.asarray(found.estimable)[:p]
    values = np.where(estimable, values, fit.params + values - whole.params[:p])
    labelled = {"params": values, "estimable": estimable}
    return replace(found, **{key: fit.with_labels(a, "params") for key, a in labelled.items()})


def with_dummies(
    fit: Fit, who: str = "These deletions need", instead: str = "Use drop_obs and its last_update"
) -> Fit:
    """Return the same fit with any absorbed columns after those of X."""
    if fit.sample.absorbed is None:
        return fit
    sample, p = fit.sample, len(fit.params)
    columns = sample.swept.design
    what = f"{who} the absorbed columns written out. The design with them"
    check_design(sample.table.n, p + columns.shape[1], what, instead, 8)
    names = [*sample.names, *(f"absorbed {j}" for j in range(columns.shape[1]))]
    table = sample.table.with_columns(columns.toarray())
    whole = replace(sample, factors=None).changed(table, sample.row_index, names=names, design=None)
    options = FitOptions(constraints=fit.options.constraints)
    options = options.with_columns([*range(p), *[None] * columns.shape[1]])
    return Fit.of(whole, options, solve_quietly(whole, options))


class DummyInfluence(Influence):
    """The influence in the model with dummies, less their coefficients."""

    def __init__(self, results: BaseResults, groups: Variable, scale: float | None) -> None:
        whole, p = with_dummies(results._fit), len(results.params)
        inner = Influence(BaseResults(BaseModel._of(whole.sample), whole), groups, scale)
        # These read the whole design, so they are worked out before it is cut.
        for name in ("resid", "resid_press", "influence"):
            getattr(inner, name)
        cut = {name: getattr(inner, name)[:, :p] for name in ("exog", "dfbeta", "dfbetas")}
        vars(self).update(vars(inner), **cut, results=results)
        self.params_not_obsi = results._fit.params - self.dfbeta


class SweptInfluence(Influence):
    """The influence on all coefficients, the absorbed ones among them, from the swept rows."""

    def __init__(self, results: BaseResults, groups: Variable, scale: float | None) -> None:
        super().__init__(results, groups, scale)
        self._fit, self._swept = results._fit, results._sample.swept
        self.k_vars = self._fit.n_free

    @cached_property
    def resid(self) -> Floats:
        return self.endog - fitted_values(self._fit)

    @cached_property
    def _fit_variances(self) -> Floats:
        plain = replace(self._fit, sandwich=None, scale=1.0)
        return Estimated.of(plain, self._swept.design, self.exog).variances(plain)

    @cached_property
    def _moved(self) -> Floats:
        """The change in each row's mean when its unit is deleted."""
        swept, effects, codes = self._swept, self._effects, self._units.codes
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
        logs = 2 * np.log(np.abs(triangle(self._fitted.solution.root).diagonal())).sum()
        with np.errstate(all="ignore"):
            logs += self.k_vars * np.log(self.scale) - self._swept.logdet
            return (
                self.cov_ratio * np.exp(logs)
                if self._fit.sample.factors
                else self.cov_ratio * np.nan
            )
