"""The estimates and measures of fit, as the stacked design would give them."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..compat.base_model import BaseModel
from ..compat.base_results import BaseResults
from ..compat.summary_notes import Details
from ..core.arrays import Floats
from ..core.hypotheses import HypothesisFit
from ..core.linalg import column_norms, ratio
from ..core.reduced import NOISY, Reduced
from ..core.solution import Solution, solve
from ..core.tolerances import FUNCTION_NOISE, QR_RESIDUE, STIFF
from ..inference.consistency import report_misfit, solve_quietly
from ..inference.cov_types import FIXED_SCALE, NONROBUST
from ..inference.fit import Fit
from ..inference.options import FitOptions
from ..inference.wald import f_test_of
from ..store.table import Piece
from ..updates.record import UpdateRecord
from .elimination import Ranks
from .parts import Parts
from .refusals import STACKED


class Estimates(NamedTuple):
    """The steps' labels, and their coefficients with the variances, without the scale."""

    labels: pd.Index
    values: Floats
    variances: Floats


@dataclass(frozen=True, eq=False)
class VaryingFit(Fit):
    """A fit of the constant coefficients, with the ranks and totals of the stacked design."""

    response: Reduced
    ranks: Ranks

    baseline = property(lambda self: self.response)

    @property
    def rank_exog(self) -> int:
        return super().rank_exog + self.ranks.design

    @property
    def rank_joint(self) -> int:
        return super().rank_joint + self.ranks.design

    @property
    def n_free(self) -> int:
        return super().n_free + self.ranks.design - self.ranks.exact

    @cached_property
    def overall(self) -> HypothesisFit:
        """The departure of the whole fit from a constant mean, or from zero."""
        null = solve(self.baseline.recode(np.ones((1, self.sample.k_constant))))
        fixed = self.solution.structure.exact.rank + self.ranks.exact
        # With as many exact relations as the model has, the mean can contradict no more.
        contradicts = null.structure.exact.rank < fixed and (
            null.misfit > self.solution.misfit * (1 + FUNCTION_NOISE)
        )
        ssq = np.inf if contradicts else max(null.ssr - self.ssr, 0.0)
        return HypothesisFit(ssq, null.df_resid - self.solution.df_resid, np.arange(0))

    @property
    def df_model(self) -> float:
        """The degrees of freedom of the overall F test, which takes in the varying part."""
        return float(self.overall.df)

    @cached_property
    def rounding(self) -> float:
        """The sum of squares that rounding alone leaves, with that of the elimination."""
        baseline = self.baseline
        sizes = [column_norms(baseline.triangles[key])[-1] for key in baseline.keys(NOISY)]
        return max(super().rounding, float(QR_RESIDUE * min(sizes, default=0.0)) ** 2)


class VaryingMeasures(BaseResults):
    """The solution holds the constant coefficients alone; these members add the others."""

    def __init__(self, model: BaseModel, fit: Fit, last_update: UpdateRecord | None = None) -> None:
        own, parts = {field.name: getattr(fit, field.name) for field in fields(Fit)}, model._parts
        fit = VaryingFit(**own, response=parts.baseline, ranks=parts.ranks)
        super().__init__(model, fit, last_update)

    @classmethod
    def _of(cls, model: BaseModel, options: FitOptions, solution: Solution | None = None) -> Any:
        name = options.covariance[0]
        if name not in (NONROBUST, FIXED_SCALE):
            raise NotImplementedError(
                f"cov_type={name!r} is not available for PartiallyVariantGLS: it gives no "
                f"covariance for a step's own coefficients. Use {NONROBUST!r} or {FIXED_SCALE!r}. "
                + STACKED
            )
        sample = model._sample
        results = super()._of(model, options, solution or solve_quietly(sample, options))
        if solution is None and results._solution.misfit:
            report_misfit(sample, None if sample.stored is None else results._corrections())
        return results

    @property
    def _parts(self) -> Parts:
        return self.model._parts

    # The steps' own coefficients.

    @cached_property
    def _estimates(self) -> Estimates:
        both = self._parts.steps.estimates(self._sample.table, self._solution)
        return Estimates(self.model.group_labels, *(part[self.model._order] for part in both))

    def _by_step(self, values: Any) -> Any:
        return self._fit.with_labels(values, self.group_labels, self.model.varying_names)

    def _scaled(self, variances: Floats) -> Floats:
        """Multiply by the scale; what is exact stays so though the scale be unknown."""
        with np.errstate(invalid="ignore"):
            return np.where(variances == 0, 0.0, variances * self.scale)

    def _share_estimates(self, twin: "VaryingMeasures") -> None:
        """Pass the estimates on to results of the same fit, which may lack the rows for them."""
        if "_estimates" in vars(self):
            twin._estimates = self._estimates

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **kwargs: Any
    ) -> Any:
        """Return the same fit with another type of covariance.

        Parameters
        ----------
        cov_type : {"nonrobust", "fixed scale"}
        use_t, **kwargs
            As for `SingularGLSResults.get_robustcov_results`.

        Returns
        -------
        PartiallyVariantGLSResults
        """
        results = super().get_robustcov_results(cov_type, use_t, **kwargs)
        self._share_estimates(results._results)
        return results

    @property
    def group_labels(self) -> pd.Index:
        """The steps' labels, sorted: the rows of `varying_params`."""
        return self.model.group_labels if self._parts.stored else self._estimates.labels.copy()

    @cached_property
    def varying_params(self) -> Any:
        """Each step's own coefficients, given all the data: steps by varying columns.

        Where they are not estimable, they are the shortest that go with `params`.
        """
        return self._by_step(self._estimates.values.copy())

    @cached_property
    def varying_bse(self) -> Any:
        """The standard errors of `varying_params`: NaN if not estimable, and 0 if exact."""
        return self._by_step(np.sqrt(self._scaled(self._estimates.variances)))

    @cached_property
    def varying_estimable(self) -> Any:
        """Whether the design determines each of `varying_params`."""
        return self._by_step(~np.isnan(self._estimates.variances))

    # Whatever has a row for each observation.

    @cached_property
    def fittedvalues(self) -> Any:
        """``A x + B beta``; NaN for a row of weight zero that is not estimable."""
        if self.model.data._removed:
            return None
        table, steps, solution = self._sample.table, self._parts.steps, self._solution
        values = table.collect(lambda piece: piece.data[:, :-2] @ solution.params)
        values += np.einsum("ij,ij->i", *self._own_terms())
        if self.nobs < table.n:
            members, out = steps.members(), ~(table.noisy() | table.exact())
            rows = members.steps[out], members.varying[out], table.exog()[out]
            values[out] = steps.means(table, solution, *rows)[0]
        return values

    @cached_property
    def wresid(self) -> Any:
        """The whitened residuals, whose squares sum to `ssr`; all but `rank_V` are zero."""
        if self.model.data._removed:
            return None
        table, resid = self._sample.table, np.nan_to_num(self.resid)
        variances = table.variances()
        precise = variances * STIFF**2 < variances.max(where=variances < np.inf, initial=0.0)
        if precise.any():
            # The weight of such a row would magnify the rounding in its residual.
            varying, own = self._own_terms()
            sizes = np.abs(table.endog()) + np.abs(table.exog()) @ np.abs(self._solution.params)
            sizes += np.abs(varying * own).sum(axis=1)
            resid[precise & (np.abs(resid) <= QR_RESIDUE * sizes)] = 0.0
        return table.whiten(resid)

    def _own_terms(self) -> tuple[Floats, Floats]:
        """Return each row's varying columns, and its step's coefficients."""
        steps = self._parts.steps
        members, own = steps.members(), np.empty(self._estimates.values.shape)
        own[self.model._order] = self._estimates.values
        return members.varying, own[steps.codes(members)]

    def _corrections(self) -> Floats:
        """Return what must come off y for the fit to meet the exact rows."""
        resid = np.nan_to_num(self.resid)

        def each(piece: Piece) -> Floats:
            factor = piece.factor
            if not factor.exact.any():
                return np.zeros(len(piece.data))
            mapped = factor.transform(resid[piece.positions, None])
            return factor.correction(mapped * factor.exact[:, None])[:, 0]

        return self._sample.table.collect(each)

    # Measures of fit.

    @cached_property
    def _overall_test(self) -> tuple[float, float]:
        ssq = self._fit.overall.ssq
        # The sum is a difference, so in a perfect fit it is rounding with both its terms.
        statistic = np.nan if self._fit.is_void(ssq) else float(ratio(ssq, self.scale))
        return f_test_of(np.inf if ssq == np.inf else statistic, self.df_model, self.df_resid)

    def remove_data(self) -> None:
        """Forget the rows, keeping all that does not need them, and the steps' estimates.

        Other results of the same model keep theirs.
        """
        parts = self._parts
        if parts.stored is not None:
            self._estimates  # noqa: B018
        super().remove_data()
        whole = replace(parts.whole, stored=None, origin=None)
        self.model._take(replace(parts, whole=whole, stored=None))

    def _summary_details(self, slim: bool) -> Details:
        parts, details = self._parts, super()._summary_details(slim)
        note = (
            f"The table shows the constant coefficients. Each of the {parts.count:,} groups has "
            f"{len(parts.columns.names)} more, in varying_params; the ranks, the degrees of "
            "freedom, R² and F count them too."
        )
        return details._replace(
            ranks={**details.ranks, "No. Groups:": str(parts.count)}, notes=[note, *details.notes]
        )
