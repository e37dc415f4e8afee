"""A solved model, of which inference, updates, diagnostics and estimators are functions."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TypeAlias, cast

import numpy as np
import pandas as pd

from ..absorb.elimination import Ranks
from ..absorb.groups import GroupEffects
from ..aliases import Hypothesis, Label, Labelled
from ..core.hypotheses import HypothesisFit, departure, standardize
from ..core.reduced import Reduced
from ..core.solution import Solution
from ..core.structure import design_echelon
from ..core.volume import log_volume
from ..data.doubtful.misread_times import titled
from ..errors import warn
from ..immutable import immutable
from ..linalg.arrays import Flags, Floats
from ..linalg.triangles import column_norms
from ..sample.sample import Sample
from ..tolerances import QR_RESIDUE
from .consistency import solve_sample
from .constraints import parse_constraints
from .estimated import Sensitivity, VEstimate, independent_rows
from .options import FitOptions
from .robust.cov_types import CR2, FIXED_SCALE, NONROBUST
from .robust.cr2_df import ClusterDf
from .robust.row_keywords import ROW_KEYWORDS
from .robust.sandwich import Sandwich, Scores

AxisLabels: TypeAlias = list[Label] | pd.Index | None
Axis: TypeAlias = str | Sequence[Hashable] | pd.Index | None

_NONE_ABSORBED = Ranks()


def normal_loglike(size: float, logdet: float, ssr: float, scale: float | None = None) -> float:
    """Return a normal log density in `size` dimensions, by default at the best scale."""
    deviance = logdet
    if scale is not None:
        deviance += size * np.log(2 * np.pi * scale) + ssr / scale
    elif size:
        with np.errstate(divide="ignore"):
            deviance += size * (np.log(2 * np.pi * ssr / size) + 1)
    return -float(deviance) / 2 if deviance else 0.0


def _gives_scale(sample: Sample) -> bool:
    return sample.family is not None and sample.family.scale_is_known


@immutable
class Fit:
    """A sample, solved under some options."""

    sample: Sample
    options: FitOptions
    solution: Solution
    #: The robust covariance, if the options ask for one.
    sandwich: Sandwich | None
    #: These four: the coefficients' names, the factor of C4, and the distribution of tests with its
    #: degrees of freedom. They follow from the above, but statsmodels lets users assign them.
    names: list[Hashable]
    scale: float
    use_t: bool
    df_inference: float
    #: Of V's free parameters, if it has any.
    estimate: VEstimate | None = None
    #: The doubts about a HAC's lags that have been warned of, and that updates do not repeat.
    told: frozenset[str] = frozenset()

    @staticmethod
    def of(
        sample: Sample,
        options: FitOptions,
        solution: Solution | None = None,
        sandwich: Sandwich | None = None,
        estimate: VEstimate | None = None,
        told: frozenset[str] = frozenset(),
    ) -> "Fit":
        """Fit a sample. A `solution` or a `sandwich` that is given is not computed again."""
        solution = solution or solve_sample(sample, options)
        name, keywords = options.covariance
        df: float = float(solution.df_resid)
        divisor = df if estimate is None or estimate.is_held else estimate.divisor
        scale = 1.0 if _gives_scale(sample) else solution.ssr / (divisor or np.nan)
        scale = keywords["scale"] if name == FIXED_SCALE else scale
        if name not in (NONROBUST, FIXED_SCALE):
            if sandwich is None:
                scores = Scores(sample, solution, name, keywords)
                title = titled("cov_kwds['time']", options.cov_columns.get("time", [None])[0])
                sandwich = scores.sandwich()
                told |= scores.check_lags(title, told)
            if sandwich.counts and keywords["df_correction"] is not False:
                df = min(sandwich.counts) - 1
        use_t = name in (NONROBUST, CR2) if options.use_t is None else options.use_t
        scale = np.float64(scale)
        return Fit(
            sample, options, solution, sandwich, sample.names, scale, use_t, df, estimate, told
        )

    def updated(
        self, sample: Sample, options: FitOptions, solution: Solution | None = None
    ) -> "Fit":
        """Fit other rows or columns, with any estimate of V held as if it were known."""
        estimate = self.estimate and self.estimate.held()
        return Fit.of(sample, options, solution, estimate=estimate, told=self.told)

    def without_rows(self) -> "Fit":
        """Return the fit less all that has an entry for each row."""
        kept = {k: v for k, v in self.options.cov_kwds.items() if k not in ROW_KEYWORDS}
        # A solution that has moved holds the rows, until it is copied.
        solution = replace(self.solution)
        options = replace(self.options, cov_kwds=kept)
        return replace(self, sample=self.sample.without_rows(), solution=solution, options=options)

    # The user's names and labels.

    def functions(self, hypothesis: Hypothesis) -> tuple[Floats, Floats]:
        """Return L and q of anything that `t_test` takes."""
        return parse_constraints(hypothesis, self.names)

    def with_labels(self, values: np.ndarray, index: Axis, columns: Axis = None) -> Labelled:
        """Return `values` as pandas if the data were; an axis is "rows", "params" or labels."""
        if not self.sample.labelled:
            return values
        if values.ndim == 1:
            return pd.Series(values, self._axis(index))
        return pd.DataFrame(values, self._axis(index), self._axis(columns))

    def _axis(self, axis: Axis) -> AxisLabels:
        if not isinstance(axis, str):
            return cast(AxisLabels, axis)  # pandas takes any sequence that is not text
        return self.sample.row_index.labels.copy() if axis == "rows" else self.names

    # Sizes and ranks.

    @property
    def cov_type(self) -> str:
        """The type of covariance, in its standard spelling."""
        return self.options.covariance[0]

    @property
    def params(self) -> Floats:
        """The solution of least norm."""
        return self.solution.params

    @property
    def nobs(self) -> float:
        """The number of rows, counting constraints."""
        return float(self.solution.ranks.nobs)

    @property
    def df_resid(self) -> float:
        """``rank [X V] - rank X``."""
        return float(self.solution.df_resid)

    @property
    def _absorbed(self) -> Ranks:
        return _NONE_ABSORBED if self.sample.absorbed is None else self.sample.absorbed.ranks

    @property
    def rank_exog(self) -> int:
        """The rank of X, with any absorbed columns."""
        return self.solution.ranks.design + self._absorbed.design

    @property
    def rank_V(self) -> int:
        """The rank of V."""
        absorbed = self.sample.absorbed
        return (self.solution.ranks if absorbed is None else absorbed.baseline).rank_V

    @property
    def rank_joint(self) -> int:
        """The rank of ``[X V]``."""
        return self.solution.ranks.rank_V + self.solution.ranks.exact + self._absorbed.design

    @property
    def n_free(self) -> int:
        """The number of estimable functions that are not known exactly."""
        return self.solution.structure.n_free + self._absorbed.design - self._absorbed.exact

    @cached_property
    def effects(self) -> GroupEffects:
        """The coefficients of the absorbed columns, which take a pass over the rows."""
        return self.sample.groups.effects(self.sample.table, self.solution)

    # The estimate of V.

    @property
    def maximum(self) -> VEstimate | None:
        """The estimate of V, if it was made from these very data."""
        return None if self.estimate is None or self.estimate.is_held else self.estimate

    @property
    def is_reml(self) -> bool:
        """Whether `llf` is a restricted likelihood."""
        return bool(self.options.reml) if self.maximum is None else self.options.by_reml

    @property
    def holds_reml_estimate(self) -> bool:
        """Whether V was estimated by REML before an update."""
        return self.estimate is not None and self.estimate.is_held and self.options.by_reml

    @property
    def satterthwaite(self) -> Sensitivity | None:
        """What gives the degrees of freedom, where they are those of V's estimate."""
        plain = self.sandwich is None and self.df_inference == self.df_resid
        wanted = plain and self.options.ddf != "residual"
        return self.estimate.sensitivity if wanted and self.estimate else None

    @property
    def cluster_df(self) -> ClusterDf | None:
        """What gives CR2's degrees of freedom, unless the user has asked for others."""
        if self.sandwich is None or self.sandwich.df is None:
            return None
        wanted = self.options.covariance[1]["df_correction"] is not False
        return (
            self.sandwich.df
            if wanted and self.df_inference == self.sandwich.counts[0] - 1
            else None
        )

    @property
    def has_own_df(self) -> bool:
        """Whether each test has its own degrees of freedom, and not `df_inference`."""
        return self.satterthwaite is not None or self.cluster_df is not None

    @property
    def inflation(self) -> Floats | None:
        """Kenward and Roger's adjustment, if the covariance has it."""
        return self.estimate.inflation if self.estimate and self.sandwich is None else None

    @property
    def ddf_title(self) -> str:
        """Whose degrees of freedom `satterthwaite` gives."""
        return "Satterthwaite's" if self.inflation is None else "Kenward and Roger's"

    def df_of(self, functions: Floats) -> Floats | float:
        """Return the degrees of freedom of each function's t test, or the one that all have."""
        if self.satterthwaite is not None:
            df = self.satterthwaite.df(functions)
        elif self.cluster_df is not None:
            df = self.cluster_df_along(functions @ self.solution.root)
        else:
            return self.df_inference
        return np.where(self.solution.structure.is_known(functions), self.df_inference, df)

    def cluster_df_along(self, loadings: Floats) -> Floats:
        """Return CR2's df, given the rows of ``L @ root``; NaN where it has no variance."""
        assert self.sandwich is not None and self.sandwich.df is not None
        sizes = column_norms(loadings.T)
        df = np.where(sizes == 0, self.df_inference, np.nan)
        defined = (sizes > 0) & ~self.sandwich.undefined(loadings)
        df[defined] = self.sandwich.df.each(loadings[defined] / sizes[defined, None])
        return df

    def f_reference(self, functions: Floats, rank: int) -> tuple[float, float]:
        """Return the denominator's df in an F test of that `rank`, and what multiplies its F.

        The functions are those that were written, and may be redundant or known.
        """
        if not (self.has_own_df and rank):
            return self.df_inference, 1.0
        functions = functions[~self.solution.structure.is_known(functions)]
        if self.satterthwaite is None:
            return self._hotelling(functions, rank)
        if self.inflation is None:
            return self.satterthwaite.joint_df(functions, rank), 1.0
        df, multiplier = self.satterthwaite.scaled_f(functions, rank)
        if np.isnan(df):
            warn(
                f"V's estimate is too uncertain for a joint test of {rank} functions: Kenward and "
                "Roger's F has no degrees of freedom left, and is NaN. Test fewer, or simplify V."
            )
        return df, multiplier

    def _hotelling(self, functions: Floats, rank: int) -> tuple[float, float]:
        """Return `f_reference` under CR2, where the statistic is taken for Hotelling's T²."""
        assert self.sandwich is not None and self.sandwich.df is not None
        functions = functions[independent_rows(functions @ self.solution.root, rank)]
        axes = standardize(self.solution, functions, np.zeros(rank))[0].T
        if rank > self.sandwich.counts[0] or self.sandwich.undefined(axes).any():
            return np.nan, np.nan  # the statistic is NaN too, and says why
        wishart = self.sandwich.df.joint(axes)
        df = wishart - rank + 1
        if df > 0:
            return df, df / wishart
        warn(
            f"The clusters are too few or too uneven for a joint test of {rank} functions: CR2's "
            "F has no degrees of freedom left, and is NaN. Test fewer."
        )
        return np.nan, np.nan

    # Sums of squares.

    @property
    def baseline(self) -> Reduced:
        """A reduced model that has all of y and V, for the totals and the likelihood."""
        absorbed = self.sample.absorbed
        return self.sample.reduced if absorbed is None else absorbed.baseline

    @property
    def ssr(self) -> float:
        """The residual sum of squares."""
        return np.float64(self.solution.ssr)

    @property
    def mse_resid(self) -> float:
        """`ssr` over `df_resid`."""
        return self.ssr / (self.df_resid or np.nan)

    @cached_property
    def totals(self) -> Floats:
        """The triangle of the whitened ``[1 y]``."""
        return self.baseline.totals()

    @property
    def uncentered_tss(self) -> float:
        """``y' pinv(V) y``."""
        return np.square(self.totals[:, 1]).sum()

    @property
    def centered_tss(self) -> float:
        """The least ``(y - m)' pinv(V) (y - m)`` over constants m."""
        return self.totals[1, 1] ** 2 if self.totals[0, 0] else self.uncentered_tss

    @property
    def tss(self) -> float:
        """The total sum of squares, centred if the model has a constant."""
        return self.centered_tss if self.sample.k_constant else self.uncentered_tss

    @property
    def mse_total(self) -> float:
        """The total sum of squares over its degrees of freedom."""
        df = self.rank_V - int(bool(self.sample.k_constant and self.totals[0, 0]))
        return self.tss / df if df > 0 else np.nan

    @property
    def llf(self) -> float:
        """The normal log-likelihood on V's column space; the restricted one if `is_reml`."""
        if self.maximum is not None:
            return self.maximum.llf
        if self.is_reml:
            return self.loglike(reml=True)
        scale = 1.0 if _gives_scale(self.sample) else None
        return normal_loglike(self.rank_V, self.baseline.logpdet, self.ssr, scale)

    @property
    def scale_is_known(self) -> bool:
        """Whether V, or else `cov_type`, gives the scale."""
        return _gives_scale(self.sample) or self.cov_type == FIXED_SCALE

    def loglike(self, reml: bool) -> float:
        """Return the full or the restricted likelihood of V as it stands, as the search has it."""
        size = self.df_resid if reml else self.rank_V
        logdet = self.baseline.logpdet
        if reml:
            logdet += log_volume(self.solution)
            logdet += 0.0 if self.sample.absorbed is None else self.sample.swept.logdet
        return normal_loglike(size, logdet, self.ssr, self.scale if self.scale_is_known else None)

    @cached_property
    def rounding(self) -> float:
        """The sum of squares that rounding alone leaves of a perfect fit."""
        point = np.abs(np.append(self.solution.params[self.solution.structure.basis], 1.0))
        sizes = [column_norms(rows) @ point for rows in self.solution.structure.noisy_tiers()]
        absorbed = self.sample.absorbed
        return max(float(QR_RESIDUE * min(sizes)) ** 2, absorbed.rounding if absorbed else 0.0)

    def scaled(self, variances: Floats) -> Floats:
        """Multiply by the scale; what is exact stays so though the scale be unknown."""
        with np.errstate(invalid="ignore"):
            return np.where(variances == 0, 0.0, variances * self.scale)

    def is_void(self, ssq: float | Floats) -> Flags:
        """Say whether a test would divide rounding by rounding, as in a perfect fit."""
        if self.cov_type == FIXED_SCALE or self.ssr > self.rounding:
            return np.zeros(np.shape(ssq), bool)
        return np.asarray(ssq <= self.rounding)

    # The hypothesis of the overall F test.

    @property
    def constants(self) -> list[Floats]:
        """The combinations of columns that the overall F test leaves free."""
        return [] if self.sample.constant is None else [self.sample.constant]

    @cached_property
    def slopes(self) -> Floats:
        """Estimable functions that all vanish just when the fit is made of the `constants`."""
        reduced = self.sample.reduced
        design = design_echelon(reduced, np.arange(reduced.p))
        rows, units = design.row_basis(), design.units[design.pivots]
        for constant in self.constants[: len(rows)]:
            level = rows @ constant
            j = np.argmax(np.abs(level) * units)
            rows = np.delete(rows - np.outer(level / level[j], rows[j]), j, axis=0)
            units = np.delete(units, j)
        return rows

    @cached_property
    def overall(self) -> HypothesisFit:
        """The departure from the hypothesis that the `slopes` vanish, with any absorbed ones."""
        own = departure(self.solution, self.slopes, np.zeros(len(self.slopes)))
        absorbed = self.sample.absorbed
        if absorbed is None:
            return own
        whole = absorbed.overall(self.solution, self.sample.k_constant)
        contradicts = self.options.constraints is not None and own.ssq == np.inf
        return whole._replace(ssq=np.inf) if contradicts else whole

    @property
    def df_model(self) -> float:
        """The degrees of freedom of the overall F test: exact directions do not count."""
        structure, sample = self.solution.structure, self.sample
        k_constant = 0 if sample.free_constant else sample.k_constant
        plain = structure.exact.rank == 0 or (k_constant and sample.constant is None)
        if plain and sample.absorbed is None:
            return float(max(structure.n_free - k_constant, 0))
        return float(self.overall.df)
